"""Salesforce's Moirai family, through `uni2ts`.

The forecast modules are called directly. Their `predict` pads a short series with values that it marks as observed,
and their GluonTS predictors make up levels that the model does not have.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from tsfm_adapters.base import Adapter, padded, past_only, sample_quantiles, sampled_levels
from tsfm_calib.core.messages import InputError, abbreviate
from tsfm_calib.models.base import Window, is_instance


@dataclass
class _Moirai(Adapter):
    package: ClassVar[str]  # under uni2ts.model
    prefix: ClassVar[str]  # of the names of its classes
    _built: Any = field(default=(None, None), init=False, repr=False)  # the last sizes, and their forecast module

    library = "uni2ts torch"
    extra = "moirai"
    licence = "CC BY-NC 4.0: non-commercial"
    takes_past_covariates = True

    @classmethod
    def wraps(cls, model: Any) -> bool:
        """A module, or the vendor's object for forecasting or fine-tuning that holds one."""
        return is_instance(model, "uni2ts", *(cls.prefix + kind for kind in ("Module", "Forecast", "Finetune")))

    def _vendor_class(self, kind: str) -> Any:
        return getattr(import_module(f"uni2ts.model.{self.package}"), self.prefix + kind)

    def _read(self, checkpoint: str) -> Any:
        return self._vendor_class("Module").from_pretrained(checkpoint, strict=True)

    def _network_of(self, model: Any) -> Any:
        return getattr(model, "module", model)

    def _needs_float64(self) -> bool:
        return True  # in its scaler

    def _shape(self, window: Window) -> object:
        return past_only(window).tobytes()

    def _answer(self, windows: list[Window], horizon: int, patch: int, **settings: Any) -> Any:
        """The forecast module's output: (B, Q, H) or (B, S, H). `patch` is the smallest size that it may use."""
        import torch

        kinds = past_only(windows[0])
        count = len(kinds)
        room = patch * (self._network.max_seq_len // (1 + count) - -(-horizon // patch))
        windows = self._within(windows, room)
        context = -(-max(len(window.history) for window in windows) // patch) * patch
        sizes = {"prediction_length": horizon, "context_length": context}
        sizes |= {"feat_dynamic_real_dim": int((~kinds).sum()), "past_feat_dynamic_real_dim": int(kinds.sum())}
        if self._built[0] != sizes:
            fixed = {"module": self._network, "target_dim": 1}
            self._built = sizes, self._vendor_class("Forecast")(**fixed, **sizes, **settings).to(self.device).eval()
        forecast = self._built[1]

        length = forecast.past_length
        past = padded([window.history[:, None] for window in windows], length)
        is_pad = np.arange(length) < np.array([[length - len(window.history)] for window in windows])
        inputs: list[np.ndarray | None] = [np.nan_to_num(past), ~np.isnan(past), is_pad]
        if count:
            block = padded([one.covariates for one in windows if one.covariates is not None], length + horizon)
            for own in block[..., ~kinds], block[:, :length, kinds]:
                inputs += [np.nan_to_num(own), ~np.isnan(own)] if own.size else [None, None]
        return forecast(*(None if own is None else torch.from_numpy(own).to(self.device) for own in inputs))


@dataclass
class Moirai2(_Moirai):
    """Moirai 2: deciles from a decoder. Its attention is causal, so it cannot read the future of a covariate."""

    package = "moirai2"
    prefix = "Moirai2"
    official = "Salesforce/moirai-2.0-R-small"

    def _prepare(self, model: Any) -> tuple[Sequence[float], int]:
        self._reach = self._network.patch_size * self._network.num_predict_token
        return self._network.quantile_levels, self._network.patch_size * (self._network.max_seq_len - 1)

    def _quantiles(self, windows: list[Window], horizon: int) -> np.ndarray:
        return self._answer(windows, horizon, self._network.patch_size).cpu().numpy().transpose(0, 2, 1)


@dataclass
class Moirai1(_Moirai):
    """Moirai 1.1: samples from a mixture of distributions."""

    patch: int | None = 32  # None tries every size on each window's last horizon, at ten times the cost
    samples: int = 100

    package = "moirai"
    prefix = "Moirai"
    official = "Salesforce/moirai-1.1-R-small"
    batches = 8, 64
    takes_covariates = True

    def _prepare(self, model: Any) -> tuple[Sequence[float], int]:
        sizes = self._network.patch_sizes
        if self.patch not in sizes and not (self.patch is None and self.package == "moirai"):
            raise InputError(
                f"Option patch is {self.patch}, and this checkpoint has the sizes {abbreviate(sizes, 10)}."
            )
        self._smallest = self.patch or min(sizes)
        return sampled_levels(self.samples), self._smallest * (self._network.max_seq_len - 1)

    def _quantiles(self, windows: list[Window], horizon: int) -> np.ndarray:
        settings = {"patch_size": self.patch or "auto", "num_samples": self.samples}
        return sample_quantiles(self._answer(windows, horizon, self._smallest, **settings), self.levels)


@dataclass
class MoiraiMoE(Moirai1):
    """Moirai-MoE: a mixture of experts that samples paths."""

    patch: int | None = 16

    package = "moirai_moe"
    prefix = "MoiraiMoE"
    official = "Salesforce/moirai-moe-1.0-R-small"
    licence = "see its model card; take it as non-commercial"
    batches = 2, 16
