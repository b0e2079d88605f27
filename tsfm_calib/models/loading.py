"""From whatever the user calls a model to a `Forecaster`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from tsfm_calib.core.levels import DECILES, DIGITS
from tsfm_calib.core.messages import InputError, Option, abbreviate
from tsfm_calib.core.registry import Registry, integrations, option_keys, options_of, require_installed, typed_options
from tsfm_calib.models.base import Forecaster, Window
from tsfm_calib.models.regression import Regression, literal

DEFAULT_MODELS = "chronos-2", "fracast"  # the first that can be loaded
MODELS = Registry(
    "model",
    "tsfm_calib.models",
    {
        "seasonal-naive": "tsfm_calib.models.naive:SeasonalNaive",
        "linear": "tsfm_calib.models.regression:Linear",
        "voldy-vae": "tsfm_calib.models.voldy_vae:VolDyVae",
    },
)
WRAPPER_OPTIONS = ("levels", "samples", "fitted")  # the others, given with another library's class, are its arguments
FORMS = "Return (H,) points, (H, 9) deciles, a dict from level to (H,) values, or a pair (points, quantiles)."


def find_model(name: str) -> Any:
    """What a model's name, or a path such as `package.module:function`, stands for."""
    if ":" in name and all(part.isidentifier() for part in name.replace(":", ".", 1).split(".")):
        return MODELS.load(name, name)
    if name not in (names := MODELS.names()):
        hint = f" A hub id or a folder goes in {Option('checkpoint')}." if "/" in name else ""
        raise InputError(f"There is no model {name!r}. Choose one of: {', '.join(names)}; or module:name.{hint}")
    return MODELS.find(name)


def load_model(
    model: Any,
    *,
    checkpoint: Any = None,
    context: int | None = None,
    device: str = "auto",
    seed: int = 0,
    option: Mapping[str, Any] | None = None,
) -> Forecaster:
    """A forecaster from a name, a `Forecaster` or its class, another library's model, a regressor, or a function.

    A class is given those of `checkpoint`, `context`, `device` and `seed` that it takes, and `option`.
    """
    owner = f"The model {model_name(model)}"
    found = find_model(model) if isinstance(model, str) else model
    found, option = _built(found, option)
    wrapper = wrapper_of(found)
    if checkpoint is not None and not (isinstance(found, type) and "checkpoint" in options_of(found)):
        raise InputError(
            f"{owner} has no weights to load: leave out {Option('checkpoint')}, or choose another {Option('model')}."
        )
    if wrapper is None and _is_regressor(found):
        return Regression.around(found, seed, option_keys(option))
    if wrapper or (isinstance(found, type) and hasattr(found, "predict")):
        kind = wrapper or found
        wrapped = [found] if wrapper else []
        require_installed(kind, owner)
        shared = {"checkpoint": checkpoint, "context": context, "device": device, "seed": seed}
        taken = {key: value for key, value in shared.items() if key in options_of(kind) and value is not None}
        return kind(*wrapped, **taken | typed_options(kind, option, owner))
    if option:
        raise InputError(f"{owner} is ready-made, and takes no options: leave out {Option('model_option')}.")
    if isinstance(found, Forecaster):
        return found
    if callable(found):
        return Function(found)
    if isinstance(found, list | tuple | Mapping):
        raise InputError("One model is run here, not several. `forecast` and `evaluate` take a list of them.")
    raise InputError(
        f"The model is of type {type(model).__name__}: give a name, a function of (history, horizon), a regressor, a "
        "loaded Chronos, Moirai or TimesFM model, a model of statsforecast, sktime, darts or GluonTS, or a Forecaster."
    )


def wrapper_of(model: Any) -> Any:
    """The class that makes a forecaster of another library's object, or None.

    Such a class says `wraps(model)`, and takes the object as its first argument. Its attribute `identity` is a text
    that is the same in every run in which the object gives the same forecasts.
    """
    if isinstance(model, str | FunctionType | Forecaster):
        return None
    wrappers = (kind for library in integrations() for kind in library.wrappers)
    return next((kind for kind in wrappers if kind.wraps(model)), None) or _adapter_of(model)[1]


def model_name(model: Any) -> str:
    """The name under which `model` is shown and saved."""
    if isinstance(model, str):
        return model
    model = getattr(model, "func", model)  # a functools.partial
    return getattr(model, "__name__", None) or _adapter_of(model)[0] or type(model).__name__


