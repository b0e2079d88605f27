"""A mixer as it is stored: without the quantiles that the state holds anyway.

A pending row's `quantiles` are as a rule the mean of its models', and what it `issued` is what the next engine was
sent. Each is stored as the exclusive or of its bits with that guess. So a right guess leaves zeros, which compress to
nothing, and a wrong one loses nothing. The guesses belong to the file's format, and must stay as they are.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.pool import Pool


def differenced(mixer: Engine, following: Sequence[Pool]) -> Engine:
    """The `mixer` as it is stored, given the pools of the engine `following` it. Done twice, it gives the mixer."""
    pools = tuple(map(copy.copy, mixer.pools))
    for pool in pools:
        rows = pool.pending
        mean = _mean_of_models(rows.features, levels=rows.quantiles.shape[1])
        pool.pending = rows._replace(quantiles=_exclusive_or(rows.quantiles, mean))
    for pool, heir in zip(pools, following, strict=False):
        rows = pool.pending
        sent = heir.pending.quantiles[:, np.isin(heir.layout.levels, pool.layout.levels)]
        if sent.shape == rows.issued.shape:
            pool.pending = rows._replace(issued=_exclusive_or(rows.issued, sent))
    return replace(mixer, pools=pools)


def _mean_of_models(features: np.ndarray, *, levels: int) -> np.ndarray:
    """(N, Q) from (N, M * Q), of the models that are present. It is summed in order, to be the same on any machine."""
    total = np.zeros((len(features), levels))
    count = np.zeros_like(total)
    for model in np.hsplit(features, features.shape[1] // levels):
        present = np.isfinite(model)
        total += np.where(present, model, 0)
        count += present
    return total / np.maximum(count, 1)


def _exclusive_or(values: np.ndarray, guess: np.ndarray) -> np.ndarray:
    return (values.view(np.uint64) ^ guess.view(np.uint64)).view(np.float64)
