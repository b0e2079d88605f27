"""Several models as one calibrated forecast."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

from synthetic import coverage, make_log, quantiles
from tsfm_calib import Calibrator, InputError, audit, calibrate
from tsfm_calib.calibration import pieces
from tsfm_calib.calibration.state import load_engine, read_archive, write_archive
from tsfm_calib.core import limits
from tsfm_calib.core.levels import DECILES, KEYS, normal_scores
from tsfm_calib.metrics import pinball_loss

NAMES = [str(level) for level in DECILES]
VERSION_2 = Path(__file__).parents[1] / "fixtures" / "version-2"


def model(log, noise=0.0, shift=0.0, seed=1, where=True):
    """The forecasts of `log`, moved by `shift` and by normal noise, in the rows `where`."""
    change = (shift + noise * np.random.default_rng(seed).normal(size=len(log))) * where
    return log.assign(**{name: log[name] + change for name in NAMES})


def mixture(logs, **keywords):
    return calibrate(logs, method="native", floor=False, explain=True, **keywords)


def loss(log, after=0.3):
    late = log[log["cutoff"].rank(pct=True) > after]
    return pinball_loss(late["y"], late[NAMES], DECILES)


@pytest.fixture(scope="module")
def truth():
    return make_log(3, 200, 3, width=1)


@pytest.fixture(scope="module")
def ragged(truth):
    """One model has fewer levels and misses origins, one is a point forecast, and the last joins late."""
    few = model(truth, 1.0, seed=2)[[*KEYS, "y", "0.1", "0.5", "0.9"]]
    return {
        "few": few[few["cutoff"].dt.day % 7 > 0],
        "point": model(truth, 0.5, seed=3)[[*KEYS, "y", "0.5"]].rename(columns={"0.5": "point"}),
        "poor": model(truth, 3.0, seed=4).query("unique_id != 's1'"),
        "late": model(truth, 0.3, seed=5).query("cutoff >= '2020-04-01'"),
    }


def in_order(log):
    return log.sort_values(KEYS, ignore_index=True)


def test_weights_start_equal_and_give_the_quantiles(truth):
    logs = {"a": model(truth, 0.5), "b": model(truth, 2.0, seed=2)}
    result = mixture(logs)
    assert (result.loc[truth["cutoff"] == truth["cutoff"].min(), ["weight_a", "weight_b"]] == 0.5).all(axis=None)
    expected = sum(result[[f"weight_{name}"]].to_numpy() * quantiles(log) for name, log in logs.items())
    np.testing.assert_allclose(quantiles(result), expected, atol=1e-9)
    pd.testing.assert_frame_equal(result[[*KEYS, "y"]], truth[[*KEYS, "y"]])


def test_weights_reach_the_best_in_hindsight():
    truth = make_log(10, 400, 1, width=1)
    a, b = model(truth, 0.8), model(truth, 1.4, seed=2)
    best = minimize_scalar(lambda w: pinball_loss(truth["y"], w * quantiles(a) + (1 - w) * quantiles(b), DECILES)).x
    assert mixture({"a": a, "b": b})["weight_a"][399::400].median() == pytest.approx(best, abs=0.03)


@pytest.mark.parametrize("fault", [{"noise": 1}, {"noise": 5}, {"noise": 1e6}, {"shift": 3}, {"shift": -1e4}])
@pytest.mark.parametrize("as_point", [False, True])
def test_a_useless_model_costs_at_most_one_percent(truth, fault, as_point):
    useless = model(truth, **fault)
    assert loss(mixture([truth, useless[[*KEYS, "0.5"]] if as_point else useless])) < 1.01 * loss(truth)


def test_a_model_of_zeros_gains_nothing_from_the_nights(truth):
    """It is exact on two rows in three, where little is at stake."""
    day = (truth["ds"].dt.day_of_year % 3 == 0).to_numpy()[:, None]
    good = truth.copy()
    good[["y", *NAMES]] = np.where(
        day, truth[["y", *NAMES]] + 20, 1e-3 * truth[["y", *NAMES]].abs() * (np.arange(10) > 0)
    )
    assert loss(mixture([good, good.assign(**dict.fromkeys(NAMES, 0.0))])) < 1.01 * loss(good)


def test_a_wide_panel_drops_a_useless_model_within_a_few_origins():
    truth = make_log(300, 6, 1, width=1)
    assert loss(mixture([truth, make_log(300, 6, 1, width=10)]), 0.6) < 1.01 * loss(truth, 0.6)


def fair_and_poor(series, horizon):
    truth = make_log(series, 100, horizon, width=1)
    return [model(truth, 0.5), model(truth, 0.9, seed=2)]


def near_copies(log, count):
    """Of the one series of `log`. They differ by a hundredth of the outcomes' noise."""
    day = (log["ds"] - log["ds"].min()).dt.days.to_numpy()
    noise = 0.01 * np.random.default_rng(3).normal(size=(count, day.max() + 1))
    return pd.concat([log.assign(unique_id=f"s{k}", y=log["y"] + noise[k, day]) for k in range(count)])


