"""The picture of a forecast: recent history, the corrected fan, and the model's own band."""

import base64
import io
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import feather

from tsfm_calib.core.levels import DIGITS, KEYS, quantile_columns
from tsfm_calib.core.limits import MAX_PLOTTED, check_size
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.core.tables import ForecastLog, SeriesTable
from tsfm_calib.reporting.parts import Drawing
from tsfm_calib.runtime.atomic import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = (".png", ".svg", ".pdf")
FIRST_FEW = 4  # series
HORIZONS_BACK, LEAST_HISTORY = 3, 36
MOST_BANDS = 3
MARGIN, ROW_HEIGHT = 1.2, 2.2  # inches
MODEL_BAND = "tsfm_calib.model_band"  # in a frame's attrs, as text: pandas copies them often, and stores them as JSON
MOST_ATTACHED = 200_000  # rows


def check_picture(path: str | os.PathLike[str], keyword: str = "plot") -> None:
    """Refuse a path that cannot take a picture."""
    check_writable(path)
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(
            f"{Option(keyword)} names {path}, which is no picture: give a name that ends in {abbreviate(FORMATS)}."
        )


def chosen_series(ids: Iterable[object], wanted: Any) -> list[str]:
    """The `wanted` ids as text, once it is clear that they exist. By default the first few of `ids`."""
    known = list(dict.fromkeys(map(str, ids)))
    if wanted is None:
        return known[:FIRST_FEW]
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    names = list(dict.fromkeys(map(str, wanted if several else [wanted])))
    if not names or (unknown := set(names) - set(known)):
        found = abbreviate(sorted(unknown)) if names else "nothing"
        raise InputError(
            f"{Option('series')} names {found}, which is no series here. Choose from: {abbreviate(known, 10)}."
        )
    check_size(f"{len(names):,} series were chosen for one picture", len(names), MAX_PLOTTED, "Choose fewer.")
    return names


