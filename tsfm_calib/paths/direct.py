"""Paths from a forecast log alone: calibrated quantiles, put in the order that past errors came in.

A path draws one past origin. At every step and in every series it then takes the place, among the paths, that this
origin's normalized error takes among those drawn. So the steps and the series depend on each other as they did then.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import KEYS, level_name, normal_scores
from tsfm_calib.core.messages import InputError, abbreviate, note
from tsfm_calib.paths.draws import Draws, check_room, draw_times, ranks

TAIL = (0.001, 0.005, 0.01, 0.025)
GRID = tuple(round(level, 3) for level in (*TAIL, *(n / 20 for n in range(1, 20)), *(1 - t for t in TAIL[::-1])))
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
    """Paths from the `last` cutoffs of each series in a log that has been calibrated at the levels of GRID."""
    log = log.dropna(subset="0.5").drop_duplicates(KEYS).sort_values(KEYS, ignore_index=True)
    if log.empty:
        raise InputError("The log holds no forecast: all its quantiles are empty.")
    series, ids = pd.factorize(log["unique_id"])
    cutoff, ds = pd.factorize(pd.concat([log["cutoff"], log["ds"]]), sort=True)[0].reshape(2, -1)
    quantiles = log[list(map(level_name, GRID))].to_numpy(float)
    # An angle orders errors as their ratio to the width does, and is defined where the width is zero.
    errors = np.arctan2(log["y"].to_numpy(float) - log["0.5"], log["0.9"] - log["0.1"]).to_numpy()
    step = log.groupby([series, cutoff]).cumcount().to_numpy()
    pasts = [_past(cutoff[rows], ds[rows], step[rows], errors[rows]) for rows in _runs(np.arange(len(log)), series)]

    chosen = latest_rows(log, last)
    weights = _interpolation(paths)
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
        values = np.take_along_axis(quantiles[rows] @ weights, order, axis=1)
        yield Draws(keys.iloc[rows], np.clip(values, quantiles[rows, :1], quantiles[rows, -1:]))
    if short:
        note(
            f"Fewer than {FEW_ORIGINS} past origins show how errors move together in "
            f"{abbreviate(sorted(short, key=str))}. "
            "Totals are rough there; with none at all, the steps are drawn independently."
        )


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


def _interpolation(paths: int) -> np.ndarray:
    """(len(GRID), paths) from quantiles at GRID to those at evenly spaced levels, linearly in the normal score."""
    wanted = normal_scores((np.arange(paths) + 0.5) / paths)
    given = normal_scores(GRID)
    return np.array([np.interp(wanted, given, unit) for unit in np.eye(len(GRID))])
