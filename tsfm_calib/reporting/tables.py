"""The audit's tables as text cells, which the report shows too, and the whole audit as plain text."""

import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from tsfm_calib.auditing.result import SIGNIFICANCE, AuditResult
from tsfm_calib.formatting import NONE, aligned, count, fixed, moment, number, percent, probability
from tsfm_calib.levels import level_name
from tsfm_calib.reporting.findings import STEP_FEEDBACK, advice, findings, headline

FIGURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "coverage": ("Coverage", percent),
    "below": ("Misses below", percent),
    "above": ("Misses above", percent),
    "rmsce": ("RMSCE", fixed),
    "max_undercoverage": ("MaxUC", fixed),
    "interval_score": ("Interval score", number),
    "pinball_loss": ("Pinball loss", number),
    "width": ("Width", number),
}
TITLES = {
    "step": "By step",
    "series": "By series, worst first",
    "regime": "By volatility at the origin",
    "width": "By predicted width",
    "hour": "By hour",
    "weekday": "By weekday",
    "month": "By month",
}
TESTS = {
    "kupiec": "Kupiec",
    "christoffersen_independence": "Christoffersen, independence",
    "christoffersen_conditional_coverage": "Christoffersen, cond. coverage",
    "dynamic_quantile": "Dynamic quantile",
    "arch_lm": "ARCH-LM",
    "groups": "Kupiec in each group",
}
LINE = 100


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


def scope(result: AuditResult) -> str:
    counts, rolling = result.counts, result.rolling
    span = f"{moment(rolling['start'].iloc[0])} to {moment(rolling['end'].iloc[-1])}"
    waiting = f" ({counts['no_outcome']:,} more without an outcome)" if counts["no_outcome"] else ""
    return f"{count(counts['scored'], 'forecast')}{waiting} of {count(counts['series'], 'series')}, {span}"


def figures_table(result: AuditResult, before: AuditResult | None) -> TextTable:
    sides = {"Before": before, "After": result} if before else {"This log": result}
    rows = [
        [name, *(show(side.figures[key]) for side in sides.values()), chance_text(result, key)]
        for key, (name, show) in FIGURES.items()
        if _applies(result, key) and pd.notna(result.figures[key])
    ]
    verdicts = [["Verdict", before.verdict, result.verdict, ""]] if before else []
    return TextTable("", [result.config.band.name, *sides, "If calibrated"], rows + verdicts)


def detail_tables(result: AuditResult, most: int) -> dict[str, TextTable]:
    """Every breakdown, the worst periods and the tests. Each table is cut to `most` rows."""
    groups = {
        name: _group_table(result, TITLES[name], name, result.groups[name], most)
        for name in TITLES
        if name in result.groups
    }
    columns = {
        f"by {name}": _group_table(result, f"By {name}", name, table, most) for name, table in result.columns.items()
    }
    levels = {"levels": _level_table(result), "intervals": _interval_table(result)}
    tables = groups | columns | levels | {"periods": _period_table(result), "tests": _test_table(result)}
    return {name: table for name, table in tables.items() if table.rows}


def _applies(result: AuditResult, figure: str) -> bool:
    return result.config.band.two_sided or figure not in ("below", "above")


def chance_text(result: AuditResult, figure: str) -> str:
    return _between(*result.chance[figure], FIGURES[figure][1]) if figure in result.chance else ""


def _between(low: float, high: float, show: Callable[[float], str] = percent) -> str:
    return "" if pd.isna(low) else f"{show(low).rstrip('%')} to {show(high)}"


def _estimate(row: Mapping[str, Any], key: str = "coverage") -> list[str]:
    return [f"{row['n']:,.0f}", percent(row[key]), _between(row["low"], row["high"])]


