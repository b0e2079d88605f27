"""Seeded forecast logs whose truth is known."""

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import DECILES, level_name, normal_scores, quantile_columns


def make_log(series=2, origins=200, horizon=3, stride=1, levels=DECILES, width=0.6, noise=None, seed=0):
    """Daily forecasts of a wave plus noise, whose intervals are `width` times as wide as unit normal noise needs.

    `noise` (series, times) replaces the normal noise; times = origins * stride + horizon.
    """
    times = origins * stride + horizon
    if noise is None:
        noise = np.random.default_rng(seed).normal(size=(series, times))
    wave = 3 * np.sin(np.arange(times) / 9)
    which, cutoff, step = np.indices((series, origins, horizon)).reshape(3, -1)
    cutoff = cutoff * stride
    target = cutoff + step + 1
    days = pd.date_range("2020-01-01", periods=times)
    names = np.array([f"s{i}" for i in range(series)])
    log = {"unique_id": names[which], "cutoff": days[cutoff], "ds": days[target]}
    log["y"] = wave[target] + np.atleast_2d(noise)[which, target]
    for level, score in zip(levels, normal_scores(levels), strict=True):
        log[level_name(level)] = wave[target] + width * score
    return pd.DataFrame(log)


def quantiles(log):
    return log[list(quantile_columns(log.columns).values())].to_numpy(float)


def coverage(log, lower="0.1", upper="0.9"):
    known = log.dropna(subset="y")
    return known["y"].between(known[lower], known[upper]).mean()


def normal_log(y, centre=100.0, scale=10.0, horizon=1):
    """Outcomes (series, times) under normal forecasts, whose centre and scale broadcast to that shape."""
    log = make_log(len(y), y.shape[1] - horizon, horizon)
    where = log["unique_id"].str[1:].astype(int), (log["ds"] - log["cutoff"].min()).dt.days
    centre, scale = (np.broadcast_to(part, y.shape)[where][:, None] for part in (centre, scale))
    log[log.columns[4:]] = centre + scale * normal_scores(DECILES)
    return log.assign(y=y[where])


def pinball(log):
    levels = np.array(list(quantile_columns(log.columns)))
    error = log[["y"]].to_numpy() - quantiles(log)
    return np.maximum(levels * error, (levels - 1) * error).mean()
