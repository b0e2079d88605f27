"""The interface through which every verb calibrates: an engine from one update to the next, and its state file."""

import hashlib
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import pandas as pd

from tsfm_calib.calibration.combination import later_levels, mix, with_levels
from tsfm_calib.calibration.engine import Engine, Update
from tsfm_calib.calibration.figures import with_figures
from tsfm_calib.calibration.figures.audits import published_claims
from tsfm_calib.calibration.journal import Apply, Journal, opened
from tsfm_calib.calibration.journal_file import journal_path, packed_up, read_journals, write_journals
from tsfm_calib.calibration.model_changes import as_the_state_has_them, next_label, settings_for
from tsfm_calib.calibration.received import Received
from tsfm_calib.calibration.releases import advance_by_release
from tsfm_calib.calibration.reruns import Extent, Undo, spans_of
from tsfm_calib.calibration.revisions import Knowledge, advance
from tsfm_calib.calibration.settings import CalibrationOptions, Settings
from tsfm_calib.calibration.state import (
    CHECKSUM_SIZE,
    Stored,
    check_same_job,
    load_engine,
    load_records,
    read_archive,
    restored,
    save_engine,
)
from tsfm_calib.core.messages import InputError, abbreviate, note, only_notes
from tsfm_calib.core.registry import option_keys
from tsfm_calib.core.tables import ForecastLog, Logs, SeriesTable
from tsfm_calib.correctors import Method, method_name
from tsfm_calib.io import aligned, like_input
from tsfm_calib.models.labels import for_reader
from tsfm_calib.runtime.atomic import check_writable, scratch_beside, sweep
from tsfm_calib.runtime.executor import Executor
from tsfm_calib.runtime.memory import return_freed_memory

if TYPE_CHECKING:
    from tsfm_calib.reporting.results import LiveAudit

LOCK_PATIENCE = 600  # seconds
ALL_CORES = Executor(threads=None)
UNNAMED = "one log"  # in the place of a model's name
UNTAUGHT = ""  # the name of a state that has had no update
UNKNOWN = "?"  # that of one which cannot be had again
REPEATED = "This is the last update again: it gets the same answer, and nothing is learned twice."
MENDED = "This is the last update again, with other values. It takes that one's place, as if that had never come."


class Lineage(NamedTuple):
    """The names of the states before and after the last update. A state is named by a hash of all its input."""

    before: str = UNTAUGHT
    after: str = UNTAUGHT


class _StateFile(NamedTuple):
    path: Path
    checksum: bytes


