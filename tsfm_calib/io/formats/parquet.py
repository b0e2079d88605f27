"""Parquet tables: a file, or a folder of parts. An output folder, like a file, appears whole or not at all."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tsfm_calib.core import limits
from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.messages import InputError, Kind, Option, usage
from tsfm_calib.io.formats.folders import PARQUET_SUFFIXES, dataset_parts, folder_files, partition_values
from tsfm_calib.io.formats.frames import read_frame
from tsfm_calib.io.table import Table
from tsfm_calib.runtime.atomic import check_writable, scratch_beside

PARQUET = b"PAR1"
TEXT_TYPES = pa.string(), pa.large_string(), pa.binary(), pa.large_binary()
CELLS_A_BYTE = 20  # of a large file, at most; sparse sales come to about 6
BYTES_A_CELL = 24  # as it is read, typed and put in order


def parquet_files(source: Any) -> list[Path]:
    """The files of `source`, in order, if it names a Parquet file or folder. Otherwise none."""
    if isinstance(source, str | os.PathLike) and os.fspath(source) != "-":
        path = Path(source).expanduser()
        with suppress(OSError):  # for `load` to tell
            if path.is_dir():
                files = folder_files(path)
                return files if all(file.suffix in PARQUET_SUFFIXES for file in files) else dataset_parts(files)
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


def read_parquet(place: Path | None, parts: list[Any], name: str, reading: Reading) -> Table:
    with parquet_errors(name):
        _check_room(parts, name)
        pieces = [with_partition(pq.ParquetFile(part).read(), part, place) for part in parts]
        table = pa.concat_tables(pieces, promote_options="permissive")
    if not len(table):
        raise InputError(f"{name} has no rows. Check the export that made it.", kind=Kind.NO_ROWS)
    return read_frame(table, reading, name)


def _check_room(parts: list[Any], name: str) -> None:
    """Refuse a table that would not fit in memory. Repeated values take almost no room in the file."""
    hint = (
        f"Split it by series. {usage('calibrate', Option('out'))} and `audit` take a log in the standard layout in "
        "pieces."
    )
    cells = parquet_cells(parts)
    packed = sum(one.stat().st_size if isinstance(one, Path) else one.size() for one in parts)
    most = min(limits.MAX_CELLS, max(limits.MAX_CELLS // 20, CELLS_A_BYTE * packed), _memory() // BYTES_A_CELL)
    limits.check_size(f"{name} has {cells:,} cells in {packed:,} bytes", cells, most, hint)
    if cells > packed:  # so one long text may stand in every row
        size = sum(map(_text_bytes, parts))
        limits.check_size(f"{name} holds {size:,} bytes of text", size, max(limits.MAX_UNPACKED, 16 * most), hint)


def _text_bytes(part: Any) -> int:
    texts = [one.name for one in pq.read_schema(part) if one.type in TEXT_TYPES]
    batches = pq.ParquetFile(part, read_dictionary=texts).iter_batches(1 << 20, columns=texts) if texts else ()
    columns = (column for batch in batches for column in batch.columns)
    return sum(pc.sum(pc.binary_length(one.dictionary).take(one.indices)).as_py() or 0 for one in columns)


def _memory() -> int:
    """The bytes that this process may use, as far as the system tells."""
    known = [2**62]
    with suppress(AttributeError, ValueError, OSError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):  # in a container
        known.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        known.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(size for size in known if size > 0)


def with_partition(table: pa.Table, part: Any, folder: Path | None) -> pa.Table:
    """Add the columns that folders such as `unique_id=007` stand for."""
    for column, value in partition_values(part, folder).items() if folder else ():
        if column not in table.column_names:
            table = table.append_column(column, pa.repeat(value, len(table)))
    return table


def common_schema(schemas: list[pa.Schema]) -> pa.Schema:
    """The schema that holds them all: whole numbers in one part may be fractions or empty in another."""
    return pa.unify_schemas(schemas, promote_options="permissive")


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """`table` with the columns and types of `schema`."""
    held = set(table.column_names)
    columns = [table[one.name] if one.name in held else pa.nulls(len(table), one.type) for one in schema]
    return pa.table([column.cast(one.type) for column, one in zip(columns, schema, strict=True)], schema=schema)


def part(folder: Path, number: int) -> Path:
    return folder / f"part-{number:06}.parquet"


def is_folder(out: str | os.PathLike[str]) -> bool:
    """Whether `out` ends in a slash, or is a folder that an earlier run wrote."""
    path = Path(out)
    return os.fspath(out).endswith(("/", os.sep)) or (part(path, 0).is_file() and not _strangers(path))


def check_replaceable(out: str | os.PathLike[str]) -> None:
    path = Path(out).resolve()
    check_writable(part(path.parent, 0))
    if path.exists() and not path.is_dir():
        raise InputError(f"{Path(out)} is a file: leave out the final slash, or name a new folder.")
    if path.exists() and (others := _strangers(path)):
        raise InputError(f"{out} holds {others[0]}, which is no part of an earlier output. Name a new folder.")


@contextmanager
def scratch_folder(beside: str | os.PathLike[str]) -> Iterator[Path]:
    """A hidden folder that lasts for the block. Whoever can write `beside` can reach it, and rename files out of it."""
    path = Path(beside).resolve()
    try:
        with scratch_beside(path, folder=True) as scratch:
            (folder := scratch / "open").mkdir()
            try:
                yield folder
            finally:
                folder.rename(folder.with_name("closed"))  # after an error, workers may still be adding files
    except OSError as error:
        raise InputError(
            f"Cannot write in {path.parent}: {error.strerror or error}. Free space or choose another place."
        ) from error


@contextmanager
def replacing_folder(out: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty folder. It takes the place of `out` when the block ends without error."""
    check_replaceable(out)
    target = Path(out).resolve()
    with scratch_folder(target) as scratch:
        (new := scratch / "new").mkdir()
        yield new
        for unfinished in new.glob(".*"):  # of a worker that died
            unfinished.unlink()
        check_replaceable(out)
        if target.exists():
            target.rename(scratch / "old")
        new.rename(target)


def _strangers(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir() if not re.fullmatch(r"part-\d{6,}\.parquet", path.name))
