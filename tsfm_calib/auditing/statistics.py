"""Coverage with its uncertainty, and tests of whether errors can be predicted, when rows are dependent.

Rows issued at one time form a cell, and two cells are dependent if the later was issued before the earlier matured.
The variance of the number of misses then gives an effective number of independent rows, and exact binomial tails
are taken at that number, in the manner of Korn and Graubard's intervals for clustered proportions.

Christoffersen's tests, the dynamic quantile test and ARCH-LM are all score tests of a regression on what had matured.
Each classical statistic is referred to its distribution under that dependence, by the second-order correction of Rao
and Scott.

Null ranges hold the figures that a calibrated forecaster would show on a log of the same shape and dependence.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.auditing.config import AuditConfig, Band, tail
from tsfm_calib.auditing.rows import RowScores
from tsfm_calib.auditing.sums import GroupedSums, Timing, merge_sums, sum_by_group

CONFIDENCE = 0.95
EDGE = (1 - CONFIDENCE) / 2
SIGNIFICANCE = 0.05
FEWEST_ROWS = 30  # for any verdict
FEWEST_DEGREES = 2
FEWEST_SERIES = 10  # independent ones, for their spread to give a variance
FEWEST_TESTED = 10  # independent periods, for a score test
NullRange = tuple[float, float]

DRAWS = 400
LENGTHS = 5  # series lengths that stand for a ragged panel
FINEST = 90  # most parts into which a window is cut
LONGEST = 3000  # most parts drawn in one run
MOST_SERIES = 50  # averaging over more would narrow a range below the error of the simulation itself
DOUBT = 0.1  # how far off the figures may be where blocks of independent misses stand in for overlapping forecasts


class Dependence(NamedTuple):
    """How far the rows of each of G groups fall short of being independent."""

    inflation: np.ndarray  # (G,) the variance of their mean, over that of independent rows
    ceiling: np.ndarray  # (G,) the most that `inflation` can be, given how they overlap
    degrees: np.ndarray  # (G,) of freedom in the estimate: about the number of independent periods, less one


class DesignEffect(NamedTuple):
    """How many times more the sum over a panel varies than if its series were independent."""

    estimate: float
    bound: float  # the upper confidence bound


class PanelEvidence(NamedTuple):
    independent: float  # the number of independent series that the panel is worth at least
    effective_n: float  # likewise of rows; 0 if the series are too few or too alike to tell
    likely: float  # the best guess of `independent`


def coverage_table(cells: GroupedSums, miss_rate: float, **more: np.ndarray) -> pd.DataFrame:
    """Each group's coverage, its confidence interval, and the p-value of its being nominal (Kupiec's test).

    `cells.sums` begins with the rows, their misses, and their outcomes on a bound. Such a tie is covered, but a
    forecaster of counts cannot help it, so the test and `error` count as many ties as misses as suit the forecaster.
    `more` holds further columns.
    """
    n, misses, ties = cells.total(cells.sums[:, :3]).T
    share = np.clip((miss_rate * n - misses) / np.maximum(ties, 1), 0, 1)
    rate = (misses + share * ties) / n
    dependence = _dependence(cells, cells.sums[:, 1] + share[cells.group] * cells.sums[:, 2], miss_rate)
    degrees = np.maximum(dependence.degrees, FEWEST_DEGREES)
    estimable = dependence.degrees >= FEWEST_DEGREES

    cautious = n / dependence.ceiling  # valid whatever the dependence, and exact where there is none
    estimated = special.stdtr(degrees, special.ndtri(_tail(rate, n / dependence.inflation, miss_rate)))
    p_value = 2 * np.fmin(_tail(rate, cautious, miss_rate), np.where(estimable, estimated, 1))
    discount = (special.ndtri(EDGE) / special.stdtrit(degrees, EDGE)) ** 2
    effective = np.maximum(cautious, estimable * discount * n / dependence.inflation)
    coverage = 1 - misses / n
    low, high = _clopper_pearson(coverage, effective)
    columns = {"n": n.astype(np.int64), "coverage": coverage, "low": low, "high": high, "error": miss_rate - rate}
    columns |= {"p_value": np.minimum(p_value, 1), "effective_n": effective, "inflation": dependence.inflation}
    return pd.DataFrame(columns | {"periods": dependence.degrees + 1} | more, index=cells.labels)


def ties_may_hide_width(band: Band, coverage: Any, on_bound: Any) -> Any:
    """Whether an interval covers too much, and has ties that might excuse it. For one share or for arrays of them.

    Ties excuse only the bound that they are on. So each bound is then judged alone, in a log and in a state alike:
    sales that are mostly 0 excuse a lower bound of 0, and not an upper one of 50.
    """
    return band.two_sided & (on_bound > 0) & (coverage > band.nominal + band.tolerance)


def looks_loose(level: float, bound: pd.Series) -> bool:
    """Whether the quantile at `level`, whose row of `coverage_table` is `bound`, is reached too rarely."""
    return bool(bound["error"] > tail(level).tolerance and bound["p_value"] < SIGNIFICANCE)


def score_table(cells: GroupedSums, band: Band) -> pd.DataFrame:
    """Coverage and scores of each group, from sums of `RowScores`."""
    return coverage_table(cells, band.miss_rate, **mean_scores(RowScores(*cells.total(cells.sums).T), band))


def mean_scores(sums: RowScores, band: Band) -> dict[str, np.ndarray]:
    """The shares missed on each side and the mean scores, from each group's sums."""
    scored = np.where(sums.finite > 0, sums.finite, np.nan)
    bounded = scored if band.two_sided else np.nan
    return {
        "below": sums.below / sums.n,
        "above": (sums.missed - sums.below) / sums.n,
        "on_bound": sums.on_bound / sums.n,
        "width": sums.width / bounded,
        "interval_score": (sums.width + 2 / band.miss_rate * sums.outside) / bounded,
        "pinball_loss": sums.pinball / scored,
    }


