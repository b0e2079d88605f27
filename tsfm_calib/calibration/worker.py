"""One task of an update, the same on a thread and on a cluster: feed some pools their rows, and store the results."""

from collections import deque
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from tsfm_calib.calibration.columns import Columns, describe_row, read_spread
from tsfm_calib.calibration.diagnostics import Diagnostics
from tsfm_calib.calibration.history import SILENT_DAYS, Activity
from tsfm_calib.calibration.pool import Pool
from tsfm_calib.calibration.published import Published
from tsfm_calib.calibration.schedule import (
    CERTAIN,
    END,
    NEVER,
    ConflictError,
    LogRows,
    Outcomes,
    ordered,
    overwrite_outcomes,
    rises_strictly,
    time_ranks,
)
from tsfm_calib.calibration.settings import LogLayout, Settings
from tsfm_calib.calibration.tails import independent_outcomes
from tsfm_calib.core.levels import level_name
from tsfm_calib.core.messages import InputError, only_notes
from tsfm_calib.correctors.base import Corrector, Rows, grown
from tsfm_calib.runtime.executor import made_ahead
from tsfm_calib.runtime.partitions import Partition, ResultBlock, Results, as_slice, grouped

SLICE = 100_000  # rows that a pool takes at once: so few that their working copies reuse the last slice's memory
LONG_SLICE = 500_000  # what it may grow to, to be thrice the pending rows, which each slice copies
SAMPLED = 61  # one row in so many helps to place the cuts


class UpdateSpec(NamedTuple):
    """What all tasks of an update share."""

    corrector: Corrector  # has learned nothing
    settings: Settings
    layout: LogLayout
    explain: bool
    with_outcomes: bool  # whether the results include `y`
    keep: bool  # whether the pools are wanted afterwards
    activity: Activity  # with this update's days
    published_from: Mapping[str, int] = {}  # for a series whose rows with earlier cutoffs were a backtest
    recalled: Published | None = None  # in a replay, what the update published the first time
    preliminary: bool = False  # another engine will meet the same rows, and report on them
    recorded: bool = True  # whether the pools keep a live record
    overlap: bool = False  # whether a task may read, update and store on three threads

    @property
    def explained(self) -> tuple[str, ...]:
        return self.corrector.explains if self.explain else ()

    def columns(self, quantiles: np.ndarray, y: np.ndarray, calibrated: np.ndarray, memo: np.ndarray) -> dict:
        """Results by name, from `quantiles` (N, Q) and `memo` (N, at least the explained columns)."""
        columns = dict(zip(map(level_name, self.layout.levels), quantiles.T, strict=True))
        columns |= {"y": y} if self.with_outcomes else {}
        return columns | {"calibrated": calibrated} | dict(zip(self.explained, memo.T, strict=False))

    def empty_columns(self, count: int) -> dict[str, np.ndarray]:
        quantiles, memo = (np.empty((width, count)).T for width in (len(self.layout.levels), len(self.explained)))
        return self.columns(quantiles, np.empty(count), np.zeros(count, bool), memo)


class PoolTask(NamedTuple):
    number: int
    pool: Pool | None  # None for a new one
    ids: list[str]  # of the series that have rows or outcomes in this update
    first: int  # the code that the first of them has in the partitions
    actuals: Outcomes  # their `series` index `ids`


class Task(NamedTuple):
    pools: list[PoolTask]
    spans: list[Partition]  # of rising cutoffs; several only if there is one pool


class TaskResult(NamedTuple):
    pools: dict[int, Pool]
    receipts: list[Any]
    diagnostics: Diagnostics
    published: list[Published]


def update_pools(spec: UpdateSpec, results: Results, task: Task) -> TaskResult:
    """Update copies of the task's pools, and give the results of their rows to `results`."""
    done = TaskResult(pools={}, receipts=[], diagnostics=Diagnostics(), published=[])
    ahead = made_ahead if spec.overlap else iter

    def blocks() -> Iterator[tuple[int, ResultBlock]]:
        updater = None
        for piece in ahead(_slices(spec, task)):
            updater = updater or PoolUpdater(spec, piece.task, done.diagnostics)
            yield from ((piece.span, block) for block in updater.feed(piece))
            if not piece.more:
                pool = updater.finish()
                done.published.extend(updater.published)
                updater = None
                if spec.keep:
                    done.pools[piece.task.number] = pool

    for _, of_span in groupby(ahead(blocks()), key=lambda pair: pair[0]):
        done.receipts.extend(results.store(block for _, block in of_span))
    return done


