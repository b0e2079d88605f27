"""Cases that users of other tools have reported. Each test names its thread on GitHub."""

import numpy as np
import pandas as pd
import pytest

from synthetic import coverage, make_log, quantiles
from tsfm_calib import calibrate
from tsfm_calib.core.levels import DECILES, normal_scores

METHODS = ["auto", "garch", "aci", "cqr", "pid", "multiqt", "dualres", "backtest"]
each_method = pytest.mark.parametrize("method", METHODS)


def one_step_log(y, **columns):
    time = np.arange(len(y))
    return pd.DataFrame({"unique_id": "a", "cutoff": time, "ds": time + 1, "y": y} | columns)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_bounds_stay_finite_after_a_change_point_and_say_so(caplog):
    """MAPIE 488."""
    log = one_step_log(normal(130) + 20 * (np.arange(130) >= 100), **{"0.025": -2.0, "0.5": 0.0, "0.975": 2.0})
    out = calibrate(log, method="aci", option={"rate": 0.05})
    assert np.isfinite(quantiles(out)).all() and out["0.975"].iloc[-1] > 20
    assert "capped" in caplog.text


@each_method
def test_crossed_quantiles_are_repaired_and_counted(method, caplog):
    """sktime 4431. Every tenth row is crossed, also long after the method has begun to act."""
    log = one_step_log(5 + 3 * normal(400), **{"0.1": 4.0, "0.5": 5.0, "0.9": 6.0})
    crossed = log.copy()
    crossed.loc[::10, ["0.1", "0.5"]] = [5.0, 4.0]
    out = calibrate(crossed, method=method)
    assert "40 rows" in caplog.text and "crossed" in caplog.text
    assert out["calibrated"][-100:].all() and (quantiles(out)[-100:] != [4, 5, 6]).any()
    assert (np.diff(quantiles(out)) >= 0).all()
    np.testing.assert_array_equal(quantiles(out), quantiles(calibrate(log, method=method)))


@each_method
def test_sales_are_not_forecast_below_zero(method):
    """prophet 1214, darts 1153."""
    log = one_step_log(np.tile([0.0, 0, 1, 0, 3, 0], 60), **{"0.05": -1.0, "0.5": 0.5, "0.95": 3.0})
    assert quantiles(calibrate(log, method=method, lower=0)).min() >= 0
    assert quantiles(calibrate(log, method=method))[60:].min() >= 0
    assert quantiles(calibrate(log, method=method, floor=False)).min() < 0


@pytest.mark.parametrize(("method", "option"), [("auto", {}), ("garch", {"select": "bic"}), ("backtest", {})])
def test_nothing_is_chosen_on_later_data(method, option):
    """MAPIE 799."""
    log = make_log(series=1, origins=200, horizon=2)
    origin = log["cutoff"][300]
    altered = log.assign(y=log["y"].where(log["ds"] <= origin, 50 * log["y"]))
    first, second = (quantiles(calibrate(one, method=method, option=option)) for one in (log, altered))
    np.testing.assert_array_equal(first[log["cutoff"] <= origin], second[log["cutoff"] <= origin])
    assert (first[-1] != second[-1]).any()


@each_method
def test_series_of_unlike_scale_share_no_raw_errors(method):
    """MAPIE 243 and 431."""
    log = make_log(origins=400, horizon=10)
    values, large = ["y", *map(str, DECILES)], log["unique_id"] == "s1"
    log.loc[large, values] *= 1000
    out = calibrate(log, method=method)[log["cutoff"] > "2020-08-01"]
    widths = (out["0.9"] - out["0.1"]).groupby(out["unique_id"]).median() / np.ptp(normal_scores([0.1, 0.9]))
    np.testing.assert_allclose(widths, [1, 1000], rtol=0.25)


@pytest.mark.parametrize(("scores", "rank"), [(9, 9), (15, 15), (30, 28)])
def test_conformal_coverage_is_the_exact_rate(scores, rank):
    """sktime 10758 and 10757. With the last n scores, the bound of rank k covers k / (n + 1)."""
    log = one_step_log(normal(40_000), **{"0.05": -1.0, "0.5": 0.0, "0.95": 1.0})
    out = calibrate(log, method="cqr", option={"window": scores})
    assert coverage(out[scores:], "0.05", "0.95") == pytest.approx(rank / (scores + 1), abs=0.004)
    assert not out["calibrated"][:9].any()  # eight scores cannot give 90%


@each_method
def test_a_constant_series_stays_constant(method):
    """arch 331."""
    out = calibrate(one_step_log(np.full(200, 7.0), **{"0.1": 7.0, "0.5": 7.0, "0.9": 7.0}), method=method)
    np.testing.assert_allclose(quantiles(out), 7)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_garch_answers_in_the_units_of_the_data(unit):
    """arch 632."""
    log = make_log(series=1, origins=400, horizon=1)
    scaled = log.assign(**{name: unit * log[name] for name in ["y", *map(str, DECILES)]})
    expected, found = (quantiles(calibrate(one, method="garch")) for one in (log, scaled))
    np.testing.assert_allclose(found / unit, expected, atol=1e-4)
