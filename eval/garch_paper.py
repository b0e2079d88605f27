"""Table 1 of Cho and Matteson with the official TimesFM 2.5, beside the paper's figures, in both feedback modes.

usage: python eval/garch_paper.py --data DIR [--cache FOLDER]     (reads four files of DIR/series)
"""

import numpy as np
import pandas as pd

from reproducing import arguments
from tsfm_calib import audit, backtest, calibrate, metrics

HORIZON = 16
WARM_UP = 0.3
DAYS = 3000  # the last of each series, of which the model sees all up to the origin
LEAST_HISTORY = 256
METHODS = ("native", "aci", "garch")
FIGURES = ("coverage", "RMSCE", "MaxUC")
SERIES = {
    "Bike rentals": "capital_bikeshare_daily",
    "Colorado River": "colorado_cisco_daily",
    "New York load": "nyiso_daily",
    "NO2": "no2_pasadena_daily",
}
# The paper's columns for TimesFM: the figures of each method.
PAPER = {
    "Bike rentals": ((0.775, 0.087, 0.211), (0.795, 0.114, 0.289), (0.816, 0.066, 0.111)),
    "Colorado River": ((0.802, 0.134, 0.411), (0.781, 0.199, 0.578), (0.799, 0.112, 0.300)),
    "New York load": ((0.643, 0.187, 0.411), (0.775, 0.147, 0.389), (0.808, 0.072, 0.189)),
    "NO2": ((0.783, 0.077, 0.222), (0.748, 0.179, 0.422), (0.788, 0.057, 0.189)),
}
PROTOCOLS = (
    ("Every 16th origin, step feedback: next-period intervals, the paper's protocol", HORIZON, "step"),
    ("Every 16th origin, origin feedback", HORIZON, "origin"),
    ("Every origin, origin feedback", 1, "origin"),
)


def daily_log(path, cache):
    series = pd.read_parquet(path).tail(DAYS)
    origins = len(series) - LEAST_HISTORY - HORIZON
    return backtest(series, model="timesfm-2.5", horizon=HORIZON, origins=origins, context=DAYS, cache=cache)


def figures(log, method, feedback):
    """Of the 80% interval, after the first 30% of origins."""
    option = {} if method == "native" else {"robust": False}  # the published forms
    origin = log["cutoff"].rank(method="dense")
    result = calibrate(log, method=method, feedback=feedback, option=option)[origin > WARM_UP * origin.max()]
    found = audit(result).to_dict()
    interval = metrics.interval_score(result["y"], result["0.1"], result["0.9"])
    return found["coverage"], found["rmsce"], found["max_undercoverage"], interval


def table(logs, stride, feedback):
    rows = []
    for name, daily in logs.items():
        log = daily[(daily["cutoff"].max() - daily["cutoff"]).dt.days % stride == 0].reset_index(drop=True)
        found = {method: figures(log, method, feedback) for method in METHODS}
        for method, paper in zip(METHODS, PAPER[name], strict=True):
            row = {"data": name, "method": method}
            for figure, ours, theirs in zip(FIGURES, found[method], paper, strict=False):
                row |= {figure: ours, f"paper {figure}": theirs}
            rows.append(row | {"interval ratio": found[method][3] / found["native"][3]})
    return pd.DataFrame(rows)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--cache", help="a folder that keeps the model's answers")
    given = parser.parse_args()
    logs = {name: daily_log(given.data / "series" / f"{file}.parquet", given.cache) for name, file in SERIES.items()}
    for title, stride, feedback in PROTOCOLS:
        rows = table(logs, stride, feedback)
        print(f"{title}\n{rows.to_string(index=False, float_format='{:.3f}'.format)}")
        rmsce = rows.groupby("method")["RMSCE"].mean()
        for method in METHODS[1:]:
            interval = np.exp(np.log(rows.loc[rows["method"] == method, "interval ratio"]).mean())
            print(f"{method} over native: RMSCE {rmsce[method] / rmsce['native']:.3f}, interval score {interval:.3f}")
        print()


if __name__ == "__main__":
    main()
