"""Every speed and memory target, beside its peer in the same run. Each part fails if the answers disagree.

usage: python eval/benchmark.py [PART...]     (the data are simulated; benchmark.md lists the extras that it needs)
"""

import argparse
import os
from pathlib import Path

from bench.timing import command_cost

PARTS = {
    "aci": ["bench.aci"],
    "garch": ["bench.garch"],
    "speed": ["bench.large", "speed"],
    "learning": ["bench.large", "learning"],
    "threads": ["bench.large", "threads"],
    "memory": ["bench.large", "memory"],
    "backtest": ["bench.backtest"],
    "forecast": ["bench.forecast"],
    "calls": ["bench.calls"],
    "growth": ["bench.growth"],
    "start": ["bench.start"],
    "state": ["bench.state"],
    "totals": ["bench.totals"],
}


def run(part):
    """Run a part in a process of its own. Returns the lines that judge its figures."""
    print(f"== {part}", flush=True)
    try:
        printed, cost = command_cost("-m", *PARTS[part])
    except RuntimeError as error:
        print(error)
        return [f"[FAILED] {part}"]
    print(f"{printed}\nThe part as a whole, with its peers and checks: {cost}", flush=True)
    return [line for line in printed.splitlines() if line.startswith("[")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    os.chdir(Path(__file__).parent)
    os.environ |= {"OMP_NUM_THREADS": "1"}
    verdicts = [line for part in chosen for line in run(part)]
    print("== targets", *verdicts, sep="\n")
    raise SystemExit(any(not line.startswith("[met]") for line in verdicts))
