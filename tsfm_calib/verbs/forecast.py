"""The `forecast` verb: backtest the recent past, calibrate, and return the future's quantiles."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.backtester import Backtester
from tsfm_calib.backtesting.cache import CacheOption
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.forecasts import Forecasts, tell_failures
from tsfm_calib.backtesting.origins import BacktestOptions, Budget, count_origins, plan_origins, usable
from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.calibrator import Calibrator, open_calibrator
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.mixture import WEIGHT
from tsfm_calib.calibration.schedule import NEVER
from tsfm_calib.calibration.settings import CalibrationOptions, Settings, output_levels
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.keywords import FOR_SERIES, Reading, documents
from tsfm_calib.core.levels import DECILES, KEYS, Numbers, quantile_columns
from tsfm_calib.core.messages import InputError, Kind, note, only_notes
from tsfm_calib.core.registry import require_installed
from tsfm_calib.correctors import Method, method_name
from tsfm_calib.io import OutputOptions, read_series
from tsfm_calib.io.naming import check_series_naming, like_series
from tsfm_calib.models import DEFAULT_MODEL, find_model
from tsfm_calib.models.base import Window
from tsfm_calib.models.naive import SeasonalNaive
from tsfm_calib.models.spec import ModelSpec, model_specs
from tsfm_calib.reporting.forecasts import FanChart, check_picture, chosen_series, with_model_band
from tsfm_calib.reporting.results import Audit, LiveAudit, introduced
from tsfm_calib.runtime.atomic import check_files
from tsfm_calib.verbs.audit import audit
from tsfm_calib.verbs.compiling import compiling

BUDGET = Budget(2_000, least=32, most=600)
CHEAP_BUDGET = Budget(50_000, least=32)
MOST_ROWS = 1_000_000  # of the backtest by default, which bounds the memory at long horizons
PANEL_BUDGET = Budget(3_200, least=4, most=BUDGET.least)  # the fewest origins, where series teach one another
TAUGHT_BY_THE_PANEL = "auto", "native"  # other methods need many errors of each series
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
        The periods between past origins. By default they are spread over up to six horizons.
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
        Where to write the HTML report: the picture of the forecast, then the audit of the backtest before and after
        correction. With a `state` whose forecasts have had outcomes, it is the audit of those.
    on_audit : callable, optional
        Is called with the `Audit` of the backtest, if there was one. By default its short table goes to standard error.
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
    check_files(df, out=out, state=state, report=report, plot=plot)
    output = OutputOptions(out, naming, report, state)
    check_series_naming(output, df)
    if plot is not None:
        check_picture(plot)
    elif series is not None and report is None:
        note("--series picks what --plot and --report draw, and neither is given. All series are forecast.")
    models = model_specs(model, checkpoint, context, device, seed, model_option)
    for spec in (spec for spec in models.values() if isinstance(spec.model, str)):
        require_installed(find_model(spec.model), f"The model {spec.name}")  # before the others have run
    labels = [spec.label for spec in models.values()]
    settings: dict[str, Any] = {"covariates": options.covariates.names, "holidays": holidays, "backtested": True}
    # Even the first steps of some models depend on the horizon.
    settings["model"] = " + ".join(f"{label} horizon={horizon}" for label in labels)
    correction = CalibrationOptions(method, feedback, level, quantile, lower, upper, floor, option, seed, **settings)
    table = read_series(df, covariates=options.covariates.columns, **reading)
    panel = options.arrange(table)
    options.covariates.check_future(panel, horizon)
    if holidays is not None and not panel.codec.dated:
        raise InputError("--holidays needs dates, but the series' times are integers. Give dates, or leave it out.")
    drawn = chosen_series((one.id for one in panel.series), series)
    if labels == [DEFAULT_MODEL]:
        note("The default model is tiny. Larger ones exist, such as --model chronos-2: `tsfm-calib list` shows them.")

    with open_calibrator(correction, state) as calibrator, ExitStack() as caches:
        future, own, past = _ForecastRun(panel, models, options, calibrator, caches).run()
        output.write(future)

    if past is not None:
        (on_audit or _tell)(past)
    live = _live_audit(calibrator, future) if state is not None or (report is not None and past is None) else None
    if live is not None and not np.isnan(live.coverage):
        _tell(live)
    elif past is not None:
        live = None
    chart = None if plot is None and report is None else FanChart.of(future, table, own, drawn)
    if chart and plot is not None:
        chart.save(plot)
    if chart and report is not None:
        data = Path(df).name if isinstance(df, str | os.PathLike) else "a table in memory"
        subject = {"data": data, "model": ", ".join(models if labels[1:] else labels), "method": method_name(method)}
        shown: Any = live or past
        introduced(shown, lead=chart.for_report(), **subject).report(report, title="Forecast")
    future = future if own is None else with_model_band(future, own)
    return like_series(future, output, df, reading, options.covariates.columns, by_origin=False)


@dataclass
class _ForecastRun:
    """Which origins the models are asked for, and what becomes of their answers."""

    panel: SeriesPanel
    models: dict[str, ModelSpec]
    options: BacktestOptions
    calibrator: Calibrator
    caches: ExitStack  # they end once the output is written

    def __post_init__(self) -> None:
        self.status = _SeriesStatus(self.panel, self.calibrator.engine)
        self.alone = next(iter(self.models.values())) if len(self.models) == 1 else None

    def run(self) -> tuple[pd.DataFrame, pd.DataFrame | None, Audit | None]:
        """The future, the model's own forecast of it, and the audit of the backtest.

        A series gets the corrected forecast, or the one that stands, or else the seasonal naive one.
        """
        panel, status, settings = self.panel, self.status, self.calibrator.engine.settings
        due, parts, own, found = np.flatnonzero(~status.idle), status.standing(), None, None
        logs, origins = self._run_models(*self._plan(due))
        if logs:
            # Every backtest begins with a warm-up, whose rows are not in the result.
            with only_notes(lambda said: said.kind is not Kind.WARM_UP):
                corrected = self.calibrator.update(logs, actuals=status.outcomes(origins), missing="none")
            future, after = self._split_at_ends(corrected)
            _tell_uncorrected(future, self.calibrator.engine)
            own, before = self._split_at_ends(self.calibrator.uncorrected)
            weights = [name for name in future if name.startswith(WEIGHT) and name not in self.options.covariates.names]
            parts.insert(0, future.drop(columns=[*self.options.covariates.estimate, *weights]))
            found = _audit(before, after)
            due = np.setdiff1d(due, panel.indices(future["unique_id"]))
        if len(due):
            if status.known[due].any():
                note("A state holds the model's errors, not the series: send the history too, not the new rows alone.")
            levels = tuple(quantile_columns(parts[0].columns)) if parts else output_levels(DECILES, settings.asked)
            parts.append(_naive_forecasts(panel, self.options, due, levels, settings.bounds))
        return _with_bounded_point(_in_order(panel, parts), settings), own, found

    def _plan(self, due: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The past origins at which errors are learned, and the ends of the series that are `due`."""
        panel, options, known = self.panel, self.options, self.status.known
        ends = usable(panel, self.alone, options.horizon, panel.ends(due)) if self.alone else panel.ends(due)
        new = ends[~known[ends[:, 0]], 0]
        taught = options.origins is None and method_name(self.calibrator.engine.corrector) in TAUGHT_BY_THE_PANEL
        if taught and known.sum() >= max(PANEL_BUDGET.forecasts // PANEL_BUDGET.most, len(new)):
            new = new[self.status.lagging[new]]  # the others start from what the known series have taught
        cheap = self.alone.traits.cheap if self.alone else all(spec.cheap for spec in self.models.values())
        budget, most = CHEAP_BUDGET if cheap else BUDGET, MOST_ROWS // options.horizon
        if taught:
            budget = budget._replace(least=PANEL_BUDGET.within(most).each(len(new)))
        past = plan_origins(panel, self.alone, options, budget.within(most), None, new.tolist())
        self._tell_calls(count_origins(panel, past), len(past) + len(ends))
        return past, ends

    def _tell_calls(self, counts: np.ndarray, calls: int) -> None:
        cost = f"{calls:,} model calls {'in all' if self.alone else f'for each of {len(self.models)} models'}"
        if self.options.origins is None and counts.any():
            whose = "a series" if counts.all() else f"of {np.count_nonzero(counts):,} series"
            fewest, most = counts[counts > 0].min(), counts.max()
            where = f"at {f'{fewest:,} to ' * int(fewest < most)}{most:,} past origins {whose}"
            note(f"Learning the model's errors {where}: {cost}. --origins changes that.")
        elif calls * len(self.models) >= LONG_RUN:
            note(f"This run makes {cost}.")

    def _run_models(self, past: np.ndarray, ends: np.ndarray) -> tuple[dict[str, pd.DataFrame], np.ndarray]:
        """The log of each model that gave one, and the origins that any has forecast."""
        panel, options = self.panel, self.options
        logs, made, failures = {}, [ends[:0]], {}
        with compiling(self.calibrator.engine.corrector, (len(past) + len(ends)) * options.horizon):
            for name, spec in self.models.items():
                backtester = Backtester(panel, spec, options, optional=not self.alone)
                backtester.tell_covariates()
                # The ends are batched and fitted apart, so that they get the same forecasts with a state as without.
                parts = (part if self.alone else usable(panel, spec, options.horizon, part) for part in (past, ends))
                if batches := [batch for part in parts for batch in backtester.batches(part)]:
                    cache = self.caches.enter_context(backtester.caching())
                    forecasts, failures[name] = backtester.run(batches, cache).finite()
                    if len(forecasts.origins):
                        logs[name] = forecasts.to_log(panel, options.covariates.known)
                        for covariate, values in backtester.estimates(forecasts.origins).items():
                            logs[name][covariate] = values
                        made.append(forecasts.origins)
                backtester.unload()
        for name, failed in failures.items():
            tell_failures(panel, failed, None if logs else len(failed), "The model" + f" {name}" * (not self.alone))
        return logs, np.unique(np.concatenate(made), axis=0)

    def _split_at_ends(self, log: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows of the future, and those of the backtest."""
        ahead = self.panel.codec.encode(log["cutoff"]) == self.status.ends[self.panel.indices(log["unique_id"])]
        return log[ahead], log[~ahead]


class _SeriesStatus:
    """What a resumed engine knows of each series of a panel, and what it still has to be told."""

    def __init__(self, panel: SeriesPanel, engine: Engine) -> None:
        self.panel, self.engine, self.ids = panel, engine, [str(series.id) for series in panel.series]
        engine.check_times(pd.Series(panel.codec.decode(panel.series[0].times[:1])), "series")
        everyone = range(len(self.ids))
        last, learned = engine.last_cutoffs(self.ids), engine.learned_until(self.ids)
        self.ends = panel.cutoffs(panel.ends(everyone))
        end = panel.codec.in_microseconds(self.ends)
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
        self.lagging = end < learned.max()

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


def _tell_uncorrected(future: pd.DataFrame, engine: Engine) -> None:
    if (left := int((~future["calibrated"]).sum())) and method_name(engine.corrector) != "native":
        note(
            f"Too few past errors are known to correct {left:,} of {counted(len(future), 'forecast')}: there the "
            "model's own values stand (calibrated = false)."
        )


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
    future, first = pd.concat(parts, ignore_index=True), [*KEYS, "y", "point"]
    future = future.reindex(columns=first + [name for name in future if name not in first])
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


def _live_audit(calibrator: Calibrator, future: pd.DataFrame) -> LiveAudit:
    try:
        return calibrator.audit()
    except InputError:  # it has issued no interval, so this forecast is the first to await its outcomes
        fresh = Calibrator("native", level=80)
        fresh.update(future)
        return fresh.audit()


def _tell(found: Audit | LiveAudit) -> None:
    note(*found.brief().splitlines())
