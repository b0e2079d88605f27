"""Calendars, and how one is found from the times that lie on it.

A calendar works on ticks (see `times`), `day` of them to a day. It has a `name`, a `season` (the periods in its main
cycle, or 0), `periods(times)` from each rising time to the next, and `after(times, periods)`.

An absent time may be a gap in the data or a time that the calendar lacks. We tell them apart by minimum description
length: a calendar costs the nats that it takes to state it, plus those to list the gaps and stray times that it leaves.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.seasons import MEAN_MONTH, season_of_spacing

THURSDAY = 3  # the weekday of 1 January 1970, with Monday as 0
YEAR = 365.25  # days
YEARS = 1700, 2200  # integer times within these are years
MOST_STRAY = 0.1  # the share of the times that may lie off a calendar that is found by its cost
MARGIN = 2.0  # nats that any unusual calendar costs, so that chance seldom chooses one
STEP_NAMES = {604_800: "week", 86_400: "day", 3600: "hour", 60: "minute", 1: "second"}
MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
WEEKDAY_NAMES = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"


class FixedStep(NamedTuple):
    step: int
    season: int
    name: str

    @classmethod
    def of(cls, step: int, day: int) -> "FixedStep":
        season = season_of_spacing(step, day)
        seconds = step * 86_400 / day
        size = next((size for size in STEP_NAMES if seconds % size == 0), 1)
        usual = {604_800: "weekly", 86_400: "daily", 3600: "hourly"}.get(seconds)  # type: ignore[call-overload]
        return cls(step, season, usual or f"every {seconds / size:g} {STEP_NAMES[size]}{'s' * (seconds != size)}")

    def periods(self, times: np.ndarray) -> np.ndarray:
        return np.diff(times) / self.step

    def after(self, times: np.ndarray, periods: np.ndarray) -> np.ndarray:
        return times + periods * self.step


class WeeklyCycle(NamedTuple):
    """The same times in every so many weeks, such as trading days, opening hours or 4-4-5 periods."""

    slots: np.ndarray  # rising offsets into the cycle
    length: int
    season: int
    name: str

    def periods(self, times: np.ndarray) -> np.ndarray:
        return np.diff(self._number(times)).astype(float)

    def after(self, times: np.ndarray, periods: np.ndarray) -> np.ndarray:
        cycles, slot = np.divmod(self._number(times) + periods, len(self.slots))
        return cycles * self.length + self.slots[slot]

    def _number(self, times: np.ndarray) -> np.ndarray:
        return times // self.length * len(self.slots) + np.searchsorted(self.slots, times % self.length, "right") - 1


class Monthly(NamedTuple):
    """A day of every so many months. Any time counts for the month that it lies in."""

    months: int
    day_of_month: int  # from 0; a month that is too short gives its last day
    roll: str | None  # "forward" or "backward" to a weekday
    day: int

    @classmethod
    def of(cls, months: int, times: np.ndarray, day: int) -> "Monthly":
        """With the day that most of `times` lie on."""
        dates = (times // day).astype("M8[D]")
        usual = np.unique((dates - dates.astype("M8[M]")).astype(int)).tolist()
        rules = [(30, None), (usual[-1], None), (30, "backward"), (0, "forward"), *((date, None) for date in usual)]
        best = cls(months, 30, None, day)
        fewest = len(times) + 1
        for calendar in (cls(months, date, roll, day) for date, roll in rules):
            if fewest and (strays := count_strays(calendar, times)) < fewest:
                best = calendar
                fewest = strays
        return best

    @property
    def season(self) -> int:
        return season_of_spacing(self.months * MEAN_MONTH * self.day, self.day)

    @property
    def name(self) -> str:
        return {1: "monthly", 3: "quarterly", 12: "yearly"}.get(self.months, f"every {self.months} months")

    def periods(self, times: np.ndarray) -> np.ndarray:
        return np.diff(_months(times, self.day)) / self.months

    def after(self, times: np.ndarray, periods: np.ndarray) -> np.ndarray:
        month = (_months(times, self.day) + periods * self.months).astype("M8[M]")
        date = np.minimum(month.astype("M8[D]") + self.day_of_month, (month + 1).astype("M8[D]") - 1)
        if self.roll:
            date = np.busday_offset(date, 0, roll=self.roll)  # type: ignore[call-overload]
        return date.astype(np.int64) * self.day + times % self.day


class Listed(NamedTuple):
    """Any calendar whose times can be listed. A time counts for the nearest of them."""

    listing: Callable[[int, int], np.ndarray]  # the rising times that cover a stretch of ticks
    step: float  # at least the mean one
    cycle: int  # at least the longest step
    season: int
    name: str

    @classmethod
    def of_dates(
        cls, dates: Callable[[np.ndarray], np.ndarray], per_year: int, times: np.ndarray, day: int, name: str
    ) -> "Listed":
        """From a function that gives the day numbers in some years since 1970, at the usual hour of `times`."""
        hour = _most_common(times % day)
        year = YEAR * day

        def listing(first: int, last: int) -> np.ndarray:
            return np.unique(dates(np.arange(int(first // year) - 1, int(last // year) + 2))) * day + hour

        return cls(listing, year / max(per_year - 1, 1), int(year), per_year, name)

    def periods(self, times: np.ndarray) -> np.ndarray:
        return np.diff(self._around(times, np.zeros(1))[1]).astype(float)

    def after(self, times: np.ndarray, periods: np.ndarray) -> np.ndarray:
        listed, nearest = self._around(times, periods)
        return listed[nearest + periods]

    def _around(self, times: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reached = times + periods * self.step
        first = min(times.min(), reached.min())
        last = max(times.max(), reached.max())
        listed = self.listing(int(first) - 2 * self.cycle, int(last) + 2 * self.cycle)
        return listed, np.searchsorted(listed[:-1] + np.diff(listed) // 2, times)


Calendar = FixedStep | WeeklyCycle | Monthly | Listed
Candidates = Iterator[tuple[float, Calendar]]  # each with the nats that state it


def infer_calendar(times: np.ndarray, day: int | None) -> Calendar:
    """The calendar of rising, distinct `times`. `day` is None for integer times."""
    steps = np.diff(times)
    step = _usual_step(steps) if len(steps) else day or 1
    if day is None:
        yearly = YEARS[0] <= times[0] <= times[-1] <= YEARS[1]
        return FixedStep(step, int(yearly), "yearly" if yearly and step == 1 else f"in steps of {step:,}")
    fixed = FixedStep.of(step, day)
    plain = _monthly(times, step, day) or fixed
    if (plain.periods(times) == 1).all() and not count_strays(plain, times):
        return plain

    candidates = [(0.0, fixed), *_weekly_cycles(times, step, day)]
    if (steps % day == 0).mean() > 1 - MOST_STRAY:
        candidates += _yearly_dates(times, step, day)
        if count_strays(plain, times) or np.sum(plain.periods(times) - 1) > 0.05 * len(times):
            candidates += [*_monthly_dates(times, day), *fiscal_years(times, day)]
    finest = FixedStep.of(int(np.gcd.reduce(steps)), day)  # holds every time, and explains nothing
    best: Calendar = plain
    least = min(misfit(plain, times, day), misfit(finest, times, day) + 1e-9)
    for cost, calendar in candidates:
        near = cost < least and count_strays(calendar, times) <= MOST_STRAY * len(times)
        # A calendar that the data seldom follows from one time to the next may join two schedules, old and new.
        if (
            near
            and (total := cost + misfit(calendar, times, day)) < least
            and np.mean(calendar.periods(times) == 1) > 0.2
        ):
            best = calendar
            least = total
    return best


def count_strays(calendar: Calendar, times: np.ndarray) -> int:
    """How many of the rising `times` lie off the calendar."""
    if isinstance(calendar, FixedStep):
        return int(np.count_nonzero(np.diff(times) % calendar.step))
    return int(np.count_nonzero(calendar.after(times, np.zeros_like(times)) != times))


def misfit(calendar: Calendar, times: np.ndarray, day: int) -> float:
    """The nats that list the gaps and the stray times of `times` on a calendar."""
    cost = _gap_cost(np.maximum(1, np.rint(calendar.periods(times))))
    if strays := count_strays(calendar, times):
        steps = np.diff(times) if len(times) > 1 else np.array([day])
        choices = max(steps.mean() / min(np.gcd.reduce(steps), day), 2)
        cost += MARGIN + _log_binomial(len(times), strays) + strays * math.log(choices)
    return cost


def _gap_cost(steps: np.ndarray) -> float:
    """The nats that say how many of some whole `steps` are longer than 1, which, and by how much."""
    gaps = int(np.count_nonzero(steps > 1))
    absent = float(np.sum(steps - 1))
    if gaps == 0:
        return 0.0
    return math.log((1 + gaps) * (1 + absent)) + _log_binomial(len(steps), gaps) + _log_binomial(absent - 1, gaps - 1)


def _slot_cost(slots: np.ndarray, length: int) -> float:
    """The nats that state rising `slots` in a cycle: as gaps in an even grid, or as exceptions to a usual step."""
    steps = np.diff(slots, append=slots[0] + length)
    steps = steps // np.gcd.reduce(steps)
    if len(steps) % 4 == 0 and (steps == np.roll(steps, len(steps) // 4)).all():  # the quarters are alike
        steps = steps[: len(steps) // 4]
    odd = int(np.count_nonzero(steps != _most_common(steps)))
    return min(_gap_cost(steps), _log_binomial(len(steps), odd) + (1 + odd) * math.log(steps.max()))


def _log_binomial(count: float, chosen: int) -> float:
    if count > 1e9:  # the exact form would cancel
        return chosen * math.log(count) - math.lgamma(chosen + 1)
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)


def _usual_step(steps: np.ndarray) -> int:
    """The shortest common step that divides the most common one. If none is common, the median."""
    sizes, counts = np.unique(steps, return_counts=True)
    if counts.max() < 0.2 * len(steps) and (counts[0] < 0.5 * counts.max() or (sizes % sizes[0]).any()):
        return int(np.sort(steps)[len(steps) // 2])
    return int(sizes[(sizes[counts.argmax()] % sizes == 0) & (counts >= 0.25 * counts.max())][0])


def _monthly(times: np.ndarray, step: int, day: int) -> Monthly | None:
    if step < 25 * day or ((months := np.diff(_months(times, day))) == 0).mean() > 0.02:
        return None
    calendar = Monthly.of(_usual_step(months[months > 0]), times, day)
    in_weeks = step % (7 * day) == 0 and np.mean(np.diff(times) == step) > 0.9
    return None if in_weeks and count_strays(calendar, times) else calendar


def opening_hours(weekdays: np.ndarray, hours: np.ndarray, day: int) -> WeeklyCycle:
    """The times of day `hours` on the `weekdays`, of which Monday is 0."""
    slots = np.sort(((weekdays[:, None] - THURSDAY) % 7 * day + hours).ravel())
    usual = {(0, 1, 2, 3, 4): "on weekdays", tuple(range(7)): "daily"}.get(tuple(weekdays.tolist()))
    name = usual or f"on {', '.join(WEEKDAY_NAMES[weekday] for weekday in weekdays)}"
    if len(hours) == 1:
        return WeeklyCycle(slots, 7 * day, len(weekdays), name)
    return WeeklyCycle(slots, 7 * day, len(hours), f"{len(hours):,} times {'a day' if name == 'daily' else name}")


def _weekly_cycles(times: np.ndarray, step: int, day: int) -> Candidates:
    """Some hours of some weekdays; or any times of one week, two, a quarter of 13 or a year of 52."""
    hours = _regular(times % day)
    weekdays = _regular((times // day + THURSDAY) % 7)
    if 2 * len(hours) > len(times):
        return
    days = [(0.0, np.arange(7)), (0.0 if weekdays.tolist() == [0, 1, 2, 3, 4] else MARGIN + 7 * math.log(2), weekdays)]
    cost = _slot_cost(hours, day)
    clock = [(cost and cost + MARGIN, hours)]
    if step < day <= 100 * len(times) * step and day % step == 0:
        clock.append((0.0, np.arange(hours[0] % step, day, step)))
    if step < 7 * day and (step <= day or len(weekdays) < 7):
        yield from ((one + other, opening_hours(on, at, day)) for one, on in days for other, at in clock)
    for weeks in (1, 2) if step < 14 * day else (13, 52):
        slots = _regular(times % (7 * weeks * day))
        length = 7 * weeks * day
        cost = 2 * MARGIN + _slot_cost(slots, length)
        name = f"{len(slots):,} times in {weeks} week{'s' * (weeks > 1)}"
        if weeks == 13 and sorted(np.diff(slots, append=slots[0] + length) / day) == [28, 28, 35]:
            # For a year or two, "the last Saturday of the month" gives the same dates. Retailers use weekends.
            cost = MARGIN * (1 if weekdays[0] >= 5 else 4)
            name = "in 4-4-5 weeks"
        if 2 * len(slots) <= len(times):
            yield cost, WeeklyCycle(slots, length, len(slots) * (4 if weeks == 13 else 1), name)


def _monthly_dates(times: np.ndarray, day: int) -> Candidates:
    """Some days of each month, or of each cycle of months, each by one of `_day_rules`."""
    days = np.unique(times // day)
    months = np.arange(*_months(times[[0, -1]], day) + np.array([-1, 2]))
    if len(days) > 10 * len(months):
        return
    dates, costs = _day_rules(int(months[0]), int(months[-1]))
    inside = (dates >= days[0]) & (dates <= days[-1])
    offsets = np.where(inside, dates - days[0], -1)
    for cycle in (cycle for cycle in (1, 2, 3, 6, 12) if 2 * cycle <= len(months) - 2):
        unexplained = np.zeros(days[-1] - days[0] + 2, bool)
        slots = []
        unexplained[days - days[0]] = True
        for phase in range(cycle):
            own = slice((phase - months[0]) % cycle, None, cycle)
            needed = np.maximum(0.6 * inside[:, own].sum(axis=1), 2)
            while ((hits := unexplained[offsets[:, own]].sum(axis=1)) >= needed).any():
                rule = int(np.argmax(hits * (hits >= needed) - costs / 100))
                slots.append((phase, rule))
                unexplained[offsets[rule, own]] = False
        if slots and unexplained.sum() <= MOST_STRAY * len(days):
            cost = (cycle > 1) * (MARGIN + cycle * math.log(2)) + sum(costs[rule] for _, rule in slots)
            count = len(slots)
            per_year = 12 * len(slots) // cycle
            usual = {(1, 1): "monthly", (2, 1): "twice a month", (1, 3): "quarterly", (1, 12): "yearly"}
            name = usual.get((count, cycle), f"{count} times a month" if cycle == 1 else f"{per_year} times a year")
            yield cost, Listed.of_dates(partial(_dates_by_rules, slots, cycle), per_year, times, day, name)


def _dates_by_rules(slots: list[tuple[int, int]], cycle: int, years: np.ndarray) -> np.ndarray:
    dates = _day_rules(12 * int(years[0]), 12 * int(years[-1]) + 11)[0]
    return np.concatenate([dates[rule, phase::cycle] for phase, rule in slots])


@lru_cache(16)
def _day_rules(first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The ways to name a day of a month: the day numbers (R, M) that they give in some months, and their nats (R,)."""
    months = np.arange(first, last + 1).astype("M8[M]")
    start = months.astype("M8[D]")
    end = (months + 1).astype("M8[D]") - 1
    nth = np.arange(31)[:, None]
    fixed = np.minimum(start + nth, end)
    rules = [(1.0, fixed[[30, 0, 14]]), (3.0, fixed), (5.0, end - nth[1:5])]
    rules += [(4.0, np.busday_offset(fixed[::-1], 0, "backward")), (4.0, np.busday_offset(fixed, 0, "forward"))]
    rules += [(5.5, np.busday_offset(start, nth[:10], "forward")), (5.5, np.busday_offset(end, -nth[:5], "backward"))]
    for weekday in WEEKDAY_NAMES:  # such as the third Friday, or the last
        rules += [(5.0, np.busday_offset(start, nth[:4], "forward", weekday))]
        rules += [(5.0, np.busday_offset(end, -nth[:1], "backward", weekday))]
    costs = np.concatenate([np.full(len(dates), cost) for cost, dates in rules])
    return np.concatenate([dates for _, dates in rules]).astype(np.int64), costs


