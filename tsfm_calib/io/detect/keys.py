"""Which columns say the series and the time of a row."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile

import numpy as np
import pandas as pd

from tsfm_calib.core.frequency import is_within_day
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.dates import CLOCK
from tsfm_calib.io.detect.numbers import is_numeric
from tsfm_calib.io.detect.periods import MONTHS, ROMAN, full_year, in_english, season_years, years_of_weeks
from tsfm_calib.io.detect.timestamps import is_dated, lacks_time
from tsfm_calib.io.table import Table, sample, spread

ONLY_SERIES = "series"  # the id where a table names none
ROW_NUMBER = "row"  # as --time
DIGIT_CODE = r"(19|20)\d{3,6}"  # 20241 to 20240131
PART_ORDER = ["year", "half", "quarter", "period", "month", "dekad", "week", "day", "weekday", "hour", "minute"]
PART_DAYS = {"week": 7, "dekad": 10}  # within a month


def time_columns(table: Table, taken: Sequence[str] = ()) -> list[str]:
    """The column of times, or those that spell one together. None if nothing looks like one."""
    frame = table.frame
    if "time" in table.reading:
        named = [] if counts_rows(table) else table.named("time")
        return _with_year(table, named[0], taken) if len(named) == 1 else named
    if "ds" in frame or "time" in table.roles:
        return [table.roles.get("time", "ds")]
    usual = [name for name in table.usual(names.TIME, taken) if not _is_clock(frame[name])]
    dated = [name for name in usual if is_dated(frame[name])]
    dated = dated or [name for name in frame.columns[:50] if name not in taken and is_dated(frame[name])]
    if len(dated) > 1 and dated[0] not in usual:
        dated = _range_start(dated) or dated
        if len(dated) > 1:
            raise InputError(
                f"In {table.name}, the time may be {abbreviate(dated)}. Name its column with {Option('time')}."
            )
    parts = date_parts(table, taken)
    spelled = _spelling(frame, parts)
    if dated and dated[0] not in spelled:  # a year such as 2019/20 looks like a date itself
        return dated[:1] + _time_of_day(table, dated[0], parts, taken)
    likely = usual or [name for name in frame.columns[:1] if name not in taken and frame.shape[1] > 1 and not spelled]
    coded = [
        name for name in likely if all(re.fullmatch(DIGIT_CODE, str(code)) for code in sample(frame[name]) or [""])
    ]
    if coded and not {"month", "day"} <= parts.keys():
        return coded[:1] + _time_of_day(table, coded[0], parts, taken)
    return spelled or usual[:1]


def _range_start(dated: list[str]) -> list[str]:
    """The start, of two columns that are named as the ends of a range."""
    words = ("start|begin|from|von|anfang", "end|to$|until|bis")
    for ends in (dated, dated[::-1]) if len(dated) == 2 else ():
        if all(re.search(*pair, re.IGNORECASE) for pair in zip(words, ends, strict=True)):
            return ends[:1]
    return []


def _time_of_day(table: Table, date: str, parts: dict[str, str], taken: Sequence[str]) -> list[str]:
    """The columns of a clock time, or of the hour and minute, beside one of whole days."""
    frame = table.frame
    if any(":" in str(time).replace("00:00:00", "") for time in sample(frame[date], 20)):
        return []
    if clocks := [name for name in frame.columns[:50] if name not in taken and _is_clock(frame[name])]:
        return clocks[:1]
    if "hour" not in parts:
        return []
    clock = [parts[part] for part in ("hour", "minute") if part in parts]
    if "duplicates" in table.reading:
        return clock if is_within_day(table.reading.get("frequency", "daily")) else []
    # The hour of a daily peak is no part of the time: the days must repeat.
    others = [*table.usual([*names.ID, *names.CUTOFF]), *filter(table.find, table.asked("id"))]
    repeats = _repeats([frame[table.find(name)].array for name in (date, *others)])
    return clock if 2 * repeats >= len(frame) else []


def counts_rows(table: Table) -> bool:
    return table.asked("time") == [ROW_NUMBER] and table.find(ROW_NUMBER) is None


def _is_clock(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return False
    few = [str(text) for text in sample(column, 5)]
    return bool(few) and all(":" in text and CLOCK.fullmatch(text.split(" - ")[0]) for text in few)


def _part_numbers(column: pd.Series) -> np.ndarray:
    """The numbers in cells such as 3, III, Q3, 3rd quarter, March, FY20 or 2019/20; NaN for any other."""

    def number(text: str) -> float:
        if found := re.fullmatch(r"fy ?(\d\d)", text):
            return full_year(found[1])
        if found := re.fullmatch(r"(\d)(st|nd|rd|th|\.) [a-z]+", text):
            return int(found[1])
        if found := re.fullmatch(r"[a-z ]*(\d{1,4})(\.0|[-/]\d\d|[-/]\d{4})?", text):
            return int(found[1]) if len(found[1]) == 4 or found[2] in (None, ".0") else np.nan
        if text in ROMAN:
            return ROMAN.index(text) + 1
        return MONTHS.index(text[:3]) + 1 if text[:3] in MONTHS and text.rstrip(".").isalpha() else np.nan

    codes, distinct = pd.factorize(column)
    if (codes < 0).mean() >= 0.5 and part_of(str(column.name)) == "year":  # written beside its first period alone
        codes = codes[np.maximum.accumulate(np.where(codes < 0, 0, np.arange(len(codes))))]
    return np.array([*(number(in_english(str(cell)).lower()) for cell in distinct[:3000]), np.nan])[
        np.minimum(codes, 3000)
    ]


def part_of(name: str) -> str:
    return (names.date_part(name) or [""])[0]


def date_parts(table: Table, taken: Sequence[str]) -> dict[str, str]:
    """The columns that hold a part of a date, by that part. Each has such a name, and numbers in its range."""
    found: dict[tuple[str, str], str] = {}
    for name in sorted(table.frame.columns[:100], key=len):
        if name not in taken and (part := names.date_part(name)) and table.frame[name].dtype.kind != "M":
            numbers = _part_numbers(table.frame[name])
            if np.mean((numbers <= names.PARTS[part[0]][1]) & (numbers >= 1000 * (part[0] == "year"))) > 0.8:
                found.setdefault(part, name)
    prefix = next((prefix for part, prefix in found if part == "year"), "")
    return {part: name for (part, own), name in reversed(found.items()) if own in ("", prefix)}


def _spelling(frame: pd.DataFrame, parts: dict[str, str]) -> list[str]:
    """The finest date that a year and other `parts` spell."""
    if "year" not in parts:
        return []
    numbers = {part: _part_numbers(frame[name]) for part, name in parts.items()}
    tops = {part: np.nanmax(own) for part, own in numbers.items() if not _counts_on(numbers["year"], own)}
    in_month = {"day": 31, "week": 6 if len(set(numbers.get("month", ()))) > 1 else 0, "dekad": 3}
    choices = [["month", part] for part, most in in_month.items() if tops.get(part, np.inf) <= most]
    choices += [["day of year"], *([["week", "day"]] if tops.get("day", np.inf) <= 7 else [])]
    choices += [[part] for part in ("day", "week", "dekad", "month", "quarter", "half", "period")]
    chosen = next((one for one in choices if set(one) <= tops.keys() and (one != ["day"] or tops["day"] > 31)), None)
    if chosen == ["month", "day"]:
        chosen += takewhile(parts.__contains__, ("hour", "minute"))
    return [parts[part] for part in ("year", *chosen)] if chosen else []


def _counts_on(years: np.ndarray, numbers: np.ndarray) -> bool:
    """Whether the numbers run on through every turn of the year, as a count of all periods does."""
    ends = pd.Series(numbers).groupby(years).agg(["min", "max"]).to_numpy()
    return len(ends) > 1 and bool((ends[1:, 0] == ends[:-1, 1] + 1).all())


def _with_year(table: Table, name: str, taken: Sequence[str]) -> list[str]:
    """The column that --time names, and the other parts of its date if it is a week or the like of several years."""
    parts = date_parts(table, taken) if part_of(name) not in ("", "year") else {}
    spelled = _spelling(table.frame, parts)
    if name not in spelled or table.frame[spelled[0]].nunique() < 2:
        return [name]
    note(f"{name} is only a part of a date in {table.name}, so the time is taken from {abbreviate(spelled)}.")
    return spelled


def with_one_time(table: Table, columns: list[str]) -> tuple[Table, str]:
    """The table with a single column for a date and a clock time, or for a year and the finer parts of a date."""
    if len(columns) == 1:
        return table, columns[0]
    if len(columns) > 5:
        raise InputError(
            f"{Option('time')} names {abbreviate(columns)}. Give one column, a date and a time, or year, month and day."
        )
    frame = table.frame
    parts = [part_of(name) for name in columns]
    if "year" in parts and set(parts) <= set(PART_ORDER):
        by_size = np.argsort([PART_ORDER.index(part) for part in parts], kind="stable")
        parts = [parts[at] for at in by_size]
        columns = [columns[at] for at in by_size]
    cells = [frame[name].astype("string").str.removesuffix(".0") for name in columns]
    if np.isnan(_part_numbers(frame[columns[0]])).mean() > 0.5:  # a date, and then the time of day
        marks: Sequence[str] = " :::"
        cells[0] = cells[0].str.removesuffix(" 00:00:00")
        cells[0] = cells[0].str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    else:
        cells, marks = _dated_cells(table, columns, parts, cells)
    text = cells[0]
    for mark, cell in zip(marks, cells[1:], strict=False):
        text = text + mark + cell.str.zfill(2)
    name = " + ".join(columns)
    return table.holding(frame.assign(**{name: text})), name


def _dated_cells(
    table: Table, columns: list[str], parts: list[str], cells: list[pd.Series]
) -> tuple[list[pd.Series], Sequence[str]]:
    """A year and the finer parts as the pieces of a code or a date, and the marks between those."""

    def text(numbers: np.ndarray, otherwise: pd.Series) -> pd.Series:
        return pd.Series(numbers, otherwise.index).astype("Int64").astype("string").fillna(otherwise)

    years = _part_numbers(table.frame[columns[0]])
    numbers = _part_numbers(table.frame[columns[1]])
    cells[0] = text(_calendar_years(table, columns, years, numbers), cells[0])
    if len(columns) == 2:  # as they are, since a mark such as the Q of Q1 tells the kind of period
        return [cells[0], cells[1].replace({numeral.upper(): f"Q{at}" for at, numeral in enumerate(ROMAN, 1)})], " "
    cells[1] = text(numbers, cells[1])
    if parts[1] == "week":
        return [cells[0], cells[1].str.zfill(2) + "-" + cells[2]], ["-W"]
    if parts[1] != "month" and parts[1]:
        raise InputError(
            f"{Option('time')} names {abbreviate(columns)}. Give a year with one period, or with a month and a day."
        )
    cells[2] = text(1 + PART_DAYS.get(parts[2], 1) * (_part_numbers(table.frame[columns[2]]) - 1), cells[2])
    return cells, "-- :"


def _calendar_years(table: Table, columns: list[str], years: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The years, mended where they are seasons such as 2019/20, which run from week 40 to week 39."""
    # The order of the periods tells, so each is taken once where several series share it, and the oldest first.
    is_new = np.append(True, (np.diff(years) != 0) | (np.diff(numbers) != 0))
    steps = np.diff(numbers[is_new])
    forward = slice(None, None, -1 if (steps == -1).sum() > (steps == 1).sum() else 1)
    rows = np.flatnonzero(is_new)[forward]
    years = years_of_weeks(years[rows], numbers[rows])
    numbers = numbers[rows]
    years_on = np.diff(years)
    steps = np.diff(numbers)
    turns = np.flatnonzero((years_on == 1) & (steps == 1))
    wraps = (years_on == 0) & (steps < 0) & (numbers[1:] == 1)
    is_season = bool(season_years(table.frame[columns[0]].dropna().astype(str).unique()))
    if not wraps.any() or np.mean((steps == 1) | wraps) < 0.7:  # no order to go by
        if is_season and _spans_new_year(table.frame[columns[1]], numbers):
            raise InputError(
                f"In {table.name}, {columns[0]} spans two years, and the rows do not show with which {columns[1]} it "
                "begins. Sort them by time, or add a column of dates."
            )
    elif is_season:
        starts = numbers[np.flatnonzero(years_on == 1) + 1]
        years = years + (numbers < (starts.min() if len(starts) else numbers[0]))
    elif len(turns) > np.sum((years_on == 1) & (steps < 0)):  # fewer may be where one series ends and the next begins
        raise InputError(
            f"In {table.name}, {columns[0]} changes at {table.place(rows[turns[0] + 1])}, in the middle of the count "
            f"of {columns[1]}, so it is not the year of the calendar. Write it as 2023/24, or add a column of dates."
        )
    return years[forward][np.cumsum(is_new) - 1]


