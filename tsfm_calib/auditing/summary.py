"""From groups of whole series to one small summary, which does not depend on how the series were grouped."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.groups import built_in_groups, column_groups
from tsfm_calib.auditing.history import LAGS, lagged, unusualness, volatility
from tsfm_calib.auditing.notices import Faults, find_faults, merge_faults
from tsfm_calib.auditing.rows import Scored, scored_rows
from tsfm_calib.auditing.scores import row_scores
from tsfm_calib.auditing.series import SeriesFigures, merge_series, series_figures
from tsfm_calib.auditing.statistics import Regression, merge_regressions, regression
from tsfm_calib.auditing.sums import Clock, GroupedSums, merge_tallies, tally
from tsfm_calib.executor import SERIAL, Executor
from tsfm_calib.levels import normal_scores

ROWS_AT_ONCE = 200_000
GROUPS_AT_ONCE = 8
LARGEST_ERROR = 4  # standardized errors are cut off here, so that their squares have a variance
LARGEST_SCORE = 3  # likewise for how unusual a width is


class Summary(NamedTuple):
    plan: AuditConfig
    faults: Faults
    series: SeriesFigures
    tallies: dict[str, GroupedSums]  # "all" rows, the "latest" for each period, all "bands", and by "target" time
    groups: dict[str, GroupedSums]
    columns: dict[str, GroupedSums]  # by the user's own columns
    regressions: dict[str, Regression]  # of the misses in "all" and "latest" rows, and of "squares" of errors


def summarize(log: pd.DataFrame, plan: AuditConfig, executor: Executor = SERIAL) -> Summary:
    """The summary of a canonical log of whole series. It takes a bounded amount of memory beside the log."""
    return merge(condensed(executor.map(partial(_summarize_group, plan=plan), series_groups(log))))


def condensed(parts: Iterable[Summary]) -> list[Summary]:
    """`parts` as a few summaries. They are merged in tiers, so that none is merged often and few are held."""
    tiers: list[list[Summary]] = [[]]
    for part in parts:
        tiers[0].append(part)
        for height, tier in enumerate(tiers):
            if len(tier) == GROUPS_AT_ONCE:
                tiers += [[]] * (height + 1 == len(tiers))
                tiers[height + 1].append(merge(tier))
                tier.clear()
    return [part for tier in reversed(tiers) for part in tier]


def merge(parts: Sequence[Summary]) -> Summary:
    """The summary of all the parts' series, of which none may be in two parts."""
    head = parts[0]
    if len(parts) == 1:
        return head
    return Summary(
        head.plan,
        merge_faults([part.faults for part in parts]),
        merge_series([part.series for part in parts], head.plan),
        {name: merge_tallies([part.tallies[name] for part in parts]) for name in head.tallies},
        {name: merge_tallies([part.groups[name] for part in parts]) for name in head.groups},
        {name: merge_tallies([part.columns[name] for part in parts]) for name in head.columns},
        {name: merge_regressions([part.regressions[name] for part in parts]) for name in head.regressions},
    )


def series_groups(log: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The log in groups of whole series, small enough to work on."""
    if len(log) <= ROWS_AT_ONCE:
        yield log
        return
    series = pd.factorize(log["unique_id"])[0]
    ends = np.cumsum(np.bincount(series))
    order = None if (series[1:] >= series[:-1]).all() else np.argsort(series, kind="stable")
    start = 0
    while start < len(log):
        end = ends[min(int(np.searchsorted(ends, start + ROWS_AT_ONCE)), len(ends) - 1)]
        yield log.iloc[slice(start, end) if order is None else order[start:end]]
        start = end


def _summarize_group(log: pd.DataFrame, plan: AuditConfig) -> Summary:
    rows = scored_rows(log, plan)
    clock, values = rows.clock, row_scores(rows, plan)
    centre, scale = _centre_and_scale(rows, plan)
    wide = unusualness(rows, scale)
    tallies = {
        "all": tally(clock, values),
        "latest": tally(clock.take(rows.latest), values[:3, rows.latest]),
        "bands": tally(clock, np.concatenate([rows.outcomes(band) for band in plan.bands])),
        "target": tally(Clock(clock.times, rows.target_time, clock.reach), values[:2]),
    }
    groups = built_in_groups(rows, plan, unusualness(rows, volatility(rows)), wide)
    columns = {name: column_groups(log[name].iloc[rows.place], edges) for name, edges in plan.by.items()}
    on_all = _miss_regression(rows, plan, values, wide, slice(None))
    regressions = {
        "all": on_all,
        "latest": on_all if len(rows.latest) == len(wide) else _miss_regression(rows, plan, values, wide, rows.latest),
        "squares": _square_regression(rows, centre, scale),
    }
    return Summary(
        plan,
        find_faults(log, rows, plan),
        series_figures(rows, plan, values),
        tallies,
        {name: tally(clock, values, *grouping) for name, grouping in groups.items()},
        {name: tally(clock, values, *grouping) for name, grouping in columns.items()},
        regressions,
    )


def _centre_and_scale(rows: Scored, plan: AuditConfig) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the normal that has the audited bounds, or the one bound and the median."""
    low, high = plan.band if plan.band.two_sided else sorted([*plan.band.ends, 0.5])
    if low == high or 0.5 in {low, high} - set(rows.quantiles):
        return np.full(len(rows.y), np.nan), np.full(len(rows.y), np.nan)
    z_low, z_high = normal_scores([low, high])
    with np.errstate(invalid="ignore"):  # infinite bounds
        scale = (rows.quantiles[high] - rows.quantiles[low]) / (z_high - z_low)
        return rows.quantiles[low] - z_low * scale, scale


def _miss_regression(
    rows: Scored, plan: AuditConfig, values: np.ndarray, wide: np.ndarray, chosen: np.ndarray | slice
) -> Regression:
    """Excess misses on their lags, their recent average and the width. An outcome on a bound is half a miss."""
    leeway = values[2, chosen] / 2
    excess = values[1, chosen] + leeway - plan.band.miss_rate
    past = lagged(rows.calendar, rows.target[chosen], rows.issued[chosen], excess)
    width = np.where(np.isnan(wide[chosen]), 0, np.clip(wide[chosen], -LARGEST_SCORE, LARGEST_SCORE))
    return regression(rows.clock.take(chosen), [*past, width], excess, leeway)


def _square_regression(rows: Scored, centre: np.ndarray, scale: np.ndarray) -> Regression:
    """Squared standardized errors on their lags, in the latest forecast of each period."""
    chosen = rows.latest[((scale > 0) & (scale < np.inf))[rows.latest]]
    errors = (rows.y[chosen] - centre[chosen]) / scale[chosen]
    excess = np.minimum(np.abs(errors), LARGEST_ERROR) ** 2 - 1
    past = lagged(rows.calendar, rows.target[chosen], rows.issued[chosen], excess)
    return regression(rows.clock.take(chosen), list(past[:LAGS]), excess, np.zeros(len(chosen)))
