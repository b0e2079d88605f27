"""From the text cells of a CSV file or a sheet to a frame: the header, the rows that hold data, and escaped text.

Text that a spreadsheet would run as a formula, or that trimming would change, is written after an apostrophe.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfm_calib.core import limits
from tsfm_calib.core.messages import InputError, Kind, abbreviate, note
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.dates import looks_like_date
from tsfm_calib.io.detect.numbers import is_missing, looks_like_number
from tsfm_calib.io.formats.frames import check_names, flat_name
from tsfm_calib.io.table import text_array

HEAD_ROWS = 500
UNIT = re.compile(r"[\[(].*[\])]|\d+[sdn]|[^a-z]*|yyyy.*|units?", re.IGNORECASE)
Row = list[str]
TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe|gesamt|average", re.IGNORECASE)
MOST_FOOTER_ROWS = 50
MOST_PROPERTIES = 15
RISKY = r"(?s)^'*([=+\-@]|[\s\p{Z}]|.*[\s\p{Z}]$)"
NEGATIVE_NUMBER = r"^-\d+(\.\d+)?$"


class Heading(NamedTuple):
    names: list[str]
    start: int  # the first row of data
    skipped: int  # rows of titles, comments and units
    found: bool = True
    levels: dict[str, tuple[str, ...]] = {}  # noqa: RUF012  each column's names, in a header of several rows


def find_heading(rows: list[Row]) -> Heading:
    """The header is the row that differs in kind from the data below it, and looks most like names."""
    rows = [[cell if cell.startswith("'") else cell.strip() for cell in row] for row in rows]
    used = [at for at, row in enumerate(rows) if any(row)]
    live = [at for at in used if not _is_comment(rows[at])] or used
    if stacked := _stacked(rows, live[0]):
        return stacked
    body = [rows[at] for at in live[len(live) // 2 :][:30]]
    kinds = _column_kinds(body)
    width = Counter(map(_width, body)).most_common(1)[0][0]

    full = min(width, 2 * min(map(_filled, body)) - 1)
    wide_enough = [at for at in live[:60] if 2 * _filled(rows[at]) > full and not width > 1 == _width(rows[at])]
    above = _possible_headers(rows, wide_enough, kinds)
    if not above:
        comments = [at for at in used if at < live[0] and len(rows[at]) == width > 1]
        if comments:  # as numpy writes a header
            above = comments[-1:]
            rows[comments[-1]][0] = rows[comments[-1]][0].lstrip("# ")
        elif any(kinds):
            first = next(at for at in live if _width(rows[at]) >= width)
            return Heading([""] * width, first, used.index(first), found=False)
    header = max(above or live[:1], key=lambda at: (*_likeness(rows[at]), at if any(kinds) else -at))
    start = header + 1
    while start < len(rows) and start <= header + 3 and _is_units(rows[start], kinds):
        start += 1
    several = _several_rows(rows, header, start, kinds)
    start = max(start, _below_properties(rows, header, kinds))
    return several or Heading(rows[header], start, sum(at < start for at in used) - 1)


def _several_rows(rows: list[Row], header: int, start: int, kinds: list[str | None]) -> Heading | None:
    """A header of several rows: one that ends with the name of the index alone, as pandas and yfinance write it, or
    one whose rows are all needed to tell the columns apart. `header` is one of them; the data begin at `start`.
    """
    width = max(map(_width, rows[header : start + 1]))
    block = [(row + [""] * width)[:width] for row in rows[max(header - 2, 0) : start]]
    index = block.pop() if width > 1 and block[-1][0] and _filled(block[-1]) == 1 and kinds[0] == "date" else None
    levels = list(takewhile(lambda row: any(row[1:]) and not any(map(looks_like_date, row)), block[::-1]))[::-1]
    named = [cell for cell in rows[header] if cell]
    if len(levels) < 2 - bool(index) or not (index or len(set(named)) < len(named)):
        return None
    for row in levels[:-1]:  # a merged cell is saved in its first column
        for column in range(2, width):
            row[column] = row[column] or row[column - 1]
    parts = [tuple(filter(None, column)) for column in zip(*levels, strict=True)]
    parts[0] = (index[0],) if index else parts[0][-1:]
    titles = [flat_name(own) for own in parts]
    skipped = sum(map(any, rows[:start])) - len(levels) - bool(index)
    by_title = {title: own for title, own in zip(titles, parts, strict=True) if len(own) > 1}
    return Heading(titles, start, skipped, levels=by_title) if len(set(titles)) == len(titles) else None


def _possible_headers(rows: list[Row], among: list[int], kinds: list[str | None]) -> list[int]:
    if usual := [at for at in among if _has_usual_names(rows[at], kinds)]:
        return [max(usual, key=lambda at: _likeness(rows[at]))]
    above: list[int] = []
    for at in among:
        faults = 1 if above and "date" not in kinds else 0  # that a row of data may have
        below_titles = all(_width(rows[other]) < _width(rows[at]) for other in above)
        if _misfits(rows[at], kinds) <= faults and not (below_titles and _counts_up(rows[at])):
            break
        above.append(at)
    return above


def _is_comment(row: Row) -> bool:
    return bool(re.match(r"#(?![\w/]+[!?]?$)|```", row[0]))


def _kind(cell: str) -> str | None:
    if is_missing(cell):
        return None
    return "number" if looks_like_number(cell) else "date" if looks_like_date(cell) else "word"


def _column_kinds(body: list[Row]) -> list[str | None]:
    """For each of the first columns "date" or "number", if that is what most rows have."""
    kinds = []
    for column in range(min(100, max(map(len, body)))):
        seen = Counter(kind for row in body if column < len(row) and (kind := _kind(row[column])))
        kinds.append(next((kind for kind in ("date", "number") if 2 * seen[kind] > seen.total()), None))
    return kinds


def _misfits(row: Row, kinds: list[str | None]) -> int:
    pairs = list(zip(row, kinds, strict=False))
    wrong = sum(_kind(cell) not in (kind, None) or (kind == "date" and not cell) for cell, kind in pairs if kind)
    return wrong + (bool(wrong) and not any(kind and _kind(cell) == kind for cell, kind in pairs))


def _has_usual_names(row: Row, kinds: list[str | None]) -> bool:
    usual = [kind for cell, kind in zip(row, kinds, strict=False) if names.plain(cell) in names.KNOWN]
    return len(usual) > 2 or any(usual)


def _counts_up(row: Row) -> bool:
    """Whether a first row names its columns 1, 2, 3, by years or by codes, after a name or an empty corner."""
    steps = [cell for cell in row[1:] if cell.isdecimal()]
    if len(steps) < 2 or _kind(row[0]) in ("number", "date"):
        return False
    jumps = {int(after) - int(before) for before, after in pairwise(steps)}
    are_times = len(set(map(len, steps))) == 1 and all(re.fullmatch(r"(19|20)\d{2,6}", step) for step in steps)
    return jumps == {1} or (are_times and len(steps) > 2 and (min(jumps) > 0 or jumps in ({-1}, {0, 1})))


def _likeness(row: Row) -> tuple[int, ...]:
    """Ranks rows as headers."""
    cells = {cell for cell in row if cell}
    known = sum(names.plain(cell) in names.KNOWN for cell in cells)
    dated = any(map(looks_like_date, row[:2])) and len(cells) <= 2
    return not dated, known > 0, len(cells), known, -sum(bool(UNIT.fullmatch(cell)) for cell in cells)


def _is_units(row: Row, kinds: list[str | None]) -> bool:
    found = set(map(_kind, row[:100])) - {None}
    return any(kinds) and (found == {"word"} or (not found and any(row) and len(row) > 1))


def _below_properties(rows: list[Row], header: int, kinds: list[str | None]) -> int:
    """The row after those such as "Unit" and "Release date", which describe each series where its times should be."""
    is_timed = kinds[:1] == ["date"] or (kinds[:1] == ["number"] and names.plain(rows[header][0]) in names.TIME)
    below = rows[header + 1 : header + 1 + MOST_PROPERTIES] if is_timed else []
    labelled = list(takewhile(lambda row: not any(row) or _kind(row[0]) == "word", below))
    wordy = [at for at, row in enumerate(labelled, 1) if any(row) and "number" not in map(_kind, row[1:100])]
    return header + 1 + max(wordy, default=0)


def _stacked(rows: list[Row], top: int) -> Heading | None:
    """The two or three header rows of sktime: variable, level and perhaps side, then perhaps the index's names."""
    if len(rows) < top + 3 or len(rows[top]) != len(rows[top + 1]):
        return None
    is_level = [bool(re.fullmatch(r"0\.\d+", cell)) for cell in rows[top + 1]]
    if not rows[top][0] and looks_like_date(rows[top][-1]):  # of update_predict, with an origin above each variable
        is_level = [bool(below) and bool(above) for above, below in zip(*rows[top : top + 2], strict=True)]
    corner = is_level.index(True) if any(is_level) else 0
    if not corner or not all(is_level[corner:]) or not all(rows[top][corner:]):
        return None
    if any(cell.lower() not in ("", "alpha", "coverage") for cell in rows[top + 1][:corner]):
        return None
    start = top + (3 if set(rows[top + 2][corner:]) == {"lower", "upper"} else 2)
    columns = [flat_name(parts) for parts in list(zip(*rows[top:start], strict=False))[corner:]]
    index = [""] * corner
    if start < len(rows) and not any(rows[start][corner:]):
        index = (rows[start] + index)[:corner]
        start = start + 1
    unnamed = ["time" if at == corner - 1 else "" if at else "id" for at in range(corner)]
    levels = dict(zip(columns, list(zip(*rows[top : top + 2], strict=False))[corner:], strict=True))
    return Heading(
        [name or default for name, default in zip(index, unnamed, strict=True)] + columns, start, 0, levels=levels
    )


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _width(row: Row) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)


