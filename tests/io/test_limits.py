import gzip
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from frame_readers import read_log, read_series
from tsfm_calib.core import limits
from tsfm_calib.core.messages import InputError


def test_a_file_that_unpacks_to_a_vast_size_takes_no_memory(saved):
    path = saved(gzip.compress(b"1,2\n" * 2_000_000) * 50, "vast.csv.gz")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"Unpacked.*limit"):
            read_series(path)
        assert tracemalloc.get_traced_memory()[1] < 40_000_000
    finally:
        tracemalloc.stop()


def test_a_workbook_is_measured_before_it_is_opened(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED", 50_000)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("[Content_Types].xml", " " * 60_000)
    with pytest.raises(InputError, match="60,000 bytes"):
        read_series(tmp_path / "book.xlsx")


def test_too_many_levels(log):
    levels = pd.DataFrame(0.0, log.index, [f"{level:.5f}" for level in np.linspace(0.001, 0.099, 1000)])
    with pytest.raises(InputError, match="1,003 quantile levels"):
        read_log(pd.concat([log, levels], axis=1))


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("MAX_COLUMNS", "ds,y,a,b\n1,2,3,4\n"),
        ("MAX_PADDING", "ds,y,a,b\n1,2\n2,3\n3,4\n"),
        ("MAX_CELLS", pd.DataFrame({"ds": [1, 2], "y": 1.0}).to_parquet()),
    ],
    ids=["columns", "padding", "cells"],
)
def test_limits_on_shape(limit, content, saved, monkeypatch):
    read_series(saved(content))
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="the limit is 3"):
        read_series(saved(content))


def test_a_small_parquet_file_of_vast_size_is_refused_by_its_metadata(tmp_path, monkeypatch):
    zeros = pa.array(np.zeros(1_000_000, np.int8))
    table = pa.table({"ds": zeros, "y": zeros} | {f"x{at}": zeros for at in range(58)})
    pq.write_table(table, tmp_path / "vast.parquet")
    monkeypatch.setattr(pq.ParquetFile, "read", None)
    with pytest.raises(InputError, match="60,000,000 cells"):
        read_series(tmp_path / "vast.parquet")


def test_one_long_text_in_every_row_is_measured(tmp_path, monkeypatch):
    ids = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["a" * 30_000])
    pq.write_table(pa.table({"unique_id": ids, "y": np.zeros(100_000)}), tmp_path / "long.parquet", store_schema=False)
    monkeypatch.setattr(pq.ParquetFile, "read", None)
    with pytest.raises(InputError, match="3,000,000,000 bytes of text"):
        read_series(tmp_path / "long.parquet")
