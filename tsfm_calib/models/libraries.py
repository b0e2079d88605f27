"""Models of statsforecast, sktime and darts as forecasters. A library is imported only by whoever made its model.

A model sees a series with its gaps filled by the value before, and with its dates if they have a frequency that pandas
knows. The user's object is never fitted: a copy is.
"""

import inspect
import re
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import DECILES, DIGITS
from tsfm_calib.core.limits import MAX_PATHS, check_count
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.core.registry import option_keys
from tsfm_calib.models.base import DatedWindow, Window, is_instance
from tsfm_calib.models.naive import filled_forward
from tsfm_calib.models.regression import literal

Forecast = tuple[np.ndarray, np.ndarray]  # the points (H,) and the quantiles (H, Q)


OWN_OPTIONS = ("levels", "samples", "fitted")  # the others, given with a class, are its arguments


class FilledWindow(NamedTuple):
    """A window as the libraries take it: from its first known value on, and with no gaps."""

    y: pd.Series
    covariates: pd.DataFrame | None  # over the horizon too
    seed: int

    @classmethod
    def of(cls, window: Window) -> "FilledWindow":
        first = int(np.isfinite(window.history).argmax())
        y = pd.Series(filled_forward(window.history[first:]).copy(), name="y")
        known = None if window.covariates is None else pd.DataFrame(filled_forward(window.covariates[first:]).copy())
        if isinstance(window, DatedWindow) and (times := _regular(window.times[first:])) is not None:
            y.index = times[: len(y)]
            known = None if known is None else known.set_axis(times[: len(known)])
        return cls(y, None if known is None else known.add_prefix("x"), window.seed % 2**32)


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
        parts = [] if history.covariates is None else np.split(history.covariates.to_numpy(copy=True), [-horizon])
        known = dict(zip(("X", "X_future"), parts, strict=False))
        percents = {level: round(abs(200 * level - 100), DIGITS) for level in self.levels if level != 0.5}
        try:
            answer = self.model.new().forecast(
                history.y.to_numpy(copy=True), horizon, level=sorted({*percents.values()}) or None, **known
            )
        except Exception as error:
            if not self.levels or "prediction_intervals" not in str(error):
                raise
            self.levels = ()  # as Croston's method, it has no intervals of its own
            return self._forecast(history, horizon)
        keys = [f"{'lo' if one < 0.5 else 'hi'}-{percents[one]}" if one in percents else "mean" for one in self.levels]
        return np.asarray(answer["mean"]), np.array([answer[key] for key in keys]).T


class SktimeModel(LibraryModel):
    """A forecaster of sktime, or a pipeline of them."""

    takes_times = True

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES) -> None:
        super().__init__(model, levels if model.get_tag("capability:pred_int") else ())
        tags = model.get_tags()
        self.takes_covariates = bool(tags.get("capability:exogenous", not tags.get("ignores-exogeneous-X", False)))

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "sktime", "BaseForecaster")

    def _forecast(self, history: FilledWindow, horizon: int) -> Forecast:
        model, known = self.model.clone(), history.covariates
        index = _as_periods((history.y if known is None else known).index)
        y, known = history.y.set_axis(index[: len(history.y)]), None if known is None else known.set_axis(index)
        seeds = [name for name, value in model.get_params().items() if name.endswith("random_state") and value is None]
        model.set_params(**dict.fromkeys(seeds, history.seed))
        past, future = (None, None) if known is None else (known.iloc[:-horizon], known.iloc[-horizon:])
        model.fit(y, X=past, fh=list(range(1, horizon + 1)))
        quantiles = model.predict_quantiles(X=future, alpha=list(self.levels)) if self.levels else []
        return np.ravel(model.predict(X=future)), np.asarray(quantiles)


