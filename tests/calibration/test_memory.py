"""A run on a state file holds one engine at a time, and the file holds nothing twice. No number changes by that."""

import shutil

import numpy as np
import pandas as pd
import pytest

from synthetic import make_log
from tsfm_calib import Calibrator, calibrate
from tsfm_calib.calibration import assignment, job
from tsfm_calib.calibration.journal import DEPTH, SLACK
from tsfm_calib.calibration.pool import Pool
from tsfm_calib.calibration.state import load_engine, read_archive

LEVELS = (0.1, 0.5, 0.9)
FIRST = 20  # origins of the first run


def origins(log, first, last):
    return log[(log["cutoff"].rank(method="dense") - 1).between(first, last)]


def rivals(log):
    noise = np.random.default_rng(1).normal(size=len(log))
    return {"a": log, "b": log.assign(**{str(level): 1.1 * log[str(level)] + noise for level in LEVELS})}


def no_room(*_, **__):
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("has_room", [True, False])
def test_days_that_free_their_old_pools_give_what_a_calibrator_does(has_room, tmp_path, monkeypatch):
    monkeypatch.setattr(assignment, "OPENING_SIZE", 2)
    if not has_room:
        monkeypatch.setattr(job, "scratch_beside", no_room)
    freed = []
    free = Pool.free
    monkeypatch.setattr(Pool, "free", lambda pool: freed.append(free(pool)))
    log = make_log(4, 40, levels=LEVELS)
    state = tmp_path / "state"
    calibrator = Calibrator()
    days = [(number, number) for number in range(FIRST, FIRST + SLACK + 2)]  # one of them folds the journal
    catching_up = (FIRST + SLACK + 2, FIRST + SLACK + 2 + DEPTH)  # the journal then starts from the old engine
    for span in [(0, FIRST - 1), *days, catching_up, (39, 39)]:
        logs = rivals(origins(log, *span))
        freed.clear()
        expected = calibrator.update(logs)
        assert not freed
        pd.testing.assert_frame_equal(calibrate(logs, state=state), expected, check_exact=True)
        assert len(freed) >= 4 or span not in days  # two pools each, of the mixer and of the corrector
    assert sorted(path.name for path in tmp_path.iterdir()) == ["state", "state.lock", "state.prev"]


def test_a_day_that_fails_after_it_has_folded_the_journal_leaves_the_files_alone(tmp_path, monkeypatch):
    log = make_log(2, 40, levels=LEVELS)
    folder = tmp_path / "live"
    folder.mkdir()
    for span in [(0, FIRST - 1), (FIRST, FIRST + SLACK - 1)]:
        calibrate(origins(log, *span), state=folder / "state")
    copy = shutil.copytree(folder, tmp_path / "copy")
    assert job.Job.load(folder / "state", None).journal.is_due
    monkeypatch.setattr(job, "write_journals", no_room)
    with pytest.raises(OSError, match="No space"):
        calibrate(origins(log, FIRST + SLACK, FIRST + SLACK), state=folder / "state")
    now, before = ({path.name: path.read_bytes() for path in one.iterdir()} for one in (folder, copy))
    assert now == before


@pytest.mark.parametrize("is_ragged", [False, True])
def test_a_mixer_is_stored_without_what_the_state_holds_anyway_and_comes_back_exactly(is_ragged, tmp_path):
    logs = rivals(make_log(3, 30, levels=LEVELS))
    if is_ragged:
        logs["b"] = logs["b"][::2]
        logs["c"] = logs["a"].drop(columns=["0.1", "0.9"])
    calibrator = Calibrator(quantile=0.99)
    calibrator.update(logs)
    calibrator.save(tmp_path / "state")

    _, arrays = read_archive(tmp_path / "state")
    assert not any(name.startswith("mixer/0/record") for name in arrays)
    assert not arrays["mixer/0/pending/issued"].any()
    assert arrays["mixer/0/pending/quantiles"].any() == is_ragged
    loaded = load_engine(tmp_path / "state").engine.mixer.pools[0].pending
    for found, expected in zip(loaded, calibrator.engine.mixer.pools[0].pending, strict=True):
        assert found.tobytes() == expected.tobytes()
