"""Coverage through time, pooled over series."""

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.null_ranges import coverage_range
from tsfm_calib.auditing.sums import GroupedSums

WORST_PERIODS = 5


def rolling_coverage(cells: GroupedSums, plan: AuditConfig, inflation: float) -> tuple[pd.DataFrame, int]:
    """Coverage in each window of consecutive target times, with its chance range; and the window's length.

    A log that is shorter than two of the plan's windows gets one a quarter of its own length.
    """
    times = len(cells.first)
    window = plan.window if times >= 2 * plan.window else max(times // 4, 1)
    running = np.vstack([[0, 0], cells.sums.cumsum(axis=0)])
    n, misses = (running[window:] - running[:-window]).T
    sizes, which = np.unique(n, return_inverse=True)
    low, high = coverage_range(plan.band.nominal, sizes / inflation)
    columns = {"start": plan.times(cells.first[: len(n)]), "end": plan.times(cells.reach[window - 1 :])}
    columns |= {"n": n.astype(np.int64), "coverage": 1 - misses / n, "chance_low": low[which]}
    return pd.DataFrame(columns | {"chance_high": high[which]}), window


def worst_periods(rolling: pd.DataFrame, window: int, nominal: float) -> pd.DataFrame:
    """The windows furthest below nominal coverage that share no time."""
    coverage = rolling["coverage"].to_numpy(copy=True)
    chosen: list[int] = []
    while len(chosen) < WORST_PERIODS and coverage.min() < nominal - 1e-9:
        worst = int(coverage.argmin())
        chosen.append(worst)
        coverage[max(worst - window + 1, 0) : worst + window] = np.inf
    return rolling.iloc[chosen].reset_index(drop=True)
