"""The `forecast` verb: backtest the recent past, calibrate, and return the future's quantiles."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from tsfm_calib.auditor import audit
from tsfm_calib.backtesting.backtester import Backtester
from tsfm_calib.backtesting.cache import CacheOption
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.forecasts import Forecasts, tell_failures
from tsfm_calib.backtesting.origins import (
    BacktestOptions,
    Budget,
    count_origins,
    plan_origins,
    sample_series,
    usable,
)
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.calibrator import Calibrator, open_calibrator
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.schedule import NEVER
from tsfm_calib.calibration.settings import CalibrationOptions, Settings, output_levels
from tsfm_calib.correctors import Method
from tsfm_calib.io import OutputOptions, read_series
from tsfm_calib.io.naming import check_series_naming, like_series
from tsfm_calib.keywords import FOR_SERIES, Reading, documents
from tsfm_calib.levels import DECILES, Numbers, quantile_columns
from tsfm_calib.messages import InputError, note
from tsfm_calib.models import DEFAULT_MODEL, find_model
from tsfm_calib.models.base import Window
from tsfm_calib.models.naive import SeasonalNaive
from tsfm_calib.models.spec import ModelSpec, model_specs
from tsfm_calib.registry import require_installed
from tsfm_calib.reporting.forecasts import FanChart, check_picture, chosen_series, with_model_band
from tsfm_calib.reporting.results import Audit

BUDGET = Budget(2_000, least=32, most=600)
CHEAP_BUDGET = Budget(50_000, least=32)
MOST_ROWS = 1_000_000  # of the backtest by default, which bounds the memory at long horizons
PER_SERIES, LEAST_SAMPLED = 4, 3_200  # past forecasts of a panel so large that only a sample is backtested
LONG_RUN = 1_000  # model calls


@documents(FOR_SERIES)
def forecast(
    df: Any,
    *,
    horizon: int,
    model: Any = DEFAULT_MODEL,
    method: Method = "auto",
    level: Numbers = None,
    quantile: Numbers = None,
    lower: float | None = None,
    upper: float | None = None,
    floor: bool = True,
    option: Mapping[str, Any] | None = None,
    feedback: str = "origin",
    state: str | os.PathLike[str] | None = None,
    checkpoint: Any = None,
    model_option: Mapping[str, Any] | None = None,
    stride: int | None = None,
    origins: int | None = None,
    context: int | None = None,
    refit: int | None = None,
    covariates: Sequence[str] | None = None,
    estimate: Mapping[str, Any] | None = None,
    device: str = "auto",
    seed: int = 0,
    cache: CacheOption = None,
    out: str | os.PathLike[str] | None = None,
    naming: str = "quantile",
    report: str | os.PathLike[str] | None = None,
    on_audit: Callable[[Audit], object] | None = None,
    holidays: str | None = None,
    plot: str | os.PathLike[str] | None = None,
    series: Any = None,
    **reading: Unpack[Reading],
) -> Any:
    """Forecast the next `horizon` periods of each series, with quantiles corrected by the model's recent errors.

    Parameters
    ----------
    df : frame or path
        A series table.
    horizon : int
        The periods to forecast.
    model : str, callable, regressor or Forecaster, or a list or mapping of them
        A name from `tsfm-calib list`, a function of (history, horizon), a scikit-learn regressor or a `Forecaster`.
        Several are run one after the other, and combined by weights that are learned from their errors.
    method : str or Corrector
        The corrector: a name from `tsfm-calib list`, or one of your own.
    level : float or list of float, optional
        Central intervals to add to the model's own levels, in percent.
    quantile : float or list of float, optional
        Quantile levels to add.
    lower : float, optional
        A bound below on the output.
    upper : float, optional
        A bound above on the output.
    floor : bool
        With no `lower`, keep long series that were never negative at or above zero.
    option : mapping, optional
        The corrector's options.
    feedback : str
        "origin" corrects a row by the outcomes up to its cutoff; "step", up to the period before its target.
    state : path, optional
        A file that keeps what was learned. A series that it knows costs one forecast, and no backtest.
    checkpoint : str, path or mapping, optional
        The hub id or folder of the model's weights; with several, by their names. By default the official ones.
    model_option : mapping, optional
        The model's options. With several models, each goes to those that have it, or they are given by name.
    stride : int, optional
        The periods between past origins. By default they are spread over six horizons.
    origins : int, optional
        The most past origins of a series. The default depends on the size of the panel and the cost of the model.
    context : int, optional
        The most history that the model is shown.
    refit : int, optional
        A trainable model is fitted at every so many cutoffs; 0 is once.
    covariates : list of str, optional
        Columns of numbers or text whose future is known, from rows with an empty target. The corrector learns from
        them, and the model sees them if it takes covariates.
    estimate : mapping, optional
        For each covariate whose future is not known, what stands in: a column of estimates, "last", "sample", or
        the standard deviation of noise to add.
    device : str
        A torch device, or "auto" for the best of cuda, mps and cpu.
    seed : int
        The seed of all that is drawn.
    cache : path or False, optional
        A folder that keeps the model's answers. By default a named model's are kept until the run ends.
    out : path, optional
        A file to write the forecasts to.
    naming : {"quantile", "nixtla", "input"}
        The quantiles are named by level; or `-lo-80` and `-hi-80`, in `out` if that is given. With "input", series of
        darts get their forecasts as `TimeSeries`.
    report : path, optional
        Where to write the HTML report of the backtest, before and after correction.
    on_audit : callable, optional
        Is called with that `Audit`. By default its short table goes to standard error.
    holidays : str, optional
        A country, such as "US", or a part of one, such as "DE-BY", whose public holidays the corrector learns from.
    plot : path, optional
        Where to draw the forecast after recent history, as .png, .svg or .pdf.
    series : id or list of ids, optional
        The series to draw there and in the report. By default the first four.
    **reading

    Returns
    -------
    frame
        A forecast log with one origin a series, at its last known value. `calibrated` is false where there was too
        little history to correct the model.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from tsfm_calib import forecast
    >>> sales = 50 + np.random.default_rng(0).normal(size=200)
    >>> df = pd.DataFrame({"unique_id": "shop", "ds": pd.date_range("2024-01-01", periods=200), "y": sales})
    >>> future = forecast(df, horizon=2, model="seasonal-naive", method="aci", level=95)
    >>> future[["cutoff", "ds", "calibrated"]]
          cutoff         ds  calibrated
    0 2024-07-18 2024-07-19        True
    1 2024-07-18 2024-07-20        True
    """
    options = BacktestOptions(horizon, stride, origins, refit, Covariates(covariates, estimate), cache)
    output = OutputOptions(out, naming, report, state)
    check_series_naming(output, df)
    if plot is not None:
        check_picture(plot)
    models = model_specs(model, checkpoint, context, device, seed, model_option)
    for spec in (spec for spec in models.values() if isinstance(spec.model, str)):
        require_installed(find_model(spec.model), f"The model {spec.name}")  # before the others have run
    labels = [spec.label for spec in models.values()]
    # Even the first steps of some models depend on the horizon.
    label = f"{'several models' if labels[1:] else labels[0]} horizon={horizon}"
    correction = CalibrationOptions(
        method,
        feedback,
        level,
        quantile,
        lower,
        upper,
        floor,
        option,
        seed,
        False,
        label,
        options.covariates.names,
        holidays,
    )
    table = read_series(df, covariates=options.covariates.columns, **reading)
    panel = options.arrange(table)
    options.covariates.check_future(panel, horizon)
    if holidays is not None and not panel.codec.dated:
        raise InputError("--holidays needs dates, but the series' times are integers. Give dates, or leave it out.")
    drawn = chosen_series((one.id for one in panel.series), series)
    if [spec.name for spec in models.values()] == [DEFAULT_MODEL]:
        note("The default model is tiny. Larger ones, such as --model chronos-2, are shown by `tsfm-calib list`.")

    with open_calibrator(correction, state) as calibrator, ExitStack() as caches:
        future, own, found = _forecast(panel, models, options, calibrator, caches)
        output.write(future)

    if plot is not None:
        FanChart.of(future, table, own, drawn).save(plot)
    if found is not None:
        (on_audit or _tell)(found)
        if report is not None:
            found.report(report)
    elif report is not None:
        note(f"There was no backtest to audit, so {report} is not written.")
    future = future if own is None else with_model_band(future, own)
    return like_series(future, output, df, reading, by_origin=False)


class _ForecastResult(NamedTuple):
    future: pd.DataFrame
    own: pd.DataFrame | None  # the model's uncorrected forecasts of it
    audit: Audit | None  # of the backtest, if there was one


def _forecast(
    panel: SeriesPanel,
    models: dict[str, ModelSpec],
    options: BacktestOptions,
    calibrator: Calibrator,
    caches: ExitStack,
) -> _ForecastResult:
    """Every series gets the model's corrected forecast, or the one that stands, or the seasonal naive one."""
    status, settings = _SeriesStatus(panel, calibrator.engine), calibrator.engine.settings
    due, parts, own, found = np.flatnonzero(~status.idle), status.standing(), None, None
    logs, origins = _run_models(panel, models, options, status, caches)
    if logs:
        before = next(iter(logs.values()))
        corrected = calibrator.update(
            logs if len(models) > 1 else before, actuals=status.outcomes(origins), missing="none"
        )
        corrected = corrected.drop(columns=list(options.covariates.estimate))
        future, after = _split_at_ends(panel, corrected)
        own, before = _split_at_ends(panel, before)
        parts.insert(0, future)
        found = _audit(before, after)
        due = np.setdiff1d(due, origins[(origins == panel.ends(origins[:, 0])).all(axis=1), 0])
    if len(due):
        if status.known[due].any():
            note("A state holds the model's errors, not the series: send the history too, not the new rows alone.")
        levels = tuple(quantile_columns(parts[0].columns)) if parts else output_levels(DECILES, settings.asked)
        parts.append(_naive_forecasts(panel, options, due, levels, settings.bounds))
    return _ForecastResult(_with_bounded_point(_in_order(panel, parts), settings), own, found)


