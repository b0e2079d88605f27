"""darts: its models, and its `TimeSeries`, which holds series and forecasts alike.

The values of a `TimeSeries` are (times, components, samples). Lists hold series, or origins, or origins by series.
"""

import inspect
import re
import uuid
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.levels import DECILES, DIGITS, level_name, quantile_columns
from tsfm_calib.core.limits import MAX_PATHS, check_count
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.integrations.blocks import (
    RowBlock,
    check_lone_forecast,
    cutoff_before,
    forecast_table,
    is_list_of,
    joined,
    members,
    numbered_ids,
    packed_like,
    series_numbers,
    states_origin,
    variable_id,
)
from tsfm_calib.integrations.wrapping import FilledWindow, Forecast, LibraryModel
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.keys import ONLY_SERIES
from tsfm_calib.io.detect.quantiles import sample_quantiles
from tsfm_calib.io.libraries import CorrectedColumns, Library, Speller, Variables
from tsfm_calib.io.reshaping import columns_by_variable
from tsfm_calib.io.table import Table
from tsfm_calib.models.base import DatedWindow, Window, is_instance

QUANTILE_COMPONENT = re.compile(r"(?P<variable>.+)_q(?P<level>0\.\d+)")
FORECAST_COLUMN = r"(?P<variable>.+)_(?P<part>q0\.\d{3}|s\d+)"  # a quantile or a sample, once it is a frame


class DartsModel(LibraryModel):
    """A local model of darts. Its quantiles are those of `samples` paths."""

    takes_times = True

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES, samples: int = 500) -> None:
        check_count("The option samples", samples, MAX_PATHS, least=2)
        self._is_network = is_instance(model, "darts", "TorchForecastingModel")
        # A network claims to be probabilistic until it is fitted.
        draws = model.likelihood is not None if self._is_network else model.supports_probabilistic_prediction
        super().__init__(model, levels if draws else ())
        self.samples = samples
        self.takes_covariates = bool(model.supports_future_covariates)
        self.min_history = int(model.min_train_series_length)

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "darts", "ForecastingModel")

    def _forecast(self, history: FilledWindow, horizon: int) -> Forecast:
        known = {} if history.covariates is None else {"future_covariates": self._series(history.covariates)}
        model = self.model.untrained_model()
        model.fit(self._series(history.y.to_frame()), **known)
        return self._sampled(model, history.seed, horizon, **known)

    def _sampled(self, model: Any, seed: int, horizon: int, **inputs: Any) -> Forecast:
        if not self.levels:
            return model.predict(horizon, **inputs).values()[:, 0], np.empty(0)
        if "random_state" in inspect.signature(model.predict).parameters:
            inputs["random_state"] = seed
        samples = model.predict(horizon, num_samples=self.samples, **inputs).all_values()[:, 0]
        return np.median(samples, axis=1), np.quantile(samples, self.levels, axis=1).T

    def _series(self, values: pd.DataFrame) -> Any:
        from darts import TimeSeries

        kind = np.float32 if self._is_network else np.float64  # not every device has float64
        return TimeSeries.from_dataframe(values.astype(kind))


