"""The weights that `explain` wrote into a log, found again when that log comes back as a user's table."""

import numpy as np
import pandas as pd

from tsfm_calib.core.tables import WEIGHT, ForecastLog

WEIGHED_ROWS = 5000  # the first, in which the models' weights must add up to one


def typed_log(frame: pd.DataFrame) -> ForecastLog:
    """A frame in the standard columns as a log that knows its weights.

    `calibrate` writes the user's columns, then the models' weights, `calibrated`, and the corrector's own weights. A
    user's column may have such a name too, as weight_kg does. So weights come as several, and models' add up to one.
    """
    names = list(frame.columns)
    mark = names.index("calibrated") if "calibrated" in names else len(names)
    earlier = _named_as_weights(frame, names[:mark])
    later = _named_as_weights(frame, names[mark:])
    return ForecastLog(frame, weights=_shares_of_one(frame, earlier), expert_weights=later if len(later) > 1 else ())


def _named_as_weights(frame: pd.DataFrame, names: list[str]) -> tuple[str, ...]:
    return tuple(name for name in names if name.startswith(WEIGHT) and frame[name].dtype.kind == "f")


def _shares_of_one(frame: pd.DataFrame, names: tuple[str, ...]) -> tuple[str, ...]:
    """The last two or more of the columns `names`, as many as add up to one."""
    for first in range(len(names) - 1):
        totals = frame.iloc[:WEIGHED_ROWS][list(names[first:])].dropna().sum(axis=1)
        if np.allclose(totals[totals > 0], 1, atol=1e-3):
            return names[first:]
    return ()
