"""Files as people save them give the result of the clean file, or a message that names the cause and the flag."""

import bz2
import gzip
import io
import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from frame_readers import read_log, read_series
from tsfm_calib.core.messages import InputError


def after_header(text, row):
    return text.replace("\n", f"\n{row}\n", 1)


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", text)
    return buffer.getvalue()


SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "zip": zipped,
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "Mac line ends": lambda text: text.replace("\n", "\r"),
    "bars": lambda text: text.replace(",", "|"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "stray commas": lambda text: text.replace(",", ";").replace(".", ",").replace("\n", ",,\n"),
    "declared separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "title": lambda text: "Sales, by day\n\n" + text,
    "export details": lambda text: "Exported,2024-05-01\nRows,40\n\n" + text,
    "comments": lambda text: '# a 5" gauge\n# more\n' + text.replace("\nZ", "\n# next\nZ", 1),
    "commented header": lambda text: "# " + text,
    "units": lambda text: after_header(text, ",(day),(EUR)"),
    "empty rows": lambda text: after_header(text, "\n  \n,,") + "\n,,\n",
    "total": lambda text: text + "Total,,123\nSource: the ledger\n",
    "two files joined": lambda text: text.replace("\nZ", f"\n{text.split()[0]}\nZ", 1),
    "capitals": lambda text: text.replace("unique_id,", " Unique ID ,").replace(",ds,y", ",DS , Y"),
    "spaces": lambda text: text.replace(",", " , "),
    "quotes": lambda text: re.sub(r"[^,\n]+", r' "\g<0>"', text),
    "last separator": lambda text: text.replace("\n", ",\n"),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_each_way_of_saving_gives_the_clean_result(saving, series, log, saved, assert_same):
    assert_same(read_series(saved(SAVINGS[saving](series.to_csv(index=False)))), series)
    assert_same(read_log(saved(SAVINGS[saving](log.to_csv(index=False)))), log)


def test_a_clean_table_is_read_in_silence(series, log, saved, caplog):
    read_series(saved(series)), read_log(saved(log)), read_series(series), read_log(log)
    assert not caplog.text


def test_skipped_rows_are_counted(saved, caplog):
    read_series(saved("Report\nds,y\n1,5\n\n\n2,6\n,7\nTotal,18\n"))
    assert "1 of titles, comments or units, 2 empty, 1 of totals" in caplog.text
    assert "Left out 1 row " in caplog.text


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234,567"], [1234.5, 1234567]),
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["1\N{NO-BREAK SPACE}234,5", "1'000"], [1234.5, 1000]),
        (["(12.5)", "3-", "\N{MINUS SIGN}4", "+1E3"], [-12.5, -3, -4, 1000]),
        (["$1,200.50", "12 €", "5%", "12,34,567"], [1200.5, 12, 5, 1234567]),
        (["NA", "n/a", "-", "null", "#DIV/0!", "1", "-inf"], [*[np.nan] * 5, 1, -np.inf]),
    ],
)
def test_spellings_of_numbers(cells, values, saved):
    path = saved(pd.DataFrame({"ds": range(len(cells)), "y": cells}))
    np.testing.assert_array_equal(read_series(path)["y"], values)


@pytest.mark.parametrize(
    "spelling",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%A, %B %d, %Y", "%d-%b-%y",
     "%Y-%m-%dT%H:%M:%S.000", "%m/%d/%Y %I:%M %p", "%Y年%m月%d日"],
)  # fmt: skip
def test_spellings_of_dates(spelling, series, saved, assert_same):
    assert_same(read_series(saved(series.assign(ds=[day.strftime(spelling) for day in series["ds"]]))), series)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        *[(text, "2024-04-01") for text in ("2024-04", "2024M04", "Apr 2024", "Apr-24", "2024Q2", "2024-W14")],
        *[(text, "2024-04-01") for text in ("45383", "1711929600", "1711929600000", "2024-03-31 24:00")],
        ("2024-04-01 12:30 EDT", "2024-04-01 16:30Z"),
        ("2024-04-01T12:30:00+05:30", "2024-04-01 07:00Z"),
    ],
)
def test_periods_counts_and_offsets(text, time, saved):
    assert read_series(saved(f"date,y\n{text},1\n"))["ds"].tolist() == [pd.Timestamp(time)]


