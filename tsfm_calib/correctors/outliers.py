"""Winsorizing outcomes, so that one absurd value cannot ruin a series under a method that learns from error sizes."""

from dataclasses import dataclass, field

import numpy as np

from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

SCALES = 6.0  # an error of so many times the model's scale always counts in full
RECORDS = 4.0  # and so does one of so many times the largest before it
FADING = 0.995  # of that largest error, with each outcome


@dataclass
class Winsorizing(Corrector):
    """A corrector that, if `robust`, learns from errors that are cut at a limit for each series and step.

    The limit grows fourfold with each error that reaches it, so a lasting change is learned within a few outcomes.
    """

    robust: bool = field(default=True, kw_only=True)  # false in the papers

    def winsorized(self, schedule: EventSchedule) -> EventSchedule:
        """The `schedule` with the outcomes to learn from. All its other arrays are shared with the original."""
        if not self.robust:
            return schedule
        rows, y = schedule.rows, schedule.rows.y.copy()
        _winsorize(rows, schedule.learn, self.array("largest_error", len(self.ids), self.steps), y)
        return schedule._replace(rows=rows._replace(y=y))


@tiered_kernel
@noalloc_kernel
def _winsorize(rows: Rows, learn: np.ndarray, largest: np.ndarray, y: np.ndarray) -> None:
    for i in learn:
        error, before = y[i] - rows.point[i], largest[rows.series[i], rows.step[i]]
        limit = max(SCALES * rows.scale[i], RECORDS * before)
        if abs(error) > limit > 0:
            error = limit if error > 0 else -limit
            y[i] = rows.point[i] + error
        largest[rows.series[i], rows.step[i]] = max(abs(error), FADING * before)
