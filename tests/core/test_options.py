"""Messages name options as data: each is real, none is spelled by hand, and a user's own text is left as it is."""

import ast
import inspect
import re
from pathlib import Path

import pytest
import typer

import tsfm_adapters
import tsfm_calib
from synthetic import make_log
from tsfm_calib.cli.app import build_app
from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.messages import InputError, Option, naming_flags

FOLDERS = [Path(package.__file__).parent for package in (tsfm_calib, tsfm_adapters)]
TREES = {path: ast.parse(path.read_text()) for folder in FOLDERS for path in folder.rglob("*.py")}
FLAG = re.compile(r"(?<![\w-])--[a-z{]")
WHOLE_COMMAND = re.compile(r"^tsfm-calib .*|`(?:tsfm-calib|pip|dask|hf) [^`]*`")  # typed at a terminal, by anyone
# Calls whose texts only the command shows: its own flags with their help, and advice that is written for each audience.
FOR_THE_COMMAND = {"Flag", "argument", "switch", "typer.Option", "code", "shlex.join"}


def texts(node):
    """The strings under `node` that Python's users may be shown, with {} for each field."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return  # a docstring
    elif not (isinstance(node, ast.Call) and ast.unparse(node.func) in FOR_THE_COMMAND):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def flags_by_hand(tree):
    return [text for text in texts(tree) if FLAG.search(WHOLE_COMMAND.sub("", text))]


def test_no_message_spells_a_flag_by_hand():
    assert flags_by_hand(ast.parse('note("Give --id."); note(f"--{name} is 0.")')) == ["Give --id.", "--{} is 0."]
    found = {path: flags_by_hand(tree) for path, tree in TREES.items() if path.name != "messages.py"}
    assert {path: spelled for path, spelled in found.items() if spelled} == {}


def options_in_source():
    """Those whose keyword is written out, with their value if it is True or False."""
    for tree in TREES.values():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "Option":
                keyword, *value = (one.value if isinstance(one, ast.Constant) else None for one in node.args)
                if keyword is not None:
                    yield Option(keyword, *(one for one in value if isinstance(one, bool)))


def test_every_option_names_a_real_keyword_and_a_real_flag():
    verbs = [getattr(tsfm_calib, name) for name in tsfm_calib.__all__]
    keywords = {name for verb in filter(inspect.isfunction, verbs) for name in inspect.signature(verb).parameters}
    keywords |= Reading.__annotations__.keys()
    python_only = inspect.signature(tsfm_calib.wrap("seasonal-naive").predict_df).parameters.keys() - keywords
    commands = typer.main.get_command(build_app()).commands.values()
    flags = {flag for command in commands for one in command.params for flag in (*one.opts, *one.secondary_opts)}
    options = {option for option in options_in_source() if option.keyword not in python_only}
    assert len(options) > 30
    assert {option.keyword for option in options} - keywords == set()
    with naming_flags():
        assert set(map(str, options)) - flags == set()


@pytest.mark.parametrize("name", ["sales --north 3.csv", "`calibrate --level 80`.csv", "--no-floor.csv"])
def test_a_missing_file_is_named_as_it_was_given(name):
    with pytest.raises(InputError) as refusal:
        tsfm_calib.calibrate(name)
    assert str(refusal.value) == f"There is no file {name}. Check the path."


def test_a_column_that_looks_like_a_flag_is_named_as_it_is(cli, tmp_path):
    file = tmp_path / "log.csv"
    make_log(1, 5, 1).assign(**{"--level 80": 1}).to_csv(file, index=False)
    with pytest.raises(InputError, match=r"^id= names a --time row, but .*, --level 80\.$"):
        tsfm_calib.calibrate(file, id="a --time row")
    refused = cli("calibrate", file, "--id", "a --time row", "--out", tmp_path / "out.csv")
    assert re.search(r"^Error: --id names a --time row, but .*, --level 80\.$", refused.err)


def test_a_series_that_looks_like_a_flag_is_named_as_it_is(caplog):
    tsfm_calib.calibrate(make_log(1, 3, 1).assign(unique_id="shop --north 3"), method="aci")
    assert "shop --north 3" in caplog.text


def test_braces_in_a_name_are_kept_where_a_limit_is_passed(tmp_path, monkeypatch):
    monkeypatch.setattr("tsfm_calib.core.limits.MAX_COLUMNS", 2)
    (tmp_path / "sales{}.csv").write_text("unique_id,ds,y\na,1,1\n")
    with pytest.raises(InputError, match=r"sales\{\}\.csv has 3 columns, and the limit is 2\."):
        tsfm_calib.calibrate(tmp_path / "sales{}.csv")
