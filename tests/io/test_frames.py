import numpy as np
import pandas as pd
import pytest

from frame_readers import read_actuals, read_log, read_series
from tsfm_calib.core.messages import InputError
from tsfm_calib.io import like_input


def test_a_clean_log_is_not_copied_and_keeps_its_index(log):
    log = log.sample(frac=1, random_state=0).astype({"0.1": np.float32, "unique_id": "category"})
    found = read_log(log)
    pd.testing.assert_frame_equal(found, log)
    assert all(np.shares_memory(found[name].to_numpy(), log[name].to_numpy()) for name in ("ds", "y", "0.1"))


def test_ids_from_parquet_stay_in_arrow(log, saved):
    assert read_log(saved(log.to_parquet(), "log.parquet"))["unique_id"].dtype.storage == "pyarrow"


def test_reading_again_changes_nothing_and_says_nothing(log, caplog):
    untidy = log.drop(columns="cutoff").set_axis(["shop", "day", "sold", "A-lo-80", "A", "A-hi-80"], axis=1)
    columns = {"id": "shop", "time": "day", "target": "sold", "timezone": "Europe/Paris"}
    for read, keywords in (
        (read_log, columns | {"ahead": 1, "forecaster": "A"}),
        (read_series, columns),
        (read_actuals, columns),
    ):
        before = untidy.copy()
        once = read(untidy, **keywords)
        pd.testing.assert_frame_equal(untidy, before)
        assert not untidy.attrs
        caplog.clear()
        pd.testing.assert_frame_equal(read(once), once)
        assert not caplog.text


def test_indexes_hold_keys(series, assert_same):
    assert_same(read_series(series.set_index(["unique_id", "ds"])["y"]), series)
    assert_same(read_series(series.set_index("unique_id")), series)
    one = series[:20].set_index("ds")["y"].rename_axis(None).rename("sales")
    for source in (one, one.to_frame(), one.to_period("D")):
        assert_same(read_series(source), series[:20][["ds", "y"]])
    for source in ([4, 5], np.array([4, 5]), pd.Series([4, 5])):
        assert_same(read_series(source), {"ds": [1, 2], "y": [4, 5]})


def test_other_types_of_column(log, assert_same):
    for frame in (
        log.convert_dtypes(),
        log.convert_dtypes(dtype_backend="pyarrow"),
        log.astype(object),
        log.astype(str).astype("category"),
        log.assign(ds=log["ds"].dt.date, cutoff=log["cutoff"].dt.date),
        log.rename(columns={"0.1": 0.1, "0.5": 0.5, "0.9": 0.9}),
    ):
        found = read_log(frame)
        assert_same(found, log)
        assert isinstance(found["ds"].dtype, np.dtype)
        assert found["y"].dtype == float


def test_polars_goes_in_and_comes_out(log, assert_same):
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(log).cast({"ds": pl.Date, "cutoff": pl.Date})
    for source in (frame, frame.lazy()):
        assert_same(read_log(source), log)
        assert like_input(read_log(source), source).equals(frame)


@pytest.mark.parametrize("thing", [None, 5, {"y": 1}, np.zeros((2, 2, 2)), pd.DataFrame(), "absent.csv"])
def test_what_is_no_table_is_refused(thing):
    for read in (read_series, read_log):
        with pytest.raises(InputError):
            read(thing)
