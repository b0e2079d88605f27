"""Day after day: values are revised, files are mended, outcomes come late, and models change."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest

from synthetic import coverage, make_log, normal_log, pinball, quantiles
from tsfm_calib import Calibrator, Corrector, InputError, audit, calibrate, forecast
from tsfm_calib.calibration.journal import DEPTH

OUTCOME = ["unique_id", "ds", "y"]
LEVELS = (0.1, 0.5, 0.9)
START = pd.Timestamp("2020-01-01")


class Recency(Corrector):
    """A user's own, whose answer shows every outcome that it has learned, their order, and what it has issued."""

    def learn(self, rows):
        for y, issued in zip(rows.y, rows.issued[:, 0], strict=True):
            self.array("mean", 1)[0] += 0.05 * (y - 0.1 * issued - self.array("mean", 1)[0])

    def predict(self, rows):
        return rows.quantiles + self.array("mean", 1)[0]


def day(number):
    return START + pd.Timedelta(days=number)


def days_of(table, column="ds"):
    return (table[column] - START).dt.days


def changed(table, number, by):
    """With the outcomes of one day multiplied."""
    return table.assign(y=table["y"].where(days_of(table) != number, by * table["y"]))


def send(update, log, truth, first, last=None):
    """The forecasts of some origins, with the whole history as it is known at the last."""
    last = first if last is None else last
    rows = log[days_of(log, "cutoff").between(first, last)].drop(columns="y")
    return update(rows, actuals=truth.loc[days_of(truth) <= last, OUTCOME].drop_duplicates())


@pytest.fixture
def state(tmp_path):
    return tmp_path / "shop.state"


@pytest.mark.parametrize(
    ("method", "today", "age"),
    [("auto", 41, DEPTH), ("auto", 44, 6), ("aci", 42, 1), (Recency, 44, DEPTH), (Recency, 50, DEPTH)],
)
def test_a_revised_outcome_gives_what_the_right_one_would_have(method, today, age, state, caplog):
    log = make_log(2, 52, levels=LEVELS)
    wrong = changed(log, today - age, by=-8)
    update = partial(calibrate, method=method, state=state)
    published = [send(update, log, wrong, 0, 40)]
    published += [send(update, log, wrong if number < today else log, number) for number in range(41, today + 2)]
    published = pd.concat(published)

    after = published.index[days_of(published, "cutoff") >= today]
    np.testing.assert_allclose(quantiles(published.loc[after]), quantiles(calibrate(log, method=method).loc[after]))
    assert caplog.text.count("2 outcomes were revised, first series s0") == 1
    assert "no pending forecast" not in caplog.text
    # The record has the forecasts as they came out, against today's values.
    scored = published[days_of(published) <= today + 1].assign(y=log["y"])
    live = audit(state=state)
    assert live.by_step["n"].sum() == len(scored)
    assert (live.coverage, live.pinball_loss) == pytest.approx((coverage(scored), pinball(scored)))


@pytest.mark.parametrize("feedback", ["origin", "step"])
def test_revisions_may_come_in_a_whole_log_of_several_models(feedback):
    log = make_log(2, 36, levels=LEVELS)

    def models(table, until):
        rows = table[days_of(table, "cutoff") <= until]
        rows = rows.assign(y=rows["y"].where(days_of(rows) <= until))
        return {"a": rows, "b": rows.assign(**{str(level): rows[str(level)] + 1 for level in LEVELS})}

    standing = []
    for earlier in (log, changed(log, 30, by=9)):
        calibrator = Calibrator(Recency, feedback=feedback)
        for number in range(28, 35):
            calibrator.update(models(earlier if number < 34 else log, number))
        standing.append(calibrator.predict())
    pd.testing.assert_frame_equal(*standing)


@pytest.mark.parametrize("loss", ["depth", "no journal", "damaged journal"])
def test_a_revision_out_of_reach_is_told_once_and_changes_nothing(loss, state, caplog):
    log = make_log(1, 45, levels=LEVELS)
    update = partial(calibrate, method=Recency, state=state)
    send(update, log, log, 0, 40)
    journal = state.with_name("shop.state.prev")
    if loss == "no journal":
        journal.unlink()
    elif loss == "damaged journal":
        journal.write_bytes(journal.read_bytes().replace(b"tsfm-calib state", b"tsfm-calib stain"))
    revised = changed(log, 10 if loss == "depth" else 39, by=9)
    result = pd.concat([send(update, log, revised, number) for number in (41, 42)])
    np.testing.assert_allclose(quantiles(result), quantiles(calibrate(log, method=Recency).loc[result.index]))
    assert caplog.text.count("1 outcome was revised too late") == 1
    assert f"back {DEPTH} origins" in caplog.text and "start a new state" in caplog.text


