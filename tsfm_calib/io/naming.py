"""`naming="input"`: corrected forecasts, given back in the type and the columns in which they came."""

import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from tsfm_calib.core.keywords import Reading, checked
from tsfm_calib.core.levels import DIGITS, level_name
from tsfm_calib.core.messages import InputError, Option, abbreviate
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.io import libraries
from tsfm_calib.io.detect import logs, names
from tsfm_calib.io.detect.long import PATH, long_columns, rows_of_one_model, widened
from tsfm_calib.io.detect.numbers import carried, numbers
from tsfm_calib.io.detect.quantiles import MANY_PATHS, ForecastColumns, columns_by_level
from tsfm_calib.io.detect.weights import typed_log
from tsfm_calib.io.formats.frames import with_columns
from tsfm_calib.io.outcomes import share_keywords
from tsfm_calib.io.reading import gathered, load_log, parse_with_actuals, wanted_models
from tsfm_calib.io.reshaping import reshaped, unstacked
from tsfm_calib.io.table import Table
from tsfm_calib.io.writing import OutputOptions


class Requested(Protocol):
    """What a calibrator was asked for: levels to add, and bounds that samples beyond its quantiles must keep too."""

    @property
    def asked(self) -> tuple[float, ...]: ...
    @property
    def bounds(self) -> tuple[float, float]: ...
    @property
    def infers_floor(self) -> bool: ...


class ModelForecasts(NamedTuple):
    table: Table  # its index holds places among the rows of the reshaped input
    log: ForecastLog
    actuals: SeriesTable | None
    columns: dict[float, str]  # where each quantile goes, with those that were asked for
    samples: list[str]


class InputForecasts:
    """The forecasts of each model in a source, and the way back into it.

    All that could stop the way back is refused here, before anything is learned. Each of several models is corrected
    by itself if `several` allows it: a state holds one.
    """

    def __init__(self, source: Any, actuals: Any, reading: Reading, requested: Requested, *, several: bool) -> None:
        first, *others = gathered(source, reading)
        if others:
            raise InputError(
                f"Several logs are combined into one, which is none of them. Leave out {Option('naming', 'input')}."
            )
        self._source = libraries.listed(first.source)
        self._requested = requested
        self._library = libraries.library_of(self._source)
        if self._library and not self._library.restores:
            raise InputError(
                f"An object of {self._library.name} cannot hold corrected quantiles. Leave out "
                f"{Option('naming', 'input')}, or give a frame of its intervals."
            )
        self._found, outcomes = load_log(self._source, actuals, reading)
        table = reshaped(self._found)
        for library in libraries.known_libraries():
            library.check_restorable(self._found, table)
        self._index = table.frame.index
        if not (table.unit or table.files) or not self._index.is_unique:  # else it numbers a file's lines, for messages
            self._index = pd.RangeIndex(len(self._index))
        self._table = table = table.holding(table.frame.set_axis(self._index), keeps_index=True)
        models = wanted_models(table.reading) or logs.models(
            table if outcomes is None else share_keywords(table, outcomes)[0]
        )
        if len(models) > 1 and not several:
            raise InputError(
                f"{table.name} has forecasts of {abbreviate(models, 20)}, and a state learns one model. Choose it "
                f"with {Option('forecaster')}."
            )
        tables = [table.holding(table.frame, reading=table.reading | {"forecaster": model}) for model in models]
        self.models = [self._read(one, outcomes) for one in (tables if len(tables) > 1 else [table])]

    def _read(self, table: Table, outcomes: Table | None) -> ModelForecasts:
        table = rows_of_one_model(table)
        wide = widened(table)
        parsed, actuals = parse_with_actuals(wide.holding(wide.frame, keeps_index=True), outcomes)
        model = parsed.chosen.model
        own = parsed.chosen.forecast
        samples = own.samples if own.is_sampled else []
        columns = {} if samples else columns_by_level(wide, own)
        added = [] if samples else [level for level in self._requested.asked if level not in columns]
        if (long := long_columns(table)) and (added or _has_paths(table, long[0])):
            raise InputError(
                f"{table.name} has a row for each level or path, and {Option('naming', 'input')} can only replace the "
                f"quantiles that it has. Leave out {Option('naming', 'input')}."
            )
        if not (columns or added or samples):
            raise InputError(
                f"{table.name} has point forecasts alone, so {Option('naming', 'input')} has no interval to give "
                f"back. Ask for one, as by {Option('level', 80)}."
            )
        is_named_by_us = self._library is not None and not self._library.wraps_frame
        spell = level_name if is_named_by_us else _speller(model, own)
        columns |= {level: spell(level) for level in added}
        if taken := [columns[level] for level in added if columns[level] in table.frame]:
            raise InputError(f"The column {abbreviate(taken)} of {table.name} is in the way of a new level. Rename it.")
        return ModelForecasts(table, typed_log(parsed.frame), actuals, columns, samples)

    def corrected(self, correct: Callable[[ForecastLog, SeriesTable | None], ForecastLog]) -> tuple[Any, pd.DataFrame]:
        """The source with the quantiles that `correct(log, actuals)` gives each model, and the same as a table."""
        new: dict[str, np.ndarray] = {}
        for model in self.models:
            result = correct(model.log, model.actuals)
            quantiles = {level: result.frame[name].to_numpy(float) for level, name in result.quantiles.items()}
            rows, columns = self._columns(model, quantiles)
            for name, values in columns.items():
                if name not in new:
                    known = name in self._table.frame
                    new[name] = np.array(numbers(self._table, name) if known else [np.nan] * len(self._index), float)
                new[name][self._index.get_indexer(rows)] = values
        found = self._found
        new = unstacked(self._found, new)
        table = pd.DataFrame({name: carried(found, name).array for name in found.frame.columns} | new)
        if self._library:
            added = [name for name in new if name not in found.frame]
            corrected = libraries.CorrectedColumns(new, added=added, move=self._moved)
            return self._library.restore(self._source, corrected), table
        is_file = isinstance(self._source, str | os.PathLike | Table) or hasattr(type(self._source), "read")
        return table if is_file else with_columns(self._source, new), table

    def _columns(self, model: ModelForecasts, quantiles: dict[float, np.ndarray]) -> tuple[pd.Index, dict]:
        """The rows of the table that change, and their new values by column."""
        rows = model.log.frame.index
        if long := long_columns(model.table):
            return _lengthened(model.table, *long, rows, quantiles)
        if model.samples:
            samples = np.column_stack([numbers(model.table, name).loc[rows] for name in model.samples])
            return rows, dict(zip(model.samples, self._moved(samples, quantiles).T, strict=True))
        return rows, {name: quantiles[level] for level, name in model.columns.items()}

    def _moved(self, samples: np.ndarray, quantiles: dict[float, np.ndarray]) -> np.ndarray:
        return moved_samples(
            samples, np.array(list(quantiles)), np.column_stack(list(quantiles.values())), self._requested
        )


