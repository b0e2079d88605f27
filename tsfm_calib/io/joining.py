"""One table in many files: daily runs, a hub's rounds, or monthly exports.

The files are stacked as they were found, and read as one, so that one spelling of dates and numbers holds for all.
Files that give the same forecasts are of different models, and those that give the same times of different series.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PurePath

import numpy as np
import pandas as pd

from tsfm_calib.core.formatting import counted
from tsfm_calib.core.keywords import TOTALS
from tsfm_calib.core.messages import InputError, Option, abbreviate, note, only_notes
from tsfm_calib.core.times import to_ticks
from tsfm_calib.io.detect import keys, logs, names
from tsfm_calib.io.detect.layouts import with_layout
from tsfm_calib.io.detect.numbers import carried
from tsfm_calib.io.detect.quantiles import forecasts_among
from tsfm_calib.io.detect.steps import step_column
from tsfm_calib.io.detect.timestamps import lacks_time, read_times
from tsfm_calib.io.formats.folders import SUFFIXES
from tsfm_calib.io.table import FILE, FILE_ROWS, Table, as_text, spread, text_array

MODEL = "model_id"  # the column that the files' names become, where they are those of models
DAY_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_./]?(\d\d)[-_./]?(\d\d)(?:[-_T ]?(\d\d)[-:]?(\d\d))?")
PERIOD_IN_NAME = re.compile(r"(?<!\d)(\d\d[-_.]){0,2}(19|20)\d\d([-_.:T ]?[WQM]?\d\d?)*Z?(?!\d)")


def joined(parts: Sequence[Table], name: str) -> Table:
    """The tables of several files as one, which is called `name`."""
    parts = _of_one_kind(parts, name)
    table = with_layout(_with_file_columns(_stacked(parts, name)))
    if len(parts) > 1:
        note(f"Read {len(parts):,} tables as one: {table.files[0]} to {table.files[-1]}.")
    is_log = logs.holds_forecasts(table)
    if is_log and not logs.tells_origin(table):  # the reader will ask for it
        return table
    subjects = _subjects(table, also=_file_labels(table))
    if subjects is None or not _in_two_files(table, subjects).any():
        return table
    if table.reading.get("duplicates") in TOTALS and not is_log:
        _tell_double_counts(table)
        return table
    if _differ_by_name(parts, table, subjects, is_log=is_log):
        table = _named_by_files(table, is_log=is_log)
        subjects = _numbered([subjects, _names_by_row(table)])
    return _without_repeats(table, subjects) if is_log else table


def are_one_log(parts: Sequence[Table]) -> bool:
    """Whether a list of logs is of one model's runs, or of a hub's rounds, and not a log for each model."""
    if len(parts) < 2 or len(set(map(_kind, parts))) > 1:
        return False
    table = with_layout(_with_file_columns(_stacked([_keys_alone(part) for part in parts], "the logs")))
    if (subjects := _subjects(table)) is None:
        return False
    if not _in_two_files(table, subjects).any():
        return True
    return (
        are_dated_runs(table.files) and _in_two_files(table, _numbered([subjects, _names_by_row(table)])).mean() < 0.5
    )


def are_dated_runs(files: Sequence[str]) -> bool:
    """Whether some of the files differ in their names by a date alone."""
    return all(map(PERIOD_IN_NAME.search, files)) and len(set(_undated(files))) < len(set(files))


# Stacking


def _kind(table: Table) -> tuple:
    """What the files of one table have in common: the columns of their keys, and the models in their headers."""
    usual = [names.plain(next(table.usual(role), "")) for role in (names.ID, names.TIME, names.CUTOFF)]
    return *usual, frozenset(forecasts_among(table.frame.columns))


def _of_one_kind(parts: Sequence[Table], name: str) -> list[Table]:
    """Without the few files that are something else, such as a list of locations or the outcomes."""
    kinds = [_kind(part) for part in parts]
    usual = Counter(kinds).most_common(1)[0][0]
    candidates = [part for part, kind in zip(parts, kinds, strict=True) if kind == usual]
    first = max(candidates, key=lambda part: part.frame.size)
    spelling = {names.plain(column): column for column in first.frame.columns}
    alike = [part for part in candidates if spelling.keys() & map(names.plain, part.frame.columns)]
    others = [part for part in parts if not any(part is one for one in alike)]
    if 2 * len(others) >= len(parts):
        raise InputError(
            f"The tables of {name} are of different kinds. {first.name} has the columns "
            f"{abbreviate(first.frame.columns, 10)}, and {others[0].name} has "
            f"{abbreviate(others[0].frame.columns, 10)}. Name the columns alike, or pick the files of one kind by a "
            "pattern such as runs/2024-*.csv."
        )
    if others:
        note(f"Left out {abbreviate(part.name for part in others)}, whose columns are not those of {first.name}.")
    return [_spelled(part, spelling) for part in alike]


def _spelled(table: Table, spelling: dict[str, str]) -> Table:
    """`table` with `date` for `Date`, if the other files have it so."""
    columns = [spelling.get(names.plain(column), column) for column in table.frame.columns]
    changed = [new for new, old in zip(columns, table.frame.columns, strict=True) if new != old]
    if len(set(columns)) < len(columns) or not all(name[:1].isalpha() for name in changed):  # 0.1 is not 01
        return table
    return table.holding(table.frame.set_axis(columns, axis=1)) if changed else table


def _stacked(parts: Sequence[Table], name: str) -> Table:
    """The rows of all `parts`. A column whose type differs among them becomes text."""
    separators = {part.separator for part in parts}
    frames = [_with_decimal_points(part) if len(separators) > 1 else part.frame for part in parts]
    columns = list(dict.fromkeys(column for frame in frames for column in frame.columns))
    frames = [frame.dropna(axis=1, how="all") for frame in frames]  # an empty column has no type to speak of
    mixed = [name for name in columns if len({_type(frame[name]) for frame in frames if name in frame}) > 1]
    frames = [
        frame.assign(**{name: text_array(as_text(frame[name])) for name in mixed if name in frame}) for frame in frames
    ]
    lines = [part.frame.index % FILE_ROWS if part.unit else 1 + np.arange(len(part.frame)) for part in parts]
    stack = pd.concat(frames, ignore_index=True).reindex(columns=columns)
    stack.index = np.concatenate([number * FILE_ROWS + np.asarray(own) for number, own in enumerate(lines)])
    first = parts[0]
    return Table(
        stack,
        name,
        first.reading,
        unit=next((part.unit for part in parts if part.unit), None),
        separator=first.separator if len(separators) == 1 else None,
        ids=first.ids,
        levels={column: own for part in parts for column, own in part.levels.items()},
        layout=first.layout,
        files=[part.name for part in parts],
    )


def _type(column: pd.Series) -> str:
    kind = column.dtype.kind
    return "number" if kind in "fiu" else f"{kind} {getattr(column.dtype, 'tz', '')}"


def _with_decimal_points(table: Table) -> pd.DataFrame:
    """The frame of a file, with any decimal commas read, as the other files may have none."""
    if table.separator != ";":
        return table.frame
    with only_notes(lambda _: False):
        typed = {name: carried(table, name) for name in table.frame.columns}
    return table.frame.assign(**{name: column for name, column in typed.items() if column.dtype.kind == "f"})


def _keys_alone(table: Table) -> Table:
    """Without the columns of fractions, which are no keys, and take most of the memory."""
    is_key = [kind.kind != "f" for kind in table.frame.dtypes]
    ids = [*table.usual(names.ID), *filter(None, map(table.find, table.asked("id")))]
    return (
        table if with_layout(table).roles else table.holding(table.frame.loc[:, is_key | table.frame.columns.isin(ids)])
    )


# What the names of the files say


def _undated(files: Sequence[str]) -> list[str]:
    """The files' names without their dates and suffixes: team-model for team-model/2025-01-04-team-model.csv."""
    paths = [PurePath(file) for file in files]
    shared = sum(all(path.is_relative_to(folder) for path in paths) for folder in paths[0].parents if folder.parts)
    found = []
    for path in paths:
        folders = [step for step in path.parent.parts[shared:] if "=" not in step and not re.fullmatch(r"\d\d?", step)]
        while path.suffix.lower() in SUFFIXES:
            path = path.with_suffix("")
        steps = (PERIOD_IN_NAME.sub("", step).strip("-_. ") for step in (*folders, path.name))
        found.append("/".join(dict.fromkeys(filter(None, steps))))
    return found


