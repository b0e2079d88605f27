"""How a corrector's cost grows with the number of series, the number of origins, and the history behind an update.

usage: python -m bench.growth [METHOD...]     (from eval/; the data are simulated, and times are CPU seconds)
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bench.timing import judge, least_time
from tsfm_calib import Calibrator, calibrate
from tsfm_calib.core.levels import DECILES, level_name, normal_scores
from tsfm_calib.correctors import METHODS

SERIES = {"backtest": 2, "voldy": 1}  # they fit trees and a network


def simulated_log(series, origins, steps=4):
    """A forecast every period, at nine levels, of noise with heavy tails."""
    which, cutoff, step = np.indices((series, origins, steps)).reshape(3, -1)
    ds = cutoff + step + 1
    y = np.random.default_rng(0).standard_t(5, (series, origins + steps))[which, ds]
    quantiles = dict(zip(map(level_name, DECILES), normal_scores(DECILES), strict=True))
    return pd.DataFrame({"unique_id": which, "cutoff": cutoff, "ds": ds, "y": y} | quantiles)


def tenfold(method, series=16, origins=1500):
    """The time of ten times the series, and of ten times the origins, as multiples of the time before.

    There are more origins than any default window holds, so that each row costs what it does in the long run.
    """

    def seconds(log):
        return least_time(lambda: calibrate(log, method=method, threads=1))[1]

    shapes = (series, origins), (10 * series, origins), (series, 10 * origins)
    before, wider, longer = (seconds(simulated_log(*shape)) for shape in shapes)
    print(f"{method}: 10 x the series takes {wider / before:.1f} x the time, 10 x the origins {longer / before:.1f} x")
    return wider / before, longer / before


def with_history(method, series=16, origins=1500):
    """The size of the state, and the time to load it and add an origin, after ten times the history, as multiples."""
    (size, seconds), (later_size, later_seconds) = (_update_cost(method, series, n) for n in (origins, 10 * origins))
    print(
        f"{method}: after {origins:,} and {10 * origins:,} origins the state has {size:,} and {later_size:,} bytes,"
        f" and an update takes {1000 * seconds:.1f} and {1000 * later_seconds:.1f} ms"
    )
    return later_size / size, later_seconds / seconds


def _update_cost(method, series, origins):
    log = simulated_log(series, origins + 1)
    past, latest = log[log["cutoff"] < origins], log[log["cutoff"] == origins]
    calibrator = Calibrator(method)
    calibrator.update(past)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "state")
        calibrator.save(path)
        return path.stat().st_size, least_time(lambda: Calibrator.load(path).update(latest), repeats=10)[1]


if __name__ == "__main__":
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    for name in sys.argv[1:] or METHODS.built_in:
        series = SERIES.get(name, 16)
        judge(f"{name}, time for ten times the series or origins", max(tenfold(name, series)), most=12)
        with_history(name, series)
