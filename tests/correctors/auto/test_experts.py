"""The mixture of experts, and how one is added."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from auto_stages import all_examples, block_of, full_weights, variant
from synthetic import make_log, quantiles
from tsfm_calib import calibrate
from tsfm_calib.core.levels import DECILES
from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.experts import ExpertMixture, Prediction

MIXTURE = Auto.stages.experts
# Outcomes that lie one unit above or below the median, as no stretch of a normal shape has them.
TWO_HUMPS = np.sign(np.round(np.array(DECILES) - 0.5, 9))[:, None].astype(np.float32)
WITH_HUMPS = variant(
    experts=ExpertMixture(experts={**MIXTURE.experts, "humps": lambda p: np.broadcast_to(TWO_HUMPS, p.model.shape)})
)


def test_the_weights_are_a_softmax_of_the_leads_in_standard_errors():
    """Every outcome is on the model's median, so the other expert loses half its shift each time."""
    block = block_of(make_log(1, 40, 1, noise=np.zeros(41)))
    experts = {"model": lambda p: 0 * p.model, "shifted": lambda p: 0 * p.model + 0.25}
    mixture = replace(MIXTURE, experts=experts, memory=np.inf)
    ones = np.ones(40, np.float32)
    prediction = Prediction.of(block.corrector, block.issued.shape, 0 * ones, ones)
    mixed, shares = mixture.mix(block, all_examples(block), full_weights(block), prediction, ones)

    seen = np.arange(40)
    lead = 0.25 / 2 / 2  # over the mean of the two
    in_standard_errors = seen * lead / np.sqrt(seen * lead**2 + mixture.floor)
    trust = mixture.trust * mixture.doubt / (mixture.doubt + seen)
    np.testing.assert_allclose(shares[1], special.expit(-2 * in_standard_errors - trust), rtol=1e-4)
    np.testing.assert_allclose(mixed[0], 0.25 * shares[1], rtol=1e-4)


def test_a_new_expert_wins_where_it_is_right():
    log = make_log(4, 200, 1, width=1, noise=np.random.default_rng(0).choice([-1.0, 1.0], (4, 201)))
    late = log["cutoff"] > "2020-06"
    result = calibrate(log, method=WITH_HUMPS, explain=True)[late]
    assert result["weight_humps"].mean() > 0.9
    offsets = (quantiles(result) - log[["0.5"]][late].to_numpy()).mean(axis=0)
    np.testing.assert_allclose(offsets, TWO_HUMPS[:, 0], atol=0.2)


def test_a_new_expert_gets_no_weight_where_it_is_wrong():
    result = calibrate(make_log(4, 200, 1, width=1), method=WITH_HUMPS, explain=True)
    assert result["weight_humps"].max() < 0.05


def test_tails_are_made_heavier_only_beyond_the_levels_that_the_model_gave():
    block = block_of(make_log(1, 5, 1, width=1), quantile=[0.01, 0.99])
    prediction = Prediction.of(block.corrector, block.issued.shape, np.zeros(5), np.ones(5))
    normal = stats.norm.ppf(block.corrector.levels)
    np.testing.assert_allclose(prediction.model[1:-1, 0], normal[1:-1], atol=1e-6)
    assert (prediction.model[[0, -1], 0] / normal[[0, -1]] > 1.05).all()
    assert prediction.heavy[[0, 1, -2, -1], 0] == pytest.approx(prediction.model[[0, 1, -2, -1], 0])
