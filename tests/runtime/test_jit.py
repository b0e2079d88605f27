"""Small inputs are interpreted, and get what compiled kernels give."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from large_logs import ragged_log
from tsfm_calib import calibrate
from tsfm_calib.runtime import jit


@pytest.mark.parametrize("feedback", ["origin", "step"])
@pytest.mark.parametrize("columns", [["0.1", "0.3", "0.5", "0.9"], ["0.5"]])
def test_interpreted_kernels_give_the_same_bits(monkeypatch, feedback, columns):
    log = ragged_log(3, 40)[["unique_id", "cutoff", "ds", "y", *columns]].sample(frac=1, random_state=0)
    results = []
    for form in ("interpreted", "dispatcher"):
        monkeypatch.setattr(jit.Kernel, "__call__", lambda self, *given, form=form: getattr(self, form)(*given))
        with np.errstate(all="ignore"):
            results.append(calibrate(log, feedback=feedback, level=95, explain=True))
    pd.testing.assert_frame_equal(*results, check_exact=True)


def test_the_engine_compiles_nothing_for_a_small_log():
    program = """
import sys, pandas, tsfm_calib
log = pandas.DataFrame({"unique_id": "a", "cutoff": range(50), "ds": range(1, 51), "0.1": -1.0, "0.9": 1.0})
assert len(tsfm_calib.calibrate(log.assign(y=log["ds"] % 7 - 3.0), method="native")) == 50
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
