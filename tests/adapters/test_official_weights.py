"""The real checkpoints, from the hub.

Three are compared with their vendors' calls, wherever the hub or its cache has them. To run others on the best device,
set TSFM_CALIB_OFFICIAL to all, or to a list of models with commas.
"""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tsfm_calib import InputError, backtest
from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.core.registry import missing_install
from tsfm_calib.models import MODELS, find_model

pytestmark = [pytest.mark.simulation, pytest.mark.usefixtures("hub")]

ASKED = os.environ.get("TSFM_CALIB_OFFICIAL", "").split(",")
COLUMNS = [level_name(level) for level in DECILES]
HORIZON = 12


def noisy_wave(length):
    hours = np.arange(length)
    y = 50 + 10 * np.sin(2 * np.pi * hours / 24) + np.random.default_rng(0).normal(size=length)
    return pd.DataFrame({"unique_id": "wave", "ds": hours, "y": y})


def chronos_deciles(folder, histories):
    import torch
    from chronos import BaseChronosPipeline

    pipeline = BaseChronosPipeline.from_pretrained(folder)
    answers = (pipeline.predict_quantiles([torch.tensor(one)], HORIZON, list(DECILES))[0] for one in histories)
    return np.concatenate([answer[0].reshape(HORIZON, -1) for answer in answers])


def timesfm_deciles(folder, histories):
    import timesfm

    model = timesfm.TimesFM_2p5_200M_torch.from_pretrained(folder, torch_compile=False)
    settings = {"use_continuous_quantile_head": True, "fix_quantile_crossing": True}
    model.compile(timesfm.ForecastConfig(256, 128, per_core_batch_size=len(histories), **settings))
    return np.concatenate(model.forecast(HORIZON, histories)[1][..., 1:])


VENDORS = {"chronos-2": chronos_deciles, "chronos-bolt": chronos_deciles, "timesfm-2.5": timesfm_deciles}


@pytest.mark.parametrize("name", VENDORS)
def test_a_backtest_equals_the_vendors_call_at_each_origin(name):
    adapter = find_model(name)
    if command := missing_install(adapter):
        pytest.skip(f"needs {command}")
    try:
        folder, _ = adapter.locate(adapter.official)
    except InputError as error:
        pytest.skip(str(error))
    series = noisy_wave(200)
    series.loc[[60, 61, 130], "y"] = np.nan
    # Origins 32 apart share a pass of TimesFM, and those 16 apart do not.
    log = backtest(series, model=name, horizon=HORIZON, stride=16, origins=4, device="cpu", cache=False)

    histories = [series["y"].to_numpy(np.float32)[: cutoff + 1].copy() for cutoff in log["cutoff"].unique()]
    assert_allclose(log[COLUMNS], VENDORS[name](folder, histories), atol=1e-4 * series["y"].std())
    assert (log["point"] - log["y"]).abs().mean() < 2  # the noise alone gives 0.8, and a flat line 6.4


@pytest.mark.parametrize("name", [name for name in MODELS.names() if name not in MODELS.built_in])
def test_official_weights_forecast_a_noisy_wave(name):
    if name not in ASKED and "all" not in ASKED:
        pytest.skip("set TSFM_CALIB_OFFICIAL=all to run every model's official weights")
    series = noisy_wave(1000)
    settings = {"model": name, "horizon": 24, "stride": 25, "origins": 8, "cache": False}
    log = backtest(series, **settings)

    assert (log["point"] - log["y"]).abs().mean() < 2
    assert 0.55 < log["y"].between(log["0.1"], log["0.9"]).mean() < 0.99
    assert log[COLUMNS].mean().is_monotonic_increasing
    on_cpu = backtest(series, device="cpu", **settings)
    assert np.abs(log[COLUMNS] - on_cpu[COLUMNS]).to_numpy().mean() < 0.4  # sampled quantiles differ by chance
