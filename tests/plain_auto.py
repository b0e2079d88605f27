"""`auto` as a plain loop: day by day and row by row, with nothing from the package but its parameters.

It serves a daily log of deciles that is too small for trees and for sampling, and has no covariates and no dormant
series. Each row's unit is given, as the engine gives it to every corrector. NaN stands for what is not known yet.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from math import ceil, cos, exp, inf, isnan, log, nan, pi, sin, sqrt
from statistics import NormalDist, fmean

import numpy as np

from tsfm_calib.correctors.auto.bounds import HALF
from tsfm_calib.correctors.auto.experts import TAIL
from tsfm_calib.correctors.auto.features import CLIP, FAR, LASTING, STALE, WEAK
from tsfm_calib.correctors.auto.losses import MEAN_ROOT, MOST_LOG
from tsfm_calib.correctors.auto.outcomes import FAST, MEDIUM, REPEATED, SLOW, SPIKE, YEAR_PARTS
from tsfm_calib.correctors.auto.tracking import RAMP

NORMAL = NormalDist()
LEVELS = [k / 10 for k in range(1, 10)]
SCORES = [NORMAL.inv_cdf(level) for level in LEVELS]
MEAN_SIZE = sqrt(2 / pi)
WEEK = 7
YEAR = 365.25


def clip(value, least, most):
    return value if isnan(value) else min(max(value, least), most)


def cut(value, most=CLIP):
    return clip(value, -most, most)


def known(value, otherwise=0.0):
    return otherwise if isnan(value) else value


def half(value):
    """What is kept until an outcome comes is kept in half precision."""
    return float(np.float16(value))


def pinball(quantiles, y):
    return fmean(max(level * (y - q), (level - 1) * (y - q)) for level, q in zip(LEVELS, quantiles, strict=True))


def grouped(rows, name):
    groups = defaultdict(list)
    for row in rows:
        groups[getattr(row, name)].append(row)
    return groups


def year_part(day):
    return round(day / YEAR * YEAR_PARTS) % YEAR_PARTS


class Means:
    """Moving means by key: plain means at first, then exponential ones. Some start from so many `zeros`."""

    def __init__(self, zeros=0):
        self.zeros = zeros
        self.counts = Counter()
        self.values = {}

    def __getitem__(self, key):
        return self.values.get(key, 0.0 if self.zeros else nan)

    def add(self, key, value, rate):
        if not isnan(value):
            self.counts[key] += 1
            mean = known(self[key])
            self.values[key] = mean + max(rate, 1 / (self.counts[key] + self.zeros)) * (value - mean)


@dataclass
class Row:
    """One forecast. The stages add what they need to remember of it."""

    series: str
    cutoff: int  # in days since 1970
    day: int
    quantiles: list[float]
    unit: float
    lower: float
    y: float
    examples: dict = field(default_factory=dict)  # the features that each regression saw

    def __post_init__(self):
        self.step = self.day - self.cutoff
        self.group = (self.step - 1).bit_length()  # steps 1, 2, 3 to 4, 5 to 8...
        self.median = self.quantiles[LEVELS.index(0.5)]
        self.shape = [self.standardized(q) for q in self.quantiles]

    def standardized(self, value):
        return (value - self.median) / self.unit

    @property
    def error(self):
        return self.standardized(self.y)

    def loss(self, standardized):
        return pinball([max(q, self.standardized(self.lower)) for q in standardized], self.error)


class Evidence:
    def __init__(self, parameters):
        self.p = parameters
        self.last = {}
        self.biases = Means()
        self.pool = Means()

    def weigh(self, outcomes):
        """Give each row its weight for its `own` series, in the `pool`, and in the pool's step group (`by_step`)."""
        p = self.p
        changes = []
        deviations = []
        for series, rows in outcomes.items():
            error = fmean(cut(row.error, p.clip) for row in rows)
            changes.append(error - self.last.get(series, 0))
            deviations.append(error - known(self.biases[series]))
            self.last[series] = error
            self.biases.add(series, error, p.rate)
        self.pool.add("together", sum(changes) ** 2, p.rate)
        self.pool.add("apart", sum(c**2 for c in changes), p.rate)
        self.pool.add("changes", sum(c**2 for c in changes), p.slow_rate)
        self.pool.add("deviations", sum(d**2 for d in deviations), p.slow_rate)
        across_series = clip(self.pool["together"] / self.pool["apart"], 1, len(outcomes))
        r_time = max(1 - self.pool["changes"] / (2 * self.pool["deviations"]), 0)

        for rows in outcomes.values():
            for row in rows:
                row.evidence = 1 / (1 + (row.step - 1) * r_time)
                row.own = row.evidence / len(rows)
                row.pool = row.own / across_series
                row.by_step = row.evidence / sum(other.group == row.group for other in rows) / across_series


