"""What the library needs of a forecasting model."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np


class Window(NamedTuple):
    """What is known at one origin of one series."""

    history: np.ndarray  # (T,) float64 up to and including the cutoff; NaN in gaps
    covariates: np.ndarray | None = None  # (T + H, F); one that is known up to the cutoff only is NaN after it
    series: str = ""
    season: int = 0  # periods in the calendar's main cycle, such as 7 for days; 0 if the calendar does not say
    seed: int = 0  # a function of the run's seed, the series and the cutoff, for models that sample


class DatedWindow(Window):
    """A window for the models of other libraries, some of which read the calendar."""

    times: Any  # (T + H,) a pandas index


@runtime_checkable
class Forecaster(Protocol):
    """A model that forecasts B windows at once.

    It may also have the attributes of `Traits`, and these methods:

    - `fit(windows, horizon)` is called at each split with one window per series, holding all that is known there.
    - `predict_jointly(windows, horizon)` is `predict` for windows of one cutoff, which may learn from each other.
    - `predict_prefixes(windows, lengths, horizon)` is `predict` for the first `lengths[i]` (N_i,) values of each window
      i, in that order. They rise to its whole length, and differ by multiples of the attribute `pass_stride`.
    """

    levels: tuple[float, ...]  # the Q quantile levels that it really gives, rising; empty for a point forecaster

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """Return point forecasts (B, H) and quantiles (B, H, Q)."""
        ...


class Traits(NamedTuple):
    """The optional attributes of a forecaster, with the values that hold where it has none."""

    context: int | None = None  # the most history that it reads
    min_history: int = 1  # the fewest known values that it forecasts from
    batch: int = 64  # windows per call of `predict`
    takes_covariates: bool = False
    takes_past_covariates: bool = False  # those that are known up to the cutoff only
    takes_category_means: bool = False  # text as one column, with the target's mean in each category; not as 0 and 1
    takes_times: bool = False  # it gets a `DatedWindow` where there are dates
    cheap: bool = False  # well under a millisecond a window, so that more origins are taken by default
    pretrained: bool = False  # it reads any series as it comes, with covariates or without
    refit: int = 1  # a trainable model is fitted at every so many splits; 0 is once
    seconds_per_value: float = 0  # on one typical core, for the series and each covariate; 0 if it does not say
    pass_stride: int = 0  # origins that lie multiples of this apart share one pass of `predict_prefixes`
    joint: bool = False  # it has `predict_jointly`

    @classmethod
    def of(cls, model: Any) -> "Traits":
        """Of a model; or of its class, as far as that says."""
        found = {name: getattr(model, name) for name in cls._fields if hasattr(model, name)}
        traits = cls(**{name: value for name, value in found.items() if not isinstance(value, property)})
        shares = hasattr(model, "predict_prefixes")
        return traits._replace(joint=hasattr(model, "predict_jointly"), pass_stride=traits.pass_stride if shares else 0)


def batch_places(rows: int, length: int) -> float:
    """The places that a window takes in a network's batch: one for 2,048 values, and for four rows however short."""
    return max(1, rows * max(length, 512) / 2048)


def is_instance(model: Any, package: str, *names: str) -> bool:
    """Whether `model` is of one of the classes `names` of `package`, which need not be installed or imported."""
    return any(kind.__name__ in names and kind.__module__.split(".")[0] == package for kind in type(model).__mro__)
