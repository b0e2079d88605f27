import sys
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm

from tsfm_calib import Calibrator, Corrector, InputError, forecast
from tsfm_calib.core.levels import quantile_columns

TODAY = pd.Timestamp("2024-06-30")


def until(table, days_ago):
    return table[table["ds"] <= TODAY - pd.Timedelta(days=days_ago)]


def test_an_overconfident_model_gets_about_the_true_width(walks, overconfident):
    audits = []
    future = forecast(walks(700, 700, 700), horizon=4, model=overconfident(), level=[80, 95], on_audit=audits.append)
    assert future["ds"].tolist() == list(pd.date_range("2024-07-01", periods=4)) * 3
    assert future["calibrated"].all() and future["y"].isna().all() and (future["cutoff"] == TODAY).all()
    spread = np.sqrt(np.tile(np.arange(1, 5), 3))
    for low, high in (0.1, 0.9), (0.025, 0.975):
        ratio = (future[str(high)] - future[str(low)]) / (2 * norm.ppf(high) * spread)
        assert ratio.mean() == pytest.approx(1, abs=0.2)
    (audit,) = audits
    assert audit.before.coverage == pytest.approx(2 * norm.cdf(norm.ppf(0.9) / 2) - 1, abs=0.04)
    assert audit.coverage == pytest.approx(0.8, abs=0.03)
    assert audit.interval_score < audit.before.interval_score


def test_a_point_model_gets_intervals(walks):
    future = forecast(walks(400), horizon=2, model=lambda history, horizon: np.full(horizon, history[-1]))
    assert_allclose(future["0.9"] - future["0.1"], 2 * norm.ppf(0.9) * np.sqrt([1, 2]), rtol=0.35)


def test_the_floor_sees_the_history_before_the_backtest(walks, overconfident):
    table = walks(80).assign(y=np.resize([0.0, 0, 1, 0, 3, 0, 0, 0], 80))
    job = {"horizon": 2, "model": overconfident(), "method": "native", "origins": 3}
    assert forecast(table, **job)["0.1"].min() == 0
    assert forecast(table, floor=False, **job)["0.1"].max() < 0
    assert forecast(table.assign(y=np.append(-1, table["y"][1:])), **job)["0.1"].max() < 0


@pytest.mark.parametrize("lengths", [(1, 60, 3, 6), (2,)])
def test_series_too_short_for_the_model_fall_back(lengths, walks, overconfident, caplog):
    future = forecast(walks(*lengths, level=20), horizon=3, model=overconfident(), level=90, upper=21)
    assert future["unique_id"].tolist() == [f"s{number}" for number in range(len(lengths)) for _ in range(3)]
    quantiles = future[list(quantile_columns(future.columns).values())].to_numpy()
    assert quantiles.shape[1] == 11 and (np.diff(quantiles) >= 0).all() and quantiles.max() <= 21
    assert not future["calibrated"].iloc[0] and quantiles[0, 0] < quantiles[0, -1]
    assert "too little history for s0" in caplog.text


def test_a_series_that_ends_before_a_model_can_be_fitted_falls_back(walks, caplog):
    table = walks(2, 60)
    future = forecast(table.assign(ds=table.groupby("unique_id").cumcount()), horizon=3, model="linear", origins=3)
    assert future["ds"].tolist() == [2, 3, 4, 60, 61, 62]
    assert "too little history for s0," in caplog.text


def test_the_point_forecast_keeps_to_the_bounds(walks):
    job = {"horizon": 2, "model": lambda history, horizon: np.full(horizon, -1.0), "method": "native"}
    assert (forecast(walks(80, level=50), **job)["point"] == 0).all()
    assert (forecast(walks(80, level=50), lower=3, **job)["point"] == 3).all()


def test_few_origins_span_several_horizons_and_every_weekday(walks, overconfident):
    model = overconfident()
    forecast(walks(400), horizon=25, model=model, method="native", origins=20)
    ends = np.array([len(window.history) for window in model.windows])
    assert np.ptp(ends) >= 5 * 25 and len(set(ends % 7)) == 7


@pytest.mark.parametrize("method", ["auto", "aci"])
def test_a_new_day_costs_one_forecast_a_series_and_gives_the_replay(method, walks, overconfident, tmp_path, caplog):
    table, job = walks(150, 120), {"horizon": 3, "method": method, "stride": 1}
    forecast(until(table, 4), model=overconfident(), origins=60, state=tmp_path / "state", **job)
    caplog.clear()
    for days_ago in (3, 2, 1, 0):
        model = overconfident()
        future = forecast(until(table, days_ago), model=model, state=tmp_path / "state", **job)
        assert len(model.windows) == 2
    assert "actuals" not in caplog.text
    assert_frame_equal(future, forecast(table, model=overconfident(), origins=64, **job))
    assert_frame_equal(future, forecast(table, model=overconfident(), state=tmp_path / "state", **job))


