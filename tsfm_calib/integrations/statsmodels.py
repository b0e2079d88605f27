"""statsmodels: `get_forecast` and `get_prediction` give a normal distribution for each time and variable."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.levels import interval_ends, level_name
from tsfm_calib.core.messages import InputError
from tsfm_calib.integrations.blocks import (
    RowBlock,
    check_lone_forecast,
    cutoff_before,
    forecast_table,
    is_list_of,
    members,
    numbered_ids,
    series_numbers,
    variable_id,
)
from tsfm_calib.io.detect import names
from tsfm_calib.io.libraries import Library, Variables
from tsfm_calib.io.reshaping import columns_by_variable
from tsfm_calib.io.table import Table

NORMAL_INTERVALS = (20, 40, 60, 80, 90, 95)  # percent: those that are taken from the distribution
BOUND = r"(?P<part>lower|upper) (?P<variable>(?!(?i:bound|ci|pi|\d[\d.]*%?)$).+)"  # of `conf_int`: lower sales
ETS_VARIABLE = r"PI \(alpha=(?P<alpha>0\.\d+)\)"  # ETS calls its bounds `lower PI (alpha=0.05)`


class Statsmodels(Library):
    name = "statsmodels"
    continues_index = True
    fitted_marks = ("mean_ci_lower", "pi_lower")

    def holds_forecasts(self, source: Any) -> bool:
        return is_list_of(members(source), _is_prediction)

    def read_pair(self, log: Any, actuals: Any, reading: Reading) -> tuple[Table, Any]:
        check_lone_forecast(log, actuals, reading)
        return super().read_pair(log, actuals, reading)

    def read_forecasts(self, source: Any, reading: Reading) -> Table:
        predictions = members(source)
        if not all(isinstance(one.predicted_mean, pd.Series | pd.DataFrame) for one in predictions):
            raise InputError("The statsmodels forecast has no times. Fit the model on a pandas Series or DataFrame.")
        means = [pd.DataFrame(one.predicted_mean) for one in predictions]
        ids = numbered_ids(series_numbers([mean.index[0] for mean in means]))
        blocks = []
        for name, prediction, mean in zip(ids, predictions, means, strict=True):
            values = {"point": mean.to_numpy(float), "0.5": mean.to_numpy(float)} | _bounds(prediction)
            for place, variable in enumerate(mean.columns):
                series = variable_id(name, variable, is_alone=mean.shape[1] == 1)
                columns = {column: values[column][:, place] for column in sorted(values)}
                blocks.append(RowBlock(series, mean.index, columns, cutoff=cutoff_before(mean.index, reading)))
        return forecast_table(blocks, reading, layout=self.name)

    def reshaped(self, table: Table) -> Table:
        """With the coverage that the bounds of ETS state in their names."""
        variables = list(self.variables(table))
        found = re.fullmatch(ETS_VARIABLE, variables[0]) if len(variables) == 1 else None
        if found is None:
            return table
        return table.holding(table.frame, reading={"interval": 100 * (1 - float(found["alpha"]))} | table.reading)

    def variables(self, table: Table) -> Variables:
        """Even a single one, as its names need turning round."""
        found = columns_by_variable(table, BOUND)
        if not found or any(len(parts) != 2 for parts in found.values()):
            return {}
        known = list(table.usual([*names.KNOWN, "column1", "unnamed0"]))
        return found if table.frame.shape[1] == 2 * len(found) + len(known) else {}


def _is_prediction(thing: Any) -> bool:
    return type(thing).__module__.startswith("statsmodels.") and hasattr(thing, "predicted_mean")


def _bounds(prediction: Any) -> dict[str, np.ndarray]:
    """The ends of the intervals by the names of their levels, each (times, variables)."""
    interval = prediction.pred_int if hasattr(prediction, "pred_int") else prediction.conf_int
    bounds: dict[str, np.ndarray] = {}
    for percent in NORMAL_INTERVALS:
        ends = np.hsplit(np.asarray(interval(alpha=1 - percent / 100), float), 2)
        bounds |= zip(map(level_name, interval_ends(percent)), ends, strict=True)
    return bounds
