"""The whole job on real data that needs no download."""

from pathlib import Path

import pandas as pd

from tsfm_calib.backtesting import backtest
from tsfm_calib.core.messages import InputError, Kind, note, only_notes
from tsfm_calib.core.registry import missing_install
from tsfm_calib.io import write_table
from tsfm_calib.models import find_model
from tsfm_calib.reporting.results import Audit, introduced
from tsfm_calib.verbs.audit import audit
from tsfm_calib.verbs.calibrate import calibrate
from tsfm_calib.verbs.compiling import compiling

ORIGINS = 750
HORIZON = 5


def demo(out: Path | None = None) -> Audit:
    """Audit Fracast-0 on the S&P 500, before and after correction. The folder `out` gets the tables and the report."""
    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {out}: {error.strerror}. Give --out another.") from error
    model = "fracast"
    if command := missing_install(find_model(model)):
        note(f"Fracast-0 is not installed, so the seasonal naive forecast stands in. To get it, run: {command}")
        model = "seasonal-naive"
    note(f"Forecasting the S&P 500 with {model}, {HORIZON} days ahead, from each of {ORIGINS:,} days.")
    series = _sp500()
    # The absent days are the exchange's holidays.
    with compiling("auto", ORIGINS * HORIZON), only_notes(lambda said: said.kind is not Kind.ABSENT_ROWS):
        before = backtest(series, horizon=HORIZON, model=model, origins=ORIGINS)
    after = calibrate(before)
    result = introduced(audit(after, before=before), data="S&P 500", model=model, method="auto")
    if out is not None:
        for name, table in (("series", series), ("log", before), ("calibrated", after)):
            write_table(table, out / f"{name}.csv")
        result.report(out / "report.html", title=f"{model} on the S&P 500")
    return result


def _sp500() -> pd.DataFrame:
    from arch.data import sp500

    close = sp500.load()["Adj Close"]
    return pd.DataFrame({"unique_id": "sp500", "ds": close.index, "y": close.to_numpy()})
