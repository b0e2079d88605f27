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

from tsfm_calib.auditing.claims import BAND, BOUND, CHANCE, has_claim, total_kind
from tsfm_calib.core.formatting import counted, number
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
SPANS = ("horizon", "all")  # the totals that add up several periods
MARGIN, ROW_HEIGHT = 1.2, 2.2  # inches
MODEL_BAND = "tsfm_calib.model_band"  # in a frame's attrs, as text: pandas copies them often, and stores them as JSON
ASKED = "tsfm_calib.asked"  # likewise, the levels that were asked for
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


def with_asked(future: pd.DataFrame, levels: tuple[float, ...]) -> pd.DataFrame:
    """`future`, carrying for `plot` the `levels` that were asked for."""
    if levels:
        future.attrs[ASKED] = list(levels)
    return future


def attached_levels(forecast: Any) -> tuple[float, ...]:
    return tuple(forecast.attrs.get(ASKED, ())) if isinstance(forecast, pd.DataFrame) else ()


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
    asked: tuple[float, ...] = ()  # levels that must be drawn
    target: str = ""

    def draw(self, ax: "Axes") -> None:
        from tsfm_calib.reporting.charts import GREY, INK, literal

        rows = self.forecast
        if len(self.outcomes):
            y = self.outcomes["y"].to_numpy(float, na_value=np.nan)
            marker = "." * (len(self.outcomes) < 60)
            ax.plot(_wall_clock(self.outcomes["ds"]), y, color=INK, lw=1, marker=marker, ms=3, label="Observed")
        self._draw_quantiles(ax)
        self._draw_claims(ax)
        ax.axvline(_wall_clock(rows["cutoff"])[0], color=GREY, lw=0.6, ls=":")
        ax.set_title(literal(self.name, 60))
        ax.set_ylabel(literal(self._measure(), 40))
        if "calibrated" in rows and not rows["calibrated"].any():
            ax.set_title("not corrected", loc="right", color=GREY, weight="normal")
        if answer := self._answer():
            low, high = ax.get_ylim()
            ax.set_ylim(low, high + 0.15 * (high - low))  # room for it
            ax.text(0.01, 0.97, answer, transform=ax.transAxes, va="top", color=INK)

    def _draw_quantiles(self, ax: "Axes") -> None:
        from tsfm_calib.reporting.charts import BLUE, ORANGE

        rows = self.forecast
        columns = quantile_columns(rows.columns)
        bands = _drawn_bands(_bands(rows), asked={columns[level] for level in self.asked if level in columns})
        for rank, (coverage, ends) in enumerate(bands.items()):
            shade = 0.13 + 0.09 * max(rank + MOST_BANDS - len(bands), 0)
            lower, upper = (self._values(rows, end) for end in ends)
            ax.fill_between(self._span, lower, upper, label=f"{coverage:g}% interval", color=BLUE, alpha=shade, lw=0)
        for level, name in columns.items():
            if _mirrored(level) not in (self.asked if level in self.asked else columns):  # one-sided
                self._line(ax, name, color=BLUE, lw=0.8, label=f"Quantile {level:g}")
        if centre := columns.get(0.5, "point" if "point" in rows else None):
            self._line(ax, centre, color=BLUE, lw=1.5, label="Forecast")
        if self.own is not None and (own_bands := _bands(self.own)):
            coverage, ends = _nearest_80(own_bands)
            for end in ends:
                label = f"The model's own {coverage:g}%"
                ax.plot(self._span, self._values(self.own, end), color=ORANGE, lw=1.2, ls="--", label=label)

    def _draw_claims(self, ax: "Axes") -> None:
        from tsfm_calib.reporting.charts import BLUE, INK, RED

        rows = self.forecast
        if has_claim(rows, BAND):
            label = f"{100 * rows['band_level'].iloc[0]:g}% at all steps together"
            for end in ("band_low", "band_high"):
                self._line(ax, end, color=BLUE, lw=1, ls=":", label=label)
        if has_claim(rows, BOUND):
            self._line(ax, "bound", color=INK, lw=1, ls="-.", label="Service level")
        if has_claim(rows, CHANCE):
            self._line(ax, "above", color=RED, lw=1.2, label="Threshold")

    def _answer(self) -> str:
        """The figures that were asked for, in words. Of several steps, the highest chance is given."""
        rows = self.forecast
        parts = []
        if total_kind(rows) and len(rows) == 1:
            columns = quantile_columns(rows.columns)
            level = max(self.asked or columns, default=None)
            if has_claim(rows, BOUND):
                parts.append(f"{100 * rows['bound_level'].iloc[0]:g}%: at most {number(rows['bound'].iloc[0])}")
            elif level in columns:
                parts.append(f"{100 * level:g}%: at most {number(rows[columns[level]].iloc[0])}")
        if has_claim(rows, CHANCE):
            row = rows.iloc[np.nanargmax(rows["chance"].to_numpy(float))]
            chance = {0: "under 1%", 100: "over 99%"}.get(round(100 * row["chance"]), f"{row['chance']:.0%}")
            parts.append(f"{'Highest chance' if len(rows) > 1 else 'Chance'} above {number(row['above'])}: {chance}")
        return ". ".join(parts)

    def _measure(self) -> str:
        """What the vertical axis shows."""
        if total_kind(self.forecast) in (None, "series"):
            return self.target
        periods = counted(int(self.forecast["periods"].iloc[0]), "period")
        figure = f"{'peak' if total_kind(self.forecast) == 'peak' else 'sum'} of {periods}"
        return f"{self.target}, {figure}" if self.target else figure

    @property
    def _span(self) -> np.ndarray:
        """The times of the forecast. One step is a bar around its time, and a figure of the horizon a bar over that."""
        times = _wall_clock(self.forecast["ds"])
        cutoff = _wall_clock(self.forecast["cutoff"])[0]
        if len(times) > 1:
            return times
        if total_kind(self.forecast) not in (None, "series"):
            return np.array([cutoff, times[0]])
        return times[0] + np.array([-1, 1]) * (times[0] - cutoff) / 2

    def _values(self, table: pd.DataFrame, column: str) -> np.ndarray:
        return np.broadcast_to(table[column].to_numpy(float, na_value=np.nan), self._span.shape)

    def _line(self, ax: "Axes", column: str, **style: Any) -> None:
        ax.plot(self._span, self._values(self.forecast, column), **style)


