"""Harm in words and text cells, alike for the audit of a log and for that of a state."""

import pandas as pd

from tsfm_calib.auditing.harm import DETAILS, Harm, with_harm
from tsfm_calib.core.formatting import counted, moment, number, percent
from tsfm_calib.core.levels import level_name
from tsfm_calib.core.messages import abbreviate
from tsfm_calib.core.times import TimeCodec
from tsfm_calib.reporting.parts import Statement, TextTable

NAMED = 3  # series in the headline, and rows that get a sentence of their own


def led_by_harm(said: Statement, harm: Harm | None, codec: TimeCodec, *, subject: str, advice: str) -> Statement:
    """What was `said` of coverage, with any harm put first. `subject` did the harm, and begins a sentence."""
    if harm is None or not (harm.proven or said.verdict == "calibrated"):  # mere suspicion only withholds praise
        return said
    findings = _findings(harm, codec)
    # A fault of coverage is still worth saying, but its praise would mislead.
    of_coverage = [said.headline] if said.verdict == "miscalibrated" else []
    return said._replace(
        verdict=with_harm(said.verdict, harm),
        headline=harm_headline(harm, subject),
        findings=[*findings, *of_coverage, *said.findings],
        advice=advice,
        harm=findings,
    )


def harm_headline(harm: Harm, subject: str) -> str:
    overall = f"from {number(harm.loss_before)} to {number(harm.loss)}"
    names = abbreviate(harm.series.index, NAMED)
    if harm.kind == "absurd":
        return f"{subject} did harm: there are absurd forecasts in series {names}. The pinball loss goes {overall}."
    if harm.kind == "summed":
        loss = f"the pinball loss goes {overall}, most of all in series {names}"
    else:
        loss = f"the pinball loss of a typical series is {percent(harm.typical_ratio - 1, 0)} higher, as in {names}"
    if harm.proven:
        return f"{subject} did harm: {loss}."
    return f"{subject} may have done harm: {loss}. So far, chance could explain that."


def _findings(harm: Harm, codec: TimeCodec) -> list[str]:
    """A sentence for each of the worst rows, and one that counts the series."""
    sentences = []
    for row in harmful_rows(harm, codec).head(NAMED).itertuples():
        origin = "" if pd.isna(row.cutoff) else f", from the cutoff {moment(row.cutoff)}"
        sentences.append(
            f"Series {row.unique_id} at {moment(row.ds)}{origin}: the {level_name(row.level)} quantile went from "
            f"{number(row.quantile_before)} to {number(row.quantile)}, and the outcome was {number(row.y)}."
        )
    if len(harm.series) > NAMED:
        sentences.append(f"The loss is materially higher in {counted(len(harm.series), 'series')}.")
    return sentences


def harmful_rows(harm: Harm | None, codec: TimeCodec) -> pd.DataFrame:
    """The rows that did most of a proven harm, with their times. A cutoff that is not known is missing."""
    if harm is None or not harm.proven:
        return pd.DataFrame(columns=["unique_id", "cutoff", "ds", *DETAILS])
    rows = harm.rows
    cutoff = codec.decode(rows["cutoff"]) if rows["cutoff"].notna().all() else None
    return rows.assign(cutoff=cutoff, ds=codec.decode(rows["ds"]))


def harm_tables(harm: Harm | None, codec: TimeCodec, most: int) -> dict[str, TextTable]:
    """The series and the rows that did a proven harm. The first table is cut to `most` rows."""
    if harm is None or not harm.proven:
        return {}
    series = [
        [str(name), f"{row['n']:,.0f}", number(row["before"]), number(row["after"])]
        for name, row in harm.series.head(most).iterrows()
    ]
    rows = [
        [
            str(row.unique_id),
            moment(row.cutoff),
            moment(row.ds),
            number(row.y),
            level_name(row.level),
            number(row.quantile_before),
            number(row.quantile),
        ]
        for row in harmful_rows(harm, codec).itertuples()
    ]
    return {
        "harmed": TextTable(
            title="Series that were harmed",
            header=["Series", "Rows", "Pinball before", "Pinball after"],
            rows=series,
            footer=f"The worst {most} of {len(harm.series):,}." if len(harm.series) > most else "",
        ),
        "harmful_rows": TextTable(
            title="Their worst rows",
            header=["Series", "Cutoff", "Target", "Outcome", "Level", "Before", "After"],
            rows=rows,
            footer="Each with the quantile that moved most.",
            words=3,
        ),
    }
