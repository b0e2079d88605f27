"""A backtest whose log the workers write, part by part. Each is sent its own series, and answers with counts.

Running a backtest's tasks, less those that are cached, and gathering their results.

How far a backtest has come: a bar on a terminal, and elsewhere a note now and then.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tsfm_calib.backtesting.backtester import Backtester, Forecasts, Task, as_log, tell_failures, with_levels
from tsfm_calib.backtesting.cache import Cache, Place
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.executor import SERIAL, Executor
from tsfm_calib.io import parquet, write_table
from tsfm_calib.messages import InputError, abbreviate, note
from tsfm_calib.models.loading import model_name

NOTE_EVERY = 20  # seconds


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of forecasts just made."""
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
        done, now = done + count, time.monotonic()
        if now - told > NOTE_EVERY and done < total:
            told = now
            note(f"{title}: {done:,} of {total:,} forecasts, about {(now - began) * (total / done - 1):,.0f} s to go.")

    yield advance


_ONE_CALL = threading.RLock()  # a worker's threads share one model and one random state


@contextmanager
def caching(roller: Backtester, place: Place) -> Iterator[Cache | None]:
    """The job's cache, if it has one. Write the output inside the block, as a temporary cache ends with it.

    Only a model that is known by name gets one unasked: a function's fingerprint cannot cover all that it reads.
    """
    by_name = isinstance(roller.choice.model, str) and ":" not in roller.choice.model
    quick = roller.traits.cheap and not roller.choice.trainable
    if place is False or (place is None and (quick or not by_name)):
        yield None
        return
    cache, finished = Cache(None if place is None or place is True else place, roller.fingerprint()), False
    try:
        yield cache
        finished = True
    except KeyboardInterrupt:
        note("Interrupted. The same command goes on from the forecasts made so far.")
        raise
    finally:
        cache.close(finished)


def run_tasks(roller: Backtester, tasks: list[Task], cache: Cache | None, executor: Executor = SERIAL) -> Forecasts:
    """The forecasts of all tasks, each at its `rows`."""
    total, results = sum(len(task.rows) for task in tasks), _Results()
    due = []
    for task in tasks:
        if cache and (found := cache.get(task)):
            results.add(task, found, total)
        else:
            due.append(task)
    left = sum(len(task.rows) for task in due)
    if cache and left < total:
        note(f"Resuming: {total - left:,} of {total:,} forecasts are in the cache {cache.path.parent}.")
    with progress(model_name(roller.choice.model), left) as advance:
        for task, forecasts in zip(due, executor.map(partial(call, roller), due), strict=True):
            results.add(task, forecasts, total)
            if cache:
                cache.put(task, forecasts)
            advance(len(task.rows))
    return Forecasts(results.levels, results.values)


def call(roller: Backtester, task: Task) -> Forecasts:
    with _ONE_CALL:
        return roller.run(task)


class _Results:
    levels: tuple[float, ...] = ()
    values = np.empty((0, 0, 1))

    def add(self, task: Task, forecasts: Forecasts, total: int) -> None:
        if len(self.values) == 0:
            _, steps, columns = forecasts.values.shape
            self.levels = forecasts.levels
            self.values = np.empty((columns, total, steps)).transpose(1, 2, 0)  # each column of the log in one piece
        if forecasts.levels != self.levels:
            raise InputError(
                f"The model gave the levels [{abbreviate(self.levels, 25)}] and then "
                f"[{abbreviate(forecasts.levels, 25)}]. "
                "It must give the same ones every time."
            )
        self.values[task.rows] = forecasts.values


PARTS = 64  # or more, if they would be larger than:
PART_ROWS = 1_000_000


class _Part(NamedTuple):
    number: int
    panel: SeriesPanel
    tasks: list[Task]  # their origins index this panel


def write_in_parts(
    panel: SeriesPanel,
    roller: Backtester,
    tasks: list[Task],
    asked: tuple[float, ...],
    cache: Cache | None,
    executor: Executor,
    out: str | os.PathLike[str],
    naming: str,
) -> None:
    """`tasks` are in the order of the log, as those of a model that is not trained are."""
    total, failures = sum(len(task.rows) for task in tasks), []
    size = max(min(len(tasks) // PARTS, PART_ROWS // (roller.traits.batch * roller.horizon)), 1)
    with parquet.replacing_folder(out) as folder, progress(model_name(roller.choice.model), total) as advance:
        place = (cache.folder, cache.path.stem) if cache else None
        writer = _Writer(replace(roller, series=[]), asked, place, folder, naming)
        for made, failed in executor.map(writer, _split(panel, tasks, size)):
            failures += failed
            advance(made)
        tell_failures(failures, total)


def _split(panel: SeriesPanel, tasks: list[Task], size: int) -> Iterator[_Part]:
    for number, start in enumerate(range(0, len(tasks), size)):
        own = tasks[start : start + size]
        first, last = own[0].origins[0, 0], own[-1].origins[-1, 0]
        rebased = [task._replace(origins=task.origins - [first, 0]) for task in own]
        yield _Part(number, replace(panel, series=panel.series[first : last + 1]), rebased)


@dataclass
class _Writer:
    roller: Backtester
    asked: tuple[float, ...]
    cache: tuple[str | os.PathLike[str] | None, str] | None  # its folder, and the job's fingerprint
    folder: Path
    naming: str

    def __call__(self, part: _Part) -> tuple[int, list[object]]:
        """Returns the number of forecasts, and the series of each that failed."""
        origins, forecasts = np.concatenate([task.origins for task in part.tasks]), self._forecasts(part)
        sound = np.isfinite(forecasts.values).all(axis=(1, 2))
        if sound.any():
            kept = with_levels(forecasts._replace(values=forecasts.values[sound]), self.asked)
            log = as_log(part.panel, origins[sound], kept, self.roller.covariates.known)
            write_table(log, parquet.part(self.folder, part.number), naming=self.naming)
        return len(origins), [part.panel.series[index].id for index in origins[~sound, 0]]

    def _forecasts(self, part: _Part) -> Forecasts:
        roller, answers = replace(self.roller, series=part.panel.series), []
        cache = self.cache and Cache(self.cache[0], f"{self.cache[1]}-{part.number}")
        try:
            for task in part.tasks:
                found = cache.get(task) if cache else None
                answers.append(found or call(roller, task))
                if cache and not found:
                    cache.put(task, answers[-1])
        finally:
            if cache:
                cache.close(finished=False)  # the driver says when the whole job is
        return Forecasts(answers[0].levels, np.concatenate([answer.values for answer in answers]))
