"""Cases that users of other tools have reported. Each test names its thread on GitHub."""

import numpy as np
import pandas as pd
import pytest

from synthetic import coverage, quantiles
from tsfm_calib import InputError, audit, backtest, calibrate, forecast
from tsfm_calib.core.levels import DECILES


def daily(y, name="a"):
    return pd.DataFrame({"unique_id": name, "ds": pd.date_range("2024-01-01", periods=len(y)), "y": y})


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_ten_slots_are_not_taken_for_nine_levels():
    """timesfm 306. The adapter's own tests show that it drops slot 0."""

    class MeanFirst:
        levels = DECILES

        def predict(self, windows, horizon):
            return np.zeros((len(windows), horizon)), np.zeros((len(windows), horizon, 10))

    with pytest.raises(InputError, match=r"12, 10\).* 9 levels"):
        backtest(daily(np.arange(100.0)), horizon=12, model=MeanFirst())


@pytest.mark.parametrize("model", ["seasonal-naive", "linear"])
def test_short_series_do_not_sink_a_panel(model, caplog):
    """neuralforecast 1352, statsforecast 686."""
    panel = pd.concat([daily(10 + normal(length), f"of-{length}") for length in (1, 3, 8, 15, 23, 156)])
    out = forecast(panel, horizon=52, origins=3, model=model, cache=False)
    assert out.groupby("unique_id").size().tolist() == [52] * 6 and np.isfinite(quantiles(out)).all()
    assert "of-1" in caplog.text and not out.query("unique_id == 'of-1'")["calibrated"].any()


@pytest.mark.parametrize("rows_absent", [False, True])
def test_gaps_keep_the_clock_and_stay_out_of_coverage(rows_absent):
    """etna 899, darts 1278."""
    series = daily(10 + normal(50))
    gaps = series["ds"][[10, 25, 40]]
    holed = series.drop(gaps.index) if rows_absent else series.assign(y=series["y"].drop(gaps.index))
    out = calibrate(backtest(holed, horizon=7, model="seasonal-naive"))
    assert (out.groupby("cutoff").cumcount() + 1).tolist() == (out["ds"] - out["cutoff"]).dt.days.tolist()
    assert out["y"].isna().tolist() == out["ds"].isin(gaps).tolist() and np.isfinite(quantiles(out)).all()
    assert audit(out).coverage == pytest.approx(coverage(out))


def test_origins_visit_every_phase_and_the_audit_sees_phase():
    """statsforecast 892."""
    hours = pd.date_range("2024-01-01", periods=24 * 120 + 13, freq="h")
    by_day = (hours.hour >= 8) & (hours.hour < 20)
    series = pd.DataFrame({"unique_id": "a", "ds": hours, "y": normal(len(hours)) * np.where(by_day, 3, 0.3)})

    class Flat:
        levels, cheap = (0.1, 0.5, 0.9), True

        def predict(self, windows, horizon):
            point = np.zeros((len(windows), horizon))
            return point, point[..., None] + [-2, 0, 2]

    at_midnight = backtest(series[:-12], horizon=24, stride=24, model=Flat())
    assert set(at_midnight["cutoff"].dt.hour) == {0}
    by_hour = audit(at_midnight).by_group.query("by == 'hour'")["coverage"]
    assert by_hour.min() < 0.55 and by_hour.max() == 1

    from_noon = forecast(series, horizon=24, model=Flat())
    widths = (from_noon["0.9"] - from_noon["0.1"]).groupby(from_noon["ds"].dt.hour.between(8, 19)).mean()
    assert widths[True] > 3 * widths[False]
