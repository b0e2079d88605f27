"""The weighted mean of several models' quantiles, with weights that are learned online from matured pinball loss.

Each outcome adds a quadratic approximation of its pinball loss, as a function of the weights, to three sums: the
panel's, its step's and its series'. As in the online Newton step of Hazan, Agarwal and Kale, it is taken about the
mixture m that was issued. With d = (the models' quantiles at level p) - m, in units of the series' errors,

    loss(w) = sum over p of ([y < m] - p) d.w + density(p) (d.w)^2 / 2.

The panel leaves equal weights, and a step or a series leaves the panel's, only as far as its own sum shows a gain
beyond chance. In each sum a row counts as so much of an independent outcome as `Evidence` says, the rule of `auto`.
A model that is absent counts as equal to the mixture, so nothing is learned for or against it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from tsfm_calib.calibration.mixture_migration import from_revision_2
from tsfm_calib.core.levels import normal_scores
from tsfm_calib.core.messages import printable
from tsfm_calib.core.tables import WEIGHT
from tsfm_calib.correctors.auto.blocks import RowSet, Timeline
from tsfm_calib.correctors.auto.evidence import Evidence
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows, publish
from tsfm_calib.runtime.jit import inline_kernel, noalloc_kernel

RESERVE = " (plain)"  # ends the name of a model that starts with no weight, unless there is no other
MEMORY = 1000  # target times
RIDGE = 5.0  # pulls weights towards those that they start from
PANEL_CHANCE = 1.0  # squared standard errors of a gain, for each model, before the panel's weights move
OWN_CHANCE = 3.0  # likewise, before those of a step or a series do
LEAST_VARIANCE = 0.01  # of a gain: a few outcomes may agree by chance
MOST_IMPORTANT = 5.0  # no row counts as more than so many of its series' usual size
MOST_TYPICAL = 10.0  # no series counts for the panel or a step as more than so many typical ones
MOST_INFLATED = 10.0  # the variance of a gain, at most, as a multiple of what its curvature implies
RATE = 0.1  # of the running mean of what is typical
LEAST_ERRORS = 5  # the outcomes behind the spread of a point forecast, at least
ERROR_MEMORY = 50  # and at most
OUTLIER = 30.0  # an error counts as at most so many times the mean of those before it
TYPICAL, LOG_SUM, COUNT = range(3)  # the log of a typical series' curvature, and its terms at the latest target time


class Loss(NamedTuple):
    """K sums of losses of M weights, and the weights that each calls for."""

    curvature: np.ndarray  # (K, M, M)
    slope: np.ndarray  # (K, M)
    scatter: np.ndarray  # (K, M, M) the covariance of `slope`
    target: np.ndarray  # (K,) the latest target time
    weights: np.ndarray  # (K, M) not saved
    solved: np.ndarray  # (K,) for which tick and set of models they hold; not saved


class _State(NamedTuple):
    panel: Loss
    steps: Loss
    series: Loss
    typical: np.ndarray  # (3,)
    error: np.ndarray  # (S, H, M) running mean of each model's absolute error
    errors_seen: np.ndarray  # (S, H, M)
    least_error: np.ndarray  # (S,) running mean of the least absolute error of any model
    size: np.ndarray  # (S,) running mean of the trace of a row's curvature
    outcomes: np.ndarray  # (S,) the number in these means


class _Worth(NamedTuple):
    """What each of the L rows to learn counts as in the three sums, in independent outcomes."""

    panel: np.ndarray  # (L,)
    step: np.ndarray  # (L,)
    series: np.ndarray  # (L,)


class _Row(NamedTuple):
    """The levels, and room to work on one row."""

    levels: np.ndarray  # (Q,)
    scores: np.ndarray  # (Q,) normal
    density: np.ndarray  # (Q,) of the standard normal there
    present: np.ndarray  # (M,)
    leading: np.ndarray  # (M,) the models that are no reserve
    equal: np.ndarray  # (M,) weights of those of them that are present
    scales: np.ndarray  # (M,) the standard deviations that their past errors imply, or 0
    members: np.ndarray  # (M, Q)
    mixed: np.ndarray  # (Q,)
    curvature: np.ndarray  # (M, M)
    slope: np.ndarray  # (M,)


def member_column(model: int, level: int) -> str:
    """The column of an aligned log that holds a model's quantile, by their positions."""
    return f"member{model}at{level}."


