"""What the regressions read. Unless it is called raw, all is in units of the model's scale.

A feature's name starts with its kind of input, by which `--explain` reports it. Their order is part of the state.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.core.times import DAY
from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.outcomes import PHASES, YEAR, Past, positive_log
from tsfm_calib.correctors.auto.running import NO_QUERIES, Events, Running, running_means

Features = dict[str, np.ndarray]  # a value for each issued row; NaN where it is unknown

INPUTS = {
    "constant": "a constant",
    "errors": "recent errors",
    "outcomes": "recent outcomes",
    "season": "earlier seasons",
    "calendar": "the calendar",
    "panel": "the other series",
    "model": "the model's own forecast",
}  # covariates follow, each a kind named by its column's number
CLIP = 3.0
MEAN_SIZE = 0.8  # of a standard normal: sizes are kept as their excess over this
STALE = 8.0  # periods between the latest outcome and the cutoff at which what is recent counts half
AHEAD = 64  # targets of which a series remembers the last forecast
CATEGORIES = 1021  # places among which a covariate's categories are spread
BEND = 0.6  # standard deviations either side of its mean at which a covariate's effect may change its slope


def location_features(block: Block, past: Past) -> Features:
    """What may tell where the outcome will fall: recent errors, recent outcomes, and those whole seasons before."""
    learned, issued, lagged = block.learned, block.issued, past.lagged
    mean, fresh = learned.group_means(block.error), block.error[learned.last]
    last, (fast, slow, long_run) = issued.spread(past.last), issued.spread(past.level)
    gap = issued.spread(np.maximum(issued.cutoff[issued.first] - past.time, 0) / lagged.unit[issued.first])
    recency = 1 / (1 + np.nan_to_num(gap / STALE, posinf=0) ** 2)

    def bias(name: str, events: Events, errors: np.ndarray, rates: tuple[float, ...], at: Events) -> np.ndarray:
        return running_means(block.state, f"series/{name}", events, errors, rates, at, limit=CLIP).at.clip(-20, 20)

    def recent(raw: np.ndarray) -> np.ndarray:
        return _clipped(raw * issued.per_scale) * recency

    def above(raw: np.ndarray) -> np.ndarray:
        return recent(raw - issued.point)

    biases = bias("bias", learned.groups, mean, (0.5, 0.15, 0.03), issued.groups)
    fresh_biases = bias("fresh_bias", learned.groups, fresh, (1, 0.4, 0.1), issued.groups)
    ends = issued.quantiles[:, 0] + issued.quantiles[:, -1]
    return {
        **_annual_cycle(block, past),
        **_numbered("errors/bias", issued.spread(biases) * recency),
        **_numbered("errors/fresh_bias", issued.spread(fresh_biases) * recency),
        "panel/bias": _of_others(block, "bias", _clipped(fresh), (0.7,))[0] * recency,
        "outcomes/last": above(last),
        "outcomes/fast_level": above(fast),
        "outcomes/slow_level": 0.5 * above(slow),
        "outcomes/change": recent(issued.spread(past.change)),
        "errors/step_bias": _clipped(bias("step_bias", learned.by_step, block.error, (0.05,), issued.by_step)[0])
        * recency,
        "model/skew": issued.standardized(ends / 2).clip(-1, 1),
        "season/last": above(lagged.season),
        "season/last_and_drift": above(lagged.season + last - lagged.latest_season),
        "season/last_three": above((lagged.season + lagged.two_seasons + lagged.three_seasons) / 3),
        "season/long": above(lagged.long_season),
        "season/long_and_drift": above(lagged.long_season + last - lagged.latest_long_season),
        "season/bias": _clipped(bias("phase_bias", past.phases[0], mean, (0.15,), past.phases[1])[0]) * recency,
        **_numbered("model/revision", _path_errors(block) if block.step_feedback else _revision(block, past)),
        "outcomes/long_run_level": 0.3 * above(long_run),
        "season/fast_profile": 0.5 * above(slow + past.profile[0]),
        "season/slow_profile": 0.5 * above(slow + past.profile[1]),
        "season/year": 0.3 * above(lagged.year),
        "season/year_and_drift": 0.3 * above(lagged.year + fast - lagged.latest_year),
        "season/year_dip": 0.3 * recent(lagged.year_dip),
        "season/date_dip": 0.3 * recent(lagged.date_dip),
        "calendar/annual_level": 0.5 * _clipped(issued.standardized(past.annual_level + past.profile[1])),
        "errors/next_bias": _fading(block, "next_bias", _clipped(fresh), 1.0) * recency,
    }


def scale_features(block: Block, past: Past, located: Features, location: np.ndarray, residual: np.ndarray) -> Features:
    """What may tell how far the outcome will fall from its `location`, given the learned rows' `residual`."""
    learned, issued, state = block.learned, block.issued, block.state
    size = np.minimum(np.abs(residual), 2 * CLIP) - MEAN_SIZE
    mean, fresh = learned.group_means(size), size[learned.last]
    raw = np.minimum(np.abs(residual[learned.last]), 50) * learned.scale[learned.last]
    raw_sizes = running_means(
        state, "series/raw_size", learned.groups, raw, (0.3, 0.08, 0.01), issued.groups, prior=0
    ).at
    log_scale, rates = np.log(issued.scale), (0.2, 0.02)
    widths = running_means(state, "series/log_scale", issued.by_step, log_scale, rates, NO_QUERIES, prior=0).before

    def sizes(
        name: str, events: Events, values: np.ndarray, rates: tuple[float, ...], at: Events, prior: float = np.inf
    ) -> np.ndarray:
        return _log_size(running_means(state, f"series/{name}", events, values, rates, at, prior=prior).at)

    def ratios(raw: np.ndarray) -> np.ndarray:
        return _clipped(issued.spread(positive_log(raw / MEAN_SIZE)) - log_scale)

    annual = np.where(block.corrector.dated, mean, np.nan)
    return {
        **_annual_cycle(block, past),
        **_numbered(
            "errors/size", issued.spread(sizes("size", learned.groups, mean, (0.5, 0.15, 0.03), issued.groups))
        ),
        **_numbered(
            "errors/fresh_size", issued.spread(sizes("fresh_size", learned.groups, fresh, (0.5, 0.15), issued.groups))
        ),
        **_numbered("panel/size", _log_size(_of_others(block, "size", fresh, (0.5, 0.1)))),
        "outcomes/turbulence": issued.spread(0.3 * past.turbulence),
        **_numbered("errors/raw_size", ratios(raw_sizes)),
        **_numbered("outcomes/move", ratios(past.move)),
        **_numbered("model/usual_width", _clipped((1 - np.array(rates))[:, None] * (widths - log_scale))),
        "errors/step_size": sizes("step_size", learned.by_step, size, (0.05,), issued.by_step)[0],
        "season/size": sizes("phase_size", past.phases[0], mean, (0.08,), past.phases[1])[0],
        "season/distance": 0.3 * np.abs(located["season/last"]),
        "model/shift_size": np.minimum(np.abs(location), CLIP),
        "model/revision_size": 0.3 * np.abs(located["model/revision_0"]),
        "calendar/annual_size": sizes("annual_size", past.year_parts[0], annual, (0.02,), past.year_parts[1], 10)[0],
        "season/year_dip_size": np.abs(located["season/year_dip"]),
        "season/date_dip_size": np.abs(located["season/date_dip"]),
        "errors/next_size": _fading(block, "next_size", fresh.clip(None, 2.0), 0.6),
    }


