"""The fast code publishes what a plain loop over the equations does."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from auto_stages import variant
from plain_auto import plain_auto
from synthetic import make_log, quantiles
from tsfm_calib import Corrector, calibrate
from tsfm_calib.core.levels import DECILES, quantile_columns
from tsfm_calib.correctors.auto import Auto

TOLERANCE = 1e-3  # of a row's unit. Half precision now and then rounds a value the other way.
STAGES = Auto.stages


def panel():
    """Four steps of series with a bias, a wrong width and shocks in common. Each has a mishap of its own."""
    rng = np.random.default_rng(0)
    noise = 0.8 + rng.normal(size=(3, 86)) + 0.7 * rng.normal(size=86) + 0.25 * rng.normal(size=(3, 86)).cumsum(axis=1)
    noise[0, 30] = 60  # a spike
    noise[0, 40:46] = np.nan  # a gap
    noise[1, 60:] += 8  # a lasting shift
    noise[2, 50:] = 0.5 * rng.normal(size=36)  # the model comes right
    log = make_log(3, 82, 4, noise=noise)
    columns = list(quantile_columns(log.columns).values())
    median = log[["0.5"]].to_numpy()
    shape = quantiles(log) - median
    width = rng.lognormal(sigma=0.4, size=median.shape)
    log[columns] = median + rng.normal(scale=0.2, size=median.shape) + width * (shape + 0.2 * shape**2)
    log.loc[log["unique_id"] == "s1", ["y", *columns]] *= 30
    return log[(log["unique_id"] != "s2") | (log["cutoff"] > "2020-01-09")].reset_index(drop=True)


def counts():
    """Sales with more zeros than the model expects. Its quantiles are whole numbers for one series."""
    rng = np.random.default_rng(1)
    rates = np.array([1.5, 3.0, 6.0, 2.0])
    sales = rng.poisson(rates[:, None], size=(4, 83)) * (rng.random((4, 83)) < 0.6)
    log = make_log(4, 80, 3)
    series = log["unique_id"].str[1:].astype(int).to_numpy()
    log["y"] = sales[series, (log["ds"] - log["cutoff"].min()).dt.days] + 5.0 * (series == 3)  # a mass at five
    mean = rates[series, None] * rng.lognormal(sigma=0.3, size=(len(log), 1))
    smooth = mean + np.sqrt(mean) * stats.norm.ppf(DECILES) + 5 * (series[:, None] == 3)
    whole = stats.poisson.ppf(DECILES, mean)
    log[list(quantile_columns(log.columns).values())] = np.where(series[:, None] == 1, whole, smooth)
    return log


def year():
    """One series, for long enough to look a year back."""
    return make_log(1, 400, 1, noise=np.random.default_rng(2).standard_t(4, size=401) + np.arange(401) % 7 / 3)


LOGS = {"panel": (panel, None), "counts": (counts, 0.0), "year": (year, None)}


def scaled(stage, **factors):
    return replace(stage, **{name: factor * getattr(stage, name) for name, factor in factors.items()})


# For each stage: the log in which it matters, and other parameters.
CHANGES = {
    "warm_up": ("panel", 2 * STAGES.warm_up),
    "evidence": ("panel", scaled(STAGES.evidence, rate=2)),
    "location": ("panel", scaled(STAGES.location, sharing=0.8)),
    "scale": ("panel", scaled(STAGES.scale, ridge=1.2)),
    "mass": ("counts", replace(STAGES.mass, regression=scaled(STAGES.mass.regression, ridge=1.5))),
    "experts": ("panel", scaled(STAGES.experts, memory=0.2)),
    "tracking": ("panel", scaled(STAGES.tracking, memory=0.8)),
    "guard": ("panel", scaled(STAGES.guard, credit=0.5)),
    "envelope": ("panel", scaled(STAGES.envelope, of_range=0.1, of_width=0.1)),
}


class Units(Corrector):
    """Publishes each row's unit."""

    def learn(self, rows):
        pass

    def predict(self, rows):
        return np.broadcast_to(rows.scale[:, None], rows.quantiles.shape)


@cache
def plain(name, method=Auto):
    make, lower = LOGS[name]
    log = make()
    log["unit"] = calibrate(log, method=Units)["0.5"]
    return plain_auto(log, method.stages, -np.inf if lower is None else lower)


def largest_difference(name, method, rows):
    make, lower = LOGS[name]
    result = calibrate(make(), method=method, lower=lower, floor=False)
    differences = np.abs(quantiles(result) - [row.published for row in rows]).max(axis=1)
    return (differences / [row.unit for row in rows]).max()


@pytest.mark.parametrize("name", LOGS)
def test_the_fast_code_agrees_with_the_plain_loop(name):
    rows = plain(name)
    assert len(rows) < min(STAGES.location.boosting.first, STAGES.sampling.first)
    assert largest_difference(name, Auto, rows) < TOLERANCE


@pytest.mark.parametrize("name", ["panel", "counts"])
def test_they_agree_with_other_parameters_too(name):
    other = variant(**{stage: changed for stage, (_, changed) in CHANGES.items()})
    assert largest_difference(name, other, plain(name, other)) < TOLERANCE


@pytest.mark.parametrize("stage", CHANGES)
def test_a_change_in_one_stage_of_the_fast_code_shows(stage):
    name, changed = CHANGES[stage]
    assert largest_difference(name, variant(**{stage: changed}), plain(name)) > 3 * TOLERANCE
