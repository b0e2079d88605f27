"""Rank every corrector and its rivals on real forecast logs, and ways of combining several models.

usage: python eval/ranking.py --data DIR [--more FOLDER] [--keep FOLDER] [--only NAME ...] [--groups NAME ...]

DIR holds logs/. --more is what make_logs.py wrote. Figures are taken after the first 30% of each series' origins.
With --keep, each method's figures are saved in a file of its own and not computed again: delete it to run it anew.
--only and --groups limit what is computed, and the tables show all that is kept.
"""

import argparse
import logging
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from peers import (
    conformalforecast_aci,
    isotonic_distributional_regression,
    mapie_aci,
    plain_average,
    quantile_averaging,
)
from tsfm_calib import audit, calibrate
from tsfm_calib.core.levels import KEYS, quantile_columns
from tsfm_calib.correctors import METHODS

WARM_UP, REFRESH_STRIDE = 0.3, 16
PAPER = [f"fracast_{name}" for name in ("bike", "colorado", "nyiso", "no2")]
MODELS = ("chronos2", "timesfm25", "moirai2_small")
GROUPS = {
    "daily": [*PAPER, "fracast_sp500"],
    **{f"step {step}": [f"commodities_{model}_h{step}" for model in MODELS] for step in (1, 5, 22)},
    "prices": [f"elecprice_{model}" for model in ("chronos2", "timesfm25", "toto1", "toto2")],
    "panels": ["fracast_etth1", "fracast_m4_hourly", "fracast_m5", "flusight_ensemble"],
    "short": ["fracast_m3", "fracast_carparts", "respicast_chronos2", "covid_tabpfnts"],
    "solar": ["fracast_solar"],
    "refresh": PAPER,
}
COMBINED = ("step 1", "step 5", "step 22", "prices")  # groups whose logs forecast the same things

CORRECTORS = {f"`{name}`": partial(calibrate, method=name) for name in METHODS.built_in} | {
    "IDR": isotonic_distributional_regression,
    "IDR, steps pooled": partial(isotonic_distributional_regression, pool_steps=True),
    "conformalforecast ACI": conformalforecast_aci,
    "MAPIE ACI": partial(mapie_aci, level=80),  # each further interval would take as long again
}
COMBINERS = {
    "learned weights, then `auto`": calibrate,
    "learned weights": partial(calibrate, method="native"),
    "plain average, then `auto`": lambda logs: calibrate(plain_average(logs)),
    "plain average": plain_average,
    "QRA": quantile_averaging,
    "best model in hindsight, then `auto`": lambda logs: calibrate(min(logs, key=partial(pinball_ratio, logs[0]))),
}


def read_log(path, group):
    """Toto 1.0 gives a mean and no median."""
    log = pd.read_parquet(path).rename(columns={"mean": "point"})
    if group == "refresh":
        log = log[log["cutoff"].isin(np.unique(log["cutoff"])[::REFRESH_STRIDE])].reset_index(drop=True)
    return log


def scored(log):
    return log[log.groupby("unique_id", observed=True)["cutoff"].rank(method="dense", pct=True) > WARM_UP]


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean(skipna=False))


def pinball_ratio(log, result, columns=("0.1", "0.9")):
    """The geometric mean over series of the ratio of pinball losses. At 0.1 and 0.9 it is that of interval scores."""
    levels, losses = np.array(columns, float), []
    for rows in (scored(log), scored(result)):
        errors = rows[["y"]].to_numpy(float) - rows[list(columns)].to_numpy(float)
        loss = pd.Series(np.maximum(levels * errors, (levels - 1) * errors).sum(axis=1))
        losses.append(loss.groupby(rows["unique_id"].to_numpy()).sum())
    ratios = losses[1] / losses[0]
    return geometric_mean(ratios[(ratios > 0) & np.isfinite(ratios)])


def figures(log, result, columns=None):
    """The scores as ratios to the log's, at its levels or these `columns`; and the audit of the 80% interval."""
    columns = columns or list(quantile_columns(log.columns).values())
    found = audit(scored(result)[[*KEYS, "y", *columns, *result.columns.intersection(["feedback"])]]).to_dict()
    low, high = found["chance"]["rmsce"] or (None, None)
    scores = {"pinball": pinball_ratio(log, result, columns), "interval": pinball_ratio(log, result)}
    return scores | {"coverage": found["coverage"], "rmsce": found["rmsce"], "chance_low": low, "chance_high": high}


def corrected(method, group, path):
    log = read_log(path, group)
    return figures(log, method(log, feedback="step" if group == "refresh" else "origin"))


def combined(method, group, paths):
    """Against the best of the models in hindsight, at the levels that all have."""
    logs = [read_log(path, group).sort_values(KEYS, ignore_index=True) for path in paths]
    columns = [name for name in quantile_columns(logs[0].columns).values() if all(name in log for log in logs)]
    best = min(logs, key=lambda log: pinball_ratio(logs[0], log, columns))
    return figures(best, method(logs), columns)