def _fading(block: Block, name: str, fresh: np.ndarray, rate: float) -> np.ndarray:
    """The running mean of a value of each outcome's last forecast, over that one's delay and the issued row's.

    Bands share their fits, but the error of a step ahead says far more of the next period than of later ones.
    """
    learned, issued = block.learned, block.issued
    values = fresh / learned.delay[learned.last]
    (at,) = running_means(block.state, f"series/{name}", learned.groups, values, (rate,), issued.groups).at
    return issued.spread(at) / issued.delay


def mass_features(block: Block, past: Past, position: np.ndarray) -> Features:
    """What may tell whether the outcome will fall on its series' point mass, which is at `position`."""
    issued, mass = block.issued, past.mass
    value, count, shares = issued.spread(mass.value), issued.spread(past.seen), issued.spread(mass.share)
    gap, known = np.fmin(issued.spread(mass.gap) * issued.per_scale, 1e3), count / (count + 2)
    seasons = [np.where(np.isnan(y), shares[-1], y == value) for y in past.lagged[:3]]
    return {
        "constant/one": np.ones(len(issued)),
        "constant/known": known,
        **_numbered("outcomes/on_mass", known * shares),
        "season/on_mass": known * np.where(np.isnan(mass.phase_share), shares[-1], mass.phase_share),
        "season/last_on_mass": known * seasons[0],
        "season/three_on_mass": known * sum(seasons) / 3,
        "model/below_mass": special.ndtr(position),
        "model/near_mass": special.ndtr(position + gap / 2) - special.ndtr(position),
        "model/levels_on_mass": (issued.quantiles <= value[:, None]).mean(axis=1),
    }


