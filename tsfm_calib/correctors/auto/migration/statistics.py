"""The running statistics of revision 2, under today's names. Then as now, a mean's last column is its count."""

import numpy as np

from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.features import CLIP, LASTING
from tsfm_calib.correctors.auto.migration import layout_2
from tsfm_calib.correctors.auto.migration.regressions import covariate_kinds
from tsfm_calib.correctors.auto.outcomes import positive_log
from tsfm_calib.correctors.auto.running import State
from tsfm_calib.correctors.auto.seasons import CANDIDATES, FIRST, LAST, MISFIT, SPACING
from tsfm_calib.correctors.base import grown

RENAMED = {
    "outcomes/series/count": "series/outcomes",
    "outcomes/series/last": "series/last",
    "outcomes/series/previous": "series/previous",
    "outcomes/series/log_change": "series/log_change",
    "outcomes/series/ring": "series/ring",
    "outcomes/series/lowest": "series/lowest",
    "outcomes/series/annual_level": "series/annual_level",
    "outcomes/series/mass": "series/mass",
    "outcomes/series/mass_gap": "series/mass_gap",
    "outcomes/series/phase_mass_share": "series/phase_mass",
    "features/series/unit": "series/width",
    "features/series/error": "series/next_bias",
    "features/series/step_bias": "series/step_bias",
    "features/series/phase_bias": "series/phase_bias",
    "features/series/last_size": "series/next_size",
    "features/series/step_size": "series/step_size",
    "features/series/phase_size": "series/phase_size",
    "features/series/annual_size": "series/annual_size",
    "features/pool/bias": "pool/bias",
    "evidence/pool/dependence": "pool/dependence",
    "examples/series/origins": "series/origins",
    "examples/steps/issued": "band/issued",
    "examples/pool/count": "pool/examples",
    "warm_up/steps/rows": "band/rows",
    "mass/pool/zeros": "pool/zeros",
    "experts/steps/noise": "band/noise",
    "experts/pool/evidence": "pool/tracked",
}
BY_FEEDBACK = {
    "origin": {"features/series/forecast": "series/ahead"},
    "step": {"features/series/path_error": "series/path_1"},
}
# An old array held means at several rates. These are the columns whose rate is nearest today's.
AT_NEAREST_RATE = {
    "outcomes/series/clean": ("series/level", [0]),
    "outcomes/series/recent_level": ("series/level", [1]),
    "outcomes/series/level": ("series/level", [2]),
    "outcomes/series/long_run_level": ("series/level", [3]),
    "outcomes/series/recent_move": ("series/move", [0]),
    "outcomes/series/move": ("series/move", [2]),
    "outcomes/series/profile": ("series/profile", [1]),
    "outcomes/series/below_mass": ("series/mass_share", [0]),
    "outcomes/series/recent_mass_share": ("series/mass_share", [2]),
    "outcomes/series/mass_share": ("series/mass_share", [4]),
    "features/series/raw_size": ("series/raw_size", [0]),
    "features/pool/size": ("pool/size", [0]),
    "evidence/series/error": ("series/fresh_bias", [0]),
    "evidence/series/bias": ("series/bias", [2]),
}
# Today's rate lies between two old ones. These are the weights of the old columns, as in the regressions' features.
BLENDED = {
    "features/series/recent_bias": ("series/bias", [0.5, 0.5, 0]),
    "features/series/bias": ("series/bias", [0, 0.2, 0.8]),
    "features/series/recent_size": ("series/size", [0.5, 0.5, 0]),
    "features/series/size": ("series/size", [0, 0.2, 0.8]),
}
# The old means of errors could follow a lasting shift beyond CLIP.
CUT = (
    "features/series/recent_bias",
    "features/series/bias",
    "features/series/step_bias",
    "features/series/phase_bias",
    "evidence/series/error",
    "evidence/series/bias",
)
OF_CATEGORY = ("pool/effect", "series/effect")
OF_NUMBER = ("pool/mean", "pool/variance", "series/mean", "series/variance", "series/slope")


