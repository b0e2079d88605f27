"""From a forecast log or a series table to paths, in the form that was asked for, or to their figures."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.backtester import Backtester
from tsfm_calib.backtesting.origins import BacktestOptions, Budget, count_origins, plan_origins
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.engine import Update
from tsfm_calib.calibration.figures.curves import GRID, PATHS
from tsfm_calib.calibration.job import UNNAMED, Job
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.levels import DECILES
from tsfm_calib.core.limits import MAX_PATHS, check_count
from tsfm_calib.core.messages import InputError, Kind, Option, note, only_notes
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.correctors import make_corrector, method_name
from tsfm_calib.decisions.marking import Marker
from tsfm_calib.decisions.options import DecisionOptions
from tsfm_calib.decisions.tables import decided, in_whole_units
from tsfm_calib.forecasting.planning import plan_forecast
from tsfm_calib.forecasting.status import SeriesStatus
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.paths.direct import direct_paths, latest_rows, on_grid, with_quantiles
from tsfm_calib.paths.draws import Draws, check_room, drawn_figures, path_table, quantile_table
from tsfm_calib.paths.iterative import IterativePaths, OneStep, check_iterative

DEFAULT_PATHS = {"direct": PATHS, "iterative": 100}  # by form: an iterative path costs a model call per step
BUDGET = Budget(20_000, least=100)
COSTLY_BUDGET = Budget(2_000, least=32, most=100)  # enough origins for paths to draw from
DEFAULT_FITS = 10  # of a trainable model, along the past


@dataclass(frozen=True, kw_only=True)
class PathOptions:
    """The keywords that shape the paths, as `sample_paths` documents them. Making one checks them."""

    form: str
    paths: int
    joint: bool = True
    decision: DecisionOptions
    last: int = 1
    fitted: bool = False
    is_auto: bool = True  # whether the method is

    def __post_init__(self) -> None:
        check_count(Option("last").name, self.last, 10**9)
        if self.last > 1 and self.form == "iterative":
            raise InputError(
                f"Iterative paths start from the end of each series. Leave out {Option('last')}, or give "
                f"{Option('form', 'direct')}."
            )
        if self.fitted and self.form == "direct":
            raise InputError(
                f"{Option('fitted', True)} works only in the iterative form: direct paths draw on forecasts that were "
                "made."
            )
        check_count(Option("paths").name, self.paths, MAX_PATHS)

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantiles to give in place of the paths, if any."""
        return self.decision.levels or (DECILES if self.decision.adds_figures else ())

    @property
    def draws(self) -> bool:
        """Whether paths are drawn. A figure needs none where `auto` corrects it by its own past."""
        return not (self.decision.adds_figures and self.is_auto and self.form == "direct" and self.joint)


def is_costly(model: ModelSpec) -> bool:
    """Whether it is a pretrained model, as the default is, or says what it costs."""
    return model.model is None or model.usual_context is not None or model.declared.seconds_per_value > 0


def paths_from_log(log: ForecastLog, *, options: PathOptions, correction: CalibrationOptions) -> pd.DataFrame:
    """The paths from the last origins of a log, or their quantiles."""
    return _direct(log, options, correction, Marker(options.decision, log.frame))


def paths_from_series(
    series: SeriesTable,
    model: ModelSpec,
    *,
    options: PathOptions,
    backtest: BacktestOptions,
    correction: CalibrationOptions,
) -> pd.DataFrame:
    """The paths from the end of each series, or their quantiles."""
    if options.draws:
        check_room(series.frame["unique_id"].nunique() * backtest.horizon, options.paths)
    panel = backtest.arrange(series)
    backtest.covariates.check_future(panel, backtest.horizon)
    marker = Marker.of_series(options.decision, series, panel, backtest.horizon)
    if options.form == "direct":
        return _direct(_backtest(panel, model, backtest, options, correction), options, correction, marker)

    resampler = check_iterative(make_corrector("dualres") if options.is_auto else correction.corrector)
    origins = _checked(plan_origins(panel, model, replace(backtest, horizon=1), BUDGET, before_end=1))
    stepper = OneStep(_backtester(panel, model, backtest, origins), resampler.columns)
    stepper.backtest(origins, options.fitted)
    draws: Iterable[Draws]
    draws = IterativePaths(stepper, resampler, correction.settings, paths=options.paths, joint=options.joint)
    if options.is_auto:
        draws = _with_corrected_steps(list(draws), panel, model, backtest, options, correction)
    else:
        note(
            f"The paths of {method_name(resampler)} know only one-step errors, and may cover too little. The default "
            "method corrects each step, and knows holidays."
        )
    return _tabulated(draws, options, correction, marker)


