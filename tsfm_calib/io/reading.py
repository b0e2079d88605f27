"""The readers that the verbs call. Each takes a path, "-" for standard input, or a frame, and gives a pandas frame."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import pandas as pd

from tsfm_calib.core.keywords import COLUMN_KEYWORDS, Reading, checked
from tsfm_calib.core.messages import InputError, abbreviate
from tsfm_calib.io import libraries
from tsfm_calib.io.detect import logs, names
from tsfm_calib.io.detect.long import long_columns
from tsfm_calib.io.detect.series import parse_series
from tsfm_calib.io.formats.frames import READ_WITH
from tsfm_calib.io.outcomes import matched_actuals, share_keywords, with_actuals
from tsfm_calib.io.reshaping import reshaped, timed_alike, without_fitted_values
from tsfm_calib.io.sources import load
from tsfm_calib.io.table import WAS_READ, Table


class SeriesInfo(NamedTuple):
    standard: bool = True  # it came as `unique_id`, `ds` and `y`, and nothing had to be worked out
    frequency: Any = None  # the keyword, as it was given


def read_series(source: Any, *, covariates: Sequence[str] = (), **reading: Unpack[Reading]) -> pd.DataFrame:
    """`unique_id`, `ds`, `y` and the covariates, with one row for each series and time, in order of time."""
    return _series(load(source, reading), covariates, reading)


def series_info(frame: pd.DataFrame) -> SeriesInfo:
    """How a series table that one of the readers returned was read."""
    return SeriesInfo(**frame.attrs.get(WAS_READ, {}))


def read_log(source: Any, **reading: Unpack[Reading]) -> pd.DataFrame:
    """`unique_id`, `cutoff`, `ds`, `y`, quantiles named by level or a `point`, and all other columns.

    Rows keep their order. Whether the forecasts make sense is for the engine and the audit to judge.
    """
    return _paired(reshaped(load_log(source, None, reading)[0]), None, reading)[0]


def read_actuals(source: Any, **reading: Unpack[Reading]) -> pd.DataFrame:
    """Outcomes as `unique_id`, `ds` and `y`. A keyword that names the columns of a log does not apply."""
    table = load(source, reading)
    is_standard = {"unique_id", "ds", "y"} <= set(table.frame.columns)
    foreign = [key for key in COLUMN_KEYWORDS if is_standard and not table.fits(key)]
    return _marked(parse_series(table.without(foreign), are_actuals=True).frame, reading, {})


def read_log_and_actuals(
    log: Any, actuals: Any, **reading: Unpack[Reading]
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """Both tables, of which either may be None. A column keyword applies to each one that has such a column."""
    if log is None or actuals is None:
        return (
            None if log is None else read_log(log, **reading),
            None if actuals is None else read_actuals(actuals, **reading),
        )
    forecasts, outcomes = load_log(log, actuals, reading)
    return _paired(reshaped(forecasts), outcomes, reading)


def read_logs(
    source: Any, actuals: Any = None, **reading: Unpack[Reading]
) -> tuple[dict[str, pd.DataFrame], pd.DataFrame | None]:
    """The logs of one source, or of a list or mapping of them, by name; and the actuals, matched with the first.

    A source gives a log for each `forecaster`. A log is named by its key, its forecaster, its file, or its place.
    """
    sources = named_sources(source)
    first, outcomes = load_log(sources[0][1], actuals, reading)
    tables = [(sources[0][0], reshaped(first))]
    tables += [(key, reshaped(load_log(one, None, reading)[0])) for key, one in sources[1:]]
    wanted = wanted_models(tables[0][1])
    found: dict[str, pd.DataFrame] = {}
    matched, unmet = None, dict.fromkeys(wanted)
    for (key, table), (_, one) in zip(tables, sources, strict=True):
        models = wanted
        if len(tables) > 1 and wanted:  # each takes those that it has
            has = {names.plain(model) for model in logs.models(table)}
            models = [model for model in wanted if names.plain(model) in has]
        for model in list[str | None](models) or [None]:
            chosen = table.without(["forecaster"]) if model is None else _choosing(table, model)
            log, own = _paired(chosen, outcomes, reading)
            matched = own if matched is None else matched
            found[log_name(f"{key}/{model}" if key and len(models) > 1 else key, model, one, found)] = log
            unmet.pop(model or "", None)
    if unmet:
        raise InputError(f"--forecaster names {abbreviate(unmet)}, but none of the logs has such forecasts.")
    return found, matched


def log_name(key: str | None, model: str | None, source: Any, taken: Collection[str]) -> str:
    """A name that is not `taken`: a log's key, or else its model, its file, or its place."""
    stem = Path(Path(source).name.removesuffix(".gz")).stem if isinstance(source, str | os.PathLike) else None
    name = key or model or stem or f"model{len(taken) + 1}"
    return f"{name}-{len(taken) + 1}" if name in taken else name


