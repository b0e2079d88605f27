"""The readers that the verbs call. Each takes a path, "-" for standard input, or a frame, and gives a pandas frame.

Outcomes that come apart from their forecasts.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tsfm_calib.io import logs
from tsfm_calib.io.frames import READ_WITH
from tsfm_calib.io.keys import ONLY_SERIES
from tsfm_calib.io.logs import check_same_clock
from tsfm_calib.io.quantiles import long_columns
from tsfm_calib.io.series import EVERY_COLUMN, as_series
from tsfm_calib.io.sources import load
from tsfm_calib.io.table import COLUMN_KEYWORDS, Reading, Table, checked
from tsfm_calib.messages import InputError, abbreviate, note


def as_actuals(table: Table) -> pd.DataFrame:
    if table.frame.empty and {"unique_id", "ds", "y"} <= set(table.frame.columns):  # nothing has arrived yet
        return table.frame[["unique_id", "ds", "y"]]
    return as_series(table)


def share_keywords(log: Table, outcomes: Table) -> tuple[Table, Table]:
    """Each table with the column keywords that fit it. One that fits neither is left for the log to refuse."""
    theirs = [key for key in COLUMN_KEYWORDS if outcomes.fits(key) or outcomes.asked(key) == [EVERY_COLUMN]]
    return log.without(key for key in theirs if not log.fits(key)), outcomes.without({*COLUMN_KEYWORDS} - {*theirs})


def for_log(outcomes: Table, tasks: dict[str, str], id_columns: list[str], log: pd.DataFrame) -> pd.DataFrame:
    """The outcomes of the log's hubverse `tasks`, with series named as it names them."""
    frame, kept = outcomes.frame, np.ones(len(outcomes.frame), bool)
    for column in tasks.keys() & set(frame.columns):
        kept &= (frame[column].astype(str) == tasks[column]).to_numpy(bool)
    if kept.any() and not kept.all():
        note(f"Left out {(~kept).sum():,} rows of {outcomes.name}, which are for other targets than the forecasts.")
        frame = frame[kept]
    shared = [outcomes.find(column) for column in id_columns]
    actuals = as_actuals(outcomes.holding(frame, ids=shared if all(shared) else outcomes.ids))
    if len(actuals) and (actuals["unique_id"] == ONLY_SERIES).all() and log["unique_id"].nunique() == 1:
        return actuals.assign(unique_id=log["unique_id"].iloc[0])
    return actuals


def with_actuals(log: pd.DataFrame, actuals: pd.DataFrame) -> pd.DataFrame:
    """`log` with `y` from `actuals` wherever they have a value. Both have been read already."""
    check_actuals(log, actuals)
    result, found = filled(log, actuals)
    tell_matches(log, actuals, found, len(log), result["y"].notna().any())
    return result


def check_actuals(log: pd.DataFrame, actuals: pd.DataFrame) -> None:
    check_same_clock(actuals["ds"], log["ds"], "The times of the actuals", "those of the log")


