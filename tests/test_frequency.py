"""Future time stamps follow each series' frequency, as pandas would continue it."""

import numpy as np
import pandas as pd
import pytest
from pandas import offsets

from tsfm_calib import InputError
from tsfm_calib.backtesting.series import arrange
from tsfm_calib.frequency import Frequency

H = 14
FREQUENCIES = [
    offsets.Second(30),
    offsets.Minute(15),
    offsets.Hour(),
    offsets.Hour(6),
    offsets.BusinessHour(),
    offsets.Day(),
    offsets.BusinessDay(),
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    offsets.Week(weekday=5),
    offsets.Week(2, weekday=0),
    offsets.Week(4, weekday=0),
    offsets.SemiMonthBegin(),
    offsets.SemiMonthEnd(),
    offsets.MonthBegin(),
    offsets.MonthEnd(),
    offsets.BusinessMonthEnd(),
    offsets.QuarterBegin(),
    offsets.QuarterEnd(),
    offsets.YearBegin(),
    offsets.YearEnd(),
]


def grid(times):
    panel = arrange(pd.DataFrame({"unique_id": "a", "ds": times, "y": 1.0}), H)
    return list(panel.codec.decode(panel.series[0].times))


@pytest.mark.parametrize("frequency", FREQUENCIES, ids=repr)
@pytest.mark.parametrize("gaps", [[], [7, 8, 30, 61]], ids=["whole", "gaps"])
def test_a_frequency_is_filled_and_continued(frequency, gaps):
    times = pd.date_range("1950-01-02 09:00" if "Hour" in repr(frequency) else "1950-01-02", None, 80 + H, frequency)
    assert grid(times[:-H].delete(gaps)) == list(times)


@pytest.mark.parametrize("frequency", [offsets.Hour(), offsets.Day(), offsets.BusinessDay()], ids=repr)
@pytest.mark.parametrize("end", ["2024-03-31 06:00", "2024-10-27 06:00", "2024-11-06"])
def test_the_change_of_clocks(frequency, end):
    zone, local = "Europe/Berlin", frequency != offsets.Hour()
    times = pd.date_range(end=end, periods=300, freq=frequency, tz=None if local else zone)
    times = times.tz_localize(zone) if local else times
    assert grid(times[:-H]) == list(times)


def test_market_holidays_are_gaps_in_trading_days():
    times = pd.bdate_range("2023-01-02", periods=200)
    assert grid(times[:-H].delete([10, 35, 69, 105, 131])) == list(times)


def test_integer_time_with_a_step():
    assert grid([5, 10, 15, 25, 30]) == list(range(5, 35 + 5 * H, 5))


def test_each_series_has_its_own_frequency_and_a_short_one_borrows_the_panels():
    days, months = pd.bdate_range("2024-01-01", periods=40), pd.date_range("2020-01-01", periods=30, freq="MS")
    times = {"days": days, "months": months, "short": days[3:5]}
    table = pd.concat(pd.DataFrame({"unique_id": name, "ds": own, "y": 1.0}) for name, own in times.items())
    panel = arrange(table, 1)
    following = [panel.codec.decode(series.times[-1:])[0] for series in panel.series]
    assert following == list(pd.to_datetime(["2024-02-26", "2022-07-01", "2024-01-08"]))


def test_a_stray_date_is_set_aside(caplog):
    times = pd.date_range("2024-01-01", periods=50 + H, freq=offsets.Minute())
    assert grid(times[:-H].insert(0, pd.Timestamp("1970-01-01"))) == list(times)
    assert "Set aside 1 rows" in caplog.text


def test_a_vast_jump_is_refused_before_memory_is_taken():
    with pytest.raises(InputError, match="jumps from 49 to 1000000000000"):
        grid(np.append(np.arange(50), 10**12 + np.arange(50)))


def test_shifting_back_skips_closed_days_and_counts_a_holiday():
    days = pd.bdate_range("2024-01-08", periods=30).delete(5)
    frequency = Frequency.of(days)
    assert list(frequency.shift(days[:1].repeat(2), [-2, -1])) == list(pd.to_datetime(["2024-01-04", "2024-01-05"]))
    assert frequency.positions(days)[:7].tolist() == [0, 1, 2, 3, 4, 6, 7]
    assert list(frequency.span(days[0], days[-1])) == list(pd.bdate_range("2024-01-08", periods=30))
