"""Giving memory back to the system."""

import ctypes
import sys

import pyarrow as pa


def return_freed_memory() -> None:
    """Arrow keeps what is freed for itself, and glibc for the thread that had it. Others cannot reuse it there."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
