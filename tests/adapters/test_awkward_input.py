"""What every adapter must bear."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tsfm_calib import InputError, forecast
from tsfm_calib.levels import quantile_columns
from tsfm_calib.models import Window

torch = pytest.importorskip("torch")

SAMPLING = ["chronos-t5", "moirai-1.1", "moirai-moe"]
EXACT = ["fracast", "chronos-bolt", "chronos-2", "chronos-3", "moirai-2", "timesfm-2.5", "timesfm-3"]
every_model = pytest.mark.parametrize("name", EXACT + SAMPLING)
H = 4


def quantiles_of(model, *histories, horizon=H):
    return model.predict([Window(history) for history in histories], horizon)[1]


@every_model
def test_a_bad_window_does_not_spoil_its_batch(name, adapter, histories):
    model, clean = adapter(name), histories[0]
    holed, infinite = clean.copy(), clean.copy()
    holed[[0, 40, -1]], infinite[[0, 40, -1]] = np.nan, [np.inf, -np.inf, np.inf]
    others = np.full(30, np.nan), np.zeros(0), np.full(30, 7.0), np.zeros(30)
    found = quantiles_of(model, clean, infinite, *others)
    assert np.isfinite(found).all(axis=(1, 2)).tolist() == [True, True, False, False, True, True]
    assert_array_equal(found, quantiles_of(model, clean, holed, *others))
    alone = quantiles_of(model, clean)[0]
    if name in EXACT:
        assert_allclose(found[0], alone, atol=1e-3, rtol=1e-3)
    else:  # the draws depend on the batch
        assert np.median(np.abs(found[0] - alone)) < 0.1 * np.mean(alone[:, -3] - alone[:, 2])


@pytest.mark.parametrize("name", EXACT)
def test_a_window_learns_nothing_from_the_later_ones_in_its_batch(name, adapter, histories):
    model, series = adapter(name), histories[0]
    together = quantiles_of(model, series[:50], series[:70], series)
    assert_allclose(together[0], quantiles_of(model, series[:50])[0], atol=1e-3, rtol=1e-3)


@every_model
def test_tiny_and_huge_units_and_a_high_level(name, adapter, histories):
    model, wave = adapter(name), (histories[0] - histories[0].mean()) / histories[0].std()
    plain = quantiles_of(model, wave)
    for shift, unit in (0, 1e-6), (0, 1e30), (1e8, 1):
        assert_allclose((quantiles_of(model, shift + unit * wave) - shift) / unit, plain, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", SAMPLING)
def test_samples_follow_the_seed_and_leave_the_callers_generator_alone(name, adapter, histories):
    model, before = adapter(name), torch.get_rng_state()
    first, again, other = (model.predict([Window(histories[0], seed=seed)], H)[1] for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert torch.equal(before, torch.get_rng_state())


@every_model
def test_forecast_runs_end_to_end(name, checkpoint, histories):
    series = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2024-01-01", periods=96), "y": histories[0]})
    settings = {"model": name, "checkpoint": checkpoint(name), "origins": 3, "method": "native", "cache": False}
    future = forecast(series, horizon=H, level=99, **settings)
    assert future["ds"].tolist() == list(pd.date_range("2024-04-06", periods=H))
    assert (np.diff(future[list(quantile_columns(future.columns).values())]) >= 0).all()


def test_chronos_2_keeps_its_horizon_in_a_state(checkpoint, adapter, histories, tmp_path):
    model = adapter("chronos-2")
    short, long = (quantiles_of(model, histories[0], horizon=horizon)[:, :16] for horizon in (16, 32))
    assert not np.allclose(short, long)
    series = pd.DataFrame({"unique_id": "a", "ds": np.arange(96), "y": histories[0]})
    settings = {"model": "chronos-2", "checkpoint": checkpoint("chronos-2"), "method": "native", "cache": False}
    forecast(series, horizon=16, origins=2, state=tmp_path / "state", **settings)
    with pytest.raises(InputError, match="horizon=16"):
        forecast(series, horizon=32, state=tmp_path / "state", **settings)


def test_a_long_horizon_gets_one_note(adapter, histories, caplog, recwarn):
    model = adapter("chronos-bolt")
    for _ in range(2):
        assert np.isfinite(quantiles_of(model, histories[0], horizon=70)).all()
    assert caplog.text.count("Beyond 64 steps") == 1
    assert not [warning for warning in recwarn if "prediction length" in str(warning.message)]


@pytest.mark.parametrize("error", [torch.cuda.OutOfMemoryError("CUDA out of memory."), MemoryError()])
def test_the_batch_is_halved_until_it_fits(error, adapter, histories, caplog):
    model, limit = adapter("chronos-bolt", batch=8), 2
    expected = quantiles_of(model, *histories * 3)

    def allocate(module, arguments, keywords):
        if len(keywords["context"]) > limit:
            raise error

    model._pipeline.model.register_forward_pre_hook(allocate, with_kwargs=True)
    assert_allclose(quantiles_of(model, *histories * 3), expected, rtol=1e-3, atol=1e-3)
    assert "batches of 4" in caplog.text and "batches of 2" in caplog.text
    limit = 0
    with pytest.raises(InputError, match="does not fit in the memory of cpu"):
        quantiles_of(model, *histories)


def test_weights_saved_in_bfloat16_run_in_float32(adapter, tmp_path):
    adapter("chronos-bolt")._pipeline.model.to(torch.bfloat16).save_pretrained(tmp_path)
    from tsfm_adapters.chronos import ChronosBolt

    assert ChronosBolt(tmp_path)._pipeline.model.dtype == torch.float32
