"""Audits and leaderboards as plain text."""

import textwrap

from tsfm_calib.auditing.conclusion import AuditResult
from tsfm_calib.auditing.display import Ranking, Table, detail_tables, figures_table, scope
from tsfm_calib.auditing.findings import advice, findings, headline
from tsfm_calib.auditing.wording import STEP_FEEDBACK

LINE = 100


def brief_text(found: AuditResult, before: AuditResult | None) -> str:
    verdict = [] if before else [_wrapped(f"Verdict: {found.verdict}. {headline(found)}")]
    caveat = [_wrapped(STEP_FEEDBACK)] if found.plan.feedback == "step" else []
    return "\n".join([*verdict, scope(found), *caveat, "", as_text(figures_table(found, before))])


def full_text(found: AuditResult, before: AuditResult | None) -> str:
    """The verdict, the findings and the main tables. The calendar's tables are left to the report and the frames."""
    points = [notice.message for notice in found.notices] + findings(found)
    tables = detail_tables(found, most=16)
    blocks = [
        _wrapped(f"Verdict: {found.verdict}. {headline(found)}") if before else "",
        brief_text(found, before),
        "\n".join(_wrapped(point, "- ") for point in points),
        f"Next: {advice(found)}",
        *(as_text(table) for name, table in tables.items() if name not in ("hour", "weekday", "month", "intervals")),
    ]
    return "\n\n".join(block for block in blocks if block)


def ranking_text(ranking: Ranking) -> str:
    words = [
        _wrapped(ranking.headline),
        *(_wrapped(point, "- ") for point in ranking.points),
        f"Next: {ranking.advice}",
    ]
    return "\n\n".join(["\n".join(words), *map(as_text, ranking.tables)])


def as_text(table: Table) -> str:
    cells = [
        ["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in (table.header, *table.rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join((cell.ljust if k < table.words else cell.rjust)(widths[k]) for k, cell in enumerate(row)).rstrip()
        for row in cells
    ]
    return "\n".join(line for line in (table.title, *lines, _wrapped(table.footer)) if line)


def _wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        text,
        LINE,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
        break_long_words=False,
    )
