"""The peers that eval/ ranks must play by the same rule of time."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from synthetic import coverage, make_log, quantiles


@pytest.fixture(params=["mapie", "conformalforecast"])
def peer(request, monkeypatch):
    pytest.importorskip(request.param)
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "eval")
    import peers

    return getattr(peers, f"{request.param}_aci")


@pytest.mark.parametrize("feedback", ["origin", "step"])
def test_a_peer_repairs_coverage_from_matured_outcomes_alone(peer, feedback):
    log = make_log(2, 80, 2, levels=(0.1, 0.5, 0.9), width=0.3).sample(frac=1, random_state=0)
    now = pd.Timestamp("2020-02-20")
    log.loc[log["ds"] == "2020-02-01", "y"] = np.nan
    result = peer(log, feedback)
    altered = peer(log.assign(y=log["y"].where(log["ds"] <= now, 50)), feedback)
    issued = log["cutoff"] <= now if feedback == "origin" else log["ds"] <= now + pd.Timedelta(days=1)
    np.testing.assert_array_equal(quantiles(altered)[issued], quantiles(result)[issued])
    assert not np.array_equal(quantiles(altered), quantiles(result))
    assert coverage(result[result["calibrated"]]) == pytest.approx(0.8, abs=0.08)
