"""Names, options and the list of them."""

from dataclasses import dataclass, fields
from importlib.metadata import EntryPoint, EntryPoints
from pathlib import Path
from typing import Literal

import pytest

from tsfm_calib import InputError
from tsfm_calib.core import registry
from tsfm_calib.core.registry import typed_options
from tsfm_calib.correctors import METHODS, make_corrector
from tsfm_calib.verbs.catalogue import catalogue


@dataclass
class Example:
    max_lag: int | None = 1
    rates: tuple[float, ...] = ()
    form: Literal["plain", "scaled"] = "plain"
    strict: bool = False


def test_text_becomes_the_declared_types():
    given = {"max-lag": "None", "rates": "0.1, 2", "form": "Scaled", "strict": "TRUE"}
    expected = {"max_lag": None, "rates": (0.1, 2.0), "form": "scaled", "strict": True}
    assert typed_options(Example, given, "It") == expected


@pytest.mark.parametrize(
    ("option", "words"),
    [({"lag": 1}, "options are: max_lag, rates"), ({"max_lag": 1.5}, "whole number"), ({"form": "x"}, "plain, scaled")],
)
def test_a_bad_option_gets_the_choices(option, words):
    with pytest.raises(InputError, match=words):
        typed_options(Example, option, "It")


def test_the_list_spells_every_option_of_a_method_as_the_command_takes_it():
    shown = {}
    for word in catalogue().partition("(--option KEY=VALUE):")[2].partition("\n\n")[0].split():
        if "=" in word:
            shown[next(reversed(shown))].update([word.split("=", 1)])
        else:
            shown[word] = {}
    for name in METHODS.built_in:
        assert set(shown.get(name, ())) == {field.name for field in fields(METHODS.find(name)) if field.init}
    for name in "garch", "backtest", "cqr":
        assert make_corrector(name, shown[name]) == make_corrector(name)


def test_another_packages_broken_entry_is_named_and_hides_nothing(monkeypatch):
    entries = EntryPoints([EntryPoint("lost", "no_such_package:Lost", METHODS.group)])
    monkeypatch.setattr(registry, "_registered", lambda group: entries.select(group=group))
    assert "For lost: Cannot import the method lost" in catalogue()
    assert "multiqt" in catalogue()


def test_the_installed_packages_are_read_once(monkeypatch):
    entries = EntryPoints([EntryPoint("path", "pathlib:Path", "read.once")])
    groups = []

    def entry_points(group):
        groups.append(group)
        return entries

    monkeypatch.setattr(registry, "entry_points", entry_points)
    things = registry.Registry("thing", "read.once", {})
    assert things.names() == ["path"]
    assert things.find("path") is Path
    assert groups == ["read.once"]
