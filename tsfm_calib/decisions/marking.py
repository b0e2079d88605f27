"""From the options and the user's columns to the marks of a log, as `calibration/figures/terms.py` reads them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from tsfm_calib.auditing.claims import total_kind
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.columns import outcomes_of
from tsfm_calib.calibration.covariates import as_floats, check_columns
from tsfm_calib.calibration.figures.ledger import as_names
from tsfm_calib.calibration.figures.terms import COUNTED, GROUPS, LEVEL, MARK, THRESHOLD, WHOLE
from tsfm_calib.calibration.schedule import END
from tsfm_calib.core.levels import KEYS, as_typed
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.core.times import to_ticks
from tsfm_calib.decisions.options import DecisionOptions

EVERYTHING = "total"  # the id of a total over all series
USUAL_LEVEL = 0.9  # the bound that a state watches if none was asked for


class Marker:
    """Marks the logs that are made of a `source`, which is a series table or a log.

    A series' lead time, group or service level is the last one that the source gives it. A threshold is that of the
    target time, or the last before it. But in a log, a row's own value counts.
    """

    def __init__(self, options: DecisionOptions, source: pd.DataFrame, *, horizon: int | None = None) -> None:
        """`horizon` is that of the forecasts to come. Without it, the source is a log."""
        for name, keyword in options.columns.items():
            check_columns(source, [name], named_by=Option(keyword))
        self.options = options
        self.source = source
        self.is_log = horizon is None
        self._check_values(horizon)

    @cached_property
    def latest(self) -> pd.DataFrame:
        return latest_values(self.source, list(self.options.columns))

    @property
    def ids(self) -> pd.Index:
        """(S,) as text."""
        return self.latest.index

    @classmethod
    def of_series(cls, options: DecisionOptions, table: SeriesTable, panel: SeriesPanel, horizon: int) -> Self:
        """For those series of a table that are in its `panel`."""
        source = table.frame
        if options.adds_figures and source["unique_id"].nunique() > len(panel.series):
            source = source[source["unique_id"].isin([one.id for one in panel.series])]
        return cls(options, source, horizon=horizon)

    def mark(self, log: ForecastLog, *, final: bool = False) -> ForecastLog:
        """`log` with the marks of the figures, and with what is asked of them.

        A total over series needs each member that has begun; or, in the `final` result, every one.
        """
        options = self.options
        frame = log.frame
        if not (options.figures or final):
            return log
        series = self._series(frame)
        rows = pd.DataFrame({"series": series, "cutoff": to_ticks(frame["cutoff"]), "ds": to_ticks(frame["ds"])})
        columns = {
            LEVEL: self._levels(frame, series),
            THRESHOLD: self._numbers(options.above, frame, series, timed=True),
            WHOLE: options.whole,
            COUNTED: counted_rows(frame, [self.source]),
        }
        within = self._within_lead_time(frame, rows)
        for name, column in options.figures.items():
            groups = self._groups(column)
            labels = groups[series]
            if options.total in GROUPS:
                rows["group"] = labels.codes
                self._check_alike(rows, columns)
                labels[~self._complete(rows, groups, final=final)] = np.nan
            labels[~within] = np.nan
            columns[MARK + name] = labels
        return log.holding(frame.assign(**columns))

    def service_levels(self, frame: pd.DataFrame) -> np.ndarray:
        """(N,) the level that the column of `quantile` gives each row of a log."""
        return self._numbers(self.options.level_column, frame, self._series(frame))

    def _series(self, table: pd.DataFrame) -> np.ndarray:
        """(N,) the place of each row's series among `ids`."""
        names = as_names(table["unique_id"])
        return self.ids.get_indexer(names.categories)[names.codes]

    def _groups(self, column: str | None) -> pd.Categorical:
        """(S,) the series of figures that each of `ids` is part of."""
        if self.options.total not in GROUPS:
            return as_names(self.ids)
        return group_names(self.latest, column)

    def _levels(self, frame: pd.DataFrame, series: np.ndarray) -> np.ndarray:
        options = self.options
        if options.band is not None:
            return np.full(len(frame), options.band / 100)
        return self._numbers(options.level_column or max(options.levels, default=USUAL_LEVEL), frame, series)

    def _numbers(
        self, given: float | str | None, frame: pd.DataFrame, series: np.ndarray, *, timed: bool = False
    ) -> np.ndarray:
        """(N,) a number, or the values that the column of that name has for the rows of a log."""
        if not isinstance(given, str):
            return np.full(len(frame), np.nan if given is None else given, float)
        values = as_floats(self.latest[given])[series]
        if self.is_log:
            own = frame if given in frame else frame[KEYS].merge(self.source.drop_duplicates(KEYS), "left", KEYS)
            return np.where(own[given].isna(), values, as_floats(own[given]))
        if timed:
            known = self.source[self.source[given].notna()]
            of_series = self._series(known)
            dated = pd.DataFrame({"series": of_series, "ds": to_ticks(known["ds"]), "value": as_floats(known[given])})
            rows = pd.DataFrame({"series": series, "ds": to_ticks(frame["ds"])}).sort_values("ds")
            found = pd.merge_asof(rows, dated.sort_values("ds"), on="ds", by="series")["value"].to_numpy()
            values[rows.index] = np.where(np.isnan(found), values[rows.index], found)
        return values

    def _within_lead_time(self, frame: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
        """Which rows are among the first so many of an origin that has so many."""
        if self.options.lead_time is None:
            return np.ones(len(rows), bool)
        origin = rows.groupby(["series", "cutoff"], sort=False).ngroup()
        step = rows["ds"].groupby(origin).rank(method="dense")
        lead = pd.Series(self._numbers(self.options.lead_time, frame, rows["series"].to_numpy()))
        lead = lead.groupby(origin).transform("first")
        return ((step <= lead) & (lead <= step.groupby(origin).transform("max"))).to_numpy()

    def _complete(self, rows: pd.DataFrame, groups: pd.Categorical, *, final: bool) -> np.ndarray:
        """Which rows are in a total that lacks no member of its group. `groups` (S,) are those of the series."""
        keys = ["group", "cutoff", "ds"]
        present = rows.groupby(keys)["series"].transform("nunique")
        if final:
            members = np.bincount(groups.codes + 1)[rows["group"] + 1]
        else:
            begun = rows.groupby(["group", "series"])["cutoff"].transform("min") == rows["cutoff"]
            origins = rows["series"].where(begun).groupby([rows["group"], rows["cutoff"]]).nunique()
            members = rows.join(origins.groupby("group").cumsum().rename("begun"), on=keys[:2])["begun"].to_numpy()
        complete = (present == members) & (rows["group"] >= 0)
        if self.options.total == "all":
            complete = complete.groupby([rows["group"], rows["cutoff"]]).transform("all")
        if final and (short := (rows["group"] >= 0) & (present < members)).any():
            self._tell_lacking(rows, rows[short], groups, any_left=bool(complete.any()))
        return complete.to_numpy()

    def _tell_lacking(self, rows: pd.DataFrame, short: pd.DataFrame, groups: pd.Categorical, *, any_left: bool) -> None:
        """Name the members that are not in their group's latest total among the rows that fall `short`."""
        latest = short.sort_values(["cutoff", "ds"]).groupby("group").tail(1)[["group", "cutoff", "ds"]]
        lacking = np.isin(groups.codes, latest["group"])
        lacking[rows.merge(latest)["series"]] = False
        names = abbreviate(sorted(self.ids[lacking]))
        if not any_left:
            raise InputError(
                f"A total over series needs all of them forecast from one cutoff, and that is not so for {names}. "
                "Cut the series at a common time, or leave out those that end early."
            )
        note(f"No total is given where some series have no forecast: {names}.")

    def _check_alike(self, rows: pd.DataFrame, columns: dict) -> None:
        """A group has one threshold and one service level."""
        options = self.options
        for keyword, name, mark in (("above", options.above, THRESHOLD), ("quantile", options.level_column, LEVEL)):
            if isinstance(name, str):
                totals = rows.assign(value=columns[mark])[rows["group"] >= 0].groupby(["group", "cutoff", "ds"])
                if (totals["value"].nunique(dropna=False) > 1).any():
                    raise InputError(
                        f"{Option(keyword, name)} differs between the series of one total. Give all the members of a "
                        "group the group's value, or give a number."
                    )

    def _check_values(self, horizon: int | None) -> None:
        options = self.options
        for name, keyword in options.columns.items():
            if keyword != "by" and self.source[name].dtype.kind not in "fiu":
                raise InputError(f"{Option(keyword, name)} names a column that does not hold numbers alone. Mend it.")
            empty = self.ids[self.latest[name].isna()]
            if len(empty) == len(self.ids) or (len(empty) and keyword == "lead_time" and options.total == "all"):
                raise InputError(f"{Option(keyword, name)} is empty for {abbreviate(empty)}. Fill it in.")
            if len(empty):
                result = "left out" if keyword in ("by", "lead_time") else "given no figure for it"
                note(f"{Option(keyword, name)} is empty for {abbreviate(empty)}, and so they are {result}.")
        if column := options.level_column:
            values = as_floats(self.source[column])
            self._refuse(
                "quantile", column, values, (values <= 0) | (values >= 1), "Give levels between 0 and 1, such as 0.95."
            )
        if options.lead_time is not None:
            self._check_lead_times(horizon or int(self.source.groupby(KEYS[:2], observed=True)["ds"].nunique().max()))

    def _check_lead_times(self, horizon: int) -> None:
        self.options.check_horizon(horizon)
        if isinstance(name := self.options.lead_time, str):
            values = as_floats(self.source[name])
            if not self.is_log:  # an earlier value is not used
                values = as_floats(self.latest[name])[self._series(self.source)]
            self._refuse(
                "lead_time", name, values, (values < 1) | (values % 1 > 0), "Give whole numbers of periods, from 1."
            )
            longest = Option("horizon", as_typed(np.nanmax(values)))
            self._refuse(
                "lead_time", name, values, values > horizon, f"The horizon is {horizon}: forecast with {longest}."
            )

    def _refuse(self, keyword: str, name: str, values: np.ndarray, wrong: np.ndarray, remedy: str) -> None:
        """`values` are those of the source's rows."""
        for row in np.flatnonzero(wrong)[:1]:
            series = self.source["unique_id"].iloc[row]
            raise InputError(f"{Option(keyword, name)} is {values[row]:g} for the series {series}. {remedy}")


def latest_values(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The last value that each series has in some columns, by its id as text."""
    ids = as_names(table["unique_id"])
    values = table[columns]
    return values.mask(values.isin([""])).groupby(ids.codes).last().set_axis(ids.categories)


def group_names(latest: pd.DataFrame, column: str | None) -> pd.Categorical:
    """(S,) the id of each series' group, such as dept=food, by a `column` of their `latest` values."""
    if column is None:
        return as_names(np.full(len(latest), EVERYTHING))
    values = latest.index if column == "unique_id" else latest[column]
    codes, distinct = pd.factorize(values)
    shown = [int(one) if isinstance(one, float) and one.is_integer() else one for one in distinct]
    return pd.Categorical.from_codes(codes, pd.Index([f"{column}={one}" for one in shown], dtype=object))


def grouping_columns(totals: pd.DataFrame) -> list[str]:
    """The columns of `by` that made a log of totals over series."""
    return [name for name in totals.columns if name != "unique_id" and _has_groups(totals, name)]


def history_of(totals: pd.DataFrame, table: SeriesTable) -> SeriesTable:
    """The series of a table as they stand in a log: added up by group, if it is one of totals over series."""
    if total_kind(totals) not in GROUPS:
        return table
    frame = table.frame
    columns = grouping_columns(totals)
    latest = latest_values(frame, columns)
    series = as_names(frame["unique_id"]).codes
    parts = []
    by: list[str | None] = [name for name in totals.columns if _has_groups(totals, name)]
    for column in by or [None]:
        groups = pd.Series(group_names(latest, column)[series], frame.index, name="unique_id")
        parts.append(frame["y"].groupby([groups, frame["ds"]], observed=True).sum(min_count=1).reset_index())
    return replace(table, frame=pd.concat(parts, ignore_index=True), covariates=())


def _has_groups(totals: pd.DataFrame, column: str) -> bool:
    return total_kind(totals) in GROUPS and any(
        str(one).startswith(f"{column}=") for one in totals["unique_id"].unique()
    )


def counted_rows(log: pd.DataFrame, tables: Sequence[pd.DataFrame]) -> np.ndarray:
    """(N,) whether all outcomes that the `tables` have of a row's series, up to its cutoff, are whole numbers."""
    ids = as_names(log["unique_id"])
    first_fraction = np.full(len(ids.categories) + 1, END)  # the last is for other series
    for table in tables:
        y = outcomes_of(table)
        fractions = table[np.isfinite(y) & (y != np.rint(y))]
        series = as_names(fractions["unique_id"]).set_categories(ids.categories).codes
        np.minimum.at(first_fraction, series, to_ticks(fractions["ds"]))
    return to_ticks(log["cutoff"]) < first_fraction[ids.codes]
