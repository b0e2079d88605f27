"""Data frames and arrays, in and out."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.messages import InputError, abbreviate
from tsfm_calib.io.detect import names
from tsfm_calib.io.table import Table, from_arrow


def read_frame(source: Any, reading: Reading, name: str = "the frame") -> Table:
    """A table that shares its columns with `source`, which stays as it is."""
    frame = _as_pandas(source).copy(deep=False)
    stacked = isinstance(frame.columns, pd.MultiIndex)
    levels = {flat_name(label): tuple(map(str, label)) for label in frame.columns} if stacked else {}
    frame.columns = pd.Index(map(_column_name, frame.columns), dtype=object)
    check_names(list(frame.columns), name)
    table = Table(frame, name, reading, levels=levels, layout="sktime" if stacked else None, keeps_index=True)
    return _with_index(table) if stacked or _index_holds_keys(table) else table


def _as_pandas(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pa.Table):
        return from_arrow(source)
    if isinstance(source, pd.Series):
        return source.to_frame("y" if source.name is None else source.name)
    if isinstance(source, Mapping | list | tuple | np.ndarray):
        try:
            frame = pd.DataFrame(source)
            return frame.rename(columns={0: "y"}) if frame.shape[1] == 1 else frame
        except (TypeError, ValueError) as error:
            raise InputError(f"This {type(source).__name__} is not a table ({error}). Give a data frame.") from None
    import narwhals as nw

    found = nw.from_native(source, pass_through=True, allow_series=True)
    if isinstance(found, nw.Series):
        found = found.alias(found.name or "y").to_frame()
    if not isinstance(found, nw.DataFrame | nw.LazyFrame):
        raise InputError(f"A {type(source).__name__} is not a table. Give a pandas or polars frame, or a path.")
    return from_arrow((found.collect() if isinstance(found, nw.LazyFrame) else found).to_arrow())


def flat_name(parts: Sequence[object]) -> str:
    """One name for sktime's (variable, alpha) or (variable, coverage, side)."""
    texts = [str(part) for part in parts if part != ""]
    if len(texts) == 3 and texts[2] in ("lower", "upper"):
        return f"{texts[0]}_{texts[2]}_{texts[1]}"
    return "_q".join(texts) if len(texts) == 2 and texts[1].startswith("0.") else "_".join(texts)


def _column_name(label: object) -> str:
    return flat_name(label) if isinstance(label, tuple) else str(label)


def check_names(columns: list[str], name: str) -> None:
    if twice := [column for column, count in Counter(columns).items() if count > 1]:
        raise InputError(f"More than one column of {name} is called {abbreviate(twice)}. Rename or remove the others.")


def _index_holds_keys(table: Table) -> bool:
    index = table.frame.index
    fresh = [names.plain(level) for level in index.names if level is not None and str(level) not in table.frame]
    asked = {names.plain(name) for keyword in ("id", "time", "cutoff") for name in table.asked(keyword)}
    if asked.intersection(fresh) or "cutoff" in fresh:
        return True
    if not any(table.usual(["ds", "time", *names.DATE])) and (index.nlevels > 1 or index.dtype.kind in "MO"):
        return True
    return any(set(role) & set(fresh) and not any(table.usual(role)) for role in (names.ID, names.TIME))


def _with_index(table: Table) -> Table:
    """The index as columns. Its last level is the time, and the others name the series."""
    index = table.frame.index
    unnamed = [f"level {at}" for at in range(index.nlevels - 1)] + ["time" if index.dtype.kind in "iuMO" else "index"]
    levels = [default if level is None else str(level) for level, default in zip(index.names, unnamed, strict=True)]
    fresh = {level: index.get_level_values(at).array for at, level in enumerate(levels) if level not in table.frame}
    frame = pd.DataFrame(fresh | {column: values.array for column, values in table.frame.items()}, copy=False)
    ids = [level for level in levels[:-1] if names.plain(level) not in (*names.CUTOFF, *names.TIME)]
    return table.holding(frame, ids=ids, keeps_index=False)


def like_input(frame: pd.DataFrame, source: Any) -> Any:
    """A result as a polars frame if `source` was one, and otherwise as a pandas frame."""
    if not type(source).__module__.startswith("polars"):
        return frame
    import polars as pl

    result = pl.from_pandas(frame)
    schema = {} if isinstance(source, pl.Series) else source.collect_schema()
    dates = {name for name, kind in schema.items() if kind == pl.Date}
    dates |= {"cutoff"} if "ds" in dates and "cutoff" not in schema else set()
    return result.cast({name: pl.Date for name in dates if result.schema.get(name) == pl.Datetime})


def with_columns(source: Any, columns: dict[str, np.ndarray]) -> Any:
    """A copy of the frame `source`, of its own type, with these numbers in place of its columns or after them."""
    if isinstance(source, pd.DataFrame):
        result = source.copy()
        labels = {_column_name(label): label for label in source.columns}
        for name, values in columns.items():
            label = labels.get(name, _label(name) if source.columns.nlevels > 1 else name)
            result[label] = values
            if name in labels and source[label].dtype.kind == "f":
                result[label] = result[label].astype(source[label].dtype)
        return result
    if isinstance(source, Mapping):
        return {**source, **columns}
    if isinstance(source, pd.Series | list | tuple | np.ndarray):
        return with_columns(_as_pandas(source), columns)
    import narwhals as nw

    found = nw.from_native(source)
    frame = found.collect() if isinstance(found, nw.LazyFrame) else found
    arrays = pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})
    new = nw.from_arrow(arrays, backend=nw.get_native_namespace(frame))
    kinds = {name: nw.Float32 if frame.schema.get(name) == nw.Float32 else nw.Float64 for name in columns}
    frame = frame.with_columns(new[name].cast(kind) for name, kind in kinds.items())
    return (frame.lazy() if isinstance(found, nw.LazyFrame) else frame).to_native()


def _label(name: str) -> tuple:
    """The inverse of `flat_name`."""
    if found := re.fullmatch(r"(.+)_(lower|upper)_([\d.]+)", name):
        return found[1], float(found[3]), found[2]
    variable, _, level = name.rpartition("_q")
    return variable, float(level)
