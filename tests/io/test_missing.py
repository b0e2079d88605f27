"""Codes for missing values, and periods with no row."""

import io

import numpy as np
import pandas as pd
import pytest

from frame_readers import read_log, read_series
from tsfm_calib import forecast
from tsfm_calib.core.messages import InputError

LOAD = np.random.default_rng(0).uniform(310, 420, 30).round(1).tolist()


def values(cells, **keywords):
    text = pd.DataFrame({"ds": range(len(cells)), "y": cells}).to_csv(index=False)
    return read_series(io.StringIO(text), **keywords)["y"].to_numpy()


@pytest.mark.parametrize("code", [-9999, -999.9, -99.99, -99, 9999, 99999.9, 999.99])
def test_a_run_of_nines_far_from_the_rest_is_missing(code, caplog):
    np.testing.assert_array_equal(values([*LOAD, code]), [*LOAD, np.nan])
    assert f"is {code}," in caplog.text
    assert values([*LOAD, code], missing="none")[-1] == code
    narrow = pd.DataFrame({"ds": range(31), "y": np.float32([*LOAD, code])})
    assert np.isnan(read_series(narrow)["y"].iloc[-1])


@pytest.mark.parametrize(
    "cells",
    [
        [900, 1100, 999, 1050, 999],
        [0, 0, 9.99, 0, 9.99],
        [79.5, 89.0, 99.99, 99.99, 84.0, 70.0],
        [-60, 40, -99, 75, 10],
        [1, 3, 2, 0, 99, 4],
        [999] * 4,
        [5, 6, 7, 8, 123456],
    ],
)
def test_other_nines_are_data(cells, caplog):
    assert values(cells).tolist() == cells
    assert "missing" not in caplog.text


def test_a_code_is_judged_by_its_own_series_too():
    panel = pd.DataFrame({"unique_id": np.repeat(["big", "small"], 5), "ds": list(range(5)) * 2})
    found = read_series(panel.assign(y=[8000, 9999, 12000, 9000, 11000, 3, 9999, 5, 9999, 4]))
    assert found["y"].isna().tolist() == [False] * 6 + [True, False, True, False]


def test_other_codes_can_be_named():
    np.testing.assert_array_equal(values([5, -1, "n.d.", "-1.0"], missing=[-1, "N.D."]), [5, *[np.nan] * 3])
    np.testing.assert_array_equal(values([*LOAD, 0, -9999], missing=["0", "none"])[-2:], [np.nan, -9999])
    with pytest.raises(InputError, match="missing="):
        values([5, 6, "n.d."])


@pytest.mark.parametrize("fill", [-32768, 1e20, 9.96921e36, -3.4028235e38])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_fill_values_are_missing(fill, kind):
    y = np.array([*LOAD, fill], kind)
    assert read_series(pd.DataFrame({"ds": range(len(y)), "y": y}))["y"].isna().tolist() == (y == kind(fill)).tolist()


def test_covariates_have_codes_too_but_flags_keep_their_zeros():
    table = pd.DataFrame({"ds": range(31), "y": 1.0, "heat": [*LOAD, -999], "open": [0, 1] * 15 + [0]})
    found = read_series(table, covariates=["heat", "open"], missing=0)
    assert np.isnan(found["heat"].iloc[-1]) and found["open"].tolist() == table["open"].tolist()


def test_an_outcome_of_a_log_is_judged_by_its_own_forecast():
    log = pd.DataFrame(
        {"cutoff": 0, "ds": [1, 2, 3], "y": [-9999, 9999, 9999], "0.1": [5, 5, 9000], "0.9": [8, 8, 9500]}
    )
    np.testing.assert_array_equal(read_log(log)["y"], [np.nan, np.nan, 9999])
    assert read_log(log, missing="none")["y"].notna().all()


