"""Outcomes that come apart from their forecasts."""

import io

import numpy as np
import pandas as pd
import pytest

from frame_readers import read_log, read_log_and_actuals
from tsfm_calib import audit, calibrate
from tsfm_calib.core.messages import InputError
from tsfm_calib.io import aligned, with_actuals


def saved_as_text(frame):
    return io.StringIO(frame.to_csv(index=False))


def matched(log, actuals, **keywords):
    return with_actuals(*read_log_and_actuals(log, actuals, **keywords))


def one_step(times, ids="a"):
    return pd.DataFrame({"unique_id": ids, "cutoff": times[:-1], "ds": times[1:], "0.1": 0.0, "0.9": 9.0})


def outcomes(times, ids="a"):
    return pd.DataFrame({"unique_id": ids, "ds": times, "y": np.arange(len(times), dtype=float)})


DAYS = pd.date_range("2024-01-01", periods=6)


@pytest.mark.parametrize(("ours", "theirs"), [(1.0, 1), ("7", "7.0"), ("007", 7), ("1/2.0", "1.0/2"), (10**16, 1e16)])
def test_ids_that_differ_only_in_type_match(ours, theirs):
    found = matched(one_step(DAYS, ours), outcomes(DAYS, theirs))
    assert found["y"].tolist() == [1, 2, 3, 4, 5] and set(found["unique_id"]) == {ours}


def test_ids_that_a_table_tells_apart_stay_apart():
    log = pd.concat([one_step(DAYS, "1"), one_step(DAYS, "01")])
    assert matched(log, outcomes(DAYS, "1"))["y"].isna().tolist() == [False] * 5 + [True] * 5


@pytest.mark.parametrize("verb", [audit, lambda log, **more: calibrate(log, method="native", **more)])
def test_actuals_that_share_nothing_stop_the_run_with_an_example_of_each_side(verb):
    with pytest.raises(InputError, match=r"no series.*'a'.*'b'"):
        verb(one_step(DAYS), actuals=outcomes(DAYS, "b"))
    with pytest.raises(InputError, match=r"no time.*2024-01-02 to.*2024-01-01 12:00 to"):
        verb(one_step(DAYS), actuals=outcomes(DAYS + pd.Timedelta(hours=12)))


@pytest.mark.parametrize("frequency", ["W", "W-SAT", "M", "Q", "Y"])
@pytest.mark.parametrize("written", [pd.DataFrame, saved_as_text])
def test_a_period_matches_the_time_stamps_within_it(frequency, written):
    periods = pd.period_range("2020-01-01", periods=8, freq=frequency)
    for stamps in (periods.start_time, periods.start_time + pd.Timedelta(days=3), periods.end_time.normalize()):
        assert matched(written(one_step(periods)), outcomes(stamps))["y"].tolist() == list(range(1, 8))
        assert matched(one_step(stamps), written(outcomes(periods)))["y"].tolist() == list(range(1, 8))


def test_several_outcomes_within_a_period_need_a_rule():
    log, days = one_step(pd.period_range("2023-12", periods=3, freq="M")), pd.date_range("2024-01-01", "2024-02-29")
    with pytest.raises(InputError, match=r"31 for series a in that of 2024-01-01.*duplicates"):
        matched(log, outcomes(days))
    assert matched(log, outcomes(days).assign(y=1.0), duplicates="sum")["y"].tolist() == [31, 29]
    with pytest.raises(InputError, match="several times within"):
        matched(one_step(days), outcomes(log["ds"]))
    with pytest.raises(InputError, match="91 days long"):
        matched(log, outcomes(pd.period_range("2024Q1", periods=2, freq="Q")))


def test_first_and_last_days_match_only_where_they_are_known_to_be_periods():
    months = pd.period_range("2024-01", periods=5, freq="M")
    log, actuals = one_step(months.start_time), outcomes(months.end_time.normalize())
    with pytest.raises(InputError, match="frequency"):
        matched(log, actuals)
    assert matched(log, actuals, frequency="monthly")["y"].tolist() == [1, 2, 3, 4]
    assert matched(log.assign(y=np.nan, calibrated=True), actuals)["y"].tolist() == [1, 2, 3, 4]
    assert aligned(actuals, log)["ds"].tolist() == months.start_time.tolist()


def test_days_match_with_or_without_a_zone():
    for ours, theirs in ((DAYS.tz_localize("UTC"), DAYS), (DAYS, DAYS.tz_localize("Asia/Tokyo"))):
        assert matched(one_step(ours), outcomes(theirs))["y"].tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(InputError, match="timezone"):
        matched(one_step(DAYS.tz_localize("Asia/Tokyo").tz_convert("UTC")), outcomes(DAYS))


def test_the_newest_revision_counts():
    first = outcomes(DAYS).assign(as_of="2024-01-07", y=100.0)
    revised = outcomes(DAYS)[:4].assign(as_of="2024-02-01")
    for actuals in (pd.concat([first, revised]), pd.concat([revised, first]).drop(columns="unique_id")):
        assert matched(one_step(DAYS), saved_as_text(actuals))["y"].tolist() == [1, 2, 3, 100, 100]


def test_outcomes_that_disagree(caplog):
    log = one_step(DAYS).assign(y=5.0)
    long = log.melt(["unique_id", "cutoff", "ds", "y"], var_name="quantile").rename(columns={"y": "observed"})
    long.loc[0, "observed"] = np.nan
    assert read_log(long)["y"].tolist() == [5] * 5
    long.loc[2, "observed"] = 6
    with pytest.raises(InputError, match="outcome differs within series a at 2024-01-04"):
        read_log(long)
    read_log(pd.concat([log, log.assign(cutoff=DAYS[0] - pd.Timedelta(days=1), y=[5, 5, 7, 5, 5])]))
    assert "outcome differs within series a at 2024-01-04" in caplog.text
    matched(log, outcomes(DAYS))
    assert "In 4 rows the actuals differ" in caplog.text


def test_gaps_zero_gives_outcomes_to_items_that_did_not_sell(caplog):
    log = pd.concat([one_step(DAYS, name) for name in "abc"])
    sold = pd.concat([outcomes(DAYS[:5]), outcomes(DAYS[2:3], "b").assign(y=3.0)])
    found = matched(log, sold, gaps="zero")["y"].to_numpy().reshape(3, 5)
    np.testing.assert_array_equal(found, [[1, 2, 3, 4, np.nan], [0, 3, 0, 0, np.nan], [0, 0, 0, 0, np.nan]])
    matched(one_step(DAYS), outcomes(DAYS[[0, 2, 5]]))
    assert 'gaps="zero"' in caplog.text


@pytest.mark.parametrize("calendar", [pd.date_range, pd.bdate_range])
def test_steps_ahead_are_counted_on_the_calendar_of_the_actuals(calendar, caplog):
    days = calendar("2024-01-01", periods=80)
    log = pd.DataFrame({"ds": days[10::3], "point": 1.0})
    for known in (days, days[:40], days[8:]):
        assert read_log_and_actuals(log, outcomes(known), ahead=7)[0]["cutoff"].tolist() == days[3:-7:3].tolist()
    assert "lies" not in caplog.text
    assert read_log(log, ahead=7, frequency=days.freq)["cutoff"].tolist() == days[3:-7:3].tolist()
    read_log(pd.DataFrame({"ds": pd.date_range("2024-01-01", periods=9, freq="3D"), "point": 1.0}), ahead=7)
    assert "step 7 lies 21 days after" in caplog.text
