"""A short run of eval/verdict_simulation.py, and the verdict's other promises."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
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
@pytest.mark.simulation
def test_a_calibrated_forecaster_is_rarely_accused(case):
    assert shares(case, 25)["miscalibrated"] <= 3 / 25


@pytest.mark.simulation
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


PANEL = Case(40, (1, 2, 3, 4), 60)


def test_a_tiny_series_cannot_swing_the_figures():
    log = make_log(series=1, origins=3000, horizon=1, width=1)
    alone, joined = audit(log), audit(pd.concat([log, log.tail(1).assign(unique_id="new", y=1e3)]))
    figures = joined.to_dict()
    assert joined.coverage == pytest.approx(alone.coverage * 3000 / 3001)
    assert figures["coverage"] + figures["below"] + figures["above"] == pytest.approx(1)
    assert joined.chance["coverage"] == pytest.approx(alone.chance["coverage"], abs=0.001)
    assert (joined.verdict, joined.rmsce) == ("calibrated", pytest.approx(alone.rmsce))
    assert f"{joined.coverage:.1%}" in figures["headline"]


def test_independent_series_make_up_for_a_short_log():
    assert shares(PANEL, 10)["calibrated"] >= 0.8
    assert any("rests on its many series" in finding for finding in audit(PANEL.log(0)).findings)


def test_copies_of_one_series_do_not():
    log = Case(40, (1, 2, 3, 4)).log(0)
    assert audit(pd.concat([log.assign(unique_id=str(copy)) for copy in range(60)])).verdict == "inconclusive"


@pytest.mark.simulation
def test_a_short_panel_that_looks_wrong_is_not_vouched_for():
    assert shares(Case(24, tuple(range(1, 7)), 100, coverages=(0.75,)), 8)["calibrated"] == 0


@pytest.mark.simulation
def test_the_confidence_interval_of_a_short_panel_holds_the_truth():
    rows = [audit(Case(22, (1, 2, 3, 4, 5, 6), 100).log(seed)).by_interval.iloc[0] for seed in range(20)]
    assert sum(row["low"] <= 0.8 <= row["high"] for row in rows) >= 18
    assert np.median([row["high"] - row["low"] for row in rows]) < 0.2


@pytest.mark.parametrize("case", [Case(40), Case(5, (1, 2, 3, 4), 60)], ids=["one series", "panel"])
@pytest.mark.simulation
def test_an_inconclusive_verdict_says_how_much_history_would_settle_it(case):
    result = audit(case.log(0))
    assert result.verdict == "inconclusive"
    assert f"About {result.more_origins} more origins" in str(result)
    enough, little = (replace(case, origins=case.origins + result.more_origins // part) for part in (1, 4))
    assert shares(enough, 10)["calibrated"] >= 0.6 > shares(little, 10)["calibrated"]


def test_the_ranges_of_chance_hold_only_possible_values():
    chance = audit(make_log(1, 200, 200, width=1)).chance
    assert 0 <= chance["rmsce"][0] <= chance["rmsce"][1] <= 0.8
    assert -0.2 <= chance["max_undercoverage"][0] <= chance["max_undercoverage"][1] <= 0.8
