"""Google's TimesFM 2.5 and 3, through `timesfm`. Both fill the gaps of a history by interpolation."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsfm_adapters.base import Adapter
from tsfm_calib.core.limits import check_count
from tsfm_calib.models.base import Window


@dataclass
class TimesFM25(Adapter):
    """TimesFM 2.5: deciles from its continuous quantile head."""

    flip: bool = True  # average with the mirrored forecast of the mirrored series, at twice the cost

    library = "timesfm.timesfm_2p5 torch"
    extra = "timesfm"
    official = "google/timesfm-2.5-200m-pytorch"
    licence = "Apache-2.0"
    vendor_classes = "timesfm", "TimesFM_2p5_200M_torch", "TimesFM_2p5_200M_torch_module"

    def _read(self, checkpoint: str) -> Any:
        import torch
        from timesfm import TimesFM_2p5_200M_torch

        class OnCpu(TimesFM_2p5_200M_torch):
            def load_checkpoint(self, path: str, **settings: Any) -> None:
                self.model.device = torch.device("cpu")  # it takes no device, and would load onto the first GPU
                super().load_checkpoint(path, **settings)

        return OnCpu.from_pretrained(checkpoint, torch_compile=False)

    def _network_of(self, model: Any) -> Any:
        return getattr(model, "model", model)

    def _prepare(self, model: Any) -> tuple[Sequence[float], int]:
        import torch
        from timesfm import TimesFM_2p5_200M_torch

        # A forecaster of our own around the same weights, as each call changes its settings.
        self._model = object.__new__(TimesFM_2p5_200M_torch)
        self._model.model = network = copy.copy(self._network)
        vars(network).pop("forward", None)  # if it is compiled, it would be compiled again for each length
        network.device = torch.device(self.device)
        network.device_count = 1  # the count multiplies the batch
        self._reach = network.o
        return network.config.quantiles, network.config.context_limit - network.o

    def _quantiles(self, windows: list[Window], horizon: int) -> np.ndarray:
        from timesfm import ForecastConfig

        network = self._model.model
        room = network.config.context_limit - -(-horizon // network.o) * network.o
        windows = self._within(windows, room)
        settings = ForecastConfig(
            max_context=max(len(window.history) for window in windows),
            max_horizon=horizon,
            per_core_batch_size=len(windows),  # or it pads the batch with dummy series
            use_continuous_quantile_head=horizon <= network.os,
            force_flip_invariance=self.flip,
            fix_quantile_crossing=True,
        )
        self._model.compile(settings)
        _, channels = self._model.forecast(horizon, [window.history for window in windows])
        return channels[..., 1:]  # channel 0 is no quantile


@dataclass
class TimesFM3(Adapter):
    """TimesFM 3: deciles in one pass. The defaults of the options are those of the vendor's evaluator."""

    use_symmetric_averaging: bool = True  # with the mirrored forecast of the mirrored series, at twice the cost
    make_positive: bool = True  # no forecast below zero from a history with none
    max_variates: int = 32  # the series and its covariates

    library = "timesfm3 torch"
    extra = "timesfm"
    official = "google/timesfm-3.0-pytorch"
    licence = "non-commercial and non-production use only"
    vendor_classes = "timesfm3", "TimesFM3Forecaster", "TimesFM3Torch"
    batches_per_call = 8  # every call ends with a full garbage collection
    takes_covariates = True

    def _read(self, checkpoint: str) -> Any:
        from timesfm3 import TimesFM3Torch

        return TimesFM3Torch.from_pretrained(checkpoint)

    def _network_of(self, model: Any) -> Any:
        return getattr(model, "model", model)

    def _prepare(self, model: Any) -> tuple[Sequence[float], int]:
        import torch
        from timesfm3 import ModelConfig, TimesFM3Forecaster

        check_count("Option max_variates", self.max_variates, 10**4, least=2)
        network = self._network
        levels = list(self._network.quantiles)
        self._model = object.__new__(TimesFM3Forecaster)  # its constructor would read a checkpoint
        self._model.model = network
        self._model.device = torch.device(self.device)
        self._model.config = ModelConfig(
            input_patch_length=network.input_patch_len,
            output_patch_length=network.output_patch_len,
            quantiles=levels,
            median_quantile_index=len(levels) // 2,
        )
        return levels, self._model.global_context

    def _shape(self, window: Window) -> object:
        """The padding of covariates changes a forecast, so only windows of as many patches share a batch."""
        if window.covariates is None:
            return None
        length = len(window.history) - np.isfinite(window.history).argmax()
        return super()._shape(window), -(-length // self._network.input_patch_len)

    def _quantiles(self, windows: list[Window], horizon: int) -> np.ndarray:
        self._model.config.per_core_batch_size = self._fits
        answers = self._model.predict_batch(
            [window.history for window in windows],
            horizon,
            past_future_covariates=[self._covariates(window) for window in windows],
            return_quantiles=True,
            use_symmetric_averaging=self.use_symmetric_averaging,
            make_positive=self.make_positive,
        )
        return np.array([answer.quantiles for answer in answers])

    def _covariates(self, window: Window) -> np.ndarray | None:
        """(F, T + H). Of too many, the sample that the vendor's evaluator draws."""
        if window.covariates is None:
            return None
        count = window.covariates.shape[1]
        most = self.max_variates - 1
        if count <= most:
            return window.covariates.T
        self._note(f"TimesFM 3 reads a fixed sample of {most} of the covariates. The option max_variates changes that.")
        return window.covariates.T[np.sort(np.random.default_rng(42).choice(count, most, replace=False))]
