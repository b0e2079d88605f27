import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tsfm_calib
from synthetic import make_log, quantiles
from tsfm_calib import Corrector, InputError, audit, evaluate, metrics
from tsfm_calib.core.levels import DECILES
from tsfm_calib.evaluation.bootstrap import error_range

LOG = make_log(origins=700, horizon=2)
SERIES = pd.DataFrame({"unique_id": "a", "ds": range(400), "y": np.random.default_rng(0).normal(size=400).cumsum()})


@dataclass
class Broken(Corrector):
    def run(self, tape):
        raise RuntimeError("no luck")


def by_method(result):
    return result.leaderboard.set_index("method")


def test_the_leaderboard_scores_the_written_logs_after_the_warm_up(tmp_path, blank_pictures):
    board = by_method(evaluate({"m": LOG}, method=["aci", "garch"], out=tmp_path))
    assert pd.read_csv(tmp_path / "leaderboard.csv")["method"].tolist() == board.index.tolist()
    assert board.index[-1] == "native"
    scores = {}
    for method, row in board.iterrows():
        log = pd.read_parquet(tmp_path / "logs" / f"m+{method}.parquet")
        late = log[log["cutoff"] >= np.unique(LOG["cutoff"])[210]]
        assert (len(log), row["n"]) == (len(LOG), len(late))
        assert row["crps"] == pytest.approx(metrics.crps_from_quantiles(late["y"], quantiles(late), DECILES))
        assert row["rmsce"] == pytest.approx(audit(late).rmsce)
        parts = [part for _, part in late.groupby("unique_id", observed=True)]
        scores[method] = np.array([metrics.interval_score(part["y"], part["0.1"], part["0.9"]) for part in parts])
    garch = board.loc["garch"]
    assert garch["interval_score_ratio"] == pytest.approx(stats.gmean(scores["garch"] / scores["native"]))
    assert garch["interval_score_ratio_low"] < garch["interval_score_ratio"] < garch["interval_score_ratio_high"] < 1
    assert garch["versus_native"] == garch["rmsce_versus_native"] == "better"


def test_equally_good_models_are_within_noise_and_a_worse_one_is_not():
    def jittered(size, seed):
        return LOG.assign(**LOG.iloc[:, 4:].add(np.random.default_rng(seed).normal(0, size, len(LOG)), axis=0))

    logs = {"a": jittered(0.3, 1), "b": jittered(0.3, 2), "c": jittered(1, 3)}
    board = evaluate(logs, method="native").leaderboard.set_index("model")
    assert board.at["c", "versus_best"] == "worse"
    a, b = (evaluate(logs[name], method="native").leaderboard.at[0, "crps"] for name in "ab")
    assert board.loc[["a", "b"], "crps"].tolist() == pytest.approx([a, b])
    twins = evaluate({"a": logs["a"], "b": LOG.assign(**logs["a"].iloc[:, 4:] + 0.01)}, method="native")
    assert twins.leaderboard["versus_best"].tolist() == ["", "within noise", "within noise"]


def test_bootstrap_intervals_hold_their_level_when_errors_overlap():
    rng, inside = np.random.default_rng(0), []
    for seed in range(300):
        terms = np.convolve(rng.normal(size=400), np.ones(16), "valid")
        low, high = error_range(terms - terms.mean(), 16, seed)
        inside.append(low < terms.sum() < high)
    assert 0.9 < np.mean(inside) < 0.99


def test_a_short_log_claims_no_difference():
    result = evaluate(make_log(series=30, origins=8, horizon=4), method="cqr")
    assert by_method(result).at["cqr", "versus_native"] == "too little data"


def test_logs_are_compared_on_the_rows_and_levels_that_they_share():
    fewer = make_log(origins=700, horizon=2, levels=(0.05, 0.1, 0.5, 0.9, 0.95)).iloc[:1400:2]
    board = evaluate({"all": LOG, "fewer": fewer}, method="native").leaderboard
    assert board["n"].tolist() == [490] * 3
    assert board["crps"].tolist() == pytest.approx([board["crps"][0]] * 3)


def test_each_model_runs_once_per_origin_and_an_interrupted_run_resumes(tmp_path, blank_pictures):
    calls, stop = [], [200]

    def last(history, horizon):
        if len(calls) == stop[0]:
            raise KeyboardInterrupt
        calls.append(len(history))
        return np.full(horizon, history[-1])

    def run():
        return evaluate(SERIES, model=last, method=["aci", "cqr"], horizon=2, origins=300, out=tmp_path)

    with pytest.raises(KeyboardInterrupt):
        run()
    stop[0] = -1
    first, made = run(), len(calls)
    assert len(set(calls)) == 300 <= made < 400
    pd.testing.assert_series_equal(run().leaderboard["crps"], first.leaderboard["crps"])
    assert len(calls) == made
    assert by_method(first).at["cqr", "coverage"] == pytest.approx(0.8, abs=0.08)


