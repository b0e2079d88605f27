"""What each part of `auto` is worth: the comparison's pinball losses, with one part taken out at a time.

usage: python eval/ablation.py --data DIR
"""

import logging
from functools import partial

from ranking import GROUPS, corrected, measure, ranking
from reproducing import arguments
from tsfm_calib import calibrate
from tsfm_calib.correctors.auto import Auto
from tsfm_calib.correctors.auto.blocks import Tuning

VARIANTS = {
    "as it is": Tuning(),
    "no guard": Tuning(guard=False),
    "no trees": Tuning(trees=0),
    "no trackers": Tuning(tracking=0.0),
    "no point mass": Tuning(point_mass=False),
    "no sharing between bands": Tuning(sharing=0.0),
    "equal weights of experts": Tuning(temperature=1e9),
    "no season or calendar": Tuning(without=("season", "calendar")),
    "no other series": Tuning(without=("panel",)),
}

if __name__ == "__main__":
    logs = arguments(__doc__).parse_args().data / "logs"
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    groups = {group: [logs / f"{name}.parquet" for name in names] for group, names in GROUPS.items()}
    tasks = {(g, path.stem): partial(corrected, group=g, path=path) for g, paths in groups.items() for path in paths}
    methods = {
        name: partial(calibrate, method=type("Variant", (Auto,), {"tuning": tuning}))
        for name, tuning in VARIANTS.items()
    } | {"`steering=1`": partial(calibrate, option={"steering": 1})}
    print(ranking(measure(methods, tasks), groups))
