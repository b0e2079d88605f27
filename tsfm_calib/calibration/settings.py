"""What a calibrator was asked to do, and the shape of the log that it serves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import pandas as pd

from tsfm_calib.correctors import Method, make_corrector
from tsfm_calib.correctors.base import Corrector
from tsfm_calib.levels import Numbers, quantile_columns, requested_levels
from tsfm_calib.limits import check_count
from tsfm_calib.messages import InputError, abbreviate
from tsfm_calib.times import TimeCodec


@dataclass(frozen=True)
class Settings:
    """What the engine does whatever the corrector. A state is resumed only with the same."""

    feedback: str = "origin"
    asked: tuple[float, ...] = ()  # quantile levels to add
    lower: float | None = None
    upper: float | None = None
    floor: bool = True
    seed: int = 0
    model: str | None = None

    def __post_init__(self) -> None:
        if self.feedback not in ("origin", "step"):
            raise InputError(f"--feedback is {self.feedback!r}: choose origin or step.")
        for flag, bound in (("--lower", self.lower), ("--upper", self.upper)):
            if bound is not None and (not isinstance(bound, Real) or math.isnan(bound)):
                raise InputError(f"{flag} is {bound!r}: give a number.")
        lower, upper = self.bounds
        if lower >= upper:
            raise InputError(f"--lower {lower:g} is not below --upper {upper:g}: swap or widen them.")
        check_count("--seed", self.seed, 2**32 - 1, least=0)

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else float(self.lower),
            math.inf if self.upper is None else float(self.upper),
        )

    @property
    def infers_floor(self) -> bool:
        return self.floor and self.lower is None and self.bounds[1] > 0


@dataclass(frozen=True)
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
    settings: Settings = field(init=False)
    corrector: Corrector = field(init=False)  # has learned nothing

    def __post_init__(self) -> None:
        asked = requested_levels(self.level, self.quantile)
        settings = Settings(self.feedback, asked, self.lower, self.upper, self.floor, self.seed, self.model)
        object.__setattr__(self, "settings", settings)
        object.__setattr__(self, "corrector", make_corrector(self.method, self.option))


@dataclass(frozen=True)
class LogLayout:
    """Fixed by the first log."""

    given: tuple[float, ...]  # the model's levels; a point forecast alone counts as 0.5
    levels: tuple[float, ...]  # the output's
    dated: bool
    time_zone: str | None
    integer_ids: bool

    @classmethod
    def of(cls, log: pd.DataFrame, asked: tuple[float, ...]) -> "LogLayout":
        given = tuple(quantile_columns(log.columns)) or (0.5,)
        zone = getattr(log["ds"].dtype, "tz", None)
        return cls(
            given=given,
            levels=output_levels(given, asked),
            dated=log["ds"].dtype.kind == "M",
            time_zone=None if zone is None else str(zone),
            integer_ids=log["unique_id"].dtype.kind in "iu",
        )

    @property
    def times(self) -> TimeCodec:
        return TimeCodec(self.dated, self.time_zone)

    def check_fits(self, log: pd.DataFrame) -> None:
        other = LogLayout.of(log, ())
        if other.given != self.given:
            raise InputError(
                f"The state was made for the quantile levels {abbreviate(self.given, 25)}, but this log has "
                f"{abbreviate(other.given, 25)}. Send the same levels, or start a new state."
            )
        self.check_times(log["ds"], "log")

    def check_times(self, times: pd.Series, table: str) -> None:
        found = _kind_of_time(times.dtype.kind == "M", getattr(times.dtype, "tz", None) is not None)
        expected = _kind_of_time(self.dated, self.time_zone is not None)
        if found != expected:
            raise InputError(f"Column ds of the {table} holds {found}, but the forecasts so far have {expected}.")


def output_levels(given: tuple[float, ...], asked: tuple[float, ...]) -> tuple[float, ...]:
    """The model's levels and those asked for. A point forecast alone gets an 80% interval by default."""
    return tuple(sorted({*given, *(asked or ((0.1, 0.9) if given == (0.5,) else ()))}))


def _kind_of_time(dated: bool, zoned: bool) -> str:
    return "integer times" if not dated else f"time stamps with{'' if zoned else 'out'} a time zone"
