"""aci, cqr, pid and multiqt against MAPIE, closed forms and plain loops."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.isotonic import isotonic_regression

from synthetic import coverage, make_log, quantiles
from tsfm_calib import InputError, calibrate
from tsfm_calib.core.levels import DECILES, quantile_columns
from tsfm_calib.correctors.conformal import Windows, make_isotonic, push

METHODS = ["aci", "cqr", "pid", "multiqt"]
with_ties = st.lists(st.integers(-5, 5).map(float) | st.floats(-5, 5), min_size=1, max_size=60)


def in_units(log, shift, factor):
    return log.assign(**{name: shift + factor * log[name] for name in ["y", *quantile_columns(log.columns).values()]})


def late_step_alone(delay, origins=200):
    log = in_units(make_log(1, origins, delay), -40, 7)
    return log[delay - 1 :: delay].reset_index(drop=True)


@settings(deadline=None, derandomize=True)
@given(with_ties, st.integers(1, 25))
def test_a_window_holds_the_latest_scores_in_order(scores, length):
    windows = Windows(np.zeros((1, 1, length)), np.zeros((1, 1, length)), np.zeros((1, 1), np.int64), length)
    for count, score in enumerate(scores, 1):
        push(windows, 0, 0, score)
        assert windows.ordered[0, 0, :count].tolist() == sorted(scores[:count][-length:])


@settings(deadline=None, derandomize=True)
@given(with_ties)
def test_projection_is_isotonic_regression(values):
    projected = np.array(values)
    make_isotonic(projected)
    np.testing.assert_allclose(projected, isotonic_regression(values), atol=1e-12)


@pytest.mark.filterwarnings("ignore")
def test_aci_equals_mapie():
    pytest.importorskip("mapie")
    from mapie.conformity_scores import AbsoluteConformityScore
    from mapie.regression import TimeSeriesRegressor
    from sklearn.linear_model import LinearRegression

    log, window = in_units(make_log(1, 250, 1, levels=(0.1, 0.5, 0.9)), -40, 7), 100
    ours = calibrate(log, method="aci", option={"window": window})
    x, y = log[["0.5"]].to_numpy(), log["y"].to_numpy()
    identity = LinearRegression().fit(x, x[:, 0])
    peer = TimeSeriesRegressor(identity, "aci", cv="prefit", conformity_score=AbsoluteConformityScore(sym=True))
    peer.fit(x[:window], y[:window])
    start = ours[:window].query("calibrated")
    peer.current_alpha = {0.2: 0.2 + 0.005 * len(start) * (coverage(start) - 0.8)}
    for t in range(window, len(log)):
        bounds = peer.predict(x[[t]], confidence_level=0.8)[1].ravel()
        np.testing.assert_allclose(ours.loc[t, ["0.1", "0.9"]].to_numpy(float), bounds, rtol=1e-9)
        peer.adapt_conformal_inference(x[[t]], y[[t]], gamma=0.005)
        peer.update(x[[t]], y[[t]])


def test_aci_learns_late_from_the_interval_that_it_issued():
    log, delay, alpha = late_step_alone(5), 5, 0.2
    result = calibrate(log[["unique_id", "cutoff", "ds", "y", "0.1", "0.5", "0.9"]], method="aci")
    errors, expected = (log["y"] - log["0.5"]).abs().to_numpy(), np.full(len(log), np.nan)
    for t in range(delay + 3, len(log)):
        if not np.isnan(expected[t - delay]):
            alpha += 0.005 * (0.2 - (errors[t - delay] > expected[t - delay]))
        known = np.sort(errors[: t - delay + 1])
        rank = int(np.ceil(round((1 - alpha) * (len(known) + 1), 9)))
        expected[t] = known[rank - 1] if rank <= len(known) else max(known[-1], log["0.9"][t] - log["0.5"][t])
    np.testing.assert_allclose((result["0.9"] - log["0.5"]).where(result["calibrated"]), expected)


@pytest.mark.parametrize("symmetric", [True, False])
def test_cqr_adds_the_ranked_score(symmetric):
    log = late_step_alone(3)
    last = calibrate(log, method="cqr", option={"window": 49, "symmetric": symmetric}).iloc[-1]
    known = log[:-3][-49:]
    below, above = known["0.1"] - known["y"], known["y"] - known["0.9"]
    margins = [np.sort(np.maximum(below, above))[39]] * 2 if symmetric else [np.sort(below)[44], np.sort(above)[44]]
    np.testing.assert_allclose([log["0.1"].iloc[-1] - last["0.1"], last["0.9"] - log["0.9"].iloc[-1]], margins)


def test_multiqt_equals_a_plain_loop():
    log, delay, levels = late_step_alone(4), 4, np.array(DECILES)
    base, y = quantiles(log), log["y"].to_numpy()
    hidden, played = np.zeros(len(levels)), base.copy()
    for t in range(delay, len(log)):
        known = t - delay
        step = 0.1 * np.quantile(np.abs(y[:, None] - base)[: known + 1][-50:], 0.9)
        hidden += step * (levels - (y[known] <= played[known]))
        played[t] = isotonic_regression(base[t] + hidden)
    np.testing.assert_allclose(quantiles(calibrate(log, method="multiqt")), played)


def test_pid_equals_a_plain_loop():
    log, delay, levels = late_step_alone(4), 4, np.array(DECILES)
    base, y, errors = quantiles(log), log["y"].to_numpy(), (log["y"] - log["0.5"]).to_numpy()
    tracker, total, played = np.zeros(len(levels)), np.zeros(len(levels)), base.copy()
    for t in range(delay, len(log)):
        count = t - delay + 1
        recent, excess = errors[:count][-100:], (y[count - 1] > played[count - 1]) - (1 - levels)
        tracker, total = tracker + 0.1 * np.ptp(recent) * excess, total + excess
        angle = np.clip(total * np.log(count) / count, -np.pi / 4, np.pi / 4)
        played[t] = isotonic_regression(base[t] + tracker + np.abs(recent).max() * np.tan(angle))
    np.testing.assert_allclose(quantiles(calibrate(log, method="pid")), played)


@pytest.mark.parametrize(("method", "option"), [("aci", {"rate": 0}), ("cqr", {})])
@pytest.mark.parametrize(("count", "rank"), [(8, None), (9, 9), (15, 15), (30, 28)])
def test_coverage_of_exchangeable_scores_is_rank_over_count_plus_one(method, option, count, rank):
    """Each of count + 1 scores comes last in one series, so the share of those covered is the exact probability."""
    scores = np.abs(np.random.default_rng(0).normal(size=count + 1))
    noise = np.array([np.r_[0, np.roll(scores, turn)] for turn in range(count + 1)])
    log = make_log(count + 1, count + 1, 1, levels=(0.05, 0.5, 0.95), noise=noise)
    last = calibrate(in_units(log, -40, 7), method=method, option=option).groupby("unique_id").tail(1)
    assert (last["calibrated"] == (rank is not None)).all()
    if rank:
        assert coverage(last, "0.05", "0.95") == pytest.approx(rank / (count + 1))


@pytest.mark.parametrize("method", ["aci", "cqr"])
def test_a_level_beyond_the_scores_is_never_narrower_than_the_models(method):
    log = make_log(1, 60, 1, levels=(0.001, 0.5, 0.999), width=5)
    result = calibrate(log, method=method, explain=True)
    assert (result["capped"] == (log.index >= 19)).all()
    np.testing.assert_allclose(quantiles(result), quantiles(log))


def test_aci_stays_finite_after_a_change_point_and_says_so(caplog):
    noise = np.random.default_rng(0).normal(size=131) + 20 * (np.arange(131) > 100)
    log = make_log(1, 130, 1, levels=(0.025, 0.5, 0.975), noise=noise)
    result = calibrate(log, method="aci", option={"rate": 0.05}, explain=True)
    assert np.isfinite(quantiles(result)).all()
    assert result["capped"][101] == 1
    assert coverage(result[101:], "0.025", "0.975") > 0.8
    assert caplog.text.count("capped") == 1


@pytest.mark.parametrize("method", [*METHODS, "garch"])
def test_series_and_steps_of_different_scale_are_each_covered(method):
    noise = np.random.default_rng(0).normal(size=(2, 4010))
    noise[:, 10::10] *= 3  # the tenth step
    log = make_log(2, 400, 10, stride=10, noise=noise)
    log = pd.concat([log[:4000], in_units(log[4000:], 0, 1000)]).assign(last=log.index % 10 == 9)
    result = calibrate(log, method=method).query("cutoff > '2022'")
    for _, rows in result.groupby(["unique_id", "last"]):
        # The steps of garch share one shape, which a mix of scales makes too peaked.
        assert coverage(rows) == pytest.approx(0.8, abs=0.08 if method == "garch" else 0.05)


@pytest.mark.parametrize("method", METHODS)
def test_a_lower_tail_alone_holds_its_level_under_skew(method):
    noise = 1 - np.random.default_rng(0).exponential(size=3001)
    result = calibrate(make_log(1, 3000, 1, levels=(0.05, 0.5), noise=noise), method=method)[500:]
    assert (result["y"] < result["0.05"]).mean() == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_step_feedback_joins_forecasts_that_do_not_overlap(method):
    blocks, joined = make_log(1, 30, 5, stride=5, noise=np.sin(np.arange(155) ** 2)), make_log(1, 150, 1)
    expected = calibrate(joined.assign(y=blocks["y"]), method=method)
    np.testing.assert_array_equal(quantiles(calibrate(blocks, method=method, feedback="step")), quantiles(expected))


@pytest.mark.parametrize("method", [*METHODS, "garch"])
def test_ties_in_counts_do_not_depend_on_the_units(method):
    log = make_log(1, 400, 2, width=1.5)
    log = log.round(dict.fromkeys(log.columns[3:], 0))
    moved = calibrate(in_units(log, -1234.567, 0.37), method=method)
    np.testing.assert_allclose(
        (quantiles(moved) + 1234.567) / 0.37, quantiles(calibrate(log, method=method)), atol=1e-6
    )


@pytest.mark.parametrize("method", ["pid", "multiqt"])
def test_a_run_of_outcomes_on_the_bound_winds_no_tracker_up(method):
    log = make_log(1, 1200, 1, width=1)
    log = pd.concat([log[:1000].assign(y=-4.0), in_units(log[1000:], 20, 1)])
    assert coverage(calibrate(log, method=method, lower=-4)[1060:]) > 0.7


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("aci", "rate", -1),
        ("cqr", "window", 0),
        ("multiqt", "rate", "nan"),
        ("pid", "saturation", 0),
        ("pid", "gain", -1),
    ],
)
def test_a_bad_option_is_named(method, name, value):
    with pytest.raises(InputError, match=f"Option {name}"):
        calibrate(make_log(), method=method, option={name: value})
