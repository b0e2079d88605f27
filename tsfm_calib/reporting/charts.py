"""The audit's charts. Each draws one or two audits, named in `sides`, on the axes that it is given."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from tsfm_calib.auditing.conclusion import AuditResult
from tsfm_calib.auditing.config import AuditConfig

Sides = dict[str, AuditResult]

INK, GREY, PALE, BLUE, ORANGE, RED = "#1d2733", "#5b6675", "#e4e8ee", "#1f66b3", "#d9822b", "#c22f2f"
HEAT = LinearSegmentedColormap.from_list("coverage", [RED, "#f7f5f2", BLUE]).with_extremes(bad="white")
MOST_POINTS = 1200
MOST_COLUMNS = 40


def rolling(ax: Axes, sides: Sides) -> None:
    """Coverage through time, over the range that chance allows."""
    last = list(sides.values())[-1]
    times, shown = _line(last.plan, last.rolling)
    ax.fill_between(times, shown["chance_low"], shown["chance_high"], color=PALE, lw=0, label="If calibrated")
    for name, colour, found in _coloured(sides):
        times, shown = _line(found.plan, found.rolling)
        ax.plot(times, shown["coverage"], color=colour, lw=1.2, marker="o" * (len(shown) < 30), ms=3, label=name)
    _coverage_axis(ax, last.plan)
    _time_axis(ax, last.plan)
    _legend(ax)


def bands(ax: Axes, found: AuditResult, series: str, colour: str) -> None:
    """A series' outcomes in their band, with the misses marked."""
    picture = found.pictures[series]
    times, y = _clock(found.plan, picture["ds"]), picture["y"].to_numpy()
    drawn = picture[["y", "lower", "upper"]].to_numpy()
    lower, upper = np.clip(drawn[:, 1:], drawn[np.isfinite(drawn)].min(), drawn[np.isfinite(drawn)].max()).T
    missed = (y < picture["lower"]) | (y > picture["upper"])
    gaps = _gaps(picture["ds"].to_numpy())
    for part in np.split(np.arange(len(y)), gaps):
        ax.fill_between(times[part], lower[part], upper[part], color=colour, alpha=0.25, lw=0.5)
        ax.plot(times[part], y[part], color=INK, lw=0.7, marker="." * (len(part) < 3))
    ax.plot(times[missed], y[missed], "o", color=RED, ms=2.8)
    ax.set_title(f"{missed.sum()} of {len(y)} missed", loc="right", color=GREY, weight="normal")
    _time_axis(ax, found.plan)


