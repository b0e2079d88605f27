"""Calibrating Parquet logs that are never held whole. The mixture of several passes through files."""

import math
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import with_results
from tsfm_calib.calibration.combination import (
    align_rows,
    as_one_model,
    check_same_times,
    later_levels,
    new_mixer,
    opening_levels,
    shares_forecasts,
    tell_unshared,
    with_levels,
)
from tsfm_calib.calibration.job import Job
from tsfm_calib.calibration.settings import Settings, given_levels, output_levels
from tsfm_calib.core.levels import KEYS
from tsfm_calib.core.messages import InputError, only_notes
from tsfm_calib.core.tables import Logs
from tsfm_calib.core.times import to_ticks
from tsfm_calib.io.formats.parquet import part, scratch_folder
from tsfm_calib.io.parquet_partitions import CHUNK_VALUES, ParquetPartitions
from tsfm_calib.io.writing import to_arrow, write_tables
from tsfm_calib.runtime.executor import Executor
from tsfm_calib.runtime.partitions import Chunk, Partition

POSITION = "position in the logs."  # a column, while logs are aligned


def calibrate_in_pieces(
    job: Job, logs: dict[str, ParquetPartitions], out: str | os.PathLike[str], *, naming: str, executor: Executor
) -> None:
    """Write to `out` what a `job` that has learned nothing makes of the logs of one model or of several."""
    settings = job.engine.settings
    with (
        _one_log(job, logs, beside=out, executor=executor) as log,
        job.engine.results_in_pieces(log, beside=out, explain=job.explain, executor=executor) as results,
    ):
        corrected = output_levels(given_levels(log.head), settings.asked)
        later = later_levels([one.head for one in logs.values()], corrected) if len(logs) > 1 else ()
        log.write(results, partial(_finished, settings, later), out, naming, executor)


def _finished(
    settings: Settings, later: tuple[float, ...], log: pd.DataFrame, results: dict[str, np.ndarray]
) -> pd.DataFrame:
    return with_levels(with_results(log, results, settings.feedback), later, settings)


@contextmanager
def _one_log(
    job: Job, logs: dict[str, ParquetPartitions], *, beside: str | os.PathLike[str], executor: Executor
) -> Iterator[ParquetPartitions]:
    """The only log, or the mixture of several in files that last for the block."""
    first = next(iter(logs.values()))
    if len(logs) == 1:
        yield first
        return
    levels = opening_levels([(log.head, log.first_cutoffs) for log in logs.values()])
    mixer = new_mixer(tuple(logs), levels).settling_as(job.engine)
    with scratch_folder(beside) as scratch:
        with _aligned(logs, levels, beside, executor) as aligned:
            aligned = replace(aligned, actuals=first.actuals)
            with mixer.results_in_pieces(
                aligned, beside=beside, explain=job.explain, preliminary=True, executor=executor
            ) as results:
                aligned.write(results, _with_mixture, f"{scratch}/mixed/", "quantile", executor)
        mixture = _rescanned(scratch / "mixed", executor, sampled=job.engine.settings.covariates or ())
        yield replace(mixture, actuals=first.actuals)


def _with_mixture(log: pd.DataFrame, results: dict[str, np.ndarray]) -> pd.DataFrame:
    return as_one_model(with_results(log, results, feedback="origin"))


@contextmanager
def _aligned(
    logs: dict[str, ParquetPartitions], levels: tuple[float, ...], beside: str | os.PathLike[str], executor: Executor
) -> Iterator[ParquetPartitions]:
    """`align`, into files that last for the block: the rows are shuffled by target, aligned, and put back in order."""
    empty_logs = {name: log.head.rows(slice(0)) for name, log in logs.items()}
    check_same_times(empty_logs)
    sizes = [int(log.rows.sum()) for log in logs.values()]
    starts = np.cumsum([0, *sizes[:-1]]).tolist()
    most_rows = CHUNK_VALUES // (len(levels) * (len(logs) + 1) + len(KEYS))
    count = math.ceil(sum(sizes) / most_rows)
    with scratch_folder(beside) as scratch:
        shuffled = scratch / "shuffled"
        shuffled.mkdir()
        with ExitStack() as stack:
            by_target = partial(_by_target, count)
            splits = {name: stack.enter_context(log.split(by_target, executor, beside)) for name, log in logs.items()}
            tasks = [(k, {name: split[k] for name, split in splits.items() if k in split}) for k in range(count)]
            aligning = partial(_align_partition, empty_logs, levels, starts, shuffled)
            shared = np.any(list(executor.map(aligning, [task for task in tasks if task[1]])), axis=0)
        tell_unshared({name: log.head for name, log in logs.items()}, dict(zip(logs, shared, strict=True)))

        ordered = scratch / "ordered"
        ordered.mkdir()
        with _rescanned(shuffled, executor).split(partial(_by_position, most_rows), executor, beside) as runs:
            list(executor.map(partial(_order_partition, ordered), runs.items()))
        yield _rescanned(ordered, executor)


def _rescanned(folder: Path, executor: Executor, *, sampled: Sequence[str] = ()) -> ParquetPartitions:
    """A folder of parts that a step of the combination wrote."""
    with only_notes(lambda _: False):
        log = ParquetPartitions.scan(folder, None, {"missing": "none"}, executor, always=True, sampled=sampled)
    if log is None:
        raise InputError("The logs' columns are too unlike to be combined in pieces. Give them the same types.")
    return log


def _by_target(count: int, chunk: Chunk) -> tuple[pd.DataFrame, np.ndarray]:
    series = np.array([zlib.crc32(name.encode()) for name in chunk.ids], np.int64)[chunk.codes]
    return chunk.log, (pd.util.hash_array(series + to_ticks(chunk.log["ds"])) % np.uint64(count)).astype(np.int64)


def _by_position(most_rows: int, chunk: Chunk) -> tuple[pd.DataFrame, np.ndarray]:
    return chunk.log, chunk.log[POSITION].to_numpy() // most_rows


def _align_partition(
    empty_logs: Logs, levels: tuple[float, ...], starts: list[int], folder: Path, task: tuple[int, dict[str, Partition]]
) -> np.ndarray:
    """Write one part of the aligned log. Returns which models share a forecast in it."""
    number, partitions = task
    logs = {
        name: log.holding(partitions[name].load()) if name in partitions else log for name, log in empty_logs.items()
    }
    with only_notes(lambda _: False):
        aligned = align_rows(logs, list(logs), levels, starts=starts)
    write_tables([to_arrow(aligned.assign(**{POSITION: aligned.index}))], part(folder, number))
    return shares_forecasts(aligned, len(logs), len(levels))


def _order_partition(folder: Path, task: tuple[int, Partition]) -> None:
    number, partition = task
    write_tables([to_arrow(partition.load().sort_values(POSITION).drop(columns=POSITION))], part(folder, number))
