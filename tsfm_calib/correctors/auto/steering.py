"""The quick controller of the width, which answers recent misses as far as the loss that it causes allows."""

import math

from tsfm_calib.correctors.auto.experts import MOST_LEAD
from tsfm_calib.correctors.auto.features import clipped
from tsfm_calib.correctors.auto.memory import Record
from tsfm_calib.correctors.auto.tuning import Tuning
from tsfm_calib.jit import inline_kernel

COST, EXPOSURE, GAINED, NATIVE = range(4)  # the pool's discounted sums of losses
MEMORY = 5000  # independent outcomes
LEAK = 0.02  # of the excess of misses, per outcome
ALARM_GAIN = 0.1
CHANCE = 5.0  # an excess of misses that a calibrated forecaster seldom reaches


@inline_kernel
def factor(excess: float, gain: float, reaction_time: float, delay: float) -> float:
    """The factor on the width. An excess beyond what chance explains is answered whatever it costs."""
    alarm = ALARM_GAIN * max(excess / math.sqrt(delay) - CHANCE, 0.0)
    return math.exp(gain * excess / math.sqrt(reaction_time) + alarm)


@inline_kernel
def account(pool: Record, used: float, loss: float, uncontrolled: float, native: float, weight: float) -> None:
    """Record a row's loss with the controller at throttle `used`, without it, and without any correction."""
    for k in range(4):
        pool.losses[k] *= 1 - min(weight / MEMORY, 0.5)
    pool.losses[COST] += weight * clipped(loss - uncontrolled, MOST_LEAD)
    pool.losses[GAINED] += weight * clipped(native - uncontrolled, MOST_LEAD)
    pool.losses[EXPOSURE] += weight * min(native, 2 * MOST_LEAD) * used * used
    pool.losses[NATIVE] += weight * min(native, 2 * MOST_LEAD)


@inline_kernel
def throttle(pool: Record, tuning: Tuning) -> float:
    """The share of its full gain that the controller can afford, given that its cost grows with the gain's square."""
    cost = (pool.losses[COST] + 5 * tuning.budget) / (pool.losses[EXPOSURE] + 1.25)  # starts from one half
    budget = tuning.budget + tuning.spend * max(pool.losses[GAINED], 0.0) / (pool.losses[NATIVE] + 5)
    return max(math.sqrt(budget / cost), 0.05) if cost > budget else 1.0
