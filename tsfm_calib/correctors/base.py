"""What a corrector is given, and what it must do."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel


class Rows(NamedTuple):
    """N forecast rows at Q levels. Read the fields by name: more may be added."""

    series: np.ndarray  # (N,) index into `Corrector.ids`
    step: np.ndarray  # (N,) place among the rows of its origin, from 0
    delay: np.ndarray  # (N,) periods from issue until the outcome is known, from 1
    cutoff: np.ndarray  # (N,) microseconds since 1970 if `Corrector.dated`, else the log's integers
    ds: np.ndarray  # (N,) likewise
    point: np.ndarray  # (N,) the model's median
    scale: np.ndarray  # (N,) the model's implied standard deviation, else past errors'; 0 if neither exists yet
    quantiles: np.ndarray  # (N, Q) the model's, finite and ordered; from `point` and `scale` if it gave no spread
    lower: np.ndarray  # (N,) bound on the output
    upper: np.ndarray  # (N,) bound on the output
    features: np.ndarray  # (N, F) `Corrector.columns`, then `Corrector.exogenous`; text is hashed, empty is NaN
    memo: np.ndarray  # (N, M) the corrector's state for this forecast: written at issue, read with the outcome
    issued: np.ndarray  # (N, Q) the quantiles that were published
    calibrated: np.ndarray  # (N,) whether the corrector gave them
    y: np.ndarray  # (N,) the outcome

    def take(self, index: np.ndarray) -> "Rows":
        if isinstance(index, np.ndarray) and index.dtype.kind == "i":  # several times as fast as indexing
            return Rows(*(field.take(index, axis=0) for field in self))
        return Rows(*(field[index] for field in self))


class Covariate(NamedTuple):
    """Something that was known of a row's target at its origin."""

    name: str
    categorical: bool  # whether its values are codes, which can only be equal or not


class EventSchedule(NamedTuple):
    """The order of events. Each tick first learns from some rows, then issues some.

    `ticks[t]` is (learn_start, learn_end, issue_start, issue_end): slices of `learn` and `issue`, which index `rows`.
    Within a tick, rows to learn are ordered by (ds, series, cutoff) and have finite outcomes. Rows to issue are ordered
    by series, then step (by falling step with step feedback).
    """

    rows: Rows
    learn: np.ndarray
    issue: np.ndarray
    ticks: np.ndarray


