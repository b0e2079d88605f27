"""The objects in which other libraries hold forecasts and series: read as tables, and given back corrected.

A library is an entry in `LIBRARIES`. Its objects are known by their attributes, so none of them is imported here.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.levels import DECILES, DIGITS, interval_ends, level_name, quantile_columns
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.keys import ONLY_SERIES
from tsfm_calib.io.detect.quantiles import sample_quantiles
from tsfm_calib.io.formats.frames import read_frame, with_columns
from tsfm_calib.io.table import Table

NORMAL_INTERVALS = (20, 40, 60, 80, 90, 95)  # percent: those taken from a forecast that is a whole distribution


class RowBlock(NamedTuple):
    """Successive rows of a log: as a rule, one forecast of one series."""

    series: Any  # a name, or one for each row
    cutoff: Any
    times: pd.Index
    columns: dict[str, np.ndarray]


class CorrectedColumns:
    """The corrected columns of a table that was made of blocks, handed out in the order of its rows."""

    def __init__(
        self, columns: dict[str, np.ndarray], added: list[str], move: Callable[[np.ndarray, dict], np.ndarray]
    ) -> None:
        self.columns = columns
        self.added = added  # the columns of levels that were asked for, and that the table lacked
        self._move, self._row = move, 0

    def take(self, rows: int) -> dict[str, np.ndarray]:
        self._row += rows
        return {name: values[self._row - rows : self._row] for name, values in self.columns.items()}

    def samples(self, samples: np.ndarray) -> np.ndarray:
        """The next block's `samples` (rows, paths), moved to its corrected quantiles."""
        levels = quantile_columns(block := self.take(len(samples)))
        return self._move(samples, {level: block[name] for level, name in levels.items()})


class Library(NamedTuple):
    name: str
    owns: Callable[[Any], bool]
    read: Callable[[Any, Reading], Table]  # its forecasts
    restore: Callable[[Any, CorrectedColumns], Any] | None  # None if its objects cannot hold corrected quantiles


def is_native(source: Any) -> bool:
    """Whether `source` is one result or data set of another library, even if it is a list or a tuple."""
    is_pair = isinstance(source, tuple) and len(source) == 2 and all(map(_is_iterator, source))
    return is_pair or library_of(source) is not None or _is_dataset(source)


def library_of(source: Any) -> Library | None:
    return next((library for library in LIBRARIES if library.owns(source)), None)


def listed(source: Any) -> Any:
    """`source` with its iterators as lists, since they can be read only once."""
    if isinstance(source, tuple) and any(map(_is_iterator, source)):
        return tuple(map(listed, source))
    return list(source) if _is_iterator(source) else source


def read_object(source: Any, reading: Reading) -> Table:
    """Anything but a file as a table. Where an object may hold series or forecasts, it is read as series."""
    source = listed(source)
    if isinstance(source, Table):
        return source
    if _is_dataset(source):
        return _read_dataset(source, reading)
    if is_darts_series(source):
        return _read_darts_series(source, reading)
    if _owns_darts(source):
        raise InputError("The TimeSeries hold forecasts, where series are needed. Give the values that were observed.")
    return library.read(source, reading) if (library := library_of(source)) else read_frame(source, reading)


def as_tables(log: Any, actuals: Any, reading: Reading) -> tuple[Any, Any]:
    """A log and its actuals, with those that are another library's objects read as tables."""
    log, actuals = listed(log), listed(actuals)
    if (library := library_of(log)) is None:
        return log, actuals
    is_lone = _is_time_series(log) or _is_prediction(log)
    if is_lone and actuals is not None and not _states_origin(reading):
        raise InputError(
            f"A lone {type(log).__name__} does not say when it was forecast. If it is one forecast, give the last "
            f"time that the model saw as {Option('cutoff')}. If each time has an origin of its own, give the steps as "
            f"{Option('ahead')}."
        )
    if library.name == "GluonTS" and (_is_dataset(actuals) or _are_frames(actuals)):
        forecasts, truths = _gluonts_parts(log)[0], _truths(actuals)
        ids = _gluonts_ids(forecasts, truths)
        return _read_gluonts(log, reading, ids), _read_dataset(actuals, reading, ids)
    return library.read(log, reading), actuals