def as_columns(rows: list[Row], lines: Sequence[int], heading: Heading, name: str, unit: str) -> list[pa.Array]:
    """Rows of any length as columns. A short row is filled up with empty cells; a long one is refused."""
    width = len(heading.names)
    padding = width * len(rows) - sum(map(len, rows))
    hint = "Save it with one row for each series and time."
    limits.check_size(f"The short rows of {name} leave {padding:,} cells empty", padding, limits.MAX_PADDING, hint)
    short = []
    for row, line in zip(rows, lines, strict=True):
        if len(row) == width:
            continue
        if row and row[0].startswith("#"):
            row[:] = ["#"]
        elif len(row) > width and line > lines[-1] - MOST_FOOTER_ROWS and _is_prose(row):
            row[:] = [", ".join(row)]
        elif "".join(row[width:]).strip():
            raise InputError(
                f"In {name}, {unit} {line:,} has {len(row):,} cells but the header has {width:,}. "
                "Name every column, and put a value that holds the separator in quotes."
            )
        elif len(row) < width and unit == "line" and "".join(row).strip(" \t`"):
            short.append(line)
        row[:] = row[:width] + [""] * (width - len(row))
    if short:
        note(f"In {name}, {len(short):,} lines are short, and count as empty at their ends: {abbreviate(short)}.")
    return [pa.array([row[at] for row in rows], pa.large_string()) for at in range(width)]


