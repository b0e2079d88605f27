"""A scikit-learn regressor on lags and covariates as a trainable forecaster: one model for the whole panel."""

import ast
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from tsfm_calib.core.limits import MAX_HORIZON, check_count
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.core.registry import options_of, typed_options
from tsfm_calib.core.seasons import season_of_values
from tsfm_calib.models.base import Window
from tsfm_calib.models.naive import filled_forward

MOST_DEFAULT_LAGS = 336


@dataclass
class Regression:
    """Predicts the departure from the mean of the last `lags` values, on series scaled to unit variance.

    The features are that mean, the lags less it, and each covariate at the target time, at the cutoff and averaged
    over the lags. `direct` learns every step at once; `iterative` learns one step, and feeds its forecasts back.
    """

    lags: int | None = None  # by default four seasons or two horizons, as far as the history allows
    strategy: Literal["direct", "iterative"] = "direct"
    rows: int = 50_000  # the most training rows; of more, a seeded sample is taken
    seed: int = 0

    levels: tuple[float, ...] = field(default=(), init=False)
    batch = 1024
    takes_covariates = True

    def __post_init__(self) -> None:
        check_count("Option lags", 1 if self.lags is None else self.lags, MAX_HORIZON)
        check_count("Option rows", self.rows, 10**9, least=2)
        self.regressor: Any = None
        self._horizon = 0

    @classmethod
    def around(cls, regressor: Any, seed: int, options: dict[str, Any]) -> "Regression":
        """Wrap a regressor or its class. Those of `options` that are no fields here are the regressor's parameters."""
        from sklearn.base import clone

        own = typed_options(cls, {key: options[key] for key in options.keys() & options_of(cls)}, "The model")
        model = replace(cls(**own), seed=seed)
        model.regressor = regressor() if isinstance(regressor, type) else clone(regressor)
        known = model.regressor.get_params()
        for key in options.keys() - own.keys() - known.keys():
            raise InputError(f"The model has no option {key!r}. Its options: lags, strategy, rows, {', '.join(known)}.")
        seeds = {key: model.seed for key, value in known.items() if key.endswith("random_state") and value is None}
        model.regressor.set_params(**seeds | {key: literal(options[key]) for key in options.keys() - own.keys()})
        return model

    def fit(self, windows: Sequence[Window], horizon: int) -> None:
        windows = [window for window in windows if np.isfinite(window.history).any()]
        if not windows:
            raise InputError(f"There is no history to fit the model on. Give fewer {Option('origins')}.")
        self._lags = self.lags or _default_lags(max(windows, key=lambda window: len(window.history)), horizon)
        self._units = {window.series: _units(window.history) for window in windows}
        pasts = [window.covariates[: len(window.history)] for window in windows if window.covariates is not None]
        self._covariate_units = np.array([_units(column) for column in np.vstack(pasts).T] if pasts else [])

        steps = horizon if self.strategy == "direct" else 1
        lagged, covariates, targets = self._examples(windows, steps)
        features, center = self._features(lagged, covariates)
        known = np.isfinite(targets)
        targets = targets - center
        if known.sum(axis=0).min() < 2:
            raise InputError(
                f"There is too little history to fit {steps} steps ahead: at most "
                f"{max(len(window.history) for window in windows)} values at one split. Give fewer "
                f"{Option('origins')}."
            )
        whole = known.all(axis=1)
        self._jointly = steps > 1 and not pasts and whole.mean() > 0.5 and _has_many_outputs(self.regressor)
        if self._jointly:
            self._models = [self._fitted(features[whole], targets[whole])]
        else:
            self._models = [
                self._fitted(np.hstack([features[use], covariates[use, self._lags + step]]), targets[use, step])
                for step, use in enumerate(known.T)
            ]
        self._horizon = horizon if self.strategy == "direct" else MAX_HORIZON

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        if horizon > self._horizon:
            raise InputError(f"The model is not fitted for {horizon} steps. Call fit(windows, {horizon}) first.")
        scaled = [self._scaled(window, horizon) for window in windows]
        lagged = np.array([values[-self._lags :] for values, _ in scaled])
        covariates = np.array([values[-self._lags - horizon :] for _, values in scaled])
        if self.strategy == "direct":
            point = self._ahead(lagged, covariates, horizon)
        else:
            for step in range(horizon):
                lagged = np.hstack([lagged, self._ahead(lagged[:, step:], covariates[:, step:], 1)])
            point = lagged[:, self._lags :]
        units = np.array([self._units_of(window) for window in windows])
        return units[:, :1] + units[:, 1:] * point, np.empty((len(windows), horizon, 0))

    def _ahead(self, lagged: np.ndarray, covariates: np.ndarray, steps: int) -> np.ndarray:
        features, center = self._features(lagged, covariates)
        if self._jointly:
            return center + self._models[0].predict(features)[:, :steps]
        inputs = (np.hstack([features, covariates[:, self._lags + step]]) for step in range(steps))
        return center + np.column_stack([model.predict(x) for model, x in zip(self._models, inputs, strict=False)])

    def _features(self, lagged: np.ndarray, covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features that all steps share, and the mean of the lags (N, 1)."""
        center = lagged.mean(axis=1, keepdims=True)
        past = covariates[:, : self._lags]
        return np.hstack([lagged - center, center, past[:, -1], past.mean(axis=1)]), center

    def _examples(self, windows: list[Window], steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Lags (N, L), covariates (N, L + steps, F) and targets (N, steps), with NaN where a target is unknown."""
        values = []
        covariates = []
        targets = []
        usable = []
        for window in windows:
            scaled, extra = self._scaled(window, 0)
            known = np.flatnonzero(np.isfinite(window.history))
            # Rows whose lags reach back before the series are used only where it is short.
            first = known[0] + min(self._lags - 1, max(0, (len(known) - steps) // 2 - 1))
            starts = np.zeros(len(scaled) + steps, bool)
            starts[1 + known[(known >= first) & (known < known[-1])]] = True
            mean, spread = self._units_of(window)
            values.append(np.pad(scaled, (0, steps)))
            covariates.append(np.pad(extra, ((0, steps), (0, 0))))
            targets.append(np.pad((window.history - mean) / spread, (self._lags, steps), constant_values=np.nan))
            usable.append(starts)
        at = np.flatnonzero(np.concatenate(usable))
        if len(at) > self.rows:
            at = np.sort(np.random.default_rng(self.seed).choice(at, self.rows, replace=False))
        span = at[:, None] + np.arange(self._lags + steps)
        past = span[:, : self._lags]
        future = span[:, self._lags :]
        return np.concatenate(values)[past], np.concatenate(covariates)[span], np.concatenate(targets)[future]

    def _scaled(self, window: Window, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """Values (L + T,) and covariates (L + T + horizon, F) in standard units, with no gaps, padded in front."""
        mean, spread = self._units_of(window)
        values = np.nan_to_num((filled_forward(window.history) - mean) / spread)
        covariates = np.empty((len(values) + horizon, 0))
        if window.covariates is not None:
            means, spreads = self._covariate_units.T
            covariates = np.nan_to_num((filled_forward(window.covariates[: len(covariates)]) - means) / spreads)
        padded = np.maximum(np.arange(-self._lags, len(covariates)), 0)
        return values[padded[: self._lags + len(values)]], covariates[padded]

    def _units_of(self, window: Window) -> tuple[float, float]:
        return self._units.get(window.series) or _units(window.history)

    def _fitted(self, features: np.ndarray, targets: np.ndarray) -> Any:
        from sklearn.base import clone

        try:
            return clone(self.regressor).fit(features, targets)
        except ValueError as error:
            raise InputError(f"The regressor cannot be fitted on {len(features):,} rows: {error}") from error


@dataclass
class Linear(Regression):
    """Ridge regression on lags and covariates, refitted at each split."""

    alpha: float = 1.0

    cheap = True

    def __post_init__(self) -> None:
        from sklearn.linear_model import Ridge

        super().__post_init__()
        self.regressor = Ridge(alpha=self.alpha)


def _default_lags(longest: Window, horizon: int) -> int:
    wanted = max(4 * (longest.season or season_of_values(longest.history)), 2 * horizon, 16)
    return max(1, min(wanted, MOST_DEFAULT_LAGS, (len(longest.history) - horizon) // 4))


def _units(values: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation of what is known. Where nothing varies, the size stands in."""
    known = values[np.isfinite(values)]
    if len(known) == 0:
        return 0.0, 1.0
    return known.mean(), (known.std() if np.ptp(known) else abs(known[0]) or 1.0)


def _has_many_outputs(regressor: Any) -> bool:
    if hasattr(regressor, "__sklearn_tags__"):
        return regressor.__sklearn_tags__().target_tags.multi_output
    return hasattr(regressor, "_get_tags") and regressor._get_tags()["multioutput"]  # scikit-learn before 1.6


def literal(value: Any) -> Any:
    """Text from the command line as the number, tuple or None that it spells."""
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(value) if isinstance(value, str) else value
    return value
