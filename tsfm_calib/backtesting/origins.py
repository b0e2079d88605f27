"""Which periods of each series serve as origins."""

from collections.abc import Sequence

import numpy as np

from tsfm_calib.backtesting.series import Series
from tsfm_calib.limits import MAX_HORIZON, check_count
from tsfm_calib.messages import InputError, abbreviate, note
from tsfm_calib.models.spec import ModelSpec

MOST_DEFAULT_ORIGINS = 1000  # of one series
BACKTEST_BUDGET = 20_000  # forecasts, unless the user asks for a number of origins
MAX_LOG_ROWS = 200_000_000
LEAD_IN = 0.2  # the share of a series that by default is history alone; half of it for a trainable model
AMPLE_LEAD_IN = 256  # periods, for a model that is not trained


def check_rolling(horizon: int, stride: int | None, origins: int | None, refit: int | None) -> None:
    check_count("--horizon", horizon, MAX_HORIZON)
    for flag, value, least in (("--stride", stride, 1), ("--origins", origins, 1), ("--refit", refit, 0)):
        if value is not None:
            check_count(flag, value, 10**9, least)


def backtest_origins(
    panel: list[Series], choice: ModelSpec, horizon: int, stride: int, count: int | None
) -> np.ndarray:
    """(N, 2) the latest origins of each series whose whole horizon has passed."""
    most = count or affordable(BACKTEST_BUDGET, len(panel), least=10)
    places = []
    for series in panel:
        last = len(series.y) - 1 - horizon
        first = first_origin(series, choice, horizon, asked=count is not None)
        places.append(spaced(series, choice, first, last, stride, most))
    lacking = [series.id for series, own in zip(panel, places, strict=True) if len(own) == 0]
    least = max(choice.traits.min_history, first_split(choice, horizon) + 1)
    need = f"{least + horizon:,} periods with this model and horizon"
    if len(lacking) == len(panel):
        raise InputError(
            f"No series is long enough to backtest: that takes {need}, and the longest has "
            f"{max(len(series.y) for series in panel):,}. Give more history, or a shorter --horizon."
        )
    if lacking:
        note(f"Left out, as a backtest takes {need}: {abbreviate(lacking)}.")
    if count is None:
        note(f"Backtesting from up to {max(map(len, places)):,} origins a series. --origins and --stride change that.")
    elif short := [series.id for series, own in zip(panel, places, strict=True) if 0 < len(own) < count]:
        note(f"Fewer than {count:,} origins have enough history in {abbreviate(short)}.")
    return as_pairs(places, horizon)


def affordable(windows: int, series: int, least: int) -> int:
    """The origins of each series that a budget of `windows` pays for."""
    return min(max(windows // series, least), MOST_DEFAULT_ORIGINS)


def first_origin(series: Series, choice: ModelSpec, horizon: int, asked: bool) -> int:
    """The earliest place to forecast from. If the user has `asked` for a number of origins, as early as can be."""
    usual = 0 if asked else min(lead_in(series, choice), max(len(series.y) - 1 - horizon, 0))
    return max(usual, first_split(choice, horizon))


def first_split(choice: ModelSpec, horizon: int) -> int:
    """The earliest place of a series at which a model can be fitted on it: that takes examples of the last step."""
    return horizon + 2 if choice.trainable else 0


def lead_in(series: Series, choice: ModelSpec) -> int:
    """The first place whose history is long enough to stand for that of the forecasts to come."""
    if choice.trainable:
        return len(series.y) // 2
    return min(int(LEAD_IN * len(series.y)), AMPLE_LEAD_IN, (choice.traits.context or AMPLE_LEAD_IN) - 1)


def spaced(series: Series, choice: ModelSpec, first: int, last: int, stride: int, count: int) -> np.ndarray:
    """Up to `count` rising places, `stride` apart and ending at `last`, less those that the model cannot use."""
    places = np.arange(last, max(first - 1, last - stride * count), -stride)[::-1]
    traits = choice.traits
    known = np.append(0, np.cumsum(~np.isnan(series.y)))
    in_view = known[places + 1] - known[np.maximum(places + 1 - (traits.context or len(known)), 0)]
    return places[in_view >= traits.min_history]


def as_pairs(places: Sequence[np.ndarray], horizon: int) -> np.ndarray:
    """(N, 2) the index of the series and the place of the cutoff, from each series' places."""
    counts = [len(own) for own in places]
    if sum(counts) * horizon > MAX_LOG_ROWS:
        raise InputError(
            f"{sum(counts):,} forecasts of {horizon:,} steps are more than the {MAX_LOG_ROWS:,} rows that one log may "
            "have. Give fewer --origins, or split the series among several runs."
        )
    return np.column_stack([np.repeat(np.arange(len(places)), counts), np.concatenate(places)]).astype(np.int64)
