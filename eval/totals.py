"""Totals, peaks and bands on real logs of official models, against textbook rules on the models' own quantiles.

usage: python eval/totals.py --data DIR [--iterative]     (reads DIR/logs/, or DIR/series/m4_hourly.parquet)
"""

import numpy as np
import pandas as pd

from reproducing import aligned, arguments
from tsfm_calib import metrics, sample_paths
from tsfm_calib.core.levels import DECILES, level_name, normal_scores

ORIGIN = ["unique_id", "cutoff"]
SCORED = {  # the last origins of each log
    "bolt_m5_launches": 12,
    "timesfm25_bike": 300,
    "timesfm25_nyiso": 300,
    "timesfm25_traffic": 150,
    "timesfm25_etth2": 150,
}


def loss(rows, levels, suffix=""):
    return metrics.pinball_loss(rows["y"], rows[[f"{level}{suffix}" for level in levels]].to_numpy(), levels)


def scores(log, last):
    decile, tail = normal_scores([0.9, 0.95])
    by_origin = log.assign(variance=((log["0.9"] - log["0.1"]) / (2 * decile)) ** 2).groupby(ORIGIN, observed=True)
    rule = by_origin[["0.1", "0.9"]].max()
    rule["0.95"] = by_origin["0.5"].sum() + tail * np.sqrt(by_origin["variance"].sum())

    def figures(**asked):
        return sample_paths(log, last=last, **asked).join(rule.add_suffix(" rule"), on=ORIGIN).dropna(subset="y")

    totals = figures(total="horizon", quantile=0.95)
    peaks = figures(total="peak", level=80)
    steps = sample_paths(log, last=last, band=80)[[*ORIGIN, "ds", "band_low", "band_high"]].merge(log)
    steps["held"] = steps["y"].between(steps["band_low"], steps["band_high"])
    origins = steps.groupby(ORIGIN, observed=True)
    return {
        "total covers": np.mean(totals["y"] <= totals["0.95"]),
        "total's loss": loss(totals, [0.95]) / loss(totals, [0.95], " rule"),
        "peak covers": metrics.coverage(peaks["y"], peaks["0.1"], peaks["0.9"]),
        "peak's loss": loss(peaks, [0.1, 0.9]) / loss(peaks, [0.1, 0.9], " rule"),
        "band holds": origins["held"].all()[origins["y"].count() == origins.size()].mean(),
        "band's width": np.sum(steps["band_high"] - steps["band_low"]) / np.sum(steps["0.9"] - steps["0.1"]),
    }


def iterative(series, horizon=48):
    """The default iterative paths of the `linear` model over the last values of each series."""
    asked = {"horizon": horizon, "model": "linear", "model_option": {"rows": 20_000}, "quantile": DECILES}
    rows = sample_paths(series[series["ds"] <= -horizon], **asked).drop(columns="y").merge(series)
    quantiles = rows[list(map(level_name, DECILES))].to_numpy()
    return {
        "coverage": metrics.coverage(rows["y"], rows["0.1"], rows["0.9"]),
        "weighted quantile loss": metrics.weighted_quantile_loss(rows["y"], quantiles, DECILES),
    }


def main():
    parser = arguments(__doc__)
    parser.add_argument("--iterative", action="store_true", help="score the iterative form on M4-Hourly instead")
    given = parser.parse_args()
    if given.iterative:
        print(iterative(aligned(given.data / "series" / "m4_hourly.parquet")))
        return
    logs = given.data / "logs"
    rows = {name: scores(pd.read_parquet(logs / f"{name}.parquet"), last) for name, last in SCORED.items()}
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
