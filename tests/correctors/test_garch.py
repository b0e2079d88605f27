"""The GARCH fitter and corrector against `arch`, and on processes whose variance is known."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.univariate import GARCH, Normal, StudentsT
from scipy import stats

from synthetic import coverage, make_log, quantiles
from tsfm_calib import InputError, calibrate
from tsfm_calib.core.levels import quantile_columns
from tsfm_calib.correctors.garch import innovation_quantiles
from tsfm_calib.correctors.garch.fit import backcast, fit_any, fit_garch11
from tsfm_calib.correctors.garch.recursion import advance, filter_variances
from tsfm_calib.metrics import pinball_loss


def simulate(parameters, length, orders=(1, 0, 1), degrees=None, seed=0):
    """Residuals and their true variances."""
    draw = StudentsT(seed=seed).simulate([degrees]) if degrees else Normal(seed=seed).simulate([])
    return GARCH(*orders).simulate(np.array(parameters, float), length, draw, initial_value=1.0)


@pytest.mark.parametrize("degrees", [None, 3])
@pytest.mark.parametrize(
    "parameters",
    [(0.05, 0.1, 0.85), (1, 0, 0), (0.5, 0.5, 0), (0.01, 0.1, 0.9), (0.02, 0.01, 0.97)],
    ids=["usual", "flat", "no memory", "integrated", "faint"],
)
def test_fit_is_as_likely_as_that_of_arch_in_any_units(parameters, degrees):
    for seed in range(5):
        residuals = simulate(parameters, 1000, degrees=degrees, seed=seed)[0]
        residuals /= residuals.std()
        model, ours = arch_model(residuals, mean="Zero", rescale=False), fit_garch11(residuals)
        best = model.fit(disp="off", show_warning=False).loglikelihood
        assert model.fix(ours).loglikelihood > best - 1e-3
        assert min(ours) >= 0 and ours[1] + ours[2] <= 1 + 1e-12
        for factor in (1e-4, 1e6):
            np.testing.assert_allclose(np.divide(fit_garch11(factor * residuals), (factor**2, 1, 1)), ours, atol=1e-7)


def test_variances_of_a_gjr_model_equal_those_of_arch():
    parameters, weights = [0.1, 0.05, 0.1, 0.2, 0.4, 0.3], np.array([[0.05, 0.2, 0.4], [0.1, 0, 0.3]])
    residuals = simulate(parameters, 300, (2, 1, 2))[0]
    expected = arch_model(residuals, mean="Zero", p=2, o=1, q=2).fix(parameters).forecast(horizon=7, start=0).variance
    terms, variances = np.tile(backcast(residuals) * np.array([1, 0.5, 1]), (2, 1)), np.empty(300)
    filter_variances(residuals, 0.1, weights, terms, 4, variances, np.empty((2, 3)))
    np.testing.assert_allclose(variances[10:], expected["h.4"][6:-4])
    np.testing.assert_allclose([advance(0.1, weights, terms, 1) for _ in range(7)], expected.iloc[-1])


def test_first_forecast_is_that_of_arch_mapped_back():
    noise = np.r_[0, 0.3 * np.sin(np.arange(24.0) ** 2), 2, -3, 2.5, -4, 3, 5, np.zeros(10)]
    log = make_log(1, 31, 10, noise=noise, width=0.5)
    result = calibrate(log, method="garch", option={"innovations": "normal", "robust": False})
    fit = arch_model(noise[1:31] / 0.5, mean="Zero", rescale=False).fit(disp="off", tol=1e-12)
    deviation = 0.5 * np.sqrt(fit.forecast(horizon=10).variance.iloc[-1].to_numpy())
    assert (result["calibrated"] == (log.index >= 300)).all()
    np.testing.assert_allclose((result["0.9"] - log["0.5"])[300:], deviation * stats.norm.ppf(0.9), rtol=1e-3)


@pytest.mark.parametrize("innovations", ["empirical", "normal", "t"])
def test_intervals_follow_the_true_volatility(innovations):
    noise, variance = simulate((0.05, 0.2, 0.75), 3001)
    result = calibrate(make_log(1, 3000, 1, noise=noise), method="garch", option={"innovations": innovations})[500:]
    truth = np.sqrt(variance[501:])
    assert np.corrcoef(result["0.9"] - result["0.1"], truth)[0, 1] > 0.95
    for regime in (truth < np.quantile(truth, 1 / 3), truth > np.quantile(truth, 2 / 3)):
        assert coverage(result[regime]) == pytest.approx(0.8, abs=0.04)


def test_a_bias_of_all_steps_is_removed():
    noise = 2 + np.random.default_rng(0).normal(size=1008)
    log = make_log(1, 1000, 8, noise=noise)
    shift = (calibrate(log, method="garch")["0.5"] - log["0.5"]).to_numpy().reshape(1000, 8)
    np.testing.assert_allclose(shift[300:].mean(axis=0), 2, atol=0.2)


def test_innovation_quantiles_match_their_law():
    levels, law = np.array([0.01, 0.1, 0.5, 0.975]), stats.t(4, scale=np.sqrt(0.5))
    sample = law.ppf(np.arange(1, 5000) / 5000)
    np.testing.assert_allclose(innovation_quantiles("empirical", sample, levels), law.ppf(levels), atol=1e-9)
    np.testing.assert_allclose(innovation_quantiles("t", sample, levels), law.ppf(levels), rtol=0.03)


def test_empirical_tails_reach_beyond_the_sample():
    sample, levels = stats.laplace.ppf(np.arange(1, 100) / 100), np.array([1e-3, 0.999])
    np.testing.assert_allclose(innovation_quantiles("empirical", sample, levels), stats.laplace.ppf(levels), 0.06)


def test_bic_keeps_the_asymmetry_and_drops_needless_lags():
    residuals = simulate((0.05, 0.03, 0.25, 0.8), 4000, (1, 1, 1))[0]
    omega, weights = fit_any(100 * residuals, 2, 1, 2, "bic")
    assert omega == pytest.approx(500, rel=0.3)
    np.testing.assert_allclose(weights[0], [0.03, 0.25, 0.8], atol=0.05)
    assert not weights[1].any()


@pytest.mark.parametrize("option", [{}, {"innovations": "t"}, {"o": 1}, {"p": 2, "q": 0}, {"q": 2, "select": "aic"}])
def test_results_scale_with_the_data(option):
    log = make_log(1, 300, 3, noise=simulate((0.05, 0.2, 0.75), 303)[0])
    names, result = ["y", *quantile_columns(log.columns).values()], calibrate(log, method="garch", option=option)
    assert coverage(result[90:]) == pytest.approx(0.8, abs=0.06)
    for factor in (1e-4, 1e6):
        scaled = calibrate(log.assign(**{name: factor * log[name] for name in names}), method="garch", option=option)
        np.testing.assert_allclose(quantiles(scaled) / factor, quantiles(result), atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("width", [0, 1])
def test_a_series_without_errors_keeps_the_models_values(width):
    log = make_log(1, 200, 2, width=width, noise=np.zeros(202))
    result = calibrate(log, method="garch")
    np.testing.assert_array_equal(quantiles(result), quantiles(log))
    assert not result["calibrated"].any()


def test_intervals_of_no_width_are_opened():
    assert coverage(calibrate(make_log(1, 1000, 2, width=0), method="garch")[400:]) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    ("period", "factor", "then"),
    [(slice(1200, 1201), 1e9, slice(1500, 2000)), (slice(300, 1200), 0, slice(1200, 1500))],
    ids=["outlier", "silence"],
)
def test_intervals_recover(period, factor, then):
    noise = np.random.default_rng(0).normal(size=2002)
    noise[period] *= factor
    result = calibrate(make_log(1, 2000, 1, noise=noise), method="garch")[then]
    assert coverage(result) == pytest.approx(0.8, abs=0.08)
    assert (result["0.9"] - result["0.1"]).mean() < 1.3 * 2 * stats.norm.ppf(0.9)


def skewed_log(sizes, seed=0):
    """A model that knows the law of its outcomes, lognormal times `sizes` (times,), and so cannot be bettered."""
    log = make_log(3, len(sizes) // 12 - 1, 12, stride=12, levels=(0.1, 0.5, 0.9))
    size = sizes[(log["ds"] - log["cutoff"].min()).dt.days]
    log[["0.1", "0.5", "0.9"]] = size[:, None] * stats.lognorm.ppf([0.1, 0.5, 0.9], 1)
    return log.assign(y=size * np.random.default_rng(seed).lognormal(size=len(log)))


def test_spikes_and_skew_that_the_model_knows_of_cost_the_robust_form_little():
    sizes = np.where(np.arange(1800) % 240 // 12 == 19, 20.0, 1.0)
    log = skewed_log(np.roll(sizes, 1))
    # The model widens because it has just seen a spike.
    log.loc[log["0.5"].shift(-1) > 10 * log["0.5"], "y"] = 60.0

    def loss(result):
        return pinball_loss(result["y"], quantiles(result), (0.1, 0.5, 0.9))

    assert loss(calibrate(log, method="garch")) < 1.05 * loss(log)
    assert loss(calibrate(log, method="garch", option={"robust": False})) > 1.08 * loss(log)


@pytest.mark.simulation
@pytest.mark.parametrize("model", ["chronos2", "timesfm25", "toto1", "toto2"])
def test_electricity_prices_stay_within_five_percent_of_the_model(real_data, model):
    log = pd.read_parquet(real_data / "logs" / f"elecprice_{model}.parquet")
    before, after = (
        pinball_loss(one["y"], one[["0.1", "0.9"]], (0.1, 0.9)) for one in (log, calibrate(log, method="garch"))
    )
    assert after < 1.05 * before


def test_explain_gives_the_multiplier_and_the_fit(caplog):
    result = calibrate(make_log(1, 600, 1, width=0.5), method="garch", explain=True)
    assert result["multiplier"][300:].mean() == pytest.approx(2, rel=0.1)
    assert "alpha" in caplog.text


@pytest.mark.parametrize(("name", "value"), [("p", 0), ("q", 99), ("window", 5), ("refit", 0), ("select", "best")])
def test_a_bad_option_is_named(name, value):
    with pytest.raises(InputError, match=f"Option {name}"):
        calibrate(make_log(), method="garch", option={name: value})
