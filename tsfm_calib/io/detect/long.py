"""Logs with rows stacked by model, quantile level or sample path, as one model's forecasts, each in a row."""

import numpy as np
import pandas as pd

from tsfm_calib.core import limits
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.levels import DIGITS, level_name, quantile_columns
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.numbers import is_numeric, numbers
from tsfm_calib.io.detect.quantiles import check_levels, sample_quantiles, too_many_models
from tsfm_calib.io.detect.timestamps import lacks_time
from tsfm_calib.io.table import Table

LEVEL = ["outputtypeid", "quantile", "quantilelevel"]
PATH = ["sample", "sampleid", "path", "pathid", "draw", "trajectory"]
VALUE = ["value", *names.POINT]
POINT_TYPES = ["median", "point", "mean"]  # in order of preference


def model_column(table: Table) -> str | None:
    columns = table.usual(names.MODEL, [table.find(name) for name in table.asked("id")])
    return next((column for column in columns if table.frame[column].dtype.kind == "O"), None)


def stacked_models(table: Table) -> list[str]:
    """The models in a column of models, if they forecast the same things: a log may also pass from one to the next."""
    if (column := model_column(table)) is None or len(present := table.frame[column].dropna().unique()) < 2:
        return []
    same = [*table.usual([*names.ID, *names.TIME, *names.CUTOFF])]
    same += [found for key in ("id", "time", "cutoff") for name in table.asked(key) if (found := table.find(name))]
    forecasts = table.frame[list({*same, column})].drop_duplicates()
    return [str(model) for model in present] if not same or forecasts.duplicated(list(set(same))).any() else []


def rows_of_one_model(table: Table) -> Table:
    column = model_column(table)
    wanted = table.reading.get("forecaster")
    if wanted is None and (models := stacked_models(table)):
        raise too_many_models(table, models)
    if column is None or wanted is None:
        return table
    frame = table.frame
    present = [str(model) for model in frame[column].dropna().unique()]
    if str(wanted) not in present:
        raise InputError(
            f"{Option('forecaster')} names {wanted}, but {table.name} has forecasts of {abbreviate(present, 20)}."
        )
    kept = (frame[column].astype(str) == str(wanted)).to_numpy(bool)
    if not kept.all():
        note(f"Left out {counted((~kept).sum(), 'row')} of {table.name}, which other models made.")
    return table.holding(frame[kept]).without(["forecaster"])


def long_columns(table: Table) -> tuple[str, str] | None:
    """The column of levels or path numbers, and that of values, if the table is long."""
    which = next(table.usual([*LEVEL, *PATH]), None)
    value = next(table.usual(VALUE), None)
    if which is None or value is None or quantile_columns(table.frame.columns):
        return None
    keys = list(table.usual([*names.ID, *names.TIME, *names.CUTOFF]))
    is_long = names.plain(which) in LEVEL or not keys or table.frame.duplicated(keys).any()
    return (which, value) if is_long else None


