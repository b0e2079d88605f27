import pickle

import numpy as np
import pandas as pd
import pytest

from tsfm_calib import InputError, audit, forecast, wrap
from tsfm_calib.core.levels import DECILES, normal_scores

NAMES = {"item_id": "unique_id", "timestamp": "ds", "target": "y"}
ORIGINS = 30


class Narrow:
    """The last value, with intervals that are too narrow. It keeps the windows that it is shown."""

    levels = DECILES
    loads = 0

    def __init__(self):
        Narrow.loads += 1
        self._windows = []

    def predict(self, windows, horizon):
        self._windows += windows
        last = np.array([[window.history[np.isfinite(window.history)][-1]] * horizon for window in windows])
        return last, last[..., None] + 0.3 * normal_scores(DECILES)

    def calls(self):
        """The number of windows since this was last asked."""
        count = len(self._windows)
        self._windows = []
        return count


class Seeing(Narrow):
    takes_covariates = True
    takes_past_covariates = True


def walks(ids=("b", "a"), seed=0):
    rng = np.random.default_rng(seed)
    days = pd.date_range("2024-01-01", periods=120)
    parts = [
        pd.DataFrame({"item_id": name, "timestamp": days, "target": 50 + rng.normal(size=120).cumsum()}) for name in ids
    ]
    return pd.concat(parts)  # its index holds the day's number


def until(df, end, start=0):
    return df[(df.index >= start) & (df.index < end)]


def wrapped(model=None, **keywords):
    return wrap(model or Narrow(), **{"horizon": 2, "origins": ORIGINS, "method": "aci"} | keywords)


@pytest.mark.parametrize("method", ["auto", "aci"])
def test_calls_equal_forecasts_with_a_state(method, tmp_path):
    model = Narrow()
    pipeline = wrapped(model, method=method)
    keywords = {"horizon": 2, "origins": ORIGINS, "method": method, "quantile": 0.97, "state": tmp_path / "state"}
    for end in (100, 101, 101, 104):
        df = until(walks(), end)
        answer = pipeline.predict_df(df, quantile_levels=[0.97, 0.1])
        assert model.calls() == (2 * (ORIGINS + 1) if end == 100 else 2)
        expected = forecast(df.rename(columns=NAMES), model=Narrow(), **keywords)
        np.testing.assert_allclose(answer[["predictions", "0.97", "0.1"]], expected[["0.5", "0.97", "0.1"]], rtol=1e-6)
        assert answer["timestamp"].equals(expected["ds"])
    assert (answer["predictions"] - answer["0.1"] > 0.3 * 1.29).all()


def test_an_earlier_frame_uses_nothing_later_and_disturbs_nothing():
    df = walks()
    model = Narrow()
    pipeline = wrapped(model)
    undisturbed = wrapped()
    for one in (pipeline, undisturbed):
        one.predict_df(until(df, 110))
    for earlier in (until(df, 90), until(df, 100).query("item_id == 'a'").assign(item_id="c")):
        pd.testing.assert_frame_equal(pipeline.predict_df(earlier), wrapped().predict_df(earlier))
    model.calls()
    pd.testing.assert_frame_equal(pipeline.predict_df(until(df, 111)), undisturbed.predict_df(until(df, 111)))
    pipeline.predict_df(until(df, 91))
    assert model.calls() == 4


def test_a_series_that_ends_earlier_than_the_others_sees_nothing_of_their_later_values():
    def forecast_of_a(df):
        pipeline = wrapped(method="auto")
        for end in (0, 2):
            ragged = df[df.index < np.where(df["item_id"] == "a", 90, 110) + end]
            answer = pipeline.predict_df(ragged)
        return answer[answer["item_id"] == "a"]

    df = walks()
    wild = df.assign(target=df["target"].where(df.index < 92, df["target"] * (2 + np.cos(df.index))))
    pd.testing.assert_frame_equal(forecast_of_a(df), forecast_of_a(wild))


def changed(df, kind):
    if kind == "one series":
        return df.assign(target=df["target"].where(df["item_id"] == "a", 1000 * df["target"]))
    if kind == "every other day":
        return df[df.index % 2 == 0]
    if kind == "a later year":
        return df.assign(timestamp=df["timestamp"] + pd.Timedelta(days=365))
    return df.assign(timestamp=df.index) if kind == "integer times" else walks(seed=1)


