"""The two tables that pass between the parts of the library.

`io.reading` makes them from what a user gives, and checks that once. The library makes others, such as a backtest's
log. Whatever receives one trusts it: it is never read again, and its frame is never changed in place.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import KEYS, quantile_columns
from tsfm_calib.core.times import TimeKind

CLOSED = "closed."  # a column within the library only: the rows whose outcome is known to be 0
WEIGHT = "weight_"  # and a model's name: the column of its weight in a combination
RELEASED = "released"  # the column of `SeriesTable.releases` that says when, in ticks


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """`unique_id`, `ds`, `y` and the covariates, with one row for each series and time, in order of time.

    Actuals, the outcomes that come apart from their forecasts, are such a table too.
    """

    frame: pd.DataFrame
    covariates: tuple[str, ...] = ()  # with the columns of their estimates
    frequency: str | int | None = None  # as the user named it; else the times show it
    guessed: bool = False  # whether its columns or times had to be worked out, so that the user should see the result
    target: str = ""  # what the source calls `y`, if it has one name for it
    releases: pd.DataFrame | None = None  # of actuals that date their revisions: every value, in the order `RELEASED`

    @property
    def time_kind(self) -> TimeKind:
        return TimeKind.of(self.frame["ds"])


@dataclass(frozen=True, eq=False)
class ForecastLog:
    """`unique_id`, `cutoff`, `ds`, `y`, quantiles named by level or a `point`, and any other columns.

    Whether the forecasts make sense is for the engine and the audit to judge.
    """

    frame: pd.DataFrame
    weights: tuple[str, ...] = ()  # the columns with the weight of each model, if it combines several
    expert_weights: tuple[str, ...] = ()  # those with the weights of a corrector's own experts, in a log that was read

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def quantiles(self) -> dict[float, str]:
        """The column of each level, by rising level."""
        return quantile_columns(self.frame.columns)

    @property
    def levels(self) -> tuple[float, ...]:
        """Rising. A log of point forecasts has none."""
        return tuple(self.quantiles)

    @property
    def time_kind(self) -> TimeKind:
        return TimeKind.of(self.frame["ds"])

    @property
    def models(self) -> tuple[str, ...]:
        """The names of the models whose `weights` it has."""
        return tuple(column.removeprefix(WEIGHT) for column in self.weights)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that have no role in a log. An option may name any as a covariate, a feature or a group."""
        roles = {*KEYS, "y", "point", "calibrated", *self.quantiles.values(), *self.weights, *self.expert_weights}
        return tuple(name for name in self.frame.columns if name not in roles)

    def holding(self, frame: pd.DataFrame) -> Self:
        """This log with other rows or values, in columns that mean the same."""
        return replace(self, frame=frame)

    def rows(self, chosen: slice | np.ndarray) -> Self:
        """Some of its rows: a slice, their places, or a mask."""
        return self.holding(self.frame.iloc[chosen])


Logs = Mapping[str, ForecastLog]  # by the model's name