def origins_until_moved(logs):
    moved = mixture(logs).groupby("cutoff")["weight_model1"].mean().sub(0.5).abs() > 0.1
    assert moved.any()
    return moved.to_numpy().argmax()


@pytest.mark.parametrize("horizon", [1, 4])
def test_near_copies_move_the_weights_no_sooner_than_one_series_and_independent_series_do(horizon):
    one = fair_and_poor(1, horizon)
    alone = origins_until_moved(one)
    assert origins_until_moved([near_copies(log, 30) for log in one]) >= alone
    assert origins_until_moved(fair_and_poor(30, horizon)) < alone / 2


def test_forecasts_that_repeat_one_another_count_once():
    """Every step makes the same forecast of a target time."""
    once = fair_and_poor(1, 1)
    repeated = [pd.concat(log.assign(cutoff=log["ds"] - pd.Timedelta(days=k)) for k in range(1, 9)) for log in once]
    assert origins_until_moved(repeated) >= origins_until_moved(once)


@pytest.mark.parametrize("by", ["series", "step"])
def test_weights_differ_only_on_evidence(by):
    truth = make_log(4, 300, 4, width=1)
    odd = np.asarray(truth["unique_id"] == "s0" if by == "series" else truth.index % 4 == 3)
    last = truth["cutoff"] == truth["cutoff"].max()
    alike = mixture({"a": model(truth, 0.5), "b": model(truth, 1.0, seed=2)})["weight_a"]
    assert np.ptp(alike[last]) < 0.05
    unlike = mixture({"a": model(truth, 3.0, where=odd), "b": model(truth, 3.0, seed=2, where=~odd)})["weight_a"]
    assert unlike[last & odd].max() < 0.1 and unlike[last & ~odd].min() > 0.9


def test_a_model_that_is_absurd_on_one_series_still_serves_the_others():
    truth = make_log(20, 100, 1, width=1)
    result = mixture([model(truth, 1e6, where=truth["unique_id"] == "s0"), model(truth, 1.5, seed=2)])
    spoiled = truth["unique_id"] == "s0"
    assert loss(result[~spoiled]) < 1.02 * loss(truth[~spoiled])
    assert loss(result[spoiled]) < 1.02 * loss(model(truth, 1.5, seed=2)[spoiled])


def test_one_absurd_outcome_or_forecast_leaves_the_weights_alone(truth):
    logs, once = [model(truth, 0.5), model(truth, 1.0, seed=2)], truth.index == 30
    target = (truth["unique_id"] == "s0") & (truth["ds"] == "2020-01-12")
    for spoiled in (
        [log.assign(y=log["y"].mask(target, 1e9)) for log in logs],
        [model(logs[0], 0, 1e9, 1, once), logs[1]],
    ):
        assert loss(mixture(spoiled)) < 1.005 * loss(mixture(logs))


def test_ragged_logs_give_every_row_and_level(truth, ragged):
    result = mixture(ragged)
    pd.testing.assert_frame_equal(result[KEYS][: len(ragged["few"])], ragged["few"][KEYS].reset_index(drop=True))
    result = in_order(result)
    pd.testing.assert_frame_equal(result[[*KEYS, "y"]], truth[[*KEYS, "y"]])
    assert (np.diff(result[NAMES]) > 0).all() and result["point"].equals(result["0.5"])
    np.testing.assert_allclose(result.filter(like="weight_").sum(axis=1), 1)
    assert not result.query("cutoff < '2020-04-01'")["weight_late"].any()
    assert not result.query("unique_id == 's1'")["weight_poor"].any()
    assert result.query("cutoff > '2020-06-01'").filter(like="weight_").mean().idxmax() == "weight_late"
    assert loss(result, 0.6) < 1.06 * loss(truth, 0.6)


