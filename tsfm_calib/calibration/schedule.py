"""The order of a pool's work: new rows are merged with the pending ones, and all are scheduled by time.

Every sort here takes linear time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.correctors.base import EventSchedule, Rows
from tsfm_calib.runtime.jit import tiered_kernel

NEVER = np.iinfo(np.int64).min  # before all times
END = np.iinfo(np.int64).max  # after all times
CERTAIN = -1.0  # as the scale of a row that is sent: its outcome is known to be 0, and so are its bounds


class LogRows(NamedTuple):
    """The fields of `Rows` that come from the log."""

    series: np.ndarray
    cutoff: np.ndarray
    ds: np.ndarray
    y: np.ndarray
    point: np.ndarray
    scale: np.ndarray
    quantiles: np.ndarray
    features: np.ndarray

    @classmethod
    def empty(cls, levels: int, features: int) -> "LogRows":
        keys = np.zeros(0, np.int64)
        values = np.zeros(0)
        return cls(keys, keys, keys, values, values, values, np.zeros((0, levels)), np.zeros((0, features)))

    def take(self, index: np.ndarray) -> "LogRows":
        return LogRows(*(field.take(index, axis=0) for field in self))


class Outcomes(NamedTuple):
    series: np.ndarray
    ds: np.ndarray
    y: np.ndarray


class Merged(NamedTuple):
    rows: Rows  # ordered by (series, cutoff, ds)
    source: np.ndarray  # (N,) index among the pending rows, or -1 for a new row
    place: np.ndarray  # index into `rows` of each forecast sent, or -1 if it was not taken in


class ConflictError(Exception):
    """Two forecasts sent together have one key and different values. The arguments are their indices."""


def blank_rows(forecasts: LogRows, memo_width: int, bounds: tuple[float, float]) -> Rows:
    count = len(forecasts.y)
    certain = forecasts.scale == CERTAIN
    zero = np.clip(0.0, *bounds)
    return Rows(
        **forecasts._asdict(),
        step=np.zeros(count, np.int64),
        delay=np.ones(count, np.int64),
        lower=np.where(certain, zero, bounds[0]),
        upper=np.where(certain, zero, bounds[1]),
        memo=np.zeros((count, memo_width)),
        issued=np.zeros(forecasts.quantiles.shape),
        calibrated=np.zeros(count, bool),
    )


def merge(pending: Rows, sent: LogRows, timely: np.ndarray, bounds: tuple[float, float], same: slice) -> Merged:
    """One row per key. A forecast that is pending already keeps what was issued for it, unless its values changed.

    Only `timely` forecasts can be added, or replace a pending one. `same` picks the quantile columns to compare.
    """
    width = pending.memo.shape[1]
    count = len(pending.y)
    if timely.all() and rises_strictly(sent.series, sent.cutoff, sent.ds) and _all_later(pending, sent):
        return _appended(pending, sent, bounds)

    both = sent
    if count:
        both = LogRows(*(np.concatenate([getattr(pending, name), new]) for name, new in sent._asdict().items()))
    (cutoff, ds), _ = time_ranks(both.cutoff, both.ds)
    order = ordered(np.arange(len(ds)), both.series, cutoff, ds)
    repeats = np.zeros(len(order), bool)
    repeats[1:] = np.logical_and.reduce([np.diff(key[order]) == 0 for key in (both.series, cutoff, ds)])

    before = order[np.flatnonzero(repeats) - 1]
    after = order[repeats]
    changed = (both.quantiles[before, same] != both.quantiles[after, same]).any(axis=1)
    disagree = np.abs(both.y[before] - both.y[after]) > 0
    for clash in np.flatnonzero((changed | disagree) & (before >= count))[:1]:
        raise ConflictError(before[clash] - count, after[clash] - count)

    key = np.empty(len(order), np.int64)
    key[order] = np.cumsum(~repeats) - 1
    source = order[~repeats]
    usable = np.concatenate([np.ones(count, bool), timely])
    revised = after[changed]
    source[key[revised[usable[revised]]]] = revised[usable[revised]]
    kept = usable[source]
    place = np.where(kept, np.cumsum(kept) - 1, -1)[key]
    place[revised[~usable[revised]]] = -1
    source = source[kept]

    rows = blank_rows(both.take(source), width, bounds)
    old = source < count
    for field, values in zip(rows, pending, strict=True):
        field[old] = values[source[old]]
    return Merged(rows, np.where(old, source, -1), place[count:])


def _all_later(pending: Rows, sent: LogRows) -> bool:
    """Whether the ordered forecasts `sent` all have later cutoffs than the pending rows of their series."""
    first = np.searchsorted(sent.series, pending.series)
    has_next = first < len(sent.y)
    first = first[has_next]
    series = pending.series[has_next]
    cutoff = pending.cutoff[has_next]
    return bool(((sent.series[first] != series) | (sent.cutoff[first] > cutoff)).all())


def _appended(pending: Rows, sent: LogRows, bounds: tuple[float, float]) -> Merged:
    """The usual merge, which needs no sorting: each series' new rows follow its pending ones."""
    width = pending.memo.shape[1]
    count = len(pending.y)
    source = np.full(count + len(sent.y), -1)
    old = np.arange(count) + np.searchsorted(sent.series, pending.series)
    source[old] = np.arange(count)
    place = np.flatnonzero(source < 0)
    if count == 0 or len(place) == 0:
        return Merged(pending.take(old) if count else blank_rows(sent, width, bounds), source, place)
    gather = np.zeros(len(source), np.int64)
    gather[place] = np.arange(len(place))
    rows = blank_rows(sent.take(gather), width, bounds)
    for field, values in zip(rows, pending, strict=True):
        _whole_rows(field)[old] = _whole_rows(np.ascontiguousarray(values, field.dtype))
    return Merged(rows, source, place)


