"""The bounded record, kept in a state, of how the published forecasts fared.

It holds sums: scores since the start, by series and by step, and misses and losses for each series' latest origins.
Of single rows it keeps only the few that lost most against the model. `monitoring` makes every test from those, so a
test can change without a change of the state.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import Band, central_bands, choose_band, tail
from tsfm_calib.auditing.harm import AFTER, BEFORE, DETAILS, WorseRows, row_details, row_losses
from tsfm_calib.auditing.rows import RowScores, band_bounds, band_scores

KEPT_ORIGINS = 150  # of each series
MOST_BANDS = 3
PUBLISHED, MODEL = 0, 1  # whose scores
# What is counted at each origin. A "latest" row is the last forecast that was made of its target.
ROWS, MISSES, MODEL_MISSES, LATEST_ROWS, LATEST_MISSES, LATEST_ON_BOUND = range(6)
LATEST_AT_LOWER, LATEST_AT_UPPER = range(6, 8)  # outcomes on or beyond each bound
COUNTED = 8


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
    counts: np.ndarray  # (E, ..., COUNTED)
    losses: np.ndarray  # (E, 3) sums of `row_losses`, against the model's own quantiles; zeros if it has none

    def take(self, index: np.ndarray) -> "OriginCounts":
        return OriginCounts(*(column[index] for column in self))

    def summed(self) -> "OriginCounts":
        """The same counts, in order and with one entry for each series and time of issue."""
        if not len(self.series):
            return self
        series, issued, matured, counts, losses = self.take(np.lexsort((self.issued, self.series)))
        starts = np.flatnonzero(np.append(True, (np.diff(series) != 0) | (np.diff(issued) != 0)))
        return OriginCounts(
            series=series[starts],
            issued=issued[starts],
            matured=np.maximum.reduceat(matured, starts),
            counts=np.add.reduceat(counts, starts, dtype=np.int64),
            losses=np.add.reduceat(losses, starts),
        )


@dataclass(frozen=True)
class LiveRecord:
    """The record of S series and H steps, for B intervals or bounds. No method changes it."""

    levels: tuple[float, ...]
    bands: tuple[Band, ...]
    by_series: np.ndarray  # (S, B, 2, K) sums of `RowScores`, of the published and the model's own quantiles
    by_step: np.ndarray  # (H, B, 2, K) the same, with the series that have left
    origins: OriginCounts  # its counts are (E, B, COUNTED)
    worst: WorseRows  # each row of those origins that no later row of its series outdoes; `cutoff` is its `issued`
    lead: int = 0  # the longest time from the issue of a row to its target

    @classmethod
    def empty(cls, levels: Sequence[float]) -> Self:
        bands = _recorded_bands(tuple(levels))
        sums = np.zeros((0, len(bands), 2, len(RowScores._fields)))
        keys = np.zeros(0, np.int64)
        origins = OriginCounts(keys, keys, keys, np.zeros((0, len(bands), COUNTED), np.int64), np.zeros((0, 3)))
        return cls(tuple(levels), bands, sums, sums, origins, _no_rows())

    def added(self, rows: Matured) -> Self:
        """The record with these rows too. It does not matter how rows are split between calls, but by target."""
        usable = np.isfinite(rows.y) & ~np.isnan(rows.published).any(axis=1)
        if not (self.bands and usable.any()):
            return self
        if not usable.all():
            rows = Matured._make(None if column is None else column[usable] for column in rows)
        scores = [score_rows(rows, self.levels, band) for band in self.bands]
        losses = _losses(rows, self.levels)
        origins = join_counts([self.origins, count_origins(rows, self.levels, self.bands, scores, losses)]).summed()
        ends = np.searchsorted(origins.series, origins.series, side="right")
        origins = origins.take(np.arange(len(ends)) >= ends - KEPT_ORIGINS)
        return replace(
            self,
            by_series=add_padded(self.by_series, _sum_scores(rows.series, scores)),
            by_step=add_padded(self.by_step, _sum_scores(rows.step, scores)),
            origins=origins,
            worst=_worst_rows(self.worst, rows, self.levels, losses, origins),
            lead=max(self.lead, int((rows.ds - rows.issued).max())),
        )

    def take(self, series: np.ndarray) -> Self:
        """The record in which series k is what was `series[k]`. The others are forgotten."""
        size = max(len(self.by_series), int(series.max(initial=-1)) + 1)
        renumbered = np.full(size, -1)
        renumbered[series] = np.arange(len(series))
        origins = self.origins._replace(series=renumbered[self.origins.series])
        by_series = add_padded(self.by_series, np.zeros((size, *self.by_series.shape[1:])))[series]
        worst = self.worst._replace(series=renumbered[self.worst.series])
        return replace(
            self,
            by_series=by_series,
            origins=origins.take(origins.series >= 0).summed(),
            worst=worst.take(worst.series >= 0),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        series, issued, matured, counts, losses = self.origins
        return {
            "bands": np.array(self.bands, float).reshape(-1, 2),
            "by_series": self.by_series,
            "by_step": self.by_step,
            "origins": np.bincount(series),
            "issued": issued,
            "matured": matured,
            "counts": counts.astype(np.min_scalar_type(counts.max(initial=0))),
            "losses": losses if losses.any() else losses[:0],  # a model of points has none
            "lead": np.array([self.lead]),
            "worst_keys": np.column_stack([self.worst.series, self.worst.cutoff, self.worst.ds]),
            "worst_details": self.worst.details,
        }

    @classmethod
    def from_arrays(cls, levels: Sequence[float], arrays: Mapping[str, np.ndarray]) -> Self:
        series = np.repeat(np.arange(len(arrays["origins"])), arrays["origins"])
        if "losses" not in arrays:
            arrays = _from_version_2(arrays, series)
        losses = arrays["losses"] if len(arrays["losses"]) else np.zeros((len(series), 3))
        return cls(
            levels=tuple(levels),
            bands=tuple(Band(*ends) for ends in arrays["bands"].tolist()),
            by_series=arrays["by_series"],
            by_step=arrays["by_step"],
            origins=OriginCounts(
                series, arrays["issued"], arrays["matured"], arrays["counts"].astype(np.int64), losses
            ),
            worst=WorseRows._make([*arrays["worst_keys"].T, arrays["worst_details"]]),
            lead=int(arrays["lead"][0]),
        )


def _from_version_2(arrays: Mapping[str, np.ndarray], series: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays of a record from before it kept losses by origin, or the side of a miss.

    A miss or a tie counts on both sides, which raises no alarm. Each origin gets its series' mean losses since the
    start, and no noise, which keeps it out of the tests: so gross harm still shows, and passes with those origins.
    """
    counts = arrays["counts"].astype(np.int64)
    reached = counts[..., [LATEST_MISSES]] + counts[..., [LATEST_ON_BOUND]]
    losses = np.zeros((len(series), 3))
    if len(series):
        published = RowScores(*arrays["by_series"][series, 0, PUBLISHED].T)
        model = RowScores(*arrays["by_series"][series, 0, MODEL].T)
        rows = counts[:, 0, ROWS] * (model.finite > 0)
        losses[:, BEFORE] = rows * model.pinball / np.maximum(model.finite, 1)
        losses[:, AFTER] = rows * published.pinball / np.maximum(published.finite, 1)
    return dict(arrays) | {
        "counts": np.concatenate([counts, reached, reached], axis=-1),
        "losses": losses,
        "lead": np.zeros(1, np.int64),
        "worst_keys": np.zeros((0, 3), np.int64),
        "worst_details": _no_rows().details,
    }