def long_run_variance(cells: GroupedSums, errors: np.ndarray) -> np.ndarray:
    """(G,) the variance of each group's sum of `errors` (C,), which have mean zero.

    The sum of products over dependent cells is unbiased but may come out near zero; a Bartlett form is its floor.
    """
    n, later = cells.sums[:, 0], cells.later(errors)
    bartlett = cells.total((errors + later) ** 2) * cells.total(n) / cells.total(n + cells.later(n))
    return np.maximum(cells.total(errors * (errors + 2 * later)), bartlett)


def miss_residuals(cells: GroupedSums) -> np.ndarray:
    """(C,) each cell's misses, less those that its group's own rate would give."""
    counts, misses = cells.sums[:, 0], cells.sums[:, 1]
    return misses - (cells.total(misses) / cells.total(counts))[cells.group] * counts


def panel_evidence(cells: GroupedSums, series: pd.DataFrame) -> PanelEvidence:
    """What the series of a panel are worth together. `cells` sum all of them, and `series` has a row for each.

    The misses at an origin vary by so many times more than if series were independent. That design effect is taken at
    its upper confidence bound. The spread of the series' own totals then gives the variance, whatever their overlap.
    """
    counts, rows = cells.sums[:, 0], series["n"].to_numpy(float)
    rate, own = cells.sums[:, 1].sum() / rows.sum(), series["squares"].sum()
    size = _size(series)
    if own == 0:
        return PanelEvidence(1, 0, size)
    spread = max(np.sum((rows * (1 - series["coverage"] - rate)) ** 2), own)
    estimate, bound = design_effect(counts, miss_residuals(cells), own=own, spread=spread)
    independent = max(size / bound, 1)
    effective = rows.sum() ** 2 * rate * (1 - rate) / (spread * bound) if independent >= FEWEST_SERIES else 0
    return PanelEvidence(independent, min(effective, rows.sum()), max(size / estimate, 1))


