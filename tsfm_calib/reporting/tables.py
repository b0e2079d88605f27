"""The audit's figures and tables as text cells, which the terminal and the report both show."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.auditing.statistics import SIGNIFICANCE
from tsfm_calib.core.formatting import NONE, fixed, moment, number, percent, probability
from tsfm_calib.core.levels import level_name
from tsfm_calib.reporting.harm import harm_tables
from tsfm_calib.reporting.parts import Card, TextTable

FIGURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "coverage": ("Coverage", percent),
    "below": ("Misses below", percent),
    "above": ("Misses above", percent),
    "interval_score": ("Interval score", number),
    "pinball_loss": ("Pinball loss", number),
    "width": ("Width", number),
    "rmsce": ("RMSCE", fixed),
    "max_undercoverage": ("MaxUC", fixed),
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
MEANINGS = {  # of a page's main figures: a plain name, what it is, and what to wish for
    "coverage": ("Coverage", "Share of outcomes within the bounds.", ""),
    "pinball_loss": ("Forecast error", "Pinball loss of the quantiles.", "Lower is better."),
    "width": ("Width", "Mean width of the interval.", "Narrower is better, if it covers."),
    "max_undercoverage": ("Worst stretch", "Points by which coverage fell short at worst (MaxUC).", ""),
}
MOST_ROWS = 100  # of a table in a report


def figures_table(result: AuditResult, before: AuditResult | None) -> TextTable:
    sides = {"Before": before, "After": result} if before else {"This log": result}
    rows = [
        [name, *(show(side.figures[key]) for side in sides.values()), _chance_text(result, key)]
        for key, (name, show) in FIGURES.items()
        if _applies(result, key) and pd.notna(result.figures[key])
    ]
    verdicts = [["Verdict", before.verdict, result.verdict, ""]] if before else []
    window = result.config.window
    rolling = f"RMSCE is the typical error of coverage over {window} target times, and MaxUC its worst shortfall."
    header = [result.config.band.name, *sides, "If calibrated"]
    return TextTable("", header, rows + verdicts, rolling if pd.notna(result.figures["rmsce"]) else "")


def cards(result: AuditResult, before: AuditResult | None) -> list[Card]:
    shown = []
    for key, (name, meaning, aim) in MEANINGS.items():
        show = _points if key == "max_undercoverage" else FIGURES[key][1]
        if pd.notna(result.figures[key]):
            aim = aim or f"If calibrated: {_between(*result.chance[key], show)}."
            shown.append(
                Card(name, show(result.figures[key]), show(before.figures[key]) if before else "", meaning, aim)
            )
    return shown


def detail_tables(result: AuditResult, most: int) -> dict[str, TextTable]:
    """Any harm, every breakdown, the worst periods and the tests. Each table is cut to `most` rows."""
    groups = {
        name: _group_table(result, TITLES[name], name, result.groups[name], most)
        for name in TITLES
        if name in result.groups
    }
    columns = {
        f"by {name}": _group_table(result, f"By {name}", name, table, most) for name, table in result.columns.items()
    }
    levels = {"levels": _level_table(result), "intervals": _interval_table(result)}
    tables = harm_tables(result.harm, result.config.codec, most)
    tables |= groups | columns | levels | {"periods": _period_table(result), "tests": _test_table(result)}
    return {name: table for name, table in tables.items() if table.rows}


def _applies(result: AuditResult, figure: str) -> bool:
    return result.config.band.two_sided or figure not in ("below", "above")


def _chance_text(result: AuditResult, figure: str) -> str:
    return _between(*result.chance[figure], FIGURES[figure][1]) if figure in result.chance else ""


def _between(low: float, high: float, show: Callable[[float], str] = percent) -> str:
    return "" if pd.isna(low) else f"{show(low).rstrip('%')} to {show(high)}"


def _points(share: float) -> str:
    return f"{100 * share:.1f}"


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
            NONE if pd.isna(test.error) else _points(test.error),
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
