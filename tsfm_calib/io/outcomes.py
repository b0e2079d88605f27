"""Outcomes that come apart from their forecasts, and how they are matched with them."""

import re
from collections import Counter, defaultdict
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsfm_calib.core import formatting
from tsfm_calib.core.keywords import COLUMN_KEYWORDS, TOTALS
from tsfm_calib.core.messages import InputError, Option, abbreviate, note, only_notes
from tsfm_calib.core.tables import RELEASED, SeriesTable
from tsfm_calib.core.times import TimeCodec, TimeKind, to_ticks
from tsfm_calib.io.detect.keys import ONLY_SERIES
from tsfm_calib.io.detect.logs import ParsedLog
from tsfm_calib.io.detect.numbers import stray_in_series, without_codes
from tsfm_calib.io.detect.series import EVERY_COLUMN, ParsedSeries, parse_series
from tsfm_calib.io.detect.timestamps import check_same_clock, period_ends
from tsfm_calib.io.table import Table, spread

READ_AS = "read as"  # a column with the place of each of the actuals as they were read, while they are matched


def share_keywords(log: Table, outcomes: Table) -> tuple[Table, Table]:
    """Each table with the column keywords that fit it. One that fits neither is left for the log to refuse."""
    theirs = [key for key in COLUMN_KEYWORDS if outcomes.fits(key) or outcomes.asked(key) == [EVERY_COLUMN]]
    return log.without(key for key in theirs if not log.fits(key)), outcomes.without({*COLUMN_KEYWORDS} - {*theirs})


def matched_actuals(outcomes: Table, log: ParsedLog, ids: Any = None) -> SeriesTable:
    """The outcomes of the log's tasks, with their series and times spelled as it spells them.

    `ids` are the log's distinct series, if `log` holds only its first rows.
    """
    ids = log.frame["unique_id"].unique() if ids is None else ids
    frame = outcomes.frame
    kept = np.ones(len(outcomes.frame), bool)
    for column in log.tasks.keys() & set(frame.columns):
        kept &= (frame[column].astype(str) == log.tasks[column]).to_numpy(bool)
    if kept.any() and not kept.all():
        rows = formatting.counted((~kept).sum(), "row")
        note(f"Left out {rows} of {outcomes.name}, for other targets than the forecasts.")
        frame = frame[kept]
    shared = [outcomes.find(column) for column in log.id_columns]
    roles = {"periods": log.unit} if log.unit else {}
    outcomes = outcomes.holding(frame, ids=shared if all(shared) else outcomes.ids, roles=roles | outcomes.roles)
    parsed = parse_series(outcomes, are_actuals=True)
    actuals = parsed.frame
    periods = parsed.periods
    if actuals.empty:
        return SeriesTable(actuals)
    if parsed.releases is not None:
        actuals = actuals.assign(**{READ_AS: np.arange(len(actuals), dtype=float)})
    first = actuals["unique_id"].iloc[0]
    if len(ids) == 1 and ONLY_SERIES in (first, ids[0]) and (actuals["unique_id"] == first).all():
        actuals = actuals.assign(unique_id=ids[0])
    if log.frame["ds"].dtype.kind == "M" != actuals["ds"].dtype.kind and actuals["ds"].between(1800, 2200).all():
        years = (actuals["ds"].to_numpy() - 1970).astype("M8[Y]")
        actuals = actuals.assign(ds=years.astype("M8[us]"))
        periods = period_ends(pd.Index(actuals["ds"]), pd.Index((years + 1).astype("M8[us]")))
    actuals = _on_the_same_clock(_with_ids(actuals, ids), log.frame["ds"], outcomes)
    ds = log.frame["ds"]
    check_actuals(log.frame, actuals)
    if log.periods is not None:
        actuals = _in_periods(actuals, periods, log.periods, ds, outcomes)
    elif periods is not None:
        actuals = _at_stamps(actuals, periods, ds, outcomes)
    elif "calibrated" in log.frame or "frequency" in outcomes.reading:  # `calibrate` writes periods as their first days
        actuals = _at_period_edges(actuals, ds)
    if outcomes.reading.get("gaps") == "zero":
        actuals = _with_zeros(actuals, log.frame)
    if READ_AS not in actuals:
        return SeriesTable(actuals)
    return SeriesTable(actuals.drop(columns=READ_AS), releases=_releases(parsed, actuals, outcomes))