def _whole_rows(values: np.ndarray) -> np.ndarray:
    """A view of (N, K) as N elements, which numpy moves several times as fast."""
    return values.view(f"V{values.shape[1] * values.itemsize}")[:, 0] if values.ndim == 2 and values.size else values


def overwrite_outcomes(rows: Rows | LogRows, outcomes: Outcomes) -> np.ndarray:
    """Give rows the outcomes sent for their targets; of several for one, the last. Returns which found a row."""
    known = np.flatnonzero(np.isfinite(outcomes.y))
    found = np.zeros(len(outcomes.y), bool)
    if len(known) == 0:
        return found
    (theirs, ours), times = time_ranks(outcomes.ds[known], rows.ds)
    theirs = outcomes.series[known] * len(times) + theirs
    ours = rows.series * len(times) + ours
    order = np.argsort(theirs, kind="stable")
    last = order[np.searchsorted(theirs[order], ours, side="right") - 1]
    hit = theirs[last] == ours
    rows.y[hit] = outcomes.y[known[last[hit]]]
    found[known[last[hit]]] = True
    return found


class EventOrder:
    """The orders in which rows, themselves ordered by (series, cutoff, ds), are learned and issued."""

    def __init__(self, rows: Rows, pooled: bool, by_step: bool, settling: int) -> None:
        self.rows = rows
        self.settled = settled_at(rows, settling)
        self.clock = np.zeros_like(rows.series) if pooled else rows.series
        self.seen = rows.ds - 1 if by_step else rows.cutoff
        in_order = np.arange(len(rows.y))
        if pooled:
            self.by_target = ordered(in_order, *time_ranks(rows.ds)[0])
        elif rises_strictly(rows.series, rows.ds, rows.cutoff):  # forecasts do not overlap
            self.by_target = in_order
        else:
            self.by_target = ordered(in_order, rows.series, *time_ranks(rows.ds)[0])
        if by_step:
            self.by_issue = self.by_target
        else:
            self.by_issue = ordered(in_order, time_ranks(rows.cutoff)[0][0]) if pooled else in_order

    def schedule(self, learn: np.ndarray, issue: np.ndarray) -> EventSchedule:
        """The schedule of the rows that two masks pick."""
        learn = self.by_target[learn[self.by_target]]
        issue = self.by_issue[issue[self.by_issue]]
        if self.settled is self.rows.ds:
            return EventSchedule(
                self.rows, learn, issue, _interleave(self.clock, self.settled, self.seen, learn, issue)
            )
        # Series with other calendars settle in another order than that of their targets, which a tick must keep.
        order = ordered(np.arange(len(learn)), self.clock[learn], *time_ranks(self.settled[learn])[0])
        ticks = _interleave(self.clock, self.settled, self.seen, learn[order], issue)
        tick = np.empty(len(learn), np.int64)
        tick[order] = np.repeat(np.arange(len(ticks)), ticks[:, 1] - ticks[:, 0])
        return EventSchedule(self.rows, learn[ordered(np.arange(len(learn)), tick)], issue, ticks)


def settled_at(rows: Rows, periods: int) -> np.ndarray:
    """(N,) the time so many `periods` after each row's target, or END if that is not known yet.

    A series' periods are the times that its rows name, as a cutoff or a target. So they need no calendar.
    """
    if periods == 0 or len(rows.ds) == 0:
        return rows.ds
    (cutoff, ds), times = time_ranks(rows.cutoff, rows.ds)
    offset = rows.series * len(times)
    named = np.sort(pd.unique(np.concatenate([offset + cutoff, offset + ds])))
    later = np.append(named, END)[np.minimum(np.searchsorted(named, offset + ds) + periods, len(named))] - offset
    return np.append(times, END)[np.minimum(later, len(times))]


