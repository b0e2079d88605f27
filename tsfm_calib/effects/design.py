"""Covariates, holidays and the time of year as the columns of a regression.

Each column is 0 where its covariate has its usual value. Columns of one covariate and kind share a prior variance.
"""

import calendar as month_names
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.series import Series
from tsfm_calib.effects.calendar import WEEKS, PanelCalendar
from tsfm_calib.models.naive import filled_forward

FEW_VALUES = 12  # of a number, each of which then has an effect of its own
MOST_CATEGORIES = 50  # of a text, the most frequent
MOST_IN_FULL = 16  # covariates; with more, each has its plainest columns only
USUAL_SHARE = 0.8  # of one value of a past covariate, which may then be taken for its future
KNOTS = (-1.2, -0.6, 0.0, 0.6, 1.2)  # standard deviations at which an effect may change its slope
FAR = 0.8  # likewise, for the effect of a covariate's recent mean
BEYOND = 0.5  # standard deviations past the history's range, after which an effect grows no more
DAYS_AROUND = 3  # before and after an event, on which it may have an effect
HOLIDAYS = "public holidays"
YEAR = "time of year"


class Role(Enum):
    """The kinds of column."""

    PLAIN = auto()  # of which each series may have its own coefficient
    SHAPE = auto()
    NEAR = auto()  # the periods before and after
    DISTANT = auto()
    PHASE = auto()  # by weekday or hour
    NAMED = auto()  # of one holiday
    NAMED_NEAR = auto()


Column = tuple[Role, np.ndarray]


class Stretch(NamedTuple):
    """N consecutive periods of one series."""

    series: Series
    rows: np.ndarray  # (N,) of the calendar
    values: Mapping[str, np.ndarray]  # (N,) of each covariate


class Cause(Protocol):
    """Something that may have an effect."""

    name: str

    def columns(self, stretch: Stretch) -> Iterator[Column]: ...

    def events(self, stretch: Stretch) -> dict[str, np.ndarray]:
        """By label, the periods (N,) of each state of it that the history has held."""
        ...

    def unseen(self, stretch: Stretch) -> list[str]:
        """The labels of its states there that the history has not held."""
        ...


@dataclass
class Choice:
    """Text, a flag, or a number with few values."""

    name: str
    values: np.ndarray  # the most frequent first
    texts: pd.Index | None
    calendar: PanelCalendar
    leads: bool  # whether later values are known

    def columns(self, stretch: Stretch) -> Iterator[Column]:
        usual = self.values[0]
        if len(self.values) == 1:
            return
        values = np.nan_to_num(stretch.values[self.name], nan=self._empty)
        others = self.values[1:MOST_CATEGORIES]
        if self.texts is None:
            step = np.median(np.diff(np.sort(self.values)))
            amount = (values.clip(self.values.min(), self.values.max()) - usual) / step
        else:
            amount = (values != usual).astype(float)
        yield from _around(amount, stretch, self.calendar, leads=self.leads)
        if len(others) > 1:
            yield from ((Role.SHAPE, values == value) for value in others)

    def events(self, stretch: Stretch) -> dict[str, np.ndarray]:
        values = np.nan_to_num(stretch.values[self.name], nan=self._empty)
        return {self._label(value): values == value for value in self.values[:MOST_CATEGORIES]}

    def unseen(self, stretch: Stretch) -> list[str]:
        values = stretch.values[self.name]
        if self.texts is None:
            values = values[(values < self.values.min()) | (values > self.values.max())]
        return [self._label(value) for value in np.setdiff1d(values[~np.isnan(values)], self.values)]

    @property
    def _empty(self) -> float:
        """An empty cell of text is a category, such as a day with no event."""
        return self.values[0] if self.texts is None else -1

    def _label(self, value: float) -> str:
        text = f"{value:g}" if self.texts is None else "(empty)" if value < 0 else self.texts[int(value)]
        return f"{self.name} = {text}"


