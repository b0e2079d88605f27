"""From a log's columns to the engine's arrays, with the model's quantiles repaired and extended, and back."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.covariates import Features, as_floats
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.levels import level_name, normal_scores, quantile_columns
from tsfm_calib.core.messages import InputError
from tsfm_calib.core.tables import CLOSED
from tsfm_calib.core.times import to_ticks
from tsfm_calib.correctors.base import sort_nearly_sorted
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

DECILE_SCORE = float(normal_scores([0.9])[0])
CROSSED, CLAMPED, HOLED = range(3)  # kinds of repair

Line = tuple[int, int]  # the two given levels through which a value is found; one level twice, if it is given itself


class Columns(NamedTuple):
    """N rows of a log, as arrays."""

    row: np.ndarray  # its number in the whole log
    series: np.ndarray
    cutoff: np.ndarray
    ds: np.ndarray
    y: np.ndarray
    model: dict[float, np.ndarray]  # quantiles by level
    features: list[np.ndarray]
    closed: np.ndarray | None

    @classmethod
    def of(cls, numbers: pd.DataFrame) -> "Columns":
        """From some rows of what `as_numbers` made."""
        arrays = {name: column.to_numpy() for name, column in numbers.items()}
        series, cutoff, ds, y = map(arrays.pop, ("series", "cutoff", "ds", "y"))
        closed = arrays.pop(CLOSED, None)
        model = {level: arrays.pop(name) for level, name in quantile_columns(arrays).items()}
        return cls(numbers.index.to_numpy(), series, cutoff, ds, y, model, list(arrays.values()), closed)

    def keys(self, rows: slice | np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Copies of the series, counted from `first`, the cutoffs and the targets of some rows."""
        return self.series[rows] - first, np.array(self.cutoff[rows]), np.array(self.ds[rows])


def as_numbers(log: pd.DataFrame, series: np.ndarray, features: Features, start: int = 0) -> pd.DataFrame:
    """What the engine needs of a log, whose ids have the codes `series`. `start` rows come before it."""
    cutoff = to_ticks(log["cutoff"])
    ds = to_ticks(log["ds"])
    if len(early := np.flatnonzero(ds <= cutoff)):
        first = describe_row(start + early[0], *(log[name].iloc[early[0]] for name in ("unique_id", "cutoff", "ds")))
        raise InputError(
            f"In {counted(len(early), 'row')} ds is not after cutoff, first in {first}. The cutoff is the last time "
            "that the forecaster had seen: correct it, or remove these rows."
        )
    numbers = {"series": series, "cutoff": cutoff, "ds": ds, "y": outcomes_of(log)}
    numbers |= {level_name(level): values for level, values in model_quantiles(log).items()}
    numbers |= {f"feature {k}": values for k, values in enumerate(features.of(log, start))}
    if CLOSED in log:
        numbers[CLOSED] = log[CLOSED].eq(True).to_numpy()
    return pd.DataFrame(numbers, copy=False)


def outcomes_of(table: pd.DataFrame) -> np.ndarray:
    return as_floats(table["y"]) if "y" in table else np.full(len(table), np.nan)


def describe_row(row: int, name: object, cutoff: object, ds: object) -> str:
    return f"data row {row + 1:,} (series {name}, cutoff {cutoff}, ds {ds})"


def with_results(log: pd.DataFrame, results: dict[str, np.ndarray], feedback: str) -> pd.DataFrame:
    """`log` with the quantiles among `results` where its own were, and the other results set."""
    old = set(quantile_columns(log.columns).values())
    new = {name: results[name] for name in quantile_columns(results).values()}
    renamed = displaced(log, results.keys() - {*new, "y", "calibrated"})
    columns: dict = {}
    for name in log.columns:
        columns |= new if name in old else {renamed.get(name, name): log[name].array.copy()}
    for name, values in results.items():
        columns[name] = values
        if name == "calibrated" and feedback == "step":
            columns["feedback"] = pd.Categorical.from_codes(np.zeros(len(log), np.int8), ["step"])
    return pd.DataFrame(columns, index=log.index, copy=False)


def displaced(log: pd.DataFrame, explained: Collection[str]) -> dict[str, str]:
    """New names for the log's columns whose names `explain` needs. An earlier run's explanation is replaced."""
    earlier = "calibrated" in log and set(explained) <= set(log.columns)
    return {name: f"{name}_input" for name in log.columns if name in explained and not earlier}


def model_quantiles(log: pd.DataFrame) -> dict[float, np.ndarray]:
    """The model's quantiles. A point forecast stands in for a missing median, within its neighbours."""
    model = {level: as_floats(log[name]) for level, name in quantile_columns(log.columns).items()}
    if 0.5 in model or "point" not in log or len(model) == 1:
        return model
    median = as_floats(log["point"])
    for level, values in model.items():
        median = np.where(values > median if level < 0.5 else values < median, values, median)
    return dict(sorted((model | {0.5: median}).items()))


