"""The bounded record, kept in a state, of how the published forecasts fared.

It holds sums alone: scores since the start, by series and by step, and counts of misses for each series' latest
origins. `monitoring` makes every test from those, so a test can change without a change of the state.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tsfm_calib.auditing.config import Band, central_bands, choose_band, tail
from tsfm_calib.auditing.rows import RowScores, band_scores

KEPT_ORIGINS = 150  # of each series
MOST_BANDS = 3
PUBLISHED, MODEL = 0, 1  # whose scores
# What is counted at each origin. A "latest" row is the last forecast that was made of its target.
ROWS, MISSES, MODEL_MISSES, LATEST_ROWS, LATEST_MISSES, LATEST_ON_BOUND = range(6)


class Matured(NamedTuple):
    """N published rows whose outcomes have just become known, with all rows of each of their targets."""

    series: np.ndarray  # (N,) small numbers; rows are ordered by series, cutoff and target
    issued: np.ndarray  # (N,) the last time whose outcome the forecast could use
    ds: np.ndarray  # (N,)
    step: np.ndarray  # (N,) from 0
    y: np.ndarray  # (N,)
    published: np.ndarray  # (N, Q)
    model: np.ndarray | None  # (N, Q) the model's own quantiles, if it has any


class OriginCounts(NamedTuple):
    """Counts at E origins, ordered by series, then time of issue."""

    series: np.ndarray  # (E,)
    issued: np.ndarray  # (E,)
    matured: np.ndarray  # (E,) the last target of the latest rows; `issued` if there is none
    counts: np.ndarray  # (E, ..., 6)

    def take(self, index: np.ndarray) -> "OriginCounts":
        return OriginCounts(*(column[index] for column in self))

    def summed(self) -> "OriginCounts":
        """The same counts, in order and with one entry for each series and time of issue."""
        if not len(self.series):
            return self
        series, issued, matured, counts = self.take(np.lexsort((self.issued, self.series)))
        starts = np.flatnonzero(np.append(True, (np.diff(series) != 0) | (np.diff(issued) != 0)))
        totals = np.add.reduceat(counts, starts, dtype=np.int64)
        return OriginCounts(series[starts], issued[starts], np.maximum.reduceat(matured, starts), totals)


@dataclass(frozen=True)
class LiveRecord:
    """The record of S series and H steps, for B intervals or bounds. No method changes it."""

    levels: tuple[float, ...]
    bands: tuple[Band, ...]
    by_series: np.ndarray  # (S, B, 2, K) sums of `RowScores`, of the published and the model's own quantiles
    by_step: np.ndarray  # (H, B, 2, K) the same, with the series that have left
    origins: OriginCounts  # its counts are (E, B, 6)

    @classmethod
    def empty(cls, levels: Sequence[float]) -> Self:
        bands = _recorded_bands(tuple(levels))
        sums, keys = np.zeros((0, len(bands), 2, len(RowScores._fields))), np.zeros(0, np.int64)
        origins = OriginCounts(keys, keys, keys, np.zeros((0, len(bands), 6), np.int64))
        return cls(tuple(levels), bands, sums, sums, origins)

    def added(self, rows: Matured) -> Self:
        """The record with these rows too. It does not matter how rows are split between calls, but by target."""
        usable = np.isfinite(rows.y) & ~np.isnan(rows.published).any(axis=1)
        if not (self.bands and usable.any()):
            return self
        if not usable.all():
            rows = Matured._make(None if column is None else column[usable] for column in rows)
        scores = [score_rows(rows, self.levels, band) for band in self.bands]
        origins = join_counts([self.origins, count_origins(rows, scores)]).summed()
        ends = np.searchsorted(origins.series, origins.series, side="right")
        return replace(
            self,
            by_series=add_padded(self.by_series, _sum_scores(rows.series, scores)),
            by_step=add_padded(self.by_step, _sum_scores(rows.step, scores)),
            origins=origins.take(np.arange(len(ends)) >= ends - KEPT_ORIGINS),
        )

    def take(self, series: np.ndarray) -> Self:
        """The record in which series k is what was `series[k]`. The others are forgotten."""
        size = max(len(self.by_series), int(series.max(initial=-1)) + 1)
        renumbered = np.full(size, -1)
        renumbered[series] = np.arange(len(series))
        origins = self.origins._replace(series=renumbered[self.origins.series])
        by_series = add_padded(self.by_series, np.zeros((size, *self.by_series.shape[1:])))[series]
        return replace(self, by_series=by_series, origins=origins.take(origins.series >= 0).summed())

    def to_arrays(self) -> dict[str, np.ndarray]:
        series, issued, matured, counts = self.origins
        return {
            "bands": np.array(self.bands, float).reshape(-1, 2),
            "by_series": self.by_series,
            "by_step": self.by_step,
            "origins": np.bincount(series),
            "issued": issued,
            "matured": matured,
            "counts": counts.astype(np.min_scalar_type(counts.max(initial=0))),
        }

    @classmethod
    def from_arrays(cls, levels: Sequence[float], arrays: Mapping[str, np.ndarray]) -> Self:
        series = np.repeat(np.arange(len(arrays["origins"])), arrays["origins"])
        origins = OriginCounts(series, arrays["issued"], arrays["matured"], arrays["counts"].astype(np.int64))
        bands = tuple(Band(*ends) for ends in arrays["bands"].tolist())
        return cls(tuple(levels), bands, arrays["by_series"], arrays["by_step"], origins)


def score_rows(rows: Matured, levels: Sequence[float], band: Band) -> list[RowScores]:
    """The scores of the published quantiles, and of the model's own if there are any."""
    sides = [side for side in (rows.published, rows.model) if side is not None]
    return [band_scores(rows.y, dict(zip(levels, side.T, strict=True)), band, levels) for side in sides]


