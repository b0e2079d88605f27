"""The frames that the vendors of foundation models return. Their models are in the package `tsfm_adapters`."""

from collections.abc import Sequence

from tsfm_calib.io.libraries import Library
from tsfm_calib.io.table import Table


class Chronos(Library):
    name = "Chronos"

    def wrote(self, table: Table, forecasts: Sequence[str]) -> bool:
        return {"predictions", "target_name"} <= set(table.frame.columns)


class TimesFM(Library):
    name = "TimesFM"

    def wrote(self, table: Table, forecasts: Sequence[str]) -> bool:
        return any("-q-0." in column for column in forecasts)
