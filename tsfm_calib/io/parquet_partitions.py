"""A Parquet log that is never held whole.

It is read in chunks, each of which is a log of its own. `scan` reads their keys, `split` shuffles their rows into
partitions on disk, and `ParquetResults` shuffles the results back and writes them beside each chunk's other columns.
Every task reads and writes files of its own, and can be run again.
"""

import io
import math
import os
import secrets
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tsfm_calib.core import limits
from tsfm_calib.core.keywords import Reading, checked
from tsfm_calib.core.levels import KEYS, quantile_columns
from tsfm_calib.core.messages import InputError, abbreviate, note, only_notes
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.io.detect.logs import needs_whole, parse_log
from tsfm_calib.io.detect.long import model_column
from tsfm_calib.io.detect.weights import typed_log
from tsfm_calib.io.formats.frames import read_frame
from tsfm_calib.io.formats.parquet import (
    common_schema,
    conformed,
    is_folder,
    parquet_cells,
    parquet_errors,
    parquet_files,
    part,
    replacing_folder,
    scratch_folder,
    with_partition,
)
from tsfm_calib.io.joining import are_dated_runs
from tsfm_calib.io.outcomes import matched_actuals, share_keywords
from tsfm_calib.io.reading import log_name, named_sources, wanted_models
from tsfm_calib.io.sources import load
from tsfm_calib.io.table import Table, from_arrow
from tsfm_calib.io.writing import to_arrow, write_tables
from tsfm_calib.runtime.atomic import replacing
from tsfm_calib.runtime.executor import Executor, made_ahead
from tsfm_calib.runtime.partitions import (
    SAMPLE_ROWS,
    Chunk,
    Partition,
    Partitions,
    ResultBlock,
    SeriesIndex,
    Splitter,
    grouped,
    least_by,
    runs_within,
    sampled_rows,
)

CHUNK_VALUES = 4_000_000  # rows times columns
HEAD_ROWS = 5_000
ROW = "\0row"  # the column of row numbers in a spilled table

Finisher = Callable[[pd.DataFrame, dict[str, np.ndarray]], pd.DataFrame]  # joins a chunk and its results


class _Segment(NamedTuple):
    """What one task reads: small row groups that make one chunk, or a large one that makes several."""

    groups: list[tuple[Path, int]]  # file, and row group in it
    start: int  # rows of the log before it
    rows: int
    chunk_rows: int
    chunks: range  # their numbers


@dataclass(frozen=True)
class _Reader:
    name: str
    path: Path
    schema: pa.Schema
    reading: Reading

    def head(self, segment: _Segment) -> Table:
        """The first rows as they were found."""
        first = segment._replace(groups=segment.groups[:1], chunk_rows=HEAD_ROWS)
        return read_frame(next(self._tables(first, ())), self.reading, self.name)

    def logs(self, segment: _Segment, skipped: Collection[str] = ()) -> Iterator[tuple[pd.DataFrame, int]]:
        """Each chunk as a canonical log, and the rows before it. The `skipped` columns are not read, and hold zeros."""
        start = segment.start
        for table in self._tables(segment, skipped):
            name = f"rows {start + 1:,} to {start + len(table):,} of {self.name}"
            with _quiet():
                log = parse_log(replace(read_frame(table, self.reading, name), start=start)).frame
            yield log, start
            start += len(table)

    def skippable(self, *also: str) -> set[str]:
        """The quantiles, and `also` these columns, as far as they hold floats, whose values decide nothing."""
        floats = {one.name for one in self.schema if pa.types.is_floating(one.type)}
        return floats & {*quantile_columns(self.schema.names).values(), *also}

    def _tables(self, segment: _Segment, skipped: Collection[str]) -> Iterator[pa.Table]:
        tables: list[pa.Table] = []
        for path, groups in groupby(segment.groups, key=lambda pair: pair[0]):
            if not path.exists():
                raise InputError(f"{path} cannot be found. All workers must see the log at the same path.")
            with parquet_errors(self.name), pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
                columns = [name for name in file.schema_arrow.names if name not in skipped]
                for batch in file.iter_batches(segment.chunk_rows, [group for _, group in groups], columns, False):
                    tables.append(self._completed(pa.Table.from_batches([batch]), path, skipped))
                    if (table := pa.concat_tables(tables)).num_rows >= segment.chunk_rows:
                        tables = [table[segment.chunk_rows :]]
                        yield table[: segment.chunk_rows]
        if any(map(len, tables)):
            yield pa.concat_tables(tables)

    def _completed(self, table: pa.Table, path: Path, skipped: Collection[str]) -> pa.Table:
        zeros = [None, pa.py_buffer(np.zeros(len(table) if skipped else 0))]
        for name in skipped:
            table = table.append_column(name, pa.Array.from_buffers(self.schema.field(name).type, len(table), zeros))
        return conformed(with_partition(table, path, self.path), self.schema)