def named_sources(source: Any) -> list[tuple[str | None, Any]]:
    """A list or mapping of tables as its members. One of columns, rows or one model's forecasts is a single source."""
    members: list[tuple[str | None, Any]]
    if isinstance(source, Mapping):
        members = [(str(key), one) for key, one in source.items()]
    else:
        members = [(None, one) for one in source] if isinstance(source, list | tuple) else []
    is_table = [isinstance(one, str | os.PathLike) or hasattr(one, "read") or _is_frame(one) for _, one in members]
    is_native = [libraries.is_native(one) for _, one in members]
    are_several = members and not libraries.is_native(source) and all(map(max, is_table, is_native))
    return members if are_several else [(None, source)]


def _is_frame(thing: Any) -> bool:
    return type(thing).__name__ in ("DataFrame", "LazyFrame", "Table")


def wanted_models(table: Table) -> list[str]:
    wanted = table.reading.get("forecaster", [])
    return list(dict.fromkeys(map(str, wanted if isinstance(wanted, list) else [wanted])))


def _series(table: Table, covariates: Sequence[str], reading: Reading) -> pd.DataFrame:
    frame, _, standard = parse_series(table, covariates)
    frequency = table.reading.get("frequency", series_info(table.frame).frequency)
    return _marked(frame, reading, {"standard": standard, "frequency": frequency})


def read_series_or_logs(
    source: Any, *, covariates: Sequence[str] = (), actuals: Any = None, **reading: Unpack[Reading]
) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """A series table; or, if the source holds forecasts, the log of each model by its name ("" if it has none).

    `actuals` fill in the outcomes of the logs.
    """
    source = libraries.listed(source)
    if actuals is None and libraries.holds_either(source) and not {"cutoff", "ahead"} & checked(reading).keys():
        return read_series(source, covariates=covariates, **reading)
    table, outcomes = load_log(source, actuals, reading)
    if actuals is None and not logs.holds_forecasts(table):
        return _series(table, covariates, reading)
    table = reshaped(table)
    models = wanted_models(table) or logs.models(table if outcomes is None else share_keywords(table, outcomes)[0])
    tables = {model: _choosing(table, model) for model in models} or {"": table}
    if outcomes is not None:
        return {model: with_actuals(*_paired(one, outcomes, reading)) for model, one in tables.items()}
    return {model: _paired(one, None, reading)[0] for model, one in tables.items()}


def load_log(log: Any, actuals: Any, reading: Reading) -> tuple[Table, Table | None]:
    """A source of forecasts and its actuals, as they were found."""
    if isinstance(log, str) and isinstance(actuals, str) and log == actuals == "-":
        raise InputError("Standard input can hold the log or the actuals, not both. Give one as a file.")
    log, actuals = libraries.as_tables(log, actuals, checked(reading))
    forecasts = load(log, reading)
    return forecasts, None if actuals is None else timed_alike(forecasts, load(actuals, reading))


def parse_with_actuals(
    forecasts: Table, outcomes: Table | None, reading: Reading
) -> tuple[logs.ParsedLog, pd.DataFrame | None]:
    """One model's log, and the outcomes as it names their series."""
    if outcomes is not None:
        forecasts, outcomes = share_keywords(forecasts, outcomes)
        if "target" in outcomes.reading:  # a log with a row for each level has a column of values too
            forecasts = forecasts.without(["target"] if long_columns(forecasts) else [])
    log = logs.parse_forecasts(forecasts)
    actuals = None if outcomes is None else _marked(matched_actuals(outcomes, log), reading, {})
    log = logs.with_counted_cutoffs(log, actuals)
    return log._replace(frame=_marked(without_fitted_values(forecasts, log.frame), reading, {})), actuals


def _paired(forecasts: Table, outcomes: Table | None, reading: Reading) -> tuple[pd.DataFrame, Any]:
    log, actuals = parse_with_actuals(forecasts, outcomes, reading)
    return log.frame, actuals


def _choosing(table: Table, model: str) -> Table:
    return table.holding(table.frame, reading=table.reading | {"forecaster": model})


def _marked(frame: pd.DataFrame, reading: Mapping[str, Any], info: dict[str, Any]) -> pd.DataFrame:
    """Note on the frame that it was read and that the keywords are spent, so that reading it again changes nothing."""
    frame.attrs[WAS_READ] = info
    if given := checked(reading):
        frame.attrs[READ_WITH] = repr(given)
    return frame
