"""GluonTS: predictors, forecasts, data sets, and the pair (forecasts, series) from `make_evaluation_predictions`.

A forecast holds (samples or keys, steps) or (samples or keys, steps, variables). A data set holds entries.
"""

import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.keywords import Reading
from tsfm_calib.core.levels import DECILES, quantile_columns
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.integrations.blocks import (
    RowBlock,
    forecast_table,
    is_list_of,
    joined,
    members,
    packed_like,
    series_numbers,
    variable_id,
)
from tsfm_calib.integrations.wrapping import FilledWindow, Forecast, LibraryModel
from tsfm_calib.io.detect.quantiles import sample_quantiles
from tsfm_calib.io.libraries import CorrectedColumns, Library
from tsfm_calib.io.table import Table
from tsfm_calib.models.base import Window, is_instance
from tsfm_calib.runtime.device import seeded_inference

ANY_START = pd.Period("2000-01-01", "D")  # of a series whose times GluonTS has no frequency for


class Truth(NamedTuple):
    """What was observed of one series."""

    values: pd.DataFrame  # (periods, variables)
    item_id: Any = None


class GluonTSModel(LibraryModel):
    """A predictor, used as it is. It gets one window a call, as some would let a window read the later ones."""

    takes_covariates = True
    takes_times = True

    def __init__(self, model: Any, levels: tuple[float, ...] = DECILES) -> None:
        super().__init__(model, levels)
        self.identity += f" prediction_length={model.prediction_length}"
        if hasattr(getattr(model, "prediction_net", None), "state_dict"):
            weights = (part.cpu().double().numpy().tobytes() for part in model.prediction_net.state_dict().values())
            self.identity += f" weights={zlib.crc32(b''.join(weights)):08x}"
        with suppress(Exception):  # one that cannot do without its covariates is asked for `levels`
            wave = FilledWindow(pd.Series(2 + np.sin(np.arange(256))), covariates=None, seed=0)
            self.levels = _own_levels(self._answer(wave), self.levels)

    @staticmethod
    def wraps(model: Any) -> bool:
        """Many that are written for GIFT-Eval have a predictor's members, but not its class."""
        is_alike = hasattr(model, "prediction_length") and hasattr(model, "predict") and not hasattr(model, "fit")
        return is_instance(model, "gluonts", "Predictor") or (is_alike and not isinstance(model, type))

    def predict(self, windows: Sequence[Window], horizon: int) -> tuple[np.ndarray, np.ndarray]:
        if getattr(self.model, "lead_time", 0):
            raise InputError("The predictor has a lead_time, so it skips the first steps. Make it with lead_time=0.")
        if horizon > self.model.prediction_length:
            raise InputError(
                f"The predictor forecasts {self.model.prediction_length:,} steps, and {Option('horizon').name} is "
                f"{horizon:,}. Shorten that, or make the predictor with a longer prediction_length."
            )
        return super().predict(windows, horizon)

    def _forecast(self, history: FilledWindow, horizon: int) -> Forecast:
        answer = self._answer(history)
        quantiles = np.empty((horizon, len(self.levels)))
        for place, level in enumerate(self.levels):
            quantiles[:, place] = _quantile(answer, level)[:horizon]
        only_mean = list(getattr(answer, "forecast_keys", ())) == ["mean"]
        return (answer.mean if only_mean else _quantile(answer, 0.5))[:horizon], quantiles

    def _answer(self, history: FilledWindow) -> Any:
        entry = {"start": _start(history.y.index), "target": history.y.to_numpy(np.float32), "item_id": "0"}
        if history.covariates is not None:
            lacking = len(history.y) + self.model.prediction_length - len(history.covariates)
            known = history.covariates.to_numpy(np.float32).T
            entry["feat_dynamic_real"] = np.pad(known, [(0, 0), (0, lacking)], mode="edge")
        with _seeded(history.seed, device=str(getattr(self.model, "device", None) or "cpu")):
            return next(iter(self.model.predict([entry])))


