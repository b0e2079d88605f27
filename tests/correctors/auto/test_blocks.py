"""Results depend neither on where the blocks are cut nor on the series' names, with trees and sampling at work."""

from dataclasses import replace

import numpy as np

from auto_stages import variant
from synthetic import make_log, quantiles
from tsfm_calib import calibrate
from tsfm_calib.correctors.auto import Auto, blocks
from tsfm_calib.correctors.auto.examples import Sampling

STAGES = Auto.stages
SMALL = replace(STAGES.location.boosting, size=600, most=10)
CROWDED = variant(
    sampling=Sampling(first=300, fewest=6),
    location=replace(STAGES.location, boosting=SMALL),
    scale=replace(STAGES.scale, boosting=SMALL),
    mass=replace(STAGES.mass, regression=replace(STAGES.mass.regression, boosting=SMALL)),
)


def sales(zeros_from):
    """From that day on, weekends mostly have no sales."""
    rng = np.random.default_rng(0)
    log = make_log(8, 160, 3, width=2)
    day = (log["ds"] - log["cutoff"].min()).dt.days.to_numpy()
    series = log["unique_id"].str[1:].astype(int).to_numpy()
    closed = (day >= zeros_from) & (rng.random((8, 163))[series, day] < np.where(day % 7 < 2, 0.9, 0.1))
    columns = log.columns[log.columns.str.startswith("0.")]
    log["y"] = np.where(closed, 0, np.exp((log["y"] - log["0.5"]) / 3) * 3)
    log[columns] = log[columns].sub(log["0.5"], axis=0) + 2
    return log


def test_where_the_blocks_are_cut_does_not_matter(monkeypatch):
    log = sales(zeros_from=0)
    whole = calibrate(log, method=CROWDED)
    monkeypatch.setattr(blocks, "BLOCK", 170)
    np.testing.assert_allclose(quantiles(calibrate(log, method=CROWDED)), quantiles(whole), atol=1e-4)


def test_the_names_and_the_order_of_the_series_do_not_matter():
    log = sales(zeros_from=0)
    renamed = log.assign(unique_id=log["unique_id"].map(dict(zip(log["unique_id"].unique(), "hcafdgbe", strict=True))))
    result = calibrate(renamed[::-1], method=CROWDED)[::-1]
    np.testing.assert_allclose(quantiles(result), quantiles(calibrate(log, method=CROWDED)), atol=1e-4)


def test_a_point_mass_that_begins_in_a_later_update_is_learned_as_in_one_run(tmp_path):
    log = sales(zeros_from=20)
    late = log["cutoff"] > "2020-01-15"
    calibrate(log[~late], state=tmp_path / "state")
    resumed = calibrate(log[late], state=tmp_path / "state")
    np.testing.assert_allclose(quantiles(resumed), quantiles(calibrate(log)[late]), atol=1e-4)