def design_effect(counts: np.ndarray, residuals: np.ndarray, *, own: float, spread: float) -> DesignEffect:
    """From the rows (C,) and the summed residuals (C,) of all series at each origin.

    `own` sums the squares of each series' residuals at its origins, and `spread` those of the series' totals.
    """
    estimate = max(np.sum(residuals**2) / own, 1)
    degrees = counts.sum() ** 2 / (counts @ counts) * own / spread - 1  # independent origins, less one
    bound = estimate * degrees / special.chdtri(degrees, CONFIDENCE) if degrees >= 1 else np.inf
    return DesignEffect(estimate, bound)


def with_panel_evidence(pooled: pd.Series, panel: PanelEvidence) -> pd.Series:
    """A row of `coverage_table`, with the narrower confidence interval if the panel gives one. The test stays."""
    if panel.effective_n <= pooled["effective_n"]:
        return pooled
    pooled = pooled.copy()
    pooled[["low", "high", "effective_n"]] = *_clopper_pearson(pooled["coverage"], panel.effective_n), panel.effective_n
    return pooled


def holm(p_values: np.ndarray) -> np.ndarray:
    """P-values corrected for their number, whatever their dependence. NaN stands for a test that was not run."""
    order = np.argsort(p_values)
    remaining = np.isfinite(p_values).sum() - np.arange(len(order))
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * remaining), 1)
    return adjusted


def _dependence(cells: GroupedSums, misses: np.ndarray, miss_rate: float) -> Dependence:
    counts = cells.sums[:, 0]
    n = cells.total(counts)
    rate = cells.total(misses) / n
    together, overlapping = cells.total(counts**2), cells.total(counts * cells.later(counts))
    ceiling, dependent = (together + overlapping) / n, (together + 2 * overlapping) / n**2
    variance = long_run_variance(cells, misses - rate[cells.group] * counts) / np.maximum(1 - dependent, 1e-9)
    # Few misses say little of how misses cluster, so lean to the worst case as they get rarer than they should be.
    doubt = np.clip(1 - np.minimum(rate, 1 - rate) / min(miss_rate, 1 - miss_rate), 0, 1) ** 2
    inflation = (variance + doubt * ceiling**2) / (n * rate * (1 - rate) + doubt * ceiling)
    degrees = 1 / dependent - 1
    return Dependence(np.where(degrees < 1, ceiling, np.clip(inflation, 1, ceiling)), ceiling, degrees)


def _tail(rate: np.ndarray, n: np.ndarray, expected: float) -> np.ndarray:
    """The binomial chance of a `rate` in `n` trials as far from `expected`, on its own side."""
    count, expected_share = (
        np.where(rate > expected, rate, 1 - rate) * n,
        np.where(rate > expected, expected, 1 - expected),
    )
    return np.minimum(special.betainc(count, n - count + 1, expected_share), 0.5)