def _run_models(
    panel: SeriesPanel,
    models: dict[str, ModelSpec],
    options: BacktestOptions,
    status: "_SeriesStatus",
    caches: ExitStack,
) -> tuple[dict[str, pd.DataFrame], np.ndarray]:
    """Each model's log, from the past of the new series and the end of all, and the origins that any has forecast."""
    several, ends = len(models) > 1, panel.ends(np.flatnonzero(~status.idle))
    alone = None if several else next(iter(models.values()))
    ends = usable(panel, alone, options.horizon, ends) if alone else ends
    cheap = alone.traits.cheap if alone else all(spec.cheap for spec in models.values())
    past = _past_origins(panel, alone, options, ends[~status.known[ends[:, 0]], 0].tolist(), cheap)
    _tell_calls(panel, options, past, len(past) + len(ends), len(models))
    logs, made, asked = {}, [ends[:0]], False
    for name, spec in models.items():
        backtester = Backtester(panel, spec, options, optional=several)
        backtester.tell_covariates()
        # The ends are batched and fitted apart, so that they get the same forecasts with a state as without.
        parts = (usable(panel, spec, options.horizon, part) if several else part for part in (past, ends))
        if batches := [batch for part in parts for batch in backtester.batches(part)]:
            asked = True
            forecasts, failed = backtester.run(batches, caches.enter_context(backtester.caching())).finite()
            if len(forecasts.origins) or several:
                tell_failures(panel, failed, None, f"The model {name}" if several else "The model")
            if len(forecasts.origins):
                log = forecasts.to_log(panel, options.covariates.known)
                logs[name] = log.assign(**estimates) if (estimates := backtester.estimates(forecasts.origins)) else log
                made.append(forecasts.origins)
        backtester.unload()
    if asked and not logs:
        raise InputError("The model gave no finite forecast at all. Check its checkpoint, device and options.")
    return logs, np.unique(np.concatenate(made), axis=0)


