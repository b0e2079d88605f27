"""What a release has stored opens in every later one. The fixtures are never made again.

Each state learned the first `SAVED_AT` origins of `log.parquet`; `expected.parquet` holds what it made of the rest.
There is none of `voldy`, as no network's weights are kept here. The rest of its state is laid out as `dualres`'s is.

`auto` has changed since versions 1 and 2. tests/correctors/auto/test_migration.py says how near those states must stay.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from synthetic import quantiles
from tsfm_calib import Calibrator, audit, calibrate, forecast

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDER = FIXTURES / "version-1"
SAVED_AT = 120
UNCHANGED = ["native", "garch", "aci", "cqr", "pid", "multiqt", "dualres", "backtest"]
STATES = ["auto", "auto-step", *UNCHANGED]

# From version 2 on, the folders are laid out alike. The pooled methods' states are compressed, as large ones are.
VERSIONS = [2, 3]
AUTO_UNCHANGED_SINCE = 3
COMMANDS = {name: {"method": name} for name in ["auto", *UNCHANGED]} | {
    "auto-step": {"feedback": "step"},
    "covariates": {"covariates": "event", "holidays": "US"},
    "combined": {},
}
# From version 3 on, a state with rivals, closures and a total, beside its journal.
PLANNER = {"horizon": 2, "model": "seasonal-naive", "covariates": ["shut"], "total": "horizon", "origins": 20}


def planner_table(folder, days, revised=None):
    """The first `days` of the log's series, shut on every ninth, and with the value of one day `revised`."""
    series = pd.read_parquet(folder / "log.parquet").drop_duplicates(["unique_id", "ds"])[["unique_id", "ds", "y"]]
    day = series["ds"].rank(method="dense")
    shut = day % 9 == 0
    y = (series["y"] + 5 * (day == revised)).mask(shut, 0).where(day <= days)
    return series.assign(y=y, shut=shut)[day <= days + PLANNER["horizon"]]


def expected(name, folder=FOLDER):
    return quantiles(pd.read_parquet(folder / "expected.parquet").query("state == @name"))


@pytest.mark.parametrize("name", UNCHANGED)
def test_a_state_resumes_with_all_that_it_learned(name):
    log = pd.read_parquet(FOLDER / "log.parquet")
    later = log[log["cutoff"].rank(method="dense") > SAVED_AT]
    result = Calibrator.load(FOLDER / f"{name}.state").update(later)
    np.testing.assert_allclose(quantiles(result), expected(name), atol=1e-3)


@pytest.mark.parametrize("name", STATES)
def test_a_state_resumes_under_the_command_that_made_it_and_is_saved_as_the_latest_version(name, tmp_path):
    log, state = pd.read_parquet(FOLDER / "log.parquet"), shutil.copy(FOLDER / f"{name}.state", tmp_path)
    method, _, feedback = name.partition("-")
    command, origin = {"method": method, "feedback": feedback or "origin"}, log["cutoff"].rank(method="dense")
    spans = (SAVED_AT + 1, SAVED_AT + 1), (SAVED_AT + 2, len(log))
    days = [calibrate(log[origin.between(*span)], state=state, **command) for span in spans]
    unsaved = Calibrator.load(FOLDER / f"{name}.state")
    for day, span in zip(days, spans, strict=True):
        np.testing.assert_array_equal(quantiles(day), quantiles(unsaved.update(log[origin.between(*span)])))


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", COMMANDS)
def test_a_later_state_resumes_with_all_that_it_learned_and_its_live_record(name, version, tmp_path):
    folder = FIXTURES / f"version-{version}"
    log = pd.read_parquet(folder / "log.parquet")
    state = shutil.copy(folder / f"{name}.state", tmp_path)
    later = log[log["cutoff"].rank(method="dense") > SAVED_AT]
    if name == "combined":
        later = {"a": later, "b": later.assign(**{level: later[level] + 1 for level in ("0.1", "0.5", "0.9")})}
    result = calibrate(later, state=state, **COMMANDS[name])
    assert audit(state=state).by_step["n"].sum() == len(log)
    if name in UNCHANGED or version >= AUTO_UNCHANGED_SINCE:
        np.testing.assert_allclose(quantiles(result), expected(name, folder), atol=1e-3)


@pytest.mark.parametrize("version", [1, *VERSIONS])
def test_a_state_of_forecast_resumes(version, tmp_path):
    """It holds an `auto`. If that has changed since, the distance is small beside the correction."""
    folder = FIXTURES / f"version-{version}"
    state = shutil.copy(folder / "forecast.state", tmp_path)
    series = pd.read_parquet(folder / "log.parquet").drop_duplicates(["unique_id", "ds"])[["unique_id", "ds", "y"]]
    result = forecast(series, horizon=2, model="seasonal-naive", state=state)
    native = forecast(series, horizon=2, model="seasonal-naive", method="native")
    then = expected("forecast", folder)
    distance, correction = (np.abs(quantiles(one[["0.1", "0.5", "0.9"]]) - then) for one in (result, native))
    assert result["calibrated"].all()
    assert distance.mean() < 0.25 * correction.mean()
    if version >= AUTO_UNCHANGED_SINCE:
        assert distance.max() < 1e-3


def test_a_planner_s_state_resumes_and_its_journal_takes_a_revision(tmp_path, caplog):
    folder = FIXTURES / "version-3"
    for name in "planner.state", "planner.state.prev":
        shutil.copy(folder / name, tmp_path)
    result = forecast(planner_table(folder, 121, revised=119), state=tmp_path / "planner.state", **PLANNER)
    np.testing.assert_allclose(quantiles(result[["0.1", "0.5", "0.9"]]), expected("planner", folder), atol=1e-3)
    assert "now rest on the new values" in caplog.text


def test_a_calibrated_log_opens_alike_from_each_format():
    from_parquet, from_csv = (audit(FOLDER / f"calibrated.{suffix}") for suffix in ("parquet", "csv"))
    assert from_parquet.by_step["n"].sum() == 500 and from_parquet.feedback == "step"
    assert (from_csv.coverage, from_csv.feedback) == (from_parquet.coverage, "step")