class GluonTS(Library):
    name = "GluonTS"
    package = "gluonts"
    wrappers = (GluonTSModel,)
    restores = True

    def holds_forecasts(self, source: Any) -> bool:
        return any(map(_is_forecast, _forecasts(source)[:1]))

    def holds_series(self, source: Any) -> bool:
        if type(source).__module__.startswith("gluonts.") and isinstance(source, Iterable):
            return True
        return is_list_of(source, is_entry)

    def read_forecasts(self, source: Any, reading: Reading) -> Table:
        return forecast_table(_forecast_blocks(source), reading, layout=self.name)

    def read_series(self, source: Any, reading: Reading) -> Table:
        if self.holds_series(source):
            return _series_table(read_truths(source), reading)
        return self.read_forecasts(source, reading)

    def read_pair(self, log: Any, actuals: Any, reading: Reading) -> tuple[Table, Any]:
        if not self.holds_series(actuals) and not _are_frames(actuals):
            return super().read_pair(log, actuals, reading)
        truths = read_truths(actuals)
        ids = _forecast_ids(_forecasts(log), truths)
        forecasts = forecast_table(_forecast_blocks(log, ids=ids), reading, layout=self.name)
        return forecasts, _series_table(truths, reading, ids=ids)

    def restore(self, source: Any, corrected: CorrectedColumns) -> Any:
        if _is_pair(source):
            forecasts, series = source
            return self.restore(forecasts, corrected), series
        if _is_forecast(source):
            return _restored(source, corrected)
        return packed_like(source, [self.restore(one, corrected) for one in source])


def _start(times: pd.Index) -> pd.Period:
    if isinstance(times, pd.DatetimeIndex):
        with suppress(ValueError, AttributeError):  # a frequency that periods cannot have
            return times[:1].to_period()[0]
    return ANY_START


def _own_levels(forecast: Any, asked: tuple[float, ...]) -> tuple[float, ...]:
    """The levels that a predictor really gives. GluonTS would make up any other, and one sample has no spread."""
    if hasattr(forecast, "forecast_keys"):
        return tuple(quantile_columns(forecast.forecast_keys))
    return () if getattr(forecast, "num_samples", None) == 1 else asked


def _quantile(forecast: Any, level: float) -> np.ndarray:
    """(steps,) Of samples, it is interpolated: GluonTS would take the nearest."""
    return np.quantile(forecast.samples, level, axis=0) if hasattr(forecast, "samples") else forecast.quantile(level)


@contextmanager
def _seeded(seed: int, *, device: str) -> Iterator[None]:
    """Predictors draw from the global generators of numpy and torch. The caller's own states are put back."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        with seeded_inference(seed, device) if "torch" in sys.modules else nullcontext():
            yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def _is_forecast(thing: Any) -> bool:
    return not isinstance(thing, pd.DataFrame) and hasattr(thing, "start_date") and hasattr(thing, "item_id")


def is_entry(thing: Any) -> bool:
    return isinstance(thing, Mapping) and "start" in thing and np.ndim(thing.get("target", 0)) > 0


def _are_frames(source: Any) -> bool:
    return is_list_of(
        source, lambda one: isinstance(one, pd.DataFrame | pd.Series) and isinstance(one.index, pd.PeriodIndex)
    )


def _is_pair(source: Any) -> bool:
    return isinstance(source, tuple) and len(source) == 2 and _are_frames(source[1])


def _forecasts(source: Any) -> list:
    return members(source[0] if _is_pair(source) else source)


def read_truths(source: Any) -> list[Truth]:
    """The series of a data set, or of a list of frames."""
    if _are_frames(source):
        return [Truth(pd.DataFrame(one)) for one in source]
    entries = source.dataset if hasattr(source, "label") else source  # test data knows its whole series
    truths = []
    for entry in entries:
        if not isinstance(entry["start"], pd.Period):
            raise InputError(
                "The start of a GluonTS entry is no Period. Give the entries as a ListDataset with a freq."
            )
        values = np.atleast_2d(np.asarray(entry["target"], float)).T
        periods = pd.period_range(entry["start"], periods=len(values))
        truths.append(Truth(pd.DataFrame(values, periods), item_id=entry.get("item_id")))
    return truths


def beginnings(truths: Sequence[Truth]) -> list[tuple[str, bytes]]:
    """The start and the first values of each, which the windows of one series share."""
    shared = min(len(truth.values) for truth in truths)
    return [(str(values.index[0]), values.to_numpy()[:shared].tobytes()) for values, _ in truths]


def _forecast_ids(forecasts: list, truths: Sequence[Truth]) -> list[str]:
    """Each forecast's item id. Those without one are numbered by series, so that windows of one series stay one."""
    if not all(map(_is_forecast, forecasts)):
        raise InputError("The list mixes GluonTS forecasts with other things. Give the forecasts alone.")
    if any(one.item_id is not None for one in forecasts):
        return [str(place if one.item_id is None else one.item_id) for place, one in enumerate(forecasts)]
    starts = [one.start_date for one in forecasts]
    frames = [truth.values for truth in truths]
    if len(frames) != len(starts) or any(frame.index[0] >= start for frame, start in zip(frames, starts, strict=True)):
        return list(map(str, series_numbers(starts)))
    numbers, _ = pd.factorize(pd.Series(beginnings(truths)))
    are_windows = len(set(zip(numbers, starts, strict=True))) == len(starts)
    return list(map(str, numbers if are_windows else range(len(starts))))


