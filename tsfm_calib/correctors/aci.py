"""Adaptive conformal inference, from "Adaptive Conformal Inference Under Distribution Shift" by Gibbs and Candès."""

from dataclasses import dataclass

import numpy as np

from tsfm_calib.correctors.base import EventSchedule, Rows, publish
from tsfm_calib.correctors.conformal import (
    CAPPED,
    CappedCorrector,
    Streams,
    Windows,
    check_rate,
    conformal_rank,
    filled,
    make_isotonic,
    mirrors,
    push,
    side,
)
from tsfm_calib.runtime.jit import inline_kernel, noalloc_kernel


@dataclass
class Aci(CappedCorrector):
    """Intervals of recent absolute errors around the point forecast, at a coverage that follows the misses.

    An interval that should miss a share a of outcomes is point +- the conformal quantile at 1 - a_t of the last
    `window` values of |y - point|. When its outcome arrives, a_t moves by rate * (a - miss), within [0, 1].
    """

    rate: float = 0.005

    def __post_init__(self) -> None:
        super().__post_init__()
        check_rate(self.rate)

    def run(self, schedule: EventSchedule) -> None:
        schedule = self.winsorized(schedule)
        streams = Streams(self, schedule)
        windows = self.windows(streams)
        coverage = np.abs(2 * self.levels - 1)
        raised = streams.array("raised", len(self.levels))  # a - a_t
        pairs = mirrors(self.levels)
        self.report(
            _replay(schedule, streams.of_row, windows, raised, self.levels, pairs, self.rate, self.warm_up(coverage))
        )


@noalloc_kernel
def _replay(
    schedule: EventSchedule,
    stream: np.ndarray,
    windows: Windows,
    raised: np.ndarray,
    levels: np.ndarray,
    mirror: np.ndarray,
    rate: float,
    warm_up: int,
) -> int:
    rows, capped = schedule.rows, 0
    for tick in schedule.ticks:
        for i in schedule.learn[tick[0] : tick[1]]:
            push(windows, stream[i], 0, abs(rows.y[i] - rows.point[i]))
            if rows.calibrated[i]:
                _adapt(rows, i, raised[stream[i]], levels, mirror, rate)
        for i in schedule.issue[tick[2] : tick[3]]:
            scores = windows.ordered[stream[i], 0, : filled(windows, stream[i])]
            if len(scores) < warm_up:
                rows.issued[i, 0], rows.memo[i, CAPPED] = np.nan, 0
            else:
                capped += _issue(rows, i, scores, raised[stream[i]], levels)
            publish(rows, i)
    return capped


@inline_kernel
def _adapt(rows: Rows, i: int, raised: np.ndarray, levels: np.ndarray, mirror: np.ndarray, rate: float) -> None:
    """Each bound counts its interval's misses. One without a mirror level counts its own twice."""
    for k in range(len(levels)):
        outward, coverage = 1 if levels[k] > 0.5 else -1, abs(2 * levels[k] - 1)
        misses = (side(rows, i, k) == outward) + (side(rows, i, mirror[k]) == (outward if mirror[k] == k else -outward))
        raised[k] = min(max(raised[k] + rate * (misses - 1 + coverage), -coverage), 1 - coverage)


@inline_kernel
def _issue(rows: Rows, i: int, scores: np.ndarray, raised: np.ndarray, levels: np.ndarray) -> bool:
    """Where the rank is beyond the scores, cap a bound at the largest of them, or the model's own if that is wider."""
    capped = False
    for k in range(len(levels)):
        rank = conformal_rank(abs(2 * levels[k] - 1) + raised[k], len(scores)) if levels[k] != 0.5 else 0
        reach = scores[min(rank, len(scores)) - 1] if rank > 0 else 0.0
        if rank > len(scores):
            capped, reach = True, max(reach, abs(rows.quantiles[i, k] - rows.point[i]))
        rows.issued[i, k] = rows.point[i] + (reach if levels[k] > 0.5 else -reach)
    make_isotonic(rows.issued[i])
    rows.memo[i, CAPPED] = capped
    return capped
