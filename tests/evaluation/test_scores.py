"""SQL, WQL, MASE, skill and win rate against plain loops. tests/libraries compares them with fev itself."""

from dataclasses import dataclass

import numpy as np
import pytest

from synthetic import make_log
from tsfm_calib import Corrector, audit, backtest, evaluate, metrics
from tsfm_calib.core.levels import DECILES
from tsfm_calib.reporting.markup import as_latex, as_markdown
from tsfm_calib.reporting.parts import TextTable

ROLLING = {"horizon": 9, "stride": 4, "origins": 10}
NAMES = [str(level) for level in DECILES]


def recent(history, horizon):
    return {level: np.full(horizon, np.nanquantile(history[-30:], level)) for level in (0.01, *DECILES)}


@pytest.fixture
def table(walks):
    """Of different sizes, with gaps, and one that never changes."""
    table = walks(120, 100, 90)
    table["y"] = table["y"] * table["unique_id"].map({"s0": 1, "s1": 1000, "s2": 0}) - 40
    table.loc[[30, 31, 100, 110, 205], "y"] = np.nan
    return table


def plain_scores(log, table, season):
    windows = []
    for cutoff, window in log.dropna(subset="y").groupby("cutoff"):
        past = table[table["ds"] <= cutoff].groupby("unique_id")["y"]
        scale = window["unique_id"].map(past.agg(lambda y: y.diff(season).abs().mean())).astype(float)
        scaled = window[["y", *NAMES]].div(scale, axis=0)[scale > 0]
        sql = metrics.crps_from_quantiles(scaled["y"], scaled[NAMES], DECILES)
        wql = metrics.weighted_quantile_loss(window["y"], window[NAMES], DECILES)
        windows.append([sql, wql, (scaled["y"] - scaled["0.5"]).abs().mean()])
    return np.mean(windows, axis=0)


@pytest.mark.parametrize(("season", "lag"), [(None, 7), (2, 2)])
def test_the_scores_are_means_over_windows_on_the_deciles(table, season, lag):
    log = backtest(table, model=recent, **ROLLING)
    job = {"method": "native", "warm_up": 0, "season": season}
    run = evaluate(table.dropna(), model=recent, **ROLLING, **job)
    ready = evaluate(log, actuals=table, **job)
    for result in run, ready:
        scores = result.leaderboard.loc[0, ["sql", "wql", "mase"]].astype(float)
        np.testing.assert_allclose(scores, plain_scores(log, table, lag))
        assert "leave out 90 forecasts" in " ".join(str(result).split())
    assert run.leaderboard.at[0, "skill"] == pytest.approx(ready.leaderboard.at[0, "skill"])


def test_a_log_without_actuals_is_scaled_by_its_earlier_outcomes():
    log = make_log(origins=40)
    outcomes = log.drop_duplicates(["unique_id", "ds"])
    board = evaluate(log, method="native", warm_up=0.5).leaderboard
    late = log[log["cutoff"] >= np.unique(log["cutoff"])[20]]
    np.testing.assert_allclose(board.loc[0, ["sql", "wql", "mase"]].astype(float), plain_scores(late, outcomes, 7))


def test_skill_is_against_the_seasonal_naive_forecast_whether_or_not_that_is_entered(table):
    job = {"method": "native", **ROLLING}
    both = evaluate(table, model=[recent, "seasonal-naive"], **job).leaderboard.set_index("model")
    np.testing.assert_allclose(both["skill"], 1 - both["sql"] / both.at["seasonal-naive", "sql"])
    assert both.sort_values("sql")["win_rate"].tolist() == [1, 0.5, 0]
    assert both["model_calls"].to_dict() == {"recent": 30, "seasonal-naive": 30, "combined": 60}
    alone = evaluate(table.assign(y=1e6 * table["y"] + 5), model=recent, floor=False, **job).leaderboard
    assert alone.at[0, "skill"] == pytest.approx(both.at["recent", "skill"])
    assert np.isnan(alone.at[0, "win_rate"])


def test_series_that_never_change_have_no_scaled_score(table):
    result = evaluate(table.assign(y=0.0), model=recent, method="aci", **ROLLING)
    assert result.leaderboard[["sql", "wql", "mase", "skill", "win_rate"]].isna().all(axis=None)
    assert "There is no SQL or MASE" in result.to_markdown()


def test_an_option_reaches_the_model_and_the_advice(table):
    result = evaluate(table, model="seasonal-naive", model_option={"season": 1}, method="native", **ROLLING)
    log = backtest(table, model="seasonal-naive", model_option={"season": 1}, **ROLLING)
    assert result.leaderboard.at[0, "crps"] == pytest.approx(evaluate(log, method="native").leaderboard.at[0, "crps"])
    assert "model_option={'season': 1}" in str(result)


@dataclass
class Absurd(Corrector):
    """Now and then, an upper bound that covers all too well."""

    def learn(self, rows):
        pass

    def predict(self, rows):
        return rows.quantiles + 1e4 * (rows.quantiles[:, :1] > 1.71) * (np.arange(9) == 8)


def test_harm_is_told_as_the_audit_tells_it(tmp_path, blank_pictures):
    log = make_log(width=1, horizon=1)
    result = evaluate(log, method=[Absurd, "aci"], warm_up=0, out=tmp_path)
    audited = audit(tmp_path / "logs" / "log+Absurd.parquet", before=log)
    assert result.audits["log", "Absurd"].harmed == audited.harmed != []
    assert result.leaderboard.set_index("method")["harmed"].to_dict() == {"native": 0, "aci": 0, "Absurd": 2}
    assert "- Absurd did harm" in str(result)


def test_markup_sets_a_name_as_it_is_written():
    table = TextTable("Title", ["Entry", "Skill, %"], [["[a](b)_c|d & e-1", "-1.5 [-2.0, 0.1]"]], "50% <b>.")
    assert as_markdown(table).splitlines()[2:] == [
        "| Entry | Skill, % |",
        "| :--- | ---: |",
        r"| [a]\(b)\_c\|d \& e-1 | -1.5 [-2.0, 0.1] |",
        "",
        r"50% \<b\>.",
    ]
    lines = as_latex(table).splitlines()
    assert r"{[}a{]}(b)\_c\textbar{}d \& e-1 & $-$1.5 {[}$-$2.0, 0.1{]} \\" in lines
    assert {r"\begin{tabular}{lr}", r"\caption{Title. 50\% \textless{}b\textgreater{}.}"} <= set(lines)
