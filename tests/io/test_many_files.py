"""One table in many files."""

import json

import numpy as np
import pandas as pd
import pytest

import tsfm_calib
from frame_readers import read_log, read_logs, read_series, read_series_or_logs
from tsfm_calib.core.messages import InputError

ORIGINS = pd.date_range("2024-01-08", periods=6)
SAVERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


def run(origin, shift=0.0):
    """Three days of two series, so that successive runs share target times."""
    ds = pd.date_range(origin, periods=4)[1:]
    frame = pd.DataFrame({"unique_id": np.repeat(["007", "b"], 3), "cutoff": origin, "ds": ds.append(ds)})
    y = frame["ds"].dt.day + 0.5
    return frame.assign(y=y, **{"0.1": y - origin.day + shift, "0.9": y + 2.25 + shift})


RUNS = [run(origin) for origin in ORIGINS]
WHOLE = pd.concat(RUNS, ignore_index=True)


def save_runs(folder, runs=RUNS, suffixes=("csv",), stem="run"):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{day:%Y-%m-%d}-{stem}.{suffixes[at % len(suffixes)]}" for at, day in enumerate(ORIGINS)]
    for frame, path in zip(runs, paths, strict=True):
        SAVERS[path.name.partition(".")[2]](frame, path)
    return paths


@pytest.mark.parametrize("suffixes", [["csv"], ["parquet"], list(SAVERS)])
def test_a_folder_a_pattern_and_a_list_are_one_log(suffixes, tmp_path, assert_same):
    paths = save_runs(tmp_path, suffixes=suffixes)
    for source in (tmp_path, str(tmp_path / "2024-*"), paths):
        (log,) = read_logs(source)[0].values()
        assert_same(log, WHOLE)


def test_a_list_of_frames_is_one_log_unless_they_share_forecasts_or_have_keys(assert_same):
    assert_same(read_log(RUNS), WHOLE)
    other = WHOLE[6:].astype({"ds": str}).assign(made_by="b")
    assert list(read_logs([WHOLE, other])[0]) == ["model1", "model2"]
    assert list(read_logs({"a": RUNS[0], "b": RUNS[1]})[0]) == ["a", "b"]
    with pytest.raises(InputError, match=r"One log is read here.*before="):
        read_log([WHOLE, other])


def test_other_files_in_the_folder_are_told_and_left_out(tmp_path, caplog, assert_same):
    save_runs(tmp_path / "2024" / "01", [RUNS[0].rename(columns={"ds": "DS"}), *RUNS[1:]])
    WHOLE[["unique_id", "ds", "y"]].to_csv(tmp_path / "actuals.csv", index=False)
    WHOLE[:0].to_csv(tmp_path / "failed.csv", index=False)
    for name in ("README.md", "notes.txt", ".hidden.csv", "~$open.xlsx"):
        (tmp_path / name).write_text("About these runs\nThey are made at night.\n")
    assert_same(read_log(tmp_path), WHOLE)
    assert all(name in caplog.text for name in ("actuals.csv", "failed.csv", "notes.txt"))


def test_what_is_wrong_is_placed_in_its_file(tmp_path):
    with pytest.raises(InputError, match=r"There is no CSV, Parquet or xlsx file in .*\*.csv"):
        read_log(tmp_path / "*.csv")
    save_runs(tmp_path, [*RUNS[:3], RUNS[3].assign(y=[1, 2, "oops", 4, 5, 6]), *RUNS[4:]])
    with pytest.raises(InputError, match=r"line 4 of .*2024-01-11-run.csv, column y has 'oops'"):
        read_log(tmp_path)
    save_runs(tmp_path, [*RUNS[:3], *(one.drop(columns="cutoff") for one in RUNS[3:])])
    with pytest.raises(InputError, match=r"different kinds.*01-08-run.csv has.*01-11-run.csv has"):
        read_log(tmp_path)


