"""Rivals, as functions from a log, or several, to a calibrated log.

They are the adaptive conformal inference of MAPIE and of conformalforecast, isotonic distributional regression,
quantile regression averaging and the plain average. None knows of delays, so each stream (a series and step) is told
its outcomes in order, and a row takes what stood when its last matured outcome had been told. Warm-up rows keep the
model's values.

For ACI an infinite bound is capped at the largest error so far. The median, and levels without a mirror, stay the
model's.
"""

import warnings

import numba
import numpy as np
from sklearn.linear_model import QuantileRegressor

from tsfm_calib.calibration.combination import align, combined_levels
from tsfm_calib.core.levels import KEYS, interval_ends, quantile_columns
from tsfm_calib.core.tables import ForecastLog

RATE = 0.005
WINDOW, LEAST = 364, 28  # a stream's outcomes that a regression is fitted to, at most and at least
MOST_POOLED = 2000  # the same where steps are pooled


def mapie_aci(log, feedback="origin", level=None, rate=RATE, window=500):
    """MAPIE with its default, signed scores. It takes milliseconds a row: `level=80` corrects that interval alone."""
    return _calibrated(log, feedback, level, lambda *task: _mapie_bounds(*task, rate, window))


def conformalforecast_aci(log, feedback="origin", level=None, rate=RATE):
    """conformalforecast with its default, absolute scores over all history."""
    return _calibrated(log, feedback, level, lambda *task: _conformalforecast_bounds(*task, rate))


def isotonic_distributional_regression(log, feedback="origin", pool_steps=False):
    """Of the outcome on the model's median. From Henzi, Ziegel and Gneiting, "Isotonic Distributional Regression"."""
    return _regressed(log, _medians([log]), _idr_quantiles, feedback, pool_steps, refit=7)


def quantile_averaging(logs, levels=(0.05, 0.1, 0.5, 0.9, 0.95)):
    """Linear quantile regression on the models' medians, of logs with the same rows, at the `levels` that all have.

    From Nowotarski and Weron, "Computing electricity spot price prediction intervals using quantile regression and
    forecast averaging". It starts from the plain average, and pools the steps, which does better here than a fit
    for each.
    """
    names = [name for name in map(str, levels) if all(name in log for log in logs)]
    start = plain_average(logs)[[*KEYS, "y", *names]]
    return _regressed(start, _medians(logs), _qra_quantiles, "origin", pool_steps=True, refit=28)


def plain_average(logs):
    """The mean of the models' quantiles, at every level that one of them has."""
    named = {str(number): ForecastLog(log) for number, log in enumerate(logs)}
    levels = combined_levels(named.values())
    return align(named, list(named), levels).frame[[*KEYS, "y", *map(str, levels)]]


def _medians(logs):
    return np.column_stack([log["0.5" if "0.5" in log else "point"].to_numpy(float) for log in logs])


