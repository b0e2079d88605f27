"""Several models' logs as one log, which carries each model's quantiles for a `Mixture` to weigh.

An engine of its own runs the mixture, ahead of the engine of the chosen corrector. So time, state and execution are
those of any calibration.
"""

import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import CROSSED, describe_row, model_quantiles, outcomes_of, read_spread
from tsfm_calib.calibration.mixture import WEIGHT, member_column
from tsfm_calib.core import limits
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.levels import KEYS, level_name, quantile_columns
from tsfm_calib.core.messages import InputError, abbreviate, note, only_notes
from tsfm_calib.core.times import to_ticks
from tsfm_calib.io import Reading
from tsfm_calib.io.detect import names
from tsfm_calib.io.formats.parquet import parquet_cells, parquet_errors, parquet_files, part, scratch_folder
from tsfm_calib.io.parquet_partitions import CHUNK_VALUES, ParquetPartitions
from tsfm_calib.io.partitions import Chunk, Partition, series_codes
from tsfm_calib.io.reading import log_name, named_sources
from tsfm_calib.io.writing import to_arrow, write_tables
from tsfm_calib.runtime.executor import Executor

Logs = Mapping[str, pd.DataFrame]  # by the model's name

ROUNDING = 1e-6  # the relative difference of outcomes that single precision explains
POSITION = "position in the logs."  # a column, while logs are aligned in pieces
OF_A_MODEL = ("point", "calibrated")  # columns that say nothing of the mixture


def combined_levels(logs: Iterable[pd.DataFrame]) -> tuple[float, ...]:
    """Every level that one of the `logs` has. A point forecast counts as a median."""
    return tuple(sorted({level for log in logs for level in model_quantiles(log[:0])}))


def under_known_names(logs: Logs, known: Sequence[str]) -> Logs:
    """The `logs`, named as a state that has `known` models names them. Files that are named by date never match."""
    if known and not logs.keys() & set(known):
        if len(logs) != len(known):
            raise InputError(
                f"The state combines {abbreviate(known, 20)}, but these forecasts are of {abbreviate(logs, 20)}. Name "
                "each log, or its file, after its model, or send one for each model in the same order."
            )
        note(f"Taking {abbreviate(logs, 20)} for the state's {abbreviate(known, 20)}, in that order.")
        return dict(zip(known, logs.values(), strict=True))
    if absent := [name for name in known if name not in logs]:
        note(f"Combining without {abbreviate(absent, 20)}, of which there are no forecasts this time.")
    if known and (new := [name for name in logs if name not in known]):
        note(f"New in the combination: {abbreviate(new, 20)}.")
    return logs


def align(logs: Logs, models: Sequence[str], levels: tuple[float, ...]) -> pd.DataFrame:
    """One row for each forecast of any log: the first log's in order, then those that each later one adds.

    Each of the `models` has a `member_column` for each of the `levels`, empty where it is absent. The quantile columns
    hold the plain average, and any other column the first value that a log has.
    """
    _check_times(logs)
    aligned = _aligned({name: log.reset_index(drop=True) for name, log in logs.items()}, models, levels)
    _tell_unshared(logs, dict(zip(models, _shared(aligned, len(models), len(levels)), strict=True)))
    first = next(iter(logs.values()))
    same_rows = aligned.index.equals(pd.RangeIndex(len(first)))
    return aligned.set_axis(first.index if same_rows else pd.RangeIndex(len(aligned)))


def mixed(log: pd.DataFrame) -> pd.DataFrame:
    """What a mixture's engine made of an aligned log, as the log of one model."""
    log = log[[name for name in log if name != "calibrated" and not is_member(name)]]
    return log.assign(point=log["0.5"]) if "point" in log and "0.5" in log else log


def is_member(column: str) -> bool:
    return column.startswith("member") and column.endswith(".")


def _check_times(logs: Logs) -> None:
    def kind(log: pd.DataFrame) -> str:
        zoned = getattr(log["ds"].dtype, "tz", None) is not None
        return f"time stamps with{'' if zoned else 'out'} a zone" if log["ds"].dtype.kind == "M" else "integers"

    (first, expected), *others = ((name, kind(log)) for name, log in logs.items())
    for name, found in others:
        if found != expected:
            raise InputError(f"The times of {name} are {found}, but those of {first} are {expected}. Make them alike.")


