"""What one more day costs `calibrate --state` on a panel: the rates from which docs/guides/scale.md sizes a larger job.

usage: python -m bench.day     (from eval/; the data are simulated)
"""

import logging
import tempfile
from pathlib import Path

import pandas as pd

from bench.simulated import write_log
from bench.timing import command_cost
from tsfm_calib import calibrate

SERIES, ORIGINS = 5000, 40

if __name__ == "__main__":
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        source, state, out = (Path(folder, name) for name in ("log.parquet", "state", "out.parquet"))
        write_log(source, SERIES, ORIGINS)
        log = pd.read_parquet(source)
        today = log["cutoff"] == log["cutoff"].max()
        calibrate(log[~today], state=state)
        log[today].to_parquet(source, index=False)
        _, cost = command_cost("-m", "tsfm_calib", "calibrate", source, "--state", state, "--out", out, "--threads", 1)
        expected = calibrate(log)[today].reset_index(drop=True)
        pd.testing.assert_frame_equal(pd.read_parquet(out), expected, check_dtype=False)
        print(
            f"one day of {SERIES:,} series: {cost}; the state has {state.stat().st_size / SERIES:,.0f} bytes a series"
        )
