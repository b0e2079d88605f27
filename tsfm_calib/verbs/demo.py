"""The whole job on real data that comes with the package's dependencies."""

from pathlib import Path

import pandas as pd

from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.backtesting.rolling import open_backtest
from tsfm_calib.calibration.compiling import compiling
from tsfm_calib.calibration.job import replay
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.messages import InputError, Kind, Option, note, only_notes
from tsfm_calib.core.tables import SeriesTable
from tsfm_calib.io import read_series, write_table
from tsfm_calib.models.defaults import first_loadable
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.reporting.auditor import audit_log
from tsfm_calib.reporting.results import Audit, introduced

MODELS = "chronos-bolt", "fracast", "seasonal-naive"  # the first that can be loaded; the last two need no network
CONTEXT = 512
ORIGINS = 750
HORIZON = 5


def demo(out: Path | None = None) -> Audit:
    """Audit a model on the S&P 500, before and after correction. The folder `out` gets the tables and the report."""
    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {out}: {error.strerror}. Give {Option('out')} another."
            ) from error
    spec = first_loadable(ModelSpec(None, context=CONTEXT), MODELS)
    model = spec.name
    note(f"Forecasting the S&P 500 with {model}, {HORIZON} days ahead, from each of {ORIGINS:,} days.")
    series = _sp500()
    options = BacktestOptions(horizon=HORIZON, origins=ORIGINS, cache=None)
    with compiling("auto", ORIGINS * HORIZON), open_backtest(options.arrange(series), spec, options) as run:
        before = run.log()
    after = replay({model: before}, CalibrationOptions(method="auto"))
    result = introduced(audit_log(after, before=before), data="S&P 500", model=model, method="auto")
    if out is not None:
        for name, table in (("series", series), ("log", before), ("calibrated", after)):
            write_table(table.frame, out / f"{name}.csv")
        result.report(out / "report.html", title=f"{model} on the S&P 500")
    return result


def _sp500() -> SeriesTable:
    from arch.data import sp500

    close = sp500.load()["Adj Close"]
    with only_notes(lambda said: said.kind is not Kind.ABSENT_ROWS):  # they are the exchange's holidays
        return read_series(pd.DataFrame({"unique_id": "sp500", "ds": close.index, "y": close.to_numpy()}))
