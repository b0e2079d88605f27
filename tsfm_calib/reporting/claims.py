"""The audit of bounds, bands and chances, in words and text cells."""

from tsfm_calib.auditing.claims import Claims
from tsfm_calib.core.formatting import fixed, percent
from tsfm_calib.core.messages import abbreviate
from tsfm_calib.reporting.parts import Statement, TextTable


def claim_tables(claims: Claims) -> dict[str, TextTable]:
    """Those that have rows."""
    rows = [
        [row.figure, row.claim, f"{row.n:,}", percent(row.stated), percent(row.reached), fixed(row.brier)]
        for row in claims.table.itertuples()
    ]
    header = ["Figure", "Claim", "Outcomes", "Stated", "Reached", "Brier score"]
    shown = len(header) - claims.table["brier"].isna().all()
    ranges = [
        [f"{percent(row.low, 0)} to {percent(row.high, 0)}", f"{row.n:,}", percent(row.stated), percent(row.reached)]
        for row in claims.reliability.itertuples()
    ]
    tables = {
        "claims": TextTable("Service levels and chances", header[:shown], [row[:shown] for row in rows], words=2),
        "reliability": TextTable("Reliability of the chances", ["Chance", "Outcomes", "Stated", "Reached"], ranges),
    }
    return {name: table for name, table in tables.items() if table.rows}


def with_drifts(said: Statement, claims: Claims) -> Statement:
    """The statement on a state's steps, with the drift of its figures."""
    drifts = [
        f"The interval of the figure '{figure}' has drifted in {abbreviate(names, 3)}."
        for figure, names in claims.drifted.items()
    ]
    if not drifts or said.verdict == "miscalibrated":
        return said._replace(findings=[*said.findings, *drifts])
    return said._replace(
        verdict="miscalibrated",
        headline=drifts[0],
        findings=[*drifts[1:], f"Of the steps: {said.headline}", *said.findings],
        advice="Check the recent outcomes for a change of level or unit, or a broken feed.",
    )
