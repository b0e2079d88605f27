"""The entries of an evaluation as one tidy table, best first."""

from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.evaluation.benchmark import Benchmark, Entry
from tsfm_calib.evaluation.bootstrap import FIGURES, RATIOS, Estimate, contrast

NOISE, UNKNOWN = "within noise", "too little data"


def leaderboard(benchmark: Benchmark) -> pd.DataFrame:
    """A row for each entry, in order of CRPS as a geometric mean over series. The index is its place in `entries`."""
    seed, entries = benchmark.settings["seed"], benchmark.entries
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
    found, baseline = entry.scores.audit, benchmark.baseline(entry.model)
    row = {"model": entry.model, "method": entry.method, "feedback": benchmark.settings["feedback"]}
    row |= {"n": found.counts["scored"]}
    row |= {name: found.figures[name] for name in ("coverage", "rmsce", "max_undercoverage", "interval_score")}
    row |= {"crps": 2 * found.figures["pinball_loss"], "width": found.figures["width"], "seconds": entry.seconds}
    row |= {"model_seconds": benchmark.model_seconds.get(entry.model, np.nan), "calibrated": entry.calibrated}
    changes = {
        name: contrast(entry.scores, baseline.scores, name, seed) if baseline else Estimate() for name in FIGURES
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
