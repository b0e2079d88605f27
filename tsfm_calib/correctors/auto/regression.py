"""Online regression: a ridge fit for each step group, with boosted trees as one more feature."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.blocks import LARGEST, Block
from tsfm_calib.correctors.auto.examples import Examples
from tsfm_calib.correctors.auto.features import Features
from tsfm_calib.correctors.auto.losses import RegressionLoss
from tsfm_calib.correctors.auto.running import State
from tsfm_calib.correctors.auto.trees import Boosting, Sample, Trees
from tsfm_calib.correctors.base import grown
from tsfm_calib.runtime.jit import noalloc_kernel, tiered_kernel

TREES = "trees/sum"  # the first feature
WIDE = 100  # features, beyond which a system is solved less often


class _Unfitted(NamedTuple):
    """K examples that the fit has not taken in yet."""

    x: np.ndarray  # (K, F)
    response: np.ndarray
    weight: np.ndarray
    step_group: np.ndarray

    def take(self, part: slice | np.ndarray) -> "_Unfitted":
        return _Unfitted(*(values[part] for values in self))


@dataclass(frozen=True)
class OnlineRegression:
    """Predicts b . x, with coefficients b for each step group g that solve

        (ridge I + sum over h of sharing^|g - h| X_h' W_h X_h) b = sum over h of sharing^|g - h| X_h' W_h r_h.

    r is the loss' working response, and W holds each example's evidence times its weight in the loss. Examples are
    taken in by batches: at the first tick at which they would add a share `refit` to the trace of the sums. The sums
    forget by a factor e in `memory` outcomes, but in no fewer than `span` target times.
    """

    name: str
    loss: RegressionLoss
    ridge: float  # in independent outcomes
    sharing: float = 0.7
    refit: float = 0.03
    memory: float = 1000
    span: float = 300
    passes: int = 2  # of reweighting, for each batch
    boosting: Boosting = field(default_factory=Boosting)
    without: tuple[str, ...] = ()  # features, or kinds of them, that an ablation leaves out

    def predict(
        self, block: Block, examples: Examples, features: Features, context: Features, response: np.ndarray
    ) -> np.ndarray:
        """Learn the `response` (rows learned,) of the examples, unless it is NaN, and predict it for the issued rows.

        Only the trees read the `context`.
        """
        state = block.state
        features = {name: values for name, values in features.items() if not name.startswith(self.without)}
        context = {name: values for name, values in context.items() if not name.startswith(self.without)}
        self.rename(state, [TREES, *features], list(context))
        x = np.array([np.zeros(len(block.issued)), *features.values(), *context.values()], np.float32)
        _zero_unknown(x.ravel())
        x[0] = self._trees(state).predict(x)

        response = response[examples.picked].astype(float)
        known = np.isfinite(response) & (examples.weight > 0)
        picked = examples.picked[known]
        matured = examples.carry(f"{self.name}/pending/x", x)
        sample = Sample(matured[known], response[known], block.learned.step_group[picked])
        targets = block.streams(self.name).pool.tally("targets")
        self.boosting.remember(state, self.name, sample, targets.before[block.learned.time[picked]])

        width = 1 + len(features)
        batch = _Unfitted(sample.x[:, :width], sample.response, examples.weight[known], sample.step_group)
        arrived = np.searchsorted(block.learned.moment[picked], block.issued.times.moment)
        coefficients, fit = self._follow(state, batch, arrived, targets.at, block.issued.step_groups)
        which = fit.take(block.issued.time) * block.issued.step_groups + block.issued.step_group
        predicted = np.zeros(len(block.issued), np.float32)
        _add_products(predicted, x, np.ascontiguousarray(coefficients.reshape(-1, width).T, np.float32), which)
        return predicted

    def fit_trees(self, state: State) -> bool:
        """Fit trees to what the other features leave of the remembered examples. Returns whether they help."""
        sample = self.boosting.remembered(state, self.name)
        if sample is None:
            return False
        sample.x[:, 0] = 0
        trees = self.boosting.fit(sample, self._linear(state, sample), self.loss)
        state |= {f"{self.name}/trees/{part}": values for part, values in trees._asdict().items()}
        return len(trees.leaf) > 0

    def influence(self, state: State) -> dict[str, float]:
        """For each kind of input, the variance of what the predictions for the remembered examples lose without it."""
        sample = self.boosting.remembered(state, self.name)
        if sample is None:
            return {}

        def predicted(x: np.ndarray) -> np.ndarray:
            x[:, 0] = self._trees(state).predict(np.ascontiguousarray(x.T))
            return self._linear(state, sample._replace(x=x))

        kinds = np.array([name.partition("/")[0] for name in self.names(state)])
        full = predicted(sample.x.copy())
        middle = np.median(sample.x, axis=0)
        return {
            kind: float(np.var(full - predicted(np.where(kinds == kind, middle, sample.x))))
            for kind in dict.fromkeys(kinds[1:].tolist())
        }

    def names(self, state: State) -> list[str]:
        """The features that the state's arrays hold, in their order, and then the context."""
        return state[f"{self.name}/pool/names"].tobytes().decode().split("\0")

    def rename(self, state: State, features: list[str], context: list[str]) -> None:
        """Lay the state out for these names. What was learned of a feature stays with it, and a new one starts at 0."""
        key = f"{self.name}/pool/names"
        old = self.names(state) if key in state else features + context
        state[key] = np.frombuffer("\0".join(features + context).encode(errors="replace"), np.uint8).copy()
        new = self.names(state)
        if old == new or f"{self.name}/steps/gram" not in state:
            return

        def moved(values: np.ndarray, width: int) -> np.ndarray:
            had = old[: values.shape[-1]]
            padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1), values.dtype)], axis=-1)
            return np.ascontiguousarray(padded[..., [had.index(name) if name in had else -1 for name in new[:width]]])

        widths = dict.fromkeys(("pending/x", "sample/x"), len(new))
        widths |= dict.fromkeys(("batch/x", "steps/coefficients", "steps/moments", "steps/gram"), len(features))
        for part, width in widths.items():
            if f"{self.name}/{part}" in state:
                state[f"{self.name}/{part}"] = moved(state[f"{self.name}/{part}"], width)
        gram = f"{self.name}/steps/gram"
        state[gram] = moved(state[gram].swapaxes(1, 2), len(features))  # its other axis
        self.solve(state)
        self.fit_trees(state)

    def solve(self, state: State) -> None:
        """Set the coefficients from the sums."""
        gram, moments = (state[f"{self.name}/steps/{part}"] for part in ("gram", "moments"))
        state[f"{self.name}/steps/coefficients"] = self._solved(gram, moments)

    def _solved(self, gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
        groups, width = moments.shape
        shares = self.sharing ** np.abs(np.arange(groups) - np.arange(groups)[:, None])
        matrix = (shares @ gram.reshape(groups, -1)).reshape(gram.shape) + self.ridge * np.eye(width)
        return np.linalg.solve(matrix, (shares @ moments)[..., None])[..., 0]

    def _follow(
        self, state: State, new: _Unfitted, arrived: np.ndarray, targets: np.ndarray, groups: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take in `new` examples, of which so many have `arrived` by each of T ticks, after so many `targets`.

        Returns the coefficients of successive fits (fits, groups, F), and which fit each tick has (T,).
        """
        width = new.x.shape[1]
        gram = grown(state, f"{self.name}/steps/gram", groups, width, width)
        grown(state, f"{self.name}/steps/moments", groups, width)
        fits = [grown(state, f"{self.name}/steps/coefficients", groups, width)]
        fitted_at = grown(state, f"{self.name}/pool/fitted_at", 1)
        waiting = [state.get(f"{self.name}/batch/{part}", values[:0]) for part, values in new._asdict().items()]
        batch = _Unfitted(*map(np.concatenate, zip(waiting, new, strict=True)))

        arrived = arrived + len(waiting[0])
        trace = np.append(0, batch.weight * (batch.x**2).sum(axis=1)).cumsum()
        trace_at_tick = trace[arrived]
        refitted = np.zeros(len(arrived), np.int64)
        share = min(self.refit * max(width / WIDE, 1) ** 2, 0.5)
        start = 0
        while True:
            needed = trace[start] + share * np.trace(gram, axis1=1, axis2=2).sum()
            tick = np.searchsorted(trace_at_tick, needed, side="right")
            if tick == len(arrived):
                break
            self._take_in(state, batch.take(slice(start, arrived[tick])), targets[tick] - fitted_at[0])
            fits.append(state[f"{self.name}/steps/coefficients"])
            fitted_at[0] = targets[tick]
            refitted[tick] = 1
            start = arrived[tick]
        state |= {f"{self.name}/batch/{part}": values[start:].copy() for part, values in batch._asdict().items()}
        return np.array(fits), refitted.cumsum()

    def _take_in(self, state: State, batch: _Unfitted, elapsed: float) -> None:
        """Add a batch to the sums, `elapsed` target times after the last, and solve them."""
        gram, moments, coefficients = (
            state[f"{self.name}/steps/{part}"] for part in ("gram", "moments", "coefficients")
        )
        member = batch.step_group == np.arange(len(gram))[:, None]
        kept = np.exp(-np.minimum(member @ batch.weight / self.memory, elapsed / self.span))
        old_gram = gram * kept[:, None, None]
        old_moments = moments * kept[:, None]
        for _ in range(self.passes):
            predicted = (coefficients[batch.step_group] * batch.x).sum(axis=1)
            residual, weight = self.loss.step(batch.response, predicted)
            weighted = (member * (weight * batch.weight))[:, None, :] * batch.x.T
            gram[:] = old_gram + weighted @ batch.x
            moments[:] = old_moments + weighted @ (predicted + residual)
            coefficients = self._solved(gram, moments)
        state[f"{self.name}/steps/coefficients"] = coefficients

    def _linear(self, state: State, sample: Sample) -> np.ndarray:
        coefficients = state[f"{self.name}/steps/coefficients"]
        return (coefficients[sample.step_group] * sample.x[:, : coefficients.shape[1]]).sum(axis=1)

    def _trees(self, state: State) -> Trees:
        if f"{self.name}/trees/leaf" not in state:
            return Trees.none()
        return Trees(*(state[f"{self.name}/trees/{part}"] for part in Trees._fields))


@tiered_kernel
@noalloc_kernel
def _zero_unknown(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = values[i] if abs(values[i]) <= LARGEST else 0


@tiered_kernel
@noalloc_kernel
def _add_products(total: np.ndarray, x: np.ndarray, coefficients: np.ndarray, which: np.ndarray) -> None:
    """Add to each of N rows the product of its features `x` (F, N) and one column of `coefficients` (F, any)."""
    for f in range(len(coefficients)):
        values = x[f]
        factors = coefficients[f]
        for i in range(len(total)):
            total[i] += factors[np.uint64(which[i])] * values[i]  # unsigned: no check for wrapping
