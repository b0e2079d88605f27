"""Excel workbooks, in and out."""

import io
import math
import warnings
from datetime import datetime, time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.core import limits
from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.messages import InputError, Kind, Option, abbreviate, note
from tsfm_calib.io.formats.cells import HEAD_ROWS, Row, as_columns, as_frame, find_heading, is_risky
from tsfm_calib.io.table import Table

SHEET_ROWS = 1_048_576
SHEET_COLUMNS = 16_384


def read_workbook(data: bytes, name: str, reading: Reading) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            rows = _chosen_sheet(data, name, reading.get("sheet"))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets the errors of zip and XML through
        raise InputError(f"{name} cannot be read as a workbook ({error}). Save it again, as xlsx or CSV.") from None
    first = next(at for at, row in enumerate(rows) if row)
    heading = find_heading(rows[first : first + HEAD_ROWS])
    heading.names.extend([""] * (max(map(len, rows)) - len(heading.names)))
    body = rows[first + heading.start :]
    lines = range(len(rows) - len(body) + 1, len(rows) + 1)
    columns = as_columns(body, lines, heading, name, "row")
    return Table(as_frame(columns, np.array(lines, int), heading, name), name, reading, "row", levels=heading.levels)


def _chosen_sheet(data: bytes, name: str, wanted: str | None) -> list[Row]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    titles = [sheet.title for sheet in book.worksheets]
    chosen = [sheet for sheet in book.worksheets if sheet.title.casefold() == str(wanted).casefold()]
    if wanted is not None and not chosen:
        raise InputError(f"{Option('sheet')} names {wanted}, but the sheets of {name} are {abbreviate(titles, 20)}.")
    chosen = chosen or [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    filled = {sheet.title: rows for sheet in chosen if (rows := _rows(sheet, name))}
    # A sheet of notes has no number.
    tables = {title: rows for title, rows in filled.items() if any(c[:1].isdigit() for r in rows[:99] for c in r[1:])}
    tables = tables or filled
    if not tables:
        raise InputError(f"{name} is empty. Check the export that made it.", kind=Kind.NO_ROWS)
    if len(tables) > 1:
        raise InputError(
            f"{name} has tables on the sheets {abbreviate(tables, 20)}. Choose one with {Option('sheet')}."
        )
    title, rows = tables.popitem()
    if wanted is None and len(titles) > 1:
        note(f"Read the sheet {title} of {name}. {Option('sheet')} chooses another.")
    return rows


def _rows(sheet: Any, name: str) -> list[Row]:
    sheet.reset_dimensions()  # the stated ones are often wrong
    rows: list[Row] = []
    cells = 0
    for values in sheet.iter_rows(values_only=True, max_row=SHEET_ROWS):
        cells += values.count(None)
        limits.check_size(f"{name} has {cells:,} empty cells", cells, limits.MAX_PADDING, "Clear all but the table.")
        row = [_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _text(value: Any) -> str:
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return "" if value is None else str(value)


def write_workbook(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    hint = "Write Parquet or CSV."
    limits.check_size(f"The sheet would have {len(frame) + 1:,} rows", len(frame) + 1, SHEET_ROWS, hint)
    limits.check_size(f"The sheet would have {frame.shape[1]:,} columns", frame.shape[1], SHEET_COLUMNS, hint)
    for title, column in frame.items():
        if column.dtype.kind == "O" and any(ILLEGAL_CHARACTERS_RE.search(str(text)) for text in column):
            raise InputError(f"Column {title} holds a control character, which a workbook cannot. {hint}")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("forecasts")

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if isinstance(value, bool) or (isinstance(value, datetime) and _fits_sheet(value)):
            return value
        # Given as text, a number keeps all its digits; typed as text, nothing becomes a formula.
        made = WriteOnlyCell(sheet, _as_read(str(value)))
        made.data_type = "n" if isinstance(value, int | float) and math.isfinite(value) else "s"
        return made

    sheet.append([cell(str(title)) for title in frame.columns])
    for row in zip(*(column.tolist() for _, column in frame.items()), strict=True):
        sheet.append([cell(value) for value in row])
    book.save(path)


def _fits_sheet(moment: datetime) -> bool:
    return moment.tzinfo is None and moment.year > 1900 and not moment.microsecond


def _as_read(text: str) -> str:
    """Protect what the reader would trim, or take for an escape."""
    return f"'{text}" if text != text.strip() or (text[:1] == "'" and is_risky(text)) else text
