"""Amazon's Chronos family, through `chronos-forecasting`.

Each adapter calls `predict` and passes on the model's own levels. `predict_quantiles` would answer a request for any
other level too, with the nearest that the model has.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from tsfm_adapters.base import Adapter, rows_of, sample_quantiles, sampled_levels
from tsfm_adapters.weights import silenced
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.models.base import Window

PATHS_PER_PASS = 100  # of each window, for Chronos-T5
MODELS = {
    "Chronos3Pipeline": "chronos-3",
    "Chronos2Pipeline": "chronos-2",
    "ChronosBoltPipeline": "chronos-bolt",
    "ChronosPipeline": "chronos-t5",
}


@dataclass
class _Chronos(Adapter):
    dtype: Literal["float32", "bfloat16", "float16"] | None = None  # by default float32, or that of a loaded model

    library = "chronos torch"
    extra = "chronos"
    licence = "Apache-2.0"

    def _read(self, checkpoint: str) -> Any:
        import torch
        from chronos import BaseChronosPipeline

        with _without_bars():
            pipeline = BaseChronosPipeline.from_pretrained(checkpoint, dtype=getattr(torch, self.dtype or "float32"))
        if not self.wraps(pipeline):
            wanted = MODELS[self.vendor_classes[1]]
            found = MODELS.get(type(pipeline).__name__)
            raise InputError(f"{checkpoint} is no {wanted} model: give {Option('model', found)}.")
        return pipeline

    def _network_of(self, model: Any) -> Any:
        return model.model

    def _prepare(self, model: Any) -> tuple[Sequence[float], int]:
        if self.dtype and model is self.checkpoint:
            raise InputError("A loaded pipeline keeps its dtype: convert it yourself, and leave out the option dtype.")
        self._pipeline = model
        self._reach = model.model_prediction_length
        self.prediction_length = self._reach  # the horizon of `predict_df`, if it is given none
        return self._levels(), model.model_context_length

    def _levels(self) -> Sequence[float]:
        return self._pipeline.quantiles

    def _predict(self, inputs: list[Any], horizon: int, **settings: Any) -> Any:
        with ExitStack() as quiet:
            if horizon > self._reach:  # the user has had a note, and the library would warn at every call
                quiet.enter_context(silenced("chronos"))
                quiet.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", "We recommend keeping prediction length")
            return self._pipeline.predict(inputs, prediction_length=horizon, **settings)


@dataclass
class Chronos2(_Chronos):
    """Chronos-2: quantiles in one pass."""

    vendor_classes = "chronos", "Chronos2Pipeline"
    official = "amazon/chronos-2"
    takes_covariates = True
    takes_past_covariates = True  # the vendor, too, gives them an empty future
    takes_category_means = True
    usual_context = 8192
    seconds_per_value = 250e-6

    def predict_jointly(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The vendor's cross-learning. Among several cutoffs, a window would read its future from the later ones."""
        return self._forecast(windows, horizon, partial(self._quantiles, cross_learning=True), together=True)

    def _quantiles(self, windows: list[Window], horizon: int, **settings: bool) -> np.ndarray:
        settings = {"cross_learning": False} | settings
        answers = self._predict(list(map(_item, windows)), horizon, batch_size=sum(map(rows_of, windows)), **settings)
        return np.array([answer[0].float().numpy().T for answer in answers])


@dataclass
class Chronos3(Chronos2):
    """Chronos-3: 103 levels, from 0.001 to 0.999. The options are the vendor's."""

    symmetric_averaging: bool = True
    clip_nonnegative: bool = True
    snap_integers: bool = True
    # The vendor upsamples short histories only, so a series would change models partway through a backtest.
    context_upsampling: bool = False

    vendor_classes = "chronos", "Chronos3Pipeline"
    library = "chronos.chronos3 torch"
    extra = "chronos-3"
    official = "amazon/chronos-3-small"
    licence = "see its model card"

    def _needs_float64(self) -> bool:
        return self._network.text_config is not None

    def _prepare(self, model: Any) -> tuple[Sequence[float], int]:
        levels, longest = super()._prepare(model)
        if self.context_upsampling:
            longest = min(model.upsampling_max_history, longest // model.upsampling_factor)
        return levels, longest

    def _forecast(self, windows: Sequence[Window], *arguments: Any, **keywords: Any) -> tuple[np.ndarray, np.ndarray]:
        """Counts are rounded here, in their own units: the vendor may be shown them rescaled."""
        point, quantiles = super()._forecast(windows, *arguments, **keywords)
        for row, window in enumerate(windows if self.snap_integers else ()):
            seen = window.history[-(self.context or 0) :]
            if not (seen[np.isfinite(seen)] % 1).any():
                point[row] = point[row].round()
                quantiles[row] = quantiles[row].round()
        return point, quantiles

    def _quantiles(self, windows: list[Window], horizon: int, **settings: bool) -> np.ndarray:
        own = {name: getattr(self, name) for name in ("symmetric_averaging", "clip_nonnegative", "context_upsampling")}
        return super()._quantiles(windows, horizon, snap_integers=False, **own, **settings)


@dataclass
class ChronosBolt(_Chronos):
    """Chronos-Bolt: deciles in one pass."""

    vendor_classes = "chronos", "ChronosBoltPipeline"
    official = "amazon/chronos-bolt-small"
    batches = 256, 512
    seconds_per_value = 50e-6

    def _quantiles(self, windows: list[Window], horizon: int) -> np.ndarray:
        return self._predict(_tensors(windows), horizon).float().numpy().transpose(0, 2, 1)


@dataclass
class ChronosT5(_Chronos):
    """The first Chronos: a language model that samples paths."""

    samples: int = 100

    vendor_classes = "chronos", "ChronosPipeline"
    official = "amazon/chronos-t5-small"
    batches = 1, 2  # the paths of one window take 1.75 GB, and a laptop's GPU shares its memory
    seconds_per_value = 1e-3  # not measured: each value is a token

    def _levels(self) -> Sequence[float]:
        return sampled_levels(self.samples)

    def _quantiles(self, windows: list[Window], horizon: int) -> np.ndarray:
        import torch

        counts = np.diff([*range(0, self.samples, PATHS_PER_PASS), self.samples]).tolist()
        paths = [self._predict(_tensors(windows), horizon, num_samples=count) for count in counts]
        return sample_quantiles(torch.cat(paths, dim=1), self.levels)


def _tensors(windows: list[Window]) -> list[Any]:
    import torch

    return [torch.from_numpy(window.history) for window in windows]


def _item(window: Window) -> Any:
    if window.covariates is None:
        return window.history
    seen = len(window.history)
    columns = {str(number): own for number, own in enumerate(window.covariates.T)}
    return {
        "target": window.history,
        "past_covariates": {name: own[:seen] for name, own in columns.items()},
        "future_covariates": {name: own[seen:] for name, own in columns.items()},
    }


@contextmanager
def _without_bars() -> Iterator[None]:
    """transformers draws a bar while it reads weights, also into a job's log. Any download has come before."""
    from transformers.utils import logging

    if not logging.is_progress_bar_enabled():
        yield
        return
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.enable_progress_bar()
