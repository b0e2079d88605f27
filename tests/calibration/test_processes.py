"""Real processes that are killed, run out of space, or write at once."""

import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from synthetic import make_log, quantiles
from tsfm_calib import Calibrator, calibrate

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

KILLED_AT_RENAME = """
import os, signal, sys
renames = []
def die(event, arguments):
    if event == "os.rename" and str(arguments[1]).startswith({folder!r}):
        renames.append(event)
        if len(renames) == {count}:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(die)
"""
# As some compiled libraries do, it turns the interruption into another error.
INTERRUPTED_AT_IMPORT = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt as error:
            raise RuntimeError("failed to initialize") from error
sys.addaudithook(interrupt)
"""
DISK_FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"


@pytest.fixture
def log(tmp_path):
    """A log whose start is in a state, and whose rest is in a file."""
    log = make_log(2, 80)
    calibrate(log[log["cutoff"] < "2020-02-01"], state=tmp_path / "state")
    log[log["cutoff"] >= "2020-02-01"].to_parquet(tmp_path / "new.parquet", index=False)
    return log


def start(folder, prelude="", source="new.parquet", out="out.parquet"):
    program = f"{prelude}\nfrom tsfm_calib.cli import main\nmain()"
    arguments = ["calibrate", folder / source, "--state", folder / "state", "--out", folder / out]
    return subprocess.Popen([sys.executable, "-c", program, *arguments], stderr=subprocess.PIPE, text=True)


def assert_a_second_run_loses_nothing(log, folder):
    calibrate(folder / "new.parquet", state=folder / "state", out=folder / "out.parquet")
    expected = calibrate(log)[log["cutoff"] >= "2020-02-01"]
    np.testing.assert_array_equal(quantiles(pd.read_parquet(folder / "out.parquet")), quantiles(expected))
    assert Calibrator.load(folder / "state").predict()["cutoff"].min() == log["cutoff"].max()


@pytest.mark.parametrize("count", [1, 2, 3], ids=["output", "journal", "state"])
@pytest.mark.simulation
def test_a_kill_before_any_file_is_in_place(log, tmp_path, count):
    before = (tmp_path / "state").read_bytes()
    process = start(tmp_path, KILLED_AT_RENAME.format(folder=str(tmp_path), count=count))
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    assert (tmp_path / "state").read_bytes() == before
    assert list(tmp_path.glob(".*"))
    assert_a_second_run_loses_nothing(log, tmp_path)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("module", ["typer", "pandas"])
def test_ctrl_c_during_the_imports_gives_no_traceback(module, tmp_path):
    process = start(tmp_path, INTERRUPTED_AT_IMPORT.format(module=module))
    _, err = process.communicate()
    assert (process.returncode, err.strip()) == (130, "")


def test_a_lost_output_can_be_had_again(log, tmp_path):
    process = start(tmp_path)
    process.communicate()
    (tmp_path / "out.parquet").unlink()
    assert_a_second_run_loses_nothing(log, tmp_path)


@pytest.mark.parametrize("size", [2_000, 40_000], ids=["output", "state"])
@pytest.mark.simulation
def test_a_full_disk(log, tmp_path, size):
    before = (tmp_path / "state").read_bytes()
    process = start(tmp_path, DISK_FULL.format(size=size))
    _, err = process.communicate()
    assert process.returncode == 2
    assert "Cannot write" in err
    assert "Traceback" not in err
    assert (tmp_path / "state").read_bytes() == before
    assert not list(tmp_path.glob(".*"))
    assert_a_second_run_loses_nothing(log, tmp_path)


def test_two_writers_both_get_their_rows_in(log, tmp_path):
    today = log[log["cutoff"] == "2020-02-01"]
    for name, rows in today.groupby("unique_id"):
        rows.to_parquet(tmp_path / f"{name}.parquet", index=False)
    for process in [start(tmp_path, source=f"{name}.parquet", out=f"{name}.csv") for name in ("s0", "s1")]:
        process.communicate()
        assert process.returncode == 0
    expected = calibrate(log[log["cutoff"] <= "2020-02-01"]).loc[today.index]
    np.testing.assert_array_equal(quantiles(Calibrator.load(tmp_path / "state").predict()), quantiles(expected))
