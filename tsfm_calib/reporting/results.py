"""What `audit` returns: the verdict with its tables, as frames, text, JSON, a figure or a web page."""

import copy
import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TextIO, TypeVar

import numpy as np
import pandas as pd

from tsfm_calib.auditing.claims import Claims
from tsfm_calib.auditing.harm import Harm
from tsfm_calib.auditing.monitoring import LiveResult
from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.reporting import findings, live, tables
from tsfm_calib.reporting.claims import claim_tables, with_drifts
from tsfm_calib.reporting.harm import harmful_rows
from tsfm_calib.reporting.parts import Drawing, Statement, Subject, TextTable, as_text, brief_text, full_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ESTIMATE = ["n", "coverage", "low", "high", "p_value"]
SCORES = [*ESTIMATE, "below", "above", "interval_score", "pinball_loss", "width"]
TABLES = ["by_step", "by_series", "by_level", "by_interval", "by_group", "worst_periods", "tests", "harmful_rows"]
LIVE_FIGURES = [side + name for side in ("", "model_") for name in live.SHOWN]
ROWS_AT_ONCE = 10_000
PRINTED_ROWS = 16  # of a table on the terminal

Shown = TypeVar("Shown", bound="_Verdict")


def _figure(name: str, doc: str) -> property:
    return property(lambda self: float(self._result.figures[name]), doc=doc)


def _table(build: Callable[[Any], pd.DataFrame], doc: str) -> property:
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


class _Verdict(ABC):
    """What the audits of a log and of a state have in common."""

    _subject = Subject()  # of the report
    _lead: Drawing | None = None

    def __init__(
        self, said: Statement, figures: TextTable, harm: Harm | None, convert: Callable[[pd.DataFrame], Any]
    ) -> None:
        self._said = said
        self._figures = figures
        self._convert = convert
        self._claims = Claims.of({})
        self.verdict = said.verdict
        self.findings = said.findings
        self.harmed: list[Any] = harm.series.index.tolist() if harm is not None and harm.proven else []

    @property
    def claims(self) -> Any:
        """For each service level, band and chance: the share `stated`, that `reached`, and a chance's `brier` score."""
        return self._convert(self._claims.table.copy())

    @property
    def brier(self) -> float:
        """The Brier score of the chances, or NaN if there are none. Lower is better."""
        return self._claims.brier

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

    def brief(self) -> str:
        """The main figures as a short table, beside the earlier or the model's own if there are any."""
        claims = [as_text(table) for name, table in claim_tables(self._claims).items() if name == "claims"]
        return "\n\n".join([brief_text(self._said, self._figures), *claims])

    def __repr__(self) -> str:
        return self.brief()

    def _repr_html_(self) -> str:
        from tsfm_calib.reporting.page import notebook_card

        return notebook_card(self._said, self._figures)

    @abstractmethod
    def _contents(self) -> dict[str, Any]:
        """What `to_dict` holds, with tables as pandas frames."""

    def _words(self) -> dict[str, Any]:
        words = {name: getattr(self._said, name) for name in ("verdict", "headline", "findings", "advice")}
        return words | {"harmed": self.harmed, "claims": self._claims.table, "brier": self.brier}


