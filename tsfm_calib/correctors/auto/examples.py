"""The examples: a sample of rows whose features are kept until their outcomes come, for the costly part of learning."""

from dataclasses import dataclass

import numpy as np

from tsfm_calib.correctors.auto.blocks import LARGEST, Block
from tsfm_calib.correctors.auto.evidence import Weights
from tsfm_calib.correctors.auto.features import FAR
from tsfm_calib.correctors.auto.running import State, Stream
from tsfm_calib.correctors.base import grown

NUMBERS = "examples/pending/number"
# Multiples of these spread evenly over (0, 1): the inverse golden ratio, and the first two powers of its cubic cousin.
IRRATIONALS = 0.618034, 0.754878, 0.569840


@dataclass(frozen=True)
class Sampling:
    """A row is an example with the chance max(first / its step group's rows so far, fewest / its cell's rows)."""

    first: int = 3000
    fewest: int = 64

    def chance(self, block: Block) -> np.ndarray:
        """(rows issued,)"""
        issued = block.issued
        count = issued.cell_sums(np.ones(len(issued)))
        so_far = Stream(block.state, "examples/steps/", issued.cells).sum("issued", count).before + count
        return np.maximum(self.first / so_far, self.fewest / count).clip(0, 1).take(issued.cell)


class Examples:
    """Those of a block: `chosen` among its issued rows, and `picked` among its learned rows, with their `weight`.

    The draw comes from the origin's number, the step and the series' `recent_error`, so that names do not matter.
    """

    def __init__(self, block: Block, sampling: Sampling, weights: Weights, recent_error: np.ndarray) -> None:
        issued = block.issued
        self._state = state = block.state
        origins = Stream(state, "examples/series/", issued.groups).tally("origins").before
        by_origin, by_step, by_error = IRRATIONALS
        draw = issued.spread(by_origin * origins + by_error * np.rint(997.0 * recent_error)) + by_step * issued.step
        chance = sampling.chance(block)
        telling = issued.has_unit & (issued.lower < issued.upper)  # a closed period has no error to learn from
        self.chosen = np.flatnonzero((draw - np.floor(draw) < chance) & telling)

        counter = grown(state, "examples/pool/count", 1, dtype=np.int64)
        numbers = np.zeros(len(issued), np.int64)
        numbers[self.chosen] = counter + 1 + np.arange(len(self.chosen))
        counter += len(self.chosen)
        matured = block.carry("example", numbers)
        self.picked = np.flatnonzero(matured)

        waiting = grown(state, NUMBERS, 0, dtype=np.int64)
        pending = np.append(waiting, numbers[self.chosen])
        self._waiting = len(waiting)
        self._matured = np.searchsorted(pending, matured[self.picked])
        self._kept = np.delete(np.arange(len(pending)), self._matured)
        state[NUMBERS] = pending[self._kept]
        self.stands_for = self.carry("examples/pending/stands_for", 1 / chance[None])[:, 0]  # so many rows
        self.weight = weights.by_step[self.picked] * self.stands_for

    def ignore_collapsed(self, block: Block, stuck: np.ndarray) -> None:
        """Give no weight to examples whose unit means nothing, as their errors would mislead the other rows.

        Those are the rows that were issued for a `stuck` series, and those whose error is over `FAR` units.
        """
        collapsed = self.carry("examples/pending/stuck", stuck[None])[:, 0] > 0
        collapsed |= np.abs(block.error[self.picked]) > FAR
        self.stands_for[collapsed] = 0
        self.weight[collapsed] = 0

    def of(self, values: np.ndarray) -> np.ndarray:
        """From (C, rows issued) to (C, chosen)."""
        return values.take(self.chosen, axis=1)

    def carry(self, name: str, values: np.ndarray) -> np.ndarray:
        """Keep the examples' part of `values` (C, rows issued), in half precision. Returns the matured, (picked, C)."""
        return self.carry_chosen(name, self.of(values))

    def carry_chosen(self, name: str, values: np.ndarray) -> np.ndarray:
        """`carry`, for values (C, chosen)."""
        waiting = grown(self._state, name, self._waiting, len(values), dtype=np.float16)
        both = np.concatenate([waiting, values.clip(-LARGEST, LARGEST).T.astype(np.float16)])
        self._state[name] = both.take(self._kept, axis=0)
        return both.take(self._matured, axis=0).astype(float)


def drop_expired(state: State, numbers: np.ndarray) -> None:
    """Forget the examples whose forecasts are no longer pending: all but those with these `numbers`."""
    if NUMBERS in state:
        kept = np.isin(state[NUMBERS], numbers[numbers > 0])
        state.update({name: values[kept] for name, values in state.items() if "/pending/" in name})
