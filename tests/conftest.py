import gc
import logging
import os
from pathlib import Path
from typing import NamedTuple

# No test finds official weights by accident, nor does a process that it starts: the hub is off, and its cache is empty.
# The fixture `hub` gives a test the user's own settings back.
os.environ.setdefault("HF_HOME", str(Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "huggingface").expanduser()))
os.environ.setdefault("USERS_HF_HUB_CACHE", os.environ.get("HF_HUB_CACHE") or str(Path(os.environ["HF_HOME"], "hub")))
os.environ.setdefault("USERS_HF_HUB_OFFLINE", os.environ.get("HF_HUB_OFFLINE", "0"))
os.environ["HF_HUB_CACHE"] = str(Path(__file__).parent / "no-such-folder")
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ.setdefault("OMP_NUM_THREADS", "1")  # test processes run side by side

import numpy as np
import pandas as pd
import pytest

from tsfm_calib.core.levels import DECILES, normal_scores


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def pytest_runtest_logstart():
    """Hide from the garbage collector whatever outlives a test.

    Torch and the vendors' libraries bring a million objects, and each full collection would visit them all again.
    """
    gc.collect()
    gc.freeze()


@pytest.fixture
def cli(capsys):
    """Run the command in this process."""
    from tsfm_calib.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def real_data():
    """The folder of real logs, series and files, which is not part of the repository."""
    folder = Path(os.environ.get("TSFM_CALIB_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data: set TSFM_CALIB_DATA to a folder with logs/, series/ and files/")
    return folder


@pytest.fixture(autouse=True)
def own_cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def hub(monkeypatch):
    """The Hugging Face hub and its cache, as they are outside the tests."""
    constants = pytest.importorskip("huggingface_hub.constants", reason="needs the extra of a model")
    offline = os.environ["USERS_HF_HUB_OFFLINE"].upper() in constants.ENV_VARS_TRUE_VALUES
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", offline)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(Path(os.environ["USERS_HF_HUB_CACHE"]).expanduser()))


@pytest.fixture
def blank_pictures(monkeypatch):
    """For a test that looks at no picture of its report: rendering them would take most of the time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *given, **named: None)


@pytest.fixture
def walks():
    """Daily random walks with unit normal steps, of the given lengths and all ending on one day."""

    def make(*lengths, seed=0, level=0.0):
        rng = np.random.default_rng(seed)
        parts = [
            pd.DataFrame({"unique_id": f"s{number}", "ds": pd.date_range(end="2024-06-30", periods=length)}).assign(
                y=level + rng.normal(size=length).cumsum()
            )
            for number, length in enumerate(lengths)
        ]
        return pd.concat(parts, ignore_index=True)

    return make


class Overconfident:
    """The right model of a random walk, but with half the spread. It keeps what it was shown."""

    levels = DECILES
    min_history = 5

    def __init__(self):
        self.calls = []

    def predict(self, windows, horizon):
        self.calls.append(list(windows))
        last = np.array([window.history[np.isfinite(window.history)][-1] for window in windows])
        spread = 0.5 * np.sqrt(np.arange(1, horizon + 1))[:, None] * normal_scores(self.levels)
        return np.repeat(last[:, None], horizon, axis=1), last[:, None, None] + spread

    @property
    def windows(self):
        return [window for call in self.calls for window in call]


@pytest.fixture
def overconfident():
    return Overconfident


@pytest.fixture(scope="module")
def client():
    """A client of two worker processes on this machine."""
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    import dask

    # Dask's watching of itself would keep an eighth of a core busy.
    unwatched = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0}
    with (
        dask.config.set(unwatched),
        distributed.LocalCluster(silence_logs=logging.CRITICAL, **workers, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
