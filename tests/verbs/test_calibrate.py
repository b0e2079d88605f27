import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from synthetic import coverage, make_log, quantiles
from tsfm_calib import InputError, audit, calibrate


def test_rows_and_other_columns_are_kept_and_the_input_is_untouched():
    log = make_log().assign(region="north").sample(frac=1, random_state=0)
    before = log.copy()
    result = calibrate(log, level=95)
    pd.testing.assert_frame_equal(log, before)
    kept = ["unique_id", "cutoff", "ds", "y", "region"]
    pd.testing.assert_frame_equal(result[kept], log[kept])
    assert {"0.025", "0.975", "calibrated"} == set(result) - set(log)


def test_new_levels_follow_a_normal_model_exactly():
    log = make_log(1, 5, width=2.0)
    result = calibrate(log, method="native", quantile=[0.001, 0.25])
    np.testing.assert_allclose(result["0.001"], log["0.5"] + 2 * norm.ppf(0.001))
    np.testing.assert_allclose(result["0.25"], log["0.5"] + 2 * norm.ppf(0.25))


def test_the_floor_comes_from_past_outcomes_alone(caplog):
    log = make_log(1, 100, 1, width=5.0)
    log["y"] = np.where(log.index == 70, -1.0, log["y"].abs())
    lowest = calibrate(log, method="native")["0.1"]
    assert (lowest[30:71] == 0).all()
    assert (lowest[:30] < 0).all()
    assert (lowest[71:] < 0).all()
    assert "floor=False" in caplog.text
    assert (calibrate(log, method="native", floor=False)["0.1"] < 0).all()


def test_a_row_without_a_forecast_does_not_sink_the_rest(caplog):
    log = make_log(2, 40, 1, levels=(0.1, 0.9))
    log.loc[50, ["0.1", "0.9"]] = np.nan
    empty = np.isnan(quantiles(calibrate(log))).any(axis=1)
    assert np.flatnonzero(empty).tolist() == [50]
    assert "no finite forecast" in caplog.text


def test_polars_in_gives_polars_out():
    polars = pytest.importorskip("polars")
    log = make_log(2, 40)
    result = calibrate(polars.from_pandas(log))
    assert isinstance(result, polars.DataFrame)
    np.testing.assert_array_equal(result["0.9"], calibrate(log)["0.9"])


def test_step_feedback_is_marked():
    assert set(calibrate(make_log(1, 20), feedback="step")["feedback"]) == {"step"}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "garhc"}, "Choose one of: auto"),
        ({"method": "aci", "option": {"speed": 1}}, "Its options are"),
        ({"method": "aci", "option": {"rate": "fast"}}, "give a number"),
        ({"level": 0.8}, "write 80"),
        ({"quantile": 90}, "use level="),
        ({"lower": 1, "upper": 0}, "swap"),
        ({"feedback": "daily"}, "origin or step"),
    ],
)
def test_bad_settings_name_their_mend(keywords, message):
    with pytest.raises(InputError, match=message):
        calibrate(make_log(1, 5), **keywords)


def test_impossible_rows_are_named():
    log = make_log(1, 5)
    with pytest.raises(InputError, match="not after cutoff, first in data row 1 "):
        calibrate(log.assign(cutoff=log["ds"]))
    with pytest.raises(InputError, match="twice with different values"):
        calibrate(pd.concat([log, log[3:4].assign(**{"0.9": 99.0})]))


def test_the_command_reports_bad_input_in_one_line_and_writes_nothing(cli, tmp_path):
    make_log(1, 5).to_csv(tmp_path / "log.csv", index=False)
    status, out, err = cli("calibrate", tmp_path / "log.csv", "--level", "-5", "--out", tmp_path / "out.csv")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.simulation
def test_every_real_log_is_calibrated(real_data):
    for path in sorted((real_data / "logs").glob("*.parquet")):
        result = calibrate(path, level=95)
        assert (np.diff(quantiles(result), axis=1) >= 0).all(), path.name
        assert result["calibrated"].mean() > 0.4, path.name


def test_labels_do_not_depend_on_the_order_of_levels():
    """Reported in statsforecast 151."""
    log = make_log(origins=1000, horizon=1, levels=(0.5,))
    out = calibrate(log, level=[95, 50, 80])
    pd.testing.assert_frame_equal(out, calibrate(log, level=[50, 80, 95]))
    for low, high in ((0.25, 0.75), (0.1, 0.9), (0.025, 0.975)):
        assert coverage(out, str(low), str(high)) == pytest.approx(high - low, abs=0.02)


@pytest.mark.parametrize("wrong", [{"level": [-5, 5]}, {"level": 0.8}, {"level": 100}, {"quantile": 50}])
def test_coverage_and_quantile_level_are_not_confused(wrong):
    """Reported in statsforecast 482, mlforecast 121."""
    with pytest.raises(InputError, match=next(iter(wrong))):
        calibrate(make_log(), **wrong)


def test_level_50_is_an_interval_and_not_the_median():
    """Reported in mlforecast 121."""
    assert {"0.25", "0.75"} <= set(calibrate(make_log(), level=50))


def test_clamped_outer_levels_are_noticed_and_extended(caplog):
    """Reported in timecopilot 268, timesfm 38."""
    log = make_log(origins=1000, horizon=1, width=1)
    log = log.assign(**{"0.05": log["0.1"], "0.95": log["0.9"]})
    assert any("repeat" in notice for notice in audit(log).notices)
    caplog.clear()
    assert coverage(calibrate(log), "0.05", "0.95") == pytest.approx(0.9, abs=0.015)
    assert "repeat" in caplog.text


def test_actuals_that_match_nothing_stop_the_run(tmp_path):
    log = make_log(2, 20)
    actuals, log = log[["unique_id", "ds", "y"]].drop_duplicates(), log.drop(columns="y")
    strangers, earlier = (
        actuals.assign(unique_id="x" + actuals["unique_id"]),
        actuals.assign(ds=actuals["ds"] - pd.Timedelta(days=900)),
    )
    for wrong, state in ((strangers, None), (earlier, None), (strangers, tmp_path / "state")):
        with pytest.raises(InputError, match="No outcome matches"):
            calibrate(log, actuals=wrong, method="native", state=state, out=tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists() and not (tmp_path / "state").exists()
    assert len(calibrate(log, actuals=earlier, method="native", state=tmp_path / "state")) == len(log)


def test_an_explanation_keeps_a_column_of_the_same_name_and_replaces_an_earlier_one(caplog):
    log = make_log().assign(shift="night")
    result = calibrate(log, explain=True)
    assert (result["shift_input"] == "night").all() and "kept as shift_input" in caplog.text
    pd.testing.assert_series_equal(result["shift"], calibrate(make_log(), explain=True)["shift"])
    assert list(calibrate(result, explain=True)) == list(result)
