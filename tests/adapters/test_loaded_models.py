"""A model that the user has loaded or fine-tuned, given as `model=`."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tsfm_calib import InputError, backtest, forecast
from tsfm_calib.models import MODELS, Window
from tsfm_calib.models.spec import ModelSpec

torch = pytest.importorskip("torch")

SERIES = pd.DataFrame({"unique_id": "a", "ds": range(80), "y": 5 + np.random.default_rng(0).normal(size=80)})
JOB = {"horizon": 3, "origins": 3}
every_model = pytest.mark.parametrize("name", [name for name in MODELS.names() if name not in MODELS.built_in])


def fine_tune(model):
    with torch.no_grad():
        for weights in getattr(model, "model", model).parameters():
            weights.mul_(1.1)


@every_model
def test_it_gives_what_its_checkpoint_gives_by_name(name, loaded, checkpoint):
    model = loaded(name)
    expected = backtest(SERIES, model=name, checkpoint=checkpoint(name), device="cpu", cache=False, **JOB)
    assert_frame_equal(backtest(SERIES, model=model, **JOB), expected)
    assert ModelSpec(model).name == name


@pytest.mark.parametrize("name", ["timesfm-2.5", "timesfm-3"])
def test_timesfm_keeps_its_settings_and_its_bare_network_will_do(name, loaded):
    model = loaded(name)
    before = repr(vars(model))
    assert_frame_equal(backtest(SERIES, model=model, **JOB), backtest(SERIES, model=model.model, **JOB))
    assert repr(vars(model)) == before


def test_moirais_forecast_object_stands_for_its_module(loaded):
    module = loaded("moirai-2")
    from uni2ts.model.moirai2 import Moirai2Forecast

    holder = Moirai2Forecast(8, 1, 0, 0, 32, module=module)
    assert_frame_equal(backtest(SERIES, model=holder, **JOB), backtest(SERIES, model=module, **JOB))


def test_dropout_is_off_and_the_model_is_left_in_training(loaded):
    pipeline = loaded("chronos-2")
    expected = backtest(SERIES, model=pipeline, **JOB)
    for layer in pipeline.model.train().modules():
        if isinstance(layer, torch.nn.Dropout):
            layer.p = 0.5
    assert_frame_equal(backtest(SERIES, model=pipeline, **JOB), expected)
    assert all(layer.training for layer in pipeline.model.modules())


@pytest.mark.parametrize("name", ["chronos-bolt", "moirai-2", "timesfm-2.5"])
def test_a_cache_serves_the_same_weights_and_no_others(name, loaded, tmp_path, caplog):
    first, model = backtest(SERIES, model=loaded(name), cache=tmp_path, **JOB), loaded(name)
    assert_frame_equal(backtest(SERIES, model=model, cache=tmp_path, **JOB), first)
    assert caplog.text.count("Resuming") == 1
    fine_tune(model)
    assert not backtest(SERIES, model=model, cache=tmp_path, **JOB).equals(first)


def test_a_state_resumes_with_the_same_weights_and_refuses_others(loaded, tmp_path):
    job, model = JOB | {"method": "native", "state": tmp_path / "state"}, loaded("chronos-2")
    forecast(SERIES[:78], model=loaded("chronos-2"), **job)
    assert forecast(SERIES[:79], model=model, **job)["ds"].tolist() == [79, 80, 81]
    fine_tune(model)
    with pytest.raises(InputError, match="weights="):
        forecast(SERIES, model=model, **job)


@pytest.mark.parametrize("keywords", [{"checkpoint": "a/b"}, {"model_option": {"dtype": "float16"}}])
def test_what_only_loading_could_use_is_refused(keywords, loaded):
    with pytest.raises(InputError, match="leave out"):
        backtest(SERIES, model=loaded("chronos-bolt"), **keywords, **JOB)


@every_model
def test_unloading_frees_the_weights(name, checkpoint, histories):
    spec = ModelSpec(name, checkpoint(name), device="cpu")
    gc.disable()
    try:
        spec.forecaster.predict([Window(histories[2])], 2)
        weights = weakref.ref(next(spec.forecaster._network.parameters()))
        spec.unload()
        assert weights() is None
    finally:
        gc.enable()