def _is_iterator(thing: Any) -> bool:
    return isinstance(thing, Iterator) and not hasattr(thing, "read")


def _all(source: Any, test: Callable[[Any], bool]) -> bool:
    return isinstance(source, list | tuple) and len(source) > 0 and all(map(test, source))


def _each(source: Any) -> list:
    return list(source) if isinstance(source, list | tuple) else [source]


def _like(source: Any, parts: Iterable[Any]) -> Any:
    """`parts` in the list or tuple that `source` is, or else alone."""
    return type(source)(parts) if isinstance(source, list | tuple) else next(iter(parts))


def _states_origin(reading: Reading) -> bool:
    return "cutoff" in reading or "ahead" in reading


def _table(blocks: Sequence[RowBlock], reading: Reading, layout: str) -> Table:
    """The blocks as one table. Those whose cutoff is None leave it to the keywords."""
    sizes = [len(block.times) for block in blocks]
    ids = np.concatenate([np.broadcast_to(np.asarray(one.series, object), len(one.times)) for one in blocks])
    frame: dict[str, Any] = {"unique_id": ids}
    if blocks[0].cutoff is not None:
        frame["cutoff"] = pd.Index([block.cutoff for block in blocks]).repeat(sizes)
    frame["ds"] = blocks[0].times.append([block.times for block in blocks[1:]])
    for name in dict.fromkeys(name for block in blocks for name in block.columns):
        frame[name] = np.concatenate([one.columns.get(name, np.full(len(one.times), np.nan)) for one in blocks])
    return Table(pd.DataFrame(frame), "the forecasts", reading, layout=layout)


def _named(series: str, variable: object, variables: int) -> str:
    """The id of one variable of a series, as a wide table of outcomes would have it."""
    return series if variables == 1 else str(variable) if series == ONLY_SERIES else f"{series}/{variable}"


def _series_numbers(starts: Sequence[Any]) -> list[int]:
    """The series of each forecast in a list that names none. Equally long runs of rising starts are one series each."""
    numbers = np.cumsum([0, *(later <= earlier for earlier, later in pairwise(starts))])
    runs = np.bincount(numbers)
    if runs.min() < runs.max() or runs[0] == 1:
        return list(range(len(starts)))
    whose = "one series" if len(runs) == 1 else f"each of {len(runs):,} series"
    note(f"The forecasts name no series. By their times, they are {runs[0]:,} origins of {whose}.")
    return numbers.tolist()


def _numbered(numbers: Sequence[int]) -> list[str]:
    return [str(number) if numbers[-1] else ONLY_SERIES for number in numbers]


def _before(times: pd.Index, reading: Reading) -> Any:
    """The time before the first of `times`, unless a keyword gives the origin."""
    if _states_origin(reading):
        return None
    if times.dtype.kind in "iu":
        return times[0] - getattr(times, "step", 1)
    if getattr(times, "freq", None) is None:
        raise InputError(
            f"The times of the forecasts have no frequency. Give their origin as {Option('cutoff')} or "
            f"{Option('ahead')}."
        )
    return times[:1].shift(-1)[0]


# darts: a TimeSeries holds values (times, components, samples). Lists hold series or origins, or origins by series.


def _is_time_series(thing: Any) -> bool:
    return hasattr(type(thing), "all_values") and hasattr(type(thing), "time_index")


def _owns_darts(source: Any) -> bool:
    members = (series for one in _each(source) for series in _each(one))
    return _is_time_series(next(members, None)) and all(map(_is_time_series, members))


def is_darts_series(source: Any) -> bool:
    """Whether `source` is one TimeSeries or a list of them, with neither samples nor quantiles."""
    return _all(
        _each(source),
        lambda one: _is_time_series(one) and one.n_samples == 1 and not any(map(_darts_level, one.components)),
    )


def _darts_level(component: str) -> re.Match | None:
    return re.fullmatch(r"(.+)_q(0\.\d+)", component)


