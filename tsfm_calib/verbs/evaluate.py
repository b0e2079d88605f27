"""The `evaluate` verb."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Unpack

from tsfm_calib.auditing.config import WINDOW, AuditOptions
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.calibration.covariates import check_dated, covariate_names, holiday_calendar
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.keywords import FOR_LOGS, documents
from tsfm_calib.core.limits import thread_count
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.evaluation.benchmark import Benchmark, Folder
from tsfm_calib.evaluation.candidates import BASELINE, Candidate, Inputs, Recipe, named_methods
from tsfm_calib.evaluation.leaderboard import Evaluation, leaderboard
from tsfm_calib.io import Reading, like_input, write_table
from tsfm_calib.models.defaults import settled
from tsfm_calib.models.spec import model_specs
from tsfm_calib.runtime.atomic import check_files
from tsfm_calib.runtime.executor import open_executor

WARM_UP = 0.3


@documents(FOR_LOGS)
def evaluate(
    data: Any,
    *,
    model: Any = None,
    method: Any = None,
    out: str | os.PathLike[str] | None = None,
    horizon: int | None = None,
    stride: int | None = None,
    origins: int | None = None,
    context: int | None = None,
    covariates: str | Sequence[str] | None = None,
    holidays: str | None = None,
    checkpoint: Any = None,
    device: str = "auto",
    actuals: Any = None,
    option: Mapping[str, Any] | None = None,
    feedback: str = "origin",
    level: float | None = None,
    quantile: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    floor: bool = True,
    window: int = WINDOW,
    warm_up: float = WARM_UP,
    seed: int = 0,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    **reading: Unpack[Reading],
) -> Evaluation:
    """Rank models and methods on a data set, and say which differences are beyond noise.

    With several models or logs, their combination is ranked too, under the name `combined`.

    Parameters
    ----------
    data : frame, path, list or mapping
        A series table or a forecast log; or several logs, as a list or a mapping by name.
    model : optional
        For a series table: one, a list, or a mapping by name, of what `backtest` takes, and with its default.
    method : optional
        One, a list, or a mapping by name, of what `calibrate` takes. By default all built-in ones but `voldy`.
        `native` is always run.
    out : path, optional
        A folder for the logs, the leaderboard, the report and the models' cached answers.
    horizon : int, optional
        The periods to forecast from each origin. By default 1.
    stride : int, optional
        The periods between origins. By default 1.
    origins : int, optional
        The most origins of a series. By default up to 1,000, and fewer in a large panel.
    context : int, optional
        The most history that a model is shown.
    covariates : str or list of str, optional
        Columns of numbers or text that were known at the origin. They go to each model and method that takes them.
    holidays : str, optional
        A country, such as "US", or a part of one, such as "DE-BY", whose public holidays `auto` learns from.
    checkpoint : str, path or mapping, optional
        A hub id or a folder of weights. With several models, a mapping from their names.
    device : str
        Where the models run: "auto", or a torch device.
    actuals : frame or path, optional
        Outcomes that are kept apart from the forecasts.
    option : mapping, optional
        Options of the methods. Each goes to every method that has it.
    feedback : {"origin", "step"}
        Whether a method uses the outcomes up to a row's cutoff, or up to the period before its target.
    level : float, optional
        The central interval to score, in percent. By default 80, or the nearest. It is added to logs that lack it.
    quantile : float, optional
        A one-sided bound to score instead.
    lower : float, optional
        The least value that a quantile may take.
    upper : float, optional
        The greatest value that a quantile may take.
    floor : bool
        Whether a series that has never been negative is kept at zero or above.
    window : int
        The target times in a window of rolling coverage.
    warm_up : float
        The share of each series' origins that methods learn from before they are scored.
    seed : int
        The seed of the models, the methods and the bootstrap.
    threads : int, optional
        The threads of each method. By default, all cores.
    workers : int, optional
        Work on a new local Dask cluster of so many processes.
    scheduler : str or Client, optional
        Work on an existing Dask cluster.
    **reading

    Returns
    -------
    Evaluation
        Print it to read it. It has `leaderboard`, `failures`, `audits` and `report(path)`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, tsfm_calib
    >>> y = np.random.default_rng(0).normal(size=300).cumsum()
    >>> series = pd.DataFrame({"unique_id": "a", "ds": range(300), "y": y})
    >>> result = tsfm_calib.evaluate(series, model="seasonal-naive", method="cqr")
    >>> sorted(result.leaderboard["method"])
    ['cqr', 'native']
    """
    if not isinstance(warm_up, Real) or not 0 <= float(warm_up) < 1:
        raise InputError(
            f"{Option('warm_up').name} is {warm_up!r}: give a share of the origins from 0 to below 1, such as 0.3."
        )
    known = list(covariate_names(covariates))
    check_files(out=out)
    scoring = AuditOptions(level=level, quantile=quantile, window=window)
    thread_count(threads)
    rolling = BacktestOptions(
        horizon=1 if horizon is None else horizon, stride=stride, origins=origins, covariates=Covariates(known)
    )
    shared: dict[str, Any] = {
        "feedback": feedback,
        "level": level,
        "quantile": quantile,
        "seed": seed,
        "lower": lower,
        "upper": upper,
        "floor": floor,
    }
    correction = CalibrationOptions(method=BASELINE, **shared)
    if holidays is not None:
        holiday_calendar(holidays)
    methods = named_methods(method, option, exogenous={"covariates": known or None, "holidays": holidays})
    models = model_specs(model, checkpoint=checkpoint, context=context, device=device, seed=seed)

    inputs = Inputs.read(data, actuals, known, reading)
    if inputs.series is None:
        _check_unused(
            horizon=horizon, stride=stride, origins=origins, context=context, model=model, checkpoint=checkpoint
        )
    _check_exogenous(inputs, methods, covariates=known, holidays=holidays)

    benchmark = Benchmark(
        methods=methods,
        options=correction,
        scoring=scoring,
        threads=threads,
        warm_up=warm_up,
        folder=Folder(out),
        logs=dict(inputs.logs),
    )
    with open_executor(workers, scheduler) as executor:
        if inputs.series is None:
            recipe = Recipe(inputs, {}, methods, keywords={**shared, "actuals": actuals, **reading})
        else:
            if horizon is None:
                note(f"Forecasting one period ahead. {Option('horizon')} changes that.")
            models = settled(models, executor=executor)
            of_models = {
                "horizon": rolling.horizon,
                "context": context,
                "covariates": known,
                "device": device,
                "seed": seed,
            }
            recipe = Recipe(inputs, models, methods, keywords={**of_models, **shared, **reading})
            rolling = replace(rolling, cache=benchmark.folder.cache)
            for name, spec in models.items():
                benchmark.add_model(name, spec, inputs.series, rolling, executor)
        benchmark.run(executor)

    board = leaderboard(benchmark)
    result = Evaluation(benchmark, board, recipe, partial(like_input, source=next(iter(inputs.given.values()))))
    if benchmark.folder.path is not None:
        write_table(board.reset_index(drop=True), benchmark.folder.path / "leaderboard.csv")
        result.report(benchmark.folder.path / "report.html")
    return result


def _check_unused(**for_a_model: Any) -> None:
    if given := [keyword for keyword, value in for_a_model.items() if value is not None]:
        raise InputError(f"The input holds ready forecasts, so no model is run: leave out {', '.join(given)}.")


def _check_exogenous(
    inputs: Inputs, methods: Mapping[str, Candidate], *, covariates: Sequence[str], holidays: str | None
) -> None:
    """Say before any model runs if the holidays or the covariates will be of no use."""
    for table in inputs.logs.values() if inputs.series is None else [inputs.series]:
        check_dated(holidays, table.time_kind, whose="the")
    unused = not any("holidays" in one.keywords for one in methods.values())
    if unused and (holidays or (covariates and inputs.series is None)):
        note("None of these methods learns from covariates or holidays; auto does.")
