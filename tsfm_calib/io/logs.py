"""Forecast logs: `unique_id`, `cutoff`, `ds`, `y`, quantiles named by level, and other columns carried through."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfm_calib.frequency import Frequency
from tsfm_calib.io import keys, names
from tsfm_calib.io.long import long_columns, model_column, rows_of_one_model, stacked_models, widened
from tsfm_calib.io.numbers import carried, is_numeric, numbers
from tsfm_calib.io.quantiles import ChosenModel, candidates, choose, forecasts_among, quantiles
from tsfm_calib.io.table import Table, spread
from tsfm_calib.io.timestamps import check_same_clock, in_zone, parse_times, read_times, with_zone_column
from tsfm_calib.keywords import COLUMN_KEYWORDS
from tsfm_calib.levels import KEYS, quantile_columns
from tsfm_calib.limits import MAX_HORIZON
from tsfm_calib.messages import InputError, abbreviate, note

TOOLS = {"-lo-": "Nixtla", "-q-0.": "TimesFM", "yhat_lower": "Prophet", "_q0.": "darts"}


class ParsedLog(NamedTuple):
    """A standard log, and what is needed to find its outcomes in another table."""

    frame: pd.DataFrame
    id_columns: list[str]  # those of the source that name a series
    tasks: dict[str, str]  # hubverse task columns that have one value, and that value
    chosen: ChosenModel  # the source's columns of forecasts


def holds_forecasts(table: Table) -> bool:
    """Whether a table is a log, and not a table of series."""
    if {"cutoff", "ahead", "interval", "forecaster"} & table.reading.keys() or long_columns(table):
        return True
    if any(table.usual(name for name in names.CUTOFF if name != "origin")):
        return True
    return any(len(one.columns) > 1 and not one.samples for one in forecasts_among(table.frame.columns).values())


def models(table: Table) -> list[str]:
    """The models of a table that has several."""
    if stacked := stacked_models(table):
        return stacked
    if long_columns(table):
        return []
    taken = [*table.named("id"), *table.usual([*names.ID, *names.TIME, *names.CUTOFF])]
    taken += [*table.named("time"), *filter(None, [_cutoff_column(table), _outcome_column(table, [])])]
    return [model for model in candidates(table, taken) if model]


def needs_whole(head: Table) -> str | None:
    """Why a log that begins with `head` cannot be read in chunks of rows, if it cannot."""
    stamps = [kind for kind in head.frame.dtypes if kind.kind == "M"]
    if long_columns(head):
        return "it has a row for each level or path"
    if "ahead" in head.reading:
        return "--ahead needs all the times of a series"
    if "timezone" in head.reading and not (stamps and all(hasattr(kind, "tz") for kind in stamps)):
        return "--timezone needs both rows of an hour that comes twice"
    if "forecaster" in head.reading and model_column(head):
        return "--forecaster picks some of its rows"
    if "id" in head.reading or head.ids or "unique_id" in head.frame:
        return None
    usual = next(head.usual(names.ID), None)
    if usual is None or names.plain(usual) == "id" or any(head.usual(["targetname"])):
        return "no --id says which columns name its series"
    return None


def parse_log(table: Table) -> ParsedLog:
    """One model's forecasts as a standard log. Rows keep their order."""
    if isinstance(wanted := table.reading.get("forecaster"), list):
        raise InputError(f"--forecaster names {abbreviate(wanted)}, but one log is read here. Choose one.")
    if {*KEYS, "y", "calibrated"} <= set(table.frame.columns):
        table = _without_foreign_keywords(table)
    table = widened(rows_of_one_model(table))
    if not holds_forecasts(table) and not any(table.usual(names.POINT)) and not forecasts_among(table.frame.columns):
        raise InputError(
            f"{table.name} is not a forecast log: it has no cutoff, and no quantile columns such as 0.1 and 0.9. "
            f"Make a log from series with `backtest`. {table.listing}"
        )
    origin = _cutoff_column(table)
    timing = keys.time_columns(table, [origin or "", *table.named("id")])
    if not timing:
        raise InputError(f"{table.name} has no column ds of target times. Name it with --time. {table.listing}")
    if origin in timing:
        raise InputError(f"{origin} cannot be both the cutoff and the target time. Check --cutoff and --time.")
    original = list(table.frame.columns)
    table, time = keys.with_one_time(table, timing)
    for name, what in ((time, "time"), (origin, "cutoff")):
        if name is not None:
            keys.check_filled(table, name, what)
    moments = read_times(table, [time] if origin is None else [time, origin])
    taken = [*timing, time, origin or ""]
    id_columns = keys.id_columns(table, moments, taken)
    series = keys.ids(table, id_columns)
    outcome = _outcome_column(table, [*taken, *id_columns])
    chosen = choose(table, [*taken, *id_columns, outcome or ""])
    levels = quantiles(table, chosen.forecast)

    made = {"unique_id": series, **_cutoff_and_ds(table, origin, series, moments)}
    made["y"] = _outcomes(table, outcome)
    made |= {"point": numbers(table, chosen.point)} if chosen.point else {}
    sources = {"unique_id": abbreviate(id_columns), "cutoff": origin, "ds": time, "y": outcome, "point": chosen.point}
    used = {*sources.values(), *chosen.forecast.columns, *chosen.unused}
    others = {_free_name(name, made, table): carried(table, name) for name in original if name not in used}
    if chosen.model and "model" not in others and _tool(table, chosen) == "Nixtla":
        others["model"] = pd.Series(spread([chosen.model], np.zeros(len(series), np.int8)), series.index)
    columns = made | levels | others
    if columns.keys() == set(original):
        columns = {name: columns[name] for name in original}
    _say_layout(table, sources, chosen, list(levels))
    index = table.frame.index if table.keeps_index else None
    frame = pd.DataFrame({name: column.array for name, column in columns.items()}, index, copy=False)
    return ParsedLog(frame, id_columns, table.tasks, chosen)


