"""A short run of eval/verdict_simulation.py, and the verdict's other promises."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from synthetic import make_log
from tsfm_calib import audit

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "eval" / "verdict_simulation.py"))
Case, shares = SIMULATION["Case"], SIMULATION["shares"]


@pytest.mark.parametrize(
    "case",
    [Case(500), Case(400, tuple(range(1, 17))), Case(300, series=10, correlation=0.9)],
    ids=["one step", "overlapping steps", "correlated panel"],
)
def test_a_calibrated_forecaster_is_rarely_accused(case):
    assert shares(case, 25)["miscalibrated"] <= 3 / 25


def test_coverage_that_swings_around_its_nominal_rate_is_caught():
    assert shares(Case(coverages=(0.65, 0.95)), 10)["miscalibrated"] >= 0.9


def test_a_significant_error_that_is_too_small_to_matter_passes():
    result = audit(make_log(series=100, origins=500, horizon=1, width=0.975))
    assert result.tests["adjusted_p_value"][0] < 0.001
    assert result.verdict == "calibrated"


@pytest.mark.parametrize("origins", [1, 5, 40])
def test_too_little_data_is_inconclusive(origins):
    assert audit(make_log(series=1, origins=origins, horizon=1, width=1)).verdict == "inconclusive"


@pytest.mark.parametrize(("width", "word"), [(0.7, "narrow"), (1.5, "wide")])
def test_the_headline_says_which_way_the_interval_is_wrong(width, word):
    assert f"too {word}" in audit(make_log(origins=400, width=width)).brief()


def test_a_shifted_interval_fails_although_it_covers_enough():
    log = make_log(origins=1000, horizon=1, levels=(0.1, 0.9), width=1)
    result = audit(log.assign(**{"0.1": log["0.1"] - 0.77, "0.9": log["0.9"] - 0.36}))
    assert (result.coverage, result.verdict) == (pytest.approx(0.8, abs=0.02), "miscalibrated")
    assert any("above the 0.9 quantile" in finding for finding in result.findings)


def test_value_at_risk_is_judged_at_every_level():
    log = make_log(origins=2000, horizon=1, levels=(0.01, 0.05, 0.5), width=1)
    sound, thin = audit(log), audit(log.assign(**{"0.01": log["0.01"] + 0.5}))
    assert (sound.nominal, sound.verdict, thin.verdict) == (0.95, "calibrated", "miscalibrated")
    assert sound.coverage == pytest.approx((log["y"] >= log["0.05"]).mean())
    assert audit(log, quantile=0.01).coverage == pytest.approx((log["y"] >= log["0.01"]).mean())


def test_true_quantiles_of_counts_are_not_called_too_wide():
    result = audit(Case(1000, series=3, outcomes="counts").log(0))
    assert result.coverage > 0.9
    assert result.verdict == "calibrated"
    assert np.isfinite(result.rmsce)
