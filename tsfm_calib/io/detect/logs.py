"""Forecast logs: `unique_id`, `cutoff`, `ds`, `y`, quantiles named by level, and other columns carried through."""

import re
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfm_calib.core import formatting
from tsfm_calib.core.frequency import Frequency
from tsfm_calib.core.keywords import COLUMN_KEYWORDS
from tsfm_calib.core.levels import KEYS, quantile_columns
from tsfm_calib.core.limits import MAX_HORIZON
from tsfm_calib.core.messages import InputError, Kind, Option, abbreviate, note
from tsfm_calib.core.times import TimeCodec
from tsfm_calib.io.detect import keys, names
from tsfm_calib.io.detect.layouts import with_layout
from tsfm_calib.io.detect.long import long_columns, model_column, rows_of_one_model, stacked_models, widened
from tsfm_calib.io.detect.numbers import carried, is_numeric, numbers, stray_in_log, without_codes
from tsfm_calib.io.detect.pairs import named_as_points, with_paired_columns
from tsfm_calib.io.detect.quantiles import ChosenModel, candidates, choose, forecasts_among, quantiles
from tsfm_calib.io.detect.steps import step_column, with_target_times
from tsfm_calib.io.detect.timestamps import (
    check_same_clock,
    has_period_codes,
    in_zone,
    is_dated,
    parse_times,
    read_times,
    with_zone_column,
)
from tsfm_calib.io.libraries import Library, writer_of
from tsfm_calib.io.table import FILE, Table, spread

EARLIEST_DAY = -719_162, -106_751  # that time stamps can hold, and those in nanoseconds; in days from 1970
COMPARED_ROWS = 20_000  # the first, among which outcomes that disagree are looked for


class ParsedLog(NamedTuple):
    """A standard log, and what is needed to find its outcomes in another table."""

    frame: pd.DataFrame
    id_columns: list[str]  # those of the source that name a series
    tasks: dict[str, str]  # hubverse task columns that have one value, and that value
    chosen: ChosenModel  # the source's columns of forecasts
    table: Table  # the source, with one row for each forecast
    periods: pd.Series | None  # if the targets are periods: their ends, by their starts
    unit: str | None  # if they are numbered periods


def holds_forecasts(table: Table) -> bool:
    """Whether a table is a log, and not a table of series."""
    if {"cutoff", "ahead", "interval", "forecaster"} & table.reading.keys() or long_columns(table):
        return True
    if {"window", "point"} & table.roles.keys():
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
    table = with_paired_columns(table)
    taken = [*table.named("id"), *table.usual([*names.ID, *names.TIME, *names.CUTOFF])]
    taken += [*table.named("time"), *filter(None, [cutoff_column(table), _outcome_column(table, [])])]
    return [model for model in candidates(table, taken) if model]


def needs_whole(head: Table) -> str | None:
    """Why a log that begins with `head` cannot be read in chunks of rows, if it cannot."""
    stamps = [kind for kind in head.frame.dtypes if kind.kind == "M"]
    if long_columns(head):
        return "it has a row for each level or path"
    if "ahead" in head.reading:
        return f"{Option('ahead')} needs all the times of a series"
    if with_layout(head).roles:
        return "its cutoffs and series follow from its layout"
    if any(
        has_period_codes(head, head.column(name, "time"))
        for name in [*head.usual(names.TIME), *filter(head.find, head.asked("time"))]
    ):
        return "the kind of its periods shows only in all their numbers"
    if "timezone" in head.reading and not (stamps and all(hasattr(kind, "tz") for kind in stamps)):
        return f"{Option('timezone')} needs both rows of an hour that comes twice"
    if "forecaster" in head.reading and model_column(head):
        return f"{Option('forecaster')} picks some of its rows"
    if "id" in head.reading or head.ids or "unique_id" in head.frame:
        return None
    usual = next(head.usual(names.ID), None)
    if usual is None or names.plain(usual) == "id" or any(head.usual(["targetname"])):
        return f"no {Option('id')} says which columns name its series"
    return None


def parse_log(table: Table) -> ParsedLog:
    """One model's forecasts as a standard log. Rows keep their order."""
    return with_counted_cutoffs(parse_forecasts(table), None)


