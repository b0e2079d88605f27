"""That `auto` does no harm: the bound on every quantile, and logs on which a correction is tempted to go wrong."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from synthetic import make_log, normal_log, pinball, quantiles
from tsfm_calib import InputError, calibrate
from tsfm_calib.core.levels import DECILES, normal_scores
from tsfm_calib.correctors.auto import Auto, covariates

TIMES = 90
ENVELOPE = Auto.stages.envelope


def day(log, column="cutoff"):
    return (log[column] - log["cutoff"].min()).dt.days


def loss_ratio(log, rows=slice(None), **keywords):
    return pinball(calibrate(log, **keywords)[log.columns][rows]) / pinball(log[rows])


@st.composite
def mishaps(draw):
    """Three series, to which widths vanish, launches, stuck values, spikes and changes of unit happen at any time."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    y = rng.normal(10, 2, (3, TIMES))
    centre = np.full(y.shape, 10.0)
    scale = np.full(y.shape, draw(st.sampled_from([0.01, 2.0, 50.0])))
    kinds = st.sampled_from(["vanishing width", "launch", "stuck", "spike", "huge width", "unit"])
    for kind in draw(st.lists(kinds, min_size=1, max_size=5)):
        series = draw(st.integers(0, 2))
        start = draw(st.integers(0, TIMES - 1))
        during = series, slice(start, start + draw(st.integers(1, 40)))
        power = 10.0 ** draw(st.integers(3, 12))
        if kind == "vanishing width":
            scale[during] /= power
        elif kind == "launch":
            y[series, :start] = centre[series, : start + 3] = 0
            scale[series, : start + 3] = 1 / power
        elif kind == "stuck":
            y[during] = y[series, start]
        elif kind == "spike":
            y[series, start] *= draw(st.sampled_from([-1, 1])) * power
        elif kind == "huge width":
            scale[during] *= power
        else:
            for values in (y, centre, scale):
                values[during] *= power
    return normal_log(y, centre, scale, horizon=draw(st.sampled_from([1, 4])))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(mishaps(), st.sampled_from([0, 4]))
def test_every_quantile_is_near_the_models_own_or_the_outcomes_seen(log, steering):
    published = quantiles(calibrate(log, option={"steering": steering}, floor=False))
    model = quantiles(log)
    outcomes = log.pivot_table(index="ds", columns="unique_id", values="y", aggfunc="first")

    def at_origins(table):
        return table.reindex(log["cutoff"]).to_numpy()[np.arange(len(log)), log["unique_id"].str[1:].astype(int), None]

    lowest = at_origins(outcomes.cummin())
    highest = at_origins(outcomes.cummax())
    seen = day(log).to_numpy()[:, None]
    width = model[:, -1:] - model[:, :1]
    distance = ENVELOPE.of_range * np.nan_to_num(highest - lowest) + ENVELOPE.of_width * width / np.sqrt(seen + 1)
    least = np.fmin(model, lowest) - distance
    most = np.fmax(model, highest) + distance
    of_pool = outcomes.max(axis=1).cummax().reindex(log["cutoff"]).to_numpy()[:, None]
    most = np.where(at_origins(outcomes) == 0, np.fmax(most, of_pool), most)  # such a row may be dormant
    rounding = 1e-9 * (np.abs(least) + np.abs(most))
    assert ((least - rounding <= published) & (published <= most + rounding)).all()


def test_the_envelope_alone_holds_back_an_absurd_expert():
    experts = replace(Auto.stages.experts, experts={"absurd": lambda prediction: 1000 * prediction.model})
    stages = replace(Auto.stages, experts=experts, guard=replace(Auto.stages.guard, credit=1e9))
    log = normal_log(np.random.default_rng(0).normal(100, 10, (1, 66)))
    last = calibrate(log, method=type("Variant", (Auto,), {"stages": stages}), floor=False).iloc[-1]
    seen = log["y"][:-1]
    distance = ENVELOPE.of_range * np.ptp(seen) + ENVELOPE.of_width * 20 * normal_scores([0.9])[0] / np.sqrt(65)
    assert (last["0.1"], last["0.9"]) == pytest.approx((seen.min() - distance, seen.max() + distance))


def test_a_launch_after_a_vanishing_width_stays_near_the_model():
    rng = np.random.default_rng(0)
    launched = np.arange(60) >= rng.integers(-60, 50, (30, 1))
    known = np.roll(launched, 7, axis=1) & launched
    log = normal_log(rng.poisson(4, launched.shape) * launched, 4.0 * known, np.where(known, 2, 1e-7), horizon=7)
    assert loss_ratio(log) < 1.02
    assert calibrate(log)["0.9"].max() < 3 * log["0.9"].max()


