"""How the library speaks to its user: one kind of error, and notes.

Messages are written with the command's flags. Unless the command is running, they are shown with Python's keywords.
"""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("tsfm_calib")
_filters: ContextVar[tuple[Callable[[str], bool], ...]] = ContextVar("filters", default=())
_commands_running: list[None] = []  # of this process, so that its threads speak alike

# Controls, line separators and changes of direction: with these, a user's text could forge lines on a terminal.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
WHOLE_COMMAND = re.compile(r"(`(?:tsfm-calib|pip|dask|hf) [^`]*`)")
VERB_WITH_FLAGS = re.compile(r"`([a-z]+) (--[^`]*)`")
FLAG = re.compile(r"(?<![\w'\"-])--([a-z]+(?:-[a-z]+)*)(?: ([^\s,;:()`]*[^\s,;:()`.]))?")
NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]?\d+)?")
KEYWORDS = {"covariate": "covariates=", "explain": "explain=True", "fitted": "fitted=True"}
# A word after a flag is its value if it is one of these, or is not plain lower-case letters.
VALUES = {
    "date-format": "dmy mdy ymd excel unix",
    "device": "auto cpu cuda mps",
    "duplicates": "first last mean sum",
    "feedback": "origin step",
    "form": "direct iterative",
    "gaps": "zero missing",
    "method": "auto native garch aci cqr pid multiqt dualres backtest voldy",
    "missing": "none",
    "model": "fracast linear",
    "naming": "quantile nixtla input",
    "target": "all",
    "time": "row",
}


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

    def __str__(self) -> str:
        return _shown(super().__str__())


def note(*lines: str) -> None:
    """Say what was detected, assumed or left out. Goes to standard error unless logging is configured."""
    text = "\n".join(map(_shown, lines))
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
    shown = list(names)
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(map(printable, shown[:most])) + rest


def printable(text: object) -> str:
    """A user's text as one harmless line, with its control characters written as escapes."""
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def names_flags() -> bool:
    """Whether messages name the command's flags, and not Python's keywords."""
    return bool(_commands_running)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Let this process's messages name the command's flags."""
    _commands_running.append(None)
    try:
        yield
    finally:
        _commands_running.pop()


def _shown(text: str) -> str:
    if not names_flags():
        parts = WHOLE_COMMAND.split(text)
        parts[::2] = [FLAG.sub(_as_keyword, VERB_WITH_FLAGS.sub(_as_call, part)) for part in parts[::2]]
        text = "".join(parts)
    return printable(text)


def _as_call(found: re.Match[str]) -> str:
    return f"`{found[1]}({found[2].replace(' --', ', --')})`"


def _as_keyword(found: re.Match[str]) -> str:
    flag, word = found.groups("")
    keyword = f"{flag[3:]}=False" if flag.startswith("no-") else KEYWORDS.get(flag, f"{flag.replace('-', '_')}=")
    if word == "is":
        return f"{keyword.partition('=')[0]} is"
    is_prose = re.fullmatch("[a-z]*|--.*", word) and word not in VALUES.get(flag, "").split()
    if is_prose or not keyword.endswith("="):
        return f"{keyword} {FLAG.sub(_as_keyword, word)}".rstrip()
    key, paired, value = word.partition("=")
    return keyword + (f'{{"{key}": {_literal(value)}}}' if paired else _literal(word))


def _literal(word: str) -> str:
    return word if NUMBER.fullmatch(word) or word.startswith(("'", '"')) else f'"{word}"'
