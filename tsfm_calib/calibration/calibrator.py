"""The stateful form of `calibrate`, and the care that a state file needs."""

import hashlib
import os
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import pandas as pd

from tsfm_calib.calibration.combination import Logs, first_source, only_source
from tsfm_calib.calibration.engine import Engine, Update
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.calibration.state import check_same_job, load_engine, load_records, save_engine
from tsfm_calib.core.keywords import FOR_LOGS, checked, documents
from tsfm_calib.core.levels import Numbers
from tsfm_calib.core.messages import InputError, abbreviate, note
from tsfm_calib.core.registry import option_keys
from tsfm_calib.correctors import Method, method_name
from tsfm_calib.io import OutputOptions, Reading, aligned, like_input, read_log_and_actuals, read_logs
from tsfm_calib.io.naming import InputForecasts
from tsfm_calib.runtime.atomic import check_writable, replacing, sweep
from tsfm_calib.runtime.executor import Executor, open_executor

if TYPE_CHECKING:
    from tsfm_calib.reporting.results import LiveAudit

LOCK_PATIENCE = 600  # seconds


class _StateFile(NamedTuple):
    path: Path
    checksum: bytes
    name: str  # of the state that it holds, in the lineage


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
        naming: str = "quantile",
        threads: int | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        model: str | None = None,
        **reading: Unpack[Reading],
    ) -> None:
        options = CalibrationOptions(
            method, feedback, level, quantile, lower, upper, floor, option, seed, explain, model, covariates, holidays
        )
        self._start(options, Executor(threads))
        self._cluster, self._reading = (workers, scheduler), checked(reading)
        self._output = OutputOptions(naming=naming)

    def _start(self, options: CalibrationOptions, executor: Executor) -> None:
        self.engine = Engine(options.corrector, options.settings)  # for the library's other verbs, not for users
        self.uncorrected: pd.DataFrame | None = None  # likewise: that of the last `Update`, for `forecast`
        self._explain, self._backtested, self._executor = options.explain, options.backtested, executor
        self._cluster, self._reading = (None, None), Reading()
        self._output = OutputOptions()
        self._like: Any = None  # an empty frame of the kind that the user sends
        # To answer the last update again, its starting point is kept. Each state is named by a hash of all input.
        self._lineage = ["", ""]  # before and after the last update
        self._before: Engine | None = None
        self._file: _StateFile | None = None  # where it was last loaded or saved

    @documents(FOR_LOGS)
    def update(
        self, log: Any = None, *, actuals: Any = None, naming: str | None = None, **reading: Unpack[Reading]
    ) -> Any:
        """Take in new forecasts, outcomes or both.

        Parameters
        ----------
        log : frame or path, or a list or mapping of them, optional
            New forecasts, of one model or of several to combine. Their `y` may be empty.
        actuals : frame or path, optional
            Outcomes (`unique_id`, `ds`, `y`) of these forecasts, or of earlier ones.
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
        output, reading = self._output if naming is None else OutputOptions(naming=naming), self._reading | reading
        if output.naming == "input" and log is not None:
            given = InputForecasts(only_source(log), actuals, reading, self.engine.settings, several=False)
            return given.corrected(partial(learn, self, gaps=reading.get("gaps")))[0]
        result = learn(self, *read_forecasts(log, actuals, reading), reading.get("gaps"))
        self._like = like_input(pd.DataFrame(), actuals if log is None else first_source(log))
        return output.returned(result, self._like)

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
        output, reading = self._output if naming is None else OutputOptions(naming=naming), self._reading | reading
        if log is None:
            return output.returned(self.engine.standing(self._explain), self._like)
        if output.naming == "input":
            given = InputForecasts(only_source(log), None, reading, self.engine.settings, several=False)
            return given.corrected(lambda *frames: self._apply(self.engine, *frames).result)[0]
        return output.returned(self._apply(self.engine, *read_forecasts(log, None, reading)).result, first_source(log))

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
        return _live_audit(self.engine, method_name(self.engine.corrector), level, quantile, self._like)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state, whole or not at all.

        Parameters
        ----------
        path : path
            The file. The state before the last update goes beside it, as `<path>.prev`.
        """
        with _locked(Path(path)):
            self._write(Path(path))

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
        calibrator._read(Path(path), method)
        return calibrator

    def _apply(
        self, engine: Engine, log: pd.DataFrame | Logs | None, actuals: pd.DataFrame | None, gaps: str | None = None
    ) -> Update:
        if log is not None and not self._backtested:
            _tell_strangers(engine.pool_of, log)
        if actuals is not None and not self._backtested:
            actuals = aligned(actuals, engine.awaited(), gaps)
        with open_executor(*self._cluster, self._executor.threads) as own:
            executor = own if own.remote else self._executor
            return engine.update(log, actuals, explain=self._explain, executor=executor, backtested=self._backtested)

    def _starting_point(self) -> Engine | None:
        if not self._lineage[0]:
            return Engine(self.engine.corrector, self.engine.settings)
        if self._before is None and self._file is not None:
            with suppress(InputError):  # without it, rows sent twice are still learned once
                engine, lineage = load_engine(_previous(self._file.path), self.engine.corrector)
                return engine if lineage[1] == self._lineage[0] else None
        return self._before

    def _read(self, path: Path, method: Method | None, named: Collection[str] | None = None) -> None:
        checksum = _checksum(path)
        self.engine, self._lineage = load_engine(path, method, named)
        self._file = _StateFile(path.resolve(), checksum, self._lineage[1])

    def _write(self, path: Path) -> None:
        own, found = self._file if self._file and self._file.path == path.resolve() else None, _checksum(path)
        if own and found not in (own.checksum, b""):
            raise InputError(f"Another writer has changed {path} since it was read. Load it again, and update that.")
        if self._before is not None and self._lineage[0]:
            if own and found and own.name == self._lineage[0]:
                with replacing(_previous(own.path)) as scratch:
                    shutil.copy(path, scratch)
            else:
                save_engine(_previous(path.resolve()), self._before, ["", self._lineage[0]])
        save_engine(path, self.engine, self._lineage)
        self._file = _StateFile(path.resolve(), _checksum(path), self._lineage[1])