def _spans_new_year(periods: pd.Series, numbers: np.ndarray) -> bool:
    """Whether a season's periods are those of the calendar, on both sides of a new year, and not counted from 1."""
    known = np.unique(numbers[~np.isnan(numbers)])
    if len(known) < 2 or known[0] != 1 or known[-1] < 12:
        return False
    return np.diff(known).max() > 4 or in_english(str(periods.iloc[0])).lower()[:3] in MONTHS


def check_filled(table: Table, name: str, what: str) -> None:
    column = table.frame[name]
    empty = lacks_time(column) if what != "id" else column.isna().to_numpy()
    if empty.any():
        raise InputError(
            f"In {table.name}, {empty.sum():,} rows have no {what} in column {name}, first "
            f"{table.place(int(empty.argmax()))}. Fill them in or remove them."
        )


def id_columns(table: Table, moments: Sequence[pd.Series], taken: Sequence[str] = ()) -> list[str]:
    """The columns that name a row's series: those asked for, the usual one, or text that tells equal times apart."""
    if "id" in table.reading:
        return table.named("id")
    if table.ids or "unique_id" in table.frame:
        return table.ids or ["unique_id"]
    frame = table.frame
    keys = [moment.array for moment in moments]
    for name in table.usual(names.ID, taken):
        may_count = names.plain(name) == "id" or table.levels  # under several header rows, the index takes their name
        counts = may_count and len(frame) > 2 and frame[name].is_unique and is_numeric(frame[name])
        if not counts or _repeats(keys):  # a database's key numbers the rows, not the series
            variables = [other for other in table.usual(["targetname"]) if frame[other].nunique() > 1]  # of Chronos
            return [name, *variables]
    if not keys or not (repeats := _repeats(keys)):
        return []
    texts = [name for name in frame.columns[:50] if name not in taken and is_label(frame[name])]
    fitting = [name for name in texts if 10 * _repeats([frame[name].array, *keys]) <= repeats]
    if not fitting and table.layout == "SDMX":  # its dimensions stand before the time
        varying = [name for name in texts if name in frame.loc[:, : table.roles["time"]] and frame[name].nunique() > 1]
        groupings = [_grouping(frame[name]) for name in varying]  # a code and its label are one dimension
        return [name for at, name in enumerate(varying) if groupings[at] not in groupings[:at]]
    if len({_grouping(frame[name]) for name in fitting}) > 1:
        raise InputError(
            f"In {table.name}, a series may be named by {abbreviate(fitting)}. Name its column with {Option('id')}."
        )
    return fitting[:1]


