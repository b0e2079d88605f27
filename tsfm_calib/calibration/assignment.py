"""Which series share a pool, and how the pools' rows are cut into partitions.

Pools depend on ids and first cutoffs alone: never on outcomes, threads or workers. Partitions change no result.
"""

import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import as_numbers
from tsfm_calib.calibration.covariates import Features
from tsfm_calib.calibration.pool import Pool
from tsfm_calib.calibration.schedule import END
from tsfm_calib.core.times import to_ticks
from tsfm_calib.correctors.base import Corrector
from tsfm_calib.runtime.partitions import Chunk, Partitions, SeriesIndex, runs_within

OPENING_SIZE = 2000  # series that learn as one. Memory limits it, as a pool is held whole
FULL_SIZE = 2500
# Where series learn nothing from each other, pools only share out the work.
SMALL_SIZE = 64
SMALL_POOLS = 64


class Opening(NamedTuple):
    """A new pool starts from all that its `parent` has learned by `cutoff`."""

    parent: int
    cutoff: int


def is_full(pool: Pool) -> bool:
    return pool.admitted >= FULL_SIZE


def assign_newcomers(
    newcomers: dict[str, int], pools: Sequence[Pool], corrector: Corrector, small: int
) -> tuple[dict[int, list[str]], dict[int, Opening]]:
    """The newcomers of each pool, old or new, given their first cutoffs; and the new pools that have a parent.

    Series arrive by first cutoff, then id. They fill the pools so far, and the rest open new ones of equal size. A pool
    that has learned an outcome from after a series' first cutoff is closed to it, and cannot be its pool's parent.
    Series that learn nothing from each other are taken as they come, into pools that are at most `small`.
    """
    opening = OPENING_SIZE
    full = FULL_SIZE
    if not corrector.pooled:
        newcomers = dict.fromkeys(newcomers, END)
    if corrector.whole_panel:
        opening = full = sys.maxsize
    elif not corrector.pooled:
        opening = min(max(len(newcomers) // SMALL_POOLS, SMALL_SIZE), small)
        full = 2 * opening
    sizes = [pool.admitted if corrector.pooled else len(pool.ids) for pool in pools]
    clocks = [pool.clock() for pool in pools]
    free = [number for number, size in enumerate(sizes) if size < full]
    members = defaultdict[int, list[str]](list)
    openings = {}
    queue = sorted(newcomers, key=lambda name: (newcomers[name], name)) if corrector.pooled else newcomers
    for cutoff, arrivals in groupby(queue, newcomers.__getitem__):
        cohort = list(arrivals)
        for number in (number for number in free if cohort and clocks[number] <= cutoff):
            room = full - sizes[number]
            members[number] += cohort[:room]
            sizes[number] = sizes[number] + len(cohort[:room])
            cohort = cohort[room:]
        count = -(-len(cohort) // opening)
        parent = next((k for k in reversed(range(len(sizes))) if clocks[k] <= cutoff), None)
        for part in range(count):
            number = len(sizes)
            members[number] = cohort[part * len(cohort) // count : (part + 1) * len(cohort) // count]
            if parent is not None and corrector.pooled:
                openings[number] = Opening(parent, cutoff)
            free.append(number)
            sizes.append(len(members[number]))
            clocks.append(cutoff)
        free = [number for number in free if sizes[number] < full]
    return members, openings


@dataclass(frozen=True)
class ByPool:
    """A splitter of S series in P pools into G groups of whole pools. A long pool is cut into spans of cutoffs too."""

    index: SeriesIndex  # by pool
    pools: np.ndarray  # (P + 1,) where each pool begins in the index
    groups: np.ndarray  # (G + 1,) where each group begins among the pools
    group_of: np.ndarray  # (S,)
    partitions: np.ndarray  # (G + 1,) where each group begins among the partitions
    cuts: dict[int, np.ndarray]  # for a group of several spans, the cutoffs at which the later ones begin
    features: Features

    @classmethod
    def of(
        cls, log: Partitions | None, members: list[list[str]], features: Features, most_rows: int, spans: bool
    ) -> "ByPool":
        """`members` are the ids of each pool. A group has at most `most_rows`, or one pool, cut up if `spans`."""
        index = SeriesIndex(list(chain(*members)))
        pools = np.cumsum([0, *map(len, members)])
        rows = np.zeros(len(index.ids), np.int64)
        if log is not None:
            rows[index.find(log.index.ids)] = log.rows
        rows = np.diff(np.append(0, rows.cumsum())[pools])
        groups = np.array([0, *(run.stop for run in runs_within(rows, most_rows))])
        group_of = np.repeat(np.arange(len(groups) - 1), np.diff(pools[groups]))
        counts = np.ones(len(groups) - 1, np.int64)
        cuts = {}
        if spans and log is not None:
            counts = -(-np.add.reduceat(rows, groups[:-1]) // most_rows)
            sampled = group_of[index.positions(log.sample["unique_id"])]
            for group, cutoffs in pd.Series(to_ticks(log.sample["cutoff"])).groupby(sampled):
                if (count := counts[group]) > 1:
                    cuts[group] = np.unique(np.sort(cutoffs)[np.arange(1, count) * len(cutoffs) // count])
        return cls(index, pools, groups, group_of, np.append(0, counts.cumsum()), cuts, features)

    def __call__(self, chunk: Chunk) -> tuple[pd.DataFrame, np.ndarray]:
        series = chunk.positions(self.index)
        numbers = as_numbers(chunk.log, series, self.features, chunk.start)
        group = self.group_of[series]
        partition = self.partitions[group]
        cutoff = numbers["cutoff"].to_numpy()
        for long in self.cuts.keys() & set(np.flatnonzero(np.bincount(group)).tolist()) if self.cuts else ():
            own = np.flatnonzero(group == long)
            partition[own] += np.searchsorted(self.cuts[long], cutoff[own], side="right")
        return numbers, partition
