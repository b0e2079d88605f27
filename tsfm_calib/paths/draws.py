"""Sample paths from one cutoff: how their residuals are drawn, and the tables that are made of them."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.figures import Corrected
from tsfm_calib.calibration.figures.curves import GRID
from tsfm_calib.calibration.figures.terms import FigureTerms
from tsfm_calib.core.levels import KEYS, level_name
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.decisions.marking import Marker

MOST_VALUES = 50_000_000  # held at once
BATCH_VALUES = 2_000_000


class Draws(NamedTuple):
    rows: pd.DataFrame  # N rows of unique_id, cutoff, ds and y, ordered by series and ds
    values: np.ndarray  # (N, paths)


def check_room(rows: int, paths: int) -> None:
    if rows * paths > MOST_VALUES:
        raise InputError(
            f"{paths:,} paths for {rows:,} rows are more than {MOST_VALUES:,} values. Ask for fewer "
            f"{Option('paths')}, or give fewer series at a time."
        )


def draw_times(times: Sequence[np.ndarray], count: int, joint: bool, rng: np.random.Generator) -> np.ndarray:
    """(S, count) indices into each series' rising `times`, drawn with replacement.

    If `joint`, a draw is one time for all series, and a series that lacks it draws one of its own.
    """
    picks = np.array([rng.integers(len(own), size=count) for own in times])
    if joint:
        shared = rng.choice(np.unique(np.concatenate(times)), count)
        for own, pick in zip(times, picks, strict=True):
            place = np.minimum(own.searchsorted(shared), len(own) - 1)
            np.copyto(pick, place, where=own[place] == shared)
    return picks


def ranks(values: np.ndarray) -> np.ndarray:
    """The place, from 0, of each value along the last axis. Ties keep their order."""
    return np.argsort(np.argsort(values, kind="stable"), kind="stable")


def path_table(parts: Iterable[Draws]) -> pd.DataFrame:
    """One row per series, cutoff, target and path."""
    tables = []
    for rows, values in parts:
        row, path = np.indices(values.shape).reshape(2, -1)
        tables.append(rows[KEYS].iloc[row].assign(path=path, value=values.ravel()))
    return pd.concat(tables, ignore_index=True)


def quantile_table(parts: Iterable[Draws], levels: tuple[float, ...]) -> pd.DataFrame:
    """A forecast log of the paths' quantiles and their mean."""
    tables = []
    summaries = []
    for rows, values in parts:
        tables.append(rows)
        summaries.append(np.vstack([_quantiles(values, levels).T, values.mean(axis=1)]))
    columns = dict(zip([*map(level_name, levels), "mean"], np.hstack(summaries), strict=True))
    return pd.concat(tables, ignore_index=True).assign(**columns)


def drawn_figures(parts: Iterable[Draws], marker: Marker) -> tuple[ForecastLog, dict[str, Corrected]]:
    """The steps' curves as a log, and the figures that the paths themselves give, with no further correction."""
    steps = []
    found: dict[str, list[Corrected]] = {name: [] for name in marker.options.figures}
    for rows, values in _joined(parts):
        steps.append(quantile_table([Draws(rows, values)], GRID))
        marked = marker.mark(ForecastLog(rows)).frame
        curves = _quantiles(values, GRID)
        for name, figures in found.items():
            terms = FigureTerms.of(marked, name, curves)
            if terms.kind == "band":
                drawn = np.maximum.reduceat(terms.sides(curves).strayed(values[terms.rows]), terms.starts)
            else:
                drawn = terms.combined(values)
            keys = terms.keys().assign(size=terms.sizes, mean=drawn.mean(axis=1), calibrated=False)
            figures.append(Corrected(keys, _quantiles(drawn, GRID)))
    joined = {
        name: Corrected(pd.concat([one.keys for one in figures]), np.vstack([one.curves for one in figures]))
        for name, figures in found.items()
    }
    return ForecastLog(pd.concat(steps, ignore_index=True)), joined


def _quantiles(values: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    return np.quantile(values, levels, axis=1, method="hazen").T


def _joined(parts: Iterable[Draws]) -> Iterator[Draws]:
    """Several cutoffs at a time, as tables are slow to make."""
    waiting = iter(parts)
    for first in waiting:
        batch = [first, *islice(waiting, BATCH_VALUES // first.values.size)]
        rows = pd.concat([part.rows for part in batch], ignore_index=True)
        yield Draws(rows, np.vstack([part.values for part in batch]))
