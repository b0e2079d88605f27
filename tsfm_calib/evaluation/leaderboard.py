"""The entries of one data set as a tidy table, best first, and that table in words."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.core.formatting import NONE, counted, fixed, number, percent
from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.core.messages import abbreviate, printable
from tsfm_calib.evaluation.benchmark import Benchmark, Entry, Failure
from tsfm_calib.evaluation.bootstrap import COMPARED, RATIOS, Estimate, contrast
from tsfm_calib.evaluation.candidates import BASELINE, Recipe
from tsfm_calib.evaluation.scaled import ScaledScores
from tsfm_calib.evaluation.skill import relative_scores, skill, win_rate
from tsfm_calib.io.detect.names import plain
from tsfm_calib.reporting.findings import STEP_FEEDBACK
from tsfm_calib.reporting.harm import harm_headline
from tsfm_calib.reporting.parts import Ranking, Subject, TextTable
from tsfm_calib.reporting.tables import FIGURES

NAIVE = "seasonalnaive"  # the plain name of the model that skill is measured against
NOISE = "within noise"
UNKNOWN = "too little data"
SHOWN: dict[str, tuple[str, Callable[[float], str]]] = FIGURES | {
    "crps": ("CRPS", number),
    "sql": ("SQL", fixed),
    "wql": ("WQL", fixed),
    "mase": ("MASE", fixed),
    "skill": ("Skill", percent),
    "win_rate": ("Win rate", percent),
    "gain": ("Gain", percent),
    "model_calls": ("Calls", lambda calls: NONE if np.isnan(calls) else f"{calls:,.0f}"),
    "all_seconds": ("Seconds", "{:,.2f}".format),
}
COST = (
    f"Gain is the fall in SQL from the same model's {BASELINE}. Calls are the model's forecasts, and seconds are the "
    "time of the method and of the calls that were not cached."
)
CHANGES: dict[str, Callable[[float], str]] = {
    "crps": lambda ratio: f"{ratio:.3f}",
    "interval_score": lambda ratio: f"{ratio:.3f}",
    "rmsce": lambda change: f"{change:+.3f}",
    "coverage": lambda change: f"{100 * change:+.1f}",
}


Key = tuple[str, str]  # of an entry: its model and its method


class Ranked(NamedTuple):
    """What is kept of a data set once it is scored. Whatever is by entry is in the order of the `board`."""

    board: pd.DataFrame
    ranking: Ranking
    audits: dict[Key, tuple[AuditResult, AuditResult | None]]  # and that of the model's own quantiles
    calls: dict[Key, str]  # that run an entry by itself
    failures: list[Failure]
    naive: ScaledScores
    subject: Subject  # of the first entry's audit


def ranked(benchmark: Benchmark, recipe: Recipe) -> Ranked:
    board = leaderboard(benchmark)
    entries = {(one.model, one.method): one for one in (benchmark.entries[place] for place in board.index)}
    calls = {(model, method): recipe.call(benchmark.members(model), method) for model, method in entries}
    model, method = next(iter(entries))
    return Ranked(
        board=board.reset_index(drop=True),
        ranking=_ranking(benchmark, board, calls[model, method]),
        audits={key: _sides(benchmark, entry) for key, entry in entries.items()},
        calls=calls,
        failures=benchmark.failures,
        naive=_naive_scores(benchmark),
        subject=Subject(recipe.inputs.files, " + ".join(benchmark.members(model)), method),
    )


def _naive_entry(benchmark: Benchmark) -> Entry | None:
    return next((one for one in benchmark.entries if (plain(one.model), one.method) == (NAIVE, BASELINE)), None)


def _naive_scores(benchmark: Benchmark) -> ScaledScores:
    entry = _naive_entry(benchmark)
    return entry.scaled if entry else benchmark.yardstick.naive_scores()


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
    relative = relative_scores(table["sql"].to_numpy()[None], np.array([_naive_scores(benchmark).sql]))
    table["versus_best"] = [judged(contrast(one.scores, entries[order[0]].scores, "crps", seed), 1) for one in entries]
    table.loc[order[0], "versus_best"] = ""
    table["skill"] = skill(relative, seed)[0]
    table["win_rate"] = win_rate(relative, seed)[0]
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
    cost = benchmark.cost(entry)
    row |= {"model_seconds": cost.seconds, "calibrated": entry.calibrated}
    changes = {
        name: contrast(entry.scores, baseline.scores, name, seed) if baseline else Estimate() for name in COMPARED
    }
    for figure, estimate in changes.items():
        row |= {change_name(figure) + end: value for end, value in zip(("", "_low", "_high"), estimate, strict=True)}
    compared = baseline is not None and entry is not baseline
    row["versus_native"] = judged(changes["crps"], 1) if compared else ""
    row["rmsce_versus_native"] = judged(changes["rmsce"], 0) if compared else ""
    row["verdict"] = found.verdict
    row["harmed"] = len(found.harm.series) if found.harm and found.harm.proven else 0
    row["model_calls"] = cost.calls
    row |= entry.scaled._asdict()
    row["sql_ratio"] = entry.scaled.sql / (baseline.scaled.sql or np.nan) if baseline else np.nan
    return row


def judged(estimate: Estimate, neutral: float) -> str:
    if np.isnan(estimate.low):
        return UNKNOWN
    return "better" if estimate.high < neutral else "worse" if estimate.low > neutral else NOISE


def for_reading(board: pd.DataFrame) -> pd.DataFrame:
    """A leaderboard with the columns that only its tables show."""
    several = board["model"].nunique() > 1
    return board.assign(
        name=(board["model"] + " + " + board["method"] if several else board["method"]).map(printable),
        gain=(1 - board["sql_ratio"]).where(board["method"] != BASELINE),
        all_seconds=board["seconds"] + board["model_seconds"].fillna(0),
    )


def figure_cells(board: pd.DataFrame, wanted: list[str]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of a table of entries, with those of the `wanted` columns that hold any figure."""
    keys = [key for key in wanted if board[key].notna().any()]
    rows = [[row["name"], *(SHOWN[key][1](row[key]) for key in keys)] for _, row in board.iterrows()]
    return ["Entry", *(SHOWN[key][0] for key in keys)], rows


