"""Run a wrapped model on all of fev-bench, and write fev's file of results.

usage: python eval/fev_bench.py chronos-2 --out results.csv [KEYWORD=VALUE ...]

It needs `pip install fev`, the network for the tasks and their data, and a GPU to end in good time. Keywords go to
`tsfm_calib.wrap`, and models joined by + are combined. Tasks that the file already has are skipped, so the same command
goes on after an interruption.

It has been run only with --data, on a CPU: never on the whole benchmark.
"""

import argparse
import logging
import sys
import tempfile
import traceback
from pathlib import Path

import fev
import pandas as pd

import tsfm_calib
from tsfm_calib.core.levels import DECILES
from tsfm_calib.models.regression import literal

FEV_BENCH = "https://raw.githubusercontent.com/autogluon/fev/main/benchmarks/fev_bench/tasks.yaml"
METRICS = {"eval_metric": "SQL", "extra_metrics": ["MASE", {"name": "WQL", "epsilon": 1.0}]}


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("keywords", nargs="*", metavar="KEYWORD=VALUE")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--name", help="of the entry on the leaderboard; by default MODEL+tsfm_calib")
    parser.add_argument("--tasks", default=FEV_BENCH, help="fev's YAML file of tasks, as a path or an address")
    parser.add_argument("--data", type=Path, help="run the local tasks of DATA/benchmark/tasks.csv instead")
    parser.add_argument("--only", action="append", metavar="TASK", help="run this task; repeat it for more")
    parser.add_argument("--trained-on", action="append", default=[], metavar="DATASET", help="mark its tasks as leaked")
    return parser.parse_intermixed_args()


def local_tasks(folder, scratch):
    """The tasks of `folder`, with their series tables written to `scratch` as fev reads them."""
    for row in pd.read_csv(folder / "tasks.csv", keep_default_na=False).itertuples():
        known = row.known.split("|") if row.known else []
        past = row.past.split("|") if row.past else []
        table = pd.read_parquet(folder / f"{row.name}.parquet").astype({"unique_id": str})
        target = "y"
        if row.multivariate:  # an id is "item/target"
            parts = table["unique_id"].str.partition("/")
            table = table.assign(unique_id=parts[0], target=parts[2])
            wide = table.pivot(index=["unique_id", "ds"], columns="target", values="y")
            target = list(wide.columns)
            table = table.drop_duplicates(["unique_id", "ds"]).join(wide, on=["unique_id", "ds"])
        table.to_parquet(path := scratch / f"{row.name}.parquet", index=False)
        yield fev.Task(
            dataset_path=str(path),
            task_name=row.name,
            horizon=row.horizon,
            num_windows=row.windows,
            initial_cutoff=row.first_cutoff,
            seasonality=row.season,
            quantile_levels=list(DECILES),
            id_column="unique_id",
            timestamp_column="ds",
            target=target,
            known_dynamic_columns=known,
            past_dynamic_columns=past,
            **METRICS,
        )


def run(model, tasks, *, name, out, trained_on):
    """Add a row to `out` for each task that it lacks. Returns the names of the tasks that failed."""
    rows = pd.read_csv(out).to_dict("records") if out.exists() else []
    done = {row["task_name"] for row in rows if row["model_name"] == name}
    failed = []
    for task in (task for task in tasks if task.task_name not in done):
        try:
            predictions, seconds = model.predict_fev(task)
            leaked = (task.dataset_config or task.task_name) in trained_on
            summary = task.evaluation_summary(
                predictions, name, training_time_s=0.0, inference_time_s=seconds, trained_on_this_dataset=leaked
            )
        except Exception:  # hours of other tasks may follow
            traceback.print_exc()
            failed.append(task.task_name)
            continue
        rows.append(summary)
        pd.DataFrame(rows).to_csv(out, index=False)
        print(f"{task.task_name}: {summary['test_error']:.4f} in {seconds:.0f} s", flush=True)
    return failed


def main():
    given = arguments()
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    keywords = {key: literal(value) for key, _, value in (pair.partition("=") for pair in given.keywords)}
    model = tsfm_calib.wrap(given.model.split("+"), **keywords)
    with tempfile.TemporaryDirectory() as scratch:
        if given.data:
            tasks = list(local_tasks(given.data / "benchmark", Path(scratch)))
        else:
            tasks = fev.Benchmark.from_yaml(given.tasks).tasks
        if unknown := set(given.only or ()) - {task.task_name for task in tasks}:
            sys.exit(f"There is no task {', '.join(sorted(unknown))}.")
        tasks.reverse()
        chosen = (tasks.pop() for _ in range(len(tasks)))  # a task holds on to its data, so each is let go
        chosen = (task for task in chosen if not given.only or task.task_name in given.only)
        name = given.name or f"{given.model}+tsfm_calib"
        if failed := run(model, chosen, name=name, out=given.out, trained_on=given.trained_on):
            sys.exit(f"These tasks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
