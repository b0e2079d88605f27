"""A group of series that share one corrector, and the forecasts that they are waiting on.

What the engine itself remembers of each series, so that no corrector has to.
"""

import copy
from typing import NamedTuple

import numpy as np

from tsfm_calib.calibration.pending import LogRows, Outcomes, blank_rows, merge, overwrite_outcomes
from tsfm_calib.calibration.schedule import count_steps, lay_ticks, ordered, share_outcomes, time_ranks
from tsfm_calib.calibration.settings import LogLayout, Settings
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows, grown
from tsfm_calib.jit import noalloc_kernel
from tsfm_calib.levels import normal_scores
from tsfm_calib.limits import MAX_HORIZON
from tsfm_calib.messages import InputError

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


@noalloc_kernel
def record_origins(history: History, series: np.ndarray, cutoff: np.ndarray) -> None:
    for i in range(len(series)):
        s = series[i]
        if cutoff[i] > history.cutoffs[s, (history.origins[s] - 1) % GRACE]:
            history.cutoffs[s, history.origins[s] % GRACE] = cutoff[i]
            history.origins[s] += 1


@noalloc_kernel
def prepare(
    history: History, tape: EventSchedule, infers_floor: bool, offsets: np.ndarray, median_offset: float
) -> None:
    """Play the tape ahead of the corrector, to give each row its floor and, where the model has none, a scale.

    `offsets` (Q,) is empty unless the log has one level alone. Then it holds the normal scores of the output's levels
    relative to that level, from which quantiles are made.
    """
    rows = tape.rows
    for t in range(len(tape.ticks)):
        for place in range(tape.ticks[t, 0], tape.ticks[t, 1]):
            _record_outcome(history, rows, tape.learn[place])
        for place in range(tape.ticks[t, 2], tape.ticks[t, 3]):
            i = tape.issue[place]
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


class Answer(NamedTuple):
    rows: Rows  # the pending rows and the new ones, as issued
    place: np.ndarray  # index into `rows` of each forecast sent, or -1 if it came too late to be calibrated
    matched: np.ndarray  # which of the separate outcomes found a forecast
    moved: np.ndarray  # index into `rows` of each row that was pending, or -1 if it was replaced
    kept: np.ndarray  # index into `rows` of each row that is pending now
    waiting: np.ndarray  # which of `rows` are not issued for good yet


