"""Steering, which is off unless asked for: wider intervals after a series' misses, and narrower ones after its hits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.evidence import Weights
from tsfm_calib.correctors.auto.running import Events
from tsfm_calib.correctors.auto.tracking import interval_ends
from tsfm_calib.correctors.base import grown
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

MEMO = ("low", "high", "factor")


class _Misses(NamedTuple):
    """(rows learned,) each."""

    moment: np.ndarray
    series: np.ndarray
    slot: np.ndarray
    evidence: np.ndarray
    needed: np.ndarray  # the least factor with which the interval would have held the outcome


@dataclass(frozen=True)
class Steering:
    """Multiplies the interval between the levels nearest 0.1 and 0.9 by exp(gain x strength x excess), where

        excess += evidence x ([the outcome missed it] - the nominal share of misses - leak x excess).

    Levels beyond the interval move as far as its ends. This is the integrator of "Conformal PID Control for Time Series
    Prediction" by Angelopoulos, Candès and Tibshirani, with a leak.
    """

    gain: float = 0.1
    leak: float = 0.02

    def adjust(self, block: Block, weights: Weights, quantiles: np.ndarray, strength: float) -> np.ndarray:
        """From and to `quantiles` (Q, rows issued)."""
        learned = block.learned
        issued = block.issued
        levels = block.corrector.levels
        ends = interval_ends(levels)
        # Where the levels all lie on one side, the interval is open on the other.
        sides = np.array([levels[ends[0]] < 0.5, levels[ends[1]] > 0.5])
        low, high = np.where(sides[:, None], quantiles[ends], np.nan)
        nominal = np.dot(sides, [levels[ends[0]], 1 - levels[ends[1]]])

        then = block.carry("low", low), block.carry("high", high)
        centre = np.nan_to_num(sum(then) / 2)
        needed = np.fmax(*((block.error - centre) / (end - centre) for end in then))
        evidence = weights.own * block.rows.calibrated.take(learned.index)
        outcomes = _Misses(learned.moment, learned.series, block.slot, evidence, needed.astype(float))
        factors = block.memo["factor"].astype(float)
        excess = grown(block.state, "steering/series/excess", *issued.events.shape)
        _steer(outcomes, issued.events, excess, factors, self.gain * strength, self.leak, float(nominal))
        block.keep("factor", factors[: len(issued)])

        inner = np.fmin(np.fmax(quantiles, low), high) - np.nan_to_num((low + high) / 2)
        return quantiles + (block.memo["factor"][: len(issued)] - 1) * inner


@tiered_kernel
@noalloc_kernel
def _steer(
    outcomes: _Misses, rows: Events, excess: np.ndarray, factors: np.ndarray, gain: float, leak: float, nominal: float
) -> None:
    """Fill in the `factors` of the issued `rows`, which come first among those of all memos."""
    j = 0
    for i in range(len(rows.key) + 1):
        while j < len(outcomes.slot) and (i == len(rows.key) or outcomes.moment[j] < rows.moment[i]):
            s = outcomes.series[j]
            missed = 1.0 if outcomes.needed[j] > factors[outcomes.slot[j]] else 0.0
            excess[s] += outcomes.evidence[j] * (missed - nominal - leak * excess[s])
            j += 1
        if i < len(rows.key):
            factors[i] = np.float32(math.exp(gain * excess[rows.key[i]]))
