import numpy as np
import pandas as pd
import pytest

from tsfm_calib import InputError, audit, backtest, calibrate, evaluate, forecast

TimeSeries = pytest.importorskip("darts").TimeSeries
models = pytest.importorskip("darts.models")
LEVELS = [0.1, 0.5, 0.9]
QUANTILES = {"predict_likelihood_parameters": True}


def regression():
    return models.LinearRegressionModel(lags=2, output_chunk_length=2, likelihood="quantile", quantiles=LEVELS)


def history(series, **keywords):
    start = [one[:30] for one in series] if isinstance(series, list) else series[:30]
    settings = {"start": 30, "forecast_horizon": 2, "retrain": False, "last_points_only": False}
    return regression().fit(start).historical_forecasts(series, **settings | keywords)


def by_hand(forecasts, values, component):
    """The log of one component, from darts' own frames."""
    frames = [one.to_dataframe().assign(cutoff=one.start_time() - one.freq) for one in forecasts]
    frame = pd.concat(frames).rename(columns={f"{component}_q{level:.3f}": str(level) for level in LEVELS})
    log = frame[["cutoff", *map(str, LEVELS)]].assign(unique_id=component, y=values[frame.index].to_numpy())
    return log.rename_axis("ds").reset_index()


def test_components_are_series_and_come_back(wide):
    series = TimeSeries.from_dataframe(wide)
    past = history(series, **QUANTILES)
    expected = calibrate(pd.concat([by_hand(past, wide[name], name) for name in wide]), method="cqr", level=95)
    for actuals in (series, wide):
        result = calibrate(past, actuals=actuals, method="cqr", level=95, naming="input")
        assert list(result[0].components[:3]) == ["north_q0.025", "north_q0.100", "north_q0.500"]
        assert all(new.time_index.equals(old.time_index) for new, old in zip(result, past, strict=True))
        values = np.concatenate([one["south_q0.975"].values() for one in result]).ravel()
        np.testing.assert_array_equal(values, expected.query("unique_id == 'south'")["0.975"])


@pytest.mark.parametrize("named", [False, True])
def test_lists_of_series_with_samples(named, wide, table):
    group = [TimeSeries.from_series(wide[name]) for name in wide]
    group = TimeSeries.from_group_dataframe(table, "unique_id", "ds") if named else group
    group = [one.with_static_covariates(None) for one in group] if not named else group
    model = models.LinearRegressionModel(lags=2, likelihood="quantile", use_static_covariates=False).fit(group)
    past = model.historical_forecasts(group, start=40, retrain=False, last_points_only=False, num_samples=101)
    log = calibrate(past, actuals=table if named else group, method="cqr")
    assert list(log["unique_id"].unique()) == (["north", "south"] if named else ["0", "1"])
    result = calibrate(past, actuals=group, method="cqr", naming="input")
    upper = [one.quantile(0.9).values().item() for forecasts in result for one in forecasts]
    np.testing.assert_allclose(upper, log["0.9"])
    assert audit(past, actuals=group).coverage == pytest.approx(0.8, abs=0.15)


def test_last_points_need_their_step(wide, tmp_path):
    series = TimeSeries.from_dataframe(wide)
    points = history(series, last_points_only=True, **QUANTILES)
    with pytest.raises(InputError, match="ahead="):
        calibrate(points, actuals=series)
    log = calibrate(points, actuals=series, ahead=2, method="cqr")
    assert set(log["ds"] - log["cutoff"]) == {pd.Timedelta(days=2)}
    result = calibrate(points, actuals=series, ahead=2, method="cqr", naming="input")
    assert result.components.equals(points.components)
    np.testing.assert_array_equal(result["south_q0.900"].values().ravel(), log.query("unique_id == 'south'")["0.9"])

    points.to_csv(tmp_path / "points.csv")
    series.to_csv(tmp_path / "series.csv")
    saved = calibrate(tmp_path / "points.csv", actuals=tmp_path / "series.csv", ahead=2, method="cqr", naming="input")
    np.testing.assert_allclose(saved[list(points.components)], result.values())


def test_points_on_an_integer_index(sales):
    series = TimeSeries.from_values(sales.to_numpy())
    past = models.NaiveMean().historical_forecasts(series, start=30, forecast_horizon=2, last_points_only=False)
    log = calibrate(past, actuals=series, method="aci")
    assert log[["cutoff", "ds", "y"]].iloc[1].tolist() == [29, 31, sales.iloc[31]]
    last = calibrate(past, actuals=series, method="aci", level=80, naming="input")[-1]
    np.testing.assert_array_equal(last.values(), log[["point", "0.1", "0.9"]].tail(2))


