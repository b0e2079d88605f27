"""The frequency of a series: how many periods lie between its times, and which times come before and after.

It is inferred from the times (see `calendars`), or named by the user.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from tsfm_calib.core.calendars import (
    MONTH_NAMES,
    WEEKDAY_NAMES,
    Calendar,
    FixedStep,
    Listed,
    Monthly,
    WeeklyCycle,
    count_strays,
    fiscal_years,
    infer_calendar,
    misfit,
    opening_hours,
)
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.core.times import DAY, TimeCodec

# Units by their spellings, which include pandas' old and new ones. The data says on which day a week or month falls.
SECONDS = {
    "s|sec|seconds?": 1,
    "t|min|minutes?": 60,
    "h|hours?|hourly": 3600,
    "d|days?|daily": 86_400,
    "w(-[a-z]{3})?|weeks?|weekly": 604_800,
}
MONTHS = {
    "me?|(?-i:MS)|months?|monthly": 1,
    "q[se]?(-[a-z]{3})?|quarters?|quarterly": 3,
    "[ya][se]?(-[a-z]{3})?|years?|yearly|annual": 12,
}
FIRST_DAY = np.datetime64("2001-01-01")  # of a week and of a year, from which periods are counted
SUMMER_TIMES = "America/New_York", "Europe/Berlin", "Australia/Sydney", "Pacific/Auckland"  # a zone for each rule


@dataclass(frozen=True)
class Frequency:
    """The calendar of some times. The methods take times of that kind, or their ticks where they say so."""

    calendar: Calendar
    codec: TimeCodec
    clock: TimeCodec | None = None  # the calendar follows this zone's clocks through their changes, not elapsed time

    @classmethod
    def of(cls, times: Any, name: str | int | None = None) -> Self:
        """The frequency of a column or index of times, which may repeat and come in any order.

        With the `name` that the user gave as `frequency`, only its phase is taken from the times.
        """
        codec = TimeCodec.of(times, exact=True)
        return cls.of_ticks(np.unique(codec.encode(times)), codec, name)

    @classmethod
    def of_ticks(cls, ticks: np.ndarray, codec: TimeCodec, name: str | int | None = None) -> Self:
        """The same from rising, distinct ticks."""
        find = infer_calendar if name is None else partial(_named_calendar, str(name).strip())
        day = codec.day
        frequency = None
        if day is not None and (clock := _clock_of(ticks, codec, day)):
            calendar = find(np.unique(clock.to_local(ticks)), day)
            if not isinstance(calendar, FixedStep) or calendar.step > day // 24:  # hours follow elapsed time
                frequency = cls(calendar, codec, clock)
        frequency = frequency or cls(find(ticks, day), codec)
        if name is not None and (crowded := frequency.periods(ticks) <= 0.5).sum() > 0.05 * len(ticks):
            first, second = codec.decode(ticks[crowded.argmax() :][:2])
            raise InputError(
                f"By {Option('frequency', name)}, {first} and {second} lie in one period. Give a shorter one, or leave "
                f"it out. To forecast totals, add {Option('duplicates', 'sum')} or count."
            )
        return frequency

    def __str__(self) -> str:
        if self.clock is None or self.clock == self.codec:
            return self.calendar.name
        return f"{self.calendar.name} with the summer time of {self.clock.zone}"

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

    def holds(self, ticks: np.ndarray) -> bool:
        """Whether all of the rising `ticks` lie exactly on the calendar."""
        return count_strays(self.calendar, self._shown(ticks)) == 0

    def span(self, first: Any, last: Any) -> pd.Index:
        """Every time of the calendar from `first` to `last`."""
        ends = self.codec.encode(pd.Index([first, last]))
        count = max(int(np.rint(self.periods(ends)[0])) + 1, 1)
        ticks = self.after(ends[:1].repeat(count), np.arange(count))
        return self.codec.decode(ticks[ticks <= ends[1]])

    def periods(self, ticks: np.ndarray) -> np.ndarray:
        """(N - 1,) the periods from each of the rising `ticks` to the next."""
        return self.calendar.periods(self._shown(ticks))

    def after(self, ticks: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """`shift` for ticks."""
        if self.clock is None:
            return self.calendar.after(ticks, periods)
        return self.clock.from_local(self.calendar.after(self._shown(ticks), periods))

    def _shown(self, ticks: np.ndarray) -> np.ndarray:
        return ticks if self.clock is None else self.clock.to_local(ticks)


def number_periods(periods: np.ndarray) -> np.ndarray:
    """(N,) the positions of times that lie `periods` (N - 1,) apart. Each time takes a period of its own."""
    return np.append(0, np.cumsum(np.maximum(1, np.rint(periods)).astype(np.int64)))


def is_uneven(periods: np.ndarray) -> bool:
    """Whether more than a few times lie no whole number of `periods` apart."""
    return len(periods) > 0 and bool(np.mean(np.abs(periods - np.maximum(1, np.rint(periods))) > 0.1) > 0.05)


def _clock_of(ticks: np.ndarray, codec: TimeCodec, day: int) -> TimeCodec | None:
    """The zone by whose clocks the times of day are steadiest: their own, or one that was lost in a file in UTC."""
    hours = len(np.unique(ticks % day))
    if codec.zone is not None and str(codec.zone) != "UTC":
        return codec if len(np.unique(codec.to_local(ticks) % day)) <= hours else None
    if 1 < hours <= len(ticks) / 10 and hours * np.diff(ticks).min() != day:
        clocks = [TimeCodec(True, zone, codec.unit) for zone in SUMMER_TIMES]
        counts = [len(np.unique(clock.to_local(ticks) % day)) for clock in clocks]
        return clocks[int(np.argmin(counts))] if min(counts) < hours else None
    return None


def are_period_labels(times: pd.Series, name: str | int) -> bool:
    """Whether `times` name periods of the frequency `name`, each in one way, as Saturdays may name weeks."""
    distinct = pd.DatetimeIndex(times.unique()).sort_values()
    with suppress(InputError):  # several lie in one period
        frequency = Frequency.of(distinct, name)
        ticks = frequency.codec.encode(distinct)
        is_pattern = len(distinct) > 2 or distinct.is_normalized
        return is_pattern and frequency.holds(ticks) and bool((frequency.periods(ticks) > 0.5).all())
    return False


def periods_around(ticks: np.ndarray, name: str | int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, the end and the label (N,) of the period that holds each of `ticks` (N,), on a clock with no zone.

    A period is labelled by its start, and weeks start on Monday. As in pandas, W-SAT are weeks that end on Saturday and
    are labelled by it, QE-NOV are quarters that end with November, and YS-JUL are years that start with July.
    """
    unit, _, suffix = str(name).strip().lower().partition("-")
    if unit in ("4", "5"):
        raise InputError(
            f"{Option('frequency', name)} does not say on which day the year begins. Add a column with the first day "
            f"of each row's period, and name it with {Option('time')}."
        )
    first: Any = FIRST_DAY
    ends_week = suffix.title() in WEEKDAY_NAMES
    if ends_week:
        first += WEEKDAY_NAMES.index(suffix.title()) + 1
    elif suffix in MONTH_NAMES:
        first = first.astype("M8[M]") + MONTH_NAMES.index(suffix) + (not unit.endswith("s"))
    anchor = np.array([first], "M8[us]").astype(np.int64)
    calendar = _named_calendar(str(name).strip(), anchor, DAY)
    if isinstance(calendar, FixedStep):
        starts = ticks - (ticks - anchor) % calendar.step
        ends = starts + calendar.step
    else:
        least, most = (int(calendar.periods(np.append(anchor, tick))[0]) for tick in (ticks.min(), ticks.max()))
        counts = np.arange(least - 2, most + 3)
        edges = calendar.after(anchor.repeat(len(counts)), counts)
        places = edges.searchsorted(ticks, "right")
        starts = edges[places - 1]
        ends = edges[places]
    return starts, ends, ends - DAY if ends_week else starts


