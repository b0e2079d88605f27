"""The `forecast` verb: backtest the recent past, calibrate, and return the future's quantiles.

One run of `forecast`: which origins the model is asked for, and what becomes of its answers.

What a resumed calibrator knows of a panel already, and what it still has to be told.

A forecast for the series that the model cannot serve, so that they do not sink the panel.

The past origins from which `forecast` learns a model's errors.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tsfm_calib.atomic import check_writable
from tsfm_calib.auditing import audit
from tsfm_calib.auditing.result import Audit
from tsfm_calib.backtesting.backtester import Backtester, Forecasts, as_log, without_failures
from tsfm_calib.backtesting.cache import Cache, Place
from tsfm_calib.backtesting.covariates import Covariates
from tsfm_calib.backtesting.origins import affordable, as_pairs, check_rolling, first_origin, first_split, spaced
from tsfm_calib.backtesting.running import caching, run_tasks
from tsfm_calib.backtesting.series import Series, SeriesPanel, arrange
from tsfm_calib.calibration.calibrator import Calibrator, resumed
from tsfm_calib.calibration.pool import NEVER
from tsfm_calib.calibration.settings import Settings, output_levels
from tsfm_calib.correctors import Method
from tsfm_calib.io import Reading, check_out, like_input, read_series, write_table
from tsfm_calib.levels import DECILES, Numbers, quantile_columns
from tsfm_calib.messages import InputError, abbreviate, note
from tsfm_calib.models.base import Window
from tsfm_calib.models.naive import SeasonalNaive
from tsfm_calib.models.spec import ModelSpec

BUDGET = 2_000  # forecasts, unless the user asks for a number of origins
CHEAP_BUDGET = 50_000
LEAST_ORIGINS, MOST_ORIGINS = 32, 600
HORIZONS_SPANNED = 6  # so that most origins see even their last step come true


def recent_origins(roller: Backtester, indices: list[int], stride: int | None, count: int | None) -> np.ndarray:
    """(N, 2) the origins of the series `indices` that lead up to their ends, the ends left out."""
    places = [np.zeros(0, np.int64)] * len(roller.series)
    most = count or _affordable(max(len(indices), 1), roller.traits.cheap)
    for index in indices:
        series = roller.series[index]
        first, end = first_origin(series, roller.choice, roller.horizon, asked=count is not None), len(series.y) - 1
        step = stride or _stride(series, min(end - first, HORIZONS_SPANNED * roller.horizon), most)
        places[index] = spaced(series, roller.choice, first, end - step, step, most)
    if count is None and (taken := max(map(len, places))):
        note(f"Learning the model's errors at up to {taken:,} past origins a series. --origins changes that.")
    return as_pairs(places, roller.horizon)


def _affordable(series: int, cheap: bool) -> int:
    if cheap:
        return affordable(CHEAP_BUDGET, series, LEAST_ORIGINS)
    return min(affordable(BUDGET, series, LEAST_ORIGINS), MOST_ORIGINS)


def _stride(series: Series, span: int, count: int) -> int:
    """Spreads `count` origins over `span` periods, and over all phases of the season."""
    stride = max(1, span // count)
    while math.gcd(stride, series.season or 1) > 1:
        stride += 1
    return stride


def naive_forecasts(
    panel: SeriesPanel, roller: Backtester, indices: np.ndarray, levels: tuple[float, ...], bounds: tuple[float, float]
) -> pd.DataFrame:
    """The seasonal naive forecast from the end of each of the series `indices`, marked as not calibrated."""
    chosen = [panel.series[index] for index in indices]
    note(
        f"The model has too little history for {abbreviate(one.id for one in chosen)}, or failed there. "
        "The seasonal naive forecast stands in (calibrated = false)."
    )
    model = SeasonalNaive()
    model.levels = levels
    point, quantiles = model.predict([Window(one.y, season=one.season) for one in chosen], roller.horizon)
    forecasts = Forecasts(levels, np.clip(np.concatenate([point[..., None], quantiles], axis=2), *bounds))
    ends = np.column_stack([indices, [len(one.y) - 1 for one in chosen]])
    return as_log(panel, ends, forecasts, roller.covariates.known).assign(calibrated=False)


class Memory:
    """Times are in the engine's units here. Series are indices into the panel."""

    def __init__(self, calibrator: Calibrator, panel: SeriesPanel) -> None:
        self.panel, self.held = panel, calibrator._panel
        self.settings = self.held.settings
        if self.held.layout is not None:
            self.held.layout.check_times(pd.Series(panel.codec.decode(panel.series[0].times[:1])), "series")
        self.homes = [self.held.homes.get(str(series.id)) for series in panel.series]
        cutoffs = [pool.history.cutoffs.max(axis=1) for pool in self.held.pools]
        learned = [pool.learned_until() for pool in self.held.pools]
        last, clock = (
            np.array([own[home[0]][home[1]] if home else NEVER for home in self.homes]) for own in (cutoffs, learned)
        )
        end = self._in_engine_units(np.array([series.times[len(series.y) - 1] for series in panel.series]))
        if (end < last).all():
            raise InputError(
                f"The series end before the last forecasts in the state: {abbreviate(one.id for one in panel.series)}. "
                "Send the newer data, or start a new state."
            )
        # A series with nothing new is forecast again only while that uses no outcome from after its end.
        self.idle = (end < last) | (end == last) & (end < clock)
        if (end > last).any() and len(stalled := np.flatnonzero((end == last) & ~self.idle)):
            note(
                f"No new values, so the forecast starts where it did: "
                f"{abbreviate(panel.series[i].id for i in stalled)}."
            )
        # The engine starts afresh with a series that has fallen behind its pool, so that one needs a backtest again.
        for index in np.flatnonzero((last < end) & (end < clock)):
            self.homes[index] = None

    def knows(self, index: int) -> bool:
        return self.homes[index] is not None

    def due(self) -> np.ndarray:
        """The series that are to be forecast."""
        return np.flatnonzero(~self.idle)

    def standing(self) -> pd.DataFrame:
        """The forecasts that were issued for the other series."""
        names = {str(self.panel.series[index].id): self.panel.series[index].id for index in np.flatnonzero(self.idle)}
        if not names:
            return pd.DataFrame()
        note(f"No new values, so the last forecast stands: {abbreviate(names)}.")
        rows = self.held.standing()
        rows = rows[rows["unique_id"].astype(str).isin(names)]
        rows = rows.assign(unique_id=rows["unique_id"].astype(str).map(names), point=rows.get("0.5", np.nan))
        return rows.astype({"unique_id": self.panel.id_type} | dict.fromkeys(("cutoff", "ds"), self.panel.codec.dtype))

    def outcomes(self, pairs: np.ndarray) -> pd.DataFrame | None:
        """For a known series, the outcomes that its forecasts wait for. For a new one, its past before `pairs`."""
        first = dict(pairs[::-1].tolist())
        awaited = self._awaited()
        owners, times, values = [], [], []
        for index, series in enumerate(self.panel.series):
            if (home := self.homes[index]) is None:
                places = np.arange(first.get(index, -1) + 1)  # tells the floor at zero what the series has been like
            else:
                own, wanted = self._in_engine_units(series.times[: len(series.y)]), awaited[home[0]][home[1]]
                places = np.searchsorted(own, wanted).clip(max=len(own) - 1)
                places = places[own[places] == wanted]
            places = places[np.isfinite(series.y[places])]
            owners.append(np.full(len(places), index))
            times.append(series.times[places])
            values.append(series.y[places])
        if not any(map(len, owners)):
            return None
        ids, ds = self.panel.ids(np.concatenate(owners)), self.panel.codec.decode(np.concatenate(times))
        return pd.DataFrame({"unique_id": ids, "ds": ds, "y": np.concatenate(values)})

    def _awaited(self) -> list[list[np.ndarray]]:
        """By pool and seat, the target times of pending forecasts."""
        awaited = []
        for pool in self.held.pools:
            ends = np.searchsorted(pool.pending.series, np.arange(1, len(pool.ids)))
            awaited.append([np.unique(times) for times in np.split(pool.pending.ds, ends)])
        return awaited

    def _in_engine_units(self, times: np.ndarray) -> np.ndarray:
        return times // 1000 if self.panel.codec.unit == "ns" else times


