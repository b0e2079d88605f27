"""From a forecast log or a series table to paths, in the form that was asked for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.backtester import Backtester
from tsfm_calib.backtesting.origins import BacktestOptions, Budget, count_origins, plan_origins
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.job import UNNAMED, replay
from tsfm_calib.calibration.settings import CalibrationOptions
from tsfm_calib.core.limits import MAX_PATHS, check_count
from tsfm_calib.core.messages import InputError, Kind, Option, note, only_notes
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.paths.direct import GRID, direct_paths, latest_rows
from tsfm_calib.paths.draws import TOTALS, Draws, check_room, path_table, quantile_table, totals
from tsfm_calib.paths.iterative import IterativePaths, OneStep, check_iterative

DEFAULT_PATHS = {"direct": 1000, "iterative": 100}  # by form: an iterative path costs a model call per step
BUDGET = Budget(20_000, least=100)
DEFAULT_FITS = 10  # of a trainable model, along the past


@dataclass(frozen=True, kw_only=True)
class PathOptions:
    """The keywords that shape the paths, as `sample_paths` documents them. Making one checks them."""

    form: str
    paths: int
    joint: bool = True
    total: str | None = None
    levels: tuple[float, ...] = ()  # the quantiles to give in place of the paths
    last: int = 1
    fitted: bool = False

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
        if self.total is not None and self.total not in TOTALS:
            raise InputError(f"{Option('total').name} is {self.total!r}: choose one of {', '.join(TOTALS)}.")


def paths_from_log(log: ForecastLog, *, options: PathOptions, correction: CalibrationOptions) -> pd.DataFrame:
    """The paths from the last origins of a log, or their quantiles."""
    return _tabulated(_direct(log, options, correction), options, ids=log.frame["unique_id"])


def paths_from_series(
    series: SeriesTable,
    model: ModelSpec,
    *,
    options: PathOptions,
    backtest: BacktestOptions,
    correction: CalibrationOptions,
) -> pd.DataFrame:
    """The paths from the end of each series, or their quantiles."""
    ids = series.frame["unique_id"]
    check_room(ids.nunique() * backtest.horizon, options.paths)
    panel = backtest.arrange(series)
    backtest.covariates.check_future(panel, backtest.horizon)
    backtester, origins = _plan(panel, model, backtest, one_step=options.form == "iterative")
    backtester.tell_covariates()
    draws: Iterable[Draws]
    if options.form == "iterative":
        resampler = check_iterative(correction.corrector)
        stepper = OneStep(backtester, resampler.columns)
        stepper.backtest(origins, options.fitted)
        draws = IterativePaths(stepper, resampler, correction.settings, paths=options.paths, joint=options.joint)
    else:
        known = backtest.covariates.known
        log = backtester.run(backtester.batches(origins)).without_failures(panel).to_log(panel, known)
        draws = _direct(log, options, correction, covariates=known)
    return _tabulated(draws, options, ids=ids)


def _direct(
    log: ForecastLog, options: PathOptions, correction: CalibrationOptions, *, covariates: Sequence[str] = ()
) -> Iterable[Draws]:
    if not options.levels:  # quantiles are taken cutoff by cutoff
        check_room(len(latest_rows(log.frame, options.last)), options.paths)
    useful = covariates if correction.corrector.uses_covariates else ()
    with only_notes(lambda said: said.kind is not Kind.UNPROVEN_LEVELS):  # the user did not ask for those of GRID
        calibrated = replay({UNNAMED: log}, replace(correction, quantile=GRID, covariates=useful))
    return direct_paths(
        calibrated.frame, last=options.last, paths=options.paths, joint=options.joint, seed=correction.seed
    )


def _tabulated(draws: Iterable[Draws], options: PathOptions, *, ids: pd.Series) -> pd.DataFrame:
    if options.total is not None:
        draws = totals(draws, options.total, set(ids.unique()))
    return quantile_table(draws, options.levels) if options.levels else path_table(draws)


def _plan(
    panel: SeriesPanel, model: ModelSpec, options: BacktestOptions, *, one_step: bool
) -> tuple[Backtester, np.ndarray]:
    """A backtester and its origins: up to the last value for errors of `one_step`, and else up to the end itself."""
    if one_step:
        origins = plan_origins(panel, model, replace(options, horizon=1), BUDGET, before_end=1)
    else:
        origins = plan_origins(panel, model, options, BUDGET, before_end=0)
    if len(origins) == 0:
        raise InputError("No series is long enough for this model and horizon. Give more history.")
    lacking = np.flatnonzero(count_origins(panel, origins) == 0)
    if len(lacking) and not one_step:  # the iterative form names those that it leaves out
        note(f"Left out, as too short for this model and horizon: {panel.names(lacking)}.")
    if options.refit is None and model.traits.refit:
        cutoffs = len(np.unique(panel.cutoffs(origins)))
        options = replace(options, refit=max(model.traits.refit, math.ceil(cutoffs / DEFAULT_FITS)))
    return Backtester(panel, model, options), origins
