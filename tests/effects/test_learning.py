"""What is learned from a history, against the effects that made it."""

import holidays
import numpy as np
import pandas as pd
import pytest

from tsfm_calib.effects.closures import closes
from tsfm_calib.effects.origins import splits_for, with_event_origins
from tsfm_calib.effects.sizes import size_table


def on_hundred(own):
    """(T,) what a forecast of 100 becomes at each time."""
    effect = own.actual()
    return effect.put_back(np.full((len(effect.closed), 1), 100.0))[:, 0]


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (-5e4, 1e3), (3e-6, 1e-8)])
def test_an_added_effect_is_that_of_least_squares_in_any_units(shops, learned, shift, unit):
    table = shops()
    rng = np.random.default_rng(1)
    table["heat"] = rng.normal(size=len(table))
    level = np.linspace(-60, 300, len(table))  # it changes sign, so the effects cannot multiply
    noise = rng.normal(size=len(table))
    table["y"] = shift + unit * (level + 20 * table["promo"] + 3 * table["heat"] + noise)
    columns = np.column_stack([table["promo"], table["heat"] - table["heat"].mean()])
    slopes = np.linalg.lstsq(np.column_stack([columns, level, np.ones(len(table))]), table["y"], rcond=None)[0][:2]

    effect = learned(table, ["promo", "heat"]).series[0].actual()
    assert not effect.multiplies
    errors = (effect.parts[: len(table)] - columns * slopes) / unit
    assert errors.std(axis=0).max() < 0.3


def test_an_effect_that_grows_with_the_level_multiplies_with_its_lead_and_lag(shops, learned):
    table = shops(count=4)
    promo = table.groupby("unique_id")["promo"]
    factor = 3 ** table["promo"] * 0.8 ** promo.shift(1, fill_value=0) * 0.9 ** promo.shift(-1, fill_value=0)
    table["y"] *= factor * np.tile(np.geomspace(1, 10, 500), 4)
    own = learned(table, ["promo"]).series[0]
    assert own.multiplies
    np.testing.assert_allclose(on_hundred(own)[:500], 100 * factor[:500], rtol=0.05)


def test_a_promotion_of_slow_items_has_the_ratio_of_their_means(shops, learned):
    table = shops(count=40)
    table["y"] = np.random.default_rng(0).poisson(0.4 * 2.5 ** table["promo"] * np.repeat(np.linspace(0.5, 2, 40), 500))
    (size,) = size_table(learned(table, ["promo"]).sizes).itertuples()
    assert size.event == "promo = 1"
    assert size.share == pytest.approx(1.5, abs=0.3)


def test_covariates_that_do_nothing_get_no_effect(shops, learned):
    paying = 0
    for seed in range(10):
        table = shops(count=3, days=200, seed=seed)
        rng = np.random.default_rng(seed + 100)
        table["y"] += 3 * np.tile(rng.normal(size=200).cumsum(), 3)  # a walk that the series share
        table["heat"] = np.tile(rng.normal(size=200).cumsum(), 3)
        paying += learned(table, ["promo", "heat"], holidays="DE").series[0].pays
    assert paying <= 1


def test_a_wild_value_on_one_holiday_is_not_taken_for_its_effect(shops, learned):
    table = shops(days=1500)
    table.loc[table["ds"] == "2023-05-01", "y"] = 1e5
    assert np.abs(on_hundred(learned(table, holidays="DE").series[0]) - 100).max() < 25


def test_each_holiday_has_its_own_effect(shops, learned):
    table = shops(count=3, days=1100)
    names = table["ds"].dt.date.map(holidays.country_holidays("US").get).fillna("")
    factor = np.select([names.str.contains("Thanksgiving"), names != ""], [2, 0.7], 1)
    table["y"] *= factor
    np.testing.assert_allclose(on_hundred(learned(table, holidays="US").series[0])[:1100], 100 * factor[:1100], 0.1)


