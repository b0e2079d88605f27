"""A slow stretch of each half of a series' distribution, for when the future stops being like the stored residuals.

It is steered by the 0.1 and 0.9 quantiles whichever levels are asked for, so that adding a level changes no other.
"""

import numpy as np

from tsfm_calib.correctors.base import Rows
from tsfm_calib.jit import noalloc_kernel

TAIL = 0.1
ANCHORS = (TAIL, 0.5, 1 - TAIL)
FARTHEST = 1.5  # the largest log stretch, either way


@noalloc_kernel
def stretch(quantiles: np.ndarray, series: np.ndarray, logs: np.ndarray) -> None:
    """Stretch rows (N, Q + 3), which end with the ANCHORS, about their medians. `logs` is (S, 2): below and above."""
    for i in range(len(series)):
        median = quantiles[i, -2]
        below, above = np.expm1(logs[series[i], 0]), np.expm1(logs[series[i], 1])
        for k in range(quantiles.shape[1]):
            gap = quantiles[i, k] - median
            quantiles[i, k] += gap * (below if gap < 0 else above)


@noalloc_kernel
def steer(rows: Rows, logs: np.ndarray, gain: float) -> None:
    """Add gain * (miss - 0.1) / lateness on each side. The memo ends with the two quantiles as issued.

    Late news would make it overshoot, and so counts less. An outcome on the quantile is half a miss.
    """
    for i in range(len(rows.y)):
        soonest = max(rows.delay[i] - rows.step[i], 1)  # the delay of the origin's first row
        lateness = np.sqrt(rows.delay[i] * soonest)
        for side in range(2):
            end = rows.memo[i, side - 2]
            if np.isfinite(end):
                beyond = (rows.y[i] - min(max(end, rows.lower[i]), rows.upper[i])) * (2 * side - 1)
                change = gain * ((1 + np.sign(beyond)) / 2 - TAIL) / lateness
                logs[rows.series[i], side] = min(max(logs[rows.series[i], side] + change, -FARTHEST), FARTHEST)
