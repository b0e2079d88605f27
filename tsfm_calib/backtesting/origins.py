"""Which periods of each series serve as origins.

Origins are an (N, 2) array: the index of the series, and the position of the cutoff in it. They rise in both.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from tsfm_calib.backtesting.as_of import known_as_of
from tsfm_calib.backtesting.cache import CacheOption
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.series import Series, SeriesPanel, arrange
from tsfm_calib.core.limits import MAX_HORIZON, check_count
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.core.tables import SeriesTable
from tsfm_calib.core.times import TimeCodec
from tsfm_calib.models.spec import ModelSpec

MAX_LOG_ROWS = 200_000_000
LEAD_IN = 0.2  # the share of a series that by default is history alone; half of it for a trainable model
AMPLE_LEAD_IN = 256  # periods, for a model that is not trained
HORIZONS_SPANNED = 6  # so that most origins see even their last step come true


@dataclass(frozen=True, kw_only=True)
class BacktestOptions:
    """The keywords that say where and how a model is run, as `backtest` documents them. Making one checks them."""

    horizon: int
    stride: int | None = None
    origins: int | None = None
    refit: int | None = None
    covariates: Covariates = field(default_factory=Covariates)
    as_of: Any = None
    joint: bool | None = None  # the series of one cutoff are forecast together only if it is True
    effects: bool = False  # whether those of covariates, holidays and the time of year are learned from the history
    holidays: str | None = None
    cache: CacheOption = False
    lead_in: float = LEAD_IN

    def __post_init__(self) -> None:
        check_count(Option("horizon").name, self.horizon, MAX_HORIZON)
        for name, least in (("stride", 1), ("origins", 1), ("refit", 0)):
            if (value := getattr(self, name)) is not None:
                check_count(Option(name).name, value, 10**9, least)
        if self.joint not in (None, True, False):
            raise InputError(f"{Option('joint').name} is {self.joint!r}: give True or False.")

    def arrange(self, table: SeriesTable) -> SeriesPanel:
        """The table on its calendars, with these covariates and room for this horizon."""
        as_of = None
        if self.as_of is not None:
            table, as_of = known_as_of(table, self.as_of, rows_ahead=bool(self.covariates.read_ahead))
        panel = arrange(table, self.horizon, self.covariates.sources, as_of=as_of)
        self.covariates.check_rules(panel)
        self.covariates.spread_static(panel)
        return panel


class Budget(NamedTuple):
    """The forecasts that a verb makes unless the user asks for a number of origins."""

    forecasts: int  # shared among the series
    least: int  # of one series
    most: int = 1000

    def within(self, forecasts: int) -> "Budget":
        return self._replace(forecasts=min(self.forecasts, forecasts))

    def each(self, series: int) -> int:
        return min(max(self.forecasts // max(series, 1), self.least), self.most)


def plan_origins(
    panel: SeriesPanel,
    model: ModelSpec | None,
    options: BacktestOptions,
    budget: Budget,
    *,
    before_end: int | None,
    members: Sequence[int] | None = None,
) -> np.ndarray:
    """The latest origins of the series `members`, or of all, that the model can use.

    The last lies `before_end` periods before the end of its series. With None, the origins lead up to the end: they
    stop one stride short of it, and by default that stride spreads them over several horizons. With no `model`,
    they are those for several models, of which each takes the ones that are `usable` to it.
    For joint calls, the series of one calendar get the same cutoffs.
    """
    members = range(len(panel.series)) if members is None else members
    chosen = [panel.series[index] for index in members]
    count = options.origins or budget.each(len(members))
    firsts = [first_origin(series, model, options) for series in chosen]
    strides = [options.stride or 1] * len(chosen)
    if before_end is None and options.stride is None:
        strides = [
            _spreading_stride(one, first, count, options.horizon) for one, first in zip(chosen, firsts, strict=True)
        ]
    leaders = _leaders(chosen, strides) if options.joint else {}
    positions = []
    for series, first, own_stride in zip(chosen, firsts, strides, strict=True):
        for leader, stride in leaders.get(series.season, (series, own_stride)), (series, own_stride):
            latest = series.last_known - 1 if before_end is None else series.last - before_end
            anchor = series.last + _periods_behind(series, leader) - (before_end or 0)
            last = latest - (latest - anchor) % stride
            if last >= first:  # a series too short for the common cutoffs gets its own
                break
        spaced = _spaced(series, panel.codec, first=first, last=last, stride=stride, count=count)
        positions.append(spaced[_has_history(series, model, spaced)] if model else spaced)
    return as_origins(members, positions, options.horizon)


def as_origins(members: Sequence[int], positions: Sequence[np.ndarray], horizon: int) -> np.ndarray:
    """The origins at the `positions` of each of the series `members`."""
    counts = [len(own) for own in positions]
    if sum(counts) * horizon > MAX_LOG_ROWS:
        raise InputError(
            f"{sum(counts):,} forecasts of {horizon:,} steps are more than the {MAX_LOG_ROWS:,} rows that one "
            f"log may have. Give fewer {Option('origins')}, or split the series among several runs."
        )
    return np.column_stack([np.repeat(members, counts), np.concatenate([[], *positions])]).astype(np.int64)


def usable(panel: SeriesPanel, model: ModelSpec, horizon: int, origins: np.ndarray) -> np.ndarray:
    """The `origins` at which the model sees enough history, and some series is long enough to fit it on."""
    split = first_split(model, horizon)
    fittable = min((one.times[split] for one in panel.series if len(one.y) > split), default=np.inf)
    kept = panel.cutoffs(origins) >= fittable
    for index, start, count in zip(*np.unique(origins[:, 0], return_index=True, return_counts=True), strict=True):
        kept[start : start + count] &= _has_history(panel.series[index], model, origins[start : start + count, 1])
    return origins[kept]


def count_origins(panel: SeriesPanel, origins: np.ndarray) -> np.ndarray:
    """(S,) the number of origins of each series."""
    return np.bincount(origins[:, 0], minlength=len(panel.series))


def first_split(model: ModelSpec | None, horizon: int) -> int:
    """The earliest position of a series at which a model can be fitted on it: that takes examples of the last step."""
    return horizon + 2 if model and model.trainable else 0


def first_origin(series: Series, model: ModelSpec | None, options: BacktestOptions) -> int:
    """The earliest position that may be an origin. By default some history comes before it."""
    first = first_split(model, options.horizon)
    if options.origins is None:
        return max(first, min(_lead_in(series, model, options.lead_in), series.last - options.horizon))
    return first


def _has_history(series: Series, model: ModelSpec, positions: np.ndarray) -> np.ndarray:
    """Whether the model would see enough known values from each of `positions`."""
    known = np.append(0, np.cumsum(~np.isnan(series.y)))
    starts = np.maximum(positions + 1 - (model.traits.context or len(known)), 0)
    return known[positions + 1] - known[starts] >= model.traits.min_history


def _lead_in(series: Series, model: ModelSpec | None, share: float) -> int:
    """The first position whose history is long enough to stand for that of the forecasts to come."""
    if model and model.trainable:
        return len(series.y) // 2
    return min(int(share * len(series.y)), AMPLE_LEAD_IN, ((model and model.traits.context) or AMPLE_LEAD_IN) - 1)


def _spreading_stride(series: Series, first: int, count: int, horizon: int) -> int:
    """Spreads `count` origins over several horizons, and over all phases of the season."""
    stride = max(1, min(series.last - first, HORIZONS_SPANNED * horizon) // count)
    while math.gcd(stride, series.season or 1) > 1:
        stride += 1
    return min(stride, horizon)  # so that no outcome goes unseen


def _leaders(panel: Sequence[Series], strides: Sequence[int]) -> dict[int, tuple[Series, int]]:
    """For each season, the series whose cutoffs the others follow, and the stride for all."""
    alike = defaultdict(list)
    for series, stride in zip(panel, strides, strict=True):
        alike[series.season].append((series, stride))
    return {
        season: (
            max((series for series, _ in own), key=lambda series: (series.times[series.last], series.last)),
            median_low(stride for _, stride in own),
        )
        for season, own in alike.items()
    }


def _periods_behind(series: Series, leader: Series) -> int:
    return leader.last - int(np.searchsorted(leader.times, series.times[series.last]))


def _spaced(series: Series, codec: TimeCodec, *, first: int, last: int, stride: int, count: int) -> np.ndarray:
    """Up to `count` rising positions from `first` to `last`. A stride of whole days keeps the local hour."""
    positions = np.arange(last, max(first - 1, last - stride * count), -stride)[::-1]
    if codec.zone is None or stride == 1 or len(positions) < 2:
        return positions
    steps = np.diff(series.times)
    leap = int(steps[0]) * stride
    if steps.min() < steps.max() or leap % (codec.day or 1):
        return positions
    local = codec.to_local(series.times[last : last + 1]) - leap * np.arange(len(positions))[::-1]
    return np.searchsorted(series.times, codec.from_local(local))
