"""Periods of several lengths in one table, and grids of periods by years."""

import numpy as np
import pandas as pd
import pytest

from frame_readers import read_series

MONTHS = pd.date_range("2021-01-01", periods=26, freq="MS")
MONTHLY = {"ds": MONTHS, "y": np.arange(26) + 0.5}
YEARS = [f"{year},{year - 1900}" for year in range(2015, 2023)]
QUARTERS = [f"{2021 + at // 4} Q{at % 4 + 1},{200 + at}" for at in range(8)]
PROPERTIES = ["Title,Output of widgets", "CDID,AB12", "PreUnit,", "Unit,%", "Release date,17-03-2023", "Notes,"]


def lines(spelling):
    return [f"{day.strftime(spelling).upper()},{value}" for day, value in zip(*MONTHLY.values(), strict=True)]


@pytest.mark.parametrize(("head", "spelling"), [(PROPERTIES, "%Y %b"), (["period,v"], "%YM%m"), (["date,v"], "%Y-%m")])
def test_the_shortest_periods_are_read_or_those_that_are_named(head, spelling, saved, caplog, assert_same):
    path = saved("\n".join([*head, *YEARS, *QUARTERS, *lines(spelling)]))
    assert_same(read_series(path), MONTHLY)
    assert "Read its months, and left out 16 rows of years and quarters" in caplog.text
    assert read_series(path, frequency="quarterly")["y"].tolist() == list(range(200, 208))
    assert read_series(path, frequency="yearly")["ds"].tolist() == list(range(2015, 2023))


@pytest.mark.parametrize(("rows", "last"), [(YEARS, 122), (YEARS + QUARTERS, 207), (YEARS + QUARTERS[:3], 202)])
def test_an_office_may_have_no_months(rows, last, saved):
    assert read_series(saved("\n".join(PROPERTIES + rows)))["y"].iloc[-1] == last


def test_rows_that_describe_each_series(saved, assert_same):
    head = [
        "Date,Exports,Imports",
        ",,",
        "Unit,$m,$m",
        "Collection Month,1,1",
        "Series Start,Jan-2021,Jan-2021",
        "Source,A,B",
    ]
    found = read_series(saved("\n".join([*head, *(f"{line},1" for line in lines("%b-%Y"))])), target="Exports")
    assert_same(found, MONTHLY)


def test_annual_averages_as_a_thirteenth_month_or_as_columns(assert_same):
    table = pd.DataFrame({"year": MONTHS.year, "period": MONTHS.strftime("M%m"), "value": MONTHLY["y"]})
    averages = pd.DataFrame({"year": [2021, 2022], "period": "M13", "value": 77.0})
    assert_same(read_series(pd.concat([table, averages]).sort_values(["year", "period"])), MONTHLY)
    row = {"geo": "BE", "2021": 77, "2021Q1": 77} | dict(zip(MONTHS.strftime("%YM%m"), MONTHLY["y"], strict=True))
    assert_same(read_series(pd.DataFrame([row])), MONTHLY)


def test_periods_that_hold_no_others_are_kept(saved):
    assert len(read_series(saved("\n".join(["date,v", *QUARTERS[:2], *lines("%YM%m")[6:]])))) == 22
    panel = [*(f"BE,{line}" for line in QUARTERS), *(f"NL,{line}" for line in lines("%YM%m"))]
    assert len(read_series(saved("\n".join(["country,date,v", *panel])))) == 34


@pytest.mark.parametrize("down", ["Uke", "Vecka", "Hét", "Week No"])
@pytest.mark.parametrize(
    "years",
    [["2021", "2020 %", "2019 %", "2018 %"], ["Level 2021*", "Level 2020", "Level 2019", "Level 2018", "Plan 2021"]],
)
def test_weeks_by_years_under_any_names(down, years, saved, assert_same):
    mondays = pd.date_range("2018-12-31", "2021-05-03", freq="7D")
    weeks = mondays.isocalendar().astype(int).assign(y=np.arange(len(mondays)) + 0.5)
    grid = weeks.pivot_table("y", "week", "year").reindex(columns=[2021, 2020, 2019, 2018, 0][: len(years)])
    grid = grid.set_axis(years, axis=1).rename_axis(down)
    grid.insert(0, "Median", 1.5)
    assert_same(read_series(saved(grid.reset_index().astype(float))).dropna(), {"ds": mondays, "y": weeks["y"]})


def test_months_by_years_with_an_empty_corner_and_shops_by_years(saved):
    rows = [f"{day:%B},{day.month},{day.month + 12}" for day in MONTHS[:12]]
    assert read_series(saved("\n".join([",2021 (t),2022 (t)", *rows])))["y"].tolist() == list(range(1, 25))
    shops = pd.DataFrame({"store": range(1, 53), "2020": 1.5, "2021": 2.5, "2022": 3.5})
    assert read_series(shops)["unique_id"].nunique() == 52
