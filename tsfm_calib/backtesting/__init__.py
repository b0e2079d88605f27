"""The `backtest` verb: a model's forecasts from rolling origins, as a forecast log."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from tsfm_calib.backtesting.backtester import Backtester, as_log, with_levels, without_failures
from tsfm_calib.backtesting.cache import Place
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import backtest_origins, check_rolling
from tsfm_calib.backtesting.running import caching, run_tasks, write_in_parts
from tsfm_calib.backtesting.series import arrange
from tsfm_calib.executor import open_executor
from tsfm_calib.io import Reading, check_out, like_input, read_series, write_table
from tsfm_calib.io.parquet import is_folder
from tsfm_calib.levels import Numbers, requested_levels
from tsfm_calib.models.spec import ModelSpec


def backtest(
    df: Any,
    *,
    horizon: int,
    model: Any = "fracast",
    checkpoint: str | os.PathLike[str] | None = None,
    model_option: Mapping[str, Any] | None = None,
    stride: int | None = None,
    origins: int | None = None,
    context: int | None = None,
    refit: int | None = None,
    covariates: Sequence[str] | None = None,
    estimate: Mapping[str, Any] | None = None,
    level: Numbers = None,
    quantile: Numbers = None,
    device: str = "auto",
    seed: int = 0,
    cache: Place = None,
    out: str | os.PathLike[str] | None = None,
    naming: str = "quantile",
    workers: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Any:
    """Forecast `horizon` periods from each of many past origins, with only what was known there.

    Parameters
    ----------
    df : a series table, as a pandas or polars frame or a path.
    model : a name from `tsfm-calib list`, a function of (history, horizon), a scikit-learn regressor or a `Forecaster`.
        `checkpoint` is its hub id or folder, and `model_option` holds its options.
    stride, origins : the periods between origins (1), and the most origins of a series (up to 1,000; fewer in a large
        panel). The last origin is `horizon` periods before the end of its series.
    context : the most history that the model is shown.
    refit : a trainable model is fitted at every so many splits; 0 is once.
    covariates : columns whose future is known. `estimate` maps those whose future is not to a column of estimates,
        "last", "sample", or the standard deviation of noise to add.
    level, quantile : levels to add, where they lie between the model's own.
    cache : a folder that keeps the model's answers, or False. By default a named model's are kept in the user's cache
        folder until the run ends, so that an interrupted run resumes.
    out : a file, or a folder of Parquet parts such as "log/", to write to.
    naming : "nixtla" names the intervals in `out` as `-lo-80` and `-hi-80`.
    workers, scheduler : call the model on a new local Dask cluster, or on that of an address or a `Client`. If `out` is
        a folder, the workers write it.

    Returns
    -------
    A forecast log with the columns `unique_id`, `cutoff`, `ds`, `y`, `point`, the quantiles and the known covariates.
    If `out` is a folder, its path.
    """
    check_rolling(horizon, stride, origins, refit)
    asked = requested_levels(level, quantile)
    if out is not None:
        check_out(out, naming)
    choice = ModelSpec(model, checkpoint, context, device, seed, model_option)
    extra = Covariates(covariates, estimate)
    panel = arrange(read_series(df, covariates=extra.columns, **reading), horizon, extra.columns)
    with open_executor(workers, scheduler) as executor:
        if executor.remote:
            [choice] = executor.map(ModelSpec.examined, [choice])
        roller = Backtester(panel.series, choice, horizon, extra)
        pairs = backtest_origins(panel.series, choice, horizon, stride or 1, origins)
        tasks = roller.tasks(pairs, roller.fit_every(pairs, refit, origins))
        with caching(roller, cache) as store:
            if executor.remote and out is not None and is_folder(out) and not choice.trainable:
                write_in_parts(panel, roller, tasks, asked, store, executor, out, naming)
                return Path(out)
            pairs, forecasts = without_failures(panel, pairs, run_tasks(roller, tasks, store, executor))
            log = as_log(panel, pairs, with_levels(forecasts, asked), extra.known)
            if out is not None:
                write_table(log, out, naming=naming)
    return Path(out) if out is not None and is_folder(out) else like_input(log, df)