def check_series_naming(output: OutputOptions, series: Any) -> None:
    """Refuse `naming="input"` for series, unless they are of a type that holds forecasts too."""
    if output.naming == "input" and not libraries.holds_either(series):
        raise InputError(
            f"A table of series has no columns for forecasts, so {Option('naming', 'input')} takes only the "
            f"TimeSeries of darts here. Leave it out, or give {Option('naming', 'nixtla')}."
        )


def like_series(
    log: pd.DataFrame,
    output: OutputOptions,
    series: Any,
    reading: Reading,
    covariates: Sequence[str],
    *,
    by_origin: bool,
) -> Any:
    """The forecasts of `series` as a verb returns them. With `by_origin`, another library's come in lists."""
    if output.naming == "input" and (library := libraries.library_of(series)):
        return library.like_series(log, series, checked(reading), covariates=covariates, by_origin=by_origin)
    return output.returned(log, series)


def moved_samples(samples: np.ndarray, levels: np.ndarray, quantiles: np.ndarray, requested: Requested) -> np.ndarray:
    """`samples` (rows, paths), moved so that each row has the `quantiles` (rows, Q) at `levels` (Q,).

    This is quantile mapping. A sample x between its row's own quantiles a and b, which become A and B, goes to
    A + (B - A) (x - a) / (b - a). Beyond the outermost it keeps its distance, stretched as their interval is.
    Each path keeps its rank, and so its ties to other rows.
    """
    samples = samples.astype(float)
    rising = np.argsort(levels)
    levels = levels[rising]
    quantiles = quantiles[:, rising]
    present = np.isfinite(samples)
    ordered = np.sort(np.where(present, samples, np.nan), axis=1)
    rank = np.argsort(np.argsort(np.where(present, samples, np.inf), axis=1, kind="stable"), axis=1)
    last_rank = np.maximum(present.sum(axis=1, keepdims=True) - 1, 0)
    margin = int(samples.shape[1] < MANY_PATHS)  # as in `sample_quantiles`: few paths leave room beyond the outermost
    own = _interpolated(ordered, ranks=np.clip((last_rank + 2 * margin) * levels - margin, 0, last_rank))

    share = (rank + margin) / np.maximum(last_rank + 2 * margin, 1)
    piece = np.clip(np.searchsorted(levels, share) - 1, 0, len(levels) - 2)
    start = np.take_along_axis(own, piece, axis=1)
    end = np.take_along_axis(own, piece + 1, axis=1)
    new_start = np.take_along_axis(quantiles, piece, axis=1)
    new_end = np.take_along_axis(quantiles, piece + 1, axis=1)
    by_rank = (share - levels[piece]) / np.diff(levels)[piece]  # tied samples, such as zeros, are told apart by rank
    along = np.clip(np.divide(samples - start, end - start, out=by_rank, where=end > start), 0, 1)

    width = own[:, -1:] - own[:, :1]
    new_width = quantiles[:, -1:] - quantiles[:, :1]
    stretch = np.divide(new_width, width, out=np.ones_like(width), where=width > 0)
    beyond = samples - np.clip(samples, own[:, :1], own[:, -1:])
    moved = new_start + along * (new_end - new_start) + stretch * beyond

    lower: Any = requested.bounds[0]
    if requested.infers_floor:  # what the model or the floor kept from being negative stays so
        lowest = quantiles[:, :1]
        lower = np.where((lowest == 0) | ((lowest > 0) & (ordered[:, :1] >= 0)), 0, -np.inf)
    return np.where(present, np.clip(moved, lower, requested.bounds[1]), samples)


