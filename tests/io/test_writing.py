import csv

import pandas as pd
import pytest
from openpyxl import load_workbook

from frame_readers import read_log
from tsfm_calib.core.messages import InputError
from tsfm_calib.io import check_out, write_table
from tsfm_calib.io.writing import OutputOptions

IDS = [
    "007",
    "NA",
    "=1+1",
    "'=1+1",
    "+49",
    "-5",
    "-x",
    "@a",
    " padded ",
    "#1",
    'a,"b";=c',
    "1e5",
    "two\nlines",
    "Total",
]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "parquet", "XLSX"])
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_log_survives_a_round_trip(suffix, zone, log, tmp_path, assert_same):
    log = log[: len(IDS)].assign(unique_id=IDS, calibrated=True, y=log["y"] / 7, point=log["0.9"].astype("float32") / 7)
    log = log.assign(ds=log["ds"].dt.tz_localize(zone), cutoff=log["cutoff"].dt.tz_localize(zone))
    write_table(log, tmp_path / f"log.{suffix}")
    assert_same(read_log(tmp_path / f"log.{suffix}"), log)


def test_no_text_becomes_a_formula(tmp_path):
    frame = pd.DataFrame({"=A1": ["=1+1", "+1+1", "-1+1", "@SUM(1)", "\t=1"], "y": -1.5})
    write_table(frame, tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert all(row[0].startswith("'") for row in rows)
    assert rows[1][1] == "-1.5"
    write_table(frame, tmp_path / "out.xlsx")
    sheet = load_workbook(tmp_path / "out.xlsx").active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert sheet["B2"].value == -1.5


def test_nixtla_naming_keeps_the_name_of_the_model(log, tmp_path, assert_same):
    path = tmp_path / "out.csv"
    write_table(log, path, naming="nixtla")
    assert list(pd.read_csv(path))[4:] == ["forecast-lo-80", "forecast-median", "forecast-hi-80"]
    assert_same(read_log(path), log)
    nixtla = log.rename(columns={"0.1": "ETS-lo-97.5", "0.5": "ETS", "0.9": "ETS-hi-97.5"})
    write_table(read_log(nixtla), path, naming="nixtla")
    assert set(pd.read_csv(path)) == set(nixtla)


def test_a_bad_destination_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="suffix"):
        check_out(tmp_path / "out.docx")
    with pytest.raises(InputError, match="naming is"):
        OutputOptions(out=tmp_path / "out.csv", naming="darts")


def test_a_failed_write_leaves_the_old_file(saved):
    path = saved("old", "out.xlsx")
    with pytest.raises(InputError, match="control character"):
        write_table(pd.DataFrame({"id": ["\x01"]}), path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
