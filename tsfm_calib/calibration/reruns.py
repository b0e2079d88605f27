"""Whether an update is the last one again, from a mended file. It then takes that one's place.

That is so if it reaches no later origin, and holds all that the last one brought, so that nothing is lost by the swap.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfm_calib.calibration.columns import outcomes_of
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.figures.terms import marks
from tsfm_calib.calibration.journal import Filed, Journal
from tsfm_calib.calibration.received import Received
from tsfm_calib.calibration.schedule import END, NEVER
from tsfm_calib.core.tables import Logs, SeriesTable
from tsfm_calib.core.times import to_ticks
from tsfm_calib.runtime.partitions import series_codes

SPANS = {"first_cutoff": "min", "last_cutoff": "max", "first_ds": "min", "last_ds": "max"}


class Extent(NamedTuple):
    """What an update brought that was new. Times are in ticks."""

    forecasts: pd.DataFrame  # by id, the `SPANS` of its new origins
    outcomes: pd.Series  # by id, the time of its latest outcome that was new or revised

    def has_origins_within(self, last_cutoffs: pd.Series) -> bool:
        """Whether series with these `last_cutoffs`, by id, have all its origins, and none later."""
        own = self.forecasts["last_cutoff"]
        reached = last_cutoffs.reindex(own.index, fill_value=NEVER)
        return len(own) > 0 and bool((reached >= own).all()) and last_cutoffs.max() == own.max()

    def has_forecasts_within(self, logs: Logs) -> bool:
        spans = spans_of(logs)
        if not self.has_origins_within(spans["last_cutoff"]):
            return False
        spans = spans.loc[self.forecasts.index]
        firsts = ["first_cutoff", "first_ds"]
        early_enough = (spans[firsts] <= self.forecasts[firsts]).all(axis=None)
        return bool(early_enough and (spans["last_ds"] >= self.forecasts["last_ds"]).all())

    def has_figures_within(self, logs: Logs, engine: Engine) -> bool:
        """Whether the `logs` ask for every figure that the `engine` has issued at its last origin."""
        now = self.forecasts["last_cutoff"].max()
        issued = {name for name, figure in engine.figures.items() if (figure.ledger.figures["cutoff"] == now).any()}
        return issued <= {name for log in logs.values() for name in marks(log.frame)}

    def has_outcomes_within(self, logs: Logs, actuals: SeriesTable | None) -> bool:
        """An empty cell counts, as it may be the mend. One that lies in the future does not."""
        now = self.forecasts["last_cutoff"].max()
        tables = [] if actuals is None else [actuals.frame]
        for log in logs.values():
            tables.append(log.frame[np.isfinite(outcomes_of(log.frame)) | (to_ticks(log.frame["ds"]) <= now)])
        latest = pd.concat([_by_id(table, "ds", "max") for table in tables]).groupby(level=0).max()
        return bool((latest.reindex(self.outcomes.index, fill_value=NEVER) >= self.outcomes).all())


class Undo(NamedTuple):
    """What it takes to go back before the last update."""

    journal: Journal
    received: Received | Filed[Received]
    extent: Extent | None = None  # of that update. An earlier release has kept none
    engine: Engine | None = None  # to which the journal leads, if this process has it


def spans_of(logs: Logs, *, beyond: Engine | None = None) -> pd.DataFrame:
    """By id, the `SPANS` of the forecasts in the `logs`, or of those whose origins an engine has not had."""
    parts = [pd.DataFrame(np.zeros((0, len(SPANS)), np.int64), pd.Index([], object), list(SPANS))]
    for log in logs.values():
        rows = log.frame[["unique_id", "cutoff", "ds"]]
        if beyond is not None:
            ids, series = series_codes(rows["unique_id"])
            rows = rows[to_ticks(rows["cutoff"]) > beyond.last_cutoffs(ids)[series]]
        parts.append(pd.DataFrame({name: _by_id(rows, name.split("_")[1], how) for name, how in SPANS.items()}))
    return pd.concat(parts).groupby(level=0).agg(SPANS)


def _by_id(table: pd.DataFrame, column: str, how: str) -> pd.Series:
    ids, series = series_codes(table["unique_id"])
    extremes = np.full(len(ids), END if how == "min" else NEVER)
    (np.minimum if how == "min" else np.maximum).at(extremes, series, to_ticks(table[column]))
    return pd.Series(extremes, pd.Index(ids, object))
