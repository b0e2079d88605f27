"""Logs that give an origin and a step, such as a hub's `horizon`, in place of a target time."""

import re

import numpy as np
import pandas as pd

from tsfm_calib.core.formatting import counted
from tsfm_calib.core.frequency import Frequency
from tsfm_calib.core.limits import MAX_HORIZON
from tsfm_calib.core.messages import InputError, Option, note
from tsfm_calib.io.detect import keys, names
from tsfm_calib.io.detect.numbers import is_numeric, numbers
from tsfm_calib.io.detect.timestamps import is_dated, read_times
from tsfm_calib.io.table import Table

# The frequency that a word says, in the name of the steps or in a hub's target, such as "wk inc flu hosp".
UNITS = {"weekly": "wk|weeks?|weekly", "daily": "days?|daily", "monthly": "months?|monthly", "hourly": "hours?|hourly"}


def step_column(table: Table) -> str | None:
    """The column that counts the periods from a row's origin to its target time."""
    return next((name for name in table.usual(names.STEP) if is_numeric(table.frame[name])), None)


def with_target_times(table: Table, origin: str | None) -> Table:
    """`table` with a column `ds`, if it has an `origin` and steps but no target times."""
    if origin is None or "time" in table.reading or "ds" in table.frame or (step := step_column(table)) is None:
        return table
    timing = keys.time_columns(table, [origin, *table.named("id")])
    if timing and not (timing == [step] and is_dated(table.frame[origin])):
        return table
    keys.check_filled(table, origin, "cutoff")
    steps = numbers(table, step)
    if (bad := (steps.notna() & ((steps % 1 != 0) | (steps.abs() > MAX_HORIZON))).to_numpy()).any():
        raise InputError(
            f"{table.cell(step, int(bad.argmax()))}, which is no count of periods. Mend it, or add a column ds of "
            "target times."
        )
    if steps.isna().any():
        note(f"Left out {counted(steps.isna().sum(), 'row')} of {table.name} with no {step}.")
        table = table.holding(table.frame[steps.notna().to_numpy()])
    (origins,) = read_times(table, [origin]).columns
    frequency = _frequency(table, origins, step)
    ds = frequency.shift(origins, steps.dropna().to_numpy(np.int64))
    return table.holding(table.frame.assign(**{origin: origins.array, "ds": ds.array}))


def _frequency(table: Table, origins: pd.Series, step: str) -> Frequency:
    """The periods that the steps count. The origins cannot tell: daily forecasts may be made once a week."""
    targets = [str(text) for name in table.usual(["target"]) for text in table.frame[name].unique()[:50]]
    said = names.words(" ".join([step, *targets]))
    units = [unit for unit, words in UNITS.items() if re.search(rf"\b({words})\b", said)]
    name = table.reading.get("frequency") or (units[0] if len(units) == 1 else None)
    if origins.dtype.kind != "M":
        return Frequency.of(pd.Index([0, 1]), table.reading.get("frequency"))
    if name is None and (units or table.layout != "hubverse"):
        raise InputError(
            f"{table.name} has no target times, and does not say which periods its {step} counts. Name them, as by "
            f"{Option('frequency', 'daily')}, or name the column of target times with {Option('time')}."
        )
    frequency = Frequency.of(origins.iloc[:1], name or "weekly")  # as most hubs are
    advice = "" if "frequency" in table.reading else f" {Option('frequency')} names other periods."
    note(f"Each target time of {table.name} is {step} periods ({frequency}) after its origin.{advice}")
    return frequency
