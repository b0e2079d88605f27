"""The Gaussian loss of a GARCH(1,1), and its derivatives by x = (omega, alpha, beta / (1 - alpha)).

Suffixes w, a and b mark derivatives by omega, alpha and beta. The recursion must run in order, so it is kept apart from
the sums, which need not.
"""

from typing import NamedTuple

import numpy as np

from tsfm_calib.jit import inline_kernel

GRADIENT, HESSIAN, INFORMATION = 0, 1, 4  # rows of the (7, 3) array of derivatives


class Sample(NamedTuple):
    squares: np.ndarray  # (T,) of the residuals, with mean 1
    before: float  # the square and the variance assumed before the first
    paths: np.ndarray  # (7, T) the variance h at the latest x, then h_w, h_a, h_b, h_wb, h_ab and h_bb


@inline_kernel
def loss_at(sample: Sample, x: np.ndarray) -> float:
    """The sum of log h + r^2 / h over the variances h. Fills `sample.paths`."""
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
def differentiate(sample: Sample, x: np.ndarray, slopes: np.ndarray) -> None:
    """Put in `slopes` the derivatives of the loss at `x`, where `loss_at` was last called."""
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
