"""At which origins a forecast needs its models: the end of each series, and enough of the past to learn errors from."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tsfm_calib.backtesting.origins import BacktestOptions, Budget, count_origins, plan_origins, usable
from tsfm_calib.core.messages import Option, note
from tsfm_calib.correctors import method_name
from tsfm_calib.forecasting.status import SeriesStatus
from tsfm_calib.models.spec import ModelSpec

BUDGET = Budget(2_000, least=32, most=600)
CHEAP_BUDGET = Budget(50_000, least=32)
MOST_ROWS = 1_000_000  # of the backtest by default, which bounds the memory at long horizons
PANEL_BUDGET = Budget(3_200, least=4, most=BUDGET.least)  # the fewest origins, where series teach one another
TAUGHT_BY_THE_PANEL = "auto", "native"  # other methods need many errors of each series
LONG_RUN = 1_000  # model calls


class Plan(NamedTuple):
    """Origins, as `backtesting.origins` lays them out. Of several models, each takes those that it can use."""

    past: np.ndarray  # at which errors are learned
    ends: np.ndarray  # of the series that are not idle

    @property
    def calls(self) -> int:
        """Of one model."""
        return len(self.past) + len(self.ends)


def plan_forecast(status: SeriesStatus, models: Collection[ModelSpec], options: BacktestOptions) -> Plan:
    """Only series that the engine does not know get past origins. The user is told what the plan will cost."""
    panel = status.panel
    # Several models are loaded one after the other, so their traits are not known yet.
    only_model = next(iter(models)) if len(models) == 1 else None
    ends = panel.ends(np.flatnonzero(~status.idle))
    if only_model:
        ends = usable(panel, only_model, options.horizon, ends)

    new = ends[~status.known[ends[:, 0]], 0]
    taught = options.origins is None and method_name(status.engine.corrector) in TAUGHT_BY_THE_PANEL
    if taught and status.known.sum() >= max(PANEL_BUDGET.forecasts // PANEL_BUDGET.most, len(new)):
        new = new[status.ends_early[new]]  # the others start from what the known series have taught

    cheap = only_model.traits.cheap if only_model else all(model.cheap for model in models)
    budget = CHEAP_BUDGET if cheap else BUDGET
    most_forecasts = MOST_ROWS // options.horizon
    if taught:
        budget = budget._replace(least=PANEL_BUDGET.within(most_forecasts).each(len(new)))
    past = plan_origins(
        panel, only_model, options, budget.within(most_forecasts), before_end=None, members=new.tolist()
    )
    plan = Plan(past, ends)
    _tell_cost(plan, count_origins(panel, past), models=len(models), by_default=options.origins is None)
    return plan


def _tell_cost(plan: Plan, counts: np.ndarray, *, models: int, by_default: bool) -> None:
    """`counts` (S,) are the past origins of each series, which were chosen `by_default` or by the user."""
    cost = f"{plan.calls:,} model calls {'in all' if models == 1 else f'for each of {models} models'}"
    if by_default and counts.any():
        fewest = counts[counts > 0].min()
        most = counts.max()
        number = f"{fewest:,} to {most:,}" if fewest < most else f"{most:,}"
        whose = "a series" if counts.all() else f"of {np.count_nonzero(counts):,} series"
        note(f"Learning the model's errors at {number} past origins {whose}: {cost}. {Option('origins')} changes that.")
    elif plan.calls * models >= LONG_RUN:
        note(f"This run makes {cost}.")
