"""skforecast: its backtests give a pair (metrics, predictions). `io.detect.layouts` has the columns of the latter."""

from typing import Any

import pandas as pd

from tsfm_calib.core.keywords import Reading
from tsfm_calib.integrations.blocks import is_list_of
from tsfm_calib.io.formats.frames import read_frame, with_columns
from tsfm_calib.io.libraries import CorrectedColumns, Library
from tsfm_calib.io.table import Table


class Skforecast(Library):
    name = "skforecast"
    restores = True
    wraps_frame = True

    def holds_forecasts(self, source: Any) -> bool:
        is_pair = isinstance(source, tuple) and len(source) == 2
        if not is_pair or not is_list_of(source, lambda one: isinstance(one, pd.DataFrame)):
            return False
        metrics, predictions = source
        return "pred" in predictions and "fold" in predictions and "pred" not in metrics

    def read_forecasts(self, source: Any, reading: Reading) -> Table:
        _, predictions = source
        return read_frame(predictions, reading)

    def restore(self, source: Any, corrected: CorrectedColumns) -> Any:
        metrics, predictions = source
        return metrics, with_columns(predictions, corrected.columns)
