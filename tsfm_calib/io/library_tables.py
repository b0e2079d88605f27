"""Tables of other libraries, in frames or in files, that are not yet one forecast in each row with its cutoff."""

import re

import numpy as np
import pandas as pd

from tsfm_calib.core.messages import InputError, abbreviate, note
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.numbers import numbers
from tsfm_calib.io.detect.timestamps import is_dated, lacks_time, read_times
from tsfm_calib.io.table import Table, spread

VARIABLE = "variable"  # the column that names the variable of a row, once several are stacked
STACKED = "forecast_"  # what the stacked columns begin with
# How each library names the columns of a variable. The part is spelled as `quantiles` reads it.
SPELLINGS = {
    "darts": r"(?P<variable>.+)_(?P<part>q0\.\d{3}|s\d+)",
    "sktime": r"(?P<variable>.+)_(?P<part>q0\.\d+|(?:lower|upper)_0\.\d+)",
    "statsmodels": r"(?P<part>lower|upper) (?P<variable>(?!(?i:bound|ci|pi|\d[\d.]*%?)$).+)",
}
ORIGIN_HEADER = re.compile(r"(?P<origin>\d{4}[-Q][\d\-:/+ ]+|\d+)(?:_(?P<variable>.+))?")


def reshaped(table: Table) -> Table:
    """`table` with one forecast in each row. Rows keep their index, so that results can be put back."""
    if table.unit and {"cutoff", "len_train_window"} <= set(table.frame.columns):
        raise InputError(
            f"{table.name} is a result of sktime's evaluate, whose forecasts are cut short when it is saved. Give the "
            "frame itself in Python."
        )
    return _with_future_cutoffs(_variables_stacked(_origins_stacked(_timed_by_index(table))))


def timed_alike(log: Table, outcomes: Table) -> Table:
    """`outcomes`, timed by their index if the forecasts are. Counted from 1, as rows are, they would be one off."""
    was_index = (log.unit is None and not log.keeps_index) or set(log.usual(names.TIME)) <= {"time"}  # also if saved
    is_indexed = log.layout in ("darts", "sktime", "statsmodels") or ("ds" not in log.frame and was_index)
    if is_indexed and _has_no_times(outcomes):
        return outcomes.holding(outcomes.frame.assign(ds=outcomes.frame.index))
    return outcomes


def _has_no_times(table: Table) -> bool:
    """Whether a frame has nothing to tell the time by, but for an index of whole numbers."""
    if not table.keeps_index or table.frame.index.dtype.kind not in "iu" or "time" in table.reading:
        return False
    return not any(table.usual(names.TIME)) and not any(
        is_dated(column) for _, column in table.frame.iloc[:, :50].items()
    )


def _timed_by_index(table: Table) -> Table:
    """Forecasts of a series without dates continue its index. One that starts at 0 merely numbers the rows."""
    if len(table.frame) and _has_no_times(table) and table.frame.index.min() > 0 and not any(table.usual(names.CUTOFF)):
        return table.holding(table.frame.assign(ds=table.frame.index))
    return table


def _has_fitted_values(table: Table) -> bool:
    """Whether a table is of a kind that begins with fitted values: Prophet's `predict`, or statsmodels' prediction."""
    return any(name in table.frame for name in ("yhat_lower", "mean_ci_lower", "pi_lower"))


def without_fitted_values(table: Table, log: pd.DataFrame) -> pd.DataFrame:
    """`log`, which was read from `table`, without the history that the model was fitted on."""
    if not _has_fitted_values(table) or not (fitted := (log["ds"] <= log["cutoff"]).to_numpy()).any() or fitted.all():
        return log
    note(f"{fitted.sum():,} rows of {table.name} are not after their cutoff: they are fitted values, not forecasts.")
    return log[~fitted]


