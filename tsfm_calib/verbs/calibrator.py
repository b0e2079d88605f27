"""`Calibrator`, the form of `calibrate` that lasts from one call to the next."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.job import Job
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.keywords import FOR_LOGS, checked, documents
from tsfm_calib.core.levels import Numbers
from tsfm_calib.core.limits import thread_count
from tsfm_calib.core.messages import InputError
from tsfm_calib.core.tables import ForecastLog, Logs, SeriesTable
from tsfm_calib.correctors import Method
from tsfm_calib.decisions.tables import in_whole_units
from tsfm_calib.io import OutputOptions, Reading, first_source
from tsfm_calib.runtime.executor import open_executor
from tsfm_calib.verbs.calibrate import read_and_correct

if TYPE_CHECKING:
    from tsfm_calib.reporting.results import LiveAudit


@documents(FOR_LOGS)
class Calibrator:
    """Calibrates forecasts as they come, and learns from their outcomes as those come.

    Feeding a log in pieces, in time order, gives the result of `calibrate` on the whole. The keywords that say how to
    read a table hold for every call that does not give its own. They are not saved.

    Parameters
    ----------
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
    whole : bool
        Give whole units. No service level falls by it. It is not saved.
    settle : int, optional
        The periods that an outcome needs after its own until it is final. It is learned only then. By default it
        finds that out from the revisions that it is sent.
    naming : {"quantile", "nixtla", "input"}
        The names in results, as in `calibrate`. It is not saved. Standing forecasts have no input to look like.
    threads : int, optional
        By default, one for each core.
    workers : int, optional
        Do each update on a new local Dask cluster of so many processes.
    scheduler : str or distributed.Client, optional
        Work on an existing Dask cluster.
    model : str, optional
        A name for the model, which is saved with the state.
    **reading

    Examples
    --------
    >>> import numpy as np, pandas as pd, tsfm_calib
    >>> y = np.random.default_rng(0).normal(size=200)
    >>> log = pd.DataFrame({"unique_id": "a", "cutoff": range(200), "ds": range(1, 201), "y": y})
    >>> log["0.1"], log["0.9"] = -0.5, 0.5
    >>> calibrator = tsfm_calib.Calibrator("aci")
    >>> past = calibrator.update(log[:199])
    >>> calibrator.update(log[199:].assign(y=np.nan))["calibrated"].tolist()
    [True]
    """

    def __init__(
        self,
        method: Method = "auto",
        *,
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
        whole: bool = False,
        settle: int | None = None,
        naming: str = "quantile",
        threads: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        model: str | None = None,
        **reading: Unpack[Reading],
    ) -> None:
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
            model=model,
            settle=settle,
        )
        thread_count(threads)
        self._job = Job.start(options)
        self._open_executor = partial(open_executor, workers=workers, scheduler=scheduler, threads=threads)
        self._whole = whole
        self._reading = checked(reading)
        self._output = OutputOptions(naming=naming)
        self._like: Any = None  # an empty frame of the kind that the user sends

    @property
    def engine(self) -> Engine:
        """All that has been learned. It is for the library's tests, and may change in any release."""
        return self._job.engine

    @documents(FOR_LOGS)
    def update(
        self,
        log: Any = None,
        *,
        actuals: Any = None,
        new_model: bool = False,
        naming: str | None = None,
        **reading: Unpack[Reading],
    ) -> Any:
        """Take in new forecasts, outcomes or both.

        Parameters
        ----------
        log : frame or path, or a list or mapping of them, optional
            New forecasts, of one model or of several to combine. Their `y` may be empty.
        actuals : frame or path, optional
            Outcomes (`unique_id`, `ds`, `y`) of these forecasts, or of earlier ones. They replace those that
            were sent before.
        new_model : bool
            Accept a log whose column `model` names another model than before, and keep the record.
        naming : {"quantile", "nixtla", "input"}, optional
            By default, the calibrator's own.
        **reading

        Returns
        -------
        frame
            The log, calibrated. With no log, the standing forecasts, as from `predict()`.
        """
        if log is None and actuals is None:
            raise InputError("There is nothing to update with: give a forecast log, actuals, or both.")
        output = self._named(naming)
        reading = self._reading | reading

        def learn(logs: Logs, outcomes: SeriesTable | None) -> ForecastLog:
            with self._open_executor() as executor:
                gaps = checked(reading).get("gaps")
                update = self._job.update(logs, outcomes, gaps=gaps, new_model=new_model, executor=executor)
            return self._in_units(update.result, outcomes)

        like = _without_rows(actuals if log is None else first_source(log))
        answer = read_and_correct(
            log, actuals, correct=learn, settings=self.engine.settings, reading=reading, output=output, like=like
        )
        if log is None or output.naming != "input":
            self._like = like
        return answer.returned

    @documents(FOR_LOGS)
    def predict(self, log: Any = None, *, naming: str | None = None, **reading: Unpack[Reading]) -> Any:
        """Give forecasts without learning anything.

        Parameters
        ----------
        log : frame or path, or a list or mapping of them, optional
            Forecasts to calibrate, and then forget.
        naming : {"quantile", "nixtla", "input"}, optional
            By default, the calibrator's own.
        **reading

        Returns
        -------
        frame
            The log, calibrated. With no log, the standing forecasts: the latest of each target that is still ahead.
        """
        output = self._named(naming)
        if log is None:
            return output.returned(self._in_units(self._job.standing()).frame, self._like)

        def predict(logs: Logs, _: SeriesTable | None) -> ForecastLog:
            with self._open_executor() as executor:
                return self._in_units(self._job.predict(logs, executor=executor))

        answer = read_and_correct(
            log,
            None,
            correct=predict,
            settings=self.engine.settings,
            reading=self._reading | reading,
            output=output,
            like=first_source(log),
        )
        return answer.returned

    def audit(self, *, level: float | None = None, quantile: float | None = None) -> "LiveAudit":
        """Say how the forecasts that this calibrator gave out have fared, beside the model's own.

        Its test of drift allows for being run after every update.

        Parameters
        ----------
        level : float, optional
            The central interval to audit, in percent. By default 80, or the nearest that the forecasts have.
        quantile : float, optional
            Audit one quantile as a one-sided bound instead.

        Returns
        -------
        LiveAudit
            Coverage for all series and for each, and the series that have drifted.
        """
        return self._job.audit(level=level, quantile=quantile, like=self._like)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state, whole or not at all.

        Parameters
        ----------
        path : path
            The file. The journal of the latest updates goes beside it, as `<path>.prev`.
        """
        self._job.save(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str], method: Method | None = None) -> "Calibrator":
        """Resume from a saved state.

        Parameters
        ----------
        path : path
            A file that `save` or `state=` wrote.
        method : Corrector, optional
            Needed only if the state was made with a class or an object of your own.

        Returns
        -------
        Calibrator
        """
        calibrator = cls("native")
        calibrator._job = Job.load(Path(path), method)
        return calibrator

    def _in_units(self, result: ForecastLog, outcomes: SeriesTable | None = None) -> ForecastLog:
        known = [table.frame for table in (result, outcomes) if table is not None]
        return in_whole_units(result, known, self.engine.settings) if self._whole else result

    def _named(self, naming: str | None) -> OutputOptions:
        return self._output if naming is None else OutputOptions(naming=naming)


def _without_rows(source: Any) -> Any:
    """As much of a table as later results need in order to look like it: of a polars frame, its columns' types."""
    return source.clear() if type(source).__module__.startswith("polars") else None
