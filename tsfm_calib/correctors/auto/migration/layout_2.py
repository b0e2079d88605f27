"""How revision 2 laid out its memos and features, which it stored without names. Nothing here may change.

Its state arrays were named for their first axis: `series/`, `band/` (step groups), `pending/` (examples) or `pool/`.
"""

import numpy as np

RING = 512  # outcomes that a series kept
AHEAD = 64  # targets of which it remembered the last forecast
EXPERTS = ("native", "half_scaled", "half_shifted", "corrected", "reshaped")
EXPLAINED = 7  # columns of the memo
SEASONS = (4, 7, 12, 24, 48, 52, 96, 288)  # tried on integer times

# The features of each regression, in their order. A colon gives the number of a feature's moving means.
FEATURES = {
    "location": (
        "constant/one calendar/sine calendar/cosine errors/bias:3 errors/fresh_bias:3 panel/bias outcomes/last "
        "outcomes/fast_level outcomes/slow_level outcomes/change errors/step_bias model/skew season/last "
        "season/last_and_drift season/last_three season/long season/long_and_drift season/bias model/revision:2 "
        "outcomes/long_run_level season/fast_profile season/slow_profile season/year season/year_and_drift "
        "season/year_dip season/date_dip calendar/annual_level errors/next_bias"
    ),
    "scale": (
        "constant/one calendar/sine calendar/cosine errors/size:3 errors/fresh_size:2 panel/size:2 outcomes/turbulence "
        "errors/raw_size:3 outcomes/move:3 model/usual_width:2 errors/step_size season/size season/distance "
        "model/shift_size model/revision_size calendar/annual_size season/year_dip_size season/date_dip_size "
        "errors/next_size"
    ),
    "mass": (
        "constant/one constant/known outcomes/on_mass:4 season/on_mass season/last_on_mass season/three_on_mass "
        "model/below_mass model/near_mass model/levels_on_mass"
    ),
}
OF_COVARIATE = {
    "location": "effect recent_effect value in_pool own_slope change:6",
    "scale": "size value in_pool distance change",
    "mass": "effect recent_effect value in_pool own_slope change:6",
}

# The context, which only the trees read: of all, of dated logs, of each covariate, and from earlier regressions.
CONTEXT = "model/step model/width model/height outcomes/trend outcomes/count season/phase"
CALENDAR = "calendar/time_of_day calendar/weekday calendar/time_of_year"
LOCATED = "outcomes/last outcomes/slow_level season/last season/last_three model/skew model/shift"
EARLIER = {"location": "", "scale": LOCATED, "mass": f"{LOCATED} errors/raw_size_1 outcomes/move_1 outcomes/move_2"}


def feature_names(regression: str, covariates: int) -> list[str]:
    """A covariate's features begin with its column's number. Revision 1 had the first 24 features."""
    own = _listed(OF_COVARIATE[regression])
    return _listed(FEATURES[regression]) + [f"{column}/{name}" for column in range(covariates) for name in own]


def context_names(regression: str, covariates: int, dated: bool) -> list[str]:
    calendar = CALENDAR.split() if dated else []
    recent = [f"{column}/recent" for column in range(covariates)]
    return [*CONTEXT.split(), *calendar, *recent, *EARLIER[regression].split()]


def memo_record(levels: int) -> np.dtype:
    singles = "location", "relative_width", "origin", "turbulence", "excess", "mass_position", "mass_probability"
    fields = [
        ("explained", np.float64, (EXPLAINED,)),
        ("example", np.int64),
        *((name, np.float32) for name in singles),
        ("corrected", np.float32, (levels,)),
    ]
    return np.dtype(fields, align=True)


def as_floats(memo: np.ndarray) -> np.ndarray:
    """From (N,) records to `Rows.memo`."""
    return memo.view(float).reshape(len(memo), memo.itemsize // np.dtype(float).itemsize)


def _listed(layout: str) -> list[str]:
    names = []
    for entry in layout.split():
        name, _, count = entry.partition(":")
        names += [f"{name}_{number}" for number in range(int(count))] if count else [name]
    return names
