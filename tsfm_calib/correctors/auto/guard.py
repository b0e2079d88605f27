"""The guard: a series gets corrected quantiles only as far as its own outcomes have not spoken against them."""

from dataclasses import dataclass

import numpy as np

from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.evidence import Weights


@dataclass(frozen=True)
class Guard:
    """The cumulative sum test of Page's "Continuous Inspection Schemes", on the correction's lead in pinball loss:

        S = clip(S + evidence x lead, -(credit + ramp + slack), 0)
        weight = clip(1 + (S + credit) / ramp, 0, 1)

    A series has two sums: of each outcome's latest forecast, which tells of a change soonest, and of its oldest. The
    lower one counts. As they are bounded, a few clear losses switch the correction off, and a few clear wins switch it
    on again, however long the past.

    A lead is in units of the predicted scale, in which a right forecast loses 0.3 an outcome.
    """

    credit: float = 0.55
    ramp: float = 0.6
    slack: float = 1.0
    most_lead: float = 1.0  # of one outcome
    least_scale: float = 0.55

    def weigh(
        self, block: Block, weights: Weights, corrected: np.ndarray, scale: np.ndarray, relative_unit: np.ndarray
    ) -> np.ndarray:
        """(rows issued,) the weight of the `corrected` quantiles (Q, rows issued), from 0 to 1."""
        learned = block.learned
        block.keep("corrected", corrected.T)
        # A forecast that is narrow for its series, as at night, adds as little to the series' loss.
        block.keep("stake", np.fmin(relative_unit, 1) / np.maximum(scale, self.least_scale))
        series = block.streams("guard").series
        least = -(self.credit + self.ramp + self.slack)
        sums = []
        for name, at in (("latest", learned.last), ("oldest", learned.first)):
            lead = _lead(block, at).clip(-self.most_lead, self.most_lead)
            sums.append(series.sum(name, weights.own[at] * learned.count * lead, least=least, most=0).at)
        return block.issued.spread((1 + (np.minimum(*sums) + self.credit) / self.ramp).clip(0, 1))


def _lead(block: Block, at: np.ndarray) -> np.ndarray:
    """The model's loss less the correction's, times the stake, for the learned rows `at`. It is 0 if there was none."""
    rows = block.rows
    index = block.learned.index[at]
    slot = block.slot[at]
    model = rows.quantiles[index].clip(rows.lower[index, None], rows.upper[index, None])
    model = (model - block.learned.point[at, None]) * block.learned.per_unit[at, None]
    lead = block.pinball(model, at) - block.pinball(block.memo["corrected"][slot], at)
    return np.where(rows.calibrated[index], np.nan_to_num(lead * block.memo["stake"][slot]), 0)
