"""One pass of TimesFM 2.5 gives what the vendor's calls on each prefix give, and reads nothing later."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tsfm_calib import backtest, forecast
from tsfm_calib.core.levels import quantile_columns
from tsfm_calib.models import Window

pytest.importorskip("torch")


def wave(length, seed=0):
    return 5 + 3 * np.sin(np.arange(length)) + np.random.default_rng(seed).normal(size=length)


def with_gaps(values, *gaps):
    values = values.copy()
    for gap in gaps:
        values[gap] = np.nan
    return values


HISTORIES = {
    "plain": wave(200),
    "short": wave(70, 1),
    "gaps at origins": with_gaps(wave(264), slice(0, 12), slice(38, 43), slice(90, 170), slice(260, 264)),
    "negative late": np.append(np.maximum(wave(150) - 6, 0), wave(50) - 9),
    "tiny": 1e-5 * wave(200),
    "far from zero": 1e9 + wave(200),
    "explodes": np.append(wave(150), 1e20 * wave(50)),
    "flat at first": np.append(np.full(80, 7.0), 1e-3 * wave(120)),
}


def patch_ends(history):
    return np.arange(len(history), 0, -32)[::-1]


def table_of(values):
    return pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2020-01-01", periods=len(values)), "y": values})


def quantiles(log):
    return log[list(quantile_columns(log.columns).values())].to_numpy()


@pytest.mark.parametrize(("horizon", "flip"), [(14, True), (300, True), (1030, False)])
def test_a_pass_equals_a_call_on_each_prefix(horizon, flip, adapter):
    model = adapter("timesfm-2.5", flip=flip)
    histories = list(HISTORIES.values())
    lengths = [patch_ends(history) for history in histories]
    prefixes = [history[:length] for history, own in zip(histories, lengths, strict=True) for length in own]
    point, shared = model.predict_prefixes([Window(history) for history in histories], lengths, horizon)
    _, apart = model.predict([Window(prefix) for prefix in prefixes], horizon)
    spreads = np.array([pd.Series(prefix).std() or 1 for prefix in prefixes])[:, None, None]
    assert np.isnan(apart).any(axis=(1, 2)).sum() == 1
    assert_allclose((shared - apart) / spreads, 0 * apart, atol=1e-4)
    assert_allclose(point, shared[..., 4])


@pytest.mark.parametrize("name", HISTORIES)
def test_later_values_change_no_forecast_of_a_pass(name, adapter):
    model = adapter("timesfm-2.5")
    history = HISTORIES[name]
    lengths = patch_ends(history)
    split = len(lengths) // 2
    changed = np.append(history[: lengths[split]], -1e7 * wave(len(history) - lengths[split]))
    first, second = (model.predict_prefixes([Window(own)], [lengths], 140)[1] for own in (history, changed))
    spread = np.nanstd(history[: lengths[split]])
    assert_allclose(first[: split + 1], second[: split + 1], atol=1e-5 * spread, rtol=0)
    assert not np.allclose(first[-1], second[-1])


def test_a_backtest_takes_one_pass_for_each_phase_and_equals_the_vendor(checkpoint, loaded):
    import timesfm

    direct = loaded("timesfm-2.5")
    values = with_gaps(wave(260), slice(200, 203))
    rows = []
    hook = direct.model.tokenizer.register_forward_hook(lambda layer, given, made: rows.append(made.shape[:2]))
    log = backtest(table_of(values), horizon=5, origins=128, model=direct, cache=False)
    hook.remove()
    assert sum(batch * patches for batch, patches in rows) <= 2 * 32 * 10
    settings = {"use_continuous_quantile_head": True, "fix_quantile_crossing": True, "per_core_batch_size": 128}
    direct.compile(timesfm.ForecastConfig(256, 128, **settings))
    expected = direct.forecast(5, [values[:end] for end in range(128, 256)])[1][..., 1:]
    assert_allclose(quantiles(log), expected.reshape(-1, 9), atol=1e-4 * np.nanstd(values))


def test_a_history_longer_than_the_context_gets_one_forecast_however_it_is_asked(checkpoint, monkeypatch):
    monkeypatch.setattr("tsfm_adapters.timesfm.TimesFM25.usual_context", 256)
    table = table_of(wave(500))
    job = {"horizon": 3, "model": "timesfm-2.5", "checkpoint": checkpoint("timesfm-2.5"), "cache": False}
    log = backtest(table, origins=100, **job)
    for end in 400, 449, 497:
        shared = log[log["cutoff"] == table["ds"][end - 1]]
        alone = backtest(table[: end + 3], origins=1, **job)
        assert_allclose(quantiles(shared), quantiles(alone), atol=2e-4)
    assert_allclose(quantiles(forecast(table[:497], method="native", **job)), quantiles(alone), atol=2e-4)


def test_a_context_that_the_user_chose_is_kept_to_the_period(adapter, checkpoint):
    values = wave(150)
    job = {"horizon": 2, "model": "timesfm-2.5", "checkpoint": checkpoint("timesfm-2.5"), "cache": False}
    log = backtest(table_of(values), origins=100, context=96, **job)
    windows = [Window(values[:end][-96:]) for end in range(49, 149)]
    assert_allclose(quantiles(log), adapter("timesfm-2.5").predict(windows, 2)[1].reshape(-1, 9), atol=2e-4)
