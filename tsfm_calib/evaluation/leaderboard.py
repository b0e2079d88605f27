"""What `evaluate` returns: its entries as one tidy table, best first, and that table in words."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.core.formatting import NONE, counted, number, percent
from tsfm_calib.core.messages import abbreviate, printable
from tsfm_calib.evaluation.benchmark import Benchmark, Entry, Failure
from tsfm_calib.evaluation.bootstrap import COMPARED, RATIOS, Estimate, contrast
from tsfm_calib.evaluation.candidates import BASELINE, Recipe
from tsfm_calib.reporting.findings import STEP_FEEDBACK
from tsfm_calib.reporting.parts import Ranking, Subject, TextTable, ranking_text
from tsfm_calib.reporting.results import Audit
from tsfm_calib.reporting.tables import FIGURES

NOISE = "within noise"
UNKNOWN = "too little data"
SHOWN = FIGURES | {"crps": ("CRPS", number)}
CHANGES: dict[str, Callable[[float], str]] = {
    "crps": lambda ratio: f"{ratio:.3f}",
    "interval_score": lambda ratio: f"{ratio:.3f}",
    "rmsce": lambda change: f"{change:+.3f}",
    "coverage": lambda change: f"{100 * change:+.1f}",
}


class Evaluation:
    """A leaderboard of models and methods. Print it to read it.

    Attributes
    ----------
    leaderboard : frame
        A row for each model and method, best first.
    failures : frame
        The models and methods that failed, with the error of each.
    audits : dict
        The audit of each (model, method) on the scored rows, with the model's own quantiles as `before`.
    """

    def __init__(
        self, benchmark: Benchmark, board: pd.DataFrame, recipe: Recipe, convert: Callable[[pd.DataFrame], Any]
    ) -> None:
        sides = [_sides(benchmark, benchmark.entries[place]) for place in board.index]
        self._ranking = ranking(benchmark, board, recipe)
        self._best = sides[0]
        model, method = board.iloc[0][["model", "method"]]
        self._subject = Subject(recipe.inputs.files, " + ".join(benchmark.members(model)), method)
        self.leaderboard = convert(board.reset_index(drop=True))
        self.failures = convert(pd.DataFrame(benchmark.failures, columns=Failure._fields, dtype="string"))
        names = zip(board["model"], board["method"], strict=True)
        self.audits = {name: Audit(*pair, convert) for name, pair in zip(names, sides, strict=True)}

    def report(self, path: str | os.PathLike[str], *, title: str = "Evaluation") -> None:
        """Write the leaderboard and the audit of its first entry: one HTML file that needs no network.

        Parameters
        ----------
        path : path
            Where to write it.
        title : str
            The page's heading.
        """
        from tsfm_calib.reporting.page import write_report

        write_report(path, title, *self._best, self._ranking, self._subject)

    def __repr__(self) -> str:
        return ranking_text(self._ranking)

    def _repr_html_(self) -> str:
        from tsfm_calib.reporting.page import ranking_card

        return ranking_card(self._ranking)


def _sides(benchmark: Benchmark, entry: Entry) -> tuple[AuditResult, AuditResult | None]:
    baseline = benchmark.baseline(entry.model)
    return entry.scores.audit, None if baseline is None or baseline is entry else baseline.scores.audit


def leaderboard(benchmark: Benchmark) -> pd.DataFrame:
    """A row for each entry, in order of CRPS as a geometric mean over series. The index is its place in `entries`."""
    seed = benchmark.options.seed
    entries = benchmark.entries
    table = pd.DataFrame([_row(entry, benchmark, seed) for entry in entries])
    order = np.argsort(
        [contrast(entry.scores, entries[0].scores, "crps", seed).value for entry in entries], kind="stable"
    )
    table["versus_best"] = [_judged(contrast(one.scores, entries[order[0]].scores, "crps", seed), 1) for one in entries]
    table.loc[order[0], "versus_best"] = ""
    return table.iloc[order]


def change_name(figure: str) -> str:
    return f"{figure}_{'ratio' if figure in RATIOS else 'change'}"


def _row(entry: Entry, benchmark: Benchmark, seed: int) -> dict[str, Any]:
    found = entry.scores.audit
    baseline = benchmark.baseline(entry.model)
    row: dict[str, Any] = {"model": entry.model, "method": entry.method, "feedback": benchmark.options.feedback}
    row |= {"n": found.counts["scored"]}
    row |= {name: found.figures[name] for name in ("coverage", "rmsce", "max_undercoverage", "interval_score")}
    row |= {"crps": 2 * found.figures["pinball_loss"], "width": found.figures["width"], "seconds": entry.seconds}
    row |= {"model_seconds": benchmark.model_seconds.get(entry.model, np.nan), "calibrated": entry.calibrated}
    changes = {
        name: contrast(entry.scores, baseline.scores, name, seed) if baseline else Estimate() for name in COMPARED
    }
    for figure, estimate in changes.items():
        row |= {change_name(figure) + end: value for end, value in zip(("", "_low", "_high"), estimate, strict=True)}
    compared = baseline is not None and entry is not baseline
    row["versus_native"] = _judged(changes["crps"], 1) if compared else ""
    row["rmsce_versus_native"] = _judged(changes["rmsce"], 0) if compared else ""
    return row | {"verdict": found.verdict}


def _judged(estimate: Estimate, neutral: float) -> str:
    if np.isnan(estimate.low):
        return UNKNOWN
    return "better" if estimate.high < neutral else "worse" if estimate.low > neutral else NOISE


def ranking(benchmark: Benchmark, board: pd.DataFrame, recipe: Recipe) -> Ranking:
    several = board["model"].nunique() > 1
    board = board.assign(name=(board["model"] + " + " + board["method"] if several else board["method"]).map(printable))
    tables = [_figures_table(benchmark, board), _changes_table(board[board["versus_native"] != ""])]
    best = board.iloc[0]
    advice = f"{_advice(board)} `{printable(recipe.call(benchmark.members(best['model']), best['method']))}`"
    return Ranking(
        _headline(board), _points(benchmark, board), [one for one in tables if one.rows], advice, best["name"]
    )


def _advice(board: pd.DataFrame) -> str:
    """The words before the first entry's command."""
    if UNKNOWN in set(board["versus_best"]):
        return "Evaluate on more origins before you choose. The best so far is"
    if board["method"].iloc[0] == BASELINE:
        return "No correction lowers the CRPS. If the coverage is steady enough for you, run"
    return "To use the first entry, run"


