"""Parquet logs of any size, written without being held."""

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from tsfm_calib.core.levels import DECILES, level_name, normal_scores

ORIGINS, HORIZON = 625, 16
ROW_GROUP = 2**20  # as pyarrow writes by default


def write_log(path, series, origins=ORIGINS, horizon=HORIZON, order="series", learnable=False):
    """Daily forecasts of random walks, with deciles that are a little too narrow. Returns their 80% coverage.

    Rows are ordered by "series" or by "time", or are "shuffled". If `learnable`, every other series jumps on two days
    of the week, which the forecasts miss.
    """
    rng, shape, covered, writer = np.random.default_rng(0), (series, origins, horizon), 0, None
    walk = rng.normal(size=(series, origins + horizon)).cumsum(axis=1)
    jumps = 6.0 * learnable * np.outer(np.arange(series) % 2, np.arange(origins + horizon) % 7 < 2)
    ids, days = pa.array([f"s{k}" for k in range(series)]), pd.date_range("2020-01-01", periods=origins + horizon)
    rows = rng.permutation(np.prod(shape)) if order == "shuffled" else np.arange(np.prod(shape))
    for start in range(0, len(rows), ROW_GROUP):
        part = rows[start : start + ROW_GROUP]
        if order == "time":
            cutoff, which, step = np.unravel_index(part, (origins, series, horizon))
        else:
            which, cutoff, step = np.unravel_index(part, shape)
        target, centre, scale = cutoff + step + 1, walk[which, cutoff], 0.9 * np.sqrt(step + 1)
        y = walk[which, target] + jumps[which, target]
        log = {"unique_id": ids.take(which), "cutoff": days[cutoff], "ds": days[target], "y": y}
        log |= {level_name(level): centre + z * scale for level, z in zip(DECILES, normal_scores(DECILES), strict=True)}
        covered += np.count_nonzero((log["0.1"] <= log["y"]) & (log["y"] <= log["0.9"]))
        table = pa.table(log)
        writer = writer or parquet.ParquetWriter(path, table.schema)
        writer.write_table(table)
    writer.close()
    return covered / len(rows)
