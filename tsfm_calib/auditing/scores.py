"""The figures that each row adds to a table, and the table that their sums make."""

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.rows import Scored
from tsfm_calib.auditing.statistics import coverage_table
from tsfm_calib.auditing.sums import GroupedSums


def row_scores(rows: Scored, plan: AuditConfig) -> np.ndarray:
    """(8, N): 1; missed; on a bound; missed below; finite; and if so the width, distance outside and pinball loss."""
    lower, upper = rows.bounds(plan.band)
    y, values = rows.y, np.zeros((8, len(rows.y)))
    values[:3], values[3] = rows.outcomes(plan.band), y < lower
    with np.errstate(invalid="ignore"):  # infinite bounds
        for level in plan.scored:
            error = y - rows.quantiles[level]
            values[7] += error * (level - (error < 0))
        values[7] /= len(plan.scored)
        if plan.band.two_sided:
            values[5], values[6] = upper - lower, np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    values[4] = finite = np.isfinite(values[7])
    values[5:, ~finite] = 0
    return values


def score_table(cells: GroupedSums, plan: AuditConfig) -> pd.DataFrame:
    """Coverage and scores of each group in a tally of `row_scores`."""
    n, misses, ties, below, finite, width, outside, pinball = cells.total(cells.sums).T
    scored = np.where(finite > 0, finite, np.nan)
    bounded = scored if plan.band.two_sided else np.nan
    scores = {
        "below": below / n,
        "above": (misses - below) / n,
        "on_bound": ties / n,
        "width": width / bounded,
        "interval_score": (width + 2 / plan.band.miss_rate * outside) / bounded,
        "pinball_loss": pinball / scored,
    }
    return coverage_table(cells, plan.band.miss_rate, **scores)
