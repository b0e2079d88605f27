"""Regressors on lags and covariates, and what stands in for a covariate's unknown future."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from tsfm_calib import InputError, backtest, forecast


@pytest.fixture
def sales():
    """y is 3 x plus a little noise, and `guess` is x with an error."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = 50 + 3 * x + 0.1 * rng.normal(size=200)
    return pd.DataFrame({"unique_id": "a", "ds": range(200), "y": y, "x": x, "guess": x + rng.normal(size=200)})


def error(log):
    return np.sqrt(((log["y"] - log["point"]) ** 2).mean())


@pytest.mark.parametrize("strategy", ["direct", "iterative"])
def test_least_squares_continues_a_linear_recurrence_exactly(strategy):
    times = np.arange(150)
    table = pd.DataFrame({"unique_id": "a", "ds": times, "y": 1e4 + 30 * np.sin(times / 3)})
    option = {"lags": 4, "strategy": strategy}
    assert error(backtest(table, model=LinearRegression(), model_option=option, horizon=8, origins=3)) < 1e-6


def test_linear_scales_with_the_data(walks):
    table = walks(90, 70)
    plain, moved = (
        backtest(table.assign(y=y), model="linear", horizon=4, origins=3)["point"]
        for y in (table["y"], 1e6 + 1e3 * table["y"])
    )
    assert_allclose((moved - 1e6) / 1e3, plain, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "ends"),
    [
        ({"origins": 4}, [95, 96, 97, 98]),
        ({"origins": 4, "refit": 3}, [95, 98]),
        ({"origins": 4, "refit": 0}, [95]),
        ({}, list(range(51, 99, 3))),
    ],
)
def test_a_model_is_fitted_at_each_split_on_what_is_known_there(settings, ends, walks):
    seen = []

    class Mean:
        levels = ()

        def fit(self, windows, horizon):
            seen.append(len(windows[0].history))
            self.mean = windows[0].history.mean()

        def predict(self, windows, horizon):
            return np.full((len(windows), horizon), self.mean), np.empty((len(windows), horizon, 0))

    table = walks(100)
    log = backtest(table, model=Mean, horizon=2, **settings)
    assert seen == ends
    assert log["point"].iloc[-1] == pytest.approx(table["y"][: ends[-1]].mean())


def test_more_origins_than_the_history_allows(walks, caplog):
    assert backtest(walks(20), model="linear", horizon=3, origins=500)["point"].notna().sum() == 12 * 3
    assert "Fewer than 500 origins" in caplog.text


def test_a_forest_follows_the_seed_and_takes_options_by_name(walks):
    job = {"horizon": 2, "origins": 2, "cache": False}
    name = "sklearn.ensemble:RandomForestRegressor"
    by_name = backtest(walks(60), model=name, model_option={"n_estimators": "3"}, **job)
    forest = RandomForestRegressor(n_estimators=3)
    assert_frame_equal(by_name, backtest(walks(60), model=forest, **job))
    assert not by_name.equals(backtest(walks(60), model=forest, seed=1, **job))
    assert not hasattr(forest, "estimators_")


@pytest.mark.parametrize(
    ("estimate", "expected"), [(None, 0.1), ({"x": "guess"}, 3), ({"x": 0.5}, 1.5), ({"x": "last"}, 3 * 2**0.5)]
)
def test_errors_include_those_of_the_covariates_estimate(estimate, expected, sales):
    log = backtest(sales, model="linear", horizon=3, origins=60, refit=20, covariates=["x"], estimate=estimate)
    assert error(log) == pytest.approx(expected, rel=0.3)
    # An unknown future must not become a corrector's feature: the log holds what stood in for it.
    assert (log["x"] == log[["ds"]].merge(sales, "left")["x"]).all() == (estimate is None)


@pytest.mark.parametrize("rule", ["last", "sample", "guess"])
def test_an_estimate_does_not_read_the_covariates_future(rule, sales):
    def echo(history, horizon, covariates):
        return covariates[-horizon:, 0]

    job = {"model": echo, "horizon": 4, "origins": 1, "covariates": ["x"], "estimate": {"x": rule}}
    changed = sales.assign(x=sales["x"].where(sales["ds"] < 196, 99))
    assert_array_equal(backtest(sales, **job)["point"], backtest(changed, **job)["point"])


def test_forecast_reads_covariates_from_rows_without_a_target(sales):
    job = {"model": "linear", "method": "native", "horizon": 3, "origins": 5, "covariates": ["x"]}
    future = forecast(sales.assign(y=sales["y"].where(sales["ds"] < 197)), **job)
    assert_allclose(future["point"], sales["y"].tail(3), atol=0.5)
    with pytest.raises(InputError, match="x does not reach 3 periods"):
        forecast(sales, **job)


def test_a_covariate_of_text_gives_what_its_columns_of_0_and_1_give():
    rng = np.random.default_rng(0)
    event = np.append(rng.choice(["none", "promo", "holiday"], 200, p=[0.7, 0.2, 0.1]), ["none", "promo", "holiday"])
    y = 100 + 40 * (event == "promo") - 30 * (event == "holiday") + rng.normal(size=203)
    table = pd.DataFrame({"unique_id": "a", "ds": range(203), "y": np.append(y[:200], [np.nan] * 3), "event": event})
    job = {"model": "linear", "method": "native", "horizon": 3, "origins": 5}
    from_text = forecast(table, covariates=["event"], **job)["point"]
    indicators = pd.get_dummies(table["event"], dtype=float)
    assert_allclose(from_text, forecast(table.join(indicators), covariates=list(indicators), **job)["point"])
    assert_allclose(from_text, [100, 140, 70], atol=2)
