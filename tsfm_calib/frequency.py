"""The frequency of a series: how many periods lie between its times, and which times come before and after.

A calendar works on ticks (see `times`), `day` of them to a day. `Frequency` ties one to a kind of times.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tsfm_calib.times import TimeCodec

THURSDAY = 3  # the weekday of 1 January 1970, with Monday as 0
BY_CHANCE = 0.01  # times of the week that are always absent count as closed, unless gaps explain that this easily


class FixedStep(NamedTuple):
    """A fixed step."""

    step: int
    season: int = 0

    def periods(self, times: np.ndarray) -> np.ndarray:
        return np.diff(times) / self.step

    def after(self, times: np.ndarray, count: np.ndarray) -> np.ndarray:
        return times + count * self.step


class Weekly(NamedTuple):
    """Some times of each week, such as trading days or opening hours."""

    slots: np.ndarray  # rising offsets into the week
    week: int
    season: int

    def periods(self, times: np.ndarray) -> np.ndarray:
        return np.diff(self._number(times)).astype(float)

    def after(self, times: np.ndarray, count: np.ndarray) -> np.ndarray:
        weeks, slot = np.divmod(self._number(times) + count, len(self.slots))
        return weeks * self.week + self.slots[slot]

    def _number(self, times: np.ndarray) -> np.ndarray:
        return times // self.week * len(self.slots) + np.searchsorted(self.slots, times % self.week, "right") - 1


class Monthly(NamedTuple):
    """A day of every so many months."""

    months: int
    day_of_month: int  # from 0; a month that is too short gives its last day
    roll: str | None  # "forward" or "backward" to a weekday
    day: int
    season: int

    def periods(self, times: np.ndarray) -> np.ndarray:
        return np.diff(_months(times, self.day)) / self.months

    def after(self, times: np.ndarray, count: np.ndarray) -> np.ndarray:
        month = (_months(times, self.day) + count * self.months).astype("M8[M]")
        date = np.minimum(month.astype("M8[D]") + self.day_of_month, (month + 1).astype("M8[D]") - 1)
        if self.roll:
            date = np.busday_offset(date, 0, roll=self.roll)  # type: ignore[call-overload]
        return date.astype(np.int64) * self.day + times % self.day


class TwiceMonthly(NamedTuple):
    """Two days of every month."""

    first: Monthly
    second: Monthly
    season: int = 24

    def periods(self, times: np.ndarray) -> np.ndarray:
        return np.diff(2 * _months(times, self.first.day) + self._is_second(times)).astype(float)

    def after(self, times: np.ndarray, count: np.ndarray) -> np.ndarray:
        months, second = np.divmod(self._is_second(times) + count, 2)
        return np.where(second, self.second.after(times, months), self.first.after(times, months))

    def _is_second(self, times: np.ndarray) -> np.ndarray:
        return times >= self.second.after(times, np.zeros_like(times))


Calendar = FixedStep | Weekly | Monthly | TwiceMonthly


@dataclass(frozen=True)
class Frequency:
    """The calendar of some times. The methods take times of that kind, or their ticks where they say so."""

    calendar: Calendar
    codec: TimeCodec
    local: bool = False  # the calendar follows the local clock through its changes, and not elapsed time

    @classmethod
    def of(cls, times: Any) -> Self:
        """The frequency of a column or index of times, which may repeat and come in any order."""
        codec = TimeCodec.of(times, exact=True)
        return cls.of_ticks(np.unique(codec.encode(times)), codec)

    @classmethod
    def of_ticks(cls, ticks: np.ndarray, codec: TimeCodec) -> Self:
        """The same from rising, distinct ticks."""
        day = codec.day
        if codec.zone is not None and day is not None:
            clock = np.unique(codec.to_local(ticks))
            calendar = _infer_calendar(clock, day)
            by_elapsed_time = isinstance(calendar, FixedStep) and calendar.step <= day // 24
            if not by_elapsed_time and len(np.unique(clock % day)) <= len(np.unique(ticks % day)):
                return cls(calendar, codec, local=True)
        return cls(_infer_calendar(ticks, day), codec)

    @property
    def season(self) -> int:
        """The periods in the calendar's main cycle, such as 7 for days; 0 if it does not say."""
        return self.calendar.season

    def shift(self, times: Any, periods: Any) -> pd.Index:
        """The times so many `periods` later, or earlier where those are negative."""
        return self.codec.decode(self.after(self.codec.encode(times), np.asarray(periods, np.int64)))

    def positions(self, times: Any) -> np.ndarray:
        """The number of each period, from 0, for rising and distinct `times`. No two share one."""
        return number_periods(self.periods(self.codec.encode(times)))

    def fits(self, times: Any) -> bool:
        """Whether nearly all of the rising, distinct `times` lie whole periods apart."""
        return not is_uneven(self.periods(self.codec.encode(times)))

    def span(self, first: Any, last: Any) -> pd.Index:
        """Every time of the calendar from `first` to `last`."""
        ends = self.codec.encode(pd.Index([first, last]))
        count = max(int(np.rint(self.periods(ends)[0])) + 1, 1)
        ticks = self.after(ends[:1].repeat(count), np.arange(count))
        return self.codec.decode(ticks[ticks <= ends[1]])

    def periods(self, ticks: np.ndarray) -> np.ndarray:
        """(N - 1,) the periods from each of the rising `ticks` to the next."""
        return self.calendar.periods(self.codec.to_local(ticks) if self.local else ticks)

    def after(self, ticks: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """`shift` for ticks."""
        if not self.local:
            return self.calendar.after(ticks, periods)
        return self.codec.from_local(self.calendar.after(self.codec.to_local(ticks), periods))


def number_periods(periods: np.ndarray) -> np.ndarray:
    """(N,) the positions of times that lie `periods` (N - 1,) apart. Each time takes a period of its own."""
    return np.append(0, np.cumsum(np.maximum(1, np.rint(periods)).astype(np.int64)))


def is_uneven(periods: np.ndarray) -> bool:
    """Whether more than a few times lie no whole number of `periods` apart."""
    return len(periods) > 0 and bool(np.mean(np.abs(periods - np.maximum(1, np.rint(periods))) > 0.1) > 0.05)


def _infer_calendar(times: np.ndarray, day: int | None) -> Calendar:
    """The calendar of rising, distinct `times`. `day` is None for integer times."""
    step = _usual_step(np.diff(times)) if len(times) > 1 else day or 1
    if day is None:
        return FixedStep(step)
    if step >= 25 * day and (monthly := _monthly(times, step, day)):
        return monthly
    if 13 * day <= step <= 17 * day and (twice := _twice_monthly(times, day)):
        return twice
    if step <= day and day % step == 0 and (opening := _weekly(times, step, day)):
        return opening
    if step < day:
        return FixedStep(step, day // step if day % step == 0 and step * 1440 >= day else 0)
    return FixedStep(step, {day: 7, 7 * day: 52}.get(step, 0))


def _usual_step(steps: np.ndarray) -> int:
    """The shortest common step that divides the most common one. If none is common, the median."""
    sizes, counts = np.unique(steps, return_counts=True)
    if counts.max() < 0.2 * len(steps) and (counts[0] < 0.5 * counts.max() or (sizes % sizes[0]).any()):
        return int(np.sort(steps)[len(steps) // 2])
    return int(sizes[(sizes[counts.argmax()] % sizes == 0) & (counts >= 0.25 * counts.max())][0])


def _monthly(times: np.ndarray, step: int, day: int) -> Monthly | None:
    months, dates = _months(times, day), (times // day).astype("M8[D]")
    if (np.diff(months) == 0).mean() > 0.02:
        return None
    every = max(1, round(step / day / 30.44))
    usual = sorted(set((dates - dates.astype("M8[M]")).astype(int).tolist()))
    rules = [(30, None), (usual[-1], None), (30, "backward"), (0, "forward"), *((date, None) for date in usual)]
    season = 12 // every if 12 % every == 0 else 1
    calendars = [Monthly(every, date, roll, day, season) for date, roll in rules]
    hits = [np.mean(calendar.after(times, np.zeros_like(times)) == times) for calendar in calendars]
    in_weeks = step % (7 * day) == 0 and np.mean(np.diff(times) == step) > 0.9
    return None if in_weeks and max(hits) < 1 else calendars[int(np.argmax(hits))]


def _twice_monthly(times: np.ndarray, day: int) -> TwiceMonthly | None:
    for first, second in (0, 14), (0, 15), (14, 30):
        calendar = TwiceMonthly(Monthly(1, first, None, day, 12), Monthly(1, second, None, day, 12))
        if len(times) > 3 and (calendar.after(times, np.zeros_like(times)) == times).all():
            return calendar
    return None


def _weekly(times: np.ndarray, step: int, day: int) -> Weekly | None:
    """The weekdays and times of day that occur, if the others are absent too steadily for gaps."""
    days, hours = times // day, _regular(times % day)
    weekdays = _regular(days % 7)
    if ((hours - hours[0]) % step).any():
        return None
    if not _closed(np.isin(np.arange(hours[0] % step, day, step), hours), (times - hours[0] % step) // step, 2):
        hours = np.arange(hours[0] % step, day, step)
    weekend = sorted((weekdays + THURSDAY) % 7) == [0, 1, 2, 3, 4]
    if not _closed(np.isin(np.arange(7), weekdays), np.unique(days), 1 if weekend else 3, sure=weekend):
        weekdays = np.arange(7)
    if len(weekdays) * len(hours) * step == 7 * day:
        return None
    return Weekly((weekdays[:, None] * day + hours).ravel(), 7 * day, len(hours) if step < day else len(weekdays))


def _regular(phases: np.ndarray) -> np.ndarray:
    """The distinct phases, less the odd ones out, such as one Saturday session in years of trading."""
    values, counts = np.unique(phases, return_counts=True)
    return values[counts >= 0.05 * counts.max()]


def _closed(is_open: np.ndarray, numbers: np.ndarray, least: int, sure: bool = False) -> bool:
    """Whether the phases of a cycle that are not open were skipped `least` times each, and not by chance."""
    cycles, rest = divmod(int(numbers[-1] - numbers[0]) + 1, len(is_open))
    passed = cycles + ((np.arange(len(is_open)) - numbers[0]) % len(is_open) < rest)
    if is_open.all() or passed[~is_open].min() < least:
        return False
    missing = 1 - min(len(numbers), passed[is_open].sum()) / (passed[is_open].sum() + 2)
    return sure or len(is_open) * missing ** passed[~is_open].sum() < BY_CHANCE


def _months(times: np.ndarray, day: int) -> np.ndarray:
    return (times // day).astype("M8[D]").astype("M8[M]").astype(np.int64)
