"""Running every method on every model's log, and scoring all on the same rows. A failure does not stop the rest."""

import hashlib
import os
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
import pandas as pd

from tsfm_calib.auditing.config import AuditConfig, AuditOptions, is_refreshed, make_config
from tsfm_calib.auditing.logs import compare_losses, with_pictures_of
from tsfm_calib.auditing.result import conclude
from tsfm_calib.auditing.summary import summarize
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.backtesting.rolling import open_backtest, placed
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.job import replay
from tsfm_calib.calibration.settings import CalibrationOptions, given_levels, output_levels
from tsfm_calib.core.levels import KEYS, level_name
from tsfm_calib.core.messages import InputError, Kind, Option, note, only_notes
from tsfm_calib.core.tables import ForecastLog, Logs
from tsfm_calib.evaluation.bootstrap import Scores, influences
from tsfm_calib.evaluation.candidates import BASELINE, Candidate
from tsfm_calib.evaluation.scaled import ScaledScores, Yardstick
from tsfm_calib.forecasting.rivals import Rivals, open_rival_backtest, without_marks
from tsfm_calib.io import write_table
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.runtime.atomic import LONGEST_NAME, check_writable
from tsfm_calib.runtime.executor import Executor

COMBINED = "combined"
LOGS = "logs"
DATA_SETS = "data-sets"
NAME_BYTES = 100  # of a long name that its file keeps
TRIAL_ROWS = 1000  # a method is tried on these first, so that its time leaves out the loading of its code


class Folder:
    """Where results go, with an `inner` folder for the logs or the data sets. With no `path`, nothing is written."""

    def __init__(self, path: str | os.PathLike[str] | None, inner: str = LOGS) -> None:
        self.path = None if path is None else Path(path).absolute()  # a worker has a folder of its own
        if self.path is not None:
            try:
                (self.path / inner).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"Cannot use {path} as a folder: {error.strerror}. Give {Option('out')} another."
                ) from None
            check_writable(self.path / "report.html")

    @property
    def cache(self) -> Path | None:
        return self.path and self.path / "cache"

    def of_data_set(self, name: str) -> "Folder":
        return Folder(self.path and self.path / DATA_SETS / _shortened(name))

    def write_log(self, log: ForecastLog, *names: str) -> None:
        """Write `logs/MODEL.parquet` or `logs/MODEL+METHOD.parquet`. Names are quoted, so none can leave the folder."""
        if self.path is not None:
            stem = "+".join(quote(name, safe="", errors="replace") for name in names)
            if not 0 < len(stem) <= LONGEST_NAME - len(".parquet"):
                stem = "+".join(map(_shortened, names))
            write_table(log.frame, self.path / LOGS / f"{stem}.parquet")


def _shortened(name: str) -> str:
    """A plain name as it is. Of any other, the first letters, and a hash that keeps it apart from the rest."""
    start = re.sub(r"[^\w.-]|^\.", "_", name).encode()[:NAME_BYTES].decode(errors="ignore")
    return name if name == start != "" else f"{start}~{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:10]}"


def common_rows(logs: Logs, warm_up: float) -> dict[str, np.ndarray]:
    """For each model's log, the places of the rows that all the logs can score after their warm-up."""
    keys = {name: _scorable(name, log, warm_up) for name, log in logs.items()}
    first, *others = keys.values()
    shared = first[KEYS]
    for own in others:
        try:
            shared = shared.merge(own[KEYS])
        except ValueError:  # the logs have different kinds of time
            shared = shared.iloc[:0]
        if shared.empty:
            raise InputError(
                f"The logs {', '.join(logs)} share no series, cutoff and target after the warm-up, so they cannot be "
                "ranked together. Evaluate them one at a time."
            )
    if len(shared) < (most := max(map(len, keys.values()))):
        note(f"The models share {len(shared):,} of up to {most:,} rows after the warm-up. Only those are scored.")
    return {name: (shared.merge(own) if others else own)["place"].to_numpy() for name, own in keys.items()}