def as_frame(columns: list[pa.Array], lines: np.ndarray, heading: Heading, name: str) -> pd.DataFrame:
    """A frame of trimmed text, with empty cells missing and `lines` as its index."""
    columns = [pc.if_else(pc.equal(cells, ""), None, cells) for cells in map(trimmed, columns)]
    titles = trimmed(pa.array(heading.names, pa.string())).to_pylist()
    named = [
        (title or f"column {at + 1}", cells)
        for at, (title, cells) in enumerate(zip(titles, columns, strict=True))
        if title or cells.null_count < len(cells)
    ]
    check_names([title for title, _ in named], name)
    frame = pd.DataFrame({title: text_array(cells) for title, cells in named}, index=lines, copy=False)
    filled = sum((pc.is_valid(cells).to_numpy(False) for _, cells in named), np.zeros(len(lines), np.int32))
    no_data = {"empty": filled == 0}
    if len(named) > 1:
        first_name, first = named[0]
        second_name, second = named[1]
        no_data["of comment"] = _flags(pc.starts_with(first, "#")) & (filled == 1)
        no_data["repeating the header"] = _flags(pc.and_(pc.equal(first, first_name), pc.equal(second, second_name)))
    no_data["of totals or notes at the end"] = _footer(
        frame, np.logical_or.reduce(list(no_data.values())), no_data["empty"]
    )
    if len(named) == 1:  # an empty line of a lone column is a missing value
        no_data["empty"] &= np.arange(len(frame)) > np.flatnonzero(filled).max(initial=-1)

    counts = {"of titles, comments or units": heading.skipped} | {why: rows.sum() for why, rows in no_data.items()}
    if skipped := [f"{count:,} {why}" for why, count in counts.items() if count]:
        note(f"Rows skipped in {name}: {', '.join(skipped)}.")
    if not heading.found:
        note(f"{name} has no header, so its columns are called 'column 1' and so on.")
    dropped = np.logical_or.reduce(list(no_data.values()))
    frame = frame[~dropped] if dropped.any() else frame
    if frame.empty:
        raise InputError(f"{name} has a header but no rows. Check the export that made it.", kind=Kind.NO_ROWS)
    return frame


