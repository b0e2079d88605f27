"""What `audit` returns: the verdict with its tables, as frames, text, JSON, a figure or a web page."""

import json
import math
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
import pandas as pd

from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.reporting.findings import advice, findings, headline
from tsfm_calib.reporting.tables import brief_text, full_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ESTIMATE = ["n", "coverage", "low", "high", "p_value"]
SCORES = [*ESTIMATE, "below", "above", "interval_score", "pinball_loss", "width"]
TABLES = ["by_step", "by_series", "by_level", "by_interval", "by_group", "worst_periods", "tests"]
ROWS_AT_ONCE = 10_000


def _figure(name: str, doc: str) -> property:
    return property(lambda self: float(self._result.figures[name]), doc=doc)


def _table(build: Callable[[AuditResult], pd.DataFrame], doc: str) -> property:
    return property(lambda self: self._convert(build(self._result).copy()), doc=doc)


def _tidy(table: pd.DataFrame, name: str, columns: list[str]) -> pd.DataFrame:
    return table.reindex(columns=columns).astype({"n": np.int64}).rename_axis(name).reset_index()


def _by_series(result: AuditResult) -> pd.DataFrame:
    table = result.groups["series"]
    window = {end: result.config.codec.decode(table[end]) for end in ("worst_start", "worst_end")}
    return _tidy(table, "unique_id", [*SCORES, "rmsce", "max_undercoverage"]).assign(**window)


def _by_group(result: AuditResult) -> pd.DataFrame:
    built_in = [(name, table) for name, table in result.groups.items() if name not in ("series", "step")]
    named = [*built_in, *result.columns.items()] or [("", result.groups["step"].iloc[:0])]
    tables = [_tidy(table.rename(index=str), "group", SCORES).assign(by=name) for name, table in named]
    return pd.concat(tables, ignore_index=True)[["by", "group", *SCORES]]


class Audit:
    """The verdict on a forecast log, with its figures and tidy tables. Print it to read it.

    Tables are frames of the kind that was audited, pandas or polars.

    Attributes
    ----------
    verdict : str
        "calibrated", "miscalibrated" or "inconclusive".
    nominal : float
        The coverage that the audited interval or bound should have.
    feedback : str
        "step" for next-period intervals, else "origin".
    chance : dict
        The 95% range of `coverage`, `rmsce` and `max_undercoverage`, were the forecasts calibrated.
    findings : list of str
        Where the intervals fail, and what else a reader should know.
    notices : list of str
        What is broken in the log.
    before : Audit or None
        The audit of the earlier log.
    """

    def __init__(
        self,
        result: AuditResult,
        before: AuditResult | None = None,
        convert: Callable[[pd.DataFrame], Any] = lambda frame: frame,
    ) -> None:
        self._result, self._before, self._convert = result, before, convert
        self.verdict = result.verdict
        self.nominal = result.config.band.nominal
        self.feedback = result.config.feedback
        self.chance = dict(result.chance)
        self.findings = findings(result)
        self.notices = [notice.message for notice in result.notices]
        self.before = Audit(before, convert=convert) if before else None

    coverage = _figure("coverage", "The share of outcomes within the bounds, averaged over series.")
    rmsce = _figure("rmsce", "The root mean square error of rolling coverage, averaged over series.")
    max_undercoverage = _figure("max_undercoverage", "The largest shortfall of rolling coverage, averaged likewise.")
    interval_score = _figure("interval_score", "The mean interval score, in the data's units.")
    pinball_loss = _figure("pinball_loss", "The mean pinball loss over all levels, in the data's units.")
    width = _figure("width", "The mean width of the interval.")

    by_step = _table(lambda result: _tidy(result.groups["step"], "step", SCORES), "Coverage and scores at each step.")
    by_series = _table(_by_series, "The figures of each series, worst first.")
    by_level = _table(
        lambda result: _tidy(result.levels, "level", ["n", "share", "low", "high", "p_value"]),
        "The share of outcomes below each quantile.",
    )
    by_interval = _table(
        lambda result: _tidy(result.intervals, "nominal", ESTIMATE), "Each central interval's coverage."
    )
    by_group = _table(_by_group, "Coverage by volatility, width, calendar phase and the columns in `by`.")
    rolling = _table(lambda result: result.rolling, "Coverage of all series in each window, with its chance range.")
    worst_periods = _table(lambda result: result.worst_periods, "The windows with the lowest coverage.")
    tests = _table(lambda result: result.tests, "Each test's statistic, p-values, size and result.")

    def to_dict(self) -> dict[str, Any]:
        """All but `rolling`, as strict JSON holds it: a figure that does not exist is None."""
        return plain(self._contents())

    def write_json(self, file: TextIO) -> None:
        """Write `to_dict()` as JSON, bit by bit: all at once, a million series would take gigabytes.

        Parameters
        ----------
        file : text file
            Open for writing, such as `sys.stdout`.
        """
        file.writelines(json_pieces(self._contents()))

    def _contents(self) -> dict[str, Any]:
        result, in_pandas = self._result, Audit(self._result)
        return {
            "verdict": self.verdict,
            "headline": headline(result),
            "findings": self.findings,
            "advice": advice(result),
            "notices": [notice._asdict() for notice in result.notices],
            "nominal": self.nominal,
            "quantiles": result.config.band.ends,
            "window": result.config.window,
            "feedback": self.feedback,
            "counts": result.counts,
            **result.figures,
            "chance": self.chance,
            **{name: getattr(in_pandas, name) for name in TABLES},
            "before": self.before and self.before._contents(),
        }

    def brief(self) -> str:
        """The main figures as a short table, before and after if there is a `before`."""
        return brief_text(self._result, self._before)

    def plot(self) -> "Figure":
        """A figure of rolling coverage, of reliability by level, and of coverage by step and regime."""
        from tsfm_calib.reporting.charts import overview

        return overview(self._result, self._before)

    def report(self, path: str | os.PathLike[str], *, title: str = "Interval audit") -> None:
        """Write the report: one HTML file that needs no network.

        Parameters
        ----------
        path : path
            A name that ends in .html.
        title : str
            The page's heading.
        """
        from tsfm_calib.reporting.page import write_report

        write_report(path, title, self._result, self._before)

    def __str__(self) -> str:
        return full_text(self._result, self._before)

    def __repr__(self) -> str:
        return self.brief()

    def _repr_html_(self) -> str:
        from tsfm_calib.reporting.page import notebook_card

        return notebook_card(self._result, self._before)


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: a table is a list of rows, and a figure that does not exist is None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    return value.isoformat() if isinstance(value, pd.Timestamp) else value


def json_pieces(value: Any) -> Iterator[str]:
    """The JSON text of `plain(value)`, bit by bit."""
    if isinstance(value, dict) and value:
        for place, (key, item) in enumerate(value.items()):
            yield f"{', ' if place else '{'}{json.dumps(key)}: "
            yield from json_pieces(item)
        yield "}"
    elif isinstance(value, pd.DataFrame) and len(value):
        for start in range(0, len(value), ROWS_AT_ONCE):
            yield (", " if start else "[") + json.dumps(plain(value.iloc[start : start + ROWS_AT_ONCE]))[1:-1]
        yield "]"
    else:
        yield json.dumps(plain(value), allow_nan=False)