def parse_forecasts(table: Table) -> ParsedLog:
    """`parse_log`, but that cutoffs which must be counted back from the targets wait for `with_counted_cutoffs`."""
    if isinstance(wanted := table.reading.get("forecaster"), list):
        raise InputError(f"{Option('forecaster')} names {abbreviate(wanted)}, but one log is read here. Choose one.")
    if {*KEYS, "y", "calibrated"} <= set(table.frame.columns):
        table = _without_foreign_keywords(table)
    table = with_paired_columns(widened(rows_of_one_model(with_layout(table))))
    has_points = any(table.usual(names.POINT)) or named_as_points(table)
    if not holds_forecasts(table) and not has_points and not forecasts_among(table.frame.columns):
        raise InputError(
            f"{table.name} is not a forecast log: it has no cutoff, and no quantile columns such as 0.1 and 0.9. "
            f"Make a log from series with `backtest`. If a column holds point forecasts, name it with "
            f"{Option('forecaster')}, the outcomes with {Option('target')}, and the origin with {Option('cutoff')} or "
            f"{Option('ahead')}. {table.listing}",
            kind=Kind.NOT_A_LOG,
        )
    origin = cutoff_column(table)
    table = with_target_times(table, origin)
    timing = keys.time_columns(table, [origin or "", *table.named("id")])
    if not timing:
        raise InputError(
            f"{table.name} has no column ds of target times. Name it with {Option('time')}. {table.listing}"
        )
    if origin in timing:
        raise InputError(
            f"{origin} cannot be both the cutoff and the target time. Check {Option('cutoff')} and {Option('time')}."
        )
    original = list(table.frame.columns)
    table, time = keys.with_one_time(table, timing)
    for name, what in ((time, "time"), (origin, "cutoff")):
        if name is not None:
            keys.check_filled(table, name, what)
    moments, periods, unit = read_times(table, [time] if origin is None else [time, origin])
    taken = [*timing, time, origin or ""]
    id_columns = keys.id_columns(table, moments, taken)
    series = keys.ids(table, id_columns)
    outcome = _outcome_column(table, [*taken, *id_columns])
    chosen = choose(table, [*taken, *id_columns, outcome or ""])
    levels = quantiles(table, chosen.forecast)

    made = {"unique_id": series, **_cutoff_and_ds(table, origin, series, moments, unit)}
    point = {"point": numbers(table, chosen.point)} if chosen.point else {}
    made |= {"y": _outcomes(table, outcome, [*levels.values(), *point.values()]), **point}
    sources = {"unique_id": abbreviate(id_columns), "cutoff": origin, "ds": time, "y": outcome, "point": chosen.point}
    used = {*sources.values(), *chosen.forecast.columns, *chosen.unused}
    others = {_free_name(name, made, table): carried(table, name) for name in original if name not in used}
    writer = _writer(table, chosen)
    if chosen.model and "model" not in others and writer is not None and writer.names_models:
        others["model"] = pd.Series(spread([chosen.model], np.zeros(len(series), np.int8)), series.index)
    columns = made | levels | others
    if columns.keys() == set(original):
        columns = {name: columns[name] for name in original}
    _say_layout(table, sources, chosen, list(levels))
    index = table.frame.index if table.keeps_index else None
    frame = pd.DataFrame({name: column.array for name, column in columns.items()}, index, copy=False)
    _tell_disagreement(table, frame)
    return ParsedLog(frame, id_columns, table.tasks, chosen, table, periods, unit)


def _without_foreign_keywords(table: Table) -> Table:
    """A calibrated log is often read beside the file that it came from, with that file's keywords."""
    foreign = [key for key in COLUMN_KEYWORDS if not table.fits(key)] + ["cutoff", "ahead"]
    foreign = [key for key in foreign + ([] if model_column(table) else ["forecaster"]) if key in table.reading]
    if foreign:
        options = ", ".join(str(Option(key)) for key in foreign)
        note(f"{table.name} is a calibrated log, so it is read without {options}.")
    return table.without(foreign)


def _outcome_column(table: Table, taken: list[str]) -> str | None:
    if named := table.named("target"):
        if len(named) > 1:
            raise InputError(
                f"{Option('target')} names {abbreviate(named)}, but a forecast log has one column of outcomes."
            )
        return named[0]
    if "target" in table.roles:
        return table.roles["target"]
    usual = table.usual([*names.OUTCOME, "value"], taken)
    return next((name for name in usual if names.plain(name) == "y" or is_numeric(table.frame[name])), None)


