import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.stats import norm

from tsfm_calib import InputError, backtest
from tsfm_calib.backtesting.backtester import Backtester
from tsfm_calib.backtesting.origins import BacktestOptions, Budget, plan_origins
from tsfm_calib.backtesting.series import arrange
from tsfm_calib.core.levels import DECILES, KEYS, quantile_columns
from tsfm_calib.core.tables import SeriesTable
from tsfm_calib.models.spec import ModelSpec


def last_value(history, horizon):
    return np.full(horizon, history[-1])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    lengths=st.lists(st.integers(6, 40), min_size=1, max_size=3),
    horizon=st.integers(1, 5),
    stride=st.integers(1, 4),
    origins=st.integers(1, 12),
    context=st.integers(1, 10),
)
def test_the_log_is_that_of_a_plain_loop(lengths, horizon, stride, origins, context):
    values = [np.random.default_rng(length).normal(size=length) for length in lengths]
    table = pd.concat(pd.DataFrame({"unique_id": str(i), "ds": range(len(y)), "y": y}) for i, y in enumerate(values))
    expected = [
        (str(i), cutoff, cutoff + step, y[cutoff + step], y[max(0, cutoff + 1 - context) : cutoff + 1].sum() + step)
        for i, y in enumerate(values)
        for cutoff in range(len(y) - 1 - horizon, -1, -stride)[:origins]
        for step in range(1, horizon + 1)
    ]
    log = backtest(
        table.sample(frac=1, random_state=0),
        model=lambda history, steps: history.sum() + np.arange(1, steps + 1),
        horizon=horizon,
        stride=stride,
        origins=origins,
        context=context,
    ).sort_values(KEYS)
    expected.sort()
    assert list(log[KEYS].itertuples(index=False, name=None)) == [row[:3] for row in expected]
    assert_allclose(log[["y", "point"]], [row[3:] for row in expected])


@pytest.mark.parametrize("model", ["seasonal-naive", "linear"])
def test_later_values_of_any_series_change_no_forecast(model, walks):
    table, split = walks(120, 90), pd.Timestamp("2024-06-15")
    changed = table.assign(y=table["y"].where(table["ds"] <= split, 1e4))
    first, second = (backtest(own, model=model, horizon=5, origins=20).drop(columns="y") for own in (table, changed))
    early = first["cutoff"] <= split
    assert 0 < early.sum() < len(first)
    assert_frame_equal(first[early], second[early])
    assert not np.allclose(first["point"][~early], second["point"][~early])


def test_windows_are_batched_across_series_and_origins(walks, overconfident):
    model = overconfident()
    model.batch = 16
    backtest(walks(40, 50, 60), model=model, horizon=2, origins=10)
    assert [len(call) for call in model.calls] == [16, 14]


def test_gaps_keep_their_place(walks, overconfident):
    table, model = walks(40), overconfident()
    log = backtest(table.drop([20, 37]), model=model, horizon=3, origins=2)
    assert np.flatnonzero(np.isnan(model.windows[-1].history)).tolist() == [20]
    assert log.loc[log["y"].isna(), "ds"].unique().tolist() == [table["ds"][37]]


def test_short_series_and_failures_are_named_and_left_out(walks, caplog):
    def fragile(history, horizon):
        return np.full(horizon, np.nan if len(history) == 27 else 1.0)

    log = backtest(walks(30, 2), model=fragile, horizon=3, origins=4)
    assert len(log) == 3 * 3
    assert "Left out, as a backtest takes 4 periods with this model and horizon: s1" in caplog.text
    assert "no finite forecast at 1 origin of s0" in caplog.text
    with pytest.raises(InputError, match="no finite forecast at all"):
        backtest(walks(30), model=fragile, horizon=3, origins=1)


