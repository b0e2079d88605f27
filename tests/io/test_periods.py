"""Times as their owners mean them: periods, ranges, parts of dates, and offsets."""

import io
from datetime import date

import numpy as np
import pandas as pd
import pytest

from frame_readers import read_log, read_series
from tsfm_calib.core.messages import InputError
from tsfm_calib.io import reading


def read(text, **keywords):
    return read_series(io.StringIO(text), **keywords)


def times(cells, name="when", **keywords):
    table = pd.DataFrame({name: cells, "y": np.arange(len(cells))})
    found = read(table.to_csv(index=False), **{"time": name} | keywords)
    assert found["y"].is_monotonic_increasing
    return [str(time).removesuffix(" 00:00:00") for time in found["ds"]]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        *[
            (cells, ["2023-10-01", "2024-01-01"])
            for cells in (
                ["2023Q4", "2024Q1"],
                ["Q4 2023", "Q1 2024"],
                ["4Q23", "1Q24"],
                ["Q4'23", "Q1'24"],
                ["FY23 Q4", "FY24 Q1"],
                ["2023-T4", "2024-T1"],
                ["4th quarter 2023", "1st quarter 2024"],
                ["4. Quartal 2023", "1. Quartal 2024"],
                ["2023-IV", "2024-I"],
                ["2023.Q4", "2024.Q1"],
                ["2023-24 Q4", "2024-25 Q1"],
                ["Q4 2023/24", "Q1 2024/25"],
                ["Oktober 2023", "Januar 2024"],
                ["octubre 2023", "enero 2024"],
                ["2023 OCT", "2024 JAN"],
                ["2023M10", "2024M01"],
                ["202310", "202401"],
                ["2023010", "2024001"],
                ["10/2023", "1/2024"],
                ["2023.1", "2024.01"],
                ["10.2023", "01.2024"],
                ["2023.75", "2024"],
                ["Oct-Dec 2023", "Jan-Mar 2024"],
            )
        ],
        *[
            (cells, ["2023-12-25", "2024-01-01"])
            for cells in (
                ["202352", "202401"],
                ["2023-52", "2024-01"],
                ["2023.52", "2024.01"],
                ["Week of Dec 25, 2023", "Week of Jan 1, 2024"],
                ["2023-12-25/P7D", "2024-01-01/P7D"],
                ["2023W52", "2024W1"],
                ["Week 52, 2023", "Week 1, 2024"],
                ["KW 52/2023", "KW 01/2024"],
                ["2023-W52-1", "2024-W01-1"],
                ["2023-12-25/2023-12-31", "2024-01-01/2024-01-07"],
                ["25/12/2023-31/12/2023", "01/01/2024-07/01/2024"],
                ["2023-12-25 to 2023-12-31", "2024-01-01 to 2024-01-07"],
                ["20231225 - 20231231", "20240101 - 20240107"],
                ["Dec 25 - Dec 31, 2023", "Jan 1 - Jan 7, 2024"],
                ["Dec 25-Jan 7, 2024", "Jan 1-Jan 14, 2024"],
                ["25.12. - 07.01.2024", "01.01.-14.01.2024"],
                ["w/c 25/12/2023", "w/c 01/01/2024"],
                ["Week ending 2023-12-25", "Week ending 2024-01-01"],
                ["25-31 Dec 2023", "1-7 Jan 2024"],
                ["[2023-12-25, 2024-01-01)", "[2024-01-01, 2024-01-08)"],
            )
        ],
        (["2023-S2", "2024-S1"], ["2023-07-01", "2024-01-01"]),
        (["2023365", "2024001", "2024060"], ["2023-12-31", "2024-01-01", "2024-02-29"]),
        (["2010/11", "2011/12"], ["2010", "2011"]),
        (["Dec 30 - Jan 5, 2025"], ["2024-12-30"]),
        (["Oct-Dec 2023", "Nov-Jan 2024", "Dec-Feb 2024"], ["2023-10-01", "2023-11-01", "2023-12-01"]),
        (["200001", "200002", "200500"], ["200001", "200002", "200500"]),
    ],
)
def test_a_period_or_a_range_is_its_start(cells, expected):
    assert times(cells) == expected