def with_interval(row: Any, column: str, show: Callable[[float], str]) -> str:
    value, low, high = (row[column + end] for end in ("", "_low", "_high"))
    return NONE if pd.isna(value) else show(value) if pd.isna(low) else f"{show(value)} [{show(low)}, {show(high)}]"


def _ranking(benchmark: Benchmark, board: pd.DataFrame, call: str) -> Ranking:
    board = for_reading(board)
    tables = [
        _figures_table(benchmark, board),
        _scores_table(benchmark, board),
        _changes_table(board[board["versus_native"] != ""]),
    ]
    return Ranking(
        headline=_headline(board),
        points=_points(benchmark, board),
        tables=[one for one in tables if one.rows],
        advice=f"{_advice(board)} `{printable(call)}`",
        subject=board["name"].iloc[0],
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
    if board["sql"].min() < board["sql"].iloc[0]:
        points.append(f"The lowest SQL is that of {board.at[board['sql'].idxmin(), 'name']}.")
    if board["rmsce"].count() > 1:
        steady = board.loc[board["rmsce"].idxmin()]
        caveat = f", within noise of {BASELINE}" if steady["rmsce_versus_native"] == NOISE else ""
        points.append(f"The steadiest coverage is that of {steady['name']} (RMSCE {steady['rmsce']:.3f}{caveat}).")
    if len(harmful := board["name"][board["versus_native"] == "worse"]):
        points.append(f"Worse than {BASELINE} in CRPS, beyond noise: {abbreviate(harmful, 10)}.")
    for place, name in board["name"].items():
        if (harm := benchmark.entries[place].scores.audit.harm) and harm.proven:
            points.append(harm_headline(harm, subject=name))
    if len(late := board["name"][board["calibrated"] < 0.9]):
        points.append(f"Still warming up in over a tenth of the rows: {abbreviate(late, 10)}. Give more origins.")
    if more := benchmark.entries[board.index[0]].scores.audit.more_origins:
        points.append(f"About {counted(more, 'more origin')} would settle whether the first entry is calibrated.")
    return points + [printable(failure) for failure in benchmark.failures]


def _figures_table(benchmark: Benchmark, board: pd.DataFrame) -> TextTable:
    header, rows = figure_cells(board, ["coverage", "rmsce", "max_undercoverage", "interval_score", "crps", "width"])
    rows = [[*row, verdict] for row, verdict in zip(rows, board["verdict"], strict=True)]
    found = benchmark.entries[0].scores.audit
    footer = (
        f"The {found.config.band.name} in {counted(found.counts['scored'], 'forecast')} of "
        f"{counted(found.counts['series'], 'series')}, after a warm-up of {benchmark.warm_up:.0%} of the origins. "
        "The order is that of the geometric mean of CRPS over series, each weighing as much as its forecasts."
    )
    return TextTable("Leaderboard, in order of CRPS", [*header, "Verdict"], rows, footer)


def _scores_table(benchmark: Benchmark, board: pd.DataFrame) -> TextTable:
    scores = ["sql", "wql", "mase", "skill", "win_rate"]
    header, rows = figure_cells(board, [*scores, "coverage", "rmsce", "gain", "model_calls", "all_seconds"])
    yardstick = benchmark.yardstick
    levels = "deciles" if yardstick.levels == DECILES else f"levels {abbreviate(map(level_name, yardstick.levels), 9)}"
    naive = _naive_entry(benchmark)
    sentences = [f"The scores are fev's, on the {levels}."]
    if yardstick.unscaled == len(yardstick.y):
        sentences.append("There is no SQL or MASE, as no series is known to change over a season before its cutoffs.")
    else:
        sentences.append(
            f"The season is {abbreviate(yardstick.seasons)}. Skill and win rate are by SQL, and skill is against "
            f"{f'{naive.model} + {BASELINE}' if naive else 'the seasonal naive forecast'}."
        )
        if yardstick.unscaled:
            sentences.append(
                f"SQL and MASE leave out {counted(yardstick.unscaled, 'forecast')} of series that had not changed over "
                "a season by then."
            )
    return TextTable("Scores and cost, in order of CRPS", header, rows, " ".join([*sentences, COST]))


def _changes_table(board: pd.DataFrame) -> TextTable:
    keys = [key for key in CHANGES if board[change_name(key)].notna().any()]
    rows = [
        [row["name"], row["versus_native"], *(with_interval(row, change_name(key), CHANGES[key]) for key in keys)]
        for _, row in board.iterrows()
    ]
    names = [f"{SHOWN[key][0]} {change_name(key).rpartition('_')[2]}" for key in keys]
    footer = (
        "Ratios are geometric means over series, and coverage is in points. In brackets are 95% intervals from a "
        "paired block bootstrap over time."
    )
    return TextTable(f"Against {BASELINE}", ["Entry", "CRPS is", *names], rows, footer, words=2)