def heat_map(ax: Axes, found: AuditResult, names: list[str], longest_name: int) -> Any:
    """Coverage of the series `names` through time. Returns the mesh, for a colour bar."""
    plan, strips = found.plan, [found.strips[name] for name in names]
    times = np.concatenate([strip.ds for strip in strips])
    rows, targets = found.groups["series"][["n", "targets"]].max()
    columns = int(np.clip(min(rows // 12, targets // 4), 4, MOST_COLUMNS))  # so that a cell is more than noise
    edges = np.linspace(times.min(), times.max() + 1, columns + 1)
    n = np.array([np.histogram(strip.ds, edges, weights=strip.n)[0] for strip in strips])
    misses = np.array([np.histogram(strip.ds, edges, weights=strip.misses)[0] for strip in strips])
    reach = min(10 * plan.band.tolerance, plan.band.nominal)
    mesh = ax.pcolormesh(
        _clock(plan, edges) if plan.dated else edges,
        np.arange(len(names) + 1),
        1 - misses / np.where(n > 0, n, np.nan),
        cmap=HEAT,
        vmin=plan.band.nominal - reach,
        vmax=plan.band.nominal + reach,
        edgecolors="white",
        linewidth=0.4,
    )
    ax.set_yticks(np.arange(len(names)) + 0.5, [literal(name, longest_name) for name in names])
    ax.set_ylim(len(names), 0)
    ax.grid(visible=False)
    _time_axis(ax, plan)
    return mesh


def reliability(ax: Axes, sides: Sides) -> None:
    """How far the share of outcomes below each quantile is from its level."""
    for name, colour, found in _coloured(sides):
        levels = found.levels.index.to_numpy(float)
        share, low, high = (100 * (found.levels[key].to_numpy(float) - levels) for key in ("share", "low", "high"))
        ax.fill_between(levels, low, high, color=colour, alpha=0.15, lw=0)
        ax.plot(levels, share, "o-", color=colour, ms=3.5, lw=1.2, label=name)
    ax.axhline(0, color=GREY, lw=0.8, ls="--")
    ax.set(xlabel="Quantile level", ylabel="Excess share below (points)")
    _legend(ax)


def breakdown(ax: Axes, sides: Sides, by: str) -> None:
    """Coverage in each group, with its confidence interval."""
    last = list(sides.values())[-1]
    labels = last.groups[by].index
    for k, (name, colour, found) in enumerate(_coloured(sides)):
        table = found.groups.get(by, last.groups[by].iloc[:0]).reindex(labels)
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
    _coverage_axis(ax, last.plan)
    _legend(ax)


def colours(sides: Sides) -> list[str]:
    return [ORANGE, BLUE][-len(sides) :]


def literal(name: str, longest: int) -> str:
    """A user's name as a label: short, printable, and never read as mathematics."""
    name = "".join(letter if letter.isprintable() else "?" for letter in str(name))
    half = (longest - 1) // 2
    return (name if len(name) <= longest else f"{name[:half]}…{name[-half:]}").replace("$", r"\$")


def _coloured(sides: Sides) -> list[tuple[str, str, AuditResult]]:
    names = list(sides) if len(sides) > 1 else ["_"]  # one audit needs no entry in the legend
    return list(zip(names, colours(sides), sides.values(), strict=True))


def _line(plan: AuditConfig, windows: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Few enough of the rolling `windows` to draw, with every trough and peak, and broken where the log has gaps."""
    coverage, ticks = windows["coverage"].to_numpy(), plan.ticks(windows["end"])
    gaps = _gaps(ticks)
    parts = np.array_split(np.arange(len(ticks)), min(len(ticks), MOST_POINTS // 2))
    kept = np.unique([part[pick(coverage[part])] for part in parts for pick in (np.argmin, np.argmax)])
    breaks = np.unique(np.searchsorted(kept, gaps).clip(max=len(kept) - 1))
    values = windows[["coverage", "chance_low", "chance_high"]].iloc[kept]
    shown = pd.DataFrame(np.insert(values.to_numpy(), breaks, np.nan, axis=0), columns=values.columns)
    return _clock(plan, np.insert(ticks[kept], breaks, ticks[kept][breaks])), shown


def _gaps(ticks: np.ndarray) -> np.ndarray:
    """Where a stretch without outcomes, long enough to see, ends."""
    spaces = np.diff(ticks)
    return np.flatnonzero(spaces > max(5 * np.median(spaces), spaces.sum() / 100)) + 1 if len(spaces) else spaces


def _clock(plan: AuditConfig, ticks: Any) -> np.ndarray:
    times = plan.times(ticks)
    return (times.tz_localize(None) if plan.dated else times).to_numpy()


def _time_axis(ax: Axes, plan: AuditConfig) -> None:
    most = 8 if ax.figure.bbox.width / ax.figure.dpi > 6 else 4
    if plan.dated:
        locator = dates.AutoDateLocator(minticks=2, maxticks=most + 1)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(most, integer=True))
    ax.margins(x=0.01)


def _coverage_axis(ax: Axes, plan: AuditConfig) -> None:
    nominal, room = plan.band.nominal, 2 * plan.band.tolerance
    ax.axhline(nominal, color=GREY, lw=0.8, ls="--")
    low, high = ax.get_ylim()
    ax.set_ylim(max(min(low, nominal - room), -0.01), min(max(high, nominal + room), 1 + room / 6))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(as_percent)
    ax.set_ylabel("Coverage")


def as_percent(share: float, _position: float) -> str:
    return f"{100 * share:.4g}%"


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0.1, handlelength=1.2, columnspacing=1
        )
