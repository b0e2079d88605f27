import numpy as np
import pytest
from scipy import stats

from tsfm_calib import InputError, metrics
from tsfm_calib.core.levels import DECILES

LEVELS = np.array(DECILES)


@pytest.fixture(params=[(0, 1), (-5e4, 300), (7, 1e-3)], ids=["plain", "large", "small"])
def case(request):
    """Outcomes (40, 3), and biased samples (40, 3, 25) with their deciles, shifted and rescaled."""
    shift, scale = request.param
    rng = np.random.default_rng(0)
    samples = shift + scale * rng.normal(0.3, 0.7, (40, 3, 25))
    return shift + scale * rng.standard_t(4, (40, 3)), samples, np.moveaxis(np.quantile(samples, LEVELS, -1), 0, -1)


def test_scores_agree_with_scoringrules(case):
    rules = pytest.importorskip("scoringrules")
    y, samples, quantiles = case
    lower, upper = quantiles[..., 0], quantiles[..., -1]
    on_numpy = {"backend": "numpy"}
    pairs = [
        (metrics.interval_score(y, lower, upper, 80), rules.interval_score(y, lower, upper, 0.2, **on_numpy)),
        (metrics.pinball_loss(y, quantiles, LEVELS), rules.quantile_score(y[..., None], quantiles, LEVELS, **on_numpy)),
        (metrics.crps_from_quantiles(y, quantiles, LEVELS), rules.crps_quantile(y, quantiles, LEVELS, **on_numpy)),
        (metrics.crps_from_samples(y, samples), rules.crps_ensemble(y, samples, estimator="nrg", **on_numpy)),
        (
            metrics.crps_from_samples(y, samples, fair=True),
            rules.crps_ensemble(y, samples, estimator="fair", **on_numpy),
        ),
        (metrics.energy_score(y, samples), rules.es_ensemble(y, samples.swapaxes(1, 2), **on_numpy)),
    ]
    for ours, theirs in pairs:
        assert ours == pytest.approx(np.mean(theirs), rel=1e-7)


def test_crps_nears_the_closed_form_of_a_normal():
    z = 0.8
    exact = 3 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    levels = (np.arange(2000) + 0.5) / 2000
    quantiles = stats.norm.ppf(levels, 10, 3)
    assert metrics.crps_from_quantiles(10 + 3 * z, quantiles, levels) == pytest.approx(exact, rel=1e-3)
    assert metrics.crps_from_samples(10 + 3 * z, quantiles) == pytest.approx(exact, rel=1e-3)


def test_energy_score_takes_the_power_of_each_distance():
    samples = np.array([[1.0, 4.0], [2.0, 6.0]])  # two points, 5 apart, the first of them on the outcome
    assert metrics.energy_score([1, 2], samples, beta=1.7) == pytest.approx(5**1.7 / 2 - 5**1.7 / 4)


def test_coverage_errors_of_a_forecast_half_as_wide_as_it_should_be():
    y = 50 + 4 * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    quantiles = np.tile(50 + 2 * stats.norm.ppf(LEVELS), (len(y), 1))
    errors = np.abs(stats.norm.cdf(stats.norm.ppf(LEVELS) / 2) - LEVELS)
    assert metrics.ace(y, quantiles, LEVELS) == pytest.approx(errors.mean(), abs=1e-4)
    assert metrics.qice(y, quantiles, LEVELS) == pytest.approx(100 * errors.mean(), abs=1e-2)
    assert metrics.maec(y, quantiles, LEVELS) == pytest.approx(2 * errors[:4].mean(), abs=1e-4)
    sharpness = metrics.normalized_sharpness(y, quantiles[:, 0], quantiles[:, -1])
    assert sharpness == pytest.approx(stats.norm.ppf(0.9), rel=1e-3)


def test_normalized_errors_by_hand():
    y, point = [2, -6, np.nan], [5, -2, 100]
    assert metrics.nd(y, point) == metrics.nmae(y, point) == 7 / 8
    assert metrics.nrmse(y, point) == pytest.approx(12.5**0.5 / 4)
    assert metrics.weighted_quantile_loss(y, np.array(point)[:, None], [0.5]) == 7 / 8
    assert np.isnan(metrics.nd([0, 0], [1, 1]))


def test_scale_smoothness_is_the_mean_lag_one_correlation_of_paths_that_vary():
    paths = 5 + np.random.default_rng(1).normal(size=(4, 30)).cumsum(axis=1) / 10
    expected = np.mean([np.corrcoef(path[:-1], path[1:])[0, 1] for path in paths])
    assert metrics.scale_smoothness(np.vstack([paths, np.full(30, 0.1)])) == pytest.approx(expected)


def test_bounds_are_included_and_only_missing_outcomes_are_left_out():
    assert metrics.coverage([0, 3, 4, np.nan], 0, 3) == pytest.approx(2 / 3)
    assert metrics.coverage([1, 2], -np.inf, np.inf) == 1
    assert np.isnan(metrics.coverage([1, 2], [0, np.nan], [3, 3]))


@pytest.mark.parametrize(
    "call",
    [
        lambda: metrics.pinball_loss(np.zeros(5), np.zeros((5, 10)), LEVELS),
        lambda: metrics.pinball_loss(np.zeros(5), np.zeros((9, 5)), LEVELS),
        lambda: metrics.nd(np.zeros(5), np.zeros((5, 1))),
        lambda: metrics.interval_score([1], [0], [2], level=0.8),
        lambda: metrics.maec([1], [[0, 1]], [0.05, 0.5]),
    ],
)
def test_misshapen_input_is_refused(call):
    with pytest.raises(InputError):
        call()