def test_a_new_item_that_the_model_expects_nothing_of_gets_the_spread_of_the_panel():
    y = np.random.default_rng(0).poisson(3, (20, 60)).astype(float)
    new = np.arange(20)[:, None] == 0
    log = normal_log(y, 3.0 * ~new, np.where(new, 1e-6, 1.7))
    log = log[(log["unique_id"] != "s0") | (day(log) == 50)]
    first = calibrate(log, quantile=0.95).query("unique_id == 's0'").iloc[0]
    assert first["0.5"] == pytest.approx(0, abs=1e-4)
    assert 2 < first["0.95"] < 8


@pytest.mark.parametrize("change", [-1.0, -0.1, 0.15, 1.0])
def test_a_point_mass_yields_to_a_change_that_the_model_foresees(change):
    rng = np.random.default_rng(0)
    price = np.where(np.arange(200) < 150, 5.0, 5.0 + change) * np.ones((5, 1))
    y = price + (rng.random(price.shape) < 0.3) * rng.exponential(0.3, price.shape)
    log = normal_log(y, price, 0.0, horizon=7)
    log[log.columns[4:]] += stats.expon.ppf(((np.array(DECILES) - 0.7) / 0.3).clip(0), scale=0.3)
    assert loss_ratio(log, day(log, "ds").between(150, 170)) < 1.03


def test_short_outages_make_no_point_mass_under_a_model_that_is_far_from_zero():
    y = np.random.default_rng(0).normal(100, 10, (20, 150))
    y[:, 60:66] = y[:, 120:126] = 0
    assert loss_ratio(normal_log(y, horizon=14)) < 1.02


@pytest.mark.parametrize(("bias", "scale"), [(0, 3), (10, 10), (0, 30)])
def test_a_series_leaves_what_the_panel_taught_when_its_own_outcomes_disagree(bias, scale):
    wrong = np.arange(100)[:, None] % 10 > 0
    y = np.random.default_rng(0).normal(100, 10, (100, 80))
    log = normal_log(y, 100.0 - bias * wrong, np.where(wrong, scale, 10.0), horizon=2)
    right = log["unique_id"].str.endswith("0")
    result = calibrate(log)[log.columns]
    assert pinball(result[right & (day(log) >= 30)]) < 1.02 * pinball(log[right & (day(log) >= 30)])
    assert pinball(result[~right]) < 0.95 * pinball(log[~right])


def test_it_returns_to_a_model_whose_bias_has_gone():
    ratios = []
    for seed in range(6):
        log = normal_log(np.random.default_rng(seed).normal(100, 10, (1, 236)), horizon=7)
        log.loc[day(log) < 200, log.columns[4:]] -= 15
        ratios.append(loss_ratio(log, day(log) >= 207))
    assert np.mean(ratios) < 1.1


def test_near_copies_of_one_series_teach_no_more_than_it_does():
    """The expected loss has a closed form, as the model is right."""
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(4):
        y = rng.normal(100, 10, (1, 30)) + rng.normal(0, 0.5, (100, 30))
        z = (quantiles(calibrate(normal_log(y, horizon=3))) - 100) / 10
        expected = stats.norm.pdf(z) + z * (stats.norm.cdf(z) - DECILES)
        ratios.append(expected.mean() / stats.norm.pdf(normal_scores(DECILES)).mean())
    assert np.mean(ratios) < 1.004


def test_a_promotion_that_the_model_foresees_is_left_to_it():
    rng = np.random.default_rng(0)
    lift = np.where(rng.random((20, 150)) < 0.04, 8.0, 1.0)
    assert loss_ratio(normal_log(rng.normal(100, 10, lift.shape) * lift, 100 * lift, 10 * lift, horizon=7)) < 1.005


def test_counts_get_whole_numbers_if_the_model_gives_them():
    log = make_log(5, 150, 2).assign(y=lambda log: np.random.default_rng(0).poisson(8.0, 153)[day(log, "ds")])
    log[log.columns[4:]] = stats.poisson.ppf(DECILES, 5)
    result = calibrate(log, level=95)
    assert (quantiles(result) % 1 == 0).all()
    assert result["0.5"][day(log) > 100].median() == 8
    assert (quantiles(calibrate(log.assign(y=log["y"] + 0.25))) % 1 != 0).mean() > 0.9


def with_noise(log, count):
    noise = np.random.default_rng(1).normal(size=(len(log), count))
    return pd.concat([log, pd.DataFrame(noise).add_prefix("x")], axis=1), [f"x{number}" for number in range(count)]


def test_one_useful_covariate_is_found_among_many():
    log, names = with_noise(normal_log(np.random.default_rng(0).normal(100, 10, (4, 400)), scale=18.0), 60)
    log["y"] += 15 * log["x7"]
    assert loss_ratio(log, day(log) > 200, covariates=names) < 0.65


def test_too_many_covariates_are_refused_with_the_limit():
    log, names = with_noise(make_log(1, 3, 1), covariates.MOST + 1)
    with pytest.raises(InputError, match="501 covariates, and auto learns from at most 500"):
        calibrate(log, covariates=names)