@dataclass
class Mixture(Corrector):
    """Turns a log from `combination.align` into the mixture of its `models`, each of which has `width` levels."""

    models: tuple[str, ...] = ()
    width: int = 0

    revision: ClassVar[int] = 3
    evidence: ClassVar[Evidence] = Evidence()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(member_column(m, k) for m in range(len(self.models)) for k in range(self.width))

    @property
    def explains(self) -> tuple[str, ...]:
        return tuple(WEIGHT + name for name in self.models)

    @property
    def series_arrays(self) -> tuple[str, ...]:
        return tuple(name for name in self.state if not name.startswith(("panel_", "step_", "evidence/pool/")))

    def admit(self, models: tuple[str, ...], pending: Rows) -> Rows:
        """Add `models`. Returns the `pending` rows, from which they are absent."""
        self.models += models
        features = np.pad(pending.features, [(0, 0), (0, len(models) * self.width)], constant_values=np.nan)
        memo = np.pad(pending.memo, [(0, 0), (0, len(models))])
        return pending._replace(features=features, memo=memo)

    def migrate(self, version: int, pending: Rows) -> np.ndarray:
        return from_revision_2(self.state, pending.memo)

    def describe(self) -> list[str]:
        count = len(self.models)
        panel = self._loss("panel", 1)
        equal = self._leading / self._leading.sum()
        present = np.ones(count, bool)
        _solve(panel, 0, equal, present, PANEL_CHANCE, 1)
        weights = (f"{printable(name)} {w:.2f}" for name, w in zip(self.models, panel.weights[0], strict=True))
        return [f"The panel's latest weights of the models: {', '.join(weights)}."]

    def run(self, schedule: EventSchedule) -> None:
        series = len(self.ids)
        count = len(self.models)
        scores = normal_scores(self.levels)
        state = _State(
            panel=self._loss("panel", 1),
            steps=self._loss("step", self.steps),
            series=self._loss("series", series),
            typical=self.array("panel_typical", 3, fill=np.nan),
            error=self.array("error", series, self.steps, count),
            errors_seen=self.array("errors_seen", series, self.steps, count, dtype=np.int64),
            least_error=self.array("least_error", series),
            size=self.array("size", series),
            outcomes=self.array("outcomes", series, dtype=np.int64),
        )
        row = _Row(
            levels=self.levels,
            scores=scores,
            density=np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi),
            present=np.zeros(count, bool),
            leading=self._leading,
            equal=np.zeros(count),
            scales=np.zeros(count),
            members=np.zeros((count, self.width)),
            mixed=np.zeros(self.width),
            curvature=np.zeros((count, count)),
            slope=np.zeros(count),
        )
        _replay(schedule, self._worth(schedule), state, row)

    @property
    def _leading(self) -> np.ndarray:
        leading = np.array([not name.endswith(RESERVE) for name in self.models], bool)
        return leading if leading.any() else ~leading

    def _worth(self, schedule: EventSchedule) -> _Worth:
        """Dependence is measured on the errors of the plain average, which are known before any weights are."""
        rows = schedule.rows
        with np.errstate(all="ignore"):  # NaN stands for what is unknown
            learned = RowSet(self, rows, schedule.learn, Timeline(schedule).learn)
            weights = self.evidence.weigh(self.state, learned, learned.standardized(rows.y.take(learned.index)))
        pooled = weights.own * weights.independence.take(learned.time)
        # In the sum of one step, a forecast has its outcome to itself.
        return _Worth(panel=pooled, step=pooled * learned.spread(learned.count), series=weights.own)

    def _loss(self, scope: str, size: int) -> Loss:
        count = len(self.models)
        return Loss(
            curvature=self.array(f"{scope}_curvature", size, count, count),
            slope=self.array(f"{scope}_slope", size, count),
            scatter=self.array(f"{scope}_scatter", size, count, count),
            target=self.array(f"{scope}_target", size, dtype=np.int64),
            weights=np.zeros((size, count)),
            solved=np.zeros(size, np.int64),
        )


