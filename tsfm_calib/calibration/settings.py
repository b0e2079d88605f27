"""What a calibrator was asked to do, and the shape of the log that it serves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import pandas as pd
import pyarrow as pa

from tsfm_calib.calibration.covariates import Features, covariate_names, holiday_calendar, is_categorical
from tsfm_calib.core.levels import Numbers, as_typed, requested_levels
from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import InputError, Option, abbreviate
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.core.times import TimeCodec, TimeKind
from tsfm_calib.correctors import Method, make_corrector
from tsfm_calib.correctors.base import Corrector, Covariate

MOST_SETTLING = 1000  # periods


@dataclass(frozen=True)
class Settings:
    """What the engine does whatever the corrector. A state is resumed only with the same, but for the last four."""

    feedback: str = "origin"
    asked: tuple[float, ...] = ()  # quantile levels to add
    lower: float | None = None
    upper: float | None = None
    floor: bool = True
    seed: int = 0
    model: str | None = None
    covariates: tuple[str, ...] | None = ()  # None in a state from before correctors took any
    holidays: str | None = None
    settle: int | None = None  # the periods that an outcome needs to be final, if the user has said so
    habit: int = 0  # likewise, as the revisions so far show
    logged_model: str | None = None  # as the column `model` of the logs names it
    new_levels: tuple[float, ...] = ()  # of a model that has taken the place of one with others

    def __post_init__(self) -> None:
        if self.settle is not None:
            check_count(Option("settle").name, self.settle, MOST_SETTLING, least=0)
        if self.feedback not in ("origin", "step"):
            raise InputError(f"{Option('feedback').name} is {self.feedback!r}: choose origin or step.")
        for keyword, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound is not None and (not isinstance(bound, Real) or math.isnan(bound)):
                raise InputError(f"{Option(keyword).name} is {bound!r}: give a number.")
        lower, upper = self.bounds
        if lower >= upper:
            raise InputError(
                f"{Option('lower', as_typed(lower))} is not below {Option('upper', as_typed(upper))}: swap or widen "
                "them."
            )
        check_count(Option("seed").name, self.seed, 2**32 - 1, least=0)

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else float(self.lower),
            math.inf if self.upper is None else float(self.upper),
        )

    @property
    def settling(self) -> int:
        """The periods after its own at which an outcome is learned."""
        return self.habit if self.settle is None else int(self.settle)

    @property
    def infers_floor(self) -> bool:
        return self.floor and self.lower is None and self.bounds[1] > 0


@dataclass(frozen=True, kw_only=True)
class CalibrationOptions:
    """The keywords of a correction, as `calibrate` documents them. Making one checks them all."""

    method: Method = "auto"
    feedback: str = "origin"
    level: Numbers = None
    quantile: Numbers = None
    lower: float | None = None
    upper: float | None = None
    floor: bool = True
    option: Mapping[str, Any] | None = None
    seed: int = 0
    explain: bool = False
    model: str | None = None
    covariates: str | Sequence[str] | None = None
    holidays: str | None = None
    settle: int | None = None
    new_model: bool = False
    settings: Settings = field(init=False)
    corrector: Corrector = field(init=False)  # has learned nothing

    def __post_init__(self) -> None:
        asked = requested_levels(self.level, self.quantile)
        if self.holidays is not None:
            holiday_calendar(self.holidays)
        settings = Settings(
            feedback=self.feedback,
            asked=asked,
            lower=self.lower,
            upper=self.upper,
            floor=self.floor,
            seed=self.seed,
            model=self.model,
            covariates=covariate_names(self.covariates),
            holidays=self.holidays and self.holidays.upper(),
            settle=self.settle,
        )
        object.__setattr__(self, "settings", settings)
        object.__setattr__(self, "corrector", make_corrector(self.method, self.option))


@dataclass(frozen=True)
class LogLayout:
    """Fixed by the first log, but for the kind of a covariate, which is fixed by its first value."""

    given: tuple[float, ...]  # the model's levels
    levels: tuple[float, ...]  # the output's
    dated: bool
    time_zone: str | None
    integer_ids: bool
    categorical: tuple[str, ...] = ()  # the covariates that hold text
    filled: tuple[str, ...] = ()  # those that have had a value

    @classmethod
    def of(cls, log: ForecastLog, asked: tuple[float, ...]) -> "LogLayout":
        given = given_levels(log)
        times = TimeCodec.of(log.frame["ds"])
        return cls(
            given=given,
            levels=output_levels(given, asked),
            dated=times.dated,
            time_zone=None if times.zone is None else _zone_name(times.zone),
            integer_ids=log.frame["unique_id"].dtype.kind in "iu",
        )

    @property
    def times(self) -> TimeCodec:
        return TimeCodec(self.dated, self.time_zone)

    def with_covariates(self, log: pd.DataFrame, names: tuple[str, ...]) -> "LogLayout":
        undecided = [name for name in names if name not in self.filled]
        text = (
            name for name in names if (is_categorical(log[name]) if name in undecided else name in self.categorical)
        )
        filled = (name for name in undecided if log[name].notna().any())
        return replace(self, categorical=tuple(text), filled=(*self.filled, *filled))

    def features(self, corrector: Corrector, settings: Settings) -> Features:
        covariates = tuple(Covariate(name, name in self.categorical) for name in settings.covariates or ())
        return Features(corrector.columns, covariates, settings.holidays, self.times)

    def check_fits(self, log: ForecastLog) -> None:
        if given_levels(log) != self.given:
            raise InputError(
                f"The state was made for the quantile levels {abbreviate(self.given, 25)}, but this log has "
                f"{abbreviate(given_levels(log), 25)}. Send the same levels, or start a new state."
            )
        self.check_times(log.time_kind, "log")

    def check_times(self, kind: TimeKind, table: str) -> None:
        if kind is not self.times.kind:
            raise InputError(f"Column ds of the {table} holds {kind}, but the forecasts so far have {self.times.kind}.")


def given_levels(log: ForecastLog) -> tuple[float, ...]:
    """The model's levels. A point forecast alone counts as a median."""
    return log.levels or (0.5,)


def output_levels(given: tuple[float, ...], asked: tuple[float, ...]) -> tuple[float, ...]:
    """The model's levels and those asked for. A point forecast alone gets an 80% interval by default."""
    return tuple(sorted({*given, *(asked or ((0.1, 0.9) if given == (0.5,) else ()))}))


def _zone_name(zone: Any) -> str:
    try:
        return pa.timestamp("us", zone).tz
    except (pa.ArrowException, TypeError, ValueError):
        return "UTC"
