"""A series table and a model, as the past errors and the forecasts that paths start from."""

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.backtester import Backtester, as_log, without_failures
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import affordable, as_pairs, first_origin, spaced
from tsfm_calib.backtesting.running import run_tasks
from tsfm_calib.backtesting.series import arrange
from tsfm_calib.messages import InputError, abbreviate, note
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.paths.one_step import OneStep

BUDGET = 20_000  # past forecasts, unless the user asks for a number of origins
LEAST_ORIGINS = 100
DEFAULT_FITS = 10  # of a trainable model, along the past


class Source:
    def __init__(
        self,
        table: pd.DataFrame,
        choice: ModelSpec,
        horizon: int,
        extra: Covariates,
        origins: int | None,
        refit: int | None,
    ) -> None:
        self.panel = arrange(table, horizon, extra.columns)
        self.roller, self.origins = Backtester(self.panel.series, choice, horizon, extra), origins
        extra.check_future(self.panel.series, horizon)
        self.count = origins or affordable(BUDGET, len(self.panel.series), LEAST_ORIGINS)
        self.refit = refit

    def log(self) -> pd.DataFrame:
        """Forecasts from the latest origins of each series, the last of them its end."""
        pairs = self._pairs(self.roller.horizon, before_end=0)
        forecasts = run_tasks(self.roller, self.roller.tasks(pairs, self._refit(pairs)), None)
        pairs, forecasts = without_failures(self.panel, pairs, forecasts)
        return as_log(self.panel, pairs, forecasts, self.roller.covariates.known)

    def one_step(self, columns: tuple[str, ...], fitted: bool) -> OneStep:
        pairs, model = self._pairs(steps=1, before_end=1), OneStep(self.panel, self.roller, columns)
        model.backtest(pairs, self._refit(pairs), fitted)
        return model

    def _pairs(self, steps: int, before_end: int) -> np.ndarray:
        choice, places = self.roller.choice, []
        for one in self.panel.series:
            first = first_origin(one, choice, steps, self.origins is not None)
            places.append(spaced(one, choice, first, len(one.y) - 1 - before_end, 1, self.count))
        lacking = [one.id for one, own in zip(self.panel.series, places, strict=True) if len(own) == 0]
        if len(lacking) == len(places):
            raise InputError("No series is long enough for this model and horizon. Give more history.")
        if lacking and not before_end:  # the walk names those that it leaves out
            note(f"Left out, as too short for this model and horizon: {abbreviate(lacking)}.")
        return as_pairs(places, self.roller.horizon)

    def _refit(self, pairs: np.ndarray) -> int:
        if self.refit is not None:
            return self.refit
        own = self.roller.traits.refit
        return own and max(own, -(-len(np.unique(self.roller.cutoffs(pairs))) // DEFAULT_FITS))
