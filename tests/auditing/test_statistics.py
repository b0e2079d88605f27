"""On one series and one step, each test is the textbook one. Oracles: scipy, statsmodels and the papers' formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from synthetic import make_log
from tsfm_calib import audit
from tsfm_calib.auditing.statistics import holm
from tsfm_calib.auditing.sums import Timing, sum_by_group

N = 3000


@pytest.fixture(scope="module")
def case():
    """Errors whose size clusters, their misses, and their audit's tests."""
    noise = np.random.default_rng(0).uniform(-1.6, 1.6, N + 1) * (1 + 0.25 * np.sin(np.arange(N + 1) / 15))
    log = make_log(series=1, origins=N, horizon=1, width=1, noise=noise)
    log.iloc[:, 3:] = 500 + 30 * log.iloc[:, 3:]
    missed = 1.0 - log["y"].between(log["0.1"], log["0.9"]).to_numpy()
    return noise[1:], missed, audit(log).tests.drop_duplicates("test").set_index("test")


def test_kupiec_is_the_likelihood_ratio_with_an_exact_p_value(case):
    _, missed, tests = case
    k = int(missed.sum())
    ratio = 2 * (stats.binom.logpmf(k, N, k / N) - stats.binom.logpmf(k, N, 0.2))
    assert tests.at["kupiec", "statistic"] == pytest.approx(ratio)
    tail = min(stats.binom.cdf(k, N, 0.2), stats.binom.sf(k - 1, N, 0.2))
    assert tests.at["kupiec", "p_value"] == pytest.approx(min(2 * tail, 1))


def test_confidence_intervals_of_independent_rows_are_clopper_pearson():
    log = make_log(series=1, origins=50, horizon=1)
    row, hits = audit(log).by_step.iloc[0], int(log["y"].between(log["0.1"], log["0.9"]).sum())
    assert (row["low"], row["high"]) == pytest.approx(stats.binomtest(hits, 50).proportion_ci())


def test_christoffersen_is_pearsons_test_of_the_transitions(case):
    _, missed, tests = case
    table = pd.crosstab(missed[:-1], missed[1:]).to_numpy()
    independence = stats.chi2_contingency(table, correction=False).statistic
    expected = np.outer(table.sum(axis=1), [0.8, 0.2])
    conditional = ((table - expected) ** 2 / expected).sum()
    assert independence > 10
    assert tests.at["christoffersen_independence", "statistic"] == pytest.approx(independence, rel=0.02)
    assert tests.at["christoffersen_conditional_coverage", "statistic"] == pytest.approx(conditional, rel=0.02)


def test_dynamic_quantile_is_engle_and_manganellis_statistic(case):
    _, missed, tests = case
    hit = pd.Series(missed - 0.2)
    recent = pd.Series([0, *hit]).ewm(alpha=1 / 30, adjust=False).mean()[:-1]
    x = np.column_stack([np.ones(N), *(hit.shift(lag, fill_value=0) for lag in range(1, 5)), recent])
    statistic = hit @ x @ np.linalg.solve(x.T @ x, x.T @ hit) / (0.2 * 0.8)
    assert tests.at["dynamic_quantile", "statistic"] == pytest.approx(statistic, rel=1e-4)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arch_lm_agrees_with_statsmodels(case):
    diagnostic = pytest.importorskip("statsmodels.stats.diagnostic")
    errors, _, tests = case
    assert tests.at["arch_lm", "statistic"] == pytest.approx(diagnostic.het_arch(errors, nlags=4)[0], rel=0.03)


def test_holm_agrees_with_statsmodels_and_skips_tests_that_were_not_run():
    multitest = pytest.importorskip("statsmodels.stats.multitest")
    p_values = np.array([0.01, 0.4, 0.012, 0.9, 0.03])
    expected = multitest.multipletests(p_values, method="holm")[1]
    np.testing.assert_allclose(holm(np.insert(p_values, 2, np.nan)), np.insert(expected, 2, np.nan))


def test_copies_of_a_series_add_no_evidence():
    log = make_log(series=1, origins=400, horizon=1, width=0.9)
    copies = pd.concat([log.assign(unique_id=f"copy {number}") for number in range(20)])
    one, many = audit(log), audit(copies)
    assert many.by_step[["low", "high"]].to_numpy() == pytest.approx(one.by_step[["low", "high"]].to_numpy(), abs=0.005)
    assert many.tests["p_value"][0] == pytest.approx(one.tests["p_value"][0], rel=0.3)


def test_the_chance_range_of_rmsce_surrounds_the_binomial_error():
    low, high = audit(make_log(series=1, origins=5000, horizon=1, width=1)).chance["rmsce"]
    assert 0.033 < low < (0.8 * 0.2 / 90) ** 0.5 < high < 0.051


def test_cells_are_dependent_when_one_is_issued_before_the_other_matures():
    rng = np.random.default_rng(0)
    issued, group = rng.integers(60, size=200), rng.integers(3, size=200)
    cells = sum_by_group(
        Timing.of(issued, issued + rng.integers(1, 12, 200)), rng.normal(size=(1, 200)), group, ["a", "b", "c"]
    )
    first, matured, own = cells.first, cells.matured, cells.group
    dependent = (own[:, None] == own) & (first[:, None] < first) & (first < matured[:, None])
    np.testing.assert_allclose(cells.later(cells.sums[:, 0]), dependent @ cells.sums[:, 0], atol=1e-12)
