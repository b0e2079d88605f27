"""Compiling a method's kernels in a child process, while this one is busy with a model."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from tsfm_calib.calibration.job import UNNAMED, replay
from tsfm_calib.calibration.schedule import count_steps
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.limits import thread_count
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.correctors import METHODS, Method, method_name
from tsfm_calib.runtime import jit
from tsfm_calib.runtime.stamps import package_stamp

NOT_COMPILED = ("voldy", "dualres", "backtest")  # slow to try out, and with few kernels of their own


@contextmanager
def compiling(method: Method, rows: int) -> Iterator[None]:
    """During the block, compile what it will take to calibrate so many `rows`, unless that is on disk or needless."""
    name = method_name(method)
    name = name if name in METHODS.built_in and name not in NOT_COMPILED else "native"
    child = None
    if rows > jit.MOST_INTERPRETED and thread_count(None) > 1 and (mark := _mark(name)) and not mark.exists():
        program = f"import sys; sys.path = {sys.path!r}; from {__name__} import _compile; _compile({name!r})"
        with suppress(OSError):
            silent = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            child = subprocess.Popen([sys.executable, "-c", program], **silent)  # type: ignore[call-overload]
    try:
        yield
        if child:
            child.wait()
    finally:
        if child:
            child.kill()
            child.wait()


def _mark(name: str) -> Path | None:
    """The file that says that a method's kernels are on disk, if they can be kept there."""
    folder = jit.cache_folder(count_steps)
    return folder and folder / f"{name}-{package_stamp():08x}.compiled"


def _compile(name: str) -> None:
    jit.MOST_INTERPRETED = -1
    series, cutoff, step = np.indices((2, 80, 2)).reshape(3, -1)
    y = np.random.default_rng(0).normal(size=(2, 82))[series, cutoff + step]
    log = pd.DataFrame(
        {"unique_id": series, "cutoff": cutoff, "ds": cutoff + step + 1, "y": y, "0.1": -1.0, "0.9": 1.0}
    )
    replay({UNNAMED: ForecastLog(log[::-1].copy())}, CalibrationOptions(method=name))
    if mark := _mark(name):
        mark.touch()
