"""The `evaluate` verb: models and methods on one data set, scored on the same rows."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Unpack

from tsfm_calib.auditing.config import WINDOW, check_audit
from tsfm_calib.backtesting import backtest
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.calibration.calibrator import Calibrator
from tsfm_calib.evaluation.benchmark import Benchmark, Folder
from tsfm_calib.evaluation.candidates import checkpoints, named_inputs, named_methods, named_models, read_inputs
from tsfm_calib.evaluation.leaderboard import Evaluation, leaderboard
from tsfm_calib.executor import open_executor
from tsfm_calib.io import Reading, like_input, write_table
from tsfm_calib.keywords import FOR_LOGS, documents
from tsfm_calib.messages import InputError, note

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
    covariates: Sequence[str] | None = None,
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

    Parameters
    ----------
    data : frame, path, list or mapping
        A series table or a forecast log; or several logs, as a list or a mapping by name.
    model : optional
        For a series table: one, a list, or a mapping by name, of what `backtest` takes. By default `fracast`.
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
    covariates : list of str, optional
        Columns whose future is known at the origin.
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
        raise InputError(f"--warm-up is {warm_up!r}: give a share of the origins from 0 to below 1, such as 0.3.")
    settings: dict[str, Any] = {"feedback": feedback, "level": level, "quantile": quantile, "seed": seed}
    settings |= {"lower": lower, "upper": upper, "floor": floor, "threads": threads}
    check_audit(level, quantile, window)
    BacktestOptions(1 if horizon is None else horizon, stride, origins)
    Calibrator("native", **settings)  # bad settings are refused before any model runs
    inputs, models, methods = named_inputs(data), named_models(model), named_methods(method, option)
    weights = checkpoints(checkpoint, models)
    rolling: dict[str, Any] = {"horizon": horizon, "stride": stride, "origins": origins, "context": context}
    rolling |= {"covariates": covariates or None}

    series, logs = read_inputs(inputs, actuals, covariates or (), reading)
    asked = [name for name, one in (rolling | {"model": model, "checkpoint": checkpoint}).items() if one is not None]
    if series is None and asked:
        raise InputError(f"The input holds ready forecasts, so no model is run: leave out {', '.join(asked)}.")
    benchmark = Benchmark(methods, settings, window, warm_up, Folder(out), logs)
    with open_executor(workers, scheduler) as executor:
        if series is not None:
            if horizon is None:
                note("Forecasting one period ahead. --horizon changes that.")
            rolling |= {"horizon": horizon or 1, "device": device, "seed": seed, "cache": benchmark.folder.cache}
            rolled = partial(backtest, series, scheduler=executor.client, **rolling)
            for name, one in models.items():
                benchmark.add_model(name, partial(rolled, model=one, checkpoint=weights.get(name)))
        benchmark.run(executor)

    board = leaderboard(benchmark)
    result = Evaluation(benchmark, board, partial(like_input, source=next(iter(inputs.values()))))
    if benchmark.folder.path is not None:
        write_table(board.reset_index(drop=True), benchmark.folder.path / "leaderboard.csv")
        result.report(benchmark.folder.path / "report.html")
    return result