def test_skipped_days_and_new_and_retired_series(walks, overconfident, tmp_path, caplog):
    table, job = walks(150, 150, 100), {"horizon": 3, "origins": 40, "state": tmp_path / "state"}
    first = forecast(until(table[table["unique_id"] != "s2"], 10), model=overconfident(), **job)
    table = table.drop(table.index[table["unique_id"] == "s1"][-10:])
    forecast(until(table[table["unique_id"] != "s2"], 5), model=overconfident(), **job)
    model = overconfident()
    future = forecast(table, model=model, **job)
    assert pd.Series([window.series for window in model.windows]).value_counts().to_dict() == {"s0": 1, "s2": 41}
    assert future["calibrated"].all()
    assert_frame_equal(future[3:6].drop(columns="point"), first[3:6].drop(columns="point"))
    assert "the last forecast stands: s1" in caplog.text


def test_a_series_that_falls_behind_is_backtested_again(walks, overconfident, tmp_path):
    table, job = walks(150, 150), {"horizon": 3, "origins": 40, "state": tmp_path / "state"}
    ahead, behind = (table[table["unique_id"] == name] for name in ("s0", "s1"))
    for early, late in (10, 10), (9, 10), (8, 10), (7, 9), (6, 8):
        model = overconfident()
        future = forecast(pd.concat([until(ahead, early), until(behind, late)]), model=model, **job)
        assert future["calibrated"].all()
    assert len(model.windows) == 2


def test_a_state_is_refused_for_another_job_and_left_as_it_is(walks, tmp_path):
    table, state = walks(60), tmp_path / "state"
    job = {"horizon": 3, "model": "seasonal-naive", "method": "aci", "state": state}
    forecast(table, **job)
    saved = state.read_bytes()
    for change, reason in [
        ({"model": "linear"}, "the model"),
        ({"horizon": 4}, "horizon"),
        ({"out": state}, "both name"),
    ]:
        with pytest.raises(InputError, match=reason):
            forecast(table, **job | change)
    with pytest.raises(InputError, match="end before the last forecasts"):
        forecast(until(table, 2), **job)
    with pytest.raises(InputError, match="series holds integers"):
        forecast(table.assign(ds=range(60)), **job)
    assert state.read_bytes() == saved


def test_the_command_prints_the_audit_and_writes_the_report(cli, walks, tmp_path):
    walks(200).to_csv(tmp_path / "in.csv", index=False)
    files = "--out", tmp_path / "f.csv", "--report", tmp_path / "report.html"
    done = cli("forecast", tmp_path / "in.csv", "--horizon", 4, "--model", "seasonal-naive", "--level", 95, *files)
    assert done.status == 0 and "Before" in done.out and "After" in done.out
    future = pd.read_csv(tmp_path / "f.csv")
    assert len(future) == 4 and (future["0.025"] < future["0.975"]).all()
    assert "<html" in (tmp_path / "report.html").read_text()


def large_panel(count, length=60):
    y = np.random.default_rng(0).normal(size=(count, length)).cumsum(axis=1)
    return pd.DataFrame(
        {"unique_id": np.arange(count).repeat(length), "ds": np.tile(range(length), count), "y": y.ravel()}
    )


def test_a_large_panel_costs_five_calls_a_series_and_says_so(overconfident, caplog):
    model = overconfident()
    forecast(large_panel(900), horizon=2, model=model, method="native")
    calls = pd.Series([window.series for window in model.windows]).value_counts()
    assert len(calls) == 900 and set(calls) == {5}
    assert "at 4 past origins a series: 4,500 model calls" in caplog.text
    assert {len(window.history) for window in model.windows} == {52, 54, 56, 58, 60}


def test_a_smaller_panel_shares_its_budget_and_leaves_no_outcome_between_origins_unseen(overconfident):
    table = large_panel(400)
    table["ds"] = pd.date_range("2020-01-01", periods=60, freq="MS")[table["ds"]]
    forecast(table, horizon=3, model=(model := overconfident()), method="native")
    assert len(model.windows) == 3200 + 400
    assert {len(window.history) for window in model.windows} == set(range(36, 61, 3))


