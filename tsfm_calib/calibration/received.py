"""Each series' latest outcomes as they were last sent, by which a state notices revisions and late arrivals.

The age of an outcome is the number of later times of its series, up to the last origin. So one of age 0 is for that
origin's own period, and one that changes at age 0 needs one more period to settle.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import outcomes_of
from tsfm_calib.calibration.combination import ROUNDING
from tsfm_calib.calibration.schedule import NEVER, Outcomes, time_ranks
from tsfm_calib.core.times import to_ticks
from tsfm_calib.runtime.partitions import SeriesIndex, series_codes

KEPT_TIMES = 256  # of each series
WATCHED_AGES = 64
WATCHED_UPDATES = 8
HABITUAL = 3  # of those updates must have revised the outcomes of one age
MATERIAL = 0.1  # the mean revision that counts, as a share of the series' usual move from one period to the next


class Entered(NamedTuple):
    """What has been `received` once some tables are entered, and what they have changed at its N times."""

    received: "Received"
    places: list[np.ndarray]  # of each table's rows in it
    old: np.ndarray  # (N,) the outcomes before
    sent: np.ndarray  # (N,) which the tables have an outcome for
    missed: np.ndarray  # (N,) which were listed with no outcome, and have one now

    @property
    def revised(self) -> np.ndarray:
        return differs(self.old, self.received.y)

    @property
    def added(self) -> np.ndarray:
        return np.isnan(self.old) & ~np.isnan(self.received.y)


@dataclass(frozen=True)
class Received:
    """N times that were forecast or had an outcome, ordered by series and time. No method changes it."""

    ids: list[str] = field(default_factory=list)
    series: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # (N,) index into `ids`
    ds: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # (N,) ticks
    y: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (N,) NaN until it has come
    # Whether each of the latest updates has materially revised the outcomes of each age.
    habits: np.ndarray = field(default_factory=lambda: np.zeros((WATCHED_UPDATES, WATCHED_AGES), bool))

    @property
    def settling(self) -> int:
        """The periods that an outcome habitually needs. To wait for a history that is restated whole would not help."""
        habitual = np.flatnonzero(self.habits.sum(axis=0) >= HABITUAL)
        return 0 if len(habitual) == 0 or habitual[-1] == WATCHED_AGES - 1 else int(habitual[-1]) + 1

    def enter(self, tables: Sequence[pd.DataFrame]) -> Entered:
        """Take in tables with `unique_id`, `ds` and `y`. Of several outcomes for one time, the last counts."""
        codes = {name: code for code, name in enumerate(self.ids)}
        parts = [Outcomes(self.series, self.ds, self.y)]
        for table in tables:
            names, series = series_codes(table["unique_id"])
            own = np.array([codes.setdefault(name, len(codes)) for name in names], np.int64)
            parts.append(Outcomes(own[series], to_ticks(table["ds"]), outcomes_of(table)))
        ranks, times = time_ranks(*(part.ds for part in parts))
        keys = [part.series * len(times) + rank for part, rank in zip(parts, ranks, strict=True)]
        distinct = np.sort(np.concatenate([keys[0], *map(pd.unique, keys[1:])]), kind="stable")
        distinct = distinct[np.diff(distinct, prepend=-1) > 0]
        listed, *places = (np.searchsorted(distinct, own) for own in keys)

        old = np.full(len(distinct), np.nan)
        old[listed] = self.y
        y = np.full(len(distinct), np.nan)
        for part, at in zip(parts[1:], places, strict=True):
            known = np.isfinite(part.y)
            y[at[known]] = part.y[known]
        sent = ~np.isnan(y)
        y = np.where(np.isnan(old) | differs(old, y), y, old)  # rounding is no news
        missed = np.zeros(len(y), bool)
        missed[listed] = np.isnan(self.y) & ~np.isnan(y[listed])
        series, rank = np.divmod(distinct, max(len(times), 1))
        return Entered(Received(list(codes), series, times[rank], y, self.habits), places, old, sent, missed)

    def find(self, table: pd.DataFrame) -> np.ndarray:
        """The place of each row of a table with `unique_id` and `ds`, or -1."""
        if len(self.ds) == 0 or table.empty:
            return np.full(len(table), -1)
        (ours, theirs), times = time_ranks(self.ds, to_ticks(table["ds"]))
        ours = self.series * len(times) + ours
        theirs = SeriesIndex(self.ids).positions(table["unique_id"]) * len(times) + theirs
        at = np.searchsorted(ours, theirs, side="right") - 1
        return np.where(ours[at] == theirs, at, -1)

    def marks(self, table: pd.DataFrame) -> np.ndarray:
        """(N,) which of the times a table with `unique_id` and `ds` has."""
        marked = np.zeros(len(self.ds) + 1, bool)
        marked[self.find(table)] = True
        return marked[:-1]

    def revisions_of(self, table: pd.DataFrame) -> np.ndarray:
        """For each row of a table, the outcome that has since taken the place of its own, or NaN."""
        latest = np.append(self.y, np.nan)[self.find(table)]
        return np.where(differs(outcomes_of(table), latest), latest, np.nan)

    def ages(self, last_cutoffs: np.ndarray) -> np.ndarray:
        """(N,) at the `last_cutoffs` (S,) of the series; -1 for a time beyond."""
        past = self.ds <= last_cutoffs[self.series]
        counts = np.bincount(self.series[past], minlength=len(self.ids))
        starts = np.searchsorted(self.series, np.arange(len(self.ids)))
        return np.where(past, (starts + counts - 1)[self.series] - np.arange(len(past)), -1)

    def latest_of(self, chosen: np.ndarray) -> pd.Series:
        """By id, the last of the `chosen` (N,) times, if it has any."""
        latest = np.full(len(self.ids), NEVER)
        latest[self.series[chosen]] = self.ds[chosen]
        return pd.Series(latest, pd.Index(self.ids, object))[latest > NEVER]

    def having_seen(self, entered: Entered, ages: np.ndarray) -> Self:
        """With one more update among its `habits`: that which it has `entered`, at these `ages` (N,)."""
        revised = np.flatnonzero(entered.revised & (ages >= 0) & (ages < WATCHED_AGES))
        material = np.zeros(WATCHED_AGES, bool)
        if len(revised):
            change = np.abs(self.y - entered.old)[revised]
            size = change / np.maximum(self._usual_moves()[self.series[revised]], change)
            is_sent = np.bincount(self.series[entered.sent], minlength=len(self.ids)) > 0
            watched = is_sent[self.series] & ~np.isnan(entered.old) & (ages >= 0) & (ages < WATCHED_AGES)
            counts = np.bincount(ages[watched], minlength=WATCHED_AGES)
            material = np.bincount(ages[revised], size, WATCHED_AGES) > MATERIAL * counts
        elif not entered.added.any():
            return self
        return replace(self, habits=np.vstack([self.habits[1:], material]))

    def keeping(self, kept: np.ndarray) -> Self:
        """With only the `kept` (N,) times, and the series that have any."""
        present = np.bincount(self.series[kept], minlength=len(self.ids)) > 0
        return replace(
            self,
            ids=[self.ids[code] for code in np.flatnonzero(present).tolist()],
            series=(present.cumsum() - 1)[self.series[kept]],
            ds=self.ds[kept],
            y=self.y[kept],
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        counts = np.bincount(self.series, minlength=len(self.ids))
        return {"counts": counts, "ds": self.ds, "y": self.y, "habits": self.habits}

    @classmethod
    def from_arrays(cls, ids: list[str], arrays: Mapping[str, np.ndarray]) -> Self:
        series = np.repeat(np.arange(len(ids)), arrays["counts"])
        return cls(ids, series, arrays["ds"], arrays["y"], arrays["habits"])

    def _usual_moves(self) -> np.ndarray:
        """(S,) the mean absolute change from one outcome to the next, or 0."""
        known = ~np.isnan(self.y)
        series = self.series[known]
        same = series[1:] == series[:-1]
        owners = series[1:][same]
        total = np.bincount(owners, np.abs(np.diff(self.y[known]))[same], len(self.ids))
        return total / np.maximum(np.bincount(owners, minlength=len(self.ids)), 1)


def differs(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Where both are known, and further apart than single precision explains."""
    with np.errstate(invalid="ignore"):
        return np.abs(new - old) > ROUNDING * np.abs(old)
