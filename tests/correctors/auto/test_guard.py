"""The guard, on corrections that are known to be right or wrong."""

import numpy as np
import pytest

from auto_stages import block_of, errors_ahead, full_weights
from synthetic import make_log
from tsfm_calib.core.levels import DECILES
from tsfm_calib.correctors.auto import Auto

GUARD = Auto.stages.guard
DEEPEST = GUARD.credit + GUARD.ramp + GUARD.slack


def weigh(block, corrected, relative_unit=1):
    ones = np.ones(len(block.issued), np.float32)
    return GUARD.weigh(block, full_weights(block), corrected.astype(np.float32), ones, relative_unit * ones)


def test_the_weight_follows_pages_cumulative_sum_of_the_lead():
    block = block_of(make_log(1, 300, 1, width=1))
    model = block.issued.shape
    corrected = model + 2 * np.sin(np.arange(300) / 30) ** 8
    levels = np.array(DECILES)[:, None]
    misses = errors_ahead(block) - np.array([model, corrected])
    own, ours = np.maximum(levels * misses, (levels - 1) * misses).mean(axis=1)
    total = 0
    expected = []
    for lead in np.clip(own - ours, -GUARD.most_lead, GUARD.most_lead):
        expected.append(np.clip(1 + (total + GUARD.credit) / GUARD.ramp, 0, 1))
        total = np.clip(total + lead, -DEEPEST, 0)
    np.testing.assert_allclose(weigh(block, corrected), expected, atol=1e-4)
    assert {0, 1} < set(expected)


def test_a_few_clear_outcomes_switch_one_series_off_and_on_however_long_the_past():
    block = block_of(make_log(2, 600, 1, width=1, noise=np.full((2, 601), 20.0)))
    issued = block.issued
    wrong = (issued.series == 0) & (issued.time >= 200) & (issued.time < 400)
    weight = weigh(block, issued.shape + np.where(wrong, -20, 20))
    few = int(np.ceil(DEEPEST / GUARD.most_lead))
    own = weight[issued.series == 0]
    assert (own[:201] == 1).all()
    assert (own[200 + few : 401] == 0).all()
    assert (own[400 + few :] == 1).all()
    assert (weight[issued.series == 1] == 1).all()


@pytest.mark.parametrize("step", [0, 2])
def test_losses_at_either_end_of_the_horizon_suffice(step):
    block = block_of(make_log(1, 40, 3, width=1))
    assert weigh(block, block.issued.shape + 20 * (block.issued.step == step))[-1] == 0
