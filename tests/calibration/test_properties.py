"""Laws of the engine, on logs as ragged as Hypothesis can make them."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from synthetic import quantiles
from tsfm_calib import Calibrator, calibrate

seeded = settings(max_examples=60, derandomize=True, deadline=None)
methods = st.sampled_from(["auto", "garch", "aci", "cqr", "pid", "multiqt"])
feedbacks = st.sampled_from(["origin", "step"])
times = st.integers(0, 80)


@st.composite
def logs(draw):
    """Series of any span, stride and set of steps, with lost rows and outcomes, crossed quantiles and ties."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    levels = draw(st.sampled_from([["0.1", "0.5", "0.9"], ["0.05", "0.95"], ["0.01", "0.05", "0.5"], ["point"]]))
    unit, parts = draw(st.sampled_from([1e-6, 1.0, 1e9])), []
    for name in "abc"[: draw(st.integers(1, 3))]:
        origins = draw(st.integers(0, 30)) + draw(st.integers(1, 3)) * np.arange(draw(st.integers(1, 50)))
        steps = sorted(draw(st.sets(st.integers(1, 6), min_size=1)))
        cutoff, step = (axis.ravel() for axis in np.meshgrid(origins, steps, indexing="ij"))
        y = np.where(rng.random(200) < 0.1, np.nan, rng.standard_t(3, 200).round(draw(st.integers(0, 2))))
        forecasts = {level: unit * (place + rng.normal(size=len(step))).round(1) for place, level in enumerate(levels)}
        rows = {"unique_id": name, "cutoff": cutoff, "ds": cutoff + step, "y": unit * y[cutoff + step]} | forecasts
        parts.append(pd.DataFrame(rows).sample(frac=draw(st.sampled_from([1.0, 0.8])), random_state=0))
    return pd.concat(parts, ignore_index=True)


@seeded
@given(logs(), methods, feedbacks)
def test_every_row_comes_back_finite_ordered_and_bounded(log, method, feedback):
    result = calibrate(log, method=method, feedback=feedback, level=90, lower=-2, upper=3)
    values = quantiles(result)
    pd.testing.assert_frame_equal(result[["cutoff", "ds", "y"]], log[["cutoff", "ds", "y"]])
    assert (np.diff(values, axis=1) >= 0).all() and values.min() >= -2 and values.max() <= 3


@seeded
@given(logs(), methods, feedbacks, times)
def test_no_row_sees_a_later_outcome(log, method, feedback, now):
    altered = log.assign(y=log["y"].where(log["ds"] <= now, -1e3 * log["y"].abs().max()))
    issued = log["cutoff"] <= now if feedback == "origin" else log["ds"] <= now + 1
    first, second = (quantiles(calibrate(one, method=method, feedback=feedback)) for one in (log, altered))
    np.testing.assert_array_equal(first[issued], second[issued])


@seeded
@given(logs(), methods, st.sets(times, max_size=4))
def test_pieces_equal_one_replay(log, method, cuts):
    calibrator = Calibrator(method)
    pieces = [calibrator.update(piece) for _, piece in log.groupby(np.searchsorted(sorted(cuts), log["cutoff"]))]
    np.testing.assert_allclose(quantiles(pd.concat(pieces).sort_index()), quantiles(calibrate(log, method=method)))


@seeded
@given(logs(), methods, feedbacks)
def test_the_order_of_rows_does_not_matter(log, method, feedback):
    first, second = (calibrate(one, method=method, feedback=feedback) for one in (log, log[::-1]))
    np.testing.assert_array_equal(quantiles(first), quantiles(second)[::-1])