def test_what_fails_is_named_and_the_rest_go_on():
    def crash(history, horizon):
        raise ValueError("no weights")

    result = evaluate(SERIES, model=[crash, "seasonal-naive"], method=[Broken, "aci"], origins=200)
    assert set(result.audits) == {("seasonal-naive", "native"), ("seasonal-naive", "aci")}
    assert result.failures["model"].tolist() == ["crash", "seasonal-naive"]
    assert all(words in " ".join(str(result).split()) for words in ("crash failed", "no weights", "no luck"))
    with pytest.raises(InputError, match="no weights"):
        evaluate(SERIES, model=crash)


def test_an_option_reaches_the_methods_that_have_it():
    plain, tuned = (by_method(evaluate(LOG, method=["aci", "garch"], option=one)) for one in (None, {"rate": 0.1}))
    assert plain.at["aci", "crps"] != tuned.at["aci", "crps"]
    assert plain.at["garch", "crps"] == tuned.at["garch", "crps"]


def test_next_period_intervals_are_labelled():
    result = evaluate(LOG, method="aci", feedback="step")
    assert by_method(result)["feedback"].to_dict() == {"aci": "step", "native": "step"}
    assert "next-period" in str(result)


@pytest.mark.parametrize(
    ("data", "keywords", "words"),
    [
        (LOG, {"method": "nonesuch"}, "no method"),
        (SERIES, {"model": "nonesuch"}, "no model"),
        (LOG, {"model": "linear"}, "ready forecasts"),
        (LOG, {"as_of": "2021-01-01"}, "leave out as_of"),
        (LOG.assign(feedback="step"), {}, "next-period"),
        (LOG, {"warm_up": 30}, "warm_up is 30"),
        (LOG, {"covariates": "price"}, "log has no column price"),
        (SERIES, {"holidays": "US"}, "needs dates"),
        (LOG, {"holidays": "Atlantis"}, "no known country"),
        (LOG, {"option": {"colour": 1}}, "colour"),
        (LOG.assign(y=np.nan), {}, "actuals="),
        ([LOG, SERIES], {}, "table of series"),
        ({"a": LOG, "b": LOG.assign(unique_id="x" + LOG["unique_id"])}, {}, "one at a time"),
        (SERIES, {"model": ["linear", "seasonal-naive"], "checkpoint": "folder"}, "MODEL=PATH"),
    ],
)
def test_a_mistake_gets_its_mend(data, keywords, words):
    with pytest.raises(InputError, match=words):
        evaluate(data, **keywords)


def test_the_command_writes_logs_a_leaderboard_and_a_report(cli, tmp_path):
    SERIES.to_csv(tmp_path / "series.csv", index=False)
    out = tmp_path / "new" / "results"
    ran = cli("evaluate", tmp_path / "series.csv", "--model", "seasonal-naive", "--method", "aci", "--out", out)
    assert (ran.status, "Leaderboard" in ran.out) == (0, True)
    assert "Leaderboard" in (out / "report.html").read_text("utf-8")
    again = cli("evaluate", out / "logs" / "seasonal-naive.parquet", "--method", "aci", "--out", tmp_path / "again")
    assert again.status == 0
    first, second = (pd.read_csv(folder / "leaderboard.csv")["crps"] for folder in (out, tmp_path / "again"))
    pd.testing.assert_series_equal(first, second)


def shifted(log, by):
    return log.assign(**log.iloc[:, 4:] + by)


def test_the_combination_is_ranked_on_the_same_rows_as_calibrate_makes_it(tmp_path):
    logs = {"high": shifted(LOG, 1), "low": shifted(LOG, -1).iloc[::-1].iloc[100:]}
    result = evaluate(logs, method="aci", out=tmp_path)
    board = result.leaderboard
    assert (board.at[0, "model"], len(board), board["n"].nunique()) == ("combined", 6, 1)
    written = pd.read_parquet(tmp_path / "logs" / "combined+aci.parquet")
    np.testing.assert_allclose(quantiles(written), quantiles(tsfm_calib.calibrate(logs, method="aci")))
    assert f"tsfm_calib.calibrate([high, low], method={board.at[0, 'method']!r})" in str(result)


def test_logs_that_cannot_be_combined_are_still_ranked():
    result = evaluate({"a": LOG, "combined": LOG.assign(y=LOG["y"] + 1)}, method="native")
    assert set(result.leaderboard["model"]) == {"a", "combined"}
    assert result.failures["model"].tolist() == ["combined-all"]


@dataclass
class ByCovariate(Corrector):
    """Adds the first covariate, and 10 on a holiday."""

    uses_covariates = True

    def learn(self, rows):
        pass

    def predict(self, rows):
        return rows.quantiles + rows.features[:, :1] + 10 * rows.features[:, 1:2]


