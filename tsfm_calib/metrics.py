"""Scores of probabilistic forecasts, on arrays.

Outcomes `y` have any shape (...). Quantiles are (..., Q) at `levels` (Q,), and samples are (..., M). Each function
returns one number for all outcomes. A missing outcome (NaN) is left out; a missing forecast makes the result NaN.
"""

import numpy as np
from numpy.typing import ArrayLike

from tsfm_calib.core.levels import DIGITS
from tsfm_calib.core.messages import InputError

__all__ = [
    "ace",
    "coverage",
    "crps_from_quantiles",
    "crps_from_samples",
    "energy_score",
    "interval_score",
    "maec",
    "nd",
    "nmae",
    "normalized_sharpness",
    "nrmse",
    "pinball_loss",
    "qice",
    "scale_smoothness",
    "weighted_quantile_loss",
]


def coverage(y: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """The share of outcomes in [lower, upper], bounds included.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    lower : (...) array or number
        The lower bounds.
    upper : (...) array or number
        The upper bounds.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.coverage([10, 14], [8, 8], [12, 12])
    0.5
    """
    y, lower, upper = _known(y, lower, upper)
    return _mean(np.where(np.isnan(lower) | np.isnan(upper), np.nan, (lower <= y) & (y <= upper)))


def interval_score(y: ArrayLike, lower: ArrayLike, upper: ArrayLike, level: float = 80) -> float:
    """Mean of width + (2 / a) * distance outside the interval, for a central `level` percent = 100 (1 - a).

    Gneiting and Raftery, "Strictly Proper Scoring Rules, Prediction, and Estimation".

    Parameters
    ----------
    y : (...) array
        The outcomes.
    lower : (...) array or number
        The lower bounds.
    upper : (...) array or number
        The upper bounds.
    level : float
        The nominal coverage of the intervals, in percent.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.interval_score([10, 14], [8, 8], [12, 12], level=80)
    14.0
    """
    if not 1 <= level < 100:
        raise InputError(f"level is {level!r}: give the interval's coverage in percent, such as 80.")
    y, lower, upper = _known(y, lower, upper)
    return _mean(upper - lower + 200 / (100 - level) * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0)))


