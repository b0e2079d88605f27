"""The point mass."""

import numpy as np
import pytest

from auto_stages import all_examples, block_of, past_of
from synthetic import make_log
from tsfm_calib.core.levels import DECILES
from tsfm_calib.correctors.auto import Auto

COLUMNS = [str(level) for level in DECILES]


def sales(chances, lowest=0, origins=100):
    """Each series takes the value `lowest` with its own chance. The model has its median one unit above that."""
    rng = np.random.default_rng(0)
    log = make_log(len(chances), origins, 1, width=1)
    log[COLUMNS] = log[COLUMNS].sub(log["0.5"], axis=0) + lowest + 1
    on_mass = rng.random(len(log)) < np.repeat(chances, origins)
    return log.assign(y=lowest + np.where(on_mass, 0, 0.5 + rng.exponential(size=len(log))))


def mass_of(log):
    block = block_of(log)
    return block.issued, Auto.stages.mass.predict(block, all_examples(block), past_of(block), {}, {})


@pytest.mark.parametrize("lowest", [0, 7.3])
def test_it_finds_the_value_and_each_series_chance_of_it(lowest):
    chances = [0.25, 0.5, 0.85]
    issued, mass = mass_of(sales(chances, lowest, origins=800))
    late = issued.time >= 200
    assert (mass.value[late] == lowest).all()
    found = [mass.chance[late & (issued.series == series)].mean() for series in range(3)]
    np.testing.assert_allclose(found, chances, atol=0.06)


def test_continuous_outcomes_have_none():
    _, mass = mass_of(make_log(3, 100, 1))
    assert np.isnan(mass.value).all()
    assert np.isnan(mass.chance).all()


@pytest.mark.parametrize("change", [10, -10])
def test_it_gives_way_to_a_model_that_foresees_a_change(change):
    log = sales([0.9])
    log.loc[99, COLUMNS] += change
    _, mass = mass_of(log)
    assert mass.chance[80:99].min() > 0.5
    assert np.isnan([mass.value[99], mass.chance[99]]).all()


def test_it_does_not_take_the_median_of_an_active_series_from_a_model_that_is_well_above_it():
    log = sales([0.9], origins=400)
    log.loc[384:, "y"] = 1.5
    log.loc[399, COLUMNS] += 0.48
    _, mass = mass_of(log)
    assert mass.chance[399] < 0.1 < mass.chance[398]


def test_one_outcome_below_it_suspends_it():
    log = sales([0.9])
    log.loc[95, "y"] = -1
    _, mass = mass_of(log)
    assert mass.value[95] == 0
    assert np.isnan(mass.value[96:]).all()
