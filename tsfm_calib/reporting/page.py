"""The report: one HTML file with its figures inside. Every name from a user's file is escaped."""

import os
from collections.abc import Mapping, Sequence
from functools import partial

import jinja2
from markupsafe import Markup, escape

from tsfm_calib import __version__
from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.io import check_report
from tsfm_calib.reporting.findings import statement
from tsfm_calib.reporting.parts import Card, Drawing, Gallery, Ranking, Statement, Subject, TextTable
from tsfm_calib.reporting.tables import MOST_ROWS, cards, detail_tables, figures_table
from tsfm_calib.runtime.atomic import replacing

WIDTHS = {"screen": 10.0, "half": 4.8, "phone": 3.7}  # inches


def write_report(
    path: str | os.PathLike[str],
    title: str,
    result: AuditResult,
    before: AuditResult | None,
    ranking: Ranking | None = None,
    subject: Subject | None = None,
    lead: Drawing | None = None,
    claims: Mapping[str, TextTable] | None = None,
) -> None:
    """The page of a log's audit. With a `lead`, the log is the backtest of the forecast that it shows."""
    from tsfm_calib.reporting.charts import audit_drawings

    tables = {"figures": figures_table(result, before)._replace(title="Main figures")}
    tables |= {**(claims or {}), **detail_tables(result, MOST_ROWS)}
    said = statement(result, before, of_forecast=lead is not None)
    parts = said, cards(result, before), audit_drawings(result, before), tables
    write_page(path, title, *parts, subject=subject, lead=lead, ranking=ranking)


def write_page(
    path: str | os.PathLike[str],
    title: str,
    said: Statement,
    cards: Sequence[Card],
    drawings: Sequence[Drawing | Gallery],
    tables: Mapping[str, TextTable],
    *,
    subject: Subject | None,
    lead: Drawing | None,
    ranking: Ranking | None = None,
) -> None:
    """A page that opens with `lead` or `ranking` if there is one, and goes on from plain words to details."""
    from tsfm_calib.reporting.charts import as_image

    _write(
        path,
        title=title,
        subject=subject or Subject(),
        lead=lead,
        ranking=ranking,
        said=said,
        cards=cards,
        drawings=drawings,
        tables=tables,
        images={name: partial(as_image, width=width) for name, width in WIDTHS.items()},
    )


def write_ranking(path: str | os.PathLike[str], title: str, ranking: Ranking, subject: Subject) -> None:
    """A page with a leaderboard, and no audit."""
    _write(path, title=title, subject=subject, lead=None, ranking=ranking, said=None)


def _write(path: str | os.PathLike[str], **parts: object) -> None:
    check_report(path)
    page = _template("report.html").render(version=__version__, **parts)
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def notebook_card(said: Statement, figures: TextTable) -> str:
    return _template("card.html").render(said=said, figures=figures)


def ranking_card(ranking: Ranking) -> str:
    return _template("ranking.html").render(ranking=ranking)


def _template(name: str) -> jinja2.Template:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("tsfm_calib.reporting", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["with_code"] = _with_code
    return pages.get_template(name)


def _with_code(text: str) -> Markup:
    parts = [
        Markup("<code>{}</code>").format(part) if k % 2 else escape(part) for k, part in enumerate(text.split("`"))
    ]
    return Markup().join(parts)
