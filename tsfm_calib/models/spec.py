"""A model as the user chose it: light enough to send to a worker, and loaded only when it is needed."""

import functools
import hashlib
import os
import types
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tsfm_calib import __version__
from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.core.registry import by_name, option_keys, options_of, require_installed
from tsfm_calib.models.base import Forecaster, Traits
from tsfm_calib.models.checkpoints import Checkpoint
from tsfm_calib.models.labels import FORMER_CONTEXT
from tsfm_calib.models.loading import (
    DEFAULT_MODELS,
    find_model,
    load_model,
    model_name,
    model_options,
    wrapper_of,
)
from tsfm_calib.runtime.device import free_memory

LONGEST_CONTEXT = 10**7
_LAST_LOADED: dict[str, Forecaster] = {}  # shared by the unpickled copies of one spec, so that a worker loads it once


@dataclass
class ModelSpec:
    """The arguments of `load_model`, checked at once. A pickled copy leaves the loaded model behind."""

    model: Any  # None until `defaults.settled` has chosen one
    checkpoint: str | os.PathLike[str] | None = None
    context: int | None = None
    device: str = "auto"
    seed: int = 0
    option: Mapping[str, Any] | None = None
    resident: bool = field(default=False, compare=False)  # it stays in memory from one run to the next
    _loaded: Forecaster | None = field(default=None, init=False, repr=False, compare=False)
    _key: str = field(default_factory=lambda: uuid.uuid4().hex, init=False, repr=False, compare=False)
    _is_copy: bool = field(default=False, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        check_count(Option("context").name, 1 if self.context is None else self.context, LONGEST_CONTEXT)
        check_count(Option("seed").name, self.seed, 2**32 - 1, least=0)
        if isinstance(self.model, str):
            find_model(self.model)  # a wrong name is refused before any file is read

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_loaded": None, "_is_copy": True}

    @property
    def forecaster(self) -> Forecaster:
        if self._loaded is None and self._key in _LAST_LOADED:
            self._loaded = _LAST_LOADED[self._key]
        if self._loaded is None:
            if self._is_copy and _LAST_LOADED:  # a worker holds one model at a time
                _LAST_LOADED.clear()
                free_memory()
            settings = {name: getattr(self, name) for name in ("checkpoint", "context", "device", "seed", "option")}
            self._loaded = load_model(self.model, **settings)
            if self._is_copy:
                _LAST_LOADED[self._key] = self._loaded
        return self._loaded

    def unload(self) -> None:
        """Free the model's memory. It is loaded again if it is needed. An object that the user holds stays as it is."""
        if self._loaded is not None and not self.resident:
            self._loaded = None
            _LAST_LOADED.pop(self._key, None)
            free_memory()

    def examined(self) -> "ModelSpec":
        """This spec, with all that takes a loaded model worked out. A driver asks a worker for it, and loads none."""
        _ = self.traits, self.trainable, self.fingerprint
        return self

    @functools.cached_property
    def traits(self) -> Traits:
        traits = Traits.of(self.forecaster)
        return traits._replace(context=min(filter(None, (self.context, traits.context)), default=None))

    @functools.cached_property
    def trainable(self) -> bool:
        return hasattr(self.forecaster, "fit")

    @property
    def declared(self) -> Traits:
        """The traits, as far as they are known without loading the model."""
        traits = Traits.of(wrapper_of(self._found) or self._found)
        return traits._replace(context=self.context or self.usual_context or traits.context)

    @property
    def usual_context(self) -> int | None:
        """A foundation model's default, which may change from one release to the next."""
        return getattr(wrapper_of(self._found) or self._found, "usual_context", None)

    @functools.cached_property
    def name(self) -> str:
        return model_name(self.model)

    @functools.cached_property
    def label(self) -> str:
        """The model with the settings that shape its forecasts."""
        name = " ".join(repr(self.model).split()) if hasattr(self.model, "get_params") else self.name
        if wrapper_of(self.model):
            name = getattr(self.forecaster, "identity", name)
        folder = self._folder()
        settings = {"checkpoint": folder.name if folder else self.checkpoint, "context": self.context}
        settings |= {key: value for key, value in option_keys(self.option).items() if key != "batch"}
        return " ".join([name, *(f"{key}={settings[key]}" for key in sorted(settings) if settings[key] is not None)])

    def stored_label(self, horizon: int) -> str:
        """As a state records the model: see `labels`. Even the first steps of some models depend on the horizon."""
        files = self._checkpoint
        implied: dict[str, object] = {"commit": files.commit, "digest": files.digest} if files else {}
        if self.context is None and self.usual_context != FORMER_CONTEXT:
            implied["context"] = self.usual_context
        words = (f"{key}={value}" for key, value in implied.items() if value)
        return " ".join([self.label, *words, f"horizon={horizon}"])

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash that changes when the same windows might get other forecasts: code, weights or settings."""
        found = self._found
        forecaster = self.forecaster
        if (files := self._checkpoint) and files.digest:  # wherever they lie
            model: list[object] = [replace(self, checkpoint=None).label, files.digest, files.other_files()]
        else:
            model = [self.label, getattr(forecaster, "revision", None), files and (files.folder, files.other_files())]
        parts = [__version__, self.seed, *model]
        parts.append((wrapper_of(found) and getattr(forecaster, "identity", None)) or _described(found))
        if isinstance(found, type):
            parts.append((self.traits.takes_covariates, _described(tuple(options_of(found).items()))))
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    @property
    def _found(self) -> Any:
        return find_model(self.model) if isinstance(self.model, str) else self.model

    @functools.cached_property
    def _checkpoint(self) -> Checkpoint | None:
        """The files of the weights. A class finds those of a hub id in its `locate`."""
        found = self._found
        if not isinstance(found, type) or "checkpoint" not in options_of(found):
            return None
        source = self.checkpoint or getattr(found, "official", None)
        if isinstance(source, str | os.PathLike) and hasattr(found, "locate"):
            require_installed(found, f"The model {self.name}")
            place, commit = found.locate(source)
            return Checkpoint.examine(Path(place), commit)
        return Checkpoint.examine(folder) if (folder := self._folder()) else None

    def _folder(self) -> Path | None:
        path = Path(self.checkpoint).expanduser() if self.checkpoint else None
        return path.resolve() if path and path.is_dir() else None


def model_specs(
    model: Any,
    checkpoint: Any = None,
    context: int | None = None,
    device: str = "auto",
    seed: int = 0,
    option: Mapping[str, Any] | None = None,
) -> dict[str, ModelSpec]:
    """One model, a list, or a mapping by name, as a spec for each name.

    `checkpoint` and `option` may be mappings from those names. Plain options go to every model that has them. No
    model is one spec with none, for `defaults.settled`.
    """
    if model is None:
        named = [key for given in (checkpoint, option) if isinstance(given, Mapping) for key in given]
        model = next((name for name in DEFAULT_MODELS if name in named), None)
    models = {"the default": None} if model is None else by_name(model, model_name, "model")
    if checkpoint is not None and not isinstance(checkpoint, Mapping):
        if len(models) > 1:
            raise InputError(f"With several models, say whose {Option('checkpoint')} it is: write it as MODEL=PATH.")
        checkpoint = dict.fromkeys(models, checkpoint)
    checkpoints = checkpoint or {}
    for name in checkpoints.keys() - models.keys():
        raise InputError(f"{Option('checkpoint')} names {name}, which is not among the models: {', '.join(models)}.")
    option_keys(option)  # refuses what is no mapping
    own = {name: value for name, value in (option or {}).items() if name in models and isinstance(value, Mapping)}
    shared = option_keys({key: value for key, value in (option or {}).items() if key not in own})
    known = {name: model_options(one) if shared and len(models) > 1 else set(shared) for name, one in models.items()}
    for key in shared.keys() - set().union(*known.values()):
        raise InputError(f"None of the models has an option {key!r}. `tsfm-calib list` shows their options.")
    specs = {}
    for name, one in models.items():
        options = {key: shared[key] for key in shared if key in known[name]} | option_keys(own.get(name))
        specs[name] = ModelSpec(one, checkpoints.get(name), context, device, seed, options or None)
    return specs


def _described(value: Any, depth: int = 4) -> Any:
    """The code and the plain settings of a function or object. Lists and dicts, where counters live, are left out."""
    if value is None or isinstance(value, str | bytes | int | float | np.generic):
        return value
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if depth == 0 or isinstance(value, list | dict | set | types.ModuleType):
        return None
    if isinstance(value, tuple):
        return [_described(part, depth - 1) for part in value]
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, _described(value.co_consts, depth)
    if isinstance(value, types.FunctionType):
        cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        used = tuple(value.__globals__.get(name) for name in value.__code__.co_names)
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).values())
        return [_described(part, depth) for part in (value.__code__, *defaults, cells, used)]
    if isinstance(value, types.MethodType):
        return _described((value.__func__, value.__self__), depth + 1)
    if isinstance(value, functools.partial):
        return _described((value.func, value.args, *sorted(value.keywords.items())), depth + 1)
    if isinstance(value, type):
        return value.__module__, value.__qualname__
    if hasattr(value, "get_params"):
        return type(value).__qualname__, [(key, _described(part, 2)) for key, part in value.get_params().items()]
    public = sorted(item for item in getattr(value, "__dict__", {}).items() if not item[0].startswith("_"))
    return _described(type(value)), [(key, _described(part, depth - 1)) for key, part in public]
