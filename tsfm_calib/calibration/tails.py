"""Which levels beyond the model's own the outcomes so far cannot vouch for.

Such a quantile starts as a normal tail, and only outcomes that fall beyond it can show that to be wrong. At the level
0.995, one in 200 does.
"""

import math

import numpy as np

from tsfm_calib.calibration.pool import Pool
from tsfm_calib.calibration.settings import LogLayout
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.levels import DIGITS, level_name
from tsfm_calib.core.messages import Kind, abbreviate, note

FEWEST_BEYOND = 10  # outcomes that are due beyond a level. So many pin its miss rate down to a third, as 1 / sqrt(10)


def independent_outcomes(pool: Pool, corrected: np.ndarray) -> list[int]:
    """The most independent outcomes that the quantiles of the `corrected` (S,) series rest on.

    That is one number if the pool's series learn together, and else one for each. The steps of a forecast share their
    luck, so an origin counts once; and less if even its first step overlaps those of other origins. Only `auto`
    measures how far series move together, and its count stands where that is lower.
    """
    if not corrected.any():
        return []
    history = pool.history
    still_open = np.count_nonzero(history.cutoffs >= history.learned_until[:, None], axis=1)
    matured = history.origins - still_open
    overlap = pool.pending.delay.min() if len(pool.pending.delay) else 1
    if not pool.corrector.pooled:
        return (matured[corrected] // overlap).tolist()
    return [round(min(matured.sum() // overlap, pool.corrector._independent_outcomes()))]


def tell_unproven_levels(layout: LogLayout, outcomes: list[int], *, pooled: bool) -> None:
    """One note for a whole update, from the `independent_outcomes` of all its pools."""
    if not outcomes:
        return
    # A pool that opens later starts from what an earlier one has learned.
    have = np.array([sum(outcomes)] if pooled else outcomes)
    beyond = [level for level in layout.levels if not layout.given[0] <= level <= layout.given[-1]]
    needed = {level: _needed(level) for level in beyond if _needed(level) > have.min()}
    if not needed:
        return
    most = max(needed.values())
    short = have[have < most]
    where = "" if len(short) == len(have) else f" in {len(short):,} of {len(have):,} series"
    each = " a series" if len(have) > 1 else ""
    outermost = " for the outermost" if len(set(needed.values())) > 1 else ""
    levels = f"{'level' if len(needed) == 1 else 'levels'} {abbreviate(map(level_name, needed), 8)}"
    note(
        f"The outcomes so far cannot vouch for the {levels}{where}, which the model does not give: extremes may be "
        f"more frequent than stated. It would take about {counted(most, 'independent outcome')}{each}{outermost}, and "
        f"there are at most {short.max():,}.",
        kind=Kind.UNPROVEN_LEVELS,
    )


def _needed(level: float) -> int:
    return math.ceil(FEWEST_BEYOND / round(min(level, 1 - level), DIGITS))
