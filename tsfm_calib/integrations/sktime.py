"""sktime: its forecasters, the folds of `evaluate`, and the tables of `predict_quantiles` and `update_predict`.

A column of forecasts is labelled (variable, alpha) for a quantile, or (variable, coverage, side) for a bound.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.levels import DECILES, DIGITS, interval_ends, level_name
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.integrations.blocks import RowBlock, forecast_table, states_origin, variable_id
from tsfm_calib.integrations.wrapping import FilledWindow, Forecast, LibraryModel
from tsfm_calib.io.detect.keys import ONLY_SERIES
from tsfm_calib.io.detect.numbers import numbers
from tsfm_calib.io.formats.frames import flat_name
from tsfm_calib.io.libraries import CorrectedColumns, Library, Speller, Variables
from tsfm_calib.io.reshaping import VARIABLE, columns_by_variable
from tsfm_calib.io.table import Table, spread
from tsfm_calib.models.base import is_instance

FOLD_COLUMNS = {"cutoff", "len_train_window"}  # by which a result of `evaluate` is known
FLAT_LABEL = r"(?P<variable>.+)_(?P<part>q0\.\d+|(?:lower|upper)_0\.\d+)"  # as `flat_name` writes it
ORIGIN_HEADER = re.compile(r"(?P<origin>\d{4}[-Q][\d\-:/+ ]+|\d+)(?:_(?P<variable>.+))?")
MOST_INDEX_LEVELS = 3  # of the result of `update_predict`
SHORTEST_MONTH = 27  # days, with one to spare
PERIODS_BY_MONTHS = {1: "M", 3: "Q", 12: "Y"}


class SktimeModel(LibraryModel):
    """A forecaster of sktime, or a pipeline of them."""

    takes_times = True

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES) -> None:
        super().__init__(model, levels if model.get_tag("capability:pred_int") else ())
        tags = model.get_tags()
        self.takes_covariates = bool(tags.get("capability:exogenous", not tags.get("ignores-exogeneous-X", False)))

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "sktime", "BaseForecaster")

    def _forecast(self, history: FilledWindow, horizon: int) -> Forecast:
        model = self.model.clone()
        seeds = [name for name, value in model.get_params().items() if name.endswith("random_state") and value is None]
        model.set_params(**dict.fromkeys(seeds, history.seed))
        past = None
        future = None
        if history.covariates is None:
            index = _as_periods(history.y.index)
        else:
            index = _as_periods(history.covariates.index)
            known = history.covariates.set_axis(index)
            past = known.iloc[:-horizon]
            future = known.iloc[-horizon:]
        model.fit(history.y.set_axis(index[: len(history.y)]), X=past, fh=list(range(1, horizon + 1)))
        quantiles = model.predict_quantiles(X=future, alpha=list(self.levels)) if self.levels else []
        return np.ravel(model.predict(X=future)), np.asarray(quantiles)


def _as_periods(times: pd.Index) -> pd.Index:
    """Months, quarters and years as periods, since sktime fails on their first days."""
    if not isinstance(times, pd.DatetimeIndex):
        return times
    first = times[0]
    second = first + times.freq
    if (second - first).days < SHORTEST_MONTH:
        return times
    period = PERIODS_BY_MONTHS.get(12 * (second.year - first.year) + second.month - first.month)
    counts_months = not isinstance(times.freq, pd.offsets.Tick | pd.offsets.Day | pd.offsets.Week)
    return times.to_period(period) if period and counts_months else pd.RangeIndex(len(times))


class Sktime(Library):
    name = "sktime"
    package = "sktime"
    wrappers = (SktimeModel,)
    restores = True
    continues_index = True

    def holds_forecasts(self, source: Any) -> bool:
        """`evaluate` gives a row for each fold, whose cells hold frames. The other results are tables."""
        return isinstance(source, pd.DataFrame) and FOLD_COLUMNS.issubset(source.columns)

    def read_forecasts(self, source: Any, reading: Reading) -> Table:
        made = _successful_folds(source)
        if not made:
            raise InputError(
                "No fold of sktime's evaluate holds a forecast. Run it with error_score='raise' to see why."
            )
        if len(made) < len(source):
            note(f"Left out {len(source) - len(made):,} folds of sktime's evaluate, in which the forecaster failed.")
        columns = _prediction_columns(source)
        blocks = [block for _, fold in source.iloc[made].iterrows() for block in _fold_blocks(fold, columns)]
        return forecast_table(blocks, reading, layout=self.name)

    def restore(self, source: Any, corrected: CorrectedColumns) -> Any:
        held = [name for name in ("y_pred_quantiles", "y_pred_interval") if name in source]
        if not held:
            raise InputError(
                f"These folds hold no quantiles or intervals to give back. Leave out {Option('naming', 'input')}, or "
                "run evaluate with a scoring such as PinballLoss."
            )
        cells = {name: source[name].to_numpy(copy=True) for name in held}
        for fold in _successful_folds(source):
            frames = _restored([cells[name][fold] for name in held], corrected)
            for name, frame in zip(held, frames, strict=True):
                cells[name][fold] = frame
        note("The scores in the columns test_* are still those of the forecaster's own intervals.")
        return source.assign(**cells)

    def reshaped(self, table: Table) -> Table:
        if table.unit and FOLD_COLUMNS.issubset(table.frame.columns):
            raise InputError(
                f"{table.name} is a result of sktime's evaluate, whose forecasts are cut short when it is saved. Give "
                "the frame itself in Python."
            )
        headers = _origin_headers(table)
        return _origins_stacked(table, headers, layout=self.name) if headers else table

    def variables(self, table: Table) -> Variables:
        if not table.levels or "forecaster" in table.reading:
            return {}
        found = columns_by_variable(table, FLAT_LABEL)
        return found if len(found) > 1 else {}

    def speller(self, model: str, forecasts: Sequence[str]) -> Speller | None:
        if not any(re.search(r"_(lower|upper)_0\.\d+$", column) for column in forecasts):
            return None
        return lambda level: flat_name(_bound_label(model, level))

    def check_restorable(self, found: Table, reshaped: Table) -> None:
        if reshaped.layout == self.name and "point" in reshaped.frame and "point" not in found.frame:
            raise InputError(
                f"The result of update_predict cannot hold intervals. Leave out {Option('naming', 'input')}."
            )


# The labels of columns


def _is_bound(label: tuple) -> bool:
    return len(label) != 2


def _bound_label(variable: Any, level: float) -> tuple:
    return variable, round(abs(2 * level - 1), DIGITS), "lower" if level < 0.5 else "upper"


def _label_like(label: tuple, level: float) -> tuple:
    """The label of `level` among the quantiles or bounds of which `label` is one."""
    variable = label[0]
    return _bound_label(variable, level) if _is_bound(label) else (variable, level)


def _name_in_log(label: Any) -> str:
    if not isinstance(label, tuple):
        return "point"
    if not _is_bound(label):
        return level_name(label[1])
    lower, upper = interval_ends(100 * label[1])
    return level_name(upper if label[2] == "upper" else lower)


def _labels_by_variable(prediction: pd.DataFrame) -> list[list]:
    variables = prediction.columns.get_level_values(0)
    return [list(prediction.columns[variables == variable]) for variable in variables.unique()]


# The folds of `evaluate`


def _prediction_columns(folds: pd.DataFrame) -> list[str]:
    columns = [name for name in folds.columns if str(name).startswith("y_pred")]
    if not columns or "y_test" not in folds:
        raise InputError("The result of sktime's evaluate holds no forecasts. Run it with return_data=True.")
    return columns


def _successful_folds(folds: pd.DataFrame) -> list[int]:
    """The places of the folds in which the forecaster did not fail."""
    rows = folds[_prediction_columns(folds)].to_numpy()
    return [place for place, cells in enumerate(rows) if all(hasattr(cell, "shape") and cell.shape for cell in cells)]


def _deciles(distribution: Any) -> pd.DataFrame:
    """Level by level, since its `quantile` fails for several unless skpro is installed."""
    by_level = {
        level: distribution.ppf(pd.DataFrame(level, index=distribution.index, columns=distribution.columns))
        for level in DECILES
    }
    return pd.concat(by_level, axis=1).swaplevel(axis=1)


def _fold_blocks(fold: pd.Series, prediction_columns: list[str]) -> list[RowBlock]:
    """A block for each variable. The last level of a prediction's index is the time, and others name the series."""
    frames = [_deciles(cell) if hasattr(cell, "ppf") else pd.DataFrame(cell) for cell in fold[prediction_columns]]
    index = frames[0].index
    truth = pd.DataFrame(fold["y_test"]).reindex(index)
    ids = ["/".join(map(str, key[:-1])) for key in index] if index.nlevels > 1 else [ONLY_SERIES] * len(index)
    blocks = []
    for place, variable in enumerate(truth.columns):
        columns = {"y": truth[variable].to_numpy(float)}
        for frame in frames:
            for label in _labels_by_variable(frame)[place]:
                columns[_name_in_log(label)] = frame[label].to_numpy(float)
        series = [variable_id(name, variable, is_alone=truth.shape[1] == 1) for name in ids]
        blocks.append(RowBlock(series, index.get_level_values(-1), columns, cutoff=fold["cutoff"]))
    return blocks


