"""What an audit looks at. It is settled once, so that every group of series is summarized alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import DIGITS, as_numbers, level_name, requested_levels
from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import InputError, Option, abbreviate, names_flags, usage
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.core.times import TimeCodec

WINDOW = 90
MOST_NUMBERS = 24  # a numeric `by` column with more values than this is cut into fifths


class Band(NamedTuple):
    """The outcomes between two quantile levels. Level 0 or 1 leaves that side open."""

    lower: float
    upper: float

    @property
    def nominal(self) -> float:
        return round(self.upper - self.lower, DIGITS)

    @property
    def miss_rate(self) -> float:
        return round(1 - self.nominal, DIGITS)

    @property
    def tolerance(self) -> float:
        """The error of coverage that is too small to matter: 3 points, or less far out in a tail."""
        return min(0.03, 0.3 * self.miss_rate)

    @property
    def ends(self) -> list[float]:
        return [level for level in self if 0 < level < 1]

    @property
    def two_sided(self) -> bool:
        return len(self.ends) == 2

    @property
    def name(self) -> str:
        kind = "interval" if self.two_sided else "lower bound" if self.lower else "upper bound"
        return f"{100 * self.nominal:g}% {kind}"


@dataclass(frozen=True)
class AuditOptions:
    """The keywords of an audit, as `audit` documents them. Making one checks them."""

    level: float | None = None
    quantile: float | None = None
    window: int = WINDOW
    by: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_audit(self.level, self.quantile, self.window)

    @property
    def sampled_columns(self) -> list[str]:
        """The columns of which `make_config` needs a fair sample."""
        return [*self.by, "feedback"]


@dataclass(frozen=True)
class AuditConfig:
    band: Band  # the one that the figures and the verdict are about
    levels: tuple[float, ...]  # all that the log has
    judged: tuple[float, ...]  # the levels whose own error counts in the verdict
    scored: tuple[float, ...]  # the levels in the pinball loss
    window: int
    by: Mapping[str, np.ndarray | None]  # the user's columns, with bin edges where they are numbers
    feedback: str
    recalibrated: bool
    codec: TimeCodec
    weights: tuple[str, ...] = ()  # the columns that hold the weights of a combination's models
    source: str = "LOG"  # how a suggested command names the log
    shown: Mapping[str, int] = field(default_factory=dict)  # series to picture, and around when; else the worst

    @property
    def bands(self) -> list[Band]:
        """One for each quantile, then the central intervals."""
        return [*map(tail, self.levels), *central_bands(self.levels)]


def make_config(log: ForecastLog, options: AuditOptions, *, sample: pd.DataFrame | None = None) -> AuditConfig:
    """The configuration for a `log`. Any rows will do, given a fair `sample` of the `sampled_columns`."""
    sample = log.frame if sample is None else sample
    levels = log.levels
    band = choose_band(levels, options.level, options.quantile)
    every_level = not band.two_sided and options.quantile is None
    for name in options.by:
        if name not in log.frame:
            raise InputError(
                f"{Option('by', name)}: the log has no such column. It has: {abbreviate(log.frame.columns, 30)}."
            )
    return AuditConfig(
        band=band,
        levels=levels,
        judged=tuple(one for one in levels if one != 0.5) if every_level else tuple(band.ends),
        scored=levels,
        window=options.window,
        by={name: _bin_edges(sample, name) for name in options.by},
        feedback="step" if is_refreshed(sample) else "origin",
        recalibrated="calibrated" in log.frame,
        codec=TimeCodec.of(log.frame["ds"]),
        weights=log.weights,
    )


def is_refreshed(log: pd.DataFrame) -> bool:
    """Whether the log holds next-period intervals, as `calibrate --feedback step` marks them."""
    return "feedback" in log and bool(log["feedback"].isin(["step"]).any())


def check_audit(level: float | None, quantile: float | None, window: int = WINDOW) -> None:
    check_count(Option("window").name, window, 10**9, least=2)
    if len(as_numbers(Option("level").name, level) + as_numbers(Option("quantile").name, quantile)) > 1:
        raise InputError(
            f"Give one {Option('level')} or one {Option('quantile')}. The table by level shows all the others."
        )


def tail(level: float) -> Band:
    """A single quantile as a bound: a lower one under the median, else an upper one."""
    return Band(level, 1.0) if level < 0.5 else Band(0.0, level)


def central_bands(levels: tuple[float, ...]) -> list[Band]:
    """The central intervals that `levels` form, narrowest first."""
    pairs = [Band(level, round(1 - level, DIGITS)) for level in reversed(levels) if level < 0.5]
    return [band for band in pairs if band.upper in levels]


def choose_band(levels: tuple[float, ...], level: float | None, quantile: float | None) -> Band:
    """The interval or bound that was asked for; by default the interval nearest 80%, else the bound nearest 95%."""
    central = central_bands(levels)
    if not set(levels) - {0.5}:
        extend = usage("calibrate", Option("level", 80))
        raise InputError(f"The log has point forecasts only, so no interval to audit. {extend} adds one.")
    asked = requested_levels(level, quantile)
    if missing := [level_name(one) for one in asked if one not in levels]:
        choices = [_one_of("quantile", [level_name(one) for one in levels])]
        if central:
            choices.insert(0, _one_of("level", [f"{100 * band.nominal:g}" for band in central]))
        raise InputError(
            f"The log has no quantile {' or '.join(missing)}. Choose {', or '.join(choices)}; or add the level with "
            "`calibrate`."
        )
    if asked:
        return Band(*asked) if len(asked) == 2 else tail(asked[0])
    if central:
        return min(central, key=lambda band: (round(abs(band.nominal - 0.8), DIGITS), -band.nominal))
    return min(map(tail, levels), key=lambda band: abs(band.nominal - 0.95))


def _one_of(keyword: str, numbers: list[str]) -> str:
    """An option with the values that it may take: --level 60, 80."""
    return f"{Option(keyword)}{' ' if names_flags() else ''}{abbreviate(numbers, 12)}"


def _bin_edges(log: pd.DataFrame, name: str) -> np.ndarray | None:
    if log[name].dtype.kind not in "iuf" or log[name].nunique() <= MOST_NUMBERS:
        return None
    values = log[name].to_numpy(float, na_value=np.nan)
    return np.unique(np.quantile(values[np.isfinite(values)], [0.2, 0.4, 0.6, 0.8]))
