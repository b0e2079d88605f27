"""What the forecasters that wrap other libraries' models share.

A model sees a series with its gaps filled by the value before, and with its dates if they have a frequency that pandas
knows. The user's object is never fitted: a copy is.
"""

import inspect
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import DECILES, DIGITS
from tsfm_calib.core.messages import InputError, abbreviate, note
from tsfm_calib.models.base import DatedWindow, Window
from tsfm_calib.models.naive import filled_forward

Forecast = tuple[np.ndarray, np.ndarray]  # the points (H,) and the quantiles (H, Q)

ARGUMENTS_AS_ATTRIBUTES = ("statsforecast", "darts")  # packages whose objects keep them so, and have no `get_params`


class FilledWindow(NamedTuple):
    """A window as the libraries take it: from its first known value on, and with no gaps."""

    y: pd.Series
    covariates: pd.DataFrame | None  # over the horizon too
    seed: int

    @classmethod
    def of(cls, window: Window) -> "FilledWindow":
        first = int(np.isfinite(window.history).argmax())
        y = pd.Series(filled_forward(window.history[first:]).copy(), name="y")
        times = _regular(window.times[first:]) if isinstance(window, DatedWindow) else None
        if times is not None:
            y.index = times[: len(y)]
        known = None
        if window.covariates is not None:
            known = pd.DataFrame(filled_forward(window.covariates[first:]).copy()).add_prefix("x")
            if times is not None:
                known.index = times[: len(known)]
        return cls(y, covariates=known, seed=window.seed % 2**32)


class LibraryModel:
    """A model that is fitted anew on each window. `levels` are the quantiles to ask of it, if it gives any."""

    batch = 1  # so that an interrupted backtest repeats no fit
    takes_covariates = False
    takes_times = False

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES) -> None:
        self.levels = tuple(sorted({round(level, DIGITS) for level in levels}))
        if not all(0 < level < 1 for level in self.levels):
            raise InputError(f"The option levels is {abbreviate(self.levels, 25)}: each must lie between 0 and 1.")
        self.model = model
        self.identity = _described(model)
        self._has_failed = False

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        points, quantiles = zip(*(self._attempt(window, horizon) for window in windows), strict=True)
        return np.array(points), np.array(quantiles).reshape(len(windows), horizon, len(self.levels))

    def _attempt(self, window: Window, horizon: int) -> Forecast:
        """NaN where the model raises an error, as many do on a short or a constant series."""
        try:
            return self._forecast(FilledWindow.of(window), horizon)
        except MemoryError:
            raise
        except Exception as error:
            if not self._has_failed:
                note(f"{type(self.model).__name__} failed, first on the series {window.series}: {error!r}")
            self._has_failed = True
            return np.full(horizon, np.nan), np.full((horizon, len(self.levels)), np.nan)

    def _forecast(self, history: FilledWindow, horizon: int) -> Forecast:
        raise NotImplementedError


def _regular(times: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """`times` with a frequency and no zone: on the local clock, or else in UTC."""
    clocks = [times.tz_localize(None), times.tz_convert(None)] if times.tz else [times]
    inferred = (pd.DatetimeIndex(clock.as_unit("ns"), freq="infer") for clock in clocks)
    return next((clock for clock in inferred if clock.freq is not None), None)


def _described(value: Any) -> str:
    """A model's class and settings, as text that neither fitting nor another run changes."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_described, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={_described(part)}" for key, part in value.items() if part is not None) + "}"
    if hasattr(value, "model_params"):
        settings = dict(value.model_params)
    elif hasattr(value, "get_params") and not isinstance(value, type):
        settings = value.get_params(deep=False)
    elif type(value).__module__.split(".")[0] in ARGUMENTS_AS_ATTRIBUTES:
        settings = {name: getattr(value, name, None) for name in inspect.signature(type(value)).parameters}
    else:
        return re.sub(r" at 0x[0-9a-f]+", "", " ".join(repr(value).split()))
    return f"{type(value).__name__}({_described(settings)[1:-1]})"
