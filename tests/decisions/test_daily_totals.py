"""Figures from `forecast` and its state."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from synthetic import make_log, quantiles
from tsfm_calib import InputError, audit, forecast, plot, wrap
from tsfm_calib.calibration.job import UNNAMED, Job
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.decisions.marking import Marker
from tsfm_calib.decisions.options import DecisionOptions

DAYS = pd.date_range("2024-01-01", periods=70)
QUICK = {"horizon": 3, "model": "seasonal-naive", "origins": 20, "on_audit": lambda found: None}
ORDER = {"total": "horizon", "lead_time": "lead", "quantile": 0.95, "whole": True}


@pytest.fixture(scope="module")
def sales():
    rates = {"tea": 2, "milk": 30, "jam": 8}
    rng = np.random.default_rng(0)
    items = [
        pd.DataFrame({"unique_id": name, "ds": DAYS, "y": rng.poisson(rate, len(DAYS)).astype(float), "lead": lead})
        for lead, (name, rate) in enumerate(rates.items(), 1)
    ]
    return pd.concat(items, ignore_index=True).assign(aisle=lambda rows: np.where(rows["lead"] == 2, "cold", "dry"))


@pytest.mark.parametrize(
    "asked",
    [{"total": "horizon"}, {"total": "peak"}, {"total": "series"}, {"band": 80}],
    ids=lambda one: str(*one.values()),
)
def test_updates_through_a_file_equal_one_replay(asked, tmp_path):
    log = make_log(3, 30, 8)
    log["y"] = (log["y"] - 1).clip(lower=0)
    log.loc[(log["unique_id"] == "s1") & (log["ds"] == "2020-01-20"), "y"] = np.nan
    marked = Marker(DecisionOptions(**asked), log).mark(ForecastLog(log))
    (whole,) = Job.start(CalibrationOptions()).update({UNNAMED: marked}).figures.values()

    job = Job.start(CalibrationOptions())
    outcomes = log[["unique_id", "ds", "y"]].drop_duplicates().dropna()
    cutoffs = log["cutoff"].unique()
    for first, last in (cutoffs[[0, 17]], cutoffs[[18, 18]], cutoffs[[19, 25]], cutoffs[[26, 29]]):
        piece = ForecastLog(marked.frame[log["cutoff"].between(first, last)].assign(y=np.nan))
        known = SeriesTable(outcomes[outcomes["ds"].between(first, last)])
        (issued,) = job.update({UNNAMED: piece}, known).figures.values()
        np.testing.assert_allclose(issued.curves, whole.curves[whole.keys["cutoff"].between(first, last)], atol=1e-4)
        job.save(tmp_path / "state")
        job = Job.load(tmp_path / "state", None)
    assert issued.keys["calibrated"].all()


def test_a_state_orders_each_day_with_one_forecast_and_shows_the_service_reached(sales, tmp_path):
    calls = []

    def mean(history, horizon):
        calls.append(len(history))
        return np.full(horizon, np.nanmean(history))

    orders = []
    for day in DAYS[-8:]:
        calls.clear()
        orders.append(forecast(sales[sales["ds"] <= day], state=tmp_path / "state", **ORDER, **QUICK | {"model": mean}))
    assert calls == [70] * 3
    orders = pd.concat(orders)
    assert orders["calibrated"].all() and (quantiles(orders) % 1 == 0).all()

    sold = sales.set_index(["unique_id", "ds"])["y"].groupby("unique_id").cumsum()
    due = orders[orders["ds"] <= DAYS[-1]]
    start, end = (sold[pd.MultiIndex.from_frame(due[["unique_id", time]])].to_numpy() for time in ("cutoff", "ds"))
    live = audit(state=tmp_path / "state")
    (claim,) = live.claims.itertuples()
    assert (claim.n, claim.stated, claim.reached) == pytest.approx(
        (len(due), 0.95, (end - start <= due["0.95"]).mean())
    )
    assert "total horizon over lead" in live.brief()


def test_a_state_serves_a_level_or_a_figure_that_it_was_not_started_with(sales, tmp_path, caplog):
    daily = QUICK | {"state": tmp_path / "state"}
    forecast(sales[sales["ds"] < DAYS[-2]], level=90, **daily)
    first = forecast(sales[sales["ds"] < DAYS[-1]], total="horizon", quantile=0.95, **daily)
    assert not first["calibrated"].any()
    assert "from when it is first asked for" in caplog.text
    assert (first["0.95"] > first["mean"]).all()
    one, other = (forecast(sales, total="horizon", quantile=level, **daily) for level in (0.95, 0.985))
    np.testing.assert_allclose(one["0.9"], other["0.9"])
    assert (other["0.985"] > one["0.95"]).all()
    assert len(forecast(sales, level=90, **daily)) == 9


def test_a_second_figure_of_the_day_does_not_take_the_place_of_the_first(sales, tmp_path, caplog):
    daily = QUICK | {"horizon": 2, "state": tmp_path / "state"}
    for day in DAYS[-4:]:
        for total in ("horizon", "peak"):
            forecast(sales[sales["ds"] <= day], total=total, **daily)
    assert "other values" not in caplog.text
    assert audit(state=daily["state"]).claims["n"].tolist() == [6, 6]  # three items, and two origins have matured


def test_the_live_audit_raises_the_alarm_for_a_figure_alone(tmp_path):
    """Errors that begin to last leave the steps right, and their totals too narrow."""
    errors = np.random.default_rng(0).normal(size=(20, 81, 12))
    errors[:, 70:] = errors[:, 70:, :1]
    log = make_log(20, 80, 12, stride=12, width=1, noise=np.roll(errors.reshape(20, -1), 1, axis=1))
    job = Job.start(CalibrationOptions(method="native"))
    job.update({UNNAMED: Marker(DecisionOptions(total="horizon"), log).mark(ForecastLog(log))})
    assert "The interval of the figure 'total horizon' has drifted" in str(job.audit())
    assert job.audit().verdict == "miscalibrated"


def test_a_total_adds_up_the_steps_means_and_counts_an_item_that_the_model_cannot_forecast(sales):
    def picky(history, horizon):
        return np.full(horizon, np.nanmean(history) if len(history) > 5 else np.nan)

    launch = pd.DataFrame({"unique_id": "new", "ds": DAYS[-2:], "y": 500.0, "aisle": "dry"})
    both = pd.concat([sales, launch])
    steps = forecast(both, above=0, **QUICK | {"model": picky})
    groups = forecast(both, total="all", by="aisle", **QUICK | {"model": picky}).set_index("aisle")
    assert groups.loc["dry", "mean"] == pytest.approx(steps[steps["unique_id"] != "milk"]["mean"].sum())
    assert groups.loc["dry", "0.5"] == pytest.approx(3 * 510, abs=15)


def test_a_threshold_may_change_with_time(sales):
    ahead = pd.DataFrame({"unique_id": "milk", "ds": pd.date_range(DAYS[-1], periods=3)[1:], "limit": [0, 99]})
    future = forecast(pd.concat([sales.assign(limit=30), ahead]), above="limit", **QUICK).query("unique_id == 'milk'")
    assert future["above"].tolist() == [0, 99, 99]
    assert future["chance"].round(2).tolist() == [1, 0, 0]


def test_the_picture_shows_the_total_its_level_and_the_threshold(sales):
    table = sales.rename(columns={"y": "sold"})
    orders = forecast(table, target="sold", above=60, **ORDER, **QUICK)
    (ax,) = plot(orders, table, target="sold", series="milk").axes
    pyplot.close("all")
    drawn = {line.get_label(): list(line.get_ydata()) for line in ax.lines}
    milk = orders.set_index("unique_id").loc["milk"]
    assert drawn["Observed"][-1] == sales.query("unique_id == 'milk'")["y"][-2:].sum()
    assert (drawn["Quantile 0.95"], drawn["Threshold"]) == ([milk["0.95"]] * 2, [60, 60])
    assert ax.get_ylabel() == "sold, sum of 2 periods"
    assert ax.texts[0].get_text() == f"95%: at most {milk['0.95']:g}. Chance above 60: {milk['chance']:.0%}"


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"total": "horizon", "lead_time": "lead", "horizon": 2}, "is 3 for the series jam"),
        ({"total": "all", "by": "shop"}, "by= names shop"),
        ({"band": 80, "feedback": "step"}, "Leave one out"),
    ],
)
def test_a_bad_request_is_refused_before_the_model_runs(sales, asked, message):
    with pytest.raises(InputError, match=message):
        forecast(sales, **QUICK | {"model": lambda history, horizon: pytest.fail("it ran")} | asked)


def test_a_wrapped_model_takes_no_figure():
    with pytest.raises(InputError, match="wrap takes no total"):
        wrap("seasonal-naive", total="horizon")


def test_a_revised_outcome_reaches_the_totals(sales, tmp_path):
    mistyped = sales.assign(y=sales["y"].mask((sales["ds"] == DAYS[-3]) & (sales["unique_id"] == "jam"), 900))

    def ordered(name, early):
        for table, day in zip((early, early, sales), DAYS[-3:], strict=True):
            keywords = QUICK | {"model": lambda history, horizon: np.full(horizon, 10.0), "total": "horizon"}
            orders = forecast(table[table["ds"] <= day], state=tmp_path / name, **keywords)
        return quantiles(orders)

    np.testing.assert_allclose(ordered("revised", mistyped), ordered("right", sales), rtol=1e-6)
