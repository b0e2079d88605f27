"""Quantile tracking, on quantiles that no other stage mends."""

from dataclasses import replace

import numpy as np
from scipy import stats

from auto_stages import all_examples, block_of, full_weights
from synthetic import make_log
from tsfm_calib.core.levels import DECILES
from tsfm_calib.correctors.auto import Auto

TRACKING = Auto.stages.tracking


def tracked(block, tracking=TRACKING, scale=1, free=True):
    """(Q, rows issued)"""
    shape = block.issued.shape
    scales = np.full(len(block.issued), scale, np.float32)
    return tracking.adjust(block, all_examples(block), full_weights(block), shape, scales, np.full(shape.shape, free))


def test_each_level_of_each_step_group_comes_to_its_true_quantile():
    noise = stats.skewnorm(4, loc=-0.5, scale=2).rvs((20, 802), random_state=0)
    log = make_log(20, 800, 2, width=1, noise=noise)
    second = log["ds"] - log["cutoff"] > np.timedelta64(1, "D")
    log.loc[second, [str(level) for level in DECILES]] += 1
    block = block_of(log)
    result = tracked(block, scale=2)
    for step in (0, 1):
        late = (block.issued.step == step) & (block.issued.time > 500)
        np.testing.assert_allclose(result[:, late].mean(axis=1), np.quantile(noise, DECILES) - step, atol=0.06)


def test_an_outcome_above_all_levels_moves_each_by_its_level_over_the_density():
    block = block_of(make_log(1, 2, 1, width=1, noise=np.full(3, 3.0)))
    offsets = tracked(block, replace(TRACKING, memory=100, span=10)) - block.issued.shape
    z = stats.norm.ppf(DECILES)
    by_level = np.array(DECILES) / stats.norm.pdf(z) / 100
    widening = z[-1] * (0.9 - 0.1) / (2 * z[-1] ** 2 * stats.norm.pdf(z[-1])) / 10
    np.testing.assert_array_equal(offsets[:, 0], 0)
    np.testing.assert_allclose(offsets[:, 1], by_level + z * widening, atol=1e-6)


def test_a_level_that_is_not_free_learns_nothing():
    block = block_of(make_log(2, 50, 2, width=0.2))
    np.testing.assert_array_equal(tracked(block, free=False), block.issued.shape)
