"""Running a model at chosen origins, in batches that give the same result wherever and in whichever order they run."""

import copy
import hashlib
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tsfm_calib.backtesting.cache import Cache
from tsfm_calib.backtesting.covariates import MOST_CATEGORIES
from tsfm_calib.backtesting.forecasts import Forecasts
from tsfm_calib.backtesting.grouping import of_one_cutoff, packed, shared_passes, similar_groups, window_starts
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.backtesting.progress import progress
from tsfm_calib.backtesting.series import Series, SeriesPanel
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.models.base import DatedWindow, Forecaster, Window, batch_places
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.runtime.executor import SERIAL, Executor

MOST_DEFAULT_FITS = 20

_ONE_CALL = threading.RLock()  # a worker's threads share one model and one random state


class Batch(NamedTuple):
    """One call of the model."""

    origins: np.ndarray  # (B, 2)
    split: int | None  # a trainable model is fitted on all that is known at this time
    context: int | None = None  # if it is to be shorter than the model's
    joint: bool = False  # its windows have one cutoff, and learn from each other

    @property
    def key(self) -> int | None:
        """All that the forecast from one of its origins depends on, beside the run, as a number for the cache."""
        if self.context is None and not self.joint:
            return self.split
        parts = self.split, self.context, self.joint and sorted(self.origins.tolist())
        return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:7])


