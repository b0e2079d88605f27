"""A series table as arrays, each series on a grid with no holes that runs on into the future."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.formatting import moment
from tsfm_calib.core.frequency import Frequency, is_uneven, number_periods
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.core.tables import SeriesTable
from tsfm_calib.core.times import TimeCodec

FEW_ROWS = 8  # too few to show a frequency, if the panel's fits them too
STRAY_GAP = 200  # periods, and twice the rows of the series: a longer gap may set a few stray rows apart
STRAY_ROWS = 5
MAX_GAPS = 20_000_000  # periods without a row, in all series together, beyond ten times the rows


@dataclass
class Series:
    """One series. A position is an index into its arrays."""

    id: Any
    times: np.ndarray  # (at least T + H,) ticks
    y: np.ndarray  # (T,) from the first known value to the last, or to the time `as_of`; NaN in gaps
    covariates: dict[str, np.ndarray]  # and their estimates, each as long as `times`; text as the category's number
    season: int
    rows_ahead: int = 0  # periods from the end of y to the last row

    @property
    def last(self) -> int:
        """The position of its end, from which its future is forecast."""
        return len(self.y) - 1

    @property
    def last_known(self) -> int:
        """The position of the last known value. Only `as_of` puts the end after it."""
        return self.last - int(np.isnan(self.y[::-1]).argmin())

    def periods_until(self, time: int) -> int:
        """How many of its periods had ended by the tick `time`."""
        return min(len(self.y), int(np.searchsorted(self.times, time, "right")))


@dataclass
class SeriesPanel:
    """All the series of a table, with what it takes to write their ids and times as they came."""

    series: list[Series]
    codec: TimeCodec
    id_type: Any
    categories: dict[str, pd.Index]  # of each column of text, in the order in which time brought them
    frequencies: Counter[str]  # the number of series on each
    static: set[str] = field(default_factory=set)  # the covariates that are constant within each series

    def column(self, name: str, values: np.ndarray) -> Any:
        """The `values` of a covariate as the table had them."""
        if name not in self.categories:
            return values
        return self.categories[name].array.take(np.nan_to_num(values, nan=-1).astype(np.intp), allow_fill=True)

    def summary(self) -> str:
        """What was understood, in one line from which a person can catch a misreading."""
        latest = max(self.series, key=lambda series: series.times[series.last_known])
        ends = self.codec.decode([min(series.times[0] for series in self.series), latest.times[latest.last_known]])
        if self.codec.dated and not (ends.hour | ends.minute | ends.second).to_numpy().any():
            ends = ends.strftime("%Y-%m-%d")
        counts = self.frequencies.most_common()
        frequency = abbreviate((f"{count:,} {name}" for name, count in counts), 3) if counts[1:] else counts[0][0]
        whose = f" of {latest.id}" if len(self.series) > 1 else ""
        return (
            f"Understood {len(self.series):,} series, {frequency}, from {ends[0]} to {ends[1]}. "
            f"The last value{whose} is {latest.y[latest.last_known]:.10g}."
        )

    def ids(self, indices: np.ndarray) -> Any:
        """A column of ids, of the input's type."""
        return pd.Series([series.id for series in self.series], dtype=self.id_type).array.take(indices)

    def indices(self, ids: pd.Series) -> np.ndarray:
        """The inverse of `ids`."""
        codes, distinct = pd.factorize(ids)
        index = {str(series.id): at for at, series in enumerate(self.series)}
        return np.array([index[str(name)] for name in distinct], np.int64)[codes]

    def names(self, indices: Any) -> str:
        """The first few of some series, for a message."""
        return abbreviate(self.series[index].id for index in indices)

    def ends(self, indices: Any) -> np.ndarray:
        """(N, 2) the origins at the ends of some series."""
        return np.array([(index, self.series[index].last) for index in indices], np.int64).reshape(-1, 2)

    def cutoffs(self, origins: np.ndarray) -> np.ndarray:
        """(N,) the ticks of `origins`."""
        return np.array([self.series[index].times[position] for index, position in origins.tolist()], np.int64)


