"""Converts what a `Mixture` of an earlier release has learned. Nothing here runs on a new state."""

import numpy as np


def from_revision_2(state: dict[str, np.ndarray], memo: np.ndarray) -> np.ndarray:
    """Convert `state` in place, and return the pending rows' new `memo`. The weights stay as they were.

    Revision 2 summed slopes by target time before it squared them, and numbered origins to measure their overlap. Its
    sums are in independent outcomes too, so they go on. The dependence of later rows is measured afresh.
    """
    for scope in ("panel", "step", "series"):
        latest = state.pop(f"{scope}_latest", None)  # (K, M) the last target time's sum, not squared yet
        if latest is not None:
            state[f"{scope}_scatter"] += latest[:, :, None] * latest[:, None, :]
    state.pop("origins", None)
    state.pop("cutoff", None)
    return memo[:, :-1].copy()  # the last column was the origin's number