def _with_corrected_steps(
    draws: list[Draws],
    panel: SeriesPanel,
    model: ModelSpec,
    backtest: BacktestOptions,
    options: PathOptions,
    correction: CalibrationOptions,
) -> Iterable[Draws]:
    """A model that is fed its own output drifts, and one-step errors do not show it. Those of each step do."""
    try:
        with only_notes(lambda _: False):  # the paths' own backtest has made them
            log = _backtest(panel, model, backtest, options, correction)
            return with_quantiles(draws, on_grid(_corrected(log, correction).result.frame))
    except InputError as error:
        note(f"The paths know only one-step errors, and may cover too little: no step could be corrected. {error}")
        return draws


def _direct(log: ForecastLog, options: PathOptions, correction: CalibrationOptions, marker: Marker) -> pd.DataFrame:
    if not options.levels:  # quantiles are taken cutoff by cutoff
        check_room(len(latest_rows(log.frame, options.last)), options.paths)
    update = _corrected(log if options.draws else marker.mark(log), correction)
    grid = on_grid(update.result.frame)
    if options.draws:
        draws = direct_paths(grid, last=options.last, paths=options.paths, joint=options.joint, seed=correction.seed)
        return _tabulated(draws, options, correction, marker)
    latest = grid.iloc[latest_rows(grid, options.last)].sort_values("cutoff", kind="stable", ignore_index=True)
    steps = ForecastLog(latest)
    return decided(steps, update.figures, marker, correction.settings, levels=options.levels, paths=options.paths).frame


def _corrected(log: ForecastLog, correction: CalibrationOptions) -> Update:
    """`log` at the levels of GRID, with the figures that it is marked with."""
    with only_notes(lambda said: said.kind is not Kind.UNPROVEN_LEVELS):  # the user did not ask for those
        return Job.start(replace(correction, quantile=GRID), keep=False).update({UNNAMED: log})


def _tabulated(
    draws: Iterable[Draws], options: PathOptions, correction: CalibrationOptions, marker: Marker
) -> pd.DataFrame:
    decision = options.decision
    settings = correction.settings
    if decision.adds_figures:
        steps, figures = drawn_figures(draws, marker)
        result = decided(steps, figures, marker, settings, levels=options.levels, paths=options.paths, corrects=False)
        return result.frame.drop(columns="calibrated", errors="ignore")
    if options.levels:
        table = ForecastLog(quantile_table(draws, options.levels))
    else:
        table = ForecastLog(path_table(draws).rename(columns={"value": "point"}))
    if decision.whole:
        table = in_whole_units(table, [marker.source], settings)
    return table.frame.rename(columns={"point": "value"})


def _backtest(
    panel: SeriesPanel,
    model: ModelSpec,
    backtest: BacktestOptions,
    options: PathOptions,
    correction: CalibrationOptions,
) -> ForecastLog:
    """The model's forecasts from past origins and from the ends. A costly one is asked as seldom as in `forecast`."""
    if is_costly(model) and options.last == 1:
        if options.draws:
            backtest = replace(backtest, origins=backtest.origins or COSTLY_BUDGET.each(len(panel.series)))
        plan = plan_forecast(SeriesStatus(panel, Job.start(correction).engine), [model], backtest)
        origins = _checked(plan.ends)
        backtester = _backtester(panel, model, backtest, origins)
        batches = plan.batches(backtester)
    else:
        origins = _checked(plan_origins(panel, model, backtest, BUDGET, before_end=0))
        backtester = _backtester(panel, model, backtest, origins)
        batches = backtester.batches(origins)
    if len(lacking := np.flatnonzero(count_origins(panel, origins) == 0)):
        note(f"Left out, as too short for this model and horizon: {panel.names(lacking)}.")
    return backtester.run(batches).without_failures(panel).to_log(panel, backtest.covariates.known)


def _checked(origins: np.ndarray) -> np.ndarray:
    if len(origins) == 0:
        raise InputError("No series is long enough for this model and horizon. Give more history.")
    return origins


def _backtester(panel: SeriesPanel, model: ModelSpec, options: BacktestOptions, origins: np.ndarray) -> Backtester:
    if options.refit is None and model.traits.refit:
        cutoffs = len(np.unique(panel.cutoffs(origins)))
        options = replace(options, refit=max(model.traits.refit, math.ceil(cutoffs / DEFAULT_FITS)))
    backtester = Backtester(panel, model, options)
    backtester.tell_covariates()
    return backtester
