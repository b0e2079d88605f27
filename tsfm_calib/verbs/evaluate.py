"""The `evaluate` verb."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import pandas as pd

from tsfm_calib.auditing.config import WINDOW
from tsfm_calib.core.keywords import FOR_LOGS, documents
from tsfm_calib.core.limits import thread_count
from tsfm_calib.core.messages import InputError, abbreviate, note
from tsfm_calib.evaluation.benchmark import DATA_SETS, Failure, Folder
from tsfm_calib.evaluation.data_sets import DataSet, in_data_set, listed_data_sets
from tsfm_calib.evaluation.leaderboard import Ranked
from tsfm_calib.evaluation.result import Evaluation
from tsfm_calib.evaluation.standings import Standings
from tsfm_calib.evaluation.study import Contest, Study
from tsfm_calib.io import Reading, write_table
from tsfm_calib.reporting.parts import Subject
from tsfm_calib.runtime.atomic import check_files, replacing
from tsfm_calib.runtime.executor import Executor, open_executor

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
    past_covariates: str | Sequence[str] | None = None,
    holidays: str | None = None,
    as_of: Any = None,
    joint: bool | None = None,
    effects: bool = True,
    season: int | None = None,
    checkpoint: Any = None,
    model_option: Mapping[str, Any] | None = None,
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
    """Rank models and methods on one data set or several, and say which differences are beyond noise.

    With several models or logs, their combination is ranked too, under the name `combined`.

    Parameters
    ----------
    data : frame, path, list or mapping
        A series table or a forecast log; or several logs, as a list or a mapping by name. Or several data sets: a
        task file that ends in .toml, or a mapping such as `{"sales": {"data": sales, "horizon": 7}}`.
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
    past_covariates : str or list of str, optional
        Columns that are known up to the origin only. A method gets their last values.
    holidays : str, optional
        A country, such as "US", or a part of one, such as "DE-BY", whose public holidays `auto` learns from.
    as_of : time, optional
        Evaluate as one could have at this time: no later outcome is read.
    joint : bool, optional
        Whether the series of one cutoff are forecast together, by a model that can. By default "native"
        calls it on each alone, and the corrections start from both ways, as `forecast` does.
    effects : bool
        Let the corrections start from the effects of covariates, holidays and the time of year, as `forecast` does.
    season : int, optional
        The lag of the changes that scale SQL and MASE. By default the calendar's, such as 7 for days, but 1 for weeks.
    checkpoint : str, path or mapping, optional
        A hub id or a folder of weights. With several models, a mapping from their names.
    model_option : mapping, optional
        The models' options. Each goes to those that have it, or they are given by the models' names.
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
        Print it to read it. It has `leaderboard`, `failures`, `audits`, `report(path)`, `to_markdown()` and
        `to_latex()`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, tsfm_calib
    >>> y = np.random.default_rng(0).normal(size=300).cumsum()
    >>> series = pd.DataFrame({"unique_id": "a", "ds": range(300), "y": y})
    >>> result = tsfm_calib.evaluate(series, model="seasonal-naive", method="cqr")
    >>> sorted(result.leaderboard["method"])
    ['cqr', 'native']
    """
    check_files(out=out)
    thread_count(threads)
    contest = Contest(
        model=model,
        checkpoint=checkpoint,
        model_option=model_option,
        device=device,
        method=method,
        option=option,
        feedback=feedback,
        level=level,
        quantile=quantile,
        seed=seed,
        threads=threads,
    )
    given = DataSet(
        data=data,
        actuals=actuals,
        horizon=horizon,
        stride=stride,
        origins=origins,
        context=context,
        covariates=covariates,
        past_covariates=past_covariates,
        holidays=holidays,
        as_of=as_of,
        joint=joint,
        effects=effects,
        season=season,
        lower=lower,
        upper=upper,
        floor=floor,
        window=window,
        warm_up=warm_up,
        reading=reading,
    )
    listed = listed_data_sets(given)
    if listed is None:
        study = Study(given, contest)
        with open_executor(workers, scheduler) as executor:
            return _evaluate_one(study, Folder(out), executor)[0]

    studies = {}
    for name, data_set in listed.items():
        note(f"Reading the data set {name}.")
        with in_data_set(name):
            studies[name] = Study(data_set, contest)
    with open_executor(workers, scheduler) as executor:
        return _evaluate_several(studies, Folder(out, inner=DATA_SETS), executor, seed)


def _evaluate_one(study: Study, folder: Folder, executor: Executor) -> tuple[Evaluation, Ranked]:
    ranked = study.run(folder, executor)
    result = Evaluation(
        ranked.board,
        ranked.ranking,
        failures=pd.DataFrame(ranked.failures, columns=Failure._fields),
        audits=ranked.audits,
        subject=ranked.subject,
        like=study.inputs.first,
    )
    _write(result, folder, leaderboard=ranked.board)
    return result, ranked


def _evaluate_several(studies: Mapping[str, Study], folder: Folder, executor: Executor, seed: int) -> Evaluation:
    """A data set on which nothing can be scored does not stop the rest."""
    scored = {}
    lost = {}
    for place, (name, study) in enumerate(studies.items(), start=1):
        note(f"Evaluating the data set {name}, {place} of {len(studies)}.")
        own_folder = folder.of_data_set(name)
        try:
            scored[name] = _evaluate_one(study, own_folder, executor)[1]
        except InputError as error:
            lost[name] = str(error)
            note(f"In the data set {name}: {error}")
    if not scored:
        raise InputError(" ".join(f"In the data set {name}: {error}" for name, error in lost.items()))
    across = Standings(scored, lost, seed)
    result = Evaluation(
        across.board,
        across.ranking(),
        failures=across.failures(),
        audits={(name, *key): sides for name, one in scored.items() for key, sides in one.audits.items()},
        subject=Subject(data=abbreviate(scored)),
        like=next(iter(studies.values())).inputs.first,
        by_data_set=across.stacked,
    )
    _write(result, folder, leaderboard=across.board, by_data_set=across.stacked)
    return result


def _write(result: Evaluation, folder: Folder, **tables: pd.DataFrame) -> None:
    if folder.path is None:
        return
    for name, table in tables.items():
        write_table(table, folder.path / f"{name}.csv")
    for name, text in (("leaderboard.md", result.to_markdown()), ("leaderboard.tex", result.to_latex())):
        with replacing(folder.path / name) as scratch:
            scratch.write_text(text, encoding="utf-8")
    result.report(folder.path / "report.html")
