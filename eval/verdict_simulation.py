"""How often the audit's verdict is wrong, on simulated forecasters whose truth is known.

usage: python eval/verdict_simulation.py [--runs 400] [--only TEXT]

A calibrated forecaster may be called miscalibrated in at most 5% of runs, and a faulty one must be in at least 90%.
A calibrated business panel must be called so in at least 80% of runs, and a short faulty one in at most 5%.
A correction that is no worse than the model may be said to do harm in at most 2% of logs, and in at most 5% of years
of daily live audits. A harmful one must be in at least 90% of logs. `--only harm` runs those cases alone.
Exits with 1 if a target is missed. It needs no data.
"""

import argparse
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from tsfm_calib import audit
from tsfm_calib.auditing.config import AuditOptions, make_config
from tsfm_calib.auditing.harm import AFTER, BEFORE, MATERIAL, find_harm, row_losses
from tsfm_calib.auditing.logs import compare_losses
from tsfm_calib.auditing.monitoring import YEAR, live_harm
from tsfm_calib.auditing.record import COUNTED, KEPT_ORIGINS, ROWS, LiveRecord, OriginCounts
from tsfm_calib.auditing.result import HARM_SIGNIFICANCE
from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.core.tables import ForecastLog

SIZE, POWER, ACCEPTANCE = 0.05, 0.9, 0.8
FALSE_HARM = 0.02
VERDICTS = ("miscalibrated", "inconclusive", "calibrated")


