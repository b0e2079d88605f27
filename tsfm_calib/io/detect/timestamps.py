"""Columns of times, as time stamps or whole numbers: one spelling for a whole table, and its time zone."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import takewhile
from typing import Any, NamedTuple, NoReturn
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfm_calib.core.frequency import Frequency
from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.core.times import TimeKind
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.dates import OFFSETS, THREE_PARTS, looks_like_date, parse_date, spaced_hours, split_range
from tsfm_calib.io.detect.names import DATE, MISSING, plain
from tsfm_calib.io.detect.periods import EPIWEEK, Code, Periods, as_periods, full_year, parse_code, season_years
from tsfm_calib.io.table import Table, as_text, sample

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
DIGIT_DATES = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
EXCEL_EPOCH = -25_569  # in days from 1970
EXCEL_DAYS = 30_000, 55_000  # 1982 to 2050
EPOCH_UNITS = 1e11, 1e14, 1e17  # above each, Unix times are in milliseconds, microseconds, nanoseconds
# What the name of a column says of the periods that it counts.
UNIT_WORDS = {
    EPIWEEK: "epi.?week|mmwr",
    "week": r"week|wk|ww|kw|\bcw|woy|woche|seman|semain|settim|uke|vecka",
    "dekad": "dekad",
}
UNIT_WORDS |= {"quarter": "quart|qtr|trimest|(y|r| )qq?$", "half": "half|semest", "day": "day|doy|ddd|julian"}
UNIT_WORDS |= {"month": r"month|mm|\b(mn?th|mon?|monat|mois|mes)\b"}
# Many zones share their offsets. Of those that fit, the first of these is taken, and otherwise any.
USUAL_ZONES = [
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax", "Sao_Paulo")),
    *(f"Europe/{city}" for city in ("London", "Berlin", "Helsinki")),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "America/Anchorage", "America/Santiago"),
]
ZONES_IN_NAMES = {"CET/CEST": "Europe/Berlin", "EET/EEST": "Europe/Helsinki", "WET/WEST": "Europe/Lisbon"}

Where = Callable[[int], str]


class Times(NamedTuple):
    """Distinct texts as times."""

    values: pd.Index
    ends: pd.Index | None = None  # if they are periods or ranges: the first moment after each
    unit: str | None = None  # if they are numbered periods


class TimeColumns(NamedTuple):
    columns: list[pd.Series]
    periods: pd.Series | None  # if the first column holds periods: their ends, by their distinct and rising starts
    unit: str | None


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


def has_period_codes(table: Table, name: str) -> bool:
    """Whether a column of times is of codes such as 202403, whose meaning depends on the others."""
    column = table.frame[name]
    if column.dtype.kind == "M" or (column.dtype.kind in "iu" and name == "ds"):
        return False
    few = [str(cell) for cell in sample(column, 5)]
    if all(re.fullmatch(r"[0-9]{5,8}", cell) for cell in few) and _with_slashes(np.array(few, int)):
        return True
    return any(re.fullmatch(r"(19|20)\d\d\D{0,2}\d{1,3}", cell) for cell in few)


def read_times(table: Table, names: Sequence[str], decode: bool = False) -> TimeColumns:
    """Columns with no empty cell as times. Those in text are read together, so that one spelling holds for all.

    Integers in a column `ds` are steps. With `decode`, they are dates if they jump as 20240131 and 20240201 do.
    """
    found = {name: _typed(table, name, decode) for name in names}
    first = table.frame[names[0]]
    starts = ends = unit = None
    if isinstance(first.dtype, pd.PeriodDtype):
        spans = pd.PeriodIndex(first.unique())
        starts = spans.start_time
        ends = (spans + 1).start_time
    if texts := [name for name, column in found.items() if column is None]:
        columns = [table.frame[name] for name in texts]
        cells = pa.chunked_array([chunk for column in columns for chunk in as_text(column).chunks], pa.large_string())
        distinct = pc.unique(cells)
        codes = pc.index_in(cells, distinct).to_numpy()

        def where(at: int) -> str:
            column, row = divmod(int(np.argmax(codes == at)), len(table.frame))
            return table.cell(texts[column], row)

        reading = table.reading | {"date_format": table.reading.get("date_format") or _counted_dates(table, texts[0])}
        values, own_ends, unit = parse_times(distinct, reading, where, unit_hint(table, texts[0]))
        for name, own in zip(texts, np.split(codes, len(texts)), strict=True):
            found[name] = pd.Series(values.take(own), table.frame.index)
        if texts[0] == names[0]:
            starts = values
            ends = own_ends
    return TimeColumns(list(found.values()), period_ends(starts, ends), unit)


def period_ends(starts: pd.Index | None, ends: pd.Index | None) -> pd.Series | None:
    return None if ends is None else pd.Series(ends, starts).groupby(level=0).max()


def unit_hint(table: Table, name: str) -> str | None:
    """The kind of period that codes such as 202403 count, if the layout, `--frequency` or a column's name says."""
    if "frequency" in table.reading:
        season = Frequency.of(pd.Index([0, 1]), table.reading["frequency"]).season
        if season in (2, 4, 12) or (season == 52 and "epi" not in name.lower() and "periods" not in table.roles):
            return {2: "half", 4: "quarter", 12: "month", 52: "week"}[season]
    named = (unit for unit, words in UNIT_WORDS.items() if re.search(words, name, re.IGNORECASE))
    return table.roles.get("periods") or next(named, None)


