"""What the iterative form adds to each one-step forecast: a residual, drawn as `dualres` or `backtest` does."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsfm_calib.calibration.pool import LEAST_SCALE
from tsfm_calib.correctors.backtest import Backtest
from tsfm_calib.correctors.dualres import DualRes
from tsfm_calib.correctors.residuals.meta import Facts
from tsfm_calib.correctors.residuals.rescaling import Context
from tsfm_calib.paths.resampling import ranks

FLAWLESS = 1e-150  # stands for the scale of a series that was forecast without error
LEAST_OWN = 20  # a series with fewer normalized residuals draws from those of the whole panel


class Errors(NamedTuple):
    """N one-step forecasts with their outcomes, ordered by series and time. Every series has some."""

    facts: Facts
    y: np.ndarray  # (N,)
    typical: np.ndarray  # (S,) each series' scale of error, at least FLAWLESS

    @property
    def starts(self) -> np.ndarray:
        """(S + 1,) where each series' rows begin, and where the last one's end."""
        return self.facts.series.searchsorted(np.arange(len(self.typical) + 1))

    def scaled(self, facts: Facts) -> Facts:
        """With a scale that is not near zero: the model's own where it has one, as in `calibrate`."""
        typical = self.typical[facts.series]
        return facts._replace(scale=np.where(facts.scale > 0, np.maximum(facts.scale, LEAST_SCALE * typical), typical))


class VolatilityShocks:
    """Algorithm 1 of DualRes, and the first line of its equation 4: residual = G(latest residuals) * eta."""

    def __init__(self, corrector: DualRes, errors: Errors, rng: np.random.Generator) -> None:
        self.corrector, self.typical, self.rng = corrector, errors.typical, rng
        unit = self._unit(errors.facts)
        residuals = (errors.y - errors.facts.point) / unit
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

    def draw(self, facts: Facts, rows: np.ndarray) -> np.ndarray:
        """Each path's next residual, given its forecast and the row of `Errors` that it drew."""
        unit = self._unit(facts)
        rows = np.where(self.borrows[facts.series], self.rng.integers(len(self.normalized), size=len(rows)), rows)
        residuals = self.corrector.predict_volatility(_context(self.recent, unit)) * self.normalized[rows]
        self.recent = np.dstack([self.recent[..., 1:], np.column_stack([residuals, np.log(unit)])])
        return unit * residuals

    def _unit(self, facts: Facts) -> np.ndarray:
        return facts.scale if self.corrector.relative else self.typical[facts.series]


class SelectedShocks:
    """Section 3.3 of Wang et al. for an iterative model: a residual from the group that each forecast selects."""

    def __init__(self, corrector: Backtest, errors: Errors, rng: np.random.Generator) -> None:
        self.corrector, self.rng = corrector, rng
        residuals = corrector.residuals(errors.y, errors.facts)
        by_time = np.argsort(errors.facts.ds, kind="stable")
        if (telling := errors.typical > FLAWLESS).any():
            by_time = by_time[telling[errors.facts.series[by_time]]]
        members = corrector.divide(errors.facts.take(by_time), residuals[by_time], 1.0, rng)
        self.sizes = np.array([len(part) for part in members])
        self.pool = np.concatenate([np.sort(residuals[by_time[part]]) for part in members])
        self.ranks = np.concatenate([ranks(own) for own in np.split(residuals, errors.starts[1:-1])])
        self.counts = np.diff(errors.starts)

    def start(self, series: np.ndarray) -> None:
        """A path of this kind remembers nothing but its values."""

    def draw(self, facts: Facts, rows: np.ndarray) -> np.ndarray:
        """The residual that stands in its group where the drawn row stands in its series."""
        group = self.corrector.select(facts)
        level = (self.ranks[rows] + self.rng.random(len(rows))) / self.counts[facts.series]
        place = (np.cumsum(self.sizes) - self.sizes)[group] + (level * self.sizes[group]).astype(np.int64)
        return self.corrector.unit(facts.point, facts.scale) * self.pool[place]


def _context(lagged: np.ndarray, unit: np.ndarray) -> Context:
    return Context.after(lagged[:, 0], lagged[:, 1], unit, np.ones(len(unit)))