def row_keys(table: Table, *, least_share: float) -> list[str]:
    """The columns that may pass for ids, but have so many distinct values for each row that they name no series."""
    frame = table.frame
    if len(frame) <= 20:
        return []
    others = set(table.usual(name for name in names.ID if name != "id"))
    likely = [name for name in frame.columns[:50] if names.plain(name) == "id" or is_label(frame[name])]
    return [name for name in likely if name not in others and frame[name].nunique() >= least_share * len(frame)]


def is_identifier(column: pd.Series, times: pd.Series | None, *, among_events: bool) -> bool:
    """Whether a column of numbers identifies or counts its rows, as that of receipts does, and measures nothing."""
    name = names.words(str(column.name))
    is_evident = bool(names.IDENTIFIER.fullmatch(name) or (among_events and names.REFERENCE.fullmatch(name)))
    is_named = bool(names.COUNTER.fullmatch(name))
    if not (is_evident or is_named or among_events):
        return False
    values = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    if values.isna().all() or (values.dropna() % 1 != 0).any():
        return False
    if is_evident or times is None:
        return is_evident
    spans = values.groupby(times.array).agg(["min", "max"]).dropna().to_numpy()
    steps = np.diff(np.unique(values.dropna()))
    rises = len(spans) > 1 and len(steps) >= max(4, len(spans) / 10) and np.mean(spans[1:, 0] >= spans[:-1, 1]) >= 0.9
    return bool(rises and ((is_named and among_events) or np.mean(steps == 1) > 0.8))