def count_origins(rows: Matured, scores: Sequence[list[RowScores]]) -> OriginCounts:
    """The counts at the origins of `rows`, from the `score_rows` of each band."""
    order = np.lexsort((rows.ds, rows.series))
    latest = np.zeros(len(order), bool)
    latest[order] = np.append((np.diff(rows.series[order]) != 0) | (np.diff(rows.ds[order]) != 0), True)
    counts = np.zeros((len(order), len(scores), 6), np.uint8)
    for band, (published, *model) in zip(counts.transpose(1, 2, 0), scores, strict=True):
        band[ROWS], band[MISSES], band[MODEL_MISSES] = 1, published.missed, model[0].missed if model else 0
        band[LATEST_ROWS], band[LATEST_MISSES] = latest, latest * published.missed
        band[LATEST_ON_BOUND] = latest * published.on_bound
    return OriginCounts(rows.series, rows.issued, np.where(latest, rows.ds, rows.issued), counts).summed()


def join_counts(parts: Sequence[OriginCounts]) -> OriginCounts:
    return OriginCounts(*map(np.concatenate, zip(*parts, strict=True)))


def add_padded(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The sum of two arrays, of which the shorter goes on with zeros."""
    shorter, longer = sorted((one, other), key=len)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total


def _recorded_bands(levels: tuple[float, ...]) -> tuple[Band, ...]:
    """What the audit judges by default, and the outermost others: whoever asked for those levels plans on them."""
    if not set(levels) - {0.5}:
        return ()
    usual, central = choose_band(levels, None, None), central_bands(levels)
    paired = {level for band in central for level in band}
    others = [*central, *(tail(level) for level in levels if level not in {*paired, 0.5})]
    wanted = [band for band in others if band.nominal > usual.nominal] if central else others
    return tuple(dict.fromkeys([usual, *sorted(wanted, key=lambda band: -band.nominal)]))[:MOST_BANDS]


def _sum_scores(group: np.ndarray, scores: Sequence[list[RowScores]]) -> np.ndarray:
    """(G, B, 2, K) sums by `group` (N,)."""
    sums = np.zeros((group.max() + 1, len(scores), 2, len(RowScores._fields)))
    for band, sides in enumerate(scores):
        for side, columns in enumerate(sides):
            sums[:, band, side] = np.column_stack([np.bincount(group, column) for column in columns])
    return sums