def test_a_point_forecast_borrows_a_spread_until_it_has_errors_of_its_own(truth):
    first = mixture([truth, model(truth, shift=2)[[*KEYS, "0.5"]]])[:3]
    np.testing.assert_allclose(quantiles(first), quantiles(truth)[:3] + 1)
    vague = model(make_log(3, 200, 3, width=10), 10.0)
    assert loss(mixture([vague, truth[[*KEYS, "0.5"]]])) < 1.015 * loss(truth)


def test_levels_that_a_model_lacks_are_extended(truth):
    tails = truth[[*KEYS, "0.5"]].assign(**{"0.025": truth["0.5"] - 1.959964, "0.975": truth["0.5"] + 1.959964})
    levels = (0.025, *DECILES, 0.975)
    expected = truth[["0.5"]].to_numpy() + normal_scores(levels)
    np.testing.assert_allclose(quantiles(mixture([truth, tails])), expected, atol=1e-5)


def test_point_forecasts_alone_get_an_interval(truth):
    logs = [model(truth, noise, seed=seed)[[*KEYS, "y", "0.5"]] for seed, noise in ((1, 0.2), (2, 1e3))]
    late = calibrate(logs, method="aci", option={"window": 50}).query("cutoff > '2020-05-01'")
    assert coverage(late) == pytest.approx(0.8, abs=0.05)
    assert (late["0.9"] - late["0.1"]).mean() < 3


def test_a_model_combined_with_itself_is_that_model(truth):
    pd.testing.assert_frame_equal(calibrate([truth, truth], method="cqr"), calibrate(truth, method="cqr"))


def test_no_outcome_is_used_before_it_matures(ragged):
    now = pd.Timestamp("2020-05-01")
    altered = {name: log.assign(y=log["y"].where(log["ds"] <= now, -9.0)) for name, log in ragged.items()}
    before, after = mixture(ragged), mixture(altered)
    early = before["cutoff"] <= now
    np.testing.assert_array_equal(quantiles(before)[early], quantiles(after)[early])
    assert not np.array_equal(quantiles(before), quantiles(after))


def test_results_follow_the_units_and_not_the_order_or_names(ragged):
    def moved(log):
        values = log.columns.difference(KEYS)
        names = log["unique_id"].map({"s0": "z", "s1": "y", "s2": "x"})
        return log.assign(**(1e-5 * log[values] - 3), unique_id=names, was=log["unique_id"]).sample(frac=1)

    result = mixture({name: moved(log) for name, log in reversed(ragged.items())})
    found = quantiles(in_order(result.assign(unique_id=result["was"])))
    np.testing.assert_allclose((found + 3) * 1e5, quantiles(in_order(mixture(ragged))), atol=1e-5)


@pytest.mark.parametrize("shared_rows", [True, False])
def test_outcomes_that_disagree_are_refused_with_the_row(truth, shared_rows):
    a, b = (truth, truth.copy()) if shared_rows else (truth[::3], truth[1::3].copy())
    b.loc[31, "y"] += 0.01
    row = 32 if shared_rows else 11
    with pytest.raises(InputError, match=rf"disagree.* row {row} \(series s0, cutoff 2020-01-11.* of b, but .* in a"):
        calibrate({"a": a, "b": b}, method="native")


def test_outcomes_may_be_rounded_absent_or_given_apart(truth):
    logs = [model(truth, 1.0), model(truth, 0.2, seed=2)]
    bare, expected = [log.drop(columns="y") for log in logs], quantiles(mixture(logs))
    actuals = truth[["unique_id", "ds", "y"]].drop_duplicates()
    rounded = [logs[0], logs[1].astype({"y": "float32"})]
    for result in (mixture(rounded), mixture([bare[0], logs[1]]), mixture(bare, actuals=actuals)):
        np.testing.assert_array_equal(quantiles(result), expected)


def test_logs_that_cannot_be_aligned_are_refused(truth):
    with pytest.raises(InputError, match="times of b are integers"):
        mixture({"a": truth, "b": truth.assign(cutoff=truth.index, ds=truth.index + 1)})
    with pytest.raises(InputError, match=r"b has one forecast twice.* row 1,801 .* row 1\."):
        mixture({"a": truth, "b": pd.concat([truth, model(truth, 1.0)[:1]])})