def _scorable(name: str, log: ForecastLog, warm_up: float) -> pd.DataFrame:
    """The keys and places of the rows past the first `warm_up` share of their series' origins that have an outcome."""
    rows = log.frame
    origin = rows.groupby("unique_id", observed=True)["cutoff"].rank(method="dense")
    late = origin > warm_up * origin.groupby(rows["unique_id"], observed=True).transform("max")
    forecasts = list(log.quantiles.values()) or ["point"]
    usable = late & np.isfinite(rows["y"]) & np.isfinite(rows[forecasts]).any(axis=1) & (rows["cutoff"] < rows["ds"])
    if not usable.any():
        raise InputError(
            f"No forecast of {name} after the warm-up has an outcome. Fill the column y, give {Option('actuals')}, "
            f"or lower {Option('warm_up')}."
        )
    keys = rows.loc[usable, KEYS].assign(place=np.flatnonzero(usable))
    return keys.astype({"unique_id": str}).drop_duplicates(KEYS)


def _places_in(mixture: ForecastLog, scored: ForecastLog) -> np.ndarray:
    keys = scored.frame[KEYS].astype({"unique_id": str})
    return keys.merge(_scorable(COMBINED, mixture, warm_up=0))["place"].to_numpy()


class Entry(NamedTuple):
    """A row of the leaderboard."""

    model: str
    method: str
    scores: Scores
    scaled: ScaledScores
    calibrated: float  # the share of scored rows that the method had enough history for
    seconds: float


class Cost(NamedTuple):
    """Of the forecasts that an entry starts from. Those of a ready log are not known."""

    calls: float = np.nan  # forecasts of one series from one origin, which is the same in every run
    seconds: float = np.nan  # without the loading of the model, and what was cached

    @classmethod
    def total(cls, costs: Iterable["Cost"]) -> "Cost":
        return cls(*map(sum, zip(*costs, strict=True)))


class Variants(NamedTuple):
    """The logs of the ways in which `forecast` runs a model, by name."""

    logs: Logs
    cost: Cost


class Failure(NamedTuple):
    model: str
    method: str | None  # None if the model itself failed
    error: str

    @classmethod
    def of(cls, model: str, method: str | None, error: Exception) -> "Failure":
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return cls(model, method, " ".join(cause.split()))

    def __str__(self) -> str:
        return f"{self.model if self.method is None else f'{self.method} on {self.model}'} failed: {self.error}"


@dataclass
class Trial:
    """Calibrates, writes and scores one model's log with the method that it is called with, here or on a worker."""

    model: str
    logs: Logs  # its own, or those that it combines
    scored_rows: np.ndarray
    before: pd.DataFrame  # the model's own quantiles in those rows
    yardstick: Yardstick
    config: AuditConfig
    methods: Mapping[str, Candidate]
    options: CalibrationOptions  # that all methods share
    threads: int | None
    folder: Folder

    def __call__(self, method: str) -> Entry | Failure:
        note(f"Scoring {method} on {self.model}.")
        try:
            return self._entry(method)
        except Exception as error:
            return Failure.of(self.model, method, error)

    def _entry(self, method: str) -> Entry:
        run = partial(replay, options=self.methods[method].options(self.options), executor=Executor(self.threads))
        with only_notes(lambda said: said.kind is Kind.COMPILING), suppress(InputError):
            run({name: log.rows(slice(TRIAL_ROWS)) for name, log in self.logs.items()})
        began = time.perf_counter()
        log = without_marks(run(self.logs))
        seconds = time.perf_counter() - began
        self.folder.write_log(log, self.model, method)
        unshared = [name for level, name in log.quantiles.items() if level not in self.config.levels]
        rows = log.frame.iloc[self.scored_rows]
        scored = rows.drop(columns=unshared)
        summary = summarize(scored, self.config)
        if method != BASELINE and not self.before.columns.empty:
            summary = summary._replace(losses=compare_losses(self.before, scored, self.config))
        scores = Scores(conclude(summary), influences(scored, self.config))
        ready = np.nan if method == BASELINE else float(scored["calibrated"].mean())
        return Entry(self.model, method, scores, self.yardstick.scores(rows), ready, seconds)


