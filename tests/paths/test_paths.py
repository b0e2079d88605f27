"""Sample paths against processes whose totals are known in closed form."""

from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

from synthetic import coverage, make_log, quantiles
from tsfm_calib import InputError, calibrate, sample_paths
from tsfm_calib.core.levels import KEYS

Z = NormalDist().inv_cdf(0.9)
iterative_methods = pytest.mark.parametrize("method", ["dualres", "backtest"])


def table(values):
    series, ds = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame({"unique_id": [f"s{i}" for i in series], "ds": ds, "y": values.ravel()})


def shocks(series, times, correlation=0.0):
    draws = np.random.default_rng(0).normal(size=(series + 1, times))
    return np.sqrt(correlation) * draws[0] + np.sqrt(1 - correlation) * draws[1:]


def deviation(result):
    return ((result["0.9"] - result["0.1"]) / (2 * Z)).to_numpy()


class Last:
    """The naive forecast, which remembers what it was shown."""

    levels, batch = (), 500

    def __init__(self):
        self.calls = []

    def predict(self, windows, horizon):
        self.calls.append(windows)
        last = [window.history[np.isfinite(window.history)][-1] for window in windows]
        return np.repeat(last, horizon).reshape(-1, horizon), np.empty((len(windows), horizon, 0))


@pytest.fixture(scope="module")
def walks():
    """Three random walks whose steps have deviation 5 and correlation 0.8."""
    return table(-300 + 5 * shocks(3, 1000, 0.8).cumsum(axis=1))


@pytest.mark.parametrize(
    "setting",
    [{"method": "dualres"}, {"method": "backtest"}, {"form": "direct", "option": {"gain": 0}}],
    ids=["dualres", "backtest", "direct"],
)
@pytest.mark.parametrize(
    ("total", "joint", "variance"),
    [
        ("horizon", True, [1 + 4 + 9 + 16] * 3),
        ("series", True, (3 + 6 * 0.8) * np.arange(1, 5)),
        ("series", False, 3 * np.arange(1, 5)),
        ("all", True, [(3 + 6 * 0.8) * 30]),
    ],
)
@pytest.mark.simulation
def test_totals_of_random_walks_have_the_known_variance(walks, setting, total, joint, variance):
    result = sample_paths(walks, horizon=4, model=Last(), total=total, joint=joint, paths=800, **setting)
    np.testing.assert_allclose(deviation(result), 5 * np.sqrt(variance), rtol=0.15)


def test_iterative_paths_are_algorithm_2_written_out():
    """With a regressor for the volatility, each step's residual is G(the path's own last two) times a past eta."""

    class Persistence:
        def fit(self, inputs, target):
            return self

        def predict(self, inputs):
            return 0.2 * inputs[:, 0] + 0.4 * inputs[:, 1]

    y = 40 + 3 * shocks(1, 200)[0].cumsum()
    option = {"volatility": Persistence(), "lags": 2, "offset": 1e-10}
    paths = sample_paths(table(y[None]), horizon=5, model=Last(), option=option, origins=199, paths=20, floor=False)

    residuals = np.diff(y)
    center = np.log(residuals**2).mean()

    def volatility(past):
        lagged = np.append([0, 0], np.log(np.square(past)) - center)[-2:]
        return np.exp(lagged @ [0.2, 0.4] / 2)

    etas = np.array([residual / volatility(residuals[:t]) for t, residual in enumerate(residuals)])
    for _, path in paths.groupby("path"):
        walked = np.diff(np.append(y, path["value"]))
        for t in range(len(residuals), len(walked)):
            assert np.abs(walked[t] / volatility(walked[:t]) / etas - 1).min() < 1e-3


def test_paths_reach_the_model_in_batches_and_within_its_context(walks):
    model = Last()
    paths = sample_paths(walks, horizon=3, model=model, method="dualres", paths=200, origins=100, context=10)
    assert [len(call) for call in model.calls] == [300, 3, 500, 100, 500, 100]
    first = paths[(paths["unique_id"] == "s0") & (paths["path"] == 0)]["value"].to_numpy()
    np.testing.assert_array_equal(model.calls[-2][0].history, np.append(walks["y"][992:1000], first[:2]))