class DartsGlobalModel(DartsModel):
    """A global model of darts, such as a regression, a network or a foundation model: fitted on all series at once.

    With `fitted`, the model is used as the user fitted it.
    """

    batch = 64

    def __init__(
        self, model: Any, levels: tuple[float, ...] = DECILES, samples: int = 500, fitted: bool = False, seed: int = 0
    ) -> None:
        super().__init__(model, levels, samples)
        self._fitted = model
        self._keeps_fit = fitted
        self._seed = seed
        self._own_levels = getattr(getattr(model, "likelihood", None), "quantiles", None)
        if self._own_levels is not None:
            self.levels = tuple(sorted(round(float(level), DIGITS) for level in self._own_levels))
        if self._is_network:  # too slow to train at every split
            self.refit = 0
        self.takes_times = bool(model.add_encoders)  # else series of different frequencies can be fitted together
        if fitted:
            self.revision = uuid.uuid4().hex  # its settings say nothing of its weights, so no cache may be reused
            note("The darts model is used as it was fitted. Forecasts of times that it was trained on flatter it.")

    @staticmethod
    def wraps(model: Any) -> bool:
        return is_instance(model, "darts", "GlobalForecastingModel") and getattr(model, "is_global_ensemble", True)

    def fit(self, windows: Sequence[Window], horizon: int) -> None:
        if self._keeps_fit:
            return
        settings = self.model.model_params
        takes_seed = self._is_network or "random_state" in settings
        if takes_seed and settings.get("random_state") is None:
            settings = settings | {"random_state": self._seed}
        self._fitted = type(self.model)(**settings)
        usable = [one for one in map(FilledWindow.of, windows) if len(one.y) >= self.min_history]
        if not usable:
            raise InputError(
                f"No series has the {self.min_history:,} values to fit the model on. Give fewer {Option('origins')}."
            )
        try:
            self._fitted.fit(**self._inputs(usable))
        except ValueError as error:
            raise InputError(f"{type(self.model).__name__} could not be fitted: {error}") from error

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """A model with an `output_chunk_shift` skips so many steps. Those are its forecasts from earlier ends."""
        shift = self._fitted.output_chunk_shift
        if not shift:
            return self._next(windows, horizon)
        chunk = self._fitted.output_chunk_length
        if horizon > shift + chunk:
            raise InputError(
                f"With its output_chunk_shift the darts model reaches {shift + chunk} steps, not {horizon}. Shorten "
                f"{Option('horizon')}, or lengthen its output_chunk_length."
            )
        edges = [*range(0, min(shift, horizon), chunk), *([shift] if shift < horizon else []), horizon]
        parts = [
            self._next([_earlier(window, shift - start) for window in windows], stop - start)
            for start, stop in pairwise(edges)
        ]
        points, quantiles = zip(*parts, strict=True)
        return np.concatenate(points, axis=1), np.concatenate(quantiles, axis=1)

    def _next(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The first `horizon` values that the model gives."""
        has_quantiles = self._own_levels is not None and horizon <= self._fitted.output_chunk_length
        if self.levels and not has_quantiles:  # one at a time, so that draws do not depend on the batch
            return super().predict(windows, horizon)
        inputs = self._inputs(list(map(FilledWindow.of, windows)))
        answers = self._fitted.predict(horizon, predict_likelihood_parameters=has_quantiles, **inputs)
        values = np.array([answer.values() for answer in answers], float)
        if not has_quantiles:
            return values[..., 0], values[..., :0]
        quantiles = values[..., np.argsort(np.array(self._own_levels))]
        medians = np.apply_along_axis(lambda row: np.interp(0.5, self.levels, row), axis=-1, arr=quantiles)
        return medians, quantiles

    def _forecast(self, history: FilledWindow, horizon: int) -> Forecast:
        inputs = {name: group[0] for name, group in self._inputs([history]).items()}
        return self._sampled(self._fitted, history.seed, horizon, **inputs)

    def _inputs(self, histories: Sequence[FilledWindow]) -> dict[str, list]:
        inputs = {"series": [self._series(one.y.to_frame()) for one in histories]}
        known = [self._series(one.covariates) for one in histories if one.covariates is not None]
        if known:
            inputs["future_covariates"] = known
        return inputs


class Darts(Library):
    name = "darts"
    package = "darts"
    wrappers = (DartsGlobalModel, DartsModel)
    restores = True
    continues_index = True

    def holds_forecasts(self, source: Any) -> bool:
        group = (series for one in members(source) for series in members(one))
        return _is_time_series(next(group, None)) and all(map(_is_time_series, group))

    def holds_series(self, source: Any) -> bool:
        return is_list_of(members(source), _is_plain_series)

    def read_series(self, source: Any, reading: Reading) -> Table:
        if not self.holds_series(source):
            raise InputError(
                "The TimeSeries hold forecasts, where series are needed. Give the values that were observed."
            )
        group = members(source)
        ids = _series_ids(group, reading)
        columns = [dict(zip(one.components, one.values(copy=False).T, strict=True)) for one in group]
        if all(one.n_components == 1 for one in group):  # whatever each calls its values
            target = reading.get("target") if reading.get("target") in columns[0] else "y"
            columns = [{str(target): next(iter(own.values()))} for own in columns]
        blocks = [RowBlock(name, one.time_index, own) for name, one, own in zip(ids, group, columns, strict=True)]
        frame = joined(blocks)
        is_wide = len(frame.columns.drop(["unique_id", "ds"])) > 1
        defaults: Reading = {"target": "all"} if is_wide else {}
        if ids[0] == ONLY_SERIES:
            frame = frame.drop(columns="unique_id")
        return Table(frame, "the TimeSeries", defaults | reading).without(["id"])

    def read_pair(self, log: Any, actuals: Any, reading: Reading) -> tuple[Table, Any]:
        check_lone_forecast(log, actuals, reading)
        return super().read_pair(log, actuals, reading)

    def read_forecasts(self, source: Any, reading: Reading) -> Table:
        group = [series for one in members(source) for series in members(one)]
        ids = _static_ids(group, reading) or _ids_by_place(source, group, reading)
        if len(set(ids)) == len(ids) and not states_origin(reading):
            note(
                "Each TimeSeries is taken as one forecast. "
                f"If it holds the last points of many, give {Option('ahead')}."
            )
        blocks = []
        for name, forecast in zip(ids, group, strict=True):
            blocks += _forecast_blocks(name, forecast, reading)
        return forecast_table(blocks, reading, layout=self.name).without(["id"])

    def restore(self, source: Any, corrected: CorrectedColumns) -> Any:
        if _is_time_series(source):
            return _restored(source, corrected)
        return packed_like(source, [self.restore(one, corrected) for one in source])

    def like_series(
        self, log: pd.DataFrame, series: Any, reading: Reading, *, covariates: Sequence[str], by_origin: bool
    ) -> Any:
        """As `predict` gives quantiles or, `by_origin`, as `historical_forecasts` does."""
        group = members(series)
        rows_by_id = log.groupby(log["unique_id"].astype(str).to_numpy()).indices
        results = []
        for name, one in zip(_series_ids(group, reading), group, strict=True):
            variables = _variables_by_id(name, one, reading, covariates)
            rows = [row for unique_id in variables for row in rows_by_id.get(unique_id, ())]
            forecasts = [_as_forecast(made, variables, like=one) for _, made in log.iloc[rows].groupby("cutoff")]
            results.append(forecasts if by_origin else next(iter(forecasts), None))
        return packed_like(series, results)

    def wrote(self, table: Table, forecasts: Sequence[str]) -> bool:
        return any("_q0." in column for column in forecasts)

    def variables(self, table: Table) -> Variables:
        found = columns_by_variable(table, FORECAST_COLUMN)
        return found if len(found) > 1 and "forecaster" not in table.reading else {}

    def speller(self, model: str, forecasts: Sequence[str]) -> Speller | None:
        if not forecasts or not all(re.search(r"_q0\.\d{3}$", column) for column in forecasts):
            return None
        variable, _, _ = forecasts[0].rpartition("_q")
        return partial(_component, variable)


def _earlier(window: Window, periods: int) -> Window:
    """The window without the last `periods` of its history."""
    earlier = window._replace(history=window.history[: len(window.history) - periods])
    if isinstance(window, DatedWindow):
        earlier = DatedWindow(*earlier)
        earlier.times = window.times
    return earlier


def _is_time_series(thing: Any) -> bool:
    return hasattr(type(thing), "all_values") and hasattr(type(thing), "time_index")


def _is_plain_series(thing: Any) -> bool:
    """A TimeSeries with neither samples nor quantiles."""
    if not _is_time_series(thing):
        return False
    return thing.n_samples == 1 and not any(map(QUANTILE_COMPONENT.fullmatch, thing.components))


def _component(variable: str, level: float) -> str:
    """darts writes a level with three decimals."""
    return f"{variable}_q{level_name(level):0<5}"


def _places_by_variable(series: Any) -> dict[str, dict[str, int]]:
    """For each variable, the places of its components by their names in a log."""
    variables: dict[str, dict[str, int]] = {}
    for place, component in enumerate(series.components):
        if found := QUANTILE_COMPONENT.fullmatch(component):
            variables.setdefault(found["variable"], {})[level_name(float(found["level"]))] = place
        else:
            variables.setdefault(component, {})["point"] = place
    return variables


# The names of series


def _static_ids(group: Sequence[Any], reading: Reading) -> list[str]:
    """The ids that static covariates give, as `from_group_dataframe` leaves them, if they give any."""
    statics = [series.static_covariates for series in group]
    if any(one is None for one in statics):
        return []
    table = Table(statics[0].rename(columns=str), "the static covariates", reading)
    named = table.named("id") if table.fits("id") else []
    columns = named or list(table.usual(names.ID))[:1]
    if not columns:
        return []
    return ["/".join(str(one[column].iloc[0]).removesuffix(".0") for column in columns) for one in statics]


def _series_ids(group: Sequence[Any], reading: Reading) -> list[str]:
    return _static_ids(group, reading) or numbered_ids(range(len(group)))


def _ids_by_place(source: Any, group: Sequence[Any], reading: Reading) -> list[str]:
    """The series of each forecast in `group`, by where it stands in `source`."""
    if any(isinstance(one, list | tuple) for one in members(source)):
        ids = numbered_ids(range(len(source)))
        return [name for name, origins in zip(ids, source, strict=True) for _ in members(origins)]
    if "cutoff" in reading or str(reading.get("ahead")).isdigit():  # then no series has two of them
        return numbered_ids(range(len(group)))
    return numbered_ids(series_numbers([forecast.start_time() for forecast in group]))


def _variables_by_id(name: str, series: Any, reading: Reading, covariates: Sequence[str]) -> dict[str, str]:
    """The component of the series `name` that each id in a log stands for."""
    variables = {variable_id(name, component, is_alone=False): component for component in series.components}
    table = Table(pd.DataFrame(columns=series.components), "the TimeSeries", reading)
    targets = table.named("target") if table.fits("target") else []
    variables[name] = next(iter(targets or series.components.drop([table.find(one) for one in covariates])))
    return variables


# Forecasts in and out


def _forecast_blocks(name: str, forecast: Any, reading: Reading) -> list[RowBlock]:
    """A block for each variable."""
    values = forecast.all_values(copy=False)
    times = forecast.time_index
    variables = _places_by_variable(forecast)
    blocks = []
    for variable, places in variables.items():
        if forecast.n_samples > 1:
            columns = sample_quantiles(values[:, min(places.values())])
        else:
            columns = {column: values[:, place, 0] for column, place in places.items()}
        series = variable_id(name, variable, is_alone=len(variables) == 1)
        blocks.append(RowBlock(series, times, columns, cutoff=cutoff_before(times, reading)))
    return blocks


def _restored(forecast: Any, corrected: CorrectedColumns) -> Any:
    values = forecast.all_values()
    added = {}
    for variable, places in _places_by_variable(forecast).items():
        if forecast.n_samples > 1:
            place = min(places.values())
            values[:, place] = corrected.samples(values[:, place])
            continue
        for column, new in corrected.take(len(values)).items():
            if column in places:
                values[:, places[column], 0] = new
            elif column in corrected.added:
                added[_component(variable, float(column))] = new
    if not added:
        return forecast.with_values(values)
    components = dict(zip(forecast.components, values[:, :, 0].T, strict=True)) | added
    return _time_series(components, forecast.time_index, like=forecast)


def _as_forecast(rows: pd.DataFrame, variables: dict[str, str], *, like: Any) -> Any:
    """The `rows` of a log that were forecast at one origin, for the `variables` of the TimeSeries `like`."""
    quantiles = quantile_columns(rows.columns)
    components = {}
    for unique_id, own in rows.groupby(rows["unique_id"].astype(str), sort=False):
        variable = variables[unique_id]
        for level, column in quantiles.items():
            components[_component(variable, level)] = own[column].to_numpy()
        if not quantiles:
            components[variable] = own["point"].to_numpy()
        times = pd.Index(own["ds"], name=like.time_index.name)
    return _time_series(components, times, like=like)


def _time_series(components: dict[str, np.ndarray], times: pd.Index, *, like: Any) -> Any:
    """A TimeSeries with the frequency and the metadata of `like`, and each variable's quantiles side by side."""
    by_variable: dict[str, list[str]] = {}
    for name in components:
        found = QUANTILE_COMPONENT.fullmatch(name)
        by_variable.setdefault(found["variable"] if found else name, []).append(name)
    order = [name for own in by_variable.values() for name in sorted(own)]
    statics = like.static_covariates
    return type(like).from_times_and_values(
        times,
        np.column_stack([components[name] for name in order]).astype(like.dtype),
        freq=like.freq,
        columns=order,
        static_covariates=statics if statics is not None and len(statics) == 1 else None,
        metadata=like.metadata,
    )
