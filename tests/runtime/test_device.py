"""The choice of a device, and the networks on a simulated one."""

import numpy as np
import pytest

from synthetic import make_log, quantiles
from tsfm_calib import InputError, calibrate
from tsfm_calib.models import Window, load_model
from tsfm_calib.runtime import device
from tsfm_calib.runtime.device import choose_device

torch = pytest.importorskip("torch")

from accelerator import simulated  # noqa: E402


def test_the_simulation_refuses_what_a_real_device_does():
    with simulated("mps"):
        there = torch.ones(3).to("mps")
        assert (there[torch.tensor([0, 1])] * torch.tensor(2.0)).device.type == "mps"
        assert there.cpu().numpy().sum() == 3
        for fault in there.double, there.numpy, lambda: there + torch.ones(3), lambda: torch.ones(3)[there > 0]:
            with pytest.raises((TypeError, RuntimeError)):
                fault()


@pytest.mark.parametrize(
    ("kind", "worker", "float64", "expected"),
    [("mps", 0, False, "mps:0"), ("mps", 0, True, "cpu"), ("cuda", 0, True, "cuda:0"), ("cuda", 3, False, "cuda:1")],
)
def test_auto_takes_a_device_that_holds_the_numbers(kind, worker, float64, expected, monkeypatch):
    monkeypatch.setattr(device, "worker_number", lambda: worker)
    with simulated(kind, count=2):
        dtype = torch.float64 if float64 else torch.float32
        assert str(torch.ones(2, dtype=dtype, device=choose_device("auto", float64=float64)).device) == expected


@pytest.mark.parametrize(("name", "words"), [("mps", "float64"), ("mps:1", "cannot be used"), ("abacus", "cannot be")])
def test_a_device_that_will_not_do_gets_the_reason(name, words):
    with simulated("mps"), pytest.raises(InputError, match=words):
        choose_device(name, float64=True)


@pytest.mark.parametrize(("kind", "used"), [("cuda", {"cuda:0"}), ("mps", set())])
def test_the_method_voldy_gives_on_a_gpu_what_it_gives_on_the_cpu(kind, used):
    log = make_log(2, 50, 1)
    expected = calibrate(log, method="voldy", option={"epochs": 2, "device": "cpu"})
    with simulated(kind) as accelerator:
        found = calibrate(log, method="voldy", option={"epochs": 2}, threads=1)
    assert accelerator.used == used
    assert found["calibrated"].any()
    np.testing.assert_allclose(quantiles(found), quantiles(expected))


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_the_vae_trains_on_a_gpu_as_on_the_cpu(kind):
    def forecast(device):
        option = {"context": 16, "patch": 8, "latent": 4, "hidden": 8, "epochs": 2}
        model, windows = load_model("voldy-vae", device=device, option=option), [Window(np.sin(np.arange(200.0)))]
        model.fit(windows, 4)
        return model.predict(windows, 4)[1]

    expected = forecast("cpu")
    with simulated(kind) as accelerator:
        np.testing.assert_allclose(forecast("auto"), expected, atol=1e-4)
    assert accelerator.used == {f"{kind}:0"}