@dataclass
class Job:
    """Takes logs and actuals that have been read, in order of time.

    An update that comes twice in a row is answered again from where it started, and is learned once. If it has been
    mended meanwhile, it takes the place of the first.
    """

    engine: Engine
    explain: bool = False
    new_model: bool = False  # whether its model may change
    keep: bool = True  # False if nothing follows an update: what it learns is then dropped, to save memory
    lineage: Lineage = field(default_factory=Lineage)
    received: Received = field(default_factory=Received)
    journal: Journal = field(default_factory=Journal)
    source: str | None = None  # a digest of the series that were last forecast
    once: bool = False  # True if it is written after one update, or dropped if that fails: it need keep no old engine
    _undo: Undo | None = None
    _file: _StateFile | None = None  # where it was last loaded or saved

    @classmethod
    def start(cls, options: CalibrationOptions, *, keep: bool = True) -> Self:
        """A job that has learned nothing."""
        return cls(Engine(options.corrector, options.settings), explain=options.explain, keep=keep)

    @classmethod
    def load(
        cls,
        path: Path,
        method: Method | None,
        *,
        named: Collection[str] | None = None,
        explain: bool = False,
        journals: bytes | None = None,
    ) -> Self:
        """The job in a state file. `method`, and the options of it that the user `named`, are as in `load_engine`.

        `journals` are the bytes of the file beside it, where that was kept elsewhere.
        """
        checksum = _checksum(path)
        stored = load_engine(path, method, named)
        lineage = Lineage(*stored.lineage)
        undo, journal = read_journals(path.resolve(), lineage, stored.engine.corrector, data=journals)
        return cls(
            stored.engine,
            explain=explain,
            lineage=lineage,
            received=stored.received,
            journal=journal,
            source=stored.source,
            _undo=undo,
            _file=_StateFile(path.resolve(), checksum),
        )

    def update(
        self,
        logs: Logs,
        actuals: SeriesTable | None = None,
        *,
        gaps: str | None = None,
        backtested: bool = False,
        new_model: bool = False,
        executor: Executor = ALL_CORES,
    ) -> Update:
        """Learn from the forecasts of no model, of one or of several, and from `actuals`.

        `gaps` says what a pending target is that the actuals pass over. Logs that the library has just `backtested`
        come with actuals that are spelled as they are, and only the last origin of a new series counts as published.
        A log whose column `model` names another one than before is refused, unless it is of a `new_model` on purpose.
        """
        apply = partial(self._applied, executor=executor)
        if not self.keep:
            if actuals is not None and actuals.releases is not None:
                return replace(self, keep=True).update(logs, actuals, gaps=gaps, executor=executor)
            return apply(self.engine, logs=logs, actuals=actuals, backtested=backtested)
        new_model = new_model or self.new_model
        settings = settings_for(self.engine, logs, new_model=new_model, backtested=backtested)
        spelled = partial(_spelled, actuals, gaps, backtested)
        fingerprint = _fingerprint(logs, actuals, settings.settle)
        is_repeated = _child(self.lineage.before, fingerprint) == self.lineage.after
        before = self._before(apply) if is_repeated else self._before_if_mended(logs, spelled, apply)
        if before:
            note(REPEATED if is_repeated else MENDED)

        known = _ready(before or Knowledge(self.engine, self.received, self.journal), settings, apply)
        if not backtested:
            _tell_strangers(known.engine.pool_of, logs)
        logs = as_the_state_has_them(known.engine, logs, new_model=new_model)
        if actuals is not None and actuals.releases is not None and any(map(len, logs.values())):
            after, update, news = advance_by_release(known, logs, actuals, apply)
        else:
            after, update, news = advance(
                known, logs, spelled(known.engine), apply, backtested=backtested, last=self.once
            )
        if before and is_repeated:
            return update

        parent = self.lineage.before if before else self.lineage.after
        brought = Extent(spans_of(logs, beyond=known.engine), news)
        if backtested and brought.forecasts.empty and news.empty:  # the same series again: a mend undoes both runs
            self.lineage = self.lineage._replace(after=_child(parent, fingerprint))
        else:
            self.lineage = Lineage(before=parent, after=_child(parent, fingerprint))
            self._undo = Undo(known.journal, known.received, brought, None if self.once else known.engine)
        self.engine, self.received, self.journal = after
        return update

    def take_source(self, digest: str, last_cutoffs: pd.Series) -> None:
        """Be told of the series that are about to be forecast, which end at the `last_cutoffs`, by id.

        If they are the last update's, mended, that is undone first: the models are then asked as in a clean run.
        """
        extent = self._undo and self._undo.extent
        is_mended = digest != self.source and extent and extent.has_origins_within(last_cutoffs)
        apply = partial(self._applied, executor=ALL_CORES)
        if is_mended and (before := self._before(apply)):
            note(MENDED)
            self.engine, self.received, self.journal = _ready(before, self.engine.settings, apply)
            self.lineage = Lineage(before=UNKNOWN, after=self.lineage.before)
            self._undo = None
        self.source = digest

    def predict(self, logs: Logs, *, executor: Executor = ALL_CORES) -> ForecastLog:
        """What `update` would make of `logs`. Nothing is learned."""
        _tell_strangers(self.engine.pool_of, logs)
        logs = as_the_state_has_them(self.engine, logs, new_model=False)
        return self._applied(self.engine, logs=logs, executor=executor).result

    def standing(self) -> ForecastLog:
        """The latest forecast of each target that is still ahead."""
        return self.engine.standing(explain=self.explain)

    def audit(self, *, level: float | None = None, quantile: float | None = None, like: Any = None) -> "LiveAudit":
        """How the published forecasts have fared. Its tables are frames of the kind of `like`."""
        return _live_audit(self.engine, method_name(self.engine.corrector), level, quantile, like)

    def save(self, path: Path) -> None:
        """Write the state, whole or not at all, and beside it the journal of its latest updates."""
        with _locked(path):
            self.write(path)

    def write(self, path: Path) -> None:
        """`save`, for a caller that holds the file's lock."""
        own = self._file if self._file and self._file.path == path.resolve() else None
        found = _checksum(path)
        if own and found and found != own.checksum:
            raise InputError(f"Another writer has changed {path} since it was read. Load it again, and update that.")
        apply = partial(self._applied, executor=ALL_CORES)
        undo = self._undo
        undo = undo and undo._replace(journal=undo.journal.for_a_file(undo.received, apply))
        journal = self.journal.for_a_file(self.received, apply)
        self._undo, self.journal = packed_up(path, undo, journal, self.engine.corrector)
        write_journals(path.resolve(), self.lineage, self._undo, self.journal)
        save_engine(path, Stored(self.engine, list(self.lineage), self.received, self.source))
        self._file = _StateFile(path.resolve(), _checksum(path))

    def fold(self, path: Path, folder: Path | None) -> None:
        """Fold the journal of the file `path` now, and put it aside in the `folder`, to leave the update room.

        The engine makes room for the journal's meanwhile, and is read again: the caller holds the file's lock.
        """
        corrector = self.engine.corrector
        self.engine = Engine(corrector, self.engine.settings)
        return_freed_memory()
        apply = partial(self._applied, executor=ALL_CORES)
        _, self.journal = packed_up(path, None, self.journal.resumed(self.received, apply), corrector, folder=folder)
        return_freed_memory()
        self.engine = replace(restored(path, *read_archive(path), corrector), settings=self.engine.settings)

    def _applied(
        self,
        engine: Engine,
        *,
        logs: Logs,
        executor: Executor,
        actuals: SeriesTable | None = None,
        backtested: bool = False,
        give_up: bool = False,
    ) -> Update:
        """All that one update does to an engine. The journal replays it, so it may depend on nothing else."""
        weighed = self.explain or backtested  # the audit of a backtest shows the weights
        if give_up:
            return_freed_memory()
        how: dict[str, Any] = {"keep": self.keep, "backtested": backtested, "give_up": give_up, "executor": executor}
        held = engine.pending_outcomes
        mixed, log = mix(engine, logs, actuals, weighed=weighed, **how)
        update = mixed.update(log, actuals, explain=self.explain, **how)
        update = with_figures(update, actuals, held=held, **how)
        if mixed.mixer is None or backtested:
            return update
        result = update.result
        later = later_levels(logs.values(), result.levels)
        return update._replace(result=result.holding(with_levels(result.frame, later, engine.settings)))

    def _before(self, apply: Apply) -> Knowledge | None:
        """What was known before the last update, if that can still be had."""
        if self.lineage.before == UNTAUGHT:
            return Knowledge(Engine(self.engine.corrector, self.engine.settings), Received(), Journal())
        if self._undo is not None and self._undo.journal.chapters:
            with suppress(InputError):  # without it, rows sent twice are still learned once
                journal = self._undo.journal
                received = opened(self._undo.received)
                return Knowledge(self._undo.engine or journal.last_engine(received, apply), received, journal)
        return None

    def _before_if_mended(
        self, logs: Logs, actuals: Callable[[Engine], SeriesTable | None], apply: Apply
    ) -> Knowledge | None:
        """The same, if these `logs`, and the `actuals` as an engine spells them, can take the last update's place."""
        extent = self._undo and self._undo.extent
        if not (extent and extent.has_forecasts_within(logs) and extent.has_figures_within(logs, self.engine)):
            return None
        if not (before := self._before(apply)):
            return None
        with only_notes(lambda _: False):
            return before if extent.has_outcomes_within(logs, actuals(before.engine)) else None


