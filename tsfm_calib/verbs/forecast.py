"""The `forecast` verb."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np

from tsfm_calib.backtesting.cache import CacheOption
from tsfm_calib.calibration.figures.terms import GROUPS
from tsfm_calib.calibration.job import Job, open_job
from tsfm_calib.core.keywords import FOR_SERIES, Reading, documents
from tsfm_calib.core.levels import Numbers
from tsfm_calib.core.messages import Option, note
from tsfm_calib.correctors import Method, method_name
from tsfm_calib.decisions.marking import Marker, history_of
from tsfm_calib.decisions.options import DecisionOptions, Quantiles
from tsfm_calib.forecasting.deciding import decided_future, for_the_steps
from tsfm_calib.forecasting.explaining import effects_table
from tsfm_calib.forecasting.future import Outlook, audit_published, open_forecast
from tsfm_calib.forecasting.request import ForecastRequest
from tsfm_calib.io import OutputOptions
from tsfm_calib.io.naming import check_series_naming, like_series
from tsfm_calib.models.labels import for_reader
from tsfm_calib.reporting.forecasts import FanChart, check_picture, chosen_series, with_asked, with_model_band
from tsfm_calib.reporting.parts import as_text
from tsfm_calib.reporting.results import Audit, LiveAudit, introduced


@documents(FOR_SERIES)
def forecast(
    df: Any,
    *,
    horizon: int,
    model: Any = None,
    method: Method = "auto",
    level: Numbers = None,
    quantile: Quantiles = None,
    total: str | None = None,
    lead_time: int | str | None = None,
    by: str | Sequence[str] | None = None,
    above: float | str | None = None,
    band: float | None = None,
    whole: bool = False,
    lower: float | None = None,
    upper: float | None = None,
    floor: bool = True,
    option: Mapping[str, Any] | None = None,
    feedback: str = "origin",
    state: str | os.PathLike[str] | None = None,
    settle: int | None = None,
    new_model: bool = False,
    checkpoint: Any = None,
    model_option: Mapping[str, Any] | None = None,
    stride: int | None = None,
    origins: int | None = None,
    context: int | None = None,
    refit: int | None = None,
    covariates: Sequence[str] | None = None,
    estimate: Mapping[str, Any] | None = None,
    past_covariates: Sequence[str] | None = None,
    as_of: Any = None,
    joint: bool | None = None,
    effects: bool = True,
    explain: bool = False,
    device: str = "auto",
    seed: int = 0,
    cache: CacheOption = None,
    out: str | os.PathLike[str] | None = None,
    naming: str = "quantile",
    report: str | os.PathLike[str] | None = None,
    on_audit: Callable[[Any], object] | None = None,
    holidays: str | None = None,
    plot: str | os.PathLike[str] | None = None,
    series: Any = None,
    **reading: Unpack[Reading],
) -> Any:
    """Forecast the next `horizon` periods of each series, with quantiles corrected by the model's recent errors.

    Parameters
    ----------
    df : frame or path
        A series table.
    horizon : int
        The periods to forecast.
    model : str, callable, regressor or Forecaster, or a list or mapping of them, optional
        A name from `tsfm-calib list`, a function of (history, horizon), a scikit-learn regressor or a `Forecaster`.
        Several are run one after the other, and combined by weights that are learned from their errors. By default
        the model that made the `state`; else `chronos-2` or, where that cannot be loaded, `fracast`.
    method : str or Corrector
        The corrector: a name from `tsfm-calib list`, or one of your own.
    level : float or list of float, optional
        Central intervals to add to the model's own levels, in percent.
    quantile : float, str or list of them, optional
        Quantile levels to add. A column with each series' own level adds `bound`.
    total : {"horizon", "peak", "series", "all"}, optional
        Return a figure in place of the steps: each series' sum over the horizon, or its highest value; the sum over
        the series at each step; or that over both. It is corrected by its own past outcomes.
    lead_time : int or str, optional
        Take a `total` over only so many periods, or as many as this column gives each series.
    by : str or list of str, optional
        Take a `total` over series within the groups of this column. Each further column gives groups of its own.
    above : float or str, optional
        Add `chance`, that of each step or `total` to exceed this value, or that in this column.
    band : float, optional
        Add `band_low` and `band_high`, which hold at all steps together in so many percent of forecasts.
    whole : bool
        Give whole units. No service level falls by it.
    lower : float, optional
        A bound below on the output.
    upper : float, optional
        A bound above on the output.
    floor : bool
        With no `lower`, keep long series that were never negative at or above zero.
    option : mapping, optional
        The corrector's options.
    feedback : str
        "origin" corrects a row by the outcomes up to its cutoff; "step", up to the period before its target.
    state : path, optional
        A file that keeps what was learned. A series that it knows costs one forecast, and no backtest.
    settle : int, optional
        The periods that an outcome needs after its own until it is final. It is learned only then. By default a state
        finds that out from the revisions that it is sent.
    new_model : bool
        Change the model of the `state` on purpose, and keep its record.
    checkpoint : str, path or mapping, optional
        The folder or hub id of the model's weights, to which "@revision" may be added; with several, by their names.
        By default the official ones.
    model_option : mapping, optional
        The model's options. With several models, each goes to those that have it, or they are given by name.
    stride : int, optional
        The periods between past origins. By default they are spread over up to six horizons.
    origins : int, optional
        The most past origins of a series. The default depends on the size of the panel and the cost of the model.
    context : int, optional
        The most history that the model is shown.
    refit : int, optional
        A trainable model is fitted at every so many cutoffs; 0 is once.
    covariates : list of str, optional
        Columns of numbers or text whose future is known, from rows with an empty target. The corrector learns from
        them, and the model sees them if it takes covariates.
    estimate : mapping, optional
        For each covariate whose future is not known, what stands in: a column of estimates, "last", "sample", or
        the standard deviation of noise to add.
    past_covariates : list of str, optional
        Columns of numbers or text that are known up to the origin only, such as visits. The corrector learns from
        their last values, and the model sees them if it takes such.
    as_of : time, optional
        The origin of every series, also of those that end in a gap. Nothing later is read, but for `covariates`.
        By default each series' last known value.
    joint : bool, optional
        Whether the series of one cutoff are forecast together, by a model that can. By default both ways
        are run, and combined by their errors.
    effects : bool
        Learn the effects of `covariates`, `holidays` and the time of year from the whole history, and combine the
        model's forecast with one that has them. With the method "native", the model is called as it is.
    explain : bool
        Show each effect with its size, and add columns that say what effects, combination and corrector did.
    device : str
        A torch device, or "auto" for the best of cuda, mps and cpu.
    seed : int
        The seed of all that is drawn.
    cache : path or False, optional
        A folder that keeps the model's answers. By default a named model's are kept until the run ends.
    out : path, optional
        A file to write the forecasts to.
    naming : {"quantile", "nixtla", "input"}
        The quantiles are named by level; or `-lo-80` and `-hi-80`, in `out` if that is given. With "input", series of
        darts get their forecasts as `TimeSeries`.
    report : path, optional
        Where to write the HTML report: the picture of the forecast, then the audit of the backtest before and after
        correction. With a `state` whose forecasts have had outcomes, it is the audit of those.
    on_audit : callable, optional
        Is called with the `Audit` of the backtest, if there was one, and with the `LiveAudit` of a `state` whose
        forecasts have had outcomes. By default their short tables go to standard error.
    holidays : str, optional
        A country, such as "US", or a part of one, such as "DE-BY", whose public holidays are learned from.
    plot : path, optional
        Where to draw the forecast after recent history, as .png, .svg or .pdf.
    series : id or list of ids, optional
        The series to draw there and in the report. By default the four largest.
    **reading

    Returns
    -------
    frame
        A forecast log with one origin a series, at its last known value or `as_of`. `calibrated` is false where there
        was too little history to correct the model.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from tsfm_calib import forecast
    >>> sales = 50 + np.random.default_rng(0).normal(size=200)
    >>> df = pd.DataFrame({"unique_id": "shop", "ds": pd.date_range("2024-01-01", periods=200), "y": sales})
    >>> future = forecast(df, horizon=2, model="seasonal-naive", method="aci", level=95)
    >>> future[["cutoff", "ds", "calibrated"]]
          cutoff         ds  calibrated
    0 2024-07-18 2024-07-19        True
    1 2024-07-18 2024-07-20        True
    """
    given = SimpleNamespace(**locals())
    decision = DecisionOptions.of(given)
    request = ForecastRequest.of(for_the_steps(given, decision))
    options = request.options
    output = OutputOptions(out=out, naming=naming, report=report, state=state, plot=plot, source=df)
    check_series_naming(output, df)
    if plot is not None:
        check_picture(plot)
    elif series is not None and report is None:
        note(
            f"{Option('series')} picks what {Option('plot')} and {Option('report')} draw, and neither is given. All "
            "series are forecast."
        )

    table, panel = request.read(df, decision)
    marker = Marker.of_series(decision, table, panel, horizon)
    if total not in GROUPS:
        chosen_series((one.id for one in panel.series), series)  # before the model has run
    request = request.with_weights(state)
    models = request.models
    labels = [for_reader(spec.label) for spec in models.values()]

    with open_job(request.correction, state) as job, open_forecast(panel, models, options, job, marker) as outlook:
        result = decided_future(outlook, marker, job)
        future = result.frame
        output.write(future)

    if explain and (options.covariates.logged or holidays or outlook.effects):
        note(*(as_text(effects_table(outlook.effects)) or "The history shows no effect beyond chance.").splitlines())
    shown = _tell_audits(
        job, outlook, on_audit=on_audit or tell_audit, lasting=state is not None, reported=report is not None
    )
    if plot is not None or report is not None:
        history = history_of(future, table)
        chart = FanChart.of(result, history=history, own=outlook.uncorrected, series=series, asked=decision.levels)
        if plot is not None:
            chart.save(plot)
        if report is not None:
            introduced(
                shown,
                lead=chart.for_report()._replace(table=effects_table(outlook.effects)),
                data=Path(df).name if isinstance(df, str | os.PathLike) else "a table in memory",
                model=", ".join(models if len(models) > 1 else labels),
                method=method_name(method),
            ).report(report, title="Forecast")
    if outlook.uncorrected is not None and total is None:
        future = with_model_band(future, outlook.uncorrected.frame)
    future = with_asked(future, decision.levels)
    return like_series(future, output, df, reading, options.covariates.columns, by_origin=False)


DEFAULTS = dict(forecast.__kwdefaults__ or {})  # of its keywords, which `wrap` takes too


def _tell_audits(
    job: Job, outlook: Outlook, *, on_audit: Callable[[Any], object], lasting: bool, reported: bool
) -> Any:
    """Tell how the backtest has fared, and the forecasts that a `lasting` job has published.

    Returns the audit that a report shows: that of the published forecasts, unless only the backtest has had outcomes.
    """
    if outlook.backtest is not None:
        on_audit(outlook.backtest)
    if not lasting and (outlook.backtest is not None or not reported):
        return outlook.backtest
    live = audit_published(job, outlook.future)
    if np.isnan(live.coverage):
        return outlook.backtest or live
    on_audit(live)
    return live


def tell_audit(found: Audit | LiveAudit) -> None:
    """Its short table, as a note."""
    note(*found.brief().splitlines())
