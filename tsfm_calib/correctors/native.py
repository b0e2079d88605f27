"""No correction: the baseline that the others are measured against."""

from dataclasses import dataclass

import numpy as np

from tsfm_calib.correctors.base import Corrector, EventSchedule


@dataclass
class Native(Corrector):
    """The model's own quantiles, ordered and bounded."""

    pooled = False
    corrects = False

    @property
    def series_arrays(self) -> tuple[str, ...]:
        return ()

    def run(self, schedule: EventSchedule) -> None:
        rows, index = schedule.rows, schedule.issue
        rows.issued[index] = np.clip(rows.quantiles[index], rows.lower[index, None], rows.upper[index, None])
