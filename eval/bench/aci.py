"""`calibrate(method="aci")`, frame to frame, against MAPIE's ACI on bare arrays, and conformalforecast's.

usage: python -m bench.aci     (from eval/; the data are simulated, and times are CPU seconds of one thread)
"""

import logging
import time
import timeit
from functools import partial

import numpy as np
import pandas as pd

from bench.timing import judge, least_time
from peers import RATE, run_mapie, start_mapie
from tsfm_calib import calibrate

WINDOW = 500


def against_mapie(rows=20_000, peer_rows=1_000):
    """One series, one step, one interval. Returns our rows per second over MAPIE's.

    MAPIE's cost for a row does not change once its window is full, so it is timed on `peer_rows` from there on.
    """
    errors = np.random.default_rng(0).standard_t(5, (1, rows, 1))
    ours, seconds = _ours(_as_log(errors), WINDOW)
    errors, ours = errors.ravel(), ours.ravel()
    peer = start_mapie(errors[:WINDOW], symmetric=True)
    misses = (np.abs(errors) > ours)[:WINDOW][~np.isnan(ours[:WINDOW])]
    peer.current_alpha = {0.2: 0.2 + RATE * np.sum(0.2 - misses)}  # it takes over where we stand
    began = time.process_time()
    theirs = run_mapie(peer, errors[WINDOW : WINDOW + peer_rows], 0.8)[:-1, 1]
    peer_seconds = time.process_time() - began
    np.testing.assert_allclose(ours[WINDOW : WINDOW + peer_rows], theirs, rtol=1e-12)
    return _ratio("one series", rows / seconds, "MAPIE", peer_rows / peer_seconds, "identical bounds")


def against_conformalforecast(series=200, origins=600, steps=16, first=20):
    """A panel whose forecasts do not overlap, as the peer assumes. Returns our rows per second over the peer's.

    Both sides are timed from the log to the calibrated log. The peer's arrays are made the cheapest way: one sort.
    """
    from conformalforecast import AdaptiveConformalInference

    errors = np.random.default_rng(0).standard_t(5, (series, origins, steps))
    log = _as_log(errors)
    ours, seconds = _ours(log, origins)  # the peer keeps all history

    began = time.process_time()
    rows = log.sort_values(["unique_id", "cutoff", "ds"])
    y, point = (column.to_numpy().reshape(errors.shape) for column in (rows["y"], (rows["0.1"] + rows["0.9"]) / 2))
    peer = AdaptiveConformalInference(alpha=0.2, gamma=RATE).fit(point[:, :first], y[:, :first])
    bounds = np.full((*errors.shape, 2), np.nan)
    for t in range(first, origins):
        bounds[:, t] = peer.interval(point[:, t : t + 1])[:, 0]
        peer.update(point[:, t : t + 1], y[:, t : t + 1])
    result = rows.assign(**{"0.1": bounds[..., 0].ravel(), "0.9": bounds[..., 1].ravel()}).sort_index()
    peer_seconds = time.process_time() - began

    ours, theirs = ours.reshape(errors.shape), result["0.9"].to_numpy().reshape(errors.shape)
    # It interpolates between scores where we take the conformal rank, so the bounds are close and not equal.
    late = np.s_[:, origins // 2 :]
    gap = np.mean(np.abs(ours[late] / theirs[late] - 1))
    np.testing.assert_array_less(gap, 0.02)
    agreement = f"bounds {gap:.1%} apart on average"
    work = f"{series} x {origins} x {steps}"
    on_all_cores = partial(calibrate, log, method="aci", option={"window": origins})
    elapsed = min(timeit.repeat(on_all_cores, number=1, repeat=3))
    print(f"aci, {work}, on all cores, as by default: ratio {peer_seconds / elapsed:,.1f} in elapsed time")
    return _ratio(work, errors.size / seconds, "conformalforecast", errors.size / peer_seconds, agreement)


def _as_log(errors):
    """Forecasts of zero, whose errors are (series, origins, steps)."""
    series, origin, step = np.indices(errors.shape).reshape(3, -1)
    cutoff = origin * errors.shape[2]
    keys = {"unique_id": series, "cutoff": cutoff, "ds": cutoff + step + 1}
    return pd.DataFrame(keys | {"y": errors.ravel(), "0.1": -1.0, "0.9": 1.0})


def _ours(log, window):
    """The 80% interval's half-widths, NaN in warm-up, and the time taken."""
    result, seconds = least_time(lambda: calibrate(log, method="aci", option={"window": window}, threads=1))
    return result["0.9"].where(result["calibrated"]).to_numpy(), seconds


def _ratio(work, rate, peer, peer_rate, agreement):
    print(f"aci, {work}: {rate:,.0f} rows/s, {peer} {peer_rate:,.0f}, ratio {rate / peer_rate:,.1f}; {agreement}")
    return rate / peer_rate


if __name__ == "__main__":
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    judge("aci, one series, rows a second over MAPIE's", against_mapie(), least=500)
    judge("aci, a panel, rows a second over conformalforecast's", against_conformalforecast(), least=25)
