"""The point mass: the chance that an outcome takes its series' lowest value, as sales do at zero."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.examples import Examples
from tsfm_calib.correctors.auto.features import Features, mass_features
from tsfm_calib.correctors.auto.losses import Huber
from tsfm_calib.correctors.auto.outcomes import SLOW, Past
from tsfm_calib.correctors.auto.regression import OnlineRegression


class MassAt(NamedTuple):
    """(N,) each, NaN for a row without a mass."""

    value: np.ndarray
    chance: np.ndarray


@dataclass(frozen=True)
class PointMass:
    """Quantiles at levels below the chance p of the value v are v, and no other is below it. A regression gives p.

    A row has a mass if its series often takes the value, or the pool often has zeros, and if the model allows for it.
    So a model that foresees a change is not overruled. Its lowest quantile must be no farther above the value than it
    has been for an outcome that then took the value, nor than `farthest`. Its median must be no lower than the value,
    or than it has been before. Both hold within a `tolerance`, in units.

    A series that has lately taken the value but `rarely` is active, whatever it was before. Once the model's median is
    more than `near` above the value, the most that p can be then falls from 1 to 0 within `fading`.
    """

    regression: OnlineRegression = field(default_factory=lambda: OnlineRegression("mass", Huber(1), ridge=1))
    least_share: float = 0.05
    tolerance: float = 0.5
    farthest: float = 1.0  # units of overshoot that count: a stock-out is no sign that zero is usual
    rarely: float = 0.01  # a recent share that a dozen other outcomes in a row leave
    near: float = 0.9
    fading: float = 0.6

    def predict(self, block: Block, examples: Examples, past: Past, covariates: Features, context: Features) -> MassAt:
        learned = block.learned
        issued = block.issued
        series, pool, _ = block.streams("mass")
        zeros = pool.mean("zeros", learned.time_means(block.y == 0), SLOW).at
        lowest_median = series.lowest("median", np.minimum.reduceat(learned.point, learned.first)).at
        at_lowest = ~(block.y > series.lowest("outcome", block.y).before)
        lowest_quantile = block.rows.quantiles[learned.index[learned.last], 0]
        overshoot = series.highest("overshoot", np.where(at_lowest, lowest_quantile - block.y, np.nan)).at
        frequent = np.fmax(past.mass.share, zeros.take(issued.group_time)) > self.least_share
        if not (frequent.any() or "mass/steps/gram" in block.state):  # most pools never have a mass
            pool.tally("targets")  # the regression's clock, which must not depend on when it first runs
            nothing = np.full(len(issued), np.nan, np.float32)
            block.keep("mass_position", nothing)
            return MassAt(nothing, nothing)

        value = issued.spread(np.where(frequent, past.mass.value, np.nan))
        position = issued.standardized(value)
        excused = np.minimum(issued.spread(np.fmax(overshoot, 0)) * issued.per_unit, self.farthest)
        no_rise = issued.shape[0] - position <= excused + self.tolerance
        no_fall = np.fmin(position, issued.standardized(issued.spread(lowest_median))) <= self.tolerance
        allowed = no_rise & no_fall
        position[~allowed] = np.nan

        expected = block.carry("mass_position", position)
        on_mass = np.where(np.isnan(expected), np.nan, block.error == expected)
        features = mass_features(block, past, position) | covariates
        chance = self.regression.predict(block, examples, features, context, on_mass)
        active = issued.spread(past.mass.recent_share < self.rarely)
        chance = np.where(active, np.minimum(chance, 1 + (position + self.near) / self.fading), chance)
        return MassAt(np.where(allowed, value, np.nan), np.where(allowed, chance, np.nan))
