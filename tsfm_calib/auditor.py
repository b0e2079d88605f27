"""The audit of a forecast log.

It runs in three stages, so that a log need not fit in memory or on one machine: `summarize` each group of whole series
under one `AuditConfig`, `merge` the small summaries, and `conclude`.
"""

import os
import shlex
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from tsfm_calib.auditing.comparison import Logs, compare
from tsfm_calib.auditing.config import WINDOW, check_audit, make_config
from tsfm_calib.auditing.held import Held, read_whole
from tsfm_calib.auditing.pieces import dealt
from tsfm_calib.auditing.result import conclude
from tsfm_calib.executor import open_executor
from tsfm_calib.io import Reading, like_input, read_log
from tsfm_calib.io.partitions import fair_rows, scan
from tsfm_calib.limits import thread_count
from tsfm_calib.reporting import check_report
from tsfm_calib.reporting.results import Audit


def audit(
    log: Any,
    *,
    level: float | None = None,
    quantile: float | None = None,
    window: int = WINDOW,
    by: str | Iterable[str] | None = None,
    actuals: Any = None,
    before: Any = None,
    report: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Audit:
    """Say whether the intervals of a forecast log can be trusted, and where they fail.

    log: a pandas or polars frame, or a path. A large Parquet log is taken in pieces.
    level: the central interval to audit, in percent. By default 80, or the nearest that the log has.
    quantile: audit one quantile as a one-sided bound instead. A log with no interval is audited so by default.
    window: the number of target times in a window of rolling coverage.
    by: columns of the log by which to break coverage down as well.
    actuals: outcomes (`unique_id`, `ds`, `y`) that are kept apart from the forecasts.
    before: an earlier log of the same forecasts, such as the model's own. Both are scored on the rows they share.
    report: where to write the HTML report.
    workers, scheduler: work on a new local Dask cluster, or on that of an address or a `Client`.
    """
    check_audit(level, quantile, window)
    thread_count(threads)
    if report is not None:
        check_report(report)
    names = [by] if isinstance(by, str) else list(by or ())
    sampled = [*names, "feedback"]
    configured = partial(make_config, level=level, quantile=quantile, window=window, by=names)
    with open_executor(workers, scheduler, threads) as executor, ExitStack() as stack:
        logs: Logs
        frugal = executor.frugal()
        if large := scan(log, actuals, reading, frugal, executor.remote, sampled):
            config = configured(large.head, sample=large.sample)
            other = None if before is None else scan(before, None, reading, frugal, always=True)
            head = other.head if other else None if before is None else read_log(before, **reading)
            logs = stack.enter_context(dealt(large, other or head, names, frugal))
        else:
            frame = read_whole(log, actuals, reading)
            config = configured(frame, sample=frame.filter(sampled).iloc[fair_rows(0, len(frame), len(frame))])
            head = None if before is None else read_log(before, **reading)
            logs = Held(frame, head, executor)
        if isinstance(log, str | os.PathLike) and str(log) != "-" and actuals is None and not any(reading.values()):
            config = replace(config, source=shlex.quote(str(log)))
        earlier, result = (None, conclude(logs.summary(config))) if head is None else compare(logs, head, config)
    result = Audit(result, earlier, partial(like_input, source=log))
    if report is not None:
        result.report(report)
    return result
