"""The length of a series' season, in periods: from the spacing of its times, or else from its values."""

import numpy as np

MEAN_MONTH = 365.25 / 12  # days
MOST_IN_A_DAY = 1440  # periods: a day of finer ones is too long to serve as a season
USUAL_SEASONS = (4, 5, 7, 12, 24, 48, 52, 96, 168, 288)  # tried where the times name none
LEAST_CORRELATION = 0.2  # of changes a season apart
NEARLY_AS_GOOD = 0.8  # a shorter season is preferred if it has this share of the best one's correlation


def season_of_spacing(spacing: float, day: float) -> int:
    """The periods in the main cycle of times that lie `spacing` ticks apart, or 0 if that names none.

    The cycle of parts of a day is the day, that of days the week, and that of weeks and months the year. Months count
    as `MEAN_MONTH` days each. This is plain arithmetic, so that a kernel can be made of it.
    """
    if spacing < day:
        divides_the_day = day % spacing == 0 and day <= MOST_IN_A_DAY * spacing
        return int(day // spacing) if divides_the_day else 0
    if spacing == day:
        return 7
    if spacing == 7 * day:
        return 52
    months = spacing / (MEAN_MONTH * day)
    whole_months = int(months + 0.5)
    if abs(months - whole_months) > 1e-9:
        return 0
    return 12 // whole_months if 12 % whole_months == 0 else 1


def season_of_values(history: np.ndarray) -> int:
    """The shortest usual season at which the changes repeat nearly as well as at any, or 1 if they do at none.

    How well they repeat is their autocorrelation at that lag. It must exceed 2 / sqrt(T), which is two standard errors
    of that of T values of white noise.
    """
    changes = np.nan_to_num(np.diff(history))
    seasons = [season for season in USUAL_SEASONS if 2 * season <= len(changes)]
    if not seasons or not np.ptp(changes):
        return 1
    changes = changes - changes.mean()
    correlations = np.array([changes[lag:] @ changes[:-lag] for lag in seasons]) / (changes @ changes)
    if correlations.max() < max(LEAST_CORRELATION, 2 / np.sqrt(len(changes))):
        return 1
    return seasons[int(np.argmax(correlations >= NEARLY_AS_GOOD * correlations.max()))]