@dataclass(frozen=True)
class Case:
    """Forecasts of random walks, so that errors overlap as real ones do, mapped to the outcomes' distribution."""

    origins: int = 2000
    steps: tuple[int, ...] = (1,)
    series: int = 1
    correlation: float = 0.0  # of the series' shocks
    outcomes: str = "normal"  # or "heavy": Student's t(2.5) with a changing scale; or "counts": Poisson
    levels: tuple[float, ...] = (0.1, 0.5, 0.9)
    coverages: tuple[float, ...] = ()  # what the 80% interval truly covers in each regime in turn, if not 80%
    spell: int = 100  # the mean length of a regime

    def log(self, seed):
        rng = np.random.default_rng(seed)
        times = self.origins + max(self.steps)
        shocks = np.sqrt(1 - self.correlation) * rng.normal(size=(self.series, times))
        shocks += np.sqrt(self.correlation) * rng.normal(size=times)
        walk = (shocks * self.shock_scale(rng, times)).cumsum(axis=1)
        which, cutoff, place = np.indices((self.series, self.origins, len(self.steps))).reshape(3, -1)
        step = np.array(self.steps)[place]
        target = cutoff + step
        levels, days = np.array(self.levels), pd.date_range("2015-01-01", periods=times)
        if self.outcomes == "normal":
            y = walk[which, target]
            quantiles = walk[which, cutoff, None] + np.sqrt(step)[:, None] * stats.norm.ppf(levels)
        else:
            y, quantiles = self.one_step(walk[which, target] - walk[which, cutoff], target, levels)
        keys = {"unique_id": which.astype(str), "cutoff": days[cutoff], "ds": days[target], "y": y}
        return pd.DataFrame(keys | dict(zip(map(level_name, levels), quantiles.T, strict=True)))

    def shock_scale(self, rng, times):
        if not self.coverages:
            return 1
        spells = rng.integers(self.spell // 2, 3 * self.spell // 2 + 1, size=times)
        regime = np.searchsorted(spells.cumsum(), np.arange(times), side="right") + rng.integers(2)
        coverage = np.array(self.coverages)[regime % len(self.coverages)]
        return stats.norm.ppf(0.9) / stats.norm.ppf(0.5 + coverage / 2)

    def one_step(self, shocks, target, levels):
        size = np.exp(1.5 * np.sin(target / 40))[:, None]
        law = stats.t(2.5, scale=size) if self.outcomes == "heavy" else stats.poisson(0.7 * size)
        return law.ppf(stats.norm.cdf(shocks)[:, None])[:, 0], law.ppf(levels)


SIXTEEN, SWING, TAIL = tuple(range(1, 17)), (0.65, 0.95), (0.01, 0.025, 0.05, 0.5)
CALIBRATED = {
    "one step": Case(),
    "16 overlapping steps": Case(steps=SIXTEEN),
    "20 series, correlation 0.7": Case(500, series=20, correlation=0.7),
    "20 series, correlation 0.95, 16 steps": Case(200, SIXTEEN, 20, 0.95),
    "300 series, correlation 0.5, 12 origins": Case(12, series=300, correlation=0.5),
    "100 series, correlation 0.9, 5 origins, 4 steps": Case(5, (1, 2, 3, 4), 100, 0.9),
    "40 origins": Case(40),
    "250 origins": Case(250),
    "100 origins, 16 steps": Case(100, SIXTEEN),
    "step 22 alone": Case(steps=(22,)),
    "step 60 alone, 500 origins": Case(500, (60,)),
    "heavy tails": Case(outcomes="heavy"),
    "counts, 10 series, correlation 0.5": Case(500, series=10, correlation=0.5, outcomes="counts"),
    "value at risk, 500 origins": Case(500, levels=TAIL),
    "value at risk, 10 series, correlation 0.8": Case(500, series=10, correlation=0.8, levels=TAIL),
}
BUSINESS = {
    "200 independent series, 60 origins, 8 steps": Case(60, SIXTEEN[:8], 200),
    "200 series, correlation 0.2, 60 origins, 8 steps": Case(60, SIXTEEN[:8], 200, 0.2),
    "50 independent series, 52 origins, 4 steps": Case(52, SIXTEEN[:4], 50),
    "200 independent series, 36 origins, 12 steps": Case(36, SIXTEEN[:12], 200),
}
SHORT_AND_FAULTY = {
    "75% throughout, 200 series, 60 origins, 8 steps": Case(60, SIXTEEN[:8], 200, coverages=(0.75,)),
    "70% throughout, 200 series, 36 origins, 12 steps": Case(36, SIXTEEN[:12], 200, coverages=(0.7,)),
    "65% and 95% in spells of 20, 200 series, 60 origins, 8 steps": Case(
        60, SIXTEEN[:8], 200, coverages=SWING, spell=20
    ),
    "74% throughout, 100 series, correlation 0.3, 40 origins, 4 steps": Case(
        40, SIXTEEN[:4], 100, 0.3, coverages=(0.74,)
    ),
}
FAULTY = {
    "65% and 95% in spells of 20": Case(coverages=SWING, spell=20),
    "65% and 95% in spells of 100": Case(coverages=SWING),
    "65% and 95% in spells of 1,000": Case(coverages=SWING, spell=1000),
    "65% and 95% in spells of 100, 16 steps": Case(steps=SIXTEEN, coverages=SWING),
    "65% and 95% in spells of 100, 10 series, correlation 0.7": Case(series=10, correlation=0.7, coverages=SWING),
    "65% and 95% in spells of 100, heavy tails": Case(outcomes="heavy", coverages=SWING),
    "70% throughout, 500 origins": Case(500, coverages=(0.7,)),
    "60% throughout, 50 series, correlation 0.3, 30 origins": Case(30, series=50, correlation=0.3, coverages=(0.6,)),
}


@dataclass(frozen=True)
class Flaw:
    """How a forecaster departs from the true quantiles. Shifts are in units of their range."""

    width: float = 1.0
    shift: float = 0.0
    jitter: float = 0.0  # the standard deviation of a shift, and of a change of log width, drawn for each row

    def applied(self, quantiles, rng):
        """To the true `quantiles` (N, Q)."""
        centre = np.median(quantiles, axis=1, keepdims=True)
        span = np.ptp(quantiles, axis=1, keepdims=True)
        shifts, widths = self.jitter * rng.normal(size=(2, *span.shape))
        return centre + (self.shift + shifts) * span + self.width * np.exp(widths) * (quantiles - centre)


RIGHT = Flaw()


@dataclass(frozen=True)
class Correction:
    """A model and its correction, on the outcomes of a case."""

    case: Case
    model: Flaw = RIGHT
    corrected: Flaw = RIGHT
    large: int = 0  # series that are a thousand times the size of the others, and are left alone
    absurd: float = 0.0  # what is added to the top quantile of one row

    def logs(self, seed):
        """The model's log and the corrected one."""
        truth = self.case.log(seed)
        rng = np.random.default_rng([seed, 1])
        names = [level_name(level) for level in self.case.levels]
        model = self.model.applied(truth[names].to_numpy(), rng)
        corrected = self.corrected.applied(truth[names].to_numpy(), rng)
        large = truth["unique_id"].to_numpy().astype(int) < self.large
        corrected[large] = model[large]
        corrected[rng.integers(len(truth)), -1] += self.absurd
        size = np.where(large, 1000, 1)
        return [
            truth.assign(y=size * truth["y"], **dict(zip(names, size * quantiles.T, strict=True)))
            for quantiles in (model, corrected)
        ]

    def in_a_log(self, seed):
        """Whether the audit of the log finds harm."""
        before, after = self.logs(seed)
        losses = compare_losses(before, after, make_config(ForecastLog(after), AuditOptions()))
        harm = find_harm(losses, significance=HARM_SIGNIFICANCE)
        return harm is not None and harm.proven

    def on_any_day(self, seed):
        """Whether a live audit finds harm after any of the origins."""
        before, after = self.logs(seed)
        case = self.case
        sides = [{level: log[level_name(level)].to_numpy() for level in case.levels} for log in (before, after)]
        losses = row_losses(after["y"].to_numpy(), *sides).reshape(case.series, case.origins, -1, 3).sum(axis=2)
        series, issued = np.indices((case.series, case.origins)).reshape(2, -1)
        counts = np.zeros((len(series), COUNTED), np.int64)
        counts[:, ROWS] = len(case.steps)
        origins = OriginCounts(series, issued, issued, counts, losses.reshape(-1, 3))
        no_rows = LiveRecord.empty(case.levels).worst
        for day in range(case.origins):
            kept = losses[:, max(day + 1 - KEPT_ORIGINS, 0) : day + 1].sum(axis=1)
            if not (kept[:, AFTER] > MATERIAL * kept[:, BEFORE]).any():  # every kind of harm needs one such series
                continue
            window = origins.take((issued > day - KEPT_ORIGINS) & (issued <= day))
            harm = live_harm(pd.RangeIndex(case.series), window, no_rows, lead=max(case.steps))
            if harm is not None and harm.proven:
                return True
        return False


def of_deciles(*shape, **keywords):
    return Case(*shape, levels=DECILES, **keywords)


NEARLY_ALONE = {"corrected": Flaw(jitter=0.03)}
AS_GOOD = {"model": Flaw(shift=0.2), "corrected": Flaw(shift=-0.2)}
WIDENED = {"model": Flaw(width=0.7)}
TOO_WIDE = {"corrected": Flaw(width=2)}  # a fifth more loss
HARMLESS = {
    "nearly alone, 40 origins": Correction(of_deciles(40), **NEARLY_ALONE),
    "nearly alone, 200 series, 30 origins": Correction(of_deciles(30, series=200), **NEARLY_ALONE),
    "nearly alone, heavy tails, 20 series": Correction(of_deciles(100, series=20, outcomes="heavy"), **NEARLY_ALONE),
    "as good, 40 origins": Correction(of_deciles(40), **AS_GOOD),
    "as good, 100 origins, 16 steps": Correction(of_deciles(100, SIXTEEN), **AS_GOOD),
    "as good, heavy tails, 100 origins": Correction(of_deciles(100, outcomes="heavy"), **AS_GOOD),
    "as good, 50 series, correlation 0.7, 12 origins": Correction(of_deciles(12, (1,), 50, 0.7), **AS_GOOD),
    "as good, 50 series, correlation 0.1, 20 origins, 8 steps": Correction(
        of_deciles(20, SIXTEEN[:8], 50, 0.1), **AS_GOOD
    ),
    "rightly widened, 40 origins": Correction(of_deciles(40), **WIDENED),
    "rightly widened, counts, 100 series, 5 origins": Correction(
        of_deciles(5, series=100, outcomes="counts"), **WIDENED
    ),
    "rightly widened, value at risk, 60 origins": Correction(Case(60, levels=TAIL), **WIDENED),
    "rightly widened, value at risk, 30 series, correlation 0.9, 30 origins": Correction(
        Case(30, series=30, correlation=0.9, levels=TAIL), **WIDENED
    ),
}
HARMFUL = {
    "one absurd row, 500 series, 40 origins": Correction(of_deciles(40, series=500), absurd=10_000, **NEARLY_ALONE),
    "twice too wide, 300 origins": Correction(of_deciles(300), **TOO_WIDE),
    "twice too wide in 95 small series of 100, 20 origins": Correction(of_deciles(20, series=100), large=5, **TOO_WIDE),
    "twice too wide, 200 series, 36 origins, 12 steps": Correction(of_deciles(36, SIXTEEN[:12], 200), **TOO_WIDE),
}
HARMFUL_AND_SHORT = {  # with no target
    "twice too wide, 100 series, 36 origins, 12 steps": Correction(of_deciles(36, SIXTEEN[:12], 100), **TOO_WIDE),
    "twice too wide, 60 origins": Correction(of_deciles(60), **TOO_WIDE),
}
HARMLESS_DAILY = {
    "nearly alone": Correction(of_deciles(YEAR), **NEARLY_ALONE),
    "rightly widened": Correction(of_deciles(YEAR), **WIDENED),
    "as good": Correction(of_deciles(YEAR), **AS_GOOD),
    "as good, 7 steps": Correction(of_deciles(YEAR, SIXTEEN[:7]), **AS_GOOD),
}


def harm_cases(runs, only):
    """Print a row for each case of harm whose name holds `only`. Returns whether any missed its target."""
    print("| Case | Harm found | Target |")
    fewer = -(-runs // 4)
    missed = False
    for cases, title, trial, trials, least, most in (
        (HARMLESS, "no harm", Correction.in_a_log, runs, 0, FALSE_HARM),
        (HARMFUL, "harm", Correction.in_a_log, fewer, POWER, 1),
        (HARMFUL_AND_SHORT, "harm", Correction.in_a_log, fewer, 0, 1),
        (HARMLESS_DAILY, "no harm, audited daily for a year", Correction.on_any_day, fewer, 0, SIZE),
    ):
        for name, correction in cases.items():
            if only in f"{title}: {name}":
                found = np.mean([trial(correction, seed) for seed in range(trials)])
                met = least <= found <= most
                print(f"| {title}: {name} | {found:.1%} | {'met' if met else 'MISSED'} |", flush=True)
                missed |= not met
    return missed


def shares(case, runs):
    """The share of runs with each verdict, and with each figure inside its chance range (NaN if it has none)."""
    results = []
    for seed in range(runs):
        result = audit(case.log(seed))
        row = {verdict: result.verdict == verdict for verdict in VERDICTS}
        for name, (low, high) in result.chance.items():
            row[name] = np.nan if np.isnan(low) else low <= getattr(result, name) <= high
        results.append(row)
    return pd.DataFrame(results, dtype=float).mean()


def meets_target(name, found):
    if name in FAULTY:
        return found["miscalibrated"] >= POWER
    if name in SHORT_AND_FAULTY:
        return found["calibrated"] <= SIZE
    return found["miscalibrated"] <= SIZE and (name not in BUSINESS or found["calibrated"] >= ACCEPTANCE)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=400, help="for each calibrated case; faulty ones get a quarter")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    asked = parser.parse_args()
    print("| Case | Miscalibrated | Inconclusive | Calibrated | Coverage, RMSCE and MaxUC in range ||| Target |")
    missed = False
    for name, case in (CALIBRATED | BUSINESS | SHORT_AND_FAULTY | FAULTY).items():
        if asked.only in name:
            found = shares(case, -(-asked.runs // 4) if case.coverages else asked.runs)
            met = meets_target(name, found)
            cells = ["-" if np.isnan(share) else f"{share:.1%}" for share in found]
            print(f"| {name} |", " | ".join(cells), f"| {'met' if met else 'MISSED'} |", flush=True)
            missed |= not met
    missed |= harm_cases(asked.runs, asked.only)
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
