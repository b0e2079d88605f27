"""What a run takes where the user has named no model, or no context: that of the state, or else the default."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.core.registry import missing_install, option_keys
from tsfm_calib.models.labels import FORMER_CONTEXT, JOINT, OF_THE_WEIGHTS, Label, for_reader, read_labels
from tsfm_calib.models.loading import DEFAULT_MODELS, MODELS, find_model
from tsfm_calib.models.spec import ModelSpec
from tsfm_calib.runtime.executor import SERIAL, Executor


def settled(
    models: Mapping[str, ModelSpec], *, saved: str | None = None, executor: Executor = SERIAL
) -> dict[str, ModelSpec]:
    """The specs of `model_specs`, each with a model. `saved` are the labels of the state that is resumed, if any."""
    spec = next(iter(models.values()))
    if spec.model is None and saved:
        models = _of_the_state(spec, saved)
    elif spec.model is None:
        spec = with_model(spec, executor)
        models = {spec.name: spec}
    return {name: _with_context_of(read_labels(saved), spec) for name, spec in models.items()}


def with_model(spec: ModelSpec, executor: Executor = SERIAL) -> ModelSpec:
    """`spec`, with the default if it has no model. On a cluster, that is what the workers can load."""
    if spec.model is None:
        [spec] = executor.map(first_loadable, [spec]) if executor.remote else [first_loadable(spec)]
    return spec


def first_loadable(spec: ModelSpec, names: Sequence[str] = DEFAULT_MODELS) -> ModelSpec:
    """`spec` with the first of `names` that can be loaded with its settings. A note says why the others could not."""
    errors: dict[str, InputError] = {}
    for name in names:
        candidate = replace(spec, model=name)
        try:
            _ = candidate.forecaster
        except InputError as error:
            errors[name] = error
            continue
        if errors:
            note(f"{name} stands in for {' and '.join(errors)}. {' '.join(map(str, errors.values()))}")
        return candidate
    installed = [name for name in names if not missing_install(find_model(name))]
    causes = dict.fromkeys(str(errors[name]) for name in installed or names[:1])
    raise InputError(
        f"No default model ({', '.join(names)}) can be run. {' '.join(causes)} "
        f"({Option('model', 'seasonal-naive')} needs no weights.)"
    )


def _of_the_state(spec: ModelSpec, saved: str) -> dict[str, ModelSpec]:
    """No other model stands in for these: the errors in the state are theirs."""
    labels = read_labels(saved)
    names = [label.name for label in labels]
    if not set(names) <= set(MODELS.names()) or len(set(names)) < len(names):
        raise InputError(f"The state was made with {for_reader(saved)}. Give that again as {Option('model')}.")
    if len(labels) > 1 and (spec.checkpoint or spec.option):
        raise InputError(
            f"The state was made with several models, {JOINT.join(names)}: name them with {Option('model')}."
        )
    note(f"Going on with the state's model, {JOINT.join(names)}.")
    return {label.name: _as_labelled(spec, label) for label in labels}


def _as_labelled(spec: ModelSpec, label: Label) -> ModelSpec:
    """The model of the `label`, with its settings where `spec` has none."""
    checkpoint = spec.checkpoint or label.pinned or label.settings.get("checkpoint")
    if checkpoint and not spec.checkpoint and "/" not in str(checkpoint):
        raise InputError(
            f"The state was made with {label.name} and the weights in a folder {checkpoint}. Give its path again as "
            f"{Option('checkpoint')}."
        )
    option = label.without(*OF_THE_WEIGHTS, "context", "horizon").settings | option_keys(spec.option)
    spec = replace(spec, model=label.name, checkpoint=checkpoint, option=option or None)
    return spec if spec.context or spec.usual_context else replace(spec, context=label.context)


def _with_context_of(labels: list[Label], spec: ModelSpec) -> ModelSpec:
    """A foundation model goes on with the context of the state, whatever its default has become."""
    if spec.context or not spec.usual_context or not labels:
        return spec
    name = Label.read(spec.label).name
    kept = next((label.context or FORMER_CONTEXT for label in labels if label.name == name), spec.usual_context)
    return spec if kept == spec.usual_context else replace(spec, context=kept)