def arrange(
    table: SeriesTable, horizon: int, columns: Sequence[Sequence[str]] = (), *, as_of: int | None = None
) -> SeriesPanel:
    """The series of a table, in order of first appearance, with times for `horizon` periods more.

    `columns` holds for each covariate its name, and that of the column of its estimates if it has one. With the tick
    `as_of`, after which the table has no value, each series ends at the last time of its calendar that is not later.
    """
    frame = table.frame
    codec = TimeCodec.of(frame["ds"], exact=True)
    codes, ids = pd.factorize(frame["unique_id"])
    times = codec.encode(frame["ds"])
    order = np.lexsort((times, codes))
    repeated = (np.diff(codes[order], append=-1) == 0) & (np.diff(times[order], append=0) == 0)
    order = order[~repeated]
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    categories = {
        name: found for alike in columns if (found := _categories(frame, alike)) is not None for name in alike
    }
    names = list(dict.fromkeys(name for alike in columns for name in alike))
    values = {name: _numbers(frame[name], categories.get(name)) for name in ("y", *names)}
    if infinite := int(np.isinf(frame["y"].to_numpy(float)).sum()):
        note(f"{infinite:,} values are infinite, and count as missing.")

    # Series that have the same times, as most in a panel do, share one grid.
    keys = [times[rows].tobytes() for rows in groups]
    distinct = {key: times[rows] for key, rows in zip(keys, groups, strict=True)}
    usual = _Grid.of(max(distinct.values(), key=len), codec, table.frequency).frequency
    grids = {key: _Grid.of(own, codec, table.frequency, usual) for key, own in distinct.items()}
    _check_grids([grids[key] for key in keys], [times[rows] for rows in groups], list(ids), codec)
    lacking = {key: 0 if as_of is None else grids[key].periods_until(own, as_of) for key, own in distinct.items()}
    if as_of is not None:
        _check_as_of([lacking[key] for key in keys], rows=len(frame), latest=codec.decode([times.max()])[0])
    ticks = {key: grids[key].times(own, lacking[key] + horizon) for key, own in distinct.items()}

    series = []
    empty = []
    frequencies = Counter[str]()
    for name, key, rows in zip(ids, keys, groups, strict=True):
        grid = grids[key]
        filled = np.full((len(values), len(ticks[key])), np.nan)
        filled[:, grid.positions] = [column[rows[grid.kept]] for column in values.values()]
        known = np.flatnonzero(~np.isnan(filled[0]))
        if len(known) == 0:
            empty.append(name)
            continue
        last = known[-1] if as_of is None else np.searchsorted(ticks[key], as_of, "right") - 1
        covariates = dict(zip(names, filled[1:, known[0] :], strict=True))
        series.append(
            Series(
                id=name,
                times=ticks[key][known[0] :],
                y=filled[0, known[0] : last + 1],
                covariates=covariates,
                season=grid.frequency.season,
                rows_ahead=max(int(grid.positions[-1] - last), 0),
            )
        )
        frequencies[str(grid.frequency)] += 1
    if not series:
        raise InputError(f"The target has no value in any series. Name the right column with {Option('target')}.")
    if empty:
        note(f"Left out, as they have no value at all: {abbreviate(empty)}.")
    panel = SeriesPanel(series, codec, frame["unique_id"].dtype, categories, frequencies)
    if table.guessed:
        note(panel.summary())
    return panel


def _categories(frame: pd.DataFrame, names: Sequence[str]) -> pd.Index | None:
    """The texts of some columns, if they hold text. Later rows only add to the end, so they change no number."""
    text = [name for name in names if frame[name].dtype.kind not in "fiub"]
    if not text:
        return None
    if len(text) < len(names):
        raise InputError(f"Of {names[0]} and its estimates {names[1]}, only {text[0]} holds text. Make them alike.")
    first = pd.concat(frame["ds"].groupby(frame[name]).min() for name in names).groupby(level=0).min()
    return first.sort_values(kind="stable").index


def _numbers(column: pd.Series, categories: pd.Index | None) -> np.ndarray:
    if categories is not None:
        return np.where((codes := categories.get_indexer(column)) < 0, np.nan, codes)
    values = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


