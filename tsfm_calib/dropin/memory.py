"""What a wrapped model remembers between calls, and which of it a call may use.

A `Memory` is one calibration job, which follows one data set forward in time with one horizon. A call that continues
none starts another, and the others stay as they are.
"""

import io
import tempfile
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from tsfm_calib.backtesting.series import Series, SeriesPanel
from tsfm_calib.calibration.job import Job
from tsfm_calib.calibration.journal_file import journal_path
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.calibration.state import Arrays, Header, check_same_job, read_archive, unarchived, write_archive
from tsfm_calib.core.messages import InputError, abbreviate, note
from tsfm_calib.core.registry import option_keys
from tsfm_calib.forecasting.request import ForecastRequest
from tsfm_calib.models.labels import JOINT, continued, mismatch, read_labels

TRAIL = 32  # the last periods of a series, by which it is known again
MOST_REVISED = 8  # of those. If more have changed, and they are the majority, it is another series
MOST_MEMORIES = 8  # of one series
WRAPPED = "wrapped"  # the key of a state's header, and the first part of the names of the arrays, that are added here


class Trail(NamedTuple):
    """How a series ended when it was last sent."""

    times: np.ndarray  # (at most TRAIL,) in microseconds, if they are dated
    y: np.ndarray
    ahead: int  # a checksum of the covariates after the end

    @classmethod
    def of(cls, series: Series, panel: SeriesPanel) -> Self:
        end = len(series.y)
        ahead = b"".join(values[end:].tobytes() for values in series.covariates.values())
        return cls(_times(series, panel)[-TRAIL:].copy(), series.y[-TRAIL:].copy(), zlib.crc32(ahead))

    def is_part_of(self, times: np.ndarray, y: np.ndarray) -> bool | None:
        """Whether a series with these `times` and `y` is the same but for revisions; None if the two do not meet."""
        start = np.searchsorted(times, self.times[0])
        shared = slice(start, np.searchsorted(times, self.times[-1], "right"))
        own = (self.times >= times[0]) & (self.times <= times[-1])
        if not own.any():
            return None
        if not np.array_equal(times[shared], self.times[own]):
            return False
        before = self.y[own]
        now = y[shared]
        telling = np.isfinite(before) & np.isfinite(now) & ((before != 0) | (now != 0))  # sparse series share zeros
        changed = np.count_nonzero(telling & ~np.isclose(before, now, rtol=1e-6, atol=0))
        return bool(changed <= max(telling.sum() / 2, min(MOST_REVISED, own.sum() / 2)))


@dataclass
class Memory:
    job: Job
    kind: str  # all that a call must share with it, but for the model, the data and the levels
    trails: dict[str, Trail] = field(default_factory=dict)  # by the series' id
    _files: Arrays = field(default_factory=dict)  # until the next call, as most memories rest between two saves

    @property
    def clock(self) -> int:
        """The latest time that it has been sent."""
        return max(int(trail.times[-1]) for trail in self.trails.values())

    def shared(self, ids: Collection[str]) -> int:
        """How many of these series it knows."""
        return sum(name in self.trails for name in ids)

    def follow(self, trails: Mapping[str, Trail]) -> None:
        """Take note that the job has been updated with these series."""
        self.trails |= trails
        self._files = {}

    def files(self) -> Arrays:
        """The bytes of the job's state, and of its journals."""
        if not self._files:
            with tempfile.TemporaryDirectory() as folder:
                self.job.save(state := Path(folder, "state"))
                paths = {"state": state, "journals": journal_path(state)}
                self._files = {name: np.fromfile(path, np.uint8) for name, path in paths.items()}
        return self._files

    def objection(self, request: ForecastRequest, panel: SeriesPanel, trails: Mapping[str, Trail]) -> str | None:
        """Why a call may not go on from here, or None if it may. `trails` are those of the `panel`."""
        engine = self.job.engine
        if self.kind != _kind(request, panel) or not continued(engine.settings.model, request.correction.model or ""):
            return "is for another horizon, or other columns or settings"
        levels = engine.layout.levels if engine.layout else engine.settings.asked
        if lacking := sorted(set(request.correction.settings.asked) - set(levels)):
            return f"lacks the levels {abbreviate(lacking)}"
        known = [series for series in panel.series if series.id in self.trails]
        ends = {name: trail.times[-1] for name, trail in trails.items()}
        if self.clock > max(ends.values()) or any(self.trails[one.id].times[-1] > ends[one.id] for one in known):
            return "is from a later time"
        same = {one.id: self.trails[one.id].is_part_of(_times(one, panel), one.y) for one in known}
        if others := [name for name in same if same[name] is False]:
            return f"is from other values of {abbreviate(others)}"
        if not any(same.values()):
            return "is from times that these series do not reach back to"
        # A job repeats its last forecast for a series that stays behind, whatever that is now told of its future.
        behind = (name for name in same if self.trails[name].times[-1] == ends[name] < self.clock)
        if replanned := [name for name in behind if self.trails[name].ahead != trails[name].ahead]:
            return f"is for another future of {abbreviate(replanned)}"
        return None


