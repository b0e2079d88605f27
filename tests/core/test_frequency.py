"""Future time stamps follow each series' frequency, as pandas would continue it."""

import numpy as np
import pandas as pd
import pytest
from pandas import offsets

from tsfm_calib import InputError
from tsfm_calib.backtesting.series import arrange
from tsfm_calib.core.frequency import Frequency
from tsfm_calib.core.tables import SeriesTable
from tsfm_calib.core.times import DAY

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
    panel = arrange(SeriesTable(pd.DataFrame({"unique_id": "a", "ds": times, "y": 1.0})), H)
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
    panel = arrange(SeriesTable(table), 1)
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


def days_of_months(days, first="2019-01", months=80):
    starts = pd.date_range(first, periods=months, freq="MS")
    return pd.DatetimeIndex([start.replace(day=min(day, start.days_in_month)) for start in starts for day in days])


def fiscal(weeks, ends=False, variation="nearest", month=1):
    """Periods of so many `weeks` in pandas' years of 52 or 53, by their first day or their last."""
    year_ends = pd.date_range("2003-01-01", periods=24, freq=offsets.FY5253(1, False, 5, month, variation))
    inner = [end + pd.Timedelta(weeks=week) for end in year_ends for week in np.cumsum([0, *weeks[:-1]])]
    return pd.DatetimeIndex(inner) + pd.Timedelta(days=0 if ends else 1)


def sessions(clock, weekdays=range(5), zone=None, weeks=12):
    days = pd.date_range("2024-02-05", periods=7 * weeks)
    times = [day + pd.Timedelta(f"{at}:00") for day in days if day.weekday() in weekdays for at in clock]
    return pd.DatetimeIndex(times).tz_localize(zone)


