"""The audit's charts, and the figures made of them for the report and for `.plot()`.

A chart draws one or two audits, named in `sides`, on the axes that it is given.
"""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from tsfm_calib.auditing.config import AuditConfig, Band
from tsfm_calib.auditing.monitoring import LiveResult
from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.messages import printable
from tsfm_calib.core.times import TimeCodec, to_ticks
from tsfm_calib.reporting.live import model_name
from tsfm_calib.reporting.parts import Drawing, Gallery
from tsfm_calib.reporting.tables import TITLES

Sides = dict[str, AuditResult]

INK, GREY, PALE, BLUE, ORANGE, RED = "#1d2733", "#5b6675", "#e4e8ee", "#1f66b3", "#d9822b", "#c22f2f"
HEAT = LinearSegmentedColormap.from_list("coverage", [RED, "#f7f5f2", BLUE]).with_extremes(bad="white")
MOST_POINTS = 1200
MOST_COLUMNS = 40

STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": PALE,
    "axes.facecolor": "white",
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.labelcolor": GREY,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "figure.constrained_layout.use": True,
    "figure.facecolor": "white",
    "font.family": "sans-serif",
    "font.size": 9.5,
    "grid.color": "#eef0f4",
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser's fonts cover every script
    "svg.hashsalt": "tsfm_calib",  # the same audit gives the same file
    "text.color": INK,
    "text.usetex": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "ytick.major.size": 0,
}


def rolling(ax: Axes, sides: Sides) -> None:
    """Coverage through time, over the range that chance allows."""
    last = list(sides.values())[-1]
    times, shown = _line(last.config, last.rolling)
    ax.fill_between(times, shown["chance_low"], shown["chance_high"], color=PALE, lw=0, label="If calibrated")
    for name, colour, result in _coloured(sides):
        times, shown = _line(result.config, result.rolling)
        ax.plot(times, shown["coverage"], color=colour, lw=1.2, marker="o" * (len(shown) < 30), ms=3, label=name)
    _coverage_axis(ax, last.config.band)
    time_axis(ax, last.config.codec.dated)
    _legend(ax)


def bands(ax: Axes, result: AuditResult, series: str, colour: str) -> None:
    """A series' outcomes in their interval, with the misses marked."""
    picture = result.pictures[series]
    times, y = _clock(result.config.codec, picture["ds"]), picture["y"].to_numpy()
    drawn = picture[["y", "lower", "upper"]].to_numpy()
    lower, upper = np.clip(drawn[:, 1:], drawn[np.isfinite(drawn)].min(), drawn[np.isfinite(drawn)].max()).T
    missed = (y < picture["lower"]) | (y > picture["upper"])
    gaps = _gaps(picture["ds"].to_numpy())
    for part in np.split(np.arange(len(y)), gaps):
        ax.fill_between(times[part], lower[part], upper[part], color=colour, alpha=0.25, lw=0.5)
        ax.plot(times[part], y[part], color=INK, lw=0.7, marker="." * (len(part) < 3))
    ax.plot(times[missed], y[missed], "o", color=RED, ms=2.8)
    ax.set_title(f"{missed.sum()} of {len(y)} missed", loc="right", color=GREY, weight="normal")
    time_axis(ax, result.config.codec.dated)


