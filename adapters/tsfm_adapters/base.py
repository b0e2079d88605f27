"""What every adapter does around its vendor's call."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tsfm_adapters.weights import digest, loading, locate
from tsfm_calib.core.levels import DECILES, DIGITS
from tsfm_calib.core.limits import MAX_HORIZON, check_count
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.models.base import Window, is_instance
from tsfm_calib.runtime.device import choose_device, evaluating, out_of_memory, seeded_inference

SAMPLED_LEVELS = (0.025, 0.05, *DECILES, 0.95, 0.975)
USUAL_CONTEXT = 2048  # the default where a model could read more, as a backtest pays for it at every origin
FAR = 1000  # standard deviations from zero, beyond which float32 blurs the variation
SAFE_SPREADS = 2.0**-3, 2.0**24  # below, the constants that models add to a variance show; far above, squares overflow


@dataclass
class Adapter(ABC):
    """Loads a checkpoint, and shields the model from input that it handles badly. The point forecast is the median."""

    checkpoint: Any = None  # a hub id, a folder, or the vendor's loaded model, which is neither moved nor changed
    context: int | None = None
    device: str = "auto"
    batch: int | None = None

    library: ClassVar[str]  # the modules that must be importable
    extra: ClassVar[str]
    official: ClassVar[str | None]  # the default checkpoint
    licence: ClassVar[str]  # of the official weights
    vendor_classes: ClassVar[tuple[str, ...]]  # the vendor's package, then its classes of loaded models
    batches: ClassVar[tuple[int, int]] = 64, 256  # the default batch on a CPU and on a GPU
    batches_per_call: ClassVar[int] = 1
    locate = staticmethod(locate)  # by which a state and a cache find the weights, and need not load them

    def __post_init__(self) -> None:
        for name, value in ((Option("context").name, self.context), ("Option batch", self.batch)):
            check_count(name, 1 if value is None else value, 10**7)
        self._reach = MAX_HORIZON  # the steps that the model forecasts without continuing from its own output
        self._told: set[str] = set()
        self.revision: str | None = None  # the hub's commit: cached answers hold for one alone
        model = self._adopted() if self.wraps(self.checkpoint) else self._loaded()
        levels, self._longest = self._prepare(model)
        self.levels = tuple(round(float(level), DIGITS) for level in levels)
        if self.context and self.context > self._longest:
            note(f"The model reads at most {self._longest:,} periods of history, not {self.context:,}.")
        self.context = min(self.context or USUAL_CONTEXT, self._longest)
        self._fits = self.batch or self.batches[self.device != "cpu"]
        self.batch = self._fits * self.batches_per_call

    @classmethod
    def wraps(cls, model: Any) -> bool:
        """Whether `model` is a loaded model of this family."""
        return is_instance(model, *cls.vendor_classes)

    @cached_property
    def identity(self) -> str:
        """The family and a digest of the weights: all that tells a fine-tuned model from another."""
        return f"{type(self).__name__} weights={digest(self._network, (self.levels, self._longest, self._reach))}"

    @abstractmethod
    def _read(self, checkpoint: Any) -> Any:
        """The vendor's model from a hub id or a folder, on the CPU."""

    @abstractmethod
    def _network_of(self, model: Any) -> Any:
        """The torch module that holds the weights of the vendor's model."""

    def _needs_float64(self) -> bool:
        """Whether `self._network` computes in float64."""
        return False

    @abstractmethod
    def _prepare(self, model: Any) -> tuple[Sequence[float], int]:
        """Get ready to call the model on `self.device`. Returns its levels, and the most history that it can read."""

    @abstractmethod
    def _quantiles(self, windows: list[Window], horizon: int) -> np.ndarray:
        """(B, H, Q) from windows in float32 that fit the context, hold no infinity and have enough known values."""

    def _shape(self, window: Window) -> object:
        """Only windows that agree in this share a batch."""
        return None if window.covariates is None else window.covariates.shape[1]

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """A window with too few known values gets NaN, and does not disturb the others."""
        quantiles = np.full((len(windows), horizon, len(self.levels)), np.nan)
        if horizon > self._reach:
            self._note(
                f"Beyond {self._reach:,} steps the model continues from its own forecasts, and is less reliable."
            )
        safe = [in_safe_units(_recent(window, self.context)) for window in windows]
        alike = defaultdict(list)
        for row, (window, _, _) in enumerate(safe):
            if np.count_nonzero(np.isfinite(window.history)) >= getattr(self, "min_history", 1):
                alike[self._shape(window)].append(row)
        with evaluating(self._network):
            for rows in alike.values():
                shift, unit = np.array([safe[row][1:] for row in rows]).T[..., None, None]
                quantiles[rows] = shift + unit * np.array(self._in_batches([safe[row][0] for row in rows], horizon))
        return quantiles[..., int(np.abs(np.subtract(self.levels, 0.5)).argmin())], quantiles

    def _loaded(self) -> Any:
        """The model of the checkpoint. It is read onto the CPU, so that it touches no device but its own."""
        source = self.checkpoint or self.official
        family = type(self).__name__
        with loading(family, source, "cpu"):
            choose_device(self.device)  # a wrong name is refused before any download
            place = None
            self.revision = None
            if source is not None:
                place, self.revision = locate(source)
            model = self._read(place)
        self._network = self._network_of(model)
        self.device = choose_device(self.device, float64=self._needs_float64())
        with loading(family, source, self.device):
            self._network.to(self.device).eval()
        return model

    def _adopted(self) -> Any:
        """The user's model, on the device where it is."""
        import torch

        self._network = self._network_of(self.checkpoint)
        own = next(self._network.parameters()).device
        if self.device != "auto" and not str(own).startswith(str(torch.device(choose_device(self.device)))):
            note(f"The loaded model stays on {own}. Move it yourself to run it on {self.device}.")
        self.device = choose_device(str(own), float64=self._needs_float64())
        return self.checkpoint

    def _within(self, windows: list[Window], room: int) -> list[Window]:
        """The windows cut to the `room` for history that the horizon and the covariates leave."""
        if room < 1:
            raise InputError(
                f"The model cannot take this {Option('horizon')} with these covariates. Shorten it, or drop some."
            )
        if any(len(window.history) > room for window in windows):
            self._note(f"With this horizon and these covariates, the model reads {room:,} periods of history.")
        return [_recent(window, room) for window in windows]

    def _note(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            note(text)

    def _in_batches(self, windows: list[Window], horizon: int) -> list[np.ndarray]:
        done: list[np.ndarray] = []
        while batch := windows[len(done) : len(done) + self._fits * self.batches_per_call]:
            try:
                with seeded_inference(batch[0].seed, self.device):
                    done.extend(self._quantiles(batch, horizon))
            except (MemoryError, RuntimeError) as error:
                if not out_of_memory(error):
                    raise
                tried = min(self._fits, len(batch))
                if tried == 1:
                    raise InputError(
                        f"One forecast does not fit in the memory of {self.device}. Give a shorter "
                        f"{Option('context')}, a smaller {Option('checkpoint')} or another {Option('device')}."
                    ) from None
                self._fits = tried // 2
                note(f"Out of memory on {self.device}: going on in batches of {self._fits}.")
        return done


def _recent(window: Window, periods: int | None) -> Window:
    start = max(0, len(window.history) - (periods or 0))
    if start == 0:
        return window
    covariates = None if window.covariates is None else window.covariates[start:]
    return window._replace(history=window.history[start:], covariates=covariates)


def padded(arrays: Sequence[np.ndarray], length: int) -> np.ndarray:
    """(B, length, ...) the arrays with NaN in front."""
    block = np.full((len(arrays), length, *arrays[0].shape[1:]), np.nan, np.float32)
    for row, values in zip(block, arrays, strict=True):
        row[length - len(values) :] = values
    return block


def sampled_levels(samples: int) -> tuple[float, ...]:
    """The levels that have at least two of so many samples beyond them."""
    check_count("Option samples", samples, 100_000, least=20)
    return tuple(level for level in SAMPLED_LEVELS if round(min(level, 1 - level) * samples, DIGITS) >= 2)


def sample_quantiles(paths: Any, levels: Sequence[float]) -> np.ndarray:
    """(B, H, Q) from a tensor of sample paths (B, S, H)."""
    return np.moveaxis(np.quantile(paths.float().cpu().numpy(), levels, axis=1), 0, -1)


def in_safe_units(window: Window) -> tuple[Window, float, float]:
    """The window in float32, and the shift and unit that map its forecast back. Ordinary values stay as they are.

    A covariate that is zero throughout is left out. It says nothing, and may stand for a category that is yet to come.
    """
    history, shift, unit = _converted(window.history)
    covariates = window.covariates
    if covariates is not None:
        columns = [_converted(column)[0] for column in covariates.T if np.nan_to_num(column).any()]
        covariates = np.column_stack(columns) if columns else None
    return Window(history, covariates, *window[2:]), shift, unit


def _converted(values: np.ndarray) -> tuple[np.ndarray, float, float]:
    known = values = np.asarray(values, float)
    if not (finite := np.isfinite(values)).all():
        known = values[finite]
        values = np.where(finite, values, np.nan)
    if len(known) == 0:
        return values.astype(np.float32), 0.0, 1.0
    moves = known - known[0]  # exactly zero for a constant series
    drift = float(moves.sum()) / len(known)
    mean = float(known[0]) + drift
    spread = math.sqrt(max(float(moves @ moves) / len(known) - drift * drift, 0))
    shift = mean if abs(mean) > FAR * spread else 0.0
    spread = spread or abs(mean) / FAR or 1.0
    unit = 1.0 if SAFE_SPREADS[0] <= spread <= SAFE_SPREADS[1] else spread
    return (values if (shift, unit) == (0, 1) else (values - shift) / unit).astype(np.float32), shift, unit
