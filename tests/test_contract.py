"""The laws that hold for every corrector: on one awkward log, and on logs as ragged as Hypothesis can make them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from synthetic import make_log, quantiles
from tsfm_calib import Calibrator, calibrate
from tsfm_calib.calibration import assignment
from tsfm_calib.core.levels import KEYS, quantile_columns
from tsfm_calib.correctors import METHODS, make_corrector

LEVELS = (0.1, 0.3, 0.5, 0.9)
both_feedbacks = pytest.mark.parametrize("feedback", ["origin", "step"])
# Training a network takes longer than all the other methods together, so it is trained in full only as a simulation.
EVERY_METHOD = [
    *(pytest.param({"method": name, "option": {}}, id=name) for name in METHODS.names() if name != "voldy"),
    pytest.param({"method": "voldy", "option": {"epochs": 1}}, id="voldy, one epoch"),
    pytest.param({"method": "voldy", "option": {}}, id="voldy", marks=pytest.mark.simulation),
]


@pytest.fixture(params=EVERY_METHOD, scope="module")
def method(request):
    """The keywords that choose a method."""
    if request.param["method"] == "voldy":
        pytest.importorskip("torch")
    return request.param


@pytest.fixture(scope="module")
def log():
    """Three series with changing volatility and gaps; one starts late, and one ends early."""
    rng = np.random.default_rng(1)
    noise = rng.standard_t(5, (3, 243)) * (1 + 0.6 * np.sin(np.arange(243) / 15))
    noise[rng.random(noise.shape) < 0.03] = np.nan
    log = make_log(3, 240, 3, levels=LEVELS, noise=noise)
    late = (log["unique_id"] == "s0") & (log["cutoff"] < "2020-03-01")
    gone = (log["unique_id"] == "s2") & (log["cutoff"] > "2020-07-15")
    return log[~late & ~gone].reset_index(drop=True)


@pytest.fixture(scope="module")
def replay(log, method):
    return {feedback: calibrate(log, **method, feedback=feedback) for feedback in ("origin", "step")}


def assert_sound(result):
    values = quantiles(result)
    assert np.isfinite(values).all()
    assert (np.diff(values, axis=1) >= 0).all()


@both_feedbacks
def test_output_is_finite_ordered_and_calibrated_in_the_end(log, method, replay, feedback):
    result = replay[feedback]
    assert_sound(result)
    pd.testing.assert_frame_equal(result[[*KEYS, "y"]], log[[*KEYS, "y"]])
    assert (quantiles(result) == quantiles(log))[~result["calibrated"]].all()
    assert result["calibrated"][log["cutoff"] > "2020-08-01"].all() == (method["method"] != "native")


@both_feedbacks
def test_outcomes_that_have_not_matured_change_nothing(log, method, replay, feedback):
    now = pd.Timestamp("2020-07-01")
    altered = log.assign(y=log["y"].where(log["ds"] <= now, -50 * log["y"].fillna(1)))
    result = calibrate(altered, **method, feedback=feedback)
    issued = log["cutoff"] <= now if feedback == "origin" else log["ds"] <= now + pd.Timedelta(days=1)
    np.testing.assert_array_equal(quantiles(result)[issued], quantiles(replay[feedback])[issued])
    assert np.array_equal(quantiles(result), quantiles(replay[feedback])) == (method["method"] == "native")


@pytest.mark.parametrize(("shift", "factor"), [(-1000.0, 1e4), (3e-5, 1e-6)])
def test_results_follow_the_units(log, method, replay, shift, factor):
    values = ["y", *quantile_columns(log.columns).values()]
    moved = log.assign(**{name: shift + factor * log[name] for name in values})
    result = calibrate(moved, **method, floor=False)
    np.testing.assert_allclose((quantiles(result) - shift) / factor, quantiles(replay["origin"]), atol=1e-4)


def test_order_of_rows_and_levels_does_not_matter(log, method, replay):
    shuffled = log.sample(frac=1, random_state=0)[log.columns[::-1]].reset_index()
    result = calibrate(shuffled, **method).sort_values("index")
    np.testing.assert_array_equal(quantiles(result), quantiles(replay["origin"]))


@pytest.mark.parametrize(("feedback", "cut_by"), [("origin", "cutoff"), ("step", "ds")])
def test_pieces_through_saved_state_equal_one_replay(log, method, replay, feedback, cut_by, tmp_path):
    piece = log[cut_by].rank(method="dense").pipe(np.digitize, [2, 50, 140, 141, 142, 200])
    Calibrator(**method, feedback=feedback).save(tmp_path / "state")
    results = []
    for _, rows in log.groupby(piece):
        calibrator = Calibrator.load(tmp_path / "state")
        results.append(calibrator.update(rows).set_axis(rows.index))
        calibrator.save(tmp_path / "state")
    np.testing.assert_allclose(quantiles(pd.concat(results).sort_index()), quantiles(replay[feedback]), rtol=1e-12)


@pytest.mark.parametrize(
    "columns", [["0.5"], ["0.1", "0.9"], ["0.1", "0.3"], ["0.1"]], ids=["point", "bounds", "lower tail", "one level"]
)
def test_any_set_of_levels_gives_an_interval(log, method, columns):
    result = calibrate(log[[*KEYS, "y", *columns]], **method, level=80)
    assert_sound(result)
    late = result[result["cutoff"] > "2020-07-01"]
    assert (late["0.9"] > late["0.1"]).mean() > 0.95


def test_degenerate_series_stay_finite_and_within_bounds(method):
    log = make_log(4, 120, 2, levels=LEVELS)
    names, series = list(quantile_columns(log.columns).values()), log["unique_id"]
    log.loc[series == "s0", ["y", *names]] = 2.0
    log.loc[series == "s1", names] = 0.0
    log.loc[series == "s2", "y"] = np.nan
    log.loc[log.index[-100], "y"] = 1e12
    result = calibrate(log, **method, lower=-3, upper=4, level=99)
    assert_sound(result)
    assert quantiles(result).min() >= -3
    assert quantiles(result).max() <= 4
    np.testing.assert_allclose(quantiles(result)[series == "s0"], 2.0)


def test_the_state_stops_growing(method, tmp_path):
    """Asked for in darts 2886."""
    short_memory = hasattr(make_corrector(method["method"]), "window")
    window = {"window": 100} if short_memory else {}
    chosen = method | {"option": method["option"] | window}
    lengths = (300, 900) if short_memory else (2500, 5000)
    for origins in lengths:
        calibrate(make_log(1, origins, 2, levels=LEVELS), **chosen, state=tmp_path / f"{origins}")
    short, long = ((tmp_path / f"{origins}").stat().st_size for origins in lengths)
    assert long < 1.2 * short


@pytest.mark.parametrize("case", ["one returns", "the pool is full"])
def test_series_that_come_and_go_stream_as_they_replay(method, case, tmp_path, monkeypatch):
    if case == "the pool is full":
        monkeypatch.setattr(assignment, "OPENING_SIZE", 5)
        monkeypatch.setattr(assignment, "FULL_SIZE", 5)
    log = make_log(7, 200, 2, levels=LEVELS)
    series, day = log["unique_id"].str[1:].astype(int), (log["cutoff"] - log["cutoff"].min()).dt.days
    first, last = np.array([[0, 0, 0, 0, 0, 160, 165], [20, 200, 30, 200, 25, 200, 200]])[:, series]
    back = (series == 2) & (day > 150) & (case == "one returns")
    log, day = (one[day.between(first, last) | back] for one in (log, day))
    calibrator, results = Calibrator(**method), []
    for _, rows in log.groupby(np.digitize(day, [35, 75, 100, 159, 162])):
        results.append(calibrator.update(rows))
        calibrator.save(tmp_path / "state")
        calibrator = Calibrator.load(tmp_path / "state")
    assert sum(len(pool.ids) for pool in calibrator.engine.pools) == 4 + back.any()
    streamed, replayed = pd.concat(results).sort_index(), calibrate(log, **method)
    np.testing.assert_allclose(quantiles(streamed), quantiles(replayed), rtol=1e-9)
    assert_sound(streamed)


seeded = settings(max_examples=60, derandomize=True, deadline=None)
quick_methods = st.sampled_from(["auto", "garch", "aci", "cqr", "pid", "multiqt"])
feedbacks = st.sampled_from(["origin", "step"])
times = st.integers(0, 80)


@st.composite
def logs(draw):
    """Series of any span, stride and set of steps, with lost rows and outcomes, crossed quantiles and ties."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    levels = draw(st.sampled_from([["0.1", "0.5", "0.9"], ["0.05", "0.95"], ["0.01", "0.05", "0.5"], ["point"]]))
    unit, parts = draw(st.sampled_from([1e-6, 1.0, 1e9])), []
    for name in "abc"[: draw(st.integers(1, 3))]:
        origins = draw(st.integers(0, 30)) + draw(st.integers(1, 3)) * np.arange(draw(st.integers(1, 50)))
        steps = sorted(draw(st.sets(st.integers(1, 6), min_size=1)))
        cutoff, step = (axis.ravel() for axis in np.meshgrid(origins, steps, indexing="ij"))
        y = np.where(rng.random(200) < 0.1, np.nan, rng.standard_t(3, 200).round(draw(st.integers(0, 2))))
        forecasts = {level: unit * (place + rng.normal(size=len(step))).round(1) for place, level in enumerate(levels)}
        rows = {"unique_id": name, "cutoff": cutoff, "ds": cutoff + step, "y": unit * y[cutoff + step]} | forecasts
        parts.append(pd.DataFrame(rows).sample(frac=draw(st.sampled_from([1.0, 0.8])), random_state=0))
    return pd.concat(parts, ignore_index=True)