def measure(methods, tasks, keep=None, wanted=lambda name, group: True):
    """A row of figures for each method and task. `tasks` maps (group, log) to a function of the method."""
    tables = []
    for name, method in methods.items():
        file = keep and keep / f"{re.sub('[^a-zA-Z]+', '-', name).strip('-')}.csv"
        rows = pd.read_csv(file).to_dict("records") if file and file.exists() else []
        done = {(row["group"], row["log"]) for row in rows}
        for (group, log), task in tasks.items():
            if (group, log) not in done and wanted(name, group):
                rows.append({"method": name, "group": group, "log": log} | task(method))
                if file:
                    pd.DataFrame(rows).to_csv(file, index=False)
        tables += [row for row in rows if (row["group"], row["log"]) in tasks]
    return pd.DataFrame(tables)


def markdown(title, groups, lines):
    rows = [[title, *groups], ["---"] * (len(groups) + 1), *([name, *cells] for name, cells in lines.items())]
    return "\n".join(f"| {' | '.join(row)} |".replace("nan%", "-").replace("nan", "-") for row in rows) + "\n"


def ranking(table, groups):
    """Three tables, best pinball loss first. A cell is empty unless the method was run on all its logs."""
    logs = pd.MultiIndex.from_tuples([(group, path.stem) for group, paths in groups.items() for path in paths])
    table = table.assign(pinball=table["pinball"].where(table["method"] != "MAPIE ACI"))
    by_method = {name: rows.set_index(["group", "log"]).reindex(logs) for name, rows in table.groupby("method")}
    pinball, interval, rolling, overall = {}, {}, {}, {}
    for name, rows in by_method.items():
        fixed, parts = rows.drop("refresh", level=0), [rows.loc[group] for group in groups]
        overall[name] = np.nan_to_num(geometric_mean(fixed["pinball"]), nan=np.inf)
        pinball[name] = [f"{geometric_mean(part['pinball']):.3f}" for part in (*parts, fixed)]
        pinball[name].append(f"{fixed['pinball'].max(skipna=False):.3f}")
        interval[name] = [
            f"{geometric_mean(part['interval']):.3f} ({part['coverage'].mean(skipna=False):.0%})".replace(" (nan%)", "")
            for part in parts
        ]
        rolling[name] = [f"{part['rmsce'].mean():.3f}" if part["method"].notna().all() else "-" for part in parts]
    order = sorted(overall, key=overall.get)
    rolling = {name: rolling[name] for name in order}
    if "`native`" in by_method:
        ranges = (by_method["`native`"].loc[group, ["chance_low", "chance_high"]].mean() for group in groups)
        rolling = {"chance": ["-" if np.isnan(low) else f"{low:.3f}-{high:.3f}" for low, high in ranges]} | rolling
    return "\n".join([
        markdown("Pinball loss", [*groups, "All", "Worst log"], {n: pinball[n] for n in order if n != "MAPIE ACI"}),
        markdown("Interval score (coverage)", groups, {name: interval[name] for name in order}),
        markdown("RMSCE", groups, rolling),
    ])  # fmt: skip


def combinations(table):
    cells = table.assign(cell=[f"{row.pinball:.3f} ({row.coverage:.0%})" for row in table.itertuples()])
    cells = cells.pivot(index="method", columns="group", values="cell").reindex(columns=COMBINED).fillna("-")
    overall = table.groupby("method")["pinball"].agg(geometric_mean).sort_values()
    lines = {name: [*cells.loc[name], f"{ratio:.3f}"] for name, ratio in overall.items()}
    return markdown("Pinball loss (coverage)", [*COMBINED, "All"], lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--more", type=Path)
    parser.add_argument("--keep", type=Path)
    names = [name.replace("`", "") for name in CORRECTORS | COMBINERS]
    parser.add_argument("--only", nargs="*", choices=names, default=names, metavar="NAME")
    parser.add_argument("--groups", nargs="+", choices=[*GROUPS, "unseen"], default=[*GROUPS, "unseen"], metavar="NAME")
    asked = parser.parse_args()
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    groups = {group: [asked.data / "logs" / f"{name}.parquet" for name in logs] for group, logs in GROUPS.items()}
    if asked.more:
        groups["unseen"] = sorted(asked.more.glob("*.parquet"))
    if asked.keep:
        asked.keep.mkdir(parents=True, exist_ok=True)

    def wanted(name, group):
        return name.replace("`", "") in asked.only and group in asked.groups

    tasks = {(g, path.stem): partial(corrected, group=g, path=path) for g, paths in groups.items() for path in paths}
    if len(table := measure(CORRECTORS, tasks, asked.keep, wanted)):
        print(ranking(table, groups))
    tasks = {(group, "all"): partial(combined, group=group, paths=groups[group]) for group in COMBINED}
    if len(table := measure(COMBINERS, tasks, asked.keep, wanted)):
        print(combinations(table))


if __name__ == "__main__":
    main()
