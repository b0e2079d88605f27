"""From whatever the user calls a model to a `Forecaster`."""

from collections.abc import Mapping
from typing import Any

from tsfm_calib.messages import InputError
from tsfm_calib.models.base import Forecaster
from tsfm_calib.models.function import Function
from tsfm_calib.models.regression import Regression
from tsfm_calib.registry import Registry, option_keys, options_of, require_installed, typed_options

DEFAULT_MODEL = "fracast"
MODELS = Registry(
    "model",
    "tsfm_calib.models",
    {
        "seasonal-naive": "tsfm_calib.models.naive:SeasonalNaive",
        "linear": "tsfm_calib.models.regression:Linear",
        "voldy-vae": "tsfm_calib.models.voldy_vae:VolDyVae",
    },
)


def find_model(name: str) -> Any:
    """What a model's name, or a path such as `package.module:function`, stands for."""
    if ":" in name and all(part.isidentifier() for part in name.replace(":", ".", 1).split(".")):
        return MODELS.load(name, name)
    if name not in (names := MODELS.names()):
        hint = " A hub id or a folder goes in --checkpoint." if "/" in name else ""
        raise InputError(f"There is no model {name!r}. Choose one of: {', '.join(names)}; or module:name.{hint}")
    return MODELS.find(name)


def load_model(
    model: Any = DEFAULT_MODEL,
    *,
    checkpoint: Any = None,
    context: int | None = None,
    device: str = "auto",
    seed: int = 0,
    option: Mapping[str, Any] | None = None,
) -> Forecaster:
    """A forecaster from a name, a `Forecaster` or its class, a scikit-learn regressor, or a function.

    A class is given those of `checkpoint`, `context`, `device` and `seed` that it takes, and `option`.
    """
    owner = f"The model {model_name(model)}"
    found = find_model(model) if isinstance(model, str) else model
    if checkpoint is not None and not (isinstance(found, type) and "checkpoint" in options_of(found)):
        raise InputError(f"{owner} has no weights to load: leave out --checkpoint, or choose another --model.")
    if hasattr(found, "get_params") and hasattr(found, "fit") and not hasattr(found, "levels"):
        return Regression.around(found, seed, option_keys(option))
    if isinstance(found, type) and hasattr(found, "predict"):
        require_installed(found, owner)
        shared = {"checkpoint": checkpoint, "context": context, "device": device, "seed": seed}
        taken = {key: value for key, value in shared.items() if key in options_of(found) and value is not None}
        return found(**taken | typed_options(found, option, owner))
    if option:
        raise InputError(f"{owner} is ready-made, and takes no options: leave out --model-option.")
    if isinstance(found, Forecaster):
        return found
    if callable(found):
        return Function(found)
    raise InputError(f"model is {model!r}: give a name, a function of (history, horizon), a regressor or a Forecaster.")


def model_name(model: Any) -> str:
    """The name under which `model` is shown and saved."""
    if isinstance(model, str):
        return model
    model = getattr(model, "func", model)  # a functools.partial
    return getattr(model, "__name__", type(model).__name__)
