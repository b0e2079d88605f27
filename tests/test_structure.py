"""The library keeps the structure that docs/development.md shows."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions, requires
from pathlib import Path

import tsfm_calib

SOURCE = Path(tsfm_calib.__file__).parent
TREES = {path.relative_to(SOURCE).with_suffix("").parts: ast.parse(path.read_text()) for path in SOURCE.rglob("*.py")}


def imported(tree):
    """The dotted names that a module imports, also inside its functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_between_packages_run_one_way():
    packages = {parts[0] for parts in TREES} - {"__init__"}
    needs = {package: set() for package in packages}
    for (package, *_), tree in TREES.items():
        if package in packages:
            names = {name[1] for name in imported(tree) if name[0] == "tsfm_calib" and name[1:]}
            needs[package] |= names & packages - {package}
    assert set(TopologicalSorter(needs).static_order()) == packages  # a cycle raises, and names its members


def test_only_the_command_calls_a_public_verb():
    """They read their input, and what the library has made needs no reading."""
    verbs = {name for name in tsfm_calib.__all__ if getattr(tsfm_calib, name).__module__.startswith("tsfm_calib.verbs")}
    callers = {
        "/".join(parts)
        for parts, tree in TREES.items()
        if parts[0] not in ("__init__", "cli")
        for name in imported(tree)
        if name[0] == "tsfm_calib" and name[-1] in verbs and (len(name) == 2 or name[1] == "verbs")
    }
    assert callers == set()


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_") for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_what_is_imported_is_declared():
    def normalized(name):
        return re.split(r"[^\w.-]", name)[0].lower().replace("_", "-")

    declared = {*map(normalized, requires("tsfm-calib")), "distributed", "cloudpickle"}  # the last two: dask's own
    modules = {name[0] for tree in TREES.values() for name in imported(tree)} - {*sys.stdlib_module_names, "tsfm_calib"}
    modules -= {"darts", "fev", "gluonts"}  # imported only to answer an object of theirs, so the user has them
    installed = packages_distributions()
    undeclared = [one for one in modules if one in installed and not declared & {*map(normalized, installed[one])}]
    assert undeclared == []


def test_every_library_is_listed_and_none_is_imported_before_its_object_is_met():
    program = """
import sys
asked = set()
sys.addaudithook(lambda event, arguments: event == "import" and asked.add(arguments[0].split(".")[0]))
from tsfm_calib.integrations import LIBRARIES
from tsfm_calib.io.libraries import Library
assert {type(library) for library in LIBRARIES} == set(Library.__subclasses__())
packages = {library.package or library.name.lower() for library in LIBRARIES}
assert "pandas" in asked and not asked & packages, asked & packages
"""
    subprocess.run([sys.executable, "-c", program], check=True)