def _shared(aligned: pd.DataFrame, models: int, levels: int) -> np.ndarray:
    """(M,) whether each model has a forecast that another has too."""
    columns = [[aligned[member_column(m, k)].notna().to_numpy() for k in range(levels)] for m in range(models)]
    present = np.array(columns).any(axis=1)
    return (present & (present.sum(axis=0) > 1)).any(axis=1)


def _tell_unshared(logs: Logs, shared: Mapping[str, bool]) -> None:
    """Logs that share nothing were most often made with other ids, or another meaning of the cutoff."""
    with_rows = {name: log for name, log in logs.items() if len(log)}
    if len(with_rows) > 1 and (alone := [name for name in with_rows if not shared[name]]):
        shown = alone[:2] + [name for name in with_rows if shared[name]][:1]
        starts = (f"{name} begins with {_described(with_rows[name][:1].set_axis([0]), 0)}" for name in shown)
        note(
            f"No forecast of {abbreviate(alone)} has the series, cutoff and target of another model's, so none of them "
            f"is combined. Check that these columns mean the same: {'; '.join(starts)}. Pieces of one model's log "
            "belong in one table."
        )


def _aligned(logs: Logs, models: Sequence[str], levels: tuple[float, ...], starts: Sequence[int] = ()) -> pd.DataFrame:
    """`align`, of logs that are indexed by their rows' numbers. The index gives each row's first place in them all.

    If these are only some rows, `starts` has the number of rows in all earlier logs.
    """
    sizes = [len(log) for log in logs.values()]
    keys = {name: _stacked([log[name] for log in logs.values()]) for name in KEYS}
    target = _pairs(series_codes(keys["unique_id"])[1], to_ticks(keys["ds"]))
    row = _pairs(target, to_ticks(keys["cutoff"]))
    first = np.flatnonzero(row > np.maximum.accumulate(np.append(-1, row[:-1])))
    rows = dict(zip(logs, np.split(row, np.cumsum(sizes)[:-1]), strict=True))

    columns: dict[str, Any] = {name: values.array.take(first) for name, values in keys.items()}
    columns["y"] = _outcomes(logs, rows, target[first])
    members = np.full((len(models), len(levels), len(first)), np.nan)
    for name, log in logs.items():
        members[models.index(name)][:, rows[name]] = _quantiles(name, log, levels, rows[name])
    # A point forecast is left out of the average where there are quantiles, and else fills every level.
    present, whole = ~np.isnan(members).all(axis=1), ~np.isnan(members).any(axis=1)
    counted = np.where(whole.any(axis=0), whole, present)
    total = sum(
        np.where(at, np.where(all_levels, one, np.fmax.reduce(one)), 0)
        for one, at, all_levels in zip(members, counted, whole, strict=True)
    )
    columns |= dict(zip(map(level_name, levels), total / np.where(counted.any(0), counted.sum(0), np.nan), strict=True))
    if any("point" in log for log in logs.values()) and 0.5 in levels:
        columns["point"] = columns["0.5"]
    for name in dict.fromkeys(name for log in logs.values() for name in _carried(log)):
        having = [model for model, log in logs.items() if name in log]
        values = _stacked([logs[model][name] for model in having]).set_axis(np.concatenate([rows[m] for m in having]))
        values = values.iloc[np.argsort(values.isna().to_numpy(), kind="stable")]
        columns[name] = values[~values.index.duplicated()].reindex(range(len(first))).array
    columns |= {member_column(m, k): members[m, k] for m in range(len(models)) for k in range(len(levels))}
    offsets = starts or np.cumsum([0, *sizes[:-1]])
    places = np.concatenate([start + log.index.to_numpy() for start, log in zip(offsets, logs.values(), strict=True)])
    return pd.DataFrame(columns, index=places[first], copy=False)


def _stacked(columns: list[pd.Series]) -> pd.Series:
    """One column. Time stamps take the zone of the first, and values of unlike kinds become text."""
    if zone := getattr(columns[0].dtype, "tz", None):
        columns = [column.dt.tz_convert(zone) if hasattr(column.dtype, "tz") else column for column in columns]
    if len({column.dtype.kind in "biufM" for column in columns}) > 1:
        columns = [column.astype(str).where(column.notna()) for column in columns]
    with_rows = [column for column in columns if len(column)]
    return pd.concat(with_rows or columns[:1], ignore_index=True)