def test_rounding_is_no_revision(caplog):
    log = make_log(1, 20)
    calibrator = Calibrator("native")
    send(calibrator.update, log, log, 0, 15)
    send(calibrator.update, log, log.astype({"y": np.float32}), 16)
    assert "revised" not in caplog.text


@pytest.mark.parametrize("first", [0, 40], ids=["first run", "later run"])
@pytest.mark.parametrize("mend", [1, np.nan], ids=["value", "empty cell"])
def test_a_rerun_with_a_mended_log_is_a_clean_run(first, mend, tmp_path):
    log = make_log(2, 45, levels=LEVELS)
    bad = changed(log, 40, by=0)
    bad.loc[days_of(bad, "cutoff") == 40, list(map(str, LEVELS))] *= 0.5
    good = changed(log, 40, by=mend)
    results = []
    for name, runs in {"clean": [good], "mended": [bad, bad, good]}.items():
        update = partial(calibrate, state=tmp_path / name)
        if first:
            send(update, log, log, 0, first - 1)
        answers = [send(update, table, table, first, 40) for table in runs]
        results.append(pd.concat([answers[-1], send(update, good, good, 41)]))
    pd.testing.assert_frame_equal(*results)
    pd.testing.assert_frame_equal(*(audit(state=tmp_path / name).by_step for name in ("clean", "mended")), rtol=1e-12)


def test_the_same_log_with_a_correction_alone_loses_no_outcome():
    log = make_log(1, 42, levels=LEVELS)
    wrong = changed(log, 37, by=5)
    calibrator = Calibrator(Recency)
    send(calibrator.update, log, wrong, 0, 39)
    send(calibrator.update, log, wrong, 40)
    today = log[days_of(log, "cutoff") == 40]
    result = calibrator.update(today.drop(columns="y"), actuals=log.loc[days_of(log) == 37, OUTCOME][:1])
    np.testing.assert_allclose(quantiles(result), quantiles(calibrate(log, method=Recency).loc[today.index]))


def sales(days=80):
    y = np.random.default_rng(0).normal(100, 5, (2, days))
    which, number = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unique_id": which, "ds": START + pd.to_timedelta(number, "D"), "y": y.ravel()})


def last_value(history, horizon):
    return np.full(horizon, history[-1])


@pytest.mark.parametrize("first", [70, 69], ids=["first run", "later run"])
def test_a_forecast_from_a_mended_file_is_that_of_a_clean_run(first, tmp_path):
    good = sales()
    bad = changed(good, 70, by=0)
    results = []
    for name, runs in {"clean": [good], "mended": [bad, bad, good]}.items():
        run = partial(forecast, horizon=3, model=last_value, origins=30, state=tmp_path / name)
        if first < 70:
            run(good[days_of(good) <= first])
        answers = [run(table[days_of(table) <= 70]) for table in runs]
        results.append(pd.concat([answers[-1], run(good[days_of(good) <= 72])]))
    pd.testing.assert_frame_equal(*results)
    pd.testing.assert_frame_equal(*(audit(state=tmp_path / name).by_step for name in ("clean", "mended")), rtol=1e-12)


def test_forecast_learns_a_revised_history_and_leaves_its_backtest_out_of_the_record(tmp_path, caplog):
    def constant(history, horizon):
        return np.full(horizon, 100.0)

    good = sales()
    results = []
    for name, earlier in {"clean": good, "revised": changed(good, 66, by=3)}.items():
        run = partial(forecast, horizon=3, model=constant, origins=40, stride=1, state=tmp_path / name)
        run(earlier[days_of(good) <= 70])
        results.append(run(good[days_of(good) <= 72]))
        assert audit(state=tmp_path / name).by_step["n"].tolist() == [2, 2]
    pd.testing.assert_frame_equal(*results)
    assert "2 outcomes were revised" in caplog.text


def test_on_audit_gets_the_live_audit_after_the_first_day(state):
    table = sales()
    audits = []
    for number in (70, 71):
        known = table[days_of(table) <= number]
        forecast(known, horizon=1, model="seasonal-naive", method="aci", state=state, on_audit=audits.append)
    assert [type(found).__name__ for found in audits] == ["Audit", "LiveAudit"]
    assert audits[1].to_dict() == audit(state=state).to_dict()


