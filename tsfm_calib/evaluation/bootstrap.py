"""How much each target time moves an entry's figures. Groups of whole series give parts that add up.

A figure is a mean over series: of coverage, of RMSCE, or of the logarithm of a mean score. To first order its error is
a sum of terms, one for each target time, and two entries can be compared by resampling the differences of their terms.

Paired differences between two entries, with intervals from a circular block bootstrap over target times.

All series are resampled together, in blocks longer than the overlap of forecasts. So the intervals allow for series
that move together and for errors that overlap. They speak of these series at other times, not of other series.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.auditing.conclusion import AuditResult
from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.rows import Scored, scored_rows
from tsfm_calib.auditing.scores import row_scores
from tsfm_calib.auditing.statistics import EDGE
from tsfm_calib.auditing.summary import series_groups

DRAWS = 2000
FEWEST_BLOCKS, MOST_BLOCKS = 3, 10
LARGEST_RATIO = 100  # of one series, so that one whose score is near zero cannot decide the mean
RATIOS = {"interval_score": "interval_score", "crps": "pinball_loss", "width": "width"}  # figure: the audit's column


class Scores(NamedTuple):
    found: AuditResult
    influences: pd.DataFrame


class Estimate(NamedTuple):
    value: float = np.nan
    low: float = np.nan
    high: float = np.nan


def contrast(entry: Scores, baseline: Scores, figure: str, seed: int) -> Estimate:
    """The entry's `figure` less the baseline's, as a mean over series. For one of `RATIOS`, a geometric mean ratio."""
    own, other = (side.found.groups["series"][RATIOS.get(figure, figure)].rename(str) for side in (entry, baseline))
    if figure in RATIOS:
        changes = np.log((own / other).mask(own.sub(other) == 0, 1).clip(1 / LARGEST_RATIO, LARGEST_RATIO))
    else:
        changes = own - other
    if not changes.count():
        return Estimate()
    terms = entry.influences[figure].sub(baseline.influences[figure], fill_value=0).to_numpy() / changes.count()
    memory = _overlap(entry.influences)
    if figure == "rmsce":
        memory += entry.found.plan.window // 2  # the squares of windows that share less are hardly correlated
        terms = terms[entry.found.plan.window - 1 :]
    ends = changes.mean() + np.append(0, error_range(terms, memory, seed))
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


FIGURES = ["coverage", "rmsce", "interval_score", "crps", "width"]


def influences(log: pd.DataFrame, plan: AuditConfig) -> pd.DataFrame:
    """By target time: the terms of each of `FIGURES`, summed over series, and the earliest time of issue."""
    return merge_influences(_of_group(group, plan) for group in series_groups(log))


def merge_influences(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts).groupby(level=0).agg(dict.fromkeys(FIGURES, "sum") | {"issued": "min"})


def _of_group(log: pd.DataFrame, plan: AuditConfig) -> pd.DataFrame:
    rows = scored_rows(log, plan)
    _, missed, _, _, _, width, outside, pinball = row_scores(rows, plan)
    series = rows.calendar.series[rows.target]
    n = np.bincount(series)[series]

    def of_logarithm(scores: np.ndarray) -> np.ndarray:
        total = np.bincount(series, scores)[series]
        return np.divide(scores, total, out=1 / n, where=total > 0) - 1 / n

    terms = {
        "coverage": (np.bincount(series, missed)[series] / n - missed) / n,
        "rmsce": _of_rmsce(rows, plan, missed),
        "interval_score": of_logarithm(width + 2 / plan.band.miss_rate * outside),
        "crps": of_logarithm(pinball),
        "width": of_logarithm(width),
        "issued": rows.calendar.time[rows.issued],
    }
    return merge_influences([pd.DataFrame(terms, index=rows.clock.reach)])


def _of_rmsce(rows: Scored, plan: AuditConfig, missed: np.ndarray) -> np.ndarray:
    """(N,) each window's term, given to one row of its last period."""
    periods, terms = rows.target[rows.latest], np.zeros(len(missed))
    series = rows.calendar.series[periods]
    counts, misses = (np.append(0, np.bincount(rows.target, each)[periods].cumsum()) for each in (None, missed))
    starts = np.arange(len(periods) - plan.window + 1)
    starts = starts[series[starts] == series[starts + plan.window - 1]]
    ends, owner = starts + plan.window, series[starts]
    squares = ((misses[ends] - misses[starts]) / (counts[ends] - counts[starts]) - plan.band.miss_rate) ** 2
    windows = np.bincount(owner)[owner]
    mean = np.bincount(owner, squares)[owner] / windows
    terms[rows.latest[ends - 1]] = (squares - mean) / (2 * np.sqrt(np.maximum(mean, 1e-12)) * windows)
    return terms