def _releases(parsed: ParsedSeries, actuals: pd.DataFrame, outcomes: Table) -> pd.DataFrame | None:
    """Each value that was news, spelled as the matched `actuals` are. None if all were final at their own time."""
    assert parsed.releases is not None
    rows = parsed.releases
    codec = TimeCodec.of(actuals["ds"])
    if TimeKind.of(rows[RELEASED]).dated != codec.dated:
        return None
    released = to_ticks(rows[RELEASED])
    if codec.dated and (codec.zone is None or rows[RELEASED].dt.tz is None):  # both are on the local clock
        released = to_ticks(_in_zone_of(_wall(rows[RELEASED]), actuals["ds"]))
    with only_notes(lambda _: False):
        y = without_codes(outcomes, rows["y"], "y", partial(stray_in_series, rows))
    values = {READ_AS: _keys(parsed.frame).get_indexer(_keys(rows)), RELEASED: released, "y": y.to_numpy(float)}
    dated = actuals[["unique_id", "ds", READ_AS]].merge(pd.DataFrame(values).dropna().astype({READ_AS: float}))
    dated = dated.sort_values(RELEASED, kind="stable")
    dated = dated[dated["y"] != dated.groupby(READ_AS)["y"].shift()]
    if (dated[RELEASED] <= to_ticks(dated["ds"])).all():
        return None
    zeros = actuals[actuals[READ_AS].isna()]  # of periods with no row
    parts = [zeros.assign(**{RELEASED: to_ticks(zeros["ds"])}), dated]
    return pd.concat([part for part in parts if len(part)], ignore_index=True).drop(columns=READ_AS)


def aligned(actuals: pd.DataFrame, targets: pd.DataFrame, gaps: str | None = None) -> pd.DataFrame:
    """Actuals that come after their forecasts, spelled as the `unique_id` and `ds` of the `targets` that wait."""
    if actuals.empty or targets.empty:
        return actuals
    actuals = _with_ids(actuals, targets["unique_id"].unique())
    actuals = _at_period_edges(_as_days(actuals, targets["ds"]), targets["ds"])
    return _with_zeros(actuals, targets) if gaps == "zero" else actuals


def _with_zeros(actuals: pd.DataFrame, targets: pd.DataFrame) -> pd.DataFrame:
    """The actuals with a 0 for each of the `targets` that lies among their times and has no row, even in a series
    that has none at all: a day's sales leave out the items that did not sell.
    """
    check_actuals(targets, actuals)
    known = to_ticks(actuals["ds"][actuals["y"].notna()])
    ticks = to_ticks(targets["ds"])
    ids = actuals["unique_id"]
    if not len(known) or not ids.astype(str).isin(targets["unique_id"].astype(str)).any():
        return actuals
    absent = (known.min() <= ticks) & (ticks <= known.max()) & (_keys(actuals).get_indexer(_keys(targets)) < 0)
    if not absent.any() or not np.isin(known, ticks).any():
        return actuals
    zeros = targets.loc[absent, ["unique_id", "ds"]].drop_duplicates().assign(y=0.0)
    note(f"By {Option('gaps', 'zero')}, {len(zeros):,} more targets that have no row in the actuals are 0.")
    both = pd.concat([one.astype({"unique_id": str, "ds": actuals["ds"].dtype}) for one in (actuals, zeros)])
    return both.reset_index(drop=True)


def _with_ids(actuals: pd.DataFrame, ids: Any) -> pd.DataFrame:
    """The actuals with the log's `ids` for those that are the same numbers: 1, 1.0 and 001."""
    codes, own = pd.factorize(actuals["unique_id"])
    theirs = [str(name) for name in own]
    ours = {str(name) for name in ids}
    lacking = defaultdict(list)
    for name in ours.difference(theirs):
        lacking[_as_number(name)].append(name)
    spare = {name: _as_number(name) for name in theirs if name not in ours} if lacking else {}
    counts = Counter(spare.values())
    same = {name: lacking[key][0] for name, key in spare.items() if counts[key] == len(lacking[key]) == 1}
    if not same:
        return actuals
    note(
        f"Ids that are the same number count as one series: {abbreviate((f'{a} and {b}' for a, b in same.items()), 3)}."
    )
    return actuals.assign(unique_id=spread([same.get(name, name) for name in theirs], codes))


