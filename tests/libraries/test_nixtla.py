"""statsforecast, mlforecast and utilsforecast."""

import numpy as np
import pandas as pd
import pytest

from tsfm_calib import InputError, backtest, calibrate, forecast

statsforecast = pytest.importorskip("statsforecast")
models = pytest.importorskip("statsforecast.models")


def past_and_future(table, freq="D"):
    both = statsforecast.StatsForecast([models.Naive(), models.HistoricAverage()], freq=freq)
    return both.cross_validation(df=table, h=2, n_windows=50, level=[80]), both.forecast(df=table, h=2, level=[80])


def test_the_result_goes_into_utilsforecast(table):
    from utilsforecast.evaluation import evaluate
    from utilsforecast.losses import coverage, mae
    from utilsforecast.plotting import plot_series

    past = past_and_future(table)[0]
    narrow = past.assign(**{"Naive-lo-80": past["Naive"] - 0.1, "Naive-hi-80": past["Naive"] + 0.1})
    result = calibrate(narrow, method="cqr", naming="input")
    before, after = (evaluate(one.drop(columns="cutoff"), [coverage, mae], level=[80]) for one in (narrow, result))
    assert list(after) == list(before)
    assert before.query("metric != 'mae'")["Naive"].max() < 0.1
    assert after.query("metric != 'mae'")["Naive"].min() > 0.55
    assert plot_series(table, result.drop(columns=["y", "cutoff"]), level=[80]).axes


@pytest.mark.parametrize("form", ["pandas", "steps", "polars", "csv", "parquet"])
def test_the_future_may_be_appended(form, table, tmp_path):
    table = table.drop(index=[88, 89])  # the series end at different times
    table = table.assign(ds=table["ds"].dt.day_of_year.astype(int)) if form == "steps" else table
    past, future = past_and_future(table, 1 if form == "steps" else "D")
    stated = future.assign(cutoff=future["unique_id"].map(table.groupby("unique_id")["ds"].max()))
    expected = calibrate(pd.concat([past, stated]), method="cqr", forecaster="Naive")
    source = pd.concat([past, future])
    if form == "polars":
        source = pytest.importorskip("polars").from_pandas(source)
    elif form in ("csv", "parquet"):
        getattr(source, f"to_{form}")(source := tmp_path / f"both.{form}", index=False)
    assert list(calibrate(source, method="cqr", forecaster="Naive")["cutoff"]) == list(expected["cutoff"])
    np.testing.assert_allclose(calibrate(source, method="cqr", naming="input")["Naive-hi-80"], expected["0.9"])
    assert expected["calibrated"].tail(4).all()


def test_a_missing_cutoff_in_the_past_is_not_taken_for_the_future(table):
    past = past_and_future(table)[0]
    past.loc[5, ["cutoff", "y"]] = None
    with pytest.raises(InputError, match="no cutoff"):
        calibrate(past, forecaster="Naive")


def test_mlforecast_with_its_own_intervals(table):
    mlforecast = pytest.importorskip("mlforecast")
    from mlforecast.utils import PredictionIntervals
    from sklearn.linear_model import Ridge

    intervals = {"prediction_intervals": PredictionIntervals(h=2), "level": [80], "refit": False}
    past = mlforecast.MLForecast([Ridge()], "D", lags=[1]).cross_validation(table, 25, 2, **intervals)
    result = calibrate(past, method="cqr", naming="input")
    assert result.dtypes.equals(past.dtypes)
    np.testing.assert_allclose(result["Ridge-hi-80"], calibrate(past, method="cqr")["0.9"], rtol=1e-6)


def test_a_model_gives_what_its_own_cross_validation_gives(table):
    own = statsforecast.StatsForecast([models.AutoETS(model="ANN")], "D")
    expected = own.cross_validation(df=table, h=2, n_windows=3, level=[80, 95])
    for model in (own, own.models[0]):
        log = backtest(table, horizon=2, origins=3, model=model, model_option={"levels": [0.025, 0.1, 0.9]})
        np.testing.assert_allclose(
            log[["point", "0.025", "0.9"]], expected[["AutoETS", "AutoETS-lo-95", "AutoETS-hi-80"]], rtol=1e-4
        )


def test_covariates_reach_a_model(table):
    known = table.assign(x=table["y"] / 2 + np.random.default_rng(1).normal(0, 0.01, len(table)))
    log = backtest(known, horizon=2, origins=2, model=models.ARIMA(order=(0, 0, 0)), covariates=["x"])
    np.testing.assert_allclose(log["point"], log["y"], rtol=0.01)


def test_a_model_without_intervals_gets_them_and_resumes(table, tmp_path):
    gappy = table.assign(y=table["y"].mask(table.index % 9 == 0))
    for days in (80, 81):
        keywords = {"model": models.CrostonClassic(), "method": "aci", "state": tmp_path / "state"}
        future = forecast(gappy.groupby("unique_id").head(days), horizon=2, **keywords)
        assert (future["0.1"] < future["0.9"]).all()
    with pytest.raises(InputError, match="model"):
        forecast(gappy, horizon=2, **keywords | {"model": models.CrostonSBA()})


def test_a_series_on_which_the_model_fails_is_left_out(table, caplog):
    short = pd.concat([table.head(4).assign(unique_id="new"), table])
    log = backtest(short, horizon=1, origins=2, model=models.AutoETS())
    assert set(log["unique_id"]) == {"north", "south"}
    assert "AutoETS failed, first on the series new" in caplog.text


def test_the_command_takes_a_class(table, cli, tmp_path):
    table.to_csv(tmp_path / "sales.csv", index=False)
    flags = [
        "--horizon",
        1,
        "--origins",
        1,
        "--model",
        "statsforecast.models:SeasonalNaive",
        "--out",
        tmp_path / "log.csv",
    ]
    assert "season_length" in cli("backtest", tmp_path / "sales.csv", *flags).err
    options = ["--model-option", "season_length=7", "--model-option", "levels=0.05,0.95"]
    assert cli("backtest", tmp_path / "sales.csv", *flags, *options).status == 0
    log = pd.read_csv(tmp_path / "log.csv")
    assert log["point"].iloc[-1] == pytest.approx(table["y"].iloc[-8]) and "0.95" in log
