"""The `backtest` verb."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Unpack

from tsfm_calib.backtesting.cache import CacheOption
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.backtesting.rolling import open_backtest
from tsfm_calib.calibration.covariates import check_dated
from tsfm_calib.core.keywords import FOR_SERIES, Reading, documents
from tsfm_calib.core.levels import Numbers, requested_levels
from tsfm_calib.forecasting.rivals import mixture_of, open_rival_backtest
from tsfm_calib.io import OutputOptions, read_series
from tsfm_calib.io.formats import parquet
from tsfm_calib.io.naming import check_series_naming, like_series
from tsfm_calib.models.defaults import with_model
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.runtime.executor import open_executor


@documents(FOR_SERIES)
def backtest(
    df: Any,
    *,
    horizon: int,
    model: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    model_option: Mapping[str, Any] | None = None,
    stride: int | None = None,
    origins: int | None = None,
    context: int | None = None,
    refit: int | None = None,
    covariates: Sequence[str] | None = None,
    estimate: Mapping[str, Any] | None = None,
    past_covariates: Sequence[str] | None = None,
    joint: bool | None = None,
    effects: bool = False,
    holidays: str | None = None,
    level: Numbers = None,
    quantile: Numbers = None,
    device: str = "auto",
    seed: int = 0,
    cache: CacheOption = None,
    out: str | os.PathLike[str] | None = None,
    naming: str = "quantile",
    workers: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Any:
    """Forecast `horizon` periods from each of many past origins, with only what was known there.

    Parameters
    ----------
    df : frame or path
        A series table.
    horizon : int
        The periods to forecast from each origin. The last origin lies so many before the end of its series.
    model : str, callable, regressor or Forecaster, optional
        A name from `tsfm-calib list`, a function of (history, horizon), a scikit-learn regressor or a `Forecaster`.
        By default `chronos-2` or, where that cannot be loaded, `fracast`.
    checkpoint : str or path, optional
        The folder or hub id of the model's weights, to which "@revision" may be added. By default the official ones.
    model_option : mapping, optional
        The model's options.
    stride : int, optional
        The periods between origins. By default 1.
    origins : int, optional
        The most origins of a series. By default 20,000 are shared among the series, 10 to 1,000 each.
    context : int, optional
        The most history that the model is shown.
    refit : int, optional
        A trainable model is fitted at every so many cutoffs; 0 is once.
    covariates : list of str, optional
        Columns of numbers or text whose future is known. The log carries them, also if the model takes none.
    estimate : mapping, optional
        For each covariate whose future is not known, what stands in: a column of estimates, "last", "sample", or
        the standard deviation of noise to add.
    past_covariates : list of str, optional
        Columns of numbers or text that are known up to the origin only, such as visits. The log carries their last
        values, and the model sees them if it takes such.
    joint : bool, optional
        Whether the series of one cutoff are forecast together, by a model that can. By default they are not.
    effects : bool
        In place of the model's own log, give the combination of its rivals from which `forecast` starts: with the
        effects of covariates, holidays and the time of year as they were known at each origin.
    holidays : str, optional
        A country, such as "US", or a part of one, such as "DE-BY", whose holidays have effects. Implies `effects`.
    level : float or list of float, optional
        Central intervals to add, in percent, where they lie between the model's own levels.
    quantile : float or list of float, optional
        Quantile levels to add, likewise.
    device : str
        A torch device, or "auto" for the best of cuda, mps and cpu.
    seed : int
        The seed of all that is drawn.
    cache : path or False, optional
        A folder that keeps the model's answers. By default a named model's are kept in the user's cache folder until
        the run ends, so that an interrupted run resumes.
    out : path, optional
        A file, or a folder of Parquet parts such as "log/", to write to.
    naming : {"quantile", "nixtla", "input"}
        The quantiles are named by level; or `-lo-80` and `-hi-80`, in `out` if that is given. With "input", series of
        darts get their forecasts as `TimeSeries`.
    workers : int, optional
        Call the model on a new local Dask cluster of so many processes. If `out` is a folder, they write it.
    scheduler : str or Client, optional
        The same on a cluster that exists.
    **reading

    Returns
    -------
    frame or Path
        A forecast log with the columns `unique_id`, `cutoff`, `ds`, `y`, `point`, the quantiles, and the covariates as
        they were known at the origin. If `out` is a folder, its path.

    Examples
    --------
    >>> import pandas as pd
    >>> from tsfm_calib import backtest
    >>> df = pd.DataFrame({"unique_id": "shop", "ds": pd.date_range("2024-01-01", periods=70), "y": range(70)})
    >>> log = backtest(df, horizon=2, model="seasonal-naive", origins=1)
    >>> log[["cutoff", "ds", "y", "point"]]
          cutoff         ds     y  point
    0 2024-03-08 2024-03-09  68.0   61.0
    1 2024-03-08 2024-03-10  69.0   62.0
    """
    options = BacktestOptions(
        horizon=horizon,
        stride=stride,
        origins=origins,
        refit=refit,
        covariates=Covariates(covariates, estimate, past_covariates),
        joint=joint,
        effects=effects or holidays is not None,
        holidays=holidays,
        cache=cache,
    )
    asked = requested_levels(level, quantile)
    output = OutputOptions(out=out, naming=naming, source=df)
    check_series_naming(output, df)
    spec = ModelSpec(model, checkpoint=checkpoint, context=context, device=device, seed=seed, option=model_option)
    table = read_series(df, covariates=options.covariates.named_by, **reading)
    check_dated(holidays, table.time_kind, whose="the series'")
    panel = options.arrange(table)

    folder = Path(out) if out is not None and parquet.is_folder(out) else None
    with open_executor(workers, scheduler) as executor, ExitStack() as caches:
        spec = with_model(spec, executor)
        if options.effects:
            rivals = caches.enter_context(open_rival_backtest(panel, spec, options, asked=asked, executor=executor))
            log = mixture_of(rivals.logs).frame
        else:
            run = caches.enter_context(open_backtest(panel, spec, options, asked=asked, executor=executor))
            if folder and run.can_write_parts:
                run.write_parts(folder, naming=naming)
                return folder
            log = run.log().frame
        output.write(log)
    return folder or like_series(log, output, df, reading, options.covariates.columns, by_origin=True)
