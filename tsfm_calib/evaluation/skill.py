"""Skill and win rate over data sets, with their bootstrap intervals, as the library fev defines them.

`relative` (D, E) holds the scores of E entries on D data sets, each over the baseline's score there. A result is
(3, E): the figure, and the ends of its 95% interval. With one data set there is no interval.
"""

from collections.abc import Callable

import numpy as np

from tsfm_calib.auditing.statistics import EDGE
from tsfm_calib.evaluation.bootstrap import LARGEST_RATIO

RESAMPLES = 1000
FEV_SEED = 123  # is added to the user's, so that by default the data sets are drawn as fev draws them


def relative_scores(scores: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """(D, E) from `scores` (D, E) and the `baseline` (D,), less the data sets on which that is not positive.

    An entry that has no score gets the baseline's, as on fev-bench.
    """
    usable = baseline > 0
    return np.nan_to_num(scores[usable] / baseline[usable, None], nan=1)


def skill(relative: np.ndarray, seed: int) -> np.ndarray:
    """One less the geometric mean."""
    return _resampled(np.log(_clipped(relative)), seed, lambda mean: 1 - np.exp(mean))


def win_rate(relative: np.ndarray, seed: int) -> np.ndarray:
    """The share of its meetings with the other entries that an entry wins. A tie is half a win."""
    own = _clipped(relative)[:, :, None]
    other = own.transpose(0, 2, 1)
    wins = ((own < other) + (own == other) / 2).sum(axis=2) - 1 / 2  # less the tie with itself
    return _resampled(wins, seed, lambda mean: mean / (relative.shape[1] - 1 or np.nan))


def mean_ratio(relative: np.ndarray, others: np.ndarray, seed: int) -> np.ndarray:
    """The geometric mean of each entry's score over that of the entry at its place in `others` (E,)."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect forecast
        ratios = np.where(relative == relative[:, others], 1, relative / relative[:, others])
    return _resampled(np.log(_clipped(ratios)), seed, np.exp)


def _clipped(ratios: np.ndarray) -> np.ndarray:
    """So that no one data set can decide a geometric mean."""
    return np.clip(ratios, 1 / LARGEST_RATIO, LARGEST_RATIO)


def _resampled(terms: np.ndarray, seed: int, figure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """(3, E) a `figure` of the mean of `terms` (D, E), and its percentiles over data sets drawn with replacement."""
    count = len(terms)
    result = np.full((3, terms.shape[1]), np.nan)
    if count > 0:
        result[0] = figure(terms.mean(axis=0))
    if count > 1:
        drawn = np.random.default_rng(FEV_SEED + seed).integers(0, count, (RESAMPLES, count))
        result[1:] = np.quantile(figure(terms[drawn].mean(axis=1)), [EDGE, 1 - EDGE], axis=0)
    return result
