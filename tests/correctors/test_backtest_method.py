"""The backtest corrector against its formulas, scipy's tests, and errors whose structure is known."""

import numpy as np
import pytest
from scipy import stats

from synthetic import coverage, make_log, quantiles
from tsfm_calib import InputError, calibrate
from tsfm_calib.core.levels import DECILES, KEYS
from tsfm_calib.correctors.backtest import selectors
from tsfm_calib.correctors.backtest.meta import Bins

PLAIN = {"selector": "none", "gain": 0}


def corrected(log, explain=True, **option):
    return calibrate(log, method="backtest", option=option, quantile=DECILES, explain=explain, floor=False)


def width(result):
    return result["0.9"] - result["0.1"]


@pytest.mark.parametrize(
    ("option", "bootstrap"),
    [
        ({"form": "additive"}, lambda point, y, past: point + (y - past)),
        ({"form": "multiplicative"}, lambda point, y, past: point * (1 + (y - past) / past)),
        ({"form": "multiplicative", "denominator": "observed"}, lambda point, y, past: point * (1 + (y - past) / y)),
    ],
    ids=["additive", "over the forecast", "over the outcome"],
)
@pytest.mark.parametrize("bagging", ["median", "mean"])
def test_forms_are_the_papers_formulas_on_residuals_pooled_across_series(option, bootstrap, bagging):
    log = make_log(2, 31, 1)
    numbers = log.columns.drop(KEYS)
    log[numbers] = 7 * log[numbers].add(np.repeat([50, 200], 31), axis=0)
    result = corrected(log, bagging=bagging, **PLAIN | option)
    past = log[log["ds"] <= log["cutoff"].max()]
    for row in (30, 61):  # the first rows that 60 outcomes precede
        samples = bootstrap(log["0.5"][row], past["y"], past["0.5"])
        np.testing.assert_allclose(quantiles(result)[row], np.quantile(samples, DECILES, method="weibull"))
        assert result["bagged_point"][row] == pytest.approx(samples.agg(bagging))
    assert result["calibrated"].sum() == 2


@pytest.mark.parametrize("denominator", ["forecast", "observed"])
def test_multiplicative_form_is_safe_at_zero(denominator):
    rate = np.resize([0, 1e-12, 2, 5], 400)
    log = make_log(1, 400, 1)[KEYS].assign(y=np.random.default_rng(0).poisson(rate + 0.3), point=rate)
    result = corrected(log, form="multiplicative", denominator=denominator)[100:]
    assert result["calibrated"].all()
    assert np.abs(quantiles(result)).max() < 30
    assert (width(result) > 0).all()


def test_the_bagged_point_removes_a_bias():
    log = make_log(2, 300, 1, noise=4 + np.random.default_rng(0).normal(size=(2, 301)))
    late = corrected(log).query("cutoff > '2020-05-01'")
    assert abs((late["y"] - late["bagged_point"]).mean()) < 0.2


@pytest.fixture(scope="module")
def log():
    return make_log(2, 500, 2)


def louder(log, where):
    """With errors five times as large in some rows, which must agree on each target."""
    return log.assign(y=log["0.5"] + (log["y"] - log["0.5"]) * np.where(where, 5, 1))


@pytest.mark.simulation
@pytest.mark.parametrize("selector", ["rules", "dcor", "tree"])
@pytest.mark.parametrize("cause", ["weekday", "series", "size", "width", "event"])
def test_each_selector_finds_each_kind_of_cause_and_names_it(log, selector, cause, caplog):
    event = log["ds"].dt.day % 3 == 0
    log = log.assign(event=np.where(event, "sale", "none"))
    causes = {"weekday": log["ds"].dt.day_of_week >= 5, "series": log["unique_id"] == "s1", "size": log["0.5"] > 0}
    loud = causes.get(cause, event)
    if cause == "width":
        log["0.9"] += loud
    candidates = {"rules": cause} if selector == "rules" else {"meta": f"step,month,{cause}"}
    result = corrected(louder(log, loud), form="additive", selector=selector, gain=0, **candidates)
    late = log["cutoff"] > "2021-02-01"
    assert width(result)[late & loud].median() > 3 * width(result)[late & ~loud].median()
    assert f"{cause} " in caplog.text.partition("Group 1:")[2]


