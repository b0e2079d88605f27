"""Paths that the model makes one step at a time: Algorithm 2 of DualRes, or the iterative backtest bootstrap.

Each step is the model's forecast (`OneStep`) plus a residual, drawn as `dualres` or `backtest` does (the shocks).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from tsfm_calib.backtesting.backtester import Backtester
from tsfm_calib.backtesting.forecasts import Forecasts
from tsfm_calib.backtesting.progress import progress
from tsfm_calib.calibration.columns import read_spread
from tsfm_calib.calibration.history import LEAST_SCALE, LONG_HISTORY, MEAN_TO_SIGMA
from tsfm_calib.calibration.settings import Settings
from tsfm_calib.core.levels import DECILES, KEYS
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.correctors.backtest import Backtest
from tsfm_calib.correctors.backtest.meta import MetaInputs
from tsfm_calib.correctors.base import Corrector
from tsfm_calib.correctors.dualres import DualRes
from tsfm_calib.correctors.resampling import Context
from tsfm_calib.models.base import Window
from tsfm_calib.paths.draws import Draws, draw_times, ranks

NO_ERROR = 1e-150  # stands for the scale of a series that was forecast without error
LEAST_OWN = 20  # a series with fewer normalized residuals draws from those of the whole panel
PATHS_AT_ONCE = 50_000  # whose volatility is worked out together


class Errors(NamedTuple):
    """N one-step forecasts with their outcomes, ordered by series and time. Every series has some."""

    inputs: MetaInputs
    y: np.ndarray  # (N,)
    typical: np.ndarray  # (S,) each series' scale of error, at least NO_ERROR

    @property
    def starts(self) -> np.ndarray:
        """(S + 1,) where each series' rows begin, and where the last one's end."""
        return self.inputs.series.searchsorted(np.arange(len(self.typical) + 1))

    def scaled(self, inputs: MetaInputs) -> MetaInputs:
        """With a scale that is not near zero: the model's own where it has one, as in `calibrate`."""
        typical = self.typical[inputs.series]
        return inputs._replace(
            scale=np.where(inputs.scale > 0, np.maximum(inputs.scale, LEAST_SCALE * typical), typical)
        )