def context_features(block: Block, past: Past, relative_width: np.ndarray) -> Features:
    """What only trees can use: the step, the calendar, and where the forecast lies in its series' range."""
    issued, zone = block.issued, block.corrector.time_zone
    context = {
        "model/step": issued.step / 8,
        "model/width": relative_width,
        "model/height": (issued.point - issued.spread(past.level[2])) / issued.spread(past.move[2]),
        "outcomes/trend": issued.spread((past.level[0] - past.level[1]) / past.move[2]),
        "outcomes/count": issued.spread(np.minimum(past.seen, 30)),
        "season/phase": past.phases[1].key % PHASES / 8,
    }
    if block.corrector.dated:
        local = issued.ds
        if zone:
            local = pd.DatetimeIndex(local.view("M8[us]"), tz="UTC").tz_convert(zone).tz_localize(None).asi8
        days, years = local // DAY, local / YEAR
        context["calendar/time_of_day"], context["calendar/weekday"] = local / DAY - days, (days + 3) % 7
        context["calendar/time_of_year"] = years - np.floor(years)
    return context


class CovariateFeatures(NamedTuple):
    location: Features
    scale: Features
    context: Features


def covariate_features(block: Block, relative_width: np.ndarray) -> CovariateFeatures:
    """The features of the user's covariates. A number has those of a category too, in case it is a whole one."""
    learned, issued, result = block.learned, block.issued, CovariateFeatures({}, {}, {})
    for column, covariate in enumerate(block.corrector.exogenous):
        seen, coming = (block.rows.features[index, column] for index in (learned.index[learned.last], issued.index))
        errors = _clipped(learned.group_means(block.error))
        as_category = _category_features(block, column, seen, coming, errors)
        seen, coming = (np.where(np.isfinite(v) & (not covariate.categorical), v, np.nan) for v in (seen, coming))
        as_number = _number_features(block, column, seen, coming, errors, relative_width)
        for features, one, other in zip(result, as_category, as_number, strict=True):
            features |= {f"{column}/{name}": values for name, values in (one | other).items()}
    return result


