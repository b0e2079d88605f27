"""Fracast-0, whose pretrained weights come inside its wheel."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tsfm_adapters.base import Adapter, padded
from tsfm_calib.models.base import Window


@dataclass
class Fracast(Adapter):
    """A pretrained model of 85,000 parameters that needs no download."""

    weights: Literal["fp32", "w8"] = "fp32"

    library = "fracast torch"
    extra = "fracast"
    official = None
    licence = "Apache-2.0"
    vendor_classes = "fracast", "FracastModel"
    batches = 4, 64
    min_history = 8

    def _read(self, checkpoint: str | None) -> Any:
        from fracast import FracastModel

        return FracastModel.from_pretrained(checkpoint, weights=self.weights)

    def _network_of(self, model: Any) -> Any:
        import torch

        return torch.nn.ModuleList([model.core, model.head])

    def _prepare(self, model: Any) -> tuple[Sequence[float], int]:
        import torch

        self._model = copy.copy(model)
        self._model.device = torch.device(self.device)
        self._reach = model.horizon
        return model.quantiles, model.context_length

    def _quantiles(self, windows: list[Window], horizon: int) -> np.ndarray:
        histories = [window.history for window in windows]
        return self._model.forecast_batch(padded(histories, max(map(len, histories))), horizon=horizon)
