"""The seasonal naive forecast, a baseline that needs nothing installed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tsfm_calib.core.levels import DECILES, normal_scores
from tsfm_calib.core.limits import check_count
from tsfm_calib.core.seasons import season_of_values
from tsfm_calib.models.base import Window


@dataclass
class SeasonalNaive:
    """Repeats the last season, with normal quantiles of the spread of past seasonal differences."""

    season: int | None = None  # by default the calendar's; with integer times, the one that the history shows
    context: int = 2048

    levels: tuple[float, ...] = field(default=DECILES, init=False)
    min_history = 3  # two changes are the least that show a spread
    batch = 1024
    cheap = True

    def __post_init__(self) -> None:
        if self.season is not None:
            check_count("Option season", self.season, 1_000_000)

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """A value k seasons ahead has the scale sqrt(k) times the root mean square of y[t] - y[t - season]."""
        point, scale = np.full((2, len(windows), horizon), np.nan)
        steps = np.arange(horizon)
        for row, window in enumerate(windows):
            history = window.history
            season = self.season or window.season or season_of_values(history)
            season = season if len(history) >= season else 1
            point[row] = _last_season(history, season)[steps % season]
            scale[row] = _typical_change(history, season) * np.sqrt(steps // season + 1)
        return point, point[..., None] + scale[..., None] * normal_scores(self.levels)


def filled_forward(values: np.ndarray) -> np.ndarray:
    """Each gap along the first axis filled with the value before it; a leading gap, with the first that is known."""
    known = np.isfinite(values)
    if known.all():
        return values
    places = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return np.take_along_axis(values, np.maximum.accumulate(np.where(known, places, known.argmax(axis=0))), axis=0)


def _last_season(history: np.ndarray, season: int) -> np.ndarray:
    """(season,) the latest known value at each phase, or the latest of all where a phase has none."""
    last = history[-season:]
    if np.isfinite(last).all():
        return last
    cycles = np.append(np.full(-len(history) % season, np.nan), history).reshape(-1, season)
    last = filled_forward(cycles)[-1]
    return np.where(np.isfinite(last), last, filled_forward(history)[-1])


def _typical_change(history: np.ndarray, season: int) -> float:
    changes = history[season:] - history[:-season]
    changes = changes[np.isfinite(changes)]
    if len(changes) < 2:
        changes = np.diff(history[np.isfinite(history)])
    if len(changes) == 0:  # one value says nothing of the spread, so its size stands in
        changes = history[np.isfinite(history)]
    return float(np.sqrt(changes @ changes / max(len(changes), 1)))
