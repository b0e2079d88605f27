"""Sums by group and time. They are all that the audit's statistics need, and those of two logs can be added."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.jit import noalloc_kernel

MOST_SUMS = 2**19  # past this size, a tally joins neighbouring times
FEWEST_TIMES = 16


class Clock(NamedTuple):
    """When each of N rows was issued, and when its outcome became known."""

    times: np.ndarray  # (T,) distinct and rising
    issued: np.ndarray  # (N,) index into `times`
    reach: np.ndarray  # (N,) the target time

    @classmethod
    def of(cls, issued: np.ndarray, reach: np.ndarray) -> "Clock":
        codes, times = pd.factorize(issued, sort=True)
        return cls(times, codes, reach)

    def take(self, index: np.ndarray | slice) -> "Clock":
        return Clock(self.times, self.issued[index], self.reach[index])


class GroupedSums(NamedTuple):
    """K sums in each of C cells, ordered by group, then time of issue."""

    labels: pd.Index  # (G,) names of the groups
    group: np.ndarray  # (C,) index into `labels`
    first: np.ndarray  # (C,) the cell's earliest time of issue
    reach: np.ndarray  # (C,) its latest target time
    sums: np.ndarray  # (C, K)
    shift: int = 0  # a cell holds the times that agree in `time >> shift`

    @property
    def starts(self) -> np.ndarray:
        """(G + 1,) where each group's cells begin."""
        return np.searchsorted(self.group, np.arange(len(self.labels) + 1))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` (C, ...) within each group."""
        return np.add.reduceat(values, self.starts[:-1]) if len(values) else values

    def later(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum of `values` (C,) over its group's later cells that were issued before it matured.

        These are the only errors with which a calibrated forecaster's can be correlated.
        """
        sums = np.empty(len(values))
        _sum_later(self.starts, self.first, self.reach, np.ascontiguousarray(values), sums)
        return sums


def tally(
    clock: Clock, values: np.ndarray, group: np.ndarray | int = 0, labels: Iterable = ("all",), shift: int = 0
) -> GroupedSums:
    """Sum `values` (K, N) by `group` (N,) and time of issue."""
    names = pd.Index(labels)
    groups = np.count_nonzero(np.bincount(group)) if isinstance(group, np.ndarray) else 1
    most = max(MOST_SUMS // (max(groups, 1) * len(values)), FEWEST_TIMES)
    used = np.bincount(clock.issued, minlength=len(clock.times)) > 0
    while np.count_nonzero(np.diff(clock.times[used] >> shift)) >= most:
        shift += 1
    bins = np.zeros(len(used), np.int64)
    bins[used] = pd.factorize(clock.times[used] >> shift)[0]
    width = bins.max(initial=0) + 1
    owner = np.repeat(np.arange(len(names)), width)
    return tally_cells(clock, values, group * width + bins[clock.issued], owner, names)._replace(shift=shift)


def tally_cells(clock: Clock, values: np.ndarray, cell: np.ndarray, owner: np.ndarray, labels: pd.Index) -> GroupedSums:
    """Sum `values` (K, N) into each row's `cell`. `owner` gives the group of each cell; empty ones are dropped."""
    most = np.iinfo(np.int64).max
    first, reach = np.full(len(owner), most), np.full(len(owner), -most)
    sums = np.zeros((len(owner), len(values)))
    _add(cell, clock.times, clock.issued, clock.reach, np.ascontiguousarray(values), first, reach, sums)
    filled = np.flatnonzero(first < most)
    present = np.bincount(owner[filled], minlength=len(labels)) > 0
    group = (np.cumsum(present) - 1)[owner[filled]]
    return GroupedSums(labels[present], group, first[filled], reach[filled], sums.take(filled, axis=0))


def merge_tallies(parts: Sequence[GroupedSums]) -> GroupedSums:
    """The tally of all the parts' rows, whichever way they were split."""
    codes, labels = pd.factorize(parts[0].labels.append([part.labels for part in parts[1:]]), sort=True)
    offsets = np.cumsum([0] + [len(part.labels) for part in parts[:-1]])
    group = np.concatenate([codes[offset + part.group] for offset, part in zip(offsets, parts, strict=True)])
    clock = Clock.of(np.concatenate([part.first for part in parts]), np.concatenate([part.reach for part in parts]))
    sums = np.concatenate([part.sums for part in parts])
    return tally(clock, sums.T, group, labels, max(part.shift for part in parts))


@noalloc_kernel
def _add(
    cell: np.ndarray,
    times: np.ndarray,
    issued: np.ndarray,
    target: np.ndarray,
    values: np.ndarray,
    first: np.ndarray,
    reach: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(cell)):
        c = cell[i]
        first[c] = min(first[c], times[issued[i]])
        reach[c] = max(reach[c], target[i])
        for k in range(len(values)):
            sums[c, k] += values[k, i]


@noalloc_kernel
def _sum_later(starts: np.ndarray, first: np.ndarray, reach: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for g in range(len(starts) - 1):
        end, running = starts[g], 0.0  # `running` is the sum of the cells from c + 1 up to `end`
        for c in range(starts[g], starts[g + 1]):
            if end > c + 1:
                running -= values[c]
            else:
                end, running = c + 1, 0.0
            while end < starts[g + 1] and first[end] < reach[c]:
                running += values[end]
                end += 1
            while end > c + 1 and first[end - 1] >= reach[c]:
                end -= 1
                running -= values[end]
            sums[c] = running