def _yearly_dates(times: np.ndarray, step: int, day: int) -> Candidates:
    """The same days counted from each 1 January, or the same dates, which are days counted from each 1 March."""
    days = times // day
    for first_days in (partial(_year_starts, month, 0, None) for month in (0, 2)):
        offsets = np.unique(_days_into_year(days, first_days))
        # Daily data that lacks a few dates, such as Christmas, keeps its weeks if they count as gaps.
        if 1.5 * len(offsets) <= len(days) and len(offsets) < 0.9 * YEAR:
            calendar = _yearly(first_days, offsets, times, day, f"{len(offsets)} times a year")
            cost = 2 * MARGIN + _slot_cost(offsets, max(365, offsets[-1] - offsets[0] + 1))
            yield cost, calendar._replace(season=7) if step == day else calendar


def fiscal_years(times: np.ndarray, day: int) -> Candidates:
    """Years of 52 weeks that take a 53rd to keep near a date, each with the same periods, as 4-4-5 calendars do."""
    days = times // day
    weeks = np.diff(days) / 7
    # Weekly data is such a calendar only if it pauses once a year.
    regular = weeks.min(initial=3) >= 3 or 2 <= np.count_nonzero(weeks > 1) <= weeks.sum() / 52 + 1
    if (weeks % 1).any() or weeks.sum() < 53 or not regular:
        return
    weekday = int(days[0] + THURSDAY) % 7
    # A year ends on the last such weekday of a month, or on that nearest to its end. A period is dated by either end.
    usual = (-3, -6, -4, -7) if weekday in (0, 6) else (-4, -7, -3, -6)
    shifts = [*usual, *(shift for shift in sorted(range(-15, 16), key=abs) if shift not in usual)]
    starts = [partial(_year_starts, month, shift, WEEKDAY_NAMES[weekday]) for shift in shifts for month in range(12)]
    offsets = [np.unique(_days_into_year(days, first_days)) for first_days in starts]
    best = min(range(len(starts)), key=lambda at: (len(offsets[at]), offsets[at][0] > 0))
    slots = offsets[best]
    name = f"in years of 52 or 53 weeks, {len(slots)} periods each"
    cost = 2 * MARGIN + _slot_cost(slots, max(364, slots[-1] - slots[0] + 7)) + 0.5
    yield cost, _yearly(starts[best], slots, times, day, name)


