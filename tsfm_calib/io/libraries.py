"""GluonTS forecast objects, known by their attributes so that GluonTS need not be installed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.io.quantiles import sample_quantiles
from tsfm_calib.io.table import Table
from tsfm_calib.keywords import Reading
from tsfm_calib.messages import InputError


def is_forecast(thing: Any) -> bool:
    return not isinstance(thing, pd.DataFrame) and hasattr(thing, "start_date") and hasattr(thing, "item_id")


def read_forecasts(forecasts: Sequence[Any], reading: Reading) -> Table:
    if not all(map(is_forecast, forecasts)):
        raise InputError("The list mixes GluonTS forecasts with other things. Give the forecasts alone.")
    frames = [frame for place, forecast in enumerate(forecasts) for frame in _frames(forecast, place)]
    return Table(pd.concat(frames, ignore_index=True), "the forecasts", reading, layout="GluonTS")


def _frames(forecast: Any, place: int) -> list[pd.DataFrame]:
    """One frame for each variable. Arrays are (samples or keys, steps) or (samples or keys, steps, variables)."""
    sampled = hasattr(forecast, "samples")
    if not sampled and not hasattr(forecast, "forecast_array"):
        raise InputError(f"A {type(forecast).__name__} has no samples or quantiles. Call to_sample_forecast() first.")
    values = np.atleast_3d(np.asarray(forecast.samples if sampled else forecast.forecast_array, float))
    periods = pd.period_range(forecast.start_date - 1, periods=values.shape[1] + 1)
    item = str(place if forecast.item_id is None else forecast.item_id)
    frames = []
    for variable, array in enumerate(np.moveaxis(values, 2, 0)):
        columns = sample_quantiles(array.T) if sampled else dict(zip(forecast.forecast_keys, array, strict=True))
        name = item if values.shape[2] == 1 else f"{item}/{variable}"
        keys = {"unique_id": name, "cutoff": periods[0].start_time, "ds": periods[1:].start_time}
        frames.append(pd.DataFrame(keys | {str(key): column for key, column in columns.items()}))
    return frames
