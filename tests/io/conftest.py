import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def series():
    """Two daily series, with values in the thousands, negative ones and a gap."""
    y = np.random.default_rng(0).normal(0, 3000, 40).round(2)
    y[5] = np.nan
    days = pd.date_range("2024-01-01", periods=20)
    return pd.DataFrame({"unique_id": np.repeat(["007", "Zürich"], 20), "ds": days.append(days), "y": y})


@pytest.fixture
def log(series):
    """Two steps from each origin."""
    frame = series.assign(cutoff=series["ds"] - pd.to_timedelta(np.tile([1, 2], 20), "D"))
    middle = 1.5 * np.arange(40)
    return frame[["unique_id", "cutoff", "ds", "y"]].assign(**{"0.1": middle - 7, "0.5": middle, "0.9": middle + 9})


@pytest.fixture
def saved(tmp_path):
    """Save text, bytes or a frame, and return the path."""

    def save(content, name="table.csv"):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture(scope="session")
def assert_same():
    """Check that a result has the columns of `expected`, with exactly their values."""

    def values(column):
        return [None if pd.isna(value) else value for value in column]

    def check(result, expected):
        assert {name: values(result[name]) for name in expected} == {name: values(expected[name]) for name in expected}

    return check
