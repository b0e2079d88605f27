"""Streams: the sequences of forecasts, within a series, that a method for a single sequence is run on."""

import numpy as np

from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows
from tsfm_calib.jit import noalloc_kernel

MAX_WINDOW = 1_000_000
OLDER = -1  # with step feedback, the column of the memo that counts the older forecasts of a row's target


class Streams:
    """A schedule's rows, sorted into C streams, and the corrector's state for each.

    With origin feedback a stream is a step, or the whole series if `join_steps`. With step feedback it is the n-th
    oldest forecast of each target: a step again if there is an origin every period, and the forecasts joined end to
    end if they do not overlap.
    """

    def __init__(self, corrector: Corrector, schedule: EventSchedule, join_steps: bool = False) -> None:
        self.corrector, self.learn = corrector, schedule.learn
        rows, series = schedule.rows, len(corrector.ids)
        within = np.zeros_like(rows.step) if join_steps else rows.step
        if corrector.feedback == "step":
            _count_older(rows, schedule.issue, corrector.array("last_target", series, 2, fill=-1, dtype=np.int64))
            within = rows.memo[:, OLDER].astype(np.int64)
        most = corrector.array("streams", 1, dtype=np.int64)
        most[0] = max(most[0], within.max() + 1)
        self.shape = series, int(most[0])
        self.of_row = rows.series * self.shape[1] + within  # (N,) valid for this schedule only

    def array(self, name: str, *shape: int, fill: float = 0.0, dtype: type = np.float64) -> np.ndarray:
        """A view (C, *shape) of the state array `name` (series, streams of each, *shape)."""
        whole = self.corrector.array(name, *self.shape, *shape, fill=fill, dtype=dtype)
        return whole.reshape(self.shape[0] * self.shape[1], *whole.shape[2:])

    def room(self, seen: np.ndarray, most: int, per_row: int = 1) -> int:
        """The length, up to `most`, that rings with `seen` (C,) values so far need for this schedule."""
        arriving = np.bincount(self.of_row[self.learn], minlength=len(seen))
        return min(int((seen + per_row * arriving).max()), most)


@noalloc_kernel
def _count_older(rows: Rows, issue: np.ndarray, last: np.ndarray) -> None:
    """`last` (S, 2) holds each series' latest target, and the count that its latest row was given."""
    for i in issue:
        series = rows.series[i]
        last[series, 1] = last[series, 1] + 1 if last[series, 0] == rows.ds[i] else 0
        last[series, 0], rows.memo[i, OLDER] = rows.ds[i], last[series, 1]
