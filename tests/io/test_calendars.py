"""Draw a calendar and a way to write it: the forecast's times must continue that calendar."""

import io

import numpy as np
import pandas as pd
import pytest

from tsfm_calib import forecast

HORIZON = 5
ZONES = ["America/New_York", "Europe/Paris", "Australia/Sydney", "America/Los_Angeles"]


def every(offset):
    return lambda start, count: pd.date_range(start, periods=count, freq=offset)


def thirds(start, count):
    days = pd.date_range(start, periods=12 * count)
    return days[days.day.isin([1, 11, 21])][:count]


def retail(weeks):
    def calendar(start, count):
        return pd.DatetimeIndex(start + pd.to_timedelta(7 * np.resize(weeks, count).cumsum(), "D"))

    return calendar


def sessions(start, count):
    days = pd.bdate_range(start, periods=count // 4 + 1)
    return pd.DatetimeIndex([day + pd.Timedelta(hours=hour + 0.5) for day in days for hour in (9, 11, 13, 15)])[:count]


def one(pattern, name="date"):
    return lambda times: {name: times.strftime(pattern)}


def parts(**patterns):
    return lambda times: {
        name: [text.lstrip("0") or "0" for text in times.strftime(pattern)] for name, pattern in patterns.items()
    }


def quarters(pattern, name="date"):
    return lambda times: {name: times.to_period("Q").strftime(pattern)}


def ranges(pattern, mark):
    def write(times):
        ends = times[1:].append(times[-1:] + (times[-1] - times[-2]))
        return {"period": times.strftime(pattern) + mark + ends.strftime(pattern)}

    return write


DATES = [one("%Y-%m-%d"), one("%d %b %Y"), one("%d.%m.%Y"), one("%Y%m%d"), parts(year="%Y", month="%m", day="%d")]
DATES += [ranges("%Y-%m-%d", "/"), ranges("%d.%m.%Y", " - "), parts(year="%Y", doy="%j")]
CLOCKS = [
    one("%Y-%m-%dT%H:%M"),
    ranges("%d.%m.%Y %H:%M", " - "),
    parts(year="%Y", month="%m", day="%d", hour="%H", minute="%M"),
]
WEEKS = [one("%G-W%V"), one("%G%V", "period"), one("%G-%V"), one("W%V %G"), parts(week="%V", year="%G")]
MONTHS = [
    one("%Y-%m"),
    one("%Y%m", "period"),
    one("%b %Y"),
    one("%YM%m"),
    parts(year="%Y", month="%m"),
    parts(Month="%B", Year="%Y"),
]
QUARTERS = [quarters("%YQ%q"), quarters("Q%q %Y"), quarters("%Y%q", "period"), quarters("%Y0%q", "period")]
QUARTERS += [lambda times: {"year": times.year, "quarter": times.quarter}]
# Each calendar, the rows that show it, and the ways in which it may be written.
CALENDARS = {
    "days": (every("D"), 30, DATES),
    "weekdays": (every("B"), 30, DATES),
    "three days a week": (every(pd.offsets.CustomBusinessDay(weekmask="Mon Wed Sat")), 40, DATES),
    "weeks": (every("W-MON"), 60, WEEKS + DATES),
    "fortnights": (every("14D"), 30, DATES),
    "thirds of a month": (thirds, 40, DATES),
    "halves of a month": (every("SMS"), 30, DATES),
    "months": (every("MS"), 26, MONTHS + DATES),
    "month ends": (every(pd.offsets.MonthEnd()), 26, DATES),
    "last weekdays": (every(pd.offsets.BusinessMonthEnd()), 26, DATES),
    "third Fridays": (every("WOM-3FRI"), 26, DATES),
    "4-4-5": (retail([4, 4, 5]), 26, DATES),
    "5-4-4": (retail([5, 4, 4]), 26, DATES),
    "quarters": (every("QS"), 12, QUARTERS + MONTHS + DATES),
    "years": (every(pd.offsets.YearEnd()), 12, DATES[:-1]),
    "hours": (every("60min"), 60, CLOCKS),
    "sessions": (sessions, 80, CLOCKS),
}


class Last:
    levels = (0.1, 0.5, 0.9)

    def predict(self, windows, horizon):
        point = np.array([np.full(horizon, window.history[-1]) for window in windows])
        return point, point[..., None] + [-1, 0, 1]


def assert_continued(times, write, newest_first):
    history = times[:-HORIZON]
    table = pd.DataFrame(write(history) | {"sales": 100.5 + np.arange(len(history))})
    text = table[:: -1 if newest_first else 1].to_csv(index=False)
    found = forecast(io.StringIO(text), horizon=HORIZON, model=Last(), method="native", origins=1, cache=False)
    assert found["ds"].astype(str).tolist() == pd.Series(times[-HORIZON:]).astype(str).tolist()
    assert set(found["0.5"]) == {table["sales"].iloc[-1]}


def draw(calendar, rows, rng):
    start = pd.Timestamp("2005-01-01") + pd.Timedelta(days=int(rng.integers(7000)))
    return calendar(start, rows + int(rng.integers(30)) + HORIZON)


@pytest.mark.parametrize("name", CALENDARS)
def test_the_forecast_continues_the_calendar(name):
    calendar, rows, ways = CALENDARS[name]
    rng = np.random.default_rng(list(CALENDARS).index(name))
    for write in ways[: -len(DATES)] + [ways[at] for at in rng.choice(len(ways), 3, replace=False)]:
        assert_continued(draw(calendar, rows, rng), write, newest_first=rng.random() < 0.3)


@pytest.mark.parametrize(("calendar", "rows"), [(every("B"), 250), (every("W-FRI"), 55), (sessions, 1000)])
def test_the_forecast_keeps_the_local_clock(calendar, rows):
    rng = np.random.default_rng(rows)
    for zone in ZONES:
        assert_continued(draw(calendar, rows, rng).tz_localize(zone), one("%Y-%m-%d %H:%M:%S%z"), newest_first=False)
