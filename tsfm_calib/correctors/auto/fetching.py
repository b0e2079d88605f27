"""Asking for rows a little before they are needed: the schedule jumps about in memory. No result depends on this."""

import numpy as np

from tsfm_calib.correctors.auto.memory import MEMO
from tsfm_calib.correctors.base import Rows
from tsfm_calib.jit import inline_kernel, prefetch

LEAD = 6  # rows
LINE = 64  # bytes that are fetched together
MEMO_END = MEMO.itemsize
FEATURES_START = MEMO_END - MEMO["features"].itemsize


@inline_kernel
def fetch_to_learn(rows: Rows, memos: np.ndarray, coming: np.ndarray, place: int) -> None:
    _fetch(rows, memos, coming[min(place + 2 * LEAD, len(coming) - 1)])
    i = coming[min(place + LEAD, len(coming) - 1)]
    if memos[i].sampled > 0:
        prefetch(rows.quantiles, i, 0)
        prefetch(rows.quantiles, i + 1, -1)
        for offset in range(0, MEMO_END, LINE):
            prefetch(memos, i, offset)


@inline_kernel
def fetch_to_issue(rows: Rows, memos: np.ndarray, coming: np.ndarray, place: int) -> None:
    i = coming[min(place + 3 * LEAD, len(coming) - 1)]
    _fetch(rows, memos, i)
    prefetch(memos, i, 0)
    prefetch(rows.lower, i, 0)
    prefetch(rows.upper, i, 0)
    prefetch(rows.delay, i, 0)
    prefetch(rows.quantiles, i, 0)
    prefetch(rows.quantiles, i + 1, -1)


@inline_kernel
def _fetch(rows: Rows, memos: np.ndarray, i: int) -> None:
    prefetch(rows.series, i, 0)
    prefetch(rows.step, i, 0)
    prefetch(rows.cutoff, i, 0)
    prefetch(rows.ds, i, 0)
    prefetch(rows.point, i, 0)
    prefetch(rows.scale, i, 0)
    prefetch(rows.calibrated, i, 0)
    prefetch(rows.issued, i, 0)
    prefetch(rows.issued, i + 1, -1)
    prefetch(memos, i, FEATURES_START - LINE)
    prefetch(memos, i, FEATURES_START - 1)
