"""What was really published, for when a replay with revised outcomes issues other quantiles.

The corrector learns from what it would have issued had the outcomes been right, and the live record scores what was
published. A `Tape` takes that down during an update, and gives it back when the update is replayed.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.times import to_ticks
from tsfm_calib.runtime.partitions import series_codes

STEPS = ""  # the name of their track

_running: ContextVar["Tape | None"] = ContextVar("tape", default=None)


class Published(NamedTuple):
    """The quantiles of N forecasts."""

    key: np.ndarray  # (N,) from `row_keys`
    due: np.ndarray  # (N,) the origin from which it is issued for good: its own or, with step feedback, its target
    quantiles: np.ndarray  # (N, Q); NaN if the forecast was a backtest's

    @classmethod
    def nothing(cls, levels: int) -> "Published":
        return cls(np.zeros(0, np.uint64), np.zeros(0, np.int64), np.zeros((0, levels)))

    @classmethod
    def joined(cls, parts: Sequence["Published"]) -> "Published":
        """In the order of their keys, as `over` needs them."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return whole.take(np.argsort(whole.key, kind="stable"))

    def take(self, index: np.ndarray) -> "Published":
        return Published(*(column[index] for column in self))

    def over(self, keys: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(M, Q) the quantiles of the rows with these `keys` (M,), and the `others` (M, Q) of rows that it lacks."""
        if len(self.key) == 0:
            return others
        at = np.searchsorted(self.key, keys, side="right") - 1
        return np.where((self.key[at] == keys)[:, None], self.quantiles[at], others)


def row_keys(ids: Sequence[str], series: np.ndarray, cutoff: np.ndarray, ds: np.ndarray) -> np.ndarray:
    """(N,) a hash of each row's id, cutoff and target. Unlike the position of its series, it never changes."""
    keys = pd.util.hash_array(np.array(ids, object), categorize=False)[series]
    for times in (cutoff, ds):
        keys = pd.util.hash_array(keys ^ times.astype(np.uint64))
    return keys


@dataclass
class Tape:
    """What one update has published: the quantiles of its `STEPS`, and what it claimed of each figure, by name."""

    earlier: Mapping[str, Published] = field(default_factory=dict)  # in a replay, the `tracks` of the first time
    tracks: dict[str, Published] = field(default_factory=dict)

    @staticmethod
    def running() -> "Tape":
        """That of this thread's update. Outside of one, it is thrown away."""
        return _running.get() or Tape()

    @contextmanager
    def run(self) -> Iterator[None]:
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)

    def exchange(self, name: str, rows: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        """Take down the `values` (N, K) that are issued for the `rows` of a log. Returns those that the user got."""
        cutoff = to_ticks(rows["cutoff"])
        keys = row_keys(*series_codes(rows["unique_id"]), cutoff, to_ticks(rows["ds"]))
        self.tracks[name] = Published.joined([Published(keys, cutoff, values)])
        return self.earlier[name].over(keys, values) if name in self.earlier else values
