"""What a first `forecast` costs in model calls and in memory, and how much of the gain its short backtest keeps.

usage: python -m bench.forecast [--data DIR [--series 250] [--keep DIR]]     (from eval/)

Without --data, the panels are simulated. With it, Fracast-0 forecasts DIR/series/{m3_monthly, m5_subset_daily,
carparts_monthly}.parquet, at 40 ms a call. --keep stores its answers for the next run.
"""

import argparse
import logging
import tempfile
from functools import cached_property
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import norm

from bench.timing import command_cost, judge
from tsfm_calib import forecast
from tsfm_calib.core.levels import DECILES, level_name, normal_scores
from tsfm_calib.forecasting import planning
from tsfm_calib.models import load_model

HORIZONS = {"m3_monthly": 6, "m5_subset_daily": 7, "carparts_monthly": 3}
TEST_PERIODS = 3  # of one horizon each, at the end of the series
LONG_HORIZONS = {
    "200 daily series, 90 ahead": (200, 1500, "D", 90),
    "50 hourly series, 168 ahead": (50, 6000, "60min", 168),
}


class LastValue:
    """The last value, with a share of the spread of a random walk."""

    levels, calls = DECILES, 0

    def __init__(self, spread):
        self.spread = spread

    def predict(self, windows, horizon):
        self.calls += len(windows)
        last = np.array([window.history[-1] for window in windows])[:, None].repeat(horizon, axis=1)
        scale = self.spread * np.sqrt(np.arange(1, horizon + 1))
        return last, last[..., None] + scale[:, None] * normal_scores(DECILES)


class Remembered:
    """Fracast-0, which is asked only once for each window."""

    levels, min_history, calls = DECILES, 8, 0

    def __init__(self, file):
        self.file, self.answers = file, {}
        if file.exists():
            with np.load(file) as kept:
                self.answers = dict(zip(kept["windows"], kept["quantiles"], strict=True))

    @cached_property
    def fracast(self):
        return load_model("fracast", device="cpu")

    def predict(self, windows, horizon):
        self.calls += len(windows)
        keys = [f"{window.series} {len(window.history)}" for window in windows]
        if new := {key: window for key, window in zip(keys, windows, strict=True) if key not in self.answers}:
            self.answers |= zip(new, self.fracast.predict(list(new.values()), horizon)[1], strict=True)
        quantiles = np.array([self.answers[key] for key in keys])
        return quantiles[..., DECILES.index(0.5)], quantiles

    def save(self):
        np.savez(self.file, windows=list(self.answers), quantiles=list(self.answers.values()))


def random_walks(series, length, frequency="D", correlation=0.0, seed=0):
    rng = np.random.default_rng(seed)
    own, common = rng.normal(size=(series, length)), rng.normal(size=length)
    y = 100 + (np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common).cumsum(axis=1)
    times = np.tile(pd.date_range("2019-01-01", periods=length, freq=frequency), series)
    return pd.DataFrame({"unique_id": np.arange(series).repeat(length), "ds": times, "y": y.ravel()})


def scores(table, horizon, model, periods, **settings):
    """Calls a series, pinball loss in units of each series' mean change, and coverage of the 80% interval."""
    back, rows = table.groupby("unique_id", observed=True).cumcount(ascending=False), []
    model.calls = 0
    for held_out in horizon * np.arange(1, periods + 1):
        history = table[back >= held_out]
        future = forecast(history, horizon=horizon, model=model, on_audit=id, **settings).drop(columns="y")
        unit = history.groupby("unique_id", observed=True)["y"].agg(lambda y: y.diff().abs().mean()).rename("unit")
        rows.append(future.merge(table).join(unit, on="unique_id").query("unit > 0"))
    rows = pd.concat(rows)
    errors = (rows[["y"]].to_numpy() - rows[list(map(level_name, DECILES))].to_numpy()) / rows[["unit"]].to_numpy()
    loss = np.maximum(errors * DECILES, errors * (np.array(DECILES) - 1)).mean()
    return (
        model.calls / periods / table["unique_id"].nunique(),
        loss,
        rows["y"].between(rows["0.1"], rows["0.9"]).mean(),
    )


