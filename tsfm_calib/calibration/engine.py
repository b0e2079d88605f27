"""All the series of a calibrator, in pools that are updated side by side.

Which series share a pool. It depends on ids and first cutoffs alone, never on outcomes, threads or workers.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import (
    Columns,
    describe_row,
    given_twice,
    log_columns,
    outcome_columns,
    time_values,
    with_quantiles,
)
from tsfm_calib.calibration.pending import ConflictError, Outcomes
from tsfm_calib.calibration.pool import NEVER, Pool
from tsfm_calib.calibration.schedule import ordered
from tsfm_calib.calibration.settings import LogLayout, Settings
from tsfm_calib.calibration.worker import Diagnostics, Output, PoolUpdater
from tsfm_calib.correctors.base import Corrector
from tsfm_calib.executor import SERIAL, Executor
from tsfm_calib.messages import InputError

OPENING_SIZE = 64  # enough to learn from, and small enough to share out among threads and workers
FULL_SIZE = 128


def seat_newcomers(
    newcomers: dict[str, int], sizes: Sequence[int], clocks: Sequence[int], whole_panel: bool
) -> Iterator[tuple[str, int]]:
    """Yield (id, pool) for series that have none, given each one's first cutoff.

    Series arrive by first cutoff, then id. They take the free seats of the pools so far, and start from what those
    have learned; the rest open new pools of equal size. A pool whose clock, the time of the latest outcome that it has
    learned, is past a series' first cutoff is closed to it.
    """
    sizes, clocks = list(sizes), list(clocks)
    free = [pool for pool, size in enumerate(sizes) if whole_panel or size < FULL_SIZE]
    queue = sorted(newcomers, key=lambda name: (newcomers[name], name))
    for cutoff, arrivals in groupby(queue, newcomers.__getitem__):
        cohort, seated = list(arrivals), 0
        for pool in free:
            if seated < len(cohort) and clocks[pool] <= cutoff:
                joining = cohort[seated:] if whole_panel else cohort[seated : seated + FULL_SIZE - sizes[pool]]
                yield from ((name, pool) for name in joining)
                sizes[pool] += len(joining)
                seated += len(joining)
        free = [pool for pool in free if whole_panel or sizes[pool] < FULL_SIZE]
        rest = cohort[seated:]
        opened = min(len(rest), 1) if whole_panel else -(-len(rest) // OPENING_SIZE)
        for part in range(opened):
            joining = rest[part * len(rest) // opened : (part + 1) * len(rest) // opened]
            yield from ((name, len(sizes)) for name in joining)
            free.append(len(sizes))
            sizes.append(len(joining))
            clocks.append(cutoff)


class Update(NamedTuple):
    panel: "Panel"
    result: pd.DataFrame  # the log, calibrated; the standing forecasts if no log was sent
    tally: Diagnostics


@dataclass
class Panel:
    corrector: Corrector  # has learned nothing: each pool takes a copy
    settings: Settings
    layout: LogLayout | None = None
    pools: list[Pool] = field(default_factory=list)
    homes: dict[str, tuple[int, int]] = field(default_factory=dict)  # id: (pool, index within it)

    def updated(
        self,
        log: pd.DataFrame | None,
        actuals: pd.DataFrame | None = None,
        explain: bool = False,
        executor: Executor = SERIAL,
    ) -> Update:
        """The panel after a log and outcomes have arrived. This one stays as it is, whatever goes wrong."""
        layout = self._layout_for(log, actuals)
        sent = outcome_columns(None) if log is None else log_columns(log, self.corrector.columns)
        panel, tally = replace(self, layout=layout, pools=list(self.pools), homes=dict(self.homes)), Diagnostics()
        explained = len(self.corrector.explains) if explain else 0
        output = Output.blank(len(sent.y), len(layout.levels), explained)
        try:
            panel._advance(sent, outcome_columns(actuals), output, tally, executor)
        except ConflictError as conflict:
            raise given_twice(describe_row(log, conflict.args[1]), conflict.args[0]) from None
        if explain:
            tally.remarks += [remark for pool in panel.pools for remark in pool.corrector.describe()]
        if log is None:
            return Update(panel, panel.standing(explain), tally)
        outcomes = {} if actuals is None else {"y": output.y}
        return Update(panel, panel.frame(log, output, outcomes), tally)

    def standing(self, explain: bool = False) -> pd.DataFrame:
        """The latest forecast of every target that lies beyond its series' last cutoff."""
        layout = self._layout_for(None, None)
        parts = [pool.standing() for pool in self.pools]
        ids = [pool.ids[index] for pool, rows in zip(self.pools, parts, strict=True) for index in rows.series]
        cutoff, ds, y, issued, calibrated, memo = (
            np.concatenate([getattr(rows, name) for rows in parts])
            for name in ("cutoff", "ds", "y", "issued", "calibrated", "memo")
        )
        whole_numbers = layout.integer_ids and all(name.lstrip("-").isdigit() for name in self.homes)
        keys = {"unique_id": [int(name) for name in ids] if whole_numbers else ids}
        log = pd.DataFrame(keys | {"cutoff": time_values(cutoff, layout), "ds": time_values(ds, layout), "y": y})
        explained = memo.T[: len(self.corrector.explains) if explain else 0]
        frame = self.frame(log, Output(issued.T, explained, y, calibrated), {})
        return frame.sort_values(["unique_id", "ds"], ignore_index=True)

    def open_pool(self) -> Pool:
        self.pools.append(Pool(self.corrector, self.settings, self._layout_for(None, None)))
        return self.pools[-1]

    def _layout_for(self, log: pd.DataFrame | None, actuals: pd.DataFrame | None) -> LogLayout:
        layout = self.layout
        if log is not None:
            layout = layout or LogLayout.of(log, self.settings.asked)
            layout.check_fits(log)
        if layout is None:
            raise InputError("The calibrator has seen no forecasts yet. Give it a forecast log first.")
        if actuals is not None:
            layout.check_times(actuals["ds"], "actuals")
        return layout

    def _advance(self, sent: Columns, actuals: Columns, output: Output, tally: Diagnostics, executor: Executor) -> None:
        self.pools = [copy.deepcopy(pool) for pool in self.pools]
        self._seat(sent, tally)
        rows, seats = self._split(sent)
        outcomes, outcome_seats = self._split(actuals)
        tally.rows["unmatched"] += len(actuals.y) - sum(map(len, outcomes))

        def server(number: int) -> PoolUpdater:
            at = outcomes[number]
            known = Outcomes(outcome_seats[actuals.series[at]], actuals.ds[at], actuals.y[at].astype(float))
            return PoolUpdater(self.pools[number], known)

        def serve_here(number: int) -> Diagnostics:
            (one := server(number)).serve(sent, rows[number], seats, output)
            return one.tally()

        busy = [number for number in range(len(self.pools)) if len(rows[number]) or len(outcomes[number])]
        if not executor.remote:
            for part in executor.map(serve_here, busy):
                tally.add(part)
            return
        tasks = ((server(number), sent.take(rows[number]), rows[number]) for number in busy)
        answers = executor.map(partial(_serve_apart, seats, len(output.explained)), tasks)
        for number, (self.pools[number], own, part) in zip(busy, answers, strict=True):
            tally.add(part)
            for whole, piece in zip(output, own, strict=True):
                whole[..., rows[number]] = piece

    def _seat(self, sent: Columns, tally: Diagnostics) -> None:
        """Find a pool for each series that is new, or that has fallen behind what its pool has learned."""
        first, last = np.full(len(sent.ids), -(NEVER + 1)), np.full(len(sent.ids), NEVER)
        np.minimum.at(first, sent.series, sent.cutoff)
        clocks = [int(pool.history.learned_until.max()) if self.corrector.pooled else NEVER for pool in self.pools]
        if self.pools and self.corrector.pooled:
            np.maximum.at(last, sent.series, sent.cutoff)
            latest = [pool.history.cutoffs.max(axis=1) for pool in self.pools]
            for name, cutoff in zip(sent.ids, last, strict=True):
                pool, seat = self.homes.get(name, (-1, -1))
                if pool >= 0 and latest[pool][seat] < cutoff < clocks[pool]:
                    self.pools[pool].release(seat)
                    del self.homes[name]
                    tally.series["moved"].add(name)
        newcomers = {name: int(cutoff) for name, cutoff in zip(sent.ids, first, strict=True) if name not in self.homes}
        sizes = [len(pool.ids) for pool in self.pools]
        for name, number in seat_newcomers(newcomers, sizes, clocks, self.corrector.whole_panel):
            home = self.pools[number] if number < len(self.pools) else self.open_pool()
            self.homes[name] = number, len(home.ids)
            home.ids.append(name)

    def _split(self, table: Columns) -> tuple[list[np.ndarray], np.ndarray]:
        """The table's rows by pool and seat, less those of unknown series, and each series' seat in its pool."""
        nowhere = len(self.pools), 0
        pools, seats = np.array([self.homes.get(name, nowhere) for name in table.ids], np.int64).reshape(-1, 2).T
        places = np.lexsort((seats, pools)).argsort()
        counts = np.bincount(pools, np.bincount(table.series, minlength=len(pools)), len(self.pools))
        rows = ordered(np.arange(len(table.y)), places[table.series])
        return np.split(rows, counts.cumsum().astype(int))[: len(self.pools)], seats

    def frame(self, log: pd.DataFrame, output: Output, extra: dict) -> pd.DataFrame:
        """`log` with the `output` for its rows, and the `extra` columns."""
        extra = extra | {"calibrated": output.calibrated}
        if self.settings.feedback == "step":
            extra["feedback"] = pd.Categorical.from_codes(np.zeros(len(log), np.int8), ["step"])
        extra |= dict(zip(self.corrector.explains, output.explained, strict=False))
        return with_quantiles(log, self._layout_for(None, None).levels, output.quantiles, extra)


def _serve_apart(
    seats: np.ndarray, explained: int, task: tuple[PoolUpdater, Columns, np.ndarray]
) -> tuple[Pool, Output, Diagnostics]:
    """Serve a pool on a worker, which has only the pool's own rows: those `at` these places in the log."""
    server, log, at = copy.deepcopy(task)  # what a worker receives may be read-only
    output = Output.blank(len(at), len(server.pool.layout.levels), explained)
    try:
        server.serve(log, np.arange(len(at)), seats, output)
    except ConflictError as conflict:
        raise ConflictError(*at[list(conflict.args)]) from None
    return server.pool, output, server.tally()
