"""All that a calibrator knows: its series, in pools that are updated side by side."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.assignment import ByPool, assign_newcomers
from tsfm_calib.calibration.columns import as_numbers, outcomes_of, with_results
from tsfm_calib.calibration.history import NEVER
from tsfm_calib.calibration.pool import Pool
from tsfm_calib.calibration.schedule import Outcomes
from tsfm_calib.calibration.settings import LogLayout, Settings
from tsfm_calib.calibration.worker import Diagnostics, PoolTask, Task, UpdateSpec, update_pools
from tsfm_calib.correctors.base import Corrector
from tsfm_calib.executor import SERIAL, Executor
from tsfm_calib.io.parquet_partitions import ParquetPartitions
from tsfm_calib.io.partitions import FramePartitions, FrameResults, Partition, Partitions, Results, series_codes
from tsfm_calib.messages import InputError
from tsfm_calib.times import to_ticks

PARTITION_VALUES = 8_000_000  # rows times the columns that go in and come out
FEWEST_PARTITIONS = 16  # so that a small log with a costly corrector keeps several workers busy


class Update(NamedTuple):
    engine: "Engine"
    result: pd.DataFrame  # the log, calibrated; the standing forecasts if no log was sent


@dataclass(frozen=True)
class Engine:
    """An update gives a new engine, and leaves this one as it is, whatever goes wrong. Times are in ticks."""

    corrector: Corrector  # has learned nothing: each pool takes a copy
    settings: Settings
    layout: LogLayout | None = None
    pools: tuple[Pool, ...] = ()

    def update(
        self,
        log: pd.DataFrame | None,
        actuals: pd.DataFrame | None = None,
        *,
        explain: bool = False,
        executor: Executor = SERIAL,
        keep: bool = True,
    ) -> Update:
        """Take in forecasts, outcomes or both. Without `keep`, what is learned is dropped, to save memory."""
        spec = self._spec(log, actuals, explain, keep)
        source = None if log is None else FramePartitions(log)
        results = FrameResults(spec.empty_columns(0 if log is None else len(log)))
        engine = self._run(spec, source, actuals, results, executor)
        if log is None:
            return Update(engine, engine.standing(explain))
        return Update(engine, with_results(log, results.columns, self.settings.feedback))

    def calibrate_in_pieces(
        self, log: ParquetPartitions, out: str | os.PathLike[str], naming: str, explain: bool, executor: Executor
    ) -> None:
        """Write to `out` what this engine, which has learned nothing, makes of a log that is not held in memory."""
        spec = self._spec(log.head, log.actuals, explain, keep=False)
        with log.results(out) as results:
            self._run(spec, log, log.actuals, results, executor, out)
            log.write(results, partial(with_results, feedback=self.settings.feedback), out, naming, executor)

    def standing(self, explain: bool = False) -> pd.DataFrame:
        """The latest forecast of every target that lies beyond its series' last cutoff."""
        spec, parts = self._spec(None, None, explain, keep=False), [pool.standing() for pool in self.pools]
        ids = [pool.ids[index] for pool, rows in zip(self.pools, parts, strict=True) for index in rows.series]
        cutoff, ds, y, issued, calibrated, memo = (
            np.concatenate([getattr(rows, name) for rows in parts])
            for name in ("cutoff", "ds", "y", "issued", "calibrated", "memo")
        )
        whole_numbers = spec.layout.integer_ids and all(name.lstrip("-").isdigit() for name in self.pool_of)
        keys, times = {"unique_id": [int(name) for name in ids] if whole_numbers else ids}, spec.layout.times
        log = pd.DataFrame(keys | {"cutoff": times.decode(cutoff), "ds": times.decode(ds), "y": y})
        frame = with_results(log, spec.columns(issued, y, calibrated, memo), self.settings.feedback)
        return frame.sort_values(["unique_id", "ds"], ignore_index=True)

    def last_cutoffs(self, ids: Sequence[str]) -> np.ndarray:
        """The latest origin of each series, or NEVER if it is unknown."""
        return np.array(self._of_each(ids, lambda pool: pool.history.cutoffs.max(axis=1), NEVER), np.int64)

    def learned_until(self, ids: Sequence[str]) -> np.ndarray:
        """The time of the latest outcome that may shape each series' next forecast, or NEVER if it is unknown."""
        return np.array(self._of_each(ids, Pool.learned_until, NEVER), np.int64)

    def pending_targets(self, ids: Sequence[str]) -> list[np.ndarray]:
        """The rising target times of each series' forecasts that have not been learned from yet."""

        def targets(pool: Pool) -> list[np.ndarray]:
            return np.split(pool.pending.ds, np.searchsorted(pool.pending.series, np.arange(1, len(pool.ids))))

        return [np.unique(times) for times in self._of_each(ids, targets, np.zeros(0, np.int64))]

    def check_times(self, times: pd.Series, table: str) -> None:
        """Refuse `times` of another kind than the forecasts so far have."""
        if self.layout is not None:
            self.layout.check_times(times, table)

    @cached_property
    def pool_of(self) -> dict[str, int]:
        return {name: number for number, pool in enumerate(self.pools) for name in pool.members}

    def _of_each(self, ids: Sequence[str], of_pool: Callable[[Pool], Sequence | np.ndarray], unknown: object) -> list:
        values = [of_pool(pool) for pool in self.pools]
        numbers = zip(ids, map(self.pool_of.get, ids), strict=True)
        return [unknown if k is None else values[k][self.pools[k].members[name]] for name, k in numbers]

    def _spec(self, log: pd.DataFrame | None, actuals: pd.DataFrame | None, explain: bool, keep: bool) -> UpdateSpec:
        layout = self.layout
        if log is not None:
            layout = layout or LogLayout.of(log, self.settings.asked)
            layout.check_fits(log)
            as_numbers(log[:0], np.zeros(0, np.int64), self.corrector.columns)  # refuses a column that is missing
        if layout is None:
            raise InputError("The calibrator has seen no forecasts yet. Give it a forecast log first.")
        if actuals is not None:
            layout.check_times(actuals["ds"], "actuals")
        return UpdateSpec(self.corrector, self.settings, layout, explain, log is not None and actuals is not None, keep)

    def _run(
        self,
        spec: UpdateSpec,
        log: Partitions | None,
        actuals: pd.DataFrame | None,
        results: Results,
        executor: Executor,
        beside: str | os.PathLike[str] | None = None,
    ) -> "Engine":
        """Split the log by pools, and update each. Files on the way lie `beside` a path."""
        diagnostics = Diagnostics()
        engine = self._without_laggards(log, diagnostics) if isinstance(log, FramePartitions) else self
        members = engine._members(log, [] if actuals is None else series_codes(actuals["unique_id"])[0])
        width = len(spec.layout.given) + len(spec.empty_columns(0)) + len(self.corrector.columns) + 7
        most_rows = min(PARTITION_VALUES // width, 1 if log is None else int(log.rows.sum()) // FEWEST_PARTITIONS + 1)
        by_pool = ByPool.of(log, list(members.values()), self.corrector.columns, most_rows, spans=beside is not None)
        pools = dict(enumerate(engine.pools))
        with nullcontext({}) if log is None else log.split(by_pool, executor, beside) as partitions:
            tasks = engine._tasks(members, by_pool, partitions, _outcomes(actuals, by_pool, diagnostics))
            for done in executor.map(partial(update_pools, spec, results), tasks):
                pools |= done.pools
                results.collect(done.receipts)
                diagnostics.add(done.diagnostics)
        diagnostics.report()
        return replace(self, layout=spec.layout, pools=tuple(pools[number] for number in sorted(pools)))

    def _clocks(self) -> list[int]:
        return [int(pool.history.learned_until.max()) if self.corrector.pooled else NEVER for pool in self.pools]

    def _without_laggards(self, log: FramePartitions, diagnostics: Diagnostics) -> "Engine":
        """A series that has fallen behind what its pool has learned leaves it, so as not to see the others' future."""
        if not (self.pools and self.corrector.pooled):
            return self
        ids, now = np.array(log.index.ids, object), log.last_cutoffs()
        behind = set(ids[(self.last_cutoffs(log.index.ids) < now) & (now < self.learned_until(log.index.ids))])
        diagnostics.series["moved"] |= behind
        leaving = [[name for name in pool.members if name in behind] for pool in self.pools]
        pools = [pool.without(names) if names else pool for pool, names in zip(self.pools, leaving, strict=True)]
        return replace(self, pools=tuple(pools))

    def _members(self, log: Partitions | None, observed: list[str]) -> dict[int, list[str]]:
        """By rising pool, the series that are in the log or are `observed`, in the order that they have in the pool."""
        first = {} if log is None else dict(zip(log.index.ids, log.first_cutoffs.tolist(), strict=True))
        known, members = {*first, *observed} & self.pool_of.keys(), defaultdict(list)
        for name, number in self.pool_of.items():
            if name in known:
                members[number].append(name)
        newcomers = {name: cutoff for name, cutoff in first.items() if name not in known}
        sizes = [len(pool.ids) for pool in self.pools]
        for name, number in assign_newcomers(newcomers, sizes, self._clocks(), self.corrector.whole_panel):
            members[number].append(name)
        return dict(sorted(members.items()))

    def _tasks(
        self, members: dict[int, list[str]], by_pool: ByPool, partitions: dict[int, Partition], actuals: Outcomes
    ) -> Iterator[Task]:
        numbers, bounds = list(members), np.searchsorted(actuals.series, by_pool.pools)

        def pool_task(k: int) -> PoolTask:
            number, first = numbers[k], int(by_pool.pools[k])
            series, ds, y = (field[bounds[k] : bounds[k + 1]] for field in actuals)
            pool = self.pools[number] if number < len(self.pools) else None
            return PoolTask(number, pool, members[number], first, Outcomes(series - first, ds, y))

        for group in range(len(by_pool.groups) - 1):
            spans = [partitions[k] for k in range(*by_pool.partitions[group : group + 2]) if k in partitions]
            yield Task([pool_task(k) for k in range(*by_pool.groups[group : group + 2])], spans)


def _outcomes(actuals: pd.DataFrame | None, by_pool: ByPool, diagnostics: Diagnostics) -> Outcomes:
    """The actuals of known series, ordered by their codes."""
    if actuals is None:
        return Outcomes(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    series = by_pool.index.positions(actuals["unique_id"])
    unknown = int(np.count_nonzero(series < 0))
    diagnostics.rows["unmatched"] += unknown
    order = np.argsort(series, kind="stable")[unknown:]
    return Outcomes(series[order], to_ticks(actuals["ds"])[order], outcomes_of(actuals)[order].astype(float))
