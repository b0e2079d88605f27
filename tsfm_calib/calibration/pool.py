"""A group of series that share one corrector, and the forecasts that await their outcomes."""

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.record import LiveRecord, Matured
from tsfm_calib.calibration.history import (
    GRACE,
    SILENT_DAYS,
    Activity,
    History,
    prepare,
    record_origins,
    record_past,
)
from tsfm_calib.calibration.published import Published, row_keys
from tsfm_calib.calibration.schedule import (
    END,
    NEVER,
    EventOrder,
    LogRows,
    Outcomes,
    blank_rows,
    count_steps,
    merge,
    overwrite_outcomes,
    settled_at,
    share_outcomes,
)
from tsfm_calib.calibration.settings import LogLayout, Settings
from tsfm_calib.core.levels import normal_scores
from tsfm_calib.core.limits import MAX_HORIZON
from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows

LEAP = 8  # a gap between cutoffs of so many usual ones may be a mistyped date
CONFIRMING = 4  # cutoffs beyond it show that it is none


class Issued(NamedTuple):
    rows: Rows  # the pending rows and the new ones, as issued
    place: np.ndarray  # index into `rows` of each forecast sent, or -1 if it came too late to be calibrated
    matched: np.ndarray  # which of the separate outcomes found a forecast
    moved: np.ndarray  # index into `rows` of each row that was pending, or -1 if it was replaced
    kept: np.ndarray  # index into `rows` of each row that is pending now
    waiting: np.ndarray  # which of `rows` are not issued for good yet
    published: Published  # for the first time, or again; nothing if the pool keeps no record


