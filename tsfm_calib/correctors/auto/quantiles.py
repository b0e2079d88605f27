"""From a location, a scale and a point mass to corrected quantiles: experts for the shape, trackers for coverage."""

import math
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.levels import normal_scores
from tsfm_calib.correctors.auto.blocks import WILD, Block, Evidence, Examples
from tsfm_calib.correctors.auto.outcomes import Past
from tsfm_calib.correctors.auto.regression import MOST_LOG
from tsfm_calib.correctors.auto.running import NO_QUERIES, running_sums
from tsfm_calib.correctors.base import Corrector, grown
from tsfm_calib.correctors.conformal import make_isotonic
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

DECILE = float(normal_scores([0.9])[0])
TAIL = 0.04  # in the heavy-tailed shape, a level at normal score z lies exp(TAIL z^2) times as far out as a normal's
EXPERT_MEMORY = 1000  # independent outcomes
MOST_LEAD = 2.0  # so that no one outcome decides
BAND_RATE, POOL_RATE = 0.4, 0.015
OFFSET_RATE, WIDTH_RATE = 0.15, 1.0  # times a band's rate
SERIES_RATE, REGIME_RATE, STREAK_RATE = 0.003, 0.0008, 0.001
PATIENCE = 1000  # a series' error of coverage grows urgent at the size that chance gives over so many outcomes
LEAK = 0.02  # of a series' excess of misses, per outcome
STEERING_GAIN = 0.1
CHANCE, ALARM_GAIN = 5.0, 0.1  # an excess of misses that a calibrated forecaster seldom reaches, and the answer to more
REGIME, STREAK, TAILS, WIDTH = range(4)  # the pool's trackers


class LevelConstants(NamedTuple):
    """(Q,) each."""

    level: np.ndarray
    heavy: np.ndarray  # a shape with heavier tails than the normal, and the same 80% interval
    stretch: np.ndarray  # factor on levels beyond the model's, which the engine extends as a normal's
    reach: np.ndarray  # how far a miss moves the level's offset: farther where outcomes are sparse
    watch: np.ndarray  # 1 and -1 at the levels nearest 0.1 and 0.9, which bound the interval whose misses are counted
    tails: np.ndarray  # the offset of levels beyond the deciles, per unit of the pool's tracker of tails
    tail_watch: np.ndarray  # turns a row's surplus below each level into evidence on those tails
    urgency: np.ndarray  # one over the square of the surplus at which a series' own offset doubles
    steered: np.ndarray  # the share of steering: tails move only as far as the deciles do

    @classmethod
    def of(cls, corrector: Corrector) -> "LevelConstants":
        levels, scores = corrector.levels, normal_scores(corrector.levels)
        edges = np.clip(scores, *normal_scores([min(*corrector.given, 0.1), max(*corrector.given, 0.9)]))
        tails, watch = np.sign(scores) * np.clip(scores**2 - DECILE**2, 0, 8).round(9), np.zeros(len(levels))
        for end, sign in ((0.1, 1.0), (0.9, -1.0)):
            side = np.flatnonzero(sign * (0.5 - levels) > 0)
            if len(side):
                watch[side[np.abs(levels[side] - end).argmin()]] = sign
        return cls(
            level=levels.copy(),
            heavy=scores * np.exp(TAIL * (np.minimum(scores**2, 16) - DECILE**2)),
            stretch=np.exp(TAIL * (np.minimum(scores**2, 16) - np.minimum(edges**2, 16))),
            reach=np.exp(np.minimum(scores**2, 8) / 2),
            watch=watch,
            tails=tails,
            tail_watch=np.sign(tails) / np.sqrt(levels * (1 - levels) + 0.001) / max(np.count_nonzero(tails), 1),
            urgency=1 / (PATIENCE * (levels * (1 - levels) + 0.01)),
            steered=DECILE / np.maximum(np.abs(scores), DECILE),
        )


class Distribution(NamedTuple):
    """What the regressions predict for N rows, in units of the model's scale."""

    location: np.ndarray
    scale: np.ndarray
    mass_position: np.ndarray  # NaN where there is no point mass
    mass_probability: np.ndarray


