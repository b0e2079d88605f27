"""Forecasts as other tools write them."""

import numpy as np
import pandas as pd
import pytest

from frame_readers import read_log, read_log_and_actuals, read_logs, read_series_or_logs
from tsfm_calib.core.messages import InputError
from tsfm_calib.io import with_actuals

LEVELS = ["0.1", "0.5", "0.9"]


def renamed(log, *names):
    return log.rename(columns=dict(zip(LEVELS, names, strict=True)))


@pytest.mark.parametrize(
    "names",
    [
        ("q10", "q50", "q90"),
        ("P10", "P50", "P90"),
        ("q100", "q500", "q900"),
        ("quantile_0.1", "quantile_0.5", "quantile_0.9"),
        ("10%", "50%", "90%"),
        ("0.09999999999999998", "0.50", ".9"),
        ("timesfm-q-0.1", "timesfm-q-0.5", "timesfm-q-0.9"),
        ("load_q0.100", "load_q0.500", "load_q0.900"),
        ("My-Model-2-lo-80", "My-Model-2-median", "My-Model-2-hi-80"),
        ("Lower 80", "Median", "Upper 80"),
        ("lower_0.1", "median", "upper_0.9"),
    ],
)
def test_spellings_of_levels(names, log, saved, assert_same, caplog):
    assert_same(read_log(saved(renamed(log, *names))), log)
    assert "quantiles 0.1, 0.5, 0.9 from" in caplog.text


def test_levels_in_the_tails(log):
    assert {"0.025", "0.05", "0.975"} <= set(read_log(renamed(log, "q025", "q5", "p97.5")))
    assert {"0.0125", "0.9875"} <= set(read_log(renamed(log, "m-lo-97.5", "m", "m-hi-97.5")))
    with pytest.raises(InputError, match="percent or in thousandths"):
        read_log(renamed(log, "q010", "q025", "q050"))
    with pytest.raises(InputError, match=r"both quantile 0\.1"):
        read_log(renamed(log, "0.1", "0.10", "0.9"))


def test_other_columns_are_only_carried(log, saved, assert_same):
    extra = log.assign(q10="x", lower=1.5, upper=2, mean=3.0, alpha=0.1, shop="0012", promo=True)
    found = read_log(saved(extra))
    assert list(found) == list(extra)
    assert_same(found, extra)


def test_nixtla_with_several_models(log, saved, assert_same):
    both = renamed(log, "A-lo-80", "A", "A-hi-80").assign(**{"B": 1.0, "B-lo-95": 0.0, "B-hi-95": 2.0, "Naive": 4.0})
    with pytest.raises(InputError, match=r"A, B.*forecaster"):
        read_log(saved(both))
    first = read_log(both, forecaster="a")
    assert_same(first, log.rename(columns={"0.5": "point"}))
    assert "B-lo-95" not in first
    assert set(read_log(both, forecaster="Naive")["point"]) == {4}
    logs = read_series_or_logs(both)
    assert list(logs) == ["A", "B"]
    assert set(logs["B"]["0.975"]) == {2}


def test_models_stacked_in_rows(log, assert_same):
    stacked = pd.concat([log.assign(model="a", y=0.0), log.assign(model="b")])
    with pytest.raises(InputError, match="forecaster"):
        read_log(stacked)
    assert_same(read_series_or_logs(stacked)["b"], log)
    assert len(read_log(log.assign(model=["old", "new"] * 20))) == 40


def test_several_logs_get_names(log, series, saved):
    both = renamed(log, "A-lo-80", "A", "A-hi-80").assign(**{"B": 1.0, "B-lo-95": 0.0, "B-hi-95": 2.0})
    path = saved(log, "mine.csv")
    assert list(read_logs([path, log, path])[0]) == ["mine", "model2", "mine-3"]
    assert list(read_logs({"x": path, "y": log})[0]) == ["x", "y"]
    assert list(read_logs([both, path], forecaster="B")[0]) == ["B", "mine"]
    assert list(read_logs(log.to_dict("list"))[0]) == ["model1"]
    logs, actuals = read_logs(both, series, forecaster=["B", "A"])
    assert (set(logs["B"]["0.975"]), logs["A"]["0.9"].tolist(), len(actuals)) == ({2}, log["0.9"].tolist(), 40)
    with pytest.raises(InputError, match="names C, but none"):
        read_logs([both, path], forecaster=["A", "C"])
    with pytest.raises(InputError, match="Choose one"):
        read_log(both, forecaster=["A", "B"])


def test_prophet_needs_its_coverage(log, assert_same):
    prophet = renamed(log[:20], "yhat_lower", "yhat", "yhat_upper").drop(columns="unique_id")
    prophet = prophet.assign(trend_lower=0.0, trend_upper=1.0)
    with pytest.raises(InputError, match="interval"):
        read_log(prophet)
    assert_same(read_log(prophet, interval=80), log[:20].drop(columns="unique_id").rename(columns={"0.5": "point"}))


def test_a_missing_origin_is_asked_for(log, assert_same):
    bare = log.drop(columns="cutoff").rename(columns={"unique_id": "item_id", "ds": "timestamp"})
    indexed = bare.set_index(["item_id", "timestamp"])
    with pytest.raises(InputError, match=r"cutoff.*ahead"):
        read_log(indexed)
    assert_same(read_log(indexed, ahead="1-2"), log)
    assert_same(read_log(bare.assign(made=log["cutoff"]), cutoff="made"), log)
    assert set(read_log(bare, cutoff="2023-12-31")["cutoff"]) == {pd.Timestamp("2023-12-31")}
    with pytest.raises(InputError, match="20 rows of series 007"):
        read_log(bare, ahead="1-3")