class Pool:
    def __init__(self, corrector: Corrector, settings: Settings, layout: LogLayout) -> None:
        self.settings, self.layout = settings, layout
        self.corrector = copy.deepcopy(corrector)
        self.corrector.attach(
            np.array(layout.levels),
            given=layout.given,
            feedback=settings.feedback,
            dated=layout.dated,
            seed=settings.seed,
        )
        self.memory: dict[str, np.ndarray] = {}
        self.pending = blank_rows(self.nothing_sent(), self.corrector.memo_width, settings.bounds)
        self.waiting = np.zeros(0, bool)  # pending rows that are still to be issued: step feedback only

    @property
    def ids(self) -> list[str]:
        return self.corrector.ids

    @property
    def history(self) -> History:
        return History.within(self.memory, len(self.ids), self.corrector.steps)

    def nothing_sent(self) -> LogRows:
        keys, values = np.zeros((3, 0), np.int64), np.zeros((3, 0))
        widths = len(self.layout.levels), len(self.corrector.columns)
        return LogRows(*keys, *values, *(np.zeros((0, width)) for width in widths))

    def learned_until(self) -> np.ndarray:
        """(S,) the time of the latest outcome that may have shaped each series' next forecast."""
        own = self.history.learned_until
        return np.full_like(own, own.max(initial=NEVER)) if self.corrector.pooled else own

    def update(self, sent: LogRows, actuals: Outcomes, more: bool = False) -> Answer:
        """Take in forecasts and outcomes, and move time on to the latest new cutoff.

        If `more` are about to follow, the rows that are left waiting get no answer for now.
        """
        by_step = self.settings.feedback == "step"
        timely = (sent.ds - 1 if by_step else sent.cutoff) >= self.learned_until()[sent.series]
        rows, held, place = merge(self.pending, sent, timely, self.settings.bounds, self._model_columns())
        new, moved = held < 0, np.full(len(self.waiting), -1)
        moved[held[~new]] = np.flatnonzero(~new)
        waiting = np.append(self.waiting, True)[held]
        self._number_steps(rows, new)

        schedule = _EventOrder(rows, self.corrector.pooled, by_step)
        share_outcomes(schedule.by_target, rows.series, rows.ds, rows.y)
        if np.count_nonzero(new) < len(sent.y) or (moved < 0).any():  # rows sent again may bring their outcomes
            overwrite_outcomes(rows, Outcomes(sent.series, sent.ds, sent.y))
        matched = overwrite_outcomes(rows, actuals) | record_past(self.history, rows, actuals)

        now = np.full(len(self.ids), NEVER)
        np.maximum.at(now, schedule.clock[new], rows.cutoff[new])
        past, known = rows.ds <= now[schedule.clock], np.isfinite(rows.y)
        due = waiting & past if by_step else waiting
        self._play(schedule.tape(learn=past & known, issue=due))

        record_origins(self.history, rows.series, rows.cutoff)
        expired = ~known & (rows.ds <= self.history.cutoffs.min(axis=1)[rows.series])
        keep, waiting = np.flatnonzero(~(past & known | expired)), waiting & ~due
        self.pending, self.waiting = rows.take(keep), waiting[keep]

        if waiting.any() and not more:
            # A later piece may still add rows among these, so they are issued by a copy, and for good only then.
            copy.deepcopy(self)._play(schedule.tape(learn=known & ~past, issue=waiting))
            for field in ("issued", "calibrated", "memo"):
                getattr(self.pending, field)[:] = getattr(rows, field)[keep]
        return Answer(rows, place, matched, moved, keep, waiting)

    def standing(self) -> Rows:
        """The latest forecast of each target beyond its series' last cutoff."""
        rows = self.pending
        order = np.lexsort((rows.cutoff, rows.ds, rows.series))
        order = order[rows.ds[order] > self.history.cutoffs.max(axis=1)[rows.series[order]]]
        latest = np.ones(len(order), bool)
        latest[:-1] = (np.diff(rows.series[order]) != 0) | (np.diff(rows.ds[order]) != 0)
        return rows.take(order[latest])

    def release(self, series: int) -> None:
        """Forget the pending forecasts of a series that leaves."""
        keep = np.flatnonzero(self.pending.series != series)
        self.pending, self.waiting = self.pending.take(keep), self.waiting[keep]

    def _model_columns(self) -> slice:
        """The columns of `Rows.quantiles` that stay as the model gave them."""
        if self.corrector.has_spread:
            return slice(None)
        column = self.layout.levels.index(self.layout.given[0])
        return slice(column, column + 1)

    def _number_steps(self, rows: Rows, new: np.ndarray) -> None:
        count_steps(rows.series, rows.cutoff, rows.ds, new, rows.step, rows.delay)
        if self.settings.feedback == "step":
            rows.delay[:] = 1
        steps = int(rows.step.max(initial=0)) + 1
        if steps > MAX_HORIZON:
            raise InputError(
                f"Series {self.ids[rows.series[rows.step.argmax()]]} has {steps:,} rows with one cutoff, and the "
                f"longest horizon is {MAX_HORIZON:,}. Check that the cutoff column holds each forecast's origin."
            )
        self.corrector.steps = max(self.corrector.steps, steps)

    def _play(self, tape: EventSchedule) -> None:
        if len(tape.ticks) == 0:
            return
        offsets, median_offset = np.zeros(0), 0.0
        if not self.corrector.has_spread:
            median_offset = -float(normal_scores(self.layout.given)[0])
            offsets = normal_scores(self.layout.levels) + median_offset
        prepare(self.history, tape, self.settings.infers_floor, offsets, median_offset)
        self.corrector.run(tape)


class _EventOrder:
    """The orders in which rows, themselves ordered by (series, cutoff, ds), are learned and issued."""

    def __init__(self, rows: Rows, pooled: bool, by_step: bool) -> None:
        self.rows, self.clock = rows, np.zeros_like(rows.series) if pooled else rows.series
        self.seen = rows.ds - 1 if by_step else rows.cutoff
        in_order = np.arange(len(rows.y))
        (ds,), _ = time_ranks(rows.ds)
        self.by_target = ordered(in_order, ds) if pooled else ordered(in_order, rows.series, ds)
        if by_step:
            self.by_issue = self.by_target
        else:
            self.by_issue = ordered(in_order, time_ranks(rows.cutoff)[0][0]) if pooled else in_order

    def tape(self, learn: np.ndarray, issue: np.ndarray) -> EventSchedule:
        """The tape of the rows that two masks pick."""
        learn, issue = self.by_target[learn[self.by_target]], self.by_issue[issue[self.by_issue]]
        return EventSchedule(self.rows, learn, issue, lay_ticks(learn, issue, self.clock, self.rows.ds, self.seen))
