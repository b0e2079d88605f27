"""AutoGluon: `predict` gives a frame with `item_id` and `timestamp` as its index, `mean`, and quantiles by level."""

from collections.abc import Sequence

from tsfm_calib.io.libraries import Library
from tsfm_calib.io.table import Table


class AutoGluon(Library):
    name = "AutoGluon"

    def wrote(self, table: Table, forecasts: Sequence[str]) -> bool:
        return {"item_id", "timestamp", "mean"} <= set(table.frame.columns)
