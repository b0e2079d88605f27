"""The result: a forecast log of the totals, or that of the steps with their chances and their band."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsfm_calib.calibration.figures import Corrected, claims, figure_bounds
from tsfm_calib.calibration.figures.curves import (
    PATHS,
    Bounds,
    chance_above,
    curves_of,
    expected,
    quantile_at,
    step_bounds,
    whole_units,
)
from tsfm_calib.calibration.figures.terms import COUNTED, GROUPS, LEVEL, THRESHOLD, FigureTerms
from tsfm_calib.calibration.settings import Settings
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.levels import KEYS, level_name
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.core.times import to_ticks
from tsfm_calib.decisions.marking import Marker, counted_rows


def decided(
    steps: ForecastLog,
    figures: Mapping[str, Corrected],
    marker: Marker,
    settings: Settings,
    *,
    levels: tuple[float, ...],
    paths: int = PATHS,
    corrects: bool = True,
) -> ForecastLog:
    """What the `marker`'s options ask of the published `steps`, given the `figures` that were corrected with them.

    Quantiles come at `levels`. A mean is that of so many `paths`. If the method `corrects`, the user is told where not.
    """
    options = marker.options
    if not (options.adds_figures or options.whole):
        return steps
    marked = marker.mark(steps, final=True).frame
    bounds = step_bounds(marked, settings)
    decision = _Decision(marker, marked, curves_of(marked).clip(*bounds), bounds, figures, paths, corrects)
    if options.total is None:
        return steps.holding(decision.steps(steps, levels))
    totals = [decision.totals(name, column, levels) for name, column in options.figures.items()]
    first = [*KEYS, "y", *(column for column in options.groups if column != "unique_id")]
    table = pd.concat(totals, ignore_index=True)
    return ForecastLog(table[first + [name for name in table if name not in first]])


def in_whole_units(log: ForecastLog, outcomes: Sequence[pd.DataFrame], settings: Settings) -> ForecastLog:
    """`log` with its quantiles and its point as `whole_units`. Tables of `outcomes` show which series are counts."""
    frame = log.frame
    is_counted = counted_rows(frame, outcomes)
    levels = {name: level for level, name in log.quantiles.items()} | ({"point": 0.5} if "point" in frame else {})
    rounded = {
        name: whole_units(frame[name].to_numpy(float), level, counted=is_counted, bounds=settings.bounds)
        for name, level in levels.items()
    }
    return log.holding(frame.assign(**rounded))


@dataclass(frozen=True)
class _Decision:
    marker: Marker
    marked: pd.DataFrame  # the steps
    curves: np.ndarray
    bounds: Bounds
    figures: Mapping[str, Corrected]
    paths: int
    corrects: bool

    def steps(self, log: ForecastLog, levels: tuple[float, ...]) -> pd.DataFrame:
        options = self.marker.options
        columns = {}
        for level in levels:
            values = self.marked[log.quantiles[level]] if level in log.quantiles else self._quantile(level)
            columns[level_name(level)] = self._shown(np.asarray(values, float), level)
        if "point" in log.frame:
            columns["point"] = self._shown(self.marked["point"].to_numpy(float), 0.5)
        if options.adds_figures:
            columns["mean"] = expected(self.curves, self.paths)
        if options.level_column:
            own = self.marker.service_levels(self.marked)
            columns |= {"bound_level": own, "bound": self._shown(self._quantile(own), own)}
        if options.above is not None:
            above = self.marked[THRESHOLD].to_numpy()
            columns |= {"above": above, "chance": chance_above(self.curves, above, counted=self._counted)}
        if options.band is not None:
            columns |= self._band(options.band / 100)
        kept = log.frame if levels == log.levels else log.frame[[*KEYS, "y"]]
        return kept.assign(**columns)

    def totals(self, name: str, column: str | None, levels: tuple[float, ...]) -> pd.DataFrame:
        options = self.marker.options
        terms = FigureTerms.of(self.marked, name, self.curves)
        if not len(terms):
            raise InputError(f"No origin has forecasts for the whole of {Option('lead_time', options.lead_time)}.")
        bounds = figure_bounds(terms, self.bounds)
        curves, calibrated = self._corrected(name, terms, bounds)
        table = terms.keys().assign(y=terms.outcomes(), total=terms.kind, periods=terms.periods())
        if terms.kind in GROUPS:
            table["unique_id"] = table["unique_id"].astype(str)
        else:
            table["unique_id"] = self.marked["unique_id"].array[terms.last]
        if column not in (None, "unique_id"):
            members = self.marked["unique_id"].iloc[terms.last].astype(str)
            table[column] = self.marker.latest[column].reindex(members).array
        is_sum = terms.kind != "peak"
        table["mean"] = terms.combined(expected(self.curves, self.paths)) if is_sum else expected(curves, self.paths)
        limits = (bounds[0][:, 0], bounds[1][:, 0])
        for level in levels:
            values = quantile_at(curves, level).clip(*limits)
            if options.whole:
                values = whole_units(values, level, counted=terms.counted(), bounds=limits)
            table[level_name(level)] = values
        claimed = claims(terms, curves, bounds)
        if options.level_column:
            table[["bound_level", "bound"]] = claimed[["level", "bound"]]
        if options.above is not None:
            table[["above", "chance"]] = claimed[["above", "chance"]]
        return table.assign(calibrated=calibrated).iloc[np.argsort(terms.last)]  # in the order of the steps

    def _band(self, level: float) -> dict[str, np.ndarray]:
        """The steps' sides, stretched by the figure's quantile. It is nowhere inside a single step's interval."""
        terms = FigureTerms.of(self.marked, "band", self.curves)
        curves, _ = self._corrected("band", terms, figure_bounds(terms, self.bounds))
        stretch = np.repeat(quantile_at(curves, terms.column(LEVEL)), terms.sizes)
        centre, below, above = terms.sides(self.curves)
        low, high = np.full((2, len(self.marked)), np.nan)
        low[terms.rows] = centre - stretch * below
        high[terms.rows] = centre + stretch * above
        tail = (1 - level) / 2
        low = np.minimum(low, self._quantile(tail)).clip(*self._limits)
        high = np.maximum(high, self._quantile(1 - tail)).clip(*self._limits)
        return {
            "band_level": np.full(len(low), level),
            "band_low": self._shown(low, tail),
            "band_high": self._shown(high, 1 - tail),
        }

    def _corrected(self, name: str, terms: FigureTerms, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        """The curves of the figures, and which were corrected. The others have their first forecast."""
        spread = terms.spread(self.curves)
        curves = terms.first_forecast(self.curves, spread, spread.prior)
        calibrated = np.zeros(len(terms), bool)
        if name in self.figures:
            keys, issued = self.figures[name]
            place = _index(keys).get_indexer(_index(terms.keys()))
            found = place >= 0
            keys = keys.iloc[place[found]]
            # A member that the model could not forecast was no term there. It adds its mean.
            shift = np.where(keys["size"] < terms.sizes[found], spread.mean[found] - keys["mean"], 0)
            curves[found] = issued[place[found]] + shift[:, None] * (terms.kind in GROUPS)
            calibrated[found] = keys["calibrated"]
        if self.corrects and not calibrated.all():
            noun = terms.kind if terms.kind in ("peak", "band") else "total"
            note(
                f"Too few past outcomes are known to correct {(~calibrated).sum():,} of {counted(len(terms), noun)}: "
                "they rest on the steps alone, and are rough. A state learns each figure from when it is first asked "
                "for, and a new state from its backtest."
            )
        return curves.clip(*bounds), calibrated

    @property
    def _counted(self) -> np.ndarray:
        return self.marked[COUNTED].to_numpy(bool)

    @property
    def _limits(self) -> Bounds:
        return self.bounds[0][:, 0], self.bounds[1][:, 0]

    def _quantile(self, level: float | np.ndarray) -> np.ndarray:
        return quantile_at(self.curves, level).clip(*self._limits)

    def _shown(self, values: np.ndarray, level: float | np.ndarray) -> np.ndarray:
        """Quantiles of the steps, in whole units if that was asked for."""
        if not self.marker.options.whole:
            return values
        return whole_units(values, level, counted=self._counted, bounds=self._limits)


def _index(keys: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([keys["unique_id"].astype(str), to_ticks(keys["cutoff"]), to_ticks(keys["ds"])])
