"""A series' own calendar, learned from its outcomes' times, and its outcomes whole seasons before a target."""

import math
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.seasons import MEAN_MONTH, USUAL_SEASONS, season_of_spacing
from tsfm_calib.core.times import DAY
from tsfm_calib.correctors.auto.running import Events, Stream
from tsfm_calib.correctors.base import grown
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

YEAR = 12 * MEAN_MONTH * DAY
REMEMBERED = 512  # outcomes of a series
PHASES = 48  # the most parts into which a season is cut
MISFIT_RATE = 0.01
CHANCE_MISFIT = 0.75  # of changes that have nothing in common

# A series' clock. Its outcomes are numbered by their time over SPACING, and it remembers those from FIRST to LAST.
COUNT, TIME, SPACING, SEASON, FIRST, LAST, MISFIT = range(7)
CANDIDATES = np.array(USUAL_SEASONS)  # for integer times, which name no season
_season_of_spacing = noalloc_kernel(season_of_spacing)


class Lagged(NamedTuple):
    """(N,) each: what earlier outcomes say of N targets, or NaN.

    A season back is the fewest whole seasons that reach a known outcome. A long season is a week of hours, or else two
    seasons. A year is 52 weeks of days, or else one long season more. The drift is the change since then.
    """

    season: np.ndarray
    three_seasons: np.ndarray  # the mean of the last three
    season_and_drift: np.ndarray
    long_season_and_drift: np.ndarray
    year: np.ndarray
    year_dip: np.ndarray  # `year`, less the mean of the outcomes a season either side of it


class Seasons(NamedTuple):
    lagged: Lagged
    spacing: np.ndarray  # (N,) the time between the series' outcomes, or 0
    phase: np.ndarray  # (N,) of the target
    by_phase: tuple[Events, Events]  # the outcomes and the rows, by series and phase


def follow_seasons(
    series: Stream, time: np.ndarray, y: np.ndarray, rows: Events, ds: np.ndarray, dated: bool
) -> Seasons:
    """Take in the outcomes `y` at `time`, and look back from the `rows` that aim at `ds`."""
    outcomes = series.events
    clocks = grown(series.state, series.prefix + "clock", *outcomes.shape, MISFIT + len(CANDIDATES))
    rings = grown(series.state, series.prefix + "ring", *outcomes.shape, REMEMBERED)
    lagged = Lagged(*np.empty((len(Lagged._fields), len(ds))))
    spacing = np.empty(len(ds))
    phase = np.empty(len(ds), np.int64)
    outcome_phase = np.empty(len(y), np.int64)
    _follow(*outcomes[:2], time, y, *rows[:2], ds, dated, clocks, rings, outcome_phase, phase, spacing, lagged)
    return Seasons(lagged, spacing, phase, (outcomes.within(outcome_phase, PHASES), rows.within(phase, PHASES)))


@tiered_kernel
@noalloc_kernel
def _follow(
    moment: np.ndarray,
    series: np.ndarray,
    time: np.ndarray,
    y: np.ndarray,
    row_moment: np.ndarray,
    row_series: np.ndarray,
    ds: np.ndarray,
    dated: bool,
    clocks: np.ndarray,
    rings: np.ndarray,
    outcome_phase: np.ndarray,
    phase: np.ndarray,
    spacing: np.ndarray,
    lagged: Lagged,
) -> None:
    j = 0
    for i in range(len(ds) + 1):
        while j < len(y) and (i == len(ds) or moment[j] < row_moment[i]):
            clock = clocks[series[j]]
            _store(clock, rings[series[j]], float(time[j]), y[j], dated)
            outcome_phase[j] = _phase(clock, int(clock[LAST]))
            j += 1
        if i < len(ds):
            clock = clocks[row_series[i]]
            target = _number(clock, float(ds[i]))
            phase[i] = _phase(clock, target)
            spacing[i] = clock[SPACING]
            _look_back(clock, rings[row_series[i]], target, lagged, i)