class Corrected(NamedTuple):
    """N rows, in units of the model's scale."""

    quantiles: np.ndarray  # (N, Q) ordered and bounded
    shift: np.ndarray  # (N,)
    multiplier: np.ndarray  # (N,) on the model's width
    weights: np.ndarray  # (experts, N)


def correct(
    block: Block,
    evidence: Evidence,
    examples: Examples,
    past: Past,
    predicted: Distribution,
    constants: LevelConstants,
    steering: float,
) -> Corrected:
    """The experts' mixture, moved by trackers that bring each level to its coverage."""
    issued, state = block.issued, block.state
    weights = _weigh_experts(block, examples, predicted, constants)
    shift, own, heavy = _mixture(weights, predicted.location, predicted.scale)
    first, last = issued.delay[issued.first], issued.delay[issued.last]
    at_once = 1.0 if block.step_feedback else np.maximum(past.seen / evidence.origins, 1)  # outcomes an origin
    forecasts = _ToIssue(
        issued.moment,
        issued.series,
        issued.band,
        issued.point,
        issued.per_scale,
        shift,
        own,
        heavy,
        lower=np.fmax(issued.bounds[0], predicted.mass_position),
        upper=issued.bounds[1],
        mass=predicted.mass_probability,
        turbulence=issued.spread(past.turbulence),
        quickness=issued.spread(1 / np.sqrt(np.minimum(first, last) + (at_once - 1) / 4)),
        per_delay=issued.spread(1 / np.sqrt(first * last)),
    )
    series, levels = len(block.corrector.ids), len(constants.level)
    trackers = _Trackers(
        grown(state, "band/offsets", issued.bands, levels),
        grown(state, "band/width", issued.bands),
        grown(state, "series/surplus", series, levels),
        grown(state, "series/excess", series),
        grown(state, "pool/trackers", 4),
    )
    result = Corrected(np.empty((len(issued), levels)), shift, np.empty(len(issued)), weights)
    gains = SERIES_RATE * block.tuning.tracking, STEERING_GAIN * steering
    memo, places = block.raw_memo.view(np.float32), (block.place_of("corrected"), block.place_of("excess"))
    outcomes = _outcomes(block, evidence, forecasts.turbulence)
    _track(
        forecasts,
        outcomes,
        issued.quantiles,
        memo,
        *places,
        trackers,
        constants,
        *gains,
        result.quantiles,
        result.multiplier,
    )
    return result