class _SpilledBatch(NamedTuple):
    """Rows on disk: a record batch of an Arrow file."""

    partition: int
    file: str
    number: int


@dataclass
class ParquetPartitions(Partitions):
    """A log in Parquet files. Make one with `scan`."""

    reader: _Reader
    segments: list[_Segment]
    schema: pa.Schema  # of the canonical log
    head: ForecastLog
    actuals: pd.DataFrame | None
    has_releases: bool  # whether those date their revisions, of which they hold only the newest
    index: SeriesIndex
    rows: np.ndarray
    first_cutoffs: np.ndarray
    days: np.ndarray
    sample: pd.DataFrame

    @staticmethod
    def scan(
        log: Any,
        actuals: Any,
        reading: Reading,
        executor: Executor,
        *,
        always: bool = False,
        sampled: Sequence[str] = (),
    ) -> "ParquetPartitions | None":
        """A Parquet log that is too large to hold, or any Parquet log if `always`. None if it is to be read whole."""
        if not (files := parquet_files(log)):
            return None
        with parquet_errors(os.fspath(log)):
            cells = parquet_cells(files)
        if cells <= (0 if always else limits.MOST_HELD):
            return None
        try:
            return _scan(*_open(log, files, checked(reading)), actuals, executor, sampled)
        except _WholeOnlyError as reason:
            note(f"{log} is read whole and not in pieces, as {reason}.")
            return None

    @contextmanager
    def split(
        self, splitter: Splitter, executor: Executor, beside: str | os.PathLike[str] | None = None
    ) -> Iterator[dict[int, Partition]]:
        with scratch_folder(beside or self._roomy_folder() / "tsfm-calib") as folder:
            spilled = executor.map(partial(_split_segment, self.reader, splitter, folder), self.segments)
            batches = defaultdict(list)
            for batch in chain.from_iterable(spilled):
                batches[batch.partition].append(batch)
            yield {number: _SpilledRows(batches[number]) for number in sorted(batches)}

    @contextmanager
    def results(self, beside: str | os.PathLike[str]) -> Iterator["ParquetResults"]:
        """A place on disk for the results of every row."""
        starts = [np.arange(one.start, one.start + one.rows, one.chunk_rows) for one in self.segments]
        with scratch_folder(beside) as folder:
            yield ParquetResults(np.concatenate(starts), folder)

    def write(
        self, results: "ParquetResults", finish: Finisher, out: str | os.PathLike[str], naming: str, executor: Executor
    ) -> None:
        """Write what `finish` makes of each chunk and its results. It must replace the quantiles, which are not read.

        Each task writes its own parts of a folder; one task writes the whole of a file.
        """
        writer = _Writer(self.reader, self.schema, finish, naming)
        tasks = [(segment, [results.batches[number] for number in segment.chunks]) for segment in self.segments]
        if is_folder(out):
            with replacing_folder(out) as folder:
                list(executor.map(partial(writer.write_parts, folder), tasks))
            return
        with replacing(out) as whole, scratch_folder(out) as folder:  # where a worker that dies may leave its own
            written = folder / Path(out).name
            list(executor.map(partial(writer.write_file, written, executor.threads != 1), [tasks]))
            written.rename(whole)

    def _roomy_folder(self) -> Path:
        """TMPDIR if it is set. Else the log's, which workers can reach and which is on a disk, unlike many a /tmp."""
        folder = self.reader.path.parent
        return folder if "TMPDIR" not in os.environ and os.access(folder, os.W_OK) else Path(tempfile.gettempdir())


