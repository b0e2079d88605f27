"""What `dualres` and `voldy` share: a volatility predicted from the latest errors, times a normalized residual."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.base import Rows
from tsfm_calib.correctors.resampling import ISSUED_LOW, STEP, Resampling, latest_of_target, residual_quantiles
from tsfm_calib.jit import noalloc_kernel
from tsfm_calib.limits import check_count

LEAST_PER_BAND = 400  # neighbouring steps share their normalized residuals until they have this many
VOLATILITY, UNIT, CONTEXT = 0, 1, slice(2, ISSUED_LOW)  # columns of the memo
ERROR, RECORDED_CONTEXT = 2, slice(3, None)  # columns of a record


class Context(NamedTuple):
    """What was known when each of N rows was issued."""

    errors: np.ndarray  # (N, lags) of the latest forecast of each past target, in units, oldest first; NaN if none
    delay: np.ndarray  # (N,)
    widening: np.ndarray  # (N,) log of the row's unit over the typical unit of those errors

    @classmethod
    def of(cls, columns: np.ndarray) -> "Context":
        """From (N, 2 + lags): the delay, the widening and the errors."""
        return cls(errors=columns[:, 2:], delay=columns[:, 0], widening=columns[:, 1])

    @classmethod
    def after(cls, errors: np.ndarray, log_units: np.ndarray, unit: np.ndarray, delay: np.ndarray) -> "Context":
        """Of rows with a `unit` (N,), issued after `errors` (N, lags) that were measured in exp(`log_units`)."""
        widenings = np.log(unit)[:, None] - log_units
        known = np.isfinite(widenings)
        return cls(errors, delay, np.where(known, widenings, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1))


@dataclass
class Rescaling(Resampling):
    """quantile = point + unit * volatility(context) * quantile of (residual / unit / volatility)."""

    lags: int = 24
    relative: bool = True  # the unit is the model's implied scale; if false, a constant per series

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("Option lags", self.lags, 512)

    def fit_volatility(self, context: Context, errors: np.ndarray, rng: np.random.Generator) -> None:
        """Learn from `errors` (N,) in units, oldest first, and what was known before each."""
        raise NotImplementedError

    def predict_volatility(self, context: Context) -> np.ndarray:
        """(N,) the scale of each row's error in units, up to a constant factor."""
        raise NotImplementedError

    def shape(self, normalized: np.ndarray) -> np.ndarray:
        """(Q + 3,) the quantiles of a normalized residual."""
        return residual_quantiles(normalized, self.all_levels)

    @property
    def explains(self) -> tuple[str, ...]:
        return ("volatility",)

    @property
    def memo_width(self) -> int:
        return 6 + self.lags  # volatility, unit, a `Context`, and two for the stretch

    def learn(self, rows: Rows) -> None:
        unit = rows.memo[:, UNIT]
        errors = (rows.y - rows.point) / unit
        usable = np.isfinite(errors)
        self.store(rows, np.column_stack([errors, rows.memo[:, CONTEXT]]), usable)
        latest = np.flatnonzero(latest_of_target(rows) & usable)
        _push(*self._recent(), rows.series[latest], errors[latest], np.log(unit[latest]))

    def resampled(self, rows: Rows, ready: np.ndarray) -> np.ndarray:
        unit = self._unit(rows)
        errors, log_units = (recent[rows.series] for recent in self._recent())
        widening = Context.after(errors, log_units, unit, rows.delay).widening
        rows.memo[:, VOLATILITY], rows.memo[:, UNIT] = np.nan, unit
        rows.memo[:, CONTEXT] = np.column_stack([rows.delay, widening, errors])

        quantiles = np.full((len(unit), len(self.all_levels)), np.nan)
        if ready.any():
            scale = unit[ready] * self.predict_volatility(Context.of(rows.memo[ready, CONTEXT]))
            rows.memo[ready, VOLATILITY] = scale
            quantiles[ready] = rows.point[ready, None] + scale[:, None] * self.state["shape"][rows.step[ready]]
        return quantiles

    def fit(self, records: np.ndarray, rng: np.random.Generator) -> None:
        errors, context = records[:, ERROR], Context.of(records[:, RECORDED_CONTEXT])
        self.fit_volatility(context, errors, rng)
        normalized, step = errors / self.predict_volatility(context), records[:, STEP].astype(np.int64)
        band = _bands(np.bincount(step))
        self.state["shape"] = np.array([self.shape(normalized[band[step] == b]) for b in range(band[-1] + 1)])[band]

    def _recent(self) -> tuple[np.ndarray, np.ndarray]:
        shape = len(self.ids), self.lags
        return self.array("recent_errors", *shape, fill=np.nan), self.array("recent_units", *shape, fill=np.nan)

    def _unit(self, rows: Rows) -> np.ndarray:
        """(N,) NaN where neither the model nor past errors give a scale yet."""
        scale = np.where(rows.scale > 0, rows.scale, np.nan)
        if self.relative:
            return scale
        units = self.array("units", len(self.ids), fill=np.nan)
        unset = np.isnan(units[rows.series])
        np.fmax.at(units, rows.series[unset], scale[unset])
        return units[rows.series]


def _bands(counts: np.ndarray) -> np.ndarray:
    """The band of each step, given the steps' numbers of residuals. A short last band joins the one before."""
    band, number, size = np.zeros(len(counts), np.int64), 0, 0
    for step, count in enumerate(counts):
        band[step], size = number, size + count
        if size >= LEAST_PER_BAND:
            number, size = number + 1, 0
    return np.minimum(band, max(number - 1, 0))


@noalloc_kernel
def _push(errors: np.ndarray, units: np.ndarray, series: np.ndarray, error: np.ndarray, unit: np.ndarray) -> None:
    for i, s in enumerate(series):
        for lag in range(errors.shape[1] - 1):
            errors[s, lag], units[s, lag] = errors[s, lag + 1], units[s, lag + 1]
        errors[s, -1], units[s, -1] = error[i], unit[i]
