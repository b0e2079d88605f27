"""A planner's day: each item's total over its lead time from a state, beside that day's plain update.

usage: python -m bench.totals [HORIZON]     (from eval/; the data are simulated)
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bench.timing import command_cost, judge

ITEMS = 10_000
DAYS = 100
ORDER = "--total", "horizon", "--lead-time", "lead", "--quantile", 0.95, "--whole"


def write_sales(folder, horizon):
    """Poisson sales up to yesterday and up to today. Returns each item's mean demand over its lead time."""
    rng = np.random.default_rng(0)
    rate = rng.lognormal(1, 1, ITEMS)
    lead = rng.integers(horizon // 2, horizon + 1, ITEMS)
    item, day = np.indices((ITEMS, DAYS)).reshape(2, -1)
    sales = {"unique_id": item, "ds": pd.date_range("2024-01-01", periods=DAYS)[day], "y": rng.poisson(rate[item])}
    table = pd.DataFrame(sales).assign(lead=lead[item])
    table[day < DAYS - 1].to_parquet(folder / "yesterday.parquet")
    table.to_parquet(folder / "today.parquet")
    return rate * lead


def day(folder, horizon, *flags):
    """The cost of today's run, and the state's size. Its backtest has left as many forecasts open as daily runs do."""
    state = folder / "state" / "file"
    state.parent.mkdir()
    common = "--horizon", horizon, "--model", "seasonal-naive", "--state", state, "--out", folder / "out.parquet"
    backtest = "--origins", 2 * horizon, "--stride", 1
    command_cost("-m", "tsfm_calib", "forecast", folder / "yesterday.parquet", *common, *flags, *backtest)
    _, cost = command_cost("-m", "tsfm_calib", "forecast", folder / "today.parquet", *common, *flags)
    size = state.stat().st_size
    shutil.rmtree(state.parent)
    return cost, size


def main(folder, horizon):
    demand = write_sales(folder, horizon)
    plain, plain_size = day(folder, horizon)
    totals, size = day(folder, horizon, *ORDER)
    orders = pd.read_parquet(folder / "out.parquet")["0.95"]
    served = np.mean(np.random.default_rng(1).poisson(demand) <= orders)
    print(f"plain: {plain}; {plain_size / ITEMS / 1000:.1f} kB of state an item")
    print(f"totals: {totals}; {size / ITEMS / 1000:.1f} kB; the orders meet {served:.1%} of simulated demands")
    judge(
        f"totals of {ITEMS:,} items, {horizon} ahead, CPU time over the plain update's", totals.cpu / plain.cpu, most=2
    )
    judge("their peak GB", totals.peak, most=2)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or (7, 14):
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch), int(chosen))
