"""AutoGluon: `predict` gives a frame with `item_id` and `timestamp` as its index, `mean`, and quantiles by level.

`backtest_predictions` gives a list of such frames, one for each window, and `backtest_targets` a list of their series.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.core.keywords import Reading
from tsfm_calib.integrations.blocks import is_list_of, packed_like, states_origin
from tsfm_calib.io.formats.frames import read_frame, with_columns
from tsfm_calib.io.libraries import CorrectedColumns, Library
from tsfm_calib.io.table import Table

WINDOW = "window"


class AutoGluon(Library):
    name = "AutoGluon"
    restores = True
    wraps_frame = True

    def holds_forecasts(self, source: Any) -> bool:
        """Windows are alike but for their times. Frames that begin at one time are those of several models."""
        if not is_list_of(source, _is_prediction):
            return False
        starts = {window.index.get_level_values("timestamp").min() for window in source}
        return len(starts) == len(source) and len({len(window) for window in source}) == 1

    def read_forecasts(self, source: Any, reading: Reading) -> Table:
        frame = pd.concat(map(pd.DataFrame, source))
        table = read_frame(frame.assign(**{WINDOW: np.arange(len(source)).repeat(len(source[0]))}), reading)
        roles = {} if states_origin(reading) else {"window": WINDOW}
        return table.holding(table.frame, name="the forecasts", layout=self.name, roles=roles)

    def restore(self, source: Any, corrected: CorrectedColumns) -> Any:
        return packed_like(source, [with_columns(window, corrected.take(len(window))) for window in source])

    def wrote(self, table: Table, forecasts: Sequence[str]) -> bool:
        return {"item_id", "timestamp", "mean"} <= set(table.frame.columns)


def _is_prediction(frame: Any) -> bool:
    is_indexed = isinstance(frame, pd.DataFrame) and list(frame.index.names) == ["item_id", "timestamp"]
    return is_indexed and "mean" in frame and "cutoff" not in frame
