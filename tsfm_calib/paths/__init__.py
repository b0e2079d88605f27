"""Sample paths, and through them the quantiles of totals over the horizon or over series."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.backtester import Backtester
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import BacktestOptions, Budget, count_origins, plan_origins
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.keywords import FOR_LOGS, Reading, documents
from tsfm_calib.core.levels import DECILES, Numbers, requested_levels
from tsfm_calib.core.limits import MAX_PATHS, check_count
from tsfm_calib.core.messages import InputError, note
from tsfm_calib.correctors import Method
from tsfm_calib.io import OutputOptions, like_input, read_log, read_series
from tsfm_calib.models import DEFAULT_MODEL
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.paths.direct import GRID, direct_paths, latest_rows
from tsfm_calib.paths.draws import TOTALS, Draws, check_room, path_table, quantile_table, totals
from tsfm_calib.paths.iterative import IterativePaths, OneStep, check_iterative
from tsfm_calib.runtime.atomic import check_files
from tsfm_calib.verbs.calibrate import calibrate

DEFAULT_PATHS = {"direct": 1000, "iterative": 100}  # an iterative path costs a model call per step
BUDGET = Budget(20_000, least=100)
DEFAULT_FITS = 10  # of a trainable model, along the past


@documents(FOR_LOGS)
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
    df : frame or path
        A forecast log or, with `horizon`, a series table.
    horizon : int, optional
        The periods to draw from the end of each series.
    form : str, optional
        "iterative" feeds each path back into the model, and is the default for a series table. "direct" calls no
        model for the paths, and is the only form for a log.
    method : str or Corrector
        The corrector. The iterative form takes "dualres" or "backtest".
    option : mapping, optional
        The corrector's options.
    paths : int, optional
        How many. By default 100 in the iterative form and 1,000 in the direct one.
    joint : bool
        Draw the residuals of all series from the same past time.
    total : str, optional
        Sum each path over the "horizon", over the "series", or over "all".
    level : float or list of float, optional
        Return these central intervals of the paths, in percent.
    quantile : float or list of float, optional
        Return these quantiles of the paths. With `total` alone they are the deciles.
    last : int
        In the direct form, start from each of the last so many origins, as to audit a total.
    lower : float, optional
        A bound below on every value.
    upper : float, optional
        A bound above on every value.
    floor : bool
        With no `lower`, keep long series that were never negative at or above zero.
    seed : int
        The seed of all that is drawn.
    model : str, callable, regressor or Forecaster, optional
        The model for a series table, as in `backtest`.
    checkpoint : str or path, optional
        The hub id or folder of its weights.
    model_option : mapping, optional
        Its options.
    origins : int, optional
        The most past origins of a series. By default 20,000 are shared among the series, 100 to 1,000 each.
    context : int, optional
        The most history that the model is shown.
    refit : int, optional
        A trainable model is fitted at every so many cutoffs; 0 is once. By default ten times along the past.
    fitted : bool
        In the iterative form, take a trainable model's residuals from its own training data, as DualRes does.
    covariates : list of str, optional
        Columns whose future is known, from rows with an empty target.
    estimate : mapping, optional
        What stands in for a covariate whose future is not known, as in `backtest`.
    device : str
        A torch device, or "auto" for the best of cuda, mps and cpu.
    out : path, optional
        A file to write the result to.
    **reading

    Returns
    -------
    frame
        The paths, with the columns `unique_id`, `cutoff`, `ds`, `path` and `value`. With `total`, `level` or
        `quantile`, a forecast log of their quantiles.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from tsfm_calib import sample_paths
    >>> df = pd.DataFrame({"unique_id": "shop", "ds": range(200), "y": 50 + np.random.default_rng(0).normal(size=200)})
    >>> week = sample_paths(df, horizon=7, model="seasonal-naive", total="horizon", level=80)
    >>> len(week), bool(week["0.1"][0] < 350 < week["0.9"][0])
    (1, True)
    """
    modelling = {"model": model, "checkpoint": checkpoint, "model-option": model_option, "origins": origins}
    modelling |= {"context": context, "refit": refit, "covariate": covariates, "estimate": estimate}
    form = _form(form, horizon, modelling | {"device": None if device == "auto" else device}, last, fitted)
    paths = DEFAULT_PATHS[form] if paths is None else paths
    check_count("--paths", paths, MAX_PATHS)
    if total is not None and total not in TOTALS:
        raise InputError(f"--total is {total!r}: choose one of {', '.join(TOTALS)}.")
    levels = requested_levels(level, quantile) or (DECILES if total else ())
    correction = CalibrationOptions(method, lower=lower, upper=upper, floor=floor, option=option, seed=seed)
    check_files(df, out=out)
    corrector, output = correction.corrector, OutputOptions(out)

    def from_log(log: pd.DataFrame, known: tuple[str, ...] = ()) -> Iterable[Draws]:
        if not levels:  # quantiles are taken cutoff by cutoff
            check_room(len(latest_rows(log, last)), paths)
        useful = known if corrector.uses_covariates else ()
        settings: dict[str, Any] = {"lower": lower, "upper": upper, "floor": floor, "seed": seed, "missing": "none"}
        log = calibrate(log, method=corrector, quantile=GRID, covariates=useful, **settings)
        return direct_paths(log, last, paths, joint, seed)

    if horizon is None:
        table = _read_log(df, reading)
        draws = from_log(table)
    else:
        options = BacktestOptions(horizon, None, origins, refit, Covariates(covariates, estimate))
        spec = ModelSpec(DEFAULT_MODEL if model is None else model, checkpoint, context, device, seed, model_option)
        resampler = check_iterative(corrector) if form == "iterative" else None
        table = read_series(df, covariates=options.covariates.columns, **reading)
        check_room(table["unique_id"].nunique() * horizon, paths)
        panel = options.arrange(table)
        options.covariates.check_future(panel, horizon)
        backtester, past = _plan(panel, spec, options, one_step=resampler is not None)
        backtester.tell_covariates()
        if resampler is None:
            forecasts = backtester.run(backtester.batches(past)).without_failures(panel)
            draws = from_log(forecasts.to_log(panel, options.covariates.known), tuple(options.covariates.known))
        else:
            stepper = OneStep(backtester, resampler.columns)
            stepper.backtest(past, fitted)
            draws = IterativePaths(stepper, resampler, correction.settings, paths, joint)

    if total is not None:
        draws = totals(draws, total, set(table["unique_id"].unique()))
    result = quantile_table(draws, levels) if levels else path_table(draws)
    output.write(result)
    return like_input(result, df)


def _plan(
    panel: SeriesPanel, model: ModelSpec, options: BacktestOptions, one_step: bool
) -> tuple[Backtester, np.ndarray]:
    """A backtester and its origins: up to the last value for errors of `one_step`, and else up to the end itself."""
    origins = plan_origins(panel, model, replace(options, horizon=1) if one_step else options, BUDGET, int(one_step))
    if len(origins) == 0:
        raise InputError("No series is long enough for this model and horizon. Give more history.")
    lacking = np.flatnonzero(count_origins(panel, origins) == 0)
    if len(lacking) and not one_step:  # the iterative form names those that it leaves out
        note(f"Left out, as too short for this model and horizon: {panel.names(lacking)}.")
    if options.refit is None and (own := model.traits.refit):
        options = replace(options, refit=max(own, -(-len(np.unique(panel.cutoffs(origins))) // DEFAULT_FITS)))
    return Backtester(panel, model, options), origins


def _read_log(source: Any, reading: Reading) -> pd.DataFrame:
    try:
        return read_log(source, **reading)
    except InputError as error:
        cause, is_series, _ = str(error).partition("Make a log from series")
        if is_series:
            raise InputError(f"{cause}For paths from a table of series, give --horizon.") from None
        raise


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
