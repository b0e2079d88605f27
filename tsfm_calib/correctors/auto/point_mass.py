"""A point of mass at a series' lowest value, as counts and intermittent demand have at zero."""

import numpy as np

from tsfm_calib.correctors.auto.memory import Record
from tsfm_calib.jit import inline_kernel

LEAST_MASS = 0.05


@inline_kernel
def observe(series: Record, y: float) -> None:
    if series.outcomes == 0 or y < series.lowest:
        series.gap = series.lowest - y if series.outcomes > 0 else 0.0
        series.lowest, series.at_lowest = y, 0.0
        return
    if y > series.lowest:
        series.gap = min(series.gap, y - series.lowest) if series.gap > 0 else y - series.lowest
    series.at_lowest += max(0.04, 1 / (series.outcomes + 1)) * ((y == series.lowest) - series.at_lowest)


@inline_kernel
def fill_ties(ties: np.ndarray, series: Record, y: float, levels: np.ndarray) -> None:
    """How far an outcome that equals a quantile counts as below it: by the part of its mass that is below the level."""
    mass = series.at_lowest if y == series.lowest and series.at_lowest > LEAST_MASS else 1.0
    for k in range(len(levels)):
        ties[k] = levels[k] / max(mass, levels[k])


@inline_kernel
def snap(quantiles: np.ndarray, series: Record, levels: np.ndarray) -> None:
    """Move onto the mass the quantiles below it, and those of its own levels that lie nearest to it."""
    if series.at_lowest > LEAST_MASS:
        for k in range(len(levels)):
            if quantiles[k] <= series.lowest + series.gap / 2 * (levels[k] < series.at_lowest):
                quantiles[k] = series.lowest
