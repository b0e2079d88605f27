"""Prophet: `predict` gives `yhat`, `yhat_lower` and `yhat_upper`, for the history as well as the future."""

from collections.abc import Sequence

from tsfm_calib.io.libraries import Library
from tsfm_calib.io.table import Table


class Prophet(Library):
    name = "Prophet"
    fitted_marks = ("yhat_lower",)

    def wrote(self, table: Table, forecasts: Sequence[str]) -> bool:
        return any("yhat_lower" in column for column in forecasts)