def read_spread(
    model: np.ndarray, given: tuple[float, ...], levels: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Map the model's quantiles (G, N) at `given` to a median (N,), a scale (N,) and quantiles (N, Q) at `levels`.

    Values are linear in the normal score z between the given levels, and continue the line from the centre beyond
    them. The scale is (q(0.9) - q(0.1)) / (2 z(0.9)), equation 2 of Cho and Matteson. A row without a finite value
    gives NaN. The last result counts the rows that needed each kind of repair.
    """
    count = model.shape[1]
    point = np.empty(count)
    scale = np.empty(count)
    quantiles = np.empty((count, len(levels)))
    repairs = np.zeros(3, np.int64)
    scratch = np.empty((2, len(given)))
    _read(point, scale, quantiles, model, normal_scores(given), normal_scores(levels), repairs, *scratch)
    return point, scale, quantiles, repairs


@tiered_kernel
@noalloc_kernel
def _read(
    point: np.ndarray,
    scale: np.ndarray,
    quantiles: np.ndarray,
    model: np.ndarray,
    given: np.ndarray,
    wanted: np.ndarray,
    repairs: np.ndarray,
    values: np.ndarray,
    scores: np.ndarray,
) -> None:
    same_levels = len(given) == len(wanted) and not _differ(given, wanted)
    usual = _anchors(given)
    for i in range(len(point)):
        count = 0
        crossed = False
        for k in range(len(given)):
            if math.isfinite(model[k, i]):
                values[count] = model[k, i]
                scores[count] = given[k]
                crossed |= count > 0 and values[count] < values[count - 1]
                count += 1
        if crossed:
            sort_nearly_sorted(values[:count])
        first, end = _real_range(values[:count], scores[:count])
        repairs[CROSSED] += crossed
        repairs[CLAMPED] += first > 0
        repairs[HOLED] += 0 < count < len(given)
        known = values[first:end]
        at = scores[first:end]
        whole = len(known) == len(given)
        middle, low, high = usual if whole else _anchors(at)
        point[i] = _value_on(middle, 0.0, known, at)
        width = _value_on(high, DECILE_SCORE, known, at) - _value_on(low, -DECILE_SCORE, known, at)
        scale[i] = width / (2 * DECILE_SCORE)
        if scale[i] == 0 and len(known) > 1:
            scale[i] = (known[-1] - known[0]) / (at[-1] - at[0])
        for k in range(len(wanted)):
            quantiles[i, k] = (
                known[k] if whole and same_levels else _value_on(_line(wanted[k], at), wanted[k], known, at)
            )


@noalloc_kernel
def _differ(some: np.ndarray, others: np.ndarray) -> bool:
    found = False
    for k in range(len(some)):
        found |= some[k] != others[k]
    return found


@noalloc_kernel
def _real_range(values: np.ndarray, scores: np.ndarray) -> tuple[int, int]:
    """Leave out levels beyond the deciles that only repeat them on both sides, as a clamping model's do."""
    first = 0
    last = len(values) - 1
    while first < last and scores[first] < -DECILE_SCORE - 1e-9 and values[first] == values[first + 1]:
        first += 1
    while first < last and scores[last] > DECILE_SCORE + 1e-9 and values[last] == values[last - 1]:
        last -= 1
    if first == 0 or last == len(values) - 1 or values[first] == values[last]:
        return 0, len(values)
    small_counts = values[first] % 1 == 0 and values[last] % 1 == 0 and values[last] - values[first] < 20
    return (0, len(values)) if small_counts else (first, last + 1)


@noalloc_kernel
def _anchors(scores: np.ndarray) -> tuple[Line, Line, Line]:
    """The lines that give the median, and the lower and upper decile."""
    return _line(0.0, scores), _line(-DECILE_SCORE, scores), _line(DECILE_SCORE, scores)


@noalloc_kernel
def _line(score: float, scores: np.ndarray) -> Line:
    count = len(scores)
    near = 0
    while near < count - 1 and scores[near] < score:
        near += 1
    if count < 2 or scores[near] == score:
        return near, near
    other = near - 1
    if not scores[0] < score < scores[-1]:
        other = count - 1 - near
        for k in range(count):
            if k != near and abs(scores[k]) < abs(scores[other]):
                other = k
    return near, other


@noalloc_kernel
def _value_on(line: Line, score: float, values: np.ndarray, scores: np.ndarray) -> float:
    near, other = line
    if near == other:
        return values[near] if len(values) else np.nan
    return values[near] + (score - scores[near]) * (values[near] - values[other]) / (scores[near] - scores[other])