EVERY_DAY = pd.date_range("2016-01-01", "2023-12-31")
CALENDARS = {
    "Monday, Wednesday, Friday": sessions(["00:00"], [0, 2, 4], weeks=40),
    "Tuesday and Thursday evenings": sessions(["19:30"], [1, 3], "Europe/London", 60),
    "a session with a break": sessions(["09:30", "10:30", "11:30", "13:00", "14:00"], zone="America/New_York"),
    "short Saturdays": sessions(["09:00", "12:00", "15:00"]).union(sessions(["10:00"], [5])),
    "two meals a day": sessions(["08:00", "18:30"], range(7), "Australia/Sydney"),
    "thirds of a month": days_of_months([1, 11, 21]),
    "ends of thirds": days_of_months([10, 20, 31]),
    "weeks of a month": days_of_months([1, 8, 15, 22]),
    "the 5th and the 20th": days_of_months([5, 20]),
    "pay days": pd.DatetimeIndex([offsets.BDay().rollback(day) for day in days_of_months([15, 31])]),
    "third Fridays": pd.date_range("2010-01-01", periods=120, freq="WOM-3FRI"),
    "third Fridays of quarters": pd.date_range("1990-03-01", periods=360, freq="WOM-3FRI")[::3],
    "last Thursdays": pd.date_range("2010-01-01", periods=120, freq=offsets.LastWeekOfMonth(weekday=3)),
    "quarter days": pd.DatetimeIndex(
        [f"{y}-{d}" for y in range(1990, 2020) for d in ("3-25", "6-24", "9-29", "12-25")]
    ),
    "April to October": days_of_months([1], months=240)[np.isin(np.arange(240) % 12, range(3, 10))],
    "summer days": EVERY_DAY[EVERY_DAY.month.isin([6, 7, 8])],
    "every eighth day of a year": EVERY_DAY[EVERY_DAY.day_of_year % 8 == 1],
    "4-4-5 without a 53rd week": pd.Timestamp("2018-01-07") + pd.to_timedelta(np.cumsum([28, 28, 35] * 40), "D"),
    "4-4-5": fiscal([4, 4, 5] * 4),
    "4-5-4 by its ends": fiscal([4, 5, 4] * 4, ends=True, variation="last", month=8),
    "13 periods": fiscal([4] * 13, month=12),
    "fiscal quarters": fiscal([13] * 4, ends=True, variation="last", month=9),
}


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("seed", range(4))
def test_any_repeating_calendar_is_filled_and_continued(name, seed):
    rng, times = np.random.default_rng(seed), CALENDARS[name]
    times = times[rng.integers(len(times) // 10) : len(times) - rng.integers(len(times) // 4)]
    gaps = rng.integers(1, len(times) - H - 1, seed)
    assert grid(times[:-H].delete(gaps)) == list(times)


@pytest.mark.parametrize("seed", range(40))
def test_a_drawn_calendar_is_continued(seed):
    rng = np.random.default_rng(seed)
    if seed % 2:
        times = days_of_months(np.sort(rng.choice([*range(1, 28), 31], rng.integers(1, 5), replace=False)))
    else:
        clock = [
            f"{half // 2}:{half % 2 * 30}" for half in np.sort(rng.choice(range(8, 46), rng.integers(1, 6), False))
        ]
        zone = [None, "America/Chicago", "Europe/Paris"][rng.integers(3)]
        times = sessions(clock, rng.choice(7, rng.integers(1, 8), replace=False), zone, weeks=45)
    times = times[rng.integers(10) : len(times) - rng.integers(10)]
    assert grid(times[:-H]) == list(times)


@pytest.mark.parametrize("frequency", ["60min", "D", "7D", "MS"])
@pytest.mark.parametrize("absent", [0.05, 0.3, 0.6])
def test_random_gaps_are_not_taken_for_a_calendar(frequency, absent):
    times = pd.date_range("1950-01-01", periods=200, freq=frequency)
    for seed in range(10):
        found = Frequency.of(times[np.random.default_rng(seed).random(200) > absent])
        assert list(found.shift(times[:-1], 1)) == list(times[1:])


def test_christmas_and_one_long_outage_stay_gaps():
    closed = (EVERY_DAY.month == 12) & (EVERY_DAY.day == 25) | (EVERY_DAY.year == 2017) & (EVERY_DAY.month > 3)
    assert grid(EVERY_DAY[~closed])[: len(EVERY_DAY)] == list(EVERY_DAY)


def test_a_sparse_series_takes_the_panels_calendar():
    days = pd.date_range("2023-01-01", periods=700)
    rare = {seed: days[np.random.default_rng(seed).random(700) < 0.03] for seed in range(1, 9)}
    table = pd.concat(
        pd.DataFrame({"unique_id": name, "ds": own, "y": 1.0}) for name, own in ({0: days} | rare).items()
    )
    assert all((np.diff(series.times) == DAY).all() for series in arrange(SeriesTable(table), 3).series)


@pytest.mark.parametrize(
    ("times", "name", "following"),
    [
        (["2024-01-05"], "weekdays", "2024-01-08"),
        (["2024-01-01", "2024-01-03", "2024-01-05"], "D", "2024-01-06"),
        (["2024-01-31"], "monthly", "2024-02-29"),
        (["2024-01-01"], "QS", "2024-04-01"),
        (["2024-01-03"], "2W", "2024-01-17"),
        (["2024-01-01 10:00"], "15min", "2024-01-01 10:15"),
        (["2024-01-07", "2024-02-04", "2024-03-03"], "4-4-5", "2024-04-07"),
        (["2024-01-19"], "WOM-3FRI", "2024-02-16"),
        (["2024-01-01"], "SMS", "2024-01-15"),
    ],
)
def test_a_named_frequency_settles_what_the_times_leave_open(times, name, following):
    times = pd.to_datetime(times)
    frequency = Frequency.of(times, name)
    assert frequency.shift(times[-1:], 1)[0] == pd.Timestamp(following)
    assert frequency.shift(frequency.shift(times[-1:], -40), 40)[0] == times[-1]


def test_integer_times_take_a_step_or_a_season_from_the_name_and_years_have_no_season():
    times = pd.Index([10, 20, 30])
    assert Frequency.of(times, 5).shift(times[-1:], 1)[0] == 35
    assert [Frequency.of(times, name).season for name in (None, "monthly")] == [0, 12]
    assert Frequency.of(pd.Index(range(1960, 2020))).season == 1


@pytest.mark.parametrize(
    ("name", "message"), [("often", "names no calendar"), ("0D", "no calendar"), ("W", "one period")]
)
def test_a_frequency_that_is_unknown_or_too_slow_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        Frequency.of(EVERY_DAY, name)


@pytest.mark.parametrize("zone", ["America/Chicago", "Europe/London"])
@pytest.mark.parametrize("clock", [["00:00"], ["09:30", "10:30", "11:30"]])
def test_times_in_utc_keep_to_the_summer_time_that_they_follow(zone, clock):
    times = sessions(clock, zone=zone, weeks=40).tz_convert("UTC")
    assert grid(times[:-H]) == list(times)


def test_a_daily_reading_whose_hour_changes_now_and_then_stays_daily():
    days = pd.date_range("2024-01-01", periods=400)
    assert str(Frequency.of(days + pd.to_timedelta(np.arange(400) // 30 % 2 * 5, "h"))) == "daily"
