"""Effects as a user meets them, under a model that knows no covariate."""

import holidays
import numpy as np
import pandas as pd
import pytest

import tsfm_calib

DECILES = [f"0.{digit}" for digit in range(1, 10)]
EASTER = pd.to_datetime(["2025-04-18", "2025-04-21"])


def quietly(table, **keywords):
    return tsfm_calib.forecast(table, **{"horizon": 14, "origins": 12, "on_audit": id} | keywords)


@pytest.fixture
def promoted(shops):
    table = shops(count=3, days=300, ahead=14)
    return table.assign(y=table["y"] * 2 ** table["promo"])


@pytest.fixture
def shut_on_holidays(shops):
    table = shops(count=2, days=800)
    days = holidays.country_holidays("DE", years=range(2023, 2026))
    return table.assign(y=table["y"].mask(table["ds"].dt.date.isin(days), 0))


@pytest.mark.parametrize("method", ["auto", "aci"])
def test_a_shop_that_was_shut_on_holidays_is_exactly_zero_at_easter(shut_on_holidays, recent, method):
    future = quietly(shut_on_holidays, model=recent, holidays="DE", method=method, level=99)
    shut = future["ds"].isin(EASTER)
    assert (future.loc[shut, ["point", "0.005", *DECILES, "0.995"]] == 0).all(axis=None)
    assert future.loc[~shut, "0.1"].between(80, 100).all()
    assert list(future)[-1] == "calibrated"


def test_the_correction_goes_on_after_the_outcome_of_a_closed_day(shut_on_holidays, recent):
    after_new_year = shut_on_holidays[shut_on_holidays["ds"] <= "2025-01-20"]
    future = quietly(after_new_year, model=recent, holidays="DE", origins=30, stride=2)
    assert future["calibrated"].all()


def test_a_closure_holds_from_a_state_and_in_its_totals(shut_on_holidays, recent, tmp_path):
    job = {"model": recent, "holidays": "DE", "state": tmp_path / "state"}
    quietly(shut_on_holidays[shut_on_holidays["ds"] < "2025-04-13"], **job)
    recent.windows = 0
    for _ in range(2):
        future = quietly(shut_on_holidays, **job)
        assert (future.loc[future["ds"].isin(EASTER), DECILES] == 0).all(axis=None)
    assert recent.windows <= 8  # two shops, two rivals, and the same day again
    total = quietly(shut_on_holidays, model=recent, holidays="DE", total="horizon")
    assert total["0.5"].tolist() == pytest.approx([1200, 1200], rel=0.03)


def test_the_forecast_has_the_effect_unless_it_is_turned_off(promoted, recent):
    future = quietly(promoted, model=recent, covariates=["promo"])
    np.testing.assert_allclose(future["0.5"], 100 * 2 ** future["promo"], rtol=0.06)
    for off in {"method": "native"}, {"effects": False, "method": "aci"}:
        assert quietly(promoted, model=recent, covariates=["promo"], **off)["0.5"].max() < 120


def test_a_state_whose_corrector_has_learned_an_effect_does_not_get_it_twice(promoted, recent, tmp_path, caplog):
    job = {"model": recent, "covariates": ["promo"], "horizon": 13}
    for name in "ab":
        quietly(promoted, effects=False, as_of="2025-04-12", state=tmp_path / name, **job)
    future = quietly(promoted, state=tmp_path / "a", **job)
    pd.testing.assert_frame_equal(future, quietly(promoted, effects=False, state=tmp_path / "b", **job))
    assert "began without effects" in caplog.text


def test_it_scales_with_the_units_and_ignores_the_order_of_the_series(promoted, recent):
    future = quietly(promoted, model=recent, covariates=["promo"])
    other = quietly(promoted[::-1].assign(y=promoted["y"] * 1024), model=recent, covariates=["promo"])
    other = other.sort_values(["unique_id", "ds"])
    np.testing.assert_allclose(other[DECILES] / 1024, future[DECILES], rtol=1e-3)


def test_where_nothing_pays_the_plain_model_remains_at_no_further_call(shops, recent):
    table = shops(count=3, days=300)
    job = {"horizon": 7, "model": recent, "covariates": ["promo"], "origins": 20}
    with_effects = tsfm_calib.backtest(table, effects=True, **job)
    assert recent.windows == 60
    pd.testing.assert_frame_equal(with_effects, tsfm_calib.backtest(table, **job))


