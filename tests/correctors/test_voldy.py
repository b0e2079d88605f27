"""The scale head over a frozen forecaster."""

import numpy as np
import pytest

from synthetic import coverage, make_log, quantiles
from tsfm_calib import Calibrator, InputError, calibrate
from tsfm_calib.core.levels import DECILES, normal_scores

torch = pytest.importorskip("torch")


@pytest.mark.simulation
def test_the_corrector_follows_regimes_that_the_model_ignores():
    truth = np.where(np.arange(402) // 60 % 2, 3.0, 0.5)
    log = make_log(3, 400, 2, noise=truth * np.random.default_rng(0).normal(size=(3, 402)))
    late = calibrate(log, method="voldy", explain=True).query("cutoff > '2020-07-01'")
    assert np.corrcoef(late["volatility"], truth[(late["ds"] - log["cutoff"].min()).dt.days])[0, 1] > 0.75
    assert abs(coverage(late) - 0.8) < 0.07


@pytest.mark.parametrize("head", ["lstm", "mlp"])
def test_the_published_form_is_normal_and_its_seed_is_its_own(head):
    log, before = make_log(2, 50, 1), torch.get_rng_state()
    option = {"distribution": "normal", "gain": 0, "head": head}
    first, again, other = (calibrate(log, method="voldy", option=option, seed=s, explain=True) for s in (0, 0, 1))
    expected = log[["0.5"]].to_numpy() + first[["volatility"]].to_numpy() * normal_scores(DECILES)
    np.testing.assert_allclose(quantiles(first)[-10:], expected[-10:])
    assert first.equals(again)
    assert not first.equals(other)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    "option", [{"head": "cnn"}, {"patch": 100}, {"epochs": 0}, {"decay": -1}, {"device": "abacus"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        Calibrator("voldy", option=option)