def _mixture(weights: np.ndarray, location: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shift of a mixture of the experts, and its factors on the model's shape z and on the heavy-tailed one t.

    With a location m and a scale s, the experts are z, sqrt(s) z, m / 2 + sqrt(s) z, m + s z and m + s t.
    """
    native, half_scaled, half_shifted, corrected, reshaped = weights
    own = native + (half_scaled + half_shifted) * np.sqrt(scale) + corrected * scale
    return (half_shifted / 2 + corrected + reshaped) * location, own, reshaped * scale


def _weigh_experts(block: Block, examples: Examples, predicted: Distribution, constants: LevelConstants) -> np.ndarray:
    """(experts, rows issued) a softmax of the standard errors by which each expert leads in its band's pinball loss."""
    learned, issued, picked = block.learned, block.issued, examples.picked
    point, per_scale = learned.point[picked], learned.per_scale[picked]
    memo, scale = block.memo[block.slot[picked]], examples.carry("spread", predicted.scale)[:, 0]
    shift, own, heavy = _mixture(np.eye(5)[:, :, None], memo["location"].astype(float), scale)
    lower, upper = np.fmax(learned.bounds[0][picked], memo["mass_position"]), learned.bounds[1][picked]
    shape = ((learned.quantiles[picked].T - point) * per_scale).clip(-WILD, WILD)
    losses = np.zeros(shift.shape)
    for level, z, stretch, t in zip(constants.level, shape, constants.stretch, constants.heavy, strict=True):
        quantile = (shift + own * (stretch * z) + heavy * t).clip(lower, upper)
        miss = block.error[picked] - np.where(level < memo["mass_probability"], lower, quantile)
        losses += np.maximum(level * miss, (level - 1) * miss) / len(shape)
    leads = sum(losses) / len(losses) - losses
    leads /= np.maximum(np.abs(leads).max(axis=0) / MOST_LEAD, 1)

    kept = np.exp(-np.minimum(learned.cell_sums(examples.weight, picked) / EXPERT_MEMORY, 0.2))
    sums = np.stack([learned.cell_sums(examples.weight * lead, picked) for lead in leads])
    squares = learned.cell_sums(examples.weight * sum(leads**2) / len(leads), picked)
    lead = running_sums(block.state, "band/lead", learned.cells, sums, issued.cells, kept=kept).at
    noise = running_sums(block.state, "band/noise", learned.cells, squares, issued.cells, kept=kept**2).at
    weights = np.exp((lead - lead.max(axis=0)) / (block.tuning.temperature * np.sqrt(noise + 0.01)))
    return (weights / sum(weights)).take(issued.cell, axis=1)


class _ToIssue(NamedTuple):
    """(rows issued,) each."""

    moment: np.ndarray
    series: np.ndarray
    band: np.ndarray
    point: np.ndarray
    per_scale: np.ndarray
    shift: np.ndarray  # this and the next two: see `_mixture`
    own: np.ndarray
    heavy: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    mass: np.ndarray  # the probability of the lower bound itself
    turbulence: np.ndarray
    quickness: np.ndarray  # one over the root of the time that feedback takes
    per_delay: np.ndarray  # one over the origin's typical delay


class _ToLearn(NamedTuple):
    """(rows learned,) each."""

    moment: np.ndarray
    slot: np.ndarray  # of its memo
    series: np.ndarray
    band: np.ndarray
    error: np.ndarray
    mass: np.ndarray  # the probability that it had, if it fell on a point mass; else 1
    share: np.ndarray  # of its outcome's weight, among that one's forecasts
    band_rate: np.ndarray
    tail_rate: np.ndarray
    regime_rate: np.ndarray
    streak_rate: np.ndarray
    width_rate: np.ndarray


class _Trackers(NamedTuple):
    offsets: np.ndarray  # (B, Q) of each level, in units of the corrected scale
    width: np.ndarray  # (B,) the log of a factor
    surplus: np.ndarray  # (S, Q) outcomes below each quantile, less the number expected
    excess: np.ndarray  # (S,) leaky sum of misses beyond those expected
    pool: np.ndarray  # (4,) logs of factors per unit of turbulence and of excess; the tails' offset; a log width


def _outcomes(block: Block, evidence: Evidence, turbulence: np.ndarray) -> _ToLearn:
    """Rates fall as evidence grows. However many rows mature at once, a tracker never moves past what they show."""
    learned, factor = block.learned, block.tuning.tracking
    tracked = block.rows.calibrated.take(learned.index)
    weight = evidence.weight * tracked
    so_far = running_sums(block.state, "band/tracked", learned.cells, learned.cell_sums(weight), NO_QUERIES).before[0]
    band_rate = BAND_RATE * factor * np.maximum((so_far + 100) ** -0.7, 0.004)
    band_rate /= 1 + 6 * band_rate * learned.cell_sums(weight * learned.delay)

    share = tracked / learned.spread(np.maximum(np.bincount(learned.group, tracked), 1))
    outcomes = learned.time_sums(share)
    independent = outcomes * evidence.independence
    so_far = running_sums(block.state, "pool/tracked", learned.times, independent, NO_QUERIES).before[0]
    tail_rate = 0.6 * factor * evidence.independence * np.maximum(1 / (so_far + independent + 100), 0.001)
    tail_rate /= 1 + 10 * tail_rate * outcomes
    of_pool = factor * share / np.maximum(outcomes, 1).take(learned.time)

    error = block.error.astype(np.float32).astype(float)  # rounded as the kept quantiles are, so that ties stay ties
    on_mass, mass = np.flatnonzero(error == block.kept("mass_position")), np.ones(len(learned))
    mass[on_mass] = block.kept("mass_probability", on_mass)
    return _ToLearn(
        learned.moment,
        block.slot,
        learned.series,
        learned.band,
        error,
        mass,
        share,
        band_rate=weight * band_rate.take(learned.cell),
        tail_rate=share * tail_rate.take(learned.time),
        regime_rate=REGIME_RATE * of_pool * block.carry("turbulence", turbulence),
        streak_rate=STREAK_RATE * of_pool,
        width_rate=POOL_RATE * of_pool / np.sqrt(1 + evidence.target / 30).take(learned.time),
    )


@tiered_kernel
@noalloc_kernel
def _track(
    forecasts: _ToIssue,
    outcomes: _ToLearn,
    native: np.ndarray,
    memo: np.ndarray,
    quantiles_at: int,
    excess_at: int,
    trackers: _Trackers,
    constants: LevelConstants,
    series_rate: float,
    steering: float,
    quantiles: np.ndarray,
    multiplier: np.ndarray,
) -> None:
    j, levels, (offsets, widths, surpluses, excesses, pool) = 0, constants.level, trackers
    for i in range(len(quantiles) + 1):
        while j < len(outcomes.slot) and (i == len(quantiles) or outcomes.moment[j] < forecasts.moment[i]):
            slot, s, b, error = outcomes.slot[j], outcomes.series[j], outcomes.band[j], outcomes.error[j]
            mass, share, rate, missed, tails = outcomes.mass[j], outcomes.share[j], outcomes.band_rate[j], 0.0, 0.0
            for k in range(len(levels)):
                quantile = np.float64(memo[slot, quantiles_at + k])
                surplus = (1.0 if error < quantile else 0.0) - levels[k]
                if error == quantile:  # it is below by the part of its mass that is below the level
                    surplus += levels[k] / max(mass, levels[k])
                offsets[b, k] -= OFFSET_RATE * rate * constants.reach[k] * surplus
                surpluses[s, k] += share * surplus
                missed += constants.watch[k] * surplus
                tails += constants.tail_watch[k] * surplus
            widths[b] += WIDTH_RATE * rate * missed
            excesses[s] += share * (missed - LEAK * excesses[s])
            pool[TAILS] -= outcomes.tail_rate[j] * tails
            pool[REGIME] += outcomes.regime_rate[j] * missed
            pool[STREAK] += outcomes.streak_rate[j] * np.float64(memo[slot, excess_at]) * missed
            pool[WIDTH] += outcomes.width_rate[j] * missed
            j += 1
        if i == len(quantiles):
            break
        s, b, point, per_scale = forecasts.series[i], forecasts.band[i], forecasts.point[i], forecasts.per_scale[i]
        shift, own, heavy, per_delay = forecasts.shift[i], forecasts.own[i], forecasts.heavy[i], forecasts.per_delay[i]
        excess, out = excesses[s] * forecasts.quickness[i], quantiles[i]
        streak = min(max(excess / 2, -1.5), 1.5)
        width = widths[b] + pool[WIDTH] + pool[REGIME] * forecasts.turbulence[i] + pool[STREAK] * streak
        width = math.exp(min(max(width, -MOST_LOG), MOST_LOG))
        steer = math.exp(steering * excess + ALARM_GAIN * max(excesses[s] * math.sqrt(per_delay) - CHANCE, 0.0))
        memo[i, excess_at], multiplier[i] = streak, width * (own + heavy) * steer
        for k in range(len(levels)):
            # A series' own offset is small by chance, but has no bound.
            surplus = surpluses[s, k] * per_delay
            urgency = 1 + surplus * surplus * constants.urgency[k]
            offset = (
                offsets[b, k] + pool[TAILS] * constants.tails[k] - series_rate * constants.reach[k] * surplus * urgency
            )
            z = min(max((native[i, k] - point) * per_scale, -WILD), WILD) if per_scale > 0 else 0.0
            spread = own * constants.stretch[k] * z + heavy * constants.heavy[k] + (own + heavy) * offset
            out[k] = shift + width * spread * (1 + (steer - 1) * constants.steered[k])
        make_isotonic(out)
        lower, upper, mass = forecasts.lower[i], forecasts.upper[i], forecasts.mass[i]
        for k in range(len(levels)):
            out[k] = lower if levels[k] < mass or out[k] < lower else upper if out[k] > upper else out[k]
            memo[i, quantiles_at + k] = out[k]
