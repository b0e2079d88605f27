"""Models of statsforecast, sktime and darts as forecasters. A library is imported only by whoever made its model.

A model sees a series by position, with no dates, and with gaps filled by the value before. The user's object is never
fitted: a copy is.
"""

import inspect
import re
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.levels import DECILES, DIGITS
from tsfm_calib.limits import MAX_PATHS, check_count
from tsfm_calib.messages import InputError, abbreviate, note
from tsfm_calib.models.base import Window, is_instance
from tsfm_calib.models.naive import filled_forward

Forecast = tuple[np.ndarray, np.ndarray]  # the points (H,) and the quantiles (H, Q)


class LibraryModel:
    """A model that is fitted anew on each window. `levels` are the quantiles to ask of it, if it gives any."""

    batch = 1  # so that an interrupted backtest repeats no fit
    takes_covariates = False

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES) -> None:
        self.levels = tuple(sorted({round(level, DIGITS) for level in levels}))
        if not all(0 < level < 1 for level in self.levels):
            raise InputError(f"The option levels is {abbreviate(self.levels, 25)}: each must lie between 0 and 1.")
        self.model = model
        self.identity = _described(model)

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        points, quantiles = zip(*(self._forecast(_without_gaps(window), horizon) for window in windows), strict=True)
        return np.array(points), np.array(quantiles).reshape(len(windows), horizon, len(self.levels))

    def _forecast(self, window: Window, horizon: int) -> Forecast:
        raise NotImplementedError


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

    def _forecast(self, window: Window, horizon: int) -> Forecast:
        known = {} if window.covariates is None else {"X": window.covariates[:-horizon]}
        known |= {} if window.covariates is None else {"X_future": window.covariates[-horizon:]}
        percents = {level: round(abs(200 * level - 100), DIGITS) for level in self.levels if level != 0.5}
        try:
            answer = self.model.new().forecast(
                window.history, horizon, level=sorted({*percents.values()}) or None, **known
            )
        except Exception as error:
            if not self.levels or "prediction_intervals" not in str(error):
                raise
            self.levels = ()  # as Croston's method, it has no intervals of its own
            return self._forecast(window, horizon)
        keys = [f"{'lo' if one < 0.5 else 'hi'}-{percents[one]}" if one in percents else "mean" for one in self.levels]
        return np.asarray(answer["mean"]), np.array([answer[key] for key in keys]).T


class SktimeModel(LibraryModel):
    """A forecaster of sktime, or a pipeline of them."""

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES) -> None:
        super().__init__(model, levels if model.get_tag("capability:pred_int") else ())
        tags = model.get_tags()
        self.takes_covariates = bool(tags.get("capability:exogenous", not tags.get("ignores-exogeneous-X", False)))

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "sktime", "BaseForecaster")

    def _forecast(self, window: Window, horizon: int) -> Forecast:
        model = self.model.clone()
        seeds = [name for name, value in model.get_params().items() if name.endswith("random_state") and value is None]
        model.set_params(**dict.fromkeys(seeds, window.seed % 2**32))
        known = None if window.covariates is None else pd.DataFrame(window.covariates).add_prefix("x")
        past, future = (None, None) if known is None else (known[:-horizon], known[-horizon:])
        model.fit(pd.Series(window.history, name="y"), X=past, fh=list(range(1, horizon + 1)))
        quantiles = model.predict_quantiles(X=future, alpha=list(self.levels)) if self.levels else []
        return np.ravel(model.predict(X=future)), np.asarray(quantiles)


class DartsModel(LibraryModel):
    """A local model of darts. Its quantiles are those of `samples` paths."""

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES, samples: int = 500) -> None:
        check_count("The option samples", samples, MAX_PATHS, least=2)
        super().__init__(model, levels if model.supports_probabilistic_prediction else ())
        self.samples = samples
        self.takes_covariates = bool(model.supports_future_covariates)
        self.min_history = int(model.min_train_series_length)

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "darts", "ForecastingModel")

    def _forecast(self, window: Window, horizon: int) -> Forecast:
        known = {} if window.covariates is None else {"future_covariates": self._series(window.covariates)}
        model = self.model.untrained_model()
        model.fit(self._series(window.history), **known)
        return self._sampled(model, window, horizon, **known)

    def _sampled(self, model: Any, window: Window, horizon: int, **inputs: Any) -> Forecast:
        if not self.levels:
            return model.predict(horizon, **inputs).values()[:, 0], np.empty(0)
        seed = {"random_state": window.seed % 2**32} if _takes(model.predict, "random_state") else {}
        samples = model.predict(horizon, num_samples=self.samples, **inputs, **seed).all_values()[:, 0]
        return np.median(samples, axis=1), np.quantile(samples, self.levels, axis=1).T

    def _series(self, values: np.ndarray) -> Any:
        from darts import TimeSeries

        is_network = is_instance(self.model, "darts", "TorchForecastingModel")  # not every device has float64
        return TimeSeries.from_values(values.astype(np.float32 if is_network else np.float64))


