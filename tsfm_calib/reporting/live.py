"""The audit of a state's live record in words and text cells."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from tsfm_calib.auditing.monitoring import LiveResult, coverage_error
from tsfm_calib.auditing.record import KEPT_ORIGINS
from tsfm_calib.auditing.result import PROOF
from tsfm_calib.core.formatting import counted, moment, percent
from tsfm_calib.core.levels import level_name
from tsfm_calib.core.messages import Option, abbreviate
from tsfm_calib.reporting.findings import STEP_FEEDBACK, change, code, drift_check, fault_word
from tsfm_calib.reporting.harm import harm_tables, led_by_harm
from tsfm_calib.reporting.parts import Card, Statement, TextTable
from tsfm_calib.reporting.tables import FIGURES, MEANINGS

NAMED = 5  # drifted series that get a sentence of their own
TELLING_ROWS = 200  # from which the coverage of a step is worth a sentence
SHOWN = ["coverage", "below", "above", "interval_score", "pinball_loss", "width"]


def statement(result: LiveResult) -> Statement:
    total = result.total
    own = {name: total[f"model_{name}"] for name in SHOWN}
    scope = f"{counted(int(total['n']), 'published forecast')} with an outcome"
    if len(result.by_series):
        scope += f"; {counted(len(result.by_series), 'series')}, issued up to {moment(result.rolling['end'].iloc[-1])}"
    caveats = [STEP_FEEDBACK if result.feedback == "step" else "", _extension(result)]
    earlier = "the model's extended quantiles" if _band_is_extended(result) else "the model's own quantiles"
    of_coverage = Statement(
        verdict=result.coverage_verdict,
        headline=_headline(result),
        scope=scope,
        caveat=" ".join(filter(None, caveats)),
        findings=_findings(result),
        advice=_advice(result),
        change=change(total, own, earlier) if pd.notna(own["coverage"]) else "",
    )
    # The figures of harm are those of the kept origins, and the table's are of all.
    subject = f"In the last {KEPT_ORIGINS} origins, the correction" if result.forgotten else "The correction"
    return led_by_harm(of_coverage, result.harm, result.codec, subject=subject, advice=_harm_advice())


def model_name(result: LiveResult) -> str:
    """What the model's side is called in tables and charts."""
    return "Model's, extended" if _band_is_extended(result) else "Model's own"


def figures_table(result: LiveResult) -> TextTable:
    sides = _sides(result)
    rows = [
        [FIGURES[key][0], *(FIGURES[key][1](result.total[prefix + key]) for prefix in sides)]
        for key in SHOWN
        if pd.notna(result.total[key]) and (result.band.two_sided or key not in ("below", "above"))
    ]
    return TextTable("", [result.band.name, *sides.values()], rows)


def detail_tables(result: LiveResult, most: int) -> dict[str, TextTable]:
    """The series that have drifted, all series and the steps. Each table is cut to `most` rows."""
    drifts = [
        [str(name), f"too {fault_word(result.band, row['fault'] == 'wide')}", moment(row["since"]), *_counted(row)]
        for name, row in result.drifts.head(most).iterrows()
    ]
    header = ["Series", "Is", "Since", "Rows", "Coverage"]
    footer = f"Of the last forecast that was made of each period. {_cut(len(result.drifts), most)}"
    tables = harm_tables(result.harm, result.codec, most) | {
        "drifts": TextTable("Series that have drifted", header, drifts, footer.strip(), words=3),
        "series": _group_table(result, "By series, lowest coverage first", "Series", result.by_series, most),
        "step": _group_table(result, "By step", "Step", result.by_step, most),
    }
    return {name: table for name, table in tables.items() if table.rows}


def cards(result: LiveResult) -> list[Card]:
    total, aim = result.total, f"The aim is {100 * result.band.nominal:g}%."
    figures = [
        Card(
            MEANINGS[key][0],
            FIGURES[key][1](total[key]),
            FIGURES[key][1](total[f"model_{key}"]) if pd.notna(total[f"model_{key}"]) else "",
            MEANINGS[key][1],
            aim if key == "coverage" else MEANINGS[key][2],
        )
        for key in ("coverage", "pinball_loss", "width")
        if pd.notna(total[key])
    ]
    drifted = f"{len(result.drifts):,} of {len(result.by_series):,}"
    return figures and [*figures, Card("Drifted", drifted, "", "Series whose coverage is off, beyond chance.", "")]


