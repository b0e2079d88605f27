"""Online regression: a ridge fit for each band of steps, and boosted trees on what that leaves."""

import math
from typing import NamedTuple

import numpy as np

from tsfm_calib.correctors.auto import trees
from tsfm_calib.correctors.auto.blocks import Block, Examples
from tsfm_calib.correctors.auto.features import INPUTS, MEAN_SIZE, Features
from tsfm_calib.correctors.auto.running import State, running_sums
from tsfm_calib.correctors.base import grown
from tsfm_calib.runtime.jit import noalloc_kernel

ROOT_MEAN = 0.822  # E sqrt|z| for a standard normal z
MEMORY = 2000  # independent outcomes
LEAST_TARGETS = 300  # the memory of a large pool, in target times
LEVERAGE = 20.0  # the squared norm of features at which an example counts half
MOST_LOG = 5.0  # bound on the log of any learned factor
WEIGHT, FRESH, FITTED_AT, RESIDUALS, TYPICAL = range(5)  # a band's totals; FRESH is the weight since its last fit


class OnlineRegression(NamedTuple):
    """A regression of the error, of the log of its size, or of whether the outcome falls on a point mass."""

    name: str
    ridge: float  # in independent outcomes
    huber: float  # residuals beyond so many typical ones count less; 0 for the log of a size

    def predict(
        self, block: Block, examples: Examples, features: Features, context: Features, response: np.ndarray
    ) -> np.ndarray:
        """Learn the examples' `response`, unless it is NaN, and predict it for the issued rows.

        Only the trees read the `context`.
        """
        learned, issued, state, name, width = block.learned, block.issued, block.state, self.name, len(features)
        kinds = [feature.split("/")[0] for feature in (*features, *context)]
        state[f"{name}/inputs"] = np.array([[*INPUTS].index(k) if k in INPUTS else len(INPUTS) + int(k) for k in kinds])
        columns = [*features.values(), *context.values()]
        columns = [0 * one if kind in block.tuning.without else one for kind, one in zip(kinds, columns, strict=True)]
        x = np.array(columns if trees.count(state, name) else columns[:width], np.float32)
        known = np.flatnonzero(np.isfinite(response))
        picked, weight, response = examples.picked[known], examples.weight[known], response[known]
        sample = trees.TrainingSample(examples.carry(name, *columns)[known], response, learned.band[picked])

        fits = _Fits(
            grown(state, f"{name}/gram", issued.bands, width + 1, width),
            grown(state, f"{name}/coefficients", issued.bands, width),
            grown(state, f"{name}/totals", issued.bands, 5),
            grown(state, f"series/{name}_residual", *issued.events.shape, 2),
        )
        bounds, linear = (
            np.append(np.searchsorted(issued.moment, issued.times.moment), len(issued)),
            np.zeros(len(issued)),
        )
        refit_share = min(0.02 * max(width / 40, 1) ** 2, 0.3)  # a wide system is solved less often
        _replay(
            (learned.moment[picked], learned.series[picked], sample.band, sample.x, response, weight),
            (issued.times.moment, bounds, examples.targets, issued.band, x),
            fits,
            (self.ridge, self.huber, block.tuning.sharing, refit_share),
            np.empty((width + 1, width)),
            linear,
        )

        trees.remember(state, name, sample, examples.target[known])
        extra = self._trees(state, x)
        start, step = examples.carry(f"{name}_parts", linear, extra)[known].T
        slopes = [weight * step * self._slope(response, start + share * step) for share in (0, 1)]
        return linear + extra * earned_share(
            block, f"{name}/tree_share", picked, slopes, prior=0.0, weight=3.0, rate=0.003
        )

    def fit_trees(self, state: State, most: int, seed: int) -> bool:
        """Fit trees to what the present ridge fit leaves of the remembered examples. Returns whether they help."""
        sample = trees.remembered(state, self.name)
        if len(sample.x) < trees.FEWEST or most == 0:
            return False
        linear = self._linear(state, sample)
        if self.huber:
            label = (sample.response - linear).clip(-100, 100)
            reach = min(1.5 * self.huber * (np.abs(label).clip(0, 10).mean() + 1e-3), 10)
            return trees.fit(state, self.name, sample.x, label, {"objective": "huber", "alpha": reach}, most, seed)
        label = _relative_root(sample.response, linear).clip(0.05, 3)
        return trees.fit(state, self.name, sample.x, label, {"objective": "gamma"}, most, seed)

    def influence(self, state: State) -> dict[int, float]:
        """For each kind of input, the variance of what the predictions for the remembered examples lose without it."""
        sample = trees.remembered(state, self.name)
        if len(sample.x) == 0:
            return {}

        def predicted(x: np.ndarray) -> np.ndarray:
            return self._linear(state, sample._replace(x=x)) + self._trees(state, np.array(x.T, np.float32, order="C"))

        inputs, full, middle = state[f"{self.name}/inputs"], predicted(sample.x), np.median(sample.x, axis=0)
        return {
            int(kind): float(np.var(full - predicted(np.where(inputs == kind, middle, sample.x))))
            for kind in np.unique(inputs)
        }

    def _linear(self, state: State, sample: trees.TrainingSample) -> np.ndarray:
        coefficients = state[f"{self.name}/coefficients"]
        return (coefficients[sample.band] * sample.x[:, : coefficients.shape[1]]).sum(axis=1)

    def _trees(self, state: State, x: np.ndarray) -> np.ndarray:
        return (1 if self.huber else 2) * trees.predict(state, self.name, x)  # of a size, they predict the root's log

    def _slope(self, response: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """The gain from raising a prediction."""
        if self.huber:
            return (response - predicted).clip(-MEAN_SIZE * self.huber, MEAN_SIZE * self.huber)
        return np.minimum(2 * (_relative_root(response, predicted) - 1), 4)


LOCATION, SCALE, MASS = (
    OnlineRegression("location", 5.0, 0.9),
    OnlineRegression("scale", 10.0, 0.0),
    OnlineRegression("mass", 1.0, np.inf),
)


def earned_share(
    block: Block, name: str, picked: np.ndarray, slopes: list[np.ndarray], *, prior: float, weight: float, rate: float
) -> np.ndarray:
    """(rows issued,) the share of a step that has paid, from the `slopes` of the `picked` rows' gain at its two ends.

    It is where the slope crosses zero, drawn towards a `prior` that has `weight`, and forgetting at `rate` a target.
    """
    learned, issued = block.learned, block.issued
    sums = np.stack([learned.time_sums(slopes[0], picked), learned.time_sums(slopes[0] - slopes[1], picked)])
    kept = np.where(sums.any(axis=0), 1 - rate, 1.0)
    slope, curvature = running_sums(block.state, name, learned.times, sums, issued.times, kept=kept).at
    return ((slope + weight * prior) / (curvature + weight)).clip(0, 1).take(issued.time)


def _relative_root(size: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
    return np.sqrt(size * np.exp(-log_scale.clip(-MOST_LOG, MOST_LOG))) / ROOT_MEAN


class _Fits(NamedTuple):
    gram: np.ndarray  # (B, F + 1, F) y'WX, then X'WX
    coefficients: np.ndarray  # (B, F)
    totals: np.ndarray  # (B, 5)
    residuals: np.ndarray  # (S, 2) how far a series' residuals exceed the typical one, as a share; and their count


@noalloc_kernel
def _replay(
    examples: tuple, ticks: tuple, fits: _Fits, settings: tuple, system: np.ndarray, predicted: np.ndarray
) -> None:
    """Add each example as a step of reweighted least squares, and predict the rows of each tick.

    The error's loss is Huber's, relative to its series' usual residual. A log scale's working response, around a guess
    s, is log s + 2 (sqrt(|e| / s) / E sqrt|z| - 1). That is right only near the truth, so the guess first takes up what
    a target time's examples have in common.
    """
    moment, series, band, seen, response, weight = examples
    tick_moment, bounds, targets, row_band, x = ticks
    gram, coefficients, totals, residuals = fits
    ridge, huber, sharing, refit_share = settings
    start, width = 0, coefficients.shape[1]
    for t in range(len(tick_moment) + 1):
        while start < len(moment) and (t == len(tick_moment) or moment[start] < tick_moment[t]):
            end, roots, total = start, 10.0, 10.0
            while end < len(moment) and moment[end] == moment[start]:
                if huber == 0:
                    guess = min(max(_dot(coefficients[band[end]], seen[end]), -MOST_LOG), MOST_LOG)
                    roots += weight[end] * min(math.sqrt(response[end] * math.exp(-guess)) / ROOT_MEAN, 10.0)
                    total += weight[end]
                end += 1
            for j in range(start, end):
                b, s, row, working = band[j], series[j], seen[j], response[j]
                guess, share = _dot(coefficients[b], row), weight[j] / (1 + _dot(row[:width], row) / LEVERAGE)
                if huber == 0:
                    guess = min(max(guess, -MOST_LOG), MOST_LOG) + 2 * math.log(roots / total)
                    working = guess + min(2 * (math.sqrt(working * math.exp(-guess)) / ROOT_MEAN - 1), 4.0)
                elif huber < np.inf:
                    typical = totals[b, TYPICAL] if totals[b, TYPICAL] > 0 else MEAN_SIZE
                    relative, residual = min(max(1 + residuals[s, 0], 0.1), 3.0), abs(working - guess) / typical
                    share *= huber / max(residual, huber * relative)
                    residuals[s, 1] += 1
                    residuals[s, 0] += max(1 / (residuals[s, 1] + 10), 0.01) * (
                        min(residual, 5.0) - 1 - residuals[s, 0]
                    )
                    totals[b, RESIDUALS] += weight[j] * min(residual, 5.0) * typical
                for f in range(width + 1):
                    _add(gram[b, f], share * (row[f - 1] if f else working), row)
                totals[b, WEIGHT] += weight[j]
                totals[b, FRESH] += weight[j]
            start = end
        if t == len(tick_moment):
            break
        for b in range(len(gram)):
            if totals[b, FRESH] > refit_share * totals[b, WEIGHT] * 1.000001:  # equal weights must not tie
                _solve(gram, b, sharing, ridge, system, coefficients[b])
                kept = math.exp(-min(totals[b, FRESH] / MEMORY, (targets[t] - totals[b, FITTED_AT]) / LEAST_TARGETS))
                for f in range(width + 1):
                    _add(gram[b, f], kept - 1, gram[b, f])
                totals[b, TYPICAL] = (totals[b, RESIDUALS] + MEAN_SIZE) / (totals[b, WEIGHT] + 1)
                totals[b, WEIGHT] *= kept
                totals[b, RESIDUALS] *= kept
                totals[b, FRESH], totals[b, FITTED_AT] = 0.0, targets[t]
        for first in range(bounds[t], bounds[t + 1], trees.TILE):
            tile = slice(first, min(first + trees.TILE, bounds[t + 1]))
            sums, bands = predicted[tile], row_band[tile]
            for f in range(width):
                values = x[f, tile]
                for i in range(len(sums)):
                    sums[i] += coefficients[np.uint64(bands[i]), f] * (values[i] if abs(values[i]) < np.inf else 0.0)


@noalloc_kernel
def _solve(gram: np.ndarray, band: int, sharing: float, ridge: float, system: np.ndarray, solution: np.ndarray) -> None:
    """Fit a band from its own examples and, with less weight, the other bands', by symmetric Gaussian elimination."""
    width, right, matrix = len(solution), system[0], system[1:]
    for f in range(width + 1):
        for k in range(width):
            system[f, k] = ridge if f == k + 1 else 0.0
    for other in range(len(gram)):
        share = sharing ** float(abs(other - band))
        for f in range(width + 1):
            _add(system[f], share, gram[other, f])
    for f in range(width):
        for k in range(f + 1, width):
            factor = -matrix[f, k] / matrix[f, f]
            _add(matrix[k, k:], factor, matrix[f, k:])
            right[k] += factor * right[f]
    for f in range(width - 1, -1, -1):
        solution[f] = (right[f] - _dot(matrix[f, f + 1 :], solution[f + 1 :])) / matrix[f, f]


@noalloc_kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@noalloc_kernel
def _add(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    for k in range(len(total)):
        total[k] += factor * values[k]
