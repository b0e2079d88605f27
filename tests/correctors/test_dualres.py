"""The direct form of DualRes, and what it shares with the other methods that resample residuals."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge

from synthetic import coverage, make_log, quantiles
from tsfm_calib import Calibrator, InputError, calibrate, metrics
from tsfm_calib.core.levels import DECILES, KEYS
from tsfm_calib.correctors.dualres import LogSquares
from tsfm_calib.correctors.resampling import Context

both_methods = pytest.mark.parametrize("method", ["dualres", "backtest"])


@pytest.fixture(scope="module")
def clustered():
    """A log whose errors follow arch's GARCH(1,1), and their true deviations."""
    from arch.univariate import GARCH

    rng = np.random.default_rng(0)
    noise, variance = GARCH().simulate([0.05, 0.2, 0.78], 1501, rng.standard_normal)
    log = make_log(1, 1500, 1, noise=noise)
    return log, np.sqrt(variance[1:]), calibrate(log, method="dualres", option={"volatility": "constant"})[500:]


@pytest.mark.simulation
@pytest.mark.parametrize("volatility", ["linear", "mlp", Ridge(300)], ids=["linear", "mlp", "regressor"])
def test_volatility_follows_a_garch_and_beats_a_constant(clustered, volatility):
    log, truth, flat = clustered
    result = calibrate(log, method="dualres", option={"volatility": volatility}, explain=True)[500:]
    assert np.corrcoef(np.log(result["volatility"]), np.log(truth[500:]))[0, 1] > 0.7
    assert abs(coverage(result) - 0.8) < 0.03
    scores = [metrics.interval_score(one["y"], one["0.1"], one["0.9"]) for one in (result, flat)]
    assert scores[0] < scores[1]


def test_the_regression_recovers_a_log_autoregression_up_to_a_constant():
    rng = np.random.default_rng(0)
    past = rng.normal(size=(20_000, 1))
    truth = 3 * np.abs(past[:, 0]) ** 0.4
    context, model = Context(past, np.ones(len(past)), np.zeros(len(past))), LogSquares("linear", 1e-10, {})
    model.fit(context, truth * rng.normal(size=len(past)), rng)
    bias = np.exp(-(np.euler_gamma + np.log(2)) / 2)  # of a normal's log square
    np.testing.assert_allclose(np.quantile(model.predict(context) / truth, [0.05, 0.95]), bias, rtol=0.05)


@both_methods
@pytest.mark.parametrize("columns", [list(map(str, DECILES)), ["0.5"]], ids=["quantiles", "point"])
def test_skewed_errors_get_their_own_quantiles(method, columns):
    log = make_log(4, 600, 1, noise=np.random.default_rng(0).exponential(size=(4, 601)))
    result = calibrate(log[[*KEYS, "y", *columns]], method=method, quantile=DECILES, floor=False)
    late = log["cutoff"] > "2021-01-01"
    offsets = (quantiles(result) - log[["0.5"]].to_numpy())[late].mean(axis=0)
    np.testing.assert_allclose(offsets, -np.log(1 - np.array(DECILES)), rtol=0.1, atol=0.03)


@both_methods
def test_the_stretch_keeps_up_with_errors_that_drift_and_gain_0_does_not(method):
    noise = np.random.default_rng(0).normal(size=1501) + np.linspace(0, 3, 1501)
    log = make_log(1, 1500, 1, noise=noise)
    fixed = {"volatility": "constant"} if method == "dualres" else {"selector": "none"}
    stretched, published = (calibrate(log, method=method, option=fixed | gain)[500:] for gain in ({}, {"gain": 0}))
    assert abs((stretched["y"] > stretched["0.9"]).mean() - 0.1) < 0.02
    assert (published["y"] > published["0.9"]).mean() > 0.15


@both_methods
def test_a_further_level_changes_no_other(method):
    log = make_log(2, 200, 2)
    plain, extended = (calibrate(log, method=method, quantile=levels) for levels in (None, [0.005, 0.37]))
    names = list(map(str, DECILES))
    np.testing.assert_array_equal(plain[names], extended[names])


def test_a_random_regressor_resumes_from_a_state_with_the_same_result(tmp_path):
    log = make_log(1, 100, 1)
    setting = {"method": "dualres", "option": {"volatility": RandomForestRegressor(3)}}
    pieces = [calibrate(piece, state=tmp_path / "state", **setting) for piece in (log[:80], log[80:])]
    np.testing.assert_array_equal(quantiles(pd.concat(pieces)), quantiles(calibrate(log, **setting)))


def test_the_published_form_ignores_the_models_width():
    log = make_log(1, 300, 1)
    noisy = log.assign(**{"0.9": log["0.9"] + 30 * (log.index % 2)})
    option = {"relative": False, "offset": 1e-10, "gain": 0}
    results = [calibrate(one, method="dualres", option=option)[100:] for one in (log, noisy)]
    np.testing.assert_allclose(*map(quantiles, results))


@pytest.mark.parametrize(
    "option", [{"volatility": "garch"}, {"offset": 0}, {"lags": 0}, {"gain": -1}, {"window": 1}, {"gain": "nan"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        Calibrator("dualres", option=option)
