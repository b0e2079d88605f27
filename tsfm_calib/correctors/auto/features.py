"""What the regressions read. Distances are in the row's unit, and are cut, so that no feature can be wild.

A feature's name starts with its kind of input, by which `--explain` reports it. A state stores features by name.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.core.times import DAY
from tsfm_calib.correctors.auto.blocks import Block
from tsfm_calib.correctors.auto.outcomes import FAST, MEDIUM, SLOW, Past, positive_log
from tsfm_calib.correctors.auto.running import Stream
from tsfm_calib.correctors.auto.seasons import YEAR

Features = dict[str, np.ndarray]  # a value for each issued row; NaN where it is unknown, which counts as 0

INPUTS = {
    "constant": "a constant",
    "errors": "recent errors",
    "outcomes": "recent outcomes",
    "season": "earlier seasons",
    "calendar": "the calendar",
    "panel": "the other series",
    "model": "the model's own forecast",
}
CLIP = 3.0
WEAK = 0.4  # a factor on features that seldom matter, so that the ridge holds them back longer
MEAN_SIZE = float(np.sqrt(2 / np.pi))  # of a standard normal
STALE = 8.0  # periods between the latest outcome and the cutoff at which what is recent counts half
LASTING = 5  # so many errors in a row beyond CLIP, on one side, may be a lasting shift
FAR = 50.0  # units: where a distance that may rightly be large is cut
AHEAD = 64  # targets of which a series remembers the last forecast


class Units(NamedTuple):
    """How the unit of each issued row compares with its series' usual one."""

    relative: np.ndarray  # (N,)
    log_usual: np.ndarray  # (N,) the log of the usual unit over the mean one of the row's origin

    @classmethod
    def of(cls, block: Block) -> "Units":
        issued = block.issued
        mean = issued.group_means(issued.unit)
        origins = Stream(block.state, "features/series/", issued.groups, issued.groups.just_after())
        usual = origins.mean("unit", mean, MEDIUM).at
        return cls((issued.unit / issued.spread(usual)).astype(np.float32), _by_row(block, np.log(usual / mean)))


def location_features(block: Block, past: Past) -> Features:
    """What may tell where the outcome will fall: recent errors, recent outcomes, and those whole seasons before."""
    learned = block.learned
    issued = block.issued
    series = block.streams("features").series
    phases = Stream(block.state, series.prefix, *past.seasons.by_phase)
    lagged = past.seasons.lagged
    error = clipped(block.error)
    latest = error[learned.last]
    mean = learned.group_means(error)
    last = issued.standardized(issued.spread(past.last), CLIP)
    idle = np.maximum(issued.cutoff[issued.first] - past.time, 0) / past.seasons.spacing[issued.first]
    recency = issued.spread(np.where(np.isfinite(idle), 1 / (1 + (idle / STALE) ** 2), 1).astype(np.float32))

    def bias(stream: Stream, name: str, errors: np.ndarray, rate: float) -> np.ndarray:
        return stream.mean(name, errors, rate, zeros=np.inf).at.astype(np.float32)

    def above(values: np.ndarray) -> np.ndarray:
        return issued.standardized(values, CLIP) * recency

    def in_units(distances: np.ndarray) -> np.ndarray:
        return clipped((distances * issued.per_unit).astype(np.float32)) * recency

    # Step groups share their fits, but the error of a step ahead says far more of the next period than of later ones.
    last_error = _by_row(block, series.last("error", latest / learned.delay[learned.last]).at) / issued.delay
    return {
        **_annual_cycle(block, past),
        "errors/last": last_error * recency,
        "errors/recent_bias": issued.spread(bias(series, "recent_bias", mean, FAST)) * recency,
        "errors/bias": issued.spread(bias(series, "bias", mean, MEDIUM)) * recency,
        "errors/step_bias": bias(_by_step(block), "step_bias", error, MEDIUM) * recency,
        "errors/lasting": _lasting_shift(block, past) * recency,
        "panel/bias": _of_others(block, "bias", latest) * recency,
        "outcomes/last": last * recency,
        "outcomes/near_last": last.clip(-WEAK, WEAK) / WEAK * recency,  # a random walk's model departs little from it
        "outcomes/recent_level": above(issued.spread(past.recent_level)),
        "outcomes/level": WEAK * above(issued.spread(past.level)),
        "outcomes/long_run_level": WEAK * above(issued.spread(past.long_run_level)),
        "outcomes/change": in_units(issued.spread(past.change)),
        "season/bias": bias(phases, "phase_bias", mean, FAST / 2) * recency,
        "season/last": above(lagged.season),
        "season/last_three": above(lagged.three_seasons),
        "season/last_and_drift": above(lagged.season_and_drift),
        "season/long_and_drift": above(lagged.long_season_and_drift),
        "season/profile": WEAK * above(issued.spread(past.level) + past.profile),
        "season/year": WEAK * above(lagged.year),
        "season/year_dip": WEAK * in_units(lagged.year_dip),
        "calendar/annual_level": WEAK * issued.standardized(past.annual_level + past.profile, CLIP),
        "model/skew": ((issued.shape[0] + issued.shape[-1]) / 2).clip(-1, 1),
        "model/revision": _path_error(block) if block.corrector.feedback == "step" else _revision(block, past),
    }


