"""A log that is taken in pieces gives what it gives in memory."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from large_logs import assert_same_audit, ragged_log
from synthetic import make_log
from tsfm_calib import InputError, audit, calibrate
from tsfm_calib.auditing import logs
from tsfm_calib.calibration import worker
from tsfm_calib.core import limits
from tsfm_calib.core.messages import naming_flags
from tsfm_calib.correctors import METHODS
from tsfm_calib.io import parquet_partitions
from tsfm_calib.reporting import results
from tsfm_calib.runtime import partitions

ORDERS = {
    "by series": lambda log: log,
    "by time": lambda log: log.sort_values(["cutoff", "unique_id"]),
    "shuffled": lambda log: log.sample(frac=1, random_state=0),
}


@pytest.fixture(scope="module")
def log():
    return ragged_log()


@pytest.fixture
def both(monkeypatch, caplog):
    """Run some work in memory, then in many small pieces. Returns both results, once the notes are seen to agree."""

    def run(work, same_notes=True):
        results, notes = [], []
        for small in (False, True):
            caplog.clear()
            with monkeypatch.context() as patch:
                if small:
                    patch.setattr(limits, "MOST_HELD", 0)
                    patch.setattr(parquet_partitions, "CHUNK_VALUES", 20_000)
                    patch.setattr(logs, "GROUP_VALUES", 30_000)
                    patch.setattr(worker, "SLICE", 100)
                results.append(work())
            notes.append([text for text in caplog.messages if not text.startswith(("Compiling", "Taking the"))])
        assert notes[0] == notes[1] or not same_notes
        return results

    return run


@pytest.fixture
def check(both, tmp_path):
    """Check that `calibrate` writes one and the same file either way."""

    def run(path, out="out.parquet", **keywords):
        def work():
            result = calibrate(path, out=tmp_path / out, **keywords)
            return result, pq.read_table(tmp_path / out) if out.endswith("parquet") else (tmp_path / out).read_text()

        (held, expected), (returned, written) = both(work)
        assert isinstance(held, pd.DataFrame)
        assert returned == tmp_path / out
        assert written == expected
        assert not list(tmp_path.glob(".*"))

    return run


def stored(log, folder, name="log.parquet", rows=700):
    log.to_parquet(folder / name, index=False, row_group_size=rows)
    return folder / name


@pytest.mark.parametrize("feedback", ["origin", "step"])
@pytest.mark.parametrize("order", ORDERS)
def test_any_order_of_rows(log, check, tmp_path, order, feedback):
    check(stored(ORDERS[order](log), tmp_path), feedback=feedback, level=95, explain=True)


@pytest.mark.parametrize("feedback", ["origin", "step"])
@pytest.mark.parametrize("method", METHODS.names())
def test_every_method_on_one_long_pool_in_one_row_group(check, tmp_path, method, feedback):
    if method == "voldy":
        pytest.importorskip("torch")
    option = {"epochs": 1} if method == "voldy" else None
    check(stored(ragged_log(3, 260), tmp_path, rows=10**6), method=method, option=option, feedback=feedback)


def test_many_small_pools(check, tmp_path):
    check(stored(make_log(2500, 4, 2).sample(frac=1, random_state=0), tmp_path))


@pytest.mark.parametrize("feedback", ["origin", "step"])
def test_outcomes_kept_apart(log, check, both, tmp_path, feedback):
    actuals = log.groupby(["unique_id", "ds"], as_index=False)["y"].last().sample(frac=0.9, random_state=0)
    past = pd.DataFrame({"ds": pd.date_range("2019-01-01", periods=40), "y": 1.0})
    actuals = pd.concat([actuals, *(past.assign(unique_id=name) for name in ("s7", "s10", "stranger"))])
    path = stored(log.assign(y=(log["y"] + 1).where(log.index % 5 == 0)), tmp_path)
    check(path, actuals=actuals, feedback=feedback)
    assert_same_audit(*both(lambda: audit(path, actuals=actuals)))


def test_a_folder_with_partitions_and_columns_that_come_and_go(log, check, both, tmp_path):
    log = log.assign(count=np.arange(len(log)), kind=pd.Categorical(log["ds"].dt.day_name()))
    for number, (name, rows) in enumerate(log.groupby(log["unique_id"].str[-1])):
        (folder := tmp_path / "log" / f"shop=0{name}").mkdir(parents=True)
        stored(rows.drop(columns=["count"] if number == 8 else []), folder)
    check(tmp_path / "log")
    assert_same_audit(*both(lambda: audit(tmp_path / "log", by=["shop", "kind", "count"])))


def test_other_spellings_and_outputs(log, check, tmp_path):
    names = {"unique_id": "shop", "ds": "date", "0.1": "M-lo-80", "0.5": "M", "0.9": "M-hi-80"}
    other = log.assign(unique_id=log["unique_id"].str[1:].astype(int), ds=log["ds"].astype(str))
    path = stored(other.drop(columns="0.3").rename(columns=names), tmp_path)
    check(path, "out.csv", id="shop", naming="nixtla")


def test_a_point_forecast_with_a_feature_and_zoned_times(log, check, tmp_path):
    log = log.assign(**{name: log[name].dt.tz_localize("Europe/Paris") for name in ("cutoff", "ds")})
    path = stored(log.drop(columns=["0.1", "0.3", "0.9"]).rename(columns={"0.5": "point"}), tmp_path)
    check(path, method="backtest", option={"meta": "price"})


def test_a_folder_as_output_replaces_the_last_one(log, both, tmp_path):
    path = stored(log, tmp_path)

    def work():
        calibrate(path, out=f"{tmp_path}/out/")
        return [pq.read_table(part) for part in sorted((tmp_path / "out").iterdir())]

    (whole,), parts = both(work)
    assert len(parts) > 3
    assert pa.concat_tables(parts) == whole
    calibrate(path, out=tmp_path / "out")
    assert len(list((tmp_path / "out").iterdir())) == 1
    with pytest.raises(InputError, match="no part of an earlier output"):
        calibrate(path, out=f"{tmp_path}/")


@pytest.mark.parametrize("order", ORDERS)
def test_the_audit_in_any_order_of_rows(log, both, tmp_path, monkeypatch, order):
    monkeypatch.setattr(partitions, "SAMPLE_ROWS", 1000)
    path = stored(ORDERS[order](log), tmp_path)
    assert_same_audit(*both(lambda: audit(path, by="price", window=10)))
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("kind", ["parquet", "frame"])
def test_the_audit_against_an_earlier_log(log, both, tmp_path, kind):
    after = stored(calibrate(log, method="cqr"), tmp_path, "after.parquet")
    before = log[log["unique_id"] > "s2"].sample(frac=0.9, random_state=0)
    before = stored(before, tmp_path) if kind == "parquet" else before
    held, pieced = both(lambda: audit(after, before=before))
    assert held.to_dict()["before"]
    assert_same_audit(held, pieced)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log.assign(ds=log["ds"].mask(log.index == 9000)), "no time in column ds, first row 9,001"),
        (lambda log: log.assign(ds=log["ds"].mask(log.index == 9000, log["cutoff"])), "first in data row 9,001"),
        (lambda log: pd.concat([log[:9000], log[5:6].assign(**{"0.9": 99.0})]), "data row 9,001 .* and data row 6\\."),
        (lambda log: log.drop(columns="cutoff"), r"^\S+log.parquet has no cutoff"),
    ],
)
def test_a_refusal_names_the_row_and_leaves_the_old_output(log, both, tmp_path, spoil, message):
    path, out = stored(spoil(log), tmp_path), tmp_path / "out.parquet"
    out.write_text("old")

    def work():
        with pytest.raises(InputError, match=message):
            calibrate(path, out=out)

    both(work)
    assert out.read_text() == "old"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("change", "keywords"),
    [
        (lambda log: log.drop(columns="cutoff"), {"ahead": "1-3"}),
        (lambda log: log.rename(columns={"unique_id": "shop"}), {}),
        (lambda log: log.assign(model=np.where(log["cutoff"] < "2020-03-01", "a", "b")), {}),
        (lambda log: log.melt(["unique_id", "cutoff", "ds", "y"], var_name="quantile"), {}),
    ],
)
def test_a_log_whose_rows_need_one_another_is_read_whole(both, tmp_path, caplog, change, keywords):
    path = stored(change(make_log(4, 200)), tmp_path)
    results = both(lambda: calibrate(path, out=tmp_path / "out.parquet", **keywords), same_notes=False)
    pd.testing.assert_frame_equal(*results)
    assert re.search("is read whole and not in pieces", caplog.text)


def test_a_state_that_is_fed_in_slices(log, both, tmp_path):
    def work():
        for old in tmp_path.iterdir():
            old.unlink()
        keywords = {"state": tmp_path / "state", "feedback": "step"}
        days = [log["cutoff"] < "2020-01-20", log["cutoff"].between("2020-01-15", "2020-02-10"), log.index >= 0]
        return pd.concat(calibrate(log[rows], **keywords) for rows in days)

    pd.testing.assert_frame_equal(*both(work), check_exact=True)


def test_json_that_is_printed_in_blocks_is_that_of_the_whole(cli, log, monkeypatch, tmp_path):
    monkeypatch.setattr(results, "ROWS_AT_ONCE", 7)
    path = stored(log, tmp_path)
    with naming_flags():  # so that the advice is a command on both sides
        whole = audit(path, before=path).to_dict()
    assert cli("audit", path, "--before", path, "--json").out == json.dumps(whole) + "\n"


def test_threads_change_nothing(log, monkeypatch, tmp_path):
    monkeypatch.setattr("tsfm_calib.calibration.engine.LONG_SLICE", 0)  # so that spare threads read and store ahead
    monkeypatch.setattr(limits, "MOST_HELD", 0)
    path = stored(log, tmp_path)
    one, three = (Path(calibrate(path, out=tmp_path / f"{n}.parquet", threads=n)).read_bytes() for n in (1, 3))
    assert one == three