class Series:
    """What one series has shown, and the features that come of it."""

    def __init__(self):
        self.y = []
        self.day = nan  # of the latest outcome
        self.clean = {}  # by day: the outcomes without their spikes
        self.raw_errors = []
        self.last_error = nan
        self.medians = {}  # by day: the model's latest
        self.lowest_median = inf
        self.overshoot = 0.0  # of the model's lowest quantile, at outcomes that were the lowest so far
        self.mass = 0.0
        self.gap = inf
        self.means = Means()
        self.from_zero = Means(zeros=inf)
        self.annual_sizes = Means(zeros=1 / MEDIUM)

    @property
    def last(self):
        return self.y[-1] if self.y else nan

    def phase(self, day):
        """It takes two outcomes to tell that a series is daily."""
        return day % WEEK if len(self.y) >= 2 else 0

    def learn(self, day, rows):
        """From the forecasts of one outcome, oldest first."""
        y = rows[0].y
        if y <= min(self.y, default=inf):
            self.overshoot = max(self.overshoot, rows[-1].quantiles[0] - y)
        on_mass = self._learn_mass(y)
        self._learn_outcome(day, y)
        self.means.add(("mass share", self.phase(day)), on_mass, MEDIUM)
        self._learn_errors(day, rows)
        self._learn_sizes(day, rows)

    def _learn_mass(self, y):
        if y == 0 or (len(self.y) >= REPEATED and y == min(self.y)):
            self.mass = y
        if y > self.mass:
            self.gap = min(self.gap, y - self.mass)
        self.from_zero.add("below mass", y < self.mass, MEDIUM)
        self.means.add("recent mass share", y == self.mass, FAST)
        self.means.add("mass share", y == self.mass, SLOW)
        return y == self.mass

    def _learn_outcome(self, day, y):
        means = self.means
        clean = y
        if not isnan(means["log change"]):
            median = sorted([*self.y[-2:], y])[1]
            clean = median + cut(y - median, SPIKE * exp(means["log change"]))
        if abs(y - self.last) > 0:
            means.add("log change", log(abs(y - self.last)), MEDIUM)
        move = abs(clean - self.clean.get(self.day, nan))
        self.y.append(y)
        self.day = day
        self.clean[day] = clean
        means.add(("profile", self.phase(day)), clean - means["level"], MEDIUM)
        means.add(("annual level", year_part(day)), clean, SLOW)
        means.add("recent level", clean, FAST)
        means.add("level", clean, MEDIUM)
        means.add("long-run level", clean, SLOW)
        means.add("recent move", move, FAST)
        means.add("move", move, SLOW)

    def _learn_errors(self, day, rows):
        newest = rows[-1]
        error = fmean(cut(row.error) for row in rows)
        self.from_zero.add("recent bias", error, FAST)
        self.from_zero.add("bias", error, MEDIUM)
        self.from_zero.add(("phase bias", self.phase(day)), error, FAST / 2)
        for row in rows:
            self.from_zero.add(("step bias", row.step), cut(row.error), MEDIUM)
            self.lowest_median = min(self.lowest_median, row.median)
        self.last_error = cut(newest.error) / newest.step
        self.raw_errors.append(newest.y - newest.median)

    def _learn_sizes(self, day, rows):
        newest = rows[-1]
        size = fmean(excess_size(row) for row in rows)
        self.from_zero.add("recent size", size, FAST)
        self.from_zero.add("size", size, MEDIUM)
        self.from_zero.add(("phase size", self.phase(day)), size, MEDIUM)
        self.annual_sizes.add(year_part(day), size, SLOW)
        for row in rows:
            self.from_zero.add(("step size", row.step), excess_size(row), MEDIUM)
        self.from_zero.add("last size", min(excess_size(newest), CLIP) / newest.step, 2 * FAST)
        self.means.add("raw size", min(residual(newest), FAR) * newest.unit, FAST)

    def see_origin(self, rows):
        mean = fmean(row.unit for row in rows)
        self.means.add("unit", mean, MEDIUM)
        for row in rows:
            row.relative_unit = row.unit / self.means["unit"]
            row.log_usual = log(self.means["unit"] / mean)
            row.earlier_median = self.medians.get(row.day, nan)
            if len(self.y) >= 2:
                self.medians[row.day] = row.median

    def then(self, day):
        return self.clean.get(day, nan) if len(self.y) >= 2 else nan

    def lag(self, row, season):
        """The fewest whole seasons from the target back to a known day."""
        return season * ceil((row.day - self.day) / season) if self.y else nan

    def annual_cycle(self):
        angle = 2 * pi * self.day / YEAR
        return {"one": 1, "sine": WEAK * sin(angle), "cosine": WEAK * cos(angle)}

    def lasting_shift(self, row):
        if len(self.raw_errors) < LASTING:
            return 0
        distances = [distance / row.unit for distance in (*self.raw_errors[-LASTING:], self.last - row.median)]
        return cut(min(distances, key=abs), FAR) if min(distances) > CLIP or max(distances) < -CLIP else 0

    def location_features(self, row, panel):
        def above(value):
            return cut(row.standardized(value))

        def with_drift(lag):
            return self.then(row.day - lag) + self.then(self.day) - self.then(self.day - lag)

        means = self.means
        lag = self.lag(row, WEEK)
        profile = means["profile", self.phase(row.day)]
        year_ago = row.day - 52 * WEEK
        dip = self.then(year_ago) - (self.then(year_ago - WEEK) + self.then(year_ago + WEEK)) / 2
        recent = {
            "last error": self.last_error / row.step,
            "recent bias": self.from_zero["recent bias"],
            "bias": self.from_zero["bias"],
            "step bias": self.from_zero["step bias", row.step],
            "phase bias": self.from_zero["phase bias", self.phase(row.day)],
            "lasting shift": self.lasting_shift(row),
            "panel's bias": panel["bias"],
            "last": above(self.last),
            "near last": cut(above(self.last), WEAK) / WEAK,
            "recent level": above(means["recent level"]),
            "level": WEAK * above(means["level"]),
            "long-run level": WEAK * above(means["long-run level"]),
            "change": cut((self.y[-1] - self.y[-2]) / row.unit) if len(self.y) >= 2 else nan,
            "last season": above(self.then(row.day - lag)),
            "three seasons": above(fmean(self.then(row.day - lag - k * WEEK) for k in range(3))),
            "season and drift": above(with_drift(lag)),
            "long season and drift": above(with_drift(self.lag(row, 2 * WEEK))),
            "profile": WEAK * above(means["level"] + profile),
            "year": WEAK * above(self.then(year_ago)),
            "year's dip": WEAK * cut(dip / row.unit),
        }
        recency = 1 / (1 + ((row.cutoff - self.day) / STALE) ** 2) if len(self.y) >= 2 else 1
        return {
            **self.annual_cycle(),
            **{name: recency * value for name, value in recent.items()},
            "annual level": WEAK * above(means["annual level", year_part(row.day)] + profile),
            "skew": cut((row.shape[0] + row.shape[-1]) / 2, 1),
            "revision": above(row.earlier_median),
        }

    def scale_features(self, row, panel, located):
        def smooth_log(excess):
            return excess / (MEAN_SIZE + excess / 2)

        def log_ratio(size):
            return cut(log(size / MEAN_SIZE / row.unit)) if size > 0 else nan

        return {
            **self.annual_cycle(),
            "recent size": smooth_log(self.from_zero["recent size"]),
            "size": smooth_log(self.from_zero["size"]),
            "step size": smooth_log(self.from_zero["step size", row.step]),
            "phase size": smooth_log(self.from_zero["phase size", self.phase(row.day)]),
            "annual size": smooth_log(self.annual_sizes[year_part(row.day)]),
            "panel's size": smooth_log(panel["size"]),
            "last size": self.from_zero["last size"] / row.step,
            "raw size": log_ratio(self.means["raw size"]),
            "recent move": log_ratio(self.means["recent move"]),
            "move": log_ratio(self.means["move"]),
            "distance from last season": WEAK * abs(located["last season"]),
            "usual width": cut(row.log_usual),
            "size of shift": cut(abs(row.location)),
        }

    def mass_value(self, row, p, pool_zeros):
        """The value of the row's point mass, or NaN."""
        position = row.standardized(self.mass)
        frequent = self.means["mass share"] > p.least_share or pool_zeros > p.least_share
        unbroken = self.from_zero["below mass"] <= MEDIUM / 2
        no_rise = row.shape[0] - position <= min(self.overshoot / row.unit, p.farthest) + p.tolerance
        no_fall = min(position, row.standardized(self.lowest_median)) <= p.tolerance
        return self.mass if frequent and unbroken and no_rise and no_fall else nan

    def mass_features(self, row):
        share = self.means["mass share"]
        trust = len(self.y) / (len(self.y) + 2)
        season_ago = self.then(row.day - self.lag(row, WEEK))
        position = row.standardized(self.mass)
        return {
            "one": 1,
            "recent share": trust * self.means["recent mass share"],
            "share": trust * share,
            "phase share": trust * known(self.means["mass share", self.phase(row.day)], share),
            "last season": trust * (share if isnan(season_ago) else season_ago == self.mass),
            "below": NORMAL.cdf(position),
            "near": NORMAL.cdf(position + min(self.gap / row.unit, FAR) / 2) - NORMAL.cdf(position),
        }