def _without_foreign_keywords(table: Table) -> Table:
    """A calibrated log is often read beside the file that it came from, with that file's keywords."""
    foreign = [key for key in COLUMN_KEYWORDS if not table.fits(key)] + ["cutoff", "ahead"]
    foreign = [key for key in foreign + ([] if model_column(table) else ["forecaster"]) if key in table.reading]
    if foreign:
        note(f"{table.name} is a calibrated log, so it is read without --{', --'.join(foreign)}.")
    return table.without(foreign)


def _outcome_column(table: Table, taken: list[str]) -> str | None:
    if named := table.named("target"):
        if len(named) > 1:
            raise InputError(f"--target names {abbreviate(named)}, but a forecast log has one column of outcomes.")
        return named[0]
    usual = table.usual([*names.OUTCOME, "value"], taken)
    return next((name for name in usual if names.plain(name) == "y" or is_numeric(table.frame[name])), None)


def _outcomes(table: Table, name: str | None) -> pd.Series:
    if name is None:
        return pd.Series(np.nan, table.frame.index)
    return table.frame[name] if table.frame[name].dtype in (np.int32, np.int64) else numbers(table, name)


def _cutoff_and_ds(table: Table, origin: str | None, series: pd.Series, moments: list[pd.Series]) -> dict:
    ds = in_zone(table, moments[0] if origin else with_zone_column(table, moments[0]), [series, *moments[1:]])
    if origin is None:
        cutoff = _stated_cutoffs(table, series, ds)
    else:
        cutoff = in_zone(table, moments[1], [series, moments[0]])
        if table.layout == "hubverse" and "cutoff" not in table.reading:
            cutoff = _hub_cutoffs(table, origin, cutoff, ds)
    check_same_clock(cutoff, ds, f"In {table.name}, the cutoffs", "the target times")
    if cutoff.dtype != ds.dtype and getattr(ds.dtype, "tz", None) is not None:
        cutoff = cutoff.dt.tz_convert(ds.dt.tz)
    return {"cutoff": cutoff, "ds": ds}


def _free_name(name: str, made: dict, table: Table) -> str:
    """The name of a carried column, changed if a column with a role takes its place."""
    if name not in made and not quantile_columns([name]):
        return name
    note(f"The column {name} of {table.name} is carried through as input_{name}.")
    return f"input_{name}"


def _tool(table: Table, chosen: ChosenModel) -> str | None:
    if table.layout:
        return table.layout
    if {"predictions", "target_name"} <= set(table.frame.columns):
        return "Chronos"
    if {"item_id", "timestamp", "mean"} <= set(table.frame.columns):
        return "AutoGluon"
    return next((tool for mark, tool in TOOLS.items() if any(mark in name for name in chosen.forecast.columns)), None)


def _say_layout(table: Table, sources: dict, chosen: ChosenModel, levels: list[str]) -> None:
    said = [f"{role} from {column}" for role, column in sources.items() if column and column != role]
    if table.layout or set(levels) != set(chosen.forecast.columns):
        shown = chosen.forecast.columns
        said.append(
            f"quantiles {abbreviate(levels, 9)}" + (f" from {abbreviate(shown, 3)}" if set(shown) - set(levels) else "")
        )
    said += ["no outcomes (--actuals gives them, or --target names their column)"] if said and not sources["y"] else []
    said += [f"{len(chosen.unused):,} columns of other models left out"] if chosen.unused else []
    if said:
        tool = _tool(table, chosen)
        note(f"Read {table.name} as a forecast log{f' ({tool})' if tool else ''}: {'; '.join(said)}.")


# The cutoff of each forecast, where a log does not record it as such


