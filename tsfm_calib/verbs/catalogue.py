"""What `tsfm-calib list` prints: the models and methods that there are."""

import inspect
import textwrap
from typing import Any

from tsfm_calib.core.formatting import aligned
from tsfm_calib.core.messages import InputError, Option, naming_flags
from tsfm_calib.core.registry import Registry, missing_install, options_of
from tsfm_calib.correctors import METHODS
from tsfm_calib.models import MODELS
from tsfm_calib.models.loading import DEFAULT_MODELS

WIDTH = 110
OWN_FLAGS = ("checkpoint", "context", "device", "seed")
PURPOSES = {
    "auto": "The default: corrects location, scale and shape online, across steps and series.",
    "native": "No correction: the model's own quantiles, ordered and bounded.",
    "garch": "A GARCH model of the standardized errors.",
    "aci": "Adaptive conformal inference around the point forecast.",
    "dualres": "A learned volatility model, with resampled normalized errors.",
    "backtest": "Quantiles of the past errors that are most like the case at hand.",
    "voldy": "A recurrent network that forecasts the size of the errors.",
    "cqr": "Conformalized quantile regression over a rolling window.",
    "pid": "Conformal PID control of each quantile.",
    "multiqt": "Tracks all quantiles at once, and keeps them in order.",
}


@naming_flags()
def catalogue() -> str:
    """A table of the models, one of the methods, their options, and how to install what is missing."""
    hints: dict[str, list[str]] = {}
    models = [("Model", "Installed", "Covariates", "Default weights", "Licence of the weights")]
    model_classes = _classes(MODELS, hints)
    method_classes = _classes(METHODS, hints)
    missing = {name for names in hints.values() for name in names}
    for name, kind in model_classes.items():
        licence = getattr(kind, "licence", None)
        weights = getattr(kind, "official", None) or ("in its package" if licence else "-")
        covariates = "yes" if getattr(kind, "takes_covariates", False) else "no"
        models.append((name, "no" if name in missing else "yes", covariates, weights, licence or "-"))
    methods = [("Method", "Installed", "What it does")]
    for name, kind in method_classes.items():
        methods.append((name, "no" if name in missing else "yes", PURPOSES.get(name) or _summary(kind)))
    parts = [
        aligned(models),
        f"With no {Option('model')}, a run takes the first of {' and '.join(DEFAULT_MODELS)} that can be loaded.",
        _options("models", "model_option", model_classes, OWN_FLAGS),
        aligned(methods),
        _options("methods", "option", method_classes),
        "\n".join(f"For {', '.join(names)}: {hint}" for hint, names in hints.items()),
    ]
    return "\n\n".join(filter(None, parts))


def _classes(registry: Registry, hints: dict[str, list[str]]) -> dict[str, Any]:
    """Each name's class, or None. The names that cannot be run are added to `hints`, under what would help."""
    classes = dict.fromkeys(registry.names())
    for name in classes:
        try:
            classes[name] = registry.find(name)
            hint = missing_install(classes[name])
        except InputError as error:  # another package's broken entry must not hide the rest
            hint = str(error)
        if hint:
            hints.setdefault(hint, []).append(name)
    return classes


def _options(noun: str, keyword: str, classes: dict[str, Any], hidden: tuple[str, ...] = ()) -> str:
    """The options of `classes`, which the user gives through `keyword`."""
    lines = [f"Options of the {noun}, with their defaults ({Option(keyword, {'KEY': 'VALUE'})}):"]
    width = max(map(len, classes)) + 4
    for name, kind in classes.items():
        options = options_of(kind) if isinstance(kind, type) else {}
        text = " ".join(f"{key}={_spelled(default)}" for key, default in options.items() if key not in hidden)
        lines += textwrap.wrap(text, WIDTH, initial_indent=f"  {name}".ljust(width), subsequent_indent=" " * width)
    return "\n".join(lines)


def _spelled(default: Any) -> str:
    """A default as the command line would give it."""
    if isinstance(default, tuple):
        return ",".join(map(str, default))
    return str(default).lower() if default is None or isinstance(default, bool) else str(default)


def _summary(kind: Any) -> str:
    return (inspect.getdoc(kind) or "").partition("\n")[0] if kind else ""
