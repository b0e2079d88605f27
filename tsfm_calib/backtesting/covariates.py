"""Covariates, and what stands in for those whose future is not known at the origin."""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np

from tsfm_calib.backtesting.series import Series, SeriesPanel
from tsfm_calib.core.levels import as_typed
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.models.naive import filled_forward

RULES = ("last", "sample")
MOST_CATEGORIES = 100  # of one covariate that a model is shown: the earliest


class Covariates:
    """The covariates' names, and for some an estimate of their future, which is one of:

    - the name of a column that holds estimates, such as a weather forecast;
    - "last": the value at the cutoff;
    - "sample": that value, plus the changes over a random stretch of the covariate's own past;
    - a number: the value in the table, plus normal noise of this standard deviation.

    A forecast from the end of a series draws nothing: sampling is for the errors of the backtest.
    """

    def __init__(self, names: str | Sequence[str] | None = None, estimate: Mapping[str, Any] | None = None) -> None:
        self.names = list(dict.fromkeys([names] if isinstance(names, str) else [] if names is None else names))
        self.estimate = {name: _rule(name, rule) for name, rule in (estimate or {}).items()}
        if unknown := self.estimate.keys() - set(self.names):
            raise InputError(
                f"{Option('estimate')} names {abbreviate(sorted(unknown))}, which is no covariate. Add it with "
                f"{Option('covariates')}."
            )

    @property
    def sources(self) -> list[list[str]]:
        """For each covariate its column, and that of its estimates if it has one."""
        columns = {name: [rule] for name, rule in self.estimate.items() if isinstance(rule, str) and rule not in RULES}
        return [[name, *columns.get(name, ())] for name in self.names]

    @property
    def columns(self) -> list[str]:
        """All the columns to read."""
        return list(dict.fromkeys(self.names + [source[-1] for source in self.sources]))

    @property
    def known(self) -> list[str]:
        """The covariates that are known ahead, and that a log may therefore carry."""
        return [name for name in self.names if name not in self.estimate]

    def past(self, series: Series, start: int, end: int) -> np.ndarray:
        """(end - start, F) the covariates as they turned out."""
        return np.column_stack([series.covariates[name][start:end] for name in self.names])

    def around(self, series: Series, start: int, end: int, horizon: int, seed: int) -> np.ndarray:
        """(end - start + horizon, F) the covariates as a forecaster that has seen `end` periods knows them."""
        values = self.past(series, start, end + horizon)
        if self.estimate:
            rng = np.random.default_rng(seed) if end < len(series.y) else None
            for name in self.estimate:
                values[end - start :, self.names.index(name)] = self._future(series, name, end, horizon, rng)
        return values

    def for_model(self, values: np.ndarray, categories: Mapping[str, Sized]) -> np.ndarray:
        """`values` (T, F) with a column of 0 and 1 for each category of text. An empty cell belongs to none."""
        if not categories:
            return values
        columns = [
            column == np.arange(min(len(categories[name]), MOST_CATEGORIES)) if name in categories else column
            for name, column in zip(self.names, values.T[..., None], strict=True)
        ]
        return np.hstack(columns, dtype=float)

    def check_rules(self, panel: SeriesPanel) -> None:
        """Refuse to draw the future of text."""
        for name, rule in self.estimate.items():
            if name in panel.categories and (rule == "sample" or isinstance(rule, float)):
                raise InputError(
                    f"The covariate {name} holds text, so its {Option('estimate')} must be a column, or last."
                )

    def check_future(self, panel: SeriesPanel, horizon: int) -> None:
        """Refuse to forecast from the end of a series without rows for the covariates that are to come."""
        for name in (name for name in self.names if self.estimate.get(name) not in RULES):
            if lacking := [one.id for one in panel.series if one.rows_ahead < horizon]:
                raise InputError(
                    f"The covariate {name} does not reach {horizon} periods past the last value of "
                    f"{abbreviate(lacking)}. Add those rows with an empty target, or give "
                    f"{Option('estimate', {name: 'last'})}."
                )
            empty = [one.id for one in panel.series if np.isnan(self._future(one, name, len(one.y), horizon)).all()]
            if empty and name not in panel.categories:
                note(f"The covariate {name} is empty over the whole horizon of {abbreviate(empty)}. Check it.")

    def _future(
        self, series: Series, name: str, end: int, horizon: int, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        rule = self.estimate.get(name, name)
        ahead = slice(end, end + horizon)
        if isinstance(rule, float):
            return series.covariates[name][ahead] + (rng.normal(0, rule, horizon) if rng else 0)
        if rule == name or rule not in RULES:
            return series.covariates[rule][ahead]
        past = filled_forward(series.covariates[name][:end])
        if rule == "last" or rng is None:
            return np.full(horizon, past[-1])
        start = rng.integers(max(1, end - horizon))
        return past[-1] + past[np.minimum(start + 1 + np.arange(horizon), end - 1)] - past[start]


def _rule(name: str, rule: Any) -> str | float:
    try:
        noise = float(rule)
    except (TypeError, ValueError):
        return str(rule)
    if not 0 <= noise < math.inf:
        raise InputError(
            f"{Option('estimate', {name: as_typed(noise)})} is no standard deviation: give a column, last, sample or "
            "a number."
        )
    return noise
