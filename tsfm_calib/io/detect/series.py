"""Series tables: `unique_id`, `ds`, `y` and covariates, with one row for each series and time, in order of time.

The source may be long, or wide: with a column for each series, or a row for each.
"""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfm_calib.core import formatting, limits
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.frequency import Frequency
from tsfm_calib.core.keywords import TOTALS, adds_up
from tsfm_calib.core.levels import quantile_columns
from tsfm_calib.core.messages import InputError, Kind, Option, abbreviate, note, only_notes
from tsfm_calib.core.tables import RELEASED
from tsfm_calib.core.times import TimeCodec, to_ticks
from tsfm_calib.io.detect import keys, names, totals
from tsfm_calib.io.detect.covariates import typed_covariate
from tsfm_calib.io.detect.dates import looks_like_date
from tsfm_calib.io.detect.grids import with_periods_stacked
from tsfm_calib.io.detect.numbers import is_numeric, numbers, stray_in_series, without_codes
from tsfm_calib.io.detect.periods import parse_code
from tsfm_calib.io.detect.subtotals import WHOLE_YEAR, headers_of_one_kind, of_one_kind
from tsfm_calib.io.detect.timestamps import (
    has_period_codes,
    in_zone,
    is_dated,
    lacks_time,
    parse_times,
    period_ends,
    read_times,
    unit_hint,
    with_named_zone,
    with_zone_column,
)
from tsfm_calib.io.table import NO_ID, Table, spread

EVERY_COLUMN = "all"  # as --target
ROWS = "the count of rows"  # as a target
MOST_COLUMNS_AFTER = 2  # the times of a header, as for a total


class ParsedSeries(NamedTuple):
    frame: pd.DataFrame
    periods: pd.Series | None = None  # if the times are periods: their ends, by their starts
    standard: bool = False  # it came as `unique_id`, `ds` and `y`, and nothing had to be worked out
    target: str = ""  # the name of the column of values, if there was one alone
    releases: pd.DataFrame | None = None  # of actuals that date their revisions: every row, with its time `RELEASED`


def parse_series(table: Table, covariates: Collection[str] = (), are_actuals: bool = False) -> ParsedSeries:
    """Three columns and the covariates. Other columns have no use, and are left out.

    A mapping of `covariates` gives the keyword by which the user named each.
    """
    if table.frame.empty:
        if are_actuals and {"unique_id", "ds", "y"} <= set(table.frame.columns):  # nothing has arrived yet
            return ParsedSeries(table.frame[["unique_id", "ds", "y"]])
        raise InputError(f"There are no rows in {table.name}.")
    if table.find("cutoff") is not None and quantile_columns(table.frame.columns):
        note(f"{table.name} is a forecast log, and only its outcomes are used here. `calibrate` repairs its forecasts.")
    table = with_periods_stacked(table)
    named_by = covariates if isinstance(covariates, Mapping) else dict.fromkeys(covariates, "covariates")
    extra = {name: table.column(name, keyword) for name, keyword in named_by.items()}
    spoken_for = [*extra.values(), *(name for key in ("id", "target") for name in _present(table, key))]
    revisions = table.usual(names.REVISION, [*spoken_for, *_present(table, "time")])
    revision = next((name for name in revisions if is_dated(table.frame[name]) or has_period_codes(table, name)), "")
    timing = keys.time_columns(table, [*spoken_for, revision])
    if revision and not timing:
        revision = ""
        timing = keys.time_columns(table, spoken_for)
    # A first column may hold the ids, though it is called TIME after the header, or its numbers look like codes.
    first = table.frame.iloc[:, 0]
    is_corner = (
        timing == [first.name]
        and not is_dated(first)
        and (keys.is_label(first) or first.name not in table.usual(names.TIME))
    )
    if (
        (not timing or is_corner)
        and not {"time", "target"} & table.reading.keys()
        and (headers := _time_headers(table))
    ):
        if extra:
            raise InputError(f"{table.name} has a row for each series, so no covariates. Save it in long form.")
        found = _from_rows(table, headers)
    else:
        table, found = _from_columns(table, timing, revision, extra, spoken_for, decode=not are_actuals)
    frame = found.frame
    for name in ("y", *extra):
        if name == "y" or frame[name].nunique() > 2:  # --missing 0 does not mean a flag
            values = frame[name]
            is_stray = partial(_is_stray, frame, are_amounts=adds_up(table.reading))
            if (kept := without_codes(table, values, name, is_stray)) is not values:
                frame = frame.assign(**{name: kept.to_numpy()})
    return _one_row_each(found._replace(frame=frame), table, are_actuals=are_actuals)