@pytest.mark.parametrize(
    "cells",
    [
        ["13.01.2024 23:00 - 14.01.2024 00:00", "14.01.2024 00:00 - 14.01.2024 01:00"],
        ["13/01/2024 23:00:00 (CET) - 14/01/2024 00:00:00 (CET)", "14/01/2024 00:00:00 - 14/01/2024 01:00:00"],
        ["2024-01-13 23:00 - 00:00", "2024-01-14 00:00 - 01:00"],
        ["2024-01-13 23:00-00:00", "2024-01-14 00:00-01:00"],
    ],
)
def test_ranges_of_hours(cells):
    assert times(cells) == ["2024-01-13 23:00:00", "2024-01-14"]


def test_the_kind_of_a_code_shows_where_its_count_starts_again():
    quarters = [f"{year}0{quarter}" for year in (2022, 2023) for quarter in range(1, 5)]
    assert times(quarters)[3:5] == times([code[:4] + code[5] for code in quarters])[3:5]
    assert times(quarters)[3:5] == ["2022-10-01", "2023-01-01"]
    dashed = [f"{year}-0{quarter}" for year in (2021, 2022, 2023) for quarter in range(1, 5)]
    assert times(dashed)[-1] == "2023-10-01"
    assert times(dashed, "month")[-1] == times(dashed, frequency="monthly")[-1] == "2023-04-01"
    thirteen = [f"{year}-{period:02}" for year in (2022, 2023) for period in range(1, 14)]
    assert times(thirteen)[12:14] == ["2022-12-05", "2023-01-02"]
    assert times(["112023", "122023", "012024"]) == ["2023-11-01", "2023-12-01", "2024-01-01"]
    thirds = [f"{year}{third:02}" for year in (2022, 2023) for third in range(1, 37)]
    assert times(thirds)[34:37] == ["2022-12-11", "2022-12-21", "2023-01-01"]


@pytest.mark.parametrize("pattern", ["%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y"])
def test_dates_in_digits_alone(pattern):
    days = pd.date_range("2023-12-01", periods=70)
    expected = days.strftime("%Y-%m-%d").tolist()
    order = {"date_format": "ymd"} if pattern == "%y%m%d" else {}
    assert times(days.strftime(pattern), **order) == times(days.strftime(pattern).astype(int), **order) == expected


def test_digits_that_are_a_count_or_ambiguous():
    assert times([110101, 110102, 110103]) == ["110101", "110102", "110103"]
    cells = ["01022024", "02022024", "01032024"]
    with pytest.raises(InputError, match=r"line 2.*01022024.*ambiguous"):
        times(cells)
    assert times(cells, date_format="dmy") == ["2024-02-01", "2024-02-02", "2024-03-01"]


@pytest.mark.parametrize("pattern", ["%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y"])
def test_first_days_of_more_than_twelve_months_are_not_days_of_january(pattern, caplog):
    months = pd.date_range("2021-01-01", periods=13, freq="MS")
    assert times(months.strftime(pattern)) == months.strftime("%Y-%m-%d").tolist()
    assert "all dates begin a month" in caplog.text
    with pytest.raises(InputError, match="ambiguous"):
        times(months[:12].strftime(pattern))


def test_a_name_or_a_keyword_settles_a_short_run_of_codes():
    codes = ["202401", "202402"]
    assert times(codes)[1] == "2024-02-01"
    assert times(codes, "quarter")[1] == times(codes, frequency="quarterly")[1] == "2024-04-01"
    for found in (times(codes, "week"), times(codes, frequency="weekly"), times(codes, date_format="%G%V")):
        assert found[1] == "2024-01-08"
    assert times(codes, "epiweek")[1] == "2024-01-07"