def test_a_wild_last_week_widens_the_first_step():
    scale = np.where(np.arange(1500) // 50 % 2, 4.0, 1.0)
    y = (scale * shocks(1, 1500)).cumsum(axis=1)
    wild, calm = (sample_paths(table(y[:, :end]), horizon=1, model=Last(), level=80, paths=500) for end in (1490, 1440))
    assert deviation(wild) > 2 * deviation(calm)


@pytest.mark.parametrize("fitted", [False, True])
def test_paths_follow_a_covariate_that_is_known_ahead(fitted):
    promotion = np.random.default_rng(1).random(403) < 0.3
    promotion[-3:] = False, True, False
    frame = table(20 + 50 * promotion + shocks(1, 403)).assign(promotion=promotion.astype(float))
    frame.loc[400:, "y"] = np.nan
    result = sample_paths(frame, horizon=3, model="linear", covariates=["promotion"], quantile=0.5, fitted=fitted)
    np.testing.assert_allclose(result["0.5"], [20, 70, 20], atol=1.5)


def test_iterative_backtest_selects_by_a_covariate():
    storm = np.arange(602) % 2
    frame = table((1 + 9 * storm) * shocks(1, 602)).assign(storm=storm)
    frame.loc[600:, "y"] = np.nan

    def zero(history, horizon, covariates):
        return np.zeros(horizon)

    setting = {"method": "backtest", "option": {"rules": "storm"}, "covariates": ["storm"], "paths": 1000}
    np.testing.assert_allclose(deviation(sample_paths(frame, horizon=2, model=zero, level=80, **setting)), [1, 10], 0.2)


@iterative_methods
def test_iterative_paths_repeat_and_follow_the_units(walks, method):
    def draw(frame, seed=0):
        return sample_paths(frame, horizon=3, model=Last(), method=method, origins=200, floor=False, seed=seed)["value"]

    np.testing.assert_allclose(draw(walks.assign(y=7 + 1e-4 * walks["y"])), 7 + 1e-4 * draw(walks), rtol=1e-9)
    assert not draw(walks, seed=1).equals(draw(walks))


@pytest.mark.parametrize("setting", [{}, {"fitted": True}, {"method": "backtest"}, {"form": "direct"}])
def test_a_series_that_ends_early_learns_nothing_from_later_values_of_others(setting):
    frame = table(shocks(2, 300).cumsum(axis=1)).query("unique_id == 's1' or ds < 250")
    altered = frame.assign(y=frame["y"].where(frame["ds"] < 250, 30 * frame["y"]))
    before, after = (sample_paths(one, horizon=2, model="linear", paths=30, **setting) for one in (frame, altered))
    pd.testing.assert_frame_equal(before.query("unique_id == 's0'"), after.query("unique_id == 's0'"))
    assert not before.equals(after)


@iterative_methods
def test_odd_series_do_not_sink_the_panel(method, caplog):
    values = np.abs(shocks(5, 200))
    values[1], values[2, :-5], values[3, :-1], values[4, 50:120] = 3.0, np.nan, np.nan, np.nan
    paths = sample_paths(table(values), horizon=4, model=Last(), method=method, upper=4)
    assert set(paths["unique_id"]) == {"s0", "s1", "s2", "s4"}
    assert "s3" in caplog.text
    assert paths["value"].max() <= 4
    assert paths.query("unique_id == 's0'")["value"].min() == 0
    np.testing.assert_allclose(paths.query("unique_id == 's1'")["value"], 3.0)


@pytest.fixture(scope="module")
def log():
    noise = shocks(3, 403, 0.8)
    noise[0, ::11] = np.nan
    return make_log(3, 400, 3, noise=noise)


@pytest.mark.parametrize("method", ["dualres", "backtest", "garch"])
def test_direct_paths_have_the_calibrated_quantiles(log, method):
    found = sample_paths(log, method=method, level=[80, 20])
    expected = calibrate(log, method=method).merge(found[KEYS])
    np.testing.assert_allclose(quantiles(found), expected[["0.1", "0.4", "0.6", "0.9"]], atol=0.01)


@pytest.mark.simulation
def test_direct_totals_cover_and_independent_ones_do_not(log):
    joint, apart = (sample_paths(log, total="all", last=300, paths=100, joint=joint) for joint in (True, False))
    assert abs(coverage(joint) - 0.8) < 0.07
    assert coverage(apart) < 0.65
    sums = log.groupby("cutoff")["y"].agg(lambda y: y.sum(skipna=False))
    np.testing.assert_allclose(joint["y"], sums[-300:])


def test_direct_paths_use_no_outcome_after_their_cutoff(log):
    now = log["cutoff"].unique()[-10]
    altered = log.assign(y=log["y"].where(log["ds"] <= now, 99.0))
    before, after = (sample_paths(one, last=12, paths=20) for one in (log, altered))
    early = before["cutoff"] <= now
    pd.testing.assert_frame_equal(before[early], after[early])
    assert not before.equals(after)


def test_a_short_shuffled_log_of_points_gets_paths_and_a_warning(log, caplog):
    short = log[log["cutoff"] < "2020-01-09"][[*KEYS, "y", "0.5"]].sample(frac=1, random_state=0)
    paths = sample_paths(short, last=100, paths=10)
    assert len(paths) == 10 * len(short)
    assert np.isfinite(paths["value"]).all()
    assert "Totals are rough" in caplog.text


def test_a_total_is_never_given_without_one_of_its_series(log, caplog):
    ragged = log.drop(log.index[-6:])
    with pytest.raises(InputError, match="needs all of them"):
        sample_paths(ragged, total="series")
    assert sample_paths(ragged, total="all", last=5)["cutoff"].nunique() == 3
    assert "No total is given" in caplog.text


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"model": "linear"}, "runs a model"),
        ({"form": "iterative"}, "series table and horizon"),
        ({"form": "sideways"}, "direct or iterative"),
        ({"total": "week"}, "horizon, series, all"),
        ({"paths": 0}, "paths is 0"),
        ({"paths": 100_000, "last": 400}, "fewer paths"),
        ({"fitted": True}, "only in the iterative form"),
        ({"horizon": 2, "model": Last(), "last": 2}, "Leave out last"),
        ({"horizon": 2, "model": Last(), "method": "aci"}, "Only the methods dualres and backtest"),
        ({"horizon": 2, "model": Last(), "origins": 5}, "more origins"),
        ({"horizon": 2, "model": Last(), "method": "backtest", "option": {"rules": "rain"}}, "rain"),
    ],
)
def test_bad_requests_are_refused(log, walks, setting, message):
    with pytest.raises(InputError, match=message):
        sample_paths(walks if "horizon" in setting else log, **setting)


