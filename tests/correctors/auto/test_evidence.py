"""Forecasts count as the independent outcomes that they are worth."""

import numpy as np
import pytest

from auto_stages import block_of
from synthetic import make_log
from tsfm_calib.correctors.auto import Auto

SERIES = 12
TIMES = 500
NOISE = np.random.default_rng(0).normal(size=(SERIES + 1, TIMES))


def weigh(block, error):
    return Auto.stages.evidence.weigh({}, block.learned, error)


def worth_of_a_time(noise):
    """In independent outcomes, for all series' forecasts of one step."""
    block = block_of(make_log(SERIES, TIMES - 1, 1, width=1, noise=noise))
    return np.median(block.learned.cell_sums(weigh(block, block.error).by_step)[100:])


def test_independent_series_count_in_full():
    assert 0.85 * SERIES < worth_of_a_time(NOISE[1:]) <= SERIES


def test_copies_of_a_series_count_as_one():
    assert worth_of_a_time(np.tile(NOISE[0], (SERIES, 1))) == pytest.approx(1)


@pytest.mark.parametrize("correlation", [0.2, 0.6])
def test_correlated_series_count_as_kish_says(correlation):
    noise = np.sqrt(correlation) * NOISE[0] + np.sqrt(1 - correlation) * NOISE[1:]
    assert worth_of_a_time(noise) == pytest.approx(SERIES / (1 + (SERIES - 1) * correlation), rel=0.15)


def test_a_lasting_bias_that_all_series_share_costs_nothing():
    block = block_of(make_log(SERIES, TIMES - 4, 4, width=1, noise=0.5 * NOISE[1:]))
    later = block.learned.time > 250
    unbiased, biased = (weigh(block, block.error + bias).by_step[later].sum() for bias in (0, 1))
    assert biased == pytest.approx(unbiased, rel=0.05)


def test_the_forecasts_of_one_outcome_share_it():
    block = block_of(make_log(SERIES, TIMES - 4, 4, width=1, noise=NOISE[1:]))
    of_outcome = block.learned.group_sums(weigh(block, block.error).own)
    assert of_outcome.max() <= 1 + 1e-12
    assert of_outcome.mean() > 0.95


def test_an_error_made_of_d_steps_of_a_random_walk_counts_about_one_in_d():
    block = block_of(make_log(SERIES, TIMES - 8, 8))
    learned = block.learned
    walks = NOISE.cumsum(axis=1)
    target = learned.time + 1
    error = (walks[learned.series, target] - walks[learned.series, target - learned.delay]) / np.sqrt(learned.delay)
    worth = weigh(block, error).own * learned.spread(learned.count)
    for delay in (1, 2, 4, 8):
        assert 1 <= delay * worth[(learned.delay == delay) & (target > 100)].mean() + 1e-9 < 1.4


def test_an_unknown_error_counts_for_nothing():
    block = block_of(make_log(3, 30, 2))
    unknown = np.arange(len(block.error)) % 5 == 0
    weights = weigh(block, np.where(unknown, np.nan, block.error))
    np.testing.assert_array_equal(weights.own > 0, ~unknown)
    np.testing.assert_array_equal(weights.by_step > 0, ~unknown)
