"""Running a model at chosen origins, in batches that give the same result wherever and in whichever order they run."""

import copy
import hashlib
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tsfm_calib.backtesting.cache import Cache
from tsfm_calib.backtesting.covariates import MOST_CATEGORIES
from tsfm_calib.backtesting.forecasts import Forecasts
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.backtesting.series import Series, SeriesPanel
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.models.base import DatedWindow, Forecaster, Window
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.runtime.executor import SERIAL, Executor

MOST_DEFAULT_FITS = 20
NOTE_EVERY = 20  # seconds

_ONE_CALL = threading.RLock()  # a worker's threads share one model and one random state


class Batch(NamedTuple):
    """One call of the model."""

    origins: np.ndarray  # (B, 2)
    split: int | None  # a trainable model is fitted on all that is known at this time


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

    def tell_covariates(self) -> None:
        """Say which covariates the model will not see."""
        if self._shown_covariates != self.covariates.logged:
            kind = "past covariates" if self.traits.takes_covariates else "covariates"
            note(f"The model {self.model.name} takes no {kind}, so they can help only in the correction.")
        many = [name for name in self._shown_covariates if len(self.panel.categories.get(name, ())) > MOST_CATEGORIES]
        if many and not self.traits.takes_category_means:
            note(f"The model is shown only the first {MOST_CATEGORIES} categories of {abbreviate(many)}.")

    def batches(self, origins: np.ndarray) -> list[Batch]:
        """Calls across series and origins. A trainable model is fitted at every so many distinct cutoffs."""
        if not self.model.trainable or len(origins) == 0:
            return self.batches_at(origins, None)
        cutoffs, rank = np.unique(self.panel.cutoffs(origins), return_inverse=True)
        every = self._refit(len(cutoffs)) or len(cutoffs)
        order = np.argsort(rank, kind="stable")
        groups = np.split(origins[order], np.flatnonzero(np.diff(rank[order] // every)) + 1)
        splits = zip(groups, cutoffs[::every].tolist(), strict=True)
        return [batch for group, split in splits for batch in self.batches_at(group, split)]

    def batches_at(self, origins: np.ndarray, split: int | None) -> list[Batch]:
        """Calls that all use the model as fitted at the time `split`."""
        size = self.traits.batch
        return [Batch(origins[start : start + size], split) for start in range(0, len(origins), size)]

    def run(
        self, batches: list[Batch], cache: Cache | None = None, executor: Executor = SERIAL, quiet: bool = False
    ) -> Forecasts:
        """The forecasts of one or more batches, ordered by series and time. Those in the `cache` are not made again."""
        origins = np.concatenate([batch.origins for batch in batches])
        order = np.lexsort(origins.T[::-1])
        rows = np.split(np.argsort(order), np.cumsum([len(batch.origins) for batch in batches]))
        found = {at: known for at, batch in enumerate(batches) if cache and (known := cache.get(*batch))}
        left = len(origins) - sum(len(known.origins) for known in found.values())
        if cache and found and not quiet:
            note(
                f"Resuming: {len(origins) - left:,} of {len(origins):,} forecasts are in the cache {cache.path.parent}."
            )
        made = executor.map(self._attempt, [batch for at, batch in enumerate(batches) if at not in found])
        result = None
        advance: Callable[[int], None]
        with nullcontext(lambda count: None) if quiet else progress(self.model.name, left) as advance:
            for at, batch in enumerate(batches):
                if answer := found.get(at) or next(made):
                    result = result or Forecasts.blank(origins[order], answer.levels, self.horizon)
                    _check_same_levels(result.levels, answer.levels)
                    result.values[rows[at]] = answer.values
                if at not in found:
                    advance(len(batch.origins))
                    if cache and answer:
                        cache.put(answer, batch.split)
        return result or Forecasts.blank(origins[order], (), self.horizon)

    def predict(self, batch: Batch) -> Forecasts:
        """Call the model."""
        with _ONE_CALL:
            model = self.model.forecaster if batch.split is None else self.fitted(batch.split)
            point, quantiles = map(np.asarray, model.predict(self.windows(batch.origins), self.horizon))
            levels = tuple(model.levels)
            shape = (len(batch.origins), self.horizon)
        if point.shape != shape or quantiles.shape != (*shape, len(levels)):
            raise InputError(
                f"The model returned the shapes {point.shape} and {quantiles.shape} for {shape[0]} windows, "
                f"{self.horizon} steps and {len(levels)} levels. They must be {shape} and {(*shape, len(levels))}."
            )
        return Forecasts(batch.origins, levels, np.concatenate([point[..., None], quantiles], axis=2, dtype=float))

    def windows(self, origins: np.ndarray) -> list[Window]:
        """What the model is shown at each origin."""
        windows = []
        for index, position in origins.tolist():
            series = self.panel.series[index]
            end = position + 1
            start = max(0, end - (self.traits.context or end))
            seed = self._seed(series, position)
            covariates = self._shown(self.covariates.around, series, start, end, self.horizon, seed)
            windows.append(self._window(series, start, end, covariates, seed))
        return windows

    def _window(self, series: Series, start: int, end: int, covariates: np.ndarray | None, seed: int = 0) -> Window:
        # A copy, so that a model can neither change the series nor reach its future through a view.
        window = Window(series.y[start:end].copy(), covariates, str(series.id), series.season, seed)
        if self.panel.codec.dated and getattr(self.model.forecaster, "takes_times", False):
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
        ahead = [
            self.covariates.stand_ins(series, position + 1, self.horizon, self._seed(series, position))
            for series, position in ((self.panel.series[index], position) for index, position in origins.tolist())
        ]
        columns = zip(self.covariates.unknown, np.concatenate(ahead).T, strict=True)
        return {name: self.panel.column(name, values) for name, values in columns}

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
                if (end := min(len(one.y), int(np.searchsorted(one.times, split, "right"))))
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
        alone = [self._attempt(Batch(origin[None], batch.split)) for origin in batch.origins]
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
            *self.panel.categories,
        )
        digest = hashlib.sha256(repr(settings).encode())
        for one in self.panel.series:
            digest.update(repr((str(one.id), len(one.y), len(one.times), one.season)).encode())
            for values in (one.times, one.y, *one.covariates.values()):
                digest.update(values.tobytes())
        return digest.hexdigest()[:32]


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and elsewhere a note now and then. Yields a function to call with each count made."""
    if sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(title), total=total)
            yield lambda count: bar.advance(task, count)
        return

    began = told = time.monotonic()
    done = 0

    def advance(count: int) -> None:
        nonlocal done, told
        done = done + count
        now = time.monotonic()
        if now - told > NOTE_EVERY and done < total:
            told = now
            note(f"{title}: {done:,} of {total:,} forecasts, about {(now - began) * (total / done - 1):,.0f} s to go.")

    yield advance


def _check_same_levels(first: tuple[float, ...], later: tuple[float, ...]) -> None:
    if later != first:
        raise InputError(
            f"The model gave the levels [{abbreviate(first, 25)}] and then [{abbreviate(later, 25)}]. "
            "It must give the same ones every time."
        )
