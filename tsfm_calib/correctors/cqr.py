"""Split conformal correction of quantiles, from "Conformalized Quantile Regression" by Romano, Patterson and Candès."""

from dataclasses import dataclass

import numpy as np

from tsfm_calib.correctors.base import EventSchedule, Rows, publish
from tsfm_calib.correctors.conformal import (
    CAPPED,
    CappedCorrector,
    Streams,
    Windows,
    conformal_rank,
    filled,
    mirrors,
    push,
)
from tsfm_calib.runtime.jit import inline_kernel, noalloc_kernel


@dataclass
class Cqr(CappedCorrector):
    """The model's intervals, each widened or narrowed by a conformal quantile of its last `window` scores.

    The score of an interval [low, high] is max(low - y, y - high), and the median stays. A level without its mirror,
    and every level if `symmetric` is off, is a bound on one side, with the score low - y or y - high.
    """

    symmetric: bool = True

    def run(self, schedule: EventSchedule) -> None:
        levels, own = self.levels, np.arange(len(self.levels))
        mirror = mirrors(levels) if self.symmetric else own
        coverage = np.where(mirror == own, np.maximum(levels, 1 - levels), np.abs(2 * levels - 1))
        scored = (own <= mirror) & ((levels != 0.5) | (not self.symmetric))
        # One row for each kind of score: the indices of its lower and upper level, or -1.
        ends = np.column_stack([np.where(levels < 0.5, own, -1), np.where(levels[mirror] >= 0.5, mirror, -1)])[scored]
        schedule = self.winsorized(schedule)
        streams = Streams(self, schedule)
        windows = self.windows(streams, kinds=max(len(ends), 1))
        self.report(_replay(schedule, streams.of_row, windows, ends, coverage[scored], self.warm_up(coverage[scored])))


@noalloc_kernel
def _replay(
    schedule: EventSchedule, stream: np.ndarray, windows: Windows, ends: np.ndarray, coverage: np.ndarray, warm_up: int
) -> int:
    rows, capped = schedule.rows, 0
    for tick in schedule.ticks:
        for i in schedule.learn[tick[0] : tick[1]]:
            for kind, (low, high) in enumerate(ends):
                below = rows.quantiles[i, low] - rows.y[i] if low >= 0 else -np.inf
                above = rows.y[i] - rows.quantiles[i, high] if high >= 0 else -np.inf
                push(windows, stream[i], kind, max(below, above))
        for i in schedule.issue[tick[2] : tick[3]]:
            if windows.seen[stream[i], 0] < warm_up:
                rows.issued[i, 0], rows.memo[i, CAPPED] = np.nan, 0
            else:
                capped += _issue(rows, i, stream[i], windows, ends, coverage)
            publish(rows, i)
    return capped


@inline_kernel
def _issue(rows: Rows, i: int, stream: int, windows: Windows, ends: np.ndarray, coverage: np.ndarray) -> bool:
    """Where the rank is beyond the scores, widen by the largest of them, and never narrow."""
    capped = False
    for k in range(rows.issued.shape[1]):
        rows.issued[i, k] = rows.quantiles[i, k]
    for kind, (low, high) in enumerate(ends):
        scores = windows.ordered[stream, kind, : filled(windows, stream)]
        rank = conformal_rank(coverage[kind], len(scores))
        margin = scores[rank - 1] if rank <= len(scores) else max(scores[-1], 0.0)
        capped |= rank > len(scores)
        if low >= 0:
            rows.issued[i, low] -= margin
        if high >= 0:
            rows.issued[i, high] += margin
    rows.memo[i, CAPPED] = capped
    return capped
