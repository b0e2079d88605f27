"""Paths that the model walks one step at a time: Algorithm 2 of DualRes, or the iterative backtest bootstrap."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tsfm_calib.backtesting.running import progress
from tsfm_calib.calibration.pool import LONG_HISTORY
from tsfm_calib.calibration.settings import Settings
from tsfm_calib.correctors.backtest import Backtest
from tsfm_calib.correctors.base import Corrector
from tsfm_calib.correctors.dualres import DualRes
from tsfm_calib.levels import DECILES
from tsfm_calib.messages import InputError, abbreviate, note
from tsfm_calib.paths.draws import Draws
from tsfm_calib.paths.one_step import OneStep
from tsfm_calib.paths.resampling import draw_times
from tsfm_calib.paths.shocks import Errors, SelectedShocks, VolatilityShocks

MOST_WALKING = 50_000  # paths whose volatility is worked out at once


def check_iterative(corrector: Corrector) -> DualRes | Backtest:
    if not isinstance(corrector, DualRes | Backtest):
        raise InputError("Only the methods dualres and backtest have an iterative form. Choose one, or --form direct.")
    return corrector


@dataclass
class Walk:
    model: OneStep
    corrector: DualRes | Backtest
    settings: Settings
    paths: int
    joint: bool

    def __iter__(self) -> Iterator[Draws]:
        """The paths from the end of each series. Those that end together are drawn together."""
        ends, walked = self.model.ends, set()
        for now in np.unique(ends):
            seen, errors = self.model.errors_at(now, self.corrector.window)
            members = np.flatnonzero(ends[seen] == now)
            if len(members) and len(errors.y) >= self.corrector.warm_up:
                values = self._walk(seen, errors, members)
                sound = np.isfinite(values).all(axis=(1, 2))
                if sound.any():
                    walked |= set(seen[members[sound]])
                    yield Draws(self.model.targets(seen[members[sound]]), values[sound].reshape(-1, self.paths))
        left = [one.id for index, one in enumerate(self.model.panel.series) if index not in walked]
        cause = f"{self.corrector.warm_up} past one-step errors in all, some its own, and finite forecasts"
        if not walked:
            raise InputError(f"No series gets paths: each takes {cause}. Give more history, or more --origins.")
        if left:
            note(f"Left out, as a series' paths take {cause}: {abbreviate(left)}.")

    def _walk(self, seen: np.ndarray, errors: Errors, members: np.ndarray) -> np.ndarray:
        """(M, H, paths) for the `members` among the series `seen`, which `errors` numbers from 0."""
        horizon, paths, starts = self.model.horizon, self.paths, errors.starts
        rng = np.random.default_rng(self.settings.seed)
        shocks = self._shocks(seen, errors, rng)
        times = [errors.facts.ds[starts[s] : starts[s + 1]] for s in members]
        drawn = starts[members, None] + draw_times(times, paths * horizon, self.joint, rng)
        values = np.empty((len(members), paths, horizon))
        at_once = max(MOST_WALKING // paths, 1)
        with progress("paths", values.size) as advance:
            for part in (slice(first, first + at_once) for first in range(0, len(members), at_once)):
                series, index = np.repeat(members[part], paths), seen[members[part]]
                lower = np.repeat([self._lower(one) for one in index], paths)
                shocks.start(series)
                for step in range(horizon):
                    facts = self.model.next_after(index, values[part, :, :step], advance)
                    facts = errors.scaled(facts._replace(series=series))
                    value = facts.point + shocks.draw(facts, drawn[part, step::horizon].ravel())
                    values[part, :, step] = np.clip(value, lower, self.settings.bounds[1]).reshape(-1, paths)
        return values.transpose(0, 2, 1)

    def _shocks(self, seen: np.ndarray, errors: Errors, rng: np.random.Generator) -> VolatilityShocks | SelectedShocks:
        panel, corrector = self.model.panel, self.corrector
        dated = panel.codec.day is not None
        corrector.attach(np.array(DECILES), given=DECILES, feedback="origin", dated=dated, seed=self.settings.seed)
        corrector.ids = [str(panel.series[index].id) for index in seen]
        if isinstance(corrector, DualRes):
            return VolatilityShocks(corrector, errors, rng)
        return SelectedShocks(corrector, errors, rng)

    def _lower(self, index: int) -> float:
        y = self.model.panel.series[index].y
        floored = self.settings.infers_floor and np.nanmin(y) >= 0 and np.isfinite(y).sum() >= LONG_HISTORY
        return 0.0 if floored else self.settings.bounds[0]
