"""A backtest: forecasts from the latest origins of each series whose whole horizon has passed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tsfm_calib.backtesting.backtester import Backtester, Batch
from tsfm_calib.backtesting.cache import Cache
from tsfm_calib.backtesting.forecasts import tell_failures
from tsfm_calib.backtesting.origins import BacktestOptions, Budget, count_origins, first_split, plan_origins
from tsfm_calib.backtesting.progress import progress
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.io import write_table
from tsfm_calib.io.formats import parquet
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.runtime.executor import SERIAL, Executor

BUDGET = Budget(20_000, least=10)
PARTS = 64  # of a log that the workers write; or more, if they would be larger than:
PART_ROWS = 1_000_000


@dataclass
class RollingBacktest:
    """The calls of a backtest, ready to be made. `asked` are levels to add between the model's own."""

    backtester: Backtester
    batches: list[Batch]
    asked: tuple[float, ...]
    cache: Cache | None
    executor: Executor

    def log(self) -> ForecastLog:
        panel = self.backtester.panel
        forecasts = self.backtester.run(self.batches, self.cache, self.executor).without_failures(panel)
        return self.backtester.log(forecasts.with_levels(self.asked))

    @property
    def can_write_parts(self) -> bool:
        """Whether there are workers, and the batches follow the series, as they do unless they follow the cutoffs."""
        return self.executor.remote and not (self.backtester.model.trainable or self.backtester.joint)

    def write_parts(self, out: Path, *, naming: str) -> None:
        """Have the workers write the log to a folder. Each is sent its own series, and answers with counts."""
        panel = self.backtester.panel
        model = self.backtester.model
        total = sum(len(batch.origins) for batch in self.batches)
        batch_rows = model.traits.batch * self.backtester.horizon
        batches_a_part = max(min(len(self.batches) // PARTS, PART_ROWS // batch_rows), 1)
        failures = []
        with parquet.replacing_folder(out) as folder, progress(model.name, total) as advance:
            writer = _PartWriter(
                model=model,
                options=self.backtester.options,
                asked=self.asked,
                cache=(self.cache.folder, self.cache.path.stem) if self.cache else None,
                folder=folder,
                naming=naming,
            )
            for made, failed in self.executor.map(writer, _split(panel, self.batches, batches_a_part)):
                failures.append(failed)
                advance(made)
            tell_failures(panel, np.concatenate(failures), total=total)


@contextmanager
def open_backtest(
    panel: SeriesPanel,
    model: ModelSpec,
    options: BacktestOptions,
    *,
    asked: tuple[float, ...] = (),
    executor: Executor = SERIAL,
) -> Iterator[RollingBacktest]:
    """Plan a backtest. Write its output inside the block, as a temporary cache ends with it."""
    model, executor = placed(model, executor)
    backtester = Backtester(panel, model, options)
    backtester.tell_covariates()
    batches = backtester.batches(backtest_origins(panel, model, options))
    with backtester.caching() as cache:
        yield RollingBacktest(backtester, batches, asked=asked, cache=cache, executor=executor)


def placed(model: ModelSpec, executor: Executor) -> tuple[ModelSpec, Executor]:
    """The model, examined by a worker if there are any, and where to call it: by one thread at a time."""
    if not executor.remote:
        return model, SERIAL
    [model] = executor.map(ModelSpec.examined, [model])
    return model, executor


def backtest_origins(panel: SeriesPanel, model: ModelSpec, options: BacktestOptions) -> np.ndarray:
    origins = plan_origins(panel, model, options, BUDGET, before_end=options.horizon)
    counts = count_origins(panel, origins)
    least_history = max(model.traits.min_history, first_split(model, options.horizon) + 1)
    need = f"{least_history + options.horizon:,} periods with this model and horizon"
    if len(origins) == 0:
        raise InputError(
            f"No series is long enough to backtest: that takes {need}, and the longest has "
            f"{max(len(series.y) for series in panel.series):,}. Give more history, or a shorter {Option('horizon')}."
        )
    if not counts.all():
        note(f"Left out, as a backtest takes {need}: {panel.names(np.flatnonzero(counts == 0))}.")
    if options.origins is None:
        note(
            f"Backtesting from up to {counts.max():,} origins a series. {Option('origins')} and {Option('stride')} "
            "change that."
        )
    elif len(short := np.flatnonzero((counts > 0) & (counts < options.origins))):
        note(f"Fewer than {options.origins:,} origins have enough history in {panel.names(short)}.")
    return origins


class _LogPart(NamedTuple):
    number: int
    first: int  # the index of its first series in the whole panel
    panel: SeriesPanel
    batches: list[Batch]  # their origins index this panel


def _split(panel: SeriesPanel, batches: list[Batch], size: int) -> Iterator[_LogPart]:
    """Parts of at least `size` batches. They are cut only where the log goes on, as passes interleave."""
    firsts = [tuple(batch.origins[0]) for batch in batches]
    lasts = [tuple(batch.origins[-1]) for batch in batches]
    reached = list(accumulate(lasts, max))
    to_come = list(accumulate(firsts[::-1], min))[::-1]
    cuts = [0]
    for at in range(1, len(batches)):
        if at - cuts[-1] >= size and reached[at - 1] < to_come[at]:
            cuts.append(at)
    for number, (start, end) in enumerate(pairwise([*cuts, len(batches)])):
        own = batches[start:end]
        first = to_come[start][0]
        last = reached[end - 1][0]
        rebased = [batch._replace(origins=batch.origins - [first, 0]) for batch in own]
        yield _LogPart(number, first, replace(panel, series=panel.series[first : last + 1]), rebased)


@dataclass
class _PartWriter:
    model: ModelSpec
    options: BacktestOptions
    asked: tuple[float, ...]
    cache: tuple[str | os.PathLike[str] | None, str] | None  # its folder, and the run's fingerprint
    folder: Path
    naming: str

    def __call__(self, part: _LogPart) -> tuple[int, np.ndarray]:
        """Returns the number of forecasts, and the series of each that failed."""
        cache = Cache(self.cache[0], f"{self.cache[1]}-{part.number}") if self.cache else None
        backtester = Backtester(part.panel, self.model, self.options)
        try:
            forecasts = backtester.run(part.batches, cache, quiet=True)
        finally:
            if cache:
                cache.close(finished=False)  # the driver says when the whole run is
        sound, failed = forecasts.finite()
        if len(sound.origins):
            log = backtester.log(sound.with_levels(self.asked))
            write_table(log.frame, parquet.part(self.folder, part.number), naming=self.naming)
        return len(forecasts.origins), part.first + failed
