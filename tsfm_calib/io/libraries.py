"""What the readers ask of another forecasting library. `tsfm_calib.integrations` has a file that answers for each."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.levels import quantile_columns
from tsfm_calib.core.registry import integrations
from tsfm_calib.io.table import Table

Speller = Callable[[float], str]  # from a quantile level to the name of its column
Variables = dict[str, dict[str, str]]  # for each variable, its columns by their part, such as q0.1 or lower


class CorrectedColumns:
    """The corrected columns of a table that was read from an object, handed out in the order of its rows."""

    def __init__(
        self, columns: dict[str, np.ndarray], *, added: list[str], move: Callable[[np.ndarray, dict], np.ndarray]
    ) -> None:
        self.columns = columns
        self.added = added  # the columns of levels that were asked for, and that the table lacked
        self._move = move
        self._next_row = 0

    def take(self, rows: int) -> dict[str, np.ndarray]:
        """The next so many rows."""
        first = self._next_row
        self._next_row += rows
        return {name: values[first : self._next_row] for name, values in self.columns.items()}

    def samples(self, samples: np.ndarray) -> np.ndarray:
        """The `samples` (rows, paths) of the next rows, moved to their corrected quantiles."""
        block = self.take(len(samples))
        return self._move(samples, {level: block[name] for level, name in quantile_columns(block).items()})


class Library:
    """Another library. A subclass overrides what that library has, and knows its objects without importing it."""

    name: str

    # Its models

    package = ""  # a class from here is built with the user's options
    wrappers: tuple[Any, ...] = ()  # classes that make forecasters of its models. The first that `wraps` one takes it

    # Its objects

    restores = False  # its objects can hold corrected quantiles
    wraps_frame = False  # its object holds a frame, whose way of naming columns is kept

    def holds_forecasts(self, source: Any) -> bool:
        return False

    def holds_series(self, source: Any) -> bool:
        return False

    def read_forecasts(self, source: Any, reading: Reading) -> Table:
        raise NotImplementedError

    def read_series(self, source: Any, reading: Reading) -> Table:
        """Any of its objects, where series are needed. Forecasts may have their outcomes beside them."""
        return self.read_forecasts(source, reading)

    def read_pair(self, log: Any, actuals: Any, reading: Reading) -> tuple[Table, Any]:
        """Its forecasts, and `actuals` of any kind: as a table too, if only the two together name the series."""
        return self.read_forecasts(log, reading), actuals

    def restore(self, source: Any, corrected: CorrectedColumns) -> Any:
        """A copy of `source` that holds the corrected quantiles."""
        raise NotImplementedError

    def like_series(
        self, log: pd.DataFrame, series: Any, reading: Reading, *, covariates: Sequence[str], by_origin: bool
    ) -> Any:
        """Our forecasts of `series` in their own type, where one type holds both series and forecasts."""
        raise NotImplementedError

    # Its tables, in a frame or a file

    continues_index = False  # it times the forecasts of a series without dates by the series' index
    names_models = False  # its columns of forecasts begin with the model's name
    fitted_marks: tuple[str, ...] = ()  # a table with one of these columns may begin with fitted values

    def wrote(self, table: Table, forecasts: Sequence[str]) -> bool:
        """Whether `table`, whose columns of `forecasts` are these, looks like one of its own."""
        return False

    def reshaped(self, table: Table) -> Table:
        """Any `table` as it is; or if it is one of its own, closer to one forecast in each row."""
        return table

    def variables(self, table: Table) -> Variables:
        """The variables whose forecasts stand side by side in `table`, if they are named in its way."""
        return {}

    def speller(self, model: str, forecasts: Sequence[str]) -> Speller | None:
        """How to name a further level of `model`, if its columns of `forecasts` are named in this library's way."""
        return None

    def check_restorable(self, found: Table, reshaped: Table) -> None:
        """Refuse a table of its own that has no place for corrected quantiles."""


def known_libraries() -> Sequence[Library]:
    return integrations()


def library_of(source: Any) -> Library | None:
    """The library whose forecasts `source` may hold."""
    return next((library for library in known_libraries() if library.holds_forecasts(source)), None)


def owner_of(source: Any) -> Library | None:
    """The library whose series or forecasts `source` holds."""
    return next((library for library in known_libraries() if library.holds_series(source)), None) or library_of(source)


def writer_of(table: Table, forecasts: Sequence[str]) -> Library | None:
    """The library that seems to have written `table`, whose columns of `forecasts` are these."""
    return next((library for library in known_libraries() if library.wrote(table, forecasts)), None)


def holds_either(source: Any) -> bool:
    """Whether `source` may be series as well as forecasts, as a TimeSeries of darts may."""
    library = library_of(source)
    return library is not None and library.holds_series(source)


def is_native(source: Any) -> bool:
    """Whether `source` is one result or data set of another library, even if it is a list or a tuple."""
    is_pair = isinstance(source, tuple) and len(source) == 2 and all(map(_is_iterator, source))
    return is_pair or owner_of(source) is not None


def as_tables(log: Any, actuals: Any, reading: Reading) -> tuple[Any, Any]:
    """A log and its actuals, with those that are another library's forecasts read as tables."""
    log = listed(log)
    actuals = listed(actuals)
    library = library_of(log)
    return (log, actuals) if library is None else library.read_pair(log, actuals, reading)


def listed(source: Any) -> Any:
    """`source` with its iterators as lists, since they can be read only once."""
    if isinstance(source, tuple) and any(map(_is_iterator, source)):
        return tuple(map(listed, source))
    return list(source) if _is_iterator(source) else source


def _is_iterator(thing: Any) -> bool:
    return isinstance(thing, Iterator) and not hasattr(thing, "read")