def score_rows(rows: Matured, levels: Sequence[float], band: Band) -> list[RowScores]:
    """The scores of the published quantiles, and of the model's own if there are any."""
    sides = [side for side in (rows.published, rows.model) if side is not None]
    return [band_scores(rows.y, _by_level(side, levels), band, levels) for side in sides]


def count_origins(
    rows: Matured,
    levels: Sequence[float],
    bands: Sequence[Band],
    scores: Sequence[list[RowScores]],
    losses: np.ndarray,
) -> OriginCounts:
    """The counts at the origins of `rows`, from the `score_rows` of each band and the rows' `losses` (N, 3)."""
    order = np.lexsort((rows.ds, rows.series))
    latest = np.zeros(len(order), bool)
    latest[order] = np.append((np.diff(rows.series[order]) != 0) | (np.diff(rows.ds[order]) != 0), True)
    counts = np.zeros((len(order), len(bands), COUNTED), np.uint8)
    for band, of_band, (published, *model) in zip(bands, counts.transpose(1, 2, 0), scores, strict=True):
        lower, upper = band_bounds(_by_level(rows.published, levels), band)
        of_band[ROWS] = 1
        of_band[MISSES] = published.missed
        of_band[MODEL_MISSES] = model[0].missed if model else 0
        of_band[LATEST_ROWS] = latest
        of_band[LATEST_MISSES] = latest * published.missed
        of_band[LATEST_ON_BOUND] = latest * published.on_bound
        of_band[LATEST_AT_LOWER] = latest & (rows.y <= lower)
        of_band[LATEST_AT_UPPER] = latest & (rows.y >= upper)
    return OriginCounts(rows.series, rows.issued, np.where(latest, rows.ds, rows.issued), counts, losses).summed()


