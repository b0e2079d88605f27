"""A synthetic log as the rows that a live record takes."""

from synthetic import quantiles
from tsfm_calib.auditing.record import Matured
from tsfm_calib.core.times import to_ticks


def matured(log, model=None):
    """`log` has ids s0, s1, ... and daily times. `model` is a log of the model's own quantiles."""
    series, step = log["unique_id"].str[1:].astype(int), (log["ds"] - log["cutoff"]).dt.days - 1
    keys = series.to_numpy(), to_ticks(log["cutoff"]), to_ticks(log["ds"]), step.to_numpy()
    return Matured(*keys, log["y"].to_numpy(), quantiles(log), None if model is None else quantiles(model))
