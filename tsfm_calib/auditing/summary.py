"""From groups of whole series to one small summary, which does not depend on how the series were grouped.

Such a group gives each series' own figures in full, so only a table of them is kept, and pictures of the worst.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.groups import LAGS, built_in_groups, column_groups, lagged, unusualness, volatility
from tsfm_calib.auditing.harm import LossSummary, merge_losses
from tsfm_calib.auditing.notices import Faults, find_faults, merge_faults
from tsfm_calib.auditing.rows import COUNTS, RowScores, ScoredRows, band_bounds, band_outcomes, row_scores, scored_rows
from tsfm_calib.auditing.statistics import (
    RegressionSums,
    inflation_if_calibrated,
    merge_regressions,
    miss_residuals,
    regression,
    score_table,
)
from tsfm_calib.auditing.sums import GroupedSums, Timing, merge_sums, sum_by_group, sum_cells
from tsfm_calib.core.levels import normal_scores
from tsfm_calib.runtime.executor import SERIAL, Executor
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

ROWS_AT_ONCE = 200_000
GROUPS_AT_ONCE = 8
LARGEST_ERROR = 4  # standardized errors are cut off here, so that their squares have a variance
LARGEST_SCORE = 3  # likewise for how unusual a width is
MAPPED = 30  # series in the heat map
PICTURED = 3  # series drawn with their bands
STRETCH = 180  # periods in a picture, and cells in a series' strip of the map


class BinnedMisses(NamedTuple):
    """A series' rows and misses in stretches of time that begin at `ds`."""

    ds: np.ndarray
    n: np.ndarray
    misses: np.ndarray


class SeriesFigures(NamedTuple):
    table: pd.DataFrame  # a row for each series, worst first
    strips: dict[str, BinnedMisses]  # of the worst series
    pictures: dict[str, pd.DataFrame]  # of the very worst: outcomes and bounds around the worst window


