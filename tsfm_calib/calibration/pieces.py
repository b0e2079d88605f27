"""`calibrate` in three passes: deal the rows to their pools, calibrate each pool, and put the rows back in order.

The last pass of `calibrate`: the log's chunks again, in order, with the answers in the place of their quantiles.

The engine at work on one group of pools, from dealt rows to dealt answers.

How a surveyed log is cut up for the engine: into groups of whole pools, and a long pool into spans of time.
"""

import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfm_calib.atomic import replacing
from tsfm_calib.calibration.columns import (
    Columns,
    describe_row,
    given_twice,
    log_columns,
    outcome_columns,
    time_numbers,
    time_values,
)
from tsfm_calib.calibration.engine import Panel, seat_newcomers
from tsfm_calib.calibration.pending import ConflictError, Outcomes
from tsfm_calib.calibration.pool import Pool
from tsfm_calib.calibration.schedule import ordered
from tsfm_calib.calibration.settings import LogLayout
from tsfm_calib.calibration.worker import Diagnostics, Output, PoolUpdater
from tsfm_calib.executor import Executor, made_ahead
from tsfm_calib.io import parquet
from tsfm_calib.io.parquet import conformed, scratch_folder
from tsfm_calib.io.partitions import (
    Hand,
    Piece,
    Scan,
    SeriesIndex,
    Source,
    Stretch,
    by_taker,
    gather,
    runs_within,
    shuffle,
)
from tsfm_calib.io.writing import to_arrow, write_tables
from tsfm_calib.messages import InputError