def test_the_plain_model_comes_back_when_an_effect_ends(shops, recent):
    table = shops(count=3, days=700)
    table["y"] *= np.where(table["ds"] < "2024-10-01", 3 ** table["promo"], 1)
    log = tsfm_calib.backtest(table, horizon=1, model=recent, covariates=["promo"], origins=150, effects=True)
    assert log.loc[(log["promo"] == 1) & (log["ds"] > "2025-02-01"), "0.5"].median() < 120


@pytest.mark.parametrize("role", ["covariates", "past_covariates"])
def test_a_stock_out_does_not_mislead_the_model(shops, recent, role):
    table = shops(days=400, ahead=14)
    table["out"] = table.index.isin([50, 51, 120, 200, 201, *range(355, 392)]).astype(float)
    table["y"] *= 1 - table["out"]
    assert quietly(table, model=recent, method="native")["0.5"].max() == 0
    future = quietly(table, model=recent, **{role: ["out"]})
    assert future["0.5"].between(90, 110).all()


def test_an_origin_sees_no_later_outcome_nor_a_later_value_of_an_unknown_covariate(promoted, recent):
    table = promoted.dropna().assign(heat=lambda rows: np.random.default_rng(1).normal(size=len(rows)))
    table["y"] += 10 * table["heat"]
    job = {"horizon": 5, "model": recent, "covariates": ["promo", "heat"], "estimate": {"heat": "last"}}
    job |= {"origins": 20, "stride": 6, "holidays": "DE"}
    log = tsfm_calib.backtest(table, **job)
    moment = log["cutoff"].unique()[10]
    later = table["ds"] > moment
    changed = tsfm_calib.backtest(table.assign(y=table["y"].mask(later, 7.0), heat=table["heat"].mask(later, 9)), **job)
    early = log["cutoff"] <= moment
    pd.testing.assert_frame_equal(changed.loc[early, DECILES], log.loc[early, DECILES])
    assert not changed.loc[~early, DECILES].equals(log.loc[~early, DECILES])


def test_a_column_that_is_constant_within_a_series_needs_no_future_rows(shops, recent):
    table = shops(count=4, days=100)
    table["department"] = np.where(table["unique_id"] < "s2", "toys", "food")
    future = quietly(table, model=recent, covariates=["department"])
    assert future["department"].tolist() == ["toys"] * 28 + ["food"] * 28


def test_explain_and_the_report_show_each_effect_with_its_size(promoted, recent, caplog, tmp_path, blank_pictures):
    future = quietly(promoted, model=recent, covariates=["promo"], explain=True, report=tmp_path / "report.html")
    np.testing.assert_allclose(future["effect_promo"], 100 * future["promo"], atol=8)
    (line,) = [line for line in caplog.text.splitlines() if line.startswith("promo = 1")]
    assert float(line.split()[3].rstrip("%")) == pytest.approx(100, abs=5)
    assert line.split()[3] in (tmp_path / "report.html").read_text()


def test_a_note_names_an_event_that_the_history_never_held(shops, recent, caplog):
    table = shops(days=60, ahead=14)
    table["event"] = np.where(table["ds"] == "2025-04-15", "strike", "none")
    quietly(table, model=recent, covariates=["event"], holidays="DE")
    assert "never did: event = strike, Karfreitag, Ostermontag" in caplog.text


def test_evaluate_corrects_the_rivals_and_keeps_the_model_as_its_baseline(promoted, recent):
    job = {"horizon": 3, "model": recent, "covariates": ["promo"], "origins": 30, "method": "aci"}
    with_effects, without = (
        tsfm_calib.evaluate(promoted, effects=effects, **job).leaderboard.set_index("method")["crps"]
        for effects in (True, False)
    )
    assert with_effects["native"] == without["native"]
    assert with_effects["aci"] < 0.5 * without["aci"]


def test_workers_give_the_same_log(client, promoted):
    job = {"horizon": 3, "model": "seasonal-naive", "covariates": ["promo"], "origins": 10, "effects": True}
    log = tsfm_calib.backtest(promoted, **job)
    pd.testing.assert_frame_equal(tsfm_calib.backtest(promoted, scheduler=client, **job), log)
    assert log.loc[log["promo"] == 1, "0.5"].min() > 150
