"""Cases that users of other tools have reported. Each test names its thread on GitHub."""

import numpy as np
import pandas as pd
import pytest

from synthetic import coverage, make_log, quantiles
from tsfm_calib import Calibrator, InputError, audit, calibrate


def test_a_service_resumes_from_a_state_that_does_not_grow(tmp_path):
    """darts 2886."""
    log = make_log(series=1, origins=2001, horizon=1)
    for name, origins in (("short", 1000), ("long", 2000)):
        calibrator = Calibrator()
        calibrator.update(log[:origins])
        calibrator.save(tmp_path / name)
    assert (tmp_path / "long").stat().st_size == (tmp_path / "short").stat().st_size
    answer = Calibrator.load(tmp_path / "long").update(log[2000:].assign(y=np.nan))
    np.testing.assert_array_equal(quantiles(answer), quantiles(calibrate(log))[2000:])


def test_labels_do_not_depend_on_the_order_of_levels():
    """statsforecast 151."""
    log = make_log(origins=1000, horizon=1, levels=(0.5,))
    out = calibrate(log, level=[95, 50, 80])
    pd.testing.assert_frame_equal(out, calibrate(log, level=[50, 80, 95]))
    for low, high in ((0.25, 0.75), (0.1, 0.9), (0.025, 0.975)):
        assert coverage(out, str(low), str(high)) == pytest.approx(high - low, abs=0.02)


@pytest.mark.parametrize("wrong", [{"level": [-5, 5]}, {"level": 0.8}, {"level": 100}, {"quantile": 50}])
def test_coverage_and_quantile_level_are_not_confused(wrong):
    """statsforecast 482, mlforecast 121."""
    with pytest.raises(InputError, match=next(iter(wrong))):
        calibrate(make_log(), **wrong)


def test_level_50_is_an_interval_and_not_the_median():
    """mlforecast 121."""
    assert {"0.25", "0.75"} <= set(calibrate(make_log(), level=50))


def test_clamped_outer_levels_are_noticed_and_extended(caplog):
    """timecopilot 268, timesfm 38."""
    log = make_log(origins=1000, horizon=1, width=1)
    log = log.assign(**{"0.05": log["0.1"], "0.95": log["0.9"]})
    assert any("repeat" in notice for notice in audit(log).notices)
    caplog.clear()
    assert coverage(calibrate(log), "0.05", "0.95") == pytest.approx(0.9, abs=0.015)
    assert "repeat" in caplog.text
