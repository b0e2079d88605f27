"""Finding libraries, weights and devices, and the line that says what to do when one is missing."""

import errno
import os
import shutil
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import numpy as np
import pytest

from tsfm_calib import InputError
from tsfm_calib.models import Window, load_model


def refusal(name, **settings):
    with pytest.raises(InputError) as caught:
        load_model(name, **settings)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("fracast", "fracast", "fracast==0.1.0"),
        ("chronos-3", "chronos", "chronos-forecasting"),
        ("moirai-2", "uni2ts", "timecopilot-uni2ts"),
        ("timesfm-3", "timesfm3", "timesfm[torch]"),
    ],
)
def test_a_missing_extra_names_the_install_command(name, module, package, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert package in refusal(name).partition("pip install ")[2]


def test_list_shows_licences_and_imports_no_torch():
    code = "import sys, tsfm_calib.verbs.catalogue as own; print(own.catalogue()); assert 'torch' not in sys.modules"
    lines = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split("\n")
    restricted = {line.split()[0] for line in lines if "non-commercial" in line}
    assert restricted == {"moirai-1.1", "moirai-2", "moirai-moe", "timesfm-3"}
    assert {"fracast", "seasonal-naive", "auto", "garch"} <= {line.partition(" ")[0] for line in lines}


@pytest.mark.parametrize("name", ["chronos-2", "moirai-2", "timesfm-2.5", "timesfm-3"])
def test_an_unreachable_hub(name, checkpoint):
    checkpoint(name)
    assert "Cannot reach the Hugging Face hub" in refusal(name)


@pytest.mark.parametrize("name", ["chronos-bolt", "moirai-2", "timesfm-3"])
def test_the_default_hub_id_loads_from_the_cache(name, adapter, checkpoint, publish, histories):
    local = adapter(name)
    commit = publish(local.official, checkpoint(name)).name
    model, windows = load_model(name, device="cpu"), [Window(histories[0])]
    assert model.revision == commit
    np.testing.assert_array_equal(model.predict(windows, 3)[1], local.predict(windows, 3)[1])


@pytest.mark.parametrize("name", ["fracast", "chronos-2", "moirai-2", "timesfm-2.5", "timesfm-3"])
def test_a_folder_that_is_missing_empty_or_damaged(name, checkpoint, tmp_path):
    sound = checkpoint(name)
    assert "neither a folder nor a hub id" in refusal(name, checkpoint=str(tmp_path / "nowhere"))
    assert "holds no weights" in refusal(name, checkpoint=tmp_path)
    if sound:
        shutil.copytree(sound, tmp_path, dirs_exist_ok=True)
    (tmp_path / "model.safetensors").write_bytes(b"cut short")
    assert f"Cannot load {tmp_path}" in refusal(name, checkpoint=tmp_path)
    assert not sound or "cut short or damaged" in refusal(name, checkpoint=tmp_path)


def test_a_download_that_stopped_halfway(checkpoint, publish):
    (publish("amazon/chronos-2", checkpoint("chronos-2")) / "model.safetensors").unlink()
    assert "download of amazon/chronos-2 is unfinished" in refusal("chronos-2")


@pytest.mark.parametrize("code", [errno.EACCES, errno.ENOSPC])
def test_a_cache_that_cannot_be_written(code, checkpoint, publish, monkeypatch):
    def fail(*given, **named):
        raise OSError(code, os.strerror(code), "/the/cache")

    publish("amazon/chronos-2", checkpoint("chronos-2"))
    monkeypatch.setattr("huggingface_hub.hf_hub_download", fail)
    assert f"{os.strerror(code)}: '/the/cache'. Set HF_HOME" in refusal("chronos-2")


def test_a_folder_that_cannot_be_read(checkpoint, monkeypatch):
    def fail(folder):
        raise PermissionError(errno.EACCES, "Permission denied", str(folder))

    folder = checkpoint("chronos-2")
    monkeypatch.setattr("pathlib.Path.iterdir", fail)
    assert f"Cannot read {folder}: Permission denied" in refusal("chronos-2", checkpoint=folder)


def test_a_revision_is_pinned(checkpoint, publish):
    first = publish("amazon/chronos-2", checkpoint("chronos-2")).name
    latest = publish("amazon/chronos-2", checkpoint("chronos-2")).name
    for revision, commit in (first, first), ("main", latest):
        assert load_model("chronos-2", checkpoint=f"amazon/chronos-2@{revision}", device="cpu").revision == commit
    assert "amazon/chronos-2@v9" in refusal("chronos-2", checkpoint="amazon/chronos-2@v9")


def test_a_checkpoint_of_another_family(checkpoint):
    assert 'give model="chronos-bolt"' in refusal("chronos-2", checkpoint=checkpoint("chronos-bolt"))
    assert "of the family that model= names" in refusal("moirai-1.1", checkpoint=checkpoint("moirai-moe"))


def test_a_context_beyond_the_models_is_cut_with_a_note(checkpoint, caplog):
    assert load_model("chronos-bolt", checkpoint=checkpoint("chronos-bolt"), context=9000).context == 512
    assert "at most 512" in caplog.text


@pytest.mark.parametrize("device", ["cuda:99", "abacus"])
def test_a_device_that_is_not_there(device, checkpoint):
    checkpoint("fracast")
    assert "cannot be used here" in refusal("fracast", device=device)


@pytest.mark.parametrize(
    ("status", "cause"), [(403, "that you may read"), (503, "Cannot reach"), (None, "Cannot reach")]
)
def test_a_hub_that_refuses_or_hangs_up_is_asked_once(status, cause, checkpoint, publish, monkeypatch):
    asked = []

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            if status:
                self.send_error(status)

    checkpoint("chronos-2")
    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        Thread(target=server.serve_forever, args=(0.01,)).start()
        address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
        monkeypatch.setattr("huggingface_hub.hf_hub_url", lambda name, file, revision: f"{address}/{name}/{file}")
        try:
            assert cause in refusal("chronos-2")
        finally:
            server.shutdown()
    assert asked == ["/amazon/chronos-2/config.json"]
