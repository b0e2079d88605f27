"""Finished model calls on disk, so that an interrupted backtest goes on where it stopped.

A run's file is named by its fingerprint. It holds records, each appended whole and checked by a CRC on reading:
the head, then the origins (B, 2) int64, the levels (Q,) and the values (B, H, 1 + Q) float64, all little-endian.
"""

import os
import struct
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tsfm_calib.backtesting.forecasts import Forecasts
from tsfm_calib.core.messages import InputError, note

MARK = b"tsfm-calib calls 1\n"
HEAD = struct.Struct("<IIIq")  # windows, steps, levels, key
NO_KEY = -(2**63)
SUFFIX = ".calls"
KEEP_DAYS = 30  # for what interrupted runs leave in the user's cache folder

CacheOption = str | os.PathLike[str] | bool | None


class Cache:
    """The calls of one run. With no `folder`, they go to the user's cache folder and are removed at the end."""

    def __init__(self, folder: str | os.PathLike[str] | None, fingerprint: str) -> None:
        self.folder = folder and Path(folder).expanduser().absolute()
        self.temporary = folder is None
        self.path = Path(self.folder or _user_folder()) / f"{fingerprint}{SUFFIX}"
        self._known: dict[tuple[int, ...], tuple[tuple[float, ...], np.ndarray]] = {}
        self._file: BinaryIO | None = None
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._file = self.path.open("ab", buffering=0)
            self._read(self.path.read_bytes())
        except OSError as error:
            if not self.temporary:
                raise InputError(f"Cannot use {folder} as the cache: {error.strerror}. Name a folder.") from error
            self._give_up(error)

    def get(self, origins: np.ndarray, key: int | None) -> Forecasts | None:
        """The forecasts from all the `origins` in a batch with this `key`, or None if any is lacking."""
        keys = [(*origin, NO_KEY if key is None else key) for origin in origins.tolist()] if self._known else []
        if not keys or not all(own in self._known for own in keys):
            return None
        return Forecasts(origins, self._known[keys[0]][0], np.array([self._known[own][1] for own in keys]))

    def put(self, forecasts: Forecasts, key: int | None) -> None:
        if self._file is None:
            return
        head = HEAD.pack(*forecasts.values.shape[:2], len(forecasts.levels), NO_KEY if key is None else key)
        arrays = forecasts.origins.astype("<i8"), np.array(forecasts.levels, "<f8"), forecasts.values.astype("<f8")
        body = b"".join([head, *(array.tobytes() for array in arrays)])
        try:
            self._file.write(MARK + body + zlib.crc32(body).to_bytes(4, "little"))
        except OSError as error:
            self._give_up(error)

    def close(self, finished: bool) -> None:
        if self._file is not None:
            self._file.close()
        with suppress(OSError):
            if self.path.stat().st_size == 0:
                self.path.unlink()
            for path in self.path.parent.glob(f"*{SUFFIX}") if self.temporary and finished else ():
                if path.name.startswith(self.path.stem) or path.stat().st_mtime < time.time() - KEEP_DAYS * 86_400:
                    path.unlink()

    def _read(self, data: bytes) -> None:
        """Take in every sound record. One that was cut or damaged is skipped, and its call is made again."""
        for record in data.split(MARK):
            body = record[:-4]
            if len(body) < HEAD.size or zlib.crc32(body).to_bytes(4, "little") != record[-4:]:
                continue
            windows, steps, count, key = HEAD.unpack_from(body)
            origins = np.frombuffer(body, "<i8", 2 * windows, HEAD.size).reshape(-1, 2)
            numbers = np.frombuffer(body, "<f8", offset=HEAD.size + origins.nbytes)
            levels = tuple(numbers[:count].tolist())
            values = numbers[count:].reshape(windows, steps, 1 + count)
            for (index, position), own in zip(origins.tolist(), values, strict=True):
                self._known[index, position, key] = levels, own

    def _give_up(self, error: OSError) -> None:
        note(
            f"Cannot write to {self.path.parent} ({error.strerror}), so this run will not resume if it is interrupted."
        )
        if self._file is not None:
            self._file.close()
        self._file = None


def _user_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "tsfm_calib" / "backtests"
