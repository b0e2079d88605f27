"""The keywords that say how to read a table: their types, their help and their checks."""

import codecs
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict, TypeVar, cast

from tsfm_calib.core.messages import InputError, Option, abbreviate

Function = TypeVar("Function", bound=Callable[..., Any])


class Keyword(NamedTuple):
    metavar: str
    help: str
    kind: Any = str  # as the command parses it


FOR_SERIES = {
    "id": Keyword("COLUMN", "What names a series. Join several columns by commas; `none` makes one series."),
    "time": Keyword("COLUMN", "The time. Join a date and a time by a comma; `row` counts the rows."),
    "target": Keyword("COLUMN", "The values or outcomes. Give several, or `all`, for a wide file.", list[str]),
    "date_format": Keyword("FORMAT", "dmy, mdy, ymd, excel, unix, or a pattern such as %d/%m/%Y."),
    "timezone": Keyword("ZONE", "The zone of local times, such as Europe/Paris."),
    "decimal": Keyword("MARK", "The decimal mark, . or , where numbers such as 1,234 leave it open."),
    "encoding": Keyword("NAME", "The code page of a file that is not Unicode."),
    "sheet": Keyword("NAME", "The sheet of a workbook."),
    "duplicates": Keyword(
        "RULE", "For several values at one time, or in one period of the frequency: first, last, mean, sum or count."
    ),
    "frequency": Keyword("NAME", "The calendar, where the times do not show it: daily, weekdays, monthly, 15min ..."),
    "gaps": Keyword("RULE", "What a period with no row is: missing (the default), or zero, as in sales."),
    "missing": Keyword("VALUE", "A code for a missing value, such as -1. `none` keeps -9999 and its like.", list[str]),
}
FOR_LOGS = FOR_SERIES | {
    "cutoff": Keyword("COLUMN|TIME", "The column of origins, or the last time that the model saw."),
    "ahead": Keyword("STEPS", "With no cutoff: how far each row looks ahead, as 1, or 1-24 for runs of 24 rows."),
    "interval": Keyword("PERCENT", "The coverage of bounds whose names do not state it.", float),
    "forecaster": Keyword("NAME", "The model to take from a file that has several. Repeat it for more.", list[str]),
}
COLUMN_KEYWORDS = ("id", "time", "target")
OFTEN_MEANT = ("horizon", "level", "quantile", "model", "method", "option", "origins", "covariates", "actuals")
DATE_FORMATS = ("dmy", "mdy", "ymd", "excel", "unix")
TOTALS = ("sum", "count")  # the rules for duplicates that add rows up
CHOICES = {"decimal": (".", ","), "duplicates": ("first", "last", "mean", *TOTALS), "gaps": ("missing", "zero")}


class Reading(TypedDict, total=False):
    """Needed only where a table is ambiguous. docs/guides/files.md describes each."""

    id: str | Sequence[str] | None
    time: str | Sequence[str] | None
    target: str | Sequence[str] | None
    cutoff: Any
    ahead: int | str | None
    interval: float | None
    forecaster: str | Sequence[str] | None
    date_format: str | None
    timezone: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    duplicates: str | None
    frequency: Any
    gaps: str | None
    missing: Any


def checked(keywords: Mapping[str, Any]) -> Reading:
    """The keywords that were given a value. One that is unknown, or has an impossible value, is refused."""
    if unknown := keywords.keys() - Reading.__annotations__.keys():
        known = abbreviate(Reading.__annotations__, 20)
        meant = [name for name in (*OFTEN_MEANT, *FOR_LOGS) if any(_is_slip(one, name) for one in unknown)]
        remedy = (
            f"Did you mean {' or '.join(meant)}?"
            if meant
            else f"Use one that help() shows for this function, or one for reading a table: {known}."
        )
        raise InputError(f"There is no keyword {abbreviate(sorted(unknown))}. {remedy}")
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in ("forecaster", "cutoff"):  # the command gives a list, and sktime an index of one cutoff
        if hasattr(given.get(name), "__len__") and not isinstance(given[name], str):
            values = list(given.pop(name))
            given |= {name: values[0] if len(values) == 1 else values} if values else {}
    if isinstance(given.get("cutoff"), list):
        raise InputError(
            f"{Option('cutoff').name} is {abbreviate(given['cutoff'])}: give one time, or the column that holds them."
        )
    for name, choices in CHOICES.items():
        if name in given and given[name] not in choices:
            raise InputError(f"{Option(name).name} is {given[name]!r}: choose {' or '.join(map(repr, choices))}.")
    if (pattern := str(given.get("date_format", "dmy"))) not in DATE_FORMATS and "%" not in pattern:
        raise InputError(
            f"{Option('date_format').name} is {pattern!r}: give {abbreviate(DATE_FORMATS)}, or a pattern such as "
            "%d/%m/%Y."
        )
    try:
        "".encode(codecs.lookup(given.get("encoding", "utf-8")).name)
    except (LookupError, TypeError):
        raise InputError(
            f"{Option('encoding', given['encoding'])} is unknown: give one such as utf-8 or cp1252."
        ) from None
    if "frequency" in given:
        from tsfm_calib.core.frequency import check_frequency  # late, as the command's help is built from this module

        given["frequency"] = getattr(given["frequency"], "freqstr", given["frequency"])
        check_frequency(given["frequency"])
    elif given.get("duplicates") == "count":
        raise InputError(
            f"{Option('duplicates', 'count')} counts the rows of each period. Name that, as by "
            f"{Option('frequency', 'daily')}."
        )
    if adds_up(given):
        given.setdefault("gaps", "zero")  # nothing happened
    if "timezone" in given:
        _check_zone(given["timezone"])
    return cast(Reading, dict(sorted(given.items())))


def adds_up(reading: Mapping[str, Any]) -> bool:
    """Whether the rows of a table are to be summed or counted by periods."""
    return "frequency" in reading and reading.get("duplicates") in TOTALS


def _is_slip(given: str, name: str) -> bool:
    """As `freq` for `frequency`, `levels` for `level`, or `id_col` for `id`."""
    return given != name and (given.startswith(name) or name.startswith(given))


def _check_zone(zone: object) -> None:
    import pandas as pd

    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError, OSError):
        raise InputError(f"{Option('timezone', zone)} is unknown: give one such as Europe/Paris or UTC.") from None


def documents(keywords: dict[str, Keyword]) -> Callable[[Function], Function]:
    """A decorator that lists `keywords` in the place of the line `**reading` of a function's docstring."""

    def entry(name: str) -> str:
        return f"{name} : optional\n" + textwrap.indent(textwrap.fill(keywords[name].help, 108), "    ")

    def documented(function: Function) -> Function:
        lines = inspect.cleandoc(function.__doc__ or "").splitlines()
        function.__doc__ = "\n".join("\n".join(map(entry, keywords)) if line == "**reading" else line for line in lines)
        return function

    return documented
