import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_index_equal

from tsfm_calib.core.times import DAY, TimeCodec, to_ticks


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
def test_equal_instants_have_equal_ticks_and_come_back_as_they_were(unit, zone):
    times = pd.DatetimeIndex(["1969-12-31", "1970-01-03"], tz="UTC").tz_convert(zone).as_unit(unit)
    assert to_ticks(pd.Series(times)).tolist() == [-DAY, 2 * DAY]
    assert_index_equal(TimeCodec.of(times.dtype).decode([-DAY, 2 * DAY]), times.as_unit("us"))
    assert_index_equal(TimeCodec.of(times, exact=True).decode([-DAY, 2 * DAY]), times)


def test_an_exact_codec_keeps_nanoseconds():
    times = pd.DatetimeIndex(np.array([1, 2001], "M8[ns]"))
    codec = TimeCodec.of(times, exact=True)
    assert_index_equal(codec.decode(codec.encode(times)), times)
    assert to_ticks(times).tolist() == [0, 2]


def test_integers_are_their_own_ticks():
    times = pd.Series([3, -1], dtype="int32")
    assert TimeCodec.of(times).decode(to_ticks(times)).tolist() == [3, -1]
