"""Kernels: loops that numba compiles on first use, caches on disk, and runs free of the interpreter lock."""

import sys
import threading
import time
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from tsfm_calib.core.messages import Kind, note
from tsfm_calib.runtime.stamps import kernel_stamp

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_INTERPRETED = 4000  # rows in one call of a tiered kernel
INTERPRETER_SECONDS = 0.4  # for all calls of one: about what it costs to compile

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LOCK = threading.RLock()


def kernel(function: Function) -> Function:
    """Compile `function` on first use."""
    return cast(Function, Kernel(function, cache=True))


def noalloc_kernel(function: Function) -> Function:
    """A kernel that allocates nothing. It counts no references, which makes calls and slices in hot loops free."""
    return cast(Function, Kernel(function, cache=True, _nrt=False, forceinline=True))


def inline_kernel(function: Function) -> Function:
    """A piece of a kernel that allocates nothing, inlined into it. It compiles sooner, and may reorder its sums."""
    options = {"no_cpython_wrapper": True, "forceinline": True, "fastmath": {"contract", "reassoc"}}
    return cast(Function, Kernel(function, _nrt=False, **options))


def tiered_kernel(function: Function) -> Function:
    """A kernel that runs as plain Python, with those that it calls, while that is quicker than compiling.

    Its first argument, or that one's first field, says how much work a call is. It must give the same bits either way:
    no `inline_kernel`, no sum of two booleans, no integer overflow, and `math` only where Python does not raise.
    It may be stacked on `noalloc_kernel`.
    """
    tiered = function if isinstance(function, Kernel) else Kernel(function, cache=True)
    tiered.seconds_left = INTERPRETER_SECONDS
    return cast(Function, tiered)


class Kernel:
    """Stands in for numba's dispatcher, so that numba is imported only once something is to be compiled."""

    def __init__(self, function: Any, **options: Any) -> None:
        update_wrapper(self, function)
        self.function = function
        self.options = options | _OPTIONS
        self.seconds_left = 0.0  # that it may still spend in the interpreter
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if "no_cpython_wrapper" in self.options:
            return self.interpreted(*arguments)
        if self.seconds_left <= 0 or _size(arguments[0]) > MOST_INTERPRETED or self._is_at_hand():
            self.seconds_left = 0.0
            return self.dispatcher(*arguments)
        began = time.thread_time()
        with np.errstate(all="ignore"):
            result = self.interpreted(*arguments)
        self.seconds_left -= time.thread_time() - began
        return result

    @property
    def dispatcher(self) -> Any:
        with _LOCK:
            self._dispatcher = self._dispatcher or _dispatcher(self)
        return self._dispatcher

    @cached_property
    def interpreted(self) -> Any:
        """The function, calling other kernels as plain Python too."""
        function = self.function
        scope = function.__globals__
        called = {name: scope[name] for name in function.__code__.co_names if isinstance(scope.get(name), Kernel)}
        scope = scope | {name: other.interpreted for name, other in called.items()}
        return FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)

    @property
    def _numba_type_(self) -> Any:  # lets compiled kernels call this one
        return self.dispatcher._numba_type_

    def _is_at_hand(self) -> bool:
        """Whether numba is imported anyway, and an earlier run has left this compiled on disk."""
        if "numba" not in sys.modules or self._dispatcher is not None:
            return False
        folder = cache_folder(self)
        return folder is not None and any(folder.glob(f"*.{self.function.__qualname__}-*.nbi"))


def cache_folder(compiled: Any) -> Path | None:
    """Where a kernel is kept between runs, if anywhere."""
    folder = compiled.dispatcher.stats.cache_path
    return None if folder is None else Path(folder)


def _size(argument: Any) -> int:
    return _size(argument[0]) if isinstance(argument, tuple) else len(argument)


def _dispatcher(compiled: Kernel) -> Any:
    import numba

    function = compiled.function
    options = compiled.options
    announcer = _announcer()
    if not options.get("cache"):
        return numba.njit(**options)(function)
    function.__qualname__ += f"_{kernel_stamp(compiled):08x}"  # names its files in numba's cache
    try:
        return numba.njit(**options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        announcer.text = "Compiling kernels. Set NUMBA_CACHE_DIR to a writable folder to keep them for later runs."
        return numba.njit(**options | {"cache": False})(function)


@cache
def _announcer() -> Any:
    from numba.core import event

    class Announcer(event.Listener):
        text = "Compiling kernels for first use, which takes some seconds. Later runs reuse them."

        def on_start(self, started: Any) -> None:
            if self.text and str(started.data["dispatcher"].py_func.__module__).startswith("tsfm_calib"):
                note(self.text, kind=Kind.COMPILING)
                self.text = ""

        def on_end(self, ended: Any) -> None:
            pass

    announcer = Announcer()
    event.register("numba:compile", announcer)
    return announcer
