"""The inputs, models and methods that `evaluate` is given, each under a name of its own."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tsfm_calib.correctors import METHODS, method_name
from tsfm_calib.io import Reading, read_series_or_logs
from tsfm_calib.messages import InputError
from tsfm_calib.models.loading import DEFAULT_MODEL, find_model, model_name

BASELINE = "native"
DEFAULT_METHODS = [name for name in METHODS.built_in if name != "voldy"]  # which needs torch, and trains for minutes


def named_inputs(data: Any) -> dict[str, Any]:
    return _named(data, lambda one: Path(one).name if isinstance(one, str | os.PathLike) else "log", _stem)


def named_models(model: Any) -> dict[str, Any]:
    if model is None:
        return {DEFAULT_MODEL: DEFAULT_MODEL}
    models = _named(model, model_name)
    for one in models.values():
        if isinstance(one, str):
            find_model(one)  # a wrong name is refused before any work
    return models


def named_methods(method: Any, option: Mapping[str, Any] | None) -> dict[str, tuple[Any, dict[str, Any]]]:
    """The baseline and then each method, with those of the options that it has."""
    methods = {BASELINE: BASELINE} | _named(DEFAULT_METHODS if method is None else method, method_name)
    if methods[BASELINE] != BASELINE:
        raise InputError(f"The name {BASELINE} stands for the model's own quantiles: give your method another.")
    options = {key.replace("-", "_"): value for key, value in (option or {}).items()}
    known = {name: _option_names(one) for name, one in methods.items()}
    for key in options.keys() - set().union(*known.values()):
        raise InputError(f"None of the methods has an option {key!r}. `tsfm-calib list` shows their options.")
    return {name: (one, {key: options[key] for key in known[name] & set(options)}) for name, one in methods.items()}


def checkpoints(checkpoint: Any, models: Mapping[str, Any]) -> Mapping[str, Any]:
    """The checkpoint of each model that is given one."""
    if checkpoint is None or isinstance(checkpoint, Mapping):
        for name in set(checkpoint or ()) - set(models):
            raise InputError(f"--checkpoint names {name}, which is not among the models: {', '.join(models)}.")
        return checkpoint or {}
    if len(models) > 1:
        raise InputError("With several models, say whose --checkpoint it is: write it as MODEL=PATH.")
    return dict.fromkeys(models, checkpoint)


def _named(given: Any, name_of: Callable[[Any], str], shorten: Callable[[str], str] = str) -> dict[str, Any]:
    """One thing, a list or a mapping, as a mapping. A name given twice counts once; other namesakes are numbered."""
    if isinstance(given, Mapping):
        named = {str(name): one for name, one in given.items()}
    else:
        named = {}
        for one in given if isinstance(given, list | tuple) else [given]:
            if not (isinstance(one, str) and any(isinstance(seen, str) and seen == one for seen in named.values())):
                name = shorten(name_of(one))
                named[name if name not in named else f"{name}-{len(named) + 1}"] = one
    if not named:
        raise InputError("An empty list leaves nothing to evaluate: name at least one input, model and method.")
    return named


def _stem(name: str) -> str:
    return "log" if name == "-" else Path(name.removesuffix(".gz")).stem


def _option_names(method: Any) -> set[str]:
    kind = METHODS.find(method) if isinstance(method, str) else method
    return {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()


def read_inputs(
    inputs: Mapping[str, Any], actuals: Any, covariates: Sequence[str], reading: Reading
) -> tuple[pd.DataFrame | None, dict[str, pd.DataFrame]]:
    """The series table, or else each model's log. A file may hold the forecasts of several models."""
    logs = {}
    for name, source in inputs.items():
        found = read_series_or_logs(source, covariates=covariates, actuals=actuals, **reading)
        if isinstance(found, pd.DataFrame):
            if len(inputs) > 1:
                raise InputError(f"{name} is a table of series. Give one such table, or forecast logs alone.")
            return found, {}
        for model, log in found.items():
            logs[name if len(found) == 1 else model if len(inputs) == 1 else f"{name}/{model}"] = log
    return None, logs