def widened(table: Table) -> Table:
    """One row for each forecast, in order of first appearance."""
    if (found := long_columns(table)) is None:
        return table
    which, value = found
    type_column = next(table.usual(["outputtype", "type"]), None)
    default = "sample" if names.plain(which) in PATH else "quantile"
    table, types = _useful_rows(_dated_rows(table) if type_column else table, type_column, default)
    shared = [column for column in table.frame.columns if column not in (which, value, type_column)]
    if not shared:
        raise InputError(f"{table.name} does not say which time each value is for. {table.listing}")
    outcome = next(iter([*filter(None, map(table.find, table.asked("target"))), *table.usual(names.OUTCOME)]), None)
    outcome = outcome if outcome in shared and len(shared) > 1 and is_numeric(table.frame[outcome]) else None
    same = [column for column in shared if column != outcome]
    rows = table.frame.groupby(same, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    table = _with_one_outcome(table, outcome, rows) if outcome else table
    frame = table.frame[shared].take(np.unique(rows, return_index=True)[1])
    values = numbers(table, value).to_numpy()
    columns: dict[str, np.ndarray] = {}
    for kind in np.unique(types):
        own = np.flatnonzero(types == kind)
        part = table.holding(table.frame.take(own))
        codes, titles = _slots(part, which, kind)
        grid = _grid(part, rows[own], codes, values[own], (len(frame), len(titles)))
        columns |= sample_quantiles(grid) if kind == "sample" else dict(zip(titles, grid.T, strict=True))
    frame = pd.concat([frame, pd.DataFrame(columns, frame.index)], axis=1)
    layout = "hubverse" if type_column else f"one row for each {default}"
    table = table.holding(frame, layout=layout, keeps_index=False)
    return _with_tasks(table, shared) if type_column else table


def _with_one_outcome(table: Table, outcome: str, rows: np.ndarray) -> Table:
    """The table with each forecast's outcome in all its rows. They must not differ."""
    values = numbers(table, outcome)
    first = values.groupby(rows).transform("first")
    if (differs := ((values != first) & values.notna()).to_numpy()).any():
        row = int(differs.argmax())
        frame = table.frame
        other = int(np.argmax((rows == rows[row]) & values.notna().to_numpy()))
        series = [*table.named("id"), *table.usual(names.ID)][:1]
        time = [*table.named("time"), *table.usual(names.TIME)][:1]
        which = [f"{word} {frame[name].iloc[row]}" for word, own in (("series", series), ("at", time)) for name in own]
        raise InputError(
            f"In {table.name}, the outcome differs within {' '.join(which) or 'one forecast'}: {outcome} is "
            f"{values.iloc[other]:.10g} ({table.place(other)}) and {values.iloc[row]:.10g} ({table.place(row)}). "
            "Mend the one that is wrong."
        )
    return table.holding(table.frame.assign(**{outcome: first.to_numpy()}))


def _dated_rows(table: Table) -> Table:
    """A hub's rows without those of targets that have no time, such as the peak of a season."""
    asked = filter(None, map(table.find, table.asked("time")))
    time = next(iter([*asked, *table.usual(["ds", *names.DATE, *names.STEP])]), None)
    if time is None or (undated := lacks_time(table.frame[time])).all() or not undated.any():
        return table
    targets = [one for name in table.usual(["target"]) for one in table.frame[name][undated].unique()]
    which = f" ({abbreviate(targets, 3)})" if targets and not is_numeric(pd.Series(targets)) else ""
    note(f"Left out {counted(undated.sum(), 'row')} of {table.name} with no {time}{which}.")
    return table.holding(table.frame[~undated])


def _useful_rows(table: Table, type_column: str | None, default: str) -> tuple[Table, np.ndarray]:
    types = np.full(len(table.frame), default)
    if type_column is None:
        return table, types
    types = table.frame[type_column].astype(str).str.lower().to_numpy(str)
    present = set(np.unique(types))
    useful = [next((kind for kind in kinds if kind in present), "") for kinds in (["quantile", "sample"], POINT_TYPES)]
    kept = np.isin(types, useful)
    if not kept.any():
        raise InputError(
            f"{table.name} has no quantiles or samples: its {type_column} is {abbreviate(sorted(present))}."
        )
    if not kept.all():
        others = abbreviate(sorted(present - set(useful)))
        note(f"Left out {counted((~kept).sum(), 'row')} of {table.name} of the type {others}.")
    return table.holding(table.frame[kept]), types[kept]


def _slots(table: Table, which: str, kind: str) -> tuple[np.ndarray, list[str]]:
    """Each row's column in the wide table, and the columns' names."""
    if kind in POINT_TYPES:
        return np.zeros(len(table.frame), int), ["point"]
    if kind == "sample":  # hubs number their paths through the whole file
        shared = [column for column in table.frame.columns if column != which and names.plain(column) not in VALUE]
        codes = table.frame.groupby(shared, sort=False, dropna=False, observed=True).cumcount().to_numpy()
        return codes, [""] * (codes.max() + 1)
    levels = numbers(table, which).to_numpy(float).round(DIGITS)
    if (bad := ~((levels > 0) & (levels < 1))).any():
        raise InputError(f"{table.cell(which, bad.argmax())}, which is no quantile level. Give one between 0 and 1.")
    distinct, codes = np.unique(levels, return_inverse=True)
    check_levels(table, len(distinct))
    return codes, [level_name(level) for level in distinct]


def _grid(table: Table, rows: np.ndarray, codes: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    hint = "Give every forecast the same levels, and remove columns that differ between the rows of one forecast."
    empty = shape[0] * shape[1] - len(rows)
    limits.check_size(f"{table.name} leaves {empty:,} quantiles empty", empty, limits.MAX_PADDING, hint)
    grid = np.full(shape, np.nan)
    grid[rows, codes] = values
    if (clash := (grid[rows, codes] != values) & ~np.isnan(values)).any():
        raise InputError(
            f"In {table.name}, {table.place(clash.argmax())} and a later one give one quantile of one forecast "
            "different values. Remove one, or add the column that tells the forecasts apart."
        )
    if repeats := int(pd.Series(rows * shape[1] + codes).duplicated().sum()):
        note(f"Left out {counted(repeats, 'row')} of {table.name} that repeat another.")
    return grid


def _with_tasks(table: Table, shared: list[str]) -> Table:
    """A hub's series is named by its location, and by the other task columns that vary."""
    frame = table.frame
    roles = [*table.usual([*names.TIME, *names.CUTOFF, *names.MODEL, *names.STEP, "locationname", "y"])]
    roles += [column for column in table.usual(names.OUTCOME) if is_numeric(frame[column])]
    roles += [table.find(name) or "" for keyword in ("time", "cutoff", "target") for name in table.asked(keyword)]
    if "target" in frame and frame["target"].astype(str).str.match(r"-?\d+ \w+ ahead ").all():  # before the hubverse
        frame = frame.assign(target=frame["target"].astype(str).str.replace(r"^-?\d+ \w+ ahead ", "", regex=True))
    tasks = [column for column in shared if column not in roles and frame[column].notna().all()]
    place = list(table.usual(names.ID))[:1]
    varying = [column for column in tasks if frame[column].nunique() > 1 and column not in place]
    fixed = {column: str(frame[column].iloc[0]) for column in tasks if column not in (*place, *varying)}
    return table.holding(frame, ids=place + varying, tasks=fixed | {"output_type": "quantile"})
