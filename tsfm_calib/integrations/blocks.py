"""What the readers of other libraries' objects share: each cuts its object into blocks of rows, which make a table."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.io.detect.keys import ONLY_SERIES
from tsfm_calib.io.table import Table


class RowBlock(NamedTuple):
    """Successive rows of a log: as a rule, one forecast of one series."""

    series: Any  # a name, or one for each row
    times: pd.Index
    columns: dict[str, np.ndarray]
    cutoff: Any = None  # none for a series, or where a keyword gives it


def joined(blocks: Sequence[RowBlock]) -> pd.DataFrame:
    """The blocks one below the other. A column that one lacks is empty there."""
    ids = [np.broadcast_to(np.asarray(block.series, object), len(block.times)) for block in blocks]
    frame: dict[str, Any] = {"unique_id": np.concatenate(ids)}
    if blocks[0].cutoff is not None:
        frame["cutoff"] = pd.Index([block.cutoff for block in blocks]).repeat([len(block.times) for block in blocks])
    frame["ds"] = blocks[0].times.append([block.times for block in blocks[1:]])
    for name in dict.fromkeys(name for block in blocks for name in block.columns):
        frame[name] = np.concatenate([block.columns.get(name, np.full(len(block.times), np.nan)) for block in blocks])
    return pd.DataFrame(frame)


def forecast_table(blocks: Sequence[RowBlock], reading: Reading, *, layout: str) -> Table:
    return Table(joined(blocks), "the forecasts", reading, layout=layout)


# One object, or a list of them


def is_list_of(source: Any, test: Callable[[Any], bool]) -> bool:
    """Whether `source` is a list or tuple, not empty, whose members all pass the `test`."""
    return isinstance(source, list | tuple) and len(source) > 0 and all(map(test, source))


def members(source: Any) -> list:
    return list(source) if isinstance(source, list | tuple) else [source]


def packed_like(source: Any, parts: Iterable[Any]) -> Any:
    """`parts` in the list or tuple that `source` is, or else alone."""
    return type(source)(parts) if isinstance(source, list | tuple) else next(iter(parts))


# The names of series


def variable_id(series: str, variable: object, *, is_alone: bool) -> str:
    """The id of one variable of a series, as a wide table of outcomes would have it."""
    if is_alone:
        return series
    return str(variable) if series == ONLY_SERIES else f"{series}/{variable}"


def series_numbers(starts: Sequence[Any]) -> list[int]:
    """The series of each forecast in a list that names none. Equally long runs of rising starts are one series each."""
    numbers = np.cumsum([0, *(later <= earlier for earlier, later in pairwise(starts))])
    runs = np.bincount(numbers)
    if runs.min() < runs.max() or runs[0] == 1:
        return list(range(len(starts)))
    whose = "one series" if len(runs) == 1 else f"each of {len(runs):,} series"
    note(f"The forecasts name no series. By their times, they are {runs[0]:,} origins of {whose}.")
    return numbers.tolist()


def numbered_ids(numbers: Sequence[int]) -> list[str]:
    """Ids from rising numbers that start at 0."""
    return [str(number) if numbers[-1] > 0 else ONLY_SERIES for number in numbers]


# The origins of forecasts


def states_origin(reading: Reading) -> bool:
    return "cutoff" in reading or "ahead" in reading


def check_lone_forecast(log: Any, actuals: Any, reading: Reading) -> None:
    """Beside actuals, one object may as well hold the last points of many forecasts. Only the user can tell."""
    if actuals is not None and not isinstance(log, list | tuple) and not states_origin(reading):
        raise InputError(
            f"A lone {type(log).__name__} does not say when it was forecast. If it is one forecast, give the last "
            f"time that the model saw as {Option('cutoff')}. If each time has an origin of its own, give the steps as "
            f"{Option('ahead')}."
        )


def cutoff_before(times: pd.Index, reading: Reading) -> Any:
    """The time before the first of `times`, or None if a keyword gives the origin."""
    if states_origin(reading):
        return None
    if times.dtype.kind in "iu":
        return times[0] - getattr(times, "step", 1)
    if getattr(times, "freq", None) is None:
        raise InputError(
            "The times of the forecasts have no frequency. "
            f"Give their origin as {Option('cutoff')} or {Option('ahead')}."
        )
    return times[:1].shift(-1)[0]
