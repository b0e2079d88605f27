"""A series table as arrays, each series on the grid of its own calendar.

The times of one series as a grid with no holes, which runs on into the future.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.frequency import Calendar, Even, infer_calendar
from tsfm_calib.messages import InputError, abbreviate, note

FEW_ROWS = 8  # too few to show a frequency, if the panel's fits them too
STRAY_GAP = 200  # periods, and twice the rows of the series: a longer gap may set a few stray rows apart
STRAY_ROWS = 5


class Clock:
    """Converts between a column of times and int64."""

    def __init__(self, times: pd.Series) -> None:
        self.dtype = times.dtype
        self.zone = getattr(times.dtype, "tz", None)
        dated = times.dtype.kind == "M"
        fine = dated and times.dt.unit == "ns" and bool(times.dt.nanosecond.any())
        self.unit = "ns" if fine else "us"  # nanoseconds overflow between dates 292 years apart
        self.day = 86_400 * 10 ** (9 if fine else 6) if dated else None

    def numbers(self, times: Any) -> np.ndarray:
        if self.day is None:
            return np.asarray(times, np.int64)
        return pd.DatetimeIndex(times).as_unit(self.unit).asi8

    def times(self, numbers: np.ndarray) -> pd.Index:
        if self.day is None:
            return pd.Index(numbers)
        times = pd.DatetimeIndex(numbers.view(f"M8[{self.unit}]"))
        return (times if self.zone is None else times.tz_localize("UTC").tz_convert(self.zone)).astype(self.dtype)

    def to_wall(self, numbers: np.ndarray) -> np.ndarray:
        return self.numbers(self.times(numbers).tz_localize(None))

    def from_wall(self, numbers: np.ndarray) -> np.ndarray:
        times = pd.DatetimeIndex(numbers.view(f"M8[{self.unit}]"))
        summer = np.ones(len(times), bool)
        return self.numbers(times.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward"))


class Layout(NamedTuple):
    """Where the rows of a series lie on its calendar. It takes no memory for the gaps."""

    calendar: Calendar
    by_wall: bool  # the calendar follows the local clock through its changes, not elapsed time
    kept: slice  # the rows that are not stray
    places: np.ndarray  # of the kept rows on the grid
    uneven: bool  # the times fit no calendar well


def lay_out(times: np.ndarray, clock: Clock, panel: Layout | None = None) -> Layout:
    """Place rising, distinct `times`. A series of few rows takes the calendar of `panel` if it fits."""
    wall = times if clock.zone is None else clock.to_wall(times)
    if panel and len(times) < FEW_ROWS and _fits(panel.calendar, wall if panel.by_wall else times):
        calendar, by_wall = panel.calendar, panel.by_wall
    else:
        calendar, by_wall = _calendar(times, wall, clock)
    kept = _without_strays(calendar.periods(wall if by_wall else times))
    if kept != slice(0, len(times)):  # the gap would pass for closing hours
        calendar, by_wall = _calendar(times[kept], wall[kept], clock)
    periods = calendar.periods((wall if by_wall else times)[kept])
    steps = np.maximum(1, np.rint(periods)).astype(np.int64)
    uneven = len(steps) > 0 and bool(np.mean(np.abs(periods - steps) > 0.1) > 0.05)
    return Layout(calendar, by_wall, kept, np.append(0, np.cumsum(steps)), uneven)


def grid_times(times: np.ndarray, layout: Layout, clock: Clock, horizon: int) -> np.ndarray:
    """Every time of the grid, and `horizon` more. The kept rows of `times` stay as they are."""
    times = times[layout.kept]
    counts = np.diff(layout.places, append=layout.places[-1] + 1 + horizon)
    ahead = np.arange(counts.sum()) - np.repeat(layout.places, counts)
    grid = layout.calendar.after(np.repeat(clock.to_wall(times) if layout.by_wall else times, counts), ahead)
    grid = clock.from_wall(grid) if layout.by_wall else grid
    grid[layout.places] = times
    return grid


def _calendar(times: np.ndarray, wall: np.ndarray, clock: Clock) -> tuple[Calendar, bool]:
    if clock.zone is not None and clock.day is not None:
        calendar = infer_calendar(np.unique(wall), clock.day)
        by_elapsed_time = isinstance(calendar, Even) and calendar.step <= clock.day // 24
        if not by_elapsed_time and len(np.unique(wall % clock.day)) <= len(np.unique(times % clock.day)):
            return calendar, True
    return infer_calendar(times, clock.day), False


def _fits(calendar: Calendar, times: np.ndarray) -> bool:
    periods = calendar.periods(times)
    on_it = (calendar.after(times, np.zeros_like(times)) == times).all() and (periods == np.rint(periods)).all()
    return bool(on_it and (len(periods) == 0 or 1 <= periods.min() <= 3))


def _without_strays(periods: np.ndarray) -> slice:
    """The rows less any few at either end that a vast gap sets apart."""
    rows = len(periods) + 1
    few = min(STRAY_ROWS, max(rows // 10, rows > 3))
    cuts = np.flatnonzero(periods > max(STRAY_GAP, 2 * rows)) + 1
    return slice(int(cuts[cuts <= few].max(initial=0)), int(cuts[cuts >= rows - few].min(initial=rows)))


MAX_GAPS = 20_000_000  # periods without a row, in all series together, beyond ten times the rows


@dataclass
class Series:
    id: Any
    times: np.ndarray  # (at least T + H,) int64
    y: np.ndarray  # (T,) from the first known value to the last; NaN in gaps
    extra: dict[str, np.ndarray]  # covariates and their estimates, each as long as `times`
    season: int


@dataclass
class SeriesPanel:
    series: list[Series]
    clock: Clock
    id_type: Any

    def ids(self, indices: np.ndarray) -> Any:
        """A column of ids, of the input's type."""
        return pd.Series([series.id for series in self.series], dtype=self.id_type).array.take(indices)


