"""Stands in for `tsfm_calib.times` until that exists."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd


def to_ticks(times: Any) -> np.ndarray:
    return pd.DatetimeIndex(times).as_unit("us").asi8 if times.dtype.kind == "M" else times.to_numpy(np.int64)


class TimeCodec(NamedTuple):
    dated: bool
    zone: str | None

    def decode(self, ticks: np.ndarray) -> pd.Index:
        if not self.dated:
            return pd.Index(ticks)
        stamps = pd.DatetimeIndex(ticks.view("M8[us]"))
        return stamps.tz_localize("UTC").tz_convert(self.zone) if self.zone else stamps
