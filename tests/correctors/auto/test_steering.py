"""Steering, on quantiles that no other stage mends."""

import numpy as np
import pandas as pd

from auto_stages import block_of, errors_ahead, full_weights
from synthetic import make_log
from tsfm_calib.correctors.auto import Auto

STEERING = Auto.stages.steering


def steered(log, strength):
    block = block_of(log, option={"steering": strength})
    return block, STEERING.adjust(block, full_weights(block), block.issued.shape, strength)


def test_the_width_follows_a_leaky_sum_of_misses():
    block, result = steered(make_log(1, 200, 1, levels=(0.05, 0.1, 0.5, 0.9, 0.95)), strength=2)
    shape = block.issued.shape[:, 0]
    excess = 0
    expected = []
    for error in errors_ahead(block):
        end = shape[3] * np.exp(STEERING.gain * 2 * excess)
        outer = end + shape[4] - shape[3]
        expected.append([-outer, -end, 0, end, outer])
        excess += (abs(error) > end) - 0.2 - STEERING.leak * excess
    np.testing.assert_allclose(result.T, expected, atol=1e-5)


def test_rolling_coverage_is_steadier_than_chance():
    block, result = steered(make_log(1, 3000, 1, width=1), strength=1)
    covered = pd.Series((result[0] <= errors_ahead(block)) & (errors_ahead(block) <= result[-1]))
    by_chance = np.sqrt(0.8 * 0.2 / 100)
    assert abs(covered.mean() - 0.8) < 0.01
    assert covered.rolling(100).mean().std() < 0.7 * by_chance