def _regressed(log, inputs, quantiles_of, feedback, pool_steps, refit):
    """`quantiles_of(inputs, y, new inputs, levels)` is fitted again after every `refit` origins' worth of outcomes."""
    columns, y = quantile_columns(log.columns), log["y"].to_numpy(float)
    values, calibrated = log[list(columns.values())].to_numpy(float, copy=True), np.zeros(len(log), bool)
    for own in _streams(log, feedback, pool_steps):
        steps = round(len(own) / own["cutoff"].nunique()) if pool_steps else 1
        known, places = own["place"][own["y"].notna()].to_numpy(), own["place"].to_numpy()
        told, every = _told(own, feedback), refit * steps
        fitted = np.where(told < LEAST, 0, LEAST + (told - LEAST) // every * every)
        for count in np.unique(fitted[fitted > 0]):
            past, new = known[:count][-min(WINDOW * steps, MOST_POOLED) :], places[fitted == count]
            values[new] = np.sort(quantiles_of(inputs[past], y[past], inputs[new], np.array(list(columns))))
            calibrated[new] = True
    return log.assign(**dict(zip(columns.values(), values.T, strict=True)), calibrated=calibrated)


def _qra_quantiles(inputs, y, new, levels):
    return np.column_stack([QuantileRegressor(quantile=p, alpha=0).fit(inputs, y).predict(new) for p in levels])


def _idr_quantiles(inputs, y, new, levels):
    """The distribution function is linear in the input between those seen, and constant beyond them."""
    (seen, group), thresholds = np.unique(inputs[:, 0], return_inverse=True), np.unique(y)
    place = np.interp(new[:, 0], seen, np.arange(len(seen)))
    below = _isotonic_shares(group, y, thresholds, place)
    return thresholds[np.minimum((below[:, :, None] < levels - 1e-12).sum(axis=0), len(thresholds) - 1)]


@numba.njit(cache=True)
def _isotonic_shares(group, y, thresholds, place):
    """(T, N) at each `place` among the groups: the least-squares falling fit to [y <= threshold], by pooling."""
    sizes = np.bincount(group).astype(np.float64)
    count, order, taken = len(sizes), np.argsort(y), 0
    hits, fit, shares = np.zeros(count), np.empty(count), np.empty((len(thresholds), len(place)))
    sums, weights, ends = np.empty(count), np.empty(count), np.empty(count, np.int64)
    for t, threshold in enumerate(thresholds):
        while taken < len(y) and y[order[taken]] <= threshold:
            hits[group[order[taken]]] += 1
            taken += 1
        top = -1
        for g in range(count):
            top += 1
            sums[top], weights[top], ends[top] = hits[g], sizes[g], g + 1
            while top > 0 and sums[top - 1] * weights[top] <= sums[top] * weights[top - 1]:
                top -= 1
                sums[top], weights[top], ends[top] = sums[top] + sums[top + 1], weights[top] + weights[top + 1], g + 1
        for block in range(top + 1):
            fit[ends[block - 1] if block else 0 : ends[block]] = sums[block] / weights[block]
        for i, at in enumerate(place):
            low = int(at)
            shares[t, i] = fit[low] + (at - low) * (fit[min(low + 1, count - 1)] - fit[low])
    return shares


def _streams(log, feedback, pool_steps=False):
    """The rows of each stream in order of their targets, with their `place` in the log."""
    rows = log[[*KEYS, "y"]].assign(place=np.arange(len(log))).sort_values(KEYS)
    number = rows.groupby(["unique_id", "cutoff" if feedback == "origin" else "ds"], observed=True).cumcount()
    groups = rows.groupby([rows["unique_id"], number * (not pool_steps)], observed=True)
    return [own.sort_values("ds", kind="stable") for _, own in groups]


def _told(stream, feedback):
    """How many of the stream's outcomes are known to each of its rows."""
    known = stream["ds"][stream["y"].notna()]
    return known.searchsorted(stream["cutoff"], "right") if feedback == "origin" else known.searchsorted(stream["ds"])


def start_mapie(errors, symmetric=False):
    """MAPIE's ACI around a forecast of 0, with `errors` as its window. NaN marks places still to be filled."""
    from mapie.conformity_scores import AbsoluteConformityScore
    from mapie.regression import TimeSeriesRegressor
    from sklearn.dummy import DummyRegressor

    zero = DummyRegressor().fit([[0]], [0.0])
    peer = TimeSeriesRegressor(zero, "aci", cv="prefit", conformity_score=AbsoluteConformityScore(sym=symmetric))
    peer.fit(np.zeros((len(errors), 1)), np.nan_to_num(errors))
    peer.conformity_scores_[np.isnan(errors)] = np.nan
    return peer


def run_mapie(peer, errors, coverage, rate=RATE):
    """Bounds (T + 1, 2) on the error: before each of `errors` (T,), and after the last."""
    bounds, x = [], np.zeros((1, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for t in range(len(errors) + 1):
            bounds.append(peer.predict(x, confidence_level=coverage, allow_infinite_bounds=True)[1].ravel())
            if t < len(errors):
                peer.adapt_conformal_inference(x, errors[t : t + 1], gamma=rate)
                peer.update(x, errors[t : t + 1])
    return np.array(bounds)


def _mapie_bounds(streams, coverage, first, rate, window):
    unfilled = np.full(window - first, np.nan)
    return [run_mapie(start_mapie(np.r_[unfilled, own[:first]]), own[first:], coverage, rate) for own in streams]


def _conformalforecast_bounds(streams, coverage, first, rate):
    from conformalforecast import AdaptiveConformalInference

    errors = np.zeros((len(streams), max(map(len, streams)), 1))  # what follows a stream's end is never read back
    for padded, own in zip(errors, streams, strict=True):
        padded[: len(own), 0] = own
    zero, method = np.zeros_like(errors[:, :1]), AdaptiveConformalInference(alpha=1 - coverage, gamma=rate)
    peer = method.fit(np.zeros_like(errors[:, :first]), errors[:, :first])
    bounds = [peer.interval(zero)]
    for t in range(first, errors.shape[1]):
        peer.update(zero, errors[:, t : t + 1])
        bounds.append(peer.interval(zero))
    return np.concatenate(bounds, axis=1)[:, :, 0]


def _calibrated(log, feedback, level, bounds_of):
    """`bounds_of(streams, coverage, first)` gives each stream's bounds on the error, from `first` errors on."""
    columns, median = quantile_columns(log.columns), _medians([log])
    ends = [interval_ends(level)] if level else [(p, round(1 - p, 6)) for p in columns if p < 0.5]
    ends = [pair for pair in ends if set(pair) <= set(columns)]
    if not ends:
        raise ValueError("The peers need a log with a central interval.")
    groups = [own.assign(error=own["y"] - median[own["place"], 0]) for own in _streams(log, feedback)]

    values, calibrated = log[list(columns.values())].astype(float), np.zeros(len(log), bool)
    for low, high in ends:
        bounds = median + _offsets(groups, feedback, round(high - low, 6), bounds_of)
        ready = ~np.isnan(bounds[:, 0])
        values.loc[ready, [columns[low], columns[high]]] = bounds[ready]
        calibrated |= ready
    if 2 * len(ends) + 1 >= len(columns):  # sorting one interval among the model's other levels would change it
        values[:] = np.sort(values, axis=1)
    return log.assign(**values, calibrated=calibrated)


def _offsets(groups, feedback, coverage, bounds_of):
    """(N, 2) bounds on the error of each row of the log, NaN in warm-up."""
    offsets = np.full((sum(map(len, groups)), 2), np.nan)
    first = int(np.ceil(2 / (1 - coverage) - 1e-9))  # gives each tail a rank
    groups = [own for own in groups if own["error"].count() >= first]
    streams = [own["error"].dropna().to_numpy(float) for own in groups]
    for own, errors, bounds in zip(groups, streams, groups and bounds_of(streams, coverage, first), strict=True):
        told = _told(own, feedback)
        ready = told >= first
        cap = np.maximum.accumulate(np.abs(errors))[told[ready] - 1, None]
        chosen = np.clip(bounds[told[ready] - first], -cap, cap)
        offsets[own["place"][ready]] = np.where(chosen[:, :1] <= chosen[:, 1:], chosen, 0.0)  # an empty set: the point
    return offsets
