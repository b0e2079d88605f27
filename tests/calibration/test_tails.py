"""The note on levels that the model does not give, and that the outcomes cannot vouch for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from synthetic import make_log
from tsfm_calib import Calibrator, Corrector, calibrate, forecast


@dataclass
class Together(Corrector):
    """Passes the model's quantiles off as corrected."""

    def learn(self, rows):
        pass

    def predict(self, rows):
        return rows.quantiles


@dataclass
class Apart(Together):
    pooled = False


@pytest.fixture
def notes(caplog):
    return lambda: [message for message in caplog.messages if "cannot vouch" in message]


def test_a_short_history_of_heavy_tails_gets_one_note_with_the_outcomes_that_it_would_take(notes):
    noise = np.random.default_rng(0).standard_t(3, size=(20, 31))
    calibrate(make_log(series=20, origins=30, horizon=1, width=1.28, noise=noise), method=Together, level=[90, 99])
    (said,) = notes()
    assert "the levels 0.005, 0.995, which the model does not give" in said
    assert "about 2,000 independent outcomes, and there are at most 580" in said


@pytest.mark.parametrize(
    ("shape", "keywords"),
    [
        ({"series": 1, "origins": 401}, {"level": 95}),
        ({"series": 100, "origins": 30}, {"level": 99}),
        ({"origins": 10}, {}),
        ({"origins": 10}, {"level": 50}),
        ({"origins": 10, "levels": (0.005, 0.5, 0.995)}, {"level": 99}),
        ({"origins": 10}, {"level": 99, "method": "native"}),
    ],
    ids=["long", "wide", "no level", "between the model's", "the model's own", "not corrected"],
)
def test_there_is_no_note_where_none_is_due(shape, keywords, notes):
    calibrate(make_log(**shape), **{"method": Together} | keywords)
    assert notes() == []


def test_steps_and_overlapping_forecasts_are_no_more_evidence(notes):
    log = make_log(series=1, origins=301, horizon=10)
    calibrate(log, method=Together, level=95)
    calibrate(log[9::10], method=Together, level=95)
    assert [said.rsplit(" ", 1)[1] for said in notes()] == ["300.", "30."]


def test_under_auto_near_copies_count_as_one_series_and_independent_series_add_up(notes):
    apart = np.random.default_rng(0).normal(size=(40, 101))
    calibrate(make_log(series=40, origins=100, horizon=1, noise=apart), level=99)
    assert notes() == []
    calibrate(make_log(series=40, origins=100, horizon=1, noise=apart[0] + 0.01 * apart), level=99)
    (said,) = notes()
    assert said.endswith("there are at most 99.")


def test_series_that_learn_apart_count_apart_in_one_note(notes):
    log = make_log(series=100, origins=210, horizon=1)
    young = log["unique_id"].isin(["s1", "s70"]) & (log["cutoff"] < pd.Timestamp("2020-06-01"))
    calibrate(log[~young], method=Apart, quantile=0.95)
    (said,) = notes()
    assert "the level 0.95 in 2 of 100 series" in said and "200 independent outcomes a series" in said


def test_a_calibrator_counts_the_outcomes_of_all_its_updates(notes):
    log = make_log(series=1, origins=201, horizon=1)
    calibrator = Calibrator(Together, level=90)
    for rows in (log[:199], log[199:200], log[200:]):
        calibrator.update(rows)
    assert [said.rsplit(" ", 1)[1] for said in notes()] == ["198.", "199."]


def test_forecast_gives_the_note_too(walks, overconfident, notes):
    forecast(walks(80), horizon=2, model=overconfident(), method=Together, level=99)
    assert len(notes()) == 1
