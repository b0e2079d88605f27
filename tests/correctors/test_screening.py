"""The methods that learn errors as multiples of the model's scale are safe whatever that scale is."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from synthetic import coverage, make_log, quantiles
from tsfm_calib import Calibrator, calibrate
from tsfm_calib.calibration.state import read_archive, write_archive
from tsfm_calib.core.levels import DECILES, level_name, normal_scores
from tsfm_calib.metrics import pinball_loss

NAMES = [level_name(level) for level in DECILES]
PERIODS = 120
each_method = pytest.mark.parametrize("method", ["garch", "dualres", "backtest"])


def log_of(y, centre, scale, *, horizon, stride):
    """Normal forecasts of the outcomes `y` (S, T). Their `centre` and `scale` (S, T) are those of the origin."""
    origins = np.arange(0, PERIODS - horizon, stride)
    series, cutoff, step = (axis.ravel() for axis in np.meshgrid(range(len(y)), origins, range(horizon), indexing="ij"))
    ds = cutoff + step + 1
    log = pd.DataFrame({"unique_id": series, "cutoff": cutoff, "ds": ds, "y": y[series, ds]})
    log[NAMES] = centre[series, cutoff, None] + scale[series, cutoff, None] * normal_scores(DECILES)
    return log


@st.composite
def troubled_logs(draw):
    """Each series is stuck for a span, which may be its start. The model is then all but certain, and late to stop."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    y = rng.normal(10, 3, (draw(st.integers(1, 3)), PERIODS))
    centre = np.full(y.shape, 10.0)
    scale = np.full(y.shape, draw(st.sampled_from([3.0, 3e-3])))
    for series in range(len(y)):
        start = draw(st.sampled_from([0, 40]))
        end = start + draw(st.integers(1, 60))
        certain = slice(start, end + draw(st.integers(0, 30)))
        value = draw(st.sampled_from([0.0, 5.0]))
        width = 10.0 ** draw(st.integers(-12, -1))
        y[series, start:end] = value
        centre[series, certain] = value + draw(st.sampled_from([0, 0.3])) * width
        scale[series, certain] = width
        y[series, draw(st.integers(0, PERIODS - 1))] *= draw(st.sampled_from([1, 1e3]))
    return log_of(y, centre, scale, horizon=draw(st.sampled_from([1, 7])), stride=draw(st.sampled_from([1, 7])))


@each_method
@settings(max_examples=15, derandomize=True, deadline=None)
@given(log=troubled_logs())
def test_no_quantile_is_far_from_both_the_model_and_the_errors_seen(method, log):
    result = calibrate(log, method=method, floor=False)
    for _, rows in result.groupby("unique_id"):
        model = log.loc[rows.index]
        is_known = model["ds"].to_numpy() <= model[["cutoff"]].to_numpy()
        largest_error = np.where(is_known, abs(model["y"] - model["0.5"]), 0).max(axis=1)
        scale = (model["0.9"] - model["0.1"]) / np.ptp(normal_scores(DECILES))
        distance = np.abs(quantiles(rows) - model[["0.5"]].to_numpy()).max(axis=1)
        assert (distance <= 1.01 * np.maximum(6 * scale, 4 * largest_error)).all()


@each_method
@pytest.mark.parametrize("width", [1e-9, 1e-3])
def test_the_launch_of_an_item_that_was_certain_of_zero_costs_little(method, width):
    rng = np.random.default_rng(0)
    launch = np.where(np.arange(30) < 10, rng.integers(1, 70, 30), -1)[:, None]  # some within their first forecast
    is_on_sale = np.arange(PERIODS) > launch
    y = rng.poisson(4.0, is_on_sale.shape) * is_on_sale
    log = log_of(y, 3.2 * is_on_sale, np.where(is_on_sale, 2.0, width), horizon=7, stride=7)
    result = calibrate(log, method=method)
    assert result["calibrated"].mean() > 0.5
    assert pinball_loss(log["y"], quantiles(result), DECILES) < 1.03 * pinball_loss(log["y"], quantiles(log), DECILES)


@each_method
@pytest.mark.parametrize("width", [1e-3, 1e-9])
def test_a_model_that_is_always_far_too_narrow_is_repaired(method, width):
    result = calibrate(make_log(1, 500, 1, width=width), method=method)
    assert coverage(result[150:]) == pytest.approx(0.8, abs=0.05)


def test_a_garch_state_without_largest_errors_keeps_the_factor_that_it_learned(tmp_path):
    log = make_log(1, 210, 1, width=0.05)
    state = tmp_path / "state"
    calibrate(log[:200], method="garch", state=state)
    expected = Calibrator.load(state).update(log[200:])
    header, arrays = read_archive(state)
    del arrays["0/corrector/largest_error"]
    write_archive(state, header | {"revision": 2}, arrays)
    np.testing.assert_array_equal(quantiles(Calibrator.load(state).update(log[200:])), quantiles(expected))
