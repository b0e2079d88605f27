"""The files that a folder or a pattern such as runs/*.csv stands for, and what their paths say."""

import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

PARQUET_SUFFIXES = (".parquet", ".pq")
TABLE_SUFFIXES = (*PARQUET_SUFFIXES, ".csv", ".tsv", ".tsf", ".xlsx", ".gz", ".bz2", ".xz", ".zip")
SUFFIXES = (*TABLE_SUFFIXES, ".txt")  # which may as well be prose


def folder_files(folder: Path) -> list[Path]:
    """The tables in a folder and below it, in order. Those that a program hides or locks are passed over."""
    found = (path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES and path.is_file())
    return _in_order(path for path in found if not any(step[0] in "._~" for step in path.relative_to(folder).parts))


def is_pattern(path: Path) -> bool:
    is_valid = all(step == "**" or "**" not in step for step in path.parts)
    return bool(re.search(r"[*?[]", str(path))) and is_valid and not path.exists()


def matching_files(pattern: Path) -> list[Path]:
    """The files that match, and the tables in the folders that do."""
    root = Path(pattern.anchor)
    found = (path for path in root.glob(str(pattern.relative_to(root))) if path.name[:1] not in ".~")
    return _in_order({file for path in found for file in (folder_files(path) if path.is_dir() else [path])})


def _in_order(paths: Iterable[Path]) -> list[Path]:
    """With numbers by their size, so that part.2 comes before part.10."""
    return sorted(paths, key=lambda path: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)), path))


def dataset_parts(files: list[Path]) -> list[Path]:
    """The Parquet files, if they are named as Spark, Dask and Arrow name the parts of one table. Otherwise none."""
    parts = [path for path in files if path.suffix in PARQUET_SUFFIXES]
    return parts if all(path.name.startswith("part") or "=" in path.parent.name for path in parts) else []


def partition_values(path: Path, folder: Path) -> dict[str, str]:
    """The columns that folders such as `unique_id=007` stand for, as text so that zeros stay."""
    steps = (step.partition("=") for step in path.relative_to(folder).parent.parts)
    return {column: unquote(value) for column, found, value in steps if found}
