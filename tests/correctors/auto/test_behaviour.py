"""What `auto` promises, on logs whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from synthetic import coverage, make_log, normal_log, pinball, quantiles
from tsfm_calib import calibrate
from tsfm_calib.core.levels import DECILES, quantile_columns

LENGTH = 4000
TIME = np.arange(LENGTH + 20)
NOISE = np.random.default_rng(0).normal(size=len(TIME))
LATER = TIME >= 1000


def shares_below(log):
    return (log[["y"]].to_numpy() < quantiles(log)).mean(axis=0)


@pytest.mark.parametrize("horizon", [1, 12])
def test_it_does_no_harm_to_a_perfect_forecaster(horizon):
    log = make_log(3, 1500, horizon, width=1.0)
    assert pinball(calibrate(log)) < 1.01 * pinball(log)


def test_it_finds_the_true_quantiles_behind_bias_and_wrong_width():
    noise = 1.5 + 2 * np.random.default_rng(1).normal(size=(4, 1501))
    log = make_log(4, 1500, 1, noise=noise)
    result, late = calibrate(log), log["cutoff"] > "2021"
    offsets = (quantiles(result) - log[["0.5"]].to_numpy())[late]
    np.testing.assert_allclose(offsets.mean(axis=0), stats.norm(1.5, 2).ppf(DECILES), atol=0.15)


def test_a_short_panel_gains():
    log = make_log(40, 12, 4, stride=4, width=0.3)
    late = log["cutoff"] > "2020-01-15"
    result = calibrate(log)[late]
    assert coverage(result) == pytest.approx(0.8, abs=0.04)
    assert pinball(result) < 0.92 * pinball(log[late])


def test_it_learns_a_weekly_pattern_of_volatility():
    weekend = TIME % 7 >= 5
    log = make_log(1, LENGTH, 1, noise=NOISE * np.where(weekend, 3, 0.7), width=1.3)
    result = calibrate(log)[1000:]
    for _, days in result.groupby(weekend[result.index + 1]):
        assert coverage(days) == pytest.approx(0.8, abs=0.05)


HOSTILE = {
    "jump": NOISE * np.where(LATER, 20, 1),
    "collapse": NOISE * np.where(LATER, 0.05, 1),
    "drift": NOISE + LATER * (TIME - 1000) / 50,
    "skew": np.exp(NOISE),
    "switching": NOISE * np.where(TIME // 250 % 2, 5, 0.5),
}


@pytest.mark.simulation
@pytest.mark.parametrize("horizon", [1, 10])
@pytest.mark.parametrize("sequence", HOSTILE)
def test_every_level_holds_on_hostile_sequences(sequence, horizon):
    log = make_log(1, LENGTH, horizon, noise=HOSTILE[sequence], width=1.0)
    result = calibrate(log, level=95, floor=False)
    assert np.isfinite(quantiles(result)).all()
    np.testing.assert_allclose(shares_below(result), [0.025, *DECILES, 0.975], atol=0.025)
    assert pinball(result[log.columns]) < pinball(log)


def test_it_recovers_from_a_jump_within_weeks():
    result = calibrate(make_log(1, 1200, 1, noise=HOSTILE["jump"], width=1.0))
    assert coverage(result[1030:]) == pytest.approx(0.8, abs=0.08)


def test_it_comes_back_from_a_long_run_of_zeros():
    log = make_log(1, 2500, 1, width=1.0)
    values = log.columns[3:]
    log[values] += 10
    log.loc[500:1500, "y"] = 0.0
    log.loc[520:1500, values] = 0.0
    result = calibrate(log)
    assert quantiles(result)[700:1500].max() < 0.5
    assert coverage(result[700:1500]) > 0.8
    assert coverage(result[1550:]) == pytest.approx(0.8, abs=0.03)


def test_counts_get_their_mass_at_zero():
    log = make_log(6, 600, 1).assign(y=np.random.default_rng(2).poisson(0.7, 3600).astype(float))
    log[list(log.columns[4:])] = stats.norm(0.7, 0.5).ppf(DECILES)
    result = calibrate(log)[log["cutoff"] > "2020-06"]
    assert (result[["0.1", "0.2", "0.3"]] == 0).mean().min() > 0.95
    assert coverage(result) >= 0.8


def test_tails_are_extended_from_deciles():
    noise = np.random.default_rng(3).standard_t(4, (4, 3001))
    result = calibrate(make_log(4, 3000, 1, noise=noise, width=1.2), level=[95, 99])
    assert coverage(result, "0.025", "0.975") == pytest.approx(0.95, abs=0.01)
    assert coverage(result, "0.005", "0.995") == pytest.approx(0.99, abs=0.004)


def test_it_explains_itself():
    log = make_log(3, 600, 1, noise=np.random.default_rng(4).normal(1, 1, (3, 601)), width=0.5)
    late = calibrate(log, explain=True)[log["cutoff"] > "2021"]
    assert late["width_multiplier"].mean() == pytest.approx(2, rel=0.1)
    assert late["shift"].mean() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(late.filter(like="weight_").sum(axis=1), 1)
    assert late["weight_native"].median() < 0.01
    assert late["weight_native"].mean() < 0.1  # a chance run of losses brings the guard in for a few origins


@pytest.mark.simulation
@pytest.mark.parametrize("name", ["fracast_nyiso", "commodities_timesfm25_h1"])
def test_real_logs_gain(real_data, name):
    log = calibrate(real_data / "logs" / f"{name}.parquet", method="native").dropna(subset="y")
    result = calibrate(log)
    assert coverage(result) == pytest.approx(0.8, abs=0.01)
    assert pinball(result) < 0.99 * pinball(log)


def origin(log):
    return log["cutoff"].rank(method="dense")


def sales(series, times, seed=0):
    return np.random.default_rng(seed).normal(100, 10, (series, times))


def test_a_perfect_forecaster_with_little_history_is_left_almost_alone():
    log = normal_log(sales(300, 10))
    assert pinball(calibrate(log)) < 1.004 * pinball(log)


def test_a_wide_panel_finds_the_true_width_from_its_first_outcomes():
    y = sales(1500, 6)
    result, truth = calibrate(normal_log(y, scale=3.0)), normal_log(y)
    later = origin(truth) > 2
    assert pinball(result[later]) < 1.02 * pinball(truth[later])


def test_the_names_of_series_do_not_matter():
    log = normal_log(sales(250, 20), scale=5.0)
    renamed = log.assign(unique_id=log["unique_id"].str[::-1] + "x")
    np.testing.assert_allclose(quantiles(calibrate(renamed)), quantiles(calibrate(log)), atol=1e-3)


def test_a_newcomer_starts_from_what_the_panel_has_learned():
    log = normal_log(sales(100, 60), scale=3.0)
    log = log[(log["unique_id"] != "s0") | (origin(log) == 59)]
    newcomer = calibrate(log).query("unique_id == 's0'").iloc[0]
    assert newcomer["0.9"] - newcomer["0.1"] == pytest.approx(2 * 12.8, rel=0.15)


def test_it_follows_a_lasting_shift_that_the_model_misses():
    y = sales(20, 200)
    y[:, 150:] += 100
    log = normal_log(y)
    after = origin(log) >= 160
    assert pinball(calibrate(log)[after]) < 0.2 * pinball(log[after])


def test_it_returns_to_the_model_when_a_stock_out_ends():
    y = sales(20, 260)
    y[:, 200:230] = 0
    log = normal_log(y, horizon=7)
    after = origin(log).between(236, 245)
    assert pinball(calibrate(log)[after]) < 1.15 * pinball(log[after])


def test_the_zeros_of_closed_days_do_not_drag_open_days_down():
    is_open = np.arange(700) % 7 >= 2
    log = normal_log(sales(4, 700) * is_open, 100.0 * is_open, np.where(is_open, 10.0, 1.0), horizon=7)
    result, late = calibrate(log), origin(log) > 200
    assert pinball(result[late]) < pinball(log[late])
    assert coverage(result[late & (log["0.5"] > 0)]) == pytest.approx(0.8, abs=0.03)


def test_one_absurd_outcome_is_soon_forgotten():
    log = normal_log(sales(20, 200))
    first = log["unique_id"] == "s0"
    spoiled, after = log.assign(y=log["y"].mask(first & (origin(log) == 90), 1e8)), first & (origin(log) > 90)
    assert pinball(calibrate(spoiled)[after]) < 1.1 * pinball(log[after])


@pytest.mark.parametrize("kind", ["number", "text"])
def test_it_learns_a_covariate_that_the_model_did_not_see(kind):
    heat = np.random.default_rng(1).integers(-3, 4, (3, 1500))
    effect = 5.0 * (heat**2 - 4)  # no straight line fits it
    y = sales(3, 1500) + effect
    log, truth = normal_log(y, scale=20.0), normal_log(y, 100 + effect)
    column = normal_log(heat)["y"]
    log["heat"] = (column if kind == "number" else column.map("class {}".format)).mask(log.index % 97 == 0)
    late = origin(log) > 750
    assert pinball(calibrate(log, covariates=["heat"])[late]) < 1.1 * pinball(truth[late])
    assert pinball(calibrate(log)[late]) > 1.8 * pinball(truth[late])


def test_a_forecast_far_wider_than_usual_stays_near_the_model():
    """The model's bias is one scale on ordinary days, which says little about a day a hundred times as uncertain."""
    log = make_log(1, 600, 1, noise=NOISE + 1, width=1.0)
    names, storm = list(quantile_columns(log.columns).values()), log.index[-1]
    log.loc[storm, names] += 99 * (log.loc[storm, names] - log.loc[storm, "0.5"])
    scale = (log["0.9"] - log["0.1"]) / (2 * stats.norm.ppf(0.9))
    shift = calibrate(log, explain=True, floor=False)["shift"] / scale
    assert shift[-100:-1].mean() == pytest.approx(1, abs=0.2)
    assert 0 < shift[storm] < 0.25


def test_tails_beyond_the_models_shorten_where_errors_have_none():
    noise = np.random.default_rng(0).uniform(-1.6, 1.6, (1, 1516))
    result = calibrate(make_log(1, 1500, 16, noise=noise, width=1.0), level=95, floor=False)
    assert coverage(result[origin(result) > 1000], "0.025", "0.975") == pytest.approx(0.95, abs=0.025)
