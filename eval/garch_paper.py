"""Table 1 of Cho and Matteson with Fracast-0's forecasts, beside the paper's range, in both feedback modes.

usage: python eval/garch_paper.py --data DIR     (reads DIR/logs/fracast_{bike,colorado,nyiso,no2}.parquet)
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import pandas as pd

from tsfm_calib import audit, calibrate, metrics

HORIZON, WARM_UP = 16, 0.3
METHODS = ("native", "aci", "garch")
NAMES = {"bike": "Bike rentals", "colorado": "Colorado River", "nyiso": "New York load", "no2": "NO2"}
# For each method, the lowest and highest of the paper's three models, in thousandths: coverage, RMSCE, MaxUC.
PAPER = {
    "bike": ("743-775 87-118 211-311", "780-795 114-135 289-367", "811-816 60-69 111-156"),
    "colorado": ("729-802 122-174 411-467", "767-781 199-213 578-633", "787-800 106-127 300-378"),
    "nyiso": ("643-800 85-187 244-411", "775-790 143-150 356-411", "808-818 72-83 178-189"),
    "no2": ("783-820 69-77 144-222", "748-757 168-179 400-422", "784-791 53-63 167-189"),
}
PROTOCOLS = (
    ("Every 16th origin, step feedback: next-period intervals, the paper's protocol", HORIZON, "step"),
    ("Every 16th origin, origin feedback", HORIZON, "origin"),
    ("Every origin, origin feedback", 1, "origin"),
)


def figures(log, method, feedback):
    """Of the 80% interval, after the first 30% of origins."""
    option = {} if method == "native" else {"robust": False}  # the published forms
    origin = log["cutoff"].rank(method="dense")
    result = calibrate(log, method=method, feedback=feedback, option=option)[origin > WARM_UP * origin.max()]
    found = audit(result).to_dict()
    interval = metrics.interval_score(result["y"], result["0.1"], result["0.9"])
    return found["coverage"], found["rmsce"], found["max_undercoverage"], interval


def table(data, stride, feedback):
    rows = []
    for key, name in NAMES.items():
        log = pd.read_parquet(data / "logs" / f"fracast_{key}.parquet")
        log = log[log["cutoff"].isin(np.unique(log["cutoff"])[::stride])].reset_index(drop=True)
        found = {method: figures(log, method, feedback) for method in METHODS}
        for method, paper in zip(METHODS, PAPER[key], strict=True):
            row = {"data": name, "method": method}
            for metric, ours, theirs in zip(("coverage", "RMSCE", "MaxUC"), found[method], paper.split(), strict=False):
                row |= {
                    metric: ours,
                    f"paper {metric}": "-".join(f"{int(end) / 1000:.3f}" for end in theirs.split("-")),
                }
            rows.append(row | {"interval ratio": found[method][3] / found["native"][3]})
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    for title, stride, feedback in PROTOCOLS:
        rows = table(data, stride, feedback)
        print(f"{title}\n{rows.to_string(index=False, float_format='{:.3f}'.format)}")
        rmsce = rows.groupby("method")["RMSCE"].mean()
        for method in METHODS[1:]:
            interval = np.exp(np.log(rows.loc[rows["method"] == method, "interval ratio"]).mean())
            print(f"{method} over native: RMSCE {rmsce[method] / rmsce['native']:.3f}, interval score {interval:.3f}")
        print()


if __name__ == "__main__":
    main()
