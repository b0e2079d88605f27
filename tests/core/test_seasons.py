import numpy as np
import pytest

from tsfm_calib.core.seasons import MEAN_MONTH, season_of_spacing, season_of_values
from tsfm_calib.core.times import DAY


@pytest.mark.parametrize(
    ("spacing", "season"),
    [
        (DAY // 1440, 1440),
        (DAY // 24, 24),
        (DAY, 7),
        (7 * DAY, 52),
        (MEAN_MONTH * DAY, 12),
        (3 * MEAN_MONTH * DAY, 4),
        (5 * MEAN_MONTH * DAY, 1),
        (12 * MEAN_MONTH * DAY, 1),
        (DAY // 86_400, 0),  # a day of seconds is too long
        (7 * DAY // 24, 0),
        (2 * DAY, 0),
        (30 * DAY, 0),
    ],
)
def test_the_spacing_of_times_names_a_season(spacing, season):
    assert season_of_spacing(spacing, DAY) == season


@pytest.mark.parametrize("season", [1, 7, 12, 24])
def test_values_show_their_shortest_season(season):
    rng = np.random.default_rng(0)
    history = np.resize(rng.normal(0, 5, season), 400) + rng.normal(size=400)
    assert season_of_values(history) == season
