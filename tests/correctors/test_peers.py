"""The peers that eval/ ranks must play by the same rule of time."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.isotonic import IsotonicRegression

from synthetic import coverage, make_log, quantiles


@pytest.fixture
def peers(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "eval")
    import peers

    return peers


@pytest.fixture(params=["mapie", "conformalforecast", "idr"])
def peer(request, peers):
    if request.param == "idr":
        return partial(peers.isotonic_distributional_regression, pool_steps=True)
    pytest.importorskip(request.param)
    return getattr(peers, f"{request.param}_aci")


@pytest.mark.simulation
@pytest.mark.parametrize("feedback", ["origin", "step"])
def test_a_peer_learns_from_matured_outcomes_alone(peer, feedback):
    log = make_log(2, 80, 2, levels=(0.1, 0.5, 0.9), width=0.3).sample(frac=1, random_state=0)
    now = pd.Timestamp("2020-02-20")
    log.loc[log["ds"] == "2020-02-01", "y"] = np.nan
    result = peer(log, feedback)
    altered = peer(log.assign(y=log["y"].where(log["ds"] <= now, 50)), feedback)
    issued = log["cutoff"] <= now if feedback == "origin" else log["ds"] <= now + pd.Timedelta(days=1)
    np.testing.assert_array_equal(quantiles(altered)[issued], quantiles(result)[issued])
    assert not np.array_equal(quantiles(altered), quantiles(result))
    if not isinstance(peer, partial):  # isotonic regression fits so few outcomes too closely
        assert coverage(result[result["calibrated"]]) == pytest.approx(0.8, abs=0.08)


def test_isotonic_distributional_regression_equals_one_isotonic_fit_for_each_threshold(peers):
    log = make_log(1, 106, 1, levels=(0.11, 0.5, 0.87)).round(1)
    past, last = log[:105], log[105:]
    thresholds = np.unique(past["y"])
    fit = IsotonicRegression(increasing=False, out_of_bounds="clip").fit
    below = np.array([fit(past["0.5"], past["y"] <= value).predict(last["0.5"])[0] for value in thresholds])
    expected = [thresholds[np.argmax(below >= level - 1e-12)] for level in (0.11, 0.5, 0.87)]
    np.testing.assert_array_equal(quantiles(peers.isotonic_distributional_regression(log))[-1], expected)


def test_quantile_regression_averaging_finds_the_good_model_from_matured_outcomes(peers):
    good = make_log(1, 300, 1, levels=(0.1, 0.5, 0.9), width=0.3)
    logs = [good, good.assign(**dict.fromkeys(["0.1", "0.5", "0.9"], np.random.default_rng(1).normal(0, 5, 300)))]
    result = peers.quantile_averaging(logs)
    assert coverage(result[150:]) == pytest.approx(0.8, abs=0.07)
    assert (result["0.5"] - good["0.5"])[150:].abs().mean() < 0.2
    altered = peers.quantile_averaging([log.assign(y=log["y"].where(log.index < 196, 50)) for log in logs])
    np.testing.assert_array_equal(quantiles(altered)[:197], quantiles(result)[:197])