def successor_at(spec: UpdateSpec, cutoff: int, task: Task) -> Pool | None:
    """What a new pool inherits from the task's one pool, if it opens at `cutoff`."""
    updater = PoolUpdater(spec._replace(keep=False), task.pools[0], Diagnostics())
    with only_notes(lambda _: False):  # the pool's own update makes them
        for piece in _slices(spec, task):
            early = np.flatnonzero(piece.sent.cutoff <= cutoff)
            deque(updater.feed(piece._replace(sent=piece.sent.take(early), row=piece.row[early], more=True)), 0)
            if len(early) < len(piece.row):
                break
        updater.confirm(cutoff)
    return updater.pool.successor()


class _Slice(NamedTuple):
    """A pool's rows of some successive cutoffs, by series, cutoff and target. Where it is cut changes no result."""

    task: PoolTask
    span: int
    sent: LogRows  # its `series` index the task's ids
    row: np.ndarray  # their numbers in the log
    repairs: dict[str, int]
    more: bool  # whether another of this pool follows


def _slices(spec: UpdateSpec, task: Task) -> Iterator[_Slice]:
    """At least one slice of each pool."""
    if not task.spans:
        nothing = LogRows.empty(len(spec.layout.levels), spec.layout.features(spec.corrector, spec.settings).width)
        yield from (_Slice(part, 0, nothing, nothing.series, repairs={}, more=False) for part in task.pools)
    for span, partition in enumerate(task.spans, 1):
        log = Columns.of(partition.load())
        for part, at in zip(task.pools, _rows_of_each(log, task.pools), strict=True):
            runs = _runs_of_cutoffs(log, at, part)
            for number, rows in enumerate(runs, 1):
                sent, repairs = _gather(log, rows, part.first, spec.layout.levels)
                yield _Slice(part, span, sent, log.row[rows], repairs, number < len(runs) or span < len(task.spans))


def _rows_of_each(log: Columns, pools: list[PoolTask]) -> list[np.ndarray]:
    order = np.arange(len(log.y))
    if (log.series[1:] < log.series[:-1]).any():
        order = ordered(order, log.series - log.series.min())
    bounds = np.searchsorted(log.series[order], [(part.first, part.first + len(part.ids)) for part in pools])
    return [order[start:end] for start, end in bounds]