def _as_number(name: str) -> str:
    """An id with each number in it spelled in one way. Several columns are joined by slashes."""
    number = re.compile(r"-?\d{1,25}(\.0*)?|\d(\.\d{1,20})?[eE]\+?\d\d?")
    return "/".join(f"{Decimal(part).normalize():f}" if number.fullmatch(part) else part for part in name.split("/"))


def _on_the_same_clock(actuals: pd.DataFrame, ds: pd.Series, outcomes: Table) -> pd.DataFrame:
    """The actuals with times of the log's kind, where nothing has to be assumed for that."""
    own = actuals["ds"]
    if ds.dtype.kind == "M" == own.dtype.kind:
        return _as_days(actuals, ds)
    if own.dtype.kind == "M":  # the log's whole numbers may be years, or codes such as 202401
        for pattern, digits in (("%Y", 4), ("%Y%m", 6), ("%Y%m%d", 8)):
            if 18 * 10 ** (digits - 2) < ds.min() and ds.max() < 22 * 10 ** (digits - 2):
                places, stamps = pd.factorize(own)
                codes = stamps.strftime(pattern).astype(np.int64).to_numpy()
                if digits != 6 or 1 <= (ds % 100).min() <= (ds % 100).max() <= 12:
                    return _one_for_each(actuals.assign(ds=codes[places]), ds, outcomes)
    return actuals


def _as_days(actuals: pd.DataFrame, ds: pd.Series) -> pd.DataFrame:
    """Where both sides are whole days, a time zone on one of them means nothing."""
    own = actuals["ds"]
    if own.dtype.kind != "M" or ds.dtype.kind != "M" or (own.dt.tz is None) == (ds.dt.tz is None):
        return actuals
    if not all(_wall(times).is_normalized for times in (own, ds)):
        return actuals
    return actuals.assign(ds=_in_zone_of(_wall(own), ds))


def _wall(times: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times).tz_localize(None).as_unit("us")


def _in_zone_of(wall: pd.DatetimeIndex, ds: pd.Series) -> pd.Index:
    codec = TimeCodec.of(ds)
    return wall if codec.zone is None else codec.decode(codec.from_local(to_ticks(wall)))


def _period_of(stamps: pd.DatetimeIndex, periods: pd.Series) -> pd.DatetimeIndex:
    """The start of the period that holds each stamp, or NaT. Periods of one length go on beyond those given."""
    starts = _wall(periods.index)
    ends = _wall(periods)
    months = np.unique(ends.to_numpy("M8[M]") - starts.to_numpy("M8[M]"))
    if len(months) == 1 and all(edges.is_normalized and (edges.day == 1).all() for edges in (starts, ends)):
        unit = "M8[M]"
        length = months[0]
    else:
        unit = "M8[us]"
        length = (ends - starts).min().to_numpy()
    origin = starts.to_numpy().astype(unit)
    own = stamps.to_numpy().astype(unit)
    if (
        length > 0
        and (ends.to_numpy().astype(unit) - origin == length).all()
        and not ((origin - origin[0]) % length).any()
    ):
        return pd.DatetimeIndex((own - (own - origin[0]) % length).astype("M8[us]"))
    place = np.maximum(starts.searchsorted(stamps, "right") - 1, 0)
    return starts[place].where((starts[place] <= stamps) & (stamps < ends[place]))


def _in_periods(
    actuals: pd.DataFrame, own: pd.Series | None, periods: pd.Series, ds: pd.Series, outcomes: Table
) -> pd.DataFrame:
    """The actuals at the starts of the log's `periods`. `own` are their own, if they are periods too."""
    length = (periods - periods.index).median()
    if length < pd.Timedelta(days=1) and ds.dt.tz:  # a local hour may come twice
        return actuals
    stamps = _wall(actuals["ds"])
    if own is not None:
        if (own_length := (own - own.index).median()) > 1.5 * length:
            raise InputError(
                f"The periods of {outcomes.name} are {own_length.days:,} days long, and those of the forecasts "
                f"{length.days:,}. Give outcomes of the periods that were forecast."
            )
        stamps = stamps + own_length / 2  # a week from Sunday belongs with that from the next Monday
    starts = _period_of(stamps, periods)
    starts = starts.where(starts.notna(), _wall(actuals["ds"]))
    return _one_for_each(actuals.assign(ds=_in_zone_of(starts, ds)), ds, outcomes)


