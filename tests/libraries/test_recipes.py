"""Each recipe of the guide runs by itself, and gives back a corrected future of the kind that its library made."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

GUIDE = (Path(__file__).parents[2] / "docs" / "guides" / "libraries.md").read_text()
SETUP = re.search(r"```python\n(.*?)```", GUIDE, re.DOTALL)[1]
RECIPES = dict(re.findall(r"^## ([^\n]+)\n(?:(?!^## ).)*?```python\n(.*?)```", GUIDE, re.DOTALL | re.MULTILINE))
LIBRARIES = ["statsforecast", "mlforecast", "darts", "sktime", "skforecast", "GluonTS", "Prophet", "statsmodels"]


def run(title):
    for module in re.findall(r"^from (\w+)", RECIPES[title], re.MULTILINE):
        pytest.importorskip(module)
    names = {}
    exec(SETUP + RECIPES[title], names)
    return names


def last_week(forecast):
    """The least and the greatest number forecast for each of the last seven days."""
    if isinstance(forecast, pd.DataFrame):
        values = forecast.loc[:, [bool(re.search(r"-lo-|-hi-|^yhat|_bound|sales", str(c))) for c in forecast]].tail(7)
        return np.quantile(values, [0, 1], axis=1)
    return np.quantile(
        forecast[0].samples.T if isinstance(forecast, list) else forecast.all_values()[:, 0], [0.1, 0.9], 1
    )


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_future_is_corrected(library):
    names = run(library)
    future, corrected = names["future"], names["corrected"]
    assert type(corrected) is type(future)
    if library == "mlforecast":
        assert list(corrected) == [*future, "Ridge-lo-80", "Ridge-hi-80"]
    else:
        assert not np.allclose(last_week(corrected), last_week(future))
        assert not isinstance(future, pd.DataFrame) or corrected.columns.equals(future.columns)
    lower, upper = last_week(corrected)
    assert 10 < np.mean(upper - lower) < 45  # the last noise has an 80% interval 20 wide


def test_arrays():
    names = run("Arrays and tensors")
    inside = (names["corrected"][..., 0] <= names["y"]) & (names["y"] <= names["corrected"][..., 2])
    assert 0.7 < inside.mean() < 0.9


def test_a_model():
    assert run("Their models as `model=`")["corrected"]["calibrated"].all()
