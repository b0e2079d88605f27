"""The last word on a published quantile: how far it may lie from what is known, and whole numbers."""

from dataclasses import dataclass

import numpy as np

from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.outcomes import Past

HALF = 0.500001  # a value half way between whole numbers goes up, whatever its last digits


@dataclass(frozen=True)
class Envelope:
    """Holds each quantile between min(q, lowest) - d and max(q, highest) + d, whatever the other stages have learned.

        d = of_range x (highest - lowest) + of_width x w / sqrt(n + 1)

    q is the model's own quantile at that level, and w the distance between its outermost ones. The series has had n
    outcomes, from `lowest` to `highest`: the longer its past, the less reason there is to go far beyond it.
    """

    of_range: float = 0.25
    of_width: float = 8.0

    def hold(self, block: Block, past: Past, quantiles: np.ndarray) -> None:
        """Change `quantiles` (Q, rows issued), which are in the data's units."""
        issued = block.issued
        lowest = issued.spread(past.lowest)
        highest = issued.spread(past.highest)
        distance = self.of_range * issued.spread(np.nan_to_num(past.highest - past.lowest))
        distance += self.of_width * (issued.quantiles[-1] - issued.quantiles[0]) / issued.spread(np.sqrt(past.seen + 1))
        within = (quantiles.min(axis=0) >= lowest - distance) & (quantiles.max(axis=0) <= highest + distance)
        at = np.flatnonzero(~within)  # few
        least = np.fmin(issued.quantiles[:, at], lowest[at]) - distance[at]
        most = np.fmax(issued.quantiles[:, at], highest[at]) + distance[at]
        quantiles[:, at] = quantiles[:, at].clip(least, most)


def round_counts(block: Block, past: Past, quantiles: np.ndarray) -> None:
    """Round `quantiles` (Q, rows issued) where the series' outcomes and the row's given quantiles are whole numbers."""
    if past.whole.any():
        given = block.issued.quantiles[np.isin(block.corrector.levels, block.corrector.given)]
        whole = block.issued.spread(past.whole) & (given == np.rint(given)).all(axis=0)
        quantiles[:, whole] = np.floor(quantiles[:, whole] + HALF)