def _one_for_each(actuals: pd.DataFrame, ds: pd.Series, outcomes: Table) -> pd.DataFrame:
    """The actuals with one row for each series and period, where several times fell within one."""
    if not actuals.duplicated(["unique_id", "ds"]).any():
        return actuals
    rule = outcomes.reading.get("duplicates")
    groups = actuals.groupby(["unique_id", "ds"], sort=False, observed=True)["y"]
    counts = groups.nunique()
    counts = counts[(counts > 1) & counts.index.get_level_values("ds").isin(ds.unique())]
    if rule is None and len(counts):
        series, start = counts.index[0]
        raise InputError(
            f"The forecasts are for whole periods, but {outcomes.name} has several outcomes within one: "
            f"{counts.iloc[0]:,} for series {series} in that of {formatting.moment(start)}. Give "
            f"{Option('duplicates', 'sum')}, mean, first or last."
        )
    return (groups.sum(min_count=1) if rule in TOTALS else groups.agg(rule or "last")).reset_index()


def _at_stamps(actuals: pd.DataFrame, periods: pd.Series, ds: pd.Series, outcomes: Table) -> pd.DataFrame:
    """Actuals of whole `periods`, at the times within them that the log has."""
    stamps = _wall(ds.unique()).sort_values()
    held = pd.Series(stamps, _period_of(stamps, periods))
    held = held[held.index.notna()]
    if held.empty or (held.index == held.array).all():
        return actuals
    if held.index.has_duplicates:
        raise InputError(
            f"The outcomes in {outcomes.name} are for whole periods, but the forecasts have several times within that "
            f"of {formatting.moment(held.index[held.index.duplicated()][0])}. Give outcomes for each. If codes such "
            f"as 202403 count other periods, give their {Option('frequency')}."
        )
    # Periods that the log does not reach are dated as it dates the others: from their ends, or from their starts.
    starts = _wall(actuals["ds"])
    ends = pd.Series(_wall(periods), _wall(periods.index))
    early = (ends - held).dropna()
    usual = ends.reindex(starts) - early.iloc[0] if early.nunique() == 1 else starts + (held.iloc[0] - held.index[0])
    found = _wall(held.reindex(starts))
    return actuals.assign(ds=_in_zone_of(found.where(found.notna(), _wall(usual)), ds))


def _at_period_edges(actuals: pd.DataFrame, ds: pd.Series) -> pd.DataFrame:
    """Where one side has only the first days of periods and the other only their last, the actuals as the log's."""
    if ds.dtype.kind != "M" or actuals["ds"].dtype.kind != "M":
        return actuals
    own = _wall(actuals["ds"])
    wanted = _wall(ds.unique())
    for alias, unit in (("Y", "year"), ("Q", "quarter"), ("M", "month"), ("W", "week")):
        periods = [times.to_period(alias) for times in (own, wanted)]
        edges = [(one.start_time, (one + 1).start_time - pd.Timedelta(days=1)) for one in periods]
        for side in (0, 1):
            if (wanted == edges[1][side]).all() and (own.normalize() == edges[0][1 - side]).all():
                moved = actuals.assign(ds=_in_zone_of(_wall(edges[0][side]), ds))
                if moved["ds"].isin(ds.unique()).any() and not moved.duplicated(["unique_id", "ds"]).any():
                    note(f"The forecasts and the actuals are dated at opposite ends of each {unit}, and are matched.")
                    return moved
    return actuals


def with_actuals(log: pd.DataFrame, actuals: pd.DataFrame) -> pd.DataFrame:
    """`log` with `y` from `actuals` wherever they have a value. Both have been read already."""
    check_actuals(log, actuals)
    result, found = filled(log, actuals)
    tell_matches(log, actuals, found, len(log), result["y"].notna().any())
    tell_revisions([revisions(log, result)])
    return result


