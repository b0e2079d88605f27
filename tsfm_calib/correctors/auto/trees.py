"""Boosted oblivious trees, and the bounded sample that they are fitted to.

All nodes at one depth of an oblivious tree ask the same question, as in "CatBoost: unbiased boosting with categorical
features" by Prokhorenkova and others. So a tree of 16 leaves takes four comparisons, which run on vectors.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.losses import RegressionLoss
from tsfm_calib.correctors.auto.running import State
from tsfm_calib.correctors.base import grown
from tsfm_calib.runtime.jit import kernel, noalloc_kernel

DEPTH = 4
BINS = 32  # of each feature
TILE = 512  # rows that pass through the trees together
GRID = 2.0**-12  # slopes are multiples of this, so that their sums are exact in any order


class Sample(NamedTuple):
    """K examples."""

    x: np.ndarray  # (K, F)
    response: np.ndarray  # (K,)
    step_group: np.ndarray  # (K,)


class Trees(NamedTuple):
    """T trees. Bit d of a row's leaf says whether its feature at depth d is above the threshold."""

    feature: np.ndarray  # (T, DEPTH)
    threshold: np.ndarray  # (T, DEPTH)
    leaf: np.ndarray  # (T, 2^DEPTH)

    @classmethod
    def none(cls, count: int = 0) -> "Trees":
        return cls(
            np.zeros((count, DEPTH), np.int64),
            np.zeros((count, DEPTH), np.float32),
            np.zeros((count, 2**DEPTH), np.float32),
        )

    def predict(self, x: np.ndarray) -> np.ndarray:
        """(N,) the sum of the trees at `x` (F, N)."""
        total = np.zeros(x.shape[1], np.float32)
        if len(self.leaf):
            _evaluate(total, x, self, np.empty(TILE, np.uint32))
        return total


@dataclass(frozen=True)
class Boosting:
    """Gradient boosting, from Friedman's "Greedy Function Approximation".

    A trial on the earlier examples finds how many trees lower the loss on the latest. So many are fitted to all.
    """

    most: int = 80  # trees
    rate: float = 0.15
    feature_share: float = 0.35  # that one tree may ask about
    shrinkage: float = 40.0  # examples of no effect that each leaf starts with
    held_out: float = 0.3
    patience: int = 8  # trees that may bring nothing before the trial ends
    least_gain: float = 0.003  # as a share of the loss
    size: int = 12_000  # of the sample
    recency: float = 2000  # an example that is so many target times older is e times less likely to stay in it
    weight: float = 4.0  # a factor on the trees' sum, so that the ridge holds this feature back less than others
    first: int = 1000  # rows that have matured at the first fit
    growth: float = 0.4  # of those rows, from one fit to the next
    longest_wait: int = 400  # target times

    def wait(self, rows: float, targets: float, helped: bool) -> float:
        """How many rows to wait for after a fit: longer if it has not `helped`, and bounded in a long life."""
        wait = min(self.growth * rows, max(self.longest_wait * rows / targets, self.size))
        return wait if helped else 2 * wait

    def remember(self, state: State, name: str, offered: Sample, target: np.ndarray) -> None:
        """Keep the examples of the highest priority. `target` (K,) counts the target times before each.

        A priority comes from a hash of the example's own values, so the order of the series does not matter.
        """
        if len(target) == 0 or self.most == 0:
            return
        x = offered.x.astype(np.float16)
        labels = np.column_stack([target, offered.step_group, offered.response.astype(np.float16)]).astype(np.float32)
        # Adding zero turns a minus zero into a plain one.
        bits = np.column_stack([(labels + 0).view(np.uint32).astype(np.uint64), (x + np.float16(0)).view(np.uint16)])
        draw = bits @ np.cumprod(np.full(bits.shape[1], 0x9E3779B97F4A7C15, np.uint64))
        priority = 1 + target / self.recency - np.log((draw + 1.0) / 2.0**64)

        priorities = grown(state, f"{name}/sample/priority", self.size)
        new = np.flatnonzero(priority > priorities.min())
        new = new[np.argsort(-priority[new])][: self.size]
        old = np.argpartition(priorities, max(len(new) - 1, 0))[: len(new)]
        old = old[np.argsort(priorities[old])]
        better = priority[new] > priorities[old]
        new = new[better]
        old = old[better]
        priorities[old] = priority[new]
        grown(state, f"{name}/sample/x", self.size, x.shape[1], dtype=np.float16)[old] = x[new]
        grown(state, f"{name}/sample/labels", self.size, labels.shape[1], dtype=np.float32)[old] = labels[new]

    def remembered(self, state: State, name: str) -> Sample | None:
        """The sample, oldest first."""
        if f"{name}/sample/x" not in state:
            return None
        priority = state[f"{name}/sample/priority"]
        target, step_group, response = state[f"{name}/sample/labels"].T
        order = np.lexsort([priority, target])
        order = order[priority[order] > 0]
        x = state[f"{name}/sample/x"][order].astype(np.float32)
        return Sample(x, response[order].astype(float), step_group[order].astype(int))

    def fit(self, sample: Sample, start: np.ndarray, loss: RegressionLoss) -> Trees:
        """Trees that lower the `loss` of the predictions `start` (K,). There are none unless they help."""
        edges = _edges(sample.x)
        bins = np.array([np.searchsorted(*pair) for pair in zip(edges, sample.x.T, strict=True)], np.uint8)
        earlier = int((1 - self.held_out) * len(start))
        _, losses = self._boost(bins, sample.response, start, loss, earlier, self.most)
        if not losses[0] - min(losses) > self.least_gain * losses[0]:
            return Trees.none()
        trees, _ = self._boost(bins, sample.response, start, loss, len(start), int(np.argmin(losses)))
        return trees._replace(
            threshold=edges[trees.feature, trees.threshold.astype(int)], leaf=trees.leaf * np.float32(self.weight)
        )

    def _boost(
        self, bins: np.ndarray, response: np.ndarray, start: np.ndarray, loss: RegressionLoss, fitted: int, most: int
    ) -> tuple[Trees, list[float]]:
        """Fit trees on `bins` (F, K) to the first `fitted` examples. Also returns the others' loss before each tree."""
        trees = Trees.none(most)
        predicted = start.copy()
        rng = np.random.default_rng(0)
        losses = [loss.value(response[fitted:], predicted[fitted:]).sum()]
        for number in range(most):
            residual, weight = loss.step(response[:fitted], predicted[:fitted])
            slope = np.rint(residual * weight / GRID) * GRID
            allowed = rng.permutation(len(bins))[: math.ceil(self.feature_share * len(bins))]
            leaves = _split(bins, allowed, slope, self.shrinkage, trees.feature[number], trees.threshold[number])
            sums, counts = (np.bincount(leaves[:fitted], values, 2**DEPTH) for values in (slope, None))
            trees.leaf[number] = self.rate * sums / (counts + self.shrinkage)
            predicted += trees.leaf[number].take(leaves)
            if fitted < len(start):
                losses.append(loss.value(response[fitted:], predicted[fitted:]).sum())
                if len(losses) - np.argmin(losses) > self.patience:
                    break
        return trees, losses


