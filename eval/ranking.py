"""Rank every corrector, with MAPIE's and conformalforecast's ACI, on real forecast logs.

usage: python eval/ranking.py --data DIR [--more FOLDER] [--ablation] [--only NAME ...] [--keep FILE.csv]

DIR holds logs/. FOLDER is what make_logs.py wrote. Figures are of the 80% interval after the first 30% of each series'
origins, as ratios to the model's own. With --keep, finished results are saved and not computed again.
"""

import argparse
import logging
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from peers import conformalforecast_aci, mapie_aci
from tsfm_calib import audit, calibrate, correctors
from tsfm_calib.correctors.auto import Auto

WARM_UP, REFRESH_STRIDE = 0.3, 16
PAPER = [f"fracast_{name}" for name in ("bike", "colorado", "nyiso", "no2")]
MODELS = ("chronos2", "timesfm25", "moirai2_small")
GROUPS = {
    "daily": [*PAPER, "fracast_sp500"],
    **{f"step {step}": [f"commodities_{model}_h{step}" for model in MODELS] for step in (1, 5, 22)},
    "panels": ["fracast_etth1", "fracast_m4_hourly", "fracast_m5", "flusight_ensemble"],
    "refresh": PAPER,
}


def auto_with(**changes):
    return partial(calibrate, method=type("Varied", (Auto,), {"tuning": Auto.tuning._replace(**changes)}))


METHODS = {name: partial(calibrate, method=name) for name in correctors.METHODS.built_in} | {
    "conformalforecast ACI": conformalforecast_aci,
    "MAPIE ACI": partial(mapie_aci, level=80),  # each further interval would take as long again
}
ABLATIONS = {
    "auto": METHODS["auto"],
    "no shift": auto_with(shift_ridge=1e12),
    "no learned scale": auto_with(scale_ridge=1e12),
    "no seasonal features": auto_with(seasonal=0.0),
    "no sharing between bands": auto_with(sharing=0.0),
    "equal weights of experts": auto_with(temperature=1e9),
    "no trackers": auto_with(band_rate=0.0, series_rate=0.0, regime_rate=0.0, tail_rate=0.0),
    "no controller": auto_with(gain=0.0),
    "controller never throttled": auto_with(budget=1e9),
}


def read_log(path, group):
    log = pd.read_parquet(path)
    if group == "refresh":
        log = log[log["cutoff"].isin(np.unique(log["cutoff"])[::REFRESH_STRIDE])].reset_index(drop=True)
    return log


def scored(log):
    return log[log.groupby("unique_id", observed=True)["cutoff"].rank(method="dense", pct=True) > WARM_UP]


def figures(log, result):
    """Coverage and RMSCE are means over series. Scores are geometric means over series of the ratio to the log's."""
    before, after = (audit(scored(one)) for one in (log, result))
    scores = [one.by_series.set_index("unique_id")[["pinball_loss", "interval_score"]] for one in (before, after)]
    ratios = (scores[1] / scores[0].where(scores[0] > 0)).where(lambda ratio: ratio > 0)
    pinball, interval = np.exp(np.log(ratios).mean())
    found = {"coverage": after.coverage, "rmsce": after.rmsce, "native_rmsce": before.rmsce}
    return found | {"pinball": pinball, "interval": interval}


def measure(methods, groups, keep):
    """A row of figures for each method and log."""
    rows = pd.read_csv(keep).to_dict("records") if keep and keep.exists() else []
    done = {(row["method"], row["group"], row["log"]) for row in rows}
    for name, method in methods.items():
        for group, paths in groups.items():
            for path in (path for path in paths if (name, group, path.stem) not in done):
                log = read_log(path, group)
                result = method(log, feedback="step" if group == "refresh" else "origin")
                rows.append({"method": name, "group": group, "log": path.stem} | figures(log, result))
                if keep:
                    pd.DataFrame(rows).to_csv(keep, index=False)
    table = pd.DataFrame(rows).query("method in @methods and group in @groups")
    return table.assign(pinball=table["pinball"].where(table["method"] != "MAPIE ACI"))


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean())


def cell(rows):
    return f"{rows['rmsce'].mean() / rows['native_rmsce'].mean():.2f} / {geometric_mean(rows['interval']):.3f}"


def markdown(table, groups):
    """Best interval score first. The last three columns leave out next-period intervals."""
    lines = []
    for name, rows in table.groupby("method"):
        fixed = rows[rows["group"] != "refresh"]
        overall = geometric_mean(fixed["pinball"]), fixed["pinball"].max(), (fixed["coverage"] - 0.8).abs().median()
        cells = [cell(rows[rows["group"] == group]) for group in groups] + [f"{one:.3f}" for one in overall]
        lines.append((geometric_mean(fixed["interval"]), f"| {name} | {' | '.join(cells)} |".replace("nan", "-")))
    head = ["RMSCE / interval score", *groups, "Pinball", "Worst pinball", "Median coverage error"]
    return "\n".join([f"| {' | '.join(head)} |", "|---" * len(head) + "|", *(line for _, line in sorted(lines))])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--more", type=Path)
    parser.add_argument("--ablation", action="store_true", help="rank auto with one part taken out at a time")
    parser.add_argument("--only", nargs="+", choices=[*METHODS, *ABLATIONS], metavar="NAME")
    parser.add_argument("--keep", type=Path)
    asked = parser.parse_args()
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    groups = {group: [asked.data / "logs" / f"{name}.parquet" for name in names] for group, names in GROUPS.items()}
    if asked.more:
        groups["unseen"] = sorted((asked.more / "unseen").glob("*.parquet"))
    methods = ABLATIONS if asked.ablation else METHODS
    if asked.only:
        methods = {name: (METHODS | ABLATIONS)[name] for name in asked.only}
    print(markdown(measure(methods, groups, asked.keep), groups))


if __name__ == "__main__":
    main()
