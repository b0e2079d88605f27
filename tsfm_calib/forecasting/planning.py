"""At which origins a forecast needs its models: the end of each series, and enough of the past to learn errors from."""

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsfm_calib.backtesting.backtester import Backtester, Batch
from tsfm_calib.backtesting.grouping import START_STEPS, shared_passes, window_starts
from tsfm_calib.backtesting.origins import (
    HORIZONS_SPANNED,
    BacktestOptions,
    Budget,
    as_origins,
    count_origins,
    first_origin,
    plan_origins,
    usable,
)
from tsfm_calib.backtesting.series import Series, SeriesPanel
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.messages import Option, note
from tsfm_calib.correctors import method_name
from tsfm_calib.forecasting.status import SeriesStatus
from tsfm_calib.models.base import Traits
from tsfm_calib.models.spec import ModelSpec

BUDGET = Budget(2_000, least=32, most=600)
CHEAP_BUDGET = Budget(50_000, least=32)
MOST_ROWS = 1_000_000  # of the backtest by default, which bounds the memory at long horizons
PANEL_BUDGET = Budget(3_200, least=4, most=BUDGET.least)  # the fewest origins, where series teach one another
TAUGHT_BY_THE_PANEL = "auto", "native"  # other methods need many errors of each series
FEWEST_TAUGHT = 2  # origins of such a series, however costly the model
SECONDS = 80  # of the backtest by default, at the cost that a model declares: 20,000 patches of Chronos-2
LONE_WINDOW = 2_500  # values: no series gets more origins than the budget would buy of such windows
PAST_CONTEXT = 2_048  # by default: more origins teach more than the last percent that a longer one gains
PRETRAINED_LEAD_IN = 0.5  # of a short history: from less, such a model makes errors that it will not make again
LONG_RUN = 1_000  # model calls


class Plan(NamedTuple):
    """Origins, as `backtesting.origins` lays them out. Of several models, each takes those that it can use."""

    past: np.ndarray  # at which errors are learned
    ends: np.ndarray  # of the series that are not idle
    past_context: int | None = None  # if it is to be shorter than the model's

    @property
    def calls(self) -> int:
        """The forecasts of one model."""
        return len(self.past) + len(self.ends)

    def of_series(self, indices: Sequence[int]) -> "Plan":
        past = self.past[np.isin(self.past[:, 0], indices)]
        return self._replace(past=past, ends=self.ends[np.isin(self.ends[:, 0], indices)])

    def batches(self, backtester: Backtester) -> list[Batch]:
        """The calls of one model. The ends get the same forecasts with a state as without."""
        past, ends = (usable(backtester.panel, backtester.model, backtester.horizon, own) for own in self[:2])
        if backtester.shares_passes and self.past_context is None:
            return backtester.batches(np.unique(np.concatenate([past, ends]), axis=0))
        return backtester.batches(past, self.past_context) + backtester.batches(ends)


