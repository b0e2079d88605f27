"""What every adapter must bear."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tsfm_calib import Corrector, InputError, backtest, forecast
from tsfm_calib.core.levels import quantile_columns
from tsfm_calib.models import Traits, Window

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


@pytest.mark.parametrize(("name", "reach"), [("chronos-bolt", 64), ("moirai-2", 64), ("timesfm-2.5", 128)])
def test_a_horizon_beyond_one_pass_gets_one_note(name, reach, adapter, histories, caplog, recwarn):
    model = adapter(name)
    quantiles_of(model, histories[0], horizon=reach)
    assert "Beyond" not in caplog.text
    for _ in range(2):
        assert np.isfinite(quantiles_of(model, histories[0], horizon=reach + 1)).all()
    assert caplog.text.count(f"Beyond {reach} steps") == 1
    assert not [warning for warning in recwarn if "prediction length" in str(warning.message)]


@every_model
def test_a_covariates_future_moves_the_forecast_of_every_model_that_claims_it(name, adapter, histories):
    model, promotions = adapter(name), np.zeros((2, 96 + H, 1))
    promotions[:, 5:96:9] = promotions[0, -1] = promotions[1, -3] = 1
    late, early = (model.predict([Window(histories[0], own)], H)[1] for own in promotions)
    assert np.array_equal(late, early) != Traits.of(model).takes_covariates


@pytest.mark.parametrize("name", ["chronos-2", "chronos-3", "moirai-1.1", "moirai-moe", "moirai-2", "timesfm-3"])
@pytest.mark.parametrize("horizon", [H, 70])
def test_a_past_covariate_moves_the_forecast_and_its_future_does_not(name, horizon, checkpoint, histories):
    visits = np.random.default_rng(0).normal(size=96)
    table = pd.DataFrame({"unique_id": "a", "ds": range(96), "y": histories[0], "visits": visits, "price": 1.0})
    job = {"model": name, "checkpoint": checkpoint(name), "horizon": horizon, "origins": 1, "cache": False}
    job |= {"covariates": ["price"], "past_covariates": ["visits"]}
    plain, earlier, later = (
        backtest(table.assign(visits=visits + 5 * (table["ds"] == day)), **job)["0.5"]
        for day in (-1, 94 - horizon, 96 - horizon)
    )
    assert np.array_equal(plain, later) and not np.allclose(plain, earlier)


def test_moirai_2_gets_its_covariates_through_the_corrector(checkpoint, histories):
    class AddsCovariate(Corrector):
        uses_covariates = True

        def learn(self, rows):
            pass

        def predict(self, rows):
            return rows.quantiles + rows.features[:, :1]

    series = pd.DataFrame({"unique_id": "a", "ds": range(96 + H), "y": np.append(histories[0], [np.nan] * H)})
    job = {"model": "moirai-2", "checkpoint": checkpoint("moirai-2"), "method": AddsCovariate, "cache": False}
    job |= {"horizon": H, "origins": 2, "covariates": ["promotion"], "floor": False}
    plain, promoted = (forecast(series.assign(promotion=size * (series["ds"] == 97)), **job) for size in (0, 5))
    assert_allclose(promoted["0.5"] - plain["0.5"], [0, 5, 0, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["chronos-2", "timesfm-3"])
def test_a_category_that_is_yet_to_come_changes_nothing(name, adapter, histories):
    model, (price, rain) = adapter(name), np.random.default_rng(0).normal(size=(2, 96 + H, 1))
    batch = [Window(histories[0], np.hstack([price, size * rain])) for size in (0, 1)]
    expected = model.predict([Window(histories[0], price)], H)[1]
    assert_allclose(model.predict(batch, H)[1][:1], expected, atol=1e-4)


def test_chronos_t5_draws_at_most_100_paths_at_once_on_a_cpu(adapter, histories):
    model, paths = adapter("chronos-t5", samples=250), []
    model._pipeline.model.model.lm_head.register_forward_hook(lambda layer, given, logits: paths.append(len(logits)))
    quantiles_of(model, *histories, horizon=1)
    assert paths == [100, 100, 50] * 3


def test_chronos_3_rounds_counts_of_any_size_and_nothing_else(adapter, histories):
    model, unrounded = adapter("chronos-3"), adapter("chronos-3", snap_integers=False)
    sparse, huge = (np.arange(96) == 50).astype(float), (1e9 * histories[0]).round()
    counts = sparse, huge, histories[1].round(), 1e6 + histories[0].round()
    raw = quantiles_of(unrounded, *counts)
    assert (raw % 1).any(axis=(1, 2)).all()
    assert_array_equal(quantiles_of(model, *counts), raw.round())
    thousandths = np.resize([-1, 1], 96) / 1024  # whole numbers once they are rescaled
    assert_array_equal(quantiles_of(model, thousandths), quantiles_of(unrounded, thousandths))


@pytest.mark.parametrize("upsampling", [False, True])
def test_chronos_3_upsamples_at_every_origin_or_at_none(upsampling, adapter):
    model, history = adapter("chronos-3", context_upsampling=upsampling), np.random.default_rng(0).normal(size=300)
    for length in 100, 300:  # this checkpoint upsamples up to 128
        seen = history[:length][-128:] if upsampling else history[:length]
        both = [model._pipeline.predict([seen], H, context_upsampling=flag)[0][0].T for flag in (False, True)]
        assert_allclose(quantiles_of(model, history[:length])[0], both[upsampling], atol=1e-4)
        assert len(seen) > 128 or not np.allclose(*both, atol=1e-4)


def test_chronos_3_runs_in_float16(adapter, histories):
    half = adapter("chronos-3", dtype="float16")
    assert torch.float16 in {weights.dtype for weights in half._pipeline.model.parameters()}
    assert_allclose(quantiles_of(half, histories[0]), quantiles_of(adapter("chronos-3"), histories[0]), atol=0.05)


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


def test_a_batch_holds_windows_of_about_one_length_and_a_bounded_number_of_rows(adapter):
    model = adapter("chronos-2", batch=8)
    rng = np.random.default_rng(0)
    shapes = []

    def watch(module, arguments, keywords):
        shapes.append(tuple(keywords["context"].shape))

    model._pipeline.model.register_forward_pre_hook(watch, with_kwargs=True)
    windows = [Window(rng.normal(size=length)) for length in (20, 20, 20, 500, 20, 20, 20, 20)]
    _, together = model.predict(windows, H)
    assert shapes == [(2, 500), (6, 20)]
    assert_allclose(together, [model.predict([window], H)[1][0] for window in windows], atol=1e-4)
    shapes.clear()
    model.predict([Window(rng.normal(size=30), rng.normal(size=(30 + H, 15)))] * 4, H)
    assert shapes == [(32, 30)] * 2


def test_weights_saved_in_bfloat16_run_in_float32(adapter, tmp_path):
    adapter("chronos-bolt")._pipeline.model.to(torch.bfloat16).save_pretrained(tmp_path)
    from tsfm_adapters.chronos import ChronosBolt

    assert ChronosBolt(tmp_path)._pipeline.model.dtype == torch.float32