def _past_origins(
    panel: SeriesPanel, model: ModelSpec | None, options: BacktestOptions, new: list[int], cheap: bool
) -> np.ndarray:
    """Where the errors are learned. In a large panel, a sample of the `new` series teaches the others."""
    budget, most = CHEAP_BUDGET if cheap else BUDGET, MOST_ROWS // options.horizon
    budget = budget._replace(forecasts=min(budget.forecasts, most))
    past = plan_origins(panel, model, options, budget, None, new)
    affordable = max(budget.forecasts, min(LEAST_SAMPLED, most), PER_SERIES * len(new))
    return sample_series(panel, past, affordable) if options.origins is None and len(past) > affordable else past


def _tell_calls(panel: SeriesPanel, options: BacktestOptions, past: np.ndarray, calls: int, models: int) -> None:
    counts, each = count_origins(panel, past), f" of each of {models} models" if models > 1 else ""
    if options.origins is None and len(past):
        whose = "a series" if counts.all() else f"of each of {np.count_nonzero(counts):,} series"
        note(
            f"Learning the model's errors at up to {counts.max():,} past origins {whose}: "
            f"{calls:,} model calls{each or ' in all'}. --origins changes that."
        )
    elif calls * models >= LONG_RUN:
        note(f"This run makes {calls:,} model calls{each}.")


