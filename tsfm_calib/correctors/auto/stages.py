"""The stages of `auto`, in the order in which a block of rows passes through them."""

from dataclasses import dataclass, field

import numpy as np

from tsfm_calib.correctors.auto import features
from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.bounds import Envelope, round_counts
from tsfm_calib.correctors.auto.covariates import covariate_features
from tsfm_calib.correctors.auto.dormancy import Dormancy
from tsfm_calib.correctors.auto.evidence import Evidence
from tsfm_calib.correctors.auto.examples import Examples, Sampling
from tsfm_calib.correctors.auto.experts import ExpertMixture, Prediction
from tsfm_calib.correctors.auto.guard import Guard
from tsfm_calib.correctors.auto.losses import MOST_LOG, Huber, LogScale
from tsfm_calib.correctors.auto.mass import MassAt, PointMass
from tsfm_calib.correctors.auto.outcomes import Past, recall_past
from tsfm_calib.correctors.auto.regression import OnlineRegression
from tsfm_calib.correctors.auto.steering import Steering
from tsfm_calib.correctors.auto.tracking import Tracking
from tsfm_calib.correctors.base import publish_each


@dataclass(frozen=True)
class Stages:
    """One setting for all data. docs/methods/auto.md has the formula that they make up."""

    warm_up: int = 10  # rows of a step group that must have matured before any is corrected
    widest: float = 2.0  # the location's unit is at most so many of its series' usual ones
    evidence: Evidence = field(default_factory=Evidence)
    sampling: Sampling = field(default_factory=Sampling)
    location: OnlineRegression = field(default_factory=lambda: OnlineRegression("location", Huber(0.7), ridge=15))
    scale: OnlineRegression = field(default_factory=lambda: OnlineRegression("scale", LogScale(), ridge=20))
    mass: PointMass = field(default_factory=PointMass)
    experts: ExpertMixture = field(default_factory=ExpertMixture)
    tracking: Tracking = field(default_factory=Tracking)
    steering: Steering = field(default_factory=Steering)
    guard: Guard = field(default_factory=Guard)
    envelope: Envelope = field(default_factory=Envelope)
    dormancy: Dormancy = field(default_factory=Dormancy)

    @property
    def regressions(self) -> tuple[OnlineRegression, ...]:
        return self.location, self.scale, self.mass.regression

    def correct(self, block: Block, steering: float) -> None:
        """Learn from the block's matured rows, and publish those that it issues."""
        issued = block.issued
        corrector = block.corrector
        past = recall_past(
            block.streams("outcomes").series, block.ds, block.y, issued.events, issued.ds, corrector.dated
        )
        weights = self.evidence.weigh(block.state, block.learned, block.error)
        matured = block.streams("warm_up").steps.sum("rows", block.learned.cell_sums(block.learned.has_unit)).at
        calibrated = (matured.take(issued.cell) >= self.warm_up) & issued.has_unit
        block.rows.calibrated[issued.index] = calibrated

        # In each row's unit, from the model's median.
        located = features.location_features(block, past)
        examples = Examples(block, self.sampling, weights, located["errors/recent_bias"][issued.first])
        examples.ignore_collapsed(block, issued.spread(past.stuck))
        units = features.Units.of(block)
        location, scale, mass = self._regress(block, examples, past, located, units)
        prediction = Prediction.of(corrector, issued.shape, location, scale)
        mixture, shares = self.experts.mix(block, examples, weights, prediction, units.relative)
        floor = np.fmax(issued.lower, mass.value)
        lower = issued.standardized(floor)
        upper = issued.standardized(issued.upper)
        on_mass = corrector.levels.astype(np.float32)[:, None] < mass.chance
        free = examples.of((lower < mixture) & (mixture < upper) & calibrated & ~on_mass)
        corrected = self.tracking.adjust(block, examples, weights, mixture, scale, free)
        if steering:
            corrected = self.steering.adjust(block, weights, corrected, steering)
        corrected[on_mass] = -np.inf
        corrected = corrected.clip(lower, upper)
        weight = self.guard.weigh(block, weights, corrected, scale, units.relative) * calibrated

        # In the data's units.
        model = issued.quantiles.clip(issued.lower, issued.upper)
        quantiles = model + np.where(weight > 0, weight * (issued.point + issued.unit * corrected - model), 0)
        # Most of the way to a point mass is all the way: an outcome there must not miss by a hair.
        np.copyto(quantiles, floor, where=(corrected <= lower) & (weight > 0.5) & np.isfinite(floor))
        self.envelope.hold(block, past, quantiles)
        dormant, least = self.dormancy.least(block, past)
        quantiles[:, dormant] = np.maximum(quantiles[:, dormant], np.where(calibrated[dormant], least, -np.inf))
        round_counts(block, past, quantiles)
        _publish(block, quantiles, calibrated)
        _explain(block, quantiles, model, weight * shares)
        block.store_memos()

    def _regress(
        self, block: Block, examples: Examples, past: Past, located: features.Features, units: features.Units
    ) -> tuple[np.ndarray, np.ndarray, MassAt]:
        """The location, scale and point mass of the issued rows. The scale is that of what the location leaves."""
        covariates = covariate_features(block, units.relative)
        context = features.context_features(block, past, units) | covariates.context
        location = self.location.predict(block, examples, located | covariates.location, context, block.error)
        # A forecast far wider than usual has more at stake than the regression has been tested on.
        location *= self.widest / np.fmax(units.relative, self.widest)

        residual = np.abs(block.error - block.carry("location", location))
        scaled = features.scale_features(block, past, units, located, location, residual)
        context |= {name: located[name] for name in ("outcomes/last", "season/last", "model/skew")}
        context["model/shift"] = location
        log_scale = self.scale.predict(block, examples, scaled | covariates.scale, context, residual)
        mass = self.mass.predict(block, examples, past, covariates.location, context)
        return location, np.exp(log_scale.clip(-MOST_LOG, MOST_LOG)), mass


def _publish(block: Block, quantiles: np.ndarray, calibrated: np.ndarray) -> None:
    index = block.issued.index
    block.rows.issued[index] = quantiles.T
    publish_each(block.rows, index)
    block.rows.calibrated[index] &= calibrated


def _explain(block: Block, quantiles: np.ndarray, model: np.ndarray, shares: np.ndarray) -> None:
    """Keep the columns of `Auto.explains`. The first expert is the model, which has all weight that is left."""
    width = model[-1] - model[0]
    middle = np.abs(block.corrector.levels - 0.5).argmin()
    multiplier = np.where(width > 0, (quantiles[-1] - quantiles[0]) / width, 1)
    shares[0] = np.maximum(1 - sum(shares[1:]), 0)
    block.keep("explained", np.array([multiplier, quantiles[middle] - model[middle], *shares]).T)
