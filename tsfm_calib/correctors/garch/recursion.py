"""The compiled part of `garch`: take in residuals, and issue quantiles from their forecast variance.

    h[t] = omega + sum over lags j of alpha[j] r[t-j]^2 + gamma[j] min(r[t-j], 0)^2 + beta[j] h[t-j]

`weights` (L, 3) holds alpha, gamma and beta by lag, and `terms` (L, 3) what they multiply.
"""

from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.base import EventSchedule, Rows, publish
from tsfm_calib.runtime.jit import inline_kernel, noalloc_kernel

FIRST_FIT = 30  # residuals
EXACT = 1e-9  # residuals this small are rounding, and have no variance to model
LONGEST_EXACT_RUN = 20  # the rest of a longer run is passed over, or it would crowd out what is known of the errors
OUTLIER = 10  # a value more than this many times the usual size is clipped
ROBUST_OUTLIER = 3  # the same for a residual, in the robust form
RECENT, LASTING = 20, 500  # memory, in outcomes, of the two means behind a step's factor
FADING_RATE = 10  # how fast a step that the shared bias overshoots gives it up
LEAST_SIDE = 0.15  # the least share of the model's spread that either side of its median is given
MULTIPLIER, VOLATILITY = range(2)  # columns of the memo
# A step's record. An excess is a mean of |innovation - centre| / size, less 1.
OUTCOMES, FADING, RECENT_EXCESS, LASTING_EXCESS = range(4)


class GarchState(NamedTuple):
    """One GJR-GARCH of up to L lags for each of C streams, and a record for each of S series and H steps."""

    residuals: np.ndarray  # (C, W) ring of the latest, where W grows up to `window`
    seen: np.ndarray  # (C,) residuals so far
    target: np.ndarray  # (C,) time of the latest
    exact_run: np.ndarray  # (C,) targets since the last inexact forecast
    fitted_at: np.ndarray  # (C,) `seen` at the latest fit
    omega: np.ndarray  # (C,) 0 if there is no fit
    weights: np.ndarray  # (C, L, 3)
    terms: np.ndarray  # (C, L, 3)
    limit: np.ndarray  # (C,) residuals are clipped here
    centre: np.ndarray  # (C,) the innovations' median
    spread: np.ndarray  # (C, Q) their quantiles, less the median
    size: np.ndarray  # (C,) their mean distance from it
    steps: np.ndarray  # (S, H, 4) records
    usual: np.ndarray  # (C,) the median volatility within the fit
    last_scale: np.ndarray  # (S, H) the model's scale at each step's latest outcome; 0 before the first
    discounts: bool  # whether a widening by the model itself is taken off a high volatility
    ends: tuple[int, int]  # the levels that measure the model's spread below and above its median, or -1 for neither
    end_scores: tuple[float, float]  # their normal scores
    window: int
    refit: int


@noalloc_kernel
def replay_until_fit(
    schedule: EventSchedule, stream: np.ndarray, models: GarchState, ahead: np.ndarray, place: np.ndarray
) -> int:
    """Replay from `place` (tick, rows learned, rows issued). Returns a row that waits for a fit, or -1 at the end.

    `ahead` (L, 3) is scratch. It carries one variance forecast from step to step.
    """
    rows = schedule.rows
    for t in range(place[0], len(schedule.ticks)):
        tick, current, reached = schedule.ticks[t], -1, 0
        for i in schedule.learn[max(tick[0], place[1]) : tick[1]]:
            if rows.scale[i] > 0:
                _learn(rows, i, models, stream[i])
        for at in range(max(tick[2], place[2]), tick[3]):
            i = schedule.issue[at]
            c = stream[i]
            if _fit_is_due(models, c):
                place[0], place[1], place[2] = t, tick[1], at
                return i
            if models.omega[c] > 0 and rows.scale[i] > 0:
                if c != current or rows.delay[i] < reached:
                    current, reached = c, 0
                    _copy_terms(models.terms[c], ahead)
                variance = advance(models.omega[c], models.weights[c], ahead, rows.delay[i] - reached)
                reached = rows.delay[i]
                _issue(rows, i, models, c, np.sqrt(variance))
            else:
                rows.issued[i, 0], rows.memo[i, MULTIPLIER] = np.nan, 1
            publish(rows, i)
    return -1


