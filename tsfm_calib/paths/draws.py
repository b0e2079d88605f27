"""Sample paths from one cutoff: how their residuals are drawn, and the tables that are made of them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import KEYS, level_name
from tsfm_calib.core.messages import InputError, Option, abbreviate, note

MOST_VALUES = 50_000_000  # held at once
TOTALS = {"horizon": "unique_id", "series": "ds", "all": "cutoff"}  # and the column that tells its totals apart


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
    """A forecast log of the paths' quantiles."""
    tables = []
    quantiles = []
    for rows, values in parts:
        tables.append(rows)
        quantiles.append(np.quantile(values, levels, axis=1, method="hazen"))
    columns = dict(zip(map(level_name, levels), np.hstack(quantiles), strict=True))
    return pd.concat(tables, ignore_index=True).assign(**columns)


def totals(parts: Iterable[Draws], over: str, ids: set[object]) -> Iterator[Draws]:
    """Each path's sum. One over series stands under the id `total`, and only where all the `ids` have a forecast."""
    lacking: set[object] = set()
    found = False
    for rows, values in parts:
        if over != "horizon":
            shared = (rows.groupby("ds")["ds"].transform("size") == len(ids)).to_numpy()
            if not shared.all():
                lacking |= ids - set(rows.loc[rows["ds"] == rows["ds"][~shared].iloc[0], "unique_id"])
                if over == "all" or not shared.any():
                    continue
            rows = rows[shared].assign(unique_id="total")
            values = values[shared]
        group = pd.factorize(rows[TOTALS[over]])[0]
        sums = np.zeros((group.max() + 1, 1 + values.shape[1]))
        np.add.at(sums, group, np.column_stack([rows["y"].to_numpy(float), values]))
        found = True
        yield Draws(rows.groupby(group)[KEYS].last().assign(y=sums[:, 0]), sums[:, 1:])
    names = abbreviate(sorted(lacking, key=str))
    if not found:
        raise InputError(
            f"A total over series needs all of them forecast from one cutoff, and that is not so for {names}. "
            "Cut the series at a common time, or leave out those that end early."
        )
    if lacking:
        note(f"No total is given where some series have no forecast: {names}.")
