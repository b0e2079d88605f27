"""VolDy-VAE as a trainable forecaster: one network for all series, each read on its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tsfm_calib.core.levels import DECILES, normal_scores
from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import InputError
from tsfm_calib.models.base import Window
from tsfm_calib.runtime.device import choose_device

HELD_OUT = 0.2  # the latest share of each series, which decides when training stops
MOST_HELD_OUT = 1024  # windows
BATCH = 64
SAMPLES = 100
CLIP = 20  # in standard deviations of the window; one nearly flat window would otherwise own the loss
CHUNK = 16  # windows forecast at once


@dataclass
class VolDyVae:
    """Wang et al., "Beyond Static Uncertainty". The defaults are the authors'."""

    context: int = 96  # rounded up to whole patches
    patch: int = 24
    latent: int = 128
    hidden: int = 256
    head: Literal["gru", "lstm", "mlp"] = "gru"
    epochs: int = 50
    patience: int = 10
    device: str = "auto"
    seed: int = 0

    levels = (0.025, 0.05, *DECILES, 0.95, 0.975)
    library = "torch"
    extra = "voldy"
    refit = 0  # training takes minutes

    def __post_init__(self) -> None:
        for name in ("context", "patch", "latent", "hidden", "epochs", "patience"):
            check_count(name, getattr(self, name), 4096)
        if self.head not in ("gru", "lstm", "mlp"):
            raise InputError(f"head is {self.head!r}: choose one of gru, lstm, mlp.")
        self.context = -(-self.context // self.patch) * self.patch
        self._horizon = 0

    def fit(self, windows: Sequence[Window], horizon: int) -> None:
        """Train from fresh weights on every window of the histories."""
        from tsfm_calib.models.networks import Schedule, Vae, seeded, train

        splits = [(window.history, int(len(window.history) * (1 - HELD_OUT))) for window in windows]
        early = _TrainingPairs([(values[:split], 0) for values, split in splits], self.context, horizon)
        late = _TrainingPairs(splits, self.context, horizon)
        if min(len(early.starts), len(late.starts)) == 0:
            raise InputError("voldy-vae has too few varying values to learn from. Give longer series or fewer origins.")

        rng = np.random.default_rng(self.seed)
        shape = self.context, horizon, self.patch, self.latent, self.hidden, self.head
        network = seeded(lambda: Vae(*shape), rng, choose_device(self.device))
        held_out = late.draw(MOST_HELD_OUT, rng)
        noise = self._latent_noise(len(held_out[0]), rng)
        train(
            network,
            lambda: network.loss(*early.draw(BATCH, rng), rng),
            lambda: network.forecast_loss(*held_out, noise),
            Schedule(self.epochs, min(100, 1 + len(early.starts) // BATCH), self.patience, rate=1e-3),
        )
        self._network = network
        self._horizon = horizon

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The median and quantiles of 100 samples. All windows share the draws, so batching changes nothing."""
        if horizon > self._horizon:
            raise InputError(f"voldy-vae is not trained for {horizon} steps. Call fit(windows, {horizon}) first.")
        rng = np.random.default_rng(self.seed)
        latent_noise = self._latent_noise(SAMPLES, rng)
        noise = normal_scores((np.arange(SAMPLES) + 0.5) / SAMPLES)[:, None]  # stratified
        padding = np.full(self.context, np.nan)
        quantiles = np.empty((len(windows), horizon, len(self.levels)))
        for start in range(0, len(windows), CHUNK):
            chunk = slice(start, start + CHUNK)
            past = np.array([np.append(padding, window.history)[-self.context :] for window in windows[chunk]])
            center, spread = _moments(past)
            location, scale = self._network.mixture((past - center) / np.where(spread > 0, spread, 1), latent_noise)
            found = np.quantile((location + scale * noise)[..., :horizon], self.levels, axis=1, method="hazen")
            quantiles[chunk] = np.moveaxis(center + spread * found, 0, -1)
        return quantiles[..., self.levels.index(0.5)], quantiles

    def _latent_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal((count, self.context // self.patch, self.latent))


class _TrainingPairs:
    """Every (past, future) pair of some series, each given with the place of its first target."""

    def __init__(self, series: list[tuple[np.ndarray, int]], context: int, horizon: int) -> None:
        self.context = context
        self.span = np.arange(context + horizon)
        parts = []
        usable = []
        for values, first in series:
            parts.append(np.concatenate([np.full(context, np.nan), values, np.full(horizon, np.nan)]))
            moves = np.cumsum(np.abs(np.diff(parts[-1], prepend=np.nan)) > 0)
            varies = moves[context - 1 :][: len(values)] > moves[: len(values)]
            full = np.arange(len(values)) >= max(first, min(context, len(values) // 2))
            usable.append(np.pad(varies & full & np.isfinite(values), (0, context + horizon)))
        self.values = np.concatenate(parts)
        self.starts = np.flatnonzero(np.concatenate(usable))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Pasts (B, context) and futures (B, horizon), normalized by the past."""
        starts = rng.choice(self.starts, min(count, len(self.starts)), replace=False)
        values = self.values[starts[:, None] + self.span]
        center, spread = _moments(values[:, : self.context])
        values = np.clip((values - center) / spread, -CLIP, CLIP)
        return values[:, : self.context], values[:, self.context :]


def _moments(past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each window's mean and standard deviation (B, 1), for reversible instance normalization. NaN if it is empty."""
    known = np.ma.masked_invalid(past)
    return known.mean(axis=1, keepdims=True).filled(np.nan), known.std(axis=1, keepdims=True).filled(np.nan)
