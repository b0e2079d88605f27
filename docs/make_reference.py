"""Write the reference of the Python interface and of the command from the source: `python docs/make_reference.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer.main

import tsfm_calib
from tsfm_calib import metrics
from tsfm_calib.cli.app import build_app
from tsfm_calib.evaluation.result import Evaluation
from tsfm_calib.reporting.results import Audit, LiveAudit
from tsfm_calib.verbs.wrap import WrappedModel

FOLDER = Path(__file__).parent / "reference"
NOTICE = "<!-- Written by docs/make_reference.py. Change the source, and run that again. -->"
LISTS = ("Parameters", "Attributes")  # the sections of a docstring that become tables


def pages() -> dict[Path, str]:
    """The text of each page."""
    return {FOLDER / "python.md": _page(_python()), FOLDER / "command.md": _page(_command())}


def public_objects() -> dict[str, Any]:
    """The public functions, then the classes, with those that the functions return, then the scores."""
    exported = {name: getattr(tsfm_calib, name) for name in tsfm_calib.__all__}
    functions = {name: value for name, value in exported.items() if inspect.isfunction(value)}
    results = {kind.__name__: kind for kind in (Audit, LiveAudit, Evaluation, WrappedModel)}
    return functions | exported | results | {f"metrics.{name}": getattr(metrics, name) for name in metrics.__all__}


def members(kind: type) -> dict[str, Any]:
    """What a class has under public names, with what it inherits from classes of this library."""
    classes = filter(_is_ours, reversed(kind.__mro__))
    return {name: value for one in classes for name, value in vars(one).items() if not name.startswith("_")}


def methods(kind: type) -> dict[str, Any]:
    """The public methods of a class."""
    found = {name: getattr(kind, name) for name in members(kind)}
    return {name: value for name, value in found.items() if inspect.isfunction(value) or inspect.ismethod(value)}


def sections(documented: Any) -> dict[str, str]:
    """A docstring in numpy's style, by section. The text before the first section has the title ""."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(documented.__doc__ or ""), flags=re.MULTILINE)
    return {title: text.strip("\n") for title, text in zip(["", *parts[1::2]], parts[::2], strict=True)}


def entries(section: str) -> list[tuple[list[str], str, str]]:
    """The names, the type and the description of each entry in a section such as Parameters."""
    found = re.findall(r"^([\w*, ]+?)(?: : (.*))?\n((?: +.*\n?|\n)+)", section, re.MULTILINE)
    return [(names.split(", "), kind, " ".join(text.split())) for names, kind, text in found]


def parameters(function: Any) -> list[inspect.Parameter]:
    return [one for one in inspect.signature(function).parameters.values() if one.name != "self"]


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("tsfm_calib.")


def _python() -> Iterator[str]:
    yield "# Python interface"
    yield (
        "These names are public, and keep working from one release to the next. Each is imported from `tsfm_calib`, "
        "but for the classes of results, which the functions return."
    )
    objects = public_objects()
    top = {name: value for name, value in objects.items() if "." not in name}
    titles = {name: f"class {name}" if inspect.isclass(value) else name for name, value in top.items()}
    rows = [[f"[`{name}`](#{titles[name].lower().replace(' ', '-')})", _summary(top[name])] for name in top]
    yield _table(["Name", "Purpose"], [*rows, ["[`metrics`](#metrics)", _summary(metrics)]])
    for name, value in top.items():
        yield f"## {titles[name]}"
        yield from _class(name, value) if inspect.isclass(value) else _function(name, value)
    yield from ("## metrics", sections(metrics)[""])
    for name, value in objects.items():
        if "." in name:
            yield from (f"### {name}", *_function(name, value))


def _class(name: str, kind: type) -> Iterator[str]:
    yield from _function(name, kind) if "Parameters" in sections(kind) else _docstring(kind)
    properties = [[f"`{key}`", value.__doc__] for key, value in members(kind).items() if isinstance(value, property)]
    if described := [row for row in properties if row[1]]:
        yield _table(["Property", "Meaning"], described)
    for key, method in methods(kind).items():
        yield from (f"### {name}.{key}", *_function(f"{name}.{key}", method))


def _function(name: str, function: Any) -> Iterator[str]:
    bare = inspect.Signature([one.replace(annotation=one.empty) for one in parameters(function)])
    yield "```text\n" + textwrap.fill(f"{name}{bare}", 100, subsequent_indent="    ", break_on_hyphens=False) + "\n```"
    yield from _docstring(function)


def _docstring(documented: Any) -> Iterator[str]:
    for title, text in sections(documented).items():
        if title in LISTS:
            rows = [[", ".join(f"`{name}`" for name in names), kind, what] for names, kind, what in entries(text)]
            yield _table([title.removesuffix("s"), "Type", "Meaning"], rows)
        elif title == "Examples":
            yield from ("**Example**", f"```pycon\n{text}\n```")
        elif title:  # as under Returns: a type, and its description indented below
            yield f"**{title}** " + re.sub(r"\n +", "\n", re.sub(r"^(\S.*)\n +", r"\1: ", text, flags=re.MULTILINE))
        elif text:
            yield text


def _summary(documented: Any) -> str:
    return sections(documented)[""].split("\n\n")[0]


def _command() -> Iterator[str]:
    group: Any = typer.main.get_command(build_app())
    yield "# The command"
    yield (
        "`tsfm-calib COMMAND --help` prints the same. Results go to standard output, and notes to standard error. The "
        "exit status is 0 when done, 1 when `--check` finds miscalibration, and 2 for bad input or usage."
    )
    texts = {name: inspect.cleandoc(command.help) for name, command in group.commands.items()}
    purposes = [[f"[`{name}`](#{name})", text.split("\n\n")[0]] for name, text in texts.items()]
    yield _table(["Command", "Purpose"], purposes)
    for name, command in group.commands.items():
        arguments = [_argument(one) for one in command.params if one.param_type_name == "argument"]
        flags = ["[FLAGS]"] if len(arguments) < len(command.params) else []
        yield from (f"## {name}", f"```text\n{' '.join(['tsfm-calib', name, *arguments, *flags])}\n```", texts[name])
        if command.params:
            yield _table(["Argument", "Default", "Meaning"], [_flag(one) for one in command.params])


def _argument(argument: Any) -> str:
    name = argument.name.upper() + ("..." if argument.nargs == -1 else "")
    return name if argument.required else f"[{name}]"


def _flag(flag: Any) -> list[str]:
    if flag.param_type_name == "argument":
        return [f"`{flag.name.upper()}`", "required" if flag.required else "", flag.help or ""]
    if flag.is_flag:
        spelling, default = " / ".join([*flag.opts, *flag.secondary_opts]), f"`{flag.opts[0]}`" if flag.default else ""
    else:
        spelling = f"{flag.opts[0]} {flag.metavar or flag.name.upper()}" + (" ..." if flag.multiple else "")
        default = "required" if flag.required else "" if flag.default is None else f"`{flag.default}`"
    return [f"`{spelling.replace('|', ' or ')}`", default, flag.help or ""]


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in [header, *rows]]
    lines.insert(1, ["---"] * len(header))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _page(blocks: Iterator[str]) -> str:
    title, *rest = blocks
    return "\n\n".join([title, NOTICE, *rest]) + "\n"


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