def with_model_band(future: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    """`future`, carrying for `plot` the band of the model's `own` log of the same forecasts."""
    if bands := _bands(own):
        band = own[[*KEYS, *_nearest_80(bands)[1]]][:MOST_ATTACHED].astype({"unique_id": str})
        file = io.BytesIO()
        feather.write_feather(pa.table(dict(band.items())), file, compression="zstd")
        future.attrs[MODEL_BAND] = base64.b64encode(file.getvalue()).decode()
    return future


def attached_band(forecast: Any) -> ForecastLog | None:
    """The model's band, if `forecast` is a frame from `with_model_band`."""
    text = forecast.attrs.get(MODEL_BAND) if isinstance(forecast, pd.DataFrame) else None
    return None if text is None else ForecastLog(feather.read_feather(io.BytesIO(base64.b64decode(text))))


@dataclass(frozen=True)
class Fan:
    """What is drawn of one series. The frames are ordered by time."""

    name: str
    outcomes: pd.DataFrame  # ds, y
    forecast: pd.DataFrame  # the rows of the latest cutoff
    own: pd.DataFrame | None  # the model's, of the same cutoff

    def draw(self, ax: "Axes") -> None:
        from tsfm_calib.reporting.charts import BLUE, GREY, INK, ORANGE, literal

        rows, cutoff = self.forecast, _wall_clock(self.forecast["cutoff"])[0]
        times, alone = _wall_clock(rows["ds"]), len(rows) == 1
        span = times[0] + np.array([-1, 1]) * (times[0] - cutoff) / 2 if alone else times  # one step is a bar

        def line(table: pd.DataFrame, column: str) -> np.ndarray:
            return np.broadcast_to(table[column].to_numpy(float, na_value=np.nan), span.shape)

        if len(self.outcomes):
            y, marker = self.outcomes["y"].to_numpy(float, na_value=np.nan), "." * (len(self.outcomes) < 60)
            ax.plot(_wall_clock(self.outcomes["ds"]), y, color=INK, lw=1, marker=marker, ms=3, label="Observed")
        bands = _drawn_bands(_bands(rows))
        for rank, (percent, ends) in enumerate(bands.items()):
            shade, (lower, upper) = 0.13 + 0.09 * (rank + MOST_BANDS - len(bands)), (line(rows, end) for end in ends)
            ax.fill_between(span, lower, upper, label=f"{percent:g}% interval", color=BLUE, alpha=shade, lw=0)
        columns = quantile_columns(rows.columns)
        for level in sorted(level for level in columns if round(1 - level, DIGITS) not in columns):  # one-sided
            ax.plot(span, line(rows, columns[level]), color=BLUE, lw=0.8, label=f"Quantile {level:g}")
        if centre := columns.get(0.5, "point" if "point" in rows else None):
            ax.plot(span, line(rows, centre), color=BLUE, lw=1.5, label="Forecast")
        if self.own is not None and (own_bands := _bands(self.own)):
            percent, ends = _nearest_80(own_bands)
            for end in ends:
                ax.plot(span, line(self.own, end), color=ORANGE, lw=1.2, ls="--", label=f"The model's own {percent:g}%")
        ax.axvline(cutoff, color=GREY, lw=0.6, ls=":")
        ax.set_title(literal(self.name, 60))
        if "calibrated" in rows and not rows["calibrated"].any():
            ax.set_title("not corrected", loc="right", color=GREY, weight="normal")


@dataclass(frozen=True)
class FanChart:
    fans: list[Fan]

    @classmethod
    def of(
        cls, forecast: ForecastLog, *, history: SeriesTable | None, own: ForecastLog | None, series: Any = None
    ) -> "FanChart":
        """The chart of the chosen `series`. `own` is the model's log of the same forecasts."""
        if not len(forecast):
            raise InputError("The forecast has no rows, so there is nothing to draw. Check how they were selected.")
        names = chosen_series(forecast.frame["unique_id"].unique(), series)
        for what, table in (("history", history), ("model's own log", own)):
            if table is not None and table.time_kind != forecast.time_kind:
                raise InputError(
                    f"The {what} has times such as {table.frame['ds'].iloc[0]}, and the forecast such as "
                    f"{forecast.frame['ds'].iloc[0]}. Give the table that the forecast was made from."
                )
        logs = _by_series(forecast.frame, names)
        pasts = {} if history is None else _by_series(history.frame, names)
        owns = {} if own is None else _by_series(own.frame, names)
        if history is not None and (absent := [name for name in names if name not in pasts]):
            note(f"The history has no series {abbreviate(absent)}, so only the forecast is drawn.")
        fans = []
        for name in names:
            rows = logs[name][logs[name]["cutoff"] == logs[name]["cutoff"].max()]
            past = pasts.get(name, logs[name].dropna(subset="y").drop_duplicates("ds"))
            past = past[past["ds"] <= rows["ds"].iloc[-1]]
            earlier = (past["ds"] <= rows["cutoff"].iloc[0]).sum()
            past = past[max(earlier - max(HORIZONS_BACK * len(rows), LEAST_HISTORY), 0) :]
            model = rows[["cutoff", "ds"]].merge(owns[name], how="left") if name in owns else None
            fans.append(Fan(name, past, rows, model))
        return cls(fans)

    @property
    def shape(self) -> tuple[int, int]:
        columns = 1 + (len(self.fans) > 3)
        return -(-len(self.fans) // columns), columns

    @property
    def size(self) -> tuple[float, float]:
        """In inches."""
        return 10, MARGIN + ROW_HEIGHT * self.shape[0]

    def draw(self, figure: "Figure") -> None:
        from tsfm_calib.reporting.charts import time_axis

        narrow = figure.get_figwidth() < 6
        shape = (len(self.fans), 1) if narrow else self.shape
        figure.set_figheight(MARGIN + ROW_HEIGHT * shape[0])
        legend: dict[str, Any] = {}
        for place, fan in enumerate(self.fans, 1):
            fan.draw(ax := figure.add_subplot(*shape, place))
            time_axis(ax, fan.forecast["ds"].dtype.kind == "M", 5 if narrow or shape[1] > 1 else 9)
            legend |= {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        figure.legend(legend.values(), legend.keys(), loc="outside upper right", ncols=2 if narrow else 6)

    def on_screen(self) -> "Figure":
        """A figure that pyplot knows, and so shows."""
        from matplotlib import pyplot, rc_context

        from tsfm_calib.reporting.charts import STYLE

        with rc_context(STYLE):
            figure = pyplot.figure(figsize=self.size)
            self.draw(figure)
        return figure

    def for_report(self) -> Drawing:
        own = " The dashed lines are the model's own interval." * any(fan.own is not None for fan in self.fans)
        return Drawing(
            "The forecast", f"Recent history, and the intervals ahead in blue.{own}", self.draw, self.size[1]
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        from tsfm_calib.reporting.charts import STYLE

        kind = Path(path).suffix.lower()[1:]
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
        with rc_context(STYLE), warnings.catch_warnings(), replacing(path) as scratch:
            warnings.simplefilter("ignore", UserWarning)  # about glyphs that the font lacks
            self.draw(figure := Figure(self.size))
            figure.savefig(scratch, format=kind, dpi=130, metadata=undated)


def _bands(log: pd.DataFrame) -> dict[float, tuple[str, str]]:
    """The columns that bound each central interval, by its coverage in percent, widest first."""
    columns = quantile_columns(log.columns)
    return {
        round(100 - 200 * level, DIGITS): (name, columns[upper])
        for level, name in columns.items()
        if level < 0.5 and (upper := round(1 - level, DIGITS)) in columns
    }


def _nearest_80(bands: dict[float, tuple[str, str]]) -> tuple[float, tuple[str, str]]:
    return min(bands.items(), key=lambda band: abs(band[0] - 80))


def _drawn_bands(bands: dict[float, tuple[str, str]]) -> dict[float, tuple[str, str]]:
    """The widest interval, and those nearest 80% and 45%: more would blur into one another."""
    drawn = {min(bands, key=lambda percent: abs(percent - near)) for near in (100, 80, 45) if bands}
    return {percent: ends for percent, ends in bands.items() if percent in drawn}


def _by_series(table: pd.DataFrame, names: list[str]) -> dict[str, pd.DataFrame]:
    ids = [one for one in table["unique_id"].unique() if str(one) in names]
    rows = table[table["unique_id"].isin(ids)].sort_values("ds", kind="stable")
    return {str(name): part for name, part in rows.groupby("unique_id", observed=True)}


def _wall_clock(times: pd.Series) -> np.ndarray:
    return times.dt.tz_localize(None).to_numpy("M8[us]") if times.dtype.kind == "M" else times.to_numpy()
