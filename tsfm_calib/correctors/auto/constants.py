"""What the kernels need that is fixed for a schedule."""

from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.memory import EXPERT_COUNT, FEATURES
from tsfm_calib.correctors.auto.tuning import Tuning
from tsfm_calib.correctors.base import Corrector
from tsfm_calib.levels import normal_scores

DECILE = float(normal_scores([0.9])[0])


class LevelConstants(NamedTuple):
    levels: np.ndarray  # (Q,)
    fixed_shape: np.ndarray  # (Q,) heavier-tailed than the normal, with the same 80% interval
    stretch: np.ndarray  # (Q,) factor on levels beyond the model's, which the engine extends as a normal's
    reach: np.ndarray  # (Q,) how far a miss moves each level's offset: farther where outcomes are sparse
    watch: np.ndarray  # (Q,) turns a row's shortfalls into its excess misses, at the levels nearest 0.1 and 0.9
    tails: np.ndarray  # (Q,) the offset of each level beyond the deciles, per unit of the pool's `tails`
    tail_watch: np.ndarray  # (Q,) turns a row's shortfalls into evidence on those tails
    steered: np.ndarray  # (Q,) the share of the controller's factor: tails move only as far as the deciles do
    band: np.ndarray  # (H,) of each step
    dated: bool
    by_step: bool

    @classmethod
    def of(cls, corrector: Corrector, tuning: Tuning) -> "LevelConstants":
        levels, scores = corrector.levels, normal_scores(corrector.levels)
        heavy = np.exp(tuning.tail * (np.minimum(scores**2, 16) - DECILE**2))
        edges = np.clip(scores, *normal_scores([min(*corrector.given, 0.1), max(*corrector.given, 0.9)]))
        tails = np.sign(scores) * np.clip(scores**2 - DECILE**2, 0, 8).round(9)
        return cls(
            levels=levels,
            fixed_shape=scores * heavy,
            stretch=np.exp(tuning.tail * (np.minimum(scores**2, 16) - np.minimum(edges**2, 16))),
            reach=np.exp(np.minimum(scores**2, 8) / 2),
            watch=_watch(levels),
            tails=tails,
            tail_watch=np.sign(tails) / np.sqrt(levels * (1 - levels) + 0.001) / max(np.count_nonzero(tails), 1),
            steered=DECILE / np.maximum(np.abs(scores), DECILE),
            band=np.array([step.bit_length() for step in range(corrector.steps)]),
            dated=corrector.dated,
            by_step=corrector.feedback == "step",
        )


def _watch(levels: np.ndarray) -> np.ndarray:
    watch = np.zeros(len(levels))
    for end, sign in ((0.1, 1.0), (0.9, -1.0)):
        side = np.flatnonzero(sign * (0.5 - levels) > 0)
        if len(side):
            watch[side[np.abs(levels[side] - end).argmin()]] = sign
    return watch


class Scratch(NamedTuple):
    logs: np.ndarray  # (6,)
    features: np.ndarray  # (2, F)
    system: np.ndarray  # (F + 1, F)
    losses: np.ndarray  # (E,)
    shape: np.ndarray  # (Q,)
    surplus: np.ndarray  # (Q,)
    offsets: np.ndarray  # (Q,)
    ties: np.ndarray  # (Q,)

    @classmethod
    def of(cls, levels: int) -> "Scratch":
        shapes = (6,), (2, FEATURES), (FEATURES + 1, FEATURES), (EXPERT_COUNT,), *[(levels,)] * 4
        return cls(*map(np.zeros, shapes))
