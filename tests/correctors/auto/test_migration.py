"""A state of an earlier `auto` goes on with what it had learned.

Each fixture learned the first origins of its log, and `expected.parquet` holds what its release made of the rest.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from synthetic import quantiles
from tsfm_calib import Calibrator, calibrate
from tsfm_calib.calibration.state import load_engine, read_archive, write_archive
from tsfm_calib.core.tables import quantile_columns
from tsfm_calib.correctors.auto.seasons import CANDIDATES, MISFIT

FIXTURES = Path(__file__).parents[2] / "fixtures"
COMMANDS = {
    "version-1/auto": {},
    "version-1/auto-step": {"feedback": "step"},
    "version-2/auto": {},
    "version-2/auto-step": {"feedback": "step"},
    "version-2/covariates": {"covariates": "event", "holidays": "US"},
    "version-2/combined": {},
    "version-2/learned/point-mass": {},
    "version-2/learned/scale-trees": {"covariates": "heat"},
    "version-2/learned/holidays": {"holidays": "US"},
}
ARRAYS = "0/corrector/"  # begins the names of auto's arrays in a file


def split_log(fixture):
    """The rows that the state has learned, and the later ones."""
    path = FIXTURES / fixture
    log = pd.read_parquet(path.with_name("log.parquet"))
    if "state" in log:
        log = log[log["state"] == path.name].drop(columns="state").dropna(axis=1, how="all")
    is_later = log["cutoff"].rank(method="dense") > (420 if "learned" in fixture else 120)
    return log[~is_later], log[is_later]


def converted(path):
    """The only pool of a state."""
    (pool,) = load_engine(path)[0].pools
    return pool


def edited(fixture, edit, folder):
    """A copy of a version-2 state, in which `edit` has changed the dictionary of arrays."""
    header, arrays = read_archive(FIXTURES / f"{fixture}.state")
    edit(arrays)
    write_archive(folder / "edited.state", header | {"revision": 2}, arrays)
    return folder / "edited.state"


class Resumed(NamedTuple):
    later: pd.DataFrame
    now: pd.DataFrame  # from the converted state
    then: pd.DataFrame  # from the release
    fresh: pd.DataFrame  # from no state
    state: Path  # as it is saved afterwards

    def distance(self, rows=slice(None)):
        """From what the release gave, as a share of the release's correction."""
        then = quantiles(self.then)
        return np.abs(quantiles(self.now) - then)[rows].mean() / np.abs(quantiles(self.later) - then)[rows].mean()

    def loss(self, result, rows=slice(None)):
        levels = np.array(list(quantile_columns(result.columns)))
        miss = self.later["y"].to_numpy()[:, None] - quantiles(result)
        return np.maximum(levels * miss, (levels - 1) * miss)[rows].mean()


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    results = {}
    for fixture, command in COMMANDS.items():
        path = FIXTURES / fixture
        _, later = split_log(fixture)
        sent = later
        if path.name == "combined":
            sent = {"a": later, "b": later.assign(**{level: later[level] + 1 for level in ("0.1", "0.5", "0.9")})}
        state = Path(shutil.copy(f"{path}.state", tmp_path_factory.mktemp("state")))
        expected = pd.read_parquet(path.with_name("expected.parquet"))
        results[fixture] = Resumed(
            later=later,
            now=calibrate(sent, state=state, **command),
            then=expected[expected["state"] == path.name],
            fresh=calibrate(sent, **command),
            state=state,
        )
    return results


@pytest.mark.parametrize("fixture", COMMANDS)
def test_it_is_calibrated_from_the_first_row_and_scores_as_it_did(fixture, resumed):
    run = resumed[fixture]
    assert run.now["calibrated"].all()
    assert run.loss(run.now) < 1.03 * run.loss(run.then)


@pytest.mark.parametrize("fixture", [name for name in COMMANDS if not name.endswith(("scale-trees", "holidays"))])
def test_it_stays_near_what_its_release_gave_from_the_first_origins_on(fixture, resumed):
    """The trees and the holidays have tests of their own: most of their rows need next to no correction."""
    run = resumed[fixture]
    assert run.distance() < 0.25
    assert run.distance(run.later["cutoff"].rank(method="dense") <= 2) < 0.25


