"""The moving summaries of each series and of the pool, and the features that the two regressions read from them."""

import math

import numpy as np

from tsfm_calib.correctors.auto.memory import AHEAD, SCALE, SHIFT, Record
from tsfm_calib.correctors.auto.seasons import YEAR, index_of, lag_of, long_period, phase_of, recall, store
from tsfm_calib.jit import inline_kernel

CLIP = 3.0
MEAN_SIZE = 0.8  # of a standard normal: sizes are kept as their excess over this

# Places of the features. Moving means at several rates take successive places, from fast to slow.
INTERCEPT, YEAR_SINE, YEAR_COSINE = range(3)
BIAS, FRESH_BIAS, POOL_BIAS = 3, 6, 9  # of the shift's regression, with the next two lines
LAST_OUTCOME, FAST_LEVEL, SLOW_LEVEL, LAST_CHANGE, STEP_BIAS, SKEW = range(10, 16)
SEASON, SEASON_AND_DRIFT, THREE_SEASONS, LONG_SEASON, LONG_SEASON_AND_DRIFT, PHASE_BIAS, REVISION = range(16, 23)
SIZE, FRESH_SIZE, POOL_SIZE, TURBULENCE, RAW_SIZES = 3, 6, 8, 10, 11  # of the scale's, with the next line
FAST_WIDTH, SLOW_WIDTH, STEP_SIZE, PHASE_SIZE, SEASON_SIZE, SHIFT_SIZE, REVISION_SIZE = range(17, 24)


@inline_kernel
def clipped(value: float, bound: float = CLIP) -> float:
    """Within +-`bound`; 0 in place of NaN."""
    return min(max(value, -bound), bound) if value == value else 0.0


@inline_kernel
def size_of(residual: float) -> float:
    return min(abs(residual), 2 * CLIP) - MEAN_SIZE


@inline_kernel
def follow(means: np.ndarray, value: float, rates: tuple[float, ...], least: float = 0.0) -> None:
    for k in range(len(rates)):
        means[k] += max(rates[k], least) * (value - means[k])


@inline_kernel
def _follow_warily(means: np.ndarray, value: float, rates: tuple[float, ...]) -> None:
    """An outlier is cut at `CLIP` beyond both zero and the mean, so a lasting error of any size is reached."""
    for k in range(len(rates)):
        means[k] += rates[k] * (min(max(value, min(means[k], 0.0) - CLIP), max(means[k], 0.0) + CLIP) - means[k])


@inline_kernel
def observe_outcome(series: Record, time: float, y: float) -> None:
    if series.outcomes > 0:
        series.change = y - series.y
        follow(series.move, abs(series.change), (0.3, 0.08, 0.01), 1 / series.outcomes)
        if series.move[1] > 0:
            rate, off = max(1 / series.outcomes, 0.001), math.log(series.move[1]) - series.usual_move[0]
            first = series.usual_move[1] == 0
            series.usual_move[0] += off if first else rate * off
            series.usual_move[1] += 0.1 if first else rate * (off * off - series.usual_move[1])
    series.outcomes += 1
    series.time, series.y = time, y
    follow(series.level, y, (0.3, 0.05), 1 / series.outcomes)


@inline_kernel
def observe_means(series: Record, phase: Record, bias: float, size: float) -> None:
    """Take in the mean error and size over the forecasts of one outcome."""
    _follow_warily(series.bias, bias, (0.5, 0.15, 0.03))
    follow(series.size, size, (0.5, 0.15, 0.03))
    phase.bias += 0.15 * clipped(bias - phase.bias)
    phase.size += 0.08 * (size - phase.size)


@inline_kernel
def observe_latest(series: Record, pool: Record, error: float, residual: float, raw_size: float) -> None:
    """Take in the error of the latest forecast of one outcome."""
    _follow_warily(series.fresh_bias, error, (1.0, 0.4, 0.1))
    follow(series.fresh_size, size_of(residual), (0.5, 0.15))
    follow(series.raw_size, raw_size, (0.3, 0.08, 0.01), 1 / series.outcomes)
    pool.sums[0] += 1
    pool.sums[1] += clipped(error)
    pool.sums[2] += clipped(error) ** 2
    pool.sums[3] += size_of(residual)


@inline_kernel
def observe_step(steps: np.ndarray, step: int, cutoff: float, raw_error: float, error: float, residual: float) -> None:
    own = steps[step]
    own.bias += 0.05 * clipped(error - own.bias)
    own.size += 0.05 * (size_of(residual) - own.size)
    own.raw_error[1] = steps[step - 1].raw_error[0] if step > 0 and steps[step - 1].cutoff == cutoff else 0.0
    own.cutoff, own.raw_error[0] = cutoff, raw_error


@inline_kernel
def close_target(pool: Record) -> None:
    """Fold the sums over the series that share a target time into the pool's moving means."""
    count, errors, squares, sizes = pool.sums[0], pool.sums[1], pool.sums[2], pool.sums[3]
    if count > 0:
        pool.targets += 1
        pool.series += max(1 / pool.targets, 0.1) * (count - pool.series)
        pool.together += 0.02 * (errors * errors - pool.together)
        pool.apart += 0.02 * (squares - pool.apart)
        others = 1 - 1 / count
        follow(pool.bias, others * errors / count, (0.7, 0.15))
        follow(pool.size, others * sizes / count, (0.5, 0.1))
        for k in range(4):
            pool.sums[k] = 0.0


@inline_kernel
def turbulence(series: Record) -> float:
    """How much more than usual the series has been moving, in standard deviations."""
    if series.move[1] <= 0:
        return 0.0
    return clipped((math.log(series.move[1]) - series.usual_move[0]) / math.sqrt(series.usual_move[1] + 0.01), 1.5)


