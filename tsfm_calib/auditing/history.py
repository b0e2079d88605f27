"""What was known of a series when each forecast was issued. Nothing here looks ahead, or the tests would be biased."""

import numpy as np

from tsfm_calib.auditing.rows import Calendar, Scored
from tsfm_calib.jit import noalloc_kernel

LAGS = 4
RECENT = 30  # periods that the recent average remembers
CHANGES = 20  # outcomes whose mean absolute change measures volatility
USUAL = 250  # origins that the idea of a series' usual level remembers
FEWEST = 5  # origins before anything is called usual


def lagged(calendar: Calendar, target: np.ndarray, issued: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(LAGS + 1, N): the mean of `values` in each of the last periods that had matured, then their recent average.

    Both are zero before there is any history, so centre `values` on what is expected.
    """
    periods = len(calendar.time)
    counts, sums = np.bincount(target, minlength=periods), np.bincount(target, values, periods)
    known = np.zeros((LAGS + 1, periods))
    _remember(calendar.starts, counts, sums.astype(float, copy=False), known)
    return known.take(issued, axis=1)


def volatility(rows: Scored) -> np.ndarray:
    """(N,) the mean absolute change in the last outcomes that had matured; NaN before there are two."""
    y = np.full(len(rows.calendar.time), np.nan)
    y[rows.target] = rows.y
    moving = np.full(len(y), np.nan)
    _mean_change(rows.calendar.starts, y, np.zeros(CHANGES), moving)
    return moving[rows.issued]


def unusualness(rows: Scored, sizes: np.ndarray) -> np.ndarray:
    """(N,) how many standard deviations each size lies above earlier ones of its series and step; NaN at first."""
    calendar = rows.calendar
    key = calendar.starts[calendar.series[rows.target]] + rows.step
    scores = np.full(len(sizes), np.nan)
    _running_scores(key, np.sqrt(np.abs(sizes)), np.zeros((len(calendar.time), 3)), scores)  # roots are less skewed
    return scores


@noalloc_kernel
def _remember(starts: np.ndarray, counts: np.ndarray, sums: np.ndarray, known: np.ndarray) -> None:
    for s in range(len(starts) - 1):
        for p in range(starts[s] + 1, starts[s + 1]):  # a series' first period is a cutoff, never a target
            fresh = counts[p] > 0
            for lag in range(1, LAGS):
                known[lag, p] = known[lag - fresh, p - 1]
            known[0, p] = sums[p] / counts[p] if fresh else known[0, p - 1]
            known[LAGS, p] = known[LAGS, p - 1] + fresh * (known[0, p] - known[LAGS, p - 1]) / RECENT


@noalloc_kernel
def _mean_change(starts: np.ndarray, y: np.ndarray, changes: np.ndarray, moving: np.ndarray) -> None:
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
            moving[p] = total / held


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
