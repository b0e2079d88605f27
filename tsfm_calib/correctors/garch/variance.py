"""The variance recursion of GJR-GARCH with up to L lags.

    h[t] = omega + sum over lags j of alpha[j] r[t-j]^2 + gamma[j] min(r[t-j], 0)^2 + beta[j] h[t-j]

`weights` (L, 3) holds alpha, gamma and beta by lag, and `terms` (L, 3) what they multiply.
"""

import numpy as np

from tsfm_calib.jit import inline_kernel, noalloc_kernel


@noalloc_kernel
def advance(omega: float, weights: np.ndarray, terms: np.ndarray, periods: int) -> float:
    """Move `terms` on, with each unseen square at its expectation, and return the last period's variance."""
    for _ in range(periods):
        variance = omega
        for lag in range(len(terms) - 1, -1, -1):
            for kind in range(3):
                variance += weights[lag, kind] * terms[lag, kind]
                terms[lag, kind] = terms[max(lag - 1, 0), kind]
        terms[0, 0], terms[0, 1], terms[0, 2] = variance, variance / 2, variance
    return terms[0, 2]


@inline_kernel
def observe(terms: np.ndarray, residual: float) -> None:
    """Set the latest period's residual."""
    terms[0, 0], terms[0, 1] = residual**2, min(residual, 0.0) ** 2


@inline_kernel
def copy_terms(source: np.ndarray, target: np.ndarray) -> None:
    for lag in range(len(source)):
        for kind in range(3):
            target[lag, kind] = source[lag, kind]


@noalloc_kernel
def replay(
    residuals: np.ndarray,
    omega: float,
    weights: np.ndarray,
    terms: np.ndarray,
    delay: int,
    variances: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """Run `terms` through the residuals (T,), and fill in their `variances` as forecast `delay` periods earlier."""
    copy_terms(terms, ahead)
    for t in range(min(delay, len(residuals))):
        variances[t] = advance(omega, weights, ahead, 1)
    for t in range(len(residuals)):
        advance(omega, weights, terms, 1)
        observe(terms, residuals[t])
        if t + delay < len(residuals):
            copy_terms(terms, ahead)
            variances[t + delay] = advance(omega, weights, ahead, delay)
