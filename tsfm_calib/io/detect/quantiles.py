"""The forecast columns of a log: what their names mean in other tools, and one model's as quantiles and a point."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core import limits
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.levels import DECILES, DIGITS, as_numbers, interval_ends, level_name, quantile_columns
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.layouts import stated_coverage
from tsfm_calib.io.detect.numbers import is_numeric, numbers
from tsfm_calib.io.table import Table

NUMBER = r"(?P<number>\d*[.,]?\d+(?:e-\d+)?)"
MODEL = r"(?:(?P<model>.+?)[-_ .]+)??"
SIDE = r"(?P<side>lo|low|lower|lwr|hi|high|upper|upr)(?:[-_ ]?(?:bound|ci|pi))?"
PATTERNS = [
    (kind, re.compile(rf"\s*{pattern}\s*", re.IGNORECASE))
    for kind, pattern in (
        ("quantile", r"(?P<number>0?[.,]\d+|\d(?:\.\d+)?e-\d+)"),
        ("percent", rf"{NUMBER} ?%"),
        ("quantile", rf"{MODEL}(?P<letter>q|p|quantile|percentile)[-_ =]?{NUMBER}"),
        ("bound", rf"{MODEL}{SIDE}[-_ .]?{NUMBER}%?"),
        ("bound", rf"{MODEL}{NUMBER}%?[-_ ]?{SIDE}"),
        ("bound", rf"{MODEL}(?:(?:ci|pi)[-_ ])?{SIDE}"),
        ("sample", rf"{MODEL}(?P<letter>s|sample|path|draw|boot)[-_ ]?(?P<number>\d+)"),
        ("median", rf"{MODEL}median"),
        ("quantile", r"(?P<model>.+?)[-_ ](?P<number>0\.\d+)"),
    )
]
FEW_SAMPLES = 10  # fewer columns such as s1 and s2 are more likely something else
MANY_PATHS = 100  # from here on, numpy's usual quantile is within 0.01 of its level
TAILS = (0.05, 0.025, 0.01)  # taken from samples where each tail has at least five


@dataclass
class ForecastColumns:
    """One model's columns."""

    quantiles: dict[float, str] = field(default_factory=dict)
    bounds: list[str] = field(default_factory=list)  # the lower and the upper, of a coverage that is not stated
    samples: list[str] = field(default_factory=list)
    median: str | None = None

    @property
    def columns(self) -> list[str]:
        return [*self.quantiles.values(), *self.bounds, *self.samples, *filter(None, [self.median])]

    @property
    def is_sampled(self) -> bool:
        return bool(self.samples) and not self.quantiles and not self.bounds

    def add(self, level: float, column: str) -> None:
        level = round(level, DIGITS)
        if level in self.quantiles:
            raise InputError(f"The columns {self.quantiles[level]} and {column} are both quantile {level}. Keep one.")
        if 0 < level < 1:
            self.quantiles[level] = column


def forecasts_among(columns: Iterable[str]) -> dict[str, ForecastColumns]:
    """The models that have quantiles, bounds or samples among `columns`. One with no name has the key ""."""
    matches: dict[str, dict[str, list[re.Match]]] = defaultdict(lambda: defaultdict(list))
    for column in columns:
        for kind, pattern in PATTERNS:
            if len(column) < 200 and (match := pattern.fullmatch(column)):
                matches[match.groupdict().get("model") or ""][kind].append(match)
                break
    found = {model: _forecast(kinds) for model, kinds in matches.items()}
    found = {model: one for model, one in found.items() if one.quantiles or one.bounds or one.samples}
    if "yhat" in found:  # Prophet also bounds its trend and seasons
        return {"yhat": found["yhat"]}
    return {model: one for model, one in found.items() if one.quantiles or one.samples} or found


def _forecast(kinds: dict[str, list[re.Match]]) -> ForecastColumns:
    forecast = ForecastColumns(median=next((match.string for match in kinds["median"]), None))
    for match in kinds["percent"]:
        forecast.add(_number(match) / 100, match.string)
    for match in _told_apart(kinds["quantile"]):
        forecast.add(_level(match), match.string)
    _add_bounds(forecast, kinds["bound"])
    samples = kinds["sample"]
    if len(samples) >= FEW_SAMPLES or (len(samples) > 1 and len(samples[0]["letter"]) > 1):
        forecast.samples = [match.string for match in samples]
    return forecast


def _number(match: re.Match) -> float:
    return float(match["number"].replace(",", "."))


