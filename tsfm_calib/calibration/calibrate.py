"""The `calibrate` verb."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

from tsfm_calib.calibration.calibrator import Calibrator, resumed
from tsfm_calib.calibration.pieces import calibrate_in_pieces
from tsfm_calib.correctors import Method
from tsfm_calib.executor import open_executor
from tsfm_calib.io import Reading, check_out, like_input, read_log_and_actuals, write_table
from tsfm_calib.io.partitions import scan
from tsfm_calib.levels import Numbers
from tsfm_calib.messages import InputError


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
    log : a pandas or polars frame, or a path. With `state` and `actuals` it may be left out.
    method : a name from `tsfm-calib list`, or a `Corrector` of your own. `option` holds its options.
    feedback : "origin" uses outcomes up to a row's cutoff; "step", up to the period before its target.
    level, quantile : central intervals in percent, and quantile levels, to add to the log's own.
    lower, upper : bounds on the output. With no `lower`, `floor` keeps long non-negative series at or above zero.
    explain : add columns that say what the corrector did.
    state : a file from which the calibrator resumes, and to which it is saved.
    actuals : outcomes (`unique_id`, `ds`, `y`) for these forecasts, and for those pending in `state`.
    out : a file, or a folder/, to write the result to; `naming="nixtla"` names its intervals `-lo-80` and `-hi-80`.
    workers, scheduler : work on a new local Dask cluster, or on that of an address or a `Client`.

    Returns
    -------
    Every row of the log, in order, with its quantiles replaced and a column `calibrated`. With `out` and no
    `state`, a Parquet log that is large or goes to a cluster is taken in pieces, and the `Path` of `out` is returned.
    """
    if log is None and (state is None or actuals is None):
        raise InputError("Give a forecast log, or --state with --actuals to refresh the standing forecasts.")
    if out is not None:
        check_out(out, naming)
        if state is not None and Path(out).resolve() == Path(state).resolve():
            raise InputError(f"--out and --state both name {out}: give each a file of its own.")
    settings: dict[str, Any] = {"feedback": feedback, "level": level, "quantile": quantile, "option": option}
    settings |= {"lower": lower, "upper": upper, "floor": floor, "seed": seed, "explain": explain, "threads": threads}

    def delivered(result: Any) -> Any:
        if out is not None:
            write_table(result, out, naming=naming)
        return like_input(result, actuals if log is None else log)

    calibrator = Calibrator(method, **settings)
    with open_executor(workers, scheduler, threads) as executor:
        if out is not None and state is None:
            frugal = executor.frugal()
            if large := scan(log, actuals, reading, frugal, always=executor.remote):
                calibrate_in_pieces(large, calibrator._panel, explain, out, naming, frugal, threads)
                return Path(out)
        forecasts, outcomes = read_log_and_actuals(log, actuals, **reading)
        if state is None:
            calibrator._executor = executor
            return delivered(calibrator._apply(calibrator._panel, forecasts, outcomes).result)
        with resumed(state, method, **settings) as calibrator:
            calibrator._executor = executor
            return delivered(calibrator.update(forecasts, actuals=outcomes))
