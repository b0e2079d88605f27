"""The time from which the future is forecast, and what is known by then."""

import datetime
import re
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.core.formatting import counted, moment
from tsfm_calib.core.messages import InputError, Kind, Option, abbreviate, note
from tsfm_calib.core.tables import SeriesTable
from tsfm_calib.core.times import TimeCodec


def known_as_of(table: SeriesTable, as_of: Any, *, rows_ahead: bool) -> tuple[SeriesTable, int]:
    """The table with no value after `as_of`, and that time as a tick. Later rows stay only as `rows_ahead`."""
    frame = table.frame
    codec = TimeCodec.of(frame["ds"], exact=True)
    tick = _tick(as_of, codec)
    later = codec.encode(frame["ds"]) > tick
    if frame["y"][~later].isna().all():
        raise InputError(
            f"No series has a value by {Option('as_of', as_of)}: the table runs from {moment(frame['ds'].min())} to "
            f"{moment(frame['ds'].max())}. Give a later time."
        )
    begun = frame["unique_id"].isin(frame["unique_id"][~later].unique()).to_numpy()
    if not begun.all():
        names = abbreviate(frame["unique_id"][~begun].unique())
        note(f"Left out, as they begin after {Option('as_of', as_of)}: {names}.")
    known = frame.assign(y=frame["y"].mask(later))[begun if rows_ahead else ~later]
    return replace(table, frame=known), tick


def tell_blank_tails(panel: SeriesPanel, *, rows_ahead: bool) -> None:
    """Say which series are forecast from before their last row. As `rows_ahead`, empty rows are to be expected."""
    ends = panel.cutoffs(panel.ends(range(len(panel.series))))
    blank = np.array([series.rows_ahead > 0 for series in panel.series])
    if rows_ahead:
        blank &= np.array([series.times[series.last + 1] for series in panel.series]) <= ends.max()
    if blank.any():
        first = int(blank.argmax())
        note(
            f"The last rows of {panel.names(np.flatnonzero(blank))} are empty, so the forecast starts before them: "
            f"for {panel.series[first].id} after {moment(panel.codec.decode(ends[first : first + 1])[0])}, "
            f"{counted(panel.series[first].rows_ahead, 'period')} early. {Option('as_of')} sets another origin.",
            kind=Kind.BLANK_TAIL,
        )


def _tick(as_of: Any, codec: TimeCodec) -> int:
    if not codec.dated:
        if isinstance(as_of, Integral | str) and re.fullmatch(r"-?[0-9]{1,18}", str(as_of).strip()):
            return int(as_of)
        raise InputError(f"{Option('as_of', as_of)} is no whole number, as the series' times are. Give one.")
    stamp = _stamp(as_of)
    if stamp.tz is not None and codec.zone is None:
        raise InputError(f"{Option('as_of', as_of)} has a time zone, and the series' times have none. Leave it out.")
    ticks = codec.encode(pd.DatetimeIndex([stamp]))
    return int((codec.from_local(ticks) if stamp.tz is None and codec.zone is not None else ticks)[0])


def _stamp(as_of: Any) -> pd.Timestamp:
    """Text must be in ISO 8601, as the order of day and month cannot be told from one date."""
    stamp = pd.NaT
    if isinstance(as_of, datetime.date | np.datetime64):
        stamp = pd.Timestamp(as_of)
    elif isinstance(as_of, str | Integral) and re.match(r"[0-9]{4}", text := str(as_of).strip()):
        stamp = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if pd.isna(stamp):
        raise InputError(f"{Option('as_of', as_of)} is no time. Write it as 2025-03-31, or as 2025-03-31T17:00.")
    return stamp
