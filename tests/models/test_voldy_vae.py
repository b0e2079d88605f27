import numpy as np
import pandas as pd
import pytest

from synthetic import quantiles
from tsfm_calib import backtest
from tsfm_calib.models import Window, load_model

pytest.importorskip("torch")

SMALL = {"context": 16, "patch": 8, "latent": 8, "hidden": 32, "epochs": 8}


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
