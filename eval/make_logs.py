"""Make forecast logs with official weights, so that `auto` is judged on data that it was not developed on.

python eval/make_logs.py --data DIR --out FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from tsfm_calib import backtest

CONTEXT = 512
# name: (model, series file, number of series, horizon, stride, origins)
LOGS = {
    "chronos2_zones": ("chronos-2", "nyiso_zones_daily", 1, 7, 1, 1000),
    "chronos2_traffic": ("chronos-2", "traffic_sensor0_hourly", 1, 24, 24, 500),
    "chronos2_ili": ("chronos-2", "ili", 3, 4, 1, 250),
    "timesfm25_etth2": ("timesfm-2.5", "etth2", 4, 24, 24, 120),
    "timesfm25_temperature": ("timesfm-2.5", "temperature_nyc_daily", 1, 7, 1, 600),
    "bolt_electricity": ("chronos-bolt", "electricity_first1000h", 50, 24, 24, 20),
    "bolt_exchange": ("chronos-bolt", "exchange_rate", 3, 5, 1, 400),
    "bolt_servers": ("chronos-bolt", "nab_aws_5min", 8, 12, 12, 80),
    "bolt_m5": ("chronos-bolt", "m5_subset_daily", 80, 7, 7, 20),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds series/")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, (model, source, count, horizon, stride, origins) in LOGS.items():
        out = arguments.out / f"{name}.parquet"
        if not out.exists():
            series = pd.read_parquet(arguments.data / "series" / f"{source}.parquet")
            chosen = np.random.default_rng(1).choice(sorted(set(series["unique_id"])), count, replace=False)
            series = series[series["unique_id"].isin(chosen)]
            backtest(series, model=model, horizon=horizon, stride=stride, origins=origins, context=CONTEXT, out=out)
            print(f"Wrote {out}", flush=True)


if __name__ == "__main__":
    main()