def test_the_command_writes_paths_and_totals_that_can_be_audited(cli, log, walks, tmp_path):
    walks.to_csv(tmp_path / "series.csv", index=False)
    log.to_parquet(tmp_path / "log.parquet")
    flags = "--horizon", 2, "--model", "seasonal-naive", "--paths", 7, "--origins", 50
    assert cli("paths", tmp_path / "series.csv", *flags, "--out", tmp_path / "paths.csv").status == 0
    paths = pd.read_csv(tmp_path / "paths.csv")
    assert (list(paths), len(paths)) == ([*KEYS, "path", "value"], 3 * 2 * 7)
    flags = "--total", "horizon", "--last", 50, "--paths", 50
    assert cli("paths", tmp_path / "log.parquet", *flags, "--out", tmp_path / "totals.csv").status == 0
    assert cli("audit", tmp_path / "totals.csv").status == 0


def test_no_note_names_the_levels_that_paths_are_made_from(caplog):
    log = table(shocks(1, 60)).assign(cutoff=lambda rows: rows["ds"] - 1, **{"0.1": -1.0, "0.5": 0.0, "0.9": 1.0})
    calibrate(log, method="cqr", quantile=0.999)
    assert "0.999" in caplog.text
    caplog.clear()
    sample_paths(log, method="cqr", paths=2)
    assert "0.999" not in caplog.text


def test_iterative_paths_are_corrected_at_each_step():
    """The naive forecast of a smooth walk has errors that go on, which shocks drawn one by one do not."""
    smooth = table(np.apply_along_axis(np.convolve, 1, shocks(4, 507), np.ones(8), "valid").cumsum(axis=1))
    truth = np.sqrt(np.sum(np.convolve(np.ones(8), np.ones(6)) ** 2))
    corrected, published = (
        deviation(sample_paths(smooth, horizon=6, model=Last(), method=method, level=80, floor=False))[5::6].mean()
        for method in (None, "dualres")
    )
    assert 0.7 * truth < corrected < 1.3 * truth
    assert published < 0.6 * truth


def test_a_costly_model_is_not_called_for_each_path(walks):
    class Costly(Last):
        seconds_per_value = 1e-4

    model = Costly()
    paths = sample_paths(walks, horizon=3, model=model)
    assert len(paths) == 3 * 3 * 1000
    assert sum(map(len, model.calls)) == 3 * 101
