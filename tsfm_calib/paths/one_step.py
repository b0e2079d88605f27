"""A model asked for one step at a time: along the past, for its errors, and along simulated futures."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.backtester import Backtester, Forecasts, Task, as_log, without_failures
from tsfm_calib.backtesting.running import run_tasks
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.columns import read_spread
from tsfm_calib.calibration.pool import MEAN_TO_SIGMA
from tsfm_calib.correctors.residuals.meta import Facts
from tsfm_calib.levels import KEYS
from tsfm_calib.messages import InputError, abbreviate
from tsfm_calib.models.base import Window
from tsfm_calib.paths.shocks import FLAWLESS, Errors


class OneStep:
    """`roller` has the paths' horizon. `columns` are the covariates that a corrector wants as meta information."""

    def __init__(self, panel: SeriesPanel, roller: Backtester, columns: tuple[str, ...]) -> None:
        if lacking := [name for name in columns if name not in roller.covariates.known]:
            raise InputError(
                f"The method selects by {abbreviate(lacking)}, which is no known --covariate. Add it as one."
            )
        self.panel, self.ahead, self.columns, self.horizon = panel, roller, columns, roller.horizon
        self.roller = replace(roller, horizon=1)
        self.ends = roller.cutoffs(self._last(np.arange(len(panel.series))))

    def backtest(self, pairs: np.ndarray, refit: int, fitted: bool) -> None:
        """Forecast from the origins `pairs`. If `fitted`, a trainable model has seen each series to its end."""
        tasks = self.roller.tasks(pairs, refit)
        fitted &= self.roller.choice.trainable
        if fitted:
            ends, batch = self.ends[pairs[:, 0]], self.roller.traits.batch
            groups = {int(end): np.flatnonzero(ends == end) for end in np.unique(ends)}
            parts = [(end, np.split(rows, range(batch, len(rows), batch))) for end, rows in groups.items()]
            tasks = [Task(rows, pairs[rows], end) for end, batches in parts for rows in batches]
        pairs, forecasts = without_failures(self.panel, pairs, run_tasks(self.roller, tasks, None))
        pairs[:, 1] += 1
        self._y = np.array([self.panel.series[index].y[place] for index, place in pairs.tolist()])
        self._facts = self._facts_of(pairs, forecasts)
        self._known = self.ends[pairs[:, 0]] if fitted else self.roller.cutoffs(pairs)

    def errors_at(self, now: int, window: int) -> tuple[np.ndarray, Errors]:
        """The series that had any errors at the time `now`, and each one's latest `window` of them."""
        rows = np.flatnonzero((self._known <= now) & np.isfinite(self._y))
        series = self._facts.series[rows]
        rows = rows[series.searchsorted(series, "right") - np.arange(len(rows)) <= window]
        seen, series = np.unique(self._facts.series[rows], return_inverse=True)
        facts, y = self._facts.take(rows)._replace(series=series), self._y[rows]
        typical = MEAN_TO_SIGMA * np.bincount(series, np.abs(y - facts.point)) / np.bincount(series)
        errors = Errors(facts, y, np.maximum(typical, FLAWLESS))
        return seen, errors._replace(facts=errors.scaled(facts))

    def next_after(self, index: np.ndarray, futures: np.ndarray, advance: Callable[[int], None]) -> Facts:
        """The M * paths forecasts that follow the simulated values `futures` (M, paths, step) of the series `index`."""
        count, paths, step = futures.shape
        starts, batch = self.ahead.windows(self._last(index)), self.roller.traits.batch
        asked = paths if step else 1  # at the first step, all paths of a series have one history
        choice = self.roller.choice
        model = self.roller.fitted(int(self.ends[index[0]])) if choice.trainable else choice.forecaster
        parts = []
        for first in range(0, count * asked, batch):
            places = [divmod(place, asked) for place in range(first, min(first + batch, count * asked))]
            windows = [self._continued(starts[member], futures[member, path]) for member, path in places]
            parts.append(np.dstack(model.predict(windows, 1)).astype(float))
            advance(len(windows) * paths // asked)
        values = np.repeat(np.concatenate(parts), paths // asked, axis=0)
        pairs = np.repeat(self._last(index) + np.array([0, step + 1]), paths, axis=0)
        return self._facts_of(pairs, Forecasts(tuple(model.levels), values))

    def targets(self, index: np.ndarray) -> pd.DataFrame:
        """The keys of the rows ahead of the series `index`, with an empty outcome."""
        blank = Forecasts((), np.empty((len(index), self.horizon, 1)))
        return as_log(self.panel, self._last(index), blank, [])[[*KEYS, "y"]]

    def _last(self, index: np.ndarray) -> np.ndarray:
        return np.array([(one, len(self.panel.series[one].y) - 1) for one in index])

    def _continued(self, start: Window, future: np.ndarray) -> Window:
        history = np.concatenate([start.history, future])
        view = slice(max(0, len(history) - (self.roller.traits.context or len(history))), len(history) + 1)
        covariates = None if start.covariates is None else start.covariates[view].copy()
        return Window(history[view], covariates, start.series, start.season, (start.seed + len(future)) % 2**32)

    def _facts_of(self, targets: np.ndarray, forecasts: Forecasts) -> Facts:
        """`targets` (N, 2) holds the series, which come in runs, and the place of each forecast's target."""
        values = np.where(np.isfinite(forecasts.values[:, 0]), forecasts.values[:, 0], np.nan).T
        scale = np.zeros(len(targets))
        if len(forecasts.levels) > 1:
            scale = read_spread(np.ascontiguousarray(values[1:]), forecasts.levels, (0.5,))[1]
        ds, features = np.empty(len(targets), np.int64), np.empty((len(targets), len(self.columns)))
        for index, first, count in zip(*np.unique(targets[:, 0], return_index=True, return_counts=True), strict=True):
            series, run = self.panel.series[index], slice(first, first + count)
            ds[run] = series.times[targets[run, 1]]
            for column, name in enumerate(self.columns):
                features[run, column] = series.covariates[name][targets[run, 1]]
        ds //= 1000 if self.panel.codec.unit == "ns" else 1
        return Facts(targets[:, 0], np.zeros(len(targets)), ds, values[0], scale, features)
