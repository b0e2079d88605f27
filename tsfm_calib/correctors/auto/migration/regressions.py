"""The regressions of revision 2, in today's features.

Today's features x are close to combinations A u of the old ones. So their sums are X'WX = A U'WU A' and X'Wr = A U'Wr,
and the fit from those is the one that today's features would have had. A feature that is not listed starts at zero.
"""

import numpy as np

from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.blocks import LARGEST
from tsfm_calib.correctors.auto.covariates import COVARIATE
from tsfm_calib.correctors.auto.features import WEAK
from tsfm_calib.correctors.auto.migration import layout_2
from tsfm_calib.correctors.auto.regression import TREES, OnlineRegression
from tsfm_calib.correctors.auto.running import State
from tsfm_calib.correctors.auto.trees import Sample

Sources = dict[str, dict[str, float]]  # for each of today's features, a factor on each old one that it is made of

LOG = 1.1  # today's approximate log of a size, over the old one
LEAST_CURVATURE = 3.0  # that the trees' share started from


def _unchanged(names: str) -> Sources:
    return {name: {name: 1} for name in names.split()}


ANNUAL_CYCLE: Sources = {
    "constant/one": {"constant/one": 1},
    "calendar/sine": {"calendar/sine": WEAK / 0.3},
    "calendar/cosine": {"calendar/cosine": WEAK / 0.3},
}
FEATURES: dict[str, Sources] = {
    "location": {
        **ANNUAL_CYCLE,
        **_unchanged("errors/step_bias panel/bias outcomes/last outcomes/change model/skew season/bias season/last"),
        **_unchanged("season/last_three season/last_and_drift season/long_and_drift"),
        "errors/last": {"errors/next_bias": 1},
        # A moving mean is close to a blend of those at the rates either side of its own.
        "errors/recent_bias": {"errors/bias_0": 0.5, "errors/bias_1": 0.5},
        "errors/bias": {"errors/bias_1": 0.2, "errors/bias_2": 0.8},
        "outcomes/recent_level": {"outcomes/fast_level": 1},
        "outcomes/level": {"outcomes/slow_level": WEAK / 0.5},
        "outcomes/long_run_level": {"outcomes/long_run_level": WEAK / 0.3},
        "season/profile": {"season/slow_profile": WEAK / 0.5},
        "season/year": {"season/year": WEAK / 0.3},
        "season/year_dip": {"season/year_dip": WEAK / 0.3},
        "calendar/annual_level": {"calendar/annual_level": WEAK / 0.5},
        "model/revision": {"model/revision_0": 1},
    },
    "scale": {
        **ANNUAL_CYCLE,
        "errors/recent_size": {"errors/size_0": 0.5 * LOG, "errors/size_1": 0.5 * LOG},
        "errors/size": {"errors/size_1": 0.2 * LOG, "errors/size_2": 0.8 * LOG},
        "errors/step_size": {"errors/step_size": LOG},
        "errors/last_size": {"errors/next_size": 1},
        "errors/raw_size": {"errors/raw_size_0": 1},
        "panel/size": {"panel/size_0": LOG},
        "outcomes/recent_move": {"outcomes/move_0": 1},
        "outcomes/move": {"outcomes/move_2": 1},
        "season/size": {"season/size": LOG},
        "season/distance": {"season/distance": WEAK / 0.3},
        "calendar/annual_size": {"calendar/annual_size": LOG},
        "model/usual_width": {"model/usual_width_1": 1},
        "model/shift_size": {"model/shift_size": 1},
    },
    "mass": {
        **_unchanged("constant/one season/last_on_mass model/below_mass model/near_mass"),
        "outcomes/recent_share": {"outcomes/on_mass_1": 1},
        "outcomes/share": {"outcomes/on_mass_3": 1},
        "season/share": {"season/on_mass": 1},
    },
}
COVARIATE_EFFECTS: Sources = {
    **_unchanged("effect value in_pool own_slope"),
    "last_effect": {"recent_effect": 1},
    "last_change": {"change_0": 1},
    "last_rise": {"change_1": 1},
    "last_fall": {"change_2": 1},
    "recent_change": {"change_3": 1},
    "recent_rise": {"change_4": 1},
    "recent_fall": {"change_5": 1},
}
OF_COVARIATE: dict[str, Sources] = {
    "location": COVARIATE_EFFECTS,
    "scale": {
        "size": {"size": LOG},
        "value": {"value": WEAK / 0.5},
        "in_pool": {"in_pool": WEAK / 0.5},
        "distance": {"distance": WEAK / 0.5},
        "change": {"change": 1},
    },
    "mass": COVARIATE_EFFECTS,
}
CONTEXT: Sources = {
    **_unchanged("model/width model/height outcomes/trend"),
    **_unchanged(layout_2.CALENDAR),
    **_unchanged("outcomes/last season/last model/skew model/shift"),
    "model/step": {"model/step": 8},
    "season/phase": {"season/phase": 8},
}
COVARIATE_CONTEXT: Sources = {"last": {"recent": 1}}


