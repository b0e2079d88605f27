"""How far a model's calls have come: a bar on a terminal, and elsewhere a note now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from tsfm_calib.core.formatting import counted
from tsfm_calib.core.messages import note

NOTE_EVERY = 20  # seconds
TIMED_FOR = 2  # seconds, before the length of a run is told


@dataclass
class _Tally:
    total: int
    done: int = 0
    began: float | None = None
    told: float | None = None


_whole: ContextVar[_Tally | None] = ContextVar("whole", default=None)


@contextmanager
def as_one_run(total: int) -> Iterator[None]:
    """Count the runs within as parts of one, of at most `total` forecasts. Each alone may be too short to be told."""
    token = _whole.set(_Tally(total))
    try:
        yield
    finally:
        _whole.reset(token)


@contextmanager
def progress(title: str, total: int, *, cached: int = 0, warm: bool = False) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each count made. Of the `total`, so many are `cached` and need no making.

    The first counts tell how long a long run will take. Unless it is `warm`, its first seconds go to starting up.
    """
    tally = _whole.get() or _Tally(total)
    tally.total = max(tally.total, tally.done + total) - cached
    began = tally.began = time.monotonic() if tally.began is None else tally.began
    with _bar(title, tally.total, tally.done) as move_bar:

        def advance(count: int) -> None:
            tally.done += count
            now = time.monotonic()
            left = (now - began) * (tally.total / max(tally.done, 1) - 1)
            if move_bar:
                move_bar(count)
            if tally.told is None:
                due = now - began > (TIMED_FOR if warm else NOTE_EVERY) and left > NOTE_EVERY
            else:
                due = not move_bar and now - tally.told > NOTE_EVERY and tally.done < tally.total
            if due:
                tally.told = now
                note(f"{title}: {tally.done:,} of {tally.total:,} forecasts, about {_duration(left)} to go.")

        yield advance


@contextmanager
def _bar(title: str, total: int, done: int) -> Iterator[Callable[[int], None] | None]:
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(title), total=total, completed=done)
        yield lambda count: bar.advance(task, count)


def _duration(seconds: float) -> str:
    for unit, size in ("hour", 3600), ("minute", 60):
        if seconds >= 2 * size:
            return counted(round(seconds / size), unit)
    return counted(round(seconds), "second")