def _with_future_cutoffs(table: Table) -> Table:
    """A cross-validation with the future appended: the rows that lack a cutoff get the last time that it forecast."""
    frame = table.frame
    if "cutoff" not in frame or {"cutoff", "ahead"} & table.reading.keys():
        return table
    ds, y = _one_column(table, "time", "ds"), _one_column(table, "target", "y")
    if not {ds, y} <= set(frame.columns):
        return table
    future = lacks_time(frame["cutoff"])
    if not future.any() or future.all() or lacks_time(frame[ds]).any() or numbers(table, y)[future].notna().any():
        return table
    rank = pd.factorize(read_times(table, [ds]).columns[0], sort=True)[0]
    row_of = np.unique(rank, return_index=True)[1]  # a row for each time
    ids = table.named("id") or list(table.usual(names.ID))[:1]
    series = frame.groupby(ids, observed=True, dropna=False).ngroup().to_numpy() if ids else np.zeros(len(frame), int)
    last = pd.Series(np.where(future, -1, rank)).groupby(series).transform("max").to_numpy()
    last = np.where(last < 0, last.max(), last)  # a series that has only a future
    if (rank <= last)[future].any() and not _has_fitted_values(table):
        return table
    note(
        f"{future.sum():,} rows of {table.name} have no cutoff or outcome: they are forecast from the last time before."
    )
    cutoff = frame["cutoff"].mask(future, frame[ds].array.take(row_of[last]))
    return table.holding(frame.assign(cutoff=cutoff.astype(frame[ds].dtype) if cutoff.dtype.kind == "f" else cutoff))


def _one_column(table: Table, keyword: str, usual: str) -> str:
    """The column that `keyword` names, if it names one of this table; else the `usual` one."""
    named = table.named(keyword) if table.fits(keyword) else []
    return named[0] if len(named) == 1 else usual


def _variables(table: Table) -> dict[str, dict[str, str]]:
    """For each variable that is to be a series, its columns by their part. Beside outcomes, they would be models."""
    columns = table.frame.columns
    for library, spelling in SPELLINGS.items():
        found: dict[str, dict[str, str]] = {}
        for match in filter(None, (re.fullmatch(spelling, column) for column in columns)):
            found.setdefault(match["variable"], {})[match["part"]] = match.string
        if library == "statsmodels":  # whose names need turning round, even for one variable
            others = len(columns) - 2 * len(found) - len(list(table.usual([*names.KNOWN, "column1", "unnamed0"])))
            fits = not others and all(len(parts) == 2 for parts in found.values())
        else:
            fits = len(found) > 1 and (library == "darts" or bool(table.levels)) and "forecaster" not in table.reading
        if found and fits and (len(found) == 1 or not any(table.usual(names.OUTCOME))):
            return found
    return {}


def _variables_stacked(table: Table) -> Table:
    """Several variables of darts, sktime or statsmodels, one below the other, each as a series."""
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
        return _with_stated_coverage(table.holding(stacked), next(iter(variables)))
    note(f"The variables {abbreviate(variables)} of {table.name} are each a series.")
    stacked[VARIABLE] = spread(variables, np.arange(len(variables)).repeat(len(frame)))
    ids = table.named("id") or table.ids or list(table.usual(names.ID))[:1]
    return table.holding(stacked, ids=[*ids, VARIABLE]).without(["id"])


def _with_stated_coverage(table: Table, variable: str) -> Table:
    """The bounds of statsmodels' ETS are called `lower PI (alpha=0.05)`."""
    if not (found := re.fullmatch(r"PI \(alpha=(0\.\d+)\)", variable)):
        return table
    return table.holding(table.frame, reading={"interval": 100 * (1 - float(found[1]))} | table.reading)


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


def _origins_stacked(table: Table) -> Table:
    """sktime's `update_predict` has a column for each origin, and is empty but for a staircase of point forecasts."""
    frame = table.frame
    headers = {column: found for column in frame.columns if (found := ORIGIN_HEADER.fullmatch(column))}
    origins = {found["origin"]: column for column, found in headers.items()}
    if (
        len(origins) < 2
        or not 1 <= frame.shape[1] - len(headers) <= 3
        or {"cutoff", "ahead"} & table.reading.keys()
        or "cutoff" in frame
    ):
        return table
    if (np.diff(frame[list(origins.values())].notna().to_numpy().argmax(axis=0)) <= 0).any():
        return table
    keys = frame.drop(columns=list(headers))
    values = np.column_stack([numbers(table, column) for column in headers])
    column, row = np.nonzero(~np.isnan(values.T))
    *ids, time = keys.columns
    made = pd.Series([found["origin"] for found in headers.values()])
    if table.unit is None:  # as the times are typed
        made = pd.Series(pd.to_datetime(made, utc=True)) if getattr(keys[time].dtype, "tz", None) else made
        made = made.astype(keys[time].dtype)
    long = keys.iloc[row].rename(columns={time: "ds"}).assign(cutoff=made.array.take(column), point=values[row, column])
    variables = [found["variable"] for found in headers.values()]
    if len(set(variables)) > 1:
        long[VARIABLE], ids = spread(variables, column), [*ids, VARIABLE]
    return table.holding(long, ids=ids, layout="sktime", keeps_index=False)
