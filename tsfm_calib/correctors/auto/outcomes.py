"""What a series' own outcomes say, whatever was forecast: its level, movement, seasons, range and point mass."""

from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.running import Events, Stream
from tsfm_calib.correctors.auto.seasons import YEAR, Seasons, follow_seasons

FAST, MEDIUM, SLOW = 0.3, 0.05, 0.01  # the rates of all moving means that features are made of
YEAR_PARTS = 36
SPIKE = 15.0  # a lone outcome is remembered as at most so many typical changes from its neighbours
REPEATED = 20  # outcomes after which a lowest value other than zero can be a point mass


class Mass(NamedTuple):
    """A lowest value that outcomes take again and again, as counts do zero."""

    value: np.ndarray  # (G,) NaN if outcomes have lately fallen below it
    recent_share: np.ndarray  # (G,) of the outcomes that took it
    share: np.ndarray  # (G,) likewise, over a longer past
    phase_share: np.ndarray  # (N,) likewise, in the target's phase
    gap: np.ndarray  # (G,) the distance to the next value


class Past(NamedTuple):
    """What was known at G origins, which have N rows. NaN stands for what was not."""

    seen: np.ndarray  # (G,) the number of outcomes
    time: np.ndarray  # (G,) of the latest
    last: np.ndarray  # (G,) outcome
    change: np.ndarray  # (G,) from the one before
    recent_level: np.ndarray  # (G,)
    level: np.ndarray  # (G,)
    long_run_level: np.ndarray  # (G,)
    recent_move: np.ndarray  # (G,) the mean absolute change
    move: np.ndarray  # (G,) likewise, over a longer past
    lowest: np.ndarray  # (G,)
    highest: np.ndarray  # (G,)
    whole: np.ndarray  # (G,) whether all were whole numbers
    profile: np.ndarray  # (N,) how far the target's phase lies above the level
    annual_level: np.ndarray  # (N,) the mean outcome at the target's time of year
    seasons: Seasons
    by_time_of_year: tuple[Events, Events]  # the outcomes and the rows
    mass: Mass

    @property
    def stuck(self) -> np.ndarray:
        """(G,) whether there have been several outcomes, and all alike. Nothing then vouches for the model's width."""
        return (self.seen > 2) & (self.highest == self.lowest)


def recall_past(series: Stream, time: np.ndarray, y: np.ndarray, rows: Events, ds: np.ndarray, dated: bool) -> Past:
    """Take in the outcomes `y` at `time`, and say what was known at the origins of `rows`, which aim at `ds`."""
    seen = series.tally("count")
    (previous, _), (last, last_time) = series.last("last", np.array([y, time]))
    earlier, before_last = series.last("previous", previous)

    # A lone spike is held near the median of the last three outcomes. A new level passes when it comes again.
    median = y.clip(np.fmin(previous, earlier), np.fmax(previous, earlier))
    reach = SPIKE * np.exp(series.mean("log_change", positive_log(np.abs(y - previous)), MEDIUM).before)
    clean = np.fmin(np.fmax(y, median - reach), median + reach)
    level = series.mean("level", clean, MEDIUM)
    move = np.abs(clean - series.last("clean", clean).before)

    seasons = follow_seasons(series, time, clean, rows, ds, dated)
    by_time_of_year = (
        series.events.within(_year_part(time), YEAR_PARTS),
        rows.within(_year_part(ds), YEAR_PARTS),
    )
    phases = Stream(series.state, series.prefix, *seasons.by_phase)
    year_parts = Stream(series.state, series.prefix, *by_time_of_year)
    lowest = series.lowest("lowest", y)
    return Past(
        seen=seen.at,
        time=last_time,
        last=last,
        change=last - before_last,
        recent_level=series.mean("recent_level", clean, FAST).at,
        level=level.at,
        long_run_level=series.mean("long_run_level", clean, SLOW).at,
        recent_move=series.mean("recent_move", move, FAST).at,
        move=series.mean("move", move, SLOW).at,
        lowest=lowest.at,
        highest=series.highest("highest", y).at,
        whole=series.sum("fractions", y != np.rint(y)).at == 0,
        profile=phases.mean("profile", clean - level.before, MEDIUM).at,
        annual_level=year_parts.mean("annual_level", np.where(dated, clean, np.nan), SLOW).at,
        seasons=seasons,
        by_time_of_year=by_time_of_year,
        mass=_mass(series, phases, y, lowest_again=(y == lowest.before) & (seen.before >= REPEATED)),
    )


def _mass(series: Stream, phases: Stream, y: np.ndarray, lowest_again: np.ndarray) -> Mass:
    """The mass is at zero until another lowest value has come twice."""
    moved = lowest_again | (y == 0)
    value = series.mean("mass", np.where(moved, y, np.nan), rate=1, zeros=1)
    above = np.where(moved, 0, y - value.before)
    below = series.mean("below_mass", above < 0, MEDIUM, zeros=np.inf).at
    return Mass(
        value=np.where(below > MEDIUM / 2, np.nan, value.at),
        recent_share=series.mean("recent_mass_share", above == 0, FAST).at,
        share=series.mean("mass_share", above == 0, SLOW).at,
        phase_share=phases.mean("phase_mass_share", above == 0, MEDIUM).at,
        gap=series.lowest("mass_gap", np.where(above > 0, above, np.nan)).at,
    )


def positive_log(values: np.ndarray) -> np.ndarray:
    """The log, or NaN."""
    return np.log(np.where(values > 0, values, np.nan))


def _year_part(time: np.ndarray) -> np.ndarray:
    parts = np.rint(time * (YEAR_PARTS / YEAR))
    return (parts - YEAR_PARTS * np.floor(parts / YEAR_PARTS)).astype(np.int64)
