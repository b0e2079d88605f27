"""Laws of the readers, on seeded random input."""

import csv
import io
import random
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from frame_readers import read_log, read_series, read_series_or_logs
from tsfm_calib.core.messages import InputError
from tsfm_calib.io import write_table

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)

letters = st.characters(exclude_categories=["Cc", "Cs", "Cn"]) | st.sampled_from("'=+-@#\",;| \t\n0.")
ids = st.text(letters, min_size=1, max_size=6).map(lambda text: unicodedata.normalize("NFC", text))
any_float = st.floats(allow_nan=False) | st.none()


@seeded
@given(rows=st.lists(st.tuples(ids, any_float, any_float), min_size=1, max_size=6), dated=st.booleans())
@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
def test_any_ids_and_floats_survive_a_round_trip(suffix, rows, dated, tmp_path_factory, assert_same):
    log = pd.DataFrame(rows, columns=["unique_id", "y", "0.9"]).astype({"y": float, "0.9": float})
    times = pd.date_range("2024-01-01", periods=len(log) + 1) if dated else np.arange(len(log) + 1)
    log = log.assign(cutoff=times[:-1], ds=times[1:])
    path = tmp_path_factory.getbasetemp() / f"trip.{suffix}"
    write_table(log, path)
    assert_same(read_log(path, missing="none"), log)  # or a code such as -9999 would rightly count as missing


@seeded
@given(
    seed=st.integers(0, 2**32 - 1),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(",", "."), (".", ","), (" ", ","), ("", "."), ("", ",")]),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %B %Y"]),
    missing=st.sampled_from(["", "NA", "NaN", "null", "#N/A"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Daily sales\n\n", "# made by a script, nightly\n"]),
    columns=st.permutations(range(3)),
)
def test_untidy_habits_combine(seed, separator, marks, dates, missing, encoding, title, columns, assert_same):
    rng = np.random.default_rng(seed)
    days = pd.date_range("2023-12-25", periods=15)
    y = np.where(rng.random(30) < 0.2, np.nan, rng.normal(0, 1e4, 30).round(2))
    clean = pd.DataFrame({"unique_id": np.repeat(["01", "Genève"], 15), "ds": days.append(days), "y": y})
    spelling = str.maketrans(dict(zip(",.", marks, strict=True)))
    rows = [
        (name, day.strftime(dates), missing if np.isnan(value) else f"{value:,.2f}".translate(spelling))
        for name, day, value in clean.sample(frac=1, random_state=seed).itertuples(index=False)
    ]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([row[at] for at in columns] for row in [("ID", "Date", "Y"), *rows])
    assert_same(read_series(io.BytesIO((title + text.getvalue()).encode(encoding))), clean)


FILES = [
    "unique_id,ds,y\na,2024-01-01,1.5\na,2024-01-02,\nb,2024-01-13,3\n",
    "Date;A;B\n13.01.2024 07:00;1,5;2\n14.01.2024 07:00;3;4\n",
    "unique_id,cutoff,ds,y,m,m-lo-80,m-hi-80\na,1,2,3,4,3,5\na,2,3,4,4,3,5\n",
    "reference_date,location,horizon,target_end_date,output_type,output_type_id,value\n"
    "2025-01-11,01,0,2025-01-11,quantile,0.1,7\n2025-01-11,01,0,2025-01-11,quantile,0.9,9\n",
    "V1,V2,V3,V4\nH1,5,6,7\nH2,8,,\n",
    ",v,v\n,0.1,0.9\n2024-01-01,1,2\n2024-01-02,1,2\n",
]
SCRAPS = [*(bytes([mark]) for mark in b',;\t\n\r"#-/:. 09e\0\xff'), b"", b"inf", b"1e999", b"9" * 25, b"y", b"ds"]
KEYWORDS = [{}, {}, {"ahead": 1}, {"timezone": "Asia/Tokyo"}, {"duplicates": "sum"}, {"date_format": "excel"}]


def read_tables(data, **keywords):
    found = read_series_or_logs(io.BytesIO(data), **keywords)
    return list(found.values()) if isinstance(found, dict) else [found]


@pytest.mark.simulation
def test_a_damaged_file_gives_a_sound_table_or_a_message():
    rng, refused = random.Random(0), 0
    for _ in range(400):
        text = rng.choice(FILES)
        needed = {"ahead": 1} if text.startswith(",v") else {}
        data = text.encode()
        assert read_tables(data, **needed)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data) + 1)
            data = data[:at] + rng.choice(SCRAPS) + data[at + rng.choice([0, 0, 1, 12]) :]
        try:
            frames = read_tables(data, **needed | rng.choice(KEYWORDS))
        except InputError:
            refused += 1
            continue
        for frame in frames:
            assert len(frame)
            assert frame["ds"].dtype.kind in "iM"
            assert frame["y"].dtype.kind == "f"
            assert frame[["unique_id", "ds"]].notna().all(axis=None)
    assert 40 < refused < 360  # both ways out are taken


@seeded
@given(row=st.integers(0, 19), scrap=st.sampled_from(["7", "x", "1e999", "-", "1.2.3", "", "'", "5 kg"]))
def test_a_damaged_value_is_named_or_changes_no_other(row, scrap):
    lines = [f"{time},{scrap if time == row else time + 0.5}" for time in range(20)]
    try:
        (frame,) = read_tables("\n".join(["ds,y", *lines]).encode())
    except InputError as error:
        assert f"line {row + 2}," in str(error) and scrap not in ("7", "-", "")
    else:
        assert frame["y"].drop(row).tolist() == [time + 0.5 for time in range(20) if time != row]
