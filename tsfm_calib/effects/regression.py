"""The effects in one pool of series: a robust regression with coefficients for the pool, its groups and each series.

    additive         y = baseline + unit * x.b
    multiplicative   y = baseline * exp(x.b)

Each level of b is a ridge regression of what the levels above leave. Its prior variances, one for each kind of column,
are those that make the data most likely (MacKay, "Bayesian Interpolation"). A covariate stays only if its Bayes factor
is high enough, so one that does nothing gets exactly 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tsfm_calib.effects.baseline import Baseline
from tsfm_calib.effects.design import Design

EVIDENCE = 3.0  # the logarithm of the Bayes factor that one covariate must have
FURTHER_EVIDENCE = 1.0  # and each of the others. Shrunk as they are, they cost little once the model is called anyway
HUBER = 3.0  # standard deviations, beyond which a residual counts less
MOST_ROUNDS = 8  # of reweighting
SETTLED = 0.1  # the largest change of an effect, in standard deviations of the noise, that ends them
LONGEST_STEP = 1.5  # of the logarithm of a factor in one round
VARIANCE_ROUNDS = 12
WIDEST_PRIOR = {True: 3.0, False: 100.0}  # standard deviations of a coefficient that multiplies, and that adds
LEAST_NOISE = 1e-3  # as a share of that before any effect is taken out
MANY_ZEROS = 0.05
MOST_OWN = 60  # plain columns for which each series has a coefficient
ROUNDING = 1e-5  # what single precision leaves of a column that the baseline explains in full
MEAN_TO_SIGMA = float(np.sqrt(np.pi / 2))


class Regressed(NamedTuple):
    coefficients: np.ndarray  # (S, P) of the logarithm, or in the data's units
    multiplies: bool
    loss: float  # the sum of the absolute residuals, each series in a unit of its own


def regress(
    y: np.ndarray, matrix: np.ndarray, design: Design, baseline: Baseline, groups: Sequence[np.ndarray]
) -> Regressed:
    """The better of the two forms, for `y` (S, T) with NaN in gaps and its `matrix` (S, T, P).

    Each of `groups` (S,) numbers the series by a covariate that is constant within them.
    """
    regression = _PoolRegression(y, matrix, design, baseline, groups)
    forms = (False, True) if not (y < 0).any() else (False,)
    return min(map(regression.fit, forms), key=lambda fit: fit.loss)


class _PoolRegression:
    def __init__(
        self, y: np.ndarray, matrix: np.ndarray, design: Design, baseline: Baseline, groups: Sequence[np.ndarray]
    ) -> None:
        self.design = design
        self.baseline = baseline
        self.groups = groups
        self.matrix = matrix
        self.known = (~np.isnan(y)).astype(float)[..., None]
        self.count = self.known.sum(axis=(1, 2))
        self.y = np.nan_to_num(y)[..., None]
        self.filtered = baseline.differences(matrix, self.known.astype(np.float32))
        self.filtered[np.abs(self.filtered) < ROUNDING] = 0
        size = np.abs(self.y).max(axis=(1, 2))
        unit = self._mean_size(baseline.differences(self.y, self.known)[..., 0])
        self.varies = unit > 1e-9 * size
        self.unit = np.where(self.varies, unit, 1)
        self.has_zeros = (y == 0).sum(axis=1) > MANY_ZEROS * self.count

    def fit(self, multiplies: bool) -> Regressed:
        """By iteratively reweighted least squares."""
        coefficients = np.zeros((len(self.y), self.matrix.shape[-1]))
        residual, size = self._residual(coefficients, multiplies)
        least = LEAST_NOISE * self._mean_size(residual)
        for _ in range(MOST_ROUNDS):
            noise = MEAN_TO_SIGMA * np.maximum(self._mean_size(residual), least)
            per_noise = np.divide(self.varies, noise, out=np.zeros_like(noise), where=noise > 0)[:, None]
            scores = residual * per_noise
            root_weights = per_noise / np.sqrt(np.maximum(np.abs(scores) / HUBER, 1))
            weighted = self.filtered * root_weights[..., None].astype(np.float32)
            target = (residual + _applied(self.filtered, coefficients)) * root_weights
            gram = (weighted.transpose(0, 2, 1) @ weighted).astype(float)
            moment = (target[:, None].astype(np.float32) @ weighted)[:, 0].astype(float)

            step = self._solve(gram, moment, scores.clip(-HUBER, HUBER), WIDEST_PRIOR[multiplies]) - coefficients
            change = np.abs(_applied(self.matrix, step)).max(axis=1, keepdims=True)
            coefficients += step / np.maximum(multiplies * change / LONGEST_STEP, 1)
            residual, size = self._residual(coefficients, multiplies)
            if np.mean(change * per_noise) < SETTLED:
                break
        loss = float((np.abs(residual * size).sum(axis=1) / self.unit)[self.varies].sum())
        return Regressed(coefficients * (1 if multiplies else (self.unit * self.varies)[:, None]), multiplies, loss)

    def _residual(self, coefficients: np.ndarray, multiplies: bool) -> tuple[np.ndarray, np.ndarray]:
        """(S, T) on the scale of the coefficients, and what 1 of that is in the data's units."""
        effect = _applied(self.matrix, coefficients)[..., None]
        if not multiplies:
            unit = self.unit[:, None, None]
            return self.baseline.differences(self.y / unit - effect, self.known)[..., 0], unit[..., 0]
        plain = self.y * np.exp(-effect)
        base = self.baseline.product(plain, self.known)
        # The mean of the two makes it nearly the logarithm of their ratio, but zeros would bias that.
        divisor = np.where(self.has_zeros[:, None, None], base, (plain + base) / 2)
        sound = base > 1e-9 * self.unit[:, None, None]
        residual = np.divide(plain - base, divisor, out=np.zeros_like(base), where=sound)
        return (residual * self.known)[..., 0], (divisor * np.exp(effect))[..., 0]

    def _mean_size(self, residual: np.ndarray) -> np.ndarray:
        return np.abs(residual).sum(axis=1) / np.maximum(self.count - 1, 1)

    def _solve(self, gram: np.ndarray, moment: np.ndarray, scores: np.ndarray, widest: float) -> np.ndarray:
        """(S, P) from each series' sums (S, P, P) and (S, P), with residuals `scores` (S, T) in standard deviations."""
        design = self.design
        count, width = moment.shape
        in_time, across = _design_effects(scores, block=max(self.baseline.window // 4, 1))
        gram = gram / in_time
        moment = moment / in_time
        coefficients = np.zeros((count, width))

        def left() -> np.ndarray:
            return moment - (gram @ coefficients[..., None])[..., 0]

        for group in np.zeros(count, np.int64), *self.groups:
            members = group == np.arange(group.max() + 1)[:, None]
            shares = members / (1 + (across - 1) * members.mean(axis=1, keepdims=True))
            sums = np.tensordot(shares, gram, 1), shares @ left()
            coefficients += _ridge(*sums, design.kind_of, design.cause_of, widest)[group]
        if count == 1:
            return coefficients

        # A series has its own plain columns, and its own multiple of each effect that it shares.
        plain = np.flatnonzero(design.is_plain)[:MOST_OWN]
        shared = np.unique(design.cause_of[coefficients.any(axis=0)])
        own = np.broadcast_to(np.eye(width)[:, plain], (count, width, len(plain)))
        basis = np.concatenate([own, (design.cause_of[:, None] == shared) * coefficients[..., None]], axis=2)
        causes = np.append(design.cause_of[plain], shared)
        kinds = np.unique(np.append(design.kind_of[plain], width + shared), return_inverse=True)[1]
        across_basis = basis.transpose(0, 2, 1)
        sums = across_basis @ gram @ basis, (across_basis @ left()[..., None])[..., 0]
        return coefficients + (basis @ _ridge(*sums, kinds, causes, widest)[..., None])[..., 0]


def _applied(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return (matrix @ coefficients[..., None].astype(np.float32))[..., 0].astype(float)


def _design_effects(scores: np.ndarray, block: int) -> tuple[float, float]:
    """By how much the variance of a sum of residuals exceeds that of independent ones: in time, and across series."""
    total = max(float((scores**2).sum()), 1e-12)
    in_time = (np.add.reduceat(scores, np.arange(0, scores.shape[1], block), axis=1) ** 2).sum() / total
    across = (scores.sum(axis=0) ** 2).sum() / total
    return max(in_time, 1), max(across, 1)


def _ridge(gram: np.ndarray, moment: np.ndarray, kinds: np.ndarray, causes: np.ndarray, widest: float) -> np.ndarray:
    """(G, P) the posterior means of G regressions with unit noise, whose columns of one kind share a prior variance.

    Of the causes with too little evidence the weaker half goes at a time, so one of two twins stays.
    """
    result = np.zeros_like(moment)
    energy = np.einsum("gii->i", gram) / len(gram)
    used = np.flatnonzero(energy > 0)
    variance = np.zeros(len(energy))
    variance[used] = np.minimum(10 / _kind_means(energy[used], kinds[used]), widest**2)
    while len(used):
        own = gram[:, used[:, None], used]
        for _ in range(VARIANCE_ROUNDS):
            prior = np.sqrt(variance[used])
            covariance = np.linalg.inv(own * prior[:, None] * prior + np.eye(len(used)))  # in units of the prior
            mean = (covariance @ (moment[:, used] * prior)[..., None])[..., 0]
            determined = _kind_means(1 - np.einsum("gii->i", covariance) / len(gram), kinds[used])
            growth = _kind_means((mean**2).mean(axis=0), kinds[used]) / np.maximum(determined, 1e-12)
            variance[used] = np.minimum(variance[used] * growth, widest**2)
        present = np.unique(causes[used])
        evidence = np.array([_evidence(mean, covariance, np.flatnonzero(causes[used] == one)) for one in present])
        weak = int((evidence < (FURTHER_EVIDENCE if evidence.max() >= EVIDENCE else EVIDENCE)).sum())
        if not weak:
            result[:, used] = mean * prior
            break
        used = used[~np.isin(causes[used], present[np.argsort(evidence)[: (weak + 1) // 2]])]
    return result


def _kind_means(values: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    return np.bincount(kinds, values)[kinds] / np.bincount(kinds)[kinds]


def _evidence(mean: np.ndarray, covariance: np.ndarray, columns: np.ndarray) -> float:
    """The logarithm of the Bayes factor for some columns: their prior density at 0 over the posterior's."""
    block = covariance[:, columns[:, None], columns]
    own = mean[:, columns, None]
    return float((own * np.linalg.solve(block, own)).sum() + np.linalg.slogdet(block)[1].sum()) / 2