def test_a_long_horizon_gets_fewer_origins(walks, overconfident, monkeypatch):
    monkeypatch.setattr("tsfm_calib.forecasting.planning.MOST_ROWS", 2000)
    model = overconfident()
    model.cheap = True
    forecast(walks(900), horizon=40, model=model, method="native")
    assert len(model.windows) == 2000 // 40 + 1


def test_the_picture_is_written_and_a_wrong_one_is_refused_before_any_work(walks, overconfident, tmp_path):
    table, job = walks(60, 60), {"horizon": 3, "model": overconfident(), "method": "native", "origins": 3}
    for wrong, message in ({"plot": tmp_path / "a.csv"}, "no picture"), ({"series": "s9"}, "no series here"):
        with pytest.raises(InputError, match=message):
            forecast(table, **job | wrong)
    assert not job["model"].calls
    forecast(table, plot=tmp_path / "a.svg", series="s1", **job)
    assert (tmp_path / "a.svg").read_text().count("<svg") == 1


def test_covariates_need_rows_for_the_future_but_no_value_in_each(walks):
    table = walks(60).assign(price=1.0)
    table.loc[57:, "y"], table.loc[59, "price"] = np.nan, np.nan
    job = {"model": "linear", "method": "native", "covariates": ["price"], "origins": 2}
    assert forecast(table, horizon=3, **job)["0.5"].notna().all()
    with pytest.raises(InputError, match="does not reach 4 periods"):
        forecast(table, horizon=4, **job)


@pytest.mark.parametrize("estimate", ["last", "expected"])
def test_the_corrector_gets_covariates_as_they_were_known_at_each_origin(estimate, walks, overconfident):
    seen = []

    class Watcher(Corrector):
        uses_covariates = True

        def learn(self, rows):
            pass

        def predict(self, rows):
            seen.extend(zip(rows.cutoff, rows.ds, *rows.features.T, strict=True))
            return rows.quantiles

    table = walks(42).assign(ds=range(42), price=np.arange(42.0), heat=np.arange(42.0), expected=-np.arange(42.0))
    table.loc[40:, "y"] = np.nan
    job = {"covariates": ["price", "heat"], "estimate": {"heat": estimate}, "origins": 5}
    future = forecast(table, horizon=2, model=overconfident(), method=Watcher(), **job)
    cutoff, ds, price, heat = np.transpose(seen)
    assert len(ds) == 12 and (price == ds).all() and (heat == (cutoff if estimate == "last" else -ds)).all()
    assert future["price"].tolist() == [40, 41] and "heat" not in future


@pytest.mark.usefixtures("blank_pictures")
def test_a_state_gets_its_report_every_day_with_live_coverage_of_published_forecasts(walks, overconfident, tmp_path):
    table, report = walks(90, 90), tmp_path / "report.html"
    job = {"horizon": 2, "method": "aci", "origins": 20, "state": tmp_path / "state", "report": report}
    for days_ago in (2, 1, 0):
        report.unlink(missing_ok=True)
        forecast(until(table, days_ago), model=overconfident(), **job)
        assert "The forecast" in report.read_text() and "Overconfident" in report.read_text()
    assert Calibrator.load(job["state"]).audit().by_step["n"].tolist() == [4, 2]


def test_a_report_is_written_when_there_was_nothing_to_backtest(walks, overconfident, tmp_path):
    forecast(walks(2), horizon=2, model=overconfident(), method="native", report=tmp_path / "report.html")
    assert "The forecast" in (tmp_path / "report.html").read_text()


def test_a_method_that_learns_each_series_apart_gets_a_backtest_of_each(overconfident):
    assert forecast(large_panel(120), horizon=1, model=(model := overconfident()), method="aci")["calibrated"].all()
    assert len(model.windows) == 120 * 33


def test_a_newcomer_to_a_large_state_costs_one_call(overconfident, tmp_path):
    table, job = large_panel(101), {"horizon": 1, "method": "native", "state": tmp_path / "state"}
    forecast(table.query("unique_id < 100 and ds < 59"), model=overconfident(), **job)
    forecast(table, model=(model := overconfident()), **job)
    assert len(model.windows) == 101


def last_value(history, horizon):
    return history[-1] + np.sqrt(np.arange(1, horizon + 1))[:, None] * norm.ppf(np.arange(1, 10) / 10)


def far_off(history, horizon):
    return last_value(history, horizon) + 30


@pytest.mark.usefixtures("blank_pictures")
def test_of_two_models_the_good_one_gets_the_weight(walks, tmp_path):
    table, audits = walks(300, 300), []
    job = {"horizon": 2, "method": "native", "on_audit": audits.append}
    future = forecast(table, model=[far_off, last_value], report=tmp_path / "report.html", **job)
    alone = forecast(table, model=last_value, **job)
    assert list(future) == list(alone)
    assert_allclose(future["0.5"], alone["0.5"], atol=0.5)
    assert audits[0].before.pinball_loss == pytest.approx(audits[0].pinball_loss)  # the mixture, uncorrected
    assert "far_off" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("failure", ["raises", "gives NaN"])
