"""The audit's tests. Each has a p-value and a size, and fails only if its error is both significant and material."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.auditing.config import Band, tail
from tsfm_calib.auditing.groups import LAGS
from tsfm_calib.auditing.statistics import coverage_table, holm, score_test
from tsfm_calib.auditing.summary import Summary
from tsfm_calib.levels import level_name

SIGNIFICANCE = 0.05
SWING = 5 / 3  # coverage may vary between groups or periods by this many tolerances, in root mean square
SCOPES = {"all": "all rows", "latest": "latest forecasts"}


class CoverageTest(NamedTuple):
    test: str
    scope: str
    statistic: float
    p_value: float
    error: float  # in coverage
    tolerance: float  # NaN if the test is for information, and does not count in the verdict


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
