"""One update of a state, in which the outcomes that are sent now are the truth.

Those that have changed are noticed against what was `received`. If the engine has learned any of them, the journal is
replayed first.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.engine import Engine, Update
from tsfm_calib.calibration.history import GRACE
from tsfm_calib.calibration.journal import DEPTH, Apply, Contents, Journal, JournalEntry, opened, origins_of
from tsfm_calib.calibration.published import Tape
from tsfm_calib.calibration.received import KEPT_TIMES, Entered, Received
from tsfm_calib.calibration.schedule import NEVER
from tsfm_calib.core.formatting import counted, moment
from tsfm_calib.core.messages import InputError, Kind, Option, note
from tsfm_calib.core.tables import ForecastLog, Logs, SeriesTable
from tsfm_calib.core.times import to_ticks
from tsfm_calib.runtime.partitions import SeriesIndex


class Knowledge(NamedTuple):
    """All that a state knows between two updates."""

    engine: Engine
    received: Received
    journal: Journal


class Advance(NamedTuple):
    after: Knowledge
    update: Update
    news: pd.Series  # by id, the time of the latest outcome that was new or revised


def advance(
    known: Knowledge, logs: Logs, actuals: SeriesTable | None, apply: Apply, *, backtested: bool, last: bool = False
) -> Advance:
    """Take in one update. `actuals` are spelled as the forecasts are.

    If it is the `last` before the journal goes to its file, the `known` engine may be given up.
    """
    entered = known.received.enter([*map(_by_cutoff, logs.values()), *([actuals.frame] if actuals else [])])
    ages = entered.received.ages(known.engine.last_cutoffs(entered.received.ids))
    received = entered.received.having_seen(entered, ages)
    journal, engine, too_old = _relearned(known, received, entered.revised, apply)
    engine = replace(engine, settings=replace(known.engine.settings, habit=received.settling))

    pending = received.marks(engine.pending_outcomes)
    timely, of_use = _of_use(engine, logs, received, pending)
    if actuals is not None:
        # Outcomes that are sent again are no cause for a note, and nor is the history that `forecast` sends.
        wanted = of_use | (entered.added & ~entered.missed & (not backtested))
        for targets in entered.places[:-1]:
            wanted[targets] = True
        actuals = SeriesTable(actuals.frame[wanted[entered.places[-1]]])
    journal = journal.continued_from(engine)
    origins = _new_origins(engine, timely)
    give_up = last and journal.stays_filed(origins)
    with (tape := Tape()).run():
        update = apply(engine, logs=logs, actuals=actuals, backtested=backtested, give_up=give_up)
    _tell_revisions(entered, too_old, update.engine)
    _tell_late(entered.missed & ~of_use & (ages >= 0), ages)
    _tell_habit(known.engine.settings.settling, engine.settings.settling)

    entry = JournalEntry(
        Contents(timely, _as_table(received, of_use & entered.sent, update.engine), tape.tracks),
        origins=origins,
        settle=engine.settings.settling,
        backtested=backtested,
    )
    after = Knowledge(update.engine, _bounded(received, update.engine), journal.adding(entry))
    return Advance(after, update, news=received.latest_of(entered.revised | entered.added))


def settled_outcomes(sent: list[pd.DataFrame], held: pd.DataFrame, engine: Engine) -> list[pd.DataFrame]:
    """The outcomes that were `sent`, or `held` back until now, less those that `engine` still holds back."""
    tables = [held.dropna(), *sent] if len(held) else sent
    if not engine.settings.settling:
        return tables
    held_back = Received().enter([engine.pending_outcomes]).received
    return [table[held_back.find(table) < 0] for table in tables]


def _by_cutoff(log: ForecastLog) -> pd.DataFrame:
    """A log's targets and outcomes, with that of the latest forecast last: it is the one that is learned."""
    rows = log.frame.filter(["unique_id", "ds", "y"])
    return rows.take(np.argsort(to_ticks(log.frame["cutoff"]), kind="stable"))


def _relearned(
    known: Knowledge, received: Received, revised: np.ndarray, apply: Apply
) -> tuple[Journal, Engine, np.ndarray]:
    """The journal and the engine once the `revised` (N,) outcomes are learned again, and which of those are too old."""
    too_old = _has_learned(known.engine, received, revised)
    start = None
    with suppress(InputError):  # the journal's file is lost or damaged, and a new journal begins
        out_of_reach = too_old
        for number, chapter in reversed(list(enumerate(known.journal.chapters))):
            if out_of_reach.any():
                earlier = opened(chapter.start)
                learned = _has_learned(earlier, received, out_of_reach)
                start = (number, earlier) if learned.sum() < out_of_reach.sum() else start
                out_of_reach = learned
        if start is None:
            return known.journal, known.engine, too_old
        return *known.journal.replayed(*start, received, apply), out_of_reach
    return Journal(), known.engine, too_old


