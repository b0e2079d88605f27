"""A series' season, and its outcomes a whole number of seasons before a target."""

import math

import numpy as np

from tsfm_calib.correctors.auto.memory import PAST, PERIODS, PHASES, Record
from tsfm_calib.correctors.base import DAY
from tsfm_calib.jit import inline_kernel

YEAR = 365.2425 * DAY


@inline_kernel
def index_of(series: Record, time: float) -> int:
    """A time as a count of the series' units."""
    return math.floor(time / series.unit + 0.25) if series.unit > 0 else 0


@inline_kernel
def recall(ring: np.ndarray, index: int, size: int = PAST) -> float:
    """The value stored at `index`, or NaN."""
    slot = ring[index & (size - 1)]
    return slot.value if slot.time == index + 0.5 else np.nan


@inline_kernel
def store(ring: np.ndarray, index: int, value: float, size: int = PAST) -> None:
    slot = ring[index & (size - 1)]
    slot.time, slot.value = index + 0.5, value  # the half tells index 0 from an empty slot


@inline_kernel
def remember(series: Record, past: np.ndarray, time: float, y: float, dated: bool) -> None:
    """Store an outcome, and revise the series' unit and period."""
    gap = time - series.time
    if series.outcomes > 0 and gap > 0:
        gap = _whole_unit(gap) if dated else gap
        series.unit = min(series.unit, gap) if series.unit > 0 else gap
    index = index_of(series, time)
    store(past, index, y)
    if series.unit > 0:
        series.period = _calendar_period(series.unit) if dated else _best_period(series, past, index)


@inline_kernel
def _whole_unit(gap: float) -> float:
    """Even out the lengths of months, and of days on which the clocks change."""
    if gap > 27 * DAY:
        return math.floor(12 * gap / YEAR + 0.5) * YEAR / 12
    return math.floor(gap / DAY + 0.5) * DAY if gap > 0.9 * DAY else gap


@inline_kernel
def _calendar_period(unit: float) -> float:
    cycle = DAY if unit < DAY else 7 * DAY if unit < 7 * DAY else YEAR
    return max(math.floor(cycle / unit + 0.5), 1)


@inline_kernel
def _best_period(series: Record, past: np.ndarray, index: int) -> float:
    """The lag at which changes have repeated best."""
    change, best = recall(past, index) - recall(past, index - 1), 0
    for k in range(len(PERIODS)):
        earlier = recall(past, index - PERIODS[k]) - recall(past, index - PERIODS[k] - 1)
        total = abs(change) + abs(earlier)
        if total > 0:
            series.misfit[k] += 0.01 * (abs(change - earlier) / total - 0.75 - series.misfit[k])
        if series.misfit[k] < series.misfit[best]:
            best = k
    return PERIODS[best]


@inline_kernel
def phase_of(series: Record, index: int) -> int:
    period = max(series.period, 1.0)
    return min(int((index - period * math.floor(index / period)) * min(PHASES / period, 1.0)), PHASES - 1)


@inline_kernel
def lag_of(period: float, ahead: int) -> int:
    """The fewest whole periods that reach back from a target, `ahead` of the latest outcome, to a known one."""
    return int(period * math.ceil(ahead / period))


@inline_kernel
def long_period(period: float) -> float:
    """A week where the period is a day."""
    return 7 * period if period == 24 or period == 48 else 2 * period
