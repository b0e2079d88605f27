"""The audit of a Parquet log that is never held whole: its rows are dealt to groups of series, on disk."""

import os
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.comparison import shared_rows
from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.summary import Summary, condensed, merge, summarize
from tsfm_calib.executor import Executor
from tsfm_calib.io.parquet import scratch_folder
from tsfm_calib.io.partitions import (
    Hand,
    Piece,
    Scan,
    SeriesIndex,
    Source,
    Stretch,
    by_taker,
    gather,
    runs_within,
    shuffle,
)
from tsfm_calib.io.reading import check_actuals, filled, tell_matches
from tsfm_calib.io.table import from_arrow
from tsfm_calib.io.writing import to_arrow
from tsfm_calib.levels import KEYS, quantile_columns

GROUP_VALUES = 2_500_000  # rows times columns

_ALONE = threading.Lock()


class _Group(NamedTuple):
    later: list[Piece]
    earlier: list[Piece]
    actuals: list[Piece]
    outsized: bool  # a single series that is longer than a group should be

    def turn(self) -> AbstractContextManager:
        """A process works on one outsized group at a time, so that memory need hold only the longest."""
        return _ALONE if self.outsized else nullcontext()


@dataclass
class Dealt:
    rows: int
    groups: list[_Group]
    executor: Executor

    def summary(self, config: AuditConfig) -> Summary:
        return merge(condensed(self.executor.map(partial(_summary, config), self.groups)))

    def shared_summary(self, config: AuditConfig, side: int) -> Summary | None:
        parts = self.executor.map(partial(_shared_summary, config, side), [one for one in self.groups if one.earlier])
        few = condensed(part for part in parts if part is not None)
        return merge(few) if few else None


@contextmanager
def dealt(log: Scan, before: Scan | pd.DataFrame | None, by: Iterable[str], executor: Executor) -> Iterator[Dealt]:
    """The log, its actuals and an earlier log, in the same groups."""
    if log.actuals is not None:
        check_actuals(log.head, log.actuals)
    most = GROUP_VALUES // len(_audited(log.head, by).columns)
    runs = list(runs_within(log.rows, most))
    group_of = np.repeat(np.arange(len(runs)), [run.stop - run.start for run in runs])
    with scratch_folder(_roomy_folder(log.source.place) / "tsfm-calib") as folder:
        dealer = _Dealer(SeriesIndex(log.ids), group_of, folder)

        def cells(table: Scan | pd.DataFrame | None, by: Iterable[str] = ()) -> dict[int, list[Piece]]:
            if isinstance(table, Scan):
                return by_taker(executor.map(partial(dealer.stretch, table.source, by), table.stretches))
            return {} if table is None else by_taker([dealer.frame(table, by)])

        later, earlier, actuals = cells(log, by), cells(before), cells(log.actuals)
        groups = [
            _Group(later[k], earlier.get(k, []), actuals.get(k, []), log.rows[run.start] > 2 * most)
            for k, run in enumerate(runs)
        ]
        rows = int(log.rows.sum())
        if log.actuals is not None:
            result, outcomes = np.sum(list(executor.map(_matches, groups)), axis=0)
            tell_matches(log.sample, log.actuals, result, rows, outcomes > 0)
        yield Dealt(rows, groups, executor)


@dataclass(frozen=True)
class _Dealer:
    roll: SeriesIndex
    group_of: np.ndarray  # for each id
    folder: Path

    def stretch(self, source: Source, by: Iterable[str], stretch: Stretch) -> Hand:
        return [piece for chunk in source.chunks(stretch) for piece in self.frame(chunk.log, by)]

    def frame(self, frame: pd.DataFrame, by: Iterable[str]) -> Hand:
        table, series = to_arrow(_audited(frame, by)), self.roll.places(frame["unique_id"])
        if (series < 0).any():
            table, series = table.filter(series >= 0), series[series >= 0]
        return shuffle(table, self.group_of[series], self.folder)


def _audited(frame: pd.DataFrame, by: Iterable[str]) -> pd.DataFrame:
    wanted = {*KEYS, "y", *quantile_columns(frame.columns).values(), *by}
    return pd.DataFrame({name: column for name, column in frame.items() if name in wanted}, copy=False)


def _roomy_folder(log: Path) -> Path:
    """TMPDIR if it is set. Else beside the log, which workers can reach and which is on a disk, unlike many a /tmp."""
    beside = "TMPDIR" not in os.environ and os.access(log.parent, os.W_OK)
    return log.parent if beside else Path(tempfile.gettempdir())


def _with_outcomes(group: _Group) -> tuple[pd.DataFrame, int]:
    log = from_arrow(gather(group.later))
    return filled(log, from_arrow(gather(group.actuals))) if group.actuals else (log, 0)


def _matches(group: _Group) -> tuple[int, int]:
    log, result = _with_outcomes(group)
    return result, log["y"].count()


def _summary(config: AuditConfig, group: _Group) -> Summary:
    with group.turn():
        return summarize(_with_outcomes(group)[0], config)


def _shared_summary(config: AuditConfig, side: int, group: _Group) -> Summary | None:
    with group.turn():
        log = shared_rows(from_arrow(gather(group.earlier)), _with_outcomes(group)[0], config)[side]
        return summarize(log, config) if len(log) else None
