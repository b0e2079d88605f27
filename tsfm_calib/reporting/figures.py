"""Whole figures made of the charts, for the report and for `.plot()`."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from tsfm_calib.auditing.conclusion import AuditResult
from tsfm_calib.reporting import charts
from tsfm_calib.reporting.charts import GREY, INK, PALE, Sides

Drawing = Callable[[Figure], None]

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


def named_sides(found: AuditResult, before: AuditResult | None) -> Sides:
    after = "After (next-period)" if found.plan.feedback == "step" else "After"
    return {"Before": before, after: found} if before else {"": found}


def overview(found: AuditResult, before: AuditResult | None) -> Figure:
    from matplotlib import pyplot

    sides = named_sides(found, before)
    groups = [by for by in ("step", "regime") if by in found.groups]
    with matplotlib.rc_context(STYLE):
        figure, axes = pyplot.subplot_mosaic([["rolling"] * (1 + len(groups)), ["levels", *groups]], figsize=(11, 6))
        charts.rolling(axes["rolling"], sides)
        charts.reliability(axes["levels"], sides)
        for by in groups:
            charts.breakdown(axes[by], sides, by)
        kind = "next-period " * (found.plan.feedback == "step")
        axes["rolling"].set_title(f"Rolling coverage of the {kind}{found.plan.band.name}: {found.verdict}")
    return figure


def series_figure(figure: Figure, sides: Sides, series: str) -> None:
    axes = figure.subplots(len(sides), sharex=True, sharey=True, squeeze=False)[:, 0]
    for ax, colour, (name, found) in zip(axes, charts.colours(sides), sides.items(), strict=True):
        charts.bands(ax, found, series, colour)
        ax.set_title(name)


def heat_figure(figure: Figure, sides: Sides) -> None:
    axes = figure.subplots(len(sides), sharex=True, squeeze=False)[:, 0]
    for ax, (name, found) in zip(axes, sides.items(), strict=True):
        mesh = charts.heat_map(ax, found, list(found.strips), 28 if figure.get_figwidth() > 6 else 13)
        ax.set_title(name)
    height = figure.get_figheight()
    bar = figure.colorbar(
        mesh, ax=axes, location="bottom", shrink=0.6, aspect=30, fraction=0.5 / height, pad=0.1 / height
    )
    low, high = mesh.get_clim()
    bar.ax.set_xlim(low, min(high, 1))
    bar.set_ticks([low, (low + high) / 2, min(high, 1)])
    bar.ax.xaxis.set_major_formatter(charts.as_percent)
    bar.ax.spines[:].set_visible(False)


def as_image(draw: Drawing, width: float, height: float) -> str:
    """A drawing of this size in inches, as an SVG data URI. As an image it can run no script."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about glyphs that only the browser needs, and tick spacing
        figure, file = Figure((width, height)), io.BytesIO()
        draw(figure)
        figure.savefig(file, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
