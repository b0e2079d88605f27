"""Daily use: forecasts and outcomes arrive bit by bit."""

import inspect
from dataclasses import make_dataclass

import numpy as np
import pandas as pd
import pytest

from synthetic import coverage, make_log, quantiles
from tsfm_calib import Calibrator, Corrector, InputError, calibrate

OUTCOME = ["unique_id", "ds", "y"]


@pytest.fixture
def state(tmp_path):
    return tmp_path / "calibrator.state"


def split(log, day="2020-03-01"):
    return log[log["cutoff"] < day], log[log["cutoff"] >= day]


def test_forecasts_wait_in_the_state_for_their_actuals(state):
    log = make_log(2, 30)
    outcomes = log[OUTCOME].drop_duplicates()
    days = [
        calibrate(rows.drop(columns="y"), actuals=outcomes[outcomes["ds"] == day], state=state)
        for day, rows in log.groupby("cutoff")
    ]
    np.testing.assert_array_equal(quantiles(pd.concat(days).sort_index()), quantiles(calibrate(log)))


def test_outcomes_may_come_in_the_rows_of_a_later_log():
    log, calibrator = make_log(2, 100), Calibrator()
    past, future = split(log)
    pending = past["ds"] >= "2020-03-01"
    calibrator.update(past.assign(y=past["y"].mask(pending)))
    result = calibrator.update(pd.concat([past[pending], future])).loc[future.index]
    np.testing.assert_array_equal(quantiles(result), quantiles(calibrate(log).loc[future.index]))


def test_step_feedback_refreshes_the_standing_forecast_from_actuals_alone(state):
    log = make_log(1, 40, 4, stride=4)
    last = log.tail(4)
    first = calibrate(log.assign(y=log["y"].mask(log.index.isin(last.index))), feedback="step", state=state)
    standing = calibrate(actuals=last[OUTCOME][:2], feedback="step", state=state)
    refreshed = standing[standing["ds"] == last["ds"].iloc[2]]
    np.testing.assert_array_equal(quantiles(refreshed)[0], quantiles(calibrate(log, feedback="step"))[-2])
    assert (quantiles(refreshed)[0] != quantiles(first)[-2]).all()


def test_rows_sent_twice_are_learned_once(state):
    log = make_log(2, 100)
    past, future = split(log)
    early, late = split(past, "2020-02-01")
    calibrate(early, state=state)
    answer = calibrate(late, state=state)
    pd.testing.assert_frame_equal(calibrate(late, state=state), answer)
    calibrate(past, state=state)
    np.testing.assert_array_equal(
        quantiles(calibrate(future, state=state)), quantiles(calibrate(log).loc[future.index])
    )


def test_a_new_series_starts_from_what_the_others_taught_and_a_retired_one_does_no_harm():
    past, future = split(make_log(8, 70, 1, width=0.3))
    calibrator = Calibrator()
    calibrator.update(past[past["unique_id"] != "s7"])
    result = calibrator.update(future[future["unique_id"] != "s0"])
    debut = result[result["unique_id"] == "s7"].iloc[0]
    assert debut["calibrated"]
    assert debut["0.9"] - debut["0.1"] == pytest.approx(2 * 1.28, rel=0.35)


def test_a_late_outcome_is_learned():
    past, future = split(make_log(1, 70, 1))
    late = past[OUTCOME][-5:-4]

    def outlook(actuals):
        calibrator = Calibrator()
        calibrator.update(past.assign(y=past["y"].drop(late.index)))
        return quantiles(calibrator.update(future, actuals=actuals))

    assert not np.array_equal(outlook(late), outlook(None))


def test_predict_learns_nothing():
    past, future = split(make_log(1, 100))
    calibrator = Calibrator()
    calibrator.update(past)
    assert len(calibrator.predict()) == 3
    pd.testing.assert_frame_equal(calibrator.predict(future), calibrator.update(future))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"method": "garch"}, 'method="aci", not garch'),
        ({"level": 95}, "quantile levels"),
        ({"feedback": "step"}, 'feedback="origin", not step'),
        ({"option": {"rate": 0.1}}, "option rate"),
    ],
)
def test_a_state_made_for_another_job_is_refused(state, change, reason):
    past, future = split(make_log(1, 70))
    calibrate(past, method="aci", state=state)
    saved = state.read_bytes()
    with pytest.raises(InputError, match=reason):
        calibrate(future, state=state, **{"method": "aci"} | change)
    with pytest.raises(InputError, match="quantile levels"):
        calibrate(future.drop(columns="0.2"), method="aci", state=state)
    assert state.read_bytes() == saved


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda data: data[:-100], "cut short or damaged"),
        (lambda data: data[:5000] + b"?" + data[5001:], "cut short or damaged"),
        (lambda data: b"", "not a tsfm-calib state"),
        (lambda data: data.replace(b"state ", b"state 9", 1), "Upgrade"),
    ],
)
def test_a_damaged_state_is_refused_and_left_alone(state, damage, reason):
    past, future = split(make_log(1, 70))
    calibrate(past, state=state)
    damaged = damage(state.read_bytes())
    state.write_bytes(damaged)
    with pytest.raises(InputError, match=reason):
        calibrate(future, state=state)
    assert state.read_bytes() == damaged


