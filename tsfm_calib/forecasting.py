"""The `forecast` verb: backtest the recent past, calibrate, and return the future's quantiles."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tsfm_calib.auditor import audit
from tsfm_calib.backtesting.backtester import Backtester
from tsfm_calib.backtesting.cache import Cache, CacheOption
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.forecasts import Forecasts
from tsfm_calib.backtesting.origins import (
    BacktestOptions,
    Budget,
    count_origins,
    first_split,
    has_history,
    plan_origins,
)
from tsfm_calib.backtesting.series import SeriesPanel, arrange
from tsfm_calib.calibration.calibrator import Calibrator, open_calibrator
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.history import NEVER
from tsfm_calib.calibration.settings import CalibrationOptions, Settings, output_levels
from tsfm_calib.correctors import Method
from tsfm_calib.io import OutputOptions, like_input, read_series
from tsfm_calib.keywords import FOR_SERIES, Reading, documents
from tsfm_calib.levels import DECILES, Numbers, quantile_columns
from tsfm_calib.messages import InputError, note
from tsfm_calib.models import DEFAULT_MODEL
from tsfm_calib.models.base import Window
from tsfm_calib.models.naive import SeasonalNaive
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.reporting.results import Audit

BUDGET = Budget(2_000, least=32, most=600)
CHEAP_BUDGET = Budget(50_000, least=32)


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
    checkpoint: str | os.PathLike[str] | None = None,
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
    **reading: Unpack[Reading],
) -> Any:
    """Forecast the next `horizon` periods of each series, with quantiles corrected by the model's recent errors.

    Parameters
    ----------
    df : frame or path
        A series table.
    horizon : int
        The periods to forecast.
    model : str, callable, regressor or Forecaster
        A name from `tsfm-calib list`, a function of (history, horizon), a scikit-learn regressor or a `Forecaster`.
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
    checkpoint : str or path, optional
        The hub id or folder of the model's weights. By default the official ones.
    model_option : mapping, optional
        The model's options.
    stride : int, optional
        The periods between past origins. By default they are spread over six horizons.
    origins : int, optional
        The most past origins of a series. The default depends on the size of the panel and the cost of the model.
    context : int, optional
        The most history that the model is shown.
    refit : int, optional
        A trainable model is fitted at every so many cutoffs; 0 is once.
    covariates : list of str, optional
        Columns whose future is known, from rows with an empty target.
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
    naming : str
        "quantile" names the columns by level, and "nixtla" as `-lo-80` and `-hi-80`.
    report : path, optional
        Where to write the HTML report of the backtest, before and after correction.
    on_audit : callable, optional
        Is called with that `Audit`. By default its short table goes to standard error.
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
    spec = ModelSpec(model, checkpoint, context, device, seed, model_option)
    label = f"{spec.label} horizon={horizon}"  # even the first steps of some models depend on the horizon
    correction = CalibrationOptions(method, feedback, level, quantile, lower, upper, floor, option, seed, model=label)
    columns = options.covariates.columns
    panel = arrange(read_series(df, covariates=columns, **reading), horizon, columns)
    options.covariates.check_future(panel.series, horizon)

    with open_calibrator(correction, state) as calibrator:
        backtester = Backtester(panel, spec, options)
        with backtester.caching() as store:
            future, found = _forecast(backtester, calibrator, store)
            output.write(future)

    if found is not None:
        (on_audit or _tell)(found)
        if report is not None:
            found.report(report)
    elif report is not None:
        note(f"There was no backtest to audit, so {report} is not written.")
    return like_input(future, df)


def _forecast(backtester: Backtester, calibrator: Calibrator, cache: Cache | None) -> tuple[pd.DataFrame, Audit | None]:
    """The future of every series, and the audit of the backtest if there was one."""
    panel, options, settings = backtester.panel, backtester.options, calibrator.engine.settings
    status = _SeriesStatus(panel, calibrator.engine)
    due, parts, found = np.flatnonzero(~status.idle), status.standing(), None
    ends = _usable_ends(backtester, due)
    if len(ends):
        budget, new = CHEAP_BUDGET if backtester.traits.cheap else BUDGET, ends[~status.known[ends[:, 0]], 0]
        past = plan_origins(panel, backtester.model, options, budget, None, new.tolist())
        if options.origins is None and (most := count_origins(panel, past).max()):
            note(f"Learning the model's errors at up to {most:,} past origins a series. --origins changes that.")
        # The ends are batched and fitted apart, so that they get the same forecasts with a state as without.
        forecasts = backtester.run(backtester.batches(past) + backtester.batches(ends), cache).without_failures(panel)
        log = forecasts.to_log(panel, options.covariates.known)
        corrected = calibrator.update(log, actuals=status.outcomes(forecasts.origins))
        at_end = (forecasts.origins == panel.ends(forecasts.origins[:, 0])).all(axis=1)
        ahead = np.repeat(at_end, options.horizon)
        parts.insert(0, corrected[ahead])
        found = _audit(log[~ahead], corrected[~ahead])
        due = np.setdiff1d(due, forecasts.origins[at_end, 0])
    if len(due):
        if status.known[due].any():
            note("A state holds the model's errors, not the series: send the history too, not the new rows alone.")
        levels = tuple(quantile_columns(parts[0].columns)) if parts else output_levels(DECILES, settings.asked)
        parts.append(_naive_forecasts(panel, options, due, levels, settings.bounds))
    return _with_bounded_point(_in_order(panel, parts), settings), found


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


def _usable_ends(backtester: Backtester, indices: np.ndarray) -> np.ndarray:
    """The origins at the ends of those of the series `indices` that are long enough for the model."""
    panel, model, ends = backtester.panel, backtester.model, backtester.panel.ends(indices)
    split = first_split(model, backtester.horizon)
    fittable = min((one.times[split] for one in panel.series if len(one.y) > split), default=np.inf)
    seen = np.array([has_history(panel.series[index], model, last) for index, last in ends], bool)
    return ends[seen & (panel.cutoffs(ends) >= fittable)]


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
    rank = {str(series.id): index for index, series in enumerate(panel.series)}
    order = np.argsort(future["unique_id"].astype(str).map(rank).to_numpy(), kind="stable")
    return future.take(order).reset_index(drop=True)


def _with_bounded_point(future: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    lower, upper = settings.bounds
    floored = settings.infers_floor & (future[next(iter(quantile_columns(future.columns).values()))] == 0)
    return future.assign(point=np.clip(future["point"], np.where(floored, 0, lower), upper))


def _audit(before: pd.DataFrame, after: pd.DataFrame) -> Audit | None:
    if not before["y"].notna().any():
        return None
    own = quantile_columns(before.columns)
    try:
        return audit(after, before=before if len(own) > 1 else None)
    except InputError as error:  # the forecast does not depend on it
        note(f"The backtest was not audited. {error}")
        return None


def _tell(found: Audit) -> None:
    note(found.brief())
