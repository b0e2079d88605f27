"""What the engine itself remembers of each series, so that no corrector has to."""

from typing import NamedTuple

import numpy as np

from tsfm_calib.calibration.schedule import Outcomes
from tsfm_calib.correctors.base import EventSchedule, Rows, grown
from tsfm_calib.jit import noalloc_kernel, tiered_kernel

NEVER = np.iinfo(np.int64).min
LONG_HISTORY = 30  # outcomes, none of them negative, after which a series is floored at zero
GRACE = 32  # origins for which a forecast waits for a late outcome
ERROR_RATE = 0.02
LEAST_SCALE = 0.05  # as a share of the typical error: keeps standardized errors finite
MEAN_TO_SIGMA = float(np.sqrt(np.pi / 2))


class History(NamedTuple):
    typical_error: np.ndarray  # (S, H) moving mean of the absolute errors that are not zero
    errors_seen: np.ndarray  # (S, H)
    never_negative: np.ndarray  # (S,) number of outcomes, or -1 once one was negative
    learned_until: np.ndarray  # (S,) time of the latest outcome learned
    origins: np.ndarray  # (S,) number of origins
    cutoffs: np.ndarray  # (S, GRACE) ring of the latest ones

    @classmethod
    def within(cls, state: dict[str, np.ndarray], series: int, steps: int) -> "History":
        return cls(
            grown(state, "typical_error", series, steps),
            grown(state, "errors_seen", series, steps),
            grown(state, "never_negative", series, dtype=np.int64),
            grown(state, "learned_until", series, fill=NEVER, dtype=np.int64),
            grown(state, "origins", series, dtype=np.int64),
            grown(state, "cutoffs", series, GRACE, fill=NEVER, dtype=np.int64),
        )


def record_past(history: History, rows: Rows, actuals: Outcomes) -> np.ndarray:
    """Let the outcomes before a new series' first cutoff count towards its floor. Returns which did."""
    if len(actuals.y) == 0:
        return np.zeros(0, bool)
    first = np.full(len(history.origins), NEVER)
    series, starts = np.unique(rows.series, return_index=True)
    first[series] = np.where(history.origins[series] == 0, rows.cutoff[starts], NEVER)
    past = (actuals.ds <= first[actuals.series]) & np.isfinite(actuals.y)
    np.add.at(history.never_negative, actuals.series[past], 1)
    history.never_negative[actuals.series[past & (actuals.y < 0)]] = -1
    return past


@tiered_kernel
@noalloc_kernel
def record_origins(series: np.ndarray, cutoff: np.ndarray, history: History) -> None:
    for i in range(len(series)):
        s = series[i]
        if cutoff[i] > history.cutoffs[s, (history.origins[s] - 1) % GRACE]:
            history.cutoffs[s, history.origins[s] % GRACE] = cutoff[i]
            history.origins[s] += 1


@tiered_kernel
@noalloc_kernel
def prepare(
    schedule: EventSchedule, history: History, infers_floor: bool, offsets: np.ndarray, median_offset: float
) -> None:
    """Replay the schedule ahead of the corrector, to give each row its floor and, where the model has none, a scale.

    `offsets` (Q,) is empty unless the log has one level alone. Then it holds the normal scores of the output's levels
    relative to that level, from which quantiles are made.
    """
    rows = schedule.rows
    for t in range(len(schedule.ticks)):
        for place in range(schedule.ticks[t, 0], schedule.ticks[t, 1]):
            _record_outcome(history, rows, schedule.learn[place])
        for place in range(schedule.ticks[t, 2], schedule.ticks[t, 3]):
            i = schedule.issue[place]
            s, step = rows.series[i], rows.step[i]
            if infers_floor and history.never_negative[s] >= LONG_HISTORY:
                rows.lower[i] = 0.0
            while step > 0 and history.errors_seen[s, step] == 0:
                step -= 1
            typical = MEAN_TO_SIGMA * history.typical_error[s, step]
            rows.scale[i] = max(rows.scale[i], LEAST_SCALE * typical) if rows.scale[i] > 0 else typical
            for k in range(len(offsets)):
                rows.quantiles[i, k] += rows.scale[i] * offsets[k]
            rows.point[i] += rows.scale[i] * median_offset


@noalloc_kernel
def _record_outcome(history: History, rows: Rows, i: int) -> None:
    s, step, error = rows.series[i], rows.step[i], abs(rows.y[i] - rows.point[i])
    if rows.y[i] < 0:
        history.never_negative[s] = -1
    if rows.ds[i] > history.learned_until[s]:
        history.learned_until[s] = rows.ds[i]
        history.never_negative[s] += history.never_negative[s] >= 0
    if error > 0:
        history.errors_seen[s, step] += 1
        seen, typical = history.errors_seen[s, step], history.typical_error[s, step]
        if seen > 3:
            error = min(error, typical / ERROR_RATE)  # one wild outcome at most doubles it
        history.typical_error[s, step] += max(1 / seen, ERROR_RATE) * (error - typical)
