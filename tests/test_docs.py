"""The manual stays true: its Python runs, its commands have the flags shown, and its links lead somewhere."""

import doctest
import inspect
import re
import runpy
import shlex
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer.main

from tsfm_calib.cli import build_app
from tsfm_calib.core.keywords import FOR_LOGS, FOR_SERIES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The examples of the manuals that were released. Programs written from them must keep working, so never edit these.
RELEASED_PAGES = sorted((ROOT / "tests" / "fixtures").glob("manual-*/*.md"))
RECIPES = ROOT / "docs" / "guides" / "libraries.md"  # tests/libraries runs these, where the libraries are installed

reference = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "make_reference.py")))
PUBLIC = reference.public_objects()
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value) or name == "Calibrator"}
METHODS = {
    f"{name}.{key}": method
    for name, kind in PUBLIC.items()
    if inspect.isclass(kind) and name not in ("Corrector", "Forecaster")  # whose methods users write, and do not call
    for key, method in reference.methods(kind).items()
}


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages(chosen):
    return pytest.mark.parametrize("page", chosen, ids=lambda page: str(page.relative_to(ROOT)))


@pages([page for page in PAGES + RELEASED_PAGES if blocks(page, "python") and page != RECIPES])
def test_python_runs(page, in_empty_folder):
    code = "\n".join(blocks(page, "python"))
    if re.search(r"""["']voldy""", code):
        pytest.importorskip("torch", reason="needs the voldy extra")
    exec(compile(code, str(page), "exec"), {"__name__": __name__})


def test_commands_have_the_flags_shown():
    commands = typer.main.get_command(build_app()).commands
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()]
    calls = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("tsfm-calib ")]
    assert len(calls) > 20
    for verb, *words in calls:
        flags = {flag for parameter in commands[verb].params for flag in (*parameter.opts, *parameter.secondary_opts)}
        assert {word for word in words if word.startswith("--")} <= flags | {"--help"}, (verb, words)


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text())]
    assert len(links) > 20
    assert not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_the_reference_is_current():
    for path, text in reference.pages().items():
        assert path.read_text(encoding="utf-8") == text, "Run: python docs/make_reference.py"


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_every_parameter_is_documented(name):
    function = (FUNCTIONS | METHODS)[name]
    taken = [parameter.name for parameter in reference.parameters(function)]
    if "reading" in taken:
        taken.remove("reading")
        taken += FOR_SERIES if name in ("backtest", "forecast") else FOR_LOGS
    entries = reference.entries(reference.sections(function).get("Parameters", ""))
    assert sorted(one for names, _, text in entries for one in names if text) == sorted(taken)


@pytest.mark.parametrize("name", FUNCTIONS | {n: one for n, one in (PUBLIC | METHODS).items() if ">>>" in one.__doc__})
def test_the_example_runs(name, in_empty_folder):
    documented = (PUBLIC | METHODS)[name]
    example = doctest.DocTestParser().get_doctest(documented.__doc__, {}, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert result.attempted and not result.failed
