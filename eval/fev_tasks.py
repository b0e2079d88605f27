"""Run `forecast` day after day on local tasks of fev-bench, and score it against Chronos-2's own call.

usage: python eval/fev_tasks.py chronos-2+timesfm-2.5 --data DIR [--only TASK] [KEYWORD=VALUE ...]

DIR/benchmark/ holds tasks.csv and a series table for each task. Keywords go to `forecast`: with cache=FOLDER a second
run calls no model. fev_tasks.md has the results.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import tsfm_calib
from reproducing import arguments
from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.models.regression import literal

COLUMNS = [level_name(level) for level in DECILES]


def listed(names):
    return names.split("|") if names else []


def window_rows(table, task, cutoff, keywords):
    """The outcomes after a `cutoff` with their forecasts, and the `scale` of the seasonal changes before it."""
    times = np.unique(table["ds"])
    table = table[table["ds"] <= times[times > cutoff][: task.horizon][-1]]  # fev shows no covariate beyond the horizon
    future = tsfm_calib.forecast(
        table,
        as_of=cutoff,
        horizon=task.horizon,
        covariates=listed(task.known),
        past_covariates=listed(task.past),
        on_audit=id,
        **keywords,
    )
    history = table[table["ds"] <= cutoff]
    changes = history.groupby("unique_id")["y"].diff(task.season).abs()
    scale = changes.groupby(history["unique_id"]).mean().replace(0, np.nan).rename("scale")
    rows = table[["unique_id", "ds", "y"]].dropna().merge(future[["unique_id", "ds", *COLUMNS]])
    return rows.join(scale, on="unique_id")


def scaled_quantile_loss(rows, multivariate):
    """fev's: the targets of a multivariate task, whose ids are "item/target", count equally."""
    errors = rows["y"].to_numpy()[:, None] - rows[COLUMNS].to_numpy()
    losses = 2 * (errors * (np.array(DECILES) - (errors < 0))).mean(axis=1) / rows["scale"]
    return losses.groupby(rows["unique_id"].str.partition("/")[2]).mean().mean() if multivariate else losses.mean()


def run(task, folder, keywords):
    table = pd.read_parquet(folder / f"{task.name}.parquet").sort_values(["unique_id", "ds"])
    times = table["ds"].drop_duplicates().sort_values()
    cutoffs = times[times >= task.first_cutoff][:: task.horizon][: task.windows]
    began = time.process_time()
    with tempfile.TemporaryDirectory() as scratch:
        windows = [window_rows(table, task, at, keywords | {"state": Path(scratch, "state")}) for at in cutoffs]
    rows = pd.concat(windows)
    return {
        "sql": np.mean([scaled_quantile_loss(window, task.multivariate) for window in windows]),
        "coverage": rows["y"].between(rows["0.1"], rows["0.9"]).mean(),
        "seconds": time.process_time() - began,
    }


def main():
    parser = arguments(__doc__)
    parser.add_argument("model")
    parser.add_argument("keywords", nargs="*", metavar="KEYWORD=VALUE")
    parser.add_argument("--only", action="append", metavar="TASK")
    given = parser.parse_intermixed_args()
    keywords = {key: literal(value) for key, _, value in (pair.partition("=") for pair in given.keywords)}
    keywords |= {"model": given.model.split("+"), "seed": given.seed}
    folder = given.data / "benchmark"
    tasks = pd.read_csv(folder / "tasks.csv").fillna({"known": "", "past": ""}).set_index("name", drop=False)
    tasks = tasks.loc[given.only or tasks.index]
    if "timesfm" in given.model:
        tasks = tasks[~tasks["seen_by_timesfm"]]

    results = pd.DataFrame([run(task, folder, keywords) for task in tasks.itertuples()], index=tasks.index)
    results["ratio"] = results["sql"] / tasks["chronos-2"]
    print(results.round(3).to_string())
    known = tasks["known"] != ""
    for label, chosen in ("all", known | ~known), ("with known covariates", known), ("without", ~known):
        print(f"Geometric mean, {label}: {np.exp(np.log(results['ratio'][chosen]).mean()):.3f}")
    print(f"Mean distance of coverage from 80%: {(results['coverage'] - 0.8).abs().mean():.3f}")


if __name__ == "__main__":
    main()
