"""A cached kernel is compiled again when anything frozen into it changes, and only then."""

import os
import subprocess
import sys
from importlib import import_module

import pytest

from tsfm_calib.runtime.stamps import kernel_stamp

CONSTANTS = """
from typing import NamedTuple
import numpy as np
from tsfm_calib.runtime.jit import inline_kernel

RATE = 0.5
BY_MODULE = 2.0
IN_HELPER = 3.0
WEIGHTS = np.array([1.0, 4.0])
EDGES = (5.0, 6.0)
UNUSED = 7.0

class Bounds(NamedTuple):
    low: float
    high: float

class Given(NamedTuple):
    bounds: Bounds

@inline_kernel
def helper(x):
    return x + IN_HELPER

def unrelated():
    return "a message"
"""
KERNELS = """
import stamped_constants
from stamped_constants import EDGES, RATE, WEIGHTS, Given, helper
from tsfm_calib.runtime.jit import kernel

@kernel
def total(given):
    return RATE + stamped_constants.BY_MODULE + WEIGHTS[1] + EDGES[0] + helper(given.bounds.low)
"""


@pytest.fixture
def write(tmp_path):
    (tmp_path / "stamped_kernels.py").write_text(KERNELS)
    return (tmp_path / "stamped_constants.py").write_text


@pytest.fixture
def stamp_with(write, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def stamp(constants):
        write(constants)
        try:
            return kernel_stamp(import_module("stamped_kernels").total)
        finally:
            del sys.modules["stamped_kernels"], sys.modules["stamped_constants"]

    return stamp


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("RATE = 0.5", "RATE = 0.6"),
        ("BY_MODULE = 2.0", "BY_MODULE = 2"),
        ("IN_HELPER = 3.0", "IN_HELPER = 3.5"),
        ("4.0]", "4.5]"),
        ("(5.0,", "(5.5,"),
        ("Bounds", "Limits"),
        ("x + IN_HELPER", "x - IN_HELPER"),
        ("low: float\n    high: float", "high: float\n    low: float"),
    ],
)
def test_what_is_frozen_into_a_kernel_changes_its_stamp(stamp_with, old, new):
    assert stamp_with(CONSTANTS) != stamp_with(CONSTANTS.replace(old, new))


def test_other_changes_keep_the_stamp(stamp_with):
    changed = "# a comment\n" + CONSTANTS.replace("UNUSED = 7.0", "UNUSED = 8.0").replace("a message", "another")
    assert stamp_with(CONSTANTS) == stamp_with(changed)


def test_a_changed_imported_constant_gives_a_new_result(write, tmp_path):
    program = """
from stamped_constants import Bounds, Given
from stamped_kernels import total
print(total(Given(Bounds(0.0, 1.0))), len(total.dispatcher.stats.cache_hits))
"""

    def result_and_hits(constants):
        write(constants)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONHASHSEED": "random"}
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert result_and_hits(CONSTANTS) == ["14.5", "0"]
    assert result_and_hits(CONSTANTS + "OTHER = 1\n") == ["14.5", "1"]
    assert result_and_hits(CONSTANTS.replace("RATE = 0.5", "RATE = 1.5")) == ["15.5", "0"]
