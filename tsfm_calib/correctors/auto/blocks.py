"""A stretch of the schedule as arrays: the rows that it learns from, and those that it issues.

Each stage of `auto` takes a whole block at once. Every target time that is learned is a moment of its own, and so is
every tick's issue. Whatever series share is summed over a moment before it is used. So results depend neither on where
the blocks are cut, nor on the order of the series.

A state array is named `stage/scope/name`. Its first axis is the series if the scope is `series`, and the pending
examples if it is `pending`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.running import Events, State, Stream
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows

BLOCK = 32_000  # rows: enough to hide the cost of each call, and few enough for the processor's cache
LARGEST = 1e4  # a standardized value is cut here, which half precision can hold


class Timeline:
    """The moments of a schedule's rows to `learn` and to `issue`, and of its `ticks` that issue any."""

    def __init__(self, schedule: EventSchedule) -> None:
        rows, learn, issue, ticks = schedule
        order = np.arange(len(ticks))
        tick = np.repeat(order, ticks[:, 1] - ticks[:, 0])
        targets = np.append(0, _changes(tick, rows.ds.take(learn)).cumsum())
        moments = targets[ticks[:, 1]] + order
        counts = ticks[:, 3] - ticks[:, 2]
        self.learn = targets[1:] - 1 + tick
        self.issue = moments.repeat(counts)
        self.ticks = moments[counts > 0]
        self.end = int(moments[-1]) + 1

        places = np.full(len(rows.y), -1)
        places[issue] = np.arange(len(issue))
        self.issued_as = places.take(learn)  # of each row to learn, its place among those to issue, or -1

    def block_end(self, start: int) -> int:
        """Where a block that begins at the moment `start` should end."""
        ends = [moments[np.searchsorted(moments, start) + BLOCK :][:1] for moments in (self.learn, self.issue)]
        return max(int(np.concatenate(ends).min(initial=self.end)), start + 1)


class RowSet:
    """N rows that are learned from, or issued, with three coarser views.

    A group is one series' rows at one moment: the forecasts of one outcome, oldest first, or those of one origin.
    A time is all rows at one moment. A cell is the rows at one moment in one step group: steps 1, 2, 3 to 4, 5 to 8...
    """

    def __init__(self, corrector: Corrector, rows: Rows, index: np.ndarray, moment: np.ndarray) -> None:
        self._rows = rows
        self.index = index
        self.moment = moment
        self.series = rows.series.take(index)
        self.step = rows.step.take(index)
        self.delay = rows.delay.take(index)
        self.point = rows.point.take(index)
        scale = rows.scale.take(index)
        self.has_unit = (scale > np.finfo(float).tiny) & np.isfinite(scale + self.point)
        self.unit = np.where(self.has_unit, scale, np.nan)
        self.per_unit = 1 / self.unit
        self.events = Events(moment, self.series, (len(corrector.ids),))

        starts = _changes(moment, self.series)
        self.first = np.flatnonzero(starts)
        self.count = np.diff(self.first, append=len(index))
        self.last = self.first + self.count - 1
        self.groups = Events(moment[self.first], self.series[self.first], self.events.shape)

        starts = _changes(self.groups.moment)
        self._first_groups = np.flatnonzero(starts)
        self.group_time = starts.cumsum() - 1
        self.time = self.spread(self.group_time)
        self.times = Events(self.groups.moment[starts], np.zeros(len(self._first_groups), np.int64), (1,))

        self.step_groups = (corrector.steps - 1).bit_length() + 1
        self.step_group = np.frexp(np.arange(corrector.steps))[1].astype(np.int64).take(self.step)
        self.cell = self.time * self.step_groups + self.step_group
        keys = np.tile(np.arange(self.step_groups), len(self.times.key))
        self.cells = Events(self.times.moment.repeat(self.step_groups), keys, (self.step_groups,))

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def ds(self) -> np.ndarray:
        return self._rows.ds.take(self.index)

    @cached_property
    def cutoff(self) -> np.ndarray:
        return self._rows.cutoff.take(self.index)

    @cached_property
    def quantiles(self) -> np.ndarray:
        """(Q, N) the model's."""
        return np.ascontiguousarray(self._rows.quantiles.take(self.index, axis=0).T)

    @cached_property
    def shape(self) -> np.ndarray:
        """(Q, N) the model's quantiles, standardized."""
        return self.standardized(self.quantiles)

    @cached_property
    def lower(self) -> np.ndarray:
        return self._rows.lower.take(self.index)

    @cached_property
    def upper(self) -> np.ndarray:
        return self._rows.upper.take(self.index)

    def standardized(self, values: np.ndarray, most: float = LARGEST) -> np.ndarray:
        """(value - median) / unit for values (..., N), cut at `most`, in single precision."""
        distance = values - self.point
        distance *= self.per_unit
        return distance.astype(np.float32).clip(-most, most)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From (..., groups) to (..., N)."""
        return values.repeat(self.count, axis=-1)

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.first, dtype=float)

    def group_means(self, values: np.ndarray) -> np.ndarray:
        return _means(values, self.first)

    def time_means(self, group_values: np.ndarray) -> np.ndarray:
        return _means(group_values, self._first_groups)

    def time_sums(self, group_values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(group_values, self._first_groups, dtype=float)

    def time_highest(self, group_values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(group_values, self._first_groups)

    def cell_sums(self, values: np.ndarray, picked: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sum in each cell of values of the `picked` rows."""
        return np.bincount(self.cell[picked], values, len(self.cells.key))


