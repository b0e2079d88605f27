"""Which series learn together, as they come, go, fall silent and leap ahead."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from synthetic import make_log, quantiles
from tsfm_calib import Calibrator, Corrector, calibrate
from tsfm_calib.calibration import assignment, worker
from tsfm_calib.core import limits

seeded = settings(derandomize=True, max_examples=25, deadline=None, database=None)


@dataclass
class Counting(Corrector):
    """Publishes the rows learned of its own series as 0.1, and those of all series as 0.9."""

    series_arrays = ("own",)

    def learn(self, rows):
        np.add.at(self.array("own", len(self.ids)), rows.series, 1)
        self.array("all", 1)[0] += len(rows.y)

    def predict(self, rows):
        return np.column_stack([self.array("own", len(self.ids))[rows.series], self.array("all", 1)[rows.series * 0]])


@dataclass
class Apart(Counting):
    pooled = False

    def predict(self, rows):
        return super().predict(rows)[:, [0, 0]]


def log_of(horizon=1, **origins):
    cutoff = np.concatenate([np.repeat(list(times), horizon) for times in origins.values()])
    names = np.repeat(list(origins), [horizon * len(times) for times in origins.values()])
    keys = {"unique_id": names, "cutoff": cutoff, "ds": cutoff + 1 + np.arange(len(cutoff)) % horizon}
    return pd.DataFrame(keys | {"y": -1.0, "0.1": -2.0, "0.9": 2.0})


def streamed(log, method, pieces, state=None, **keywords):
    calibrator, results = Calibrator(method, **keywords), []
    for _, rows in log.groupby(pieces):
        results.append(calibrator.update(rows))
        if state:
            calibrator.save(state)
            calibrator = Calibrator.load(state, method)
    return pd.concat(results).sort_index(), calibrator


@pytest.fixture
def small_pools(monkeypatch):
    monkeypatch.setattr(assignment, "OPENING_SIZE", 3)
    monkeypatch.setattr(assignment, "FULL_SIZE", 4)


def test_two_thousand_series_learn_as_one():
    log = log_of(**{f"s{k}": range(3) for k in range(2000)})
    assert (calibrate(log, method=Counting)["0.9"] == 2000 * log["cutoff"]).all()


def test_beyond_a_full_pool_a_newcomer_starts_from_all_that_is_known(small_pools):
    log = log_of(**{f"old{k}": range(20) for k in range(3)}, **{f"new{k}": range(10, 20) for k in range(9)})
    debuts = calibrate(log, method=Counting).query("cutoff == 10 and unique_id < 'old'")
    assert debuts[["0.1", "0.9"]].drop_duplicates().to_numpy().tolist() == [[0, 30]]


@pytest.mark.parametrize("feedback", ["origin", "step"])
def test_many_pools_give_one_result_streamed_and_in_pieces(small_pools, feedback, tmp_path, monkeypatch):
    log = log_of(2, **{f"s{k}": range(k // 2 * 3, k * 3 + 9) for k in range(24)})
    expected = calibrate(log, method=Counting, feedback=feedback, threads=2)
    assert (expected["0.9"][log["cutoff"] > 0] > 0).all()
    if feedback == "origin":
        pd.testing.assert_frame_equal(streamed(log, Counting, log["cutoff"] // 4, tmp_path / "state")[0], expected)
    monkeypatch.setattr(limits, "MOST_HELD", 0)
    log.to_parquet(tmp_path / "log.parquet")
    out = calibrate(tmp_path / "log.parquet", method=Counting, feedback=feedback, out=tmp_path / "out.parquet")
    np.testing.assert_array_equal(quantiles(pd.read_parquet(out)), quantiles(expected))


@pytest.mark.parametrize(
    ("origins", "back", "remembered"),
    [(10, 41, True), (10, 42, False), (100, 199, True), (100, 200, False), (500, 899, True), (500, 900, False)],
)
def test_a_series_may_be_silent_for_as_long_as_it_was_active_within_bounds(origins, back, remembered):
    log = log_of(lasting=range(back + 1), seasonal=[*range(origins), back])
    assert calibrate(log, method=Counting)["0.1"].iloc[-1] == origins * remembered


def test_a_pause_of_the_whole_panel_or_a_slower_pace_retires_nobody():
    paused = log_of(a=[*range(10), 5000], b=[*range(10), 5000])
    assert calibrate(paused, method=Counting)["0.1"].iloc[-1] == 10
    slow = log_of(daily=range(400), quarterly=range(0, 400, 90))
    assert calibrate(slow, method=Counting)["0.1"].iloc[-1] == 4


def test_series_at_different_times_do_not_retire_each_other():
    log = log_of(far=range(1000, 1100), near=range(100))
    result, _ = streamed(log, Apart, log["cutoff"] % 1000 // 2 * 2 + (log["unique_id"] == "far"))
    assert (result["0.1"] == log["cutoff"] % 1000).all()


@pytest.mark.parametrize("method", [Counting, Apart])
def test_the_state_levels_off_as_series_come_and_go(method):
    log = log_of(2, **{f"s{k}": range(k, k + 10) for k in range(300)})
    for days in (150, 300):
        past = log[log["cutoff"] < days]
        _, calibrator = streamed(past, method, past["cutoff"] // 10)
        assert sum(len(pool.corrector.state["own"]) for pool in calibrator.engine.pools) < 60
        assert len(calibrator.predict()) >= 20


def test_the_pools_of_series_that_lagged_go_with_them():
    calibrator = Calibrator(Counting)
    for start in range(0, 400, 40):
        calibrator.update(log_of(lasting=range(start, start + 40), **{f"late{start}": range(5)}))
    assert len(calibrator.engine.pools) == 2


@seeded
@given(
    st.lists(st.lists(st.tuples(st.integers(0, 200), st.integers(1, 12)), min_size=1, max_size=3), max_size=4),
    st.sets(st.integers(0, 200), max_size=12),
    st.sampled_from([Counting, Apart]),
    st.booleans(),
)
def test_retirements_and_leaps_are_the_same_in_a_stream_and_a_replay(spells, cuts, method, busy):
    origins = {f"s{k}": sorted({t for a, n in own for t in range(a, a + n)}) for k, own in enumerate(spells)}
    log = log_of(2, first=range(0, 220 if busy else 3), **origins)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(worker, "SLICE", 70)
        expected = calibrate(log, method=method)
    pd.testing.assert_frame_equal(streamed(log, method, np.digitize(log["cutoff"], sorted(cuts)))[0], expected)


@pytest.mark.parametrize("method", [Counting, Apart])
@pytest.mark.parametrize("days", [1, 6])
def test_a_mistyped_year_harms_no_other_series_and_is_withdrawn(method, days, tmp_path, caplog):
    log = make_log(4, 50, 3, levels=(0.1, 0.9))
    origin = (log["cutoff"] - log["cutoff"].min()).dt.days
    slipped, wrong = log.copy(), origin.between(40, 39 + days) & (log["unique_id"] == "s1")
    slipped.loc[wrong, ["cutoff", "ds"]] += pd.DateOffset(years=10)
    result, calibrator = streamed(slipped, method, origin.clip(lower=39), tmp_path / "state")
    pd.testing.assert_frame_equal(result[~wrong], calibrate(log[~wrong], method=method))
    assert calibrator.predict()["cutoff"].tolist() == [log["cutoff"].max()] * 12
    assert "dropped as mistyped: s1" in caplog.text


def test_a_corrector_is_told_the_past_of_a_newcomer_once():
    class Told(Counting):
        def take_past(self, series, ds, y):
            assert (np.diff(ds) > 0).all()
            np.add.at(self.array("own", len(self.ids)), series, 100)
            self.array("all", 1)[0] += 1000

    actuals = pd.DataFrame({"unique_id": "a", "ds": range(8, 0, -1), "y": -1.0})
    assert calibrate(log_of(a=[5, 6]), actuals=actuals, method=Told)["0.1"].tolist() == [500, 501]


@pytest.mark.parametrize("columns", [["0.5"], ["0.1", "0.5", "0.9"]])
@pytest.mark.parametrize("at", [0, 1, 3, 40])
def test_one_absurd_outcome_does_not_ruin_the_scale(columns, at):
    class Scale(Counting):
        def predict(self, rows):
            return rows.quantiles * 0 + rows.scale[:, None]

    log = make_log(1, 60, 1, width=1)[["unique_id", "cutoff", "ds", "y", *columns]]
    log.loc[at, "y"] = 1e8
    assert calibrate(log, method=Scale)["0.5"][at + 3 :].between(0.1, 10).all()