def test_series_go_into_the_other_verbs(wide):
    series, naive = TimeSeries.from_dataframe(wide), {"horizon": 2, "model": "seasonal-naive"}
    expected = forecast(wide, method="aci", **naive)
    future = forecast(series, method="aci", naming="input", **naive)
    assert future.start_time() == series.end_time() + series.freq
    np.testing.assert_array_equal(future["south_q0.900"].values().ravel(), expected["0.9"].tail(2))
    group = [series["north"], series["south"]]
    past = backtest(group, origins=3, naming="input", **naive)
    assert [[one.components[0] for one in forecasts] for forecasts in past][1] == ["south_q0.100"] * 3
    assert len(evaluate(group, method="aci", **naive).leaderboard) == 2
    assert len(evaluate(history(series, **QUANTILES), actuals=series, method="aci").leaderboard) == 2


def test_a_local_model(sales):
    model = models.ExponentialSmoothing(seasonal=None)
    log = backtest(sales, horizon=2, origins=2, model=model)
    own = model.untrained_model().fit(TimeSeries.from_series(sales[:-2])).predict(2, num_samples=5000)
    np.testing.assert_allclose(log["0.9"].tail(2), own.quantile(0.9).values().ravel(), atol=0.5)
    pd.testing.assert_frame_equal(backtest(sales, horizon=2, origins=2, model=model), log)
    assert model.training_series is None
    assert backtest(sales, horizon=1, origins=1, model=models.NaiveMean())["point"].item() == pytest.approx(
        sales[:-1].mean()
    )


@pytest.mark.parametrize("horizon", [2, 3])
def test_a_global_model_is_fitted_on_the_past_of_all_series(horizon, wide):
    group = [TimeSeries.from_series(wide[name][:-horizon]) for name in wide]
    own = regression().fit(group).predict(2, series=group, **QUANTILES)
    log = backtest(wide, horizon=horizon, origins=1, model=regression().fit(TimeSeries.from_series(wide["north"])))
    first = log.groupby("unique_id").head(2)
    np.testing.assert_allclose(
        first["0.5"], np.concatenate([one.values()[:, 1] for one in own]), rtol=1e-6 if horizon == 2 else 0.03
    )


def test_a_fitted_model_may_be_used_as_it_is(sales):
    series = TimeSeries.from_series(sales)
    model = models.LinearRegressionModel(lags=2).fit(series[:20])
    log = backtest(sales, horizon=1, origins=1, model=model, model_option={"fitted": True})
    assert log["point"].item() == pytest.approx(model.predict(1, series=series[:-1]).values().item())


def test_covariates_reach_a_global_model(table):
    model = models.LinearRegressionModel(lags_future_covariates=[0])
    log = backtest(table.assign(x=table["y"] / 2), horizon=2, origins=2, model=model, covariates=["x"])
    np.testing.assert_allclose(log["point"], log["y"])


def test_a_model_sees_the_dates(sales):
    weekly = pd.Series(10.0 * sales.index.day_of_week, sales.index)
    encoders = {"datetime_attribute": {"future": ["dayofweek"]}}
    model = models.LinearRegressionModel(lags_future_covariates=[0], add_encoders=encoders)
    log = backtest(weekly, horizon=3, origins=2, model=model)
    np.testing.assert_allclose(log["point"], log["y"], atol=1e-6)


def test_an_ensemble_of_local_models(sales):
    model = models.NaiveEnsembleModel([models.NaiveMean(), models.NaiveSeasonal(1)])
    log = backtest(sales, horizon=1, origins=1, model=model)
    assert log["point"].item() == pytest.approx((sales[:-1].mean() + sales.iloc[-2]) / 2)


@pytest.mark.parametrize("keywords", [{"covariates": ["north"]}, {"target": ["south"]}])
def test_forecasts_are_named_after_the_component_that_was_forecast(keywords, wide):
    [made] = backtest(TimeSeries.from_dataframe(wide), horizon=1, origins=1, model="linear", naming="input", **keywords)
    assert list(made.components) == ["south"]


@pytest.mark.parametrize("likelihood", [{}, {"likelihood": "quantile", "quantiles": LEVELS}])
def test_a_shifted_output_keeps_the_dates_that_darts_gives_it(likelihood):
    days = pd.date_range("2024-01-01", periods=60)
    y = 50 + np.random.default_rng(0).normal(size=60).cumsum()
    series = TimeSeries.from_times_and_values(days, y)
    model = models.LinearRegressionModel(lags=2, output_chunk_length=2, output_chunk_shift=3, **likelihood).fit(series)
    table = pd.DataFrame({"unique_id": "a", "ds": days, "y": y})
    job = {"model": model, "model_option": {"fitted": True}, "origins": 1}
    points = backtest(table, horizon=5, **job).set_index("ds")["point"]

    assert points.index.equals(days[55:])
    for end, steps in (52, 2), (54, 1), (55, 2):  # the last is the origin, and the others fill the steps that it skips
        own = model.predict(steps, series=series[:end], predict_likelihood_parameters=bool(likelihood))
        np.testing.assert_allclose(points[own.time_index], own.values()[:, own.n_components // 2])
    assert len(backtest(table, horizon=2, model=model, origins=1)) == 2
    with pytest.raises(InputError, match="reaches 5 steps"):
        backtest(table, horizon=6, **job)
