"""The effects in a panel as it was known at one time, and how they are taken out of a series and put back."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.series import Series, SeriesPanel
from tsfm_calib.effects.baseline import Baseline
from tsfm_calib.effects.calendar import PanelCalendar, has_year, period_days
from tsfm_calib.effects.closures import closes
from tsfm_calib.effects.design import YEAR, Cause, Design, Stretch, recent_rates
from tsfm_calib.effects.regression import Regressed, regress
from tsfm_calib.effects.sizes import EventSize, event_sizes

LONGEST_HISTORY = 20_000  # periods
SHORTEST_HISTORY = 8  # of a pool's longest series
POOL_VALUES = 20_000_000  # of its matrix, which bounds the memory
FEW_GROUPS = 20  # values of a static number; with more, its quintiles are the groups
OVERSHOOT = 0.25  # no effect lies further outside the range of those in the pool's history, as a share of that range


class Effect(NamedTuple):
    """In N periods of one series."""

    parts: np.ndarray  # (N, C) of each cause: the logarithm of a factor, or an amount in the data's units
    causes: tuple[str, ...]
    multiplies: bool
    closed: np.ndarray  # (N,)

    def taken_out(self, y: np.ndarray) -> np.ndarray:
        """A closed period says nothing of the others, and becomes a gap."""
        total = self.parts.sum(axis=1)
        return np.where(self.closed, np.nan, y * np.exp(-total) if self.multiplies else y - total)

    def put_back(self, forecast: np.ndarray) -> np.ndarray:
        """Into (N, Q) values."""
        total = self.parts.sum(axis=1, keepdims=True)
        return np.where(self.closed[:, None], 0, forecast * np.exp(total) if self.multiplies else forecast + total)

    def amounts(self, point: np.ndarray) -> np.ndarray:
        """(N, C) by how much each cause has moved the `point` forecasts (N,)."""
        return -point[:, None] * np.expm1(-self.parts) if self.multiplies else self.parts

    def periods(self, chosen: slice) -> "Effect":
        return self._replace(parts=self.parts[chosen], closed=self.closed[chosen])

    def of_causes(self, chosen: Collection[str] | None) -> "Effect":
        """With None, of all. Closures stay, whatever their cause."""
        return self if chosen is None else self._replace(parts=self.parts * np.isin(self.causes, list(chosen)))


@dataclass(frozen=True)
class SeriesEffects:
    """What has been learned for one series."""

    series: Series
    design: Design
    coefficients: np.ndarray  # (P,)
    multiplies: bool
    limits: tuple[float, float]  # of the sum of the effects
    closures: frozenset[str]  # the labels of the events that close it

    @property
    def pays(self) -> bool:
        return bool(self.closures) or bool(self.coefficients.any())

    def actual(self) -> Effect:
        """At all its times, by the covariates as they turned out."""
        return self._in(self.design.stretch(self.series, 0, len(self.series.times)))

    def ahead(self, end: int, horizon: int, stand_ins: dict[str, np.ndarray]) -> Effect:
        """In the `horizon` after `end` periods, where these `stand_ins` (H,) are all that is known of some causes."""
        start = max(end - round(10 / min(recent_rates(self.design.calendar))), 0)
        stretch = self.design.stretch(self.series, start, end + horizon + self.design.longest_lead)
        values = dict(stretch.values)
        for name, future in stand_ins.items():
            values[name] = np.full(len(stretch.rows), np.nan)
            values[name][: end - start] = stretch.values[name][: end - start]
            values[name][end - start :][:horizon] = self.design.usual.get(name, future)
        return self._in(stretch._replace(values=values)).periods(slice(end - start, end - start + horizon))

    def rare_events(self, share: float) -> np.ndarray:
        """(T,) the periods of its history with an event that has an effect, and holds at most this `share` of them."""
        stretch = self.design.stretch(self.series, 0, len(self.series.y))
        found = np.zeros(len(stretch.rows), bool)
        for number in np.unique(self.design.cause_of[self.coefficients != 0]):
            for label, periods in self.design.causes[number].events(stretch).items():
                found |= periods & (periods.mean() <= share and label not in self.closures)
        return found

    def censored(self) -> np.ndarray:
        """(T,) the periods of its history that a past covariate closed unforeseen, as a stock-out does."""
        stretch = self.design.stretch(self.series, 0, len(self.series.y))
        return self._closed(stretch, [cause for cause in self.design.causes if cause.name in self.design.usual])

    def unseen(self, horizon: int) -> list[str]:
        """The events in the `horizon` after its end that no history has held."""
        stretch = self.design.stretch(self.series, len(self.series.y), len(self.series.y) + horizon)
        return [label for cause in self.design.causes for label in cause.unseen(stretch)]

    def _in(self, stretch: Stretch) -> Effect:
        design = self.design
        of_cause = (design.cause_of[:, None] == np.arange(len(design.causes))) * self.coefficients[:, None]
        parts = design.matrix(stretch) @ of_cause
        total = parts.sum(axis=1, keepdims=True)
        parts *= np.divide(total.clip(*self.limits), total, out=np.ones_like(total), where=total != 0)
        names = tuple(cause.name for cause in design.causes)
        return Effect(parts, names, self.multiplies, self._closed(stretch, design.causes))

    def _closed(self, stretch: Stretch, causes: Sequence[Cause]) -> np.ndarray:
        closed = np.zeros(len(stretch.rows), bool)
        for label, periods in _events(causes, stretch).items() if self.closures else ():
            closed |= periods & (label in self.closures)
        return closed


@dataclass
class PanelEffects:
    """Of the series that had begun at the time of the fit, by their index."""

    series: dict[int, SeriesEffects] = field(default_factory=dict)
    sizes: list[EventSize] = field(default_factory=list)  # of each event in each pool


class EffectLearner:
    """Fits the effects in a panel at any time. With `year`, the time of year is a cause where it is the season."""

    def __init__(self, panel: SeriesPanel, covariates: Covariates, holidays: str | None, *, year: bool) -> None:
        self.panel = panel
        self.covariates = covariates
        self.year = year
        alike = defaultdict(list)
        for index, series in enumerate(panel.series):
            # Months differ in length, so lengths are compared roughly.
            length = np.nan_to_num(np.log2(period_days(series, panel.codec)))
            alike[series.season, round(length)].append(index)
        self._calendars = [
            (members, PanelCalendar([panel.series[index] for index in members], panel.codec, holidays))
            for members in alike.values()
        ]
        self._fits: dict[int, PanelEffects] = {}

    def at(self, split: int) -> PanelEffects:
        """From the outcomes up to the time `split`, and none later."""
        if split not in self._fits:
            self._fits[split] = found = PanelEffects()
            for members, calendar in self._calendars:
                for pool in self._pools(members, calendar, split):
                    pool.fit_into(found)
        return self._fits[split]

    def _pools(self, members: Sequence[int], calendar: PanelCalendar, split: int) -> Iterator["_EffectPool"]:
        """Series that are alike in their static covariates, and then in their size, share a pool."""
        everyone = self.panel.series
        ends = {index: end for index in members if (end := everyone[index].periods_until(split))}
        if max(ends.values(), default=0) < SHORTEST_HISTORY:
            return
        series = [everyone[index] for index in ends]
        year = self.year and has_year(series[0], self.panel.codec)
        design = Design(series, list(ends.values()), calendar, self.covariates, self.panel.categories, year=year)
        static = np.array([[one.covariates[name][0] for one in series] for name in design.static]).reshape(
            -1, len(ends)
        )
        sizes = [np.nanmean(np.abs(one.y[:end])) for one, end in zip(series, ends.values(), strict=True)]
        order = np.lexsort([sizes, *static[::-1]])
        groups = [self._groups(name, values) for name, values in zip(design.static, static, strict=True)]

        width = max(len(design.cause_of), 1)
        length = min(max(ends.values()), LONGEST_HISTORY, POOL_VALUES // width)
        count = -(-len(ends) // max(POOL_VALUES // (width * max(length, width)), 1))
        indices = np.array(list(ends))
        for part in np.array_split(order, count):
            own = [pd.factorize(group[part], sort=True)[0] for group in groups]
            chosen = {index: (everyone[index], ends[index]) for index in indices[part].tolist()}
            yield _EffectPool(chosen, design, [group for group in own if 0 < group.max() < len(part) - 1], length)

    def _groups(self, name: str, values: np.ndarray) -> np.ndarray:
        if name not in self.panel.categories and len(np.unique(values)) > FEW_GROUPS:
            return np.searchsorted(np.nanquantile(values, [0.2, 0.4, 0.6, 0.8]), values)
        return np.unique(values, return_inverse=True)[1]


class _EffectPool(NamedTuple):
    """Series that are fitted together, each on its last `length` periods before its end."""

    members: dict[int, tuple[Series, int]]  # by index, each with its end
    design: Design
    groups: list[np.ndarray]
    length: int

    def fit_into(self, found: PanelEffects) -> None:
        design = self.design
        y, matrix, events = self._arrays()
        first, _ = next(iter(self.members.values()))
        labels = {cause.name: list(cause.events(design.stretch(first, 0, 1))) for cause in design.causes}
        # An item that sold nothing in two Mays may sell in the next.
        closures = {label: closes(y, events[label]) for name in labels if name != YEAR for label in labels[name]}
        closed = np.zeros(y.shape, bool)
        for label, closing in closures.items():
            closed |= events[label] & closing[:, None]
        open_y = np.where(closed, np.nan, y)
        fit = Regressed(np.zeros((len(y), 0)), multiplies=False, loss=0)
        if len(design.cause_of):
            longest = y[np.isfinite(y).sum(axis=1).argmax()]
            fit = regress(open_y, matrix, design, Baseline.of(design.calendar, longest), self.groups)

        limits = _limits(np.einsum("stp,sp->st", matrix, fit.coefficients), open_y, fit)
        for row, (index, (series, _)) in enumerate(self.members.items()):
            own = frozenset(label for label, closing in closures.items() if closing[row])
            found.series[index] = SeriesEffects(series, design, fit.coefficients[row], fit.multiplies, limits[row], own)
        for number, cause in enumerate(design.causes):
            columns = design.cause_of == number
            effect = np.einsum("stp,sp->st", matrix[..., columns], fit.coefficients[:, columns])
            own_events = {label: events[label] for label in labels[cause.name]}
            found.sizes += event_sizes(cause.name, own_events, effect, open_y, fit.multiplies, closures)

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The outcomes (S, T), the matrix (S, T, P) and the events (S, T), with all series ending together."""
        shape = len(self.members), self.length
        y = np.full(shape, np.nan)
        matrix = np.zeros((*shape, len(self.design.cause_of)), np.float32)
        events: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(shape, bool))
        for row, (series, end) in enumerate(self.members.values()):
            start = max(end - self.length, 0)
            count = end - start
            # Only covariates that are known ahead have leads, so only they are read past the end.
            stretch = self.design.stretch(series, start, end + self.design.longest_lead)
            y[row, -count:] = series.y[start:end]
            matrix[row, -count:] = self.design.matrix(stretch)[:count]
            for label, periods in _events(self.design.causes, stretch).items():
                events[label][row, -count:] = periods[:count]
        return y, matrix, events


