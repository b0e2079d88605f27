"""What a corrector may know of a row beside its forecast: columns of the log, and a calendar of holidays."""

import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.core.times import DAY, TimeCodec, TimeKind, to_ticks
from tsfm_calib.correctors.base import Covariate
from tsfm_calib.io.detect.covariates import hides_numbers, is_placeholder, numbers_among_words, words_in
from tsfm_calib.io.table import Table

HOLIDAYS = (
    Covariate("holiday", categorical=False),
    Covariate("holiday_name", categorical=True),
    Covariate("days_to_holiday", categorical=False),
    Covariate("days_since_holiday", categorical=False),
)
FARTHEST_HOLIDAY = 31  # days
USUAL_YEAR = 2024  # in which the parts of a country are compared
MOST_PARTS = 0.6  # of a country, which keep a holiday that is worth a note
NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")  # as pandas infers them


@dataclass(frozen=True)
class Features:
    """The columns of `Rows.features`, and how to make them from a log."""

    columns: tuple[str, ...]  # that the corrector's options name
    covariates: tuple[Covariate, ...]
    holidays: str | None
    times: TimeCodec

    @property
    def exogenous(self) -> tuple[Covariate, ...]:
        return self.covariates + (HOLIDAYS if self.holidays else ())

    @property
    def width(self) -> int:
        return len(self.columns) + len(self.exogenous)

    def check(self, log: pd.DataFrame) -> None:
        check_columns(log, self.columns, named_by="an option")
        check_dated(self.holidays, self.times.kind, whose="the log's")

    def of(self, log: pd.DataFrame, start: int = 0) -> list[np.ndarray]:
        """An array (N,) for each feature. `start` rows of the whole log come before these."""
        features = [_codes(log[name]) if _is_text(log[name]) else as_floats(log[name]) for name in self.columns]
        for name, categorical in self.covariates:
            features.append(_codes(log[name]) if categorical else _finite_numbers(log[name], start))
        if self.holidays:
            features += _holiday_features(self.holidays, self.times.to_local(to_ticks(log["ds"])) // DAY)
        return features


def covariate_names(covariates: str | Iterable[str] | None) -> tuple[str, ...]:
    names = [covariates] if isinstance(covariates, str) else covariates
    if names is not None and not (isinstance(names, Iterable) and all(isinstance(name, str) for name in names)):
        raise InputError(
            f"{Option('covariates')} takes the names of columns of the log. Put the values in such a column."
        )
    if names is not None and "y" in names:
        raise InputError(
            f"{Option('covariates', 'y')} is the outcome, which was not known at the origin. Name another column."
        )
    return () if names is None else tuple(dict.fromkeys(names))


def check_dated(holidays: str | None, kind: TimeKind, *, whose: str) -> None:
    """Refuse `holidays` for a table whose times are of a `kind` that has none."""
    if holidays and not kind.dated:
        raise InputError(
            f"{Option('holidays')} needs dates, but {whose} times are integers. Give dates, or leave it out."
        )


def check_columns(log: pd.DataFrame, names: Iterable[str], *, named_by: Option | str) -> None:
    if missing := [name for name in names if name not in log]:
        raise InputError(
            f"The log has no column {abbreviate(missing)}, which {named_by} names. It has: {abbreviate(log, 20)}."
        )


def is_categorical(column: pd.Series) -> bool:
    is_text = _is_text(column) and (column.dtype != object or pd.api.types.infer_dtype(column) not in NUMBERS)
    return is_text and not hides_numbers(column)


def holiday_calendar(place: Any, years: Iterable[int] = ()) -> Any:
    """The holidays of a country, or of a subdivision as in DE-BY. Their names do not depend on the user's locale.

    What the calendar lacks in these `years` is told in notes, each once for a user's table.
    """
    import holidays

    known = holidays.list_supported_countries()
    country, _, subdivision = str(place).partition("-")
    country = country.upper()
    if country not in known:
        raise InputError(
            f"{Option('holidays', place)} is no known country: give an ISO code such as US or DE, or US-NY."
        )
    parts = {part.upper(): part for part in known[country]}
    if subdivision and subdivision.upper() not in parts:
        choices = f"Its parts are: {abbreviate(known[country], 60)}." if parts else f"Give {country} alone."
        raise InputError(f"{Option('holidays', place)}: {country} has no part {subdivision}. {choices}")
    language = holidays.country_holidays(country).default_language
    years = sorted(set(map(int, years)))
    calendar = holidays.country_holidays(country, parts.get(subdivision.upper()), years, language=language)
    if years:
        _tell_lacking(place, calendar, years)
    return calendar


def _tell_lacking(place: Any, calendar: Any, years: list[int]) -> None:
    option = Option("holidays", place)
    if not {date.year for date in calendar}.issuperset(years):
        has_range = hasattr(calendar, "start_year")  # early releases of the package do not say
        span = f"from {calendar.start_year} to {calendar.end_year}" if has_range else "of some years"
        note(f"{option} knows only the holidays {span}. Other years count as having none.", once=True)
    if not calendar.subdiv and (lacking := _kept_in_most_parts(calendar.country)):
        days, part = lacking
        note(
            f"{option} has only the holidays of the whole country. It lacks {abbreviate(days, 3)}, which most of its "
            f"parts keep. For those, name a part, such as {calendar.country}-{part}.",
            once=True,
        )


@cache
def _kept_in_most_parts(country: str) -> tuple[list[str], str] | None:
    """The holidays that a country's calendar lacks though most of its parts have them, and a part that has most."""
    import holidays

    whole = holidays.country_holidays(country, years=USUAL_YEAR, language="en_US")
    parts = {
        part: holidays.country_holidays(country, part, USUAL_YEAR, language="en_US") for part in whole.subdivisions
    }
    counts = Counter(date for own in parts.values() for date in set(own) - set(whole))
    dates = {date for date, count in counts.items() if count >= MOST_PARTS * len(parts)}
    if not dates:
        return None
    part = max(parts, key=lambda part: len(dates & set(parts[part])))
    return [parts[part][date] for date in sorted(dates & set(parts[part]))], part


def as_floats(column: pd.Series) -> np.ndarray:
    """A column of numbers or times, with NaN where it is empty. It may share the column's memory."""
    if column.dtype.kind == "M":
        return np.where(column.isna(), np.nan, to_ticks(column))
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind == "f"
    return column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)