@noalloc_kernel
def _look_back(clock: np.ndarray, ring: np.ndarray, target: int, lagged: Lagged, i: int) -> None:
    last = int(clock[LAST])
    first = max(int(clock[FIRST]), last - REMEMBERED + 1) if clock[SPACING] > 0 else last + 1
    season = max(int(clock[SEASON]), 1)
    long_season = 7 * season if season == 24 or season == 48 else 2 * season
    lag = season * math.ceil((target - last) / season)
    long_lag = long_season * math.ceil((target - last) / long_season)
    year = 52 * season if season == 7 else long_lag + long_season

    latest = _recall(ring, first, last, last)
    before = _recall(ring, first, last, target - lag)
    earlier = _recall(ring, first, last, target - lag - season) + _recall(ring, first, last, target - lag - 2 * season)
    long_change = _recall(ring, first, last, target - long_lag) - _recall(ring, first, last, last - long_lag)
    around = _recall(ring, first, last, target - year - season) + _recall(ring, first, last, target - year + season)
    lagged.season[i] = before
    lagged.three_seasons[i] = (before + earlier) / 3
    lagged.season_and_drift[i] = latest + before - _recall(ring, first, last, last - lag)
    lagged.long_season_and_drift[i] = latest + long_change
    lagged.year[i] = _recall(ring, first, last, target - year)
    lagged.year_dip[i] = lagged.year[i] - around / 2


@noalloc_kernel
def _store(clock: np.ndarray, ring: np.ndarray, time: float, y: float, dated: bool) -> None:
    """Put an outcome in the ring, and revise the series' spacing and season."""
    gap = time - clock[TIME]
    if clock[COUNT] > 0 and gap <= 0:
        return
    if dated and gap > 27 * DAY:  # even out the lengths of months, and of days on which the clocks change
        gap = math.floor(12 * gap / YEAR + 0.5) * YEAR / 12
    elif dated and gap > 0.9 * DAY:
        gap = float(math.floor(gap / DAY + 0.5)) * DAY
    if clock[COUNT] > 0 and not 0 < clock[SPACING] <= gap:  # a new spacing numbers the outcomes anew
        latest = ring[int(clock[LAST]) % REMEMBERED]
        clock[SPACING] = gap
        clock[FIRST] = clock[LAST] = _number(clock, clock[TIME])
        ring[int(clock[LAST]) % REMEMBERED] = latest
        clock[SEASON] = _season_of_spacing(gap, float(DAY)) if dated else 0
    number = _number(clock, time)
    for skipped in range(max(int(clock[LAST]) + 1, number - REMEMBERED), number):
        ring[skipped % REMEMBERED] = np.nan
    ring[number % REMEMBERED] = y
    clock[LAST] = number
    clock[TIME] = time
    clock[COUNT] += 1
    if not dated:
        _detect_season(clock, ring)


@noalloc_kernel
def _detect_season(clock: np.ndarray, ring: np.ndarray) -> None:
    """The season is the lag at which changes c have repeated best, by the moving mean of |c - c'| / (|c| + |c'|)."""
    last = int(clock[LAST])
    first = max(int(clock[FIRST]), last - REMEMBERED + 1)
    change = _recall(ring, first, last, last) - _recall(ring, first, last, last - 1)
    best = 0
    for k in range(len(CANDIDATES)):
        then = last - CANDIDATES[k]
        earlier = _recall(ring, first, last, then) - _recall(ring, first, last, then - 1)
        total = abs(change) + abs(earlier)
        if total > 0:
            clock[MISFIT + k] += MISFIT_RATE * (abs(change - earlier) / total - CHANCE_MISFIT - clock[MISFIT + k])
        if clock[MISFIT + k] < clock[MISFIT + best]:
            best = k
    clock[SEASON] = CANDIDATES[best]


@noalloc_kernel
def _number(clock: np.ndarray, time: float) -> int:
    return math.floor(time / clock[SPACING] + 0.25) if clock[SPACING] > 0 else 0


@noalloc_kernel
def _phase(clock: np.ndarray, number: int) -> int:
    season = max(clock[SEASON], 1.0)
    return min(int((number - season * math.floor(number / season)) * min(PHASES / season, 1.0)), PHASES - 1)


@noalloc_kernel
def _recall(ring: np.ndarray, first: int, last: int, number: int) -> float:
    return ring[number % REMEMBERED] if first <= number <= last else np.nan
