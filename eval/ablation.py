"""What the stages of `auto` are worth on the official models' logs, with a group of them taken out at a time.

usage: python eval/ablation.py --data DIR
"""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from ranking import GROUPS, geometric_mean, markdown, pinball_ratio, read_log, scored
from reproducing import arguments
from tsfm_calib import calibrate
from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.experts import EXPERTS

OFFICIAL = {
    "TimesFM": [f"timesfm25_{name}" for name in ("bike", "colorado", "nyiso", "no2", "traffic", "etth2")],
    "launches": ["bolt_m5_launches"],
    **{group: GROUPS[group] for group in ("step 1", "step 22", "prices")},
}
NEVER = 1e12
STAGES = Auto.stages


def regressions(**changes):
    mass = replace(STAGES.mass, regression=replace(STAGES.mass.regression, **changes))
    return {"location": replace(STAGES.location, **changes), "scale": replace(STAGES.scale, **changes), "mass": mass}


NO_TREES = replace(STAGES.location.boosting, most=0)
NO_TRACKING = {"tracking": replace(STAGES.tracking, span=NEVER)}
NO_EXPERTS = {"experts": replace(STAGES.experts, experts={"corrected": EXPERTS["corrected"]})}
NO_GUARD = {"guard": replace(STAGES.guard, credit=NEVER), "widest": NEVER}
VARIANTS = {
    "as it is": {},
    "no location": {"location": replace(STAGES.location, ridge=NEVER, boosting=NO_TREES)},
    "no scale": {"scale": replace(STAGES.scale, ridge=NEVER, boosting=NO_TREES)},
    "no tracking": NO_TRACKING,
    "no scale or tracking": {"scale": replace(STAGES.scale, ridge=NEVER, boosting=NO_TREES), **NO_TRACKING},
    "no trees": regressions(boosting=NO_TREES),
    "no season or calendar": regressions(without=("season", "calendar")),
    "no point mass": {"mass": replace(STAGES.mass, least_share=1)},
    "one expert, in full": NO_EXPERTS,
    "no guard": NO_GUARD,
    "one expert and no guard": NO_EXPERTS | NO_GUARD,
}


def figures(log, method):
    """The ratio of pinball losses, and the error of the 80% interval's coverage."""
    result = calibrate(log, method=method)
    rows = scored(result).dropna(subset="y")
    columns = [name for name in log if name.startswith("0.")]
    return pinball_ratio(log, result, columns), abs(rows["y"].between(rows["0.1"], rows["0.9"]).mean() - 0.8)


def line(logs, method):
    rows = [(group, *figures(log, method)) for group, own in logs.items() for log in own]
    table = pd.DataFrame(rows, columns=["group", "pinball", "error"])
    ratios = table.groupby("group", sort=False)["pinball"].agg(geometric_mean)
    error = table.loc[table["group"] != "launches", "error"].mean()  # ties at zero rightly cover more
    return [f"{value:.3f}" for value in np.append(ratios, table["pinball"].max())] + [f"{100 * error:.1f}"]


if __name__ == "__main__":
    folder = arguments(__doc__).parse_args().data / "logs"
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    logs = {group: [read_log(folder / f"{name}.parquet", group) for name in names] for group, names in OFFICIAL.items()}
    methods = {name: type("Variant", (Auto,), {"stages": replace(STAGES, **one)}) for name, one in VARIANTS.items()}
    lines = {name: line(logs, method) for name, method in (methods | {"`steering=1`": Auto(steering=1)}).items()}
    print(markdown("Pinball loss", [*logs, "Worst log", "Error of coverage, points"], lines))
