"""A model's rivals and the fits of its effects make many runs. The user hears of them as one."""

from types import SimpleNamespace

import pytest

from tsfm_calib import forecast

JOB = {"horizon": 2, "origins": 12, "covariates": ["promo"], "on_audit": id}


@pytest.fixture
def promoted(shops):
    table = shops(days=300, ahead=2)
    return table.assign(y=table["y"] * 2 ** table["promo"])


def test_the_time_to_go_is_that_of_all_the_runs(promoted, recent, monkeypatch, caplog):
    """No run alone lasts long enough to be told."""
    clock = SimpleNamespace(monotonic=lambda: 3 * recent.windows)
    monkeypatch.setattr("tsfm_calib.backtesting.progress.time", clock)
    forecast(promoted, model=recent, **JOB)
    told = [text for text in caplog.messages if "to go" in text]
    assert told and all(" of 26 forecasts" in text for text in told)


def test_a_cache_is_named_once(promoted, tmp_path, caplog):
    for _ in range(2):
        forecast(promoted, model="seasonal-naive", cache=tmp_path, **JOB)
    assert caplog.text.count("Resuming") == 1


def test_a_state_does_not_repeat_its_routine_repairs_every_day(shops, recent, tmp_path, caplog):
    table = shops(days=100)
    table["y"] = table["y"].where(table.index % 2 == 0, 0)
    ordered = recent.predict

    def crossed(windows, horizon):
        point, quantiles = ordered(windows, horizon)
        return point, quantiles[..., ::-1] - 5

    recent.predict = crossed
    for days in (99, 100):
        forecast(table[:days], horizon=2, origins=12, model=recent, state=tmp_path / "state", on_audit=id)
    assert caplog.text.count("were crossed") == 1
    assert caplog.text.count("Floored at zero") == 1
