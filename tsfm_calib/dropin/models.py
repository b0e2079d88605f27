"""The models behind a wrapper: loaded once, and again only when a call asks for other settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tsfm_calib.core.messages import InputError, Option, abbreviate
from tsfm_calib.core.registry import option_keys
from tsfm_calib.models.loading import model_options
from tsfm_calib.models.spec import ModelSpec

CHRONOS_BATCH = 256  # the default of `batch_size`, which leaves the batch to each model
OUR_OPTIONS = {"num_samples": "samples"}  # by Chronos' name


class ResidentModels:
    """Models that stay in memory between calls."""

    def __init__(self, specs: Mapping[str, ModelSpec]) -> None:
        for spec in specs.values():
            spec.resident = True
        self._running = dict(specs)
        self.specs = {name: replace(spec) for name, spec in specs.items()}  # as they were given, and never loaded

    def set_up(self, *, context: int | None, batch: int, options: Mapping[str, Any]) -> dict[str, ModelSpec]:
        """The models with the settings of one call of `predict_df`. Each option goes to those that have it."""
        options = {OUR_OPTIONS.get(key, key): value for key, value in options.items() if value is not None}
        taken = {name: model_options(spec.model) for name, spec in self.specs.items()}
        if unknown := options.keys() - set().union(*taken.values()):
            raise InputError(
                f"{abbreviate(sorted(unknown))} is neither an argument of predict_df nor an option of the model. "
                "Leave it out: `tsfm-calib list` shows the options."
            )
        if batch != CHRONOS_BATCH:
            options["batch"] = batch
        for name, spec in self.specs.items():
            own = option_keys(spec.option) | {key: options[key] for key in options.keys() & taken[name]}
            running = self._running[name]
            wanted = spec.context if context is None else context
            if (running.context, option_keys(running.option)) != (wanted, own):
                self._running[name] = replace(spec, context=wanted, option=own or None)
        return dict(self._running)

    def own_horizon(self) -> int:
        """The steps that the models forecast unless they are told otherwise."""
        lengths = [getattr(spec.forecaster, "prediction_length", None) for spec in self._running.values()]
        if not any(lengths):
            raise InputError(
                f"The model has no horizon of its own. Give {Option('prediction_length')} to predict_df, or "
                f"{Option('horizon')} to wrap."
            )
        return min(filter(None, lengths))
