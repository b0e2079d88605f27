"""From the model's quantiles, as they come, to a median, an implied scale and ordered quantiles at any level.

Between data frames and the engine's arrays.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.settings import LogLayout
from tsfm_calib.correctors.base import sort_nearly_sorted
from tsfm_calib.jit import noalloc_kernel
from tsfm_calib.levels import level_name, normal_scores, quantile_columns
from tsfm_calib.messages import InputError, abbreviate

Coding = Callable[[pd.Series], tuple[list[str], np.ndarray]]  # as `series_codes`


class Columns(NamedTuple):
    """A log, or a table of outcomes, as arrays of length N."""

    ids: list[str]
    series: np.ndarray  # index into `ids`
    ds: np.ndarray
    y: np.ndarray
    cutoff: np.ndarray
    model: dict[float, np.ndarray]  # quantiles by level
    features: list[np.ndarray]

    def take(self, at: np.ndarray) -> "Columns":
        """The rows `at`, without the ids."""
        model = {level: values[at] for level, values in self.model.items()}
        features = [values[at] for values in self.features]
        return Columns([], self.series[at], self.ds[at], self.y[at], self.cutoff[at], model, features)


def series_codes(ids: pd.Series) -> tuple[list[str], np.ndarray]:
    """The distinct ids as text, and each row's index among them."""
    codes, distinct = pd.factorize(ids, size_hint=1024) if ids.dtype == object else pd.factorize(ids)
    same, names = pd.factorize(np.array([str(name) for name in distinct.tolist()], object))
    return names.tolist(), codes if len(names) == len(distinct) else same[codes]


def time_numbers(times: pd.Series) -> np.ndarray:
    """Time stamps as microseconds since 1970, UTC; integers as they are."""
    if times.dtype.kind != "M":
        return times.to_numpy(np.int64)
    stamps = pd.DatetimeIndex(times)
    if stamps.unit == "ns":
        return stamps.asi8 // 1000
    return stamps.asi8 if stamps.unit == "us" else stamps.asi8 * {"s": 10**6, "ms": 1000}[stamps.unit]


def time_values(numbers: np.ndarray, layout: LogLayout) -> pd.Index:
    if not layout.dated:
        return pd.Index(numbers)
    stamps = pd.DatetimeIndex(numbers.view("M8[us]"))
    return stamps.tz_localize("UTC").tz_convert(layout.time_zone) if layout.time_zone else stamps


def outcome_columns(actuals: pd.DataFrame | None, coding: Coding = series_codes) -> Columns:
    if actuals is None:
        none = np.zeros(0, np.int64)
        return Columns([], none, none, np.zeros(0), none, {}, [])
    ds = time_numbers(actuals["ds"])
    y = _numbers(actuals["y"]) if "y" in actuals else np.full(len(ds), np.nan)
    return Columns(*coding(actuals["unique_id"]), ds, y, ds, {}, [])


def log_columns(log: pd.DataFrame, features: tuple[str, ...], start: int = 0, coding: Coding = series_codes) -> Columns:
    """`start` is the number of rows before these, if they are a piece of a log."""
    columns = outcome_columns(log, coding)._replace(cutoff=time_numbers(log["cutoff"]))
    early = np.flatnonzero(columns.ds <= columns.cutoff)
    if len(early):
        raise InputError(
            f"In {len(early):,} rows ds is not after cutoff, first in {describe_row(log, early[0], start)}. The "
            "cutoff is the last time that the forecaster had seen: correct it, or remove these rows."
        )
    missing = [name for name in features if name not in log]
    if missing:
        raise InputError(
            f"The log has no column {abbreviate(missing)}, which an option names. It has: {abbreviate(log, 20)}."
        )
    return columns._replace(model=_model_quantiles(log), features=[_feature(log[name]) for name in features])


def describe_row(log: pd.DataFrame, row: int, start: int = 0) -> str:
    name, cutoff, ds = (log[column].iloc[row] for column in ("unique_id", "cutoff", "ds"))
    return f"data row {start + row + 1:,} (series {name}, cutoff {cutoff}, ds {ds})"


def given_twice(second: str, first: int) -> InputError:
    return InputError(
        f"The log has one forecast twice with different values: {second} and data row {first + 1:,}. Keep one; give "
        "each model or target a unique_id of its own."
    )