def _darts_variables(series: Any) -> dict[str, dict[str, int]]:
    """For each variable, the place of its components by their names in a log."""
    variables: dict[str, dict[str, int]] = {}
    for place, component in enumerate(series.components):
        found = _darts_level(component)
        variable, column = (found[1], level_name(float(found[2]))) if found else (component, "point")
        variables.setdefault(variable, {})[column] = place
    return variables


def _static_ids(group: Sequence[Any], reading: Reading) -> list[str] | None:
    """The ids that static covariates give, as `from_group_dataframe` leaves them."""
    statics = [series.static_covariates for series in group]
    if any(one is None for one in statics):
        return None
    table = Table(statics[0].rename(columns=str), "the static covariates", reading)
    columns = (table.named("id") if table.fits("id") else []) or list(table.usual(names.ID))[:1]
    return [
        "/".join(str(one[name].iloc[0]).removesuffix(".0") for name in columns) for one in statics if columns
    ] or None


def _darts_ids(group: Sequence[Any], reading: Reading) -> list[str]:
    return _static_ids(group, reading) or _numbered(range(len(group)))


def _read_darts_series(source: Any, reading: Reading) -> Table:
    group = _each(source)
    blocks = [
        RowBlock(name, None, one.time_index, dict(zip(one.components, one.values(copy=False).T, strict=True)))
        for name, one in zip(_darts_ids(group, reading), group, strict=True)
    ]
    if all(one.n_components == 1 for one in group):  # whatever each calls its values
        target = reading.get("target") if reading.get("target") in blocks[0].columns else "y"
        blocks = [block._replace(columns={str(target): next(iter(block.columns.values()))}) for block in blocks]
    frame = _table(blocks, reading, "darts").frame
    defaults: Reading = {"target": "all"} if frame.shape[1] > 3 else {}
    frame = frame.drop(columns="unique_id") if blocks[0].series == ONLY_SERIES else frame
    return Table(frame, "the TimeSeries", defaults | reading).without(["id"])


def _read_darts(source: Any, reading: Reading) -> Table:
    group = [series for one in _each(source) for series in _each(one)]
    if (ids := _static_ids(group, reading)) is None:
        if any(isinstance(one, list | tuple) for one in _each(source)):
            ids = [name for name, one in zip(_numbered(range(len(source))), source, strict=True) for _ in _each(one)]
        elif "cutoff" in reading or str(reading.get("ahead", "-")).isdigit():  # then no series has two of them
            ids = _numbered(range(len(group)))
        else:
            ids = _numbered(_series_numbers([series.start_time() for series in group]))
    if len(set(ids)) == len(ids) and not _states_origin(reading):
        note(f"Each TimeSeries is taken as one forecast. If it holds the last points of many, give {Option('ahead')}.")
    blocks = []
    for name, series in zip(ids, group, strict=True):
        values, times, variables = series.all_values(copy=False), series.time_index, _darts_variables(series)
        for variable, places in variables.items():
            columns = {column: values[:, place, 0] for column, place in places.items()}
            columns = sample_quantiles(values[:, min(places.values())]) if series.n_samples > 1 else columns
            blocks.append(RowBlock(_named(name, variable, len(variables)), _before(times, reading), times, columns))
    return _table(blocks, reading, "darts").without(["id"])


def _restore_darts(source: Any, corrected: CorrectedColumns) -> Any:
    if not _is_time_series(source):
        return _like(source, [_restore_darts(one, corrected) for one in source])
    values = source.all_values()
    components = dict(zip(source.components, values[:, :, 0].T, strict=True))
    for variable, places in _darts_variables(source).items():
        if source.n_samples > 1:
            values[:, min(places.values())] = corrected.samples(values[:, min(places.values())])
            continue
        for column, new in corrected.take(len(values)).items():
            if column in places:
                values[:, places[column], 0] = new
            elif column in corrected.added:
                components[_darts_component(variable, float(column))] = new
    return source.with_values(values) if len(components) == source.n_components else _as_darts(source, components)


