"""Several models' logs as one log, which carries each model's quantiles for a `Mixture` to weigh.

An engine of its own runs the mixture, ahead of the engine of the chosen corrector. So time, state and execution are
those of any calibration.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import (
    CROSSED,
    describe_row,
    model_quantiles,
    outcomes_of,
    read_spread,
    with_results,
)
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.mixture import Mixture, member_column
from tsfm_calib.calibration.schedule import END
from tsfm_calib.calibration.settings import Settings
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.levels import KEYS, level_name
from tsfm_calib.core.messages import InputError, Kind, Option, abbreviate, note
from tsfm_calib.core.tables import ForecastLog, Logs, SeriesTable
from tsfm_calib.core.times import to_ticks
from tsfm_calib.io.detect import names
from tsfm_calib.runtime.executor import Executor
from tsfm_calib.runtime.partitions import series_codes

ROUNDING = 1e-6  # the relative difference of outcomes that single precision explains


def mix(
    engine: Engine,
    logs: Logs,
    actuals: SeriesTable | None,
    *,
    weighed: bool,
    backtested: bool,
    keep: bool,
    executor: Executor,
    give_up: bool = False,
) -> tuple[Engine, ForecastLog | None]:
    """The step before an update of `engine`: the engine with its mixer updated, and the one log that it is to correct.

    There is a mixer from the first time that several `logs` come. If `weighed`, the log has the models' weights.
    """
    if engine.mixer is None and len(logs) <= 1:
        return engine, next(iter(logs.values()), None)
    if engine.layout:
        levels = engine.layout.given
    elif backtested:  # nothing of the past has been published
        levels = combined_levels(logs.values())
    else:
        levels = opening_levels([(log, to_ticks(log.frame["cutoff"])) for log in logs.values()])
    mixer = (engine.mixer or new_mixer((), levels)).settling_as(engine)
    updated = partial(Engine.update, keep=keep, preliminary=True, recorded=False, give_up=give_up, executor=executor)
    if not logs:
        return replace(engine, mixer=updated(mixer, None, actuals).engine), None
    mixer = _admitting(mixer, logs)
    aligned = align(logs, _mixture(mixer).models, levels)
    update = updated(mixer, aligned, actuals, explain=weighed)
    log = ForecastLog(as_one_model(update.result.frame), weights=mixer.corrector.explains if weighed else ())
    return replace(engine, mixer=update.engine), log


def new_mixer(models: tuple[str, ...], levels: tuple[float, ...]) -> Engine:
    """Weights have origin feedback, which either feedback allows, so that a mixture is final once it is issued."""
    return Engine(Mixture(models, len(levels)), Settings(asked=levels, floor=False))


def combined_levels(logs: Iterable[ForecastLog]) -> tuple[float, ...]:
    """Every level that one of the `logs` has. A point forecast counts as a median."""
    return tuple(sorted({level for log in logs for level in model_quantiles(log.frame[:0])}))


def opening_levels(logs: Sequence[tuple[ForecastLog, np.ndarray]]) -> tuple[float, ...]:
    """Those of the logs, each with its cutoffs, that begin first. So a model that joins later changes no earlier row.

    Point forecasts alone would leave no room for the quantiles of such a model.
    """
    start = min(cutoffs.min(initial=END) for _, cutoffs in logs)
    levels = combined_levels(log for log, cutoffs in logs if cutoffs.min(initial=END) == start)
    return levels if len(levels) > 1 else combined_levels(log for log, _ in logs)


def later_levels(logs: Iterable[ForecastLog], corrected: Sequence[float]) -> tuple[float, ...]:
    """Those that only the models which have joined later give, and which are therefore not among the `corrected`."""
    levels = tuple(level for level in combined_levels(logs) if level not in corrected)
    if levels:
        note(
            f"Only models that joined later give the levels {abbreviate(map(level_name, levels))}. They are derived "
            f"from the corrected ones, so that earlier rows stay as they were. To have them corrected too, ask for "
            f"them with {Option('quantile')} from the start."
        )
    return levels


def with_levels(corrected: pd.DataFrame, levels: tuple[float, ...], settings: Settings) -> pd.DataFrame:
    """A `corrected` log with more `levels`, which are interpolated or extended from its own."""
    if not levels:
        return corrected
    own = model_quantiles(corrected)
    _, _, added, _ = read_spread(np.array(list(own.values()), float), tuple(own), levels)
    lower, upper = settings.bounds
    floored = settings.infers_floor & (own[min(own)] >= 0)
    added = added.clip(np.where(floored, 0, lower)[:, None], upper)
    quantiles = sorted((own | dict(zip(levels, added.T, strict=True))).items())
    return with_results(corrected, {level_name(level): values for level, values in quantiles}, settings.feedback)


def _mixture(mixer: Engine) -> Mixture:
    return cast(Mixture, mixer.corrector)


def _admitting(mixer: Engine, models: Iterable[str]) -> Engine:
    """The `mixer`, with room for those of the `models` that it does not know yet."""
    known = _mixture(mixer)
    new = tuple(name for name in models if name not in known.models)
    if not new:
        return mixer
    pools = tuple(pool.copy() for pool in mixer.pools)
    for pool in pools:
        pool.pending = cast(Mixture, pool.corrector).admit(new, pool.pending)
        pool.set_layout(pool.layout)
    return replace(mixer, corrector=Mixture(known.models + new, known.width), pools=pools)


def under_known_names(mixer: Engine, logs: Logs, *, new_model: bool) -> Logs:
    """The `logs`, named as the `mixer` names its models. Files that are named by date never match."""
    known = _mixture(mixer).models
    if not (logs.keys() & set(known) or new_model):
        if len(logs) != len(known):
            raise InputError(
                f"The state combines {abbreviate(known, 20)}, but these forecasts are of {abbreviate(logs, 20)}. Name "
                "each log, or its file, after its model, or send one for each model in the same order. If they are "
                f"of other models on purpose, give {Option('new_model', True)} once."
            )
        note(f"Taking {abbreviate(logs, 20)} for the state's {abbreviate(known, 20)}, in that order.")
        return dict(zip(known, logs.values(), strict=True))
    if absent := [name for name in known if name not in logs]:
        note(
            f"Combining without {abbreviate(absent, 20)}, of which there are no forecasts this time.",
            kind=Kind.COMBINING,
        )
    if new := [name for name in logs if name not in known]:
        note(f"New in the combination: {abbreviate(new, 20)}.", kind=Kind.COMBINING)
    return logs


def align(logs: Logs, models: Sequence[str], levels: tuple[float, ...]) -> ForecastLog:
    """One row for each forecast of any log: the first log's in order, then those that each later one adds.

    Each of the `models` has a `member_column` for each of the `levels`, empty where it is absent. The quantile columns
    hold the plain average, and any other column the first value that a log has.
    """
    check_same_times(logs)
    numbered = {name: log.holding(log.frame.reset_index(drop=True)) for name, log in logs.items()}
    aligned = align_rows(numbered, models, levels)
    tell_unshared(logs, dict(zip(models, shares_forecasts(aligned, len(models), len(levels)), strict=True)))
    first = next(iter(logs.values())).frame
    same_rows = aligned.index.equals(pd.RangeIndex(len(first)))
    return ForecastLog(aligned.set_axis(first.index if same_rows else pd.RangeIndex(len(aligned))))


def as_one_model(mixed: pd.DataFrame) -> pd.DataFrame:
    """What a mixer made of an aligned log, as the log of one model."""
    log = mixed[[name for name in mixed if name != "calibrated" and not _is_member(name)]]
    return log.assign(point=log["0.5"]) if "point" in log and "0.5" in log else log


def _is_member(column: str) -> bool:
    return column.startswith("member") and column.endswith(".")


def check_same_times(logs: Logs) -> None:
    """Refuse logs whose times are of different kinds."""
    first = next(iter(logs))
    expected = logs[first].time_kind
    for name, log in logs.items():
        if log.time_kind is not expected:
            raise InputError(
                f"The times of {name} are {log.time_kind}, but those of {first} are {expected}. Make them alike."
            )


def shares_forecasts(aligned: pd.DataFrame, models: int, levels: int) -> np.ndarray:
    """(M,) whether each model has a forecast that another has too."""
    columns = [[aligned[member_column(m, k)].notna().to_numpy() for k in range(levels)] for m in range(models)]
    present = np.array(columns).any(axis=1)
    return (present & (present.sum(axis=0) > 1)).any(axis=1)


def tell_unshared(logs: Logs, shared: Mapping[str, bool]) -> None:
    """Logs that share nothing were most often made with other ids, or another meaning of the cutoff."""
    with_rows = {name: log.frame for name, log in logs.items() if len(log)}
    if len(with_rows) > 1 and (alone := [name for name in with_rows if not shared[name]]):
        shown = alone[:2] + [name for name in with_rows if shared[name]][:1]
        starts = (f"{name} begins with {_described(with_rows[name][:1].set_axis([0]), 0)}" for name in shown)
        note(
            f"No forecast of {abbreviate(alone)} has the series, cutoff and target of another model's, so none of them "
            f"is combined. Check that these columns mean the same: {'; '.join(starts)}. Pieces of one model's log "
            "belong in one table."
        )


def align_rows(
    logs: Logs, models: Sequence[str], levels: tuple[float, ...], *, starts: Sequence[int] = ()
) -> pd.DataFrame:
    """`align`, of logs that are indexed by their rows' numbers. The index gives each row's first place in them all.

    If these are only some rows, `starts` has the number of rows in all earlier logs.
    """
    frames = {name: log.frame for name, log in logs.items()}
    sizes = [len(log) for log in logs.values()]
    keys = {name: _stacked([frame[name] for frame in frames.values()]) for name in KEYS}
    target = _pairs(series_codes(keys["unique_id"])[1], to_ticks(keys["ds"]))
    row = _pairs(target, to_ticks(keys["cutoff"]))  # the aligned row of each stacked one
    first = np.flatnonzero(row > np.maximum.accumulate(np.append(-1, row[:-1])))  # the first stacked row of each
    rows = dict(zip(logs, np.split(row, np.cumsum(sizes)[:-1]), strict=True))

    columns: dict[str, Any] = {name: values.array.take(first) for name, values in keys.items()}
    columns["y"] = _outcomes(frames, rows, target[first])
    members = np.full((len(models), len(levels), len(first)), np.nan)
    for name, frame in frames.items():
        members[models.index(name)][:, rows[name]] = _quantiles(name, frame, levels, rows[name])
    columns |= dict(zip(map(level_name, levels), _average(members), strict=True))
    if any("point" in frame for frame in frames.values()) and 0.5 in levels:
        columns["point"] = columns["0.5"]
    for name in dict.fromkeys(name for log in logs.values() for name in _carried(log)):
        having = [model for model, frame in frames.items() if name in frame]
        values = _stacked([frames[model][name] for model in having])
        values = values.set_axis(np.concatenate([rows[model] for model in having]))
        values = values.iloc[np.argsort(values.isna().to_numpy(), kind="stable")]
        columns[name] = values[~values.index.duplicated()].reindex(range(len(first))).array
    columns |= {member_column(m, k): members[m, k] for m in range(len(models)) for k in range(len(levels))}
    offsets = starts or np.cumsum([0, *sizes[:-1]])
    places = [start + frame.index.to_numpy() for start, frame in zip(offsets, frames.values(), strict=True)]
    return pd.DataFrame(columns, index=np.concatenate(places)[first], copy=False)


def _average(members: np.ndarray) -> np.ndarray:
    """(Q, N) the mean of the models' quantiles (M, Q, N).

    A point forecast is left out where another model has quantiles, and else fills every level.
    """
    present = ~np.isnan(members).all(axis=1)
    whole = ~np.isnan(members).any(axis=1)
    included = np.where(whole.any(axis=0), whole, present)
    total = sum(
        np.where(at, np.where(all_levels, one, np.fmax.reduce(one)), 0)
        for one, at, all_levels in zip(members, included, whole, strict=True)
    )
    return total / np.where(included.any(axis=0), included.sum(axis=0), np.nan)


def _stacked(columns: list[pd.Series]) -> pd.Series:
    """One column. Time stamps take the zone of the first, and values of unlike kinds become text."""
    if zone := getattr(columns[0].dtype, "tz", None):
        columns = [column.dt.tz_convert(zone) if hasattr(column.dtype, "tz") else column for column in columns]
    if len({column.dtype.kind in "biufM" for column in columns}) > 1:
        columns = [column.astype(str).where(column.notna()) for column in columns]
    with_rows = [column for column in columns if len(column)]
    return pd.concat(with_rows or columns[:1], ignore_index=True)


def _pairs(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Codes of the distinct pairs, in order of appearance."""
    others, distinct = pd.factorize(values)
    return pd.factorize(codes.astype(np.int64) * len(distinct) + others)[0]


