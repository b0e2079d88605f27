"""From groups of whole series to one small summary, which does not depend on how the series were grouped."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.groups import LAGS, built_in_groups, column_groups, lagged, unusualness, volatility
from tsfm_calib.auditing.notices import Faults, find_faults, merge_faults
from tsfm_calib.auditing.rows import RowScores, ScoredRows, row_scores, scored_rows
from tsfm_calib.auditing.series import SeriesFigures, merge_series, series_figures
from tsfm_calib.auditing.statistics import RegressionSums, merge_regressions, regression
from tsfm_calib.auditing.sums import GroupedSums, Timing, merge_sums, sum_by_group
from tsfm_calib.executor import SERIAL, Executor
from tsfm_calib.levels import normal_scores

ROWS_AT_ONCE = 200_000
GROUPS_AT_ONCE = 8
LARGEST_ERROR = 4  # standardized errors are cut off here, so that their squares have a variance
LARGEST_SCORE = 3  # likewise for how unusual a width is


class Summary(NamedTuple):
    config: AuditConfig
    faults: Faults
    series: SeriesFigures
    totals: dict[str, GroupedSums]  # "all" rows, the "latest" for each period, all "bands", and by "target" time
    groups: dict[str, GroupedSums]
    columns: dict[str, GroupedSums]  # by the user's own columns
    regressions: dict[str, RegressionSums]  # of the misses in "all" and "latest" rows, and of "squares" of errors


def summarize(log: pd.DataFrame, config: AuditConfig, executor: Executor = SERIAL) -> Summary:
    """The summary of a canonical log of whole series. It takes a bounded amount of memory beside the log."""
    return merge(condensed(executor.map(partial(_summarize_group, config=config), series_groups(log))))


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
        head.config,
        merge_faults([part.faults for part in parts]),
        merge_series([part.series for part in parts], head.config),
        {name: merge_sums([part.totals[name] for part in parts]) for name in head.totals},
        {name: merge_sums([part.groups[name] for part in parts]) for name in head.groups},
        {name: merge_sums([part.columns[name] for part in parts]) for name in head.columns},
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


def _summarize_group(log: pd.DataFrame, config: AuditConfig) -> Summary:
    rows = scored_rows(log, config)
    timing, scores = rows.timing, row_scores(rows, config)
    values, flags = np.stack(scores), np.stack([scores.n, scores.missed, scores.on_bound])
    centre, scale = _centre_and_scale(rows, config)
    wide = unusualness(rows, scale)
    totals = {
        "all": sum_by_group(timing, values),
        "latest": sum_by_group(timing.take(rows.latest), flags[:, rows.latest]),
        "bands": sum_by_group(timing, np.concatenate([rows.outcomes(band) for band in config.bands])),
        "target": sum_by_group(
            Timing(timing.times, rows.target_time, timing.target), np.stack([scores.n, scores.missed])
        ),
    }
    groups = built_in_groups(rows, config, unusualness(rows, volatility(rows)), wide)
    columns = {name: column_groups(log[name].iloc[rows.place], edges) for name, edges in config.by.items()}
    on_all = _miss_regression(rows, config, scores, wide, slice(None))
    regressions = {
        "all": on_all,
        "latest": on_all
        if len(rows.latest) == len(wide)
        else _miss_regression(rows, config, scores, wide, rows.latest),
        "squares": _square_regression(rows, centre, scale),
    }
    return Summary(
        config,
        find_faults(log, rows, config),
        series_figures(rows, config, values),
        totals,
        {name: sum_by_group(timing, values, *grouping) for name, grouping in groups.items()},
        {name: sum_by_group(timing, values, *grouping) for name, grouping in columns.items()},
        regressions,
    )


def _centre_and_scale(rows: ScoredRows, config: AuditConfig) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the normal that has the audited bounds, or the one bound and the median."""
    low, high = config.band if config.band.two_sided else sorted([*config.band.ends, 0.5])
    if low == high or 0.5 in {low, high} - set(rows.quantiles):
        return np.full(len(rows.y), np.nan), np.full(len(rows.y), np.nan)
    z_low, z_high = normal_scores([low, high])
    with np.errstate(invalid="ignore"):  # infinite bounds
        scale = (rows.quantiles[high] - rows.quantiles[low]) / (z_high - z_low)
        return rows.quantiles[low] - z_low * scale, scale


def _miss_regression(
    rows: ScoredRows, config: AuditConfig, scores: RowScores, wide: np.ndarray, chosen: np.ndarray | slice
) -> RegressionSums:
    """Excess misses on their lags, their recent average and the width. An outcome on a bound is half a miss."""
    leeway = scores.on_bound[chosen] / 2
    excess = scores.missed[chosen] + leeway - config.band.miss_rate
    past = lagged(rows.periods, rows.target[chosen], rows.issued[chosen], excess)
    width = np.where(np.isnan(wide[chosen]), 0, np.clip(wide[chosen], -LARGEST_SCORE, LARGEST_SCORE))
    return regression(rows.timing.take(chosen), [*past, width], excess, leeway)


def _square_regression(rows: ScoredRows, centre: np.ndarray, scale: np.ndarray) -> RegressionSums:
    """Squared standardized errors on their lags, in the latest forecast of each period."""
    chosen = rows.latest[((scale > 0) & (scale < np.inf))[rows.latest]]
    errors = (rows.y[chosen] - centre[chosen]) / scale[chosen]
    excess = np.minimum(np.abs(errors), LARGEST_ERROR) ** 2 - 1
    past = lagged(rows.periods, rows.target[chosen], rows.issued[chosen], excess)
    return regression(rows.timing.take(chosen), list(past[:LAGS]), excess, np.zeros(len(chosen)))
