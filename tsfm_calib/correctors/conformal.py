"""What the conformal correctors share: sorted windows of scores, ranks and misses.

They, and `garch`, are methods for a single sequence of forecasts. So a log is first split into such streams.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.levels import DIGITS
from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows
from tsfm_calib.correctors.outliers import Winsorizing
from tsfm_calib.runtime.jit import inline_kernel, noalloc_kernel

MAX_WINDOW = 1_000_000
OLDER = -1  # with step feedback, the column of the memo that counts the older forecasts of a row's target
LONGEST_WARM_UP = 19  # scores: enough for a 95% interval
CAPPED = 0  # the column of a `CappedCorrector`'s memo that marks capped rows


class Streams:
    """A schedule's rows, sorted into C streams, and the corrector's state for each.

    With origin feedback a stream is a step, or the whole series if `join_steps`. With step feedback it is the n-th
    oldest forecast of each target: a step again if there is an origin every period, and the forecasts joined end to
    end if they do not overlap.
    """

    def __init__(self, corrector: Corrector, schedule: EventSchedule, join_steps: bool = False) -> None:
        self.corrector, self.learn = corrector, schedule.learn
        rows, series = schedule.rows, len(corrector.ids)
        within = np.zeros_like(rows.step) if join_steps else rows.step
        if corrector.feedback == "step":
            _count_older(rows, schedule.issue, corrector.array("last_target", series, 2, fill=-1, dtype=np.int64))
            within = rows.memo[:, OLDER].astype(np.int64)
        most = corrector.array("streams", 1, dtype=np.int64)
        most[0] = max(most[0], within.max() + 1)
        self.shape = series, int(most[0])
        self.of_row = rows.series * self.shape[1] + within  # (N,) valid for this schedule only

    @staticmethod
    def series_arrays(corrector: Corrector) -> tuple[str, ...]:
        """All the state of a corrector that works on streams is by series, but for the number of streams."""
        return tuple(name for name in corrector.state if name != "streams")

    def array(self, name: str, *shape: int, fill: float = 0.0, dtype: type = np.float64) -> np.ndarray:
        """A view (C, *shape) of the state array `name` (series, streams of each, *shape)."""
        whole = self.corrector.array(name, *self.shape, *shape, fill=fill, dtype=dtype)
        return whole.reshape(self.shape[0] * self.shape[1], *whole.shape[2:])

    def room(self, seen: np.ndarray, most: int, per_row: int = 1) -> int:
        """The length, up to `most`, that rings with `seen` (C,) values so far need for this schedule."""
        arriving = np.bincount(self.of_row[self.learn], minlength=len(seen))
        return min(int((seen + per_row * arriving).max()), most)


@noalloc_kernel
def _count_older(rows: Rows, issue: np.ndarray, last: np.ndarray) -> None:
    """`last` (S, 2) holds each series' latest target, and the count that its latest row was given."""
    for i in issue:
        series = rows.series[i]
        last[series, 1] = last[series, 1] + 1 if last[series, 0] == rows.ds[i] else 0
        last[series, 0], rows.memo[i, OLDER] = rows.ds[i], last[series, 1]


class Windows(NamedTuple):
    """The latest `length` scores of K kinds, for C streams."""

    recent: np.ndarray  # (C, K, W) a ring in order of arrival, infinite where unused; W grows up to `length`
    ordered: np.ndarray  # (C, K, W) the same, rising; not saved
    seen: np.ndarray  # (C, K) scores so far
    length: int


@dataclass
class StreamCorrector(Winsorizing):
    """A corrector that treats each stream on its own, and keeps a window of its scores."""

    pooled = False

    window: int = 500

    def __post_init__(self) -> None:
        check_count("Option window", self.window, MAX_WINDOW)

    @property
    def memo_width(self) -> int:
        return len(self.explains) + (self.feedback == "step")

    @property
    def series_arrays(self) -> tuple[str, ...]:
        return Streams.series_arrays(self)

    def windows(self, streams: Streams, kinds: int = 1, per_row: int = 1) -> Windows:
        """Windows with room for the schedule, each of whose outcomes adds `per_row` scores of every kind."""
        seen, length = streams.array("seen", kinds, dtype=np.int64), self.window * per_row
        recent = streams.array("scores", kinds, streams.room(seen[:, 0], length, per_row), fill=np.inf)
        return Windows(recent, np.sort(recent) if seen.any() else np.empty_like(recent), seen, length)

    def warm_up(self, coverage: np.ndarray) -> int:
        """The scores to wait for: the fewest that have a conformal rank at every `coverage`, within reason."""
        most = coverage.max(initial=0.5)
        return min(int(np.ceil(most / (1 - most) - 1e-9)), LONGEST_WARM_UP, self.window)


