"""Which columns say the series and the time of a row."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from tsfm_calib.io import names
from tsfm_calib.io.dates import CLOCK
from tsfm_calib.io.numbers import is_numeric
from tsfm_calib.io.table import Table, sample, spread
from tsfm_calib.io.timestamps import is_dated, lacks_time
from tsfm_calib.messages import InputError, abbreviate, note

ONLY_SERIES = "series"  # the id where a table names none
ROW_NUMBER = "row"  # as --time


def time_columns(table: Table, taken: Sequence[str] = ()) -> list[str]:
    """The column of times, or those that spell one together. None if nothing looks like one."""
    if "time" in table.reading:
        return [] if counts_rows(table) else table.named("time")
    frame = table.frame
    if "ds" in frame:
        return ["ds"]
    calendar = [next(table.usual([part], taken), "") for part in ("year", "month", "day", "hour", "minute")]
    usual = [name for name in table.usual(names.TIME, taken) if not _is_clock(frame[name])]
    dated = [name for name in usual if is_dated(frame[name])]
    dated = dated or [name for name in frame.columns[:50] if name not in taken and is_dated(frame[name])]
    if len(dated) > 1 and dated[0] not in usual:
        raise InputError(f"In {table.name}, the time may be {abbreviate(dated)}. Name its column with --time.")
    if dated:
        clocks = [name for name in frame.columns[:50] if name not in taken and _is_clock(frame[name])]
        whole_days = not any(":" in str(time).replace("00:00:00", "") for time in sample(frame[dated[0]], 20))
        return dated[:1] + (clocks[:1] if whole_days else [])
    if all(calendar[:2]):
        return calendar[: [*calendar, ""].index("")]
    return usual[:1]


def counts_rows(table: Table) -> bool:
    return table.asked("time") == [ROW_NUMBER] and table.find(ROW_NUMBER) is None


def _is_clock(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return False
    few = [str(text) for text in sample(column, 5)]
    return bool(few) and all(":" in text and CLOCK.fullmatch(text) for text in few)


def with_one_time(table: Table, columns: list[str]) -> tuple[Table, str]:
    """The table with a single column for a date and a clock time, or for year, month, day, hour and minute."""
    if len(columns) == 1:
        return table, columns[0]
    if len(columns) > 5:
        raise InputError(
            f"--time names {abbreviate(columns)}. Give one column, a date and a time, or year, month and day."
        )
    parts = [table.frame[name].astype("string").str.removesuffix(".0") for name in columns]
    if is_dated(table.frame[columns[0]]):
        parts[0], marks = parts[0].str.removesuffix(" 00:00:00"), " :::"
    else:
        marks = "-- :"
    text = parts[0]
    for mark, part in zip(marks, parts[1:], strict=False):
        text = text + mark + part.str.zfill(2)
    name = " + ".join(columns)
    return table.holding(table.frame.assign(**{name: text})), name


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
        counts = names.plain(name) == "id" and len(frame) > 2 and frame[name].is_unique and is_numeric(frame[name])
        if not counts or _repeats(keys):  # a database's key numbers the rows, not the series
            variables = [other for other in table.usual(["targetname"]) if frame[other].nunique() > 1]  # of Chronos
            return [name, *variables]
    if not keys or not (repeats := _repeats(keys)):
        return []
    texts = [name for name in frame.columns[:50] if name not in taken and is_label(frame[name])]
    fitting = [name for name in texts if 10 * _repeats([frame[name].array, *keys]) <= repeats]
    if len({_grouping(frame[name]) for name in fitting}) > 1:
        raise InputError(f"In {table.name}, a series may be named by {abbreviate(fitting)}. Name its column with --id.")
    return fitting[:1]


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
