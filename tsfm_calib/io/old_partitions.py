"""The first pass over a log: whether it can be taken in pieces, and which series it has.

Rows that wait on disk between two passes, dealt by the task that will need them.

The ids of a log's series, and each row's place among them.

A Parquet log as chunks of rows, each of which reads as a log of its own.
"""

import io
import os
import secrets
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count, groupby, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tsfm_calib import limits
from tsfm_calib.calibration.schedule import ordered
from tsfm_calib.executor import Executor
from tsfm_calib.io import Reading, logs, names
from tsfm_calib.io.frames import read_frame
from tsfm_calib.io.logs import model_column
from tsfm_calib.io.parquet import common_schema, conformed
from tsfm_calib.io.quantiles import long_columns
from tsfm_calib.io.reading import for_log, share_keywords
from tsfm_calib.io.sources import load, parquet_cells, parquet_errors, parquet_files, with_partition
from tsfm_calib.io.table import Table, as_text, checked, from_arrow
from tsfm_calib.io.writing import to_arrow
from tsfm_calib.levels import KEYS, quantile_columns
from tsfm_calib.messages import InputError, note, only_notes
from tsfm_calib.times import to_ticks as time_numbers

CHUNK_VALUES = 4_000_000  # rows times columns
HEAD_ROWS = 5_000


class Stretch(NamedTuple):
    """What one task reads: small row groups that make one chunk, or a large one that makes several."""

    groups: list[tuple[Path, int]]  # file, and row group in it
    start: int  # rows of the log before it
    rows: int
    chunk_rows: int
    chunks: range  # their numbers

    @property
    def chunk_starts(self) -> range:
        return range(self.start, self.start + self.rows, self.chunk_rows)


class Chunk(NamedTuple):
    number: int
    start: int
    log: pd.DataFrame


@dataclass(frozen=True)
class Source:
    name: str
    place: Path
    schema: pa.Schema
    reading: Reading

    def head(self, stretch: Stretch) -> Table:
        """The first rows as they were found."""
        first = stretch._replace(groups=stretch.groups[:1], chunk_rows=HEAD_ROWS)
        return read_frame(next(self._tables(first, ())), self.reading, self.name)

    def chunks(self, stretch: Stretch, skipped: Collection[str] = ()) -> Iterator[Chunk]:
        """The stretch as canonical logs. The `skipped` columns are not read, and hold zeros."""
        start = stretch.start
        for number, table in zip(stretch.chunks, self._tables(stretch, skipped), strict=True):
            name = f"rows {start + 1:,} to {start + len(table):,} of {self.name}"
            with unsaid():
                log = logs.as_log(logs.prepared(replace(read_frame(table, self.reading, name), start=start)))[0]
            yield Chunk(number, start, log)
            start += len(table)

    def skippable(self, *also: str) -> set[str]:
        """The quantiles, and `also` these columns, as far as they hold floats, whose values decide nothing."""
        floats = {one.name for one in self.schema if pa.types.is_floating(one.type)}
        return floats & {*quantile_columns(self.schema.names).values(), *also}

    def _tables(self, stretch: Stretch, skipped: Collection[str]) -> Iterator[pa.Table]:
        held: list[pa.Table] = []
        for path, groups in groupby(stretch.groups, key=lambda pair: pair[0]):
            if not path.exists():
                raise InputError(f"{path} cannot be found. All workers must see the log at the same path.")
            with parquet_errors(self.name), pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
                names = [name for name in file.schema_arrow.names if name not in skipped]
                for batch in file.iter_batches(stretch.chunk_rows, [group for _, group in groups], names, False):
                    held.append(self._completed(pa.Table.from_batches([batch]), path, skipped))
                    if (table := pa.concat_tables(held)).num_rows >= stretch.chunk_rows:
                        held = [table[stretch.chunk_rows :]]
                        yield table[: stretch.chunk_rows]
        if any(map(len, held)):
            yield pa.concat_tables(held)

    def _completed(self, table: pa.Table, path: Path, skipped: Collection[str]) -> pa.Table:
        zeros = [None, pa.py_buffer(np.zeros(len(table) if skipped else 0))]
        for name in skipped:
            table = table.append_column(name, pa.Array.from_buffers(self.schema.field(name).type, len(table), zeros))
        return conformed(with_partition(table, path, self.place), self.schema)


