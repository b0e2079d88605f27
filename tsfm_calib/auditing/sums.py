"""Sums by group and time. They are all that the audit's statistics need, and those of two logs can be added."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

MOST_SUMS = 2**19  # past this size, neighbouring times share a cell
FEWEST_TIMES = 16


class Timing(NamedTuple):
    """When each of N rows was issued, and when its outcome became known."""

    times: np.ndarray  # (T,) distinct and rising
    issued: np.ndarray  # (N,) index into `times`
    target: np.ndarray  # (N,) the time itself

    @classmethod
    def of(cls, issued: np.ndarray, target: np.ndarray) -> "Timing":
        codes, times = pd.factorize(issued, sort=True)
        return cls(times, codes, target)

    def take(self, index: np.ndarray | slice) -> "Timing":
        return Timing(self.times, self.issued[index], self.target[index])


class GroupedSums(NamedTuple):
    """K sums in each of C cells, ordered by group, then time of issue."""

    labels: pd.Index  # (G,) names of the groups
    group: np.ndarray  # (C,) index into `labels`
    first: np.ndarray  # (C,) the cell's earliest time of issue
    matured: np.ndarray  # (C,) its latest target time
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
        _sum_later(self.first, self.matured, self.starts, np.ascontiguousarray(values), sums)
        return sums


def sum_by_group(
    timing: Timing, values: np.ndarray, group: np.ndarray | int = 0, labels: Iterable = ("all",), shift: int = 0
) -> GroupedSums:
    """Sum `values` (K, N) by `group` (N,) and time of issue."""
    names, bins, width = pd.Index(labels), timing.issued, len(timing.times)
    if shift or len(names) * width * len(values) > MOST_SUMS:
        groups = int(np.count_nonzero(np.bincount(group))) if isinstance(group, np.ndarray) else 1
        bins, shift = _time_bins(timing, max(MOST_SUMS // (max(groups, 1) * len(values)), FEWEST_TIMES), shift)
        width = bins.max(initial=0) + 1
    owner = np.repeat(np.arange(len(names)), width)
    cell = group * width + bins if len(names) > 1 else bins
    return sum_cells(timing, values, cell, owner, names)._replace(shift=shift)


def sum_cells(timing: Timing, values: np.ndarray, cell: np.ndarray, owner: np.ndarray, labels: pd.Index) -> GroupedSums:
    """Sum `values` (K, N) into each row's `cell`. `owner` gives the group of each cell; empty ones are dropped."""
    most = np.iinfo(np.int64).max
    first, matured = np.full(len(owner), most), np.full(len(owner), -most)
    sums = np.zeros((len(owner), len(values)))
    _add(cell, timing.times, timing.issued, timing.target, np.ascontiguousarray(values), first, matured, sums)
    filled = np.flatnonzero(first < most)
    present = np.bincount(owner[filled], minlength=len(labels)) > 0
    group = (np.cumsum(present) - 1)[owner[filled]]
    return GroupedSums(labels[present], group, first[filled], matured[filled], sums.take(filled, axis=0))


def merge_sums(parts: Sequence[GroupedSums]) -> GroupedSums:
    """The sums of all the parts' rows, whichever way they were split."""
    codes, labels = pd.factorize(parts[0].labels.append([part.labels for part in parts[1:]]), sort=True)
    offsets = np.cumsum([0] + [len(part.labels) for part in parts[:-1]])
    group = np.concatenate([codes[offset + part.group] for offset, part in zip(offsets, parts, strict=True)])
    timing = Timing.of(np.concatenate([part.first for part in parts]), np.concatenate([part.matured for part in parts]))
    sums = np.concatenate([part.sums for part in parts])
    return sum_by_group(timing, sums.T, group, labels, max(part.shift for part in parts))


def _time_bins(timing: Timing, most: int, shift: int) -> tuple[np.ndarray, int]:
    """Each row's bin of times of issue, and the least shift from `shift` on that leaves at most `most` bins."""
    used = np.bincount(timing.issued, minlength=len(timing.times)) > 0
    while np.count_nonzero(np.diff(timing.times[used] >> shift)) >= most:
        shift += 1
    bins = np.zeros(len(used), np.int64)
    bins[used] = pd.factorize(timing.times[used] >> shift)[0]
    return bins[timing.issued], shift


@tiered_kernel
@noalloc_kernel
def _add(
    cell: np.ndarray,
    times: np.ndarray,
    issued: np.ndarray,
    target: np.ndarray,
    values: np.ndarray,
    first: np.ndarray,
    matured: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(cell)):
        c = cell[i]
        first[c] = min(first[c], times[issued[i]])
        matured[c] = max(matured[c], target[i])
        for k in range(len(values)):
            sums[c, k] += values[k, i]


@tiered_kernel
@noalloc_kernel
def _sum_later(
    first: np.ndarray, matured: np.ndarray, starts: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    for g in range(len(starts) - 1):
        end, running = starts[g], 0.0  # `running` is the sum of the cells from c + 1 up to `end`
        for c in range(starts[g], starts[g + 1]):
            if end > c + 1:
                running -= values[c]
            else:
                end, running = c + 1, 0.0
            while end < starts[g + 1] and first[end] < matured[c]:
                running += values[end]
                end += 1
            while end > c + 1 and first[end - 1] >= matured[c]:
                end -= 1
                running -= values[end]
            sums[c] = running
