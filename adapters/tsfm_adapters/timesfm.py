"""Google's TimesFM 2.5 and 3, through `timesfm`. Both fill the gaps of a history by interpolation."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsfm_adapters.base import Adapter, in_units, past_only, places
from tsfm_adapters.timesfm_passes import deciles_at_patch_ends, passes_in_safe_units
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
    usual_context = 8192
    seconds_per_value = 470e-6
    pass_stride = 32  # its patch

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
        windows = self._within(windows, self._room(horizon))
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

    def predict_prefixes(
        self, windows: Sequence[Window], lengths: Sequence[np.ndarray], horizon: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The network is causal, so one pass over a window holds the forecast from the end of each of its patches."""
        prefixes = [[one.history[:length] for length in own] for one, own in zip(windows, lengths, strict=True)]
        histories = [history for own in prefixes for history in own]
        if max(map(len, histories)) > min(self._room(horizon), self.context or 0):  # each would lose another start
            return self.predict([Window(history) for history in histories], horizon)
        passes = passes_in_safe_units(prefixes)
        shown = [Window(in_units(histories[one.rows[-1]], one.shift, one.unit)) for one in passes]
        ends = [np.array([len(histories[row]) for row in one.rows]) for one in passes]

        def call(batch: list[int]) -> list[np.ndarray]:
            values = [shown[at].history for at in batch]
            return deciles_at_patch_ends(self._model.model, values, [ends[at] for at in batch], horizon, flip=self.flip)

        quantiles = self._blank(len(histories), horizon)
        for at, answer in self._in_batches(shown, range(len(passes)), call).items():
            quantiles[passes[at].rows] = passes[at].shift + passes[at].unit * answer.astype(float)
        positive = [not (np.isfinite(history) & (history < 0)).any() for history in histories]
        quantiles[positive] = np.maximum(quantiles[positive], 0)  # the vendor's `infer_is_positive`
        return self._with_median(quantiles)

    def _room(self, horizon: int) -> int:
        """For history, beside the horizon."""
        network = self._model.model
        return network.config.context_limit - -(-horizon // network.o) * network.o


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
    takes_past_covariates = True
    usual_context = 8192
    seconds_per_value = TimesFM25.seconds_per_value  # not measured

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
        return past_only(window).tobytes(), -(-length // self._network.input_patch_len)

    def _quantiles(self, windows: list[Window], horizon: int) -> np.ndarray:
        self._model.config.per_core_batch_size = max(1, int(self._fits / max(map(places, windows))))
        known, past = zip(*map(self._covariates, windows), strict=True)
        answers = self._model.predict_batch(
            [window.history for window in windows],
            horizon,
            past_only_covariates=list(past),
            past_future_covariates=list(known),
            return_quantiles=True,
            use_symmetric_averaging=self.use_symmetric_averaging,
            make_positive=self.make_positive,
        )
        return np.array([answer.quantiles for answer in answers])

    def _covariates(self, window: Window) -> list[np.ndarray | None]:
        """The known (F, T + H) and the past (P, T). Of too many, the sample that the vendor's evaluator draws."""
        if window.covariates is None:
            return [None, None]
        past = past_only(window)
        room = self.max_variates - 1
        if len(past) > room:
            self._note(
                f"TimesFM 3 reads a fixed sample of {room} of the covariates. The option max_variates changes that."
            )
        rng = np.random.default_rng(42)
        kinds = []
        for rows in window.covariates.T[~past], window.covariates.T[past, : len(window.history)]:
            kept = rows if len(rows) <= room else rows[np.sort(rng.choice(len(rows), room, replace=False))]
            kinds.append(kept if len(kept) else None)
            room -= len(kept)
        return kinds
