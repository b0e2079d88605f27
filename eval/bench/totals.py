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
from tsfm_calib.calibration.journal import DEPTH, SLACK

ITEMS = 10_000
HISTORY = 100  # days
RUNS = 2 + SLACK  # the first, those that fill the journal, and one that folds it
DAYS = "an ordinary day", "a day that folds the journal"  # the last two runs. Every third day folds
ORDER = "--total", "horizon", "--lead-time", "lead", "--quantile", 0.95, "--whole"


def write_sales(folder, horizon):
    """Poisson sales up to each of the `RUNS`."""
    rng = np.random.default_rng(0)
    rate = rng.lognormal(1, 1, ITEMS)
    lead = rng.integers(horizon // 2, horizon + 1, ITEMS)
    item, day = np.indices((ITEMS, HISTORY + RUNS - 1)).reshape(2, -1)
    sales = {"unique_id": item, "ds": np.datetime64("2024-01-01") + day, "y": rng.poisson(rate[item])}
    table = pd.DataFrame(sales).assign(lead=lead[item])
    for number in range(RUNS):
        table[day < HISTORY + number].to_parquet(folder / f"{number}.parquet")


def daily_costs(folder, horizon, *flags):
    """Of each of the `DAYS`. The backtest is so long that the journal starts from a grown engine, as later on."""
    state = folder / "state" / "file"
    state.parent.mkdir()
    common = "--horizon", horizon, "--model", "seasonal-naive", "--state", state, "--out", folder / "out.parquet"
    backtest = "--origins", 2 * DEPTH, "--stride", 1
    costs = [
        command_cost("-m", "tsfm_calib", "forecast", folder / f"{number}.parquet", *common, *flags, *backtest)[1]
        for number in range(RUNS)
    ]
    print(f"{'with' if flags else 'without'} totals: {state.stat().st_size / ITEMS / 1000:.1f} kB of state an item")
    shutil.rmtree(state.parent)
    return costs[-len(DAYS) :]


def main(folder, horizon):
    write_sales(folder, horizon)
    plain = daily_costs(folder, horizon)
    ordering = daily_costs(folder, horizon, *ORDER)
    for day, without, cost in zip(DAYS, plain, ordering, strict=True):
        print(f"{day}: {without} without totals; {cost} with them")
        judge(f"totals of {ITEMS:,} items on {day}, CPU time over the plain update's", cost.cpu / without.cpu, most=2)
        judge(f"their peak GB on {day}", cost.peak, most=2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 14)
