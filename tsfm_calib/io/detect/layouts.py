"""Exports that are known by their columns. To teach the readers another, add an entry to `LAYOUTS`."""

import re
from typing import NamedTuple

from tsfm_calib.core.messages import InputError, abbreviate
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.names import plain
from tsfm_calib.io.detect.numbers import is_numeric, numbers
from tsfm_calib.io.detect.periods import EPIWEEK
from tsfm_calib.io.detect.timestamps import is_dated
from tsfm_calib.io.table import Table


class Layout(NamedTuple):
    """What the columns of an export mean. Names are spelled as `names.plain` does. The user's keywords come first."""

    name: str
    signs: str  # the columns by which it is known, each as a regular expression
    # Columns by their role, where the usual names do not tell: id, time, target, point, lower, upper; coverage, which
    # holds that of the bounds as a fraction; window, which the rows of one forecast share, and may be its first time;
    # history, which has that word in the rows that the model was given.
    columns: dict[str, str] = {}  # noqa: RUF012
    ids_first: bool = False  # all columns before the time name the series, but for those with a role
    periods: str | None = None  # what its numbered periods are
    flags: str | None = None  # a regular expression for the remarks that follow its numbers
    gap: str | None = None  # its writer's option that puts periods between an origin and a window, and leaves no trace


LAYOUTS = [
    Layout(
        "Amazon Forecast",
        "backtestwindowstarttime timestamp",
        {"time": "timestamp", "target": "targetvalue", "window": "backtestwindowstarttime"},
        ids_first=True,
    ),
    Layout(
        "BigQuery",
        "forecasttimestamp forecastvalue confidencelevel predictionintervallowerbound predictionintervalupperbound",
        {
            "time": "forecasttimestamp",
            "point": "forecastvalue",
            "coverage": "confidencelevel",
            "lower": "predictionintervallowerbound",
            "upper": "predictionintervalupperbound",
        },
        ids_first=True,
    ),
    Layout(
        "BigQuery, with history",
        "timeseriestype timeseriestimestamp timeseriesdata confidencelevel predictionintervallowerbound "
        "predictionintervalupperbound",
        {
            "history": "timeseriestype",
            "time": "timeseriestimestamp",
            "point": "timeseriesdata",
            "coverage": "confidencelevel",
            "lower": "predictionintervallowerbound",
            "upper": "predictionintervalupperbound",
        },
        ids_first=True,
    ),
    Layout("skforecast", "fold pred", {"id": "level", "window": "fold", "point": "pred"}, gap="gap"),
    Layout("CDC FluView", "regiontype region year week", {"id": "region"}, periods=EPIWEEK),
    Layout("Eurostat", ".+geotime(period)?", flags=r" [a-z@C]{1,4}$"),
    Layout("SDMX", "timeperiod obsvalue", {"time": "timeperiod", "target": "obsvalue"}),
    Layout("ALFRED", "periodstartdate realtimestartdate", {"time": "periodstartdate"}),
]


def with_layout(table: Table) -> Table:
    """`table` with the roles that its layout gives its columns, if it has a known one."""
    header = "\n".join(map(plain, table.frame.columns[:100]))
    known = (one for one in LAYOUTS if all(re.search(f"(?m)^(?:{sign})$", header) for sign in one.signs.split()))
    layout = next(known, None)
    if layout is None or table.roles or {"unique_id", "cutoff", "ds"} <= set(table.frame.columns):
        return table
    roles = {role: column for role, name in layout.columns.items() for column in list(table.usual([name]))[:1]}
    ids = [roles["id"]] if "id" in roles and table.frame[roles["id"]].notna().all() else []
    if layout.ids_first:
        before = table.frame.columns[: table.frame.columns.get_loc(roles["time"])]
        is_as_exported = not set(before) & {column for role, column in roles.items() if role != "history"}
        others = {*roles.values(), *_with_roles(table), "column 1", "Unnamed: 0"}
        ids = [name for name in before if is_as_exported and name not in others]
    remarks = {"periods": layout.periods, "flags": layout.flags, "gap": layout.gap}
    roles |= {role: value for role, value in remarks.items() if value}
    return table.holding(table.frame, roles=roles, ids=table.ids or ids, layout=layout.name)


def _with_roles(table: Table) -> list[str]:
    """The columns that a user added to an export, and that name no series: an origin, a step, an outcome or a model."""
    asked = [found for keyword in ("cutoff", "target") for name in table.asked(keyword) if (found := table.find(name))]
    dated = [name for name in table.frame.columns[:20] if is_dated(table.frame[name])]
    outcomes = [name for name in table.usual(names.OUTCOME) if is_numeric(table.frame[name])]
    return [*asked, *dated, *outcomes, *table.usual([*names.CUTOFF, *names.STEP, "modelid"])]


def stated_coverage(table: Table) -> float | None:
    """The coverage of a table's bounds in percent, if a column states it."""
    if "coverage" not in table.roles:
        return None
    stated = numbers(table, table.roles["coverage"]).dropna().astype(float).round(6).unique()
    if len(stated) > 1:
        raise InputError(
            f"The {table.roles['coverage']} of {table.name} is {abbreviate(stated)}. Keep the rows of one of them."
        )
    return round(100 * stated[0], 4) if len(stated) else None
