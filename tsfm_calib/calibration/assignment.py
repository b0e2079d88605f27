"""Which series share a pool, and how the pools' rows are cut into partitions.

Pools depend on ids and first cutoffs alone: never on outcomes, threads or workers. Partitions change no result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import as_numbers
from tsfm_calib.io.partitions import Chunk, Partitions, SeriesIndex, runs_within
from tsfm_calib.times import to_ticks

OPENING_SIZE = 64  # enough to learn from, and small enough to share out among threads and workers
FULL_SIZE = 128


def assign_newcomers(
    newcomers: dict[str, int], sizes: Sequence[int], clocks: Sequence[int], whole_panel: bool
) -> Iterator[tuple[str, int]]:
    """Yield (id, pool) for series that have none, given each one's first cutoff.

    Series arrive by first cutoff, then id. They fill the pools so far, and start from what those have learned; the rest
    open new pools of equal size. A pool whose clock, the time of the latest outcome that it has learned, is past a
    series' first cutoff is closed to it.
    """
    sizes, clocks = list(sizes), list(clocks)
    free = [pool for pool, size in enumerate(sizes) if whole_panel or size < FULL_SIZE]
    queue = sorted(newcomers, key=lambda name: (newcomers[name], name))
    for cutoff, arrivals in groupby(queue, newcomers.__getitem__):
        cohort, placed = list(arrivals), 0
        for pool in free:
            if placed < len(cohort) and clocks[pool] <= cutoff:
                joining = cohort[placed:] if whole_panel else cohort[placed : placed + FULL_SIZE - sizes[pool]]
                yield from ((name, pool) for name in joining)
                sizes[pool] += len(joining)
                placed += len(joining)
        free = [pool for pool in free if whole_panel or sizes[pool] < FULL_SIZE]
        rest = cohort[placed:]
        opened = min(len(rest), 1) if whole_panel else -(-len(rest) // OPENING_SIZE)
        for part in range(opened):
            joining = rest[part * len(rest) // opened : (part + 1) * len(rest) // opened]
            yield from ((name, len(sizes)) for name in joining)
            free.append(len(sizes))
            sizes.append(len(joining))
            clocks.append(cutoff)


@dataclass(frozen=True)
class ByPool:
    """A splitter of S series in P pools into G groups of whole pools. A long pool is cut into spans of cutoffs too."""

    index: SeriesIndex  # by pool
    pools: np.ndarray  # (P + 1,) where each pool begins in the index
    groups: np.ndarray  # (G + 1,) where each group begins among the pools
    group_of: np.ndarray  # (S,)
    partitions: np.ndarray  # (G + 1,) where each group begins among the partitions
    cuts: dict[int, np.ndarray]  # for a group of several spans, the cutoffs at which the later ones begin
    features: tuple[str, ...]

    @classmethod
    def of(
        cls, log: Partitions | None, members: list[list[str]], features: tuple[str, ...], most_rows: int, spans: bool
    ) -> "ByPool":
        """`members` are the ids of each pool. A group has at most `most_rows`, or one pool, cut up if `spans`."""
        index, pools = SeriesIndex(list(chain(*members))), np.cumsum([0, *map(len, members)])
        rows = np.zeros(len(index.ids), np.int64)
        if log is not None:
            rows[index.find(log.index.ids)] = log.rows
        rows = np.add.reduceat(rows, pools[:-1])
        groups = np.array([0, *(run.stop for run in runs_within(rows, most_rows))])
        group_of = np.repeat(np.arange(len(groups) - 1), np.diff(pools[groups]))
        counts, cuts = np.ones(len(groups) - 1, np.int64), {}
        if spans and log is not None:
            counts = -(-np.add.reduceat(rows, groups[:-1]) // most_rows)
            sampled = group_of[index.positions(log.sample["unique_id"])]
            for group, cutoffs in pd.Series(to_ticks(log.sample["cutoff"])).groupby(sampled):
                if (count := counts[group]) > 1:
                    cuts[group] = np.unique(np.sort(cutoffs)[np.arange(1, count) * len(cutoffs) // count])
        return cls(index, pools, groups, group_of, np.append(0, counts.cumsum()), cuts, features)

    def __call__(self, chunk: Chunk) -> tuple[pd.DataFrame, np.ndarray]:
        series = chunk.positions(self.index)
        numbers, group = as_numbers(chunk.log, series, self.features, chunk.start), self.group_of[series]
        partition, cutoff = self.partitions[group], numbers["cutoff"].to_numpy()
        for long in self.cuts.keys() & set(np.flatnonzero(np.bincount(group)).tolist()) if self.cuts else ():
            own = np.flatnonzero(group == long)
            partition[own] += np.searchsorted(self.cuts[long], cutoff[own], side="right")
        return numbers, partition
