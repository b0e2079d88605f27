"""The inputs and methods that `evaluate` is given, each under a name, and the command that runs one of its entries."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.keywords import checked
from tsfm_calib.core.messages import InputError, Option, abbreviate, names_flags, note
from tsfm_calib.core.registry import by_name, option_keys, options_of
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.correctors import METHODS, method_name
from tsfm_calib.evaluation.scaled import known_history
from tsfm_calib.io import Reading, is_one_log, read_series_or_logs
from tsfm_calib.io.libraries import is_native
from tsfm_calib.models.spec import ModelSpec

BASELINE = "native"
DEFAULT_METHODS = [name for name in METHODS.built_in if name != "voldy"]  # which needs torch, and trains for minutes
# A command need not spell these.
DEFAULTS = {"effects": True, "feedback": "origin", "floor": True, "seed": 0, "device": "auto"}


class Candidate(NamedTuple):
    """A method, and those of the keywords `option`, `covariates` and `holidays` that it has a use for."""

    method: Any
    keywords: dict[str, Any]

    def options(self, shared: CalibrationOptions) -> CalibrationOptions:
        """The options that all methods share, with this one's own."""
        return replace(shared, method=self.method, **self.keywords)


def named_methods(method: Any, option: Mapping[str, Any] | None, exogenous: Mapping[str, Any]) -> dict[str, Candidate]:
    """The baseline, and then each method."""
    methods = {BASELINE: BASELINE} | by_name(DEFAULT_METHODS if method is None else method, method_name, "method")
    if methods[BASELINE] != BASELINE:
        raise InputError(f"The name {BASELINE} stands for the model's own quantiles: give your method another.")
    options = option_keys(option)
    candidates = {}
    for name, one in methods.items():
        kind = METHODS.find(one) if isinstance(one, str) else one if isinstance(one, type) else type(one)
        known = options_of(kind) if hasattr(kind, "uses_covariates") else {}  # what is no corrector fails in its turn
        own = {"option": {key: value for key, value in options.items() if key in known}}
        candidates[name] = Candidate(one, own | dict(exogenous if getattr(kind, "uses_covariates", False) else {}))
    for key in options.keys() - {key for one in candidates.values() for key in one.keywords["option"]}:
        raise InputError(f"None of the methods has an option {key!r}. `tsfm-calib list` shows their options.")
    return candidates


class Source(NamedTuple):
    """Where a ready log came from."""

    data: Any
    forecaster: str | None  # if it holds the forecasts of several models


@dataclass
class Inputs:
    """One table of series, or else each model's log."""

    given: dict[str, Any]
    series: SeriesTable | None = None
    logs: dict[str, ForecastLog] = field(default_factory=dict)
    sources: dict[str, Source] = field(default_factory=dict)
    actuals: SeriesTable | None = None  # of the logs

    @classmethod
    def read(cls, data: Any, actuals: Any, covariates: Sequence[str], reading: Reading) -> "Inputs":
        inputs = cls(by_name([data] if is_native(data) or is_one_log(data, reading) else data, _input_name, "input"))
        for name, source in inputs.given.items():
            found = read_series_or_logs(source, covariates=covariates, actuals=actuals, **reading)
            if isinstance(found, SeriesTable):
                if len(inputs.given) > 1:
                    raise InputError(
                        f"{name} is a table of series. Give one such table, or forecast logs alone. A task file lists "
                        "several data sets."
                    )
                return cls(inputs.given, found)
            for model, (log, matched) in found.items():
                if missing := [column for column in covariates if column not in log.frame]:
                    raise InputError(f"{name} has no column {abbreviate(missing)}, which {Option('covariates')} names.")
                key = name if len(found) == 1 else model if len(inputs.given) == 1 else f"{name}/{model}"
                inputs.logs[key] = log
                inputs.sources[key] = Source(source, model or None)
                inputs.actuals = inputs.actuals or matched
        if inputs.actuals and inputs.actuals.releases is not None:
            note("The methods learn from the newest values, which flatters them. `calibrate` uses those of the time.")
        return inputs

    def history(self, reading: Reading) -> SeriesPanel | None:
        """What ready logs and their actuals show of the series."""
        tables: list[SeriesTable | ForecastLog] = [self.actuals] if self.actuals else []
        return known_history([*tables, *self.logs.values()], checked(reading).get("frequency"))

    @property
    def first(self) -> Any:
        """The source whose kind of frame the results take."""
        return next(iter(self.given.values()))

    @property
    def files(self) -> str:
        return abbreviate(Path(one).name for one in self.given.values() if _is_file(one))


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and str(source) != "-"


