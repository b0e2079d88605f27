"""Gaussian maximum likelihood for a zero-mean GARCH(1,1), compiled.

The likelihood, its start-up and its constraints are those of `arch`. The search is Newton's method with exact
derivatives in x = (omega, alpha, beta / (1 - alpha)), where the constraints form a box.
"""

import numpy as np

from tsfm_calib.correctors.garch.likelihood import GRADIENT, HESSIAN, INFORMATION, Sample, differentiate, loss_at
from tsfm_calib.jit import inline_kernel, kernel, noalloc_kernel

# For residuals whose mean square is 1.
LOWEST = (1e-8, 0.0, 0.0)
HIGHEST = (10.0, 1.0, 1.0)
# Weak clustering leaves several peaks: usual persistence, a long memory, a short one, and a mere drift of variance.
STARTS = ((0.1, 0.05, 0.9), (0.02, 0.01, 0.98), (0.7, 0.1, 0.2), (0.001, 0.0, 0.999))
TOLERANCE = 1e-7  # in log-likelihood; the last step, taken on trust, about squares it
MAX_STEPS = 60


@kernel
def fit_garch11(residuals: np.ndarray) -> tuple[float, float, float]:
    """(omega, alpha, beta) for residuals (T,) that are not all zero."""
    squares, unit = np.empty(len(residuals)), 0.0
    for residual in residuals:
        unit += residual**2 / len(residuals)
    for t in range(len(residuals)):
        squares[t] = residuals[t] ** 2 / unit
    sample = Sample(squares, backcast(residuals) / unit, np.empty((7, len(squares))))
    x, slopes, work = np.empty(3), np.empty((7, 3)), np.empty((5, 3))
    least, best = np.inf, (unit, 0.0, 0.0)
    for start in STARTS:
        x[0], x[1], x[2] = start
        loss = _descend(sample, x, least, slopes, work)
        if loss < least - 1e-5:  # so that rounding never decides between equal peaks
            least, best = loss, (x[0] * unit, x[1], x[2] * (1 - x[1]))
    return best


@noalloc_kernel
def backcast(residuals: np.ndarray) -> float:
    """The variance assumed before the first residual: a fading mean of the first 75 squares."""
    total, weights, weight = 0.0, 0.0, 1.0
    for t in range(min(75, len(residuals))):
        total, weights, weight = total + weight * residuals[t] ** 2, weights + weight, 0.94 * weight
    return total / weights


@inline_kernel
def _descend(sample: Sample, x: np.ndarray, to_beat: float, slopes: np.ndarray, work: np.ndarray) -> float:
    """Move `x` to a local minimum of the loss, and return that loss. Give up near a minimum no lower than `to_beat`."""
    step, origin = work[3], work[4]
    loss = loss_at(sample, x)
    for _ in range(MAX_STEPS):
        differentiate(sample, x, slopes)
        convex = _newton_step(x, slopes, HESSIAN, work)
        if not convex:
            _newton_step(x, slopes, INFORMATION, work)
        gain, length = 0.0, 1.0
        for j in range(3):
            origin[j] = x[j]
            gain -= slopes[GRADIENT, j] * step[j]
            if step[j] != 0:
                length = min(length, ((HIGHEST[j] if step[j] > 0 else LOWEST[j]) - x[j]) / step[j])
        if convex and length == 1 and gain < 0.05 and loss - 0.6 * gain > to_beat:  # a parabola gains half of `gain`
            return loss
        while True:
            for j in range(3):
                x[j] = min(max(origin[j] + length * (1 + 1e-12) * step[j], LOWEST[j]), HIGHEST[j])
            if not gain > TOLERANCE or length < 1e-14:
                return loss
            tried = loss_at(sample, x)
            if tried <= loss - 0.01 * length * gain:
                break
            length /= 4
        loss = tried
    return loss


@inline_kernel
def _newton_step(x: np.ndarray, slopes: np.ndarray, curvature: int, work: np.ndarray) -> bool:
    """Put in `work[3]` the step that leaves the box at no bound. False if the curvature is not positive."""
    step, held = work[3], 0  # bit j of `held` keeps x[j] on its bound
    for j in range(3):
        held |= _leaves(x, j, -slopes[GRADIENT, j]) << j
    while True:
        for j in range(3):
            step[j] = 0.0 if held >> j & 1 else -slopes[GRADIENT, j]
            for k in range(3):
                work[j, k] = 0.0 if (held >> j | held >> k) & 1 else slopes[curvature + j, k]
            work[j, j] += 1e-10 * slopes[INFORMATION + j, j] + 1e-10  # beta has no effect where alpha is 0
        if not _solve(work, step):
            return False
        leaving = 0
        for j in range(3):
            leaving |= _leaves(x, j, step[j]) << j
        if not leaving:
            return True
        held |= leaving


@inline_kernel
def _leaves(x: np.ndarray, j: int, direction: float) -> int:
    return int((direction < 0 and x[j] <= LOWEST[j]) or (direction > 0 and x[j] >= HIGHEST[j]))


@inline_kernel
def _solve(matrix: np.ndarray, vector: np.ndarray) -> bool:
    """Gauss-Jordan elimination of a 3 x 3 system in place. False unless it is positive definite."""
    for j in range(3):
        if not matrix[j, j] > 0:
            return False
        for row in range(3):
            factor = matrix[row, j] / matrix[j, j] if row != j else 0.0
            vector[row] -= factor * vector[j]
            for k in range(3):
                matrix[row, k] -= factor * matrix[j, k]
    for j in range(3):
        vector[j] /= matrix[j, j]
    return True
