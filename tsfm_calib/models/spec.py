"""A model as the user chose it: light enough to send to a worker, and loaded only when it is needed."""

import functools
import hashlib
import os
import types
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tsfm_calib import __version__
from tsfm_calib.limits import check_count
from tsfm_calib.models.base import Forecaster, Traits
from tsfm_calib.models.loading import DEFAULT_MODEL, find_model, load_model, model_name
from tsfm_calib.registry import option_keys

LONGEST_CONTEXT = 10**7
_LAST_LOADED: dict[str, Forecaster] = {}  # shared by the unpickled copies of one spec, so that a worker loads it once


@dataclass
class ModelSpec:
    """The arguments of `load_model`, checked at once. A pickled copy leaves the loaded model behind."""

    model: Any = DEFAULT_MODEL
    checkpoint: str | os.PathLike[str] | None = None
    context: int | None = None
    device: str = "auto"
    seed: int = 0
    option: Mapping[str, Any] | None = None
    _loaded: Forecaster | None = field(default=None, init=False, repr=False, compare=False)
    _key: str = field(default_factory=lambda: uuid.uuid4().hex, init=False, repr=False, compare=False)
    _is_copy: bool = field(default=False, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        check_count("--context", 1 if self.context is None else self.context, LONGEST_CONTEXT)
        check_count("--seed", self.seed, 2**32 - 1, least=0)
        if isinstance(self.model, str):
            find_model(self.model)  # a wrong name is refused before any file is read

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_loaded": None, "_is_copy": True}

    @property
    def forecaster(self) -> Forecaster:
        if self._loaded is None and self._key in _LAST_LOADED:
            self._loaded = _LAST_LOADED[self._key]
        if self._loaded is None:
            settings = {name: getattr(self, name) for name in ("checkpoint", "context", "device", "seed", "option")}
            self._loaded = load_model(self.model, **settings)
            if self._is_copy:
                _LAST_LOADED.clear()
                _LAST_LOADED[self._key] = self._loaded
        return self._loaded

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
    def name(self) -> str:
        return model_name(self.model)

    @property
    def label(self) -> str:
        """The model with the settings that shape its forecasts, as a saved state records it."""
        name = " ".join(repr(self.model).split()) if hasattr(self.model, "get_params") else self.name
        folder = self._folder()
        settings = {"checkpoint": folder.name if folder else self.checkpoint, "context": self.context}
        settings |= {key: value for key, value in option_keys(self.option).items() if key != "batch"}
        return " ".join([name, *(f"{key}={settings[key]}" for key in sorted(settings) if settings[key] is not None)])

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash that changes when the same windows might get other forecasts: code, weights or settings."""
        found = find_model(self.model) if isinstance(self.model, str) else self.model
        parts = [__version__, self.label, self.seed, _described(found), getattr(self.forecaster, "revision", None)]
        if folder := self._folder():
            files = sorted(path for path in folder.iterdir() if path.is_file())
            parts += [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def _folder(self) -> Path | None:
        path = Path(self.checkpoint).expanduser() if self.checkpoint else None
        return path.resolve() if path and path.is_dir() else None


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
