"""`backtest` and `evaluate` on a real cluster of processes."""

import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tsfm_calib


@pytest.fixture
def series():
    steps = np.random.default_rng(0).normal(size=(5, 150))
    which, time = np.indices(steps.shape).reshape(2, -1)
    return pd.DataFrame({"unique_id": [f"s{i}" for i in which], "ds": time, "y": steps.cumsum(axis=1).ravel()})


def last_value(folder, die_on=None):
    """A model class that records in `folder` each process that loads it. One call on series `die_on` is fatal."""

    class LastValue:
        levels, batch = (0.1, 0.5, 0.9), 8

        def __init__(self):
            with (folder / "loads").open("a") as loads:
                loads.write(f"{os.getpid()}\n")

        def predict(self, windows, horizon):
            if windows[0].series == die_on and not (folder / "died").exists():
                (folder / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            point = np.array([[window.history[-1]] * horizon for window in windows])
            return point, point[..., None] + [-1, 0, 1]

    return LastValue


@pytest.mark.parametrize("model", ["seasonal-naive", "linear"])
def test_a_backtest_does_not_depend_on_the_workers(client, series, model):
    job = {"horizon": 3, "model": model, "origins": 40, "cache": False}
    alone = tsfm_calib.backtest(series, **job)
    pd.testing.assert_frame_equal(tsfm_calib.backtest(series, scheduler=client, **job), alone)


def test_each_worker_loads_the_model_once_and_the_driver_never(client, series, tmp_path):
    tsfm_calib.backtest(series, horizon=3, model=last_value(tmp_path), scheduler=client.scheduler.address)
    loads = [int(pid) for pid in (tmp_path / "loads").read_text().split()]
    assert len(set(loads)) == len(loads)
    assert set(loads) <= set(client.run(os.getpid).values())


def test_an_evaluation_does_not_depend_on_the_workers(client, series, tmp_path):
    def broken(history, horizon):
        raise RuntimeError("no licence key")

    job = {"model": ["seasonal-naive", broken], "method": ["aci", "cqr"], "horizon": 2}
    alone = tsfm_calib.evaluate(series, **job)
    shared = tsfm_calib.evaluate(series, scheduler=client, out=tmp_path, **job)
    timeless = [column for column in alone.leaderboard if "seconds" not in column]
    pd.testing.assert_frame_equal(shared.leaderboard[timeless], alone.leaderboard[timeless])
    assert shared.failures["error"].tolist() == alone.failures["error"].tolist() == ["RuntimeError: no licence key"]
    assert (tmp_path / "logs" / "seasonal-naive+aci.parquet").exists()


def test_a_workers_refusal_reaches_the_user(client, series):
    with pytest.raises(tsfm_calib.InputError, match="has no option 'colour'"):
        tsfm_calib.backtest(series, horizon=3, model="linear", model_option={"colour": "red"}, scheduler=client)


@pytest.mark.parametrize("out", ["log.parquet", "log/"])
@pytest.mark.simulation
def test_a_killed_worker_loses_and_doubles_no_row(client, series, tmp_path, out):
    whole = tsfm_calib.backtest(series, horizon=3, model=last_value(tmp_path))
    doomed = last_value(tmp_path, die_on="s2")
    tsfm_calib.backtest(series, horizon=3, model=doomed, scheduler=client, out=f"{tmp_path}/{out}")
    assert (tmp_path / "died").exists()
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / out), whole)


def test_workers_write_their_parts_and_resume_them(client, series, tmp_path):
    job = {"horizon": 3, "model": last_value(tmp_path), "scheduler": client, "cache": tmp_path / "cache"}
    first = tsfm_calib.backtest(series, out=f"{tmp_path}/first/", **job)
    cached = {path: path.read_bytes() for path in job["cache"].iterdir()}
    second = tsfm_calib.backtest(series, out=f"{tmp_path}/second/", **job)
    assert len(list(first.glob("*.parquet"))) == len(cached) > 10
    assert {path: path.read_bytes() for path in job["cache"].iterdir()} == cached
    pd.testing.assert_frame_equal(pd.read_parquet(first), pd.read_parquet(second))


def test_a_script_starts_its_own_cluster_with_no_guard(series, tmp_path):
    pytest.importorskip("distributed", reason="needs the dask extra")
    series.to_parquet(tmp_path / "series.parquet")
    (tmp_path / "job.py").write_text(
        "import tsfm_calib\n"
        "log = tsfm_calib.backtest('series.parquet', horizon=2, origins=9, model=lambda y, h: [y[-1]] * h, workers=2)\n"
        "print(len(log))\n"
    )
    done = subprocess.run([sys.executable, "job.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.stdout, done.stderr) == ("90\n", "")


def test_workers_and_a_scheduler_exclude_each_other(client, series):
    with pytest.raises(tsfm_calib.InputError, match="only one of them"):
        tsfm_calib.backtest(series, horizon=3, model="seasonal-naive", workers=2, scheduler=client)


@pytest.mark.parametrize("address", ["tpc://127.0.0.1:{port}", "tcp://127.0.0.1:{port}"])
def test_a_scheduler_that_is_not_there_gets_one_line(series, tmp_path, address):
    pytest.importorskip("distributed", reason="needs the dask extra")
    series.to_parquet(tmp_path / "series.parquet")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        job = ["backtest", "series.parquet", "--horizon", "1", "--model", "linear", "--out", "log.csv"]
        command = [sys.executable, "-m", "tsfm_calib", *job, "--scheduler", address.format(port=deaf.getsockname()[1])]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: No Dask scheduler answers") and done.stderr.count("\n") == 1