def learn(
    calibrator: Calibrator, log: pd.DataFrame | Logs | None, actuals: pd.DataFrame | None, gaps: str | None = None
) -> pd.DataFrame:
    """`Calibrator.update`, for tables that have been read."""
    fingerprint, (parent, own) = _fingerprint(log, actuals), calibrator._lineage
    before = calibrator._starting_point() if _child(parent, fingerprint) == own else None
    if before is not None:
        note("This is the last update again: it gets the same answer, and nothing is learned twice.")
        update = calibrator._apply(before, log, actuals, gaps)
    else:
        update = calibrator._apply(calibrator.engine, log, actuals, gaps)
        calibrator._before, calibrator.engine = calibrator.engine, update.engine
        calibrator._lineage = [own, _child(own, fingerprint)]
    calibrator.uncorrected = update.uncorrected if calibrator._backtested else None
    return update.result


def _tell_strangers(known: Collection[str], log: pd.DataFrame | Logs) -> None:
    """Forecasts of unknown series alone have most often lost their names, as those of darts can."""
    frames = log.values() if isinstance(log, Mapping) else [log]
    ids = dict.fromkeys(str(name) for frame in frames for name in frame["unique_id"].unique()) if known else {}
    if ids and not any(name in known for name in ids):
        note(
            f"The series {abbreviate(ids)} are all new, and start as newcomers. Those seen so far are "
            f"{abbreviate(known)}: if they are the same, give them the same ids."
        )


def read_forecasts(log: Any, actuals: Any, reading: Reading) -> tuple[Logs | None, pd.DataFrame | None]:
    """The log of each model by its name, and the actuals. Either may be None."""
    if log is None:
        return None, read_log_and_actuals(None, actuals, **reading)[1]
    return read_logs(log, actuals, **reading)


@contextmanager
def open_calibrator(
    options: CalibrationOptions, state: str | os.PathLike[str] | None = None, executor: Executor | None = None
) -> Iterator[Calibrator]:
    """A calibrator. With a `state`, it resumes from that file, and saves to it if the block ends without error.

    Other writers wait meanwhile. Write the output inside the block: a kill between the two then loses nothing.
    """
    calibrator = Calibrator.__new__(Calibrator)
    calibrator._start(options, executor or Executor(None))
    if state is None:
        yield calibrator
        return
    with _locked(file := Path(state)):
        if file.exists():
            calibrator._read(file, options.corrector, option_keys(options.option))
            saved = calibrator.engine
            # A log does not say which model made it, and one of several, named "a + b", may join or leave.
            shared = set((options.model or "").split(" + ")) & set((saved.settings.model or "").split(" + "))
            model = options.model if options.model and not shared else saved.settings.model
            check_same_job(file, saved, replace(options.settings, model=model))
        else:
            note(f"There is no state {file} yet: starting a new one.")
        lineage = calibrator._lineage
        yield calibrator
        if calibrator._lineage != lineage:
            calibrator._write(file)


def audit_state(path: str | os.PathLike[str], level: float | None, quantile: float | None) -> "LiveAudit":
    """What `Calibrator.audit` says of a state file, whichever corrector made it."""
    return _live_audit(*load_records(Path(path)), level, quantile)


def _live_audit(
    engine: Engine, method: str, level: float | None, quantile: float | None, like: Any = None
) -> "LiveAudit":
    from tsfm_calib.reporting.results import LiveAudit, introduced  # not wanted on the way to a forecast

    found = LiveAudit(engine.assess(level, quantile), partial(like_input, source=like))
    return introduced(found, model=engine.settings.model or "", method=method)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    check_writable(path)
    try:
        with FileLock(f"{path.resolve()}.lock", timeout=LOCK_PATIENCE):
            sweep(path)
            sweep(_previous(path.resolve()))
            yield
    except Timeout:
        raise InputError(f"Another process has held {path} for {LOCK_PATIENCE} s. Run again when it ends.") from None


def _previous(path: Path) -> Path:
    return path.with_name(f"{path.name}.prev")


def _checksum(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        file.seek(-32, os.SEEK_END)
        return file.read()
    return b""


def _fingerprint(log: pd.DataFrame | Logs | None, actuals: pd.DataFrame | None) -> str:
    digest = hashlib.sha256()
    for frame in (*(log.values() if isinstance(log, Mapping) else [log]), actuals):
        digest.update(b"|")
        for name, column in () if frame is None else frame.items():
            hashable = column.astype(str) if column.dtype == object else column
            digest.update(str(name).encode() + pd.util.hash_pandas_object(hashable, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def _child(parent: str, fingerprint: str) -> str:
    return hashlib.sha256((parent + fingerprint).encode()).hexdigest()
