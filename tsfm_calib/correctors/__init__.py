"""The registry of correctors. Each is imported only when it is chosen."""

import copy
import dataclasses
import typing
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from tsfm_calib.correctors.base import Corrector
from tsfm_calib.messages import InputError
from tsfm_calib.options import converted

Method = str | Corrector | type[Corrector]

GROUP = "tsfm_calib.correctors"
BUILT_IN = {
    "auto": "auto:Auto",
    "native": "native:Native",
    "garch": "garch:Garch",
    "aci": "aci:Aci",
    "dualres": "dualres:DualRes",
    "backtest": "backtest:Backtest",
    "voldy": "voldy:VolDy",
    "cqr": "cqr:Cqr",
    "pid": "pid:Pid",
    "multiqt": "multiqt:MultiQt",
}


def method_names() -> list[str]:
    """The built-in methods, then those of other installed packages."""
    return list(BUILT_IN) + sorted(entry_points(group=GROUP).names - set(BUILT_IN))


def corrector_class(name: str) -> type[Corrector]:
    if name in BUILT_IN:
        return EntryPoint(name, f"{GROUP}.{BUILT_IN[name]}", GROUP).load()
    for entry in entry_points(group=GROUP, name=name):
        return entry.load()
    raise InputError(f"There is no method {name!r}. Choose one of: {', '.join(method_names())}.")


def method_name(method: Method) -> str:
    """The name under which `method` is shown and saved."""
    if isinstance(method, str):
        return method
    kind = method if isinstance(method, type) else type(method)
    home = f"{kind.__module__}:{kind.__qualname__}"
    return next((name for name, path in BUILT_IN.items() if home == f"{GROUP}.{path}"), kind.__name__)


def make_corrector(method: Method, option: Mapping[str, Any] | None = None) -> Corrector:
    """A corrector that has learned nothing, from a name, class or instance, with `option` applied."""
    chosen = corrector_class(method) if isinstance(method, str) else method
    kind = chosen if isinstance(chosen, type) else type(chosen)
    if not issubclass(kind, Corrector):
        raise InputError(f"method is {method!r}: give a method's name, or a subclass of tsfm_calib.Corrector.")
    known = [field.name for field in dataclasses.fields(kind)]
    values = {}
    for key, value in (option or {}).items():
        name = key.replace("-", "_")
        if name not in known:
            choices = f"Its options are: {', '.join(known)}." if known else "It takes none."
            raise InputError(f"Method {method_name(method)} has no option {key!r}. {choices}")
        values[name] = converted(name, value, typing.get_type_hints(kind)[name])
    if isinstance(chosen, type):
        return chosen(**values)
    return dataclasses.replace(chosen, **values) if values else copy.deepcopy(chosen)
