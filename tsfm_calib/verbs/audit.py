"""The `audit` verb."""

import os
import shlex
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from tsfm_calib.auditing.claims import audit_claims, makes_claims
from tsfm_calib.auditing.config import WINDOW, AuditOptions
from tsfm_calib.calibration.job import audit_state
from tsfm_calib.calibration.state import MAGIC
from tsfm_calib.core.keywords import FOR_LOGS, Reading, documents
from tsfm_calib.core.limits import thread_count
from tsfm_calib.core.messages import InputError, Option, abbreviate
from tsfm_calib.io import (
    OutputOptions,
    is_list_of_tables,
    like_input,
    named_sources,
    read_log_and_actuals,
    with_outcomes,
)
from tsfm_calib.io.parquet_partitions import ParquetPartitions
from tsfm_calib.reporting.auditor import audit_partitions
from tsfm_calib.reporting.results import Audit, LiveAudit, introduced, with_claims
from tsfm_calib.runtime.atomic import check_files
from tsfm_calib.runtime.executor import Executor, open_executor
from tsfm_calib.runtime.partitions import FramePartitions, Partitions


@documents(FOR_LOGS)
def audit(
    log: Any = None,
    *,
    level: float | None = None,
    quantile: float | None = None,
    window: int = WINDOW,
    by: str | Iterable[str] | None = None,
    actuals: Any = None,
    before: Any = None,
    state: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Any:
    """Say whether the intervals of a forecast log, or those that a state has published, can be trusted.

    Parameters
    ----------
    log : frame or path
        The forecasts, as a pandas or polars frame or a file. A large Parquet log is taken in pieces.
    level : float, optional
        The central interval to audit, in percent. By default 80, or the nearest that the log has.
    quantile : float, optional
        Audit this quantile as a one-sided bound instead. A log with no interval is audited so by default.
    window : int
        The number of target times in a window of rolling coverage.
    by : str or list of str, optional
        Columns of the log by which to break coverage down as well.
    actuals : frame or path, optional
        Outcomes (`unique_id`, `ds`, `y`) that are kept apart from the forecasts.
    before : frame or path, optional
        An earlier log of the same forecasts, such as the model's own. Both are scored on the rows that they share,
        and a materially worse pinball loss makes the verdict "miscalibrated".
    state : path, optional
        In place of a log: a state file of `forecast` or `calibrate`, whose published forecasts are tested for drift.
        It is only read, and may be audited every day.
    report : path, optional
        Where to write the HTML report.
    threads : int, optional
        Threads to use; all cores by default. The result is the same.
    workers : int, optional
        Work on a new local Dask cluster of so many processes.
    scheduler : str or Client, optional
        Work on the Dask cluster at this address, or on that of this client.
    **reading

    Returns
    -------
    Audit or LiveAudit
        The verdict on the log or on the state, with its figures and tables. Print it to read it.

    Examples
    --------
    >>> import numpy as np, pandas as pd, tsfm_calib
    >>> t = np.arange(500)
    >>> y = np.random.default_rng(0).normal(size=500)
    >>> log = pd.DataFrame({"unique_id": "a", "cutoff": t, "ds": t + 1, "y": y, "0.1": -0.7, "0.9": 0.7})
    >>> tsfm_calib.audit(log).verdict
    'miscalibrated'
    """
    columns = (by,) if isinstance(by, str) else tuple(by or ())
    options = AuditOptions(level=level, quantile=quantile, window=window, by=columns)
    thread_count(threads)
    check_files(state=state, report=report)
    OutputOptions(report=report)
    result: Audit | LiveAudit
    if state is not None:
        _check_state_alone(
            log,
            window=None if window == WINDOW else window,
            by=columns or None,
            actuals=actuals,
            before=before,
            workers=workers,
            scheduler=scheduler,
            **reading,
        )
        result = introduced(audit_state(state, level, quantile), data=_file_name(state))
    else:
        _check_one_log(log)
        with open_executor(workers, scheduler, threads) as executor:
            result = _read_and_audit(log, actuals, before, options, reading, executor)
    if report is not None:
        result.report(report)
    return result


def _read_and_audit(
    log: Any, actuals: Any, before: Any, options: AuditOptions, reading: Reading, executor: Executor
) -> Audit:
    forecasts = _open_log(log, actuals, reading, executor, in_pieces=executor.remote, sampled=options.sampled_columns)
    on_disk = isinstance(forecasts, ParquetPartitions)
    earlier = None if before is None else _open_log(before, None, reading, executor, in_pieces=on_disk)
    path_suffices = _file_name(log) and actuals is None and not any(reading.values())  # to read the log again
    result = audit_partitions(
        forecasts,
        before=earlier,
        options=options,
        executor=executor.frugal() if on_disk else executor,
        source=shlex.quote(str(log)) if path_suffices else None,
        convert=partial(like_input, source=log),
    )
    if not on_disk:
        result = with_claims(result, audit_claims(forecasts.head.frame))
    return introduced(result, **_subject(log, before, reading))


def _check_one_log(log: Any) -> None:
    if log is None:
        raise InputError(f"Give a forecast log to audit, or {Option('state')}.")
    if len(named_sources(log)) > 1 and not is_list_of_tables(log):  # which may be the parts of one
        raise InputError(
            f"An audit is of one log. Give a second as {Option('before')}, or rank several with `evaluate`."
        )
    if _is_state(log):
        raise InputError(f"{log} is a state, not a forecast log. Give it as {Option('state')}.")


def _check_state_alone(log: Any, /, **for_logs: Any) -> None:
    if log is not None:
        raise InputError(
            f"Give a forecast log or {Option('state')}, not both: a state keeps its own record of its forecasts."
        )
    for keyword, value in for_logs.items():
        if value is not None:
            remedy = " Outcomes reach a state through `calibrate` or `forecast`." if keyword == "actuals" else ""
            raise InputError(f"{Option(keyword).name} is for the audit of a log, not of a state.{remedy}")


def _is_state(log: Any) -> bool:
    with suppress(OSError, ValueError):  # the reader will say what is wrong with the path
        if _file_name(log) and Path(log).is_file():
            with Path(log).open("rb") as file:
                return file.read(len(MAGIC)) == MAGIC
    return False


def _subject(log: Any, before: Any, reading: Reading) -> dict[str, Any]:
    """What the arguments tell of the report's subject, and the log does not."""
    files = [_file_name(one) for _, one in named_sources(log)]
    subject = {"data": abbreviate(files, 2) if all(files) else "a table in memory"}
    if _file_name(before):
        subject["data"] += f", against {_file_name(before)}"
    if named := reading.get("forecaster"):
        subject["model"] = named if isinstance(named, str) else " + ".join(map(str, named))
    return subject


def _file_name(source: Any) -> str:
    """Without its folder, which is nobody's business on a page that is passed on."""
    return Path(source).name if isinstance(source, str | os.PathLike) and str(source) != "-" else ""


def _open_log(
    log: Any, actuals: Any, reading: Reading, executor: Executor, *, in_pieces: bool, sampled: Sequence[str] = ()
) -> Partitions:
    """A Parquet log stays on disk if it is large, or if `in_pieces`. Any other is read whole, as is one of claims."""
    on_disk = ParquetPartitions.scan(log, actuals, reading, executor.frugal(), always=in_pieces, sampled=sampled)
    if on_disk and not makes_claims(on_disk.head.frame):
        return on_disk
    return FramePartitions(with_outcomes(*read_log_and_actuals(log, actuals, **reading)), sampled=sampled)
