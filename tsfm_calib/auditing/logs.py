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
from tsfm_calib.auditing.result import AuditResult, conclude
from tsfm_calib.auditing.summary import Summary, condensed, merge, summarize
from tsfm_calib.core.levels import KEYS, level_name
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.io.outcomes import check_actuals, filled, revisions, tell_matches, tell_revisions
from tsfm_calib.runtime.executor import Executor
from tsfm_calib.runtime.partitions import BySeries, Chunk, Partition, Partitions, split_chunk

GROUP_VALUES = 2_500_000  # rows times columns

_ALONE = threading.Lock()


class _SeriesGroup(NamedTuple):
    """The rows that some whole series have in each table."""

    log: Partition
    before: Partition | None
    actuals: Partition | None
    outsized: bool  # a single series that is longer than a group should be

    def with_outcomes(self) -> pd.DataFrame:
        return self.log.load() if self.actuals is None else filled(self.log.load(), self.actuals.load())[0]


def audit_logs(
    log: Partitions, before: Partitions | None, config: AuditConfig, executor: Executor
) -> tuple[AuditResult, AuditResult | None]:
    """The audit of `log`, whose `config` it is, and that of `before`, on the rows and levels that both have."""
    if before is not None and not set(config.band.ends) <= set(before.head.levels):
        note(f"The earlier log has no {config.band.name}, so only the later one is audited.")
        before = None
    with _series_groups(log, before, config, executor) as groups:

        def audited(rows: Callable[[AuditConfig, _SeriesGroup], pd.DataFrame], config: AuditConfig) -> Summary:
            parts = condensed(filter(None, executor.map(partial(_summarize, rows, config), groups)))
            if not parts:
                raise _unlike_logs("share no series, cutoff and target")
            return merge(parts)

        if before is None:
            return conclude(audited(_own_rows, config)), None
        groups = [group for group in groups if group.before is not None]
        config, earlier_config = _on_equal_terms(config, make_config(before.head, AuditOptions()))
        summary = audited(_earlier_rows, earlier_config)
        if left_out := log.rows.sum() - summary.faults.counts["rows"]:
            note(f"{left_out:,} of {log.rows.sum():,} rows are not in the earlier log, and are left out.")
        earlier = conclude(summary)
        return conclude(audited(_later_rows, with_pictures_of(config, earlier))), earlier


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


def _summarize(
    rows: Callable[[AuditConfig, _SeriesGroup], pd.DataFrame], config: AuditConfig, group: _SeriesGroup
) -> Summary | None:
    with _ALONE if group.outsized else nullcontext():  # so that memory need hold only the longest series
        log = rows(config, group)
        return summarize(log, config) if len(log) else None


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


def _own_rows(_config: AuditConfig, group: _SeriesGroup) -> pd.DataFrame:
    return group.with_outcomes()


def _earlier_rows(config: AuditConfig, group: _SeriesGroup) -> pd.DataFrame:
    return _shared_rows(config, group)[0]


def _later_rows(config: AuditConfig, group: _SeriesGroup) -> pd.DataFrame:
    return _shared_rows(config, group)[1]


def _shared_rows(config: AuditConfig, group: _SeriesGroup) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The forecasts that both logs have, with an outcome only where both have the audited bounds."""
    assert group.before is not None
    before, after = group.before.load(), group.with_outcomes()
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
    bounds = [level_name(level) for level in config.band.ends]
    bounded = before[bounds].notna().all(axis=1) & after[bounds].notna().all(axis=1)
    y = after["y"].fillna(before["y"]).where(bounded)
    return before.assign(y=y), after.assign(y=y)
