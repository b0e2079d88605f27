"""How much each matured forecast teaches, in independent outcomes. `auto` and the mixture of models share this rule."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.blocks import RowSet
from tsfm_calib.correctors.auto.running import State, Stream


class Weights(NamedTuple):
    """Of N learned rows, which are the forecasts of G outcomes at T target times."""

    own: np.ndarray  # (N,) in a sum over its series' steps
    by_step: np.ndarray  # (N,) in a sum over the pool's series, within its step group
    independence: np.ndarray  # (T,) the factor from a sum for one series to a sum over the pool


@dataclass(frozen=True)
class Evidence:
    """n values with a correlation r count as n / (1 + (n - 1) r): the design effect of Kish's "Survey Sampling".

        weight = 1 / (k (1 + (d - 1) r_time) (1 + (n - 1) r_series))

    k forecasts in the sum share the outcome; the error of each is made of d periods, which others share too; and n
    series have an outcome at that time. With e a series' mean standardized error at a target and c its change from the
    last target, both correlations are measured as moving means over the pool:

        r_time = 1 - mean c^2 / (2 mean (e - the series' mean e)^2)
        1 + (n - 1) r_series = (sum of c)^2 / sum of c^2

    A lasting bias cancels from both: it is something to learn, and no dependence.
    """

    clip: float = 3.0  # errors are cut at so many units
    rate: float = 0.05  # of the moving means, which must soon notice a spell of common shocks
    slow_rate: float = 0.005  # of those behind r_time, so that one change of level does not pass for overlap

    def weigh(self, state: State, learned: RowSet, error: np.ndarray) -> Weights:
        """From the standardized `error` (N,) of each row. Where it is NaN, the row weighs nothing."""
        series = Stream(state, "evidence/series/", learned.groups)
        pool = Stream(state, "evidence/pool/", learned.times, learned.times.just_after())
        mean = learned.group_means(error.clip(-self.clip, self.clip))
        change = np.nan_to_num(mean - np.nan_to_num(series.last("error", mean).before))
        deviation = np.nan_to_num(mean - np.nan_to_num(series.mean("bias", mean, self.rate).before))
        squares = learned.time_sums(change**2)
        together, apart = pool.mean("dependence", np.array([learned.time_sums(change) ** 2, squares]), self.rate).at
        changes, deviations = pool.mean(
            "persistence", np.array([squares, learned.time_sums(deviation**2)]), self.slow_rate
        ).at
        independence = np.fmin(apart / together, 1).clip(1 / np.bincount(learned.group_time))
        persistence = np.fmax(1 - changes / (2 * deviations), 0)

        of_outcome = np.isfinite(error) / (1 + (learned.delay - 1) * persistence.take(learned.time))
        key = learned.spread(np.arange(len(mean)) * learned.step_groups) + learned.step_group
        by_step = of_outcome * independence.take(learned.time) / np.bincount(key).take(key)
        return Weights(of_outcome / learned.spread(learned.count), by_step, independence)