@noalloc_kernel
def _replay(schedule: EventSchedule, worth: _Worth, state: _State, row: _Row) -> None:
    rows = schedule.rows
    stamp = 0  # changes whenever the weights may
    for tick in schedule.ticks:
        for place in range(tick[0], tick[1]):
            i = schedule.learn[place]
            _read_members(rows, i, state, row)
            _learn(rows, i, worth, place, state, row)
        stamp += 1
        for i in schedule.issue[tick[2] : tick[3]]:
            stamp += _read_members(rows, i, state, row)
            _weigh(rows, i, state, row, stamp)
            _mix(row, rows.memo[i], rows.scale[i])
            for k in range(len(row.mixed)):
                rows.issued[i, k] = row.mixed[k]
            publish(rows, i)


@inline_kernel
def _read_members(rows: Rows, i: int, state: _State, row: _Row) -> bool:
    """Fill in the row's members, scales and presence. Returns whether other models are present than in the last."""
    count, width = row.members.shape
    changed = False
    for m in range(count):
        present = False
        for k in range(width):
            row.members[m, k] = rows.features[i, m * width + k]
            present |= not np.isnan(row.members[m, k])
        changed |= present != row.present[m]
        row.present[m] = present
        known = state.errors_seen[rows.series[i], rows.step[i], m] >= LEAST_ERRORS
        row.scales[m] = known * np.sqrt(np.pi / 2) * state.error[rows.series[i], rows.step[i], m]
    return changed


@inline_kernel
def _mix(row: _Row, weights: np.ndarray, scale: float) -> None:
    """Fill in `row.mixed`. A model with one value gets normal quantiles, by the size of its past errors.

    Until it has some, it borrows the shape of the others' mixture, or else the `scale` of the plain average's errors.
    """
    count, width = row.members.shape
    shape = row.mixed
    total = 0.0
    for k in range(width):
        shape[k] = 0.0
    for m in range(count):
        if row.present[m] and not np.isnan(row.members[m, 0] + row.members[m, -1]):
            total += weights[m] + 1e-9
            for k in range(width):
                shape[k] += (weights[m] + 1e-9) * row.members[m, k]
    for k in range(width):
        shape[k] = shape[k] / total if total > 0 else scale * row.scores[k]
    for m in range(count):
        if row.present[m] and np.isnan(row.members[m, 0] + row.members[m, -1]):
            own = 0
            while np.isnan(row.members[m, own]):
                own += 1
            value = row.members[m, own]
            for k in range(width):
                spread = row.scales[m] * (row.scores[k] - row.scores[own])
                row.members[m, k] = value + (spread if row.scales[m] > 0 else shape[k] - shape[own])
    # Summed as differences from the heaviest model, so that values on which the models agree stay exact.
    heaviest = 0
    for m in range(count):
        heaviest = m if weights[m] > weights[heaviest] else heaviest
    for k in range(width):
        change = 0.0
        for m in range(count):
            if row.present[m]:
                change += weights[m] * (row.members[m, k] - row.members[heaviest, k])
        row.mixed[k] = row.members[heaviest, k] + change


@inline_kernel
def _learn(rows: Rows, i: int, worth: _Worth, place: int, state: _State, row: _Row) -> None:
    """Add the loss of row `i`, which has this `place` among the rows to learn."""
    s = rows.series[i]
    ds = rows.ds[i]
    _mix(row, rows.memo[i], rows.scale[i])
    usual = state.least_error[s]
    _record_errors(rows, i, state, row)
    size = _approximate(row, rows.memo[i], y=rows.y[i], scale=rows.scale[i], usual=usual)
    if 0 < size < np.inf:
        state.size[s] += (size - state.size[s]) / min(state.outcomes[s], MEMORY)
        share = _share(state.typical, state.size[s], new_target=ds != state.panel.target[0])
        _add(state.panel, 0, row, ds, share=share, worth=worth.panel[place])
        _add(state.steps, rows.step[i], row, ds, share=share, worth=worth.step[place])
        _add(state.series, s, row, ds, share=1.0, worth=worth.series[place])


