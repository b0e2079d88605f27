"""The losses of the regressions. Each gives a step of reweighted least squares: a residual and its weight."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

MEAN_ROOT = 0.822  # E sqrt|z| for a standard normal z
MOST_LOG = 5.0  # bound on the log of a learned factor


class RegressionLoss(Protocol):
    def step(self, response: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N,) each: the working residual, and its weight."""

    def value(self, response: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """(N,) the loss, which is 0 at best, and near half the squared working residual."""


@dataclass(frozen=True)
class Huber:
    """Squared up to `threshold` and linear beyond, from Huber's "Robust Estimation of a Location Parameter"."""

    threshold: float

    def step(self, response: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual = response - predicted
        return residual, self.threshold / np.maximum(np.abs(residual), self.threshold)

    def value(self, response: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        size = np.abs(response - predicted)
        inner = np.minimum(size, self.threshold)
        return inner * (size - inner / 2)


@dataclass(frozen=True)
class LogScale:
    """For the log s of the scale of a size |e|. The residual is 2 (r - 1), with r = sqrt(|e| / exp s) / E sqrt|z|.

    That is a gamma regression of sqrt|e|, which heavy tails disturb far less than one of e squared.
    """

    most: float = 4.0  # of r

    def step(self, response: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 * (self._root(response, predicted) - 1), np.ones(len(response))

    def value(self, response: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        root = self._root(response, predicted)
        return 4 * (root - 1 - np.log(np.maximum(root, 0.05)))

    def _root(self, size: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
        return np.minimum(np.sqrt(size * np.exp(-log_scale.clip(-MOST_LOG, MOST_LOG))) / MEAN_ROOT, self.most)