def residual(row):
    return abs(row.error - row.location)


def excess_size(row):
    return min(residual(row), 2 * CLIP) - MEAN_SIZE


def huber_step(loss, response, predicted):
    """The working response of reweighted least squares, and its weight."""
    return response, loss.threshold / max(abs(response - predicted), loss.threshold)


def log_scale_step(loss, size, predicted):
    root = min(sqrt(size / exp(cut(predicted, MOST_LOG))) / MEAN_ROOT, loss.most)
    return predicted + 2 * (root - 1), 1


class Regression:
    def __init__(self, parameters, step, groups):
        self.p = parameters
        self.step = step
        self.groups = groups
        self.gram = dict.fromkeys(groups, 0.0)  # X'WX
        self.moments = dict.fromkeys(groups, 0.0)  # X'Wr
        self.trace = 0.0
        self.coefficients = None
        self.batch = []
        self.elapsed = 0  # target times since the last fit

    def learn(self, rows, response):
        self.elapsed += 1
        for row in rows:
            if self.p.name in row.examples:
                self.batch.append((row.group, row.examples[self.p.name], response(row), row.by_step))

    def refit_if_due(self):
        p = self.p
        if sum(evidence * x @ x for _, x, _, evidence in self.batch) <= p.refit * self.trace:
            return
        for g in self.groups:
            arrived = sum(evidence for group, _, _, evidence in self.batch if group == g)
            kept = exp(-min(arrived / p.memory, self.elapsed / p.span))
            self.gram[g] = kept * self.gram[g]
            self.moments[g] = kept * self.moments[g]
        for _ in range(p.passes):
            gram = dict(self.gram)
            moments = dict(self.moments)
            for g, x, response, evidence in self.batch:
                working, weight = self.step(p.loss, response, self._product(g, x))
                gram[g] = gram[g] + evidence * weight * np.outer(x, x)
                moments[g] = moments[g] + evidence * weight * working * x
            self.coefficients = {
                g: np.linalg.solve(
                    p.ridge * np.eye(len(x)) + sum(p.sharing ** abs(g - h) * gram[h] for h in self.groups),
                    sum(p.sharing ** abs(g - h) * moments[h] for h in self.groups),
                )
                for g in self.groups
            }
        self.gram = gram
        self.moments = moments
        self.trace = np.trace(sum(gram.values()))
        self.batch = []
        self.elapsed = 0

    def predict(self, row, features):
        x = np.array([known(value) for value in features.values()])
        row.examples[self.p.name] = x.astype(np.float16).astype(float)
        return self._product(row.group, x)

    def _product(self, group, x):
        return float(self.coefficients[group] @ x) if self.coefficients else 0.0


