"""The audit of a log, in memory or in Parquet files, group of series by group; and of two logs on equal terms."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig, AuditOptions, make_config
from tsfm_calib.auditing.harm import (
    AFTER,
    BEFORE,
    LossSummary,
    OriginLosses,
    WorseRows,
    row_details,
    row_losses,
    summarize_losses,
)
from tsfm_calib.auditing.result import AuditResult, conclude
from tsfm_calib.auditing.rows import scored_rows
from tsfm_calib.auditing.summary import Summary, condensed, merge, summarize
from tsfm_calib.core.levels import KEYS, level_name, quantile_columns
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.core.times import to_ticks
from tsfm_calib.io.outcomes import check_actuals, filled, revisions, tell_matches, tell_revisions
from tsfm_calib.runtime.executor import Executor
from tsfm_calib.runtime.partitions import BySeries, Chunk, Partition, Partitions, split_chunk

GROUP_VALUES = 2_500_000  # rows times columns
WORST_ROWS = 3  # of each series, that are kept to be named

_ALONE = threading.Lock()


class _SeriesGroup(NamedTuple):
    """The rows that some whole series have in each table."""

    log: Partition
    before: Partition | None
    actuals: Partition | None
    outsized: bool  # a single series that is longer than a group should be

    def with_outcomes(self) -> pd.DataFrame:
        return self.log.load() if self.actuals is None else filled(self.log.load(), self.actuals.load())[0]


_Summarizer = Callable[[AuditConfig, _SeriesGroup], Summary | None]


def audit_logs(
    log: Partitions, before: Partitions | None, config: AuditConfig, executor: Executor
) -> tuple[AuditResult, AuditResult | None]:
    """The audit of `log`, whose `config` it is, and that of `before`, on the rows and levels that both have.

    The first also says whether `log` does harm against `before`, which may have any of its levels for that.
    """
    earlier_levels = set() if before is None else set(before.head.levels)
    has_band = earlier_levels >= set(config.band.ends)
    if before is not None and not has_band:
        note(f"The earlier log has no {config.band.name}, so only the later one is audited.")
    if not earlier_levels & set(config.levels):
        before = None
    with _series_groups(log, before, config, executor) as groups:

        def audited(summarizer: _Summarizer, config: AuditConfig) -> Summary:
            parts = condensed(filter(None, executor.map(partial(_summarize, summarizer, config), groups)))
            if not parts:
                raise _unlike_logs("share no series, cutoff and target")
            return merge(parts)

        if before is None or not has_band:
            return conclude(audited(_of_all_rows, config)), None
        groups = [group for group in groups if group.before is not None]
        config, earlier_config = _on_equal_terms(config, make_config(before.head, AuditOptions()))
        summary = audited(_of_earlier_rows, earlier_config)
        if left_out := log.rows.sum() - summary.faults.counts["rows"]:
            note(f"{left_out:,} of {log.rows.sum():,} rows are not in the earlier log, and are left out.")
        earlier = conclude(summary)
        return conclude(audited(_of_later_rows, with_pictures_of(config, earlier))), earlier


def with_pictures_of(config: AuditConfig, before: AuditResult) -> AuditConfig:
    """The configuration that pictures the same series and times as `before` does."""
    return replace(config, shown=before.groups["series"]["worst_end"][list(before.strips)].to_dict())


@contextmanager
def _series_groups(
    log: Partitions, before: Partitions | None, config: AuditConfig, executor: Executor
) -> Iterator[list[_SeriesGroup]]:
    """The log, an earlier log and the actuals, split into the same groups."""
    columns = {*KEYS, "y", *config.by, *config.weights, *log.head.quantiles.values()}
    most = GROUP_VALUES // len(columns)
    if before is not None:
        columns.update(before.head.quantiles.values())
    if log.actuals is not None:
        check_actuals(log.head.frame, log.actuals)
    splitter = BySeries.of(log, most, columns)
    with ExitStack() as stack:
        own = stack.enter_context(log.split(splitter, executor))
        earlier = {} if before is None else stack.enter_context(before.split(splitter, executor))
        actuals = {} if log.actuals is None else split_chunk(Chunk(log.actuals), splitter)
        groups = [_SeriesGroup(own[k], earlier.get(k), actuals.get(k), splitter.sizes[k] > 2 * most) for k in own]
        if log.actuals is not None:
            matched, outcomes, revised = zip(*executor.map(_match_outcomes, groups), strict=True)
            tell_matches(log.sample, log.actuals, sum(matched), log.rows.sum(), any(outcomes))
            tell_revisions(list(revised))
        yield groups


def _match_outcomes(group: _SeriesGroup) -> tuple[int, int, pd.DataFrame]:
    """How many rows the actuals match, how many then have an outcome, and the `revisions`."""
    log = group.log.load()
    result, matched = (log, 0) if group.actuals is None else filled(log, group.actuals.load())
    return matched, result["y"].count(), revisions(log, result)


def _summarize(summarizer: _Summarizer, config: AuditConfig, group: _SeriesGroup) -> Summary | None:
    with _ALONE if group.outsized else nullcontext():  # so that memory need hold only the longest series
        return summarizer(config, group)


def _on_equal_terms(later: AuditConfig, earlier: AuditConfig) -> tuple[AuditConfig, AuditConfig]:
    """The configurations under which both logs are scored at the same levels, on the later log's band."""
    later = replace(later, scored=tuple(level for level in later.levels if level in earlier.levels))
    return later, replace(
        later,
        levels=earlier.levels,
        judged=tuple(level for level in later.judged if level in earlier.levels),
        by={},
        weights=(),
        feedback=earlier.feedback,
        recalibrated=earlier.recalibrated,
    )