def test_other_columns_come_from_the_first_log_that_has_them(truth):
    a = truth[3:].assign(model="a", shop="north", price=np.nan)
    b = truth.assign(model="b", shop="south", price=2.0, promotion=True, weight_kg=3)
    result = mixture([a, b])
    assert result["shop"].tolist() == ["north"] * len(a) + ["south"] * 3
    assert (result["price"] == 2).all() and result["promotion"].all() and "model" not in result
    assert (result["weight_kg"] == 3).all()


def test_a_calibrated_log_loses_its_weights_but_not_the_users(truth):
    earlier = calibrate({"x": truth.assign(weight_kg=3.0, shop="north"), "z": truth}, explain=True)
    result = calibrate([earlier, truth], covariates="weight_kg")
    assert list(result.filter(like="weight_")) == ["weight_kg"]


@pytest.mark.parametrize("in_pieces", [False, True])
def test_a_mixture_with_next_period_intervals_is_marked_so(truth, in_pieces, tmp_path, monkeypatch):
    files = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    truth.to_parquet(files[0])
    calibrate(truth[30:], method="aci", feedback="step", out=files[1])
    if in_pieces:
        monkeypatch.setattr(limits, "MOST_HELD", 1000)
    calibrate(files, method="native", out=tmp_path / "both.parquet")
    assert audit(tmp_path / "both.parquet").feedback == "step"


def test_a_log_that_shares_no_forecast_is_named(truth, caplog):
    mixture({"a": truth, "b": truth[3:], "c": truth.assign(cutoff=truth["cutoff"] - pd.Timedelta(hours=1))})
    assert "No forecast of c has" in caplog.text and "2019-12-31 23:00" in caplog.text


def test_a_repeated_forecaster_combines_the_models_of_one_table(truth):
    logs = {"a": model(truth, 0.5), "b": model(truth, 1.0, seed=2), "c": model(truth, 9.0)}
    stacked = pd.concat(log.assign(model=name) for name, log in logs.items())
    pd.testing.assert_frame_equal(mixture(stacked, forecaster=["a", "b"]), mixture({"a": logs["a"], "b": logs["b"]}))


@pytest.mark.parametrize("feedback", ["origin", "step"])
def test_a_stream_through_a_state_equals_the_replay(ragged, feedback, tmp_path):
    """Models leave and join on the way."""
    edges = pd.to_datetime(["2019", "2020-01-07", "2020-01-08", "2020-03-01", "2020-04-20", "2021"], format="mixed")
    keywords = {"method": "cqr", "feedback": feedback, "explain": True}
    results = []
    for start, end in pairwise(edges):
        logs = {name: log[log["cutoff"].between(start, end, "left")] for name, log in ragged.items()}
        logs = {name: log for name, log in logs.items() if len(log)}
        results.append(calibrate(logs, state=tmp_path / "state", **keywords))
    streamed, replayed = in_order(pd.concat(results)), in_order(calibrate(ragged, **keywords))
    np.testing.assert_allclose(streamed["weight_point"], replayed["weight_point"], atol=1e-9)
    final = (streamed["cutoff"] > "2020-05-01") | (feedback == "origin")
    np.testing.assert_allclose(quantiles(streamed)[final], quantiles(replayed)[final], atol=1e-7)


def test_a_calibrator_learns_weights_from_actuals_sent_later(truth):
    logs, calibrator = {"a": truth, "b": model(truth, 5.0)}, Calibrator("native", explain=True)
    for day in truth["cutoff"].unique()[:25]:
        calibrator.update({name: log[log["cutoff"] == day].drop(columns="y") for name, log in logs.items()})
        outcomes = truth.loc[truth["ds"] == day + pd.Timedelta(days=1), ["unique_id", "ds", "y"]].drop_duplicates()
        standing = calibrator.update(actuals=outcomes)
    expected = mixture(logs).query("cutoff == @day")
    np.testing.assert_allclose(standing["weight_a"], expected["weight_a"])
    assert standing["weight_a"].min() > 0.9


