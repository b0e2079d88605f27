"""Whatever the user hands over, as a `Table`. A file's format is told from its content, not its suffix."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from tsfm_calib import limits
from tsfm_calib.io.csv import read_delimited
from tsfm_calib.io.excel import read_workbook
from tsfm_calib.io.frames import read_frame
from tsfm_calib.io.libraries import is_forecast, read_forecasts
from tsfm_calib.io.table import Reading, Table, checked
from tsfm_calib.io.unpacking import CHUNK, check_unpacked, unpacked
from tsfm_calib.messages import InputError

PARQUET = b"PAR1"


def load(source: Any, keywords: Mapping[str, Any]) -> Table:
    reading = checked(keywords)
    if isinstance(source, str | os.PathLike):
        return _from_path(os.fspath(source), reading)
    if isinstance(source, Iterator) and hasattr(source, "read"):
        return _from_stream(source, "the stream", reading)
    source = list(source) if isinstance(source, Iterator) else [source] if is_forecast(source) else source
    if isinstance(source, list | tuple) and source and is_forecast(source[0]):
        return read_forecasts(source, reading)
    return read_frame(source, reading)


def parquet_files(source: Any) -> list[Path]:
    """The files of `source`, in order, if it names a Parquet file or folder. Otherwise none."""
    if isinstance(source, str | os.PathLike) and os.fspath(source) != "-":
        path = Path(source).expanduser()
        with suppress(OSError):  # for `load` to tell
            if path.is_dir():
                return _parts(path)
            if path.is_file():
                with path.open("rb") as file:
                    return [path] if file.read(4) == PARQUET else []
    return []


def parquet_cells(parts: list[Any]) -> int:
    return sum(about.num_rows * about.num_columns for about in map(pq.read_metadata, parts))


@contextmanager
def parquet_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} cannot be read as Parquet ({error}). Check that it was written whole.") from None


def _from_path(name: str, reading: Reading) -> Table:
    if name == "-":
        if sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        return _from_stream(getattr(sys.stdin, "buffer", sys.stdin), "standard input", reading)
    path = Path(name).expanduser()
    try:
        if path.is_dir():
            return _from_parquet(path, _parts(path), name, reading)
        with path.open("rb") as file:
            if path.is_file() and file.peek(4).startswith(PARQUET):
                return _from_parquet(path, [path], name, reading)
            check_unpacked(size := path.stat().st_size, size, name)
            return _from_stream(file, name, reading)
    except FileNotFoundError:
        mend = "Download it first." if "://" in name else "Check the path."
        raise InputError(f"There is no file {name}. {mend}") from None
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None


def _parts(folder: Path) -> list[Path]:
    found = [path for suffix in ("parquet", "pq") for path in folder.rglob(f"*.{suffix}") if path.is_file()]
    parts = [path for path in found if not any(part[0] in "._" for part in path.relative_to(folder).parts)]
    if not parts:
        raise InputError(f"{folder} is a folder with no Parquet file in it. Name a file.")
    return sorted(parts, key=lambda path: (path.parent, len(path.name), path.name))  # part.2 before part.10


def _from_stream(stream: Any, name: str, reading: Reading) -> Table:
    chunks, size = [], 0
    while chunk := stream.read(CHUNK):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size += len(chunk)
        check_unpacked(size, size, name)
    data = unpacked(b"".join(chunks), name)
    del chunks
    if data.startswith(PARQUET):
        return _from_parquet(None, [pa.BufferReader(data)], name, reading)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as a plain xlsx or CSV file.")
    return (read_workbook if data.startswith(b"PK\x03\x04") else read_delimited)(data, name, reading)


def _from_parquet(place: Path | None, parts: list[Any], name: str, reading: Reading) -> Table:
    with parquet_errors(name):
        limits.check_size(f"{name} has {{}} cells", parquet_cells(parts), limits.MAX_CELLS, "Split it by series.")
        pieces = [with_partition(pq.ParquetFile(part).read(), part, place) for part in parts]
        table = pa.concat_tables(pieces, promote_options="permissive")
    if not len(table):
        raise InputError(f"{name} has no rows. Check the export that made it.")
    return read_frame(table, reading, name)


def with_partition(table: pa.Table, part: Any, folder: Path | None) -> pa.Table:
    """Add the columns that folders such as `unique_id=007` stand for, as text so that zeros stay."""
    from urllib.parse import unquote

    for step in part.relative_to(folder).parent.parts if folder else ():
        column, found, value = step.partition("=")
        if found and column not in table.column_names:
            table = table.append_column(column, pa.repeat(unquote(value), len(table)))
    return table
