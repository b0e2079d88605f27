"""What was known of a series when each forecast was issued, and the groups by which coverage is broken down.

Nothing here looks ahead, or the tests would be biased. A grouping gives every row a group, and every group a label.
"""

import calendar
from itertools import pairwise

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.rows import ScoredRows, SeriesTimes
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

Grouping = tuple[np.ndarray, pd.Index]

THIRD = 0.4307  # standard deviations from the mean that cut a normal into thirds
UNKNOWN = 3  # the label of rows with too little history to have a regime
MISSING = "(empty)"
NAMES = {
    "regime": ["calm", "middling", "turbulent"],
    "width": ["narrow", "usual", "wide"],
    "hour": [f"{hour:02}:00" for hour in range(24)],
    "weekday": list(calendar.day_abbr),
    "month": list(calendar.month_abbr),
}
LAGS = 4
RECENT = 30  # periods that the recent average remembers
CHANGES = 20  # outcomes whose mean absolute change measures volatility
USUAL = 250  # origins that the idea of a series' usual level remembers
FEWEST = 5  # origins before anything is called usual


def built_in_groups(rows: ScoredRows, config: AuditConfig, moving: np.ndarray, wide: np.ndarray) -> dict[str, Grouping]:
    """Groups that are known at the origin. Their labels are numbers, which `NAMES` names."""
    groups = {"step": (rows.step, pd.RangeIndex(rows.step.max(initial=0) + 1))}
    for name, scores in {"regime": moving, "width": wide}.items():
        third = (scores > -THIRD).astype(np.int64) + (scores > THIRD) + UNKNOWN * np.isnan(scores)
        groups[name] = third, pd.RangeIndex(UNKNOWN + 1)
    if config.codec.dated:
        times = config.codec.decode(rows.timing.times)
        for name, phase in {"hour": times.hour, "weekday": times.day_of_week, "month": times.month}.items():
            groups[name] = phase.to_numpy(np.int64)[rows.target_time], pd.RangeIndex(len(NAMES[name]))
    return groups


def column_groups(column: pd.Series, edges: np.ndarray | None) -> Grouping:
    """Groups by a user's column: by bin if there are `edges`, else by value."""
    if edges is None:
        codes, values = pd.factorize(column)
        names = [f"{value:.12g}" if isinstance(value, float) else str(value) for value in values]
        merged, labels = pd.factorize(pd.Index([*names, MISSING], dtype=object))
        return merged[codes], labels
    numbers = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(numbers), len(edges) + 1, np.searchsorted(edges, numbers)), pd.RangeIndex(len(edges) + 2)


def bin_names(edges: np.ndarray) -> list[str]:
    inner = [f"{low:.6g} to {high:.6g}" for low, high in pairwise(edges)]
    return [f"up to {edges[0]:.6g}", *inner, f"over {edges[-1]:.6g}", MISSING]


def lagged(periods: SeriesTimes, target: np.ndarray, issued: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(LAGS + 1, N): the mean of `values` in each of the last periods that had matured, then their recent average.

    Both are zero before there is any history, so centre `values` on what is expected.
    """
    size = len(periods.time)
    counts, sums = np.bincount(target, minlength=size), np.bincount(target, values, size)
    known = np.zeros((LAGS + 1, size))
    _remember(counts, sums.astype(float, copy=False), periods.starts, known)
    return known.take(issued, axis=1)


def volatility(rows: ScoredRows) -> np.ndarray:
    """(N,) the mean absolute change in the last outcomes that had matured; NaN before there are two."""
    y = np.full(len(rows.periods.time), np.nan)
    y[rows.target] = rows.y
    moving = np.full(len(y), np.nan)
    _mean_change(y, rows.periods.starts, np.zeros(CHANGES), moving)
    return moving[rows.issued]


def unusualness(rows: ScoredRows, sizes: np.ndarray) -> np.ndarray:
    """(N,) how many standard deviations each size lies above earlier ones of its series and step; NaN at first."""
    periods = rows.periods
    key = periods.starts[periods.series[rows.target]] + rows.step
    scores = np.full(len(sizes), np.nan)
    _running_scores(key, np.sqrt(np.abs(sizes)), np.zeros((len(periods.time), 3)), scores)  # roots are less skewed
    return scores


@tiered_kernel
@noalloc_kernel
def _remember(counts: np.ndarray, sums: np.ndarray, starts: np.ndarray, known: np.ndarray) -> None:
    for s in range(len(starts) - 1):
        for p in range(starts[s] + 1, starts[s + 1]):  # a series' first period is a cutoff, never a target
            fresh = counts[p] > 0
            for lag in range(1, LAGS):
                known[lag, p] = known[lag - fresh, p - 1]
            known[0, p] = sums[p] / counts[p] if fresh else known[0, p - 1]
            known[LAGS, p] = known[LAGS, p - 1] + fresh * (known[0, p] - known[LAGS, p - 1]) / RECENT


@tiered_kernel
@noalloc_kernel
def _mean_change(y: np.ndarray, starts: np.ndarray, changes: np.ndarray, moving: np.ndarray) -> None:
    for s in range(len(starts) - 1):
        last, seen = np.nan, 0
        for p in range(starts[s], starts[s + 1]):
            if y[p] == y[p]:
                if last == last:
                    changes[seen % CHANGES] = abs(y[p] - last)
                    seen += 1
                last = y[p]
            total, held = 0.0, min(seen, CHANGES)
            for k in range(held):  # summed afresh, as a running sum would keep the rounding of a spike
                total += changes[k]
            moving[p] = total / held if held else np.nan


@tiered_kernel
@noalloc_kernel
def _running_scores(key: np.ndarray, values: np.ndarray, state: np.ndarray, scores: np.ndarray) -> None:
    for i in range(len(key)):
        if values[i] < np.inf:
            count, mean, variance = state[key[i], 0], state[key[i], 1], state[key[i], 2]
            gap = values[i] - mean
            if count >= FEWEST:
                scores[i] = gap / (np.sqrt(variance) + 0.005 * mean) if gap else 0.0  # rounding is no change
            rate = 1 / min(count + 1, USUAL)
            state[key[i], 0] = count + 1
            state[key[i], 1] = mean + rate * gap
            state[key[i], 2] = (1 - rate) * (variance + rate * gap * gap)
