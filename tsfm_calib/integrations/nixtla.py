"""Nixtla: the models of statsforecast, and the frames of all its libraries, with columns such as `AutoETS-lo-80`.

Our forecast log is laid out as those frames are, so they need no reader of their own.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tsfm_calib.core.levels import DECILES, DIGITS
from tsfm_calib.core.messages import InputError, abbreviate
from tsfm_calib.integrations.wrapping import FilledWindow, Forecast, LibraryModel
from tsfm_calib.io.libraries import Library, Speller
from tsfm_calib.io.table import Table
from tsfm_calib.io.writing import nixtla_name
from tsfm_calib.models.base import is_instance


class StatsForecastModel(LibraryModel):
    """One of `statsforecast.models`, or a `StatsForecast` that holds one."""

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES) -> None:
        models = getattr(model, "models", [model])
        if len(models) > 1:
            raise InputError(f"This StatsForecast has the models {abbreviate(models)}. Give one, or a list of them.")
        super().__init__(models[0], levels)
        self.takes_covariates = bool(self.model.uses_exog)

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "statsforecast", "_TS", "_StatsForecast")

    def _forecast(self, history: FilledWindow, horizon: int) -> Forecast:
        known = {}
        if history.covariates is not None:
            covariates = history.covariates.to_numpy(copy=True)
            known = {"X": covariates[:-horizon], "X_future": covariates[-horizon:]}
        percents = sorted({_coverage(level) for level in self.levels if level != 0.5})
        try:
            answer = self.model.new().forecast(history.y.to_numpy(copy=True), horizon, level=percents or None, **known)
        except Exception as error:
            if not self.levels or "prediction_intervals" not in str(error):
                raise
            self.levels = ()  # as Croston's method, it has no intervals of its own
            return self._forecast(history, horizon)
        return np.asarray(answer["mean"]), np.array([answer[_key(level)] for level in self.levels]).T


class Nixtla(Library):
    name = "Nixtla"
    package = "statsforecast"
    wrappers = (StatsForecastModel,)
    names_models = True

    def wrote(self, table: Table, forecasts: Sequence[str]) -> bool:
        return any("-lo-" in column for column in forecasts)

    def speller(self, model: str, forecasts: Sequence[str]) -> Speller | None:
        has_bounds = any("-lo-" in column or "-hi-" in column for column in forecasts)
        is_named_point = bool(model) and not forecasts
        return partial(nixtla_name, model) if has_bounds or is_named_point else None


def _coverage(level: float) -> float:
    """Of the central interval that ends at `level`, in percent."""
    return round(abs(200 * level - 100), DIGITS)


def _key(level: float) -> str:
    """Where a model's answer holds the quantile at `level`."""
    if level == 0.5:
        return "mean"
    return f"{'lo' if level < 0.5 else 'hi'}-{_coverage(level)}"