class OneStep:
    """A model asked for one step at a time: along the past, for its errors, and along simulated futures.

    `ahead` has the paths' horizon. `columns` are the covariates that a corrector wants as meta information.
    """

    def __init__(self, ahead: Backtester, columns: tuple[str, ...]) -> None:
        if lacking := [name for name in columns if name not in ahead.covariates.known]:
            raise InputError(
                f"The method selects by {abbreviate(lacking)}, which is no known {Option('covariates')}. Add it as one."
            )
        self.panel = ahead.panel
        self.ahead = ahead
        self.columns = columns
        self.horizon = ahead.horizon
        self.backtester = replace(ahead, options=replace(ahead.options, horizon=1))
        self.ends = self.panel.cutoffs(self.panel.ends(range(len(self.panel.series))))

    def backtest(self, origins: np.ndarray, fitted: bool) -> None:
        """Forecast from `origins`. If `fitted`, a trainable model has seen each series to its end."""
        backtester = self.backtester
        fitted = fitted and self.backtester.model.trainable
        if fitted:
            ends = self.ends[origins[:, 0]]
            batches = [one for end in np.unique(ends) for one in backtester.batches_at(origins[ends == end], int(end))]
        else:
            batches = backtester.batches(origins)
        forecasts = backtester.run(batches).without_failures(self.panel)
        targets = forecasts.origins + np.array([0, 1])
        self._y = np.array([self.panel.series[index].y[position] for index, position in targets.tolist()])
        self._inputs = self._inputs_of(forecasts)
        self._known = self.ends[targets[:, 0]] if fitted else self.panel.cutoffs(targets)

    def errors_at(self, now: int, window: int) -> tuple[np.ndarray, Errors]:
        """The series that had any errors at the time `now`, and each one's latest `window` of them."""
        rows = np.flatnonzero((self._known <= now) & np.isfinite(self._y))
        series = self._inputs.series[rows]
        rows = rows[series.searchsorted(series, "right") - np.arange(len(rows)) <= window]
        seen, series = np.unique(self._inputs.series[rows], return_inverse=True)
        inputs = self._inputs.take(rows)._replace(series=series)
        y = self._y[rows]
        typical = MEAN_TO_SIGMA * np.bincount(series, np.abs(y - inputs.point)) / np.bincount(series)
        errors = Errors(inputs, y, np.maximum(typical, NO_ERROR))
        return seen, errors._replace(inputs=errors.scaled(inputs))

    def next_after(self, index: np.ndarray, futures: np.ndarray, advance: Callable[[int], None]) -> MetaInputs:
        """The M * paths forecasts that follow the simulated values `futures` (M, paths, step) of the series `index`."""
        count, paths, step = futures.shape
        starts = self.ahead.windows(self.panel.ends(index))
        batch = self.backtester.traits.batch
        asked = paths if step else 1  # at the first step, all paths of a series have one history
        spec = self.backtester.model
        model = self.backtester.fitted(int(self.ends[index[0]])) if spec.trainable else spec.forecaster
        parts = []
        for first in range(0, count * asked, batch):
            places = [divmod(place, asked) for place in range(first, min(first + batch, count * asked))]
            windows = [self._continued(starts[member], futures[member, path]) for member, path in places]
            parts.append(np.dstack(model.predict(windows, 1)).astype(float))
            advance(len(windows) * paths // asked)
        values = np.repeat(np.concatenate(parts), paths // asked, axis=0)
        origins = np.repeat(self.panel.ends(index) + np.array([0, step]), paths, axis=0)
        return self._inputs_of(Forecasts(origins, tuple(model.levels), values))

    def targets(self, index: np.ndarray) -> pd.DataFrame:
        """The keys of the rows ahead of the series `index`, with an empty outcome."""
        blank = Forecasts.blank(self.panel.ends(index), (), self.horizon)
        return blank.to_log(self.panel).frame[[*KEYS, "y"]]

    def _continued(self, start: Window, future: np.ndarray) -> Window:
        history = np.concatenate([start.history, future])
        view = slice(max(0, len(history) - (self.backtester.traits.context or len(history))), len(history) + 1)
        covariates = None if start.covariates is None else start.covariates[view].copy()
        return Window(history[view], covariates, start.series, start.season, (start.seed + len(future)) % 2**32)

    def _inputs_of(self, forecasts: Forecasts) -> MetaInputs:
        """What a corrector may know of one-step `forecasts`, whose series come in runs."""
        targets = forecasts.origins + np.array([0, 1])
        values = np.where(np.isfinite(forecasts.values[:, 0]), forecasts.values[:, 0], np.nan).T
        scale = np.zeros(len(targets))
        if len(forecasts.levels) > 1:
            scale = read_spread(np.ascontiguousarray(values[1:]), forecasts.levels, (0.5,))[1]
        ds = np.empty(len(targets), np.int64)
        features = np.empty((len(targets), len(self.columns)))
        for index, first, count in zip(*np.unique(targets[:, 0], return_index=True, return_counts=True), strict=True):
            series = self.panel.series[index]
            run = slice(first, first + count)
            ds[run] = series.times[targets[run, 1]]
            for column, name in enumerate(self.columns):
                features[run, column] = series.covariates[name][targets[run, 1]]
        ds = self.panel.codec.in_microseconds(ds)
        return MetaInputs(targets[:, 0], np.zeros(len(targets)), ds, values[0], scale, features)


class VolatilityShocks:
    """Algorithm 1 of DualRes, and the first line of its equation 4: residual = G(latest residuals) * eta."""

    def __init__(self, corrector: DualRes, errors: Errors, rng: np.random.Generator) -> None:
        self.corrector = corrector
        self.typical = errors.typical
        self.rng = rng
        unit = self._unit(errors.inputs)
        residuals = (errors.y - errors.inputs.point) / unit
        lagged = [
            sliding_window_view(np.pad(own, ((corrector.lags, 0), (0, 0)), constant_values=np.nan), corrector.lags, 0)
            for own in np.split(np.column_stack([residuals, np.log(unit)]), errors.starts[1:-1])
        ]
        self.latest = np.array([own[-1] for own in lagged])  # (S, 2, lags) residuals and log units
        context = _context(np.concatenate([own[:-1] for own in lagged]), unit)
        corrector.fit_volatility(context, residuals, rng)
        self.normalized = residuals / corrector.predict_volatility(context)
        self.borrows = np.diff(errors.starts) < LEAST_OWN

    def start(self, series: np.ndarray) -> None:
        """Begin one path for each entry of `series`."""
        self.recent = self.latest[series]

    def draw(self, inputs: MetaInputs, rows: np.ndarray) -> np.ndarray:
        """Each path's next residual, given its forecast and the row of `Errors` that it drew."""
        unit = self._unit(inputs)
        rows = np.where(self.borrows[inputs.series], self.rng.integers(len(self.normalized), size=len(rows)), rows)
        residuals = self.corrector.predict_volatility(_context(self.recent, unit)) * self.normalized[rows]
        self.recent = np.dstack([self.recent[..., 1:], np.column_stack([residuals, np.log(unit)])])
        return unit * residuals

    def _unit(self, inputs: MetaInputs) -> np.ndarray:
        return inputs.scale if self.corrector.relative else self.typical[inputs.series]


class SelectedShocks:
    """Section 3.3 of Wang et al. for an iterative model: a residual from the group that each forecast selects."""

    def __init__(self, corrector: Backtest, errors: Errors, rng: np.random.Generator) -> None:
        self.corrector = corrector
        self.rng = rng
        residuals = corrector.residuals(errors.y, errors.inputs)
        by_time = np.argsort(errors.inputs.ds, kind="stable")
        if (informative := errors.typical > NO_ERROR).any():
            by_time = by_time[informative[errors.inputs.series[by_time]]]
        members = corrector.divide(errors.inputs.take(by_time), residuals[by_time], 1.0, rng)
        self.sizes = np.array([len(part) for part in members])
        self.pool = np.concatenate([np.sort(residuals[by_time[part]]) for part in members])
        self.ranks = np.concatenate([ranks(own) for own in np.split(residuals, errors.starts[1:-1])])
        self.counts = np.diff(errors.starts)

    def start(self, series: np.ndarray) -> None:
        """A path of this kind remembers nothing but its values."""

    def draw(self, inputs: MetaInputs, rows: np.ndarray) -> np.ndarray:
        """The residual that stands in its group where the drawn row stands in its series."""
        group = self.corrector.select(inputs)
        level = (self.ranks[rows] + self.rng.random(len(rows))) / self.counts[inputs.series]
        place = (np.cumsum(self.sizes) - self.sizes)[group] + (level * self.sizes[group]).astype(np.int64)
        return self.corrector.unit(inputs.point, inputs.scale) * self.pool[place]


def _context(lagged: np.ndarray, unit: np.ndarray) -> Context:
    return Context.after(lagged[:, 0], lagged[:, 1], unit, np.ones(len(unit)))


def check_iterative(corrector: Corrector) -> DualRes | Backtest:
    if not isinstance(corrector, DualRes | Backtest):
        raise InputError(
            f"Only the methods dualres and backtest have an iterative form, beside the default. Choose one, or "
            f"{Option('form', 'direct')}."
        )
    return corrector


@dataclass
class IterativePaths:
    """Draws a residual for each one-step forecast, and feeds their sum back into the model."""

    model: OneStep
    corrector: DualRes | Backtest
    settings: Settings
    paths: int
    joint: bool

    def __iter__(self) -> Iterator[Draws]:
        """The paths from the end of each series. Those that end together are drawn together."""
        ends = self.model.ends
        drawn = set()
        for now in np.unique(ends):
            seen, errors = self.model.errors_at(now, self.corrector.window)
            members = np.flatnonzero(ends[seen] == now)
            if len(members) and len(errors.y) >= self.corrector.warm_up:
                values = self._simulate(seen, errors, members)
                sound = np.isfinite(values).all(axis=(1, 2))
                if sound.any():
                    drawn |= set(seen[members[sound]])
                    yield Draws(self.model.targets(seen[members[sound]]), values[sound].reshape(-1, self.paths))
        left = [one.id for index, one in enumerate(self.model.panel.series) if index not in drawn]
        cause = f"{self.corrector.warm_up} past one-step errors in all, some its own, and finite forecasts"
        if not drawn:
            raise InputError(
                f"No series gets paths: each takes {cause}. Give more history, or more {Option('origins')}."
            )
        if left:
            note(f"Left out, as a series' paths take {cause}: {abbreviate(left)}.")

    def _simulate(self, seen: np.ndarray, errors: Errors, members: np.ndarray) -> np.ndarray:
        """(M, H, paths) for the `members` among the series `seen`, which `errors` numbers from 0."""
        horizon = self.model.horizon
        paths = self.paths
        starts = errors.starts
        rng = np.random.default_rng(self.settings.seed)
        shocks = self._shocks(seen, errors, rng)
        times = [errors.inputs.ds[starts[s] : starts[s + 1]] for s in members]
        drawn = starts[members, None] + draw_times(times, paths * horizon, self.joint, rng)
        values = np.empty((len(members), paths, horizon))
        at_once = max(PATHS_AT_ONCE // paths, 1)
        with progress("paths", values.size) as advance:
            for part in (slice(first, first + at_once) for first in range(0, len(members), at_once)):
                series = np.repeat(members[part], paths)
                index = seen[members[part]]
                lower = np.repeat([self._lower(one) for one in index], paths)
                shocks.start(series)
                for step in range(horizon):
                    inputs = self.model.next_after(index, values[part, :, :step], advance)
                    inputs = errors.scaled(inputs._replace(series=series))
                    value = inputs.point + shocks.draw(inputs, drawn[part, step::horizon].ravel())
                    values[part, :, step] = np.clip(value, lower, self.settings.bounds[1]).reshape(-1, paths)
        return values.transpose(0, 2, 1)

    def _shocks(self, seen: np.ndarray, errors: Errors, rng: np.random.Generator) -> VolatilityShocks | SelectedShocks:
        panel = self.model.panel
        corrector = self.corrector
        dated = panel.codec.dated
        corrector.attach(np.array(DECILES), given=DECILES, feedback="origin", dated=dated, seed=self.settings.seed)
        corrector.ids = [str(panel.series[index].id) for index in seen]
        if isinstance(corrector, DualRes):
            return VolatilityShocks(corrector, errors, rng)
        return SelectedShocks(corrector, errors, rng)

    def _lower(self, index: int) -> float:
        y = self.model.panel.series[index].y
        floored = self.settings.infers_floor and np.nanmin(y) >= 0 and np.isfinite(y).sum() >= LONG_HISTORY
        return 0.0 if floored else self.settings.bounds[0]
