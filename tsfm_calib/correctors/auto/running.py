"""Running statistics by key, for many events at once, that never look ahead.

Time is counted in moments. A query sees the events of earlier moments, and no others. The statistics live in named
arrays of a corrector's state, in which a row of zeros stands for a key that has had no event.
"""

from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.base import grown
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

State = dict[str, np.ndarray]


class Events(NamedTuple):
    """Things that happen, or are asked about, in order of time."""

    moment: np.ndarray  # (E,) never falling
    key: np.ndarray  # (E,) flat index into an array of `shape`
    shape: tuple[int, ...]

    def within(self, part: np.ndarray, parts: int) -> "Events":
        """The same events, with each key divided into `parts`."""
        return Events(self.moment, self.key * parts + part, (*self.shape, parts))

    def just_after(self) -> "Events":
        """As queries, these see their own moment too."""
        return self._replace(moment=self.moment + 1)


NO_QUERIES = Events(np.zeros(0, np.int64), np.zeros(0, np.int64), ())


class Running(NamedTuple):
    """A running statistic. It has a leading axis if the values had one."""

    before: np.ndarray  # (..., E) just before each event
    at: np.ndarray  # (..., M) at each query


class Stream(NamedTuple):
    """Statistics of values that come with `events`, as they stand at `queries`. Values are (E,) or (C, E).

    Each is stored in `state` as `prefix` and its own name. An event whose first value is NaN is passed over.
    """

    state: State
    prefix: str
    events: Events
    queries: Events = NO_QUERIES

    def mean(self, name: str, values: np.ndarray, rate: float, *, zeros: float = 0) -> Running:
        """The moving mean m += max(rate, 1 / (count + zeros)) (value - m), as if so many `zeros` had come first.

        With none, it is NaN before the first value.
        """
        return self._scan(name, values, _MEAN, rate, zeros)

    def last(self, name: str, values: np.ndarray) -> Running:
        """The latest value, or NaN."""
        return self._scan(name, values, _LAST)

    def lowest(self, name: str, values: np.ndarray) -> Running:
        """The lowest value so far, or NaN."""
        return self._scan(name, values, _LOWEST)

    def highest(self, name: str, values: np.ndarray) -> Running:
        """The highest value so far, or NaN."""
        return self._scan(name, values, _HIGHEST)

    def sum(
        self,
        name: str,
        values: np.ndarray,
        *,
        kept: np.ndarray | float = 1.0,
        least: float = -np.inf,
        most: float = np.inf,
    ) -> Running:
        """The sum s = clip(kept s + value, least, most), from 0. It takes no NaN."""
        table, sums, result = self._arrays(name, values, counts=False)
        factors = np.full(len(self.events.key), kept, float)
        _accumulate(*self.events[:2], table, *self.queries[:2], sums, factors, float(least), float(most), *result)
        return _shaped_like(values, result)

    def tally(self, name: str) -> Running:
        """The number of events."""
        return self.sum(name, np.ones(len(self.events.key)))

    def _scan(self, name: str, values: np.ndarray, rule: int, rate: float = 0, zeros: float = 0) -> Running:
        table, stored, result = self._arrays(name, values, counts=True)
        _scan(*self.events[:2], table, *self.queries[:2], stored, rule, float(rate), float(zeros), *result)
        return _shaped_like(values, result)

    def _arrays(self, name: str, values: np.ndarray, counts: bool) -> tuple[np.ndarray, np.ndarray, Running]:
        """The values (C, E); the statistics (keys, C), then a column of `counts`; and room for the result."""
        table = np.ascontiguousarray(np.atleast_2d(values), float)
        width = len(table) + counts
        stored = grown(self.state, self.prefix + name, *self.events.shape, width).reshape(-1, width)
        return table, stored, Running(np.empty(table.shape), np.empty((len(table), len(self.queries.key))))


def _shaped_like(values: np.ndarray, result: Running) -> Running:
    return result if values.ndim > 1 else Running(result.before[0], result.at[0])


_MEAN, _LAST, _LOWEST, _HIGHEST = range(4)


@tiered_kernel
@noalloc_kernel
def _scan(
    moment: np.ndarray,
    key: np.ndarray,
    values: np.ndarray,
    asked_moment: np.ndarray,
    asked_key: np.ndarray,
    stored: np.ndarray,
    rule: int,
    rate: float,
    zeros: float,
    before: np.ndarray,
    at: np.ndarray,
) -> None:
    width = len(values)
    j = 0
    for i in range(len(asked_key) + 1):
        while j < len(key) and (i == len(asked_key) or moment[j] < asked_moment[i]):
            k = key[j]
            count = stored[k, width] + zeros
            for c in range(width):
                before[c, j] = stored[k, c] if count > 0 else np.nan
            if values[0, j] == values[0, j]:
                for c in range(width):
                    old = stored[k, c]
                    new = values[c, j]
                    if count > 0 and rule == _MEAN:
                        new = old + max(rate, 1 / (count + 1)) * (new - old)
                    elif count > 0 and rule != _LAST:
                        new = min(old, new) if rule == _LOWEST else max(old, new)
                    stored[k, c] = new
                stored[k, width] += 1
            j += 1
        if i < len(asked_key):
            for c in range(width):
                at[c, i] = stored[asked_key[i], c] if stored[asked_key[i], width] + zeros > 0 else np.nan


@tiered_kernel
@noalloc_kernel
def _accumulate(
    moment: np.ndarray,
    key: np.ndarray,
    values: np.ndarray,
    asked_moment: np.ndarray,
    asked_key: np.ndarray,
    sums: np.ndarray,
    kept: np.ndarray,
    least: float,
    most: float,
    before: np.ndarray,
    at: np.ndarray,
) -> None:
    j = 0
    for i in range(len(asked_key) + 1):
        while j < len(key) and (i == len(asked_key) or moment[j] < asked_moment[i]):
            for c in range(len(values)):
                before[c, j] = sums[key[j], c]
                sums[key[j], c] = min(max(kept[j] * before[c, j] + values[c, j], least), most)
            j += 1
        if i < len(asked_key):
            for c in range(len(values)):
                at[c, i] = sums[asked_key[i], c]
