"""One absurd outcome ruins no series, and a lasting change is still learned."""

import numpy as np
import pytest

from synthetic import coverage, make_log, quantiles
from tsfm_calib import calibrate
from tsfm_calib.core.levels import DECILES
from tsfm_calib.metrics import pinball_loss

WINSORIZING = ["aci", "cqr", "pid", "multiqt", "dualres", "backtest", "voldy"]


def loss(log):
    return pinball_loss(log["y"], quantiles(log), DECILES)


@pytest.mark.simulation
@pytest.mark.parametrize("method", [*WINSORIZING, "garch"])
@pytest.mark.parametrize(("day", "value"), [(1, 1e8), (4, -1e8), (70, 1e8)])
def test_one_absurd_outcome_costs_little(method, day, value):
    if method == "voldy":
        pytest.importorskip("torch")
    log = make_log(2, 150, 2, width=1)
    age = (log["ds"] - log["cutoff"].min()).dt.days
    spoiled = log.assign(y=log["y"].mask((log["unique_id"] == "s0") & (age == day), value))
    after = (log["unique_id"] == "s0") & (age > day)
    assert loss(calibrate(spoiled, method=method)[after]) < 1.3 * loss(calibrate(log, method=method)[after])


def test_the_published_form_takes_an_outcome_at_its_word():
    log = make_log(1, 100, 1, width=1)
    log.loc[50, "y"] = 1e8
    assert np.abs(quantiles(calibrate(log, method="pid", option={"robust": False}))).max() > 1e6
    assert np.abs(quantiles(calibrate(log, method="pid"))).max() < 20


@pytest.mark.parametrize("method", WINSORIZING[:-1])
def test_ordinary_errors_are_learned_as_in_the_published_form(method):
    log = make_log(2, 150, 2, width=1)
    robust, published = (calibrate(log, method=method, option={"robust": on}) for on in (True, False))
    np.testing.assert_array_equal(quantiles(robust), quantiles(published))


def test_a_model_a_thousand_times_too_narrow_is_still_repaired():
    assert coverage(calibrate(make_log(1, 300, 1, width=1e-3), method="cqr")[40:]) == pytest.approx(0.8, abs=0.05)