def compare(name, table, horizon, model, periods):
    """The default, between the model alone and a backtest at 32 origins."""
    runs = {"model": {"method": "native", "origins": 1, "floor": False}, "32 origins": {"origins": 32}, "default": {}}
    found = {run: scores(table, horizon, model, periods, **settings) for run, settings in runs.items()}
    (_, own, _), (_, full, _), (calls, short, _) = found.values()
    for run, (count, loss, coverage) in found.items():
        cost = 1 if run == "model" else count
        print(f"{name}, {run}: {cost:.1f} calls a series, pinball {loss / own:.3f}, coverage {coverage:.3f}")
    judge(f"first forecast of {name}, model calls a series", calls, most=5)
    judge(f"first forecast of {name}, share of the gain kept", (own - short) / (own - full), least=0.8)


def common_shocks(series=800, horizon=7, runs=10):
    """What a short backtest costs where the model is right and the series move together, in expected pinball loss."""
    scale = np.tile(np.sqrt(np.arange(1, horizon + 1)), series)[:, None]

    def loss(z):
        return np.mean(scale * (norm.pdf(z) + z * (norm.cdf(z) - DECILES)))

    for correlation in 0.0, 0.1, 0.5:
        ratios = []
        for seed in range(runs):
            table = random_walks(series, 100, correlation=correlation, seed=seed)
            future = forecast(table, horizon=horizon, model=LastValue(1.0), on_audit=id)
            z = (future[list(map(level_name, DECILES))].to_numpy() - future[["point"]].to_numpy()) / scale
            ratios.append(loss(z) / loss(normal_scores(DECILES)))
        print(f"a right model, correlation {correlation}: pinball {np.mean(ratios):.3f}, at worst {max(ratios):.3f}")


def memory(folder):
    for name, (series, length, frequency, horizon) in LONG_HORIZONS.items():
        random_walks(series, length, frequency).to_parquet(folder / "series.parquet")
        # Of all models, a cheap one gets the most origins.
        flags = "--horizon", horizon, "--model", "seasonal-naive", "--out", folder / "future.parquet"
        _, cost = command_cost("-m", "tsfm_calib", "forecast", folder / "series.parquet", *flags)
        print(f"{name}: {cost}")
        judge(f"forecast of {name}, GB", cost.peak, most=1.5)


def real_panel(path, series):
    """Some of the series that have at least 51 values, with their ends at one time if their times are steps."""
    table = pd.read_parquet(path)
    sizes = table.groupby("unique_id", observed=True).size()
    ids = np.random.default_rng(0).permutation(sizes.index[sizes >= 51].to_numpy())[:series]
    table = table[table["unique_id"].isin(ids)]
    if table["ds"].dtype.kind == "M":
        return table
    return table.assign(ds=-table.groupby("unique_id", observed=True).cumcount(ascending=False))


def real_data(data, series, keep):
    # A panel this small would get more calls a series than one of 3,000. Give it no more.
    with patch.multiple(planning, PANEL_BUDGET=planning.PANEL_BUDGET.within(0), BUDGET=planning.BUDGET.within(0)):
        for name, horizon in HORIZONS.items():
            model = Remembered(keep / f"{name}.npz")
            compare(name, real_panel(data / "series" / f"{name}.parquet", series), horizon, model, TEST_PERIODS)
            model.save()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--series", type=int, default=250)
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        if given.data:
            real_data(given.data, given.series, given.keep or Path(scratch))
        else:
            compare("3,000 random walks", random_walks(3000, 100), 4, LastValue(0.5), periods=1)
            common_shocks()
            memory(Path(scratch))
