import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsfm_calib
from synthetic import make_log
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.messages import InputError, Kind, Option, naming_flags, note, printable, usage


@pytest.mark.parametrize(
    ("option", "in_command", "in_python"),
    [
        (Option("date_format"), "--date-format", "date_format="),
        (Option("level", 0.8), "--level 0.8", "level=0.8"),
        (Option("origins", np.int64(3)), "--origins 3", "origins=3"),
        (Option("date_format", "mdy"), "--date-format mdy", 'date_format="mdy"'),
        (Option("decimal", ","), "--decimal ,", 'decimal=","'),
        (Option("floor", False), "--no-floor", "floor=False"),
        (Option("explain", True), "--explain", "explain=True"),
        (Option("covariates"), "--covariate", "covariates="),
        (Option("level", [80, 95]), "--level 80 --level 95", "level=[80, 95]"),
        (Option("estimate", {"price": "last"}), "--estimate price=last", 'estimate={"price": "last"}'),
    ],
)
def test_python_gets_keywords_and_the_command_flags(option, in_command, in_python):
    assert f"{option}" == in_python
    with naming_flags():
        assert f"{option}" == in_command


def test_an_option_as_a_subject_and_with_its_verb():
    def worded():
        return Option("warm_up").name, usage("calibrate", Option("level", 80), Option("explain", True))

    assert worded() == ("warm_up", "`calibrate(level=80, explain=True)`")
    with naming_flags():
        assert worded() == ("--warm-up", "`calibrate --level 80 --explain`")


def test_a_table_of_series_is_refused_as_no_log(walks):
    with pytest.raises(InputError) as refusal:
        tsfm_calib.calibrate(walks(50))
    assert refusal.value.kind == Kind.NOT_A_LOG


def test_one_mistake_in_both_interfaces(cli):
    with pytest.raises(InputError, match=r"^feedback is 'x'"):
        tsfm_calib.calibrate(make_log(1, 5, 1), feedback="x")
    assert cli("calibrate", "log.csv", "--out", "o.csv", "--feedback", "x").err.startswith("Error: --feedback is 'x'")


@given(st.text())
def test_any_text_becomes_one_line_that_moves_no_cursor(text):
    shown = printable(text)
    assert len(shown.splitlines()) <= 1
    assert not {"\x1b", "\x9b", "\r", "\b"} & set(shown)
    assert printable(shown) == shown
    assert shown == text or not text.isprintable()


def test_an_id_cannot_forge_a_line(cli, tmp_path):
    make_log(1, 3, 1).assign(unique_id="a\nVerdict: fine\x1b[2J").to_parquet(tmp_path / "log.parquet")
    _, _, err = cli("calibrate", tmp_path / "log.parquet", "--method", "aci", "--out", tmp_path / "out.csv")
    assert r"a\nVerdict: fine\x1b[2J" in err
    assert "\x1b" not in err


def test_a_note_may_have_lines_of_its_own(caplog):
    note("one", "two\nthree")
    assert caplog.messages == ["one\ntwo\\nthree"]


@pytest.mark.parametrize(("origins", "width"), [(400, 0.5), (400, 1), (20, 1)])
def test_advice_is_a_call_in_python_and_a_command_on_the_terminal(origins, width):
    log, calibrator = make_log(1, origins, 1, width=width), tsfm_calib.Calibrator("native")
    calibrator.update(log)
    for audited in (lambda: tsfm_calib.audit(log), calibrator.audit):
        in_python = audited().to_dict()["advice"]
        with naming_flags():
            on_terminal = audited().to_dict()["advice"]
        assert "tsfm_calib." in in_python and "--" not in in_python
        assert "`tsfm-calib " in on_terminal and "tsfm_calib" not in on_terminal


@pytest.mark.parametrize(
    ("verb", "slip", "words"),
    [
        ("forecast", {"plot": True}, "plot is of type bool: give a path"),
        ("forecast", {"report": True}, "report is of type bool"),
        ("forecast", {"state": tsfm_calib.Calibrator("native")}, "state is of type Calibrator"),
        ("evaluate", {"out": True}, "out is of type bool"),
        ("forecast", {"option": "rate=1"}, "given as a mapping"),
        ("forecast", {"model_option": "season=7"}, "given as a mapping"),
        ("forecast", {"levels": [80]}, r"Did you mean level\?"),
        ("forecast", {"freq": "D"}, r"Did you mean frequency\?"),
        ("backtest", {"id_col": "unique_id"}, r"Did you mean id\?"),
        ("backtest", {"model": ["seasonal-naive", "linear"]}, "One model is run here"),
    ],
)
def test_a_slip_in_python_gets_its_remedy(verb, slip, words, walks):
    with pytest.raises(InputError, match=words):
        getattr(tsfm_calib, verb)(walks(50), **{"horizon": 2, "model": "seasonal-naive"} | slip)


def test_input_of_the_wrong_kind_gets_its_remedy(walks):
    log = make_log(1, 5, 1)
    with pytest.raises(InputError, match="table of series, give horizon="):
        tsfm_calib.sample_paths(walks(50))
    with pytest.raises(InputError, match="Give a second as before="):
        tsfm_calib.audit([log, log])
    with pytest.raises(InputError, match="nothing to draw"):
        tsfm_calib.plot(log[:0])


@pytest.mark.parametrize("verb", ["forecast", "backtest", "paths", "calibrate"])
def test_the_output_never_replaces_the_series(verb, walks, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    walks(50).to_csv(file := tmp_path / "sales.csv", index=False)
    before = file.read_bytes()
    given = ["log.csv", "--actuals", file] if verb == "calibrate" else [file, "--horizon", 2, "--model", "linear"]
    assert "--out names the input" in cli(verb, *given, "--out", "sales.csv").err
    assert file.read_bytes() == before


@pytest.mark.parametrize("kind", [int, np.int64])
def test_any_whole_number_is_counted(kind):
    assert [counted(kind(amount), "row") for amount in (0, 1, 1000)] == ["0 rows", "1 row", "1,000 rows"]