def _interpolated(ordered: np.ndarray, *, ranks: np.ndarray) -> np.ndarray:
    """The values of `ordered` (rows, paths) at `ranks` (rows, Q), which need not be whole."""
    below = np.take_along_axis(ordered, np.floor(ranks).astype(int), axis=1)
    above = np.take_along_axis(ordered, np.ceil(ranks).astype(int), axis=1)
    return below + ranks % 1 * (above - below)


def _speller(model: str, own: ForecastColumns) -> libraries.Speller:
    """How a table would name a level that it lacks."""
    for library in libraries.known_libraries():
        if speller := library.speller(model, own.columns):
            return speller
    if own.columns and (found := re.fullmatch(r"(?P<prefix>.*?)0\.\d+", own.columns[0])):
        return lambda level: found["prefix"] + level_name(level)
    if own.bounds:
        return lambda level: f"{own.bounds[level > 0.5]}_{round(abs(200 * level - 100), DIGITS):g}"
    return lambda level: f"{model}_q{level_name(level)}" if model else f"q{level_name(level)}"


def _types(table: Table) -> pd.Series | None:
    """A hub's `output_type` of each row."""
    column = next(table.usual(["outputtype", "type"]), None)
    return None if column is None else table.frame[column].astype(str).str.lower()


def _has_paths(table: Table, which: str) -> bool:
    types = _types(table)
    return names.plain(which) in PATH if types is None else not (types == "quantile").any()


def _lengthened(
    table: Table, which: str, value: str, firsts: pd.Index, quantiles: dict[float, np.ndarray]
) -> tuple[pd.Index, dict]:
    """The rows of a table with one for each level, and their values. `firsts` has a row of each forecast."""
    types = _types(table)
    shared = [name for name in table.frame.columns if name not in (which, value, getattr(types, "name", None))]
    forecast = table.frame.groupby(shared, sort=False, dropna=False, observed=True).ngroup()
    table = table if types is None else table.holding(table.frame[types == "quantile"])
    rows = pd.Index(forecast.loc[firsts]).get_indexer(forecast.loc[table.frame.index])
    table = table.holding(table.frame[rows >= 0])  # the others were left out, and stay as they are
    rows = rows[rows >= 0]
    levels = pd.Index(list(quantiles)).get_indexer(numbers(table, which).astype(float).round(DIGITS))
    return table.frame.index, {value: np.column_stack(list(quantiles.values()))[rows, levels]}
