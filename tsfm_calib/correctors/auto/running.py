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
    """C running statistics."""

    before: np.ndarray  # (C, E) just before each event
    at: np.ndarray  # (C, M) at each query


def running_means(
    state: State,
    name: str,
    events: Events,
    values: np.ndarray,
    rates: tuple[float, ...],
    at: Events,
    *,
    prior: float = np.inf,
    limit: float = np.inf,
) -> Running:
    """Exponential moving means of `values`, (E,) or (C, E), by key, at C `rates`. A NaN is passed over.

    A rate is at least 1 / (count + `prior`): so the mean starts from zero by default, and with `prior=0` from the first
    value, before which it is NaN. A rate of 1 gives the last value, and of -1 the least. An outlier is cut at `limit`
    beyond both zero and the mean, so that a lasting change of any size is still reached.
    """
    means = grown(state, name, *events.shape, len(rates) + 1).reshape(-1, len(rates) + 1)
    result = Running(np.empty((len(rates), len(events.key))), np.empty((len(rates), len(at.key))))
    table = np.ascontiguousarray(np.atleast_2d(values), float)
    _smooth(*events[:2], table, *at[:2], means, np.array(rates, float), float(prior), float(limit), *result)
    return result


def running_sums(
    state: State,
    name: str,
    events: Events,
    values: np.ndarray,
    at: Events,
    *,
    kept: np.ndarray | float = 1.0,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> Running:
    """Sums of `values`, (E,) or (C, E), by key. An event multiplies its sums by `kept`, adds, and applies `bounds`."""
    table = np.ascontiguousarray(np.atleast_2d(values), float)
    sums = grown(state, name, *events.shape, len(table)).reshape(-1, len(table))
    result = Running(np.empty(table.shape), np.empty((len(table), len(at.key))))
    factors = np.full(len(events.key), kept)
    _accumulate(*events[:2], table, *at[:2], sums, factors, float(bounds[0]), float(bounds[1]), *result)
    return result


@tiered_kernel
@noalloc_kernel
def _smooth(
    moment: np.ndarray,
    key: np.ndarray,
    values: np.ndarray,
    asked_moment: np.ndarray,
    asked_key: np.ndarray,
    means: np.ndarray,
    rates: np.ndarray,
    prior: float,
    limit: float,
    before: np.ndarray,
    at: np.ndarray,
) -> None:
    j, width, single = 0, len(rates), len(values) == 1
    for i in range(len(asked_key) + 1):
        while j < len(key) and (i == len(asked_key) or moment[j] < asked_moment[i]):
            k = key[j]
            count, known = means[k, width], values[0, j] == values[0, j]
            for c in range(width):
                mean, value = means[k, c], values[0 if single else c, j]
                before[c, j] = mean if count + prior > 0 else np.nan
                if known and rates[c] < 0:
                    means[k, c] = value if count == 0 or value < mean else mean
                elif known:
                    rate = max(rates[c], 1 / (count + 1 + prior))
                    value = min(max(value, min(mean, 0.0) - limit), max(mean, 0.0) + limit)
                    means[k, c] = value if rate == 1 else mean + rate * (value - mean)
            means[k, width] += 1.0 if known else 0.0
            j += 1
        if i < len(asked_key):
            for c in range(width):
                at[c, i] = means[asked_key[i], c] if means[asked_key[i], width] + prior > 0 else np.nan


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