@pytest.mark.parametrize("kind", ["all series", "one series", "every other day", "a later year", "integer times"])
def test_other_data_with_the_same_ids_starts_afresh(kind, caplog):
    pipeline = wrapped()
    pipeline.predict_df(until(walks(), 110))
    other = changed(walks(), kind)
    pd.testing.assert_frame_equal(pipeline.predict_df(other), wrapped().predict_df(other))
    assert caplog.text.count("Learning afresh") == 1


def test_rolling_windows_revisions_and_absent_series_go_on():
    df = walks()
    model = Narrow()
    pipeline = wrapped(model)
    pipeline.predict_df(until(df, 100, start=40))
    model.calls()
    revised = df.assign(target=df["target"] + (df.index == 99))
    pipeline.predict_df(until(revised, 102, start=42))
    assert list(pipeline.predict_df(until(df, 104, start=44).query("item_id == 'a'"))["item_id"]) == ["a", "a"]
    pipeline.predict_df(until(df, 106, start=46))
    assert model.calls() == 5


def test_horizons_levels_and_single_series_each_keep_their_memory_also_in_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("tsfm_calib.dropin.memory.MOST_MEMORIES", 4)
    df = walks()
    calls = [
        {"df": df},
        {"df": df, "prediction_length": 3},
        {"df": df, "quantile_levels": [0.01]},
        {"df": df, "context_length": 20},
        *({"df": walks([number])} for number in range(2)),
    ]
    pipeline = wrapped(origins=12)
    for call in calls:
        pipeline.predict_df(**call | {"df": until(call["df"], 100)})
    pipeline.save(tmp_path / "state")
    model = Narrow()
    restored = wrapped(model, origins=12).load(tmp_path / "state")
    for call in calls[::-1]:
        call = call | {"df": until(call["df"], 103)}
        pd.testing.assert_frame_equal(restored.predict_df(**call), pipeline.predict_df(**call))
    assert model.calls() == 4 * 2 + 2
    restored.save(tmp_path / "state")
    assert audit(state=tmp_path / "state").coverage == pipeline.audit().coverage


def test_a_revised_value_is_replaced_also_after_saving(tmp_path):
    df = walks()
    faulty = df.assign(target=df["target"] + 40 * (df.index == 100))
    clean = wrapped()
    for end in (100, 102, 104, 106):
        expected = clean.predict_df(until(df, end))
        answer = wrapped(state=tmp_path / "state").predict_df(until(faulty if end in (102, 104) else df, end))
    pd.testing.assert_frame_equal(answer, expected)
    assert list(tmp_path.glob("state*")) == [tmp_path / "state"]


def test_the_least_recently_used_memory_of_a_series_is_forgotten(monkeypatch):
    monkeypatch.setattr("tsfm_calib.dropin.memory.MOST_MEMORIES", 2)
    model = Narrow()
    pipeline = wrapped(model, origins=1)
    for horizon in (1, 2, 3, 2):
        model.calls()
        pipeline.predict_df(walks("a"), prediction_length=horizon)
    assert model.calls() == 1
    pipeline.predict_df(walks("a"), prediction_length=1)
    assert model.calls() == 2


def test_a_pickled_copy_goes_on():
    pipeline = wrapped("seasonal-naive")
    pipeline.predict_df(until(walks(), 100))
    copy = pickle.loads(pickle.dumps(pipeline))
    pd.testing.assert_frame_equal(copy.predict_df(until(walks(), 102)), pipeline.predict_df(until(walks(), 102)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"model": "linear"}, "the model Narrow, not linear"), ({"method": "cqr"}, "method"), ({"lower": 0}, "lower")],
)
def test_a_file_of_other_settings_is_refused(keywords, message, tmp_path):
    wrapped(state=tmp_path / "state").predict_df(walks())
    with pytest.raises(InputError, match=f"state was made with {message}"):
        wrapped(state=tmp_path / "state", **keywords)