@pytest.mark.simulation
@pytest.mark.parametrize("selector", ["rules", "dcor", "tree"])
def test_far_steps_get_their_own_residuals(selector):
    walk = np.random.default_rng(0).normal(size=(4, 309)).cumsum(axis=1)
    log = make_log(4, 300, 9, noise=walk)[[*KEYS, "y"]]
    log["y"] = walk[np.repeat(np.arange(4), 2700), (log["ds"] - log["cutoff"].min()).dt.days]
    log["point"] = np.repeat(walk[:, :300], 9)
    widths = width(corrected(log, form="additive", selector=selector, gain=0)).to_numpy().reshape(4, 300, 9)
    assert widths[:, -50:, 8].mean() > 1.7 * widths[:, -50:, 0].mean()


@pytest.mark.simulation
@pytest.mark.parametrize("selector", ["dcor", "tree"])
def test_nothing_is_selected_where_nothing_matters(log, selector):
    result = corrected(log, selector=selector)
    assert (result["selected_group"] > 0).mean() < 0.15
    assert abs(coverage(result[result["calibrated"]]) - 0.8) < 0.03


def test_the_papers_tree_finds_a_bias_that_depends_on_a_column(log):
    sale = log["ds"].dt.day % 3 == 0
    result = corrected(log.assign(y=log["y"] + 6 * sale, sale=sale), tree_target="mean", meta="sale,step")
    late = log["cutoff"] > "2021-02-01"
    np.testing.assert_allclose((result["bagged_point"] - log["0.5"])[late], 6 * sale[late], atol=0.4)


@pytest.mark.parametrize("rule", ["day>20", "late=true", "kind=late", "day/3"])
def test_rules_can_be_thresholds_values_or_shares(log, rule):
    day = log["ds"].dt.day
    loud = louder(log, day > 20).assign(day=day, late=day > 20, kind=np.where(day > 20, "late", "early"))
    widths = width(corrected(loud, rules=rule))[log["cutoff"] > "2021-02-01"]
    assert widths[day > 22].min() > 2 * widths[day < 18].max()


def test_kolmogorov_smirnov_agrees_with_scipy_on_a_part_against_the_rest():
    rng = np.random.default_rng(0)
    part, rest = 50 + 3.9 * rng.normal(size=1500), 50 + 3.5 * rng.normal(size=4500)
    distance, p = selectors.ks_test(part, np.append(part, rest), overlap=1)
    assert distance == pytest.approx(stats.ks_2samp(part, np.append(part, rest)).statistic)
    assert p == pytest.approx(stats.ks_2samp(part, rest, method="asymp").pvalue, rel=0.1)


def test_distance_correlation_is_the_unbiased_one_and_sees_what_correlation_misses():
    rng = np.random.default_rng(0)
    codes = rng.integers(9, size=(60, 1))
    residuals = 100 + 7 * (codes[:, 0] - 4.0) ** 2 + rng.normal(size=60)
    evidence = selectors.BinnedResiduals(residuals, codes, Bins(np.zeros((1, 9)), np.array([False])), 1.0, 5)

    def covariance(x, y):
        """The U-statistic of Huo and Szekely, "Fast Computing for Distance Covariance"."""
        a, b, n = np.abs(x[:, None] - x), np.abs(y[:, None] - y), len(x)
        return (a * b).sum() - 2 * a.sum(0) @ b.sum(0) / (n - 2) + a.sum() * b.sum() / (n - 1) / (n - 2)

    x, y = codes[:, 0].astype(float), residuals
    expected = np.sqrt(covariance(x, y) / np.sqrt(covariance(x, x) * covariance(y, y)))
    assert selectors.distance_correlations(evidence, rng) == pytest.approx([expected], abs=1e-6)
    assert expected > 0.35


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"rules": "rain"}, "rain"),
        ({"rules": "size>much"}, "needs a number"),
        ({"rules": "size<3"}, "cannot be read"),
        ({"rules": "step", "selector": "tree"}, "only with selector=rules"),
        ({"denominator": "observed"}, "form=multiplicative"),
        ({"form": "geometric"}, "additive"),
    ],
)
def test_bad_options_are_named(log, option, message):
    with pytest.raises(InputError, match=message):
        corrected(log, **option)
