"""Whether forecasts score worse than those before them, as a correction's may against the model's own.

Coverage cannot show that: a bound of 100,000 around sales of 1 covers. So the two pinball losses are compared row by
row, and summed by series and origin. A log gives those sums group by group of whole series, and a state's live record
keeps them. `find_harm` has the one rule for both, and docs/methods/audit-statistics.md explains it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.auditing.rows import pinball_losses
from tsfm_calib.auditing.statistics import (
    FEWEST_DEGREES,
    FEWEST_ROWS,
    FEWEST_SERIES,
    design_effect,
    long_run_variance,
)
from tsfm_calib.auditing.sums import GroupedSums, Timing, merge_sums, sum_by_group

MATERIAL = 1.05  # a ratio of losses from which the worse one matters
SUSPECT = 1.2  # from this ratio, forecasts are not vouched for even if chance could explain it
ABSURD = 50  # times the usual loss of a row, added to the mean row of one origin
LARGEST_RATIO = 2  # of one series in the typical ratio, so that a few whose loss was near zero cannot decide it
NAMED_ROWS = 10

# The columns of `row_losses`. The noise is the standard deviation that chance gives to the difference of the others.
BEFORE, AFTER, NOISE = range(3)
# What is kept of a row that may be named. The quantiles are those at the level that moved most.
DETAILS = ["y", "level", "quantile_before", "quantile", "pinball_loss_before", "pinball_loss"]
# The excess loss in the data's units, and in units of its noise, which makes small series count as large ones do.
MEASURES = ("summed", "broad")

Quantiles = Mapping[float, np.ndarray]  # (N,) for each level, by rising level


class OriginLosses(NamedTuple):
    """Sums over the rows of E origins, ordered by series."""

    series: np.ndarray  # (E,) index into some ids
    issued: np.ndarray  # (E,)
    matured: np.ndarray  # (E,) the last target
    n: np.ndarray  # (E,) rows
    losses: np.ndarray  # (E, 3) sums of `row_losses`


class WorseRows(NamedTuple):
    """R rows whose loss is higher than it was before."""

    series: np.ndarray  # (R,) index into some ids
    cutoff: np.ndarray  # (R,)
    ds: np.ndarray  # (R,)
    details: np.ndarray  # (R, 6) of `DETAILS`

    @property
    def excess(self) -> np.ndarray:
        return self.details[:, DETAILS.index("pinball_loss")] - self.details[:, DETAILS.index("pinball_loss_before")]

    def take(self, index: np.ndarray) -> "WorseRows":
        return WorseRows(*(column[index] for column in self))


class LossSummary(NamedTuple):
    """All that `find_harm` needs of some whole series."""

    series: pd.DataFrame  # a row for each
    cells: GroupedSums  # by time of issue: the rows that were changed, and each of `MEASURES`
    rows: pd.DataFrame  # unique_id, cutoff, ds, `DETAILS` and excess of a few rows of each series


class Harm(NamedTuple):
    kind: str  # "absurd", or one of `MEASURES`
    proven: bool  # if not, the loss is much higher, but chance could explain that
    loss_before: float  # the mean of all rows
    loss: float
    typical_ratio: float  # of a series' loss to its loss before
    series: pd.DataFrame  # n, before and after (mean losses) of those that did it, worst first
    rows: pd.DataFrame  # the worst of those series, as in `LossSummary`


def row_losses(y: np.ndarray, before: Quantiles, after: Quantiles) -> np.ndarray:
    """(N, 3) each row's pinball loss before and after, and the noise in their difference. Zeros if one is not finite.

    Moving Q quantiles at the levels t_j by d_j changes the loss by about mean_j d_j (1[y < q_j] - t_j). Were the
    quantiles right, the indicators would have the covariances t_j (1 - t_k) for j <= k, which gives the variance

        sum_k d_k (1 - t_k) (d_k t_k + 2 sum_{j < k} d_j t_j) / Q^2.
    """
    levels = list(before)
    variance = np.zeros(len(y))
    lower_moves = np.zeros(len(y))
    with np.errstate(invalid="ignore", over="ignore"):  # infinite quantiles
        for level in levels:
            move = after[level] - before[level]
            variance += move * (1 - level) * (move * level + 2 * lower_moves)
            lower_moves += move * level
        noise = np.sqrt(np.maximum(variance, 0)) / len(levels)
    losses = np.column_stack([pinball_losses(y, before, levels), pinball_losses(y, after, levels), noise])
    losses[~np.isfinite(losses).all(axis=1)] = 0
    return losses


def row_details(y: np.ndarray, before: Quantiles, after: Quantiles, losses: np.ndarray, at: np.ndarray) -> np.ndarray:
    """(R, 6) the `DETAILS` of the rows `at` (R,), of N rows with these `row_losses`."""
    old = np.stack([before[level][at] for level in before])
    new = np.stack([after[level][at] for level in before])
    moved_most = np.abs(new - old).argmax(axis=0)
    each = np.arange(len(at))
    level = np.array(list(before))[moved_most]
    return np.column_stack(
        [y[at], level, old[moved_most, each], new[moved_most, each], losses[at, BEFORE], losses[at, AFTER]]
    )


def summarize_losses(ids: pd.Index, origins: OriginLosses, rows: WorseRows) -> LossSummary:
    """The summary of the series `ids`. Those with no origin are left out."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(origins.series, values, minlength=len(ids))

    noise = origins.losses[:, NOISE]
    excess = origins.losses[:, AFTER] - origins.losses[:, BEFORE]
    peak = np.zeros(len(ids))
    np.maximum.at(peak, origins.series, excess / origins.n)
    changed = noise > 0
    changed_rows = origins.n * changed
    table = {
        "n": total(origins.n),
        "before": total(origins.losses[:, BEFORE]),
        "after": total(origins.losses[:, AFTER]),
        "peak": peak,
        "changed": total(changed_rows),
    }
    # Both weights are known at the origin, so a forecast that is better in expectation stays so.
    weights = {"summed": changed, "broad": changed_rows / np.where(changed, noise, 1)}
    for measure, weight in weights.items():
        table[measure] = total(weight * excess)
        mean = table[measure] / np.maximum(table["changed"], 1)
        table[f"{measure}_squares"] = total((weight * excess - mean[origins.series] * changed_rows) ** 2)
        table[f"{measure}_noise"] = total((weight * noise) ** 2)
    values = np.stack([changed_rows, *(weights[measure] * excess for measure in MEASURES)], dtype=float)
    cells = sum_by_group(Timing.of(origins.issued[changed], origins.matured[changed]), values[:, changed])
    keys = {"unique_id": ids[rows.series], "cutoff": rows.cutoff, "ds": rows.ds}
    named = pd.DataFrame(keys | dict(zip(DETAILS, rows.details.T, strict=True)) | {"excess": rows.excess})
    return LossSummary(pd.DataFrame(table, index=ids)[table["n"] > 0], cells, named)


