"""Series tables: `unique_id`, `ds`, `y` and covariates, with one row for each series and time, in order of time.

The source may be long, or wide: with a column for each series, or a row for each.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfm_calib.io import keys, names
from tsfm_calib.io.dates import looks_like_date
from tsfm_calib.io.numbers import is_numeric, numbers
from tsfm_calib.io.table import Table, as_text, spread, text_array
from tsfm_calib.io.timestamps import in_zone, lacks_time, parse_times, read_times, with_zone_column
from tsfm_calib.levels import quantile_columns
from tsfm_calib.messages import InputError, abbreviate, note
from tsfm_calib.times import TimeCodec

EVERY_COLUMN = "all"  # as --target


def as_series(table: Table, covariates: Sequence[str] = ()) -> pd.DataFrame:
    """Three columns and the covariates. Other columns have no use, and are left out."""
    if table.frame.empty:
        raise InputError(f"There are no rows in {table.name}.")
    if table.find("cutoff") is not None and quantile_columns(table.frame.columns):
        note(f"{table.name} is a forecast log, and only its outcomes are used here. `calibrate` repairs its forecasts.")
    extra = {name: table.column(name, "--covariate") for name in covariates}
    spoken_for = [*extra.values(), *(name for key in ("id", "target") for name in _present(table, key))]
    timing = keys.time_columns(table, spoken_for)
    if not timing and not {"time", "target"} & table.reading.keys() and (headers := _time_headers(table)):
        if extra:
            raise InputError(f"{table.name} has a row for each series, so no covariates. Save it in long form.")
        frame = _from_rows(table, headers)
        frame["ds"] = in_zone(table, frame["ds"], [frame["unique_id"]])
    else:
        table, frame = _from_columns(table, timing, extra, spoken_for)
    return _in_order(frame, table).reset_index(drop=True)


def _present(table: Table, keyword: str) -> list[str]:
    return [found for name in table.asked(keyword) if (found := table.find(name)) is not None]


def _from_columns(
    table: Table, timing: list[str], extra: dict[str, str], spoken_for: list[str]
) -> tuple[Table, pd.DataFrame]:
    if timing:
        table, time = keys.with_one_time(table, timing)
        table = _with_times_only(table, time)
        moments = [with_zone_column(table, *read_times(table, [time]))]
        timing = [*timing, time]
    else:
        time, moments = "the row number", []
    id_columns = keys.id_columns(table, moments, [*timing, *spoken_for])
    if not timing and not keys.counts_rows(table) and table.frame.shape[1] > 1 + len(id_columns) + len(extra):
        raise InputError(
            f"{table.name} has no column of dates. Name the one that holds the time with --time, or give "
            f"--time {keys.ROW_NUMBER} if each row is the next period. {table.listing}"
        )
    targets = _targets(table, [*timing, *id_columns, *extra.values()], bool(id_columns))
    series = keys.ids(table, id_columns)
    moment = in_zone(table, moments[0], [series]) if moments else series.groupby(pd.factorize(series)[0]).cumcount() + 1
    if clash := {"unique_id", "ds", "y"} & set(extra) or set(targets) & set(extra.values()):
        raise InputError(
            f"{abbreviate(clash)} cannot be a covariate: it is the target, or has a key's name. Rename a copy."
        )
    columns = {"unique_id": series, "ds": moment, "y": numbers(table, targets[0])}
    columns |= {name: _covariate(table, column) for name, column in extra.items()}
    frame = pd.DataFrame({name: column.array for name, column in columns.items()}, copy=False)
    if len(targets) > 1:
        frame = _stacked(frame, {name: numbers(table, name).array for name in targets}, bool(id_columns))

    if (id_columns, time, targets) != (["unique_id"], "ds", ["y"]):
        values = targets[0] if len(targets) == 1 else f"{abbreviate(targets)}, each a series (--target picks one)"
        named = f"id from {abbreviate(id_columns)}; " if id_columns else ""
        note(f"Read {table.name} as series: {named}time from {time}; target from {values}.")
    return table, frame


def _covariate(table: Table, name: str) -> pd.Series:
    """Numbers, or text if the column holds categories."""
    column = table.frame[name]
    if column.dtype.kind == "O":
        flags = column.astype("string").str.lower().map({"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0})
        if flags.count() == column.count():
            return flags.astype(float)
        if not is_numeric(column) and not all(str(text).lower() in names.MISSING for text in column.dropna().unique()):
            return pd.Series(text_array(as_text(column)), column.index)
    return column if column.dtype.kind in "iub" else numbers(table, name)


def _with_times_only(table: Table, time: str) -> Table:
    empty = lacks_time(table.frame[time])
    if empty.all() or 10 * empty.sum() > max(10, len(empty)):
        keys.check_filled(table, time, "time")
    if not empty.any():
        return table
    note(f"Left out {empty.sum():,} rows of {table.name} with no {time}, first {table.place(int(empty.argmax()))}.")
    return table.holding(table.frame[~empty])


def _targets(table: Table, taken: list[str], has_ids: bool) -> list[str]:
    every = table.asked("target") == [EVERY_COLUMN] and table.find(EVERY_COLUMN) is None
    if "target" in table.reading and not every:
        named = table.named("target")
        if both := set(named) & set(taken):
            raise InputError(f"--target names {abbreviate(both)}, which is also the id, the time or a covariate.")
        return named
    frame = table.frame
    usual = [name for name in table.usual(names.TARGET, taken) if name.lower() == "y" or is_numeric(frame[name])]
    if usual and not every:
        return usual[:1]
    free = [name for name in frame.columns if name not in taken and not _is_row_number(table, name)]
    labels = {name for name in free if keys.is_label(frame[name])}
    numeric = [name for name in free if name not in labels and is_numeric(frame[name])]
    if not numeric and len(free) != 1:
        raise InputError(f"{table.name} has no column of numbers to forecast. Name it with --target. {table.listing}")
    is_wide = not has_ids and not labels and _are_peers(numeric)
    if len(numeric) > 1 and not (every or is_wide):
        raise InputError(
            f"In {table.name}, the target may be {abbreviate(numeric, 20)}. Name its column with --target, or give "
            f"--target {EVERY_COLUMN} if each is a series."
        )
    return numeric or free


def _is_row_number(table: Table, name: str) -> bool:
    """Whether a column is the index that pandas or R wrote, or another count of the rows."""
    if names.plain(name) not in ("column1", "unnamed0", "index", "id", "") or table.frame.shape[1] < 3:
        return False
    return bool(table.frame[name].astype(str).str.isdigit().all() and table.frame[name].is_unique)


def _are_peers(columns: list[str]) -> bool:
    """Whether columns seem to be one measure of several things (north, south), not several of one (price, volume)."""
    return len(set(map(names.measures, columns))) == 1


def _stacked(frame: pd.DataFrame, targets: dict[str, pd.Series], has_ids: bool) -> pd.DataFrame:
    """`frame` once for each target, as a series of its own."""
    codes, distinct = pd.factorize(frame["unique_id"])
    labels = [f"{one}/{target}" if has_ids else target for target in targets for one in distinct]
    long = frame.take(np.tile(np.arange(len(frame)), len(targets)))
    long["y"] = np.concatenate(list(targets.values()))
    long["unique_id"] = spread(labels, (np.arange(len(targets))[:, None] * len(distinct) + codes).ravel())
    return long


def _time_headers(table: Table) -> dict[str, str]:
    """The last columns, if they are named by dates or by a count (V2, V3; d_1, d_2; 2019, 2020), and those times."""
    columns = list(table.frame.columns)
    if looks_like_date(columns[-1]):
        dated = {column: column for column in columns if looks_like_date(column)}
        return dated if len(dated) > 1 else {}
    stem = columns[-1].rstrip("0123456789")
    steps = {column: column[len(stem) :] for column in columns if re.fullmatch(rf"{re.escape(stem)}\d+", column)}
    if columns[0] in steps and keys.is_label(table.frame[columns[0]]):  # M4 calls its column of ids V1
        del steps[columns[0]]
        steps = {column: str(step) for step, column in enumerate(steps, 1)}
    counted = len(steps) > 2 and all(int(after) - int(before) == 1 for before, after in pairwise(steps.values()))
    return steps if counted and len(steps) < len(columns) and not columns[0].startswith("column ") else {}


def _from_rows(table: Table, headers: dict[str, str]) -> pd.DataFrame:
    """The long form of a table with a row for each series."""
    labels = [column for column in table.frame.columns if column not in headers]
    usual = [*table.usual(names.ID, headers), *labels]
    id_columns = table.named("id") or table.ids or [c for c in usual if table.frame[c].is_unique][:1] or labels
    if not id_columns and len(table.frame) > 1:
        raise InputError(f"{table.name} has a column for each time, but none that names the series. Add one.")
    titles = list(headers)
    moments = parse_times(
        pa.array(list(headers.values())),
        table.reading.get("date_format"),
        lambda at: f"The header of {table.name} has {titles[at]!r}",
    )
    values = np.column_stack([numbers(table, column) for column in headers])
    # Shorter series end in empty cells, which are no periods of theirs.
    within = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
    within[:, 0] = True
    rows, steps = np.nonzero(within)
    named = f", named by {abbreviate(id_columns)}," if id_columns else ""
    note(f"Read {table.name} as one series in each row{named} with the times {titles[0]} to {titles[-1]}.")
    series = keys.ids(table, id_columns).array.take(rows)
    return pd.DataFrame({"unique_id": series, "ds": moments.take(steps), "y": values[rows, steps]}, rows)


def _in_order(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """`frame` as it is if the times of each series rise; otherwise sorted by id and time, with repeats merged.

    Its index holds the rows' places in `table`.
    """
    codes = pd.factorize(frame["unique_id"])[0]
    ticks = TimeCodec.of(frame["ds"], exact=True).encode(frame["ds"])
    grouped = slice(None) if (codes[1:] >= codes[:-1]).all() else np.argsort(codes, kind="stable")
    forward = np.diff(ticks[grouped])[np.diff(codes[grouped]) == 0]
    if (forward > 0).all():
        return frame
    if (forward < 0).any():
        codes = pd.factorize(
            frame["unique_id"].astype(str) if frame["unique_id"].dtype == object else frame["unique_id"], sort=True
        )[0]
    order = np.lexsort((ticks, codes))
    fresh = np.append(True, (np.diff(codes[order]) != 0) | (np.diff(ticks[order]) != 0))
    frame = frame.take(order)
    return frame if fresh.all() else _merged(frame, fresh, table)


def _merged(frame: pd.DataFrame, fresh: np.ndarray, table: Table) -> pd.DataFrame:
    rule = table.reading.get("duplicates")
    values = frame.drop(columns=["unique_id", "ds"])
    groups = values.groupby(np.cumsum(fresh))
    if rule is None:
        differs = ((values != groups.transform("first")) & values.notna()).to_numpy(bool)
        if differs.any():
            raise InputError(_conflict(frame, differs, fresh, table))
    merged = groups.last() if rule == "last" else groups.first()
    if rule in ("mean", "sum"):
        merged["y"] = groups["y"].mean() if rule == "mean" else groups["y"].sum(min_count=1)
    how = f"by --duplicates {rule}" if rule else "with no value lost"
    note(f"In {table.name}, {(~fresh).sum():,} rows repeat the series and time of another, and were merged {how}.")
    return frame[fresh].assign(**{name: column.array for name, column in merged.items()})


def _conflict(frame: pd.DataFrame, differs: np.ndarray, fresh: np.ndarray, table: Table) -> str:
    rows = differs.any(axis=1)
    second = int(rows.argmax())
    first = int(np.flatnonzero(fresh[:second])[-1])
    name = frame.columns[2:][differs[second].argmax()]
    moment = frame["ds"].iloc[first]
    one, other = (f"{frame[name].iloc[row]} ({table.place(frame.index[row])})" for row in (first, second))
    by_clock = isinstance(moment, pd.Timestamp) and moment.tz is None and 1 <= moment.hour <= 3
    return (
        f"{table.name} has {rows.sum():,} duplicate times with different values: at {moment}, "
        f"{frame['unique_id'].iloc[first]} has {one} and {other}. "
        + ("If the clocks went back then, give the --timezone. " if by_clock else "")
        + "If these are different series, name their column with --id. "
        + "Otherwise give --duplicates first, last, mean or sum."
    )
