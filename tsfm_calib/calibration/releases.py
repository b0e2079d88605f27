"""A replay with actuals that date their revisions: one update an origin, each with what had been released by then.

So it is live use itself, with all that a state does about revisions.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import outcomes_of
from tsfm_calib.calibration.engine import Update
from tsfm_calib.calibration.journal import Apply
from tsfm_calib.calibration.revisions import Advance, Knowledge, advance
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.messages import Kind, Note, note, only_notes
from tsfm_calib.core.tables import RELEASED, ForecastLog, Logs, SeriesTable
from tsfm_calib.core.times import to_ticks
from tsfm_calib.io.outcomes import check_matches, filled
from tsfm_calib.runtime.partitions import SeriesIndex, series_codes

PLACE = "place in the logs."  # a column, while they are taken in pieces


def advance_by_release(known: Knowledge, logs: Logs, actuals: SeriesTable, apply: Apply) -> Advance:
    """`advance`, for `actuals` that have `releases`. The results have the newest outcomes."""
    if not known.engine.pools:
        with only_notes(lambda _: False):
            check_matches(next(iter(logs.values())).frame, actuals.frame)
    pieces = list(_pieces(known, logs, actuals))
    settling: list[Note] = []

    def is_told(said: Note) -> bool:
        """What many updates say of their rows would be noise."""
        if len(pieces) > 1 and said.kind is Kind.SETTLING:
            settling.append(said)
        return len(pieces) == 1

    advances = []
    with only_notes(is_told):
        for piece, released in pieces:
            known, update, news = advance(known, piece, released, apply, backtested=False)
            advances.append((update.result, update.uncorrected, news))
    results, uncorrected, news_of_each = zip(*advances, strict=True)
    result = _joined(results, logs, actuals)
    note(
        "The actuals date their revisions, so each forecast has learned only from the values that were released by "
        f"its {'origin' if known.engine.settings.feedback == 'origin' else 'target time'}. Its outcome is the newest."
    )
    if settling:
        note(settling[-1].text, kind=Kind.SETTLING)
    if len(pieces) > 1 and known.engine.corrector.corrects and (left := int((~result.frame["calibrated"]).sum())):
        note(f"Too little was known to correct {counted(left, 'row')} (calibrated = false).", kind=Kind.WARM_UP)
    update = Update(known.engine, result, _joined(uncorrected, logs, actuals))
    return Advance(known, update, pd.concat(news_of_each).groupby(level=0).max())


def _pieces(known: Knowledge, logs: Logs, actuals: SeriesTable) -> Iterator[tuple[Logs, SeriesTable]]:
    """The forecasts that may use the outcomes up to each time, and the releases that are news by then."""
    by_step = known.engine.settings.feedback == "step"
    seen = {name: to_ticks(log.frame["ds" if by_step else "cutoff"]) - by_step for name, log in logs.items()}
    times = np.unique(np.concatenate(list(seen.values())))
    releases = actuals.releases
    assert releases is not None
    ids, series = series_codes(releases["unique_id"])
    debut = np.array([0 if name in known.engine.pool_of else len(times) for name in ids])
    rows = {}
    for name, log in _blinded(logs, actuals).items():
        piece = np.searchsorted(times, seen[name])
        own = SeriesIndex(ids).positions(log.frame["unique_id"])
        np.minimum.at(debut, own[own >= 0], piece[own >= 0])
        rows[name] = log, pd.Series(piece).groupby(piece).indices
    due = np.maximum(np.searchsorted(times, np.maximum(releases[RELEASED], to_ticks(releases["ds"]))), debut[series])
    news = releases.assign(due=due).drop_duplicates(["unique_id", "ds", "due"], keep="last")
    released = news.groupby("due").indices
    nothing = np.zeros(0, np.int64)
    for k in range(len(times)):
        piece_of_logs = {name: log.rows(places.get(k, nothing)) for name, (log, places) in rows.items()}
        yield piece_of_logs, SeriesTable(news[["unique_id", "ds", "y"]].iloc[released.get(k, nothing)])


def _blinded(logs: Logs, actuals: SeriesTable) -> Logs:
    """With each row's `PLACE`, and without the outcomes that the actuals have too: those may be of a later release."""
    blinded = {}
    start = 0
    for name, log in logs.items():
        theirs = filled(log.frame.assign(y=np.nan), actuals.frame)[0]["y"]
        columns = {"y": np.where(theirs.isna(), outcomes_of(log.frame), np.nan), PLACE: start + np.arange(len(log))}
        blinded[name] = log.holding(log.frame.assign(**columns))
        start += len(log)
    return blinded


def _joined(pieces: tuple[ForecastLog, ...], logs: Logs, actuals: SeriesTable) -> ForecastLog:
    """In the order of the `logs`' rows."""
    frame = pd.concat([piece.frame for piece in pieces]).sort_values(PLACE).drop(columns=PLACE)
    first = next(iter(logs.values())).frame
    frame = frame.set_axis(first.index if len(frame) == len(first) else pd.RangeIndex(len(frame)))
    return replace(pieces[-1], frame=filled(frame, actuals.frame)[0])
