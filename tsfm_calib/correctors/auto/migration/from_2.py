"""From revision 2 to revision 3. `statistics` and `regressions` have the tables of names; the rest is here.

What has no counterpart is dropped: each series' own offsets, the trackers of turbulence and streaks, the share of a
lasting shift, and the guard's sums by step group and by phase.
"""

import numpy as np

from tsfm_calib.core.levels import normal_scores
from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.blocks import LARGEST
from tsfm_calib.correctors.auto.examples import NUMBERS
from tsfm_calib.correctors.auto.experts import Prediction
from tsfm_calib.correctors.auto.features import CLIP
from tsfm_calib.correctors.auto.guard import Guard
from tsfm_calib.correctors.auto.losses import MOST_LOG
from tsfm_calib.correctors.auto.migration import layout_2
from tsfm_calib.correctors.auto.migration.regressions import convert_regression
from tsfm_calib.correctors.auto.migration.statistics import convert_statistics
from tsfm_calib.correctors.auto.running import State
from tsfm_calib.correctors.auto.tracking import interval_ends
from tsfm_calib.correctors.base import Rows, grown

TAILS, WIDTH = 2, 3  # places among the pool's trackers
LEAST_NOISE = 0.01  # of the experts' leads
# The old guard's sums: at their least, with the correction just off, with it just on, and with plenty to spare.
SERIES_GUARD = (-8, -7, -5, 0)
POOL_GUARD = (-3, -2, 0, 2)


def from_revision_2(auto: Auto, old: State, pending: Rows) -> tuple[State, np.ndarray]:
    """The new state, and the new memo of the `pending` rows."""
    state = convert_statistics(auto, old)
    old_memo = np.ascontiguousarray(pending.memo).view(layout_2.memo_record(len(auto.levels)))[:, 0]
    memo = _memo(auto, old_memo)
    if "band/lead" not in old:  # it has issued nothing for good
        return state, layout_2.as_floats(memo)

    # Of the old examples, those that are still pending, and their rows.
    _, examples, at = np.intersect1d(old["pending/number"], old_memo["example"], return_indices=True)
    for regression in auto.stages.regressions:
        if f"{regression.name}/gram" in old:
            state |= convert_regression(auto, regression, old, examples)
    if "pool/fits" in old:
        learned, next_fit = old["pool/fits"]
        state["trees/pool/rows"] = np.array([learned])
        state["trees/pool/next_fit"] = np.array([max(next_fit, auto.stages.location.boosting.first)], float)

    for name, lead in zip(layout_2.EXPERTS, old["band/lead"].T, strict=True):
        state[f"experts/steps/lead_{name}"] = lead[:, None].copy()
    state["tracking/steps/offsets"] = _offsets(auto, old)
    state |= _guard(auto.stages.guard, old)
    if auto.steering:
        state["steering/series/excess"] = old["series/excess"].copy()

    scale = old["pending/spread"][examples, 0].astype(float)
    memo["example"][at] = old_memo["example"][at]
    memo["stake"][at] /= scale.clip(auto.stages.guard.least_scale, 1)
    state[NUMBERS] = old["pending/number"][examples]
    state["examples/pending/stuck"] = np.zeros((len(examples), 1), np.float16)
    state["examples/pending/stands_for"] = old["pending/stands_for"][examples]
    state |= _examples(auto, old, pending.take(at), old_memo[at], scale)
    return state, layout_2.as_floats(memo)


def _memo(auto: Auto, old: np.ndarray) -> np.ndarray:
    """No row is an example yet, and none is dormant."""
    memo = np.zeros(len(old), auto.memo)
    for name in ("explained", "location", "mass_position"):
        memo[name] = old[name]
    memo["corrected"] = old["corrected"].clip(-LARGEST, LARGEST)
    memo["stake"] = np.fmin(old["relative_width"], 1)
    if auto.steering:  # the old quantiles were kept as steered
        low, high = interval_ends(auto.levels)
        memo["low"] = memo["corrected"][:, low] if auto.levels[low] < 0.5 else np.nan
        memo["high"] = memo["corrected"][:, high] if auto.levels[high] > 0.5 else np.nan
        memo["factor"] = 1
    return memo


