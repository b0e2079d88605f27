"""From "Conformal PID Control for Time Series Prediction" by Angelopoulos, Candès and Tibshirani."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors.base import EventSchedule, Rows, publish
from tsfm_calib.correctors.conformal import (
    CAPPED,
    CappedCorrector,
    Streams,
    Windows,
    check_rate,
    excess_above,
    filled,
    make_isotonic,
    push,
)
from tsfm_calib.runtime.jit import inline_kernel, noalloc_kernel


class Terms(NamedTuple):
    """For C streams and Q levels."""

    tracker: np.ndarray  # (C, Q) in the data's units
    excess: np.ndarray  # (C, Q) outcomes above the published quantile, less the number expected


@dataclass
class Pid(CappedCorrector):
    """Each level's quantile of the error y - point, as the sum of three terms.

    - P, a tracker. With each outcome it moves by rate * (range of the last `window` errors) * (miss - its target).
    - I = gain * K * tan(E log(t) / (t * saturation)), for the sum E of those excess misses over t outcomes and the
      window's largest absolute error K. The tangent is capped at 1.
    - D, a forecast of the quantile: here the model's own.
    """

    window: int = 100
    rate: float = 0.1
    gain: float = 1.0
    saturation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_rate(self.rate)
        if not 0 <= self.gain <= 100:
            raise InputError(f"Option gain is {self.gain!r}: give a number from 0 to 100.")
        if not self.saturation > 0:
            raise InputError(f"Option saturation is {self.saturation!r}: give a number above 0.")

    def run(self, schedule: EventSchedule) -> None:
        schedule = self.winsorized(schedule)
        streams = Streams(self, schedule)
        windows = self.windows(streams)
        terms = Terms(*(streams.array(name, len(self.levels)) for name in Terms._fields))
        self.report(
            _replay(schedule, streams.of_row, windows, terms, self.levels, self.rate, self.gain, self.saturation)
        )


@noalloc_kernel
def _replay(
    schedule: EventSchedule,
    stream: np.ndarray,
    windows: Windows,
    terms: Terms,
    levels: np.ndarray,
    rate: float,
    gain: float,
    saturation: float,
) -> int:
    rows, capped = schedule.rows, 0
    for tick in schedule.ticks:
        for i in schedule.learn[tick[0] : tick[1]]:
            push(windows, stream[i], 0, rows.y[i] - rows.point[i])
            errors = windows.ordered[stream[i], 0, : filled(windows, stream[i])]
            for k in range(len(levels)):
                excess = excess_above(rows, i, k, levels[k])
                terms.tracker[stream[i], k] += rate * (errors[-1] - errors[0]) * excess
                terms.excess[stream[i], k] += excess
        for i in schedule.issue[tick[2] : tick[3]]:
            errors, t = windows.ordered[stream[i], 0, : filled(windows, stream[i])], windows.seen[stream[i], 0]
            if t < 2:  # one error has no range
                rows.issued[i, 0], rows.memo[i, CAPPED] = np.nan, 0
            else:
                reach = gain * max(errors[-1], -errors[0])
                capped += _issue(rows, i, terms, stream[i], reach, np.log(t) / (t * saturation))
            publish(rows, i)
    return capped


@inline_kernel
def _issue(rows: Rows, i: int, terms: Terms, stream: int, reach: float, angle_per_miss: float) -> bool:
    capped = False
    for k in range(rows.issued.shape[1]):
        angle = terms.excess[stream, k] * angle_per_miss
        capped |= reach > 0 and abs(angle) > np.pi / 4
        integrator = reach * np.tan(min(max(angle, -np.pi / 4), np.pi / 4))
        rows.issued[i, k] = rows.quantiles[i, k] + terms.tracker[stream, k] + integrator
    make_isotonic(rows.issued[i])
    rows.memo[i, CAPPED] = capped
    return capped
