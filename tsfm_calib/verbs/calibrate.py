"""The `calibrate` verb."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack, cast

import pandas as pd

from tsfm_calib.calibration.calibrator import learn, open_calibrator, read_forecasts
from tsfm_calib.calibration.combination import are_several, first_source, only_source, scan_logs
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.keywords import FOR_LOGS, documents
from tsfm_calib.core.levels import Numbers
from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors import Method
from tsfm_calib.io import OutputOptions, Reading
from tsfm_calib.io.naming import InputForecasts
from tsfm_calib.io.parquet_partitions import ParquetPartitions
from tsfm_calib.runtime.atomic import check_files
from tsfm_calib.runtime.executor import Executor, open_executor


@documents(FOR_LOGS)
def calibrate(
    log: Any = None,
    *,
    method: Method = "auto",
    feedback: str = "origin",
    level: Numbers = None,
    quantile: Numbers = None,
    lower: float | None = None,
    upper: float | None = None,
    floor: bool = True,
    option: Mapping[str, Any] | None = None,
    seed: int = 0,
    covariates: str | Sequence[str] | None = None,
    holidays: str | None = None,
    explain: bool = False,
    state: str | os.PathLike[str] | None = None,
    actuals: Any = None,
    out: str | os.PathLike[str] | None = None,
    naming: str = "quantile",
    threads: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Any:
    """Repair the quantiles of a forecast log, each row from the outcomes that were known when it was issued.

    Parameters
    ----------
    log : frame or path, or a list or mapping of them
        The forecasts. Several models' logs, or a list as `forecaster`, are combined with weights that are learned
        online. With `state` and `actuals` it may be left out.
    method : str or Corrector
        A name from `tsfm-calib list`, or a subclass or instance of `Corrector`.
    feedback : {"origin", "step"}
        A row may use the outcomes up to its cutoff, or up to the period before its target.
    level : float or list of float, optional
        Central intervals to add to the log's own levels, in percent.
    quantile : float or list of float, optional
        Quantile levels to add.
    lower : float, optional
        The least value of the output.
    upper : float, optional
        The greatest value of the output.
    floor : bool
        Without `lower`, keep a series at or above zero once it has had 30 outcomes and none was negative.
    option : mapping, optional
        The method's options, by name.
    seed : int
        The seed of methods that draw at random.
    covariates : str or list of str, optional
        Columns of the log that were known at the origin, of numbers or text, for `auto` to learn from.
    holidays : str, optional
        A country, such as "US", or a part of one, such as "DE-BY", whose public holidays `auto` learns from.
    explain : bool
        Add columns and notes that say what the method did.
    state : path, optional
        A file from which to resume, and to which what is learned is saved.
    actuals : frame or path, optional
        Outcomes (`unique_id`, `ds`, `y`) of these forecasts, and of those that are pending in `state`.
    out : path, optional
        A file to write the result to, or a folder of Parquet parts if it ends in a slash.
    naming : {"quantile", "nixtla", "input"}
        The quantiles are named `0.1` and `0.9`; or `-lo-80` and `-hi-80`, in `out` if that is given. "input" gives the
        log back as it came, of its own type and with its own columns, and corrects each of its models.
    threads : int, optional
        By default, one for each core.
    workers : int, optional
        Work on a new local Dask cluster of so many processes.
    scheduler : str or distributed.Client, optional
        Work on an existing Dask cluster.
    **reading

    Returns
    -------
    frame or Path
        Every row of the log, in order, with its quantiles replaced and a column `calibrated`. With `out` and no
        `state`, a Parquet log that is large or goes to a cluster is taken in pieces, and `out` is returned.

    Examples
    --------
    >>> import numpy as np, pandas as pd, tsfm_calib
    >>> y = np.random.default_rng(0).normal(size=1000)
    >>> log = pd.DataFrame({"unique_id": "a", "cutoff": range(1000), "ds": range(1, 1001), "y": y})
    >>> log["0.1"], log["0.9"] = -0.5, 0.5
    >>> result = tsfm_calib.calibrate(log, method="aci")
    >>> [round(float(one["y"].between(one["0.1"], one["0.9"]).mean()), 1) for one in (log, result)]
    [0.4, 0.8]
    """
    if log is None and (state is None or actuals is None):
        raise InputError("Give a forecast log, or --state with --actuals to refresh the standing forecasts.")
    check_files(actuals, out=out, state=state)  # `out` may replace the log, as it has all its rows
    output = OutputOptions(out, naming, state=state)
    options = CalibrationOptions(
        method, feedback, level, quantile, lower, upper, floor, option, seed, explain, None, covariates, holidays
    )
    engine, as_input = Engine(options.corrector, options.settings), naming == "input" and log is not None

    with open_executor(workers, scheduler, threads) as executor:
        to_file = out is not None and state is None and not as_input
        if to_file and _in_pieces(engine, log, actuals, reading, output, explain, executor):
            return Path(cast(str, out))
        with open_calibrator(options, state, executor) as calibrator:

            def correct(forecasts: Any, outcomes: Any) -> pd.DataFrame:
                if state is not None:
                    return learn(calibrator, forecasts, outcomes, reading.get("gaps"))
                return engine.update(forecasts, outcomes, explain=explain, executor=executor, keep=False).result

            if as_input:
                given = InputForecasts(only_source(log), actuals, reading, options.settings, several=state is None)
                result, table = given.corrected(correct)
            else:
                table = correct(*read_forecasts(log, actuals, reading))
                result = output.returned(table, actuals if log is None else first_source(log))
            output.write(table)
    return result


def _in_pieces(
    engine: Engine, log: Any, actuals: Any, reading: Reading, output: OutputOptions, explain: bool, executor: Executor
) -> bool:
    """Calibrate Parquet that is large, or goes to a cluster, without holding it. False if it is to be read whole."""
    out, frugal = cast(str, output.out), executor.frugal()
    if are_several(log, reading):
        if logs := scan_logs(log, actuals, reading, frugal):
            engine.combine_in_pieces(logs, out, output.naming, explain, frugal)
        return bool(logs)
    covariates = engine.settings.covariates or ()
    if large := ParquetPartitions.scan(first_source(log), actuals, reading, frugal, executor.remote, covariates):
        engine.calibrate_in_pieces(large, out, output.naming, explain, frugal)
    return bool(large)