@pytest.mark.parametrize(("frequency", "end", "length"), [("W-MON", "2025-04-14", 7), ("MS", "2025-04-01", 30)])
def test_holidays_count_within_weeks_and_months(shops, learned, frequency, end, length):
    table = shops(count=30, days=150, frequency=frequency, end=end)
    dates = pd.to_datetime(sorted(holidays.country_holidays("DE", years=range(2010, 2027))))
    starts = pd.date_range(table["ds"][0], periods=151, freq=frequency)
    factor = 1 - np.diff(dates.searchsorted(starts)) / length
    table["y"] *= np.tile(factor, 30)
    np.testing.assert_allclose(on_hundred(learned(table, holidays="DE").series[0])[:150], 100 * factor, rtol=0.025)


def test_a_new_item_starts_with_the_effect_of_its_department(shops, learned):
    table = shops(count=12, ahead=14)
    table["department"] = np.where(table["unique_id"].isin(["s0", "s1", "s2", "s3"]), "toys", "food")
    new = table["unique_id"].isin(["s0", "s11"])
    table.loc[new, "promo"] = (table["ds"] == "2025-04-14").astype(float)
    table["y"] *= np.where(table["department"] == "toys", 3, 1.2) ** table["promo"]
    table["y"] *= np.repeat(np.geomspace(1, 5, 12), 514) * np.tile(np.linspace(1, 3, 514), 12)
    found = learned(table[~new | (table["ds"] > "2025-04-01")], ["promo", "department"])
    tomorrow = {own.series.id: on_hundred(own)[len(own.series.y)] for own in found.series.values()}
    assert tomorrow["s0"] == pytest.approx(300, rel=0.1)
    assert tomorrow["s11"] == pytest.approx(120, rel=0.1)


def test_a_short_series_takes_the_time_of_year_from_the_panel(shops, learned):
    table = shops(count=10, days=48, frequency="MS", end="2024-11-01")
    table["y"] *= np.where(table["ds"].dt.month == 12, 4, 1) * np.tile(np.linspace(1, 3, 48), 10)
    own = learned(table[(table["unique_id"] != "s0") | (table["ds"] > "2024-03-01")], year=True).series[0]
    november, december = on_hundred(own)[len(own.series.y) - 1 :][:2]
    assert december / november == pytest.approx(4, rel=0.1)


def test_an_effect_stops_growing_beyond_the_history(shops, learned):
    table = shops(ahead=14)
    table["heat"] = np.where(table["y"].isna(), 1e6, np.random.default_rng(0).normal(size=len(table)))
    table["y"] += 10 * table["heat"]
    own = learned(table, ["heat"]).series[0]
    assert 120 < on_hundred(own)[-1] < 170
    assert own.unseen(14) == ["heat beyond its past range"]


def test_only_zeros_beyond_chance_are_a_closure():
    event = np.tile(np.arange(300) % 50 == 10, (4, 1))
    y = np.ones((4, 300))
    y[0, event[0]] = 0
    y[1] = np.arange(300) % 7 == 0  # mostly zero anyway
    y[1, event[1]] = 0
    y[2, event[2]] = [0, 0, 0, 0, 0, 1]  # it has opened since
    assert closes(y, event).tolist() == [True, False, False, False]


def test_a_new_shop_closes_with_all_the_others():
    event = np.tile(np.arange(300) % 100 == 10, (3, 1))
    y = np.where(event, 0.0, 1.0)
    y[2, :250] = np.nan
    assert closes(y, event).all()


def test_no_origin_uses_a_later_fit_and_the_common_end_has_its_own():
    cutoffs = np.array([3, 50, 98, *[100] * 20])
    for most in 2, 3, 9:
        splits = splits_for(cutoffs, most)
        assert (splits <= cutoffs).all()
        assert len(set(splits)) == min(most, 4)
        assert splits[-1] >= 98


def test_some_origins_move_to_the_latest_rare_events(shops, learned):
    table = shops()
    table["promo"] = table.index.isin([40, 120, 200, 300, 400]).astype(float)
    table["y"] *= 2 ** table["promo"]
    past = np.column_stack([np.zeros(8, int), np.arange(480, 496, 2)])
    moved = with_event_origins(past, learned(table, ["promo"]), horizon=14, most=6)[:, 1]
    assert moved[2:].tolist() == past[2:, 1].tolist()
    assert ((np.array([300, 400]) - moved[:2] - 1) // 14).tolist() == [0, 0]