def _is_stray(frame: pd.DataFrame, numbers: np.ndarray, rows: np.ndarray, *, are_amounts: bool) -> np.ndarray:
    return stray_in_series(frame, numbers, rows) & (totals.is_no_amount(numbers[rows]) if are_amounts else True)


def _one_row_each(found: ParsedSeries, table: Table, *, are_actuals: bool) -> ParsedSeries:
    """The series in order, with one row for each time, or for each period if the keywords gather them."""
    frame = found.frame
    is_total = adds_up(table.reading)
    if are_actuals and is_total and "periods" in table.roles:  # they are summed in the log's own periods
        return found._replace(frame=_in_order(frame, table).reset_index(drop=True))
    gathers = is_total or (not are_actuals and {"frequency", "duplicates"} <= table.reading.keys())
    gathered = totals.in_periods(frame, table) if gathers else None
    if gathered is not None:
        frame = gathered.frame
        found = found._replace(periods=None, standard=False)
    elif is_total:
        totals.tell_few_rows(frame, table)
    frame = _in_order(frame, table).reset_index(drop=True)
    if not are_actuals or "gaps" in table.reading:
        frame = _with_gaps(frame, table)
    if gathered is not None and gathered.incomplete:
        frame = totals.without_incomplete(frame, gathered.incomplete)
    return found._replace(frame=frame)


def _from_columns(
    table: Table, timing: list[str], revision: str, extra: dict[str, str], spoken_for: list[str], decode: bool
) -> tuple[Table, ParsedSeries]:
    time = "the row number"
    periods = None
    moments: list[pd.Series] = []
    if timing:
        table, time = keys.with_one_time(table, timing)
        table = of_one_kind(_with_times_only(table, time), time, [*timing, time])
        (wall,), periods, _ = read_times(table, [time], decode)
        moments = [with_zone_column(table, wall)]
        table = with_named_zone(table, time, wall)
        timing = [*timing, time]
    versions = _versions(table, revision)
    are_events = bool(moments) and totals.are_events(moments[0])
    taken = [*timing, *spoken_for, revision]
    if adds_up(table.reading):  # equal times are to be expected, and no sign of several series
        taken += keys.row_keys(table, least_share=1 / 3)
        id_columns = keys.id_columns(table, [] if are_events else moments + versions, taken)
    else:
        taken += keys.row_keys(table, least_share=1) if decode else []
        id_columns = keys.id_columns(table, moments + versions, taken)
    if not timing and not keys.counts_rows(table) and table.frame.shape[1] > 1 + len(id_columns) + len(extra):
        raise InputError(
            f"{table.name} has no column of dates. Name the one that holds the time with {Option('time')}, or give "
            f"{Option('time', keys.ROW_NUMBER)} if each row is the next period. {table.listing}"
        )
    counts = table.reading.get("duplicates") == "count"
    if counts and "target" not in table.reading:
        targets = [ROWS]
    else:
        taken = [*timing, *id_columns, *extra.values(), revision]
        targets = _targets(table, taken, next(iter(moments), None), has_ids=bool(id_columns), are_events=are_events)
    if clash := {"unique_id", "ds", "y"} & set(extra) or set(targets) & set(extra.values()):
        raise InputError(
            f"{abbreviate(clash)} cannot be a covariate: it is the target, or has a key's name. Rename a copy."
        )
    series = keys.ids(table, id_columns)
    values = [(_ones(table, name) if counts else numbers(table, name)).array for name in targets]
    if moments:
        _check_whole_time(table, time, series, moments[0])
        empty = "timezone" in table.reading and np.isnan(values).all(axis=0)
        moment = in_zone(table, moments[0], [series, *versions], empty)
    else:
        moment = series.groupby(pd.factorize(series)[0]).cumcount() + 1
    columns = {"unique_id": series.array, "ds": moment.array, "y": values[0]}
    frame = pd.DataFrame(columns | {name: typed_covariate(table, own).array for name, own in extra.items()}, copy=False)
    kept = moment.notna().to_numpy() & (_is_newest(table, frame, revision, *versions) if versions else True)
    labels = [_series_name(table, name) for name in targets]
    if versions and not decode:
        frame[RELEASED] = versions[0].array
    if len(targets) > 1 or labels != targets:
        frame = _stacked(frame, dict(zip(labels, values, strict=True)), bool(id_columns))
    releases = frame[frame["ds"].notna()] if versions and not decode else None
    frame = frame if kept.all() else frame[np.tile(kept, len(targets))]
    frame = frame if releases is None else frame.drop(columns=RELEASED)

    is_plain = (id_columns, time, targets) == (["unique_id"], "ds", ["y"])
    if not is_plain:
        read = (
            targets[0] if len(targets) == 1 else f"{abbreviate(targets)}, each a series ({Option('target')} picks one)"
        )
        named = f"id from {abbreviate(id_columns)}; " if id_columns else ""
        note(f"Read {table.name} as series: {named}time from {time}; target from {read}.")
        if adds_up(table.reading) and "id" not in table.reading:
            _tell_other_ids(table, id_columns, [*timing, *targets])
    standard = is_plain and not table.layout and periods is None and _is_as_written(table.frame["ds"], moment)
    target = targets[0] if len(targets) == 1 else ""
    return table, ParsedSeries(frame, periods, standard, target=target, releases=releases)


