"""Experts, and their mixture. An expert is any function from a `Prediction` to quantiles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.levels import normal_scores
from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.evidence import Weights
from tsfm_calib.correctors.auto.examples import Examples
from tsfm_calib.correctors.auto.features import CLIP
from tsfm_calib.correctors.auto.running import State
from tsfm_calib.correctors.base import Corrector

TAIL = 0.04  # in the heavy-tailed shape, a level at normal score z lies exp(TAIL z^2) times as far out as a normal's
FARTHEST = 4.0  # the normal score beyond which it grows no heavier


class Prediction(NamedTuple):
    """What is known of N rows at Q levels, in their units and from their medians."""

    levels: np.ndarray  # (Q, 1)
    model: np.ndarray  # (Q, N) the model's quantiles, with heavy tails beyond the levels that it gave
    heavy: np.ndarray  # (Q, 1) a heavy-tailed shape with the 80% interval of a standard normal
    location: np.ndarray  # (N,)
    scale: np.ndarray  # (N,)

    @classmethod
    def of(cls, corrector: Corrector, shape: np.ndarray, location: np.ndarray, scale: np.ndarray) -> "Prediction":
        scores = normal_scores(corrector.levels)[:, None]
        stretch = _heaviness(scores) / _heaviness(scores.clip(*given_range(corrector)))
        heavy = scores * _heaviness(scores) / _heaviness(normal_scores([0.9]))
        return cls(
            corrector.levels[:, None], shape * stretch.astype(np.float32), heavy.astype(np.float32), location, scale
        )


Expert = Callable[[Prediction], np.ndarray]  # gives (Q, N)

# Each has a column in `Auto.explains`, and so in the stored memos: to add one to a release, raise `Auto.revision`.
EXPERTS: dict[str, Expert] = {
    "native": lambda p: p.model,
    "half_scaled": lambda p: np.sqrt(p.scale) * p.model,
    "half_shifted": lambda p: p.location / 2 + np.sqrt(p.scale) * p.model,
    "corrected": lambda p: p.location + p.scale * p.model,
    "reshaped": lambda p: p.location + p.scale * p.heavy,
}


@dataclass(frozen=True)
class ExpertMixture:
    """The weighted mean of the experts' quantiles, with weights proportional to exp(L / sqrt(V + floor) + T).

    An expert's lead at an example is the experts' mean pinball loss less its own, times the row's relative unit, since
    a wide forecast adds more to its series' loss. L sums the leads in a step group by their evidence, and V the
    experts' mean squared lead, so the first term is a lead in standard errors.

    The first expert is the model. Its T is trust x doubt / (doubt + the pool's evidence so far); the others' is 0.
    """

    experts: Mapping[str, Expert] = field(default_factory=EXPERTS.copy)
    most_lead: float = 2.0  # of one example, so that no one outcome decides
    floor: float = 0.2  # so that tiny leads are not taken for significant ones
    memory: float = 1000  # independent outcomes
    span: float = 5  # the least memory, in target times
    trust: float = 5.5  # standard errors
    doubt: float = 50  # independent outcomes

    def mix(
        self, block: Block, examples: Examples, weights: Weights, prediction: Prediction, relative_unit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mixture (Q, rows issued), and the experts' weights (experts, rows issued)."""
        learned = block.learned
        picked = examples.picked
        quantiles = {name: expert(prediction) for name, expert in self.experts.items()}
        lower, upper = (learned.standardized(bound)[picked, None] for bound in (learned.lower, learned.upper))
        kept = (examples.carry(f"experts/pending/{name}", values) for name, values in quantiles.items())
        losses = np.array([block.pinball(values.clip(lower, upper), picked) for values in kept])
        leads = sum(losses) / len(losses) - losses
        leads *= examples.carry("experts/pending/relative_unit", relative_unit[None].clip(0, CLIP))[:, 0]
        leads /= np.maximum(np.abs(leads).max(axis=0) / self.most_lead, 1)

        _, pool, steps = block.streams("experts")
        decay = np.exp(-np.minimum(learned.cell_sums(examples.weight, picked) / self.memory, 1 / self.span))
        squares = learned.cell_sums(examples.weight * sum(leads**2) / len(leads), picked)
        noise = np.sqrt(steps.sum("noise", squares, kept=decay**2).at + self.floor)
        scores = np.empty((len(leads), len(noise)))
        for score, name, lead in zip(scores, quantiles, leads, strict=True):
            score[:] = (
                steps.sum(f"lead_{name}", learned.cell_sums(examples.weight * lead, picked), kept=decay).at / noise
            )
        known = pool.sum("evidence", learned.time_sums(learned.group_sums(weights.own)) * weights.independence).at
        scores[0] += (self.trust * self.doubt / (self.doubt + known)).repeat(learned.step_groups)
        shares = np.exp(scores - scores.max(axis=0))
        shares = (shares / sum(shares)).astype(np.float32).take(block.issued.cell, axis=1)

        mixture = np.zeros_like(prediction.model)
        for share, values in zip(shares, quantiles.values(), strict=True):
            mixture += share * values
        return mixture, shares

    def evidence(self, state: State) -> float:
        """The independent outcomes that the pool has had, or infinity before it has run."""
        return state.get("experts/pool/evidence", np.array(np.inf)).item()


def given_range(corrector: Corrector) -> np.ndarray:
    """(2,) the normal scores between which the model's shape is its own, and at least those of the deciles."""
    return normal_scores([min(*corrector.given, 0.1), max(*corrector.given, 0.9)])


def _heaviness(scores: np.ndarray) -> np.ndarray:
    return np.exp(TAIL * np.minimum(scores**2, FARTHEST**2))
