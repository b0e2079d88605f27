"""Numbers as people write them, and the codes that stand for missing ones."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfm_calib.core.formatting import counted
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.core.times import to_ticks
from tsfm_calib.io.detect.names import MISSING
from tsfm_calib.io.table import Table, as_text, sample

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
BOUND = re.compile(r"([<>\N{LESS-THAN OR EQUAL TO}\N{GREATER-THAN OR EQUAL TO}])=? ?")
LEAST_PAST = 20  # values by which alone a later one can be told from a code
# Runs of nines, which stand for missing values in many files: 99, -999, 99.99 and so on.
NINES = [
    sign * float(f"{'9' * whole}.{'9' * fraction}")
    for sign in (1, -1)
    for whole in range(1, 10)
    for fraction in range(whole == 1, 5)
]
# The fill values of netCDF, GeoTIFF and climate models, which stay in the files that are exported from them.
FILLS = [-32768.0, -32767.0, 1e20, 9.96921e36, 9.969209968386869e36, -3.4028235e38, -3.4028234663852886e38]


def looks_like_number(text: str) -> bool:
    return bool(_marks(BOUND.sub("", _bare(text), 1)))


def is_missing(text: str) -> bool:
    """Whether a cell among numbers stands for no value: a word such as NA, or punctuation alone."""
    return text.strip().lower() in MISSING or bool(re.fullmatch(r"[^\w\N{INFINITY}]+", text))


def is_numeric(column: pd.Series) -> bool:
    """Whether a column holds numbers, perhaps with a few faults."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "fiu" and bool(column.notna().any())
    texts = [text for text in map(str, sample(column, 20)) if not is_missing(text) and text not in ("x", "X")]
    return 2 * sum(map(looks_like_number, texts)) > len(texts)


