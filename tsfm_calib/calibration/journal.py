"""The latest updates of a state, from which it can be made again with revised outcomes.

A chapter is an engine as it once was, and the updates that followed. Nothing is asked of the corrector.

In memory there are two, so that nothing is computed twice until an outcome is revised: once a chapter spans `DEPTH`
origins, the engine of the day opens the next, and the oldest goes. A file has room for one engine alone, so there the
oldest updates are folded into it, every `SLACK` origins.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import outcomes_of
from tsfm_calib.calibration.engine import Engine, Update
from tsfm_calib.calibration.published import Published, Tape
from tsfm_calib.calibration.received import Received
from tsfm_calib.calibration.schedule import NEVER, time_ranks
from tsfm_calib.core.messages import InputError, only_notes
from tsfm_calib.core.tables import Logs, SeriesTable
from tsfm_calib.core.times import to_ticks
from tsfm_calib.runtime.partitions import series_codes

DEPTH = 8  # origins back to which a revised outcome can be learned again, at least
SLACK = 3
MOST_ENTRIES = 64  # of a chapter, where updates bring no new origin

Thing = TypeVar("Thing")


class Apply(Protocol):
    """What a job does with one update. `give_up` is as in `Engine.update`."""

    def __call__(
        self, engine: Engine, *, logs: Logs, actuals: SeriesTable | None, backtested: bool, give_up: bool = False
    ) -> Update: ...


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
        # Nothing else holds an engine that was opened from a file, nor those that follow within its chapter.
        step: Apply = partial(apply, give_up=isinstance(chapters[first].start, Filed))
        engine = _with_pending_revised(start, received, step)
        for number in range(first, len(chapters)):
            if number > first:
                chapters[number] = chapters[number]._replace(start=engine)
                step = apply
            for entry in chapters[number].entries:
                engine = _replay(engine, entry, received, step)
        return replace(self, chapters=tuple(chapters)), engine

    def last_engine(self, received: Received, apply: Apply) -> Engine:
        """That to which it has led."""
        return self.replayed(len(self.chapters) - 1, opened(self.chapters[-1].start), received, apply)[1]

    @property
    def is_filed(self) -> bool:
        return bool(self.chapters) and isinstance(self.chapters[0].start, Filed)

    @property
    def is_due(self) -> bool:
        """Whether it has come from a file, and it is time to fold it."""
        entries = [entry for chapter in self._for_a_file for entry in chapter.entries]
        return self.is_filed and _spans_more(entries, DEPTH + SLACK - 1)

    def stays_filed(self, origins: int) -> bool:
        """Whether `for_a_file` needs no engine from memory after one more update, of so many `origins`."""
        return self.is_filed and origins < DEPTH and not any(chapter.entries for chapter in self.chapters[1:])

    def resumed(self, received: Received, apply: Apply) -> Self:
        """Folded, if it has come from a file and it is time to."""
        return self._folded(received, apply, most=DEPTH + SLACK - 1) if self.is_filed else self

    def for_a_file(self, received: Received | Filed[Received], apply: Apply) -> Self:
        """As one chapter, with only the end of a long update, such as a whole history."""
        return self._folded(received, apply, most=2 * DEPTH)

    @property
    def _for_a_file(self) -> tuple[Chapter, ...]:
        return self.chapters[-1:] if self.chapters and self.chapters[-1].is_full else self.chapters

    def _folded(self, received: Received | Filed[Received], apply: Apply, *, most: int) -> Self:
        """As one chapter. If that spans more than the `most` origins, it starts anew before the last `DEPTH`."""
        if not self.chapters:
            return self
        chapters = self._for_a_file
        start = chapters[0].start
        entries = [entry for chapter in chapters for entry in chapter.entries]
        if not _spans_more(entries, most):
            return replace(self, chapters=(Chapter(start, tuple(entries)),))
        kept: list[JournalEntry] = []
        try:
            while (wanted := DEPTH - sum(entry.origins for entry in kept)) > 0 and len(kept) < MOST_ENTRIES:
                if entries[-1].origins > wanted:
                    entries[-1:] = _split(entries[-1], wanted)
                kept.insert(0, entries.pop())
            start = Journal((Chapter(start, tuple(entries)),)).last_engine(opened(received), apply)
        except InputError:  # a part of its file is lost, and a new journal begins
            return replace(self, chapters=())
        return replace(self, chapters=(Chapter(start, tuple(kept)),))


def origins_of(logs: Logs) -> pd.DataFrame:
    """The distinct pairs of a `series`' code and a `cutoff`, in that order."""
    frames = [log.frame for log in logs.values() if len(log)]
    if not frames:
        return pd.DataFrame({"series": [], "cutoff": []}, dtype=np.int64)
    series = series_codes(pd.concat([frame["unique_id"] for frame in frames]))[1].astype(np.int64)
    (rank,), times = time_ranks(np.concatenate([to_ticks(frame["cutoff"]) for frame in frames]))
    series, rank = np.divmod(np.sort(pd.unique(series * len(times) + rank)), len(times))
    return pd.DataFrame({"series": series, "cutoff": times[rank]})


def _spans_more(entries: list[JournalEntry], origins: int) -> bool:
    return sum(entry.origins for entry in entries) > origins or len(entries) > 2 * MOST_ENTRIES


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


def _split(entry: JournalEntry, later: int) -> tuple[JournalEntry, JournalEntry]:
    """Two updates that do what one did. In the second, no series has more than so many `later` origins."""
    logs, actuals, published = opened(entry.contents)
    origins = origins_of(logs)
    further_back = origins.groupby("series").cumcount(ascending=False) >= later
    cut = origins["cutoff"].to_numpy()[further_back].max(initial=NEVER)
    early = {}
    late = {}
    for name, log in logs.items():
        is_early = to_ticks(log.frame["cutoff"]) <= cut
        rows = log.frame[is_early]
        early[name] = log.holding(rows.assign(y=np.where(to_ticks(rows["ds"]) <= cut, outcomes_of(rows), np.nan)))
        late[name] = log.rows(~is_early)
    early_actuals = late_actuals = None
    if actuals is not None:  # they have the logs' own outcomes too
        met = {name for log in early.values() for name in series_codes(log.frame["unique_id"])[0]}
        is_met = actuals.frame["unique_id"].isin(met).to_numpy()
        is_early = to_ticks(actuals.frame["ds"]) <= cut
        early_actuals = SeriesTable(actuals.frame[is_early]) if (is_early & is_met).any() else None
        late_actuals = None if (is_early & is_met).all() else SeriesTable(actuals.frame[~(is_early & is_met)])
    late_published = {name: track.take(track.due > cut) for name, track in published.items()}
    return (
        entry._replace(contents=Contents(early, early_actuals, published), origins=entry.origins - later),
        entry._replace(contents=Contents(late, late_actuals, late_published), origins=later),
    )
