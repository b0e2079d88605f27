"""How large the effects are, in words that a planner can check."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

LEAST_SHARE = 0.005  # of the level: a smaller effect is not shown


class EventSize(NamedTuple):
    """Of one event, in some series."""

    cause: str
    event: str
    closes: bool
    series: int
    periods: int  # of all those series' histories
    change: float  # the mean over the series, against their other periods, in the data's units
    share: float  # the same as a share of each series' level


def event_sizes(
    cause: str,
    events: Mapping[str, np.ndarray],
    effect: np.ndarray,
    y: np.ndarray,
    multiplies: bool,
    closures: Mapping[str, np.ndarray],
) -> Iterator[EventSize]:
    """Of the `events` (S, T) of a cause with this `effect` (S, T), where `y` (S, T) is NaN in gaps and when closed.

    An event that holds most of the time is what the others are held against.
    """
    known = ~np.isnan(y)
    for label, periods in events.items():
        inside = periods & known
        outside = ~periods & known
        level = _means(np.abs(y), outside)
        closed = closures.get(label, np.zeros(len(y), bool))
        if closed.any():
            yield EventSize(cause, label, True, closed.sum(), periods[closed].sum(), -level[closed].mean(), -1.0)
        shown = inside.any(axis=1) & (level > 0) & effect.any(axis=1) & ~closed
        if shown.any() and inside.sum() < outside.sum():
            difference = (_means(effect, inside) - _means(effect, outside))[shown]
            share = np.expm1(difference) if multiplies else difference / level[shown]
            change = (share * level[shown]).mean()
            yield EventSize(cause, label, False, shown.sum(), inside[shown].sum(), change, share.mean())


def size_table(sizes: Sequence[EventSize]) -> pd.DataFrame:
    """One row for each event, over all pools. Within a cause the largest comes first."""
    keys = ["cause", "event", "closes"]
    table = pd.DataFrame(sizes, columns=EventSize._fields).astype({"change": float, "share": float})
    table[["change", "share"]] = table[["change", "share"]].mul(table["series"], axis=0)
    table = table.groupby(keys, sort=False, as_index=False).sum()
    table[["change", "share"]] = table[["change", "share"]].div(table["series"], axis=0)
    order = np.lexsort([-table["share"].abs(), pd.factorize(table["cause"])[0]])
    return table.iloc[order].query(f"abs(share) >= {LEAST_SHARE}").reset_index(drop=True)


def _means(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where(chosen, values, 0).sum(axis=1) / np.maximum(chosen.sum(axis=1), 1)
