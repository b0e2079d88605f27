"""What `auto` remembers. Each record is a run of float64, so the state is saved as plain arrays.

Errors are in units of the model's implied scale unless they are called raw. A band is a range of steps: 1, 2, 3-4, 5-8
and so on. The order and sizes of the fields are part of the state format.
"""

from typing import Any, NamedTuple

import numpy as np

from tsfm_calib.correctors.base import Corrector

Record = Any  # one element of a record array, inside a kernel

FEATURES = 24
SHIFT, SCALE = 0, 1  # the two regressions
EXPERTS = ("native", "half_scaled", "half_shifted", "corrected", "reshaped")
EXPERT_COUNT = len(EXPERTS)
PERIODS = (4, 7, 12, 24, 48, 52, 96, 288)  # tried on integer time, which names no season
PAST, AHEAD, PHASES = 512, 64, 48  # lengths of a series' rings


def _record(**sizes: int | tuple[int, ...]) -> np.dtype:
    return np.dtype([(name, np.float64, () if size == 1 else size) for name, size in sizes.items()], align=True)


SERIES = _record(
    outcomes=1,
    origins=1,
    cutoff=1,  # the latest
    time=1,  # of the latest outcome
    unit=1,  # the shortest time between two outcomes
    period=1,  # in units
    misfit=len(PERIODS),
    y=1,
    change=1,
    level=2,  # this and the next few are moving means, from fast to slow
    move=3,  # of the raw absolute change
    bias=3,
    size=3,
    fresh_bias=3,  # fresh: of the latest forecast of each outcome
    fresh_size=2,
    raw_size=3,
    usual_move=2,  # mean and variance of the log of `move`
    lowest=1,
    at_lowest=1,  # share of the outcomes
    gap=1,  # from the lowest outcome to the next
    excess=1,  # leaky sum of misses beyond those expected
)
STEP = _record(issued=1, log_scale=2, bias=1, size=1, cutoff=1, raw_error=2)
PHASE = _record(bias=1, size=1)
STAMPED = _record(time=1, value=1)
BAND = _record(
    rows=1,
    weight=1,  # in the Gram matrices
    fresh=1,  # weight since the last fit
    fitted_at=1,  # the pool's count of targets
    tracked=1,  # weight that the trackers have seen
    rate=1,  # of the trackers
    width=1,  # the log of a factor
    regret=EXPERT_COUNT,
    noise=1,  # the variance of the regrets
    weights=EXPERT_COUNT,
    gram=(2, FEATURES + 1, FEATURES),  # X'WX, with y'WX as the last row
    coefficients=(2, FEATURES),
)
POOL = _record(
    targets=1,
    series=1,  # moving mean of the number with an outcome at a target time
    tracked=1,
    time=1,  # of the target whose outcomes are being summed
    sums=4,  # of their count, errors, squared errors and sizes
    together=1,  # moving mean of the squared sum of errors
    apart=1,  # and of the sum of their squares
    bias=2,
    size=2,
    regime=1,  # the log of the factor on the width, per unit of turbulence
    tails=1,  # see `LevelConstants.tails`
    losses=4,  # see `steering.throttle`
)
MEMO = _record(
    multiplier=1,
    raw_shift=1,
    weights=EXPERT_COUNT,
    shift=1,  # as the regressions predicted them
    scale=1,
    control=1,  # the controller's factor on the width
    throttle=1,
    turbulence=1,
    origin=1,
    sampled=1,  # 0, or the number of rows that this one stands for
    features=(2, FEATURES),
)


class AutoState(NamedTuple):
    series: np.ndarray  # (S,) SERIES
    steps: np.ndarray  # (S, H) STEP
    phases: np.ndarray  # (S, PHASES) PHASE
    past: np.ndarray  # (S, PAST) STAMPED outcomes
    ahead: np.ndarray  # (S, AHEAD) STAMPED point forecasts
    coverage_errors: np.ndarray  # (S, Q) outcomes below each quantile, less the number expected
    bands: np.ndarray  # (B,) BAND
    offsets: np.ndarray  # (B, Q) of each level, in units of the corrected scale
    pool: np.ndarray  # (1,) POOL

    @classmethod
    def of(cls, corrector: Corrector) -> "AutoState":
        def records(name: str, record: np.dtype, *shape: int) -> np.ndarray:
            return as_records(corrector.array(name, *shape, record.itemsize // 8), record)

        series, levels, bands = len(corrector.ids), len(corrector.levels), (corrector.steps - 1).bit_length() + 1
        return cls(
            records("series", SERIES, series),
            records("steps", STEP, series, corrector.steps),
            records("phases", PHASE, series, PHASES),
            records("past", STAMPED, series, PAST),
            records("ahead", STAMPED, series, AHEAD),
            corrector.array("debts", series, levels),
            records("bands", BAND, bands),
            corrector.array("offsets", bands, levels),
            records("pool", POOL, 1),
        )


def as_records(numbers: np.ndarray, record: np.dtype) -> np.ndarray:
    """A view of `numbers` (..., fields) as records (...)."""
    return numbers.view(record).reshape(numbers.shape[:-1])
