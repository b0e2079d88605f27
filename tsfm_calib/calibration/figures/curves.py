"""Distributions as curves: quantiles at the levels of GRID, joined by lines in the normal score.

An array of N curves is (N, len(GRID)), and rises along its rows.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.calibration.columns import model_quantiles, read_spread
from tsfm_calib.calibration.settings import Settings
from tsfm_calib.core.levels import normal_scores

TAIL = (0.001, 0.005, 0.01, 0.025)
GRID = tuple(round(level, 3) for level in (*TAIL, *(n / 20 for n in range(1, 20)), *(1 - t for t in TAIL[::-1])))
SCORES = normal_scores(GRID)
MEDIAN = GRID.index(0.5)
PATHS = 1000  # the evenly spaced levels over which a curve is averaged, unless paths are drawn
LEAST_CHANCE = 1e-4  # no curve knows its tails further out
SLACK = 1e-6  # of a unit: what rounding errors may add to a whole number

Bounds = tuple[Any, Any]  # lower and upper: numbers, or arrays


def curves_of(log: pd.DataFrame) -> np.ndarray:
    """The curves of a log's rows, repaired and extended as the engine does. A row with no forecast is NaN."""
    model = model_quantiles(log)
    quantiles = np.array(list(model.values()), float)
    if tuple(model) == GRID and np.isfinite(quantiles).all():
        return np.sort(quantiles.T)
    return read_spread(quantiles, tuple(model), GRID)[2]


def step_bounds(corrected: pd.DataFrame, settings: Settings) -> Bounds:
    """(N, 1) each: the user's bounds, or a floor at zero for a row that was published with no value below it."""
    lower, upper = (np.full((len(corrected), 1), bound) for bound in settings.bounds)
    if settings.infers_floor:
        lower[next(iter(model_quantiles(corrected).values())) >= 0] = 0
    return lower, upper


@lru_cache(maxsize=2)
def path_weights(paths: int) -> np.ndarray:
    """(len(GRID), paths) from curves to their values at so many evenly spaced levels."""
    wanted = special.ndtri((np.arange(paths) + 0.5) / paths)
    return np.array([np.interp(wanted, SCORES, unit) for unit in np.eye(len(GRID))])


def expected(values: np.ndarray, paths: int = PATHS) -> np.ndarray:
    """(N,) the mean over so many paths of `values` (N, len(GRID)), such as curves or their squares."""
    median = values[:, MEDIAN]  # from there, so that a curve with no spread is exactly its own mean
    return median + (values - median[:, None]) @ path_weights(paths).mean(axis=1)


def quantile_at(curves: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """(N,) the quantiles at one level, or at each curve's own. NaN where that is NaN."""
    score = np.broadcast_to(special.ndtri(level), len(curves))
    right = np.searchsorted(SCORES, score).clip(1, len(GRID) - 1)
    low, high = _segments(curves, right)
    return low + (high - low) * (score - SCORES[right - 1]) / (SCORES[right] - SCORES[right - 1])


def chance_above(curves: np.ndarray, threshold: np.ndarray, *, counted: np.ndarray | bool = False) -> np.ndarray:
    """(N,) the chance of an outcome strictly above `threshold` (N,).

    Where outcomes are `counted` in whole units, the curve's values stand for the whole number nearest to them. Zero
    needs less room, as a mass there is published exactly.
    """
    threshold = np.where(counted, np.floor(threshold) + np.where(np.floor(threshold) == 0, 0.1, 0.5), threshold)
    right = (curves <= threshold[:, None]).sum(axis=1).clip(1, len(GRID) - 1)
    low, high = _segments(curves, right)
    with np.errstate(divide="ignore", invalid="ignore"):
        way = np.where(high > low, (threshold - low) / (high - low), np.where(threshold < low, -np.inf, np.inf))
    chance = special.ndtr(-SCORES[right - 1] - way * (SCORES[right] - SCORES[right - 1]))
    return np.where(np.isnan(threshold), np.nan, chance.clip(LEAST_CHANCE, 1 - LEAST_CHANCE))


def whole_units(quantiles: np.ndarray, level: float | np.ndarray, *, counted: np.ndarray, bounds: Bounds) -> np.ndarray:
    """`quantiles` at a `level` as whole numbers, which cover no fewer outcomes than before.

    Outcomes that are `counted` lie below 12.3 exactly when they are at most 12, so the nearest number serves. For any
    others, a quantile moves away from the median.
    """
    outward = np.where(level > 0.5, np.ceil(quantiles - SLACK), np.floor(quantiles + SLACK))
    nearest = np.floor(quantiles + 0.5 + SLACK)
    rounded = np.where(counted | (level == 0.5), nearest, outward).clip(np.ceil(bounds[0]), np.floor(bounds[1]))
    return rounded + 0.0  # which makes minus zero zero


def _segments(curves: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.arange(len(curves))
    return curves[rows, right - 1], curves[rows, right]