@seeded
@given(logs(), quick_methods, feedbacks)
def test_every_row_comes_back_finite_ordered_and_bounded(log, method, feedback):
    result = calibrate(log, method=method, feedback=feedback, level=90, lower=-2, upper=3)
    values = quantiles(result)
    pd.testing.assert_frame_equal(result[["cutoff", "ds", "y"]], log[["cutoff", "ds", "y"]])
    assert (np.diff(values, axis=1) >= 0).all() and values.min() >= -2 and values.max() <= 3


@seeded
@given(logs(), quick_methods, feedbacks, times)
def test_no_row_sees_a_later_outcome(log, method, feedback, now):
    altered = log.assign(y=log["y"].where(log["ds"] <= now, -1e3 * log["y"].abs().max()))
    issued = log["cutoff"] <= now if feedback == "origin" else log["ds"] <= now + 1
    first, second = (quantiles(calibrate(one, method=method, feedback=feedback)) for one in (log, altered))
    np.testing.assert_array_equal(first[issued], second[issued])


@seeded
@given(logs(), quick_methods, st.sets(times, max_size=4))
def test_pieces_equal_one_replay(log, method, cuts):
    calibrator = Calibrator(method)
    pieces = [calibrator.update(piece) for _, piece in log.groupby(np.searchsorted(sorted(cuts), log["cutoff"]))]
    np.testing.assert_allclose(quantiles(pd.concat(pieces).sort_index()), quantiles(calibrate(log, method=method)))


@seeded
@given(logs(), quick_methods, feedbacks)
def test_the_order_of_rows_does_not_matter(log, method, feedback):
    first, second = (calibrate(one, method=method, feedback=feedback) for one in (log, log[::-1]))
    np.testing.assert_array_equal(quantiles(first), quantiles(second)[::-1])