def test_a_last_value_that_is_always_short_is_not_taken_for_a_bias(caplog):
    log = normal_log(np.random.default_rng(1).normal(100, 5, (10, 81)), scale=5)
    calibrator = Calibrator()
    send(calibrator.update, log, changed(log, 60, by=0.9), 0, 60)
    published = pd.concat(send(calibrator.update, log, changed(log, one, by=0.9), one) for one in range(61, 80))
    assert pinball(published.assign(y=log["y"])) < 1.02 * pinball(log.loc[published.index])
    assert caplog.text.count("habitually revised, so each is now learned 1 period later") == 1
    assert calibrator.audit().model_coverage == pytest.approx(coverage(log[days_of(log) < 79]))


def test_a_total_waits_for_its_terms_to_settle(tmp_path):
    def constant(history, horizon):
        return np.full(horizon, 100.0)

    table = sales()
    run = partial(forecast, horizon=2, model=constant, total="horizon", origins=30, stride=1, settle=1)
    results = []
    for by in (1, 0.5):
        for number in (70, 71, 72):
            result = run(changed(table[days_of(table) <= number], number, by), state=tmp_path / str(by))
        results.append(result)
    pd.testing.assert_frame_equal(*results)


def test_a_habit_ends_and_a_stated_settling_overrules_it(caplog):
    log = make_log(1, 30, 1)
    for settle in (0, None):
        calibrator = Calibrator("native", settle=settle)
        for number in range(10, 28):
            send(calibrator.update, log, changed(log, number, by=-5 if number < 16 else 1), number)
        assert ("no longer habitually revised" in caplog.text) == (settle is None)


class Total(Corrector):
    """Publishes the sum of the outcomes that it has been shown, which must come in order of time."""

    def learn(self, rows):
        assert (np.diff(rows.ds) >= 0).all()
        self.array("total", 1)[0] += rows.y.sum()

    def predict(self, rows):
        return 0 * rows.quantiles + self.array("total", 1)[0]


@pytest.mark.parametrize("feedback", ["origin", "step"])
def test_settle_counts_each_series_own_periods(feedback):
    calendars = {"daily": pd.date_range(START, periods=42), "trading": pd.bdate_range(START, periods=30)}
    log = pd.concat(
        (pd.DataFrame({"unique_id": name, "cutoff": days[:-1], "ds": days[1:]}) for name, days in calendars.items()),
        ignore_index=True,
    )
    log = log.assign(y=1.0 + log.index**2, **{"0.1": -1.0, "0.9": 1.0})
    final = log.groupby("unique_id")["ds"].shift(-2)
    seen = log["cutoff"] if feedback == "origin" else log["ds"] - pd.Timedelta(hours=1)
    expected = [log["y"][final <= time].sum() for time in seen]
    assert calibrate(log, method=Total, feedback=feedback, settle=2)["0.9"].tolist() == expected


def test_pieces_settle_as_one_replay_does():
    log = make_log(2, 40, levels=LEVELS)
    logs = {"a": log, "b": log.assign(**{"0.9": log["0.9"] + 1})}
    calibrator = Calibrator(settle=3)
    piece = days_of(log, "cutoff").clip(lower=33)
    days = [calibrator.update({name: one[piece == k] for name, one in logs.items()}) for k in range(33, 40)]
    np.testing.assert_allclose(quantiles(pd.concat(days).sort_index()), quantiles(calibrate(logs, settle=3)))


def test_outcomes_that_come_too_late_get_a_note_whose_mend_works(caplog):
    log = make_log(1, 50, 1, levels=LEVELS)

    def learned(**keywords):
        calibrator = Calibrator(Total, floor=False, **keywords)
        calibrator.update(log[:40].drop(columns="y"))
        return calibrator.update(log[40:41].drop(columns="y"), actuals=log[OUTCOME][4:5])["0.5"].item()

    assert learned() == 0
    assert "up to 35 periods late" in caplog.text and "waits for 32 origins" in caplog.text
    assert "settle=35" in caplog.text
    assert learned(settle=35) == log["y"][4]


@pytest.mark.parametrize("settle", [-1, 1.5, 10**6])
def test_a_bad_settle_is_refused(settle):
    with pytest.raises(InputError, match="settle is"):
        Calibrator(settle=settle)


def test_a_log_changes_the_model_only_on_purpose(state, caplog):
    log = make_log(1, 30, 1)
    calibrate(log[:10].assign(model="A"), method="aci", state=state)
    with pytest.raises(InputError, match=r"model A, but this log is of B.*new_model=True"):
        calibrate(log[10:20].assign(model="B"), method="aci", state=state)
    calibrate(log[10:20].assign(model="B"), method="aci", state=state, new_model=True)
    assert "the model B, in the place of A" in caplog.text
    calibrate(log[20:].assign(model="B"), method="aci", state=state)
    assert audit(state=state).by_step["n"].sum() == 30


