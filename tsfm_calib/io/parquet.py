"""An output that is a folder of Parquet parts. Like a file, it appears whole or not at all.

One schema for the parts of a Parquet table.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa

from tsfm_calib.atomic import check_writable
from tsfm_calib.messages import InputError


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
        with TemporaryDirectory(f".{path.name}", ".", path.parent, ignore_cleanup_errors=True) as name:
            (folder := Path(name, "open")).mkdir()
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
