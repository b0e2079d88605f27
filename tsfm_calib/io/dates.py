"""One date or time, as people write it."""

import re
import unicodedata
from datetime import datetime, timedelta, timezone

from dateutil import parser

# Hours from UTC. CST is taken as the American one; IST and BST, which have several meanings, are left out.
OFFSETS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
OFFSETS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
OFFSETS |= {"AKST": -9, "AKDT": -8, "HST": -10, "AEST": 10, "AEDT": 11}
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
THREE_PARTS = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d?)\.?(?:[ T_,]+(.+))?")
CLOCK = re.compile(
    r"(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?)? ?(z|[a-z]{3,4})? ?(?:([-+])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/ ]?(?:-|/|M)(?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<year>\d{4})[-/ ]?Q(?P<quarter>[1-4])",
        r"Q(?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})",
        r"(?P<year>\d{4})[-/ ]?W(?P<week>\d\d?)",
        rf"(?P<name>{'|'.join(MONTHS)})[a-z]*[-/ ,]+(?P<year>\d{{4}})",
        rf"(?P<name>{'|'.join(MONTHS)})[a-z]*-(?P<year>\d\d)",
    )
]


def looks_like_date(text: str) -> bool:
    return 6 <= len(text) <= 60 and not text.isdigit() and any(parse_date(text, order) for order in ("dmy", "mdy"))


def parse_date(text: str, order: str) -> datetime | None:
    """The time that `text` spells. `order` ("dmy", "mdy", "ymd" or a strptime pattern) settles what it leaves open."""
    text = text.strip()
    if not text.isascii():
        text = re.sub("[年月년월] ?", "-", unicodedata.normalize("NFKC", text))
        text = re.sub("[日일]", "", text).rstrip("-")
    try:
        if "%" in order:
            return _by_pattern(text, order)
        text = re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", text)  # a week, as pandas writes it
        if parts := THREE_PARTS.fullmatch(text):
            return at_time(_day(parts[1], parts[3], parts[4], order), parts[5])
        return _period(text) or _in_words(text)
    except (ValueError, OverflowError, re.error):
        return None


def at_time(day: datetime, clock: str | None) -> datetime:
    """`day` at a time such as 7:30, 24:00, 7:30 PM or 07:30:00+01:00."""
    if not clock:
        return day
    if not (found := CLOCK.fullmatch(clock)):
        raise ValueError(clock)
    hour, minute, second = int(found[1]), int(found[2] or 0), float((found[3] or "0").replace(",", "."))
    half, zone, sign = (found[4] or "").lower(), (found[5] or "").upper(), found[6]
    if hour > (12 if half else 24) or minute > 59 or second >= 61 or zone not in ("", "Z", *OFFSETS):
        raise ValueError(clock)
    moment = day + timedelta(hours=hour % 12 + 12 * (half == "p") if half else hour, minutes=minute, seconds=second)
    if sign:
        offset = timedelta(hours=int(found[7]), minutes=int(found[8] or 0))
        return moment.replace(tzinfo=timezone(offset if sign == "+" else -offset))
    return moment.replace(tzinfo=timezone(timedelta(hours=OFFSETS.get(zone, 0)))) if zone else moment


def _by_pattern(text: str, pattern: str) -> datetime:
    try:
        return datetime.strptime(text, pattern)
    except ValueError:  # the pattern may be meant for the other of two files
        return datetime.fromisoformat(text if "-" in text else "")


def _day(first: str, second: str, third: str, order: str) -> datetime:
    order = "ymd" if len(first) == 4 else order
    parts = dict(zip(order, (first, second, third), strict=True))
    return datetime(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _year(digits: str) -> int:
    """Two digits mean 1969 to 2068, as in POSIX."""
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100


def _period(text: str) -> datetime | None:
    """The first day of a month, a quarter or an ISO week."""
    parts = next((found.groupdict() for pattern in PERIODS if (found := pattern.fullmatch(text))), None)
    if parts is None:
        return None
    year = _year(parts["year"])
    if "week" in parts:
        return datetime.fromisocalendar(year, int(parts["week"]), 1)
    if "quarter" in parts:
        return datetime(year, 3 * int(parts["quarter"]) - 2, 1)
    return datetime(year, MONTHS.index(parts["name"].lower()) + 1 if "name" in parts else int(parts["month"]), 1)


def _in_words(text: str) -> datetime | None:
    if re.fullmatch(r"\d{8}[T ][\d:]+(Z|[-+][\d:]+)?", text):
        return datetime.fromisoformat(text)
    if not re.search("|".join(MONTHS), text, re.IGNORECASE):
        return None
    if short := re.fullmatch(r"(\d\d?[- ][a-z]+[- ])(\d\d)", text, re.IGNORECASE):
        text = f"{short[1]}{_year(short[2])}"
    moment = parser.parse(text, default=datetime(4, 1, 1), tzinfos=_zone)
    return moment if moment.year != 4 else None  # the text has no year


def _zone(name: str | None, seconds: int | None) -> timezone | None:
    if seconds is not None:
        return timezone(timedelta(seconds=seconds))
    if name is not None and name not in OFFSETS:
        raise ValueError(name)
    return None if name is None else timezone(timedelta(hours=OFFSETS[name]))
