"""Logs whose forecasts, times or origins have to be worked out."""

import io

import numpy as np
import pandas as pd
import pytest

import tsfm_calib
from frame_readers import read_log, read_log_and_actuals, read_logs
from tsfm_calib.core.messages import InputError
from tsfm_calib.io import with_actuals

DAYS = pd.date_range("2024-01-01", periods=6)


def text(frame):
    return io.StringIO(frame.to_csv(index=False))


@pytest.mark.parametrize(("paths", "lowest"), [(4, 0.2), (10, 0.1), (30, 0.1)])
def test_quantiles_of_few_paths_are_right_in_level(paths, lowest, caplog):
    samples = np.random.default_rng(0).uniform(size=(4000, paths))  # so a quantile's true level is its value
    log = read_log(pd.DataFrame(500 + 20 * samples).add_prefix("sample_").assign(ds=range(4000)), ahead=1)
    levels = np.clip(np.arange(1, 10) / 10, lowest, 1 - lowest)
    np.testing.assert_allclose((log.filter(like="0.").mean() - 500) / 20, levels, atol=0.01)
    assert ("stand in for 0.1, 0.9, and cover 60%" in caplog.text) == (paths == 4)
    assert f"{paths} sample paths cannot give the levels 0.01, 0.025" in caplog.text


@pytest.mark.parametrize(
    ("point", "outcome"),
    [("predicted_kw", "actual_kw"), ("Sales Forecast", "Sales Actual"), ("demand_pred", "demand")],
)
def test_a_point_and_an_outcome_named_after_their_measure(point, outcome, assert_same):
    table = pd.DataFrame({"date": DAYS, point: np.arange(6.0), outcome: 7.0, "error": 1.5})
    assert_same(read_log(text(table), ahead=1), {"point": range(6), "y": [7] * 6, "error": [1.5] * 6})
    with pytest.raises(InputError, match="ahead=1"):
        read_log(table)


def test_several_such_pairs_and_those_of_a_covariate(assert_same):
    table = pd.DataFrame({"date": DAYS, "predicted_x": 1.0, "actual_x": 2.0, "predicted_z": 3.0, "actual_z": 4.0})
    with pytest.raises(InputError, match='forecaster="predicted_x" with target="actual_x"'):
        read_log(table, ahead=1)
    assert_same(read_log(table, ahead=1, forecaster="predicted_z"), {"point": [3] * 6, "y": [4] * 6})
    assert read_log(table.assign(q10=0.0, q90=9.0), ahead=1)["y"].isna().all()
    with pytest.raises(InputError, match=r"not a forecast log.*forecaster=.*target="):
        read_log(table.set_axis(["date", *"abcd"], axis=1))


def hub(target="wk inc flu hosp"):
    """Two rounds of two steps, and a target of the whole season."""
    rows = [
        (day, name, step, None if step is None else day + pd.Timedelta(weeks=step), "01", "quantile", level, 9 + level)
        for day in pd.to_datetime(["2025-01-04", "2025-01-11"])
        for name, step in ((target, 0), ("peak inc flu hosp", None), (target, 1))
        for level in (0.1, 0.9)
    ]
    columns = ["reference_date", "target", "horizon", "target_end_date", "location", "output_type", "output_type_id"]
    return pd.DataFrame(rows, columns=[*columns, "value"])


@pytest.mark.parametrize("saving", [lambda frame: frame, text])
@pytest.mark.parametrize(
    "table", [hub(), hub().drop(columns="target_end_date"), hub("ili").iloc[:, [0, 1, 2, 4, 5, 6, 7]]]
)
def test_a_hub_with_targets_that_have_no_date(table, saving, caplog, assert_same):
    ds = pd.to_datetime(["2025-01-04", "2025-01-11", "2025-01-11", "2025-01-18"])
    cutoffs = pd.to_datetime(["2024-12-28", "2025-01-04"]).repeat(2)
    assert_same(read_log(saving(table)), {"unique_id": ["01"] * 4, "cutoff": cutoffs, "ds": ds, "0.9": [9.9] * 4})
    assert "Left out 4 rows" in caplog.text and "peak inc flu hosp" in caplog.text