def test_seasonal_naive_in_closed_form():
    y = 100 + np.tile([1.0, 5, 2, 8, 3, 9, 4], 6) + 2 * (np.arange(42) // 7)
    table = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2024-01-01", periods=42), "y": y})
    log = backtest(table, model="seasonal-naive", horizon=9, origins=1, quantile=0.25)
    assert_array_equal(log["point"], np.resize(y[26:33], 9))
    for level in (0.25, 0.9):
        assert_allclose(log[str(level)] - log["point"], 2 * np.sqrt([1] * 7 + [2] * 2) * norm.ppf(level))


def test_seasonal_naive_finds_the_season_of_integer_time():
    y = np.tile(np.random.default_rng(0).normal(size=24), 8)
    log = backtest(pd.DataFrame({"unique_id": 1, "ds": range(len(y)), "y": y}), model="seasonal-naive", horizon=30)
    assert_array_equal(log["point"].tail(30), log["y"].tail(30))


@pytest.mark.parametrize(
    ("answer", "levels"),
    [
        (np.ones(3), ()),
        (np.ones((3, 9)), DECILES),
        ({0.9: np.full(3, 2), "0.1": np.zeros(3)}, (0.1, 0.9)),
        ((np.ones(3), {0.05: np.zeros(3)}), (0.05,)),
    ],
)
def test_the_forms_that_a_function_may_return(answer, levels, walks):
    log = backtest(walks(20), model=lambda history, horizon: answer, horizon=3, origins=2)
    assert tuple(quantile_columns(log.columns)) == levels
    assert_allclose(log["point"], 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": lambda history, horizon: np.ones((3, 10))}, "10 columns for 9 levels"),
        ({"model": lambda history, horizon: np.ones(2)}, r"shape \(2,\) for a horizon H = 3"),
        ({"model": "amazon/chronos-2"}, "goes in checkpoint"),
        ({"model": "no_such_package:model"}, "Cannot import"),
        ({"model": 5}, "give a name"),
        ({"model_option": {"sesaon": 7}}, "no option 'sesaon'"),
        ({"checkpoint": "a/b"}, "has no weights"),
        ({"horizon": 0}, "horizon is 0"),
        ({"horizon": 50}, "No series is long enough"),
        ({"stride": 0}, "stride is 0"),
        ({"origins": 2.5}, "origins is 2.5"),
        ({"covariates": ["x"], "estimate": {"x": "sample"}}, "holds text"),
        ({"estimate": {"x": "last"}}, "no covariate"),
        ({"past_covariates": ["z"]}, "past_covariates= names z"),
        ({"past_covariates": ["point"]}, "a forecast's own column"),
    ],
)
def test_bad_settings_are_refused(settings, message, walks):
    with pytest.raises(InputError, match=message):
        backtest(walks(20).assign(x="a"), **{"model": "seasonal-naive", "horizon": 3} | settings)


