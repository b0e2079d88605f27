"""Each recipe of the guide runs by itself, and gives back a corrected future of the kind that its library made."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
GUIDES = [ROOT / "docs" / "guides" / "libraries.md", *sorted(ROOT.glob("tests/fixtures/manual-*/libraries.md"))]
LIBRARIES = ["statsforecast", "mlforecast", "darts", "sktime", "skforecast", "GluonTS", "Prophet", "statsmodels"]


def programs(guide):
    """Each recipe of a guide by its title, after the setup that they share."""
    text = guide.read_text()
    setup = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    recipes = re.findall(r"^## ([^\n]+)\n(?:(?!^## ).)*?```python\n(.*?)```", text, re.DOTALL | re.MULTILINE)
    return {title: setup + code for title, code in recipes}


def recipes(*titles):
    """Run a test on today's recipes of these titles, and on the released ones that differ from them."""
    cases = {}
    for title in titles:
        for guide in GUIDES:
            program = programs(guide)[title]
            cases.setdefault(program, pytest.param(program, id=f"{title} of {guide.parent.name}"))
    return pytest.mark.parametrize("program", list(cases.values()))


def run(program):
    for module in re.findall(r"^from (\w+)", program, re.MULTILINE):
        pytest.importorskip(module)
    names = {}
    exec(program, names)
    return names


def last_week(forecast):
    """The least and the greatest number forecast for each of the last seven days."""
    if isinstance(forecast, pd.DataFrame):
        values = forecast.loc[:, [bool(re.search(r"-lo-|-hi-|^yhat|_bound|sales", str(c))) for c in forecast]].tail(7)
        return np.quantile(values, [0, 1], axis=1)
    return np.quantile(
        forecast[0].samples.T if isinstance(forecast, list) else forecast.all_values()[:, 0], [0.1, 0.9], 1
    )


@recipes(*LIBRARIES)
def test_the_future_is_corrected(program):
    names = run(program)
    future, corrected = names["future"], names["corrected"]
    assert type(corrected) is type(future)
    if "MLForecast" in names:
        assert list(corrected) == [*future, "Ridge-lo-80", "Ridge-hi-80"]
    else:
        assert not np.allclose(last_week(corrected), last_week(future))
        assert not isinstance(future, pd.DataFrame) or corrected.columns.equals(future.columns)
    lower, upper = last_week(corrected)
    assert 10 < np.mean(upper - lower) < 45  # the last noise has an 80% interval 20 wide


@recipes("Arrays and tensors")
def test_arrays(program):
    names = run(program)
    inside = (names["corrected"][..., 0] <= names["y"]) & (names["y"] <= names["corrected"][..., 2])
    assert 0.7 < inside.mean() < 0.9


@recipes("Their models as `model=`")
def test_a_model(program):
    assert run(program)["corrected"]["calibrated"].all()
