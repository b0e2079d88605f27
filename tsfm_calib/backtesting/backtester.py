"""Forecasts as a forecast log.

Model calls at chosen origins, as tasks that give the same result wherever and in whichever order they run.
"""

import copy
import hashlib
import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.series import Series, SeriesPanel
from tsfm_calib.levels import level_name, normal_scores
from tsfm_calib.messages import InputError, abbreviate, note
from tsfm_calib.models.base import Forecaster, Window
from tsfm_calib.models.loading import model_name
from tsfm_calib.models.spec import ModelSpec

MOST_DEFAULT_FITS = 20


class Task(NamedTuple):
    """One call of the model."""

    rows: np.ndarray  # (B,) places in the result
    origins: np.ndarray  # (B, 2) index of the series, place of the cutoff
    split: int | None  # a trainable model is fitted on all that is known at this time


class Forecasts(NamedTuple):
    levels: tuple[float, ...]
    values: np.ndarray  # (B, H, 1 + Q) the point forecast, then the quantiles


@dataclass
class Backtester:
    """Cuts windows from the series and has the model forecast them. It can be pickled, and then loads its own model."""

    series: list[Series]
    choice: ModelSpec
    horizon: int
    covariates: Covariates = field(default_factory=Covariates)

    def __post_init__(self) -> None:
        self.traits = self.choice.traits
        self._fitted: tuple[int, Forecaster] | None = None
        if self.covariates.names and not self.traits.takes_covariates:
            raise InputError(
                f"The model {model_name(self.choice.model)} takes no covariates. Leave out --covariate, or choose "
                "one that does: `tsfm-calib list` shows them."
            )

    def fit_every(self, origins: np.ndarray, refit: int | None, count: int | None) -> int | None:
        """The `refit` for `tasks`. If the user chose neither it nor the `count` of origins, slow fits are rarer."""
        if refit is not None or count is not None or not self.choice.trainable or self.traits.cheap:
            return refit
        every = -(-len(np.unique(self.cutoffs(origins))) // MOST_DEFAULT_FITS)
        if not 0 < self.traits.refit < every:
            return None
        note(f"Fitting the model once in {every:,} origins. --refit changes that.")
        return every

    def tasks(self, origins: np.ndarray, refit: int | None = None) -> list[Task]:
        """Batches across series and origins. A trainable model is fitted at every `refit`-th distinct cutoff."""
        if len(origins) == 0:
            return []
        groups: list[tuple[int | None, np.ndarray]] = [(None, np.arange(len(origins)))]
        if self.choice.trainable:
            cutoffs, rank = np.unique(self.cutoffs(origins), return_inverse=True)
            every = (self.traits.refit if refit is None else refit) or len(cutoffs)
            order = np.argsort(rank, kind="stable")
            parts = np.split(order, np.flatnonzero(np.diff(rank[order] // every)) + 1)
            groups = list(zip(cutoffs[::every].tolist(), parts, strict=True))
        return [
            Task(rows, origins[rows], split)
            for split, group in groups
            for rows in np.split(group, range(self.traits.batch, len(group), self.traits.batch))
        ]

    def cutoffs(self, origins: np.ndarray) -> np.ndarray:
        return np.array([self.series[index].times[place] for index, place in origins.tolist()], np.int64)

    def windows(self, origins: np.ndarray) -> list[Window]:
        windows = []
        for index, place in origins.tolist():
            series, end = self.series[index], place + 1
            start = max(0, end - (self.traits.context or end))
            seed = zlib.crc32(f"{self.choice.seed} {series.id} {series.times[place]}".encode())
            covariates = self.covariates.around(series, start, end, self.horizon, seed)
            # A copy, so that a model can neither change the series nor reach its future through a view.
            windows.append(Window(series.y[start:end].copy(), covariates, str(series.id), series.season, seed))
        return windows

    def run(self, task: Task) -> Forecasts:
        model = self.choice.forecaster if task.split is None else self.fitted(task.split)
        point, quantiles = map(np.asarray, model.predict(self.windows(task.origins), self.horizon))
        levels = tuple(model.levels)
        shape = (len(task.rows), self.horizon)
        if point.shape != shape or quantiles.shape != (*shape, len(levels)):
            raise InputError(
                f"The model returned the shapes {point.shape} and {quantiles.shape} for {shape[0]} windows, "
                f"{self.horizon} steps and {len(levels)} levels. They must be {shape} and {(*shape, len(levels))}."
            )
        return Forecasts(levels, np.concatenate([point[..., None], quantiles], axis=2, dtype=float))

    def fitted(self, split: int) -> Forecaster:
        """A copy of the model, fitted on every series as far as it was known at the time `split`."""
        if self._fitted is None or self._fitted[0] != split:
            ends = [min(len(one.y), int(np.searchsorted(one.times, split, "right"))) for one in self.series]
            known = [
                Window(one.y[:end].copy(), self.covariates.past(one, 0, end), str(one.id), one.season)
                for one, end in zip(self.series, ends, strict=True)
                if end
            ]
            model = copy.deepcopy(self.choice.forecaster)
            model.fit(known, self.horizon)  # type: ignore[attr-defined]
            self._fitted = split, model
        return self._fitted[1]

    def fingerprint(self) -> str:
        """A hash of the model, the settings and the data: all that a task's result depends on."""
        settings = self.choice.fingerprint, self.horizon, self.covariates.names, self.covariates.estimate
        digest = hashlib.sha256(repr(settings).encode())
        for one in self.series:
            digest.update(repr((str(one.id), len(one.y), len(one.times), one.season)).encode())
            for values in (one.times, one.y, *one.covariates.values()):
                digest.update(values.tobytes())
        return digest.hexdigest()[:32]


def as_log(panel: SeriesPanel, origins: np.ndarray, forecasts: Forecasts, covariates: list[str]) -> pd.DataFrame:
    """One row per origin and step. `origins` (N, 2) is ordered by series."""
    count, horizon, _ = forecasts.values.shape
    cutoff, ds = np.empty(count, np.int64), np.empty((count, horizon), np.int64)
    outcomes = {name: np.empty((count, horizon)) for name in ("y", *covariates)}
    for rows in np.split(np.arange(count), np.flatnonzero(np.diff(origins[:, 0])) + 1):
        series, places = panel.series[origins[rows[0], 0]], origins[rows, 1]
        targets = places[:, None] + np.arange(1, horizon + 1)
        cutoff[rows], ds[rows] = series.times[places], series.times[targets]
        outcomes["y"][rows] = np.pad(series.y, (0, horizon), constant_values=np.nan)[targets]
        for name in covariates:
            outcomes[name][rows] = series.covariates[name][targets]

    log = {
        "unique_id": panel.ids(np.repeat(origins[:, 0], horizon)),
        "cutoff": panel.codec.decode(np.repeat(cutoff, horizon)),
        "ds": panel.codec.decode(ds.ravel()),
        "y": outcomes.pop("y").ravel(),
    }
    names = ["point", *map(level_name, forecasts.levels)]
    log |= {name: forecasts.values[..., column].ravel() for column, name in enumerate(names)}
    return pd.DataFrame(log | {name: values.ravel() for name, values in outcomes.items()}, copy=False)


def without_failures(panel: SeriesPanel, origins: np.ndarray, forecasts: Forecasts) -> tuple[np.ndarray, Forecasts]:
    """The origins and forecasts that are finite throughout. The others are counted in a note."""
    sound = np.isfinite(forecasts.values).all(axis=(1, 2))
    if sound.all():
        return origins, forecasts
    tell_failures([panel.series[index].id for index in origins[~sound, 0]], len(origins))
    return origins[sound], forecasts._replace(values=forecasts.values[sound])


def tell_failures(failed: list[object], total: int) -> None:
    """`failed` names the series of each of the `total` forecasts that was not finite."""
    if len(failed) == total:
        raise InputError("The model gave no finite forecast at all. Check its checkpoint, device and options.")
    if failed:
        names = abbreviate(dict.fromkeys(failed))
        note(f"The model gave no finite forecast at {len(failed):,} origins of {names}. They are left out.")


def with_levels(forecasts: Forecasts, asked: tuple[float, ...]) -> Forecasts:
    """Add the levels asked for that lie between the model's own. No level beyond them is made up."""
    own = forecasts.levels
    inside = [level for level in asked if level not in own and own and own[0] < level < own[-1]]
    if beyond := [level for level in asked if level not in own and level not in inside]:
        reach = f"levels from {own[0]:g} to {own[-1]:g}" if own else "a point forecast"
        note(
            f"The model gives only {reach}, so the log has no {abbreviate(beyond, 10)}. "
            "`calibrate` and `forecast` add them, from the model's errors."
        )
    if not inside:
        return forecasts
    note(f"The levels {abbreviate(inside, 10)} are interpolated between the model's own.")
    levels = sorted([*own, *inside])
    weights = np.array([np.interp(normal_scores(levels), normal_scores(own), unit) for unit in np.eye(len(own))])
    values = np.concatenate([forecasts.values[..., :1], forecasts.values[..., 1:] @ weights], axis=2)
    return Forecasts(tuple(levels), values)