def pinball_loss(y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """Mean over outcomes and levels t of max(t (y - q), (t - 1) (y - q)).

    Parameters
    ----------
    y : (...) array
        The outcomes.
    quantiles : (..., Q) array
        The forecasts.
    levels : (Q,) array
        The levels of the quantiles, between 0 and 1.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.pinball_loss([10, 14], [[8, 12], [8, 12]], [0.1, 0.9])
    0.7
    """
    return _mean(_pinball(*_known_quantiles(y, quantiles, levels)))


def weighted_quantile_loss(y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """2 * pinball loss / mean |y|. On the deciles, this is the "CRPS" in the tables of GluonTS and DualRes.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    quantiles : (..., Q) array
        The forecasts.
    levels : (Q,) array
        The levels of the quantiles, between 0 and 1.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> round(metrics.weighted_quantile_loss([10, 14], [[8, 12], [8, 12]], [0.1, 0.9]), 3)
    0.117
    """
    return _ratio(2 * pinball_loss(y, quantiles, levels), _mean(np.abs(*_known(y))))


def crps_from_quantiles(y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """CRPS = 2 * the integral of the pinball loss over levels, taken as its mean over the given ones.

    It nears the exact CRPS as evenly spaced levels grow many. Compare forecasts only at the same levels.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    quantiles : (..., Q) array
        The forecasts.
    levels : (Q,) array
        The levels of the quantiles, between 0 and 1.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.crps_from_quantiles([10, 14], [[8, 12], [8, 12]], [0.1, 0.9])
    1.4
    """
    return 2 * pinball_loss(y, quantiles, levels)


def crps_from_samples(y: ArrayLike, samples: ArrayLike, *, fair: bool = False) -> float:
    """Mean of E|X - y| - E|X - X'| / 2. With `fair`, X and X' are distinct draws, which removes the bias of few.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    samples : (..., M) array
        Draws from each forecast.
    fair : bool
        Correct for the number of draws.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.crps_from_samples([10], [[8, 12]])
    1.0
    """
    y, samples = _known_rows(y, samples, "samples")
    count = samples.shape[1]
    errors = np.sort(samples - y, axis=1)
    half_spread = errors @ (2 * np.arange(count) - count + 1) / (count * (count - fair))
    return _mean(np.abs(errors).mean(axis=1) - half_spread)


def energy_score(y: ArrayLike, samples: ArrayLike, *, beta: float = 1.0) -> float:
    """Mean of E|X - y|^beta - E|X - X'|^beta / 2, for vectors y (..., D) and samples (..., D, M).

    DualRes reports beta = 1.7. A vector with any missing outcome is left out.

    Parameters
    ----------
    y : (..., D) array
        The outcomes.
    samples : (..., D, M) array
        Draws from each forecast.
    beta : float
        The power of the distances, between 0 and 2.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.energy_score([0, 0], [[0, 3], [0, 4]])
    1.25
    """
    from scipy.spatial.distance import pdist

    y, samples = np.atleast_1d(np.asarray(y, float)), np.asarray(samples, float)
    _check_shape(y, samples, "samples")
    if not 0 < beta < 2:
        raise InputError(f"beta is {beta!r}: the energy score is strictly proper only between 0 and 2.")
    known = ~np.isnan(y).any(axis=-1)
    scores = [
        np.mean(np.linalg.norm(errors, axis=0) ** beta) - np.sum(pdist(errors.T) ** beta) / errors.shape[1] ** 2
        for errors in samples[known] - y[known][..., None]
    ]
    return _mean(np.array(scores))


def ace(y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """Absolute coverage error: the mean over levels t of |share of outcomes at or below the quantile - t|.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    quantiles : (..., Q) array
        The forecasts.
    levels : (Q,) array
        The levels of the quantiles, between 0 and 1.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.ace([10, 14], [[8, 12], [8, 12]], [0.1, 0.9])
    0.25
    """
    y, quantiles, levels = _known_quantiles(y, quantiles, levels)
    shares = [coverage(y[:, 0], -np.inf, column) for column in quantiles.T]
    return _mean(np.abs(shares - levels))


def qice(y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """Quantile interval calibration error as VolDy-VAE defines it: `ace` in percentage points.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    quantiles : (..., Q) array
        The forecasts.
    levels : (Q,) array
        The levels of the quantiles, between 0 and 1.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.qice([10, 14], [[8, 12], [8, 12]], [0.1, 0.9])
    25.0
    """
    return 100 * ace(y, quantiles, levels)


def maec(y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """Mean absolute error of coverage, over every central interval that the levels form.

    DualRes uses the intervals of 10% to 90%, that is the levels 0.05, 0.1, ... 0.95. Its printed formula omits the
    division by their number.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    quantiles : (..., Q) array
        The forecasts.
    levels : (Q,) array
        The levels of the quantiles, between 0 and 1.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> round(metrics.maec([10, 14], [[8, 12], [8, 12]], [0.1, 0.9]), 3)
    0.3
    """
    y, quantiles, levels = _known_quantiles(y, quantiles, levels)
    column = dict(zip(levels.round(DIGITS), quantiles.T, strict=True))
    errors = [
        coverage(y[:, 0], column[low], column[high]) - (high - low)
        for low in column
        if low < 0.5 and (high := round(1 - low, DIGITS)) in column
    ]
    if not errors:
        raise InputError("The levels form no central interval: give a pair such as 0.1 and 0.9.")
    return _mean(np.abs(errors))


def nd(y: ArrayLike, point: ArrayLike) -> float:
    """Normalized deviation, also called NMAE: sum |y - point| / sum |y|.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    point : (...) array or number
        The point forecasts.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.nd([10, 30], [12, 28])
    0.1
    """
    y, point = _known(y, point)
    return _ratio(_mean(np.abs(y - point)), _mean(np.abs(y)))


nmae = nd


def nrmse(y: ArrayLike, point: ArrayLike) -> float:
    """Root mean squared error / mean |y|.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    point : (...) array or number
        The point forecasts.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.nrmse([10, 30], [12, 28])
    0.1
    """
    y, point = _known(y, point)
    return _ratio(_mean((y - point) ** 2) ** 0.5, _mean(np.abs(y)))


def normalized_sharpness(y: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """Mean width / standard deviation of the outcomes, of one variable. VolDy-VAE averages it over variables.

    Parameters
    ----------
    y : (...) array
        The outcomes.
    lower : (...) array or number
        The lower bounds.
    upper : (...) array or number
        The upper bounds.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> metrics.normalized_sharpness([10, 14], [8, 8], [12, 12])
    2.0
    """
    y, lower, upper = _known(y, lower, upper)
    return _ratio(_mean(upper - lower), _mean((y - _mean(y)) ** 2) ** 0.5)


def scale_smoothness(scale: ArrayLike) -> float:
    """The correlation of predicted scales (..., H) with those one step later, averaged over the paths that vary.

    Parameters
    ----------
    scale : (..., H) array
        The predicted scale at each of at least 3 steps.

    Examples
    --------
    >>> from tsfm_calib import metrics
    >>> round(metrics.scale_smoothness([1, 2, 3, 5]), 3)
    0.982
    """
    paths = np.atleast_2d(np.asarray(scale, float))
    if paths.shape[-1] < 3:
        raise InputError(f"scale has shape {paths.shape}: its last axis needs at least 3 steps.")
    early, late = paths[..., :-1], paths[..., 1:]
    varies = (np.ptp(early, axis=-1) != 0) & (np.ptp(late, axis=-1) != 0)
    early, late = (part[varies] - part[varies].mean(axis=1, keepdims=True) for part in (early, late))
    return _mean((early * late).sum(axis=1) / np.sqrt((early**2).sum(axis=1) * (late**2).sum(axis=1)))


def _pinball(y: np.ndarray, quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.maximum(levels * (y - quantiles), (levels - 1) * (y - quantiles))


def _known(y: ArrayLike, *forecasts: ArrayLike) -> list[np.ndarray]:
    """The outcomes that are known, (N,), and the forecasts of them."""
    y = np.asarray(y, float)
    arrays = [np.asarray(forecast, float) for forecast in forecasts]
    for array in arrays:
        if array.ndim and array.shape != y.shape:
            raise InputError(f"y has shape {y.shape} and a forecast {array.shape}: give one forecast per outcome.")
    return [np.broadcast_to(array, y.shape)[~np.isnan(y)] for array in (y, *arrays)]


def _known_rows(y: ArrayLike, forecasts: ArrayLike, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes that are known, (N, 1), and their quantiles or samples, (N, K)."""
    y, forecasts = np.asarray(y, float), np.asarray(forecasts, float)
    _check_shape(y, forecasts, name)
    return y[~np.isnan(y)][:, None], forecasts[~np.isnan(y)]


def _known_quantiles(y: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> tuple[np.ndarray, ...]:
    y, quantiles = _known_rows(y, quantiles, "quantiles")
    levels = np.atleast_1d(np.asarray(levels, float))
    if levels.shape != quantiles.shape[1:] or not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"levels is {levels}: give one between 0 and 1 for each of {quantiles.shape[1]} quantiles.")
    return y, quantiles, levels


def _check_shape(y: np.ndarray, forecasts: np.ndarray, name: str) -> None:
    if not forecasts.ndim or forecasts.shape[:-1] != y.shape or not forecasts.shape[-1]:
        raise InputError(f"y has shape {y.shape} and {name} {forecasts.shape}: put the {name} on one more, last axis.")


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else np.nan
