"""The largest inputs that are accepted. Each is checked before memory is taken."""

import os

from tsfm_calib.core.messages import InputError, Option

MAX_HORIZON = 10_000
MAX_LEVELS = 999
MAX_PATHS = 100_000
MAX_PLOTTED = 40  # series in one picture
MAX_COLUMNS = 200_000
MAX_CELLS = 1_000_000_000  # of a table that is read into memory
MOST_HELD = 25_000_000  # cells of a Parquet log past which `calibrate` and `audit` take it in pieces
MAX_PADDING = 50_000_000  # empty cells that squaring a ragged table would add
MAX_UNPACKED = 2_000_000_000  # bytes of a text file or a workbook
MAX_PACKING = 200  # unpacked over packed size, for a file that unpacks to more than a twentieth of MAX_UNPACKED


def check_count(name: str, value: object, most: int, least: int = 1) -> None:
    """Refuse a `value` of the flag or option `name` that is not a whole number in range."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value.__index__() <= most:
        raise InputError(f"{name} is {value!r}: give a whole number from {least} to {most:,}.")


def check_size(what: str, count: int, most: int, hint: str) -> None:
    """Refuse an input that has `count` of something. `what` says so, in words."""
    if count > most:
        raise InputError(f"{what}, and the limit is {most:,}. {hint}")


def thread_count(threads: int | None) -> int:
    """The threads asked for, or one for each core that this process may use."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    check_count(Option("threads").name, threads, 1024)
    return threads
