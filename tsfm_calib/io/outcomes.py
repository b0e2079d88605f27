"""Outcomes that come apart from their forecasts, and how they are matched with them."""

from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.io.keys import ONLY_SERIES
from tsfm_calib.io.logs import ParsedLog
from tsfm_calib.io.series import EVERY_COLUMN, as_series
from tsfm_calib.io.table import Table
from tsfm_calib.io.timestamps import check_same_clock
from tsfm_calib.keywords import COLUMN_KEYWORDS
from tsfm_calib.messages import InputError, abbreviate, note
from tsfm_calib.times import to_ticks


def as_actuals(table: Table) -> pd.DataFrame:
    if table.frame.empty and {"unique_id", "ds", "y"} <= set(table.frame.columns):  # nothing has arrived yet
        return table.frame[["unique_id", "ds", "y"]]
    return as_series(table)


def share_keywords(log: Table, outcomes: Table) -> tuple[Table, Table]:
    """Each table with the column keywords that fit it. One that fits neither is left for the log to refuse."""
    theirs = [key for key in COLUMN_KEYWORDS if outcomes.fits(key) or outcomes.asked(key) == [EVERY_COLUMN]]
    return log.without(key for key in theirs if not log.fits(key)), outcomes.without({*COLUMN_KEYWORDS} - {*theirs})


def matched_actuals(outcomes: Table, log: ParsedLog, ids: Any = None) -> pd.DataFrame:
    """The outcomes of the log's tasks, with series named as it names them.

    `ids` are the log's distinct series, if `log` holds only its first rows.
    """
    ids = log.frame["unique_id"].unique() if ids is None else ids
    frame, kept = outcomes.frame, np.ones(len(outcomes.frame), bool)
    for column in log.tasks.keys() & set(frame.columns):
        kept &= (frame[column].astype(str) == log.tasks[column]).to_numpy(bool)
    if kept.any() and not kept.all():
        note(f"Left out {(~kept).sum():,} rows of {outcomes.name}, which are for other targets than the forecasts.")
        frame = frame[kept]
    shared = [outcomes.find(column) for column in log.id_columns]
    actuals = as_actuals(outcomes.holding(frame, ids=shared if all(shared) else outcomes.ids))
    if len(actuals) and (actuals["unique_id"] == ONLY_SERIES).all() and len(ids) == 1:
        return actuals.assign(unique_id=ids[0])
    return actuals


def with_actuals(log: pd.DataFrame, actuals: pd.DataFrame) -> pd.DataFrame:
    """`log` with `y` from `actuals` wherever they have a value. Both have been read already."""
    check_actuals(log, actuals)
    result, found = filled(log, actuals)
    tell_matches(log, actuals, found, len(log), result["y"].notna().any())
    return result


def check_matches(log: pd.DataFrame, actuals: pd.DataFrame) -> None:
    """Refuse actuals that give the outcome of no forecast."""
    check_actuals(log, actuals)
    if len(actuals):
        tell_matches(log, actuals, found := filled(log, actuals)[1], len(log), found > 0)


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
    codes, ids = pd.factorize(frame["unique_id"])
    return pd.MultiIndex.from_arrays([pd.Categorical(ids.astype(str)).take(codes), to_ticks(frame["ds"])])


def _extent(frame: pd.DataFrame) -> str:
    return f"the series {abbreviate(frame['unique_id'].unique(), 3)} from {frame['ds'].min()} to {frame['ds'].max()}"
