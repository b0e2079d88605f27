"""The keywords that `forecast` and `sample_paths` share, by which a user asks for a figure."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from types import SimpleNamespace
from typing import Any, Self

from tsfm_calib.auditing.claims import TOTALS
from tsfm_calib.calibration.figures.terms import GROUPS
from tsfm_calib.core.levels import Numbers, as_typed, requested_levels
from tsfm_calib.core.limits import MAX_HORIZON, check_count
from tsfm_calib.core.messages import InputError, Option, abbreviate

TAKEN = {"y", "ds", "cutoff", "total", "periods", "mean", "calibrated"}  # names in a log of figures
KEYWORDS = ("total", "lead_time", "by", "above", "band", "whole", "level", "quantile")

Quantiles = float | str | Iterable[float | str] | None  # levels, and perhaps a column with each series' own


@dataclass(frozen=True, kw_only=True)
class DecisionOptions:
    """The keywords as `forecast` documents them. Making one checks them. Text names a column."""

    total: str | None = None
    lead_time: int | str | None = None
    by: str | Sequence[str] | None = None
    above: float | str | None = None
    band: float | None = None
    whole: bool = False
    level: Numbers = None
    quantile: Quantiles = None
    levels: tuple[float, ...] = field(init=False)  # that `level` and `quantile` give as numbers
    level_column: str | None = field(init=False)
    groups: tuple[str, ...] = field(init=False)  # the columns of `by`

    def __post_init__(self) -> None:
        quantiles = _listed(self.quantile)
        columns = list(dict.fromkeys(one for one in quantiles if isinstance(one, str)))
        if len(columns) > 1:
            raise InputError(f"{Option('quantile')} names the columns {abbreviate(columns)}: give one.")
        numbers = [one for one in quantiles if not isinstance(one, str)]
        object.__setattr__(self, "levels", requested_levels(self.level, numbers))
        object.__setattr__(self, "level_column", columns[0] if columns else None)
        object.__setattr__(self, "groups", tuple(dict.fromkeys(map(str, _listed(self.by)))))
        self._check_total()
        for name in self.columns.keys() & TAKEN:
            raise InputError(
                f"{Option(self.columns[name], name)} names a column that has another role in the result. Name another, "
                "or rename it."
            )
        if not isinstance(self.lead_time, str | None):
            check_count(Option("lead_time").name, self.lead_time, MAX_HORIZON)
        if not (isinstance(self.above, str | None) or (isinstance(self.above, Real) and math.isfinite(self.above))):
            raise InputError(f"{Option('above').name} is {self.above!r}: give one number, or the name of a column.")
        if self.band is not None:
            self._check_band()

    @classmethod
    def of(cls, given: SimpleNamespace) -> Self:
        """From the parameters of a verb, which need not have them all."""
        return cls(**{name: getattr(given, name) for name in KEYWORDS if hasattr(given, name)})

    @property
    def adds_figures(self) -> bool:
        """Whether more is asked for than the steps' quantiles."""
        return any(one is not None for one in (self.total, self.above, self.band, self.level_column))

    @property
    def columns(self) -> dict[str, str]:
        """The columns that are named, each with its keyword."""
        named = {"lead_time": self.lead_time, "above": self.above, "quantile": self.level_column}
        columns = {name: keyword for keyword, name in named.items() if isinstance(name, str)}
        return columns | {name: "by" for name in self.groups if name != "unique_id"}

    @property
    def figures(self) -> dict[str, str | None]:
        """The name under which a state keeps each figure, and the column that groups it if one does."""
        if self.total is None:
            return {} if self.band is None else {"band": None}
        name = self.total if self.lead_time is None else f"{self.total} over {self.lead_time}"
        return {f"{name} by {column}": column for column in self.groups} or {name: None}

    def check_horizon(self, horizon: int) -> None:
        """Refuse a lead time that the forecasts do not span: the total would fall short."""
        if not isinstance(self.lead_time, str | None) and self.lead_time > horizon:
            raise InputError(
                f"{Option('lead_time', self.lead_time)} is longer than the horizon of {horizon}. Forecast with "
                f"{Option('horizon', self.lead_time)} or more."
            )

    def _check_total(self) -> None:
        if self.total is not None and self.total not in TOTALS:
            raise InputError(f"{Option('total').name} is {self.total!r}: choose one of {', '.join(TOTALS)}.")
        if self.lead_time is not None and self.total in (None, "series"):
            raise InputError(
                f"{Option('lead_time')} is the span of a total through time. Add {Option('total', 'horizon')}, or "
                "choose peak or all there."
            )
        if self.groups and self.total not in GROUPS:
            raise InputError(
                f"{Option('by')} groups the series of a total. Add {Option('total', 'series')} for one at each step, "
                f"or {Option('total', 'all')} for one over the horizon."
            )

    def _check_band(self) -> None:
        if not (isinstance(self.band, Real) and 1 <= self.band <= 99.9):
            shown = as_typed(float(self.band)) if isinstance(self.band, Real) else repr(self.band)
            raise InputError(f"{Option('band').name} is {shown}: give one coverage in percent, from 1 to 99.9.")
        if self.total is not None:
            raise InputError(
                f"{Option('band')} holds at all steps of one series, and {Option('total')} adds them up. Ask for one "
                "at a time."
            )


def _listed(given: Any) -> list:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
