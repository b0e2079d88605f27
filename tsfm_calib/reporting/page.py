"""The report: one HTML file with its figures inside. Every name from a user's file is escaped."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from tsfm_calib import __version__
from tsfm_calib.atomic import replacing
from tsfm_calib.auditing.conclusion import AuditResult
from tsfm_calib.auditing.display import FIGURES, TITLES, Ranking, chance_text, detail_tables, figures_table, scope
from tsfm_calib.auditing.findings import advice, findings, headline
from tsfm_calib.auditing.wording import STEP_FEEDBACK, count
from tsfm_calib.reporting import check_report

MOST_ROWS = 100
WIDE, HALF, PHONE = 10.0, 4.8, 3.7  # inches
MEANINGS = {
    "coverage": "Share of outcomes within the bounds",
    "rmsce": "Typical error of rolling coverage",
    "max_undercoverage": "Worst shortfall of rolling coverage",
    "interval_score": "Width plus a penalty for misses",
    "pinball_loss": "Error of the quantiles",
}


class Chart(NamedTuple):
    title: str
    image: str
    phone_image: str  # drawn again at a phone's width, so that its text stays legible


def write_report(
    path: str | os.PathLike[str],
    title: str,
    found: AuditResult,
    before: AuditResult | None,
    ranking: Ranking | None = None,
) -> None:
    check_report(path)
    tables = {"figures": figures_table(found, before)._replace(title="Main figures"), **detail_tables(found, MOST_ROWS)}
    page = _render(
        "report.html",
        found,
        title=title,
        ranking=ranking,
        cards=_cards(found, before),
        before=before,
        tables=tables,
        **_charts(found, before),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def notebook_card(found: AuditResult, before: AuditResult | None) -> str:
    return _render("card.html", found, figures=figures_table(found, before))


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


def _render(template: str, found: AuditResult, **values: Any) -> str:
    return _template(template).render(
        found=found,
        headline=headline(found),
        scope=scope(found),
        caveat=STEP_FEEDBACK if found.plan.feedback == "step" else "",
        findings=findings(found),
        advice=advice(found),
        version=__version__,
        count=count,
        **values,
    )


def _with_code(text: str) -> Markup:
    parts = [
        Markup("<code>{}</code>").format(part) if k % 2 else escape(part) for k, part in enumerate(text.split("`"))
    ]
    return Markup().join(parts)


def _cards(found: AuditResult, before: AuditResult | None) -> list[dict[str, str]]:
    keys = [key for key in MEANINGS if pd.notna(found.figures[key])][:4]
    return [
        {
            "name": FIGURES[key][0],
            "meaning": MEANINGS[key],
            "value": FIGURES[key][1](found.figures[key]),
            "before": FIGURES[key][1](before.figures[key]) if before else "",
            "chance": chance_text(found, key),
        }
        for key in keys
    ]


def _charts(found: AuditResult, before: AuditResult | None) -> dict[str, Any]:
    from tsfm_calib.reporting import charts, figures

    sides = figures.named_sides(found, before)

    def wide(title: str, draw: figures.Drawing, height: float) -> Chart:
        return Chart(title, figures.as_image(draw, WIDE, height), figures.as_image(draw, PHONE, height))

    def small(title: str, chart: Callable[..., None], *more: str) -> Chart:
        return Chart(title, figures.as_image(lambda figure: chart(figure.subplots(), sides, *more), HALF, 2.9), "")

    pictured = [name for name in found.pictures if not before or name in before.pictures]
    heat_height = 0.85 + len(sides) * (0.2 * max(len(found.strips), 2) + 0.3 * bool(before))
    groups = [by for by in TITLES if by != "series" and len(found.groups.get(by, ())) > 1]
    return {
        "pictures": [
            wide(name, partial(figures.series_figure, sides=sides, series=name), 0.5 + 1.6 * len(sides))
            for name in pictured
        ],
        "rolling": wide("Rolling coverage", lambda figure: charts.rolling(figure.subplots(), sides), 3),
        "heat": wide("Coverage by series and time", partial(figures.heat_figure, sides=sides), heat_height),
        "breakdowns": [
            small("Reliability by level", charts.reliability),
            *(small(TITLES[by], charts.breakdown, by) for by in groups),
        ],
    }