def test_punctuation_is_missing_and_a_limit_is_a_number(caplog):
    cells = [4, ":", "*", "\N{HORIZONTAL ELLIPSIS}", "x", "<1", "< 0.2", ">100", 7, 8, 9]
    np.testing.assert_array_equal(values(cells), [4, *[np.nan] * 4, 0.5, 0.1, 100, 7, 8, 9])
    assert "'<1', which is read as 0.5" in caplog.text


@pytest.mark.parametrize("share", [0.03, 0.3])
@pytest.mark.parametrize("frequency", ["D", "7D", "MS", "60min"])
@pytest.mark.parametrize("beside_a_full_series", [False, True])
def test_gaps_zero_gives_the_rows_that_were_left_out(share, frequency, beside_a_full_series, assert_same, caplog):
    rng = np.random.default_rng(1)
    y = 1.0 * (rng.random(400) < share)
    y[0], y[-1] = 1, not beside_a_full_series
    full = pd.DataFrame({"unique_id": "slow", "ds": pd.date_range("1990-01-01", periods=400, freq=frequency), "y": y})
    full = pd.concat([full, full.assign(unique_id="fast", y=5.0)], ignore_index=True) if beside_a_full_series else full
    sold = full[full["y"] > 0]
    assert len(read_series(sold)) == len(sold)
    assert f"{(np.trim_zeros(y) == 0).sum()} periods" in caplog.text and 'gaps="zero"' in caplog.text
    assert_same(read_series(sold, gaps="zero"), full)


def test_gaps_zero_leaves_closed_days_empty_cells_and_the_future_alone():
    days = pd.bdate_range("2024-01-01", periods=60)
    table = pd.DataFrame({"unique_id": "a", "ds": days, "y": [1.0] * 57 + [np.nan] * 3, "price": 2.0})
    table.loc[5, "y"] = np.nan
    found = read_series(table.drop([10, 58]), covariates=["price"], gaps="zero")
    assert found["ds"].tolist() == days.delete(58).tolist()
    assert found["y"][10] == 0 and found["y"].isna().sum() == 3


def test_series_of_different_frequencies_have_no_gaps(caplog):
    days = pd.date_range("2024-01-01", periods=70)
    read_series(pd.DataFrame({"unique_id": ["daily"] * 70 + ["weekly"] * 10, "ds": days.append(days[::7]), "y": 1.0}))
    assert not caplog.text


def test_an_item_that_seldom_sells_is_forecast_to_sell_nothing():
    days = pd.date_range("2023-01-01", periods=300)
    sold = pd.DataFrame({"ds": days[np.random.default_rng(0).random(300) < 0.2], "y": 1.0})
    found = forecast(sold, horizon=7, model="linear", method="native", gaps="zero", origins=2, cache=False)
    assert found["0.5"].mean() < 0.4


@pytest.mark.parametrize(("values", "word"), [(np.arange(20) + 0.5, "ask Jo"), (np.arange(20) % 2, "TBD")])
def test_a_word_in_a_covariate_of_numbers_is_missing(values, word, caplog):
    table = pd.DataFrame({"ds": range(20), "y": 1.0, "price": [*map(str, values[:-1]), word]})
    np.testing.assert_array_equal(read_series(table, covariates=["price"])["price"], [*values[:-1], np.nan])
    assert f"row 20, column price has '{word}' among numbers" in caplog.text


def test_letters_beside_few_numbers_are_categories():
    holidays = ["0"] * 18 + ["a", "b"]
    table = pd.DataFrame({"ds": range(20), "y": 1.0, "holiday": holidays})
    assert read_series(table, covariates=["holiday"])["holiday"].tolist() == holidays


def test_a_code_stays_missing_when_its_series_later_grows_past_it():
    y = np.append(100 + np.arange(40) % 7, np.linspace(110, 20_000, 60).round())
    y[30] = y[70] = 9999
    table = pd.DataFrame({"unique_id": "a", "ds": range(100), "y": y})
    for end in (40, 100):
        assert np.flatnonzero(read_series(table[:end])["y"].isna()).tolist() == [30]