@pytest.mark.parametrize("fixture", [name for name in COMMANDS if name.startswith("version-2")])
def test_it_scores_better_than_a_fresh_state(fixture, resumed):
    run = resumed[fixture]
    assert run.loss(run.now) < 0.98 * run.loss(run.fresh)


@pytest.mark.parametrize("fixture", ["version-1/auto", "version-1/auto-step"])
def test_a_version_1_state_keeps_the_width_that_it_learned(fixture, resumed):
    """Its few later rows cannot tell two scores apart, but the model's intervals are far too narrow."""
    run = resumed[fixture]
    now, then, fresh = (np.ptp(quantiles(result), axis=1).mean() for result in (run.now, run.then, run.fresh))
    assert now == pytest.approx(then, rel=0.1)
    assert fresh < 0.8 * now


def test_the_point_mass_holds_from_the_first_origin(resumed):
    run = resumed["version-2/learned/point-mass"]
    first = run.later["cutoff"] == run.later["cutoff"].min()
    assert (quantiles(run.then)[first, :2] == 0).all()
    assert (quantiles(run.now)[first, :2] == 0).all()
    assert ((quantiles(run.now) == 0) == (quantiles(run.then) == 0)).mean() > 0.9


def test_the_width_still_follows_what_the_trees_had_learned(resumed):
    run = resumed["version-2/learned/scale-trees"]
    now, then = (np.log(np.ptp(quantiles(result), axis=1)) for result in (run.now, run.then))
    first = run.later["cutoff"].rank(method="dense") <= 3
    widest = then > np.quantile(then, 0.75)
    assert np.corrcoef(now, then)[0, 1] > 0.85
    assert np.corrcoef(now[first], then[first])[0, 1] > 0.8
    assert run.distance(widest) < 0.4
    assert run.loss(run.now, widest) < 0.97 * run.loss(run.fresh, widest)


def test_new_trees_start_with_the_share_that_the_old_ones_had_earned():
    """The old trees of the scale had earned all of it, and the location had none."""
    auto = converted(FIXTURES / "version-2/learned/scale-trees.state").corrector
    assert len(auto.state["scale/trees/leaf"]) > 0
    np.testing.assert_allclose(
        auto.state["scale/steps/coefficients"][:, 0] * auto.stages.scale.boosting.weight, 1, 0.05
    )
    np.testing.assert_array_equal(auto.state["location/steps/coefficients"][:, 0], 0)


def test_the_holidays_keep_their_effect(resumed):
    run = resumed["version-2/learned/holidays"]
    holidays = run.later["ds"].isin(pd.to_datetime(["2023-12-25", "2024-01-01", "2024-01-15"]))
    first = run.later["ds"] == "2023-12-25"
    assert run.distance(first) < 0.15
    assert run.distance(holidays) < 0.15
    assert run.loss(run.now, holidays) < 0.5 * run.loss(run.fresh, holidays)


@pytest.mark.parametrize("fixture", [fixture for fixture in COMMANDS if "combined" not in fixture])
def test_it_has_only_arrays_that_the_method_reads_and_all_that_pending_examples_need(fixture, tmp_path):
    """A misspelt name would be passed over in silence, and a missing table of examples be filled with zeros."""
    auto = converted(FIXTURES / f"{fixture}.state").corrector
    calibrate(split_log(fixture)[0], state=tmp_path / "own.state", option={"steering": 1}, **COMMANDS[fixture])
    own = converted(tmp_path / "own.state").corrector.state
    assert auto.state.keys() <= own.keys()
    assert {name for name in own if "/pending/" in name} <= auto.state.keys()
    for name, values in auto.state.items():
        assert values.dtype == own[name].dtype, name
        if "/series/" in name:
            assert values.shape == own[name].shape, name


@pytest.mark.parametrize("fixture", ["version-1/auto", "version-2/auto"])
def test_the_pending_examples_hold_what_was_forecast(fixture):
    pool = converted(FIXTURES / f"{fixture}.state")
    rows = pool.pending
    state = pool.corrector.state
    memo = rows.memo.view(pool.corrector.memo)[:, 0]
    at = np.argsort(memo["example"])[np.sort(memo["example"]) > 0]
    assert len(at) > 0
    np.testing.assert_array_equal(state["examples/pending/number"], memo["example"][at])

    model, issued = (
        (values[at] - rows.point[at, None]) / rows.scale[at, None] for values in (rows.quantiles, rows.issued)
    )
    scale = state["tracking/pending/scale"]
    offsets = state["tracking/steps/offsets"][rows.step[at]]
    tracked = state["tracking/pending/quantiles"] + scale * offsets
    np.testing.assert_allclose(state["experts/pending/native"], model, atol=0.01)
    np.testing.assert_allclose(
        state["experts/pending/corrected"], memo["location"][at, None] + scale * model, atol=0.01
    )
    np.testing.assert_allclose(memo["corrected"][at], issued, atol=0.01)
    assert np.abs(tracked - issued).mean() < 0.25 * np.abs(model - issued).mean()