def _outcomes(table: Table, name: str | None, forecasts: list[pd.Series]) -> pd.Series:
    if name is None:
        return pd.Series(np.nan, table.frame.index)
    values = table.frame[name] if table.frame[name].dtype in (np.int32, np.int64) else numbers(table, name)
    return without_codes(table, values, name, partial(stray_in_log, forecasts))


def _tell_disagreement(table: Table, log: pd.DataFrame) -> None:
    """Say if forecasts of one target have different outcomes. Each keeps its own, as it may be what was known then."""
    if table.start:
        return
    head = log.iloc[:COMPARED_ROWS]
    y = pd.Series(head["y"].to_numpy(float))
    first = y.groupby([pd.factorize(head[key])[0] for key in ("unique_id", "ds")]).transform("first")
    if (differs := ~np.isclose(y, first, rtol=1e-5, atol=0) & y.notna().to_numpy()).any():
        row = int(differs.argmax())
        note(
            f"In {table.name}, the outcome differs within series {head['unique_id'].iloc[row]} at "
            f"{formatting.moment(head['ds'].iloc[row])}: it is {first[row]:.10g}, and {y[row]:.10g} in "
            f"{table.place(row)}. Each forecast is judged by its own; {Option('actuals')} gives one for all."
        )


def _cutoff_and_ds(
    table: Table, origin: str | None, series: pd.Series, moments: list[pd.Series], unit: str | None
) -> dict:
    ds = in_zone(table, moments[0] if origin else with_zone_column(table, moments[0]), [series, *moments[1:]])
    if origin is None:
        cutoff = ds if _is_counted(table) else _stated_cutoffs(table, ds, unit)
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


def _writer(table: Table, chosen: ChosenModel) -> Library | None:
    """The library that seems to have written a table of no known layout."""
    return None if table.layout else writer_of(table, chosen.forecast.columns)


def _say_layout(table: Table, sources: dict, chosen: ChosenModel, levels: list[str]) -> None:
    said = [f"{role} from {column}" for role, column in sources.items() if column and column != role]
    if table.layout or set(levels) != set(chosen.forecast.columns):
        shown = chosen.forecast.columns
        said.append(
            f"quantiles {abbreviate(levels, 9)}" + (f" from {abbreviate(shown, 3)}" if set(shown) - set(levels) else "")
        )
    if said and not sources["y"]:
        said.append(f"no outcomes ({Option('actuals')} gives them, or {Option('target')} names their column)")
    if chosen.unused:
        said.append(f"{formatting.counted(len(chosen.unused), 'column')} of other models set aside")
    if said:
        writer = _writer(table, chosen)
        tool = table.layout if writer is None else writer.name
        note(f"Read {table.name} as a forecast log{f' ({tool})' if tool else ''}: {'; '.join(said)}.")


# The cutoff of each forecast, where a log does not record it as such


def tells_origin(table: Table) -> bool:
    """Whether a column, the layout or a keyword says when a log's forecasts were made."""
    return bool("window" in table.roles or {"cutoff", "ahead"} & table.reading.keys() or any(table.usual(names.CUTOFF)))


def cutoff_column(table: Table) -> str | None:
    if "cutoff" in table.reading and "ahead" in table.reading:
        raise InputError(f"{Option('cutoff')} and {Option('ahead')} both say when the forecasts were made. Give one.")
    if "cutoff" in table.reading:
        given = str(table.reading["cutoff"])
        is_time = table.find(given) is None and re.match(r"-?\d|.*\d{4}", given)
        column = None if is_time else table.column(given, "cutoff")
    else:
        column = next(table.usual(names.CUTOFF), None)
    if "cutoff" in table.frame and (column is None or "ahead" in table.reading):
        raise InputError(
            f"{table.name} has a column cutoff already. Leave out {Option('cutoff')} and {Option('ahead')}, or remove "
            "it."
        )
    return None if "ahead" in table.reading else column


