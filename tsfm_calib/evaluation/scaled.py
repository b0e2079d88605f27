"""The scores that benchmarks publish, SQL, WQL and MASE, as the library fev defines them.

Each is computed in every window, which is one origin of all series, and then averaged over the windows. A term that
is not defined, as where a series has never changed, is left out. docs/methods/metrics.md has the formulas.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.rows import pinball_losses
from tsfm_calib.backtesting.series import Series, SeriesPanel, arrange
from tsfm_calib.core.levels import DECILES, normal_scores, quantile_columns
from tsfm_calib.core.messages import InputError, only_notes
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.core.times import TimeCodec, to_ticks

WEEKS = 52  # in a year, which fev-bench and GIFT-Eval do not take for a season


class ScaledScores(NamedTuple):
    sql: float
    wql: float
    mase: float


class _NaiveForecast(NamedTuple):
    """What the history up to each of N rows' cutoffs says. All are (N,)."""

    scale: np.ndarray  # the mean of |y[t] - y[t - season]|, or NaN if that is not positive
    point: np.ndarray
    spread: np.ndarray  # the standard deviation of its error


@dataclass(frozen=True)
class Yardstick:
    """What the N scored rows of every entry are measured by."""

    levels: tuple[float, ...]
    seasons: tuple[int, ...]  # that any series has
    y: np.ndarray  # (N,)
    window: np.ndarray  # (N,) numbered from 0
    naive: _NaiveForecast

    @classmethod
    def of(
        cls,
        log: ForecastLog,
        places: np.ndarray,
        history: SeriesPanel | None,
        *,
        levels: Sequence[float],
        season: int | None,
    ) -> "Yardstick":
        """For the rows at `places` of a `log`. Of the `levels`, the deciles alone count if they are all there."""
        rows = log.frame[["unique_id", "cutoff", "ds", "y"]].iloc[places]
        naive = np.full((len(_NaiveForecast._fields), len(rows)), np.nan)
        seasons = set()
        if history is not None:
            places_of = rows.groupby(rows["unique_id"].astype(str)).indices
            cutoffs = history.codec.encode(rows["cutoff"])
            targets = history.codec.encode(rows["ds"])
            for series in history.series:
                if (own := places_of.get(str(series.id))) is not None:
                    own_season = season or _usual_season(series)
                    seasons.add(own_season)
                    naive[:, own] = _naive_forecast(series, own_season, cutoffs[own], targets[own])
        return cls(
            levels=DECILES if set(DECILES) <= set(levels) else tuple(levels),
            seasons=tuple(sorted(seasons)),
            y=rows["y"].to_numpy(float),
            window=_windows(log.frame, places),
            naive=_NaiveForecast(*naive),
        )

    @property
    def unscaled(self) -> int:
        """The rows that SQL and MASE leave out."""
        return int(np.isnan(self.naive.scale).sum())

    def scores(self, rows: pd.DataFrame) -> ScaledScores:
        """Of an entry's scored rows. The error of MASE is the median's, or else the point forecast's."""
        quantiles = {level: rows[name].to_numpy(float) for level, name in quantile_columns(rows.columns).items()}
        point = rows["point"].to_numpy(float) if "point" in rows else np.full(len(rows), np.nan)
        return self._scores(quantiles, quantiles.get(0.5, point))

    def naive_scores(self) -> ScaledScores:
        """Of the seasonal naive forecast with normal quantiles, which is fev's baseline."""
        pairs = zip(self.levels, normal_scores(self.levels), strict=True)
        return self._scores({level: self.naive.point + z * self.naive.spread for level, z in pairs}, self.naive.point)

    def _scores(self, quantiles: dict[float, np.ndarray], median: np.ndarray) -> ScaledScores:
        loss = 2 * pinball_losses(self.y, quantiles, self.levels)
        return ScaledScores(
            sql=self._mean_ratio(loss / self.naive.scale, np.ones(len(loss))),
            wql=self._mean_ratio(loss, np.abs(self.y)),
            mase=self._mean_ratio(np.abs(self.y - median) / self.naive.scale, np.ones(len(loss))),
        )

    def _mean_ratio(self, terms: np.ndarray, weights: np.ndarray) -> float:
        """The mean over windows of the sum of the finite `terms` (N,) over the sum of their `weights` (N,)."""
        known = np.isfinite(terms)
        totals = np.bincount(self.window[known], terms[known])
        sizes = np.bincount(self.window[known], weights[known])
        defined = sizes > 0
        return float(np.mean(totals[defined] / sizes[defined])) if defined.any() else np.nan


