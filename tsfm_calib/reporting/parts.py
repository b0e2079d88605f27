"""What any result is shown with, on the terminal, in a notebook or on a page, and how those parts read as text."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from tsfm_calib.core.formatting import aligned
from tsfm_calib.core.messages import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LINE = 100


class Subject(NamedTuple):
    """What a report is about. What is not known is left empty."""

    data: str = ""
    model: str = ""
    method: str = ""


class Statement(NamedTuple):
    """An audit in words."""

    verdict: str
    headline: str
    scope: str  # how many forecasts, of which times
    caveat: str
    findings: list[str]
    advice: str
    notices: Sequence[str] = ()
    change: str = ""  # against the earlier or the model's own forecasts
    earlier_verdict: str = ""
    harm: Sequence[str] | None = None  # the findings that bear out a headline of harm, if it is one


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    footer: str = ""
    words: int = 1  # leading columns that hold words, not numbers


class Ranking(NamedTuple):
    """What `evaluate` puts before the audit."""

    headline: str
    points: list[str]
    tables: list[TextTable]
    advice: str
    subject: str  # the entry whose audit follows


class Card(NamedTuple):
    """One main figure of a page."""

    name: str
    value: str
    before: str
    meaning: str
    aim: str


class Drawing(NamedTuple):
    """A chart of a page. `draw` is given an empty figure, once as wide as a screen and once as a phone."""

    title: str
    caption: str
    draw: Callable[["Figure"], object]
    height: float  # in inches
    table: TextTable | None = None  # that follows it at the top of a page


class Gallery(NamedTuple):
    """Charts under one heading: `folded` one below the other, or else small and side by side."""

    title: str
    caption: str
    drawings: list[Drawing]
    folded: bool = False


def brief_text(said: Statement, figures: TextTable) -> str:
    """The verdict and the main figures. Two verdicts are left to the table, unless there is harm to tell."""
    left_to_table = said.earlier_verdict and said.harm is None
    verdict = "" if left_to_table else _verdict_line(said)
    return _blocks(verdict, _bullets(said.harm or ()), _scope_and_figures(said, figures), between="\n")


def full_text(said: Statement, figures: TextTable, tables: Iterable[TextTable]) -> str:
    gap = "\n\n" if said.earlier_verdict else "\n"
    return _blocks(
        _blocks(_verdict_line(said), _scope_and_figures(said, figures), between=gap),
        _bullets([*said.notices, said.change, *said.findings]),
        f"Next: {printable(said.advice)}",
        *map(as_text, tables),
    )


def ranking_text(ranking: Ranking) -> str:
    words = _wrapped(ranking.headline), _bullets(ranking.points), f"Next: {printable(ranking.advice)}"
    return _blocks(_blocks(*words, between="\n"), *map(as_text, ranking.tables))


def as_text(table: TextTable) -> str:
    if not table.rows:
        return ""
    cells = aligned([table.header, *table.rows], table.words)
    return _blocks(printable(table.title), cells, _wrapped(table.footer), between="\n")


def _scope_and_figures(said: Statement, figures: TextTable) -> str:
    return _blocks(_blocks(said.scope, _wrapped(said.caveat), between="\n"), as_text(figures))


def _verdict_line(said: Statement) -> str:
    return _wrapped(f"Verdict: {said.verdict}. {said.headline}")


def _bullets(points: Iterable[str]) -> str:
    return _blocks(*(_wrapped(point, "- ") for point in points), between="\n")


def _blocks(*blocks: str, between: str = "\n\n") -> str:
    return between.join(block for block in blocks if block)


def _wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        printable(text),
        LINE,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
        break_long_words=False,
    )
