"""The audit of logs that are already read, for `audit` and for the verbs that audit their own results."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from tsfm_calib.auditing.config import AuditOptions, make_config
from tsfm_calib.auditing.logs import audit_logs
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.reporting.results import Audit, introduced
from tsfm_calib.runtime.executor import Executor
from tsfm_calib.runtime.partitions import FramePartitions, Partitions


def audit_log(log: ForecastLog, *, before: ForecastLog | None = None) -> Audit:
    """The default audit of a log in memory, beside an earlier log of the same forecasts if there is one."""
    options = AuditOptions()
    return audit_partitions(
        FramePartitions(log, sampled=options.sampled_columns),
        before=None if before is None else FramePartitions(before),
        options=options,
        executor=Executor(None),
    )


def audit_partitions(
    log: Partitions,
    *,
    before: Partitions | None,
    options: AuditOptions,
    executor: Executor,
    source: str | None = None,
    convert: Callable[[pd.DataFrame], Any] = lambda frame: frame,
) -> Audit:
    """The audit of a log that may lie on disk, and whose sample has the `sampled_columns` of the options.

    Advice names the log as `source`, and the result gives its tables through `convert`.
    """
    config = make_config(log.head, options, sample=log.sample)
    if source is not None:
        config = replace(config, source=source)
    result, earlier = audit_logs(log, before, config, executor)
    return introduced(
        Audit(result, earlier, convert),
        data="a table in memory",
        model=_model_name(log.head),
        method="corrected by tsfm-calib" if config.recalibrated else "as in the log",
    )


def _model_name(log: ForecastLog) -> str:
    if log.models:
        return " + ".join(log.models)
    named = log.frame["model"].head(1).dropna() if "model" in log.frame else ()
    return " + ".join(map(str, named)) or "not named in the log"