def test_a_state_gives_its_model_but_not_the_context_of_its_last_call(tmp_path):
    pipeline = wrapped("seasonal-naive", state=tmp_path / "state")
    pipeline.predict_df(until(walks(), 100))
    pipeline.predict_df(until(walks(), 100), context_length=20)
    resumed = wrap(state=tmp_path / "state", horizon=2, method="aci")
    pd.testing.assert_frame_equal(resumed.predict_df(walks()), pipeline.predict_df(walks()))


def test_a_model_is_loaded_once():
    before = Narrow.loads
    pipeline = wrapped(Narrow)
    for end in (100, 101, 90):
        pipeline.predict_df(until(walks(), end))
    assert Narrow.loads == before + 1


def test_covariates_reach_the_model_as_known_or_as_past():
    df = walks("a").assign(y=lambda df: df.index + 0.5, visits=lambda df: -1.0 * df.index, sent=pd.Timestamp(0))
    future = df[100:102][["item_id", "timestamp", "y"]]
    model = Seeing()
    wrapped(model, method="native").predict_df(df[:100], future[::-1])
    shown = next(one.covariates for one in model._windows if len(one.history) == 100 and one.covariates is not None)
    np.testing.assert_array_equal(shown[-3:], [[99.5, -99], [100.5, np.nan], [101.5, np.nan]])


def test_columns_that_the_model_cannot_take_are_ignored():
    df = walks()
    pd.testing.assert_frame_equal(wrapped().predict_df(df.assign(note=[[]] * len(df))), wrapped().predict_df(df))


def test_another_plan_for_a_series_that_ends_early_is_forecast_anew():
    def priced(history, horizon, covariates):
        return covariates[-horizon:, :1] + normal_scores(DECILES)

    df = walks().assign(price=1.0)
    ends = np.where(df["item_id"] == "a", 90, 110)
    future = df[(df.index >= ends) & (df.index < ends + 2)].drop(columns="target")
    pipeline = wrapped(priced, method="auto", origins=1)
    first, second = (pipeline.predict_df(df[df.index < ends], future.assign(price=price)) for price in (1.0, 1000.0))
    assert (second["predictions"] > first["predictions"] + 100).all()


def test_forecasts_start_after_the_last_row_even_if_it_is_empty(caplog):
    df = walks(("late", "empty", "whole"))
    df["target"] = df["target"].mask((df["item_id"] == "empty") | ((df["item_id"] == "late") & (df.index > 115)))
    answer = wrapped().predict_df(df)
    assert list(answer["timestamp"]) == list(pd.date_range("2024-04-30", periods=2)) * 3
    assert list(answer["0.9"].isna()) == [False, False, True, True, False, False]
    assert "as_of" not in caplog.text


AHEAD = until(walks(), 102, start=100).drop(columns="target").assign(price=1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": "sales"}, "df has no column sales. Name the right one with target="),
        ({"target": "item_id"}, "target item_id holds"),
        ({"df": [1, 2]}, "df is a list"),
        ({"quantile_levels": [0.1, 90]}, "quantile_levels has 90"),
        ({"prediction_length": 0}, "prediction_length is 0"),
        ({"temperature": 2}, "temperature is neither"),
        ({"future_df": AHEAD[1:]}, "future_df has 1 row of b, and prediction_length is 2"),
        ({"future_df": AHEAD.assign(target=1)}, "future_df has target"),
        ({"future_df": AHEAD.assign(item_id=list("bbcc"))}, "the items c, which df lacks"),
        *(
            ({"future_df": AHEAD.assign(timestamp=AHEAD["timestamp"] + pd.Timedelta(days=days))}, "not the 2 periods")
            for days in (-1, 1)
        ),
    ],
)
def test_a_bad_call_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        wrapped().predict_df(**{"df": until(walks(), 100).assign(price=2.0)} | arguments)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"out": "f.csv"}, "takes no out"),
        ({"total": "peak"}, "takes no total"),
        ({"id": "shop"}, "takes no id"),
        ({"levels": 80}, "Did you mean level"),
    ],
)
def test_bad_keywords_are_refused_at_once(keywords, message):
    with pytest.raises(InputError, match=message):
        wrap("seasonal-naive", **keywords)


def test_a_model_without_a_horizon_asks_for_one():
    with pytest.raises(InputError, match="Give prediction_length= to predict_df, or horizon= to wrap"):
        wrap("seasonal-naive").predict_df(walks())