def _pairs(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Codes of the distinct pairs, in order of appearance."""
    others, distinct = pd.factorize(values)
    return pd.factorize(codes.astype(np.int64) * len(distinct) + others)[0]


def _carried(log: pd.DataFrame) -> Iterator[str]:
    """The columns that pass to the mixture. `feedback` does: with next-period intervals in it, it is one too."""
    own = {*KEYS, "y", *OF_A_MODEL, *quantile_columns(log.columns).values()}
    if "calibrated" in log:  # `explain` puts several weights side by side; one alone is the user's
        runs = (list(run) for weighs, run in groupby(log.columns, lambda name: name.startswith(WEIGHT)) if weighs)
        own.update(*(run for run in runs if len(run) > 1))
    for name in log:
        names_model = names.plain(name) in names.MODEL and log[name].dtype.kind == "O"
        if name not in own and not names_model:
            yield name


def _quantiles(name: str, log: pd.DataFrame, levels: tuple[float, ...], rows: np.ndarray) -> np.ndarray:
    """(Q, N) the model's, in order and extended to `levels`. One with a single level has that, or the nearest."""
    model = model_quantiles(log)
    given = tuple(model)
    asked = levels if len(given) > 1 else (min(levels, key=lambda level: abs(level - given[0])),)
    *_, found, repairs = read_spread(np.array(list(model.values()), float), given, asked)
    if repairs[CROSSED]:
        note(f"The quantiles of {name} were crossed in {counted(repairs[CROSSED], 'row')}, and were put in order.")
    if len(again := np.flatnonzero(pd.Index(rows).duplicated())):
        earliest = np.empty(rows.max() + 1, np.int64)
        earliest[rows[::-1]] = np.arange(len(rows))[::-1]
        before = earliest[rows[again]]
        for clash in np.flatnonzero(~np.isclose(found[again], found[before], 0, 0, equal_nan=True).all(axis=1))[:1]:
            raise InputError(
                f"{name} has one forecast twice with different values: {_described(log, again[clash])} and data row "
                f"{log.index[before[clash]] + 1:,}. Keep one."
            )
    quantiles = np.full((len(levels), len(log)), np.nan)
    quantiles[[levels.index(level) for level in asked]] = found.T
    return quantiles


def _outcomes(logs: Logs, rows: dict[str, np.ndarray], target: np.ndarray) -> np.ndarray:
    """(N,) of the aligned rows, which have the targets `target`. An outcome must agree with those of earlier logs."""
    y, source = np.full(len(target), np.nan), np.zeros(len(target), np.int64)
    latest = np.full(target.max(initial=0) + 1, -1)  # the last row that has each target's outcome
    for number, (name, log) in enumerate(logs.items()):
        own = outcomes_of(log).astype(float)
        known = np.flatnonzero(np.isfinite(own))
        own, at = own[known], rows[name][known]
        other = np.where(np.isnan(y[at]), latest[target[at]], at)
        differs = (other >= 0) & (np.abs(own - y[other]) > ROUNDING * np.abs(own))
        for clash in np.flatnonzero(differs)[:1]:
            raise InputError(
                f"The outcomes of the logs disagree: y is {own[clash]:.10g} in {_described(log, known[clash])} of "
                f"{name}, but {y[other[clash]]:.10g} in {list(logs)[source[other[clash]]]}. Correct it, or leave y "
                "out of the logs and give --actuals."
            )
        new = np.isnan(y[at])
        y[at[new]], source[at[new]], latest[target[at[new]]] = own[new], number, at[new]
    return y


def _described(log: pd.DataFrame, place: int) -> str:
    return describe_row(log.index[place], *(log[name].iloc[place] for name in KEYS))


# Logs that are never held whole


def scan_logs(source: Any, actuals: Any, reading: Reading, executor: Executor) -> dict[str, ParquetPartitions] | None:
    """Several models' Parquet logs, by name, if together they are too large to hold or go to a cluster."""
    sources = named_sources(source)
    chosen: list[str | None] = [*_forecasters(reading)]
    if (len(sources) > 1 and chosen) or not all(files := [parquet_files(one) for _, one in sources]):
        return None
    with parquet_errors(abbreviate(one for _, one in sources)):
        if sum(map(parquet_cells, files)) <= (0 if executor.remote else limits.MOST_HELD):
            return None
    logs: dict[str, ParquetPartitions] = {}
    for key, one in sources:
        for model in chosen or [None]:
            own = reading if model is None else reading | {"forecaster": model}
            if (log := ParquetPartitions.scan(one, actuals, own, executor, always=True)) is None:
                return None
            logs[log_name(key, model, one, logs)] = log
    return logs


def are_several(source: Any, reading: Reading) -> bool:
    return len(named_sources(source)) > 1 or len(_forecasters(reading)) > 1


def first_source(source: Any) -> Any:
    """The first of several logs, whose type the result takes; or the only one."""
    return named_sources(source)[0][1]


def only_source(source: Any) -> Any:
    """The log that a result is to look like in every way."""
    if len(named_sources(source)) > 1:
        raise InputError("Several logs give one combined log, which cannot look like each. Leave out --naming input.")
    return first_source(source)


def _forecasters(reading: Reading) -> list[str]:
    chosen = reading.get("forecaster") or []
    return [chosen] if isinstance(chosen, str) else list(dict.fromkeys(chosen))


@contextmanager
def aligned_in_pieces(
    logs: dict[str, ParquetPartitions], levels: tuple[float, ...], beside: str | os.PathLike[str], executor: Executor
) -> Iterator[ParquetPartitions]:
    """`align`, into files that last for the block: the rows are shuffled by target, aligned, and put back in order."""
    heads = {name: log.head[:0] for name, log in logs.items()}
    _check_times(heads)
    sizes = [int(log.rows.sum()) for log in logs.values()]
    most_rows = CHUNK_VALUES // (len(levels) * (len(logs) + 1) + len(KEYS))
    starts, count = np.cumsum([0, *sizes[:-1]]).tolist(), -(-sum(sizes) // most_rows)
    with scratch_folder(beside) as scratch:
        (shuffled := scratch / "shuffled").mkdir()
        (ordered := scratch / "ordered").mkdir()
        with ExitStack() as stack:
            by_target = partial(_by_target, count)
            splits = {name: stack.enter_context(log.split(by_target, executor, beside)) for name, log in logs.items()}
            tasks = [(k, {name: split[k] for name, split in splits.items() if k in split}) for k in range(count)]
            aligning = partial(_align_partition, heads, levels, starts, shuffled)
            shared = np.any(list(executor.map(aligning, [task for task in tasks if task[1]])), axis=0)
        _tell_unshared({name: log.head for name, log in logs.items()}, dict(zip(logs, shared, strict=True)))
        with rescanned(shuffled, executor).split(partial(_by_position, most_rows), executor, beside) as runs:
            list(executor.map(partial(_order_partition, ordered), runs.items()))
        yield rescanned(ordered, executor)


def rescanned(folder: Path, executor: Executor, sampled: Sequence[str] = ()) -> ParquetPartitions:
    """A folder of parts that a step of the combination wrote."""
    with only_notes(lambda _: False):
        log = ParquetPartitions.scan(folder, None, {"missing": "none"}, executor, True, sampled)
    if log is None:
        raise InputError("The logs' columns are too unlike to be combined in pieces. Give them the same types.")
    return log


def _by_target(count: int, chunk: Chunk) -> tuple[pd.DataFrame, np.ndarray]:
    series = np.array([zlib.crc32(name.encode()) for name in chunk.ids], np.int64)[chunk.codes]
    return chunk.log, (pd.util.hash_array(series + to_ticks(chunk.log["ds"])) % np.uint64(count)).astype(np.int64)


def _by_position(most_rows: int, chunk: Chunk) -> tuple[pd.DataFrame, np.ndarray]:
    return chunk.log, chunk.log[POSITION].to_numpy() // most_rows


def _align_partition(
    heads: Logs, levels: tuple[float, ...], starts: list[int], folder: Path, task: tuple[int, dict[str, Partition]]
) -> np.ndarray:
    number, partitions = task
    logs = {name: partitions[name].load() if name in partitions else head for name, head in heads.items()}
    with only_notes(lambda _: False):
        aligned = _aligned(logs, list(logs), levels, starts)
    write_tables([to_arrow(aligned.assign(**{POSITION: aligned.index}))], part(folder, number))
    return _shared(aligned, len(logs), len(levels))


def _order_partition(folder: Path, task: tuple[int, Partition]) -> None:
    number, partition = task
    write_tables([to_arrow(partition.load().sort_values(POSITION).drop(columns=POSITION))], part(folder, number))