def _group_table(result: AuditResult, title: str, name: str, table: pd.DataFrame, most: int) -> TextTable:
    shown, footer = table, ""
    if len(table) > most:
        worst = table.index if name == "series" else table["error"].abs().sort_values(ascending=False).index
        shown, footer = table[table.index.isin(worst[:most])], f"The {most} furthest off, of {len(table):,}."
    wanted = ["below", "above", "rmsce", "max_undercoverage", "interval_score", "pinball_loss", "width"]
    keys = [key for key in wanted if key in table and _applies(result, key) and table[key].notna().any()]
    names = [FIGURES[key][0].removeprefix("Misses ").removesuffix(" loss") for key in keys]
    rows = [
        [str(label), *_estimate(row), *(FIGURES[key][1](row[key]) for key in keys)] for label, row in shown.iterrows()
    ]
    header = [name.capitalize() if name in TITLES else name, "Rows", "Coverage", "95% confidence"]
    return TextTable(title, header + [name[0].upper() + name[1:] for name in names], rows, footer)


def _level_table(result: AuditResult) -> TextTable:
    rows = [
        [level_name(level), *_estimate(row, "share"), probability(row["p_value"])]
        for level, row in result.levels.iterrows()
    ]
    return TextTable("By quantile level", ["Level", "Rows", "Outcomes below", "95% confidence", "p"], rows)


def _interval_table(result: AuditResult) -> TextTable:
    rows = [
        [f"{100 * level:g}%", *_estimate(row), probability(row["p_value"])]
        for level, row in result.intervals.iterrows()
    ]
    return TextTable("By central interval", ["Interval", "Rows", "Coverage", "95% confidence", "p"], rows)


def _period_table(result: AuditResult) -> TextTable:
    rows = [
        [
            moment(row.start),
            moment(row.end),
            percent(row.coverage),
            _between(row.chance_low, row.chance_high),
            f"{row.n:,}",
        ]
        for row in result.worst_periods.itertuples()
    ]
    footer = "The range holds for one period chosen in advance. The worst of many may fall below it by chance."
    return TextTable("Worst periods", ["From", "To", "Coverage", "If calibrated", "Rows"], rows, footer, words=2)


def _test_table(result: AuditResult) -> TextTable:
    rows = [
        [
            _result(test),
            TESTS[test.test],
            test.scope,
            number(test.statistic),
            probability(test.adjusted_p_value),
            NONE if pd.isna(test.error) else f"{100 * test.error:.1f}",
        ]
        for test in result.tests.itertuples()
    ]
    footer = (
        "P-values allow for overlap, for series that move together and for the number of tests. The error is in points "
        "of coverage: a test fails only if that is material too. Tests marked * do not count in the verdict."
    )
    return TextTable("Tests", ["Result", "Test", "On", "Statistic", "p", "Error"], rows, footer, words=3)


def _result(test: Any) -> str:
    if pd.isna(test.p_value):
        return "not run"
    significant = test.adjusted_p_value < SIGNIFICANCE
    if pd.isna(test.tolerance):
        return "significant*" if significant else "pass*"
    return "FAIL" if test.failed else "small" if significant else "pass"


def brief_text(result: AuditResult, before: AuditResult | None) -> str:
    verdict = [] if before else [_wrapped(f"Verdict: {result.verdict}. {headline(result)}")]
    caveat = [_wrapped(STEP_FEEDBACK)] if result.config.feedback == "step" else []
    return "\n".join([*verdict, scope(result), *caveat, "", as_text(figures_table(result, before))])


def full_text(result: AuditResult, before: AuditResult | None) -> str:
    """The verdict, the findings and the main tables. The calendar's tables are left to the report and the frames."""
    points = [notice.message for notice in result.notices] + findings(result)
    tables = detail_tables(result, most=16)
    blocks = [
        _wrapped(f"Verdict: {result.verdict}. {headline(result)}") if before else "",
        brief_text(result, before),
        "\n".join(_wrapped(point, "- ") for point in points),
        f"Next: {advice(result)}",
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


def as_text(table: TextTable) -> str:
    blocks = table.title, aligned([table.header, *table.rows], table.words), _wrapped(table.footer)
    return "\n".join(block for block in blocks if block)


def _wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        text,
        LINE,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
        break_long_words=False,
    )