def category_code(value: object) -> float:
    """The same in every log and process. A whole number has one code whether it was read as text, 1 or 1.0."""
    whole = isinstance(value, float) and value.is_integer()
    return float(zlib.crc32((f"{value:.0f}" if whole else str(value)).encode(errors="replace")))


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "fiubM"


def _codes(column: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    return np.array([*(np.nan if value == "" else category_code(value) for value in distinct), np.nan])[codes]


def _finite_numbers(column: pd.Series, start: int) -> np.ndarray:
    if _is_text(column):
        cells = column.astype(object).where(column.notna(), "")
        numbers = pd.to_numeric(cells, errors="coerce").astype(float)
        if (is_word := numbers.isna() & (cells != "")).any():
            words = words_in(cells[is_word])
            if len(words) == cells[cells != ""].nunique() and not all(map(is_placeholder, words)):
                row = int(is_word.argmax())
                raise InputError(
                    f"The covariate {column.name} has held numbers so far, but data row {start + row + 1:,} has "
                    f"{cells.iloc[row]!r}. Give a number there, or leave the cell empty."
                )
            numbers = numbers_among_words(Table(column.to_frame(), "the log", {}, start=start), str(column.name))
        column = numbers
    values = as_floats(column)
    return np.where(np.isfinite(values), values, np.nan)


def _holiday_features(place: str, days: np.ndarray) -> list[np.ndarray]:
    """The columns `HOLIDAYS`, for `days` (N,) since 1970."""
    codes, days = pd.factorize(days)
    near = np.add.outer(days, [-FARTHEST_HOLIDAY, FARTHEST_HOLIDAY]).astype("M8[D]")
    years = np.unique(near.astype("M8[Y]").astype(np.int64) + 1970)
    found = sorted(holiday_calendar(place, years[(years > 1) & (years < 9999)].tolist()).items())
    dates = np.array([-np.inf, *np.array([date for date, _ in found], "M8[D]").astype(np.int64), np.inf])
    names = np.array([np.nan, *(category_code(name) for _, name in found), np.nan])
    coming = np.searchsorted(dates, days)
    today = dates[coming] == days
    gaps = np.minimum([dates[coming] - days, days - dates[coming - 1 + today]], FARTHEST_HOLIDAY)
    return [values[codes] for values in (today.astype(float), np.where(today, names[coming], np.nan), *gaps)]