class Memories:
    """The memories of one wrapped model, from the least recently used."""

    def __init__(self, memories: list[Memory] | None = None) -> None:
        self.all = memories or []

    @property
    def latest(self) -> Memory:
        if not self.all:
            raise InputError("Nothing has been learned yet. Call predict_df first.")
        return self.all[-1]

    def recall(self, request: ForecastRequest, panel: SeriesPanel) -> Memory:
        """The memory that a call continues: of those that it may, the one that knows most. Else a new one."""
        trails = _trails(panel)
        related = [memory for memory in reversed(self.all) if memory.shared(trails)]
        related.sort(key=lambda memory: (memory.shared(trails), memory.clock), reverse=True)
        objections = []
        for memory in related:
            if (objection := memory.objection(request, panel, trails)) is None:
                return memory
            objections.append(objection)
        if objections:
            note(f"Learning afresh: what is remembered {objections[0]}.")
        return Memory(Job.start(request.correction), _kind(request, panel))

    def keep(self, memory: Memory, panel: SeriesPanel) -> None:
        """Record that `memory` has been updated with the `panel`."""
        trails = _trails(panel)
        memory.follow(trails)
        self.all = [*(one for one in self.all if one is not memory), memory]
        forgotten = [id(one) for one in self.all if one.shared(trails)][:-MOST_MEMORIES]
        self.all = [one for one in self.all if id(one) not in forgotten]

    def save(self, path: Path, options: CalibrationOptions) -> None:
        """Write the state of the latest job, which `audit` can read, with all else under the name WRAPPED."""
        header, arrays = unarchived(io.BytesIO(self.latest.files()["state"].tobytes()), path)
        entries = []
        for number, memory in enumerate(self.all):
            entry, own = _packed(memory.trails)
            own |= memory.files()
            if memory is self.latest:
                del own["state"]
            entries.append(entry | {"kind": memory.kind})
            arrays |= {f"{WRAPPED}/{number}/{name}": values for name, values in own.items()}
        write_archive(path, header | {WRAPPED: {"model": options.model, "memories": entries}}, arrays)

    @classmethod
    def load(cls, path: Path, options: CalibrationOptions) -> Self:
        """The memories in a file, which must have been made with the same `options`."""
        header, arrays = _read(path)
        saved = header[WRAPPED]["model"]
        wanted = options.model or ""
        if not continued(saved, wanted):
            raise InputError(f"The state {path} was made with {mismatch(*map(_without_horizon, (saved, wanted)))}")
        entries = list(enumerate(header[WRAPPED]["memories"]))
        memories: list[Memory] = []
        with tempfile.TemporaryDirectory() as folder:
            for number, entry in reversed(entries):  # the latest first, so that an error names the user's file
                prefix = f"{WRAPPED}/{number}/"
                file = path
                if f"{prefix}state" in arrays:
                    arrays[f"{prefix}state"].tofile(file := Path(folder, str(number)))
                job = _resumed(file, arrays[f"{prefix}journals"].tobytes(), options)
                trails = _unpacked(entry, arrays[f"{prefix}times"], arrays[f"{prefix}y"])
                memories.insert(0, Memory(job, entry["kind"], trails))
        return cls(memories)


def wrapped_model(path: Path) -> str:
    """The labels of the models that saved a file, without the settings of single calls."""
    return _read(path)[0][WRAPPED]["model"]


def _read(path: Path) -> tuple[Header, Arrays]:
    header, arrays = read_archive(path)
    if WRAPPED not in header:
        raise InputError(f"The state {path} was not saved by a wrapped model. Name a new file.")
    return header, arrays


def _resumed(state: Path, journals: bytes, options: CalibrationOptions) -> Job:
    job = Job.load(state, options.corrector, named=option_keys(options.option), journals=journals)
    saved = job.engine.settings
    of_its_calls = {name: getattr(saved, name) for name in ("asked", "model", "covariates")}
    check_same_job(state, job.engine, replace(options.settings, **of_its_calls))
    if options.settle is not None:
        job.engine = replace(job.engine, settings=replace(saved, settle=options.settle))
    return job


def _kind(request: ForecastRequest, panel: SeriesPanel) -> str:
    options = request.options
    columns = [options.covariates.names, options.covariates.past_only, sorted(panel.categories)]
    return repr([options.horizon, options.joint, *columns, panel.codec.dated, str(panel.codec.zone)])


def _without_horizon(labels: str) -> str:
    return JOINT.join(str(label.without("horizon")) for label in read_labels(labels))


def _times(series: Series, panel: SeriesPanel) -> np.ndarray:
    return panel.codec.in_microseconds(series.times[: len(series.y)])


def _trails(panel: SeriesPanel) -> dict[str, Trail]:
    return {series.id: Trail.of(series, panel) for series in panel.series}


def _packed(trails: Mapping[str, Trail]) -> tuple[Header, Arrays]:
    times, y, ahead = zip(*trails.values(), strict=True)
    entry = {"ids": list(trails), "lengths": list(map(len, y)), "ahead": ahead}
    return entry, {"times": np.concatenate(times), "y": np.concatenate(y)}


def _unpacked(entry: Header, times: np.ndarray, y: np.ndarray) -> dict[str, Trail]:
    cuts = np.cumsum(entry["lengths"])[:-1]
    trails = map(Trail, np.split(times, cuts), np.split(y, cuts), entry["ahead"])
    return dict(zip(entry["ids"], trails, strict=True))
