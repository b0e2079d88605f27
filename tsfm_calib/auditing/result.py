"""What `audit` returns."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsfm_calib.auditing.conclusion import AuditResult
from tsfm_calib.auditing.findings import advice, findings, headline
from tsfm_calib.auditing.plain import plain
from tsfm_calib.auditing.text import brief_text, full_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ESTIMATE = ["n", "coverage", "low", "high", "p_value"]
SCORES = [*ESTIMATE, "below", "above", "interval_score", "pinball_loss", "width"]
TABLES = ["by_step", "by_series", "by_level", "by_interval", "by_group", "worst_periods", "tests"]


def _figure(name: str, doc: str) -> property:
    return property(lambda self: float(self._found.figures[name]), doc=doc)


def _table(build: Callable[[AuditResult], pd.DataFrame], doc: str) -> property:
    return property(lambda self: self._convert(build(self._found).copy()), doc=doc)


def _tidy(table: pd.DataFrame, name: str, columns: list[str]) -> pd.DataFrame:
    return table.reindex(columns=columns).astype({"n": np.int64}).rename_axis(name).reset_index()


def _by_series(found: AuditResult) -> pd.DataFrame:
    table = found.groups["series"]
    window = {end: found.plan.times(table[end]) for end in ("worst_start", "worst_end")}
    return _tidy(table, "unique_id", [*SCORES, "rmsce", "max_undercoverage"]).assign(**window)


def _by_group(found: AuditResult) -> pd.DataFrame:
    built_in = [(name, table) for name, table in found.groups.items() if name not in ("series", "step")]
    named = [*built_in, *found.columns.items()] or [("", found.groups["step"].iloc[:0])]
    tables = [_tidy(table.rename(index=str), "group", SCORES).assign(by=name) for name, table in named]
    return pd.concat(tables, ignore_index=True)[["by", "group", *SCORES]]


class Audit:
    """The verdict on a forecast log, with its figures and tidy tables. Print it to read it."""

    def __init__(
        self,
        found: AuditResult,
        before: AuditResult | None = None,
        convert: Callable[[pd.DataFrame], Any] = lambda frame: frame,
    ) -> None:
        self._found, self._before, self._convert = found, before, convert
        self.verdict = found.verdict  # "calibrated", "miscalibrated" or "inconclusive"
        self.nominal = found.plan.band.nominal  # the coverage that the audited interval or bound should have
        self.feedback = found.plan.feedback  # "step" for next-period intervals, else "origin"
        self.chance = dict(found.chance)  # the 95% range of each main figure, were the forecasts calibrated
        self.findings = findings(found)
        self.notices = [notice.message for notice in found.notices]  # on broken input
        self.before = Audit(before, convert=convert) if before else None

    coverage = _figure("coverage", "The share of outcomes within the bounds, averaged over series.")
    rmsce = _figure("rmsce", "The root mean square error of rolling coverage, averaged over series.")
    max_undercoverage = _figure("max_undercoverage", "The largest shortfall of rolling coverage, averaged likewise.")
    interval_score = _figure("interval_score", "The mean interval score, in the data's units.")
    pinball_loss = _figure("pinball_loss", "The mean pinball loss over all levels, in the data's units.")
    width = _figure("width", "The mean width of the interval.")

    by_step = _table(lambda found: _tidy(found.groups["step"], "step", SCORES), "Coverage and scores at each step.")
    by_series = _table(_by_series, "The figures of each series, worst first.")
    by_level = _table(
        lambda found: _tidy(found.levels, "level", ["n", "share", "low", "high", "p_value"]),
        "The share of outcomes below each quantile.",
    )
    by_interval = _table(lambda found: _tidy(found.intervals, "nominal", ESTIMATE), "Each central interval's coverage.")
    by_group = _table(_by_group, "Coverage by volatility, width, calendar phase and the columns in `by`.")
    rolling = _table(lambda found: found.rolling, "Coverage of all series in each window, with its chance range.")
    worst_periods = _table(lambda found: found.worst_periods, "The windows with the lowest coverage.")
    tests = _table(lambda found: found.tests, "Each test's statistic, p-values, size and result.")

    def to_dict(self) -> dict[str, Any]:
        """All but `rolling`, as strict JSON holds it: a figure that does not exist is None."""
        return plain(self._contents())

    def _contents(self) -> dict[str, Any]:
        found, in_pandas = self._found, Audit(self._found)
        return {
            "verdict": self.verdict,
            "headline": headline(found),
            "findings": self.findings,
            "advice": advice(found),
            "notices": [notice._asdict() for notice in found.notices],
            "nominal": self.nominal,
            "quantiles": found.plan.band.ends,
            "window": found.plan.window,
            "feedback": self.feedback,
            "counts": found.counts,
            **found.figures,
            "chance": self.chance,
            **{name: getattr(in_pandas, name) for name in TABLES},
            "before": self.before and self.before._contents(),
        }

    def brief(self) -> str:
        """The main figures as a short table, before and after if there is a `before`."""
        return brief_text(self._found, self._before)

    def plot(self) -> "Figure":
        """A figure of rolling coverage, of reliability by level, and of coverage by step and regime."""
        from tsfm_calib.reporting.figures import overview

        return overview(self._found, self._before)

    def report(self, path: str | os.PathLike[str], *, title: str = "Interval audit") -> None:
        """Write the report: one HTML file that needs no network."""
        from tsfm_calib.reporting.page import write_report

        write_report(path, title, self._found, self._before)

    def __str__(self) -> str:
        return full_text(self._found, self._before)

    def __repr__(self) -> str:
        return self.brief()

    def _repr_html_(self) -> str:
        from tsfm_calib.reporting.page import notebook_card

        return notebook_card(self._found, self._before)
