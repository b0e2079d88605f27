"""Any function of (history, horizon) as a forecaster."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from tsfm_calib.levels import DECILES, DIGITS
from tsfm_calib.messages import InputError, abbreviate
from tsfm_calib.models.base import Window

FORMS = "Return (H,) points, (H, 9) deciles, a dict from level to (H,) values, or a pair (points, quantiles)."


class Function:
    """Calls `function(history, horizon)` for each window, with `covariates=` too if it has that parameter.

    The columns of an array of quantiles are at `function.levels`, or else at the deciles.
    """

    batch = 1  # so that an interrupted backtest repeats no call

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.levels: tuple[float, ...] = ()  # known once the function has answered
        self.takes_covariates = False
        with suppress(ValueError):  # a compiled function may have no signature
            self.takes_covariates = "covariates" in inspect.signature(function).parameters

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        points, quantiles = zip(*(self._ask(window, horizon) for window in windows), strict=True)
        return np.array(points), np.array(quantiles)

    def _ask(self, window: Window, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        extra = {"covariates": None if window.covariates is None else window.covariates.copy()}
        answer = self.function(window.history.copy(), horizon, **(extra if self.takes_covariates else {}))
        try:
            point, columns = self._unpacked(answer)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"The model returned a {type(answer).__name__} that is no forecast. {FORMS}") from error
        self.levels = tuple(sorted(columns))
        if not all(0 < level < 1 for level in self.levels):
            raise InputError(
                f"The model returned the levels {abbreviate(self.levels, 25)}: each must lie between 0 and 1."
            )
        if point is None and not columns:
            raise InputError(f"The model returned nothing. {FORMS}")
        for values in [*columns.values(), *([] if point is None else [point])]:
            if np.shape(values) != (horizon,):
                raise InputError(f"The model returned shape {np.shape(values)} for a horizon H = {horizon}. {FORMS}")
        quantiles = np.array([columns[level] for level in self.levels]).reshape(-1, horizon).T
        if point is None:
            point = np.array([np.interp(0.5, self.levels, step) for step in quantiles])
        return point, quantiles

    def _unpacked(self, answer: Any) -> tuple[np.ndarray | None, dict[float, np.ndarray]]:
        """The point forecast if there is one, and the quantiles by level."""
        if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) == 1:
            return np.asarray(answer[0], float), self._unpacked(answer[1])[1]
        if isinstance(answer, dict) or hasattr(answer, "columns"):
            named = {key: np.asarray(answer[key], float) for key in getattr(answer, "columns", answer)}
            point = named.pop("point", None)
            return point, {round(float(level), DIGITS): values for level, values in named.items()}
        values = np.asarray(answer, float)
        if values.ndim != 2:
            return values, {}
        levels = [round(float(level), DIGITS) for level in getattr(self.function, "levels", DECILES)]
        if values.shape[1] != len(levels):
            raise InputError(
                f"The model returned {values.shape[1]} columns for {len(levels)} levels ({abbreviate(levels, 25)}). "
                "Drop any "
                "that is no quantile, such as TimesFM's first, or return a dict from level to values."
            )
        return None, dict(zip(levels, values.T, strict=True))