def _shares(old: State) -> np.ndarray:
    """(experts, step groups) the experts' weights."""
    scores = (old["band/lead"] / np.sqrt(old["band/noise"] + LEAST_NOISE)).T
    weights = np.exp(scores - scores.max(axis=0))
    return weights / weights.sum(axis=0)


def _offsets(auto: Auto, old: State) -> np.ndarray:
    """(step groups, Q) the offsets that move a typical row as the old trackers did.

    That row has normal quantiles z, and its step group's mean scale s, of which the experts' mixture takes up m. It was
    at width x m x (z + offset + tails), and now is at m z + s x offset.
    """
    sums = old["scale/gram"]
    log_scale = np.nan_to_num(sums[:, 0, 0] / sums[:, 1, 0])  # the mean response, as the first feature is 1
    scale = np.exp(log_scale.clip(-MOST_LOG, MOST_LOG))
    native, half_scaled, half_shifted, corrected, reshaped = _shares(old)
    mixed = native + (half_scaled + half_shifted) * np.sqrt(scale) + (corrected + reshaped) * scale

    scores = normal_scores(auto.levels)
    tails = old["pool/trackers"][TAILS] * np.sign(scores) * (scores**2 - normal_scores([0.9]) ** 2).clip(0, 8)
    width = np.exp((old["band/width"] + old["pool/trackers"][WIDTH]).clip(-MOST_LOG, MOST_LOG))
    return (mixed / scale)[:, None] * (width[:, None] * (scores + old["band/offsets"] + tails) - scores)


def _guard(guard: Guard, old: State) -> State:
    """A series is as far from being switched off as it was, by its own sum or by the pool's."""
    marks = -guard.credit - guard.ramp - guard.slack, -guard.credit - guard.ramp, -guard.credit, 0
    own = np.interp(grown(dict(old), "series/guard", len(old["series/origins"]), 1), SERIES_GUARD, marks)
    sums = np.minimum(own, np.interp(old["pool/guard"], POOL_GUARD, marks))
    return {"guard/series/latest": sums, "guard/series/oldest": sums.copy()}


def _examples(auto: Auto, old: State, rows: Rows, memo: np.ndarray, scale: np.ndarray) -> State:
    """What the experts and the trackers keep of the pending examples: these `rows`, with their predicted `scale`."""

    def standardized(values: np.ndarray) -> np.ndarray:
        return ((values - rows.point) / rows.scale).clip(-LARGEST, LARGEST)

    prediction = Prediction.of(auto, standardized(rows.quantiles.T), memo["location"], scale)
    quantiles = {name: expert(prediction) for name, expert in auto.stages.experts.experts.items()}
    shares = _shares(old).take(np.frexp(rows.step)[1], axis=1, mode="clip")
    mixture = sum(share * quantiles[name] for name, share in zip(layout_2.EXPERTS, shares, strict=True))
    lower = np.fmax(standardized(rows.lower), memo["mass_position"])
    on_mass = auto.levels[:, None] < memo["mass_probability"]
    free = (lower < mixture) & (mixture < standardized(rows.upper)) & rows.calibrated & ~on_mass
    tables = {
        **{f"experts/pending/{name}": values for name, values in quantiles.items()},
        "experts/pending/relative_unit": memo["relative_width"][None].clip(0, CLIP),
        "tracking/pending/quantiles": np.where(free, mixture, np.nan),
        "tracking/pending/scale": scale[None],
    }
    return {name: np.ascontiguousarray(table.clip(-LARGEST, LARGEST).T, np.float16) for name, table in tables.items()}
