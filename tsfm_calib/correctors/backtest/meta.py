"""Meta information about a forecast, and how it is cut into the bins that selectors work on."""

import re
import zlib
from typing import NamedTuple

import numpy as np

from tsfm_calib.core.messages import InputError, abbreviate
from tsfm_calib.core.times import DAY

CALENDAR = ("hour", "weekday", "month")
BUILT_IN = ("step", "size", "width", "relative_size", "relative_width", "series", *CALENDAR)
MOST_CATEGORIES = 64  # a column of whole numbers or text with more values than this is treated as a quantity
SLACK = 1 + 1e-7  # widths that differ by rounding alone must share a bin


class MetaInputs(NamedTuple):
    """What meta information is made from, for N forecasts. The fields are those of `Rows`, but `series` is a serial."""

    series: np.ndarray
    step: np.ndarray
    ds: np.ndarray
    point: np.ndarray
    scale: np.ndarray
    features: np.ndarray  # (N, F)

    def take(self, index: np.ndarray) -> "MetaInputs":
        return MetaInputs(*(field[index] for field in self))


class Variable(NamedTuple):
    """One way to tell residuals apart. As text: `name`, `name/4` (quarters), `name>100` or `name=value`."""

    name: str
    operator: str = ""
    value: float = 0.0
    text: str = ""

    @classmethod
    def parse(cls, rule: str) -> "Variable":
        found = re.fullmatch(r"\s*([^/<>=]+?)\s*(?:([/>=])\s*([^/<>=\s][^<>=]*?))?\s*", rule)
        if found is None:
            raise InputError(f"The rule {rule!r} cannot be read. Write name, name/4, name>100 or name=value.")
        name, operator, text = found.groups("")
        try:
            value = float({"true": 1, "false": 0, "": 0}.get(text.lower(), text))
        except ValueError:
            value = zlib.crc32(text.encode()) if operator == "=" else np.nan  # as the engine hashes text
        if not np.isfinite(value) or (operator == "/" and value not in range(2, 101)):
            raise InputError(f"The rule {rule!r} needs a number after {operator}: a threshold, or 2 to 100 parts.")
        return cls(name, operator, value, text)


def calendar(name: str, ds: np.ndarray) -> np.ndarray:
    """The hour, weekday (Monday is 0) or month (January is 1) of time stamps, in UTC."""
    ds = ds.astype(np.int64)
    if name == "month":
        return ds.view("M8[us]").astype("M8[M]").astype(np.int64) % 12 + 1
    return ds % DAY // (DAY // 24) if name == "hour" else (ds // DAY + 3) % 7


class Bins(NamedTuple):
    """The bins of V variables. Bin k holds the values up to `edges[v, k]`, or for a category that value alone."""

    edges: np.ndarray  # (V, K) rising, padded with infinity
    categorical: np.ndarray  # (V,)

    @classmethod
    def of(cls, variables: list[Variable], meta: np.ndarray, parts: int) -> "Bins":
        cuts = [_cut(variable, values, parts) for variable, values in zip(variables, meta.T, strict=True)]
        edges = np.full((len(cuts), 1 + max((len(found) for found, _ in cuts), default=0)), np.inf)
        for row, (found, _) in zip(edges, cuts, strict=True):
            row[: len(found)] = found
        return cls(edges, np.array([categorical for _, categorical in cuts], bool))

    @property
    def unknown(self) -> int:
        """The code of a missing value, or of a category not seen before."""
        return self.edges.shape[1]

    def codes(self, meta: np.ndarray) -> np.ndarray:
        """(N, V) the bin of each value."""
        codes = np.empty(meta.shape, np.int64)
        for v, (edges, values) in enumerate(zip(self.edges, meta.T, strict=True)):
            code = edges.searchsorted(values)  # NaN sorts last
            unseen = self.categorical[v] and edges.take(code, mode="clip") != values
            codes[:, v] = np.where(unseen, self.unknown, code)
        return codes

    def describe(self, v: int, variable: Variable, chosen: np.ndarray, ids: dict[int, str]) -> str:
        """In words, the values of variable `v` whose bins are `chosen`."""
        edges = self.edges[v]
        if variable.operator == "=":
            return f"{variable.name} is {'' if edges[chosen[0]] else 'not '}{variable.text}"
        if self.categorical[v]:
            if variable.name == "series":
                return f"series is one of {abbreviate(ids.get(int(k), 'a dropped one') for k in edges[chosen])}"
            names = [f"{value:.0f}" for value in edges[chosen]]
            return f"{variable.name} is {' or '.join(names)}"
        above = f"{edges[chosen[0] - 1]:.4g} < " if chosen[0] else ""
        below = f" <= {edges[chosen[-1]]:.4g}" if np.isfinite(edges[chosen[-1]]) else ""
        return above + variable.name + below


def _cut(variable: Variable, values: np.ndarray, parts: int) -> tuple[np.ndarray, bool]:
    """A variable's edges, and whether they are categories. `parts` is how finely a quantity is cut; 0 for a rule."""
    values = values[np.isfinite(values)]
    distinct = np.unique(values)
    if variable.operator == ">":
        return np.array([variable.value]), False
    if variable.operator != "/":
        labels = variable.name not in BUILT_IN and len(distinct) <= MOST_CATEGORIES and not (distinct % 1).any()
        if labels or variable.name in ("series", *CALENDAR) or variable.operator == "=" or len(values) == 0:
            return distinct, True
        if variable.name == "step" and not parts:
            return distinct[:-1], False
    parts = int(variable.value) or parts or 4
    edges = np.unique(np.sort(values)[(len(values) - 1) * np.arange(1, parts) // parts]) if len(values) else distinct
    return edges * (SLACK if variable.name == "width" else 1), False
