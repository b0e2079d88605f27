"""Models as the user names them, and their memory."""

import pickle
import weakref

import pytest
from sklearn.linear_model import Ridge

from tsfm_calib import InputError
from tsfm_calib.models.spec import ModelSpec, model_specs


def test_each_of_several_models_gets_its_own_options_and_checkpoint():
    option = {"alpha": 3, "season": 5, "Ridge": {"lags": 2}}
    specs = model_specs(["linear", "seasonal-naive", Ridge(), "chronos-2"], {"chronos-2": "a/b"}, option=option)
    assert {name: (spec.option, spec.checkpoint) for name, spec in specs.items()} == {
        "linear": ({"alpha": 3}, None),
        "seasonal-naive": ({"season": 5}, None),
        "Ridge": ({"alpha": 3, "lags": 2}, None),
        "chronos-2": (None, "a/b"),
    }
    assert [spec.declared.cheap for spec in specs.values()] == [True, True, False, False]


def test_namesakes_are_numbered_and_a_name_counts_once():
    assert list(model_specs(["linear", Ridge(), "linear", Ridge(2)])) == ["linear", "Ridge", "Ridge-3"]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"checkpoint": "a/b"}, "MODEL=PATH"), ({"checkpoint": {"x": "a/b"}}, "not among"), ({"option": {"x": 1}}, "'x'")],
)
def test_a_setting_that_fits_no_model_is_refused(keywords, words):
    with pytest.raises(InputError, match=words):
        model_specs(["linear", "seasonal-naive"], **keywords)


def test_unloading_frees_the_model_and_keeps_its_identity():
    spec = ModelSpec("seasonal-naive")
    loaded, fingerprint = weakref.ref(spec.forecaster), spec.fingerprint
    spec.unload()
    assert loaded() is None
    assert spec.fingerprint == fingerprint and spec.forecaster.levels


def test_a_worker_frees_one_model_before_it_loads_the_next(monkeypatch):
    first = weakref.ref(pickle.loads(pickle.dumps(ModelSpec("seasonal-naive"))).forecaster)
    assert first() is not None
    monkeypatch.setattr("tsfm_calib.models.spec.load_model", lambda model, **settings: first() or "alone")
    assert pickle.loads(pickle.dumps(ModelSpec("linear"))).forecaster == "alone"
