"""GARCH on the model's standardized errors.

From "Improving Conditional Coverage in Time-Series Foundation Models via Direct Volatility Modeling" by Cho and
Matteson.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tsfm_calib.correctors.base import Corrector, EventSchedule
from tsfm_calib.correctors.garch.fit import backcast, fit_garch11
from tsfm_calib.correctors.garch.innovations import innovation_quantiles
from tsfm_calib.correctors.garch.orders import fit_any
from tsfm_calib.correctors.garch.play import EXACT, FIRST_FIT, WILD, Models, play
from tsfm_calib.correctors.garch.variance import replay
from tsfm_calib.correctors.streams import MAX_WINDOW, Streams
from tsfm_calib.limits import check_count
from tsfm_calib.messages import abbreviate

MAX_ORDER = 10


@dataclass
class Garch(Corrector):
    """The residual r = (y - point) / scale follows a GJR-GARCH(p, o, q), whose forecast quantiles are mapped back.

    All steps of a series share one model, fitted every `refit` targets to the last `window`, each with the residual of
    its latest forecast. A row's volatility is the forecast for as many periods ahead as its outcome is away, times a
    factor that its step has learned. `select` chooses the orders, up to (p, o, q), at each fit.
    """

    pooled = False

    innovations: Literal["empirical", "normal", "t"] = "empirical"
    p: int = 1
    o: int = 0
    q: int = 1
    select: Literal["aic", "bic"] | None = None
    window: int = 1000
    refit: int = 100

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

    def describe(self) -> list[str]:
        fitted = self.state.get("omega", np.zeros((0, 0))) > 0
        if not fitted.any():
            return []
        names = abbreviate(name for name, own in zip(self.ids, fitted, strict=False) if own.any())
        omega = np.median(self.state["omega"][fitted])
        alpha, gamma, beta = np.median(self.state["weights"][fitted].sum(axis=1), axis=0)
        weights = f"omega {omega:.3g}, alpha {alpha:.3f}, gamma {gamma:.3f}, beta {beta:.3f}"
        return [f"Latest GARCH fit of {names}: {weights} (sums over lags, medians over models)."]

    def run(self, tape: EventSchedule) -> None:
        streams = Streams(self, tape, join_steps=True)
        models = self._models(streams)
        ahead, place = np.empty(models.terms.shape[1:]), np.zeros(3, np.int64)
        while (row := play(tape, streams.of_row, models, ahead, place)) >= 0:
            self._fit(models, streams.of_row[row], int(tape.rows.delay[row]))

    def _models(self, streams: Streams) -> Models:
        lags, seen = max(self.p, self.o, self.q), streams.array("seen", dtype=np.int64)
        return Models(
            residuals=streams.array("residuals", streams.room(seen, self.window)),
            seen=seen,
            target=streams.array("target", dtype=np.int64),
            silence=streams.array("silence", dtype=np.int64),
            fitted_at=streams.array("fitted_at", dtype=np.int64),
            omega=streams.array("omega"),
            weights=streams.array("weights", lags, 3),
            terms=streams.array("terms", lags, 3),
            limit=streams.array("limit"),
            centre=streams.array("centre"),
            spread=streams.array("spread", len(self.levels)),
            size=streams.array("size"),
            steps=self.array("steps", len(self.ids), self.steps, 4),
            window=self.window,
            refit=self.refit,
        )

    def _fit(self, models: Models, c: int, delay: int) -> None:
        """Refit stream c, whose soonest outcome is `delay` periods away."""
        count = models.fitted_at[c] = models.seen[c]
        residuals = models.residuals[c, np.arange(max(count - self.window, 0), count) % self.window]
        if not np.abs(residuals).max() > EXACT:
            models.omega[c] = 0
            return
        limit = models.limit[c] = WILD * max(np.sort(np.abs(residuals))[len(residuals) * 9 // 10], 1)
        residuals = np.clip(residuals, -limit, limit)
        weights, terms = models.weights[c], models.terms[c]
        if (self.p, self.o, self.q, self.select) == (1, 0, 1, None):
            models.omega[c], weights[0, 0], weights[0, 2] = fit_garch11(residuals)
        else:
            models.omega[c], weights[:] = fit_any(residuals, self.p, self.o, self.q, self.select)
        terms[:] = backcast(residuals) * np.array([1, 0.5, 1])
        variances = np.empty(len(residuals))
        replay(residuals, models.omega[c], weights, terms, delay, variances, np.empty_like(terms))
        innovations = residuals / np.sqrt(variances)
        quantiles = innovation_quantiles(self.innovations, innovations, np.append(self.levels, 0.5))
        models.centre[c], models.spread[c] = quantiles[-1], quantiles[:-1] - quantiles[-1]
        models.size[c] = max(np.abs(innovations - quantiles[-1]).mean(), WILD**-2)
