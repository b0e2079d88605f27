"""The `sample_paths` verb."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Unpack

from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.calibration.covariates import check_dated
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.keywords import FOR_LOGS, Reading, documents
from tsfm_calib.core.levels import Numbers
from tsfm_calib.core.messages import InputError, Kind, Option
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.correctors import Method, method_name
from tsfm_calib.decisions.options import DecisionOptions, Quantiles
from tsfm_calib.io import OutputOptions, like_input, read_log, read_series
from tsfm_calib.models.defaults import with_model
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.paths.iterative import check_iterative
from tsfm_calib.paths.sampling import DEFAULT_PATHS, PathOptions, is_costly, paths_from_log, paths_from_series


@documents(FOR_LOGS)
def sample_paths(
    df: Any,
    *,
    horizon: int | None = None,
    form: str | None = None,
    method: Method | None = None,
    option: Mapping[str, Any] | None = None,
    paths: int | None = None,
    joint: bool = True,
    total: str | None = None,
    lead_time: int | str | None = None,
    by: str | Sequence[str] | None = None,
    above: float | str | None = None,
    band: float | None = None,
    whole: bool = False,
    level: Numbers = None,
    quantile: Quantiles = None,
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
    holidays: str | None = None,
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
        "iterative" feeds each path back into the model. "direct" calls no model for the paths. It is the only form
        for a log, and the default for a pretrained model, and for a total, a chance or a band.
    method : str or Corrector, optional
        The corrector: by default "auto". With any other, a total is the plain sum of its paths. The iterative form
        takes "dualres" and "backtest" too.
    option : mapping, optional
        The corrector's options. With no `method`, this and `fitted` mean "dualres".
    paths : int, optional
        How many. By default 100 in the iterative form and 1,000 in the direct one.
    joint : bool
        Draw the residuals of all series from the same past time.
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
    level : float or list of float, optional
        Return these central intervals of the paths, in percent.
    quantile : float, str or list of them, optional
        Return these quantiles of the paths. A column with each series' own level adds `bound`.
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
        Columns of the log, or those of the series whose future is known from rows with an empty target.
    estimate : mapping, optional
        What stands in for a covariate whose future is not known, as in `backtest`.
    holidays : str, optional
        A country, such as "US", or a part of one, such as "DE-BY", whose public holidays `auto` learns from.
    device : str
        A torch device, or "auto" for the best of cuda, mps and cpu.
    out : path, optional
        A file to write the result to.
    **reading

    Returns
    -------
    frame
        The paths, with the columns `unique_id`, `cutoff`, `ds`, `path` and `value`. With `level` or `quantile`, a
        forecast log of their quantiles and `mean`. A total, a chance or a band alone comes with the deciles.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from tsfm_calib import sample_paths
    >>> df = pd.DataFrame({"unique_id": "shop", "ds": range(200), "y": 50 + np.random.default_rng(0).normal(size=200)})
    >>> week = sample_paths(df, horizon=7, model="seasonal-naive", total="horizon", level=80)
    >>> len(week), bool(week["0.1"][0] < 350 < week["0.9"][0])
    (1, True)
    """
    decision = DecisionOptions.of(SimpleNamespace(**locals()))
    _check_input_kind(
        form,
        horizon,
        model=model,
        checkpoint=checkpoint,
        model_option=model_option,
        origins=origins,
        context=context,
        refit=refit,
        estimate=estimate,
        device=None if device == "auto" else device,
    )
    correction = CalibrationOptions(
        method=method or ("dualres" if option or fitted else "auto"),
        option=option,
        lower=lower,
        upper=upper,
        floor=floor,
        seed=seed,
        covariates=covariates,
        holidays=holidays,
    )
    output = OutputOptions(out=out, source=df)
    is_auto = method_name(correction.corrector) == "auto"

    def shaped(form: str) -> PathOptions:
        count = DEFAULT_PATHS[form] if paths is None else paths
        return PathOptions(
            form=form, paths=count, joint=joint, decision=decision, last=last, fitted=fitted, is_auto=is_auto
        )

    if horizon is None:
        options = shaped("direct")
        result = paths_from_log(_read_log(df, reading), options=options, correction=correction)
    else:
        known = Covariates(covariates, estimate)
        backtest = BacktestOptions(horizon=horizon, origins=origins, refit=refit, covariates=known)
        decision.check_horizon(horizon)
        spec = ModelSpec(model, checkpoint=checkpoint, context=context, device=device, seed=seed, option=model_option)
        direct = not fitted and (is_costly(spec) or (is_auto and decision.adds_figures))
        options = shaped(form or ("direct" if direct else "iterative"))
        if options.form == "iterative" and not is_auto:
            check_iterative(correction.corrector)
        series = read_series(df, covariates=decision.columns | known.named_by, **reading)
        check_dated(holidays, series.time_kind, whose="the series'")
        correction = replace(correction, covariates=known.known if correction.corrector.uses_covariates else ())
        result = paths_from_series(series, with_model(spec), options=options, backtest=backtest, correction=correction)
    output.write(result)
    return like_input(result, df)


def _read_log(source: Any, reading: Reading) -> ForecastLog:
    try:
        return read_log(source, **reading)
    except InputError as error:
        if error.kind is not Kind.NOT_A_LOG:
            raise
        advice = f"For paths from a table of series, give {Option('horizon')}."
        raise InputError(f"{error} {advice}", kind=error.kind) from None


def _check_input_kind(form: str | None, horizon: int | None, **for_a_model: Any) -> None:
    """Keywords `for_a_model` are refused if there is none to run."""
    if form is not None and form not in DEFAULT_PATHS:
        raise InputError(f"{Option('form').name} is {form!r}: choose direct or iterative.")
    given = [str(Option(keyword)) for keyword, value in for_a_model.items() if value is not None]
    if horizon is None and (given or form == "iterative"):
        raise InputError(
            f"{', '.join(given) or Option('form', 'iterative')} runs a model, which takes a series table and "
            f"{Option('horizon')}. Without {Option('horizon')} the input is a forecast log."
        )