@dataclass
class Amount:
    """A number with many values, in standard deviations from its series' mean.

    A positive one is taken relative to that mean first, so that the prices of cheap and dear items are alike.
    """

    name: str
    centres: dict[object, float]  # by series
    relative: bool
    spread: float
    limits: tuple[float, float]
    calendar: PanelCalendar
    leads: bool

    @classmethod
    def of(cls, name: str, pasts: Mapping[object, np.ndarray], calendar: PanelCalendar, *, leads: bool) -> "Amount":
        known = {series: past[~np.isnan(past)] for series, past in pasts.items() if not np.isnan(past).all()}
        centres = {series: float(past.mean()) for series, past in known.items()}
        relative = all(past.min() > 0 for past in known.values())
        changes = np.concatenate([_change(past, centres[series], relative) for series, past in known.items()])
        spread = float(changes.std()) or 1.0
        limits = changes.min() / spread - BEYOND, changes.max() / spread + BEYOND
        return cls(name, centres, relative, spread, limits, calendar, leads)

    def columns(self, stretch: Stretch) -> Iterator[Column]:
        score = self._score(stretch)
        yield Role.PLAIN, score
        yield from ((Role.SHAPE, _beyond(score, knot)) for knot in KNOTS)
        yield from ((Role.NEAR, _shifted(score, lag)) for lag in ((1, -1) if self.leads else (1,)))
        for rate in recent_rates(self.calendar):
            recent = lfilter([rate], [1, rate - 1], score)
            yield Role.DISTANT, recent
            yield from ((Role.DISTANT, _beyond(recent, knot)) for knot in (-FAR, 0, FAR))
        for phase in self.calendar.phases:
            yield from ((Role.PHASE, part * phase[stretch.rows]) for part in (score, _beyond(score, 0)))

    def events(self, stretch: Stretch) -> dict[str, np.ndarray]:
        score = self._score(stretch)
        zero = {} if self.relative else {f"{self.name} = 0": stretch.values[self.name] == 0}
        return {f"{self.name} high": score > 1, f"{self.name} low": score < -1} | zero

    def unseen(self, stretch: Stretch) -> list[str]:
        beyond = np.isin(self._score(stretch), self.limits).any()
        return [f"{self.name} beyond its past range"] if beyond else []

    def _score(self, stretch: Stretch) -> np.ndarray:
        values = stretch.values[self.name]
        if stretch.series.id not in self.centres or np.isnan(values).all():
            return np.zeros(len(values))
        # Before its first value it counts as usual: to fill backwards would look ahead.
        begun = np.logical_or.accumulate(~np.isnan(values))
        change = _change(filled_forward(values), self.centres[stretch.series.id], self.relative)
        return np.where(begun, change / self.spread, 0).clip(*self.limits)


@dataclass
class Holidays:
    """All of them have one effect, and each departs from that as far as its own past shows."""

    seen: list[str]
    calendar: PanelCalendar
    name: str = HOLIDAYS

    def columns(self, stretch: Stretch) -> Iterator[Column]:
        yield from _around(self._days(stretch), stretch, self.calendar, leads=True)
        day = self.calendar.periods_a_day
        for name in self.seen:
            days = self.calendar.holidays[name][stretch.rows]
            yield Role.NAMED, days
            yield from ((Role.NAMED_NEAR, _shifted(days, lag, fill=0)) for lag in (day, -day))

    def events(self, stretch: Stretch) -> dict[str, np.ndarray]:
        named = {name: self.calendar.holidays[name][stretch.rows] > 0 for name in self.seen}
        return {"any holiday": self._days(stretch) > 0} | named

    def unseen(self, stretch: Stretch) -> list[str]:
        coming = (name for name, days in self.calendar.holidays.items() if days[stretch.rows].any())
        return [name for name in coming if name not in self.seen]

    def _days(self, stretch: Stretch) -> np.ndarray:
        days = sum((own[stretch.rows] for own in self.calendar.holidays.values()), np.zeros(len(stretch.rows)))
        return days if self.calendar.days > 1.1 else np.minimum(days, 1)


@dataclass
class TimeOfYear:
    """Of weeks, months or quarters. A model sees few years of one series, and a panel holds many."""

    calendar: PanelCalendar
    name: str = YEAR

    def columns(self, stretch: Stretch) -> Iterator[Column]:
        if self.calendar.season == WEEKS:
            return ((Role.SHAPE, week) for week in self.calendar.weeks[stretch.rows].T)
        return ((Role.PLAIN, self.calendar.months[stretch.rows] == month) for month in range(1, 13))

    def events(self, stretch: Stretch) -> dict[str, np.ndarray]:
        months = self.calendar.months[stretch.rows]
        return {month_names.month_name[month]: months == month for month in range(1, 13)}

    def unseen(self, stretch: Stretch) -> list[str]:
        return []


