"""Checksums that say whether what an earlier run compiled is still what this one would compile.

numba freezes into a kernel every global that it reads and every kernel that it calls, but watches only the kernel's own
file. So the name under which a kernel is cached carries a checksum of what is frozen into it.
"""

import zlib
from collections.abc import Iterator
from enum import Enum, EnumType
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args

import numpy as np

PACKAGE = Path(__file__).parent.parent
TOLD_BY_REPR = (Number, str, bytes, Enum, np.generic, np.dtype, slice, range, type(None))


def kernel_stamp(kernel: Any) -> int:
    """A checksum of a kernel's code and options, of its constants wherever they come from, and of those it calls."""
    return zlib.crc32("\n".join(_described(kernel, seen=set())).encode())


def package_stamp() -> int:
    """A checksum that changes whenever a source file of the package is written."""
    written = [(path.name, path.stat().st_mtime_ns) for path in sorted(PACKAGE.rglob("*.py"))]
    return zlib.crc32(repr(written).encode())


def _described(value: Any, seen: set[object]) -> Iterator[str]:
    """Lines that tell `value` from any that would compile differently, and that are the same in every process."""
    if isinstance(value, TOLD_BY_REPR):
        yield ascii(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {zlib.crc32(value.tobytes())}"
    elif isinstance(value, set | frozenset):
        yield ascii(sorted(map(repr, value)))
    elif isinstance(value, dict):
        yield from _described(list(value.items()), seen)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for item in value:
            yield from _described(item, seen)
    elif isinstance(value, CodeType):
        yield from _described([value.co_code, value.co_names, value.co_consts], seen)
    elif isinstance(value, EnumType):
        yield from _described(dict(value.__members__), seen)
    elif (_is_kernel(value) or _is_record(value)) and value not in seen:
        seen.add(value)
        yield from _described(_kernel_parts(value) if _is_kernel(value) else _record_parts(value), seen)
    else:
        yield str(getattr(value, "__name__", type(value).__name__))
        yield from _described(get_args(value), seen)  # of an annotation, such as tuple[Record, ...]


def _is_kernel(value: Any) -> bool:
    return isinstance(getattr(value, "function", None), FunctionType)


def _is_record(value: Any) -> bool:
    """Whether `value` is a class of named tuples, whose fields numba compiles to positions."""
    return isinstance(value, type) and hasattr(value, "_fields")


def _record_parts(record: Any) -> list[Any]:
    """numba's index names the class, and cannot be read once that is renamed or moved."""
    return [
        record.__module__,
        record.__qualname__,
        record._fields,
        record._field_defaults,
        getattr(record, "__annotations__", {}),
    ]


def _kernel_parts(kernel: Any) -> list[Any]:
    function = kernel.function
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    read = list(_values_read(function.__globals__, sorted(_names(function.__code__)), searched=set()))
    records = [value for value in function.__globals__.values() if _is_record(value)]  # that it may be passed
    return [kernel.options, function.__code__, function.__defaults__, enclosed, read, records]


def _names(code: CodeType) -> set[str]:
    """The globals and attributes that `code` names, in its inner functions too."""
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


def _values_read(scope: dict[str, Any], names: list[str], searched: set[ModuleType]) -> Iterator[Any]:
    """What `names` stand for in `scope`, and in the modules among them: a kernel may read `limits.MOST_LEVELS`."""
    for name in names:
        value = scope.get(name)
        if not isinstance(value, ModuleType):
            if name in scope:
                yield value
        elif value not in searched and value is not np:  # numpy's names come and go as its parts are imported
            searched.add(value)
            yield from _values_read(vars(value), names, searched)
