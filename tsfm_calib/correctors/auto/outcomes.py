"""What a series' own outcomes say, whatever was forecast: its level, movement, seasons and point mass."""

import math
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.times import DAY
from tsfm_calib.correctors.auto.running import Events, Running, State, running_means, running_sums
from tsfm_calib.correctors.base import grown
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

YEAR = 365.2425 * DAY
PERIODS = np.array([4, 7, 12, 24, 48, 52, 96, 288])  # tried on integer time, which names no season
RING = 512  # outcomes that a series keeps
PHASES, YEAR_PARTS = 48, 36  # the most parts into which a season is cut, and those of a year
SPIKE = 15.0  # a lone outcome is remembered as at most so many typical changes from its neighbours
REPEATED = 20  # outcomes after which a lowest value other than zero can be a point mass

# A series' clock. Its outcomes are numbered by their time in units, and its ring holds those from FIRST to LAST.
COUNT, TIME, UNIT, PERIOD, FIRST, LAST, MISFIT = range(7)


class Lagged(NamedTuple):
    """(N,) each: outcomes from before N targets. A long season is a week of hours, or else two seasons.

    A year is 52 weeks of days, or else a long season further back.
    """

    season: np.ndarray  # the fewest whole seasons back that reach a known outcome
    two_seasons: np.ndarray
    three_seasons: np.ndarray
    long_season: np.ndarray
    year: np.ndarray
    latest_season: np.ndarray  # this and the next two: as far back from the latest outcome
    latest_long_season: np.ndarray
    latest_year: np.ndarray
    year_dip: np.ndarray  # `year`, less the mean of the outcomes a season either side of it
    date_dip: np.ndarray  # the same one period earlier, which among days is the target's own date
    unit: np.ndarray  # the time between the series' outcomes


class Past(NamedTuple):
    """What was known at G origins, which have N rows. NaN stands for what was not."""

    seen: np.ndarray  # (G,) the number of outcomes
    time: np.ndarray  # (G,) of the latest
    last: np.ndarray  # (G,) outcome
    change: np.ndarray  # (G,) from the one before
    level: np.ndarray  # (3, G) moving means, from fast to slow
    move: np.ndarray  # (3, G) likewise, of the absolute change
    turbulence: np.ndarray  # (G,) how much more than usual the series has been moving, in standard deviations
    profile: np.ndarray  # (2, N) moving means of how far the target's phase lies above the middle level
    annual_level: np.ndarray  # (N,) the mean outcome at the target's time of year
    lagged: Lagged
    mass: "PointMass"
    target: np.ndarray  # (N,) the target's number
    phases: tuple[Events, Events]  # the outcomes and the rows, by series and phase of the season
    year_parts: tuple[Events, Events]  # and by series and time of year


class PointMass(NamedTuple):
    """A lowest value that outcomes take again and again, as counts do zero."""

    value: np.ndarray  # (G,) NaN if outcomes fall below it
    share: np.ndarray  # (4, G) how often they took it: the last time, and moving means from fast to slow
    gap: np.ndarray  # (G,) the distance to the next value
    phase_share: np.ndarray  # (N,) in the target's phase