def _flags(mask: pa.Array) -> np.ndarray:
    return mask.fill_null(False).to_numpy(False)


def _is_prose(row: Row) -> bool:
    """Whether a row is a sentence that its commas have split."""
    return " " in row[0] and not looks_like_date(row[0]) and sum(map(looks_like_number, row)) <= len(row) // 3


def _footer(frame: pd.DataFrame, passed: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """The last rows, as long as each is a lone remark, a total with no date, or of a legend below an empty row."""
    live = np.flatnonzero(~passed)

    def cells(places: np.ndarray) -> list[Row]:
        return frame.iloc[places, :50].fillna("").to_numpy().tolist()

    kinds = _column_kinds(cells(live[: len(live) // 2 + 1][-10:]) or [[]])
    footer = np.zeros(len(frame), bool)
    waiting = []
    last = live[1:][: -MOST_FOOTER_ROWS - 1 : -1]
    for at, row in zip(last, cells(last), strict=True):
        filled = [cell for cell in row if cell]
        is_dated = any(map(looks_like_date, row[:10]))
        remark = len(filled) == 1 < len(row) and " " in filled[0] and not is_dated
        labels = [(column, cell) for column, cell in zip(frame.columns, row, strict=False) if TOTAL.fullmatch(cell)]
        total = labels and (frame[labels[0][0]] == labels[0][1]).sum() == 1 and not is_dated
        leading = next((_kind(cell) == kind for cell, kind in zip(row, kinds, strict=False) if kind), True)
        legend = len(row) > 1 and not leading and "word" in map(_kind, row) and (_misfits(row, kinds) or not filled[1:])
        is_plain = remark or total or filled == ["```"]
        if not (is_plain or legend):
            break
        waiting.append(at)
        if empty[at - 1] or (is_plain and len(waiting) == 1):
            footer[waiting] = True
            waiting = []
    return footer


def escaped(cells: pa.Array) -> pa.Array:
    risky = pc.and_not(pc.match_substring_regex(cells, RISKY), pc.match_substring_regex(cells, NEGATIVE_NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(cells, 0, 0, "'"), cells)


def trimmed(cells: pa.Array) -> pa.Array:
    """Cells without the spaces around them; one that was escaped, exactly as it was before."""
    bare = pc.utf8_trim_whitespace(cells)
    marked = pc.starts_with(cells, "'")
    if not pc.any(marked).as_py():
        return bare
    rest = pc.utf8_slice_codeunits(cells, 1, 2**31)
    return pc.if_else(pc.and_(marked, pc.match_substring_regex(rest, RISKY)), rest, bare)


def is_risky(text: str) -> bool:
    return bool(pc.match_substring_regex(pa.scalar(text), RISKY).as_py())