def _ones(table: Table, name: str) -> pd.Series:
    """What is summed to count the rows, or those that have a value in the column `name`."""
    ones = pd.Series(1.0, table.frame.index)
    return ones if name == ROWS else ones.where(table.frame[name].notna().to_numpy())


def _tell_other_ids(table: Table, id_columns: list[str], taken: list[str]) -> None:
    """Sales may be summed by item, by shop or all together, and only the user knows which."""
    labels = [name for name in table.frame.columns[:50] if name not in taken and keys.is_label(table.frame[name])]
    if id_columns and id_columns != ["unique_id"]:
        note(f"Each {abbreviate(id_columns)} is a series. For one series of all rows, give {Option('id', NO_ID)}.")
    elif not id_columns and (labels := [name for name in labels if 3 * table.frame[name].nunique() < len(table.frame)]):
        note(f"All rows make one series. For several, give {Option('id')} with a column such as {abbreviate(labels)}.")


def _is_as_written(cells: pd.Series, times: pd.Series) -> bool:
    """Whether a column of times was typed already, or in ISO 8601 with at most one offset."""
    if cells.dtype.kind != "O":
        return cells.dtype.kind == times.dtype.kind
    first = str(cells.iloc[0])
    time = times.iloc[0]
    return first[:10] == str(time)[:10] and "/" not in str(getattr(time, "tz", ""))


def _check_whole_time(table: Table, time: str, series: pd.Series, numbers: pd.Series) -> None:
    """Refuse weeks or months with no year whose count starts again, since sorting them would mix up the history."""
    if numbers.dtype.kind == "M" or not names.date_part(time) or "duplicates" in table.reading:
        return
    steps = numbers.groupby(pd.factorize(series)[0]).diff().to_numpy()
    restarts = (steps < -1) & (numbers.to_numpy() <= 1)
    if restarts.any() and (steps == 1).sum() > 2 * (steps < 0).sum():
        raise InputError(
            f"In {table.name}, the count of {time} starts again at {table.place(int(restarts.argmax()))}, and no "
            f"column says the year. Name both with {Option('time')}, or give {Option('time', keys.ROW_NUMBER)} if the "
            f"rows are in order. If these are different series, name their column with {Option('id')}."
        )


def _versions(table: Table, revision: str) -> list[pd.Series]:
    """When each row was published, if a column such as `as_of` says so."""
    if not revision or "duplicates" in table.reading or lacks_time(table.frame[revision]).any():
        return []
    with suppress(InputError), only_notes(lambda _: False):
        return read_times(table, [revision]).columns
    return []


def _is_newest(table: Table, frame: pd.DataFrame, revision: str, version: pd.Series) -> np.ndarray:
    ticks = pd.Series(to_ticks(version))
    newest = (
        ticks == ticks.groupby([pd.factorize(frame[key])[0] for key in ("unique_id", "ds")]).transform("max")
    ).to_numpy()
    if not newest.all():
        note(f"{table.name} has revised values. The newest {revision} counts; {(~newest).sum():,} are older.")
    return newest


def _series_name(table: Table, target: str) -> str:
    """Under a header of several rows, `--target Close` picks columns that are told apart by their other names."""
    asked = set(map(names.plain, table.asked("target")))
    rest = [part for part in table.levels.get(target, ()) if part and names.plain(part) not in asked]
    return "/".join(rest) if len(asked) == 1 and 0 < len(rest) < len(table.levels[target]) else target