def revisions(log: pd.DataFrame, result: pd.DataFrame) -> pd.DataFrame:
    """The earliest row of `log` whose outcome `result` has changed, if any, with the number of such `rows`."""
    old = log["y"].to_numpy(float)
    new = result["y"].to_numpy(float)
    differs = ~np.isclose(old, new, rtol=1e-5, atol=0) & ~np.isnan(old)
    changed = log.loc[differs, ["ds", "unique_id", "y"]].assign(new=new[differs], rows=differs.sum())
    return changed.astype({"unique_id": str}).sort_values(["ds", "unique_id", "y"]).head(1)


def tell_revisions(parts: list[pd.DataFrame]) -> None:
    """One note from the `revisions` of each part of a log."""
    if found := [part for part in parts if len(part)]:
        first = pd.concat(found).sort_values(["ds", "unique_id"])
        note(
            f"In {first['rows'].sum():,} rows the actuals differ from the log's own outcomes, and replace them. "
            f"The first is {_example(first, 0)}: {first['new'].iloc[0]:.10g} for {first['y'].iloc[0]:.10g}."
        )


def check_matches(log: pd.DataFrame, actuals: pd.DataFrame) -> None:
    """Refuse actuals that give the outcome of no forecast, and say how many they give."""
    if len(actuals):
        with_actuals(log if "y" in log else log.assign(y=np.nan), actuals)


def check_actuals(log: pd.DataFrame, actuals: pd.DataFrame) -> None:
    check_same_clock(actuals["ds"], log["ds"], "The times of the actuals", "those of the log")


def filled(log: pd.DataFrame, actuals: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """`log` with the outcomes of `actuals`, and the number of rows that got one."""
    known = actuals[actuals["y"].notna()]
    places = _keys(known).get_indexer(_keys(log))
    found = places >= 0
    y = log["y"].to_numpy(float, copy=True)
    y[found] = known["y"].to_numpy(float)[places[found]]
    return log.assign(y=y), int(found.sum())


def tell_matches(log: pd.DataFrame, actuals: pd.DataFrame, found: int, rows: int, has_outcomes: bool) -> None:
    """Say how many of a log's `rows` were `found` in the actuals. If none was, stop with an example of each side."""
    ours = log["unique_id"].drop_duplicates().astype(str)
    theirs = actuals["unique_id"].drop_duplicates().astype(str)
    if found or (has_outcomes and actuals["y"].isna().all()):
        lacking = ours[~ours.isin(theirs)]
        rest = f" They have none for the series {abbreviate(lacking, 3)}." if found and len(lacking) else ""
        within = log["ds"].between(actuals["ds"].min(), actuals["ds"].max()).mean() * rows if found else 0
        if found < 0.9 * within and not len(lacking) and actuals["y"].notna().all():
            rest = (
                " If the periods that they leave out are zeros, as on days with no sale, give "
                f"{Option('gaps', 'zero')}."
            )
        note(f"The actuals give the outcomes of {found:,} of {rows:,} rows.{rest}")
        return
    if actuals["y"].isna().all():
        raise InputError(f"No outcome matches a forecast: the actuals have no values. Check {Option('target')}.")
    if not ours.isin(theirs).any():
        raise InputError(
            f"No outcome matches a forecast, as they share no series. The log has {abbreviate(map(repr, ours), 3)}; "
            f"the actuals have {abbreviate(map(repr, theirs), 3)}. Name the series alike, or check {Option('id')}."
        )
    series = ours[ours.isin(theirs)].iloc[0]
    sides = [frame["ds"][frame["unique_id"].astype(str) == series] for frame in (log, actuals.dropna(subset="y"))]
    spans = [f"{formatting.moment(times.min())} to {formatting.moment(times.max())}" for times in sides]
    raise InputError(
        f"No outcome matches a forecast, as they share no time. For series {series}, the log has {spans[0]}; the "
        f"actuals have {spans[1]}. Give outcomes for the log's times, or check {Option('time')} and "
        f"{Option('timezone')}. If the two date each period at opposite ends, give its {Option('frequency')}."
    )


def _example(frame: pd.DataFrame, row: int) -> str:
    return f"series {frame['unique_id'].iloc[row]} at {formatting.moment(frame['ds'].iloc[row])}"


def _keys(frame: pd.DataFrame) -> pd.MultiIndex:
    codes, ids = pd.factorize(frame["unique_id"])
    return pd.MultiIndex.from_arrays([pd.Categorical(ids.astype(str)).take(codes), to_ticks(frame["ds"])])