def with_quantiles(log: pd.DataFrame, levels: tuple[float, ...], quantiles: np.ndarray, extra: dict) -> pd.DataFrame:
    """`log` with `quantiles` (Q, N) where its own were, and the `extra` columns set."""
    old = set(quantile_columns(log.columns).values())
    new = dict(zip(map(level_name, levels), quantiles, strict=True))
    columns: dict = {}
    for name in log.columns:
        columns |= new if name in old else {name: log[name].array.copy()}
    return pd.DataFrame(columns | new | extra, index=log.index, copy=False)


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
        return np.where(column.isna(), np.nan, time_numbers(column))
    codes, distinct = pd.factorize(column)
    return np.array([*(zlib.crc32(str(value).encode()) for value in distinct), np.nan])[codes]


DECILE_SCORE = float(normal_scores([0.9])[0])
CROSSED, CLAMPED, HOLED = range(3)  # kinds of repair


def read_spread(
    model: np.ndarray, given: tuple[float, ...], levels: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Map the model's quantiles (G, N) at `given` to a median (N,), a scale (N,) and quantiles (N, Q) at `levels`.

    Values are linear in the normal score z between the given levels, and continue the line from the centre beyond
    them. The scale is (q(0.9) - q(0.1)) / (2 z(0.9)), equation 2 of Cho and Matteson. A row without a finite value
    gives NaN. The last result counts the rows that needed each kind of repair.
    """
    count = model.shape[1]
    point, scale, quantiles = np.empty(count), np.empty(count), np.empty((count, len(levels)))
    repairs = np.zeros(3, np.int64)
    scratch = np.empty((2, len(given)))
    _read(model, normal_scores(given), normal_scores(levels), point, scale, quantiles, repairs, *scratch)
    return point, scale, quantiles, repairs


@noalloc_kernel
def _read(
    model: np.ndarray,
    given: np.ndarray,
    wanted: np.ndarray,
    point: np.ndarray,
    scale: np.ndarray,
    quantiles: np.ndarray,
    repairs: np.ndarray,
    values: np.ndarray,
    scores: np.ndarray,
) -> None:
    same_levels = len(given) == len(wanted) and not _differ(given, wanted)
    for i in range(len(point)):
        count, crossed = 0, False
        for k in range(len(given)):
            if np.isfinite(model[k, i]):
                values[count], scores[count] = model[k, i], given[k]
                crossed |= count > 0 and values[count] < values[count - 1]
                count += 1
        if crossed:
            sort_nearly_sorted(values[:count])
        first, end = _real_range(values[:count], scores[:count])
        repairs[CROSSED] += crossed
        repairs[CLAMPED] += first > 0
        repairs[HOLED] += 0 < count < len(given)
        known, at = values[first:end], scores[first:end]
        point[i] = _value_at(0.0, known, at)
        scale[i] = (_value_at(DECILE_SCORE, known, at) - _value_at(-DECILE_SCORE, known, at)) / (2 * DECILE_SCORE)
        if scale[i] == 0 and len(known) > 1:
            scale[i] = (known[-1] - known[0]) / (at[-1] - at[0])
        whole = same_levels and len(known) == len(given)
        for k in range(len(wanted)):
            quantiles[i, k] = known[k] if whole else _value_at(wanted[k], known, at)


@noalloc_kernel
def _differ(some: np.ndarray, others: np.ndarray) -> bool:
    found = False
    for k in range(len(some)):
        found |= some[k] != others[k]
    return found


@noalloc_kernel
def _real_range(values: np.ndarray, scores: np.ndarray) -> tuple[int, int]:
    """Leave out levels beyond the deciles that only repeat them on both sides, as a clamping model's do."""
    first, last = 0, len(values) - 1
    while first < last and scores[first] < -DECILE_SCORE - 1e-9 and values[first] == values[first + 1]:
        first += 1
    while first < last and scores[last] > DECILE_SCORE + 1e-9 and values[last] == values[last - 1]:
        last -= 1
    if first == 0 or last == len(values) - 1 or values[first] == values[last]:
        return 0, len(values)
    small_counts = values[first] % 1 == 0 and values[last] % 1 == 0 and values[last] - values[first] < 20
    return (0, len(values)) if small_counts else (first, last + 1)


@noalloc_kernel
def _value_at(score: float, values: np.ndarray, scores: np.ndarray) -> float:
    count = len(values)
    if count < 2:
        return values[0] if count else np.nan
    near = 0
    while near < count - 1 and scores[near] < score:
        near += 1
    if scores[near] == score:
        return values[near]
    other = near - 1
    if not scores[0] < score < scores[-1]:
        other = count - 1 - near
        for k in range(count):
            if k != near and abs(scores[k]) < abs(scores[other]):
                other = k
    return values[near] + (score - scores[near]) * (values[near] - values[other]) / (scores[near] - scores[other])
