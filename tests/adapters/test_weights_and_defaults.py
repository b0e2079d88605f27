"""Which model runs when none is named, and how a state and a cache know theirs. A tiny Chronos-2 plays the official."""

import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tsfm_calib import InputError, audit, backtest, evaluate, forecast, sample_paths
from tsfm_calib.calibration.state import read_archive, saved_model, write_archive

OFFICIAL = "amazon/chronos-2"
SERIES = pd.DataFrame({"unique_id": "a", "ds": np.arange(60), "y": 20 + np.random.default_rng(0).normal(size=60)})
JOB = {"horizon": 2, "origins": 3, "device": "cpu"}


@pytest.fixture
def first(checkpoint):
    checkpoint("fracast")
    return checkpoint("chronos-2")


@pytest.fixture
def second(first, tmp_path):
    """Other weights of the same size."""
    from safetensors.torch import load_file, save_file

    folder = shutil.copytree(first, tmp_path / "second")
    weights = {name: 1.01 * values for name, values in load_file(folder / "model.safetensors").items()}
    save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})
    return folder


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def run(state):
    """Forecast with the state, one period later at each call."""
    lengths = iter(range(50, 60))
    return lambda **keywords: forecast(SERIES[: next(lengths)], method="native", state=state, **JOB | keywords)


def relabel(state, label):
    header, arrays = read_archive(state)
    header["settings"]["model"] = label
    write_archive(state, header, arrays)


@pytest.mark.parametrize("model", ["chronos-2", "fracast"])
def test_every_verb_takes_chronos_2_or_else_fracast(model, first, publish, caplog):
    if model == "chronos-2":
        publish(OFFICIAL, first)
    assert_frame_equal(backtest(SERIES, **JOB), backtest(SERIES, model=model, **JOB))
    assert_frame_equal(forecast(SERIES, method="native", **JOB), forecast(SERIES, model=model, method="native", **JOB))
    paths = JOB | {"form": "direct", "method": "native", "paths": 5}
    assert_frame_equal(sample_paths(SERIES, **paths), sample_paths(SERIES, model=model, **paths))
    assert set(evaluate(SERIES, method="native", **JOB | {"origins": 10}).leaderboard["model"]) == {model}
    assert caplog.text.count("fracast stands in for chronos-2. Cannot reach") == (4 if model == "fracast" else 0)


def test_settings_that_only_fracast_takes_still_mean_fracast(first, publish):
    publish(OFFICIAL, first)
    expected = backtest(SERIES, model="fracast", model_option={"weights": "w8"}, **JOB)
    assert_frame_equal(backtest(SERIES, model_option={"weights": "w8"}, **JOB), expected)


def test_with_no_default_model_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos", None)
    monkeypatch.setitem(sys.modules, "fracast", None)
    with pytest.raises(InputError, match=r"pip install .*chronos-forecasting.*seasonal-naive"):
        backtest(SERIES, **JOB)


def test_a_state_of_the_former_default_goes_on_with_it(first, publish, run, state):
    run(model="fracast")
    assert saved_model(state) == "fracast horizon=2"  # as every release has written it
    publish(OFFICIAL, first)
    assert_frame_equal(run(), forecast(SERIES[:51], model="fracast", method="native", **JOB))


def test_a_state_keeps_its_settings(run):
    settings = {"model": "seasonal-naive", "model_option": {"season": 3}, "context": 20}
    run(**settings)
    assert_frame_equal(run(), forecast(SERIES[:51], method="native", **settings, **JOB))
    with pytest.raises(InputError, match="context=20"):
        run(context=30)


def test_a_state_of_chronos_2_takes_no_stand_in(first, publish, run, state, monkeypatch):
    snapshot = publish(OFFICIAL, first)
    run()
    before = state.read_bytes()
    shutil.rmtree(snapshot)
    with pytest.raises(InputError, match="Cannot reach the Hugging Face hub"):
        run()
    monkeypatch.setitem(sys.modules, "chronos", None)
    with pytest.raises(InputError, match=r"pip install .*chronos-forecasting"):
        run()
    assert state.read_bytes() == before