class Experts:
    def __init__(self, parameters):
        self.p = parameters
        self.leads = defaultdict(float)  # by step group and expert
        self.squares = defaultdict(float)  # by step group
        self.evidence = 0.0

    def learn(self, rows):
        p = self.p
        self.evidence += sum(row.pool for row in rows)
        for g, members in grouped(rows, "group").items():
            kept = exp(-min(sum(row.by_step for row in members) / p.memory, 1 / p.span))
            self.squares[g] *= kept**2
            for name in p.experts:
                self.leads[g, name] *= kept
            for row in members:
                losses = {name: row.loss(map(half, quantiles)) for name, quantiles in row.experts.items()}
                stake = half(cut(row.relative_unit))
                leads = {name: stake * (fmean(losses.values()) - loss) for name, loss in losses.items()}
                excess = max(max(map(abs, leads.values())) / p.most_lead, 1)
                for name, lead in leads.items():
                    self.leads[g, name] += row.by_step * lead / excess
                    self.squares[g] += row.by_step * (lead / excess) ** 2 / len(leads)

    def mix(self, row):
        p = self.p
        heavy = [z * exp(TAIL * (z**2 - SCORES[-1] ** 2)) for z in SCORES]
        row.experts = {
            "native": row.shape,
            "half_scaled": [sqrt(row.scale) * q for q in row.shape],
            "half_shifted": [row.location / 2 + sqrt(row.scale) * q for q in row.shape],
            "corrected": [row.location + row.scale * q for q in row.shape],
            "reshaped": [row.location + row.scale * q for q in heavy],
        }
        scores = {name: self.leads[row.group, name] / sqrt(self.squares[row.group] + p.floor) for name in p.experts}
        scores["native"] += p.trust * p.doubt / (p.doubt + self.evidence)
        total = sum(map(exp, scores.values()))
        return [sum(exp(scores[name]) / total * row.experts[name][k] for name in scores) for k in range(len(LEVELS))]


