"""The steps that make up each figure, and a first forecast of the figure from their curves.

A log asks for a figure by a column, a *mark*, named `MARK` and the figure's name. The name's first word is its kind. A
row's value there is the series of figures that it is a term of: its own id, or its group. It is empty in a row that is
no term. So the request travels with the forecasts, and whoever replays an update need not know of it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.calibration.columns import outcomes_of
from tsfm_calib.calibration.figures.curves import GRID, MEDIAN, SCORES, chance_above, expected, quantile_at
from tsfm_calib.calibration.schedule import ordered, time_ranks
from tsfm_calib.core.times import to_ticks

MARK = "figure: "
# What is asked of each figure: a bound at this level, the chance above this value, whole units, and if it is a count.
LEVEL, THRESHOLD, WHOLE, COUNTED = REQUEST = tuple(f"asked: {name}" for name in ("level", "above", "whole", "counted"))
SUMS = ("horizon", "series", "all")  # the other kinds, "peak" and "band", are the highest of their terms
GROUPS = ("series", "all")

# n steps that move together have their highest value as n to this power independent ones would.
PEAK_FREEDOM = 0.4
BAND_FREEDOM = 0.8
BAND_TAIL = 0.04  # lengthens a band's normal tail, as `auto` does that of a step
LEAST_REACH = 0.05  # of a step's side, as a share of its forecast's mean side
BLOCK = 20_000  # curves of which working copies are made at once
FARTHEST = 20.0  # the most that a step can stray, in units of its side


def marks(log: pd.DataFrame) -> list[str]:
    """The names of the figures that a log asks for."""
    return [name.removeprefix(MARK) for name in log.columns if str(name).startswith(MARK)]


def request_columns(log: pd.DataFrame) -> list[str]:
    """The marks, which hold categories of text, and the `REQUEST`, which holds numbers."""
    return [name for name in log.columns if str(name).startswith(MARK) or name in REQUEST]


def unmarked(log: pd.DataFrame) -> pd.DataFrame:
    return log.drop(columns=request_columns(log))


def kind_of(name: str) -> str:
    return name.split()[0]


class Spread(NamedTuple):
    """(N,) each: the mean of a sum, and its variance if its terms were independent, and if they moved as one."""

    mean: np.ndarray
    apart: np.ndarray
    together: np.ndarray

    @property
    def prior(self) -> np.ndarray:
        """The correlation that puts the sum's deviation at the geometric mean of those two."""
        return _ratio(np.sqrt(self.apart), np.sqrt(self.apart) + np.sqrt(self.together))


class Sides(NamedTuple):
    """(M,) each: a step's median, and how far it reaches on either side, as the deviation of a half normal."""

    centre: np.ndarray
    below: np.ndarray
    above: np.ndarray

    def strayed(self, y: np.ndarray) -> np.ndarray:
        """How far `y` (M, ...) lies from the centre, in units of its side. A band bounds the highest of these."""
        centre, below, above = (np.expand_dims(part, tuple(range(1, y.ndim))) for part in self)
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.abs(y - centre) / np.where(y > centre, above, below)
        return np.where(y == centre, 0, np.minimum(distance, FARTHEST))