def _typed(table: Table, name: str, decode: bool) -> pd.Series | None:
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
        if decode and re.fullmatch(r"(19|20)\d{3,12}", str(column.min())):
            steps = np.diff(np.sort(column.unique()))
            if len(steps) and steps.min() < steps.max():
                return None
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


def parse_times(distinct: pa.Array, reading: Reading, where: Where, hint: str | None = None) -> Times:
    """Distinct texts as times. `where` says where one of them was found; `hint` is that of `unit_hint`."""
    pattern = reading.get("date_format")
    by_pattern = "%" in (pattern or "")
    if not by_pattern:
        with suppress(pa.ArrowInvalid):
            values = distinct.cast(pa.float64()).to_numpy(False)
            times = _from_numbers(values, distinct, pattern, where, hint)
            slashed = times.values.dtype.kind != "M" and _with_slashes(times.values.to_numpy())
            if not slashed or (pattern is None and len(set(np.diff(np.sort(values)))) < 2):  # even steps are a count
                return times
            dates = parse_times(pa.array(slashed), reading, where).values
            note(f"{where(0)}: such numbers are read as dates, this one as {dates[0]:%Y-%m-%d}.")
            return Times(dates)
        with suppress(pa.ArrowInvalid):
            return Times(pd.DatetimeIndex(distinct.cast(pa.timestamp("us")).to_numpy(False)))
    texts = [text.strip() for text in distinct.to_pylist()]
    if not by_pattern and (periods := _from_codes(texts, where, hint)):
        return periods
    texts = spaced_hours(texts)
    ends = []
    if split_range(texts[0]) and not (by_pattern and parse_date(texts[0], str(pattern))):
        ranges = [split_range(text) or (text, text) for text in texts]
        texts = [pair[0] for pair in ranges]
        ends = [pair[1] for pair in ranges]
    named = pattern if pattern not in ("excel", "unix") else None
    order = named or _order(texts + ends, lambda at: where(at % len(texts)))
    moments = [parse_date(text, order) for text in texts]
    if None in moments:
        bad = [at for at, moment in enumerate(moments) if moment is None]
        _refuse_time(where(next((at for at in bad if not texts[at].isdigit()), bad[0])), pattern)
    stamps = _stamps(moments, where, "timezone" in reading)
    return Times(stamps, stamps + _lengths(moments, ends, order) if ends and all(ends) else None)


def _refuse_time(cell: str, pattern: str | None = None) -> NoReturn:
    raise InputError(
        f"{cell}, which is not a date{f' as {pattern}' if pattern else ''} or a whole number like the rest. Mend it, "
        f"give its pattern with {Option('date_format')}, or name another column with {Option('time')}."
    )


def _lengths(starts: list[Any], ends: list[str], order: str) -> pd.TimedeltaIndex:
    """Of ranges. One that ends with a day or a month, and no time of day, takes in all of that."""
    lengths = []
    for start, text in zip(starts, ends, strict=True):
        code = parse_code(text)
        whole = as_periods([code], spelling="iso") if code else None
        end = whole.ends[0].astype("M8[us]").item() - timedelta(days=1) if whole else parse_date(text, order) or start
        lengths.append(end.replace(tzinfo=None) - start.replace(tzinfo=None) + timedelta(days=":" not in text))
    return pd.TimedeltaIndex([length if length.days >= 0 else length % timedelta(days=1) for length in lengths])