def _present(table: Table, keyword: str) -> list[str]:
    return [found for name in table.asked(keyword) if (found := table.find(name)) is not None]


def _with_times_only(table: Table, time: str) -> Table:
    empty = lacks_time(table.frame[time])
    if empty.all() or 10 * empty.sum() > max(10, len(empty)):
        keys.check_filled(table, time, "time")
    if not empty.any():
        return table
    first = table.place(int(empty.argmax()))
    note(f"Left out {counted(empty.sum(), 'row')} of {table.name} with no {time}, first {first}.")
    return table.holding(table.frame[~empty])


def _targets(table: Table, taken: list[str], times: pd.Series | None, *, has_ids: bool, are_events: bool) -> list[str]:
    every = table.asked("target") == [EVERY_COLUMN] and table.find(EVERY_COLUMN) is None
    if "target" in table.reading and not every:
        named = table.named("target")
        if both := set(named) & set(taken):
            raise InputError(
                f"{Option('target')} names {abbreviate(both)}, which is also the id, the time or a covariate."
            )
        return named
    frame = table.frame
    usual = [name for name in table.usual(names.TARGET, taken) if name.lower() == "y" or is_numeric(frame[name])]
    usual = [table.roles["target"]] if "target" in table.roles else usual
    if usual and not every:
        return usual[:1]
    free = [name for name in frame.columns if name not in taken and not _is_row_number(table, name)]
    labels = {name for name in free if keys.is_label(frame[name])}
    numeric = [name for name in free if name not in labels and is_numeric(frame[name])]
    among_events = are_events or adds_up(table.reading)
    counters = [name for name in numeric if keys.is_identifier(frame[name], times, among_events=among_events)]
    numeric = [name for name in numeric if name not in counters] if counters else numeric
    identifies = f"The numbers in {abbreviate(counters)} identify rows, and are no measure. " if counters else ""
    if not numeric and (len(free) != 1 or counters or among_events):
        raise InputError(
            f"{table.name} has no column of numbers to forecast. Name it with {Option('target')}. {identifies}"
            f"{totals.count_advice()} {table.listing}"
        )
    if counters:
        note(f"{identifies}{Option('target')} names one if it is to be forecast.")
    is_wide = not has_ids and not labels and _are_peers(numeric)
    if len(numeric) > 1 and not (every or is_wide):
        raise InputError(
            f"In {table.name}, the target may be {abbreviate(numeric, 20)}. Name its column with {Option('target')}, "
            f"or give {Option('target', EVERY_COLUMN)} if each is a series."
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


def _stacked(frame: pd.DataFrame, targets: dict[str, Any], has_ids: bool) -> pd.DataFrame:
    """`frame` once for each target, as a series of its own."""
    codes, distinct = pd.factorize(frame["unique_id"])
    labels = [f"{one}/{target}" if has_ids else target for target in targets for one in distinct]
    long = frame.take(np.tile(np.arange(len(frame)), len(targets)))
    long["y"] = np.concatenate(list(targets.values()))
    long["unique_id"] = spread(labels, (np.arange(len(targets))[:, None] * len(distinct) + codes).ravel())
    return long


def _time_headers(table: Table) -> dict[str, str]:
    """The last columns, if they are named by dates or by a count (V2, V3; d_1, d_2; 2019, 2020), and those times."""
    columns = [name for at, name in enumerate(table.frame.columns) if not at or not re.fullmatch(r"column \d+", name)]
    bare = {name: re.sub(r" \[\w+\]$", "", name) for name in columns}  # the World Bank adds a code: 2019 [YR2019]
    last = columns[-1 - MOST_COLUMNS_AFTER :]
    if any(looks_like_date(bare[name]) for name in last):
        dated = {name: text for name, text in bare.items() if looks_like_date(text)}
        if len(dated) > 1:
            with_years = {name: text for name, text in bare.items() if name in dated or WHOLE_YEAR.fullmatch(text)}
            return with_years if all(map(parse_code, dated.values())) else dated
    codes = {name: text for name, text in bare.items() if re.fullmatch(rf"{keys.DIGIT_CODE}|[12]\d{{3}}", text)}
    if len(codes) > 2 and not codes.keys().isdisjoint(last) and len(codes) < len(columns):
        steps_between = np.diff([int(code) for code in codes.values()])
        if ((steps_between > 0).all() or (steps_between < 0).all()) and np.median(np.abs(steps_between)) <= 100:
            return codes
    stem = columns[-1].rstrip("0123456789")
    steps = {column: column[len(stem) :] for column in columns if re.fullmatch(rf"{re.escape(stem)}\d+", column)}
    if columns[0] in steps and keys.is_label(table.frame[columns[0]]):  # M4 calls its column of ids V1
        del steps[columns[0]]
        steps = {column: str(step) for step, column in enumerate(steps, 1)}
    counted = len(steps) > 2 and all(int(after) - int(before) == 1 for before, after in pairwise(steps.values()))
    return steps if counted and len(steps) < len(columns) else {}


def _from_rows(table: Table, headers: dict[str, str]) -> ParsedSeries:
    """The long form of a table with a row for each series."""
    others = [column for column in table.frame.columns if column not in headers]
    labels = [column for column in table.frame.loc[:, : list(headers)[-1]] if column not in headers] or others
    usual = [*table.usual(names.ID, headers), *labels]
    id_columns = table.named("id") or table.ids or [c for c in usual if table.frame[c].is_unique][:1] or labels
    if not id_columns and len(table.frame) > 1:
        raise InputError(f"{table.name} has a column for each time, but none that names the series. Add one.")
    headers = headers_of_one_kind(table, headers)
    titles = list(headers)
    moments, ends, _ = parse_times(
        pa.array(list(headers.values())),
        table.reading,
        lambda at: f"The header of {table.name} has {titles[at]!r}",
        unit_hint(table, ""),
    )
    values = np.column_stack([numbers(table, column) for column in headers])
    # Shorter series end in empty cells, which are no periods of theirs.
    order = moments.argsort()
    moments = moments[order]
    values = values[:, order]
    ends = None if ends is None else ends[order]
    within = np.logical_or.accumulate(~np.isnan(values[:, ::-1]), axis=1)[:, ::-1]
    within[:, 0] = True
    rows, steps = np.nonzero(within)
    named = f", named by {abbreviate(id_columns)}," if id_columns else ""
    note(f"Read {table.name} as one series in each row{named} with the times {titles[0]} to {titles[-1]}.")
    series = keys.ids(table, id_columns).array.take(rows)
    frame = pd.DataFrame({"unique_id": series, "ds": moments.take(steps), "y": values[rows, steps]}, rows)
    frame["ds"] = in_zone(table, frame["ds"], [frame["unique_id"]])
    return ParsedSeries(frame, period_ends(moments, ends))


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
    if rule in ("mean", *TOTALS):
        merged["y"] = groups["y"].mean() if rule == "mean" else groups["y"].sum(min_count=1)
    how = f"by {Option('duplicates', rule)}" if rule else "with no value lost"
    if rule and "frequency" in table.reading:
        periods = f"{counted(len(merged), 'value')} ({table.reading['frequency']})"
        note(f"The {len(frame):,} rows of {table.name} were merged into {periods} {how}.")
    else:
        may_be_sales = not rule and (values["y"].nunique() == 1 or totals.are_events(frame["ds"]))
        note(
            f"In {table.name}, {(~fresh).sum():,} rows repeat the series and time of another, and were merged {how}."
            + (f" {totals.count_advice()}" if may_be_sales else "")
        )
    if rule in TOTALS and (empty := (values["y"].isna() & (groups["y"].transform("count") > 0)).sum()):
        note(f"{counted(empty, 'row')} of {table.name} with no value added nothing to a total.")
    return frame[fresh].assign(**{name: column.array for name, column in merged.items()})


def _conflict(frame: pd.DataFrame, differs: np.ndarray, fresh: np.ndarray, table: Table) -> str:
    rows = differs.any(axis=1)
    second = int(rows.argmax())
    first = int(np.flatnonzero(fresh[:second])[-1])
    name = frame.columns[2:][differs[second].argmax()]
    moment = frame["ds"].iloc[first]
    one = f"{frame[name].iloc[first]} ({table.place(frame.index[first])})"
    other = f"{frame[name].iloc[second]} ({table.place(frame.index[second])})"
    by_clock = isinstance(moment, pd.Timestamp) and moment.tz is None and 1 <= moment.hour <= 3
    return (
        f"{table.name} has {rows.sum():,} duplicate times with different values: at {moment}, "
        f"{frame['unique_id'].iloc[first]} has {one} and {other}. "
        + (f"If the clocks went back then, give the {Option('timezone')}. " if by_clock else "")
        + f"If these are different series, name their column with {Option('id')}. "
        + f"Otherwise give {Option('duplicates', 'first')}, last, mean or sum. {totals.count_advice()}"
    )


# Periods with no row


def _with_gaps(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """`frame`, in order, with zeros in the periods with no row if `--gaps zero` says so; else they are counted."""
    rule = table.reading.get("gaps")
    if rule == "missing":
        return frame
    moment, times = pd.factorize(frame["ds"], sort=True)
    if len(times) < 2:
        return frame
    if (frequency := _shared_calendar(times, table.reading.get("frequency"))) is None:
        if rule is None:
            return frame
        raise InputError(
            f"{Option('gaps', 'zero')} needs the calendar of {table.name}, but its times are uneven. Give "
            f"{Option('frequency')}."
        )
    positions = frequency.positions(times)
    owner, ids = pd.factorize(frame["unique_id"])
    grouped = slice(None) if (owner[1:] >= owner[:-1]).all() else np.argsort(owner, kind="stable")
    owner = owner[grouped]
    position = positions[moment[grouped]]
    is_last = np.append(owner[1:] != owner[:-1], True)
    absent = np.where(is_last, 0, np.diff(position, append=0) - 1)  # after each row
    if rule is None:
        _count_gaps(table, absent, owner, is_last, ids, frequency)
        return frame

    end = positions[moment[frame["y"].notna().to_numpy()].max(initial=0)]  # later rows hold only covariates
    absent = np.clip(np.where(is_last, end - position, np.minimum(absent, end - position)), 0, None)
    hint = f"Check the times and {Option('frequency')}."
    count = absent.sum()
    limits.check_size(
        f"{Option('gaps', 'zero')} would add {count:,} rows to {table.name}", count, limits.MAX_PADDING, hint
    )
    rows = np.arange(len(frame))[grouped].repeat(absent + 1)
    later = np.arange(len(rows)) - (np.cumsum(absent + 1) - absent - 1).repeat(absent + 1)
    full = frame.take(rows).reset_index(drop=True)
    added = later > 0
    if added.any():
        full.loc[added, "ds"] = frequency.shift(full["ds"][added], later[added])
        full = full.assign(y=full["y"].mask(added, 0), **{name: full[name].mask(added) for name in full.columns[3:]})
        last = formatting.moment(times[positions == end][0])
        zeros = f"{added.sum():,} periods ({frequency}) not in {table.name} are 0, up to {last}."
        if adds_up(table.reading):
            note(f"{zeros} If their rows were lost, give {Option('gaps', 'missing')}.")
        else:
            note(f"By {Option('gaps', 'zero')}, {zeros}")
    return full


def _shared_calendar(times: pd.Index, name: Any) -> Frequency | None:
    """The calendar of all the distinct `times` of a table, however few of its periods they fill."""
    inferred = Frequency.of(times, name)
    ticks = inferred.codec.encode(times)
    if name is not None or (inferred.fits(times) and (inferred.holds(ticks) or len(times) > 50)):
        return inferred
    for plain in ("quarterly", "monthly", "weekly", "daily", "hourly") if times.dtype.kind == "M" else ("1",):
        with suppress(InputError):  # two times in one period
            if (frequency := Frequency.of(times, plain)).holds(ticks) and frequency.fits(times):
                return frequency
    return inferred if inferred.fits(times) else None


def _count_gaps(
    table: Table, absent: np.ndarray, owner: np.ndarray, is_last: np.ndarray, ids: pd.Index, frequency: Frequency
) -> None:
    if not absent.any():
        return
    steps = pd.Series(absent[~is_last] + 1).groupby(owner[~is_last]).agg(["min", "max", "sum", "size"])
    own = steps[(steps["max"] > 1.25 * steps["min"]) | (steps["size"] == 1)]  # others have a longer period of their own
    if count := (own["sum"] - own["size"]).sum():
        shares = (own["sum"] - own["size"]) / (own["sum"] + 1)
        worst = f" ({shares.max():.0%} in {ids[shares.idxmax()]})" if len(ids) > 1 else ""
        share = count / (count + len(absent))
        note(
            f"{counted(int(count), 'period')} ({frequency}) {'has' if count == 1 else 'have'} no row in {table.name}: "
            f"{f'{share:.0%}' if share >= 0.01 else 'under 1%'} of all{worst}. They count as missing. If they are "
            f"zeros, as on days with no sale, give {Option('gaps', 'zero')}.",
            kind=Kind.ABSENT_ROWS,
        )
