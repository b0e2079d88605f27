"""One date, time or range of times, as people write it."""

import re
import unicodedata
from datetime import datetime, timedelta, timezone

import numpy as np
from dateutil import parser

from tsfm_calib.io.detect.periods import MONTHS, Code, as_periods, full_year, parse_code, season_years

# Hours from UTC. CST is taken as the American one; IST and BST, which have several meanings, are left out.
OFFSETS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
OFFSETS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
OFFSETS |= {"AKST": -9, "AKDT": -8, "HST": -10, "AEST": 10, "AEDT": 11}
THREE_PARTS = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d?)\.?(?:[ T_,]+(.+))?")
CLOCK = re.compile(
    r"(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?)? ?(z|[a-z]{3,4})? ?(?:([-+])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
WEEK_DATE = re.compile(r"(\d{4})-?W(\d\d)-?(\d)")
RANGE_MARK = re.compile(r"\s*(?:--|\.\.|[-/~_,\N{EN DASH}\N{EM DASH}]|\b(?:to|bis)\b)\s*")
SPACED_RANGE = re.compile(r"(.+?)(?: - | to | ?\N{EN DASH} ?)(.+)")
DAYS_OF_A_MONTH = re.compile(r"([a-z]+\.? )?(\d\d?) ?[-\N{EN DASH}] ?(\d\d?)(,? (?:[a-z]+\.?,? )?\d{4})", re.IGNORECASE)
YEAR_AT_THE_END = re.compile(r"((?:(?!\d{4}).)+?)(?: to | ?[-\N{EN DASH}] ?)(.+?[ .,])(\d{4})")
OPEN_RANGE = re.compile(
    r"(?:week (?:of|beginning|commencing|starting|ending)|w/[ce]) (.+)|(.+)/P[\dTYMWDHS]+", re.IGNORECASE
)
HOURS = re.compile(r"(.*?(\d\d?):(\d\d))-(\d\d?):(\d\d)")


def looks_like_date(text: str) -> bool:
    """Whether a text that is no plain number spells a time, a period or a range of them."""
    if not 4 <= len(text) <= 80 or text.isdigit():
        return False
    if code := parse_code(text):
        is_period = 1000 <= code.year < 3000 and (code.number <= 53 or text[-3:].isdigit())
        return is_period or bool(season_years([text]))
    start = (split_range(text) or [text])[0]
    is_date = len(start) >= 6 and any(parse_date(start, order) for order in ("dmy", "mdy"))
    return is_date or bool(season_years([text]))


def split_range(text: str) -> tuple[str, str] | None:
    """The start and the end of a text such as "01.01.2024 00:00 - 01.01.2024 00:15" or "Jan 1 - Jan 7, 2024"."""
    text = re.sub(r" ?\([A-Z]{3,4}(/[A-Z]{3,4})?\)", "", text).strip("[]() ")
    for mark in RANGE_MARK.finditer(text, 6):
        start = text[: mark.start()]
        end = text[mark.end() :]
        if _shape(start) == _shape(end) and not re.search(r"^\d+:|^\d{1,7}$", end):
            return start, end
    if start_alone := OPEN_RANGE.fullmatch(text):
        return start_alone[1] or start_alone[2], ""
    if days := DAYS_OF_A_MONTH.fullmatch(text):
        return f"{days[1] or ''}{days[2]}{days[4]}", f"{days[1] or ''}{days[3]}{days[4]}"
    if found := YEAR_AT_THE_END.fullmatch(text):
        start, end, year = found.groups()
        first = _month(start)
        last = _month(end)
        if first and last:
            return f"{start} {int(year) - (first > last)}", end + year
    found = SPACED_RANGE.fullmatch(text)
    if found and CLOCK.fullmatch(found[2]) and (day := re.match(r"(.{6,}?[ T])\d\d?:\d\d", found[1])):
        return found[1], day[1] + found[2]
    return None


def _month(text: str) -> int | None:
    """Of a date with no year, such as Jan 7 or 07.01."""
    if dotted := re.fullmatch(r"\d\d?\.(\d\d?)\.", text):
        return int(dotted[1])
    return next((at for at, name in enumerate(MONTHS, 1) if name in text.lower()), None)


def spaced_hours(texts: list[str]) -> list[str]:
    """07:00-08:00 may be a time with an offset. It is spaced, as a range, if the texts all span the same length."""
    if len(texts) < 2 or not HOURS.fullmatch(texts[0]):
        return texts
    found = [match for text in texts if (match := HOURS.fullmatch(text))]
    lengths = {(60 * (int(one[4]) - int(one[2])) + int(one[5]) - int(one[3])) % 1440 for one in found}
    if len(found) < len(texts) or len(lengths) > 1 or len({one.group(4, 5) for one in found}) < 2:
        return texts
    return [f"{one[1]} - {one[4]}:{one[5]}" for one in found]


def _shape(text: str) -> str:
    return re.sub(r"[^\W\d_]+", "a", re.sub(r"\d+", "0", text)).replace("+", "-")


def parse_date(text: str, order: str) -> datetime | None:
    """The time that `text` spells. `order` ("dmy", "mdy", "ymd" or a strptime pattern) settles what it leaves open."""
    text = text.strip()
    if not text.isascii():
        text = re.sub("[年月년월] ?", "-", unicodedata.normalize("NFKC", text))
        text = re.sub("[日일]", "", text).rstrip("-")
    try:
        if "%" in order:
            return _by_pattern(text, order)
        if week := WEEK_DATE.fullmatch(text):
            return datetime.fromisocalendar(*map(int, week.groups()))
        if parts := THREE_PARTS.fullmatch(text):
            return at_time(_day(parts[1], parts[3], parts[4], order), parts[5])
        return _first_day(code) if (code := parse_code(text)) else _in_words(text)
    except (ValueError, OverflowError, re.error):
        return None


def at_time(day: datetime, clock: str | None) -> datetime:
    """`day` at a time such as 7:30, 24:00, 7:30 PM or 07:30:00+01:00."""
    if not clock:
        return day
    if not (found := CLOCK.fullmatch(clock)):
        raise ValueError(clock)
    hour = int(found[1])
    minute = int(found[2] or 0)
    second = float((found[3] or "0").replace(",", "."))
    half = (found[4] or "").lower()
    zone = (found[5] or "").upper()
    sign = found[6]
    if hour > (12 if half else 24) or minute > 59 or second >= 61 or zone not in ("", "Z", *OFFSETS):
        raise ValueError(clock)
    moment = day + timedelta(hours=hour % 12 + 12 * (half == "p") if half else hour, minutes=minute, seconds=second)
    if sign:
        offset = timedelta(hours=int(found[7]), minutes=int(found[8] or 0))
        return moment.replace(tzinfo=timezone(offset if sign == "+" else -offset))
    return moment.replace(tzinfo=timezone(timedelta(hours=OFFSETS.get(zone, 0)))) if zone else moment


def _by_pattern(text: str, pattern: str) -> datetime:
    try:
        if re.search("%[UVW]", pattern) and not re.search("%[aAuwd]", pattern):  # a week is its first day
            year = "%G" if "%V" in pattern else "%Y"
            return datetime.strptime(f"{text} {int('%U' not in pattern)}", f"{pattern.replace('%Y', year)} %w")
        return datetime.strptime(text, pattern)
    except ValueError:  # the pattern may be meant for the other of two files
        return datetime.fromisoformat(text if "-" in text else "")


def _day(first: str, second: str, third: str, order: str) -> datetime:
    order = "ymd" if len(first) == 4 else order
    parts = dict(zip(order, (first, second, third), strict=True))
    return datetime(full_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _first_day(code: Code) -> datetime | None:
    """Of a period that stands among other spellings, where a bare number is a month."""
    periods = as_periods([code._replace(unit=code.unit or "month")])
    return None if periods is None or np.isnat(periods.starts[0]) else periods.starts[0].astype("M8[us]").item()


def _in_words(text: str) -> datetime | None:
    if re.fullmatch(r"\d{8}([T ][\d:]+(Z|[-+][\d:]+)?)?", text):
        return datetime.fromisoformat(text)
    if not re.search("|".join(MONTHS), text, re.IGNORECASE):
        return None
    if short := re.fullmatch(r"(\d\d?[- ][a-z]+[- ])(\d\d)", text, re.IGNORECASE):
        text = f"{short[1]}{full_year(short[2])}"
    # dateutil would turn the sign of GMT+0100 round, as POSIX does. JavaScript adds the zone's name in brackets.
    text = re.sub(r"(?:GMT|UTC)([-+][\d:]+)(?: \(.*\))?$", r"\1", text)
    moment = parser.parse(text, default=datetime(4, 1, 1), tzinfos=_zone)
    return moment if moment.year != 4 else None  # the text has no year


def _zone(name: str | None, seconds: int | None) -> timezone | None:
    if seconds is not None:
        return timezone(timedelta(seconds=seconds))
    if name is not None and name not in OFFSETS:
        raise ValueError(name)
    return None if name is None else timezone(timedelta(hours=OFFSETS[name]))