def laid_out(log: Any, files: list[Path], reading: Reading) -> tuple[Source, list[Stretch]]:
    """The source of a log that is stored in `files`, and its stretches in order."""
    name, place = os.fspath(log), Path(log).expanduser()
    schemas: dict[bytes, pa.Schema] = {}
    sizes: dict[tuple[Path, int], int] = {}
    with parquet_errors(name):
        for path in files:
            with pq.ParquetFile(path) as file:
                schema, about = with_partition(file.schema_arrow.empty_table(), path, place).schema, file.metadata
            schemas.setdefault(schema.serialize().to_pybytes(), schema)
            sizes |= {(path.absolute(), k): about.row_group(k).num_rows for k in range(about.num_row_groups)}
        source = Source(name, place.absolute(), common_schema(list(schemas.values())), reading)
    most, start, chunks = max(CHUNK_VALUES // len(source.schema), 1), 0, range(0)
    groups, stretches = [group for group, size in sizes.items() if size], []
    for run in runs_within(np.array([sizes[group] for group in groups]), most):
        rows = sum(sizes[group] for group in groups[run])
        chunk_rows = -(-rows // -(-rows // most))
        chunks = range(chunks.stop, chunks.stop - (-rows // chunk_rows))
        stretches.append(Stretch(groups[run], start, rows, chunk_rows, chunks))
        start += rows
    return source, stretches


def runs_within(sizes: np.ndarray, most: int) -> Iterator[slice]:
    """Runs of successive items whose sizes add up to at most `most`. A larger item runs alone."""
    ends, start = np.cumsum(sizes), 0
    while start < len(ends):
        stop = max(int(np.searchsorted(ends, ends[start] - sizes[start] + most, side="right")), start + 1)
        yield slice(start, stop)
        start = stop


def unsaid() -> AbstractContextManager[None]:
    """Drop this thread's notes: what is true of every piece is said once, for the whole."""
    return only_notes(lambda _: False)


class SeriesIndex:
    def __init__(self, ids: pa.Array) -> None:
        self.ids = ids  # distinct, as text

    def __reduce__(self) -> tuple:
        return SeriesIndex, (self.ids,)  # the look-up table is quicker to build again than to send

    def places(self, column: pd.Series) -> np.ndarray:
        """Each row's place among the ids, or -1."""
        codes, distinct = coded(column)
        names = distinct.to_numpy(zero_copy_only=False)
        return np.fromiter(map(self._places.get, names, repeat(-1)), np.int64, len(names))[codes]

    @cached_property
    def _places(self) -> dict[str, int]:
        return dict(zip(self.ids.to_numpy(zero_copy_only=False), count()))


def coded(column: pd.Series) -> tuple[np.ndarray, pa.Array]:
    """Each row's place among the column's distinct values, and those as the engine spells them."""
    codes, distinct = pd.factorize(column)
    if isinstance(distinct.dtype, pd.StringDtype):
        return codes, as_text(pd.Series(distinct)).combine_chunks()
    return codes, pa.array([str(name) for name in distinct.tolist()], pa.large_string())


class Piece(NamedTuple):
    file: str
    batch: int


Hand = list[tuple[int, Piece]]  # whom each piece is for


def shuffle(table: pa.Table, takers: np.ndarray, folder: Path) -> Hand:
    """Store the rows of `table` by their `takers`, which are small whole numbers. Rows keep their order."""
    if not len(table):
        return []
    if not folder.is_dir():
        raise InputError(f"A worker cannot find {folder}. All workers must share that folder with this machine.")
    if (takers[1:] < takers[:-1]).any():
        table = table.take(ordered(np.arange(len(takers)), takers))
    # A task that is run again writes another file, so it cannot spoil one that is in use.
    file, counts = str(folder / secrets.token_hex(8)), np.bincount(takers)
    present, ends = np.flatnonzero(counts), counts.cumsum()
    (batch,) = table.combine_chunks().to_batches()
    with pa.ipc.new_file(file, table.schema) as writer:
        for taker in present:
            writer.write_batch(batch[ends[taker] - counts[taker] : ends[taker]])
    return [(int(taker), Piece(file, number)) for number, taker in enumerate(present)]


def by_taker(hands: Iterable[Hand]) -> dict[int, list[Piece]]:
    pieces = defaultdict(list)
    for hand in hands:
        for taker, piece in hand:
            pieces[taker].append(piece)
    return dict(pieces)


def gather(pieces: list[Piece]) -> pa.Table:
    """The rows of `pieces`, in their order."""
    tables = []
    for piece in pieces:
        with pa.OSFile(piece.file) as file:
            tables.append(pa.Table.from_batches([pa.ipc.open_file(file).get_batch(piece.batch)]))
    return pa.concat_tables(tables, promote_options="permissive")


SAMPLE_ROWS = 200_000
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Scan:
    source: Source
    stretches: list[Stretch]
    head: pd.DataFrame  # the first rows
    schema: pa.Schema  # of the canonical log
    ids: pa.Array  # (S,) as text, in order of appearance
    rows: np.ndarray  # (S,)
    first_cutoff: np.ndarray  # (S,)
    sample: pd.DataFrame  # `fair_rows` of the keys and the columns asked for
    actuals: pd.DataFrame | None


class _Seen(NamedTuple):
    series: pa.Table  # id, rows, first
    sample: pa.Table
    schema: pa.Schema
    models: set[str]


class _WholeOnlyError(Exception):
    """The meaning of a row depends on rows that may lie in other chunks. The argument says how."""


def scan(
    log: Any, actuals: Any, reading: Reading, executor: Executor, always: bool, sampled: Sequence[str] = ()
) -> Scan | None:
    """The survey of a Parquet log that is too large to hold, or of any Parquet log if `always`. Otherwise None.

    Its sample has those of the `sampled` columns that the log has.
    """
    if not (files := parquet_files(log)):
        return None
    with parquet_errors(os.fspath(log)):
        cells = parquet_cells(files)
    if cells <= (0 if always else limits.MOST_HELD):
        return None
    try:
        return _survey(log, files, actuals, checked(reading), executor, sampled)
    except _WholeOnlyError as reason:
        note(f"{log} is read whole and not in pieces, as {reason}.")
        return None


def fair_rows(start: int, count: int, total: int) -> np.ndarray:
    """Which of `count` rows from `start` on are in the sample of a log of `total` rows. No period biases it."""
    turns = np.arange(start, start + count) * GOLDEN
    return np.flatnonzero((turns - np.floor(turns)) * total < SAMPLE_ROWS)


def _survey(
    log: Any, files: list[Any], actuals: Any, reading: Reading, executor: Executor, sampled: Sequence[str]
) -> Scan:
    if isinstance(actuals, io.IOBase) or (isinstance(actuals, str) and actuals == "-"):
        raise _WholeOnlyError("the actuals come from a stream")
    source, stretches = laid_out(log, files, reading)
    with unsaid():
        head, outcomes = source.head(stretches[0]), None if actuals is None else load(actuals, reading)
    if outcomes is not None:
        head, outcomes = share_keywords(head, outcomes)
    _check_readable_in_chunks(head)
    with unsaid():
        logs.as_log(logs.prepared(head))  # a fault of the layout is told of the log, and not of some rows
    source, model = replace(source, reading=head.reading), model_column(head)

    total = sum(stretch.rows for stretch in stretches)
    seen: list[_Seen] = []
    for part in executor.map(partial(_look, source, total, sampled, model), stretches):
        seen.append(part)
        if sum(len(one.series) for one in seen) > 2 * len(seen[0].series) + SAMPLE_ROWS:
            seen = [_joined(seen)]
    series, sample, schema, _ = _joined(seen)

    note(f"Taking the {total:,} rows of {source.name} in pieces.")
    first, id_columns = logs.as_log(logs.prepared(head))
    ids, rows, cutoffs = (column.combine_chunks() for column in series.columns)
    known = None
    if outcomes is not None:
        known = for_log(outcomes, {}, id_columns, pd.DataFrame({"unique_id": ids[:2].to_pylist()}))
    return Scan(source, stretches, first, schema, ids, rows.to_numpy(), cutoffs.to_numpy(), from_arrow(sample), known)


def _check_readable_in_chunks(head: Table) -> None:
    stamps = [kind for kind in head.frame.dtypes if kind.kind == "M"]
    if long_columns(head):
        raise _WholeOnlyError("it has a row for each level or path")
    if "ahead" in head.reading:
        raise _WholeOnlyError("--ahead needs all the times of a series")
    if "timezone" in head.reading and not (stamps and all(hasattr(kind, "tz") for kind in stamps)):
        raise _WholeOnlyError("--timezone needs both rows of an hour that comes twice")
    if "forecaster" in head.reading and model_column(head):
        raise _WholeOnlyError("--forecaster picks some of its rows")
    if "id" in head.reading or head.ids or "unique_id" in head.frame:
        return
    usual = next(head.usual(names.ID), None)
    if usual is None or names.plain(usual) == "id" or any(head.usual(["targetname"])):
        raise _WholeOnlyError("no --id says which columns name its series")


def _look(source: Source, total: int, sampled: Sequence[str], model: str | None, stretch: Stretch) -> _Seen:
    seen: list[_Seen] = []
    for _, start, log in source.chunks(stretch, source.skippable("y") - set(sampled)):
        codes, ids = coded(log["unique_id"])
        first = np.full(len(ids), np.iinfo(np.int64).max)
        np.minimum.at(first, codes, time_numbers(log["cutoff"]))
        series = pa.table({"id": ids, "rows": np.bincount(codes), "first": first})
        table = to_arrow(log)
        kept = [name for name in log if name in (*KEYS, *sampled)]
        sample = table.select(kept).take(fair_rows(start, len(log), total))
        models = set(map(str, log[model].dropna().unique())) if model in log else set()
        seen = [_joined([*seen, _Seen(series, sample, table.schema, models)])]
    return seen[0]


def _joined(parts: list[_Seen]) -> _Seen:
    models = set().union(*(part.models for part in parts))
    if len(models) > 1:
        raise _WholeOnlyError("its rows are of several models")
    if len({(*part.schema.names, part.schema.field("ds").type) for part in parts}) > 1:
        raise _WholeOnlyError("its parts do not read alike")
    series = pa.concat_tables(part.series for part in parts)
    if len(parts) > 1:
        names = series["id"].combine_chunks().dictionary_encode()
        codes, first = names.indices.to_numpy(), np.full(len(names.dictionary), np.iinfo(np.int64).max)
        np.minimum.at(first, codes, series["first"].to_numpy())
        rows = np.bincount(codes, series["rows"].to_numpy()).astype(np.int64)
        series = pa.table({"id": names.dictionary, "rows": rows, "first": first})
    sample = pa.concat_tables((part.sample for part in parts), promote_options="permissive")
    return _Seen(series, sample, common_schema([part.schema for part in parts]), models)