def without_effects(panel: SeriesPanel, effects: dict[int, Effect]) -> SeriesPanel:
    """The panel with the `actual` effects of some series taken out."""
    series = list(panel.series)
    for index, effect in effects.items():
        y = series[index].y
        series[index] = replace(series[index], y=effect.periods(slice(len(y))).taken_out(y))
    return replace(panel, series=series)


def without_censored(panel: SeriesPanel, effects: PanelEffects) -> SeriesPanel:
    """The panel with gaps where it is `censored`: to learn from those zeros would bias the forecasts that follow."""
    series = list(panel.series)
    for index, own in effects.series.items():
        if own.closures and own.design.usual:
            series[index] = replace(own.series, y=np.where(own.censored(), np.nan, own.series.y))
    return replace(panel, series=series)


def _events(causes: Sequence[Cause], stretch: Stretch) -> dict[str, np.ndarray]:
    return {label: periods for cause in causes for label, periods in cause.events(stretch).items()}


def _limits(effects: np.ndarray, y: np.ndarray, fit: Regressed) -> list[tuple[float, float]]:
    """For each series, from the pool's past `effects` (S, T). Amounts compare as multiples of coefficients."""
    seen = np.where(np.isnan(y), 0, effects)
    lowest = np.minimum(seen.min(axis=1), 0)
    highest = np.maximum(seen.max(axis=1), 0)
    unit = np.ones(len(y)) if fit.multiplies else np.abs(fit.coefficients).sum(axis=1)
    per_unit = np.divide(1, unit, out=np.zeros(len(y)), where=unit > 0)
    low = (lowest * per_unit).min()
    high = (highest * per_unit).max()
    margin = OVERSHOOT * (high - low)
    return [((low - margin) * own, (high + margin) * own) for own in unit.tolist()]
