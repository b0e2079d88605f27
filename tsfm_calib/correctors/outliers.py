"""What keeps absurd errors from the methods that learn from error sizes, and absurd quantiles from their output.

Each series and step has a limit,

    limit = max(SCALES * scale, RECORDS * largest error so far)

at which errors are cut. A method that learns errors as multiples of the model's scale needs more, because it carries a
multiple from one row to another, whose scale may be a million times as large. It runs on a `screened` schedule.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows, publish
from tsfm_calib.runtime.jit import inline_kernel, noalloc_kernel, tiered_kernel

SCALES = 6.0  # an error of so many times the model's scale always counts in full
RECORDS = 4.0  # and so does one of so many times the largest before it
FADING = 0.995  # of that largest error, with each outcome
MOST_SCALES = 100.0  # a scale measures no larger error. It is five typical errors at the engine's least scale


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
        y = schedule.rows.y.copy()
        _winsorize(schedule.rows, schedule.learn, _largest_errors(self), y)
        return schedule._replace(rows=schedule.rows._replace(y=y))


@contextmanager
def screened(corrector: Corrector, schedule: EventSchedule, *, robust: bool) -> Iterator[EventSchedule]:
    """The schedule to run within the block: it learns only errors that their scale can measure, cut at the limit.

    When the block ends, each published quantile is brought within the limit of the model's median, or to the model's
    own quantile if that lies further out. The limit is that of the moment when the row was issued.
    Unless `robust`, nothing is changed.
    """
    if not robust:
        yield schedule
        return
    y = schedule.rows.y.copy()
    measurable = np.zeros(len(schedule.learn), bool)
    limits = np.zeros(len(y))
    _screen(schedule, _largest_errors(corrector), y, measurable, limits)
    ticks = schedule.ticks.copy()
    kept_before = np.append(0, np.cumsum(measurable))
    ticks[:, :2] = kept_before[ticks[:, :2]]
    yield EventSchedule(schedule.rows._replace(y=y), schedule.learn[measurable], schedule.issue, ticks)
    _confine(schedule.rows, schedule.issue, limits)


def _largest_errors(corrector: Corrector) -> np.ndarray:
    """(S, H) each series' and step's, as cut, and fading."""
    return corrector.array("largest_error", len(corrector.ids), corrector.steps)


@tiered_kernel
@noalloc_kernel
def _winsorize(rows: Rows, learn: np.ndarray, largest: np.ndarray, y: np.ndarray) -> None:
    for i in learn:
        y[i] = _cut(rows, i, largest)


@tiered_kernel
@noalloc_kernel
def _screen(
    schedule: EventSchedule, largest: np.ndarray, y: np.ndarray, measurable: np.ndarray, limits: np.ndarray
) -> None:
    """Fill in `y` (N,) and `limits` (N,) by row, and `measurable` by place in `schedule.learn`."""
    rows = schedule.rows
    for t in range(len(schedule.ticks)):
        for place in range(schedule.ticks[t, 0], schedule.ticks[t, 1]):
            i = schedule.learn[place]
            measurable[place] = _is_measurable(rows, i)
            y[i] = _cut(rows, i, largest)
        for place in range(schedule.ticks[t, 2], schedule.ticks[t, 3]):
            i = schedule.issue[place]
            limits[i] = _limit(rows, i, largest)


@inline_kernel
def _is_measurable(rows: Rows, i: int) -> bool:
    """False if row i's scale vanishes beside its error, whose multiple would then say nothing about other rows.

    A model that stays too narrow loses few rows so, as the engine raises its scale when the errors come in.
    """
    return not 0 < MOST_SCALES * rows.scale[i] < abs(rows.y[i] - rows.point[i])


@inline_kernel
def _limit(rows: Rows, i: int, largest: np.ndarray) -> float:
    """0 stands for no limit: there is neither a scale nor an error yet."""
    return max(SCALES * rows.scale[i], RECORDS * largest[rows.series[i], rows.step[i]])


@inline_kernel
def _cut(rows: Rows, i: int, largest: np.ndarray) -> float:
    """Row i's outcome, with its error cut at the limit. Records that error."""
    outcome = rows.y[i]
    error = outcome - rows.point[i]
    limit = _limit(rows, i, largest)
    if abs(error) > limit > 0:
        error = limit if error > 0 else -limit
        outcome = rows.point[i] + error
    largest[rows.series[i], rows.step[i]] = max(abs(error), FADING * largest[rows.series[i], rows.step[i]])
    return outcome


@tiered_kernel
@noalloc_kernel
def _confine(rows: Rows, issue: np.ndarray, limits: np.ndarray) -> None:
    for i in issue:
        if rows.calibrated[i] and limits[i] > 0:
            for k in range(rows.issued.shape[1]):
                lowest = min(rows.quantiles[i, k], rows.point[i] - limits[i])
                highest = max(rows.quantiles[i, k], rows.point[i] + limits[i])
                rows.issued[i, k] = min(max(rows.issued[i, k], lowest), highest)
            publish(rows, i)
