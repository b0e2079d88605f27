"""Times as integers, which is how the engine, the audit and the calendars work on them.

A tick is a microsecond since 1970 in UTC if the times are time stamps, and the time itself if they are integers.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self

import numpy as np
import pandas as pd

DAY = 86_400_000_000  # in microseconds
NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}


def to_ticks(times: Any, unit: str = "us") -> np.ndarray:
    """(N,) int64 from a column, index or array of times. It may share their memory."""
    if times.dtype.kind != "M":
        return np.asarray(times, np.int64)
    stamps = pd.DatetimeIndex(times)
    own = NANOSECONDS[stamps.unit]
    wanted = NANOSECONDS[unit]
    if own == wanted:
        return stamps.asi8
    return stamps.asi8 * (own // wanted) if own > wanted else stamps.asi8 // (wanted // own)


class TimeKind(StrEnum):
    """Times can be compared only with those of their own kind. Each kind's value is how a message names it."""

    INTEGER = "integers"
    LOCAL = "time stamps without a time zone"
    ZONED = "time stamps with a time zone"

    @staticmethod
    def of(times: Any) -> "TimeKind":
        """The kind of a column of times, or of its dtype."""
        return TimeCodec.of(times).kind

    @property
    def dated(self) -> bool:
        return self is not TimeKind.INTEGER


@dataclass(frozen=True)
class TimeCodec:
    """Converts between one kind of times and ticks."""

    dated: bool
    zone: Any = None  # a name or a tzinfo
    unit: str = "us"  # of the ticks
    dtype: Any = None  # of decoded time stamps; by default they are in `unit`

    @classmethod
    def of(cls, times: Any, exact: bool = False) -> Self:
        """The codec of a column of times, or of its dtype.

        An `exact` codec gives the column back as it was: with its dtype, and with its nanoseconds if it has any. Only
        then are ticks nanoseconds, as those overflow between dates 292 years apart.
        """
        dtype = getattr(times, "dtype", times)
        if dtype.kind != "M":
            return cls(dated=False)
        if not exact:
            return cls(dated=True, zone=getattr(dtype, "tz", None))
        stamps = pd.DatetimeIndex(times)
        fine = stamps.unit == "ns" and (stamps.asi8 % 1000).any()
        return cls(dated=True, zone=stamps.tz, unit="ns" if fine else "us", dtype=stamps.dtype)

    @property
    def kind(self) -> TimeKind:
        if not self.dated:
            return TimeKind.INTEGER
        return TimeKind.LOCAL if self.zone is None else TimeKind.ZONED

    @property
    def day(self) -> int | None:
        """The ticks in a day, or None for integer times."""
        return DAY * 1000 // NANOSECONDS[self.unit] if self.dated else None

    def encode(self, times: Any) -> np.ndarray:
        return to_ticks(times, self.unit)

    def decode(self, ticks: Any) -> pd.Index:
        ticks = np.asarray(ticks, np.int64)
        if not self.dated:
            return pd.Index(ticks)
        stamps = self._stamps(ticks)
        if self.zone is not None:
            stamps = stamps.tz_localize("UTC").tz_convert(self.zone)
        return stamps if self.dtype is None else stamps.astype(self.dtype)

    def in_microseconds(self, ticks: np.ndarray) -> np.ndarray:
        """This codec's `ticks` as `to_ticks` gives them."""
        return ticks // 1000 if self.unit == "ns" else ticks

    def to_local(self, ticks: np.ndarray) -> np.ndarray:
        """What the zone's clocks show at `ticks`, counted as if it were UTC."""
        return ticks if self.zone is None else self.encode(self.decode(ticks).tz_localize(None))

    def from_local(self, ticks: np.ndarray) -> np.ndarray:
        """The inverse of `to_local`. A time that comes twice is the first, and one that is skipped moves forward."""
        summer = np.ones(len(ticks), bool)
        return self.encode(self._stamps(ticks).tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward"))

    def _stamps(self, ticks: np.ndarray) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(ticks.view(f"M8[{self.unit}]"))