def arrange(frame: pd.DataFrame, horizon: int, columns: Sequence[str] = ()) -> SeriesPanel:
    """The series of a canonical table, in order of first appearance, with times for `horizon` periods more."""
    clock = Clock(frame["ds"])
    codes, ids = pd.factorize(frame["unique_id"])
    times = clock.numbers(frame["ds"])
    order = np.lexsort((times, codes))
    repeated = (np.diff(codes[order], append=-1) == 0) & (np.diff(times[order], append=0) == 0)
    order = order[~repeated]
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    values = {name: _numbers(frame, name) for name in ("y", *columns)}
    if infinite := int(np.isinf(frame["y"].to_numpy(float)).sum()):
        note(f"{infinite:,} values are infinite, and count as missing.")

    # Series that have the same times, as most in a panel do, share one layout and one grid.
    keys = [times[rows].tobytes() for rows in groups]
    distinct = {key: times[rows] for key, rows in zip(keys, groups, strict=True)}
    longest = lay_out(max(distinct.values(), key=len), clock)
    layouts = {key: lay_out(own, clock, longest) for key, own in distinct.items()}
    _check_layouts([layouts[key] for key in keys], [times[rows] for rows in groups], list(ids), clock)
    grids = {key: grid_times(own, layouts[key], clock, horizon) for key, own in distinct.items()}

    series, empty = [], []
    for name, key, rows in zip(ids, keys, groups, strict=True):
        layout, grid = layouts[key], grids[key]
        filled = np.full((len(values), len(grid)), np.nan)
        filled[:, layout.places] = [column[rows[layout.kept]] for column in values.values()]
        known = np.flatnonzero(~np.isnan(filled[0]))
        if len(known) == 0:
            empty.append(name)
            continue
        extra = dict(zip(columns, filled[1:, known[0] :], strict=True))
        y = filled[0, known[0] : known[-1] + 1]
        series.append(Series(name, grid[known[0] :], y, extra, layout.calendar.season))
    if not series:
        raise InputError("The target has no value in any series. Name the right column with --target.")
    if empty:
        note(f"Left out, as they have no value at all: {abbreviate(empty)}.")
    return SeriesPanel(series, clock, frame["unique_id"].dtype)


def _numbers(frame: pd.DataFrame, name: str) -> np.ndarray:
    try:
        values = frame[name].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The covariate {name} is not numeric. Give each category a column of 0 and 1.") from None
    return np.where(np.isfinite(values), values, np.nan)


def _check_layouts(layouts: list[Layout], times: list[np.ndarray], ids: list[Any], clock: Clock) -> None:
    """Refuse grids that would be nearly all gaps, and say what was set aside or assumed."""
    gaps = np.array([layout.places[-1] + 1 - len(layout.places) for layout in layouts], float)
    if gaps.sum() > MAX_GAPS + 10 * sum(map(len, times)):
        worst = int(gaps.argmax())
        at = int(np.diff(layouts[worst].places).argmax())
        start, end = clock.times(times[worst][layouts[worst].kept][at : at + 2])
        raise InputError(
            f"Series {ids[worst]} jumps from {start} to {end}. Its gaps come to {gaps[worst]:,.0f} periods, and all "
            f"series may have {MAX_GAPS:,} together. Mend the time, or drop the rows on one side of the jump."
        )
    strays = [
        f"{name} at {time}"
        for name, own, layout in zip(ids, times, layouts, strict=True)
        if len(layout.places) < len(own)
        for time in clock.times(np.delete(own, layout.kept))
    ]
    if strays:
        note(
            f"Set aside {len(strays):,} rows that lie far from the rest of their series: {abbreviate(strays)}. "
            "Check them."
        )
    if uneven := [name for name, layout in zip(ids, layouts, strict=True) if layout.uneven]:
        note(
            f"The times are uneven in {abbreviate(uneven)}. "
            "Each row counts as a period, and later ones take the usual step."
        )