def recall_past(
    state: State,
    dated: bool,
    outcomes: Events,
    time: np.ndarray,
    y: np.ndarray,
    origins: Events,
    rows: Events,
    ds: np.ndarray,
) -> Past:
    """Take in the `outcomes` `y` at `time`, and say what was known at the `origins` of `rows` that aim at `ds`."""

    def means(name: str, values: np.ndarray, *rates: float) -> Running:
        return running_means(state, f"series/{name}", outcomes, values, rates, origins, prior=0)

    count = running_sums(state, "series/outcomes", outcomes, np.ones(len(y)), origins)
    (previous, _), (last, last_time) = means("last", np.stack([y, time]), 1, 1)
    (earlier,), (before_last,) = means("previous", previous, 1)
    # A lone spike is held near the median of the last three outcomes. A new level passes when it comes again.
    median = y.clip(np.fmin(previous, earlier), np.fmax(previous, earlier))
    reach = SPIKE * np.exp(means("log_change", positive_log(np.abs(y - previous)), 0.1).before[0])
    clean = np.fmin(np.fmax(y, median - reach), median + reach)
    level = means("level", clean, 1, 0.3, 0.05, 0.01)
    move = means("move", np.abs(clean - level.before[0]), 0.3, 0.08, 0.01)
    log_move = positive_log(move.before[1])
    usual = means("usual_move", log_move, 0.001)
    squares = np.where(np.isnan(usual.before[0]) & np.isfinite(log_move), 0.1, (log_move - usual.before[0]) ** 2)
    turbulence = (positive_log(move.at[1]) - usual.at[0]) / np.sqrt(means("move_variance", squares, 0.001).at[0] + 0.01)

    clocks = grown(state, "series/clock", *outcomes.shape, MISFIT + len(PERIODS))
    rings = grown(state, "series/ring", *outcomes.shape, RING)
    lagged, outcome_phase = Lagged(*np.empty((len(Lagged._fields), len(ds)))), np.empty(len(y), np.int64)
    target, phase = np.empty((2, len(ds)), np.int64)
    _follow_seasons(
        *outcomes[:2], time, clean, *rows[:2], ds, dated, clocks, rings, outcome_phase, target, phase, lagged
    )
    phases = outcomes.within(outcome_phase, PHASES), rows.within(phase, PHASES)
    year_parts = outcomes.within(_year_part(time), YEAR_PARTS), rows.within(_year_part(ds), YEAR_PARTS)
    profile = running_means(
        state, "series/profile", phases[0], clean - level.before[2], (0.25, 0.05), phases[1], prior=0
    )
    annual = np.where(dated, clean, np.nan)

    # The mass is at zero until another lowest value has come twice.
    moved = np.where((y == means("lowest", y, -1).before[0]) & (count.before[0] >= REPEATED) | (y == 0), y, np.nan)
    mass = running_means(state, "series/mass", outcomes, moved, (1,), origins)
    above = y - np.where(np.isnan(moved), mass.before[0], moved)
    shares = means("mass_share", np.stack([above < 0, *[above == 0] * 4]), 0.04, 1, 0.3, 0.1, 0.02).at
    return Past(
        seen=count.at[0],
        time=last_time,
        last=last,
        change=last - before_last,
        level=level.at[1:],
        move=move.at,
        turbulence=np.nan_to_num(turbulence.clip(-1.5, 1.5)),
        profile=profile.at,
        annual_level=running_means(
            state, "series/annual_level", year_parts[0], annual, (0.02,), year_parts[1], prior=0
        ).at[0],
        lagged=lagged,
        mass=PointMass(
            value=np.where(shares[0] > 0.02, np.nan, mass.at[0]),
            share=shares[1:],
            gap=means("mass_gap", np.where(above > 0, above, np.nan), -1).at[0],
            phase_share=running_means(state, "series/phase_mass", phases[0], above == 0, (0.1,), phases[1], prior=0).at[
                0
            ],
        ),
        target=target,
        phases=phases,
        year_parts=year_parts,
    )


def positive_log(values: np.ndarray) -> np.ndarray:
    """The log, or NaN."""
    return np.log(np.where(values > 0, values, np.nan))


def _year_part(time: np.ndarray) -> np.ndarray:
    return np.rint(time * (YEAR_PARTS / YEAR)).astype(np.int64) % YEAR_PARTS