def _backtest(
    model: ModelSpec, panel: SeriesPanel, options: BacktestOptions, executor: Executor
) -> tuple[ForecastLog, Cost]:
    with open_backtest(panel, model, options, executor=executor) as run:
        began = time.perf_counter()
        log = run.log()
        return log, Cost(calls=len(log) // options.horizon, seconds=time.perf_counter() - began)


def _with_rivals(
    name: str, model: ModelSpec, panel: SeriesPanel, options: BacktestOptions, executor: Executor
) -> tuple[ForecastLog, Cost, Variants | None]:
    """The model's own backtest and its cost, and its rivals if it has any. No call is made twice."""
    model, _ = placed(model, executor)
    if Rivals(panel, {name: model}, options).most_ways == 1:
        return *_backtest(model, panel, options, executor), None
    began = time.perf_counter()
    with open_rival_backtest(panel, model, options, name=name, executor=executor) as run:
        rivals = Variants(run.logs, Cost(run.calls, time.perf_counter() - began))
    if run.as_asked is None:
        return *_backtest(model, panel, options, executor), rivals
    calls = len(run.as_asked) // options.horizon
    return run.as_asked, Cost(calls, rivals.cost.seconds * calls / run.calls), rivals if len(run.logs) > 1 else None


@dataclass
class Benchmark:
    """The logs of an evaluation and, after `run`, its entries and failures."""

    methods: Mapping[str, Candidate]  # the baseline first
    options: CalibrationOptions  # the baseline's, which all methods share
    scoring: AuditOptions
    threads: int | None  # of each method
    warm_up: float
    season: int | None  # of the scaled scores
    folder: Folder
    logs: dict[str, ForecastLog] = field(default_factory=dict)
    costs: dict[str, Cost] = field(default_factory=dict)
    rivals: dict[str, Variants] = field(default_factory=dict)  # where corrections start from more than the own log
    entries: list[Entry] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    yardstick: Yardstick = field(init=False)

    def add_model(
        self, name: str, model: ModelSpec, panel: SeriesPanel, options: BacktestOptions, executor: Executor
    ) -> None:
        """Backtest a model, and keep its log or its failure."""
        try:
            log, cost, rivals = _with_rivals(name, model, panel, options, executor)
            self.folder.write_log(log, name)
            self.logs[name] = log
            self.costs[name] = cost
            if rivals:
                self.rivals[name] = rivals
        except Exception as error:
            self._record([Failure.of(name, None, error)])
        model.unload()

    def run(self, history: SeriesPanel | None, executor: Executor) -> None:
        """Score every method on every log. The `history` of the series scales their errors."""
        for model, log in self.logs.items():
            if is_refreshed(log.frame) and self.options.feedback != "step":
                raise InputError(
                    f"{model} holds next-period intervals, which cannot be ranked against those fixed at the origin. "
                    f"Give the model's own log, or {Option('feedback', 'step')}."
                )
        if self.logs:
            config = self._audit_config()
            rows = common_rows(self.logs, self.warm_up)
            first = next(iter(self.logs))
            self.yardstick = Yardstick.of(
                self.logs[first], rows[first], history, levels=config.levels, season=self.season
            )
            said: defaultdict[str, count] = defaultdict(count)
            with only_notes(lambda one: next(said[one.text]) == 0):  # every method would repeat those about the log
                for model, log in self.logs.items():
                    self._enter(model, log, config, rows[model], executor)
                if len(self.logs) > 1:
                    self._enter_combination(config, rows[first], executor)
        if not self.entries:
            causes = {failure.error: str(failure) for failure in reversed(self.failures)}
            raise InputError(f"Nothing could be scored. {' '.join(causes.values())}")

    def baseline(self, model: str) -> Entry | None:
        return next((entry for entry in self.entries if (entry.model, entry.method) == (model, BASELINE)), None)

    def members(self, model: str) -> list[str]:
        """The models behind an entry's: itself, or all that the combination mixes."""
        return [model] if model in self.logs else list(self.logs)

    def cost(self, entry: Entry) -> Cost:
        return self._start(entry.model, corrected=entry.method != BASELINE).cost

    def _start(self, model: str, *, corrected: bool) -> Variants:
        """What the entries of a model start from: its own call or, to be `corrected`, its rivals."""
        own = {name: Variants({name: self.logs[name]}, self.costs.get(name, Cost())) for name in self.members(model)}
        parts = [self.rivals.get(name, one) if corrected else one for name, one in own.items()]
        logs = {name: log for part in parts for name, log in part.logs.items()}
        return Variants(logs, Cost.total(part.cost for part in parts))

    def _audit_config(self) -> AuditConfig:
        """One band for all entries, and one set of levels: those that every calibrated log will have."""
        asked = self.options.settings.asked
        shared = set.intersection(*(set(output_levels(given_levels(log), asked)) for log in self.logs.values()))
        if not shared - {0.5}:
            raise InputError(
                f"The logs share no quantile level. Choose the interval to compare, as with {Option('level', 80)}."
            )
        sample = next(iter(self.logs.values())).frame[KEYS].head(1).assign(calibrated=True)
        sample = sample.assign(feedback=self.options.feedback, **dict.fromkeys(map(level_name, shared), 0.0))
        return make_config(ForecastLog(sample), self.scoring)

    def _enter(self, model: str, own: ForecastLog, config: AuditConfig, rows: np.ndarray, executor: Executor) -> None:
        """`rows` are the places of the scored rows in the model's `own` log."""
        shared = [name for level, name in own.quantiles.items() if level in config.levels]
        trial = Trial(
            model,
            self._start(model, corrected=False).logs,
            rows,
            before=own.frame[shared].iloc[rows],
            yardstick=self.yardstick,
            # The model's own quantiles are never refreshed, so their errors overlap.
            config=replace(config, feedback="origin", recalibrated=False),
            methods=self.methods,
            options=self.options,
            threads=self.threads,
            folder=self.folder,
        )
        self._record(executor.map(trial, [BASELINE]))
        if baseline := self.baseline(model):
            config = with_pictures_of(config, baseline.scores.audit)
        if self.rivals.keys() & self.members(model):
            logs = self._start(model, corrected=True).logs
            mixture = replay(logs, self.options, executor=Executor(self.threads))
            trial = replace(trial, logs=logs, scored_rows=_places_in(mixture, own.rows(rows)))
        corrections = [method for method in self.methods if method != BASELINE]
        self._record(executor.map(replace(trial, config=config), corrections))

    def _enter_combination(self, config: AuditConfig, rows: np.ndarray, executor: Executor) -> None:
        """`rows` are the places of the scored rows in the first log."""
        name = COMBINED
        while name in self.logs or any(failure.model == name for failure in self.failures):
            name += "-all"
        try:
            mixture = replay(self.logs, self.options, executor=Executor(self.threads))
        except InputError as error:
            self._record([Failure.of(name, None, error)])
            return
        places = _places_in(mixture, next(iter(self.logs.values())).rows(rows))
        self._enter(name, mixture, config, places, executor)

    def _record(self, outcomes: Iterable[Entry | Failure]) -> None:
        for outcome in outcomes:
            if isinstance(outcome, Entry):
                self.entries.append(outcome)
            else:
                self.failures.append(outcome)
                note(str(outcome))
