"""The `plot` verb."""

import os
from typing import TYPE_CHECKING, Any, Unpack

from tsfm_calib.core.keywords import FOR_LOGS, FOR_SERIES, Reading, checked, documents
from tsfm_calib.decisions.marking import grouping_columns, history_of
from tsfm_calib.io import read_log, read_series
from tsfm_calib.reporting.forecasts import FanChart, attached_band, attached_levels, check_picture
from tsfm_calib.runtime.atomic import check_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@documents(FOR_LOGS)
def plot(
    forecast: Any,
    history: Any = None,
    *,
    series: Any = None,
    before: Any = None,
    out: str | os.PathLike[str] | None = None,
    **reading: Unpack[Reading],
) -> "Figure":
    """Draw each series' recent history and its latest forecast, as a fan of intervals beside the model's own.

    Parameters
    ----------
    forecast : frame or path
        The result of `forecast` or `calibrate`, or any other forecast log. The keywords from `cutoff` on apply to it.
        Its total, threshold, chance and band are shown too.
    history : frame or path, optional
        The series table, to which those from `id` to `missing` apply. By default the log's own outcomes are drawn.
    series : id or list of ids, optional
        The series to draw. By default the four largest.
    before : frame or path, optional
        The model's own forecasts. A pandas frame that `forecast` returned brings their interval along.
    out : path, optional
        Also save the picture, as .png, .svg or .pdf.
    **reading

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, pandas as pd, tsfm_calib
    >>> sales = pd.DataFrame({"unique_id": "shop", "ds": range(200), "y": np.random.default_rng(0).normal(50, 5, 200)})
    >>> future = tsfm_calib.forecast(sales, horizon=7, model="seasonal-naive", method="aci")
    >>> figure = tsfm_calib.plot(future, sales)
    """
    check_files(out=out)
    if out is not None:
        check_picture(out, keyword="out")
    of_logs: Any = {name: value for name, value in reading.items() if name in FOR_LOGS.keys() - FOR_SERIES.keys()}
    of_series: Any = {name: value for name, value in checked(reading).items() if name not in of_logs}
    log = read_log(forecast, **of_logs)
    past = None
    if history is not None:
        groups = dict.fromkeys(grouping_columns(log.frame), "by")
        past = history_of(log.frame, read_series(history, covariates=groups, **of_series))
    own = attached_band(forecast) if before is None else read_log(before, **of_logs)
    chart = FanChart.of(log, history=past, own=own, series=series, asked=attached_levels(forecast))
    if out is not None:
        chart.save(out)
    return chart.on_screen()