class Job:
    def __init__(self, panel: SeriesPanel, roller: Backtester, calibrator: Calibrator) -> None:
        self.panel, self.roller, self.calibrator = panel, roller, calibrator
        self.memory = Memory(calibrator, panel)

    def run(
        self, stride: int | None, origins: int | None, refit: int | None, cache: Cache | None
    ) -> tuple[pd.DataFrame, Audit | None]:
        """The future of every series, and the audit of the backtest if there was one."""
        due, standing = self.memory.due(), self.memory.standing()
        ends = self._ends(due)
        new = [index for index in ends[:, 0].tolist() if not self.memory.knows(index)]
        past = recent_origins(self.roller, new, stride, origins)
        parts, found = [standing] if len(standing) else [], None
        if len(ends):
            pairs, log = self._ask(past, ends, refit, origins, cache)
            corrected = self.calibrator.update(log, actuals=self.memory.outcomes(pairs))
            at_end = pairs[:, 1] == np.array([len(one.y) - 1 for one in self.panel.series])[pairs[:, 0]]
            ahead = np.repeat(at_end, self.roller.horizon)
            parts.insert(0, corrected[ahead])
            found = _audit(log[~ahead], corrected[~ahead])
            due = np.setdiff1d(due, pairs[at_end, 0])
        if len(due):
            if any(map(self.memory.knows, due)):
                note("A state holds the model's errors, not the series: send the history too, not the new rows alone.")
            settings = self.memory.settings
            levels = tuple(quantile_columns(parts[0].columns)) if parts else output_levels(DECILES, settings.asked)
            parts.append(naive_forecasts(self.panel, self.roller, due, levels, settings.bounds))
        return _with_bounded_point(self._in_order(parts), self.memory.settings), found

    def _ends(self, due: np.ndarray) -> np.ndarray:
        """(N, 2) the last place of each series that is due, and long enough for the model."""
        places = [np.zeros(0, np.int64)] * len(self.panel.series)
        split = first_split(self.roller.choice, self.roller.horizon)
        ready = min((one.times[split] for one in self.panel.series if len(one.y) > split), default=np.inf)
        for index in due:
            series = self.panel.series[index]
            if series.times[len(series.y) - 1] >= ready:  # some series is long enough by then to fit the model on
                places[index] = spaced(series, self.roller.choice, 0, len(series.y) - 1, 1, 1)
        return as_pairs(places, self.roller.horizon)

    def _ask(
        self, past: np.ndarray, ends: np.ndarray, refit: int | None, origins: int | None, cache: Cache | None
    ) -> tuple[np.ndarray, pd.DataFrame]:
        """The origins that the model could forecast, by series and time, and its log."""
        pairs = np.concatenate([past, ends])
        order = np.lexsort(pairs.T[::-1])
        row = np.argsort(order)
        # The ends are batched and fitted apart, so that they get the same forecasts with a state as without.
        every = self.roller.fit_every(past, refit, origins)
        tasks = [task._replace(rows=row[task.rows]) for task in self.roller.tasks(past, every)]
        every = self.roller.fit_every(ends, refit, origins)
        tasks += [task._replace(rows=row[len(past) + task.rows]) for task in self.roller.tasks(ends, every)]
        pairs, forecasts = without_failures(self.panel, pairs[order], run_tasks(self.roller, tasks, cache))
        return pairs, as_log(self.panel, pairs, forecasts, self.roller.covariates.known)

    def _in_order(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        future = pd.concat(parts, ignore_index=True)
        rank = {str(series.id): index for index, series in enumerate(self.panel.series)}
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


def forecast(
    df: Any,
    *,
    horizon: int,
    model: Any = "fracast",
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
    cache: Place = None,
    out: str | os.PathLike[str] | None = None,
    naming: str = "quantile",
    report: str | os.PathLike[str] | None = None,
    on_audit: Callable[[Audit], object] | None = None,
    **reading: Unpack[Reading],
) -> Any:
    """Forecast the next `horizon` periods of each series, with quantiles corrected by the model's recent errors.

    The keywords of the model and its past origins are those of `backtest`; those of the correction, of `calibrate`.

    Parameters
    ----------
    df : a series table, as a pandas or polars frame or a path.
    state : a file that keeps what was learned. A series that it knows costs one forecast, and no backtest.
    report : where to write the HTML report of the backtest, before and after correction.
    on_audit : is called with that audit. By default its short table goes to standard error.

    Returns
    -------
    A forecast log with one origin a series, at its last known value. `calibrated` is false where there was too little
    history to correct the model.
    """
    check_rolling(horizon, stride, origins, refit)
    _check_files(out, state, report)
    choice = ModelSpec(model, checkpoint, context, device, seed, model_option)
    # The horizon belongs to the model's identity: even the first steps of some models depend on it.
    settings: dict[str, Any] = {"model": f"{choice.label} horizon={horizon}", "feedback": feedback, "seed": seed}
    settings |= {"level": level, "quantile": quantile, "lower": lower, "upper": upper, "floor": floor, "option": option}
    fresh = Calibrator(method, **settings)  # refuses bad settings before the model is loaded
    extra = Covariates(covariates, estimate)
    panel = arrange(read_series(df, covariates=extra.columns, **reading), horizon, extra.columns)
    extra.check_future(panel.series, horizon)

    with nullcontext(fresh) if state is None else resumed(state, method, **settings) as calibrator:
        roller = Backtester(panel.series, choice, horizon, extra)
        with caching(roller, cache) as store:
            job = Job(panel, roller, calibrator)
            future, audit = job.run(stride, origins, refit, store)
            if out is not None:
                write_table(future, out, naming=naming)

    if audit is not None:
        (on_audit or _tell)(audit)
        if report is not None:
            audit.report(report)
    elif report is not None:
        note(f"There was no backtest to audit, so {report} is not written.")
    return like_input(future, df)


def _tell(audit: Audit) -> None:
    note(audit.brief())


def _check_files(out: Any, state: Any, report: Any) -> None:
    if out is not None:
        check_out(out)
    if report is not None:
        check_writable(report)
    named = [Path(path).resolve() for path in (out, state, report) if path is not None]
    if len(set(named)) < len(named):
        raise InputError("Two of --out, --state and --report name one file: give each a file of its own.")
