"""Sample paths, and through them the quantiles of totals over the horizon or over series."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

import pandas as pd

from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import check_rolling
from tsfm_calib.calibration.calibrate import calibrate
from tsfm_calib.calibration.settings import Settings
from tsfm_calib.correctors import Method, make_corrector
from tsfm_calib.io import Reading, check_out, like_input, read_log, read_series, write_table
from tsfm_calib.levels import DECILES, Numbers, requested_levels
from tsfm_calib.limits import MAX_PATHS, check_count
from tsfm_calib.messages import InputError, note
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.paths.direct import GRID, direct_paths, latest_rows
from tsfm_calib.paths.draws import TOTALS, Draws, check_room, path_table, quantile_table, totals
from tsfm_calib.paths.iterative import Walk, check_iterative
from tsfm_calib.paths.source import Source

DEFAULT_PATHS = {"direct": 1000, "iterative": 100}  # an iterative path costs a model call per step


def sample_paths(
    df: Any,
    *,
    horizon: int | None = None,
    form: str | None = None,
    method: Method = "dualres",
    option: Mapping[str, Any] | None = None,
    paths: int | None = None,
    joint: bool = True,
    total: str | None = None,
    level: Numbers = None,
    quantile: Numbers = None,
    last: int = 1,
    lower: float | None = None,
    upper: float | None = None,
    floor: bool = True,
    seed: int = 0,
    model: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    model_option: Mapping[str, Any] | None = None,
    origins: int | None = None,
    context: int | None = None,
    refit: int | None = None,
    fitted: bool = False,
    covariates: Sequence[str] | None = None,
    estimate: Mapping[str, Any] | None = None,
    device: str = "auto",
    out: str | os.PathLike[str] | None = None,
    **reading: Unpack[Reading],
) -> Any:
    """Draw whole futures, in which errors hang together over steps and series as they did in the past.

    Parameters
    ----------
    df : a forecast log or, with `horizon`, a series table; as a pandas or polars frame or a path.
    form : "iterative" feeds each path back into the model, and is the default for a series table. "direct" calls no
        model for the paths, and is the only form for a log.
    method, option : the corrector, as in `calibrate`. The iterative form takes "dualres" or "backtest".
    paths : how many; 100 in the iterative form and 1,000 in the direct one.
    joint : draw the residuals of all series from the same past time.
    total : sum each path over the "horizon", over the "series", or over "all".
    level, quantile : return these quantiles of the paths. With `total` alone they are the deciles.
    last : in the direct form, start from each of the last so many origins, as to audit a total.
    fitted : in the iterative form, take a trainable model's residuals from its own training data, as DualRes does.
    lower, upper, floor : as in `calibrate`. The keywords from `model` on are as in `backtest`.

    Returns
    -------
    The paths, with the columns `unique_id`, `cutoff`, `ds`, `path` and `value`. With `total`, `level` or `quantile`,
    a forecast log of their quantiles.
    """
    modelling = {"model": model, "checkpoint": checkpoint, "model-option": model_option, "origins": origins}
    modelling |= {"context": context, "refit": refit, "covariate": covariates, "estimate": estimate}
    form = _form(form, horizon, modelling | {"device": None if device == "auto" else device}, last, fitted)
    paths = DEFAULT_PATHS[form] if paths is None else paths
    check_count("--paths", paths, MAX_PATHS)
    if total is not None and total not in TOTALS:
        raise InputError(f"--total is {total!r}: choose one of {', '.join(TOTALS)}.")
    levels = requested_levels(level, quantile) or (DECILES if total else ())
    corrector, settings = make_corrector(method, option), Settings(lower=lower, upper=upper, floor=floor, seed=seed)
    if out is not None:
        check_out(out)

    def from_log(log: pd.DataFrame) -> Iterable[Draws]:
        if not levels:  # quantiles are taken cutoff by cutoff
            check_room(len(latest_rows(log, last)), paths)
        log = calibrate(log, method=corrector, quantile=GRID, lower=lower, upper=upper, floor=floor, seed=seed)
        return direct_paths(log, last, paths, joint, seed)

    if horizon is None:
        table = read_log(df, **reading)
        draws = from_log(table)
    else:
        check_rolling(horizon, None, origins, refit)
        choice = ModelSpec("fracast" if model is None else model, checkpoint, context, device, seed, model_option)
        extra = Covariates(covariates, estimate)
        table = read_series(df, covariates=extra.columns, **reading)
        check_room(table["unique_id"].nunique() * horizon, paths)
        source = Source(table, choice, horizon, extra, origins, refit)
        if form == "direct":
            draws = from_log(source.log())
        else:
            walker = check_iterative(corrector)
            draws = Walk(source.one_step(walker.columns, fitted), walker, settings, paths, joint)

    if total is not None:
        draws = totals(draws, total, set(table["unique_id"].unique()))
    result = quantile_table(draws, levels) if levels else path_table(draws)
    if out is not None:
        write_table(result, out)
    return like_input(result, df)


def _form(form: str | None, horizon: int | None, modelling: dict[str, Any], last: int, fitted: bool) -> str:
    """The form of the paths, once it is clear that every flag given has a part in it."""
    if form is None and horizon is not None:
        note("Iterative paths know only one-step errors, and may cover too little. --form direct learns each step's.")
    form = form or ("direct" if horizon is None else "iterative")
    if form not in DEFAULT_PATHS:
        raise InputError(f"--form is {form!r}: choose direct or iterative.")
    check_count("--last", last, 10**9)
    given = [f"--{flag}" for flag, value in modelling.items() if value is not None]
    if horizon is None and (given or form == "iterative"):
        raise InputError(
            f"{', '.join(given) or '--form iterative'} runs a model, which takes a series table and --horizon. "
            "Without --horizon the input is a forecast log."
        )
    if last > 1 and form == "iterative":
        raise InputError("Iterative paths start from the end of each series. Leave out --last, or give --form direct.")
    if fitted and form == "direct":
        raise InputError("--fitted works only in the iterative form: direct paths draw on forecasts that were made.")
    return form
