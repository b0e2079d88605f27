"""Compiled kernels: cached on disk, free of the interpreter lock, and announced when they compile."""

import inspect
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

from tsfm_calib.messages import note

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` on first use."""
    return _compiled(function)


def noalloc_kernel(function: Function) -> Function:
    """A kernel that allocates nothing. It counts no references, which makes calls and slices in hot loops free."""
    return _compiled(function, _nrt=False, forceinline=True)


def inline_kernel(function: Function) -> Function:
    """A piece of a lean kernel, inlined into it. It compiles sooner, but must never be called from Python."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True, "fastmath": {"contract", "reassoc"}}
    return cast(Function, numba.njit(_nrt=False, **options, **_OPTIONS)(function))


@intrinsic
def prefetch(typing: Any, array: Any, row: Any, offset: Any) -> Any:
    """In a kernel, `prefetch(array, row, offset)` asks for the memory `offset` bytes into `array[row]`, and goes on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        view = context.make_array(array)(context, builder, arguments[0])
        bytes_in = builder.add(builder.mul(arguments[1], builder.extract_value(view.strides, 0)), arguments[2])
        address = cgutils.pointer_add(builder, view.data, bytes_in, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])  # to read, into the nearest cache, data

    return numba.void(array, numba.intp, numba.intp), generate


def _compiled(function: Function, **options: Any) -> Function:
    options |= _OPTIONS
    # numba's cache watches a kernel's own file alone, and so would outlive an upgrade of what the kernel calls.
    function.__qualname__ += f"_{_source_stamp(function.__module__):08x}"
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        _announcer.text = "Compiling kernels. Set NUMBA_CACHE_DIR to a writable folder to keep them for later runs."
        return cast(Function, numba.njit(**options)(function))


@cache
def _source_stamp(module: str) -> int:
    """A checksum of a module's source, and that of the package's modules from which it has imported."""
    found, queue = {module}, [module]
    while queue:
        for value in list(vars(sys.modules[queue.pop()]).values()):
            home = value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
            if home.startswith("tsfm_calib.") and home not in found and not hasattr(sys.modules[home], "__path__"):
                found.add(home)
                queue.append(home)
    return zlib.crc32(b"".join(Path(inspect.getfile(sys.modules[name])).read_bytes() for name in sorted(found)))


class _Announcer(event.Listener):
    text = "Compiling kernels for first use, which takes up to half a minute. Later runs reuse them."
    done = False

    def on_start(self, started: Any) -> None:
        if not self.done and str(started.data["dispatcher"].py_func.__module__).startswith("tsfm_calib"):
            self.done = True
            note(self.text)

    def on_end(self, ended: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)