def _number_features(
    block: Block, column: int, seen: np.ndarray, coming: np.ndarray, errors: np.ndarray, relative_width: np.ndarray
) -> CovariateFeatures:
    """From a covariate's values `seen` at outcomes that had these `errors`, and those `coming` at the issued rows.

    The model has seen the effect of recent values in the outcomes. So most features are departures from those.
    """
    learned, issued = block.learned, block.issued

    def own(name: str, values: np.ndarray, *rates: float, prior: float = 0) -> Running:
        name = f"series/covariate_{column}_{name}"
        return running_means(block.state, name, learned.groups, values, rates, issued.events, prior=prior)

    def pooled(name: str, values: np.ndarray) -> Running:
        name, means = f"pool/covariate_{column}_{name}", learned.time_means(values)
        return running_means(block.state, name, learned.times, means, (0.002,), issued.times, prior=0)

    def scores(deviation: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.sign(deviation) * np.fmin(np.abs(deviation) / np.sqrt(variance), 4)

    def bent(z: np.ndarray) -> np.ndarray:
        return np.tile([z, np.maximum(z - BEND, 0), np.maximum(-z - BEND, 0)], (2, 1))

    mean = pooled("mean", seen)
    centre = np.where(np.isnan(mean.before[0]), learned.time_means(seen), mean.before[0])
    variance = pooled("variance", (seen - centre.take(learned.group_time)) ** 2)
    in_pool = scores(coming - mean.at[0].take(issued.time), variance.at[0].take(issued.time))

    mean = own("mean", seen, 0.002)
    variance = own("variance", (seen - mean.before[0]) ** 2, 0.002)
    seen, coming = scores(seen - mean.before[0], variance.before[0]), scores(coming - mean.at[0], variance.at[0])
    recent = own("recent", bent(seen), *[0.6] * 3, *[0.1] * 3).at
    change = (bent(coming) - recent) / relative_width.clip(0.3, 3)  # an effect is more of a narrow forecast's scale
    by_own_slope = _clipped(own("slope", seen * errors, 0.01, prior=20).at[0] * coming)
    return CovariateFeatures(
        {"value": coming, "in_pool": in_pool, "own_slope": by_own_slope, **_numbered("change", change)},
        {
            "value": 0.5 * coming,
            "in_pool": 0.5 * in_pool,
            "distance": 0.5 * np.abs(coming),
            "change": np.abs(change[0]),
        },
        {"recent": recent[0]},
    )


def _category_features(
    block: Block, column: int, seen: np.ndarray, coming: np.ndarray, errors: np.ndarray
) -> CovariateFeatures:
    """The pool's mean error, and its size, in each category. Empty cells are one category, and fractions another."""
    learned, issued, width = block.learned, block.issued, CATEGORIES + 2

    def places(values: np.ndarray) -> np.ndarray:
        whole = np.isfinite(values) & (values == np.rint(values))
        return np.where(whole, 2 + np.mod(values, CATEGORIES), np.isnan(values)).astype(np.int64)

    cells, cell = np.unique(learned.group_time * width + places(seen), return_inverse=True)
    known, errors = np.bincount(cell, np.isfinite(errors)), np.nan_to_num(errors)
    means = np.stack([np.bincount(cell, errors) / known, np.bincount(cell, np.abs(errors)) / known - MEAN_SIZE])
    events = Events(learned.times.moment[cells // width], cells % width, (width,))
    asked = Events(issued.moment, places(coming), (width,))
    effects = running_means(block.state, f"pool/covariate_{column}_effect", events, means, (0.02, 0.02), asked, prior=1)
    name = f"series/covariate_{column}_effect"
    recent = running_means(block.state, name, learned.groups, effects.before[0, cell], (0.6,), issued.events).at[0]
    return CovariateFeatures({"effect": effects.at[0], "recent_effect": recent}, {"size": _log_size(effects.at[1])}, {})


def _annual_cycle(block: Block, past: Past) -> Features:
    angle = 2 * np.pi * past.time / YEAR
    sine, cosine = block.issued.spread(0.3 * block.corrector.dated * np.stack([np.sin(angle), np.cos(angle)]))
    return {"constant/one": np.ones(len(block.issued)), "calendar/sine": sine, "calendar/cosine": cosine}


def _of_others(block: Block, name: str, values: np.ndarray, rates: tuple[float, ...]) -> np.ndarray:
    """Moving means over the whole pool of the outcomes' `values`. They are zero for a series that is alone."""
    learned, issued = block.learned, block.issued
    means = (1 - 1 / np.bincount(learned.group_time)) * learned.time_means(values)
    return running_means(block.state, f"pool/{name}", learned.times, means, rates, issued.times).at.take(
        issued.time, axis=1
    )


def _revision(block: Block, past: Past) -> np.ndarray:
    """How far the model has moved since its last forecast of this target. A row of zeros stands for a second value."""
    issued = block.issued
    events, values = issued.events.within(past.target % AHEAD, AHEAD), np.stack([issued.point, issued.ds])
    point, ds = running_means(block.state, "series/ahead", events, values, (1, 1), NO_QUERIES, prior=0).before
    return np.stack([_clipped(np.where(ds == issued.ds, issued.standardized(point), 0.0)), np.zeros(len(issued))])


def _path_errors(block: Block) -> np.ndarray:
    """With step feedback, the errors of this forecast's previous two steps."""
    learned, issued = block.learned, block.issued
    values, errors = np.stack([learned.spread(block.y) - learned.point, learned.cutoff]), []
    for back in (1, 2):
        asked = issued.events.within(np.maximum(issued.step - back, 0), block.corrector.steps)
        error, cutoff = running_means(
            block.state, f"series/path_{back}", learned.by_step, values, (1, 1), asked, prior=0
        ).at
        errors.append(np.where(cutoff == issued.cutoff, error, 0.0) * issued.per_scale)
    return np.clip(errors, -2 * CLIP, 2 * CLIP)


def _numbered(name: str, values: np.ndarray) -> Features:
    return {f"{name}_{number}": row for number, row in enumerate(values)}


def _clipped(values: np.ndarray) -> np.ndarray:
    return values.clip(-CLIP, CLIP)


def _log_size(size: np.ndarray) -> np.ndarray:
    """Close to the log of a mean size over the usual one, and cheaper."""
    return size / (MEAN_SIZE + 0.1 + 0.4 * size)