@pytest.mark.parametrize("cells", [["2023-11", "2023-13", "2024-01"], ["2023Q4", "2023Q5"], ["2023-W01", "2023-W55"]])
def test_a_period_that_does_not_exist_is_refused(cells):
    with pytest.raises(InputError, match=f"line 3.*{cells[1]}"):
        times(cells)


@pytest.mark.parametrize("weekday", ["MON", "SUN"])
def test_an_iso_week_beside_the_year_of_its_date(weekday):
    days = pd.date_range("2019-10-01", periods=70, freq=f"W-{weekday}")
    mondays = days.to_period("W").start_time
    assert times(days.strftime("%Y%V")) == mondays.strftime("%Y-%m-%d").tolist()
    parts = pd.DataFrame({"year": days.year, "week": days.strftime("%V"), "y": range(70)})
    assert read_series(parts).set_index("ds")["y"].to_dict() == dict(zip(mondays, range(70), strict=True))


def test_week_53_of_2014_shows_that_weeks_are_epidemiological():
    assert times(["201452", "201453", "201501"]) == ["2014-12-21", "2014-12-28", "2015-01-04"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("year,quarter,y\n2023,4,1\n2024,1,2", ["2023-10-01", "2024-01-01"]),
        ("Qtr,Yr,y\nQ4,2023,1\nQ1,2024,2", ["2023-10-01", "2024-01-01"]),
        ("Year,Quarter,Month,y\n2023,4,December,1\n2024,1,January,2", ["2023-12-01", "2024-01-01"]),
        ("year,quarter,y\n2023,IV,1\n2024,I,2", ["2023-10-01", "2024-01-01"]),
        ("year,quarter,y\n2023,3,1\n,4,2", ["2023-07-01", "2023-10-01"]),
        ("Year,Quarter,y\nFY23,4th quarter,1\nFY24,1st quarter,2", ["2023-10-01", "2024-01-01"]),
        ("Jahr,Monat,y\n2023,Dezember,1\n2024,März,2", ["2023-12-01", "2024-03-01"]),
        ("année,mois,y\n2024,juin,1\n2024,juil.,2", ["2024-06-01", "2024-07-01"]),
        ("Year,CW,y\n2024,1,1\n2024,2,2", ["2024-01-01", "2024-01-08"]),
        ("Periode,y\n202352,1\n202401,2", ["2023-12-25", "2024-01-01"]),
        ("week,y\n2352,1\n2401,2", ["2023-12-25", "2024-01-01"]),
        ("Year,Period,y\n2023,M12,1\n2024,M01,2", ["2023-12-01", "2024-01-01"]),
        ("year,month,week,y\n2023,12,52,1\n2024,1,1,2", ["2023-12-25", "2024-01-01"]),
        ("order_year,order_week_no,y\n2023,52,1\n2024,1,2", ["2023-12-25", "2024-01-01"]),
        ("MMWR Year,MMWR Week,y\n2023,52,1\n2024,1,2", ["2023-12-24", "2023-12-31"]),
        ("year,week,day,y\n2023,52,7,1\n2024,1,1,2", ["2023-12-31", "2024-01-01"]),
        ("year,doy,y\n2024,2,1\n2024,3,2", ["2024-01-02", "2024-01-03"]),
        ("year,month,dekad,y\n2023,12,3,1\n2024,1,1,2", ["2023-12-21", "2024-01-01"]),
        ("year,month,day,y\n2023,Dec,31,1\n2024,Jan,1,2", ["2023-12-31", "2024-01-01"]),
        ("year,month,yearweek,y\n2023,12,202352,1\n2024,1,202401,2", ["2023-12-25", "2024-01-01"]),
        ("date,hour,y\n2024-01-01,0,1\n2024-01-01,1,2", ["2024-01-01 00:00", "2024-01-01 01:00"]),
        ("date,hour,y\n2024-01-01,17,1\n2024-01-02,18,2", ["2024-01-01", "2024-01-02"]),
        (
            "date,slot,y\n2024-01-01,07:00 - 08:00,1\n2024-01-01,08:00 - 09:00,2",
            ["2024-01-01 07:00", "2024-01-01 08:00"],
        ),
        ("Start date,End date,y\n2024-01-01,2024-01-07,1\n2024-01-08,2024-01-14,2", ["2024-01-01", "2024-01-08"]),
        ("End date,Start date,y\n2024-01-07,2024-01-01,1\n2024-01-14,2024-01-08,2", ["2024-01-01", "2024-01-08"]),
    ],
)
def test_the_parts_of_a_date_are_joined(text, expected):
    found = read(text)
    assert (found["ds"].tolist(), found["y"].tolist()) == ([pd.Timestamp(time) for time in expected], [1, 2])
    assert reading.read_series(io.StringIO(text)).guessed