class DartsGlobalModel(DartsModel):
    """A global model of darts, such as a regression, a network or a foundation model: fitted on all series at once.

    With `fitted`, the model is used as the user fitted it.
    """

    batch = 64

    def __init__(
        self, model: Any, levels: tuple[float, ...] = DECILES, samples: int = 500, fitted: bool = False, seed: int = 0
    ) -> None:
        super().__init__(model, levels, samples)
        self._fitted, self._keeps_fit, self._seed = model, fitted, seed
        self._own_levels = getattr(getattr(model, "likelihood", None), "quantiles", None)
        if self._own_levels is not None:
            self.levels = tuple(sorted(round(float(level), DIGITS) for level in self._own_levels))
        if is_instance(model, "darts", "TorchForecastingModel"):  # too slow to train at every split
            self.refit = 0
        if fitted:
            self.revision = uuid.uuid4().hex  # its settings say nothing of its weights, so no cache may be reused
            note("The darts model is used as it was fitted. Forecasts of times that it was trained on flatter it.")

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "darts", "GlobalForecastingModel")

    def fit(self, windows: Sequence[Window], horizon: int) -> None:
        if self._keeps_fit:
            return
        settings = self.model.model_params
        unseeded = "random_state" in settings and settings["random_state"] is None
        self._fitted = type(self.model)(**settings | ({"random_state": self._seed} if unseeded else {}))
        usable = [one for one in map(_without_gaps, windows) if len(one.history) >= self.min_history]
        self._fitted.fit(**self._inputs(usable))

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        has_quantiles = self._own_levels is not None and horizon <= self._fitted.output_chunk_length
        if self.levels and not has_quantiles:  # one at a time, so that draws do not depend on the batch
            return super().predict(windows, horizon)
        inputs = self._inputs(list(map(_without_gaps, windows)))
        answers = self._fitted.predict(horizon, predict_likelihood_parameters=has_quantiles, **inputs)
        values = np.array([answer.values() for answer in answers], float)
        if not has_quantiles:
            return values[..., 0], values[..., :0]
        quantiles = values[..., np.argsort(np.array(self._own_levels))]
        return np.apply_along_axis(lambda row: np.interp(0.5, self.levels, row), -1, quantiles), quantiles

    def _forecast(self, window: Window, horizon: int) -> Forecast:
        inputs = {name: group[0] for name, group in self._inputs([window]).items()}
        return self._sampled(self._fitted, window, horizon, **inputs)

    def _inputs(self, windows: Sequence[Window]) -> dict[str, list]:
        inputs = {"series": [self._series(window.history) for window in windows]}
        known = [self._series(window.covariates) for window in windows if window.covariates is not None]
        return inputs | ({"future_covariates": known} if known else {})


def _without_gaps(window: Window) -> Window:
    """From the first known value on."""
    first = int(np.isfinite(window.history).argmax())
    known = None if window.covariates is None else filled_forward(window.covariates[first:]).copy()
    return window._replace(history=filled_forward(window.history[first:]).copy(), covariates=known)


def _takes(function: Any, name: str) -> bool:
    return name in inspect.signature(function).parameters


def _described(value: Any) -> str:
    """A model's class and settings, as text that neither fitting nor another run changes."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_described, value))}]"
    if isinstance(value, dict):
        return ", ".join(f"{key}={_described(part)}" for key, part in value.items() if part is not None)
    if hasattr(value, "model_params"):
        settings = dict(value.model_params)
    elif hasattr(value, "get_params") and not isinstance(value, type):
        settings = value.get_params(deep=False)
    elif type(value).__module__.split(".")[0] in ("statsforecast", "darts"):
        settings = {name: getattr(value, name, None) for name in inspect.signature(type(value)).parameters}
    else:
        return re.sub(r" at 0x[0-9a-f]+", "", " ".join(repr(value).split()))
    return f"{type(value).__name__}({_described(settings)})"


WRAPPERS = (StatsForecastModel, SktimeModel, DartsGlobalModel, DartsModel)  # the first that wraps a model takes it
