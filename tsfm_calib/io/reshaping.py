"""Tables, in frames or in files, that are not yet one forecast in each row with its cutoff."""

import re

import numpy as np
import pandas as pd

from tsfm_calib.core.messages import abbreviate, note
from tsfm_calib.io.detect import keys, names
from tsfm_calib.io.detect.numbers import numbers
from tsfm_calib.io.detect.timestamps import is_dated, lacks_time, read_times
from tsfm_calib.io.libraries import Variables, known_libraries
from tsfm_calib.io.table import Table, spread

VARIABLE = "variable"  # the column that names the variable of a row, once several are stacked
STACKED = "forecast_"  # what the stacked columns begin with
SEARCHED_COLUMNS = 50  # the first, among which dates are looked for
NO_TIME = -1  # as a rank among times


def reshaped(table: Table) -> Table:
    """`table` with one forecast in each row. Rows keep their index, so that results can be put back."""
    table = _timed_by_index(table)
    for library in known_libraries():
        table = library.reshaped(table)
    return _with_future_cutoffs(_variables_stacked(_cut_off_at_history(table)))


def timed_alike(log: Table, outcomes: Table) -> Table:
    """`outcomes`, timed by their index if the forecasts are. Counted from 1, as rows are, they would be one off."""
    was_index = (log.unit is None and not log.keeps_index) or set(log.usual(names.TIME)) <= {"time"}  # also if saved
    indexed_layouts = [library.name for library in known_libraries() if library.continues_index]
    is_indexed = log.layout in indexed_layouts or ("ds" not in log.frame and was_index)
    if is_indexed and _has_no_times(outcomes):
        return outcomes.holding(outcomes.frame.assign(ds=outcomes.frame.index))
    return outcomes


def _has_no_times(table: Table) -> bool:
    """Whether a frame has nothing to tell the time by, but for an index of whole numbers."""
    if not table.keeps_index or table.frame.index.dtype.kind not in "iu" or "time" in table.reading:
        return False
    if any(table.usual(names.TIME)):
        return False
    return not any(is_dated(column) for _, column in table.frame.iloc[:, :SEARCHED_COLUMNS].items())


def _timed_by_index(table: Table) -> Table:
    """Forecasts of a series without dates continue its index. One that starts at 0 merely numbers the rows."""
    if len(table.frame) and _has_no_times(table) and table.frame.index.min() > 0 and not any(table.usual(names.CUTOFF)):
        return table.holding(table.frame.assign(ds=table.frame.index))
    return table


def _has_fitted_values(table: Table) -> bool:
    """Whether a table is of a kind that begins with fitted values."""
    return "history" in table.roles or any(
        name in table.frame for library in known_libraries() for name in library.fitted_marks
    )


def without_fitted_values(table: Table, log: pd.DataFrame) -> pd.DataFrame:
    """`log`, which was read from `table`, without the history that the model was fitted on."""
    if not _has_fitted_values(table):
        return log
    fitted = (log["ds"] <= log["cutoff"]).to_numpy()
    if not fitted.any() or fitted.all():
        return log
    note(f"{fitted.sum():,} rows of {table.name} are not after their cutoff: they are history or fitted values.")
    return log[~fitted]


def _cut_off_at_history(table: Table) -> Table:
    """A table that holds the history beside the forecasts, with the end of each series' history as its cutoff."""
    if "history" not in table.roles or "cutoff" in table.reading or any(table.usual(names.CUTOFF)):
        return table
    frame = table.frame
    time = table.roles["time"]
    keys.check_filled(table, time, "time")
    (ds,) = read_times(table, [time]).columns
    series = [pd.factorize(frame[name])[0] for name in table.named("id") or table.ids]
    past = ds.where((frame[table.roles["history"]].astype(str).str.lower() == "history").to_numpy())
    cutoff = past.groupby([table.file_numbers, *series]).transform("max")
    if cutoff.isna().any():
        return table
    return table.holding(frame.assign(**{time: ds.array, "cutoff": cutoff.astype(ds.dtype).array})).without(["ahead"])