def _level(match: re.Match) -> float:
    """q0.1 is 0.1; q5, q05 and q97.5 are percent; q025 and q975 are the digits after the point."""
    digits = match["number"]
    if digits.isdigit() and len(digits) > 2:
        return float(f"0.{digits}")
    return _number(match) / (1 if _number(match) < 1 else 100)


def _told_apart(matches: list[re.Match]) -> list[re.Match]:
    """Without the names that only look like levels."""
    whole = [match for match in matches if match["number"].isdigit()]
    if whole and all(len(match["number"]) == 3 and 10 <= _number(match) < 100 for match in whole) and len(whole) > 1:
        names = abbreviate(match.string for match in whole)
        raise InputError(f"{names} may be levels in percent or in thousandths. Name them by level, such as 0.1.")
    if all(len(match["number"]) == 1 for match in whole):  # q1 to q4 may be quarters, quartiles or deciles
        return [match for match in matches if match not in whole]
    extremes = any(match["number"] == "100" for match in whole) and any(len(match["number"]) < 3 for match in whole)
    return [match for match in matches if not (extremes and match["number"] == "100")]


def _add_bounds(forecast: ForecastColumns, matches: list[re.Match]) -> None:
    lower = [match for match in matches if match["side"][0] in "lL"]
    upper = [match for match in matches if match["side"][0] not in "lL"]
    lows = _by_number(lower)
    highs = _by_number(upper)
    whole = 1 if max([*lows, *highs], default=0) < 1 else 100
    # lower_10 with upper_90 names quantiles; lower_80 with upper_80 names a coverage.
    by_quantile = lows and highs and max(lows) < whole / 2 < min(highs)
    for end, side in enumerate((lows, highs)):
        for number, column in side.items():
            forecast.add(number / whole if by_quantile else interval_ends(100 * number / whole)[end], column)
    unstated = [[match.string for match in side if not _has_number(match)] for side in (lower, upper)]
    are_prices = any(match["side"].lower() == "high" for match in upper)
    if not forecast.quantiles and not are_prices and all(len(side) == 1 for side in unstated):
        forecast.bounds = [side[0] for side in unstated]


def _has_number(match: re.Match) -> bool:
    return bool(match.groupdict().get("number"))


def _by_number(matches: list[re.Match]) -> dict[float, str]:
    return {_number(match): match.string for match in matches if _has_number(match)}


class ChosenModel(NamedTuple):
    model: str
    forecast: ForecastColumns
    point: str | None
    unused: list[str]  # the columns of other models


def sample_quantiles(samples: np.ndarray) -> dict[str, np.ndarray]:
    """Quantiles by name, from samples (rows, paths) in which NaN is an absent path.

    A further draw lies below the k-th of n paths with probability k / (n + 1). So of few paths, the quantile at level p
    is taken at the rank p (n + 1): definition 6 of Hyndman and Fan (1996). A level beyond gets the outermost path.
    """
    limits.check_size(
        f"There are {samples.shape[1]:,} sample paths", samples.shape[1], limits.MAX_PATHS, "Give fewer, or quantiles."
    )
    tails = [tail for tail in TAILS if tail * samples.shape[1] >= 5]
    levels = sorted([*DECILES, *tails, *(1 - tail for tail in tails)])
    method: Any = "weibull" if samples.shape[1] < MANY_PATHS else "linear"
    _tell_few_paths(samples.shape[1])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a row with no path stays empty
        values = (np.nanquantile if np.isnan(samples).any() else np.quantile)(samples, levels, axis=1, method=method)
    return dict(zip(map(level_name, levels), values, strict=True))


def _tell_few_paths(paths: int) -> None:
    usual = sorted([*DECILES, *TAILS, *(1 - tail for tail in TAILS)])
    beyond = [level for level in usual if round(min(level, 1 - level) * (paths + 1), DIGITS) < 1]
    if not beyond:
        return
    stand_in = ""
    if deciles := [level_name(level) for level in beyond if level in DECILES]:
        stand_in = (
            f" The outermost paths stand in for {abbreviate(deciles, 9)}, and cover {(paths - 1) / (paths + 1):.0%}."
        )
    note(
        f"{counted(paths, 'sample path')} cannot give the levels {abbreviate(map(level_name, beyond), len(usual))}."
        f"{stand_in} The other levels are right on average, but chance makes some intervals too narrow, which an audit "
        "may find. Draw more paths.",
        once=True,
    )