def heat_map(ax: Axes, result: AuditResult, names: list[str], longest_name: int) -> Any:
    """Coverage of the series `names` through time. Returns the mesh, for a colour bar."""
    config, strips = result.config, [result.strips[name] for name in names]
    times = np.concatenate([strip.ds for strip in strips])
    rows, targets = result.groups["series"][["n", "targets"]].max()
    columns = int(np.clip(min(rows // 12, targets // 4), 4, MOST_COLUMNS))  # so that a cell is more than noise
    edges = np.linspace(times.min(), times.max() + 1, columns + 1)
    n = np.array([np.histogram(strip.ds, edges, weights=strip.n)[0] for strip in strips])
    misses = np.array([np.histogram(strip.ds, edges, weights=strip.misses)[0] for strip in strips])
    reach = min(10 * config.band.tolerance, config.band.nominal)
    mesh = ax.pcolormesh(
        _clock(config.codec, edges) if config.codec.dated else edges,
        np.arange(len(names) + 1),
        1 - misses / np.where(n > 0, n, np.nan),
        cmap=HEAT,
        vmin=config.band.nominal - reach,
        vmax=config.band.nominal + reach,
        edgecolors="white",
        linewidth=0.4,
    )
    ax.set_yticks(np.arange(len(names)) + 0.5, [literal(name, longest_name) for name in names])
    ax.set_ylim(len(names), 0)
    ax.grid(visible=False)
    time_axis(ax, config.codec.dated)
    return mesh


def reliability(ax: Axes, sides: Sides) -> None:
    """How far the share of outcomes below each quantile is from its level."""
    for name, colour, result in _coloured(sides):
        levels = result.levels.index.to_numpy(float)
        share, low, high = (100 * (result.levels[key].to_numpy(float) - levels) for key in ("share", "low", "high"))
        ax.fill_between(levels, low, high, color=colour, alpha=0.15, lw=0)
        ax.plot(levels, share, "o-", color=colour, ms=3.5, lw=1.2, label=name)
    ax.axhline(0, color=GREY, lw=0.8, ls="--")
    ax.set(xlabel="Quantile level", ylabel="Excess share below (points)")
    _legend(ax)


def breakdown(ax: Axes, sides: Sides, by: str) -> None:
    """Coverage in each group, with its confidence interval."""
    last = list(sides.values())[-1]
    labels = last.groups[by].index
    for k, (name, colour, result) in enumerate(_coloured(sides)):
        table = result.groups.get(by, last.groups[by].iloc[:0]).reindex(labels)
        x = labels.to_numpy(float) if by == "step" else np.arange(len(labels))
        if len(labels) > 12:
            ax.fill_between(x, table["low"], table["high"], color=colour, alpha=0.15, lw=0)
            ax.plot(x, table["coverage"], color=colour, lw=1.4, label=name)
        else:
            x = x + 0.24 * (k - (len(sides) - 1) / 2)
            ax.vlines(x, table["low"], table["high"], color=colour, lw=1.4, alpha=0.6)
            ax.plot(x, table["coverage"], "o", color=colour, ms=4.5, label=name)
    if by == "step":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1))
        ax.set(xlabel="Step", xlim=(labels.min() - 0.6, labels.max() + 0.6))
    else:
        every = -(-len(labels) // 7) if by != "hour" else -(-len(labels) // 4)
        ax.set_xticks(np.arange(len(labels))[::every], labels[::every])
        ax.set_xlim(-0.6, len(labels) - 0.4)
    _coverage_axis(ax, last.config.band)
    _legend(ax)


def weights(ax: Axes, result: AuditResult) -> None:
    """The weights of a combination's models through time, stacked."""
    table = result.weights.iloc[:: -(-len(result.weights) // MOST_POINTS)]
    shades = [BLUE, ORANGE, "#3f9b6d", "#8a63b8", GREY, RED, *matplotlib.color_sequences["tab20"]]
    times = _clock(result.config.codec, table.index)
    areas = ax.stackplot(times, table.T.to_numpy(), colors=shades, alpha=0.85, lw=0)
    ax.set(ylim=(0, 1), ylabel="Weight")
    ax.yaxis.set_major_formatter(as_percent)
    time_axis(ax, result.config.codec.dated)
    _legend(ax, areas, [literal(name, 24) for name in table.columns])


def live_rolling(ax: Axes, result: LiveResult) -> None:
    """Live coverage through time, beside the model's own."""
    _live_lines(ax, _clock(result.codec, to_ticks(result.rolling["end"])), result.rolling, result)
    time_axis(ax, result.codec.dated)


def live_steps(ax: Axes, result: LiveResult) -> None:
    _live_lines(ax, result.by_step.index.to_numpy(), result.by_step, result)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1))
    ax.set_xlabel("Step")


def _live_lines(ax: Axes, x: np.ndarray, table: pd.DataFrame, result: LiveResult) -> None:
    for column, name, colour in [("model_coverage", model_name(result), ORANGE), ("coverage", "Published", BLUE)]:
        if table[column].notna().any():
            ax.plot(x, table[column], color=colour, lw=1.4, marker="o" * (len(table) < 30), ms=3, label=name)
    _coverage_axis(ax, result.band)
    _legend(ax)


def colours(sides: Sides) -> list[str]:
    return [ORANGE, BLUE][-len(sides) :]


def literal(name: str, longest: int) -> str:
    """A user's name as a label: short, printable, and never read as mathematics."""
    name = printable(name)
    half = (longest - 1) // 2
    return (name if len(name) <= longest else f"{name[:half]}…{name[-half:]}").replace("$", r"\$")


def _coloured(sides: Sides) -> list[tuple[str, str, AuditResult]]:
    names = list(sides) if len(sides) > 1 else ["_"]  # one audit needs no entry in the legend
    return list(zip(names, colours(sides), sides.values(), strict=True))


def _line(config: AuditConfig, windows: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Few enough of the rolling `windows` to draw, with every trough and peak, and broken where the log has gaps."""
    coverage, ticks = windows["coverage"].to_numpy(), to_ticks(windows["end"])
    gaps = _gaps(ticks)
    parts = np.array_split(np.arange(len(ticks)), min(len(ticks), MOST_POINTS // 2))
    kept = np.unique([part[pick(coverage[part])] for part in parts for pick in (np.argmin, np.argmax)])
    breaks = np.unique(np.searchsorted(kept, gaps).clip(max=len(kept) - 1))
    values = windows[["coverage", "chance_low", "chance_high"]].iloc[kept]
    shown = pd.DataFrame(np.insert(values.to_numpy(), breaks, np.nan, axis=0), columns=values.columns)
    return _clock(config.codec, np.insert(ticks[kept], breaks, ticks[kept][breaks])), shown


def _gaps(ticks: np.ndarray) -> np.ndarray:
    """Where a stretch without outcomes, long enough to see, ends."""
    spaces = np.diff(ticks)
    return np.flatnonzero(spaces > max(5 * np.median(spaces), spaces.sum() / 100)) + 1 if len(spaces) else spaces


def _clock(codec: TimeCodec, ticks: Any) -> np.ndarray:
    times = codec.decode(ticks)
    return (times.tz_localize(None) if codec.dated else times).to_numpy()


def time_axis(ax: Axes, dated: bool, most: int | None = None) -> None:
    """About `most` ticks; by default as many as suit a chart of the figure's width."""
    most = most or (8 if ax.figure.bbox.width / ax.figure.dpi > 6 else 4)
    if dated:
        locator = dates.AutoDateLocator(minticks=2, maxticks=most + 1)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(most, integer=True))
    ax.margins(x=0.01)


def _coverage_axis(ax: Axes, band: Band) -> None:
    nominal, room = band.nominal, 2 * band.tolerance
    ax.axhline(nominal, color=GREY, lw=0.8, ls="--")
    low, high = ax.get_ylim()
    ax.set_ylim(max(min(low, nominal - room), -0.01), min(max(high, nominal + room), 1 + room / 6))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(as_percent)
    ax.set_ylabel("Coverage")


def as_percent(share: float, _position: float) -> str:
    return f"{100 * share:.4g}%"


def _legend(ax: Axes, *entries: Any) -> None:
    """Above the axes. `entries` are artists and their labels, if the artists do not hold those."""
    if entries or ax.get_legend_handles_labels()[0]:
        spacing = {"borderaxespad": 0.1, "handlelength": 1.2, "columnspacing": 1}
        ax.legend(*entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **spacing)


def named_sides(result: AuditResult, before: AuditResult | None) -> Sides:
    after = "After (next-period)" if result.config.feedback == "step" else "After"
    return {"Before": before, after: result} if before else {"": result}


def overview(result: AuditResult, before: AuditResult | None) -> Figure:
    from matplotlib import pyplot

    sides = named_sides(result, before)
    groups = [by for by in ("step", "regime") if by in result.groups]
    with matplotlib.rc_context(STYLE):
        figure, axes = pyplot.subplot_mosaic([["rolling"] * (1 + len(groups)), ["levels", *groups]], figsize=(11, 6))
        rolling(axes["rolling"], sides)
        reliability(axes["levels"], sides)
        for by in groups:
            breakdown(axes[by], sides, by)
        kind = "next-period " * (result.config.feedback == "step")
        axes["rolling"].set_title(f"Rolling coverage of the {kind}{result.config.band.name}: {result.verdict}")
    return figure


def series_figure(figure: Figure, sides: Sides, series: str) -> None:
    axes = figure.subplots(len(sides), sharex=True, sharey=True, squeeze=False)[:, 0]
    for ax, colour, (name, result) in zip(axes, colours(sides), sides.items(), strict=True):
        bands(ax, result, series, colour)
        ax.set_title(name)


def heat_figure(figure: Figure, sides: Sides) -> None:
    axes = figure.subplots(len(sides), sharex=True, squeeze=False)[:, 0]
    for ax, (name, result) in zip(axes, sides.items(), strict=True):
        mesh = heat_map(ax, result, list(result.strips), 28 if figure.get_figwidth() > 6 else 13)
        ax.set_title(name)
    height = figure.get_figheight()
    bar = figure.colorbar(
        mesh, ax=axes, location="bottom", shrink=0.6, aspect=30, fraction=0.5 / height, pad=0.1 / height
    )
    low, high = mesh.get_clim()
    bar.ax.set_xlim(low, min(high, 1))
    bar.set_ticks([low, (low + high) / 2, min(high, 1)])
    bar.ax.xaxis.set_major_formatter(as_percent)
    bar.ax.spines[:].set_visible(False)


def audit_drawings(result: AuditResult, before: AuditResult | None) -> list[Drawing | Gallery]:
    """The charts of a log's report."""
    sides, earlier = named_sides(result, before), " before" * bool(before)
    series, mapped = result.counts["series"], len(result.strips)

    pictures = [
        Drawing(name, "", partial(series_figure, sides=sides, series=name), 0.5 + 1.6 * len(sides))
        for name in result.pictures
        if not before or name in before.pictures
    ]
    worst = " of the worst series" * (series > len(pictures))
    chance = f" These are the worst {mapped} of {counted(series, 'series')}{earlier}, so some of the colour is chance."
    groups = [by for by in TITLES if by != "series" and len(result.groups.get(by, ())) > 1]
    mixture = "The share of each model in the combined forecast at each origin, as a mean over series and steps."
    return [
        Gallery(
            "Outcomes and intervals",
            f"The latest forecast of each period, around the worst stretch{worst}{earlier}. The "
            f"{result.config.band.name} is shaded, and red dots are misses.",
            pictures,
            folded=True,
        ),
        _one_chart(
            "Rolling coverage",
            f"Coverage of all forecasts for the last {counted(result.rolling_window, 'target time')}. A calibrated "
            "forecaster stays in the grey chance range 95% of the time.",
            rolling,
            sides,
        ),
        *([_one_chart("Weights of the models", mixture, weights, result)] if len(result.weights) else []),
        Drawing(
            "Coverage by series and time",
            f"Red is too little coverage, and blue too much.{chance * (series > mapped)}",
            partial(heat_figure, sides=sides),
            0.85 + len(sides) * (0.2 * max(mapped, 2) + 0.3 * bool(before)),
        ),
        Gallery(
            "Where coverage holds",
            "The dashed line is the aim. Bars and shading are 95% confidence intervals.",
            [
                _one_chart("Reliability by level", "", reliability, sides),
                *(_one_chart(TITLES[by], "", breakdown, sides, by) for by in groups),
            ],
        ),
    ]


def live_drawings(result: LiveResult) -> list[Drawing]:
    """The charts of a state's report."""
    through_time = f"Coverage of all series, in windows of {counted(result.rolling_window, 'origin')}."
    charts = [
        ("Coverage through time", f"{through_time} The dashed line is the aim.", live_rolling, result.rolling),
        ("Coverage by step", "Of all published forecasts.", live_steps, result.by_step),
    ]
    return [_one_chart(title, caption, chart, result) for title, caption, chart, table in charts if len(table) > 1]


def live_overview(result: LiveResult) -> Figure:
    from matplotlib import pyplot

    with matplotlib.rc_context(STYLE):
        figure, (left, right) = pyplot.subplots(1, 2, width_ratios=[2, 1], figsize=(11, 3.4))
        live_rolling(left, result)
        live_steps(right, result)
        left.set_title(f"Live coverage of the {result.band.name}: {result.verdict}")
    return figure


def as_image(drawing: Drawing, width: float) -> str:
    """A drawing of this width in inches, as an SVG data URI. As an image it can run no script."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about glyphs that only the browser needs, and tick spacing
        figure, file = Figure((width, drawing.height)), io.BytesIO()
        drawing.draw(figure)
        figure.savefig(file, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def _one_chart(title: str, caption: str, chart: Callable[..., None], *arguments: Any) -> Drawing:
    return Drawing(title, caption, lambda figure: chart(figure.subplots(), *arguments), 2.9)
