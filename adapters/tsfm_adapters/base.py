"""What every adapter does around its vendor's call."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tsfm_adapters.weights import digest, loading, locate
from tsfm_calib.core.levels import DECILES, DIGITS
from tsfm_calib.core.limits import MAX_HORIZON, check_count
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.models.base import Window, batch_places, is_instance
from tsfm_calib.runtime.device import choose_device, evaluating, out_of_memory, seeded_inference

SAMPLED_LEVELS = (0.025, 0.05, *DECILES, 0.95, 0.975)
SPARE_PADDING = 512  # values in a batch, and a fifth of its own: more would cost more than another call
ORDINARY = 0.0, 1.0  # the shift and unit that change nothing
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
    pretrained: ClassVar[bool] = True
    usual_context: ClassVar[int] = 2048  # the default where the model could read more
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
        self.context = min(self.context or self.usual_context, self._longest)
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
        return self._forecast(windows, horizon, self._quantiles)

    def _forecast(
        self,
        windows: Sequence[Window],
        horizon: int,
        call: Callable[[list[Window], int], np.ndarray],
        *,
        together: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`predict` through a `call` such as `_quantiles`. Windows that go `together` are one batch."""
        quantiles = self._blank(len(windows), horizon)
        recent = [_recent(window, self.context) for window in windows]
        columns = _telling_columns(recent) if together else None
        safe = [in_safe_units(window, columns) for window in recent]
        alike = defaultdict(list)
        for row, (window, _, _) in enumerate(safe):
            if np.count_nonzero(np.isfinite(window.history)) >= getattr(self, "min_history", 1):
                alike[self._shape(window)].append(row)
        shown = [window for window, _, _ in safe]
        for rows in alike.values():
            answers = self._in_batches(shown, rows, lambda own: call([shown[at] for at in own], horizon), together)
            for row, answer in answers.items():
                _, shift, unit = safe[row]
                quantiles[row] = shift + unit * answer.astype(float)
        return self._with_median(quantiles)

    def _blank(self, count: int, horizon: int) -> np.ndarray:
        """(count, H, Q) NaN, to be filled with forecasts."""
        if horizon > self._reach:
            self._note(
                f"Beyond {self._reach:,} steps the model continues from its own forecasts, and is less reliable."
            )
        return np.full((count, horizon, len(self.levels)), np.nan)

    def _with_median(self, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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

    def _in_batches(
        self,
        windows: list[Window],
        rows: Iterable[int],
        call: Callable[[list[int]], Iterable[np.ndarray]],
        together: bool = False,
    ) -> dict[int, np.ndarray]:
        """The answers for some `rows` of the windows. `call` gets those of about one length that fit in memory."""
        waiting = sorted(rows, key=lambda row: -len(windows[row].history))
        answers: dict[int, np.ndarray] = {}
        while waiting:
            count = len(waiting) if together else self._fitting([windows[row] for row in waiting])
            batch = sorted(waiting[:count])
            try:
                with evaluating(self._network), seeded_inference(windows[batch[0]].seed, self.device):
                    answers.update(zip(batch, call(batch), strict=True))
                del waiting[:count]
            except (MemoryError, RuntimeError) as error:
                if not out_of_memory(error):
                    raise
                self._shrink(count, places(windows[waiting[0]]), together=together)
        return answers

    def _fitting(self, windows: list[Window]) -> int:
        """How many of the windows, which begin with the longest, make the next batch."""
        room = int(self._fits / places(windows[0])) * self.batches_per_call
        lengths = np.array([len(window.history) for window in windows[:room]])
        padding = np.cumsum(len(windows[0].history) - lengths)
        return max(1, int((padding <= SPARE_PADDING + np.cumsum(lengths) / 5).sum()))

    def _shrink(self, count: int, places_each: float, *, together: bool) -> None:
        """Halve the batch, after `count` windows did not fit."""
        tried = min(self._fits, math.ceil(count * places_each))
        if together and count > 1:
            raise InputError(
                f"The series of one cutoff do not fit in the memory of {self.device} together. Give "
                f"{Option('joint', False)}, or a shorter {Option('context')}."
            ) from None
        if count == 1 or tried == 1:
            raise InputError(
                f"One forecast does not fit in the memory of {self.device}. Give a shorter "
                f"{Option('context')}, a smaller {Option('checkpoint')} or another {Option('device')}."
            ) from None
        self._fits = tried // 2
        note(f"Out of memory on {self.device}: going on in batches of {self._fits}.")


def rows_of(window: Window) -> int:
    """The series and its covariates."""
    return 1 if window.covariates is None else 1 + window.covariates.shape[1]


def places(window: Window) -> float:
    """That the window takes in a batch."""
    return batch_places(rows_of(window), len(window.history))


def past_only(window: Window) -> np.ndarray:
    """(F,) the covariates of which nothing is known after the cutoff."""
    if window.covariates is None:
        return np.zeros(0, bool)
    return np.isnan(window.covariates[len(window.history) :]).all(axis=0)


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


def in_safe_units(window: Window, columns: np.ndarray | None = None) -> tuple[Window, float, float]:
    """The window in float32, and the shift and unit that map its forecast back. Ordinary values stay as they are.

    Of its covariates it keeps the `columns`, by default those that tell anything.
    """
    history, shift, unit = _converted(window.history)
    covariates = window.covariates
    if covariates is not None:
        kept = [_converted(own)[0] for own in covariates.T[_telling_columns([window]) if columns is None else columns]]
        covariates = np.column_stack(kept) if kept else None
    return Window(history, covariates, *window[2:]), shift, unit


def _telling_columns(windows: Sequence[Window]) -> np.ndarray:
    """(F,) the covariates that are not zero throughout. Such a one may stand for a category that is yet to come."""
    return np.any([np.nan_to_num(one.covariates).any(axis=0) for one in windows if one.covariates is not None], axis=0)


def safe_units(values: np.ndarray) -> tuple[float, float]:
    """The shift and the unit in which a model handles these values well: `ORDINARY` for most."""
    known = values[np.isfinite(values)]
    if len(known) == 0:
        return ORDINARY
    moves = known - known[0]  # exactly zero for a constant series
    drift = float(moves.sum()) / len(known)
    mean = float(known[0]) + drift
    spread = math.sqrt(max(float(moves @ moves) / len(known) - drift * drift, 0))
    shift = mean if abs(mean) > FAR * spread else 0.0
    spread = spread or abs(mean) / FAR or 1.0
    return shift, 1.0 if SAFE_SPREADS[0] <= spread <= SAFE_SPREADS[1] else spread


def in_units(values: np.ndarray, shift: float, unit: float) -> np.ndarray:
    """In float32, and with NaN for what is not finite."""
    return np.where(np.isfinite(values), (values - shift) / unit, np.nan).astype(np.float32)


def _converted(values: np.ndarray) -> tuple[np.ndarray, float, float]:
    values = np.asarray(values, float)
    shift, unit = safe_units(values)
    return in_units(values, shift, unit), shift, unit
