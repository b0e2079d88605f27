import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from synthetic import make_log
from tsfm_calib import InputError, evaluate
from tsfm_calib.evaluation.skill import skill, win_rate

TASKS = """
[sales]
data = "in/sales.csv"
target = "sold"
horizon = 3
covariate = "price"

["../load"]
data = "in/load.csv"
origins = 30
warm-up = 0.5
"""


def timeless(board):
    return board.drop(columns=["seconds", "model_seconds"])


def test_a_task_file_gives_each_data_set_its_own_keywords(cli, walks, tmp_path, blank_pictures):
    (tmp_path / "in").mkdir()
    walks(80, 80).rename(columns={"y": "sold"}).assign(price=1.0).to_csv(tmp_path / "in" / "sales.csv", index=False)
    walks(90, seed=1).to_csv(tmp_path / "in" / "load.csv", index=False)
    (tmp_path / "tasks.toml").write_text(TASKS)
    out = tmp_path / "results"
    flags = ["--model", "seasonal-naive", "--method", "aci", "--horizon", 2, "--origins", 20, "--out", out]
    ran = cli("evaluate", tmp_path / "tasks.toml", *flags)
    assert ran.status == 0
    each = pd.read_csv(out / "by_data_set.csv")
    assert each.groupby("data_set")["n"].max().to_dict() == {"sales": 2 * 14 * 3, "../load": 15 * 2}
    assert len(list(out.glob("data-sets/*/report.html"))) == 2
    assert pd.read_csv(out / "leaderboard.csv")["model_calls"].tolist() == [70, 70]
    for text in ran.out, *((out / name).read_text() for name in ("leaderboard.md", "leaderboard.tex", "report.html")):
        assert "Leaderboard, in order of win rate" in text and "Coverage" in text
    assert "RMSCE" not in ran.out  # no data set is long enough to have it
    command = shlex.split(ran.out.partition("Next:")[2].split("`")[1])
    assert command[:3] == ["tsfm-calib", "forecast", str(tmp_path / "in" / "sales.csv")]
    assert "--horizon 3 --covariate price" in " ".join(command)


@pytest.fixture(scope="module")
def listed():
    logs = {name: make_log(origins=60, horizon=1, width=0.2, seed=seed) for seed, name in enumerate("abcde")}
    return {name: {"data": log, "window": 10} for name, log in logs.items()}


def test_the_ranking_follows_from_each_data_sets_own_leaderboard(listed):
    result = evaluate(listed, method="cqr")
    each = result.by_data_set
    own = each[each["data_set"] == "c"].drop(columns="data_set").reset_index(drop=True)
    pd.testing.assert_frame_equal(timeless(own), timeless(evaluate(**listed["c"], method="cqr").leaderboard))
    assert result.audits["c", "log", "cqr"].coverage == own.set_index("method").at["cqr", "coverage"]

    best = result.leaderboard.iloc[0]
    cqr = each[each["method"] == "cqr"]
    assert (best["method"], best["win_rate"], best["versus_native"]) == ("cqr", 1, "better")
    assert best["skill"] == pytest.approx(1 - stats.gmean(1 - cqr["skill"]))
    assert best["skill_low"] < best["skill"] < best["skill_high"]
    for column in "sql", "wql", "mase", "sql_ratio":
        assert best[column] == pytest.approx(stats.gmean(cqr[column]))
    assert best["rmsce"] == pytest.approx(cqr["rmsce"].mean())
    assert best["coverage_error"] == pytest.approx((cqr["coverage"] - 0.8).abs().mean())

    turned = evaluate(dict(reversed(listed.items())), method="cqr")
    pd.testing.assert_frame_equal(timeless(turned.leaderboard), timeless(result.leaderboard))


def test_a_tie_is_half_a_win_and_no_data_set_counts_beyond_a_factor_of_100():
    relative = np.array([[1, 1, 2], [1, 1e3, 1e6]])
    assert win_rate(relative, seed=0)[0].tolist() == [0.875, 0.5, 0.125]
    np.testing.assert_allclose(skill(relative, seed=0)[:, 1], [-9, -99, 0])


def test_what_fails_on_one_data_set_does_not_stop_the_rest(walks):
    def positive(history, horizon):
        if history.min() < 0:
            raise ValueError("negative")
        return np.full(horizon, history[-1])

    tables = {"up": walks(60, level=50), "down": walks(60, level=-50), "flat": walks(60).assign(y=1), "short": walks(2)}
    listed = {name: {"data": table} for name, table in tables.items()}
    result = evaluate(listed, model=[positive, "seasonal-naive"], method="native", horizon=2, origins=20)
    assert result.failures["data_set"].tolist() == ["down", "short"]
    board = result.leaderboard.set_index("model")
    on_up = result.by_data_set.set_index(["data_set", "model"]).at[("up", "positive"), "skill"]
    assert board.at["positive", "failed"] == 1
    assert 1 - board.at["positive", "skill"] == pytest.approx((1 - on_up) ** 0.5)
    assert set(board["versus_best"]) == {"", "too little data"}
    assert "not defined: flat" in str(result) and "Not in the ranking: short" in str(result)
    with pytest.raises(InputError, match="In the data set short: Nothing could be scored"):
        evaluate({"short": listed["short"]}, model="seasonal-naive")
    assert "No data set has an SQL" in str(evaluate({"flat": listed["flat"]}, model=positive, method="native"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "lists no data set"),
        ("[a\n", "not TOML.*line 1"),
        ('horizon = 2\n[a]\ndata = "a.csv"', "horizon belongs to no data set"),
        ("[a]\nhorizon = 2", "data set a: It names no table"),
        ("[a]\ndata = 7", "7 is no path"),
        ('[a]\ndata = "a.csv"\n[b]\ndata = "nowhere.csv"', "data set b: .*nowhere.csv"),
        ('[a]\ndata = "a.csv"\nhorizn = 2', r"Did you mean horizon\?"),
        ('[a]\ndata = "a.csv"\nmodel = "linear"', "It may set data, actuals, horizon"),
        ('[a]\ndata = "a.csv"\nhorizon = "week"', "data set a: horizon is 'week'"),
        ('[a]\ndata = "a.csv"\nseason = 0', "season is 0"),
        ('[a]\ndata = "a.csv"\nfloor = "no"', "true or false"),
        ('[a]\ndata = "a.csv"\ncovariates = ["price"]', "data set a: .*price"),
    ],
)
def test_a_mistake_in_a_task_file_is_told_before_any_model_runs(text, words, walks, overconfident, tmp_path):
    walks(50).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "tasks.toml").write_text(text)
    model = overconfident()
    with pytest.raises(InputError, match=words):
        evaluate(tmp_path / "tasks.toml", model=model)
    assert model.calls == []
