"""The frames of Chronos' `predict_df`: as a series table on the way in, and in its layout on the way out."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.core.formatting import counted, moment
from tsfm_calib.core.frequency import Frequency
from tsfm_calib.core.levels import DIGITS, KEYS, quantile_columns
from tsfm_calib.core.messages import InputError, Option, abbreviate
from tsfm_calib.core.tables import ForecastLog, SeriesTable

RESERVED = (*KEYS, "y", "point", "calibrated")  # a covariate of such a name would be taken for the log's own column


class ChronosFrames:
    """`df` and `future_df`, checked. Each target of each item is one series, in the order of Chronos' rows."""

    def __init__(
        self, df: Any, future_df: Any, *, id_column: str, timestamp_column: str, target: Any, horizon: int
    ) -> None:
        self.id_column = id_column
        self.timestamp_column = timestamp_column
        self.targets = list(target) if isinstance(target, list | tuple | pd.Index) else [target]
        self.horizon = horizon
        roles = [("id_column", id_column), ("timestamp_column", timestamp_column)]
        _check_columns(df, "df", [*roles, *(("target", name) for name in self.targets)])
        self._check_targets(df)
        self.items = pd.unique(df[id_column].to_numpy())
        self._past = self._in_order(df, "df")
        self._future = None
        if future_df is not None:
            _check_columns(future_df, "future_df", roles)
            self._future = self._in_order(future_df, "future_df")
            self._check_future(self._future)

    @property
    def covariates(self) -> list[str]:
        """The other columns of `df`, as the series table names them."""
        return list(self._covariates_of(self._past))

    @property
    def known(self) -> list[str]:
        """Those that `future_df` has too."""
        return [] if self._future is None else list(self._covariates_of(self._future))

    def series(self, covariates: Sequence[str]) -> pd.DataFrame:
        """A series table with those of these `covariates` that there are. The future's rows have no `y`."""
        parts = [self._past] if self._future is None else [self._past, self._future]
        items = np.concatenate([part.index for part in parts])
        order = np.argsort(items, kind="stable")

        def column(name: Hashable) -> pd.Series:
            whole = pd.concat([part[name] for part in parts if name in part], ignore_index=True)
            return whole.reindex(order)

        wanted = {own: name for own, name in self._covariates_of(self._past).items() if own in covariates}
        shared = pd.DataFrame({"ds": column(self.timestamp_column)} | {own: column(wanted[own]) for own in wanted})
        frame = pd.concat([shared.assign(y=column(name)) for name in self.targets], ignore_index=True)
        count = len(self.targets)
        codes = (items[order] * count + np.arange(count)[:, None]).ravel()
        frame.insert(0, "unique_id", self._ids()[codes])
        return frame if count == 1 else frame.take(np.argsort(codes, kind="stable")).reset_index(drop=True)

    def to_last_rows(self, table: SeriesTable, panel: SeriesPanel) -> SeriesPanel:
        """The `panel` with each series ending at its last row of `df`, even if that is empty, as Chronos has it."""
        ahead = 0 if self._future is None else self.horizon
        series = [
            replace(one, y=np.append(one.y, np.full(max(one.rows_ahead - ahead, 0), np.nan)), rows_ahead=ahead)
            for one in panel.series
        ]
        if ahead:
            ids = table.frame["unique_id"]
            ends = panel.codec.encode(table.frame["ds"].groupby(ids).tail(ahead + 1)).reshape(-1, ahead + 1)
            for one, times in zip(series, ends[_places(table, panel)], strict=True):
                if not np.array_equal(times, one.times[one.last :][: ahead + 1]):
                    raise self._misplaced(one.id, panel.codec.decode(times[:1])[0])
        return replace(panel, series=series)

    def answer(
        self, future: ForecastLog, table: SeriesTable, panel: SeriesPanel, levels: Sequence[float]
    ) -> pd.DataFrame:
        """The forecasts in Chronos' layout. A series that has no value at all, and so no forecast, gets empty rows."""
        count = len(self.items) * len(self.targets)
        places = _places(table, panel)
        times = np.empty((count, self.horizon), np.int64)
        times[places] = panel.codec.encode(future.frame["ds"]).reshape(-1, self.horizon)
        if len(places) < count:
            for place, (_, own) in enumerate(table.frame["ds"].groupby(table.frame["unique_id"], sort=False)):
                if place not in places:
                    times[place] = panel.codec.encode(self._times_ahead(own, table.frequency))

        def values(level: float) -> np.ndarray:
            block = np.full((count, self.horizon), np.nan, np.float32)
            block[places] = (
                future.frame[future.quantiles[round(float(level), DIGITS)]].to_numpy().reshape(len(places), -1)
            )
            return block.ravel()

        keys = {
            self.id_column: np.repeat(self.items, len(self.targets) * self.horizon),
            self.timestamp_column: panel.codec.decode(times.ravel()),
            "target_name": np.tile(np.repeat(self.targets, self.horizon), len(self.items)),
        }
        return pd.DataFrame(keys | {"predictions": values(0.5)} | {str(level): values(level) for level in levels})

    def _times_ahead(self, times: pd.Series, frequency: str | int | None) -> Any:
        if self._future is not None:
            return times.tail(self.horizon)
        return Frequency.of(times, frequency).shift(times.tail(1).repeat(self.horizon), 1 + np.arange(self.horizon))

    def _ids(self) -> np.ndarray:
        several = len(self.targets) > 1
        ids = [f"{item}/{target}" if several else str(item) for item in self.items for target in self.targets]
        return np.array(ids, object)

    def _covariates_of(self, frame: pd.DataFrame) -> dict[str, Hashable]:
        """Further columns of times are none: a covariate holds numbers or text."""
        roles = self.id_column, self.timestamp_column, *self.targets
        others = (name for name, dtype in frame.dtypes.items() if name not in roles and dtype.kind not in "Mm")
        return {_covariate_name(name): name for name in others}

    def _in_order(self, frame: pd.DataFrame, title: str) -> pd.DataFrame:
        """By item and time, with the times read as Chronos reads them. The index holds the item's number."""
        for name in (self.id_column, self.timestamp_column):
            if frame[name].isna().any():
                raise InputError(f"Column {name} of {title} is empty in some rows. Fill or drop them.")
        times = frame[self.timestamp_column]
        if times.dtype.kind not in "Miu":
            try:
                times = times.dt.to_timestamp() if isinstance(times.dtype, pd.PeriodDtype) else pd.to_datetime(times)
            except (TypeError, ValueError):
                raise InputError(
                    f"Column {self.timestamp_column} of {title} holds no times that pandas can read. Convert it with "
                    "pd.to_datetime."
                ) from None
        items = pd.Index(self.items).get_indexer(frame[self.id_column].to_numpy())
        frame = frame.copy(deep=False)
        frame[self.timestamp_column] = times
        return frame.set_axis(items).take(np.lexsort((pd.factorize(times, sort=True)[0], items)))

    def _check_targets(self, df: pd.DataFrame) -> None:
        if not self.targets or len(set(self.targets)) < len(self.targets):
            raise InputError(f"{Option('target').name} is {self.targets!r}: name one column, or several, once each.")
        for name in self.targets:
            if not pd.api.types.is_numeric_dtype(df[name]):
                raise InputError(
                    f"The target {name} holds {df[name].dtype}, not numbers. Convert it with pd.to_numeric."
                )

    def _check_future(self, future: pd.DataFrame) -> None:
        if foreign := [name for name in future.columns if name in self.targets or name not in self._past]:
            raise InputError(
                f"future_df has {abbreviate(foreign)}, but may hold only covariates whose past is in df. Drop that."
            )
        if (future.index < 0).any():
            unknown = future[self.id_column][future.index < 0].unique()
            raise InputError(f"future_df has the items {abbreviate(unknown)}, which df lacks. Drop their rows.")
        counts = np.bincount(future.index, minlength=len(self.items))
        for item in np.flatnonzero(counts != self.horizon):
            raise InputError(
                f"future_df has {counted(counts[item], 'row')} of {self.items[item]}, and "
                f"{Option('prediction_length').name} is {self.horizon:,}. Give each item that many."
            )
        ends = self._past[self.timestamp_column].groupby(level=0).last()
        times = future[self.timestamp_column].groupby(level=0)
        try:
            misplaced = (times.first() <= ends) | (times.nunique() < self.horizon)
        except TypeError:
            raise InputError(
                f"Column {self.timestamp_column} holds {ends.dtype} in df, but {times.first().dtype} in future_df. "
                "Make them alike."
            ) from None
        for item in np.flatnonzero(misplaced):
            raise self._misplaced(self.items[item], ends[item])

    def _misplaced(self, item: Any, end: Any) -> InputError:
        return InputError(
            f"The times of {item} in future_df are not the {counted(self.horizon, 'period')} after its last row in df, "
            f"which is at {moment(end)}. Give those."
        )


def _covariate_name(column: Hashable) -> str:
    """What the series table calls a column of `df`."""
    name = str(column)
    return f"{name}_" if name in RESERVED or quantile_columns([name]) else name


def _places(table: SeriesTable, panel: SeriesPanel) -> np.ndarray:
    """Where each series of the `panel` stands among those of the `table`. Those without a value are not in it."""
    return pd.Index(table.frame["unique_id"].unique()).get_indexer([one.id for one in panel.series])


def _check_columns(frame: Any, title: str, roles: Sequence[tuple[str, Hashable]]) -> None:
    """`roles` pair a keyword with the column that it names."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{title} is a {type(frame).__name__}: give a pandas DataFrame, as Chronos takes it.")
    if frame.empty:
        raise InputError(f"There are no rows in {title}.")
    if not frame.columns.is_unique:
        raise InputError(f"{title} has several columns {frame.columns[frame.columns.duplicated()][0]}. Keep one.")
    for keyword, name in roles:
        if name not in frame.columns:
            raise InputError(
                f"{title} has no column {name}. Name the right one with {Option(keyword)}: its columns are "
                f"{abbreviate(frame.columns, 20)}."
            )
