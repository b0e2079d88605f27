"""The size of `auto`'s state and the time of a day's update: for a wide panel, for one-row series, and over years.

usage: python -m bench.state [size|rivals|rows|life]     (from eval/; the data are simulated)
"""

import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench.simulated import write_log
from bench.timing import command_cost, judge
from tsfm_calib import calibrate
from tsfm_calib.core.levels import DECILES, level_name, normal_scores


def size(folder, series=1000, origins=200):
    """At 16 steps, after enough origins to fill the live record."""
    source, state, out = (folder / name for name in ("log.parquet", "state", "out.parquet"))
    write_log(source, series, origins)
    log = pd.read_parquet(source)
    today = log["cutoff"] == log["cutoff"].max()
    calibrate(log[~today], state=state)
    log[today].to_parquet(source, index=False)
    _, cost = command_cost("-m", "tsfm_calib", "calibrate", source, "--state", state, "--out", out, "--threads", 1)
    expected = calibrate(log)[today].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet(out), expected, check_dtype=False)
    print(f"one day of {series:,} series: {cost}")
    judge("kB of state a series, at 16 steps", state.stat().st_size / series / 1000, most=60)
    judge("kB of its journal a series", Path(f"{state}.prev").stat().st_size / series / 1000, most=60)


def rivals(folder, series=300, origins=100):
    """At 16 steps, for two and three models or ways to run one: the mixer's pending rows hold the quantiles of each."""
    write_log(folder / "log.parquet", series, origins)
    log = pd.read_parquet(folder / "log.parquet")
    rng = np.random.default_rng(0)
    names = list(map(level_name, DECILES))
    for count in (2, 3):
        shifts = rng.normal(0, 0.3, (count, len(log)))
        logs = {f"m{k}": log.assign(**{name: log[name] + shifts[k] for name in names}) for k in range(count)}
        state = folder / f"state{count}"
        calibrate(logs, state=state)
        judge(f"kB of state a series, with {count} rivals", state.stat().st_size / series / 1000, most=60)
        print(f"kB of its journal a series: {Path(f'{state}.prev').stat().st_size / series / 1000:.0f}")


def rows(folder, series=100_000):
    source, state = folder / "log.parquet", folder / "state"
    write_log(source, series, origins=1, horizon=1)
    _, cost = command_cost("-m", "tsfm_calib", "calibrate", source, "--state", state, "--out", folder / "out.parquet")
    print(f"{series:,} series of one row: a state of {state.stat().st_size / 1e6:.1f} MB; {cost}")


def life(folder, series=100, horizon=7, lifetime=10, days=1095):
    """Each series is replaced after `lifetime` days. Every day loads the state, sends outcomes apart, and saves."""
    rng, state, costs = np.random.default_rng(0), folder / "state", []
    dates, y = pd.date_range("2022-01-01", periods=days + horizon + 1), rng.normal(100, 10, (days + 1, series))
    slot, step = np.indices((series, horizon)).reshape(2, -1)
    quantiles = dict(zip(map(level_name, DECILES), 100 + 5 * normal_scores(DECILES), strict=True))

    def names(day):
        return np.array([f"{k}-{(day + k) // lifetime}" for k in range(series)])

    covered = []
    for day in range(days):
        keys = {"unique_id": names(day)[slot], "cutoff": dates[day], "ds": dates[day + 1 + step]}
        outcomes = pd.DataFrame({"unique_id": names(max(day - 1, 0)), "ds": dates[day], "y": y[day]})
        began = time.process_time()
        plan = calibrate(pd.DataFrame(keys | quantiles), actuals=outcomes, state=state)[::horizon]
        costs.append((state.stat().st_size / 1e6, 1000 * (time.process_time() - began)))
        covered.append(np.mean((plan["0.1"] <= y[day + 1]) & (y[day + 1] <= plan["0.9"])))
    quarters = np.array([np.mean(part, axis=0) for part in np.array_split(np.column_stack([costs, covered]), 12)])
    for number, (megabytes, milliseconds, coverage) in enumerate(quarters, 1):
        print(f"quarter {number:2}: {megabytes:5.2f} MB, {milliseconds:4.0f} ms a day, coverage {coverage:.3f}")
    growth = quarters[8:].mean(axis=0) / quarters[1:4].mean(axis=0)
    judge("state in the third year, over the first year's from its second quarter", growth[0], most=1.2)
    judge("time of a day, likewise", growth[1], most=1.5)


if __name__ == "__main__":
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    parts = {"size": size, "rivals": rivals, "rows": rows, "life": life}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