def candidates(table: Table, keys: list[str]) -> dict[str, ForecastColumns]:
    """The models that have columns of their own. Columns named by level alone outrank all others."""
    columns = [column for column in table.frame.columns if column not in keys]
    if quantile_columns(columns):
        columns = [column for column in columns if column[:1] in "0123456789."]
    found = forecasts_among(columns)
    if "lower" in table.roles and table.reading.get("forecaster") not in found:
        return {"": ForecastColumns(bounds=[table.roles["lower"], table.roles["upper"]])}
    if not found and any(table.usual(names.POINT, keys)):
        return {"": ForecastColumns()}
    if not found and "point" in table.roles:
        return {table.roles["point"]: ForecastColumns()}
    return found or {column: ForecastColumns() for column in columns if is_numeric(table.frame[column])}


def choose(table: Table, keys: list[str]) -> ChosenModel:
    found = candidates(table, keys)
    wanted = table.reading.get("forecaster")
    if not found:
        raise InputError(
            f"{table.name} has no forecasts: name quantile columns by level (0.1, q10), bounds by coverage (lo-80, "
            f"hi-80), or a point forecast `point`. {table.listing}"
        )
    if wanted is None and len(found) > 1:
        raise too_many_models(table, found)
    model = next(iter(found)) if wanted is None else _meant(table, found, str(wanted))
    forecast = found.get(model, ForecastColumns())
    free = [column for column in (model, *(other for other in found if other != model)) if column in table.frame]
    own = [model] if model in table.frame and model not in keys else []
    own += [table.roles["point"]] if "point" in table.roles else []
    usual = [f"{names.plain(model)}{word}" for word in ("mean", "point") if model] + names.POINT
    if 0.5 in quantile_columns(forecast.columns):  # in a log that needs no renaming, others are only carried
        usual = ["point"]
    point = next((c for c in (*own, *table.usual(usual, keys)) if c == "point" or is_numeric(table.frame[c])), None)
    others = [column for name, other in found.items() if name != model for column in other.columns]
    return ChosenModel(model, forecast, point, others + [c for c in free if c != point and c not in keys])


def too_many_models(table: Table, models: Iterable[str]) -> InputError:
    return InputError(
        f"{table.name} has forecasts of {abbreviate(models, 20)}. Choose one with {Option('forecaster')}, or name "
        "several for `calibrate` to combine."
    )


def _meant(table: Table, found: dict[str, ForecastColumns], wanted: str) -> str:
    close = [model for model in found if names.plain(model) == names.plain(wanted)]
    if wanted in found or len(close) == 1:
        return wanted if wanted in found else close[0]
    if (column := table.find(wanted)) is not None and is_numeric(table.frame[column]):
        return column  # a model with a point forecast alone
    has = f"has forecasts of {abbreviate(found, 20)}" if any(found) else "names no model"
    raise InputError(f"{Option('forecaster')} names {wanted}, but {table.name} {has}.")


def quantiles(table: Table, forecast: ForecastColumns) -> dict[str, pd.Series]:
    """The forecast's quantile columns by their standard names."""
    if forecast.is_sampled:
        values = sample_quantiles(np.column_stack([numbers(table, column) for column in forecast.samples]))
        note(f"Took {len(values)} quantiles from the {len(forecast.samples):,} sample paths of {table.name}.")
        return {name: pd.Series(column, table.frame.index) for name, column in values.items()}
    by_level = columns_by_level(table, forecast)
    check_levels(table, len(by_level))
    return {level_name(level): numbers(table, by_level[level]) for level in sorted(by_level)}


def columns_by_level(table: Table, forecast: ForecastColumns) -> dict[float, str]:
    by_level = dict(forecast.quantiles)
    if forecast.bounds:
        by_level |= zip(interval_ends(_coverage(table, forecast.bounds)), forecast.bounds, strict=True)
    if forecast.median:
        by_level.setdefault(0.5, forecast.median)
    return by_level


def check_levels(table: Table, count: int) -> None:
    limits.check_size(f"{table.name} has {count:,} quantile levels", count, limits.MAX_LEVELS, "Keep fewer.")


def _coverage(table: Table, bounds: list[str]) -> float:
    stated = table.reading["interval"] if "interval" in table.reading else stated_coverage(table)
    given = as_numbers(Option("interval").name, stated)
    if not given:
        raise InputError(
            f"{table.name} does not say what share of outcomes {' and '.join(bounds)} are meant to cover. Give it in "
            f"percent, such as {Option('interval', 80)}."
        )
    if len(given) > 1 or not 1 <= given[0] < 100:
        interval = Option("interval", given if len(given) > 1 else given[0])
        raise InputError(f"{interval} is no coverage in percent: give one from 1 to below 100.")
    return given[0]
