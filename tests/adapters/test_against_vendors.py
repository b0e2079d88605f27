"""Each adapter gives what its vendor's own call gives."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tsfm_calib import InputError, backtest
from tsfm_calib.core.levels import DECILES, quantile_columns
from tsfm_calib.models import Window

torch = pytest.importorskip("torch")

H = 20
CLOSE = {"rtol": 2e-3, "atol": 2e-3}
NO_UPSAMPLING = {"chronos-3": {"context_upsampling": False}}


def windows(histories, covariates=None):
    return [Window(history, own, seed=7) for history, own in zip(histories, covariates or [None] * 3, strict=True)]


@pytest.fixture
def covariates(histories):
    return [np.random.default_rng(1).normal(size=(len(history) + H, 2)) for history in histories]


def pipeline(folder):
    from chronos import BaseChronosPipeline

    return BaseChronosPipeline.from_pretrained(folder)


def test_fracast(adapter, histories):
    model = adapter("fracast")
    from fracast import FracastModel

    direct = FracastModel.from_pretrained(weights="fp32")
    point, quantiles = model.predict(windows(histories), 60)
    assert_allclose(quantiles, [direct.forecast(history, horizon=60) for history in histories], **CLOSE)
    assert_allclose(point, quantiles[..., 4])


@pytest.mark.parametrize("name", ["chronos-2", "chronos-3"])
@pytest.mark.parametrize("with_covariates", [False, True])
def test_chronos_2_and_3(name, with_covariates, adapter, checkpoint, histories, covariates):
    model, direct = adapter(name), pipeline(checkpoint(name))
    point, quantiles = model.predict(windows(histories, covariates if with_covariates else None), H)
    for row, (history, own) in enumerate(zip(histories, covariates, strict=True)):
        item = {"target": history}
        if with_covariates:
            item["past_covariates"] = {"a": own[:-H, 0], "b": own[:-H, 1]}
            item["future_covariates"] = {"a": own[-H:, 0], "b": own[-H:, 1]}
        expected, median = direct.predict_quantiles([item], H, list(model.levels))
        assert_allclose(quantiles[row], expected[0][0], **CLOSE)
        assert_allclose(point[row], median[0][0], **CLOSE)


def test_chronos_bolt(adapter, checkpoint, histories):
    _, quantiles = adapter("chronos-bolt").predict(windows(histories), H)
    direct = pipeline(checkpoint("chronos-bolt"))
    assert_allclose(quantiles, direct.predict_quantiles(list(map(torch.tensor, histories)), H)[0], **CLOSE)


def test_a_level_that_bolt_would_clamp_is_not_in_the_log(checkpoint, histories, caplog):
    series = pd.DataFrame({"unique_id": "a", "ds": np.arange(96), "y": histories[0]})
    log = backtest(series, horizon=4, origins=2, level=90, model="chronos-bolt", checkpoint=checkpoint("chronos-bolt"))
    assert tuple(quantile_columns(log.columns)) == DECILES
    assert "the log has no 0.05, 0.95" in caplog.text


def test_chronos_t5(adapter, checkpoint, histories):
    model, direct = adapter("chronos-t5", samples=40, batch=3), pipeline(checkpoint("chronos-t5"))
    assert model.levels == (0.05, *DECILES, 0.95)  # 40 samples say too little of 0.025
    torch.manual_seed(7)
    expected, _ = direct.predict_quantiles(list(map(torch.tensor, histories)), H, list(model.levels), num_samples=40)
    assert_allclose(model.predict(windows(histories), H)[1], expected, **CLOSE)


def moirai_call(name, folder, history, covariates, horizon, context, **settings):
    from uni2ts.model import moirai, moirai2, moirai_moe

    module, forecast = {
        "moirai-1.1": (moirai.MoiraiModule, moirai.MoiraiForecast),
        "moirai-moe": (moirai_moe.MoiraiMoEModule, moirai_moe.MoiraiMoEForecast),
        "moirai-2": (moirai2.Moirai2Module, moirai2.Moirai2Forecast),
    }[name]
    count = 0 if covariates is None else covariates.shape[1]
    model = forecast(horizon, 1, count, 0, context, module=module.from_pretrained(folder), **settings)
    front = model.past_length - len(history)
    past = torch.tensor(np.pad(history, (front, 0)), dtype=torch.float32)[None, :, None]
    is_pad = torch.arange(model.past_length)[None] < front
    inputs = [past, ~is_pad[..., None], is_pad]
    if count:
        known = torch.tensor(np.pad(covariates, ((front, 0), (0, 0))), dtype=torch.float32)[None]
        inputs += [known, known != 0]
    torch.manual_seed(7)
    with torch.no_grad():
        return model(*inputs)[0].numpy()


@pytest.mark.parametrize(("horizon", "with_covariates"), [(H, False), (H, True), (80, False)])
def test_moirai_2_does_not_see_its_padding(horizon, with_covariates, adapter, checkpoint, histories, covariates):
    given = windows(histories, covariates if with_covariates else None)
    _, quantiles = adapter("moirai-2").predict(given, horizon)
    for own, window in zip(quantiles, given, strict=True):
        unpadded = len(window.history)
        direct = moirai_call("moirai-2", checkpoint("moirai-2"), window.history, window.covariates, horizon, unpadded)
        assert_allclose(own, direct.T, **CLOSE)


@pytest.mark.parametrize(("name", "patch"), [("moirai-1.1", 32), ("moirai-1.1", None), ("moirai-moe", 16)])
@pytest.mark.parametrize("with_covariates", [False, True])
def test_moirai_1_and_moe(name, patch, with_covariates, adapter, checkpoint, histories, covariates):
    model, window = adapter(name, patch=patch), windows(histories, covariates if with_covariates else None)[0]
    paths = moirai_call(name, checkpoint(name), window.history, window.covariates, H, 96, patch_size=patch or "auto")
    assert_allclose(model.predict([window], H)[1][0], np.quantile(paths, model.levels, axis=0).T, **CLOSE)


@pytest.mark.parametrize(("name", "patch"), [("moirai-1.1", 4), ("moirai-moe", "none")])
def test_moirai_refuses_a_patch_size_that_it_lacks(name, patch, adapter):
    with pytest.raises(InputError, match="has the sizes 8, 16, 32"):
        adapter(name, patch=patch)


def test_moirai_reads_no_more_patches_than_it_was_trained_on(adapter, caplog):
    model, history = adapter("moirai-2"), np.random.default_rng(0).normal(size=3000)
    room = (64 - 2) * 16
    assert_allclose(model.predict([Window(history)], H)[1], model.predict([Window(history[-room:])], H)[1])
    assert f"reads {room} periods" in caplog.text
    with pytest.raises(InputError, match="cannot take this horizon"):
        model.predict([Window(history)], 64 * 16)


def test_timesfm_25_leaves_out_channel_0(adapter, checkpoint, histories):
    model = adapter("timesfm-2.5", batch=2)
    import timesfm

    direct = timesfm.TimesFM_2p5_200M_torch.from_pretrained(checkpoint("timesfm-2.5"), torch_compile=False)
    direct.compile(timesfm.ForecastConfig(256, 128, use_continuous_quantile_head=True, fix_quantile_crossing=True))
    median, channels = direct.forecast(H, list(histories))
    given = windows(histories)
    point, quantiles = model.predict(given, H)
    assert model.levels == DECILES
    assert_allclose(quantiles, channels[..., 1:], **CLOSE)
    assert_allclose(point, median, **CLOSE)
    assert len(given) == 3  # the library pads its caller's list to a whole batch


@pytest.mark.parametrize("count", [0, 2, 40])
def test_timesfm_3_is_run_as_its_evaluator_runs_it(count, adapter, checkpoint, histories):
    histories = [histories[0], histories[1] - 80, np.maximum(histories[2] - 7, 0)]
    known = [np.random.default_rng(1).normal(size=(len(history) + H, count)) for history in histories]
    point, quantiles = adapter("timesfm-3").predict(windows(histories, known if count else None), H)
    from timesfm3 import TimesFM3Evaluator

    direct = TimesFM3Evaluator.from_pretrained(checkpoint("timesfm-3"), per_core_batch_size=1)
    rows = [own.T for own in known] if count else None
    expected = list(direct.predict_batch(histories, H, past_future_covariates=rows))
    assert_allclose(quantiles, [answer.quantiles.squeeze() for answer in expected], **CLOSE)
    assert_allclose(point, [answer.forecast.squeeze() for answer in expected], **CLOSE)


def test_timesfm_3_without_its_evaluators_settings(adapter, loaded, histories):
    sparse = np.maximum(histories[2] - 7, 0)
    _, quantiles = adapter("timesfm-3", make_positive=False, use_symmetric_averaging=False).predict([Window(sparse)], H)
    assert_allclose(quantiles[0], loaded("timesfm-3").predict(sparse, H, return_quantiles=True).quantiles, **CLOSE)
    assert quantiles.min() < 0


@pytest.mark.parametrize("name", ["chronos-2", "chronos-3"])
@pytest.mark.parametrize("joint", [False, True])
def test_chronos_gets_text_past_covariates_and_other_series_as_its_vendor_gives_them(name, joint, loaded, histories):
    rng = np.random.default_rng(0)
    items = []
    tables = []
    for number, history in enumerate(histories):
        days = len(history)
        event = np.append(rng.choice(["none", "fair", "sale"], days - 1), "new")
        visits = rng.normal(size=days)
        past = {"visits": visits[:-4], "event": event[:-4]}
        items.append({"target": history[:-4], "past_covariates": past, "future_covariates": {"event": event[-4:]}})
        columns = {"unique_id": number, "ds": range(-days, 0), "y": history, "event": event, "visits": visits}
        tables.append(pd.DataFrame(columns))
    job = {"covariates": ["event"], "past_covariates": ["visits"], "joint": joint, "cache": False}
    log = backtest(pd.concat(tables), horizon=4, origins=1, model=(direct := loaded(name)), **job)
    expected = [own[0].T for own in direct.predict(items, 4, cross_learning=joint, **NO_UPSAMPLING.get(name, {}))]
    assert_allclose(log[list(quantile_columns(log.columns).values())], np.concatenate(expected), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("known", [0, 1])
def test_moirai_1_gets_past_covariates_as_its_vendor_takes_them(known, adapter, loaded, histories):
    model = adapter("moirai-1.1")
    from uni2ts.model.moirai import MoiraiForecast

    columns = np.random.default_rng(1).normal(size=(96 + H, known + 2)).astype(np.float32)
    columns[96:, known:] = np.nan
    blocks = {"past_target": histories[0][:, None].astype(np.float32), "past_feat_dynamic_real": columns[:96, known:]}
    blocks |= {"feat_dynamic_real": columns[:, :known]} if known else {}
    inputs = {name: torch.tensor(block)[None] for name, block in blocks.items()}
    inputs |= {re.sub("^(past_)?", r"\1observed_", name): own.isfinite() for name, own in inputs.items()}
    direct = MoiraiForecast(H, 1, known, 2, 96, module=loaded("moirai-1.1"), patch_size=32)
    torch.manual_seed(7)
    with torch.no_grad():
        paths = direct(past_is_pad=torch.zeros(1, 96, dtype=torch.bool), **inputs)[0].numpy()
    _, quantiles = model.predict([Window(histories[0], columns, seed=7)], H)
    assert_allclose(quantiles[0], np.quantile(paths, model.levels, axis=0).T, **CLOSE)


def test_timesfm_3_gets_past_covariates_as_its_evaluator_gives_them(adapter, checkpoint, histories):
    from timesfm3 import TimesFM3Evaluator

    rows = np.random.default_rng(1).normal(size=(40, 96 + H))
    rows[20:, 96:] = np.nan
    _, quantiles = adapter("timesfm-3").predict([Window(histories[0], rows.T)], H)
    direct = TimesFM3Evaluator.from_pretrained(checkpoint("timesfm-3"), per_core_batch_size=1)
    [expected] = direct.predict_batch([histories[0]], H, [rows[20:, :96]], [rows[:20]])
    assert_allclose(quantiles[0], expected.quantiles.squeeze(), **CLOSE)
