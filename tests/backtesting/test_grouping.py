"""Joint calls and shared passes, with models that say what they were given."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from tsfm_calib import InputError, backtest, forecast
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.backtesting.rolling import open_backtest
from tsfm_calib.core.levels import KEYS
from tsfm_calib.core.tables import SeriesTable
from tsfm_calib.models.spec import ModelSpec


class Together:
    """Forecasts a window's last value, or jointly the mean of the last values of its call."""

    levels = ()

    def __init__(self):
        self.groups = []

    def predict(self, windows, horizon):
        last = np.array([window.history[-1] for window in windows])
        return np.tile(last[:, None], horizon), np.empty((len(windows), horizon, 0))

    def predict_jointly(self, windows, horizon):
        self.groups.append([window.series for window in windows])
        point, quantiles = self.predict(windows, horizon)
        return np.full_like(point, point.mean()), quantiles


class Causal:
    """Forecasts the sum of a window."""

    levels = ()
    pass_stride = 32
    seconds_per_value = 470e-6
    context = 8192

    def __init__(self):
        self.passes = []

    def predict(self, windows, horizon):
        return self.predict_prefixes(windows, [[len(window.history)] for window in windows], horizon)

    def predict_prefixes(self, windows, lengths, horizon):
        self.passes += lengths
        sums = [one.history[:length].sum() for one, own in zip(windows, lengths, strict=True) for length in own]
        return np.tile(np.array(sums)[:, None], horizon), np.empty((len(sums), horizon, 0))


def panel_of(values, frequency="D"):
    count, length = values.shape
    times = np.tile(pd.date_range("2015-01-01", periods=length, freq=frequency), count)
    return pd.DataFrame({"unique_id": np.arange(count).repeat(length), "ds": times, "y": values.ravel()})


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_only_the_series_of_one_cutoff_meet(walks):
    table = walks(40, 30, 35)[:-4]
    log = backtest(table, horizon=2, origins=6, stride=3, model=Together(), joint=True)
    last = log.merge(table.rename(columns={"ds": "cutoff", "y": "last"}))
    assert_allclose(last["point"], last.groupby("cutoff")["last"].transform("mean"))
    assert set(log.groupby("cutoff")["unique_id"].nunique()) == {1, 2, 3}  # the series that ends early joins in


@pytest.mark.parametrize("joint", [None, False])
def test_series_are_forecast_apart_unless_asked(joint, walks):
    backtest(walks(20, 20), horizon=2, origins=2, model=(model := Together()), joint=joint)
    assert not model.groups


def test_a_large_panel_is_grouped_by_likeness_and_not_by_order_name_or_unit():
    shapes = np.array([np.sin(np.arange(30)), np.arange(30) / 10, np.cos(np.arange(30) / 3)])
    table = panel_of(np.tile(shapes, (100, 1)) + 0.1 * noise(300, 30))
    job = {"horizon": 1, "origins": 2, "joint": True}
    log = backtest(table, model=(model := Together()), **job)
    assert [len({int(name) % 3 for name in group}) for group in model.groups] == [1] * 6
    names = np.random.default_rng(1).permutation(300)
    other = table.assign(unique_id=names[table["unique_id"]], y=50 * table["y"] + 7).sample(frac=1, random_state=0)
    again = backtest(other, model=Together(), **job)
    again = again.assign(unique_id=np.argsort(names)[again["unique_id"]]).sort_values(KEYS)
    assert_allclose(again["point"], 50 * log["point"] + 7)


def test_covariates_count_among_the_rows_of_a_joint_call():
    model = Together()
    model.takes_covariates = True
    table = panel_of(noise(50, 9)).assign(a=1.0, b=2.0, c=3.0)
    backtest(table, horizon=1, origins=1, model=model, joint=True, covariates=["a", "b", "c"])
    assert list(map(len, model.groups)) == [25, 25]


def test_a_cache_tells_joint_calls_from_others_and_one_group_from_another(walks, tmp_path):
    table = walks(40, 40, 40)[:-3]
    for job in {"joint": False, "origins": 6}, {"joint": True, "origins": 6}, {"joint": True, "origins": 3}:
        fresh = backtest(table, horizon=2, model=Together(), **job)
        assert_frame_equal(backtest(table, horizon=2, model=Together(), cache=tmp_path, **job), fresh)


def test_a_first_forecast_gives_a_ragged_panel_common_cutoffs(walks):
    model = Together()
    forecast(walks(300, 60, 45, 200)[:-1], horizon=20, origins=8, model=model, joint=True, method="native")
    assert [len(group) for group in model.groups].count(4) >= 5