def test_a_state_runs_no_code_that_it_names(run, state):
    run(model="seasonal-naive")
    relabel(state, "math:exp horizon=2")
    with pytest.raises(InputError, match=r"made with math:exp horizon=2\. Give that again"):
        run()


def test_a_new_commit_matters_if_its_weights_differ(first, second, publish, run, state):
    publish(OFFICIAL, first)
    run(model="chronos-2")
    commit = publish(OFFICIAL, first).name
    run(model="chronos-2", checkpoint=OFFICIAL)
    publish(OFFICIAL, second)
    with pytest.raises(InputError, match=f'other weights of chronos-2 .* Give checkpoint="{OFFICIAL}@{commit}"'):
        run(model="chronos-2")
    run(model="chronos-2", checkpoint=f"{OFFICIAL}@{commit}")
    assert_frame_equal(run(), forecast(SERIES[:54], model="chronos-2", checkpoint=first, method="native", **JOB))
    assert commit not in str(audit(state=state))


@pytest.mark.parametrize("others", [[], ["seasonal-naive"]])
def test_a_state_knows_a_folder_by_its_weights(others, first, second, run, tmp_path):
    folder = shutil.copytree(first, tmp_path / "finetuned-ckpt")
    for place in first, folder:
        run(model=["chronos-2", *others], checkpoint={"chronos-2": place})
    with pytest.raises(InputError, match="folder finetuned-ckpt"):
        run()
    shutil.copytree(second, folder, dirs_exist_ok=True)
    with pytest.raises(InputError, match="other weights of chronos-2 than are now in finetuned-ckpt"):
        run(model=["chronos-2", *others], checkpoint={"chronos-2": folder})


@pytest.mark.parametrize("label", ["chronos-2 horizon=2", f"chronos-2 checkpoint={OFFICIAL} horizon=2"])
def test_a_label_of_an_earlier_release_matches_and_gains_its_digest(label, first, second, publish, run, state):
    publish(OFFICIAL, first)
    run(model="chronos-2")
    relabel(state, label)
    with pytest.raises(InputError, match="checkpoint=second"):
        run(model="chronos-2", checkpoint=second)
    run(model="chronos-2")
    publish(OFFICIAL, second)
    with pytest.raises(InputError, match="other weights"):
        run(model="chronos-2")


@pytest.mark.parametrize("given", ["by name", "loaded", "not at all"])
def test_a_state_keeps_the_context_that_was_the_default(given, first, publish, loaded, run, monkeypatch):
    publish(OFFICIAL, first)
    model = {"by name": "chronos-2", "loaded": loaded("chronos-2"), "not at all": None}[given]
    for module in "labels", "defaults", "spec":  # scaled down to the tiny model
        monkeypatch.setattr(f"tsfm_calib.models.{module}.FORMER_CONTEXT", 16)
    for length, default in enumerate((16, 32, 48), start=50):
        monkeypatch.setattr("tsfm_adapters.chronos.Chronos2.usual_context", default)
        assert_frame_equal(run(model=model), forecast(SERIES[:length], model=model, context=16, method="native", **JOB))


def test_weights_are_read_without_a_bar_and_the_users_own_bars_stay(first, capfd):
    from transformers.utils.logging import is_progress_bar_enabled

    enabled = is_progress_bar_enabled()
    capfd.readouterr()
    backtest(SERIES, model="chronos-2", checkpoint=first, **JOB)
    assert "Loading weights" not in capfd.readouterr().err
    assert is_progress_bar_enabled() == enabled


def test_a_cache_knows_its_model_by_its_weights(first, second, publish, tmp_path, caplog):
    job = JOB | {"model": "chronos-2", "cache": tmp_path / "answers"}
    publish(OFFICIAL, first)
    log = backtest(SERIES, **job)
    for place in OFFICIAL, first:
        assert_frame_equal(backtest(SERIES, checkpoint=place, **job), log)
    assert caplog.text.count("Resuming") == 2
    publish(OFFICIAL, second)
    assert not backtest(SERIES, **job).equals(log)
