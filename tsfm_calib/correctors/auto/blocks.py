"""A stretch of the schedule as arrays: the rows that it learns from and issues, and how much each of them teaches.

`auto` works in stages, each of which takes a whole block at once. Every target time that is learned is a moment of its
own, and so is every tick's issue. Whatever series share is summed over a moment before it is used. So results depend
neither on where the blocks are cut, nor on the order of the series.

State arrays are named for their first axis: `series/`, `band/`, `pending/` (examples) or `pool/` (none). The others
belong to a regression. A band is a range of steps: 1, 2, 3 to 4, 5 to 8, and so on.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.running import NO_QUERIES, Events, State, running_means, running_sums
from tsfm_calib.correctors.base import Corrector, EventSchedule, Rows, grown

BLOCK = 32_000  # rows: enough to hide the cost of each call, and few enough for the processor's cache
WILD = 1e6  # standardized values are cut here
ALL_EXAMPLES = 4000  # rows of a band, after which a falling share of them become examples
FEWEST_EXAMPLES = 64  # of a band at each tick
EXPERTS = ("native", "half_scaled", "half_shifted", "corrected", "reshaped")
EXPLAINED = ("width_multiplier", "shift", *(f"weight_{name}" for name in EXPERTS))


class Tuning(NamedTuple):
    """The constants that the ablation varies. There is one setting for all data."""

    without: tuple[str, ...] = ()  # kinds of input that the regressions do not see
    sharing: float = 0.7  # the weight of the next band's examples in a band's fit
    trees: int = 80  # the most that one regression may have
    point_mass: bool = True
    temperature: float = 1.0  # of the experts' weights, in standard errors
    tracking: float = 1.0  # a factor on the rates of all trackers
    guard: bool = True


def memo_record(levels: int) -> np.dtype:
    """What is kept of a forecast until its outcome comes, laid over a row of `Rows.memo`."""
    explained = [("explained", np.float64, len(EXPLAINED))]
    scalars = [(name, np.float32) for name in ("location", "relative_width", "origin", "turbulence", "excess")]
    mass = [("mass_position", np.float32), ("mass_probability", np.float32)]
    quantiles = [("corrected", np.float32, (levels,))]
    return np.dtype([*explained, ("example", np.int64), *scalars, *mass, *quantiles], align=True)


class Timeline:
    """The moments of a schedule's rows to `learn` and to `issue`, and of its `ticks` that issue any."""

    def __init__(self, schedule: EventSchedule) -> None:
        rows, learn, issue, ticks = schedule
        order = np.arange(len(ticks))
        tick = np.repeat(order, ticks[:, 1] - ticks[:, 0])
        targets = np.append(0, _changes(tick, rows.ds.take(learn)).cumsum())
        self.learn = targets[1:] - 1 + tick
        moments, counts = targets[ticks[:, 1]] + order, ticks[:, 3] - ticks[:, 2]
        self.issue, self.ticks = moments.repeat(counts), moments[counts > 0]
        self.end = int(moments[-1]) + 1
        places = np.full(len(rows.y), -1)
        places[issue] = np.arange(len(issue))
        self.issued_as = places.take(learn)  # of each row to learn, its place among those to issue, or -1

    def block_end(self, start: int) -> int:
        """Where a block that begins at the moment `start` should end."""
        ends = [moments[np.searchsorted(moments, start) + BLOCK :][:1] for moments in (self.learn, self.issue)]
        return max(int(np.concatenate(ends).min(initial=self.end)), start + 1)