def _from_codes(texts: list[str], where: Where, hint: str | None) -> Times | None:
    """Texts that are all numbered periods, as their first days; or all spans of years, as their first years."""
    if hint in (None, "day") and (years := season_years(texts)):
        note(f"{where(0)}: such spans are read as their first years.")
        return Times(pd.Index(years))
    codes = list(filter(None, takewhile(bool, map(parse_code, texts))))
    is_iso = bool(re.fullmatch(r"\d{4}[-/]\d\d|\d\d[-/]\d{4}", texts[0]))
    if len(codes) < len(texts) or not (periods := as_periods(codes, hint, "iso" if is_iso else "other")):
        return None
    if np.isnat(periods.starts).any():
        _refuse_time(where(int(np.isnat(periods.starts).argmax())))
    is_evident = periods.unit in ("month", "quarter") and periods.unit in (codes[0].unit, hint or (is_iso and "month"))
    return _period_times(periods, None if is_evident else f"{where(0)}: such codes")


def _period_times(periods: Periods, subject: str | None) -> Times:
    if subject:
        note(f"{subject} are read as {periods.words}. This one begins on {periods.starts[0]}.")
    starts = pd.DatetimeIndex(periods.starts.astype("M8[us]"))
    ends = pd.DatetimeIndex(periods.ends.astype("M8[us]"))
    return Times(starts, ends, periods.unit)


def _from_numbers(values: np.ndarray, texts: pa.Array, pattern: str | None, where: Where, hint: str | None) -> Times:
    def refuse(bad: np.ndarray, why: str) -> None:
        if bad.any():
            raise InputError(f"{where(int(bad.argmax()))}, which is {why}.")

    refuse(~(np.abs(values) < 2.0**63), f"not a time. Mend it, or name another column with {Option('time')}")
    if pattern in ("excel", "unix"):
        if pattern == "excel":
            seconds = np.rint((values + EXCEL_EPOCH) * 86_400)
        else:
            seconds = values / 1000.0 ** np.searchsorted(EPOCH_UNITS, np.median(np.abs(values)))
        refuse(np.abs(seconds) > 6e10, f"not a date as {pattern}. Mend it, or change {Option('date_format')}")
        return Times(pd.DatetimeIndex(np.rint(seconds * 1e6).astype(np.int64).view("M8[us]")))
    if (values % 1).any() and (periods := _dotted_periods(values, texts.to_pylist(), hint)):
        return _period_times(periods, f"{where(0)}: such numbers")
    refuse(
        values % 1 != 0,
        f"not a whole number. For a spreadsheet's dates give {Option('date_format', 'excel')}, or see {Option('time')}",
    )
    whole = texts.cast(pa.int64()).to_numpy() if np.abs(values).max(initial=0) > 2**53 else values.astype(np.int64)
    if len(whole) and (dates := _digit_dates(whole)) is not None:
        note(f"{where(0)}: such numbers are read as dates, this one as {dates[0]}.")
        return Times(dates)
    if len(whole) and (periods := _digit_periods(whole, hint)):
        return _period_times(periods, f"{where(0)}: such numbers")
    if len(whole) and pattern is None and EXCEL_DAYS[0] < whole.min() <= whole.max() < EXCEL_DAYS[1]:
        note(
            f"{where(0)}: such numbers are read as steps. For a spreadsheet's dates, give "
            f"{Option('date_format', 'excel')}."
        )
    return Times(pd.Index(whole))


def _digit_dates(whole: np.ndarray) -> pd.Index | None:
    """Numbers such as 20240131, if all are dates from 1900 to 2099."""
    digits = len(str(whole[0]))
    if digits in DIGIT_DATES and 19 * 10 ** (digits - 2) <= whole.min() <= whole.max() < 21 * 10 ** (digits - 2):
        with suppress(ValueError):
            return pd.to_datetime(whole.astype(str), format=DIGIT_DATES[digits]).as_unit("us")
    return None


def _with_slashes(whole: np.ndarray) -> list[str] | None:
    """Numbers such as 31012024 or 240131 as 31/01/2024 and 24/01/31, if in some order all are dates."""
    if not len(whole) or not (whole.min() > 10**4 and 10**5 < whole.max() < 10**8):
        return None
    width = 6 if whole.max() < 10**6 else 8

    def texts() -> Iterator[str]:
        return (re.sub(r"(..)(..)", r"\1/\2/", f"{number:0{width}}", count=1) for number in whole)

    for order in ORDERS:
        if all((day := parse_date(text, order)) and 1900 <= day.year < 2100 for text in texts()):
            return list(texts())
    return None