@dataclass
class Backtester:
    """Cuts windows from the series and has the model forecast them. It can be pickled, and then loads its own model."""

    panel: SeriesPanel
    model: ModelSpec
    options: BacktestOptions
    optional: bool = False  # other models can stand in, so an error at an origin only leaves that one out

    def __post_init__(self) -> None:
        self.horizon = self.options.horizon
        self.covariates = self.options.covariates
        self.traits = self.model.traits
        self._fitted: tuple[int, Forecaster] | None = None
        self._raised = False
        self._shown_covariates = self.covariates.shown_to(self.traits)
        self._rows = 1 + self.covariates.width(self.traits, self.panel)
        self.joint = bool(self.options.joint) and self.traits.joint
        plain = not (self.joint or self._shown_covariates or self.model.trainable)
        self.shares_passes = plain and self.traits.pass_stride > 0

    def tell_covariates(self, *, learned_apart: bool = False) -> None:
        """Say what the model will not see: covariates whose effects are not `learned_apart`, or the other series."""
        if self.options.joint and not self.joint:
            note(f"The model {self.model.name} reads each series by itself, also with {Option('joint', True)}.")
        if self._shown_covariates != self.covariates.logged and not learned_apart:
            kind = "covariates"
            if self.traits.takes_covariates != self.traits.takes_past_covariates:
                kind = "past covariates" if self.traits.takes_covariates else "covariates whose future is known"
            note(f"The model {self.model.name} takes no {kind}, so they can help only in the correction.")
        many = [name for name in self._shown_covariates if len(self.panel.categories.get(name, ())) > MOST_CATEGORIES]
        if many and not self.traits.takes_category_means:
            note(f"The model is shown only the first {MOST_CATEGORIES} categories of {abbreviate(many)}.")

    def batches(self, origins: np.ndarray, context: int | None = None) -> list[Batch]:
        """Calls across series and origins. A trainable model is fitted at every so many distinct cutoffs."""
        if not self.model.trainable or len(origins) == 0:
            return self.batches_at(origins, None, context)
        cutoffs, rank = np.unique(self.panel.cutoffs(origins), return_inverse=True)
        every = self._refit(len(cutoffs)) or len(cutoffs)
        order = np.argsort(rank, kind="stable")
        groups = np.split(origins[order], np.flatnonzero(np.diff(rank[order] // every)) + 1)
        splits = zip(groups, cutoffs[::every].tolist(), strict=True)
        return [batch for group, split in splits for batch in self.batches_at(group, split, context)]

    def batches_at(self, origins: np.ndarray, split: int | None, context: int | None = None) -> list[Batch]:
        """Calls that all use the model as fitted at the time `split`."""
        joint = self._joint_groups(origins, context) if self.joint and len(origins) else []
        apart = np.delete(origins, np.concatenate(joint), axis=0) if joint else origins
        batches = [Batch(origins[group], split, context, joint=True) for group in joint]
        return batches + [Batch(apart[group], split, context) for group in self._filled(apart, context)]

    def _joint_groups(self, origins: np.ndarray, context: int | None) -> list[np.ndarray]:
        """The origins that are forecast with others of their cutoff."""
        groups = []
        for places in of_one_cutoff(self.panel, origins, self.horizon):
            if len(places) > 1:
                windows = self.windows(origins[places], context)
                groups += [places[group] for group in similar_groups(windows, self._rows) if len(group) > 1]
        return groups

    def _filled(self, origins: np.ndarray, context: int | None) -> list[np.ndarray]:
        """Batches of neighbouring origins. Those of a pass stay together, and a network gets fewer large windows."""
        room = self.traits.batch
        places = np.arange(len(origins))
        if not (len(origins) and (self.shares_passes or self.traits.seconds_per_value)):
            return [places[start : start + room] for start in range(0, len(origins), room)]
        starts = self._starts(origins, context)
        lengths = origins[:, 1] + 1 - starts
        if not self.shares_passes:
            return packed(list(places[:, None]), [batch_places(self._rows, own) for own in lengths], places, room)
        passes = shared_passes(origins, starts, self.traits.pass_stride)
        longest = [own[-1] for own in passes]
        return packed(passes, [batch_places(1, own) for own in lengths[longest]], origins[longest, 0], room)

    def run(
        self, batches: list[Batch], cache: Cache | None = None, executor: Executor = SERIAL, quiet: bool = False
    ) -> Forecasts:
        """The forecasts of one or more batches, ordered by series and time. Those in the `cache` are not made again."""
        origins = np.concatenate([batch.origins for batch in batches])
        order = np.lexsort(origins.T[::-1])
        rows = np.split(np.argsort(order), np.cumsum([len(batch.origins) for batch in batches]))
        found = {
            at: known for at, batch in enumerate(batches) if cache and (known := cache.get(batch.origins, batch.key))
        }
        cached = sum(len(known.origins) for known in found.values())
        if cache and found and not quiet:
            note(f"Resuming from the forecasts in the cache {cache.path.parent}.", once=True)
        made = executor.map(self._attempt, [batch for at, batch in enumerate(batches) if at not in found])
        result = None
        advance: Callable[[int], None]
        warm = self.traits.seconds_per_value > 0 and not executor.remote
        shown = progress(self.model.name, len(origins), cached=cached, warm=warm)
        with nullcontext(lambda count: None) if quiet else shown as advance:
            for at, batch in enumerate(batches):
                if answer := found.get(at) or next(made):
                    result = result or Forecasts.blank(origins[order], answer.levels, self.horizon)
                    _check_same_levels(result.levels, answer.levels)
                    result.values[rows[at]] = answer.values
                if at not in found:
                    advance(len(batch.origins))
                    if cache and answer:
                        cache.put(answer, batch.key)
        return result or Forecasts.blank(origins[order], (), self.horizon)

    def predict(self, batch: Batch) -> Forecasts:
        """Call the model."""
        with _ONE_CALL:
            model = self.model.forecaster if batch.split is None else self.fitted(batch.split)
            point, quantiles = map(np.asarray, self._call(model, batch))
            levels = tuple(model.levels)
            shape = (len(batch.origins), self.horizon)
        if point.shape != shape or quantiles.shape != (*shape, len(levels)):
            raise InputError(
                f"The model returned the shapes {point.shape} and {quantiles.shape} for {shape[0]} windows, "
                f"{self.horizon} steps and {len(levels)} levels. They must be {shape} and {(*shape, len(levels))}."
            )
        return Forecasts(batch.origins, levels, np.concatenate([point[..., None], quantiles], axis=2, dtype=float))

    def _call(self, model: Any, batch: Batch) -> Sequence[Any]:
        """The points and quantiles of a batch, by the cheapest call that gives them."""
        origins = batch.origins
        if self.shares_passes:
            starts = self._starts(origins, batch.context)
            passes = shared_passes(origins, starts, self.traits.pass_stride)
            if len(passes) < len(origins):
                windows = self.windows(origins[[own[-1] for own in passes]], batch.context)
                lengths = [origins[own, 1] + 1 - starts[own] for own in passes]
                order = np.argsort(np.concatenate(passes))
                return [np.asarray(part)[order] for part in model.predict_prefixes(windows, lengths, self.horizon)]
        predict = model.predict_jointly if batch.joint else model.predict
        return predict(self.windows(origins, batch.context), self.horizon)

    def _starts(self, origins: np.ndarray, context: int | None) -> np.ndarray:
        """A context that the user chose is kept to the period, though longer histories then share no pass."""
        longest = min(filter(None, (context, self.traits.context)), default=None)
        return window_starts(origins[:, 1], longest, in_steps=self.shares_passes and self.model.context is None)

    def windows(self, origins: np.ndarray, context: int | None = None) -> list[Window]:
        """What the model is shown at each origin, with at most its own context or a shorter one."""
        windows = []
        for (index, position), start in zip(origins.tolist(), self._starts(origins, context).tolist(), strict=True):
            series = self.panel.series[index]
            end = position + 1
            seed = self._seed(series, position)
            covariates = self._shown(self.covariates.around, series, start, end, self.horizon, seed)
            windows.append(self._window(series, start, end, covariates, seed))
        return windows

    def _window(self, series: Series, start: int, end: int, covariates: np.ndarray | None, seed: int = 0) -> Window:
        # A copy, so that a model can neither change the series nor reach its future through a view.
        window = Window(series.y[start:end].copy(), covariates, str(series.id), series.season, seed)
        if self.panel.codec.dated and self.traits.takes_times:
            window = DatedWindow(*window)
            window.times = self.panel.codec.decode(series.times[start : end + self.horizon])
        return window

    def log(self, forecasts: Forecasts) -> ForecastLog:
        """The log of some forecasts, with each covariate as it was known at the origin."""
        return forecasts.to_log(self.panel, self.covariates.known, estimates=self.estimates(forecasts.origins))

    def estimates(self, origins: np.ndarray) -> dict[str, Any]:
        """For each covariate whose future is not known, a column of the log with what stood in for it."""
        if not self.covariates.unknown:
            return {}
        ahead = [self.stand_ins(index, position) for index, position in origins.tolist()]
        columns = {name: np.concatenate([own[name] for own in ahead]) for name in self.covariates.unknown}
        return {name: self.panel.column(name, values) for name, values in columns.items()}

    def stand_ins(self, index: int, position: int) -> dict[str, np.ndarray]:
        """(H,) of each covariate whose future is not known at this origin."""
        if not self.covariates.unknown:
            return {}
        series = self.panel.series[index]
        values = self.covariates.stand_ins(series, position + 1, self.horizon, self._seed(series, position))
        return dict(zip(self.covariates.unknown, values.T, strict=True))

    def unload(self) -> None:
        """Free the memory of the model."""
        self._fitted = None
        self.model.unload()

    def fitted(self, split: int) -> Forecaster:
        """A copy of the model, fitted on every series as far as it was known at the time `split`."""
        if self._fitted is None or self._fitted[0] != split:
            known = [
                self._window(one, 0, end, self._shown(self.covariates.past, one, 0, end))
                for one in self.panel.series
                if (end := one.periods_until(split))
            ]
            model = copy.deepcopy(self.model.forecaster)
            model.fit(known, self.horizon)  # type: ignore[attr-defined]
            self._fitted = split, model
        return self._fitted[1]

    @contextmanager
    def caching(self) -> Iterator[Cache | None]:
        """The run's cache, if it has one. Write the output inside the block, as a temporary cache ends with it.

        Only a model that is known by name gets one unasked: a function's fingerprint cannot cover all that it reads.
        """
        wanted = self.options.cache
        by_name = isinstance(self.model.model, str) and ":" not in self.model.model
        quick = self.traits.cheap and not self.model.trainable
        if wanted is False or (wanted is None and (quick or not by_name)):
            yield None
            return
        cache = Cache(None if wanted is None or wanted is True else wanted, self._fingerprint())
        finished = False
        try:
            yield cache
            finished = True
        except KeyboardInterrupt:
            note("Interrupted. The same command goes on from the forecasts made so far.")
            raise
        finally:
            cache.close(finished)

    def _attempt(self, batch: Batch) -> Forecasts | None:
        """`predict`. An optional model gets NaN at the origins where it raises, or None if it does at all of them."""
        try:
            return self.predict(batch)
        except Exception as error:
            if not self.optional or isinstance(error, InputError | MemoryError):
                raise
            if len(batch.origins) == 1:
                if not self._raised:
                    self._raised = True
                    note(f"The model {self.model.name} failed on {self.panel.names(batch.origins[:, 0])}: {error!r}")
                return None
        alone = [self._attempt(batch._replace(origins=origin[None], joint=False)) for origin in batch.origins]
        if not (levels := [answer.levels for answer in alone if answer]):
            return None
        result = Forecasts.blank(batch.origins, levels[0], self.horizon)
        result.values[[bool(answer) for answer in alone]] = [answer.values[0] for answer in alone if answer]
        return result

    def _shown(
        self, known: Callable[..., np.ndarray], series: Series, start: int, end: int, *ahead: int
    ) -> np.ndarray | None:
        if not self._shown_covariates:
            return None
        values = known(series, start, end, *ahead)
        return self.covariates.for_model(values, series, start, end, traits=self.traits, panel=self.panel)

    def _seed(self, series: Series, position: int) -> int:
        return zlib.crc32(f"{self.model.seed} {series.id} {series.times[position]}".encode())

    def _refit(self, cutoffs: int) -> int:
        """The cutoffs from one fit to the next. Slow fits are rarer if the user chose neither this nor the origins."""
        if self.options.refit is not None:
            return self.options.refit
        every = -(-cutoffs // MOST_DEFAULT_FITS)
        if self.options.origins is not None or self.traits.cheap or not 0 < self.traits.refit < every:
            return self.traits.refit
        note(f"Fitting the model once in {every:,} origins. {Option('refit')} changes that.")
        return every

    def _fingerprint(self) -> str:
        """A hash of the model, the settings and the data: all that a batch's result depends on."""
        settings = (
            self.model.fingerprint,
            self.horizon,
            self.covariates.names,
            self.covariates.estimate,
            self._shown_covariates,
            self.traits.context,
            self.joint,
            *self.panel.categories,
        )
        digest = hashlib.sha256(repr(settings).encode())
        for one in self.panel.series:
            digest.update(repr((str(one.id), len(one.y), len(one.times), one.season)).encode())
            for values in (one.times, one.y, *one.covariates.values()):
                digest.update(values.tobytes())
        return digest.hexdigest()[:32]


def _check_same_levels(first: tuple[float, ...], later: tuple[float, ...]) -> None:
    if later != first:
        raise InputError(
            f"The model gave the levels [{abbreviate(first, 25)}] and then [{abbreviate(later, 25)}]. "
            "It must give the same ones every time."
        )
