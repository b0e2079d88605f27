"""Tests against the real libraries. `make libraries` runs them in an environment of their own; elsewhere most skip."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def wide():
    """Two daily series of different sizes."""
    noise = np.random.default_rng(0).normal(size=(90, 2))
    return pd.DataFrame([50, 5000] + noise * [2, 300], pd.date_range("2024-01-01", periods=90), ["north", "south"])


@pytest.fixture(scope="session")
def sales(wide):
    return wide["north"].rename("sales")


@pytest.fixture(scope="session")
def table(wide):
    return (
        wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")[["unique_id", "ds", "y"]]
    )
