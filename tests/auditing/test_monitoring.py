"""The audit of a state: its figures against plain pandas, and a short run of eval/drift_simulation.py."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from synthetic import coverage, make_log, quantiles
from tsfm_calib import Calibrator, InputError, audit, calibrate, metrics
from tsfm_calib.core.levels import DECILES

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "eval" / "drift_simulation.py"))
Case = SIMULATION["Case"]


def drifting(scale=2.5, start=200, days=260, series=3, changed=slice(1, 2), end=None, horizon=2):
    """A calibrated log, but that the noise of some series is `scale` times as large for a while."""
    noise = np.random.default_rng(0).normal(size=(series, days + horizon))
    noise[changed, start:end] *= scale
    return make_log(series=series, origins=days, horizon=horizon, width=1, noise=noise)


def audited(log, **keywords):
    calibrator = Calibrator("native", **keywords)
    calibrator.update(log)
    return calibrator.audit()


def test_live_figures_are_those_of_the_forecasts_that_were_given_out():
    log = make_log(series=3, origins=60, horizon=3)
    log.iloc[:, 3:] = 500 + 20 * log.iloc[:, 3:]
    calibrator, given = Calibrator("aci"), []
    for cutoff, day in log.groupby("cutoff"):
        known = log.loc[log["ds"] == cutoff, ["unique_id", "ds", "y"]].drop_duplicates()
        given.append(calibrator.update(day.assign(y=np.nan), actuals=known if len(known) else None))
    own = log[log["ds"] <= log["cutoff"].max()]
    published, live = pd.concat(given).loc[own.index].assign(y=own["y"]), calibrator.audit()
    assert (live.coverage, live.model_coverage) == pytest.approx((coverage(published), coverage(own)))
    assert live.pinball_loss == pytest.approx(metrics.pinball_loss(own["y"], quantiles(published), DECILES))
    assert live.model_interval_score == pytest.approx(metrics.interval_score(own["y"], own["0.1"], own["0.9"]))
    expected = {name: coverage(rows) for name, rows in published.groupby("unique_id")}
    assert live.by_series.set_index("unique_id")["coverage"].to_dict() == pytest.approx(expected)
    assert live.by_step["n"].tolist() == [177, 174, 171]


@pytest.mark.parametrize(("scale", "fault"), [(2.5, "narrow"), (0.1, "wide")])
def test_the_series_that_drifts_is_named_with_its_onset(scale, fault):
    live = audited(drifting(scale, start=190))
    assert (live.verdict, live.drifted, live.drifts["fault"][0]) == ("miscalibrated", ["s1"], fault)
    assert abs(live.drifts["since"][0] - pd.Timestamp("2020-01-01") - pd.Timedelta(days=190)).days <= 25
    assert f"Series s1: too {fault}" in str(live)


def test_a_calibrated_state_is_called_so_and_an_alarm_ends_after_the_drift():
    assert audited(drifting(1)).verdict == "calibrated"
    assert audited(drifting(3, start=100, end=140, days=140)).drifted == ["s1"]
    assert audited(drifting(3, start=100, end=140, days=220)).drifted == []


def test_a_short_record_says_how_many_more_origins_it_needs():
    log = drifting(1, series=1, days=400, horizon=1)
    assert "Up to about 131 more origins" in str(audited(log[:40]))
    assert (audited(log[:170]).verdict, audited(log[:171]).verdict) == ("inconclusive", "calibrated")


def test_next_period_intervals_are_tested_at_each_target():
    live = audited(drifting(), feedback="step")
    assert (live.drifted, live.drifts["since"][0].hour) == (["s1"], 0)
    assert "next-period" in str(live)


def test_a_small_fall_in_every_series_is_caught_in_the_panel():
    live = audited(drifting(1.25, start=20, days=80, series=100, changed=slice(None), horizon=1)).to_dict()
    assert (live["verdict"], live["panel_drifted"]) == ("miscalibrated", True)
    assert len(live["drifted"]) < 10


def test_a_step_that_the_alarms_do_not_watch_is_named_and_not_vouched_for():
    log = drifting(1, horizon=2)
    log.iloc[1::2, 4:] += 1.5
    live = audited(log)
    assert live.verdict == "inconclusive" and "at step 2" in live.findings[0]


def test_a_series_that_has_ended_raises_no_alarm():
    log = drifting(3, start=100, days=200)
    assert audited(log[(log["unique_id"] != "s1") | (log["cutoff"] < "2020-05-25")]).drifted == []


@pytest.mark.parametrize(
    "case", [Case(), Case(steps=(5,)), Case(5, correlation=0.9)], ids=["one series", "overlap", "correlated panel"]
)
def test_few_years_have_a_false_alarm(case):
    assert np.isfinite(case.simulate(1000 // case.series)).mean() <= 0.05


def test_a_fall_to_sixty_percent_is_caught_within_eighty_days():
    assert SIMULATION["median_delay"](Case(falls_to=0.6).simulate(100)) <= 80


@pytest.mark.parametrize(("scale", "status"), [(1, 0), (2.5, 1)])
def test_the_command_checks_a_state_and_leaves_it_as_it_is(cli, tmp_path, scale, status):
    state, report = tmp_path / "sales.state", tmp_path / "live.html"
    calibrate(drifting(scale), method="native", state=state)
    stored = state.read_bytes()
    ran = cli("audit", "--state", state, "--check", "--json", "--report", report)
    assert (ran.status, json.loads(ran.out)["drifted"]) == (status, ["s1"] * status)
    assert state.read_bytes() == stored
    assert "Give it as --state" in cli("audit", state).err
    assert all(words in report.read_text("utf-8") for words in ("sales.state", "native", "Coverage through time"))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_state_with_no_outcome_is_inconclusive(tmp_path):
    live = audited(make_log(origins=1).assign(y=np.nan))
    live.report(tmp_path / "live.html")
    assert (live.verdict, live.to_dict()["coverage"], len(live.by_series)) == ("inconclusive", None, 0)
    assert all("nothing to judge" in text for text in (str(live), live._repr_html_()))


def test_a_point_forecaster_has_no_coverage_of_its_own():
    calibrator = Calibrator("aci", level=80)
    calibrator.update(make_log(levels=(0.5,)))
    live = calibrator.audit()
    assert np.isnan(live.model_coverage) and live.coverage == pytest.approx(0.8, abs=0.05)
    assert "Model's" not in str(live)


def test_a_level_that_was_asked_for_is_recorded_too():
    calibrator = Calibrator("native", level=95)
    published = calibrator.update(drifting(1))
    assert calibrator.audit(level=95).coverage == pytest.approx(coverage(published, "0.025", "0.975"))
    with pytest.raises(InputError, match="only of the 80% interval, the 95% interval"):
        calibrator.audit(level=60)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"state": None}, "Give a forecast log to audit"),
        ({"log": make_log()}, "not both"),
        ({"by": "shop"}, "by is for the audit of a log"),
        ({}, "Cannot read the state"),
    ],
)
def test_a_mistake_gets_its_remedy(keywords, words, tmp_path):
    with pytest.raises(InputError, match=words):
        audit(**{"state": tmp_path / "absent.state"} | keywords)


@pytest.mark.parametrize("level", [40, 95])
def test_an_interval_with_no_record_is_answered_with_those_that_have_one(level):
    calibrator = Calibrator("native")
    calibrator.update(make_log(1, 20, 1))
    with pytest.raises(InputError, match=f"no record of the {level}% interval, only of the 80% interval"):
        calibrator.audit(level=level)


def counts(upper, series=1, days=200, mean=0.5):
    """Poisson outcomes. At a mean of 0.5, the true 80% interval is 0 to 1."""
    which, cutoff = np.indices((series, days)).reshape(2, -1)
    y = np.random.default_rng(0).poisson(mean, len(cutoff))
    return pd.DataFrame({"unique_id": which, "cutoff": cutoff, "ds": cutoff + 1, "y": y, "0.1": 0, "0.9": upper})


@pytest.mark.parametrize(
    ("series", "days", "verdict"), [(1, 200, "miscalibrated"), (300, 130, "miscalibrated"), (50, 40, "inconclusive")]
)
@pytest.mark.parametrize("mirrored", [False, True])
def test_ties_on_one_bound_do_not_excuse_the_other(series, days, verdict, mirrored):
    log = counts(upper=50, series=series, days=days)
    if mirrored:
        log = log.assign(y=-log["y"], **{"0.1": -50, "0.9": 0})
    for found in (audit(log), audited(log)):
        assert found.verdict == verdict and "too wide" in found.to_dict()["headline"]


@pytest.mark.parametrize(("mean", "upper"), [(0.05, 0), (0.5, 1), (0.55, 2), (2, 4)])
def test_a_right_model_of_counts_passes_both_audits(mean, upper):
    log = counts(upper, series=20, mean=mean)
    assert (audit(log).verdict, audited(log).verdict) == ("calibrated", "calibrated")


def test_a_bound_that_the_model_does_not_give_is_never_called_its_own(tmp_path):
    calibrator = Calibrator("aci", level=95)
    calibrator.update(drifting(1, days=60))
    live = calibrator.audit(level=95)
    live.report(tmp_path / "live.html")
    assert live.to_dict()["extended_levels"] == [0.025, 0.975]
    for text in (str(live), live.brief(), live._repr_html_(), (tmp_path / "live.html").read_text("utf-8")):
        text = " ".join(text.replace("&#39;", "'").split())
        assert "it was extended from those that it gives, from 0.1 to 0.9" in text
        assert "model's own" not in text.lower()
    assert [line.get_label() for line in live.plot().axes[0].lines[:2]] == ["Model's, extended", "Published"]
    assert "Model's own" in calibrator.audit(level=80).brief()
    assert "extended" not in str(audited(drifting(1, days=60)))
