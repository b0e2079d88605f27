import numpy as np
import pandas as pd
import pytest

from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.core.levels import DECILES
from tsfm_calib.effects.fitting import EffectLearner
from tsfm_calib.io import read_series


@pytest.fixture
def shops():
    """Daily sales of 100 with 5% noise, a `promo` on one day in ten, and `ahead` rows with no sales."""

    def make(count=1, days=500, ahead=0, seed=0, end="2025-04-13", frequency="D"):
        rng = np.random.default_rng(seed)
        times = pd.date_range(end=end, periods=days, freq=frequency)
        times = pd.date_range(times[0], periods=days + ahead, freq=frequency)
        table = pd.DataFrame({"unique_id": np.repeat([f"s{i}" for i in range(count)], len(times))})
        table["ds"] = np.tile(times, count)
        table["y"] = np.where(table["ds"] <= end, 100 * np.exp(rng.normal(0, 0.05, len(table))), np.nan)
        table["promo"] = (rng.random(len(table)) < 0.1).astype(float)
        return table

    return make


@pytest.fixture
def learned():
    """The effects in the whole history of a table."""

    def fit(table, covariates=(), past=(), holidays=None, year=False):
        named = Covariates(covariates, past_only=past)
        panel = BacktestOptions(horizon=14, covariates=named).arrange(read_series(table, covariates=named.columns))
        split = panel.cutoffs(panel.ends(range(len(panel.series)))).max()
        return EffectLearner(panel, named, holidays, year=year).at(split)

    return fit


class RecentValues:
    """Forecasts the quantiles of the last eight weeks, and knows no covariate."""

    levels = DECILES

    def __init__(self):
        self.windows = 0

    def predict(self, windows, horizon):
        self.windows += len(windows)
        quantiles = np.array([np.nanquantile(window.history[-56:], self.levels) for window in windows])
        quantiles = np.repeat(quantiles[:, None], horizon, axis=1)
        return quantiles[..., 4], quantiles


@pytest.fixture
def recent():
    return RecentValues()