class Tracking:
    def __init__(self, parameters, groups):
        self.p = parameters
        self.offsets = {(g, k): 0.0 for g in groups for k in range(len(LEVELS))}

    def learn(self, rows):
        p = self.p
        ends = 0, len(LEVELS) - 1
        alike = {series: fmean(row.pool for row in own) for series, own in grouped(rows, "series").items()}
        in_pool = sum(alike[row.series] for row in rows if row.counts)
        moves = defaultdict(float)
        widening = 0.0
        for g, members in grouped(rows, "group").items():
            in_group = sum(row.by_step for row in members)
            for row in members:
                for k, quantile in row.free.items():
                    distance = (row.error - half(quantile)) / half(row.scale)
                    surplus = clip(0.5 + (self.offsets[g, k] - distance) / RAMP, 0, 1) - LEVELS[k]
                    moves[g, k] -= row.by_step * surplus / (NORMAL.pdf(SCORES[k]) * max(p.memory, p.span * in_group))
                    if k in ends and row.counts:
                        widening -= alike[row.series] * SCORES[k] * surplus
        widening /= sum(SCORES[k] ** 2 * NORMAL.pdf(SCORES[k]) for k in ends) * p.span * max(1, in_pool)
        for g, k in self.offsets:
            self.offsets[g, k] += moves[g, k] + widening * SCORES[k]

    def adjust(self, row, quantiles):
        return [q + row.scale * self.offsets[row.group, k] for k, q in enumerate(quantiles)]


class Guard:
    def __init__(self, parameters):
        self.p = parameters
        self.sums = defaultdict(float)

    def learn(self, series, rows):
        p = self.p
        for which, row in (("oldest", rows[0]), ("latest", rows[-1])):
            if row.calibrated:
                stake = min(row.relative_unit, 1) / max(row.scale, p.least_scale)
                lead = cut(stake * (row.loss(row.shape) - row.loss(row.corrected)), p.most_lead)
                total = self.sums[series, which] + row.evidence * lead
                self.sums[series, which] = clip(total, -(p.credit + p.ramp + p.slack), 0)

    def weight(self, row):
        p = self.p
        lowest = min(self.sums[row.series, "oldest"], self.sums[row.series, "latest"])
        return clip(1 + (lowest + p.credit) / p.ramp, 0, 1)


def within_envelope(p, row, outcomes, quantiles):
    width = row.quantiles[-1] - row.quantiles[0]
    distance = p.of_range * (max(outcomes, default=0) - min(outcomes, default=0))
    distance += p.of_width * width / sqrt(len(outcomes) + 1)
    return [
        clip(q, min([own, *outcomes]) - distance, max([own, *outcomes]) + distance)
        for q, own in zip(quantiles, row.quantiles, strict=True)
    ]


