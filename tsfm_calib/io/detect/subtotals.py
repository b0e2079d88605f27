"""Years, quarters and months in one column, as statistical offices publish them. The rows of one kind are a series."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from tsfm_calib.core.formatting import counted
from tsfm_calib.core.frequency import Frequency
from tsfm_calib.core.messages import Option, note
from tsfm_calib.io.detect import keys, names
from tsfm_calib.io.detect.periods import IN_A_YEAR, parse_code
from tsfm_calib.io.table import Table

# M13 and Q05 are the annual averages of the US Bureau of Labor Statistics.
WHOLE_YEAR = re.compile(
    r"(1[6-9]\d\d|20\d\d)(?:[- ]?(?:m13|q05|s03|a0?1?|annual\b.*|total|year|average))?", re.IGNORECASE
)
KINDS = {1: "years", 2: "half years", 4: "quarters", 12: "months", 53: "weeks"}  # by how many a year has
OF_KIND = ["freq", "frequency", "periodicity", "periodtype"]  # columns that say a row's kind, and name no series


def of_one_kind(table: Table, time: str, taken: Sequence[str]) -> Table:
    """`table` without the rows of longer periods that stand among those of shorter ones."""
    column = table.frame[time]
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.PeriodDtype):
        return table
    codes, distinct = pd.factorize(column)
    if (periods := _periods(distinct)) is None:
        return table
    frame = table.frame
    labels = [name for name in frame.columns[:50] if name not in taken and keys.is_label(frame[name])]
    ids = table.named("id") or table.ids or list(table.usual(names.ID))[:1] or labels
    ids = [name for name in ids if names.plain(name) not in OF_KIND]
    series = frame.groupby(ids, dropna=False, observed=True).ngroup().to_numpy() if ids else np.zeros(len(frame), int)
    kept = _chosen(table, periods.take(codes).assign(series=series).reset_index(drop=True), "row")
    return table if kept.all() else table.holding(frame[kept])


def headers_of_one_kind(table: Table, headers: dict[str, str]) -> dict[str, str]:
    """The same for a table with a column for each time. `headers` are those columns, and their times."""
    if (periods := _periods(list(headers.values()))) is None:
        return headers
    kept = _chosen(table, periods.assign(series=0), "column")
    return {name: time for (name, time), is_kept in zip(headers.items(), kept, strict=True) if is_kept}


def _periods(texts: Sequence[object]) -> pd.DataFrame | None:
    """For each text, the `kind` of its period and its `middle` in years. None unless they are of several kinds."""
    found = list(takewhile(bool, (_period(str(text)) for text in texts)))
    periods = pd.DataFrame(found, columns=["kind", "middle"])
    return periods if len(found) == len(texts) and periods["kind"].nunique() > 1 else None


def _period(text: str) -> tuple[int, float] | None:
    if year := WHOLE_YEAR.fullmatch(text):
        return 1, int(year[1]) + 0.5
    code = parse_code(text)
    if code is None or code.number > (kind := IN_A_YEAR[code.unit or "month"]):
        return None
    return kind, code.year + (code.number - 0.5) / kind


def _chosen(table: Table, periods: pd.DataFrame, noun: str) -> np.ndarray:
    """(N,) which periods are of the kind that `--frequency` names, or else of the shortest that their series has."""
    kinds = periods["kind"]
    shortest = kinds.groupby(periods["series"]).transform("max")
    if not any(_is_subtotal(periods, kind) for kind in kinds[kinds < shortest].unique()):
        return np.ones(len(periods), bool)  # as where quarters give way to months
    season = Frequency.of(pd.Index([0, 1]), table.reading.get("frequency")).season
    named = 53 if season == 52 else season
    kept = (kinds == (named if (kinds == named).any() else shortest)).to_numpy()
    taken, left = (" and ".join(KINDS[kind] for kind in np.unique(kinds[rows])) for rows in (kept, ~kept))
    note(
        f"{table.name} has periods of several lengths. Read its {taken}, and left out {counted((~kept).sum(), noun)} "
        f"of {left}. {Option('frequency')} picks another kind."
    )
    return kept


def _is_subtotal(periods: pd.DataFrame, kind: int) -> bool:
    """Whether a period of this kind holds a shorter one of its series. A bare year can be read beside no other kind."""
    holder = periods.assign(middle=np.floor(periods["middle"] * kind))
    return (
        kind == 1
        or not holder[holder["kind"] == kind].merge(holder[holder["kind"] > kind], on=["series", "middle"]).empty
    )