def _names_by_row(table: Table) -> np.ndarray:
    return pd.factorize(np.array(_undated(table.files), object))[0][table.file_numbers]


def _with_file_columns(table: Table) -> Table:
    """The column that `--id file` or `--cutoff file` names: the name of each row's file, or the date in that."""
    if table.find(FILE) is not None:
        return table
    if FILE in table.asked("id"):
        table = table.holding(table.frame.assign(**{FILE: spread(_undated(table.files), table.file_numbers)}))
    if table.asked("cutoff") == [FILE]:
        cutoffs = spread(map(_time_in_name, table.files), table.file_numbers)
        table = table.holding(table.frame.assign(cutoff=cutoffs)).without(["cutoff"])
    return table


def _time_in_name(file: str) -> str:
    if not (found := DAY_IN_NAME.findall(file)):
        raise InputError(
            f"{Option('cutoff', FILE)} takes the origin from each file's name, but {file} has no date such as "
            f"2024-01-31. Rename it, or give {Option('ahead')}."
        )
    year, month, day, hour, minute = found[-1]
    return f"{year}-{month}-{day} {hour}:{minute}" if hour else f"{year}-{month}-{day}"


def _differ_by_name(parts: Sequence[Table], table: Table, subjects: np.ndarray, *, is_log: bool) -> bool:
    """Whether the files that overlap are of different models or series, and not reruns or later exports."""
    stems = set(_undated(table.files))
    if len(stems) < 2 or "" in stems or "duplicates" in table.reading or FILE in table.asked("id"):
        return False
    if not is_log and len({frozenset(part.frame.columns) for part in parts}) > 1:  # each has columns of its own
        return False
    differs = _in_two_files(table, subjects) & ~_in_two_files(table, _contents(table))
    are_numbered = len({re.sub(r"\d+", "", stem) for stem in stems}) == 1  # as run1 and run2 are
    return bool(differs.mean() > 0.5 or (is_log and differs.any() and not are_numbered))