def _clopper_pearson(share: np.ndarray, n: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    count = share * n
    low = np.where(share > 0, special.betaincinv(count, n - count + 1, EDGE), 0)
    return low, np.where(share < 1, special.betaincinv(count + 1, n - count, 1 - EDGE), 1)


class RegressionSums(NamedTuple):
    """Sums for regressing a response v on K regressors x, of which the first is the constant."""

    cells: GroupedSums  # sums of x (K) and of x v (K)
    gram: np.ndarray  # (K, K) sums of x x'
    squares: float  # sum of v^2
    slack: np.ndarray  # (K,) how far the sums of x v could move if ties were broken otherwise


class ScoreTest(NamedTuple):
    statistic: float = np.nan
    p_value: float = np.nan
    size: float = np.nan  # root mean square of the predictable part of v, less what chance would fit


def regression(
    timing: Timing, regressors: Sequence[np.ndarray], response: np.ndarray, leeway: np.ndarray
) -> RegressionSums:
    """The sums for N rows, whose `response` is known only to within `leeway`."""
    width = len(regressors) + 1
    both = np.empty((2 * width, len(response)))
    x = np.stack([np.ones(len(response)), *regressors], out=both[:width])
    np.multiply(x, response, out=both[width:])
    tied = np.flatnonzero(leeway)
    return RegressionSums(sum_by_group(timing, both), x @ x.T, response @ response, np.abs(x[:, tied]) @ leeway[tied])


def merge_regressions(parts: Sequence[RegressionSums]) -> RegressionSums:
    cells, *totals = zip(*parts, strict=True)
    return RegressionSums(merge_sums(cells), *(np.sum(total, axis=0) for total in totals))


def score_test(sums: RegressionSums, columns: Sequence[int], variance: float | None, inflation: float = 1) -> ScoreTest:
    """Test that the regressors in `columns` do not predict v.

    With a `variance`, v has that variance and mean zero under the null hypothesis. Without, both are estimated.
    `inflation` is the least by which dependence is taken to inflate the variance of a score.
    """
    cells, gram, slack, n = sums.cells, sums.gram, sums.slack, sums.gram[0, 0]
    x, scores = np.split(cells.sums, 2, axis=1)
    periods = n**2 / (x[:, 0] @ (x[:, 0] + 2 * cells.later(x[:, 0]))) if n else 0
    if periods < FEWEST_TESTED:
        return ScoreTest()
    if variance is None:
        x_mean, v_mean = gram[0] / n, scores[:, 0].sum() / n
        scores = scores - v_mean * x
        scores -= scores[:, :1] * x_mean
        gram, slack = gram - n * np.outer(x_mean, x_mean), slack + np.abs(x_mean) * slack[0]
        variance = sums.squares / n - v_mean**2
    spreads, axes = np.linalg.eigh(gram[np.ix_(columns, columns)] * variance)
    kept = spreads > 1e-9 * n
    if not kept.any():
        return ScoreTest()
    whiten = axes[:, kept] / np.sqrt(spreads[kept])
    scores = scores[:, columns]
    statistic = _least_square(scores.sum(axis=0), slack[list(columns)], whiten @ whiten.T)
    weights = np.maximum(_score_variances(cells, scores @ whiten), inflation)
    degrees = weights.sum() ** 2 / (weights**2).sum()
    p_value = special.fdtrc(degrees, degrees * (periods - 1), statistic / weights.sum())
    return ScoreTest(statistic, float(p_value), (max(statistic - weights.sum(), 0) * variance / n) ** 0.5)


def _score_variances(cells: GroupedSums, scores: np.ndarray) -> np.ndarray:
    """The eigenvalues of the long-run covariance of `scores` (C, K).

    They are not centred, so that one freak cell raises its own variance and cannot reject alone.
    """
    cross = scores.T @ np.column_stack([cells.later(column) for column in scores.T])
    own = scores.T @ scores
    return np.maximum(np.linalg.eigvalsh(own + cross + cross.T), np.linalg.eigvalsh(own))


def _least_square(total: np.ndarray, slack: np.ndarray, metric: np.ndarray) -> float:
    """The least s' metric s for s within `slack` of `total`, by coordinate descent."""
    least = total.copy()
    for _ in range(200 * slack.any()):
        for k in np.flatnonzero(metric.diagonal() > 0):
            least[k] = np.clip(least[k] - metric[k] @ least / metric[k, k], total[k] - slack[k], total[k] + slack[k])
    return max(float(least @ metric @ least), 0)


def inflation_if_calibrated(cells: GroupedSums, inflation: np.ndarray) -> np.ndarray:
    """(G,) each group's variance `inflation`, less the part that is due to slow swings in coverage.

    A calibrated forecaster's misses are uncorrelated once forecasts no longer overlap. So the covariance found just
    past the overlap is put down to swings, and taken off. One standard error is kept in hand.
    """
    counts, misses = cells.sums[:, 0], cells.sums[:, 1]
    n = cells.total(counts)
    rate = cells.total(misses) / n
    errors, further = miss_residuals(cells), cells._replace(matured=2 * cells.matured - cells.first)
    overlapping = cells.later(counts)
    beyond = cells.total(counts * (further.later(counts) - overlapping))
    covariance = cells.total(errors * (further.later(errors) - cells.later(errors))) / np.maximum(beyond, 1)
    pairs = cells.total(counts * (counts + 2 * overlapping))
    swings = covariance * (pairs - n) / np.maximum(n * rate * (1 - rate), 1)
    noise = np.sqrt(2 * pairs) / n
    return np.where(noise < 0.4, np.clip((inflation - swings) / np.maximum(1 - noise, 0.6), 1, inflation), inflation)


def coverage_range(nominal: float, n: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Central binomial quantiles of coverage in `n` independent rows, where `n` need not be whole."""
    low, high = (special.betaincinv(n * nominal + 0.5, n * (1 - nominal) + 0.5, edge) for edge in (EDGE, 1 - EDGE))
    whole = np.maximum(np.round(n), 1)
    with np.errstate(invalid="ignore"):
        few = [np.ceil(special.bdtrik(edge, whole, nominal)) / whole for edge in (EDGE, 1 - EDGE)]
    return np.where(n < 1000, few[0], low), np.where(n < 1000, few[1], high)


def rolling_ranges(series: pd.DataFrame, inflation: float, config: AuditConfig) -> tuple[NullRange, NullRange]:
    """The ranges of RMSCE and MaxUC, as weighted means over `series`, whose pooled rows have this `inflation`."""
    long = series[series["targets"] >= config.window]
    if long.empty:
        return (np.nan, np.nan), (np.nan, np.nan)
    own = np.average(long["chance_inflation"], weights=long["n"])
    per_window = config.window * long["n"].sum() / long["targets"].sum() / own
    long = long.sort_values("targets")
    shares = long["n"].cumsum().to_numpy() / long["n"].sum()
    lengths = long["targets"].to_numpy()[np.searchsorted(shares, (np.arange(LENGTHS) + 0.5) / LENGTHS)]
    rng = np.random.default_rng(0)
    runs = {
        length: _simulate(rng, length / config.window, per_window, config.band.miss_rate) for length in set(lengths)
    }
    draws = np.stack([runs[length] for length in lengths])  # (LENGTHS, 2, DRAWS)
    centres = draws.mean(axis=2, keepdims=True)
    independent = np.clip(_size(series) * own / inflation, 1, min(_size(long), MOST_SERIES))
    spread = np.quantile(draws - centres, [EDGE, 1 - EDGE], axis=(0, 2)) / np.sqrt(independent)
    ends = centres.mean(axis=(0, 2)) + spread
    ends += np.abs(ends) * DOUBT * (1 - 1 / own) * np.array([[-1], [1]])
    band = config.band  # coverage lies between 0 and 1, which bounds both figures
    ends = np.clip(ends, [0, -band.miss_rate], [max(band.nominal, band.miss_rate), band.nominal])
    return (ends[0, 0], ends[1, 0]), (ends[0, 1], ends[1, 1])


def _size(series: pd.DataFrame) -> float:
    """The number of equal series that these are worth, when each weighs by its rows."""
    rows = series["n"].to_numpy(float)
    return rows.sum() ** 2 / (rows @ rows)


def _simulate(rng: np.random.Generator, windows: float, per_window: float, miss_rate: float) -> np.ndarray:
    """(2, DRAWS) RMSCE and MaxUC of a series as long as `windows` windows of `per_window` independent rows."""
    parts = int(np.clip(round(per_window), 1, FINEST))
    trials = max(round(per_window / parts), 1)
    positions = round((windows - 1) * parts) + 1
    misses = rng.binomial(trials, miss_rate, (DRAWS, min(positions, LONGEST) + parts)).cumsum(axis=1)
    gaps = (misses[:, parts:] - misses[:, :-parts]) / (parts * trials) - miss_rate
    gaps *= np.sqrt(parts * trials / per_window)
    squares, largest = (gaps**2).mean(axis=1), gaps.max(axis=1)
    if positions > LONGEST:  # string runs together
        picks = rng.integers(DRAWS, size=(DRAWS, round(positions / LONGEST)))
        squares, largest = squares[picks].mean(axis=1), largest[picks].max(axis=1)
    return np.stack([np.sqrt(squares), largest])