def _headline(board: pd.DataFrame) -> str:
    best = board.iloc[0]
    if best["versus_native"] == "":
        unsure = ", but there are too few target times to tell that from noise" * (UNKNOWN in set(board["versus_best"]))
        return f"The lowest CRPS is that of {best['name']}{unsure}."
    lead = f"The lowest CRPS is that of {best['name']}: {percent(1 - best['crps_ratio'])} below {BASELINE}"
    if best["versus_native"] == UNKNOWN:
        return f"{lead}, but there are too few target times to tell that from noise."
    if best["versus_native"] == NOISE:
        return f"{lead}, which is within noise."
    return f"{lead} (95% confidence: {percent(1 - best['crps_ratio_high'])} to {percent(1 - best['crps_ratio_low'])})."


def _points(benchmark: Benchmark, board: pd.DataFrame) -> list[str]:
    points = [f"{STEP_FEEDBACK} A model's own quantiles use none of them."] if "step" in set(board["feedback"]) else []
    if len(close := board["name"][board["versus_best"] == NOISE]):
        points.append(f"Within noise of its CRPS: {abbreviate(close, 10)}.")
    if board["rmsce"].count() > 1:
        steady = board.loc[board["rmsce"].idxmin()]
        caveat = f", within noise of {BASELINE}" if steady["rmsce_versus_native"] == NOISE else ""
        points.append(f"The steadiest coverage is that of {steady['name']} (RMSCE {steady['rmsce']:.3f}{caveat}).")
    if len(harmful := board["name"][board["versus_native"] == "worse"]):
        points.append(f"Worse than {BASELINE} in CRPS, beyond noise: {abbreviate(harmful, 10)}.")
    if len(late := board["name"][board["calibrated"] < 0.9]):
        points.append(f"Still warming up in over a tenth of the rows: {abbreviate(late, 10)}. Give more origins.")
    if more := benchmark.entries[board.index[0]].scores.audit.more_origins:
        points.append(f"About {counted(more, 'more origin')} would settle whether the first entry is calibrated.")
    return points + [printable(failure) for failure in benchmark.failures]


def _figures_table(benchmark: Benchmark, board: pd.DataFrame) -> TextTable:
    wanted = ["coverage", "rmsce", "max_undercoverage", "interval_score", "crps", "width"]
    keys = [key for key in wanted if board[key].notna().any()]
    rows = [
        [row["name"], *(SHOWN[key][1](row[key]) for key in keys), f"{row['seconds']:.2f}", row["verdict"]]
        for _, row in board.iterrows()
    ]
    found = benchmark.entries[0].scores.audit
    footer = (
        f"The {found.config.band.name} in {counted(found.counts['scored'], 'forecast')} of "
        f"{counted(found.counts['series'], 'series')}, after a warm-up of {benchmark.warm_up:.0%} of the origins. "
        "In order of CRPS, with each series weighing as much as its forecasts."
    )
    return TextTable("Leaderboard", ["Entry", *(SHOWN[key][0] for key in keys), "Seconds", "Verdict"], rows, footer)


def _changes_table(board: pd.DataFrame) -> TextTable:
    keys = [key for key in CHANGES if board[change_name(key)].notna().any()]
    rows = [[row["name"], row["versus_native"], *(_change(row, key) for key in keys)] for _, row in board.iterrows()]
    names = [f"{SHOWN[key][0]} {change_name(key).rpartition('_')[2]}" for key in keys]
    footer = (
        "Ratios are geometric means over series, and coverage is in points. In brackets are 95% intervals from a "
        "paired block bootstrap over time."
    )
    return TextTable(f"Against {BASELINE}", ["Entry", "CRPS is", *names], rows, footer, words=2)


def _change(row: Any, figure: str) -> str:
    show = CHANGES[figure]
    value, low, high = (row[change_name(figure) + end] for end in ("", "_low", "_high"))
    return NONE if pd.isna(value) else show(value) if pd.isna(low) else f"{show(value)} [{show(low)}, {show(high)}]"
