"""The backtest bootstrap against the classic ones on M4-Hourly at horizon 48, for ridge and a random forest.

usage: python eval/backtest_paper.py --data DIR     (reads DIR/series/m4_hourly.parquet)
"""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge

from reproducing import aligned, arguments
from tsfm_calib import backtest, calibrate, metrics
from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.models import Window, load_model

HORIZON, STRIDE, ORIGINS = 48, 24, 18
CUTOFFS = [-HORIZON * fold for fold in (4, 3, 2, 1)]  # the last is the competition's
SAMPLES, REFITS = 100, 5
MODELS = {
    "ridge": (Ridge(), {"lags": 72, "rows": 20_000}),
    "random forest": (RandomForestRegressor(20, max_features=0.15), {"lags": 72, "rows": 3000}),
}
FORMS = {
    "backtest, additive": {"form": "additive", "gain": 0, "robust": False, "tree_target": "mean"},
    "backtest, multiplicative": {"form": "multiplicative", "gain": 0, "robust": False, "tree_target": "mean"},
    "backtest, multiplicative, rules": {"form": "multiplicative", "gain": 0, "robust": False, "rules": ("step",)},
    "backtest, our defaults": {},
}


class Classic(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Each prediction is one bootstrap forecast: a model's, plus a residual from the training rows.

    With `refits`, the model is one of so many that were fitted again to the fitted values plus resampled residuals.
    """

    def __init__(self, regressor=None, refits=0, random_state=None):
        self.regressor, self.refits, self.random_state = regressor, refits, random_state

    def fit(self, features, targets):
        self.rng_, model = np.random.default_rng(self.random_state), clone(self.regressor).fit(features, targets)
        fitted = model.predict(features)
        self.residuals_ = targets - fitted
        again = [clone(model).fit(features, fitted + self._draw(len(fitted))) for _ in range(self.refits)]
        self.models_ = again or [model]
        return self

    def predict(self, features):
        forecasts, choice = self._draw(len(features)), np.arange(len(features)) % len(self.models_)
        for number, model in enumerate(self.models_):
            forecasts[choice == number] += model.predict(features[choice == number])
        return forecasts

    def _draw(self, count):
        return self.rng_.choice(self.residuals_, count)


def classic_quantiles(table, regressor, option, refits, seed):
    """(series, folds, HORIZON, 9)"""
    folds = []
    for cutoff in CUTOFFS:
        known = table[table["ds"] <= cutoff].groupby("unique_id", observed=True)["y"]
        windows = [Window(y.to_numpy(float), series=name) for name, y in known]
        model = load_model(Classic(regressor, refits), option=option, seed=seed)
        model.fit(windows, HORIZON)
        samples = model.predict([window for window in windows for _ in range(SAMPLES)], HORIZON)[0]
        folds.append(np.quantile(samples.reshape(-1, SAMPLES, HORIZON), DECILES, axis=1))
    return np.transpose(folds, (2, 0, 3, 1))


def tested(log, columns):
    """(series, folds, HORIZON, columns)"""
    rows = log[log["cutoff"].isin(CUTOFFS)].sort_values(["unique_id", "cutoff", "ds"])
    return rows[columns].to_numpy(float).reshape(-1, len(CUTOFFS), HORIZON, len(columns))


def figures(y, quantiles, point):
    by_step = [metrics.ace(y[:, *place], quantiles[:, *place], DECILES) for place in np.ndindex(y.shape[1:])]
    return {
        "ACE by step": np.mean(by_step),
        "ACE": np.mean([metrics.ace(y[:, fold], quantiles[:, fold], DECILES) for fold in range(len(CUTOFFS))]),
        "ACE, last fold": metrics.ace(y[:, -1], quantiles[:, -1], DECILES),
        "coverage 80": metrics.coverage(y, quantiles[..., 0], quantiles[..., -1]),
        "quantile loss": metrics.weighted_quantile_loss(y, quantiles, DECILES),
        "bagged MAPE change": np.abs(quantiles[..., 4] / y - 1).mean() / np.abs(point / y - 1).mean() - 1,
    }


def main():
    given = arguments(__doc__).parse_args()
    table = aligned(given.data / "series" / "m4_hourly.parquet")
    for name, (regressor, option) in MODELS.items():
        rolling = {"horizon": HORIZON, "stride": STRIDE, "origins": ORIGINS, "seed": given.seed}
        log = backtest(table, model=regressor, model_option=option, **rolling)
        y, point = np.moveaxis(tested(log, ["y", "point"]), -1, 0)
        found = {
            "fitted residuals": classic_quantiles(table, regressor, option, 0, given.seed),
            "fitted models": classic_quantiles(table, regressor, option, REFITS, given.seed),
        }
        for form, setting in FORMS.items():
            result = calibrate(log, method="backtest", option=setting, quantile=DECILES, seed=given.seed)
            found[form] = tested(result, [level_name(level) for level in DECILES])
        rows = pd.DataFrame({form: figures(y, quantiles, point) for form, quantiles in found.items()}).T
        print(f"{name}\n{rows.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
