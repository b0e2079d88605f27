"""The networks of Wang et al., "Beyond Static Uncertainty", and their training.

`ScaleHead` is their recurrent model of volatility. `ErrorScale` runs it on a frozen forecaster's errors, for the method
`voldy`. `Vae` is the whole VolDy-VAE, for the model `voldy-vae`.

This module imports torch, so import it only when it is needed. Every draw comes from a numpy generator, so
torch's own is left alone.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from tsfm_calib.runtime.device import choose_device

Network = TypeVar("Network", bound=nn.Module)
GRADIENT_CLIP = 0.5
LEAST_SCALE = 1e-6
KL_WEIGHT = 0.01

# Of `ErrorScale`:
CLIP = 5.0  # standardized errors are cut here: the Gaussian loss would chase a single outlier
FARTHEST = 64  # later steps take this one's scale
BATCH = 128
HELD_OUT = 0.2  # the latest share of the rows, which decides when training stops
MOST_HELD_OUT = 1024
CHUNK = 4096  # rows evaluated at once


class Schedule(NamedTuple):
    epochs: int  # at most
    batches: int  # per epoch
    patience: int  # epochs without a better held-out loss
    rate: float
    decay: float = 0.0  # each batch takes the share rate * decay off every weight, but not off the biases


def seeded(build: Callable[[], Network], rng: np.random.Generator, device: str) -> Network:
    """The network that `build` makes, with weights uniform within 1 / sqrt(inputs) and no biases."""
    with torch.device("meta"):
        network = build()
    network.to_empty(device=device)
    with torch.no_grad():
        for weights in network.parameters():
            bound = weights.shape[1] ** -0.5 if weights.ndim > 1 else 0.0
            weights.copy_(torch.from_numpy(rng.uniform(-bound, bound, weights.shape)))
    return network


def weights_of(network: nn.Module) -> np.ndarray:
    return nn.utils.parameters_to_vector(network.parameters()).detach().cpu().numpy()


def set_weights(network: nn.Module, flat: np.ndarray) -> None:
    parameters = list(network.parameters())
    with torch.no_grad():
        for weights, values in zip(parameters, torch.tensor(flat).split([p.numel() for p in parameters]), strict=True):
            weights.copy_(values.view_as(weights))


def train(
    network: nn.Module, batch_loss: Callable[[], Tensor], held_out_loss: Callable[[], Tensor], schedule: Schedule
) -> int:
    """Run Adam, and keep the weights that did best on held-out data. Returns their epoch; 0 for those it began with."""
    groups = [
        {"params": [part for part in network.parameters() if part.ndim > 1], "weight_decay": schedule.decay},
        {"params": [part for part in network.parameters() if part.ndim == 1], "weight_decay": 0.0},
    ]
    optimizer = torch.optim.AdamW(groups, schedule.rate, foreach=next(network.parameters()).device.type != "mps")
    judge = torch.no_grad()(held_out_loss)
    best_loss = float(judge())
    best_epoch = 0
    best = weights_of(network)
    for epoch in range(1, schedule.epochs + 1):
        for _ in range(schedule.batches):
            optimizer.zero_grad()
            with torch.enable_grad():
                batch_loss().backward()
            nn.utils.clip_grad_norm_(network.parameters(), GRADIENT_CLIP)
            optimizer.step()
        loss = float(judge())
        if loss < best_loss:
            best_loss = loss
            best_epoch = epoch
            best = weights_of(network)
        elif epoch - best_epoch >= schedule.patience:
            break
    set_weights(network, best)
    return best_epoch


class ScaleHead(nn.Module):
    """h(t) = cell(h(t-1), z(t)) and sigma(t) = softplus(W h(t) + b) + 1e-6, one step per patch (equations 6 and 7).

    The state that the past leaves behind starts the future. The `mlp` cell has no state, and sees each patch alone.
    """

    def __init__(self, inputs: int, hidden: int, patch: int, cell: str = "gru") -> None:
        super().__init__()
        self.recurrent = cell != "mlp"
        self.cell: nn.Module = (
            {"gru": nn.GRU, "lstm": nn.LSTM}[cell](inputs, hidden, batch_first=True)
            if self.recurrent
            else nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh())
        )
        self.output = nn.Linear(hidden, patch)

    def forward(self, past: Tensor, future: Tensor) -> tuple[Tensor, Tensor]:
        """Map (B, N, inputs) and (B, M, inputs) to the scales (B, N * patch) and (B, M * patch)."""
        states = self.cell(torch.cat([past, future], dim=1))
        scale = nn.functional.softplus(self.output(states[0] if self.recurrent else states)) + LEAST_SCALE
        return scale[:, : past.shape[1]].flatten(1), scale[:, past.shape[1] :].flatten(1)


def gaussian_nll(error: Tensor, scale: Tensor) -> Tensor:
    """The mean of log(sigma) + error^2 / (2 sigma^2) over the errors that are not NaN (equation 9)."""
    known = ~error.isnan()
    terms = scale.log() + (torch.where(known, error, 0.0) / scale).square() / 2
    return (terms * known).sum() / known.sum().clamp(min=1)


class ErrorScale(nn.Module):
    """Each patch's scales come from the errors of the patch before, so the past is predicted as the future is.

    Arguments named errors (B, lags), delay (B,) and widening (B,) are those of a corrector's `Context`. The weights are
    float64, which keeps results in step with a change of units.
    """

    def __init__(self, patch: int, hidden: int, cell: str) -> None:
        super().__init__()
        self.patch = patch
        self.head = ScaleHead(2 * patch + 4, hidden, patch, cell).double()

    def forward(self, errors: np.ndarray, delay: np.ndarray, widening: np.ndarray) -> tuple[Tensor, Tensor]:
        """The scales (B, lags) of the past errors, and (B,) of the error `delay` periods on."""
        place = np.minimum(delay, FARTHEST).astype(np.int64) - 1
        past, future = self.head(*self._tokens(errors, widening, place.max() // self.patch + 1))
        return past[:, -errors.shape[1] :], future[np.arange(len(place)), place]

    @torch.no_grad()
    def predict(self, *context: np.ndarray) -> np.ndarray:
        chunks = [slice(start, start + CHUNK) for start in range(0, len(context[0]), CHUNK)]
        return torch.cat([self(*(part[chunk] for part in context))[1] for chunk in chunks]).cpu().numpy()

    def refit(
        self, context: tuple[np.ndarray, ...], outcome: np.ndarray, epochs: int, decay: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Train on from the present weights, on rows that come oldest first. Returns the new weights."""
        split = int(len(outcome) * (1 - HELD_OUT))
        held_out = split + rng.permutation(len(outcome) - split)[:MOST_HELD_OUT]

        def losses(rows: np.ndarray) -> tuple[Tensor, ...]:
            truths = (self._tensor(np.clip(errors[rows], -CLIP, CLIP)) for errors in (context[0], outcome))
            return tuple(map(gaussian_nll, truths, self(*(part[rows] for part in context))))

        schedule = Schedule(epochs, batches=min(10, 1 + split // BATCH), patience=3, rate=0.005, decay=decay)
        train(self, lambda: torch.add(*losses(rng.integers(split, size=BATCH))), lambda: losses(held_out)[1], schedule)
        return weights_of(self)

    def _tokens(self, errors: np.ndarray, widening: np.ndarray, ahead: int) -> tuple[Tensor, Tensor]:
        """Per patch: the size and sign of the errors before it, how many are known, and where in the future it lies."""
        count, lags = errors.shape
        behind = -(-lags // self.patch)
        before = np.full((count, (behind + ahead) * self.patch), np.nan)
        end = (behind + 1) * self.patch
        before[:, end - lags : end] = np.clip(errors, -CLIP, CLIP)
        before = before.reshape(count, -1, self.patch)
        known = ~np.isnan(before)

        tokens = np.zeros((count, behind + ahead, 2 * self.patch + 4))
        size, sign, scalars = np.split(tokens, [self.patch, 2 * self.patch], axis=2)  # views
        share_known, is_future, distance, model_widening = np.moveaxis(scalars, 2, 0)
        size[:] = np.where(known, np.abs(before) - 0.8, 0)
        sign[:] = np.where(known, before / 2, 0)
        share_known[:] = known.mean(axis=2)
        is_future[:, behind:] = 1
        distance[:, behind:] = np.log1p(np.arange(ahead))
        model_widening[:, behind:] = np.clip(np.nan_to_num(widening), -3, 3)[:, None]
        return self._tensor(tokens[:, :behind]), self._tensor(tokens[:, behind:])

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.head.output.weight.device)


def starting_network(
    patch: int, hidden: int, cell: str, device: str, seed: int, saved: np.ndarray | None
) -> ErrorScale:
    """With the `saved` weights, or else with fresh ones that give every error a scale of 1."""
    device = choose_device(device, float64=True)
    network = seeded(lambda: ErrorScale(patch, hidden, cell), np.random.default_rng(seed), device)
    if saved is None:
        nn.init.zeros_(network.head.output.weight)
        nn.init.constant_(network.head.output.bias, np.log(np.e - 1))
    else:
        set_weights(network, saved)
    return network


def perceptron(*sizes: int) -> nn.Sequential:
    layers = [layer for ends in pairwise(sizes) for layer in (nn.Linear(*ends), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


class Vae(nn.Module):
    """Patches, a variational encoder, a direct map from past to future latents, and a decoder with two heads."""

    def __init__(self, context: int, horizon: int, patch: int, latent: int, hidden: int, cell: str) -> None:
        super().__init__()
        self.horizon = horizon
        self.patch = patch
        self.latent = latent
        self.encoder = perceptron(patch, hidden, hidden, 2 * latent)
        self.dynamics = nn.Linear(context // patch * latent, -(-horizon // patch) * latent)
        self.location = perceptron(latent, hidden, hidden, patch)
        self.scale = ScaleHead(latent, latent, patch, cell)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values).to(self.dynamics.weight)

    def encode(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's mean and log variance (B, N, latent), from (B, context) in which NaN marks gaps."""
        mean, log_variance = self.encoder(past.nan_to_num().unflatten(1, (-1, self.patch))).chunk(2, dim=-1)
        return mean, log_variance.clamp(max=10)

    def decode(self, latents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The past's scale (B, context), and the future's location and scale (B, horizon)."""
        ahead = self.dynamics(latents.flatten(1)).unflatten(1, (-1, self.latent))
        past_scale, scale = self.scale(latents, ahead)
        return past_scale, self.location(ahead).flatten(1)[:, : self.horizon], scale[:, : self.horizon]

    def loss(self, past: np.ndarray, future: np.ndarray, rng: np.random.Generator) -> Tensor:
        """Reconstruction + prediction + 0.01 KL (equation 8)."""
        seen = self.tensor(past)
        mean, log_variance = self.encode(seen)
        latents = mean + self.tensor(rng.standard_normal(mean.shape, np.float32)) * (log_variance / 2).exp()
        past_scale, location, scale = self.decode(latents)
        reconstruction = gaussian_nll(seen - self.location(latents).flatten(1), past_scale)
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum(-1).mean() / 2
        return reconstruction + gaussian_nll(self.tensor(future) - location, scale) + KL_WEIGHT * divergence

    def forecast_loss(self, past: np.ndarray, future: np.ndarray, noise: np.ndarray) -> Tensor:
        """The prediction term alone, for one draw `noise` (B, N, latent) of the latents."""
        mean, log_variance = self.encode(self.tensor(past))
        _, location, scale = self.decode(mean + self.tensor(noise) * (log_variance / 2).exp())
        return gaussian_nll(self.tensor(future) - location, scale)

    @torch.no_grad()
    def mixture(self, past: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Locations and scales (B, K, horizon) for the K draws `noise` (K, N, latent) of each window's latents."""
        mean, log_variance = self.encode(self.tensor(past))
        latents = mean[:, None] + self.tensor(noise) * (log_variance[:, None] / 2).exp()
        _, *heads = self.decode(latents.flatten(0, 1))
        location, scale = (head.unflatten(0, latents.shape[:2]).cpu().double().numpy() for head in heads)
        return location, scale