@dataclass
class CappedCorrector(StreamCorrector):
    """One whose rule can ask for an infinite bound. It caps that, and marks the row."""

    @property
    def explains(self) -> tuple[str, ...]:
        return ("capped",)

    def report(self, capped: int) -> None:
        """Tell the user if any rows were `capped`."""
        if capped:
            self.remarks.append(
                f"Some bounds were capped to keep them finite. {Option('explain', True)} marks their rows."
            )


def check_rate(rate: float) -> None:
    if not 0 <= rate <= 1:
        raise InputError(f"Option rate is {rate!r}: give a number from 0 to 1.")


def mirrors(levels: np.ndarray) -> np.ndarray:
    """For each level p the index of 1 - p, or its own where that is absent."""
    place = {round(level, DIGITS): k for k, level in enumerate(levels.tolist())}
    return np.array([place.get(round(1 - level, DIGITS), k) for level, k in place.items()])


@noalloc_kernel
def push(windows: Windows, stream: int, kind: int, score: float) -> None:
    """Add a score, in place of the oldest if the window is full."""
    seen, ordered = windows.seen[stream, kind], windows.ordered[stream, kind]
    if seen < windows.length:
        slot = hole = seen
    else:
        slot = seen % windows.length
        hole = _count_below(ordered, windows.length, windows.recent[stream, kind, slot])
    place = _count_below(ordered, min(seen, windows.length), score)
    if place > hole:
        place -= 1
        for j in range(np.uint64(hole), np.uint64(place)):  # unsigned indices let the loop move whole blocks
            ordered[j] = ordered[j + np.uint64(1)]
    else:
        for moved in range(hole - place):
            ordered[np.uint64(hole - moved)] = ordered[np.uint64(hole - moved - 1)]
    ordered[place] = windows.recent[stream, kind, slot] = score
    windows.seen[stream, kind] = seen + 1


@inline_kernel
def filled(windows: Windows, stream: int) -> int:
    """How many scores of each kind a stream's windows hold."""
    return min(windows.seen[stream, 0], windows.length)


@inline_kernel
def conformal_rank(coverage: float, count: int) -> int:
    """The least k for which a new score is at most the k-th of `count` others with probability `coverage`."""
    return int(np.ceil(coverage * (count + 1) - 1e-9))


@inline_kernel
def side(rows: Rows, i: int, k: int) -> int:
    """1 if row i's outcome is above its published quantile k, -1 if below, 0 if they differ by rounding at most."""
    gap = rows.y[i] - rows.issued[i, k]
    rounding = 1e-13 * (abs(rows.y[i]) + abs(rows.point[i])) + 1e-9 * rows.scale[i]
    return (gap > rounding) - (gap < -rounding)


@inline_kernel
def excess_above(rows: Rows, i: int, k: int, level: float) -> float:
    """The pinball loss's downhill slope at published quantile k.

    It is 0 on a tie, so that a run of outcomes on a bound does not wind a tracker ever further past it.
    """
    where = side(rows, i, k)
    return level if where > 0 else level - 1 if where < 0 else 0.0


@noalloc_kernel
def make_isotonic(values: np.ndarray) -> None:
    """Project onto rising values, in place, by pooling adjacent violators.

    Sorting would not do for levels that learn from what was published: two that had swapped would drive each other
    ever further apart.
    """
    for end in range(1, len(values)):
        start, mean = end, values[end]
        while start > 0 and values[start - 1] > mean:
            start -= 1
            mean += (values[start] - mean) / (end - start + 1)
        for k in range(start, end + 1):
            values[k] = mean


@inline_kernel
def _count_below(ordered: np.ndarray, count: int, score: float) -> int:
    """Search the first `count` values by quarters. Unlike halves, their sums leave no branch to mispredict."""
    start = 0
    while count >= 4:
        quarter, below = count >> 2, 0
        for j in range(1, 4):
            below += ordered[np.uint64(start + j * quarter - 1)] < score
        start, count = start + below * quarter, count - 3 * quarter
    for value in ordered[start : start + count]:
        start += value < score
    return start
