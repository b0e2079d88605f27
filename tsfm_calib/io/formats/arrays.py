"""A forecast log from arrays or tensors."""

from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.core import limits
from tsfm_calib.core.levels import DIGITS, level_name
from tsfm_calib.core.messages import InputError, abbreviate
from tsfm_calib.io.detect.keys import ONLY_SERIES

LONGEST_STRIDE = 10**9


def from_arrays(quantiles: Any, *, levels: Any, y: Any = None, stride: int = 1) -> pd.DataFrame:
    """Make a forecast log from the arrays or tensors of a rolling forecast.

    Parameters
    ----------
    quantiles : array or tensor
        The forecasts, (origins, steps, levels) or (series, origins, steps, levels), with the origins in order of time.
    levels : list of float
        The quantile level of each place on the last axis.
    y : array or tensor, optional
        The outcomes, (origins, steps) or (series, origins, steps), with NaN where one is not known. Or each series
        once, from the first target on: (times,) or (series, times).
    stride : int
        The periods between origins. It decides which outcomes were known at each.

    Returns
    -------
    pandas.DataFrame
        A log whose times are whole numbers: origin i has the cutoff `i * stride`, and its steps follow. Several series
        are numbered from 0. Rows are in the order of the array, so a result's columns can be reshaped to it.

    Examples
    --------
    >>> import numpy as np, tsfm_calib
    >>> quantiles = np.tile([-1.0, 1.0], (2, 2, 1))  # two origins, two steps, two levels
    >>> tsfm_calib.from_arrays(quantiles, levels=[0.1, 0.9], y=[[3, 4], [4, 5]])
      unique_id  cutoff  ds    y  0.1  0.9
    0    series       0   1  3.0 -1.0  1.0
    1    series       0   2  4.0 -1.0  1.0
    2    series       1   2  4.0 -1.0  1.0
    3    series       1   3  5.0 -1.0  1.0
    """
    limits.check_count("stride", stride, LONGEST_STRIDE)
    values = _as_array("quantiles", quantiles)
    levels = _checked_levels(levels)
    if values.ndim not in (3, 4) or not values.size or values.shape[-1] != len(levels):
        raise InputError(
            f"quantiles has the shape {values.shape}. For {len(levels)} levels, give (origins, steps, {len(levels)}) "
            f"or (series, origins, steps, {len(levels)}), with no axis empty."
        )
    is_panel = values.ndim == 4
    shape = values.shape[:-1]
    series, origin, step = np.indices(shape if is_panel else (1, *shape)).reshape(3, -1)
    log: dict[str, Any] = {
        "unique_id": series if is_panel else ONLY_SERIES,
        "cutoff": origin * stride,
        "ds": origin * stride + step + 1,
    }
    log["y"] = np.nan if y is None else _outcomes(_as_array("y", y), shape, stride).ravel()
    columns = dict(sorted(zip(levels, values.reshape(-1, len(levels)).T, strict=True), key=lambda pair: pair[0]))
    return pd.DataFrame(log | {level_name(level): column for level, column in columns.items()})


def _as_array(name: str, values: Any) -> np.ndarray:
    try:
        if isinstance(values, list | tuple) and values and not np.isscalar(values[0]) and values[0] is not None:
            return np.stack([_as_array(name, part) for part in values])
        if hasattr(values, "detach"):  # numpy takes no gradient, no other device and no bfloat16
            values = values.detach().cpu().double().numpy()
        return np.ma.filled(np.ma.asarray(values, float), np.nan)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers of one shape ({error}). Fill gaps with NaN.") from None


def _checked_levels(given: Any) -> list[float]:
    levels = _as_array("levels", given).ravel().round(DIGITS).tolist()
    if not all(0 < level < 1 for level in levels) or len(set(levels)) < len(levels):
        raise InputError(f"levels is {abbreviate(levels, 12)}: give different levels between 0 and 1, such as 0.1.")
    limits.check_size(f"There are {len(levels):,} quantile levels", len(levels), limits.MAX_LEVELS, "Keep fewer.")
    return levels


def _outcomes(y: np.ndarray, shape: tuple[int, ...], stride: int) -> np.ndarray:
    """`y` in the `shape` of the forecasts, ([series,] origins, steps), with one value for each target."""
    *panel, origins, steps = shape
    targets = stride * np.arange(origins)[:, None] + np.arange(steps)
    if y.shape == (*panel, targets.max() + 1):
        return y[..., targets]
    y = y[..., 0] if y.shape == (*shape, 1) else y
    if y.shape != shape:
        whole = (*panel, int(targets.max()) + 1)
        raise InputError(
            f"y has the shape {y.shape}. Give {shape} as the forecasts have, or {whole} for each time once."
        )
    if not _windows_agree(y, stride):
        fitting = next(other for other in range(1, steps + 1) if _windows_agree(y, other))
        hint = f"stride={fitting} fits" if fitting < steps else f"If they do not overlap, give stride={steps} or more"
        raise InputError(f"With stride={stride}, the windows of y give one time different outcomes. {hint}.")
    series = np.arange(y.size) // (origins * steps)
    by_target = pd.Series(y.ravel()).groupby([series, np.broadcast_to(targets, shape).ravel()])
    return by_target.transform("first").to_numpy().reshape(shape)


def _windows_agree(y: np.ndarray, stride: int) -> bool:
    """Whether successive windows are equal where they overlap, but for the rounding of scaling them and back."""
    earlier = y[..., :-1, stride:]
    later = y[..., 1:, : max(y.shape[-1] - stride, 0)]
    size = np.abs(np.where(np.isfinite(y), y, 0)).max(axis=(-2, -1), keepdims=True)
    with np.errstate(invalid="ignore"):
        return not (np.abs(earlier - later) > 1e-6 * size).any()
