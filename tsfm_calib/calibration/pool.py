"""A group of series that share one corrector, and the forecasts that await their outcomes."""

import copy
from typing import NamedTuple

import numpy as np

from tsfm_calib.calibration.history import (
    NEVER,
    History,
    prepare,
    record_origins,
    record_past,
)
from tsfm_calib.calibration.schedule import (
    EventOrder,
    LogRows,
    Outcomes,
    blank_rows,
    count_steps,
    merge,
    overwrite_outcomes,
    share_outcomes,
)
from tsfm_calib.calibration.settings import LogLayout, Settings
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows
from tsfm_calib.levels import normal_scores
from tsfm_calib.limits import MAX_HORIZON
from tsfm_calib.messages import InputError


class Issued(NamedTuple):
    rows: Rows  # the pending rows and the new ones, as issued
    place: np.ndarray  # index into `rows` of each forecast sent, or -1 if it came too late to be calibrated
    matched: np.ndarray  # which of the separate outcomes found a forecast
    moved: np.ndarray  # index into `rows` of each row that was pending, or -1 if it was replaced
    kept: np.ndarray  # index into `rows` of each row that is pending now
    waiting: np.ndarray  # which of `rows` are not issued for good yet


class Pool:
    """Series that share one copy of the corrector. A series is known by its position in `ids`."""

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
        self.members: dict[str, int] = {}  # the position of each series that has not left
        self.memory: dict[str, np.ndarray] = {}
        self.pending = blank_rows(self.nothing_sent(), self.corrector.memo_width, settings.bounds)
        self.waiting = np.zeros(0, bool)  # pending rows that are still to be issued: step feedback only

    @property
    def ids(self) -> list[str]:
        return self.corrector.ids

    @property
    def history(self) -> History:
        return History.within(self.memory, len(self.ids), self.corrector.steps)

    def admit(self, ids: list[str]) -> np.ndarray:
        """The position of each of `ids`. Those that are not members are added, in this order."""
        for name in ids:
            if name not in self.members:
                self.members[name] = len(self.ids)
                self.ids.append(name)
        return np.array([self.members[name] for name in ids], np.int64)

    def nothing_sent(self) -> LogRows:
        keys, values = np.zeros((3, 0), np.int64), np.zeros((3, 0))
        widths = len(self.layout.levels), len(self.corrector.columns)
        return LogRows(*keys, *values, *(np.zeros((0, width)) for width in widths))

    def learned_until(self) -> np.ndarray:
        """(S,) the time of the latest outcome that may have shaped each series' next forecast."""
        own = self.history.learned_until
        return np.full_like(own, own.max(initial=NEVER)) if self.corrector.pooled else own

    def update(self, sent: LogRows, actuals: Outcomes, more: bool = False) -> Issued:
        """Take in forecasts and outcomes, and move time on to the latest new cutoff.

        If `more` are about to follow, the rows that are left waiting are not issued for now.
        """
        by_step = self.settings.feedback == "step"
        timely = (sent.ds - 1 if by_step else sent.cutoff) >= self.learned_until()[sent.series]
        rows, source, place = merge(self.pending, sent, timely, self.settings.bounds, self._model_columns())
        new, moved = source < 0, np.full(len(self.waiting), -1)
        moved[source[~new]] = np.flatnonzero(~new)
        waiting = np.append(self.waiting, True)[source]
        self._number_steps(rows, new)

        order = EventOrder(rows, self.corrector.pooled, by_step)
        share_outcomes(order.by_target, rows.series, rows.ds, rows.y)
        if np.count_nonzero(new) < len(sent.y) or (moved < 0).any():  # rows sent again may bring their outcomes
            overwrite_outcomes(rows, Outcomes(sent.series, sent.ds, sent.y))
        matched = overwrite_outcomes(rows, actuals) | record_past(self.history, rows, actuals)

        now = np.full(len(self.ids), NEVER)
        np.maximum.at(now, order.clock[new], rows.cutoff[new])
        past, known = rows.ds <= now[order.clock], np.isfinite(rows.y)
        due = waiting & past if by_step else waiting
        self._replay(order.schedule(learn=past & known, issue=due))

        record_origins(rows.series, rows.cutoff, self.history)
        expired = ~known & (rows.ds <= self.history.cutoffs.min(axis=1)[rows.series])
        keep, waiting = np.flatnonzero(~(past & known | expired)), waiting & ~due
        self.pending, self.waiting = rows.take(keep), waiting[keep]

        if waiting.any() and not more:
            # A later piece may still add rows among these, so they are issued by a copy, and for good only then.
            copy.deepcopy(self)._replay(order.schedule(learn=known & ~past, issue=waiting))
            for field in ("issued", "calibrated", "memo"):
                getattr(self.pending, field)[:] = getattr(rows, field)[keep]
        return Issued(rows, place, matched, moved, keep, waiting)

    def standing(self) -> Rows:
        """The latest forecast of each target beyond its series' last cutoff."""
        rows = self.pending
        order = np.lexsort((rows.cutoff, rows.ds, rows.series))
        order = order[rows.ds[order] > self.history.cutoffs.max(axis=1)[rows.series[order]]]
        latest = np.ones(len(order), bool)
        latest[:-1] = (np.diff(rows.series[order]) != 0) | (np.diff(rows.ds[order]) != 0)
        return rows.take(order[latest])

    def without(self, ids: list[str]) -> "Pool":
        """This pool once some members have left, with their pending forecasts."""
        pool = copy.copy(self)
        pool.members = dict(self.members)
        keep = np.flatnonzero(~np.isin(self.pending.series, [pool.members.pop(name) for name in ids]))
        pool.pending, pool.waiting = self.pending.take(keep), self.waiting[keep]
        return pool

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

    def _replay(self, schedule: EventSchedule) -> None:
        if len(schedule.ticks) == 0:
            return
        offsets, median_offset = np.zeros(0), 0.0
        if not self.corrector.has_spread:
            median_offset = -float(normal_scores(self.layout.given)[0])
            offsets = normal_scores(self.layout.levels) + median_offset
        prepare(schedule, self.history, self.settings.infers_floor, offsets, median_offset)
        self.corrector.run(schedule)
