"""The scores, skill and win rate of `evaluate` are those that fev gives to the same forecasts."""

import numpy as np
import pandas as pd
import pytest

from tsfm_calib import evaluate
from tsfm_calib.core.levels import DECILES

fev = pytest.importorskip("fev")
datasets = pytest.importorskip("datasets")

HORIZON = 5
WINDOWS = 6
NAMES = [str(level) for level in DECILES]
ROLLING = {"horizon": HORIZON, "stride": HORIZON, "origins": 2 * WINDOWS, "warm_up": 0.5}


def recent_quantiles(history, horizon):
    return {level: np.full(horizon, np.nanquantile(history[-20:], level)) for level in (0.05, *DECILES)}


def panel(seed=0, *, awkward=False, ragged=False, frequency="D"):
    """Series of very different sizes. Awkward ones have gaps, never change, or start to change late."""
    rng = np.random.default_rng(seed)
    wave = np.sin(2 * np.pi * np.arange(150) / 7) * rng.uniform(0, 3)
    values = {f"s{k}": (wave + rng.normal(size=150).cumsum() / 2 + 3) * 30**k for k in range(3)}
    if awkward:
        values["s1"][[20, 21, 64, 128, 135, 136, 137, 138, 139, 146]] = np.nan
        values["constant"] = np.full(150, 4.0)
        values["late"] = np.append(np.zeros(133), rng.poisson(3, 17))
    times = pd.date_range("2023-01-01", periods=150, freq=frequency)
    parts = [pd.DataFrame({"unique_id": name, "ds": times, "y": y}) for name, y in sorted(values.items())]
    return pd.concat([part.iloc[9 * k : 150 - 3 * k] if ragged else part for k, part in enumerate(parts)])


def fev_task(table, path, season):
    by_series = table.astype({"ds": "M8[ns]"}).groupby("unique_id").agg(list).reset_index()
    by_series.to_parquet(path)
    return fev.Task(
        dataset_path=str(path),
        horizon=HORIZON,
        num_windows=WINDOWS,
        seasonality=season,
        eval_metric="SQL",
        extra_metrics=["WQL", "MASE"],
        quantile_levels=list(DECILES),
        id_column="unique_id",
        timestamp_column="ds",
        target="y",
    )


def fev_summaries(task, board, folder):
    """fev's summary of each entry's written log."""
    task.load_full_dataset(num_proc=1)
    summaries = []
    for model, method in zip(board["model"], board["method"], strict=True):
        log = pd.read_parquet(folder / "logs" / f"{model}+{method}.parquet")
        shape = log["unique_id"].nunique(), -1, HORIZON
        cubes = {name: log[name].to_numpy().reshape(shape)[:, -WINDOWS:] for name in NAMES}
        cubes["predictions"] = cubes["0.5"]
        windows = [{name: cube[:, k] for name, cube in cubes.items()} for k in range(WINDOWS)]
        predictions = [datasets.Dataset.from_dict(window) for window in windows]
        summaries.append(task.evaluation_summary(predictions, model_name=f"{model} {method}"))
    return summaries


def by_name(board):
    return board.set_index(board["model"] + " " + board["method"])


@pytest.fixture(autouse=True)
def nothing_left_behind(tmp_path, monkeypatch, blank_pictures):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "datasets")


@pytest.mark.parametrize(
    ("shape", "keywords", "season"),
    [
        ({"awkward": True}, {}, 7),
        ({"ragged": True}, {"season": 3}, 3),
        ({"frequency": "h"}, {}, 24),
        ({"frequency": "W"}, {}, 1),
    ],
)
def test_one_data_set(shape, keywords, season, tmp_path):
    table = panel(**shape)
    models = ["seasonal-naive", recent_quantiles]
    board = evaluate(table, model=models, method="aci", out=tmp_path, **ROLLING, **keywords).leaderboard
    summaries = fev_summaries(fev_task(table, tmp_path / "data.parquet", season), board, tmp_path)
    np.testing.assert_allclose(board[["sql", "wql", "mase"]], pd.DataFrame(summaries)[["SQL", "WQL", "MASE"]], 1e-6)
    theirs = fev.leaderboard(summaries, baseline_model="seasonal-naive native").loc[by_name(board).index]
    np.testing.assert_allclose(board[["skill", "win_rate"]], theirs[["skill_score", "win_rate"]], atol=1e-6)

    log = pd.read_parquet(tmp_path / "logs" / "recent_quantiles.parquet")
    ready = evaluate(log, actuals=table, method="native", warm_up=0.5, **keywords).leaderboard
    assert ready.at[0, "sql"] == pytest.approx(by_name(board).at["recent_quantiles native", "sql"])


def test_several_data_sets(tmp_path):
    def picky(history, horizon):
        if np.nanmin(history) < -1e8:
            raise ValueError("out of range")
        return recent_quantiles(history, horizon)

    tables = {name: panel(seed, awkward=seed == 1) for seed, name in enumerate("ecadb")}
    tables["d"]["y"] -= 1e9
    listed = {name: {"data": table} for name, table in tables.items()}
    result = evaluate(listed, model=["seasonal-naive", picky], method="aci", out=tmp_path, **ROLLING)
    summaries = []
    for name, board in result.by_data_set.groupby("data_set"):
        task = fev_task(tables[name], tmp_path / f"{name}.parquet", season=7)
        summaries += fev_summaries(task, board, tmp_path / "data-sets" / name)

    ours = by_name(result.leaderboard)
    rules = {"baseline_model": "seasonal-naive native", "missing_strategy": "impute", "n_resamples": 1000}
    theirs = fev.leaderboard(summaries, **rules)
    np.testing.assert_allclose(ours["win_rate"], theirs["win_rate"])  # in the same order
    theirs = theirs.loc[ours.index]
    for end, their_end in ("", ""), ("_low", "_lower"), ("_high", "_upper"):
        np.testing.assert_allclose(ours[f"win_rate{end}"], theirs[f"win_rate{their_end}"], atol=1e-9)
        np.testing.assert_allclose(ours[f"skill{end}"], theirs[f"skill_score{their_end}"], atol=1e-6)
    assert ours["failed"].tolist() == theirs["num_failures"].tolist()
    assert ours.at["picky aci", "failed"] == 1
    pair = fev.pairwise_comparison(summaries, **rules).loc["picky aci", "picky native"]
    gains = 1 - ours.loc["picky aci", ["sql_ratio", "sql_ratio_high", "sql_ratio_low"]].astype(float)
    np.testing.assert_allclose(gains, pair[["skill_score", "skill_score_lower", "skill_score_upper"]], atol=1e-6)


def test_skill_is_against_the_seasonal_naive_forecast_of_statsforecast():
    """That is fev's baseline."""
    naive = pytest.importorskip("statsforecast.models").SeasonalNaive(season_length=3)

    def baseline(history, horizon):
        made = naive.forecast(history, horizon, level=[20, 40, 60, 80])
        ends = {"lo": -1, "hi": 1}
        bounds = {(100 + ends[end] * width) / 200: made[f"{end}-{width}"] for end in ends for width in (20, 40, 60, 80)}
        return bounds | {0.5: made["mean"]}

    board = evaluate(panel(), model=baseline, method="native", season=3, floor=False, **ROLLING).leaderboard
    assert board.at[0, "skill"] == pytest.approx(0, abs=1e-6)