def _runs_of_cutoffs(log: Columns, at: np.ndarray, task: PoolTask) -> list[np.ndarray]:
    """The rows `at`, for each slice."""
    series, cutoff, ds = log.keys(as_slice(at), task.first)
    if not rises_strictly(series, cutoff, ds):
        order = ordered(np.arange(len(at)), series, *time_ranks(cutoff, ds)[0])
        at = at[order]
        cutoff = cutoff[order]
        ds = ds[order]
    if len(at) <= SLICE:
        return [at]
    issued = np.sort(cutoff[::SAMPLED])
    matured = np.sort(ds[::SAMPLED])
    pending = SAMPLED * int((np.arange(len(issued)) - np.searchsorted(matured, issued, side="right")).max())
    count = round(len(at) / max(min(3 * pending, LONG_SLICE), pending, SLICE))
    cuts = np.unique(issued[np.arange(1, count) * len(issued) // max(count, 1)])
    by_slice, runs = grouped(np.searchsorted(cuts, cutoff, side="right"))
    return [at[run if by_slice is None else by_slice[run]] for run in runs.values()]


def _gather(log: Columns, at: np.ndarray, first: int, levels: tuple[float, ...]) -> tuple[LogRows, dict[str, int]]:
    """The rows `at`, with their quantiles at `levels`, and how many needed each kind of repair."""
    rows = as_slice(at)
    y = np.empty(len(at))
    model = np.empty((len(log.model), len(at)))
    features = np.empty((len(at), len(log.features)))
    for own, values in zip((y, *model, *features.T), (log.y, *log.model.values(), *log.features), strict=True):
        own[:] = values[rows]
    point, scale, quantiles, repairs = read_spread(model, tuple(log.model), levels)
    if log.closed is not None:
        scale[log.closed[rows]] = CERTAIN
    counts = dict(zip(("crossed", "clamped", "holed"), repairs.tolist(), strict=True), infinite=int(np.isinf(y).sum()))
    return LogRows(*log.keys(rows, first), y, point, scale, quantiles, features), counts


class _Deferred(NamedTuple):
    """Rows whose results may depend on the next slice, as with step feedback."""

    row: np.ndarray  # its number in the log
    y: np.ndarray
    pending: np.ndarray  # its place among the pool's pending rows


class PoolUpdater:
    """Feeds a copy of a pool its slices, and gives their results."""

    def __init__(self, spec: UpdateSpec, task: PoolTask, diagnostics: Diagnostics) -> None:
        self.spec = spec
        self.task = task
        self.diagnostics = diagnostics
        self.pool = task.pool.copy() if task.pool else Pool(spec.corrector, spec.settings, spec.layout)
        self.pool.settings = spec.settings
        self.pool.set_layout(spec.layout)
        self.pool.record = self.pool.record if spec.keep and spec.recorded else None
        self.published: list[Published] = []
        self._published_from = np.array([spec.published_from.get(name, NEVER) for name in task.ids], np.int64)
        self._positions = np.array([self.pool.members.get(name, -1) for name in task.ids], np.int64)
        self._former: dict[str, np.ndarray] = {}  # of a series that has returned: its old `position`, and `until` when
        self._deferred = _Deferred(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64))
        self._fed_until = NEVER
        self._matched = np.zeros(len(task.actuals.y), bool)
        self._flags: dict[str, np.ndarray] = {}

    def feed(self, piece: _Slice) -> Iterator[ResultBlock]:
        sent = piece.sent
        row = piece.row
        more = piece.more
        self.diagnostics.rows.update(piece.repairs)
        counts = self.diagnostics.rows
        due = self._actuals_due(sent, more)
        actuals = Outcomes(*(field[due] for field in self.task.actuals))
        y = sent.y.copy()
        counts["matched"] += int(overwrite_outcomes(sent._replace(y=y), actuals).sum())
        if (empty := np.isnan(sent.point)).any():
            yield self._uncorrected("empty", row[empty], y[empty], sent.quantiles[empty])
            sent = sent.take(np.flatnonzero(~empty))
            row = row[~empty]
            y = y[~empty]
        sent = sent._replace(series=self._admit(sent))
        if (sent.series[1:] < sent.series[:-1]).any():
            order = np.argsort(sent.series, kind="stable")
            sent = sent.take(order)
            row = row[order]
            y = y[order]
        actuals = actuals._replace(series=self._positions_at(actuals.series, actuals.ds))
        due = due[actuals.series >= 0]
        actuals = Outcomes(*(field[actuals.series >= 0] for field in actuals))
        self.diagnostics.series["withdrawn"].update(self.pool.withdraw_leaps(sent))
        until = self._fed_until if more else None if self.spec.keep else END
        try:
            issued = self.pool.update(sent, actuals, until, more, self.spec.recalled)
        except ConflictError as conflict:
            raise self._given_twice(sent, row, *conflict.args) from None
        self.published.append(issued.published)
        self._matched[due[issued.matched]] = self._flag("sent")[sent.series] = True

        lower, upper = self.spec.settings.bounds
        counts["outside"] += int(((sent.y < lower) | (sent.y > upper)).sum())
        place = issued.place
        if (stale := place < 0).any():
            yield self._uncorrected("stale", row[stale], y[stale], sent.quantiles[stale])
            row = row[~stale]
            y = y[~stale]
            place = place[~stale]
        if self.spec.settings.feedback == "step":
            earlier = self._deferred
            row = np.append(earlier.row, row)
            y = np.append(earlier.y, y)
            place = np.append(issued.moved[earlier.pending], place)
            later = issued.waiting[place] & more
            self._deferred = _Deferred(row[later], y[later], np.searchsorted(issued.kept, place[later]))
            row = row[~later]
            y = y[~later]
            place = place[~later]
        yield self._corrected(row, y, issued.rows, place)

    def confirm(self, cutoff: int) -> None:
        """Take the pool's cutoffs up to this one as right."""
        nothing = LogRows.empty(len(self.spec.layout.levels), self.pool.features.width)
        self.pool.update(nothing, Outcomes(nothing.series, nothing.ds, nothing.y), cutoff, more=True)

    def finish(self) -> Pool:
        """Add to the diagnostics what there is to say once all rows are fed."""
        corrector = self.pool.corrector
        found = self.diagnostics
        ids = np.array(self.pool.ids, object)
        found.remarks += corrector.remarks + (corrector.describe() if self.spec.explain else [])
        corrector.remarks = []
        found.rows["unmatched"] += int((~self._matched & np.isfinite(self.task.actuals.y)).sum())
        found.series["floored"].update(ids[self._flag("floored")])
        if corrector.corrects:
            found.series["uncalibrated"].update(ids[self._flag("sent") & ~self._flag("calibrated")])
            found.outcomes += independent_outcomes(self.pool, self._flag("sent") & self._flag("calibrated"))
        else:
            del found.rows["warm-up"]
        self.pool.history.sent_at[self._flag("sent")] = self.spec.activity.total
        return self.pool

    def _flag(self, name: str) -> np.ndarray:
        return grown(self._flags, name, len(self.pool.ids), dtype=bool)

    def _admit(self, sent: LogRows) -> np.ndarray:
        """Admit the series that are new or back from retirement, by cutoff and id. Returns each row's position."""
        starts = np.flatnonzero(_changes(sent.series) | _changes(sent.cutoff))
        series = sent.series[starts]
        cutoff = sent.cutoff[starts]
        target = sent.ds[np.append(starts, len(sent.ds))[1:] - 1]
        first = _changes(series)
        arrivals = np.flatnonzero(first & (self._positions[series] < 0)).tolist()
        arrivals += self._returns(series, cutoff, target, first)
        arrivals.sort(key=(lambda k: (cutoff[k], self.task.ids[series[k]])) if self.pool.corrector.pooled else None)
        for origin in arrivals:
            name = self.task.ids[series[origin]]
            old = self._positions[series[origin]]
            new = self._positions[series[origin]] = self.pool.admit(name)
            if old >= 0:
                self.diagnostics.series["returned"].add(name)
                self._formerly("position")[new] = old
                self._formerly("until")[new] = cutoff[origin]
        self.pool.history.published_from[self._positions[series[arrivals]]] = self._published_from[series[arrivals]]
        return np.repeat(self._positions_at(series, cutoff + 1), np.diff(starts, append=len(sent.ds)))

    def _returns(self, series: np.ndarray, cutoff: np.ndarray, target: np.ndarray, first: np.ndarray) -> list[int]:
        """Which of these origins, each with its last `target`, come after their series has retired."""
        activity = self.spec.activity
        history = self.pool.history
        found = []
        positions = self._positions[series]
        known = np.append(history.last_target, END)[positions]
        silent = activity.days_between(np.where(first, known, np.roll(target, 1)), cutoff) >= SILENT_DAYS
        if not silent.any():
            return []
        before = np.column_stack(
            [history.origins, history.last_cutoffs(1), history.last_cutoffs(), history.last_target]
        )
        for one in np.unique(series[silent]):
            start, end = np.searchsorted(series, [one, one + 1])
            life = before[positions[start]].tolist() if positions[start] >= 0 else [0, NEVER, NEVER, NEVER]
            for k in range(start, end):
                if silent[k] and life[0] and activity.retires(*np.array([*life, cutoff[k]])[:, None])[0]:
                    found.append(k)
                    life = [0, NEVER, NEVER, NEVER]
                if cutoff[k] > life[2]:
                    life = [life[0] + 1, life[2], cutoff[k], max(life[3], target[k])]
        return found

    def _formerly(self, name: str) -> np.ndarray:
        return grown(self._former, name, len(self.pool.ids), fill=NEVER, dtype=np.int64)

    def _positions_at(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The position in the pool that each of the task's `series` had just before a time, or -1."""
        positions = self._positions[series]
        while self._former and (earlier := (times <= self._formerly("until")[positions]) & (positions >= 0)).any():
            positions[earlier] = self._formerly("position")[positions[earlier]]
        return positions

    def _actuals_due(self, sent: LogRows, more: bool) -> np.ndarray:
        """The outcomes that a slice can use: those of its targets and of pending ones, and a new series' past."""
        series, ds, _ = self.task.actuals
        due = (ds > self._fed_until) | (self._positions[series] < 0)
        self._fed_until = sent.cutoff.max(initial=self._fed_until)
        return np.flatnonzero(due & (ds <= sent.ds.max(initial=NEVER)) if more else due)

    def _uncorrected(self, reason: str, row: np.ndarray, y: np.ndarray, quantiles: np.ndarray) -> ResultBlock:
        self.diagnostics.rows[reason] += len(row)
        memo = np.full((len(row), len(self.spec.explained)), np.nan)
        bounded = quantiles.clip(*self.spec.settings.bounds)
        return ResultBlock(row, self.spec.columns(bounded, y, np.zeros(len(row), bool), memo))

    def _corrected(self, row: np.ndarray, y: np.ndarray, rows: Rows, place: np.ndarray) -> ResultBlock:
        calibrated = rows.calibrated[place]
        memo = rows.memo[place, : len(self.spec.explained)]
        self.diagnostics.rows["warm-up"] += len(row) - int(calibrated.sum())
        self._flag("calibrated")[rows.series[rows.calibrated]] = True
        if self.spec.settings.infers_floor:
            floored = np.flatnonzero(rows.lower == 0)
            self._flag("floored")[rows.series[floored[rows.issued[floored, 0] == 0]]] = True
        return ResultBlock(row, self.spec.columns(rows.issued.take(place, axis=0), y, calibrated, memo))

    def _given_twice(self, sent: LogRows, row: np.ndarray, first: int, second: int) -> InputError:
        times = self.spec.layout.times.decode(np.array([sent.cutoff[second], sent.ds[second]]))
        return InputError(
            "The log has one forecast twice with different values: "
            f"{describe_row(row[second], self.pool.ids[sent.series[second]], *times)} and data row {row[first] + 1:,}. "
            "Keep one; give each model or target a unique_id of its own."
        )


def _changes(values: np.ndarray) -> np.ndarray:
    """Which of `values` differ from the one before."""
    changes = np.ones(len(values), bool)
    changes[1:] = values[1:] != values[:-1]
    return changes