def scale_features(
    block: Block, past: Past, units: Units, located: Features, location: np.ndarray, residual: np.ndarray
) -> Features:
    """What may tell how far the outcome will fall from its `location`, given each learned row's absolute `residual`."""
    learned = block.learned
    issued = block.issued
    series = block.streams("features").series
    size = np.minimum(residual, 2 * CLIP) - MEAN_SIZE
    mean = learned.group_means(size)
    latest = np.minimum(size[learned.last], CLIP) / learned.delay[learned.last]
    raw = np.minimum(residual[learned.last], FAR) * learned.unit[learned.last]
    log_unit = np.log(issued.unit)

    def log_size(stream: Stream, name: str, values: np.ndarray, rate: float, zeros: float = np.inf) -> np.ndarray:
        return smooth_log(stream.mean(name, values, rate, zeros=zeros).at.astype(np.float32))

    def log_ratio(sizes: np.ndarray) -> np.ndarray:
        return clipped((issued.spread(positive_log(sizes / MEAN_SIZE)) - log_unit).astype(np.float32))

    phases = Stream(block.state, series.prefix, *past.seasons.by_phase)
    year_parts = Stream(block.state, series.prefix, *past.by_time_of_year)
    return {
        **_annual_cycle(block, past),
        "errors/recent_size": issued.spread(log_size(series, "recent_size", mean, FAST)),
        "errors/size": issued.spread(log_size(series, "size", mean, MEDIUM)),
        "errors/step_size": log_size(_by_step(block), "step_size", size, MEDIUM),
        "errors/last_size": _by_row(block, series.mean("last_size", latest, 2 * FAST, zeros=np.inf).at) / issued.delay,
        "errors/raw_size": log_ratio(series.mean("raw_size", raw, FAST).at),
        "panel/size": smooth_log(_of_others(block, "size", size[learned.last])),
        "outcomes/recent_move": log_ratio(past.recent_move),
        "outcomes/move": log_ratio(past.move),
        "season/size": log_size(phases, "phase_size", mean, MEDIUM),
        "season/distance": WEAK * np.abs(located["season/last"]),
        "calendar/annual_size": log_size(
            year_parts, "annual_size", np.where(block.corrector.dated, mean, np.nan), SLOW, zeros=1 / MEDIUM
        ),
        "model/usual_width": clipped(units.log_usual),
        "model/shift_size": np.minimum(np.abs(location), CLIP),
    }


def mass_features(block: Block, past: Past, position: np.ndarray) -> Features:
    """What may tell whether the outcome will fall on its series' point mass, which is at `position`."""
    issued = block.issued
    share = issued.spread(past.mass.share)
    known = issued.spread(past.seen / (past.seen + 2))
    gap = np.fmin(issued.spread(past.mass.gap) * issued.per_unit, FAR)
    earlier = past.seasons.lagged.season
    below = special.ndtr(position)
    return {
        "constant/one": np.ones(len(issued), np.float32),
        "outcomes/recent_share": known * issued.spread(past.mass.recent_share),
        "outcomes/share": known * share,
        "season/share": known * np.where(np.isnan(past.mass.phase_share), share, past.mass.phase_share),
        "season/last_on_mass": known * np.where(np.isnan(earlier), share, earlier == issued.spread(past.mass.value)),
        "model/below_mass": below,
        "model/near_mass": special.ndtr(position + gap / 2) - below,
    }


