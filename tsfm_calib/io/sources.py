"""Whatever the user hands over, as a `Table`. A file's format is told from its content, not its suffix."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from tsfm_calib.core import limits
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.keywords import Reading, checked
from tsfm_calib.core.messages import InputError, Kind, Note, abbreviate, forget_notes, note, only_notes
from tsfm_calib.io.detect.layouts import with_layout
from tsfm_calib.io.formats.csv import read_delimited
from tsfm_calib.io.formats.excel import read_workbook
from tsfm_calib.io.formats.folders import (
    TABLE_SUFFIXES,
    dataset_parts,
    folder_files,
    is_pattern,
    matching_files,
    partition_values,
)
from tsfm_calib.io.formats.frames import read_frame
from tsfm_calib.io.formats.parquet import PARQUET, read_parquet
from tsfm_calib.io.joining import joined
from tsfm_calib.io.libraries import listed, owner_of
from tsfm_calib.io.table import Table

PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
CHUNK = 1 << 22
MOST_NOTES = 3  # on the single files of a table in many


def load(source: Any, keywords: Mapping[str, Any]) -> Table:
    forget_notes()
    return with_layout(_from_source(source, checked(keywords)))


def is_table(source: Any) -> bool:
    """Whether `source` is a path, a stream or a frame."""
    is_frame = isinstance(source, pd.DataFrame) or type(source).__name__ in ("DataFrame", "LazyFrame", "Table")
    return is_frame or isinstance(source, str | os.PathLike) or hasattr(source, "read")


def is_stream(source: Any) -> bool:
    return source == "-" if isinstance(source, str) else hasattr(type(source), "read")


def is_list_of_tables(source: Any) -> bool:
    return isinstance(source, list | tuple) and len(source) > 0 and all(map(is_table, source)) and not owner_of(source)


def load_parts(sources: Sequence[Any], reading: Reading) -> list[Table]:
    """The tables that may be parts of one. Files with no rows are left out, as are texts that are no tables."""
    parts = []
    errors = {}
    notes: list[Note] = []

    def held_back(one: Note) -> bool:
        notes.append(one)
        return False

    with only_notes(held_back):
        for number, source in enumerate(sources, 1):
            is_file = isinstance(source, str | os.PathLike)
            try:
                part = _from_source(source, reading)
                parts.append(part if is_file else part.holding(part.frame, name=f"table {number}"))
            except InputError as error:
                if not is_file or not Path(source).is_file():
                    raise
                if error.kind is not Kind.NO_ROWS and Path(source).suffix.lower() in TABLE_SUFFIXES:
                    raise
                errors[os.fspath(source)] = error
    if not parts:
        raise next(iter(errors.values()))
    for one in notes[:MOST_NOTES]:
        note(one.text, kind=one.kind)
    if len(notes) > MOST_NOTES:
        note(f"The other files had {counted(len(notes) - MOST_NOTES, 'note')} of such kinds.")
    if errors:
        note(f"Left out {abbreviate(errors)}, with no rows of a table.")
    return parts


def name_of_list(parts: Sequence[Table]) -> str:
    return f"{parts[0].name} and {len(parts) - 1:,} more"


def _from_source(source: Any, reading: Reading) -> Table:
    if isinstance(source, str | os.PathLike):
        return _from_path(os.fspath(source), reading)
    if isinstance(source, Iterator) and hasattr(source, "read"):
        return _from_stream(source, "the stream", reading)
    if is_list_of_tables(source := listed(source)):
        parts = load_parts(source, reading)
        return parts[0] if len(parts) == 1 else joined(parts, name_of_list(parts))
    return _from_object(source, reading)


def _from_object(source: Any, reading: Reading) -> Table:
    """Where an object may hold series or forecasts, it is read as series."""
    if isinstance(source, Table):
        return source
    library = owner_of(source)
    return read_frame(source, reading) if library is None else library.read_series(source, reading)


def _from_path(name: str, reading: Reading) -> Table:
    if name == "-":
        if sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        return _from_stream(getattr(sys.stdin, "buffer", sys.stdin), "standard input", reading)
    path = Path(name).expanduser()
    try:
        if path.is_dir():
            return _from_folder(path, name, reading)
        if "://" not in name and is_pattern(path):
            return _from_files(matching_files(path), name, reading)
        with path.open("rb") as file:
            if path.is_file() and file.peek(4).startswith(PARQUET):
                return read_parquet(path, [path], name, reading)
            _check_unpacked(size := path.stat().st_size, size, name)
            return _from_stream(file, name, reading)
    except FileNotFoundError:
        hint = "Download it first." if "://" in name else "Check the path."
        raise InputError(f"There is no file {name}. {hint}") from None
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None


def _from_folder(folder: Path, name: str, reading: Reading) -> Table:
    files = folder_files(folder)
    if parts := dataset_parts(files):
        return read_parquet(folder, parts, name, reading)
    return _from_files(files, name, reading, folder)


def _from_files(files: list[Path], name: str, reading: Reading, folder: Path | None = None) -> Table:
    if not files:
        raise InputError(f"There is no CSV, Parquet or xlsx file in {name}. Check the path.")
    folder = folder or Path(os.path.commonpath([file.parent for file in files]))
    parts = []
    cells = 0
    for part in load_parts(files, reading):
        cells += part.frame.size
        limits.check_size(f"{name} has at least {cells:,} cells", cells, limits.MAX_CELLS, "Split it by series.")
        values = partition_values(Path(part.name), folder)
        parts.append(part.holding(part.frame.assign(**{key: values[key] for key in values if key not in part.frame})))
    return joined(parts, name)


def _from_stream(stream: Any, name: str, reading: Reading) -> Table:
    chunks = []
    size = 0
    while chunk := stream.read(CHUNK):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size += len(chunk)
        _check_unpacked(size, size, name)
    data = _unpacked(b"".join(chunks), name)
    del chunks
    if data.startswith(PARQUET):
        return read_parquet(None, [pa.BufferReader(data)], name, reading)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as a plain xlsx or CSV file.")
    return (read_workbook if data.startswith(b"PK\x03\x04") else read_delimited)(data, name, reading)


def _check_unpacked(size: int, packed: int, name: str) -> None:
    most = min(limits.MAX_UNPACKED, max(limits.MAX_UNPACKED // 20, limits.MAX_PACKING * packed))
    hint = "Save it as Parquet, or split it by series."
    limits.check_size(f"Unpacked, {name} has at least {size:,} bytes", size, most, hint)


def _unpacked(data: bytes, name: str) -> bytes:
    """The content of a gzip, bzip2, xz or one-file zip archive. Anything else, workbooks too, is left as it is."""
    try:
        if (stream := _opened(data, name)) is None:
            return data
        size = 0
        while chunk := stream.read(CHUNK):  # measured before any of it is kept
            size += len(chunk)
            _check_unpacked(size, len(data), name)
        stream.seek(0)
        return stream.read()
    except DAMAGE as error:
        raise InputError(f"Cannot unpack {name}, which is cut short or damaged ({error}). Fetch it again.") from None


def _opened(data: bytes, name: str) -> IO[bytes] | None:
    for mark, packer in PACKERS.items():
        if data.startswith(mark):
            return packer.open(io.BytesIO(data))
    if not data.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    _check_unpacked(sum(member.file_size for member in archive.infolist()), len(data), name)
    files = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
    if "[Content_Types].xml" in files:
        return None
    if len(files) != 1:
        raise InputError(
            f"{name} is an archive of {abbreviate(files) or 'nothing'}. Give one CSV, Parquet or xlsx file."
        )
    return archive.open(files[0])