def is_label(column: pd.Series) -> bool:
    """Whether a column holds names, or codes with leading zeros."""
    if column.dtype.kind != "O" or column.isna().any():
        return False
    coded = any(re.fullmatch(r"0\d+", str(text)) for text in sample(column, 50))
    return coded or not (is_numeric(column) or is_dated(column))


def _repeats(keys: list) -> int:
    with suppress(TypeError):  # cells that hold lists
        return int(pd.DataFrame(dict(enumerate(keys)), copy=False).duplicated().sum())
    return len(keys[0])


def _grouping(column: pd.Series) -> bytes:
    return pd.factorize(column)[0].tobytes()


def ids(table: Table, columns: list[str]) -> pd.Series:
    """Each row's series. Several columns are joined by slashes."""
    frame = table.frame
    for name in columns:
        check_filled(table, name, "id")
    if len(columns) == 1:
        return _as_typed(table, frame[columns[0]]) if table.unit else frame[columns[0]]
    if not columns:
        return pd.Series(spread([ONLY_SERIES], np.zeros(len(frame), np.int8)), frame.index)
    codes, distinct = pd.MultiIndex.from_frame(frame[columns]).factorize()
    joined = ["/".join(map(str, parts)) for parts in distinct]
    if len(set(joined)) < len(joined):
        raise InputError(
            f"Joined by slashes, {abbreviate(columns)} give two series one name. Add an id column of your own."
        )
    return pd.Series(spread(joined, codes), frame.index)


def _as_typed(table: Table, column: pd.Series) -> pd.Series:
    """Ids from a file that people may have edited. Two encodings of one accent are one id; near misses are told."""
    codes, distinct = pd.factorize(column)
    same: dict[str, str] = {}
    spelled = [same.setdefault(unicodedata.normalize("NFC", name), name) for name in distinct]
    similar: dict[str, list[str]] = {}
    for name in same.values():
        similar.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), []).append(name)
    if twins := [" and ".join(group) for group in similar.values() if len(group) > 1]:
        note(f"In {table.name}, these ids are nearly the same, and count as different series: {abbreviate(twins)}.")
    return column if len(same) == len(distinct) else pd.Series(spread(spelled, codes), column.index)
