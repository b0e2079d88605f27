"""Periods written as a year and a number, such as 2024Q1, 2024-W05 or 202405, and the days that they span."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.calendars import MONTH_NAMES

MONTHS = MONTH_NAMES
# In German, French and Spanish, where they do not begin as in English.
OTHER_MONTHS = {"jan": "jän(ner)?|ene(ro)?", "feb": "févr?(ier)?", "mar": "mär(z)?|mrz", "apr": "avr(il)?|abr(il)?"}
OTHER_MONTHS |= {"may": "mai", "jun": "juin", "jul": "juil(let)?", "aug": "août|ago(sto)?", "oct": "okt(ober)?"}
OTHER_MONTHS |= {"dec": "dez(ember)?|déc(embre)?|dic(iembre)?"}
OTHER_MONTH = re.compile(
    rf"\b(?:{'|'.join(f'(?P<{name}>{words})' for name, words in OTHER_MONTHS.items())})\b", re.IGNORECASE
)
ROMAN = ["i", "ii", "iii", "iv"]
# The kinds of period, by how many a year has at most.
IN_A_YEAR = {"half": 2, "quarter": 4, "two months": 6, "month": 12, "four weeks": 13, "half month": 24}
IN_A_YEAR |= {"two weeks": 26, "dekad": 36, "week": 53, "day": 366}
MARKS = {
    **dict.fromkeys(["h", "s", "half", "sem", "semester"], "half"),
    **dict.fromkeys(["q", "t", "k", "qtr", "quarter", "quartal", "trimestre"], "quarter"),
    **dict.fromkeys(["m", "month"], "month"),
    **dict.fromkeys(["w", "wk", "ww", "cw", "kw", "ew", "week"], "week"),
    **dict.fromkeys(["", "p", "period"], None),
}

YEAR = r"(?:[fc]y ?)?(?P<year>\d{4})"
SHORT_YEAR = r"(?:[fc]y ?|')?(?P<year>\d\d)"
SPACE = r"[-/_:,. ]"
YEARS = rf"{YEAR}[-/](?:\d\d|\d{{4}})"  # a fiscal year, which counts as its first
ORDINAL = r"(?P<number>\d)(?:st|nd|rd|th|er|e|\.)? ?"
MARK = rf"(?P<mark>{'|'.join(filter(None, MARKS))})"
MONTH = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?"
SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{YEAR}[-/_: ](?P<number>\d{{1,3}})",
        rf"(?P<number>\d\d?)[-/]{YEAR}",
        *(rf"{year}{SPACE}*{MARK}[-. ]?(?P<number>\d\d?)" for year in (YEAR, SHORT_YEAR)),
        rf"{MARK}[-. ]?(?P<number>\d\d?){SPACE}*{YEAR}",
        rf"{MARK}[-. ]?(?P<number>\d\d?)(?:{SPACE}+|(?=['fc])){SHORT_YEAR}",
        *(rf"{ORDINAL}{MARK}{SPACE}*{year}" for year in (YEAR, SHORT_YEAR)),
        rf"{YEAR}{SPACE}+{ORDINAL}{MARK}",
        rf"{YEARS}{SPACE}*(?P<mark>q)(?P<number>\d)",
        rf"(?P<mark>q)(?P<number>\d){SPACE}+{YEARS}",
        rf"{YEAR}{SPACE}(?P<roman>{'|'.join(ROMAN)})",
        rf"{MONTH}{SPACE}*{YEAR}",
        rf"{MONTH}(?:-| ?(?=')){SHORT_YEAR}",
        rf"{YEAR}{SPACE}*{MONTH}",
    )
]
SEASON = re.compile(r"(?:[fc]y ?)?(\d{4}) ?[-/\N{EN DASH}] ?(\d\d|\d{4})", re.IGNORECASE)

# Ways to number weeks: their first weekday (Monday is 0), and the day of January that lies in week 1.
WEEKS = {
    "ISO weeks, from Monday": (0, 4),
    "epidemiological (MMWR) weeks, from Sunday": (6, 4),
    "weeks from the year's first Monday": (0, 7),
    "weeks from the year's first Sunday": (6, 7),
    "weeks from Sunday, with 1 January in the first": (6, 1),
    "weeks from Monday, with 1 January in the first": (0, 1),
}
EPIWEEK = "epiweek"  # as a hint: weeks, numbered as the CDC does


class Code(NamedTuple):
    year: int
    number: int
    unit: str | None = None  # a key of IN_A_YEAR, if the text says


class Periods(NamedTuple):
    starts: np.ndarray  # (N,) days; NaT for a period that its year does not have
    ends: np.ndarray  # (N,) the days after the last
    unit: str
    words: str  # for a note


def full_year(digits: str) -> int:
    """Two digits mean 1969 to 2068, as in POSIX."""
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100


def in_english(text: str) -> str:
    """`text` with the English name of its month."""
    return OTHER_MONTH.sub(lambda found: str(found.lastgroup), text)


def parse_code(text: str) -> Code | None:
    text = in_english(text)
    if not (found := next(filter(None, (spelling.fullmatch(text) for spelling in SPELLINGS)), None)):
        return None
    parts = found.groupdict()
    if len(parts["year"]) == 2 and parts.get("mark", "q")[0] not in "qQwWhH" and not re.search("(?i)[fc]y", text):
        return None  # more likely the code of an item
    if "roman" in parts:
        return Code(int(parts["year"]), ROMAN.index(parts["roman"].lower()) + 1, "quarter")
    if "name" in parts:
        return Code(full_year(parts["year"]), MONTHS.index(parts["name"].lower()) + 1, "month")
    return Code(full_year(parts["year"]), int(parts["number"]), MARKS[parts.get("mark", "").lower()])


def season_years(texts: Sequence[str]) -> list[int] | None:
    """The first years of texts such as 2019/20 or 1990-1995, if all are such. 2011-12 alone is a month."""
    years = []
    for text in texts:
        found = SEASON.fullmatch(text)
        if not found or not (int(found[2]) > int(found[1]) or int(found[2]) == (int(found[1]) + 1) % 100):
            return None
        years.append(int(found[1]))
    return years if len(years) > 1 or (years and int(found[2]) > 12) else None  # type: ignore[index]


def as_periods(codes: Sequence[Code], hint: str | None = None, spelling: str = "other") -> Periods | None:
    """The periods that distinct `codes` stand for, or None if their numbers suit no kind of period.

    `hint` is the unit that a column's name or `--frequency` suggests. `spelling` is "iso" for 2024-03, which is a month
    unless its count shows otherwise, and "digits" for 202403, which may also be a mere count.
    """
    years = np.array([code[0] for code in codes])
    numbers = np.array([code[1] for code in codes])
    marked = {code.unit for code in codes} - {None}
    if marked == {"half"} and numbers.max() > 4:  # S is also the French mark of a week
        marked = {"week"}
    if len(marked) > 1:
        return None
    unit = marked.pop() if marked else _unit(years, numbers, "week" if hint == EPIWEEK else hint, spelling)
    if unit is None:
        return None
    if unit == "week":
        words, starts = _numbered_weeks(years_of_weeks(years, numbers), numbers, hint == EPIWEEK)
        return Periods(starts, starts + 7, unit, words)
    exists = (numbers >= 1) & (numbers <= IN_A_YEAR[unit])
    starts = _starts(years, numbers, unit)
    next_year = _starts(years + 1, np.ones_like(numbers), unit)
    ends = np.where(numbers == IN_A_YEAR[unit], next_year, _starts(years, numbers + 1, unit))
    starts = np.where(exists & (starts < next_year), starts, np.datetime64("NaT"))
    return Periods(
        starts,
        ends,
        unit,
        f"periods of which a year has {IN_A_YEAR[unit]}" if unit not in ("quarter", "month") else f"{unit}s",
    )


def years_of_weeks(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """`years`, mended where an ISO week was written with the year of its date: 2019 52, 2019 1, 2020 2 in a row."""
    codes = np.column_stack([years, weeks])
    before = np.roll(codes, 1, axis=0)
    after = np.roll(codes, -1, axis=0)
    early = (
        (weeks == 1) & (before[:, 0] == years) & (before[:, 1] >= 52) & (after == np.c_[years + 1, weeks + 1]).all(1)
    )
    late = (
        (weeks >= 52)
        & (before == np.c_[years - 1, weeks - 1]).all(1)
        & (after == np.c_[years, np.ones_like(weeks)]).all(1)
    )
    return years + early - late


def _unit(years: np.ndarray, numbers: np.ndarray, hint: str | None, spelling: str) -> str | None:
    """The kind of period, from the number at which the count starts again."""
    top = numbers.max()
    wraps = years.min() < years.max()
    if hint in IN_A_YEAR and top <= IN_A_YEAR[hint]:
        return hint
    # 2024-04 looks like a month, so its count must end there more than once.
    ends = (numbers == top).sum() >= (3 if top == 4 else 2) and top not in (2, 6)
    if (spelling != "iso" or ends) and wraps and len(numbers) > top and set(numbers) == set(range(1, top + 1)):
        for unit, count in IN_A_YEAR.items():
            if top == count:
                return unit
    if top <= 12 or (len(numbers) > 2 and (numbers > 12).sum() == 1 and top < 52):  # the one is a slip
        return "month" if spelling != "digits" or (top <= 12 and numbers.min() > 0) else None
    if spelling != "digits":
        return "week" if top <= 53 else "day"
    if top <= 53:
        return "week" if top >= 52 or (not wraps and numbers.min() > 0) else None
    return "day" if wraps and top in (365, 366) else None


def _starts(years: np.ndarray, numbers: np.ndarray, unit: str) -> np.ndarray:
    january = (years - 1970).astype("M8[Y]").astype("M8[M]")
    if unit == "day":
        return january.astype("M8[D]") + (numbers - 1)
    if unit in ("half month", "dekad"):
        months, part = np.divmod(numbers - 1, IN_A_YEAR[unit] // 12)
        return (january + months).astype("M8[D]") + 360 // IN_A_YEAR[unit] * part
    if unit in ("two weeks", "four weeks"):
        return _first_weeks(years, 0, 4) + 364 // IN_A_YEAR[unit] * (numbers - 1)
    return (january + (numbers - 1) * (12 // IN_A_YEAR[unit])).astype("M8[D]")


def _first_weeks(years: np.ndarray, weekday: int, january_day: int) -> np.ndarray:
    within = (years - 1970).astype("M8[Y]").astype("M8[D]") + (january_day - 1)
    return within - (within.astype(np.int64) + 3 - weekday) % 7  # 1970 began on a Thursday


def _numbered_weeks(years: np.ndarray, numbers: np.ndarray, epidemiological: bool) -> tuple[str, np.ndarray]:
    """The usual numbering if all these weeks exist in it; else the one that has them all, with the fewest holes."""
    first_days = _starts(years, np.ones_like(numbers), "day")
    next_years = _starts(years + 1, np.ones_like(numbers), "day")
    ranked = []
    for place, (words, (weekday, january_day)) in enumerate(WEEKS.items()):
        starts = _first_weeks(years, weekday, january_day) + 7 * (numbers - 1)
        within = (np.minimum(starts + 7, next_years) - np.maximum(starts, first_days)).astype(np.int64)
        exists = within >= (4 if january_day == 4 else 1)
        flaws = (np.diff(np.sort(starts)).astype(np.int64) != 7).sum()
        rank = (~exists).sum(), place != epidemiological, flaws, place
        ranked.append((rank, words, np.where(exists, starts, np.datetime64("NaT"))))
    return min(ranked, key=lambda entry: entry[0])[1:]
