"""How the library speaks to its user: errors and notes, each of a `Kind`.

Code tells messages apart by their kind, never by their text. A message names an option through an `Option`, which
words itself as the command's flag or as Python's keyword.
"""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple

logger = logging.getLogger("tsfm_calib")
_filters: ContextVar[tuple[Callable[["Note"], bool], ...]] = ContextVar("filters", default=())
_commands_running: list[None] = []  # of this process, so that its threads speak alike

# Controls, line separators and changes of direction: with these, a user's text could forge lines on a terminal.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
SINGULAR_FLAGS = {"covariates": "covariate"}  # repeated in the command, where Python takes a list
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


class Kind(StrEnum):
    """What a message is about. Add a kind where code has to tell one message from the others."""

    BAD_INPUT = auto()  # any other error
    NOT_A_LOG = auto()  # a table has no forecasts in it
    REMARK = auto()  # any other note
    ABSENT_ROWS = auto()  # some periods of a series have no row
    COMPILING = auto()
    WARM_UP = auto()  # rows keep the model's own values, for want of history


class Note(NamedTuple):
    text: str
    kind: Kind


@dataclass(frozen=True)
class Option:
    """An option as a message names it: by Python's keyword, and perhaps with a value.

    | Option                           | In the command      | In Python             |
    | Option("date_format")            | --date-format       | date_format=          |
    | Option("time", "row")            | --time row          | time="row"            |
    | Option("floor", False)           | --no-floor          | floor=False           |
    | Option("option", {"gamma": 0.1}) | --option gamma=0.1  | option={"gamma": 0.1} |

    It is worded when it is put in a string, so a constant holds the `Option` and not its text.
    """

    keyword: str
    value: object = None

    def __str__(self) -> str:
        return self._as_flag() if names_flags() else self._as_keyword()

    @property
    def name(self) -> str:
        """As the subject of a sentence: --horizon, or horizon."""
        return str(Option(self.keyword)).removesuffix("=")

    def _as_flag(self) -> str:
        flag = SINGULAR_FLAGS.get(self.keyword, self.keyword.replace("_", "-"))
        if self.value is None or self.value is True:
            return f"--{flag}"
        if self.value is False:
            return f"--no-{flag}"
        if isinstance(self.value, dict):
            return " ".join(f"--{flag} {key}={value}" for key, value in self.value.items())
        return f"--{flag} {self.value}"

    def _as_keyword(self) -> str:
        value = "" if self.value is None else json.dumps(self.value, ensure_ascii=False, default=str)
        return f"{self.keyword}={self.value if isinstance(self.value, bool) else value}"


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

    def __init__(self, *arguments: object, kind: Kind = Kind.BAD_INPUT) -> None:
        super().__init__(*arguments)
        self.kind = kind

    def __str__(self) -> str:
        return _shown(super().__str__())


def note(*lines: str, kind: Kind = Kind.REMARK) -> None:
    """Say what was detected, assumed or left out. Goes to standard error unless logging is configured."""
    text = "\n".join(map(_shown, lines))
    if all(wanted(Note(text, kind)) for wanted in _filters.get()):
        logger.warning(text, extra={"kind": kind})


@contextmanager
def only_notes(wanted: Callable[[Note], bool]) -> Iterator[None]:
    """Drop this thread's notes that are not `wanted`. An outer filter never sees what an inner one drops."""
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