def join_counts(parts: Sequence[OriginCounts]) -> OriginCounts:
    return OriginCounts(*map(np.concatenate, zip(*parts, strict=True)))


def add_padded(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The sum of two arrays, of which the shorter goes on with zeros."""
    shorter, longer = sorted((one, other), key=len)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total


def _by_level(quantiles: np.ndarray, levels: Sequence[float]) -> dict[float, np.ndarray]:
    return dict(zip(levels, quantiles.T, strict=True))


def _losses(rows: Matured, levels: Sequence[float]) -> np.ndarray:
    if rows.model is None:
        return np.zeros((len(rows.y), 3))
    return row_losses(rows.y, _by_level(rows.model, levels), _by_level(rows.published, levels))


def _no_rows() -> WorseRows:
    keys = np.zeros(0, np.int64)
    return WorseRows(keys, keys, keys, np.zeros((0, len(DETAILS))))


def _worst_rows(
    kept: WorseRows, rows: Matured, levels: Sequence[float], losses: np.ndarray, origins: OriginCounts
) -> WorseRows:
    """Those of the `kept` and the new `rows` that are, or may become, the worst in their series' `origins`.

    That is a sliding maximum: a row can go once a later one of its series has lost as much. About five stay.
    """
    if rows.model is None:
        return kept
    order = np.lexsort((rows.ds, rows.issued, rows.series))
    at = order[_not_outdone(rows.series[order], (losses[:, AFTER] - losses[:, BEFORE])[order])]
    details = row_details(rows.y, _by_level(rows.model, levels), _by_level(rows.published, levels), losses, at)
    new = WorseRows(rows.series[at], rows.issued[at], rows.ds[at], details)
    both = WorseRows(*map(np.concatenate, zip(kept, new, strict=True)))
    both = both.take(np.lexsort((both.ds, both.cutoff, both.series)))
    both = both.take(both.cutoff >= origins.issued[np.searchsorted(origins.series, both.series)])
    return both.take(_not_outdone(both.series, both.excess))


def _not_outdone(series: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The rows whose `excess` (N,) is above zero and above that of all later rows of their `series` (N,)."""
    from_here_on = pd.Series(excess[::-1]).groupby(series[::-1], sort=False).cummax().to_numpy()[::-1]
    later = np.zeros(len(excess))
    later[:-1] = np.where(series[1:] == series[:-1], from_here_on[1:], 0)
    return np.flatnonzero(excess > np.maximum(later, 0))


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
