"""Rows that are finer than the period to forecast, such as sales or meter readings, gathered into periods."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core import formatting
from tsfm_calib.core.frequency import are_period_labels, periods_around
from tsfm_calib.core.keywords import adds_up
from tsfm_calib.core.messages import Option, note
from tsfm_calib.core.times import DAY, TimeCodec, to_ticks
from tsfm_calib.io.table import Table

MOST_SAMPLED = 100_000  # rows, whose times tell events from measurements


class Ending(Enum):
    """How the rows of a table's last period end, against those of the other periods."""

    AS_USUAL = auto()
    PERHAPS_EARLY = auto()
    EARLY = auto()


class Gathered(NamedTuple):
    frame: pd.DataFrame  # in order of time, with each row dated by its period
    incomplete: list[pd.Timestamp]  # the first or the last period, if the rows cover only a part of it


def are_events(times: pd.Series) -> bool:
    """Whether times come when they will, as those of sales do, and not by a calendar."""
    if times.dtype.kind != "M":
        return False
    steps = np.diff(np.unique(to_ticks(times.iloc[:MOST_SAMPLED].dropna())))
    if len(steps) < 10 or not (steps % DAY).any():
        return False
    return bool(np.unique(steps, return_counts=True)[1].max() < 0.3 * len(steps))


def count_advice() -> str:
    return (
        f"If each row is a sale or an event, give a period and a rule: {Option('frequency', 'daily')} with "
        f"{Option('duplicates', 'count')} counts the rows of each day, and {Option('duplicates', 'sum')} adds up a "
        "column."
    )


def in_periods(frame: pd.DataFrame, table: Table) -> Gathered | None:
    """The rows dated by the periods of `--frequency`. None if their times name such periods already."""
    name = table.reading["frequency"]
    if frame["ds"].dtype.kind != "M" or are_period_labels(frame["ds"], name):
        return None
    codec = TimeCodec.of(frame["ds"])
    frame = frame.sort_values("ds", kind="stable")
    ticks = codec.encode(frame["ds"])
    local = codec.to_local(ticks)
    starts, ends, labels = periods_around(local, name)
    if codec.zone is None or (ends - starts).max() <= DAY // 24:  # an hour that comes twice is two periods
        ds = codec.decode(ticks - (local - labels))
    else:
        ds = codec.decode(codec.from_local(labels))
    incomplete = []
    if adds_up(table.reading) and len(known := np.flatnonzero(frame["y"].notna())):
        length = int(np.median(ends - starts))
        # The first period is the last, with time reversed.
        sides = {"first": (known[::-1], -local, -starts), "last": (known, local, ends - 1)}
        for side, (rows, times, edges) in sides.items():
            ending = _ending(times[rows], edges[rows], length=length)
            if ending is Ending.EARLY or (ending is Ending.PERHAPS_EARLY and side == "last"):
                _tell_incomplete(table, side, ds[rows[-1]], frame["ds"].iloc[rows[-1]], ending)
            if ending is Ending.EARLY:
                incomplete.append(ds[rows[-1]])
    return Gathered(frame.assign(ds=ds), incomplete)


def _ending(times: np.ndarray, edges: np.ndarray, *, length: int) -> Ending:
    """Whether the last period lacks rows that the others have at their ends.

    `times` (N,) rise, and `edges` (N,) are the ends of their periods.
    """
    times, first_rows = np.unique(times, return_index=True)
    edges = edges[first_rows]
    silence = edges[-1] - times[-1]
    peers = edges < edges[-1]
    for cycle in (7 * DAY, DAY):  # a shop may close early on Saturdays
        alike = peers & ((edges[-1] - edges) % cycle == 0)
        if length < cycle and len(np.unique(edges[alike])) >= 3:
            peers = alike
            break
    lacks_days = length > DAY and silence >= DAY
    if not peers.any():
        return Ending.PERHAPS_EARLY if lacks_days else Ending.AS_USUAL
    remaining = pd.Series(edges[peers] - times[peers])
    later = (remaining < silence).groupby(edges[peers]).sum()  # the times that each peer has from here on
    usually = (later > 0).mean()
    if lacks_days:
        is_weekend = length > 7 * DAY and (np.diff(times) > silence).sum() > len(later)
        is_sure = usually >= 0.9 and not is_weekend
        is_likely = usually >= 0.5
    else:
        is_clockwork = len(later) > 1 and remaining.groupby(edges[peers]).min().nunique() == 1
        are_many = later.mean() >= 5 and later.sum() >= 0.05 * peers.sum()  # none of 5 comes by chance in under 1%
        is_sure = usually >= 0.95 and (is_clockwork or are_many)
        is_likely = usually >= 0.85 and later.mean() >= 2
    return Ending.EARLY if is_sure else Ending.PERHAPS_EARLY if is_likely else Ending.AS_USUAL


def _tell_incomplete(table: Table, side: str, period: pd.Timestamp, time: pd.Timestamp, ending: Ending) -> None:
    verb = "end" if side == "last" else "begin"
    where = f"The {side} period of {table.name}, {formatting.moment(period)},"
    why = f"its rows {verb} at {formatting.moment(time)}"
    if ending is Ending.EARLY:
        note(f"{where} is incomplete: {why}. Its total would be too low, so it is left out.")
    else:
        note(f"{where} may be incomplete: {why}. It is kept. If more rows are to come, remove those that it has.")


def tell_few_rows(frame: pd.DataFrame, table: Table) -> None:
    """Dates with no clock cannot show a day that is not over. Its few rows may."""
    rows = frame.groupby("ds")["y"].count()
    rows = rows[rows > 0]
    if len(rows) > 7 and rows.iloc[-1] < 0.75 * rows.iloc[1:-1].tail(28).min():
        note(
            f"The last period of {table.name}, {formatting.moment(rows.index[-1])}, may be incomplete: it has "
            f"{formatting.counted(rows.iloc[-1], 'row')}, and {rows.median():,.0f} are usual. It is kept."
        )


def without_incomplete(frame: pd.DataFrame, periods: list[pd.Timestamp]) -> pd.DataFrame:
    """`frame` with no totals in these periods. Their rows stay where they hold covariates."""
    is_short = frame["ds"].isin(periods)
    if frame.shape[1] > 3 or is_short.all():
        return frame.assign(y=frame["y"].mask(is_short))
    return frame[~is_short].reset_index(drop=True)


def is_no_amount(codes: np.ndarray) -> np.ndarray:
    """Which runs of nines may stand for missing values among sales, where 999.99 is a price and -99.99 a refund."""
    return (np.abs(codes) >= 99_999) | ((codes <= -999) & (codes % 1 == 0))
