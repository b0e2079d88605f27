"""What the times of some series say by themselves: the hour and weekday, the time of year, and the holidays."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from tsfm_calib.backtesting.series import Series
from tsfm_calib.calibration.covariates import holiday_calendar
from tsfm_calib.core.times import TimeCodec

WEEKS = 52
LONG_PERIOD = 7  # days, from which a period holds several holidays


class PanelCalendar:
    """Of series that have one frequency. Arrays have a row for each of the U distinct times."""

    def __init__(self, series: Sequence[Series], codec: TimeCodec, holidays: str | None) -> None:
        self.ticks = np.sort(pd.unique(np.concatenate([one.times for one in series])))
        self.season = series[0].season
        self.days = period_days(series[0], codec)
        self._stamps = pd.DatetimeIndex(codec.decode(self.ticks)).tz_localize(None) if codec.dated else None
        self._place = holidays

    def rows(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ticks, times)

    @property
    def is_daily(self) -> bool:
        return 0.9 < self.days < 1.1

    @property
    def periods_a_day(self) -> int:
        """1 unless periods are parts of a day."""
        return max(self.season, 1) if self.days < 0.9 else 1

    @cached_property
    def phases(self) -> list[np.ndarray]:
        """With which an effect may vary: the weekday, or the time of day and the weekend. Each has a mean near 0."""
        stamps = self._stamps
        if stamps is None or self.days > 1.1:
            return []
        weekday = stamps.dayofweek.to_numpy()
        if self.is_daily:
            return [(weekday == day) - 1 / 7 for day in range(7)]
        angle = 2 * np.pi * (stamps.hour + stamps.minute / 60).to_numpy() / 24
        waves = [wave(harmonic * angle) for harmonic in (1, 2) for wave in (np.sin, np.cos)]
        return [*waves, (weekday >= 5) - 2 / 7]

    @cached_property
    def months(self) -> np.ndarray:
        assert self._stamps is not None
        return self._stamps.month.to_numpy()

    @cached_property
    def weeks(self) -> np.ndarray:
        """(U, 52) the time of year, shared between the two nearest of 52 points, as weeks drift from year to year."""
        assert self._stamps is not None
        week = self._stamps.dayofyear.to_numpy() * WEEKS / 365.25
        distance = (week[:, None] - np.arange(WEEKS) + WEEKS / 2) % WEEKS - WEEKS / 2
        return np.maximum(1 - np.abs(distance), 0)

    @cached_property
    def holidays(self) -> dict[str, np.ndarray]:
        """By name, the days of each holiday that lie in each period. A time that ends a month stands for that month."""
        if self._stamps is None or self._place is None:
            return {}
        first = self._stamps.to_numpy().astype("M8[D]")
        end = first + (round(self.days) if self.days >= LONG_PERIOD - 0.1 else 1)
        if self.days >= 28:
            months = round(self.days / 30.4)
            month = first.astype("M8[M]") - (months - 1) * self._stamps.is_month_end
            first = month.astype("M8[D]")
            end = (month + months).astype("M8[D]")
        years = np.array([first.min(), end.max() - 1]).astype("M8[Y]").astype(int) + 1970
        dates: dict[str, list] = {}
        for date, names in sorted(holiday_calendar(self._place, range(years[0], years[1] + 1)).items()):
            for name in names.split("; "):
                dates.setdefault(name, []).append(date)
        days = {name: np.array(own, "M8[D]") for name, own in dates.items()}
        return {name: np.searchsorted(own, end) - np.searchsorted(own, first) for name, own in days.items()}


def period_days(series: Series, codec: TimeCodec) -> float:
    """The usual length of its periods in days; NaN for integer times."""
    return float(np.median(np.diff(series.times[:16]))) / codec.day if codec.day else np.nan


def has_year(series: Series, codec: TimeCodec) -> bool:
    """Whether its season is the year, of which a model sees few."""
    return series.season > 1 and period_days(series, codec) >= LONG_PERIOD - 0.1
