"""Running statistics, against pandas and plain loops."""

import numpy as np
import pandas as pd
import pytest

from tsfm_calib.correctors.auto.running import Events, Stream

RNG = np.random.default_rng(0)
KEYS = 4  # the last has no events
EVENTS = Events(np.sort(RNG.integers(0, 60, 150)), RNG.integers(0, KEYS - 1, 150), (KEYS,))
QUERIES = Events(np.sort(RNG.integers(0, 65, 80)), RNG.integers(0, KEYS, 80), (KEYS,))
VALUES = RNG.normal(3, 2, 150)
WITH_GAPS = np.where(RNG.random(150) < 0.2, np.nan, VALUES)


def smoothed(values, rate):
    return pd.Series(values).ewm(alpha=rate, adjust=False).mean().iloc[-1]


def plain_then_smoothed(values):
    return smoothed([values[:10].mean(), *values[10:]], 0.1) if len(values) else np.nan


def or_unknown(statistic):
    return lambda values: statistic(values) if len(values) else np.nan


# The method of a stream, its options, and the same statistic of all a key's values so far.
STATISTICS = {
    "mean": ("mean", {"rate": 0.1}, plain_then_smoothed),
    "mean from zero": ("mean", {"rate": 0.1, "zeros": np.inf}, lambda values: smoothed([0, *values], 0.1)),
    "mean after zeros": ("mean", {"rate": 0, "zeros": 3}, lambda values: np.mean([0, 0, 0, *values])),
    "last": ("last", {}, or_unknown(lambda values: values[-1])),
    "lowest": ("lowest", {}, or_unknown(min)),
    "highest": ("highest", {}, or_unknown(max)),
}


def at_queries(statistic, values):
    known = np.isfinite(values)
    return [
        statistic(values[known & (EVENTS.key == key) & (EVENTS.moment < moment)])
        for moment, key in zip(QUERIES.moment, QUERIES.key, strict=True)
    ]


@pytest.mark.parametrize("name", STATISTICS)
def test_a_statistic_is_that_of_the_keys_earlier_values(name):
    method, options, statistic = STATISTICS[name]
    result = getattr(Stream({}, "", EVENTS, QUERIES), method)(name, WITH_GAPS, **options)
    known = np.isfinite(WITH_GAPS)
    before = [statistic(WITH_GAPS[:i][known[:i] & (EVENTS.key[:i] == key)]) for i, key in enumerate(EVENTS.key)]
    np.testing.assert_allclose(result.at, at_queries(statistic, WITH_GAPS))
    np.testing.assert_allclose(result.before, before)


def test_a_sum_forgets_and_stays_within_its_bounds():
    def total(values):
        result = 0
        for value in values:
            result = min(max(0.9 * result + value, -2), 1)
        return result

    result = Stream({}, "", EVENTS, QUERIES).sum("sum", VALUES - 3, kept=0.9, least=-2, most=1)
    np.testing.assert_allclose(result.at, at_queries(total, VALUES - 3))
    assert {-2, 1} <= set(result.at)


def test_only_a_query_just_after_a_moment_sees_its_events():
    events = Events(np.array([5, 5]), np.array([0, 0]), (1,))
    assert Stream({}, "", events, events).tally("count").at.tolist() == [0, 0]
    assert Stream({}, "", events, events.just_after()).tally("count").at.tolist() == [2, 2]


def test_a_state_carries_a_statistic_from_one_block_to_the_next():
    state = {}
    values = np.array([WITH_GAPS, 2 * WITH_GAPS])
    parts = []
    for late in (False, True):
        taken = (EVENTS.moment >= 30) == late
        asked = (QUERIES.moment >= 30) == late
        events = Events(EVENTS.moment[taken], EVENTS.key[taken], (KEYS + late,))
        queries = Events(QUERIES.moment[asked], QUERIES.key[asked], (KEYS + late,))
        parts.append(Stream(state, "stage/series/", events, queries).mean("mean", values[:, taken], 0.1).at)
    np.testing.assert_allclose(np.hstack(parts), np.outer([1, 2], at_queries(plain_then_smoothed, WITH_GAPS)))
    assert list(state) == ["stage/series/mean"]
