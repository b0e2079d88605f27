"""How `auto` makes a series' quantiles."""

import math

import numpy as np

from tsfm_calib.correctors.auto import experts, features, point_mass, regression, seasons, steering
from tsfm_calib.correctors.auto.constants import LevelConstants, Scratch
from tsfm_calib.correctors.auto.fetching import fetch_to_issue
from tsfm_calib.correctors.auto.memory import EXPERT_COUNT, FEATURES, SCALE, SHIFT, AutoState, Record
from tsfm_calib.correctors.auto.tuning import Tuning
from tsfm_calib.correctors.base import Rows, publish
from tsfm_calib.correctors.conformal import make_isotonic
from tsfm_calib.jit import inline_kernel

WARM_UP = 10  # rows of a band
FULLY_SAMPLED = 4000  # rows of a band, after which the costly learning takes a falling share of them
LEAST_SAMPLED = 0.1
PATIENCE = 1000  # an error of coverage grows urgent at the size that chance gives over so many outcomes
EXCESS_TILT = 0.085  # lets the regime's factor take back some of the controller's own swing
MOST_LOG = 5.0  # bound on the log of any learned factor


@inline_kernel
def issue_series(
    rows: Rows,
    memos: np.ndarray,
    coming: np.ndarray,
    count: int,
    memory: AutoState,
    constants: LevelConstants,
    scratch: Scratch,
    tuning: Tuning,
) -> None:
    """Issue the first `count` of the `coming` rows, which are of one series and know the same outcomes."""
    s, first, last = rows.series[coming[0]], coming[0], coming[count - 1]
    series, pool, x = memory.series[s], memory.pool[0], scratch.features
    if rows.cutoff[last] != series.cutoff:
        series.origins, series.cutoff = series.origins + 1, rows.cutoff[last]
    features.fill_shared(
        x, scratch.logs, series, pool, 0.3 * tuning.seasonal * (constants.dated and series.outcomes > 0)
    )
    shortest, typical = float(rows.delay[first]), math.sqrt(rows.delay[first] * rows.delay[last])
    batch = 1.0 if constants.by_step else max(series.outcomes / series.origins, 1.0)  # outcomes that arrive at once
    throttle = steering.throttle(pool, tuning)
    quick = steering.factor(series.excess, tuning.gain * throttle, shortest + (batch - 1) / 4, typical)
    turbulence = features.clipped(features.turbulence(series) + EXCESS_TILT * series.excess / math.sqrt(shortest), 1.5)
    _fill_series_offsets(scratch.offsets, memory.coverage_errors[s], typical, constants, tuning.series_rate)
    for k in range(len(constants.levels)):
        scratch.offsets[k] += pool.tails * constants.tails[k]
    b, width, share = -1, 1.0, 1.0

    for place in range(count):
        fetch_to_issue(rows, memos, coming, place)
        i = coming[place]
        memo = memos[i]
        if constants.band[rows.step[i]] != b:
            b = constants.band[rows.step[i]]
            width = math.exp(features.clipped(memory.bands[b].width + pool.regime * turbulence, MOST_LOG))
            share = max(min(FULLY_SAMPLED / (memory.bands[b].rows + 1), 1.0), LEAST_SAMPLED)
        band = memory.bands[b]
        memo.control, memo.throttle, memo.turbulence, memo.origin = quick, throttle, turbulence, series.origins
        if rows.scale[i] > 0:
            _predict(rows, i, memo, band, memory, constants, scratch, tuning)
            _sample(memo, x, share, series.origins * 0.618034 + rows.step[i] * 0.754878 + s * 0.569840)
            _compose(rows, i, memo, band, memory.offsets[b], width, constants, scratch)
            point_mass.snap(rows.issued[i], series, constants.levels)
        if band.rows < WARM_UP or not rows.scale[i] > 0:
            rows.issued[i, 0], memo.multiplier, memo.raw_shift = np.nan, 1.0, 0.0
        publish(rows, i)


@inline_kernel
def _fill_series_offsets(
    offsets: np.ndarray, errors: np.ndarray, delay: float, constants: LevelConstants, rate: float
) -> None:
    """The offset of each level that undoes a series' error of coverage. It is small by chance, but has no bound."""
    for k in range(len(errors)):
        error, level = errors[k] / delay, constants.levels[k]
        urgency = error * error / (PATIENCE * (level * (1 - level) + 0.01))
        offsets[k] = -rate * constants.reach[k] * error * (1 + urgency)


@inline_kernel
def _predict(
    rows: Rows,
    i: int,
    memo: Record,
    band: Record,
    memory: AutoState,
    constants: LevelConstants,
    scratch: Scratch,
    tuning: Tuning,
) -> None:
    """Finish the row's features, and note the shift and the scale that the regressions make of them."""
    s, step, point, scale, x = rows.series[i], rows.step[i], rows.point[i], rows.scale[i], scratch.features
    series = memory.series[s]
    target = seasons.index_of(series, float(rows.ds[i]))
    skew = ((rows.quantiles[i, 0] + rows.quantiles[i, -1]) / 2 - point) / scale
    features.fill_row(x, scratch.logs, series, memory.steps[s, step], point, scale, skew)
    features.fill_seasonal(x, series, memory.past[s], memory.phases[s], target, point, tuning.seasonal / scale)
    if constants.by_step:
        features.fill_path(x, memory.steps[s, max(step - 1, 0)], float(rows.cutoff[i]), scale)
    else:
        features.fill_revision(x, memory.ahead[s], target, point, scale)
    memo.shift = regression.predicted(band, SHIFT, x)
    features.fill_given_shift(x, memo.shift)
    memo.scale = math.exp(features.clipped(regression.predicted(band, SCALE, x), MOST_LOG))


@inline_kernel
def _sample(memo: Record, x: np.ndarray, share: float, draw: float) -> None:
    """Keep the features of a `share` of rows. `draw` runs through an evenly spread sequence, so no seed is needed."""
    memo.sampled = 0.0
    if draw - math.floor(draw) < share:
        memo.sampled = 1 / share
        for k in range(FEATURES):
            memo.features[SHIFT, k], memo.features[SCALE, k] = x[SHIFT, k], x[SCALE, k]


@inline_kernel
def _compose(
    rows: Rows,
    i: int,
    memo: Record,
    band: Record,
    offsets: np.ndarray,
    width: float,
    constants: LevelConstants,
    scratch: Scratch,
) -> None:
    """The experts' mixture, with the trackers' offsets and the factor on the width."""
    for e in range(EXPERT_COUNT):
        memo.weights[e] = band.weights[e]
    shift, own, fixed = experts.blend(band.weights, memo.shift, memo.scale)
    issued, point, scale, multiplier = rows.issued[i], rows.point[i], rows.scale[i], width * (own + fixed)
    memo.multiplier, memo.raw_shift = multiplier * memo.control, shift * scale
    for k in range(len(issued)):
        standard = width * fixed * constants.fixed_shape[k] + multiplier * (offsets[k] + scratch.offsets[k])
        spread = scale * standard + width * own * constants.stretch[k] * (rows.quantiles[i, k] - point)
        issued[k] = point + memo.raw_shift + spread * (1 + (memo.control - 1) * constants.steered[k])
    make_isotonic(issued)
