"""The `evaluate` verb: models and methods on one data set, scored on the same rows."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Unpack

from tsfm_calib.auditing.config import WINDOW, check_audit
from tsfm_calib.backtesting import backtest
from tsfm_calib.backtesting.origins import check_rolling
from tsfm_calib.calibration.calibrator import Calibrator
from tsfm_calib.evaluation.benchmark import Benchmark, Folder
from tsfm_calib.evaluation.candidates import checkpoints, named_inputs, named_methods, named_models, read_inputs
from tsfm_calib.evaluation.result import Evaluation
from tsfm_calib.executor import open_executor
from tsfm_calib.io import Reading, like_input, write_table
from tsfm_calib.messages import InputError, note

WARM_UP = 0.3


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
    data : a series table or a forecast log, as a frame or a path; or a list, or a mapping by name, of logs.
    model, method : one, a list, or a mapping by name, of what `backtest` and `calibrate` take. `native` is always run.
        By default the model is `fracast`, and the methods are all built-in ones but `voldy`.
    out : a folder for the logs, the leaderboard, the report and the models' cached answers.
    checkpoint : a hub id or a folder; with several models, a mapping from their names.
    option : options of the methods. Each goes to every method that has it.
    level, quantile : the one interval or bound to score, as in `audit`. It is added to logs that lack it.
    warm_up : the share of each series' origins that methods learn from before they are scored.

    The other keywords are those of `backtest`, `calibrate` and `audit`.
    """
    if not isinstance(warm_up, Real) or not 0 <= float(warm_up) < 1:
        raise InputError(f"--warm-up is {warm_up!r}: give a share of the origins from 0 to below 1, such as 0.3.")
    settings: dict[str, Any] = {"feedback": feedback, "level": level, "quantile": quantile, "seed": seed}
    settings |= {"lower": lower, "upper": upper, "floor": floor, "threads": threads}
    check_audit(level, quantile, window)
    check_rolling(1 if horizon is None else horizon, stride, origins, None)
    Calibrator("native", **settings)  # bad settings are refused before any model runs
    inputs, models, methods = named_inputs(data), named_models(model), named_methods(method, option)
    weights = checkpoints(checkpoint, models)
    rolling: dict[str, Any] = {"horizon": horizon, "stride": stride, "origins": origins, "context": context}
    rolling |= {"covariates": covariates or None}

    series, logs = read_inputs(inputs, actuals, covariates or (), reading)
    asked = [name for name, one in (rolling | {"model": model, "checkpoint": checkpoint}).items() if one is not None]
    if series is None and asked:
        raise InputError(f"The input holds ready forecasts, so no model is run: leave out {', '.join(asked)}.")
    contest = Benchmark(methods, settings, window, warm_up, Folder(out), logs)
    with open_executor(workers, scheduler) as executor:
        if series is not None:
            if horizon is None:
                note("Forecasting one period ahead. --horizon changes that.")
            rolling |= {"horizon": horizon or 1, "device": device, "seed": seed, "cache": contest.folder.cache}
            rolled = partial(backtest, series, scheduler=executor.client, **rolling)
            for name, one in models.items():
                contest.add_model(name, partial(rolled, model=one, checkpoint=weights.get(name)))
        contest.run(executor)

    result = Evaluation(contest, partial(like_input, source=next(iter(inputs.values()))))
    if contest.folder.path is not None:
        write_table(result._board, contest.folder.path / "leaderboard.csv")
        result.report(contest.folder.path / "report.html")
    return result
