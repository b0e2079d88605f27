"""Quantile levels: how users ask for them, and how columns are named after them."""

import re
from collections.abc import Iterable
from numbers import Real
from statistics import NormalDist

import numpy as np

from tsfm_calib.core.limits import MAX_LEVELS
from tsfm_calib.core.messages import InputError, Option

Numbers = float | Iterable[float] | None

KEYS = ["unique_id", "cutoff", "ds"]
DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
DIGITS = 6  # enough for any real level, and it mends names such as 0.04999999999999999


def level_name(level: float) -> str:
    """The column name of a quantile level: 0.1 gives '0.1'."""
    return f"{level:.{DIGITS}f}".rstrip("0")


def quantile_columns(names: Iterable[object]) -> dict[float, str]:
    """The quantile columns among `names`, by rising level."""
    found = {round(float(name), DIGITS): name for name in map(str, names) if re.fullmatch(r"0\.\d+", name)}
    return {level: found[level] for level in sorted(found) if 0 < level < 1}


def interval_ends(level: float) -> tuple[float, float]:
    """The quantile levels that bound a central interval of `level` percent."""
    return round(0.5 - level / 200, DIGITS), round(0.5 + level / 200, DIGITS)


def requested_levels(level: Numbers = None, quantile: Numbers = None) -> tuple[float, ...]:
    """The rising quantile levels that `level` (percent, central) and `quantile` ask for."""
    asked: set[float] = set()
    for percent in as_numbers(Option("level").name, level):
        if not 1 <= percent <= 99.999:
            hint = f" For {percent:.0%}, write {100 * percent:g}." if 0 < percent < 1 else ""
            raise InputError(
                f"{Option('level', as_typed(percent))} is no coverage in percent: give one from 1 to 99.999.{hint}"
            )
        asked.update(interval_ends(percent))
    for share in as_numbers(Option("quantile").name, quantile):
        if not 0 < round(share, DIGITS) < 1:
            raise InputError(
                f"{Option('quantile', as_typed(share))} is not between 0 and 1. For a coverage in percent, use "
                f"{Option('level')}."
            )
        asked.add(round(share, DIGITS))
    if len(asked) > MAX_LEVELS:
        raise InputError(f"{len(asked):,} quantile levels were asked for: ask for at most {MAX_LEVELS}.")
    return tuple(sorted(asked))


def as_numbers(name: str, given: Numbers) -> list[float]:
    """The option `name`, which takes one number or several, as a list."""
    values = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(value, Real) for value in values):
        raise InputError(f"{name} is {given!r}: give a number or a list of numbers.")
    return [float(value) for value in values]


def as_typed(number: float) -> float:
    """A number as a user would have typed it, for a message: 80 and not 80.0, and with at most six digits."""
    rounded = float(f"{number:g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded


def normal_scores(levels: Iterable[float]) -> np.ndarray:
    """The standard normal's quantiles at `levels`, without the start-up cost of scipy.stats."""
    return np.array([NormalDist().inv_cdf(level) for level in levels])