def _restored(predictions: list[pd.DataFrame], corrected: CorrectedColumns) -> list[pd.DataFrame]:
    """Corrected copies of one fold's frames of quantiles and of intervals."""
    frames = [prediction.copy() for prediction in predictions]
    for labels_by_frame in zip(*map(_labels_by_variable, frames), strict=True):
        block = corrected.take(len(frames[0]))
        for frame, labels in zip(frames, labels_by_frame, strict=True):
            added = [_label_like(labels[0], float(name)) for name in corrected.added]
            for label in labels + added:
                frame[label] = block[_name_in_log(label)]
    return frames


# `update_predict` gives a column for each origin, which is empty but for a staircase of point forecasts


def _origin_headers(table: Table) -> dict[str, re.Match]:
    """The columns of such a table, with what their names say. Any other table has none."""
    frame = table.frame
    if states_origin(table.reading) or "cutoff" in frame:
        return {}
    headers = {column: found for column in frame.columns if (found := ORIGIN_HEADER.fullmatch(column))}
    origins = {found["origin"]: column for column, found in headers.items()}
    if len(origins) < 2 or not 1 <= frame.shape[1] - len(headers) <= MOST_INDEX_LEVELS:
        return {}
    first_rows = frame[list(origins.values())].notna().to_numpy().argmax(axis=0)
    return headers if (np.diff(first_rows) > 0).all() else {}


def _origins_stacked(table: Table, headers: dict[str, re.Match], *, layout: str) -> Table:
    keys = table.frame.drop(columns=list(headers))
    *ids, time = keys.columns
    values = np.column_stack([numbers(table, column) for column in headers])
    column, row = np.nonzero(~np.isnan(values.T))
    origins = pd.Series([found["origin"] for found in headers.values()])
    if table.unit is None:  # the times of a frame are typed, and so must the origins be
        if getattr(keys[time].dtype, "tz", None):
            origins = pd.Series(pd.to_datetime(origins, utc=True))
        origins = origins.astype(keys[time].dtype)
    long = keys.iloc[row].rename(columns={time: "ds"})
    long = long.assign(cutoff=origins.array.take(column), point=values[row, column])
    variables = [found["variable"] for found in headers.values()]
    if len(set(variables)) > 1:
        long[VARIABLE] = spread(variables, column)
        ids.append(VARIABLE)
    return table.holding(long, ids=ids, layout=layout, keeps_index=False)
