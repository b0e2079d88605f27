"""The audit of logs that are held in memory."""

from typing import Any

import pandas as pd

from tsfm_calib.auditing.comparison import shared_rows
from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.summary import Summary, summarize
from tsfm_calib.executor import Executor
from tsfm_calib.io import Reading, read_log_and_actuals, with_actuals
from tsfm_calib.messages import InputError


def read_whole(log: Any, actuals: Any, reading: Reading) -> pd.DataFrame:
    frame, outcomes = read_log_and_actuals(log, actuals, **reading)
    if frame is None:
        raise InputError("Give a forecast log: a frame or a path.")
    return frame if outcomes is None else with_actuals(frame, outcomes)


class Held:
    def __init__(self, log: pd.DataFrame, before: pd.DataFrame | None, executor: Executor) -> None:
        self.rows, self._log, self._before, self._executor = len(log), log, before, executor
        self._shared: tuple[pd.DataFrame, pd.DataFrame] | None = None

    def summary(self, config: AuditConfig) -> Summary:
        return summarize(self._log, config, self._executor)

    def shared_summary(self, config: AuditConfig, side: int) -> Summary | None:
        self._shared = self._shared or shared_rows(self._before, self._log, config)
        return summarize(self._shared[side], config, self._executor) if len(self._shared[side]) else None