@inline_kernel
def _record_errors(rows: Rows, i: int, state: _State, row: _Row) -> None:
    """Update the running means with the errors at the level nearest to 0.5."""
    s = rows.series[i]
    step = rows.step[i]
    middle = 0
    for k in range(len(row.scores)):
        middle = k if abs(row.scores[k]) < abs(row.scores[middle]) else middle
    least = np.inf
    for m in range(len(row.present)):
        if row.present[m]:
            error = abs(rows.y[i] - row.members[m, middle])
            least = min(least, error)
            state.errors_seen[s, step, m] += 1
            rate = 1 / min(state.errors_seen[s, step, m], ERROR_MEMORY)
            state.error[s, step, m] = _running_mean(state.error[s, step, m], error, rate)
    state.outcomes[s] += 1
    state.least_error[s] = _running_mean(state.least_error[s], least, rate=1 / min(state.outcomes[s], MEMORY))


@inline_kernel
def _running_mean(mean: float, value: float, rate: float) -> float:
    return mean + rate * (min(value, OUTLIER * mean) - mean) if mean > 0 else value


@inline_kernel
def _approximate(row: _Row, weights: np.ndarray, y: float, scale: float, usual: float) -> float:
    """Fill in the slope and curvature of the row's loss, in units of the `usual` error. Returns the latter's trace."""
    count, width = row.members.shape
    disagreement = 0.0
    implied = 0.0
    for m in range(count):
        implied += weights[m] * row.scales[m]
        row.slope[m] = 0.0
        for other in range(count):
            row.curvature[m, other] = 0.0
        for k in range(width):
            row.members[m, k] = row.members[m, k] - row.mixed[k] if row.present[m] else 0.0
            disagreement += weights[m] * abs(row.members[m, k]) / width
    spread = (row.mixed[-1] - row.mixed[0]) / (row.scores[-1] - row.scores[0]) if width > 1 else 0.0
    spread = max(spread if spread > 0 else implied if implied > 0 else scale, disagreement)
    if not spread > 0:
        return 0.0
    unit = max(usual, spread / MOST_IMPORTANT) if usual > 0 else spread
    for k in range(width):
        error = (y - row.mixed[k]) / spread
        below = min(max(0.5 - 10 * error, 0.0), 1.0)  # a ramp, so that rounding cannot decide a tie
        density = row.density[k] / max(abs(error) / 2, 1.0)  # far from the outcome the loss is nearly straight
        for m in range(count):
            change = row.members[m, k] / unit / width
            row.slope[m] += (below - row.levels[k]) * change
            for other in range(count):
                row.curvature[m, other] += density * change * (row.members[other, k] / spread)
    size = 0.0
    for m in range(count):
        size += row.curvature[m, m]
    return size


@inline_kernel
def _share(typical: np.ndarray, size: float, new_target: bool) -> float:
    """How much a series counts beyond itself. In full, a model that is far off on one would be dropped from all."""
    first = np.isnan(typical[COUNT])
    if new_target and not first:
        mean = typical[LOG_SUM] / typical[COUNT]
        typical[TYPICAL] = mean if np.isnan(typical[TYPICAL]) else (1 - RATE) * typical[TYPICAL] + RATE * mean
    if new_target or first:
        typical[LOG_SUM] = 0
        typical[COUNT] = 0
    typical[LOG_SUM] += np.log(size)
    typical[COUNT] += 1
    return 1.0 if np.isnan(typical[TYPICAL]) else min(MOST_TYPICAL * np.exp(typical[TYPICAL]) / size, 1.0)


@inline_kernel
def _add(loss: Loss, at: int, row: _Row, ds: int, share: float, worth: float) -> None:
    """Add a `share` of the row's loss, which is `worth` so much of an independent outcome."""
    count = len(row.slope)
    kept = 1.0 if ds == loss.target[at] else 1 - 1 / MEMORY
    loss.target[at] = ds
    slope = loss.slope[at]
    curvature = loss.curvature[at]
    scatter = loss.scatter[at]
    for a in range(count):
        slope[a] = kept * slope[a] + worth * share * row.slope[a]
        for b in range(count):
            curvature[a, b] = kept * curvature[a, b] + worth * share * row.curvature[a, b]
            scatter[a, b] = kept**2 * scatter[a, b] + worth * share**2 * row.slope[a] * row.slope[b]