def merge_losses(parts: Sequence[LossSummary]) -> LossSummary:
    """The summary of all the parts' series, of which none may be in two parts."""
    return LossSummary(
        series=_joined([part.series for part in parts]),
        cells=merge_sums([part.cells for part in parts]),
        rows=_joined([part.rows for part in parts]),
    )


def find_harm(summary: LossSummary, *, significance: float) -> Harm | None:
    """The gravest harm that the losses show, if any. Each test may be wrong with the chance `significance`."""
    series = summary.series.sort_index()
    if series["n"].sum() < FEWEST_ROWS:
        return None
    ratios = _ratio(series["after"].to_numpy(), series["before"].to_numpy())
    series = series.assign(ratio=ratios, excess=series["after"] - series["before"])
    worse = series[series["ratio"] > MATERIAL]
    loss_before = series["before"].sum() / series["n"].sum()
    loss = series["after"].sum() / series["n"].sum()
    logarithms = np.log(np.clip(ratios, 1 / LARGEST_RATIO, LARGEST_RATIO))
    typical_ratio = float(np.exp(np.average(logarithms, weights=series["n"])))

    def harm(kind: str, culprits: pd.DataFrame, *, proven: bool) -> Harm:
        culprits = culprits.sort_values("ratio" if kind == "broad" else "excess", ascending=False, kind="stable")
        means = culprits[["before", "after"]].div(culprits["n"], axis=0).assign(n=culprits["n"])
        return Harm(kind, proven, loss_before, loss, typical_ratio, means, _rows_of(summary.rows, culprits.index))

    # A dormant series has next to no loss of its own, so the panel's is the least that counts as usual.
    usual = np.maximum(worse["before"] / worse["n"], loss_before)
    absurd = worse[worse["peak"] > ABSURD * usual]
    if len(absurd):
        return harm("absurd", absurd, proven=True)
    sizes = {"summed": float(_ratio(np.array(loss), np.array(loss_before))), "broad": typical_ratio}
    for measure in MEASURES:
        if sizes[measure] > MATERIAL and _p_value(summary.cells, series, measure) < significance:
            return harm(measure, worse, proven=True)
    for measure in MEASURES:
        # The typical ratio of short series is biased against wider intervals, which lose often and gain rarely.
        if sizes[measure] > SUSPECT and (measure == "summed" or series[measure].sum() > 0):
            return harm(measure, worse, proven=False)
    return None


