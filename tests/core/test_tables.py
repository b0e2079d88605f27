"""A table is read once, at the door, and then carries what the library needs to know of it."""

import numpy as np
import pandas as pd
import pytest

import tsfm_calib
from tsfm_calib.core.times import TimeKind
from tsfm_calib.io import read_log, read_series
from tsfm_calib.io.table import Table

NOISE = np.random.default_rng(0).normal(size=60)
SERIES = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2024-01-01", periods=60), "y": NOISE})
LOG = SERIES.assign(cutoff=SERIES["ds"] - pd.Timedelta(days=1), **{"0.9": 1.0, "0.1": -1.0})
QUICK = {"horizon": 2, "model": "seasonal-naive", "origins": 20}


def test_a_log_knows_its_levels_times_and_covariates():
    log = read_log(LOG.assign(point=0.0, price=2.0))
    assert log.levels == (0.1, 0.9)
    assert log.time_kind is TimeKind.LOCAL
    assert log.covariates == ("price",)
    assert log.models == ()
    assert not log.frame.attrs


def test_series_know_how_they_were_read():
    plain = read_series(SERIES.assign(price=2.0), covariates=["price"], timezone="UTC", frequency="daily")
    assert (plain.covariates, plain.time_kind, plain.frequency) == (("price",), TimeKind.ZONED, "daily")
    assert not read_series(SERIES).guessed
    assert read_series(SERIES.set_axis(["shop", "day", "sold"], axis=1)).guessed


@pytest.mark.parametrize(
    ("columns", "models", "covariates"),
    [
        ({"weight_a": 0.25, "weight_b": 0.75, "calibrated": True}, ("a", "b"), ()),
        ({"weight_kg": 3.0, "weight_a": 0.25, "weight_b": 0.75, "calibrated": True}, ("a", "b"), ("weight_kg",)),
        ({"weight_net": 3.0, "weight_gross": 4.0, "calibrated": True}, (), ("weight_net", "weight_gross")),
        ({"calibrated": True, "weight_model": 0.5, "weight_naive": 0.5}, (), ()),  # a corrector's experts
        ({"calibrated": True, "weight_kg": 1.0}, (), ("weight_kg",)),
    ],
)
def test_the_weights_in_a_users_log_are_told_from_their_own_columns(columns, models, covariates):
    log = read_log(LOG.assign(**columns))
    assert log.models == models
    assert log.covariates == covariates


@pytest.mark.parametrize(
    ("verb", "table", "keywords"),
    [
        ("forecast", SERIES, QUICK | {"model": ["seasonal-naive", "linear"], "method": "native"}),
        ("evaluate", SERIES, QUICK | {"method": "native"}),
        ("evaluate", LOG, {"method": "native"}),
        ("sample_paths", SERIES, QUICK | {"form": "direct", "method": "native", "paths": 2}),
        ("sample_paths", LOG, {"method": "native", "paths": 2}),
    ],
)
def test_a_verb_reads_nothing_but_its_input(monkeypatch, verb, table, keywords):
    loaded = []

    def counting(frame, *arguments, **settings):
        loaded.append(frame)
        return Table(frame, *arguments, **settings)

    monkeypatch.setattr("tsfm_calib.io.formats.frames.Table", counting)
    getattr(tsfm_calib, verb)(table, **keywords)
    assert len(loaded) == 1
