"""skforecast, Prophet and statsmodels."""

import numpy as np
import pandas as pd
import pytest

from tsfm_calib import InputError, calibrate


@pytest.mark.parametrize("interval", [[0.1, 0.9], [0.1, 0.5, 0.9], "bootstrapping"])
def test_skforecast_with_several_series(interval, wide, tmp_path):
    recursive = pytest.importorskip("skforecast.recursive")
    from skforecast.model_selection import TimeSeriesFold, backtesting_forecaster_multiseries
    from sklearn.linear_model import Ridge

    model, folds = recursive.ForecasterRecursiveMultiSeries(Ridge(), lags=2), TimeSeriesFold(3, 40)
    keywords = {"interval": interval, "interval_method": "bootstrapping", "n_boot": 19, "show_progress": False}
    pair = backtesting_forecaster_multiseries(model, wide, folds, "mean_absolute_error", **keywords)
    pair[1].to_csv(tmp_path / "past.csv")
    keywords = {"actuals": wide, "interval": 80, "method": "cqr"}
    log = calibrate(pair, **keywords)
    assert list((log["ds"] - log["cutoff"]).dt.days) == ([1, 1, 2, 2, 3, 3] * 17)[:100]
    np.testing.assert_array_equal(log["y"], wide[40:].to_numpy().ravel())
    np.testing.assert_allclose(calibrate(tmp_path / "past.csv", **keywords)["0.9"], log["0.9"])
    metrics, result = calibrate(pair, naming="input", **keywords)
    assert metrics is pair[0] and result.columns.equals(pair[1].columns) and result.index.equals(pair[1].index)
    paths = result.filter(like="boot")
    upper = np.quantile(paths, 0.9, axis=1, method="weibull") if interval == "bootstrapping" else result.iloc[:, -1]
    np.testing.assert_allclose(upper, log["0.9"])


def test_prophet_with_its_history(sales, tmp_path):
    prophet = pytest.importorskip("prophet")
    from prophet.diagnostics import cross_validation

    model = prophet.Prophet(uncertainty_samples=100).fit(sales.rename("y").rename_axis("ds").reset_index())
    past = cross_validation(model, horizon="2 days", period="2 days", initial="60 days", disable_tqdm=True)
    future = model.predict(model.make_future_dataframe(2))
    future.to_csv(tmp_path / "future.csv")
    for source in (future, tmp_path / "future.csv"):
        log = calibrate(source, cutoff=sales.index[-1], interval=80, method="native")
        np.testing.assert_allclose(log[["0.1", "0.9"]], future[["yhat_lower", "yhat_upper"]].tail(2))
    both = pd.concat([past, future], ignore_index=True)
    result = calibrate(both, interval=80, method="cqr", naming="input")
    pd.testing.assert_frame_equal(result[len(past) : -2], both[len(past) : -2])
    assert (result["yhat_upper"] != both["yhat_upper"]).tail(2).all()


@pytest.fixture
def statsmodels():
    return pytest.importorskip("statsmodels.tsa.api")


def test_each_form_of_a_statsmodels_forecast(statsmodels, sales, tmp_path):
    arima = statsmodels.ARIMA(sales, order=(1, 0, 0)).fit().get_forecast(2)
    ets = statsmodels.ETSModel(sales).fit(disp=False).get_prediction(90, 91)
    autoreg = statsmodels.AutoReg(sales, 1).fit().get_prediction(90, 91)
    for made in (arima, ets, autoreg):
        bounds = made.pred_int(alpha=0.2) if made is ets else made.conf_int(alpha=0.2)
        bounds.to_csv(tmp_path / "bounds.csv")
        frames = [bounds, tmp_path / "bounds.csv", made.summary_frame(alpha=0.2)]
        logs = [calibrate(one, cutoff=sales.index[-1], interval=80, method="native") for one in frames]
        for log in [*logs, calibrate(made, method="native")]:
            np.testing.assert_allclose(log[["0.1", "0.9"]], bounds)
            assert set(log["cutoff"]) == {sales.index[-1]}
    with pytest.raises(InputError, match="cannot hold corrected quantiles"):
        calibrate(arima, naming="input")


def test_statsmodels_with_several_variables_and_origins(statsmodels, wide):
    model = statsmodels.VARMAX(wide[:50]).smooth([50, 5000, 0, 0, 0, 0, 1, 0, 100])
    made = [model.apply(wide[:end]).get_forecast(2) for end in range(50, 90, 2)]
    log = calibrate(made, actuals=wide, method="cqr").query("unique_id == 'south'")
    np.testing.assert_array_equal(log["y"], wide["south"][50:])
    bounds = pd.concat(one.conf_int(alpha=0.2) for one in made)
    result = calibrate(bounds, actuals=wide, ahead="1-2", interval=80, method="cqr", naming="input")
    assert result.columns.equals(bounds.columns)
    np.testing.assert_allclose(result["upper south"].tail(2), log["0.9"].tail(2))
    assert (result["upper south"] > bounds["upper south"]).tail(10).all()


def test_forecasts_of_a_series_without_dates_continue_its_index(statsmodels, sales):
    counted = sales.reset_index(drop=True)
    made = [statsmodels.AutoReg(counted[:end], 1).fit().get_prediction(end, end + 1) for end in (86, 88)]
    bounds = pd.concat(one.conf_int(alpha=0.2) for one in made)
    for source, keywords in ((made, {}), (bounds, {"interval": 80, "ahead": "1-2"})):
        log = calibrate(source, actuals=counted, method="native", **keywords)
        assert (list(log["cutoff"]), list(log["y"])) == ([85, 85, 87, 87], list(counted[86:]))
