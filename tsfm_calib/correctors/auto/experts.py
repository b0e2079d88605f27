"""Five experts, from the model's own quantiles to a full correction, weighed by their pinball loss.

With the model's standardized quantiles z, a predicted shift m and scale s, and a fixed heavy-tailed shape t, they are
z, sqrt(s) z, m / 2 + sqrt(s) z, m + s z and m + s t. Their quantiles are averaged.
"""

import math

import numpy as np

from tsfm_calib.correctors.auto.features import clipped
from tsfm_calib.correctors.auto.memory import EXPERT_COUNT, Record
from tsfm_calib.jit import inline_kernel

MEMORY = 1000  # independent outcomes
MOST_LEAD = 2.0  # so that no one outcome decides


@inline_kernel
def pinball(error: float, shift: float, scale: float, shape: np.ndarray, levels: np.ndarray) -> float:
    """The mean loss of the quantiles `shift + scale * shape`."""
    total = 0.0
    for k in range(len(levels)):
        miss = error - shift - scale * shape[k]
        total += levels[k] * miss - min(miss, 0.0)
    return total / len(levels)


@inline_kernel
def fill_losses(
    losses: np.ndarray, memo: Record, error: float, own: np.ndarray, fixed: np.ndarray, levels: np.ndarray
) -> None:
    root = math.sqrt(memo.scale)
    losses[0] = pinball(error, 0.0, 1.0, own, levels)
    losses[1] = pinball(error, 0.0, root, own, levels)
    losses[2] = pinball(error, memo.shift / 2, root, own, levels)
    losses[3] = pinball(error, memo.shift, memo.scale, own, levels)
    losses[4] = pinball(error, memo.shift, memo.scale, fixed, levels)


@inline_kernel
def blend(weights: np.ndarray, shift: float, scale: float) -> tuple[float, float, float]:
    """The mixture's shift, and its factors on the model's shape and on the fixed one."""
    own = weights[0] + (weights[1] + weights[2]) * math.sqrt(scale) + weights[3] * scale
    return (weights[2] / 2 + weights[3] + weights[4]) * shift, own, weights[4] * scale


@inline_kernel
def credit(band: Record, losses: np.ndarray, weights: np.ndarray, weight: float) -> None:
    """Add each expert's lead over the mixture, and the mean square of those leads, to a band's record."""
    mean, kept = 0.0, 1 - min(weight / MEMORY, 0.5)
    for e in range(EXPERT_COUNT):
        mean += weights[e] * losses[e]
    band.noise *= kept * kept
    for e in range(EXPERT_COUNT):
        lead = clipped(mean - losses[e], MOST_LEAD)
        band.regret[e] = kept * band.regret[e] + weight * lead
        band.noise += weight * lead * lead / EXPERT_COUNT


@inline_kernel
def weigh(band: Record, temperature: float) -> None:
    """A softmax of the number of standard errors by which each expert leads."""
    best, total, sharpness = -np.inf, 0.0, 1 / (temperature * math.sqrt(band.noise + 0.01))
    for e in range(EXPERT_COUNT):
        best = max(best, band.regret[e])
    for e in range(EXPERT_COUNT):
        band.weights[e] = math.exp(sharpness * (band.regret[e] - best))
        total += band.weights[e]
    for e in range(EXPERT_COUNT):
        band.weights[e] /= total
