"""The guard: corrected quantiles are published only as far as they have kept ahead of the model's own.

Each matured forecast scores the correction's lead in pinball loss, after all its stages. Leads are summed for the pool,
for each band, for each series, and for each phase of a series' season. The sums are bounded, as in Page's cumulative
sum test, so old evidence cannot outweigh a clear change. The lowest of a row's four sums sets the correction's weight.
"""

import numpy as np

from tsfm_calib.correctors.auto.blocks import Block, Evidence
from tsfm_calib.correctors.auto.outcomes import Past
from tsfm_calib.correctors.auto.quantiles import Corrected, LevelConstants
from tsfm_calib.correctors.auto.running import NO_QUERIES, Events, Running, running_means, running_sums
from tsfm_calib.correctors.base import Rows, publish
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

# Leads are in units of the model's scale, times independent outcomes. A calibrated model's loss is 0.3 an outcome.
MOST_LEAD = 3.0  # of one row
MOST_PHASE_LEAD = 1.0  # against one phase, of one outcome
RAMP = 2.0  # over which the weight falls from 1 to 0
SLACK = 1.0  # how far a sum may fall beyond that
POOL_CREDIT = 8.0  # the most that the pool's sum can have to spare
PART_CREDIT = 5.0  # what the other sums have to spare, at first and at most
DOUBT = 100  # outcomes after which the pool's sum starts half way up the ramp
WIDEST = 4.0  # times the series' usual width; the weight falls in proportion beyond it
COVERAGE_WORTH, MOST_GAP = 1.0, 0.06  # the loss that a squared error of coverage is worth; the largest that counts


