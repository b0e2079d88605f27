"""One pool's share of an update: gather its rows from the log, and put its answers in their places.

What an update had to repair, assume or leave alone, and the notes that say so.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tsfm_calib.calibration.columns import Columns, read_spread
from tsfm_calib.calibration.pending import ConflictError, LogRows, Outcomes, overwrite_outcomes
from tsfm_calib.calibration.pool import LONG_HISTORY, NEVER, Pool
from tsfm_calib.calibration.schedule import ordered, rises_strictly, time_ranks
from tsfm_calib.correctors.base import Rows
from tsfm_calib.correctors.native import Native
from tsfm_calib.jit import noalloc_kernel
from tsfm_calib.messages import abbreviate, note

ABOUT_ROWS = {
    "crossed": "The model's quantiles were crossed in {} rows, and were put in order.",
    "clamped": "In {} rows the outer levels only repeat the inner ones. Their tails were extended instead.",
    "holed": "{} rows had missing or infinite quantiles, which were filled in from the others.",
    "empty": "{} rows have no finite forecast, and are left empty.",
    "infinite": "{} outcomes are infinite, and count as missing.",
    "outside": "{} outcomes lie outside --lower or --upper. Check the bounds.",
    "stale": (
        "{} rows are older than outcomes that the state has learned. They keep the model's own values, "
        "and are not learned from again."
    ),
    "unmatched": "{} of the actuals match no pending forecast, and were not used.",
    "warm-up": "{} rows had too little history, and keep the model's own values (calibrated = false).",
}
ABOUT_SERIES = {
    "floored": f"Floored at zero after {LONG_HISTORY} outcomes with none negative: {{}}. --no-floor turns this off.",
    "uncalibrated": "Too little history to calibrate, or no error in it to learn from: {}.",
    "moved": "Behind the other series in time, and so starting afresh apart from them: {}.",
}


@dataclass
class Diagnostics:
    rows: Counter[str] = field(default_factory=Counter)
    series: dict[str, set[str]] = field(default_factory=lambda: {kind: set() for kind in ABOUT_SERIES})
    remarks: list[str] = field(default_factory=list)

    def add(self, other: "Diagnostics") -> None:
        self.rows.update(other.rows)
        self.remarks += other.remarks
        for kind, names in other.series.items():
            self.series[kind] |= names

    def tell(self) -> None:
        for kind, text in ABOUT_ROWS.items():
            if self.rows[kind]:
                note(text.format(f"{self.rows[kind]:,}"))
        for kind, text in ABOUT_SERIES.items():
            if self.series[kind]:
                note(text.format(abbreviate(sorted(self.series[kind]))))
        for remark in dict.fromkeys(self.remarks):
            note(remark)


SLICE = 50_000  # rows that a pool takes at once: so few that their working copies reuse the last slice's memory
SAMPLED = 61  # one row in so many helps to place the cuts


class Output(NamedTuple):
    """The result for a log of N rows."""

    quantiles: np.ndarray  # (Q, N)
    explained: np.ndarray  # (E, N) leading columns of the corrector's memo
    y: np.ndarray  # (N,) the outcome that the actuals give, else the row's own
    calibrated: np.ndarray  # (N,)

    @classmethod
    def blank(cls, rows: int, levels: int, explained: int) -> "Output":
        return cls(np.empty((levels, rows)), np.empty((explained, rows)), np.empty(rows), np.zeros(rows, bool))


class PoolUpdater:
    """Feeds a pool its rows in slices of time. Where the slices are cut does not change the answers."""

    def __init__(self, pool: Pool, actuals: Outcomes) -> None:
        self.pool, self._actuals, self._tally = pool, actuals, Diagnostics()
        # With step feedback, a row's answer may depend on the next slice.
        self.owed = np.zeros(0, np.int64)  # where in the output such answers are to go
        self._owed_rows = np.zeros(0, np.int64)  # and their places among the pool's pending rows
        self._fed_until = NEVER
        self._matched = np.zeros(len(actuals.y), bool)
        self._sent, self._calibrated, self._floored = np.zeros((3, len(pool.ids)), bool)

    def serve(self, log: Columns, at: np.ndarray, seats: np.ndarray, output: Output, more: bool = False) -> None:
        """Update the pool with the log's rows `at`. `seats` maps the log's series to their indices in their pools.

        `more` promises another call, whose rows all have later cutoffs.
        """
        for rows, last in self._slices(log, at, seats):
            self._serve_slice(log, rows, seats, output, more or not last)

    def tally(self) -> Diagnostics:
        """What there is to say once all rows are served."""
        tally, ids = self._tally, np.array(self.pool.ids, object)
        tally.remarks, self.pool.corrector.remarks = self.pool.corrector.remarks, []
        tally.rows["unmatched"] = int((~self._matched & np.isfinite(self._actuals.y)).sum())
        tally.series["floored"] = set(ids[self._floored])
        if isinstance(self.pool.corrector, Native):
            del tally.rows["warm-up"]
        else:
            tally.series["uncalibrated"] = set(ids[self._sent & ~self._calibrated])
        return tally

    def _slices(self, log: Columns, at: np.ndarray, seats: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
        """The rows of successive runs of cutoffs, each ordered by (seat, cutoff, ds), and whether it is the last."""
        series, cutoff, ds = seats[log.series[at]], log.cutoff[at], log.ds[at]
        if not rises_strictly(series, cutoff, ds):
            order = ordered(np.arange(len(at)), series, *time_ranks(cutoff, ds)[0])
            at, series, cutoff = at[order], series[order], cutoff[order]
        if len(at) > SLICE:
            cuts = np.unique(np.sort(cutoff[::SAMPLED])[:: SLICE // SAMPLED + 1])
            bounds = np.searchsorted(series, np.arange(series[-1] + 2))
            starts = np.array([low + np.searchsorted(cutoff[low:high], cuts) for low, high in pairwise(bounds)]).T
            begin = bounds[:-1]
            for end in starts:
                if (end - begin).sum() > max(SLICE / 2, 3 * len(self.pool.waiting)):  # pending rows, copied each time
                    yield _runs(at, begin, end), False
                    begin = end
            at = _runs(at, begin, bounds[1:])
        yield at, True

    def _serve_slice(self, log: Columns, at: np.ndarray, seats: np.ndarray, output: Output, more: bool) -> None:
        pool, counts = self.pool, self._tally.rows
        sent = self._gather(log, at, seats) if len(at) else pool.nothing_sent()
        due = self._actuals_due(sent, more)
        actuals, shown = Outcomes(*(field[due] for field in self._actuals)), sent._replace(y=sent.y.copy())
        overwrite_outcomes(shown, actuals)
        output.y[at], empty = shown.y, np.isnan(sent.point)
        if empty.any():
            counts["empty"] += int(empty.sum())
            output.quantiles[:, at[empty]] = output.explained[:, at[empty]] = np.nan
            sent, at = sent.take(np.flatnonzero(~empty)), at[~empty]
        try:
            answer = pool.update(sent, actuals, more)
        except ConflictError as conflict:
            raise ConflictError(*at[list(conflict.args)]) from None
        self._matched[due[answer.matched]] = self._sent[sent.series] = True

        lower, upper = pool.settings.bounds
        counts["outside"] += int(((sent.y < lower) | (sent.y > upper)).sum())
        place, stale = answer.place, answer.place < 0
        if stale.any():
            counts["stale"] += int(stale.sum())
            output.quantiles[:, at[stale]] = np.clip(sent.quantiles[stale], lower, upper).T
            output.explained[:, at[stale]] = np.nan
            at, place = at[~stale], place[~stale]
        if pool.settings.feedback == "step":
            at, place = np.append(self.owed, at), np.append(answer.moved[self._owed_rows], place)
            owed = answer.waiting[place] & more
            self.owed, self._owed_rows = at[owed], np.searchsorted(answer.kept, place[owed])
            at, place = at[~owed], place[~owed]
        self._deliver(answer.rows, place, output, at)

    def _gather(self, log: Columns, at: np.ndarray, seats: np.ndarray) -> LogRows:
        model = np.empty((len(log.model), len(at)))
        for own, values in zip(model, log.model.values(), strict=True):
            own[:] = values.take(at)
        point, scale, quantiles, repairs = read_spread(model, tuple(log.model), self.pool.layout.levels)
        self._tally.rows.update(dict(zip(("crossed", "clamped", "holed"), repairs.tolist(), strict=True)))
        y = log.y.take(at).astype(float, copy=False)
        self._tally.rows["infinite"] += int(np.isinf(y).sum())
        features = np.empty((len(at), len(log.features)))
        for column, values in enumerate(log.features):
            features[:, column] = values.take(at)
        return LogRows(seats[log.series[at]], log.cutoff[at], log.ds[at], y, point, scale, quantiles, features)

    def _actuals_due(self, sent: LogRows, more: bool) -> np.ndarray:
        """The outcomes that a slice can use: those of its targets and of pending ones, and a new series' past."""
        series, ds, _ = self._actuals
        due = (ds > self._fed_until) | (self.pool.history.origins[series] == 0)
        self._fed_until = sent.cutoff.max(initial=self._fed_until)
        return np.flatnonzero(due & (ds <= sent.ds.max(initial=NEVER)) if more else due)

    def _deliver(self, rows: Rows, place: np.ndarray, output: Output, at: np.ndarray) -> None:
        _scatter(rows.issued, place, output.quantiles, at)
        _scatter(rows.memo, place, output.explained, at)
        output.calibrated[at] = calibrated = rows.calibrated[place]
        self._tally.rows["warm-up"] += len(at) - int(calibrated.sum())
        self._calibrated[rows.series[rows.calibrated]] = True
        if self.pool.settings.infers_floor:
            floored = np.flatnonzero(rows.lower == 0)
            self._floored[rows.series[floored[rows.issued[floored, 0] == 0]]] = True


def _runs(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.concatenate([values[start:end] for start, end in zip(starts, ends, strict=True)])


@noalloc_kernel
def _scatter(source: np.ndarray, place: np.ndarray, target: np.ndarray, at: np.ndarray) -> None:
    for i in range(len(at)):
        for k in range(len(target)):
            target[k, at[i]] = source[place[i], k]