@pytest.mark.parametrize("keywords", [{}, {"time": "WEEK"}, {"time": "WEEK,YEAR"}])
def test_a_week_is_never_the_time_beside_its_year(keywords):
    weeks = [(2019, week) for week in range(40, 53)] + [(2020, week) for week in range(1, 21)]
    rows = [
        f"States,{state},{year},{week},X,{at}" for at, (year, week) in enumerate(weeks) for state in ("Ohio", "Utah")
    ]
    text = "\n".join(["VISITS FOR INFLUENZA-LIKE ILLNESS", "REGION TYPE,REGION,YEAR,WEEK,AGE 65,ILITOTAL", *rows])
    ohio = read(text, target="ILITOTAL", **keywords).query("unique_id == 'Ohio'")
    assert ohio["ds"].tolist() == pd.date_range("2019-09-29", periods=33, freq="7D").tolist()
    assert ohio["y"].tolist() == list(range(33))


def test_a_count_that_runs_on_is_no_part_of_a_date():
    assert read("year,period,y\n2023,1,5\n2023,2,6\n2024,3,7\n2024,4,8")["ds"].tolist() == [1, 2, 3, 4]


def test_a_history_is_never_sorted_by_a_count_that_starts_again():
    with pytest.raises(InputError, match="starts again at line 6"):
        read("week,y\n" + "".join(f"{week},1\n" for week in (49, 50, 51, 52, 1, 2, 3)))
    months = pd.date_range("2021-04-01", periods=24, freq="MS")
    first = months.year - (months.month < 4)
    with pytest.raises(InputError, match="not the year of the calendar"):
        read(pd.DataFrame({"year": first, "month": months.month, "y": 1}).to_csv(index=False))
    seasons = pd.DataFrame(
        {"season": [f"{year}/{year % 100 + 1}" for year in first], "month": months.month, "y": range(24)}
    )
    assert read(seasons.to_csv(index=False)).set_index("ds")["y"].to_dict() == dict(zip(months, range(24), strict=True))


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("kind", ["season", "year of the date"])
def test_years_are_mended_in_a_panel_and_newest_first(kind, newest_first):
    if kind == "season":
        days = pd.date_range("2021-04-01", periods=30, freq="MS")
        first = days.year - (days.month < 4)
        parts = {"year": [f"{year}-{year % 100 + 1}" for year in first], "month": days.strftime("%b")}
    else:
        days = pd.date_range("2018-01-01", periods=120, freq="W-MON")
        parts = {"year": days.year, "week": days.strftime("%V")}
    table = pd.DataFrame(parts).assign(y=range(len(days))).merge(pd.DataFrame({"item": ["a", "b"]}), "cross")
    found = read(table[:: -1 if newest_first else 1].to_csv(index=False)).query("unique_id == 'a'")
    assert (found["ds"].tolist(), found["y"].tolist()) == (days.tolist(), list(range(len(days))))


