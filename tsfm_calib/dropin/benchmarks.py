"""A task of fev and a data set of GluonTS, as calls of `predict_df`. Neither library is imported before it is met."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.core.messages import InputError
from tsfm_calib.integrations.blocks import RowBlock, joined
from tsfm_calib.integrations.gluonts import beginnings, is_entry, read_truths

PredictFrames = Callable[..., pd.DataFrame]  # `predict_df`


def predict_task(predict_df: PredictFrames, task: Any, *, as_univariate: bool) -> tuple[list[Any], float]:
    """The predictions of each window of a `fev.Task`, and the seconds that they took."""
    import fev

    predictions = []
    seconds = 0.0
    for window in task.iter_windows():
        past, future, _ = fev.convert_input_data(window, adapter="pandas", as_univariate=as_univariate)
        if as_univariate:
            past = past[[window.id_column, window.timestamp_column, "target"]]
        began = time.monotonic()
        answer = predict_df(
            past,
            future if window.known_dynamic_columns and not as_univariate else None,
            id_column=window.id_column,
            timestamp_column=window.timestamp_column,
            target="target" if as_univariate else window.target_columns,
            prediction_length=window.horizon,
            quantile_levels=task.quantile_levels,
            freq=task.freq,
        )
        seconds += time.monotonic() - began
        predictions.append(
            fev.utils.convert_forecast_df_to_predictions(
                _scorable(answer), window.horizon, task.quantile_levels, window.target_columns
            )
        )
    return predictions, seconds


class ItemWindow(NamedTuple):
    """One window of an item in a GluonTS data set."""

    fields: Mapping[str, Any]
    item: str

    @property
    def length(self) -> int:
        return np.shape(self.fields["target"])[-1]

    @property
    def first_ahead(self) -> pd.Period:
        return self.fields["start"] + self.length

    def columns(self) -> dict[str, np.ndarray]:
        """Each variable of the target, and each dynamic feature."""
        columns = {}
        for field in ("target", "feat_dynamic_real", "past_feat_dynamic_real"):
            for number, values in enumerate(np.atleast_2d(self.fields[field]) if field in self.fields else ()):
                if len(values) < self.length:
                    raise InputError(
                        f"The {field} of {self.item} is shorter than its target. Give it for every period."
                    )
                columns[f"{field}_{number}"] = values
        return columns


def predict_entries(predict_df: PredictFrames, dataset: Any, *, horizon: int, levels: Sequence[float]) -> list[Any]:
    """A `QuantileForecast` for each entry of a GluonTS data set, in its order. `levels` include the deciles."""
    entries = _entries(dataset)
    forecasts = {}
    for places in _rounds(entries):
        chosen = [entries[place] for place in places]
        past, future = _frames(chosen, horizon)
        answer = predict_df(
            past,
            future,
            id_column="unique_id",
            timestamp_column="ds",
            target=[name for name in past if name.startswith("target")],
            prediction_length=horizon,
            quantile_levels=levels,
            freq=chosen[0].fields["start"].freqstr,
        )
        quantiles = _scorable(answer)[list(map(str, levels))].to_numpy().reshape(len(chosen), -1, horizon, len(levels))
        for place, own in zip(places, quantiles, strict=True):
            forecasts[place] = _quantile_forecast(entries[place], own, levels)
    return [forecasts[place] for place in range(len(entries))]


def _entries(dataset: Any) -> list[ItemWindow]:
    """Entries with no id are one item if they begin alike. Those that end together are never one."""
    fields = list(dataset) if isinstance(dataset, Iterable) else [dataset]
    if not all(is_entry(one) and isinstance(one["start"], pd.Period) for one in fields):
        raise InputError(
            "predict takes a GluonTS data set, whose entries have a target, and a Period as their start. Chronos' "
            "frames go to predict_df."
        )
    if len({(one["start"].freqstr, np.shape(one["target"])[:-1]) for one in fields}) > 1:
        raise InputError("The entries differ in their frequency or their number of variables. Predict each kind apart.")
    names = [one.get("item_id") for one in fields]
    if None in names:
        starts = beginnings(read_truths(fields))
        numbers = {start: number for number, start in enumerate(sorted(set(starts)))}
        names = [numbers[start] if name is None else name for name, start in zip(names, starts, strict=True)]
    seen = Counter[tuple[str, pd.Period]]()
    entries = []
    for entry in map(ItemWindow, fields, map(str, names)):
        seen[key := (entry.item, entry.first_ahead)] += 1
        entries.append(entry if seen[key] == 1 else entry._replace(item=f"{entry.item} ({seen[key]})"))
    return entries


def _rounds(entries: Sequence[ItemWindow]) -> Iterator[list[int]]:
    """The places of the entries for each call, in order of time: none ends after any of the next call.

    A call has at most one window of an item. Within it, the engine keeps each series from what lies after its end.
    """
    by_end: dict[pd.Period, dict[str, int]] = {}
    for place, entry in sorted(enumerate(entries), key=lambda pair: (pair[1].first_ahead, pair[1].item)):
        by_end.setdefault(entry.first_ahead, {})[entry.item] = place
    current: dict[str, int] = {}
    for together in by_end.values():
        if not current.keys().isdisjoint(together):
            yield list(current.values())
            current = {}
        current |= together
    if current:
        yield list(current.values())


def _frames(entries: Sequence[ItemWindow], horizon: int) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """`df` and `future_df`. A dynamic feature is known ahead if it reaches over the horizon in every entry."""
    first = min(entry.fields["start"] for entry in entries)
    last = max(entry.first_ahead for entry in entries) + horizon
    dated = pd.Timestamp.min.year < first.year and last.year < pd.Timestamp.max.year
    past = []
    future = []
    for entry in entries:
        periods = pd.period_range(entry.fields["start"], periods=entry.length + horizon)
        times = periods.to_timestamp() if dated else pd.Index(periods.asi8)
        columns = entry.columns()
        seen = {name: own[: entry.length] for name, own in columns.items()}
        ahead = {name: own[entry.length :][:horizon] for name, own in columns.items() if name.startswith("feat")}
        past.append(RowBlock(entry.item, times[: entry.length], seen))
        future.append(RowBlock(entry.item, times[entry.length :], ahead))
    known = [name for name in future[0].columns if all(len(one.columns.get(name, ())) == horizon for one in future)]
    future = [one._replace(columns={name: one.columns[name] for name in known}) for one in future]
    return joined(past), joined(future) if known else None


def _quantile_forecast(entry: ItemWindow, quantiles: np.ndarray, levels: Sequence[float]) -> Any:
    """From `quantiles` (variables, H, Q). The mean, which some scores ask for, is that of the deciles."""
    from gluonts.model.forecast import QuantileForecast

    mean = quantiles[..., np.isin(levels, DECILES)].mean(axis=-1, keepdims=True)
    array = np.concatenate([mean, quantiles], axis=-1).T
    return QuantileForecast(
        array if np.ndim(entry.fields["target"]) > 1 else array[..., 0],
        start_date=entry.first_ahead,
        forecast_keys=["mean", *map(level_name, levels)],
        item_id=entry.fields.get("item_id"),
    )


def _scorable(answer: pd.DataFrame) -> pd.DataFrame:
    """Zeros for a series that has no value yet, as a benchmark refuses a whole task for one empty forecast."""
    return answer.fillna(dict.fromkeys(answer.select_dtypes("float32"), 0))
