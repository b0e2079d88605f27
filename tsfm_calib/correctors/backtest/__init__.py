"""The backtest bootstrap with adaptive residual selection."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from tsfm_calib.core.limits import check_count
from tsfm_calib.core.messages import InputError
from tsfm_calib.correctors.backtest import selectors
from tsfm_calib.correctors.backtest.meta import BUILT_IN, CALENDAR, Bins, MetaInputs, Variable, calendar
from tsfm_calib.correctors.backtest.selectors import Groups
from tsfm_calib.correctors.base import Rows
from tsfm_calib.correctors.resampling import HIGH, ISSUED_LOW, LOW, Resampling, on_grid, residual_quantiles

PARTS = {"tree": 16, "dcor": 3}  # into how many bins a selector cuts a quantity
FEATURES = slice(7, None)  # of a record, after its series, step, residual, delay, ds, point and scale


@dataclass
class Backtest(Resampling):
    """Wang et al., "Robust Nonparametric Distribution Forecast with Backtest-Based Bootstrap and Adaptive Residual
    Selection": quantile = point + unit * quantile of the selected past residuals, each divided by its own unit.

    The unit is 1 in the additive form, the forecast in the multiplicative one, and the model's width in the scaled one.
    """

    form: Literal["scaled", "additive", "multiplicative"] = "scaled"
    denominator: Literal["forecast", "observed"] = "forecast"  # of the multiplicative form's past residuals
    selector: Literal["auto", "tree", "dcor", "rules", "none"] = "auto"  # rules if there are any, else tree
    rules: tuple[str, ...] = ()
    meta: tuple[str, ...] = ()  # what tree and dcor may use; any other name than the built-in ones is a column
    tree_target: Literal["quantiles", "mean"] = "quantiles"
    least: int = 50  # residuals in a group
    bagging: Literal["median", "mean"] = "median"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("Option least", self.least, 10**6, least=5)
        for option, given, needed, met in (
            ("rules", self.rules, "selector=rules", self.selecting == "rules"),
            ("meta", self.meta, "selector=tree or dcor", self.selecting in PARTS),
            ("tree_target", self.tree_target == "mean", "selector=tree", self.selecting == "tree"),
            ("denominator", self.denominator == "observed", "form=multiplicative", self.form == "multiplicative"),
        ):
            if given and not met:
                raise InputError(f"Option {option} works only with {needed}. Set that, or leave {option} out.")
        self._asked()

    def attach(self, levels: np.ndarray, **setting: Any) -> None:
        super().attach(levels, **setting)
        if not self.dated and (self.rules or self.meta) and any(asked.name in CALENDAR for asked in self._asked()):
            raise InputError(
                "The calendar needs time stamps, but ds holds integers. Name a column of your own instead."
            )
        self.variables = [asked for asked in self._asked() if self.dated or asked.name not in CALENDAR]

    @property
    def selecting(self) -> str:
        return self.selector if self.selector != "auto" else "rules" if self.rules else "tree"

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(asked.name for asked in self._asked() if asked.name not in BUILT_IN))

    @property
    def explains(self) -> tuple[str, ...]:
        return "bagged_point", "selected_group", "selected_residuals"

    @property
    def memo_width(self) -> int:
        return len(self.explains) + 2  # for the stretch

    def learn(self, rows: Rows) -> None:
        residuals = self.residuals(rows.y, self._inputs(rows))
        values = np.column_stack([residuals, rows.delay, rows.ds, rows.point, rows.scale, rows.features])
        self.store(rows, values, np.isfinite(residuals))

    def resampled(self, rows: Rows, ready: np.ndarray) -> np.ndarray:
        rows.memo[:] = np.nan
        if not ready.any():
            return np.full((len(ready), len(self.all_levels)), np.nan)
        group, unit = self.select(self._inputs(rows)), np.where(ready, self.unit(rows.point, rows.scale), np.nan)
        bagged, count = self.state["summary"][group].T
        rows.memo[:, :ISSUED_LOW] = np.column_stack([rows.point + unit * bagged, group, count])
        rows.memo[np.isnan(unit)] = np.nan
        return rows.point[:, None] + unit[:, None] * self.state["quantiles"][group]

    def residuals(self, y: np.ndarray, inputs: MetaInputs) -> np.ndarray:
        """(N,) the errors, each in its unit."""
        return (y - inputs.point) / self.unit(y if self.denominator == "observed" else inputs.point, inputs.scale)

    def unit(self, size: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """(N,) NaN where there is none. A size below the model's own scale counts as that, which is safe at zero."""
        if self.form == "additive":
            return np.ones(len(size))
        unit = scale if self.form == "scaled" else np.maximum(np.abs(size), scale)
        return np.where(unit > 0, unit, np.nan)

    def select(self, inputs: MetaInputs) -> np.ndarray:
        """(N,) the group of residuals that each row draws from."""
        if len(self.state["variable"]) == 1:
            return np.zeros(len(inputs.point), np.int64)
        return self._stored(Groups).find(self._stored(Bins).codes(self._meta(inputs)))

    def fit(self, records: np.ndarray, rng: np.random.Generator) -> None:
        series, step, residuals, delay, ds, point, scale, *_ = records.T
        inputs = MetaInputs(series.astype(np.int64), step, ds, point, scale, records[:, FEATURES])
        members = self.divide(inputs, residuals, delay.mean(), rng)
        bag = np.median if self.bagging == "median" else np.mean
        self.state["quantiles"] = np.array([residual_quantiles(residuals[part], self.all_levels) for part in members])
        self.state["summary"] = np.array([(bag(residuals[part]), len(part)) for part in members])

    def divide(
        self, inputs: MetaInputs, residuals: np.ndarray, overlap: float, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Learn the selector from residuals that come oldest first. Returns the members of each group."""
        self.state["typical_of"], series, seen = np.unique(inputs.series, return_inverse=True, return_counts=True)
        self.state["typical"] = np.column_stack([np.bincount(series, of) / seen for of in (inputs.point, inputs.scale)])

        meta = self._meta(inputs)
        bins = Bins.of(self.variables, meta, PARTS.get(self.selecting, 0))
        comparable = on_grid(residuals / (np.abs(residuals).mean() or 1))
        binned = selectors.BinnedResiduals(comparable, bins.codes(meta), bins, overlap, self.least)
        groups, members = Groups.grow(binned.codes, bins.unknown, self._selector(binned, rng))
        self.state.update(bins._asdict() | groups._asdict())
        return members

    def describe(self) -> list[str]:
        if "summary" not in self.state:
            return ["Too few outcomes have arrived to select residuals."]
        (_, counts), bins, groups = self.state["summary"].T, self._stored(Bins), self._stored(Groups)
        lines = [f"At the last refit, group 0 held all {counts[0]:,.0f} residuals."]
        if self.selecting == "tree":
            lines.append(f"The tree lowered the pinball loss of held-out residuals by {self.state['why'][0]:.1%}.")
        if self.selecting == "dcor":
            ranked = sorted(zip(self.state["why"], self.variables, strict=True), reverse=True)
            found = ", ".join(f"{variable.name} {value:.2f}" for value, variable in ranked)
            lines.append(f"Distance correlations: {found}. Each further group passed a Kolmogorov-Smirnov test.")
        for group, parent, chosen in groups.branches():
            v = groups.variable[parent]
            rule = bins.describe(v, self.variables[v], chosen, dict(zip(self.serials.tolist(), self.ids, strict=True)))
            low, high = self.state["quantiles"][group, [LOW, HIGH]]
            lines.append(
                f"Group {group}: the {counts[group]:,.0f} of group {parent} where {rule}; "
                f"their central 80% span {low:.3g} to {high:.3g}."
            )
        return lines

    def _asked(self) -> list[Variable]:
        sizes = ("relative_size", "relative_width") if self.form == "scaled" else ("size", "width")
        default = {"rules": ("step",), "none": ()}.get(self.selecting, ("step", *sizes, "calendar", "series"))
        names = self.rules or self.meta or default
        if isinstance(names, str):
            raise InputError(f"Options rules and meta take a tuple of texts: write ({names!r},).")
        return [Variable.parse(part) for name in names for part in (CALENDAR if name == "calendar" else [name])]

    def _selector(self, binned: selectors.BinnedResiduals, rng: np.random.Generator) -> selectors.Divide:
        if self.selecting == "tree":
            steps = np.array([variable.name == "step" for variable in self.variables])
            divide, gain = selectors.by_tree(binned, steps, self.tree_target == "mean", rng)
            self.state["why"] = np.array([gain])
            return divide
        if self.selecting == "dcor":
            self.state["why"] = selectors.distance_correlations(binned, rng)
            return selectors.by_dependence(binned, self.state["why"])
        return selectors.by_rules(binned)

    def _inputs(self, rows: Rows) -> MetaInputs:
        return MetaInputs(self.serials[rows.series], rows.step, rows.ds, rows.point, rows.scale, rows.features)

    def _meta(self, inputs: MetaInputs) -> np.ndarray:
        """(N, V) the value of each variable."""
        typical = self.state["typical"]
        serials = self.state.get("typical_of", np.arange(len(typical)))
        place = np.minimum(serials.searchsorted(inputs.series), len(serials) - 1)
        point, scale = typical[place].T
        scale = np.where((scale > 0) & (serials[place] == inputs.series), scale, np.nan)
        known = {
            "step": inputs.step + 1,
            "size": inputs.point,
            "width": inputs.scale,
            "relative_size": on_grid((inputs.point - point) / scale),
            "relative_width": on_grid(inputs.scale / scale),
            "series": inputs.series,
        } | dict(zip(self.columns, inputs.features.T, strict=True))
        meta = np.empty((len(point), len(self.variables)))
        for v, (name, operator, value, _) in enumerate(self.variables):
            meta[:, v] = calendar(name, inputs.ds) if name in CALENDAR else known[name]
            if operator == "=":
                named = self.serials[np.array(self.ids) == self.variables[v].text] if name == "series" else value
                meta[:, v] = np.isin(meta[:, v], named)
        return meta

    def _stored(self, kind: Any) -> Any:
        return kind(*(self.state[name] for name in kind._fields))