@inline_kernel
def _log_size(size: float) -> float:
    """Close to the log of a mean size over the usual one, and cheaper."""
    return size / (MEAN_SIZE + 0.1 + 0.4 * size)


@inline_kernel
def _log(raw: float) -> float:
    return math.log(raw) if raw > 0 else np.nan


@inline_kernel
def fill_shared(x: np.ndarray, logs: np.ndarray, series: Record, pool: Record, year_weight: float) -> None:
    """Fill the features (2, F) that all steps of an origin share, and `logs` (6,) of raw sizes for `fill_row`."""
    angle = 2 * math.pi * series.time / YEAR
    x[SHIFT, INTERCEPT] = x[SCALE, INTERCEPT] = 1.0
    x[SHIFT, YEAR_SINE] = x[SCALE, YEAR_SINE] = year_weight * math.sin(angle)
    x[SHIFT, YEAR_COSINE] = x[SCALE, YEAR_COSINE] = year_weight * math.cos(angle)
    for k in range(3):
        x[SHIFT, BIAS + k], x[SHIFT, FRESH_BIAS + k] = series.bias[k], series.fresh_bias[k]
        x[SCALE, SIZE + k] = _log_size(series.size[k])
        logs[k], logs[3 + k] = _log(series.raw_size[k] / MEAN_SIZE), _log(series.move[k] / MEAN_SIZE)
    for k in range(2):
        x[SCALE, FRESH_SIZE + k], x[SCALE, POOL_SIZE + k] = _log_size(series.fresh_size[k]), _log_size(pool.size[k])
    x[SHIFT, POOL_BIAS] = pool.bias[0]
    x[SCALE, TURBULENCE] = 0.3 * turbulence(series)


@inline_kernel
def fill_row(
    x: np.ndarray, logs: np.ndarray, series: Record, step: Record, point: float, scale: float, skew: float
) -> None:
    per_scale, log_scale = 1 / scale if series.outcomes > 0 else 0.0, math.log(scale)
    x[SHIFT, LAST_OUTCOME] = clipped((series.y - point) * per_scale)
    x[SHIFT, FAST_LEVEL] = clipped((series.level[0] - point) * per_scale)
    x[SHIFT, SLOW_LEVEL] = 0.5 * clipped((series.level[1] - point) * per_scale)
    x[SHIFT, LAST_CHANGE] = clipped(series.change * per_scale)
    x[SHIFT, STEP_BIAS] = step.bias
    x[SHIFT, SKEW] = clipped(skew, 1.0)
    for k in range(6):
        x[SCALE, RAW_SIZES + k] = clipped(logs[k] - log_scale)
    step.issued += 1
    follow(step.log_scale, log_scale, (0.2, 0.02), 1 / step.issued)
    x[SCALE, FAST_WIDTH] = clipped(step.log_scale[0] - log_scale)
    x[SCALE, SLOW_WIDTH] = clipped(step.log_scale[1] - log_scale)
    x[SCALE, STEP_SIZE] = _log_size(step.size)


@inline_kernel
def fill_seasonal(
    x: np.ndarray, series: Record, past: np.ndarray, phases: np.ndarray, index: int, point: float, per_scale: float
) -> None:
    period, last = max(series.period, 1.0), index_of(series, series.time)
    lag, long_lag = lag_of(period, index - last), lag_of(long_period(period), index - last)
    echo, long_echo = recall(past, index - lag) - point, recall(past, index - long_lag) - point
    older = recall(past, index - lag - int(period)) + recall(past, index - lag - 2 * int(period)) - 2 * point
    x[SHIFT, SEASON] = clipped(echo * per_scale)
    x[SHIFT, SEASON_AND_DRIFT] = clipped((echo + series.y - recall(past, last - lag)) * per_scale)
    x[SHIFT, THREE_SEASONS] = clipped((echo + older) * per_scale / 3)
    x[SHIFT, LONG_SEASON] = clipped(long_echo * per_scale)
    x[SHIFT, LONG_SEASON_AND_DRIFT] = clipped((long_echo + series.y - recall(past, last - long_lag)) * per_scale)
    phase = phases[phase_of(series, index)]
    x[SHIFT, PHASE_BIAS] = phase.bias if per_scale > 0 else 0.0
    x[SCALE, PHASE_SIZE] = _log_size(phase.size) if per_scale > 0 else 0.0
    x[SCALE, SEASON_SIZE] = 0.3 * abs(x[SHIFT, SEASON])


@inline_kernel
def fill_revision(x: np.ndarray, ahead: np.ndarray, index: int, point: float, scale: float) -> None:
    """How far the model has moved since its last forecast of this target."""
    x[SHIFT, REVISION], x[SHIFT, REVISION + 1] = clipped((recall(ahead, index, AHEAD) - point) / scale), 0.0
    store(ahead, index, point, AHEAD)


@inline_kernel
def fill_path(x: np.ndarray, before: Record, cutoff: float, scale: float) -> None:
    """With step feedback, the errors of this forecast's previous two steps."""
    for k in range(2):
        x[SHIFT, REVISION + k] = clipped(before.raw_error[k] / scale, 2 * CLIP) if before.cutoff == cutoff else 0.0


@inline_kernel
def fill_given_shift(x: np.ndarray, shift: float) -> None:
    x[SCALE, SHIFT_SIZE], x[SCALE, REVISION_SIZE] = min(abs(shift), CLIP), 0.3 * abs(x[SHIFT, REVISION])