@pytest.mark.parametrize("ready", [False, True])
def test_covariates_and_holidays_reach_a_method_though_the_model_takes_none(ready):
    def flat(history, horizon):
        return {level: np.full(horizon, 50 + stats.norm.ppf(level)) for level in DECILES}

    days, rng = pd.date_range("2023-01-03", periods=400), np.random.default_rng(0)
    data = pd.DataFrame({"unique_id": "a", "ds": days, "price": 5 * rng.normal(size=400)})
    data["y"] = 50 + data["price"] + 10 * (days == "2023-12-25") + rng.normal(size=400)
    job = {"model": flat, "horizon": 1, "origins": 300, "effects": False}
    if ready:
        data, job = tsfm_calib.backtest(data, **job).merge(data[["ds", "price"]]), {}
    result = evaluate(data, method=[ByCovariate, "cqr"], covariates="price", holidays="US", **job)
    assert by_method(result).at["ByCovariate", "crps_ratio"] < 0.3 < by_method(result).at["cqr", "crps_ratio"]
    assert "method=ByCovariate, covariates=['price'], holidays='US'" in str(result)


def test_a_past_covariate_reaches_a_method_with_its_value_at_the_cutoff():
    def flat(history, horizon):
        return {level: np.full(horizon, 50 + stats.norm.ppf(level)) for level in DECILES}

    visits = 5 * np.random.default_rng(0).normal(size=101)
    data = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2023-01-03", periods=100), "visits": visits[1:]})
    job = {"model": flat, "method": ByCovariate, "past_covariates": "visits", "holidays": "US", "origins": 30}
    leading = evaluate(data.assign(y=50 + visits[:-1]), **job)
    same_day = evaluate(data.assign(y=50 + visits[1:]), **job)
    assert by_method(leading).at["ByCovariate", "crps_ratio"] < 0.2
    assert by_method(same_day).at["ByCovariate", "crps_ratio"] > 1
    assert "past_covariates=['visits']" in str(leading) and " covariates=" not in str(leading)


def test_as_of_reads_nothing_later():
    job = {"model": "seasonal-naive", "method": "aci", "horizon": 2, "origins": 50}
    boards = evaluate(SERIES, as_of=299, **job).leaderboard, evaluate(SERIES.head(300), **job).leaderboard
    pd.testing.assert_frame_equal(*(board.drop(columns=["seconds", "model_seconds"]) for board in boards))


def test_a_joint_model_is_called_jointly_if_asked(walks, overconfident):
    class Joint(overconfident):
        def predict_jointly(self, windows, horizon):
            point, quantiles = self.predict(windows, horizon)
            return point + 100, quantiles + 100

    result = evaluate(walks(60, 60), model=Joint(), method="native", joint=True, origins=10)
    assert result.leaderboard.at[0, "crps"] > 90 and "joint=True" in str(result)


def test_a_tiny_series_cannot_swing_the_leaderboard():
    stray = LOG.tail(1).assign(unique_id="new", y=1e3)
    plain, joined = (by_method(evaluate(log, method="aci")) for log in (LOG, pd.concat([LOG, stray])))
    for column in "coverage", "coverage_change", "crps_ratio", "crps_ratio_low", "width_ratio":
        assert joined.at["aci", column] == pytest.approx(plain.at["aci", column], abs=0.005)
    change = joined.at["aci", "coverage"] - joined.at["native", "coverage"]
    assert joined.at["aci", "coverage_change"] == pytest.approx(change)


def test_a_name_of_any_length_or_script_gets_a_file_of_its_own(tmp_path):
    names = ["\u6a21" * 30, "\u6a21" * 300, "\u6a21" * 301, "../" + "x" * 300, "two\nlines"]
    result = evaluate(dict.fromkeys(names, LOG.head(200)), method="native", out=tmp_path)
    assert result.failures.empty and "two\nlines" not in str(result)
    assert len(list((tmp_path / "logs").iterdir())) == len(names) + 1
    assert set(pd.read_csv(tmp_path / "leaderboard.csv")["model"]) == {*names, "combined"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("'my sales.csv' --model seasonal-naive --model linear --horizon 2 --origins 60", "forecast 'my sales.csv'"),
        ("high.csv low.csv", "calibrate high.csv low.csv --method"),
        ("both.csv", "calibrate both.csv --forecaster high --forecaster low --method"),
    ],
)
def test_the_advice_is_a_command_that_runs(arguments, words, cli, tmp_path, monkeypatch, blank_pictures):
    monkeypatch.chdir(tmp_path)
    SERIES.rename(columns={"y": "sold"}).assign(stock=1).to_csv("my sales.csv", index=False)
    logs = {name: shifted(LOG, by).rename(columns={"y": "sold"}) for name, by in (("high", 1), ("low", -1))}
    for name, log in logs.items():
        log.to_csv(f"{name}.csv", index=False)
    pd.concat(log.assign(model=name) for name, log in logs.items()).to_csv("both.csv", index=False)
    flags = "--target sold --method cqr --option window=50 --level 60 --lower -1000 --no-floor --out results"
    ran = cli("evaluate", *shlex.split(f"{arguments} {flags}"))
    command = ran.out.partition("Next:")[2].split("`")[1]
    assert all(part in command for part in (words, "--target sold", "--level 60 ", "--lower -1000 ", "--no-floor"))
    assert ("--option window=50" in command) == ("--method cqr" in command)
    assert cli(*shlex.split(command)[1:]).status == 0
    assert (tmp_path / shlex.split(command)[-1]).exists()