def correction_weights(block: Block, evidence: Evidence, past: Past, constants: LevelConstants) -> np.ndarray:
    """(rows issued,) the weight of the corrected quantiles, from 0 to 1."""
    learned, issued, state = block.learned, block.issued, block.state
    lead, model_misses, misses = np.full((3, len(learned)), np.nan)
    model = learned.quantiles, learned.point, learned.per_scale, *learned.bounds
    corrected = block.raw_memo.view(np.float32), block.slot, block.place_of("corrected")
    errors = np.where(block.rows.calibrated.take(learned.index), block.error, np.nan)
    _compare(errors, model, corrected, constants.level, constants.watch, lead, model_misses, misses)

    # Of two that score alike, the one that covers rightly leads.
    excess = np.stack([learned.time_means(learned.group_means(side)) for side in (model_misses, misses)])
    gaps = running_means(state, "pool/misses", learned.times, excess, (0.003, 0.003), NO_QUERIES, prior=10).before
    model_gap, gap = np.minimum(np.abs(gaps), MOST_GAP)
    lead += COVERAGE_WORTH * np.maximum(model_gap**2 - gap**2, 0).take(learned.time)
    # A forecast that is narrow for its series, as at night, adds as little to the series' loss.
    lead *= np.minimum(block.carry("relative_width", evidence.relative_width), 1)
    lead = np.where(np.isnan(lead), 0.0, lead.clip(-MOST_LEAD, MOST_LEAD))

    def gate(name: str, events: Events, leads: np.ndarray, at: Events, credit: float = PART_CREDIT) -> Running:
        """Weights from sums that start at zero, and may lose `credit` before the weight starts to fall."""
        bounds = (-credit - RAMP - SLACK, 0.0 if credit else POOL_CREDIT)
        sums = running_sums(state, name, events, leads, at, bounds=bounds)
        return Running(*(1 + (total[0] + credit) / RAMP for total in sums))

    def beyond(leads: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """A part is not charged for what the `whole` has already answered, as it would be slower to recover."""
        return np.where(leads < 0, leads * whole.clip(0, 1), leads)

    pooled, own = evidence.weight * lead, np.bincount(learned.group, evidence.own_weight * lead)
    pool = gate("pool/guard", learned.times, learned.time_sums(pooled), issued.times, credit=0.0)
    band_leads = beyond(learned.cell_sums(pooled), pool.before.repeat(learned.bands))
    band = gate("band/guard", learned.cells, band_leads, issued.cells)
    series = gate("series/guard", learned.groups, beyond(own, pool.before.take(learned.group_time)), issued.groups)
    phase_leads = beyond(own.clip(-MOST_PHASE_LEAD, None), series.before)
    phase = gate("series/phase_guard", past.phases[0], phase_leads, past.phases[1])
    doubt = DOUBT / (DOUBT + block.count("outcomes", np.bincount(learned.group_time)))
    weights = (pool.at - doubt).take(issued.time), band.at.take(issued.cell), issued.spread(series.at), phase.at
    # A forecast far wider than its series' usual has more at stake than the sums have tested.
    return np.min(weights, axis=0).clip(0, 1) * (WIDEST / np.fmax(evidence.relative_width, WIDEST))


def publish_mixture(block: Block, corrected: Corrected, weight: np.ndarray, mass: np.ndarray) -> None:
    """Publish `weight` of the corrected quantiles, and the rest of the model's. `mass` is a raw point mass, or NaN."""
    issued = block.issued
    weight = np.where(block.rows.calibrated.take(issued.index), weight, 0.0)
    _publish(issued.index, block.rows, corrected.quantiles, weight, mass)
    weights = corrected.weights * weight
    weights[0] += 1 - weight
    shift = np.where(weight > 0, weight * corrected.shift * issued.scale, 0.0)
    multiplier = 1 + weight * (corrected.multiplier - 1)
    block.keep("explained", np.array([multiplier, shift, *weights]).T)
    block.rows.memo[issued.index] = block.raw_memo[: len(issued)]


@tiered_kernel
@noalloc_kernel
def _compare(
    errors: np.ndarray,
    model: tuple,
    corrected: tuple,
    levels: np.ndarray,
    watch: np.ndarray,
    lead: np.ndarray,
    model_misses: np.ndarray,
    misses: np.ndarray,
) -> None:
    """Where there is an error, fill in the correction's lead, and either side's misses beyond those expected."""
    (quantiles, point, per_scale, lower, upper), (memo, slot, start) = model, corrected
    for j in range(len(errors)):
        error, gain, model_missed, missed = errors[j], 0.0, 0.0, 0.0
        if error == error:
            kept = memo[slot[j], start:]
            for k in range(len(levels)):
                theirs = min(max((quantiles[j, k] - point[j]) * per_scale[j], lower[j]), upper[j]) - error
                ours = np.float64(kept[k]) - error
                gain += levels[k] * (ours - theirs) + (abs(theirs) + theirs - abs(ours) - ours) / 2
                if watch[k] != 0:
                    expected = min(levels[k], 1 - levels[k])
                    model_missed += (1.0 if watch[k] * theirs > 1e-5 else 0.0) - expected
                    missed += (1.0 if watch[k] * ours > 1e-5 else 0.0) - expected
            lead[j], model_misses[j], misses[j] = gain / len(levels), model_missed, missed


@tiered_kernel
@noalloc_kernel
def _publish(index: np.ndarray, rows: Rows, corrected: np.ndarray, weights: np.ndarray, mass: np.ndarray) -> None:
    for j in range(len(index)):
        i, weight = index[j], weights[j]
        if not rows.calibrated[i]:
            rows.issued[i, 0] = np.nan
        else:
            lower, upper, point, scale = rows.lower[i], rows.upper[i], rows.point[i], rows.scale[i]
            floor = mass[j] if mass[j] > lower else lower
            on_floor, on_ceiling = (floor - point) * (1 / scale), (upper - point) * (1 / scale)
            for k in range(corrected.shape[1]):
                model, z = min(max(rows.quantiles[i, k], lower), upper), corrected[j, k]
                ours = floor if z <= on_floor else upper if z >= on_ceiling else point + scale * z  # ties stay exact
                # Most of the way to a point mass is all the way: an outcome there must not miss by a hair.
                whole = weight == 1 or (z <= on_floor and weight > 0.5)
                rows.issued[i, k] = ours if whole else model + weight * (ours - model)
        publish(rows, i)
