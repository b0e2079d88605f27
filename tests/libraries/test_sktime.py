import numpy as np
import pandas as pd
import pytest

from tsfm_calib import Calibrator, InputError, backtest, calibrate

NaiveForecaster = pytest.importorskip("sktime.forecasting.naive").NaiveForecaster
evaluate = pytest.importorskip("sktime.forecasting.model_evaluation").evaluate
scores = pytest.importorskip("sktime.performance_metrics.forecasting.probabilistic")
Splitter = pytest.importorskip("sktime.split").ExpandingWindowSplitter


@pytest.fixture(scope="module")
def shapes(wide, sales, table):
    months = sales.set_axis(pd.period_range("2015-01", periods=len(sales), freq="M"))
    panel = table.assign(ds=table["ds"].dt.to_period("D")).set_index(["unique_id", "ds"]).rename_axis(["shop", "day"])
    return {"series": sales, "months": months, "steps": sales.reset_index(drop=True), "wide": wide, "panel": panel}


def folds(y, scoring, first=70):
    return evaluate(NaiveForecaster(), Splitter([1, 2], first, 2), y, scoring=scoring, return_data=True)


@pytest.mark.parametrize("shape", ["series", "months", "steps", "wide", "panel"])
def test_folds_are_read_and_come_back(shape, shapes):
    past = folds(shapes[shape], scores.PinballLoss(alpha=[0.1, 0.9]))
    log = calibrate(past, method="native")
    assert log["unique_id"].nunique() == (2 if shape in ("wide", "panel") else 1)
    assert log["y"].iloc[-1] == np.ravel(shapes[shape])[-1]
    assert log["0.9"].iloc[-1] == past["y_pred_quantiles"].iloc[-1].iloc[-1, -1]
    old, expected = past["y_pred_quantiles"].iloc[-1].copy(), calibrate(past, method="cqr", quantile=0.8)
    new = calibrate(past, method="cqr", quantile=0.8, naming="input")["y_pred_quantiles"].iloc[-1]
    assert new.index.equals(old.index) and past["y_pred_quantiles"].iloc[-1].equals(old)
    assert new[(old.columns[-1][0], 0.9)].iloc[-1] == expected["0.9"].iloc[-1] != old.iloc[-1, -1]
    assert new[(old.columns[-1][0], 0.8)].iloc[-1] == expected["0.8"].iloc[-1]


def test_folds_of_intervals_distributions_and_points(sales, tmp_path):
    logs = [
        calibrate(folds(sales, one, 86), method="native")
        for one in (scores.EmpiricalCoverage(coverage=0.8), scores.CRPS())
    ]
    np.testing.assert_allclose(logs[0][["0.1", "0.9"]], logs[1][["0.1", "0.9"]])
    points = folds(sales, None, 86)
    assert calibrate(points, method="native")["point"].iloc[0] == sales.iloc[85]
    with pytest.raises(InputError, match="return_data=True"):
        calibrate(points.drop(columns=["y_test", "y_pred"]))
    points.to_csv(tmp_path / "folds.csv")
    with pytest.raises(InputError, match="cut short when it is saved"):
        calibrate(tmp_path / "folds.csv")


@pytest.mark.parametrize("shape", ["series", "months", "steps", "wide", "panel"])
def test_the_future_keeps_its_labels(shape, shapes):
    model = NaiveForecaster().fit(shapes[shape], fh=[1, 2])
    calibrator = Calibrator("cqr", level=90)
    calibrator.update(folds(shapes[shape], scores.PinballLoss(alpha=[0.1, 0.9]), 50))
    quantiles, interval = model.predict_quantiles(alpha=[0.1, 0.9]), model.predict_interval(coverage=0.8)
    log = calibrator.predict(quantiles, cutoff=model.cutoff)
    assert log["calibrated"].all()
    name = quantiles.columns[-1][0]
    for future, labels in ((quantiles, [(0.9,), (0.95,)]), (interval, [(0.8, "upper"), (0.9, "upper")])):
        result = calibrator.predict(future, cutoff=model.cutoff, naming="input")
        assert result.index.equals(future.index)
        assert result[[(name, *label) for label in labels]].iloc[-1].tolist() == log[["0.9", "0.95"]].iloc[-1].tolist()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("shape", ["series", "wide", "panel"])
def test_a_saved_future(shape, suffix, shapes, tmp_path):
    model = NaiveForecaster().fit(shapes[shape], fh=[1, 2])
    for future in (model.predict_quantiles(alpha=[0.1, 0.9]), model.predict_interval(coverage=0.8)):
        getattr(future, f"to_{suffix}")(path := tmp_path / f"future.{suffix}")
        saved, held = (calibrate(one, cutoff=model.cutoff, method="native") for one in (path, future))
        assert list(saved["unique_id"]) == list(held["unique_id"])
        np.testing.assert_allclose(saved[["0.1", "0.9"]], held[["0.1", "0.9"]])


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("shape", ["series", "months", "steps", "wide", "panel"])
def test_update_predict(shape, saved, shapes, tmp_path):
    y = shapes[shape]
    early, late = (y.groupby(level=0).head(80), y.groupby(level=0).tail(10)) if shape == "panel" else (y[:80], y[80:])
    points = NaiveForecaster().fit(early, fh=[1, 2]).update_predict(late, Splitter([1, 2], 1))
    if saved:
        points.to_csv(points := tmp_path / "points.csv")
    log = calibrate(points, actuals=y, method="native")
    assert len(log) == 16 * log["unique_id"].nunique() == 16 * np.size(y) / 90
    outcomes = log.drop_duplicates(["unique_id", "ds"]).set_index(["unique_id", "ds"])["y"]
    later = log[log["cutoff"] > log["cutoff"].min()]  # a naive forecast is the outcome at its cutoff
    np.testing.assert_allclose(later["point"], outcomes[list(zip(later["unique_id"], later["cutoff"], strict=True))])


def test_a_forecaster_as_the_model(sales):
    model = NaiveForecaster(strategy="drift")
    log = backtest(sales, horizon=2, origins=1, model=model)
    assert not model.is_fitted
    own = model.clone().fit(sales[:-2], fh=[1, 2])
    np.testing.assert_allclose(log[["0.1", "0.9"]], own.predict_quantiles(alpha=[0.1, 0.9]))
    np.testing.assert_allclose(log["point"], own.predict())


def test_covariates_reach_a_pipeline(table):
    from sklearn.linear_model import LinearRegression
    from sktime.forecasting.compose import YfromX

    known = table.assign(x=table["y"] / 2)
    log = backtest(known, horizon=2, origins=1, model=YfromX(LinearRegression()), covariates=["x"])
    np.testing.assert_allclose(log["point"], log["y"])


@pytest.mark.parametrize(
    "frequency", ["15min", "h", "B", "W", "MS", "QS", "2MS", pd.offsets.MonthEnd(), pd.offsets.SemiMonthEnd()]
)
def test_dates_change_nothing_for_a_model_that_ignores_them(frequency, sales):
    from sktime.forecasting.theta import ThetaForecaster

    dated = sales.set_axis(pd.date_range("2024-03-29", periods=90, freq=frequency, tz="Europe/Paris"))
    for model in (NaiveForecaster(sp=3), ThetaForecaster(deseasonalize=False)):
        logs = [backtest(one, horizon=2, origins=1, model=model) for one in (dated, sales.to_numpy())]
        np.testing.assert_allclose(logs[0]["0.9"], logs[1]["0.9"])