def test_one_file_settles_the_order_of_dates_for_all(tmp_path, assert_same):
    for number, frame in enumerate(RUNS):
        frame.to_csv(tmp_path / f"run{2 * number + 4}.csv", index=False, date_format="%d/%m/%Y")
    assert_same(read_log(tmp_path), WHOLE)


def test_runs_with_no_column_of_origins(tmp_path, assert_same):
    paths = save_runs(tmp_path, [one.drop(columns="cutoff") for one in RUNS])
    with pytest.raises(InputError, match=r'ahead="1-24".*cutoff="file"'):
        read_log(tmp_path)
    for source in (tmp_path, paths):
        for keywords in ({"cutoff": "file"}, {"ahead": "1-3"}):
            assert_same(read_log(source, **keywords), WHOLE)


def test_folders_that_stand_for_a_column(tmp_path, assert_same):
    for origin, frame in zip(ORIGINS, RUNS, strict=True):
        (folder := tmp_path / f"cutoff={origin:%Y-%m-%d}").mkdir()
        frame.drop(columns="cutoff").to_csv(folder / "part-0.csv", index=False)
    assert_same(read_log(tmp_path), WHOLE)


def test_a_rerun(tmp_path, caplog, assert_same):
    save_runs(tmp_path)
    RUNS[2].to_csv(tmp_path / "2024-01-10-run2.csv", index=False)
    assert_same(read_log(tmp_path), WHOLE)
    run(ORIGINS[2], shift=1).to_csv(tmp_path / "2024-01-10-run2.csv", index=False)
    read_log(tmp_path)
    assert "01-10-run.csv and " in caplog.text and 'duplicates="last"' in caplog.text
    assert_same(read_log(tmp_path, duplicates="first"), WHOLE)
    assert_same(read_log(tmp_path, duplicates="last")[12:18], run(ORIGINS[2], shift=1))


def test_a_hub_has_a_folder_for_each_model(tmp_path, assert_same):
    wider = [run(origin, shift=1) for origin in ORIGINS]
    paths = save_runs(tmp_path / "a-ets", stem="a-ets") + save_runs(tmp_path / "b-gbm", wider, ["parquet"], "b-gbm")
    with pytest.raises(InputError, match=r"forecasts of a-ets, b-gbm.*forecaster="):
        read_log(tmp_path)
    assert_same(read_log(paths, forecaster="b-gbm"), pd.concat(wider))
    assert_same(read_series_or_logs(tmp_path)["a-ets"], WHOLE)
    assert list(read_logs([tmp_path / "a-ets", tmp_path / "b-gbm"])[0]) == ["a-ets", "b-gbm"]


def test_a_file_for_each_series(tmp_path, assert_same):
    for name, frame in WHOLE.groupby("unique_id"):
        frame.drop(columns="unique_id").to_csv(tmp_path / f"{name}.csv", index=False)
    assert_same(read_log(tmp_path, id="file"), WHOLE.sort_values("unique_id", kind="stable"))
    for name, start in (("007", 10), ("b", 20)):
        pd.DataFrame({"date": ORIGINS, "sold": start + np.arange(6)}).to_csv(tmp_path / f"{name}.csv", index=False)
    assert_same(read_series(tmp_path), {"unique_id": ["007"] * 6 + ["b"] * 6, "y": [*range(10, 16), *range(20, 26)]})


def test_exports_of_a_series_may_overlap(series, tmp_path, assert_same):
    series[series["ds"] < "2024-01-12"].to_csv(tmp_path / "early.csv", index=False)
    series[series["ds"] > "2024-01-09"].to_parquet(tmp_path / "late.parquet")
    assert_same(read_series(tmp_path), series)


def test_the_verbs_take_what_a_shell_makes_of_a_pattern(tmp_path, cli, assert_same):
    paths = save_runs(tmp_path / "runs")
    assert json.loads(cli("audit", *paths, "--json").out)["coverage"] == 1
    assert_same(tsfm_calib.calibrate(paths, method="native", naming="input")[["0.1"]], WHOLE[["0.1"]])
    assert len(tsfm_calib.evaluate(paths, method="native", warm_up=0).leaderboard) == 1
