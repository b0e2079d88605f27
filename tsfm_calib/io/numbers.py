"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfm_calib.io.names import MISSING
from tsfm_calib.io.table import Table, as_text, sample
from tsfm_calib.messages import InputError, note

# The digits of a number, by its decimal mark. Groups of two are those of lakh and crore.
GRAMMAR = {
    mark: re.compile(
        rf"-?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{2,3}})*[{group} ']\d{{3}})([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?"
        r"|-?inf(inity)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
PLAINLY_MISSING = pa.array([text for text in MISSING if not text.startswith("#")], pa.large_string())
SYMBOLS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "\N{INFINITY}": "inf"}
    | dict.fromkeys("$€£¥₹%")
)


def looks_like_number(text: str) -> bool:
    return bool(_marks(_bare(text)))


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds numbers, perhaps with a few faults."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "fiu" and bool(column.notna().any())
    texts = [text for text in map(str, sample(column, 20)) if text.strip().lower() not in MISSING]
    return 2 * sum(map(looks_like_number, texts)) > len(texts)


def numbers(table: Table, name: str) -> pd.Series:
    """A column as floats. One that is so already is not copied."""
    column = table.frame[name]
    if isinstance(column.dtype, np.dtype) and column.dtype in (np.float32, np.float64):
        return column
    if column.dtype.kind in "fiub":
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    cells = as_text(column)
    with suppress(pa.ArrowInvalid):
        return pd.Series(_plainly(table, cells), column.index)
    distinct = pc.unique(cells).drop_null()
    codes = pc.index_in(cells, distinct).fill_null(-1).to_numpy()
    texts = [_bare(text) for text in distinct.to_pylist()]

    def where(at: int) -> str:
        return table.cell(name, int(np.argmax(codes == at)))

    mark = _decimal_mark(table, texts, where)
    values = [_value(text, mark) for text in texts]
    if None in values:
        reason = f" with the decimal mark {mark!r} (--decimal)" if _marks(texts[values.index(None)]) else ""
        raise InputError(
            f"{where(values.index(None))}, which is not a number{reason}. Mend the cell, or leave it empty."
        )
    if errors := [at for at, text in enumerate(texts) if text.startswith("#")]:
        note(f"{where(errors[0])}. It counts as missing, as do all {np.isin(codes, errors).sum():,} such cells.")
    return pd.Series(np.array([*values, np.nan])[codes], column.index)


def _plainly(table: Table, cells: pa.ChunkedArray) -> np.ndarray:
    """The quick way, for numbers with no mark but a decimal one. Raises ArrowInvalid for others."""
    mark = table.reading.get("decimal") or (None if table.separator == ";" else ".")
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.float64()).to_numpy()
    cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), PLAINLY_MISSING), None, cells)
    mark = table.reading.get("decimal") or _shown_mark(map(_bare, cells.drop_null()[:50].to_pylist())) or mark
    if mark != ".":  # a point now fails, as does a comma that is not known to be the decimal mark
        cells = pc.replace_substring(cells, ".", "?")
    return (pc.replace_substring(cells, ",", ".") if mark == "," else cells).cast(pa.float64()).to_numpy()


def carried(table: Table, name: str) -> pd.Series:
    """A column of a text file that has no role, as numbers or flags if nothing is lost by that."""
    column = table.frame[name]
    if table.unit is None or column.dtype.kind != "O":
        return column
    cells = as_text(column)
    if pc.any(pc.match_substring_regex(cells, r"^(\+|0[\dxX]|\d{19})|[%$€£¥₹]")).as_py():  # a code, or has a unit
        return column
    for kind in (pa.int64(), pa.bool_()):
        with suppress(pa.ArrowInvalid):
            if not cells.null_count:
                return pd.Series(cells.cast(kind).to_numpy(), column.index)
    with suppress(InputError):
        if is_numeric(column):
            return numbers(table, name)
    return column


def _bare(text: str) -> str:
    """Without a currency or percent sign, and with a plain minus in front."""
    text = text.strip().lower()
    if text in MISSING:
        return text
    text = unicodedata.normalize("NFKC", text).translate(SYMBOLS).strip().removeprefix("+")
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if text.endswith("-") else text


def _marks(text: str) -> str:
    """The decimal marks with which `text` is a number."""
    return "".join(mark for mark, grammar in GRAMMAR.items() if len(text) < 400 and grammar.fullmatch(text))


def _value(text: str, mark: str) -> float | None:
    if text in MISSING:
        return math.nan
    if mark not in _marks(text):
        return None
    return float(re.sub("[, ']" if mark == "." else "[. ']", "", text).replace(",", "."))


def _shown_mark(texts: Iterable[str]) -> str | None:
    """The mark of most of the numbers that can be read in only one way."""
    votes = [marks for marks in map(_marks, texts) if len(marks) == 1]
    return max(".,", key=votes.count) if votes else None


def _decimal_mark(table: Table, texts: list[str], where: Callable[[int], str]) -> str:
    if mark := table.reading.get("decimal") or _shown_mark(texts):
        return mark
    either = [at for at, text in enumerate(texts) if _marks(text) and _value(text, ".") != _value(text, ",")]
    if not either or (table.separator != ";" and "," not in texts[either[0]]):
        return "."
    others = (column for _, column in table.frame.iloc[:, :100].items() if column.dtype.kind == "O")
    if mark := _shown_mark(_bare(str(text)) for column in others if is_numeric(column) for text in sample(column)):
        return mark
    readings = " or ".join(f"{_value(texts[either[0]], mark):g} (--decimal {mark})" for mark in ".,")
    raise InputError(f"{where(either[0])}, which may be {readings}. Say which.")