@pytest.mark.parametrize("text", ["Date,Time,y\n2024-01-31,7:30,1", "year,month,day,hour,minute,y\n2024,1,31,7,30,1"])
def test_a_time_in_several_columns(text, saved):
    assert read_series(saved(text))["ds"].tolist() == [pd.Timestamp("2024-01-31 07:30")]


@pytest.mark.parametrize(
    ("text", "message", "keywords", "column", "values"),
    [
        ("ds,y\n01/02/2024,1\n", "line 2.*date_format", {"date_format": "dmy"}, "ds", [pd.Timestamp("2024-02-01")]),
        ('ds,y\n1,"1,234"\n', "line 2.*decimal", {"decimal": "."}, "y", [1234]),
        ("ds;y\n1;1.234\n", "line 2.*decimal", {"decimal": ","}, "y", [1234]),
        ("ds,sales,price\n1,2,3\n", "sales, price.*target", {"target": "Price"}, "y", [3]),
        ("ds,y\n1,2\n1,4\n", "line 2.*line 3.*duplicates", {"duplicates": "mean"}, "y", [3]),
        ("ds,y\n1,2\n1,4\n", "duplicate", {"duplicates": "last"}, "y", [4]),
        ("shop,ds,y\n5,1,2\n6,1,4\n", "id", {"id": "shop"}, "unique_id", ["5", "6"]),
        ("a,b,ds,y\nu,w,1,2\nu,x,1,4\nv,w,1,5\n", "id", {"id": "a,b"}, "unique_id", ["u/w", "u/x", "v/w"]),
        ("y,rain\n5,0\n6,1\n", "time", {"time": "row"}, "ds", [1, 2]),
        ("a,b,y\n2024-01-01,2024-01-02,1\n", "time", {"time": "b"}, "ds", [pd.Timestamp("2024-01-02")]),
    ],
)
def test_what_is_ambiguous_asks_for_a_flag(text, message, keywords, column, values, saved):
    with pytest.raises(InputError, match=message):
        read_series(saved(text))
    assert read_series(saved(text), **keywords)[column].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("ds,y\n", "no rows"),
        ("unique_id,cutoff,ds,y,0.1,0.5,0.9\n", "no rows"),
        ("ds,y\n1,about 5\n2,6\n3,7\n", "line 2, column y has 'about 5'"),
        ("ds,y\nsoon,5\n2024-01-02,6\n2024-01-03,7\n", "line 2, column ds has 'soon'"),
        ("ds,y\n2024-02-28,5\n2024-02-30,6\n2024-03-01,6\n", "line 3"),
        ("ds,y\n13/01/2024,5\n01/14/2024,6\n", "mix day first and month first"),
        ("ds,y\n2024-01-01 00:00Z,5\n2024-01-02 00:00,6\n", "no time zone"),
        ("ds,y\n1,5\n2,6,7\n3,8\n4,9\n", "line 3 has 3 cells"),
        ('ds,y,note\n1,5,a\n2,6,"b\n3,7,c\n', "quotation mark on line 3"),
        ("ds,y,y\n1,2,3\n", "More than one column"),
        ("unique_id,ds,y\na,1,5\n,2,6\n", "no id.*line 3"),
        ('{"ds": [1], "y": [2]}', "JSON"),
        (gzip.compress(b"ds,y\n1,2\n", mtime=0)[:-5], "cut short"),
        (b"PAR1" + bytes(50), "Parquet"),
        (bytes(range(256)) * 9, "not a table"),
        ("ds,y,note\n1,2,éé\n".encode() + b"2,3,\xe9\n", "line 3.*encoding"),
    ],
)
def test_a_broken_file_is_refused_with_the_place(content, message, saved):
    with pytest.raises(InputError, match=message):
        read_series(saved(content))


def test_a_misspelt_keyword_or_column_is_refused(series):
    for keywords in ({"traget": "y"}, {"target": "sales"}, {"timezone": "Mars"}, {"encoding": "x"}, {"decimal": ";"}):
        with pytest.raises(InputError, match=next(iter(keywords))):
            read_series(series, **keywords)


