"""Merging newly sent forecasts with those that are pending."""

from typing import NamedTuple

import numpy as np

from tsfm_calib.calibration.schedule import ordered, rises_strictly, time_ranks
from tsfm_calib.correctors.base import Rows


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
    return Rows(
        **forecasts._asdict(),
        step=np.zeros(count, np.int64),
        delay=np.ones(count, np.int64),
        lower=np.full(count, bounds[0]),
        upper=np.full(count, bounds[1]),
        memo=np.zeros((count, memo_width)),
        issued=np.zeros(forecasts.quantiles.shape),
        calibrated=np.zeros(count, bool),
    )


def merge(pending: Rows, sent: LogRows, timely: np.ndarray, bounds: tuple[float, float], same: slice) -> Merged:
    """One row per key. A forecast that is pending already keeps what was issued for it, unless its values changed.

    Only `timely` forecasts can be added, or replace a pending one. `same` picks the quantile columns to compare.
    """
    width, count = pending.memo.shape[1], len(pending.y)
    if timely.all() and rises_strictly(sent.series, sent.cutoff, sent.ds) and _all_later(pending, sent):
        return _appended(pending, sent, bounds)

    both = sent
    if count:
        both = LogRows(*(np.concatenate([getattr(pending, name), new]) for name, new in sent._asdict().items()))
    (cutoff, ds), _ = time_ranks(both.cutoff, both.ds)
    order = ordered(np.arange(len(ds)), both.series, cutoff, ds)
    repeats = np.zeros(len(order), bool)
    repeats[1:] = np.logical_and.reduce([np.diff(key[order]) == 0 for key in (both.series, cutoff, ds)])

    before, after = order[np.flatnonzero(repeats) - 1], order[repeats]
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

    rows, old = blank_rows(both.take(source), width, bounds), source < count
    for field, values in zip(rows, pending, strict=True):
        field[old] = values[source[old]]
    return Merged(rows, np.where(old, source, -1), place[count:])


def _all_later(pending: Rows, sent: LogRows) -> bool:
    """Whether the ordered forecasts `sent` all have later cutoffs than the pending rows of their series."""
    first = np.searchsorted(sent.series, pending.series)
    has_next = first < len(sent.y)
    first, series, cutoff = first[has_next], pending.series[has_next], pending.cutoff[has_next]
    return bool(((sent.series[first] != series) | (sent.cutoff[first] > cutoff)).all())


def _appended(pending: Rows, sent: LogRows, bounds: tuple[float, float]) -> Merged:
    """The usual merge, which needs no sorting: each series' new rows follow its pending ones."""
    width, count = pending.memo.shape[1], len(pending.y)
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
        field[old] = values
    return Merged(rows, source, place)


def overwrite_outcomes(rows: Rows | LogRows, outcomes: Outcomes) -> np.ndarray:
    """Give rows the outcomes sent for their targets; of several for one, the last. Returns which found a row."""
    known = np.flatnonzero(np.isfinite(outcomes.y))
    found = np.zeros(len(outcomes.y), bool)
    if len(known) == 0:
        return found
    (theirs, ours), times = time_ranks(outcomes.ds[known], rows.ds)
    theirs, ours = outcomes.series[known] * len(times) + theirs, rows.series * len(times) + ours
    order = np.argsort(theirs, kind="stable")
    last = order[np.searchsorted(theirs[order], ours, side="right") - 1]
    hit = theirs[last] == ours
    rows.y[hit] = outcomes.y[known[last[hit]]]
    found[known[last[hit]]] = True
    return found
