"""Fitting a zero-mean GARCH model to residuals, by Gaussian maximum likelihood.

GARCH(1,1) has a compiled fitter with the likelihood, start-up and constraints of `arch`. It is Newton's method with
exact derivatives in x = (omega, alpha, beta / (1 - alpha)), where the constraints form a box. Suffixes w, a and b mark
derivatives by omega, alpha and beta. Other orders go to `arch` itself.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np

from tsfm_calib.runtime.jit import inline_kernel, kernel, noalloc_kernel

# For residuals whose mean square is 1.
LOWEST = (1e-8, 0.0, 0.0)
HIGHEST = (10.0, 1.0, 1.0)
# Weak clustering leaves several peaks: usual persistence, a long memory, a short one, and a mere drift of variance.
STARTS = ((0.1, 0.05, 0.9), (0.02, 0.01, 0.98), (0.7, 0.1, 0.2), (0.001, 0.0, 0.999))
TOLERANCE = 1e-7  # in log-likelihood; the last step, taken on trust, about squares it
MAX_STEPS = 60
GRADIENT, HESSIAN, INFORMATION = 0, 1, 4  # rows of the (7, 3) array of derivatives


class _Squares(NamedTuple):
    squares: np.ndarray  # (T,) of the residuals, with mean 1
    before: float  # the square and the variance assumed before the first
    paths: np.ndarray  # (7, T) the variance h at the latest x, then h_w, h_a, h_b, h_wb, h_ab and h_bb


def fit_any(residuals: np.ndarray, p: int, o: int, q: int, select: str | None) -> tuple[float, np.ndarray]:
    """Omega, and the weights (lags, 3) of alpha, gamma and beta.

    `select` names a criterion, "aic" or "bic", that chooses among all orders up to (p, o, q).
    """
    from arch.univariate import GARCH, ZeroMean

    unit = np.mean(residuals**2)
    # The optimizer stops loosely, and would blow the last digits, which depend on the data's units, up into its answer.
    standard = np.round(residuals / np.sqrt(unit), 4)
    orders = list(itertools.product(range(1, p + 1), range(o + 1), range(q + 1))) if select else [(p, o, q)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [
            ZeroMean(standard, volatility=GARCH(*order), rescale=False).fit(disp="off", show_warning=False)
            for order in orders
        ]
    weights = np.zeros((max(p, o, q), 3))
    converged = [fit for fit in fits if fit.convergence_flag == 0 and np.isfinite(fit.loglikelihood)]
    if not converged:
        return unit, weights
    best = min(converged, key=lambda fit: getattr(fit, select or "aic")).params
    for lag, (column, name) in itertools.product(range(len(weights)), enumerate(("alpha", "gamma", "beta"))):
        weights[lag, column] = best.get(f"{name}[{lag + 1}]", 0.0)
    weights[:, 1] = np.maximum(weights[:, 1], -weights[:, 0])  # the optimizer may overstep alpha + gamma >= 0
    return max(best["omega"], 1e-8) * unit, weights


@kernel
def fit_garch11(residuals: np.ndarray) -> tuple[float, float, float]:
    """(omega, alpha, beta) for residuals (T,) that are not all zero."""
    squares, unit = np.empty(len(residuals)), 0.0
    for residual in residuals:
        unit += residual**2 / len(residuals)
    for t in range(len(residuals)):
        squares[t] = residuals[t] ** 2 / unit
    sample = _Squares(squares, backcast(residuals) / unit, np.empty((7, len(squares))))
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
def _descend(sample: _Squares, x: np.ndarray, to_beat: float, slopes: np.ndarray, work: np.ndarray) -> float:
    """Move `x` to a local minimum of the loss, and return that loss. Give up near a minimum no lower than `to_beat`."""
    step, origin = work[3], work[4]
    loss = _loss_at(sample, x)
    for _ in range(MAX_STEPS):
        _differentiate(sample, x, slopes)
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
            tried = _loss_at(sample, x)
            if tried <= loss - 0.01 * length * gain:
                break
            length /= 4
        loss = tried
    return loss


@inline_kernel
def _newton_step(x: np.ndarray, slopes: np.ndarray, curvature: int, work: np.ndarray) -> bool:
    """Put in `work[3]` the step that leaves the box at no bound. False if the curvature is not positive."""
    step, fixed = work[3], 0  # bit j of `fixed` keeps x[j] on its bound
    for j in range(3):
        fixed |= _leaves(x, j, -slopes[GRADIENT, j]) << j
    while True:
        for j in range(3):
            step[j] = 0.0 if fixed >> j & 1 else -slopes[GRADIENT, j]
            for k in range(3):
                work[j, k] = 0.0 if (fixed >> j | fixed >> k) & 1 else slopes[curvature + j, k]
            work[j, j] += 1e-10 * slopes[INFORMATION + j, j] + 1e-10  # beta has no effect where alpha is 0
        if not _solve(work, step):
            return False
        leaving = 0
        for j in range(3):
            leaving |= _leaves(x, j, step[j]) << j
        if not leaving:
            return True
        fixed |= leaving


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


@inline_kernel
def _loss_at(sample: _Squares, x: np.ndarray) -> float:
    """The sum of log h + r^2 / h over the variances h. Fills `sample.paths`.

    The recursion must run in order, so it is kept apart from the sums of `_differentiate`, which need not.
    """
    omega, alpha, beta = x[0], x[1], x[2] * (1 - x[1])
    squares, paths = sample.squares, sample.paths
    h, square, product, loss = sample.before, sample.before, 1.0, 0.0
    h_w = h_a = h_b = h_wb = h_ab = h_bb = 0.0
    for t in range(len(squares)):
        h_wb, h_ab, h_bb = beta * h_wb + h_w, beta * h_ab + h_a, beta * h_bb + 2 * h_b
        h_w, h_a, h_b = beta * h_w + 1, beta * h_a + square, beta * h_b + h
        h, square = beta * h + (omega + alpha * square), squares[t]
        paths[0, t], paths[1, t], paths[2, t], paths[3, t] = h, h_w, h_a, h_b
        paths[4, t], paths[5, t], paths[6, t] = h_wb, h_ab, h_bb
        loss += square / h
        product *= h
        if t & 31 == 31:  # one logarithm serves 32 terms
            loss, product = loss + np.log(product), 1.0
    return loss + np.log(product)


@inline_kernel
def _differentiate(sample: _Squares, x: np.ndarray, slopes: np.ndarray) -> None:
    """Put in `slopes` the derivatives of the loss at `x`, where `_loss_at` was last called."""
    squares, paths = sample.squares, sample.paths
    g_w = g_a = g_b = 0.0  # gradient
    c_ww = c_wa = c_wb = c_aa = c_ab = c_bb = 0.0  # Hessian
    i_ww = i_wa = i_wb = i_aa = i_ab = i_bb = 0.0  # Fisher information
    for t in range(len(squares)):
        inverse = 1 / paths[0, t]
        w, a, b = paths[1, t] * inverse, paths[2, t] * inverse, paths[3, t] * inverse
        slope = 1 - squares[t] * inverse
        bend = 1 - 2 * slope
        g_w, g_a, g_b = g_w + slope * w, g_a + slope * a, g_b + slope * b
        i_ww, c_ww = i_ww + w * w, c_ww + w * w * bend
        i_wa, c_wa = i_wa + w * a, c_wa + w * a * bend
        i_aa, c_aa = i_aa + a * a, c_aa + a * a * bend
        i_wb, c_wb = i_wb + w * b, c_wb + w * b * bend + slope * inverse * paths[4, t]
        i_ab, c_ab = i_ab + a * b, c_ab + a * b * bend + slope * inverse * paths[5, t]
        i_bb, c_bb = i_bb + b * b, c_bb + b * b * bend + slope * inverse * paths[6, t]
    _store(slopes[GRADIENT], g_w, g_a, g_b, x)
    _store_matrix(slopes[HESSIAN:], c_ww, c_wa, c_wb, c_aa, c_ab, c_bb, x)
    _store_matrix(slopes[INFORMATION:], i_ww, i_wa, i_wb, i_aa, i_ab, i_bb, x)
    slopes[HESSIAN + 1, 2] -= g_b  # beta is a product of x[1] and x[2]
    slopes[HESSIAN + 2, 1] -= g_b


@inline_kernel
def _store(row: np.ndarray, w: float, a: float, b: float, x: np.ndarray) -> None:
    """The chain rule, from derivatives by (omega, alpha, beta) to those by x."""
    row[0], row[1], row[2] = w, a - x[2] * b, (1 - x[1]) * b


@inline_kernel
def _store_matrix(
    rows: np.ndarray, ww: float, wa: float, wb: float, aa: float, ab: float, bb: float, x: np.ndarray
) -> None:
    _store(rows[0], ww, wa, wb, x)
    _store(rows[1], wa - x[2] * wb, aa - x[2] * ab, ab - x[2] * bb, x)
    _store(rows[2], (1 - x[1]) * wb, (1 - x[1]) * ab, (1 - x[1]) * bb, x)
