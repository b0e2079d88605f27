"""Every flag reaches its verb, under the verb's keyword and with its value."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import tsfm_calib
from synthetic import make_log
from tsfm_calib.cli.app import build_app

VERBS = {"paths": "sample_paths"} | {name: name for name in ("forecast", "backtest", "calibrate", "audit", "evaluate")}
REQUIRED = {"out": ["--out", "o.csv"], "horizon": ["--horizon", "2"]}
# flag: the words after it, the keyword, and the value that the verb must get
SPECIAL = {
    "--effects": ([], "effects", True),
    "--no-effects": ([], "effects", False),
    "--no-floor": ([], "floor", False),
    "--floor": ([], "floor", True),
    "--no-joint": ([], "joint", False),
    "--joint": ([], "joint", True),
    "--explain": ([], "explain", True),
    "--new-model": ([], "new_model", True),
    "--whole": ([], "whole", True),
    "--fitted": ([], "fitted", True),
    "--no-cache": ([], "cache", False),
    "--covariate": (["a", "--covariate", "b"], "covariates", ["a", "b"]),
    "--option": (["a=1", "--option", "b = x=y"], "option", {"a": "1", "b": "x=y"}),
    "--model-option": (["a=1"], "model_option", {"a": "1"}),
    "--estimate": (["price=last"], "estimate", {"price": "last"}),
    "--past-covariate": (["visits"], "past_covariates", ["visits"]),
}
FOR_THE_COMMAND = {"--json", "--check", "--help"}
COMMANDS = typer.main.get_command(build_app()).commands
FLAGS = [
    (verb, flag)
    for verb in VERBS
    for parameter in COMMANDS[verb].params
    for flag in (*parameter.opts, *parameter.secondary_opts)
    if flag.startswith("--") and flag not in FOR_THE_COMMAND
]


class CalledError(Exception):
    pass


@pytest.fixture
def received(cli, monkeypatch):
    """What a verb is called with, by the names of its parameters."""

    def run(verb, *words):
        real = getattr(tsfm_calib, VERBS[verb])

        def record(*arguments, **keywords):
            bound = inspect.signature(real).bind(*arguments, **keywords).arguments
            raise CalledError(bound | bound.pop("reading", {}))

        monkeypatch.setattr(sys.modules[real.__module__], real.__name__, record)
        needed = [word for one in COMMANDS[verb].params if one.required for word in REQUIRED.get(one.name, [])]
        with pytest.raises(CalledError) as called:
            cli(verb, "input.csv", *needed, *words)
        monkeypatch.undo()
        return called.value.args[0]

    return run


@pytest.mark.parametrize(("verb", "flag"), FLAGS)
def test_a_flag_reaches_its_verb(received, verb, flag):
    if flag in SPECIAL:
        words, keyword, expected = SPECIAL[flag]
        assert received(verb, flag, *words)[keyword] == expected
    else:
        assert received(verb, flag, "17")[flag[2:].replace("-", "_")] in ("17", 17, [17], ["17"], Path("17"))


@pytest.mark.parametrize("verb", VERBS)
def test_the_command_has_the_verbs_defaults(received, verb):
    parameters = inspect.signature(getattr(tsfm_calib, VERBS[verb])).parameters
    first, *_ = parameters
    got = received(verb)
    assert got.pop(first) in ("input.csv", ["input.csv"])
    for name in got.keys() - {*REQUIRED, "on_audit"}:
        assert (got[name] or None) == ((parameters[name].default if name in parameters else None) or None), name


@pytest.mark.parametrize("verb", ["forecast", "evaluate"])
def test_several_models_each_take_a_checkpoint(received, verb):
    got = received(verb, "--model", "a", "--model", "b", "--checkpoint", "a=x", "--checkpoint", "b=y")
    assert (got["model"], got["checkpoint"]) == (["a", "b"], {"a": "x", "b": "y"})


def test_a_checkpoints_folder_may_have_an_equals_sign(received, tmp_path):
    (folder := tmp_path / "epoch=3").mkdir()
    assert received("forecast", "--checkpoint", folder)["checkpoint"] == str(folder)


def test_calibrate_takes_several_logs(received):
    assert received("calibrate", "other.csv")["log"] == ["input.csv", "other.csv"]


def test_an_option_without_a_value_is_refused(cli):
    status, _, err = cli("calibrate", "log.csv", "--out", "o.csv", "--option", "window")
    assert status == 2
    assert "--option window has no value" in err


def test_help_waits_for_no_heavy_library():
    code = "import sys, tsfm_calib.cli.app as a; a.build_app(); print({'pandas', 'numba', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_result_is_printed_where_the_output_lacks_its_letters(tmp_path):
    make_log().replace({"unique_id": {"s0": "Zürich"}}).to_csv(tmp_path / "log.csv", index=False)
    command = sys.executable, "-m", "tsfm_calib", "audit", tmp_path / "log.csv"
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, text=True)
    assert r"Z\xfcrich" in printed
