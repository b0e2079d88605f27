"""The stateful form of `calibrate`, and the care that a state file needs."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from tsfm_calib.atomic import check_writable
from tsfm_calib.calibration.engine import Panel, Update
from tsfm_calib.calibration.settings import Settings
from tsfm_calib.calibration.state import check_same_job, load_panel, save_panel
from tsfm_calib.correctors import Method, make_corrector
from tsfm_calib.executor import Executor
from tsfm_calib.io import Reading, like_input, read_log, read_log_and_actuals
from tsfm_calib.levels import Numbers, requested_levels
from tsfm_calib.messages import InputError, note

LOCK_PATIENCE = 600  # seconds


class Calibrator:
    """Calibrates forecasts as they come, and learns from their outcomes as those come.

    Feeding a log in pieces, in time order, gives the result of `calibrate` on the whole. The keywords are those of
    `calibrate`; `model` is a name that a saved state is checked against.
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
        explain: bool = False,
        threads: int | None = None,
        model: str | None = None,
    ) -> None:
        settings = Settings(feedback, requested_levels(level, quantile), lower, upper, floor, seed, model)
        self._panel = Panel(make_corrector(method, option), settings)
        self._explain = explain
        self._executor = Executor(threads)
        self._like: Any = None  # an empty frame of the kind that the user sends
        # To answer the last update again, its starting point is kept. Each state is named by a hash of all input.
        self._lineage = ["", ""]  # before and after the last update
        self._before: Panel | None = None
        self._file: tuple[Path, bytes] | None = None  # where this state was loaded or saved, and that file's checksum

    def update(self, log: Any = None, *, actuals: Any = None, **reading: Unpack[Reading]) -> Any:
        """Take in new forecasts, outcomes or both. Returns the log calibrated or, with no log, `predict()`."""
        if log is None and actuals is None:
            raise InputError("There is nothing to update with: give a forecast log, actuals, or both.")
        frames = read_log_and_actuals(log, actuals, **reading)
        fingerprint = _fingerprint(frames)
        before = self._starting_point() if _child(self._lineage[0], fingerprint) == self._lineage[1] else None
        if before is not None:
            note("This is the last update again: it gets the same answer, and nothing is learned twice.")
            update = self._apply(before, *frames)
        else:
            update = self._apply(self._panel, *frames)
            self._before, self._panel = self._panel, update.panel
            self._lineage = [self._lineage[1], _child(self._lineage[1], fingerprint)]
        self._like = like_input(pd.DataFrame(), actuals if log is None else log)
        return like_input(update.result, self._like)

    def predict(self, log: Any = None, **reading: Unpack[Reading]) -> Any:
        """The standing forecasts: the latest of each target still ahead. Or a `log` calibrated, and then forgotten."""
        if log is None:
            return like_input(self._panel.standing(self._explain), self._like)
        return like_input(self._apply(self._panel, read_log(log, **reading), None).result, log)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state, whole or not at all. The one before the last update goes beside it, as `<path>.prev`."""
        with _locked(Path(path)):
            self._write(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str], method: Method | None = None) -> "Calibrator":
        """Resume from `save`. Pass `method` only if the state was made with a class or an object of your own."""
        calibrator = cls("native")
        calibrator._read(Path(path), method)
        return calibrator

    def _apply(self, panel: Panel, log: pd.DataFrame | None, actuals: pd.DataFrame | None) -> Update:
        update = panel.updated(log, actuals, self._explain, self._executor)
        update.tally.tell()
        return update

    def _starting_point(self) -> Panel | None:
        if not self._lineage[0]:
            return Panel(self._panel.corrector, self._panel.settings)
        if self._before is None and self._file is not None:
            with suppress(InputError):  # without it, rows sent twice are still learned once
                panel, lineage = load_panel(_previous(self._file[0]), self._panel.corrector)
                return panel if lineage[1] == self._lineage[0] else None
        return self._before

    def _read(self, path: Path, method: Method | None) -> None:
        checksum = _checksum(path)
        self._panel, self._lineage = load_panel(path, method)
        self._file = path.resolve(), checksum

    def _write(self, path: Path) -> None:
        if self._file and self._file[0] == path.resolve() and _checksum(path) not in (self._file[1], b""):
            raise InputError(f"Another writer has changed {path} since it was read. Load it again, and update that.")
        if self._before is not None and self._lineage[0]:
            save_panel(_previous(path.resolve()), self._before, ["", self._lineage[0]])
        save_panel(path, self._panel, self._lineage)
        self._file = path.resolve(), _checksum(path)


@contextmanager
def resumed(path: str | os.PathLike[str], method: Method = "auto", **settings: Any) -> Iterator[Calibrator]:
    """Hold a state file against other writers, yield its calibrator, and save it if the block ends without error.

    Write the output inside the block: a kill between the two then loses nothing.
    """
    calibrator, file = Calibrator(method, **settings), Path(path)
    with _locked(file):
        if file.exists():
            wanted = calibrator._panel
            calibrator._read(file, wanted.corrector)
            if wanted.settings.model is None:  # a log does not say which model made it
                wanted = replace(wanted, settings=replace(wanted.settings, model=calibrator._panel.settings.model))
            check_same_job(file, calibrator._panel, wanted)
        else:
            note(f"There is no state {file} yet: starting a new one.")
        lineage = calibrator._lineage
        yield calibrator
        if calibrator._lineage != lineage:
            calibrator._write(file)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    check_writable(path)
    try:
        with FileLock(f"{path.resolve()}.lock", timeout=LOCK_PATIENCE):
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


def _fingerprint(frames: tuple[pd.DataFrame | None, ...]) -> str:
    digest = hashlib.sha256()
    for frame in frames:
        digest.update(b"|")
        for name, column in () if frame is None else frame.items():
            hashable = column.astype(str) if column.dtype == object else column
            digest.update(str(name).encode() + pd.util.hash_pandas_object(hashable, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def _child(parent: str, fingerprint: str) -> str:
    return hashlib.sha256((parent + fingerprint).encode()).hexdigest()
