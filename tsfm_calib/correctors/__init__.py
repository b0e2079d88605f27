"""The registry of correctors. Each is imported only when it is chosen."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from tsfm_calib.core.messages import InputError
from tsfm_calib.core.registry import Registry, require_installed, typed_options
from tsfm_calib.correctors.base import Corrector

Method = str | Corrector | type[Corrector]

GROUP = "tsfm_calib.correctors"
_BUILT_IN = {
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
METHODS = Registry("method", GROUP, {name: f"{GROUP}.{path}" for name, path in _BUILT_IN.items()})


def method_name(method: Method) -> str:
    """The name under which `method` is shown and saved."""
    if isinstance(method, str):
        return method
    kind = method if isinstance(method, type) else type(method)
    return METHODS.name_of(kind) or kind.__name__


def make_corrector(method: Method, option: Mapping[str, Any] | None = None) -> Corrector:
    """A corrector that has learned nothing, from a name, class or instance, with `option` applied."""
    chosen = METHODS.find(method) if isinstance(method, str) else method
    kind = chosen if isinstance(chosen, type) else type(chosen)
    if not issubclass(kind, Corrector):
        raise InputError(f"method is {method!r}: give a method's name, or a subclass of tsfm_calib.Corrector.")
    owner = f"The method {method_name(method)}"
    require_installed(kind, owner)
    values = typed_options(kind, option, owner)
    if isinstance(chosen, type):
        return chosen(**values)
    return dataclasses.replace(chosen, **values) if values else copy.deepcopy(chosen)
