"""What a series' past sums teach the first forecast of its next one.

`auto` leaves a first forecast slowly. So these two things, which the steps cannot know, are settled before it.
"""

import numpy as np
import pandas as pd

from tsfm_calib.calibration.figures.curves import GRID
from tsfm_calib.calibration.figures.terms import Spread

PRIOR_WEIGHT = 5.0  # of `Spread.prior`, in independent outcomes
WILDEST = 4.0  # what one outcome can say of a correlation
WAKING = (1.5, 4.0)  # after k sums of zero, the next is positive with the chance a / (b + k)
WOKEN_SIZE = 0.6  # its mean then, as a share of the series' positive sums so far

# What is known of a series' matured figures, and the rule by which each gathers. The last three are times.
EVIDENCE = {
    "weight": "sum",
    "correlation": "sum",
    "positives": "sum",
    "positive_sum": "sum",
    "began": "min",
    "last_zero": "max",
    "last_nonzero": "max",
}


def evidence(figures: pd.DataFrame) -> pd.DataFrame:
    """The `EVIDENCE` of each of a ledger's complete figures.

    A sum's squared error e^2 gives (e^2 - apart) / (together - apart) as the correlation between its terms.
    """
    y = figures["y"]
    room = figures["together"] - figures["apart"]
    telling = room > 0.01 * figures["apart"]
    estimate = (((y - figures["mean"]) ** 2 - figures["apart"]) / room).clip(-WILDEST, WILDEST)
    weight = figures["weight"].where(telling, 0)
    return figures[["unique_id", "ds"]].assign(
        weight=weight,
        correlation=weight * estimate.where(telling, 0),
        positives=(y > 0).astype(float),
        positive_sum=y.clip(lower=0),
        began=figures["cutoff"].astype(float),
        last_zero=figures["ds"].where(y == 0).astype(float),
        last_nonzero=figures["ds"].where(y != 0).astype(float),
    )


def correlations(past: pd.DataFrame) -> np.ndarray:
    """(N,) between the terms of each figure in a `Ledger.past`: the mean of the prior and of what its series showed."""
    prior = Spread(*(past[name].to_numpy() for name in Spread._fields)).prior
    total = PRIOR_WEIGHT * prior + past["correlation"].fillna(0)
    return (total / (PRIOR_WEIGHT + past["weight"].fillna(0))).clip(0, 1).to_numpy()


def dormant_curves(past: pd.DataFrame) -> np.ndarray:
    """The least that the first forecasts may be: size x log(p / (1 - level)) where the last sum was zero, else -inf.

    A model takes a run of zeros to go on for good, and so would keep no stock for the day when it ends. The chance p of
    that falls as the run grows, as in Laplace's rule of succession. A series that has had only zeros takes the median
    size of the others that are dormant at its origin.
    """
    run = past["last_zero"] - past["last_nonzero"].fillna(past["began"])
    dormant = run > 0
    chance = WAKING[0] / (WAKING[1] + (run / (past["ds"] - past["cutoff"])).clip(lower=1))
    size = (past["positive_sum"] / past["positives"]).where(dormant)
    size = size.fillna(size.groupby(past["cutoff"]).transform("median")).where(dormant)
    tail = WOKEN_SIZE * size.to_numpy()[:, None] * np.log(chance.to_numpy()[:, None] / (1 - np.array(GRID)))
    return np.where(tail > 0, tail, -np.inf)
