"""The `calibrate` verb."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import pandas as pd

from tsfm_calib.calibration.job import UNNAMED, open_job
from tsfm_calib.calibration.pieces import calibrate_in_pieces
from tsfm_calib.calibration.settings import CalibrationOptions, Settings
from tsfm_calib.core.keywords import FOR_LOGS, checked, documents
from tsfm_calib.core.levels import Numbers
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.core.tables import ForecastLog, Logs, SeriesTable
from tsfm_calib.correctors import Method
from tsfm_calib.decisions.tables import in_whole_units
from tsfm_calib.io import OutputOptions, Reading, first_source, read_logs
from tsfm_calib.io.naming import InputForecasts
from tsfm_calib.io.parquet_partitions import scan_logs
from tsfm_calib.runtime.executor import open_executor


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
    whole: bool = False,
    option: Mapping[str, Any] | None = None,
    seed: int = 0,
    covariates: str | Sequence[str] | None = None,
    holidays: str | None = None,
    explain: bool = False,
    state: str | os.PathLike[str] | None = None,
    settle: int | None = None,
    new_model: bool = False,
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
    whole : bool
        Give whole units. No service level falls by it.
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
    settle : int, optional
        The periods that an outcome needs after its own until it is final. It is learned only then. By default a state
        finds that out from the revisions that it is sent.
    new_model : bool
        Change the model of the `state` on purpose, and keep its record.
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
        raise InputError(
            f"Give a forecast log, or {Option('state')} with {Option('actuals')} to refresh the standing forecasts."
        )
    # `out` may replace the log, as it has all its rows.
    output = OutputOptions(out=out, naming=naming, state=state, source=actuals)
    options = CalibrationOptions(
        method=method,
        feedback=feedback,
        level=level,
        quantile=quantile,
        lower=lower,
        upper=upper,
        floor=floor,
        option=option,
        seed=seed,
        covariates=covariates,
        holidays=holidays,
        explain=explain,
        settle=settle,
        new_model=new_model,
    )

    with open_executor(workers, scheduler, threads) as executor, open_job(options, state, keep=False) as job:
        if out is not None and state is None and naming != "input" and not whole:
            frugal = executor.frugal()
            large = scan_logs(log, actuals, reading, frugal, sampled=options.settings.covariates or ())
            if any(one.has_releases for one in large.values()):
                note("The log is read whole after all, as its actuals date their revisions.")
            elif large:
                calibrate_in_pieces(job, large, out, naming=naming, executor=frugal)
                return Path(out)

        def update(logs: Logs, outcomes: SeriesTable | None) -> ForecastLog:
            result = job.update(logs, outcomes, gaps=checked(reading).get("gaps"), executor=executor).result
            known = [table.frame for table in (result, outcomes) if table is not None]
            return in_whole_units(result, known, options.settings) if whole else result

        answer = read_and_correct(
            log,
            actuals,
            correct=update,
            settings=options.settings,
            reading=reading,
            output=output,
            like=actuals if log is None else first_source(log),
            several=state is None,
        )
        output.write(answer.table)
    return answer.returned


class Answer(NamedTuple):
    table: pd.DataFrame  # for a file
    returned: Any  # for the caller


def read_and_correct(
    log: Any,
    actuals: Any,
    *,
    correct: Callable[[Logs, SeriesTable | None], ForecastLog],
    settings: Settings,
    reading: Reading,
    output: OutputOptions,
    like: Any,
    several: bool = False,
) -> Answer:
    """Read a user's `log` and `actuals`, have them corrected, and name the result as `output` asks.

    The result is a frame of the kind of `like`, or with the naming "input" the log as it came. In that, each of its
    models is corrected by itself, if `correct` can take `several`.
    """
    if output.naming == "input" and log is not None:
        given = InputForecasts(log, actuals, reading, settings, several=several)
        returned, table = given.corrected(lambda one, outcomes: correct({UNNAMED: one}, outcomes))
        return Answer(table, returned)
    table = correct(*read_logs(log, actuals, **reading)).frame
    return Answer(table, output.returned(table, like))