def test_a_model_that_cannot_call_jointly_says_so(walks, cli, tmp_path):
    walks(20, 20).to_csv(file := tmp_path / "in.csv", index=False)
    done = cli("backtest", file, "--horizon", 1, "--model", "seasonal-naive", "--joint", "--out", tmp_path / "log.csv")
    assert done.status == 0 and "reads each series by itself, also with --joint" in done.err
    with pytest.raises(InputError, match="give True or False"):
        backtest(file, horizon=1, model="seasonal-naive", joint="no")


def test_origins_a_patch_apart_share_a_pass():
    values = noise(3, 150)
    log = backtest(panel_of(values), horizon=1, origins=100, model=(model := Causal()))
    assert_allclose(log["point"], values.cumsum(axis=1)[:, 49:149].ravel())
    assert len(model.passes) == 3 * 32


def test_the_first_batch_tells_how_long_a_run_will_take(overconfident, monkeypatch, caplog):
    model = overconfident()
    model.seconds_per_value = 1e-3
    model.batch = 64
    monkeypatch.setattr("tsfm_calib.backtesting.progress.time", SimpleNamespace(monotonic=lambda: len(model.windows)))
    backtest(panel_of(noise(1, 400)), horizon=1, origins=308, model=model)
    assert next(text for text in caplog.messages if "to go" in text).endswith(
        "8 of 308 forecasts, about 5 minutes to go."
    )


def test_workers_write_a_log_of_shared_passes_in_order(tmp_path):
    options = BacktestOptions(horizon=1, origins=70)
    model = Causal()
    model.batch = 20
    panel = options.arrange(SeriesTable(panel_of(noise(3, 100))))
    with open_backtest(panel, ModelSpec(model), options) as run:
        run.write_parts(tmp_path / "log", naming="quantile")
        assert_frame_equal(pd.read_parquet(tmp_path / "log"), run.log().frame, check_dtype=False)
    assert len(list((tmp_path / "log").glob("*.parquet"))) == 3


def test_a_large_panel_is_backtested_from_the_passes_of_its_ends(caplog):
    forecast(panel_of(noise(300, 500)), horizon=1, model=(model := Causal()), method="native")
    assert [list(own) for own in model.passes] == [list(range(116, 501, 32))] * 300
    assert "at 12 past origins a series: 300 model calls" in caplog.text


def test_a_few_passes_meet_every_hour_of_the_day():
    forecast(panel_of(noise(10, 2000), "h"), horizon=2, model=(model := Causal()), method="native")
    assert len(model.passes) == 10 * 8
    assert len(set(np.concatenate(model.passes) % 24)) == 24


def test_short_series_get_the_passes_that_reach_two_origins():
    model = Causal()
    model.seconds_per_value = 1
    forecast(panel_of(noise(3, 36), "MS"), horizon=12, model=model, method="native")
    assert sorted(np.concatenate(model.passes)) == sorted([14, 25, 36] * 3)


@pytest.mark.parametrize(
    ("series", "length", "covariates", "origins"),
    [(1, 700, [], 128), (1, 700, list("abcd"), 89), (40, 700, [], 11), (40, 700, list("abcdefgh"), 2)],
)
def test_the_depth_of_a_first_backtest_follows_the_declared_cost(series, length, covariates, origins, overconfident):
    model = overconfident()
    model.seconds_per_value = 250e-6
    model.takes_covariates = True
    table = panel_of(noise(series, length)).assign(**dict.fromkeys(covariates, 1.0))
    job = {"covariates": covariates, "estimate": dict.fromkeys(covariates, "last")}
    forecast(table, horizon=14, model=model, method="native", **job)
    assert len(model.windows) == series * (origins + 1)


def test_by_default_past_origins_read_less_of_a_long_history_than_the_end(overconfident):
    for origins, lengths in (None, {2048, 5000}), (1, {4999, 5000}):
        model = overconfident()
        model.seconds_per_value = 1e-3
        model.context = 8192
        forecast(panel_of(noise(1, 5000)), horizon=1, model=model, method="native", origins=origins)
        assert {len(window.history) for window in model.windows} == lengths


def test_several_models_get_the_depth_of_the_costliest(overconfident, caplog):
    class Costly(overconfident):
        seconds_per_value = 2e-3

    forecast(panel_of(noise(1, 300)), horizon=2, model=[Costly, "seasonal-naive"], method="native")
    assert "at 16 past origins a series" in caplog.text
