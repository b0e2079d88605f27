"""What a backtest costs beyond the model's own calls, and what a new day costs `forecast` with a state.

usage: python -m bench.backtest [--windows 96]     (from eval/; the data are simulated, and times are CPU seconds)
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from fracast import FracastModel

from bench.timing import judge
from tsfm_calib import backtest, forecast
from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.models import load_model

SERIES, LENGTH, CONTEXT, HORIZON = 4, 2600, 2048, 16
BATCHES = 1, 2, 4, 8, 16
ROUNDS = 3


class Counted:
    """A forecaster that counts the windows it is asked for, and the CPU time that they take."""

    def __init__(self, model):
        self.model, self.windows, self.seconds = model, 0, 0.0

    def __getattr__(self, name):
        return getattr(self.model, name)

    @property
    def levels(self):
        return self.model.levels

    def predict(self, windows, horizon):
        answer, seconds = timed(lambda: self.model.predict(windows, horizon))
        self.windows, self.seconds = self.windows + len(windows), self.seconds + seconds
        return answer


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def make_panel():
    days = np.arange(LENGTH)
    values = 100 + 10 * np.sin(2 * np.pi * days / 7) + np.random.default_rng(0).normal(size=(SERIES, LENGTH))
    times = np.tile(pd.date_range("2015-01-01", periods=LENGTH), SERIES)
    return values, pd.DataFrame({"unique_id": np.repeat(list("abcd"), LENGTH), "ds": times, "y": values.ravel()})


def overhead(values, table, origins):
    """The vendor gets its windows ready cut. The backtest starts from the table, loads the model and keeps a cache."""
    ends = range(LENGTH - HORIZON - origins + 1, LENGTH - HORIZON + 1)
    windows = np.array([own[end - CONTEXT : end] for own in values for end in ends], np.float32)
    vendor = FracastModel.from_pretrained(weights="fp32")

    def direct(batch):
        parts = np.split(windows, range(batch, len(windows), batch))
        return np.concatenate([vendor.forecast_batch(part, horizon=HORIZON) for part in parts])

    backtest(table, horizon=HORIZON, origins=1, model="fracast", device="cpu")
    theirs, ours = {batch: [] for batch in BATCHES}, []
    for _ in range(ROUNDS):  # in turns, so that a change of load hits both alike
        for batch in BATCHES:
            expected, seconds = timed(lambda batch=batch: direct(batch))
            theirs[batch].append(seconds)
        log, seconds = timed(lambda: backtest(table, horizon=HORIZON, origins=origins, model="fracast", device="cpu"))
        ours.append(seconds)
    np.testing.assert_allclose(log[list(map(level_name, DECILES))], expected.reshape(-1, len(DECILES)), rtol=1e-4)
    for batch, seconds in theirs.items():
        print(f"fracast's own calls, batches of {batch:2}: {1000 * min(seconds) / len(windows):5.1f} ms a forecast")
    print(f"backtest:                           {1000 * min(ours) / len(windows):5.1f} ms a forecast")
    judge("backtest, time over the model's best batch", min(ours) / min(map(min, theirs.values())), most=1.1)


def new_day(table, origins):
    model, last = Counted(load_model("fracast", device="cpu")), table["ds"].max()
    with tempfile.TemporaryDirectory() as folder:
        job = {"horizon": HORIZON, "model": model, "origins": origins, "state": Path(folder) / "state"}
        forecast(table[table["ds"] < last], **job)
        model.windows, model.seconds = 0, 0.0
        _, seconds = timed(lambda: forecast(table, **job))
    judge("forecast --state, model calls a series for a new day", model.windows / SERIES, most=1)
    print(f"{seconds:.2f} s for {SERIES} series, {model.seconds:.2f} s of it in the model")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--windows", type=int, default=96, help="forecasts in each timed run")
    count = max(1, parser.parse_args().windows // SERIES)
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    panel = make_panel()
    overhead(*panel, count)
    new_day(panel[1], count)
