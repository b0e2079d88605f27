"""How well `auto` covers beyond the model's levels, and in a lower tail alone.

usage: python eval/tails.py --data DIR

The first 30% of each series' origins are left out. Exits with 1 if a figure is further from its level than allowed.
"""

import sys

import pandas as pd

from ranking import GROUPS, scored
from reproducing import arguments
from tsfm_calib import audit, calibrate
from tsfm_calib.core.levels import DECILES, quantile_columns

INTERVALS = {95: 0.01, 99: 0.005}  # with the error allowed
LOWER_TAIL = {0.01: 0.003, 0.05: 0.007}


def from_deciles(path):
    log = pd.read_parquet(path)
    log = log.drop(columns=[name for level, name in quantile_columns(log.columns).items() if level not in DECILES])
    result = scored(calibrate(log, level=list(INTERVALS)))
    for level, allowed in INTERVALS.items():
        found = audit(result, level=level)
        yield path.stem, f"{level}% interval", level / 100, found.coverage, allowed, found.interval_score


def value_at_risk(path):
    result = scored(calibrate(path))
    for level, allowed in LOWER_TAIL.items():
        found = audit(result, quantile=level)
        yield path.stem, f"below {level}", level, 1 - found.coverage, allowed, found.pinball_loss


if __name__ == "__main__":
    logs = arguments(__doc__).parse_args().data / "logs"
    rows = [row for name in GROUPS["daily"] + GROUPS["step 1"] for row in from_deciles(logs / f"{name}.parquet")]
    rows += value_at_risk(logs / "cee_var_moirai11_small.parquet")
    table = pd.DataFrame(rows, columns=["log", "event", "nominal", "found", "allowed", "score"])
    print(table.to_string(index=False, float_format="{:.4f}".format))
    sys.exit(int(((table["found"] - table["nominal"]).abs() > table["allowed"]).any()))