def test_cyrillic_is_detected_and_a_code_page_can_be_named(saved):
    city = "Пермь"
    assert read_series(saved(f"id,ds,y\n{city},1,2\n".encode("cp1251")))["unique_id"][0] == city
    assert read_series(saved("id,ds,y\n北京,1,2\n".encode("gbk")), encoding="gbk")["unique_id"][0] == "北京"


def test_ids_that_differ_only_in_spelling(saved, caplog):
    found = read_series(saved("id,ds,y\ncaf\u00e9,1,2\ncafe\u0301,2,3\nNorth,1,4\nnorth,1,5\n"))
    assert found["unique_id"].nunique() == 3
    assert "North and north" in caplog.text


@pytest.mark.parametrize("newest_first", [False, True])
def test_the_hour_that_comes_twice(newest_first, saved, assert_same):
    hours = pd.date_range("2023-11-05", periods=6, freq="60min", tz="America/New_York")
    clean = pd.DataFrame({"ds": hours, "y": np.arange(6.0)})
    rows = clean[::-1] if newest_first else clean
    local = rows.assign(ds=rows["ds"].dt.tz_localize(None))
    with pytest.raises(InputError, match="timezone"):
        read_series(saved(local))
    assert_same(read_series(saved(local), timezone="America/New_York"), clean)
    assert_same(read_series(saved(local.assign(tz=rows["ds"].dt.strftime("%Z")))), clean)
    assert_same(read_series(saved(rows)), clean)


def test_a_time_that_the_clocks_skip_is_refused(saved):
    with pytest.raises(InputError, match=r"line 2.*skip"):
        read_series(saved("ds,y\n2024-03-31 02:30,1\n"), timezone="Europe/Paris")


def test_wide_tables(series, saved, assert_same):
    by_column = series.pivot(index="ds", columns="unique_id", values="y")
    for table in (by_column, by_column.T):
        assert_same(read_series(saved(table.to_csv())), series)
        assert_same(read_series(table), series)
    ragged = read_series(saved("V1,V2,V3,V4\nH1,5,6,7\nH2,8,,\n"))
    assert_same(ragged, {"unique_id": ["H1", "H1", "H1", "H2"], "ds": [1, 2, 3, 1], "y": [5, 6, 7, 8]})
    assert read_series(saved("country,2019,2020,2021\nPeru,5,7,6\nChad,1,3,2\n"))["ds"][0] == 2019


def test_files_with_no_header_or_no_time(saved, assert_same):
    assert_same(read_series(saved("2024-01-01,5\n2024-01-02,6\n")), {"y": [5, 6]})
    assert_same(read_series(saved("load\n5,5\n\n6,5\n")), {"ds": [1, 2, 3], "y": [5.5, None, 6.5]})


def test_covariates(saved, assert_same):
    path = saved("ds;y;Rain mm;open;town\n1;2;0,5;TRUE;a\n")
    assert_same(read_series(path, covariates=["rain_mm", "open"]), {"rain_mm": [0.5], "open": [1]})
    assert_same(read_series(path, covariates=["town"]), {"town": ["a"]})


def test_workbooks(series, tmp_path, assert_same):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Daily sales"]}).to_excel(book, sheet_name="notes", index=False)
        series.to_excel(book, sheet_name="sales", index=False, startrow=2, startcol=1)
    assert_same(read_series(path), series)
    with pd.ExcelWriter(path, mode="a") as book:
        series[:3].to_excel(book, sheet_name="old")
    with pytest.raises(InputError, match=r"sales, old.*sheet"):
        read_series(path)
    assert_same(read_series(path, sheet="old"), series[:3])


def test_standard_input_and_folders(log, tmp_path, monkeypatch, assert_same):
    for content in (log.to_csv(index=False).encode("utf-16"), log.to_parquet()):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        assert_same(read_log("-"), log)
    log.to_parquet(tmp_path / "parts", partition_cols=["unique_id"])
    assert_same(read_log(tmp_path / "parts"), log)