@pytest.mark.parametrize("frequency", ["B", "MS", pd.offsets.QuarterEnd(), "15min", "W"])
def test_steps_ahead_follow_the_calendar(frequency):
    times = pd.date_range("2024-01-01", periods=15, freq=frequency)
    found = read_log(pd.DataFrame({"ds": times[3:], "point": 1.0}), ahead=3)
    assert found["cutoff"].tolist() == times[:-3].tolist()


@pytest.mark.parametrize(
    ("times", "first_cutoff"),
    [
        (pd.bdate_range("2024-01-08", periods=40).drop("2024-01-15"), "2024-01-05"),
        (pd.date_range("2024-02-01", periods=12, freq="SMS"), "2024-01-15"),
    ],
)
def test_the_first_cutoff_lies_on_the_calendar(times, first_cutoff):
    found = read_log(pd.DataFrame({"ds": times, "point": 1.0}), ahead=1)
    assert found["cutoff"].tolist() == [pd.Timestamp(first_cutoff), *times[:-1]]


def test_chronos_with_several_targets(log):
    bare = log[:20].drop(columns=["cutoff", "y"]).rename(columns={"unique_id": "item_id"})
    both = pd.concat([bare.assign(target_name=name, predictions=1.0) for name in ("load", "price")])
    assert set(read_log(both, ahead=1)["unique_id"]) == {"007/load", "007/price"}


@pytest.mark.parametrize("header", [[("v", 0.9), ("v", 0.1)], [("v", 0.8, "upper"), ("v", 0.8, "lower")]])
@pytest.mark.parametrize("index", [["unique_id", "ds"], ["ds"]])
def test_sktime(header, index, log, saved, assert_same):
    table = log[:20].set_index(index)[["0.9", "0.1"]].set_axis(pd.MultiIndex.from_tuples(header), axis=1)
    unnamed = table.rename_axis([None] * len(index))
    for source in (table, unnamed, saved(table.to_csv()), saved(unnamed.to_csv(), "unnamed.csv")):
        assert_same(read_log(source, ahead="1-2"), log[:20][[*index, "cutoff", "0.1", "0.9"]])


def test_sample_paths_wide_and_long(log):
    samples = np.random.default_rng(0).normal(50, 3, (40, 100))
    wide = pd.concat([log.drop(columns=LEVELS), pd.DataFrame(samples).add_prefix("load_s")], axis=1)
    long = wide.melt(["unique_id", "cutoff", "ds", "y"], var_name="path")
    for table in (wide, long):
        np.testing.assert_allclose(read_log(table)[["0.05", "0.5"]].T, np.quantile(samples, [0.05, 0.5], axis=1))


HUB = """reference_date,location,horizon,target,target_end_date,output_type,output_type_id,value
2025-01-11,01,0,admissions,2025-01-11,quantile,0.1,7
2025-01-11,01,0,admissions,2025-01-11,quantile,0.9,9
2025-01-11,01,1,admissions,2025-01-18,quantile,0.9,12
2025-01-11,01,1,admissions,2025-01-18,quantile,0.1,6
2025-01-11,01,0,trend,2025-01-11,pmf,increase,0.4
"""
TRUTH = """date,location,target,value,rate
2025-01-11,01,admissions,8,0.1
2025-01-11,01,visits,80,0.1
2025-01-11,02,admissions,3,0.1
"""


@pytest.mark.parametrize("keywords", [{}, {"target": "value", "time": "date"}])
def test_hubverse_with_its_outcomes(keywords, saved, assert_same, caplog):
    paths = saved(HUB), saved(TRUTH, "truth.csv")
    expected = {"unique_id": ["01"] * 2, "cutoff": pd.to_datetime(["2025-01-04"] * 2), "y": [8, None], "0.1": [7, 6]}
    assert_same(with_actuals(*read_log_and_actuals(*paths, **keywords)), expected)
    assert_same(read_series_or_logs(paths[0], actuals=paths[1], **keywords)[""], expected)
    assert "Left out 1 row " in caplog.text


def test_a_quantile_given_twice_is_refused(saved):
    with pytest.raises(InputError, match="line 2 and a later one"):
        read_log(saved(HUB + "2025-01-11,01,0,admissions,2025-01-11,quantile,0.1,8\n"))


def test_actuals_that_match_nothing_are_refused(log, series):
    with pytest.raises(InputError, match="No outcome matches"):
        with_actuals(read_log(log.drop(columns="y")), series.assign(unique_id=series["unique_id"] + "x"))


def test_faults_of_the_forecasts_are_left_for_others_to_judge(log, saved, assert_same):
    log.loc[0, LEVELS] = [np.inf, np.nan, -1]
    log.loc[1, "cutoff"] = log.loc[1, "ds"]
    assert_same(read_log(saved(log)), log)


def test_series_are_told_from_logs(series):
    assert list(read_series_or_logs(series.assign(temp_low=0, temp_high=1))) == ["unique_id", "ds", "y"]
    with pytest.raises(InputError, match=r"not a forecast log.*backtest"):
        read_log(series)


def test_flags_reach_the_reader(log, saved, cli, tmp_path, assert_same):
    path = saved(renamed(log, "lower", "mean", "upper").drop(columns="cutoff").rename(columns={"y": "sold"}))
    flags = ["--interval", 80, "--ahead", "1-2", "--target", "sold"]
    assert cli("calibrate", path, "--method", "native", *flags, "--out", tmp_path / "out.csv").status == 0
    assert_same(read_log(tmp_path / "out.csv"), log.drop(columns="0.5"))
    assert cli("audit", tmp_path / "out.csv", "--before", path, *flags).status == 0
