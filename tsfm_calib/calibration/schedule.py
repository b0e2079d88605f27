"""The order in which rows are learned and issued, and the sorting in linear time that finds it."""

import numpy as np
import pandas as pd

from tsfm_calib.correctors.base import EventSchedule, Rows
from tsfm_calib.jit import kernel


class EventOrder:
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

    def schedule(self, learn: np.ndarray, issue: np.ndarray) -> EventSchedule:
        """The schedule of the rows that two masks pick."""
        learn, issue = self.by_target[learn[self.by_target]], self.by_issue[issue[self.by_issue]]
        return EventSchedule(self.rows, learn, issue, _interleave(learn, issue, self.clock, self.rows.ds, self.seen))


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


@kernel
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


@kernel
def rises_strictly(series: np.ndarray, cutoff: np.ndarray, ds: np.ndarray) -> bool:
    """Whether rows are ordered by (series, cutoff, ds), with no key twice."""
    rises = True
    for i in range(1, len(ds)):
        later = cutoff[i] > cutoff[i - 1] or (cutoff[i] == cutoff[i - 1] and ds[i] > ds[i - 1])
        rises &= series[i] > series[i - 1] or (series[i] == series[i - 1] and later)
    return rises


@kernel
def count_steps(
    series: np.ndarray, cutoff: np.ndarray, ds: np.ndarray, new: np.ndarray, step: np.ndarray, delay: np.ndarray
) -> None:
    """Fill `step` and `delay` of the `new` among rows ordered by (series, cutoff, ds).

    A row's delay is the number of its series' target times in (cutoff, ds] that forecasts so far have named. So it
    needs no calendar, and is 22 in a daily log of step 22 alone.
    """
    targets, merged = np.empty(len(ds), np.int64), np.empty(len(ds), np.int64)
    known = start = 0
    while start < len(ds):
        if start > 0 and series[start] != series[start - 1]:
            known = 0
        old = 0
        while old < known and targets[old] <= cutoff[start]:
            old += 1
        i, size = start, 0
        while i < len(ds) and series[i] == series[start] and cutoff[i] == cutoff[start]:
            while old < known and targets[old] <= ds[i]:
                if targets[old] < ds[i]:
                    merged[size] = targets[old]
                    size += 1
                old += 1
            merged[size] = ds[i]
            size += 1
            if new[i]:
                step[i], delay[i] = (step[i - 1] + 1 if i > start else 0), size
            i += 1
        for rest in range(old, known):
            merged[size] = targets[rest]
            size += 1
        targets, merged, known, start = merged, targets, size, i


@kernel
def share_outcomes(by_target: np.ndarray, series: np.ndarray, ds: np.ndarray, y: np.ndarray) -> None:
    """Give all forecasts of one target the last finite outcome that any of them carries."""
    start = 0
    while start < len(by_target):
        first, end, outcome = by_target[start], start, np.nan
        while end < len(by_target) and ds[by_target[end]] == ds[first] and series[by_target[end]] == series[first]:
            if np.isfinite(y[by_target[end]]):
                outcome = y[by_target[end]]
            end += 1
        for place in range(start, end):
            y[by_target[place]] = outcome
        start = end


@kernel
def _interleave(
    learn: np.ndarray, issue: np.ndarray, clock: np.ndarray, ds: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Interleave rows to learn, ordered by (clock, ds), with rows to issue, ordered by (clock, seen).

    A row is issued once every outcome on its clock with ds <= seen has been learned, and before any other is.
    """
    ticks = np.empty((len(learn) + len(issue), 4), np.int64)
    count = learned = issued = 0
    while learned < len(learn) or issued < len(issue):
        issuing = issued < len(issue) and (learned == len(learn) or clock[issue[issued]] <= clock[learn[learned]])
        which = clock[issue[issued]] if issuing else clock[learn[learned]]
        now = seen[issue[issued]] if issuing else np.iinfo(np.int64).max
        ticks[count, 0], ticks[count, 2] = learned, issued
        while learned < len(learn) and clock[learn[learned]] == which and ds[learn[learned]] <= now:
            learned += 1
        while issued < len(issue) and clock[issue[issued]] == which and seen[issue[issued]] == now:
            issued += 1
        ticks[count, 1], ticks[count, 3] = learned, issued
        count += 1
    return ticks[:count]
