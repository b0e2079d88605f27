"""When effects are fitted, and which origins meet the events."""

import numpy as np

from tsfm_calib.effects.fitting import PanelEffects

RARE = 0.05  # the share of a history that an event may hold
SPENT = 4  # one in so many of a series' past origins moves to an event


def splits_for(cutoffs: np.ndarray, most: int) -> np.ndarray:
    """(N,) for each of `cutoffs`, the time of the fit that it uses: not later than itself, and one of at most `most`.

    The first is the earliest cutoff. Each next one is that which saves the most staleness, summed over the origins.
    """
    times, place, counts = np.unique(cutoffs, return_inverse=True, return_counts=True)
    before = np.append(0, np.cumsum(counts))
    chosen = np.zeros(1, np.int64)
    for _ in range(min(most, len(times)) - 1):
        slot = np.searchsorted(chosen, np.arange(len(times)), "right")
        served = before[np.append(chosen, len(times))[slot]] - before[:-1]
        saved = (times - times[chosen[slot - 1]]).astype(float) * served
        chosen = np.sort(np.append(chosen, saved.argmax()))
    return times[chosen[np.searchsorted(chosen, place, "right") - 1]] if len(times) else times


def with_event_origins(past: np.ndarray, effects: PanelEffects, horizon: int, most: int) -> np.ndarray:
    """The `past` origins, with up to `most` of each series' earliest moved back to its latest rare events.

    A few weeks of backtest seldom hold one, and the corrector could not learn how well they are forecast.
    """
    moved = past.copy()
    for index, first, count in zip(*np.unique(past[:, 0], return_index=True, return_counts=True), strict=True):
        own = effects.series.get(index)
        spent = min(count // SPENT, most)
        if own is None or not spent or not own.coefficients.any():
            continue
        starts = np.flatnonzero(np.diff(own.rare_events(RARE).astype(np.int8), prepend=0) == 1)
        # The first half of a history has too little before it to fit effects on.
        starts = starts[(starts > len(own.series.y) // 2) & (starts <= past[first, 1])][-spent:]
        steps = 1 + (2 * np.arange(len(starts)) + 1) * horizon // (2 * max(len(starts), 1))
        moved[first : first + len(starts), 1] = np.maximum(starts - steps, 0)
    return np.unique(moved, axis=0)
