"""The cutoff of each forecast, where a log does not record it as such."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfm_calib.frequency import Frequency
from tsfm_calib.io import names
from tsfm_calib.io.numbers import numbers
from tsfm_calib.io.table import Table
from tsfm_calib.io.timestamps import parse_times
from tsfm_calib.limits import MAX_HORIZON
from tsfm_calib.messages import InputError, note


def cutoff_column(table: Table) -> str | None:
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


def stated_cutoffs(table: Table, series: pd.Series, ds: pd.Series) -> pd.Series:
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


def hub_cutoffs(table: Table, column: str, origin: pd.Series, ds: pd.Series) -> pd.Series:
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