def _split_at_ends(panel: SeriesPanel, log: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of the future, and those of the backtest."""
    ends = panel.cutoffs(panel.ends(range(len(panel.series))))
    ahead = panel.codec.encode(log["cutoff"]) == ends[panel.indices(log["unique_id"])]
    return log[ahead], log[~ahead]


class _SeriesStatus:
    """What a resumed engine knows of each series of a panel, and what it still has to be told."""

    def __init__(self, panel: SeriesPanel, engine: Engine) -> None:
        self.panel, self.engine, self.ids = panel, engine, [str(series.id) for series in panel.series]
        engine.check_times(pd.Series(panel.codec.decode(panel.series[0].times[:1])), "series")
        everyone = range(len(self.ids))
        last, learned = engine.last_cutoffs(self.ids), engine.learned_until(self.ids)
        end = panel.codec.in_microseconds(panel.cutoffs(panel.ends(everyone)))
        if (end < last).all():
            raise InputError(
                f"The series end before the last forecasts in the state: {panel.names(everyone)}. "
                "Send the newer data, or start a new state."
            )
        # A series with nothing new is forecast again only while that uses no outcome from after its end.
        self.idle = (end < last) | (end == last) & (end < learned)
        if (end > last).any() and len(stalled := np.flatnonzero((end == last) & ~self.idle)):
            note(f"No new values, so the forecast starts where it did: {panel.names(stalled)}.")
        # The engine starts afresh with a series that has fallen behind its pool, so that one needs a backtest again.
        self.known = (last != NEVER) & ~((last < end) & (end < learned))

    def standing(self) -> list[pd.DataFrame]:
        """The forecasts that were issued for the idle series, if there are any."""
        if not len(idle := np.flatnonzero(self.idle)):
            return []
        note(f"No new values, so the last forecast stands: {self.panel.names(idle)}.")
        names, rows = {self.ids[index]: self.panel.series[index].id for index in idle}, self.engine.standing()
        rows = rows[rows["unique_id"].astype(str).isin(names)]
        rows = rows.assign(unique_id=rows["unique_id"].astype(str).map(names), point=rows.get("0.5", np.nan))
        times = dict.fromkeys(("cutoff", "ds"), self.panel.codec.dtype or np.int64)
        return [rows.astype({"unique_id": self.panel.id_type} | times)] if len(rows) else []

    def outcomes(self, origins: np.ndarray) -> pd.DataFrame | None:
        """For a known series, the outcomes that its forecasts wait for. For a new one, its past before `origins`."""
        panel, first, awaited = self.panel, dict(origins[::-1].tolist()), self.engine.pending_targets(self.ids)
        owners, times, values = [], [], []
        for index, series in enumerate(panel.series):
            if self.known[index]:
                own = panel.codec.in_microseconds(series.times[: len(series.y)])
                positions = np.searchsorted(own, awaited[index]).clip(max=series.last)
                positions = positions[own[positions] == awaited[index]]
            else:
                positions = np.arange(first.get(index, -1) + 1)  # tells the floor at zero what the series has been like
            positions = positions[np.isfinite(series.y[positions])]
            owners.append(np.full(len(positions), index))
            times.append(series.times[positions])
            values.append(series.y[positions])
        if not any(map(len, owners)):
            return None
        ids, ds = panel.ids(np.concatenate(owners)), panel.codec.decode(np.concatenate(times))
        return pd.DataFrame({"unique_id": ids, "ds": ds, "y": np.concatenate(values)})


def _naive_forecasts(
    panel: SeriesPanel,
    options: BacktestOptions,
    indices: np.ndarray,
    levels: tuple[float, ...],
    bounds: tuple[float, float],
) -> pd.DataFrame:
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
    return log.assign(calibrated=False)


def _in_order(panel: SeriesPanel, parts: list[pd.DataFrame]) -> pd.DataFrame:
    future = pd.concat(parts, ignore_index=True)
    return future.take(np.argsort(panel.indices(future["unique_id"]), kind="stable")).reset_index(drop=True)


def _with_bounded_point(future: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    lower, upper = settings.bounds
    floored = settings.infers_floor & (future[next(iter(quantile_columns(future.columns).values()))] == 0)
    return future.assign(point=np.clip(future["point"], np.where(floored, 0, lower), upper))


def _audit(before: pd.DataFrame, after: pd.DataFrame) -> Audit | None:
    if not before["y"].notna().any():
        return None
    own = quantile_columns(before.columns)
    try:
        return audit(after, before=before if len(own) > 1 else None, missing="none")
    except InputError as error:  # the forecast does not depend on it
        note(f"The backtest was not audited. {error}")
        return None


def _tell(found: Audit) -> None:
    note(*found.brief().splitlines())