def context_features(block: Block, past: Past, units: Units) -> Features:
    """What only trees can use: the step, the calendar, and where the forecast lies in its series' range."""
    issued = block.issued
    context = {
        "model/step": issued.step,
        "model/width": units.relative,
        "model/height": (issued.point - issued.spread(past.level)) / issued.spread(past.move),
        "outcomes/trend": _by_row(block, (past.recent_level - past.level) / past.move),
        "season/phase": past.seasons.phase,
    }
    if block.corrector.dated:
        local = issued.ds
        if zone := block.corrector.time_zone:
            local = pd.DatetimeIndex(local.view("M8[us]"), tz="UTC").tz_convert(zone).tz_localize(None).asi8
        days = local // DAY
        years = local / YEAR
        context["calendar/time_of_day"] = local / DAY - days
        context["calendar/weekday"] = (days + 3) % 7  # 1970 began on a Thursday
        context["calendar/time_of_year"] = years - np.floor(years)
    return context


def clipped(values: np.ndarray) -> np.ndarray:
    return values.clip(-CLIP, CLIP)


def smooth_log(excess: np.ndarray) -> np.ndarray:
    """Close to log(1 + excess / MEAN_SIZE), by its Padé approximant, and finite for a size of zero."""
    return excess / (MEAN_SIZE + excess / 2)


def _by_row(block: Block, by_origin: np.ndarray) -> np.ndarray:
    return block.issued.spread(by_origin.astype(np.float32))


def _by_step(block: Block) -> Stream:
    events = (rows.events.within(rows.step, block.corrector.steps) for rows in (block.learned, block.issued))
    return Stream(block.state, "features/series/", *events)


def _annual_cycle(block: Block, past: Past) -> Features:
    angle = 2 * np.pi * past.time / YEAR
    sine, cosine = _by_row(block, WEAK * block.corrector.dated * np.array([np.sin(angle), np.cos(angle)]))
    return {"constant/one": np.ones(len(block.issued), np.float32), "calendar/sine": sine, "calendar/cosine": cosine}


def _of_others(block: Block, name: str, values: np.ndarray) -> np.ndarray:
    """A moving mean over the whole pool of a value of each outcome. It is zero for a series that is alone."""
    learned = block.learned
    means = (1 - 1 / np.bincount(learned.group_time)) * learned.time_means(values)
    running = block.streams("features").pool.mean(name, means, 2 * FAST, zeros=np.inf)
    return running.at.astype(np.float32).take(block.issued.time)


def _lasting_shift(block: Block, past: Past) -> np.ndarray:
    """The least of the last errors, and of the last outcome's distance from the median, if all are far on one side.

    It is zero in ordinary times. So its coefficient has no past to outweigh, and is learned as soon as it pays.
    """
    learned = block.learned
    issued = block.issued
    series = block.streams("features").series
    errors = block.y - learned.point[learned.last]
    latest = []
    for lag in range(LASTING):
        errors, at = series.last(f"raw_error_{lag}", errors)
        latest.append(at)
    distance = issued.spread(past.last) - issued.point
    rise = np.minimum(issued.spread(np.min(latest, axis=0)), distance) * issued.per_unit
    fall = np.maximum(issued.spread(np.max(latest, axis=0)), distance) * issued.per_unit
    return np.where(rise > CLIP, rise, np.where(fall < -CLIP, fall, 0)).clip(-FAR, FAR).astype(np.float32)


def _revision(block: Block, past: Past) -> np.ndarray:
    """How far the model has moved since its last forecast of this target."""
    issued = block.issued
    slot = np.nan_to_num(issued.ds / past.seasons.spacing + 0.25, posinf=0, neginf=0).astype(np.int64) % AHEAD
    forecasts = Stream(block.state, "features/series/", issued.events.within(slot, AHEAD))
    point, ds = forecasts.last("forecast", np.array([issued.point, issued.ds])).before
    return np.where(ds == issued.ds, issued.standardized(point, CLIP), 0)


def _path_error(block: Block) -> np.ndarray:
    """With step feedback, the error of this forecast's previous step."""
    learned = block.learned
    issued = block.issued
    previous = issued.events.within(np.maximum(issued.step - 1, 0), block.corrector.steps)
    values = np.array([learned.spread(block.y) - learned.point, learned.cutoff])
    error, cutoff = _by_step(block)._replace(queries=previous).last("path_error", values).at
    return np.where(cutoff == issued.cutoff, error * issued.per_unit, 0).clip(-2 * CLIP, 2 * CLIP)