def known_history(tables: Iterable[SeriesTable | ForecastLog], frequency: str | int | None) -> SeriesPanel | None:
    """The series as far as some actuals and logs hold them, or None if they fit no calendar. Later ones prevail."""
    parts = []
    for table in tables:
        known = table.frame[["unique_id", "ds", "y"]].dropna().drop_duplicates(["unique_id", "ds"])
        codec = TimeCodec.of(known["ds"])
        parts.append(known.assign(unique_id=known["unique_id"].astype(str), ds=to_ticks(known["ds"])))
    outcomes = pd.concat(parts, ignore_index=True)
    if outcomes.empty:
        return None
    outcomes["ds"] = codec.decode(outcomes["ds"])
    try:
        with only_notes(lambda said: False):  # they would speak of a table that the user has not given
            return arrange(SeriesTable(outcomes, frequency=frequency), horizon=0)
    except InputError:
        return None


def _usual_season(series: Series) -> int:
    return 1 if series.season in (0, WEEKS) else series.season


def _windows(log: pd.DataFrame, places: np.ndarray) -> np.ndarray:
    """(N,) the window of the rows at `places`.

    fev sets a window by a time, or by its distance from the end of each series. The way that gives fewer is taken.
    """
    from_end = log.groupby("unique_id", observed=True)["cutoff"].rank(method="dense", ascending=False)
    return min((pd.factorize(keys.iloc[places])[0] for keys in (log["cutoff"], from_end)), key=np.max)


def _naive_forecast(series: Series, season: int, cutoffs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(3, n) the fields of `_NaiveForecast`, for rows with these `cutoffs` (n,) and `targets` (n,) in ticks.

    The forecast is the last known value of the target's phase. From k seasons before, it has the spread sqrt(k) times
    the root mean square of y[t] - y[t - season] (Hyndman and Athanasopoulos, "Forecasting: Principles and Practice").
    """
    y = series.y
    times = series.times[: len(y)]
    origin = np.searchsorted(times, cutoffs, side="right") - 1
    target = np.searchsorted(times, targets)
    result = np.full((len(_NaiveForecast._fields), len(origin)), np.nan)
    seasoned = origin >= season
    if not seasoned.any():
        return result
    origin = origin[seasoned]
    target = target[seasoned]

    changes = np.abs(y[season:] - y[:-season])
    counts = np.maximum(np.cumsum(~np.isnan(changes)), 1)[origin - season]
    scale = np.nancumsum(changes)[origin - season] / counts
    variance = np.nancumsum(changes**2)[origin - season] / counts

    seasons_ahead = np.maximum(-((origin - target) // season), 1)
    point = _last_known(y, season)[np.minimum(target - seasons_ahead * season, origin)]
    point = np.where(np.isnan(point), _last_known(y, 1)[origin], point)
    result[:, seasoned] = np.where(scale > 0, scale, np.nan), point, np.sqrt(variance * seasons_ahead)
    return result


def _last_known(y: np.ndarray, season: int) -> np.ndarray:
    """(T,) each gap of `y` filled with the latest value that lies whole seasons before it, if there is one."""
    cycles = np.append(y, np.full(-len(y) % season, np.nan)).reshape(-1, season)
    latest = np.maximum.accumulate(np.where(np.isnan(cycles), 0, np.arange(len(cycles))[:, None]), axis=0)
    return np.take_along_axis(cycles, latest, axis=0).ravel()[: len(y)]