def is_within_day(name: str | int) -> bool:
    """Whether the periods of a frequency are shorter than a day."""
    if str(name).strip().isdigit():  # a step of integer times
        return False
    calendar = _named_calendar(str(name).strip(), np.zeros(1, np.int64), DAY)
    return isinstance(calendar, FixedStep) and calendar.step < DAY


def check_frequency(name: str | int) -> None:
    """Refuse a `frequency` that names no calendar."""
    _named_calendar(str(name).strip(), np.zeros(1, np.int64), None)


def _named_calendar(name: str, times: np.ndarray, day: int | None) -> Calendar:
    if re.fullmatch(r"[1-9][0-9]{0,17}", name):
        if day is not None:
            raise InputError(
                f"{Option('frequency', int(name))} is a step of integer times. For dates add a unit, as in {name}D."
            )
        return FixedStep(int(name), 0, f"in steps of {int(name):,}")
    if day is None:  # integer times count the periods, and the name gives their season
        named = _named_calendar(name, np.zeros(1, np.int64), DAY)
        return FixedStep(int(np.gcd.reduce(np.diff(times))) or 1, named.season, named.name)
    for units, make in (
        (SECONDS, lambda seconds: FixedStep.of(seconds * (day // 86_400), day)),
        (MONTHS, lambda months: Monthly.of(months, times, day)),
    ):
        for spellings, size in units.items():
            if found := re.fullmatch(rf"([1-9][0-9]{{0,3}})? ?(?:{spellings})", name, re.IGNORECASE):
                return make(int(found[1] or 1) * size)
    if name.lower() in ("b", "weekdays", "business"):
        return opening_hours(np.arange(5), times[-1:] % day, day)
    if name in ("4-4-5", "4-5-4", "5-4-4"):
        return _retail_calendar(np.array(name.split("-"), int), times, day)
    return _pandas_calendar(name, times, day)


def _retail_calendar(weeks: np.ndarray, times: np.ndarray, day: int) -> Calendar:
    """Quarters of three periods, so many `weeks` long. The first time begins one, unless the others say otherwise."""
    starts = [times[0] + 7 * day * np.cumsum(np.roll(weeks, -turn)) for turn in range(3)]
    calendars: list[Calendar] = [
        WeeklyCycle(np.sort(own % (91 * day)), 91 * day, 12, "in 4-4-5 weeks") for own in starts
    ]
    calendars += [calendar for _, calendar in fiscal_years(times, day) if calendar.season == 12]
    return min(calendars, key=lambda calendar: misfit(calendar, times, day))


def _pandas_calendar(name: str, times: np.ndarray, day: int) -> Calendar:
    """Any other of pandas' offsets, such as SMS or WOM-3FRI."""
    codec = TimeCodec(True, unit="us" if day == DAY else "ns")
    try:
        with warnings.catch_warnings(action="ignore"):  # an old spelling
            offset = pd.tseries.frequencies.to_offset(name)
        sample = codec.encode(pd.date_range(codec.decode(times[:1])[0], periods=50, freq=offset))
        steps = np.diff(sample)
    except (ValueError, ArithmeticError):
        steps = np.zeros(1)
    if steps.min() <= 0:
        raise InputError(
            f"{Option('frequency', name)} names no calendar. Give one such as 15min, hourly, daily, weekdays, weekly, "
            "monthly, quarterly, yearly or 4-4-5, one of pandas' aliases, or a whole number for integer times."
        )
    if isinstance(offset, pd.offsets.Tick):
        return FixedStep.of(int(steps[0]), day)

    def listing(first: int, last: int) -> np.ndarray:
        start, end = codec.decode([sample[0], last])
        before = start - offset * max(int((sample[0] - first) / steps.mean() * 1.2) + 1, 0)
        return codec.encode(pd.date_range(before, end, freq=offset))

    mean = float(steps.mean())
    season = round(365.25 * day / mean) if mean > 7 * day else 0
    return Listed(listing, 1.2 * mean, int(steps.max()), season, f"as {name}")
