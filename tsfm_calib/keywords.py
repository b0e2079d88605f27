"""The keywords that say how to read a table, described once for the command's help and for the docstrings."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class Keyword(NamedTuple):
    metavar: str
    help: str
    kind: Any = str  # as the command parses it


FOR_SERIES = {
    "id": Keyword("COLUMN", "What names a series. Join several columns by commas."),
    "time": Keyword("COLUMN", "The time. Join a date and a time by a comma; `row` counts the rows."),
    "target": Keyword("COLUMN", "The values or outcomes. Give several, or `all`, for a wide file.", list[str]),
    "date_format": Keyword("FORMAT", "dmy, mdy, ymd, excel, unix, or a pattern such as %d/%m/%Y."),
    "timezone": Keyword("ZONE", "The zone of local times, such as Europe/Paris."),
    "decimal": Keyword("MARK", "The decimal mark, . or , where numbers such as 1,234 leave it open."),
    "encoding": Keyword("NAME", "The code page of a file that is not Unicode."),
    "sheet": Keyword("NAME", "The sheet of a workbook."),
    "duplicates": Keyword("RULE", "For several values at one time: first, last, mean or sum."),
}
FOR_LOGS = FOR_SERIES | {
    "cutoff": Keyword("COLUMN|TIME", "The column of origins, or the last time that the model saw."),
    "ahead": Keyword("STEPS", "With no cutoff: how far each row looks ahead, as 1, or 1-24 for runs of 24 rows."),
    "interval": Keyword("PERCENT", "The coverage of bounds whose names do not state it.", float),
    "forecaster": Keyword("NAME", "The model to take from a file that has several."),
}


def documents(keywords: dict[str, Keyword]) -> Callable[[Function], Function]:
    """A decorator that lists `keywords` in the place of the line `**reading` of a function's docstring."""

    def entry(name: str) -> str:
        return f"{name} : optional\n" + textwrap.indent(textwrap.fill(keywords[name].help, 108), "    ")

    def documented(function: Function) -> Function:
        lines = inspect.cleandoc(function.__doc__ or "").splitlines()
        function.__doc__ = "\n".join("\n".join(map(entry, keywords)) if line == "**reading" else line for line in lines)
        return function

    return documented
