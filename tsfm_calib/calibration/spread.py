"""From the model's quantiles, as they come, to a median, an implied scale and ordered quantiles at any level."""

import numpy as np

from tsfm_calib.correctors.base import sort_nearly_sorted
from tsfm_calib.jit import noalloc_kernel
from tsfm_calib.levels import normal_scores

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
