"""The `backtest` verb: a model's forecasts from rolling origins, as a forecast log.

`series` puts a table on its calendars, `origins` chooses the cutoffs, `backtester` calls the model there, and
`forecasts` makes a log of the answers. `forecast` and `sample_paths` take the same four steps.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np

from tsfm_calib.backtesting.backtester import Backtester, Batch, progress
from tsfm_calib.backtesting.cache import Cache, CacheOption
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.forecasts import tell_failures
from tsfm_calib.backtesting.origins import BacktestOptions, Budget, count_origins, first_split, plan_origins
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.core.keywords import FOR_SERIES, Reading, documents
from tsfm_calib.core.levels import Numbers, requested_levels
from tsfm_calib.core.messages import InputError, note
from tsfm_calib.io import OutputOptions, read_series, write_table
from tsfm_calib.io.formats import parquet
from tsfm_calib.io.naming import check_series_naming, like_series
from tsfm_calib.models import DEFAULT_MODEL
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.runtime.atomic import check_files
from tsfm_calib.runtime.executor import Executor, open_executor

BUDGET = Budget(20_000, least=10)
PARTS = 64  # of a log that the workers write; or more, if they would be larger than:
PART_ROWS = 1_000_000


@documents(FOR_SERIES)
def backtest(
    df: Any,
    *,
    horizon: int,
    model: Any = DEFAULT_MODEL,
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
    model : str, callable, regressor or Forecaster
        A name from `tsfm-calib list`, a function of (history, horizon), a scikit-learn regressor or a `Forecaster`.
    checkpoint : str or path, optional
        The hub id or folder of the model's weights. By default the official ones.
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
        A forecast log with the columns `unique_id`, `cutoff`, `ds`, `y`, `point`, the quantiles and the known
        covariates. If `out` is a folder, its path.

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
    options = BacktestOptions(horizon, stride, origins, refit, Covariates(covariates, estimate), cache)
    check_files(df, out=out)
    asked, output = requested_levels(level, quantile), OutputOptions(out, naming)
    check_series_naming(output, df)
    spec = ModelSpec(model, checkpoint, context, device, seed, model_option)
    panel = options.arrange(read_series(df, covariates=options.covariates.columns, **reading))
    folder = Path(out) if out is not None and parquet.is_folder(out) else None
    with open_executor(workers, scheduler) as executor:
        if executor.remote:
            [spec] = executor.map(ModelSpec.examined, [spec])
        backtester = Backtester(panel, spec, options)
        backtester.tell_covariates()
        batches = backtester.batches(_origins(panel, spec, options))
        with backtester.caching() as store:
            if executor.remote and folder and not spec.trainable:
                _write_in_parts(backtester, batches, asked, store, executor, folder, naming)
                return folder
            forecasts = backtester.run(batches, store, executor).without_failures(panel)
            log = forecasts.with_levels(asked).to_log(panel, options.covariates.known)
            output.write(log)
    return folder or like_series(log, output, df, reading, options.covariates.columns, by_origin=True)


def _origins(panel: SeriesPanel, model: ModelSpec, options: BacktestOptions) -> np.ndarray:
    """The latest origins of each series whose whole horizon has passed."""
    origins = plan_origins(panel, model, options, BUDGET, before_end=options.horizon)
    counts, least = (
        count_origins(panel, origins),
        max(model.traits.min_history, first_split(model, options.horizon) + 1),
    )
    need = f"{least + options.horizon:,} periods with this model and horizon"
    if len(origins) == 0:
        raise InputError(
            f"No series is long enough to backtest: that takes {need}, and the longest has "
            f"{max(len(series.y) for series in panel.series):,}. Give more history, or a shorter --horizon."
        )
    if not counts.all():
        note(f"Left out, as a backtest takes {need}: {panel.names(np.flatnonzero(counts == 0))}.")
    if options.origins is None:
        note(f"Backtesting from up to {counts.max():,} origins a series. --origins and --stride change that.")
    elif len(short := np.flatnonzero((counts > 0) & (counts < options.origins))):
        note(f"Fewer than {options.origins:,} origins have enough history in {panel.names(short)}.")
    return origins


def _write_in_parts(
    backtester: Backtester,
    batches: list[Batch],
    asked: tuple[float, ...],
    cache: Cache | None,
    executor: Executor,
    out: Path,
    naming: str,
) -> None:
    """Have the workers write the log. Each is sent its own series, and answers with counts.

    `batches` are in the order of the log, as those of a model that is not trained are.
    """
    panel, model, options = backtester.panel, backtester.model, backtester.options
    total, failures = sum(len(batch.origins) for batch in batches), []
    size = max(min(len(batches) // PARTS, PART_ROWS // (model.traits.batch * options.horizon)), 1)
    with parquet.replacing_folder(out) as folder, progress(model.name, total) as advance:
        writer = _PartWriter(model, options, asked, (cache.folder, cache.path.stem) if cache else None, folder, naming)
        for made, failed in executor.map(writer, _split(panel, batches, size)):
            failures.append(failed)
            advance(made)
        tell_failures(panel, np.concatenate(failures), total)


class _LogPart(NamedTuple):
    number: int
    first: int  # the index of its first series in the whole panel
    panel: SeriesPanel
    batches: list[Batch]  # their origins index this panel


def _split(panel: SeriesPanel, batches: list[Batch], size: int) -> Iterator[_LogPart]:
    for number, start in enumerate(range(0, len(batches), size)):
        own = batches[start : start + size]
        first, last = own[0].origins[0, 0], own[-1].origins[-1, 0]
        rebased = [batch._replace(origins=batch.origins - [first, 0]) for batch in own]
        yield _LogPart(number, first, replace(panel, series=panel.series[first : last + 1]), rebased)


@dataclass
class _PartWriter:
    model: ModelSpec
    options: BacktestOptions
    asked: tuple[float, ...]
    cache: tuple[str | os.PathLike[str] | None, str] | None  # its folder, and the run's fingerprint
    folder: Path
    naming: str

    def __call__(self, part: _LogPart) -> tuple[int, np.ndarray]:
        """Returns the number of forecasts, and the series of each that failed."""
        cache = Cache(self.cache[0], f"{self.cache[1]}-{part.number}") if self.cache else None
        try:
            forecasts = Backtester(part.panel, self.model, self.options).run(part.batches, cache, quiet=True)
        finally:
            if cache:
                cache.close(finished=False)  # the driver says when the whole run is
        sound, failed = forecasts.finite()
        if len(sound.origins):
            log = sound.with_levels(self.asked).to_log(part.panel, self.options.covariates.known)
            write_table(log, parquet.part(self.folder, part.number), naming=self.naming)
        return len(forecasts.origins), part.first + failed
