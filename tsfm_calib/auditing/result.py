"""From a summary to the audit's figures, tables, tests and verdict.

Each test has a p-value and a size, and fails only if its error is both significant and material.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.auditing.config import AuditConfig, Band, central_bands, tail
from tsfm_calib.auditing.groups import LAGS, NAMES, UNKNOWN, bin_names
from tsfm_calib.auditing.harm import Harm, find_harm, with_harm
from tsfm_calib.auditing.notices import Notice, word_faults
from tsfm_calib.auditing.statistics import (
    FEWEST_ROWS,
    FEWEST_TESTED,
    SIGNIFICANCE,
    NullRange,
    PanelEvidence,
    coverage_range,
    coverage_table,
    holm,
    inflation_if_calibrated,
    looks_loose,
    panel_evidence,
    rolling_ranges,
    score_table,
    score_test,
    ties_may_hide_width,
    with_panel_evidence,
)
from tsfm_calib.auditing.summary import BinnedMisses, Summary
from tsfm_calib.auditing.sums import GroupedSums
from tsfm_calib.core.levels import level_name
from tsfm_calib.core.messages import InputError, Option
from tsfm_calib.core.tables import WEIGHT

FEWEST_PERIODS = 15
PROOF = 3  # "calibrated" needs the confidence interval of coverage to lie within this many tolerances
SETTLING = 1.96 + 1.28  # standard errors within which a 95% interval lies four times in five
WORST_PERIODS = 5
HARM_SIGNIFICANCE = 0.01
SWING = 5 / 3  # coverage may vary between groups or periods by this many tolerances, in root mean square
SCOPES = {"all": "all rows", "latest": "latest forecasts"}


class CoverageTest(NamedTuple):
    test: str
    scope: str
    statistic: float
    p_value: float
    error: float  # in coverage
    tolerance: float  # NaN if the test is for information, and does not count in the verdict


@dataclass(frozen=True)
class AuditResult:
    config: AuditConfig
    verdict: str
    coverage_verdict: str  # what it would be, but for harm
    harm: Harm | None  # against an earlier log
    loose: bool  # whether the interval looks too wide, though ties make its overall coverage pass
    origins: int  # times of issue
    more_origins: int  # about as many as would settle an inconclusive verdict
    counts: dict[str, int]
    figures: dict[str, float]
    chance: dict[str, NullRange]
    pooled: pd.Series  # all rows, as a row of `score_table`
    groups: dict[str, pd.DataFrame]  # by series, step, regime, width and phase
    columns: dict[str, pd.DataFrame]  # by the user's columns
    levels: pd.DataFrame
    intervals: pd.DataFrame
    tests: pd.DataFrame
    rolling: pd.DataFrame
    rolling_window: int
    worst_periods: pd.DataFrame
    notices: list[Notice]
    strips: dict[str, BinnedMisses]
    pictures: dict[str, pd.DataFrame]
    weights: pd.DataFrame  # of a combination's models, by time of issue; else empty


def conclude(summary: Summary) -> AuditResult:
    config, series = summary.config, summary.series.table
    notices = word_faults(summary.faults, config)
    if series.empty:
        causes = [notice.message for notice in notices if notice.kind in ("late_cutoff", "no_bound")]
        hint = " ".join(causes) or f"Fill the column y, or give the outcomes with {Option('actuals')}."
        raise InputError(f"No row of the log has both a forecast and its outcome, so none can be audited. {hint}")
    cells = summary.totals["all"]
    panel = panel_evidence(cells, series)
    pooled = with_panel_evidence(score_table(cells, config.band).iloc[0], panel)
    bands = _band_rows(summary) | {config.band: pooled}
    groups, columns = _group_tables(summary), _column_tables(summary)
    tests = run_tests(summary, bands, groups, columns)
    loose = _is_loose(bands, config.band)
    coverage_verdict = _verdict(tests, pooled, panel, config.band, loose=loose)
    harm = None if summary.losses is None else find_harm(summary.losses, significance=HARM_SIGNIFICANCE)
    verdict = with_harm(coverage_verdict, harm)
    more = _more_origins(cells, groups["step"], pooled, panel, config) if verdict == "inconclusive" else 0
    inflation = min(inflation_if_calibrated(cells, pooled["inflation"]).item(), pooled["n"] / pooled["effective_n"])
    rolling, window = rolling_coverage(summary.totals["target"], config, inflation)
    counts = {name: summary.faults.counts[name] for name in ("rows", "no_outcome")}
    figures = {"coverage": pooled["coverage"]} | {name: _mean(series, name) for name in ("rmsce", "max_undercoverage")}
    return AuditResult(
        config=config,
        verdict=verdict,
        coverage_verdict=coverage_verdict,
        harm=harm,
        loose=loose,
        origins=len(cells.first),
        more_origins=more,
        counts=counts | {"scored": int(pooled["n"]), "series": len(series)},
        figures=figures | pooled[["below", "above", "interval_score", "pinball_loss", "width"]].to_dict(),
        chance=_chance(series, inflation, config),
        pooled=pooled,
        groups=groups,
        columns=columns,
        levels=_level_table(bands, config),
        intervals=pd.DataFrame({band.nominal: bands[band] for band in central_bands(config.levels) if band in bands}).T,
        tests=tests,
        rolling=rolling,
        rolling_window=window,
        worst_periods=worst_periods(rolling, window, config.band.nominal),
        notices=notices,
        strips=summary.series.strips,
        pictures=summary.series.pictures,
        weights=_weight_table(summary),
    )


def margin(pooled: pd.Series) -> float:
    """The largest error of coverage that the confidence interval leaves open."""
    return max(abs(pooled[end] - pooled["coverage"] + pooled["error"]) for end in ("low", "high"))


def _is_loose(bands: dict[Band, pd.Series], band: Band) -> bool:
    if not ties_may_hide_width(band, bands[band]["coverage"], bands[band]["on_bound"]):
        return False
    return any(looks_loose(level, bands[tail(level)]) for level in band.ends)


def _verdict(tests: pd.DataFrame, pooled: pd.Series, panel: PanelEvidence, band: Band, *, loose: bool) -> str:
    if pooled["n"] < FEWEST_ROWS:
        return "inconclusive"
    if tests["failed"].any():
        return "miscalibrated"
    if loose:
        return "inconclusive"
    # Independent series can make up for few periods. But the tests are then weak, so no error may even look large.
    tested = tests["p_value"][tests["test"] == "dynamic_quantile"].notna().any()
    errors = tests["error"][tests["tolerance"].notna()]
    looks_right = abs(pooled["error"]) <= band.tolerance and not (errors > SWING * band.tolerance).any()
    periods = pooled["periods"] * (panel.independent if tested and looks_right else 1)
    return "calibrated" if margin(pooled) <= PROOF * band.tolerance and periods >= FEWEST_PERIODS else "inconclusive"


def _more_origins(
    cells: GroupedSums, steps: pd.DataFrame, pooled: pd.Series, panel: PanelEvidence, config: AuditConfig
) -> int:
    """About how many more origins like these would let calibrated forecasts be called so, four times in five."""
    have, band = len(cells.first), config.band
    span = cells.later(np.ones(have)).max() + 1  # the origins that a forecast spans
    if span == have and config.feedback != "step":  # all overlap, so it may be more
        stride = np.median(np.diff(cells.first)) if have > 1 else None
        span = max(span, (cells.matured - cells.first).max() / stride if stride else steps.index.max())

    def periods(origins: np.ndarray | int) -> np.ndarray:
        lags = np.minimum(span, origins) - 1
        return origins**2 / (origins + lags * (2 * origins - lags - 1))

    origins = np.ceil(have * 1.5 * 1.1 ** np.arange(150))
    spanned = periods(origins) * pooled["periods"] / periods(have)
    latest = (origins + span - 1) ** 2 / (origins - 1 + span**2) if len(steps) > 1 else spanned
    independent = np.where(np.maximum(latest, spanned) >= FEWEST_TESTED, max(panel.likely / 2, 1), 1)
    if pooled["periods"] >= 2:
        rows = max(pooled["n"] / pooled["inflation"], pooled["effective_n"]) * origins / have
    else:  # the overlap is all that is known
        rows = np.minimum(origins / span * min(len(steps), 3) * panel.likely, pooled["n"] * origins / have)
    precise = rows >= band.nominal * band.miss_rate * (SETTLING / (PROOF * band.tolerance)) ** 2
    settled = precise & (spanned * independent >= FEWEST_PERIODS)
    return int(float(f"{origins[settled].min(initial=origins[-1]) - have:.2g}"))


def _mean(series: pd.DataFrame, figure: str) -> float:
    """Over the series that have the figure, each by its rows."""
    known = series[series[figure].notna()]
    return float(np.average(known[figure], weights=known["n"])) if len(known) else np.nan


def _chance(series: pd.DataFrame, inflation: float, config: AuditConfig) -> dict[str, NullRange]:
    low, high = coverage_range(config.band.nominal, series["n"].sum() / inflation)
    rmsce, shortfall = rolling_ranges(series, inflation, config)
    return {"coverage": (float(low), float(high)), "rmsce": rmsce, "max_undercoverage": shortfall}


def _weight_table(summary: Summary) -> pd.DataFrame:
    if not summary.config.weights:
        return pd.DataFrame()
    cells, names = summary.totals["weights"], [name.removeprefix(WEIGHT) for name in summary.config.weights]
    table = pd.DataFrame(cells.sums, cells.first, names)
    return table.div(table.sum(axis=1), axis=0).dropna()


def _band_rows(summary: Summary) -> dict[Band, pd.Series]:
    cells, rows = summary.totals["bands"], {}
    for band, sums in zip(summary.config.bands, np.split(cells.sums, len(summary.config.bands), axis=1), strict=True):
        if sums[:, 0].any():
            rows[band] = coverage_table(cells._replace(sums=sums), band.miss_rate).iloc[0]
    return rows


def _level_table(bands: dict[Band, pd.Series], config: AuditConfig) -> pd.DataFrame:
    """For each level, the share of outcomes below its quantile. One that equals it counts as inside the band."""
    table = pd.DataFrame({level: bands[tail(level)] for level in config.levels if tail(level) in bands}).T
    flipped = 1 - table[["coverage", "high", "low"]].to_numpy()
    shares = np.where(table.index.to_numpy()[:, None] < 0.5, flipped, table[["coverage", "low", "high"]])
    return table.assign(share=shares[:, 0], low=shares[:, 1], high=shares[:, 2])


def _group_tables(summary: Summary) -> dict[str, pd.DataFrame]:
    tables = {"series": summary.series.table}
    for name, cells in summary.groups.items():
        table = score_table(cells, summary.config.band)
        if name in ("regime", "width"):
            table = table.drop(index=UNKNOWN, errors="ignore")
        if name in NAMES:
            table.index = [NAMES[name][label] for label in table.index]
        if name == "step" or len(table) > 1 + (name == "hour"):  # clock changes give daily data two hours
            tables[name] = table
    return tables


def _column_tables(summary: Summary) -> dict[str, pd.DataFrame]:
    tables = {}
    for name, edges in summary.config.by.items():
        table = score_table(summary.columns[name], summary.config.band)
        if edges is None:
            by_number = partial(pd.to_numeric, errors="coerce")
            tables[name] = table.sort_index().sort_index(key=by_number, kind="stable")
        else:
            tables[name] = table.set_axis([bin_names(edges)[label] for label in table.index])
    return tables


def rolling_coverage(cells: GroupedSums, config: AuditConfig, inflation: float) -> tuple[pd.DataFrame, int]:
    """Coverage in each window of consecutive target times, with its chance range; and the window's length.

    A log that is shorter than two windows gets one a quarter of its own length.
    """
    times = len(cells.first)
    window = config.window if times >= 2 * config.window else max(times // 4, 1)
    running = np.vstack([[0, 0], cells.sums.cumsum(axis=0)])
    n, misses = (running[window:] - running[:-window]).T
    sizes, which = np.unique(n, return_inverse=True)
    low, high = coverage_range(config.band.nominal, sizes / inflation)
    columns = {
        "start": config.codec.decode(cells.first[: len(n)]),
        "end": config.codec.decode(cells.matured[window - 1 :]),
    }
    columns |= {"n": n.astype(np.int64), "coverage": 1 - misses / n, "chance_low": low[which]}
    return pd.DataFrame(columns | {"chance_high": high[which]}), window


def worst_periods(rolling: pd.DataFrame, window: int, nominal: float) -> pd.DataFrame:
    """The windows furthest below nominal coverage that share no time."""
    coverage = rolling["coverage"].to_numpy(copy=True)
    chosen: list[int] = []
    while len(chosen) < WORST_PERIODS and coverage.min() < nominal - 1e-9:
        worst = int(coverage.argmin())
        chosen.append(worst)
        coverage[max(worst - window + 1, 0) : worst + window] = np.inf
    return rolling.iloc[chosen].reset_index(drop=True)


def run_tests(
    summary: Summary, bands: dict[Band, pd.Series], groups: dict[str, pd.DataFrame], columns: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """`bands` are rows, and `groups` and `columns` tables, as `coverage_table` gives them."""
    band = summary.config.band
    tests = [_kupiec(SCOPES["all"], band, bands[band])]
    for level in summary.config.judged:
        if tail(level) != band:
            tests.append(_kupiec(f"quantile {level_name(level)}", tail(level), bands[tail(level)]))
    tests += _predictability(summary, "all")
    if summary.totals["latest"].sums[:, 0].sum() < 0.9 * bands[band]["n"]:
        tests += _predictability(summary, "latest")  # they overlap less, and so show a swing sooner
    arch = score_test(summary.regressions["squares"], range(1, LAGS + 1), None)
    # Errors may cluster in ways that leave coverage as it should be, and a user's column may not be known in advance.
    tests.append(CoverageTest("arch_lm", SCOPES["latest"], arch.statistic, arch.p_value, np.nan, np.nan))
    tests += [_even(name, band, table, SWING * band.tolerance) for name, table in groups.items() if len(table) > 1]
    tests += [_even(name, band, table, np.nan) for name, table in columns.items()]

    table = pd.DataFrame(tests)
    counted, p_values = table["tolerance"].notna(), table["p_value"].to_numpy()
    adjusted = np.where(counted, holm(np.where(counted, p_values, np.nan)), holm(p_values))
    table.insert(4, "adjusted_p_value", adjusted)
    return table.assign(failed=(adjusted < SIGNIFICANCE) & (table["error"] > table["tolerance"]))


def _kupiec(scope: str, band: Band, row: pd.Series) -> CoverageTest:
    """The classical likelihood ratio, with the p-value that allows for dependence."""
    seen = np.clip(band.nominal + row["error"], 0, 1)
    ratio = 2 * row["n"] * (special.rel_entr(seen, band.nominal) + special.rel_entr(1 - seen, band.miss_rate))
    return CoverageTest("kupiec", scope, ratio, row["p_value"], abs(row["error"]), band.tolerance)


def _predictability(summary: Summary, scope: str) -> list[CoverageTest]:
    band, sums = summary.config.band, summary.regressions[scope]
    inflation = coverage_table(summary.totals[scope], band.miss_rate)["inflation"].iloc[0]
    variance = band.nominal * band.miss_rate
    outcomes = {
        "christoffersen_independence": score_test(sums, [1], None, inflation),
        "christoffersen_conditional_coverage": score_test(sums, [0, 1], variance, inflation),
        "dynamic_quantile": score_test(sums, range(len(sums.gram)), variance, inflation),
    }
    return [CoverageTest(name, SCOPES[scope], *outcome, SWING * band.tolerance) for name, outcome in outcomes.items()]


def _even(name: str, band: Band, table: pd.DataFrame, tolerance: float) -> CoverageTest:
    """Kupiec's test in every group, with Bonferroni's correction. The error is net of what chance would give."""
    chance = band.nominal * band.miss_rate * table["inflation"] / table["n"]
    error = max(np.average(table["error"] ** 2 - chance, weights=table["n"]), 0) ** 0.5
    return CoverageTest("groups", name, np.nan, min(table["p_value"].min() * len(table), 1), error, tolerance)