@inline_kernel
def _weigh(rows: Rows, i: int, state: _State, row: _Row, stamp: int) -> None:
    """Put the row's weights in its memo: its series', moved as its step moves the panel's."""
    count = len(row.present)
    present = 0
    leading = 0
    for m in range(count):
        present += row.present[m]
        leading += row.present[m] and row.leading[m]
    for m in range(count):
        row.equal[m] = (row.present[m] and row.leading[m]) / leading if leading else row.present[m] / present
    panel = state.panel.weights[0]
    step = state.steps.weights[rows.step[i]]
    series = state.series.weights[rows.series[i]]
    _solve(state.panel, 0, start=row.equal, present=row.present, chance=PANEL_CHANCE, stamp=stamp)
    _solve(state.steps, rows.step[i], start=panel, present=row.present, chance=OWN_CHANCE, stamp=stamp)
    _solve(state.series, rows.series[i], start=panel, present=row.present, chance=OWN_CHANCE, stamp=stamp)
    total = 0.0
    for m in range(count):
        # A step cannot bring back a model that the series has dropped.
        share = series[m] / panel[m] if series[m] < panel[m] else 1.0
        rows.memo[i, m] = max(series[m] + share * (step[m] - panel[m]), 0.0) + 1e-12 * series[m]
        total += rows.memo[i, m]
    for m in range(count):
        rows.memo[i, m] /= total


@noalloc_kernel
def _solve(loss: Loss, at: int, start: np.ndarray, present: np.ndarray, chance: float, stamp: int) -> None:
    """Set the weights of the `present` models: from `start` towards the best, as far as the gain exceeds chance."""
    if loss.solved[at] == stamp:
        return
    loss.solved[at] = stamp
    weights = loss.weights[at]
    _minimize(loss, at, start, present)
    left = _left_to_chance(loss, at, start, present, chance)
    for m in range(len(weights)):
        weights[m] = (1 - left) * weights[m] + left * start[m]


@noalloc_kernel
def _minimize(loss: Loss, at: int, start: np.ndarray, present: np.ndarray) -> None:
    """Set the weights to the best. Weight passes between two models at a time, which keeps the sum at 1."""
    count = len(start)
    weights = loss.weights[at]
    slope = loss.slope[at]
    curvature = loss.curvature[at]
    for m in range(count):
        weights[m] = start[m]
    for _ in range(100):
        moved = 0.0
        for a in range(count):
            for b in range(a):
                if present[a] and present[b]:
                    rise = slope[a] - slope[b] + RIDGE * (weights[a] - start[a] - weights[b] + start[b])
                    for m in range(count):
                        rise += (curvature[a, m] - curvature[b, m]) * weights[m]
                    bend = max(curvature[a, a] + curvature[b, b] - 2 * curvature[a, b], 0.0) + 2 * RIDGE
                    change = min(max(-rise / bend, -weights[a]), weights[b])
                    weights[a] += change
                    weights[b] -= change
                    moved += abs(change)
        if moved < 1e-9:
            break


@noalloc_kernel
def _left_to_chance(loss: Loss, at: int, start: np.ndarray, present: np.ndarray, chance: float) -> float:
    """The share of the way from `start` to the best weights that is not gone: 1 until the gain exceeds chance."""
    count = len(start)
    best = loss.weights[at]
    gain = 0.0
    variance = 0.0
    implied = 0.0
    needed = 0.0
    for a in range(count):
        needed += chance * present[a]
        gain += loss.slope[at, a] * (start[a] - best[a])
        for b in range(count):
            gain += loss.curvature[at, a, b] * (start[a] * start[b] - best[a] * best[b]) / 2
            move = (start[a] - best[a]) * (start[b] - best[b])
            variance += loss.scatter[at, a, b] * move
            implied += loss.curvature[at, a, b] * move
    # By chance alone, twice the gain is about one standard error for each model.
    needed *= max(min(variance, MOST_INFLATED * implied), 0.0) + LEAST_VARIANCE
    return (needed / (2 * gain) ** 2) ** 2 if 2 * gain > np.sqrt(needed) else 1.0
