"""Signs that a log is broken, counted in each group of series and worded for the whole."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig
from tsfm_calib.auditing.rows import ScoredRows
from tsfm_calib.core.formatting import counted, moment
from tsfm_calib.core.levels import level_name, quantile_columns
from tsfm_calib.core.messages import Option, usage
from tsfm_calib.core.times import to_ticks

REPEATED = 0.95  # the share of rows in which a level must equal its neighbour to be called a copy
FAULTS = {
    "late_cutoff": "The cutoff is at or after the target in {rows}. They are no forecasts, and are left out. "
    "The cutoff is the last time that the forecaster had seen.",
    "crossed": "Quantiles are crossed in {rows}. They are scored as they stand; `calibrate` puts them in order.",
    "infinite": "A bound is infinite in {rows}. They count in coverage, but not in the width and scores.",
    "no_bound": "The audited bounds are empty in {rows}, which are left out.",
    "duplicate": "A series, cutoff and target come again in {rows}. All are scored; drop the copies, or give each "
    "model a log or a unique_id of its own.",
}


class Faults(NamedTuple):
    counts: Counter
    examples: dict[str, tuple[str, int]]  # the first series and target time with each fault


class Notice(NamedTuple):
    kind: str
    rows: int
    message: str


def find_faults(log: pd.DataFrame, rows: ScoredRows, config: AuditConfig) -> Faults:
    columns = {level: log[name].to_numpy() for level, name in quantile_columns(log.columns).items()}
    ds = to_ticks(log["ds"])
    flags = {
        "late_cutoff": to_ticks(log["cutoff"]) >= ds,
        "crossed": np.any([low > high for low, high in pairwise(columns.values())], axis=0),
        "infinite": np.any([np.isinf(column) for column in columns.values()], axis=0),
        "no_bound": np.any([np.isnan(columns[level]) for level in config.band.ends], axis=0),
        "duplicate": np.zeros(len(log), bool),
    }
    flags["duplicate"][rows.place[1:][(np.diff(rows.target) == 0) & (np.diff(rows.step) == 0)]] = True
    faults = Faults(Counter(rows=len(log), no_outcome=int((~np.isfinite(log["y"].to_numpy(float))).sum())), {})
    for kind, flagged in flags.items():
        if flagged.any():
            ids = log["unique_id"][flagged].astype(str).to_numpy(object)
            faults.counts[kind] = len(ids)
            faults.examples[kind] = ids.min(), int(ds[flagged][ids == ids.min()].min())
    for low, high in pairwise(columns):
        telling = (columns[low] != 0) | (columns[high] != 0)  # quantiles of counts rightly agree at zero
        faults.counts["telling", low] = int(np.count_nonzero(telling))
        faults.counts["equal", low] = int(np.count_nonzero(telling & (columns[low] == columns[high])))
    return faults


def merge_faults(parts: Sequence[Faults]) -> Faults:
    kinds = {kind for part in parts for kind in part.examples}
    examples = {kind: min(part.examples[kind] for part in parts if kind in part.examples) for kind in kinds}
    return Faults(sum((part.counts for part in parts), Counter()), examples)


def word_faults(faults: Faults, config: AuditConfig) -> list[Notice]:
    notices = []
    for kind, text in FAULTS.items():
        if rows := faults.counts[kind]:
            series, time = faults.examples[kind]
            where = f"{counted(rows, 'row')} (first: {series} at {moment(config.codec.decode([time])[0])})"
            notices.append(Notice(kind, rows, text.format(rows=where)))
    return notices + _repeats(faults.counts, config.levels)


def _repeats(counts: Counter, levels: tuple[float, ...]) -> list[Notice]:
    """Outer levels that copy inner ones, as when a model of deciles is asked for the 90% interval."""
    pairs = list(pairwise(levels))
    lower, upper = [pair for pair in pairs if pair[1] < 0.5], [pair[::-1] for pair in pairs[::-1] if pair[0] > 0.5]
    copies, rows = [], 0
    for side in (lower, upper):
        for outer, inner in side:
            equal, telling = counts["equal", min(outer, inner)], counts["telling", min(outer, inner)]
            if equal <= REPEATED * telling:
                break
            copies.append(f"{level_name(outer)} repeats {level_name(inner)}")
            rows = max(rows, equal)
    extend = usage("calibrate", Option("level"))
    message = (
        f"Outer levels only repeat inner ones: {', '.join(copies)}. The model may clamp levels beyond those that it "
        f"was trained on. Drop those columns, and let {extend} extend the tails."
    )
    return [Notice("repeated", rows, message)] if copies else []
