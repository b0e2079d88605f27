"""What a command costs before it has work to do: with kernels cached, and on its first run.

usage: python -m bench.start     (from eval/)
"""

import os
import tempfile
from pathlib import Path

from bench.growth import simulated_log
from bench.timing import command_cost, judge, least_costs

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        simulated_log(2, 125).to_csv(log, index=False)
        small = "-m", "tsfm_calib", "calibrate", log, "--out", Path(folder, "out.csv")
        first = []
        for attempt in range(3):
            os.environ["NUMBA_CACHE_DIR"] = str(Path(folder, f"kernels{attempt}"))
            first.append(command_cost(*small)[1])
        print(f"first audit: {command_cost('-m', 'tsfm_calib', 'audit', log)[1]}")
        simulated_log(20, 125).to_csv(larger := Path(folder, "larger.csv"), index=False)
        compiles = command_cost("-m", "tsfm_calib", "calibrate", larger, "--out", Path(folder, "out.csv"))[1]
        print(f"first calibrate on 10,000 rows, which compiles: {compiles}")
        pandas, asking, later = least_costs([("-c", "import pandas"), ("-m", "tsfm_calib", "--help"), small], 7)
    print(f"import pandas: {pandas}\n--help: {asking}\nfirst calibrate: {min(first)}\nlater: {later}")
    judge("--help, time over importing pandas", asking.elapsed / pandas.elapsed, most=3)
    judge("calibrate on 1,000 rows with no kernels yet, likewise", min(first).elapsed / pandas.elapsed, most=12)
    judge("the same with kernels cached", later.elapsed / pandas.elapsed, most=5)