def _stated_cutoffs(table: Table, ds: pd.Series, unit: str | None) -> pd.Series:
    """The cutoffs that --cutoff gives as a time. `unit` is that of the log's numbered periods."""
    if "cutoff" not in table.reading:
        raise InputError(
            f"{table.name} has no cutoff: it does not say when its forecasts were made. Name the column of origins "
            f"with {Option('cutoff')}, or give the last time that the model saw ({Option('cutoff', '2024-01-31')}), "
            f"or the periods by which each row looks ahead ({Option('ahead', 1)}; {Option('ahead', '1-24')} for "
            "forecasts of 24 rows each)."
            + (f" If the date in each file's name is that time, give {Option('cutoff', FILE)}." if table.files else "")
        )
    given = table.reading["cutoff"]
    if isinstance(given, pd.Period):
        moment = pd.DatetimeIndex([given.start_time])
    else:
        moment = parse_times(
            pa.array([str(given)]), table.reading, lambda _: f"{Option('cutoff').name} is {str(given)!r}", unit
        ).values
    if isinstance(moment, pd.DatetimeIndex) and moment.tz is None and getattr(ds.dtype, "tz", None):
        moment = moment.tz_localize(ds.dt.tz, ambiguous=[True], nonexistent="shift_backward")
    return pd.Series(moment.repeat(len(ds)), ds.index)


def _is_counted(table: Table) -> bool:
    """Whether the cutoffs lie so many periods before the targets, by --ahead or before a layout's windows."""
    return "ahead" in table.reading or (
        "window" in table.roles and "cutoff" not in table.reading and cutoff_column(table) is None
    )


def steps_ahead(ahead: object) -> tuple[int, int]:
    found = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", str(ahead))
    if found:
        first = int(found[1])
        last = int(found[2] or first)
        if 1 <= first <= last <= MAX_HORIZON:
            return first, last
    raise InputError(
        f"{Option('ahead').name} is {ahead!r}: give a step such as 1, or a run such as 1-24, up to {MAX_HORIZON:,}."
    )


def with_counted_cutoffs(log: ParsedLog, actuals: pd.DataFrame | None) -> ParsedLog:
    """`log` with the cutoffs that lie so many periods before each forecast's first target.

    A period is a time that the series has in the actuals, or else in the log, so closed days do not count.
    """
    table = log.table
    frame = log.frame
    if not _is_counted(table):
        return log
    first, last = steps_ahead(table.reading["ahead"] if "ahead" in table.reading else _first_step(table))
    codec = TimeCodec.of(frame["ds"], exact=True)
    ticks = codec.encode(frame["ds"])
    name = table.reading.get("frequency")
    by_window = "window" in table.roles and (first < last or first == 1 or "ahead" not in table.reading)
    starts = _window_starts(log, codec) if by_window else None
    observed = {} if actuals is None or not len(actuals) else _times_by_series(actuals, codec)
    calendar = cache(lambda times: Frequency.of_ticks(np.frombuffer(times, np.int64), codec, name))
    cutoff = np.empty_like(ticks)
    shared = np.unique(ticks)
    for series, rows in frame.groupby(frame["unique_id"].astype(str).to_numpy(), sort=False).indices.items():
        own = np.unique(ticks[rows])
        start = _run_starts(table, series, ticks[rows], last - first + 1) if starts is None else starts[rows]
        known = observed.get(series, own)
        within = own[(known[0] <= own) & (own <= known[-1])]
        # Actuals that are finer than the steps within a forecast, or lack its times, have another calendar.
        is_finer = (
            (start != ticks[rows]).any() and len(within) > 1 and np.median(np.diff(known.searchsorted(within))) > 1
        )
        if len(known) < 2 or is_finer or not np.isin(within, known).any():
            known = own if len(own) > 1 else shared
        if codec.dated and len(known) < 2 and name is None:
            raise InputError(
                f"{table.name} has one time only, so no frequency. Give {Option('frequency')}, or the "
                f"{Option('cutoff')}."
            )
        cutoff[rows] = _counted_back(start, first, known, calendar(known.tobytes()), by_rule=name is not None)
    if codec.day and cutoff.min() < EARLIEST_DAY[frame["ds"].dt.unit == "ns"] * codec.day:
        raise InputError(
            f"{first:,} periods before {frame['ds'].min()} is too early for a date. Check {Option('ahead')}."
        )
    frame = frame.assign(cutoff=codec.decode(cutoff))
    if "ahead" not in table.reading:
        _tell_windows(log, first)
    elif not observed and name is None:
        _tell_lead(table, frame, first)
    return log._replace(frame=frame)