def _with_future_cutoffs(table: Table) -> Table:
    """A cross-validation with the future appended: the rows that lack a cutoff get the last time that it forecast."""
    frame = table.frame
    if "cutoff" not in frame or {"cutoff", "ahead"} & table.reading.keys():
        return table
    ds = _one_column(table, "time", usual="ds")
    y = _one_column(table, "target", usual="y")
    if not {ds, y} <= set(frame.columns):
        return table
    future = lacks_time(frame["cutoff"])
    if not future.any() or future.all() or lacks_time(frame[ds]).any() or numbers(table, y)[future].notna().any():
        return table
    rank = pd.factorize(read_times(table, [ds]).columns[0], sort=True)[0]
    row_of = np.unique(rank, return_index=True)[1]  # a row for each time
    ids = table.named("id") or list(table.usual(names.ID))[:1]
    series = frame.groupby(ids, observed=True, dropna=False).ngroup().to_numpy() if ids else np.zeros(len(frame), int)
    last = pd.Series(np.where(future, NO_TIME, rank)).groupby(series).transform("max").to_numpy()
    last = np.where(last == NO_TIME, last.max(), last)  # a series that has only a future
    if (rank <= last)[future].any() and not _has_fitted_values(table):
        return table
    note(
        f"{future.sum():,} rows of {table.name} have no cutoff or outcome: they are forecast from the last time before."
    )
    cutoff = frame["cutoff"].mask(future, frame[ds].array.take(row_of[last]))
    if cutoff.dtype.kind == "f":  # whole numbers, but for the empty cells that it had
        cutoff = cutoff.astype(frame[ds].dtype)
    return table.holding(frame.assign(cutoff=cutoff))


def _one_column(table: Table, keyword: str, *, usual: str) -> str:
    """The column that `keyword` names, if it names one of this table; else the `usual` one."""
    named = table.named(keyword) if table.fits(keyword) else []
    return named[0] if len(named) == 1 else usual


def columns_by_variable(table: Table, pattern: str) -> Variables:
    """The columns that match `pattern`, which has a `variable`, and a `part` that `detect.quantiles` can read."""
    found: Variables = {}
    for column in table.frame.columns:
        if match := re.fullmatch(pattern, column):
            found.setdefault(match["variable"], {})[match["part"]] = column
    return found


def _variables(table: Table) -> Variables:
    """The variables that are each to be a series. Beside a column of outcomes, several would be models."""
    for library in known_libraries():
        found = library.variables(table)
        if len(found) == 1 or (found and not any(table.usual(names.OUTCOME))):
            return found
    return {}


def _variables_stacked(table: Table) -> Table:
    """Several variables, one below the other, each as a series."""
    if not (variables := _variables(table)):
        return table
    frame = table.frame
    keys = frame.drop(columns=[column for parts in variables.values() for column in parts.values()])
    stacks = []
    for parts in variables.values():
        values = pd.DataFrame({STACKED + part: numbers(table, column) for part, column in parts.items()})
        stacks.append(pd.concat([keys, values], axis=1))
    stacked = pd.concat(stacks)
    if len(variables) == 1:
        return table.holding(stacked)
    note(f"The variables {abbreviate(variables)} of {table.name} are each a series.")
    stacked[VARIABLE] = spread(variables, np.arange(len(variables)).repeat(len(frame)))
    ids = table.named("id") or table.ids or list(table.usual(names.ID))[:1]
    return table.holding(stacked, ids=[*ids, VARIABLE]).without(["id"])


def unstacked(table: Table, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Columns of `reshaped(table)`, as those of `table`."""
    if not (variables := _variables(table)):
        return columns
    found = {}
    for place, (variable, parts) in enumerate(variables.items()):
        for name, values in columns.items():
            part = name.removeprefix(STACKED)
            found[parts.get(part, f"{variable}_{part}")] = np.split(values, len(variables))[place]
    return found
