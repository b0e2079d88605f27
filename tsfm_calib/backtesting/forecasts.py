"""A model's forecasts as arrays, and the forecast log that is made of them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.levels import level_name, normal_scores
from tsfm_calib.core.messages import InputError, abbreviate, note
from tsfm_calib.core.tables import ForecastLog


class Forecasts(NamedTuple):
    """N forecasts of H steps at Q levels."""

    origins: np.ndarray  # (N, 2) the index of the series, and the position of the cutoff in it
    levels: tuple[float, ...]
    values: np.ndarray  # (N, H, 1 + Q) the point forecast, then the quantiles

    @classmethod
    def blank(cls, origins: np.ndarray, levels: tuple[float, ...], horizon: int) -> "Forecasts":
        """All NaN, and laid out so that each column of the log lies in one piece."""
        return cls(origins, levels, np.full((1 + len(levels), len(origins), horizon), np.nan).transpose(1, 2, 0))

    def finite(self) -> tuple["Forecasts", np.ndarray]:
        """Those that are finite throughout, and the series of each of the others."""
        sound = np.isfinite(self.values).all(axis=(1, 2))
        kept = self if sound.all() else Forecasts(self.origins[sound], self.levels, self.values[sound])
        return kept, self.origins[~sound, 0]

    def without_failures(self, panel: SeriesPanel) -> "Forecasts":
        """Those that are finite throughout. The others are counted in a note."""
        kept, failed = self.finite()
        tell_failures(panel, failed, total=len(self.origins))
        return kept

    def with_levels(self, asked: tuple[float, ...]) -> "Forecasts":
        """Add the levels asked for that lie between the model's own. No level beyond them is made up."""
        own = self.levels
        inside = [level for level in asked if level not in own and own and own[0] < level < own[-1]]
        if beyond := [level for level in asked if level not in own and level not in inside]:
            reach = f"levels from {own[0]:g} to {own[-1]:g}" if own else "a point forecast"
            note(
                f"The model gives only {reach}, so the log has no {abbreviate(beyond, 10)}. "
                "`calibrate` and `forecast` add them, from the model's errors."
            )
        if not inside:
            return self
        note(f"The levels {abbreviate(inside, 10)} are interpolated between the model's own.")
        levels = sorted([*own, *inside])
        weights = np.array([np.interp(normal_scores(levels), normal_scores(own), unit) for unit in np.eye(len(own))])
        values = np.concatenate([self.values[..., :1], self.values[..., 1:] @ weights], axis=2)
        return Forecasts(self.origins, tuple(levels), values)

    def to_log(
        self, panel: SeriesPanel, covariates: Sequence[str] = (), *, estimates: Mapping[str, Any] | None = None
    ) -> ForecastLog:
        """One row per origin and step, with the `covariates` at its target, and then any columns of `estimates`.

        The origins are ordered by series.
        """
        origins = self.origins
        count, horizon, _ = self.values.shape
        cutoff = np.empty(count, np.int64)
        ds = np.empty((count, horizon), np.int64)
        outcomes = {name: np.empty((count, horizon)) for name in ("y", *covariates)}
        for rows in np.split(np.arange(count), np.flatnonzero(np.diff(origins[:, 0])) + 1):
            series = panel.series[origins[rows[0], 0]]
            positions = origins[rows, 1]
            targets = positions[:, None] + np.arange(1, horizon + 1)
            cutoff[rows] = series.times[positions]
            ds[rows] = series.times[targets]
            outcomes["y"][rows] = np.pad(series.y, (0, horizon), constant_values=np.nan)[targets]
            for name in covariates:
                outcomes[name][rows] = series.covariates[name][targets]

        log = {
            "unique_id": panel.ids(np.repeat(origins[:, 0], horizon)),
            "cutoff": panel.codec.decode(np.repeat(cutoff, horizon)),
            "ds": panel.codec.decode(ds.ravel()),
            "y": outcomes.pop("y").ravel(),
        }
        names = ["point", *map(level_name, self.levels)]
        log |= {name: self.values[..., column].ravel() for column, name in enumerate(names)}
        log |= {name: panel.column(name, own.ravel()) for name, own in outcomes.items()}
        return ForecastLog(pd.DataFrame(log | dict(estimates or {}), copy=False))


def tell_failures(panel: SeriesPanel, failed: np.ndarray, *, total: int | None, subject: str = "The model") -> None:
    """`failed` holds the series of each forecast that was not finite. It is an error if those are the `total`."""
    if len(failed) == total:
        raise InputError("The model gave no finite forecast at all. Check its checkpoint, device and options.")
    if len(failed):
        names = panel.names(np.unique(failed))
        note(f"{subject} gave no finite forecast at {counted(len(failed), 'origin')} of {names}. They are left out.")
