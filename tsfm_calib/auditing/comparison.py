"""Auditing two logs of the same forecasts on equal terms."""

from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig, make_config
from tsfm_calib.auditing.result import AuditResult, conclude
from tsfm_calib.auditing.summary import Summary
from tsfm_calib.levels import KEYS, level_name, quantile_columns
from tsfm_calib.messages import InputError, note

EARLIER, LATER = 0, 1


class Logs(Protocol):
    """A log of so many `rows`, in memory or on disk, and perhaps an earlier one."""

    rows: int

    def summary(self, config: AuditConfig) -> Summary: ...

    def shared_summary(self, config: AuditConfig, side: int) -> Summary | None:
        """Of one log's side of the rows that both have. None if there are none."""


def compare(logs: Logs, before: pd.DataFrame, config: AuditConfig) -> tuple[AuditResult | None, AuditResult]:
    """Both logs' audits, on the rows, outcomes and levels that they share.

    `before` holds some rows of the earlier log, and `config` is that of the later.
    """
    levels = tuple(quantile_columns(before.columns))
    if not set(config.band.ends) <= set(levels):
        note(f"The earlier log has no {config.band.name}, so only the later one is audited.")
        return None, conclude(logs.summary(config))
    config = replace(config, scored=tuple(level for level in config.levels if level in levels))
    own = make_config(before)
    judged = tuple(level for level in config.judged if level in levels)
    earlier = replace(config, levels=levels, judged=judged, by={}, feedback=own.feedback, recalibrated=own.recalibrated)
    summary = _shared(logs, earlier, EARLIER)
    if left_out := logs.rows - summary.faults.counts["rows"]:
        note(f"{left_out:,} of {logs.rows:,} rows are not in the earlier log, and are left out.")
    first = conclude(summary)
    return first, conclude(_shared(logs, with_pictures_of(config, first), LATER))


def with_pictures_of(config: AuditConfig, before: AuditResult) -> AuditConfig:
    """The configuration that pictures the same series and times as `before` does."""
    return replace(config, shown=before.groups["series"]["worst_end"][list(before.strips)].to_dict())


def shared_rows(before: pd.DataFrame, after: pd.DataFrame, config: AuditConfig) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The forecasts that both logs have, with an outcome only where both have the audited bounds."""
    if (before["unique_id"].dtype.kind in "iu") != (after["unique_id"].dtype.kind in "iu"):  # as from CSV and Parquet
        before, after = (log.astype({"unique_id": str}) for log in (before, after))
    earlier = before[KEYS].assign(earlier=np.arange(len(before))).drop_duplicates(KEYS)
    try:
        pairs = after[KEYS].assign(later=np.arange(len(after))).merge(earlier)
    except ValueError:
        raise InputError(
            "The two logs have different kinds of time. Give --before a log of the same forecasts."
        ) from None
    before, after = (
        log.iloc[pairs[side]].reset_index(drop=True) for side, log in [("earlier", before), ("later", after)]
    )
    bounds = [level_name(level) for level in config.band.ends]
    bounded = before[bounds].notna().all(axis=1) & after[bounds].notna().all(axis=1)
    y = after["y"].fillna(before["y"]).where(bounded)
    return before.assign(y=y), after.assign(y=y)


def _shared(logs: Logs, config: AuditConfig, side: int) -> Summary:
    if (summary := logs.shared_summary(config, side)) is None:
        raise InputError("The two logs share no series, cutoff and target. Give --before a log of the same forecasts.")
    return summary


# MOVING
picturing = with_pictures_of
