"""Covariates, and what stands in for those whose future is not known at the origin."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tsfm_calib.backtesting.series import Series, SeriesPanel
from tsfm_calib.core.levels import as_typed, quantile_columns
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.models.base import Traits
from tsfm_calib.models.naive import filled_forward

RULES = ("last", "sample")
MOST_CATEGORIES = 100  # of one covariate that a model is shown as 0 and 1: the earliest
ROUNDING = 1e-12


class Covariates:
    """The covariates' names, and for some an estimate of their future, which is one of:

    - the name of a column that holds estimates, such as a weather forecast;
    - "last": the value at the cutoff;
    - "sample": that value, plus the changes over a random stretch of the covariate's own past;
    - a number: the value in the table, plus normal noise of this standard deviation.

    A forecast from the end of a series draws nothing: sampling is for the errors of the backtest.

    Covariates that are `past_only` have no future at all. A log holds their last value at the cutoff.
    """

    def __init__(
        self,
        names: str | Sequence[str] | None = None,
        estimate: Mapping[str, Any] | None = None,
        past_only: str | Sequence[str] | None = None,
    ) -> None:
        self.names = _listed(names)
        self.past_only = _listed(past_only)
        if both := [name for name in self.past_only if name in self.names]:
            raise InputError(
                f"{Option('covariates')} and {Option('past_covariates')} both name {abbreviate(both)}. Keep the first "
                "if its future is known, and else the second."
            )
        if taken := [name for name in self.logged if name == "point" or quantile_columns([name])]:
            raise InputError(f"The covariate {taken[0]} has the name of a forecast's own column. Rename it.")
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
        return [[name, *columns.get(name, ())] for name in self.logged]

    @property
    def logged(self) -> list[str]:
        """All the covariates: a log has a column for each, with what was known of it at the origin."""
        return self.names + self.past_only

    @property
    def unknown(self) -> list[str]:
        """The covariates whose future is not known, so that something else stands in their column of a log."""
        return [*self.estimate, *self.past_only]

    @property
    def columns(self) -> list[str]:
        """All the columns to read."""
        return list(dict.fromkeys(self.logged + [source[-1] for source in self.sources]))

    @property
    def named_by(self) -> dict[str, str]:
        """The keyword that named each of the `columns`."""
        keywords = dict.fromkeys(self.names, "covariates") | dict.fromkeys(self.past_only, "past_covariates")
        return {name: keywords.get(name, "estimate") for name in self.columns}

    @property
    def known(self) -> list[str]:
        """The covariates that are known ahead."""
        return [name for name in self.names if name not in self.estimate]

    @property
    def read_ahead(self) -> list[str]:
        """The covariates that need rows after the origin."""
        return [name for name in self.names if self.estimate.get(name) not in RULES]

    def past(self, series: Series, start: int, end: int) -> np.ndarray:
        """(end - start, F) the covariates as they turned out."""
        columns = [series.covariates[name][start:end] for name in self.names]
        return np.column_stack(columns) if columns else np.empty((end - start, 0))

    def around(self, series: Series, start: int, end: int, horizon: int, seed: int) -> np.ndarray:
        """(end - start + horizon, F) the covariates as a forecaster that has seen `end` periods knows them."""
        values = self.past(series, start, end + horizon)
        if self.estimate:
            rng = np.random.default_rng(seed) if end < len(series.y) else None
            for name in self.estimate:
                values[end - start :, self.names.index(name)] = self._future(series, name, end, horizon, rng)
        return values

    def stand_ins(self, series: Series, end: int, horizon: int, seed: int) -> np.ndarray:
        """(H, U) what stands in for each of the `unknown` covariates after `end` periods."""
        ahead = self.around(series, end, end, horizon, seed)
        estimated = [ahead[:, self.names.index(name)] for name in self.estimate]
        latest = [np.full(horizon, _last_known(series.covariates[name][:end])) for name in self.past_only]
        return np.column_stack(estimated + latest)

    def shown_to(self, traits: Traits) -> list[str]:
        """The covariates that a model sees."""
        known = self.names if traits.takes_covariates else []
        return known + (self.past_only if traits.takes_past_covariates else [])

    def width(self, traits: Traits, panel: SeriesPanel) -> int:
        """The columns that `for_model` makes."""
        return sum(_indicators(name, traits, panel) or 1 for name in self.shown_to(traits))

    def for_model(
        self, values: np.ndarray, series: Series, start: int, end: int, *, traits: Traits, panel: SeriesPanel
    ) -> np.ndarray:
        """The `values` of `past` or `around` in the form that a model takes, with those that are `past_only` last.

        Text becomes a column of 0 and 1 for each category, where an empty cell belongs to none; or `category_means`.
        """
        columns = []
        for place, name in enumerate(self.shown_to(traits)):
            column = series.covariates[name][start:end] if name in self.past_only else values[:, place]
            if count := _indicators(name, traits, panel):
                column = column[:, None] == np.arange(count)
            elif name in panel.categories:
                column = category_means(column, series.y[start:end])
            column = column.reshape(len(column), -1)
            columns.append(np.vstack([column, np.full((len(values) - len(column), column.shape[1]), np.nan)]))
        return np.hstack(columns)

    def check_rules(self, panel: SeriesPanel) -> None:
        """Refuse to draw the future of text."""
        for name, rule in self.estimate.items():
            if name in panel.categories and (rule == "sample" or isinstance(rule, float)):
                raise InputError(
                    f"The covariate {name} holds text, so its {Option('estimate')} must be a column, or last."
                )

    def spread_static(self, panel: SeriesPanel) -> None:
        """A covariate that tells the series apart, and is constant within each, holds at all their times."""
        for name in self.known:
            values = [np.unique(own[~np.isnan(own)]) for own in (one.covariates[name] for one in panel.series)]
            filled = [np.isfinite(one.covariates[name][: len(one.y)][np.isfinite(one.y)]).all() for one in panel.series]
            if all(filled) and max(map(len, values)) == 1 and len(np.unique(np.concatenate(values))) > 1:
                panel.static.add(name)
                for one, (value,) in zip(panel.series, values, strict=True):
                    one.covariates[name][:] = value

    def check_future(self, panel: SeriesPanel, horizon: int) -> None:
        """Refuse to forecast from the end of a series without rows for the covariates that are to come."""
        for name in self.read_ahead:
            if name in panel.static:
                continue
            if lacking := [one.id for one in panel.series if one.rows_ahead < horizon]:
                raise InputError(
                    f"The covariate {name} does not reach {horizon} periods past the end of "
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


def category_means(codes: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each of `codes` (T + H,), the mean of `y` (T,) in that category. An empty cell is a category too.

    The mean of all y counts as one more value of each, as in `_target_encode` of chronos-forecasting.
    """
    slots = np.nan_to_num(codes, nan=-1).astype(np.intp) + 1
    seen = np.flatnonzero(np.isfinite(y))
    mean = y[seen].mean() if len(seen) else 0.0
    size = slots.max() + 1
    departures = np.bincount(slots[seen], y[seen] - mean, size) / (1 + np.bincount(slots[seen], minlength=size))
    # A model scales each column by its spread, which would make a signal of rounding.
    return mean + np.where(np.abs(departures) > ROUNDING * abs(mean), departures, 0)[slots]


def _indicators(name: str, traits: Traits, panel: SeriesPanel) -> int:
    """The columns of 0 and 1 that stand for a covariate; 0 if it reaches the model in another form."""
    return 0 if traits.takes_category_means else min(len(panel.categories.get(name, ())), MOST_CATEGORIES)


def _last_known(values: np.ndarray) -> float:
    return filled_forward(values)[-1] if np.isnan(values[-1]) else values[-1]


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else [] if names is None else names))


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