def time_ranks(*columns: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Each column of times as ranks among the distinct times of them all, and those times in order."""
    coded = [pd.factorize(column, size_hint=1024) for column in columns]
    times = np.sort(pd.unique(np.concatenate([distinct for _, distinct in coded])))  # np.unique is several times slower
    return [np.searchsorted(times, distinct)[codes] for codes, distinct in coded], times


def ordered(index: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """`index`, sorted stably by the small non-negative integers `key[index]`. The first key counts most."""
    for key in reversed(keys):
        index = _counting_sort(index, key)
    return index


@tiered_kernel
def _counting_sort(index: np.ndarray, key: np.ndarray) -> np.ndarray:
    most = 0
    for i in index:
        most = max(most, key[i])
    starts = np.zeros(most + 2, np.int64)
    for i in index:
        starts[key[i] + 1] += 1
    for value in range(most):
        starts[value + 1] += starts[value]
    result = np.empty(len(index), np.int64)
    for i in index:
        result[starts[key[i]]] = i
        starts[key[i]] += 1
    return result


@tiered_kernel
def rises_strictly(series: np.ndarray, cutoff: np.ndarray, ds: np.ndarray) -> bool:
    """Whether rows are ordered by (series, cutoff, ds), with no key twice."""
    rises = True
    for i in range(1, len(ds)):
        later = cutoff[i] > cutoff[i - 1] or (cutoff[i] == cutoff[i - 1] and ds[i] > ds[i - 1])
        rises &= series[i] > series[i - 1] or (series[i] == series[i - 1] and later)
    return rises


@tiered_kernel
def count_steps(
    series: np.ndarray, cutoff: np.ndarray, ds: np.ndarray, new: np.ndarray, step: np.ndarray, delay: np.ndarray
) -> None:
    """Fill `step` and `delay` of the `new` among rows ordered by (series, cutoff, ds).

    A row's delay is the number of its series' target times in (cutoff, ds] that forecasts so far have named. So it
    needs no calendar, and is 22 in a daily log of step 22 alone.
    """
    targets = np.empty(len(ds), np.int64)
    merged = np.empty(len(ds), np.int64)
    known = start = 0
    while start < len(ds):
        if start > 0 and series[start] != series[start - 1]:
            known = 0
        old = 0
        while old < known and targets[old] <= cutoff[start]:
            old += 1
        i = start
        size = 0
        while i < len(ds) and series[i] == series[start] and cutoff[i] == cutoff[start]:
            while old < known and targets[old] <= ds[i]:
                if targets[old] < ds[i]:
                    merged[size] = targets[old]
                    size += 1
                old += 1
            merged[size] = ds[i]
            size += 1
            if new[i]:
                step[i] = step[i - 1] + 1 if i > start else 0
                delay[i] = size
            i += 1
        for rest in range(old, known):
            merged[size] = targets[rest]
            size += 1
        targets, merged = merged, targets
        known = size
        start = i


@tiered_kernel
def share_outcomes(by_target: np.ndarray, series: np.ndarray, ds: np.ndarray, y: np.ndarray) -> None:
    """Give all forecasts of one target the last finite outcome that any of them carries."""
    start = 0
    while start < len(by_target):
        first = by_target[start]
        end = start
        outcome = np.nan
        while end < len(by_target) and ds[by_target[end]] == ds[first] and series[by_target[end]] == series[first]:
            if np.isfinite(y[by_target[end]]):
                outcome = y[by_target[end]]
            end += 1
        for place in range(start, end):
            y[by_target[place]] = outcome
        start = end


@tiered_kernel
def _interleave(
    clock: np.ndarray, settled: np.ndarray, seen: np.ndarray, learn: np.ndarray, issue: np.ndarray
) -> np.ndarray:
    """Interleave rows to learn, ordered by (clock, settled), with rows to issue, ordered by (clock, seen).

    A row is issued once every outcome on its clock with settled <= seen has been learned, and before any other is.
    """
    ticks = np.empty((len(learn) + len(issue), 4), np.int64)
    count = learned = issued = 0
    while learned < len(learn) or issued < len(issue):
        issuing = issued < len(issue) and (learned == len(learn) or clock[issue[issued]] <= clock[learn[learned]])
        which = clock[issue[issued]] if issuing else clock[learn[learned]]
        now = seen[issue[issued]] if issuing else END
        ticks[count, 0] = learned
        ticks[count, 2] = issued
        while learned < len(learn) and clock[learn[learned]] == which and settled[learn[learned]] <= now:
            learned += 1
        while issued < len(issue) and clock[issue[issued]] == which and seen[issue[issued]] == now:
            issued += 1
        ticks[count, 1] = learned
        ticks[count, 3] = issued
        count += 1
    return ticks[:count]
