"""Figures of single series. A group of whole series gives them in full, so only the rows of a table are kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.null_ranges import inflation_if_calibrated
from tsfm_calib.auditing.rows import RowScores, ScoredRows
from tsfm_calib.auditing.statistics import score_table
from tsfm_calib.auditing.sums import sum_cells
from tsfm_calib.jit import noalloc_kernel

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


def series_figures(rows: ScoredRows, config: AuditConfig, values: np.ndarray) -> SeriesFigures:
    """`values` (K, N) are the rows' `RowScores`, stacked."""
    periods, size = rows.periods, len(rows.periods.time)
    cells = sum_cells(rows.timing, values, rows.issued, periods.series, periods.ids)
    counts, misses = (np.bincount(rows.target, weights, size) for weights in (None, RowScores(*values).missed))
    observed = rows.target[rows.latest]
    starts = np.searchsorted(observed, periods.starts)
    table = score_table(cells, config.band).join(_rolling(rows, config, observed, starts, counts, misses))
    table["chance_inflation"] = inflation_if_calibrated(cells, table["inflation"].to_numpy())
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
    _roll(starts, counts, misses, config.window, config.band.miss_rate, errors, worst)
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
    lower, upper = (bound[latest] for bound in rows.bounds(config.band))
    return pd.DataFrame({"ds": rows.timing.target[latest], "y": rows.y[latest], "lower": lower, "upper": upper})


@noalloc_kernel
def _roll(
    starts: np.ndarray,
    counts: np.ndarray,
    misses: np.ndarray,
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
