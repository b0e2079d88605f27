"""The interface through which every verb calibrates: an engine from one update to the next, and its state file."""

import hashlib
import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import pandas as pd

from tsfm_calib.calibration.combination import mix
from tsfm_calib.calibration.engine import Engine, Update
from tsfm_calib.calibration.figures import with_figures
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.calibration.state import CHECKSUM_SIZE, check_same_job, load_engine, load_records, save_engine
from tsfm_calib.core.messages import InputError, abbreviate, note
from tsfm_calib.core.registry import option_keys
from tsfm_calib.core.tables import ForecastLog, Logs, SeriesTable
from tsfm_calib.correctors import Method, method_name
from tsfm_calib.io import aligned, like_input
from tsfm_calib.models.labels import continued, for_reader, mismatch
from tsfm_calib.runtime.atomic import check_writable, replacing, sweep
from tsfm_calib.runtime.executor import Executor

if TYPE_CHECKING:
    from tsfm_calib.reporting.results import LiveAudit

LOCK_PATIENCE = 600  # seconds
ALL_CORES = Executor(threads=None)
UNNAMED = "one log"  # in the place of a model's name
UNTAUGHT = ""  # the name of a state that has had no update


class Lineage(NamedTuple):
    """The names of the states before and after the last update. A state is named by a hash of all its input."""

    before: str = UNTAUGHT
    after: str = UNTAUGHT


class _StateFile(NamedTuple):
    path: Path
    checksum: bytes
    name: str  # of the state that it holds


@dataclass
class Job:
    """Takes logs and actuals that have been read, in order of time.

    An update that comes twice in a row is answered again from where it started, and is learned once.
    """

    engine: Engine
    explain: bool = False
    keep: bool = True  # False if nothing follows an update: what it learns is then dropped, to save memory
    lineage: Lineage = field(default_factory=Lineage)
    _before: Engine | None = None  # from which the last update started, if this process made it
    _file: _StateFile | None = None  # where it was last loaded or saved

    @classmethod
    def start(cls, options: CalibrationOptions, *, keep: bool = True) -> Self:
        """A job that has learned nothing."""
        return cls(Engine(options.corrector, options.settings), explain=options.explain, keep=keep)

    @classmethod
    def load(
        cls, path: Path, method: Method | None, *, named: Collection[str] | None = None, explain: bool = False
    ) -> Self:
        """The job in a state file. `method`, and the options of it that the user `named`, are as in `load_engine`."""
        checksum = _checksum(path)
        engine, names = load_engine(path, method, named)
        lineage = Lineage(*names)
        return cls(engine, explain=explain, lineage=lineage, _file=_StateFile(path.resolve(), checksum, lineage.after))

    def update(
        self,
        logs: Logs,
        actuals: SeriesTable | None = None,
        *,
        gaps: str | None = None,
        backtested: bool = False,
        executor: Executor = ALL_CORES,
    ) -> Update:
        """Learn from the forecasts of no model, of one or of several, and from `actuals`.

        `gaps` says what a pending target is that the actuals pass over. Logs that the library has just `backtested`
        come with actuals that are spelled as they are, and only the last origin of a new series counts as published.
        """
        apply = partial(self._applied, logs=logs, actuals=actuals, gaps=gaps, backtested=backtested, executor=executor)
        if not self.keep:
            return apply(self.engine)
        fingerprint = _fingerprint(logs, actuals)
        is_repeated = _child(self.lineage.before, fingerprint) == self.lineage.after
        if is_repeated and (start := self._starting_point()) is not None:
            note("This is the last update again: it gets the same answer, and nothing is learned twice.")
            return apply(start)
        update = apply(self.engine)
        self._before = self.engine
        self.engine = update.engine
        self.lineage = Lineage(before=self.lineage.after, after=_child(self.lineage.after, fingerprint))
        return update

    def predict(self, logs: Logs, *, executor: Executor = ALL_CORES) -> ForecastLog:
        """What `update` would make of `logs`. Nothing is learned."""
        return self._applied(self.engine, logs=logs, executor=executor).result

    def standing(self) -> ForecastLog:
        """The latest forecast of each target that is still ahead."""
        return self.engine.standing(explain=self.explain)

    def audit(self, *, level: float | None = None, quantile: float | None = None, like: Any = None) -> "LiveAudit":
        """How the published forecasts have fared. Its tables are frames of the kind of `like`."""
        return _live_audit(self.engine, method_name(self.engine.corrector), level, quantile, like)

    def save(self, path: Path) -> None:
        """Write the state, whole or not at all, and beside it that from before the last update."""
        with _locked(path):
            self.write(path)

    def write(self, path: Path) -> None:
        """`save`, for a caller that holds the file's lock."""
        own = self._file if self._file and self._file.path == path.resolve() else None
        found = _checksum(path)
        if own and found and found != own.checksum:
            raise InputError(f"Another writer has changed {path} since it was read. Load it again, and update that.")
        if self._before is not None and self.lineage.before != UNTAUGHT:
            previous = _previous(path.resolve())
            if own and found and own.name == self.lineage.before:
                with replacing(previous) as scratch:
                    shutil.copy(path, scratch)
            else:
                save_engine(previous, self._before, list(Lineage(after=self.lineage.before)))
        save_engine(path, self.engine, list(self.lineage))
        self._file = _StateFile(path.resolve(), _checksum(path), self.lineage.after)

    def _applied(
        self,
        engine: Engine,
        *,
        logs: Logs,
        executor: Executor,
        actuals: SeriesTable | None = None,
        gaps: str | None = None,
        backtested: bool = False,
    ) -> Update:
        if not backtested:
            _tell_strangers(engine.pool_of, logs)
        if actuals is not None and not backtested:
            actuals = SeriesTable(aligned(actuals.frame, engine.awaited(), gaps))
        weighed = self.explain or backtested  # the audit of a backtest shows the weights
        engine, log = mix(engine, logs, actuals, weighed=weighed, keep=self.keep, executor=executor)
        update = engine.update(
            log, actuals, explain=self.explain, keep=self.keep, backtested=backtested, executor=executor
        )
        return with_figures(update, actuals, keep=self.keep, backtested=backtested, executor=executor)

    def _starting_point(self) -> Engine | None:
        """The engine from which the last update started, if it can still be had."""
        if self.lineage.before == UNTAUGHT:
            return Engine(self.engine.corrector, self.engine.settings)
        if self._before is None and self._file is not None:
            with suppress(InputError):  # without it, rows sent twice are still learned once
                engine, names = load_engine(_previous(self._file.path), self.engine.corrector)
                return engine if Lineage(*names).after == self.lineage.before else None
        return self._before