class Design:
    """The columns for series of one frequency, chosen from their histories up to `ends` (S,)."""

    def __init__(
        self,
        series: Sequence[Series],
        ends: Sequence[int],
        calendar: PanelCalendar,
        covariates: Covariates,
        categories: Mapping[str, pd.Index],
        *,
        year: bool,
    ) -> None:
        self.calendar = calendar
        self.causes: list[Cause] = []
        self.static: list[str] = []  # covariates that tell the series apart, and are constant within each
        self.usual: dict[str, float] = {}  # what is taken for the future of past covariates
        for name in covariates.logged:
            pasts = {one.id: one.covariates[name][:end] for one, end in zip(series, ends, strict=True)}
            self._add(name, pasts, covariates, categories.get(name))
        if calendar.holidays:
            past = slice(0, max(calendar.rows(one.times[end - 1]) for one, end in zip(series, ends, strict=True)) + 1)
            self.causes.append(Holidays([name for name, own in calendar.holidays.items() if own[past].any()], calendar))
        if year:
            self.causes.append(TimeOfYear(calendar))
        self._in_full = len(self.causes) <= MOST_IN_FULL
        terms = [(number, role) for number, (role, _) in self._columns(self.stretch(series[0], 0, 1))]
        self.cause_of = np.array([number for number, _ in terms], np.int64)  # (P,)
        self.kind_of = np.array([list(dict.fromkeys(terms)).index(term) for term in terms], np.int64)  # (P,)
        self.is_plain = np.array([role is Role.PLAIN for _, role in terms], bool)  # (P,)

    @property
    def longest_lead(self) -> int:
        """The most periods that a column looks ahead."""
        return DAYS_AROUND * self.calendar.periods_a_day

    def stretch(self, series: Series, start: int, stop: int) -> Stretch:
        values = {name: own[start:stop] for name, own in series.covariates.items()}
        return Stretch(series, self.calendar.rows(series.times[start:stop]), values)

    def matrix(self, stretch: Stretch) -> np.ndarray:
        """(N, P)"""
        columns = [values for _, (_, values) in self._columns(stretch)]
        return np.array(columns, np.float32).reshape(-1, len(stretch.rows)).T

    def _columns(self, stretch: Stretch) -> Iterator[tuple[int, Column]]:
        for number, cause in enumerate(self.causes):
            for column in cause.columns(stretch):
                yield number, column
                if not (self._in_full or cause.name in (HOLIDAYS, YEAR)):
                    break

    def _add(self, name: str, pasts: dict[object, np.ndarray], covariates: Covariates, texts: pd.Index | None) -> None:
        values = np.concatenate(list(pasts.values()))
        counts = pd.Series(values if texts is None else np.nan_to_num(values, nan=-1)).value_counts().sort_index()
        if counts.empty:
            return
        counts = counts.sort_values(ascending=False, kind="stable")
        if len(counts) > 1 and all(len(pd.unique(past)) == 1 for past in pasts.values()):
            self.static.append(name)
            return
        if name in covariates.past_only:
            if counts.iloc[0] < USUAL_SHARE * counts.sum():
                return
            self.usual[name] = counts.index[0]
        leads = name in covariates.known
        if texts is not None or len(counts) <= FEW_VALUES:
            self.causes.append(Choice(name, counts.index.to_numpy(), texts, self.calendar, leads))
        else:
            self.causes.append(Amount.of(name, pasts, self.calendar, leads=leads))


def recent_rates(calendar: PanelCalendar) -> tuple[float, ...]:
    """Of a covariate's exponential means: over a few periods, and within days over most of a day too."""
    day = calendar.periods_a_day
    return (0.3,) if day < 12 else (4.8 / day, 1.3 / day)


def _around(amount: np.ndarray, stretch: Stretch, calendar: PanelCalendar, *, leads: bool) -> Iterator[Column]:
    """An event's columns: on the day, by phase, and on the days after and before."""
    yield Role.PLAIN, amount
    yield from ((Role.PHASE, amount * phase[stretch.rows]) for phase in calendar.phases)
    signs = (1, -1) if leads else (1,)
    for distance in range(1, DAYS_AROUND + 1) if calendar.is_daily else (1,):
        role = Role.NEAR if distance == 1 else Role.DISTANT
        yield from ((role, _shifted(amount, sign * distance * calendar.periods_a_day, fill=0)) for sign in signs)


def _shifted(values: np.ndarray, lag: int, fill: float | None = None) -> np.ndarray:
    """The values `lag` periods before; past the ends, `fill` or else the nearest."""
    if lag < 0:
        return _shifted(values[::-1], -lag, fill)[::-1]
    shifted = np.full(len(values), values[0] if fill is None else fill, float)
    shifted[lag:] = values[: max(len(values) - lag, 0)]
    return shifted


def _beyond(score: np.ndarray, knot: float) -> np.ndarray:
    return np.maximum(score - knot if knot >= 0 else knot - score, 0)


def _change(values: np.ndarray, centre: float, relative: bool) -> np.ndarray:
    return values / centre - 1 if relative else values - centre
