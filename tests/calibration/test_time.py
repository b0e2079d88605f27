"""What the engine shows a corrector, and when."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from synthetic import make_log, quantiles
from tsfm_calib import Calibrator, Corrector, calibrate

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)


class Witness(Corrector):
    """Publishes the sum of the outcomes that it has been shown."""

    def learn(self, rows):
        self.array("total", 1)[0] += rows.y.sum()

    def predict(self, rows):
        assert np.isnan(rows.y).all()
        return np.full(rows.quantiles.shape, self.array("total", 1)[0])


@st.composite
def ragged_logs(draw):
    """Any set of (series, cutoff, step), in any order, with some outcomes missing."""
    key = st.tuples(st.sampled_from("abc"), st.integers(0, 15), st.integers(1, 6))
    log = pd.DataFrame(draw(st.lists(key, min_size=1, max_size=60, unique=True)), columns=["unique_id", "cutoff", "ds"])
    log["ds"] += log["cutoff"]
    y = 31.0 * log["ds"] + log["unique_id"].map(ord)
    return log.assign(y=y.where(y % 7 > 0), **{"0.1": -1.0, "0.9": 1.0})


@seeded
@given(ragged_logs(), st.sampled_from(["origin", "step"]))
def test_each_row_knows_exactly_the_matured_outcomes(log, feedback):
    latest = log["cutoff"] if feedback == "origin" else log["ds"] - 1
    expected = [log["y"][log["ds"] <= time].sum() for time in latest]
    assert calibrate(log, method=Witness, feedback=feedback)["0.9"].tolist() == expected


@seeded
@given(ragged_logs(), st.lists(st.integers(0, 15), max_size=4, unique=True))
def test_pieces_show_the_same_outcomes(log, cuts):
    calibrator = Calibrator(Witness)
    pieces = [calibrator.update(rows) for _, rows in log.groupby(np.digitize(log["cutoff"], sorted(cuts)))]
    np.testing.assert_array_equal(quantiles(pd.concat(pieces).sort_index()), quantiles(calibrate(log, method=Witness)))


@seeded
@given(st.lists(st.lists(st.floats(-1e9, 1e9) | st.just(np.inf), min_size=3, max_size=3), min_size=1, max_size=40))
def test_any_values_come_out_ordered_and_bounded(values):
    log = pd.DataFrame(values, columns=["0.1", "0.5", "y"]).assign(unique_id="a", **{"0.9": 2.0})
    result = quantiles(calibrate(log.assign(cutoff=log.index, ds=log.index + 1), lower=-5, upper=7, level=99))
    assert (np.diff(result, axis=1) >= 0).all()
    assert ((result >= -5) & (result <= 7)).all()


def test_the_delay_of_a_lone_step_is_counted_in_trading_days():
    class Delay(Witness):
        def predict(self, rows):
            return rows.quantiles * 0 + rows.delay[:, None]

    days = pd.bdate_range("2024-01-01", periods=80)
    log = pd.DataFrame({"unique_id": "a", "cutoff": days[:-22], "ds": days[22:], "y": 0.0, "0.1": -1.0, "0.9": 1.0})
    assert set(calibrate(log, method=Delay, floor=False)["0.9"][22:]) == {22}


@pytest.mark.parametrize("method", ["auto", "aci"])
def test_threads_do_not_change_the_result(method):
    log = make_log(150, 25, 2)
    pd.testing.assert_frame_equal(calibrate(log, method=method, threads=1), calibrate(log, method=method, threads=3))
