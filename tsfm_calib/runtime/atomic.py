"""Files that appear whole or not at all."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tsfm_calib.core.messages import InputError, Option

TOKEN_BYTES = 4
LONGEST_NAME = 255  # bytes, on most file systems


def check_files(source: object = None, **files: object) -> None:
    """Refuse `files`, by their keywords, that are not named by a path, or that would replace the file `source`."""
    for keyword, path in files.items():
        if path is None:
            continue
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"{Option(keyword).name} is of type {type(path).__name__}: give a path.")
        sources = source if isinstance(source, list | tuple) else [source]
        if any(isinstance(one, str | os.PathLike) and Path(path).resolve() == Path(one).resolve() for one in sources):
            raise InputError(f"{Option(keyword)} names the input, {path}, which would be lost. Give another file.")


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a destination that cannot be written, before any work is spent on it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder: name a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: the folder is read-only. Choose another.")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`. It takes the place of `path` when the block ends without error."""
    check_writable(path)
    target = Path(path).resolve()  # write through a link, not over it
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a device or a pipe: name a regular file to write.")
    scratch = target.with_name(f".{secrets.token_hex(TOKEN_BYTES)}.{_scratch_ending(target)}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. It is left as it was; free space or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def sweep(path: str | os.PathLike[str]) -> None:
    """Remove the scratch files of writers of `path` that were killed. Call it only while no other can be at work."""
    target = Path(path).resolve()
    for left in target.parent.glob(f".{'[0-9a-f]' * 2 * TOKEN_BYTES}.{glob.escape(_scratch_ending(target))}"):
        with suppress(OSError):
            left.unlink()


def _scratch_ending(target: Path) -> str:
    """As much of the name as leaves room for the token. Its suffixes must stay, as they pick the format."""
    return os.fsencode(target.name)[-(LONGEST_NAME - 2 * TOKEN_BYTES - 2) :].decode(errors="ignore")
