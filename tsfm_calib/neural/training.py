"""Seeded training with early stopping. Every draw comes from a numpy generator, so torch's own is left alone."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

Network = TypeVar("Network", bound=nn.Module)
GRADIENT_CLIP = 0.5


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
    optimizer = torch.optim.AdamW(groups, schedule.rate, foreach=True)
    judge = torch.no_grad()(held_out_loss)
    best_loss, best_epoch, best = float(judge()), 0, weights_of(network)
    for epoch in range(1, schedule.epochs + 1):
        for _ in range(schedule.batches):
            optimizer.zero_grad()
            with torch.enable_grad():
                batch_loss().backward()
            nn.utils.clip_grad_norm_(network.parameters(), GRADIENT_CLIP, foreach=True)
            optimizer.step()
        loss = float(judge())
        if loss < best_loss:
            best_loss, best_epoch, best = loss, epoch, weights_of(network)
        elif epoch - best_epoch >= schedule.patience:
            break
    set_weights(network, best)
    return best_epoch
