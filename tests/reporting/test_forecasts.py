import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from tsfm_calib import InputError, plot
from tsfm_calib.reporting.forecasts import with_model_band

DAYS = pd.date_range("2024-01-01", periods=103, tz="Europe/Paris")
HISTORY = pd.concat(pd.DataFrame({"unique_id": k, "ds": DAYS[:100], "y": np.arange(100.0) + k}) for k in range(6))
OWN = pd.concat(
    pd.DataFrame({"unique_id": k, "cutoff": DAYS[99], "ds": DAYS[100:], "0.1": 99.0 + k, "0.5": 100, "0.9": 107.0})
    for k in range(6)
).assign(**{"0.5": 105.0})
FUTURE = OWN.assign(**{"0.1": 90.0, "0.9": 120.0})


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def lines(ax, label):
    return [list(line.get_ydata()) for line in ax.lines if line.get_label() == label]


@pytest.mark.parametrize("attached", [True, False])
def test_history_fan_and_the_models_band_are_drawn(attached, tmp_path):
    with_model_band(FUTURE.copy(), OWN).to_parquet(tmp_path / "future.parquet")
    future, before = (pd.read_parquet(tmp_path / "future.parquet"), None) if attached else (FUTURE, OWN)
    (ax,) = plot(future, HISTORY, series=5, before=before).axes
    assert lines(ax, "Observed") == [list(range(69, 105))]
    assert lines(ax, "Forecast") == [[105] * 3]
    assert lines(ax, "The model's own 80%") == [[104] * 3, [107] * 3]
    (fan,) = ax.collections
    assert (fan.get_label(), set(fan.get_paths()[0].vertices[:, 1])) == ("80% interval", {90, 120})


def test_the_largest_series_are_the_default():
    future = FUTURE.assign(**{"0.9": 120 + FUTURE["unique_id"].map({2: 50.0, 5: 9.0}).fillna(0)})
    assert [ax.get_title("left") for ax in plot(future, HISTORY).axes] == ["2", "5", "0", "1"]


def test_a_log_alone_gives_its_outcomes_and_its_last_forecast():
    log = pd.DataFrame({"unique_id": "a", "cutoff": [0, 1, 2], "ds": [1, 2, 3], "y": [4, 5, None], "0.05": [1, 2, 3.0]})
    (ax,) = plot(log).axes
    assert (lines(ax, "Observed"), lines(ax, "Quantile 0.05")) == ([[4, 5]], [[3, 3]])


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_the_same_picture_is_saved_each_time(tmp_path, suffix, start):
    for name in "ab":
        plot(
            FUTURE.assign(unique_id=FUTURE["unique_id"].map("$^{}$".format)),
            series="$^1$",
            out=tmp_path / f"{name}.{suffix}",
        )
    one, other = (path.read_bytes() for path in tmp_path.iterdir())
    assert one.startswith(start)
    assert one == other


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"series": [1, 9]}, "names 9, which is no series here. Choose from: 0, 1"),
        ({"out": "sales.csv"}, "no picture"),
        ({"history": HISTORY.assign(ds=np.tile(range(100), 6))}, "history has times such as 0"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(InputError, match=message):
        plot(FUTURE, **keywords)


def test_a_one_sided_level_is_drawn_beside_the_fan():
    (ax,) = plot(FUTURE.assign(**{"0.99": 140.0}), series=0).axes
    assert lines(ax, "Quantile 0.99") == [[140] * 3]
    assert not lines(ax, "Quantile 0.9")


def test_the_keywords_of_a_log_apply_to_the_forecast():
    bounds = {"A-lo-80": 90.0, "A-hi-80": 120.0, "B-lo-80": 1.0, "B-hi-80": 2.0}
    future = OWN[["unique_id", "ds"]].assign(A=105.0, B=1.5, **bounds)
    history = HISTORY.rename(columns={"y": "sold"}).assign(price=1.0)
    (ax,) = plot(future, history, series=5, forecaster="A", cutoff=DAYS[99], target="sold").axes
    assert lines(ax, "Forecast") == [[105] * 3] and lines(ax, "Observed") == [list(range(69, 105))]