@tiered_kernel
@noalloc_kernel
def _follow_seasons(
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
    target: np.ndarray,
    phase: np.ndarray,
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
            clock, ring = clocks[row_series[i]], rings[row_series[i]]
            number, last, period = _number(clock, float(ds[i])), int(clock[LAST]), max(int(clock[PERIOD]), 1)
            target[i], phase[i] = number, _phase(clock, number)
            long = 7 * period if period == 24 or period == 48 else 2 * period  # a week where the period is a day
            lag, long_lag = period * math.ceil((number - last) / period), long * math.ceil((number - last) / long)
            year = 364 if period == 7 else long_lag + long
            lagged.season[i] = _recall(clock, ring, number - lag)
            lagged.two_seasons[i] = _recall(clock, ring, number - lag - period)
            lagged.three_seasons[i] = _recall(clock, ring, number - lag - 2 * period)
            lagged.long_season[i] = _recall(clock, ring, number - long_lag)
            lagged.year[i] = _recall(clock, ring, number - year)
            lagged.latest_season[i] = _recall(clock, ring, last - lag)
            lagged.latest_long_season[i] = _recall(clock, ring, last - long_lag)
            lagged.latest_year[i] = _recall(clock, ring, last - year)
            lagged.year_dip[i] = _dip(clock, ring, number - year, period)
            lagged.date_dip[i] = _dip(clock, ring, number - year - 1, period)
            lagged.unit[i] = clock[UNIT]


@noalloc_kernel
def _store(clock: np.ndarray, ring: np.ndarray, time: float, y: float, dated: bool) -> None:
    """Put an outcome in the ring, and revise the series' unit and period."""
    gap = time - clock[TIME]
    if clock[COUNT] > 0 and gap <= 0:
        return
    if dated and gap > 27 * DAY:  # even out the lengths of months, and of days on which the clocks change
        gap = math.floor(12 * gap / YEAR + 0.5) * YEAR / 12
    elif dated and gap > 0.9 * DAY:
        gap = float(math.floor(gap / DAY + 0.5)) * DAY
    if clock[COUNT] > 0 and not 0 < clock[UNIT] <= gap:  # a new unit numbers the outcomes anew
        latest, clock[UNIT] = ring[int(clock[LAST]) % RING], gap
        clock[FIRST] = clock[LAST] = _number(clock, clock[TIME])
        ring[int(clock[LAST]) % RING] = latest
        cycle = DAY if gap < DAY else 7 * DAY if gap < 7 * DAY else YEAR
        clock[PERIOD] = math.floor(cycle / gap + 0.5)
    number = _number(clock, time)
    for skipped in range(max(int(clock[LAST]) + 1, number - RING), number):
        ring[skipped % RING] = np.nan
    ring[number % RING], clock[LAST], clock[TIME] = y, number, time
    clock[COUNT] += 1
    if not dated:  # the period is the lag at which changes have repeated best
        change, best = y - _recall(clock, ring, number - 1), 0
        for k in range(len(PERIODS)):
            earlier = _recall(clock, ring, number - PERIODS[k]) - _recall(clock, ring, number - PERIODS[k] - 1)
            total = abs(change) + abs(earlier)
            if total > 0:
                clock[MISFIT + k] += 0.01 * (abs(change - earlier) / total - 0.75 - clock[MISFIT + k])
            if clock[MISFIT + k] < clock[MISFIT + best]:
                best = k
        clock[PERIOD] = PERIODS[best]


@noalloc_kernel
def _number(clock: np.ndarray, time: float) -> int:
    return math.floor(time / clock[UNIT] + 0.25) if clock[UNIT] > 0 else 0


@noalloc_kernel
def _phase(clock: np.ndarray, number: int) -> int:
    period = max(clock[PERIOD], 1.0)
    return min(int((number - period * math.floor(number / period)) * min(PHASES / period, 1.0)), PHASES - 1)


@noalloc_kernel
def _recall(clock: np.ndarray, ring: np.ndarray, number: int) -> float:
    kept = clock[UNIT] > 0 and max(clock[FIRST], clock[LAST] - RING + 1) <= number <= clock[LAST]
    return ring[number % RING] if kept else np.nan


@noalloc_kernel
def _dip(clock: np.ndarray, ring: np.ndarray, number: int, period: int) -> float:
    around = _recall(clock, ring, number - period) + _recall(clock, ring, number + period)
    return _recall(clock, ring, number) - around / 2