def _yearly(first_days: Callable, offsets: np.ndarray, times: np.ndarray, day: int, name: str) -> Listed:
    return Listed.of_dates(lambda years: first_days(years)[:, None] + offsets, len(offsets), times, day, name)


def _year_starts(month: int, shift: int, weekday: str | None, years: np.ndarray) -> np.ndarray:
    """The day numbers `shift` days into a `month` of each year, moved on to the next `weekday`."""
    dates = (12 * years + month).astype("M8[M]").astype("M8[D]") + shift
    return (dates if weekday is None else np.busday_offset(dates, 0, "forward", weekday)).astype(np.int64)


def _days_into_year(days: np.ndarray, first_days: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    starts = first_days(np.arange(int(days[0] // YEAR) - 2, int(days[-1] // YEAR) + 2))
    return days - starts[np.searchsorted(starts, days, "right") - 1]


def _regular(phases: np.ndarray) -> np.ndarray:
    """The distinct phases, less the odd ones out, such as one Saturday session in years of trading."""
    values, counts = np.unique(phases, return_counts=True)
    return values[counts >= 0.05 * counts.max()]


def _most_common(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _months(times: np.ndarray, day: int) -> np.ndarray:
    return (times // day).astype("M8[D]").astype("M8[M]").astype(np.int64)
