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
from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.formatting import count
from tsfm_calib.io import check_report
from tsfm_calib.reporting.findings import STEP_FEEDBACK, advice, findings, headline
from tsfm_calib.reporting.tables import FIGURES, TITLES, Ranking, chance_text, detail_tables, figures_table, scope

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
    result: AuditResult,
    before: AuditResult | None,
    ranking: Ranking | None = None,
) -> None:
    check_report(path)
    tables = {
        "figures": figures_table(result, before)._replace(title="Main figures"),
        **detail_tables(result, MOST_ROWS),
    }
    page = _render(
        "report.html",
        result,
        title=title,
        ranking=ranking,
        cards=_cards(result, before),
        before=before,
        tables=tables,
        **_charts(result, before),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def notebook_card(result: AuditResult, before: AuditResult | None) -> str:
    return _render("card.html", result, figures=figures_table(result, before))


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


def _render(template: str, result: AuditResult, **values: Any) -> str:
    return _template(template).render(
        result=result,
        headline=headline(result),
        scope=scope(result),
        caveat=STEP_FEEDBACK if result.config.feedback == "step" else "",
        findings=findings(result),
        advice=advice(result),
        version=__version__,
        count=count,
        **values,
    )


def _with_code(text: str) -> Markup:
    parts = [
        Markup("<code>{}</code>").format(part) if k % 2 else escape(part) for k, part in enumerate(text.split("`"))
    ]
    return Markup().join(parts)


def _cards(result: AuditResult, before: AuditResult | None) -> list[dict[str, str]]:
    keys = [key for key in MEANINGS if pd.notna(result.figures[key])][:4]
    return [
        {
            "name": FIGURES[key][0],
            "meaning": MEANINGS[key],
            "value": FIGURES[key][1](result.figures[key]),
            "before": FIGURES[key][1](before.figures[key]) if before else "",
            "chance": chance_text(result, key),
        }
        for key in keys
    ]


def _charts(result: AuditResult, before: AuditResult | None) -> dict[str, Any]:
    from tsfm_calib.reporting import charts

    sides = charts.named_sides(result, before)

    def wide(title: str, draw: charts.Drawing, height: float) -> Chart:
        return Chart(title, charts.as_image(draw, WIDE, height), charts.as_image(draw, PHONE, height))

    def small(title: str, chart: Callable[..., None], *more: str) -> Chart:
        return Chart(title, charts.as_image(lambda figure: chart(figure.subplots(), sides, *more), HALF, 2.9), "")

    pictured = [name for name in result.pictures if not before or name in before.pictures]
    heat_height = 0.85 + len(sides) * (0.2 * max(len(result.strips), 2) + 0.3 * bool(before))
    groups = [by for by in TITLES if by != "series" and len(result.groups.get(by, ())) > 1]
    return {
        "pictures": [
            wide(name, partial(charts.series_figure, sides=sides, series=name), 0.5 + 1.6 * len(sides))
            for name in pictured
        ],
        "rolling": wide("Rolling coverage", lambda figure: charts.rolling(figure.subplots(), sides), 3),
        "heat": wide("Coverage by series and time", partial(charts.heat_figure, sides=sides), heat_height),
        "breakdowns": [
            small("Reliability by level", charts.reliability),
            *(small(TITLES[by], charts.breakdown, by) for by in groups),
        ],
    }