def plan_forecast(
    status: SeriesStatus, models: Collection[ModelSpec], options: BacktestOptions, *, variants: int = 1
) -> Plan:
    """Only series that the engine does not know get past origins. The user is told what the plan will cost.

    Each model will be run in so many `variants` at each origin, which share its budget.
    """
    panel = status.panel
    # Several models are loaded one after the other, so only their classes can be asked.
    only_model = next(iter(models)) if len(models) == 1 else None
    traits = [only_model.traits] if only_model else [model.declared for model in models]
    ends = panel.ends(np.flatnonzero(~status.idle))
    if only_model:
        ends = usable(panel, only_model, options.horizon, ends)

    new = ends[~status.known[ends[:, 0]], 0]
    taught = options.origins is None and method_name(status.engine.corrector) in TAUGHT_BY_THE_PANEL
    if taught and status.known.sum() >= max(PANEL_BUDGET.forecasts // PANEL_BUDGET.most, len(new)):
        new = new[status.ends_early[new]]  # the others start from what the known series have taught

    if taught and any(own.pretrained for own in traits):
        options = replace(options, lead_in=PRETRAINED_LEAD_IN)
    depth = _Depth(panel, new.tolist(), options, traits, seconds=SECONDS / variants, taught=taught)
    context = next((model.context for model in models if model.context), None)
    if shared := depth.can_share_passes(context) and not (only_model and only_model.trainable):
        plan = Plan(depth.sharing_passes(only_model), ends)
    else:
        long = depth.longest > PAST_CONTEXT and any(own.seconds_per_value for own in traits)
        past_context = PAST_CONTEXT if long and options.origins is None and context is None else None
        joint = options.joint is not False and any(own.joint for own in traits)
        budget = depth.budget(past_context)
        past = plan_origins(
            panel, only_model, replace(options, joint=joint), budget, before_end=None, members=depth.members
        )
        plan = Plan(past, ends, past_context)
    calls = _count_passes(plan, traits[0]) if shared else plan.calls
    counts = count_origins(panel, plan.past)
    _tell_cost(calls * variants, counts, models=len(models), by_default=options.origins is None)
    return plan


class _Depth(NamedTuple):
    """How many past origins the series `members` get from models with these `traits`, in so many `seconds` each."""

    panel: SeriesPanel
    members: list[int]
    options: BacktestOptions
    traits: Sequence[Traits]
    seconds: float
    taught: bool  # the series learn from each other's errors

    @property
    def longest(self) -> int:
        return max((len(self.panel.series[index].y) for index in self.members), default=0)

    @property
    def fewest(self) -> int:
        return FEWEST_TAUGHT if self.taught else BUDGET.least

    def budget(self, context: int | None) -> Budget:
        """Where each origin takes a call, with at most this `context`."""
        count = self._each(CHEAP_BUDGET if all(own.cheap for own in self.traits) else BUDGET)
        for own in self.traits:
            if own.seconds_per_value:
                alone = round(self.seconds / (own.seconds_per_value * LONE_WINDOW))
                count = min(count, max(min(self._affordable(own, context), alone), self.fewest))
        return Budget(0, least=count, most=count)

    def can_share_passes(self, context: int | None) -> bool:
        """Whether all the models answer the same origins from one pass, with the `context` that the user chose."""
        strides = {0 if self.options.covariates.shown_to(own) else own.pass_stride for own in self.traits}
        return (
            len(strides) == 1
            and 0 not in strides
            and self.options.stride is None
            and self.longest <= (context or math.inf)
        )

    def sharing_passes(self, model: ModelSpec | None) -> np.ndarray:
        """The origins of as many passes as the budget buys. The first pass is that of the end, and so is free."""
        options = self.options
        count = options.origins or self._each(CHEAP_BUDGET._replace(most=BUDGET.most))
        passes = min(self._affordable(own, None) for own in self.traits)
        positions = []
        for series in (self.panel.series[index] for index in self.members):
            span = series.last - self._first(series, model)
            spreading = math.ceil(
                count * self.traits[0].pass_stride / max(min(span, HORIZONS_SPANNED * options.horizon), 1)
            )
            back = _periods_back(
                range(series.last - series.last_known + 1, span + 1),
                stride=self.traits[0].pass_stride,
                passes=min(passes, spreading),
                least=options.origins or self.fewest,
                most=count,
            )
            positions.append(series.last - back[::-1])
        return as_origins(self.members, positions, options.horizon)

    def _first(self, series: Series, model: ModelSpec | None) -> int:
        """By default the origins of a long series lie so close that their windows have at most two starts."""
        first = first_origin(series, model, self.options)
        context = self.traits[0].context
        if self.options.origins is None and context and len(series.y) > context:
            return max(first, series.last - context // START_STEPS)
        return first

    def _each(self, budget: Budget) -> int:
        """The origins of a series, whatever they cost."""
        most_forecasts = MOST_ROWS // self.options.horizon
        if self.taught:
            budget = budget._replace(least=PANEL_BUDGET.within(most_forecasts).each(len(self.members)))
        return budget.within(most_forecasts).each(len(self.members))

    def _affordable(self, traits: Traits, context: int | None) -> int:
        """How often a model can read all the series."""
        longest = min(filter(None, (context, traits.context)), default=math.inf)
        values = sum(min(len(self.panel.series[index].y), longest) + self.options.horizon for index in self.members)
        seconds = traits.seconds_per_value * values * (1 + self.options.covariates.width(traits, self.panel))
        return int(self.seconds / seconds) if seconds else BUDGET.most


@functools.lru_cache(256)
def _periods_back(allowed: range, *, stride: int, passes: int, least: int, most: int) -> np.ndarray:
    """The `most` nearest distances from the end that so many `passes` reach, or as many more as reach the `least`.

    The passes lie an odd number of periods apart, so that they meet other phases of an even season.
    """
    distances = np.array(allowed[: most * stride], np.int64)
    for count in range(min(max(passes, 1), stride), stride + 1):
        reached = distances[np.isin(distances % stride, np.arange(count) * (stride // count | 1) % stride)]
        if len(reached) >= least:
            break
    return reached[:most]


def _count_passes(plan: Plan, traits: Traits) -> int:
    origins = np.concatenate([plan.past, plan.ends])
    starts = window_starts(origins[:, 1], traits.context, in_steps=True)
    return len(shared_passes(origins, starts, traits.pass_stride)) if len(origins) else 0


def _tell_cost(calls: int, counts: np.ndarray, *, models: int, by_default: bool) -> None:
    """`counts` (S,) are the past origins of each series, which were chosen `by_default` or by the user."""
    cost = f"{counted(calls, 'model call')} {'in all' if models == 1 else f'for each of {models} models'}"
    if by_default and counts.any():
        fewest = counts[counts > 0].min()
        most = counts.max()
        number = f"{fewest:,} to {most:,}" if fewest < most else f"{most:,}"
        whose = "a series" if counts.all() else f"of {np.count_nonzero(counts):,} series"
        note(f"Learning the model's errors at {number} past origins {whose}: {cost}. {Option('origins')} changes that.")
    elif calls * models >= LONG_RUN:
        note(f"This run makes {cost}.")
