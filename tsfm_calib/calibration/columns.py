"""Between data frames and the engine's arrays."""

import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.spread import read_spread  # noqa: F401
from tsfm_calib.levels import level_name, quantile_columns
from tsfm_calib.messages import InputError, abbreviate
from tsfm_calib.times import to_ticks


class Columns(NamedTuple):
    """N rows of a log, as arrays."""

    row: np.ndarray  # its number in the whole log
    series: np.ndarray
    cutoff: np.ndarray
    ds: np.ndarray
    y: np.ndarray
    model: dict[float, np.ndarray]  # quantiles by level
    features: list[np.ndarray]

    @classmethod
    def of(cls, numbers: pd.DataFrame) -> "Columns":
        """From some rows of what `as_numbers` made."""
        arrays = {name: column.to_numpy() for name, column in numbers.items()}
        series, cutoff, ds, y = map(arrays.pop, ("series", "cutoff", "ds", "y"))
        model = {level: arrays.pop(name) for level, name in quantile_columns(arrays).items()}
        return cls(numbers.index.to_numpy(), series, cutoff, ds, y, model, list(arrays.values()))


def as_numbers(log: pd.DataFrame, series: np.ndarray, features: tuple[str, ...], start: int = 0) -> pd.DataFrame:
    """What the engine needs of a log, whose ids have the codes `series`. `start` rows come before it."""
    cutoff, ds = to_ticks(log["cutoff"]), to_ticks(log["ds"])
    if len(early := np.flatnonzero(ds <= cutoff)):
        first = describe_row(start + early[0], *(log[name].iloc[early[0]] for name in ("unique_id", "cutoff", "ds")))
        raise InputError(
            f"In {len(early):,} rows ds is not after cutoff, first in {first}. The cutoff is the last time that the "
            "forecaster had seen: correct it, or remove these rows."
        )
    if missing := [name for name in features if name not in log]:
        raise InputError(
            f"The log has no column {abbreviate(missing)}, which an option names. It has: {abbreviate(log, 20)}."
        )
    numbers = {"series": series, "cutoff": cutoff, "ds": ds, "y": outcomes_of(log)}
    numbers |= {level_name(level): values for level, values in _model_quantiles(log).items()}
    numbers |= {f"feature {k}": _feature(log[name]) for k, name in enumerate(features)}
    return pd.DataFrame(numbers, copy=False)


def outcomes_of(table: pd.DataFrame) -> np.ndarray:
    return _numbers(table["y"]) if "y" in table else np.full(len(table), np.nan)


def describe_row(row: int, name: object, cutoff: object, ds: object) -> str:
    return f"data row {row + 1:,} (series {name}, cutoff {cutoff}, ds {ds})"


def with_results(log: pd.DataFrame, results: dict[str, np.ndarray], feedback: str) -> pd.DataFrame:
    """`log` with the quantiles among `results` where its own were, and the other results set."""
    old = set(quantile_columns(log.columns).values())
    new = {name: results[name] for name in quantile_columns(results).values()}
    columns: dict = {}
    for name in log.columns:
        columns |= new if name in old else {name: log[name].array.copy()}
    for name, values in results.items():
        columns[name] = values
        if name == "calibrated" and feedback == "step":
            columns["feedback"] = pd.Categorical.from_codes(np.zeros(len(log), np.int8), ["step"])
    return pd.DataFrame(columns, index=log.index, copy=False)


def _model_quantiles(log: pd.DataFrame) -> dict[float, np.ndarray]:
    """The model's quantiles. A point forecast stands in for a missing median, within its neighbours."""
    model = {level: _numbers(log[name]) for level, name in quantile_columns(log.columns).items()}
    if 0.5 in model or "point" not in log or len(model) == 1:
        return model
    median = _numbers(log["point"])
    for level, values in model.items():
        median = np.where(values > median if level < 0.5 else values < median, values, median)
    return dict(sorted((model | {0.5: median}).items()))


def _numbers(column: pd.Series) -> np.ndarray:
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind == "f"
    return column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)


def _feature(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "fiub":
        return _numbers(column)
    if column.dtype.kind == "M":
        return np.where(column.isna(), np.nan, to_ticks(column))
    codes, distinct = pd.factorize(column)
    return np.array([*(zlib.crc32(str(value).encode()) for value in distinct), np.nan])[codes]