def _edges(x: np.ndarray) -> np.ndarray:
    """(F, BINS - 1) quantiles of each feature, each moved up to where half precision rounds to the next value."""
    ranks = np.arange(1, BINS) * len(x) // BINS
    values = np.sort(x.T, axis=1)[:, ranks].astype(np.float16)
    return (values.astype(np.float32) + np.nextafter(values, np.float16(np.inf))) / 2


@kernel
def _split(
    bins: np.ndarray,
    allowed: np.ndarray,
    slope: np.ndarray,
    shrinkage: float,
    feature: np.ndarray,
    last_bin: np.ndarray,
) -> np.ndarray:
    """Choose a tree's questions, each for the largest sum over leaves of (sum of slopes)^2 / (count + shrinkage).

    `slope` is of the first examples of `bins` (F, K). Returns the leaf of all K.
    """
    leaves = np.zeros(bins.shape[1], np.uint32)
    sums = np.zeros((2**DEPTH, BINS, 2))
    gains = np.zeros(BINS)
    for depth in range(DEPTH):
        best = -1.0
        for f in allowed:
            for leaf in range(1 << depth):
                for b in range(BINS):
                    sums[leaf, b, 0] = sums[leaf, b, 1] = gains[b] = 0.0
            for i in range(len(slope)):
                sums[leaves[i], bins[f, i], 0] += slope[i]
                sums[leaves[i], bins[f, i], 1] += 1
            for leaf in range(1 << depth):
                for b in range(1, BINS):
                    sums[leaf, b, 0] += sums[leaf, b - 1, 0]
                    sums[leaf, b, 1] += sums[leaf, b - 1, 1]
                for b in range(BINS - 1):
                    left = sums[leaf, b, 0] ** 2 / (sums[leaf, b, 1] + shrinkage)
                    rest = sums[leaf, -1, 1] - sums[leaf, b, 1]
                    gains[b] += left + (sums[leaf, -1, 0] - sums[leaf, b, 0]) ** 2 / (rest + shrinkage)
            for b in range(BINS - 1):
                if gains[b] > best:
                    best = gains[b]
                    feature[depth] = f
                    last_bin[depth] = b
        for i in range(len(leaves)):
            leaves[i] |= (bins[feature[depth], i] > last_bin[depth]) << depth
    return leaves


@noalloc_kernel
def _evaluate(total: np.ndarray, x: np.ndarray, trees: Trees, leaves: np.ndarray) -> None:
    for start in range(0, len(total), TILE):
        sums = total[start : start + TILE]
        for t in range(len(trees.leaf)):
            for i in range(len(sums)):
                leaves[i] = 0
            for depth in range(DEPTH):
                values = x[trees.feature[t, depth], start : start + TILE]
                threshold = trees.threshold[t, depth]
                bit = np.uint32(1 << depth)
                for i in range(len(sums)):
                    leaves[i] |= bit if values[i] > threshold else np.uint32(0)
            for i in range(len(sums)):
                sums[i] += trees.leaf[t, leaves[i]]
