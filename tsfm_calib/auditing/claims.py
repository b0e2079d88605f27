"""The audit of what a decision rests on: a bound at each row's own level, a band over the horizon, and a chance.

A chance p of an event with the outcome o, which is 1 or 0, has the score (p - o)^2 of Brier's "Verification of
Forecasts Expressed in Terms of Probability". Always to state the event's share s scores s (1 - s).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import KEYS

TOTALS = ("horizon", "series", "all", "peak")
# The columns of a log that make each claim.
BOUND = ["bound_level", "bound"]
CHANCE = ["above", "chance"]
BAND = ["band_level", "band_low", "band_high"]

TALLIED = ["bounds", "level", "held", "chances", "chance", "exceeded", "brier"]
CLAIM_COLUMNS = ["figure", "claim", "n", "stated", "reached", "brier"]
EDGES = (0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 1)  # finer where decisions are made


class Claims(NamedTuple):
    table: pd.DataFrame  # `CLAIM_COLUMNS`
    reliability: pd.DataFrame  # by the range from `low` to `high` of the chance: `n`, `stated` and `reached`
    drifted: Mapping[str, list[str]]  # by figure, the series whose interval of it has drifted

    @classmethod
    def of(
        cls,
        tallies: Mapping[str, pd.Series],
        *,
        chances: pd.DataFrame | None = None,
        drifted: Mapping[str, list[str]] | None = None,
    ) -> "Claims":
        """From the sums of each figure's `tally`, and the tallied rows whose `chances` are to be binned."""
        rows = []
        for figure, sums in tallies.items():
            if n := sums["bounds"]:
                claim = "all steps within" if figure == "band" else "within the bound"
                rows.append([figure, claim, int(n), sums["level"] / n, sums["held"] / n, np.nan])
            if n := sums["chances"]:
                shares = sums[["chance", "exceeded", "brier"]] / n
                rows.append([figure, "above the threshold", int(n), *shares])
        return cls(pd.DataFrame(rows, columns=CLAIM_COLUMNS), _reliability(chances), drifted or {})

    @property
    def brier(self) -> float:
        """Over all chances. NaN if there are none."""
        scored = self.table.dropna(subset="brier")
        return float(np.average(scored["brier"], weights=scored["n"])) if len(scored) else np.nan


def has_claim(log: pd.DataFrame, columns: list[str]) -> bool:
    return all(name in log and log[name].dtype.kind in "fiu" and log[name].notna().any() for name in columns)


def total_kind(log: pd.DataFrame) -> str | None:
    """The value of `total` that made a log, if one did."""
    kind = str(log["total"].iloc[0]) if {"total", "periods"} <= set(log.columns) and len(log) else None
    return kind if kind in TOTALS else None


def makes_claims(log: pd.DataFrame) -> bool:
    return any(has_claim(log, columns) for columns in (BOUND, CHANCE, BAND))


def audit_claims(log: pd.DataFrame) -> Claims:
    """Of a log that `forecast` or `sample_paths` gave, once it has its outcomes."""
    if not makes_claims(log):
        return Claims.of({})
    log = log.drop_duplicates(KEYS)
    rows = log[["y", *(name for columns in (BOUND, CHANCE) if has_claim(log, columns) for name in columns)]]
    rows = rows.astype(float).rename(columns={"bound_level": "level"})
    tallied = tally(rows.reindex(columns=["y", "level", "bound", *CHANCE]))
    kind = total_kind(log)
    tallies = {"step" if kind is None else f"total {kind}": tallied.sum()}
    if has_claim(log, BAND):
        tallies["band"] = _tally_bands(log).sum()
    return Claims.of(tallies, chances=tallied)


def tally(rows: pd.DataFrame) -> pd.DataFrame:
    """The `TALLIED` of rows with `y`, a `level` and its `bound`, and the `chance` to be `above`. Any may be NaN."""
    y = rows["y"].where(np.isfinite(rows["y"]))
    bounds = y.notna() & rows["bound"].notna()
    chances = y.notna() & rows["chance"].notna()
    exceeded = (chances & (y > rows["above"])).astype(float)
    columns = {
        "bounds": bounds,
        "level": rows["level"].where(bounds, 0),
        "held": y <= rows["bound"],
        "chances": chances,
        "chance": rows["chance"].where(chances, 0),
        "exceeded": exceeded,
        "brier": ((rows["chance"] - exceeded) ** 2).where(chances, 0),
    }
    return pd.DataFrame(columns).astype(float)


def _tally_bands(log: pd.DataFrame) -> pd.DataFrame:
    """An origin counts once all its steps have an outcome. Its band holds if none of them lies outside."""
    y, level, low, high = (log[name].astype(float) for name in ("y", *BAND))
    outside = np.maximum(low - y, y - high)
    steps = pd.DataFrame({"y": outside, "level": level, "unknown": outside.isna()})
    origins = steps.groupby([log["unique_id"], log["cutoff"]], observed=True).max()
    return tally(origins[~origins["unknown"]].assign(bound=0.0, above=np.nan, chance=np.nan))


def _reliability(tallied: pd.DataFrame | None) -> pd.DataFrame:
    rows = pd.DataFrame(columns=TALLIED, dtype=float) if tallied is None else tallied[tallied["chances"] > 0]
    edges = np.array(EDGES, float)
    by_range = rows.groupby(np.searchsorted(edges[1:-1], rows["chance"], side="right"))
    counts = by_range.size()
    place = counts.index.to_numpy(np.int64)
    shares = {"stated": by_range["chance"].mean(), "reached": by_range["exceeded"].mean()}
    return pd.DataFrame({"low": edges[place], "high": edges[place + 1], "n": counts} | shares).reset_index(drop=True)