def covariate_kinds(auto: Auto) -> list[str]:
    """Today's name for each column of covariates."""
    return [COVARIATE + covariate.name.replace("/", " or ") for covariate in auto.exogenous]


def convert_regression(auto: Auto, regression: OnlineRegression, old: State, examples: np.ndarray) -> State:
    """Its arrays, with the rows of those `examples` (K,) among the old ones that are still pending."""
    name = regression.name
    kinds = covariate_kinds(auto)
    old_features = layout_2.feature_names(name, len(kinds))
    old_context = layout_2.context_names(name, len(kinds), auto.dated)
    features = FEATURES[name] | _by_covariate(OF_COVARIATE[name], kinds)
    context = CONTEXT | _by_covariate(COVARIATE_CONTEXT, kinds)
    context = {new: sources for new, sources in context.items() if sources.keys() <= set(old_context)}
    combination = _combination({TREES: {}} | features | context, old_features + old_context)

    def converted(x: np.ndarray) -> np.ndarray:
        """From (K, the first old features) to (K, today's)."""
        return (x.astype(float) @ combination[:, : x.shape[1]].T).clip(-LARGEST, LARGEST)

    state: State = {}
    regression.rename(state, [TREES, *features], list(context))
    state |= _sums(regression, old, combination[: 1 + len(features)])
    state[f"{name}/pool/targets"] = old["pool/targets"].copy()
    state[f"{name}/pool/fitted_at"] = old["pool/targets"].flatten()
    regression.solve(state)

    if f"{name}/sample" in old:
        filled = old[f"{name}/priority"] > 0
        values = old[f"{name}/sample"][filled]
        sample = Sample(converted(values[:, 2:]), response=values[:, 1], step_group=values[:, 0])
        regression.boosting.remember(state, name, sample, old[f"{name}/target"][filled])
    if f"{name}/leaf" in old:
        regression.fit_trees(state)

    pending = converted(old[f"pending/{name}"][examples])
    if f"pending/{name}_parts" in old:
        pending[:, 0] = regression.boosting.weight * old[f"pending/{name}_parts"][examples, 1]
    return state | {f"{name}/pending/x": pending.astype(np.float16)}


def _by_covariate(sources: Sources, kinds: list[str]) -> Sources:
    return {
        f"{kind}/{new}": {f"{column}/{name}": factor for name, factor in factors.items()}
        for column, kind in enumerate(kinds)
        for new, factors in sources.items()
    }


def _combination(sources: Sources, old_names: list[str]) -> np.ndarray:
    """A, (today's features, the old ones)."""
    places = {name: place for place, name in enumerate(old_names)}
    combination = np.zeros((len(sources), len(old_names)))
    for row, factors in zip(combination, sources.values(), strict=True):
        row[[places[name] for name in factors]] = list(factors.values())
    return combination


def _sums(regression: OnlineRegression, old: State, combination: np.ndarray) -> State:
    """X'WX and X'Wr of each step group. The trees are the first feature."""
    name = regression.name
    sums = old[f"{name}/gram"]  # (step groups, 1 + F, F): r'WU, then U'WU
    combination = combination[:, : sums.shape[2]]
    gram = combination @ sums[:, 1:] @ combination.T
    moments = sums[:, 0] @ combination.T

    # New trees take the place of the old ones, with the share that those had earned, and as much evidence for it.
    slope, curvature = old.get(f"{name}/tree_share", np.zeros((1, 2)))[0]
    if curvature > 0:
        share = np.clip(slope / (curvature + LEAST_CURVATURE), 0, 1)
        of_constant = sums[:, 1, 0]
        gram[:, 0, 0] = regression.boosting.weight**2 * curvature * of_constant / of_constant.sum()
        moments[:, 0] = gram[:, 0, 0] * share / regression.boosting.weight
    return {f"{name}/steps/gram": gram, f"{name}/steps/moments": moments}