@pytest.mark.parametrize("spared", [-100, 100], ids=["on one series", "on all"])
def test_where_one_model_fails_the_other_stands_in(failure, spared, walks, overconfident, caplog):
    class Fragile(overconfident):
        def predict(self, windows, horizon):
            point, quantiles = super().predict(windows, horizon)
            bad = np.array([window.series == "s1" or window.history[-1] < spared for window in windows])
            if bad.any() and failure == "raises":
                raise RuntimeError("singular matrix")
            return np.where(bad[:, None], np.nan, point), quantiles

    table, job = walks(60, 60), {"horizon": 2, "method": "native", "origins": 10}
    future = forecast(table, model={"fragile": Fragile(), "sound": last_value}, **job)
    assert_allclose(future["0.9"][2:], forecast(table, model=last_value, **job)["0.9"][2:])
    assert "The model fragile gave no finite forecast" in caplog.text and "seasonal naive" not in caplog.text
    assert ("singular matrix" in caplog.text) == (failure == "raises")


def test_one_model_is_in_memory_at_a_time(walks, overconfident):
    alive, most = weakref.WeakSet(), []

    class Large(overconfident):
        def __init__(self):
            super().__init__()
            alive.add(self)
            most.append(len(alive))

    forecast(walks(60), horizon=2, model={"one": Large, "other": Large}, method="native", origins=3)
    assert most == [1, 1]


def test_models_may_join_and_leave_a_state(walks, overconfident, tmp_path):
    table, job = walks(150), {"horizon": 2, "method": "aci", "state": tmp_path / "state"}
    forecast(until(table, 3), model=[last_value, far_off], **job)
    for days_ago, models in (2, [far_off, last_value]), (1, [last_value, model := overconfident()]), (0, last_value):
        future = forecast(until(table, days_ago), model=models, **job)
        assert future["calibrated"].all()
        assert_allclose(future["0.5"], until(table, days_ago)["y"].iloc[-1], atol=1.5)
    assert len(model.windows) == 1
    with pytest.raises(InputError, match="the model"):
        forecast(table, model=["seasonal-naive", "linear"], **job)


def test_the_demo_without_its_extra(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fracast", None)
    done = cli("demo", "--out", tmp_path / "demo")
    assert done.status == 0 and "After" in done.out and "pip install fracast" in done.err
    assert "seasonal-naive stands in for chronos-bolt and fracast" in done.err
    written = {path.name for path in (tmp_path / "demo").iterdir()}
    assert written == {"series.csv", "log.csv", "calibrated.csv", "report.html"}


def test_fracast_on_real_data(real_data):
    pytest.importorskip("fracast")
    future = forecast(real_data / "series" / "capital_bikeshare_daily.parquet", horizon=16, origins=24, level=95)
    assert future["ds"].tolist() == list(pd.date_range("2018-10-01", periods=16))
    assert future["0.5"].between(5_000, 16_000).all() and future["calibrated"].iloc[0]


def test_the_warm_up_of_the_backtest_is_not_said_of_the_forecast(walks, caplog):
    assert forecast(walks(200), horizon=3, model="seasonal-naive", method="aci")["calibrated"].all()
    assert "calibrated = false" not in caplog.text
    short = forecast(walks(200, 6), horizon=3, model="seasonal-naive", method="aci")
    assert f"to correct {(~short['calibrated']).sum()} of 6 forecasts" in caplog.text


@pytest.mark.usefixtures("blank_pictures")
def test_the_report_advises_on_the_forecast_and_not_on_a_log(walks, cli, tmp_path):
    walks(200).to_csv(file := tmp_path / "sales.csv", index=False)
    flags = "--horizon", 7, "--model", "seasonal-naive", "--method", "aci", "--origins", 20
    cli("forecast", file, *flags, "--out", tmp_path / "out.csv", "--report", tmp_path / "out.html")
    page = (tmp_path / "out.html").read_text()
    assert "forecast with <code>--origins " in page
    assert "tsfm-calib backtest" not in page and "smaller window" not in page


def test_series_without_a_picture_is_no_filter(walks, caplog):
    assert len(forecast(walks(50, 50), horizon=1, model="seasonal-naive", method="native", series="s0")) == 2
    assert "All series are forecast" in caplog.text