def test_forecast_changes_the_model_only_on_purpose(state):
    def quartiles(history, horizon):
        return {0.25: np.full(horizon, 97.0), 0.75: np.full(horizon, 103.0)}

    table = sales()
    run = partial(forecast, horizon=1, method="aci", origins=20, state=state)
    run(table[days_of(table) <= 70], model="seasonal-naive")
    with pytest.raises(InputError, match=r"made with the model seasonal-naive.*new_model=True"):
        run(table[days_of(table) <= 71], model=quartiles)
    run(table[days_of(table) <= 71], model=quartiles, new_model=True)
    result = run(table[days_of(table) <= 72], model=quartiles)
    assert quantiles(result).shape == (2, 9) and "0.25" not in result
    assert audit(state=state).by_step["n"].sum() == 4


def test_a_combination_takes_wholly_other_models_on_purpose():
    log = make_log(1, 30, 1)
    calibrator = Calibrator("native")
    calibrator.update({"a": log[:10], "b": log[:10]})
    with pytest.raises(InputError, match="new_model=True"):
        calibrator.update({"c": log[10:20]})
    calibrator.update({"c": log[10:20]}, new_model=True)
    calibrator.update({"c": log[20:]})
    assert calibrator.audit().by_step["n"].sum() == 30


def releases_of(log):
    """Each value comes short on its own day, and right two days later. That of day 20 is mended on day 26."""
    final = log[OUTCOME].drop_duplicates()
    return pd.concat(
        [
            final.assign(y=final["y"] - 3, as_of=final["ds"]),
            changed(final, 20, by=7).assign(as_of=final["ds"] + pd.Timedelta(days=2)),
            final[days_of(final) == 20].assign(as_of=day(26)),
        ]
    )


def test_a_replay_with_dated_revisions_is_live_use(tmp_path, caplog):
    log = make_log(2, 32, 2, levels=LEVELS)
    log = log[(log["unique_id"] == "s0") | (days_of(log, "cutoff") > 8)].sample(frac=1, random_state=0)
    releases = releases_of(log)
    calibrator = Calibrator(Recency)
    live = []
    for cutoff, rows in log.groupby("cutoff"):
        known = releases[releases["as_of"] <= cutoff].sort_values("as_of")
        known = known.drop_duplicates(["unique_id", "ds"], keep="last")[OUTCOME]
        live.append(calibrator.update(rows.assign(y=np.nan), actuals=known).set_axis(rows.index))
    releases.to_csv(tmp_path / "actuals.csv", index=False)
    replayed = calibrate(log, actuals=tmp_path / "actuals.csv", method=Recency)
    np.testing.assert_allclose(quantiles(replayed), quantiles(pd.concat(live).loc[log.index]))
    np.testing.assert_allclose(replayed["y"], log["y"])
    assert list(replayed) == list(live[0])
    assert "only from the values that were released by its origin" in caplog.text


@pytest.mark.parametrize("feedback", ["origin", "step"])
def test_no_forecast_sees_a_later_release(feedback):
    log = make_log(1, 26, 2, levels=LEVELS)
    releases = releases_of(log)
    altered = releases.assign(y=releases["y"].where(releases["as_of"] <= day(21), 50))
    first, second = (
        quantiles(calibrate(log, actuals=one, method=Recency, feedback=feedback)) for one in (releases, altered)
    )
    early = days_of(log, "cutoff") <= 21 if feedback == "origin" else days_of(log) <= 22
    np.testing.assert_array_equal(first[early], second[early])
    assert (first[~early] != second[~early]).any()


def test_the_journal_serves_a_state_that_a_kill_has_left_behind(state, tmp_path):
    log = make_log(1, 45, levels=LEVELS)
    update = partial(calibrate, method=Recency, state=state)
    send(update, log, changed(log, 38, by=9), 0, 40)
    backup = shutil.copy(state, tmp_path / "backup")
    expected = send(update, log, log, 41)
    shutil.copy(backup, state)  # as if the run had ended between its two files
    pd.testing.assert_frame_equal(send(update, log, log, 41), expected)


def test_the_journal_stays_bounded_also_after_a_whole_history(state):
    log = make_log(1, 640, 2, levels=LEVELS)
    update = partial(calibrate, method="native", state=state)
    journal = state.with_name("shop.state.prev")
    send(update, log, log, 0, 600)
    sizes = [journal.stat().st_size]
    for number in range(601, 601 + 3 * DEPTH):
        send(update, log, log, number)
        sizes.append(journal.stat().st_size)
    assert sizes[0] < state.stat().st_size
    assert max(sizes[-DEPTH:]) < 1.2 * max(sizes[:-DEPTH])