def filled(log: pd.DataFrame, actuals: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """`log` with the outcomes of `actuals`, and the number of rows that got one."""
    known = actuals[actuals["y"].notna()]
    places = _keys(known).get_indexer(_keys(log))
    found = places >= 0
    y = log["y"].to_numpy(float, copy=True)
    y[found] = known["y"].to_numpy(float)[places[found]]
    return log.assign(y=y), int(found.sum())


def tell_matches(log: pd.DataFrame, actuals: pd.DataFrame, found: int, rows: int, has_outcomes: bool) -> None:
    if not has_outcomes:
        raise InputError(
            f"No outcome matches a forecast. The log has {_extent(log)}; the actuals have {_extent(actuals)}. "
            "Check --id and --time, or give outcomes for these times."
        )
    note(f"The actuals give the outcomes of {found:,} of {rows:,} rows.")


def _keys(frame: pd.DataFrame) -> pd.MultiIndex:
    ds = frame["ds"]
    ticks = pd.DatetimeIndex(ds).as_unit("us").asi8 if ds.dtype.kind == "M" else ds.to_numpy()
    codes, ids = pd.factorize(frame["unique_id"])
    return pd.MultiIndex.from_arrays([pd.Categorical(ids.astype(str)).take(codes), ticks])


def _extent(frame: pd.DataFrame) -> str:
    return f"the series {abbreviate(frame['unique_id'].unique(), 3)} from {frame['ds'].min()} to {frame['ds'].max()}"


def read_series(source: Any, *, covariates: Sequence[str] = (), **reading: Unpack[Reading]) -> pd.DataFrame:
    """`unique_id`, `ds`, `y` and the covariates, with one row for each series and time, in order of time."""
    return _marked(as_series(load(source, reading), covariates), reading)


def read_log(source: Any, **reading: Unpack[Reading]) -> pd.DataFrame:
    """`unique_id`, `cutoff`, `ds`, `y`, quantiles named by level or a `point`, and all other columns.

    Rows keep their order. Whether the forecasts make sense is for the engine and the audit to judge.
    """
    return _marked(logs.as_log(logs.prepared(load(source, reading)))[0], reading)


def read_actuals(source: Any, **reading: Unpack[Reading]) -> pd.DataFrame:
    """Outcomes as `unique_id`, `ds` and `y`. A keyword that names the columns of a log does not apply."""
    table = load(source, reading)
    is_standard = {"unique_id", "ds", "y"} <= set(table.frame.columns)
    foreign = [key for key in COLUMN_KEYWORDS if is_standard and not table.fits(key)]
    return _marked(as_actuals(table.without(foreign)), reading)


def read_log_and_actuals(
    log: Any, actuals: Any, **reading: Unpack[Reading]
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """Both tables, of which either may be None. A column keyword applies to each one that has such a column."""
    if log is None or actuals is None:
        return (
            None if log is None else read_log(log, **reading),
            None if actuals is None else read_actuals(actuals, **reading),
        )
    return _paired(load(log, reading), _load_beside(actuals, log, reading), reading)


def read_series_or_logs(
    source: Any, *, covariates: Sequence[str] = (), actuals: Any = None, **reading: Unpack[Reading]
) -> pd.DataFrame | dict[str, pd.DataFrame]:
    """A series table; or, if the source holds forecasts, the log of each model by its name ("" if it has none).

    `actuals` fill in the outcomes of the logs.
    """
    table = load(source, reading)
    if actuals is None and not logs.holds_forecasts(table):
        return _marked(as_series(table, covariates), reading)
    outcomes = None if actuals is None else _load_beside(actuals, source, reading)
    chosen = table.reading.get("forecaster")
    models = [] if chosen else logs.models(table if outcomes is None else share_keywords(table, outcomes)[0])
    tables = {model: _choosing(table, model) for model in models} or {chosen or "": table}
    if outcomes is not None:
        return {model: with_actuals(*_paired(one, outcomes, reading)) for model, one in tables.items()}
    return {model: _marked(logs.as_log(logs.prepared(one))[0], reading) for model, one in tables.items()}


def _load_beside(actuals: Any, log: Any, reading: Reading) -> Table:
    if isinstance(log, str) and isinstance(actuals, str) and log == actuals == "-":
        raise InputError("Standard input can hold the log or the actuals, not both. Give one as a file.")
    return load(actuals, reading)


def _paired(forecasts: Table, outcomes: Table, reading: Reading) -> tuple[pd.DataFrame, pd.DataFrame]:
    forecasts, outcomes = share_keywords(forecasts, outcomes)
    if "target" in outcomes.reading:  # a log with a row for each level has a column of values too
        forecasts = forecasts.without(["target"] if long_columns(forecasts) else [])
    forecasts = logs.prepared(forecasts)
    log, id_columns = logs.as_log(forecasts)
    return _marked(log, reading), _marked(for_log(outcomes, forecasts.tasks, id_columns, log), reading)


def _choosing(table: Table, model: str) -> Table:
    return table.holding(table.frame, reading=table.reading | {"forecaster": model})


def _marked(frame: pd.DataFrame, reading: Mapping[str, Any]) -> pd.DataFrame:
    """Note on the frame that the keywords are spent, so that reading it again with them changes nothing."""
    if given := checked(reading):
        frame.attrs[READ_WITH] = repr(given)
    return frame