def darts_forecasts(
    log: pd.DataFrame, source: Any, reading: Reading, covariates: Sequence[str], by_origin: bool
) -> Any:
    """Forecasts of the TimeSeries in `source`, as `predict` or `historical_forecasts` of darts would give quantiles."""
    columns = quantile_columns(log.columns)
    rows = log.groupby(log["unique_id"].astype(str).to_numpy()).indices
    results = []
    for name, series in zip(_darts_ids(_each(source), reading), _each(source), strict=True):
        ids = {_named(name, variable, 2): variable for variable in series.components}
        named = Table(pd.DataFrame(columns=series.components), "the TimeSeries", reading)
        targets = named.named("target") if named.fits("target") else []
        ids[name] = next(iter(targets or series.components.drop([named.find(one) for one in covariates])))
        own = log.iloc[[row for one in ids for row in rows.get(one, ())]]
        forecasts = []
        for _, made in own.groupby("cutoff"):
            components: dict[str, np.ndarray] = {}
            for one, part in made.groupby(made["unique_id"].astype(str), sort=False):
                wanted = {_darts_component(ids[one], level): column for level, column in columns.items()}
                components |= {key: part[column].to_numpy() for key, column in (wanted or {ids[one]: "point"}).items()}
            forecasts.append(_as_darts(series, components, pd.Index(part["ds"], name=series.time_index.name)))
        results.append(forecasts if by_origin else next(iter(forecasts), None))
    return _like(source, results)


def _darts_component(variable: str, level: float) -> str:
    return f"{variable}_q{level_name(level):0<5}"


def _as_darts(like: Any, components: dict[str, np.ndarray], times: pd.Index | None = None) -> Any:
    """A TimeSeries with the frequency and the metadata of `like`, and each variable's quantiles side by side."""
    parts = {name: found.groups() if (found := _darts_level(name)) else (name, "") for name in components}
    variables = list(dict.fromkeys(variable for variable, _ in parts.values()))
    order = sorted(parts, key=lambda name: (variables.index(parts[name][0]), parts[name][1]))
    statics = like.static_covariates
    return type(like).from_times_and_values(
        like.time_index if times is None else times,
        np.column_stack([components[name] for name in order]).astype(like.dtype),
        freq=like.freq,
        columns=order,
        static_covariates=statics if statics is not None and len(statics) == 1 else None,
        metadata=like.metadata,
    )


# GluonTS: a forecast holds (samples or keys, steps) or (samples or keys, steps, variables). A data set holds entries.


def _is_forecast(thing: Any) -> bool:
    return not isinstance(thing, pd.DataFrame) and hasattr(thing, "start_date") and hasattr(thing, "item_id")


def _are_frames(source: Any) -> bool:
    return _all(source, lambda one: isinstance(one, pd.DataFrame | pd.Series) and isinstance(one.index, pd.PeriodIndex))


def _is_dataset(source: Any) -> bool:
    if type(source).__module__.startswith("gluonts.") and isinstance(source, Iterable):
        return True
    return _all(source, lambda one: isinstance(one, Mapping) and "start" in one and np.ndim(one.get("target", 0)) > 0)


def _gluonts_parts(source: Any) -> tuple[list, Any]:
    """The forecasts, and the series beside them in the pair from `make_evaluation_predictions`."""
    is_pair = isinstance(source, tuple) and len(source) == 2 and _are_frames(source[1])
    return (_each(source[0]), source[1]) if is_pair else (_each(source), None)


def _owns_gluonts(source: Any) -> bool:
    return any(map(_is_forecast, _gluonts_parts(source)[0][:1]))


def _truths(source: Any) -> list[tuple[Any, pd.DataFrame]]:
    """The item id, if there is one, and the values (periods, variables) of each series."""
    if _are_frames(source):
        return [(None, pd.DataFrame(one)) for one in source]
    truths = []
    for entry in source.dataset if hasattr(source, "label") else source:  # test data knows its whole series
        if not isinstance(entry["start"], pd.Period):
            raise InputError(
                "The start of a GluonTS entry is no Period. Give the entries as a ListDataset with a freq."
            )
        values = np.atleast_2d(np.asarray(entry["target"], float)).T
        truths.append(
            (entry.get("item_id"), pd.DataFrame(values, pd.period_range(entry["start"], periods=len(values))))
        )
    return truths


