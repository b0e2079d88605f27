"""The door: each table that a user gives is read and checked here, once, into one of `core.tables`.

A source is a path, "-" for standard input, a frame, or an object of another library. A folder, a pattern or a list may
hold one table in many parts.
"""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

from tsfm_calib.core.keywords import COLUMN_KEYWORDS, Reading, checked
from tsfm_calib.core.messages import InputError, Option, abbreviate, only_notes
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.io import libraries
from tsfm_calib.io.detect import logs, names
from tsfm_calib.io.detect.long import long_columns
from tsfm_calib.io.detect.series import parse_series
from tsfm_calib.io.detect.weights import typed_log
from tsfm_calib.io.joining import are_one_log, joined
from tsfm_calib.io.outcomes import matched_actuals, share_keywords, with_actuals
from tsfm_calib.io.reshaping import reshaped, timed_alike, without_fitted_values
from tsfm_calib.io.sources import is_list_of_tables, is_stream, is_table, load, load_parts, name_of_list
from tsfm_calib.io.table import Table


def read_series(source: Any, *, covariates: Collection[str] = (), **reading: Unpack[Reading]) -> SeriesTable:
    """The series of a source, with these of its other columns."""
    return _series(load(source, reading), covariates)


def read_log(source: Any, **reading: Unpack[Reading]) -> ForecastLog:
    """One model's forecasts, with all the source's other columns. Rows keep their order."""
    return read_log_and_actuals(source, None, **reading)[0]


def read_actuals(source: Any, **reading: Unpack[Reading]) -> SeriesTable:
    """Outcomes that come without a log. A keyword that names the columns of a log does not apply."""
    table = load(source, reading)
    is_standard = {"unique_id", "ds", "y"} <= set(table.frame.columns)
    foreign = [key for key in COLUMN_KEYWORDS if is_standard and not table.fits(key)]
    return SeriesTable(parse_series(table.without(foreign), are_actuals=True).frame)


def read_log_and_actuals(log: Any, actuals: Any, **reading: Unpack[Reading]) -> tuple[ForecastLog, SeriesTable | None]:
    """A log, and its actuals if there are any. A column keyword applies to each table that has such a column."""
    sources = gathered(log, reading)
    if len(sources) > 1:
        raise InputError(
            "One log is read here, but these differ in their columns or share forecasts. Give a second as "
            f"{Option('before')} to `audit`, rank several with `evaluate`, or combine them with `calibrate`."
        )
    forecasts, outcomes = load_log(sources[0].source, actuals, reading)
    return _paired(reshaped(forecasts), outcomes)


def read_logs(
    source: Any, actuals: Any = None, **reading: Unpack[Reading]
) -> tuple[dict[str, ForecastLog], SeriesTable | None]:
    """The logs of no source, of one, or of a list or mapping of them, by name; and the actuals, matched with the first.

    A source gives a log for each `forecaster`. A log is named by its key, its forecaster, its file, or its place.
    """
    if source is None:
        return {}, read_actuals(actuals, **reading)
    sources = gathered(source, reading)
    first, outcomes = load_log(sources[0].source, actuals, reading)
    tables = [reshaped(first)]
    tables += [reshaped(load_log(one.source, None, reading)[0]) for one in sources[1:]]
    wanted = wanted_models(tables[0].reading)
    unmet = dict.fromkeys(wanted)
    found: dict[str, ForecastLog] = {}
    matched = None
    for table, (key, one, _) in zip(tables, sources, strict=True):
        models = wanted
        if len(tables) > 1 and wanted:  # each takes those that it has
            has = {names.plain(model) for model in logs.models(table)}
            models = [model for model in wanted if names.plain(model) in has]
        for model in list[str | None](models) or [None]:
            chosen = table.without(["forecaster"]) if model is None else _choosing(table, model)
            log, own_actuals = _paired(chosen, outcomes)
            matched = matched or own_actuals
            found[log_name(f"{key}/{model}" if key and len(models) > 1 else key, model, one, found)] = log
            unmet.pop(model or "", None)
    if unmet:
        raise InputError(f"{Option('forecaster')} names {abbreviate(unmet)}, but none of the logs has such forecasts.")
    return found, matched


def read_series_or_logs(
    source: Any, *, covariates: Sequence[str] = (), actuals: Any = None, **reading: Unpack[Reading]
) -> SeriesTable | dict[str, tuple[ForecastLog, SeriesTable | None]]:
    """A series table; or, if the source holds forecasts, the log of each model by its name ("" if it has none).

    Each log comes with the `actuals` as it spells them, and has its outcomes filled in from them.
    """
    source = libraries.listed(source)
    if actuals is None and libraries.holds_either(source) and not {"cutoff", "ahead"} & checked(reading).keys():
        return read_series(source, covariates=covariates, **reading)
    table, outcomes = load_log(source, actuals, reading)
    if actuals is None and not logs.holds_forecasts(table):
        return _series(table, covariates)
    table = reshaped(table)
    models = wanted_models(table.reading) or logs.models(
        table if outcomes is None else share_keywords(table, outcomes)[0]
    )
    tables = {model: _choosing(table, model) for model in models} or {"": table}
    pairs = {model: _paired(one, outcomes) for model, one in tables.items()}
    return {model: (with_outcomes(log, matched), matched) for model, (log, matched) in pairs.items()}


