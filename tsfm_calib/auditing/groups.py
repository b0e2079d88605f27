"""The ways in which coverage is broken down: each gives a group to every row, and a label to every group."""

import calendar
from itertools import pairwise

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.rows import Scored

Grouping = tuple[np.ndarray, pd.Index]

THIRD = 0.4307  # standard deviations from the mean that cut a normal into thirds
UNKNOWN = 3  # the label of rows with too little history to have a regime
MISSING = "(empty)"
NAMES = {
    "regime": ["calm", "middling", "turbulent"],
    "width": ["narrow", "usual", "wide"],
    "hour": [f"{hour:02}:00" for hour in range(24)],
    "weekday": list(calendar.day_abbr),
    "month": list(calendar.month_abbr),
}


def built_in_groups(rows: Scored, plan: AuditConfig, moving: np.ndarray, wide: np.ndarray) -> dict[str, Grouping]:
    """Groups that are known at the origin. Their labels are numbers, which `NAMES` names."""
    groups = {"step": (rows.step, pd.RangeIndex(rows.step.max(initial=0) + 1))}
    for name, scores in {"regime": moving, "width": wide}.items():
        third = (scores > -THIRD).astype(np.int64) + (scores > THIRD) + UNKNOWN * np.isnan(scores)
        groups[name] = third, pd.RangeIndex(UNKNOWN + 1)
    if plan.dated:
        times = plan.times(rows.clock.times)
        for name, phase in {"hour": times.hour, "weekday": times.day_of_week, "month": times.month}.items():
            groups[name] = phase.to_numpy(np.int64)[rows.target_time], pd.RangeIndex(len(NAMES[name]))
    return groups


def column_groups(column: pd.Series, edges: np.ndarray | None) -> Grouping:
    """Groups by a user's column: by bin if there are `edges`, else by value."""
    if edges is None:
        codes, values = pd.factorize(column)
        names = [f"{value:.12g}" if isinstance(value, float) else str(value) for value in values]
        merged, labels = pd.factorize(pd.Index([*names, MISSING], dtype=object))
        return merged[codes], labels
    numbers = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(numbers), len(edges) + 1, np.searchsorted(edges, numbers)), pd.RangeIndex(len(edges) + 2)


def bin_names(edges: np.ndarray) -> list[str]:
    inner = [f"{low:.6g} to {high:.6g}" for low, high in pairwise(edges)]
    return [f"up to {edges[0]:.6g}", *inner, f"over {edges[-1]:.6g}", MISSING]
