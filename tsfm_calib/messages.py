"""How the library speaks to its user: one kind of error, and notes."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("tsfm_calib")
_filters: ContextVar[tuple[Callable[[str], bool], ...]] = ContextVar("filters", default=())


class InputError(ValueError):
    """Bad input or usage. The message names the cause, the place and the remedy.

    Examples
    --------
    >>> import tsfm_calib
    >>> try:
    ...     tsfm_calib.metrics.coverage([1, 2], [0, 0, 0], 5)
    ... except tsfm_calib.InputError as error:
    ...     print(error)
    y has shape (2,) and a forecast (3,): give one forecast per outcome.
    """


def note(text: str) -> None:
    """Say what was detected, assumed or left out. Goes to standard error unless logging is configured."""
    if all(wanted(text) for wanted in _filters.get()):
        logger.warning(text)


@contextmanager
def only_notes(wanted: Callable[[str], bool]) -> Iterator[None]:
    """Drop this thread's notes whose text is not `wanted`. An outer filter never sees what an inner one drops."""
    token = _filters.set((wanted, *_filters.get()))
    try:
        yield
    finally:
        _filters.reset(token)


def abbreviate(names: Iterable[object], most: int = 5) -> str:
    """The first few of `names`, for a message."""
    shown = [str(name) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
