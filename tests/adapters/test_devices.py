"""Every adapter on a simulated GPU."""

import numpy as np
import pytest

from tsfm_calib import InputError
from tsfm_calib.models import MODELS, Window, load_model

pytest.importorskip("torch")

from accelerator import simulated

pytestmark = pytest.mark.filterwarnings("ignore:'pin_memory' argument")

IN_FLOAT64 = ["moirai-1.1", "moirai-moe", "moirai-2", "chronos-3 with text"]
EVERY = list(dict.fromkeys([name for name in MODELS.names() if name not in MODELS.built_in] + IN_FLOAT64))


def forecast(model, histories, horizon=3):
    ramps = [np.arange(len(history) + horizon, dtype=float)[:, None] for history in histories]
    takes = getattr(model, "takes_covariates", False)
    windows = [Window(history, ramp if takes else None) for history, ramp in zip(histories, ramps, strict=True)]
    return model.predict(windows, horizon)[1]


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(("kind", "device"), [("mps", "auto"), ("cuda", "cuda:1")])
@pytest.mark.simulation
def test_a_model_touches_only_its_own_device_and_gives_what_the_cpu_does(
    name, kind, device, adapter, checkpoint, histories
):
    expected = forecast(adapter(name, batch=2), histories)
    with simulated(kind, count=2) as accelerator:
        model = load_model(name.split()[0], checkpoint=checkpoint(name), device=device, option={"batch": 2})
        found = forecast(model, histories)
    assert accelerator.used == ({"cuda:1"} if kind == "cuda" else set() if name in IN_FLOAT64 else {"mps:0"})
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["chronos-bolt", "chronos-2", "chronos-3", "moirai-2", "timesfm-2.5"])
@pytest.mark.simulation
def test_continuing_beyond_one_pass_mixes_no_devices(name, adapter, checkpoint, histories):
    expected = forecast(adapter(name), histories[:1], 130)
    with simulated("cuda"):
        found = forecast(load_model(name, checkpoint=checkpoint(name)), histories[:1], 130)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", IN_FLOAT64)
def test_mps_by_name_gets_the_reason(name, checkpoint):
    folder = checkpoint(name)
    with simulated("mps"), pytest.raises(InputError, match="computes in float64"):
        load_model(name.split()[0], checkpoint=folder, device="mps")


@pytest.mark.parametrize("name", ["timesfm-2.5", "chronos-2", "moirai-2"])
def test_weights_that_do_not_fit_are_not_blamed_on_the_checkpoint(name, checkpoint):
    folder = checkpoint(name)
    with simulated("cuda", memory=100), pytest.raises(InputError, match="do not fit in the free memory of cuda"):
        load_model(name, checkpoint=folder)


@pytest.mark.parametrize("name", ["chronos-2", "moirai-2", "timesfm-2.5", "timesfm-3"])
def test_a_loaded_model_stays_where_it_is(name, loaded, histories, caplog):
    model = loaded(name)
    on_cpu = load_model(model)
    expected, identity = forecast(on_cpu, histories), on_cpu.identity
    with simulated("cuda", count=2) as accelerator:
        forecast(load_model(model), histories)
        assert not accelerator.used
        getattr(model, "model", model).to("cuda:1")
        there = load_model(model, device="cpu")
        np.testing.assert_allclose(forecast(there, histories), expected, rtol=1e-3, atol=1e-3)
        assert (accelerator.used, there.identity) == ({"cuda:1"}, identity)
    assert "stays on cuda:1" in caplog.text