@pytest.mark.parametrize(
    ("fixture", "are_counts"),
    [("version-1/auto", False), ("version-2/auto", False), ("version-2/learned/point-mass", True)],
)
def test_a_series_keeps_its_range_and_whether_it_counts(fixture, are_counts):
    earlier, _ = split_log(fixture)
    outcomes = earlier[earlier["ds"] <= earlier["cutoff"].max()].groupby("unique_id")["y"]
    state = converted(FIXTURES / f"{fixture}.state").corrector.state
    np.testing.assert_allclose(state["outcomes/series/lowest"][:, 0], outcomes.min())
    np.testing.assert_allclose(state["outcomes/series/highest"][:, 0], outcomes.max())
    np.testing.assert_array_equal(state["outcomes/series/fractions"] == 0, are_counts)


def test_each_candidate_season_keeps_its_misfit(tmp_path):
    old_candidates = np.array([4, 7, 12, 24, 48, 52, 96, 288])

    def edit(arrays):
        arrays[ARRAYS + "series/clock"][:, MISFIT:] = -old_candidates / 1000

    clocks = converted(edited("version-2/auto", edit, tmp_path)).corrector.state["outcomes/series/clock"]
    np.testing.assert_allclose(clocks[0, MISFIT:], -CANDIDATES / 1000 * np.isin(CANDIDATES, old_candidates))


@pytest.mark.parametrize(("guard", "switched_off"), [("series/guard", ["s0"]), ("pool/guard", ["s0", "s1", "s5"])])
def test_a_correction_that_was_switched_off_stays_off(guard, switched_off, tmp_path):
    def edit(arrays):
        arrays[ARRAYS + guard][0] = -8 if guard == "series/guard" else -3

    _, later = split_log("version-2/auto")
    first = later[(later["cutoff"] == later["cutoff"].min()) & later["unique_id"].isin(["s0", "s1", "s5"])]
    result = Calibrator.load(edited("version-2/auto", edit, tmp_path)).update(first)
    unchanged = np.isclose(quantiles(result), quantiles(first)).all(axis=1)
    np.testing.assert_array_equal(unchanged, first["unique_id"].isin(switched_off))


def test_steering_keeps_its_excess(tmp_path):
    header, arrays = read_archive(FIXTURES / "version-2/auto.state")
    write_archive(tmp_path / "steered.state", header | {"revision": 2, "options": {"steering": 1.0}}, arrays)
    excess = converted(tmp_path / "steered.state").corrector.state["steering/series/excess"]
    assert excess.any()
    np.testing.assert_array_equal(excess, arrays[ARRAYS + "series/excess"])


def test_a_series_that_came_after_the_arrays_were_sized_starts_from_the_pool(tmp_path):
    def edit(arrays):
        arrays |= {name: values[:-1] for name, values in arrays.items() if name.startswith(ARRAYS + "series/")}

    _, later = split_log("version-2/auto")
    result = Calibrator.load(edited("version-2/auto", edit, tmp_path)).update(later)
    assert result["calibrated"].all()
    assert (np.ptp(quantiles(result), axis=1) > np.ptp(quantiles(later), axis=1)).all()


def test_a_pool_that_had_learned_nothing_goes_on_as_a_new_one(tmp_path):
    def edit(arrays):
        for name in list(arrays):
            if name.startswith(ARRAYS):
                del arrays[name]
            elif name.startswith("0/pending/"):
                arrays[name] = arrays[name][:0]

    _, later = split_log("version-2/auto")
    result = Calibrator.load(edited("version-2/auto", edit, tmp_path)).update(later)
    np.testing.assert_allclose(quantiles(result), quantiles(calibrate(later)))


def test_the_method_does_not_import_its_converters():
    code = "import sys, tsfm_calib.correctors.auto; sys.exit('tsfm_calib.correctors.auto.migration' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
