"""The multi-level quantile tracker, from "Calibrated Multi-Level Quantile Forecasting" by Ding, Gibbs, Tibshirani."""

from dataclasses import dataclass

import numpy as np

from tsfm_calib.correctors.base import EventSchedule, publish
from tsfm_calib.correctors.conformal import (
    StreamCorrector,
    Streams,
    Windows,
    check_rate,
    excess_above,
    filled,
    make_isotonic,
    push,
)
from tsfm_calib.runtime.jit import inline_kernel, noalloc_kernel


@dataclass
class MultiQt(StreamCorrector):
    """The isotonic projection of the model's quantiles plus a hidden offset for each level.

    With each outcome an offset moves by step * (level - [y is below the quantile published at that level]). The step
    is `rate` times the 90th percentile of |y - the model's quantiles|, over all levels and the last `window` outcomes.
    """

    window: int = 50
    rate: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_rate(self.rate)

    def run(self, schedule: EventSchedule) -> None:
        count = len(self.levels)
        schedule = self.winsorized(schedule)
        streams = Streams(self, schedule)
        windows = self.windows(streams, per_row=count)
        offsets = streams.array("offsets", count)
        _replay(schedule, streams.of_row, windows, offsets, self.levels, self.rate)


@noalloc_kernel
def _replay(
    schedule: EventSchedule, stream: np.ndarray, windows: Windows, offsets: np.ndarray, levels: np.ndarray, rate: float
) -> None:
    rows = schedule.rows
    for tick in schedule.ticks:
        for i in schedule.learn[tick[0] : tick[1]]:
            for quantile in rows.quantiles[i]:
                push(windows, stream[i], 0, abs(rows.y[i] - quantile))
            step = rate * _large_error(windows.ordered[stream[i], 0, : filled(windows, stream[i])])
            for k in range(len(levels)):
                offsets[stream[i], k] += step * excess_above(rows, i, k, levels[k])
        for i in schedule.issue[tick[2] : tick[3]]:
            for k in range(len(levels)):
                rows.issued[i, k] = rows.quantiles[i, k] + offsets[stream[i], k]
            make_isotonic(rows.issued[i])
            if windows.seen[stream[i], 0] == 0:
                rows.issued[i, 0] = np.nan
            publish(rows, i)


@inline_kernel
def _large_error(errors: np.ndarray) -> float:
    """The 90th percentile of rising `errors`. Where that is 0, the largest stands in for the authors' fixed floor."""
    place = 0.9 * (len(errors) - 1)
    below, above = errors[int(place)], errors[min(int(place) + 1, len(errors) - 1)]
    return below + (place - int(place)) * (above - below) if below > 0 else errors[-1]
