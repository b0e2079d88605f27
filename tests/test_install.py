"""An install that cannot be written to."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tsfm_calib
from synthetic import make_log


@pytest.fixture
def run(tmp_path):
    """Calibrate with a copy of the package. A file stands where its caches would go, which stops even root."""
    package = tmp_path / "site" / "tsfm_calib"
    shutil.copytree(Path(tsfm_calib.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    make_log(20, 100).to_csv(tmp_path / "log.csv", index=False)
    before = sorted(package.rglob("*"))

    def run(home):
        own = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
        command = [sys.executable, "-m", "tsfm_calib", "calibrate", "log.csv", "--method", "native", "--out", "out.csv"]
        environment = own | {"PYTHONPATH": str(package.parent), "HOME": str(home)}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert sorted(package.rglob("*")) == before
        return done.stderr

    return run


@pytest.mark.simulation
@pytest.mark.skipif(sys.platform == "win32", reason="the user's cache is not under HOME")
class TestReadOnly:
    def test_kernels_are_announced_once_and_kept_in_the_users_cache(self, run, tmp_path):
        assert run(tmp_path).count("Compiling kernels") == 1
        assert "Compiling" not in run(tmp_path)

    def test_with_no_home_either_it_runs_and_says_how_to_keep_them(self, run, tmp_path):
        assert "Set NUMBA_CACHE_DIR" in run(tmp_path / "log.csv")
