"""What a release has stored opens in every later one. The fixtures are never made again.

Each state learned the first `SAVED_AT` origins of `log.parquet`; `expected.parquet` holds what it made of the rest.
There is none of `voldy`, as no network's weights are kept here. The rest of its state is laid out as `dualres`'s is.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from synthetic import quantiles
from tsfm_calib import Calibrator, audit, calibrate, forecast

FOLDER = Path(__file__).parents[1] / "fixtures" / "version-1"
SAVED_AT = 120
STATES = ["auto", "auto-step", "native", "garch", "aci", "cqr", "pid", "multiqt", "dualres", "backtest"]
VERSION_2 = FOLDER.with_name("version-2")  # the pooled methods' states are compressed, as large ones are
COMMANDS = {name: {"method": name} for name in STATES if name != "auto-step"} | {
    "auto-step": {"feedback": "step"},
    "covariates": {"covariates": "event", "holidays": "US"},
    "combined": {},
}


def expected(name, folder=FOLDER):
    return quantiles(pd.read_parquet(folder / "expected.parquet").query("state == @name"))


@pytest.mark.parametrize("name", STATES[2:])
def test_a_state_resumes_with_all_that_it_learned(name):
    """`auto` has changed since, and the tests of that method hold its states against what they gave then."""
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


def test_a_state_of_forecast_resumes(tmp_path):
    """It holds an `auto`, which has changed since: the intervals are about 3 wide, and the same within a twentieth."""
    state = shutil.copy(FOLDER / "forecast.state", tmp_path)
    series = pd.read_parquet(FOLDER / "log.parquet").drop_duplicates(["unique_id", "ds"])[["unique_id", "ds", "y"]]
    result = forecast(series, horizon=2, model="seasonal-naive", state=state)
    assert result["calibrated"].all()
    np.testing.assert_allclose(quantiles(result[["0.1", "0.5", "0.9"]]), expected("forecast"), atol=0.15)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_version_2_state_resumes_with_all_that_it_learned_and_its_live_record(name, tmp_path):
    log, state = pd.read_parquet(VERSION_2 / "log.parquet"), shutil.copy(VERSION_2 / f"{name}.state", tmp_path)
    later = log[log["cutoff"].rank(method="dense") > SAVED_AT]
    if name == "combined":
        later = {"a": later, "b": later.assign(**{level: later[level] + 1 for level in ("0.1", "0.5", "0.9")})}
    result = calibrate(later, state=state, **COMMANDS[name])
    np.testing.assert_allclose(quantiles(result), expected(name, VERSION_2), atol=1e-3)
    assert audit(state=state).by_step["n"].sum() == len(log)


def test_a_version_2_state_of_forecast_resumes(tmp_path):
    state = shutil.copy(VERSION_2 / "forecast.state", tmp_path)
    series = pd.read_parquet(VERSION_2 / "log.parquet").drop_duplicates(["unique_id", "ds"])[["unique_id", "ds", "y"]]
    result = forecast(series, horizon=2, model="seasonal-naive", state=state)
    np.testing.assert_allclose(quantiles(result[["0.1", "0.5", "0.9"]]), expected("forecast", VERSION_2), atol=1e-3)


def test_a_calibrated_log_opens_alike_from_each_format():
    from_parquet, from_csv = (audit(FOLDER / f"calibrated.{suffix}") for suffix in ("parquet", "csv"))
    assert from_parquet.by_step["n"].sum() == 500 and from_parquet.feedback == "step"
    assert (from_csv.coverage, from_csv.feedback) == (from_parquet.coverage, "step")
