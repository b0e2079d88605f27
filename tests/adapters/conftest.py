"""Tiny checkpoints with random weights, built by each vendor's own classes. They say nothing of the real models."""

import dataclasses
import functools
import shutil
from importlib import import_module

import numpy as np
import pytest

from tsfm_calib.core.levels import DECILES
from tsfm_calib.core.registry import missing_install
from tsfm_calib.models import find_model, load_model

T5 = {"d_model": 16, "d_kv": 4, "d_ff": 32, "num_layers": 1, "num_heads": 4, "dropout_rate": 0.0}
PATCHES = {"context_length": 512, "input_patch_size": 16, "input_patch_stride": 16, "use_reg_token": True}
WIDE = PATCHES | {"output_patch_size": 16, "max_output_patches": 4, "quantiles": [0.01, 0.05, *DECILES, 0.95, 0.99]}
TEXT = {"embed_dim": 8, "embedding_model_id": "never/loaded", "max_series_tokens": 4, "max_position_row_tokens": 4}
MOIRAI = {"d_model": 64, "num_layers": 1, "max_seq_len": 64, "attn_dropout_p": 0.0, "dropout_p": 0.0}


def t5_config(**own):
    from transformers import T5Config

    return T5Config(**T5, vocab_size=256, num_decoder_layers=1, decoder_start_token_id=0, **own)


def chronos_t5():
    from transformers import T5ForConditionalGeneration

    tokens = {"n_tokens": 256, "n_special_tokens": 2, "pad_token_id": 0, "eos_token_id": 1, "use_eos_token": True}
    tokens |= {"tokenizer_class": "MeanScaleUniformBins", "tokenizer_kwargs": {"low_limit": -15, "high_limit": 15}}
    sizes = {"model_type": "seq2seq", "context_length": 128, "prediction_length": 64, "num_samples": 20}
    sampling = {"temperature": 1.0, "top_k": 50, "top_p": 1.0}
    return T5ForConditionalGeneration(t5_config(chronos_config=tokens | sizes | sampling))


def chronos_bolt():
    from chronos.chronos_bolt import ChronosBoltModelForForecasting

    own = PATCHES | {"prediction_length": 64, "quantiles": list(DECILES)}
    return ChronosBoltModelForForecasting(t5_config(chronos_config=own, chronos_pipeline_class="ChronosBoltPipeline"))


def chronos_2():
    from chronos.chronos2 import Chronos2CoreConfig, Chronos2Model

    own = WIDE | {"use_arcsinh": True}
    return Chronos2Model(Chronos2CoreConfig(**T5, chronos_config=own, chronos_pipeline_class="Chronos2Pipeline"))


def chronos_3(**config):
    import torch
    from chronos import Chronos3Config, Chronos3Model

    model = Chronos3Model(Chronos3Config(**T5, chronos_config=WIDE, **config))
    for weights in model.parameters():
        if weights.ndim > 1:
            torch.nn.init.normal_(weights, std=0.1)
    return model


def moirai_1():
    from uni2ts.distribution import StudentTOutput
    from uni2ts.model.moirai import MoiraiModule

    return MoiraiModule(StudentTOutput(), patch_sizes=(8, 16, 32), **MOIRAI)


def moirai_moe():
    from uni2ts.distribution import StudentTOutput
    from uni2ts.model.moirai_moe import MoiraiMoEModule

    module = MoiraiMoEModule(StudentTOutput(), d_ff=8, patch_sizes=(8, 16, 32), **MOIRAI)
    module.encoder.centroid.normal_()  # it starts as uninitialized memory
    return module


def moirai_2():
    from uni2ts.model.moirai2 import Moirai2Module

    return Moirai2Module(d_ff=64, patch_size=16, num_predict_token=4, **MOIRAI)


def timesfm_25():
    from timesfm import TimesFM_2p5_200M_torch

    model = TimesFM_2p5_200M_torch(torch_compile=False)
    for name, weights in model.model.named_parameters():
        if name.endswith(".scale"):  # at zero, the transformer would do nothing
            weights.data.fill_(1)
    return model


