"""A forecast log as partitions that can be worked on apart, and the results of that work back in the log's order.

A verb says which partition each row belongs to, and maps one worker function over the partitions. It need not know
whether the log is a frame, which stays in memory, or Parquet (`io.parquet_partitions`), which is never held whole.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from itertools import count, repeat
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import KEYS
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.core.times import TimeCodec, to_ticks
from tsfm_calib.runtime.executor import Executor

SAMPLE_ROWS = 200_000
GOLDEN_RATIO = (5**0.5 - 1) / 2


class SeriesIndex:
    """Distinct ids, as text, and the position of each."""

    def __init__(self, ids: list[str]) -> None:
        self.ids = ids

    def __reduce__(self) -> tuple:
        return SeriesIndex, (self.ids,)  # the look-up table is quicker to build again than to send

    def find(self, ids: Collection[str]) -> np.ndarray:
        """The position of each of `ids`, or -1."""
        return np.fromiter(map(self._positions.get, ids, repeat(-1)), np.int64, len(ids))

    def positions(self, column: pd.Series) -> np.ndarray:
        """The position of each row's id, or -1."""
        ids, codes = series_codes(column)
        return self.find(ids)[codes]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return dict(zip(self.ids, count()))


class Chunk:
    """Successive rows of a log, after `start` earlier ones."""

    def __init__(self, log: pd.DataFrame, start: int = 0) -> None:
        self.log = log
        self.start = start
        self.ids, self.codes = series_codes(log["unique_id"])

    def positions(self, index: SeriesIndex) -> np.ndarray:
        """The position of each row's series in `index`, or -1."""
        return index.find(self.ids)[self.codes]

    def first_cutoffs(self) -> np.ndarray:
        """Of each of `ids`, in ticks."""
        return least_by(self.codes, to_ticks(self.log["cutoff"]), len(self.ids))

    def days(self) -> np.ndarray:
        cutoffs = to_ticks(self.log["cutoff"])
        day = TimeCodec.of(self.log["cutoff"]).day or 1
        origins = np.append(cutoffs[:1], cutoffs[1:][cutoffs[1:] != cutoffs[:-1]])
        return np.unique(pd.unique(origins) // day) * day


# Gives the columns that the partitions are to hold, and each row's partition: a small number, or -1 for none.
Splitter = Callable[[Chunk], tuple[pd.DataFrame, np.ndarray]]


class Partition(Protocol):
    """Some rows of a log. It can be sent to a worker."""

    def load(self) -> pd.DataFrame:
        """The rows in the log's order, indexed by their numbers in it."""


class Partitions(ABC):
    """A forecast log of S series."""

    head: ForecastLog  # the first rows, or all
    actuals: pd.DataFrame | None  # outcomes that came apart from the log
    index: SeriesIndex  # in order of appearance
    rows: np.ndarray  # (S,) the number of each series' rows
    first_cutoffs: np.ndarray  # (S,) in ticks
    days: np.ndarray  # the start of each day (UTC) that has a cutoff, in ticks; with integer times, every cutoff
    sample: pd.DataFrame  # the `sampled_rows` of the keys, and of the columns that were asked for

    @abstractmethod
    def split(
        self, splitter: Splitter, executor: Executor, beside: str | os.PathLike[str] | None = None
    ) -> AbstractContextManager[dict[int, Partition]]:
        """The partitions that have rows, by number. Any files that they need lie `beside` a path, during the block."""


class ResultBlock(NamedTuple):
    """Results for some rows of a log."""

    rows: np.ndarray  # (N,) their numbers
    columns: dict[str, np.ndarray]  # each (N,)


class Results(Protocol):
    """Takes a value of each of some columns for every row of a log, in any order."""

    def store(self, blocks: Iterable[ResultBlock]) -> list[Any]:
        """Called by a worker. Returns receipts, which are to be given to `collect`."""

    def collect(self, receipts: list[Any]) -> None:
        """Called by the driver, once for the receipts of each task that succeeded."""


class FramePartitions(Partitions):
    """A log in memory. Threads share it, and a worker of a cluster is sent its own rows alone."""

    def __init__(self, log: ForecastLog, *, sampled: Sequence[str] = ()) -> None:
        self.head = log
        self.actuals = None
        self._sampled = sampled
        self._chunk = Chunk(log.frame)
        self.index = SeriesIndex(self._chunk.ids)
        self.rows = np.bincount(self._chunk.codes)

    @cached_property
    def first_cutoffs(self) -> np.ndarray:  # type: ignore[override]
        return self._chunk.first_cutoffs()

    @cached_property
    def days(self) -> np.ndarray:  # type: ignore[override]
        return self._chunk.days()

    def last_cutoffs(self) -> np.ndarray:
        return -least_by(self._chunk.codes, -to_ticks(self.head.frame["cutoff"]), len(self.rows))

    @cached_property
    def sample(self) -> pd.DataFrame:
        kept = {name: column for name, column in self.head.frame.items() if name in (*KEYS, *self._sampled)}
        return pd.DataFrame(kept, copy=False).iloc[sampled_rows(0, len(self.head), len(self.head))]

    def split(
        self, splitter: Splitter, executor: Executor, beside: str | os.PathLike[str] | None = None
    ) -> AbstractContextManager[dict[int, Partition]]:
        return nullcontext(split_chunk(self._chunk, splitter))


def split_chunk(chunk: Chunk, splitter: Splitter) -> dict[int, Partition]:
    """The partitions that have rows, by number, of any table in memory that has a `unique_id`."""
    frame, numbers = splitter(chunk)
    frame = frame.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    order, runs = grouped(numbers)
    return {k: _FrameRows(frame, run if order is None else order[run]) for k, run in runs.items()}


@dataclass(frozen=True)
class _FrameRows:
    frame: pd.DataFrame
    rows: slice | np.ndarray

    def __reduce__(self) -> tuple:
        return _FrameRows, (self.load(), slice(None))

    def load(self) -> pd.DataFrame:
        return self.frame.iloc[self.rows]


class FrameResults:
    """Results in memory. Threads write them in place. A copy that went to a cluster has no arrays, and sends them."""

    def __init__(self, columns: dict[str, np.ndarray]) -> None:
        self.columns = columns

    def __reduce__(self) -> tuple:
        return FrameResults, ({},)

    def store(self, blocks: Iterable[ResultBlock]) -> list[ResultBlock]:
        if not self.columns:
            return list(blocks)
        self.collect(blocks)
        return []

    def collect(self, receipts: Iterable[ResultBlock]) -> None:
        for rows, columns in receipts:
            at = as_slice(rows)
            for name, values in columns.items():
                self.columns[name][at] = values


@dataclass(frozen=True)
class BySeries:
    """A splitter into groups of whole series. It splits any other table with a `unique_id` into the same groups."""

    index: SeriesIndex
    group_of: np.ndarray  # (S,)
    sizes: np.ndarray  # (G,) the rows that each group has in the log
    columns: frozenset[str]

    @classmethod
    def of(cls, log: Partitions, most_rows: int, columns: Iterable[str]) -> "BySeries":
        """Groups of at most `most_rows`, or else of one series, that hold those of `columns` that a table has."""
        runs = list(runs_within(log.rows, most_rows))
        group_of = np.repeat(np.arange(len(runs)), [run.stop - run.start for run in runs])
        return cls(log.index, group_of, np.array([log.rows[run].sum() for run in runs]), frozenset(columns))

    def __call__(self, chunk: Chunk) -> tuple[pd.DataFrame, np.ndarray]:
        kept = {name: column for name, column in chunk.log.items() if name in self.columns}
        return pd.DataFrame(kept, copy=False), np.append(self.group_of, -1)[self.index.find(chunk.ids)][chunk.codes]


def series_codes(column: pd.Series) -> tuple[list[str], np.ndarray]:
    """The distinct ids as text, in order of appearance, and each row's position among them."""
    codes, distinct = pd.factorize(column, size_hint=1024) if column.dtype == object else pd.factorize(column)
    if isinstance(distinct.dtype, pd.StringDtype):
        return distinct.to_numpy(object).tolist(), codes
    same, ids = pd.factorize(np.array([str(name) for name in distinct.tolist()], object))
    return ids.tolist(), codes if len(ids) == len(distinct) else same[codes]


def least_by(codes: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """(size,) the least of the integer `values` of each code."""
    least = np.full(size, np.iinfo(np.int64).max)
    np.minimum.at(least, codes, values)
    return least


def grouped(numbers: np.ndarray) -> tuple[np.ndarray | None, dict[int, slice]]:
    """The stable order that sorts `numbers`, or None if they are sorted, and the run of each one from 0 in it."""
    counts = np.bincount(numbers + 1)
    order = None
    if (numbers[1:] < numbers[:-1]).any():
        order = np.argsort(numbers.astype(np.int16) if len(counts) < 2**15 else numbers, kind="stable")  # by radix
    ends = counts.cumsum().tolist()
    return order, {k: slice(ends[k], ends[k + 1]) for k in np.flatnonzero(counts[1:]).tolist()}


def as_slice(rows: np.ndarray) -> slice | np.ndarray:
    """Row numbers as a slice if each follows the one before, as in an ordered log: that is quicker to copy."""
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all():
        return slice(rows[0], rows[-1] + 1)
    return rows


def runs_within(sizes: np.ndarray, most: int) -> Iterator[slice]:
    """Runs of successive items whose sizes add up to at most `most`. A larger item runs alone."""
    ends = np.cumsum(sizes)
    start = 0
    while start < len(ends):
        stop = max(int(np.searchsorted(ends, ends[start] - sizes[start] + most, side="right")), start + 1)
        yield slice(start, stop)
        start = stop


def sampled_rows(start: int, count: int, total: int) -> np.ndarray:
    """Which of `count` rows from `start` on are in the sample of a log of `total` rows. No period biases it."""
    turns = np.arange(start, start + count) * GOLDEN_RATIO
    return np.flatnonzero((turns - np.floor(turns)) * total < SAMPLE_ROWS)
