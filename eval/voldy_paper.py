"""VolDy-VAE against its paper: ETTh1 at horizon 96 by scale head, and two volatility profiles whose truth is known.

usage: python eval/voldy_paper.py --data DIR [--head gru --head mlp] [--seed N]     (reads DIR/series/etth1.parquet)
"""

import time

import numpy as np
import pandas as pd

from reproducing import arguments
from tsfm_calib import metrics
from tsfm_calib.core.levels import DECILES
from tsfm_calib.models.base import Window
from tsfm_calib.models.voldy_vae import VolDyVae

HORIZON, MONTH = 96, 720
FIGURES = "crps", "nmae", "coverage 95", "sharpness", "qice", "smoothness"
PAPER = {
    "gru": (0.252, 0.328, 0.944, 1.53, 1.58, 0.84),
    "lstm": (0.255, 0.331, 0.936, 1.62, 1.94, 0.78),
    "mlp": (0.271, 0.350, 0.912, 1.84, 2.91, 0.61),
}
PROFILES = {
    "regime switching": lambda t: np.where(t // 48 % 2, 1.0, 0.1),
    "periodic": lambda t: 0.55 + 0.45 * np.cos(2 * np.pi * t / 48),
}


def forecast(model, values, split, stride):
    """Train on `values` (S, T) before `split`. Return the later targets' places (N, H) and quantiles (S, N, H, Q)."""
    model.fit([Window(series[:split]) for series in values], HORIZON)
    starts = np.arange(split, values.shape[1] - HORIZON + 1, stride)
    quantiles = [model.predict([Window(series[:start]) for start in starts], HORIZON)[1] for series in values]
    return starts[:, None] + np.arange(HORIZON), np.array(quantiles)


def etth1(data, head, seed):
    table = pd.read_parquet(data / "series" / "etth1.parquet").pivot(index="unique_id", columns="ds", values="y")
    values = table.to_numpy(float)[:, : 20 * MONTH]
    model, began = VolDyVae(head=head, patience=5, seed=seed), time.process_time()
    targets, quantiles = forecast(model, values, 16 * MONTH, stride=24)
    y, lower, upper = values[:, targets], quantiles[..., 0], quantiles[..., -1]
    deciles = quantiles[..., np.isin(model.levels, DECILES)]
    return {
        "crps": metrics.weighted_quantile_loss(y, deciles, DECILES),
        "nmae": metrics.nd(y, deciles[..., 4]),
        "coverage 95": metrics.coverage(y, lower, upper),
        "sharpness": np.mean([metrics.normalized_sharpness(*one) for one in zip(y, lower, upper, strict=True)]),
        "qice": metrics.qice(y, deciles, DECILES),
        "smoothness": metrics.scale_smoothness(upper - lower),
        "cpu seconds": round(time.process_time() - began),
    }


def scale_correlation(profile, seed):
    """Of the predicted width with the true scale, on a sine wave plus noise of that scale."""
    t = np.arange(8000)
    values = np.sin(2 * np.pi * t / 48) + profile(t) * np.random.default_rng(seed).normal(size=len(t))
    targets, quantiles = forecast(VolDyVae(epochs=6, seed=seed), values[None], 7000, stride=7)
    return np.corrcoef((quantiles[..., -1] - quantiles[..., 0]).ravel(), profile(targets).ravel())[0, 1]


def main():
    parser = arguments(__doc__)
    parser.add_argument("--head", action="append", choices=PAPER)
    given = parser.parse_args()
    for name, profile in PROFILES.items():
        print(f"{name}: the scale correlates {scale_correlation(profile, given.seed):.3f} with the truth", flush=True)
    for head in given.head or ("gru", "mlp"):
        rows = {"paper": dict(zip(FIGURES, PAPER[head], strict=True)), "ours": etth1(given.data, head, given.seed)}
        print(f"\nETTh1, {head} head\n{pd.DataFrame(rows).T.round(3).to_string(na_rep='')}", flush=True)


if __name__ == "__main__":
    main()