class Summary(NamedTuple):
    config: AuditConfig
    faults: Faults
    series: SeriesFigures
    totals: dict[str, GroupedSums]  # "all" rows, the "latest" of each period, "bands", by "target" time, "weights"
    groups: dict[str, GroupedSums]
    columns: dict[str, GroupedSums]  # by the user's own columns
    regressions: dict[str, RegressionSums]  # of the misses in "all" and "latest" rows, and of "squares" of errors
    losses: LossSummary | None = None  # against an earlier log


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
    losses = [part.losses for part in parts if part.losses is not None]
    return Summary(
        head.config,
        merge_faults([part.faults for part in parts]),
        merge_series([part.series for part in parts], head.config),
        {name: merge_sums([part.totals[name] for part in parts]) for name in head.totals},
        {name: merge_sums([part.groups[name] for part in parts]) for name in head.groups},
        {name: merge_sums([part.columns[name] for part in parts]) for name in head.columns},
        {name: merge_regressions([part.regressions[name] for part in parts]) for name in head.regressions},
        merge_losses(losses) if losses else None,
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
    values = np.stack(scores)
    centre, scale = _centre_and_scale(rows, config)
    wide = unusualness(rows, scale)
    totals = {
        "all": sum_by_group(timing, values),
        "latest": sum_by_group(timing.take(rows.latest), values[:COUNTS, rows.latest]),
        "bands": sum_by_group(
            timing, np.concatenate([band_outcomes(rows.y, rows.quantiles, band) for band in config.bands])
        ),
        "target": sum_by_group(Timing(timing.times, rows.target_time, timing.target), values[:2]),
    }
    if config.weights:
        weights = log[list(config.weights)].to_numpy(float, na_value=np.nan)[rows.place].T
        totals["weights"] = sum_by_group(timing, np.nan_to_num(weights))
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


def series_figures(rows: ScoredRows, config: AuditConfig, values: np.ndarray) -> SeriesFigures:
    """`values` (K, N) are the rows' `RowScores`, stacked."""
    periods, size = rows.periods, len(rows.periods.time)
    cells = sum_cells(rows.timing, values, rows.issued, periods.series, periods.ids)
    counts, misses = (np.bincount(rows.target, weights, size) for weights in (None, RowScores(*values).missed))
    observed = rows.target[rows.latest]
    starts = np.searchsorted(observed, periods.starts)
    table = score_table(cells, config.band).join(_rolling(rows, config, observed, starts, counts, misses))
    table["chance_inflation"] = inflation_if_calibrated(cells, table["inflation"].to_numpy())
    table["squares"] = cells.total(miss_residuals(cells) ** 2)
    # Errors of short series are mostly chance, so they rank lower.
    error = table["rmsce"].fillna(table["error"].abs())
    table = _worst_first(table.assign(badness=error * np.sqrt(np.minimum(table["targets"] / config.window, 1))))

    def own(name: str) -> slice:
        place = periods.ids.get_loc(name)
        return slice(starts[place], starts[place + 1])

    strips = {
        name: _strip(observed[own(name)], periods.time, counts, misses) for name in _chosen(table, config, MAPPED)
    }
    pictures = {
        name: _picture(rows, config, rows.latest[own(name)], config.shown.get(name, table.at[name, "worst_end"]))
        for name in _chosen(table, config, PICTURED)
    }
    return SeriesFigures(table, strips, pictures)


def merge_series(parts: Sequence[SeriesFigures], config: AuditConfig) -> SeriesFigures:
    table = _worst_first(pd.concat([part.table for part in parts if len(part.table)] or [parts[0].table]))
    strips = {name: strip for part in parts for name, strip in part.strips.items()}
    pictures = {name: picture for part in parts for name, picture in part.pictures.items()}
    return SeriesFigures(
        table,
        {name: strips[name] for name in _chosen(table, config, MAPPED)},
        {name: pictures[name] for name in _chosen(table, config, PICTURED)},
    )


def _worst_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_index().sort_values("badness", ascending=False, kind="stable")


def _chosen(table: pd.DataFrame, config: AuditConfig, most: int) -> list[str]:
    return [name for name in list(config.shown or table.index[:most])[:most] if name in table.index]


def _rolling(
    rows: ScoredRows,
    config: AuditConfig,
    observed: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    misses: np.ndarray,
) -> pd.DataFrame:
    """RMSCE and MaxUC of each series, over windows of consecutive observed target times."""
    ids, targets = rows.periods.ids, np.diff(starts)
    errors, worst = np.full((len(ids), 2), np.nan), np.maximum(starts[1:] - 1, 0)
    counts, misses = (np.cumsum(np.append(0.0, column[observed])) for column in (counts, misses))
    _roll(counts, misses, starts, config.window, config.band.miss_rate, errors, worst)
    times = np.append(rows.periods.time[observed], 0)  # the spare entry serves series with nothing observed
    columns = {"targets": targets, "rmsce": errors[:, 0], "max_undercoverage": errors[:, 1]}
    window = {"worst_start": times[np.maximum(worst - config.window + 1, starts[:-1])], "worst_end": times[worst]}
    return pd.DataFrame(columns | window, index=ids)


def _strip(periods: np.ndarray, times: np.ndarray, counts: np.ndarray, misses: np.ndarray) -> BinnedMisses:
    cuts = np.unique(np.arange(STRETCH) * len(periods) // STRETCH)
    return BinnedMisses(
        times[periods[cuts]], np.add.reduceat(counts[periods], cuts), np.add.reduceat(misses[periods], cuts)
    )


def _picture(rows: ScoredRows, config: AuditConfig, latest: np.ndarray, around: int) -> pd.DataFrame:
    """A stretch of a series' `latest` forecasts that ends soon after `around`."""
    end = np.searchsorted(rows.timing.target[latest], around) + STRETCH // 4
    latest = latest[: max(end, STRETCH)][-STRETCH:]
    lower, upper = (bound[latest] for bound in band_bounds(rows.quantiles, config.band))
    return pd.DataFrame({"ds": rows.timing.target[latest], "y": rows.y[latest], "lower": lower, "upper": upper})


@tiered_kernel
@noalloc_kernel
def _roll(
    counts: np.ndarray,
    misses: np.ndarray,
    starts: np.ndarray,
    window: int,
    miss_rate: float,
    errors: np.ndarray,
    worst: np.ndarray,
) -> None:
    """`counts` and `misses` are running totals, from zero."""
    for s in range(len(starts) - 1):
        squares, largest = 0.0, -np.inf
        for end in range(starts[s] + window, starts[s + 1] + 1):
            gap = (misses[end] - misses[end - window]) / (counts[end] - counts[end - window]) - miss_rate
            squares += gap * gap
            if gap > largest:
                largest, worst[s] = gap, end - 1
        if largest > -np.inf:
            errors[s, 0] = np.sqrt(squares / (starts[s + 1] - starts[s] - window + 1))
            errors[s, 1] = largest
