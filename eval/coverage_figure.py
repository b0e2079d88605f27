"""The README's figure: rolling coverage of a real forecast log, before and after `auto`.

usage: python eval/coverage_figure.py --data DIR [--log fracast_nyiso] [--out docs/coverage.png]
"""

import argparse
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from tsfm_calib import audit, calibrate
from tsfm_calib.reporting import charts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a folder with logs/")
    parser.add_argument("--log", default="fracast_nyiso")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "coverage.png")
    asked = parser.parse_args()
    source = asked.data / "logs" / f"{asked.log}.parquet"
    result = audit(calibrate(source), before=source)
    print(result.brief())
    sides = {"Before": result._before, "After auto": result._result}
    with matplotlib.rc_context(charts.STYLE):
        figure = Figure((9, 3.2))
        ax = figure.subplots()
        charts.rolling(ax, sides)
        ax.set_title(f"Rolling coverage of the {result._result.config.band.name}")
        figure.savefig(asked.out, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main()
