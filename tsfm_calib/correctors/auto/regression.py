"""Two online ridge regressions for each band of steps, shared by the pool: of the error, and of its log scale."""

import math

import numpy as np

from tsfm_calib.correctors.auto.memory import FEATURES, SCALE, SHIFT, Record
from tsfm_calib.correctors.auto.tuning import Tuning
from tsfm_calib.jit import inline_kernel

ROOT_MEAN = 0.822  # E sqrt|z| for a standard normal z
REFIT_SHARE = 0.02
MEMORY = 2000  # independent outcomes
LEAST_TARGETS = 300  # the memory of a large pool, in target times
HUBER = 0.7
LEVERAGE = 20.0  # the squared norm of features at which a row counts half


@inline_kernel
def predicted(band: Record, which: int, features: np.ndarray) -> float:
    total = 0.0
    for k in range(FEATURES):
        total += band.coefficients[which, k] * features[which, k]
    return total


@inline_kernel
def add_example(band: Record, memo: Record, error: float, weight: float) -> None:
    """Add a row as one step of reweighted least squares around what was predicted for it.

    The error's loss is Huber's. The log scale's working response is log s + 2 (sqrt|e / s| / E sqrt|z| - 1).
    """
    residual = abs(error - memo.shift) / memo.scale
    _add(band.gram[SHIFT], memo.features[SHIFT], error, weight * min(1.0, HUBER / residual))
    response = 2 * (math.sqrt(residual) / ROOT_MEAN - 1)
    _add(band.gram[SCALE], memo.features[SCALE], math.log(memo.scale) + min(response, 4.0), weight)
    band.weight += weight
    band.fresh += weight


@inline_kernel
def _add(gram: np.ndarray, x: np.ndarray, response: float, weight: float) -> None:
    norm = 0.0
    for k in range(FEATURES):
        norm += x[k] * x[k]
    weight /= 1 + norm / LEVERAGE
    for j in range(FEATURES + 1):
        factor = weight * (x[j] if j < FEATURES else response)
        for k in range(FEATURES):
            gram[j, k] += factor * x[k]


@inline_kernel
def refit(bands: np.ndarray, targets: float, work: np.ndarray, tuning: Tuning) -> None:
    """Fit each band that has enough new rows, from its own and, with less weight, the other bands'."""
    for b in range(len(bands)):
        band = bands[b]
        if band.fresh <= REFIT_SHARE * band.weight:
            continue
        for which in range(2):
            for j in range(FEATURES + 1):
                for k in range(FEATURES):
                    work[j, k] = 0.0
            for other in range(len(bands)):
                share, gram = tuning.sharing ** abs(other - b), bands[other].gram[which]
                for j in range(FEATURES + 1):
                    for k in range(FEATURES):
                        work[j, k] += share * gram[j, k]
            _solve(work, tuning.shift_ridge if which == SHIFT else tuning.scale_ridge, band.coefficients[which])
        _forget(band, math.exp(-min(band.fresh / MEMORY, (targets - band.fitted_at) / LEAST_TARGETS)))
        band.fresh, band.fitted_at = 0.0, targets


@inline_kernel
def _forget(band: Record, kept: float) -> None:
    band.weight *= kept
    for which in range(2):
        for j in range(FEATURES + 1):
            for k in range(FEATURES):
                band.gram[which, j, k] *= kept


@inline_kernel
def _solve(system: np.ndarray, ridge: float, solution: np.ndarray) -> None:
    """Cholesky's method, in place on (F + 1, F), whose last row is the right-hand side."""
    for j in range(FEATURES):
        system[j, j] += ridge
        for i in range(j, FEATURES + 1):
            value = system[i, j]
            for k in range(j):
                value -= system[i, k] * system[j, k]
            system[i, j] = math.sqrt(value) if i == j else value / system[j, j]
    for j in range(FEATURES - 1, -1, -1):
        value = system[FEATURES, j]
        for k in range(j + 1, FEATURES):
            value -= system[k, j] * solution[k]
        solution[j] = value / system[j, j]