def _input_name(source: Any) -> str:
    return Path(Path(source).name.removesuffix(".gz")).stem if _is_file(source) else "log"


@dataclass
class Recipe:
    """What it takes to run an entry of the leaderboard by itself."""

    inputs: Inputs
    models: Mapping[str, ModelSpec]
    methods: Mapping[str, Candidate]
    keywords: Mapping[str, Any]  # that all entries share

    def call(self, models: Sequence[str], method: str) -> str:
        """The command, or from Python the call, that applies `method` to one model or to a combination of them."""
        verb, (data, own) = ("forecast", self._forecast(models)) if self.models else ("calibrate", self._logs(models))
        corrector, extra = self.methods[method]
        keywords = {**own, "method": _or_name(corrector, method), **extra}
        # The shared `covariates` replace the method's, which hold the past ones too.
        keywords |= {key: value for key, value in self.keywords.items() if key not in own}
        keywords["actuals"] = None if keywords.get("actuals") is None else _or_name(keywords["actuals"], "actuals")
        keywords = {key: value for key, value in keywords.items() if _is_set(key, value)}
        if names_flags():
            flags = [word for key, value in keywords.items() for word in _flags(key, value)]
            out = "forecast.csv" if self.models else "calibrated.parquet"
            return shlex.join(["tsfm-calib", verb, *map(str, data), *flags, "--out", out])
        arguments = [_code(_one_or_all(data)), *(f"{key}={_code(value)}" for key, value in keywords.items())]
        return f"tsfm_calib.{verb}({', '.join(arguments)})"

    def _forecast(self, names: Sequence[str]) -> tuple[list[Any], dict[str, Any]]:
        specs = {name: self.models[name] for name in names}
        models = {name: _or_name(spec.model, name) for name, spec in specs.items()}
        checkpoints = {name: spec.checkpoint for name, spec in specs.items() if spec.checkpoint}
        own = {
            "model": _one_or_all(list(models.values())) if len(names) == 1 or _named_alike(specs) else models,
            "checkpoint": checkpoints if len(names) > 1 else specs[names[0]].checkpoint,
            "model_option": _model_option(specs),
        }
        return [_or_name(data, "data") for data in self.inputs.given.values()], own

    def _logs(self, names: Sequence[str]) -> tuple[list[Any], dict[str, Any]]:
        sources = [self.inputs.sources[name] for name in names]
        used = {name: data for name, data in self.inputs.given.items() if any(data is one.data for one in sources)}
        data = [_or_name(one, name if len(self.inputs.given) > 1 else "data") for name, one in used.items()]
        if len(used) == 1 and isinstance(files := sources[0].data, list) and all(map(_is_file, files)):  # of one log
            data = files
        return data, {"forecaster": _one_or_all(list(dict.fromkeys(filter(None, (one.forecaster for one in sources)))))}


class _Identifier(str):
    """The name that stands in a call for one of the user's objects."""


def _or_name(value: Any, name: str) -> Any:
    return value if isinstance(value, str | os.PathLike) else _Identifier(re.sub(r"\W|^(?=\d)", "_", name))


def _named_alike(specs: Mapping[str, ModelSpec]) -> bool:
    return all(name == spec.name for name, spec in specs.items())


def _model_option(specs: Mapping[str, ModelSpec]) -> dict[str, Any]:
    """By the models' names if they are several. The command gives each option to all that have it."""
    options = {name: dict(spec.option) for name, spec in specs.items() if spec.option}
    if len(specs) > 1 and not names_flags():
        return options
    return {key: value for own in options.values() for key, value in own.items()}


def _one_or_all(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values


def _is_set(key: str, value: Any) -> bool:
    if key in DEFAULTS:
        return bool(value != DEFAULTS[key])
    return value is not None and not (isinstance(value, dict | list | tuple) and not value)


def _flags(key: str, value: Any) -> list[str]:
    """The words of a command that give an option its value."""
    if isinstance(value, bool):
        return [str(Option(key, value))]
    if isinstance(value, Mapping):
        value = [f"{name}={one}" for name, one in value.items()]
    values = value if isinstance(value, list | tuple) else [value]
    texts = (str(one).removesuffix(".0") if isinstance(one, float) else str(one) for one in values)
    return [word for text in texts for word in (Option(key).name, text)]


def _code(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_code(one)}" for key, one in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_code, value))}]"
    if isinstance(value, _Identifier):
        return value
    plain = value.item() if getattr(value, "shape", None) == () else value
    return repr(plain if isinstance(plain, int | float | None) else str(plain))