def _first_step(table: Table) -> int:
    """The step at which a layout's windows begin: 1, unless a column of steps shows a gap before them."""
    step = step_column(table) if "gap" in table.roles else None
    return 1 if step is None else int(np.clip(numbers(table, step).min(), 1, MAX_HORIZON))


def _tell_windows(log: ParsedLog, first: int) -> None:
    table = log.table
    window = table.roles["window"]
    advice = ""
    if "gap" in table.roles and step_column(table) is None:
        windows = [pd.factorize(column)[0] for column in (log.frame["unique_id"], table.frame[window])]
        rows = int(pd.Series(table.file_numbers).groupby([*windows, table.file_numbers]).size().max())
        advice = (
            f" A `{table.roles['gap']}` of the backtest does not show in the log, and would let outcomes be used too "
            f"early: for {table.roles['gap']}=5, give {Option('ahead', f'6-{5 + rows}' if rows > 1 else 6)}."
        )
    lead = "one period" if first == 1 else f"{first:,} periods"
    note(f"The cutoff of each forecast in {table.name} is {lead} before its {window}.{advice}")


def _times_by_series(actuals: pd.DataFrame, codec: TimeCodec) -> dict[str, np.ndarray]:
    ticks = codec.encode(actuals["ds"])
    groups = actuals.groupby(actuals["unique_id"].astype(str).to_numpy(), sort=False).indices
    return {series: np.unique(ticks[rows]) for series, rows in groups.items()}


def _window_starts(log: ParsedLog, codec: TimeCodec) -> np.ndarray:
    """Each row's first target: the time in its layout's column of windows, or the first that shares its number."""
    table = log.table
    window = log.table.roles["window"]
    keys.check_filled(table, window, "window")
    if is_dated(table.frame[window]):
        series = pd.Series(log.frame["unique_id"].array, table.frame.index)
        start = in_zone(table, read_times(table, [window]).columns[0], [series, log.frame["ds"]])
        check_same_clock(start, log.frame["ds"], f"In {table.name}, the times of {window}", "the target times")
        return codec.encode(start)
    groups = [pd.factorize(column)[0] for column in (log.frame["unique_id"], table.frame[window], table.file_numbers)]
    return pd.Series(codec.encode(log.frame["ds"])).groupby(groups).transform("min").to_numpy()


def _run_starts(table: Table, series: str, targets: np.ndarray, rows: int) -> np.ndarray:
    """Each row's first target, where the forecasts of a series are so many `rows` each."""
    known, places = np.unique(targets, return_inverse=True)
    runs = places.reshape(-1, rows) if len(targets) % rows == 0 else None
    if runs is None or (np.ptp(runs, axis=1) != rows - 1).any() or len(set(runs.min(axis=1))) < len(runs):
        raise InputError(
            f"By {Option('ahead', table.reading['ahead'])}, each forecast is {rows:,} rows of successive times from "
            f"an origin of its own, but the {len(targets):,} rows of series {series} are not. Check it and "
            f"{Option('id')}, or add a cutoff column."
        )
    return known[runs.min(axis=1).repeat(rows)]


def _counted_back(starts: np.ndarray, count: int, known: np.ndarray, frequency: Frequency, by_rule: bool) -> np.ndarray:
    """The ticks `count` periods before `starts`: among the `known` ones, and by the calendar outside them."""
    places = known.searchsorted(starts) - count
    outside = by_rule | (starts > known[-1]) | (starts < known[0])
    anchors = np.where(outside, starts, known[np.maximum(places, 0).clip(max=len(known) - 1)])
    back = np.where(outside, -count, np.minimum(places, 0))
    return np.where(back < 0, frequency.after(anchors, back), anchors)


def _tell_lead(table: Table, log: pd.DataFrame, first: int) -> None:
    """Forecasts that were kept at a stride make the log's own periods too long, and only the user can tell."""
    lead = (log["ds"] - log["cutoff"]).min()
    if isinstance(lead, pd.Timedelta):
        days = lead / pd.Timedelta(days=1)
        amount = f"{days:g}" if days >= 1 else f"{24 * days:.3g}"
        unit = "day" if days >= 1 else "hour"
        lead = f"{amount} {unit}{'' if amount == '1' else 's'}"
    note(
        f"By the times in {table.name}, step {first:,} lies {lead} after its cutoff. If the series has times between "
        f"those, give {Option('actuals')} or {Option('frequency')}."
    )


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
