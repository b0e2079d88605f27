"""Results in the form in which the forecasts came. tests/libraries does the same with other libraries' objects."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from synthetic import make_log
from tsfm_calib import Calibrator, InputError, backtest, calibrate, forecast
from tsfm_calib.calibration.settings import Settings
from tsfm_calib.io.naming import moved_samples

KEYS = ["unique_id", "cutoff", "ds", "y"]
LEVELS = ["0.1", "0.5", "0.9"]


@pytest.fixture(scope="module")
def log():
    return make_log(origins=50, horizon=2, levels=(0.1, 0.5, 0.9))


@pytest.fixture(scope="module")
def expected(log):
    result = calibrate(log, method="cqr", level=95)
    assert (result["0.9"] > log["0.9"]).mean() > 0.5
    return result


@pytest.fixture(scope="module")
def nixtla(log):
    one = log.rename(columns={"0.1": "A-lo-80", "0.5": "A", "0.9": "A-hi-80"})
    return one.assign(**{"B": log["0.5"] + 1, "B-lo-80": log["0.1"] - 2, "B-hi-80": log["0.9"] + 3, "Naive": 0.0})


def as_input(source, **keywords):
    return calibrate(source, method="cqr", naming="input", **keywords)


@pytest.mark.parametrize(
    ("names", "added"),
    [
        (LEVELS, ["0.025", "0.975"]),
        (["M-lo-80", "M-median", "M-hi-80"], ["M-lo-95", "M-hi-95"]),
        (["load_q0.100", "load_q0.500", "load_q0.900"], ["load_q0.025", "load_q0.975"]),
        (["timesfm-q-0.1", "timesfm-q-0.5", "timesfm-q-0.9"], ["timesfm-q-0.025", "timesfm-q-0.975"]),
        (["P10", "P50", "P90"], ["q0.025", "q0.975"]),
        (["lower", "median", "upper"], ["lower_95", "upper_95"]),
    ],
)
def test_columns_keep_their_names_and_new_levels_follow_them(names, added, log, expected):
    renamed = dict(zip(LEVELS, names, strict=True)) | {"unique_id": "item_id", "y": "actual"}
    source = log.rename(columns=renamed).assign(note="x").set_axis([7] * len(log))
    before = source.copy()
    result = as_input(source, level=95, interval=80, explain=True)
    assert list(result) == [*source, *added]
    np.testing.assert_array_equal(result[names + added], expected[[*LEVELS, "0.025", "0.975"]])
    pd.testing.assert_frame_equal(result.drop(columns=names + added), before.drop(columns=names))
    pd.testing.assert_frame_equal(source, before)


def test_each_model_is_corrected_as_it_would_be_alone(nixtla):
    result = as_input(nixtla)
    assert list(result) == list(nixtla)
    for model in "AB":
        alone = calibrate(nixtla, method="cqr", forecaster=model)
        np.testing.assert_array_equal(result[[f"{model}-lo-80", f"{model}-hi-80"]], alone[["0.1", "0.9"]])
    chosen = as_input(nixtla, forecaster="B")
    assert chosen["B-hi-80"].equals(result["B-hi-80"])
    assert chosen["A-hi-80"].equals(nixtla["A-hi-80"])


def test_a_state_holds_one_model(nixtla, tmp_path):
    with pytest.raises(InputError, match="A, B, and a state learns one model"):
        as_input(nixtla, state=tmp_path / "state")
    assert not (tmp_path / "state").exists()
    whole, early = as_input(nixtla, forecaster="A"), nixtla["cutoff"] < "2020-02-10"
    as_input(nixtla[early], forecaster="A", state=tmp_path / "state")
    later = Calibrator.load(tmp_path / "state").update(nixtla[~early], forecaster="A", naming="input")
    pd.testing.assert_frame_equal(later, whole[~early])


def test_points_alone_need_a_level(nixtla):
    points = nixtla[[*KEYS, "A", "B"]]
    with pytest.raises(InputError, match="point forecasts alone"):
        as_input(points)
    assert list(as_input(points, level=80)) == [*points, "A-lo-80", "A-hi-80", "B-lo-80", "B-hi-80"]


def test_other_frames_keep_their_type(log):
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(log).cast({"ds": pl.Date, "cutoff": pl.Date, "0.9": pl.Float32})
    for source in (frame, frame.lazy(), pa.Table.from_pandas(log), dict(log)):
        result = as_input(source)
        assert type(result) is type(source)
        result = result.collect() if isinstance(result, pl.LazyFrame) else result
        np.testing.assert_allclose(np.asarray(result["0.9"]), calibrate(log, method="cqr")["0.9"], atol=1e-5)
    assert as_input(frame).schema == frame.schema


def test_a_file_keeps_its_columns(nixtla, cli, tmp_path):
    nixtla.to_csv(tmp_path / "cv.csv", index=False)
    flags = ["--method", "cqr", "--naming", "input", "--out", tmp_path / "out.csv"]
    assert cli("calibrate", tmp_path / "cv.csv", *flags).status == 0
    saved = pd.read_csv(tmp_path / "out.csv", parse_dates=["ds", "cutoff"])
    pd.testing.assert_frame_equal(saved, as_input(nixtla), check_dtype=False)


def test_a_row_for_each_level_and_model(log):
    long = log.melt(KEYS, var_name="quantile").sample(frac=1, random_state=0)
    both = pd.concat([long.assign(model="a"), long.assign(model="b", value=long["value"] + 100)])
    result = as_input(both)
    pd.testing.assert_frame_equal(result.drop(columns="value"), both.drop(columns="value"))
    wide = result[result["model"] == "a"].pivot(index=KEYS, columns="quantile", values="value")
    np.testing.assert_array_equal(wide, calibrate(log, method="cqr")[LEVELS])
    with pytest.raises(InputError, match="a row for each level"):
        as_input(long, level=95)


def test_sample_paths_get_the_corrected_quantiles(log):
    draws = log[["0.5"]].to_numpy() + np.random.default_rng(0).normal(0, 0.5, (len(log), 101))
    source = pd.concat([log[KEYS], pd.DataFrame(draws).add_prefix("sample_")], axis=1)
    moved = as_input(source).filter(like="sample_").to_numpy()
    np.testing.assert_allclose(np.quantile(moved, [0.1, 0.5, 0.9], axis=1).T, calibrate(source, method="cqr")[LEVELS])


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e9]), st.booleans(), st.sampled_from([39, 101]))
def test_samples_move_in_order_and_within_bounds(seed, scale, counts, paths):
    method = "weibull" if paths < 100 else "linear"
    rng, levels = np.random.default_rng(seed), np.array([0.1, 0.5, 0.9])
    samples = scale * (rng.poisson(0.5, (5, paths)) if counts else rng.normal(3, 1, (5, paths)))
    own = np.quantile(samples, levels, axis=1, method=method).T
    wanted = scale * np.sort(rng.uniform(0, 5, (5, 3)))
    np.testing.assert_allclose(moved_samples(samples, levels, own, Settings()), samples, atol=1e-12 * scale)
    moved = moved_samples(samples, levels, wanted, Settings(lower=0, upper=5 * scale))
    np.testing.assert_allclose(np.quantile(moved, levels, axis=1, method=method).T, wanted)
    assert (np.diff(np.take_along_axis(moved, np.argsort(samples, kind="stable"), 1)) >= -1e-12 * scale).all()
    assert moved.min() >= 0 and moved.max() <= 5 * scale


def test_nixtla_names_go_to_the_file_or_else_the_frame(log, tmp_path):
    assert {"forecast-lo-80", "forecast-hi-80"} <= set(calibrate(log, method="native", naming="nixtla"))
    assert "forecast-lo-80" in Calibrator("native", naming="nixtla").update(log)
    assert "0.1" in calibrate(log, method="native", naming="nixtla", out=tmp_path / "out.csv")
    assert "forecast-lo-80" in pd.read_csv(tmp_path / "out.csv")


@pytest.mark.parametrize("verb", [forecast, backtest])
def test_verbs_that_take_series(verb, series):
    keywords = {"horizon": 2, "model": "seasonal-naive"} | ({"method": "native"} if verb is forecast else {})
    assert "forecast-hi-80" in verb(series, naming="nixtla", **keywords)
    for naming, message in (("input", "no columns for forecasts"), ("darts", "quantile, nixtla, input")):
        with pytest.raises(InputError, match=message):
            verb(series, naming=naming, **keywords)


def test_what_cannot_be_given_back_is_refused(log):
    with pytest.raises(InputError, match="naming is 'nixla'"):
        calibrate(log, naming="nixla")
    with pytest.raises(InputError, match="Several logs"):
        as_input([log, log])


def test_the_future_may_be_appended_under_the_users_own_column_names():
    days, y = pd.date_range("2024-01-01", periods=102), np.random.default_rng(0).normal(size=100)
    past = pd.DataFrame({"unique_id": "a", "ds": days[1:101], "cutoff": days[:100], "y": y, "Ridge": 0.0})
    both = pd.concat([past, pd.DataFrame({"unique_id": "a", "ds": days[101:], "Ridge": 0.0})])
    own, keywords = {"unique_id": "zone", "ds": "day", "y": "load"}, {"method": "aci", "level": 80, "naming": "input"}
    result = calibrate(both.rename(columns=own), id="zone", time="day", target="load", **keywords)
    pd.testing.assert_frame_equal(result, calibrate(both, **keywords).rename(columns=own))