@dataclass(frozen=True)
class FigureTerms:
    """N figures of one name, and their M terms. The figures are ordered by series, cutoff and target."""

    kind: str
    log: pd.DataFrame
    labels: pd.Categorical  # (N,) the series of each figure
    rows: np.ndarray  # (M,) the terms' places in the log, figure by figure, and rising in time
    starts: np.ndarray  # (N,) each figure's first term

    @classmethod
    def of(cls, log: pd.DataFrame, name: str, curves: np.ndarray) -> Self:
        """The terms of the figure `name` in a marked log, but for rows whose `curves` are empty, or that repeat."""
        kind = kind_of(name)
        labels = pd.Categorical(log[MARK + name])
        label = labels.codes.astype(np.int64)
        member = pd.factorize(log["unique_id"])[0]
        (cutoff, ds), _ = time_ranks(to_ticks(log["cutoff"]), to_ticks(log["ds"]))
        rows = ordered(np.flatnonzero((label >= 0) & ~np.isnan(curves[:, MEDIAN])), label, cutoff, ds, member)
        rows = rows[_starts(rows, label, cutoff, ds, member)]
        starts = _starts(rows, label, cutoff, *([ds] if kind == "series" else []))
        return cls(kind, log, labels[rows[starts]], rows, starts)

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.rows))

    @cached_property
    def last(self) -> np.ndarray:
        """(N,) the place in the log of each figure's last term, by which it is dated."""
        return self.rows[self.starts + self.sizes - 1]

    def column(self, name: str) -> np.ndarray:
        """(N,) a column of the log at the last terms."""
        return self.log[name].to_numpy()[self.last]

    def keys(self) -> pd.DataFrame:
        """The figures as rows of a log."""
        keys = self.log[["cutoff", "ds"]].iloc[self.last].reset_index(drop=True)
        keys.insert(0, "unique_id", self.labels)
        return keys

    def periods(self) -> np.ndarray:
        """(N,) the number of target times in each figure."""
        ds = to_ticks(self.log["ds"])[self.rows]
        later = np.append(True, ds[1:] != ds[:-1])[: len(ds)]
        later[self.starts] = True
        return np.add.reduceat(later.astype(np.int64), self.starts)

    def counted(self) -> np.ndarray:
        """(N,) whether the outcomes of all terms have been whole numbers."""
        return np.logical_and.reduceat(self.log[COUNTED].to_numpy(bool)[self.rows], self.starts)

    def combined(self, values: np.ndarray) -> np.ndarray:
        """(N, ...) the sum or the highest of `values`, which are given for all rows of the log."""
        return combining(self.kind).reduceat(values[self.rows], self.starts)

    def outcomes(self) -> np.ndarray:
        """(N,) of a total or a peak. NaN if that of any term is missing."""
        y = outcomes_of(self.log).astype(float)
        return self.combined(np.where(np.isfinite(y), y, np.nan))

    def sides(self, curves: np.ndarray) -> Sides:
        """Of the M terms. `curves` are those of the whole log, here and below."""
        own = curves[self.rows]
        centre = own[:, MEDIAN].copy()
        own -= centre[:, None]
        below = np.sqrt(2 * expected(np.minimum(own, 0) ** 2))
        above = np.sqrt(2 * expected(np.maximum(own, 0) ** 2))
        least = np.repeat(LEAST_REACH * self._sum(below + above) / (2 * self.sizes), self.sizes)
        return Sides(centre, np.maximum(below, least), np.maximum(above, least))

    def spread(self, curves: np.ndarray) -> Spread:
        blocks = np.array_split(self.rows, len(self.rows) // BLOCK + 1)
        mean, variance = np.hstack([_moments(curves[rows]) for rows in blocks])
        return Spread(self._sum(mean), self._sum(variance), self._sum(np.sqrt(variance)) ** 2)

    def first_forecast(self, curves: np.ndarray, spread: Spread, correlation: np.ndarray) -> np.ndarray:
        """The N curves of the figures. The `correlation` (N,) between their terms matters only to sums."""
        if self.kind == "peak":
            return self._peaks(curves[self.rows])
        if self.kind == "band":
            return self._bands()
        return self._sums(curves[self.rows], spread, correlation)

    def _sums(self, own: np.ndarray, spread: Spread, correlation: np.ndarray) -> np.ndarray:
        """mean + sd x (w x the terms' own shape + (1 - w) x the normal's), where w is sd over the sum of the terms' sd.

        The sum of n independent like terms has 1 / sqrt(n) of their skewness, and that is w there. So this is right to
        the first order of the Cornish-Fisher expansion, and exact for terms that move as one.
        """
        mean, apart, together = (part[:, None] for part in spread)
        deviation = np.sqrt(apart + correlation[:, None] * (together - apart))
        share = _ratio(deviation, np.sqrt(together))
        return mean + share**2 * (self._sum(own) - mean) + (1 - share) * deviation * SCORES

    def _peaks(self, own: np.ndarray) -> np.ndarray:
        """The highest of the steps' quantiles at the level t^(1 / n), where n counts the steps that may be the peak."""
        high = np.maximum.reduceat(own[:, GRID.index(0.7)], self.starts)
        chance = chance_above(own, np.repeat(high, self.sizes))
        rivals = np.maximum(_ratio(self._sum(chance), np.maximum.reduceat(chance, self.starts)), 1)
        power = np.repeat(rivals**-PEAK_FREEDOM, self.sizes)
        return np.column_stack([np.maximum.reduceat(quantile_at(own, level**power), self.starts) for level in GRID])

    def _bands(self) -> np.ndarray:
        """Šidák's bound on the highest of some absolute normal values, with a longer tail."""
        score = special.ndtri((1 + np.array(GRID) ** (self.sizes[:, None] ** -BAND_FREEDOM)) / 2)
        return score * np.exp(BAND_TAIL * (score**2 - 3))

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts)


def combining(kind: str) -> np.ufunc:
    return np.add if kind in SUMS else np.maximum


def _moments(curves: np.ndarray) -> np.ndarray:
    """(2, N) the mean and the variance."""
    mean = expected(curves)
    return np.array([mean, np.maximum(expected((curves - mean[:, None]) ** 2), 0)])


def _starts(rows: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """The places among `rows` at which any key changes."""
    return np.flatnonzero(np.any([np.diff(key[rows], prepend=-1) != 0 for key in keys], axis=0))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero where there is nothing to divide by."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