def _named_by_files(table: Table, *, is_log: bool) -> Table:
    stems = _undated(table.files)
    column = spread(stems, table.file_numbers)
    shown = abbreviate(dict.fromkeys(stems))
    if is_log:
        note(
            f"The files of {table.name} give the same forecasts, so their names are taken for models: {shown}. If they "
            f"are series, give {Option('id', FILE)}; if reruns, {Option('duplicates', 'last')}."
        )
        return table.holding(table.frame.assign(**{MODEL: column}))
    note(f"The files of {table.name} give the same times, so their names are taken for series: {shown}.")
    return table.holding(table.frame.assign(**{FILE: column}), ids=[FILE, *_id_columns(table)]).without(["id"])


# What two files share


def _id_columns(table: Table) -> list[str]:
    asked = [found for name in table.asked("id") if (found := table.find(name))]
    return asked or table.ids or list(table.usual(names.ID))[:1]


def _file_labels(table: Table) -> list[str]:
    """The columns of text that have one value in each file, such as a shop or a model."""
    texts = [name for name in table.frame.columns[:50] if keys.is_label(table.frame[name])]
    return [name for name in texts if table.frame[name].groupby(table.file_numbers).nunique().max() == 1]


def _subjects(table: Table, also: Sequence[str] = ()) -> np.ndarray | None:
    """(N,) a number for what each row is about: its series, time and origin. None if that cannot be told."""
    with suppress(InputError), only_notes(lambda _: False):  # the reader will say what is wrong
        origin = logs.cutoff_column(table)
        tasks = [name for name in table.usual(["target", "targetname"]) if keys.is_label(table.frame[name])]
        series = [table.frame[name] for name in (*_id_columns(table), *tasks, *also)]
        timing = keys.time_columns(table, [origin or "", *_id_columns(table)])
        if timing:
            table, time = keys.with_one_time(table, timing)
        elif origin is None or (time := step_column(table) or "") == "":
            return None
        times = [_ticks(table, name) for name in filter(None, (time, origin))]
        if "history" in table.roles and origin is None:  # a run is known by the end of its forecasts
            times.append(pd.Series(times[0]).groupby(table.file_numbers).transform("max").to_numpy())
        elif "ahead" in table.reading:  # a forecast is known by its first target
            first, last = logs.steps_ahead(table.reading["ahead"])
            owners = _numbered([table.file_numbers, *series])
            runs = pd.Series(owners).groupby(owners).cumcount() // (last - first + 1)
            times.append(pd.Series(times[0]).groupby([owners, runs]).transform("min").to_numpy())
        return _numbered([*series, *times])
    return None