def scan_logs(
    source: Any, actuals: Any, reading: Reading, executor: Executor, *, sampled: Sequence[str] = ()
) -> dict[str, ParquetPartitions]:
    """What `read_logs` would read, if it is Parquet that is too large to hold or goes to a cluster. Else nothing."""
    sources = named_sources(source)
    chosen = wanted_models(reading)
    if len(sources) == 1 and len(chosen) <= 1:
        key, one = sources[0]
        log = ParquetPartitions.scan(one, actuals, reading, executor, always=executor.remote, sampled=sampled)
        return {} if log is None else {log_name(key, None, one, taken=()): log}
    if (len(sources) > 1 and chosen) or not all(files := [parquet_files(one) for _, one in sources]):
        return {}
    if sources[0][0] is None and are_dated_runs([os.fspath(one) for _, one in sources]):  # they may be one log
        return {}
    with parquet_errors(abbreviate(one for _, one in sources)):
        if sum(map(parquet_cells, files)) <= (0 if executor.remote else limits.MOST_HELD):
            return {}
    logs: dict[str, ParquetPartitions] = {}
    for key, one in sources:
        for model in list[str | None](chosen) or [None]:
            own = reading if model is None else reading | {"forecaster": model}
            if (log := ParquetPartitions.scan(one, actuals, own, executor, always=True)) is None:
                return {}
            logs[log_name(key, model, one, taken=logs)] = log
    return logs


