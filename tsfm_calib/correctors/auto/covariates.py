"""The features of the user's covariates. Their kind of input is the covariate's name."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.features import CLIP, MEAN_SIZE, WEAK, Features, clipped, smooth_log
from tsfm_calib.correctors.auto.outcomes import FAST, MEDIUM, SLOW
from tsfm_calib.correctors.auto.running import Events, Stream
from tsfm_calib.correctors.base import Covariate

CATEGORIES = 1021  # places among which a covariate's categories are spread
LONG_RUN = 0.002  # the rate of a covariate's own mean and variance
BEND = 0.6  # standard deviations either side of its mean at which a covariate's effect may change its slope
MOST_IN_FULL = 12  # with more covariates, each has only its plainest features: a fit's cost grows with their square
MOST = 500
PLAINEST = ("effect", "value")
COVARIATE = "covariate "  # begins the kind of input


def check_count(exogenous: Sequence[Covariate]) -> None:
    if len(exogenous) > MOST:
        raise InputError(
            f"There are {len(exogenous):,} covariates, and auto learns from at most {MOST}. "
            "Name only those that matter most, or join related ones, as by their principal components."
        )


class CovariateFeatures(NamedTuple):
    location: Features
    scale: Features
    context: Features


def covariate_features(block: Block, relative_unit: np.ndarray) -> CovariateFeatures:
    """A number has the features of a category too, in case it is a whole one."""
    learned = block.learned
    exogenous = block.corrector.exogenous
    result = CovariateFeatures({}, {}, {})
    errors = learned.group_means(clipped(block.error)) if exogenous else np.zeros(0)
    for column, covariate in enumerate(exogenous):
        seen = block.rows.features[learned.index[learned.last], column]
        coming = block.rows.features[block.issued.index, column]
        kind = COVARIATE + covariate.name.replace("/", " or ")
        found = [_of_category(block, kind, seen, coming, errors)]
        if not covariate.categorical:
            found.append(_of_number(block, kind, seen, coming, errors, relative_unit))
        for features in found:
            for whole, part in zip(result, features, strict=True):
                names = part if len(exogenous) <= MOST_IN_FULL else (name for name in part if name in PLAINEST)
                whole |= {f"{kind}/{name}": part[name] for name in names}
    return result


def _of_number(
    block: Block, kind: str, seen: np.ndarray, coming: np.ndarray, errors: np.ndarray, relative_unit: np.ndarray
) -> CovariateFeatures:
    """From a covariate's values `seen` at outcomes that had these `errors`, and those `coming` at the issued rows.

    The model has seen the effect of recent values in the outcomes. So most features are departures from those.
    """
    learned = block.learned
    streams = block.streams(kind)
    series = streams.series._replace(queries=block.issued.events)

    mean = streams.pool.mean("mean", learned.time_means(seen), LONG_RUN)
    centre = np.where(np.isnan(mean.before), learned.time_means(seen), mean.before)
    variance = streams.pool.mean("variance", learned.time_means((seen - centre[learned.group_time]) ** 2), LONG_RUN)
    in_pool = _score(coming - mean.at[block.issued.time], variance.at[block.issued.time])

    mean = series.mean("mean", seen, LONG_RUN)
    variance = series.mean("variance", (seen - mean.before) ** 2, LONG_RUN)
    seen = _score(seen - mean.before, variance.before)
    coming = _score(coming - mean.at, variance.at)
    slope = series.mean("slope", seen * errors, SLOW, zeros=1 / MEDIUM).at
    location = {"value": coming, "in_pool": in_pool, "own_slope": clipped(slope * coming)}
    context = {}
    for span, rate in (("last", 2 * FAST), ("recent", 2 * MEDIUM)):
        usual = series.mean(span, _bent(seen), rate).at
        # An effect is more of a narrow forecast's unit.
        changes = (_bent(coming) - usual) / relative_unit.clip(1 / CLIP, CLIP)
        location |= {f"{span}_{part}": change for part, change in zip(("change", "rise", "fall"), changes, strict=True)}
        context[span] = usual[0]
    scale = {"value": coming, "in_pool": in_pool, "distance": np.abs(coming)}
    scale = {name: WEAK * values for name, values in scale.items()} | {"change": np.abs(location["last_change"])}
    return CovariateFeatures(location, scale, context)


def _of_category(
    block: Block, kind: str, seen: np.ndarray, coming: np.ndarray, errors: np.ndarray
) -> CovariateFeatures:
    """The pool's mean error, and its size, in each category. Empty cells are one category, and fractions another."""
    learned = block.learned
    width = CATEGORIES + 2

    def places(values: np.ndarray) -> np.ndarray:
        whole = np.isfinite(values) & (values == np.rint(values))
        return np.where(whole, 2 + np.mod(values, CATEGORIES), np.isnan(values)).astype(np.int64)

    cells, cell = np.unique(learned.group_time * width + places(seen), return_inverse=True)
    known = np.bincount(cell, np.isfinite(errors))
    means = np.array(
        [np.bincount(cell, np.nan_to_num(values)) / known for values in (errors, np.abs(errors) - MEAN_SIZE)]
    )
    outcomes = Events(learned.times.moment[cells // width], cells % width, (width,))
    rows = Events(block.issued.moment, places(coming), (width,))
    effects = Stream(block.state, f"{kind}/pool/", outcomes, rows).mean("effect", means, 2 * SLOW, zeros=1)
    series = block.streams(kind).series._replace(queries=block.issued.events)
    recent = series.mean("effect", effects.before[0, cell], 2 * FAST, zeros=np.inf).at
    return CovariateFeatures({"effect": effects.at[0], "last_effect": recent}, {"size": smooth_log(effects.at[1])}, {})


def _score(deviation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """In standard deviations, and cut. A first departure from a constant counts in full."""
    return np.sign(deviation) * np.fmin(np.abs(deviation) / np.sqrt(variance), CLIP + 1)


def _bent(score: np.ndarray) -> np.ndarray:
    return np.array([score, np.maximum(score - BEND, 0), np.maximum(-score - BEND, 0)])