class Pool:
    """Series that share one copy of the corrector. A series is known by its position in `ids`."""

    def __init__(self, corrector: Corrector, settings: Settings, layout: LogLayout) -> None:
        self.settings = settings
        self.corrector = copy.deepcopy(corrector)
        self.set_layout(layout)
        self.corrector.attach(
            np.array(layout.levels),
            given=layout.given,
            feedback=settings.feedback,
            dated=layout.dated,
            seed=settings.seed,
        )
        self.members: dict[str, int] = {}  # the position of each series that has not left
        self.memory: dict[str, np.ndarray] = {}
        nothing = LogRows.empty(len(layout.levels), self.features.width)
        self.pending = blank_rows(nothing, self.corrector.memo_width, settings.bounds)
        self.waiting = np.zeros(0, bool)  # pending rows that are still to be issued for good
        self.record: LiveRecord | None = LiveRecord.empty(layout.levels)  # None if it will never be assessed
        self.published = Published.nothing(len(layout.levels))  # of the pending rows that a replay has issued otherwise
        self.admitted = 0  # series that have ever joined
        self.inherited_until = NEVER  # the latest outcome that was learned from series that it does not have
        self.confirmed_until = END  # rows with later cutoffs have leapt ahead, and have not moved the clock yet

    @property
    def ids(self) -> list[str]:
        return self.corrector.ids

    @property
    def history(self) -> History:
        return History.within(self.memory, len(self.ids), self.corrector.steps)

    def set_layout(self, layout: LogLayout) -> None:
        self.layout = layout
        self.features = layout.features(self.corrector, self.settings)
        self.corrector.exogenous = self.features.exogenous
        self.corrector.time_zone = layout.time_zone

    def copy(self) -> "Pool":
        """One that can be updated apart. The pending rows are shared, as an update replaces them."""
        pool = copy.copy(self)
        pool.corrector, pool.memory = copy.deepcopy((self.corrector, self.memory))
        pool.members = dict(self.members)
        return pool

    def free(self) -> None:
        """Drop its bulk. After that it can only tell its series and their times."""
        del self.pending, self.record, self.corrector.state

    def admit(self, name: str) -> int:
        """The position of a newcomer. If it had one before, that is given up."""
        self.admitted += self.members.pop(name, None) is None
        self.members[name] = len(self.ids)
        self.ids.append(name)
        return self.members[name]

    def learned_until(self) -> np.ndarray:
        """(S,) the time of the latest outcome that may have shaped each series' next forecast."""
        own = self.history.learned_until
        return np.full_like(own, self.clock()) if self.corrector.pooled else own

    def clock(self) -> int:
        """The time of the latest outcome that its series share."""
        return int(self.history.learned_until.max(initial=self.inherited_until)) if self.corrector.pooled else NEVER

    def last_cutoffs(self) -> np.ndarray:
        """(S,) the latest origin of each series. One that has leapt ahead counts only if the series has no other."""
        cutoffs = self.history.cutoffs
        confirmed = cutoffs.max(axis=1, where=cutoffs <= self.confirmed_until, initial=NEVER)
        return np.where(confirmed == NEVER, cutoffs.max(axis=1), confirmed)

    def now(self) -> int:
        """The latest confirmed origin of any series."""
        cutoffs = self.history.cutoffs
        return int(cutoffs.max(where=cutoffs <= self.confirmed_until, initial=NEVER))

    def update(
        self, sent: LogRows, actuals: Outcomes, until: int | None, more: bool, recalled: Published | None = None
    ) -> Issued:
        """Take in forecasts and outcomes, and move time on to the latest new cutoff.

        Cutoffs up to `until` are taken as right. With None, those that leap ahead wait to be confirmed. If `more` rows
        are about to follow, the rows that are left waiting are not issued for now. If the update is a replay, it has
        `recalled` what it published the first time.
        """
        by_step = self.settings.feedback == "step"
        timely = (sent.ds - 1 if by_step else sent.cutoff) >= self.learned_until()[sent.series]
        rows, source, place = merge(self.pending, sent, timely, self.settings.bounds, self._model_columns())
        new = source < 0
        moved = np.full(len(self.waiting), -1)
        moved[source[~new]] = np.flatnonzero(~new)
        waiting = np.append(self.waiting, True)[source]
        self._number_steps(rows, new)

        order = EventOrder(rows, self.corrector.pooled, by_step, self.settings.settling)
        share_outcomes(order.by_target, rows.series, rows.ds, rows.y)
        if np.count_nonzero(new) < len(sent.y) or (moved < 0).any():  # rows sent again may bring their outcomes
            overwrite_outcomes(rows, Outcomes(sent.series, sent.ds, sent.y))
        earlier = record_past(self.history, rows, actuals)
        matched = overwrite_outcomes(rows, actuals) | earlier
        if earlier.any():
            at = np.flatnonzero(earlier)[np.lexsort((actuals.ds[earlier], actuals.series[earlier]))]
            self.corrector.take_past(*(field[at] for field in actuals))

        fresh = new | (rows.cutoff > self.confirmed_until)
        self.confirmed_until = self._leap(rows, fresh) if until is None else max(self.confirmed_until, until)
        confirmed = rows.cutoff <= self.confirmed_until
        now = np.full(len(self.ids), NEVER)
        np.maximum.at(now, order.clock[fresh & confirmed], rows.cutoff[fresh & confirmed])
        past = order.settled <= now[order.clock]
        known = np.isfinite(rows.y)
        due = waiting & (rows.ds <= now[order.clock] if by_step else confirmed)
        self._replay(order.schedule(learn=past & known, issue=due))
        answered = np.zeros(len(due), bool)
        answered[place[timely]] = True
        published = self._publish(rows, due | (answered & ~waiting), recalled)
        self.record = self._record_with(rows, past & known)

        record_origins(rows.series, rows.cutoff, rows.ds, self.history)
        waiting &= ~due
        expired = ~known & ~waiting & (order.settled <= self.history.cutoffs.min(axis=1)[rows.series])
        keep = np.flatnonzero(~(past & known | expired))
        self.pending = rows.take(keep)
        self.waiting = waiting[keep]
        if len(self.published.key):
            self.published = self.published.take(np.isin(self.published.key, self._keys(rows, keep)))

        if waiting.any() and not more:
            # A later piece may still add rows among these, so they are issued by a copy, and for good only then.
            self.copy()._replay(order.schedule(learn=known & ~past, issue=waiting))
            for field in ("issued", "calibrated", "memo"):
                getattr(self.pending, field)[:] = getattr(rows, field)[keep]
        return Issued(rows, place, matched, moved, keep, waiting, published)

    def standing(self) -> Rows:
        """The latest forecast of each target beyond its series' last cutoff."""
        rows = self.pending
        order = np.lexsort((rows.cutoff, rows.ds, rows.series))
        order = order[rows.ds[order] > self.last_cutoffs()[rows.series[order]]]
        latest = np.ones(len(order), bool)
        latest[:-1] = (np.diff(rows.series[order]) != 0) | (np.diff(rows.ds[order]) != 0)
        return rows.take(order[latest])

    def without(self, ids: list[str]) -> "Pool":
        """This pool once some members have left, with their pending forecasts."""
        pool = copy.copy(self)
        pool.members = dict(self.members)
        keep = np.flatnonzero(~np.isin(self.pending.series, [pool.members.pop(name) for name in ids]))
        pool.pending = self.pending.take(keep)
        pool.waiting = self.waiting[keep]
        return pool

    def withdraw_leaps(self, sent: LogRows) -> list[str]:
        """Drop the forecasts that have leapt ahead, of series that are now `sent` at earlier dates. Returns those."""
        if self.confirmed_until == END:
            return []
        history = self.history
        rows = self.pending
        leapt = history.cutoffs > self.confirmed_until
        last = history.cutoffs.max(1, where=~leapt, initial=NEVER)
        first = history.cutoffs.min(1, where=leapt, initial=END)
        between = (last[sent.series] < sent.cutoff) & (sent.cutoff < first[sent.series])
        back = np.unique(sent.series[between & (first[sent.series] < END)])
        for series in back:
            history.forget_origins(series, after=self.confirmed_until)
        history.last_target[back] = history.learned_until[back]  # the pending rows that stay raise it again
        keep = np.flatnonzero(~np.isin(rows.series, back) | (rows.cutoff <= self.confirmed_until))
        self.pending = rows.take(keep)
        self.waiting = self.waiting[keep]
        return [self.ids[series] for series in back]

    def silent(self, activity: Activity, now: int) -> list[str]:
        """The members whose memory can go by `now`: whenever one came back, it would be a newcomer.

        One that was sent of late stays, as it may be at another time than the others. That is unless it has nothing
        pending, and has been left behind by the series that it learns with.
        """
        history = self.history
        last = history.origins, history.last_cutoffs(back=1), history.last_cutoffs(), history.last_target
        unsent = activity.retires(*last, now) & (activity.total - history.sent_at >= SILENT_DAYS)
        behind = activity.retires(*last, self.now()) & (np.bincount(self.pending.series, minlength=len(self.ids)) == 0)
        gone = unsent | (behind & self.corrector.pooled) | (history.origins == 0)
        return [self.ids[k] for k in np.flatnonzero(gone).tolist() if self.members.get(self.ids[k]) == k]

    def compact(self) -> None:
        """Free the memory of all series that have left, if the corrector can."""
        if self.corrector.series_arrays is None or len(self.members) == len(self.ids):
            return
        kept = np.array(sorted(self.members.values()), np.int64)
        self.inherited_until = self.clock()
        rows = np.flatnonzero(np.isin(self.pending.series, kept))
        self.pending = self.pending.take(rows)
        self.waiting = self.waiting[rows]
        self.pending.series[:] = np.searchsorted(kept, self.pending.series)
        self.memory = {name: values[kept] for name, values in self.memory.items()}
        self.record = self.record and self.record.take(kept)
        self.corrector.keep_series(kept)
        self.corrector.ids = [self.ids[position] for position in kept]
        self.members = {name: position for position, name in enumerate(self.ids)}

    def successor(self) -> "Pool | None":
        """A pool with no series, which knows all that those of this one share. None if the corrector cannot do that."""
        if self.corrector.series_arrays is None:
            return None
        pool = self.copy().without(list(self.members))
        pool.compact()
        pool.admitted = 0
        pool.published = Published.nothing(len(self.layout.levels))
        pool.confirmed_until = END
        pool.corrector.remarks = []
        pool.record = LiveRecord.empty(self.layout.levels)
        return pool

    def live_record(self, settling: int) -> LiveRecord:
        """How the members' published forecasts have fared, with the outcomes that are final but not yet learned."""
        final = np.isfinite(self.pending.y)
        if settling:
            final &= settled_at(self.pending, settling) <= self.last_cutoffs()[self.pending.series]
        record = self._record_with(self.pending, final) or LiveRecord.empty(self.layout.levels)
        return record.take(np.fromiter(self.members.values(), np.int64))

    def _publish(self, rows: Rows, given_out: np.ndarray, recalled: Published | None) -> Published:
        """What the user gets of the rows `given_out` (N,). In a replay, the record is told what they got instead."""
        if self.record is None:
            return Published.nothing(len(self.layout.levels))
        at = np.flatnonzero(given_out & (rows.cutoff >= self.history.published_from[rows.series]))
        due = rows.ds if self.settings.feedback == "step" else rows.cutoff
        issued = Published(self._keys(rows, at), due[at], rows.issued[at])
        parts = [self.published.take(~np.isin(self.published.key, issued.key))]
        if recalled is not None:
            real = recalled.over(issued.key, np.full_like(issued.quantiles, np.nan))
            parts.append(issued._replace(quantiles=real).take((real != issued.quantiles).any(axis=1)))
        self.published = Published.joined(parts)
        return issued

    def _keys(self, rows: Rows, at: np.ndarray) -> np.ndarray:
        return row_keys(self.ids, rows.series[at], rows.cutoff[at], rows.ds[at])

    def _record_with(self, rows: Rows, matured: np.ndarray) -> LiveRecord | None:
        if self.record is None:
            return None
        at = np.flatnonzero(matured & (rows.cutoff >= self.history.published_from[rows.series]))
        issued = rows.ds[at] - 1 if self.settings.feedback == "step" else rows.cutoff[at]
        own = rows.quantiles[at] if self.corrector.has_spread else None
        published = rows.issued[at]
        if len(self.published.key):
            published = self.published.over(self._keys(rows, at), published)
        return self.record.added(
            Matured(rows.series[at], issued, rows.ds[at], rows.step[at], rows.y[at], published, own)
        )

    def _leap(self, rows: Rows, fresh: np.ndarray) -> int:
        """The cutoff before a gap that may be a mistyped date, or END.

        A gap is in doubt until a few cutoffs have followed it, or many if most of the `fresh` rows' series stay behind.
        """
        now = self.now()
        last = np.full(len(self.ids), NEVER)
        ring = self.history.cutoffs
        np.maximum.at(last, rows.series[fresh], rows.cutoff[fresh])
        times = np.sort(pd.unique(np.append(pd.unique(ring[ring > NEVER]), pd.unique(rows.cutoff[fresh]))))[-GRACE:]
        if len(times) < 3:
            return END
        gaps = np.diff(times)
        last = last[last > NEVER]
        for k in np.flatnonzero((gaps > LEAP * float(np.sort(gaps)[(len(gaps) - 1) // 2])) & (times[:-1] >= now)):
            if len(gaps) - k < CONFIRMING or 2 * np.count_nonzero(last > times[k]) < len(last):
                return int(times[k])
        return END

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
        offsets = np.zeros(0)
        median_offset = 0.0
        if not self.corrector.has_spread:
            median_offset = -float(normal_scores(self.layout.given)[0])
            offsets = normal_scores(self.layout.levels) + median_offset
        prepare(schedule, self.history, self.settings.infers_floor, offsets, median_offset)
        self.corrector.run(schedule)
