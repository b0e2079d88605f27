"""The default corrector. docs/methods/auto.md describes the method, and what is proved and tested of it.

A block of rows (`blocks`) passes through these stages: what the series' `outcomes` say, the `features`, each
`regression` with its `trees`, the corrected `quantiles`, and the `guard`.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors.auto import features, guard
from tsfm_calib.correctors.auto.blocks import (
    BLOCK,
    EXPLAINED,
    Block,
    Evidence,
    Examples,
    Timeline,
    Tuning,
    drop_expired,
    memo_record,
)
from tsfm_calib.correctors.auto.migration import from_version_1
from tsfm_calib.correctors.auto.outcomes import Past, recall_past
from tsfm_calib.correctors.auto.quantiles import Distribution, LevelConstants, correct
from tsfm_calib.correctors.auto.regression import LOCATION, MASS, MOST_LOG, SCALE, earned_share
from tsfm_calib.correctors.auto.running import NO_QUERIES, Events, running_means, running_sums
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows, grown

WARM_UP = 10  # rows of a band
FIRST_FIT = 1000  # rows that have matured when trees are first tried
LONGEST_PAST = 1100  # outcomes that a new series takes from before its first cutoff: three years of days
LEAST_MASS = 0.05  # the share of outcomes from which one value counts as a point mass
LASTING, FAR = 5, 3.0  # so many errors in a row, of so many scales on one side, may be a lasting shift


@dataclass
class Auto(Corrector):
    """Learns location, scale and shape online, across steps and series, and falls back where the model is ahead.

    Parameters
    ----------
    steering : float
        From 0 to 4. Widens intervals after misses, and narrows them after hits. That keeps rolling coverage steadier
        than chance would, at a cost in the proper scores, and makes each interval a little wrong by itself.
    """

    steering: float = 0.0

    uses_covariates: ClassVar[bool] = True
    former_defaults: ClassVar[dict[str, Any]] = {"steering": 1.0}
    tuning: ClassVar[Tuning] = Tuning()

    def __post_init__(self) -> None:
        if not 0 <= self.steering <= 4:
            raise InputError(f"Option steering is {self.steering:g}: give a number from 0 to 4.")

    @property
    def explains(self) -> tuple[str, ...]:
        return EXPLAINED

    @property
    def memo_width(self) -> int:
        return memo_record(len(self.levels)).itemsize // 8

    @property
    def series_arrays(self) -> tuple[str, ...]:
        return tuple(name for name in self.state if name.startswith("series/"))

    def migrate(self, version: int, pending: Rows) -> np.ndarray:
        self.state, memo = from_version_1(self.state, pending)
        return memo

    def take_past(self, series: np.ndarray, ds: np.ndarray, y: np.ndarray) -> None:
        recent = np.flatnonzero(np.searchsorted(series, series, side="right") - np.arange(len(y)) <= LONGEST_PAST)
        nothing = NO_QUERIES._replace(shape=(len(self.ids),))
        with np.errstate(all="ignore"):
            for part in np.split(recent, range(BLOCK, len(recent), BLOCK)):
                outcomes = Events(part, series[part].astype(np.int64), nothing.shape)
                recall_past(self.state, self.dated, outcomes, ds[part], y[part], nothing, nothing, ds[:0])

    def describe(self) -> list[str]:
        names, sentences = [*features.INPUTS.values(), *(covariate.name for covariate in self.exogenous)], []
        for regression, subject in ((LOCATION, "centre"), (SCALE, "width"), (MASS, "chance of the lowest value")):
            influence = regression.influence(self.state)
            total = sum(influence.values())
            ranked = sorted(influence, key=lambda kind: -influence[kind])
            shown = [kind for kind in ranked if influence[kind] > 0.03 * total or kind >= len(features.INPUTS)]
            if total > 1e-9:
                shares = ", ".join(f"{names[kind]} {influence[kind] / total:.0%}" for kind in shown)
                sentences.append(f"What moved auto's {subject}: {shares}.")
        return sentences

    def run(self, schedule: EventSchedule) -> None:
        drop_expired(self.state, schedule.rows.memo.view(memo_record(len(self.levels)))["example"])
        timeline, constants, start = Timeline(schedule), LevelConstants.of(self), 0
        counts = grown(self.state, "pool/fits", 2)  # rows learned, and the number at which trees are fitted next
        known = counts[0] + np.searchsorted(timeline.learn, timeline.ticks)
        with np.errstate(all="ignore"):  # NaN stands for what is unknown
            while start < timeline.end:
                due = timeline.ticks[np.searchsorted(known, max(counts[1], FIRST_FIT)) :][:1]
                if len(due) and due[0] == start:
                    counts[1] = counts[0] + self._fit_trees(counts[0])
                    continue
                end = min([timeline.block_end(start), *due])
                block = Block(self, self.tuning, schedule, timeline, start, end)
                self._correct(block, constants)
                counts[0], start = counts[0] + len(block.learned), end

    def _fit_trees(self, rows: float) -> float:
        """Returns how many rows to wait for after these: more if trees did not help, and bounded in a long life."""
        helped = [one.fit_trees(self.state, self.tuning.trees, self.seed) for one in (LOCATION, SCALE, MASS)]
        wait = min(0.35 * rows, max(400 * rows / self.state["pool/targets"].item(), 15_000))
        return wait if any(helped) else 2.5 * wait

    def _correct(self, block: Block, constants: LevelConstants) -> None:
        learned, issued = block.learned, block.issued
        past = recall_past(
            self.state, self.dated, learned.groups, block.time, block.y, issued.groups, issued.events, issued.ds
        )
        evidence, located = Evidence(block), features.location_features(block, past)
        examples = Examples(block, evidence, located["errors/bias_1"][issued.first])
        predicted = _predict(block, evidence, examples, past, located)

        seen = running_sums(self.state, "band/rows", learned.cells, learned.cell_sums(learned.scaled), issued.cells).at[
            0
        ]
        block.rows.calibrated[issued.index] = (seen.take(issued.cell) >= WARM_UP) & issued.scaled
        corrected = correct(block, evidence, examples, past, predicted, constants, self.steering)
        weight = (
            guard.correction_weights(block, evidence, past, constants) if self.tuning.guard else np.ones(len(issued))
        )
        mass = np.where(np.isnan(predicted.mass_position), np.nan, issued.spread(past.mass.value))
        guard.publish_mixture(block, corrected, weight, mass)


def _predict(
    block: Block, evidence: Evidence, examples: Examples, past: Past, located: features.Features
) -> Distribution:
    """The location, scale and point mass of the issued rows. Each regression reads what the one before has left."""
    covariates = features.covariate_features(block, evidence.relative_width)
    context = features.context_features(block, past, evidence.relative_width) | covariates.context
    error = block.error[examples.picked]
    location = LOCATION.predict(block, examples, located | covariates.location, context, error)
    location += _lasting_shift(block, examples, location)

    residual = block.error - block.carry("location", location)
    scaled = features.scale_features(block, past, located, location, residual)
    signed = "outcomes/last", "outcomes/slow_level", "season/last", "season/last_three", "model/skew"
    context |= {name: located[name] for name in signed} | {"model/shift": location}
    log_scale = SCALE.predict(block, examples, scaled | covariates.scale, context, np.abs(residual[examples.picked]))

    position, probability = _mass_position(block, past), np.zeros(len(location))
    expected = block.carry("mass_position", position)[examples.picked]
    if "mass/gram" in block.state or np.isfinite(position).any():
        context |= {name: scaled[name] for name in ("errors/raw_size_1", "outcomes/move_1", "outcomes/move_2")}
        on_mass = np.where(np.isnan(expected), np.nan, error.astype(np.float32) == expected)
        massed = features.mass_features(block, past, position) | covariates.location
        probability = MASS.predict(block, examples, massed, context, on_mass).clip(0, 1) * np.isfinite(position)
    block.keep("mass_probability", probability)
    return Distribution(location, np.exp(log_scale.clip(-MOST_LOG, MOST_LOG)), position, probability)


def _mass_position(block: Block, past: Past) -> np.ndarray:
    """Where a row has a point mass: if its series often takes that value, or is near zero in a pool of many zeros."""
    learned, issued = block.learned, block.issued
    zeros = learned.time_means(block.y == 0)
    zeros = running_means(block.state, "pool/zeros", learned.times, zeros, (0.01,), issued.times, prior=0).at[0]
    position, own = issued.standardized(issued.spread(past.mass.value)), issued.spread(past.mass.share[-1])
    likely = (own > LEAST_MASS) | (zeros.take(issued.time) > LEAST_MASS) & (position > -4)
    return np.where(likely & block.tuning.point_mass, position, np.nan)


def _lasting_shift(block: Block, examples: Examples, location: np.ndarray) -> np.ndarray:
    """What to add to the `location` of a series whose last errors were all far out on one side.

    The regression has seen few such errors, and so is slow to follow them. This follows as far as doing so has paid.
    """
    learned, issued = block.learned, block.issued
    errors, latest = block.error[learned.last], []
    for lag in range(LASTING):
        (errors,), (at,) = running_means(
            block.state, f"series/error_{lag}", learned.groups, errors, (1,), issued.groups
        )
        latest.append(at)
    low, middle, high = np.sort(latest, axis=0)[[0, LASTING // 2, -1]]
    step = np.nan_to_num(issued.spread(np.where((low > FAR) | (high < -FAR), middle, np.nan)) - location)
    start, taken = examples.carry("lasting", location, step).T
    left = block.error[examples.picked] - start
    slopes = [examples.weight * taken.clip(-FAR, FAR) * (left - share * taken).clip(-FAR, FAR) for share in (0, 1)]
    return step * earned_share(
        block, "location/lasting_share", examples.picked, slopes, prior=-1.0, weight=10.0, rate=0.05
    )