def _unlike_logs(fault: str) -> InputError:
    return InputError(f"The two logs {fault}. Give {Option('before')} a log of the same forecasts.")


def _of_all_rows(config: AuditConfig, group: _SeriesGroup) -> Summary | None:
    log = group.with_outcomes()
    if log.empty:
        return None
    summary = summarize(log, config)
    if group.before is None:
        return summary
    return summary._replace(losses=compare_losses(*_shared_rows(group.before.load(), log, bounds=[]), config))


def _of_earlier_rows(config: AuditConfig, group: _SeriesGroup) -> Summary | None:
    before, _ = _rows_with_the_band(config, group)
    return summarize(before, config) if len(before) else None


def _of_later_rows(config: AuditConfig, group: _SeriesGroup) -> Summary | None:
    before, after = _rows_with_the_band(config, group)
    return summarize(after, config)._replace(losses=compare_losses(before, after, config)) if len(after) else None


def compare_losses(before: pd.DataFrame, after: pd.DataFrame, config: AuditConfig) -> LossSummary | None:
    """The losses of two logs with the same rows, at the levels that both have."""
    if after.empty:
        return None
    rows = scored_rows(after, config)
    earlier = {
        level: before[name].to_numpy(float)[rows.place]
        for level, name in quantile_columns(before.columns).items()
        if level in rows.quantiles
    }
    losses = row_losses(rows.y, earlier, rows.quantiles)
    periods = rows.periods
    ds = rows.timing.target

    counts = np.bincount(rows.issued)
    issued = np.flatnonzero(counts)
    matured = periods.time.copy()
    np.maximum.at(matured, rows.issued, ds)
    sums = np.column_stack([np.bincount(rows.issued, column)[issued] for column in losses.T])
    origins = OriginLosses(periods.series[issued], periods.time[issued], matured[issued], counts[issued], sums)

    series = periods.series[rows.target]
    at = _worst_of_each(series, losses[:, AFTER] - losses[:, BEFORE])
    cutoff = to_ticks(after["cutoff"])[rows.place[at]]
    worst = WorseRows(series[at], cutoff, ds[at], row_details(rows.y, earlier, rows.quantiles, losses, at))
    return summarize_losses(periods.ids, origins, worst)


def _worst_of_each(series: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The rows with the largest `excess` (N,) in each of their `series` (N,), if that is near the series' largest."""
    largest = np.zeros(series.max(initial=0) + 1)
    np.maximum.at(largest, series, excess)
    near = np.flatnonzero(excess > largest[series] / 2)
    near = near[np.lexsort((-excess[near], series[near]))]
    rank = np.arange(len(near)) - np.searchsorted(series[near], series[near])
    return near[rank < WORST_ROWS]


def _rows_with_the_band(config: AuditConfig, group: _SeriesGroup) -> tuple[pd.DataFrame, pd.DataFrame]:
    assert group.before is not None
    bounds = [level_name(level) for level in config.band.ends]
    return _shared_rows(group.before.load(), group.with_outcomes(), bounds=bounds)


def _shared_rows(before: pd.DataFrame, after: pd.DataFrame, *, bounds: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The forecasts that both logs have, with an outcome only where both have the columns `bounds` filled."""
    if (before["unique_id"].dtype.kind in "iu") != (after["unique_id"].dtype.kind in "iu"):  # as from CSV and Parquet
        before, after = (log.astype({"unique_id": str}) for log in (before, after))
    earlier = before[KEYS].assign(earlier=np.arange(len(before))).drop_duplicates(KEYS)
    try:
        pairs = after[KEYS].assign(later=np.arange(len(after))).merge(earlier)
    except ValueError:
        raise _unlike_logs("have different kinds of time") from None
    before, after = (
        log.iloc[pairs[side]].reset_index(drop=True) for side, log in [("earlier", before), ("later", after)]
    )
    bounded = before[bounds].notna().all(axis=1) & after[bounds].notna().all(axis=1)
    y = after["y"].fillna(before["y"]).where(bounded)
    return before.assign(y=y), after.assign(y=y)