def _ticks(table: Table, name: str) -> np.ndarray:
    """(N,) the times of a column, with 0 in its empty cells."""
    is_timed = ~lacks_time(table.frame[name])
    ticks = np.zeros(len(is_timed), np.int64)
    ticks[is_timed] = to_ticks(read_times(table.holding(table.frame.loc[is_timed, [name]]), [name]).columns[0])
    return ticks


def _numbered(columns: Sequence[pd.Series | np.ndarray]) -> np.ndarray:
    """(N,) a number for each distinct row of `columns`."""
    codes = pd.DataFrame({place: pd.factorize(column)[0] for place, column in enumerate(columns)})
    return codes.groupby(list(codes.columns), sort=False).ngroup().to_numpy()


def _contents(table: Table) -> np.ndarray:
    return _numbered([as_text(column).to_pandas() for _, column in table.frame.items()])


def _holders(table: Table, groups: np.ndarray, which: str) -> np.ndarray:
    """(N,) the number of the "first" or "last" file that has a row of each row's group."""
    return pd.Series(table.file_numbers).groupby(groups).transform(which).to_numpy()


def _in_two_files(table: Table, groups: np.ndarray) -> np.ndarray:
    return _holders(table, groups, "first") != _holders(table, groups, "last")


def _both_files(table: Table, groups: np.ndarray) -> str:
    row = _in_two_files(table, groups).argmax()
    return " and ".join(table.files[_holders(table, groups, which)[row]] for which in ("first", "last"))


def _without_repeats(table: Table, subjects: np.ndarray) -> Table:
    """A log with each forecast from one file, if the others repeat it or `--duplicates` says which counts."""
    rule = table.reading.get("duplicates")
    if rule in ("first", "last"):
        kept = table.file_numbers == _holders(table, subjects, rule)
    else:
        kept = table.file_numbers == _holders(table, _contents(table), "first")
    if not kept.all():
        note(f"Left out {counted((~kept).sum(), 'row')} of {table.name}, whose forecasts are in another file too.")
    table = table.holding(table.frame[kept])
    if _in_two_files(table, subjects[kept]).any():
        note(
            f"{_both_files(table, subjects[kept])} differ in forecasts of one origin and time. If one is a rerun, "
            f"remove the other, or give {Option('duplicates', 'last')}."
        )
    return table


def _tell_double_counts(table: Table) -> None:
    """Two sales may look alike, so rows that two exports share are only told."""
    contents = _contents(table)
    if repeats := int((table.file_numbers != _holders(table, contents, "first")).sum()):
        note(
            f"{counted(repeats, 'row')} of {table.name} are the same as a row of another file, first in "
            f"{_both_files(table, contents)}. Each counts. If the exports overlap, remove the repeats."
        )