class _Grid(NamedTuple):
    """Where the rows of a series lie on its calendar. It takes no memory for the gaps."""

    frequency: Frequency
    kept: slice  # the rows that are not stray
    positions: np.ndarray  # of the kept rows
    uneven: bool  # the times fit no calendar well

    @classmethod
    def of(cls, times: np.ndarray, codec: TimeCodec, name: str | int | None, usual: Frequency | None = None) -> "_Grid":
        """Place rising, distinct `times` on the calendar that `name` gives, their own, or the panel's `usual` one."""
        frequency = Frequency.of_ticks(times, codec, name)
        if usual is not None and usual.holds(times) and _borrows(times, frequency, usual, name is not None):
            frequency = usual
        kept = _without_strays(frequency.periods(times))
        if kept != slice(0, len(times)) and frequency is not usual:  # the gap would pass for closing hours
            frequency = Frequency.of_ticks(times[kept], codec, name)
        periods = frequency.periods(times[kept])
        return cls(frequency, kept, number_periods(periods), is_uneven(periods))

    def periods_until(self, rows: np.ndarray, time: int) -> int:
        """At least the periods from the last of the kept `rows` to the tick `time`."""
        last = rows[self.kept][-1]
        return int(self.frequency.periods(np.array([last, time]))[0]) + 1 if time > last else 0

    def times(self, rows: np.ndarray, horizon: int) -> np.ndarray:
        """Every time of the grid, and `horizon` more. The times of the kept `rows` stay as they are."""
        counts = np.diff(self.positions, append=self.positions[-1] + 1 + horizon)
        ahead = np.arange(counts.sum()) - np.repeat(self.positions, counts)
        grid = self.frequency.after(np.repeat(rows[self.kept], counts), ahead)
        grid[self.positions] = rows[self.kept]
        return grid


def _borrows(times: np.ndarray, own: Frequency, usual: Frequency, named: bool) -> bool:
    """Whether a series that lies on the panel's calendar is too short or too sparse to show one of its `own`."""
    periods = usual.periods(times)
    if named or (len(times) < FEW_ROWS and (len(periods) == 0 or periods.min() <= 3)):
        return bool((periods >= 1).all())
    own_periods = own.periods(times)
    return is_uneven(own_periods) or (not own.holds(times) and np.mean(own_periods != 1) > 0.2)


def _without_strays(periods: np.ndarray) -> slice:
    """The rows less any few at either end that a vast gap sets apart."""
    rows = len(periods) + 1
    few = min(STRAY_ROWS, max(rows // 10, rows > 3))
    cuts = np.flatnonzero(periods > max(STRAY_GAP, 2 * rows)) + 1
    return slice(int(cuts[cuts <= few].max(initial=0)), int(cuts[cuts >= rows - few].min(initial=rows)))


def _check_as_of(lacking: list[int], *, rows: int, latest: Any) -> None:
    """Refuse an origin that lies far beyond the data. `lacking` are the periods from each series' last row to it."""
    if min(lacking) > max(STRAY_GAP, rows // len(lacking)) or sum(lacking) > MAX_GAPS + 10 * rows:
        raise InputError(
            f"{Option('as_of').name} lies up to {max(lacking) - 1:,} periods after the end of a series, and the last "
            f"row is at {moment(latest)}. Give an earlier time, or leave out the series that ended long ago."
        )


def _check_grids(grids: list[_Grid], times: list[np.ndarray], ids: list[Any], codec: TimeCodec) -> None:
    """Refuse grids that would be nearly all gaps, and say what was set aside or assumed."""
    gaps = np.array([grid.positions[-1] + 1 - len(grid.positions) for grid in grids], float)
    if gaps.sum() > MAX_GAPS + 10 * sum(map(len, times)):
        worst = int(gaps.argmax())
        at = int(np.diff(grids[worst].positions).argmax())
        start, end = codec.decode(times[worst][grids[worst].kept][at : at + 2])
        raise InputError(
            f"Series {ids[worst]} jumps from {start} to {end}. Its gaps come to {gaps[worst]:,.0f} periods, and all "
            f"series may have {MAX_GAPS:,} together. Mend the time, drop the rows on one side of the jump, or give a "
            f"longer {Option('frequency')}."
        )
    strays = [
        f"{name} at {time}"
        for name, own, grid in zip(ids, times, grids, strict=True)
        if len(grid.positions) < len(own)
        for time in codec.decode(np.delete(own, grid.kept))
    ]
    if strays:
        note(
            f"Set aside {len(strays):,} rows that lie far from the rest of their series: {abbreviate(strays)}. "
            "Check them."
        )
    if uneven := [name for name, grid in zip(ids, grids, strict=True) if grid.uneven]:
        note(
            f"The times are uneven in {abbreviate(uneven)}. "
            f"Each row counts as a period, and later ones take the usual step. {Option('frequency')} sets another, "
            f"and with {Option('duplicates', 'sum')} or count it gives the totals of sales or events."
        )