def test_saving_over_another_writers_update_is_refused(state):
    past, future = split(make_log(1, 70))
    calibrate(past, state=state)
    slow = Calibrator.load(state)
    calibrate(future, state=state)
    with pytest.raises(InputError, match="Another writer"):
        slow.save(state)


def test_a_calibrator_takes_the_keywords_of_calibrate():
    own, others = (inspect.signature(one).parameters for one in (Calibrator, calibrate))
    assert others.keys() - own.keys() <= {"log", "actuals", "out", "state", "new_model"}
    log = make_log(2, 30).rename(columns={"unique_id": "shop", "y": "sold"}).assign(town="x")
    result = Calibrator("native", id="shop", target="sold").update(log)
    pd.testing.assert_frame_equal(result, calibrate(log, method="native", id="shop", target="sold"))
    with pytest.raises(InputError, match="no keyword levle"):
        Calibrator(levle=90)


def test_the_live_record_scores_each_published_row_once_through_saved_states(state):
    log = make_log(3, 120, 2)
    pieces = [rows for _, rows in log.groupby(log["cutoff"].dt.month)]
    published = pd.concat(
        calibrate(rows, method="aci", state=state) for rows in (*pieces, pieces[-1])
    ).drop_duplicates()
    live = Calibrator.load(state).audit()
    assert (live.coverage, live.model_coverage) == pytest.approx((coverage(published), coverage(log)))
    assert live.by_series["n"].tolist() == [240] * 3


def test_a_large_state_is_compressed_and_resumes_alike(tmp_path, monkeypatch):
    past, future = split(make_log(30, 70))
    results = []
    for name, most in (("plain", 10**9), ("compressed", 0)):
        monkeypatch.setattr("tsfm_calib.calibration.state.MOST_UNCOMPRESSED", most)
        calibrate(past, method="aci", state=tmp_path / name)
        results.append(calibrate(future, method="aci", state=tmp_path / name))
    pd.testing.assert_frame_equal(*results, check_exact=True)
    assert (tmp_path / "compressed").stat().st_size < 0.9 * (tmp_path / "plain").stat().st_size


def test_a_state_keeps_the_default_that_it_was_made_with(state):
    def release(former, **defaults):
        methods = {"learn": lambda self, rows: None, "predict": lambda self, rows: rows.quantiles * 0 + self.shift}
        fields = [(name, float, value) for name, value in defaults.items()]
        return make_dataclass("Shift", fields, bases=(Corrector,), namespace=methods | {"former_defaults": former})

    past, future = split(make_log(1, 70))
    calibrate(past, method=release({}, shift=1.0), state=state)
    later = release({"shift": 1.0, "new": 0.0}, shift=2.0, new=3.0)
    for option in ({"shift": 2.0}, {"new": 3.0}):
        with pytest.raises(InputError, match=f"made with the option {next(iter(option))}"):
            calibrate(future, method=later, option=option, state=state)
    assert (quantiles(calibrate(future, method=later, state=state)) == 1).all()


def test_later_actuals_find_their_forecasts_however_they_are_spelled(state):
    months = pd.date_range("2024-01-01", periods=3, freq="MS")
    log = pd.DataFrame({"unique_id": [1, 2], "cutoff": months[0], "ds": months[1], "0.1": -1.0, "0.9": 5.0})
    calibrate(log, method="native", state=state)
    sold = pd.DataFrame({"unique_id": [1.0], "ds": [months[2] - pd.Timedelta(days=1)], "y": [9.0]})
    assert calibrate(actuals=sold, method="native", state=state, gaps="zero")["y"].tolist() == [9, 0]


def test_forecasts_that_have_lost_their_names_get_a_note(caplog):
    log, calibrator = make_log(2, 30, 1), Calibrator("native")
    last = log["cutoff"] == log["cutoff"].max()
    calibrator.update(log[~last])
    calibrator.predict(log[last].replace({"s1": "new"}))
    assert "all new" not in caplog.text
    calibrator.predict(log[last].assign(unique_id=[0, 1]))
    assert "The series 0, 1 are all new" in caplog.text and "so far are s0, s1" in caplog.text


def test_polars_dates_come_back_as_dates():
    pl = pytest.importorskip("polars")
    log = pl.from_pandas(make_log(1, 5)).cast({"cutoff": pl.Date, "ds": pl.Date})
    calibrator = Calibrator("native")
    for result in (calibrator.update(log), calibrator.predict()):
        assert result.schema["cutoff"] == result.schema["ds"] == pl.Date
    assert calibrator.audit().by_step["n"].sum() == len(log)