def with_harm(verdict: str, harm: Harm | None) -> str:
    """The verdict on forecasts whose coverage alone gets `verdict`."""
    if harm is None:
        return verdict
    return "miscalibrated" if harm.proven or verdict == "miscalibrated" else "inconclusive"


def _p_value(cells: GroupedSums, series: pd.DataFrame, measure: str) -> float:
    """The one-sided test of Diebold and Mariano that the expected excess loss is not positive.

    Its variance comes from the origins, or from the series if those are many and move apart. It is never less than
    the noise: a wider interval loses a little on every quiet day, and a short log may hold no other.
    """
    total = series[measure].sum()
    if total <= 0:
        return 1.0
    counts = cells.sums[:, 0]
    mean = total / counts.sum()
    residuals = cells.sums[:, 1 + MEASURES.index(measure)] - mean * counts
    noise = series[f"{measure}_noise"].to_numpy()
    p_values = [1.0]

    periods = counts.sum() ** 2 / (counts @ (counts + 2 * cells.later(counts)))
    if periods - 1 >= FEWEST_DEGREES:
        variance = long_run_variance(cells, residuals).item() * periods / (periods - 1)
        p_values.append(special.stdtr(periods - 1, -total / np.sqrt(max(variance, noise.sum()))))

    own = series[f"{measure}_squares"].sum()
    if own > 0:
        spread = max(np.sum((series[measure] - mean * series["changed"]) ** 2), own)
        bound = design_effect(counts, residuals, own=own, spread=spread).bound
        independent = 1 / np.sum((noise / noise.sum()) ** 2) / bound
        if independent >= FEWEST_SERIES:
            p_values.append(special.stdtr(independent - 1, -total / np.sqrt(max(spread, noise.sum()) * bound)))
    return float(min(p_values))


def _ratio(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect forecast
        return np.where(after == before, 1, after / before)


def _rows_of(rows: pd.DataFrame, culprits: pd.Index) -> pd.DataFrame:
    """The worst row of each of the first `culprits` in their order, then the second worst of each, and so on."""
    rows = rows.assign(place=culprits.get_indexer(pd.Index(rows["unique_id"], dtype=object)))
    rows = rows[rows["place"].between(0, NAMED_ROWS - 1)]
    rows = rows.sort_values(["excess", "cutoff", "ds"], ascending=False)
    rows = rows.assign(turn=rows.groupby("place").cumcount()).sort_values(["turn", "place"])
    return rows.head(NAMED_ROWS)[["unique_id", "cutoff", "ds", *DETAILS]].reset_index(drop=True)


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table for table in tables if len(table)] or tables[:1])