def timesfm_3():
    import timesfm3

    norms = {"attention_norm": "rms", "feedforward_norm": "rms", "qk_norm": "rms"}
    layer = {"model_dims": 32, "hidden_dims": 32, "num_heads": 2, "use_bias": False, "ff_activation": "relu"}
    layer |= {"use_rope_seq": True, "use_rope_var": False, "deterministic": True}
    return timesfm3.TimesFM3Torch(
        residual_block_config=timesfm3.ResidualBlockConfig(32, 32, use_bias=False, activation="relu"),
        transformer_config=timesfm3.StackedTransformersConfig(1, timesfm3.TransformerConfig(**layer, **norms)),
    )


BUILDERS = {
    "chronos-t5": chronos_t5,
    "chronos-bolt": chronos_bolt,
    "chronos-2": chronos_2,
    "chronos-3": chronos_3,
    "moirai-1.1": moirai_1,
    "moirai-moe": moirai_moe,
    "moirai-2": moirai_2,
    "timesfm-2.5": timesfm_25,
    "timesfm-3": timesfm_3,
    "chronos-3 with text": lambda: chronos_3(text_config=TEXT),
}
VENDOR_LOADERS = {
    "fracast": "fracast:FracastModel",
    "chronos": "chronos:BaseChronosPipeline",
    "moirai-1.1": "uni2ts.model.moirai:MoiraiModule",
    "moirai-moe": "uni2ts.model.moirai_moe:MoiraiMoEModule",
    "moirai-2": "uni2ts.model.moirai2:Moirai2Module",
    "timesfm-2.5": "timesfm:TimesFM_2p5_200M_torch",
    "timesfm-3": "timesfm3:TimesFM3Forecaster",
}


def shrink_timesfm_25(patch):
    """Its size is written in its class, not in its checkpoints."""
    from timesfm.timesfm_2p5.timesfm_2p5_torch import TimesFM_2p5_200M_torch_module as network

    full, replace = network.config, dataclasses.replace
    layer = replace(full.stacked_transformers.transformer, model_dims=32, hidden_dims=32, num_heads=2)
    tiny = replace(
        full,
        tokenizer=replace(full.tokenizer, hidden_dims=32, output_dims=32),
        stacked_transformers=replace(full.stacked_transformers, num_layers=1, transformer=layer),
        output_projection_point=replace(full.output_projection_point, input_dims=32, hidden_dims=32),
        output_projection_quantiles=replace(full.output_projection_quantiles, input_dims=32, hidden_dims=32),
    )
    patch.setattr(network, "config", tiny)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    """The folder of a model's tiny checkpoint. Fracast has its real weights, and gets None."""

    @functools.cache
    def build(name):
        if command := missing_install(find_model(name.split()[0])):
            pytest.skip(f"needs {command}")
        if name == "fracast":
            return None
        import torch

        if name == "timesfm-2.5":
            shrink_timesfm_25(patch)
        torch.manual_seed(0)
        folder = tmp_path_factory.mktemp("checkpoint")
        BUILDERS[name]().save_pretrained(folder)
        return str(folder)

    with pytest.MonkeyPatch.context() as patch:
        yield build


@pytest.fixture
def adapter(checkpoint):
    return lambda name, **option: load_model(name.split()[0], checkpoint=checkpoint(name), device="cpu", option=option)


@pytest.fixture
def loaded(checkpoint):
    """A tiny checkpoint as the vendor's own loader gives it."""

    def load(name):
        folder = checkpoint(name)
        package, kind = VENDOR_LOADERS[name if name in VENDOR_LOADERS else "chronos"].split(":")
        settings = {"weights": "fp32"} if name == "fracast" else {}
        return getattr(import_module(package), kind).from_pretrained(folder, **settings)

    return load


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Make a folder the latest commit of a hub id, in a cache of the test's own. Returns the folder of the commit."""
    constants = pytest.importorskip("huggingface_hub.constants", reason="needs the extra of a model")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    commits = (digit * 40 for digit in "123456789")

    def add(name, folder):
        entry = tmp_path / "hub" / f"models--{name.replace('/', '--')}"
        snapshot = shutil.copytree(folder, entry / "snapshots" / next(commits))
        (entry / "refs").mkdir(exist_ok=True)
        (entry / "refs" / "main").write_text(snapshot.name)
        return snapshot

    return add


@pytest.fixture
def histories():
    """Three noisy waves of different lengths and sizes."""
    rng = np.random.default_rng(0)
    shapes = (96, 1.0), (70, 40.0), (23, 3.0)
    return [size * (2 + np.sin(np.arange(length) / 2) + 0.3 * rng.normal(size=length)) for length, size in shapes]
