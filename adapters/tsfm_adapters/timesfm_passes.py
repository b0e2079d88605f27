"""The forecasts of TimesFM 2.5 from many patch ends of a history, out of one pass of its network.

Each equals the vendor's `forecast` of the history up to there, and reads nothing later. Three steps of a plain call
read the whole history, and are therefore done for each prefix: choosing units, filling gaps, and the floor at zero.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tsfm_adapters.base import ORDINARY, padded, safe_units


class SharedPass(NamedTuple):
    """Prefixes of one history that are forecast in the same units."""

    rows: list[int]  # their places among all prefixes, shortest first
    shift: float
    unit: float


def passes_in_safe_units(prefixes: Sequence[Sequence[np.ndarray]]) -> list[SharedPass]:
    """The passes for the growing prefixes of each history. One with no known value is in none.

    A prefix that needs other units than its own takes those of an earlier one, for as long as they are safe.
    """
    rows = defaultdict(list)
    row = 0
    for history, own in enumerate(prefixes):
        borrowed = ORDINARY
        for prefix in own:
            if (units := safe_units(prefix)) != ORDINARY:
                if borrowed == ORDINARY or safe_units((prefix - borrowed[0]) / borrowed[1]) != ORDINARY:
                    borrowed = units
                units = borrowed
            if np.isfinite(prefix).any():
                rows[history, units].append(row)
            row += 1
    return [SharedPass(own, *units) for (_, units), own in rows.items()]


def deciles_at_patch_ends(
    network: Any, histories: list[np.ndarray], lengths: list[np.ndarray], horizon: int, *, flip: bool
) -> list[np.ndarray]:
    """For each history, (N, H, 9) from its first `lengths` (N,) values. These leave out whole patches."""
    size = network.p
    values = padded(histories, -(-max(map(len, histories)) // size) * size)
    # The patches up to each origin, in the padded block.
    counts = [(values.shape[1] - len(history) + own) // size for history, own in zip(histories, lengths, strict=True)]
    wanted = np.unique(np.concatenate(counts))[::-1].tolist()
    deciles = np.array(list(_backwards(network, values, wanted, horizon)))
    if flip:
        deciles = (deciles - np.array(list(_backwards(network, -values, wanted, horizon)))[..., ::-1]) / 2
    middle = deciles.shape[-1] // 2
    deciles[..., middle:] = np.maximum.accumulate(deciles[..., middle:], axis=-1)
    deciles[..., middle::-1] = np.minimum.accumulate(deciles[..., middle::-1], axis=-1)
    return [deciles[[wanted.index(count) for count in own], row] for row, own in enumerate(counts)]


def _backwards(network: Any, values: np.ndarray, counts: list[int], horizon: int) -> Iterator[np.ndarray]:
    """(B, H, 9) after each of the falling `counts` of patches of `values` (B, T).

    From the last origin to the first, each may overwrite what the network remembers of the time after it.
    """
    size = network.p
    known = np.isfinite(values)
    last_known = np.maximum.accumulate(np.where(known, np.arange(values.shape[1]), -1), axis=1)
    filled = np.array([_interpolated(row) for row in values])
    filled[last_known < 0] = 0
    continued = (horizon - 1) // network.o
    in_gap = (~known & (last_known >= 0))[:, np.array(counts) * size - 1].any()
    decoder = _Decoder(network, last_known < 0, horizon, remembers=bool(continued or in_gap))
    fed = np.full_like(filled, np.nan)
    for count in counts:
        # A prefix that ends in a gap is filled with its last value, and not on the way to the next one.
        end = count * size
        seen = np.take_along_axis(filled, np.minimum(np.arange(end), last_known[:, end - 1 : end].clip(0)), axis=1)
        seen[last_known[:, :end] < 0] = 0
        if (changed := (seen != fed[:, :end]).any(axis=0)).any():
            first = int(changed.argmax()) // size
            decoder.read(seen[:, first * size :], first)
            fed[:, :end] = seen
        yield decoder.forecast(count)


def _interpolated(values: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


class _Decoder:
    """The vendor's `decode`, keeping the outputs of all patches. `padding` (B, T) marks what lies before a history."""

    def __init__(self, network: Any, padding: np.ndarray, horizon: int, *, remembers: bool) -> None:
        import torch
        from timesfm.torch.util import DecodeCache

        self.network = network
        self.horizon = horizon
        self.padding = torch.from_numpy(padding).to(network.device).unflatten(1, (-1, network.p))
        batch, patches, _ = self.padding.shape

        def zeros(*shape: int) -> Any:
            return torch.zeros(batch, *shape, device=network.device)

        self.statistics = [(zeros(), zeros(), zeros())]  # the count, mean and deviation before each patch
        self.outputs = zeros(patches, network.o, network.q)
        self.spreads = zeros(patches, min(horizon, network.os), network.q)
        room = (patches + (horizon - 1) // network.o * network.m, network.h, network.hd)
        layers = range(network.x if remembers else 0)
        self.caches = [DecodeCache(zeros().int(), zeros().int(), zeros(*room), zeros(*room)) for _ in layers]

    def read(self, values: np.ndarray, first: int) -> None:
        """Take `values` (B, n * patch) as the history from the patch `first` on."""
        import torch

        patches = torch.from_numpy(values).float().to(self.network.device).unflatten(1, (-1, self.network.p))
        span = slice(first, first + patches.shape[1])
        self.outputs[:, span], self.spreads[:, span] = self._feed(patches, self.padding[:, span], first)

    def forecast(self, count: int) -> np.ndarray:
        """(B, H, 9) after `count` patches. Beyond one output, the network is fed its own medians."""
        import torch

        network = self.network
        median = network.aridx
        parts = [self.outputs[:, count - 1]]
        while len(parts) * network.o < self.horizon:
            patches = parts[-1][..., median].unflatten(1, (network.m, network.p))
            first = count + (len(parts) - 1) * network.m
            parts.append(self._feed(patches, torch.zeros_like(patches, dtype=torch.bool), first)[0][:, -1])
        channels = torch.cat(parts, dim=1)[:, : self.horizon]
        if self.horizon <= network.os:  # the continuous quantile head
            spreads = self.spreads[:, count - 1]
            channels = spreads - spreads[..., median, None] + channels[..., median, None]
        return channels[..., 1:].cpu().numpy()  # channel 0 is no quantile

    def _feed(self, patches: Any, masks: Any, first: int) -> tuple[Any, Any]:
        """The outputs of both heads for `patches` (B, n, patch), which follow `first` others."""
        import torch
        from timesfm.torch.util import revin, update_running_stats

        del self.statistics[first + 1 :]
        for patch, mask in zip(patches.unbind(1), masks.unbind(1), strict=True):
            self.statistics.append(update_running_stats(*self.statistics[-1], patch, mask)[0])
        _, mean, deviation = (torch.stack(own, dim=1) for own in zip(*self.statistics[first + 1 :], strict=True))
        # A layer adds the padding that it is fed to that which it has counted.
        counted = self.padding[..., -1].sum(dim=1) - masks[..., -1].sum(dim=1)
        for cache in self.caches:
            cache.next_index.fill_(first)
            cache.num_masked = counted
        normed = torch.where(masks, 0.0, revin(patches, mean, deviation))
        (_, _, outputs, spreads), _ = self.network(normed, masks, self.caches or None)
        outputs = outputs.unflatten(2, (-1, self.network.q))
        spreads = spreads.unflatten(2, (-1, self.network.q))[:, :, : self.horizon]
        return revin(outputs, mean, deviation, reverse=True), revin(spreads, mean, deviation, reverse=True)
