"""The boosted trees, and the sample that they are fitted to."""

from dataclasses import replace

import numpy as np
import pytest

from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.losses import Huber
from tsfm_calib.correctors.auto.trees import DEPTH, TILE, Sample, Trees

BOOSTING = Auto.stages.location.boosting
SQUARED = Huber(1e9)


def features(count, rng):
    return rng.normal(size=(count, 8)).astype(np.float16).astype(np.float32)


def fit(x, response, **parameters):
    return replace(BOOSTING, **parameters).fit(Sample(x, response, np.zeros(len(x), int)), np.zeros(len(x)), SQUARED)


def predict(trees, x):
    return trees.predict(np.ascontiguousarray(x.T)) / BOOSTING.weight


def interaction(x):
    return np.where(x[:, 0] > 0.3, x[:, 1], 0) + (x[:, 2] > 0) * (x[:, 3] > 0)


def test_the_sum_of_the_trees_is_that_of_a_plain_walk_also_right_beside_their_thresholds():
    rng = np.random.default_rng(0)
    trees = Trees(
        feature=rng.integers(0, 3, (6, DEPTH)),
        threshold=rng.normal(size=(6, DEPTH)).astype(np.float32),
        leaf=rng.normal(size=(6, 2**DEPTH)).astype(np.float32),
    )
    beside = [np.nextafter(trees.threshold, np.float32(side)) for side in (-np.inf, np.inf)]
    x = rng.choice(np.ravel([trees.threshold, *beside]), (3, TILE + 77))

    def walk(row, feature, threshold, leaf):
        return leaf[sum(2**depth for depth in range(DEPTH) if row[feature[depth]] > threshold[depth])]

    expected = [sum(walk(row, *tree) for tree in zip(*trees, strict=True)) for row in x.T]
    np.testing.assert_allclose(trees.predict(x), expected, atol=1e-5)


def test_a_value_reaches_the_leaf_of_its_copy_in_half_precision():
    """Trees are fitted to the copies, and asked about the values."""
    rng = np.random.default_rng(1)
    exact = (rng.integers(-5, 6, (3000, 8)) / 7).astype(np.float32)
    copies = exact.astype(np.float16).astype(np.float32)
    trees = fit(copies, interaction(exact))
    assert len(trees.leaf) > 0
    np.testing.assert_array_equal(predict(trees, exact), predict(trees, copies))


def test_they_find_an_interaction_nearly_as_well_as_scikit_learn():
    ensemble = pytest.importorskip("sklearn.ensemble")
    rng = np.random.default_rng(2)
    x = features(4000, rng)
    response = interaction(x) + rng.normal(size=len(x))
    other = ensemble.HistGradientBoostingRegressor(max_depth=DEPTH, max_iter=60, random_state=0).fit(x, response)
    new = features(4000, rng)
    truth = interaction(new)

    def explained(predicted):
        return 1 - np.mean((predicted - truth) ** 2) / truth.var()

    theirs = explained(other.predict(new))
    assert explained(predict(fit(x, response, feature_share=1), new)) > 0.95 * theirs > 0.8
    # A tree that may ask about only some features seldom has both of a pair.
    assert explained(predict(fit(x, response), new)) > 0.75 * theirs


@pytest.mark.parametrize("seed", range(3))
def test_there_are_none_for_noise(seed):
    rng = np.random.default_rng(seed)
    assert len(fit(features(3000, rng), rng.normal(size=3000)).leaf) == 0


def test_the_sample_depends_neither_on_the_order_of_the_examples_nor_on_their_blocks():
    rng = np.random.default_rng(3)
    offered = Sample(features(1000, rng), rng.normal(size=1000), rng.integers(0, 3, 1000))
    target = np.arange(1000) // 20
    boosting = replace(BOOSTING, size=150)

    def sample(blocks):
        state = {}
        for block in blocks:
            boosting.remember(state, "fit", Sample(*(values[block] for values in offered)), target[block])
        return boosting.remembered(state, "fit")

    whole = sample([np.arange(1000)])
    assert len(np.unique(whole.x, axis=0)) == boosting.size
    for ours, theirs in zip(sample(np.split(rng.permutation(1000), [1, 90, 400, 420])), whole, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_an_example_that_is_older_by_the_recency_is_e_times_less_likely_to_stay():
    rng = np.random.default_rng(4)
    boosting = replace(BOOSTING, size=1500)
    recent = np.arange(40_000) >= 20_000
    state = {}
    offered = Sample(features(len(recent), rng), 1.0 * recent, np.zeros(len(recent), int))
    boosting.remember(state, "fit", offered, recent * boosting.recency)
    assert boosting.remembered(state, "fit").response.mean() == pytest.approx(np.e / (1 + np.e), abs=0.035)
