"""Covariates, and what stands in for those whose future is not known at the origin."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tsfm_calib.backtesting.series import Series
from tsfm_calib.messages import InputError, abbreviate
from tsfm_calib.models.naive import filled_forward

RULES = ("last", "sample")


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
                f"--estimate names {abbreviate(sorted(unknown))}, which is no covariate. Add it with --covariate."
            )

    @property
    def columns(self) -> list[str]:
        """All the columns to read."""
        estimates = [rule for rule in self.estimate.values() if isinstance(rule, str) and rule not in RULES]
        return list(dict.fromkeys(self.names + estimates))

    @property
    def known(self) -> list[str]:
        """The covariates that are known ahead, and that a log may therefore carry."""
        return [name for name in self.names if name not in self.estimate]

    def past(self, series: Series, start: int, end: int) -> np.ndarray | None:
        """(end - start, F) the covariates as they turned out."""
        return np.column_stack([series.covariates[name][start:end] for name in self.names]) if self.names else None

    def around(self, series: Series, start: int, end: int, horizon: int, seed: int) -> np.ndarray | None:
        """(end - start + horizon, F) the covariates as a forecaster that has seen `end` periods knows them."""
        values = self.past(series, start, end + horizon)
        if values is not None and self.estimate:
            rng = np.random.default_rng(seed) if end < len(series.y) else None
            for name in self.estimate:
                values[end - start :, self.names.index(name)] = self._future(series, name, end, horizon, rng)
        return values

    def check_future(self, panel: Sequence[Series], horizon: int) -> None:
        """Refuse to forecast from the end of a series without the covariates that are to come."""
        for name in self.names:
            if lacking := [one.id for one in panel if np.isnan(self._future(one, name, len(one.y), horizon)[-1])]:
                raise InputError(
                    f"The covariate {name} does not reach {horizon} periods past the last value of "
                    f"{abbreviate(lacking)}. "
                    f"Add those rows with an empty target, or give --estimate {name}=last."
                )

    def _future(
        self, series: Series, name: str, end: int, horizon: int, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        rule, ahead = self.estimate.get(name, name), slice(end, end + horizon)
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
        raise InputError(f"--estimate {name}={rule} is no standard deviation: give a column, last, sample or a number.")
    return noise