def test_rows_that_were_left_out_come_back_as_they_were():
    table = hub().assign(value=lambda frame: frame["value"] + 100 * frame["horizon"].isna())
    assert tsfm_calib.calibrate(table, method="native", naming="input").equals(table)


def test_an_origin_with_steps(assert_same):
    table = pd.DataFrame({"origin": DAYS[0], "horizon": [1, 2], "0.5": 3.0})
    with pytest.raises(InputError, match=r'which periods its horizon counts.*frequency="daily"'):
        read_log(table)
    assert_same(read_log(text(table), frequency="monthly"), {"ds": pd.to_datetime(["2024-02-01", "2024-03-01"])})
    assert_same(read_log(table.rename(columns={"horizon": "days_ahead"})), {"ds": DAYS[1:3]})
    assert_same(read_log(table.assign(origin=40)), {"cutoff": [40, 40], "ds": [41, 42]})


BOUNDS = {"confidence_level": 0.8, "prediction_interval_lower_bound": 1.0, "prediction_interval_upper_bound": 9.0}


def test_bigquery_with_columns_of_the_user(assert_same):
    export = pd.DataFrame({"store": "a", "cutoff": DAYS[:3], "actual": 4.0, "forecast_timestamp": DAYS[1:4]})
    export = export.assign(forecast_value=5.0, **BOUNDS)
    expected = {"unique_id": ["a"] * 3, "cutoff": DAYS[:3], "y": [4] * 3}
    assert_same(read_log(text(export)), expected)
    assert_same(read_log(text(export.rename(columns={"cutoff": "run"})), cutoff="run"), expected)


def test_bigquery_with_its_history(assert_same):
    kinds = ["history"] * 4 + ["forecast"] * 2 + ["history"] * 5 + ["forecast"]
    export = pd.DataFrame({"store": np.repeat(["a", "b"], 6), "time_series_type": kinds})
    export = export.assign(time_series_timestamp=DAYS.append(DAYS), time_series_data=np.arange(12.0), **BOUNDS)
    export.loc[export["time_series_type"] == "history", list(BOUNDS)] = np.nan
    expected = {"unique_id": list("aab"), "cutoff": DAYS[[3, 3, 4]], "point": [4, 5, 11], "0.9": [9] * 3}
    assert_same(read_log(text(export)), expected)


def test_the_gap_of_skforecast(caplog, assert_same):
    backtest = pd.DataFrame({"fold": [0, 0, 0, 1, 1, 1], "pred": 5.0}, DAYS)
    read_log(backtest)
    assert 'for gap=5, give ahead="6-8"' in caplog.text
    expected = {"cutoff": (DAYS[[0, 3]] - pd.Timedelta(days=6)).repeat(3)}
    assert_same(read_log(backtest, ahead="6-8"), expected)
    assert_same(read_log(backtest.assign(step=[6, 7, 8] * 2)), expected)


def test_the_windows_of_autogluon(assert_same):
    def indexed(days, **columns):
        return pd.DataFrame(columns, pd.MultiIndex.from_product([["a", "b"], days], names=["item_id", "timestamp"]))

    windows = [indexed(DAYS[start : start + 2], mean=5.0, **{"0.1": 1.0, "0.9": 9.0}) for start in (2, 3, 4)]
    targets = [indexed(DAYS[:end], target=np.tile(DAYS[:end].day, 2)) for end in (4, 5, 6)]
    expected = {"cutoff": DAYS[1:4].repeat(4), "y": [3, 4, 3, 4, 4, 5, 4, 5, 5, 6, 5, 6]}
    assert_same(with_actuals(*read_log_and_actuals(windows, targets)), expected)
    assert list(read_logs({"ets": windows, "gbm": windows})[0]) == ["ets", "gbm"]
    assert len(read_logs([windows[0], windows[0] + 1], cutoff=DAYS[1])[0]) == 2
    returned = tsfm_calib.calibrate(windows, actuals=targets, method="native", naming="input")
    assert [one.equals(window) for one, window in zip(returned, windows, strict=True)] == [True] * 3
