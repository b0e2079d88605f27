"""The audit of a state's live record, with sequential tests that may be run every day.

Each test is Page's CUSUM of log(1 + stake (x - p)), where x is the share missed among an origin's latest forecasts
and p the rate that is due. For one row that is the log likelihood ratio of two miss rates. For several, its exponential
still has mean 1 under calibration, however they depend on each other, as in Waudby-Smith and Ramdas, "Estimating means
of bounded random variables by betting". Where k origins overlap, each counts 1 / k, which Hölder's inequality allows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.auditing import record as counted
from tsfm_calib.auditing.config import Band, check_audit, choose_band
from tsfm_calib.auditing.record import LiveRecord, OriginCounts, add_padded, join_counts
from tsfm_calib.auditing.result import FEWEST_PERIODS, PROOF
from tsfm_calib.auditing.rows import RowScores
from tsfm_calib.auditing.statistics import EDGE, coverage_table, mean_scores
from tsfm_calib.auditing.sums import GroupedSums
from tsfm_calib.core.levels import requested_levels
from tsfm_calib.core.messages import InputError, abbreviate
from tsfm_calib.core.times import TimeCodec

# The chance of a false alarm in a year that each test may spend, over all series. They add up to under 5%.
SERIES_NARROW, SERIES_WIDE, PANEL_NARROW, PANEL_WIDE = 0.033, 0.004, 0.004, 0.002
EFFECT = 0.221  # the change looked for in one series, in arcsin(sqrt(miss rate)): from 20% to 40%
ALARM_RATE = 0.06  # such a CUSUM passes h at most this times exp(-h) an origin, by Siegmund's approximation
RELEASE = 3  # an alarm ends when the CUSUM has fallen this far
YEAR = 365  # days; or origins, if times are integers
DORMANT = 30  # a series is no longer tested once it is so many of its own origins behind
RECENT = 30  # origins in a window of rolling coverage


class Alarms(NamedTuple):
    """What one test says of each of S series."""

    raised: np.ndarray  # (S,) whether its alarm is on now
    onset: np.ndarray  # (S,) the origin from which the evidence has built up, as an index into those tested
    first: np.ndarray  # (S,) the first origin at which it went on, likewise; or -1


@dataclass(frozen=True)
class LiveResult:
    band: Band
    feedback: str
    codec: TimeCodec
    verdict: str
    more_origins: int  # about as many as an inconclusive verdict lacks; 0 if it lacks none, or that is not known
    total: pd.Series  # n, coverage and `mean_scores` of the published forecasts and, as model_*, of the model's own
    by_series: pd.DataFrame  # the same columns, and `drifted`
    by_step: pd.DataFrame
    drifts: pd.DataFrame  # of the series that have drifted: fault, since, n, coverage
    panel_drifts: pd.DataFrame  # the same, of all series together
    rolling: pd.DataFrame  # end, n, coverage, model_coverage
    rolling_window: int


def assess_live(
    records: Sequence[tuple[Sequence[str], LiveRecord]],
    codec: TimeCodec,
    *,
    level: float | None = None,
    quantile: float | None = None,
    feedback: str = "origin",
) -> LiveResult:
    """The audit of some records, each with the ids of its series. There must be one, though it may be empty."""
    band, place = _choose_recorded(records[0][1], level, quantile)
    ids = pd.Index([name for names, _ in records for name in names], dtype=object)
    by_series: list[np.ndarray] = []
    by_step, parts = records[0][1].by_step[:0], []
    for names, record in records:
        parts.append(record.origins._replace(series=record.origins.series + sum(map(len, by_series))))
        by_series.append(add_padded(record.by_series, np.zeros((len(names), *record.by_series.shape[1:]))))
        by_step = add_padded(by_step, record.by_step)
    origins = join_counts(parts)
    later = feedback == "step"  # such a row is issued one tick before its target, whose time reads better
    origins = OriginCounts(origins.series, origins.issued + later, origins.matured + later, origins.counts[:, place])
    pooled = origins._replace(series=np.zeros_like(origins.series)).summed()

    tested, together = with_latest_rows(_without_dormant(origins)), with_latest_rows(pooled)
    series = len(np.unique(tested.series))
    alarms = series_alarms(tested, band, origins_a_year(tested, codec), series)
    drifts = _drifts(tested, alarms, ids, codec)
    alarms = panel_alarms(together, band, origins_a_year(together, codec)) if series > 1 else {}
    panel_drifts = _drifts(together, alarms, pd.Index(["all"]), codec)

    table = _score_table(np.concatenate(by_series)[:, place], band).set_axis(ids).query("n > 0").sort_index()
    table["drifted"] = table.index.isin(drifts.index)
    total = _score_table(by_step[:, place].sum(axis=0, keepdims=True), band).iloc[0]
    steps = _score_table(by_step[:, place], band)
    rolling, window = _rolling(pooled, codec, has_model=pd.notna(total["model_coverage"]))
    drifted = len(drifts) or len(panel_drifts)
    verdict, more = ("miscalibrated", 0) if drifted else _quiet_verdict(pooled, total, band)
    return LiveResult(
        band=band,
        feedback=feedback,
        codec=codec,
        verdict=verdict,
        more_origins=more,
        total=total,
        by_series=table.sort_values(["drifted", "coverage"], ascending=[False, True], kind="stable"),
        by_step=steps.set_axis(steps.index + 1).query("n > 0"),
        drifts=drifts,
        panel_drifts=panel_drifts,
        rolling=rolling,
        rolling_window=window,
    )


def with_latest_rows(origins: OriginCounts) -> OriginCounts:
    """The origins that the tests can use."""
    return origins.take(origins.counts[:, counted.LATEST_ROWS] > 0)


def origins_a_year(origins: OriginCounts, codec: TimeCodec) -> float:
    gaps = np.diff(origins.issued)[np.diff(origins.series) == 0]
    return YEAR * codec.day / float(np.median(gaps)) if codec.day and len(gaps) else YEAR


def series_alarms(origins: OriginCounts, band: Band, per_year: float, series: int) -> dict[str, Alarms]:
    """The tests of each series by itself, by their fault, when `series` of them share the chance of a false alarm."""
    due, (missed, missed_or_on_bound) = band.miss_rate, _shares(origins)
    angle = np.arcsin(np.sqrt(due))
    more, fewer = min(np.sin(angle + EFFECT) ** 2, (1 + due) / 2), max(np.sin(max(angle - EFFECT, 0)) ** 2, due / 10)
    tests = {
        "narrow": ((more - due) / (due * band.nominal) * (missed - due), SERIES_NARROW / max(series, 1)),
        "wide": ((fewer - due) / (due * band.nominal) * (missed_or_on_bound - due), SERIES_WIDE / max(series, 1)),
    }
    return _run_tests(origins, tests, per_year)


def panel_alarms(origins: OriginCounts, band: Band, per_year: float) -> dict[str, Alarms]:
    """The tests of series that are summed into one. Their share varies little, so stakes are high.

    Many series would show an error that is too small to matter, so the rate that is due includes the tolerance.
    """
    missed, missed_or_on_bound = _shares(origins)
    most, least = band.miss_rate + band.tolerance, band.miss_rate - band.tolerance
    tests = {
        "narrow": (0.8 * (missed - most) / most, PANEL_NARROW),
        "wide": (0.9 * (least - missed_or_on_bound) / (1 - least), PANEL_WIDE),
    }
    return _run_tests(origins, tests, per_year)


def _shares(origins: OriginCounts) -> tuple[np.ndarray, np.ndarray]:
    """The share missed at each origin, without and with the outcomes on a bound, which counts cannot avoid."""
    rows, misses, ties = origins.counts[:, [counted.LATEST_ROWS, counted.LATEST_MISSES, counted.LATEST_ON_BOUND]].T
    return misses / rows, (misses + ties) / rows


def _run_tests(origins: OriginCounts, tests: dict[str, tuple[np.ndarray, float]], per_year: float) -> dict[str, Alarms]:
    """Each test is the gain (E,) of its bet at every origin, and its chance of a false alarm in a year."""
    sizes, overlap = np.bincount(origins.series), _overlap(origins)
    passes = ALARM_RATE * per_year + 2  # an alarm may also last from the year before
    return {
        fault: _cusum(np.log1p(gain) / overlap, sizes, np.log(passes / chance))
        for fault, (gain, chance) in tests.items()
    }


def _overlap(origins: OriginCounts) -> np.ndarray:
    """(E,) how many origins of a series are open at once around each: 1 if each matures before the next is issued."""
    times, ranks = np.unique(np.concatenate([origins.issued, origins.matured]), return_inverse=True)
    issued, matured = origins.series * len(times) + ranks.reshape(2, -1)
    place = np.arange(len(issued))
    earlier = place - np.searchsorted(np.maximum.accumulate(matured), issued, side="right")
    return np.maximum(earlier + 1, np.searchsorted(issued, matured) - place)


def _cusum(evidence: np.ndarray, sizes: np.ndarray, threshold: float) -> Alarms:
    """Page's CUSUM through each series' run of `evidence`. It stops at the threshold, so that an alarm can end soon."""
    starts, level = np.cumsum(sizes) - sizes, np.zeros(len(sizes))
    alarms = Alarms(np.zeros(len(sizes), bool), starts.copy(), np.full(len(sizes), -1))
    for k in range(sizes.max(initial=0)):
        series = np.flatnonzero(sizes > k)
        place = starts[series] + k
        level[series] = now = np.clip(level[series] + evidence[place], 0, threshold)
        was_raised = alarms.raised[series]
        alarms.raised[series] = raised = (now >= threshold) | was_raised & (now > threshold - RELEASE)
        restarts = (now == 0) | was_raised & ~raised
        alarms.onset[series[restarts]] = place[restarts] + 1
        new = raised & (alarms.first[series] < 0)
        alarms.first[series[new]] = place[new]
    return alarms


def _without_dormant(origins: OriginCounts) -> OriginCounts:
    """The origins of the series that are not far behind most others, so that one that has ended raises no alarm."""
    if not len(origins.series):
        return origins
    _, starts, sizes = np.unique(origins.series, return_index=True, return_counts=True)
    last = origins.issued[starts + sizes - 1]
    behind = np.quantile(last, 0.5, method="higher") - last
    spacing = (last - origins.issued[starts]) / np.maximum(sizes - 1, 1)
    return origins.take(np.repeat(behind <= DORMANT * spacing, sizes))


def _drifts(origins: OriginCounts, alarms: dict[str, Alarms], ids: pd.Index, codec: TimeCodec) -> pd.DataFrame:
    """A row for each alarm that is on, with the coverage of the latest forecasts since its onset. Lowest first."""
    raised = [
        (fault, series, test.onset[series]) for fault, test in alarms.items() for series in test.raised.nonzero()[0]
    ]
    series, onset = (np.array([one[k] for one in raised], np.int64) for k in (1, 2))
    running = np.vstack([np.zeros(origins.counts.shape[1], np.int64), origins.counts.cumsum(axis=0)])
    since = running[np.searchsorted(origins.series, series, side="right")] - running[onset]
    rows, misses = since[:, counted.LATEST_ROWS], since[:, counted.LATEST_MISSES]
    columns = {"fault": [one[0] for one in raised], "since": codec.decode(origins.issued[onset]), "n": rows}
    table = pd.DataFrame(columns | {"coverage": 1 - misses / rows}).set_axis(ids[series])
    return table.sort_index().sort_values("coverage", kind="stable")


def _quiet_verdict(pooled: OriginCounts, total: pd.Series, band: Band) -> tuple[str, int]:
    """The verdict when there is no alarm, and about how many more origins it lacks.

    The kept origins tell how many independent outcomes an origin is worth. "calibrated" needs enough of those since
    the start to pin coverage down to two tolerances, and coverage near nominal, both over all rows and lately.
    """
    together = with_latest_rows(pooled)
    if not len(together.series):
        return "inconclusive", 0
    sums = together.counts[:, [counted.LATEST_ROWS, counted.LATEST_MISSES, counted.LATEST_ON_BOUND]].astype(float)
    cells = GroupedSums(pd.Index(["all"]), together.series, together.issued, together.matured, sums)
    latest, age = coverage_table(cells, band.miss_rate).iloc[0], total["n"] / pooled.counts[:, counted.ROWS].sum()
    needed = band.nominal * band.miss_rate * (special.ndtri(EDGE) / (2 * band.tolerance)) ** 2
    growth = max(needed / latest["effective_n"], FEWEST_PERIODS / latest["periods"])
    more = max(int(np.ceil((growth - age) * len(sums) - 1e-9)), 0)
    allowed = PROOF * band.tolerance
    near = coverage_error(total, band) <= allowed / 2 and abs(latest["error"]) <= allowed
    return "calibrated" if near and not more else "inconclusive", more


def coverage_error(rows: pd.DataFrame | pd.Series, band: Band) -> Any:
    """How far coverage is from nominal in a table or one row of it, with outcomes on a bound counted as suits it."""
    short = band.nominal - rows["coverage"]
    return np.maximum(np.maximum(short, -short - rows["on_bound"]), 0)


def _score_table(sums: np.ndarray, band: Band) -> pd.DataFrame:
    """From sums (G, 2, K) of the published and the model's own scores."""
    columns = {"n": RowScores(*sums[:, counted.PUBLISHED].T).n.astype(np.int64)}
    for prefix, side in {"": counted.PUBLISHED, "model_": counted.MODEL}.items():
        scores = RowScores(*sums[:, side].T)
        with np.errstate(invalid="ignore"):  # no rows
            means = {"coverage": 1 - scores.missed / scores.n} | mean_scores(scores, band)
        columns |= {prefix + name: values for name, values in means.items()}
    return pd.DataFrame(columns)


