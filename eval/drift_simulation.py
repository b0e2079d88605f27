"""How often `audit --state --check` raises a false alarm, and how soon it catches a real drift.

usage: python eval/drift_simulation.py [--runs 2000] [--only TEXT]

On a calibrated forecaster at most 5% of years may have any alarm. A fall from 80% to 60% on one daily series must be
caught within 80 days at the median. Exits with 1 if a target is missed. It needs no data.

The runs of a case go through the record's counting and its tests together, as the series of one large panel. Each test
makes one pass through the whole run, where a daily check looks back 150 origins: that can only give fewer alarms.
"""

import argparse
import sys
from dataclasses import dataclass

import numpy as np
from scipy import stats

from tsfm_calib.auditing.config import Band
from tsfm_calib.auditing.monitoring import YEAR, panel_alarms, series_alarms, with_latest_rows
from tsfm_calib.auditing.record import KEPT_ORIGINS, Matured, count_origins, score_rows

SIZE, DELAY = 0.05, 80
ROWS_AT_ONCE = 1_000_000
MOST_ROWS = 40_000_000  # of a case, which has fewer runs if they are large


@dataclass(frozen=True)
class Case:
    """Forecasts of daily random walks, so that errors overlap as real ones do."""

    series: int = 1
    steps: tuple[int, ...] = (1,)
    stride: int = 1
    correlation: float = 0.0  # of the series' shocks
    nominal: float = 0.8
    counts: bool = False  # Poisson outcomes, which often equal a bound
    falls_to: float | None = None  # the true coverage from day `KEPT_ORIGINS` on
    falling: int = 1  # the series that it holds for
    target: int | None = None  # days, for the median delay

    @property
    def days(self):
        return YEAR + KEPT_ORIGINS * bool(self.falls_to)

    def rows(self, rng, runs):
        """The matured rows of `runs` panels, one after the other."""
        band, times = self.band, self.days + max(self.steps)
        shocks = np.sqrt(1 - self.correlation) * rng.normal(size=(runs, self.series, times))
        shocks += np.sqrt(self.correlation) * rng.normal(size=(runs, 1, times))
        if self.falls_to:
            shocks[:, : self.falling, KEPT_ORIGINS + 1 :] *= stats.norm.ppf(band.upper) / stats.norm.ppf(
                0.5 + self.falls_to / 2
            )
        walk = shocks.reshape(-1, times).cumsum(axis=1)
        series, origin, place = np.indices((len(walk), self.days // self.stride, len(self.steps))).reshape(3, -1)
        cutoff, step = origin * self.stride, np.array(self.steps)[place]
        y, law = (walk[series, cutoff + step] - walk[series, cutoff]) / np.sqrt(step), stats.norm
        if self.counts:
            law = stats.poisson(1.5)
            y = np.searchsorted(stats.norm.ppf(law.cdf(np.arange(15))), y).astype(float)
        return Matured(series, cutoff, cutoff + step, place, y, np.tile(law.ppf(band), (len(y), 1)), None)

    @property
    def band(self):
        return Band(round(0.5 - self.nominal / 2, 6), round(0.5 + self.nominal / 2, 6))

    def first_alarms(self, rng, runs):
        """(runs,) the day of each run's first alarm, or infinity."""
        rows, per_year = self.rows(rng, runs), YEAR / self.stride
        scores = [score_rows(rows, self.band, self.band)]
        origins = count_origins(rows, self.band, [self.band], scores, losses=np.zeros((len(rows.y), 3)))
        origins = with_latest_rows(origins._replace(counts=origins.counts[:, 0]))
        tests = [(origins, series_alarms(origins, self.band, per_year, self.series))]
        if self.series > 1:
            together = origins._replace(series=origins.series // self.series).summed()
            tests.append((together, panel_alarms(together, self.band, per_year)))
        days = [
            np.where(alarms.first >= 0, tested.matured[alarms.first], np.inf).reshape(runs, -1).min(axis=1)
            for tested, by_fault in tests
            for alarms in by_fault.values()
        ]
        return np.min(days, axis=0)

    def simulate(self, runs, seed=0):
        rng, rows = np.random.default_rng(seed), self.series * self.days // self.stride * len(self.steps)
        runs, at_once = min(runs, MOST_ROWS // rows), max(ROWS_AT_ONCE // rows, 1)
        return np.concatenate([self.first_alarms(rng, min(at_once, runs - k)) for k in range(0, runs, at_once)])


WEEK = tuple(range(1, 8))
CALIBRATED = {
    "one series": Case(),
    "7 steps": Case(steps=WEEK),
    "7 steps, once a week": Case(steps=WEEK, stride=7),
    "step 22 alone": Case(steps=(22,)),
    "95% interval": Case(nominal=0.95),
    "50% interval": Case(nominal=0.5),
    "counts": Case(counts=True),
    "3 series": Case(3),
    "20 series": Case(20),
    "20 series, correlation 0.9": Case(20, correlation=0.9),
    "100 series, correlation 0.5": Case(100, correlation=0.5),
}
DRIFTING = {
    "one series falls to 60%": Case(falls_to=0.6, target=DELAY),
    "one series falls to 60%, 7 steps": Case(steps=WEEK, falls_to=0.6, target=DELAY),
    "one series falls to 60%, 7 steps, once a week": Case(steps=WEEK, stride=7, falls_to=0.6),
    "one series falls to 40%": Case(falls_to=0.4),
    "one series rises to 95%": Case(falls_to=0.95),
    "one series falls from 95% to 80%": Case(nominal=0.95, falls_to=0.8),
    "one of 10 series falls to 60%": Case(10, falls_to=0.6),
    "one of 20 series falls to 60%": Case(20, falls_to=0.6),
    "one of 200 series falls to 60%": Case(200, falls_to=0.6),
    "all of 20 series fall to 60%": Case(20, falls_to=0.6, falling=20),
    "all of 100 series fall to 72%": Case(100, falls_to=0.72, falling=100),
}


def median_delay(days):
    """Of the runs with no alarm before the drift."""
    return np.median(days[days > KEPT_ORIGINS] - KEPT_ORIGINS)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=2000, help="for each calibrated case; drifting ones get a quarter")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    asked, missed = parser.parse_args(), False
    print("| Case | Runs | Years with an alarm, or median delay | Target |")
    for name, case in (CALIBRATED | DRIFTING).items():
        if asked.only in name:
            days = case.simulate(-(-asked.runs // 4) if case.falls_to else asked.runs)
            figure, target = (median_delay(days), case.target) if case.falls_to else (np.isfinite(days).mean(), SIZE)
            shown = f"{figure:.0f} days" if case.falls_to else f"{figure:.1%}"
            met = "-" if target is None else "met" if figure <= target else "MISSED"
            print(f"| {name} | {len(days):,} | {shown} | {met} |", flush=True)
            missed |= met == "MISSED"
    sys.exit(missed)


if __name__ == "__main__":
    main()
