"""The upper quantiles of series that the model expects to stay at zero."""

import numpy as np
import pytest

from auto_stages import block_of, past_of
from synthetic import make_log
from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.features import CLIP

LEVELS = (0.1, 0.5, 0.9, 0.99)
COLUMNS = [str(level) for level in LEVELS]
SIZES = np.geomspace(1, 100, 30)
CHANCE = 0.25
ORIGINS = 300


@pytest.fixture(scope="module")
def log():
    """Series of many sizes wake with one chance, to an exponential outcome. The model always says zero."""
    rng = np.random.default_rng(0)
    log = make_log(len(SIZES), ORIGINS, 1, levels=LEVELS)
    log["y"] = SIZES.repeat(ORIGINS) * rng.exponential(size=len(log)) * (rng.random(len(log)) < CHANCE)
    log[COLUMNS] = 0.0
    return log


def least(log):
    block = block_of(log)
    dormant, quantiles = Auto.stages.dormancy.least(block, past_of(block))
    return block, dormant, quantiles


def test_the_tail_is_that_of_the_like_series_outcomes(log):
    block, dormant, quantiles = least(log)
    late = block.issued.time[dormant] > 150
    size = SIZES[[int(name[1:]) for name in block.corrector.ids]][block.issued.series[dormant]]
    # Outcomes are cut at CLIP sizes, and an exponential's geometric mean is exp(-gamma) times its mean.
    mean = 1 - np.exp(-CLIP * np.exp(-np.euler_gamma))
    expected = mean * np.log(CHANCE / (1 - np.array(LEVELS[2:])))
    np.testing.assert_allclose(np.median((quantiles / size)[2:, late], axis=1), expected, rtol=0.12)
    assert np.isneginf(quantiles[:2]).all()
    assert quantiles.max() <= log["y"].max()


def test_a_row_is_dormant_only_after_a_zero_and_if_the_model_expects_nothing(log):
    log = log.copy()
    log.loc[log["unique_id"] == "s0", "0.99"] = 1.0
    log["expected"] = (log.groupby("unique_id")["y"].shift() == 0) & (log["unique_id"] != "s0")
    block, dormant, _ = least(log)
    issued = block.issued
    number = np.array([int(name[1:]) for name in block.corrector.ids])[issued.series]
    expected = log["expected"].to_numpy()[number * ORIGINS + issued.time]
    np.testing.assert_array_equal(dormant, np.flatnonzero(expected))


def test_a_pool_without_zeros_has_no_dormant_rows(log):
    assert len(least(log.assign(y=log["y"] + 1))[1]) == 0
