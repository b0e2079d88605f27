"""A row for each sale or event, summed or counted by periods."""

import numpy as np
import pandas as pd
import pytest

from frame_readers import read_log_and_actuals, read_series
from tsfm_calib.core.messages import InputError
from tsfm_calib.io import with_actuals


def receipts(first="2024-01-01", last="2024-03-31", seed=0):
    """A shop that is shut on Wednesdays, and closes at noon on Sundays."""
    rng = np.random.default_rng(seed)
    days = pd.date_range(first, last)
    days = days[days.day_of_week != 2].repeat(25)
    seconds = 8 * 3600 + rng.integers(0, np.where(days.day_of_week == 6, 4, 10) * 3600)
    times = (days + pd.to_timedelta(seconds, "s")).sort_values()
    products = rng.choice(["bun", "tea", "cake"], len(times), p=[0.6, 0.39, 0.01])
    return pd.DataFrame({"when": times, "product": products, "paid": rng.integers(100, 900, len(times)) / 4})


SALES = receipts()


def totals(frame, **keywords):
    return read_series(frame, **{"frequency": "daily", "duplicates": "sum"} | keywords).set_index("ds")["y"]


def assert_totals(found, expected):
    assert found.to_dict() == pytest.approx(expected.to_dict())


@pytest.mark.parametrize("rule", ["sum", "count"])
@pytest.mark.parametrize(
    ("frequency", "alias"),
    [("daily", "D"), ("weekly", "7D"), ("W-SUN", "W-SUN"), ("monthly", "MS"), ("quarterly", "QS"), ("6h", "6h")],
)
def test_totals_are_those_of_pandas(rule, frequency, alias, caplog):
    expected = SALES.resample(alias, on="when")["paid"].agg(rule)
    assert_totals(totals(SALES.sample(frac=1, random_state=0), frequency=frequency, duplicates=rule), expected)
    assert "is incomplete" not in caplog.text


def test_each_series_has_zeros_from_its_first_row_to_the_end_of_the_table(saved):
    table = SALES.assign(Date=SALES["when"].dt.date, Time=SALES["when"].dt.time).drop(columns="when")
    found = read_series(saved(table), id="product", frequency="daily", duplicates="count")
    cakes = SALES[SALES["product"] == "cake"].resample("D", on="when").size()
    expected = cakes.reindex(pd.date_range(cakes.index[0], "2024-03-31"), fill_value=0)
    assert_totals(found.query("unique_id == 'cake'").set_index("ds")["y"], expected)
    by_item = SALES.rename(columns={"product": "Item"})
    assert read_series(by_item, frequency="daily", duplicates="sum")["unique_id"].nunique() == 3
    assert_totals(totals(by_item, id="none"), totals(SALES))
    assert totals(SALES, gaps="missing").min() > 0


@pytest.mark.parametrize("name", ["Transaction", "InvoiceNo", "order_id", "id", "Kvittering"])
@pytest.mark.parametrize("has_clock", [True, False])
def test_the_number_of_a_receipt_is_no_target_and_no_series(name, has_clock):
    table = SALES.assign(**{name: 5000 + np.arange(len(SALES)) * 2 // 3}).drop(columns="product")
    table = table if has_clock else table.assign(when=table["when"].dt.normalize())
    assert_totals(totals(table), totals(SALES))
    with pytest.raises(InputError, match='duplicates="count"'):
        read_series(table.drop(columns="paid"), id="none")


def test_measures_that_rise_or_are_called_a_number_stay_targets():
    days = pd.date_range("2024-01-01", periods=60)
    rng = np.random.default_rng(0)
    for name, values in {"deaths": rng.integers(0, 2, 60).cumsum(), "Number": rng.poisson(9, 60)}.items():
        assert read_series(pd.DataFrame({"day": days, "No": range(60), name: values}))["y"].tolist() == list(values)


@pytest.mark.parametrize(
    ("end", "frequency", "last"),
    [
        ("2024-03-28 12:00", "daily", "2024-03-27"),
        ("2024-03-29", "weekly", "2024-03-18"),
        ("2024-03-20", "monthly", "2024-02-01"),
    ],
)
def test_an_incomplete_last_period_is_told_and_left_out(end, frequency, last, caplog):
    assert_totals(totals(SALES[SALES["when"] < end], frequency=frequency), totals(SALES, frequency=frequency)[:last])
    assert "The last period" in caplog.text and "is incomplete" in caplog.text


def test_an_incomplete_first_period_and_a_last_day_with_few_rows(caplog):
    assert totals(SALES[SALES["when"] > "2024-01-20"], frequency="monthly").index[0] == pd.Timestamp("2024-02-01")
    early = SALES[SALES["when"] < "2024-03-28 11:00"]
    assert totals(early.assign(when=early["when"].dt.normalize())).index[-1] == pd.Timestamp("2024-03-28")
    assert "2024-03-28, may be incomplete" in caplog.text


def test_a_month_that_ends_on_a_weekend_is_complete_in_an_office():
    days = pd.bdate_range("2023-04-01", "2024-03-31")
    assert totals(pd.DataFrame({"ds": days, "y": 1.0}), frequency="monthly").iloc[[0, -1]].tolist() == [20, 21]


def test_days_follow_the_local_clock_and_an_hour_may_come_twice():
    times = pd.date_range("2024-10-25", "2024-10-29 23:45", freq="15min", tz="Europe/Paris")
    meter = pd.DataFrame({"ds": times.tz_convert("UTC"), "y": 1.0})
    assert totals(meter, timezone="Europe/Paris").tolist() == [96, 96, 100, 96, 96]
    assert totals(meter, timezone="Europe/Paris", frequency="hourly").tolist() == [4] * 121
    assert len(totals(meter[:-3], timezone="Europe/Paris")) == 4


def test_other_rules_and_calendars():
    days = pd.DataFrame({"ds": pd.date_range("2022-07-01", "2024-06-30"), "y": np.arange(731.0)})
    for rule in ("mean", "last", "sum"):
        expected = days.resample(pd.offsets.YearBegin(month=7), on="ds")["y"].agg(rule)
        assert_totals(totals(days[::-1], frequency="YS-JUL", duplicates=rule), expected)
    saturdays = pd.DataFrame({"ds": pd.date_range("2024-01-06", periods=4, freq="7D").repeat(2), "y": 1.0})
    assert_totals(totals(saturdays, frequency="weekly"), saturdays.groupby("ds")["y"].sum())
    with pytest.raises(InputError, match='frequency="daily"'):
        read_series(SALES, duplicates="count")


def test_a_price_of_nines_and_a_refund_are_amounts():
    table = SALES.assign(paid=SALES["paid"].mask(SALES.index == 40, 999.99).mask(SALES.index == 90, -99.99))
    assert totals(table).sum() == pytest.approx(table["paid"].sum())


def test_sales_as_the_outcomes_of_a_log():
    ds = pd.date_range("2024-03-25", "2024-03-29")
    log = pd.DataFrame({"unique_id": "all", "cutoff": ds[0] - pd.Timedelta(days=1), "ds": ds, "0.5": 20.0})
    actuals = SALES[SALES["when"] < "2024-03-29 11:00"]
    found = with_actuals(*read_log_and_actuals(log, actuals, frequency="daily", duplicates="count"))
    np.testing.assert_array_equal(found["y"], [25, 25, 0, 25, np.nan])
