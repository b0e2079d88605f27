"""DualRes on a forecast log, and its volatility model: any regression of log squared residuals on their own past."""

import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors.resampling import Context, Rescaling, on_grid

NAMES = ("linear", "mlp", "constant")
RIDGE = 30.0  # in residuals: about how many it takes before a coefficient is half believed
MOST_EXAMPLES = 4000  # for a regressor, whose examples are stored in place of its weights


@dataclass
class DualRes(Rescaling):
    """The direct form of "DualRes: A Resampling-Based Framework for Enhancing Probabilistic Forecasting".

    A regression on log squared residuals gives each step's volatility G. The quantiles are those of point + G * eta,
    with eta drawn from the past residuals divided by their own G. `sample_paths` has the iterative form.
    """

    volatility: Any = "linear"  # or mlp, constant, or any regressor
    offset: float = 0.1  # added to a squared residual, in units, before the log

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.volatility in NAMES if isinstance(self.volatility, str) else hasattr(self.volatility, "fit")):
            raise InputError(
                f"Option volatility is {self.volatility!r}: choose one of {', '.join(NAMES)}, or from Python a "
                "regressor with fit and predict."
            )
        if not 0 < self.offset < np.inf:
            raise InputError(f"Option offset is {self.offset!r}: give a number above 0, such as 0.1 or 1e-10.")

    @cached_property
    def model(self) -> "LogSquares":
        return LogSquares(self.volatility, self.offset, self.state)

    def fit_volatility(self, context: Context, errors: np.ndarray, rng: np.random.Generator) -> None:
        self.model.fit(context, errors, rng)

    def predict_volatility(self, context: Context) -> np.ndarray:
        return self.model.predict(context)


class LogSquares:
    """G = exp(A(past log squares) / 2), with A fitted to log(residual^2 + offset) by least squares.

    The log biases G by a constant factor, which cancels between normalizing and resampling. All that is learned goes
    into `state`. A regressor cannot, so its examples do, and it is fitted to them again after a state is loaded.
    """

    def __init__(self, regressor: Any, offset: float, state: dict[str, np.ndarray]) -> None:
        self.regressor, self.offset, self.state = regressor, offset, state
        self.fitted: Any = None

    def fit(self, context: Context, errors: np.ndarray, rng: np.random.Generator) -> None:
        target = np.log(errors**2 + self.offset)
        self.state["log_squares"] = np.array([target.mean(), target.min(), target.max()])
        target -= target.mean()
        if self.regressor == "linear":
            design = self._design(context)
            weight = 1 / np.sqrt(context.delay)  # far steps overlap, and so say less than their number suggests
            penalty = RIDGE * np.eye(design.shape[1])
            weighted = design.T * weight
            self.state["coefficients"] = np.linalg.solve(weighted @ design + penalty, weighted @ target)
        elif self.regressor != "constant":
            examples = on_grid(np.column_stack([target, self._inputs(context)]))
            self.state["examples"] = examples[np.sort(rng.permutation(len(target))[:MOST_EXAMPLES])]
            self.state["regressor_seed"], self.fitted = rng.integers(2**31, size=1), None

    def predict(self, context: Context) -> np.ndarray:
        """(N,) G, kept within the range of the residuals seen so that feeding it back cannot explode."""
        mean, lowest, highest = self.state["log_squares"]
        if self.regressor == "linear":
            change = self._design(context) @ self.state["coefficients"]
        elif self.regressor == "constant":
            change = np.zeros(len(context.delay))
        else:
            change = np.ravel(self._fitted().predict(on_grid(self._inputs(context))))
        return np.exp(np.clip(mean + change, lowest, highest) / 2)

    def _lagged(self, context: Context) -> np.ndarray:
        lagged = np.log(context.errors**2 + self.offset) - self.state["log_squares"][0]
        return np.where(np.isnan(lagged), 0, lagged)

    def _inputs(self, context: Context) -> np.ndarray:
        return np.column_stack([self._lagged(context), np.log(context.delay), np.nan_to_num(context.widening)])

    def _design(self, context: Context) -> np.ndarray:
        """Means of the lags over blocks that double in length, each with an effect that may fade with the delay."""
        blocks = self._lagged(context) @ _block_means(context.errors.shape[1])
        terms = np.column_stack([blocks, np.nan_to_num(context.widening), np.ones(len(blocks))])
        return np.hstack([terms, terms / np.sqrt(context.delay)[:, None]])

    def _fitted(self) -> Any:
        if self.fitted is None:
            from sklearn.base import clone
            from sklearn.exceptions import ConvergenceWarning
            from sklearn.neural_network import MLPRegressor

            small_net = MLPRegressor(hidden_layer_sizes=(16,), alpha=3.0, learning_rate_init=0.01, max_iter=20)
            self.fitted = clone(small_net if self.regressor == "mlp" else self.regressor, safe=False)
            settings = self.fitted.get_params() if hasattr(self.fitted, "get_params") else {}
            for name in (name for name, value in settings.items() if name.endswith("random_state") and value is None):
                self.fitted.set_params(**{name: int(self.state["regressor_seed"][0])})
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                self.fitted.fit(self.state["examples"][:, 1:], self.state["examples"][:, 0])
        return self.fitted


@cache
def _block_means(lags: int) -> np.ndarray:
    """(lags, K): the matrix that averages lag 1, lags 2 to 3, 4 to 7, and so on."""
    block = np.log2(np.arange(lags, 0, -1)).astype(int)
    member = block[:, None] == np.arange(block[0] + 1)
    return member / member.sum(axis=0)
