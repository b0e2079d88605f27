"""The 80% interval of New York's total load, from sample paths of its 11 zones drawn jointly and independently.

usage: python eval/nyiso_total.py --data DIR     (reads DIR/series/nyiso_zones_daily.parquet)
"""

import pandas as pd

from reproducing import arguments
from tsfm_calib import backtest, metrics, sample_paths

HORIZON, ORIGINS, SCORED = 7, 2500, 1500
TOTALS = {"series": "all zones, each day", "all": "all zones, the week", "horizon": "each zone, the week"}


def figures(totals):
    y, lower, upper = totals["y"], totals["0.1"], totals["0.9"]
    return {"coverage": metrics.coverage(y, lower, upper), "interval score": metrics.interval_score(y, lower, upper)}


def main():
    given = arguments(__doc__).parse_args()
    zones = given.data / "series" / "nyiso_zones_daily.parquet"
    log = backtest(zones, horizon=HORIZON, model="linear", origins=ORIGINS, refit=365)
    rows = [
        {"total": title, "zones drawn": "jointly" if joint else "independently"}
        | figures(
            sample_paths(
                log, method="dualres", total=total, level=80, last=SCORED, paths=200, joint=joint, seed=given.seed
            )
        )
        for total, title in TOTALS.items()
        for joint in ((True,) if total == "horizon" else (True, False))
    ]
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