def _cutoff_column(table: Table) -> str | None:
    if "cutoff" in table.reading and "ahead" in table.reading:
        raise InputError("--cutoff and --ahead both say when the forecasts were made. Give one.")
    if "cutoff" in table.reading:
        given = str(table.reading["cutoff"])
        is_time = table.find(given) is None and re.match(r"-?\d|.*\d{4}", given)
        column = None if is_time else table.column(given, "--cutoff")
    else:
        column = next(table.usual(names.CUTOFF), None)
    if "cutoff" in table.frame and (column is None or "ahead" in table.reading):
        raise InputError(f"{table.name} has a column cutoff already. Leave out --cutoff and --ahead, or remove it.")
    return None if "ahead" in table.reading else column


def _stated_cutoffs(table: Table, series: pd.Series, ds: pd.Series) -> pd.Series:
    """The cutoffs that --cutoff or --ahead give."""
    if "ahead" in table.reading:
        return _by_steps(table, series, ds)
    if "cutoff" not in table.reading:
        raise InputError(
            f"{table.name} has no cutoff: it does not say when its forecasts were made. Name the column of origins "
            "with --cutoff, or give the last time that the model saw (--cutoff 2024-01-31), or the periods by which "
            "each row looks ahead (--ahead 1; --ahead 1-24 for forecasts of 24 rows each)."
        )
    given = str(table.reading["cutoff"])
    pattern = table.reading.get("date_format")
    moment = parse_times(pa.array([given]), pattern, lambda _: f"--cutoff is {given!r}")
    if isinstance(moment, pd.DatetimeIndex) and moment.tz is None and getattr(ds.dtype, "tz", None):
        moment = moment.tz_localize(ds.dt.tz, ambiguous=[True], nonexistent="shift_backward")
    return pd.Series(moment.repeat(len(ds)), ds.index)


def _steps(ahead: object) -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", str(ahead))
    first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
    if not 1 <= first <= last <= MAX_HORIZON:
        raise InputError(f"--ahead is {ahead!r}: give a step such as 1, or a run such as 1-24, up to {MAX_HORIZON:,}.")
    return first, last


def _by_steps(table: Table, series: pd.Series, ds: pd.Series) -> pd.Series:
    """A period is a time that the series has in the file, so closed days do not count."""
    first, last = _steps(table.reading["ahead"])
    rows = last - first + 1
    cutoff, shared = ds.copy(), pd.Index(ds.unique()).sort_values()
    codes, ids = pd.factorize(series)
    for code, own in ds.groupby(codes).indices.items():
        targets = pd.Index(ds.array[own])
        known = targets.unique().sort_values()
        places = known.get_indexer(targets)
        runs = places.reshape(-1, rows) if len(own) % rows == 0 else None
        if runs is None or (np.ptp(runs, axis=1) != rows - 1).any() or len(set(runs.min(axis=1))) < len(runs):
            raise InputError(
                f"By --ahead {table.reading['ahead']}, each forecast is {rows:,} rows of successive times from an "
                f"origin of its own, but the {len(own):,} rows of series {ids[code]} are not. Check it and --id, "
                "or add a cutoff column."
            )
        calendar = _before(table, known[:1], known if len(known) > 1 else shared, first).append(known)
        cutoff.iloc[own] = calendar[runs.min(axis=1).repeat(rows)]
    return cutoff


def _before(table: Table, start: pd.Index, known: pd.Index, count: int) -> pd.Index:
    """The `count` times before the one in `start`, on the calendar of `known`."""
    if isinstance(known, pd.DatetimeIndex) and len(known) < 2:
        raise InputError(f"{table.name} has one time only, so no frequency for --ahead. Give the time as --cutoff.")
    try:
        return Frequency.of(known).shift(start.repeat(count), np.arange(-count, 0))
    except (ValueError, OverflowError):
        raise InputError(f"{count:,} periods before {start[0]} is too early for a date. Check --ahead.") from None


def _hub_cutoffs(table: Table, column: str, origin: pd.Series, ds: pd.Series) -> pd.Series:
    """A hub's reference date is itself a target: the data ended a period before it, or before the first target."""
    if origin.dtype.kind != "M" or ds.dtype.kind != "M":
        return origin
    period = _period(table, origin, ds)
    cutoff = ds.groupby(origin.array).transform("min") - period
    latest = origin - period if names.plain(column) == "referencedate" else origin
    cutoff = cutoff.where(cutoff < latest, latest)
    if (cutoff != origin).any():
        note(
            f"{column} is later than the last time seen, so the cutoff is one period before each round's first target."
        )
    return cutoff


def _period(table: Table, origin: pd.Series, ds: pd.Series) -> pd.Timedelta:
    gaps = ds.drop_duplicates().sort_values().diff().dropna()
    if (horizon := next(table.usual(["horizon"]), None)) is not None:
        steps = numbers(table, horizon)
        lengths = ((ds - origin) / steps.where(steps != 0)).dropna()
        if lengths.nunique() == 1 and lengths.iloc[0] > pd.Timedelta(0):
            return lengths.iloc[0]
    return gaps.min() if len(gaps) else pd.Timedelta(weeks=1)  # hubs are weekly
