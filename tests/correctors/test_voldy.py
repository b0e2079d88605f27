"""The scale head, over a frozen forecaster and within VolDy-VAE."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from synthetic import coverage, make_log, quantiles
from tsfm_calib import Calibrator, InputError, backtest, calibrate
from tsfm_calib.levels import DECILES, normal_scores
from tsfm_calib.models import Window, load_model

torch = pytest.importorskip("torch")

from tsfm_calib.neural.head import ScaleHead, gaussian_nll  # noqa: E402
from tsfm_calib.neural.training import Schedule, pick_device, train  # noqa: E402

SMALL = {"context": 16, "patch": 8, "latent": 8, "hidden": 32, "epochs": 8}


def test_the_loss_is_the_normal_log_likelihood_of_the_known_errors():
    error, scale = np.array([3.0, np.nan, -40.0]), np.array([2.0, 1.0, 25.0])
    expected = -np.nanmean(stats.norm.logpdf(error, scale=scale)) - np.log(2 * np.pi) / 2
    assert gaussian_nll(torch.tensor(error), torch.tensor(scale)).item() == pytest.approx(expected)


@pytest.mark.parametrize(("cell", "remembers"), [("gru", True), ("lstm", True), ("mlp", False)])
def test_only_a_recurrent_head_hands_the_past_to_the_future(cell, remembers):
    head, future = ScaleHead(3, 5, 4, cell), torch.ones(1, 2, 3)
    calm, wild = (head(torch.full((1, 6, 3), size), future)[1] for size in (0.0, 5.0))
    assert calm.shape == (1, 8)
    assert (calm > 0).all()
    assert torch.equal(calm, wild) != remembers


def test_training_stops_early_and_keeps_the_best_weights():
    network = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.zeros_(network.weight)
    batches = []

    def batch_loss():
        batches.append(None)
        return -network.weight.sum()

    best = train(network, batch_loss, lambda: (network.weight.sum() - 0.3).abs(), Schedule(50, 1, patience=2, rate=0.1))
    assert (best, len(batches)) == (3, 5)
    assert network.weight.item() == pytest.approx(0.3, abs=1e-4)


def test_decay_shrinks_the_weights_and_spares_the_biases():
    network = torch.nn.Linear(1, 1)
    torch.nn.init.ones_(network.weight)
    torch.nn.init.ones_(network.bias)
    train(network, lambda: 0 * network(torch.ones(1)).sum(), network.weight.sum, Schedule(3, 1, 1, rate=0.1, decay=2))
    assert (network.weight.item(), network.bias.item()) == pytest.approx((0.8**3, 1))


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


def test_auto_takes_a_gpu_if_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "zeros", lambda *shape, device: None)
    assert pick_device("auto").type == "cuda"


def wave(times):
    return np.sin(2 * np.pi * times / 16), np.where(times // 8 % 2, 0.5, 0.05)


@pytest.fixture(scope="module")
def vae():
    mean, scale = wave(np.arange(4000))
    values = mean + scale * np.random.default_rng(0).normal(size=4000)
    model = load_model("voldy-vae", option=SMALL)
    model.fit([Window(values[:3800])], 8)
    return model, values


def test_the_vae_tells_the_wave_from_its_volatility(vae):
    model, values = vae
    starts = np.arange(3800, 3990)
    point, found = model.predict([Window(values[:start]) for start in starts], 8)
    mean, scale = wave(starts[:, None] + np.arange(8))
    assert np.corrcoef(point.ravel(), mean.ravel())[0, 1] > 0.9
    assert np.corrcoef((found[..., -1] - found[..., 0]).ravel(), scale.ravel())[0, 1] > 0.7


def test_the_vae_follows_the_units_and_bears_gaps_and_constants(vae):
    model, values = vae
    history = np.where(np.arange(100) % 7, values[:100], np.nan)
    _, (plain, moved, flat) = model.predict([Window(history), Window(1e3 * history - 5), Window(np.full(9, 2.0))], 8)
    np.testing.assert_allclose((moved + 5) / 1e3, plain, atol=1e-4)
    np.testing.assert_array_equal(flat, 2.0)


def test_the_vae_is_backtested_without_seeing_the_future(vae):
    table = pd.DataFrame({"unique_id": "a", "ds": np.arange(300), "y": vae[1][:300]})
    altered = table.assign(y=table["y"].where(table["ds"] < 290, 9.0))
    setting = {"horizon": 4, "model": "voldy-vae", "model_option": SMALL, "origins": 20, "cache": False}
    before, after = (backtest(one, **setting) for one in (table, altered))
    early = before["cutoff"] < 290
    np.testing.assert_array_equal(quantiles(before)[early], quantiles(after)[early])
    assert not np.array_equal(quantiles(before), quantiles(after))
