"""The ways in which one model can be run, as rivals in a combination.

No way wins everywhere. A model may read the covariates itself, or be shown the series with their effects taken out;
it may read each series alone, or with the others. Each way gives a log, and the mixture weighs them by their errors.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, cast

import numpy as np

from tsfm_calib.backtesting.backtester import Backtester
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.forecasts import Forecasts, tell_failures
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.backtesting.rolling import backtest_origins, placed
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.combination import mix
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.job import Job
from tsfm_calib.calibration.mixture import RESERVE, Mixture
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.messages import Option, note
from tsfm_calib.core.tables import CLOSED, ForecastLog, Logs
from tsfm_calib.effects.calendar import has_year
from tsfm_calib.effects.design import HOLIDAYS
from tsfm_calib.effects.fitting import (
    Effect,
    EffectLearner,
    PanelEffects,
    SeriesEffects,
    without_censored,
    without_effects,
)
from tsfm_calib.effects.origins import splits_for, with_event_origins
from tsfm_calib.forecasting.planning import Plan
from tsfm_calib.models.base import Traits
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.runtime.executor import SERIAL, Executor

JOINTLY = " (joint)"
WITH_EFFECTS = " (effects)"
MOST_FITS = 8  # of the effects, for the past origins and for the ends
FITTED_VALUES = 2_000_000  # in all those fits, so that a large panel has fewer
MOST_FITS_OF_PASSES = 3  # where origins share passes, each fit needs passes of its own
MOST_EVENT_ORIGINS = 6  # of a series
EVENT_PASSES = 100  # of a panel whose origins otherwise share passes


class Removal(Enum):
    """Which effects are taken out before the model is called, and put back after."""

    NONE = auto()
    HOLIDAYS = auto()  # for a model that reads the covariates itself
    ALL = auto()
    YEAR = auto()  # where no covariate was given. Without an effect, this rival is absent


class Rival(NamedTuple):
    suffix: str  # of the model's name. The one without is that which a state of a single way has known
    options: BacktestOptions
    removal: Removal = Removal.NONE


class RivalLogs(NamedTuple):
    logs: dict[str, ForecastLog]  # by name, of each rival that gave one
    origins: np.ndarray  # that any has forecast
    own: ForecastLog | None  # of a single model: the nearest to its vendor's call
    as_asked: ForecastLog | None  # likewise: that which `open_backtest` gives with these options, if a rival is it
    calls: int  # the forecasts that were made
    ahead: Mapping[tuple[int, int], Effect]  # the effects over the horizon of each origin that has any
    observed: SeriesPanel  # with the outcomes that are learned from, as the logs have them


class Rivals:
    """Runs models on a panel in all the ways that may pay."""

    def __init__(self, panel: SeriesPanel, models: Mapping[str, ModelSpec], options: BacktestOptions) -> None:
        self.panel = panel
        self.models = models
        self.options = options
        self._informed = _is_informed(options)
        # Several models are loaded one after the other, so only their classes can be asked.
        self._traits = [model.traits if len(models) == 1 else model.declared for model in models.values()]
        yearly = any(traits.pretrained for traits in self._traits) and any(
            has_year(series, panel.codec) for series in panel.series
        )
        self._learner = None
        if self._informed or (options.effects and yearly):
            self._learner = EffectLearner(panel, options.covariates, options.holidays, year=yearly)
        self._shares_passes = any(traits.pass_stride for traits in self._traits)

    @property
    def most_ways(self) -> int:
        """Of one model."""
        return max(len(self._ways(traits)) for traits in self._traits)

    def effects_at(self, ends: np.ndarray) -> PanelEffects:
        """Those that the forecasts from these origins, one of each series, have."""
        found = PanelEffects()
        if self._learner is None or not len(ends):
            return found
        splits = self._splits(ends)
        for index, split in zip(ends[:, 0].tolist(), splits.tolist(), strict=True):
            if own := self._learner.at(split).series.get(index):
                found.series[index] = own
        found.sizes = self._learner.at(int(splits.max())).sizes
        return found

    def meeting_events(self, plan: Plan) -> Plan:
        """The `plan`, with some of its past origins spent where the events are."""
        if not (self._informed and len(plan.past) and self.options.stride is None):
            return plan
        most = MOST_EVENT_ORIGINS
        if self._shares_passes:
            most = min(most, EVENT_PASSES // len(plan.ends))
        return plan._replace(past=with_event_origins(plan.past, self.effects_at(plan.ends), self.options.horizon, most))

    def run(
        self, plan: Plan, caches: ExitStack, executor: Executor = SERIAL, *, asked: tuple[float, ...] = ()
    ) -> RivalLogs:
        """One model after the other, so that only one is in memory. Their caches join `caches`.

        `asked` are levels to add between the model's own.
        """
        several = len(self.models) > 1
        observed = without_censored(self.panel, self.effects_at(plan.ends))
        logs = {}
        failures: dict[str, np.ndarray] = {}
        origins = [plan.ends[:0]]
        own = None
        as_asked = None
        made = 0
        ahead = {}
        for name, model in self.models.items():
            backtester = Backtester(self.panel, model, self.options, optional=several)
            backtester.tell_covariates(learned_apart=self._informed)
            calls = _RivalCalls(backtester, self._fits(plan), caches, executor)
            ahead = calls.ahead
            for rival in self._ways(model.traits):
                if (forecasts := calls.forecasts(rival, plan)) is None:
                    continue
                sound, failed = forecasts.finite()
                failures.setdefault(name, failed)
                if len(sound.origins):
                    log = replace(backtester, panel=observed).log(sound.with_levels(asked))
                    logs[name + rival.suffix] = _with_closures(log, calls.closed(sound.origins))
                    origins.append(sound.origins)
                    if own is None and not several:
                        own = log
                    if rival.options is self.options and rival.removal is Removal.NONE and not several:
                        as_asked = log
            made += calls.count
            backtester.unload()
        for name, failed in failures.items():
            subject = f"The model {name}" if several else "The model"
            tell_failures(self.panel, failed, total=None if logs else len(failed), subject=subject)
        return RivalLogs(logs, np.unique(np.concatenate(origins), axis=0), own, as_asked, made, ahead, observed)

    def _ways(self, traits: Traits) -> list[Rival]:
        """The first takes no effects out, and is what the result is held against."""
        given = self.options
        both = given.joint is None and traits.joint and len(self.panel.series) > 1
        together = replace(given, joint=True) if both else given
        if not self._informed:
            ways = [Rival("", given)]
            if both:
                ways.append(Rival(JOINTLY, together))
            if self._learner is not None and traits.pretrained:
                ways.append(Rival(WITH_EFFECTS, given, Removal.YEAR))
            return ways
        if not given.covariates.shown_to(traits):
            ways = [Rival(RESERVE, given), Rival("", given, Removal.ALL)]
            if both:
                ways.append(Rival(JOINTLY, together, Removal.ALL))
            return ways
        with_effects = Rival(WITH_EFFECTS, given, Removal.ALL)
        if not traits.pretrained:  # it may not run without its covariates
            return [Rival("", given), with_effects]
        plain = Rival(RESERVE, replace(given, covariates=Covariates()))
        if given.holidays:
            return [plain, Rival("", together, Removal.HOLIDAYS), with_effects]
        return [Rival("", together), with_effects, plain]

    def _fits(self, plan: Plan) -> list["_Fit"]:
        """The ends are fitted apart, so that they get the same forecasts with a state as without."""
        if self._learner is None:
            return []
        past = self._splits(plan.past, past=True)
        ends = self._splits(plan.ends)
        return [
            _Fit(self._learner.at(split), plan._replace(past=plan.past[past == split], ends=plan.ends[ends == split]))
            for split in np.union1d(past, ends).tolist()
        ]

    def _splits(self, origins: np.ndarray, *, past: bool = False) -> np.ndarray:
        most = int(np.clip(FITTED_VALUES // sum(len(series.y) for series in self.panel.series), 2, MOST_FITS))
        if past and self._shares_passes:
            most = min(most, MOST_FITS_OF_PASSES)
        return splits_for(self.panel.cutoffs(origins), most)


def as_begun(options: BacktestOptions, engine: Engine) -> BacktestOptions:
    """An engine that began without effects goes on so: its corrector has learned them, and would add them again."""
    rivals = cast(Mixture, engine.mixer.corrector).models if engine.mixer else ()
    began_without = engine.pools and not any(name.endswith((RESERVE, WITH_EFFECTS)) for name in rivals)
    if not (began_without and _is_informed(options)):
        return options
    note(
        "This state began without effects from the whole history, and goes on so. Start a new one to have them, or "
        f"give {Option('effects', False)}."
    )
    return replace(options, effects=False)


def _is_informed(options: BacktestOptions) -> bool:
    """Whether the user has named causes whose effects are to be learned."""
    return options.effects and bool(options.covariates.logged or options.holidays)


@contextmanager
def open_rival_backtest(
    panel: SeriesPanel,
    model: ModelSpec,
    options: BacktestOptions,
    *,
    name: str = "the model",
    asked: tuple[float, ...] = (),
    executor: Executor = SERIAL,
) -> Iterator[RivalLogs]:
    """`open_backtest`, for all the rivals of a model."""
    model, executor = placed(model, executor)
    rivals = Rivals(panel, {name: model}, options)
    plan = Plan(past=backtest_origins(panel, model, options), ends=panel.ends([]))
    with ExitStack() as caches:
        yield rivals.run(plan, caches, executor, asked=asked)


def mixture_of(logs: Logs) -> ForecastLog:
    """One log of several rivals', with the weights that each origin's past gave. Nothing corrects it."""
    fresh = Job.start(CalibrationOptions(method="native")).engine
    _, mixed = mix(fresh, logs, None, weighed=False, backtested=True, keep=False, executor=SERIAL)
    assert mixed is not None  # there were logs
    columns = dict.fromkeys([*next(iter(logs.values())).frame, *mixed.frame])
    return without_marks(mixed.holding(mixed.frame[[name for name in columns if name in mixed.frame]]))


def without_marks(log: ForecastLog) -> ForecastLog:
    """The log as a user sees it, with no column that marks closed periods."""
    return log.holding(log.frame.drop(columns=CLOSED)) if CLOSED in log.frame else log


class _Fit(NamedTuple):
    effects: PanelEffects
    plan: Plan  # the origins that use them


class _RivalCalls:
    """The calls of one model. Where a series has no effect, a rival takes over the forecast that is made already."""

    def __init__(self, backtester: Backtester, fits: list[_Fit], caches: ExitStack, executor: Executor) -> None:
        self.backtester = backtester
        self.fits = fits
        self.caches = caches
        self.executor = executor
        self.count = 0
        self._plain: list[tuple[BacktestOptions, Forecasts]] = []
        self.ahead = {origin: effect for fit in fits for origin, effect in self._effects_ahead(fit)}

    def forecasts(self, rival: Rival, plan: Plan) -> Forecasts | None:
        """At the origins that the model can use; None if there are none. A failed one is NaN."""
        if rival.removal is Removal.NONE:
            made = self._call(replace(self.backtester, options=rival.options), plan)
            if made is not None:
                self._plain.append((rival.options, made))
            return made
        plain = next((made for options, made in self._plain if options is rival.options), None)
        parts = [self._without_effects(rival, fit, everywhere=plain is None) for fit in self.fits]
        if plain is not None and rival.removal is not Removal.YEAR:
            parts.append(plain)
        return _first_of([part for part in parts if part is not None])

    def closed(self, origins: np.ndarray) -> np.ndarray:
        """(N, H) the periods in which the series will be closed."""
        closed = np.zeros((len(origins), self.backtester.horizon), bool)
        for row, (index, position) in enumerate(origins.tolist() if self.ahead else ()):
            if effect := self.ahead.get((index, position)):
                closed[row] = effect.closed
        return closed

    def _call(self, backtester: Backtester, plan: Plan) -> Forecasts | None:
        if not (batches := plan.batches(backtester)):
            return None
        self.count += sum(len(batch.origins) for batch in batches)
        return backtester.run(batches, self.caches.enter_context(backtester.caching()), self.executor)

    def _without_effects(self, rival: Rival, fit: _Fit, *, everywhere: bool) -> Forecasts | None:
        """From the origins of a `fit`: those of the series that have effects, or else `everywhere`."""
        panel = self.backtester.panel
        causes = (HOLIDAYS,) if rival.removal is Removal.HOLIDAYS else None
        paying = _paying(fit)
        plan = fit.plan if everywhere else fit.plan.of_series(list(paying))
        actual = {index: own.actual().of_causes(causes) for index, own in paying.items()}
        adjusted = replace(self.backtester, panel=without_effects(panel, actual), options=rival.options, optional=True)
        made = self._call(adjusted, plan)
        if made is None or not np.isfinite(made.values).any():
            return None
        for values, (index, position) in zip(made.values, made.origins.tolist(), strict=True):
            if effect := self.ahead.get((index, position)):
                values[:] = effect.of_causes(causes).put_back(values)
                if not (panel.series[index].y[: position + 1] < 0).any():
                    values[:] = np.maximum(values, 0)
        return made

    def _effects_ahead(self, fit: _Fit) -> Iterator[tuple[tuple[int, int], Effect]]:
        """Over the horizon of each origin that has any."""
        horizon = self.backtester.horizon
        paying = _paying(fit)
        plan = fit.plan.of_series(list(paying))
        for index, position in np.concatenate([plan.past, plan.ends]).tolist():
            stand_ins = self.backtester.stand_ins(index, position)
            yield (index, position), paying[index].ahead(position + 1, horizon, stand_ins)


def _paying(fit: _Fit) -> dict[int, SeriesEffects]:
    """The series with an origin in a fit, for which it found an effect."""
    indices = np.union1d(fit.plan.past[:, 0], fit.plan.ends[:, 0]).tolist()
    return {index: own for index in indices if (own := fit.effects.series.get(index)) and own.pays}


def _first_of(parts: list[Forecasts]) -> Forecasts | None:
    """At each origin, the forecast of the first part that has one."""
    if not parts:
        return None
    origins, first = np.unique(np.concatenate([part.origins for part in parts]), axis=0, return_index=True)
    return Forecasts(origins, parts[0].levels, np.concatenate([part.values for part in parts])[first])


def _with_closures(log: ForecastLog, closed: np.ndarray) -> ForecastLog:
    """Every rival says 0 for a closed period, and the mark keeps a corrector from saying anything else."""
    if not closed.any():
        return log
    values = {name: log.frame[name].mask(closed.ravel(), 0.0) for name in ("point", *log.quantiles.values())}
    return log.holding(log.frame.assign(**values, **{CLOSED: closed.ravel()}))
