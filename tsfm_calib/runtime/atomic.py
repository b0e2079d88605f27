"""Files that appear whole or not at all."""

import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tsfm_calib.core.messages import InputError, Option

SCRATCH = ".tsfm-calib-"  # begins the name of a file or folder that is being written
TOKEN_BYTES = 4
ABANDONED = 3600  # seconds, after which that of a dead writer is removed though it was meant for another path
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
    try:
        with scratch_beside(target) as scratch:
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


@contextmanager
def scratch_beside(target: Path, *, folder: bool = False) -> Iterator[Path]:
    """A new hidden file or `folder`, which lasts for the block. If its writer is killed, the next one removes it."""
    sweep(target)
    scratch = target.with_name(f"{SCRATCH}{secrets.token_hex(TOKEN_BYTES)}.{_scratch_ending(target)}")
    try:
        if folder:
            scratch.mkdir(0o700)
        else:
            scratch.touch()
        with _claimed(scratch):
            yield scratch
    finally:
        _remove(scratch)


def sweep(path: str | os.PathLike[str]) -> None:
    """Remove what killed writers of `path` have left, and what those of other paths in its folder left long ago."""
    target = Path(path).resolve()
    for left in target.parent.glob(f"{SCRATCH}{'[0-9a-f]' * 2 * TOKEN_BYTES}.*"):
        is_own = left.name.split(".", 2)[2] == _scratch_ending(target)
        with suppress(OSError), _claimed(left) as is_free:
            if (is_own and is_free) or (is_free is not False and time.time() - left.stat().st_mtime > ABANDONED):
                _remove(left)


@contextmanager
def _claimed(scratch: Path) -> Iterator[bool | None]:
    """Hold a lock that ends with the process. Yields whether no other holds it, or None where there are no locks."""
    if sys.platform == "win32":
        yield None
        return
    import fcntl

    descriptor = os.open(scratch, os.O_RDONLY)
    try:
        is_free: bool | None = True
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            is_free = False if isinstance(error, BlockingIOError) else None
        yield is_free
    finally:
        os.close(descriptor)


def _remove(scratch: Path) -> None:
    shutil.rmtree(scratch, ignore_errors=True)
    with suppress(OSError):
        scratch.unlink()


def _scratch_ending(target: Path) -> str:
    """As much of the name as leaves room for the token. Its suffixes must stay, as they pick the format."""
    return os.fsencode(target.name)[-(LONGEST_NAME - len(SCRATCH) - 2 * TOKEN_BYTES - 1) :].decode(errors="ignore")
