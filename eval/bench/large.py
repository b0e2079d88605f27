"""`calibrate` and `audit` of large Parquet logs, as whole commands, against pyarrow's reading and rewriting them.

usage: python -m bench.large [speed|learning|threads|memory]     (from eval/)

The data are simulated, and take 20 GB in TMPDIR.
"""

import filecmp
import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import parquet

from bench.simulated import HORIZON, ORIGINS, write_log
from bench.timing import command_cost, judge, least_costs
from tsfm_calib import audit, calibrate

REWRITE = "import sys; from pyarrow import parquet; parquet.write_table(parquet.read_table(sys.argv[1]), sys.argv[2])"
OURS = "-m", "tsfm_calib"
SHAPES = [  # series, origins, horizon, order of rows: 50 million rows each
    (5_000, ORIGINS, HORIZON, "series"),
    (50, 62_500, 16, "shuffled"),
    (1_000_000, 10, 5, "time"),
]


def speed(folder, series=1000):
    log, one, two = (folder / f"{name}.parquet" for name in ("log", "one", "two"))
    coverage = write_log(log, series)
    commands = {
        "pyarrow": ("-c", REWRITE, log, folder / "copy.parquet"),
        "calibrate": (*OURS, "calibrate", log, "--out", two, "--threads", 2),
        "calibrate, one thread": (*OURS, "calibrate", log, "--out", one, "--threads", 1),
        "audit": (*OURS, "audit", log, "--threads", 2),
        "audit, one thread": (*OURS, "audit", log, "--threads", 1),
    }
    costs = dict(zip(commands, least_costs(commands.values(), repeats=3), strict=True))
    for name, cost in costs.items():
        print(f"{name}, {series * ORIGINS * HORIZON:,} rows: {cost}")

    np.testing.assert_(filecmp.cmp(one, two, shallow=False), "two threads wrote another file than one")
    np.testing.assert_allclose(_audited(log)[0], coverage)
    pd.testing.assert_frame_equal(pd.read_parquet(two), calibrate(pd.read_parquet(log)), check_exact=True)
    for verb, most in (("calibrate", 4), ("audit", 1.5)):
        judge(f"{verb}, time over pyarrow's", costs[verb].elapsed / costs["pyarrow"].elapsed, most=most)


def learning(folder, series=1000):
    """The same size of log, with a pattern for `auto`'s trees to find."""
    log, out = folder / "log.parquet", folder / "out.parquet"
    write_log(log, series, learnable=True)
    commands = ("-c", REWRITE, log, folder / "copy.parquet"), (*OURS, "calibrate", log, "--out", out, "--threads", 2)
    pyarrow, ours = least_costs(commands, repeats=2)
    before, after = (audit(path).pinball_loss for path in (log, out))
    print(f"pyarrow: {pyarrow}\ncalibrate: {ours}; pinball loss {after / before:.3f} of the model's")
    np.testing.assert_array_less(after, 0.95 * before)
    judge("calibrate with something to learn, time over pyarrow's", ours.elapsed / pyarrow.elapsed, most=8)


def threads(folder, series=1000):
    """The same log through the Python verbs, so without the start of the interpreter."""
    log = folder / "log.parquet"
    write_log(log, series)
    for verb, work in {"calibrate": partial(calibrate, out=folder / "out.parquet"), "audit": audit}.items():
        one, two = np.min([[_elapsed(work, log, threads=count) for count in (1, 2)] for _ in range(3)], axis=0)
        print(f"{verb}(): {one:.2f} s on one thread, {two:.2f} s on two, ratio {one / two:.2f}")


def memory(folder):
    log, out = folder / "log.parquet", folder / "out.parquet"
    for shape in SHAPES:
        name = "{:,} series x {:,} origins x {} steps, {}".format(*shape)
        coverage = write_log(log, *shape)
        _, calibrating = command_cost(*OURS, "calibrate", log, "--out", out)
        audited, auditing = _audited(log)
        np.testing.assert_allclose(audited, coverage)
        print(f"{name}: coverage {coverage:.3f}, then {_coverage_in_order(log, out):.3f}")
        print(f"calibrate: {calibrating}\naudit: {auditing}")
        judge(f"peak GB for {name}", max(calibrating.peak, auditing.peak), most=2)
        out.unlink()


def _elapsed(work, *arguments, **keywords):
    began = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - began


def _audited(log):
    printed, cost = command_cost(*OURS, "audit", log, "--json")
    return json.loads(printed)["coverage"], cost


def _coverage_in_order(log, out):
    """The coverage of `out`, once it is seen to have the rows of `log` in their order."""
    for key in ("unique_id", "cutoff", "ds", "y"):
        given, written = (parquet.read_table(path, columns=[key])[key] for path in (log, out))
        np.testing.assert_(given.equals(written.cast(given.type)), key)
    rows = pd.read_parquet(out, columns=["y", "0.1", "0.9"])
    return rows["y"].between(rows["0.1"], rows["0.9"]).mean()


if __name__ == "__main__":
    parts = {"speed": speed, "learning": learning, "threads": threads, "memory": memory}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
