"""The entries of several data sets as one leaderboard, in order of win rate as on fev-bench, and that in words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tsfm_calib.core.formatting import counted, fixed, percent
from tsfm_calib.core.messages import abbreviate, printable
from tsfm_calib.evaluation.benchmark import Failure
from tsfm_calib.evaluation.bootstrap import Estimate
from tsfm_calib.evaluation.candidates import BASELINE
from tsfm_calib.evaluation.leaderboard import (
    COST,
    NOISE,
    UNKNOWN,
    Ranked,
    figure_cells,
    for_reading,
    judged,
    with_interval,
)
from tsfm_calib.evaluation.scaled import ScaledScores
from tsfm_calib.evaluation.skill import mean_ratio, relative_scores, skill, win_rate
from tsfm_calib.reporting.findings import STEP_FEEDBACK
from tsfm_calib.reporting.parts import Ranking, TextTable

ENTRY = ["model", "method"]
FEWEST_DATA_SETS = 5  # of fewer, one of two equal entries wins all too often: one time in eight, of four
SIDE_BY_SIDE = 6  # data sets in one table


class Standings:
    """The data sets that were `scored`, and the error of each that was `lost`, by name."""

    def __init__(self, scored: Mapping[str, Ranked], lost: Mapping[str, str], seed: int) -> None:
        self.scored = scored
        self.lost = lost
        self.seed = seed
        boards = {name: one.board for name, one in scored.items()}
        self.stacked = pd.concat(boards, names=["data_set"]).reset_index(level=0).reset_index(drop=True)
        # By name, so that the draws of the bootstrap do not depend on the order of the task file.
        self.naive = pd.DataFrame([one.naive for one in scored.values()], index=list(scored)).sort_index()
        self.ranked_on = self.naive.index[self.naive["sql"] > 0]
        self.entries = pd.MultiIndex.from_frame(self.stacked[ENTRY]).unique().sort_values()
        self.board = self._board()

    def failures(self) -> pd.DataFrame:
        rows = [(name, *failure) for name, one in self.scored.items() for failure in one.failures]
        lost = [(name, None, None, error) for name, error in self.lost.items()]
        return pd.DataFrame([*rows, *lost], columns=["data_set", *Failure._fields])

    def _by_data_set(self, column: str) -> pd.DataFrame:
        """A row for each data set, and a column for each entry."""
        table = self.stacked.set_index(["data_set", *ENTRY])[column].unstack(ENTRY)
        return table.reindex(index=self.naive.index, columns=self.entries)

    def _board(self) -> pd.DataFrame:
        relative = relative_scores(self._by_data_set("sql").to_numpy(), self.naive["sql"].to_numpy())
        natives = self.entries.get_indexer([(model, BASELINE) for model, _ in self.entries])
        estimates = {
            "win_rate": win_rate(relative, self.seed),
            "skill": skill(relative, self.seed),
            "sql_ratio": np.where(natives < 0, np.nan, mean_ratio(relative, natives, self.seed)),
        }
        order = np.lexsort((-estimates["skill"][0], -estimates["win_rate"][0].round(12)))
        to_best = mean_ratio(relative, np.full(len(order), order[0]), self.seed)

        board = pd.DataFrame({"feedback": self.stacked["feedback"].iloc[0]}, index=self.entries)
        for name, estimate in estimates.items():
            board[[name, f"{name}_low", f"{name}_high"]] = estimate.T
        is_compared = (natives >= 0) & (natives != np.arange(len(order)))
        board["versus_native"] = np.where(is_compared, self._judged(estimates["sql_ratio"]), "")
        board["versus_best"] = np.where(np.arange(len(order)) == order[0], "", self._judged(to_best))
        for score in ScaledScores._fields:
            board[score] = self._geometric_mean(score)
        return board.join(self._totals()).iloc[order].reset_index()

    def _judged(self, ratios: np.ndarray) -> list[str]:
        enough = len(self.ranked_on) >= FEWEST_DATA_SETS
        return [judged(Estimate(*one), 1) if enough else UNKNOWN for one in ratios.T]

    def _geometric_mean(self, score: str) -> pd.Series:
        """Of each entry. Where it has failed, it has the seasonal naive's score."""
        naive = self.naive[score][self.naive[score] > 0]
        scores = self._by_data_set(score).loc[naive.index]
        scores = scores.mask(scores.isna(), naive, axis=0).loc[:, scores.notna().any()]
        with np.errstate(divide="ignore"):  # a perfect forecast
            return np.exp(np.log(scores).mean())

    def _totals(self) -> pd.DataFrame:
        """Means of the figures of coverage, counts of data sets, and sums of the costs."""
        rows = self.stacked
        nominal = {name: next(iter(one.audits.values()))[0].config.band.nominal for name, one in self.scored.items()}
        rows = rows.assign(
            coverage_error=(rows["coverage"] - rows["data_set"].map(nominal)).abs(),
            miscalibrated=rows["verdict"] == "miscalibrated",
            harmed=rows["harmed"] > 0,
        )
        groups = rows.groupby(ENTRY)
        parts = [
            groups[["coverage", "coverage_error", "rmsce", "max_undercoverage"]].mean(),
            groups[["miscalibrated", "harmed"]].sum(),
            (len(self.scored) - groups.size()).rename("failed"),
            groups[["seconds", "model_seconds", "model_calls"]].sum(min_count=1),
        ]
        return pd.concat(parts, axis=1)

    def ranking(self) -> Ranking:
        board = for_reading(self.board)
        best = board.iloc[0]
        key = best["model"], best["method"]
        name, call = next((name, one.calls[key]) for name, one in self.scored.items() if key in one.calls)
        return Ranking(
            headline=self._headline(best),
            points=self._points(board),
            tables=[self._main_table(board), self._gain_table(board), *self._tables_by_data_set(board)],
            advice=printable(f"To use the first entry on {name}, run `{call}`"),
            subject=best["name"],
        )

    def _headline(self, best: pd.Series) -> str:
        if self.ranked_on.empty:
            return "No data set has an SQL to rank by, so the entries stand in order of their names."
        lead = f"Across {counted(len(self.ranked_on), 'data set')}, {best['name']}"
        if pd.isna(best["win_rate"]):
            return f"{lead} has a skill of {percent(best['skill'])}."
        return (
            f"{lead} has the highest win rate: {percent(best['win_rate'])}, with a skill of {percent(best['skill'])}."
        )

    def _points(self, board: pd.DataFrame) -> list[str]:
        points = [STEP_FEEDBACK] if "step" in set(board["feedback"]) else []
        if len(self.ranked_on) < FEWEST_DATA_SETS:
            points.append(
                f"With fewer than {FEWEST_DATA_SETS} data sets the intervals are too narrow, and no difference is "
                "judged. Each data set's own leaderboard tells its differences from noise."
            )
        named = {
            "Within noise of its SQL": board["versus_best"] == NOISE,
            f"Worse than {BASELINE} in SQL, beyond noise": board["versus_native"] == "worse",
        }
        points += [
            f"{words}: {abbreviate(board['name'][chosen], 10)}." for words, chosen in named.items() if chosen.any()
        ]
        harmed = self._by_data_set("harmed") > 0
        for row in board[board["harmed"] > 0].to_dict("records"):
            points.append(f"{row['name']} did harm on {abbreviate(harmed.index[harmed[row['model'], row['method']]])}.")
        if len(unranked := self.naive.index.difference(self.ranked_on)):
            points.append(f"Not in the ranking, as the seasonal naive SQL is 0 or not defined: {abbreviate(unranked)}.")
        if len(absent := board["name"][board["failed"] > 0]):
            points.append(f"Given the seasonal naive's score on a data set that they lack: {abbreviate(absent, 10)}.")
        points += [
            f"In the data set {name}: {failure}" for name, one in self.scored.items() for failure in one.failures
        ]
        points += [f"Not in the ranking: {name}. {error}" for name, error in self.lost.items()]
        return list(map(printable, points))

    def _main_table(self, board: pd.DataFrame) -> TextTable:
        header, rows = figure_cells(board, ["coverage", "rmsce", "max_undercoverage"])
        for cells, row in zip(rows, board.to_dict("records"), strict=True):
            cells[1:1] = [with_interval(row, column, _in_percent) for column in ("win_rate", "skill")]
            cells.append(f"{row['miscalibrated']} of {len(self.scored) - row['failed']}")
        header[1:1] = ["Win rate, %", "Skill, %"]
        bands = dict.fromkeys(next(iter(one.audits.values()))[0].config.band.name for one in self.scored.values())
        footer = (
            "Win rate and skill are fev's, by SQL, and skill is against the seasonal naive forecast. In brackets are "
            f"95% intervals from a bootstrap over data sets. The figures of the {' or '.join(bands)} are means over "
            "the data sets that have them."
        )
        if board["rmsce"].notna().any():
            footer += " RMSCE is the typical error of rolling coverage, and MaxUC its worst shortfall."
        return TextTable("Leaderboard, in order of win rate", [*header, "Miscalibrated"], rows, footer)

    def _gain_table(self, board: pd.DataFrame) -> TextTable:
        board = board.assign(gain_low=1 - board["sql_ratio_high"], gain_high=1 - board["sql_ratio_low"])
        header, rows = figure_cells(board, [*ScaledScores._fields, "model_calls", "all_seconds"])
        for cells, row in zip(rows, board.to_dict("records"), strict=True):
            cells.append(with_interval(row, "gain", _in_percent))
        footer = f"Scores are geometric means over data sets, and costs are sums. {COST}"
        return TextTable("Scores and cost, in order of win rate", [*header, "Gain, %"], rows, footer)

    def _tables_by_data_set(self, board: pd.DataFrame) -> list[TextTable]:
        """Several tables if the data sets are many, so that each fits a page."""
        entries = pd.MultiIndex.from_frame(board[ENTRY])
        scores = self._by_data_set("sql").map(fixed)
        coverages = self._by_data_set("coverage").map(lambda share: "" if np.isnan(share) else f" ({share:.0%})")
        cells = (scores + coverages).loc[list(self.scored), entries].T.set_axis(board["name"])
        parts = [cells.iloc[:, start : start + SIDE_BY_SIDE] for start in range(0, cells.shape[1], SIDE_BY_SIDE)]
        return [
            TextTable("By data set", ["Entry", *part], list(map(list, part.itertuples())), "SQL, and coverage.")
            for part in parts
        ]


def _in_percent(share: float) -> str:
    return f"{100 * share:.1f}"