@dataclass
class Corrector:
    """A way to correct quantiles. Its dataclass fields are its options.

    Write `learn` and `predict`, or `run` to hand the whole schedule to a compiled kernel. Keep all that is learned in
    `state`, which is saved and restored. The engine decides what has matured, orders and bounds the output, and sets
    the attributes below on one copy of the corrector per pool of series.
    """

    pooled: ClassVar[bool] = True  # False if no series learns from another: each then keeps its own clock
    whole_panel: ClassVar[bool] = False  # True if the panel must not be split into pools
    uses_covariates: ClassVar[bool] = False
    corrects: ClassVar[bool] = True  # False if it gives the model's own values, and so never waits for history
    # Of what `state` and the memo hold. Raise it when that changes, and convert older ones in `migrate`.
    revision: ClassVar[int] = 2
    # For each option that is new or has a new default, the value that states of format version 1 ran with.
    former_defaults: ClassVar[dict[str, Any]] = {}

    # Set before `attach`. They have no annotations, which would make them options.
    exogenous = tuple[Covariate, ...]()  # the user's covariates and holidays
    time_zone = cast(str | None, None)  # of the log's time stamps

    def attach(self, levels: np.ndarray, *, given: tuple[float, ...], feedback: str, dated: bool, seed: int) -> None:
        """Called by the engine, once, before any rows."""
        self.levels = levels  # (Q,) rising
        self.given = given  # the levels that the model gave
        self.feedback = feedback
        self.dated = dated
        self.has_spread = len(given) > 1  # False for a log of point forecasts
        self.seed = seed
        self.ids: list[str] = []  # grows as series appear
        self.steps = 0  # grows to the longest horizon so far
        self.state: dict[str, np.ndarray] = {}
        self.remarks: list[str] = []  # notes for the user, each shown once after the update

    @property
    def columns(self) -> tuple[str, ...]:
        """The log's own columns that `Rows.features` should hold."""
        return ()

    @property
    def explains(self) -> tuple[str, ...]:
        """Names for the leading columns of `Rows.memo`, which `--explain` adds to the output."""
        return ()

    @property
    def memo_width(self) -> int:
        return len(self.explains)

    @property
    def series_arrays(self) -> tuple[str, ...] | None:
        """The arrays of `state` whose first axis is the series. Unless they are named, no series is ever dropped."""
        return None

    def keep_series(self, kept: np.ndarray) -> None:
        """Drop all series but those at the rising positions `kept`, without changing the results of these.

        Override it too if positions are stored as values. `ids` is still that of before.
        """
        for name in self.state.keys() & set(self.series_arrays or ()):
            self.state[name] = self.state[name][kept[kept < len(self.state[name])]]

    def migrate(self, version: int, pending: Rows) -> np.ndarray:
        """Bring `state` up to date from `version`, an older `revision`. Returns the new memo of the `pending` rows."""
        return np.pad(pending.memo, [(0, 0), (0, max(self.memo_width - pending.memo.shape[1], 0))])

    def take_past(self, series: np.ndarray, ds: np.ndarray, y: np.ndarray) -> None:
        """Take in the actuals from before new series' first cutoffs, by series and time, ahead of their first rows."""

    def describe(self) -> list[str]:
        """Sentences on what has been learned, which `--explain` prints."""
        return []

    def _independent_outcomes(self) -> float:
        """How many its pool has had, if it measures how far series move together."""
        return np.inf

    def learn(self, rows: Rows) -> None:
        """Take in rows whose outcomes have just become known."""
        raise NotImplementedError

    def predict(self, rows: Rows) -> np.ndarray:
        """Return (N, Q) quantiles. A row with a NaN keeps the model's own, and is marked as not calibrated."""
        raise NotImplementedError

    def run(self, schedule: EventSchedule) -> None:
        """Replay the schedule, and `publish` every row to issue. Read `y` only of rows that are being learned."""
        rows = schedule.rows
        for learn_start, learn_end, issue_start, issue_end in schedule.ticks:
            if learn_end > learn_start:
                self.learn(rows.take(schedule.learn[learn_start:learn_end]))
            if issue_end > issue_start:
                index = schedule.issue[issue_start:issue_end]
                blind = rows.take(index)._replace(y=np.full(len(index), np.nan))
                rows.issued[index] = self.predict(blind)
                rows.memo[index] = blind.memo
                publish_each(rows, index)

    def array(self, name: str, *shape: int, fill: float = 0.0, dtype: type = np.float64) -> np.ndarray:
        """The state array `name`, created or grown to at least `shape`, with new cells set to `fill`."""
        return grown(self.state, name, *shape, fill=fill, dtype=dtype)


def grown(state: dict[str, np.ndarray], name: str, *shape: int, fill: float = 0, dtype: type = float) -> np.ndarray:
    """`state[name]`, created or grown to at least `shape`."""
    old = state.get(name)
    if old is None:
        state[name] = _filled(shape, fill, dtype)
    elif any(wanted > size for wanted, size in zip(shape, old.shape, strict=True)):
        state[name] = _filled(np.maximum(shape, old.shape), fill, dtype)
        state[name][tuple(map(slice, old.shape))] = old
    return state[name]


def _filled(shape: Any, fill: float, dtype: type) -> np.ndarray:
    return np.zeros(shape, dtype) if fill == 0 else np.full(shape, fill, dtype)  # zeros take no memory until written


@noalloc_kernel
def publish(rows: Rows, i: int) -> None:
    """Make `rows.issued[i]` final: ordered and bounded. If any of it is not finite, the model's own values stand."""
    issued = rows.issued[i]
    finite = True
    for k in range(len(issued)):
        finite &= np.isfinite(issued[k])
    rows.calibrated[i] = finite
    for k in range(len(issued)):
        issued[k] = min(max(issued[k] if finite else rows.quantiles[i, k], rows.lower[i]), rows.upper[i])
    sort_nearly_sorted(issued)


@noalloc_kernel
def sort_nearly_sorted(values: np.ndarray) -> None:
    """Insertion sort in place: one pass where, as is usual, nothing crosses."""
    for k in range(1, len(values)):
        value = values[k]
        place = k
        while place > 0 and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value


@tiered_kernel
@noalloc_kernel
def publish_each(rows: Rows, index: np.ndarray) -> None:
    for i in index:
        publish(rows, i)
