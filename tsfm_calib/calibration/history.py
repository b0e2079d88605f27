"""What the engine itself remembers of each series, so that no corrector has to, and when it forgets one."""

from typing import Any, NamedTuple

import numpy as np

from tsfm_calib.calibration.schedule import NEVER, Outcomes
from tsfm_calib.correctors.base import EventSchedule, Rows, grown
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

LONG_HISTORY = 30  # outcomes, none of them negative, after which a series is floored at zero
GRACE = 32  # origins for which a forecast waits for a late outcome
ERROR_RATE = 0.02
LEAST_SCALE = 0.05  # as a share of the typical error: keeps standardized errors finite
MEAN_TO_SIGMA = float(np.sqrt(np.pi / 2))
SILENT_DAYS = 32  # on which others must have been forecast, before a series retires
LONGEST_PATIENCE = 400  # periods


class History(NamedTuple):
    typical_error: np.ndarray  # (S, H) moving mean of the absolute errors that are not zero
    errors_seen: np.ndarray  # (S, H)
    never_negative: np.ndarray  # (S,) number of outcomes, or -1 once one was negative
    learned_until: np.ndarray  # (S,) time of the latest outcome learned
    origins: np.ndarray  # (S,) number of origins
    cutoffs: np.ndarray  # (S, GRACE) ring of the latest ones
    last_target: np.ndarray  # (S,) the latest time that has been forecast
    sent_at: np.ndarray  # (S,) `Activity.total` when it was last sent
    published_from: np.ndarray  # (S,) its forecasts with earlier cutoffs were a backtest

    @classmethod
    def within(cls, state: dict[str, np.ndarray], series: int, steps: int) -> "History":
        """The arrays in `state`, made or grown for so many series and steps."""
        if len(state) == len(cls._fields) and state["typical_error"].shape == (series, steps):
            return cls(**state)
        return cls(
            grown(state, "typical_error", series, steps),
            grown(state, "errors_seen", series, steps),
            grown(state, "never_negative", series, dtype=np.int64),
            grown(state, "learned_until", series, fill=NEVER, dtype=np.int64),
            grown(state, "origins", series, dtype=np.int64),
            grown(state, "cutoffs", series, GRACE, fill=NEVER, dtype=np.int64),
            grown(state, "last_target", series, fill=NEVER, dtype=np.int64),
            grown(state, "sent_at", series, dtype=np.int64),
            grown(state, "published_from", series, fill=NEVER, dtype=np.int64),
        )

    def last_cutoffs(self, back: int = 0) -> np.ndarray:
        """(S,) each series' latest origin, or the one so far `back` before it."""
        return self.cutoffs[np.arange(len(self.origins)), (self.origins - 1 - back) % GRACE]

    def forget_origins(self, series: int, after: int) -> None:
        later = self.cutoffs[series] > after
        self.origins[series] -= later.sum()
        self.cutoffs[series, later] = NEVER


class Activity(NamedTuple):
    """The latest days on which any series had an origin. With integer times, each time counts as a day.

    A series retires when, since its last target, the panel has been active on 32 days, and as many of the series' own
    periods between origins have passed as it has had origins, from 32 to 400. One with a single origin has shown no
    period: its horizon stands in, and the panel must have been active on 400 days.
    """

    days: np.ndarray = np.full(LONGEST_PATIENCE, NEVER)  # rising
    total: int = 0  # of all such days ever
    ticks_a_day: int = 1

    def including(self, cutoffs: np.ndarray, ticks_a_day: int) -> "Activity":
        days = np.setdiff1d(cutoffs // ticks_a_day, self.days)
        return Activity(np.sort(np.append(self.days, days)), self.total + len(days), ticks_a_day)

    def latest(self) -> "Activity":
        """With no more days than the rule needs from here on."""
        return self._replace(days=self.days[-LONGEST_PATIENCE:])

    def days_between(self, start: Any, end: Any) -> Any:
        first, last = (np.searchsorted(self.days, time // self.ticks_a_day, side="right") for time in (start, end))
        return last - first

    def retires(self, origins: Any, before_last: Any, last: Any, last_target: Any, now: Any) -> Any:
        """Whether series with so many `origins`, and these last two, have been silent for too long by `now`."""
        period = np.where(before_last == NEVER, last_target - last, last - before_last).astype(float)
        patient = now - last_target < np.clip(origins, SILENT_DAYS, LONGEST_PATIENCE) * period
        return ~patient & (self.days_between(last_target, now) >= np.where(origins > 1, SILENT_DAYS, LONGEST_PATIENCE))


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
def record_origins(series: np.ndarray, cutoff: np.ndarray, ds: np.ndarray, history: History) -> None:
    for i in range(len(series)):
        s = series[i]
        history.last_target[s] = max(history.last_target[s], ds[i])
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
    if history.never_negative[s] >= 0:
        count = history.never_negative[s] + (rows.ds[i] > history.learned_until[s])
        history.never_negative[s] = -1 if rows.y[i] < 0 else count
    history.learned_until[s] = max(history.learned_until[s], rows.ds[i])
    if error > 0:
        history.errors_seen[s, step] += 1
        seen, typical = history.errors_seen[s, step], history.typical_error[s, step]
        rate, usual = max(1 / seen, ERROR_RATE), max(typical, rows.scale[i])
        if usual > 0:
            error = min(error, usual * max(1 / rate, 10.0))  # in the long run, one wild outcome at most doubles it
        if seen == 2 and typical > 1000 * error:  # the first was wild, and had nothing to be held against
            typical = error
        history.typical_error[s, step] = typical + rate * (error - typical)
