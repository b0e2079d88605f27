"""A wrapped model under fev, and under the evaluation of GluonTS that GIFT-Eval uses."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tsfm_calib import InputError, wrap
from tsfm_calib.core.levels import DECILES, normal_scores

fev = pytest.importorskip("fev")
ListDataset = pytest.importorskip("gluonts.dataset.common").ListDataset
split = pytest.importorskip("gluonts.dataset.split").split

SPREAD = 0.2 * normal_scores(DECILES)


def narrow(history, horizon):
    return np.full((horizon, 1), np.nanmean(history)) + np.nanstd(history) * SPREAD


def priced(history, horizon, covariates):
    return (0 if covariates is None else covariates[-horizon:, :1]) + narrow(history, horizon)


@pytest.fixture
def task_fields(table, tmp_path, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path)
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    table.assign(double=2 * table["y"], price=np.arange(180.0)).to_parquet(tmp_path / "table.parquet")
    columns = {"id_column": "unique_id", "timestamp_column": "ds", "target": ["y", "double"]}
    scores = {"eval_metric": "SQL", "quantile_levels": list(DECILES)}
    return {"dataset_path": str(tmp_path / "table.parquet"), "horizon": 4, "num_windows": 3} | columns | scores


@pytest.mark.parametrize("as_univariate", [False, True])
def test_each_window_of_a_task_gets_its_own_forecasts(as_univariate, task_fields, wide):
    task = fev.Task(**task_fields, known_dynamic_columns=["price"], max_context_length=40)
    model = wrap(priced, method="native", origins=1)
    predictions, seconds = model.predict_fev(task, as_univariate=as_univariate)
    assert len(predictions) == 3 and seconds > 0
    for end, window in zip((78, 82, 86), predictions, strict=True):
        prices = 0 if as_univariate else 90 + end + np.arange(4)
        expected = prices + narrow(2 * wide["south"].to_numpy()[end - 40 : end], 4)[:, -1]
        np.testing.assert_allclose(window["double"]["0.9"][1], expected, rtol=1e-5)


def test_fev_scores_a_gain_and_tasks_are_independent(task_fields):
    task = fev.Task(**task_fields)
    corrected = wrap(narrow)
    models = [wrap(narrow, method="native"), corrected, corrected]
    own, first, again = (task.evaluation_summary(one.predict_fev(task)[0], "name")["SQL"] for one in models)
    assert first == again < 0.95 * own


def test_the_command_writes_a_file_that_fev_reads_and_goes_on_from_it(task_fields, tmp_path, monkeypatch, capsys):
    yaml = pytest.importorskip("yaml")
    tasks = [task_fields | {"task_name": "first"}, task_fields | {"task_name": "second", "horizon": 2}]
    (tmp_path / "tasks.yaml").write_text(yaml.safe_dump({"tasks": tasks}))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.Logger.setLevel", lambda *_: None)
    command = ["fev_bench.py", "seasonal-naive", "--tasks", "tasks.yaml", "--out", "results.csv", "method=aci"]
    for more in (["--only", "first", "--trained-on", "first"], []):
        monkeypatch.setattr(sys, "argv", command + more)
        runpy.run_path(str(Path(__file__).parents[2] / "eval" / "fev_bench.py"), run_name="__main__")
    assert capsys.readouterr().out.count("first:") == 1
    assert list(pd.read_csv("results.csv")["trained_on_this_dataset"]) == [True, False]
    assert fev.pivot_table("results.csv").shape == (2, 1)


def windows(columns, *, named=True, start="2024-01-01", freq="D"):
    """Three windows of each series, as GIFT-Eval makes them."""
    entries = [{"start": start, "target": y} | ({"item_id": name} if named else {}) for name, y in columns.items()]
    data = ListDataset(entries, freq, one_dim_target=np.ndim(entries[0]["target"]) == 1)
    return split(data, offset=-12)[1].generate_instances(4, windows=3, distance=4)


def test_gluonts_scores_a_gain(wide):
    from gluonts.ev.metrics import MSE, MeanWeightedSumQuantileLoss
    from gluonts.model import evaluate_model

    metrics = [MSE(forecast_type="mean"), MeanWeightedSumQuantileLoss(quantile_levels=DECILES)]
    models = (wrap(narrow, horizon=4, method=method) for method in ("native", "auto"))
    own, ours = (evaluate_model(model, test_data=windows(wide), metrics=metrics).iloc[0] for model in models)
    assert ours["mean_weighted_sum_quantile_loss"] < 0.95 * own["mean_weighted_sum_quantile_loss"]
    assert ours["MSE[mean]"] == pytest.approx(own["MSE[mean]"], rel=0.2)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("shorter", [0, 3, 9])
def test_no_window_learns_from_a_later_time_whatever_the_order(shorter, named, wide):
    columns = {"north": wide["north"].to_numpy(), "south": wide["south"].to_numpy()[: 90 - shorter]}
    entries = list(windows(columns, named=named).input)
    wild = [one | {"target": np.where(np.arange(len(y := one["target"])) < 82, y, 9 * y)} for one in entries]
    order = [2, 5, 0, 4, 3, 1]
    plain = list(wrap(narrow, horizon=4).predict(entries))
    shuffled = wrap(narrow, horizon=4).predict(wild[place] for place in order)
    for place, forecast in zip(order, shuffled, strict=True):
        entry = entries[place]
        assert (forecast.start_date, forecast.item_id) == (entry["start"] + len(entry["target"]), entry.get("item_id"))
        assert np.array_equal(forecast.forecast_array, plain[place].forecast_array) == (len(entry["target"]) <= 82)


def test_later_windows_cost_one_call_each(wide):
    lengths = []

    def counting(history, horizon):
        lengths.append(len(history))
        return narrow(history, horizon)

    list(wrap(counting, horizon=4, origins=5, method="aci").predict(windows(wide, named=False).input))
    assert len(lengths) == 2 * (5 + 3)


@pytest.mark.parametrize(("start", "freq"), [("2024-01-01", "15min"), ("2024-01-01", "W"), ("2200-01-01", "YE")])
def test_several_variables_on_any_calendar(start, freq, wide):
    entries = list(windows({"both": wide.to_numpy().T}, start=start, freq=freq).input)
    for entry, forecast in zip(entries, wrap(narrow, horizon=4, method="native").predict(entries), strict=True):
        expected = [narrow(y, 4)[:, 0] for y in entry["target"]]
        np.testing.assert_allclose(forecast.quantile(0.1).T, expected, rtol=1e-5)


def test_dynamic_features_and_a_series_with_no_value(sales):
    from gluonts.evaluation import make_evaluation_predictions

    features = {"feat_dynamic_real": [np.arange(90.0)], "past_feat_dynamic_real": [np.ones(90)]}
    data = ListDataset([{"start": "2024-01-01", "target": y} | features for y in (sales, sales * np.nan)], "D")
    known, empty = make_evaluation_predictions(data, wrap(priced, horizon=4, method="native", level=95))[0]
    np.testing.assert_allclose(known.quantile(0.5), sales[:86].mean() + np.arange(86, 90), rtol=1e-5)
    assert known.forecast_keys[1] == "0.025" and not empty.forecast_array.any()


def test_predict_refuses_what_is_no_data_set():
    with pytest.raises(InputError, match="frames go to predict_df"):
        wrap(narrow, horizon=4).predict(np.ones((2, 50)))
