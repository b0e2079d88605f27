"""The audit of a state's live record, with sequential tests that may be run every day.

Each test is Page's CUSUM of log(1 + stake (x - p)), where x is the share missed among an origin's latest forecasts
and p the rate that is due. For one row that is the log likelihood ratio of two miss rates. For several, its exponential
still has mean 1 under calibration, however they depend on each other, as in Waudby-Smith and Ramdas, "Estimating means
of bounded random variables by betting". Where k origins overlap, each counts 1 / k, which Hölder's inequality allows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsfm_calib.auditing import record as counted
from tsfm_calib.auditing.config import Band, check_audit, choose_band, tail
from tsfm_calib.auditing.harm import Harm, OriginLosses, WorseRows, find_harm, summarize_losses, with_harm
from tsfm_calib.auditing.record import LiveRecord, OriginCounts, add_padded, join_counts
from tsfm_calib.auditing.result import FEWEST_PERIODS, PROOF
from tsfm_calib.auditing.rows import RowScores
from tsfm_calib.auditing.statistics import EDGE, coverage_table, looks_loose, mean_scores, ties_may_hide_width
from tsfm_calib.auditing.sums import GroupedSums
from tsfm_calib.core.levels import requested_levels
from tsfm_calib.core.messages import InputError, abbreviate
from tsfm_calib.core.times import TimeCodec

# The chance of a false alarm in a year that each test may spend, over all series. They add up to under 5%.
SERIES_NARROW, SERIES_WIDE, PANEL_NARROW, PANEL_WIDE = 0.033, 0.004, 0.004, 0.002
SERIES_LOOSE, PANEL_LOOSE = 0.002, 0.001  # for each bound alone
HARM_SIGNIFICANCE = 0.0005  # of one audit: the test is repeated every day
AT_BOUNDS = counted.LATEST_AT_LOWER, counted.LATEST_AT_UPPER
EFFECT = 0.221  # the change looked for in one series, in arcsin(sqrt(miss rate)): from 20% to 40%
ALARM_RATE = 0.06  # such a CUSUM passes h at most this times exp(-h) an origin, by Siegmund's approximation
RELEASE = 3  # an alarm ends when the CUSUM has fallen this far
YEAR = 365  # days; or origins, if times are integers
DORMANT = 30  # a series is no longer tested once it is so many of its own origins behind
RECENT = 30  # origins in a window of rolling coverage


class Bet(NamedTuple):
    """One sequential test, at E origins."""

    gain: np.ndarray  # (E,) stake (x - p)
    chance: float  # of a false alarm in a year


class _Bound(NamedTuple):
    """One bound of an interval, at E origins."""

    level: float
    reached: np.ndarray  # (E,) the share of outcomes on it or beyond it
    judged: np.ndarray  # (E,) whether it is judged alone in that origin's series

    @property
    def due(self) -> float:
        return tail(self.level).miss_rate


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
    coverage_verdict: str  # what it would be, but for harm
    harm: Harm | None  # against the model's own quantiles, at the kept origins
    forgotten: bool  # whether there have been more origins than are kept
    loose: bool  # whether the interval looks too wide, though ties make its overall coverage pass
    model_levels: tuple[float, ...]  # those that the model gives
    extended: tuple[float, ...]  # the published levels at which its figures come from others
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
    model_levels: Sequence[float],
    level: float | None = None,
    quantile: float | None = None,
    feedback: str = "origin",
) -> LiveResult:
    """The audit of some records, each with the ids of its series. There must be one, though it may be empty."""
    band, place = _choose_recorded(records[0][1], level, quantile)
    ids = pd.Index([name for names, _ in records for name in names], dtype=object)
    by_series: list[np.ndarray] = []
    by_step = records[0][1].by_step[:0]
    parts = []
    worst = []
    for names, record in records:
        first = sum(map(len, by_series))
        parts.append(record.origins._replace(series=record.origins.series + first))
        worst.append(record.worst._replace(series=record.worst.series + first))
        by_series.append(add_padded(record.by_series, np.zeros((len(names), *record.by_series.shape[1:]))))
        by_step = add_padded(by_step, record.by_step)
    origins = join_counts(parts)
    later = feedback == "step"  # such a row is issued one tick before its target, whose time reads better
    origins = origins._replace(
        issued=origins.issued + later, matured=origins.matured + later, counts=origins.counts[:, place]
    )
    pooled = origins._replace(series=np.zeros_like(origins.series)).summed()

    active = _without_dormant(origins)
    tested = with_latest_rows(active)
    together = with_latest_rows(pooled)
    series = len(np.unique(tested.series))
    alarms = series_alarms(tested, band, origins_a_year(tested, codec), series)
    drifts = _drifts(tested, alarms, ids, codec)
    alarms = panel_alarms(together, band, origins_a_year(together, codec)) if series > 1 else {}
    panel_drifts = _drifts(together, alarms, pd.Index(["all"]), codec)

    table = _score_table(np.concatenate(by_series)[:, place], band).set_axis(ids).query("n > 0").sort_index()
    table["drifted"] = table.index.isin(drifts.index)
    total = _score_table(by_step[:, place].sum(axis=0, keepdims=True), band).iloc[0]
    steps = _score_table(by_step[:, place], band)
    has_model = pd.notna(total["model_coverage"])
    rolling, window = _rolling(pooled, codec, has_model=has_model)
    loose = _is_loose(together, band)
    drifted = len(drifts) or len(panel_drifts)
    verdict, more = ("miscalibrated", 0) if drifted else _quiet_verdict(pooled, total, band, loose=loose)
    rows = WorseRows(*map(np.concatenate, zip(*worst, strict=True)))
    harm = live_harm(ids, active, rows, lead=max(record.lead for _, record in records))
    if harm is not None and feedback == "step":  # the record has the time of issue alone
        harm = harm._replace(rows=harm.rows.assign(cutoff=np.nan))
    return LiveResult(
        band=band,
        feedback=feedback,
        codec=codec,
        verdict=with_harm(verdict, harm),
        coverage_verdict=verdict,
        harm=harm,
        forgotten=bool(total["n"] > origins.counts[:, counted.ROWS].sum()),
        loose=loose,
        model_levels=tuple(model_levels),
        extended=tuple(one for one in records[0][1].levels if has_model and one not in model_levels),
        more_origins=more,
        total=total,
        by_series=table.sort_values(["drifted", "coverage"], ascending=[False, True], kind="stable"),
        by_step=steps.set_axis(steps.index + 1).query("n > 0"),
        drifts=drifts,
        panel_drifts=panel_drifts,
        rolling=rolling,
        rolling_window=window,
    )


def live_harm(ids: pd.Index, origins: OriginCounts, worst: WorseRows, *, lead: int) -> Harm | None:
    """The harm at the `origins` of one band, whose targets lie at most `lead` after them."""
    rows = origins.counts[:, counted.ROWS]
    losses = OriginLosses(origins.series, origins.issued, origins.issued + lead, rows, origins.losses)
    return find_harm(summarize_losses(ids, losses, worst), significance=HARM_SIGNIFICANCE)


def with_latest_rows(origins: OriginCounts) -> OriginCounts:
    """The origins that the tests can use."""
    return origins.take(origins.counts[:, counted.LATEST_ROWS] > 0)


def origins_a_year(origins: OriginCounts, codec: TimeCodec) -> float:
    gaps = np.diff(origins.issued)[np.diff(origins.series) == 0]
    return YEAR * codec.day / float(np.median(gaps)) if codec.day and len(gaps) else YEAR


def series_alarms(origins: OriginCounts, band: Band, per_year: float, series: int) -> dict[str, Alarms]:
    """The tests of each series by itself, by their fault, when `series` of them share the chance of a false alarm."""
    missed, missed_or_on_bound = _shares(origins)
    sharing = max(series, 1)

    def gain(shares: np.ndarray, due: float, feared: float) -> np.ndarray:
        return (feared - due) / (due * (1 - due)) * (shares - due)

    due = band.miss_rate
    narrow = [Bet(gain(missed, due, _more_misses(due)), SERIES_NARROW / sharing)]
    wide = [Bet(gain(missed_or_on_bound, due, _fewer_misses(due)), SERIES_WIDE / sharing)]
    for bound in _bounds_behind_ties(origins, band):
        alone = gain(bound.reached, bound.due, _fewer_misses(bound.due))
        wide.append(Bet(alone * bound.judged, SERIES_LOOSE / sharing))
    return _run_tests(origins, {"narrow": narrow, "wide": wide}, per_year)


def _more_misses(due: float) -> float:
    return min(np.sin(np.arcsin(np.sqrt(due)) + EFFECT) ** 2, (1 + due) / 2)


def _fewer_misses(due: float) -> float:
    return max(np.sin(max(np.arcsin(np.sqrt(due)) - EFFECT, 0)) ** 2, due / 10)


def panel_alarms(origins: OriginCounts, band: Band, per_year: float) -> dict[str, Alarms]:
    """The tests of series that are summed into one. Their share varies little, so stakes are high.

    Many series would show an error that is too small to matter, so the rate that is due includes the tolerance.
    """
    missed, missed_or_on_bound = _shares(origins)
    most = band.miss_rate + band.tolerance
    least = band.miss_rate - band.tolerance
    narrow = [Bet(0.8 * (missed - most) / most, PANEL_NARROW)]
    wide = [Bet(0.9 * (least - missed_or_on_bound) / (1 - least), PANEL_WIDE)]
    for bound in _bounds_behind_ties(origins, band):
        least = bound.due - band.tolerance / 2
        wide.append(Bet(0.9 * (least - bound.reached) / (1 - least) * bound.judged, PANEL_LOOSE))
    return _run_tests(origins, {"narrow": narrow, "wide": wide}, per_year)


def _bounds_behind_ties(origins: OriginCounts, band: Band) -> list[_Bound]:
    """The two bounds of an interval, if ties may hide that it is too wide in any series."""
    rows, misses, ties = (
        np.bincount(origins.series, origins.counts[:, column])[origins.series]
        for column in (counted.LATEST_ROWS, counted.LATEST_MISSES, counted.LATEST_ON_BOUND)
    )
    judged = ties_may_hide_width(band, 1 - misses / rows, ties / rows)
    if not judged.any():
        return []
    shares = origins.counts[:, AT_BOUNDS].T / origins.counts[:, counted.LATEST_ROWS]
    return [_Bound(level, reached, judged) for level, reached in zip(band, shares, strict=True)]


def _is_loose(together: OriginCounts, band: Band) -> bool:
    """Whether one of the bounds of all series `together` looks loose, by the test that a log gets."""
    rows = together.counts[:, counted.LATEST_ROWS]
    for bound in _bounds_behind_ties(together, band):
        sums = np.column_stack([rows, rows * bound.reached, np.zeros(len(rows))])
        cells = GroupedSums(pd.Index(["all"]), together.series, together.issued, together.matured, sums)
        if looks_loose(bound.level, coverage_table(cells, bound.due).iloc[0]):
            return True
    return False


def _shares(origins: OriginCounts) -> tuple[np.ndarray, np.ndarray]:
    """The share missed at each origin, without and with the outcomes on a bound, which counts cannot avoid."""
    rows, misses, ties = origins.counts[:, [counted.LATEST_ROWS, counted.LATEST_MISSES, counted.LATEST_ON_BOUND]].T
    return misses / rows, (misses + ties) / rows


def _run_tests(origins: OriginCounts, bets: dict[str, list[Bet]], per_year: float) -> dict[str, Alarms]:
    """The alarms of each fault. Any of its bets can raise one."""
    sizes = np.bincount(origins.series)
    overlap = _overlap(origins)
    passes = ALARM_RATE * per_year + 2  # an alarm may also last from the year before
    alarms = {}
    for fault, of_fault in bets.items():
        each = [_cusum(np.log1p(bet.gain) / overlap, sizes, np.log(passes / bet.chance)) for bet in of_fault]
        alarms[fault] = reduce(_either, each)
    return alarms


def _either(one: Alarms, other: Alarms) -> Alarms:
    sooner = (other.first >= 0) & ((one.first < 0) | (other.first < one.first))
    return Alarms(
        raised=one.raised | other.raised,
        onset=np.where(one.raised, one.onset, other.onset),
        first=np.where(sooner, other.first, one.first),
    )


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


def _quiet_verdict(pooled: OriginCounts, total: pd.Series, band: Band, *, loose: bool) -> tuple[str, int]:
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
    return "calibrated" if near and not more and not loose else "inconclusive", more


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
