"""One forecast from the end of each series: the models' calls, and what becomes of their answers."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.forecasts import Forecasts
from tsfm_calib.backtesting.origins import BacktestOptions
from tsfm_calib.backtesting.progress import as_one_run
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.compiling import compiling
from tsfm_calib.calibration.engine import Update
from tsfm_calib.calibration.figures import Corrected
from tsfm_calib.calibration.figures.audits import backtested_claims
from tsfm_calib.calibration.job import UNNAMED, Job
from tsfm_calib.calibration.settings import CalibrationOptions, Settings, output_levels
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.levels import DECILES, KEYS
from tsfm_calib.core.messages import InputError, Kind, note, only_notes
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.decisions.marking import Marker
from tsfm_calib.effects.sizes import EventSize
from tsfm_calib.forecasting.explaining import tell_unseen, with_effects
from tsfm_calib.forecasting.planning import plan_forecast
from tsfm_calib.forecasting.rivals import Rivals, as_begun, without_marks
from tsfm_calib.forecasting.status import SeriesStatus, undo_if_mended
from tsfm_calib.models.base import Window
from tsfm_calib.models.naive import SeasonalNaive
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.reporting.auditor import audit_log
from tsfm_calib.reporting.results import Audit, LiveAudit, with_claims


class Outlook(NamedTuple):
    """What one forecast gives."""

    future: ForecastLog  # one origin a series, at its end
    uncorrected: ForecastLog | None = None  # the model's own rows of the future, if it was run
    backtest: Audit | None = None  # of the past origins, before and after correction, if there were any
    figures: Mapping[str, Corrected] = {}  # those that a marker asked for, at all origins
    effects: Sequence[EventSize] = ()  # that were learned from the history


@contextmanager
def open_forecast(
    panel: SeriesPanel,
    models: Mapping[str, ModelSpec],
    options: BacktestOptions,
    job: Job,
    marker: Marker | None = None,
) -> Iterator[Outlook]:
    """Forecast the `panel`, and update the `job`. Write the output inside the block, as temporary caches end with it.

    A series gets the corrected forecast, or the one that stands, or else the seasonal naive one.
    """
    undo_if_mended(panel, job)
    status = SeriesStatus(panel, job.engine)
    settings = job.engine.settings
    standing = status.standing()
    parts = [] if standing is None else [standing]
    due = np.flatnonzero(~status.idle)
    options = as_begun(options, job.engine)
    rivals = Rivals(panel, models, options)
    plan = rivals.meeting_events(plan_forecast(status, models.values(), options, variants=rivals.most_ways))
    effects = rivals.effects_at(plan.ends)
    tell_unseen(panel, effects, options.horizon)
    with ExitStack() as caches:
        most_calls = plan.calls * rivals.most_ways * len(models)
        with compiling(job.engine.corrector, plan.calls * options.horizon), as_one_run(most_calls):
            answers = rivals.run(plan, caches)
        uncorrected = None
        backtest = None
        figures: Mapping[str, Corrected] = {}
        if answers.logs:
            logs = {name: marker.mark(log) if marker else log for name, log in answers.logs.items()}
            actuals = status.actuals(answers.origins, answers.observed)
            unsaid = {Kind.WARM_UP}  # every backtest begins with one, whose rows are not in the result
            if len(models) == 1 and not job.explain:
                unsaid.add(Kind.COMBINING)  # its rivals are no news
            if status.known.all():
                unsaid.add(Kind.ROUTINE)  # the state's first run has said it
            with only_notes(lambda said: said.kind not in unsaid):
                update = job.update(logs, actuals, backtested=True)
            corrected, uncorrected, backtest, figures, _ = _outlook(panel, update, answers.own)
            hidden = [*options.covariates.unknown, *(() if job.explain else corrected.weights)]
            parts.insert(0, ForecastLog(corrected.frame.drop(columns=hidden)))
            due = np.setdiff1d(due, panel.indices(corrected.frame["unique_id"]))
        if len(due):
            if status.known[due].any():
                note("A state holds the model's errors, not the series: send the history too, not the new rows alone.")
            layout = job.engine.layout
            levels = parts[0].levels if parts else layout.levels if layout else output_levels(DECILES, settings.asked)
            parts.append(_naive_forecasts(panel, due, options, levels=levels, bounds=settings.bounds))
        future = _with_bounded_point(_in_order(panel, parts), settings)
        if job.explain:
            future = with_effects(future, panel, answers.ahead)
        yield Outlook(future, uncorrected, backtest, figures, effects.sizes)


def audit_published(job: Job, future: ForecastLog) -> LiveAudit:
    """How the forecasts that the `job` has published have fared, of which `future` is the latest."""
    try:
        return job.audit()
    except InputError:  # it has issued no interval, so this forecast is the first to await its outcomes
        fresh = Job.start(CalibrationOptions(method="native", level=80))
        fresh.update({UNNAMED: future})
        return fresh.audit()


def _outlook(panel: SeriesPanel, update: Update, model: ForecastLog | None) -> Outlook:
    """The result of an update, split at the ends of the series into the future and the backtest.

    It is held against the `model`'s own forecasts if they are all there, and else against what the corrector got.
    """
    corrected = without_marks(update.result)
    own = model if model is not None and len(model) == len(corrected) else update.uncorrected
    assert own is not None  # the update had forecasts
    ends = panel.cutoffs(panel.ends(range(len(panel.series))))
    ahead = panel.codec.encode(own.frame["cutoff"]) == ends[panel.indices(own.frame["unique_id"])]
    future = corrected.rows(ahead)
    if (left := int((~future.frame["calibrated"]).sum())) and update.engine.corrector.corrects:
        note(
            f"Too few past errors are known to correct {left:,} of {counted(len(future), 'forecast')}: there the "
            "model's own values stand (calibrated = false)."
        )
    backtest = _audit_backtest(before=own.rows(~ahead), after=corrected.rows(~ahead))
    backtest = backtest and with_claims(backtest, backtested_claims(update.figures))
    return Outlook(future, own.rows(ahead), backtest, update.figures)


def _audit_backtest(*, before: ForecastLog, after: ForecastLog) -> Audit | None:
    if not before.frame["y"].notna().any():
        return None
    try:
        return audit_log(after, before=before if len(before.levels) > 1 else None)
    except InputError as error:  # the forecast does not depend on it
        note(f"The backtest was not audited. {error}")
        return None


def _naive_forecasts(
    panel: SeriesPanel,
    indices: np.ndarray,
    options: BacktestOptions,
    *,
    levels: tuple[float, ...],
    bounds: tuple[float, float],
) -> ForecastLog:
    """The seasonal naive forecast of the series that the model cannot serve, so that they do not sink the panel."""
    note(
        f"The model has too little history for {panel.names(indices)}, or failed there. "
        "The seasonal naive forecast stands in (calibrated = false)."
    )
    model = SeasonalNaive()
    model.levels = levels
    windows = [Window(panel.series[index].y, season=panel.series[index].season) for index in indices]
    values = np.clip(np.dstack(model.predict(windows, options.horizon)), *bounds)
    log = Forecasts(panel.ends(indices), levels, values).to_log(panel, options.covariates.known)
    return log.holding(log.frame.assign(calibrated=False))


def _in_order(panel: SeriesPanel, parts: list[ForecastLog]) -> ForecastLog:
    """One log, with its series in the panel's order."""
    rows = pd.concat([part.frame for part in parts], ignore_index=True)
    leading = [*KEYS, "y", "point"]
    rows = rows.reindex(columns=leading + [name for name in rows if name not in leading])
    return ForecastLog(rows.take(np.argsort(panel.indices(rows["unique_id"]), kind="stable")).reset_index(drop=True))


def _with_bounded_point(future: ForecastLog, settings: Settings) -> ForecastLog:
    """The engine bounds the quantiles alone. A series was floored at zero if its lowest quantile is."""
    lower, upper = settings.bounds
    rows = future.frame
    floored = settings.infers_floor & (rows[future.quantiles[future.levels[0]]] == 0)
    return future.holding(rows.assign(point=np.clip(rows["point"], np.where(floored, 0, lower), upper)))