def replay(logs: Logs, options: CalibrationOptions, *, executor: Executor = ALL_CORES) -> ForecastLog:
    """Whole logs, with their outcomes in them, as one calibrated log."""
    return Job.start(options, keep=False).update(logs, executor=executor).result


@contextmanager
def open_job(options: CalibrationOptions, state: str | os.PathLike[str] | None, *, keep: bool = True) -> Iterator[Job]:
    """A job that resumes from the file `state`, and is saved to it if the block ends without error.

    Other writers wait meanwhile. Write the output inside the block: a kill between the two then loses nothing. With no
    `state`, the job is a new one, which need not `keep` what it learns.
    """
    if state is None:
        yield Job.start(options, keep=keep)
        return
    path = Path(state)
    with _locked(path):
        if path.exists():
            job = _resumed(path, options)
        else:
            note(f"There is no state {path} yet: starting a new one.")
            job = Job.start(options)
        lineage = job.lineage
        yield job
        if job.lineage != lineage:
            job.write(path)


def audit_state(path: str | os.PathLike[str], level: float | None, quantile: float | None) -> "LiveAudit":
    """What `Job.audit` says of a state file, whichever corrector made it."""
    engine, method = load_records(Path(path))
    return _live_audit(engine, method, level, quantile, like=None)


def _resumed(path: Path, options: CalibrationOptions) -> Job:
    job = Job.load(path, options.corrector, named=option_keys(options.option), explain=options.explain)
    saved = job.engine.settings
    # A log does not say which model made it.
    model = continued(saved.model, options.model) if options.model else saved.model
    if options.model and model is None:
        raise InputError(f"The state {path} was made with {mismatch(saved.model, options.model)}")
    job.engine = replace(job.engine, settings=replace(saved, model=model))
    check_same_job(path, job.engine, replace(options.settings, model=model))
    return job


def _live_audit(engine: Engine, method: str, level: float | None, quantile: float | None, like: Any) -> "LiveAudit":
    from tsfm_calib.reporting.results import LiveAudit, introduced  # not wanted on the way to a forecast

    found = LiveAudit(engine.assess(level, quantile), partial(like_input, source=like))
    return introduced(found, model=for_reader(engine.settings.model), method=method)


def _tell_strangers(known: Collection[str], logs: Logs) -> None:
    """Forecasts of unknown series alone have most often lost their names, as those of darts can."""
    if not known:
        return
    ids = dict.fromkeys(str(name) for log in logs.values() for name in log.frame["unique_id"].unique())
    if ids and not any(name in known for name in ids):
        note(
            f"The series {abbreviate(ids)} are all new, and start as newcomers. Those seen so far are "
            f"{abbreviate(known)}: if they are the same, give them the same ids."
        )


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
    """That which ends a state file, or no bytes if there is none."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(-CHECKSUM_SIZE, os.SEEK_END)
        return file.read()
    return b""


def _fingerprint(logs: Logs, actuals: SeriesTable | None) -> str:
    """A hash of an update's input. Stored states hold names that are made of it, so it must stay as it is."""
    digest = hashlib.sha256()
    tables: list[ForecastLog | SeriesTable | None] = [*logs.values()] or [None]
    for table in [*tables, actuals]:
        digest.update(b"|")
        for name, column in () if table is None else table.frame.items():
            hashable = column.astype(str) if column.dtype == object else column
            digest.update(str(name).encode() + pd.util.hash_pandas_object(hashable, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def _child(parent: str, fingerprint: str) -> str:
    """The name of the state that an update makes of another."""
    return hashlib.sha256((parent + fingerprint).encode()).hexdigest()
