"""CSV, its relatives and Monash .tsf: the encoding, the separator, and the split into cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tsfm_calib.core import limits
from tsfm_calib.core.frequency import Frequency
from tsfm_calib.core.keywords import Reading, checked
from tsfm_calib.core.messages import InputError, Kind, Option, note
from tsfm_calib.io.detect.dates import parse_date
from tsfm_calib.io.formats.cells import HEAD_ROWS, Heading, Row, as_columns, as_frame, find_heading
from tsfm_calib.io.table import Table, spread, text_array

SEPARATORS = "\t;|, "  # of those that fit equally well, the first: a comma may be a decimal mark
LONGEST_LINE = 100 * limits.MAX_COLUMNS
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SAMPLE_BYTES = 1 << 22  # from which a code page is inferred
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "big5"]


def read_delimited(data: bytes, name: str, reading: Reading) -> Table:
    data = _as_utf8(data, name, reading.get("encoding"))
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if re.search(rb"(?m)^@data\s*$", data[:100_000]) and re.search(rb"(?m)^@attribute ", data[:100_000]):
        return _read_tsf(data.decode(), name, reading)
    head = [line.decode() for line in islice(io.BytesIO(data), HEAD_ROWS)]
    _check_head(head, name)
    separator = _separator(head)
    if head[0].lower().startswith("sep="):
        head[0] = "#"
    rows, ends = _head_rows(head, separator, name)
    if not any(cell.strip() for row in rows for cell in row):
        raise InputError(f"{name} is empty. Check the export that made it.", kind=Kind.NO_ROWS)
    width = max(map(len, rows))
    limits.check_size(f"{name} has {width:,} columns", width, limits.MAX_COLUMNS, "Save it in long form.")
    heading = find_heading(rows)
    above = ends[heading.start]
    body = data[sum(map(len, islice(io.BytesIO(data), above))) :]

    padded = separator == " " or any(f'{separator} "' in line for line in head)
    columns = None if padded else _regular_columns(body, separator, len(heading.names))
    if columns is None:
        columns, lines = _ragged_columns(body, separator, heading, above, name)
    else:
        lines = above + 1 + np.arange(len(columns[0]))
    if separator == ";" and heading.names[-1].endswith(","):
        columns[-1] = _before_commas(columns[-1], name)
        heading.names[-1] = heading.names[-1].rstrip(",")
    return Table(as_frame(columns, lines, heading, name), name, reading, "line", separator, levels=heading.levels)


def _head_rows(head: list[str], separator: str, name: str) -> tuple[list[Row], list[int]]:
    """The first rows, and how many lines lie above each."""
    # A lone quotation mark in a comment opens no cell.
    lines = [line.replace('"', "") if line.startswith("#") else line.rstrip(" \n") + "\n" for line in head]
    reader = _reader(lines, separator, strict=False)
    rows = []
    ends = [0]
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"{name} is not a table at line {ends[-1] + 1:,} ({error}). Check its quotes.") from None
    return rows, ends


def _before_commas(cells: pa.Array, name: str) -> pa.Array:
    """A spreadsheet that took a file with semicolons for a comma-separated one adds columns of its own."""
    if remarks := pc.sum(pc.match_substring_regex(cells, ",,.*[^,]")).as_py():
        note(f"In {name}, {remarks:,} lines have text after the stray commas at their ends. It is left out.")
    return pc.replace_substring_regex(cells, ",,.*|,$", "")


def _check_head(head: list[str], name: str) -> None:
    longest = max(map(len, head), default=0)
    limits.check_size(f"{name} has a line of {longest:,} characters", longest, LONGEST_LINE, "Save it in long form.")
    start = "".join(head[:5]).lstrip()[:20].lower()
    if not head:
        raise InputError(f"{name} is empty. Check the export that made it.", kind=Kind.NO_ROWS)
    if start.startswith("version https://git"):
        raise InputError(f"{name} is a Git LFS pointer, not the data. Fetch the file with `git lfs pull`.")
    if re.match(r"\{\s*\"|\[\s*[\[{]|<[!?h]", start):
        raise InputError(f"{name} holds JSON, HTML or XML, not a table. Save it as CSV, Parquet or xlsx.")


def _separator(head: list[str]) -> str:
    """The mark that splits the most lines into the same number of cells."""
    if declared := re.fullmatch(r"sep=(.)\n", head[0], re.IGNORECASE):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "x", line.strip("\n ")) for line in head[:200] if line.strip() and line[0] != "#"]
    lines = lines or ["x"]

    def fit(mark: str) -> float:
        counts = Counter(len(line.split()) - 1 if mark == " " else line.count(mark) for line in lines)
        usual, times = max(counts.items(), key=lambda pair: (pair[1], pair[0]))
        if mark == " ":
            return 0.01 if usual and times == len(lines) else -1
        # The header has the mark too, unlike a decimal comma in a lone column.
        lone = mark == "," and usual == 1 and all(re.fullmatch(r"[^,]*|-?\d+,\d+", line) for line in lines)
        if lone and "," not in lines[0]:
            return -1
        return (len(lines) - counts[0]) / len(lines) * (0.5 if mark == "," else 1) * (usual > 0 or len(counts) > 2)

    best = max(SEPARATORS, key=fit)
    return best if fit(best) > 0 else "\t"


def _reader(lines: Iterable[str], separator: str, strict: bool) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _regular_columns(body: bytes, separator: str, width: int) -> list[pa.Array] | None:
    """The quick way, for a file with one full row on each line."""
    names = [str(at) for at in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except ValueError:
        return None
    return table.columns if len(table) == body.count(b"\n") + (not body.endswith(b"\n")) else None


def _ragged_columns(
    body: bytes, separator: str, heading: Heading, above: int, name: str
) -> tuple[list[pa.Array], np.ndarray]:
    reader = _reader(io.StringIO(body.decode(), newline=""), separator, strict=True)
    rows = []
    lines = [above + 1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(above + 1 + reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"In {name}, a quotation mark on line {lines[-1]:,} is not closed where its cell ends ({error}). "
            "Close it, or check that the file is whole."
        ) from None
    return as_columns(rows, lines[:-1], heading, name, "line"), np.array(lines[:-1], int)


def _read_tsf(text: str, name: str, reading: Reading) -> Table:
    """The format of the Monash archive: declarations, and then each series in a line, as `name:start:1,2,?,4`."""
    head, body = re.split(r"(?m)^@data\s*?$", text, maxsplit=1)
    attributes = re.findall(r"(?m)^@attribute (\S+) (\S+)", head)
    stated = [*re.findall(r"(?m)^@frequency (\S+)", head), ""][0]
    frequency = reading.get(
        "frequency", stated.replace("half_hourly", "30min").replace("minutely", "min").replace("_", "")
    )
    labels = [at for at, (_, kind) in enumerate(attributes) if kind != "date"]
    start = next((at for at, (_, kind) in enumerate(attributes) if kind == "date"), None) if frequency else None
    lines = []
    ids = []
    times = []
    values = []
    for line, row in enumerate(body.split("\n"), head.count("\n") + 1):
        if not row.strip() or row.startswith("#"):
            continue
        *fields, cells = row.strip().split(":")
        if len(fields) != len(attributes):
            raise InputError(
                f"In {name}, line {line:,} has {len(fields)} attributes, but {len(attributes)} are declared."
            )
        values.append(pa.array(cells.split(","), pa.large_string()))
        lines.append(line)
        ids.append([fields[at] for at in labels])
        steps = np.arange(len(values[-1]))
        times.append(
            steps + 1 if start is None else _tsf_times(fields[start], frequency, steps, f"In {name}, line {line:,}")
        )
    if not lines:
        raise InputError(f"{name} has a header but no rows. Check the export that made it.", kind=Kind.NO_ROWS)
    rows = np.arange(len(lines)).repeat([len(own) for own in values])
    first_tells = len({own[0] for own in ids if own}) == len(ids)
    series = ["/".join(own[:1] if first_tells else own) or f"T{at + 1}" for at, own in enumerate(ids)]
    columns = {
        "unique_id": spread(series, rows),
        "ds": np.concatenate(times),
        "y": text_array(pa.chunked_array(values)),
    }
    if frequency and start is None:  # the times are counted, and the frequency gives their season
        with suppress(InputError):
            reading = checked(reading | {"frequency": frequency})
    return Table(pd.DataFrame(columns, np.array(lines)[rows]), name, reading, "line", ",", layout="Monash")


def _tsf_times(start: str, frequency: str, steps: np.ndarray, place: str) -> np.ndarray:
    if (first := parse_date(start, "%Y-%m-%d %H-%M-%S")) is None:
        raise InputError(f"{place} starts at {start!r}. Write it as 2010-07-01 00-30-00.")
    times = pd.DatetimeIndex(np.array([first], "M8[us]"))
    return Frequency.of(times, frequency).shift(times.repeat(len(steps)), steps).to_numpy()


def _as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    """Text as UTF-8 with no byte-order mark. A mark outranks `encoding`, which may be meant for another file."""
    marked = next((codec for mark, codec in MARKS.items() if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data = data[3:]
        marked = "utf-8"
    codec = marked or encoding or _wide_codec(data[:2000])
    try:
        if codec or not data.isascii():
            data = data.decode(codec or "utf-8").encode()
    except UnicodeError as error:
        at = getattr(error, "start", 0)
        line = data.count(b"\n", 0, at) + 1
        if codec:
            raise InputError(
                f"{name} is not {codec} at line {line:,}. Mend it, or give the {Option('encoding')}."
            ) from None
        data = _from_code_page(data, name, line)
    _check_text(data, name)
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _check_text(data: bytes, name: str) -> None:
    head = data[:4000]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 2 + len(head) // 20:
        raise InputError(f"{name} is not a table that can be read. Save it as CSV, Parquet or xlsx.")


def _wide_codec(head: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero bytes of its digits."""
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(data: bytes, name: str, line: int) -> bytes:
    """A code page cannot be known for sure, so the note shows a word by which to check it."""
    _check_text(data, name)
    start = len(data) - len(data.lstrip(bytes(range(128))))
    runs = re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][\x40-\xff ]*", data[max(0, start - 20) : start + SAMPLE_BYTES])
    words = b" ".join(list(dict.fromkeys(runs))[:500])
    if _mostly_utf8(data):
        raise InputError(
            f"{name} is UTF-8 but for a byte on line {line:,}. Mend that line, or give the {Option('encoding')}."
        )
    for codec in _likely_code_pages(words):
        try:
            text = data.decode(codec)
        except UnicodeError:
            continue
        example = words.decode(codec, "replace")[:30].strip()
        note(
            f"{name} is not UTF-8. Read it as {codec}, which gives {example!r}; if that is wrong, give "
            f"{Option('encoding')}."
        )
        return text.encode()
    raise InputError(
        f"{name} is not UTF-8 at line {line:,}. Name its code page, as in {Option('encoding', 'cp1252')}, gbk or cp949."
    )


def _mostly_utf8(data: bytes) -> bool:
    decoded = data.decode(errors="ignore")
    valid = len(decoded.encode())
    return valid - len(decoded.encode("ascii", "ignore")) >= 2 * (len(data) - valid)


def _likely_code_pages(words: bytes) -> list[str]:
    if not re.search(rb"[\x80-\xff]{3}", words):  # single accents among Latin letters
        return CODE_PAGES[:2]
    if re.fullmatch(rb"( *([\xc0-\xdf\xa8]?[\xe0-\xff\xb8]+|[\xc0-\xdf]+|[!-~]+)(?![^ ]))*", words):  # Cyrillic words
        return ["cp1251"]
    from charset_normalizer import from_bytes

    matches = list(from_bytes(words, cp_isolation=CODE_PAGES))
    merits = [(match.chaos, match.coherence) for match in matches if match.multi_byte_usage]
    tied = len(merits) > 1 and matches[0].multi_byte_usage and merits[0] == merits[1]  # as Chinese and Korean often are
    return [] if tied else [match.encoding for match in matches]