def _series_table(truths: Sequence[Truth], reading: Reading, *, ids: Sequence[str] = ()) -> Table:
    """Series, named by their item ids or else after the forecasts with `ids`: one for each, or for each series."""
    if not truths:
        raise InputError("The GluonTS data set has no series.")
    if len(ids) != len(truths):
        ids = list(dict.fromkeys(ids or map(str, range(len(truths)))))
    if len(ids) != len(truths) and any(truth.item_id is None for truth in truths):
        raise InputError(
            f"The actuals are {len(truths):,} series with no item_id, and the forecasts are of {len(ids):,}. Give one "
            "for each forecast or for each series, in the same order, or give both an item_id."
        )
    blocks = []
    for place, (values, item_id) in enumerate(truths):
        name = ids[place] if item_id is None else str(item_id)
        for variable, y in enumerate(values.to_numpy(float).T):
            series = variable_id(name, variable, is_alone=values.shape[1] == 1)
            blocks.append(RowBlock(series, values.index, {"y": y}))
    return Table(joined(blocks).drop_duplicates(), "the series", reading)


def _values(forecast: Any) -> np.ndarray:
    """A copy, (variables, samples or keys, steps)."""
    if not hasattr(forecast, "samples") and not hasattr(forecast, "forecast_array"):
        raise InputError(f"A {type(forecast).__name__} has no samples or quantiles. Call to_sample_forecast() first.")
    values = forecast.samples if hasattr(forecast, "samples") else forecast.forecast_array
    return np.moveaxis(np.atleast_3d(np.array(values, float)), 2, 0)


def _forecast_blocks(source: Any, *, ids: Sequence[str] = ()) -> list[RowBlock]:
    forecasts = _forecasts(source)
    truths = read_truths(source[1]) if _is_pair(source) else []
    if truths and len(truths) != len(forecasts):
        raise InputError(f"The pair has {len(forecasts):,} forecasts but {len(truths):,} series. Give one for each.")
    ids = ids or _forecast_ids(forecasts, truths)
    blocks = []
    for place, (name, forecast) in enumerate(zip(ids, forecasts, strict=True)):
        values = _values(forecast)
        periods = pd.period_range(forecast.start_date, periods=values.shape[2])
        for variable, array in enumerate(values):
            columns = {}
            if truths:
                columns["y"] = truths[place].values.iloc[:, variable].reindex(periods).to_numpy(float)
            if hasattr(forecast, "samples"):
                columns |= sample_quantiles(array.T)
            else:
                columns |= zip(map(str, forecast.forecast_keys), array, strict=True)
            series = variable_id(name, variable, is_alone=len(values) == 1)
            blocks.append(RowBlock(series, periods, columns, cutoff=forecast.start_date - 1))
    return blocks


def _restored(forecast: Any, corrected: CorrectedColumns) -> Any:
    values = _values(forecast)
    arguments = {key: getattr(forecast, key) for key in ("start_date", "item_id", "info")}
    if hasattr(forecast, "samples"):
        old = forecast.samples
        new = [corrected.samples(array.T).T for array in values]
    else:
        old = forecast.forecast_array
        keys = list(map(str, forecast.forecast_keys))
        arguments["forecast_keys"] = [*keys, *corrected.added]
        blocks = [dict(zip(keys, array, strict=True)) | corrected.take(array.shape[1]) for array in values]
        new = [np.array([block[key] for key in arguments["forecast_keys"]]) for block in blocks]
    stacked = np.stack(new, axis=2) if old.ndim == 3 else new[0]
    return type(forecast)(stacked.astype(np.result_type(old.dtype, np.float32)), **arguments)
