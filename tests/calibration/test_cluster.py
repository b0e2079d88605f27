"""`calibrate` and `audit` on a real cluster of processes."""

import json
import os
import signal
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from large_logs import assert_same_audit, ragged_log
from tsfm_calib import Corrector, InputError, audit, calibrate
from tsfm_calib.auditing import logs
from tsfm_calib.io import parquet_partitions


@pytest.fixture(scope="module")
def log():
    return ragged_log().sample(frac=1, random_state=0, ignore_index=True)


@pytest.fixture
def path(log, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_partitions, "CHUNK_VALUES", 20_000)
    monkeypatch.setattr(logs, "GROUP_VALUES", 30_000)
    log.to_parquet(tmp_path / "log.parquet", row_group_size=3000)
    return tmp_path / "log.parquet"


@pytest.mark.parametrize("name", ["out.parquet", "out/"])
def test_workers_write_what_one_process_returns(client, log, path, tmp_path, name):
    out = calibrate(path, out=f"{tmp_path}/{name}", feedback="step", scheduler=client)
    np.testing.assert_equal(_columns(pq.read_table(out).to_pandas()), _columns(calibrate(log, feedback="step")))
    assert not list(tmp_path.rglob(".*"))


def test_a_frame_and_a_state_go_to_the_workers_and_back(client, log, tmp_path):
    early = log["cutoff"] < "2020-01-25"
    days = [calibrate(log[rows], state=tmp_path / "state", scheduler=client) for rows in (early, ~early)]
    pd.testing.assert_frame_equal(pd.concat(days).sort_index(), calibrate(log), check_exact=True)


def test_the_audit_of_a_file_and_of_a_frame(client, log, path, monkeypatch):
    assert_same_audit(audit(path, by="price", scheduler=client), audit(path, by="price"))
    monkeypatch.setattr(logs, "GROUP_VALUES", 30_000)
    assert audit(log, scheduler=client).to_dict() == audit(log).to_dict()


@pytest.mark.simulation
def test_the_number_of_workers_changes_nothing(cli, client, path, tmp_path):
    clusters = {"one.parquet": ["--workers", 1], "two.parquet": ["--scheduler", client.scheduler.address]}
    for name, flags in clusters.items():
        assert cli("calibrate", path, "--out", tmp_path / name, *flags).status == 0
    assert (tmp_path / "one.parquet").read_bytes() == (tmp_path / "two.parquet").read_bytes()
    one, two = (json.loads(cli("audit", path, "--json", *flags).out) for flags in clusters.values())
    assert one == two


def test_a_workers_refusal_reaches_the_user(client, log, tmp_path):
    twice = pd.concat([log[:9000], log[5:6].assign(**{"0.9": 99.0})])
    twice.to_parquet(tmp_path / "log.parquet")
    for given in (twice, tmp_path / "log.parquet"):
        with pytest.raises(InputError, match=r"data row 9,001 .* and data row 6\."):
            calibrate(given, out=tmp_path / "out.parquet", scheduler=client)
    assert [path.name for path in tmp_path.iterdir()] == ["log.parquet"]


@pytest.mark.simulation
def test_a_worker_killed_in_the_middle_of_a_pool_loses_and_doubles_no_row(client, log, path, tmp_path):
    driver, mark = os.getpid(), tmp_path / "died"

    @dataclass
    class Mortal(Corrector):
        """Shifts each forecast by the count of its series' outcomes, so a row learned twice would show."""

        def learn(self, rows):
            seen = self.array("seen", len(self.ids))
            np.add.at(seen, rows.series, 1)
            if "s50" in self.ids and seen.max() > 90 and os.getpid() != driver and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)

        def predict(self, rows):
            return rows.quantiles + self.array("seen", len(self.ids))[rows.series, None]

    out = calibrate(path, method=Mortal, out=f"{tmp_path}/out/", scheduler=client)
    assert mark.exists()
    np.testing.assert_equal(_columns(pq.read_table(out).to_pandas()), _columns(calibrate(log, method=Mortal)))


@pytest.mark.parametrize("name", ["out.parquet", "out/"])
@pytest.mark.simulation
def test_a_worker_killed_while_it_writes_leaves_nothing_behind(client, log, path, tmp_path, name):
    mark = tmp_path / "died"

    def die_at_first_output():
        import sys

        def hook(event, arguments):
            target = str(arguments[1]) if event == "os.rename" else ""
            if target.startswith(str(tmp_path)) and target.endswith(".parquet") and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(hook)

    client.wait_for_workers(2)
    client.run(die_at_first_output)
    out = calibrate(path, method="native", out=f"{tmp_path}/{name}", scheduler=client)
    assert mark.exists()
    assert not list(tmp_path.rglob(".*"))
    np.testing.assert_equal(_columns(pq.read_table(out).to_pandas()), _columns(calibrate(log, method="native")))


def _columns(frame):
    return {name: column.to_numpy() for name, column in frame.items()}
