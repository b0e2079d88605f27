"""Which origins go to a model together: in one batch, in one joint call, or in one pass over a series.

A group is an array of places among the origins.
"""

import math
from collections.abc import Sequence

import numpy as np

from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.models.base import Window

JOINT_ROWS = 100  # series and covariates in one joint call, as the authors of Chronos-2 advise
COMPARED = 256  # the latest periods by which series are found alike
OPENING = 1 / 8  # of a batch
START_STEPS = 4  # in one context, of a window's start where passes are shared


def window_starts(positions: np.ndarray, context: int | None, *, in_steps: bool) -> np.ndarray:
    """Where the window of each origin starts. Origins can share a pass only if the start moves `in_steps`."""
    if context is None:
        return np.zeros_like(positions)
    step = max(context // START_STEPS, 1) if in_steps else 1
    return -(-np.maximum(positions + 1 - context, 0) // step) * step


def shared_passes(origins: np.ndarray, starts: np.ndarray, stride: int) -> list[np.ndarray]:
    """The origins of a series whose windows have one start, and end multiples of `stride` apart."""
    return _alike(np.column_stack([origins[:, 0], starts, origins[:, 1] % stride]))


def of_one_cutoff(panel: SeriesPanel, origins: np.ndarray, horizon: int) -> list[np.ndarray]:
    """The origins that have the same cutoff and the same last target time, and so one calendar."""
    return _alike(np.column_stack([panel.cutoffs(origins), panel.cutoffs(origins + np.array([0, horizon]))]))


def similar_groups(windows: Sequence[Window], rows: int) -> list[np.ndarray]:
    """Groups of about `JOINT_ROWS`, for windows of so many `rows` each. Neither their order nor their names count.

    The windows are halved again and again along the first principal component of their standardized values.
    """
    order = np.array(sorted(range(len(windows)), key=lambda at: _contents(windows[at])))
    count = math.ceil(len(windows) / math.ceil(JOINT_ROWS / rows))
    if count == 1:
        return [order]
    length = min(max(len(window.history) for window in windows), COMPARED)
    return _halved(order, np.array([_standardized(window.history, length) for window in windows]), count)


def packed(groups: Sequence[np.ndarray], sizes: Sequence[float], owners: np.ndarray, room: float) -> list[np.ndarray]:
    """Neighbouring groups joined while their `sizes` fit in the `room`. Those of one owner part only if they must.

    The first batch is small, so that the length of a run is soon known.
    """
    needs = np.bincount(owners, sizes)
    batches: list[list[np.ndarray]] = []
    taken = math.inf
    for at, (group, size) in enumerate(zip(groups, sizes, strict=True)):
        opens = at == 0 or owners[at] != owners[at - 1]
        if taken + (needs[owners[at]] if opens else size) > (room * OPENING if len(batches) == 1 else room):
            batches.append([])
            taken = 0
        batches[-1].append(group)
        taken += size
    return [np.sort(np.concatenate(batch)) for batch in batches]


def _alike(keys: np.ndarray) -> list[np.ndarray]:
    """The places of each distinct row of `keys` (N, K), in the order of those rows."""
    order = np.lexsort(keys.T[::-1])
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)


def _contents(window: Window) -> tuple[bytes, bytes]:
    return window.history.tobytes(), b"" if window.covariates is None else window.covariates.tobytes()


def _standardized(history: np.ndarray, length: int) -> np.ndarray:
    """(length,) the latest values with mean 0 and variance 1, and 0 where there are none."""
    recent = history[-length:]
    known = np.flatnonzero(np.isfinite(recent))
    shape = np.zeros(length)
    if len(known) and np.ptp(recent[known]):
        shape[length - len(recent) + known] = (recent[known] - recent[known].mean()) / recent[known].std()
    return shape


def _halved(members: np.ndarray, shapes: np.ndarray, count: int) -> list[np.ndarray]:
    if count == 1:
        return [members]
    centred = shapes[members] - shapes[members].mean(axis=0)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    ranked = members[np.argsort(centred @ direction, kind="stable")]
    half = count // 2
    cut = len(members) * half // count
    return _halved(ranked[:cut], shapes, half) + _halved(ranked[cut:], shapes, count - half)
