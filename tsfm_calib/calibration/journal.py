"""The latest updates of a state, from which it can be made again with revised outcomes.

A journal has at most two chapters: each an engine as it once was, and the updates that followed. An ordinary update
only adds an entry. Once a chapter spans `DEPTH` origins, the engine of the day opens the next, and the oldest goes.
So nothing is computed twice until an outcome is revised, and nothing is asked of the corrector.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from tsfm_calib.calibration.engine import Engine, Update
from tsfm_calib.calibration.published import Published, Tape
from tsfm_calib.calibration.received import Received
from tsfm_calib.calibration.schedule import NEVER, time_ranks
from tsfm_calib.core.messages import only_notes
from tsfm_calib.core.tables import Logs, SeriesTable
from tsfm_calib.core.times import to_ticks
from tsfm_calib.runtime.partitions import series_codes

DEPTH = 8  # origins back to which a revised outcome can be learned again, at least
MOST_ENTRIES = 64  # of a chapter, where updates bring no new origin

Thing = TypeVar("Thing")


class Apply(Protocol):
    """What a job does with one update."""

    def __call__(self, engine: Engine, *, logs: Logs, actuals: SeriesTable | None, backtested: bool) -> Update: ...


@dataclass(frozen=True)
class Filed(Generic[Thing]):
    """A part of a journal that stays in its file until it is needed."""

    name: str
    read: Callable[[], bytes]
    decode: Callable[[bytes], Thing]


def opened(part: Thing | Filed[Thing]) -> Thing:
    return part.decode(part.read()) if isinstance(part, Filed) else part


class Contents(NamedTuple):
    """What an update was sent, less the rows that could teach nothing, and what it published."""

    logs: Logs
    actuals: SeriesTable | None
    published: Mapping[str, Published]


class JournalEntry(NamedTuple):
    contents: Contents | Filed[Contents]
    origins: int  # by which it moved time on
    settle: int  # the periods for which it let outcomes settle
    backtested: bool


class Chapter(NamedTuple):
    start: Engine | Filed[Engine]
    entries: tuple[JournalEntry, ...] = ()

    @property
    def is_full(self) -> bool:
        return sum(entry.origins for entry in self.entries) >= DEPTH or len(self.entries) >= MOST_ENTRIES


@dataclass(frozen=True)
class Journal:
    chapters: tuple[Chapter, ...] = ()

    def continued_from(self, engine: Engine) -> Self:
        """Ready for an update of `engine`, to which it has led."""
        if self.chapters and not self.chapters[-1].is_full:
            return self
        return replace(self, chapters=(*self.chapters[-1:], Chapter(engine)))

    def adding(self, entry: JournalEntry) -> Self:
        *earlier, last = self.chapters
        return replace(self, chapters=(*earlier, last._replace(entries=(*last.entries, entry))))

    def replayed(self, first: int, start: Engine, received: Received, apply: Apply) -> tuple[Self, Engine]:
        """The journal and the engine that the `received` outcomes make of the chapter `first`, opened as `start`."""
        chapters = list(self.chapters)
        engine = _with_pending_revised(start, received, apply)
        for number in range(first, len(chapters)):
            if number > first:
                chapters[number] = chapters[number]._replace(start=engine)
            for entry in chapters[number].entries:
                engine = _replay(engine, entry, received, apply)
        return replace(self, chapters=tuple(chapters)), engine

    def last_engine(self, received: Received, apply: Apply) -> Engine:
        """That to which it has led."""
        return self.replayed(len(self.chapters) - 1, opened(self.chapters[-1].start), received, apply)[1]

    def shortened(self, received: Received, apply: Apply) -> Self:
        """Without all but the last `DEPTH` origins of a long update, such as a whole history."""
        for number, chapter in reversed(list(enumerate(self.chapters))):
            # A long update fills its chapter, so none follows it there.
            if chapter.entries and chapter.entries[-1].origins > 2 * DEPTH:
                head, tail = _split(chapter.entries[-1])
                early = Journal((chapter._replace(entries=(*chapter.entries[:-1], head)),))
                shorter = Chapter(early.last_engine(received, apply), (tail,))
                return replace(self, chapters=(shorter, *self.chapters[number + 1 :]))
        return self


def origins_of(logs: Logs) -> pd.DataFrame:
    """The distinct pairs of a `series`' code and a `cutoff`, in that order."""
    frames = [log.frame for log in logs.values() if len(log)]
    if not frames:
        return pd.DataFrame({"series": [], "cutoff": []}, dtype=np.int64)
    series = series_codes(pd.concat([frame["unique_id"] for frame in frames]))[1].astype(np.int64)
    (rank,), times = time_ranks(np.concatenate([to_ticks(frame["cutoff"]) for frame in frames]))
    series, rank = np.divmod(np.sort(pd.unique(series * len(times) + rank)), len(times))
    return pd.DataFrame({"series": series, "cutoff": times[rank]})


def _with_pending_revised(engine: Engine, received: Received, apply: Apply) -> Engine:
    """An engine may hold outcomes that it has not learned yet."""
    pending = engine.pending_outcomes
    latest = received.revisions_of(pending)
    if np.isnan(latest).all():
        return engine
    with only_notes(lambda _: False):
        return apply(engine, logs={}, actuals=SeriesTable(pending.assign(y=latest).dropna()), backtested=False).engine


def _replay(engine: Engine, entry: JournalEntry, received: Received, apply: Apply) -> Engine:
    def revised(table: pd.DataFrame) -> pd.DataFrame:
        latest = received.revisions_of(table)
        return table if np.isnan(latest).all() else table.assign(y=np.where(np.isnan(latest), table["y"], latest))

    logs, actuals, published = opened(entry.contents)
    if not logs and actuals is None:
        return engine
    with only_notes(lambda _: False), Tape(published).run():
        return apply(
            replace(engine, settings=replace(engine.settings, settle=entry.settle)),
            logs={name: log.holding(revised(log.frame)) for name, log in logs.items()},
            actuals=actuals and SeriesTable(revised(actuals.frame)),
            backtested=entry.backtested,
        ).engine


def _split(entry: JournalEntry) -> tuple[JournalEntry, JournalEntry]:
    """Two updates that do what one did. No series has more than `DEPTH` origins in the second."""
    logs, actuals, published = opened(entry.contents)
    origins = origins_of(logs)
    further_back = origins.groupby("series").cumcount(ascending=False) >= DEPTH
    cut = origins["cutoff"].to_numpy()[further_back].max(initial=NEVER)
    early = {name: to_ticks(log.frame["cutoff"]) <= cut for name, log in logs.items()}
    head = Contents({name: log.rows(early[name]) for name, log in logs.items()}, actuals, published)
    if actuals is not None:
        met = {name for log in head.logs.values() for name in series_codes(log.frame["unique_id"])[0]}
        ids, codes = series_codes(actuals.frame["unique_id"])
        is_met = np.array([name in met for name in ids])[codes]
        late = ~is_met | (to_ticks(actuals.frame["ds"]) > cut)
        head = head._replace(actuals=actuals if is_met.any() else None)
        actuals = SeriesTable(actuals.frame[late]) if late.any() else None
    tail = Contents(
        logs={name: log.rows(~early[name]) for name, log in logs.items()},
        actuals=actuals,
        published={name: track.take(track.ds > cut) for name, track in published.items()},
    )
    return entry._replace(contents=head), entry._replace(contents=tail, origins=DEPTH)
