"""The real checkpoints, on the best device. Opt in with TSFM_CALIB_OFFICIAL=all, or a list of models with commas."""

import os

import numpy as np
import pandas as pd
import pytest

from tsfm_calib import backtest
from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.models import MODELS

ASKED = os.environ.get("TSFM_CALIB_OFFICIAL", "").split(",")
COLUMNS = [level_name(level) for level in DECILES]


@pytest.mark.parametrize("name", [name for name in MODELS.names() if name not in MODELS.built_in])
def test_official_weights_forecast_a_noisy_wave(name):
    if name not in ASKED and "all" not in ASKED:
        pytest.skip("set TSFM_CALIB_OFFICIAL=all and HF_HUB_OFFLINE=0 to run the official weights")
    hours = np.arange(1000)
    y = 50 + 10 * np.sin(2 * np.pi * hours / 24) + np.random.default_rng(0).normal(size=len(hours))
    series = pd.DataFrame({"unique_id": "wave", "ds": hours, "y": y})
    settings = {"model": name, "horizon": 24, "stride": 25, "origins": 8, "cache": False}
    log = backtest(series, **settings)

    assert (log["point"] - log["y"]).abs().mean() < 2  # the noise alone gives 0.8, and a flat line 6.4
    assert 0.55 < log["y"].between(log["0.1"], log["0.9"]).mean() < 0.99
    assert log[COLUMNS].mean().is_monotonic_increasing
    on_cpu = backtest(series, device="cpu", **settings)
    assert np.abs(log[COLUMNS] - on_cpu[COLUMNS]).to_numpy().mean() < 0.4  # sampled quantiles differ by chance