class Audit(_Verdict):
    """The verdict on a forecast log, with its figures and tidy tables. Print it to read it.

    Tables are frames of the kind that was audited, pandas or polars.

    Attributes
    ----------
    verdict : str
        "calibrated", "miscalibrated" or "inconclusive". Forecasts that did harm are "miscalibrated".
    harmed : list of str
        If the pinball loss is materially worse than in the earlier log, the series that did it, worst first.
    nominal : float
        The coverage that the audited interval or bound should have.
    feedback : str
        "step" for next-period intervals, else "origin".
    chance : dict
        The 95% range of `coverage`, `rmsce` and `max_undercoverage`, were the forecasts calibrated.
    more_origins : int
        About how many more origins would settle an inconclusive verdict; otherwise 0.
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
        super().__init__(findings.statement(result, before), tables.figures_table(result, before), result.harm, convert)
        self._result, self._before = result, before
        self.nominal = result.config.band.nominal
        self.feedback = result.config.feedback
        self.chance = dict(result.chance)
        self.more_origins = result.more_origins
        self.notices = [notice.message for notice in result.notices]
        self.before = Audit(before, convert=convert) if before else None

    coverage = _figure("coverage", "The share of outcomes within the bounds.")
    rmsce = _figure("rmsce", "The root mean square error of rolling coverage; series weigh by their rows.")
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
    harmful_rows = _table(
        lambda result: harmful_rows(result.harm, result.config.codec),
        "The worst rows of the `harmed` series, each with the quantile that moved most.",
    )

    @property
    def reliability(self) -> Any:
        """For the chances in each range from `low` to `high`: their mean, and the share of their events that came."""
        return self._convert(self._claims.reliability.copy())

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

        claims = claim_tables(self._claims)
        write_report(path, title, self._result, self._before, subject=self._subject, lead=self._lead, claims=claims)

    def __str__(self) -> str:
        details = claim_tables(self._claims) | tables.detail_tables(self._result, PRINTED_ROWS)
        left_to_report = ("hour", "weekday", "month", "intervals")
        return full_text(self._said, self._figures, (details[name] for name in details if name not in left_to_report))

    def _contents(self) -> dict[str, Any]:
        result, in_pandas = self._result, Audit(self._result)
        return self._words() | {
            "notices": [notice._asdict() for notice in result.notices],
            "nominal": self.nominal,
            "quantiles": result.config.band.ends,
            "window": result.config.window,
            "feedback": self.feedback,
            "counts": result.counts,
            **result.figures,
            "chance": self.chance,
            "more_origins": self.more_origins,
            **{name: getattr(in_pandas, name) for name in TABLES},
            "reliability": self._claims.reliability,
            "before": self.before and self.before._contents(),
        }


def _live_figure(name: str, doc: str) -> property:
    return property(lambda self: float(self._result.total[name]), doc=doc)


class LiveAudit(_Verdict):
    """How a state's published forecasts have fared, beside the model's own. Print it to read it.

    Figures count every row alike, since the state's record began. Those of the model are NaN if it gives only points.

    Attributes
    ----------
    verdict : str
        "miscalibrated" while a series, or all together, have drifted, or the correction does harm; else
        "calibrated" or "inconclusive".
    harmed : list of str
        If the pinball loss has lately been materially worse than the model's, the series that did it, worst first.
    extended_levels : list of float
        The published levels that the model does not give. Its figures rest on quantiles that were extended to them.
    drifted : list of str
        The series that have drifted, lowest coverage first.
    nominal : float
        The coverage that the audited interval or bound should have.
    feedback : str
        "step" for next-period intervals, else "origin".
    findings : list of str
        How and since when the first few series have drifted.
    """

    def __init__(self, result: LiveResult, convert: Callable[[pd.DataFrame], Any] = lambda frame: frame) -> None:
        super().__init__(live.statement(result), live.figures_table(result), result.harm, convert)
        self.extended_levels = list(result.extended)
        self._result, self.drifted = result, result.drifts.index.tolist()
        self.nominal, self.feedback = result.band.nominal, result.feedback

    coverage = _live_figure("coverage", "The share of outcomes within the published bounds.")
    model_coverage = _live_figure("model_coverage", "The share within the model's own.")
    pinball_loss = _live_figure("pinball_loss", "The mean pinball loss over all levels, in the data's units.")
    model_pinball_loss = _live_figure("model_pinball_loss", "That of the model's own quantiles.")
    interval_score = _live_figure("interval_score", "The mean interval score, in the data's units.")
    model_interval_score = _live_figure("model_interval_score", "That of the model's own interval.")
    width = _live_figure("width", "The mean width of the published interval.")
    model_width = _live_figure("model_width", "That of the model's own interval.")

    by_series = _table(
        lambda result: _tidy(result.by_series, "unique_id", ["drifted", "n", *LIVE_FIGURES]),
        "The figures of each series: first those that have drifted, then by rising coverage.",
    )
    by_step = _table(lambda result: _tidy(result.by_step, "step", ["n", *LIVE_FIGURES]), "The figures at each step.")
    drifts = _table(
        lambda result: _tidy(result.drifts, "unique_id", ["fault", "since", "n", "coverage"]),
        'Each drifted series: its fault, "narrow" or "wide", since which origin, and its coverage since then.',
    )
    rolling = _table(lambda result: result.rolling, "Coverage of all series in each window of recent origins.")
    harmful_rows = _table(
        lambda result: harmful_rows(result.harm, result.codec),
        "The worst rows of the `harmed` series, each with the quantile that moved most.",
    )

    def plot(self) -> "Figure":
        """A figure of live coverage through time and by step."""
        from tsfm_calib.reporting.charts import live_overview

        return live_overview(self._result)

    def report(self, path: str | os.PathLike[str], *, title: str = "Live coverage") -> None:
        """Write the report: one HTML file that needs no network.

        Parameters
        ----------
        path : path
            A name that ends in .html.
        title : str
            The page's heading.
        """
        from tsfm_calib.reporting.charts import live_drawings
        from tsfm_calib.reporting.page import write_page

        result, figures = self._result, self._figures._replace(title="Main figures")
        details = ({"figures": figures} if figures.rows else {}) | claim_tables(self._claims)
        details |= live.detail_tables(result, tables.MOST_ROWS)
        parts = self._said, live.cards(result), live_drawings(result), details
        write_page(path, title, *parts, subject=self._subject, lead=self._lead)

    def __str__(self) -> str:
        details = claim_tables(self._claims) | live.detail_tables(self._result, PRINTED_ROWS)
        return full_text(self._said, self._figures, details.values())

    def _contents(self) -> dict[str, Any]:
        result, in_pandas = self._result, LiveAudit(self._result)
        return self._words() | {
            "drifted": self.drifted,
            "panel_drifted": len(result.panel_drifts) > 0,
            "nominal": self.nominal,
            "quantiles": result.band.ends,
            "extended_levels": self.extended_levels,
            "feedback": self.feedback,
            "counts": {"scored": int(result.total["n"]), "series": len(result.by_series)},
            **result.total[LIVE_FIGURES].to_dict(),
            **{name: getattr(in_pandas, name) for name in ("drifts", "by_series", "by_step", "harmful_rows")},
        }


def introduced(audit: Shown, *, lead: Drawing | None = None, **subject: str) -> Shown:
    """The same audit, whose report names this `data`, `model` or `method` too, and opens with the `lead` chart."""
    audit = copy.copy(audit)
    audit._subject, audit._lead = audit._subject._replace(**subject), lead or audit._lead
    return audit


def with_claims(audit: Shown, claims: Claims) -> Shown:
    """The same audit, which also shows how these service levels, bands and chances came out."""
    audit = copy.copy(audit)
    audit._claims = claims
    audit._said = with_drifts(audit._said, claims)
    audit.verdict = audit._said.verdict
    audit.findings = audit._said.findings
    return audit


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