class DartsModel(LibraryModel):
    """A local model of darts. Its quantiles are those of `samples` paths."""

    takes_times = True

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES, samples: int = 500) -> None:
        check_count("The option samples", samples, MAX_PATHS, least=2)
        self._is_network = is_instance(model, "darts", "TorchForecastingModel")
        # A network claims to be probabilistic until it is fitted.
        draws = model.likelihood is not None if self._is_network else model.supports_probabilistic_prediction
        super().__init__(model, levels if draws else ())
        self.samples = samples
        self.takes_covariates = bool(model.supports_future_covariates)
        self.min_history = int(model.min_train_series_length)

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "darts", "ForecastingModel")

    def _forecast(self, history: FilledWindow, horizon: int) -> Forecast:
        known = {} if history.covariates is None else {"future_covariates": self._series(history.covariates)}
        model = self.model.untrained_model()
        model.fit(self._series(history.y.to_frame()), **known)
        return self._sampled(model, history.seed, horizon, **known)

    def _sampled(self, model: Any, seed: int, horizon: int, **inputs: Any) -> Forecast:
        if not self.levels:
            return model.predict(horizon, **inputs).values()[:, 0], np.empty(0)
        inputs |= {"random_state": seed} if "random_state" in inspect.signature(model.predict).parameters else {}
        samples = model.predict(horizon, num_samples=self.samples, **inputs).all_values()[:, 0]
        return np.median(samples, axis=1), np.quantile(samples, self.levels, axis=1).T

    def _series(self, values: pd.DataFrame) -> Any:
        from darts import TimeSeries

        kind = np.float32 if self._is_network else np.float64  # not every device has float64
        return TimeSeries.from_dataframe(values.astype(kind))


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
        if self._is_network:  # too slow to train at every split
            self.refit = 0
        self.takes_times = bool(model.add_encoders)  # else series of different frequencies can be fitted together
        if fitted:
            self.revision = uuid.uuid4().hex  # its settings say nothing of its weights, so no cache may be reused
            note("The darts model is used as it was fitted. Forecasts of times that it was trained on flatter it.")

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "darts", "GlobalForecastingModel") and getattr(model, "is_global_ensemble", True)

    def fit(self, windows: Sequence[Window], horizon: int) -> None:
        if self._keeps_fit:
            return
        settings = self.model.model_params
        unseeded = (self._is_network or "random_state" in settings) and settings.get("random_state") is None
        self._fitted = type(self.model)(**settings | ({"random_state": self._seed} if unseeded else {}))
        usable = [one for one in map(FilledWindow.of, windows) if len(one.y) >= self.min_history]
        if not usable:
            raise InputError(
                f"No series has the {self.min_history:,} values to fit the model on. Give fewer {Option('origins')}."
            )
        try:
            self._fitted.fit(**self._inputs(usable))
        except ValueError as error:
            raise InputError(f"{type(self.model).__name__} could not be fitted: {error}") from error

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        has_quantiles = self._own_levels is not None and horizon <= self._fitted.output_chunk_length
        if self.levels and not has_quantiles:  # one at a time, so that draws do not depend on the batch
            return super().predict(windows, horizon)
        inputs = self._inputs(list(map(FilledWindow.of, windows)))
        answers = self._fitted.predict(horizon, predict_likelihood_parameters=has_quantiles, **inputs)
        values = np.array([answer.values() for answer in answers], float)
        if not has_quantiles:
            return values[..., 0], values[..., :0]
        quantiles = values[..., np.argsort(np.array(self._own_levels))]
        return np.apply_along_axis(lambda row: np.interp(0.5, self.levels, row), -1, quantiles), quantiles

    def _forecast(self, history: FilledWindow, horizon: int) -> Forecast:
        inputs = {name: group[0] for name, group in self._inputs([history]).items()}
        return self._sampled(self._fitted, history.seed, horizon, **inputs)

    def _inputs(self, histories: Sequence[FilledWindow]) -> dict[str, list]:
        inputs = {"series": [self._series(one.y.to_frame()) for one in histories]}
        known = [self._series(one.covariates) for one in histories if one.covariates is not None]
        return inputs | ({"future_covariates": known} if known else {})


def built(model: Any, option: Mapping[str, Any] | None) -> tuple[Any, Mapping[str, Any] | None]:
    """A model class of these libraries as an object, and the options that are left. Anything else stays as it is."""
    if not isinstance(model, type) or model.__module__.split(".")[0] not in ("statsforecast", "sktime", "darts"):
        return model, option
    options = option_keys(option)
    try:
        made = model(**{key: literal(value) for key, value in options.items() if key not in OWN_OPTIONS})
    except (TypeError, ValueError, ImportError) as error:
        raise InputError(
            f"{model.__name__} could not be made ({error}). Its arguments go in {Option('model_option')}."
        ) from None
    return made, {key: value for key, value in options.items() if key in OWN_OPTIONS}


def _regular(times: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """`times` with a frequency and no zone: on the local clock, or else in UTC."""
    clocks = [times.tz_localize(None), times.tz_convert(None)] if times.tz else [times]
    inferred = (pd.DatetimeIndex(clock.as_unit("ns"), freq="infer") for clock in clocks)
    return next((clock for clock in inferred if clock.freq is not None), None)


def _as_periods(times: pd.Index) -> pd.Index:
    """Months, quarters and years as periods, since sktime fails on their first days."""
    if not isinstance(times, pd.DatetimeIndex) or (times[0] + times.freq - times[0]).days < 27:
        return times
    later = times[0] + times.freq
    period = {1: "M", 3: "Q", 12: "Y"}.get(12 * (later.year - times[0].year) + later.month - times[0].month)
    is_monthly = not isinstance(times.freq, pd.offsets.Tick | pd.offsets.Day | pd.offsets.Week)
    return times.to_period(period) if period and is_monthly else pd.RangeIndex(len(times))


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
    elif type(value).__module__.split(".")[0] in ("statsforecast", "darts"):
        settings = {name: getattr(value, name, None) for name in inspect.signature(type(value)).parameters}
    else:
        return re.sub(r" at 0x[0-9a-f]+", "", " ".join(repr(value).split()))
    return f"{type(value).__name__}({_described(settings)[1:-1]})"


WRAPPERS = (StatsForecastModel, SktimeModel, DartsGlobalModel, DartsModel)  # the first that wraps a model takes it
