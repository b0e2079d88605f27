"""New and dormant series, which the model expects to stay at zero: their upper quantiles come from their like."""

from dataclasses import dataclass

import numpy as np

from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.features import CLIP
from tsfm_calib.correctors.auto.outcomes import SLOW, Past, positive_log
from tsfm_calib.correctors.auto.running import Events, Stream


@dataclass(frozen=True)
class Dormancy:
    """A dormant row's quantile at level t is at least size x r x log(p / (1 - t)): an exponential tail above zero.

    Its size is the geometric mean of its series' positive outcomes, or of the pool's if it has had none. A row is
    dormant if the pool has had zeros, the series' last outcome is zero or unknown, and all the model's quantiles are
    within `negligible` x size of zero. Over the pool's dormant rows, p is the share whose outcome was positive, and r
    the mean of those outcomes over their sizes, each cut at `CLIP`.

    Newcomers count apart from the others: series with fewer than `young` outcomes, in a pool that has seen more than
    that before them. Their p starts from `new_chance` and their r from 1, as the model has had nothing to go by.
    """

    negligible: float = 1e-3
    young: int = 7
    new_chance: float = 0.25
    doubt: float = 10  # the weight of where p starts from, in target times

    def least(self, block: Block, past: Past) -> tuple[np.ndarray, np.ndarray]:
        """The D dormant rows among those issued, and their least quantiles (Q, D), in the data's units."""
        learned = block.learned
        issued = block.issued
        series, pool, _ = block.streams("dormancy")
        logs = positive_log(block.y)
        own = series.mean("log_size", logs, SLOW).at
        shared = pool.mean("log_size", learned.time_means(logs), SLOW).at.take(issued.group_time)
        has_zeros = pool.sum("zeros", learned.time_sums(block.y == 0)).at.take(issued.group_time) > 0
        idle = has_zeros & (np.nan_to_num(past.last) == 0)
        size = issued.spread(np.where(idle, np.exp(np.where(np.isnan(own), shared, own)), np.nan))
        size[np.maximum(-issued.quantiles[0], issued.quantiles[-1]) > self.negligible * size] = np.nan
        dormant = np.flatnonzero(size > 0)
        targets = pool.tally("targets").at.take(issued.group_time)
        new = issued.spread((past.seen < self.young) & (targets > past.seen + self.young))

        block.keep("dormant_size", size)
        block.keep("new", new)
        slot = block.slot[learned.last]
        matured = np.flatnonzero(block.memo["dormant_size"][slot] > 0)
        memo = block.memo[slot[matured]]
        ratio = (block.y[matured] / memo["dormant_size"]).clip(0, CLIP)
        cells, cell = np.unique(2 * learned.group_time[matured] + memo["new"], return_inverse=True)
        outcomes = Events(learned.times.moment[cells // 2], cells % 2, (2,))
        rows = Events(issued.moment[dormant], new[dormant].astype(np.int64), (2,))
        means = np.array([np.bincount(cell, values) / np.bincount(cell) for values in (ratio > 0, ratio)])
        woken = Stream(block.state, pool.prefix, outcomes, rows)
        moved = woken.mean("woken", means - self.new_chance * outcomes.key, SLOW, zeros=self.doubt).at
        chance, mean = moved + self.new_chance * rows.key

        tail = size[dormant] * mean / chance * np.log(chance / (1 - block.corrector.levels[:, None]))
        highest = pool.highest("highest", learned.time_highest(block.y)).at.take(issued.time[dormant])
        return dormant, np.where(tail > 0, np.minimum(tail, highest), -np.inf)