class RowSet:
    """The rows that a block learns from, or those that it issues, in three coarser views.

    A group is one series' rows at one moment: the forecasts of one outcome, oldest first, or those of one origin.
    A time is all rows at one moment, and a cell is one band's rows at one moment.
    """

    def __init__(self, rows: Rows, index: np.ndarray, moment: np.ndarray, series: int, steps: int) -> None:
        self.index, self.moment, self._rows = index, moment, rows
        self.series, self.step, self.delay = rows.series.take(index), rows.step.take(index), rows.delay.take(index)
        self.point, scale = rows.point.take(index), rows.scale.take(index)
        self.scaled = (scale > 1e-300) & np.isfinite(scale + self.point)
        self.scale = np.where(self.scaled, scale, np.nan)
        self.per_scale = 1 / self.scale
        self.band = np.frexp(np.arange(steps))[1].astype(np.int64).take(self.step)
        self.events = Events(moment, self.series, (series,))
        self.by_step = self.events.within(self.step, steps)

        starts = _changes(moment, self.series)
        self.group, self.first = starts.cumsum() - 1, np.flatnonzero(starts)
        self.count = np.diff(self.first, append=len(index))
        self.last = self.first + self.count - 1
        self.groups = Events(moment[self.first], self.series[self.first], (series,))

        starts = _changes(self.groups.moment)
        self.group_time, self._first_groups = starts.cumsum() - 1, np.flatnonzero(starts)
        self.time = self.spread(self.group_time)
        self.times = Events(self.groups.moment[starts], np.zeros(starts.sum(), np.int64), (1,))

        self.bands = (steps - 1).bit_length() + 1
        self.cell = self.time * self.bands + self.band
        every_band = np.tile(np.arange(self.bands), len(self.times.key))
        self.cells = Events(self.times.moment.repeat(self.bands), every_band, (self.bands,))

    @cached_property
    def ds(self) -> np.ndarray:
        return self._rows.ds.take(self.index)

    @cached_property
    def cutoff(self) -> np.ndarray:
        return self._rows.cutoff.take(self.index)

    @cached_property
    def quantiles(self) -> np.ndarray:
        return self._rows.quantiles.take(self.index, axis=0)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper, standardized."""
        lower, upper = (self.standardized(bound.take(self.index)) for bound in (self._rows.lower, self._rows.upper))
        return lower, upper

    def __len__(self) -> int:
        return len(self.index)

    def standardized(self, values: np.ndarray) -> np.ndarray:
        """Values (..., rows) as distances from the model's median, in units of its scale."""
        return ((values - self.point) * self.per_scale).clip(-WILD, WILD)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From (..., groups) to (..., rows)."""
        return values.repeat(self.count, axis=-1)

    def group_means(self, values: np.ndarray) -> np.ndarray:
        return _means(values, self.first)

    def time_means(self, group_values: np.ndarray) -> np.ndarray:
        return _means(group_values, self._first_groups)

    def time_sums(self, values: np.ndarray, picked: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sum at each time of values of the `picked` rows."""
        return np.bincount(self.time[picked], values, len(self.times.key))

    def cell_sums(self, values: np.ndarray, picked: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sum in each cell of values of the `picked` rows."""
        return np.bincount(self.cell[picked], values, len(self.cells.key))


class Block:
    """The rows of the moments from `start` to before `end`, and the state that they update."""

    def __init__(
        self, corrector: Corrector, tuning: Tuning, schedule: EventSchedule, timeline: Timeline, start: int, end: int
    ) -> None:
        self.corrector, self.tuning, self.state, self.rows = corrector, tuning, corrector.state, schedule.rows
        self.step_feedback = corrector.feedback == "step"
        learn, issue = (slice(*np.searchsorted(moments, [start, end])) for moments in (timeline.learn, timeline.issue))
        sizes = len(corrector.ids), corrector.steps
        self.learned = learned = RowSet(self.rows, schedule.learn[learn], timeline.learn[learn], *sizes)
        self.issued = RowSet(self.rows, schedule.issue[issue], timeline.issue[issue], *sizes)
        self.time, self.y = (
            field.take(learned.index[learned.first]) for field in (self.rows.ds, self.rows.y)
        )  # by outcome
        self.error = learned.standardized(learned.spread(self.y))  # NaN where the model gave no scale

        # The memos of the issued rows, then of the learned rows that were issued earlier. `slot` finds a learned row's.
        self.slot = timeline.issued_as[learn] - issue.start
        earlier = np.flatnonzero(self.slot < 0)
        self.slot[earlier] = len(self.issued) + np.arange(len(earlier))
        self.raw_memo = self.rows.memo.take(np.append(self.issued.index, learned.index[earlier]), axis=0)
        self.memo = self.raw_memo.view(memo_record(len(corrector.levels)))[:, 0]

    def keep(self, name: str, values: np.ndarray) -> None:
        """Put `values` in the issued rows' memos."""
        self.memo[name][: len(values)] = values

    def kept(self, name: str, picked: np.ndarray | slice = slice(None)) -> np.ndarray:
        """What was kept with the `picked` among the learned rows."""
        return self.memo[name][self.slot[picked]]

    def carry(self, name: str, values: np.ndarray) -> np.ndarray:
        """Keep `values` with the issued rows. Returns those that were kept with the learned rows."""
        self.keep(name, values)
        return self.kept(name).astype(values.dtype)

    def place_of(self, name: str) -> int:
        """Where a field starts in a memo that is seen as single floats, as kernels see it."""
        return dict(self.memo.dtype.fields or {})[name][1] // 4

    def count(self, name: str, times: np.ndarray) -> np.ndarray:
        """(times issued,) the pool's total so far of a value at each of the `times` learned."""
        return running_sums(self.state, f"pool/{name}", self.learned.times, times, self.issued.times).at[0]


class Evidence:
    """How much each of a block's learned rows teaches, in independent outcomes.

    Forecasts that overlap, and series that move together, are worth less than their number.
    """

    def __init__(self, block: Block) -> None:
        learned, issued, state = block.learned, block.issued, block.state
        origins = running_sums(state, "series/origins", issued.groups, np.ones(len(issued.first)), learned.groups)
        self.origins = origins.before[0] + 1  # (groups issued,) how many their series has had
        since = learned.spread(origins.at[0]) - block.carry("origin", issued.spread(origins.before[0]))
        targets = running_sums(state, "pool/targets", learned.times, np.ones(len(learned.times.key)), issued.times)
        self.target, self.targets = targets.before[0], targets.at[0]  # how many came before each time learned, issued

        # Neighbouring steps and overlapping origins repeat one another: n of them count as n^(1/4) outcomes.
        neighbours = np.maximum(1 << learned.band, 2) // 2
        if block.step_feedback:
            repeats = np.minimum(neighbours, learned.spread(learned.count))
        else:
            repeats = neighbours * np.maximum(since, 1)
        self.own_weight = learned.scaled * np.sqrt(np.sqrt(repeats)) / repeats  # within its own series
        self.independence = _independence(block)  # (times learned,)
        self.weight = self.own_weight * self.independence.take(learned.time)

        width, after = issued.group_means(issued.scale), issued.groups.just_after()
        usual = running_means(state, "series/width", issued.groups, width, (0.02,), after, prior=0).at[0]
        self.relative_width = issued.scale / issued.spread(usual)  # (rows issued,)


class Examples:
    """The sample of rows whose features are kept until their outcomes come, for the costly part of learning.

    It is drawn by an evenly spread sequence from the origin's number, the step and the series' `recent_error`.
    """

    def __init__(self, block: Block, evidence: Evidence, recent_error: np.ndarray) -> None:
        issued, self._state = block.issued, block.state
        count = issued.cell_sums(np.ones(len(issued)))
        so_far = running_sums(block.state, "band/issued", issued.cells, count, issued.cells.just_after()).at[0]
        share = np.maximum(ALL_EXAMPLES / so_far, FEWEST_EXAMPLES / count).clip(0.001, 1).take(issued.cell)
        draw = issued.spread(evidence.origins * 0.618034 + np.rint(997 * recent_error + 0.1) * 0.569840)
        draw += issued.step * 0.754878
        self._chosen = np.flatnonzero((draw - np.floor(draw) < share) & issued.scaled)

        counter, numbers = grown(block.state, "pool/examples", 1, dtype=np.int64), np.zeros(len(issued), np.int64)
        numbers[self._chosen] = counter + 1 + np.arange(len(self._chosen))
        counter += len(self._chosen)
        waiting = grown(block.state, "pending/number", 0, dtype=np.int64)
        pending, matured = np.append(waiting, numbers[self._chosen]), block.carry("example", numbers)
        self.picked = np.flatnonzero(matured)  # the examples among the learned rows
        self._waiting, self._places = len(waiting), np.searchsorted(pending, matured[self.picked])
        self._kept = np.delete(np.arange(len(pending)), self._places)
        block.state["pending/number"] = pending[self._kept]

        self.weight = evidence.weight[self.picked] * self.carry("stands_for", 1 / share)[:, 0]
        self.target, self.targets = evidence.target.take(block.learned.time[self.picked]), evidence.targets

    def carry(self, name: str, *columns: np.ndarray) -> np.ndarray:
        """Keep the examples' values of C `columns` (rows issued,), in half precision and with 0 for NaN.

        Returns those that have matured, (examples, C).
        """
        waiting = grown(self._state, f"pending/{name}", self._waiting, len(columns), dtype=np.float16)
        new = np.array([column.take(self._chosen) for column in columns], np.float32)
        both = np.concatenate([waiting, np.where(np.isfinite(new), new.clip(-6e4, 6e4), 0).T.astype(np.float16)])
        self._state[f"pending/{name}"] = both.take(self._kept, axis=0)
        return both.take(self._places, axis=0).astype(float)


def drop_expired(state: State, numbers: np.ndarray) -> None:
    """Forget the examples whose forecasts are no longer pending: all but those with these `numbers`."""
    if "pending/number" in state:
        kept = np.isin(state["pending/number"], numbers[numbers > 0])
        state.update({name: values[kept] for name, values in state.items() if name.startswith("pending/")})


def _independence(block: Block) -> np.ndarray:
    """The share of each target time's series that count as independent: the inverse of the design effect.

    A bias that they have long had in common is half taken out, as it is more to learn than it is noise.
    """
    learned, errors = block.learned, block.error[block.learned.last].clip(-3, 3)
    bias = running_means(
        block.state, "pool/lasting_bias", learned.times, learned.time_means(errors), (0.1,), NO_QUERIES, prior=0
    )
    errors = np.nan_to_num(errors - np.nan_to_num(bias.before[0]).take(learned.group_time) / 2)
    sums = np.stack([np.bincount(learned.group_time, errors) ** 2, np.bincount(learned.group_time, errors**2)])
    after = learned.times.just_after()
    together, apart = running_means(block.state, "pool/dependence", learned.times, sums, (0.02, 0.02), after).at
    return np.minimum((apart + 0.1) / (together + 0.1), 1.0)


def _changes(*keys: np.ndarray) -> np.ndarray:
    """Where a run of equal keys starts."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The mean of each run, without its NaNs."""
    known = values == values
    return np.add.reduceat(np.where(known, values, 0.0), starts) / np.add.reduceat(known, starts, dtype=np.int64)
