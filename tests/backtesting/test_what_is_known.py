"""Past covariates, estimates and `as_of`: what a forecast may read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from tsfm_calib import InputError, backtest, calibrate, forecast

NAIVE = {"horizon": 3, "model": "seasonal-naive", "method": "aci", "origins": 20}


def counting(length=30):
    days = np.arange(length, dtype=float)
    return pd.DataFrame({"unique_id": "a", "ds": range(length), "y": days % 5, "price": days, "visits": -days})


@pytest.mark.parametrize("takes", [True, False])
def test_a_past_covariate_ends_at_the_cutoff_and_reaches_only_a_model_that_takes_one(takes, overconfident, caplog):
    model = overconfident()
    model.takes_covariates = True
    model.takes_past_covariates = takes
    table = counting()
    table.loc[27, "visits"] = np.nan
    log = backtest(table, horizon=2, origins=2, model=model, covariates=["price"], past_covariates=["visits"])
    expected = table[["price", "visits"]][:29].to_numpy(copy=True)
    expected[27:, 1] = np.nan
    assert_array_equal(model.windows[0].covariates, expected[:, : 1 + takes])
    assert log["price"].tolist() == [27, 28, 28, 29] and log["visits"].tolist() == [-26] * 4
    assert ("takes no past covariates" in caplog.text) != takes


def test_a_past_covariate_needs_no_future_rows_and_is_not_in_the_forecast(cli, tmp_path):
    counting(60).assign(sky=list("ab") * 30).to_csv(file := tmp_path / "in.csv", index=False)
    flags = "--past-covariate", "visits", "--past-covariate", "sky", "--model", "seasonal-naive", "--method", "native"
    assert cli("forecast", file, "--horizon", 2, *flags, "--out", tmp_path / "out.csv").status == 0
    assert not {"visits", "sky"} & set(pd.read_csv(tmp_path / "out.csv"))
    done = cli("forecast", file, "--horizon", 2, *flags, "--covariate", "sky", "--out", tmp_path / "out.csv")
    assert done.status == 2 and "--covariate and --past-covariate both name sky" in done.err


def test_the_log_carries_what_stood_in_for_a_covariate():
    job = {"covariates": ["price"], "estimate": {"price": "visits"}}
    log = backtest(counting(), horizon=2, origins=3, model="seasonal-naive", **job)
    assert_array_equal(log["price"], -log["ds"])
    assert len(calibrate(log, method="native", covariates=["price"])) == 6


@pytest.mark.parametrize("covariates", [[], ["price"]])
def test_nothing_after_as_of_is_read_but_known_covariates(covariates, walks, caplog):
    table = walks(90, 70, 4).assign(price=np.arange(164.0) % 3, visits=np.arange(164.0) % 7)
    later = table["ds"] > "2024-06-20"
    job = NAIVE | {"model": "linear", "refit": 0, "covariates": covariates, "past_covariates": ["visits"]}
    known = table.assign(y=table["y"].mask(later), visits=table["visits"].mask(later))
    future = forecast(table, as_of="2024-06-20", **job)
    assert_frame_equal(future, forecast(known[known["unique_id"] != "s2"], **job))
    assert 'begin after as_of="2024-06-20": s2' in caplog.text


def test_as_of_is_the_origin_also_of_series_that_end_in_a_gap(walks, caplog):
    table = walks(60, 60, 60)[:-5]
    table.loc[table.index[table["unique_id"] == "s1"][-12:], "y"] = np.nan
    assert forecast(table, **NAIVE)["cutoff"].nunique() == 3
    assert "The last rows of s1 are empty" in caplog.text and "12 periods early. as_of=" in caplog.text
    caplog.clear()
    future = forecast(table, as_of=pd.Timestamp("2024-07-01 15:00"), **NAIVE)
    assert future["ds"].tolist() == list(pd.date_range("2024-07-02", periods=3)) * 3
    assert future["0.5"].notna().all() and future["calibrated"].all() and "are empty" not in caplog.text


def test_a_state_goes_on_from_one_as_of_to_the_next(walks, tmp_path):
    table = walks(80, 80)
    table.loc[table["ds"] == "2024-06-27", "y"] = np.nan
    job = NAIVE | {"stride": 1}
    for day in range(25, 30):
        future = forecast(table, as_of=f"2024-06-{day}", state=tmp_path / "state", **job)
    assert_frame_equal(future, forecast(table, as_of="2024-06-29", **job | {"origins": 24}))


def test_as_of_without_a_zone_is_in_that_of_the_series():
    table = counting(60).assign(ds=pd.date_range("2024-01-01", periods=60, freq="h", tz="Asia/Tokyo"))
    for as_of in "2024-01-02T20:00", "2024-01-02T11:00Z":
        assert forecast(table, as_of=as_of, **NAIVE)["cutoff"][0] == table["ds"][44]
    assert forecast(counting(60), as_of="44", **NAIVE)["cutoff"][0] == 44


@pytest.mark.parametrize(
    ("as_of", "message"),
    [
        ("06/07/2024", "is no time"),
        ("2024-13-01", "is no time"),
        (5, "is no time"),
        ("2024-06-20T00:00Z", "has a time zone"),
        ("2020-01-01", "No series has a value by"),
        ("2204-06-20", "periods after the end of a series"),
    ],
)
def test_a_wrong_as_of_is_refused(as_of, message, walks):
    with pytest.raises(InputError, match=message):
        forecast(walks(40), as_of=as_of, **NAIVE)


@pytest.mark.parametrize("start", ["2024-03-20", "2024-10-15"])
def test_a_stride_of_whole_days_keeps_the_local_hour(start):
    table = counting(600).assign(ds=pd.date_range(start, periods=600, freq="h", tz="Europe/Berlin"))
    log = backtest(table, horizon=24, stride=24, origins=20, model="seasonal-naive")
    assert log["cutoff"].nunique() == 20 and log["cutoff"].dt.hour.nunique() == 1
