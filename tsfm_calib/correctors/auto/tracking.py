"""Quantile tracking: an offset for each step group and level, which moves that level towards its coverage."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.levels import normal_scores
from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.evidence import Weights
from tsfm_calib.correctors.auto.examples import Examples
from tsfm_calib.correctors.auto.experts import given_range
from tsfm_calib.correctors.base import Corrector, grown
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

RAMP = 0.1  # scales over which an outcome passes from below a quantile to above it, so that a tie counts half
LEAST_DENSITY = 0.01


class _Residuals(NamedTuple):
    """K examples."""

    time: np.ndarray
    step_group: np.ndarray
    residuals: np.ndarray  # (K, Q) NaN where the level was not free to move
    gain: np.ndarray
    width_gain: np.ndarray


class _Levels(NamedTuple):
    """(Q,) each."""

    level: np.ndarray
    score: np.ndarray
    per_density: np.ndarray
    on_width: np.ndarray  # what a surplus of outcomes below the level says of the width
    extension: np.ndarray  # how far its score lies beyond those of the model's levels
    on_tails: np.ndarray


@dataclass(frozen=True)
class Tracking:
    """Adds scale x offset to each quantile q. An outcome's surplus at a level is [(y - q) / scale < offset] - level.

    After each target time the offsets take steps of Robbins and Monro's "A Stochastic Approximation Method". With z
    the level's normal score and f the normal density there, each moves by its own step group's surplus,

        - sum of evidence x surplus / (f x max(memory, span x the sum of that evidence)),

    and all step groups widen together, and sooner, by what the two levels nearest 0.1 and 0.9 show:

        - z x sum of evidence x (sum of z x surplus) / (sum of z^2 f) / (span x max(1, the sum of that evidence)).

    Levels beyond the model's take a third step, for the tails: as the second, by all of them, with each one's distance
    from the model's outermost in place of z, and `memory` in place of the first `span`.
    """

    memory: float = 400  # independent outcomes
    span: float = 100  # the least memory in target times, and the width's in outcomes too

    def adjust(
        self,
        block: Block,
        examples: Examples,
        weights: Weights,
        quantiles: np.ndarray,
        scale: np.ndarray,
        free: np.ndarray,
    ) -> np.ndarray:
        """From and to `quantiles` (Q, rows issued). A level learns only where it is `free` (Q, examples chosen)."""
        learned = block.learned
        issued = block.issued
        picked = examples.picked
        time = learned.time[picked]
        kept = examples.carry_chosen("tracking/pending/quantiles", np.where(free, examples.of(quantiles), np.nan))
        residuals = (block.error[picked, None] - kept) / examples.carry("tracking/pending/scale", scale[None])

        in_cell = learned.cell_sums(examples.weight, picked).take(learned.cell[picked])
        alike = learned.spread(learned.group_means(weights.own))  # so that the width serves all steps equally
        in_pool = examples.stands_for * alike[picked] * weights.independence[time]
        matured = _Residuals(
            time=time,
            step_group=learned.step_group[picked],
            residuals=residuals,
            gain=examples.weight / np.maximum(self.memory, self.span * in_cell),
            width_gain=in_pool / (self.span * np.maximum(1, np.bincount(time, in_pool).take(time))),
        )
        offsets = grown(block.state, "tracking/steps/offsets", issued.step_groups, len(quantiles))
        path = np.empty((len(learned.times.key) + 1, *offsets.shape))
        path[0] = offsets
        _track(matured, _levels(block.corrector, tail_rate=self.span / self.memory), path)
        offsets[:] = path[-1]
        by_cell = path[np.searchsorted(learned.times.moment, issued.times.moment)].reshape(-1, len(quantiles))
        return quantiles + scale * np.ascontiguousarray(by_cell.T, np.float32).take(issued.cell, axis=1)


def interval_ends(levels: np.ndarray) -> np.ndarray:
    """(2,) the places of the levels nearest 0.1 and 0.9."""
    return np.abs(levels - np.array([[0.1], [0.9]])).argmin(axis=1)


def _levels(corrector: Corrector, tail_rate: float) -> _Levels:
    levels = corrector.levels
    scores = normal_scores(levels)
    density = np.maximum(np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi), LEAST_DENSITY)
    watched = np.where(np.isin(np.arange(len(levels)), interval_ends(levels)), scores, 0)
    extension = scores - scores.clip(*given_range(corrector))

    def newton(direction: np.ndarray) -> np.ndarray:
        return direction / max((direction**2 * density).sum(), LEAST_DENSITY)

    return _Levels(levels, scores, 1 / density, newton(watched), extension, tail_rate * newton(extension))


@tiered_kernel
@noalloc_kernel
def _track(matured: _Residuals, levels: _Levels, path: np.ndarray) -> None:
    """Fill in `path` (times + 1, step groups, Q), the offsets before each time, from the first."""
    groups, count = path.shape[1:]
    j = 0
    for t in range(len(path) - 1):
        for g in range(groups):
            for k in range(count):
                path[t + 1, g, k] = path[t, g, k]
        widening = 0.0
        lengthening = 0.0
        while j < len(matured.time) and matured.time[j] == t:
            g = matured.step_group[j]
            for k in range(count):
                residual = matured.residuals[j, k]
                if residual == residual:
                    surplus = min(max(0.5 + (path[t, g, k] - residual) / RAMP, 0.0), 1.0) - levels.level[k]
                    path[t + 1, g, k] -= matured.gain[j] * surplus * levels.per_density[k]
                    widening -= matured.width_gain[j] * surplus * levels.on_width[k]
                    lengthening -= matured.width_gain[j] * surplus * levels.on_tails[k]
            j += 1
        for g in range(groups):
            for k in range(count):
                path[t + 1, g, k] += widening * levels.score[k] + lengthening * levels.extension[k]