def _rolling(pooled: OriginCounts, codec: TimeCodec, has_model: bool) -> tuple[pd.DataFrame, int]:
    """Coverage in each window of origins, and its length, which is at most a quarter of the record's."""
    window = int(np.clip(len(pooled.issued) // 4, 1, RECENT))
    running = np.vstack([np.zeros(pooled.counts.shape[1], np.int64), pooled.counts.cumsum(axis=0)])
    sums = running[window:] - running[:-window]
    rows = sums[:, counted.ROWS]
    columns = {"end": codec.decode(pooled.issued[window - 1 :]), "n": rows}
    columns["coverage"] = 1 - sums[:, counted.MISSES] / rows
    columns["model_coverage"] = 1 - sums[:, counted.MODEL_MISSES] / rows if has_model else np.nan
    return pd.DataFrame(columns), window


def _choose_recorded(record: LiveRecord, level: float | None, quantile: float | None) -> tuple[Band, int]:
    check_audit(level, quantile)
    if level is None and quantile is None and record.bands:
        return record.bands[0], 0
    asked = requested_levels(level, quantile) if record.bands else ()
    band = choose_band(tuple(sorted({*record.levels, *asked})), level, quantile)
    if band not in record.bands:
        kept = abbreviate(f"the {one.name}" for one in record.bands)
        raise InputError(
            f"The state keeps no record of the {band.name}, only of {kept}. Choose one of those, or audit a log of "
            "the published forecasts."
        )
    return band, record.bands.index(band)
