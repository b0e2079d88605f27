"""How the library speaks to its user: errors and notes, each of a `Kind`.

Code tells messages apart by their kind, never by their text. A message names an option through an `Option`, which
words itself as the command's flag or as Python's keyword. The rest, which may quote the user, is never rewritten.
"""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum, auto
from numbers import Number
from typing import NamedTuple

logger = logging.getLogger("tsfm_calib")
_filters: ContextVar[tuple[Callable[["Note"], bool], ...]] = ContextVar("filters", default=())
_said: set[str] = set()  # the notes that are given once
_commands_running: list[None] = []  # of this process, so that its threads speak alike
_driver_names_flags: ContextVar[bool | None] = ContextVar("driver_names_flags", default=None)

# Controls, line separators and changes of direction: with these, a user's text could forge lines on a terminal.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# Repeated in the command, where Python takes a list.
SINGULAR_FLAGS = {"covariates": "covariate", "past_covariates": "past-covariate"}


class Kind(StrEnum):
    """What a message is about. Add a kind where code has to tell one message from the others."""

    BAD_INPUT = auto()  # any other error
    NOT_A_LOG = auto()  # a table has no forecasts in it
    NO_ROWS = auto()  # a file is empty, or has a header alone
    REMARK = auto()  # any other note
    ABSENT_ROWS = auto()  # some periods of a series have no row
    BLANK_TAIL = auto()  # a series is forecast from before its last row
    COMBINING = auto()  # the models of a combination, and their weights
    COMPILING = auto()
    ROUTINE = auto()  # quantiles were put in order, or floored at zero, as they will be every day
    SETTLING = auto()  # outcomes come late, or are revised, and there is an option for that
    UNPROVEN_LEVELS = auto()  # levels beyond the model's rest on too few outcomes
    WARM_UP = auto()  # rows keep the model's own values, for want of history


class Note(NamedTuple):
    text: str
    kind: Kind


@dataclass(frozen=True)
class Option:
    """An option as a message names it: by Python's keyword, and perhaps with a value.

    | Option                           | In the command        | In Python             |
    | Option("date_format")            | --date-format         | date_format=          |
    | Option("time", "row")            | --time row            | time="row"            |
    | Option("id", "COLUMN")           | --id COLUMN           | id="COLUMN"           |
    | Option("explain", True)          | --explain             | explain=True          |
    | Option("floor", False)           | --no-floor            | floor=False           |
    | Option("level", [80, 95])        | --level 80 --level 95 | level=[80, 95]        |
    | Option("option", {"gamma": 0.1}) | --option gamma=0.1    | option={"gamma": 0.1} |

    It is worded when it is put in a string, so a constant holds the `Option` and not its text.
    """

    keyword: str
    value: object = None

    def __str__(self) -> str:
        return self._as_flag() if names_flags() else self._as_keyword()

    @property
    def name(self) -> str:
        """As the subject of a sentence: --horizon, or horizon."""
        return f"--{self._flag}" if names_flags() else self.keyword

    @property
    def _flag(self) -> str:
        return SINGULAR_FLAGS.get(self.keyword, self.keyword.replace("_", "-"))

    def _as_flag(self) -> str:
        if self.value is None or self.value is True:
            return f"--{self._flag}"
        if self.value is False:
            return f"--no-{self._flag}"
        if isinstance(self.value, dict):
            return " ".join(f"--{self._flag} {key}={value}" for key, value in self.value.items())
        values = self.value if isinstance(self.value, list) else [self.value]
        return " ".join(f"--{self._flag} {value}" for value in values)

    def _as_keyword(self) -> str:
        return f"{self.keyword}={'' if self.value is None else _in_python(self.value)}"


def _in_python(value: object) -> str:
    """`value` as it would be typed in a call."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_in_python(key)}: {_in_python(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_in_python, value))}]"
    return str(value) if isinstance(value, Number) else json.dumps(str(value), ensure_ascii=False)


def usage(verb: str, *options: Option) -> str:
    """A verb with options, as a message names it: `calibrate --level 80`, or `calibrate(level=80)`."""
    words = list(map(str, options))
    return f"`{' '.join([verb, *words])}`" if names_flags() else f"`{verb}({', '.join(words)})`"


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
        return printable(super().__str__())


def note(*lines: str, kind: Kind = Kind.REMARK, once: bool = False) -> None:
    """Say what was detected, assumed or left out. Goes to standard error unless logging is configured.

    A note that is given `once` is not repeated until `forget_notes`.
    """
    text = "\n".join(map(printable, lines))
    if text not in _said and all(wanted(Note(text, kind)) for wanted in _filters.get()):
        logger.warning(text, extra={"kind": kind})
        if once:
            _said.add(text)


def forget_notes() -> None:
    """Let the notes that are given once come again, as they should for each table that a user gives."""
    _said.clear()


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
    for_driver = _driver_names_flags.get()
    return bool(_commands_running) if for_driver is None else for_driver


@contextmanager
def naming_flags() -> Iterator[None]:
    """Let this process's messages name the command's flags."""
    _commands_running.append(None)
    try:
        yield
    finally:
        _commands_running.pop()


@contextmanager
def worded_for_driver(*, flags: bool) -> Iterator[None]:
    """Word this thread's messages as another process does. One worker may serve a command and a script at once."""
    token = _driver_names_flags.set(flags)
    try:
        yield
    finally:
        _driver_names_flags.reset(token)
