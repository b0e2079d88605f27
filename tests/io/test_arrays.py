import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsfm_calib import InputError, calibrate, from_arrays

LEVELS = [0.9, 0.1]


def rolling(series=2, origins=6, steps=3, stride=1):
    """Each series once, its windows, and quantiles that tell where they came from."""
    whole = np.random.default_rng(0).normal(1000, 50, (series, (origins - 1) * stride + steps))
    y = np.array([[one[origin * stride :][:steps] for origin in range(origins)] for one in whole])
    return whole, y, np.stack([y + 1, y - 1], axis=-1)


@given(st.integers(1, 3), st.integers(1, 5), st.integers(1, 4), st.integers(1, 6))
def test_each_row_is_at_its_place_in_time(series, origins, steps, stride):
    whole, y, quantiles = rolling(series, origins, steps, stride)
    log = from_arrays(quantiles, levels=LEVELS, y=y, stride=stride)
    assert list(log) == ["unique_id", "cutoff", "ds", "y", "0.1", "0.9"]
    np.testing.assert_array_equal(log["y"], whole[log["unique_id"], log["ds"] - 1])
    np.testing.assert_array_equal(log["0.9"].to_numpy().reshape(y.shape), y + 1)
    assert set(log["ds"] - log["cutoff"]) == set(range(1, steps + 1))
    assert from_arrays(quantiles, levels=LEVELS, y=whole, stride=stride).equals(log)


def test_one_series_as_lists_with_outcomes_to_come():
    _, [y], [quantiles] = rolling(series=1)
    y[-1, -1] = y[0, 1] = np.nan  # the second is known from the next window
    log = calibrate(from_arrays(quantiles.tolist(), levels=LEVELS, y=np.ma.masked_invalid(y)), method="native")
    assert log["y"].isna().tolist() == [False] * 17 + [True]
    assert from_arrays(quantiles, levels=LEVELS)["y"].isna().all()


def test_tensors():
    torch = pytest.importorskip("torch")
    _, y, quantiles = rolling()
    tensor = torch.tensor(quantiles, dtype=torch.bfloat16, requires_grad=True)
    log = from_arrays(list(tensor), levels=torch.tensor(LEVELS), y=torch.tensor(y))
    np.testing.assert_allclose(log, from_arrays(quantiles, levels=LEVELS, y=y), rtol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stride": 1}, "stride=2 fits"),
        ({"stride": 0}, "stride is 0"),
        ({"levels": [10, 90]}, "between 0 and 1"),
        ({"levels": [0.1, 0.1]}, "different levels"),
        ({"levels": [0.1, 0.5, 0.9]}, r"shape \(2, 6, 3, 2\)"),
        ({"y": np.zeros((6, 3))}, r"y has the shape \(6, 3\)"),
        ({"y": [[1, 2], [3]]}, "not an array of numbers"),
    ],
)
def test_faults_are_named(change, message):
    _, y, quantiles = rolling(stride=2)
    with pytest.raises(InputError, match=message):
        from_arrays(quantiles, **{"levels": LEVELS, "y": y, "stride": 2} | change)
