"""The range of figures that a truly calibrated forecaster would show on a log of the same shape and dependence."""

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.statistics import EDGE
from tsfm_calib.auditing.sums import GroupedSums

NullRange = tuple[float, float]

DRAWS = 400
LENGTHS = 5  # series lengths that stand for a ragged panel
FINEST = 90  # most parts into which a window is cut
LONGEST = 3000  # most parts drawn in one run
MOST_SERIES = 50  # averaging over more would narrow a range below the error of the simulation itself
DOUBT = 0.1  # how far off the figures may be where blocks of independent misses stand in for overlapping forecasts


def inflation_if_calibrated(cells: GroupedSums, inflation: np.ndarray) -> np.ndarray:
    """(G,) each group's variance `inflation`, less the part that is due to slow swings in coverage.

    A calibrated forecaster's misses are uncorrelated once forecasts no longer overlap. So the covariance found just
    past the overlap is put down to swings, and taken off. One standard error is kept in hand.
    """
    counts, misses = cells.sums[:, 0], cells.sums[:, 1]
    n = cells.total(counts)
    rate = cells.total(misses) / n
    errors, further = misses - rate[cells.group] * counts, cells._replace(matured=2 * cells.matured - cells.first)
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
    """The ranges of RMSCE and of MaxUC, as means over `series`, whose pooled rows have this variance `inflation`."""
    long = series[series["targets"] >= config.window]
    if long.empty:
        return (np.nan, np.nan), (np.nan, np.nan)
    own = np.average(long["chance_inflation"], weights=long["n"])
    per_window = config.window * long["n"].sum() / long["targets"].sum() / own
    lengths = np.quantile(long["targets"], (np.arange(LENGTHS) + 0.5) / LENGTHS, method="nearest")
    rng = np.random.default_rng(0)
    runs = {
        length: _simulate(rng, length / config.window, per_window, config.band.miss_rate) for length in set(lengths)
    }
    draws = np.stack([runs[length] for length in lengths])  # (LENGTHS, 2, DRAWS)
    centres = draws.mean(axis=2, keepdims=True)
    independent = np.clip(len(series) * own / inflation, 1, min(len(long), MOST_SERIES))
    spread = np.quantile(draws - centres, [EDGE, 1 - EDGE], axis=(0, 2)) / np.sqrt(independent)
    ends = centres.mean(axis=(0, 2)) + spread
    ends += np.abs(ends) * DOUBT * (1 - 1 / own) * np.array([[-1], [1]])
    return (ends[0, 0], ends[1, 0]), (ends[0, 1], min(ends[1, 1], config.band.nominal))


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
