"""Events in which a series is exactly zero, as a shop's sales are when it is shut."""

import numpy as np
from scipy.ndimage import minimum_filter1d

EXCEPTIONS = 0.02  # the share of an event's periods that may have other values
EVIDENCE = float(np.log(1000))  # against zeros by chance
FEWEST_SPELLS = 2


def closes(y: np.ndarray, event: np.ndarray) -> np.ndarray:
    """(S,) the series of `y` (S, T) that the `event` (S, T) closes.

    A spell is a run of the event's periods. If runs of that length are all zero by chance q in the rest of a series,
    n spells of zeros have the evidence -n log q. Where the whole pool closes, its series add their evidence, and a
    new one closes with them.
    """
    zero = y == 0
    held = event & ~np.isnan(y)
    periods = held.sum(axis=1)
    exceptions = (held & ~zero).sum(axis=1)
    latest = held.shape[1] - 1 - held[:, ::-1].argmax(axis=1)
    consistent = (exceptions <= EXCEPTIONS * periods) & (zero[np.arange(len(y)), latest] | (periods == 0))
    spells = consistent * (np.diff(held.astype(np.int8), prepend=0) == 1).sum(axis=1)
    if not spells.any():
        return np.zeros(len(y), bool)

    length = round(periods[consistent].sum() / spells.sum())
    elsewhere = ~event & ~np.isnan(y)
    zero_runs = minimum_filter1d(zero | event, length, axis=1) & elsewhere
    evidence = -spells * np.log((zero_runs.sum(axis=1) + 1) / (elsewhere.sum(axis=1) + 1))
    together = (
        exceptions.sum() <= EXCEPTIONS * periods.sum() and spells.sum() >= FEWEST_SPELLS and evidence.sum() > EVIDENCE
    )
    return consistent & (together | ((spells >= FEWEST_SPELLS) & (evidence > EVIDENCE)))