@pytest.mark.parametrize(
    ("part", "periods"),
    [("month", pd.date_range("2024", periods=12, freq="MS").strftime("%b")), ("week", [*range(1, 21), *range(40, 53)])],
)
def test_a_season_whose_start_does_not_show_is_refused(part, periods):
    rows = "".join(f"{season},{period},1\n" for season in ("2021/22", "2022/23") for period in periods)
    with pytest.raises(InputError, match=f"with which {part} it begins"):
        read(f"season,{part},y\n{rows}")


def test_series_that_begin_in_other_years_are_no_fiscal_years():
    spans = {"a": ("2019-01", "2020-06"), "b": ("2021-07", "2023-03"), "c": ("2023-01", "2024-02")}
    rows = [
        f"{item},{one.year},{one.month},1" for item, ends in spans.items() for one in pd.period_range(*ends, freq="M")
    ]
    assert read("\n".join(["item,year,month,y", *rows]))["ds"].max() == pd.Timestamp("2024-02-01")


def test_periods_as_columns():
    by_quarter = read("Year,Q1,Q2,Q3,Q4,Annual\n2023,1,2,3,4,10\n2024,5,6,7,8,26")
    assert by_quarter.set_index("ds")["y"].to_dict() == dict(
        zip(pd.date_range("2023-01-01", periods=8, freq="QS"), range(1, 9), strict=True)
    )
    by_row = read("item,202351,202352,202401\na,1,2,3\nb,4,5,6")
    assert by_row["ds"][2] == pd.Timestamp("2024-01-01") and by_row["y"].tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("part", "periods", "frequency"),
    [
        ("Month", pd.date_range("2024", periods=12, freq="MS").strftime("%b"), "MS"),
        ("Quarter", ["Q1", "Q2", "Q3", "Q4"], "QS"),
        ("Week", range(1, 53), "W-MON"),
    ],
)
def test_years_as_columns_beside_a_part_of_the_year(part, periods, frequency):
    count = len(periods)
    rows = "".join(f"{period},{at},{count + at}\n" for at, period in enumerate(periods))
    found = read(f"{part},2018,2019\n{rows}" + "53,,\n" * (part == "Week"))
    assert found["ds"].tolist() == pd.date_range("2018", periods=2 * count, freq=frequency).tolist()
    assert found["y"].tolist() == list(range(2 * count))


@pytest.mark.parametrize(
    ("name", "count", "frequency"), [("{}", 12, "MS"), ("M{:02}", 12, "MS"), ("{}", 52, "W-MON"), ("W{}", 52, "W-MON")]
)
def test_numbered_periods_as_columns(name, count, frequency):
    columns = [name.format(number + 1) for number in range(count)]
    grid = pd.DataFrame(np.arange(2 * count).reshape(2, -1), pd.Index([2018, 2019], name="year"), columns)
    found = read(grid.to_csv())
    assert found["ds"].tolist() == pd.date_range("2018", periods=2 * count, freq=frequency).tolist()
    assert found["y"].tolist() == list(range(2 * count))


def test_fiscal_years_as_columns():
    months = pd.date_range("2021-04", periods=24, freq="MS")
    rows = "".join(f"{month:%B},{at},{12 + at}\n" for at, month in enumerate(months[:12]))
    found = read(f"Month,2021-22,2022-23\n{rows}")
    assert (found["ds"].tolist(), found["y"].tolist()) == (months.tolist(), list(range(24)))


@pytest.mark.parametrize(
    "text", ["week,2001,2002\n2024-01-01,1,2", "week,2001,2002\n202401,1,2", "week,2001,2002,3001\n1,1,2,3\n2,4,5,6"]
)
def test_numbers_of_shops_are_no_years(text):
    assert set(read(text)["unique_id"]) >= {"2001", "2002"}


