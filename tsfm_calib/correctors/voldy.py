"""The scale head of VolDy over a frozen forecaster."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from tsfm_calib.core.levels import normal_scores
from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors.resampling import Context, Rescaling
from tsfm_calib.runtime.device import choose_device

if TYPE_CHECKING:
    from tsfm_calib.models.networks import ErrorScale


@dataclass
class VolDy(Rescaling):
    """Wang et al., "Beyond Static Uncertainty", with the model's median as the location head.

    One network for the panel reads a series' latest errors, and hands its state to the scale path of the future.
    """

    head: Literal["gru", "lstm", "mlp"] = "gru"
    distribution: Literal["empirical", "normal"] = "empirical"  # of an error over its predicted scale
    patch: int = 4
    hidden: int = 16
    epochs: int = 10  # at most, per refit
    decay: float = 4.0  # of the weights: overlapping forecasts repeat each outcome, which invites learning it by heart
    device: str = "auto"

    library, extra = "torch", "voldy"
    whole_panel = True
    turnover = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("Option patch", self.patch, self.lags)
        check_count("Option hidden", self.hidden, 512)
        check_count("Option epochs", self.epochs, 1000)
        if not 0 <= self.decay <= 100:
            raise InputError(f"Option decay is {self.decay!r}: give a number from 0 to 100.")
        if self.device != "auto":
            choose_device(self.device, float64=True)

    @cached_property
    def network(self) -> "ErrorScale":
        from tsfm_calib.models.networks import starting_network

        shape = self.patch, self.hidden, self.head
        return starting_network(*shape, self.device, self.seed, self.state.get("weights"))

    def fit_volatility(self, context: Context, errors: np.ndarray, rng: np.random.Generator) -> None:
        self.state["weights"] = self.network.refit(context, errors, self.epochs, self.decay, rng)

    def predict_volatility(self, context: Context) -> np.ndarray:
        return self.network.predict(*context)

    def shape(self, normalized: np.ndarray) -> np.ndarray:
        return normal_scores(self.all_levels) if self.distribution == "normal" else super().shape(normalized)
