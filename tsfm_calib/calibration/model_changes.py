"""Which models a state serves. It goes on with another only on purpose, and then keeps its record."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import model_quantiles, read_spread
from tsfm_calib.calibration.combination import under_known_names
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.settings import Settings, given_levels
from tsfm_calib.core.levels import level_name
from tsfm_calib.core.messages import InputError, Option, abbreviate, note
from tsfm_calib.core.tables import ForecastLog, Logs
from tsfm_calib.io.detect import names
from tsfm_calib.models.labels import continued, for_reader, mismatch


def next_label(path: Path, saved: str | None, wanted: str | None, *, new_model: bool) -> str | None:
    """What a state of the models `saved` records once those `wanted` have been run. A log is the work of no run."""
    if not wanted:
        return saved
    if label := continued(saved, wanted):
        return label
    if not new_model:
        raise InputError(f"The state {path} was made with {mismatch(saved, wanted)} {_on_purpose()}")
    _tell_change(for_reader(saved), for_reader(wanted))
    return wanted


def settings_for(engine: Engine, logs: Logs, *, new_model: bool, backtested: bool) -> Settings:
    """The engine's settings, with the name and the levels of the one log's model. A combination keeps its own."""
    settings = engine.settings
    if len(logs) != 1 or engine.mixer:
        return settings
    (log,) = logs.values()
    if not backtested and (model := _named_model(log.frame)):
        if settings.logged_model not in (None, model):
            if not new_model:
                raise InputError(
                    f"The state has learned the errors of the model {settings.logged_model}, but this log is of "
                    f"{model}. Send the same model's forecasts, or start a new state. {_on_purpose()}"
                )
            _tell_change(settings.logged_model, model)
        settings = replace(settings, logged_model=model)
    levels = given_levels(log)
    if new_model and engine.layout and levels != engine.layout.given and min(len(levels), len(engine.layout.given)) > 1:
        note(
            f"The new model's quantiles are taken at the levels of the state, {abbreviate(engine.layout.given, 25)}, "
            "and are interpolated or extended where it lacks one."
        )
        settings = replace(settings, new_levels=levels)
    return settings


def as_the_state_has_them(engine: Engine, logs: Logs, *, new_model: bool) -> Logs:
    """The `logs` under the names of a combination's models, or at the levels of the model whose place they took."""
    if engine.mixer:
        return under_known_names(engine.mixer, logs, new_model=new_model) if logs else logs
    if len(logs) == 1 and engine.layout:
        ((name, log),) = logs.items()
        if given_levels(log) == engine.settings.new_levels:
            return {name: _at_levels(log, engine.layout.given)}
    return logs


def _at_levels(log: ForecastLog, levels: tuple[float, ...]) -> ForecastLog:
    model = model_quantiles(log.frame)
    _, _, quantiles, _ = read_spread(np.array(list(model.values()), float), tuple(model), levels)
    others = log.frame.drop(columns=list(log.quantiles.values()))
    return log.holding(others.assign(**dict(zip(map(level_name, levels), quantiles.T, strict=True))))


def _named_model(log: pd.DataFrame) -> str | None:
    for name, column in log.items():
        if names.plain(name) in names.MODEL and column.dtype.kind == "O" and column.nunique() == 1:
            return str(column.dropna().iloc[0])
    return None


def _on_purpose() -> str:
    return f"To change its model on purpose, and keep its record, give {Option('new_model', True)} once."


def _tell_change(before: str, now: str) -> None:
    change = f"other weights of {now}" if before == now else f"the model {now}, in the place of {before or 'a log'}"
    note(f"The state goes on with {change}. It keeps its live record, and adapts what it has learned as outcomes come.")