def with_outcomes(log: ForecastLog, actuals: SeriesTable | None) -> ForecastLog:
    """`log` with `y` from the `actuals` that were read with it, wherever they have a value."""
    return log if actuals is None else log.holding(with_actuals(log.frame, actuals.frame))


def log_name(key: str | None, model: str | None, source: Any, taken: Collection[str]) -> str:
    """A name that is not `taken`: a log's key, or else its model, its file, or its place."""
    stem = Path(Path(source).name.removesuffix(".gz")).stem if isinstance(source, str | os.PathLike) else None
    name = key or model or stem or f"model{len(taken) + 1}"
    return f"{name}-{len(taken) + 1}" if name in taken else name


class Member(NamedTuple):
    """One of the logs that a user gave."""

    key: str | None
    given: Any
    source: Any  # to read it from: as it was given, or its table if that had to be loaded


def gathered(source: Any, reading: Reading) -> list[Member]:
    """The logs in `source`. A list whose tables share no forecast is one; a mapping has one for each key."""
    if not is_list_of_tables(source) or len(source) < 2:
        return [Member(key, one, one) for key, one in named_sources(source)]
    parts = load_parts(source, checked(reading))
    if are_one_log(parts):
        return [Member(None, source, joined(parts, name_of_list(parts)))]
    loaded = parts if len(parts) == len(source) else source  # no model is left out for an empty file
    return [Member(None, one, part) for one, part in zip(source, loaded, strict=True)]


def is_one_log(source: Any, reading: Reading) -> bool:
    """Whether `source` is a list of the parts of one log. A stream can be read only once, so it is taken for none."""
    if not is_list_of_tables(source) or len(source) < 2 or any(map(is_stream, source)):
        return False
    with only_notes(lambda _: False):
        return are_one_log(load_parts(source, checked(reading)))


def named_sources(source: Any) -> list[tuple[str | None, Any]]:
    """A list or mapping of tables as its members. One of columns, rows or one model's forecasts is a single source."""
    members: list[tuple[str | None, Any]]
    if isinstance(source, Mapping):
        members = [(str(key), one) for key, one in source.items()]
    else:
        members = [(None, one) for one in source] if isinstance(source, list | tuple) else []
    are_logs = all(is_table(one) or libraries.is_native(one) for _, one in members)
    are_several = members and not libraries.is_native(source) and are_logs
    return members if are_several else [(None, source)]


def first_source(source: Any) -> Any:
    """The first of several logs, whose type a result takes; or the only one."""
    return named_sources(source)[0][1]


def wanted_models(reading: Reading) -> list[str]:
    """The distinct models that `forecaster` names."""
    wanted = checked(reading).get("forecaster", [])
    return list(dict.fromkeys(map(str, wanted if isinstance(wanted, list) else [wanted])))


def _series(table: Table, covariates: Collection[str]) -> SeriesTable:
    parsed = parse_series(table, covariates)
    return SeriesTable(
        parsed.frame,
        tuple(covariates),
        frequency=table.reading.get("frequency"),
        guessed=not parsed.standard,
        target=parsed.target,
    )


def load_log(log: Any, actuals: Any, reading: Reading) -> tuple[Table, Table | None]:
    """A source of forecasts and its actuals, as they were found."""
    if isinstance(log, str) and isinstance(actuals, str) and log == actuals == "-":
        raise InputError("Standard input can hold the log or the actuals, not both. Give one as a file.")
    log, actuals = libraries.as_tables(log, actuals, checked(reading))
    forecasts = load(log, reading)
    return forecasts, None if actuals is None else timed_alike(forecasts, load(actuals, reading))


def parse_with_actuals(forecasts: Table, outcomes: Table | None) -> tuple[logs.ParsedLog, SeriesTable | None]:
    """One model's log, and the outcomes as it names their series."""
    if outcomes is not None:
        forecasts, outcomes = share_keywords(forecasts, outcomes)
        if "target" in outcomes.reading:  # a log with a row for each level has a column of values too
            forecasts = forecasts.without(["target"] if long_columns(forecasts) else [])
    log = logs.parse_forecasts(forecasts)
    actuals = None if outcomes is None else matched_actuals(outcomes, log)
    log = logs.with_counted_cutoffs(log, actuals and actuals.frame)
    log = log._replace(frame=without_fitted_values(forecasts, log.frame))
    return log, actuals


def _paired(forecasts: Table, outcomes: Table | None) -> tuple[ForecastLog, SeriesTable | None]:
    log, actuals = parse_with_actuals(forecasts, outcomes)
    return typed_log(log.frame), actuals


def _choosing(table: Table, model: str) -> Table:
    return table.holding(table.frame, reading=table.reading | {"forecaster": model})
