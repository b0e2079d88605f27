"""Paths from a forecast log alone: calibrated quantiles, put in the order that past errors came in.

A path draws one past origin. At every step and in every series it then takes the place, among the paths, that this
origin's normalized error takes among those drawn. So the steps and the series depend on each other as they did then.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.figures.curves import GRID, path_weights
from tsfm_calib.core.levels import KEYS, level_name
from tsfm_calib.core.messages import InputError, abbreviate, note
from tsfm_calib.paths.draws import Draws, check_room, draw_times, ranks

COLUMNS = list(map(level_name, GRID))
MOST_ORIGINS = 1000  # the latest, from which paths draw
FEW_ORIGINS = 20


class PastErrors(NamedTuple):
    """The K origins of one series that have any outcome."""

    cutoffs: np.ndarray  # (K,) rising
    complete: np.ndarray  # (K,) the time of each one's last target
    errors: np.ndarray  # (K, H) a missing one repeats the step before it, or else the step after

    def known_at(self, now: int) -> np.ndarray:
        return np.flatnonzero(self.complete <= now)[-MOST_ORIGINS:]


def direct_paths(log: pd.DataFrame, *, last: int, paths: int, joint: bool, seed: int) -> Iterator[Draws]:
    """Paths from the `last` cutoffs of each series in a log from `on_grid`."""
    series, ids = pd.factorize(log["unique_id"])
    cutoff, ds = pd.factorize(pd.concat([log["cutoff"], log["ds"]]), sort=True)[0].reshape(2, -1)
    quantiles = log[COLUMNS].to_numpy(float)
    # An angle orders errors as their ratio to the width does, and is defined where the width is zero.
    errors = np.arctan2(log["y"].to_numpy(float) - log["0.5"], log["0.9"] - log["0.1"]).to_numpy()
    step = log.groupby([series, cutoff]).cumcount().to_numpy()
    pasts = [_past(cutoff[rows], ds[rows], step[rows], errors[rows]) for rows in _runs(np.arange(len(log)), series)]

    chosen = latest_rows(log, last)
    keys = log[[*KEYS, "y"]]
    short = set()
    for rows in _runs(chosen[np.argsort(cutoff[chosen], kind="stable")], cutoff):
        check_room(len(rows), paths)
        now = cutoff[rows[0]]
        members = np.unique(series[rows])
        known = {s: pasts[s].known_at(now) for s in members}
        short |= {ids[s] for s in members if len(known[s]) < FEW_ORIGINS}
        rng = np.random.default_rng([seed, now])
        drawn = _drawn_errors(pasts, known, paths, joint, rng)
        order = np.vstack([ranks(drawn[series[own[0]]][step[own]]) for own in _runs(rows, series)])
        yield Draws(keys.iloc[rows], _in_order(quantiles[rows], order))
    if short:
        note(
            f"Fewer than {FEW_ORIGINS} past origins show how errors move together in "
            f"{abbreviate(sorted(short, key=str))}. "
            "Totals are rough there; with none at all, the steps are drawn independently."
        )


def on_grid(calibrated: pd.DataFrame) -> pd.DataFrame:
    """The forecasts of a log that was calibrated at the levels of GRID: once each, in order, and at those alone."""
    log = calibrated.dropna(subset="0.5").drop_duplicates(KEYS).sort_values(KEYS, ignore_index=True)
    if log.empty:
        raise InputError("The log holds no forecast: all its quantiles are empty.")
    return log[[*KEYS, "y", *COLUMNS, "calibrated"]]


def with_quantiles(parts: Iterable[Draws], log: pd.DataFrame) -> Iterator[Draws]:
    """Other paths in their own order, but with the quantiles that a log from `on_grid` has calibrated for a step."""
    corrected = log[log["calibrated"]]
    for rows, values in parts:
        quantiles = rows[KEYS].merge(corrected, how="left")[COLUMNS].to_numpy(float)
        yield Draws(rows, np.where(np.isnan(quantiles[:, :1]), values, _in_order(quantiles, ranks(values))))


def latest_rows(log: pd.DataFrame, last: int) -> np.ndarray:
    """The places of the rows from each series' `last` cutoffs."""
    rank = log.groupby("unique_id", observed=True)["cutoff"].rank(method="dense", ascending=False)
    return np.flatnonzero(rank <= last)


def _runs(rows: np.ndarray, key: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, np.flatnonzero(np.diff(key[rows])) + 1)


def _past(cutoff: np.ndarray, ds: np.ndarray, step: np.ndarray, errors: np.ndarray) -> PastErrors:
    cutoffs, origin = np.unique(cutoff, return_inverse=True)
    table = np.full((len(cutoffs), step.max() + 1), np.nan)
    complete = np.zeros(len(cutoffs), np.int64)
    table[origin, step] = errors
    np.maximum.at(complete, origin, ds)
    any_known = ~np.isnan(table).all(axis=1)
    filled = pd.DataFrame(table[any_known].T).ffill().bfill().to_numpy().T
    return PastErrors(cutoffs[any_known], complete[any_known], filled)


def _drawn_errors(
    pasts: list[PastErrors], known: dict[int, np.ndarray], paths: int, joint: bool, rng: np.random.Generator
) -> dict[int, np.ndarray]:
    """Each series' errors (H, paths), from its `known` origins."""
    drawn = {s: rng.random((pasts[s].errors.shape[1], paths)) for s in known if len(known[s]) == 0}
    if with_past := [s for s in known if s not in drawn]:
        picks = draw_times([pasts[s].cutoffs[known[s]] for s in with_past], paths, joint, rng)
        for s, pick in zip(with_past, picks, strict=True):
            drawn[s] = pasts[s].errors[known[s][pick]].T
    return drawn


def _in_order(quantiles: np.ndarray, order: np.ndarray) -> np.ndarray:
    """(N, paths) the values of curves at evenly spaced levels, of which each path takes the rank `order` (N, paths)."""
    values = np.take_along_axis(quantiles @ path_weights(order.shape[1]), order, axis=1)
    return np.clip(values, quantiles[:, :1], quantiles[:, -1:])