def _headline(result: LiveResult) -> str:
    name, covers = f"published {result.band.name}", percent(result.total["coverage"])
    if not result.total["n"]:
        return "No published forecast has its outcome yet, so there is nothing to judge."
    if len(result.panel_drifts):
        return f"The {name} has drifted in the panel as a whole: {_drift(result, result.panel_drifts.iloc[0])}."
    if drifted := len(result.drifts):
        where = f"{drifted:,} of {counted(len(result.by_series), 'series')}"
        faults = " or ".join(f"too {fault_word(result.band, one == 'wide')}" for one in result.drifts["fault"].unique())
        return f"The {name} has drifted in {where}, where it is {faults}: {_names(result)}."
    if result.loose:
        return f"The {name} looks too wide: it has covered {covers}. But so far that could be a passing spell."
    if result.coverage_verdict == "calibrated":
        return f"The {name} holds: it has covered {covers}, and no series has drifted."
    if result.more_origins:
        return (
            f"No drift is found so far. The {name} has covered {covers}, but the record is too short to vouch for it."
        )
    return f"The {name} has covered {covers}. That is too far off to vouch for, but no drift is beyond chance now."


def _findings(result: LiveResult) -> list[str]:
    sentences = [f"Series {name}: {_drift(result, row)}." for name, row in result.drifts.head(NAMED).iterrows()]
    if len(result.drifts) > NAMED:
        sentences.append(f"{len(result.drifts) - NAMED:,} more series have drifted.")
    steps = result.by_step[result.by_step["n"] >= TELLING_ROWS]
    errors = coverage_error(steps, result.band)
    if len(steps) > 1 and errors.max() > errors.iloc[0] + PROOF * result.band.tolerance:
        sentences.append(
            f"Coverage is {percent(steps['coverage'][errors.idxmax()])} at step {errors.idxmax()}. The test of drift "
            "watches only the last forecast of each period: audit a log of the forecasts to test the others."
        )
    return sentences


def _advice(result: LiveResult) -> str:
    if result.coverage_verdict != "miscalibrated":
        more = result.more_origins
        wait = f"Up to about {counted(more, 'more origin')} would settle it. " if more else ""
        return f"{wait}Run {drift_check()} every day, to catch a drift."
    where = "" if len(result.panel_drifts) else f" of {_names(result)}"
    evaluate = code("tsfm-calib evaluate", "tsfm_calib.evaluate")
    return (
        f"Check the recent outcomes{where} for a change of level or unit, or a broken feed. If the change is real, "
        f"the alarm ends once the corrector has caught up; {evaluate} shows whether another does so sooner."
    )


def _harm_advice() -> str:
    evaluate = code("tsfm-calib evaluate", "tsfm_calib.evaluate")
    return (
        f"Check the outcomes of those series for a broken feed. If they are right, start a new state: "
        f"`{Option('method', 'native')}` publishes the model's own quantiles, and {evaluate} compares other methods."
    )


def _band_is_extended(result: LiveResult) -> bool:
    return any(level in result.extended for level in result.band.ends)


def _extension(result: LiveResult) -> str:
    """Which of the model's figures rest on quantiles that it did not give."""
    if not result.extended:
        return ""
    lacking = f"The model gives no quantile at {abbreviate(map(level_name, result.extended), 6)}"
    given = f"those that it gives, from {level_name(result.model_levels[0])} to {level_name(result.model_levels[-1])}"
    if _band_is_extended(result):
        return f"{lacking}. So the {result.band.name} shown for it is not its own: it was extended from {given}."
    return f"{lacking}. For its pinball loss, those were extended from {given}."


def _drift(result: LiveResult, row: Mapping[str, Any]) -> str:
    fault = fault_word(result.band, row["fault"] == "wide")
    return f"too {fault} since {moment(row['since'])}, with {percent(row['coverage'], 0)} of outcomes covered"


def _names(result: LiveResult) -> str:
    return abbreviate(result.drifts.index, 3)


def _sides(result: LiveResult) -> dict[str, str]:
    """The prefixes of the result's columns, and whose they are."""
    return ({"model_": model_name(result)} if pd.notna(result.total["model_coverage"]) else {}) | {"": "Published"}


def _counted(row: Mapping[str, Any]) -> list[str]:
    return [f"{row['n']:,.0f}", percent(row["coverage"])]


def _cut(rows: int, most: int) -> str:
    return f"The first {most} of {rows:,}." if rows > most else ""


def _group_table(result: LiveResult, title: str, name: str, table: pd.DataFrame, most: int) -> TextTable:
    columns = {"pinball_loss": "Pinball"}
    if "model_" in _sides(result):
        whose = "Extended model's" if _band_is_extended(result) else "Model's"
        columns |= {"model_coverage": f"{whose} coverage", "model_pinball_loss": f"{whose} pinball"}
    rows = [
        [str(label), *_counted(row), *(FIGURES[key.removeprefix("model_")][1](row[key]) for key in columns)]
        for label, row in table.head(most).iterrows()
    ]
    header = [name, "Rows", "Coverage", *columns.values()]
    return TextTable(title, header, rows, _cut(len(table), most))