def _carried(log: ForecastLog) -> Iterator[str]:
    """The columns that pass to the mixture. `feedback` does: with next-period intervals in it, it is one too."""
    for name in log.covariates:
        names_model = names.plain(name) in names.MODEL and log.frame[name].dtype.kind == "O"
        if not names_model:
            yield name


def _quantiles(name: str, log: pd.DataFrame, levels: tuple[float, ...], rows: np.ndarray) -> np.ndarray:
    """(Q, N) the model's, in order and extended to `levels`. One with a single level has that, or the nearest."""
    model = model_quantiles(log)
    given = tuple(model)
    asked = levels if len(given) > 1 else (min(levels, key=lambda level: abs(level - given[0])),)
    *_, found, repairs = read_spread(np.array(list(model.values()), float), given, asked)
    if repairs[CROSSED]:
        crossed = counted(repairs[CROSSED], "row")
        note(f"The quantiles of {name} were crossed in {crossed}, and were put in order.", kind=Kind.COMBINING)
    if len(again := np.flatnonzero(pd.Index(rows).duplicated())):
        earliest = np.empty(rows.max() + 1, np.int64)
        earliest[rows[::-1]] = np.arange(len(rows))[::-1]
        before = earliest[rows[again]]
        for clash in np.flatnonzero(~np.isclose(found[again], found[before], 0, 0, equal_nan=True).all(axis=1))[:1]:
            raise InputError(
                f"{name} has one forecast twice with different values: {_described(log, again[clash])} and data row "
                f"{log.index[before[clash]] + 1:,}. Keep one."
            )
    quantiles = np.full((len(levels), len(log)), np.nan)
    quantiles[[levels.index(level) for level in asked]] = found.T
    return quantiles


