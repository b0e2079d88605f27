"""Grids of years by months, quarters or weeks, either way round, as a row for each period."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from tsfm_calib.core.messages import abbreviate, note
from tsfm_calib.io.detect import keys, names
from tsfm_calib.io.detect.numbers import numbers
from tsfm_calib.io.detect.periods import MONTHS, in_english, season_years
from tsfm_calib.io.detect.timestamps import is_dated
from tsfm_calib.io.table import Table, spread

MONTH_NAME = rf"({'|'.join(MONTHS)})[a-z]*\.?"
YEAR = r"(19|20)\d\d([-/]\d\d)?"
# By the part of a date that runs across a grid: those that may run down, and the names and number of its columns.
GRIDS = {
    "month": (["year"], rf"{MONTH_NAME}|(m|month ?)?\d\d?", 12, 12),
    "quarter": (["year"], "(q|qtr|quarter) ?[1-4]", 4, 4),
    "week": (["year"], rf"(w|{names.PARTS['week'][0]})? ?\d\d?", 52, 53),
    "year": (["month", "quarter", "week"], YEAR, 2, 200),
}
KEY_COLUMNS = 5  # the first, among which the part that runs down is looked for
# Things of which there may be 52, and that are no weeks.
NUMBERED_THINGS = {*names.ID, "store", "shop", "branch", "state", "region", "product", "rank", "no", "nr", "age"}


def with_periods_stacked(table: Table) -> Table:
    """`table` with a row for each period if it is a grid, and otherwise as it is."""
    if "target" in table.reading or not all(map(keys.part_of, table.asked("time"))):
        return table
    grid = _with_periods_named(table)
    down = {keys.part_of(name) for name in grid.frame.columns[:KEY_COLUMNS]}
    for across, (parts, pattern, least, most) in GRIDS.items():
        if down.isdisjoint(parts) or ("time" in table.reading and across != "year"):
            continue
        titles = {name: name for name in grid.frame.columns if re.fullmatch(pattern, in_english(name), re.IGNORECASE)}
        titles = _year_titles(grid) if across == "year" else titles
        if least <= len(titles) <= most and _is_grid(grid, across, titles):
            return _stacked(grid, across, titles)
    return table


def _with_periods_named(table: Table) -> Table:
    """The table with a name for a first column that holds the months or the weeks of a year, whatever it is called."""
    first = table.frame.iloc[:, 0]
    if keys.part_of(str(first.name)) or names.plain(first.name) in NUMBERED_THINGS or len(first) not in (12, 52, 53):
        return table
    cells = first.astype(str).tolist()
    counts = [re.sub(r"^\D{0,8}0?|\.0$", "", cell) for cell in cells]
    if all(re.fullmatch(MONTH_NAME, in_english(cell), re.IGNORECASE) for cell in cells):
        part = "month"
    elif len(cells) > 12 and counts == [str(week) for week in range(1, len(cells) + 1)]:
        part = "week"
    else:
        return table
    return table if part in table.frame else table.holding(table.frame.rename(columns={first.name: part}))


def _year_titles(table: Table) -> dict[str, str]:
    """The year of each column such as 2022, 2022 %, 2024* or Sales 2022. Those of another measure are left out."""
    found = [match for name in table.frame.columns if (match := re.fullmatch(rf"(\D*)({YEAR})(\D*)", name))]
    if len({match[2] for match in found}) < len(found):
        measures = [names.plain(match[1] + match[5]) for match in found]
        (usual, most), *others = Counter(measures).most_common()
        if not others or others[0][1] == most:
            return {}
        found = [match for match, measure in zip(found, measures, strict=True) if measure == usual]
    return {match.string: match[2] for match in found}


def _is_grid(table: Table, across: str, titles: dict[str, str]) -> bool:
    """Whether the `titles` are periods, and not series with numbers, such as shops, beside a time that is whole."""
    numbered = [int(title) for title in titles.values() if title.isdecimal()]
    if any(name.isdecimal() and name not in titles for name in table.frame.columns):
        return False
    if numbered and np.ptp(numbered) >= len(numbered):
        return False
    if not numbered and across != "year":
        return True
    if not numbered and not season_years(list(titles.values())):  # 2024-01 and 2024-02 are months
        return False
    parts = keys.date_parts(table, ())
    others = [name for name in table.frame.columns[:KEY_COLUMNS] if name not in parts.values()]
    has_dates = any(is_dated(table.frame[name]) for name in others)
    return bool(parts) and across not in parts and not has_dates and (across == "year" or len(parts) == 1)


def _stacked(table: Table, across: str, titles: dict[str, str]) -> Table:
    keys_first = table.frame.iloc[:, : table.frame.columns.get_loc(next(iter(titles)))]
    columns = sorted(titles, key=titles.__getitem__) if across == "year" else list(titles)
    rows, steps = (
        places.ravel("F" if across == "year" else "C") for places in np.indices((len(keys_first), len(titles)))
    )
    values = np.column_stack([numbers(table, name) for name in columns])[rows, steps]
    periods = spread([_number_of(titles[name], across) for name in columns], steps)
    frame = keys_first.take(rows).assign(**{across: periods, "value": values})
    for week in (name for name in frame.columns if keys.part_of(name) == "week"):  # most years lack week 53
        frame = frame[frame["value"].notna() | ~frame[week].astype(str).str.contains(r"53(?:\.0)?$")]
    note(f"Read {table.name} as a grid with a column for each {across}: {abbreviate(titles, 3)}.")
    return table.holding(_without_empty_years(frame)).without(["time"])


def _number_of(title: str, across: str) -> str:
    return re.sub(r"\D", "", title) if across == "week" else title


def _without_empty_years(frame: pd.DataFrame) -> pd.DataFrame:
    """A grid may have room for years before its record begins, and after it ends."""
    year = next(name for name in frame.columns if keys.part_of(name) == "year")
    is_filled = frame["value"].notna().groupby(pd.factorize(frame[year])[0]).transform("any").to_numpy()
    within = np.logical_or.accumulate(is_filled) & np.logical_or.accumulate(is_filled[::-1])[::-1]
    return frame[within] if within.any() else frame
