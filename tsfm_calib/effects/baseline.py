"""What a series does by itself: a level that moves, and a daily or weekly pattern that changes slowly.

Both are moving means, centred and so of use only on a history that has ended. They are taken from the series and from
the columns of the regression alike. By the theorem of Frisch, Waugh and Lovell, the regression of what is left then
has the coefficients of one that fits level, pattern and effects together.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d, uniform_filter1d

from tsfm_calib.core.seasons import season_of_values
from tsfm_calib.effects.calendar import PanelCalendar

CYCLES = 9  # in the mean of a pattern
FEWEST_CYCLES = 4  # of history, for a pattern to be told from effects
FLAT = 1.0  # pulls the slope of a local line towards 0
QUARTER = 13  # weeks: the window of the level where no pattern sets it


class Baseline(NamedTuple):
    """Arrays have the shape (S, T, ...), and `known` (S, T, 1) is 1 where there is a value and else 0."""

    window: int  # periods in the mean of the level
    cycle: int = 1  # periods of the pattern

    @classmethod
    def of(cls, calendar: PanelCalendar, longest: np.ndarray) -> "Baseline":
        """For a pool whose `longest` history is given."""
        season = calendar.season
        if calendar.days > 1.1:
            return cls(window=min(season + 1, QUARTER) if season > 1 else QUARTER)
        if (week := 7 * calendar.periods_a_day) > 7 and len(longest) >= FEWEST_CYCLES * week:
            return cls(window=week + 1, cycle=week)
        season = season or season_of_values(longest)
        if season > 1 and len(longest) >= FEWEST_CYCLES * season:
            return cls(window=FEWEST_CYCLES * season + 1, cycle=season)
        return cls(window=QUARTER)

    def differences(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The values less their level and pattern; 0 where they are not known."""
        left = (values - self._level(values, known)) * known
        if self.cycle > 1:
            left = (left - self._pattern(left, known)) * known
        return left

    def product(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The level times the pattern, of values that are not negative."""
        level = np.maximum(self._level(values, known), 0)
        if self.cycle == 1:
            return level
        usual = self._pattern(level, known)
        return level * np.divide(self._pattern(values, known), usual, out=np.zeros_like(usual), where=usual > 0)

    def _level(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """A local line where the window is a large part of a history: at its ends, a trend would pass for a season."""
        if self.window > QUARTER:
            return _moving_mean(values, known, self.window)
        offsets = np.arange(self.window) - self.window // 2

        def sums(array: np.ndarray, power: int) -> np.ndarray:
            return correlate1d(array, offsets**power, axis=1, mode="constant")

        count = sums(known, 0)
        first = sums(known, 1)
        second = sums(known, 2) + FLAT
        fitted = second * sums(values * known, 0) - first * sums(values * known, 1)
        return fitted / np.maximum(count * second - first**2, FLAT)

    def _pattern(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        count, length, _ = values.shape

        def by_cycle(array: np.ndarray) -> np.ndarray:
            whole = np.pad(array, [(0, 0), (0, -length % self.cycle), (0, 0)])
            return whole.reshape(count, -1, self.cycle, array.shape[-1])

        means = _moving_mean(by_cycle(values), by_cycle(known), CYCLES)
        return means.reshape(count, -1, values.shape[-1])[:, :length]


def _moving_mean(values: np.ndarray, known: np.ndarray, window: int) -> np.ndarray:
    share = uniform_filter1d(known, window, axis=1, mode="constant")
    total = uniform_filter1d(values * known, window, axis=1, mode="constant")
    return total / np.maximum(share, 0.5 / window)