def _outcomes(logs: Mapping[str, pd.DataFrame], rows: dict[str, np.ndarray], target: np.ndarray) -> np.ndarray:
    """(N,) of the aligned rows, which have the targets `target`. An outcome must agree with those of earlier logs."""
    y = np.full(len(target), np.nan)
    source = np.zeros(len(target), np.int64)  # the log that gave each outcome
    latest = np.full(target.max(initial=0) + 1, -1)  # the last row that has each target's outcome
    for number, (name, log) in enumerate(logs.items()):
        own = outcomes_of(log).astype(float)
        known = np.flatnonzero(np.isfinite(own))
        own = own[known]
        at = rows[name][known]
        other = np.where(np.isnan(y[at]), latest[target[at]], at)
        differs = (other >= 0) & (np.abs(own - y[other]) > ROUNDING * np.abs(own))
        for clash in np.flatnonzero(differs)[:1]:
            raise InputError(
                f"The outcomes of the logs disagree: y is {own[clash]:.10g} in {_described(log, known[clash])} of "
                f"{name}, but {y[other[clash]]:.10g} in {list(logs)[source[other[clash]]]}. Correct it, or leave y "
                f"out of the logs and give {Option('actuals')}."
            )
        new = np.isnan(y[at])
        y[at[new]] = own[new]
        source[at[new]] = number
        latest[target[at[new]]] = at[new]
    return y


def _described(log: pd.DataFrame, place: int) -> str:
    return describe_row(log.index[place], *(log[name].iloc[place] for name in KEYS))