def test_integers_of_a_frame_are_codes_only_if_they_jump():
    assert read_series(pd.DataFrame({"ds": [202351, 202352, 202401], "y": 1.0}))["ds"][2] == pd.Timestamp("2024-01-01")
    assert read_series(pd.DataFrame({"ds": [202401, 202402, 202403], "y": 1.0}))["ds"][2] == 202403


@pytest.mark.parametrize("index", [[], ["ds"], ["unique_id", "ds"]])
def test_periods_in_a_parquet_file(index, saved):
    months = pd.period_range("2024-01", periods=3, freq="M")
    table = pd.DataFrame({"unique_id": "a", "ds": months, "y": 1.0})
    path = saved((table.set_index(index) if index else table).to_parquet(), "months.parquet")
    assert read_series(path)["ds"].tolist() == months.start_time.tolist()


def test_what_only_resembles_a_code_is_none(assert_same):
    found = read("shelf;year;week;sales\nS1-10;2023;40;2037,12\nS1-11;2023;40;1960,37")
    assert_same(found, {"unique_id": ["S1-10", "S1-11"], "y": [2037.12, 1960.37]})
    assert_same(read("sku,d_1,d_2,d_3\n200101,5,0,7\n200102,1,0,3")[:2], {"unique_id": ["200101"] * 2, "ds": [1, 2]})


def test_a_cutoff_is_read_as_its_log_is():
    log = io.StringIO("ds,point\n202352,1\n202401,1\n202402,1")
    assert read_log(log, cutoff="202311")["cutoff"][0].date() == date.fromisocalendar(2023, 11, 1)


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Berlin", "Australia/Sydney", "Africa/Cairo"])
def test_offsets_keep_the_local_clock(zone, caplog):
    local = pd.date_range("2024-01-01 09:30", periods=366, freq="D", tz=zone)
    found = read(pd.DataFrame({"ds": local, "y": 1}).to_csv(index=False))["ds"]
    assert found.astype(str).tolist() == local.astype(str).tolist()
    assert f"offsets are those of {found.dt.tz}" in caplog.text


@pytest.mark.parametrize(
    "cell", ["Mon Jan 02 2023 09:00:00 GMT+0100 (Central European Standard Time)", "Jan 2, 2023 09:00 UTC+01:00"]
)
def test_an_offset_after_gmt_keeps_its_sign(cell):
    assert times([cell]) == ["2023-01-02 09:00:00+01:00"]


def test_offsets_that_fit_no_zone(caplog):
    assert times(["2024-01-01 09:00+09:00", "2024-01-01 10:00-03:00"])[0] == "2024-01-01 00:00:00+00:00"
    assert "given in UTC" in caplog.text
    assert times(["2024-01-01 00:00+09:00", "2024-01-02 00:00-03:00"]) == ["2024-01-01", "2024-01-02"]


@pytest.mark.parametrize(
    ("day", "hours", "values"),
    [("27.03.2022", [1, 2, 3, 4], [1, "", 2, 3]), ("30.10.2022", [1, 2, 2, 3], [1, 2, 3, 4])],
)
@pytest.mark.parametrize(("header", "zone"), [("MTU (CET/CEST)", ""), ("MTU", " (CET/CEST)")])
def test_a_named_zone_places_the_change_of_the_clocks(day, hours, values, header, zone):
    rows = [f"{day} {hour:02}:00 - {day} {hour + 1:02}:00{zone},{y}" for hour, y in zip(hours, values, strict=True)]
    found = read("\n".join([f"{header},Price", *rows]))
    assert set(found["ds"].diff().dropna()) == {pd.Timedelta(hours=1)}
    assert found["y"].tolist() == [y for y in values if y]


def test_an_empty_cell_of_a_grid_stays_missing():
    rows = "".join(f"{week},{'' if week in (7, 53) else 1},{'' if week == 53 else 1}\n" for week in range(1, 54))
    found = read(f"week,2018,2019\n{rows}", gaps="zero")
    assert (len(found), found["y"].isna().sum(), found["y"].min()) == (104, 1, 1)
