"""GARCH on the model's standardized errors.

From "Improving Conditional Coverage in Time-Series Foundation Models via Direct Volatility Modeling" by Cho and
Matteson.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from tsfm_calib.core.levels import normal_scores
from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import abbreviate
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows
from tsfm_calib.correctors.conformal import MAX_WINDOW, Streams
from tsfm_calib.correctors.garch.fit import backcast, fit_any, fit_garch11
from tsfm_calib.correctors.garch.recursion import (
    EXACT,
    FIRST_FIT,
    OUTLIER,
    ROBUST_OUTLIER,
    GarchState,
    filter_variances,
    replay_until_fit,
)
from tsfm_calib.correctors.outliers import RECORDS, screened

MAX_ORDER = 10
DEGREES = 2 + np.geomspace(0.1, 200, 48)  # of freedom, among which the likelihood chooses


@dataclass
class Garch(Corrector):
    """The residual r = (y - point) / scale follows a GJR-GARCH(p, o, q), whose forecast quantiles are mapped back.

    All steps of a series share one model, fitted every `refit` targets to the last `window`, each with the residual of
    its latest forecast. A row's volatility is the forecast for as many periods ahead as its outcome is away, times a
    factor that its step has learned. `select` chooses the orders, up to (p, o, q), at each fit.

    The `robust` form survives spikes: it clips residuals sooner, gives each side of the median the model's own scale
    on that side, and does not widen again where the model has just widened. Its schedule is `screened`.
    """

    pooled = False
    revision = 3
    former_defaults: ClassVar[dict[str, Any]] = {"robust": False}

    innovations: Literal["empirical", "normal", "t"] = "empirical"
    p: int = 1
    o: int = 0
    q: int = 1
    select: Literal["aic", "bic"] | None = None
    window: int = 1000
    refit: int = 100
    robust: bool = True  # false in the paper

    def __post_init__(self) -> None:
        check_count("Option p", self.p, MAX_ORDER)
        check_count("Option o", self.o, MAX_ORDER, least=0)
        check_count("Option q", self.q, MAX_ORDER, least=0)
        check_count("Option window", self.window, MAX_WINDOW, least=FIRST_FIT)
        check_count("Option refit", self.refit, MAX_WINDOW)

    @property
    def explains(self) -> tuple[str, ...]:
        return ("multiplier",)

    @property
    def memo_width(self) -> int:
        return 2 + (self.feedback == "step")

    @property
    def series_arrays(self) -> tuple[str, ...]:
        return Streams.series_arrays(self)

    def migrate(self, version: int, pending: Rows) -> np.ndarray:
        """Before revision 3 no largest error was kept. Take one that confines no residual which the fit allows."""
        if {"limit", "last_scale"} <= self.state.keys():
            most_residual = self.state["limit"].max(axis=1, keepdims=True, initial=0)
            self.state["largest_error"] = most_residual * self.state["last_scale"] / RECORDS
        return super().migrate(version, pending)

    def describe(self) -> list[str]:
        fitted = self.state.get("omega", np.zeros((0, 0))) > 0
        if not fitted.any():
            return []
        names = abbreviate(name for name, own in zip(self.ids, fitted, strict=False) if own.any())
        omega = np.median(self.state["omega"][fitted])
        alpha, gamma, beta = np.median(self.state["weights"][fitted].sum(axis=1), axis=0)
        weights = f"omega {omega:.3g}, alpha {alpha:.3f}, gamma {gamma:.3f}, beta {beta:.3f}"
        return [f"Latest GARCH fit of {names}: {weights} (sums over lags, medians over models)."]

    def run(self, schedule: EventSchedule) -> None:
        with screened(self, schedule, robust=self.robust) as safe:
            self._replay(safe)

    def _replay(self, schedule: EventSchedule) -> None:
        streams = Streams(self, schedule, join_steps=True)
        models = self._models(streams)
        ahead = np.empty(models.terms.shape[1:])
        place = np.zeros(3, np.int64)
        while (row := replay_until_fit(schedule, streams.of_row, models, ahead, place)) >= 0:
            self._fit(models, streams.of_row[row], int(schedule.rows.delay[row]))

    def _models(self, streams: Streams) -> GarchState:
        lags = max(self.p, self.o, self.q)
        seen = streams.array("seen", dtype=np.int64)
        low, high = self._ends()
        scores = normal_scores(self.levels)
        return GarchState(
            residuals=streams.array("residuals", streams.room(seen, self.window)),
            seen=seen,
            target=streams.array("target", dtype=np.int64),
            exact_run=streams.array("silence", dtype=np.int64),
            fitted_at=streams.array("fitted_at", dtype=np.int64),
            omega=streams.array("omega"),
            weights=streams.array("weights", lags, 3),
            terms=streams.array("terms", lags, 3),
            limit=streams.array("limit"),
            centre=streams.array("centre"),
            spread=streams.array("spread", len(self.levels)),
            size=streams.array("size"),
            steps=self.array("steps", len(self.ids), self.steps, 4),
            usual=streams.array("usual"),
            last_scale=self.array("last_scale", len(self.ids), self.steps),
            discounts=self.robust and self.feedback == "origin",  # with step feedback the model saw no errors
            ends=(low, high),
            end_scores=(float(scores[low]), float(scores[high])),
            window=self.window,
            refit=self.refit,
        )

    def _ends(self) -> tuple[int, int]:
        """The model's levels nearest to 0.1 and 0.9, as indices, if its skew is to be kept and it has both."""
        below = [p for p in self.given if p < 0.5]
        above = [p for p in self.given if p > 0.5]
        if not (self.robust and below and above):
            return -1, -1
        levels = self.levels.tolist()
        low = min(below, key=lambda p: abs(p - 0.1))
        high = min(above, key=lambda p: abs(p - 0.9))
        return levels.index(low), levels.index(high)

    def _fit(self, models: GarchState, c: int, delay: int) -> None:
        """Refit stream c, whose soonest outcome is `delay` periods away."""
        count = models.seen[c]
        models.fitted_at[c] = count
        residuals = models.residuals[c, np.arange(max(count - self.window, 0), count) % self.window]
        if not np.abs(residuals).max() > EXACT:
            models.omega[c] = 0
            return
        large = max(np.sort(np.abs(residuals))[len(residuals) * 9 // 10], 1)
        limit = (ROBUST_OUTLIER if self.robust else OUTLIER) * large
        models.limit[c] = limit
        residuals = np.clip(residuals, -limit, limit)
        weights = models.weights[c]
        terms = models.terms[c]
        if (self.p, self.o, self.q, self.select) == (1, 0, 1, None):
            models.omega[c], weights[0, 0], weights[0, 2] = fit_garch11(residuals)
        else:
            models.omega[c], weights[:] = fit_any(residuals, self.p, self.o, self.q, self.select)
        terms[:] = backcast(residuals) * np.array([1, 0.5, 1])
        variances = np.empty(len(residuals))
        filter_variances(residuals, models.omega[c], weights, terms, delay, variances, np.empty_like(terms))
        models.usual[c] = np.sqrt(np.median(variances))
        innovations = residuals / np.sqrt(variances)
        quantiles = innovation_quantiles(self.innovations, innovations, np.append(self.levels, 0.5))
        models.centre[c] = quantiles[-1]
        models.spread[c] = quantiles[:-1] - quantiles[-1]
        models.size[c] = max(np.abs(innovations - quantiles[-1]).mean(), OUTLIER**-2)


def innovation_quantiles(law: str, innovations: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(Q,) quantiles of the innovations' `law`, estimated from the standardized residuals (T,)."""
    if law == "normal":
        return normal_scores(levels)
    return _student(innovations, levels) if law == "t" else _empirical(innovations, levels)


def _student(innovations: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles of the likeliest Student-t law with variance 1."""
    from scipy.special import gammaln, stdtrit

    constant = gammaln((DEGREES + 1) / 2) - gammaln(DEGREES / 2) - np.log(DEGREES - 2) / 2
    kernel = np.log1p(innovations**2 / (DEGREES[:, None] - 2)).mean(axis=1)
    degrees = DEGREES[np.argmax(constant - (DEGREES + 1) / 2 * kernel)]
    return stdtrit(degrees, levels) * np.sqrt(1 - 2 / degrees)


def _empirical(innovations: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The k-th of n values is the quantile at k / (n + 1). Beyond the first and last, the tails are exponential."""
    count = len(innovations)
    ordered = np.sort(innovations)
    ranks = levels * (count + 1)
    tail = max(count // 10, 3)
    low = ordered[tail] - ordered[:tail].mean()
    high = ordered[-tail:].mean() - ordered[-tail - 1]
    beyond = low * np.log(np.minimum(ranks, 1)) - high * np.log(np.minimum(count + 1 - ranks, 1))
    return np.interp(ranks - 1, np.arange(count), ordered) + beyond
