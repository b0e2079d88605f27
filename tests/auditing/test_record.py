"""The live record, against plain pandas."""

import numpy as np
import pytest

from live_rows import matured
from synthetic import make_log
from tsfm_calib.auditing.config import Band
from tsfm_calib.auditing.record import KEPT_ORIGINS, LATEST_MISSES, MISSES, LiveRecord
from tsfm_calib.core.levels import DECILES


def assert_same(one, other):
    for name, values in one.to_arrays().items():
        np.testing.assert_allclose(values, other.to_arrays()[name], rtol=1e-12, err_msg=name)


def test_the_record_counts_every_row_once_and_the_latest_forecast_of_each_target():
    log = make_log(series=3, origins=40, horizon=4).sample(frac=0.8, random_state=0).sort_index()
    log["missed"] = ~log["y"].between(log["0.1"], log["0.9"])
    log["latest"] = log["missed"] & ~log.duplicated(["unique_id", "ds"], keep="last")
    counts = LiveRecord.empty(DECILES).added(matured(log)).origins.counts[:, 0]
    expected = log.groupby(["unique_id", "cutoff"])[["missed", "latest"]].sum()
    np.testing.assert_array_equal(counts[:, [MISSES, LATEST_MISSES]], expected)


def test_the_record_is_the_same_however_rows_arrive_and_through_its_arrays():
    log, model = (make_log(series=3, origins=170, horizon=4, width=width) for width in (0.6, 1))
    log.iloc[:, 4:] += np.linspace(3, 0, len(log))[:, None]  # so that the worst rows are the first to be forgotten
    record = LiveRecord.empty(DECILES)
    for _, day in log.groupby("ds"):
        record = LiveRecord.from_arrays(DECILES, record.added(matured(day, model.loc[day.index])).to_arrays())
    assert len(record.worst.series)
    assert_same(record, LiveRecord.empty(DECILES).added(matured(log, model)))


def test_the_record_takes_a_few_kilobytes_a_series_however_long_it_runs():
    record = LiveRecord.empty(DECILES).added(matured(make_log(series=10, origins=1000, horizon=16)))
    assert np.bincount(record.origins.series).tolist() == [KEPT_ORIGINS] * 10
    assert sum(values.nbytes for values in record.to_arrays().values()) < 10 * 4000


def test_losses_against_the_model_add_a_few_kilobytes_and_a_few_rows_a_series():
    log, model = (make_log(series=10, origins=1000, horizon=16, width=width) for width in (1, 0.6))
    log.iloc[:, 4:] += np.random.default_rng(0).normal(size=(len(log), 1))
    record = LiveRecord.empty(DECILES).added(matured(log, model))
    assert len(record.worst.series) < 10 * 12
    assert sum(values.nbytes for values in record.to_arrays().values()) < 10 * 8500


def test_series_can_leave_and_be_renumbered():
    log = make_log(series=3, origins=20)
    kept = log[log["unique_id"] != "s1"].replace({"s2": "s0", "s0": "s1"}).sort_values("unique_id", kind="stable")
    whole, expected = (LiveRecord.empty(DECILES).added(matured(rows)) for rows in (log, kept))
    taken = whole.take(np.array([2, 0]))
    np.testing.assert_array_equal(taken.by_series, expected.by_series)
    np.testing.assert_array_equal(taken.origins.counts, expected.origins.counts)


@pytest.mark.parametrize(
    ("levels", "bands"),
    [
        (DECILES, [(0.1, 0.9)]),
        ((0.025, 0.05, *DECILES, 0.95, 0.975), [(0.1, 0.9), (0.025, 0.975), (0.05, 0.95)]),
        ((0.01, *DECILES), [(0.1, 0.9), (0.01, 1)]),
        ((0.01, 0.05, 0.5), [(0.05, 1), (0.01, 1)]),
        ((0.5,), []),
    ],
)
def test_the_usual_interval_and_the_outer_ones_are_recorded(levels, bands):
    assert list(LiveRecord.empty(levels).bands) == [Band(*ends) for ends in bands]