def test_an_interrupted_run_repeats_no_finished_call(walks, tmp_path, caplog):
    table, calls = walks(60, 60), []

    def model(history, horizon):
        calls.append(len(history))
        if len(calls) == 8:
            raise KeyboardInterrupt
        return last_value(history, horizon)

    job = {"model": model, "horizon": 2, "origins": 10, "cache": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        backtest(table, **job)
    (file,) = tmp_path.glob("*.calls")
    file.write_bytes(file.read_bytes()[:-5])  # as if killed in the middle of the seventh record
    assert_frame_equal(backtest(table, **job), backtest(table, model=last_value, horizon=2, origins=10))
    assert len(calls) == 8 + 20 - 6
    assert f"Resuming from the forecasts in the cache {tmp_path}" in caplog.text

    calls.clear()
    backtest(table.assign(y=table["y"] + 1), **job | {"origins": 2})
    assert len(calls) == 4  # other data, other answers


def test_a_named_model_resumes_unasked_and_leaves_nothing_behind(walks, tmp_path, monkeypatch, caplog):
    table, run, done = walks(80), Backtester.predict, []

    def interrupted(backtester, task):
        done.append(task)
        if len(done) == 4:
            raise KeyboardInterrupt
        return run(backtester, task)

    monkeypatch.setattr(Backtester, "predict", interrupted)
    with pytest.raises(KeyboardInterrupt):
        backtest(table, model="linear", horizon=2, origins=6)
    backtest(table, model="linear", horizon=2, origins=6)
    assert len(done) == 4 + 3
    assert not list(tmp_path.rglob("*.calls"))


def test_batches_run_on_pickled_copies_that_share_one_model(walks):
    job = arrange(SeriesTable(walks(60, 50)), 3), ModelSpec("linear"), BacktestOptions(horizon=3)
    backtester = Backtester(*job)
    batches = backtester.batches(plan_origins(*job, Budget(8, least=1), before_end=3))
    copies = [pickle.loads(pickle.dumps(backtester)) for _ in batches]
    for copy, batch in zip(copies, batches[::-1], strict=True):
        assert_array_equal(copy.predict(batch).values, backtester.predict(batch).values)
    assert len(copies) == 4 and len({id(copy.model.forecaster) for copy in copies}) == 1


def events(days=300, ahead=0):
    rng = np.random.default_rng(0)
    event = rng.choice(["none", "promo", "holiday"], days + ahead)
    y = pd.Series(event).map({"none": 100, "promo": 140, "holiday": 70}) + rng.normal(size=days + ahead)
    return pd.DataFrame({"unique_id": "a", "ds": range(days + ahead), "event": event, "y": y[:days]})


def test_a_text_covariate_acts_as_its_columns_of_0_and_1_and_stays_text_in_the_log():
    table, job = events(), {"model": "linear", "horizon": 3, "origins": 5}
    flags = pd.get_dummies(table["event"], dtype=float)
    log = backtest(table, covariates=["event"], **job)
    assert_allclose(log["point"], backtest(table.join(flags), covariates=list(flags), **job)["point"])
    assert_allclose(log["point"], log["y"], atol=5)
    assert log["event"].tolist() == table["event"][log["ds"]].tolist()


def test_a_later_category_and_an_empty_cell_change_no_earlier_forecast():
    table, job = events(), {"model": "linear", "horizon": 2, "origins": 9, "covariates": ["event"]}
    changed = table.assign(event=[*table["event"][:-2], None, "a fair"])
    first, second = (backtest(own, **job) for own in (table, changed))
    assert_allclose(first["point"][:-4], second["point"][:-4])
    assert second["point"].notna().all() and second["event"].isna().sum() == 2


def test_the_log_carries_covariates_that_the_model_does_not_take(overconfident, caplog):
    model = overconfident()
    log = backtest(events(), model=model, horizon=2, origins=3, covariates=["event"])
    assert "event" in log and all(window.covariates is None for window in model.windows)
    assert "takes no covariates" in caplog.text


def test_what_was_understood_is_said_unless_the_layout_is_standard(walks, caplog):
    table, job = walks(30, 20).assign(y=np.arange(50) / 4), {"model": last_value, "horizon": 1, "origins": 1}
    backtest(table, **job)
    assert "Understood" not in caplog.text
    backtest(table.rename(columns={"ds": "date", "y": "sales"}), **job)
    assert "Understood 2 series, daily, from 2024-06-01 to 2024-06-30. The last value of s0 is 7.25." in caplog.text


def test_the_frequency_keyword_sets_the_calendar(walks):
    log = backtest(walks(30)[::2], model=last_value, horizon=2, origins=1, frequency="daily")
    assert (log["ds"] - log["cutoff"]).dt.days.tolist() == [1, 2]


def test_polars_in_polars_out(walks):
    polars = pytest.importorskip("polars")
    log = backtest(polars.from_pandas(walks(30)), model=last_value, horizon=2, origins=3)
    assert isinstance(log, polars.DataFrame) and log.height == 6


def test_the_command(cli, walks, tmp_path):
    table = walks(50, 40)
    table.rename(columns={"y": "sales"}).to_csv(tmp_path / "in.csv", index=False)
    flags = "--horizon", 3, "--stride", 2, "--origins", 4, "--model", "seasonal-naive", "--model-option", "season=2"
    done = cli("backtest", tmp_path / "in.csv", "--target", "sales", *flags, "--out", tmp_path / "log.parquet")
    assert done.status == 0 and "24 rows" in done.out
    expected = backtest(table, horizon=3, stride=2, origins=4, model="seasonal-naive", model_option={"season": 2})
    assert_allclose(pd.read_parquet(tmp_path / "log.parquet")["0.9"], expected["0.9"])
