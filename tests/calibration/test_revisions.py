"""A corrector converts the states of its own older revisions, and no others."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from synthetic import make_log, quantiles
from tsfm_calib import Calibrator, Corrector, InputError, audit, calibrate
from tsfm_calib.calibration.mixture import Mixture
from tsfm_calib.correctors import METHODS

FIXTURES = Path(__file__).parents[1] / "fixtures"


def release(number):
    """A corrector of this revision, which publishes the revision that it was converted from, or else 0."""

    @dataclass
    class Marked(Corrector):
        revision = number

        def migrate(self, version, pending):
            self.array("converted_from", 1)[0] = version
            return pending.memo

        def learn(self, rows):
            pass

        def predict(self, rows):
            return 0 * rows.quantiles + self.array("converted_from", 1)

    return Marked


def watch_conversions(kind, monkeypatch):
    """A list that gets the revision of each state that the class `kind` is asked to convert."""
    versions = []

    def migrate(self, version, pending):
        versions.append(version)
        return pending.memo

    monkeypatch.setattr(kind, "migrate", migrate)
    return versions


@pytest.mark.parametrize(("stored", "installed", "converted_from"), [(2, 2, 0), (7, 7, 0), (2, 3, 2), (5, 7, 5)])
def test_only_an_older_revision_is_converted(stored, installed, converted_from, tmp_path):
    log = make_log(1, 10, 1)
    calibrate(log[:5], method=release(stored), state=tmp_path / "state")
    result = calibrate(log[5:], method=release(installed), state=tmp_path / "state")
    assert (quantiles(result) == converted_from).all()


def test_a_newer_revision_is_refused_but_can_be_audited(tmp_path):
    log = make_log(1, 10, 1)
    state = tmp_path / "state"
    calibrate(log[:5], method=release(4), state=state)
    saved = state.read_bytes()
    with pytest.raises(InputError, match=r"revision 4 of the method .*Marked, and revision 3 is installed\. Upgrade"):
        calibrate(log[5:], method=release(3), state=state)
    assert state.read_bytes() == saved
    assert audit(state=state).by_step["n"].sum() == 5


@pytest.mark.parametrize(("version", "expected"), [(1, {1}), (2, set())])
def test_an_early_format_counts_as_that_revision_until_it_is_saved_again(version, expected, tmp_path, monkeypatch):
    versions = watch_conversions(METHODS.find("aci"), monkeypatch)
    state = shutil.copy(FIXTURES / f"version-{version}" / "aci.state", tmp_path)
    Calibrator.load(state).save(state)
    assert set(versions) == expected
    versions.clear()
    Calibrator.load(state)
    assert not versions


def test_the_mixer_has_a_revision_of_its_own(tmp_path, monkeypatch):
    log = make_log(1, 10, 1)
    calibrate({"a": log, "b": log}, method="native", state=tmp_path / "state")
    of_method = watch_conversions(METHODS.find("native"), monkeypatch)
    of_mixer = watch_conversions(Mixture, monkeypatch)
    stored = Mixture.revision
    monkeypatch.setattr(Mixture, "revision", stored + 1)
    Calibrator.load(tmp_path / "state")
    assert of_mixer == [stored]
    assert not of_method