def convert_statistics(auto: Auto, old: State) -> State:
    """An old array is missing if its stage never ran, and is short if series have come since it last did."""
    renamed = RENAMED | BY_FEEDBACK[auto.feedback]
    at_nearest_rate = dict(AT_NEAREST_RATE)
    for column, kind in enumerate(covariate_kinds(auto)):
        names = list(OF_CATEGORY)
        if not auto.exogenous[column].categorical:
            names += OF_NUMBER
            at_nearest_rate[f"{kind}/series/last"] = f"series/covariate_{column}_recent", [0, 1, 2]
            at_nearest_rate[f"{kind}/series/recent"] = f"series/covariate_{column}_recent", [3, 4, 5]
        renamed |= {f"{kind}/{name}": name.replace("/", f"/covariate_{column}_") for name in names}

    state = {new: old[name].copy() for new, name in renamed.items() if name in old}
    for new, (name, columns) in at_nearest_rate.items():
        if name in old:
            state[new] = old[name].take([*columns, -1], axis=-1)
    for new, (name, weights) in BLENDED.items():
        if name in old:
            state[new] = _counted((old[name][:, :-1] * weights).sum(axis=1), old[name][:, -1])
    for name in state.keys() & CUT:
        state[name][..., 0] = state[name][..., 0].clip(-CLIP, CLIP)
    for lag in range(LASTING):
        if f"series/error_{lag}" in old:  # it was standardized
            errors, counts = old[f"series/error_{lag}"].T
            state[f"features/series/raw_error_{lag}"] = _counted(errors * old["series/width"][:, 0], counts)
    if "series/clock" in old:
        state["outcomes/series/clock"] = _clocks(old["series/clock"])
        state |= _from_known_outcomes(old)
    return state


def _clocks(old: np.ndarray) -> np.ndarray:
    """A season that was no candidate starts as no better than chance."""
    clocks = np.zeros((len(old), MISFIT + len(CANDIDATES)))
    clocks[:, :MISFIT] = old[:, :MISFIT]
    for place, season in enumerate(CANDIDATES):
        if season in layout_2.SEASONS:
            clocks[:, MISFIT + place] = old[:, MISFIT + layout_2.SEASONS.index(season)]
    return clocks


def _from_known_outcomes(old: State) -> State:
    """What revision 2 did not follow, from the outcomes that it kept: those in the ring, the last, and the lowest."""
    clocks = old["series/clock"]
    age = (clocks[:, [LAST]] - np.arange(layout_2.RING)) % layout_2.RING
    is_current = (age <= clocks[:, [LAST]] - clocks[:, [FIRST]]) & (clocks[:, [SPACING]] > 0)
    ring = np.where(is_current, old["series/ring"], np.nan)
    outcomes = np.hstack([ring, *(_known(old[f"series/{name}"]) for name in ("last", "previous", "lowest"))])
    # The ring may span only days. The mean outcome at any time of year is no higher than the highest, either.
    annual = _known(grown(dict(old), "series/annual_level", len(clocks), 1, 2))[..., 0]
    highest = np.fmax.reduce(np.hstack([outcomes, annual]), axis=1)
    logs = positive_log(ring)
    positive = np.isfinite(logs).sum(axis=1)
    return {
        "outcomes/series/highest": _counted(highest, np.isfinite(highest)),
        "outcomes/series/fractions": (outcomes % 1 > 0).sum(axis=1, keepdims=True, dtype=float),
        "dormancy/series/log_size": _counted(np.nansum(logs, axis=1) / positive, positive),
        "dormancy/pool/zeros": np.array([[(outcomes == 0).sum()]], float),
    }


def _known(means: np.ndarray) -> np.ndarray:
    """(..., 1) the first of `means`, or NaN if it has had no value."""
    return np.where(means[..., -1:] > 0, means[..., :1], np.nan)


def _counted(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.column_stack([np.where(counts > 0, values, 0), counts])