def replay(logs: Logs, options: CalibrationOptions, *, executor: Executor = ALL_CORES) -> ForecastLog:
    """Whole logs, with their outcomes in them, as one calibrated log."""
    return Job.start(options, keep=False).update(logs, executor=executor).result


@contextmanager
def open_job(options: CalibrationOptions, state: str | os.PathLike[str] | None, *, keep: bool = True) -> Iterator[Job]:
    """A job that resumes from the file `state`, and is saved to it if the block ends without error.

    It takes one update. Other writers wait meanwhile. Write the output inside the block: a kill between the two then
    loses nothing. With no `state`, the job is a new one, which need not `keep` what it learns.
    """
    if state is None:
        yield Job.start(options, keep=keep)
        return
    path = Path(state)
    with _locked(path), ExitStack() as scratch:
        if path.exists():
            job = _resumed(path, options)
            if job.journal.is_due:
                job.fold(path, _folder_beside(path, scratch))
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
    model = next_label(path, saved.model, options.model, new_model=options.new_model)
    settle = saved.settle if options.settle is None else options.settle
    job.engine = replace(job.engine, settings=replace(saved, model=model, settle=settle))
    job.new_model = options.new_model
    job.once = True
    check_same_job(path, job.engine, replace(options.settings, model=model))
    return job


