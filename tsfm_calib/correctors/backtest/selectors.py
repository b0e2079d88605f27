"""The selectors of Wang et al., section 3.2: by rules, by dependence, or by a regression tree.

Each returns a `Divide`, with which `Groups.grow` splits the residuals into nested groups.
"""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from tsfm_calib.correctors.backtest.meta import Bins
from tsfm_calib.correctors.resampling import residual_quantiles

Split = tuple[int, list[np.ndarray]]  # a variable, and the bins of each subgroup
Divide = Callable[[tuple[int, ...], np.ndarray], Split | None]

SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")
SIGNIFICANCE = 0.01
MOST_VARIABLES = 2  # that distance correlation picks
CORRELATION_SAMPLE = 400
TREE_SAMPLE = 6000
LEAVES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # the sizes of tree that are tried
CHECKED_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
BLOCKS = 6  # of held-out residuals, whose disagreement gives the standard error of a gain
LEAST_GAIN = 0.002  # in held-out pinball loss, for a larger tree


class Groups(NamedTuple):
    """Group 0 holds all residuals. A forecast goes down as far as its bins lead, and draws from that group."""

    variable: np.ndarray  # (G,) that divides each group
    child: np.ndarray  # (G, K + 1) the subgroup for each bin, or the group itself where there is none

    @classmethod
    def grow(cls, codes: np.ndarray, bins: int, divide: Divide) -> tuple["Groups", list[np.ndarray]]:
        """The groups, and each one's members. `divide` is given a group's path of subgroup numbers, and its members."""
        paths: list[tuple[int, ...]] = [()]
        members, variables, children = [np.arange(len(codes))], [], []
        for group, path in enumerate(paths):  # which grows meanwhile
            variable, parts = divide(path, members[group]) or (0, [])
            child = np.full(bins + 1, group)
            for number, part in enumerate(parts):
                child[part] = len(paths)
                paths.append((*path, number))
                members.append(members[group][child[codes[members[group], variable]] == len(paths) - 1])
            variables.append(variable)
            children.append(child)
        return cls(np.array(variables), np.array(children)), members

    def find(self, codes: np.ndarray) -> np.ndarray:
        """(N,) the group of each row of `codes`."""
        group, rows = np.zeros(len(codes), np.int64), np.arange(len(codes))
        while len(self.variable) > 1:
            deeper = self.child[group, codes[rows, self.variable[group]]]
            if (deeper == group).all():
                break
            group = deeper
        return group

    def branches(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield (group, parent, the bins that lead there), by rising group."""
        for parent, child in enumerate(self.child):
            for group in np.unique(child[child != parent]):
                yield int(group), parent, np.flatnonzero(child == group)


class BinnedResiduals(NamedTuple):
    """N residuals, oldest first, with their meta information."""

    residuals: np.ndarray  # (N,)
    codes: np.ndarray  # (N, V)
    bins: Bins
    overlap: float  # about how many residuals say as much as one independent residual
    least: int  # residuals in a group

    def large_bins(self, members: np.ndarray, v: int) -> np.ndarray:
        """The bins of `v` that hold enough of the `members`, but not all."""
        counts = np.bincount(self.codes[members, v])[: self.bins.unknown]
        return np.flatnonzero((counts >= self.least) & (counts < len(members)))


def by_rules(binned: BinnedResiduals) -> Divide:
    """Residuals that agree with the forecast on each variable in turn, for as long as enough are left."""

    def divide(path: tuple[int, ...], members: np.ndarray) -> Split | None:
        for v in range(binned.codes.shape[1]):
            large = binned.large_bins(members, v)
            if len(large):
                return v, list(large[:, None])
        return None

    return divide


def by_dependence(binned: BinnedResiduals, correlations: np.ndarray) -> Divide:
    """Rules on the variables of highest distance correlation, each kept if its residuals differ from the group's."""
    chosen = np.argsort(-correlations, kind="stable")[:MOST_VARIABLES]

    def divide(path: tuple[int, ...], members: np.ndarray) -> Split | None:
        residuals = binned.residuals[members]
        for v in chosen:
            codes, large = binned.codes[members, v], binned.large_bins(members, v)
            tests = np.array([ks_test(residuals[codes == code], residuals, binned.overlap)[1] for code in large])
            kept = large[tests * len(large) < SIGNIFICANCE]  # Bonferroni
            if len(kept):
                return v, list(kept[:, None])
        return None

    return divide


def distance_correlations(binned: BinnedResiduals, rng: np.random.Generator) -> np.ndarray:
    """(V,) of the residuals with each variable's bin, on a sample. Any two categories are at distance 1."""
    sample = rng.permutation(len(binned.residuals))[:CORRELATION_SAMPLE]
    residuals = _u_centered(np.abs(np.subtract.outer(binned.residuals[sample], binned.residuals[sample])))
    squares = []
    for codes, categorical in zip(binned.codes[sample].T, binned.bins.categorical, strict=True):
        apart = np.abs(np.subtract.outer(codes, codes))
        other = _u_centered(apart > 0 if categorical else apart)
        norm = np.linalg.norm(residuals) * np.linalg.norm(other)
        squares.append(np.vdot(residuals, other) / norm if norm else 0.0)
    return np.sqrt(np.maximum(squares, 0)).round(6)


def _u_centered(distances: np.ndarray) -> np.ndarray:
    """The centering of Szekely and Rizzo, without which a variable of many categories would always win."""
    count, sums = len(distances), distances.sum(axis=0)
    centered = distances - np.add.outer(sums, sums) / (count - 2) + sums.sum() / (count - 1) / (count - 2)
    np.fill_diagonal(centered, 0)
    return centered


def ks_test(part: np.ndarray, whole: np.ndarray, overlap: float) -> tuple[float, float]:
    """The Kolmogorov-Smirnov distance of some residuals from all, and its p-value against a part drawn at random."""
    from scipy.special import kolmogorov

    part, whole = np.sort(part), np.sort(whole)
    gaps = (part.searchsorted(part, side) / len(part) - whole.searchsorted(part, side) / len(whole) for side in SIDES)
    distance = max(np.abs(gap).max() for gap in gaps)
    size = len(part) * len(whole) / max(len(whole) - len(part), 1) / overlap
    return distance, kolmogorov(distance * np.sqrt(size))


def by_tree(
    binned: BinnedResiduals, steps: np.ndarray, on_mean: bool, rng: np.random.Generator
) -> tuple[Divide, float]:
    """The smallest tree within a standard error of the best on the latest third, and the share of loss it saved there.

    It predicts the residual if `on_mean`, and else which of five quantiles it exceeds, so that spread counts too.
    `steps` (V,) marks the step among the variables. A tree on it alone is tried as well, since a run of errors makes
    any slow variable look more telling than it is.
    """
    earlier, later = np.split(np.arange(len(binned.residuals)), [len(binned.residuals) * 2 // 3])
    choices = [steps] if binned.codes[:, steps].any() and not steps.all() else []
    choices.append(np.ones(len(steps), bool))
    tried = [_Tree(binned, used, earlier, LEAVES[-1], on_mean, rng).losses(earlier, later) for used in choices]
    losses = np.stack(tried, axis=1).reshape(-1, BLOCKS)
    totals = losses.sum(axis=1)
    standard_error = (losses - losses[totals.argmin()]).std(axis=1, ddof=1) * np.sqrt(BLOCKS)
    best = int(np.argmax(totals <= totals.min() * (1 + LEAST_GAIN) + standard_error))
    size, choice = divmod(best, len(choices))
    if size == 0:
        return lambda path, members: None, 0.0
    tree = _Tree(binned, choices[choice], np.append(earlier, later), LEAVES[size], on_mean, rng)
    return tree.divide, 1 - totals[best] / totals[0]


class _Tree:
    """A scikit-learn tree on the bins of the `used` variables. Categories go in order of their residuals."""

    def __init__(
        self,
        binned: BinnedResiduals,
        used: np.ndarray,
        rows: np.ndarray,
        leaves: int,
        on_mean: bool,
        rng: np.random.Generator,
    ) -> None:
        from sklearn.tree import DecisionTreeRegressor

        self.binned, sample = binned, rng.permutation(rows)[:TREE_SAMPLE]
        residuals, width = binned.residuals[sample], binned.bins.unknown + 1
        self.places = np.tile(np.arange(width), (binned.codes.shape[1], 1))
        for v in np.flatnonzero(binned.bins.categorical):
            codes, key = binned.codes[sample, v], residuals if on_mean else np.abs(residuals)
            means = (np.bincount(codes, key, width) + key.mean()) / (np.bincount(codes, minlength=width) + 1)
            self.places[v] = np.unique(means, return_inverse=True)[1]
        self.places[~used] = 0
        least = -(-binned.least * len(sample) // len(rows))
        target = residuals if on_mean else residuals[:, None] > residual_quantiles(residuals, CHECKED_LEVELS)
        self.model: Any = DecisionTreeRegressor(max_leaf_nodes=leaves, min_samples_leaf=least, random_state=0)
        self.model.fit(self._inputs(sample), target)

    def losses(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """(sizes, BLOCKS) the pinball loss of the `later` residuals, with the tree cut back to each size in LEAVES."""
        residuals = self.binned.residuals
        taught, tested = (self.model.decision_path(self._inputs(rows)).tocsc() for rows in (earlier, later))
        loss, totals = np.zeros(len(later)), []
        for node in range(taught.shape[1]):  # numbered in the order of their making, two for each split
            members, rows = (path.indices[path.indptr[node] : path.indptr[node + 1]] for path in (taught, tested))
            miss = residuals[later[rows], None] - residual_quantiles(residuals[earlier[members]], CHECKED_LEVELS)
            loss[rows] = (miss * (CHECKED_LEVELS - (miss < 0))).sum(axis=1)
            totals.append([block.sum() for block in np.array_split(loss, BLOCKS)])
        return np.take(totals, 2 * np.array(LEAVES) - 2, axis=0, mode="clip")

    def divide(self, path: tuple[int, ...], members: np.ndarray) -> Split | None:
        tree, node = self.model.tree_, 0
        for side in path:
            node = (tree.children_left, tree.children_right)[side][node]
        if tree.children_left[node] < 0:
            return None
        v = tree.feature[node]
        present = np.setdiff1d(self.binned.codes[members, v], self.binned.bins.unknown)
        left = self.places[v, present] <= tree.threshold[node]
        if left.all() or not left.any():
            return None
        if self.binned.bins.categorical[v]:
            return v, [present[left], present[~left]]
        return v, np.split(np.arange(self.binned.bins.unknown), [int(tree.threshold[node]) + 1])

    def _inputs(self, rows: np.ndarray) -> np.ndarray:
        return self.places[np.arange(len(self.places)), self.binned.codes[rows]].astype(np.float32)