def _gluonts_ids(forecasts: list, truths: Sequence[tuple[Any, pd.DataFrame]] = ()) -> list[str]:
    """Each forecast's item id. Those without one are numbered by series, so that windows of one series stay one."""
    if not all(map(_is_forecast, forecasts)):
        raise InputError("The list mixes GluonTS forecasts with other things. Give the forecasts alone.")
    if any(one.item_id is not None for one in forecasts):
        return [str(place if one.item_id is None else one.item_id) for place, one in enumerate(forecasts)]
    starts = [one.start_date for one in forecasts]
    if len(truths) != len(forecasts) or any(one.index[0] >= at for (_, one), at in zip(truths, starts, strict=True)):
        return list(map(str, _series_numbers(starts)))
    shared = min(len(one) for _, one in truths)  # windows of one series begin with the same history
    numbers, _ = pd.factorize(pd.Series([(one.index[0], one.to_numpy()[:shared].tobytes()) for _, one in truths]))
    are_windows = len(set(zip(numbers, starts, strict=True))) == len(starts)
    return list(map(str, numbers if are_windows else range(len(starts))))


def _read_dataset(source: Any, reading: Reading, ids: Sequence[str] = ()) -> Table:
    """Series, named by their item ids or else after the forecasts with `ids`: one for each, or for each series."""
    truths = _truths(source)
    if not truths:
        raise InputError("The GluonTS data set has no series.")
    ids = ids if len(ids) == len(truths) else list(dict.fromkeys(ids or map(str, range(len(truths)))))
    if len(ids) != len(truths) and any(item is None for item, _ in truths):
        raise InputError(
            f"The actuals are {len(truths):,} series with no item_id, and the forecasts are of {len(ids):,}. Give one "
            "for each forecast or for each series, in the same order, or give both an item_id."
        )
    blocks = [
        RowBlock(_named(ids[at] if item is None else str(item), variable, frame.shape[1]), None, frame.index, {"y": y})
        for at, (item, frame) in enumerate(truths)
        for variable, y in enumerate(frame.to_numpy(float).T)
    ]
    return Table(_table(blocks, reading, "GluonTS").frame.drop_duplicates(), "the series", reading)


def _gluonts_values(forecast: Any) -> np.ndarray:
    """A copy, (variables, samples or keys, steps)."""
    if not hasattr(forecast, "samples") and not hasattr(forecast, "forecast_array"):
        raise InputError(f"A {type(forecast).__name__} has no samples or quantiles. Call to_sample_forecast() first.")
    values = forecast.samples if hasattr(forecast, "samples") else forecast.forecast_array
    return np.moveaxis(np.atleast_3d(np.array(values, float)), 2, 0)


def _read_gluonts(source: Any, reading: Reading, ids: Sequence[str] = ()) -> Table:
    forecasts, series = _gluonts_parts(source)
    truths = [] if series is None else _truths(series)
    if truths and len(truths) != len(forecasts):
        raise InputError(f"The pair has {len(forecasts):,} forecasts but {len(truths):,} series. Give one for each.")
    blocks = []
    for at, (name, forecast) in enumerate(zip(ids or _gluonts_ids(forecasts, truths), forecasts, strict=True)):
        values = _gluonts_values(forecast)
        periods = pd.period_range(forecast.start_date - 1, periods=values.shape[2] + 1)
        for variable, array in enumerate(values):
            columns = {"y": truths[at][1].iloc[:, variable].reindex(periods[1:]).to_numpy(float)} if truths else {}
            if hasattr(forecast, "samples"):
                columns |= sample_quantiles(array.T)
            else:
                columns |= zip(map(str, forecast.forecast_keys), array, strict=True)
            blocks.append(RowBlock(_named(name, variable, len(values)), periods[0], periods[1:], columns))
    return _table(blocks, reading, "GluonTS")