def numbers(table: Table, name: str) -> pd.Series:
    """A column as floats. One that is so already is not copied."""
    column = table.frame[name]
    if isinstance(column.dtype, np.dtype) and column.dtype in (np.float32, np.float64):
        return column
    if column.dtype.kind in "fiub":
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    cells = as_text(column)
    if "flags" in table.roles:
        cells = pc.replace_substring_regex(cells, table.roles["flags"], "")
    if words := [code.lower() for code in named_codes(table) if not looks_like_number(code)]:
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(words, cells.type)), None, cells)
    with suppress(pa.ArrowInvalid):
        return pd.Series(_plainly(table, cells), column.index)
    distinct = pc.unique(cells).drop_null()
    codes = pc.index_in(cells, distinct).fill_null(-1).to_numpy()
    texts = [_bare(text) for text in distinct.to_pylist()]
    bounds = {at: found[1] for at, text in enumerate(texts) if (found := BOUND.match(text))}
    texts = [BOUND.sub("", text, 1) for text in texts] if bounds else texts

    def where(at: int) -> str:
        return table.cell(name, int(np.argmax(codes == at)))

    mark = _decimal_mark(table, texts, where)
    values: list[Any] = [_value(text, mark) for text in texts]
    if None in values:
        reason = f" with the decimal mark {mark!r} ({Option('decimal')})" if _marks(texts[values.index(None)]) else ""
        raise InputError(
            f"{where(values.index(None))}, which is not a number{reason}. Mend the cell, or name it with "
            f"{Option('missing')} if it stands for no value."
        )
    if bounds:
        for at, sign in bounds.items():
            values[at] /= 2 if sign in "<\N{LESS-THAN OR EQUAL TO}" and values[at] > 0 else 1
        first = min(bounds)
        count = np.isin(codes, list(bounds)).sum()
        note(
            f"{where(first)}, which is read as {values[first]:g}. In all {count:,} such cells, a value below a limit "
            "is half of it, and one above is the limit."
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
    if pc.any(pc.match_substring_regex(cells, r"^(\+|0[\dxX]|\d{19})|[%$€£¥₹<>]")).as_py():  # a code, or has a unit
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
    if text == "x" or is_missing(text):  # statistical offices put an x for a value that they withhold
        return text if text in MISSING else ""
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
    readings = " or ".join(f"{_value(texts[either[0]], mark):g} ({Option('decimal', mark)})" for mark in ".,")
    raise InputError(f"{where(either[0])}, which may be {readings}. Say which.")


# Codes for missing values


def named_codes(table: Table) -> list[str]:
    given: Any = table.reading.get("missing", [])
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    texts = ["none" if code is False else str(code).strip() for code in listed]
    texts = ["none"] if "missing" in table.reading and not texts else texts
    return [part.strip() for text in texts for part in ([text] if looks_like_number(text) else text.split(","))]


def without_codes(
    table: Table, values: pd.Series, name: str, is_stray: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> pd.Series:
    """`values` with NaN for the numbers that `--missing` names, and for the usual codes that lie far from the rest.

    `is_stray(numbers, rows)` says which of the `rows` that hold such codes lie far.
    """
    named = named_codes(table)
    if values.dtype.kind not in "fi":
        return values
    numbers = values.to_numpy(None if isinstance(values.dtype, np.dtype) else float)

    def holding(codes: Iterable[float]) -> np.ndarray:
        limit = None if numbers.dtype.kind == "f" else np.iinfo(numbers.dtype)
        wanted = np.array([code for code in codes if not limit or (code % 1 == 0 and limit.min <= code <= limit.max)])
        least = 0.99 * np.abs(wanted).min(initial=np.inf)  # a little less, for codes in single precision
        rows = np.flatnonzero((numbers >= least) | (numbers <= -least))
        return rows[pc.is_in(pa.array(numbers[rows]), pa.array(wanted.astype(numbers.dtype))).to_numpy(False)]

    codes = [_value(text, _marks(text)[0]) for text in map(_bare, named) if _marks(text)]
    rows = holding(code for code in codes if code is not None) if codes else np.zeros(0, int)
    if len(rows):
        note(f"In {table.name}, {len(rows):,} values of {name} count as missing, by {Option('missing')}.")
        numbers = numbers.astype(np.result_type(numbers, np.float32))
        numbers[rows] = np.nan
    if "none" not in map(str.lower, named) and len(nines := holding(NINES + FILLS)):
        if len(nines := nines[is_stray(numbers, nines)]):
            found = abbreviate(f"{code:.10g}" for code in np.unique(numbers[nines].astype(str)).astype(float))
            are, count, them = ("is", "counts", "it") if len(nines) == 1 else ("are", "count", "them")
            note(
                f"In {table.name}, {counted(len(nines), 'value')} of {name} {are} {found}, far from the rest, and "
                f"{count} as missing. {Option('missing', 'none')} keeps {them}."
            )
        rows = np.append(rows, nines)
    if not len(rows):
        return values
    numbers = numbers.astype(np.result_type(numbers, np.float32))
    numbers[rows] = np.nan
    return pd.Series(numbers, values.index)


def stray_in_series(keys: pd.DataFrame, numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Which runs of nines lie far from the other values of the column, or repeatedly from those of their series.

    `keys` has the `unique_id` and `ds` of all numbers.
    """
    codes = numbers[rows].astype(float)
    others = np.where(np.isfinite(numbers), numbers, np.nan)
    others[rows] = np.nan
    owners = pd.factorize(keys["unique_id"])[0]
    own = pd.Series(others).groupby(owners).agg(["min", "max"]).to_numpy()[owners[rows]].T
    low = np.fmin.reduce(others)
    high = np.fmax.reduce(others)
    repeated = pd.DataFrame({"series": owners[rows], "code": codes}).duplicated(keep=False).to_numpy()
    is_long = np.abs(codes) >= 99.5
    # A price of 9.99 lies far from the zeros of days with no sale, so the rest must vary, and not be all runs of nines.
    varies = len(pd.unique(others)) > 3 or (codes < 0) | (codes >= 9999)
    in_column = _lie_far(codes, low, high) & varies & (is_long | repeated | (codes < 0))
    in_series = _lie_far(codes, *own) & ((codes < 0) | (is_long & repeated & (own[0] < own[1])))
    alone = np.isnan(low) & (codes < -999.5)  # as in one day's actuals
    stray = alone | in_column | (in_series & (is_long | repeated))
    if (doubted := ~stray & (np.abs(codes) >= 9999)).any():  # a series may grow past it later, which changes nothing
        order = np.argsort(to_ticks(keys["ds"]), kind="stable")
        stray |= doubted & _lay_far(codes, rows, others, np.zeros_like(owners), order)
        stray |= doubted & repeated & _lay_far(codes, rows, others, owners, order)
    return stray


def _lay_far(codes: np.ndarray, rows: np.ndarray, others: np.ndarray, groups: np.ndarray, order: np.ndarray) -> Any:
    """Whether the `codes` of `rows` lie far from the `others` of their groups that come earlier in the `order`."""
    earlier = pd.DataFrame({"low": others, "high": others, "count": ~np.isnan(others)}).take(order)
    earlier = earlier.fillna({"low": np.inf, "high": -np.inf}).groupby(groups[order])
    low = earlier["low"].cummin()[rows].to_numpy()
    high = earlier["high"].cummax()[rows].to_numpy()
    return (earlier["count"].cumsum()[rows].to_numpy() >= LEAST_PAST) & (low < high) & _lie_far(codes, low, high)


def stray_in_log(forecasts: list[pd.Series], numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Which long runs of nines lie far from their own forecasts. No other row counts, so none looks ahead."""
    codes = numbers[rows].astype(float)
    own = np.array([column.to_numpy()[rows] for column in forecasts], float)
    low = np.fmin.reduce(own)
    high = np.fmax.reduce(own)
    is_long = (codes < -99.5) | (codes > 999.5)
    return is_long & _lie_far(codes, low - 2 * (high - low), high + 2 * (high - low))


def _lie_far(codes: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Whether `codes` lie beyond a range by more than its width, and twice as far from zero; or are alone negative."""
    beyond = np.maximum(low - codes, codes - high) > high - low
    larger = np.abs(codes) > 2 * np.maximum(np.abs(low), np.abs(high))
    return (beyond & larger) | ((codes < 0) & (low >= 0) & (beyond | (codes < -99.5)))