def test_a_state_matches_new_names_by_position_or_refuses_them(truth, caplog):
    calibrator, early = Calibrator("native", explain=True), truth["cutoff"] < "2020-03-01"
    calibrator.update({"a-monday": truth[early], "b-monday": model(truth, 5.0)[early]})
    with pytest.raises(InputError, match="combines a-monday, b-monday"):
        calibrator.update(truth[~early])
    result = calibrator.update({"a-tuesday": truth[~early], "b-tuesday": model(truth, 5.0)[~early]})
    assert result["weight_a-monday"].min() > 0.9 and "in that order" in caplog.text


@pytest.mark.parametrize(
    ("lead", "expected"),
    [(0, [0.5] * 12), (30, [0.489, 0.583] * 5 + [0.33, 0.405])],
    ids=["as stored", "on the edge of chance"],
)
def test_a_version_2_state_goes_on_with_the_weights_that_it_had(lead, expected, tmp_path):
    """The `expected` weights are those of revision 2. As stored, the models are level; so one is given a `lead`."""
    state = tmp_path / "state"
    header, arrays = read_archive(VERSION_2 / "combined.state")
    arrays["mixer/0/corrector/panel_slope"] += [-lead, lead]
    write_archive(state, header | {"revision": 2, "mixer": header["mixer"] | {"revision": 2}}, arrays)
    log = pd.read_parquet(VERSION_2 / "log.parquet")
    a = log[log["cutoff"].rank(method="dense") == 121]
    b = a.assign(**{name: a[name] + 1 for name in ("0.1", "0.5", "0.9")})
    result = calibrate({"a": a, "b": b}, state=state, explain=True)
    np.testing.assert_allclose(result["weight_a"], expected, atol=0.01)

    calibrate({"a": a, "b": b}, state=tmp_path / "new")
    converted, new = (load_engine(path)[0].mixer.pools[0] for path in (state, tmp_path / "new"))
    assert converted.corrector.state.keys() == new.corrector.state.keys()
    assert converted.pending.memo.shape[1] == new.pending.memo.shape[1]


def test_a_second_model_can_join_the_state_of_one(truth):
    calibrator, early = Calibrator("cqr"), truth["cutoff"] < "2020-03-01"
    calibrator.update(model(truth, 2.0)[early])
    result = calibrator.update([model(truth, 2.0)[~early], truth[~early]])
    assert result["calibrated"].all() and loss(result) < 0.7 * loss(model(truth, 2.0))


@pytest.mark.parametrize("where", ["pieces", "cluster", "cluster, in memory"])
def test_pieces_and_clusters_give_the_result_in_memory(ragged, where, tmp_path, monkeypatch, request, caplog):
    paths = [tmp_path / f"{name}.parquet" for name in ragged]
    for path, log in zip(paths, ragged.values(), strict=True):
        log.assign(shop=log["unique_id"].str.upper()).to_parquet(path, row_group_size=500, index=False)
    keywords = {"method": "cqr", "explain": True}
    expected = calibrate(paths, **keywords)
    monkeypatch.setattr(limits, "MOST_HELD", 30_000)
    monkeypatch.setattr(pieces, "CHUNK_VALUES", 50_000)
    if where != "pieces":
        keywords["scheduler"] = request.getfixturevalue("client")
    if where == "cluster, in memory":
        result = calibrate([pd.read_parquet(path) for path in paths], **keywords).set_axis(expected.columns, axis=1)
    else:
        result = pd.read_parquet(calibrate(paths, out=tmp_path / "out.parquet", **keywords))
        assert "in pieces" in caplog.text and len(list(tmp_path.iterdir())) == len(paths) + 1
    pd.testing.assert_frame_equal(result, expected, check_dtype=False)


def test_a_model_with_more_levels_that_joins_later_changes_no_earlier_row(caplog):
    many = make_log(2, 90, 2, levels=(0.025, 0.1, 0.3, 0.5, 0.9))
    few = many.drop(columns=["0.025", "0.3"])
    late = many["cutoff"] > "2020-03-15"
    before = calibrate({"a": few[~late], "b": few[~late].assign(**{"0.9": few["0.9"] + 1})})
    after = calibrate({"a": few, "b": few.assign(**{"0.9": few["0.9"] + 1}), "c": many[late]})
    pd.testing.assert_frame_equal(after[~late][before.columns], before)
    assert list(after)[4:9] == list(many)[4:] and (np.diff(quantiles(after)) > 0).all()
    assert "joined later give the levels 0.025, 0.3" in caplog.text
