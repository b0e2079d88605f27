"""DualRes over a linear mean model, beside "DLinear + Ours" in Table 1 of its paper.

usage: python eval/dualres_paper.py --data DIR [NAME...]     (reads DIR/series/NAME.parquet)
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reproducing import aligned, arguments
from tsfm_calib import metrics, sample_paths
from tsfm_calib.core.levels import DECILES


class Protocol(NamedTuple):
    context: int
    horizon: int
    lags: int  # of the volatility model
    windows: int  # one after the other
    end: int | None  # periods of each series that are used
    crps: float  # the paper's
    maec: float
    nd: float


PROTOCOLS = {
    "etth1": Protocol(336, 24, 24, 18, None, 0.196, 0.388, 0.243),
    "etth2": Protocol(336, 24, 24, 18, None, 0.070, 0.395, 0.086),
    "exchange_rate": Protocol(360, 30, 100, 5, 6071 + 5 * 30, 0.010, 0.465, 0.012),
    "m4_hourly": Protocol(312, 48, 14, 1, None, 0.040, 0.409, 0.046),
}
FORMS = {
    "published": {"volatility": "mlp", "offset": 1e-10},
    "default": {},
    "constant volatility": {"volatility": "constant"},
}
PATHS, RESIDUALS, ROWS = 100, 1000, 20_000
LEVELS = np.arange(1, 20) / 20


def simulate(table, protocol, option, seed):
    """Outcomes (N,) and paths (N, PATHS) over the test windows."""
    parts = []
    for window in range(1, protocol.windows + 1):
        paths = sample_paths(
            table[table["ds"] <= -window * protocol.horizon],
            horizon=protocol.horizon,
            model="linear",
            context=protocol.context,
            model_option={"lags": protocol.context, "rows": ROWS},
            option=option | {"lags": protocol.lags},
            origins=min(RESIDUALS, table.groupby("unique_id", observed=True).size().min() - protocol.context),
            fitted=True,
            floor=False,
            paths=PATHS,
            seed=seed,
        )
        parts.append(paths.merge(table, on=["unique_id", "ds"]))
    found = pd.concat(parts)
    return found["y"].to_numpy(float)[::PATHS], found["value"].to_numpy().reshape(-1, PATHS)


def figures(y, paths):
    quantiles = np.quantile(paths, LEVELS, axis=1).T
    deciles = quantiles[:, 1::2]
    return {
        "CRPS": metrics.weighted_quantile_loss(y, deciles, DECILES),
        "ND": metrics.nd(y, deciles[:, 4]),
        "MAEC": metrics.maec(y, quantiles, LEVELS),
        "coverage 80": metrics.coverage(y, deciles[:, 0], deciles[:, -1]),
    }


def main():
    parser = arguments(__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PROTOCOLS))
    given = parser.parse_args()
    for name in given.names or PROTOCOLS:
        protocol = PROTOCOLS[name]
        table = aligned(given.data / "series" / f"{name}.parquet", protocol.end)
        rows = {"paper": {"CRPS": protocol.crps, "ND": protocol.nd, "MAEC": protocol.maec}}
        rows |= {form: figures(*simulate(table, protocol, option, given.seed)) for form, option in FORMS.items()}
        print(f"{name}\n{pd.DataFrame(rows).T.to_string(float_format='{:.4f}'.format, na_rep='')}\n", flush=True)


if __name__ == "__main__":
    main()
