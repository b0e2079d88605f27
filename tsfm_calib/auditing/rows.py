"""A log's rows as ordered arrays, each placed among its own series' periods, and the scores of each row."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig, Band
from tsfm_calib.auditing.sums import Timing
from tsfm_calib.core.levels import quantile_columns
from tsfm_calib.core.times import to_ticks

COUNTS = 3  # the leading `RowScores`, which are all that coverage needs


class SeriesTimes(NamedTuple):
    """Every cutoff and target time of each of S series: P periods in all, ordered by series, then time."""

    ids: pd.Index  # (S,)
    starts: np.ndarray  # (S + 1,) where each series' periods begin
    series: np.ndarray  # (P,) index into `ids`
    time: np.ndarray  # (P,)


class ScoredRows(NamedTuple):
    """The N rows that can be scored, ordered by series, cutoff and target."""

    periods: SeriesTimes
    timing: Timing  # its `times` are those of all periods
    place: np.ndarray  # (N,) position in the log
    issued: np.ndarray  # (N,) the last period whose outcome the forecast could use
    target: np.ndarray  # (N,) the period that it is for
    target_time: np.ndarray  # (N,) index into `timing.times`
    step: np.ndarray  # (N,) periods from cutoff to target
    latest: np.ndarray  # the rows that are the latest forecast of their period, in order of period
    y: np.ndarray  # (N,)
    quantiles: dict[float, np.ndarray]  # (N,) for each level


class RowScores(NamedTuple):
    """What each of N rows adds to a table, or the sums of that over the rows of N groups."""

    n: np.ndarray  # 1 for a row
    missed: np.ndarray
    on_bound: np.ndarray
    below: np.ndarray  # missed on the lower side
    finite: np.ndarray  # has finite quantiles; if not, the three below are zero
    width: np.ndarray
    outside: np.ndarray  # distance from the interval
    pinball: np.ndarray  # mean over levels


def scored_rows(log: pd.DataFrame, config: AuditConfig) -> ScoredRows:
    """The rows of a canonical `log` that have an outcome, the audited bounds, and a cutoff before their target."""
    series, ids = pd.factorize(log["unique_id"])
    cutoff, ds = to_ticks(log["cutoff"]), to_ticks(log["ds"])
    codes, times = pd.factorize(np.concatenate([cutoff, ds]), sort=True)
    codes = codes.reshape(2, -1)
    ranks, keys = _ranks((series * len(times) + codes).ravel(), len(ids) * len(times))
    origin, target = ranks.reshape(2, -1)
    owner, time_code = np.divmod(keys, len(times))
    starts = np.searchsorted(owner, np.arange(len(ids) + 1))
    periods = SeriesTimes(pd.Index(np.asarray(ids), dtype=object), starts, owner, times[time_code])

    y = log["y"].to_numpy(float)
    quantiles = {level: log[name].to_numpy(float) for level, name in quantile_columns(log.columns).items()}
    usable = np.isfinite(y) & (cutoff < ds)
    for level in config.band.ends:
        usable &= ~np.isnan(quantiles[level])
    order = np.argsort(origin * len(keys) + target, kind="stable")  # one pass if the log is in order
    place = order[usable[order]]
    if not np.array_equal(place, np.arange(len(log))):
        y, origin, target = y[place], origin[place], target[place]
        quantiles = {level: column[place] for level, column in quantiles.items()}
    last = np.full(len(keys), -1)
    np.maximum.at(last, target, np.arange(len(target)))
    latest = last[last >= 0]
    issued = target - 1 if config.feedback == "step" else origin
    timing = Timing(times, time_code[issued], periods.time[target])
    return ScoredRows(periods, timing, place, issued, target, time_code[target], target - origin, latest, y, quantiles)


def band_bounds(quantiles: Mapping[float, np.ndarray], band: Band) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds (N,), which are infinite on an open side."""
    size = len(quantiles[band.ends[0]])
    lower = quantiles[band.lower] if band.lower else np.full(size, -np.inf)
    return lower, quantiles[band.upper] if band.upper < 1 else np.full(size, np.inf)


def band_outcomes(y: np.ndarray, quantiles: Mapping[float, np.ndarray], band: Band) -> np.ndarray:
    """(3, N) flags: the band is given; the outcome is outside it; the outcome is on a bound, so inside."""
    lower, upper = band_bounds(quantiles, band)
    given, inside = ~(np.isnan(lower) | np.isnan(upper)), (lower <= y) & (y <= upper)
    return np.stack([given, given & ~inside, inside & ((y == lower) | (y == upper))])


def pinball_losses(y: np.ndarray, quantiles: Mapping[float, np.ndarray], levels: Sequence[float]) -> np.ndarray:
    """(N,) each row's mean loss over `levels`. It is not finite if one of those quantiles is not."""
    total = np.zeros(len(y))
    with np.errstate(invalid="ignore"):
        for level in levels:
            error = y - quantiles[level]
            total += error * (level - (error < 0))
    return total / len(levels)


def band_scores(y: np.ndarray, quantiles: Mapping[float, np.ndarray], band: Band, levels: Sequence[float]) -> RowScores:
    """The scores of `band`, and the pinball loss at `levels`."""
    lower, upper = band_bounds(quantiles, band)
    given, missed, on_bound = band_outcomes(y, quantiles, band).astype(float)
    pinball = pinball_losses(y, quantiles, levels)
    width, outside = np.zeros((2, len(y)))
    with np.errstate(invalid="ignore"):  # infinite bounds
        if band.two_sided:
            width, outside = upper - lower, np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    finite = np.isfinite(pinball)
    width[~finite] = outside[~finite] = pinball[~finite] = 0
    return RowScores(given, missed, on_bound, (y < lower).astype(float), finite.astype(float), width, outside, pinball)


def row_scores(rows: ScoredRows, config: AuditConfig) -> RowScores:
    return band_scores(rows.y, rows.quantiles, config.band, config.scored)


def _ranks(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rank of each of `keys`, which are below `size`, among the distinct ones; and those."""
    if size > 4 * len(keys):
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, distinct
    seen = np.zeros(size, bool)
    seen[keys] = True
    return (np.cumsum(seen) - 1)[keys], np.flatnonzero(seen)