def _open(log: Any, files: list[Path], reading: Reading) -> tuple[_Reader, list[_Segment]]:
    """The reader of a log that is stored in `files`, and its segments in order."""
    name = os.fspath(log)
    root = Path(log).expanduser()
    schemas: dict[bytes, pa.Schema] = {}
    sizes: dict[tuple[Path, int], int] = {}
    with parquet_errors(name):
        for path in files:
            with pq.ParquetFile(path) as file:
                schema = with_partition(file.schema_arrow.empty_table(), path, root).schema
                about = file.metadata
            schemas.setdefault(schema.serialize().to_pybytes(), schema)
            sizes |= {(path.absolute(), k): about.row_group(k).num_rows for k in range(about.num_row_groups)}
        reader = _Reader(name, root.absolute(), common_schema(list(schemas.values())), reading)
    most_rows = max(CHUNK_VALUES // len(reader.schema), 1)
    groups = [group for group, size in sizes.items() if size]
    segments = []
    start = 0
    chunks = range(0)
    for run in runs_within(np.array([sizes[group] for group in groups]), most_rows):
        rows = sum(sizes[group] for group in groups[run])
        chunk_rows = math.ceil(rows / math.ceil(rows / most_rows))  # so that its chunks are of one size
        chunks = range(chunks.stop, chunks.stop + math.ceil(rows / chunk_rows))
        segments.append(_Segment(groups[run], start, rows, chunk_rows, chunks))
        start += rows
    return reader, segments


def _quiet() -> AbstractContextManager[None]:
    """Drop this thread's notes: what is true of every chunk is said once, for the whole."""
    return only_notes(lambda _: False)


# Scanning


class _Keys(NamedTuple):
    """What the keys of some chunks say."""

    series: pa.Table  # id, rows, first
    days: np.ndarray
    sample: pa.Table
    schema: pa.Schema
    models: set[str]


class _WholeOnlyError(Exception):
    """The meaning of a row depends on rows that may lie in other chunks. The argument says how."""


def _scan(
    reader: _Reader, segments: list[_Segment], actuals: Any, executor: Executor, sampled: Sequence[str]
) -> ParquetPartitions:
    if isinstance(actuals, io.IOBase) or (isinstance(actuals, str) and actuals == "-"):
        raise _WholeOnlyError("the actuals come from a stream")
    with _quiet():
        head = reader.head(segments[0])
        outcomes = None if actuals is None else load(actuals, reader.reading)
    if outcomes is not None:
        head, outcomes = share_keywords(head, outcomes)
    if reason := needs_whole(head):
        raise _WholeOnlyError(reason)
    with _quiet():
        parse_log(head)  # a fault of the layout is told of the log, and not of some rows
    reader = replace(reader, reading=head.reading)

    total = sum(segment.rows for segment in segments)
    found: list[_Keys] = []
    for keys in executor.map(partial(_read_keys, reader, total, sampled, model_column(head)), segments):
        found.append(keys)
        if sum(len(one.series) for one in found) > 2 * len(found[0].series) + SAMPLE_ROWS:
            found = [_joined(found)]
    series, days, sample, schema, _ = _joined(found)

    note(f"Taking the {total:,} rows of {reader.name} in pieces.")
    first = parse_log(head)
    ids, rows, cutoffs = (column.to_numpy() for column in series.columns)
    known = None if outcomes is None else matched_actuals(outcomes, first, ids)
    return ParquetPartitions(
        reader=reader,
        segments=segments,
        schema=schema,
        head=typed_log(first.frame),
        actuals=known and known.frame,
        has_releases=known is not None and known.releases is not None,
        index=SeriesIndex(ids.tolist()),
        rows=rows,
        first_cutoffs=cutoffs,
        days=days,
        sample=from_arrow(sample),
    )


def _read_keys(reader: _Reader, total: int, sampled: Sequence[str], model: str | None, segment: _Segment) -> _Keys:
    found: list[_Keys] = []
    for log, start in reader.logs(segment, reader.skippable("y") - set(sampled)):
        chunk = Chunk(log, start)
        table = to_arrow(log)
        ids = pa.array(chunk.ids, pa.large_string())
        series = pa.table({"id": ids, "rows": np.bincount(chunk.codes), "first": chunk.first_cutoffs()})
        sample = table.select([name for name in log if name in (*KEYS, *sampled)])
        models = set(map(str, log[model].dropna().unique())) if model in log else set()
        keys = _Keys(series, chunk.days(), sample.take(sampled_rows(start, len(log), total)), table.schema, models)
        found = [_joined([*found, keys])]
    return found[0]


def _joined(parts: list[_Keys]) -> _Keys:
    models = set().union(*(keys.models for keys in parts))
    if len(models) > 1:
        raise _WholeOnlyError("its rows are of several models")
    if len({(*keys.schema.names, keys.schema.field("ds").type) for keys in parts}) > 1:
        raise _WholeOnlyError("its parts do not read alike")
    series = pa.concat_tables(keys.series for keys in parts)
    if len(parts) > 1:
        ids = series["id"].combine_chunks().dictionary_encode()
        codes = ids.indices.to_numpy()
        rows = np.bincount(codes, series["rows"].to_numpy()).astype(np.int64)
        first = least_by(codes, series["first"].to_numpy(), len(rows))
        series = pa.table({"id": ids.dictionary, "rows": rows, "first": first})
    sample = pa.concat_tables((keys.sample for keys in parts), promote_options="permissive")
    days = np.unique(np.concatenate([keys.days for keys in parts]))
    return _Keys(series, days, sample, common_schema([keys.schema for keys in parts]), models)


# Shuffling


@dataclass(frozen=True)
class _SpilledRows:
    batches: list[_SpilledBatch]

    def load(self) -> pd.DataFrame:
        table = _unspill(self.batches)
        frame = from_arrow(table.drop_columns(ROW))
        frame.index = pd.Index(table[ROW].to_numpy())
        return frame


def _split_segment(reader: _Reader, splitter: Splitter, folder: Path, segment: _Segment) -> list[_SpilledBatch]:
    batches = []
    for log, start in reader.logs(segment):
        frame, numbers = splitter(Chunk(log, start))
        batches += _spill(to_arrow(frame).append_column(ROW, [start + np.arange(len(log))]), numbers, folder)
    return batches


def _spill(table: pa.Table, numbers: np.ndarray, folder: Path) -> list[_SpilledBatch]:
    """Store the rows of `table` by the `numbers` of their partitions. Rows keep their order."""
    if not folder.is_dir():
        raise InputError(f"A worker cannot find {folder}. All workers must share that folder with this machine.")
    order, runs = grouped(numbers)
    if not runs:
        return []
    (rows,) = (table if order is None else table.take(order)).combine_chunks().to_batches()
    file = str(folder / secrets.token_hex(8))  # a task that is run again cannot spoil a file that is in use
    with pa.ipc.new_file(file, table.schema) as writer:
        for run in runs.values():
            writer.write_batch(rows[run])
    return [_SpilledBatch(partition, file, number) for number, partition in enumerate(runs)]


def _unspill(batches: list[_SpilledBatch]) -> pa.Table:
    tables = []
    for batch in batches:
        with pa.OSFile(batch.file) as file:
            tables.append(pa.Table.from_batches([pa.ipc.open_file(file).get_batch(batch.number)]))
    return pa.concat_tables(tables, promote_options="permissive")


# Writing


class ParquetResults:
    """Results on disk, by the chunk that their rows came from."""

    def __init__(self, chunk_starts: np.ndarray, folder: Path) -> None:
        self.chunk_starts = chunk_starts
        self.folder = folder
        self.batches: dict[int, list[_SpilledBatch]] = defaultdict(list)

    def store(self, blocks: Iterable[ResultBlock]) -> list[_SpilledBatch]:
        tables = [pa.table(columns | {ROW: rows}) for rows, columns in blocks]
        if not tables:
            return []
        table = pa.concat_tables(tables)
        return _spill(table, np.searchsorted(self.chunk_starts, table[ROW].to_numpy(), side="right") - 1, self.folder)

    def collect(self, receipts: list[_SpilledBatch]) -> None:
        for batch in receipts:
            self.batches[batch.partition].append(batch)


_WriteTask = tuple[_Segment, list[list[_SpilledBatch]]]  # with the results of each of its chunks


@dataclass(frozen=True)
class _Writer:
    reader: _Reader
    schema: pa.Schema  # of the canonical log
    finish: Finisher
    naming: str

    def write_parts(self, folder: Path, task: _WriteTask) -> None:
        for number, table in zip(task[0].chunks, self._tables(task), strict=True):
            write_tables([table], part(folder, number))

    def write_file(self, path: Path, ahead: bool, tasks: list[_WriteTask]) -> None:
        tables = (table for task in tasks for table in self._tables(task))
        write_tables(made_ahead(tables) if ahead else tables, path)

    def _tables(self, task: _WriteTask) -> Iterator[pa.Table]:
        segment, results = task
        for (log, start), batches in zip(self.reader.logs(segment, self.reader.skippable()), results, strict=True):
            columns = _in_order(_unspill(batches), start)
            table = to_arrow(self.finish(log, columns), self.naming)
            carried = set(self.schema.names) - set(self.finish(log[[]], columns))
            fields = [self.schema.field(one.name) if one.name in carried else one for one in table.schema]
            yield conformed(table, pa.schema(fields))


def _in_order(table: pa.Table, start: int) -> dict[str, np.ndarray]:
    """The results of the chunk that begins at row `start`."""
    rows = table[ROW].to_numpy() - start
    table = table.drop_columns(ROW)
    if (rows[1:] < rows[:-1]).any():
        order = np.empty_like(rows)
        order[rows] = np.arange(len(rows))
        table = table.take(order)
    return {name: table[name].to_numpy() for name in table.column_names}