@dataclass(frozen=True)
class FanChart:
    fans: list[Fan]

    @classmethod
    def of(
        cls,
        forecast: ForecastLog,
        *,
        history: SeriesTable | None,
        own: ForecastLog | None,
        series: Any = None,
        asked: tuple[float, ...] = (),
    ) -> "FanChart":
        """The chart of the chosen `series`, with the levels `asked` for. `own` is the model's log of the same steps.

        The `history` of a total over series must be that of its groups.
        """
        if not len(forecast):
            raise InputError("The forecast has no rows, so there is nothing to draw. Check how they were selected.")
        names = chosen_series(_largest_first(forecast), series)
        for what, table in (("history", history), ("model's own log", own)):
            if table is not None and table.time_kind != forecast.time_kind:
                raise InputError(
                    f"The {what} has times such as {table.frame['ds'].iloc[0]}, and the forecast such as "
                    f"{forecast.frame['ds'].iloc[0]}. Give the table that the forecast was made from."
                )
        logs = _by_series(forecast.frame, names)
        pasts = {} if history is None else _by_series(history.frame, names)
        owns = {} if own is None or total_kind(forecast.frame) else _by_series(own.frame, names)
        if history is not None and (absent := [name for name in names if name not in pasts]):
            note(f"The history has no series {abbreviate(absent)}, so only the forecast is drawn.")
        target = "" if history is None or history.target == "y" else history.target
        fans = []
        for name in names:
            rows = logs[name][logs[name]["cutoff"] == logs[name]["cutoff"].max()]
            periods = int(rows["periods"].iloc[0]) if total_kind(rows) else 1
            past = pasts.get(name, logs[name].dropna(subset="y").drop_duplicates("ds"))
            if name in pasts and total_kind(rows) in SPANS:
                past = past.assign(y=past["y"].rolling(periods).sum())
            past = past[past["ds"] <= rows["ds"].iloc[-1]]
            earlier = (past["ds"] <= rows["cutoff"].iloc[0]).sum()
            past = past[max(earlier - max(HORIZONS_BACK * periods * len(rows), LEAST_HISTORY), 0) :]
            model = rows[["cutoff", "ds"]].merge(owns[name], how="left") if name in owns else None
            fans.append(Fan(name, past, rows, model, asked, target))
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
        sums = " The history shows sums of as many periods." * (total_kind(self.fans[0].forecast) in SPANS)
        own = " The dashed lines are the model's own interval." * any(fan.own is not None for fan in self.fans)
        return Drawing(
            "The forecast", f"Recent history, and the intervals ahead in blue.{own}{sums}", self.draw, self.size[1]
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
        if level < 0.5 and (upper := _mirrored(level)) in columns
    }


def _nearest_80(bands: dict[float, tuple[str, str]]) -> tuple[float, tuple[str, str]]:
    return min(bands.items(), key=lambda band: abs(band[0] - 80))


def _drawn_bands(bands: dict[float, tuple[str, str]], asked: set[str]) -> dict[float, tuple[str, str]]:
    """Those whose columns were `asked` for, the widest, and those nearest 80% and 45%: more would blur together."""
    drawn = [coverage for coverage, ends in bands.items() if asked.issuperset(ends)]
    for near in (100, 80, 45):
        if bands and len(set(drawn)) < MOST_BANDS:
            drawn.append(min(bands, key=lambda coverage: abs(coverage - near)))
    return {coverage: ends for coverage, ends in bands.items() if coverage in drawn}


def _mirrored(level: float) -> float:
    return round(1 - level, DIGITS)


def _largest_first(forecast: ForecastLog) -> pd.Index:
    """The ids, by the size of their forecasts."""
    columns = list(forecast.quantiles.values()) or ["point"]
    series, ids = pd.factorize(forecast.frame["unique_id"])
    sizes = forecast.frame[columns].abs().mean(axis=1).groupby(series).mean()
    return ids[sizes.sort_values(ascending=False, kind="stable").index]


def _by_series(table: pd.DataFrame, names: list[str]) -> dict[str, pd.DataFrame]:
    ids = [one for one in table["unique_id"].unique() if str(one) in names]
    rows = table[table["unique_id"].isin(ids)].sort_values("ds", kind="stable")
    return {str(name): part for name, part in rows.groupby("unique_id", observed=True)}


def _wall_clock(times: pd.Series) -> np.ndarray:
    return times.dt.tz_localize(None).to_numpy("M8[us]") if times.dtype.kind == "M" else times.to_numpy()
