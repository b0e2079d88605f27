"""What `auto` does with matured outcomes."""

import math

import numpy as np

from tsfm_calib.correctors.auto import experts, features, point_mass, regression, seasons, steering
from tsfm_calib.correctors.auto.constants import LevelConstants, Scratch
from tsfm_calib.correctors.auto.fetching import fetch_to_learn
from tsfm_calib.correctors.auto.memory import AutoState, Record
from tsfm_calib.correctors.auto.tuning import Tuning
from tsfm_calib.correctors.base import Rows
from tsfm_calib.jit import inline_kernel

WILD = 1e4  # standardized errors are cut here
LEAST_RATE = 0.004  # times `Tuning.band_rate`
LEVEL_SHARE, WIDTH_SHARE = 0.5, 3.0  # of a band's rate


@inline_kernel
def learn_outcome(
    rows: Rows,
    memos: np.ndarray,
    coming: np.ndarray,
    count: int,
    memory: AutoState,
    constants: LevelConstants,
    scratch: Scratch,
    tuning: Tuning,
) -> None:
    """Learn from the first `count` of the `coming` rows: the forecasts of one outcome, oldest first."""
    s, time, y = rows.series[coming[0]], float(rows.ds[coming[0]]), rows.y[coming[0]]
    series, pool, steps = memory.series[s], memory.pool[0], memory.steps[s]
    if time != pool.time:
        features.close_target(pool)
        pool.time = time
    independence = min((pool.apart + 0.1) / (pool.together + 0.1), 1.0)
    point_mass.fill_ties(scratch.ties, series, y, constants.levels)
    for k in range(len(constants.levels)):
        scratch.surplus[k] = 0.0
    scaled = tracked = bias = size = error = residual = raw_size = excess = tilt = 0.0

    for place in range(count):
        fetch_to_learn(rows, memos, coming, place)
        i = coming[place]
        if not rows.scale[i] > 0:
            continue
        memo, b, raw_error = memos[i], constants.band[rows.step[i]], y - rows.point[i]
        band, error = memory.bands[b], features.clipped(raw_error / rows.scale[i], WILD)
        residual = error - memo.shift
        scaled, bias, size = scaled + 1, bias + error, size + features.size_of(residual)
        raw_size = abs(residual) * rows.scale[i]
        features.observe_step(steps, rows.step[i], float(rows.cutoff[i]), raw_error, error, residual)

        # Neighbouring steps and overlapping origins repeat one another: n of them count as n^(1/4) outcomes.
        neighbours = max(1 << b, 2) // 2
        repeats = min(neighbours, count) if constants.by_step else neighbours * (series.origins - memo.origin + 1)
        weight = independence * math.sqrt(math.sqrt(repeats)) / repeats
        band.rows += 1
        if memo.sampled > 0:
            _train(rows, i, memo, band, pool, error, weight * memo.sampled, constants, scratch)
        if rows.calibrated[i]:
            missed = _track(rows.issued[i], y, band, memory.offsets[b], weight, constants, scratch)
            tracked, excess, tilt = tracked + 1, excess + missed, tilt + missed * memo.turbulence

    if tracked > 0:
        series.excess += excess / tracked - steering.LEAK * series.excess
        pool.tracked += independence
        pool.regime += tuning.regime_rate * tilt / tracked / max(pool.series, 1.0)
        tail_rate = tuning.tail_rate * independence * max(1 / (pool.tracked + 100), 0.001)
        for k in range(len(constants.levels)):
            memory.coverage_errors[s, k] += scratch.surplus[k] / tracked
            pool.tails -= tail_rate * constants.tail_watch[k] * scratch.surplus[k] / tracked
    point_mass.observe(series, y)
    seasons.remember(series, memory.past[s], time, y, constants.dated)
    features.observe_outcome(series, time, y)
    if scaled > 0:
        phase = memory.phases[s, seasons.phase_of(series, seasons.index_of(series, time))]
        features.observe_means(series, phase, bias / scaled, size / scaled)
        features.observe_latest(series, pool, error, residual, raw_size)


@inline_kernel
def review(band: Record, tuning: Tuning) -> None:
    """Bring up to date what a band's rows are issued with."""
    experts.weigh(band, tuning.temperature)
    band.rate = tuning.band_rate * max((band.tracked + 100) ** -0.7, LEAST_RATE)


@inline_kernel
def _track(
    issued: np.ndarray,
    y: float,
    band: Record,
    offsets: np.ndarray,
    weight: float,
    constants: LevelConstants,
    scratch: Scratch,
) -> float:
    """Move a band's levels and width towards their coverage. Returns the row's excess of misses."""
    rate, missed = weight * band.rate, 0.0
    for k in range(len(issued)):
        surplus = (y < issued[k]) + (y == issued[k]) * scratch.ties[k] - constants.levels[k]
        offsets[k] -= LEVEL_SHARE * rate * constants.reach[k] * surplus
        scratch.surplus[k] += surplus
        missed += constants.watch[k] * surplus
    band.width += WIDTH_SHARE * rate * missed
    band.tracked += weight
    return missed


@inline_kernel
def _train(
    rows: Rows,
    i: int,
    memo: Record,
    band: Record,
    pool: Record,
    error: float,
    weight: float,
    constants: LevelConstants,
    work: Scratch,
) -> None:
    """The costly part of learning: the regressions, the experts' losses and the controller's."""
    regression.add_example(band, memo, error, weight)
    shape, levels, per_scale = work.shape, constants.levels, 1 / rows.scale[i]
    for k in range(len(levels)):
        shape[k] = (rows.quantiles[i, k] - rows.point[i]) * per_scale * constants.stretch[k]
    experts.fill_losses(work.losses, memo, error, shape, constants.fixed_shape, levels)
    experts.credit(band, work.losses, memo.weights, weight)
    if rows.calibrated[i]:
        shift = memo.raw_shift * per_scale
        for k in range(len(levels)):
            shape[k] = (rows.issued[i, k] - rows.point[i]) * per_scale - shift
        loss = experts.pinball(error, shift, 1.0, shape, levels)
        for k in range(len(levels)):
            shape[k] /= 1 + (memo.control - 1) * constants.steered[k]
        uncontrolled = experts.pinball(error, shift, 1.0, shape, levels)
        steering.account(pool, memo.throttle, loss, uncontrolled, work.losses[0], weight)
