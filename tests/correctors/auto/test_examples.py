"""The sample of rows that the costly stages learn from."""

import numpy as np
import pytest

from auto_stages import block_of, full_weights
from synthetic import make_log
from tsfm_calib.correctors.auto.examples import Examples, Sampling, drop_expired

SAMPLING = Sampling(first=400, fewest=8)
SERIES = 40


@pytest.fixture
def block():
    return block_of(make_log(SERIES, 100, 4))


def drawn(block):
    recent_error = np.random.default_rng(0).normal(size=len(block.issued.first))
    return Examples(block, SAMPLING, full_weights(block), recent_error)


def test_the_chance_falls_with_the_rows_so_far_until_a_cell_has_its_fewest(block):
    in_cell = SERIES * np.array([1, 1, 2, 2])[block.issued.step]
    so_far = in_cell * (block.issued.time + 1)
    expected = np.minimum(np.maximum(SAMPLING.first / so_far, SAMPLING.fewest / in_cell), 1)
    np.testing.assert_allclose(SAMPLING.chance(block), expected)


def test_the_examples_stand_for_all_rows_of_every_step_and_series(block):
    examples = drawn(block)
    assert len(examples.picked) < 0.35 * len(block.learned)
    for key, tolerance in ((block.learned.step, 0.08), (block.learned.series // 4, 0.15)):
        np.testing.assert_allclose(np.bincount(key[examples.picked], examples.weight), np.bincount(key), rtol=tolerance)


def test_an_example_gets_back_what_was_kept_with_it(block):
    examples = drawn(block)
    kept, matured = (np.array([rows.series, rows.step, rows.cutoff % 1009]) for rows in (block.issued, block.learned))
    np.testing.assert_array_equal(examples.carry("stage/pending/x", kept).T, matured[:, examples.picked])
    assert len(block.state["stage/pending/x"]) == len(examples.chosen) - len(examples.picked)


def test_examples_whose_forecasts_have_expired_are_forgotten(block):
    drawn(block).carry("stage/pending/step", block.issued.step[None])
    before = block.state["stage/pending/step"]
    last_step = block.issued.step == 3
    drop_expired(block.state, block.memo["example"][last_step])
    assert block.state["stage/pending/step"].tolist() == before[before[:, 0] == 3].tolist() != before.tolist()