def _digit_periods(whole: np.ndarray, hint: str | None) -> Periods | None:
    """Numbers such as 20241, 202452, 2024365 or 122024, if all are periods of the years 1900 to 2099."""
    if not 0 < whole.min() <= whole.max() < 2_100_000 or len(whole) > 200 * 366:
        return None
    texts = whole.astype(str).tolist()
    readings = []
    if whole.min() > 10_000:
        readings += [[Code(int(text[:4]), int(text[4:])) for text in texts]]
        readings += [[Code(int(text[-4:]), int(text[:-4])) for text in texts]] if len(set(whole // 10_000)) > 2 else []
    elif hint in ("week", "month") and 1000 < whole.min() <= whole.max() < 10_000 and len(set(whole // 100)) > 1:
        readings += [[Code(full_year(text[:2]), int(text[2:])) for text in texts]]
    for codes in readings:
        years = {code.year for code in codes}
        # Six digits are usual. Others could as well be a count, unless the year turns or a name says otherwise.
        if 1900 <= min(years) <= max(years) < 2100 and (hint or len(years) > 1 or len(texts[0]) == 6):
            periods = as_periods(codes, hint, "digits")
            is_count = periods and periods.unit == "month" and not hint and whole.max() < 10**5
            if periods and not is_count and not np.isnat(periods.starts).any():
                return periods
    return None


def _dotted_periods(values: np.ndarray, texts: list[str], hint: str | None) -> Periods | None:
    """Codes such as 2024.4, 2024.12 or 12.2024; or fractions of years that are whole months, as R writes them."""
    years = values.astype(int)
    fractions = values % 1
    if all(re.fullmatch(r"\d\d?\.(19|20)\d\d", text) for text in texts):
        numbers = years
        years = np.rint(fractions * 10_000)
    elif not 1600 < years.min() <= years.max() < 2200:
        return None
    elif fractions.min() == 0 or fractions.max() > 0.535:
        if (np.abs(12 * fractions - np.rint(12 * fractions)) > 0.01).any():
            return None
        numbers = np.rint(12 * fractions) + 1
        hint = "month"
    else:
        hundredths = (100 * fractions).round(1)
        numbers = hundredths / (1 if (hundredths % 10).any() else 10)
    if (numbers % 1).any():
        return None
    periods = as_periods([Code(int(year), int(number)) for year, number in zip(years, numbers, strict=True)], hint)
    return None if periods is None or np.isnat(periods.starts).any() else periods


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
        first = where(places[read["mdy"].index(None)])
        second = where(places[read["dmy"].index(None)])
        raise InputError(f"The dates mix day first and month first. {first}. {second}. Write them all in one way.")
    if not places:
        return "dmy"
    span = {order: max(read[order]) - min(read[order]) for order in fits}
    if "ymd" in fits and span["ymd"] > min(span.values()):  # rare, so only if it makes the dates lie closest
        fits.remove("ymd")
    if fits[:2] == ["dmy", "mdy"] and all(parts[at][2] == "." for at in places):
        note(f"{where(places[0])}: dates with dots are read day first. Otherwise give {Option('date_format', 'mdy')}.")
        fits.remove("mdy")
    monthly = [order for order in fits if all(date.day == 1 for date in read[order])]
    if len(fits) > 1 and len(monthly) == 1 and len(places) > 12 and len({d.month for d in read[monthly[0]]}) > 1:
        note(
            f"{where(places[0])}: read {ORDERS[monthly[0]]}, all dates begin a month. {Option('date_format')} says "
            "otherwise."
        )
        return monthly[0]
    for row, at in enumerate(places):
        if len({read[order][row] for order in fits}) > 1:
            ways = " or ".join(
                f"{read[order][row]:%d %B %Y} ({ORDERS[order]}: {Option('date_format', order)})" for order in fits
            )
            raise InputError(f"{where(at)}, which is ambiguous. It may be {ways}. Say which.")
    return fits[0]


def _stamps(moments: list[Any], where: Where, has_zone: bool) -> pd.DatetimeIndex:
    """Times with one offset from UTC keep it. Those with several keep their clock, in a zone that has these offsets."""
    found = [moment.utcoffset() for moment in moments]
    wall = np.array([datetime.replace(moment, tzinfo=None) for moment in moments], "M8[us]")
    if set(found) <= {None}:
        return pd.DatetimeIndex(wall)
    if None in found:
        raise InputError(f"{where(found.index(None))}, with no time zone, but other times have one. Give all or none.")
    offsets = np.array(found, "m8[us]")
    utc = pd.DatetimeIndex(wall - offsets).tz_localize(UTC)
    if has_zone or len(set(found)) == 1:
        return utc.tz_convert(moments[0].tzinfo)
    if zone := _fitting_zone(utc, offsets):
        note(
            f"{where(0)}: the offsets are those of {zone}, whose clock is kept. {Option('timezone')} names another "
            "zone."
        )
        return utc.tz_convert(zone)
    if (wall == wall.astype("M8[D]")).all():
        note(f"{where(0)}: the offsets fit no one zone, and all times are midnights, so they are read as days.")
        return pd.DatetimeIndex(wall)
    note(
        f"{where(0)}: the offsets fit no one zone, so the times are given in UTC. {Option('timezone')} names another "
        "zone."
    )
    return utc


def _fitting_zone(utc: pd.DatetimeIndex, offsets: np.ndarray) -> str | None:
    """A zone whose clocks are `offsets` ahead at the times `utc`."""
    tried = [(utc[at].to_pydatetime(), offsets[at].item()) for at in np.unique(offsets, return_index=True)[1]]

    def fits(name: str) -> bool:
        with suppress(KeyError):  # pandas may not know a zone that the system does
            if all(moment.astimezone(ZoneInfo(name)).utcoffset() == offset for moment, offset in tried):
                return bool((utc.tz_convert(name).tz_localize(None) - utc.tz_localize(None) == offsets).all())
        return False

    usual = next(filter(fits, USUAL_ZONES), None)
    return usual or next(filter(fits, sorted(name for name in available_timezones() if "/" in name)), None)


def _zone_column(table: Table) -> str | None:
    """The column that tells summer from winter time, by names such as EDT and EST."""
    for name in table.usual(names.ZONE):
        if table.frame[name].isin(list(OFFSETS)).all():
            return name
    return None


def with_zone_column(table: Table, wall: pd.Series) -> pd.Series:
    """Local times placed by a column that tells summer from winter time, if the table has one."""
    if wall.dtype.kind != "M" or wall.dt.tz is not None or (name := _zone_column(table)) is None:
        return wall
    if (wall == wall.dt.normalize()).all():  # days are the same in any zone
        return wall
    offsets = table.frame[name].astype(object).map(OFFSETS).to_numpy(np.int64).astype("m8[h]").astype("m8[us]")
    utc = (wall - offsets).dt.tz_localize("UTC")
    zone = table.reading.get("timezone") or (offsets.any() and _fitting_zone(pd.DatetimeIndex(utc), offsets)) or "UTC"
    note(f"The times of {table.name} are placed by its column {name}, and given in {zone}.")
    return utc.dt.tz_convert(zone)


def with_named_zone(table: Table, name: str, wall: pd.Series) -> Table:
    """The table with the zone that a column's name or cells give as "(CET/CEST)", if its clocks change among them."""
    written = f"{name} {table.frame[name].iloc[0]}"
    zone = next((zone for mark, zone in ZONES_IN_NAMES.items() if mark in written), None)
    if zone is None or "timezone" in table.reading or wall.dtype.kind != "M" or wall.dt.tz is not None:
        return table
    if wall.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").notna().all():
        return table
    note(f"The clocks change in {table.name}, so its times are placed in {zone}, as their column says.")
    return table.holding(table.frame, reading=table.reading | {"timezone": zone})


def in_zone(table: Table, times: pd.Series, others: list[pd.Series], empty: Any = False) -> pd.Series:
    """`times` in the zone of --timezone. `others` are the keys that tell a time's two rows from those of others.

    A time that the clocks skip is refused, or becomes NaT in the rows that are `empty`.
    """
    zone = table.reading.get("timezone")
    if zone is None or times.dtype.kind != "M":
        return times
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    is_summer = np.ones(len(times), bool)
    first = times.dt.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
    second = times.dt.tz_localize(zone, ambiguous=~is_summer, nonexistent="NaT")
    if (skipped := first.isna().to_numpy() & np.logical_not(empty)).any():
        row = int(skipped.argmax())
        raise InputError(
            f"In {table.name}, {table.place(row)} has the time {times.iloc[row]}, which the clocks of {zone} skip. "
            f"Mend it, or check {Option('timezone')}."
        )
    twice = ((first != second) & first.notna()).to_numpy()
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
    first = TimeKind.of(one)
    second = TimeKind.of(other)
    if first != second:
        hint = (
            f"Give {Option('date_format')}"
            if TimeKind.INTEGER in (first, second)
            else f"Give the {Option('timezone')} of those without"
        )
        raise InputError(f"{ones} are {first}, but {others} are {second}. {hint}, or write both in one way.")