def _has_learned(engine: Engine, received: Received, among: np.ndarray) -> np.ndarray:
    """(N,) which `among` the `received` outcomes may have shaped the engine."""
    if not among.any():
        return among
    reached = np.maximum(engine.last_cutoffs(received.ids), engine.learned_until(received.ids))
    pending = engine.pending_outcomes
    learned = (received.ds <= reached[received.series]) & ~received.marks(pending)
    if engine.figures and not engine.settings.settling:  # they add up an outcome as soon as it comes
        learned |= received.marks(pending.dropna())
    return among & learned


def _of_use(engine: Engine, logs: Logs, received: Received, pending: np.ndarray) -> tuple[Logs, np.ndarray]:
    """The rows that can still teach the engine, though a whole log is sent each day, and the times (N,) that can.

    Those are the targets of these rows and of the `pending` (N,) ones, and the past of each series that starts afresh.
    """
    ids = received.ids
    series = {name: SeriesIndex(ids).positions(log.frame["unique_id"]) for name, log in logs.items()}
    last_cutoffs = np.full(len(ids), NEVER)
    for name, log in logs.items():
        np.maximum.at(last_cutoffs, series[name], to_ticks(log.frame["cutoff"]))
    afresh = (engine.last_cutoffs(ids) == NEVER) | engine.lagging(ids, last_cutoffs)
    learned_until = np.where(afresh, NEVER, engine.learned_until(ids))
    of_use = pending | (afresh[received.series] & (received.ds <= last_cutoffs[received.series]))
    timely = {}
    for name, log in logs.items():
        seen = to_ticks(log.frame["ds"]) - 1 if engine.settings.feedback == "step" else to_ticks(log.frame["cutoff"])
        timely[name] = log.holding(log.frame.take(np.flatnonzero(seen >= learned_until[series[name]])).copy())
        of_use |= received.marks(timely[name].frame)
    return timely if any(map(len, timely.values())) else {}, of_use


def _as_table(received: Received, chosen: np.ndarray, engine: Engine) -> SeriesTable | None:
    """The `chosen` (N,) outcomes, with times of the engine's kind."""
    if not chosen.any() or engine.layout is None:
        return None
    ids = np.array(received.ids, object)[received.series[chosen]]
    times = engine.layout.times.decode(received.ds[chosen])
    return SeriesTable(pd.DataFrame({"unique_id": ids, "ds": times, "y": received.y[chosen]}))


def _new_origins(engine: Engine, logs: Logs) -> int:
    """The most that a series has beyond the engine's latest."""
    origins = origins_of(logs)
    return int(np.bincount(origins["series"][origins["cutoff"] > engine.now()]).max(initial=0))


def _bounded(received: Received, engine: Engine) -> Received:
    """With the latest times of the series that the engine knows, and those that it waits for."""
    ages = received.ages(engine.last_cutoffs(received.ids))
    return received.keeping(((ages >= 0) & (ages < KEPT_TIMES)) | received.marks(engine.pending_outcomes))


def _tell_revisions(entered: Entered, too_old: np.ndarray, engine: Engine) -> None:
    received = entered.received

    def first(chosen: np.ndarray) -> str:
        at = np.flatnonzero(chosen)[received.ds[chosen].argmin()]
        assert engine.layout is not None  # it has had forecasts
        name = received.ids[received.series[at]]
        time = moment(engine.layout.times.decode(received.ds[[at]])[0])
        return f"series {name} at {time}, from {entered.old[at]:.10g} to {received.y[at]:.10g}"

    if count := int((taken := entered.revised & ~too_old).sum()):
        note(
            f"{counted(count, 'outcome')} {'was' if count == 1 else 'were'} revised, first {first(taken)}. The "
            "correction and the live record now rest on the new values."
        )
    if count := int(too_old.sum()):
        note(
            f"{counted(count, 'outcome')} {'was' if count == 1 else 'were'} revised too late, first {first(too_old)}. "
            f"A state can go back {DEPTH} origins, given its .prev file, so the correction and the live record keep "
            "the old values. If the change matters, start a new state from the revised history. If it happens often, "
            f"give {Option('settle')} the periods that a value needs.",
            kind=Kind.SETTLING,
        )


def _tell_late(late: np.ndarray, ages: np.ndarray) -> None:
    if count := int(late.sum()):
        periods = int(ages[late].max()) + 1
        note(
            f"{counted(count, 'outcome')} came up to {periods:,} periods late, and {'was' if count == 1 else 'were'} "
            f"not learned: a forecast waits for {GRACE} origins. To wait longer, give {Option('settle', periods)}.",
            kind=Kind.SETTLING,
        )


def _tell_habit(before: int, now: int) -> None:
    if now == before:
        return
    if now:
        note(
            f"The latest values are habitually revised, so each is now learned {counted(now, 'period')} later, once it "
            f"has settled. {Option('settle')} sets that by hand.",
            kind=Kind.SETTLING,
        )
    else:
        note("The latest values are no longer habitually revised, and are learned at once.", kind=Kind.SETTLING)