@inline_kernel
def _fit_is_due(models: GarchState, c: int) -> bool:
    """Every `refit` residuals, and whenever their number has grown by half."""
    return models.seen[c] >= max(FIRST_FIT, models.fitted_at[c] + min(models.refit, models.fitted_at[c] // 2))


@inline_kernel
def _learn(rows: Rows, i: int, models: GarchState, c: int) -> None:
    """A target's residual is that of its latest forecast, which replaces those of older ones as it arrives."""
    residual = (rows.y[i] - rows.point[i]) / _side_scale(rows, i, models, rows.y[i] > rows.point[i])
    models.last_scale[rows.series[i], rows.step[i]] = rows.scale[i]
    new = models.seen[c] == 0 or rows.ds[i] > models.target[c]
    models.exact_run[c] = models.exact_run[c] + new if abs(residual) <= EXACT else 0
    if models.exact_run[c] > LONGEST_EXACT_RUN:
        return
    if rows.calibrated[i]:
        _learn_step(rows, i, models, c, residual)
    if new:
        models.seen[c] += 1
        models.target[c] = rows.ds[i]
        advance(models.omega[c], models.weights[c], models.terms[c], 1)
    if rows.ds[i] == models.target[c]:
        models.residuals[c, (models.seen[c] - 1) % models.window] = residual
        _observe(models.terms[c], _clip(residual, -models.limit[c], models.limit[c]))


@inline_kernel
def _learn_step(rows: Rows, i: int, models: GarchState, c: int, residual: float) -> None:
    """Update the step's record. It starts from what the shared model says, with the weight of `RECENT` outcomes."""
    record, size = models.steps[rows.series[i], rows.step[i]], models.size[c]
    record[OUTCOMES] += 1
    lasting = min(RECENT + record[OUTCOMES], LASTING)
    # Errors that overlap say less, which tells where a log has late steps alone.
    recent = RECENT * np.sqrt(max(rows.delay[i] - rows.step[i], 1))
    surprise = residual / rows.memo[i, MULTIPLIER] - _centre(models.centre[c], record, rows.delay[i])
    overshot = _clip(-100 * surprise * models.centre[c] / size**2, -1, 1)  # a sign that rounding cannot flip
    record[FADING] = _clip(record[FADING] + FADING_RATE * overshot / lasting, 0, 1)
    ratio = abs(surprise) / size * rows.memo[i, MULTIPLIER] / rows.memo[i, VOLATILITY]
    excess = _clip(ratio, OUTLIER**-2.0, OUTLIER * max(1 + record[RECENT_EXCESS], 1)) - 1
    record[RECENT_EXCESS] += (excess - record[RECENT_EXCESS]) / recent
    record[LASTING_EXCESS] += (excess - record[LASTING_EXCESS]) / lasting


@inline_kernel
def _issue(rows: Rows, i: int, models: GarchState, c: int, volatility: float) -> None:
    record = models.steps[rows.series[i], rows.step[i]]
    last_scale = models.last_scale[rows.series[i], rows.step[i]]
    if models.discounts and 0 < last_scale < rows.scale[i]:
        # The model has seen the same large errors. Widening for them twice is what makes a spike so costly.
        volatility = max(volatility * last_scale / rows.scale[i], min(volatility, models.usual[c]))
    multiplier = volatility * np.sqrt((1 + record[RECENT_EXCESS]) * (1 + record[LASTING_EXCESS]))
    rows.memo[i, MULTIPLIER], rows.memo[i, VOLATILITY] = multiplier, volatility
    centre = _centre(models.centre[c], record, rows.delay[i])
    for k in range(models.spread.shape[1]):
        innovation = centre + models.spread[c, k]
        rows.issued[i, k] = rows.point[i] + _side_scale(rows, i, models, innovation > 0) * multiplier * innovation


@inline_kernel
def _side_scale(rows: Rows, i: int, models: GarchState, above: bool) -> float:
    """The model's scale on one side of its median. The two average to `rows.scale`."""
    low, high = models.ends
    if low < 0:
        return rows.scale[i]
    down = (rows.quantiles[i, low] - rows.point[i]) / models.end_scores[0]
    up = (rows.quantiles[i, high] - rows.point[i]) / models.end_scores[1]
    share = _clip(up / (up + down), LEAST_SIDE, 1 - LEAST_SIDE) if up + down > 0 else 0.5
    return 2 * rows.scale[i] * (share if above else 1 - share)


@inline_kernel
def _centre(shared: float, record: np.ndarray, delay: int) -> float:
    """A bias of fresh forecasts need not hold further ahead. Fully faded, a step keeps 1 / delay of it."""
    return shared * (1 - record[FADING] * (1 - 1 / delay))


@inline_kernel
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@noalloc_kernel
def advance(omega: float, weights: np.ndarray, terms: np.ndarray, periods: int) -> float:
    """Move `terms` on, with each unseen square at its expectation, and return the last period's variance."""
    for _ in range(periods):
        variance = omega
        for lag in range(len(terms) - 1, -1, -1):
            for kind in range(3):
                variance += weights[lag, kind] * terms[lag, kind]
                terms[lag, kind] = terms[max(lag - 1, 0), kind]
        terms[0, 0], terms[0, 1], terms[0, 2] = variance, variance / 2, variance
    return terms[0, 2]


@inline_kernel
def _observe(terms: np.ndarray, residual: float) -> None:
    """Set the latest period's residual."""
    terms[0, 0], terms[0, 1] = residual**2, min(residual, 0.0) ** 2


@inline_kernel
def _copy_terms(source: np.ndarray, target: np.ndarray) -> None:
    for lag in range(len(source)):
        for kind in range(3):
            target[lag, kind] = source[lag, kind]


@noalloc_kernel
def filter_variances(
    residuals: np.ndarray,
    omega: float,
    weights: np.ndarray,
    terms: np.ndarray,
    delay: int,
    variances: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """Run `terms` through the residuals (T,), and fill in their `variances` as forecast `delay` periods earlier."""
    _copy_terms(terms, ahead)
    for t in range(min(delay, len(residuals))):
        variances[t] = advance(omega, weights, ahead, 1)
    for t in range(len(residuals)):
        advance(omega, weights, terms, 1)
        _observe(terms, residuals[t])
        if t + delay < len(residuals):
            _copy_terms(terms, ahead)
            variances[t + delay] = advance(omega, weights, ahead, delay)
