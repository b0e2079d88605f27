"""A table as it was found: its cells, the keywords to read it by, and how to point at its columns and rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.messages import InputError, Option, abbreviate
from tsfm_calib.io.detect.names import plain

# Text stays in Arrow's memory. From pandas 3 on, that is the default.
TEXT = pd.StringDtype("pyarrow") if pd.Series([""]).dtype == object else pd.Series([""]).dtype
STORED_TEXT = pa.array(pd.array([""], TEXT)).type  # pandas 2.1 takes no other
PERIOD_TYPE = pa.array(pd.array([], "period[D]")).type.extension_name  # making one lets Arrow read them
NO_ID = "none"  # as --id
FILE = "file"  # as --id or --cutoff, for a table in many files
FILE_ROWS = 10**10  # in such a table's index, the distance from one file to the next


@dataclass
class Table:
    frame: pd.DataFrame  # its column names are distinct strings
    name: str  # for messages
    reading: Reading
    unit: str | None = None  # "line" or "row" for a file of text cells, whose index then holds their numbers
    separator: str | None = None
    ids: list[str] = field(default_factory=list)  # the columns that name a series, where the layout tells
    tasks: dict[str, str] = field(default_factory=dict)  # hubverse task columns that have one value, and that value
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # each column's names in a header of several rows
    layout: str | None = None
    roles: dict[str, str] = field(default_factory=dict)  # what a known layout says of it: see `layouts.Layout`
    keeps_index: bool = False  # the index is the user's own
    start: int = 0  # rows before these, if they are a piece of a larger table
    files: list[str] = field(default_factory=list)  # if it is in many. Its index then says each row's file and line

    def holding(self, frame: pd.DataFrame, **changes: Any) -> "Table":
        return replace(self, frame=frame, **changes)

    def without(self, keywords: Iterable[str]) -> "Table":
        spent = set(keywords)
        return self.holding(self.frame, reading={key: value for key, value in self.reading.items() if key not in spent})

    @property
    def file_numbers(self) -> np.ndarray:
        """(N,) each row's place among the `files`."""
        return self.frame.index.to_numpy() // FILE_ROWS if self.files else np.zeros(len(self.frame), int)

    def place(self, row: int) -> str:
        if self.files:
            number, line = divmod(self.frame.index[row], FILE_ROWS)
            return f"{self.unit or 'row'} {line:,} of {self.files[number]}"
        return f"{self.unit} {self.frame.index[row]:,}" if self.unit else f"row {self.start + row + 1:,}"

    def cell(self, column: str, row: int) -> str:
        value = str(self.frame[column].iloc[row])
        return f"In {self.name}, {self.place(row)}, column {column} has {value[:60]!r}"

    @cached_property
    def _by_plain_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for column in self.frame.columns:
            found.setdefault(plain(column), []).append(column)
        return found

    def usual(self, names: Iterable[str], taken: Iterable[str | None] = ()) -> Iterator[str]:
        """The columns that have one of the plain `names`, in their order; of `Y` and `y`, `y` first."""
        used = set(taken)
        for name in names:
            spellings = sorted(self._by_plain_name.get(name, []), key=lambda column: not column.islower())
            yield from (column for column in spellings if column not in used)

    def find(self, name: object) -> str | None:
        """The column that the user means by `name`."""
        if str(name) in self.frame.columns:
            return str(name)
        close = self._by_plain_name.get(plain(name)) or self.under(name)
        return close[0] if len(close) == 1 else None

    def under(self, name: object) -> list[str]:
        """The columns that have `name` in one row of a header of several, as each ticker has a Close."""
        return [
            column for column, parts in self.levels.items() if plain(name) in map(plain, parts) and column in self.frame
        ]

    def asked(self, keyword: str) -> list[str]:
        """The names that a keyword gives: one, a list, or several joined by commas."""
        given: Any = self.reading.get(keyword, [])
        names = [str(name) for name in (given if isinstance(given, list | tuple | pd.Index) else [given])]
        if keyword == "id" and names == [NO_ID] and NO_ID not in self.frame:
            return []
        return [part.strip() for name in names for part in ([name] if name in self.frame else name.split(","))]

    def fits(self, keyword: str) -> bool:
        """Whether the table has the columns that a keyword names."""
        return all(self.find(name) or self.under(name) for name in self.asked(keyword))

    def named(self, keyword: str) -> list[str]:
        """The columns that a keyword names."""
        found = [[] if self.find(name) else self.under(name) for name in self.asked(keyword)]
        found = [own or [self.column(name, keyword)] for name, own in zip(self.asked(keyword), found, strict=True)]
        return list(dict.fromkeys(column for own in found for column in own))

    def column(self, name: str, keyword: str) -> str:
        """The column `name`, which the user gave as `keyword`."""
        if (found := self.find(name)) is None:
            raise InputError(f"{Option(keyword)} names {name}, but {self.name} has no such column. {self.listing}")
        return found

    @property
    def listing(self) -> str:
        return f"Its columns are {abbreviate(self.frame.columns, 25)}."


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """A frame that shares Arrow's memory where it can."""
    texts = (pa.string(), pa.large_string())
    fields = [one.with_type(STORED_TEXT) if one.type in texts else one for one in table.schema]
    table = table.cast(pa.schema(fields, table.schema.metadata))
    frame = table.to_pandas(types_mapper={STORED_TEXT: TEXT}.get, date_as_object=False, split_blocks=True)
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    if any(_holds_periods(table.schema.field(name)) for name in stored if name in table.column_names):
        levels = [table[name].to_pandas() for name in stored]  # Arrow would give the periods of an index as numbers
        frame = frame.set_index(levels).rename_axis(frame.index.names)
    return frame


def _holds_periods(column: pa.Field) -> bool:
    return getattr(column.type, "extension_name", "") == PERIOD_TYPE


def as_text(column: pd.Series) -> pa.ChunkedArray:
    """A column's values as Arrow strings."""
    cells = pa.array(column if isinstance(column.dtype, pd.StringDtype) else column.astype("string"))
    return (cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])).cast(pa.large_string())


def text_array(cells: pa.Array | pa.ChunkedArray) -> Any:
    return TEXT.__from_arrow__(cells.cast(STORED_TEXT))


def spread(names: Iterable[object], codes: np.ndarray) -> Any:
    """The text column whose rows are `names[codes]`."""
    return text_array(pa.array([str(name) for name in names], pa.large_string()).take(codes))


def sample(column: pd.Series, most: int = 200) -> list:
    """A few values from all along a column, none of them empty."""
    few = [value for value in column.array[:: max(1, len(column) // most)].tolist() if pd.isna(value) is not True]
    return few or column.dropna().iloc[:most].tolist()
