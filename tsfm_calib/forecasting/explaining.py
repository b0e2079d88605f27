"""What a forecast says of the effects in it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.series import SeriesPanel
from tsfm_calib.core.formatting import number
from tsfm_calib.core.messages import abbreviate, note
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.effects.fitting import Effect, PanelEffects
from tsfm_calib.effects.sizes import EventSize, size_table
from tsfm_calib.reporting.parts import TextTable

MOST_OF_A_CAUSE = 12  # events in the table
EFFECT = "effect_"  # and the name of a cause: its column
CLOSURE = EFFECT + "closure"


def effects_table(sizes: Sequence[EventSize]) -> TextTable:
    rows = [
        [
            size.event,
            "closed" if size.closes else f"{size.share:+.1%}",
            "+" * (size.change > 0) + number(size.change),
            f"{size.series:,}",
            f"{size.periods:,}",
        ]
        for size in size_table(sizes).groupby("cause", sort=False).head(MOST_OF_A_CAUSE).itertuples()
    ]
    return TextTable(
        "Effects in the history",
        ["Event", "Effect", "In units", "Series", "Periods"],
        rows,
        "Each is the mean over the series, against their other periods. High and low are over a standard deviation "
        "from the mean. They show what goes together, which need not be a cause.",
    )


def tell_unseen(panel: SeriesPanel, effects: PanelEffects, horizon: int) -> None:
    """Say which events lie ahead that nothing could be learned of."""
    series = defaultdict(list)
    for index, own in effects.series.items():
        for label in own.unseen(horizon):
            series[label].append(index)
    if series:
        whose = panel.names(np.unique(np.concatenate(list(series.values()))))
        note(
            f"The horizon of {whose} holds what the history never did: {abbreviate(series)}. Its own effect is not "
            "known, so check the forecast there."
        )


def with_effects(future: ForecastLog, panel: SeriesPanel, ahead: Mapping[tuple[int, int], Effect]) -> ForecastLog:
    """The log with a column for each cause, in the data's units. `ahead` has the effects from each origin."""
    point = future.frame["point"].to_numpy()
    columns: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(future)))
    closed = np.zeros(len(future), bool)
    indices = panel.indices(future.frame["unique_id"])
    for index, rows in pd.Series(indices).groupby(indices).indices.items():
        effect = ahead.get((index, panel.series[index].last))
        if effect is not None and len(rows) == len(effect.closed):
            closed[rows] = effect.closed
            for cause, amounts in zip(effect.causes, effect.amounts(point[rows]).T, strict=True):
                columns[EFFECT + cause.replace(" ", "_")][rows] = np.where(effect.closed, 0, amounts)
    if closed.any():
        columns[CLOSURE] = closed
    return future.holding(pd.concat([future.frame, pd.DataFrame(columns, index=future.frame.index)], axis=1))
