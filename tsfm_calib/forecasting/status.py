"""Where each series of a panel stands with an engine that may have met it before."""

import zlib

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.calibration.engine import Engine
from tsfm_calib.calibration.job import Job
from tsfm_calib.calibration.received import KEPT_TIMES
from tsfm_calib.calibration.schedule import NEVER
from tsfm_calib.core.messages import InputError, note
from tsfm_calib.core.tables import ForecastLog, SeriesTable


def undo_if_mended(panel: SeriesPanel, job: Job) -> None:
    """If the series are those of the job's last update with other values, go back before that."""
    digest = 0
    for series in panel.series:
        for values in (series.times, series.y, *series.covariates.values()):
            digest = zlib.crc32(np.ascontiguousarray(values).data, digest)
    ids = pd.Index([str(series.id) for series in panel.series], object)
    job.take_source(f"{digest:08x}", pd.Series(_ends(panel), ids))


def _ends(panel: SeriesPanel) -> np.ndarray:
    """(S,) in the engine's ticks."""
    return panel.codec.in_microseconds(panel.cutoffs(panel.ends(range(len(panel.series)))))


class SeriesStatus:
    """What an engine knows of each of S series, and what it still has to be told."""

    idle: np.ndarray  # (S,) it has nothing new, and its last forecast stands
    known: np.ndarray  # (S,) the engine has learned its errors, so it needs no backtest
    ends_early: np.ndarray  # (S,) it ends before outcomes that the engine has learned, so it can borrow nothing

    def __init__(self, panel: SeriesPanel, engine: Engine) -> None:
        engine.check_times(panel.codec.kind, "series")
        self.panel = panel
        self.engine = engine
        self.ids = [str(series.id) for series in panel.series]
        everyone = range(len(self.ids))
        end = _ends(panel)
        last_cutoff = engine.last_cutoffs(self.ids)
        learned_until = engine.learned_until(self.ids)
        if (end < last_cutoff).all():
            raise InputError(
                f"The series end before the last forecasts in the state: {panel.names(everyone)}. "
                "Send the newer data, or start a new state."
            )
        # A series with nothing new is forecast again only while that uses no outcome from after its end.
        self.idle = (end < last_cutoff) | ((end == last_cutoff) & (end < learned_until))
        if (end > last_cutoff).any() and len(stalled := np.flatnonzero((end == last_cutoff) & ~self.idle)):
            note(f"No new values, so the forecast starts where it did: {panel.names(stalled)}.")
        self.known = (last_cutoff != NEVER) & ~engine.lagging(self.ids, end)
        self.ends_early = end < learned_until.max()

    def standing(self) -> ForecastLog | None:
        """The forecasts that were issued for the idle series, if there are any."""
        idle = np.flatnonzero(self.idle)
        if len(idle) == 0:
            return None
        note(f"No new values, so the last forecast stands: {self.panel.names(idle)}.")
        own_ids = {self.ids[index]: self.panel.series[index].id for index in idle}
        rows = self.engine.standing().frame
        rows = rows[rows["unique_id"].astype(str).isin(own_ids)]
        if rows.empty:
            return None
        rows = rows.assign(unique_id=rows["unique_id"].astype(str).map(own_ids), point=rows.get("0.5", np.nan))
        times = self.panel.codec.dtype or np.int64
        return ForecastLog(rows.astype({"unique_id": self.panel.id_type, "cutoff": times, "ds": times}))

    def actuals(self, origins: np.ndarray, panel: SeriesPanel) -> SeriesTable | None:
        """From the `panel`: a known series' awaited and latest outcomes, and a new one's past before `origins`."""
        first_origin = dict(origins[::-1].tolist())
        awaited = self.engine.pending_targets(self.ids)
        owners = []
        times = []
        values = []
        for index, series in enumerate(panel.series):
            if self.known[index]:
                own = panel.codec.in_microseconds(series.times[: len(series.y)])
                positions = np.searchsorted(own, awaited[index]).clip(max=series.last)
                recent = max(len(own) - KEPT_TIMES, 0)
                positions = positions[(own[positions] == awaited[index]) & (positions < recent)]
                positions = np.append(positions, np.arange(recent, len(own)))
            else:  # this tells the floor at zero what the series has been like
                positions = np.arange(first_origin.get(index, -1) + 1)
            positions = positions[np.isfinite(series.y[positions])]
            owners.append(np.full(len(positions), index))
            times.append(series.times[positions])
            values.append(series.y[positions])
        if not any(map(len, owners)):
            return None
        columns = {
            "unique_id": panel.ids(np.concatenate(owners)),
            "ds": panel.codec.decode(np.concatenate(times)),
            "y": np.concatenate(values),
        }
        return SeriesTable(pd.DataFrame(columns))
