"""What `dualres`, `backtest` and `voldy` share: a bounded store of residuals, and a model refitted to it now and then.

Their quantiles are then stretched slowly about the median, each half of each series by its own misses, for when the
future stops being like the stored residuals. The 0.1 and 0.9 quantiles steer that whichever levels are asked for, so
that adding a level changes no other. `dualres` and `voldy` also divide each residual by a predicted volatility.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, get_args, get_origin

import numpy as np

from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors.base import EventSchedule, Rows
from tsfm_calib.correctors.outliers import Winsorizing, screened
from tsfm_calib.runtime.jit import noalloc_kernel

MOST_RECORDS = 24_000  # shared among the steps
LEAST_PER_STEP = 200  # but no step is cut to fewer
KEPT, FRESH, OUTCOMES, FITS, STEPS = range(5)  # the counters in `state["counts"]`
SERIES, STEP, ERROR = range(3)  # the leading columns of a record
RECORDED_CONTEXT = slice(3, None)  # and the rest
TAIL = 0.1
ANCHORS = (TAIL, 0.5, 1 - TAIL)
LOW, MEDIAN, HIGH = range(-3, 0)  # the columns of the ANCHORS, which end `Resampling.all_levels`
ISSUED_LOW, ISSUED_HIGH = range(-2, 0)  # the last columns of the memo: the outer anchors as issued
FARTHEST = 1.5  # the largest log stretch, either way
LEAST_PER_BAND = 400  # neighbouring steps share their normalized residuals until they have this many
VOLATILITY, UNIT = range(2)  # the leading columns of the memo
CONTEXT = slice(2, ISSUED_LOW)  # and those in between


@dataclass
class Resampling(Winsorizing):
    """Learning only stores records. A refit waits for the next forecast, so it cannot depend on how a log was cut."""

    window: int = 1000  # the most residuals kept per series and step
    warm_up: int = 60  # outcomes before the first fit
    gain: float = 0.06  # how fast recent misses stretch a series' quantiles; 0 in the papers

    turnover: ClassVar[float] = 0.05  # refit once this share of the records is new

    def __post_init__(self) -> None:
        check_count("Option window", self.window, 10**6, least=10)
        check_count("Option warm_up", self.warm_up, 10**9, least=10)
        if not 0 <= self.gain <= 1:
            raise InputError(f"Option gain is {self.gain!r}: give a number from 0 to 1.")
        for option in fields(self):
            value = getattr(self, option.name)
            choices = get_args(option.type)
            if get_origin(option.type) is Literal and value not in choices:
                raise InputError(f"Option {option.name} is {value!r}: choose one of {', '.join(choices)}.")

    def fit(self, records: np.ndarray, rng: np.random.Generator) -> None:
        """Learn from records (N, 2 + K), oldest first: serial, step, and the values given to `store`."""
        raise NotImplementedError

    def resampled(self, rows: Rows, ready: np.ndarray) -> np.ndarray:
        """(N, Q + 3) quantiles at `all_levels`, NaN where not `ready`. Fills in the memo up to ISSUED_LOW."""
        raise NotImplementedError

    def run(self, schedule: EventSchedule) -> None:
        with screened(self, schedule, robust=self.robust) as safe:
            super().run(safe)

    def predict(self, rows: Rows) -> np.ndarray:
        quantiles = self.resampled(rows, self._ready(rows))
        _stretch(quantiles, rows.series, self.array("stretch", len(self.ids), 2))
        rows.memo[:, ISSUED_LOW] = quantiles[:, LOW]
        rows.memo[:, ISSUED_HIGH] = quantiles[:, HIGH]
        return quantiles[:, :LOW]

    @cached_property
    def all_levels(self) -> np.ndarray:
        return np.append(self.levels, ANCHORS)

    @property
    def counts(self) -> np.ndarray:
        return self.array("counts", 5, dtype=np.int64)

    @property
    def series_arrays(self) -> tuple[str, ...]:
        return "serials", "largest_error", "stretch"

    @property
    def serials(self) -> np.ndarray:
        """(S,) a rising number for each series. Records name it, so they stay valid when series are dropped."""
        known = len(self.state.get("serials", ()))
        issued = self.array("serials_issued", 1, dtype=np.int64)
        serials = self.array("serials", len(self.ids), dtype=np.int64)
        if known < len(serials):
            serials[known:] = issued + np.arange(len(serials) - known)
            issued[0] = serials[-1] + 1
        return serials

    def keep_series(self, kept: np.ndarray) -> None:
        self.state["serials"] = self.serials  # a state from before there were any numbers its series in order
        super().keep_series(kept)

    def store(self, rows: Rows, values: np.ndarray, usable: np.ndarray) -> None:
        """Keep `values` (N, K) of the `usable` among rows that are being learned, and heed their misses."""
        counts = self.counts
        new = np.column_stack([self.serials[rows.series], rows.step, values])[usable]
        start = counts[KEPT] + counts[FRESH]
        end = start + len(new)
        if end > len(self.array("records", 0, new.shape[1])):
            self.array("records", end + end // 8, new.shape[1])
        self.state["records"][start:end] = new
        counts[FRESH] += len(new)
        counts[OUTCOMES] += np.count_nonzero(latest_of_target(rows) & usable)
        _steer(rows, self.array("stretch", len(self.ids), 2), self.gain / max(counts[STEPS], 1))

    def _ready(self, rows: Rows) -> np.ndarray:
        """Refit if it is time. Returns which rows are of a step that the fit has seen."""
        counts = self.counts
        if counts[OUTCOMES] >= self.warm_up and counts[FRESH] > self.turnover * counts[KEPT]:
            records = self._latest(self.state["records"][: counts[KEPT] + counts[FRESH]])
            self.state["records"] = records
            counts[KEPT] = len(records)
            counts[FRESH] = 0
            counts[FITS] += 1
            counts[STEPS] = records[:, STEP].max() + 1
            self.fit(records, np.random.default_rng([self.seed, counts[FITS]]))
        return rows.step < counts[STEPS]

    def _latest(self, records: np.ndarray) -> np.ndarray:
        series, step = records[::-1, [SERIES, STEP]].astype(np.int64).T
        steps = step.max() + 1
        recent = _seen_before(series * steps + step) < self.window
        recent &= _seen_before(step) < max(MOST_RECORDS // steps, LEAST_PER_STEP, self.window)
        return records[recent[::-1]]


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

    @property
    def series_arrays(self) -> tuple[str, ...]:
        return *super().series_arrays, "recent_errors", "recent_units", "units"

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
        rows.memo[:, VOLATILITY] = np.nan
        rows.memo[:, UNIT] = unit
        rows.memo[:, CONTEXT] = np.column_stack([rows.delay, widening, errors])

        quantiles = np.full((len(unit), len(self.all_levels)), np.nan)
        if ready.any():
            scale = unit[ready] * self.predict_volatility(Context.of(rows.memo[ready, CONTEXT]))
            rows.memo[ready, VOLATILITY] = scale
            quantiles[ready] = rows.point[ready, None] + scale[:, None] * self.state["shape"][rows.step[ready]]
        return quantiles

    def fit(self, records: np.ndarray, rng: np.random.Generator) -> None:
        errors = records[:, ERROR]
        context = Context.of(records[:, RECORDED_CONTEXT])
        self.fit_volatility(context, errors, rng)
        normalized = errors / self.predict_volatility(context)
        step = records[:, STEP].astype(np.int64)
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


def latest_of_target(rows: Rows) -> np.ndarray:
    """Which of the rows being learned are the latest forecast of their outcome."""
    latest = np.ones(len(rows.ds), bool)
    latest[:-1] = (rows.ds[1:] != rows.ds[:-1]) | (rows.series[1:] != rows.series[:-1])
    return latest


def residual_quantiles(residuals: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """What endless resampling would give. The k-th of n stands at k / (n + 1), so a new one falls below on level."""
    return np.interp(levels * (len(residuals) + 1), np.arange(1, len(residuals) + 1), np.sort(residuals))


def on_grid(values: np.ndarray) -> np.ndarray:
    """Unitless `values` on a fine grid, so that rounding noise cannot break a tie. No simple fraction is half-way."""
    grid = np.exp(-7)
    return np.round(values / grid) * grid


def _seen_before(keys: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same key."""
    order = np.argsort(keys, kind="stable")
    seen = np.empty(len(keys), np.int64)
    seen[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return seen


@noalloc_kernel
def _stretch(quantiles: np.ndarray, series: np.ndarray, logs: np.ndarray) -> None:
    """Stretch rows (N, Q + 3), which end with the ANCHORS, about their medians. `logs` is (S, 2): below and above."""
    for i in range(len(series)):
        median = quantiles[i, MEDIAN]
        below = np.expm1(logs[series[i], 0])
        above = np.expm1(logs[series[i], 1])
        for k in range(quantiles.shape[1]):
            gap = quantiles[i, k] - median
            quantiles[i, k] += gap * (below if gap < 0 else above)


@noalloc_kernel
def _steer(rows: Rows, logs: np.ndarray, gain: float) -> None:
    """Add gain * (miss - 0.1) / lateness to the log stretch (S, 2) of each side.

    Late news would make it overshoot, and so counts less. An outcome on the quantile is half a miss.
    """
    for i in range(len(rows.y)):
        soonest = max(rows.delay[i] - rows.step[i], 1)  # the delay of the origin's first row
        lateness = np.sqrt(rows.delay[i] * soonest)
        for side in range(2):
            end = rows.memo[i, ISSUED_HIGH if side else ISSUED_LOW]
            if np.isfinite(end):
                beyond = (rows.y[i] - min(max(end, rows.lower[i]), rows.upper[i])) * (2 * side - 1)
                change = gain * ((1 + np.sign(beyond)) / 2 - TAIL) / lateness
                logs[rows.series[i], side] = min(max(logs[rows.series[i], side] + change, -FARTHEST), FARTHEST)


def _bands(counts: np.ndarray) -> np.ndarray:
    """The band of each step, given the steps' numbers of residuals. A short last band joins the one before."""
    band = np.zeros(len(counts), np.int64)
    number = 0
    size = 0
    for step, count in enumerate(counts):
        band[step] = number
        size += count
        if size >= LEAST_PER_BAND:
            number += 1
            size = 0
    return np.minimum(band, max(number - 1, 0))


@noalloc_kernel
def _push(errors: np.ndarray, units: np.ndarray, series: np.ndarray, error: np.ndarray, unit: np.ndarray) -> None:
    for i, s in enumerate(series):
        for lag in range(errors.shape[1] - 1):
            errors[s, lag] = errors[s, lag + 1]
            units[s, lag] = units[s, lag + 1]
        errors[s, -1] = error[i]
        units[s, -1] = unit[i]
