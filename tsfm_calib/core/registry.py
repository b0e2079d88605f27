"""Models and methods by name: finding their classes, checking their options, and saying what they need installed."""

import dataclasses
import functools
import inspect
import shlex
import types
import typing
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.metadata import EntryPoint, EntryPoints, PackageNotFoundError, entry_points, requires
from importlib.util import find_spec
from typing import Any

from tsfm_calib.core.messages import InputError


@dataclasses.dataclass(frozen=True)
class Registry:
    """The built-in classes of one kind, and those that installed packages register. Each is imported when chosen."""

    noun: str  # "model" or "method"
    group: str  # of entry points
    built_in: Mapping[str, str]  # from name to "module:Class"

    def names(self) -> list[str]:
        """The built-in names, then the registered ones."""
        return [*self.built_in, *sorted(_registered(self.group).names - set(self.built_in))]

    def find(self, name: str) -> Any:
        """The class called `name`."""
        if name in self.built_in:
            return self.load(name, self.built_in[name])
        for entry in _registered(self.group).select(name=name):
            return self.load(name, entry.value)
        raise InputError(f"There is no {self.noun} {name!r}. Choose one of: {', '.join(self.names())}.")

    def load(self, name: str, path: str) -> Any:
        """What the `path` "module:name" stands for."""
        try:
            return EntryPoint(name, path, self.group).load()
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"Cannot import the {self.noun} {name}: {error}. Install it, or set PYTHONPATH."
            ) from error

    def name_of(self, kind: type) -> str | None:
        """The name of a built-in class."""
        path = f"{kind.__module__}:{kind.__qualname__}"
        return next((name for name, own in self.built_in.items() if own == path), None)


@functools.cache
def _registered(group: str) -> EntryPoints:
    """Read once, as that takes the metadata of every installed package."""
    return entry_points(group=group)


@functools.cache
def integrations() -> tuple[Any, ...]:
    """The other forecasting libraries. They are plug-ins of `io` and `models`, which therefore cannot import them."""
    return import_module("tsfm_calib.integrations").LIBRARIES


def by_name(given: Any, name_of: Callable[[Any], str], noun: str) -> dict[str, Any]:
    """One thing, a list or a mapping, as a mapping. A text given twice counts once; other namesakes are numbered."""
    named = {}
    if isinstance(given, Mapping):
        named = {str(name): one for name, one in given.items()}
    else:
        for one in given if isinstance(given, list | tuple) else [given]:
            if not (isinstance(one, str) and any(isinstance(seen, str) and seen == one for seen in named.values())):
                name = name_of(one)
                while name in named:
                    name = f"{name}-{len(named) + 1}"
                named[name] = one
    if not named:
        raise InputError(f"An empty {type(given).__name__} names no {noun}: give at least one.")
    return named


def options_of(kind: type) -> dict[str, Any]:
    """The parameters of a class's constructor, with their defaults."""
    return {name: parameter.default for name, parameter in inspect.signature(kind).parameters.items()}


def option_keys(option: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options under their names in Python: the command line may spell `max_lag` as `max-lag`."""
    if option and not isinstance(option, Mapping):
        raise InputError(f'Options are given as a mapping, such as {{"window": 100}}, not as {option!r}.')
    return {key.replace("-", "_"): value for key, value in (option or {}).items()}


def typed_options(kind: Any, option: Mapping[str, Any] | None, owner: str) -> dict[str, Any]:
    """Keywords for the class `kind`, each of the type that it declares. `owner` is as in "The method aci"."""
    options = option_keys(option)
    known = options_of(kind)
    if unknown := [key for key in options if key not in known]:
        choices = f"Its options are: {', '.join(known)}." if known else "It takes none."
        raise InputError(f"{owner} has no option {unknown[0]!r}. {choices}")
    if not options:
        return {}
    hints = typing.get_type_hints(kind if dataclasses.is_dataclass(kind) else kind.__init__)
    return {key: _converted(key, value, hints.get(key, Any)) for key, value in options.items()}


def _converted(name: str, value: Any, hint: Any) -> Any:
    """An option's value, which is text if it came from the command line, as the type `hint`."""
    origin = typing.get_origin(hint)
    parts = typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        if type(None) in parts and str(value).lower() == "none":
            return None
        return _converted(name, value, parts[0]) if Any not in parts else value
    if origin is tuple:
        items = [item.strip() for item in value.split(",") if item.strip()] if isinstance(value, str) else value
        return tuple(_converted(name, item, parts[0]) for item in (items if hasattr(items, "__iter__") else [items]))
    if origin is typing.Literal or hint is bool:
        choices = {str(choice).lower(): choice for choice in parts or (True, False)}
        if str(value).lower() not in choices:
            raise InputError(f"Option {name} is {value!r}: choose one of {', '.join(choices)}.")
        return choices[str(value).lower()]
    if hint in (int, float):
        try:
            return hint(str(value))
        except ValueError:
            raise InputError(f"Option {name} is {value!r}: give a {'whole ' * (hint is int)}number.") from None
    return value


def require_installed(kind: Any, owner: str) -> None:
    """Refuse a class whose `library` is missing, with the command that installs it."""
    if command := missing_install(kind):
        what = f"the extra tsfm-calib[{extra}]" if (extra := getattr(kind, "extra", None)) else "a library"
        raise InputError(f"{owner} needs {what}, which is not installed. Run: {command}")


def missing_install(kind: Any) -> str | None:
    """The command that installs the modules in a class's attribute `library`, or None if they are there."""
    library = getattr(kind, "library", None)
    if library is None or all(map(_is_importable, library.split())):
        return None
    return f"pip install {shlex.join(_requirements(getattr(kind, 'extra', None)) or library.split())}"


def _is_importable(module: str) -> bool:
    """Whether a module, or `package.module`, is there. Importing the package to find out would take seconds."""
    package, _, inner = module.partition(".")
    try:
        found = find_spec(package)
    except (ImportError, ValueError):
        return False
    if found is None or not inner:
        return found is not None
    return PathFinder.find_spec(inner, list(found.submodule_search_locations or [])) is not None


def _requirements(extra: str | None) -> list[str]:
    """The packages behind an extra. Naming them works however this project was installed."""
    try:
        lines = [line.partition(";") for line in requires("tsfm-calib") or []]
    except PackageNotFoundError:
        return []
    return [package.strip() for package, _, marker in lines if f"extra == '{extra}'" in marker.replace('"', "'")]