def model_options(model: Any) -> set[str]:
    """The options that `load_model` takes for `model`."""
    found = find_model(model) if isinstance(model, str) else model
    kind = wrapper_of(found) or found
    if kind is found and _is_regressor(found):
        return {*options_of(Regression), *(options_of(found) if isinstance(found, type) else found.get_params())}
    return set(options_of(kind)) if isinstance(kind, type) else set()


def _built(model: Any, option: Mapping[str, Any] | None) -> tuple[Any, Mapping[str, Any] | None]:
    """Another library's class of models as an object, and the options that are left. Anything else stays as it is."""
    packages = [library.package for library in integrations()]
    if not isinstance(model, type) or model.__module__.split(".")[0] not in packages:
        return model, option
    options = option_keys(option)
    try:
        made = model(**{key: literal(value) for key, value in options.items() if key not in WRAPPER_OPTIONS})
    except (TypeError, ValueError, ImportError) as error:
        raise InputError(
            f"{model.__name__} could not be made ({error}). Its arguments go in {Option('model_option')}."
        ) from None
    return made, {key: value for key, value in options.items() if key in WRAPPER_OPTIONS}


def _adapter_of(model: Any) -> tuple[str | None, Any]:
    """The name and class of the registered adapter whose vendor's loaded model this is."""
    for name in MODELS.names():
        with suppress(InputError):  # another package's broken entry
            if name not in MODELS.built_in and hasattr(kind := MODELS.find(name), "wraps") and kind.wraps(model):
                return name, kind
    return None, None


def _is_regressor(model: Any) -> bool:
    return hasattr(model, "get_params") and hasattr(model, "fit") and not hasattr(model, "levels")


class Function:
    """Calls `function(history, horizon)` for each window, with `covariates=` too if it has that parameter.

    The columns of an array of quantiles are at `function.levels`, or else at the deciles.
    """

    batch = 1  # so that an interrupted backtest repeats no call

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.levels: tuple[float, ...] = ()  # known once the function has answered
        self.takes_covariates = False
        with suppress(ValueError):  # a compiled function may have no signature
            self.takes_covariates = "covariates" in inspect.signature(function).parameters

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        points, quantiles = zip(*(self._ask(window, horizon) for window in windows), strict=True)
        return np.array(points), np.array(quantiles)

    def _ask(self, window: Window, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        extra = {"covariates": None if window.covariates is None else window.covariates.copy()}
        answer = self.function(window.history.copy(), horizon, **(extra if self.takes_covariates else {}))
        try:
            point, columns = self._unpacked(answer)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"The model returned a {type(answer).__name__} that is no forecast. {FORMS}") from error
        self.levels = tuple(sorted(columns))
        if not all(0 < level < 1 for level in self.levels):
            raise InputError(
                f"The model returned the levels {abbreviate(self.levels, 25)}: each must lie between 0 and 1."
            )
        if point is None and not columns:
            raise InputError(f"The model returned nothing. {FORMS}")
        for values in [*columns.values(), *([] if point is None else [point])]:
            if np.shape(values) != (horizon,):
                raise InputError(f"The model returned shape {np.shape(values)} for a horizon H = {horizon}. {FORMS}")
        quantiles = np.array([columns[level] for level in self.levels]).reshape(-1, horizon).T
        if point is None:
            point = np.array([np.interp(0.5, self.levels, step) for step in quantiles])
        return point, quantiles

    def _unpacked(self, answer: Any) -> tuple[np.ndarray | None, dict[float, np.ndarray]]:
        """The point forecast if there is one, and the quantiles by level."""
        if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) == 1:
            return np.asarray(answer[0], float), self._unpacked(answer[1])[1]
        if isinstance(answer, dict) or hasattr(answer, "columns"):
            named = {key: np.asarray(answer[key], float) for key in getattr(answer, "columns", answer)}
            point = named.pop("point", None)
            return point, {round(float(level), DIGITS): values for level, values in named.items()}
        values = np.asarray(answer, float)
        if values.ndim != 2:
            return values, {}
        levels = [round(float(level), DIGITS) for level in getattr(self.function, "levels", DECILES)]
        if values.shape[1] != len(levels):
            raise InputError(
                f"The model returned {values.shape[1]} columns for {len(levels)} levels ({abbreviate(levels, 25)}). "
                "Drop any that is no quantile, such as TimesFM's first, or return a dict from level to values."
            )
        return None, dict(zip(levels, values.T, strict=True))