def _restore_gluonts(source: Any, corrected: CorrectedColumns) -> Any:
    if (series := _gluonts_parts(source)[1]) is not None:
        return _restore_gluonts(source[0], corrected), series
    if not _is_forecast(source):
        return _like(source, [_restore_gluonts(one, corrected) for one in source])
    values, rest = _gluonts_values(source), {key: getattr(source, key) for key in ("start_date", "item_id", "info")}
    if hasattr(source, "samples"):
        old, new = source.samples, [corrected.samples(array.T).T for array in values]
    else:
        old, keys = source.forecast_array, list(map(str, source.forecast_keys))
        rest["forecast_keys"] = [*keys, *corrected.added]
        blocks = [dict(zip(keys, array, strict=True)) | corrected.take(array.shape[1]) for array in values]
        new = [np.array([block[key] for key in rest["forecast_keys"]]) for block in blocks]
    stacked = np.stack(new, axis=2) if old.ndim == 3 else new[0]
    return type(source)(stacked.astype(np.result_type(old.dtype, np.float32)), **rest)


# sktime: `evaluate` gives a row for each fold, whose cells hold frames. Its other results are tables.


def _owns_sktime(source: Any) -> bool:
    return isinstance(source, pd.DataFrame) and {"cutoff", "len_train_window"} <= set(source.columns)


def _sktime_columns(folds: pd.DataFrame) -> list[str]:
    columns = [name for name in folds.columns if str(name).startswith("y_pred")]
    if not columns or "y_test" not in folds:
        raise InputError("The result of sktime's evaluate holds no forecasts. Run it with return_data=True.")
    return columns


def _sktime_name(label: Any) -> str:
    """A log's name for the column (variable, alpha) or (variable, coverage, side), or for a point."""
    if not isinstance(label, tuple):
        return "point"
    return level_name(label[1] if len(label) == 2 else interval_ends(100 * label[1])[label[2] == "upper"])


def sktime_label(variable: Any, level: float, parts: int) -> tuple:
    """The column of `level` among labels of two parts, which are quantiles, or of three, which are intervals."""
    side = "lower" if level < 0.5 else "upper"
    return (variable, level) if parts == 2 else (variable, round(abs(2 * level - 1), DIGITS), side)


def _sktime_labels(prediction: pd.DataFrame) -> list[list]:
    """The columns of each variable."""
    variables = prediction.columns.get_level_values(0)
    return [list(prediction.columns[variables == variable]) for variable in variables.unique()]


def _sktime_deciles(distribution: Any) -> pd.DataFrame:
    """Level by level, since its `quantile` fails for several unless skpro is installed."""
    axes = distribution.index, distribution.columns
    return pd.concat({level: distribution.ppf(pd.DataFrame(level, *axes)) for level in DECILES}, axis=1).swaplevel(
        axis=1
    )


def _sktime_folds(folds: pd.DataFrame) -> list[int]:
    """The folds in which the forecaster did not fail."""
    made = folds[_sktime_columns(folds)].to_numpy()
    return [at for at, cells in enumerate(made) if all(hasattr(cell, "shape") and cell.shape for cell in cells)]


def _read_sktime(folds: pd.DataFrame, reading: Reading) -> Table:
    made, blocks = _sktime_folds(folds), []
    if not made:
        raise InputError("No fold of sktime's evaluate holds a forecast. Run it with error_score='raise' to see why.")
    if len(made) < len(folds):
        note(f"Left out {len(folds) - len(made):,} folds of sktime's evaluate, in which the forecaster failed.")
    for _, fold in folds.iloc[made].iterrows():
        cells = fold[_sktime_columns(folds)]
        frames = [_sktime_deciles(one) if hasattr(one, "ppf") else pd.DataFrame(one) for one in cells]
        index = frames[0].index
        truth = pd.DataFrame(fold["y_test"]).reindex(index)
        ids = ["/".join(map(str, key[:-1])) for key in index] if index.nlevels > 1 else [ONLY_SERIES] * len(index)
        for place, variable in enumerate(truth.columns):
            columns = {"y": truth[variable].to_numpy(float)}
            for frame in frames:
                columns |= {_sktime_name(label): frame[label].to_numpy(float) for label in _sktime_labels(frame)[place]}
            series = [_named(name, variable, truth.shape[1]) for name in ids]
            blocks.append(RowBlock(series, fold["cutoff"], index.get_level_values(-1), columns))
    return _table(blocks, reading, "sktime")


