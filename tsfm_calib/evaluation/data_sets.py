"""A data set with the keywords that belong to it, and the task file that lists several."""

import datetime
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any, cast

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import SINGULAR_FLAGS, InputError, Option, abbreviate, worded_for_driver

SUFFIX = ".toml"
SOURCES = ("data", "actuals")
LONGEST_SEASON = 1_000_000
ONLY_LOG = "log"  # names a data set's single log, so that it meets those of the others whatever its file is called


@dataclass(frozen=True, kw_only=True)
class DataSet:
    """The keywords of `evaluate` that may differ from one data set to the next."""

    data: Any
    actuals: Any
    horizon: int | None
    stride: int | None
    origins: int | None
    context: int | None
    covariates: str | Sequence[str] | None
    past_covariates: str | Sequence[str] | None
    holidays: str | None
    as_of: Any
    joint: bool | None
    effects: bool
    season: int | None
    lower: float | None
    upper: float | None
    floor: bool
    window: int
    warm_up: float
    reading: Reading

    def __post_init__(self) -> None:
        if not isinstance(self.warm_up, Real) or not 0 <= float(self.warm_up) < 1:
            raise InputError(
                f"{Option('warm_up').name} is {self.warm_up!r}: give a share of the origins from 0 to below 1, such "
                "as 0.3."
            )
        if self.season is not None:
            check_count(Option("season").name, self.season, LONGEST_SEASON)


OWN_KEYS = [one.name for one in fields(DataSet) if one.name != "reading"]
KEYS = [*OWN_KEYS, *Reading.__annotations__]


def is_task_file(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and Path(data).suffix.lower() == SUFFIX


def listed_data_sets(given: DataSet) -> dict[str, DataSet] | None:
    """The data sets that the `given` data lists by name, if it is a task file or such a mapping.

    What a data set does not set stays as it is `given`.
    """
    data = given.data[0] if isinstance(given.data, list | tuple) and len(given.data) == 1 else given.data
    if is_task_file(data):
        sections = _read_task_file(Path(data))
    elif isinstance(data, Mapping) and any(map(_is_section, data.values())):
        sections = {str(name): section for name, section in data.items()}
    elif isinstance(data, list | tuple) and any(map(is_task_file, data)):
        raise InputError("A task file is the only input: list the other data sets in it.")
    else:
        return None
    listed = {}
    for name, section in sections.items():
        with in_data_set(name):
            listed[name] = _data_set(section, given)
    return listed


@contextmanager
def in_data_set(name: str) -> Iterator[None]:
    """Let an error name its data set, and spell options as a task file does."""
    try:
        with worded_for_driver(flags=False):
            yield
    except InputError as error:
        raise InputError(f"In the data set {name}: {error}", kind=error.kind) from None


def _is_section(value: Any) -> bool:
    """Whether `value` describes a data set. A mapping may also hold the columns of a log."""
    if not isinstance(value, Mapping) or "data" not in value:
        return False
    may_be_a_column = isinstance(value["data"], list | tuple) or hasattr(value["data"], "dtype")
    return not may_be_a_column or set(value) <= set(KEYS)


def _read_task_file(path: Path) -> dict[str, Any]:
    try:
        sections = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise InputError(
            f'{path} is not TOML in UTF-8: {error}. Write a line such as [sales], and under it data = "sales.csv".'
        ) from None
    if loose := [key for key, value in sections.items() if not isinstance(value, dict)]:
        raise InputError(
            f"In {path}, {abbreviate(loose)} belongs to no data set. Put it under a line such as [sales], or give it "
            "to `evaluate` for all of them."
        )
    if not sections:
        raise InputError(f'{path} lists no data set. Write a line such as [sales], and under it data = "sales.csv".')
    return {
        name: {key: _beside(path, value) if key in SOURCES else _as_typed(value) for key, value in section.items()}
        for name, section in sections.items()
    }


def _beside(task_file: Path, source: Any) -> Any:
    """The path or paths in `source`, which start from the task file's folder."""
    if isinstance(source, dict):
        return {name: _beside(task_file, one) for name, one in source.items()}
    if isinstance(source, list):
        return [_beside(task_file, one) for one in source]
    if not isinstance(source, str):
        raise InputError(f'In {task_file}, {source!r} is no path. Write one in quotes, such as "sales.csv".')
    return str(task_file.parent / Path(source).expanduser())


def _as_typed(value: Any) -> Any:
    """A time of TOML's as the text that a flag would hold."""
    return value.isoformat() if isinstance(value, datetime.date) else value


def _data_set(section: Any, given: DataSet) -> DataSet:
    if not isinstance(section, Mapping) or "data" not in section:
        raise InputError('It names no table. Add one, as in data = "sales.csv". A name with a dot in it needs quotes.')
    keywords = {_keyword(str(key)): value for key, value in section.items()}
    if not isinstance(keywords.get("floor", True), bool):
        raise InputError(f"floor is {keywords['floor']!r}: give true or false.")
    if isinstance(keywords["data"], str | os.PathLike):
        keywords["data"] = {ONLY_LOG: keywords["data"]}
    own = {key: keywords.pop(key) for key in OWN_KEYS if key in keywords}
    return replace(given, **own, reading=cast(Reading, {**given.reading, **keywords}))


def _keyword(key: str) -> str:
    """The keyword that `key` spells, as Python or as the flag does."""
    of_flag = {flag.replace("-", "_"): keyword for keyword, flag in SINGULAR_FLAGS.items()}
    keyword = key.replace("-", "_")
    keyword = of_flag.get(keyword, keyword)
    if keyword not in KEYS:
        close = get_close_matches(keyword, KEYS, n=1, cutoff=0.7)
        remedy = f"Did you mean {close[0]}?" if close else f"It may set {abbreviate(KEYS, len(KEYS))}."
        raise InputError(f"{key} is nothing that one data set can set. {remedy}")
    return keyword