def _folder_beside(path: Path, stack: ExitStack) -> Path | None:
    """One that lasts as long as the `stack`. If the disk is full, the writing of the state will say so."""
    with suppress(OSError):
        return stack.enter_context(scratch_beside(journal_path(path.resolve()), folder=True))
    return None


def _ready(known: Knowledge, settings: Settings, apply: Apply) -> Knowledge:
    """For an update with today's `settings`, which going back must not undo, but for the habit that they record."""
    engine = replace(known.engine, settings=replace(settings, habit=known.received.settling))
    return Knowledge(engine, known.received, known.journal.resumed(known.received, apply).continued_from(engine))


def _spelled(actuals: SeriesTable | None, gaps: str | None, backtested: bool, engine: Engine) -> SeriesTable | None:
    """The `actuals` as the forecasts that await them have their series and times."""
    return actuals if actuals is None or backtested else SeriesTable(aligned(actuals.frame, engine.awaited(), gaps))


def _live_audit(engine: Engine, method: str, level: float | None, quantile: float | None, like: Any) -> "LiveAudit":
    from tsfm_calib.reporting.results import LiveAudit, introduced, with_claims  # not wanted on the way to a forecast

    found = LiveAudit(engine.assess(level, quantile), partial(like_input, source=like))
    found = with_claims(found, published_claims(engine))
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
            sweep(journal_path(path.resolve()))
            yield
    except Timeout:
        raise InputError(f"Another process has held {path} for {LOCK_PATIENCE} s. Run again when it ends.") from None


def _checksum(path: Path) -> bytes:
    """That which ends a state file, or no bytes if there is none."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(-CHECKSUM_SIZE, os.SEEK_END)
        return file.read()
    return b""


def _fingerprint(logs: Logs, actuals: SeriesTable | None, settle: int | None) -> str:
    """A hash of an update's input. Stored states hold names that are made of it, so it must stay as it is."""
    digest = hashlib.sha256()
    tables: list[ForecastLog | SeriesTable | None] = [*logs.values()] or [None]
    releases = [] if actuals is None or actuals.releases is None else [SeriesTable(actuals.releases)]
    for table in [*tables, actuals, *releases]:
        digest.update(b"|")
        for name, column in () if table is None else table.frame.items():
            hashable = column.astype(str) if column.dtype == object else column
            digest.update(str(name).encode() + pd.util.hash_pandas_object(hashable, index=False).to_numpy().tobytes())
    return digest.hexdigest() + ("" if settle is None else f" settle {settle}")


def _child(parent: str, fingerprint: str) -> str:
    """The name of the state that an update makes of another."""
    return hashlib.sha256((parent + fingerprint).encode()).hexdigest()