def _restore_sktime(folds: pd.DataFrame, corrected: CorrectedColumns) -> pd.DataFrame:
    cells = {name: folds[name].to_numpy(copy=True) for name in ("y_pred_quantiles", "y_pred_interval") if name in folds}
    if not cells:
        raise InputError(
            f"These folds hold no quantiles or intervals to give back. Leave out {Option('naming', 'input')}, or run "
            "evaluate with a scoring such as PinballLoss."
        )
    for at in _sktime_folds(folds):
        frames = [column[at].copy() for column in cells.values()]
        for labelled in zip(*map(_sktime_labels, frames), strict=True):
            block = corrected.take(len(frames[0]))
            for frame, labels in zip(frames, labelled, strict=True):
                added = [sktime_label(labels[0][0], float(name), len(labels[0])) for name in corrected.added]
                for label in labels + added:
                    frame[label] = block[_sktime_name(label)]
        for column, frame in zip(cells.values(), frames, strict=True):
            column[at] = frame
    note("The scores in the columns test_* are still those of the forecaster's own intervals.")
    return folds.assign(**cells)


# skforecast: its backtests give (metrics, predictions).


def _owns_skforecast(source: Any) -> bool:
    is_pair = isinstance(source, tuple) and len(source) == 2 and _all(source, lambda one: isinstance(one, pd.DataFrame))
    return is_pair and "pred" in source[1] and "pred" not in source[0] and "fold" in source[1]


def _read_skforecast(source: tuple, reading: Reading) -> Table:
    return read_frame(source[1], reading)


def _restore_skforecast(source: tuple, corrected: CorrectedColumns) -> tuple:
    return source[0], with_columns(source[1], corrected.columns)


# statsmodels: `get_forecast` and `get_prediction` give a normal distribution for each time and variable.


def _is_prediction(thing: Any) -> bool:
    return type(thing).__module__.startswith("statsmodels.") and hasattr(thing, "predicted_mean")


def _read_statsmodels(source: Any, reading: Reading) -> Table:
    predictions = _each(source)
    if not all(isinstance(one.predicted_mean, pd.Series | pd.DataFrame) for one in predictions):
        raise InputError("The statsmodels forecast has no times. Fit the model on a pandas Series or DataFrame.")
    means = [pd.DataFrame(one.predicted_mean) for one in predictions]
    blocks = []
    ids = _numbered(_series_numbers([mean.index[0] for mean in means]))
    for name, prediction, mean in zip(ids, predictions, means, strict=True):
        bounds = prediction.pred_int if hasattr(prediction, "pred_int") else prediction.conf_int
        values = {"point": mean.to_numpy(float), "0.5": mean.to_numpy(float)}  # each (times, variables)
        for percent in NORMAL_INTERVALS:
            ends = np.hsplit(np.asarray(bounds(alpha=1 - percent / 100), float), 2)
            values |= zip(map(level_name, interval_ends(percent)), ends, strict=True)
        for place, variable in enumerate(mean.columns):
            columns = {column: values[column][:, place] for column in sorted(values)}
            blocks.append(
                RowBlock(_named(name, variable, mean.shape[1]), _before(mean.index, reading), mean.index, columns)
            )
    return _table(blocks, reading, "statsmodels")


LIBRARIES = (
    Library("darts", _owns_darts, _read_darts, _restore_darts),
    Library("GluonTS", _owns_gluonts, _read_gluonts, _restore_gluonts),
    Library("sktime", _owns_sktime, _read_sktime, _restore_sktime),
    Library("skforecast", _owns_skforecast, _read_skforecast, _restore_skforecast),
    Library("statsmodels", lambda source: _all(_each(source), _is_prediction), _read_statsmodels, None),
)
