"""Paired differences between two entries, with intervals from a circular block bootstrap over target times.

A figure is a mean over series, each weighted by its rows as in the audit: of coverage, of RMSCE, or of the logarithm of
a mean score. To first order its error is a sum of influence terms, one for each target time, so two entries are
compared by resampling their terms' differences.

All series are resampled together, in blocks longer than the overlap of forecasts. So the intervals allow for series
that move together and for errors that overlap. They speak of these series at other times, not of other series.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.auditing.rows import ScoredRows, row_scores, scored_rows
from tsfm_calib.auditing.statistics import EDGE
from tsfm_calib.auditing.summary import series_groups

COMPARED = ["coverage", "rmsce", "interval_score", "crps", "width"]
DRAWS = 2000
FEWEST_BLOCKS = 3
MOST_BLOCKS = 10
LARGEST_RATIO = 100  # of one series, so that one whose score is near zero cannot decide the mean
RATIOS = {"interval_score": "interval_score", "crps": "pinball_loss", "width": "width"}  # figure: the audit's column


class Scores(NamedTuple):
    """What is kept of one entry's scored rows."""

    audit: AuditResult
    influences: pd.DataFrame


class Estimate(NamedTuple):
    """A value and its 95% interval."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan


def contrast(entry: Scores, baseline: Scores, figure: str, seed: int) -> Estimate:
    """The entry's `figure` less the baseline's, as a mean over series. For one of `RATIOS`, a geometric mean ratio."""
    own, other = (side.audit.groups["series"][RATIOS.get(figure, figure)].rename(str) for side in (entry, baseline))
    if figure in RATIOS:
        changes = np.log((own / other).mask(own.sub(other) == 0, 1).clip(1 / LARGEST_RATIO, LARGEST_RATIO))
    else:
        changes = own - other
    weights = entry.audit.groups["series"]["n"].rename(str).reindex(changes.dropna().index)
    if weights.empty:
        return Estimate()
    terms = entry.influences[figure].sub(baseline.influences[figure], fill_value=0).to_numpy() / weights.sum()
    memory = _overlap(entry.influences)
    if figure == "rmsce":
        memory += entry.audit.config.window // 2  # the squares of windows that share less are hardly correlated
        terms = terms[entry.audit.config.window - 1 :]
    ends = (weights * changes).sum() / weights.sum() + np.append(0, error_range(terms, memory, seed))
    return Estimate(*(np.exp(ends) if figure in RATIOS else ends).tolist())


def error_range(terms: np.ndarray, memory: int, seed: int) -> np.ndarray:
    """The 95% range of the sum of `terms` (T,), which sum to zero and are dependent over `memory` places.

    Blocks are at least twice that, and long enough to hold slower swings too. Few blocks widen it, as in Student's t.
    """
    length = max(2 * memory, round(len(terms) ** 0.5), len(terms) // MOST_BLOCKS)
    blocks = len(terms) / length
    if blocks < FEWEST_BLOCKS:
        return np.full(2, np.nan)
    running = np.append(0, np.append(terms, terms[:length]).cumsum())
    sums = (running[length:] - running[:-length])[: len(terms)]
    drawn = round(blocks)
    totals = np.random.default_rng(seed).choice(sums, (DRAWS, drawn)).sum(axis=1) * (blocks / drawn) ** 0.5
    widening = special.stdtrit(blocks - 1, EDGE) / special.ndtri(EDGE) * (blocks / (blocks - 1)) ** 0.5
    return widening * np.quantile(totals, [EDGE, 1 - EDGE])


def _overlap(influences: pd.DataFrame) -> int:
    """How many target times a long forecast spans."""
    spans = np.arange(1, len(influences) + 1) - np.searchsorted(influences.index, influences["issued"], side="right")
    return int(np.quantile(spans, 0.9))


def influences(log: pd.DataFrame, config: AuditConfig) -> pd.DataFrame:
    """By target time: the weighted terms of each of `COMPARED`, summed over series, and the earliest time of issue."""
    return _merged(_of_group(group, config) for group in series_groups(log))


def _merged(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts).groupby(level=0).agg(dict.fromkeys(COMPARED, "sum") | {"issued": "min"})


def _of_group(log: pd.DataFrame, config: AuditConfig) -> pd.DataFrame:
    rows = scored_rows(log, config)
    scores = row_scores(rows, config)
    series = rows.periods.series[rows.target]
    n = np.bincount(series)[series]

    def of_logarithm(values: np.ndarray) -> np.ndarray:
        total = np.bincount(series, values)[series]
        return np.divide(n * values, total, out=np.ones(len(n)), where=total > 0) - 1

    terms = {
        "coverage": np.bincount(series, scores.missed)[series] / n - scores.missed,
        "rmsce": n * _of_rmsce(rows, config, scores.missed),
        "interval_score": of_logarithm(scores.width + 2 / config.band.miss_rate * scores.outside),
        "crps": of_logarithm(scores.pinball),
        "width": of_logarithm(scores.width),
        "issued": rows.periods.time[rows.issued],
    }
    return _merged([pd.DataFrame(terms, index=rows.timing.target)])


def _of_rmsce(rows: ScoredRows, config: AuditConfig, missed: np.ndarray) -> np.ndarray:
    """(N,) each window's term, given to one row of its last period."""
    periods = rows.target[rows.latest]
    terms = np.zeros(len(missed))
    series = rows.periods.series[periods]
    counts, misses = (np.append(0, np.bincount(rows.target, each)[periods].cumsum()) for each in (None, missed))
    starts = np.arange(len(periods) - config.window + 1)
    starts = starts[series[starts] == series[starts + config.window - 1]]
    ends = starts + config.window
    owner = series[starts]
    squares = ((misses[ends] - misses[starts]) / (counts[ends] - counts[starts]) - config.band.miss_rate) ** 2
    windows = np.bincount(owner)[owner]
    mean = np.bincount(owner, squares)[owner] / windows
    terms[rows.latest[ends - 1]] = (squares - mean) / (2 * np.sqrt(np.maximum(mean, 1e-12)) * windows)
    return terms
