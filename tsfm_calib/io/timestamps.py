"""Columns of times, as time stamps or whole numbers: one spelling for a whole table, and its time zone."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfm_calib.io import names
from tsfm_calib.io.dates import OFFSETS, THREE_PARTS, looks_like_date, parse_date
from tsfm_calib.io.names import DATE, MISSING, plain
from tsfm_calib.io.table import Table, as_text, sample
from tsfm_calib.messages import InputError, note

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
DIGIT_DATES = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
EXCEL_EPOCH = -25_569  # in days from 1970
EXCEL_DAYS = 30_000, 55_000  # 1982 to 2050
EPOCH_UNITS = 1e11, 1e14, 1e17  # above each, Unix times are in milliseconds, microseconds, nanoseconds
Where = Callable[[int], str]


def is_dated(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return column.dtype.kind in "MO"
    few = sample(column, 20)
    return 2 * sum(looks_like_date(str(text)) for text in few) > len(few)


def lacks_time(column: pd.Series) -> np.ndarray:
    empty = column.isna().to_numpy()
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
        spelled = [text for text in column.dropna().unique() if len(str(text)) < 9 and str(text).lower() in MISSING]
        return empty | column.isin(spelled).to_numpy(bool) if spelled else empty
    return empty


def read_times(table: Table, names: Sequence[str]) -> list[pd.Series]:
    """Columns with no empty cell as times. Those in text are read together, so that one spelling holds for all."""
    found = {name: _typed(table, name) for name in names}
    if texts := [name for name, column in found.items() if column is None]:
        columns = [table.frame[name] for name in texts]
        cells = pa.chunked_array([chunk for column in columns for chunk in as_text(column).chunks], pa.large_string())
        distinct = pc.unique(cells)
        codes = pc.index_in(cells, distinct).to_numpy()

        def where(at: int) -> str:
            column, row = divmod(int(np.argmax(codes == at)), len(table.frame))
            return table.cell(texts[column], row)

        pattern = table.reading.get("date_format") or _counted_dates(table, texts[0])
        values = parse_times(distinct, pattern, where)
        for name, own in zip(texts, np.split(codes, len(texts)), strict=True):
            found[name] = pd.Series(values.take(own), table.frame.index)
    return list(found.values())


def _typed(table: Table, name: str) -> pd.Series | None:
    column = table.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype) or column.dtype == object:
        with suppress(pa.ArrowException, OverflowError):
            cells = pa.array(column)
            cells = cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells
            # Arrow would take times without a zone for UTC where others have one.
            if column.dtype != object or not pa.types.is_timestamp(cells.type):
                column = cells.to_pandas(date_as_object=False).set_axis(column.index)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind == "M":
        return column
    if column.dtype.kind in "iu" and name in ("ds", "cutoff") and "date_format" not in table.reading:
        return column if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" else column.astype(np.int64)
    return None


def _counted_dates(table: Table, name: str) -> str | None:
    """How a column that is called a date counts days or seconds, if its numbers are of the size for that."""
    if plain(name) not in DATE:
        return None
    few = pd.to_numeric(pd.Series(sample(table.frame[name]), dtype=object), errors="coerce").astype(float)
    seconds = few / 1000.0 ** np.searchsorted(EPOCH_UNITS, few)
    sizes = {"excel": few.between(*EXCEL_DAYS), "unix": seconds.between(3e8, 1.89e9)}  # more would be like 2024013109
    pattern = next((pattern for pattern, fits in sizes.items() if len(few) and fits.all()), None)
    if pattern:
        note(f"{table.cell(name, 0)}: such numbers are read as {pattern} dates. Call the column ds to keep them.")
    return pattern


def parse_times(distinct: pa.Array, pattern: str | None, where: Where) -> pd.Index:
    """Distinct texts as times. `where` says where one of them was found."""
    if "%" not in (pattern or ""):
        with suppress(pa.ArrowInvalid):
            return _from_numbers(distinct.cast(pa.float64()).to_numpy(False), distinct, pattern, where)
        with suppress(pa.ArrowInvalid):
            return pd.DatetimeIndex(distinct.cast(pa.timestamp("us")).to_numpy(False))
    texts = distinct.to_pylist()
    order = pattern if pattern and pattern not in ("excel", "unix") else _order(texts, where)
    moments = [parse_date(text, order) for text in texts]
    if None in moments:
        bad = [at for at, moment in enumerate(moments) if moment is None]
        at = next((at for at in bad if not texts[at].isdigit()), bad[0])
        raise InputError(
            f"{where(at)}, which is not a date{f' as {pattern}' if pattern else ''} or a whole number like the rest. "
            "Mend it, give its pattern with --date-format, or name another column with --time."
        )
    return _stamps(moments, where)


def _from_numbers(values: np.ndarray, texts: pa.Array, pattern: str | None, where: Where) -> pd.Index:
    def refuse(bad: np.ndarray, why: str) -> None:
        if bad.any():
            raise InputError(f"{where(int(bad.argmax()))}, which is {why}.")

    refuse(~(np.abs(values) < 2.0**63), "not a time. Mend it, or name another column with --time")
    if pattern in ("excel", "unix"):
        if pattern == "excel":
            seconds = np.rint((values + EXCEL_EPOCH) * 86_400)
        else:
            seconds = values / 1000.0 ** np.searchsorted(EPOCH_UNITS, np.median(np.abs(values)))
        refuse(np.abs(seconds) > 6e10, f"not a date as {pattern}. Mend it, or change --date-format")
        return pd.DatetimeIndex(np.rint(seconds * 1e6).astype(np.int64).view("M8[us]"))
    refuse(values % 1 != 0, "not a whole number. For a spreadsheet's dates give --date-format excel, or see --time")
    whole = texts.cast(pa.int64()).to_numpy() if np.abs(values).max(initial=0) > 2**53 else values.astype(np.int64)
    if len(whole) and (dates := _digit_dates(whole)) is not None:
        note(f"{where(0)}: such numbers are read as dates, this one as {dates[0]}.")
        return dates
    if len(whole) and pattern is None and EXCEL_DAYS[0] < whole.min() <= whole.max() < EXCEL_DAYS[1]:
        note(f"{where(0)}: such numbers are read as steps. For a spreadsheet's dates, give --date-format excel.")
    return pd.Index(whole)


def _digit_dates(whole: np.ndarray) -> pd.Index | None:
    """Numbers such as 20240131, if all are dates from 1900 to 2099."""
    digits = len(str(whole[0]))
    if digits in DIGIT_DATES and 19 * 10 ** (digits - 2) <= whole.min() <= whole.max() < 21 * 10 ** (digits - 2):
        with suppress(ValueError):
            return pd.to_datetime(whole.astype(str), format=DIGIT_DATES[digits]).as_unit("us")
    return None


def _order(texts: list[str], where: Where) -> str:
    """The one order of day, month and year in which the dates can be read."""
    parts = {at: found for at, text in enumerate(texts) if (found := THREE_PARTS.fullmatch(text.strip()))}
    days = {found[0][: found.end(4)]: at for at, found in reversed(parts.items()) if len(found[1]) < 4}
    days = dict(sorted(days.items(), key=lambda pair: pair[1]))
    if not days:
        return "dmy"
    read: dict[str, list[Any]] = {order: [parse_date(day, order) for day in days] for order in ORDERS}
    # Dates that no order can read are reported later.
    readable = [any(dates) for dates in zip(*read.values(), strict=True)]
    places = [at for at, fine in zip(days.values(), readable, strict=True) if fine]
    read = {order: [date for date, fine in zip(dates, readable, strict=True) if fine] for order, dates in read.items()}
    fits = [order for order, dates in read.items() if all(dates)]
    if not fits:
        first, second = (where(places[read[order].index(None)]) for order in ("mdy", "dmy"))
        raise InputError(f"The dates mix day first and month first. {first}. {second}. Write them all in one way.")
    if not places:
        return "dmy"
    span = {order: max(read[order]) - min(read[order]) for order in fits}
    if "ymd" in fits and span["ymd"] > min(span.values()):  # rare, so only if it makes the dates lie closest
        fits.remove("ymd")
    if fits[:2] == ["dmy", "mdy"] and all(parts[at][2] == "." for at in places):
        note(f"{where(places[0])}: dates with dots are read day first. Otherwise give --date-format mdy.")
        fits.remove("mdy")
    for row, at in enumerate(places):
        if len({read[order][row] for order in fits}) > 1:
            ways = " or ".join(
                f"{read[order][row]:%d %B %Y} ({ORDERS[order]}: --date-format {order})" for order in fits
            )
            raise InputError(f"{where(at)}, which is ambiguous. It may be {ways}. Say which.")
    return fits[0]


def _stamps(moments: list[Any], where: Where) -> pd.Index:
    """Times with one offset from UTC keep it; those with several are put in UTC."""
    offsets = [moment.utcoffset() for moment in moments]
    wall = np.array([datetime.replace(moment, tzinfo=None) for moment in moments], "M8[us]")
    if set(offsets) <= {None}:
        return pd.DatetimeIndex(wall)
    if None in offsets:
        raise InputError(
            f"{where(offsets.index(None))}, with no time zone, but other times have one. Give all or none."
        )
    zone = moments[0].tzinfo if len(set(offsets)) == 1 else UTC
    return pd.DatetimeIndex(wall - np.array(offsets, "m8[us]")).tz_localize(UTC).tz_convert(zone)


def _zone_column(table: Table) -> str | None:
    """The column that tells summer from winter time, by names such as EDT and EST."""
    for name in table.usual(names.ZONE):
        if table.frame[name].isin(list(OFFSETS)).all():
            return name
    return None


def with_zone_column(table: Table, wall: pd.Series) -> pd.Series:
    if wall.dtype.kind != "M" or wall.dt.tz is not None or (name := _zone_column(table)) is None:
        return wall
    if (wall == wall.dt.normalize()).all():  # days are the same in any zone
        return wall
    zone = table.reading.get("timezone", "UTC")
    note(f"The times of {table.name} are placed by its column {name}, and given in {zone}.")
    hours = table.frame[name].astype(object).map(OFFSETS).to_numpy(np.int64)
    return (wall - hours.astype("m8[h]")).dt.tz_localize("UTC")


def in_zone(table: Table, times: pd.Series, others: list[pd.Series]) -> pd.Series:
    """`times` in the zone of --timezone. `others` are the keys that tell a time's two rows from those of others."""
    zone = table.reading.get("timezone")
    if zone is None or times.dtype.kind != "M":
        return times
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    first, second = (times.dt.tz_localize(zone, ambiguous=np.full(len(times), s), nonexistent="NaT") for s in (1, 0))
    if first.isna().any():
        row = int(first.isna().to_numpy().argmax())
        raise InputError(
            f"In {table.name}, {table.place(row)} has the time {times.iloc[row]}, which the clocks of {zone} skip. "
            "Mend it, or check --timezone."
        )
    twice = (first != second).to_numpy()
    if not twice.any():
        return first
    keys = pd.DataFrame({at: key.array[twice] for at, key in enumerate([times, *others])})
    newest_first = (times.diff() < pd.Timedelta(0)).mean() > 0.5
    later = np.zeros(len(times), bool)
    later[twice] = keys.duplicated(keep="last" if newest_first else "first")
    note(
        f"{twice.sum():,} rows of {table.name} lie in the hour that comes twice in {zone}. "
        "Of two rows with one time, or where there is only one, the first counts as summer time."
    )
    return first.where(~later, second)


def check_same_clock(one: pd.Series, other: pd.Series, ones: str, others: str) -> None:
    first, second = (
        "whole numbers" if times.dtype.kind != "M" else f"time stamps with{'' if times.dt.tz else 'out'} a time zone"
        for times in (one, other)
    )
    if first != second:
        hint = "Give --date-format" if "whole numbers" in (first, second) else "Give the --timezone of those without"
        raise InputError(f"{ones} are {first}, but {others} are {second}. {hint}, or write both in one way.")