class StageStreams(NamedTuple):
    """One stage's running statistics: they take values of the learned rows, and are read at the issued ones."""

    series: Stream  # by group
    pool: Stream  # by time
    steps: Stream  # by cell


class Block:
    """The rows of the moments from `start` to before `end`, and the state that they update."""

    def __init__(
        self, corrector: Corrector, schedule: EventSchedule, timeline: Timeline, start: int, end: int, memo: np.dtype
    ) -> None:
        self.corrector = corrector
        self.state: State = corrector.state
        self.rows = rows = schedule.rows
        learn = slice(*np.searchsorted(timeline.learn, [start, end]))
        issue = slice(*np.searchsorted(timeline.issue, [start, end]))
        self.learned = learned = RowSet(corrector, rows, schedule.learn[learn], timeline.learn[learn])
        self.issued = issued = RowSet(corrector, rows, schedule.issue[issue], timeline.issue[issue])
        self.y = rows.y.take(learned.index[learned.first])  # (groups learned,)
        self.ds = rows.ds.take(learned.index[learned.first])
        self.error = learned.standardized(learned.spread(self.y))  # NaN where the model gave no unit
        # A row that could only be 0 says nothing of the errors of others.
        self.error[rows.lower.take(learned.index) == rows.upper.take(learned.index)] = np.nan

        # The memos of the issued rows, then of the learned rows that were issued earlier. `slot` finds a learned row's.
        self.slot = timeline.issued_as[learn] - issue.start
        earlier = np.flatnonzero(self.slot < 0)
        self.slot[earlier] = len(issued) + np.arange(len(earlier))
        self._memo_rows = rows.memo.take(np.append(issued.index, learned.index[earlier]), axis=0)
        self.memo = self._memo_rows.view(memo)[:, 0]

    def streams(self, stage: str) -> StageStreams:
        return StageStreams(
            Stream(self.state, f"{stage}/series/", self.learned.groups, self.issued.groups),
            Stream(self.state, f"{stage}/pool/", self.learned.times, self.issued.times),
            Stream(self.state, f"{stage}/steps/", self.learned.cells, self.issued.cells),
        )

    def keep(self, name: str, values: np.ndarray) -> None:
        """Put values (rows issued, ...) in the memos."""
        self.memo[name][: len(values)] = values

    def carry(self, name: str, values: np.ndarray) -> np.ndarray:
        """Keep `values` with the issued rows. Returns those that were kept with the learned rows."""
        self.keep(name, values)
        return self.memo[name][self.slot]

    def pinball(self, quantiles: np.ndarray, at: np.ndarray) -> np.ndarray:
        """(K,) the mean pinball loss of standardized `quantiles` (K, Q), on the learned rows `at`."""
        levels = self.corrector.levels
        miss = self.error[at, None] - quantiles.astype(float)
        return np.maximum(levels * miss, (levels - 1) * miss).mean(axis=1)

    def store_memos(self) -> None:
        self.rows.memo[self.issued.index] = self._memo_rows[: len(self.issued)]


def _changes(*keys: np.ndarray) -> np.ndarray:
    """Where a run of equal keys starts."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The mean of each run, without its NaNs."""
    known = values == values
    sums = np.add.reduceat(np.where(known, values, 0), starts, dtype=float)
    return sums / np.add.reduceat(known, starts, dtype=np.int64)
