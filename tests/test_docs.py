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

from tsfm_calib.cli.app import build_app
from tsfm_calib.core.keywords import FOR_LOGS, FOR_SERIES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The examples of the manuals that were released. Programs written from them must keep working, so never edit these.
RELEASED_PAGES = sorted((ROOT / "tests" / "fixtures").glob("manual-*/*.md"))
RECIPES = "libraries.md"  # tests/libraries runs these, where the libraries are installed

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


def distinct(examples):
    """Run a test on pairs of a page and its code. Code that a released manual shares with an earlier page runs once."""
    first_pages = {}
    for page, code in examples:
        first_pages.setdefault(code, page)
    cases = [pytest.param(page, code, id=str(page.relative_to(ROOT))) for code, page in first_pages.items() if code]
    return pytest.mark.parametrize(("page", "code"), cases)


@distinct((page, "\n".join(blocks(page, "python"))) for page in PAGES + RELEASED_PAGES if page.name != RECIPES)
def test_python_runs(page, code, in_empty_folder):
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


def assert_prints_what_it_shows(session, name):
    example = doctest.DocTestParser().get_doctest(session, {}, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("name", FUNCTIONS | {n: one for n, one in (PUBLIC | METHODS).items() if ">>>" in one.__doc__})
def test_the_example_runs(name, in_empty_folder):
    assert_prints_what_it_shows((PUBLIC | METHODS)[name].__doc__, name)


def test_the_examples_of_released_references_run(in_empty_folder):
    """Those that are still in a docstring have just been run."""
    released = {session: page for page in RELEASED_PAGES for session in blocks(page, "pycon")}
    current = {reference.sections(one).get("Examples", "") + "\n" for one in (PUBLIC | METHODS).values()}
    assert len(released) > 20
    for session, page in released.items():
        if session not in current:
            assert_prints_what_it_shows(session, page.name)