@dataclass(frozen=True)
class PoolAssignment:
    """S series in P pools, in G groups, in C cells. A cell is a group's rows in one span of cutoffs."""

    roll: SeriesIndex  # (S,) by pool, then seat
    pools: np.ndarray  # (P + 1,) where each pool begins among the ids
    groups: np.ndarray  # (G + 1,) where each group begins among the pools
    group_of: np.ndarray  # (S,)
    cells: np.ndarray  # (G + 1,) where each group begins among the cells
    cuts: dict[int, np.ndarray]  # for a group of several cells, the cutoffs at which the later ones begin

    @classmethod
    def of(cls, survey: Scan, whole_panel: bool, most_rows: int) -> "PoolAssignment":
        """The pools are those of a run in memory."""
        roll, pools = _seated(survey, whole_panel)
        rows = np.add.reduceat(survey.rows[pc.index_in(roll.ids, survey.ids).to_numpy()], pools[:-1])
        groups = np.array([0, *(run.stop for run in runs_within(rows, most_rows))])

        group_of = np.repeat(np.arange(len(groups) - 1, dtype=np.int32), np.diff(pools[groups]))
        sampled = group_of[roll.places(survey.sample["unique_id"])]
        spans, cuts = -(-np.add.reduceat(rows, groups[:-1]) // most_rows), {}
        for group, cutoffs in pd.Series(time_numbers(survey.sample["cutoff"])).groupby(sampled):
            if spans[group] > 1:
                cuts[group] = np.unique(np.sort(cutoffs)[np.arange(1, spans[group]) * len(cutoffs) // spans[group]])
        return cls(roll, pools, groups, group_of, np.append(0, spans.cumsum()), cuts)

    def cell_of(self, series: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
        group = self.group_of[series]
        cell = self.cells[group]
        for long in self.cuts.keys() & set(np.flatnonzero(np.bincount(group)).tolist()):
            own = np.flatnonzero(group == long)
            cell[own] += np.searchsorted(self.cuts[long], cutoff[own], side="right")
        return cell


def _seated(survey: Scan, whole_panel: bool) -> tuple[SeriesIndex, np.ndarray]:
    first = dict(zip(survey.ids.to_pylist(), survey.first_cutoff.tolist(), strict=True))
    homes = dict(seat_newcomers(first, [], [], whole_panel))
    pool = np.fromiter(homes.values(), np.int64)
    ids = pa.array(list(homes), pa.large_string()).take(np.argsort(pool, kind="stable"))
    return SeriesIndex(ids), np.append(0, np.bincount(pool).cumsum())


class Job(NamedTuple):
    panel: Panel  # has learned nothing
    layout: LogLayout
    explain: bool
    has_actuals: bool
    chunk_starts: np.ndarray

    def new_pool(self, ids: list[str]) -> Pool:
        pool = Pool(self.panel.corrector, self.panel.settings, self.layout)
        pool.ids.extend(ids)
        return pool

    def blank_output(self, rows: int) -> Output:
        return Output.blank(rows, len(self.layout.levels), len(self.panel.corrector.explains) if self.explain else 0)


class Group(NamedTuple):
    ids: list[list[str]]  # of each pool
    actuals: list[Outcomes]  # of each pool
    first: int  # the place of the first series among all
    cells: list[list[Piece]]  # in order of time; several only if there is one pool


def packed(rows: np.ndarray, log: Columns) -> pa.Table:
    """Forecasts, with their row numbers in the whole log, as a table to deal."""
    table = _as_table([rows, log.series, log.ds, log.y, log.cutoff, *log.model.values(), *log.features])
    return table.replace_schema_metadata({"levels": json.dumps(list(log.model))})


def answer_group(job: Job, folder: Path, group: Group) -> tuple[Hand, Diagnostics]:
    """Calibrate the group's rows, and deal the answers to the chunks that the rows came from."""
    hand, tally, owed, owed_y = [], Diagnostics(), np.zeros(0, np.int64), np.zeros(0)
    sizes = np.array([len(ids) for ids in group.ids])
    seats = np.concatenate([np.arange(size) for size in sizes])
    for number, pieces in enumerate(group.cells):
        rows, log = _unpacked(gather(pieces), group)
        rows = np.append(rows, owed)  # the answers that the last cell left open come with this one's
        more, output = number + 1 < len(group.cells), job.blank_output(len(rows))
        output.y[len(log.y) :] = owed_y
        ends = np.bincount(log.series, minlength=len(seats)).cumsum()[sizes.cumsum() - 1]
        for pool, at in enumerate(np.split(ordered(np.arange(len(log.y)), log.series), ends[:-1])):
            if number == 0:
                server = PoolUpdater(job.new_pool(group.ids[pool]), group.actuals[pool])
            server.owed = np.arange(len(log.y), len(rows))
            try:
                server.serve(log, at, seats, output, more)
            except ConflictError as conflict:
                raise _refusal(job.layout, log, rows, *conflict.args) from None
            if not more:
                tally.add(server.tally())
                tally.remarks += server.pool.corrector.describe() if job.explain else []
        hand += _deal_answers(job, rows, output, server.owed, folder)
        owed, owed_y = rows[server.owed], output.y[server.owed]
    return hand, tally


def gathered_answers(job: Job, pieces: list[Piece], start: int) -> Output:
    """The answers for the chunk that begins at row `start`, in its order."""
    rows, *columns = gather(pieces).columns
    at, output = rows.to_numpy() - start, job.blank_output(len(rows))
    in_order = (at[1:] > at[:-1]).all()
    for field, column in zip(_fields(job, output), columns, strict=True):
        if in_order:
            np.concatenate([chunk.to_numpy() for chunk in column.chunks], out=field)
        else:
            field[at] = column.to_numpy()
    return output


def _deal_answers(job: Job, rows: np.ndarray, output: Output, still_owed: np.ndarray, folder: Path) -> Hand:
    fields = [rows, *_fields(job, output)]
    if len(still_owed):
        fields = [np.delete(field, still_owed) for field in fields]
    return shuffle(_as_table(fields), np.searchsorted(job.chunk_starts, fields[0], side="right") - 1, folder)


def _fields(job: Job, output: Output) -> list[np.ndarray]:
    outcomes = [output.y] if job.has_actuals else []
    return [output.calibrated.view(np.uint8), *output.quantiles, *output.explained, *outcomes]


def _as_table(fields: list[np.ndarray]) -> pa.Table:
    return pa.table({str(number): field for number, field in enumerate(fields)})


def _unpacked(table: pa.Table, group: Group) -> tuple[np.ndarray, Columns]:
    rows, series, ds, y, cutoff, *values = (column.to_numpy() for column in table.columns)
    model = dict(zip(json.loads(table.schema.metadata[b"levels"]), values, strict=False))
    ids = [name for ids in group.ids for name in ids]
    return rows, Columns(ids, series - group.first, ds, y, cutoff, model, values[len(model) :])


def _refusal(layout: LogLayout, log: Columns, rows: np.ndarray, first: int, second: int) -> InputError:
    times = {"cutoff": time_values(log.cutoff[[second]], layout), "ds": time_values(log.ds[[second]], layout)}
    keys = pd.DataFrame({"unique_id": log.ids[log.series[second]]} | times)
    return given_twice(describe_row(keys, 0, rows[second]), rows[first])


Task = tuple[Stretch, list[list[Piece]]]  # with the answers for each of its chunks


def write_answers(
    log: Scan,
    job: Job,
    answers: dict[int, list[Piece]],
    out: str | os.PathLike[str],
    naming: str,
    executor: Executor,
    threads: int | None,
) -> None:
    """Each task writes its own parts of a folder; one task writes the whole of a file."""
    collector = _Collector(log.source, log.schema, job, naming)
    tasks = [(stretch, [answers[number] for number in stretch.chunks]) for stretch in log.stretches]
    if parquet.is_folder(out):
        with parquet.replacing_folder(out) as folder:
            list(executor.map(partial(collector.write_parts, folder), tasks))
        return
    with replacing(out) as whole, parquet.scratch_folder(out) as folder:  # where a worker that dies may leave its own
        written = folder / Path(out).name
        list(executor.map(partial(collector.write_file, written, threads), [tasks]))
        written.rename(whole)


@dataclass(frozen=True)
class _Collector:
    source: Source
    schema: pa.Schema  # of the canonical log
    job: Job
    naming: str

    def write_parts(self, folder: Path, task: Task) -> None:
        for number, table in zip(task[0].chunks, self._tables(task), strict=True):
            write_tables([table], parquet.part(folder, number))

    def write_file(self, path: Path, threads: int | None, tasks: list[Task]) -> None:
        tables = (table for task in tasks for table in self._tables(task))
        write_tables(tables if threads == 1 else made_ahead(tables), path)

    def _tables(self, task: Task) -> Iterator[pa.Table]:
        stretch, answers = task
        for (_, start, log), pieces in zip(self.source.chunks(stretch, self.source.skippable()), answers, strict=True):
            output = gathered_answers(self.job, pieces, start)
            extra = {"y": output.y} if self.job.has_actuals else {}
            table = to_arrow(self.job.panel.frame(log, output, extra), self.naming)
            carried = set(self.schema.names) - set(self.job.panel.frame(log[[]], output, extra))
            fields = [self.schema.field(one.name) if one.name in carried else one for one in table.schema]
            yield conformed(table, pa.schema(fields))


CELL_VALUES = 8_000_000  # rows times the columns that go in and come out
FEWEST_CELLS = 16  # so that a small log with a costly corrector keeps several workers busy


def calibrate_in_pieces(
    log: Scan,
    panel: Panel,
    explain: bool,
    out: str | os.PathLike[str],
    naming: str,
    executor: Executor,
    threads: int | None,
) -> None:
    """Write to `out` what the empty `panel` makes of the log."""
    layout = LogLayout.of(log.head, panel.settings.asked)
    log_columns(log.head[:0], panel.corrector.columns)  # refuses an option that names no column
    if log.actuals is not None:
        layout.check_times(log.actuals["ds"], "actuals")
    explained = len(panel.corrector.explains) if explain else 0
    starts = np.concatenate([stretch.chunk_starts for stretch in log.stretches])
    job = Job(replace(panel, layout=layout), layout, explain, log.actuals is not None, starts)
    width = len(layout.given) + len(layout.levels) + len(panel.corrector.columns) + explained + 8
    even = int(log.rows.sum()) // FEWEST_CELLS + 1
    seating = PoolAssignment.of(log, panel.corrector.whole_panel, min(CELL_VALUES // width, even))

    with scratch_folder(out) as scratch:
        (dealt := scratch / "dealt").mkdir()
        dealing = partial(_deal_rows, log.source, panel.corrector.columns, seating, dealt)
        cells, tally, hands = by_taker(executor.map(dealing, log.stretches)), Diagnostics(), []
        for hand, part in executor.map(partial(answer_group, job, scratch), _groups(log, seating, cells, tally)):
            hands.append(hand)
            tally.add(part)
        shutil.rmtree(dealt)
        tally.tell()
        write_answers(log, job, by_taker(hands), out, naming, executor, threads)


def _coded(seating: PoolAssignment, ids: pd.Series) -> tuple[list[str], np.ndarray]:
    return [], seating.roll.places(ids)


def _deal_rows(
    source: Source, features: tuple[str, ...], seating: PoolAssignment, folder: Path, stretch: Stretch
) -> Hand:
    hand = []
    for _, start, log in source.chunks(stretch):
        sent = log_columns(log, features, start, partial(_coded, seating))
        hand += shuffle(packed(start + np.arange(len(log)), sent), seating.cell_of(sent.series, sent.cutoff), folder)
    return hand


def _groups(log: Scan, seating: PoolAssignment, cells: dict[int, list[Piece]], tally: Diagnostics) -> Iterator[Group]:
    actuals = outcome_columns(log.actuals, partial(_coded, seating))
    series = actuals.series
    order = np.argsort(series, kind="stable")
    outcome_starts = np.searchsorted(series[order], seating.pools)
    tally.rows["unmatched"] += int(outcome_starts[0])  # of series that the log does not have

    def outcomes(pool: int) -> Outcomes:
        at = order[outcome_starts[pool] : outcome_starts[pool + 1]]
        return Outcomes(series[at] - seating.pools[pool], actuals.ds[at], actuals.y[at].astype(float))

    for group in range(len(seating.groups) - 1):
        pools = range(seating.groups[group], seating.groups[group + 1])
        yield Group(
            ids=[seating.roll.ids[seating.pools[pool] : seating.pools[pool + 1]].to_pylist() for pool in pools],
            actuals=[outcomes(pool) for pool in pools],
            first=int(seating.pools[pools[0]]),
            cells=[cells[cell] for cell in range(seating.cells[group], seating.cells[group + 1]) if cell in cells],
        )