class PlainAuto:
    def __init__(self, stages, groups):
        self.p = stages
        self.series = defaultdict(Series)
        self.panel = Means(zeros=inf)
        self.pool = Means()
        self.matured = Counter()  # rows, by step group
        self.evidence = Evidence(stages.evidence)
        self.location = Regression(stages.location, huber_step, groups)
        self.scale = Regression(stages.scale, log_scale_step, groups)
        self.mass = Regression(stages.mass.regression, huber_step, groups)
        self.experts = Experts(stages.experts)
        self.tracking = Tracking(stages.tracking, groups)
        self.guard = Guard(stages.guard)

    def learn(self, day, rows):
        """From all forecasts of one day, oldest first."""
        outcomes = grouped(rows, "series")
        self.evidence.weigh(outcomes)
        for row in rows:
            row.counts = not row.stuck and abs(row.error) <= FAR
            row.by_step *= row.counts
        self.matured.update(row.group for row in rows)
        for series, forecasts in outcomes.items():
            self.series[series].learn(day, forecasts)
            self.guard.learn(series, forecasts)
        newest = [forecasts[-1] for forecasts in outcomes.values()]
        of_others = 1 - 1 / len(newest)
        self.panel.add("bias", of_others * fmean(cut(row.error) for row in newest), 2 * FAST)
        self.panel.add("size", of_others * fmean(map(excess_size, newest)), 2 * FAST)
        self.pool.add("zeros", fmean(row.y == 0 for row in newest), SLOW)
        self.location.learn(rows, lambda row: row.error)
        self.scale.learn(rows, residual)
        self.mass.learn(rows, lambda row: float(row.y == row.mass))
        self.experts.learn(rows)
        self.tracking.learn(rows)

    def issue(self, rows):
        """Publish all forecasts of one origin."""
        for regression in (self.location, self.scale, self.mass):
            regression.refit_if_due()
        for series, forecasts in grouped(rows, "series").items():
            self.series[series].see_origin(forecasts)
        for row in rows:
            self.correct(row, self.series[row.series])
            self.publish(row, self.series[row.series].y)

    def correct(self, row, series):
        """In the row's unit, from its median."""
        row.calibrated = self.matured[row.group] >= self.p.warm_up
        row.stuck = len(series.y) > 2 and len(set(series.y)) == 1
        located = series.location_features(row, self.panel)
        row.location = self.location.predict(row, located) * min(self.p.widest / row.relative_unit, 1)
        row.scale = exp(cut(self.scale.predict(row, series.scale_features(row, self.panel, located)), MOST_LOG))
        row.mass = series.mass_value(row, self.p.mass, self.pool["zeros"])
        chance = 0 if isnan(row.mass) else self.mass.predict(row, series.mass_features(row))
        if not isnan(row.mass) and series.means["recent mass share"] < self.p.mass.rarely:
            chance = min(chance, 1 + (row.standardized(row.mass) + self.p.mass.near) / self.p.mass.fading)
        row.floor = max(row.lower, known(row.mass, -inf))
        floor = row.standardized(row.floor)

        mixture = self.experts.mix(row)
        row.free = {k: q for k, q in enumerate(mixture) if row.calibrated and q > floor and LEVELS[k] >= chance}
        tracked = self.tracking.adjust(row, mixture)
        row.corrected = [floor if level < chance else max(q, floor) for level, q in zip(LEVELS, tracked, strict=True)]

    def publish(self, row, outcomes):
        """In the data's units."""
        weight = self.guard.weight(row) if row.calibrated else 0
        quantiles = []
        for own, corrected in zip(row.quantiles, row.corrected, strict=True):
            if corrected == row.standardized(row.floor) and weight > 0.5:
                quantiles.append(row.floor)
            else:
                quantiles.append((1 - weight) * max(own, row.lower) + weight * (row.median + row.unit * corrected))
        quantiles = within_envelope(self.p.envelope, row, outcomes, quantiles)
        if all(value == round(value) for value in outcomes + row.quantiles):
            quantiles = [(q + HALF) // 1 for q in quantiles]
        row.published = sorted(max(q, row.lower) for q in quantiles)


def plain_auto(table, stages, lower=-inf):
    """The rows of a log that has a column `unit`, in its order, each with its `published` quantiles."""
    rows = [
        Row(
            series=one["unique_id"],
            cutoff=int(one["cutoff"].timestamp()) // 86_400,
            day=int(one["ds"].timestamp()) // 86_400,
            quantiles=[one[str(level)] for level in LEVELS],
            unit=one["unit"],
            lower=lower,
            y=one["y"],
        )
        for one in table.to_dict("records")
    ]
    auto = PlainAuto(stages, groups=sorted({row.group for row in rows}))
    by_origin = grouped(rows, "cutoff")
    by_target = grouped(sorted((row for row in rows if not isnan(row.y)), key=lambda row: row.cutoff), "day")
    for day in range(min(by_origin), max(by_origin) + 1):
        if day in by_target:
            auto.learn(day, by_target[day])
        if day in by_origin:
            auto.issue(by_origin[day])
    return rows
