"""All that a calibrator knows: its series, in pools that are updated side by side."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress, groupby, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.monitoring import LiveResult, assess_live
from tsfm_calib.calibration.assignment import OPENING_SIZE, ByPool, Opening, assign_newcomers, is_full
from tsfm_calib.calibration.columns import displaced, outcomes_of, with_results
from tsfm_calib.calibration.covariates import check_columns
from tsfm_calib.calibration.diagnostics import Diagnostics
from tsfm_calib.calibration.history import Activity
from tsfm_calib.calibration.pool import Pool
from tsfm_calib.calibration.published import STEPS, Published, Tape
from tsfm_calib.calibration.schedule import NEVER, Outcomes
from tsfm_calib.calibration.settings import LogLayout, Settings
from tsfm_calib.calibration.tails import tell_unproven_levels
from tsfm_calib.calibration.worker import (
    LONG_SLICE,
    SLICE,
    PoolTask,
    Task,
    UpdateSpec,
    successor_at,
    update_pools,
)
from tsfm_calib.core.levels import KEYS
from tsfm_calib.core.limits import thread_count
from tsfm_calib.core.messages import InputError, Kind, Option, note
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.core.times import TimeKind, to_ticks
from tsfm_calib.correctors import method_name
from tsfm_calib.correctors.base import Corrector
from tsfm_calib.io.outcomes import check_matches
from tsfm_calib.io.parquet_partitions import ParquetPartitions, ParquetResults
from tsfm_calib.runtime.executor import SERIAL, Executor
from tsfm_calib.runtime.memory import return_freed_memory
from tsfm_calib.runtime.partitions import FramePartitions, FrameResults, Partition, Partitions, Results, series_codes

if TYPE_CHECKING:
    from tsfm_calib.calibration.figures import Corrected, Figure

PARTITION_VALUES = 8_000_000  # rows times the columns that go in and come out
OTHER_COLUMNS = 7  # beside quantiles, results and features: the keys, the outcome and working copies
FEWEST_PARTITIONS = 16  # so that a small log with a costly corrector keeps several workers busy


class Update(NamedTuple):
    engine: "Engine"
    result: ForecastLog  # the log, calibrated; the standing forecasts if no log was sent
    uncorrected: ForecastLog | None = None  # that log as the corrector got it: of several models, their mixture
    figures: Mapping[str, "Corrected"] = {}  # by name, those that the log was marked with


@dataclass(frozen=True)
class Engine:
    """An update gives a new engine, and leaves this one as it is, whatever goes wrong. Times are in ticks."""

    corrector: Corrector  # has learned nothing: each pool takes a copy
    settings: Settings
    layout: LogLayout | None = None
    pools: tuple[Pool, ...] = ()
    activity: Activity = field(default_factory=Activity)
    mixer: "Engine | None" = None  # that which comes first and weighs the models, if several are combined
    figures: Mapping[str, "Figure"] = field(default_factory=dict)  # by name; their engines come after this one

    def update(
        self,
        log: ForecastLog | None,
        actuals: SeriesTable | None = None,
        *,
        explain: bool = False,
        keep: bool = True,
        backtested: bool = False,
        preliminary: bool = False,
        recorded: bool = True,
        give_up: bool = False,
        executor: Executor = SERIAL,
    ) -> Update:
        """Take in forecasts, outcomes or both. Without `keep`, what is learned is dropped, to save memory.

        If the log is `backtested`, only the last origin of a new series counts as published. A `preliminary` update
        leaves it to the engine that follows to report on the rows. One that is not `recorded` keeps no live record.

        A caller that never goes back to this engine may `give_up` its pools. Each is then freed as soon as the new one
        is there, so that two engines are never held whole.
        """
        outcomes = None if actuals is None else actuals.frame
        spec = self._spec(log, outcomes, explain=explain, keep=keep)
        spec = spec._replace(preliminary=preliminary, recorded=recorded)
        if log is None:
            engine = self._run(spec, None, outcomes, FrameResults(spec.empty_columns(0)), executor, give_up=give_up)
            return Update(engine, engine.standing(explain=explain))
        source = FramePartitions(log)
        if backtested:
            last = zip(source.index.ids, source.last_cutoffs().tolist(), strict=True)
            spec = spec._replace(published_from=dict(last))
        results = FrameResults(spec.empty_columns(len(log)))
        engine = self._run(spec, source, outcomes, results, executor, give_up=give_up)
        renamed = displaced(log.frame, spec.explained)
        result = ForecastLog(
            with_results(log.frame, results.columns, self.settings.feedback),
            weights=tuple(renamed.get(name, name) for name in log.weights),
        )
        return Update(engine, result, uncorrected=log)

    @contextmanager
    def results_in_pieces(
        self,
        log: ParquetPartitions,
        *,
        beside: str | os.PathLike[str],
        explain: bool,
        executor: Executor,
        preliminary: bool = False,
    ) -> Iterator[ParquetResults]:
        """`update`, for an engine that has learned nothing and a log on disk. The results last for the block."""
        spec = self._spec(log.head, log.actuals, explain=explain, keep=False, sample=log.sample)
        with log.results(beside) as results:
            self._run(spec._replace(preliminary=preliminary), log, log.actuals, results, executor, beside=beside)
            yield results

    def standing(self, *, explain: bool = False) -> ForecastLog:
        """The latest forecast of every target that lies beyond its series' last cutoff."""
        spec = self._spec(None, None, explain=explain, keep=False)
        pools = self.pools or [Pool(self.corrector, self.settings, spec.layout)]
        parts = [pool.standing() for pool in pools]
        ids = [pool.ids[index] for pool, rows in zip(pools, parts, strict=True) for index in rows.series]

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(rows, name) for rows in parts])

        whole_numbers = spec.layout.integer_ids and all(name.lstrip("-").isdigit() for name in self.pool_of)
        keys = {
            "unique_id": [int(name) for name in ids] if whole_numbers else ids,
            "cutoff": spec.layout.times.decode(joined("cutoff")),
            "ds": spec.layout.times.decode(joined("ds")),
        }
        y = joined("y")
        results = spec.columns(joined("issued"), y, joined("calibrated"), joined("memo"))
        frame = with_results(pd.DataFrame(keys | {"y": y}), results, self.settings.feedback)
        weights: tuple[str, ...] = ()
        if explain and self.mixer:
            weights = self.mixer.corrector.explains
            frame = frame.merge(self.mixer.standing(explain=True).frame[[*KEYS, *weights]], how="left", on=KEYS)
        return ForecastLog(frame.sort_values(["unique_id", "ds"], ignore_index=True), weights=weights)

    def assess(self, level: float | None, quantile: float | None) -> LiveResult:
        """How the published forecasts have fared."""
        layout = self._spec(None, None, explain=False, keep=False).layout
        pools = self.pools or [Pool(self.corrector, self.settings, layout)]
        records = [(list(pool.members), pool.live_record(self.settings.settling)) for pool in pools]
        return assess_live(
            records,
            layout.times,
            model_levels=layout.given,
            level=level,
            quantile=quantile,
            feedback=self.settings.feedback,
        )

    def settling_as(self, main: "Engine") -> "Engine":
        """This engine, which serves the `main` one, letting outcomes settle for as long."""
        return replace(self, settings=replace(self.settings, settle=main.settings.settling))

    def now(self) -> int:
        """The latest confirmed origin of any series, or NEVER."""
        return max((pool.now() for pool in self.pools), default=NEVER)

    def last_cutoffs(self, ids: Sequence[str]) -> np.ndarray:
        """The latest origin of each series, or NEVER if it is unknown."""
        return np.array(self._of_each(ids, Pool.last_cutoffs, NEVER), np.int64)

    def learned_until(self, ids: Sequence[str]) -> np.ndarray:
        """The time of the latest outcome that may shape each series' next forecast, or NEVER if it is unknown."""
        return np.array(self._of_each(ids, Pool.learned_until, NEVER), np.int64)

    def lagging(self, ids: Sequence[str], cutoffs: np.ndarray) -> np.ndarray:
        """(S,) which series would start afresh if they were forecast at `cutoffs` (S,).

        Such a series has moved on, but not as far as the outcomes that its pool has learned from the others. To stay
        in the pool would be to see their future.
        """
        return self.corrector.pooled & (self.last_cutoffs(ids) < cutoffs) & (cutoffs < self.learned_until(ids))

    def pending_targets(self, ids: Sequence[str]) -> list[np.ndarray]:
        """The rising target times of each series' forecasts that have not been learned from yet."""

        def targets(pool: Pool) -> list[np.ndarray]:
            return np.split(pool.pending.ds, np.searchsorted(pool.pending.series, np.arange(1, len(pool.ids))))

        return [np.unique(times) for times in self._of_each(ids, targets, np.zeros(0, np.int64))]

    def awaited(self) -> pd.DataFrame:
        """The `unique_id` and `ds` of the pending forecasts that have no outcome yet."""
        pending = self.pending_outcomes
        return pending.loc[~np.isfinite(pending["y"]), ["unique_id", "ds"]].reset_index(drop=True)

    @cached_property
    def pending_outcomes(self) -> pd.DataFrame:
        """The `unique_id`, `ds` and `y` of each target whose forecasts have not been learned from yet."""
        if not self.pools or self.layout is None:
            return pd.DataFrame({"unique_id": [], "ds": [], "y": []})
        parts = []
        for pool in self.pools:
            rows = pool.pending
            first = ~pd.DataFrame({"series": rows.series, "ds": rows.ds}).duplicated().to_numpy()
            parts.append((np.array(pool.ids, object)[rows.series[first]], rows.ds[first], rows.y[first]))
        ids, ds, y = map(np.concatenate, zip(*parts, strict=True))
        return pd.DataFrame({"unique_id": ids, "ds": self.layout.times.decode(ds), "y": y})

    def check_times(self, kind: TimeKind, table: str) -> None:
        """Refuse a `table` with times of another kind than the forecasts so far have."""
        if self.layout is not None:
            self.layout.check_times(kind, table)

    @cached_property
    def pool_of(self) -> dict[str, int]:
        return {name: number for number, pool in enumerate(self.pools) for name in pool.members}

    def _of_each(self, ids: Sequence[str], of_pool: Callable[[Pool], Sequence | np.ndarray], unknown: object) -> list:
        values = [of_pool(pool) for pool in self.pools]
        numbers = zip(ids, map(self.pool_of.get, ids), strict=True)
        return [unknown if k is None else values[k][self.pools[k].members[name]] for name, k in numbers]

    def _spec(
        self,
        log: ForecastLog | None,
        actuals: pd.DataFrame | None,
        *,
        explain: bool,
        keep: bool,
        sample: pd.DataFrame | None = None,
    ) -> UpdateSpec:
        """Check that a log fits. A `sample` of its covariates stands for the whole, if `log` is only its start."""
        layout = self.layout
        if log is not None:
            covariates = self.settings.covariates or ()
            layout = layout or LogLayout.of(log, self.settings.asked)
            layout.check_fits(log)
            check_columns(log.frame, covariates, named_by=Option("covariates"))
            layout = layout.with_covariates(log.frame if sample is None else sample, covariates)
            layout.features(self.corrector, self.settings).check(log.frame)
            for old, new in displaced(log.frame, self.corrector.explains if explain else ()).items():
                note(f"{Option('explain', True)} adds a column {old}, so the log's own is kept as {new}.")
        if layout is None:
            raise InputError("The calibrator has seen no forecasts yet. Give it a forecast log first.")
        if actuals is not None:
            layout.check_times(TimeKind.of(actuals["ds"]), "actuals")
        return UpdateSpec(
            corrector=self.corrector,
            settings=self.settings,
            layout=layout,
            explain=explain,
            with_outcomes=log is not None and actuals is not None,
            keep=keep,
            activity=self.activity,
        )

    def _run(
        self,
        spec: UpdateSpec,
        log: Partitions | None,
        actuals: pd.DataFrame | None,
        results: Results,
        executor: Executor,
        *,
        beside: str | os.PathLike[str] | None = None,
        give_up: bool = False,
    ) -> "Engine":
        """Split the log by pools, and update each. Files on the way lie `beside` a path."""
        diagnostics = Diagnostics()
        features = spec.layout.features(self.corrector, self.settings)
        if log is not None:
            spec = spec._replace(activity=self.activity.including(log.days, spec.layout.times.day or 1))
        if features.exogenous and self.layout is None and not self.corrector.uses_covariates:
            note(f"The method {method_name(self.corrector)} learns nothing from covariates or holidays; auto does.")
        engine = self._without_laggards(log, diagnostics) if isinstance(log, FramePartitions) else self
        members, openings = engine._members(log, actuals, spec.keep)
        width = len(spec.layout.given) + len(spec.empty_columns(0)) + features.width + OTHER_COLUMNS
        most_rows = min(PARTITION_VALUES // width, 1 if log is None else int(log.rows.sum()) // FEWEST_PARTITIONS + 1)
        by_pool = ByPool.of(log, list(members.values()), features, most_rows, spans=beside is not None)
        spare = thread_count(executor.threads) > len(by_pool.groups) - 1 and not executor.remote
        spec = spec._replace(overlap=spare and log is not None and log.rows.sum() > LONG_SLICE)
        pools: dict[int, Pool | None] = dict(enumerate(engine.pools))
        tape = Tape() if spec.preliminary else Tape.running()
        spec = spec._replace(recalled=tape.earlier.get(STEPS))
        published = [Published.nothing(len(spec.layout.levels))]

        with nullcontext({}) if log is None else log.split(by_pool, executor, beside) as partitions:
            tasks = _Tasks(members, pools, by_pool, partitions, _outcomes(actuals, by_pool, diagnostics))
            for (parent, cutoff), heirs in groupby(openings, openings.__getitem__):
                (successor,) = executor.map(partial(successor_at, spec, cutoff), [tasks.of_pool(parent)])
                pools |= dict.fromkeys(heirs, successor)
            updated: dict[int, Pool] = {}
            for done in executor.map(partial(update_pools, spec, results), tasks):
                updated |= done.pools
                results.collect(done.receipts)
                diagnostics.add(done.diagnostics)
                published += done.published
                if give_up:
                    _free(pool for number, pool in enumerate(engine.pools) if number in done.pools)
        tape.tracks[STEPS] = Published.joined(published)
        # A state may be sent outcomes that it no longer needs, but not those of unknown series alone.
        of_use = len(tasks.actuals.y) if spec.keep else diagnostics.rows["matched"]
        if log is not None and actuals is not None and not of_use:
            check_matches(log.sample.assign(y=np.nan), actuals)
        if spec.preliminary:
            diagnostics.report_remarks(Kind.COMBINING)
        else:
            diagnostics.report()
            tell_unproven_levels(spec.layout, diagnostics.outcomes, pooled=self.corrector.pooled)
        kept = _without_silent(dict(enumerate(engine.pools)) | updated, updated, spec.activity)
        return replace(self, layout=spec.layout, pools=kept, activity=spec.activity.latest())

    def _without_laggards(self, log: FramePartitions, diagnostics: Diagnostics) -> "Engine":
        """This engine once the `lagging` series have left their pools."""
        if not (self.pools and self.corrector.pooled):
            return self
        behind = set(compress(log.index.ids, self.lagging(log.index.ids, log.last_cutoffs())))
        diagnostics.series["moved"] |= behind
        leaving = [[name for name in pool.members if name in behind] for pool in self.pools]
        pools = [pool.without(names) if names else pool for pool, names in zip(self.pools, leaving, strict=True)]
        return replace(self, pools=tuple(pools))

    def _members(
        self, log: Partitions | None, actuals: pd.DataFrame | None, keep: bool
    ) -> tuple[dict[int, list[str]], dict[int, Opening]]:
        """By rising pool, the series that have rows or outcomes, in the pool's order; and how new pools open."""
        first = {} if log is None else dict(zip(log.index.ids, log.first_cutoffs.tolist(), strict=True))
        observed = [] if actuals is None else series_codes(actuals["unique_id"])[0]
        # A pool whose rows make one slice is the quickest to replay, but a state is quicker with few pools.
        small = OPENING_SIZE if keep or log is None else int(np.clip(SLICE // log.rows.mean(), 1, OPENING_SIZE))
        known = {*first, *observed} & self.pool_of.keys()
        newcomers = {name: cutoff for name, cutoff in first.items() if name not in known}
        members, openings = assign_newcomers(newcomers, self.pools, self.corrector, small)
        for number, pool in enumerate(self.pools):
            members[number] = [name for name in pool.members if name in known] + members.get(number, [])
        parents = {parent for parent, _ in openings.values()}
        return {number: ids for number, ids in sorted(members.items()) if ids or number in parents}, openings


@dataclass
class _Tasks:
    """The tasks of an update, each made when it is wanted."""

    members: dict[int, list[str]]
    pools: dict[int, Pool | None]  # that they start from
    by_pool: ByPool
    partitions: dict[int, Partition]
    actuals: Outcomes

    def __iter__(self) -> Iterator[Task]:
        for group, (start, end) in enumerate(pairwise(self.by_pool.groups)):
            yield Task([self._pool_task(k) for k in range(start, end)], self._spans(group))

    def of_pool(self, number: int) -> Task:
        k = self._numbers.index(number)
        return Task([self._pool_task(k)], self._spans(int(np.searchsorted(self.by_pool.groups, k, side="right")) - 1))

    @cached_property
    def _numbers(self) -> list[int]:
        return list(self.members)

    def _spans(self, group: int) -> list[Partition]:
        return [self.partitions[k] for k in range(*self.by_pool.partitions[group : group + 2]) if k in self.partitions]

    def _pool_task(self, k: int) -> PoolTask:
        number = self._numbers[k]
        first = int(self.by_pool.pools[k])
        start, end = np.searchsorted(self.actuals.series, self.by_pool.pools[k : k + 2])
        series, ds, y = (values[start:end] for values in self.actuals)
        return PoolTask(number, self.pools.get(number), self.members[number], first, Outcomes(series - first, ds, y))


def _free(pools: Iterable[Pool]) -> None:
    for pool in pools:
        pool.free()
    return_freed_memory()


def _without_silent(pools: dict[int, Pool], fresh: Collection[int], activity: Activity) -> tuple[Pool, ...]:
    """The pools, less the series that have retired. Those that are not `fresh` belong to an older engine too."""
    now = max((pool.now() for pool in pools.values()), default=NEVER)
    kept: list[Pool] = []
    for number, pool in sorted(pools.items()):
        if silent := pool.silent(activity, now):
            pool = (pool if number in fresh else pool.copy()).without(silent)
        if silent or number in fresh:
            pool.compact()
        # The last one stays even if it is empty, when the next newcomer would join it or inherit from it.
        if pool.members or (number == max(pools) and pool.corrector.pooled and all(map(is_full, kept))):
            kept.append(pool)
    return tuple(kept)


def _outcomes(actuals: pd.DataFrame | None, by_pool: ByPool, diagnostics: Diagnostics) -> Outcomes:
    """The actuals of known series, ordered by their codes."""
    if actuals is None:
        return Outcomes(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    series = by_pool.index.positions(actuals["unique_id"])
    unknown = int(np.count_nonzero(series < 0))
    diagnostics.rows["unmatched"] += unknown
    order = np.argsort(series, kind="stable")[unknown:]
    return Outcomes(series[order], to_ticks(actuals["ds"])[order], outcomes_of(actuals)[order].astype(float))
